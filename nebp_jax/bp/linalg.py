"""Linear algebra for the small matrices of one object, in full float32 on every device.

These functions replace `@` and `jnp.linalg`. On an accelerator, `@` would round to TF32 or
bfloat16. On a CPU, both would call a library for each tiny matrix, which is slow.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nebp_jax.bp.cpu import computed_once, faster_on_cpu
from nebp_jax.bp.trees import Leaf

Scalar = Float[Array, ""]
"""An array that holds a single number."""
Vector = Float[Array, " n"]
"""A vector of n values, such as a state."""
Matrix = Float[Array, "n n"]
"""A square matrix, such as the covariance of a state."""
Columns = Float[Array, "n K"]
"""K vectors of n values each, side by side, so that a matrix applies to all of them at once."""
Matrices = Float[Array, "n n K"]
"""K square matrices, stacked along the last axis."""

_STATE_SIZE = 4
"""The longest inner dimension for which `matmul` writes out each term of the product."""


@functools.cache
def _ones(count: int) -> np.ndarray:
    """Returns a vector of `count` ones, and the same array object in each call.

    XLA can merge equal sums inside a `cond` only if they use the same array.
    """
    return np.ones(count, np.float32)


def total(terms: Array, axis: int = -1, keepdims: bool = False) -> Array:
    """Sums along a long axis, like `terms.sum(axis)`, but faster on a CPU before JAX 0.12.

    Args:
        terms: The array to sum.
        axis: The axis to sum along.
        keepdims: Whether the result keeps that axis, with length 1.

    Returns:
        The sums, as floats.
    """
    axis %= terms.ndim
    ones = _ones(terms.shape[axis])
    if jax.__version_info__ >= (0, 12):  # In these versions, XLA's plain sum is the faster form.
        return terms.sum(axis, jnp.result_type(terms, ones), keepdims=keepdims)
    by_product = functools.partial(jnp.tensordot, b=ones, axes=(axis, 0), precision="highest")
    sums = faster_on_cpu(by_product, lambda x: x.sum(axis, jnp.result_type(x, ones)), terms)
    return jnp.expand_dims(sums, axis) if keepdims else sums


def matmul(*factors: Leaf) -> Array:
    """Multiplies small matrices from left to right, like `a @ b @ ...`.

    Args:
        *factors: The matrices. The last may be a vector.

    Returns:
        The product.
    """

    def times(a: Array, b: Array) -> Array:
        if b.ndim == 1:
            return times(a, b[:, None])[:, 0]
        if not 0 < len(b) <= _STATE_SIZE:
            return total(a[:, None] * b.T)
        product = functools.reduce(jnp.add, (a[:, k, None] * b[k] for k in range(len(b))))
        return computed_once(product)

    return functools.reduce(times, factors)


def _diagonal(matrix: Matrix) -> Vector:
    """Returns the diagonal of `matrix`."""
    return matmul(matrix * jnp.eye(len(matrix)), jnp.ones(len(matrix)))


def _inverse_cholesky(covariance: Matrix) -> Matrix:
    """Returns the lower triangular W with W C W' = I for a `covariance` C, by elimination."""
    size = len(covariance)
    reduced, steps = covariance, jnp.eye(size)
    for k in range(size - 1):
        factor = (reduced[:, k] / reduced[k, k] * (np.arange(size) > k))[:, None]
        reduced = reduced - factor * reduced[k]
        steps = steps - factor * steps[k]
    return steps / jnp.sqrt(_diagonal(reduced))[:, None]


def inverse(covariance: Matrix) -> Matrix:
    """Returns the inverse of a positive definite `covariance`."""
    W = _inverse_cholesky(covariance)
    return matmul(W.T, W)


def cholesky(covariance: Matrix) -> Matrix:
    """Returns the lower triangular L with L L' = `covariance`, which may be singular."""
    covariance = covariance + (2e-6 * covariance + 1e-12) * jnp.eye(len(covariance))
    return matmul(covariance, _inverse_cholesky(covariance).T)


def log_normal(points: Columns, covariance: Matrix) -> Float[Array, " K"]:
    """Returns the log density of each column of `points` under N(0, `covariance`)."""
    W = _inverse_cholesky(covariance)
    log_peak = jnp.log(_diagonal(W) / jnp.sqrt(2 * jnp.pi))
    return functools.reduce(jnp.add, log_peak[:, None] - matmul(W, points) ** 2 / 2)


def inverses(covariances: Matrices) -> Matrices:
    """Inverts each of K stacked `covariances`, by Gauss-Jordan elimination."""
    size = len(covariances)
    rows = [[*row, *unit] for row, unit in zip(covariances, np.eye(size).tolist(), strict=True)]
    for k in range(size):
        pivot = [value / rows[k][k] for value in rows[k]]
        rows = [[v - row[k] * p for v, p in zip(row, pivot, strict=True)] for row in rows]
        rows[k] = pivot
    return jnp.array([row[size:] for row in rows])


def _mahalanobis(points: Columns, covariances: Matrices) -> tuple[Float[Array, " K"], ...]:
    """Computes each point's squared Mahalanobis distance from zero, by Gaussian elimination.

    Each column of `points` has a separate covariance. Returns the squared distances `[K]`, and the
    log determinants of the `covariances`, `[K]`.
    """
    rows = [[*row, value] for row, value in zip(covariances, points, strict=True)]
    distance = log_determinant = jnp.zeros(())
    while rows:
        variance, *pivot = rows.pop(0)
        distance += pivot[-1] ** 2 / variance
        log_determinant += jnp.log(variance)
        rows = [[v - r[0] / variance * p for v, p in zip(r[1:], pivot, strict=True)] for r in rows]
    return distance, log_determinant


def each_times(matrices: Float[Array, "n m K"], vectors: Float[Array, "m *l K"]) -> Array:
    """Multiplies each of K matrices by the vector or matrix that has the same last index.

    Args:
        matrices: The left factors, `[n, m, K]`.
        vectors: The right factors, which are vectors `[m, K]` or matrices `[m, l, K]`.

    Returns:
        The products, `[n, K]` or `[n, l, K]`.
    """
    return jnp.array([sum(a * b for a, b in zip(row, vectors, strict=True)) for row in matrices])


def _log1p(x: Array) -> Array:
    """Returns log(1 + x) for x >= 0. Unlike `jnp.log1p`, this is vectorised on a CPU."""
    small = jnp.minimum(x, 0.03)
    series = small * (1 - small * (1 / 2 - small * (1 / 3 - small / 4)))
    return jnp.where(x < 0.03, series, jnp.log(1 + x))


def log_student_t(squared: Array, size: int, tails: Scalar) -> Array:
    """Evaluates the log density of Student's t, relative to the peak of the normal density.

    Args:
        squared: The squared Mahalanobis distances.
        size: The number of dimensions, which must be 2 or 4.
        tails: The reciprocal of the degrees of freedom. With 0, the density is normal.

    Returns:
        The log density minus the log peak of the normal density with the same scale matrix, in the
            shape of `squared`.
    """
    tails = jnp.maximum(tails, 1e-8)
    log_spread = faster_on_cpu(_log1p, jnp.log1p, tails * squared)
    return (size == 4) * jnp.log1p(2 * tails) - (1 / tails + size) / 2 * log_spread


def log_residual(
    points: Columns, spread: Matrix, noise: Matrix | Matrices, tails: Scalar | None
) -> Float[Array, " K"]:
    """Evaluates the log density of residuals, under a normal density or under Student's t.

    Args:
        points: The residuals, which are measurements minus their prediction, `[n, K]`.
        spread: The covariance of the predicted measurement, `[n, n]`.
        noise: The covariance of the measurement noise, `[n, n]`. With `tails`, it may be
            `[n, n, K]`, with a matrix for each residual.
        tails: The reciprocal of the degrees of freedom of Student's t, or None for a normal
            density.

    Returns:
        The log density of each residual, `[K]`.
    """
    if tails is None:
        return log_normal(points, spread + noise)
    size = len(points)
    covariances = spread[..., None] + noise.reshape(size, size, -1)
    squared, log_determinant = _mahalanobis(points, covariances)
    return log_student_t(squared, size, tails) - (log_determinant + size * np.log(2 * np.pi)) / 2


def log_mean_exp(terms: Float[Array, " K"]) -> Scalar:
    """Returns log(mean(exp(`terms`))), without overflow or underflow."""
    peak = terms.max()
    return peak + jnp.log(total(jnp.exp(terms - peak)) / len(terms))


def weighted_moments(points: Columns, weights: Float[Array, " K"]) -> tuple[Vector, Matrix]:
    """Returns the mean and the covariance of the columns of `points`, whose `weights` sum to 1."""
    mean = matmul(points, weights)
    deviations = points - mean[:, None]
    return mean, matmul(weights * deviations, deviations.T)


def squared(root: Matrix) -> Matrix:
    """Returns `root @ root.T`, the covariance of which `root` is a square root."""
    return matmul(root, root.T)


def oriented(spread: Float[Array, "2"], heading: Float[Array, "2"]) -> Float[Array, "2 2"]:
    """Builds the square root of a 2-D covariance whose main axes follow a heading.

    Args:
        spread: The standard deviations along and across the heading, `[2]`.
        heading: A unit vector, `[2]`. If it is zero, the covariance is the same in all directions.

    Returns:
        The symmetric square root of the covariance, `[2, 2]`.
    """
    along, across = spread
    stretched = across * jnp.eye(2) + (along - across) * jnp.outer(heading, heading)
    known = (heading[0] != 0) | (heading[1] != 0)
    return jnp.where(known, stretched, jnp.sqrt((along**2 + across**2) / 2) * jnp.eye(2))


def block_diagonal(a: Matrix, b: Matrix) -> Float[Array, "2*n 2*n"]:
    """Returns the matrix that has the equally large blocks `a` and `b` on its diagonal."""
    return jnp.kron(np.diag([1, 0]), a) + jnp.kron(np.diag([0, 1]), b)


def norm(vectors: Float[Array, "*n 2"]) -> Float[Array, " *n"]:
    """Returns the length of each of the 2-D `vectors`, with a gradient that is finite at zero."""
    return jnp.sqrt(vectors[..., 0] ** 2 + vectors[..., 1] ** 2 + 1e-12)
