"""Updates the weights of the GNN by AdamW, on all devices at once under `jax.pmap`."""

import dataclasses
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
from nebp_jax.training import progress


@dataclasses.dataclass(frozen=True)
class OptimizerConfig:
    """The settings for training the networks. Each field is a flag of `train.py`."""

    epochs: int = 4
    """The number of passes over the training scenes. Each pass tracks them anew."""
    batch_size: int = 16
    """The number of examples for each device and step. An example is one class in one scan."""
    learning_rate: float = 3e-3
    """The learning rate of Adam."""
    cosine_decay: bool = True
    """Lower the learning rate towards zero over the run."""
    weight_decay: float = 0.3
    """The weight decay of AdamW."""
    false_alarm_weight: float = 1.0
    """The weight of false detections in the loss of omega: the paper's epsilon."""
    unrolled_epochs: int = 0
    """The number of further passes that train through BP, on the tracker's output. Try 2."""


class OptimizerState(NamedTuple):
    """The state of the optimiser, in the flat form that a checkpoint stores.

    Args:
        weights: All weights of the GNN as one vector.
        adam: Adam's count of steps, and its two moments as such vectors.
    """

    weights: Float[Leaf, " weights"]
    adam: Any


class Descent(NamedTuple):
    """The optimiser's state and its summed losses, which stay on the devices between updates.

    Args:
        state: The weights and Adam's moments.
        losses: The sums of the rejection and the association loss over the steps so far, `[2]`.
    """

    state: OptimizerState
    losses: Float[Leaf, "2"]


Update = Callable[[Descent, Example, Int[Leaf, ""], Float[Leaf, " steps"]], Descent]
"""The type of the function that `make_update` returns."""


def _ravel(model: Model) -> tuple[Array, Callable[[Any], Any]]:
    """Returns the GNN's weights of `model` as one vector, and the function that undoes that."""
    assert model.weights is not None
    return ravel_pytree(model.weights["gnn"])


def initial_state(model: Model) -> OptimizerState:
    """Makes the optimiser's state before its first step.

    Args:
        model: A model with networks.

    Returns:
        The weights of its GNN, and moments of zero.
    """
    weights = _ravel(model)[0]
    return jax.device_get(OptimizerState(weights, optax.scale_by_adam().init(weights)))


def with_weights(model: Model, flat: Any) -> Model:
    """Puts a vector of weights into a model's GNN.

    Args:
        model: A model with networks.
        flat: All weights of the GNN as one vector, as in `OptimizerState`.

    Returns:
        The model with these weights. Its other networks stay as they are.
    """
    gnn = jax.device_get(_ravel(model)[1](flat))
    return model.replace(weights={**(model.weights or {}), "gnn": gnn})


def replicate(tree: Tree, devices: int) -> Tree:
    """Copies arrays for each device, as `pmap` takes them.

    Args:
        tree: A tree of arrays.
        devices: The number of copies.

    Returns:
        The tree with a new leading axis over the copies.
    """
    return jax.tree.map(lambda leaf: np.stack([leaf] * devices), tree)


def first_replica(array: Any) -> np.ndarray:
    """Fetches one copy of an array that is the same on all devices.

    Args:
        array: An array with a leading axis over the devices.

    Returns:
        The copy on this host's first device, without that axis.
    """
    local = array.addressable_data(0) if isinstance(array, jax.Array) else array[:1]
    return np.asarray(local).reshape(array.shape[1:])


def across_devices(step: Callable[..., Any], work: str, devices: Any = None) -> Callable[..., Any]:
    """Maps a function over the devices by `pmap`, with the package's options for the compiler.

    Args:
        step: The function. It may average over the axis that is named "devices".
        work: The kind of work, by which `compiler_options` chooses the options.
        devices: The devices to use; by default all.

    Returns:
        The mapped function. Its arguments and results have a leading axis over this host's devices.
    """
    mapped, compiled = jax.pmap(step, "devices", devices=devices), {}
    if jax.process_count() > 1:  # Only a plain call of pmap takes each host's share of the input.
        return mapped

    def with_options(*arguments: Any) -> Any:
        shapes = tuple(leaf.shape for leaf in jax.tree.leaves(arguments))
        if shapes not in compiled:
            progress.log("compiling the optimiser's step for a new size of batch")
            compiled[shapes] = mapped.lower(*arguments).compile(compiler_options(work))
        return compiled[shapes](*arguments)

    return with_options


def make_update(model: Model, config: OptimizerConfig, devices: Any = None) -> Update:
    """Makes a function that takes many steps of AdamW in one call.

    Each step lowers the sum of the paper's two losses (section VI). Its gradient is the mean over
    all devices.

    Args:
        model: The model whose GNN is trained.
        config: The settings of the optimiser.
        devices: The devices to use; by default all.

    Returns:
        A function from four arguments to the new `Descent`. They are the old `Descent`, a batch of
        examples for each step, how many of those batches to use, and the share of the run that is
        done at each step. Where that share exceeds 1, the weights stay as they are. Arguments and
        results have a leading axis over this host's devices.
    """
    unravel = _ravel(model)[1]
    schedule = optax.constant_schedule(config.learning_rate)
    if config.cosine_decay:
        schedule = optax.cosine_decay_schedule(config.learning_rate, decay_steps=1)

    def batch_loss(weights: Any, batch: Example) -> tuple[Array, Array]:
        """Returns the mean loss of a batch, and its parts for false alarms and for association."""

        def of_one(example: Example) -> Array:
            logits = forward(model.gnn, weights, example.graph)
            return jnp.stack(losses(logits, example, config.false_alarm_weight))

        parts = jax.vmap(of_one)(batch).sum(0) / config.batch_size
        return parts.sum(), parts

    def update(descent: Descent, batches: Example, steps: Array, share_done: Array) -> Descent:
        """Takes several steps of AdamW on one device, averaging the gradients over all devices.

        Args:
            descent: The optimiser's state and its summed losses so far.
            batches: A batch of examples for each step.
            steps: How many of those batches to use.
            share_done: The share of the training that is done at each step, for the learning rate.

        Returns:
            The new state and summed losses.
        """

        def step(n: Array, carry: Any) -> Any:
            weights, adam, total = carry
            gradient, parts = jax.grad(batch_loss, has_aux=True)(weights, take(batches, n))
            gradient, parts = jax.lax.pmean((gradient, parts), "devices")
            rate = schedule(share_done[n]) * (share_done[n] <= 1)
            adamw = optax.adamw(rate, weight_decay=config.weight_decay)
            # Of AdamW's chain of states, only Adam's holds anything.
            changes, states = adamw.update(gradient, (adam, *adamw.init(weights)[1:]), weights)
            weights = optax.apply_updates(weights, changes)
            return weights, states[0], total + parts.astype(total.dtype)

        weights, adam = unravel(descent.state.weights), descent.state.adam
        adam = adam._replace(mu=unravel(adam.mu), nu=unravel(adam.nu))
        weights, adam, total = jax.lax.fori_loop(0, steps, step, (weights, adam, descent.losses))
        weights, mu, nu = (ravel_pytree(tree)[0] for tree in (weights, adam.mu, adam.nu))
        return Descent(OptimizerState(weights, adam._replace(mu=mu, nu=nu)), total)

    return across_devices(update, "batch" if config.batch_size > 1 else "one example", devices)
