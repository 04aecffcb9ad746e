"""A run resumes only on the input that it began with."""

import json
import shutil

import numpy as np
import pytest

import nebp_jax as nebp
from nebp_jax.method.model_file import NO_MODULES
from nebp_jax.metrics.protocol import protocol_of
from nebp_jax.training import run_folder
from nebp_jax.training.run_folder import describe, differences, load_checkpoint, save_checkpoint
from tests.helpers import AHEAD, FIXTURES, SMALL
from tests.planted import Planted

CONFIG = nebp.training_config()
SCENE = nebp.simulate(0, SMALL)
COUNT = len(SCENE.detections)


def described(scene, config=CONFIG, sources=None, match_distance=2.0):
    return describe([scene], config, sources or {}, protocol_of([SCENE], match_distance))


@pytest.mark.parametrize(
    "change",
    [
        {"timestamps": SCENE.timestamps // 5},
        {"ego": SCENE.ego + 1},
        {"drive": "another"},
        {"empty_scans": [(0, "radar")]},
        {"skipped": np.arange(len(SCENE)) % 2 > 0},
        {"images": [nebp.Images.of(AHEAD, (16, 9))] * len(SCENE)},
    ],
    ids=lambda change: min(change),
)
def test_other_frames_are_noticed(change):
    assert differences(described(SCENE), described(SCENE.replace(**change))) == ["frame data"]


@pytest.mark.parametrize("column", ["frame", "label", "size", "yaw", "identity", "points"])
def test_other_truth_is_noticed(column):
    values = getattr(SCENE.truth, column).copy()
    values[-1] = "boat" if column == "label" else values[-1] - 1
    other = SCENE.replace(truth=SCENE.truth.replace(**{column: values}))
    assert differences(described(SCENE), described(other)) == ["truth data"]


@pytest.mark.parametrize(
    "change",
    [
        {"velocity": np.ones((COUNT, 2))},
        {"sensor": np.full(COUNT, "radar", object)},
        {"covariance": np.tile(np.eye(2), (COUNT, 1, 1))},
        {"features": np.ones((COUNT, 3))},
    ],
    ids=lambda change: min(change),
)
def test_other_detections_are_noticed(change):
    other = SCENE.replace(detections=SCENE.detections.replace(**change))
    assert differences(described(SCENE), described(other)) == ["detection data"]


def test_other_patches_and_rules_are_noticed():
    config, sources = nebp.training_config(features=["bev"]), [Planted(n, 1) for n in (1, 2)]
    first, second = (described(source.scene(0), config, {"bev": source}) for source in sources)
    assert differences(first, second) == ["feature data"]
    assert differences(described(SCENE), described(SCENE, match_distance=3)) == ["scoring rules"]


def test_the_same_rows_in_another_order_and_folder_are_the_same_input(tmp_path):
    rows, found = [f"{n // 2},{n},0,{n % 2}\n" for n in range(8)], []
    for folder, order in ((tmp_path / "a", rows), (tmp_path / "b", rows[::-1])):
        folder.mkdir()
        (folder / "det.csv").write_text("time,x,y,remark\n" + "".join(order))
        (folder / "truth.csv").write_text("time,x,y,id\n" + "".join(order))
        found.append(described(*nebp.read_scenes(folder / "det.csv", truth=folder / "truth.csv")))
    assert found[0] == found[1]


def test_a_checkpoint_is_resumed_as_far_as_its_digests_agree(tmp_path):
    """Those of earlier releases have only the digest of centres and scores."""
    path = shutil.copy(FIXTURES / "version_7" / "checkpoint.npz", tmp_path)
    run, current = load_checkpoint(path), described(SCENE)
    older = {name: value for name, value in json.loads(current).items() if " " not in name}
    run.model = run.model.replace(trained_on=json.dumps(older))
    save_checkpoint(path, run)
    save_checkpoint(path, run_folder.resume(tmp_path, current, NO_MODULES))
    slower = described(SCENE.replace(timestamps=2 * SCENE.timestamps))
    with pytest.raises(nebp.InputError, match="a run with other values of frame data; delete it"):
        run_folder.resume(tmp_path, slower, NO_MODULES)
