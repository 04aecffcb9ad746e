import jax
import numpy as np
import pytest
from scipy.stats import multivariate_normal

from nebp_jax.bp.beliefs import Motion, Observation
from nebp_jax.bp.gating import best_of_each
from nebp_jax.bp.gaussian import Gaussians
from nebp_jax.bp.linalg import cholesky, identity
from nebp_jax.bp.model import process_root
from nebp_jax.bp.particles import Particles
from nebp_jax.bp.resampling import systematic
from nebp_jax.tracking.model import PlainConfig, plain_parameters

MEAN = np.array([1.0, -2.0, 0.5, 1.0])
ROOT = np.tril(np.random.default_rng(0).normal(0, 0.2, (4, 4))) + 0.6 * np.eye(4)
MOTION = Motion(np.eye(4) + 0.5 * np.eye(4, k=2), np.array([0.1, 0, 0, 0]), 0.3 * identity(4))
OBSERVATION = Observation(
    value=np.array([[1.8, -1.0, 0.2, 1.4], [0.6, -2.0, 0, 0]]).T,
    measured=np.array([[1.0, 1, 1, 1], [1, 1, 0, 0]]).T,
    noise=0.5 * identity(4),
)
ORIGIN = np.array([[0.5, 0.3]])


def gaussian_sum_cycle(mixture):
    """Textbook Kalman filters for each (weight, mean, covariance), and each origin of it."""
    move = MOTION.transition
    mixture = [
        (w, move @ m + MOTION.offset, move @ c @ move.T + 0.09 * np.eye(4)) for w, m, c in mixture
    ]
    likelihoods, posterior = [], [(w * (1 - ORIGIN.sum()), m, c) for w, m, c in mixture]
    for value, measured, share in zip(
        OBSERVATION.value.T, OBSERVATION.measured.T, ORIGIN[0], strict=True
    ):
        seen, parts = np.eye(4)[measured > 0], []
        for weight, mean, covariance in mixture:
            spread = seen @ (covariance + 0.25 * np.eye(4)) @ seen.T
            gain = covariance @ seen.T @ np.linalg.inv(spread) @ seen
            weight *= multivariate_normal(seen @ mean, spread).pdf(seen @ value)
            parts.append((weight, mean + gain @ (value - mean), covariance - gain @ covariance))
        likelihoods.append(sum(weight for weight, _, _ in parts))
        posterior += [(share * w / likelihoods[-1], m, c) for w, m, c in parts]
    return np.log(likelihoods), posterior


@pytest.mark.parametrize(("kind", "tolerance"), [(Gaussians, 1e-4), (Particles, 0.03)])
def test_two_cycles_agree_with_a_gaussian_sum_filter(kind, tolerance):
    belief, mixture = kind.create(MEAN[None], ROOT[..., None], 40_000), [(1, MEAN, ROOT @ ROOT.T)]
    for key in jax.random.split(jax.random.key(0)):
        belief = belief.predict(MOTION)
        log_likelihood = belief.log_likelihood(OBSERVATION)
        belief = belief.update(key, OBSERVATION, log_likelihood, ORIGIN[:, None])
        expected, mixture = gaussian_sum_cycle(mixture)
        mean = sum(w * m for w, m, _ in mixture)
        covariance = sum(w * (c + np.outer(m - mean, m - mean)) for w, m, c in mixture)
        mixture = [(1, mean, covariance)] if kind is Gaussians else mixture
        np.testing.assert_allclose(log_likelihood[0, 0], expected, 0, tolerance)
        np.testing.assert_allclose(belief.moments()[0][0], mean, 0, tolerance)
        np.testing.assert_allclose(belief.moments()[1][0], covariance, 0, tolerance)


@pytest.mark.parametrize("seed", range(3))
def test_two_readings_equal_two_measurements(seed):
    rng = np.random.default_rng(seed)
    belief = Gaussians.create(rng.normal(0, 1, (3, 4)), np.tile(ROOT[..., None], 3), 0)
    values, noise = rng.normal(0, 2, (4, 5)), np.tile(0.5 * identity(4), 3)
    position = np.tile([[1.0], [1], [0], [0]], 5)
    merged = Observation(values, np.ones((4, 5)), noise, readings=2)
    apart = Observation(np.tile(values, 2), np.hstack([np.ones((4, 5)), position]), noise)
    origin = rng.dirichlet(np.ones(11), 3)[:, 1:]

    def cycle(observation):
        log_likelihood = belief.log_likelihood(observation)
        shares = origin.reshape(log_likelihood.shape)
        return log_likelihood.ravel(), *belief.update(None, observation, log_likelihood, shares)

    for found, expected in zip(cycle(merged), cycle(apart), strict=True):
        np.testing.assert_allclose(found, expected, 1e-5, 1e-5)


def test_gated_likelihood_keeps_every_pair_of_a_crowd():
    rng = np.random.default_rng(0)
    states = rng.normal(0, 1, (12, 4, 1)) + rng.normal(0, 0.4, (12, 4, 4096))
    belief = Particles(np.float32(states), np.zeros((12, 4, 4), np.float32))
    noise = np.tile(0.4 * identity(4), 12)
    crowd = Observation(rng.normal(0, 1, (16, 4)).T, np.tile([1.0, 1, 0, 0], (16, 1)).T, noise)
    squares = ((crowd.value.T[None, :, :2, None] - states[:, None, :2]) ** 2).sum(2)
    dense = np.exp(-squares / 0.32).mean(-1) / (2 * np.pi * 0.16)
    np.testing.assert_allclose(
        np.exp(belief.log_likelihood(crowd, gated=0)[:, 0]), dense, 1e-3, 1e-7
    )
    np.testing.assert_allclose(
        np.exp(belief.log_likelihood(crowd)[:, 0]), dense, 0, 0.03 * dense.max()
    )
    assert ((dense > 0.1 * dense.max(1, keepdims=True)).sum(1) > 4).any()


@pytest.mark.parametrize("seed", range(5))
def test_gate_finds_what_sorting_finds(seed):
    merit = np.random.default_rng(seed).lognormal(0, 8, (6, 37))
    merit[0, 2:] = 0
    columns = np.asarray(best_of_each(merit, 4).columns)
    np.testing.assert_allclose(np.take_along_axis(merit, columns, 1), -np.sort(-merit)[:, :4], 1e-4)
    assert all(len(set(row)) == 4 for row in columns)


@pytest.mark.parametrize("seed", range(5))
def test_resampling_by_counting_equals_searching(seed):
    rng = np.random.default_rng(seed)
    weights, phase = rng.dirichlet(np.full(70, 0.3), 3), rng.random()
    expected = [np.searchsorted(np.cumsum(row), (np.arange(50) + phase) / 50) for row in weights]
    np.testing.assert_array_equal(systematic(weights, phase, 50), expected)


@pytest.mark.parametrize("rank", range(5))
def test_cholesky_takes_singular_covariances_too(rank):
    roots = np.random.default_rng(rank).normal(0, [[30], [30], [1], [1]], (50, 4, rank))
    covariance = np.float32(roots @ roots.swapaxes(1, 2))
    found = np.moveaxis(cholesky(np.moveaxis(covariance, 0, -1)), -1, 0)
    scale = np.sqrt(np.diagonal(covariance, 0, 1, 2)) + 1e-3
    error = (found @ found.swapaxes(1, 2) - covariance) / scale[:, None] / scale[..., None]
    np.testing.assert_allclose(error, 0, atol=1e-4)


def test_process_noise_is_that_of_white_acceleration():
    parameters, dt = plain_parameters(PlainConfig(process_noise=2.0)), 0.7
    root = np.asarray(process_root(parameters, dt, np.zeros((1, 2)), np.array([[0.6, 0.8]])))[
        ..., 0
    ]
    expected = 4 * np.kron([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]], np.eye(2))
    np.testing.assert_allclose(root @ root.T, expected, atol=1e-5)
