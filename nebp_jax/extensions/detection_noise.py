"""How precise each detection is, where the paper has one noise for all; and its echoes."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nebp_jax.bp.beliefs import Belief, Likelihood
from nebp_jax.bp.gating import best_columns
from nebp_jax.bp.linalg import norm, oriented, squared
from nebp_jax.nn.features import columns
from nebp_jax.nn.gnn import Graph, Logits
from nebp_jax.system.parameters import Sensor
from nebp_jax.system.types import Measurements, Objects

LIKELIEST = 4


def noise_factor(sensor: Sensor, score: Array) -> Array:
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
    return jnp.where(given[0, 0] > 0, given, R * noise_factor(sensor, measurement.score) ** 2)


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


# A small network says how precise each detection is. It affects the update and births.

_WIDEST = 1.2
"""The logarithm of the greatest factor, either way."""


def noise_inputs(graph: Graph, logits: Logits) -> Float[Array, "J inputs"]:
    _, motion, shapes, _ = graph.measurements
    box = [shapes["box"]] if "box" in shapes else []
    return columns(motion, *box, jnp.tanh(logits.true_detection / 4))


class NoiseNetwork(nn.Module):
    """Factors of the position noise along and across the heading. Untrained, they are 1."""

    @nn.compact
    def __call__(self, inputs: Float[Array, "J inputs"]) -> Float[Array, "J 2"]:
        hidden = nn.leaky_relu(nn.Dense(8)(inputs))
        return jnp.exp(_WIDEST * jnp.tanh(nn.Dense(2, kernel_init=nn.initializers.zeros)(hidden)))


def for_update(
    predicted: Objects,
    likelihood: Likelihood,
    share: Float[Array, "I J"],
    noise: Float[Array, "J 2"],
) -> Likelihood:
    """The likelihood for the update. Each object takes the mean `noise` of its measurements."""

    def of_one(belief: Belief, heading: Array, own: Likelihood, share: Array) -> Likelihood:
        R = squared(oriented(jnp.average(noise, 0, share + 1e-9), heading))
        observations = [o._replace(noise=o.noise.at[:2, :2].set(R)) for o in own.observations]
        log_likelihood = jnp.stack([belief.log_likelihood(o) for o in observations])
        return own._replace(observations=observations, log_likelihood=log_likelihood)

    return jax.vmap(of_one)(predicted.belief, predicted.box.heading, likelihood, share)


# Echoes: the weaker second detections that some detectors give of one object.


def log_echo_density(sensor: Sensor, measurements: Measurements) -> Float[Array, " J"]:
    """What echoes add to the density of clutter at each measurement, as a logarithm."""
    (rate, spread), (x, y), score = sensor.echo, measurements.value.T[:2], measurements.score
    variance, earlier = jnp.where(rate > 0, spread**2, 1), jnp.tri(len(x), k=-1, dtype=bool)
    stronger = (score > score[:, None]) | (score == score[:, None]) & earlier
    near = jnp.exp(-((x - x[:, None]) ** 2 + (y - y[:, None]) ** 2) / (2 * variance))
    density = rate * (near * stronger * measurements.valid).sum(1) / (2 * jnp.pi * variance)
    return jnp.log(density + 1e-37)
