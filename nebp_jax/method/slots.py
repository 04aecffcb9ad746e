"""Empty arrays in the shapes that a model's step takes and returns.

A slot is one row of a padded array. It holds one object or measurement, or it is empty.
"""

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
"""The width of `Measurements.context` in a model that uses context."""


def identities_after_step(
    estimates: Estimates, held: Int[Array, " I"], arriving: Int[Array, " J"]
) -> tuple[Int[Array, " I+J"], Int[Array, " I+J"]]:
    """Assigns track identities to the old and the new objects after a step of the tracker.

    Args:
        estimates: The step's estimates of the I legacy objects and the J new ones.
        held: The identities that the legacy objects had before the step, `[I]`.
        arriving: The identity that each measurement's new object gets, `[J]`.

    Returns:
        The identity in each slot, or -1 if it is empty, `[I + J]`; and the indices of the slots by
        falling existence, `[I + J]`.
    """
    names = jnp.where(estimates.existence > 0, jnp.concatenate([held, arriving]), -1)
    return names, jnp.argsort(-estimates.existence)


def _zeros(*shape: int) -> np.ndarray:
    """Returns float32 zeros of this `shape`, on the host."""
    return np.zeros(shape, np.float32)


def no_boxes(count: int) -> Box:
    """Returns a `Box` with `count` rows of zeros, for use as padding."""
    no = np.zeros(count, bool)
    return Box(_zeros(count), _zeros(count, 3), _zeros(count, 2), no, no, _zeros(count, 2))


def _sensors(model: Model, count: int) -> dict[str, np.ndarray]:
    """Returns `count` rows of zeros for each of the `model`'s sources of sensor data."""
    return {name: np.zeros((count, *shape), np.float16) for name, shape in model.sensors}


def no_objects(model: Model, count: int) -> Objects:
    """Returns `Objects` with `count` rows of padding, in the array shapes that `model` uses."""
    mixed = model.config.motion_mixture
    rows = (count, REGIMES) if mixed else (count,)
    belief: Gaussian | Particles = Gaussian(_zeros(*rows, 4), _zeros(*rows, 4, 4))
    if model.config.belief == "particle":
        belief = Particles(_zeros(*rows, 4, model.config.particles), _zeros(*rows, 4, 4))
    memory = memory_size(CONTEXT_SIZE * model.uses_context, model.uses_cameras)
    votes = _zeros(count, min(len(model.classes), MAX_CANDIDATES))
    return Objects(
        existence=_zeros(count),
        belief=Mixture(_zeros(*rows), belief) if mixed else belief,
        box=no_boxes(count),
        history=History._make([*_zeros(6, count), votes, votes.astype(np.int32)]),
        memory=_zeros(count, memory if switches_of(model).memory else 0),
        sensors=_sensors(model, count),
        seen=_zeros(count, MAX_SENSORS + 1),
        standing=Confidence(*np.zeros((3, count), bool)),
        shift=_zeros(count, 2),
    )


def no_measurements(model: Model, count: int) -> Measurements:
    """Returns `Measurements` with `count` rows of padding, in the shapes that `model` uses."""
    return Measurements(
        valid=np.zeros(count, bool),
        value=_zeros(count, 4),
        has_velocity=np.zeros(count, bool),
        score=_zeros(count),
        box=no_boxes(count),
        context=_zeros(count, CONTEXT_SIZE * model.uses_context),
        label=np.zeros(count, np.int32),
        covariance=_zeros(count, 2, 2) if model.wide else None,
        clutter=_zeros(count) if model.wide else None,
        sensors=_sensors(model, count),
    )


def measurement_packing(model: Model) -> Packing[tuple[Measurements, Int[np.ndarray, "N 2"]]]:
    """Returns the layout that packs the `model`'s measurements into one float32 table.

    Each row ends with the number of its detection, split into two digits by `to_digits`. The arrays
    of sensor data follow that table, in the order of their names.
    """
    return Packing((no_measurements(model, 0), np.zeros((0, 2), np.int32)))


def no_estimates() -> Estimates:
    """Returns `Estimates` without any rows, as a pattern of their shapes and types."""
    flags, numbers = np.zeros(0, bool), np.zeros(0, np.int32)
    reals = _zeros(0)
    moments = _zeros(0, 4), _zeros(0, 4, 4)
    return Estimates(*moments, reals, reals, flags, flags, numbers, numbers, reals, flags)


def no_input(model: Model, objects: int, measurements: int) -> tuple[Objects, Scan]:
    """Builds an input of the step in which every slot is empty.

    Args:
        model: The tracker's model.
        objects: The number I of slots for objects.
        measurements: The number J of slots for measurements.

    Returns:
        The empty objects and the empty scan.
    """
    clock = np.ones((), np.float32), _zeros(3), np.ones((), bool)
    sensor = np.zeros((), np.int32), np.zeros((), np.int32), np.ones((), np.float32)
    return no_objects(model, objects), Scan(no_measurements(model, measurements), *clock, *sensor)
