"""The interface of a belief under a linear model, and the Gaussian belief that implements it.

A belief is the density of one object's state, given that the object exists. Everything here is for
one object, and callers use `vmap` for many. A state has n values, a measurement has m, and a scan
has J measurements. Several vectors lie side by side as columns, so that a matrix applies to all of
them at once.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from nebp_jax.bp import linalg
from nebp_jax.bp.cpu import computed_once
from nebp_jax.bp.gating import PerMeasurement
from nebp_jax.bp.linalg import Matrices, Matrix, Scalar, Vector, each_times, inverse, matmul
from nebp_jax.bp.trees import Leaf

Move = Callable[[Vector], Vector]
"""A function that maps one state to another."""


class Transition(NamedTuple):
    """A linear model of motion: x' = F x + b + noise of covariance Q.

    Args:
        matrix: F, `[n, n]`.
        offset: b, `[n]`.
        noise: Q, `[n, n]`.
    """

    matrix: Matrix
    offset: Vector
    noise: Matrix


class Observation(NamedTuple):
    """The measurements of a scan with a linear model for them: z_j = H x + noise of covariance R.

    The likelihood is a mixture, and an `Observation` is one of its components.

    Args:
        values: The measurements z, `[m, J]`.
        matrix: H, `[m, n]`.
        noise: R, either `[m, m]` for all measurements, or `[m, m, J]` for each.
        log_weight: The log weight of this component in the mixture, for each measurement, `[J]`.
        tails: The reciprocal of the degrees of freedom of Student's t, by which residuals are then
            weighed. With None, their density is normal.
    """

    values: Float[Array, "m J"]
    matrix: Float[Array, "m n"]
    noise: Float[Array, "m m"] | Float[Array, "m m J"]
    log_weight: PerMeasurement
    tails: Scalar | None = None

    def of(self, columns: Int[Array, " K"]) -> "Observation":
        """Returns this observation with only the measurements whose indices are in `columns`."""
        noise = of_measurement(self.noise, columns)
        values = self.values[:, columns]
        return self._replace(values=values, noise=noise, log_weight=self.log_weight[columns])


def of_measurement(matrix: Array, j: Int[Array, "..."]) -> Array:
    """Selects the matrix that belongs to a measurement.

    Args:
        matrix: One matrix for each measurement, `[n, m, J]`, or one for all, `[n, m]`.
        j: The index of the measurement, or an array of indices.

    Returns:
        `matrix[..., j]`, or the shared matrix as it is.
    """
    return matrix[..., j] if matrix.ndim == 3 else matrix


class Likelihood(NamedTuple):
    """The likelihood of each measurement for one object, with the terms that its update needs.

    If the belief is itself a mixture, the last two arrays also have an axis over its parts.

    Args:
        log_f: The log likelihood log E[f(z_j | x)], `[J]`.
        observations: The components of the likelihood.
        log_likelihood: The log likelihood under each component alone, `[components, ..., J]`.
        responsibility: The probability of each component, given that the object gave measurement j,
            `[components, ..., J]`.
    """

    log_f: PerMeasurement
    observations: Sequence[Observation]
    log_likelihood: Float[Array, "components *parts J"]
    responsibility: Float[Array, "components *parts J"]


class Belief(Protocol):
    """The interface of f(x | r = 1), the density of an object's state if the object exists."""

    @property
    def mean(self) -> Vector:
        """The mean of the state, which is its minimum mean square error estimate, `[n]`."""

    @property
    def covariance(self) -> Matrix:
        """The covariance of the state, `[n, n]`."""

    def predict(self, transition: Transition) -> Self:
        """Returns the belief after the linear `transition`, which is the paper's message alpha."""

    def moved(self, move: Move) -> Self:
        """Returns the distribution of `move(x)` for the state x.

        Covariances are transformed by the Jacobian of `move`.
        """

    def log_likelihood(self, observation: Observation) -> PerMeasurement:
        """Returns log E[N(z_j; H x, R)] for each measurement of the `observation`."""

    def update(self, key: PRNGKeyArray, likelihood: Likelihood, share: PerMeasurement) -> Self:
        """Updates the state distribution with a scan, mixing over a miss and all measurements.

        Args:
            key: The random key.
            likelihood: The result of `likelihood_of` for this belief.
            share: The probability that the object gave each measurement, if it exists, `[J]`.

        Returns:
            The posterior belief.
        """


def likelihood_of(belief: Belief, observations: Sequence[Observation]) -> Likelihood:
    """Evaluates a mixture likelihood for one object and all measurements.

    Args:
        belief: The object's predicted belief.
        observations: The components of the mixture.

    Returns:
        The likelihood of each measurement, and the part that each component has in it.
    """
    fits = [belief.log_likelihood(observation) for observation in observations]
    terms = jnp.stack([fit + o.log_weight for fit, o in zip(fits, observations, strict=True)])
    hypotheses = tuple(range(terms.ndim - 1))
    log_f = jax.nn.logsumexp(terms, hypotheses)
    responsibility = jax.nn.softmax(terms, hypotheses)
    return Likelihood(computed_once(log_f), observations, jnp.stack(fits), responsibility)


def kalman(P: Matrix, H: Float[Array, "m n"], R: Matrix) -> tuple[Float[Array, "n m"], Matrix]:
    """Computes the gain and the posterior covariance of a Kalman update.

    The covariance has Joseph's form, which stays positive definite despite rounding.

    Args:
        P: The prior covariance, `[n, n]`.
        H: The measurement matrix, `[m, n]`.
        R: The covariance of the measurement noise, `[m, m]`.

    Returns:
        The gain `[n, m]`, and the posterior covariance `[n, n]`.
    """
    S = matmul(H, P, H.T) + R
    K = matmul(P, H.T, inverse(S))
    A = jnp.eye(len(P)) - matmul(K, H)
    return K, matmul(A, P, A.T) + matmul(K, R, K.T)


def pooled(
    innovations: Float[Array, "m J"], predicted: Matrix, R: Matrices, weights: PerMeasurement
) -> tuple[Float[Array, "m J"], Float[Array, "m m"]]:
    """Replaces measurements that differ in noise by equivalent ones that share one covariance R.

    One Kalman update then gives the mean and covariance of the mixture of all J updates. With S_j =
    H P H' + R_j and 1 / S = E[1 / S_j], the innovation v_j becomes S v_j / S_j, and the shared
    noise is R = E[R_j / S_j] S.

    Args:
        innovations: The measurements minus their prediction, `[m, J]`.
        predicted: H P H', the covariance of the predicted measurement, `[m, m]`.
        R: The noise covariance of each measurement, `[m, m, J]`.
        weights: The probability that each measurement is the object's, `[J]`.

    Returns:
        The equivalent innovations `[m, J]`, and their shared noise covariance `[m, m]`.
    """
    weights = (weights + 1e-12) / (weights + 1e-12).sum()
    precisions = linalg.inverses(predicted[..., None] + R)
    S = inverse((precisions * weights).sum(2))
    noise_share = (each_times(R, precisions) * weights).sum(2)
    return matmul(S, each_times(precisions, innovations)), matmul(noise_share, S)


class Gaussian(NamedTuple):
    """A Gaussian state distribution, which implements `Belief` as a Kalman filter.

    An update reduces the mixture over all associations to its mean and covariance.

    Args:
        mean: The mean of the state, `[n]`.
        covariance: The covariance of the state, `[n, n]`.
    """

    mean: Float[Leaf, " n"]
    covariance: Float[Leaf, "n n"]

    def blend(self, weights: Float[Array, " K"]) -> "Gaussian":
        """Merges the K Gaussians that are stacked in this belief into one, by their `weights`."""
        return moment_match(list(weights), list(map(Gaussian, *self)))

    def predict(self, transition: Transition) -> "Gaussian":
        """Returns Kalman's prediction of the belief under the linear `transition`."""
        F, b, Q = transition
        return Gaussian(matmul(F, self.mean) + b, matmul(F, self.covariance, F.T) + Q)

    def moved(self, move: Move) -> "Gaussian":
        """Returns the distribution of `move(x)` for the state x, linearising at the mean."""
        F = jax.jacfwd(move)(self.mean)
        return Gaussian(move(self.mean), matmul(F, self.covariance, F.T))

    def log_likelihood(self, observation: Observation) -> PerMeasurement:
        """Returns the log density of each measurement of the `observation` under this belief."""
        m, P = self
        z, H, R, _, tails = observation
        return linalg.log_residual(z - matmul(H, m)[:, None], matmul(H, P, H.T), R, tails)

    def condition(self, observation: Observation, weights: PerMeasurement) -> "Gaussian":
        """Returns the posterior if the object gave measurement j with probability `weights[j]`.

        The weights sum to 1, so the object is taken to have been detected in the `observation`.
        """
        m, P = self
        z, H, R, *_ = observation
        innovations = z - matmul(H, m)[:, None]
        if R.ndim == 3:
            innovations, R = pooled(innovations, matmul(H, P, H.T), R, weights)
        K, posterior = kalman(P, H, R)
        innovation, spread = linalg.weighted_moments(innovations, weights)
        return Gaussian(m + matmul(K, innovation), posterior + matmul(K, spread, K.T))

    def update(
        self, key: PRNGKeyArray, likelihood: Likelihood, share: PerMeasurement
    ) -> "Gaussian":
        """Returns the posterior after a scan, as one Gaussian matched to all possible associations.

        Args:
            key: A random key, which a Gaussian does not need.
            likelihood: The result of `likelihood_of` for this Gaussian.
            share: The probability that the object gave each measurement, if it exists, `[J]`.

        Returns:
            The Gaussian with the mean and covariance of the mixture of a miss and all Kalman
            updates.
        """
        shares = share * likelihood.responsibility
        weights = shares.sum(1)
        within_component = shares / jnp.maximum(weights, 1e-15)[:, None]
        posteriors = map(self.condition, likelihood.observations, within_component)
        missed = jnp.maximum(1 - sum(weights), 0)
        return moment_match([missed, *weights], [self, *posteriors])


def moment_match(weights: Sequence[Scalar], parts: Sequence[Gaussian]) -> Gaussian:
    """Returns the Gaussian with the mean and covariance of a mixture of `parts` with `weights`."""
    mixture = list(zip(weights, parts, strict=True))
    mean = sum(w * m for w, (m, _) in mixture)
    return Gaussian(mean, sum(w * (P + jnp.outer(m - mean, m - mean)) for w, (m, P) in mixture))
