"""Each helper against the NumPy or SciPy call that it stands for."""

import jax
import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from nebp_jax.bp import linalg


@pytest.mark.parametrize("inner", [0, 1, 4, 37])
def test_matmul_is_the_product(inner):
    rng = np.random.default_rng(inner)
    a, b, c = (rng.normal(size=shape) for shape in ((3, inner), (inner, 2), 2))
    np.testing.assert_allclose(jax.jit(linalg.matmul)(a, b, c), a @ b @ c, 0, 1e-5)


@pytest.mark.parametrize("size", [2, 4])
@pytest.mark.parametrize("seed", range(3))
def test_inverse_density_and_moments(size, seed):
    rng = np.random.default_rng(seed)
    points, weights = rng.normal(size=(size, 9)), rng.dirichlet(np.ones(9))
    covariance = np.cov(points, aweights=weights, bias=True)
    mean, result = jax.jit(linalg.weighted_moments)(points, weights)
    np.testing.assert_allclose(mean, points @ weights, 0, 1e-5)
    np.testing.assert_allclose(result, covariance, 0, 1e-5)
    np.testing.assert_allclose(jax.jit(linalg.inverse)(result) @ covariance, np.eye(size), 0, 1e-4)
    expected = multivariate_normal(cov=covariance).logpdf(points.T)
    np.testing.assert_allclose(jax.jit(linalg.log_normal)(points, covariance), expected, 1e-4)


def test_total_is_the_sum_along_either_axis():
    terms = np.random.default_rng(0).random((5, 40), np.float32)
    for axis in (0, 1, -1):
        result = linalg.total(terms, axis, keepdims=True)
        np.testing.assert_allclose(result, terms.sum(axis, keepdims=True), 1e-6)


def test_log1p_keeps_its_digits_at_any_size():
    x = np.append(np.geomspace(1e-12, 1e12, 500, dtype=np.float32), np.float32(0))
    np.testing.assert_allclose(jax.jit(linalg._log1p)(x), np.log1p(x), 5e-6)


def test_log_mean_exp_does_not_underflow():
    terms = np.array([-1000.0, -1001, -2000])
    np.testing.assert_allclose(jax.jit(linalg.log_mean_exp)(terms), logsumexp(terms, b=1 / 3), 1e-6)


@pytest.mark.parametrize("rank", range(5))
def test_cholesky_takes_singular_covariances_too(rank):
    roots = np.random.default_rng(rank).normal(0, [[30], [30], [1], [1]], (50, 4, rank))
    covariance = np.float32(roots @ roots.swapaxes(1, 2))
    result = np.asarray(jax.jit(jax.vmap(linalg.cholesky))(covariance))
    scale = np.sqrt(np.diagonal(covariance, 0, 1, 2)) + 1e-3
    error = (result @ result.swapaxes(1, 2) - covariance) / scale[:, None] / scale[..., None]
    np.testing.assert_allclose(error, 0, atol=1e-4)
