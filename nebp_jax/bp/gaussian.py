"""Gaussian beliefs: a Kalman filter whose mixture over associations is moment matched."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from nebp_jax.bp.beliefs import Motion, Observation, innovation
from nebp_jax.bp.linalg import matmul, square
from nebp_jax.bp.types import Leaf


class Gaussians(NamedTuple):
    """Implements `Beliefs`."""

    mean: Float[Leaf, "I 4"]
    covariance: Float[Leaf, "I 4 4"]

    @classmethod
    def create(cls, mean: Array, root: Array, particles: int) -> "Gaussians":
        return cls(mean, square(root))

    def predict(self, key: PRNGKeyArray, motion: Motion) -> "Gaussians":
        move = motion.transition
        covariance = matmul(matmul(move, self.covariance), move.T) + square(motion.noise)
        return Gaussians(matmul(self.mean, move.T) + motion.offset, covariance)

    def log_likelihood(self, observation: Observation) -> Float[Array, "I J"]:
        white, _, log_peak = innovation(self.covariance, observation)
        return log_peak - 0.5 * (self._residuals(white, observation) ** 2).sum(1)

    def update(
        self, key: PRNGKeyArray, observation: Observation, log_likelihood: Array, origin: Array
    ) -> "Gaussians":
        white, gain, _ = innovation(self.covariance, observation)
        residuals = self._residuals(white, observation)
        shift = (origin[:, None] * residuals).sum(-1, keepdims=True)
        centred = residuals - shift
        missed = jnp.maximum(1 - origin.sum(1), 0)[:, None, None]
        spread = (origin[:, None, None] * centred[:, :, None] * centred[:, None]).sum(-1)
        spread += missed * square(shift)
        learned = (origin[:, None] * observation.measured.T).sum(-1)[:, None] * jnp.eye(4)
        covariance = self.covariance + matmul(matmul(gain, spread - learned), gain.mT)
        # After a long gap the subtraction above is all rounding error; stay positive definite.
        covariance = (covariance + covariance.mT) / 2 + 2e-6 * self.covariance * jnp.eye(4)
        return Gaussians(self.mean + matmul(gain, shift)[..., 0], covariance)

    def moments(self) -> tuple[Array, Array]:
        return self.mean, self.covariance

    def _residuals(self, white: Array, observation: Observation) -> Float[Array, "I 4 J"]:
        return matmul(white, observation.value.T - self.mean[..., None]) * observation.measured.T
