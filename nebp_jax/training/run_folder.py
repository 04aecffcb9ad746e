"""Keeps what a run leaves in its folder, so that it can be followed and resumed.

That is a checkpoint, TensorBoard events and a plot of the losses. The checkpoint describes the
settings and the data of its run, so that only a run on the same input resumes from it.
"""

import dataclasses
import hashlib
import json
import logging
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax

from nebp_jax import settings
from nebp_jax.compat import flat_weights_to_5
from nebp_jax.data.scene import Scene
from nebp_jax.data.vectors import Stored
from nebp_jax.files import InputError, prepare_folder, read_archive, write_archive, write_json
from nebp_jax.method import model_file
from nebp_jax.method.measurements import NUSCENES_REGION
from nebp_jax.method.model import Model, TrackerConfig
from nebp_jax.method.model_file import NO_MODULES, Modules
from nebp_jax.metrics.protocol import Protocol
from nebp_jax.sensors.sources import Sources, origin_of_maps
from nebp_jax.training.config import TrainingConfig
from nebp_jax.training.optimizer import OptimizerState

VERSION = 9
_CHECKPOINT = "checkpoint.npz"
_OF_FOLDS = f"fold_*/{_CHECKPOINT}"
_FLAT = "optimizer/weights", "optimizer/mu", "optimizer/nu", "best_weights"
"""The arrays that have a value for each weight of the GNN."""
_UNUSED = {
    *("tokens", "tokens_are_times", "zone", "detection", "extra"),
    *("root", "meta", "scans", "pictures"),
}
"""Fields of scenes and boxes that only say how the input was spelled, or where its files lie.

All other fields are digested, so a new one counts without being named here.
"""
_ROWS_AT_ONCE = 4096
"""Feature data may not fit into memory, so it is read in parts."""


@dataclasses.dataclass
class Checkpoint:
    model: Model
    """With plain BP's final parameters and the initial weights. `trained_on` names the run."""
    state: OptimizerState
    best_weights: np.ndarray
    rollout_weights: np.ndarray
    """Those from before the last chunk, with which the next one is rolled out."""
    best_amota: float = -1.0
    history: list[dict[str, float]] = dataclasses.field(default_factory=list)
    """The epoch and the losses at a few points of each chunk, and validation at its end."""
    chunks: int = 0
    """How many chunks of scenes are done."""


# The checkpoint's file.


def save_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    model, arrays = model_file.pack(checkpoint.model)
    weights, adam = checkpoint.state
    arrays |= {"optimizer/weights": weights, "best_weights": checkpoint.best_weights}
    arrays |= {f"optimizer/{name}": value for name, value in adam._asdict().items()}
    arrays |= {"rollout_weights": checkpoint.rollout_weights}
    header = {name: getattr(checkpoint, name) for name in ("best_amota", "history", "chunks")}
    write_archive(path, "checkpoint", VERSION, {"model": model, **header}, arrays)


def load_checkpoint(path: Path, modules: Modules = NO_MODULES) -> Checkpoint:
    header, arrays = read_archive(path, "checkpoint", VERSION)
    try:
        version, places = header["version"], header.get("places")
        model = model_file.unpack(path, version, header["model"], arrays, places, modules)
        if version < 5:
            header["chunks"] = len(header["history"])
            network, gnn = model.config.network, (model.weights or {})["gnn"]
            arrays |= {name: flat_weights_to_5(network, gnn, arrays[name]) for name in _FLAT}
        weights, mu, nu, best = (arrays[name] for name in _FLAT)
        state = OptimizerState(weights, optax.ScaleByAdamState(arrays["optimizer/count"], mu, nu))
        for_rollout = arrays["rollout_weights"] if version >= 6 else weights
        progress = (header[name] for name in ("best_amota", "history", "chunks"))
        return Checkpoint(model, state, best, for_rollout, *progress)
    except KeyError as error:
        raise InputError(f"{path}: the checkpoint lacks {error}") from None


# The description of what a model was trained on.


def sources_in_use(config: TrainingConfig, sources: Sources) -> Sources:
    """Returns those of `sources` that a training with this `config` reads."""
    features = config.tracker.network.features if config.method == "nebp" else ()
    return {name: source for name, source in sources.items() if name in features}


def describe(
    scenes: Sequence[Scene], config: TrainingConfig, sources: Sources, protocol: Protocol
) -> str:
    """Returns `Model.trained_on`: the settings, and digests of all that training reads, as JSON.

    A feature map is digested by its patches at the detections.
    """
    sources = sources_in_use(config, sources)
    frames = (scene.replace(detections=None, truth=None) for scene in scenes)
    data: dict[str, Any] = {
        "scenes": sorted({scene.name for scene in scenes}),
        "detections": sorted({scene.detector for scene in scenes}),
        "boxes": _digest_of_places(scenes),
        "frame data": _digest(frames),
        "detection data": _digest(scene.detections for scene in scenes),
        "truth data": _digest(scene.truth for scene in scenes),
        "feature data": _digest(_feature_data(scenes, sources)),
        "scoring rules": _digest([protocol]),
        "devices": jax.device_count(),
    }
    if origin := origin_of_maps(sources):
        data["feature_store"] = origin
    return json.dumps(data | settings.flatten(config))


def differences(saved: str, current: str) -> list[str]:
    """Names the entries of a `saved` description that have another value in the `current` one."""
    before, now = json.loads(saved), json.loads(current)
    if (before.get("region"), now.get("region")) == (NUSCENES_REGION, 0):
        before["region"] = 0  # Checkpoints of earlier releases spell the default as 54.
    return [name for name, value in before.items() if value != now.get(name)]


def _digest_of_places(scenes: Sequence[Scene]) -> str:
    """Digests centres and scores alone. Earlier releases saved no other digest to compare."""
    digest = hashlib.sha256()
    for scene in scenes:
        for boxes in (scene.detections, scene.truth):
            assert boxes is not None
            digest.update(boxes.center.round(2).tobytes() + boxes.score.round(3).tobytes())
    return digest.hexdigest()[:16]


def _feature_data(scenes: Sequence[Scene], sources: Sources) -> Iterator[np.ndarray]:
    for name in sorted(sources):
        for scene in scenes:
            rows = np.arange(len(scene.detections))
            for start in rows[::_ROWS_AT_ONCE]:
                yield sources[name].read(scene, rows[start : start + _ROWS_AT_ONCE])


def _digest(values: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for value in values:
        for part in _as_bytes(value):
            digest.update(part)
    return digest.hexdigest()[:16]


def _as_bytes(value: Any) -> Iterator[bytes]:
    """Yields the content of nested dataclasses, tuples, mappings and arrays."""
    if isinstance(value, Stored | np.ndarray):
        yield repr(value.shape).encode()
        for start in range(0, len(value), _ROWS_AT_ONCE):
            yield _array_as_bytes(np.asarray(value[start : start + _ROWS_AT_ONCE]))
    elif dataclasses.is_dataclass(value) or hasattr(value, "_asdict"):
        fields = vars(value) if dataclasses.is_dataclass(value) else value._asdict()
        yield from _as_bytes({name: fields[name] for name in fields if name not in _UNUSED})
    elif isinstance(value, Mapping):
        yield from _as_bytes(sorted(value.items()))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _as_bytes(item)
    else:
        yield f"{value}\0".encode(errors="backslashreplace")


def _array_as_bytes(array: np.ndarray) -> bytes:
    if array.dtype == float:  # The last bits, and the signs of 0 and NaN, differ between machines.
        array = np.where(np.isnan(array), np.nan, array.round(6) + 0.0)
    return json.dumps(array.tolist()).encode() if array.dtype.kind in "OU" else array.tobytes()


# Resuming a run from its folder, and recording its progress there.


def resume(folder: Path | None, trained_on: str, modules: Modules) -> Checkpoint | None:
    """The folder's checkpoint, if it has one. It must be of the same data and settings.

    Only `calibrate` may differ, since that acts after all that a checkpoint holds.
    """
    if folder is None or not (folder / _CHECKPOINT).exists():
        return None
    checkpoint = load_checkpoint(folder / _CHECKPOINT, modules)
    changed = differences(checkpoint.model.trained_on, trained_on)
    if changed := [name for name in changed if name != "calibrate"]:
        raise InputError(
            f"{folder / _CHECKPOINT}: it is from a run with other values of {', '.join(changed)}; "
            "delete it, or choose another output folder"
        )
    checkpoint.model = dataclasses.replace(checkpoint.model, trained_on=trained_on)
    logging.info("resuming after chunk %d from %s", checkpoint.chunks, folder / _CHECKPOINT)
    return checkpoint


def fold_folder(folder: Path | None, number: int) -> Path | None:
    """Where the networks that are trained without that fold keep their checkpoint and logs."""
    return folder and prepare_folder(folder / f"fold_{number + 1}")


def share_checkpoint(source: Path, target: Path, config: TrackerConfig, trained_on: str) -> None:
    """Lets a run whose settings differ only after the GNN's training resume from another's."""
    for path in [source / _CHECKPOINT, *source.glob(_OF_FOLDS)]:
        run, copy = load_checkpoint(path), target / path.relative_to(source)
        run.model = dataclasses.replace(run.model, config=config, trained_on=trained_on)
        save_checkpoint(prepare_folder(copy.parent) / _CHECKPOINT, run)


def follow(
    folder: Path | None, run: Checkpoint, later: Iterable[Checkpoint], epochs: int
) -> Checkpoint:
    """Logs and records each state of a run, and returns the last. Only the first host writes."""
    folder = folder if jax.process_index() == 0 else None
    if folder is not None:
        for stale in [] if (folder / _CHECKPOINT).exists() else folder.glob(_OF_FOLDS):
            stale.unlink()
        save_checkpoint(folder / _CHECKPOINT, run)
    chunks, points = run.chunks, len(run.history)
    ends = [(time.monotonic(), run.history[-1]["epoch"] if run.history else 0)]
    for run in later:
        figures = dict(run.history[-1])
        epoch = figures.pop("epoch")
        if run.chunks > chunks:
            ends.append((time.monotonic(), epoch))
            if folder is not None:
                _record(folder, run, points)
            chunks, points = run.chunks, len(run.history)
        listed = ", ".join(f"{name} {value:.4g}" for name, value in figures.items())
        logging.info("epoch %.2f of %d: %s%s", epoch, epochs, listed, _time_left(ends, epochs))
    if kept := [row["epoch"] for row in run.history if row.get("amota") == run.best_amota]:
        logging.info("keeping the networks of epoch %.0f, which validated best", kept[-1])
    if folder is not None:
        from nebp_jax.viz.figures import plot_losses  # Matplotlib takes a while to import.

        plot_losses(folder / "losses.png", run.history)
    return run


def _time_left(ends: Sequence[tuple[float, float]], epochs: int) -> str:
    """From the time and the epoch at the start, and at the end of each chunk since then."""
    if len(ends) < 3:  # The first chunk compiles, so its time says little.
        return ""
    (began, first), (ended, last) = ends[1], ends[-1]
    seconds = ended + (ended - began) * (epochs - last) / (last - first) - time.monotonic()
    return f"; about {timedelta(seconds=max(round(seconds), 0))} left for these networks"


def _record(folder: Path, run: Checkpoint, recorded: int) -> None:
    """Writes the checkpoint, and the history beyond the points that are `recorded` already."""
    from tensorboardX import SummaryWriter

    with SummaryWriter(str(folder / "tensorboard"), filename_suffix=f".{run.chunks}") as writer:
        for step, figures in enumerate(run.history[recorded:], recorded + 1):
            for name, value in figures.items():
                group = {"epoch": "progress", "amota": "validation"}.get(name, "loss")
                writer.add_scalar(f"{group}/{name}", value, step)
    write_json(folder / "losses.json", run.history)
    save_checkpoint(folder / _CHECKPOINT, run)
