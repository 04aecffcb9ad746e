import importlib.util
import json

import chex
import numpy as np
import pytest

import nebp_jax as nebp
from benchmarks import close_pass, crossing, numpy_filter, stone_soup
from nebp_jax.cli import command, experiments
from nebp_jax.simulation import write_dataset
from tests.helpers import SMALL, as_flags, call, scenes_of
from tests.video import walkers, write_sequence


@pytest.fixture
def flags(dataset, tmp_path):
    data = {"dataroot": dataset, "split": "fit", "detections": dataset / "detections.json"}
    return data | {"check_split": "check", "output_dir": tmp_path}


def table(folder, name):
    return json.loads((folder / f"{name}.json").read_text())


@pytest.mark.slow
def test_the_papers_experiments_give_their_three_tables(flags, tmp_path):
    small = "--belief=gaussian --hidden_size=8 --gnn_rounds=1 --epochs=1 --search_frames=12"
    call("experiments", overrides=f"{small} --class_search_frames=12", **flags)
    ablations = table(tmp_path, "ablations")
    assert list(ablations) == ["bp", "nebp-m", "nebp-a", "nebp-r", "nebp-nc", "nebp"]
    assert ablations["bp"]["amota"] > 0.6 and {"ids", "frag", "gospa"} < set(ablations["nebp"])
    assert table(tmp_path, "detectors")["detections, nebp"] == ablations["nebp"]
    assert len(table(tmp_path, "temperatures")) == 8
    assert "car" in table(tmp_path, "temperatures")["T = 1"]
    assert [ablations["bp"][name] for name in ("margin", "2.5 %", "97.5 %")] == [0, 0, 0]
    whole, *variants = (
        nebp.load_model(tmp_path / "detections" / name).weights["gnn"]
        for name in ("nebp", "nebp-a", "nebp-r", "nebp-nc")
    )
    chex.assert_trees_all_equal(whole, *variants)


@pytest.mark.slow
def test_the_features_study_finds_that_omega_separates(flags, tmp_path):
    root = tmp_path / "data"  # On the usual six scenes, the AUC would be mostly luck.
    write_dataset(root, {"fit": range(24), "check": range(24, 36)}, SMALL)
    flags |= {"dataroot": root, "detections": root / "detections.json"}
    call("experiments", study="features", overrides="--notune", **flags)
    rows = table(tmp_path, "features")
    assert list(rows) == ["bp", "motion", "box"]
    assert rows["box"]["omega AUC"] > max(0.7, rows["box"]["score AUC"])


def test_each_detector_has_its_own_store_and_all_are_checked_first(flags, dataset, tmp_path):
    fit = scenes_of(dataset, "fit")
    with nebp.write_map_store(tmp_path / "fit_only", (-54, -54, 54, 54)) as add:
        for token in (token for scene in fit for token in scene.tokens):
            add(token, np.zeros((1, 2, 2)))
    (tmp_path / "other.json").symlink_to(flags["detections"])
    flags |= {"detections": f"{flags['detections']},{tmp_path}/other.json"}
    flags |= {"overrides": "--features=bev", "output_dir": tmp_path / "run"}
    with pytest.raises(nebp.InputError, match="fit_only: it lacks sample simulated-000004"):
        call("experiments", feature_store=f"{dataset}/patches,{tmp_path}/fit_only", **flags)
    assert not list((tmp_path / "run").iterdir())
    with pytest.raises(nebp.InputError, match="one store, or as many as"):
        call("experiments", feature_store="a,b,c", **flags)

    options = command.parse(
        experiments.Options(),
        as_flags(flags | {"feature_store": f"{dataset}/patches,{dataset}/maps"}),
    )
    tasks = experiments._tasks(options, nebp.training_config(features=["bev"]))
    stores = {task.name: type(task.sources["bev"]).__name__ for task in tasks}
    assert stores == {"detections": "PatchStore", "other": "MapStore"}


def test_a_study_never_reports_on_its_training_scenes(flags):
    with pytest.raises(nebp.InputError, match="would be trained and reported on"):
        call("experiments", **flags | {"check_split": "fit"})


@pytest.mark.slow
def test_the_benchmark_times_video_with_and_without_vectors(flags, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jax.config.update", lambda *_: None)
    scene, folder = walkers(0), tmp_path / "videos"
    write_sequence(folder / "one", scene)
    looks = np.random.default_rng(0).normal(size=(5, 16))[scene.truth.identity]
    np.save(folder / "one/det/features.npy", looks)
    data = {name: flags[name] for name in ("dataroot", "detections")}
    call("benchmark", parts="video,vectors", repeats=1, videos=folder, vector_videos=folder, **data)
    printed = capsys.readouterr().out
    assert printed.count("live, frames") == 2 and "recorded, frames" in printed
    assert ("ByteTrack" in printed) == bool(importlib.util.find_spec("trackers"))


@pytest.mark.slow
def test_the_benchmark_reports_every_stage(flags, capsys, monkeypatch):
    monkeypatch.setattr("jax.config.update", lambda *_: None)  # Keeps this process's cache on.
    call(
        "benchmark",
        parts="stages,stone_soup,recordings,classes",
        repeats=1,
        dataroot=flags["dataroot"],
        detections=flags["detections"],
    )
    printed = capsys.readouterr().out
    assert all(
        f"| {row}" in printed
        for row in (
            "reading",
            "NMS",
            "compiling",
            "tracking",
            "writing",
            "nebp_jax",
            "simulated",
            "40 objects",
        )
    )


@pytest.mark.slow
def test_the_benchmarks_other_particle_filters_do_track():
    run = crossing.simulate(0)
    untracked = crossing.mean_gospa(run, [np.zeros((0, 2))] * len(run.z))
    assert crossing.mean_gospa(run, numpy_filter.track(run, 1000)) < untracked / 3
    if importlib.util.find_spec("stonesoup"):
        assert crossing.mean_gospa(run, stone_soup.particle_jpda(run, 500)) < untracked


@pytest.mark.slow
def test_the_benchmarks_gaussian_jpda_does_track():
    pytest.importorskip("stonesoup")
    run = close_pass.simulate(0)
    assert close_pass.rms_gospa([run], [stone_soup.gaussian_jpda(run)]) < 4


def test_the_benchmark_names_runs_that_it_cannot_read(tmp_path):
    (tmp_path / "detections.csv").write_text(
        "scene,time,sensor,range,bearing\n1,1,2,10,0\n1,201,0,1,1\n"
    )
    with pytest.raises(nebp.InputError, match="truth.csv"):
        crossing.read(tmp_path)
    (tmp_path / "truth.csv").write_text("scene,time,id,x,y\n1,1,0,0,0\n")
    with pytest.raises(nebp.InputError, match="scene 1 does not fit"):
        crossing.read(tmp_path)
