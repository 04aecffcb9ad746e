import gzip
import json
import logging
import shutil

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import nebp_jax as nebp
from nebp_jax.data.inputs import DataConfig, read_dataset
from nebp_jax.data.nuscenes.dataset import split_scenes
from nebp_jax.data.nuscenes.submission import write_submission
from tests.helpers import SMALL, assert_same_boxes, scenes_of


@pytest.fixture
def content(dataset):
    return json.loads((dataset / "detections.json").read_text())


@pytest.fixture
def read(dataset, tmp_path):
    def read(content, split="check"):
        path = tmp_path / "given.json"
        path.write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
        return read_dataset(DataConfig(str(dataset), split=split), str(path)).scenes[0].detections

    return read


def each_box(content, change):
    results = {
        token: [box | change(box) for box in boxes] for token, boxes in content["results"].items()
    }
    return content | {"results": results}


def tilted(box):
    turn = Rotation.from_quat(np.roll(box["rotation"], -1)) * Rotation.from_euler("yx", [0.0, 0.1])
    turn *= Rotation.from_euler("x", 0.2)
    return {"rotation": np.roll(-3 * turn.as_quat(), 1).tolist()}


def test_a_written_data_set_reads_back(dataset):
    read_back, expected = scenes_of(dataset)[0], nebp.simulate(4, SMALL)
    assert_same_boxes(read_back.detections, expected.detections)
    np.testing.assert_allclose(
        np.sort(read_back.truth.center, 0), np.sort(expected.truth.center, 0)
    )
    np.testing.assert_allclose(read_back.sensor_pose, expected.sensor_pose, atol=1e-9)
    np.testing.assert_array_equal(read_back.timestamps, expected.timestamps)


HARMLESS = {
    "byte-order mark": lambda c: json.dumps(c).encode("utf-8-sig"),
    "UTF-16": lambda c: json.dumps(c).encode("utf-16"),
    "UTF-16 without a mark": lambda c: json.dumps(c).encode("utf-16-le"),
    "pretty-printed": lambda c: json.dumps(c, indent=2).replace("\n", "\r\n").encode(),
    "zipped": lambda c: gzip.compress(json.dumps(c).encode()),
    "samples reversed": lambda c: c | {"results": dict(reversed(c["results"].items()))},
    "no meta": lambda c: {"results": c["results"]},
    "3-D velocity": lambda c: each_box(c, lambda b: {"velocity": [*b["velocity"], 0.3]}),
    "upper case": lambda c: each_box(c, lambda b: {"detection_name": b["detection_name"].upper()}),
    "string scores": lambda c: each_box(
        c, lambda b: {"detection_score": str(b["detection_score"])}
    ),
    "logits": lambda c: each_box(
        c, lambda b: {"detection_score": -np.log(1 / b["detection_score"] - 1)}
    ),
    "tilted quaternions": lambda c: each_box(c, tilted),
}


@pytest.mark.parametrize("kind", HARMLESS)
def test_harmless_differences_give_the_clean_result(read, content, kind):
    assert_same_boxes(read(HARMLESS[kind](content)), read(content), 1e-6)


@pytest.mark.parametrize("velocity", [[np.nan, np.nan], [None, None], None, [], [0, 0], "absent"])
def test_ways_to_have_no_velocity(read, content, velocity):
    content = each_box(content, lambda _: {"velocity": velocity})
    if velocity == "absent":
        content = json.dumps(content).replace('"velocity": "absent",', "").encode()
    assert np.isnan(read(content).velocity).all()


def test_one_box_may_lack_velocity(read, content):
    content["results"]["simulated-000004-0000"][0]["velocity"] = [np.nan, np.nan]
    assert np.isnan(read(content).velocity).any(1).sum() == 1


def test_empty_and_missing_samples_are_counted(read, content, caplog):
    content["results"]["simulated-000004-0001"] = []
    del content["results"]["simulated-000004-0002"], content["results"]["simulated-000004-0003"]
    with caplog.at_level(logging.INFO):
        assert not set(read(content).frame) & {1, 2, 3}
    assert "2 samples are missing" in caplog.text and "skipping 48 samples" in caplog.text


def test_more_than_500_boxes_are_read_but_only_the_best_500_written(
    read, content, scene, tmp_path, caplog
):
    content["results"]["simulated-000004-0000"] = (
        content["results"]["simulated-000004-0000"][:1] * 600
    )
    boxes = read(content)
    boxes = boxes[boxes.frame == 0].replace(identity=np.arange(600), score=np.arange(600) / 600)
    write_submission(tmp_path / "tracks.json", [scene], [boxes])
    written = json.loads((tmp_path / "tracks.json").read_text())["results"]
    assert list(written) == scene.tokens and "100 weakest" in caplog.text
    assert min(box["tracking_score"] for box in written[scene.tokens[0]]) == pytest.approx(
        1 / 6, 1e-5
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"translation": [np.nan, 0, 0]}, "sample simulated-000004-0002, box 1: its position"),
        ({"size": [1, 0, 1]}, "sample simulated-000004-0002, box 1: its size is not positive"),
        ({"rotation": [0, 0, 0, 0]}, "box 1: its rotation"),
        ({"detection_score": None}, "box 1: its score"),
        ({"translation": [1, 2]}, r"sample simulated-000004-0002: .*\[1\].translation"),
        (
            {"detection_name": None, "tracking_name": "car"},
            "holds tracks, but detections are expected",
        ),
    ],
)
def test_a_bad_box_is_named(read, content, change, message):
    content["results"]["simulated-000004-0002"][1] |= change
    with pytest.raises(nebp.InputError, match=f"given.json: .*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda c: json.dumps(c).encode()[:-99], "not valid JSON, or cut short"),
        (lambda c: gzip.compress(json.dumps(c).encode())[:-99], "gzip data is cut short"),
        (lambda c: b"", "not valid JSON"),
        (lambda c: [c], "not a nuScenes submission"),
        (lambda c: {"results": {"other": []}}, "sample other is not in .* another version"),
        (
            lambda c: {"results": {"simulated-000000-0000": []}},
            "none of its samples is in split 'check'",
        ),
        (
            lambda c: {
                "results": {
                    t: b[:1] * 5001 for t, b in c["results"].items() if t.endswith("4-0000")
                }
            },
            "the limit is 5000",
        ),
    ],
)
def test_a_bad_file_gets_one_message(read, content, spoil, message):
    with pytest.raises(nebp.InputError, match=f"given.json: .*{message}"):
        read(spoil(content))


def test_detections_are_not_taken_for_tracks(dataset):
    with pytest.raises(nebp.InputError, match="holds detections, but tracks are expected"):
        read_dataset(DataConfig(str(dataset)), results=[str(dataset / "detections.json")])


@pytest.mark.medium
def test_scenes_from_two_folders_keep_the_protocol(dataset, model, tmp_path):
    shutil.copytree(dataset, tmp_path / "copy")
    scenes, copies = scenes_of(dataset), scenes_of(tmp_path / "copy")
    tracks = nebp.track(model, scenes)
    mixed, usual = (
        nebp.evaluate([scenes[0], source[1]], tracks).overall for source in (copies, scenes)
    )
    assert mixed == pytest.approx(usual, nan_ok=True)


def test_splits(dataset, read, content):
    sizes = [len(set(split_scenes(dataset, name))) for name in ("train", "val", "test")]
    assert sizes == [700, 150, 150]
    assert split_scenes(dataset, "scene-0103,scene-0916") == split_scenes(dataset, "mini_val")
    assert len(scenes_of(dataset, split="")) == 6
    with pytest.raises(nebp.InputError, match="no split 'valid'; there are fit, check, "):
        read(content, "valid")
    with pytest.raises(nebp.InputError, match="scenes of split 'val' are not in this version"):
        read(content, "val")


def test_the_table_cache_notices_changes_and_stays_out_of_the_data_set(dataset, tmp_path):
    tables = shutil.copytree(dataset / "v1.0-simulated", tmp_path / "v1.0-test")
    shutil.copy(dataset / "detections.json", tmp_path)
    before = set(tmp_path.rglob("*"))
    assert scenes_of(tmp_path)[0].truth
    (tables / "sample_annotation.json").write_text("[]")
    with pytest.raises(nebp.InputError, match="no annotations, as in the test split"):
        scenes_of(tmp_path)
    assert (
        read_dataset(DataConfig(str(tmp_path)), str(tmp_path / "detections.json"))
        .scenes[0]
        .detections
    )
    assert set(tmp_path.rglob("*")) == before
