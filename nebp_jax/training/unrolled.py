"""Trains through BP: the networks and the statistical model together, on the tracker's output."""

import dataclasses
import logging
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from nebp_jax.bp.parameters import Sensor
from nebp_jax.bp.trees import take
from nebp_jax.data.scene import Scene
from nebp_jax.method.model import Model
from nebp_jax.sensors.source import Sources
from nebp_jax.tracking.batch import prepare
from nebp_jax.training import batches, loop, optimizer
from nebp_jax.training.config import TrainingConfig
from nebp_jax.training.initialization import with_noise_network
from nebp_jax.training.outputs import LOSS_NAMES, window_losses
from nebp_jax.training.windows import Window, cut_windows

_SCALED = ("clutter_density", "birth_density", "position_noise", "process_noise", "birth_velocity")
_SHIFTED = ("detection", "score_ratio")
_SHARES = np.array([1, 1, 8, 1], np.float32)
"""Of each of `LOSS_NAMES` in the loss."""
_PULL = 1.0
"""Towards the fitted statistics. Moved freely, they give better positions but a lower AMOTA."""
_WINDOWS_PER_STEP = 8
_ADAM = optax.apply_if_finite(
    optax.chain(optax.clip_by_global_norm(10), optax.scale_by_adam()), max_consecutive_errors=10**9
)


class Learned(NamedTuple):
    gnn: Any
    noise: Any
    moves: Any
    """For each class: the logarithm of a factor for `_SCALED`, and a summand for `_SHIFTED`."""


_RATES = Learned(gnn=3e-4, noise=1e-2, moves=3e-3)


def unmoved(model: Model) -> Learned:
    assert model.weights is not None
    moves = {name: np.zeros_like(getattr(model.parameters, name)) for name in _SCALED + _SHIFTED}
    return Learned(model.weights["gnn"], model.weights["noise"], moves)


def applied(model: Model, learned: Learned) -> Model:
    """A move holds for every sensor."""

    def move(name: str, values: Array, by: Array) -> Array:
        return values * jnp.exp(by) if name in _SCALED else values + by

    own, named, moves = model.parameters, model.sensor_parameters, learned.moves
    own = own._replace(**{n: move(n, getattr(own, n), by) for n, by in moves.items()})
    if named is not None:
        names = set(moves) & set(Sensor._fields)
        named = named._replace(**{n: move(n, getattr(named, n), moves[n][:, None]) for n in names})
    weights = (model.weights or {}) | {"gnn": learned.gnn, "noise": learned.noise}
    return dataclasses.replace(model, parameters=own, sensor_parameters=named, weights=weights)


def _make_update(distance: float) -> Callable[..., Any]:
    def loss(learned: Learned, model: Model, batch: Window) -> tuple[Array, Array]:
        each = jax.vmap(window_losses, (None, None, 0))(applied(model, learned), distance, batch)
        pull = sum((by**2).mean(0).sum() for by in learned.moves.values())
        return each.mean(0) @ _SHARES + _PULL * pull, each.mean(0)

    def update(state: tuple[Learned, Any], model: Model, batch: Window, decay: Array) -> Any:
        learned, adam = state
        gradient, parts = jax.grad(loss, has_aux=True)(learned, model, batch)
        gradient, parts = jax.lax.pmean((gradient, parts), "devices")
        direction, adam = _ADAM.update(gradient, adam)
        steps = (optax.tree.scale(-decay * r, d) for r, d in zip(_RATES, direction, strict=True))
        return (optax.apply_updates(learned, Learned(*steps)), adam), parts

    return optimizer.across_devices(update, long_loops=False)


def _deal(windows: Sequence[Window], seed: Sequence[int]) -> list[Window]:
    """Batches [devices, windows, ...] for this host. The last is filled up with repeats."""
    shape = jax.device_count(), _WINDOWS_PER_STEP
    order = np.random.default_rng(seed).permutation(len(windows))
    order = np.resize(order, (-(-len(order) // (shape[0] * shape[1])), *shape))
    stacked = jax.tree.map(lambda *own: np.stack(own), *windows)
    return [take(stacked, rows[batches.device_numbers()]) for rows in order]


def train_unrolled(
    model: Model, scenes: Sequence[Scene], sources: Sources, config: TrainingConfig
) -> Learned:
    """Gaussian beliefs stand in for particles, whose resampling has no gradient."""
    model = with_noise_network(model.with_belief("gaussian"), config.seed)
    model = dataclasses.replace(
        model, trained_on="{}"
    )  # So that other runs find the compiled code.
    chunks = loop.plan_chunks(scenes, config, config.optimizer.unrolled_epochs)
    distance, devices = config.fitting.match_distance, jax.local_device_count()
    update, copies = _make_update(distance), optimizer.replicate(model, devices)
    state = unmoved(model), _ADAM.init(unmoved(model))
    logging.info("training through BP; compiling its gradient takes minutes the first time")
    for number, chunk in enumerate(chunks):
        current = jax.device_get(applied(model, state[0]))
        group = [prepare(current, scene, sources) for scene in chunk]
        if not (windows := cut_windows(current, group, sources, config.seed + number, distance)):
            logging.info("through BP, chunk %d: its scenes are too short to learn from", number + 1)
            continue
        dealt, losses = _deal(windows, (config.seed, number)), []
        state = optimizer.replicate(state, devices)
        for step, batch in enumerate(dealt):
            decay = optimizer.cosine((number + step / len(dealt)) / len(chunks))
            state, parts = update(state, copies, batch, np.full(devices, decay, np.float32))
            losses.append(optimizer.first_replica(parts))
        state = jax.tree.map(optimizer.first_replica, state)
        means = zip(LOSS_NAMES, np.mean(losses, 0), strict=True)
        figures = ", ".join(f"{name} {mean:.4g}" for name, mean in means)
        logging.info("through BP, chunk %d of %d: %s", number + 1, len(chunks), figures)
    if skipped := state[1].total_notfinite:
        logging.warning("through BP, %d steps were left out: their gradient overflowed", skipped)
    return state[0]
