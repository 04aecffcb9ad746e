"""The update of the networks under `pmap`."""

import dataclasses
import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from nebp_jax.bp.trees import Leaf, Tree
from nebp_jax.method.model import Model
from nebp_jax.runtime.compiler import compiler_options
from nebp_jax.training.losses import Example, losses


@dataclasses.dataclass(frozen=True)
class OptimizerConfig:
    epochs: int = 4
    """Passes over the training scenes, each on new rollouts."""
    batch_size: int = 16
    """Examples for each device and step. An example is one class at one time."""
    learning_rate: float = 3e-3
    """Of Adam."""
    cosine_decay: bool = True
    """Lower the learning rate towards zero over the run."""
    weight_decay: float = 0.3
    """Of AdamW."""
    false_alarm_weight: float = 1.0
    """The paper's epsilon."""
    unrolled_epochs: int = 0
    """Further passes that train through BP, on the tracker's own output. Try 2."""


class OptimizerState(NamedTuple):
    """All weights lie in one vector, which keeps a step with a batch of one cheap."""

    weights: Float[Leaf, " weights"]
    adam: Any


Update = Callable[[OptimizerState, Example, Float[Leaf, " devices"]], tuple[OptimizerState, Array]]


def _ravel(model: Model) -> tuple[Array, Callable[[Any], Any]]:
    assert model.weights is not None
    return ravel_pytree(model.weights["gnn"])


def initial_state(model: Model) -> OptimizerState:
    weights = _ravel(model)[0]
    return jax.device_get(OptimizerState(weights, optax.scale_by_adam().init(weights)))


def with_weights(model: Model, flat: Any) -> Model:
    gnn = jax.device_get(_ravel(model)[1](flat))
    return dataclasses.replace(model, weights={**(model.weights or {}), "gnn": gnn})


def replicate(tree: Tree, devices: int) -> Tree:
    return jax.tree.map(lambda leaf: np.stack([leaf] * devices), tree)


def first_replica(array: Any) -> np.ndarray:
    """This host's first copy of something that every device holds."""
    local = array.addressable_data(0) if isinstance(array, jax.Array) else array[:1]
    return np.asarray(local).reshape(array.shape[1:])


def cosine(progress: float) -> float:
    """Falls from 1 to 0 as `progress` runs from 0 to 1."""
    return (1 + np.cos(np.pi * progress)) / 2


def learning_rate(config: OptimizerConfig, progress: float) -> float:
    return config.learning_rate * (cosine(progress) if config.cosine_decay else 1)


def across_devices(
    update: Callable[..., Any], long_loops: bool, devices: Any = None
) -> Callable[..., Any]:
    """`pmap` over an axis named "devices", with our options for the compiler."""
    mapped, compiled = jax.pmap(update, "devices", devices=devices), {}
    if jax.process_count() > 1:  # Only pmap's own call takes each host's share of the arguments.
        return mapped

    def with_our_options(*arguments: Any) -> Any:
        shapes = tuple(leaf.shape for leaf in jax.tree.leaves(arguments))
        if shapes not in compiled:
            logging.info("compiling the optimiser's step for a new size of batch")
            compiled[shapes] = mapped.lower(*arguments).compile(compiler_options(long_loops))
        return compiled[shapes](*arguments)

    return with_our_options


def make_update(model: Model, config: OptimizerConfig, devices: Any = None) -> Update:
    """One step of Adam on gradients averaged over all devices. It also returns the mean losses.

    Arguments and results have a leading axis over this host's devices.
    """
    unravel = _ravel(model)[1]

    def batch_loss(weights: Any, batch: Example) -> tuple[Array, Array]:
        each = jax.vmap(lambda e: losses(model.gnn, config.false_alarm_weight, weights, e))
        parts = each(batch).sum(0) / config.batch_size
        return parts.sum(), parts

    def update(state: OptimizerState, batch: Example, rate: Array) -> tuple[OptimizerState, Array]:
        gradient, parts = jax.grad(batch_loss, has_aux=True)(unravel(state.weights), batch)
        gradient, parts = jax.lax.pmean((ravel_pytree(gradient)[0], parts), "devices")
        direction, adam = optax.scale_by_adam().update(gradient, state.adam)
        weights = state.weights - rate * (direction + config.weight_decay * state.weights)
        return OptimizerState(weights, adam), parts

    return across_devices(update, long_loops=True, devices=devices)
