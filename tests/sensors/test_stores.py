import json
import shutil

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import nebp_jax as nebp
from nebp_jax.cli.command import folders_in
from nebp_jax.metrics.protocol import protocol_of
from nebp_jax.tracking import recorded
from nebp_jax.tracking.preparation import check_sources, prepare
from nebp_jax.training.run_folder import describe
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


@pytest.mark.medium
def test_with_whole_maps_an_object_carries_the_patch_at_its_own_estimate(dataset, monkeypatch):
    scene, store = scenes_of(dataset)[0], nebp.open_store(dataset / "maps")
    model = untrained([scene], nebp.training_config(features=["bev"]), {"bev": store})
    objects_by_frame, advance_scan = [], recorded.advance_scan

    def noted(engine, states, *scan):
        objects_by_frame.append(
            [engine.packings.states.unpack(stream).objects for stream in states.values()]
        )
        return advance_scan(engine, states, *scan)

    monkeypatch.setattr(recorded, "advance_scan", noted)
    sources, missed = {"bev": store}, 0
    (paths,) = recorded.follow(model, [prepare(model, scene, sources)], sources, 0, True)
    for frame, streams in enumerate(objects_by_frame[1:]):
        rows = paths.scan == frame
        centers = scene.ego[frame] + np.pad(paths.estimates.state[rows, :2], ((0, 0), (0, 1)))
        patches = np.concatenate([objects.sensors["bev"] for objects in streams])
        np.testing.assert_array_equal(patches, store.read_at(scene, frame, centers))
        missed += (paths.detection[rows] < 0).sum()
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


EXTENT = (-4, -4, 4, 4)


def write(folder, content, values, fail=False):
    """Sample "k" gets a map filled with `values[k]`, and a patch at (1, 1)."""
    writer = nebp.write_map_store if content == "maps" else nebp.write_patch_store
    with writer(folder, EXTENT) as add:
        for token, value in values.items():
            add(str(token), np.full((2, 8, 8), value), *[[[1, 1]]] * (content == "patches"))
        if fail:
            raise MemoryError


def values_in(store, frames):
    scene = nebp.Scene.of(np.arange(frames), np.ones((frames, 2)))
    scene = scene.replace(sensor_pose=np.tile(np.eye(4), (frames, 1, 1)))
    store.check(scene)
    return store.read(scene, np.arange(frames)[::-1]).mean((1, 2, 3)).tolist()[::-1]


@pytest.mark.parametrize("content", ["maps", "patches"])
def test_a_failed_writer_keeps_its_samples_and_the_next_goes_on(tmp_path, content):
    with pytest.raises(MemoryError):
        write(tmp_path, content, {0: 5, 1: 6}, fail=True)
    assert values_in(nebp.open_store(tmp_path), 2) == [5, 6]
    with pytest.raises(nebp.InputError, match="lacks sample 2 .* is unfinished"):
        values_in(nebp.open_store(tmp_path), 3)
    if content == "patches":  # As a killed writer would leave it.
        (tmp_path / "patches.bin").write_bytes((tmp_path / "patches.bin").read_bytes() + b"half")
    write(tmp_path, content, {1: 7, 2: 8})
    assert values_in(nebp.open_store(tmp_path), 3) == [5, 7, 8]
    with pytest.raises(nebp.InputError, match="holds a feature store already"):
        write(tmp_path, content, {3: 9})


@pytest.mark.parametrize("content", ["maps", "patches"])
def test_several_stores_and_folders_of_parts_are_read_as_one(tmp_path, content, caplog):
    first, second, third = tmp_path / "train/0", tmp_path / "train/1", tmp_path / "val"
    for folder, values in ((first, {0: 1, 2: 3}), (second, {1: 2}), (third, {3: 4})):
        write(folder, content, values)
    for folders in ([tmp_path], [first.parent, third], [[third, second, first]], [tmp_path, third]):
        assert values_in(nebp.open_store(*folders), 4) == [1, 2, 3, 4]
    assert not caplog.text
    with pytest.raises(nebp.InputError, match="train: it lacks sample 3 .* exported yet"):
        values_in(nebp.open_store(first.parent), 4)
    write(tmp_path / "z", content, {0: 9})
    assert values_in(nebp.open_store(tmp_path), 4) == [1, 2, 3, 4] and caplog.text


def test_parts_of_different_kinds_are_refused(tmp_path):
    write(tmp_path / "a", "maps", {0: 1})
    write(tmp_path / "b", "patches", {1: 1})
    with nebp.write_map_store(tmp_path / "c", EXTENT) as add:
        add("2", np.zeros((3, 8, 8)))
    for other, name in (("b", "content"), ("c", "shape")):
        with pytest.raises(nebp.InputError, match=f"{other}: its {name} is .* that of .*a is"):
            nebp.open_store(tmp_path / "a", tmp_path / other)


def test_a_writer_that_is_killed_outright_keeps_most_samples(tmp_path, monkeypatch):
    monkeypatch.setattr("nebp_jax.sensors.stores._SAVE_EVERY", -1)
    with nebp.write_patch_store(tmp_path, EXTENT) as add:
        for token in "012":
            add(token, np.full((2, 8, 8), int(token)), [[1, 1]])
        assert values_in(nebp.open_store(tmp_path), 2) == [0, 1]


def test_an_empty_part_does_no_harm_and_huge_values_are_refused(tmp_path):
    write(tmp_path / "a", "patches", {})
    with pytest.raises(nebp.InputError, match="holds no feature store"):
        nebp.open_store(tmp_path)
    with pytest.raises(nebp.InputError, match="sample 1: .* float16"):
        write(tmp_path / "b", "patches", {0: 3, 1: -1e5})
    assert values_in(nebp.open_store(tmp_path), 1) == [3]


def test_the_maps_of_two_detectors_are_never_mixed(dataset, tmp_path):
    for name in "ab":
        path = shutil.copytree(dataset / "patches", tmp_path / name) / "store.json"
        path.write_text(json.dumps(json.loads(path.read_text()) | {"detector": name}))
    with pytest.raises(nebp.InputError, match="a: it is from another detector than .*b"):
        nebp.open_store(tmp_path)
    scenes, config = scenes_of(dataset), nebp.training_config(features=["bev"])
    sources, other = ({"bev": nebp.open_store(tmp_path / name)} for name in "ab")
    trained_on = describe(scenes, config, sources, protocol_of(scenes))
    model = untrained(scenes, config, sources).replace(trained_on=trained_on)
    check_sources(model, scenes, sources)
    with pytest.raises(nebp.InputError, match="another detector than the model's"):
        nebp.track(model, scenes, sources=other)


def test_a_flag_lists_stores_with_commas_unless_it_names_a_folder(tmp_path):
    (folder := tmp_path / "a,b").mkdir()
    assert folders_in(str(folder)) == [str(folder)]
    assert folders_in("a,b") == ["a", "b"] and folders_in("") == []


def test_a_token_steers_no_path(tmp_path):
    write(tmp_path / "store", "maps", {"../escape": 0})
    assert {path.parent.name for path in tmp_path.rglob("*") if path.is_file()} == {"store"}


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
