"""What a sensor measures of one object (the paper's "Measurement Model"), and of clutter."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from nebp_jax.bp.beliefs import Observation
from nebp_jax.bp.gaussian import Gaussian
from nebp_jax.bp.linalg import block_diagonal, norm, oriented, squared
from nebp_jax.bp.motion import unseen_for
from nebp_jax.bp.parameters import AlongAcross, Motion, Sensor
from nebp_jax.bp.types import Box, Measurements, Objects, Scan

_SLOPE = 0.05
"""The usual gradient of the ground."""


def logit(probability: Array) -> Array:
    """Kept finite for scores of exactly 0 and 1."""
    return jax.scipy.special.logit(jnp.clip(probability, 1e-3, 1 - 1e-3))


def _log(weight: Array) -> Array:
    """Kept finite at zero, so that padding puts no NaN into a mixture."""
    return jnp.where(weight > 0, jnp.log(weight), -1e30)


def blur(sensor: Sensor, score: Array) -> Array:
    return 1 + sensor.weak_noise * (1 - score)


def position_noise(
    sensor: Sensor, measurement: Measurements, heading: Float[Array, "2"]
) -> Float[Array, "2 2"]:
    """R of one measurement of an object: the user's, or by range and bearing, or by its box."""
    R = squared(oriented(sensor.position_noise, heading))
    if measurement.covariance is None:
        return R
    sight, (along, across) = measurement.value[:2], sensor.position_noise
    across = jnp.sqrt(across**2 + (sensor.bearing_noise * norm(sight)) ** 2)
    polar = squared(oriented(jnp.array([along, across]), sight / norm(sight)))
    R = jnp.where(sensor.bearing_noise > 0, polar, R * measurement.box.scale**2)
    R *= blur(sensor, measurement.score) ** 2
    return jnp.where(measurement.covariance[0, 0] > 0, measurement.covariance, R)


def sizes_count(sensor: Sensor, box: Box) -> Bool[Array, " *n"]:
    return box.in_image & (sensor.size_noise[0] > 0)


def _one_sided(sensor: Sensor, measured: Box, own: Box) -> Float[Array, "2 J"]:
    """A variance of the centre. As often as not a box grows at one edge, and moves by half that."""
    return sizes_count(sensor, own) * ((measured.size - own.size).T[:2] / 2) ** 2 / 2


def _velocity_deviation(sensor: Sensor, velocity: Float[Array, "2"]) -> Float[Array, "2 2"]:
    at_rest, growth = sensor.velocity_noise
    return (at_rest + growth * norm(velocity)) * jnp.eye(2)


def observe(
    sensor: Sensor,
    measurements: Measurements,
    outliers: float | None,
    velocity: Float[Array, "2"],
    box: Box,
) -> list[Observation]:
    """f(z_j | x), over clutter's density of velocity, as a mixture of two components.

    One sees the position alone. It serves measurements without a velocity, and the share of
    `outliers` whose velocity is like that of clutter. The other sees the whole state. It is left
    out if `outliers` is None, which says that no measurement has a velocity.
    """
    z, valid = measurements.value.T, measurements.valid
    if measurements.covariance is None:
        R, tails = position_noise(sensor, measurements, box.heading), None
    else:
        R = jax.vmap(position_noise, (None, 0, None), 2)(sensor, measurements, box.heading)
        R += jnp.eye(2)[..., None] * _one_sided(sensor, measurements.box, box)
        tails = sensor.tails
    if outliers is None:
        return [Observation(z[:2], jnp.eye(2, 4), R, _log(1.0 * valid), tails)]

    trusted = measurements.has_velocity * (1 - outliers)
    # Clutter and new objects have the same Cauchy density of velocities, which cancels in xi.
    scale = sensor.velocity_scale
    clutter = scale / (2 * jnp.pi) / (scale**2 + z[2] ** 2 + z[3] ** 2) ** 1.5
    widen = functools.partial(block_diagonal, b=_velocity_deviation(sensor, velocity) ** 2)
    whole_R = widen(R) if R.ndim == 2 else jax.vmap(widen, 2, 2)(R)
    return [
        Observation(z[:2], jnp.eye(2, 4), R, _log(valid * (1 - trusted)), tails),
        Observation(z, jnp.eye(4), whole_R, _log(valid * trusted) - jnp.log(clutter), tails),
    ]


def height_fit(motion: Motion, sensor: Sensor, objects: Objects, scan: Scan) -> Float[Array, "I J"]:
    """A factor of the likelihood: Student's t of the difference in height, and 1 at none.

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


def log_clutter(sensor: Sensor, score: Float[Array, " J"]) -> Float[Array, " J"]:
    """log mu_FA f_FA(z_j), less the log likelihood ratio of the measurement's score."""
    offset, slope = sensor.score_ratio.T
    return jnp.log(sensor.clutter_density) - (offset + slope * logit(score))


def log_echoes(sensor: Sensor, measurements: Measurements) -> Float[Array, " J"]:
    """The log density of false alarms that only repeat a stronger detection."""
    (rate, spread), (x, y), score = sensor.echo, measurements.value.T[:2], measurements.score
    variance, earlier = jnp.where(rate > 0, spread**2, 1), jnp.tri(len(x), k=-1, dtype=bool)
    stronger = (score > score[:, None]) | (score == score[:, None]) & earlier
    near = jnp.exp(-((x - x[:, None]) ** 2 + (y - y[:, None]) ** 2) / (2 * variance))
    density = rate * (near * stronger * measurements.valid).sum(1) / (2 * jnp.pi * variance)
    return jnp.log(density + 1e-37)


def birth_belief(spread: AlongAcross, sensor: Sensor, measurement: Measurements) -> Gaussian:
    """The state of a new object, given its one `measurement` and the `spread` of its velocity."""
    z, box = measurement.value, measurement.box
    prior = oriented(spread * box.scale, box.heading)
    # A detector's first guess of a velocity is its worst, so part of the prior's width stays.
    measured = _velocity_deviation(sensor, z[2:]) + prior / 3
    velocity = squared(jnp.where(measurement.has_velocity, measured, prior))
    return Gaussian(z, block_diagonal(position_noise(sensor, measurement, box.heading), velocity))
