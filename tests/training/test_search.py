import logging

import numpy as np
import pytest

import nebp_jax as nebp
from nebp_jax.metrics.protocol import protocol_of
from nebp_jax.tracking.preparation import prepare
from nebp_jax.training import progress
from nebp_jax.training.search import OF_EACH_CLASS, search
from nebp_jax.training.validation import CrossValidation, Fold, fit_scores


def test_each_class_finds_its_own_peak():
    start = nebp.plain_model(["a", "b", "c"])
    peak = {"clutter_density": np.array([1 / 16, 1, 4]), "birth_density": np.array([9, 1 / 3, 1])}

    def factors(model, name):
        return getattr(model.parameters, name) / getattr(start.parameters, name)

    def judge(model):
        return -sum(np.log(factors(model, name) / best) ** 2 for name, best in peak.items())

    found = search(start, judge, OF_EACH_CLASS, gain=np.full(3, 0.01))
    for name, best in peak.items():
        np.testing.assert_allclose(factors(found, name), best, 1e-5)
    for name in "seen_detection", "hidden_detection":
        np.testing.assert_array_equal(*(getattr(m.parameters, name) for m in (found, start)))
    assert found.parameters.declare_above.tolist() == start.parameters.declare_above.tolist()


def test_the_clutter_rate_is_searched_past_a_dip():
    start = nebp.plain_model(["a", "b"])

    def judge(model):
        steps = np.log(model.parameters.clutter_density / 1e-4) / np.log(4)
        return np.interp(steps, [-6, -4, -2, 0, 1, 2], [0, 0.6, 0.4, 0.5, 0.55, 0])

    found = search(start, judge, ["clutter_density"], np.full(2, 0.01))
    np.testing.assert_allclose(found.parameters.clutter_density, 1e-4 / 4**4, 1e-5)


def test_a_shared_search_walks_uphill_on_the_mean_and_ignores_noise():
    def judge(model):
        found = model.parameters
        noise = np.log(found.process_noise[:, 0]) / np.log(1.4)
        return -((noise - [-1, -5]) ** 2) - abs(found.unclaimed_above - 0.95) + found.birth_density

    start, names = (
        nebp.plain_model(["a", "b"]),
        ["birth_density", "process_noise", "unclaimed_above"],
    )
    found = search(start, judge, names, 0.01).parameters
    np.testing.assert_allclose(found.process_noise, 1.4**-3, 1e-5)
    np.testing.assert_allclose(
        [found.unclaimed_above, 1e5 * found.birth_density], [[0.95] * 2, [1] * 2], 1e-6
    )


@pytest.mark.parametrize(("in_images", "metric"), [(False, "AMOTA"), (True, "HOTA")])
def test_the_log_names_each_value_and_the_metric(caplog, in_images, metric):
    start = nebp.plain_model(["a", "b"]).replace(in_images=in_images)

    def judge(model):
        factor = model.parameters.birth_density / start.parameters.birth_density
        return 0.6 - abs(np.log(factor / [9, 1])) - abs(model.parameters.unclaimed_above - 0.95)

    with caplog.at_level(logging.INFO), progress.shown({"tuning BP": progress.Stage(1, 2)}):
        search(start, judge, ["birth_density", "unclaimed_above"], np.full(2, 0.01))
    assert "step 1 of 1, tuning BP: birth rate x 9 for a, unchanged for b; " in caplog.text
    assert f"an object = 0.95; {metric} on the training scenes is 0.600" in caplog.text


@pytest.mark.medium
def test_the_judge_scores_what_users_get(model, scene):
    protocol = protocol_of([scene])
    protocol = type(protocol)(model.classes, frame_seconds=protocol.frame_seconds)
    scenes = [prepare(model, scene, {})]
    scored = fit_scores(model, scenes, {}, protocol)
    table = nebp.evaluate([scene], nebp.track(scored, [scene]), protocol).by_class
    found = CrossValidation([Fold(scenes, scenes)], {}, protocol, 0)(model)
    np.testing.assert_array_equal(found, [row["amota"] for row in table.values()])
