"""Everything that a tracker knows."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from nebp_jax.bp.beliefs import Beliefs
from nebp_jax.bp.gaussian import Gaussians
from nebp_jax.bp.particles import Particles
from nebp_jax.bp.types import Parameters
from nebp_jax.files import InputError
from nebp_jax.nn.config import NetworkConfig
from nebp_jax.nn.encoders import ENCODERS

BELIEFS: dict[str, type[Beliefs]] = {"particle": Particles, "gaussian": Gaussians}


@dataclasses.dataclass(frozen=True)
class TrackerConfig:
    belief: str = "gaussian"
    """The form of each object's belief: particle or gaussian."""
    particles: int = 512
    """Particles for each object."""
    nms_iou: float = 0.1
    """Of two detections of a class that overlap by more than this 3-D IoU, drop the weaker."""
    network: NetworkConfig = dataclasses.field(default_factory=NetworkConfig)

    def __post_init__(self) -> None:
        for name, value, allowed in (
            ("belief", self.belief, tuple(BELIEFS)),
            ("matching", self.network.matching, ("add", "odds", "off")),
            *(("features", source, tuple(ENCODERS)) for source in self.network.features),
        ):
            if value not in allowed:
                raise InputError(f"{name}: '{value}' is not one of {', '.join(allowed)}")


@struct.dataclass
class Model:
    """A tracker's parameters and weights: a pytree, so it can be an argument under `jit`."""

    config: TrackerConfig = struct.field(pytree_node=False)
    classes: tuple[str, ...] = struct.field(pytree_node=False)
    parameters: Parameters
    """One row for each class."""
    bp_parameters: Parameters | None = None
    """The same, tuned for use without the networks."""
    weights: dict[str, Any] | None = None
    """None for plain BP."""
    sensors: tuple[tuple[str, tuple[int, ...]], ...] = struct.field(pytree_node=False, default=())
    """The name of each source of sensor data, and its shape for one detection."""
    knows_velocity: bool = struct.field(pytree_node=False, default=False)
    trained_on: str = struct.field(pytree_node=False, default="{}")
    """The training data and settings, as JSON."""

    @property
    def uses_context(self) -> bool:
        return self.weights is not None and self.config.network.context

    def parameters_of(self, label: Array | int) -> Parameters:
        """The parameters of class number `label`."""
        return jax.tree.map(lambda rows: jnp.asarray(rows)[label], self.parameters)

    def plain(self) -> "Model":
        """The same tracker without its networks: plain BP."""
        return Model(self.config, self.classes, self.bp_parameters or self.parameters)

    def with_belief(self, belief: str) -> "Model":
        """The same tracker with "particle" or "gaussian" beliefs."""
        return dataclasses.replace(self, config=dataclasses.replace(self.config, belief=belief))


def stack(rows: Sequence[Parameters]) -> Parameters:
    return Parameters(*(np.array(column, np.float32) for column in zip(*rows, strict=True)))


def plain_parameters(
    detection_probability: float = 0.9,
    position_noise: float = 0.5,
    process_noise: float = 1.0,
    speed: float = 5.0,
    clutter_density: float = 1e-4,
    birth_density: float = 1e-5,
) -> Parameters:
    """The paper's model of one class, with its thresholds."""
    values: dict[str, Any] = {
        "survival": 0.999,
        "detection": (np.log(detection_probability / (1 - detection_probability)), 0, 0),
        "clutter_density": clutter_density,
        "birth_density": birth_density,
        "score_ratio": (0, 0),
        "position_noise": (position_noise, position_noise),
        "velocity_noise": (0.7, 0.15),
        "velocity_scale": 1.0,
        "process_noise": (process_noise, process_noise),
        "process_noise_growth": 0,
        "birth_velocity": (speed, speed),
        "box_gains": (1, 1, 1),
        "heading_memory": 0,
        "region": 54,
        "prune_below": 1e-3,
        "prune_lost_below": 1e-3,
        "unclaimed_above": 0.8,
        "declare_above": 0.5,
        "max_misses": np.inf,
        "score_weights": (1, 0),
        "temperature": 1,
        "bias": 0,
    }
    return Parameters(**{name: np.array(value, np.float32) for name, value in values.items()})
