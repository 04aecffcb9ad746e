"""Gaussian beliefs: a Kalman filter whose mixture over associations is moment matched."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from nebp_jax.bp.beliefs import Motion, Observation, innovation
from nebp_jax.bp.linalg import (
    apply,
    identity,
    matmul,
    objects_first,
    objects_last,
    row_sums,
    scatter,
    square,
    stored,
    transposed,
)
from nebp_jax.bp.types import Leaf


class Gaussians(NamedTuple):
    """Implements `Beliefs`."""

    mean: Float[Leaf, "I 4"]
    covariance: Float[Leaf, "I 4 4"]

    @classmethod
    def create(cls, mean: Array, root: Array, particles: int) -> "Gaussians":
        return cls(mean, objects_first(square(root)))

    def predict(self, motion: Motion) -> "Gaussians":
        (mean, covariance), move = map(objects_last, self), motion.transition[..., None]
        covariance = matmul(matmul(move, covariance), transposed(move)) + square(motion.noise)
        mean = apply(move, mean) + motion.offset[:, None]
        return Gaussians(objects_first(mean), objects_first(covariance))

    def log_likelihood(self, observation: Observation) -> Float[Array, "I readings J"]:
        white, _, log_scale = innovation(objects_last(self.covariance), observation.noise)
        residuals, measured = self._residuals(white, observation), observation.measured
        terms = [log_scale[k, :, None] * measured[k] - residuals[k] ** 2 / 2 for k in range(4)]
        position = terms[0] + terms[1]
        return jnp.stack([position + terms[2] + terms[3], position][: observation.readings], 1)

    def update(
        self, key: PRNGKeyArray, observation: Observation, log_likelihood: Array, origin: Array
    ) -> "Gaussians":
        mean, prior = map(objects_last, self)
        white, gain, _ = innovation(prior, observation.noise)
        residuals, measured = self._residuals(white, observation), observation.measured[:, None]
        share, spread = origin[:, 0], jnp.zeros_like(prior)
        if observation.readings == 2:
            # Merge each pair's readings first: their mean residual, and their spread about it.
            share = stored(origin[:, 0] + origin[:, 1])
            trust = stored(origin[:, 0] / jnp.maximum(share, 1e-15))
            spread = spread.at[2:, 2:].set(scatter(residuals[2:], trust * origin[:, 1]))
            kept = jnp.where(jnp.arange(4)[:, None, None] < 2, 1, trust)
            residuals, measured = stored(kept * residuals), kept * measured
        shift = row_sums(share * residuals)
        missed = jnp.maximum(1 - row_sums(share), 0)
        spread += scatter(residuals - shift[..., None], share) + missed * shift[:, None] * shift
        learned = row_sums(share * measured) * identity(4)
        change = stored(matmul(gain, stored(spread - learned)))
        covariance = stored(prior + matmul(change, transposed(gain)))
        # After a long gap the subtraction above is all rounding error; stay positive definite.
        covariance = (covariance + transposed(covariance)) / 2 + 2e-6 * prior * identity(4)
        return Gaussians(objects_first(mean + apply(gain, shift)), objects_first(covariance))

    def moments(self) -> tuple[Array, Array]:
        return self.mean, self.covariance

    def _residuals(self, white: Array, observation: Observation) -> Float[Array, "4 I J"]:
        offsets = observation.value[:, None] - objects_last(self.mean)[..., None]
        return stored(apply(white[..., None], offsets) * observation.measured[:, None])
