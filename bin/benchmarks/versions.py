"""Times training, tracking and live updates, in alternation with another version of the package."""

import functools
import json
from pathlib import Path

from benchmarks.clocks import OURS, Row, time_command, time_program
from benchmarks.commands import WARM, cache_of, data_flags, in_turns_with_other
from benchmarks.parts import Workload
from nebp_jax.metrics.evaluation import Table

_LIVE = """
import sys, time
import numpy as np, nebp_jax
nebp_jax.cache_compiled_code()
model, scenes = nebp_jax.load_model(video=True), nebp_jax.read_scenes(dataroot=sys.argv[1])
nebp_jax.Tracker(model, fallback=None).warm_up(40)
for _ in range(2):
    seconds = []
    for scene in scenes:
        tracker = nebp_jax.Tracker(model)
        for now, boxes in zip(scene.timestamps / 1e6, scene.detections.by_frame(len(scene))):
            start = time.perf_counter()
            tracker.update(boxes, now)
            seconds.append(time.perf_counter() - start)
print(np.mean(seconds))
"""
_GROWING = """
import time
import numpy as np, nebp_jax
rng, tracker, seconds = np.random.default_rng(0), nebp_jax.Tracker(nebp_jax.load_model()), []
places, velocities = rng.uniform(0, 300, (150, 2)), rng.normal(0, 1, (150, 2))
for n in range(800):
    points = (places + n / 10 * velocities + rng.normal(0, 0.1, (150, 2)))[: 151 * n // 800]
    start = time.perf_counter()
    tracker.update(points, n / 10, label="pedestrian", score=0.8)
    seconds.append(time.perf_counter() - start)
    time.sleep(max(0.1 - seconds[-1], 0))
print(max(seconds[1:]))
"""


def beliefs(work: Workload) -> Table:
    """Returns a table of the speed of compiled tracking, with Gaussian and particle beliefs.

    Both versions of the package run the same model file.
    """
    frames = sum(map(len, work.read().scenes))

    def run(source: Path, belief: str) -> Row:
        arguments = json.dumps(data_flags(work)), work.detections, work.model_path
        row = time_program(
            WARM, [*arguments, belief, work.feature_store], cache_of(work, source), source
        )
        return {"seconds": row["seconds"], "keyframes a second": frames / row["seconds"]}

    return {
        belief: in_turns_with_other(work, functools.partial(run, belief=belief), 1)
        for belief in ("gaussian", "particle")
    }


def training(work: Workload) -> Table:
    """Returns a table of the cost of `train.py`, with `work.training` as flags and no cache."""

    def run(source: Path) -> Row:
        folder = work.scratch / ("training" if source == OURS else "other_training")
        return time_command("train", folder / "cache", source, *work.training, output_dir=folder)

    return {"train.py": in_turns_with_other(work, run, 1)}


def live(work: Workload) -> Table:
    """Returns a table of the latency of live updates, in milliseconds.

    It has the mean update on each of `work.videos`, and the slowest update while a simulated scene
    grows from 0 to 150 points.
    """

    def run(source: Path, code: str, *arguments: str) -> Row:
        seconds = time_program(code, arguments, cache_of(work, source), source)["seconds"]
        return {"ms": 1e3 * seconds}

    table = {
        f"mean update, {folder}": in_turns_with_other(
            work, lambda source, folder=folder: run(source, _LIVE, folder), work.repeats
        )
        for folder in work.videos
    }
    slowest = in_turns_with_other(work, lambda source: run(source, _GROWING), 1)
    return table | {"slowest update, 0 to 150 points in 80 s": slowest}
