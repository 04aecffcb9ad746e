"""A small network says how precise each detection is. It affects the update and births."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nebp_jax.bp.beliefs import Belief, Likelihood
from nebp_jax.bp.linalg import oriented, squared
from nebp_jax.nn.features import columns
from nebp_jax.nn.gnn import Graph, Logits
from nebp_jax.system.types import Objects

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
