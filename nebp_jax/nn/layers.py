"""Building blocks."""

from typing import Any

import flax.linen as nn
from jax import Array
from jaxtyping import Float


class Mlp(nn.Module):
    """One hidden layer with a leaky ReLU, like every small network of the paper."""

    hidden: int
    outputs: int

    @nn.compact
    def __call__(self, inputs: Float[Array, "*n inputs"]) -> Float[Array, "*n outputs"]:
        hidden = nn.leaky_relu(nn.Dense(self.hidden, name="Dense_1")(inputs))
        return nn.Dense(self.outputs, name="Dense_0")(hidden)  # As model files name the layers.


def forward(network: nn.Module, weights: Any, inputs: Any) -> Any:
    return network.apply({"params": weights}, inputs)
