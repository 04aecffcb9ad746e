"""Algebra of 4 x 4 matrices, one for each of N objects, written as elementwise operations.

These fuse with their neighbours, and they stay in float32 on accelerators, where a matrix
product would fall to TF32 or bfloat16. Objects lie along the last axis, which is the one that
vector units work along.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from nebp_jax.bp.types import Leaf


def stored(array: Leaf) -> Array:
    """The same values, computed once and laid out in this order before anything reads them.

    XLA would else fuse their making into each use, and loop in whatever order that use has.
    """
    return jax.lax.optimization_barrier(jnp.asarray(array))


def row_sums(terms: Float[Array, "*n J"]) -> Float[Array, " *n"]:
    """As a product with ones, which a CPU does several times faster than a sum."""
    ones = np.ones(terms.shape[-1], np.float32)
    return jnp.matmul(stored(terms), ones, precision=jax.lax.Precision.HIGHEST)


def objects_last(array: Float[Leaf, "N ..."]) -> Float[Array, "... N"]:
    moved = jnp.moveaxis(stored(array), 0, -1)
    return stored(moved.ravel()).reshape(moved.shape)


def objects_first(array: Float[Array, "... N"]) -> Float[Array, "N ..."]:
    return jnp.moveaxis(stored(array), -1, 0)


def identity(size: int) -> Float[Leaf, "size size 1"]:
    return np.eye(size, dtype=np.float32)[..., None]


def transposed(matrix: Float[Array, "p q N"]) -> Float[Array, "q p N"]:
    return matrix.swapaxes(0, 1)


def diagonal(matrix: Float[Array, "p p N"]) -> Float[Array, "p N"]:
    return apply(matrix * identity(len(matrix)), jnp.ones(len(matrix)))


def apply(matrix: Float[Array, "p q *n"], vector: Float[Array, "q *n"]) -> Float[Array, "p *n"]:
    first, *others = (matrix[:, k] * vector[k] for k in range(len(vector)))
    return sum(others, first)


def matmul(a: Float[Array, "p q N"], b: Float[Array, "q r N"]) -> Float[Array, "p r N"]:
    return apply(a[:, :, None], b)


def square(root: Float[Array, "p q N"]) -> Float[Array, "p p N"]:
    """The covariance of which `root` is a square root."""
    return matmul(root, transposed(root))


def scatter(vectors: Float[Array, "p N K"], weights: Float[Leaf, "#N #K"]) -> Float[Array, "p p N"]:
    """The weighted sum of the outer products of each object's K vectors."""
    size = len(vectors)
    rows = [row_sums(weights * vectors[k] * vectors[: k + 1]) for k in range(size)]
    lower = stored(jnp.stack([jnp.pad(row, ((0, size - len(row)), (0, 0))) for row in rows]))
    return lower + transposed(lower) * (1 - identity(size))


def whitener(covariance: Float[Array, "p p N"]) -> Float[Array, "p p N"]:
    """The lower triangular W with W C W' = I.

    Its first rows whiten the first components on their own. So one W serves measurements with
    and without velocity: for the latter, ignore the last two whitened values.
    """
    size = len(covariance)
    reduced, steps = covariance, identity(size)
    for k in range(size - 1):
        factor = (reduced[:, k] / reduced[k, k] * (np.arange(size) > k)[:, None])[:, None]
        reduced, steps = reduced - factor * reduced[k], steps - factor * steps[k]
    return stored(steps / jnp.sqrt(diagonal(reduced))[:, None])


def cholesky(covariance: Float[Array, "p p N"]) -> Float[Array, "p p N"]:
    """The lower triangular root of a covariance, which may be singular."""
    covariance = stored(covariance + (2e-6 * covariance + 1e-12) * identity(len(covariance)))
    return matmul(covariance, transposed(whitener(covariance)))


def oriented(spread: Float[Array, "2 #N"], heading: Float[Array, "2 N"]) -> Float[Array, "2 2 N"]:
    """A covariance root with `spread` along and across `heading`; round if `heading` is zero."""
    along, across = spread
    stretched = across * identity(2) + (along - across) * heading[:, None] * heading
    known = (heading[0] != 0) | (heading[1] != 0)
    return jnp.where(known, stretched, jnp.sqrt((along**2 + across**2) / 2) * identity(2))


def blocks(weights: Float[Leaf, "2 2"], block: Float[Array, "2 2 N"]) -> Float[Array, "4 4 N"]:
    """The Kronecker product: `block` in each quadrant, times that quadrant's weight."""
    return stored(weights[:, None, :, None, None] * block[:, None]).reshape(4, 4, -1)


def block_diagonal(a: Float[Array, "2 2 N"], b: Float[Array, "2 2 N"]) -> Float[Array, "4 4 N"]:
    return blocks(np.diag([1, 0]), a) + blocks(np.diag([0, 1]), b)


def norm(vectors: Float[Array, "*n 2"]) -> Float[Array, " *n"]:
    """Length, with a finite gradient at zero."""
    return jnp.sqrt(vectors[..., 0] ** 2 + vectors[..., 1] ** 2 + 1e-12)
