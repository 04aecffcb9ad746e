"""Slots: empty ones of the shapes that a model works with, and who holds them after a step."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from nebp_jax.bp.beliefs import Gaussian
from nebp_jax.bp.particles import Particles
from nebp_jax.bp.trees import Packing
from nebp_jax.extensions.memory import memory_size
from nebp_jax.extensions.records import MAX_CANDIDATES
from nebp_jax.extensions.regimes import REGIMES, Mixture
from nebp_jax.method.model import Model, switches_of
from nebp_jax.method.step import Estimates
from nebp_jax.system.types import MAX_SENSORS, Box, Confidence, History, Measurements, Objects, Scan

CONTEXT_SIZE = 6
"""How many values a measurement has as its context, if the model uses that."""


def identities_after_step(
    estimates: Estimates, held: Int[Array, " I"], arriving: Int[Array, " J"]
) -> tuple[Int[Array, " I+J"], Int[Array, " I+J"]]:
    """Returns each slot's name after a step, or -1; and the slots by falling existence.

    A legacy object keeps the name that it `held`, and a new one takes its measurement's.
    """
    names = jnp.where(estimates.existence > 0, jnp.concatenate([held, arriving]), -1)
    return names, jnp.argsort(-estimates.existence)


def context_size(model: Model) -> int:
    return CONTEXT_SIZE if model.uses_context else 0


def _zeros(*shape: int) -> np.ndarray:
    return np.zeros(shape, np.float32)


def no_boxes(count: int) -> Box:
    no = np.zeros(count, bool)
    return Box(_zeros(count), _zeros(count, 3), _zeros(count, 2), no, no, _zeros(count, 2))


def _sensors(model: Model, count: int) -> dict[str, np.ndarray]:
    return {name: np.zeros((count, *shape), np.float16) for name, shape in model.sensors}


def _beliefs(model: Model, *rows: int) -> Gaussian | Particles:
    if model.config.belief == "particle":
        return Particles(_zeros(*rows, 4, model.config.particles), _zeros(*rows, 4, 4))
    return Gaussian(_zeros(*rows, 4), _zeros(*rows, 4, 4))


def no_objects(model: Model, count: int) -> Objects:
    remembers = switches_of(model).memory
    votes = _zeros(count, min(len(model.classes), MAX_CANDIDATES))
    return Objects(
        existence=_zeros(count),
        belief=Mixture(_zeros(count, REGIMES), _beliefs(model, count, REGIMES))
        if model.config.motion_mixture
        else _beliefs(model, count),
        box=no_boxes(count),
        history=History._make([*_zeros(6, count), votes, votes.astype(np.int32)]),
        memory=_zeros(
            count, memory_size(context_size(model), model.uses_cameras) if remembers else 0
        ),
        sensors=_sensors(model, count),
        seen=_zeros(count, MAX_SENSORS + 1),
        standing=Confidence(*np.zeros((3, count), bool)),
        shift=_zeros(count, 2),
    )


def no_measurements(model: Model, count: int) -> Measurements:
    return Measurements(
        valid=np.zeros(count, bool),
        value=_zeros(count, 4),
        has_velocity=np.zeros(count, bool),
        score=_zeros(count),
        box=no_boxes(count),
        context=_zeros(count, context_size(model)),
        label=np.zeros(count, np.int32),
        covariance=_zeros(count, 2, 2) if model.wide else None,
        clutter=_zeros(count) if model.wide else None,
        sensors=_sensors(model, count),
    )


def measurement_packing(model: Model) -> Packing[tuple[Measurements, Int[np.ndarray, "N 2"]]]:
    """Lays out measurements, each with the number of its detection in digits, as one table.

    The data of the model's sensors follow that table, in the order of their names.
    """
    return Packing((no_measurements(model, 0), np.zeros((0, 2), np.int32)))


def no_estimates() -> Estimates:
    flags, numbers = np.zeros(0, bool), np.zeros(0, np.int32)
    reals = _zeros(0)
    moments = _zeros(0, 4), _zeros(0, 4, 4)
    return Estimates(*moments, reals, reals, flags, flags, numbers, numbers, reals, flags)


def no_input(model: Model, objects: int, measurements: int) -> tuple[Objects, Scan]:
    """What the step takes, with every slot empty."""
    clock = np.ones((), np.float32), _zeros(3), np.ones((), bool)
    sensor = np.zeros((), np.int32), np.zeros((), np.int32), np.ones((), np.float32)
    return no_objects(model, objects), Scan(no_measurements(model, measurements), *clock, *sensor)
