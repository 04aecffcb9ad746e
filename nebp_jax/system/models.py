"""The paper's motion and measurement models for boxes and points.

Objects move at nearly constant velocity ("Object Dynamics"). A sensor measures their position and
perhaps their velocity, and also reports clutter ("Data Association Vector and Measurement Model").
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nebp_jax.bp.beliefs import Gaussian, Observation, Transition
from nebp_jax.bp.cpu import computed_once
from nebp_jax.bp.linalg import block_diagonal, norm, oriented, squared
from nebp_jax.system.parameters import AlongAcross, Motion, Sensor
from nebp_jax.system.types import Box, Matrix, Measurements, Objects, Scalar, Scan, Vector


def elapsed(motion: Motion, scan: Scan) -> Float[Array, ""]:
    """Returns the time from the previous scan to `scan`, in units of `motion.period`.

    If the period is 0, each new frame counts as one period.
    """
    timed = motion.period > 0
    is_frame = (scan.dt > 0) & (scan.since > 0)
    return jnp.where(timed, scan.dt / jnp.where(timed, motion.period, 1), is_frame)


def unseen_for(motion: Motion, objects: Objects, scan: Scan) -> Float[Array, " I"]:
    """Computes how long ago each object was last detected.

    Args:
        motion: The motion parameters of the class.
        objects: The I potential objects.
        scan: The current scan, with J measurement slots.

    Returns:
        The seconds from each object's last detection to this scan, `[I]`.
    """
    return scan.dt + objects.history.misses * jnp.where(motion.period > 0, motion.period, scan.dt)


def position_variance(objects: Objects) -> Float[Array, " I"]:
    """Returns the variance of x plus the variance of y for each of the `objects`."""
    covariance = objects.belief.covariance
    return covariance[:, 0, 0] + covariance[:, 1, 1]


def acceleration(motion: Motion, speed: Scalar | float) -> AlongAcross:
    """Returns the process noise of an object with this `speed`, along and across its heading."""
    return (1 + motion.process_noise_growth * jnp.sqrt(speed)) * motion.process_noise


def process_noise(spread: AlongAcross, heading: Vector, dt: Scalar) -> Float[Array, "4 4"]:
    """Computes Q, the covariance that white acceleration adds to a state within a time step.

    Args:
        spread: The random change of velocity within a second, along and across the heading, `[2]`.
        heading: The object's heading as a unit vector, or zeros for a point, `[2]`.
        dt: The time step in seconds.

    Returns:
        The covariance of x, y, vx and vy, `[4, 4]`.
    """
    integral = jnp.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    return jnp.kron(integral, squared(oriented(spread, heading)))


def transition_matrix(fading: Scalar, dt: Scalar) -> Float[Array, "4 4"]:
    """Returns the state transition matrix F for a time step of `dt` seconds.

    The velocity dies away as exp(-fading t), so it is constant if `fading` is 0.
    """
    decay = jnp.maximum(fading * dt, 1e-12)
    reach = dt * jnp.where(fading > 0, -jnp.expm1(-decay) / decay, 1)
    return jnp.kron(jnp.array([[1, reach], [0, jnp.exp(-fading * dt)]]), jnp.eye(2))


def constant_velocity(scan: Scan, box: Box, spread: AlongAcross, fading: Scalar) -> Transition:
    """Builds one object's transition from the previous scan to this scan.

    Args:
        scan: The current scan, which gives the time step and the ego vehicle's movement.
        box: The object's box, which gives the direction and the scale of the noise.
        spread: The random change of velocity within a second, along and across the heading, `[2]`.
        fading: The rate per second at which the velocity dies away.

    Returns:
        F, an offset that moves the origin along with the ego vehicle, and Q.
    """
    offset = jnp.concatenate([-scan.ego_shift[:2], jnp.zeros(2)])
    noise = process_noise(box.scale * spread, box.heading, scan.dt)
    return Transition(transition_matrix(fading, scan.dt), offset, noise)


def logit(probability: Array) -> Array:
    """Returns the log odds of a `probability`, which is clipped so that 0 and 1 stay finite."""
    return jax.scipy.special.logit(jnp.clip(probability, 1e-3, 1 - 1e-3))


def _log(weight: Array) -> Array:
    """Returns log(`weight`), kept finite at zero so that padding puts no NaN into a mixture."""
    return jnp.where(weight > 0, jnp.log(weight), -1e30)


def position_noise(sensor: Sensor, heading: Vector) -> Matrix:
    """Returns R, the covariance of the measured position of an object with this `heading`."""
    return squared(oriented(sensor.position_noise, heading))


def _velocity_deviation(sensor: Sensor, velocity: Vector) -> Matrix:
    """Returns the noise of a measured `velocity` as a diagonal matrix of standard deviations."""
    at_rest, growth = sensor.velocity_noise
    return (at_rest + growth * norm(velocity)) * jnp.eye(2)


def observe(
    sensor: Sensor,
    measurements: Measurements,
    R: Matrix | Float[Array, "2 2 J"],
    outliers: float | None,
    velocity: Vector,
) -> list[Observation]:
    """Builds one object's likelihood f(z_j | x) as a mixture of up to two linear components.

    The first component observes the position alone. It serves measurements without a velocity, and
    outliers whose velocity is like that of clutter. The second component observes the whole state,
    and is divided by the clutter's density of velocity.

    Args:
        sensor: The sensor parameters of the class.
        measurements: The J measurements of the scan.
        R: The covariance of a measured position: `[2, 2]` for all measurements, or `[2, 2, J]`.
        outliers: The share of measured velocities that are outliers. None says that no measurement
            has a velocity, and leaves the second component out.
        velocity: The object's predicted velocity, with which the velocity noise grows, `[2]`.

    Returns:
        One `Observation` for each component.
    """
    z = measurements.value.T
    valid = measurements.valid
    if outliers is None:
        return [Observation(z[:2], jnp.eye(2, 4), R, _log(1.0 * valid))]

    trusted = measurements.has_velocity * (1 - outliers)
    # Clutter and new objects have the same Cauchy density of velocities, which cancels in xi.
    scale = sensor.velocity_scale
    clutter = scale / (2 * jnp.pi) / (scale**2 + z[2] ** 2 + z[3] ** 2) ** 1.5
    velocity_R = _velocity_deviation(sensor, velocity) ** 2
    widen = block_diagonal if R.ndim == 2 else jax.vmap(block_diagonal, (2, None), 2)
    return [
        Observation(z[:2], jnp.eye(2, 4), R, _log(valid * (1 - trusted))),
        Observation(z, jnp.eye(4), widen(R, velocity_R), _log(valid * trusted) - jnp.log(clutter)),
    ]


def log_clutter(sensor: Sensor, measurements: Measurements) -> Float[Array, " J"]:
    """Returns log mu_FA f_FA(z_j), the log clutter intensity at each of the `measurements`.

    The log likelihood ratio of each measurement's score is subtracted, so that a detection with a
    high score is less likely to be clutter.
    """
    offset, slope = sensor.score_ratio.T
    density = sensor.clutter_density + (0 if measurements.clutter is None else measurements.clutter)
    return computed_once(jnp.log(density) - (offset + slope * logit(measurements.score)))


def birth_belief(
    sensor: Sensor, measurement: Measurements, R: Matrix, spread: AlongAcross
) -> Gaussian:
    """Computes the belief in a new object's state from its first measurement.

    Args:
        sensor: The sensor parameters of the class.
        measurement: The measurement that starts the object, without a leading axis.
        R: The covariance of the measured position, `[2, 2]`.
        spread: The prior standard deviation of the velocity, along and across the heading, `[2]`.

    Returns:
        A Gaussian over x, y, vx and vy, centred on the measurement.
    """
    z = measurement.value
    prior = oriented(spread * measurement.box.scale, measurement.box.heading)
    # A detector's first guess of a velocity is its worst, so part of the prior's width stays.
    measured = _velocity_deviation(sensor, z[2:]) + prior / 3
    velocity = squared(jnp.where(measurement.has_velocity, measured, prior))
    return Gaussian(z, block_diagonal(R, velocity))
