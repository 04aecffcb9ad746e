"""The system model (sec:model) for one object: motion, measurement, detection and birth."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from nebp_jax.bp.beliefs import Observation, Transition
from nebp_jax.bp.gaussian import Gaussian
from nebp_jax.bp.linalg import block_diagonal, matmul, norm
from nebp_jax.bp.parameters import AlongAcross, Birth, Motion, Sensor
from nebp_jax.bp.types import Frame, History, Measurements


def logit(probability: Array) -> Array:
    """Kept finite for scores of exactly 0 and 1."""
    return jax.scipy.special.logit(jnp.clip(probability, 1e-3, 1 - 1e-3))


def _log(weight: Array) -> Array:
    """Kept finite at zero, so that padding puts no NaN into a mixture."""
    return jnp.where(weight > 0, jnp.log(weight), -1e30)


def oriented(spread: AlongAcross, heading: Float[Array, "2"]) -> Float[Array, "2 2"]:
    """A covariance root with `spread` along and across `heading`; round if `heading` is zero."""
    along, across = spread
    stretched = across * jnp.eye(2) + (along - across) * jnp.outer(heading, heading)
    known = (heading[0] != 0) | (heading[1] != 0)
    return jnp.where(known, stretched, jnp.sqrt((along**2 + across**2) / 2) * jnp.eye(2))


def _squared(root: Float[Array, "2 2"]) -> Float[Array, "2 2"]:
    return matmul(root, root.T)


def process_noise(
    motion: Motion, dt: Float[Array, ""], velocity: Float[Array, "2"], heading: Float[Array, "2"]
) -> Float[Array, "4 4"]:
    """Q: the covariance that white acceleration adds over `dt`."""
    growth = 1 + motion.process_noise_growth * jnp.sqrt(norm(velocity))
    acceleration = _squared(oriented(growth * motion.process_noise, heading))
    return jnp.kron(jnp.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]), acceleration)


def constant_velocity(
    motion: Motion, frame: Frame, velocity: Float[Array, "2"], heading: Float[Array, "2"]
) -> Transition:
    """Motion over `frame.dt`, seen from the moving ego vehicle."""
    return Transition(
        matrix=jnp.eye(4) + frame.dt * jnp.eye(4, k=2),
        offset=jnp.concatenate([-frame.ego_shift[:2], jnp.zeros(2)]),
        noise=process_noise(motion, frame.dt, velocity, heading),
    )


def _position_noise(sensor: Sensor, heading: Float[Array, "2"]) -> Float[Array, "2 2"]:
    return _squared(oriented(sensor.position_noise, heading))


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


def detection_probability(sensor: Sensor, history: History) -> Float[Array, " *objects"]:
    """p_d."""
    offset, per_miss, per_score = sensor.detection
    return jax.nn.sigmoid(offset + per_miss * jnp.log1p(history.misses) + per_score * history.score)


def log_clutter(sensor: Sensor, score: Float[Array, " J"]) -> Float[Array, " J"]:
    """log mu_FA f_FA(z_j), less the log likelihood ratio of the measurement's score."""
    offset, slope = sensor.score_ratio
    return jnp.log(sensor.clutter_density) - (offset + slope * logit(score))


def birth_belief(
    birth: Birth,
    sensor: Sensor,
    z: Float[Array, "4"],
    has_velocity: Bool[Array, ""],
    heading: Float[Array, "2"],
) -> Gaussian:
    """The state of a new object, given its measurement."""
    prior = oriented(birth.birth_velocity, heading)
    # A detector's first guess of a velocity is its worst, so part of the prior's width stays.
    measured = _velocity_deviation(sensor, z[2:]) + prior / 3
    velocity = _squared(jnp.where(has_velocity, measured, prior))
    return Gaussian(z, block_diagonal(_position_noise(sensor, heading), velocity))
