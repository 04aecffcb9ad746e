"""Parked cars, as a turning vehicle sees them."""

import json

import numpy as np
import pytest

import nebp_jax as nebp
from tests.helpers import call

PARKED = np.array([20 - 6j, 30 + 16j, 10 + 25j])


@pytest.fixture
def seen():
    time = np.repeat(np.arange(10) / 2, 3)
    yaw = 0.4 * time
    ego = 15j * (1 - np.exp(1j * yaw))
    place = (np.tile(PARKED, 10) - ego) * np.exp(-1j * yaw)
    box = {"x": place.real, "y": place.imag, "yaw": 0.3 - yaw, "score": np.full(30, 0.9)}
    return {"time": time, **box, "ego_x": ego.real, "ego_y": ego.imag, "ego_yaw": yaw}


def test_tracks_come_back_in_the_sensors_frame(model, seen):
    scenes = nebp.from_table(seen | {"class": "car"}, coordinates="sensor")
    (tracks,) = nebp.track(model, scenes)
    np.testing.assert_allclose(np.unique(tracks.center[:, 0].round(2)), sorted(PARKED.real))
    written = nebp.to_table(scenes, [tracks])
    assert len(set(written["id"])) == 3 and np.abs(written["vx"]).max() < 0.01
    for name in ("x", "y", "yaw", "ego_x", "ego_yaw"):
        np.testing.assert_allclose(written[name], seen[name][written["detection"]], atol=0.01)


def test_live_tracks_do_too(model, seen, tmp_path):
    tracker = nebp.Tracker(model, coordinates="sensor", report="all")
    for now in np.unique(seen["time"]):
        _, x, y, yaw, score, *pose = (column[seen["time"] == now] for column in seen.values())
        (*ego, ego_yaw), centers = np.array(pose)[:, 0], np.column_stack([x, y])
        latest = tracker.update(
            centers, now, ego=ego, ego_yaw=ego_yaw, label="car", yaw=yaw, score=score
        )
        tracker.save(tmp_path / "tracker.npz")
        tracker = nebp.Tracker.restore(tmp_path / "tracker.npz")
    assert sorted(latest.identity) == [0, 1, 2]
    np.testing.assert_allclose(latest.state[:, :2], centers[latest.detection], atol=0.01)
    # The noise has its axes along and across each box.
    along, across = np.array([[np.cos(yaw[0]), np.sin(yaw[0])], [-np.sin(yaw[0]), np.cos(yaw[0])]])
    np.testing.assert_allclose(along @ latest.covariance[:, :2, :2] @ across, 0, atol=1e-5)
    with pytest.raises(nebp.InputError, match="ego: the sensor's coordinates need"):
        tracker.update(centers, 9.0, ego=ego)


def test_a_file_in_the_sensors_frame_is_scored_against_truth_without_poses(seen, tmp_path):
    def write(name, columns):
        rows = np.column_stack(list(columns.values()))
        np.savetxt(tmp_path / name, rows, "%.5f", ",", header=",".join(columns), comments="")
        return tmp_path / name

    truth = write("truth.csv", {n: seen[n] for n in ("time", "x", "y")} | {"id": np.arange(30) % 3})
    flags = {"coordinates": "sensor"}
    call("track", detections=write("in.csv", seen), output=tmp_path / "out.csv", **flags)
    call("evaluate", results=tmp_path / "out.csv", truth=truth, output_dir=tmp_path, **flags)
    assert json.loads((tmp_path / "metrics_summary.json").read_text())["mota"] > 0.85
    del seen["ego_yaw"]
    with pytest.raises(nebp.InputError, match="in.csv: line 2: the sensor's coordinates need"):
        call("track", detections=write("in.csv", seen), output=tmp_path / "out.csv", **flags)
