"""Empty arrays of the shapes that a model works with."""

import numpy as np

from nebp_jax.bp.gaussian import Gaussian
from nebp_jax.bp.mixture import Mixture
from nebp_jax.bp.motion import REGIMES
from nebp_jax.bp.particles import Particles
from nebp_jax.bp.types import MAX_SENSORS, Box, History, Measurements, Objects, Scan
from nebp_jax.method.measurements import CONTEXT_SIZE
from nebp_jax.method.model import Model
from nebp_jax.method.step import Estimates
from nebp_jax.nn.memory import memory_size


def context_size(model: Model) -> int:
    return CONTEXT_SIZE if model.uses_context else 0


def _zeros(*shape: int) -> np.ndarray:
    return np.zeros(shape, np.float32)


def _boxes(count: int) -> Box:
    return Box(_zeros(count), _zeros(count, 3), _zeros(count, 2), np.zeros(count, bool))


def _sensors(model: Model, count: int) -> dict[str, np.ndarray]:
    return {name: np.zeros((count, *shape), np.float16) for name, shape in model.sensors}


def _beliefs(model: Model, *rows: int) -> Gaussian | Particles:
    if model.config.belief == "particle":
        return Particles(_zeros(*rows, 4, model.config.particles), _zeros(*rows, 4, 4))
    return Gaussian(_zeros(*rows, 4), _zeros(*rows, 4, 4))


def no_objects(model: Model, count: int) -> Objects:
    remembers = model.weights is not None and model.config.network.memory
    widths = {"visible": [MAX_SENSORS], "votes": [len(model.classes)]}
    return Objects(
        existence=_zeros(count),
        belief=Mixture(_zeros(count, REGIMES), _beliefs(model, count, REGIMES))
        if model.config.motion_mixture
        else _beliefs(model, count),
        box=_boxes(count),
        history=History(*(_zeros(count, *widths.get(name, [])) for name in History._fields)),
        memory=_zeros(
            count, memory_size(context_size(model), model.uses_cameras) if remembers else 0
        ),
        sensors=_sensors(model, count),
    )


def no_measurements(model: Model, count: int) -> Measurements:
    return Measurements(
        valid=np.zeros(count, bool),
        value=_zeros(count, 4),
        has_velocity=np.zeros(count, bool),
        score=_zeros(count),
        box=_boxes(count),
        context=_zeros(count, context_size(model)),
        label=np.zeros(count, np.int32),
        sensors=_sensors(model, count),
    )


def no_estimates() -> Estimates:
    flags, numbers = np.zeros(0, bool), np.zeros(0, np.int32)
    reals = _zeros(0)
    return Estimates(_zeros(0, 4), _zeros(0, 4, 4), reals, reals, flags, numbers, reals)


def no_input(model: Model, objects: int, measurements: int) -> tuple[Objects, Scan]:
    """What the step takes, with every slot empty."""
    clock = np.ones((), np.float32), _zeros(3), np.ones((), bool)
    sensor = np.zeros((), np.int32), np.zeros((), np.int32), np.ones((), np.float32)
    return no_objects(model, objects), Scan(no_measurements(model, measurements), *clock, *sensor)
