"""What there is in a simulated scene, and how it moves."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray

from nebp_jax.files import InputError

CLASSES = ("bicycle", "car", "pedestrian", "truck")
_SHARES = (0.12, 0.42, 0.32, 0.14)
_SIZES = np.array([[1.8, 0.6, 1.3], [4.6, 1.9, 1.7], [0.7, 0.7, 1.75], [7.0, 2.5, 2.9]])
_SPEEDS = np.array([4.0, 7.0, 1.3, 5.0])
_AGILITY = np.array([0.35, 0.2, 0.6, 0.12])
"""The usual rate of turn, in radians a second."""
TRAITS = 4


@dataclasses.dataclass(frozen=True)
class SimulationConfig:
    frames: int = 40
    """Frames in a scene."""
    frame_seconds: float = 0.5
    """The time between frames, but for some jitter."""
    objects: int = 40
    """Objects in a scene, of which some are in view at any time."""
    structures: int = 16
    """Static things, such as hedges and poles, that the detector keeps taking for objects."""
    clutter: float = 5.0
    """Passing false alarms a frame, on average."""
    velocity: bool = True
    """Whether the detector measures velocity."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not value >= 0 or (value == 0 and name in ("frames", "frame_seconds", "objects")):
                raise InputError(f"{name}: {value} is too small")


class World(NamedTuple):
    """Objects, followed by structures."""

    seconds: Float[ndarray, " frames"]
    ego: Float[ndarray, "frames 3"]
    ego_yaw: Float[ndarray, " frames"]
    real: Bool[ndarray, " things"]
    label: Int[ndarray, " things"]
    size: Float[ndarray, "things 3"]
    appearance: Float[ndarray, "things traits"]
    """Numbers in (-1, 1) that give each thing a shape and a brightness of its own."""
    center: Float[ndarray, "frames things 3"]
    yaw: Float[ndarray, "frames things"]
    velocity: Float[ndarray, "frames things 2"]


def _drive(
    rng: np.random.Generator, seconds: ndarray, speed: ndarray, agility: ndarray
) -> tuple[ndarray, ndarray, ndarray]:
    """Paths from the origin whose turns and changes of speed each last a few seconds."""
    steps = np.diff(seconds, prepend=seconds[0])[:, None]
    shape = (len(seconds), len(speed))
    begun = np.cumsum(rng.random(shape) < steps / 3, axis=0).astype(int)
    turn, push = np.take_along_axis(rng.normal(size=(2, *shape)), begun[None], 1)
    yaw = rng.uniform(-np.pi, np.pi, len(speed)) + np.cumsum(agility * turn * steps, 0) * (
        speed > 0
    )
    pace = speed * (1 + np.cumsum(0.1 * push * steps, 0)).clip(0, 1.8)
    velocity = pace[..., None] * np.stack([np.cos(yaw), np.sin(yaw)], -1)
    mean_velocity = (velocity + np.roll(velocity, 1, 0)) / 2
    return np.cumsum(mean_velocity * steps[..., None], 0), yaw, velocity


def make_world(rng: np.random.Generator, config: SimulationConfig) -> World:
    frames, count = config.frames, config.objects + config.structures
    seconds = config.frame_seconds * (np.arange(frames) + rng.uniform(-0.05, 0.05, frames))
    ego, ego_yaw, _ = (
        part[:, 0] for part in _drive(rng, seconds, np.array([4.0]), np.array([0.08]))
    )
    ego = ego + rng.uniform(300, 1500, 2)

    real = np.arange(count) < config.objects
    label = rng.choice(len(CLASSES), count, p=_SHARES)
    moving = real & (rng.random(count) < 0.65)
    when, where = rng.integers(frames, size=count), rng.uniform(-38, 38, (count, 2))
    first, second = np.arange(config.objects // 4 * 2).reshape(-1, 2).T  # These pairs cross.
    label[second], when[second], moving[second] = label[first], when[first], True
    where[second] = where[first] + rng.normal(size=(len(first), 2)) * _SIZES[label[first], 1:2]

    speed = _SPEEDS[label] * rng.uniform(0.5, 1.3, count) * moving
    path, yaw, velocity = _drive(rng, seconds, speed, _AGILITY[label])
    path += ego[when] + where - path[when, np.arange(count)]
    size = _SIZES[label] * np.exp(rng.normal(0, 0.08, (count, 3)))
    center = np.dstack([path, np.tile(size[:, 2] / 2, (frames, 1))])
    appearance = rng.uniform(-1, 1, (count, TRAITS))
    ego = np.pad(ego, ((0, 0), (0, 1)))
    return World(seconds, ego, ego_yaw, real, label, size, appearance, center, yaw, velocity)
