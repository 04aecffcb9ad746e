"""The arrays of one class at one time step.

Positions are relative to the ego vehicle, along the axes of the fixed frame, so float32 holds
them anywhere on Earth. Velocities are over the ground. I counts objects and J measurements.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from nebp_jax.bp.trees import Leaf

Scalar = Float[Leaf, ""]

MAX_SENSORS = 16
FIRST_INTERVAL = 2.0
"""The seconds that a sensor's first scan is taken to stand for."""


class Box(NamedTuple):
    """What a box has besides its place on the ground. Size and heading are zero for a point."""

    height: Float[Leaf, " N"]
    """z of the centre."""
    size: Float[Leaf, "N 3"]
    heading: Float[Leaf, "N 2"]
    """A unit vector."""
    has_height: Bool[Leaf, " N"]
    in_image: Bool[Leaf, " N"]
    """Then the size is its width and height in pixels, and the heading points along x."""

    @property
    def scale(self) -> Float[Leaf, " N"]:
        """The unit of the model's lengths for this box: its height in an image, or else 1."""
        where = np.where if isinstance(self.size, np.ndarray) else jnp.where
        return where(self.in_image, self.size[..., 1], 1)


class Measurements(NamedTuple):
    valid: Bool[Leaf, " J"]
    value: Float[Leaf, "J 4"]
    """z_j: x, y, vx, vy."""
    has_velocity: Bool[Leaf, " J"]
    score: Float[Leaf, " J"]
    box: Box
    context: Float[Leaf, "J context"]
    """What else the detector saw around each box."""
    sensors: dict[str, Leaf]
    """Raw shape data [J, ...], by the name of its source."""
    label: Int[Leaf, " J"]
    """The number of the class that the detector gave."""
    covariance: Float[Leaf, "J 2 2"] | None = None
    """The user's own R, or zeros. None if all share one R, and the wide model's parts are off."""


class Scan(NamedTuple):
    """One step's input: what one sensor found at one time."""

    measurements: Measurements
    dt: Scalar
    """Seconds since the previous scan of any sensor."""
    ego_shift: Float[Leaf, "3"]
    """How far the ego vehicle has moved since then."""
    has_ego: Bool[Leaf, ""]
    """If not, the origin is just some fixed point, and the region of interest is unbounded."""
    sensor: Int[Leaf, ""]
    """Its column in `Objects.seen`."""
    profile: Int[Leaf, ""]
    """Its row in the model's `sensor_parameters`, or -1 if it has none of its own."""
    since: Scalar
    """Seconds since this sensor's previous scan. Zero if nobody looks, and time only passes."""


class History(NamedTuple):
    """Expectations over an object's life, given that it exists. Times are in periods."""

    age: Float[Leaf, " I"]
    hits: Float[Leaf, " I"]
    misses: Float[Leaf, " I"]
    """Time since the last detection."""
    score: Float[Leaf, " I"]
    """The usual score: a running mean over its detections."""
    front: Float[Leaf, " I"]
    """Evidence that the heading points to the front."""
    latest_score: Float[Leaf, " I"]
    votes: Float[Leaf, "I classes"]
    """Its detections' scores, summed by class: the counts of a Dirichlet belief in its class."""


class Confidence(NamedTuple):
    """What objects' confidence goes by."""

    held: Bool[Leaf, " I"]
    """It was confident, and detected, in the frame before this one."""
    detected: Bool[Leaf, " I"]
    """In any scan of this frame so far."""
    confident: Bool[Leaf, " I"]


class Objects(NamedTuple):
    """Potential objects. A slot with existence zero is empty."""

    existence: Float[Leaf, " I"]
    belief: Any
    """`Gaussian` or `Particles`, or a `Mixture` of either."""
    box: Box
    history: History
    memory: Float[Leaf, "I memory"]
    """What the networks remember: running means over measurements, then the latest values."""
    sensors: dict[str, Leaf]
    """Raw shape data [I, ...] of the last measurement."""
    seen: Float[Leaf, "I MAX_SENSORS+1"]
    """The probability, if it exists, that it is not hidden from each sensor; last, the cameras."""
    standing: Confidence
    shift: Float[Leaf, "I 2"]
    """By how much the latest scan as a whole has moved it."""
