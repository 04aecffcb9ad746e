import copy
import datetime

import jax
import numpy as np
import pytest

import nebp_jax as nebp
from benchmarks.scenes import simulate_points
from nebp_jax.runtime import programs
from tests.helpers import assert_same_boxes


def feed(tracker, scene, frames=None):
    tables = scene.detections.by_frame(len(scene))
    return [
        tracker.update(
            tables[n], scene.timestamps[n] / 1e6, ego=None if scene.ego is None else scene.ego[n]
        )
        for n in frames or range(len(scene))
    ]


def boxes_of(updates):
    return nebp.Boxes.concatenate([tracks.boxes for tracks in updates])


@pytest.fixture
def awkward(scene):
    """With empty frames, a long pause, and a class that the model has not seen."""
    boxes = scene.detections[~np.isin(scene.detections.frame, [0, 5])]
    boxes = boxes.replace(label=np.where(boxes.label == "car", "van", boxes.label))
    return scene.replace(
        detections=boxes, timestamps=scene.timestamps + 10**6 * (np.arange(12) > 8)
    )


@pytest.mark.parametrize("has_ego", [True, False])
def test_streaming_gives_what_batch_tracking_gives(model, awkward, has_ego):
    scene = awkward if has_ego else awkward.replace(ego=None)
    streamed, batch = (
        boxes_of(feed(nebp.Tracker(model, report="all"), scene)),
        nebp.track(model, [scene], adapt=False)[0],
    )
    assert_same_boxes(streamed, batch)
    assert set(streamed.identity) == set(batch.identity) and "van" in streamed.label


@pytest.mark.parametrize("belief", ["gaussian", pytest.param("particle", marks=pytest.mark.medium)])
def test_a_restored_tracker_goes_on_unchanged(model, awkward, tmp_path, belief):
    tracker = nebp.Tracker(model.plain().with_belief(belief), seed=3, report="all")
    feed(tracker, awkward, range(7))
    tracker.save(tmp_path / "tracker.npz")
    restored = nebp.Tracker.restore(tmp_path / "tracker.npz")
    assert_same_boxes(*(boxes_of(feed(t, awkward, range(7, 12))) for t in (tracker, restored)), 0)


def test_a_copy_goes_its_own_way(model, awkward):
    tracker = nebp.Tracker(model, report="all")
    feed(tracker, awkward, range(7))
    both = tracker, copy.deepcopy(tracker)
    assert_same_boxes(*(boxes_of(feed(live, awkward, range(7, 12))) for live in both), 0)


def test_many_unseen_classes_stay_apart_and_outlast_saving(model, tmp_path):
    scene = simulate_points(12, 6, 3, [f"kind {n}" for n in range(12)])
    boxes = scene.detections  # Classes turn up in another order than that of their names.
    scene = scene.replace(detections=boxes[(boxes.frame > 1) | (boxes.detection % 12 > 4)])
    tracker = nebp.Tracker(model, report="all")
    early = feed(tracker, scene, range(3))
    tracker.save(tmp_path / "tracker.npz")
    boxes = boxes_of(early + feed(nebp.Tracker.restore(tmp_path / "tracker.npz"), scene, [3, 4, 5]))
    assert_same_boxes(boxes, nebp.track(model, [scene], adapt=False)[0])
    assert len(set(boxes.label)) == len(set(boxes.identity)) == 12


def test_nothing_is_compiled_after_warming_up(model, awkward, monkeypatch):
    monkeypatch.setattr(programs, "_programs", {})
    tracker, events = nebp.Tracker(model, report="all"), []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    tracker.warm_up(detections=8)
    assert any("compile" in name for name in events)
    events.clear()
    feed(tracker, awkward)
    assert not events


@pytest.mark.slow
def test_state_stays_small_and_precise_on_a_long_journey(tmp_path):
    rng, tracker, sizes = (
        np.random.default_rng(0),
        nebp.Tracker(nebp.plain_model(), report="all"),
        [],
    )
    for frame in range(2000):
        target = np.array([[200.0 * frame, 0]])
        centers = np.vstack([target, target + rng.uniform(-500, 500, (2, 2))])
        tracks = tracker.update(centers, 1.7e9 + frame, velocity=[200, 0])
        if frame in (100, 1999):
            tracker.save(tmp_path / "tracker.npz")
            sizes.append((tmp_path / "tracker.npz").stat().st_size)
    assert sizes[1] < 1.1 * sizes[0]
    np.testing.assert_allclose(tracks.state[tracks.identity == 0], [[*target[0], 200, 0]], 0, 0.01)
    assert (np.linalg.eigvalsh(tracks.covariance) > 0).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"timestamp": 1.0}, "timestamp: 1.0 is not after 1.0"),
        ({"timestamp": 1.7e15}, "timestamp: expected a number of seconds"),
        ({"detections": [[0, np.nan]]}, "box 0: its position"),
        ({"detections": np.zeros((2, 5))}, "center: expected shape"),
        ({"score": [7.0]}, "box 0: its score"),
        ({"scores": [0.5]}, "scores: no such column"),
        ({"ego": [0, 0]}, "ego: give it in every frame or in none"),
    ],
)
def test_a_bad_frame_is_refused_and_leaves_the_tracker_usable(arguments, message):
    tracker = nebp.Tracker(nebp.plain_model(), report="all")
    tracker.update([[0, 0]], 1.0)
    with pytest.raises(nebp.InputError, match=message):
        tracker.update(**{"detections": [[1, 0]], "timestamp": 2.0} | arguments)
    assert tracker.update([[1, 0]], 2.0).identity.tolist() == [0]


def test_dates_are_stamps_and_a_wrong_one_has_a_way_out():
    start, zone = datetime.datetime(2024, 3, 1, 12), datetime.timezone(datetime.timedelta(hours=1))
    tracker = nebp.Tracker(nebp.plain_model(), report="all")
    stamps = (
        start,
        np.datetime64("2024-03-01T12:00:01", "ns"),
        start.replace(hour=13, second=2, tzinfo=zone),
    )
    for x, stamp in enumerate(stamps):
        tracks = tracker.update([[x, 0]], stamp)
    np.testing.assert_allclose(tracks.state[0, 2], 1, 0.05)
    tracker.update([[3, 0]], start.replace(hour=13))
    with pytest.raises(nebp.InputError, match=r"3596 s earlier; .* call reset\(\)"):
        tracker.update([[4, 0]], start.replace(second=4))
    tracker.reset()
    assert (
        len([tracker.update([[n, 0]], start.replace(second=n)) for n in (4, 5, 6)][-1].identity)
        == 1
    )
    for stamp in ("noon", None, np.datetime64("NaT", "s")):
        with pytest.raises(nebp.InputError, match="expected a number of seconds or a date"):
            tracker.update([], stamp)
