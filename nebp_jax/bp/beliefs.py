"""The interface of a belief under a linear model, the matrices that it takes, and the Gaussian.

All of it is for one object; callers `vmap` over objects. A state has n values, and a measurement m.
Sets of vectors lie side by side as columns, so that a matrix applies to all at once.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from nebp_jax.bp.cpu import computed_once
from nebp_jax.bp.linalg import each_times, inverse, inverses, log_residual, matmul, weighted_moments
from nebp_jax.bp.trees import Leaf

Move = Callable[[Float[Array, " n"]], Float[Array, " n"]]


class Transition(NamedTuple):
    """x' = F x + b + noise of covariance Q."""

    matrix: Float[Array, "n n"]
    offset: Float[Array, " n"]
    noise: Float[Array, "n n"]


class Observation(NamedTuple):
    """z_j = H x + noise of covariance R: one component of the likelihood, which is a mixture."""

    values: Float[Array, "m J"]
    matrix: Float[Array, "m n"]
    noise: Float[Array, "m m"] | Float[Array, "m m J"]
    """One R for all measurements, or one for each."""
    log_weight: Float[Array, " J"]
    """The log weight of this component, for each measurement."""
    tails: Float[Array, ""] | None = None
    """If given, innovations are weighed by Student's t with 1 / tails degrees of freedom."""

    def of(self, columns: Int[Array, " K"]) -> "Observation":
        """The same component, for the measurements in `columns` alone."""
        noise = self.noise[..., columns] if self.noise.ndim == 3 else self.noise
        return self._replace(
            values=self.values[:, columns], noise=noise, log_weight=self.log_weight[columns]
        )


class Likelihood(NamedTuple):
    """How well each measurement fits one object. A belief of several `parts` adds their axis."""

    log_f: Float[Array, " J"]
    """log E[f(z_j | x)]."""
    observations: Sequence[Observation]
    log_likelihood: Float[Array, "components *parts J"]
    """log E[f(z_j | x)] under each component alone."""
    responsibility: Float[Array, "components *parts J"]
    """The probability of each component, given that the object gave measurement j."""


class Belief(Protocol):
    """f(x | r = 1), the density of an object's state if the object exists."""

    @property
    def mean(self) -> Float[Array, " n"]:
        """The MMSE estimate."""

    @property
    def covariance(self) -> Float[Array, "n n"]: ...

    def predict(self, transition: Transition) -> Self:
        """The prediction message alpha."""

    def moved(self, move: Move) -> Self:
        """The belief in `move(x)`. What is held as a covariance goes through its Jacobian."""

    def log_likelihood(self, observation: Observation) -> Float[Array, " J"]:
        """log E[N(z_j; H x, R)]."""

    def update(self, key: PRNGKeyArray, likelihood: Likelihood, share: Float[Array, " J"]) -> Self:
        """The posterior, as `core.update_beliefs` describes it."""


def likelihood_of(belief: Belief, observations: Sequence[Observation]) -> Likelihood:
    """Evaluates a likelihood that is a mixture of `observations`."""
    each = [belief.log_likelihood(observation) for observation in observations]
    terms = jnp.stack([own + o.log_weight for own, o in zip(each, observations, strict=True)])
    hypotheses = tuple(range(terms.ndim - 1))
    log_f, shares = jax.nn.logsumexp(terms, hypotheses), jax.nn.softmax(terms, hypotheses)
    return Likelihood(computed_once(log_f), observations, jnp.stack(each), shares)


# A Gaussian belief: a Kalman filter whose mixture over associations is moment matched.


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
