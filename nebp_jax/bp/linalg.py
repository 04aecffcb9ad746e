"""Algebra of one object's small matrices, in full float32 on every device.

On an accelerator `@` would fall to TF32 or bfloat16, and on a CPU it and `jnp.linalg` call a
library for each tiny matrix.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nebp_jax.bp.cpu import computed_once, faster_on_cpu
from nebp_jax.bp.trees import Leaf

_STATE_SIZE = 4


@functools.cache
def _ones(count: int) -> np.ndarray:
    """Returns the same array each time. Only then can XLA merge equal sums inside a `cond`."""
    return np.ones(count, np.float32)


def total(terms: Array, axis: int = -1, keepdims: bool = False) -> Array:
    """`terms.sum(axis)`, for a long axis."""
    ones, axis = _ones(terms.shape[axis]), axis % terms.ndim
    if jax.__version_info__ >= (0, 12):  # From there on, XLA's own sum is the faster one.
        return terms.sum(axis, jnp.result_type(terms, ones), keepdims=keepdims)
    by_product = functools.partial(jnp.tensordot, b=ones, axes=(axis, 0), precision="highest")
    sums = faster_on_cpu(by_product, lambda own: own.sum(axis, jnp.result_type(own, ones)), terms)
    return jnp.expand_dims(sums, axis) if keepdims else sums


def matmul(*factors: Leaf) -> Array:
    """`a @ b @ ...`, of which the last may be a vector."""

    def times(a: Array, b: Array) -> Array:
        if b.ndim == 1:
            return times(a, b[:, None])[:, 0]
        if not 0 < len(b) <= _STATE_SIZE:
            return total(a[:, None] * b.T)
        product = functools.reduce(jnp.add, (a[:, k, None] * b[k] for k in range(len(b))))
        return computed_once(product)

    return functools.reduce(times, factors)


def _diagonal(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    return matmul(matrix * jnp.eye(len(matrix)), jnp.ones(len(matrix)))


def _inverse_cholesky(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower triangular W with W C W' = I, by Gaussian elimination."""
    size = len(covariance)
    reduced, steps = covariance, jnp.eye(size)
    for k in range(size - 1):
        factor = (reduced[:, k] / reduced[k, k] * (np.arange(size) > k))[:, None]
        reduced, steps = reduced - factor * reduced[k], steps - factor * steps[k]
    return steps / jnp.sqrt(_diagonal(reduced))[:, None]


def inverse(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    W = _inverse_cholesky(covariance)
    return matmul(W.T, W)


def cholesky(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower triangular root of a covariance, which may be singular."""
    covariance = covariance + (2e-6 * covariance + 1e-12) * jnp.eye(len(covariance))
    return matmul(covariance, _inverse_cholesky(covariance).T)


def log_normal(points: Float[Array, "n K"], covariance: Float[Array, "n n"]) -> Float[Array, " K"]:
    """The log density of each column under N(0, covariance)."""
    W = _inverse_cholesky(covariance)
    log_peak = jnp.log(_diagonal(W) / jnp.sqrt(2 * jnp.pi))
    return functools.reduce(jnp.add, log_peak[:, None] - matmul(W, points) ** 2 / 2)


def inverses(covariances: Float[Array, "n n K"]) -> Float[Array, "n n K"]:
    """The inverse of each, by Gauss and Jordan's elimination."""
    size = len(covariances)
    rows = [[*row, *unit] for row, unit in zip(covariances, np.eye(size).tolist(), strict=True)]
    for k in range(size):
        pivot = [value / rows[k][k] for value in rows[k]]
        rows = [[v - row[k] * p for v, p in zip(row, pivot, strict=True)] for row in rows]
        rows[k] = pivot
    return jnp.array([row[size:] for row in rows])


def _mahalanobis(
    points: Float[Array, "n K"], covariances: Float[Array, "n n K"]
) -> tuple[Float[Array, " K"], Float[Array, " K"]]:
    """The squared distance of each column and the log determinant of its C, by elimination."""
    rows = [[*row, value] for row, value in zip(covariances, points, strict=True)]
    squared = log_determinant = jnp.zeros(())
    while rows:
        (variance, *pivot), *rows = rows
        squared += pivot[-1] ** 2 / variance
        log_determinant += jnp.log(variance)
        rows = [
            [v - own / variance * p for v, p in zip(row, pivot, strict=True)] for own, *row in rows
        ]
    return squared, log_determinant


def each_times(matrices: Float[Array, "n m K"], vectors: Float[Array, "m *l K"]) -> Array:
    """[n, *l, K]: each of K matrices times its own vector, or its own matrix."""
    return jnp.array([sum(a * b for a, b in zip(row, vectors, strict=True)) for row in matrices])


def _log1p(x: Array) -> Array:
    """`jnp.log1p`, for x >= 0."""
    small = jnp.minimum(x, 0.03)
    return jnp.where(
        x < 0.03, small * (1 - small * (1 / 2 - small * (1 / 3 - small / 4))), jnp.log(1 + x)
    )


def log_student_t(squared: Array, size: int, tails: Float[Array, ""]) -> Array:
    """The log of Student's t at a `squared` Mahalanobis distance, over the normal density's peak.

    There are 1 / `tails` degrees of freedom, and 2 or 4 dimensions.
    """
    tails = jnp.maximum(tails, 1e-8)
    log_spread = faster_on_cpu(_log1p, jnp.log1p, tails * squared)
    return (size == 4) * jnp.log1p(2 * tails) - (1 / tails + size) / 2 * log_spread


def log_residual(
    points: Float[Array, "n K"],
    spread: Float[Array, "n n"],
    noise: Float[Array, "n n"] | Float[Array, "n n K"],
    tails: Float[Array, ""] | None,
) -> Float[Array, " K"]:
    """The log density of each column, whose covariance is `spread` + `noise`, or its own."""
    if tails is None:
        return log_normal(points, spread + noise)
    size = len(points)
    each = spread[..., None] + noise.reshape(size, size, -1)
    squared, log_determinant = _mahalanobis(points, each)
    return log_student_t(squared, size, tails) - (log_determinant + size * np.log(2 * np.pi)) / 2


def log_mean_exp(terms: Float[Array, " K"]) -> Float[Array, ""]:
    peak = terms.max()
    return peak + jnp.log(total(jnp.exp(terms - peak)) / len(terms))


def weighted_moments(
    points: Float[Array, "n K"], weights: Float[Array, " K"]
) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The mean and covariance of the columns, for weights that sum to 1."""
    mean = matmul(points, weights)
    deviations = points - mean[:, None]
    return mean, matmul(weights * deviations, deviations.T)


def squared(root: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return matmul(root, root.T)


def oriented(spread: Float[Array, "2"], heading: Float[Array, "2"]) -> Float[Array, "2 2"]:
    """A covariance root with `spread` along and across `heading`; round if `heading` is zero."""
    along, across = spread
    stretched = across * jnp.eye(2) + (along - across) * jnp.outer(heading, heading)
    known = (heading[0] != 0) | (heading[1] != 0)
    return jnp.where(known, stretched, jnp.sqrt((along**2 + across**2) / 2) * jnp.eye(2))


def block_diagonal(a: Float[Array, "n n"], b: Float[Array, "n n"]) -> Float[Array, "2*n 2*n"]:
    return jnp.kron(np.diag([1, 0]), a) + jnp.kron(np.diag([0, 1]), b)


def norm(vectors: Float[Array, "*n 2"]) -> Float[Array, " *n"]:
    """Length, with a finite gradient at zero."""
    return jnp.sqrt(vectors[..., 0] ** 2 + vectors[..., 1] ** 2 + 1e-12)
