"""How one object moves (the paper's "Object Dynamics"): at nearly constant velocity.

What a sensor measures of one object (the paper's "Measurement Model"), and of clutter.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nebp_jax.bp.beliefs import Gaussian, Observation, Transition
from nebp_jax.bp.cpu import computed_once
from nebp_jax.bp.linalg import block_diagonal, norm, oriented, squared
from nebp_jax.system.parameters import AlongAcross, Motion, Sensor
from nebp_jax.system.types import Box, Measurements, Objects, Scan


def elapsed(motion: Motion, scan: Scan) -> Float[Array, ""]:
    """The periods since the previous scan. In a model without a period, each frame is one."""
    timed = motion.period > 0
    is_frame = (scan.dt > 0) & (scan.since > 0)
    return jnp.where(timed, scan.dt / jnp.where(timed, motion.period, 1), is_frame)


def unseen_for(motion: Motion, objects: Objects, scan: Scan) -> Float[Array, " I"]:
    """The seconds from each object's last detection to this scan."""
    return scan.dt + objects.history.misses * jnp.where(motion.period > 0, motion.period, scan.dt)


def acceleration(motion: Motion, speed: Float[Array, ""] | float) -> AlongAcross:
    """The strength of the random acceleration of an object with this `speed`."""
    return (1 + motion.process_noise_growth * jnp.sqrt(speed)) * motion.process_noise


def process_noise(
    spread: AlongAcross, heading: Float[Array, "2"], dt: Float[Array, ""]
) -> Float[Array, "4 4"]:
    """Q: the covariance that white acceleration of this `spread` adds within `dt` seconds."""
    integral = jnp.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    return jnp.kron(integral, squared(oriented(spread, heading)))


def transition_matrix(fading: Float[Array, ""], dt: Float[Array, ""]) -> Float[Array, "4 4"]:
    """F, for a velocity that dies away as exp(-fading t). Without fading, it is constant."""
    decay = jnp.maximum(fading * dt, 1e-12)
    reach = dt * jnp.where(fading > 0, -jnp.expm1(-decay) / decay, 1)
    return jnp.kron(jnp.array([[1, reach], [0, jnp.exp(-fading * dt)]]), jnp.eye(2))


def constant_velocity(
    scan: Scan, box: Box, spread: AlongAcross, fading: Float[Array, ""]
) -> Transition:
    """The motion of an object with this `box` until `scan`, seen from the moving ego vehicle."""
    offset = jnp.concatenate([-scan.ego_shift[:2], jnp.zeros(2)])
    noise = process_noise(box.scale * spread, box.heading, scan.dt)
    return Transition(transition_matrix(fading, scan.dt), offset, noise)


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
