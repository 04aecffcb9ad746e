"""Defines the benchmark's inputs, and the parts that time stages, streaming and crowds."""

import dataclasses
import functools
import statistics
from pathlib import Path

import jax
import numpy as np

from benchmarks.clocks import in_turns, peak_memory, timed
from benchmarks.scenes import simulate_points
from nebp_jax import track
from nebp_jax.data.inputs import DataConfig, LoadedInput, read_dataset, write_tracks
from nebp_jax.live.tracker import Tracker
from nebp_jax.method.model import Model
from nebp_jax.metrics.evaluation import Table
from nebp_jax.tracking.preparation import prepare


@dataclasses.dataclass(frozen=True)
class Workload:
    """A workload holds the inputs that every part of the benchmark receives.

    `scratch` is a temporary folder, and `model_path` is where `model` was loaded from. The other
    fields come from the flags of the same names, which `cli.Options` describes.
    """

    data: DataConfig
    detections: str
    model: Model
    model_path: Path
    scratch: Path
    repeats: int
    against: Path | None
    recordings: tuple[str, ...]
    videos: tuple[str, ...]
    vector_videos: tuple[str, ...]
    crossing: str
    close_pass: str
    feature_store: str
    training: tuple[str, ...]

    def read(self, with_truth: bool = False) -> LoadedInput:
        """Reads the workload's detections, and their ground truth if `with_truth` is set."""
        return read_dataset(self.data, self.detections, with_truth=with_truth)


def stages(work: Workload) -> Table:
    """Returns a table of the time of each stage from reading to writing, in this process.

    The time for compiling is the first tracking pass minus the median of the later passes.
    """
    dataset, reading = timed(work.read)
    scenes = dataset.scenes
    _, nms = timed(lambda: [prepare(work.model, scene, {}) for scene in scenes])
    tracks, first = timed(track, work.model, scenes, fallback=None)
    passes = [timed(track, work.model, scenes, fallback=None)[1] for _ in range(work.repeats)]
    warm = statistics.median(passes)
    _, writing = timed(write_tracks, work.scratch / "tracks.json", dataset.scenes, tracks)
    seconds = {"reading": reading, "NMS and context": nms, "compiling": first - warm}
    seconds |= {"tracking, with NMS": warm, "writing": writing}
    frames = sum(map(len, scenes))
    return {
        name: {"seconds": value, "keyframes a second": frames / value, "peak GB": peak_memory()}
        for name, value in seconds.items()
    }


def streaming(work: Workload) -> Table:
    """Returns a table of the latency of `Tracker.update`, over all frames of the workload."""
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


def crowd(work: Workload, frames: int = 8) -> Table:
    """Returns a table of the seconds a frame for 400 and 4,000 simulated points of one class.

    Each scene lasts for `frames` frames, and has one point in every ten square metres.
    """
    scenes = {count: [simulate_points(count, frames, (10 * count) ** 0.5)] for count in (400, 4000)}
    online = functools.partial(track, work.model, adapt=False)
    runs = {f"{count} points": functools.partial(online, scenes[count]) for count in scenes}
    seconds = in_turns(runs, work.repeats)
    return {name: {"seconds a frame": value / frames} for name, value in seconds.items()}
