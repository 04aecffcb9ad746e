"""The arrays that describe the objects and measurements of one class at one time step.

Positions are relative to the ego vehicle, along the axes of the fixed frame, so float32 holds them
anywhere on Earth. Velocities are over the ground. In array shapes, I counts the slots for objects
and J the slots for measurements. A slot is one row of a padded array.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from nebp_jax.bp.trees import Leaf

Scalar = Float[Leaf, ""]
"""A single number, as an array without axes."""
PerObject = Float[Array, " I"]
"""An array with one number for each object."""
PerPair = Float[Array, "I J"]
"""An array with one number for each pair of an object and a measurement."""
Vector = Float[Array, "2"]
"""A vector in the plane: x and y."""
Matrix = Float[Array, "2 2"]
"""A 2 x 2 matrix, such as the covariance of a position."""

MAX_SENSORS = 16
"""The largest number of sensors that one scene may have."""
FIRST_INTERVAL = 2.0
"""The value of `Scan.since`, in seconds, for a sensor's first scan."""


class Box(NamedTuple):
    """The properties of N boxes, apart from their x and y. A point has zero size and heading.

    Args:
        height: The z of each centre, `[N]`.
        size: Length, width and height in metres, `[N, 3]`. For a box in an image, the first two
            values are its width and height in pixels.
        heading: The direction of each box's length as a unit vector, `[N, 2]`. In an image it is
            the x axis.
        has_height: Whether `height` was measured, `[N]`.
        in_image: Whether the box lies in an image, not on the ground, `[N]`.
        cut: Where the edge of a fixed sensor's view cuts the box, `[N, 2]`. It is zero away from
            the edge. On the ground it is a vector that points out of the view. In an image, x and y
            are each 1 if the edge cuts off the box's high side, and -1 if it cuts off the low side.
    """

    height: Float[Leaf, " N"]
    size: Float[Leaf, "N 3"]
    heading: Float[Leaf, "N 2"]
    has_height: Bool[Leaf, " N"]
    in_image: Bool[Leaf, " N"]
    cut: Float[Leaf, "N 2"]

    @property
    def scale(self) -> Float[Leaf, " N"]:
        """The unit of length for each box: its height in pixels if it is in an image, or else 1."""
        where = np.where if isinstance(self.size, np.ndarray) else jnp.where
        return where(self.in_image, self.size[..., 1], 1)


class Measurements(NamedTuple):
    """The detections of one scan, padded to J slots.

    Args:
        valid: Whether a slot holds a measurement, `[J]`. The other slots are padding.
        value: The measurement z_j as x, y, vx and vy, `[J, 4]`.
        has_velocity: Whether vx and vy were measured, `[J]`.
        score: The detector's confidence score, `[J]`.
        box: The size, heading and height of each detection.
        context: The best scores of the other detections around each one, `[J, context]`.
        sensors: The raw data for shape features, by the name of their source, `[J, ...]` each.
        label: The index of the class that the detector gave, `[J]`.
        covariance: The position covariance R that the user gave, or zeros where none was given,
            `[J, 2, 2]`. It is None unless `Model.wide` is set.
        clutter: What `Sensor.clutter_patches` add to the clutter density at each measurement,
            `[J]`. It is None unless `Model.wide` is set.
    """

    valid: Bool[Leaf, " J"]
    value: Float[Leaf, "J 4"]
    has_velocity: Bool[Leaf, " J"]
    score: Float[Leaf, " J"]
    box: Box
    context: Float[Leaf, "J context"]
    sensors: dict[str, Leaf]
    label: Int[Leaf, " J"]
    covariance: Float[Leaf, "J 2 2"] | None = None
    clutter: Float[Leaf, " J"] | None = None


class Clock(NamedTuple):
    """The timing, ego motion and sensor of N scans: all fields of `Scan` but the measurements.

    Args:
        dt: The seconds since the previous scan of any sensor, `[N]`.
        ego_shift: How far the ego vehicle has moved since that scan, `[N, 3]`.
        has_ego: Whether there is an ego vehicle, `[N]`.
        sensor: The sensor's column in `Objects.seen`, `[N]`.
        profile: The sensor's index in `Model.sensor_names`, or -1, `[N]`.
        since: The seconds since the same sensor's previous scan, `[N]`.
    """

    dt: Float[Leaf, " N"]
    ego_shift: Float[Leaf, "N 3"]
    has_ego: Bool[Leaf, " N"]
    sensor: Int[Leaf, " N"]
    profile: Int[Leaf, " N"]
    since: Float[Leaf, " N"]


class Scan(NamedTuple):
    """The input of one step: what one sensor detected at one time.

    Args:
        measurements: The detections, padded to J slots.
        dt: The seconds since the previous scan of any sensor.
        ego_shift: How far the ego vehicle has moved since that scan, in x, y and z, `[3]`.
        has_ego: Whether there is an ego vehicle. Without it, the origin is some fixed point, and
            the region of interest is unbounded.
        sensor: The sensor's column in `Objects.seen`.
        profile: The sensor's index in `Model.sensor_names`, which selects its parameters. It is -1
            for a sensor that uses the general parameters.
        since: The seconds since this sensor's previous scan. It is 0 if time passes without a scan.
    """

    measurements: Measurements
    dt: Scalar
    ego_shift: Float[Leaf, "3"]
    has_ego: Bool[Leaf, ""]
    sensor: Int[Leaf, ""]
    profile: Int[Leaf, ""]
    since: Scalar


class History(NamedTuple):
    """Counts and running means over each object's life, given that the object exists.

    Times are counted in periods, that is, in units of `Motion.period`.

    Args:
        age: The time since the object was born, `[I]`.
        hits: The time for which it was detected, `[I]`. A detection counts for at most one period.
        misses: The time since its last detection, `[I]`.
        score: Its usual score, which is the running mean of its detections' scores, `[I]`.
        front: The evidence that its heading points to its front, not its back, `[I]`.
        latest_score: The score of its latest detection, which fades when it is missed, `[I]`.
        votes: Its detections' scores, summed by class, `[I, candidates]`. These are the counts of a
            Dirichlet belief in its class.
        candidates: The class that each column of `votes` counts, `[I, candidates]`. See
            `extensions/records.py`.
    """

    age: Float[Leaf, " I"]
    hits: Float[Leaf, " I"]
    misses: Float[Leaf, " I"]
    score: Float[Leaf, " I"]
    front: Float[Leaf, " I"]
    latest_score: Float[Leaf, " I"]
    votes: Float[Leaf, "I candidates"]
    candidates: Int[Leaf, "I candidates"]

    @property
    def label(self) -> Int[Leaf, " I"]:
        """The index of each object's class, which is the candidate with the most votes, `[I]`."""
        return self.candidates[np.arange(len(self.votes)), self.votes.argmax(1)]


class Confidence(NamedTuple):
    """Flags that give hysteresis to the decision whether a track is confident (probably real).

    Args:
        held: Whether the object was both confident and detected in the previous frame, `[I]`.
        detected: Whether it was detected in any scan of the current frame so far, `[I]`.
        confident: Whether it is a confident track, that is, at least about as likely right as
            wrong, `[I]`.
    """

    held: Bool[Leaf, " I"]
    detected: Bool[Leaf, " I"]
    confident: Bool[Leaf, " I"]


class Objects(NamedTuple):
    """The paper's potential objects, padded to I slots.

    The paper has `existence`, `belief`, `box` and `sensors`. The other fields belong to extensions.

    Args:
        existence: The probability that each object exists, `[I]`. It is zero in an empty slot.
        belief: The distribution of each object's state: `Gaussian`, `Particles`, or a `Mixture` of
            either. It has a `mean`, `[I, 4]`, and a `covariance`, `[I, 4, 4]`.
        box: The size, heading and height of each object.
        history: Counts and running means over each object's life.
        memory: The features that the networks keep of past measurements, `[I, memory]`. Running
            means come first, and then the latest values.
        sensors: The raw data for shape features from the last measurement, by the name of their
            source, `[I, ...]` each.
        seen: The probability that the object is not hidden from each sensor, if it exists,
            `[I, MAX_SENSORS + 1]`. The last column is for the cameras.
        standing: Whether each object is a confident track. Saved trackers store this field's name.
        shift: How far the latest scan displaced each object apart from its motion, `[I, 2]`. See
            `extensions/shifts.py`.
    """

    existence: Float[Leaf, " I"]
    belief: Any
    box: Box
    history: History
    memory: Float[Leaf, "I memory"]
    sensors: dict[str, Leaf]
    seen: Float[Leaf, "I MAX_SENSORS+1"]
    standing: Confidence
    shift: Float[Leaf, "I 2"]
