"""Beliefs of particles: under a linear model, which allows the optimal proposal, and under any."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from nebp_jax.bp.beliefs import Gaussian, Likelihood, Move, Observation, Transition, kalman
from nebp_jax.bp.cpu import computed_once, faster_on_cpu
from nebp_jax.bp.gating import best_columns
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


# A belief of weighted particles, for any model: the bootstrap filter, with regularisation.
#
# All of it is for one object. Particles lie side by side as columns.

LOG_ZERO = -1e30
"""This stands for minus infinity, whose differences would be NaN."""


class Hypotheses(NamedTuple):
    """The normalised weights of an object's particles after a miss, and after each measurement."""

    missed: Float[Array, " N"]
    detected: Float[Array, "J N"]


class WeightedParticles(NamedTuple):
    """f(x | r = 1) as N particles of n values each."""

    states: Float[Array, "n N"]
    log_weights: Float[Array, " N"]
    """They are normalised."""

    @property
    def weights(self) -> Float[Array, "*objects N"]:
        return jnp.exp(self.log_weights)

    @property
    def mean(self) -> Float[Array, "*objects n"]:
        return jnp.einsum("...np,...p->...n", self.states, self.weights, precision="highest")

    def moments(self) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
        """The mean and the covariance. `linalg.weighted_moments` is slower for so many columns."""
        weights = self.weights / total(self.weights)
        mean = jnp.matmul(self.states, weights, precision="highest")
        deviations = self.states - mean[:, None]
        return mean, jnp.matmul(weights * deviations, deviations.T, precision="highest")

    def effective_size(self) -> Float[Array, ""]:
        """How many equally weighted particles these are worth."""
        return 1 / total(self.weights**2)

    def without_nans(self) -> tuple["WeightedParticles", Float[Array, ""]]:
        """The belief with no weight on states that are not finite; and the weight those had."""
        finite = jnp.isfinite(self.states).all(0)
        cleared = self._replace(states=jnp.where(finite, self.states, 0))
        lost = jnp.where(finite.any(), total(~finite * self.weights).clip(0, 1), 1)
        return cleared.given(jnp.where(finite, 0, LOG_ZERO))[1], lost

    def given(self, log_factor: Float[Array, " #N"]) -> tuple[Array, "WeightedParticles"]:
        """Bayes's rule for a factor g(x): log E[g(x)], and the posterior. NaN counts as g = 0."""
        if log_factor.ndim == 0:
            return log_factor, self
        joint = jnp.fmax(self.log_weights + log_factor, LOG_ZERO)
        joint, peak = joint - joint.max(), joint.max()
        log_sum = jnp.log(total(jnp.exp(joint)))
        return peak + log_sum, self._replace(log_weights=joint - log_sum)

    def update(
        self, key: PRNGKeyArray, likelihood: Hypotheses, share: Float[Array, " J"]
    ) -> "WeightedParticles":
        """The posterior, as `core.update_beliefs` describes it. Only the weights change."""
        weights = jnp.matmul(share, likelihood.detected, precision="highest")
        weights += jnp.maximum(1 - share.sum(), 0) * likelihood.missed
        return self._replace(log_weights=jnp.fmax(jnp.log(weights / total(weights)), LOG_ZERO))

    def resampled(
        self, key: PRNGKeyArray, bandwidth: Float[Leaf, " #n"] | None
    ) -> "WeightedParticles":
        """Equally weighted particles, which Liu and West's kernel has spread out again.

            x <- mean + sqrt(1 - h^2) (x - mean) + h * (normal noise of the belief's covariance)

        That keeps the mean and the covariance. Without it, values that the process noise hardly
        moves would soon be the same in all particles. Without a `bandwidth`, h is Silverman's.
        """
        (size, count), (mean, covariance) = self.states.shape, self.moments()
        phase_key, noise_key = jax.random.split(key)
        parents = systematic(self.weights, jax.random.uniform(phase_key), count)
        if bandwidth is None:
            bandwidth = min(4 / (count * (size + 2)), 1) ** (1 / (size + 4))
        x, h = self.states[:, parents], jnp.asarray(bandwidth, float)
        noise = jax.random.normal(noise_key, x.shape)
        covariance += (1e-4 * covariance + 1e-30) * jnp.eye(size)
        if h.ndim:
            return equally_weighted(x + _uneven_kernel(x - mean[:, None], covariance, h, noise))
        noise = jnp.matmul(jnp.linalg.cholesky(covariance), noise, precision="highest")
        return equally_weighted(x - (1 - jnp.sqrt(1 - h**2)) * (x - mean[:, None]) + h * noise)


def _uneven_kernel(
    deviations: Float[Array, "n N"],
    covariance: Float[Array, "n n"],
    h: Float[Array, " n"],
    noise: Float[Array, "n N"],
) -> Float[Array, "n N"]:
    """How far the kernel moves each particle, if each value of the state has its own bandwidth.

    To keep the correlations, it acts on what is left of each value given those with a smaller h.
    """
    order = jnp.argsort(h)
    root, h = jnp.linalg.cholesky(covariance[order][:, order]), h[order, None]
    whitened = jax.scipy.linalg.solve_triangular(root, deviations[order], lower=True)
    moves = (jnp.sqrt(1 - h**2) - 1) * whitened + h * noise
    return jnp.matmul(root, moves, precision="highest")[jnp.argsort(order)]


def equally_weighted(states: Float[Array, "*objects n N"]) -> WeightedParticles:
    *objects, _, count = states.shape
    return WeightedParticles(states, jnp.full((*objects, count), -jnp.log(count), states.dtype))


# Systematic resampling.

_BLOCK = 32


def _cumsum(terms: Float[Array, " K"]) -> Float[Array, " K"]:
    """`jnp.cumsum`, by products with triangles of ones: within blocks, then over the blocks."""
    blocks = jnp.pad(terms, (0, -len(terms) % _BLOCK)).reshape(-1, _BLOCK)
    within = jnp.matmul(blocks, np.tri(_BLOCK, dtype=np.float32).T, precision="highest")
    if len(blocks) > _BLOCK:
        before = jnp.pad(_cumsum(within[:-1, -1]), (1, 0))
    else:
        earlier = np.tri(len(blocks), k=-1, dtype=np.float32).T
        before = jnp.matmul(within[:, -1], earlier, precision="highest")
    return (within + before[:, None]).ravel()[: len(terms)]


def systematic(
    weights: Float[Array, " K"], phase: Float[Array, ""], count: int
) -> Int[Array, " count"]:
    """Which weight each of the points (n + phase) / count falls in, for `phase` in [0, 1).

    That is `searchsorted`, done by counting the weights that end before each point.
    """
    sums = faster_on_cpu(_cumsum, jnp.cumsum, weights)
    ends = jnp.ceil(sums[:-1] / sums[-1] * count - phase).astype(jnp.int32)
    ended = jnp.zeros(count + 1).at[jnp.clip(ends, 0, count)].add(1, mode="promise_in_bounds")
    return faster_on_cpu(_cumsum, jnp.cumsum, ended[:count]).astype(jnp.int32)
