"""Height as evidence. It keeps apart objects that are above each other."""

from jax import Array
from jaxtyping import Float

from nebp_jax.bp.linalg import norm
from nebp_jax.system.motion import unseen_for
from nebp_jax.system.parameters import Motion, Sensor
from nebp_jax.system.types import Objects, Scan

_SLOPE = 0.05
"""The usual gradient of the ground."""


def fit(motion: Motion, sensor: Sensor, objects: Objects, scan: Scan) -> Float[Array, "I J"]:
    """A factor of the likelihood: Student's t of the difference in height, scaled to peak at 1.

    It widens with the seconds for which an object has been missed, and as it may have moved.
    """
    own, velocity, P = objects.box, objects.belief.mean[:, 2:], objects.belief.covariance
    measured, unseen = scan.measurements.box, unseen_for(motion, objects, scan)
    drift = unseen * (motion.climb + _SLOPE * norm(velocity))
    variance = drift**2 + _SLOPE**2 * (P[:, 0, 0] + P[:, 1, 1])
    precision = 1 / sensor.height_noise
    precision = own.has_height * precision**2 / (1 + variance * precision**2)
    difference = measured.has_height * (measured.height - own.height[:, None])
    return 1 / (1 + precision[:, None] * difference**2 / 3) ** 2
