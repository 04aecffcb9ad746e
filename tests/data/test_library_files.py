"""`read_scenes`, `write_tracks` and `evaluate` give what the commands give."""

import json

import pytest

import nebp_jax as nebp
from nebp_jax.data.csv_files import write_boxes
from tests.data.test_kitti import kitti  # noqa: F401 - It is a fixture.
from tests.helpers import call


def content(path):
    return [file.read_bytes() for file in (sorted(path.iterdir()) if path.is_dir() else [path])]


def compare(folder, name, detections, truth=True, **data):
    call("track", detections=detections, output=folder / name, report="all", **data)
    labels = {} if truth is True else {"truth": truth}
    call("evaluate", results=folder / name, output_dir=folder, **data, **labels)
    expected = json.loads((folder / "metrics_summary.json").read_text())

    scenes = nebp.read_scenes(detections, truth=truth, **data)
    tracks = nebp.track(nebp.load_model(), scenes, adapt=name != "tracks.json")
    nebp.write_tracks(folder / f"our_{name}", scenes, tracks, report="all")
    assert content(folder / f"our_{name}") == content(folder / name)
    evaluation = nebp.evaluate(scenes, tracks)
    assert list(evaluation.by_class) == expected["cfg"]["tracking_names"]
    assert expected["amota"] > 0.5
    for figure, value in evaluation.overall.items():
        assert value == pytest.approx(expected[figure], abs=1e-3), figure


def test_nuscenes(dataset, tmp_path):
    compare(tmp_path, "tracks.json", dataset / "detections.json", dataroot=dataset, split="check")


def test_kitti(kitti):  # noqa: F811
    compare(kitti, "tracks", kitti / "by_class", dataroot=kitti)


def test_a_format_without_marks_gets_no_weak_box_by_default(kitti):  # noqa: F811
    scenes = nebp.read_scenes(kitti / "by_class", dataroot=kitti)
    tracks = nebp.track(nebp.load_model(), scenes, adapt=False)
    marked = [boxes.replace(confident=boxes.frame % 2 == 0) for boxes in tracks]
    nebp.write_tracks(kitti / "marked", scenes, marked)
    nebp.write_tracks(kitti / "picked", scenes, [boxes[boxes.confident] for boxes in marked])
    nebp.write_tracks(kitti / "all", scenes, marked, report="all")
    assert content(kitti / "marked") == content(kitti / "picked") != content(kitti / "all")


@pytest.fixture
def detections(scene, tmp_path):
    write_boxes(tmp_path / "detections.csv", [scene], [scene.detections])
    return tmp_path / "detections.csv"


def test_csv(scene, detections, tmp_path):
    write_boxes(tmp_path / "truth.csv", [scene], [scene.truth])
    compare(tmp_path, "tracks.csv", detections, tmp_path / "truth.csv")


@pytest.mark.slow
def test_real_kitti(shared, tmp_path):
    detections = shared / "kitti" / "detections"
    compare(tmp_path, "tracks", detections, dataroot=shared / "kitti", split="10,14")


def test_what_cannot_be_read_or_written_gets_one_message(dataset, detections, tmp_path):
    with pytest.raises(nebp.InputError, match="truth.csv: nuScenes and KITTI have their own"):
        nebp.read_scenes(dataset / "detections.json", dataroot=dataset, truth="truth.csv")
    scenes = nebp.read_scenes(detections)
    with pytest.raises(nebp.InputError, match="one table for each of 1 scenes"):
        nebp.write_tracks(tmp_path / "tracks.csv", scenes, [])
    with pytest.raises(nebp.InputError, match="tracks.json: .* name a .csv file"):
        nebp.write_tracks(tmp_path / "tracks.json", scenes, [scene.detections for scene in scenes])
