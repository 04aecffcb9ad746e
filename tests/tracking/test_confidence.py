import numpy as np
import pytest

import nebp_jax as nebp
from nebp_jax.training.validation import confident_above
from tests.helpers import assert_same_boxes
from tests.live.test_tracker import boxes_of, feed


def test_a_dip_keeps_a_track_confident_but_makes_none_so(model):
    score = np.array([0.45, 0.6, 0.45, 0.42, 0.2, 0.45, 0.6])
    tracks = nebp.Boxes.of(np.zeros((7, 2)), frame=range(7), label="car", score=score, identity=4)
    kept = nebp.confident(model.with_parameters(confident_above=0.5), tracks)
    assert kept.frame.tolist() == [1, 2, 3, 6]


@pytest.mark.parametrize("top", [1.0, 2.5])
@pytest.mark.parametrize("gap", [0.5, 0.04, 0.002])
def test_right_boxes_become_confident_however_close_the_wrong_ones_score(model, top, gap):
    right = np.arange(400) % 2 == 0
    score = top * (1 - gap * (~right + np.random.default_rng(0).uniform(0, 0.1, 400)))
    fitted = model.with_parameters(confident_above=confident_above(model, score, right))
    tracks = nebp.Boxes.of(np.zeros((400, 2)), label="car", score=score, identity=range(400))
    assert nebp.confident(fitted, tracks).identity.tolist() == np.flatnonzero(right).tolist()


def test_a_confident_track_is_carried_through_one_miss_and_no_further(model):
    time = np.array([0, 1, 2, 3, 4, 5, 7, 8, 9, 10]) / 2
    scene = nebp.Scene.of(np.arange(14) / 2, np.zeros((14, 2)))
    detections = nebp.Boxes.of(np.outer(time, [4, 0]), frame=2 * time, label="car", score=0.9)
    (tracks,) = nebp.track(model, [scene.replace(detections=detections)])
    assert tracks.frame[tracks.confident].tolist() == list(range(12))
    assert tracks.frame[tracks.detection < 0].tolist() == [6, 11]


def test_a_model_that_coasts_does_not_keep_lost_objects_confident(model):
    score = np.array([0.7, 0.7, 0.4, 0.39, 0.38])
    columns = {"label": "car", "score": score, "identity": 4, "detection": [0, 1, -1, -1, -1]}
    tracks = nebp.Boxes.of(np.zeros((5, 2)), frame=range(5), **columns)
    kept = nebp.confident(model.with_parameters(confident_above=0.5), tracks)
    assert kept.frame.tolist() == [0, 1, 2]


def test_a_car_that_sweeps_out_of_view_is_not_carried(model):
    scene = nebp.Scene.of(np.arange(8) / 2, np.zeros((8, 2))).replace(ego=np.zeros((8, 3)))
    center = np.column_stack([26 - 4 * np.arange(6), np.full(6, 4)])
    detections = nebp.Boxes.of(center, frame=range(6), label="car", score=0.9)
    (tracks,) = nebp.track(model, [scene.replace(detections=detections)])
    assert tracks.frame[tracks.confident].max() == 5


def test_marks_numbers_and_rows_are_the_same_live_and_recorded(model, scene, tmp_path):
    (tracks,) = nebp.track(model, [scene])
    expected = nebp.confident(model, tracks, renumber=True)
    assert_same_boxes(expected, tracks[tracks.confident], 0)
    assert 0 < len(expected) < len(tracks)
    count = len(set(expected.identity))
    first = [expected.frame[expected.identity == n].min() for n in range(1, count + 1)]
    assert first == sorted(first)

    tracker = nebp.Tracker(model, report="confident", renumber=True)
    updates = feed(tracker, scene, range(6))
    tracker.save(tmp_path / "tracker.npz")
    tracker = nebp.Tracker.restore(tmp_path / "tracker.npz")
    assert set(tracker.tracks_at(scene.timestamps[5] / 1e6 + 0.1).identity) == set(
        updates[-1].identity
    )
    live = boxes_of(updates + feed(tracker, scene, range(6, 12)))
    assert_same_boxes(live, expected)
    offset = np.searchsorted(scene.detections.frame, live.frame) * (live.detection >= 0)
    assert set(zip(live.frame, live.identity, live.detection + offset, strict=True)) == set(
        zip(expected.frame, expected.identity, expected.detection, strict=True)
    )


def test_a_box_keeps_its_detection_from_an_earlier_scan_of_its_frame(model):
    centers, columns = [[0, 0], [30, 0]], {"label": "car", "score": 0.9, "sensor": ["b", "a"]}
    tracker = nebp.Tracker(model)
    for now in (0.0, 0.5, 1.0):
        latest = tracker.update(centers, now, **columns)
    assert latest.state[np.argsort(latest.detection), 0] == pytest.approx([0, 30], abs=0.1)
