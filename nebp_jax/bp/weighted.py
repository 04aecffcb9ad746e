"""A belief of weighted particles, for any model: the bootstrap filter, with regularisation.

All of it is for one object. Particles lie side by side as columns. `particles.py` has the belief
of the tracker for boxes, which needs a linear model.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from nebp_jax.bp.linalg import total
from nebp_jax.bp.resampling import systematic
from nebp_jax.bp.trees import Leaf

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
