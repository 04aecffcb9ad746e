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

    def predict(self, key: PRNGKeyArray, motion: Motion) -> "Gaussians":
        (mean, covariance), move = map(objects_last, self), motion.transition[..., None]
        covariance = matmul(matmul(move, covariance), transposed(move)) + square(motion.noise)
        mean = apply(move, mean) + motion.offset[:, None]
        return Gaussians(objects_first(mean), objects_first(covariance))

    def log_likelihood(self, observation: Observation) -> Float[Array, "I J"]:
        white, _, log_peak = innovation(objects_last(self.covariance), observation)
        return log_peak - 0.5 * sum(part**2 for part in self._residuals(white, observation))

    def update(
        self, key: PRNGKeyArray, observation: Observation, log_likelihood: Array, origin: Array
    ) -> "Gaussians":
        mean, prior = map(objects_last, self)
        white, gain, _ = innovation(prior, observation)
        residuals = self._residuals(white, observation)
        shift = row_sums(origin * residuals)
        missed = jnp.maximum(1 - row_sums(origin), 0)
        spread = scatter(residuals - shift[..., None], origin) + missed * shift[:, None] * shift
        learned = row_sums(origin * observation.measured[:, None]) * identity(4)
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
