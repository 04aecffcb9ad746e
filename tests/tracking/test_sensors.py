"""Several sensors, and asking for tracks between their scans."""

import jax
import numpy as np
import pytest

import nebp_jax as nebp
from nebp_jax.data.csv_files import read_csv, write_csv
from nebp_jax.method.model import stack
from tests.helpers import FIXTURES, assert_same_boxes

BOX = {"label": "car", "score": 0.8, "size": [4.6, 1.9, 1.7], "yaw": 0.0}


def test_two_sensors_give_the_closed_form_kalman_result():
    noise = {"a": 0.2, "b": 0.9}
    model = nebp.plain_model(config=nebp.PlainConfig(0.9, 9, 0.4, 5, 1e-12, 1e-10))
    rows = [model.parameters_of(0).sensor._replace(position_noise=(s, s)) for s in noise.values()]
    model = model.replace(sensor_names=tuple(noise), sensor_parameters=stack([stack(rows)]))
    time, sensor = np.array([0, 0, 0.3, 0.5, 0.5, 1.2, 1.5]), "abaabab"
    x = 3 * time + np.random.default_rng(0).normal(0, 0.3, len(time))

    tracker, mean, covariance = (
        nebp.Tracker(model, report="all"),
        np.array([x[0], 0]),
        np.diag([0.2**2, 25]),
    )
    tracker.update([[x[0], 0]], 0, sensor="a")
    for dt, now, z, name in zip(np.diff(time), time[1:], x[1:], sensor[1:], strict=True):
        move = np.array([[1, dt], [0, 1]])
        mean, covariance = move @ mean, move @ covariance @ move.T
        covariance += 0.4**2 * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
        gain = covariance[0] / (covariance[0, 0] + noise[name] ** 2)
        mean, covariance = mean + gain * (z - mean[0]), covariance - np.outer(gain, covariance[0])
        latest = tracker.update([[z, 0]], now, sensor=name)
        np.testing.assert_allclose(latest.state[:, ::2], [mean], 0, 1e-4)
        np.testing.assert_allclose(latest.covariance[0, ::2, ::2], covariance, 1e-4, 1e-5)


def watched(stagger, rate=10, sensors="abc"):
    """Each sensor sees a car of its own, and all of them one more. Sensor b finds nothing once."""
    rows = [
        (n / rate + stagger * k, lane, name)
        for n in range(12)
        for k, name in enumerate(sensors)
        for lane in (0, 10 + 10 * k)
        if (n, name) != (6, "b")
    ]
    time, y, sensor = map(np.array, zip(*rows, strict=True))
    center = np.column_stack([9 * time, y]) + np.random.default_rng(0).normal(0, 0.1, (len(y), 2))
    scene = nebp.Scene.of(time, center, sensor=sensor, **BOX)
    return scene if stagger else scene.replace(empty_scans=[(6, "b")])


@pytest.mark.parametrize("offline", [False, True])
def test_a_sensor_that_does_not_cover_an_object_does_not_kill_it(model, offline):
    scenes = [watched(0), watched(0.03), watched(0.1, rate=2), watched(0, 2, "abcdef")]
    for scene, tracks in zip(scenes, nebp.track(model, scenes, offline=offline), strict=True):
        tracks, cars = nebp.confident(model, tracks), 1 + len(set(scene.detections.sensor))
        assert len(set(tracks.identity)) == cars
        assert len(set(zip(tracks.frame, tracks.identity, strict=True))) == len(tracks)


def test_offline_scores_do_not_depend_on_a_sensors_place_in_the_frame(model):
    (tracks,) = nebp.track(model, [watched(0, 2, "abcdef")], offline=True)
    assert np.ptp(tracks.score[tracks.frame == 5]) < 0.08


def test_a_fast_sensor_does_not_end_what_only_a_slow_one_sees(model):
    time = np.append(np.arange(60) / 10, 0.05 + 1.5 * np.arange(4))
    center = np.column_stack([3 * time, np.repeat([0, 30], [60, 4])])
    scene = nebp.Scene.of(time, center, sensor=np.repeat(["fast", "slow"], [60, 4]), **BOX)
    (tracks,) = nebp.track(model, [scene])
    far = tracks[tracks.center[:, 1] > 20]
    assert len(set(far.identity)) == 1 and len(far) == len(scene) - 1


def feed(tracker, scene, between=lambda now: None):
    """One call for each scan. Returns the last report of each time."""
    reports = []
    for frame, boxes in enumerate(scene.detections.by_frame(len(scene))):
        now, empty = scene.timestamps[frame] / 1e6, {s for f, s in scene.empty_scans if f == frame}
        for name in sorted({*boxes.sensor, *empty}):
            latest = tracker.update(boxes[boxes.sensor == name], now, sensor=name)
        reports.append(latest.boxes)
        between(now)
    return nebp.Boxes.concatenate(reports)


@pytest.mark.parametrize("stagger", [0, 0.03])
def test_streaming_gives_what_batch_tracking_gives(model, stagger):
    scene = watched(stagger)
    assert_same_boxes(feed(nebp.Tracker(model, report="all"), scene), nebp.track(model, [scene])[0])


def test_scan_gives_what_batch_tracking_gives():
    model, scene = nebp.plain_model(["car"]), watched(0.03)
    scans, origins = nebp.pad_scene(model, 0, scene)
    _, report = nebp.scan(model, 0, jax.random.key(0), nebp.init(model, 8), scans)
    positions = (np.asarray(report.state[..., :2]) + origins[:, None, :2])[report.declared]
    expected = nebp.track(model, [scene])[0].center[:, :2]
    assert len(positions) > 50
    np.testing.assert_allclose(np.sort(positions, 0), np.sort(expected, 0), 0, 1e-3)


def test_asking_between_scans_predicts_and_changes_nothing(model):
    scene, curious = watched(0), nebp.Tracker(model, report="all")
    assert not len(curious.tracks_at(0.0).identity)
    asked = feed(curious, scene, lambda now: curious.tracks_at(now + 0.05))
    assert_same_boxes(asked, feed(nebp.Tracker(model, report="all"), scene), 0)

    now, later = curious.tracks_at(1.1), curious.tracks_at(1.6)
    assert_same_boxes(now.boxes, asked[asked.frame == 11])
    np.testing.assert_array_equal(later.identity, now.identity)
    np.testing.assert_allclose(later.state[:, :2], now.state[:, :2] + now.state[:, 2:] / 2, 0, 1e-3)
    assert (later.covariance[:, 0, 0] > now.covariance[:, 0, 0]).all()
    with pytest.raises(nebp.InputError, match="timestamp: 1.0 is not after 1.1"):
        curious.tracks_at(1.0)


def test_a_sensor_comes_once_at_each_time_and_there_is_a_limit_to_them():
    tracker = nebp.Tracker(nebp.plain_model(), report="all")
    tracker.update(np.zeros((16, 2)), 0.0, sensor=np.arange(16))
    with pytest.raises(nebp.InputError, match="timestamp: 0.0 is not after"):
        tracker.update([], 0.0, sensor=3)
    with pytest.raises(nebp.InputError, match="sensor 'more': .*limit of 16"):
        tracker.update([], 1.0, sensor="more")
    assert len(tracker.update([[0, 0]], 1.0, sensor=3).identity) == 1


@pytest.mark.medium
def test_a_model_of_version_1_pools_sensors_as_it_did(caplog):
    model, scene = nebp.load_model(FIXTURES / "version_1" / "shipped.npz"), watched(0)
    unnamed = scene.replace(detections=scene.detections.replace(sensor=None), empty_scans=())
    assert_same_boxes(*nebp.track(model, [scene, unnamed]), 0)
    assert "as one sensor's" in caplog.text


def test_csv_files_name_sensors_and_their_empty_scans(tmp_path):
    (tmp_path / "in.csv").write_text("time,Sensor,x,y\n0,radar,1,2\n0,lidar,,\n1,lidar,3,4\n")
    (scene,), _ = read_csv(tmp_path / "in.csv")
    assert list(scene.detections.sensor) == ["radar", "lidar"]
    assert scene.empty_scans == [(0, "lidar")]
    write_csv(tmp_path / "out.csv", [scene], [scene.detections])
    assert list(read_csv(tmp_path / "out.csv")[0][0].detections.sensor) == ["radar", "lidar"]
