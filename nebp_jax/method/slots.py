"""Empty arrays of the shapes that a model works with."""

import numpy as np

from nebp_jax.bp.gaussian import Gaussian
from nebp_jax.bp.particles import Particles
from nebp_jax.bp.types import Box, Frame, History, Measurements, Objects
from nebp_jax.method.measurements import CONTEXT_SIZE
from nebp_jax.method.model import Model
from nebp_jax.method.step import Estimates
from nebp_jax.nn.memory import memory_size


def context_size(model: Model) -> int:
    return CONTEXT_SIZE if model.uses_context else 0


def _zeros(*shape: int) -> np.ndarray:
    return np.zeros(shape, np.float32)


def _boxes(count: int) -> Box:
    return Box(_zeros(count), _zeros(count, 3), _zeros(count, 2))


def _sensors(model: Model, count: int) -> dict[str, np.ndarray]:
    return {name: np.zeros((count, *shape), np.float16) for name, shape in model.sensors}


def no_objects(model: Model, count: int) -> Objects:
    config, matrices = model.config, _zeros(count, 4, 4)
    remembers = model.weights is not None and config.network.memory
    return Objects(
        existence=_zeros(count),
        belief=Particles(_zeros(count, 4, config.particles), matrices)
        if config.belief == "particle"
        else Gaussian(_zeros(count, 4), matrices),
        box=_boxes(count),
        history=History(*(_zeros(count) for _ in History._fields)),
        memory=_zeros(count, memory_size(context_size(model)) if remembers else 0),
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
        sensors=_sensors(model, count),
    )


def no_estimates() -> Estimates:
    flags, numbers = np.zeros(0, bool), np.zeros(0, np.int32)
    return Estimates(_zeros(0, 4), _zeros(0, 4, 4), _zeros(0), _zeros(0), flags, numbers)


def no_input(model: Model, objects: int, measurements: int) -> tuple[Objects, Frame]:
    """What the step takes, with every slot empty."""
    clock = np.ones((), np.float32), _zeros(3), np.ones((), bool)
    return no_objects(model, objects), Frame(no_measurements(model, measurements), *clock)
