"""Reads, replaces and adds the rows of a model's classes and sensors."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from numpy import ndarray

from nebp_jax.bp.trees import take
from nebp_jax.method.model import Model, TrackerConfig, stack
from nebp_jax.method.parameters import Parameters
from nebp_jax.method.plain import PlainConfig, plain_parameters
from nebp_jax.method.scans import profiles
from nebp_jax.system.parameters import Sensor


def sensors_of(model: Model, label: int) -> list[Sensor]:
    """One for each of `sensor_names`, or the one for all."""
    if model.sensor_parameters is None:
        return [take(model.parameters.sensor, label)]
    return [take(model.sensor_parameters, (label, n)) for n in range(len(model.sensor_names))]


def with_class(model: Model, label: int, own: Parameters, sensors: Sequence[Sensor]) -> Model:
    """`model` with other values for one class. `sensors` is as from `sensors_of`."""

    def put(rows: ndarray, values: Any) -> ndarray:
        rows = np.array(rows)
        rows[label] = values
        return rows

    named = model.sensor_parameters and jax.tree.map(put, model.sensor_parameters, stack(sensors))
    parameters = jax.tree.map(put, model.parameters, take(stack([own]), 0))
    return dataclasses.replace(model, parameters=parameters, sensor_parameters=named)


def with_sensors(model: Model, names: Sequence[str]) -> Model:
    """Each of `names` gets values of its own, which are at first those that it had."""
    if not any(names := [*model.sensor_names, *sorted(set(names) - set(model.sensor_names))]):
        return model
    labels, rows = range(len(model.classes)), profiles(model, names)
    pooled = [take(model.parameters.sensor, label) for label in labels]
    table = [stack([[*sensors_of(model, n), pooled[n]][row] for row in rows]) for n in labels]
    return dataclasses.replace(model, sensor_names=tuple(names), sensor_parameters=stack(table))


def with_classes(model: Model | None, names: Sequence[str]) -> Model:
    """`names` come after the model's classes, with values that are yet to be set."""
    if not names and model:
        return model
    blank = stack([plain_parameters(PlainConfig())] * len(names))
    if model is None:
        return Model(TrackerConfig(), tuple(names), blank)

    def extend(old: Any, new: Any) -> Any:
        return old and jax.tree.map(lambda *rows: np.concatenate(rows), old, new)

    named = jax.tree.map(
        lambda rows: np.repeat(rows[:, None], len(model.sensor_names), 1), blank.sensor
    )
    return dataclasses.replace(
        model,
        classes=(*model.classes, *names),
        parameters=extend(model.parameters, blank),
        bp_parameters=extend(model.bp_parameters, blank),
        sensor_parameters=extend(model.sensor_parameters, named),
        added_classes=model.added_classes + len(names),
    )
