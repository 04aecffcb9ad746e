"""Compares speed on boxes in video with Roboflow's ByteTrack and BoxMOT's BoT-SORT.

The other trackers keep their defaults. Every tracker gets the same detections, which are converted
to its input format before the timing starts.
"""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from benchmarks.clocks import Row, in_turns
from benchmarks.live import is_installed, streamed
from benchmarks.parts import Workload
from nebp_jax import track
from nebp_jax.adaptation.pipeline import adapt
from nebp_jax.data.inputs import read_scenes
from nebp_jax.data.scene import Boxes, Scene
from nebp_jax.method.model_file import load_model
from nebp_jax.metrics.evaluation import Table

_FEATURES = "det/features.npy"


def _frame_rate(scene: Scene) -> float:
    """Returns the mean frame rate of a `scene`, in Hz."""
    return 1e6 * max(len(scene) - 1, 1) / max(np.ptp(scene.timestamps), 1)


def _bytetrack(scenes: Sequence[Scene]) -> Callable[[], None]:
    """Returns a function that tracks the `scenes` with ByteTrack."""
    from supervision import Detections
    from trackers import ByteTrackTracker

    frames = [
        [Detections(b.corners, confidence=b.score) for b in scene.detections.by_frame(len(scene))]
        for scene in scenes
    ]

    def run() -> None:
        for scene, tables in zip(scenes, frames, strict=True):
            tracker = ByteTrackTracker(frame_rate=_frame_rate(scene))
            for detections in tables:
                tracker.update(detections)

    return run


def _botsort(scenes: Sequence[Scene]) -> Callable[[], None]:
    """Returns a function that tracks the `scenes` with BoT-SORT.

    Camera motion compensation is off, because it needs images.
    """
    from boxmot import BotSort, structures
    from torch import float32, int64, tensor, zeros

    def detections(boxes: Boxes) -> structures.Detections:
        corners, score, vectors = (
            tensor(np.ascontiguousarray(column), dtype=float32)
            for column in (boxes.corners, boxes.score, boxes.features)
        )
        classes = zeros(len(boxes), dtype=int64)
        return structures.Detections(
            structures.Boxes(corners), score, classes, "frame", embeddings=vectors
        )

    frames = [list(map(detections, scene.detections.by_frame(len(scene)))) for scene in scenes]

    def run() -> None:
        for scene, tables in zip(scenes, frames, strict=True):
            tracker = BotSort(use_cmc=False, frame_rate=round(_frame_rate(scene)))
            for frame_detections in tables:
                tracker.update(frame_detections)

    return run


def _rates(scenes: Sequence[Scene], runs: dict[str, Callable[[], object]], repeats: int) -> Row:
    """Times `runs` over the `scenes` in alternation, and returns their frames a second."""
    frames = sum(map(len, scenes))
    return {
        f"{name}, frames a second": frames / seconds
        for name, seconds in in_turns(runs, repeats).items()
    }


def _named(folders: Sequence[str]) -> dict[str, str]:
    """Returns the `folders` by short names, which are the last two parts of their paths."""
    return {"/".join(Path(folder).parts[-2:]): folder for folder in folders}


def video(work: Workload) -> Table:
    """Returns a table of the frames a second of the shipped video model and of ByteTrack.

    Our tracker is timed both live and on whole recordings.
    """
    model = load_model(video=True)
    table = {}
    has_peer = is_installed("trackers", "ByteTrack", "pip install trackers")
    for name, folder in _named(work.videos).items():
        scenes = read_scenes(dataroot=folder)
        runs: dict[str, Callable[[], object]] = {
            "live": streamed(model, scenes),
            "recorded": functools.partial(track, model, scenes),
        }
        runs |= {"ByteTrack": _bytetrack(scenes)} if has_peer else {}
        table[name] = _rates(scenes, runs, work.repeats)
    return table


def vectors(work: Workload) -> Table:
    """Returns a table of the frames a second of our live tracker and BoT-SORT, with embeddings.

    The model is first adapted to the sequences and their embeddings, which are held in memory.
    """
    table = {}
    has_peer = is_installed("boxmot", "BoT-SORT", "pip install boxmot")
    for name, folder in _named(work.vector_videos).items():
        scenes = [
            scene.replace(
                detections=scene.detections.replace(features=np.asarray(scene.detections.features))
            )
            for scene in read_scenes(dataroot=folder, detection_features=_FEATURES)
        ]
        runs: dict[str, Callable[[], object]] = {"live": streamed(adapt(scenes), scenes)}
        runs |= {"BoT-SORT": _botsort(scenes)} if has_peer else {}
        table[name] = _rates(scenes, runs, work.repeats)
    return table
