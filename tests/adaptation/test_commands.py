"""Adapting from the command line."""

import json
import logging

import numpy as np
import pytest

import nebp_jax as nebp
from nebp_jax.data.csv_files import read_csv, write_csv
from nebp_jax.metrics.protocol import protocol_of
from tests.helpers import call


def test_pixels_get_their_tracks_by_default_and_a_notice_without_adapting(tmp_path, caplog):
    rng, time = np.random.default_rng(0), np.repeat(np.arange(60) / 30, 3)
    center = np.column_stack([250 * time, np.tile([0, 150, 400], 60)]) + rng.normal(0, 3, (180, 2))
    scene, detections = nebp.Scene.of(time, center), tmp_path / "detections.csv"
    write_csv(detections, [scene], [scene.detections])

    def run(name, **flags):
        caplog.clear()
        with caplog.at_level(logging.INFO):
            call("track", detections=detections, output=tmp_path / name, **flags)
        return caplog.text

    log = run("online.csv", adapt=False)
    assert log.count("does not fit") == 1 and "whole input" not in log
    log = run("adapted.csv")
    assert (
        log.count("come from the whole input") == 1 and "noise" in log and "does not fit" not in log
    )
    ((tracks,),) = read_csv(tracks=[tmp_path / "adapted.csv"])[1]
    assert len(set(tracks.identity)) == 3 and len(tracks) > 170

    for _ in range(2):  # It may replace the model that it has adapted itself.
        call("train", adapt=True, epochs=9, detections=detections, output_dir=tmp_path)
    assert "epochs: no effect with --adapt" in caplog.text
    assert "does not fit" not in run("later.csv", model=tmp_path)
    assert (tmp_path / "later.csv").read_bytes() == (tmp_path / "adapted.csv").read_bytes()


@pytest.mark.slow
def test_the_region_holds_for_plain_bp_too(dataset, tmp_path):
    data = {"dataroot": dataset, "split": "check", "detections": dataset / "detections.json"}
    call("train", adapt=True, region=80, output_dir=tmp_path, **data)
    model = nebp.load_model(tmp_path)
    assert model.weights and (model.plain().parameters.region == 80).all()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "distance"), [("boats", 20), ("people", 30)])
def test_real_scenes_of_other_kinds(shared, name, distance):
    scenes, _ = read_csv(shared / name / "detections.csv", shared / name / "truth.csv")
    tracks = nebp.track(nebp.adapt([scene.replace(truth=None) for scene in scenes]), scenes)
    assert nebp.evaluate(scenes, tracks, protocol_of(scenes, distance)).overall["amota"] > 0.72
    assert all(boxes.confident.any() for boxes in tracks)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "objects"),
    [
        ("centimetres", 4),
        ("newcomer", 10),
        ("beyond_region", 1),
        ("own_stamps", 12),
        ("rotating_radar", 8),
        ("slow_reporters", 16),
        ("several_returns", 3),
        ("clutter_patch", 6),
        ("dense_clutter", 6),
        ("parked_trucks", 4),
    ],
)
def test_shared_cases_need_no_flag(shared, tmp_path, name, objects):
    call("track", detections=shared.parent / "cases" / f"{name}.csv", output=tmp_path / "out.csv")
    ((tracks,),) = read_csv(tracks=[tmp_path / "out.csv"])[1]
    assert len(set(tracks.identity)) == objects


@pytest.mark.slow
def test_lasting_false_alarms_of_a_quick_detector(shared, tmp_path):
    pytest.importorskip("trackeval")
    data = {"dataroot": shared / "kitti", "split": "train"}
    call("track", detections=shared / "kitti/other_detections/pvrcnn", output=tmp_path, **data)
    call("evaluate", results=tmp_path, output_dir=tmp_path / "scores", official=True, **data)
    assert json.loads((tmp_path / "scores/trackeval.json").read_text())["car"]["HOTA"] >= 76.2


@pytest.mark.slow
def test_a_weak_detector_in_slow_video(shared):
    folder = shared / "video/looks_2hz/fit"
    scenes = nebp.read_scenes(dataroot=folder, truth=True, detection_features="det/features.npy")
    tracks = nebp.track(nebp.load_model(video=True), scenes, adapt=True)
    assert nebp.evaluate(scenes, tracks).overall["HOTA"] > 43.5
