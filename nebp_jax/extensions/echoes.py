"""Echoes: the weaker second detections that some detectors give of one object."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nebp_jax.system.parameters import Sensor
from nebp_jax.system.types import Measurements


def log_density(sensor: Sensor, measurements: Measurements) -> Float[Array, " J"]:
    """What echoes add to the density of clutter at each measurement, as a logarithm."""
    (rate, spread), (x, y), score = sensor.echo, measurements.value.T[:2], measurements.score
    variance, earlier = jnp.where(rate > 0, spread**2, 1), jnp.tri(len(x), k=-1, dtype=bool)
    stronger = (score > score[:, None]) | (score == score[:, None]) & earlier
    near = jnp.exp(-((x - x[:, None]) ** 2 + (y - y[:, None]) ** 2) / (2 * variance))
    density = rate * (near * stronger * measurements.valid).sum(1) / (2 * jnp.pi * variance)
    return jnp.log(density + 1e-37)
