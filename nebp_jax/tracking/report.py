"""What the pure step returns."""

from flax import struct
from jaxtyping import Bool, Float, Int

from nebp_jax.bp.trees import Leaf


@struct.dataclass
class Report:
    """What one step found, for I slots of objects and J of measurements.

    Positions are relative to the frame's origin. The arrays of shape [I, J] have a row for each
    slot of the state that went into the step. All others describe the state that came out.
    """

    identity: Int[Leaf, " I"]
    """A number that stays with the object, or -1 in an empty slot."""
    state: Float[Leaf, "I 4"]
    """The estimated x, y, vx and vy."""
    covariance: Float[Leaf, "I 4 4"]
    existence: Float[Leaf, " I"]
    score: Float[Leaf, " I"]
    declared: Bool[Leaf, " I"]
    """Whether the object is reported as a track."""
    association: Float[Leaf, "I J"]
    """p(a_i = j), the probability that object i made measurement j."""
    dropped: Int[Leaf, ""]
    """How many objects, the least probable, found no slot. If any did, start with more slots."""
    height: Float[Leaf, " I"]
    """The z of the box's centre."""
    size: Float[Leaf, "I 3"]
    """The box's length, width and height, or NaN for a point."""
    yaw: Float[Leaf, " I"]
    """The box's heading in radians, or NaN for a point."""
    label: Int[Leaf, " I"]
    """The place of the likeliest class in `model.classes`."""
    confident: Bool[Leaf, " I"]
    """Whether the track is at least about as likely right as wrong."""
    detection: Int[Leaf, " I"]
    """The slot of the matched measurement in this frame, or -1."""
    omega: Float[Leaf, " J"]
    """The factor of each measurement's weights, after calibration: 1 where it is off."""
    mu: Float[Leaf, "I J"]
    """What was added to each pair's weight: 0 where it is off."""
    omega_logit: Float[Leaf, " J"]
    """omega*, the GNN's log odds that a measurement is true. NaN where it gave none."""
    mu_logit: Float[Leaf, "I J"]
    """mu*, the GNN's log odds that a pair is one object. NaN where its graph has no edge."""
