"""Exports from the real mmdetection3d, with random weights.

NEBP_TEST_MMDET3D names the Python of an environment that has it; `.ci/mmdet3d` makes one. The scans
are nuScenes's own where the real data is present, and simulated ones elsewhere.
"""

import json
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import nebp_jax as nebp
from nebp_jax.simulation import write_dataset
from tests.helpers import ROOT, SHARED, as_flags, call, scenes_of

EXPORTER, PYTHON = ROOT / "bin" / "export_mmdet3d.py", os.environ.get("NEBP_TEST_MMDET3D")
FRAMES = 3
VOXEL_FLAGS = {"config": "voxels.py", "split": "first", "content": "maps"}


def shorten(source, root):
    """Copies the scenes of `source` that have scans, cut to their first frames."""
    (tables,) = source.glob("v1.0-*")
    rows = {path.stem: json.loads(path.read_text()) for path in tables.glob("*.json")}
    by_token = {row["token"]: row for row in rows["sample"]}
    scanned = {r["sample_token"] for r in rows["sample_data"] if (source / r["filename"]).is_file()}
    rows["scene"], kept = [r for r in rows["scene"] if r["first_sample_token"] in scanned], set()
    for scene in rows["scene"]:
        token = scene["first_sample_token"]
        for _ in range(FRAMES):
            kept.add(token)
            scene["last_sample_token"], token = token, by_token[token]["next"]
        scene["nbr_samples"] = FRAMES
    for name in ("sample", "sample_data", "sample_annotation"):
        rows[name] = [row for row in rows[name] if row.get("sample_token", row["token"]) in kept]
        tokens = {row["token"] for row in rows[name]}
        rows[name] = [row | {"next": row["next"] * (row["next"] in tokens)} for row in rows[name]]
    names = [scene["name"] for scene in rows["scene"]]
    rows["splits"] = {"short": names, "first": names[:1]}
    (root / "v1.0-mini").mkdir(parents=True)
    for name, content in rows.items():
        (root / "v1.0-mini" / f"{name}.json").write_text(json.dumps(content))
    for folder in source.iterdir():
        if folder != tables:
            (root / folder.name).symlink_to(folder.resolve())


@pytest.fixture(scope="module")
def work(tmp_path_factory):
    """Returns a folder with two short scenes in `data`, and the files of `random_detector.py`."""
    if not PYTHON:
        pytest.skip("needs mmdetection3d; see WORKSPACE.md")
    folder = tmp_path_factory.mktemp("export")
    if not (source := SHARED / "nuscenes-mini").is_dir():
        source = folder / "simulated"
        write_dataset(source, {"all": range(2)}, nebp.SimulationConfig(frames=FRAMES), ("lidar",))
    shorten(source, folder / "data")
    (folder / "without_spconv").mkdir()
    (folder / "without_spconv" / "spconv.py").write_text("raise ImportError")
    script = Path(__file__).with_name("random_detector.py")
    subprocess.run([PYTHON, script, folder / "data", folder], check=True)
    return folder


@pytest.fixture(scope="module")
def expected(work):
    """Returns the reference results that mmdetection3d's code gave."""
    return dict(np.load(work / "expected.npz"))


def start(work, name, python=PYTHON, spconv=False, **changes):
    """Starts the exporter. Unless `spconv` is set, a module that fails to import hides spconv."""
    environment = os.environ | ({} if spconv else {"PYTHONPATH": str(work / "without_spconv")})
    flags = {"config": "config.py", "checkpoint": "weights.pth", "dataroot": "data"}
    flags |= {"version": "v1.0-mini", "split": "short"}
    flags |= {"output": f"{name}.json", "feature_store": name}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [python, EXPORTER, *as_flags(flags | changes)]
    return subprocess.Popen(command, cwd=work, env=environment, **pipes)


def export(work, name, **changes):
    """Runs an export that must succeed, and returns what it printed."""
    process = start(work, name, **changes)
    output, errors = process.communicate()
    assert process.returncode == 0, errors
    return output


def refusal(work, name, **changes):
    """Runs an export that must fail, and returns the line that says why."""
    process = start(work, name, **changes)
    errors = process.communicate()[1]
    assert process.returncode == 1 and "Traceback" not in errors, errors
    return errors.splitlines()[-1]


def digests_in(store):
    """Returns the set of detector digests in the headers of a feature `store`."""
    return {json.loads(path.read_text())["detector"] for path in store.glob("*/store.json")}


@pytest.fixture(scope="module")
def patches(work):
    """Exports patches with two workers, killing and resuming the first. Returns their output."""
    with start(work, "patches", workers=2, worker=0) as killed:
        assert any("saved sample 1 " in line for line in killed.stdout)
        killed.kill()
    (part,) = (work / "patches").iterdir()
    (part / "patches.bin").write_bytes((part / "patches.bin").read_bytes() + b"half a sample")
    (work / "patches.json").symlink_to("elsewhere/submission")
    return [export(work, "patches", workers=2, worker=worker) for worker in (1, 0)]


def exported(work):
    """Returns the scenes with the detections that the `patches` fixture exported."""
    return scenes_of(work / "data", "short", work / "patches.json")


@pytest.mark.slow
def test_a_killed_worker_goes_on_and_the_last_writes_the_submission(work, patches):
    other, resumed = patches
    assert "wrote" not in other and other.count("saved sample") == FRAMES
    assert "wrote" in resumed and "saved sample 1 " not in resumed
    export(work, "maps", content="maps", checkpoint="old_format.pth")
    assert (work / "maps.json").read_bytes() == (work / "patches.json").read_bytes()
    stores = [nebp.open_store(work / name) for name in ("patches", "maps")]
    assert [store.cell_size for store in stores] == [(0.8, 0.8)] * 2
    for scene in exported(work):
        rows = np.arange(len(scene.detections))
        np.testing.assert_array_equal(*(store.read(scene, rows) for store in stores))


@pytest.mark.slow
def test_an_output_that_is_a_link_is_written_through(work, patches):
    assert (work / "patches.json").readlink() == Path("elsewhere/submission")
    submission = json.loads((work / "elsewhere" / "submission").read_text())
    assert len(submission["results"]) == 2 * FRAMES


@pytest.mark.slow
def test_a_patch_is_centred_on_the_cell_that_made_its_box(work, patches, expected):
    (scene,) = (scene for scene in exported(work) if scene.tokens[0] == expected["token"])
    rows = np.flatnonzero(scene.detections.frame == 0)
    same = np.abs(scene.detections.score[rows, None] - expected["score"]) < 1e-7
    assert same.any(1).all() and (known := same.sum(1) == 1).sum() > 100
    stored_patches = nebp.open_store(work / "patches").read(scene, rows[known])
    expected_patches = expected["patches"][same[known].argmax(1)]
    np.testing.assert_array_equal(stored_patches, expected_patches.astype(np.float16))
    assert len(np.unique(stored_patches[:, 1, 1], axis=0)) > 100


@pytest.mark.slow
def test_sweeps_are_placed_as_the_packages_converter_places_them(expected):
    np.testing.assert_allclose(expected["our_sweep"], expected["their_sweep"], atol=1e-5)


@pytest.mark.slow
def test_attributes_follow_the_speed_as_in_the_packages_submission(expected):
    assert expected["our_attributes"].tolist() == expected["their_attributes"].tolist()
    assert (
        expected["our_attributes"][:4].tolist() == ["vehicle.parked"] * 2 + ["vehicle.moving"] * 2
    )


@pytest.mark.slow
def test_only_the_weights_of_a_trainings_checkpoint_are_unpickled(work, patches, expected):
    assert digests_in(work / "patches") == {expected["pillar_digest"].item()}
    assert not (work / "unpickled").exists()


@pytest.fixture(scope="module")
def voxels(work):
    """Exports one scene with spconv, from each layout into a store that is named after it."""
    for layout in ("mmcv", "spconv"):
        export(work, layout, spconv=True, checkpoint=f"{layout}.pth", **VOXEL_FLAGS)


def copy_half_done(source, target):
    """Copies a store of one scene, as it was before its last sample. Returns that sample's map."""
    (path,) = shutil.copytree(source, target).glob("*/store.json")
    header = json.loads(path.read_text())
    token, _ = header["samples"].popitem()
    path.write_text(json.dumps(header | {"unfinished": True}))
    path.with_name(f"{token}.npy").unlink()
    return path.with_name(f"{token}.npy")


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["mmcv", "spconv"])
def test_the_voxel_backbone_gives_the_packages_map_on_a_cpu(work, voxels, expected, layout):
    (path,) = (work / layout).glob(f"*/{expected['token']}.npy")
    np.testing.assert_allclose(np.load(path), expected["voxel_map"], rtol=1e-3, atol=1e-3)
    assert len(np.unique(np.load(path).reshape(32 * 32, 512), axis=0)) > 100
    assert nebp.open_store(work / layout).cell_size == (0.6, 0.6)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["mmcv", "spconv"])
def test_a_checkpoint_has_one_digest_with_and_without_spconv(work, voxels, expected, layout):
    digest = expected[f"{layout}_digest"].item()
    assert digests_in(work / layout) == {digest}
    # The refusal of another detector's store names the digest of the weights that were loaded.
    (path,) = shutil.copytree(work / layout, work / f"foreign_{layout}").glob("*/store.json")
    path.write_text(path.read_text().replace(digest, "foreign"))
    cause = refusal(work, f"foreign_{layout}", checkpoint=f"{layout}.pth", **VOXEL_FLAGS)
    assert f"its detector is foreign, not {digest};" in cause


@pytest.mark.slow
def test_a_store_with_the_digest_of_the_other_layout_goes_on(work, voxels, expected):
    """With spconv, earlier releases gave a checkpoint of mmcv the digest of spconv's layout."""
    last_map = copy_half_done(work / "spconv", work / "earlier")
    output = export(work, "earlier", spconv=True, checkpoint="mmcv.pth", **VOXEL_FLAGS)
    assert output.count("saved sample") == 1 and "wrote" in output
    assert digests_in(work / "earlier") == {expected["spconv_digest"].item()}
    (in_one_run,) = (work / "spconv").glob(f"*/{last_map.name}")
    np.testing.assert_allclose(np.load(last_map), np.load(in_one_run), rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_without_spconv_the_store_is_accepted_and_a_cpu_is_refused(work, voxels):
    copy_half_done(work / "spconv", work / "moved")
    cause = refusal(work, "moved", checkpoint="spconv.pth", device="cpu", **VOXEL_FLAGS)
    assert cause.endswith("sparse convolutions need spconv: pip install spconv")


@pytest.mark.slow
def test_training_and_tracking_take_the_export(work, patches):
    data = {"dataroot": work / "data", "split": "short", "detections": work / "patches.json"}
    data |= {"feature_store": work / "patches"}
    small = {"epochs": 1, "hidden_size": 8, "gnn_rounds": 1, "class_search_frames": 0}
    small |= {"belief": "gaussian", "calibrate": False, "features": "bev"}
    call("train", "--flagfile=paper.cfg", output_dir=work / "run", **data, **small)
    call("track", model=work / "run", output=work / "tracks.json", **data)
    assert dict(nebp.load_model(work / "run").sensors)["bev"] == (3, 3, 384)
    results = json.loads((work / "tracks.json").read_text())["results"]
    assert len(results) == 2 * FRAMES and any(results.values())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"checkpoint": "partial.pth"}, "partial.pth: it has no weights for pts_voxel_encoder"),
        ({"checkpoint": "config.py"}, "config.py: it cannot be loaded"),
        ({"checkpoint": "script.pth"}, "script.pth: it is a TorchScript program"),
        ({"content": "maps"}, "store.json: its content is patches, not maps"),
        ({"workers": 2}, "--workers and --worker go together"),
    ],
)
def test_bad_input_gets_one_line(work, patches, changes, cause):
    assert cause in refusal(work, "patches", **changes)


def test_without_mmdetection3d_the_exporter_says_so(tmp_path):
    (tmp_path / "v1.0-mini").mkdir()
    process = start(tmp_path, "store", sys.executable, config=".", checkpoint=".", dataroot=".")
    assert "an environment that has mmdetection3d" in process.communicate()[1]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("locked.json", "it is read-only; make it writable, or name another --output"),
        ("link.json", "it is read-only; make it writable, or name another --output"),
        ("folder.json", "it is not a regular file; name another --output"),
        ("loop.json", "cannot be written (Too many levels of symbolic links)"),
    ],
)
def test_an_output_that_cannot_be_replaced_is_refused_before_the_work(tmp_path, name, cause):
    for folder in ("v1.0-mini", "folder.json"):
        (tmp_path / folder).mkdir()
    (tmp_path / "locked.json").write_text("kept")
    (tmp_path / "locked.json").chmod(0o444)
    (tmp_path / "link.json").symlink_to("locked.json")
    (tmp_path / "loop.json").symlink_to("loop.json")
    inputs = {"config": ".", "checkpoint": ".", "dataroot": "."}
    process = start(tmp_path, "store", sys.executable, output=name, **inputs)
    assert process.communicate()[1] == f"error: {name}: {cause}\n"
    assert process.returncode == 1 and (tmp_path / "locked.json").read_text() == "kept"


def test_the_manuals_command_zips_the_submission_for_the_server(tmp_path):
    manual = (ROOT / "docs" / "paper.md").read_text()
    (arguments,) = re.findall(r"^python (-m zipfile .*)", manual, re.M)
    (tmp_path / "nebp_test.json").write_text("{}")
    subprocess.run([sys.executable, *shlex.split(arguments)], cwd=tmp_path, check=True)
    with zipfile.ZipFile(tmp_path / "nebp_test.zip") as archive:
        assert archive.namelist() == ["nebp_test.json"]


def test_the_exporter_cuts_patches_as_the_package_does():
    rng, extent = np.random.default_rng(0), [-10.0, -4.0, 10.0, 6.0]
    feature_map, centers = rng.normal(size=(5, 8, 3)).astype("f2"), rng.normal(0, 9, (300, 2))
    np.testing.assert_array_equal(
        runpy.run_path(str(EXPORTER))["cut_patches"](feature_map, centers, extent),
        nebp.cut_patches(np.moveaxis(feature_map, -1, 0), centers, extent),
    )
