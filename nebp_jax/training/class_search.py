"""Searches each class's values of what the paper leaves open: p_d, the rates and the noise."""

import dataclasses
import logging
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.bp.parameters import Sensor
from nebp_jax.method.model import Model
from nebp_jax.training.search import Judge, calibrate, mean_amota

_STEPS = {
    "clutter_density": 4,
    "detection": 3,
    "birth_density": 3,
    "process_noise": 1.6,
    "position_noise": 1.4,
    "birth_velocity": 1.6,
}
"""The factor of one step. For `detection` it is that of the odds of p_d."""
_LONGEST_WALK = 3
_RATES = ("clutter_density", "birth_density")


def scaled(model: Model, name: str, factor: Float[ndarray, " classes"]) -> Model:
    """With each class's value of `name` multiplied, for every sensor."""

    def times(values: ndarray) -> ndarray:
        own = factor.reshape(-1, *[1] * (values.ndim - 1))
        changed = values + np.log(own) * [1, 0, 0] if name == "detection" else values * own
        return changed.astype(np.float32)

    named = model.sensor_parameters
    if named is not None and name in Sensor._fields:
        named = named._replace(**{name: times(getattr(named, name))})
    parameters = model.parameters._replace(**{name: times(getattr(model.parameters, name))})
    return dataclasses.replace(model, parameters=parameters, sensor_parameters=named)


def search_classes(
    fitted: Model, judge: Judge, gain: float, names: Sequence[str] = (*_STEPS, *_STEPS)
) -> Model:
    """Walks each value down or up while a step is worth `gain` of that class's AMOTA.

    Classes are tracked apart, so one run tries a step for them all. Gaussian beliefs stand in for
    particles: they cost a tenth, and add no noise to the comparison.
    """

    def figures(model: Model) -> Float[ndarray, " classes"]:
        return judge(model.with_belief("gaussian"))

    model, best = fitted, figures(fitted)
    for name in names:
        step, direction, moved = _STEPS[name], np.full(len(best), -1), np.zeros(len(best), bool)
        for _ in range(1 + _LONGEST_WALK):
            tried = figures(scaled(model, name, float(step) ** direction))
            better = (direction != 0) & (tried >= best + gain)
            model = scaled(model, name, float(step) ** (direction * better))
            best, moved = np.where(better, tried, best), moved | better
            direction = np.where(better, direction, (direction < 0) & ~moved)
            if not direction.any():
                break
        logging.info("searching each class's %s: AMOTA %.4f", name, mean_amota(best))
    return model


def search_around_calibration(
    model: Model, judge: Judge, gain: float, quick: Judge | None
) -> Model:
    """The rates once more, with the networks; and with a `quick` judge, the paper's calibration.

    BP holds false tracks down by high clutter and few births. If omega did so on top of that, true
    objects would go too.
    """
    model = search_classes(model, judge, gain, _RATES[:1])
    return search_classes(calibrate(model, quick) if quick else model, judge, gain, _RATES)
