"""How precise each detection is, by what it looks like."""

import flax.linen as nn
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nebp_jax.nn.gnn import Graph, Logits
from nebp_jax.nn.graph import columns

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
