"""Trains through BP: the networks and the statistical model together, on the tracker's output.

Scenes are cut into short windows, each of one class. The step runs over a window from an empty
state, and the gradient of its losses goes back through BP, beliefs and existence.
"""

import dataclasses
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
from nebp_jax.bp.trees import Leaf, Runs, concatenate, pad, take
from nebp_jax.data.scene import Scene
from nebp_jax.extensions.detection_noise import NoiseNetwork, noise_inputs
from nebp_jax.method import slots
from nebp_jax.method.model import Model, Parameters
from nebp_jax.method.step import Estimates, advance
from nebp_jax.nn.losses import first_of_each, follow_identities, is_settled, same_object
from nebp_jax.sensors.sources import Sources
from nebp_jax.system.types import Objects, Scan
from nebp_jax.tracking.preparation import Prepared, clock_of, prepare
from nebp_jax.training import loop, optimizer
from nebp_jax.training.config import TrainingConfig
from nebp_jax.training.rollouts import (
    Truth,
    device_numbers,
    identities_of,
    match_truth,
    priority_of,
)

STEPS, _OBJECTS, _MEASUREMENTS = 8, 32, 24
"""A window that holds more keeps its likeliest objects and its best measurements."""
_WINDOWS_PER_STEP = 8
_LOSSES = {"existence": 1, "association": 1, "state": 8, "rejection": 1}
"""With the weight of each."""
_FALSE_WEIGHT = 0.2
"""A false object only gets a low score, while a true one that is given up is lost."""
_FLOOR = 0.02
"""Labels are wrong now and then, so no single one may cost without bound."""
_SCALED = ("clutter_density", "birth_density", "position_noise", "process_noise", "birth_velocity")
_SHIFTED = ("seen_detection", "hidden_detection", "score_ratio")
_ADAM = optax.apply_if_finite(
    optax.chain(optax.clip_by_global_norm(10), optax.scale_by_adam()), max_consecutive_errors=10**9
)


class Window(NamedTuple):
    """Each array has a leading axis over the steps."""

    label: Int[Leaf, ""]
    scan: Scan
    truth: Float[Leaf, "I 6"]
    """A table of `Truth`, with zeros for padding."""


class Learned(NamedTuple):
    gnn: Any
    noise: Any
    moves: Any
    """For each class: the logarithm of a factor for `_SCALED`, and a summand for `_SHIFTED`."""


_RATES = Learned(gnn=3e-4, noise=1e-2, moves=3e-3)


def cut_windows(model: Model, prepared: Prepared, distance: float) -> Window:
    """Those in which something true is detected, stacked."""
    (_, scan, stream, found), clock = prepared.selection, clock_of(prepared)
    classes, scans = len(model.classes), len(clock.dt)
    by_class = match_truth(model, prepared, distance)
    truth = np.concatenate([rows.table for rows in by_class])
    true_cell = np.concatenate([rows.scan * classes + n for n, rows in enumerate(by_class)])

    def best(cell: ndarray, merit: ndarray, count: int) -> Int[ndarray, "cells count"]:
        """The rows of each cell that have the most merit."""
        runs = Runs(np.bincount(cell, minlength=scans * classes))
        rows = runs.padded(np.arange(scans * classes), (scans * classes, count))
        return np.append(np.lexsort((-merit, cell)), -1)[rows]

    # The best measurements get new slots, and the truth must follow them there.
    cell, columns = scan * classes + stream, Truth(*truth.T)
    rows = best(cell, found.score, _MEASUREMENTS)
    slot = np.full(len(cell) + 1, -1)
    slot[rows[rows >= 0]] = (rows >= 0).nonzero()[1]
    own = np.searchsorted(cell, true_cell) + columns.slot.astype(int)
    columns.slot[:] = slot[np.where(columns.slot < 0, -1, own)]
    is_ever_found = np.isin(columns.identity, columns.identity[columns.slot >= 0])
    truth = pad(truth, best(true_cell, 1 * is_ever_found, _OBJECTS))

    now, label = np.divmod(np.arange(scans * classes), classes)
    whole = np.arange((scans - scans % STEPS) * classes).reshape(-1, STEPS, classes)
    cells = whole.swapaxes(1, 2).reshape(-1, STEPS)
    is_found = np.isin(cells, true_cell[columns.slot >= 0]).any(1)
    return take(Window(label, Scan(pad(found, rows), *take(clock, now)), truth), cells[is_found])


def _surprise(probability: Array, happened: Array) -> Array:
    return -jnp.log(_FLOOR + jnp.where(happened, probability, 1 - probability))


def existence_and_state(
    estimates: Estimates, truth: Truth, distance: float
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """An object is right if it is the likeliest near a true one. Then its distance counts too."""
    apart = norm(estimates.state[:, None, :2] - jnp.column_stack([truth.x, truth.y])) / distance
    apart = jnp.where(truth.identity > 0, apart, 9)
    nearest, apart, r = apart.argmin(1), apart.min(1), estimates.existence
    right = (apart < 1) & (r > 0) & first_of_each(nearest, r * (apart < 1))
    weight = jnp.where(right, 1, _FALSE_WEIGHT) * (r > 0)
    return weight @ _surprise(r, right), (right * jax.lax.stop_gradient(r)) @ apart


def _association(paired: Array, objects: Objects, held: Array, measured: Array) -> Float[Array, ""]:
    """Over the pairs that the truth settles: one of the two has its true partner at hand."""
    same = same_object(held, priority_of(objects), measured)
    return (is_settled(same) * (_surprise(paired, same) + jnp.log(1 + _FLOOR))).sum()


def window_losses(model: Model, distance: float, window: Window) -> Float[Array, "4"]:
    """Returns the `_LOSSES` of one window, averaged over its steps."""
    key = jax.random.key(0)  # Gaussian beliefs draw nothing.

    def one(carry: tuple[Objects, Array], now: Window) -> tuple[tuple[Objects, Array], Array]:
        (previous, held), (label, scan, table) = carry, now
        measured = identities_of(truth := Truth(*table.T), _MEASUREMENTS)
        outcome = advance(model, label, key, previous, scan, model.knows_velocity)
        objects, estimates, (_, paired, _, _, gnn, _) = outcome
        assert gnn is not None
        existence, state = existence_and_state(estimates, truth, distance)
        pairs = _association(paired, previous, held, measured)
        # The score reads omega*, so that has to keep its meaning.
        omega = optax.sigmoid_binary_cross_entropy(gnn.logits.true_detection, measured > 0)
        losses = jnp.stack([existence, pairs, state, (omega * scan.measurements.valid).sum()])

        held, order = slots.identities_after_step(jax.lax.stop_gradient(estimates), held, measured)
        held = follow_identities(held, measured, estimates.measurement) * (held >= 0)
        moving = {"existence": objects.existence, "belief": objects.belief}
        objects = jax.lax.stop_gradient(objects)._replace(**moving)
        return take((objects, held), order[:_OBJECTS]), losses

    start = slots.no_objects(model, _OBJECTS), jnp.zeros(_OBJECTS, int)
    return jax.lax.scan(one, start, window)[1].mean(0)


def unmoved(model: Model, seed: int) -> Learned:
    """With a network for each detection's noise, which as yet changes nothing."""
    assert model.weights is not None
    key = jax.random.key(seed)
    gnn = jax.eval_shape(advance, model, 0, key, *slots.no_input(model, 1, 1))[2].gnn
    inputs = np.zeros(jax.eval_shape(noise_inputs, *gnn).shape, np.float32)
    moves = {name: np.zeros_like(getattr(model.parameters, name)) for name in _SCALED + _SHIFTED}
    return Learned(model.weights["gnn"], NoiseNetwork().init(key, inputs)["params"], moves)


def applied(model: Model, learned: Learned) -> Model:
    def move(old: Parameters) -> Parameters:
        scaled = {name: getattr(old, name) * jnp.exp(learned.moves[name]) for name in _SCALED}
        return old._replace(**scaled, **{n: getattr(old, n) + learned.moves[n] for n in _SHIFTED})

    weights = (model.weights or {}) | {"gnn": learned.gnn, "noise": learned.noise}
    return dataclasses.replace(model.changed(move), weights=weights)


def _make_update(distance: float) -> Callable[..., Any]:
    def loss(learned: Learned, model: Model, batch: Window) -> tuple[Array, Array]:
        each = jax.vmap(window_losses, (None, None, 0))(applied(model, learned), distance, batch)
        # Moved freely, the statistics give better positions but a lower AMOTA.
        pull = sum((by**2).mean(0).sum() for by in learned.moves.values())
        return each.mean(0) @ jnp.array([*_LOSSES.values()]) + pull, each.mean(0)

    def update(state: tuple[Learned, Any], model: Model, batch: Window, progress: Array) -> Any:
        learned, adam = state
        gradient, parts = jax.grad(loss, has_aux=True)(learned, model, batch)
        gradient, parts = jax.lax.pmean((gradient, parts), "devices")
        direction, adam = _ADAM.update(gradient, adam)
        decay = optax.cosine_decay_schedule(1, decay_steps=1)(progress)
        steps = (optax.tree.scale(-decay * r, d) for r, d in zip(_RATES, direction, strict=True))
        return (optax.apply_updates(learned, Learned(*steps)), adam), parts

    return optimizer.across_devices(update, "windows")


def train_unrolled(
    model: Model, scenes: Sequence[Scene], sources: Sources, config: TrainingConfig
) -> Learned:
    """Gaussian beliefs stand in for particles, whose resampling has no gradient."""
    # Without its origin, other runs find the compiled code.
    model = dataclasses.replace(model.with_belief("gaussian"), trained_on="{}")
    chunks = loop.plan_chunks(scenes, config, config.optimizer.unrolled_epochs)
    distance, devices = config.fitting.match_distance, jax.local_device_count()
    update, copies = _make_update(distance), optimizer.replicate(model, devices)
    start, shape = unmoved(model, config.seed), (jax.device_count(), _WINDOWS_PER_STEP)
    state = start, _ADAM.init(start)
    logging.info("training through BP; compiling its gradient takes minutes the first time")
    for number, chunk in enumerate(chunks):
        group = (prepare(model, scene, sources) for scene in chunk)
        windows = concatenate([cut_windows(model, own, distance) for own in group])
        if not (count := len(windows.label)):
            logging.info("through BP, chunk %d: its scenes are too short to learn from", number + 1)
            continue
        order = np.random.default_rng([config.seed, number]).permutation(count)
        order = np.resize(order, (-(-count // np.prod(shape)), *shape))  # Filled up with repeats.
        state, losses = optimizer.replicate(state, devices), []
        for step, rows in enumerate(order[:, device_numbers()]):
            progress = np.full(devices, (number + step / len(order)) / len(chunks), np.float32)
            state, parts = update(state, copies, take(windows, rows), progress)
            losses.append(optimizer.first_replica(parts))
        state = jax.tree.map(optimizer.first_replica, state)
        means = zip(_LOSSES, np.mean(losses, 0), strict=True)
        figures = ", ".join(f"{name} {mean:.4g}" for name, mean in means)
        logging.info("through BP, chunk %d of %d: %s", number + 1, len(chunks), figures)
    if skipped := state[1].total_notfinite:
        logging.warning("through BP, %d steps were left out: their gradient overflowed", skipped)
    return state[0]
