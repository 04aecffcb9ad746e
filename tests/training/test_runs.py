"""Whole runs of bin/train.py. Most tests share one, with every kind of sensor feature."""

import collections
import json
import os
import shutil
import signal
import socket
import time

import jax
import numpy as np
import pytest

import nebp_jax as nebp
from nebp_jax.runtime import programs
from nebp_jax.training import loop, optimizer
from nebp_jax.training.run_folder import Checkpoint, load_checkpoint
from tests.helpers import FIXTURES, SMALL, amota, call, finish, launch, paper_config

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def flags(dataset):
    data = {"dataroot": dataset, "split": "fit", "detections": dataset / "detections.json"}
    data |= {"features": "box,lidar,bev", "feature_store": dataset / "patches"}
    return data | {"epochs": 6, "chunk_scenes": 1, "validation_share": 0.25, "tune": False}


def start_training(folder, **flags):
    """Starts it on two devices, as this process has."""
    return launch("train", output_dir=folder, env={"XLA_FLAGS": os.environ["XLA_FLAGS"]}, **flags)


def weights_in(folder):
    return np.concatenate(
        [np.ravel(w) for w in jax.tree.leaves(nebp.load_model(folder).weights["gnn"])]
    )


@pytest.fixture(scope="module")
def unbroken(flags, tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    finish(start_training(folder, **flags))
    return folder


@pytest.mark.essential
def test_a_run_learns_logs_and_keeps_its_best_epoch(unbroken):
    history = json.loads((unbroken / "losses.json").read_text())
    assert np.mean([row["rejection"] for row in history[-3:]]) < np.mean(
        [row["rejection"] for row in history[:3]]
    )
    checkpoint = load_checkpoint(unbroken / "checkpoint.npz")
    validated = [row["validation_rejection"] for row in history if "validation_rejection" in row]
    assert len(history) > len(validated) == checkpoint.chunks and validated[-1] < validated[0]
    assert "held out for validation" in (unbroken / "report.md").read_text()
    assert checkpoint.best_amota == max(row["amota"] for row in history if "amota" in row)
    np.testing.assert_array_equal(checkpoint.best_weights, weights_in(unbroken))
    assert (unbroken / "losses.png").read_bytes().startswith(b"\x89PNG")
    assert any(b"loss/rejection" in path.read_bytes() for path in unbroken.glob("tensorboard/*"))
    assert json.loads(nebp.load_model(unbroken).trained_on)["detections"] == ["detections.json"]


@pytest.mark.essential
def test_a_run_killed_in_mid_epoch_ends_as_an_unbroken_one(flags, unbroken, tmp_path):
    process, checkpoint = start_training(tmp_path, **flags), tmp_path / "checkpoint.npz"
    while process.poll() is None:
        if checkpoint.exists() and load_checkpoint(checkpoint).chunks % 2:
            process.kill()
        time.sleep(0.002)
    assert process.wait() == -signal.SIGKILL and not (tmp_path / "model.npz").exists()
    assert "resuming after chunk" in finish(start_training(tmp_path, **flags))
    np.testing.assert_array_equal(weights_in(tmp_path), weights_in(unbroken))
    assert (tmp_path / "losses.json").read_text() == (unbroken / "losses.json").read_text()


@pytest.mark.essential
def test_a_checkpoint_of_other_settings_is_not_resumed(flags, unbroken):
    with pytest.raises(nebp.InputError, match="checkpoint.npz: it is from a run with other .*seed"):
        call("train", output_dir=unbroken, seed=1, **flags)


def test_a_finished_run_is_calibrated_without_training_again(flags, unbroken, tmp_path):
    folder = shutil.copytree(unbroken, tmp_path / "run")
    log = finish(start_training(folder, calibrate=True, **flags))
    assert "resuming after chunk" in log and "calibrating mu" in log
    assert "fitting BP" not in log and "training the networks" not in log
    assert json.loads(nebp.load_model(folder).trained_on)["calibrate"]
    np.testing.assert_array_equal(weights_in(folder), weights_in(unbroken))


@pytest.mark.essential
def test_two_processes_train_as_one_with_two_devices(flags, unbroken, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        cluster = {"coordinator": f"127.0.0.1:{free.getsockname()[1]}", "hosts": 2}
    hosts = [launch("train", output_dir=tmp_path, host_index=n, **cluster, **flags) for n in (0, 1)]
    try:
        logs = [finish(host) for host in hosts]
    finally:
        hosts[1].kill()
    assert ["wrote" in log for log in logs] == [True, False]
    assert ["step 2 of 3, training the networks" in log for log in logs] == [True, False]
    np.testing.assert_allclose(weights_in(tmp_path), weights_in(unbroken), 0, 1e-4)


@pytest.mark.essential
@pytest.mark.parametrize("store", ["patches", "maps"])
def test_sensor_features_combine(unbroken, check, dataset, tmp_path, store):
    call(
        "track",
        model=unbroken,
        feature_store=dataset / store,
        output=tmp_path / "t.json",
        **check,
    )
    assert amota(tmp_path, results=tmp_path / "t.json", **check) > 0.6


@pytest.mark.essential
def test_bp_runs_with_the_flags_of_nebp(unbroken, check, dataset, tmp_path, caplog):
    flags = check | {"model": unbroken, "method": "bp"}
    call("track", output=tmp_path / "with.json", feature_store=dataset / "patches", **flags)
    assert "feature_store: no effect" in caplog.text
    call("track", output=tmp_path / "without.json", **flags)
    assert (tmp_path / "with.json").read_bytes() == (tmp_path / "without.json").read_bytes()


@pytest.mark.essential
def test_missing_features_are_reported_before_the_work(unbroken, check, dataset, tmp_path):
    flags = check | {"model": unbroken, "output": tmp_path / "tracks.json"}
    with pytest.raises(nebp.InputError, match="needs 'bev' features; .* --feature_store"):
        call("track", **flags)
    shutil.copytree(dataset / "v1.0-simulated", tmp_path / "v1.0-simulated")
    with pytest.raises(nebp.InputError, match="pcd.bin: the scan cannot be read"):
        call("track", feature_store=dataset / "maps", **flags | {"dataroot": tmp_path})
    with pytest.raises(nebp.InputError, match="sensor_data: the model needs 'lidar'"):
        nebp.Tracker(nebp.load_model(unbroken)).update([[0, 0]], 0.0)


def test_an_epoch_of_the_papers_settings_hardly_calls_the_device(monkeypatch):
    """A call for each example, and for each scan of a rollout, would be nine for each keyframe.

    Each call comes with one transfer to the device, and at most one back.
    """
    world = nebp.SimulationConfig(objects=12, structures=2, clutter=2.0)
    scenes = [nebp.simulate(seed, world) for seed in range(16)]
    config = paper_config("--hidden_size=8", "--particles=16", "--epochs=1")
    model, calls = nebp.initial_model(scenes, config), collections.Counter()

    def counted(name, function):
        return lambda *arguments: calls.update([name]) or function(*arguments)

    make_update = optimizer.make_update
    monkeypatch.setattr(optimizer, "make_update", lambda *a: counted("update", make_update(*a)))
    monkeypatch.setattr(programs, "run", counted("rollout", programs.run))
    for name in ("device_put", "device_get"):
        monkeypatch.setattr(jax, name, counted(name, getattr(jax, name)))
    chunks = loop.plan_chunks(scenes, config, 1)
    *_, end = loop.train_chunks(model, Checkpoint.first(model), chunks, {}, config, None)
    keyframes = sum(map(len, scenes))
    assert end.state.adam.count * jax.device_count() > 2 * keyframes
    assert calls.total() < 9 / 20 * keyframes, calls


@pytest.mark.parametrize("version", [4, 5])
def test_a_released_checkpoint_trains_on(version):
    run = load_checkpoint(FIXTURES / f"version_{version}" / "checkpoint.npz")
    scenes, config = [nebp.simulate(0, SMALL)], nebp.training_config(epochs=run.chunks + 1)
    before, chunks = run.state, loop.plan_chunks(scenes, config, config.optimizer.epochs)
    *_, end = loop.train_chunks(run.model, run, chunks, {}, config, None)
    assert end.chunks == len(chunks) and end.state.adam.count > before.adam.count
    assert 0 < np.abs(end.state.weights - before.weights).max() < 0.05


def test_training_works_with_64_bit_numbers(flags, tmp_path):
    flags = flags | {"epochs": 1, "output_dir": tmp_path}
    finish(launch("train", env={"JAX_ENABLE_X64": "1"}, **flags))
    assert np.isfinite(weights_in(tmp_path)).all()
