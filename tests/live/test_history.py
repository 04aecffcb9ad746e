"""Late scans, threads, and a tracker that fits itself."""

import copy
import gc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import nebp_jax as nebp
from tests.helpers import FIXTURES, assert_same_boxes

MODEL = nebp.plain_model()


def scans_of(seed, delay=0.15, seconds=3.0, born_at=0.0):
    """A LiDAR at 10 Hz and a late camera at 5 Hz see three walkers. Returns arrival and scan."""
    rng, scans = np.random.default_rng(seed), []
    for sensor, period, start, late in (("lidar", 0.1, 0, 0), ("camera", 0.2, 0.05, delay)):
        for time in np.arange(start, seconds, period).round(2):
            places = np.array([[time, 0], [-time, 10], [0, 20 + time]])[: 2 + (time >= born_at)]
            scan = {"detections": places + rng.normal(0, 0.05, places.shape), "timestamp": time}
            scans.append((time + late, scan | {"sensor": sensor}))
    return scans


def in_order(scans):
    return sorted((scan for _, scan in scans), key=lambda scan: (scan["timestamp"], scan["sensor"]))


def as_they_arrive(scans):
    return [scan for _, scan in sorted(scans, key=lambda pair: pair[0])]


def fed(tracker, scans):
    return [tracker.update(**scan) for scan in scans]


@pytest.mark.parametrize("delay", [0.06, 0.15, 0.5, 0.99])
def test_late_scans_give_the_tracks_of_the_scans_in_order(delay):
    scans = scans_of(0, delay)
    expected, actual = (
        fed(nebp.Tracker(MODEL), order(scans))[-1] for order in (in_order, as_they_arrive)
    )
    np.testing.assert_array_equal(actual.identity, expected.identity)
    np.testing.assert_array_equal(actual.state, expected.state)
    np.testing.assert_array_equal(actual.covariance, expected.covariance)
    assert len(actual.identity) == 3


def test_a_late_scan_returns_the_latest_tracks_with_its_own_rows():
    tracker = nebp.Tracker(MODEL)
    for time in np.arange(10) / 10:
        latest = tracker.update([[time, 0], [time, 10]], time, sensor="lidar")
    late = tracker.update([[50, 50], [0.55, 10], [0.55, 0]], 0.55, sensor="camera")
    assert late.identities(3).tolist() == [-1, 1, 0]
    np.testing.assert_allclose(late.state[:, :2], latest.state[:, :2], 0, 0.05)
    assert late.boxes.frame.tolist() == [10, 10]


@pytest.mark.parametrize("renumber", [False, True])
def test_a_track_keeps_its_identity_when_a_late_scan_saw_it_first(renumber):
    updates = fed(nebp.Tracker(MODEL, renumber=renumber), as_they_arrive(scans_of(1, 0.7, 4, 1.03)))
    of_the_third = [tracks.identity[tracks.state[:, 1] > 15].tolist() for tracks in updates]
    assert len({name for names in of_the_third for name in names}) == 1 == len(of_the_third[-1])
    assert len({name for tracks in updates for name in tracks.identity.tolist()}) == 3


@pytest.mark.parametrize(
    ("max_delay", "timestamp", "message"),
    [
        (1.0, 0.95, "0.95 is not after 2.0, but 1.05 s earlier"),
        (0, 1.95, "0.05 s earlier"),
        (1.0, 1.5, "1.5 is not after 1.5"),
    ],
)
def test_a_scan_that_is_too_late_or_comes_twice_is_refused_and_changes_nothing(
    max_delay, timestamp, message
):
    tracker = nebp.Tracker(MODEL, max_delay=max_delay)
    for time in np.arange(21) / 10:
        tracker.update([[time, 0]], time)
    twin = copy.deepcopy(tracker)
    with pytest.raises(nebp.InputError, match=message):
        tracker.update([[0, 0]], timestamp, covariance=np.eye(2))
    assert_same_boxes(*(live.update([[2.1, 0]], 2.1).boxes for live in (tracker, twin)), 0)


@pytest.mark.parametrize("max_delay", [-1, np.nan, np.inf, "1", None])
def test_a_bad_span_is_refused(max_delay):
    with pytest.raises(nebp.InputError, match="max_delay: expected"):
        nebp.Tracker(MODEL, max_delay=max_delay)


def test_a_replay_and_lazy_boxes_do_not_read_arrays_that_the_user_has_filled_anew():
    scans, buffer, tracker = as_they_arrive(scans_of(2)), np.zeros((3, 3)), nebp.Tracker(MODEL)
    actual = []
    for scan in scans:
        buffer[:, :2] = scan["detections"]
        actual.append(tracker.update(**scan | {"detections": buffer}))
    buffer[:] = np.nan
    for tracks, expected in zip(actual[2:], fed(nebp.Tracker(MODEL), scans)[2:], strict=True):
        assert_same_boxes(tracks.boxes, expected.boxes, 0)


def test_a_restored_tracker_takes_scans_from_before_it_was_saved(tmp_path):
    scans, tracker = as_they_arrive(scans_of(3, 0.6, 3, 1.03)), nebp.Tracker(MODEL, max_delay=0.7)
    fed(tracker, scans[:18])
    tracker.save(tmp_path / "tracker.npz")
    restored = nebp.Tracker.restore(tmp_path / "tracker.npz")
    for actual, expected in zip(fed(restored, scans[18:]), fed(tracker, scans[18:]), strict=True):
        assert_same_boxes(actual.boxes, expected.boxes, 0)
        np.testing.assert_array_equal(actual.identity, expected.identity)


def test_a_saved_tracker_of_version_8_takes_its_late_scans():
    """The fixture is the tracker of the test above."""
    scans = as_they_arrive(scans_of(3, 0.6, 3, 1.03))
    actual = fed(nebp.Tracker.restore(FIXTURES / "tracker_8.npz"), scans[18:])[-1]
    expected = fed(nebp.Tracker(MODEL), scans)[-1]
    np.testing.assert_array_equal(actual.identity, expected.identity)
    np.testing.assert_allclose(actual.state, expected.state, 0, 1e-3)


def test_the_shared_late_camera(shared):
    table = np.genfromtxt(shared.parent / "cases/late_camera.csv", None, delimiter=",", names=True)
    scans = []
    for arrival, time, sensor in sorted(set(table[["arrival", "time", "sensor"]].tolist())):
        rows = table[(table["time"] == time) & (table["sensor"] == sensor)]
        places = np.column_stack([rows["x"], rows["y"]])
        scans.append((arrival, {"detections": places, "timestamp": time, "sensor": sensor}))
    expected, actual = (
        fed(nebp.Tracker(), order(scans))[-1] for order in (in_order, as_they_arrive)
    )
    assert_same_boxes(actual.boxes, expected.boxes, 0)
    assert len(actual.identity) == len(set(table["truth"]))


def test_threads_that_share_a_tracker_lose_no_scan():
    scans, frozen = in_order(scans_of(4, seconds=6)), gc.get_freeze_count()
    expected = fed(nebp.Tracker(MODEL), scans)[-1]
    tracker = nebp.Tracker(MODEL, max_delay=10)
    by_sensor = [[scan for scan in scans if scan["sensor"] == name] for name in ("lidar", "camera")]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(fed, [tracker] * 2, by_sensor))
    np.testing.assert_allclose(tracker.tracks_at(5.9).state, expected.state, 0, 1e-5)
    assert gc.get_freeze_count() == frozen


def test_the_numbers_of_ended_tracks_are_forgotten():
    tracker = nebp.Tracker(MODEL, renumber=True)
    for frame in range(600):
        tracks = tracker.update([[100 * (frame // 4), 0]], frame)
    assert tracks.identity.max() == 150 and len(tracker._reporter.numbers) < 30


def cars_in_centimetres(frames=60):
    rng, lanes = np.random.default_rng(0), np.arange(4)
    for time in np.arange(frames) / 10:
        places = np.column_stack([(8 + 2 * lanes) * time, 5.0 * lanes]) + rng.normal(0, 0.1, (4, 2))
        yield {"detections": 100 * places, "timestamp": time, "label": "car", "score": 0.8}


@pytest.mark.medium
def test_a_tracker_without_a_model_adapts_once_and_alike_after_a_restore(caplog, tmp_path):
    scans, tracker = list(cars_in_centimetres()), nebp.Tracker()
    fed(tracker, scans[:15])
    tracker.save(tmp_path / "tracker.npz")
    updates = fed(tracker, scans[15:])
    assert caplog.text.count("pauses once") == 1
    assert len({tuple(tracks.identities(4)) for tracks in updates[9:]}) == 1
    np.testing.assert_allclose(updates[-1].state[:, 2], [800, 1000, 1200, 1400], 0.1)

    restored = fed(nebp.Tracker.restore(tmp_path / "tracker.npz"), scans[15:])
    assert_same_boxes(restored[-1].boxes, updates[-1].boxes, 0)
    np.testing.assert_array_equal(restored[-1].identity, updates[-1].identity)
    tracker.reset()
    assert_same_boxes(*(fed(live, scans[:3])[-1].boxes for live in (tracker, nebp.Tracker())), 0)


def test_a_model_of_the_users_is_never_replaced(model, caplog):
    updates = fed(nebp.Tracker(model), cars_in_centimetres(30))
    assert "nebp_jax.adapt estimates" in caplog.text and "pauses" not in caplog.text
    assert len({name for tracks in updates[-5:] for name in tracks.identities(4)}) != 4


@pytest.mark.parametrize("renumber", [False, True])
def test_a_hidden_track_keeps_its_identity_through_a_replay(model, renumber):
    tracker = nebp.Tracker(model, renumber=renumber)
    car = {"label": "car", "score": 0.9}
    shown = [tracker.update([[10, 0]], time, **car).identity.tolist() for time in (0.1, 0.2)][-1]
    assert [len(tracker.update([], time).identity) for time in (0.3, 0.4)][-1] == 0
    tracker.update([[10, 0]], 0.0, **car)
    assert tracker.update([[10, 0]], 0.5, **car).identity.tolist() == shown != []


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("renumber", [False, True])
def test_under_random_delays_each_object_has_one_identity_of_its_own(seed, renumber):
    rng, scans = np.random.default_rng(seed), []
    born = rng.uniform(0, 3, 8)
    for number, time in enumerate(np.arange(100) / 20):
        places = np.column_stack([np.full(8, time), 30 * np.arange(8)])[born <= time]
        scan = {"detections": places, "timestamp": time, "sensor": "ab"[number % 2]}
        scans.append((time + rng.uniform(0, 0.9), scan))
    pairs = {
        (round(y / 30), identity)
        for tracks in fed(nebp.Tracker(MODEL, renumber=renumber), as_they_arrive(scans))
        for y, identity in zip(tracks.state[:, 1].tolist(), tracks.identity.tolist(), strict=True)
    }
    assert len(pairs) == len(dict(pairs)) == len(set(dict(pairs).values())) == 8


@pytest.mark.medium
def test_adapting_goes_on_with_numbers_that_were_given_and_repeats_none():
    tracker, scans = nebp.Tracker(renumber=True), list(cars_in_centimetres(40))
    for frame, scan in enumerate(scans):  # From the pause on, a new car joins in each frame.
        newcomers = [[80.0 * frame, -500 * n] for n in range(1, frame - 22)]
        scan["detections"] = np.vstack([scan["detections"], *newcomers])
    updates = [tracks.identity.tolist() for tracks in fed(tracker, scans)]
    shown = {identity for identities in updates for identity in identities}
    assert shown == set(range(1, len(shown) + 1)) and len(updates[-1]) > 15
    assert all(len(set(identities)) == len(identities) for identities in updates)


def test_a_late_frame_of_video_returns_the_latest_frames_box():
    def last_box(order):
        tracker, box = nebp.Tracker(), np.array([[100, 50, 140, 170]])
        frames = [(box + [5 * n * n, 0, 5 * n * n, 0], n / 30) for n in order]
        return [tracker.update(*frame, score=0.9) for frame in frames][-1].boxes

    assert_same_boxes(last_box([0, 1, 2, 3, 5, 4]), last_box(range(6)), 0)


def test_both_sensors_detections_of_one_object_get_its_identity():
    tracker = nebp.Tracker(MODEL)
    for time in range(3):
        tracks = tracker.update([[time, 0], [time, 0.1]], time, sensor=["a", "b"])
    assert tracks.identities(2).tolist() == [0, 0]


@pytest.mark.parametrize(
    ("settings", "arguments", "message"),
    [
        ({"model": "model.npz"}, {}, "model: expected a Model"),
        ({"seed": None}, {}, "seed: expected an integer"),
        ({}, {"ego": [None, 1]}, "ego: expected 2 or 3 finite numbers"),
        ({}, {"sensor_data": np.zeros((1, 4))}, "sensor_data: expected a dict"),
    ],
)
def test_arguments_of_the_wrong_kind_are_named(settings, arguments, message):
    with pytest.raises(nebp.InputError, match=message):
        nebp.Tracker(**{"model": MODEL} | settings).update([[0, 0]], 0, **arguments)
