"""--adapt from the command line."""

import logging

import numpy as np
import pytest

import nebp_jax as nebp
from nebp_jax.data.csv_boxes import read_csv, write_csv
from nebp_jax.metrics.protocol import protocol_of
from tests.helpers import call


def test_pixels_get_a_notice_and_then_their_tracks(tmp_path, caplog):
    rng, time = np.random.default_rng(0), np.repeat(np.arange(60) / 30, 3)
    center = np.column_stack([250 * time, np.tile([0, 150, 400], 60)]) + rng.normal(0, 3, (180, 2))
    scene, detections = nebp.Scene.of(time, center), tmp_path / "detections.csv"
    write_csv(detections, [scene], [scene.detections])

    def run(name, **flags):
        caplog.clear()
        with caplog.at_level(logging.INFO):
            call(
                "track", detections=detections, output=tmp_path / name, report="confident", **flags
            )
        return caplog.text

    assert run("default.csv").count("Add --adapt") == 1
    log = run("adapted.csv", adapt=True)
    assert "pass 1 of" in log and "noise" in log and "does not fit" not in log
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
    assert all(own.confident.any() for own in tracks)
