import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

from nebp_jax.bp.beliefs import Gaussian, Observation, Transition, likelihood_of
from nebp_jax.bp.particles import Particles
from nebp_jax.extensions.regimes import Mixture

MOVE, SEEN, NOISE = np.eye(4) + 0.5 * np.eye(4, k=2), np.eye(2, 4), 0.2 * np.eye(2)
PROCESS_NOISES = np.array([0.05 * np.eye(4), np.eye(4)])
SWITCHING = np.array([[0.9, 0.1], [0.3, 0.7]])
WEIGHTS, MEANS = np.array([0.8, 0.2]), np.array([[0, 0, 1.0, 0], [0.5, 0.3, 0, -1]])
COVARIANCES = np.array([0.2 * np.eye(4), 0.6 * np.eye(4)])
VALUE, DETECTED = np.array([1.5, -0.7]), 0.7


def merged(parts):
    total = sum(w for w, _, _ in parts)
    mean = sum(w * m for w, m, _ in parts) / total
    return total, mean, sum(w * (c + np.outer(m - mean, m - mean)) for w, m, c in parts) / total


def textbook_cycle():
    """Each regime's (weight, mean, covariance) after one cycle of an IMM filter with PDA."""
    missed, detected = [], []
    for chances, process_noise in zip(SWITCHING.T, PROCESS_NOISES, strict=True):
        w, m, c = merged(list(zip(WEIGHTS * chances, MEANS, COVARIANCES, strict=True)))
        m, c = MOVE @ m, MOVE @ c @ MOVE.T + process_noise
        spread = SEEN @ c @ SEEN.T + NOISE
        gain, fit = c @ SEEN.T @ np.linalg.inv(spread), multivariate_normal(SEEN @ m, spread)
        missed.append((w * (1 - DETECTED), m, c))
        detected.append((w * fit.pdf(VALUE), m + gain @ (VALUE - SEEN @ m), c - gain @ SEEN @ c))
    scale = DETECTED / sum(w for w, _, _ in detected)
    return [merged([a, (scale * w, m, c)]) for a, (w, m, c) in zip(missed, detected, strict=True)]


@pytest.mark.parametrize(("particles", "tolerance"), [(0, 1e-5), (20_000, 0.05)])
def test_a_cycle_is_that_of_the_textbooks_imm(particles, tolerance):
    observation = Observation(jnp.array(VALUE[:, None]), SEEN, NOISE, np.zeros(1))

    @jax.jit
    def cycle(parts):
        if particles:  # Drawn, so that the regimes differ in their particles.
            drawn = jax.random.multivariate_normal(jax.random.key(1), *parts, (particles, 2))
            parts = Particles(jnp.moveaxis(drawn, 0, -1), jnp.zeros((2, 4, 4)))
        transitions = Transition(np.array([MOVE] * 2), np.zeros((2, 4)), PROCESS_NOISES)
        belief = Mixture(WEIGHTS, parts).switch(SWITCHING).predict(transitions)
        belief = belief.update(jax.random.key(0), likelihood_of(belief, [observation]), DETECTED)
        parts = belief.parts
        return belief.weights, parts.mean, parts.covariance, belief.mean, belief.covariance

    regimes = textbook_cycle()
    expected = *zip(*regimes, strict=True), *merged(regimes)[1:]
    for actual, wanted in zip(cycle(Gaussian(MEANS, COVARIANCES)), expected, strict=True):
        np.testing.assert_allclose(actual, wanted, 0, tolerance)
