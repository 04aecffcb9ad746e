"""The system model (sec:model): motion, detection, clutter and birth."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from nebp_jax.bp.association import Weights
from nebp_jax.bp.beliefs import Motion, Observation
from nebp_jax.bp.linalg import (
    block_diagonal,
    blocks,
    identity,
    norm,
    objects_last,
    oriented,
    stored,
)
from nebp_jax.bp.types import Frame, History, Measurements, Objects, Parameters

_MAX_LOG_RATIO = 40.0


def logit(probability: Array) -> Array:
    """Kept finite for scores of exactly 0 and 1."""
    return jax.scipy.special.logit(jnp.clip(probability, 1e-3, 1 - 1e-3))


def process_root(
    parameters: Parameters,
    dt: Float[Array, ""],
    velocity: Float[Array, "I 2"],
    heading: Float[Array, "I 2"],
) -> Float[Array, "4 4 I"]:
    """A root of the covariance that white acceleration adds over `dt`."""
    growth = 1 + parameters.process_noise_growth * jnp.sqrt(norm(velocity))
    integral = jnp.sqrt(dt) * jnp.array([[dt / 3**0.5, 0], [3**0.5 / 2, 1 / 2]])
    spread = parameters.process_noise[:, None] * growth
    return blocks(integral, oriented(spread, objects_last(heading)))


def constant_velocity(parameters: Parameters, objects: Objects, frame: Frame) -> Motion:
    """Motion over `frame.dt`, seen from the moving ego vehicle."""
    velocity = objects.belief.moments()[0][:, 2:]
    return Motion(
        transition=jnp.eye(4) + frame.dt * jnp.eye(4, k=2),
        offset=jnp.concatenate([-frame.ego_shift[:2], jnp.zeros(2)]),
        noise=process_root(parameters, frame.dt, velocity, objects.box.heading),
    )


def _measurement_noise(
    parameters: Parameters, velocity: Array, heading: Array
) -> tuple[Array, Array]:
    at_rest, growth = parameters.velocity_noise
    velocity_noise = (at_rest + growth * norm(velocity)) * identity(2)
    return oriented(parameters.position_noise[:, None], objects_last(heading)), velocity_noise


def observe(
    parameters: Parameters, objects: Objects, measurements: Measurements, outliers: float
) -> tuple[Observation, Float[Array, "readings J"]]:
    """f(z_j | x_i): the state itself, with or without its velocity, in normal noise.

    If a share of velocities are `outliers`, each measurement has a second reading, in which its
    velocity is like that of clutter and says nothing. Also returns each reading's log weight, over
    clutter's density of velocity.
    """
    velocity = objects.belief.moments()[0][:, 2:]
    noise = block_diagonal(*_measurement_noise(parameters, velocity, objects.box.heading))
    value, has_velocity = measurements.value, measurements.has_velocity
    # Clutter and new objects have the same Cauchy density of velocities, which cancels in `birth`.
    scale, speed_squared = parameters.velocity_scale, (value[:, 2:] ** 2).sum(1)
    log_clutter = jnp.log(scale / (2 * jnp.pi)) - 1.5 * jnp.log(scale**2 + speed_squared)

    measured = ((jnp.arange(4)[:, None] < 2) | has_velocity) & measurements.valid
    log_weights = [jnp.where(has_velocity, jnp.log1p(-outliers) - log_clutter, 0)]
    if outliers:
        log_weights.append(jnp.where(has_velocity, jnp.log(outliers), -jnp.inf))
    observation = Observation(objects_last(value), stored(1.0 * measured), noise, len(log_weights))
    return observation, jnp.stack(log_weights)


def mix_readings(
    log_likelihood: Float[Array, "I readings J"], log_weights: Float[Array, "readings J"]
) -> tuple[Float[Array, "I J"], Float[Array, "I readings J"]]:
    """Each pair's log likelihood, and the probability of each reading given the pair."""
    terms = log_likelihood + log_weights
    if len(log_weights) == 1:
        return terms[:, 0], jnp.ones_like(terms)
    terms = stored(terms)
    total = jnp.logaddexp(terms[:, 0], terms[:, 1])
    return total, jnp.exp(terms - total[:, None])


def birth_root(parameters: Parameters, measurements: Measurements) -> Float[Array, "4 4 J"]:
    """A root of the covariance of each new object's state about its measurement."""
    heading = measurements.box.heading
    position, velocity = _measurement_noise(parameters, measurements.value[:, 2:], heading)
    prior = oriented(parameters.birth_velocity[:, None], objects_last(heading))
    # A detector's first guess of a velocity is its worst, so part of the prior's width stays.
    velocity = jnp.where(measurements.has_velocity, velocity + prior / 3, prior)
    return block_diagonal(position, velocity)


def detection_probability(parameters: Parameters, history: History) -> Float[Array, " I"]:
    """p_d."""
    offset, per_miss, per_score = parameters.detection
    return jax.nn.sigmoid(offset + per_miss * jnp.log1p(history.misses) + per_score * history.score)


def in_region(
    parameters: Parameters, state: Float[Array, "I 4"], frame: Frame
) -> Bool[Array, " I"]:
    return ~frame.has_ego | (jnp.abs(state[:, :2]) <= parameters.region).all(1)


def association_weights(
    parameters: Parameters,
    objects: Objects,
    measurements: Measurements,
    log_likelihood: Float[Array, "I J"],
) -> Weights:
    """eq:beta and eq:xi, for predicted objects."""
    offset, slope = parameters.score_ratio
    log_ratio = offset + slope * logit(measurements.score) - jnp.log(parameters.clutter_density)
    log_pair = log_likelihood + log_ratio
    detected = objects.existence * detection_probability(parameters, objects.history)
    return Weights(
        miss=1 - detected,
        pair=detected[:, None]
        * jnp.exp(jnp.minimum(log_pair, _MAX_LOG_RATIO))
        * measurements.valid,
        birth=parameters.birth_density * jnp.exp(log_ratio) * measurements.valid,
    )
