"""Everything that a tracker knows."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from nebp_jax.bp.parameters import Parameters
from nebp_jax.files import InputError
from nebp_jax.nn.config import NetworkConfig
from nebp_jax.nn.encoders import ENCODERS


@dataclasses.dataclass(frozen=True)
class TrackerConfig:
    belief: str = "gaussian"
    """The form of each object's belief: particle or gaussian."""
    particles: int = 512
    """Particles for each object."""
    nms_iou: float = 0.1
    """Of two detections of a class that overlap by more than this 3-D IoU, drop the weaker."""
    velocity_outliers: float = 0.05
    """The share of measured velocities that are taken to be plain wrong."""
    network: NetworkConfig = dataclasses.field(default_factory=NetworkConfig)

    def __post_init__(self) -> None:
        if not 0 <= self.velocity_outliers < 1:
            raise InputError(f"velocity_outliers: must lie in [0, 1), not {self.velocity_outliers}")
        for name, value, allowed in (
            ("belief", self.belief, ("particle", "gaussian")),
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

    def with_parameters(self, **values: Any) -> "Model":
        """Sets fields of `parameters`, each to one value for all classes or to one for each."""
        old = self.parameters._asdict()
        new = {name: np.full(old[name].shape, value, np.float32) for name, value in values.items()}
        return dataclasses.replace(self, parameters=self.parameters._replace(**new))

    def with_belief(self, belief: str) -> "Model":
        """The same tracker with "particle" or "gaussian" beliefs."""
        return dataclasses.replace(self, config=dataclasses.replace(self.config, belief=belief))


def stack(rows: Sequence[Parameters]) -> Parameters:
    tables = [row._asdict() for row in rows]
    columns = {name: np.array([t[name] for t in tables], np.float32) for name in tables[0]}
    return Parameters.from_dict(columns)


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
    return Model(TrackerConfig(), tuple(classes), stack([parameters] * len(classes)))


def plain_parameters(config: PlainConfig) -> Parameters:
    """The paper's model of one class, with its thresholds and no region of interest."""
    odds = config.detection_probability / (1 - config.detection_probability)
    values: dict[str, Any] = {
        "survival": 0.999,
        "detection": (np.log(odds), 0, 0),
        "clutter_density": config.clutter_density,
        "birth_density": config.birth_density,
        "score_ratio": (0, 0),
        "position_noise": (config.position_noise, config.position_noise),
        "velocity_noise": (0.7, 0.15),
        "velocity_scale": 1.0,
        "process_noise": (config.process_noise, config.process_noise),
        "process_noise_growth": 0,
        "birth_velocity": (config.speed, config.speed),
        "box_gains": (1, 1, 1),
        "heading_memory": 0,
        "region": np.inf,
        "prune_below": 1e-3,
        "prune_lost_below": 1e-3,
        "unclaimed_above": 0.8,
        "declare_above": 0.5,
        "max_misses": np.inf,
        "score_weights": (1, 0),
        "confident_above": 0,
        "temperature": 1,
        "bias": 0,
    }
    return Parameters.from_dict({name: np.array(v, np.float32) for name, v in values.items()})
