"""Outputs are what their names say, and never cost the user a file."""

import gzip
import json
import os
import stat
import tracemalloc

import numpy as np
import pytest

import nebp_jax as nebp
from nebp_jax import files
from tests.helpers import call
from tests.video import walkers, write_rows

SCENE = nebp.Scene.of([0, 1], [[1.5, 2], [2.5, 2]], label="car", identity=7)
TINY = {"fit_scenes": 1, "check_scenes": 1, "frames": 3, "objects": 4, "map_cells": 8}


def write(path):
    nebp.write_tracks(path, [SCENE], [SCENE.detections])


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("target_exists", [False, True])
def test_a_link_is_written_through(tmp_path, target_exists):
    link, target = tmp_path / "link.csv", tmp_path / "far" / "target.csv"
    link.symlink_to("far/target.csv")
    if target_exists:
        files.write_text(target, "old")
    write(link)
    assert link.is_symlink() and target.read_text().startswith("scene,time,id")


def test_a_private_file_stays_private(tmp_path):
    (path := tmp_path / "out.csv").touch(0o600)
    write(path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600 and path.stat().st_size


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(path := tmp_path / "out.csv")
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        write(path)
        assert path.is_fifo() and reader.read().count("\n") == 3


@pytest.mark.parametrize(("command", "name"), [("track", "out.csv"), ("render", "out.png")])
def test_a_read_only_output_is_refused_before_the_input_is_read(tmp_path, command, name):
    (tmp_path / "junk.csv").write_text("junk")
    (output := tmp_path / name).write_text("old")
    output.chmod(0o444)
    with pytest.raises(nebp.InputError, match=f"{name}: it is read-only"):
        call(command, detections=tmp_path / "junk.csv", output=output)
    assert output.read_text() == "old"


@pytest.mark.parametrize(
    ("name", "delimiter"), [("a.tsv", "\t"), ("a.csv.gz", ","), ("a.TSV.GZ", "\t")]
)
def test_a_table_is_what_its_name_says(tmp_path, name, delimiter):
    write(tmp_path / "plain.csv")
    write(tmp_path / name)
    data = (tmp_path / name).read_bytes()
    text = (gzip.decompress(data) if name.lower().endswith(".gz") else data).decode()
    assert text == (tmp_path / "plain.csv").read_text().replace(",", delimiter)


def test_gzipped_tracks_of_a_video_keep_their_format(tmp_path):
    scene = walkers(0, frames=2)
    write_rows(tmp_path / "det.txt", scene.detections, 0.9)
    scenes = nebp.read_scenes(tmp_path / "det.txt", frame_rate=20)
    for name in ("out.txt", "out.txt.gz"):
        nebp.write_tracks(tmp_path / name, scenes, [scene.truth])
    unzipped = gzip.decompress((tmp_path / "out.txt.gz").read_bytes())
    assert unzipped == (tmp_path / "out.txt").read_bytes()
    with pytest.raises(nebp.InputError, match="a folder, which cannot be gzipped"):
        nebp.write_tracks(tmp_path / "out.gz", scenes, [scene.truth])


def test_a_name_never_promises_an_archive_that_is_not_written(tmp_path):
    with pytest.raises(nebp.InputError, match="tracks.zip: such archives are not written"):
        files.write_text(tmp_path / "tracks.zip", "{}")


def test_a_gzipped_file_takes_memory_by_its_size_up_to_the_limit(tmp_path, monkeypatch):
    (path := tmp_path / "in.csv.gz").write_bytes(gzip.compress(b"time,x,y\n0,1,2\n" * 100))
    tracemalloc.start()
    try:
        assert len(files.read_bytes(path)) == 1500 and tracemalloc.get_traced_memory()[1] < 1e7
    finally:
        tracemalloc.stop()
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 1499)
    with pytest.raises(nebp.InputError, match="larger than the limit"):
        files.read_bytes(path)


@pytest.mark.parametrize("name", ["mine.csv", "mine.png"])
def test_the_demo_spares_a_users_files(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(nebp.InputError, match=f"{name}: without --detections .* add --detections"):
        call("track", output=tmp_path / "mine.csv")
    assert contents(tmp_path) == {tmp_path / name: b"mine"}


@pytest.mark.medium
def test_the_demo_replaces_its_own_files(tmp_path):
    for seed in (0, 1):
        call("track", output=tmp_path / "demo.csv", seed=seed)
        assert f"simulated-{1000 + seed:06d}" in (tmp_path / "demo.csv").read_text()


@pytest.mark.parametrize("name", ["detections.json", "check_truth.csv", "maps.png"])
@pytest.mark.parametrize("was_simulated", [False, True])
def test_the_simulator_spares_a_users_files_and_then_writes_nothing(tmp_path, name, was_simulated):
    if was_simulated:
        call("simulate", output_dir=tmp_path, **TINY)
    (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(nebp.InputError, match=f"{name}: the simulator replaces only"):
        call("simulate", output_dir=tmp_path, seed=1, **TINY)
    assert contents(tmp_path) == before


def test_the_simulator_replaces_its_own_files(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for seed in (0, 0, 1):
        call("simulate", output_dir=tmp_path, seed=seed, sensor_data="maps,patches", **TINY)
    (scene,) = nebp.read_scenes(tmp_path / "detections.json", dataroot=tmp_path, split="fit")
    assert scene.name == "simulated-010000" and (tmp_path / "notes.txt").read_text() == "mine"
    rows = np.arange(len(scene.detections))
    stores = (nebp.open_store(tmp_path / name) for name in ("maps", "patches"))
    np.testing.assert_array_equal(*(store.read(scene, rows) for store in stores))


@pytest.mark.parametrize("adapted", [{}, {"adapted_to": ["mine.csv"]}])
def test_adapting_spares_a_trained_model(tmp_path, model, adapted):
    trained = model.replace(trained_on=json.dumps({"scenes": ["mine"]} | adapted))
    nebp.save_model(tmp_path / "model.npz", trained)
    before = contents(tmp_path)
    with pytest.raises(
        nebp.InputError, match="model.npz: --adapt replaces no model that was trained"
    ):
        call("train", adapt=True, detections=tmp_path / "any.csv", output_dir=tmp_path)
    assert contents(tmp_path) == before
