"""Provides the paths, small scenes, command runners and assertions that many tests share."""

import importlib
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import nebp_jax as nebp
from nebp_jax.cli import command
from nebp_jax.data.inputs import DataConfig, read_dataset
from nebp_jax.metrics.protocol import Protocol

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
SHARED = Path(os.environ.get("NEBP_TEST_DATA", ROOT.parent / "shared" / "data"))

SMALL = nebp.SimulationConfig(frames=12, objects=7, structures=2, clutter=1.0)
"""These settings give scenes that fit the smallest capacity, so that little has to be compiled."""

AHEAD = np.array([[800.0, -1000, 0, 0], [450, 0, -1000, 0], [1, 0, 0, 0]])
"""The projection of a camera at the origin that looks along x, with 1600 x 900 pixels."""

ONE_DEVICE = " ".join(f for f in os.environ.get("XLA_FLAGS", "").split() if "device_count" not in f)
"""XLA_FLAGS for the processes that tests start."""


def as_flags(flags):
    """Returns a dictionary of `flags` as command-line arguments."""
    return [f"--{name}={value}" for name, value in flags.items()]


def module_of(name):
    """Imports the module of a command."""
    package = "benchmarks.cli" if name == "benchmark" else f"nebp_jax.cli.{name}"
    return importlib.import_module(package)


def call(name, *arguments, **flags):
    """Runs a command in this process."""
    module = module_of(name)
    module.run(command.parse(module.Options(), [*arguments, *as_flags(flags)]))


def amota(folder, **flags):
    """Runs evaluate.py with its output in `folder`, and returns the AMOTA."""
    call("evaluate", output_dir=folder, **flags)
    return json.loads((folder / "metrics_summary.json").read_text())["amota"]


def launch(name, *arguments, cwd=None, env=None, **flags):
    """Starts a command as a user would, with one device unless `env` says otherwise."""
    line = [sys.executable, ROOT / "bin" / f"{name}.py", *arguments, *as_flags(flags)]
    env = os.environ | {"XLA_FLAGS": ONE_DEVICE} | (env or {})
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(line, cwd=cwd, env=env, **pipes)


def finish(process):
    """Waits for a `process`, asserts that it succeeded, and returns all that it printed."""
    try:
        output, errors = process.communicate(timeout=900)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return output + errors


def scenes_of(root, split="check", detections="detections.json"):
    """Reads the scenes of a `split` of the data set in `root`, with their ground truth."""
    config = DataConfig(str(root), split=split)
    return read_dataset(config, str(root / detections), with_truth=True).scenes


def untrained(scenes, config, sources=None, noise=0.0):
    """Returns a model fitted to `scenes`, with Gaussian `noise` added to its untrained weights."""
    classes = sorted({label for scene in scenes for label in scene.truth.label})
    model = nebp.initial_model(scenes, config, sources=sources, protocol=Protocol(classes))
    rng = np.random.default_rng(0)
    shaken = jax.tree.map(lambda w: np.float32(w + rng.normal(0, noise, w.shape)), model.weights)
    return model.replace(weights=shaken)


def paper_config(*overrides):
    """Returns the training settings of paper.cfg, changed by the flags in `overrides`."""
    return command.parse(nebp.training_config(), ["--flagfile=paper.cfg", *overrides])


def assert_same_boxes(first, second, tolerance=1e-3):
    """Asserts that two sets of tracks agree, apart from row order and the numbering of tracks."""
    assert len(first) == len(second) > 0
    # Boxes are sorted along a slanted axis, since the x of neighbours may differ only by rounding.
    first, second = (
        boxes[np.lexsort((boxes.center[:, :2] @ [1, 0.618], boxes.label.astype(str), boxes.frame))]
        for boxes in (first, second)
    )
    np.testing.assert_array_equal(first.frame, second.frame)
    np.testing.assert_array_equal(first.label, second.label)
    for name in ("center", "size", "velocity", "score"):
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), 0, tolerance)
    np.testing.assert_allclose(np.exp(1j * first.yaw), np.exp(1j * second.yaw), 0, tolerance)
    pairs = set(zip(first.identity, second.identity, strict=True))
    assert len(pairs) == len(set(first.identity)) == len(set(second.identity))
