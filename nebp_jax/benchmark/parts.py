"""The parts of the benchmark. Each returns a table."""

import dataclasses
import statistics
from pathlib import Path

import jax
import numpy as np

from nebp_jax.benchmark.clocks import peak_memory, time_command, time_program, timed
from nebp_jax.data.inputs import DataConfig, Dataset, read_dataset, write_tracks
from nebp_jax.method.model import Model
from nebp_jax.metrics.evaluation import Table
from nebp_jax.simulation.scenes import simulate_crowd
from nebp_jax.tracking.batch import prepare
from nebp_jax.tracking.scenes import track
from nebp_jax.tracking.streaming import Tracker

_JSON_BASELINE = """
import gzip, json, sys
data = open(sys.argv[1], "rb").read()
json.dumps(json.loads(gzip.decompress(data) if sys.argv[1].endswith(".gz") else data))
"""


@dataclasses.dataclass(frozen=True)
class Workload:
    data: DataConfig
    detections: str
    model: Model
    model_path: Path
    scratch: Path
    repeats: int

    def read(self, with_truth: bool = False) -> Dataset:
        return read_dataset(self.data, self.detections, with_truth=with_truth)


def stages(work: Workload) -> Table:
    """In this process. Compiling is what the first pass takes longer than a warm one."""
    dataset, reading = timed(work.read)
    scenes = dataset.scenes
    _, nms = timed(lambda: [prepare(work.model, scene, {}) for scene in scenes])
    tracks, first = timed(track, work.model, scenes, fallback=None)
    passes = [timed(track, work.model, scenes, fallback=None)[1] for _ in range(work.repeats)]
    warm = statistics.median(passes)
    _, writing = timed(write_tracks, dataset, str(work.scratch / "tracks.json"), tracks)
    seconds = {"reading": reading, "NMS and context": nms, "compiling": first - warm}
    seconds |= {"tracking, with NMS": warm, "writing": writing}
    frames = sum(map(len, scenes))
    return {
        name: {"seconds": value, "keyframes a second": frames / value, "peak GB": peak_memory()}
        for name, value in seconds.items()
    }


def commands(work: Workload) -> Table:
    """Whole processes, next to one that only unzips, parses and serialises the detections."""
    cache, output = work.scratch / "cache", work.scratch / "tracks.json"
    data = {name: value for name, value in vars(work.data).items() if value}
    flags = data | {"detections": work.detections, "output": output, "model": work.model_path}
    runs = {
        "JSON baseline": lambda: time_program(_JSON_BASELINE, [work.detections], cache),
        "track.py, later runs": lambda: time_command("track", cache, **flags),
        "evaluate.py": lambda: time_command(
            "evaluate", cache, results=output, output_dir=work.scratch, **data
        ),
    }
    table = {"track.py, first run": time_command("track", cache, **flags)}
    for name, run in runs.items():
        rows = sorted((run() for _ in range(work.repeats)), key=lambda row: row["seconds"])
        table[name] = rows[len(rows) // 2]
    baseline = table["JSON baseline"]["seconds"]
    return {name: row | {"baselines": row["seconds"] / baseline} for name, row in table.items()}


def streaming(work: Workload) -> Table:
    """Every frame of the input through `Tracker.update`."""
    events: list[str] = []
    _, warming = timed(Tracker(work.model, fallback=None).warm_up)
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, duration_secs, **_: events.append(event)
    )
    seconds = []
    for scene in work.read().scenes:
        tracker = Tracker(work.model, fallback=None)
        for frame, boxes in enumerate(scene.detections.by_frame(len(scene))):
            ego = None if scene.ego is None else scene.ego[frame]
            seconds.append(timed(tracker.update, boxes, scene.timestamps[frame] / 1e6, ego=ego)[1])
    median, slow = 1e3 * np.percentile(seconds, [50, 99])
    compiled = sum("backend_compile" in name for name in events)
    figures = {"median ms": median, "99th percentile ms": slow, "warm-up s": warming}
    return {"update": figures | {"later compilations": compiled}}


def crowd(work: Workload, frames: int = 12) -> Table:
    """Simulated pedestrians, all of one class and all detected."""
    table = {}
    for count in (100, 300, 1000):
        scenes = [simulate_crowd(count, frames)]
        track(work.model, scenes)
        seconds = timed(track, work.model, scenes)[1] / frames
        table[f"{count} objects"] = {"seconds a frame": seconds, "peak GB": peak_memory()}
    return table
