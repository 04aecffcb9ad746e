"""The update of the networks under `pmap`."""

import dataclasses
import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from nebp_jax.bp.trees import Leaf, Tree, take
from nebp_jax.method.model import Model
from nebp_jax.nn.features import forward
from nebp_jax.nn.losses import Example, losses
from nebp_jax.runtime.programs import compiler_options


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
    """The GNN's weights and Adam's moments, each as one vector."""

    weights: Float[Leaf, " weights"]
    adam: Any


class Descent(NamedTuple):
    """What goes from one call of the update to the next, and stays on the devices meanwhile."""

    state: OptimizerState
    losses: Float[Leaf, "2"]
    """The sum of each of `Losses` over the steps so far."""


Update = Callable[[Descent, Example, Int[Leaf, ""], Float[Leaf, " steps"]], Descent]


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


def schedule_of(config: OptimizerConfig) -> optax.Schedule:
    """The learning rate, as a function of the share of the run that is done."""
    if config.cosine_decay:
        return optax.cosine_decay_schedule(config.learning_rate, decay_steps=1)
    return optax.constant_schedule(config.learning_rate)


def across_devices(step: Callable[..., Any], work: str, devices: Any = None) -> Callable[..., Any]:
    """Maps `step` over an axis named "devices" by `pmap`, with our options for the compiler."""
    mapped, compiled = jax.pmap(step, "devices", devices=devices), {}
    if jax.process_count() > 1:  # Only pmap's own call takes each host's share of the arguments.
        return mapped

    def with_our_options(*arguments: Any) -> Any:
        shapes = tuple(leaf.shape for leaf in jax.tree.leaves(arguments))
        if shapes not in compiled:
            logging.info("compiling the optimiser's step for a new size of batch")
            compiled[shapes] = mapped.lower(*arguments).compile(compiler_options(work))
        return compiled[shapes](*arguments)

    return with_our_options


def make_update(model: Model, config: OptimizerConfig, devices: Any = None) -> Update:
    """Many steps of AdamW in one call, each on gradients that are averaged over all devices.

    It takes a `Descent`, a batch for each step, how many of those to use, and how much of the run
    is done at each; beyond 1, the weights stay as they are.
    Arguments and results have a leading axis over this host's devices.
    """
    unravel, schedule = _ravel(model)[1], schedule_of(config)

    def batch_loss(weights: Any, batch: Example) -> tuple[Array, Array]:
        def of_one(example: Example) -> Array:
            logits = forward(model.gnn, weights, example.graph)
            return jnp.stack(losses(logits, example, config.false_alarm_weight))

        parts = jax.vmap(of_one)(batch).sum(0) / config.batch_size
        return parts.sum(), parts

    def update(descent: Descent, batches: Example, steps: Array, progress: Array) -> Descent:
        def step(n: Array, carry: Any) -> Any:
            weights, adam, total = carry
            gradient, parts = jax.grad(batch_loss, has_aux=True)(weights, take(batches, n))
            gradient, parts = jax.lax.pmean((gradient, parts), "devices")
            rate = schedule(progress[n]) * (progress[n] <= 1)
            adamw = optax.adamw(rate, weight_decay=config.weight_decay)
            changes, (adam, *_) = adamw.update(gradient, (adam, *adamw.init(weights)[1:]), weights)
            return optax.apply_updates(weights, changes), adam, total + parts.astype(total.dtype)

        (weights, adam), total = descent
        start = unravel(weights), adam._replace(mu=unravel(adam.mu), nu=unravel(adam.nu)), total
        weights, adam, total = jax.lax.fori_loop(0, steps, step, start)
        weights, mu, nu = (ravel_pytree(tree)[0] for tree in (weights, adam.mu, adam.nu))
        return Descent(OptimizerState(weights, adam._replace(mu=mu, nu=nu)), total)

    return across_devices(update, "batch" if config.batch_size > 1 else "one example", devices)
