"""Times `Tracker.update` on points, in comparison with Norfair and with many classes."""

import importlib.util
import logging
from collections.abc import Callable, Sequence
from pathlib import Path

from benchmarks.clocks import in_turns
from benchmarks.parts import Workload
from benchmarks.scenes import simulate_points
from nebp_jax.adaptation.pipeline import adapt
from nebp_jax.data.csv_files import read_csv
from nebp_jax.data.scene import Scene
from nebp_jax.live.tracker import Tracker
from nebp_jax.method.model import Model
from nebp_jax.metrics.evaluation import Table

_NORFAIR_DISTANCE = 30


def is_installed(package: str, peer: str, command: str) -> bool:
    """Checks for another tracker's package, and logs a warning if it is missing.

    Args:
        package: The name to import.
        peer: The tracker's name, for the warning.
        command: The command that installs it, for the warning.

    Returns:
        Whether the package is installed.
    """
    spec = importlib.util.find_spec(package)
    if not spec:
        logging.warning("%s is left out; it needs: %s", peer, command)
    return bool(spec)


def streamed(model: Model, scenes: Sequence[Scene]) -> Callable[[], None]:
    """Returns a function that feeds each of the `scenes` to a new `Tracker` of the `model`.

    The function also asks for the track identity of every detection.
    """
    frames = [scene.detections.by_frame(len(scene)) for scene in scenes]

    def run() -> None:
        for scene, tables in zip(scenes, frames, strict=True):
            tracker = Tracker(model)
            for time, boxes in zip(scene.timestamps / 1e6, tables, strict=True):
                tracker.update(boxes, time).identities(len(boxes))

    return run


def _norfair(scenes: Sequence[Scene]) -> Callable[[], None]:
    """Returns a function that tracks `scenes` with Norfair's vectorised distance and defaults."""
    import norfair

    frames = [scene.detections.by_frame(len(scene)) for scene in scenes]

    def run() -> None:
        for tables in frames:
            tracker = norfair.Tracker("euclidean", _NORFAIR_DISTANCE)
            for boxes in tables:
                tracker.update([norfair.Detection(point) for point in boxes.center[:, None, :2]])

    return run


def recordings(work: Workload) -> Table:
    """Returns a table of the frames a second of our live tracker and Norfair on each recording.

    The model is first adapted to the recording. Without recordings, simulated points are used.
    """
    inputs = {"/".join(Path(path).parts[-2:]): read_csv(path)[0] for path in work.recordings}
    has_norfair = is_installed("norfair", "Norfair", "pip install --no-deps norfair filterpy")
    table = {}
    for name, scenes in (inputs or {"simulated": [simulate_points(20, 200, 2000)]}).items():
        runs = {"nebp_jax": streamed(adapt(scenes, work.model), scenes)}
        runs |= {"Norfair": _norfair(scenes)} if has_norfair else {}
        frames = sum(map(len, scenes))
        seconds = in_turns(runs, work.repeats)
        table[name] = {
            f"{tracker}, frames a second": frames / value for tracker, value in seconds.items()
        }
    return table


def classes(work: Workload, count: int = 40, frames: int = 200) -> Table:
    """Times live updates on simulated points of classes that the model has not seen.

    Args:
        work: The benchmark's inputs.
        count: The number of objects. They first share one class, and then have a class each.
        frames: The number of frames.

    Returns:
        A table of milliseconds a frame.
    """
    labels = {"one class": "thing", f"{count} classes": [f"thing {n}" for n in range(count)]}
    runs = {
        f"{count} objects of {name}": streamed(
            work.model, [simulate_points(count, frames, 200, label)]
        )
        for name, label in labels.items()
    }
    logging.disable(logging.WARNING)  # Each tracker would warn of every unseen class.
    try:
        seconds = in_turns(runs, work.repeats)
    finally:
        logging.disable(logging.NOTSET)
    return {name: {"ms a frame": 1e3 * value / frames} for name, value in seconds.items()}
