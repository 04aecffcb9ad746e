"""Vehicles in a picture, with the shipped model for video. All scenes are simulated."""

import numpy as np
import pytest

import nebp_jax as nebp
from tests.helpers import assert_same_boxes
from tests.video import walkers

WIDTH = 1280


@pytest.fixture(scope="module")
def video():
    return nebp.load_model(video=True)


def confident(model, scene):
    (tracks,) = nebp.track(model, [scene])
    return tracks[tracks.confident]


def changed(scene, **columns):
    return scene.replace(detections=scene.detections.replace(**columns))


def driving(seed, speed, rate, starts, directions, lanes, size=(150, 60)):
    """Each crosses the picture at `speed` heights a second, and is cut off by its edges."""
    rng, (length, height) = np.random.default_rng(seed), size
    duration = (WIDTH + length) / (speed * height)
    frame, who = np.divmod(
        np.arange(int((max(starts) + duration) * rate) * len(starts)), len(starts)
    )
    gone = (frame / rate - np.array(starts)[who]) * speed * height
    left = np.where(np.array(directions)[who] > 0, gone - length, WIDTH - gone)
    top = np.array(lanes)[who]
    corners = np.column_stack([left, top, left + length, top + height])
    corners = (corners + rng.normal(0, 0.01 * height, corners.shape)).clip(0, WIDTH)
    shown = corners[:, 2] - corners[:, 0] > length / 5
    frame, who, corners = frame[shown], who[shown], corners[shown]
    boxes = nebp.Boxes.of(
        corners, frame=frame, label="car", score=0.85, detection=np.arange(len(who))
    )
    count = frame.max() + 1
    times = np.round(1e6 * np.arange(count) / rate).astype(int)
    return nebp.Scene("", times, [""] * count, detections=boxes), who


def assert_followed(tracks, who):
    hits = tracks[tracks.detection >= 0]
    pairs = set(zip(hits.identity, who[hits.detection], strict=True))
    assert len(pairs) == len(set(hits.identity)) == len(set(who))
    assert len(hits) > 0.85 * len(who)


@pytest.mark.parametrize(("speed", "rate"), [(3, 10), (8, 10), (10, 25), (18, 30)])
def test_fast_cars_keep_one_identity_each(video, speed, rate):
    scene, who = driving(rate, speed, rate, [0, 0.4, 1.3, 1.9], [1, -1, 1, -1], [200, 300] * 2)
    assert_followed(confident(video, scene), who)


@pytest.mark.parametrize("pause", [0, 0.2, 0.6])
def test_a_car_that_leaves_is_not_the_one_that_enters_there(video, pause):
    scene, who = driving(0, 5, 15, [0, (WIDTH + 150) / 300 + pause], [1, -1], [200, 215])
    assert_followed(confident(video, scene), who)


def test_a_box_that_the_edge_cuts_off_keeps_its_speed(video):
    scene, _ = driving(0, 4, 20, [0, 0], [1, -1], [200, 400], size=(300, 60))
    tracks = confident(video, scene)
    leaving = tracks[(tracks.corners[:, 2] > WIDTH - 5) & (tracks.center[:, 1] < 300)]
    np.testing.assert_allclose(leaving.velocity[leaving.detection >= 0, 0], 240, 0.2)


@pytest.mark.parametrize("seed", range(3))
def test_confused_classes_and_twins_give_one_track_with_the_usual_class(video, seed):
    (scene, _), rng = driving(seed, 5, 20, [0, 1], [1, -1], [200, 400]), np.random.default_rng(seed)
    boxes = scene.detections
    boxes = boxes.replace(label=rng.choice(np.array(["car"] * 3 + ["bus"], object), len(boxes)))
    twins = boxes[rng.random(len(boxes)) < 0.3]
    twins = twins.replace(label=np.full(len(twins), "truck", object), score=twins.score - 0.2)
    both = nebp.Boxes.concatenate([boxes, twins.replace(center=twins.center + [3, 1, 0])])
    tracks = confident(video, scene.replace(detections=both.sorted_by_frame()))
    assert len(set(tracks.identity)) == 2 and np.mean(tracks.label == "car") > 0.85


def test_a_rider_and_a_bicycle_give_two_tracks(video):
    shift = np.outer(np.arange(40), [6, 0, 6, 0])[:, None]
    corners = (shift + [[120, 100, 170, 220], [100, 150, 190, 250]]).reshape(-1, 4)
    labels = ["person", "bicycle"] * 40
    tracks = confident(
        video, nebp.Scene.of(np.arange(80) // 2 / 15, corners, label=labels, score=0.8)
    )
    assert len(set(zip(tracks.identity, tracks.label, strict=True))) == 2 == len(set(tracks.label))


@pytest.mark.parametrize("kind", ["binary", "ones", "low"])
def test_scores_that_say_nothing_count_as_none(video, kind):
    scene, rng = walkers(0), np.random.default_rng(0)
    scores = {"binary": rng.integers(2, size=300), "ones": np.ones(300), "low": rng.random(300) / 3}
    none, scored = (
        changed(scene, score=1.0 * score) for score in (np.full(300, 0.5), scores[kind])
    )
    assert_same_boxes(confident(video, none), confident(video, scored))


@pytest.mark.parametrize("kind", ["saturated", "random", "shifted"])
def test_adapting_keeps_every_object_whatever_the_scores(kind):
    scene, rng = walkers(1), np.random.default_rng(0)
    scores = {
        "saturated": np.where(rng.random(300) < 0.9, 1, 0.7),
        "random": rng.random(300),
        "shifted": scene.detections.score / 8,
    }
    scene = changed(scene, score=scores[kind])
    figures = nebp.evaluate([scene], [confident(nebp.adapt([scene]), scene)]).overall
    assert figures["ids"] == 0 and figures["MOTA"] > 85


def test_adapting_finds_balls_that_are_far_faster_than_cars():
    scene, who = driving(0, 60, 30, [0, 0.5, 1.5, 2], [1, -1] * 2, [100, 300, 500, 700], (12, 12))
    assert_followed(confident(nebp.adapt([scene]), scene), who)


def test_adapting_finds_the_clock():
    scene, who = driving(0, 5, 20, [0, 0.4, 1.3], [1, -1, 1], [200, 300, 200])
    in_milliseconds = scene.replace(timestamps=1000 * scene.timestamps)
    assert_followed(confident(nebp.adapt([in_milliseconds]), in_milliseconds), who)


def test_a_tracker_takes_either_kind_until_its_first_detection(tmp_path, caplog):
    box, point = [[0, 0, 40, 100]], [[0, 0]]
    nebp.Tracker().save(tmp_path / "tracker.npz")
    tracker = nebp.Tracker.restore(tmp_path / "tracker.npz")
    assert tracker.update(box, 0, score=0.9).boxes.in_image.all()
    tracker.reset()
    assert len(tracker.update(point, 0, label="car", score=0.9).boxes) == 1


def test_boxes_without_a_size_or_with_an_absurd_one_are_skipped_live(video, caplog):
    tracker, others = nebp.Tracker(video), [[9, 9, 9, 50], [0, 0, 1e20, 1e20]]
    for frame in range(8):
        tracks = tracker.update([others[frame % 2], [frame, 0, frame + 40, 100]], frame / 20)
    assert (
        tracks.identities(2).tolist() == [-1, *tracks.identity] and np.isfinite(tracks.state).all()
    )
    assert len(caplog.records) == 1 and "box 0: skipping" in caplog.text
