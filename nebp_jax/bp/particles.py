"""A particle belief.

All objects share each draw of noise. Their beliefs are separate marginals, so that does no
harm; it is cheaper, and it makes an object's particles independent of its slot.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from nebp_jax.bp.beliefs import Move, Observation, Transition
from nebp_jax.bp.gating import best_columns
from nebp_jax.bp.gaussian import Gaussian, kalman
from nebp_jax.bp.linalg import (
    cholesky,
    log_mean_exp,
    log_normal,
    matmul,
    squared,
    total,
    weighted_moments,
)
from nebp_jax.bp.resampling import systematic
from nebp_jax.bp.types import Leaf

_GATED = 4


class Particles(NamedTuple):
    """Implements `Belief` with equally weighted particles.

    Noise drawn blindly leaves few particles near a surprising measurement. So a new object's
    uncertainty and the process noise are held back in `unsampled`, and drawn in the update, given
    the measurement: the optimal proposal.
    """

    states: Float[Leaf, "4 N"]
    unsampled: Float[Leaf, "4 4"]
    """A root of the covariance of normal noise that every particle has yet to receive."""

    @classmethod
    def of(cls, gaussian: Gaussian, count: int) -> "Particles":
        return cls(
            jnp.broadcast_to(gaussian.mean[:, None], (4, count)), cholesky(gaussian.covariance)
        )

    @property
    def mean(self) -> Float[Array, "*objects 4"]:
        return total(self.states) / self.states.shape[-1]

    @property
    def covariance(self) -> Float[Array, "*objects 4 4"]:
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
        (x, L), (z, H, R, log_weight) = self, observation
        S = matmul(H, L, L.T, H.T) + R

        def by_particles(z_j: Float[Array, " m"]) -> Float[Array, ""]:
            return log_mean_exp(log_normal(z_j[:, None] - matmul(H, x), S))

        rough = Gaussian(self.mean, self.covariance).log_likelihood(observation)
        merit = 1 / jnp.maximum(20 - rough - log_weight, 1)  # Positive, and in the same order.
        best = best_columns(merit, min(gated, len(rough)))
        return rough.at[best].set(jax.vmap(by_particles, 1)(z[:, best]))

    def update(
        self,
        key: PRNGKeyArray,
        observations: Sequence[Observation],
        log_likelihood: Float[Array, "components J"],
        shares: Float[Array, "components J"],
    ) -> "Particles":
        """Deals the associations out to the particles, weighs each by its own, and resamples."""
        (x, L), count = self, self.states.shape[1]
        phase_key, order_key, noise_key = jax.random.split(key, 3)
        phases = jax.random.uniform(phase_key, (2,))
        noise = jax.random.normal(noise_key, x.shape)

        missed = jnp.maximum(1 - shares.sum(), 0)
        dealt = systematic(jnp.append(shares, missed), phases[0], count)
        component, j = jnp.divmod(dealt[jax.random.permutation(order_key, count)], shares.shape[1])

        means, log_weights, roots = x, jnp.zeros(count), []
        for c, (z, H, R, _) in enumerate(observations):
            K, P = kalman(matmul(L, L.T), H, R)
            innovations = z[:, j] - matmul(H, x)
            fit = log_normal(innovations, matmul(H, L, L.T, H.T) + R) - log_likelihood[c, j]
            means = jnp.where(component == c, x + matmul(K, innovations), means)
            log_weights = jnp.where(component == c, fit, log_weights)
            roots.append(cholesky(P))

        parents = systematic(jnp.exp(log_weights - log_weights.max()), phases[1], count)
        draws = matmul(L, noise)
        for c, root in enumerate(roots):
            draws = jnp.where(component[parents] == c, matmul(root, noise), draws)
        return Particles(means[:, parents] + draws, jnp.zeros_like(L))


@functools.partial(jnp.vectorize, signature="(n,k),(n,n)->(n,n)")
def _covariance(x: Array, L: Array) -> Array:
    _, spread = weighted_moments(x, jnp.full(x.shape[1], 1 / x.shape[1]))
    return spread + matmul(L, L.T)
