"""A separate measurement noise for each detection, where the paper has one R for all.

The module also has the clutter density of echoes, which are the weaker second detections that some
detectors give of one object.
"""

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
from nebp_jax.system.types import Matrix, Measurements, Objects, PerPair

LIKELIEST = 4
"""The number of measurements from which an object is updated when each has a separate R."""


def noise_factor(sensor: Sensor, score: Array) -> Array:
    """Returns the factor by which a detection's noise grows as its `score` falls below 1."""
    return 1 + sensor.weak_noise * (1 - score)


def position_noise(sensor: Sensor, measurement: Measurements, usual: Matrix) -> Matrix:
    """Computes R, the covariance of one measurement's position.

    A covariance that the user gave is taken as it is. Otherwise R goes by range and bearing if the
    sensor has a `bearing_noise`, or else is `usual` scaled to the box. It then grows as the score
    falls.

    Args:
        sensor: The sensor parameters of the class.
        measurement: One measurement, without a leading axis.
        usual: The sensor's general R, `[2, 2]`.

    Returns:
        The covariance, `[2, 2]`.
    """
    user_R = measurement.covariance
    assert user_R is not None
    sight = measurement.value[:2]
    along, across = sensor.position_noise
    across = jnp.sqrt(across**2 + (sensor.bearing_noise * norm(sight)) ** 2)
    polar = squared(oriented(jnp.array([along, across]), sight / norm(sight)))
    R = jnp.where(sensor.bearing_noise > 0, polar, usual * measurement.box.scale**2)
    return jnp.where(user_R[0, 0] > 0, user_R, R * noise_factor(sensor, measurement.score) ** 2)


def likeliest(full: Likelihood, share: Float[Array, " J"]) -> tuple[Likelihood, Float[Array, " K"]]:
    """Keeps only one object's K likeliest measurements for its update.

    That saves time, since each separate R costs the update a matrix inverse.

    Args:
        full: The object's likelihood of all J measurements.
        share: The probability that the object gave each measurement, if it exists, `[J]`.

    Returns:
        The likelihood of the K measurements, and their probabilities, `[K]`. Those are scaled up to
        have the same sum as `share`.
    """
    best = best_columns(share, min(LIKELIEST, len(share)))
    observations = [observation.of(best) for observation in full.observations]
    by_component = full.log_likelihood[..., best], full.responsibility[..., best]
    kept = share[best]
    rescaled = kept * share.sum() / jnp.maximum(kept.sum(), 1e-15)
    return Likelihood(full.log_f[best], observations, *by_component), rescaled


# A small network predicts how precise each detection is. It affects only updates and births.

_WIDEST = 1.2
"""The logarithm of the greatest factor by which `NoiseNetwork` raises or lowers the noise."""


def noise_inputs(graph: Graph, logits: Logits) -> Float[Array, "J inputs"]:
    """Builds the input of the network that predicts each measurement's position noise.

    It holds the measurement's features in `graph`, and the GNN's log odds that it is real.
    """
    shapes = graph.measurements.shapes
    box = [shapes["box"]] if "box" in shapes else []
    return columns(graph.measurements.motion, *box, jnp.tanh(logits.true_detection / 4))


class NoiseNetwork(nn.Module):
    """A network that predicts by what factors to scale each measurement's position noise.

    It maps `[J, inputs]` to `[J, 2]`, along and across the heading. Untrained, it gives 1.
    """

    @nn.compact
    def __call__(self, inputs: Float[Array, "J inputs"]) -> Float[Array, "J 2"]:
        hidden = nn.leaky_relu(nn.Dense(8)(inputs))
        return jnp.exp(_WIDEST * jnp.tanh(nn.Dense(2, kernel_init=nn.initializers.zeros)(hidden)))


def for_update(
    predicted: Objects, likelihood: Likelihood, share: PerPair, noise: Float[Array, "J 2"]
) -> Likelihood:
    """Puts the learned position noise into the likelihood that updates the beliefs.

    Each object takes the mean noise of its measurements, weighted by `share`.

    Args:
        predicted: The I objects, predicted to the time of the scan.
        likelihood: The likelihood that association used, with a row for each object.
        share: The probability that object i gave measurement j, if it exists, `[I, J]`.
        noise: Each measurement's standard deviation along and across the heading, `[J, 2]`.

    Returns:
        The likelihood with the new R.
    """

    def with_mean_noise(
        belief: Belief, heading: Array, row: Likelihood, share: Array
    ) -> Likelihood:
        R = squared(oriented(jnp.average(noise, 0, share + 1e-9), heading))
        observations = [o._replace(noise=o.noise.at[:2, :2].set(R)) for o in row.observations]
        log_likelihood = jnp.stack([belief.log_likelihood(o) for o in observations])
        return row._replace(observations=observations, log_likelihood=log_likelihood)

    return jax.vmap(with_mean_noise)(predicted.belief, predicted.box.heading, likelihood, share)


def log_echo_density(sensor: Sensor, measurements: Measurements) -> Float[Array, " J"]:
    """Returns the log clutter density at each measurement that is due to duplicate detections.

    Such a duplicate, or echo, is a weaker second detection of one object. So every measurement with
    a higher score contributes a Gaussian around itself, with the rate and spread in `sensor.echo`.
    """
    rate, spread = sensor.echo
    x, y = measurements.value.T[:2]
    score = measurements.score
    variance = jnp.where(rate > 0, spread**2, 1)
    earlier = jnp.tri(len(x), k=-1, dtype=bool)  # The order of the slots breaks ties of score.
    stronger = (score > score[:, None]) | (score == score[:, None]) & earlier
    near = jnp.exp(-((x - x[:, None]) ** 2 + (y - y[:, None]) ** 2) / (2 * variance))
    density = rate * (near * stronger * measurements.valid).sum(1) / (2 * jnp.pi * variance)
    return jnp.log(density + 1e-37)
