import json

import numpy as np
import pytest
from scipy.special import expit

import nebp_jax as nebp
from nebp_jax.metrics.protocol import protocol_of
from nebp_jax.tracking.preparation import prepare
from nebp_jax.training import search
from nebp_jax.training.report import Findings, make_report, publish
from nebp_jax.training.search import Figures
from nebp_jax.training.validation import CrossValidation, Fold, split_by_drive
from tests.helpers import paper_config, untrained

START = nebp.plain_model(["a", "b", "c"])
ERRORS = np.array([0.002, 0.002, 0.05])


def rejection_of(model):
    found, factor = model.parameters, 1 / START.parameters.clutter_density
    return np.column_stack([found.temperature, expit(found.bias), found.clutter_density * factor])


def calibrated(judge, by_class, real_judge=None):
    screened = search.screen(START, judge)
    return search.calibrate_omega(START, real_judge or judge, screened, ERRORS, by_class)


def ridge(model):
    """Any one step from "off" loses. Only a sharp omega with far less clutter gains."""
    temperature, threshold, factor = rejection_of(model).T
    fits = (temperature > 20) & (threshold > 0.15) & (factor < 0.02)
    peak = 0.1 - 0.01 * abs(np.log10(factor) + 2) - 0.1 * abs(threshold - 0.5)
    return np.where(threshold == 0, 0, np.where(fits, peak + 0.01 * (temperature == 32), -0.01))


def test_a_gain_that_needs_all_three_values_at_once_is_found():
    model, gain = calibrated(ridge, by_class=False)
    np.testing.assert_allclose(rejection_of(model), [[32, 0.5, 0.01]] * 3, 1e-5)
    assert gain.found == pytest.approx(0.11) and gain.needed < gain.found


def test_a_rare_class_needs_more_to_go_its_own_way():
    model, gain = calibrated(lambda model: ridge(model) * [0.2, -0.2, 0.2], by_class=True)
    np.testing.assert_allclose(rejection_of(model), [[32, 0.5, 0.01], [1, 0, 1], [1, 0, 1]], 1e-5)
    assert 0 < gain.found < gain.needed


def test_what_only_the_screening_liked_stays_off():
    model, gain = calibrated(ridge, True, real_judge=lambda model: -ridge(model))
    assert gain.found < 0 and np.isneginf(model.parameters.bias).all()
    np.testing.assert_array_equal(rejection_of(model)[:, 2].round(5), 1)
    assert "The screening had promised +0.1100, but" in gain.in_words("AMOTA")
    assert "screening" not in calibrated(ridge, False)[1].in_words("AMOTA")


@pytest.mark.parametrize("tried", [3, 40])
def test_luck_seldom_turns_anything_on(tried):
    rng, errors = np.random.default_rng(0), np.full(7, 0.02)
    changes = rng.normal(0, errors, (300, tried + 1, 7)) - 0.01  # Each does a little harm.
    changes[:, 0] = 0
    on = [search.choose(figures, errors, tried, False)[0].any() for figures in changes]
    assert np.mean(on) < 0.05 < np.mean(changes.mean(2).max(1) > 0.003)


def test_a_class_without_truth_follows_the_others():
    figures = np.array([[0.5, 0.5, np.nan], [0.6, 0.6, np.nan]])
    assert search.choose(figures, ERRORS, 1, True)[0].tolist() == [1, 1, 1]


@pytest.mark.parametrize(("by_class", "expected"), [(True, [0.5, 0, 0]), (False, [0.5] * 3)])
def test_mu_is_taken_where_it_clearly_saves_switches_and_costs_nothing(by_class, expected):
    def judge(model):
        on = model.parameters.mu_weight == 0.5
        return Figures(0.7 + on * [0.002, 0.001, -0.001], 80 - on * [50, 5, 50])

    model, gain = search.calibrate_mu(START, judge, ERRORS, by_class)
    assert model.parameters.mu_weight.tolist() == expected and gain.found < gain.needed


def test_folds_keep_drives_apart(scene):
    folds = split_by_drive([scene.replace(drive=drive) for drive in "aaabbcd"], 2)
    assert ["".join(s.drive for s in fold) for fold in folds] == ["aaad", "bbc"]


@pytest.fixture(scope="module")
def shaken(scene):
    """A model with random networks, and a trial on its one scene."""
    model = untrained(
        [scene], paper_config("--belief=gaussian", "--hidden_size=8", "--region=54"), noise=0.1
    )
    scenes = [prepare(model, scene, {})]
    return model, CrossValidation([Fold(scenes, scenes)], {}, protocol_of([scene]), 0)


@pytest.mark.medium
def test_replayed_omega_tracks_as_the_networks_do_in_the_run_that_it_came_from(shaken):
    model, trial = shaken
    model = model.with_parameters(mu_weight=0)
    (found,) = trial.predictions(model)
    model = model.with_parameters(bias=np.median(found.predictions.omega), temperature=4)
    stand_in, replay = trial.replaying(model, trial.predictions(model))
    np.testing.assert_allclose(replay(stand_in), trial(model), 0, 1e-3)
    assert np.abs(trial.plain()(model.plain()) - trial(model)).max() > 0.02


def test_a_fold_is_tracked_by_its_own_networks(shaken):
    model, trial = shaken
    other = untrained([trial.scenes[0].scene], paper_config("--hidden_size=8"))
    held_out = CrossValidation([Fold(trial.scenes, [], other.weights)], {}, trial.protocol, 0)
    np.testing.assert_array_equal(held_out(model), trial(model.replace(weights=other.weights)))
    assert held_out.is_held_out and not trial.is_held_out and not trial.plain().is_held_out


@pytest.mark.medium
def test_the_report_warns_of_random_networks(shaken, tmp_path):
    model, trial = shaken
    off, gain = model.with_parameters(bias=-np.inf, mu_weight=0), search.Gain(0.001, 0.02)
    report = make_report(off, trial, Findings(trial.predictions(off), {"omega": gain, "mu": gain}))
    text = " ".join(report.warnings)
    assert "omega is off" in text and "mu is off" in text and text.count("+0.0010") == 2
    assert "no better than the detector's score" in text and "no better than BP" in text
    assert "gain nothing" in text and "not held out" in report.judged_on
    assert report.table["all"]["BP picks"] > 0.9
    publish(report, tmp_path)
    saved = json.loads((tmp_path / "report.json").read_text(), parse_constant=pytest.fail)
    assert saved["table"]["all"]["T"] is None and saved["warnings"] == report.warnings
