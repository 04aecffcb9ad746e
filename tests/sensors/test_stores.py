import json
import shutil

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import nebp_jax as nebp
from nebp_jax.tracking.batch import prepare
from nebp_jax.tracking.recorded import Run
from nebp_jax.tracking.trajectories import trajectories_of
from tests.helpers import scenes_of, untrained


def marker_is_found(scene, frame, local, folder):
    """Marks the cell at `local` in the sensor's frame, and cuts at the frame's first detection."""
    feature_map = np.zeros((2, 180, 180))
    row, column = int((local[1] + 54) / 0.6), int((local[0] + 54) / 0.6)
    feature_map[0, row, column], feature_map[1, row + 1, column - 1] = 1, 2
    with nebp.write_map_store(folder) as add:
        add(scene.tokens[frame], feature_map)
    (patch,) = nebp.open_store(folder).read(
        scene, np.flatnonzero(scene.detections.frame == frame)[:1]
    )
    return patch[1, 1, 0] == 1 and patch[2, 0, 1] == 2 and patch.sum() == 3


def test_a_marker_is_found_with_the_real_ego_turned_and_moved(shared, tmp_path):
    root = shared / "nuscenes-mini"
    tables = {
        name: {
            row["token"]: row
            for row in json.loads((root / "v1.0-mini" / f"{name}.json").read_text())
        }
        for name in ("sample_data", "ego_pose", "calibrated_sensor")
    }
    for scene in scenes_of(root, "mini_val", "detections/centerpoint_mini_val.json.gz"):
        scene = scene.replace(
            detections=scene.truth[
                np.linalg.norm(scene.truth.center - scene.ego[scene.truth.frame], axis=1) < 45
            ]
        )
        for frame in (0, 20, 39):
            scan = next(
                r
                for r in tables["sample_data"].values()
                if r["filename"].endswith(scene.scans[frame].name)
            )
            local = scene.detections.center[scene.detections.frame == frame][0]
            for name in ("ego_pose", "calibrated_sensor"):
                pose = tables[name][scan[f"{name}_token"]]
                local = (
                    Rotation.from_quat(np.roll(pose["rotation"], -1))
                    .inv()
                    .apply(local - pose["translation"])
                )
            assert marker_is_found(scene, frame, local, tmp_path / f"{scene.name}-{frame}")


def test_a_marker_is_found_with_a_made_up_ego(tmp_path):
    pose = np.array([[[0, -1, 0, 1000], [1, 0, 0, 500], [0, 0, 1, 2], [0, 0, 0, 1.0]]])
    scene = nebp.Scene.of([0], [[1000 - 7.3, 500 + 20.5, 0]]).replace(sensor_pose=pose)
    assert marker_is_found(scene, 0, (20.5, 7.3), tmp_path)


def test_cells_off_the_map_are_zero_and_the_grid_is_the_stores_own():
    centers = [[-9.9, 0], [0, 5.5], [61, 61], [-1e9, 0]]
    patches = nebp.cut_patches(np.ones((1, 10, 20)), centers, (-10, -5, 10, 5))
    assert patches.sum((1, 2, 3)).tolist() == [6, 3, 0, 0]


def test_patch_and_map_stores_agree_whatever_the_order(dataset):
    scene = scenes_of(dataset)[0]
    scene = scene.replace(detections=scene.detections[::-1].sorted_by_frame())
    rows = np.arange(0, len(scene.detections), 2)
    patches, maps = (
        nebp.open_store(dataset / name).read(scene, rows) for name in ("patches", "maps")
    )
    np.testing.assert_array_equal(patches, maps)
    assert patches.shape == (len(rows), 3, 3, 4) and patches.any()


def test_with_whole_maps_an_object_carries_the_patch_at_its_own_estimate(dataset):
    scene, store = scenes_of(dataset)[0], nebp.open_store(dataset / "maps")
    model = untrained([scene], nebp.training_config(features=["bev"]), {"bev": store})
    run = Run(model, [prepare(model, scene, {"bev": store})], {"bev": store}, 0)
    packings, missed = run.engine.packings, 0
    for frame, done in zip(range(len(scene) - 1), run.rounds(), strict=False):
        for lane, outcome in done:
            paths = trajectories_of(packings, outcome.record)
            centers = scene.ego[frame] + np.pad(paths.estimates.state[:, :2], ((0, 0), (0, 1)))
            patches = packings.objects.unpack(lane.held.on_host()).objects.sensors["bev"]
            np.testing.assert_array_equal(patches, store.read_at(scene, frame, centers))
            missed += (paths.detection < 0).sum()
    assert missed


def test_a_store_for_other_detections_is_refused(dataset):
    scene = scenes_of(dataset)[0]
    moved = scene.replace(detections=scene.detections.replace(center=scene.detections.center + 0.5))
    with pytest.raises(nebp.InputError, match="sample simulated-000004-0000: .* other detections"):
        nebp.open_store(dataset / "patches").check(moved)


@pytest.mark.parametrize(
    "name", ["patches/patches.bin", "patches/store.json", "maps/simulated-000004-0011.npy"]
)
def test_a_cut_file_is_named(dataset, tmp_path, name):
    folder = name.partition("/")[0]
    shutil.copytree(dataset / folder, tmp_path / folder)
    (tmp_path / name).write_bytes((dataset / name).read_bytes()[:-40])
    with pytest.raises(nebp.InputError, match=f"{name}: .*cut short"):
        nebp.open_store(tmp_path / folder).check(scenes_of(dataset)[0])


def test_a_failed_writer_leaves_no_store_and_a_token_steers_no_path(tmp_path):
    with (
        pytest.raises(nebp.InputError, match="expected shape"),
        nebp.write_patch_store(tmp_path / "a") as add,
    ):
        add("first", np.zeros((2, 8, 8)), np.zeros((1, 2)))
        add("second", np.zeros((8, 8, 2)), np.zeros((1, 2)))
    with nebp.write_map_store(tmp_path / "b") as add:
        add("../escape", np.zeros((2, 8, 8)))
    assert {path.parent.name for path in tmp_path.rglob("*") if path.is_file()} == {"b"}


def test_maps_may_have_their_rows_along_x(tmp_path, caplog):
    along_x = np.arange(24.0).reshape(1, 6, 4)  # Cells of 2 m; (3.5, 1) is in row 4, column 2.
    scene = nebp.Scene.of([0], [[3.5, 1]]).replace(sensor_pose=np.eye(4)[None])
    with nebp.write_map_store(tmp_path / "maps", (-6, -4, 6, 4), axes="xy") as add:
        add("0", along_x)
    with nebp.write_patch_store(tmp_path / "patches", (-6, -4, 6, 4), axes="xy") as add:
        add("0", along_x, [[3.5, 1]])
    for store in map(nebp.open_store, (tmp_path / "maps", tmp_path / "patches")):
        np.testing.assert_array_equal(
            store.read(scene, np.array([0]))[0, ..., 0], along_x[0, 3:6, 1:4].T
        )
        assert store.cell_size == (2, 2)
    assert "no extent" not in caplog.text


def test_a_model_refuses_maps_with_other_cells(scene, tmp_path, caplog):
    stores = []
    for name, extent in (("default", []), ("nearer", [(-51.2, -51.2, 51.2, 51.2)])):
        with nebp.write_map_store(tmp_path / name, *extent) as add:
            for token in scene.tokens:
                add(token, np.zeros((1, 10, 10)))
        stores.append({"bev": nebp.open_store(tmp_path / name)})
    assert caplog.text.count("no extent was given") == 1
    model = untrained([scene], nebp.training_config(features=["bev"]), stores[0])
    nebp.save_model(tmp_path / "model.npz", model)
    with pytest.raises(nebp.InputError, match=r"cells of \(10.8, 10.8\) m, not \(10.24, 10.24\)"):
        nebp.track(nebp.load_model(tmp_path), [scene], sources=stores[1])
