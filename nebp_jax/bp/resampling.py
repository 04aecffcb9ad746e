"""Systematic resampling."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from nebp_jax.bp.cpu import faster_on_cpu

_BLOCK = 32


def _cumsum(terms: Float[Array, " K"]) -> Float[Array, " K"]:
    """`jnp.cumsum`, by products with triangles of ones: within blocks, then over the blocks."""
    blocks = jnp.pad(terms, (0, -len(terms) % _BLOCK)).reshape(-1, _BLOCK)
    within = jnp.matmul(blocks, np.tri(_BLOCK, dtype=np.float32).T, precision="highest")
    if len(blocks) > _BLOCK:
        before = jnp.pad(_cumsum(within[:-1, -1]), (1, 0))
    else:
        earlier = np.tri(len(blocks), k=-1, dtype=np.float32).T
        before = jnp.matmul(within[:, -1], earlier, precision="highest")
    return (within + before[:, None]).ravel()[: len(terms)]


def systematic(
    weights: Float[Array, " K"], phase: Float[Array, ""], count: int
) -> Int[Array, " count"]:
    """Which weight each of the points (n + phase) / count falls in, for `phase` in [0, 1).

    That is `searchsorted`, done by counting the weights that end before each point.
    """
    sums = faster_on_cpu(_cumsum, jnp.cumsum, weights)
    ends = jnp.ceil(sums[:-1] / sums[-1] * count - phase).astype(jnp.int32)
    ended = jnp.zeros(count + 1).at[jnp.clip(ends, 0, count)].add(1, mode="promise_in_bounds")
    return faster_on_cpu(_cumsum, jnp.cumsum, ended[:count]).astype(jnp.int32)
