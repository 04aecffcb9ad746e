"""What a run leaves in its folder besides the model: checkpoint, TensorBoard events and a plot."""

import dataclasses
import logging
import time
from collections.abc import Iterable, Sequence
from datetime import timedelta
from pathlib import Path

import jax

from nebp_jax.files import InputError, prepare_folder, write_json
from nebp_jax.method.model import TrackerConfig
from nebp_jax.method.model_file import Modules
from nebp_jax.training.checkpoint import Checkpoint, load_checkpoint, save_checkpoint
from nebp_jax.training.provenance import differences

_CHECKPOINT = "checkpoint.npz"
_OF_FOLDS = f"fold_*/{_CHECKPOINT}"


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
        from nebp_jax.viz.curves import plot_losses  # Matplotlib takes a while to import.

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
