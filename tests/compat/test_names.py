"""The parameter names of earlier releases keep their effect."""

import jax
import numpy as np
import pytest
from scipy.special import expit

import nebp_jax as nebp
from tests.helpers import FIXTURES

CAUTIOUS = nebp.plain_model(["car"], nebp.PlainConfig(detection_probability=0.3))
CAUTIOUS = CAUTIOUS.with_parameters(declare_above=0.01)


def through_a_gap(model, misses, score=0.8):
    """The tracks of a parked car, which is missed from frame 10 on for a while."""
    frame = np.append(np.arange(10), 10 + misses + np.arange(4))
    scene = nebp.Scene.of(np.arange(frame[-1] + 1) / 2, np.zeros((frame[-1] + 1, 2)))
    found = nebp.Boxes.of(np.zeros((14, 2)), frame=frame, label="car", score=score)
    return nebp.track(model, [scene.replace(detections=found)])[0]


def coasted(model, score=0.8):
    tracks = through_a_gap(model, 9, score)
    return ((tracks.frame >= 10) & (tracks.frame < 19)).sum()


@pytest.mark.parametrize("misses", [0, 1, 3])
def test_max_misses_is_how_long_a_missed_object_is_reported(model, misses):
    for own in (model, CAUTIOUS):
        own = own.with_parameters(max_misses=misses)
        assert coasted(own) == coasted(own, 0.3) == misses == own.parameters.max_misses[0]


def test_coast_below_is_the_score_from_which_it_is_not(model):
    for own in (model, CAUTIOUS):
        own = own.with_parameters(coast_below=0.6).with_parameters(max_misses=2)
        assert (coasted(own, 0.55), coasted(own, 0.65)) == (2, 0)
        assert own.parameters.coast_below[0] == pytest.approx(0.6)


@pytest.mark.parametrize("values", [{"patience": 2}, {"prune_lost_below": 0.5}])
def test_a_lost_object_can_be_given_up_sooner(model, values):
    for own in (model, CAUTIOUS):
        assert len(set(through_a_gap(own, 6).identity)) == 1
        assert len(set(through_a_gap(own.with_parameters(**values), 6).identity)) == 2


def test_detection_sets_p_d():
    model = CAUTIOUS.with_parameters(detection=(-1, 0, 2))
    p_d, tracks = expit(-1 + 2 * 0.8), through_a_gap(model, 1)
    before, after = tracks.existence[9] * 0.999, tracks.existence[10]
    assert after == pytest.approx(before * (1 - p_d) / (1 - before * p_d), abs=1e-4)
    falling = through_a_gap(CAUTIOUS.with_parameters(detection=(-1, -2, 2)), 8)
    assert falling.existence[15] > through_a_gap(model, 8).existence[15] + 0.05


def test_an_object_that_may_be_out_of_view_outlasts_more_misses():
    model = nebp.plain_model(["car"])
    assert len(set(through_a_gap(model, 9).identity)) == 2
    assert len(set(through_a_gap(model.with_parameters(view_rates=(0.1, 0.1)), 9).identity)) == 1


def test_released_names_read_what_was_set_and_setting_that_changes_nothing(model):
    for name, value in {"detection": (1, -2, 3), "view_rates": (0.02, 0.15), "patience": 7}.items():
        changed = model.with_parameters(**{name: value}).parameters
        np.testing.assert_allclose(getattr(changed, name)[0], value, 1e-4)
        np.testing.assert_array_equal(changed.max_misses, model.parameters.max_misses)
    same = model.parameters._replace(**model.parameters._asdict())
    for ours, theirs in zip(*map(jax.tree.leaves, (same, model.parameters)), strict=True):
        np.testing.assert_allclose(ours, theirs, 1e-4)


def test_an_older_model_reads_its_own_max_misses():
    assert (
        nebp.load_model(FIXTURES / "version_1" / "shipped.npz").parameters.max_misses == 1
    ).all()


def test_what_is_set_holds_without_the_networks_too(model):
    assert (model.with_parameters(region=80).plain().parameters.region == 80).all()
