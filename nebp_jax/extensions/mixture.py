"""Interacting multiple models (Blom and Bar-Shalom): one belief for each regime of motion."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from nebp_jax.bp.beliefs import Belief, Likelihood, Move, Observation, Transition
from nebp_jax.bp.linalg import matmul
from nebp_jax.bp.trees import Leaf

_LEAST_WEIGHT = 1e-12


class Mixture(NamedTuple):
    """Implements `Belief`, but for a leading axis over regimes in transitions and likelihoods."""

    weights: Float[Leaf, " regimes"]
    parts: Any
    """`Gaussian` or `Particles`, stacked over regimes."""

    @property
    def mean(self) -> Float[Array, "*objects n"]:
        return (self.weights[..., None] * self.parts.mean).sum(-2)

    @property
    def covariance(self) -> Float[Array, "*objects n n"]:
        offsets = self.parts.mean - self.mean[..., None, :]
        each = self.parts.covariance + offsets[..., None] * offsets[..., None, :]
        return (self.weights[..., None, None] * each).sum(-3)

    def switch(self, switching: Float[Array, "regimes regimes"]) -> "Mixture":
        """The mixing step. `switching[k, m]` is the chance of going from regime k to regime m."""
        joint = jnp.maximum(self.weights, _LEAST_WEIGHT)[:, None] * switching
        weights = matmul(switching.T, jnp.maximum(self.weights, _LEAST_WEIGHT))
        return Mixture(weights, jax.vmap(self.parts.blend, 1)(joint / weights))

    def predict(self, transitions: Transition) -> "Mixture":
        return self._replace(parts=jax.vmap(type(self.parts).predict)(self.parts, transitions))

    def moved(self, move: Move) -> "Mixture":
        return self._replace(parts=jax.vmap(lambda part: part.moved(move))(self.parts))

    def log_likelihood(self, observation: Observation) -> Float[Array, "regimes J"]:
        """The log likelihood under each regime, plus that regime's log weight."""
        each = jax.vmap(lambda part: part.log_likelihood(observation))(self.parts)
        return each + self._log_weights()

    def update(
        self, key: PRNGKeyArray, likelihood: Likelihood, share: Float[Array, " J"]
    ) -> "Mixture":
        shares = share * likelihood.responsibility
        detected = shares.sum((0, 2))
        weights = detected + jnp.maximum(1 - detected.sum(), 0) * self.weights

        def update(part: Belief, log_likelihood: Array, shares: Array) -> Belief:
            own = likelihood._replace(log_likelihood=log_likelihood, responsibility=shares)
            return part.update(key, own, jnp.ones_like(share))  # `shares` have `share` in them.

        parts = jax.vmap(update, (0, 1, 1))(
            self.parts,
            likelihood.log_likelihood - self._log_weights(),
            shares / jnp.maximum(weights, _LEAST_WEIGHT)[:, None],
        )
        return Mixture(weights / weights.sum(), parts)

    def _log_weights(self) -> Float[Array, "regimes 1"]:
        return jnp.log(jnp.maximum(self.weights, _LEAST_WEIGHT))[:, None]
