"""The parameters that say what becomes of an object that is missed."""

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
    detections = nebp.Boxes.of(np.zeros((14, 2)), frame=frame, label="car", score=score)
    return nebp.track(model, [scene.replace(detections=detections)])[0]


def coasted(model, score=0.8):
    tracks = through_a_gap(model, 9, score)
    return ((tracks.frame >= 10) & (tracks.frame < 19)).sum()


def test_seen_above_says_whether_a_missed_object_is_reported(model):
    for tracker in (model, CAUTIOUS):
        assert coasted(tracker.with_parameters(seen_above=1)) == 0
        assert coasted(tracker.with_parameters(seen_above=0)) >= 5


def test_seen_above_has_a_value_for_each_bin_of_the_usual_score(model):
    only_weak_ones = model.with_parameters(seen_above=np.arange(20) / 20 >= 0.6)
    assert coasted(only_weak_ones, 0.55) > 0 == coasted(only_weak_ones, 0.65)


def test_a_hidden_object_can_be_given_up_sooner(model):
    assert len(set(through_a_gap(model, 6).identity)) == 1
    hasty = model.with_parameters(hidden_survival=np.exp(-4 / 2))
    assert len(set(through_a_gap(hasty, 6).identity)) == 2


def test_the_chances_of_detection_set_p_d():
    model = CAUTIOUS.with_parameters(seen_detection=(-1, 2), hidden_detection=(-1, 2))
    p_d, tracks = expit(-1 + 2 * 0.8), through_a_gap(model, 1)
    before, after = tracks.existence[9] * 0.999, tracks.existence[10]
    assert after == pytest.approx(before * (1 - p_d) / (1 - before * p_d), abs=1e-4)


def test_an_object_that_may_be_out_of_view_outlasts_more_misses():
    model = nebp.plain_model(["car"])
    assert len(set(through_a_gap(model, 9).identity)) == 2
    chance = np.log(np.expm1(0.1 * 0.5)), 0  # A rate of 0.1 a second, over half a second.
    hiding = model.with_parameters(hiding=chance, hidden_detection=chance)
    assert len(set(through_a_gap(hiding, 9).identity)) == 1


def test_a_model_of_the_first_format_still_reports_one_miss():
    assert coasted(nebp.load_model(FIXTURES / "version_1" / "shipped.npz")) == 1


def test_what_is_set_holds_without_the_networks_too(model):
    assert (model.with_parameters(region=80).plain().parameters.region == 80).all()
