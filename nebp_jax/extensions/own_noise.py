"""Each measurement has a noise covariance R of its own, where the paper has one for all."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nebp_jax.bp.beliefs import Likelihood
from nebp_jax.bp.gating import best_columns
from nebp_jax.bp.linalg import norm, oriented, squared
from nebp_jax.system.parameters import Sensor
from nebp_jax.system.types import Measurements

LIKELIEST = 4


def blur(sensor: Sensor, score: Array) -> Array:
    """The factor by which a detection with this `score` is less precise than a perfect one."""
    return 1 + sensor.weak_noise * (1 - score)


def position_noise(
    sensor: Sensor, measurement: Measurements, usual: Float[Array, "2 2"]
) -> Float[Array, "2 2"]:
    """R of one measurement: the user's; or by range and bearing; or the `usual` one, scaled."""
    given = measurement.covariance
    assert given is not None
    sight, (along, across) = measurement.value[:2], sensor.position_noise
    across = jnp.sqrt(across**2 + (sensor.bearing_noise * norm(sight)) ** 2)
    polar = squared(oriented(jnp.array([along, across]), sight / norm(sight)))
    R = jnp.where(sensor.bearing_noise > 0, polar, usual * measurement.box.scale**2)
    return jnp.where(given[0, 0] > 0, given, R * blur(sensor, measurement.score) ** 2)


def likeliest(own: Likelihood, share: Float[Array, " J"]) -> tuple[Likelihood, Float[Array, " K"]]:
    """One object's few likeliest measurements, which take over the `share` of the others.

    The update is given only these, since each R costs it an inverse.
    """
    columns = best_columns(share, min(LIKELIEST, len(share)))
    kept = share[columns]
    few = Likelihood(
        own.log_f[columns],
        [observation.of(columns) for observation in own.observations],
        own.log_likelihood[..., columns],
        own.responsibility[..., columns],
    )
    return few, kept * share.sum() / jnp.maximum(kept.sum(), 1e-15)
