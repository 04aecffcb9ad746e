"""The state of a training run, and its file."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import optax

from nebp_jax.files import InputError, read_archive, write_archive
from nebp_jax.method import model_file
from nebp_jax.method.model import Model
from nebp_jax.training.optimizer import OptimizerState

VERSION = 4


@dataclasses.dataclass
class Checkpoint:
    model: Model
    """With plain BP's final parameters and the initial weights. `trained_on` names the run."""
    state: OptimizerState
    best_weights: np.ndarray
    best_amota: float = -1.0
    history: list[dict[str, float]] = dataclasses.field(default_factory=list)
    """The figures of each chunk of scenes that is done."""


def save_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    model, arrays = model_file.pack(checkpoint.model)
    weights, adam = checkpoint.state
    arrays |= {"optimizer/weights": weights, "best_weights": checkpoint.best_weights}
    arrays |= {f"optimizer/{name}": value for name, value in adam._asdict().items()}
    header = {"best_amota": checkpoint.best_amota, "history": checkpoint.history}
    write_archive(path, "checkpoint", VERSION, {"model": model, **header}, arrays)


def load_checkpoint(path: Path, encoder: Any = None) -> Checkpoint:
    header, arrays = read_archive(path, "checkpoint", VERSION)
    try:
        adam = optax.ScaleByAdamState(*(arrays[f"optimizer/{n}"] for n in ("count", "mu", "nu")))
        return Checkpoint(
            model_file.unpack(
                path, header["version"], header["model"], arrays, header.get("places"), encoder
            ),
            OptimizerState(arrays["optimizer/weights"], adam),
            arrays["best_weights"],
            header["best_amota"],
            header["history"],
        )
    except KeyError as error:
        raise InputError(f"{path}: the checkpoint lacks {error}") from None
