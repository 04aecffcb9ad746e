"""The arrays of one class at one time step.

Positions are relative to the ego vehicle, along the axes of the fixed frame, so float32 holds
them anywhere on Earth. Velocities are over the ground. I counts objects and J measurements.
"""

from typing import Any, NamedTuple, TypeAlias

from jaxtyping import Bool, Float

Leaf: TypeAlias = Any
"""A JAX array inside the step, and a NumPy array between steps."""
Scalar = Float[Leaf, ""]


class Box(NamedTuple):
    """What a box has besides its place on the ground. Size and heading are zero for a point."""

    height: Float[Leaf, " N"]
    """z of the centre."""
    size: Float[Leaf, "N 3"]
    heading: Float[Leaf, "N 2"]
    """A unit vector."""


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


class Frame(NamedTuple):
    """One time step's input."""

    measurements: Measurements
    dt: Scalar
    """Seconds since the previous frame."""
    ego_shift: Float[Leaf, "3"]
    """How far the ego vehicle has moved since then."""
    has_ego: Bool[Leaf, ""]
    """If not, the origin is just some fixed point, and the region of interest is unbounded."""


class History(NamedTuple):
    """Expected counts over an object's life, given that it exists."""

    age: Float[Leaf, " I"]
    hits: Float[Leaf, " I"]
    misses: Float[Leaf, " I"]
    """Frames since the last detection."""
    score: Float[Leaf, " I"]
    """The usual score: a running mean over its detections."""
    front: Float[Leaf, " I"]
    """Evidence that the heading points to the front."""


class Objects(NamedTuple):
    """Potential objects. A slot with existence zero is empty."""

    existence: Float[Leaf, " I"]
    belief: Any
    """`Gaussian` or `Particles`."""
    box: Box
    history: History
    memory: Float[Leaf, "I memory"]
    """What the networks remember of past measurements."""
    sensors: dict[str, Leaf]
    """Raw shape data [I, ...] of the last measurement."""
