"""Writes and reads the files with which a training run can be followed and resumed.

They are a checkpoint, TensorBoard events and a plot of the losses. The checkpoint describes the
settings and the data of its run, so that only a run on the same input resumes from it.
"""

import dataclasses
import hashlib
import json
import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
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
from nebp_jax.metrics.protocol import Protocol, truth_of
from nebp_jax.sensors.sources import Sources, origin_of_maps
from nebp_jax.training import progress
from nebp_jax.training.config import TrainingConfig
from nebp_jax.training.optimizer import OptimizerState, initial_state
from nebp_jax.training.search import metric_of

VERSION = 9
"""The version of the checkpoint's format."""
_CHECKPOINT = "checkpoint.npz"
"""The name of the checkpoint's file."""
_OF_FOLDS = f"fold_*/{_CHECKPOINT}"
"""The pattern that finds the checkpoints of all folds in a run's folder."""
_FLAT = "optimizer/weights", "optimizer/mu", "optimizer/nu", "best_weights"
"""The names of the checkpoint's arrays that have a value for each weight of the GNN."""
_IN_HEADER = "best_amota", "history", "chunks"
"""The fields of `Checkpoint` that its file holds as JSON."""
_UNUSED = {
    *("tokens", "tokens_are_times", "zone", "detection", "extra"),
    *("root", "meta", "scans", "pictures"),
}
"""The fields of scenes and boxes that the digests of the training data leave out.

They only say how the input was spelled, or where its files lie. All other fields are digested, so a
new field counts without being named here.
"""
_ROWS_AT_ONCE = 4096
"""The number of rows that are digested at a time, since feature data may not fit into memory."""


@dataclasses.dataclass
class Checkpoint:
    """The state of a training of the networks, from which it can go on.

    A chunk is a group of scenes that are tracked together to make training examples.

    Args:
        model: The model with plain BP's final parameters and the initial weights. Its `trained_on`
            describes the data and the settings of the run.
        state: The GNN's current weights, and Adam's moments.
        best_weights: The GNN's weights after the epoch that validated best, or else the latest.
        rollout_weights: The GNN's weights from before the last chunk. The next chunk of scenes is
            tracked with these.
        best_amota: The validation AMOTA of `best_weights`, or -1 before the first validation.
        history: The epoch and the losses at a few points of each chunk. The last point of a chunk
            also has the figures of validation.
        chunks: The number of chunks of scenes that are done.
    """

    model: Model
    state: OptimizerState
    best_weights: np.ndarray
    rollout_weights: np.ndarray
    best_amota: float = -1.0
    history: list[dict[str, float]] = dataclasses.field(default_factory=list)
    chunks: int = 0

    @classmethod
    def first(cls, untrained: Model) -> "Checkpoint":
        """Makes the state of a training that has not begun.

        Args:
            untrained: The model with its initial weights.

        Returns:
            The checkpoint before the first chunk.
        """
        state = initial_state(untrained)
        return cls(untrained, state, state.weights, state.weights)

    @property
    def epoch(self) -> float:
        """The number of epochs that are done, with the share of the current one."""
        return self.history[-1]["epoch"] if self.history else 0


# The checkpoint's file.


def save_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    """Writes a checkpoint as one `.npz` file, atomically.

    Args:
        path: The file.
        checkpoint: The state of the training.
    """
    model, arrays = model_file.pack(checkpoint.model)
    weights, adam = checkpoint.state
    arrays |= {"optimizer/weights": weights, "best_weights": checkpoint.best_weights}
    arrays |= {f"optimizer/{name}": value for name, value in adam._asdict().items()}
    arrays |= {"rollout_weights": checkpoint.rollout_weights}
    header = {name: getattr(checkpoint, name) for name in _IN_HEADER}
    write_archive(path, "checkpoint", VERSION, {"model": model, **header}, arrays)


def load_checkpoint(path: Path, modules: Modules = NO_MODULES) -> Checkpoint:
    """Reads a checkpoint of this or any earlier format.

    Args:
        path: The file.
        modules: The user's own Flax modules, if the run has any.

    Returns:
        The state of the training.

    Raises:
        InputError: The file is no checkpoint, lacks a part, or needs other modules.
    """
    header, arrays = read_archive(path, "checkpoint", VERSION)
    try:
        version = header["version"]
        model = model_file.unpack(path, header, arrays, modules)
        if version < 5:
            header["chunks"] = len(header["history"])
            network, gnn = model.config.network, (model.weights or {})["gnn"]
            arrays |= {name: flat_weights_to_5(network, gnn, arrays[name]) for name in _FLAT}
        weights, mu, nu, best = (arrays[name] for name in _FLAT)
        state = OptimizerState(weights, optax.ScaleByAdamState(arrays["optimizer/count"], mu, nu))
        for_rollout = arrays["rollout_weights"] if version >= 6 else weights
        return Checkpoint(model, state, best, for_rollout, *(header[name] for name in _IN_HEADER))
    except KeyError as error:
        raise InputError(f"{path}: the checkpoint lacks {error}") from None


# The description of what a model was trained on.


def sources_in_use(config: TrainingConfig, sources: Sources) -> Sources:
    """Picks the sources of sensor features that a training reads.

    Args:
        config: The settings of the training.
        sources: All sources that the user gave, by name.

    Returns:
        The sources that the networks' `features` name. For plain BP there are none.
    """
    features = config.tracker.network.features if config.method == "nebp" else ()
    return {name: source for name, source in sources.items() if name in features}


def describe(
    scenes: Sequence[Scene], config: TrainingConfig, sources: Sources, protocol: Protocol
) -> str:
    """Describes all that a training depends on, for `Model.trained_on`.

    Args:
        scenes: The labelled scenes.
        config: The settings.
        sources: The sources of sensor features. Of a feature map, only the patches at the
            detections count.
        protocol: The rules of scoring.

    Returns:
        JSON text with the settings, the number of devices, and digests of the data.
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
    """Compares two descriptions of a training, as `describe` returns them.

    Args:
        saved: The description in a model or a checkpoint. An earlier release may have saved fewer
            entries.
        current: The description of the present run.

    Returns:
        The names of the saved entries that have another value now.
    """
    before, now = json.loads(saved), json.loads(current)
    if (before.get("region"), now.get("region")) == (NUSCENES_REGION, 0):
        before["region"] = 0  # Checkpoints of earlier releases spell the default as 54.
    return [name for name, value in before.items() if value != now.get(name)]


def _digest_of_places(scenes: Sequence[Scene]) -> str:
    """Hashes the centres and scores of the detections and true boxes in `scenes`.

    Checkpoints of early releases hold only this hash, so it is needed to recognise their data.
    """
    digest = hashlib.sha256()
    for scene in scenes:
        for boxes in (scene.detections, truth_of(scene)):
            digest.update(boxes.center.round(2).tobytes() + boxes.score.round(3).tobytes())
    return digest.hexdigest()[:16]


def _feature_data(scenes: Sequence[Scene], sources: Sources) -> Iterator[np.ndarray]:
    """Yields the features that each of `sources` holds for the detections of `scenes`, in parts."""
    for name in sorted(sources):
        for scene in scenes:
            rows = np.arange(len(scene.detections))
            for start in rows[::_ROWS_AT_ONCE]:
                yield sources[name].read(scene, rows[start : start + _ROWS_AT_ONCE])


def _digest(values: Iterable[Any]) -> str:
    """Returns 16 hexadecimal digits of the SHA-256 of the contents of `values`."""
    digest = hashlib.sha256()
    for value in values:
        for part in _as_bytes(value):
            digest.update(part)
    return digest.hexdigest()[:16]


def _as_bytes(value: Any) -> Iterator[bytes]:
    """Yields the bytes to hash for `value`, a nest of dataclasses, tuples, dicts and arrays."""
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
    """Returns the values of `array` as bytes that are the same on every machine."""
    if array.dtype == float:  # The last bits, and the signs of 0 and NaN, differ between machines.
        array = np.where(np.isnan(array), np.nan, array.round(6) + 0.0)
    return json.dumps(array.tolist()).encode() if array.dtype.kind in "OU" else array.tobytes()


# Resuming a run from its folder, and recording its progress there.


def resume(folder: Path | None, trained_on: str, modules: Modules) -> Checkpoint | None:
    """Reads the checkpoint that an earlier run on the same data and settings left in a folder.

    Only the setting `calibrate` may differ, since it acts after all that a checkpoint holds.

    Args:
        folder: The folder, or None for a run that writes nothing.
        trained_on: The description of the present run, from `describe`.
        modules: The user's own Flax modules, if the run has any.

    Returns:
        The checkpoint, or None if there is none.

    Raises:
        InputError: The checkpoint is of other data or settings.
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
    checkpoint.model = checkpoint.model.replace(trained_on=trained_on)
    logging.info("resuming after chunk %d from %s", checkpoint.chunks, folder / _CHECKPOINT)
    return checkpoint


def share_checkpoint(source: Path, target: Path, config: TrackerConfig, trained_on: str) -> None:
    """Copies a run's checkpoints, for a run whose settings differ only after the GNN's training.

    Args:
        source: The folder of the finished run.
        target: The folder of the new run, which will then resume from the copies.
        config: The new run's settings of the tracker.
        trained_on: The description of the new run, from `describe`.
    """
    for path in [source / _CHECKPOINT, *source.glob(_OF_FOLDS)]:
        run, copy = load_checkpoint(path), target / path.relative_to(source)
        run.model = run.model.replace(config=config, trained_on=trained_on)
        save_checkpoint(prepare_folder(copy.parent) / _CHECKPOINT, run)


def follow(
    folder: Path | None, run: Checkpoint, later: Iterable[Checkpoint], epochs: int
) -> Checkpoint:
    """Drives a training to its end, while it logs the losses and writes the checkpoints.

    A training that starts anew first deletes any checkpoints of cross-validation in the folder,
    since another run left them.

    Args:
        folder: The folder for the files, or None to write none. Only the first host writes.
        run: The state that the training starts from.
        later: The later states, as `loop.train_chunks` yields them.
        epochs: The number of epochs of the whole training.

    Returns:
        The last state.
    """
    folder = folder if jax.process_index() == 0 else None
    if folder is not None:
        if not (prepare_folder(folder) / _CHECKPOINT).exists():
            for leftover in folder.glob(_OF_FOLDS):
                leftover.unlink()
        save_checkpoint(folder / _CHECKPOINT, run)
    chunks, recorded, epoch = run.chunks, len(run.history), run.epoch
    for run in later:
        if folder is not None and run.chunks > chunks:
            _record(folder, run, recorded)
            chunks, recorded = run.chunks, len(run.history)
        figures = ", ".join(_in_words(run))
        progress.log(f"epoch {run.epoch:.2f} of {epochs}: {figures}", run.epoch - epoch)
        epoch = run.epoch
    if kept := [row["epoch"] for row in run.history if row.get("amota") == run.best_amota]:
        logging.info("keeping the networks of epoch %.0f, which validated best", kept[-1])
    if folder is not None:
        from nebp_jax.viz.figures import plot_losses  # Matplotlib takes a while to import.

        plot_losses(folder / "losses.png", run.history)
    return run


def _in_words(run: Checkpoint) -> Iterator[str]:
    """Yields the latest losses of `run`, and any validation AMOTA, as phrases for the log."""
    for name, value in run.history[-1].items():
        if name == "amota":
            yield f"{metric_of(run.model)} on the validation scenes {value:.3f}"
        elif name != "epoch":
            yield f"{name.replace('_', ' ')} loss {value:.3g}"


def _record(folder: Path, run: Checkpoint, recorded: int) -> None:
    """Writes the checkpoint `run` and its history of losses into `folder`.

    The first `recorded` points of the history are in TensorBoard already, and are not added again.
    """
    from tensorboardX import SummaryWriter

    with SummaryWriter(str(folder / "tensorboard"), filename_suffix=f".{run.chunks}") as writer:
        for step, figures in enumerate(run.history[recorded:], recorded + 1):
            for name, value in figures.items():
                group = {"epoch": "progress", "amota": "validation"}.get(name, "loss")
                writer.add_scalar(f"{group}/{name}", value, step)
    write_json(folder / "losses.json", run.history)
    save_checkpoint(folder / _CHECKPOINT, run)
