"""A particle belief under a linear model, which allows the optimal proposal."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from nebp_jax.bp.beliefs import Likelihood, Move, Observation, Transition
from nebp_jax.bp.cpu import computed_once
from nebp_jax.bp.gating import best_columns
from nebp_jax.bp.gaussian import Gaussian, kalman
from nebp_jax.bp.linalg import (
    cholesky,
    each_times,
    log_mean_exp,
    log_residual,
    matmul,
    squared,
    total,
    weighted_moments,
)
from nebp_jax.bp.resampling import systematic
from nebp_jax.bp.trees import Leaf

_GATED = 4


class Particles(NamedTuple):
    """Implements `Belief` with equally weighted particles.

    Noise drawn blindly leaves few particles near a surprising measurement. So a new object's
    uncertainty and the process noise are held back in `unsampled`, and drawn in the update, given
    the measurement: the optimal proposal.
    """

    states: Float[Leaf, "n N"]
    unsampled: Float[Leaf, "n n"]
    """A root of the covariance of normal noise that every particle has yet to receive."""

    @classmethod
    def of(cls, gaussian: Gaussian, count: int) -> "Particles":
        return cls(jnp.tile(gaussian.mean[:, None], count), cholesky(gaussian.covariance))

    @property
    def mean(self) -> Float[Array, "*objects n"]:
        return total(self.states) / self.states.shape[-1]

    @property
    def covariance(self) -> Float[Array, "*objects n n"]:
        return _covariance(*self)

    def blend(self, weights: Float[Array, " K"]) -> "Particles":
        """One belief for a mixture of the K that are stacked in this: some particles of each."""
        count = self.states.shape[-1]
        golden = (jnp.arange(count) * 0.618034 + 0.5) % 1  # Even, along any run of particles.
        source = (golden[:, None] >= jnp.cumsum(weights)[:-1]).sum(1)
        states = jnp.take_along_axis(self.states, source[None, None], 0)[0]
        held_back = (weights[:, None, None] * jax.vmap(squared)(self.unsampled)).sum(0)
        return Particles(states, cholesky(held_back))

    def predict(self, transition: Transition) -> "Particles":
        (x, L), (F, b, Q) = self, transition
        return Particles(matmul(F, x) + b[:, None], cholesky(matmul(F, L, L.T, F.T) + Q))

    def moved(self, move: Move) -> "Particles":
        F = jax.jacfwd(move)(self.mean)
        return Particles(jax.vmap(move, 1, 1)(self.states), matmul(F, self.unsampled))

    def log_likelihood(self, observation: Observation, gated: int = _GATED) -> Float[Array, " J"]:
        """By the particles for the `gated` likeliest measurements; by moments for the rest."""
        (x, L), (z, H, R, log_weight, tails) = self, observation

        def by_particles(j: Int[Array, ""]) -> Float[Array, ""]:
            innovations, spread = z[:, j, None] - matmul(H, x), matmul(H, L, L.T, H.T)
            return log_mean_exp(log_residual(innovations, spread, _of(R, j), tails))

        rough = Gaussian(self.mean, self.covariance).log_likelihood(observation)
        merit = 1 / jnp.maximum(20 - rough - log_weight, 1)  # Positive, and in the same order.
        best = best_columns(merit, min(gated, len(rough)))
        return rough.at[best].set(jax.vmap(by_particles)(best))

    def update(
        self, key: PRNGKeyArray, likelihood: Likelihood, share: Float[Array, " J"]
    ) -> "Particles":
        """Deals the associations out to the particles, weighs each by its own, and resamples."""
        (x, L), count = self, self.states.shape[1]
        shares, log_likelihood = share * likelihood.responsibility, likelihood.log_likelihood
        phase_key, order_key, noise_key = jax.random.split(key, 3)
        phases = jax.random.uniform(phase_key, (2,))
        noise = computed_once(jax.random.normal(noise_key, x.shape))

        missed = jnp.maximum(1 - shares.sum(), 0)
        dealt = systematic(jnp.append(shares, missed), phases[0], count)
        component, j = jnp.divmod(dealt[jax.random.permutation(order_key, count)], shares.shape[1])

        means, log_weights, roots = x, jnp.zeros(count), []
        for c, (z, H, R, _, tails) in enumerate(likelihood.observations):
            K, root = _gain_and_root(matmul(L, L.T), H, R)
            innovations = computed_once(z[:, j]) - matmul(H, x)
            fit = log_residual(innovations, matmul(H, L, L.T, H.T), _of(R, j), tails)
            means = jnp.where(component == c, x + _times(_of(K, j), innovations), means)
            log_weights = jnp.where(
                component == c, fit - computed_once(log_likelihood[c, j]), log_weights
            )
            roots.append(root)

        parents = systematic(jnp.exp(log_weights - log_weights.max()), phases[1], count)
        draws = matmul(L, noise)
        for c, root in enumerate(roots):
            own = _times(_of(root, j[parents]), noise)
            draws = jnp.where(component[parents] == c, own, draws)
        return Particles(
            computed_once(computed_once(means).T[parents]).T + draws, jnp.zeros_like(L)
        )


def _gain_and_root(P: Array, H: Array, R: Array) -> tuple[Array, Array]:
    """Kalman's gain and a root of the posterior covariance: for each measurement, if R is."""
    if R.ndim == 3:
        return jax.vmap(_gain_and_root, (None, None, 2), 2)(P, H, R)
    K, posterior = kalman(P, H, R)
    return K, cholesky(posterior)


def _of(matrix: Array, j: Array) -> Array:
    """Measurement j's, if each has its own."""
    return matrix[..., j] if matrix.ndim == 3 else matrix


def _times(matrix: Array, vectors: Float[Array, "m N"]) -> Float[Array, "n N"]:
    return each_times(matrix, vectors) if matrix.ndim == 3 else matmul(matrix, vectors)


@functools.partial(jnp.vectorize, signature="(n,k),(n,n)->(n,n)")
def _covariance(x: Array, L: Array) -> Array:
    _, spread = weighted_moments(x, jnp.full(x.shape[1], 1 / x.shape[1]))
    return spread + matmul(L, L.T)
