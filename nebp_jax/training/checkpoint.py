"""The state of a training run, and its file."""

import dataclasses
from pathlib import Path

import numpy as np
import optax

from nebp_jax.compat.models import flat_weights_to_5
from nebp_jax.files import InputError, read_archive, write_archive
from nebp_jax.method import model_file
from nebp_jax.method.model import Model
from nebp_jax.method.model_file import NO_MODULES, Modules
from nebp_jax.training.optimizer import OptimizerState

VERSION = 7
_FLAT = "optimizer/weights", "optimizer/mu", "optimizer/nu", "best_weights"
"""The arrays that have a value for each weight of the GNN."""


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
