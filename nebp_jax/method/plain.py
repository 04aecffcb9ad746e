"""Models that need no training."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import logit

from nebp_jax.data.scene import name_of
from nebp_jax.extensions import counts
from nebp_jax.extensions.counts import NEUTRAL
from nebp_jax.files import InputError
from nebp_jax.method.measurements import region_for_new_classes
from nebp_jax.method.model import Model, Parameters, TrackerConfig, stack

REPORT_WEAK = {"declare_above": 0.002, "prune_below": 0.002}
"""Weak tracks are reported with a low score. Lower thresholds than these mostly cost time."""


@dataclasses.dataclass(frozen=True)
class PlainConfig:
    """The statistical model of a class that nothing was learned about."""

    detection_probability: float = 0.9
    """For untrained classes: the chance that an object is detected in a frame."""
    position_noise: float = 0.5
    """For untrained classes: the standard deviation of a measured coordinate, in metres."""
    process_noise: float = 1.0
    """For untrained classes: the usual change of velocity within a second, in m/s."""
    speed: float = 5.0
    """For untrained classes: the standard deviation of a new object's velocity, in m/s."""
    clutter_density: float = 1e-4
    """For untrained classes: false alarms a square metre and frame."""
    birth_density: float = 1e-5
    """For untrained classes: newly detected objects a square metre and frame."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not 0 < value < (limit := 1 if name == "detection_probability" else np.inf):
                raise InputError(f"{name}: must lie between 0 and {limit}, not {value}")


def plain_model(classes: Sequence[str] = ("object",), config: PlainConfig | None = None) -> Model:
    """The paper's BP tracker with Gaussian beliefs, which needs no training."""
    parameters = plain_parameters(config or PlainConfig())
    names = tuple(map(name_of, classes))
    tracker = TrackerConfig(motion_mixture=False, steady_confidence=False)
    return Model(tracker, names, stack([parameters] * len(names)))


def fallback_model(beside: Model, classes: Sequence[str], config: PlainConfig) -> Model:
    """For `classes` that the model `beside` has not seen, with the same parts in use as that."""
    if beside.in_images:
        return beside.serving(classes)
    model = plain_model(classes, config)
    values: dict[str, Any] = {"region": region_for_new_classes(beside)}
    if beside.config.motion_mixture:
        values |= counts.rare_regimes(config.speed, config.process_noise)
    if np.any(beside.parameters.motion.period):  # `config` is for each frame, up to 40 Hz.
        values |= counts.presence(counts.NO_MISSES, 0, detected=config.detection_probability)
        values |= counts.ONE_MISS | {"scan_period": 1 / 40}
    if np.isfinite(beside.parameters.sensor.height_noise).any():
        values |= {"height_noise": 2 * config.position_noise, "climb": config.speed}
    mixed, multisensor = beside.config.motion_mixture, beside.config.multisensor
    tracker = dataclasses.replace(model.config, motion_mixture=mixed, multisensor=multisensor)
    return dataclasses.replace(model, config=tracker).with_parameters(**values)


def plain_parameters(config: PlainConfig) -> Parameters:
    """The paper's model of one class, with its thresholds and no region of interest."""
    p_d = logit(config.detection_probability), 0
    paper: dict[str, Any] = {
        "survival": 0.999,
        "seen_detection": p_d,
        "clutter_density": config.clutter_density,
        "birth_density": config.birth_density,
        "position_noise": (config.position_noise, config.position_noise),
        "velocity_noise": (0.7, 0.15),
        "velocity_scale": 1.0,
        "process_noise": (config.process_noise, config.process_noise),
        "birth_velocity": (config.speed, config.speed),
        "region": np.inf,
        "prune_below": 1e-3,
        "unclaimed_above": 0.8,
        "declare_above": 0.5,
        "score_weights": (1, 0),
        "temperature": 1,
        "bias": 0,
    }
    values = NEUTRAL | paper | {"hidden_detection": p_d}
    return Parameters.from_dict({name: np.array(v, np.float32) for name, v in values.items()})
