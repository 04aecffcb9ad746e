"""The arrays of one class at one time step.

Positions are relative to the ego vehicle, along the axes of the fixed frame, so float32 holds
them anywhere on Earth. Velocities are over the ground. I counts objects and J measurements.
"""

from typing import Any, NamedTuple, TypeAlias

from jaxtyping import Bool, Float

Leaf: TypeAlias = Any
"""A JAX array inside the step, and a NumPy array between steps."""
Scalar = Float[Leaf, ""]
AlongAcross = Float[Leaf, "2"]
"""A standard deviation along an object's heading, and one across it."""


class Parameters(NamedTuple):
    """The statistical model of one class. `Model` stacks those of all its classes."""

    survival: Scalar
    """p_s."""
    detection: Float[Leaf, "3"]
    """logit p_d is the product of these with (1, log(1 + misses), the object's usual score)."""
    clutter_density: Scalar
    """mu_FA f_FA, a square metre."""
    birth_density: Scalar
    """p_d mu_u f_u, a square metre."""
    score_ratio: Float[Leaf, "2"]
    """A score's log likelihood ratio is the product of these with (1, logit score)."""
    position_noise: AlongAcross
    velocity_noise: Float[Leaf, "2"]
    """Standard deviation of a measured velocity at rest, and its growth with speed."""
    velocity_scale: Scalar
    """Width of the Cauchy density of the measured velocities of clutter and new objects."""
    process_noise: AlongAcross
    """Change of velocity within a second."""
    process_noise_growth: Scalar
    """The share by which `process_noise` grows with the square root of speed."""
    birth_velocity: AlongAcross
    box_gains: Float[Leaf, "3"]
    """Least weight of a new measurement in the height, the size and the heading."""
    heading_memory: Scalar
    """How much of the evidence on which end is the front outlasts a measurement."""
    region: Scalar
    """Half the side of the square region of interest."""
    prune_below: Scalar
    """T_pru."""
    prune_lost_below: Scalar
    """T_pru for an object that has been missed for longer than `max_misses`."""
    unclaimed_above: Scalar
    """A new object needs this p(b_j = 0)."""
    declare_above: Scalar
    """T_dec."""
    max_misses: Scalar
    """An object that has been missed for longer lives on, but is not reported."""
    score_weights: Float[Leaf, "2"]
    """Weights in the track score of existence and of the usual score; the latest score has 1."""
    confident_above: Scalar
    """A box with this track score is about as likely right as wrong."""
    temperature: Scalar
    """T of eq:nebp_omega."""
    bias: Scalar
    """delta of eq:nebp_omega; minus infinity turns rejection off."""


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
    """`Gaussians` or `Particles`."""
    box: Box
    history: History
    memory: Float[Leaf, "I memory"]
    """What the networks remember of past measurements."""
    sensors: dict[str, Leaf]
    """Raw shape data [I, ...] of the last measurement."""
