"""Systematic resampling of all objects' particles at once."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from nebp_jax.bp.linalg import stored

_BLOCK = 32


def _running_sums(terms: Float[Array, "I K"]) -> Float[Array, "I K"]:
    """`cumsum` by small matrix products, which is faster: within blocks, then over the blocks."""

    def summed(values: Array, shift: int) -> Array:
        earlier = np.tri(values.shape[-1], k=-shift, dtype=np.float32).T
        return jnp.matmul(values, earlier, precision="highest")

    rows, count = terms.shape
    padded = stored(jnp.pad(terms, ((0, 0), (0, -count % _BLOCK))))
    within = summed(padded.reshape(rows, padded.shape[1] // _BLOCK, _BLOCK), 0)
    before = summed(within[..., -1], 1)
    return stored(within + before[..., None]).reshape(padded.shape)[:, :count]


def systematic(weights: Float[Array, "I K"], phase: Array, count: int) -> Int[Array, "I count"]:
    """Draws with offset `phase` in [0, 1), by counting the weights that end before each draw."""
    total, rows = _running_sums(weights), len(weights)
    ends = jnp.ceil(total[:, :-1] / total[:, -1:] * count - phase).astype(jnp.int32)
    # One flat scatter is the cheapest. Each row has a spare cell for ends after its last draw.
    cells = stored(jnp.clip(ends, 0, count) + (count + 1) * jnp.arange(rows)[:, None]).ravel()
    ended = jnp.zeros(rows * (count + 1)).at[cells].add(1, mode="promise_in_bounds")
    return _running_sums(ended.reshape(rows, count + 1)[:, :count]).astype(jnp.int32)
