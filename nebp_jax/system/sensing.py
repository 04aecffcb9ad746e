"""What a sensor measures of one object (the paper's "Measurement Model"), and of clutter."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nebp_jax.bp.beliefs import Gaussian, Observation
from nebp_jax.bp.cpu import computed_once
from nebp_jax.bp.linalg import block_diagonal, norm, oriented, squared
from nebp_jax.system.parameters import AlongAcross, Sensor
from nebp_jax.system.types import Measurements


def logit(probability: Array) -> Array:
    """The log odds, kept finite for scores of exactly 0 and 1."""
    return jax.scipy.special.logit(jnp.clip(probability, 1e-3, 1 - 1e-3))


def _log(weight: Array) -> Array:
    """The logarithm, kept finite at zero, so that padding puts no NaN into a mixture."""
    return jnp.where(weight > 0, jnp.log(weight), -1e30)


def position_noise(sensor: Sensor, heading: Float[Array, "2"]) -> Float[Array, "2 2"]:
    """R: the covariance of the measured position of an object with this `heading`."""
    return squared(oriented(sensor.position_noise, heading))


def _velocity_deviation(sensor: Sensor, velocity: Float[Array, "2"]) -> Float[Array, "2 2"]:
    at_rest, growth = sensor.velocity_noise
    return (at_rest + growth * norm(velocity)) * jnp.eye(2)


def observe(
    sensor: Sensor,
    measurements: Measurements,
    R: Float[Array, "2 2"] | Float[Array, "2 2 J"],
    outliers: float | None,
    velocity: Float[Array, "2"],
) -> list[Observation]:
    """f(z_j | x) for an object with this `velocity`, as a mixture of two components.

    One sees the position alone, with noise `R`. It serves measurements without a velocity, and the
    share of `outliers` whose velocity is like that of clutter. The other sees the whole state, and
    is divided by clutter's density of velocity. It is left out if `outliers` is None, which says
    that no measurement has a velocity.
    """
    z, valid = measurements.value.T, measurements.valid
    if outliers is None:
        return [Observation(z[:2], jnp.eye(2, 4), R, _log(1.0 * valid))]

    trusted = measurements.has_velocity * (1 - outliers)
    # Clutter and new objects have the same Cauchy density of velocities, which cancels in xi.
    scale = sensor.velocity_scale
    clutter = scale / (2 * jnp.pi) / (scale**2 + z[2] ** 2 + z[3] ** 2) ** 1.5
    widen = functools.partial(block_diagonal, b=_velocity_deviation(sensor, velocity) ** 2)
    whole_R = widen(R) if R.ndim == 2 else jax.vmap(widen, 2, 2)(R)
    return [
        Observation(z[:2], jnp.eye(2, 4), R, _log(valid * (1 - trusted))),
        Observation(z, jnp.eye(4), whole_R, _log(valid * trusted) - jnp.log(clutter)),
    ]


def log_clutter(sensor: Sensor, measurements: Measurements) -> Float[Array, " J"]:
    """log mu_FA f_FA(z_j), less the log likelihood ratio of the measurement's score."""
    offset, slope = sensor.score_ratio.T
    density = sensor.clutter_density + (0 if measurements.clutter is None else measurements.clutter)
    return computed_once(jnp.log(density) - (offset + slope * logit(measurements.score)))


def birth_belief(
    sensor: Sensor, measurement: Measurements, R: Float[Array, "2 2"], spread: AlongAcross
) -> Gaussian:
    """The state of a new object, given its one `measurement` and the `spread` of its velocity."""
    z, box = measurement.value, measurement.box
    prior = oriented(spread * box.scale, box.heading)
    # A detector's first guess of a velocity is its worst, so part of the prior's width stays.
    measured = _velocity_deviation(sensor, z[2:]) + prior / 3
    velocity = squared(jnp.where(measurement.has_velocity, measured, prior))
    return Gaussian(z, block_diagonal(R, velocity))
