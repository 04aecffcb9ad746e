"""What a run leaves in its folder besides the model: checkpoint, TensorBoard events and a plot."""

import dataclasses
import json
import logging
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
from tqdm.auto import tqdm

from nebp_jax.files import InputError, prepare_folder, write_json
from nebp_jax.method.model import TrackerConfig
from nebp_jax.training.checkpoint import Checkpoint, load_checkpoint, save_checkpoint

_CHECKPOINT = "checkpoint.npz"


def resume(folder: Path | None, trained_on: str, encoder: Any = None) -> Checkpoint | None:
    """The folder's checkpoint, if it has one. It must be of the same data and settings."""
    if folder is None or not (folder / _CHECKPOINT).exists():
        return None
    checkpoint = load_checkpoint(folder / _CHECKPOINT, encoder)
    theirs, ours = json.loads(checkpoint.model.trained_on), json.loads(trained_on)
    if changed := [name for name in theirs if theirs[name] != ours.get(name)]:
        raise InputError(
            f"{folder / _CHECKPOINT}: it is from a run with other {', '.join(changed)}; "
            "delete it, or choose another output folder"
        )
    logging.info("resuming after chunk %d from %s", len(checkpoint.history), folder / _CHECKPOINT)
    return checkpoint


def share_checkpoint(source: Path, target: Path, config: TrackerConfig, trained_on: str) -> None:
    """Lets a run whose settings differ only after the GNN's training resume from another's."""
    run = load_checkpoint(source / _CHECKPOINT)
    run.model = dataclasses.replace(run.model, config=config, trained_on=trained_on)
    save_checkpoint(prepare_folder(target) / _CHECKPOINT, run)


def follow(
    folder: Path | None, run: Checkpoint, later: Iterable[Checkpoint], chunks: int
) -> Checkpoint:
    """Shows and records each state of a run, and returns the last. Only the first host writes."""
    writes = folder is not None and jax.process_index() == 0
    if folder is not None and writes:
        save_checkpoint(folder / _CHECKPOINT, run)
    quiet = jax.process_index() > 0 or None  # None: quiet unless it is a terminal.
    with tqdm(total=chunks, initial=len(run.history), unit="chunk", disable=quiet) as bar:
        for run in later:
            bar.set_postfix(run.history[-1], refresh=False)
            bar.update()
            if bar.disable:
                figures = ", ".join(f"{k} {value:.4g}" for k, value in run.history[-1].items())
                logging.info("chunk %d of %d: %s", len(run.history), chunks, figures)
            if folder is not None and writes:
                _record(folder, run)
    if folder is not None and writes:
        from nebp_jax.viz.curves import plot_losses  # Matplotlib takes a while to import.

        plot_losses(folder / "losses.png", run.history)
    return run


def _record(folder: Path, run: Checkpoint) -> None:
    from tensorboardX import SummaryWriter

    figures, step = run.history[-1], len(run.history)
    with SummaryWriter(str(folder / "tensorboard"), filename_suffix=f".{step}") as writer:
        for name, value in figures.items():
            group = {"epoch": "progress", "amota": "validation"}.get(name, "loss")
            writer.add_scalar(f"{group}/{name}", value, step)
    write_json(folder / "losses.json", run.history)
    save_checkpoint(folder / _CHECKPOINT, run)
