import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

from nebp_jax.bp.beliefs import Gaussian, Likelihood, Observation, Transition
from nebp_jax.bp.gating import best_of_each
from nebp_jax.bp.particles import Particles, systematic
from nebp_jax.system.models import process_noise

MEAN = np.array([1.0, -2.0, 0.5, 1.0])
ROOT = np.tril(np.random.default_rng(0).normal(0, 0.2, (4, 4))) + 0.6 * np.eye(4)
TRANSITION = Transition(
    np.eye(4) + 0.5 * np.eye(4, k=2), np.array([0.1, 0, 0, 0]), 0.09 * np.eye(4)
)
VALUES = np.array([[1.8, -1.0, 0.2, 1.4], [0.6, -2.0, 0, 0]]).T
SHARES = np.array([[0, 0.3], [0.5, 0]])


def components(values):
    """The position alone, and the whole state."""
    weights = np.zeros(values.shape[1])
    return [Observation(values[:m], np.eye(m, 4), 0.25 * np.eye(m), weights) for m in (2, 4)]


@jax.jit
def cycle(belief, key, values, shares):
    belief, observations = belief.predict(TRANSITION), components(values)
    log_likelihood = jnp.stack([belief.log_likelihood(observation) for observation in observations])
    belief = belief.update(key, Likelihood(None, observations, log_likelihood, shares), 1)
    return belief, log_likelihood, belief.mean, belief.covariance


def gaussian_sum_cycle(mixture, values, shares):
    """Textbook Kalman filters for each (weight, mean, covariance), and each origin of it."""
    move, offset, noise = TRANSITION
    mixture = [(w, move @ m + offset, move @ c @ move.T + noise) for w, m, c in mixture]
    likelihoods = np.zeros(shares.shape)
    posterior = [(w * (1 - shares.sum()), m, c) for w, m, c in mixture]
    for (component, j), share in np.ndenumerate(shares):
        seen, value, parts = np.eye(2 + 2 * component, 4), values[:, j], []
        for weight, mean, covariance in mixture:
            spread = seen @ (covariance + 0.25 * np.eye(4)) @ seen.T
            gain = covariance @ seen.T @ np.linalg.inv(spread) @ seen
            weight *= multivariate_normal(seen @ mean, spread).pdf(seen @ value)
            parts.append((weight, mean + gain @ (value - mean), covariance - gain @ covariance))
        likelihoods[component, j] = sum(weight for weight, _, _ in parts)
        posterior += [(share * w / likelihoods[component, j], m, c) for w, m, c in parts]
    mean = sum(w * m for w, m, _ in posterior)
    covariance = sum(w * (c + np.outer(m - mean, m - mean)) for w, m, c in posterior)
    return posterior, np.log(likelihoods), mean, covariance


@pytest.mark.parametrize(("particles", "tolerance"), [(0, 1e-4), (40_000, 0.03)])
def test_two_cycles_agree_with_a_gaussian_sum_filter(particles, tolerance):
    belief, mixture = Gaussian(MEAN, ROOT @ ROOT.T), [(1, MEAN, ROOT @ ROOT.T)]
    belief = jax.jit(Particles.of, static_argnums=1)(belief, particles) if particles else belief
    for key in jax.random.split(jax.random.key(0)):
        belief, *results = cycle(belief, key, VALUES, SHARES)
        mixture, *expected = gaussian_sum_cycle(mixture, VALUES, SHARES)
        mixture = mixture if particles else [(1, *expected[1:])]
        for result, reference in zip(results, expected, strict=True):
            np.testing.assert_allclose(result, reference, 0, tolerance)


@pytest.mark.parametrize("seed", range(3))
def test_each_component_of_each_measurement_counts_as_a_measurement_of_its_own(seed):
    rng = np.random.default_rng(seed)
    prior, values = Gaussian(rng.normal(0, 1, 4), ROOT @ ROOT.T), rng.normal(0, 2, (4, 5))
    shares = rng.dirichlet(np.ones(11))[1:].reshape(2, 5)
    expected = gaussian_sum_cycle([(1, *prior)], values, shares)[1:]
    for result, reference in zip(cycle(prior, None, values, shares)[1:], expected, strict=True):
        np.testing.assert_allclose(result, reference, 1e-5, 1e-5)


def test_gated_likelihood_keeps_every_pair_of_a_crowd():
    rng = np.random.default_rng(0)
    states = rng.normal(0, 1, (12, 4, 1)) + rng.normal(0, 0.4, (12, 4, 4096))
    beliefs = Particles(np.float32(states), np.zeros((12, 4, 4), np.float32))
    values = rng.normal(0, 1, (16, 4)).T[:2]
    crowd = Observation(jnp.array(values), np.eye(2, 4), 0.16 * np.eye(2), np.zeros(16))
    squares = ((values.T[None, :, :, None] - states[:, None, :2]) ** 2).sum(2)
    dense = np.exp(-squares / 0.32).mean(-1) / (2 * np.pi * 0.16)

    def likelihood(**options):
        return np.exp(jax.jit(jax.vmap(lambda b: b.log_likelihood(crowd, **options)))(beliefs))

    np.testing.assert_allclose(likelihood(gated=16), dense, 1e-3, 1e-7)
    np.testing.assert_allclose(likelihood(), dense, 0, 0.03 * dense.max())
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
    resample = jax.jit(systematic, static_argnums=2)
    np.testing.assert_array_equal([resample(row, phase, 50) for row in weights], expected)


def test_process_noise_is_that_of_white_acceleration():
    dt = 0.7
    noise = jax.jit(process_noise)(np.full(2, 2.0), np.array([0.6, 0.8]), dt)
    expected = 4 * np.kron([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]], np.eye(2))
    np.testing.assert_allclose(noise, expected, atol=1e-5)
