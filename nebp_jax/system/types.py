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
    """The z of the centre."""
    size: Float[Leaf, "N 3"]
    heading: Float[Leaf, "N 2"]
    """The direction of its length, as a unit vector."""
    has_height: Bool[Leaf, " N"]
    in_image: Bool[Leaf, " N"]
    """For a box in an image, the size is its width and height in pixels, and the heading is x."""
    cut: Float[Leaf, "N 2"]
    """Zero, unless the box is at the edge of a fixed view. Then it points outwards.

    In an image, x and y are each 1 if the edge cuts off the box's high side, and -1 if its low one.
    """

    @property
    def scale(self) -> Float[Leaf, " N"]:
        """The unit of the model's lengths for this box: its height in an image, or else 1."""
        where = np.where if isinstance(self.size, np.ndarray) else jnp.where
        return where(self.in_image, self.size[..., 1], 1)


class Measurements(NamedTuple):
    """The detections of one scan. A slot that is not `valid` is empty."""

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
    """The user's own R, or zeros where none was given. Only a `wide` model has this field."""
    clutter: Float[Leaf, " J"] | None = None
    """What `Sensor.clutter_patches` add to the density of clutter here. It too needs `wide`."""


class Clock(NamedTuple):
    """What each of several scans has besides its measurements. The fields are those of `Scan`."""

    dt: Float[Leaf, " N"]
    ego_shift: Float[Leaf, "N 3"]
    has_ego: Bool[Leaf, " N"]
    sensor: Int[Leaf, " N"]
    profile: Int[Leaf, " N"]
    since: Float[Leaf, " N"]


class Scan(NamedTuple):
    """One step's input: what one sensor found at one time."""

    measurements: Measurements
    dt: Scalar
    """Seconds since the previous scan of any sensor."""
    ego_shift: Float[Leaf, "3"]
    """How far the ego vehicle has moved since then."""
    has_ego: Bool[Leaf, ""]
    """Without an ego vehicle, the origin is some fixed point, and the region is unbounded."""
    sensor: Int[Leaf, ""]
    """The sensor's column in `Objects.seen`."""
    profile: Int[Leaf, ""]
    """The sensor's row in the model's `sensor_parameters`, or -1 if it has none of its own."""
    since: Scalar
    """Seconds since this sensor's previous scan. It is 0 if time passes without a scan."""


class History(NamedTuple):
    """Counts and means over an object's life, if it exists. Times are in `Motion.period`s."""

    age: Float[Leaf, " I"]
    hits: Float[Leaf, " I"]
    misses: Float[Leaf, " I"]
    """Time since the last detection."""
    score: Float[Leaf, " I"]
    """The object's usual score: the running mean of its detections' scores."""
    front: Float[Leaf, " I"]
    """Evidence that the heading points to the front."""
    latest_score: Float[Leaf, " I"]
    votes: Float[Leaf, "I candidates"]
    """Its detections' scores, summed by class: the counts of a Dirichlet belief in its class."""
    candidates: Int[Leaf, "I candidates"]
    """The class that each column of `votes` counts; see `extensions/records.py`."""

    @property
    def label(self) -> Int[Leaf, " I"]:
        """Each object's class is the one with the most votes."""
        return self.candidates[np.arange(len(self.votes)), self.votes.argmax(1)]


class Confidence(NamedTuple):
    """What `extensions/records.py` remembers of each object."""

    held: Bool[Leaf, " I"]
    """Whether the object was confident, and detected, in the frame before this one."""
    detected: Bool[Leaf, " I"]
    """Whether it was detected in any scan of this frame so far."""
    confident: Bool[Leaf, " I"]


class Objects(NamedTuple):
    """Potential objects. A slot with existence zero is empty.

    The paper has the first three fields and `sensors`. The others belong to extensions.
    """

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
    """Whether each is a confident track. Saved trackers know this field by this name."""
    shift: Float[Leaf, "I 2"]
    """How far the latest scan moved each object, beside its own motion; see `shifts.py`."""
