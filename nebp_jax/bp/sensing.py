"""What a sensor measures of one object (the paper's "Measurement Model"), and of clutter."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from nebp_jax.bp.beliefs import Observation
from nebp_jax.bp.gaussian import Gaussian
from nebp_jax.bp.linalg import block_diagonal, norm, oriented, squared
from nebp_jax.bp.parameters import AlongAcross, Motion, Sensor
from nebp_jax.bp.types import Measurements, Objects, Scan

_SLOPE = 0.05
"""The usual gradient of the ground."""


def logit(probability: Array) -> Array:
    """Kept finite for scores of exactly 0 and 1."""
    return jax.scipy.special.logit(jnp.clip(probability, 1e-3, 1 - 1e-3))


def _log(weight: Array) -> Array:
    """Kept finite at zero, so that padding puts no NaN into a mixture."""
    return jnp.where(weight > 0, jnp.log(weight), -1e30)


def _position_noise(sensor: Sensor, heading: Float[Array, "2"]) -> Float[Array, "2 2"]:
    return squared(oriented(sensor.position_noise, heading))


def _velocity_deviation(sensor: Sensor, velocity: Float[Array, "2"]) -> Float[Array, "2 2"]:
    at_rest, growth = sensor.velocity_noise
    return (at_rest + growth * norm(velocity)) * jnp.eye(2)


def observe(
    sensor: Sensor,
    measurements: Measurements,
    outliers: float | None,
    velocity: Float[Array, "2"],
    heading: Float[Array, "2"],
) -> list[Observation]:
    """f(z_j | x), over clutter's density of velocity, as a mixture of two components.

    One sees the position alone. It serves measurements without a velocity, and the share of
    `outliers` whose velocity is like that of clutter. The other sees the whole state. It is left
    out if `outliers` is None, which says that no measurement has a velocity.
    """
    z, valid = measurements.value.T, measurements.valid
    R = _position_noise(sensor, heading)
    if outliers is None:
        return [Observation(z[:2], jnp.eye(2, 4), R, _log(1.0 * valid))]

    trusted = measurements.has_velocity * (1 - outliers)
    # Clutter and new objects have the same Cauchy density of velocities, which cancels in xi.
    scale = sensor.velocity_scale
    clutter = scale / (2 * jnp.pi) / (scale**2 + z[2] ** 2 + z[3] ** 2) ** 1.5
    whole_R = block_diagonal(R, _velocity_deviation(sensor, velocity) ** 2)
    return [
        Observation(z[:2], jnp.eye(2, 4), R, _log(valid * (1 - trusted))),
        Observation(z, jnp.eye(4), whole_R, _log(valid * trusted) - jnp.log(clutter)),
    ]


def with_position_noise(
    observation: Observation, spread: AlongAcross, heading: Float[Array, "2"]
) -> Observation:
    R = observation.noise.at[:2, :2].set(squared(oriented(spread, heading)))
    return observation._replace(noise=R)


def height_fit(motion: Motion, sensor: Sensor, objects: Objects, scan: Scan) -> Float[Array, "I J"]:
    """A factor of the likelihood: Student's t of the difference in height, and 1 at none.

    It widens with the seconds for which an object has been missed, and as it may have moved.
    """
    own, velocity, P = objects.box, objects.belief.mean[:, 2:], objects.belief.covariance
    measured, period = scan.measurements.box, jnp.where(motion.period > 0, motion.period, scan.dt)
    unseen = scan.dt + objects.history.misses * period
    drift = unseen * (motion.climb + _SLOPE * norm(velocity))
    variance = drift**2 + _SLOPE**2 * (P[:, 0, 0] + P[:, 1, 1])
    precision = 1 / sensor.height_noise
    precision = own.has_height * precision**2 / (1 + variance * precision**2)
    difference = measured.has_height * (measured.height - own.height[:, None])
    return 1 / (1 + precision[:, None] * difference**2 / 3) ** 2


def log_clutter(sensor: Sensor, score: Float[Array, " J"]) -> Float[Array, " J"]:
    """log mu_FA f_FA(z_j), less the log likelihood ratio of the measurement's score."""
    offset, slope = sensor.score_ratio.T
    return jnp.log(sensor.clutter_density) - (offset + slope * logit(score))


def birth_belief(
    spread: AlongAcross,
    sensor: Sensor,
    z: Float[Array, "4"],
    has_velocity: Bool[Array, ""],
    heading: Float[Array, "2"],
) -> Gaussian:
    """The state of a new object, given its measurement and the `spread` of its velocity."""
    prior = oriented(spread, heading)
    # A detector's first guess of a velocity is its worst, so part of the prior's width stays.
    measured = _velocity_deviation(sensor, z[2:]) + prior / 3
    velocity = squared(jnp.where(has_velocity, measured, prior))
    return Gaussian(z, block_diagonal(_position_noise(sensor, heading), velocity))
