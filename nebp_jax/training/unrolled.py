"""Trains through BP: the networks and the statistical model together, on the tracker's output.

Scenes are cut into short windows, each of one class. The tracker runs over a window from an empty
state, and the gradient of its losses goes back through BP, the beliefs and existence.
"""

import logging
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int
from numpy import ndarray

from nebp_jax.bp.linalg import norm
from nebp_jax.bp.trees import Leaf, concatenate, pad, padded_rows, take
from nebp_jax.data.scene import Scene
from nebp_jax.extensions.detection_noise import NoiseNetwork, noise_inputs
from nebp_jax.method import slots
from nebp_jax.method.model import Model, Parameters
from nebp_jax.method.step import Estimates, advance
from nebp_jax.nn.losses import first_of_each, follow_identities, is_settled, same_object
from nebp_jax.sensors.sources import Sources
from nebp_jax.system.types import Objects, Scan
from nebp_jax.tracking.preparation import Prepared, clock_of, prepare
from nebp_jax.training import loop, optimizer, progress, rollouts
from nebp_jax.training.config import TrainingConfig
from nebp_jax.training.rollouts import Truth

STEPS = 8
"""The number of scans in a window."""
_OBJECTS, _MEASUREMENTS = 32, 24
"""The slots of a window. A scan that has more keeps its likeliest objects and best measurements."""
_WINDOWS_PER_STEP = 8
"""The number of windows for each device and step of the optimiser."""
_LOSSES = {"existence": 1, "association": 1, "state": 8, "rejection": 1}
"""The names of the four losses, and the weight of each in their sum."""
_FALSE_WEIGHT = 0.2
"""The weight of a false object in the loss of existence, where a true object has 1.

A false object that is kept only gets a low score, while a true one that is given up is lost.
"""
_FLOOR = 0.02
"""A constant that is added to each probability, so that a wrong label has a bounded cost."""
_SCALED = ("clutter_density", "birth_density", "position_noise", "process_noise", "birth_velocity")
"""The parameters that training through BP changes by a factor."""
_SHIFTED = ("seen_detection", "hidden_detection", "score_ratio")
"""The parameters that training through BP changes by a summand."""
_ADAM = optax.apply_if_finite(
    optax.chain(optax.clip_by_global_norm(10), optax.scale_by_adam()), max_consecutive_errors=10**9
)
"""Adam on clipped gradients. It skips any step whose gradient is not finite."""


class Window(NamedTuple):
    """A short run of consecutive scans of one class, over which training backpropagates.

    Each array has a leading axis over the scans.

    Args:
        label: The number of the class.
        scan: The measurements and the time step.
        truth: A table of `Truth`, with zeros for padding.
    """

    label: Int[Leaf, ""]
    scan: Scan
    truth: Float[Leaf, "I 6"]


class Learned(NamedTuple):
    """The weights and parameter changes that are learned by backpropagating through the tracker.

    Args:
        gnn: The weights of the GNN.
        noise: The weights of the network that scales each detection's position noise.
        moves: Each class's change of each parameter, by name: the logarithm of a factor for
            `_SCALED`, and a summand for `_SHIFTED`.
    """

    gnn: Any
    noise: Any
    moves: Any


_RATES = Learned(gnn=3e-4, noise=1e-2, moves=3e-3)
"""The learning rate of each part."""


def cut_windows(model: Model, prepared: Prepared, distance: float) -> Window:
    """Cuts a scene into windows of `STEPS` scans for each class.

    Args:
        model: The model, for its classes.
        prepared: A labelled scene.
        distance: The farthest that a match with the ground truth may be, in metres.

    Returns:
        The windows in which some true object is detected, stacked along a new leading axis.
    """
    _, scan, stream, measurements = prepared.selection
    clock = clock_of(prepared)
    classes, scans = len(model.classes), len(clock.dt)
    by_class = rollouts.match_truth(model, prepared, distance)
    truth = np.concatenate([rows.table for rows in by_class])
    true_cell = np.concatenate([rows.scan * classes + n for n, rows in enumerate(by_class)])

    def best(cell: ndarray, merit: ndarray, count: int) -> Int[ndarray, "cells count"]:
        """Picks the best rows of a table for each pair of a scan and a class.

        Args:
            cell: The scan and the class of each row, as one number, `[N]`.
            merit: The value by which rows are ranked, highest first, `[N]`.
            count: The number of rows to pick for each pair.

        Returns:
            The picked rows of each pair, padded with -1.
        """
        rows = padded_rows(np.bincount(cell, minlength=scans * classes), count)
        return np.append(np.lexsort((-merit, cell)), -1)[rows]

    # The best measurements get new slots, and the truth must follow them there.
    cell, columns = scan * classes + stream, Truth(*truth.T)
    rows = best(cell, measurements.score, _MEASUREMENTS)
    slot = np.full(len(cell) + 1, -1)
    slot[rows[rows >= 0]] = (rows >= 0).nonzero()[1]
    matched_row = np.searchsorted(cell, true_cell) + columns.slot.astype(int)
    columns.slot[:] = slot[np.where(columns.slot < 0, -1, matched_row)]
    is_ever_detected = np.isin(columns.identity, columns.identity[columns.slot >= 0])
    truth = pad(truth, best(true_cell, is_ever_detected.astype(int), _OBJECTS))

    scan_of_cell, label = np.divmod(np.arange(scans * classes), classes)
    by_cell = Window(label, Scan(pad(measurements, rows), *take(clock, scan_of_cell)), truth)
    whole = np.arange((scans - scans % STEPS) * classes).reshape(-1, STEPS, classes)
    cells = whole.swapaxes(1, 2).reshape(-1, STEPS)
    return take(by_cell, cells[np.isin(cells, true_cell[columns.slot >= 0]).any(1)])


def _surprise(probability: Array, happened: Array) -> Array:
    """Returns the binary cross-entropy of a predicted `probability`, given what `happened`.

    `_FLOOR` is added inside the logarithm, so that a wrong label has a bounded cost.
    """
    return -jnp.log(_FLOOR + jnp.where(happened, probability, 1 - probability))


def existence_and_state(
    estimates: Estimates, truth: Truth, distance: float
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Computes the losses of existence and of position after one step.

    An object is right if it is the likeliest of those near a true object.

    Args:
        estimates: The objects after the step.
        truth: The true objects of the scan.
        distance: The farthest that a right object may be from its true one, in metres.

    Returns:
        The cross-entropy of existence over all objects, and the sum of the right objects' errors of
        position, in units of `distance` and weighted by existence.
    """
    apart = norm(estimates.state[:, None, :2] - jnp.column_stack([truth.x, truth.y])) / distance
    apart = jnp.where(truth.identity > 0, apart, 9)
    nearest, apart = apart.argmin(1), apart.min(1)
    existence = estimates.existence
    right = (apart < 1) & (existence > 0) & first_of_each(nearest, existence * (apart < 1))
    weight = jnp.where(right, 1, _FALSE_WEIGHT) * (existence > 0)
    return weight @ _surprise(existence, right), (right * jax.lax.stop_gradient(existence)) @ apart


def window_losses(model: Model, distance: float, window: Window) -> Float[Array, "4"]:
    """Tracks a short run of scans from an empty state, and computes the training losses.

    Args:
        model: A model with networks and Gaussian beliefs.
        distance: The farthest that a right object may be from its true one, in metres.
        window: The scans and their ground truth.

    Returns:
        The losses of existence, association, state and rejection, averaged over the scans, `[4]`.
    """
    key = jax.random.key(0)  # Gaussian beliefs draw nothing.

    def step(carry: tuple[Objects, Array], now: Window) -> tuple[tuple[Objects, Array], Array]:
        """Tracks one scan, and returns the objects with their true identities, and the losses."""
        previous, held = carry
        truth = Truth(*now.truth.T)
        measured = rollouts.identities_of(truth, _MEASUREMENTS)
        outcome = advance(model, now.label, key, previous, now.scan, model.knows_velocity)
        objects, estimates, intermediates = outcome
        assert intermediates.gnn is not None
        existence, state = existence_and_state(estimates, truth, distance)
        # A pair counts only if the truth settles it: one of the two has its true partner at hand.
        same = same_object(held, rollouts.priority_of(previous), measured)
        pairs = is_settled(same) * (_surprise(intermediates.enhanced, same) + jnp.log(1 + _FLOOR))
        association = pairs.sum()
        # The track score reads omega*, so omega* has to keep its meaning.
        logits = intermediates.gnn.logits.true_detection
        omega = optax.sigmoid_binary_cross_entropy(logits, measured > 0)
        rejection = (omega * now.scan.measurements.valid).sum()
        losses = jnp.stack([existence, association, state, rejection])

        held, order = slots.identities_after_step(jax.lax.stop_gradient(estimates), held, measured)
        held = follow_identities(held, measured, estimates.measurement) * (held >= 0)
        with_gradient = {"existence": objects.existence, "belief": objects.belief}
        objects = jax.lax.stop_gradient(objects)._replace(**with_gradient)
        return take((objects, held), order[:_OBJECTS]), losses

    start = slots.no_objects(model, _OBJECTS), jnp.zeros(_OBJECTS, int)
    return jax.lax.scan(step, start, window)[1].mean(0)


def unmoved(model: Model, seed: int) -> Learned:
    """Makes the starting values for training by backpropagation through the tracker.

    Args:
        model: A model with networks.
        seed: The seed for the new network that scales each detection's noise.

    Returns:
        The model's GNN, a noise network that changes nothing yet, and a change of zero for each
        trained parameter.
    """
    assert model.weights is not None
    key = jax.random.key(seed)
    gnn = jax.eval_shape(advance, model, 0, key, *slots.no_input(model, 1, 1))[2].gnn
    inputs = np.zeros(jax.eval_shape(noise_inputs, *gnn).shape, np.float32)
    moves = {name: np.zeros_like(getattr(model.parameters, name)) for name in _SCALED + _SHIFTED}
    return Learned(model.weights["gnn"], NoiseNetwork().init(key, inputs)["params"], moves)


def applied(model: Model, learned: Learned) -> Model:
    """Puts the weights and parameter changes that were learned through the tracker into a model.

    Args:
        model: The model that the training started from.
        learned: The new weights, and the changes of the parameters.

    Returns:
        The changed model.
    """

    def move(old: Parameters) -> Parameters:
        scaled = {name: getattr(old, name) * jnp.exp(learned.moves[name]) for name in _SCALED}
        return old._replace(**scaled, **{n: getattr(old, n) + learned.moves[n] for n in _SHIFTED})

    weights = (model.weights or {}) | {"gnn": learned.gnn, "noise": learned.noise}
    return model.changed(move).replace(weights=weights)


def _make_update(distance: float) -> Callable[..., Any]:
    """Builds the function that takes one step of training through BP, on all devices.

    An object counts as right within `distance` metres of a true object.
    """

    def loss(learned: Learned, model: Model, batch: Window) -> tuple[Array, Array]:
        """Computes the loss of training through BP, with a penalty on parameter changes.

        Args:
            learned: The weights and parameter changes that are being trained.
            model: The model that they are applied to.
            batch: Several short runs of labelled scans.

        Returns:
            The total loss, and the mean losses of existence, association, state and rejection.
        """
        losses = jax.vmap(window_losses, (None, None, 0))(applied(model, learned), distance, batch)
        # Without this pull towards the fitted values, positions get better but AMOTA gets worse.
        pull = sum((move**2).mean(0).sum() for move in learned.moves.values())
        return losses.mean(0) @ jnp.array([*_LOSSES.values()]) + pull, losses.mean(0)

    def update(state: tuple[Learned, Any], model: Model, batch: Window, share_done: Array) -> Any:
        """Takes one step of Adam on one device, averaging the gradient over all devices.

        Args:
            state: The values that are being trained, and Adam's state.
            model: The model that the values are applied to.
            batch: Several short runs of labelled scans.
            share_done: The share of the training that is done, for the learning rate.

        Returns:
            The new `state`, and the batch's four mean losses.
        """
        learned, adam = state
        gradient, parts = jax.grad(loss, has_aux=True)(learned, model, batch)
        gradient, parts = jax.lax.pmean((gradient, parts), "devices")
        direction, adam = _ADAM.update(gradient, adam)
        decay = optax.cosine_decay_schedule(1, decay_steps=1)(share_done)
        steps = (optax.tree.scale(-decay * r, d) for r, d in zip(_RATES, direction, strict=True))
        return (optax.apply_updates(learned, Learned(*steps)), adam), parts

    return optimizer.across_devices(update, "windows")


def train_unrolled(
    model: Model, scenes: Sequence[Scene], sources: Sources, config: TrainingConfig
) -> Learned:
    """Trains a model through BP, for `unrolled_epochs` passes over the scenes.

    Gaussian beliefs stand in for particles, whose resampling has no gradient.

    Args:
        model: A model with trained networks.
        scenes: The labelled scenes.
        sources: The sources of sensor features, by name.
        config: The settings.

    Returns:
        The learned values, for `applied`.
    """
    # `trained_on` is part of the key of compiled code. Without it, other runs find that code too.
    model = model.with_belief("gaussian").replace(trained_on="{}")
    epochs, distance = config.optimizer.unrolled_epochs, config.fitting.match_distance
    chunks, devices = loop.plan_chunks(scenes, config, epochs), jax.local_device_count()
    update, copies = _make_update(distance), optimizer.replicate(model, devices)
    start, shape = unmoved(model, config.seed), (jax.device_count(), _WINDOWS_PER_STEP)
    state = start, _ADAM.init(start)
    progress.log("compiling the gradient through BP takes minutes the first time")
    for number, chunk in enumerate(chunks):
        group = (prepare(model, scene, sources) for scene in chunk)
        windows = concatenate([cut_windows(model, prepared, distance) for prepared in group])
        if not (count := len(windows.label)):
            progress.log(f"chunk {number + 1}: its scenes are too short to learn from")
            continue
        order = np.random.default_rng([config.seed, number]).permutation(count)
        order = np.resize(order, (-(-count // np.prod(shape)), *shape))  # Repeats fill it up.
        state, losses = optimizer.replicate(state, devices), []
        for step, rows in enumerate(order[:, rollouts.device_numbers()]):
            share_done = np.full(devices, (number + step / len(order)) / len(chunks), np.float32)
            state, parts = update(state, copies, take(windows, rows), share_done)
            losses.append(optimizer.first_replica(parts))
        state = jax.tree.map(optimizer.first_replica, state)
        figures = ", ".join(map("{} loss {:.3g}".format, _LOSSES, np.mean(losses, 0)))
        progress.log(f"chunk {number + 1} of {len(chunks)}: {figures}", epochs / len(chunks))
    learned, adam = state
    if skipped := adam.total_notfinite:
        logging.warning("through BP, %d steps were left out: their gradient overflowed", skipped)
    return learned
