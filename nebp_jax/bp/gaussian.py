"""A Gaussian belief: a Kalman filter whose mixture over associations is moment matched."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from nebp_jax.bp.beliefs import Likelihood, Move, Observation, Transition
from nebp_jax.bp.linalg import each_times, inverse, inverses, log_residual, matmul, weighted_moments
from nebp_jax.bp.trees import Leaf


def kalman(
    P: Float[Array, "n n"], H: Float[Array, "m n"], R: Float[Array, "m m"]
) -> tuple[Float[Array, "n m"], Float[Array, "n n"]]:
    """The gain, and the posterior covariance in Joseph's form, which rounding leaves positive."""
    S = matmul(H, P, H.T) + R
    K = matmul(P, H.T, inverse(S))
    A = jnp.eye(len(P)) - matmul(K, H)
    return K, matmul(A, P, A.T) + matmul(K, R, K.T)


def pooled(
    innovations: Float[Array, "m J"],
    predicted: Float[Array, "m m"],
    R: Float[Array, "m m J"],
    chances: Float[Array, " J"],
) -> tuple[Float[Array, "m J"], Float[Array, "m m"]]:
    """Innovations with one R for all, that give the same mixture's moments as those with their own.

    With S_j = H P H' + R_j and 1 / S = E[1 / S_j], they are S v_j / S_j and R = E[R_j / S_j] S.
    """
    chances = (chances + 1e-12) / (chances + 1e-12).sum()
    precisions = inverses(predicted[..., None] + R)
    S = inverse((precisions * chances).sum(2))
    shares = (each_times(R, precisions) * chances).sum(2)
    return matmul(S, each_times(precisions, innovations)), matmul(shares, S)


class Gaussian(NamedTuple):
    """Implements `Belief`."""

    mean: Float[Leaf, " n"]
    covariance: Float[Leaf, "n n"]

    def blend(self, weights: Float[Array, " K"]) -> "Gaussian":
        """One belief for a mixture of the K that are stacked in this."""
        return moment_match(list(weights), list(map(Gaussian, *self)))

    def predict(self, transition: Transition) -> "Gaussian":
        (m, P), (F, b, Q) = self, transition
        return Gaussian(matmul(F, m) + b, matmul(F, P, F.T) + Q)

    def moved(self, move: Move) -> "Gaussian":
        F = jax.jacfwd(move)(self.mean)
        return Gaussian(move(self.mean), matmul(F, self.covariance, F.T))

    def log_likelihood(self, observation: Observation) -> Float[Array, " J"]:
        (m, P), (z, H, R, _, tails) = self, observation
        return log_residual(z - matmul(H, m)[:, None], matmul(H, P, H.T), R, tails)

    def condition(self, observation: Observation, chances: Float[Array, " J"]) -> "Gaussian":
        """The posterior, given that one of the measurements is this object's, by `chances`."""
        (m, P), (z, H, R, *_) = self, observation
        innovations = z - matmul(H, m)[:, None]
        if R.ndim == 3:
            innovations, R = pooled(innovations, matmul(H, P, H.T), R, chances)
        K, posterior = kalman(P, H, R)
        innovation, spread = weighted_moments(innovations, chances)
        return Gaussian(m + matmul(K, innovation), posterior + matmul(K, spread, K.T))

    def update(
        self, key: PRNGKeyArray, likelihood: Likelihood, share: Float[Array, " J"]
    ) -> "Gaussian":
        shares = share * likelihood.responsibility
        weights = shares.sum(1)
        chances = shares / jnp.maximum(weights, 1e-15)[:, None]
        posteriors = map(self.condition, likelihood.observations, chances)
        missed = jnp.maximum(1 - sum(weights), 0)
        return moment_match([missed, *weights], [self, *posteriors])


def moment_match(weights: Sequence[Float[Array, ""]], parts: Sequence[Gaussian]) -> Gaussian:
    """The Gaussian with the mean and covariance of a mixture."""
    mixture = list(zip(weights, parts, strict=True))
    mean = sum(w * m for w, (m, _) in mixture)
    return Gaussian(mean, sum(w * (P + jnp.outer(m - mean, m - mean)) for w, (m, P) in mixture))
