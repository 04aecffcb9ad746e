"""Algebra of 4 x 4 matrices, written as elementwise operations.

These fuse with their neighbours, and they stay in float32 on accelerators, where a matrix
product would fall to TF32 or bfloat16.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float


def matmul(a: Float[Array, "*n p q"], b: Float[Array, "*n q r"]) -> Float[Array, "*n p r"]:
    first, *others = (a[..., :, k, None] * b[..., None, k, :] for k in range(a.shape[-1]))
    return sum(others, first)


def square(root: Float[Array, "*n p q"]) -> Float[Array, "*n p p"]:
    """The covariance of which `root` is a square root."""
    return matmul(root, jnp.matrix_transpose(root))


def whitener(covariance: Float[Array, "*n p p"]) -> Float[Array, "*n p p"]:
    """The lower triangular W with W C W' = I.

    Its first rows whiten the first components on their own. So one W serves measurements with
    and without velocity: for the latter, ignore the last two whitened values.
    """
    size = covariance.shape[-1]
    rows = jnp.concatenate([covariance, jnp.broadcast_to(jnp.eye(size), covariance.shape)], -1)
    for k in range(size - 1):
        factor = rows[..., :, k] / rows[..., k, k, None] * (jnp.arange(size) > k)
        rows -= factor[..., None] * rows[..., None, k, :]
    pivots = (rows[..., :size] * jnp.eye(size)).sum(-1, keepdims=True)
    return rows[..., size:] / jnp.sqrt(pivots)


def oriented(spread: Float[Array, "*n 2"], heading: Float[Array, "*n 2"]) -> Float[Array, "*n 2 2"]:
    """A covariance root with `spread` along and across `heading`; round if `heading` is zero."""
    along, across = spread[..., 0, None, None], spread[..., 1, None, None]
    projection = heading[..., :, None] * heading[..., None, :]
    known = (heading != 0).any(-1)[..., None, None]
    stretched = across * jnp.eye(2) + (along - across) * projection
    return jnp.where(known, stretched, jnp.sqrt((along**2 + across**2) / 2) * jnp.eye(2))


def blocks(weights: Float[Array, "2 2"], block: Float[Array, "*n 2 2"]) -> Float[Array, "*n 4 4"]:
    """The Kronecker product: `block` in each quadrant, times that quadrant's weight."""
    return (weights[:, None, :, None] * block[..., None, :, None, :]).reshape(
        *block.shape[:-2], 4, 4
    )


def block_diagonal(a: Float[Array, "*n 2 2"], b: Float[Array, "*n 2 2"]) -> Float[Array, "*n 4 4"]:
    return blocks(jnp.diag(jnp.array([1.0, 0.0])), a) + blocks(jnp.diag(jnp.array([0.0, 1.0])), b)


def norm(vectors: Float[Array, "*n p"]) -> Float[Array, " *n"]:
    """Length, with a finite gradient at zero."""
    return jnp.sqrt((vectors**2).sum(-1) + 1e-12)
