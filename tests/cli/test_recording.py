"""The Rerun recording, read back."""

import numpy as np
import pytest

from nebp_jax.data.inputs import DataConfig, read_dataset
from tests.helpers import SMALL, call


def read_back(path):
    """The rows of each entity, by frame."""
    reader, entities = pytest.importorskip("rerun.chunk").RrdReader(path), {}
    for chunk in reader.stream():
        for row in chunk.to_record_batch().to_pylist():
            entities.setdefault(chunk.entity_path, {}).setdefault(row.get("frame"), {}).update(row)
    return entities


def test_a_recording_holds_the_whole_scene(dataset, tmp_path):
    pytest.importorskip("rerun.chunk")
    data = {"dataroot": dataset, "split": "check", "detections": dataset / "detections.json"}
    call("track", output=tmp_path / "t.json", **data)
    call("render", results=tmp_path / "t.json", output=tmp_path / "s.rrd", min_score=0, **data)
    found = read_back(tmp_path / "s.rrd")
    for name in ("truth", "detections", "lidar", "ego", "tracks/t.json/trails"):
        assert sorted(found[f"/{name}"]) == list(range(SMALL.frames))
    config = DataConfig(str(dataset), split="check")
    tracks = read_dataset(config, results=[str(tmp_path / "t.json")]).results[0][0]
    tracks, row = tracks[tracks.frame == 5], found["/tracks/t.json/boxes"][5]
    np.testing.assert_allclose(row["Boxes3D:centers"], tracks.center, atol=1e-3)
    np.testing.assert_allclose(row["Boxes3D:half_sizes"], tracks.size / 2, atol=1e-3)
    np.testing.assert_allclose(
        np.array(row["Boxes3D:quaternions"])[:, 2], np.sin(tracks.yaw / 2), atol=1e-5
    )
    assert row["identity"] == tracks.identity.tolist()
    assert row["time"].total_seconds() == pytest.approx(2.5, abs=0.1)


def test_a_recording_of_a_csv_file_has_existence_and_keeps_large_coordinates_sharp(tmp_path):
    pytest.importorskip("rerun.chunk")
    (tmp_path / "t.csv").write_text(
        "time,id,x,y,score,existence\n0,7,500001.01,5400002.01,0.8,0.9\n"
    )
    call("render", results=tmp_path / "t.csv", output=tmp_path / "s.rrd")
    row = read_back(tmp_path / "s.rrd")["/tracks/t.csv/boxes"][0]
    assert row["Boxes3D:labels"] == ["7 object, score 0.80, existence 0.90"]
    np.testing.assert_allclose(row["Boxes3D:centers"], [[1.01, 2.01, 0]], atol=1e-5)


@pytest.mark.filterwarnings("error")
def test_a_first_frame_without_a_track_gives_no_warning(tmp_path, capfd):
    pytest.importorskip("rerun.chunk")
    (tmp_path / "t.csv").write_text("time,id,x,y,score\n0,,,,\n1,7,1,2,0.8\n")
    call("render", results=tmp_path / "t.csv", output=tmp_path / "s.rrd")
    assert "WARN" not in capfd.readouterr().err
    assert read_back(tmp_path / "s.rrd")["/tracks/t.csv/boxes"][1]["identity"] == [7]
