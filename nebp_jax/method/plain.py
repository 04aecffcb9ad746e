"""Models that need no training: the paper's BP tracker, and the fallback for unseen classes."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy.special import logit

from nebp_jax.data.scene import name_of
from nebp_jax.extensions import counts
from nebp_jax.extensions.counts import NEUTRAL
from nebp_jax.files import InputError
from nebp_jax.method.measurements import region_for_new_classes
from nebp_jax.method.model import Model, Parameters, TrackerConfig, stack

REPORT_WEAK = {"declare_above": 0.002, "prune_below": 0.002}
"""Thresholds so low that unlikely tracks are reported too, with a low score.

Still lower thresholds mostly cost time.
"""


@dataclasses.dataclass(frozen=True)
class PlainConfig:
    """The noise levels and rates of a class for which nothing was learned.

    It describes the classes of `plain_model`. As the `fallback` of `track` or of a `Tracker`, it
    describes the classes that the model has not seen.

    Args:
        detection_probability: p_d, the probability that an object is detected in a frame.
        position_noise: The standard deviation of a measured coordinate, in metres.
        process_noise: The standard deviation of the random change of velocity within a second, in
            m/s.
        speed: The standard deviation of a new object's velocity, in m/s.
        clutter_density: mu_FA f_FA, the false alarms per square metre and frame.
        birth_density: p_d mu_u f_u, the newly detected objects per square metre and frame.

    Raises:
        InputError: A value is not positive and finite, or `detection_probability` is not below 1.
    """

    detection_probability: float = 0.9
    """For untrained classes: the chance that an object is detected in a frame."""
    position_noise: float = 0.5
    """For untrained classes: the standard deviation of a measured coordinate, in metres."""
    process_noise: float = 1.0
    """For untrained classes: the usual change of velocity within a second, in m/s."""
    speed: float = 5.0
    """For untrained classes: the standard deviation of a new object's velocity, in m/s."""
    clutter_density: float = 1e-4
    """For untrained classes: false alarms per square metre and frame."""
    birth_density: float = 1e-5
    """For untrained classes: newly detected objects per square metre and frame."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            limit = 1 if name == "detection_probability" else np.inf
            if not 0 < value < limit:
                raise InputError(f"{name}: must lie between 0 and {limit}, not {value}")


def plain_model(classes: Sequence[str] = ("object",), config: PlainConfig | None = None) -> Model:
    """Builds the paper's BP tracker with Gaussian beliefs, which needs no training.

    Args:
        classes: The names of the classes to track. All get the same parameters.
        config: The noise levels and rates. None takes the defaults of `PlainConfig`.

    Returns:
        A model without networks and without a region of interest.
    """
    parameters = plain_parameters(config or PlainConfig())
    names = tuple(map(name_of, classes))
    tracker = TrackerConfig(motion_mixture=False, steady_confidence=False)
    return Model(tracker, names, stack([parameters] * len(names)))


def fallback_model(beside: Model, classes: Sequence[str], config: PlainConfig) -> Model:
    """Builds a model for the classes that another model has not seen.

    It uses the same kinds of motion, hiding, height and sensors as that model, with typical values.
    For boxes in images, the new classes copy that model's first class instead.

    Args:
        beside: The model that tracks the known classes.
        classes: The names of the unseen classes.
        config: Their noise levels and rates.

    Returns:
        A model of only those classes.
    """
    if beside.in_images:
        return beside.serving(classes)
    model = plain_model(classes, config)
    values: counts.Values = {"region": region_for_new_classes(beside)}
    if beside.config.motion_mixture:
        values |= counts.rare_regimes(config.speed, config.process_noise)
    if np.any(beside.parameters.motion.period):  # `config` holds per frame, up to 40 Hz.
        values |= counts.presence(counts.NO_MISSES, 0, detected=config.detection_probability)
        values |= counts.ONE_MISS | {"scan_period": 1 / 40}
    if np.isfinite(beside.parameters.sensor.height_noise).any():
        values |= {"height_noise": 2 * config.position_noise, "climb": config.speed}
    mixed, multisensor = beside.config.motion_mixture, beside.config.multisensor
    tracker = dataclasses.replace(model.config, motion_mixture=mixed, multisensor=multisensor)
    return model.replace(config=tracker).with_parameters(**values)


def plain_parameters(config: PlainConfig) -> Parameters:
    """Returns the paper's parameters for one class, with the noise levels and rates of `config`.

    The thresholds are the paper's, there is no region of interest, and all extensions are off.
    """
    p_d = logit(config.detection_probability), 0
    paper: counts.Values = {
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
