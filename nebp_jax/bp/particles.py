"""Two beliefs that represent one object's state by particles.

`Particles` needs a linear model, which lets it draw from the optimal proposal. The tracker of boxes
and points uses it. `WeightedParticles` works for any model, and `particle_filter` uses it. In both,
the N particles lie side by side as the columns of an array `[n, N]`.
"""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from nebp_jax.bp import beliefs, linalg
from nebp_jax.bp.beliefs import Gaussian, Likelihood, Move, Observation, Transition, of_measurement
from nebp_jax.bp.cpu import computed_once, faster_on_cpu
from nebp_jax.bp.gating import PerMeasurement, best_columns
from nebp_jax.bp.linalg import Columns, Matrix, Scalar, Vector, cholesky, matmul, total
from nebp_jax.bp.trees import Leaf

_GATED = 4
"""The number of measurements per object whose likelihood is computed from all its particles."""


class Particles(NamedTuple):
    """A `Belief` of equally weighted particles, under a linear model.

    Noise that is drawn without regard to the measurement leaves few particles near a surprising
    one. So the process noise and a new object's uncertainty are held back until the update, and are
    drawn given the measurement. That is the optimal proposal.

    Args:
        states: The particles, `[n, N]`.
        unsampled: A square root of the covariance of the normal noise that every particle has yet
            to receive, `[n, n]`.
    """

    states: Float[Leaf, "n N"]
    unsampled: Float[Leaf, "n n"]

    @classmethod
    def of(cls, gaussian: Gaussian, count: int) -> "Particles":
        """Represents a `gaussian` by `count` particles, all at its mean.

        Its covariance is stored in `unsampled`, as noise that the next update will draw.
        """
        return cls(jnp.tile(gaussian.mean[:, None], count), cholesky(gaussian.covariance))

    @property
    def mean(self) -> Float[Array, "*objects n"]:
        """The mean of the particles, `[..., n]`."""
        return total(self.states) / self.states.shape[-1]

    @property
    def covariance(self) -> Float[Array, "*objects n n"]:
        """The covariance of the particles plus that of the noise not yet drawn, `[..., n, n]`."""
        return _covariance(*self)

    def blend(self, weights: Float[Array, " K"]) -> "Particles":
        """Merges the K beliefs stacked in this one, taking particles from each by its `weights`."""
        count = self.states.shape[-1]
        # Multiples of the golden ratio spread evenly over [0, 1) along any run of particles.
        golden = (jnp.arange(count) * 0.618034 + 0.5) % 1
        source = (golden[:, None] >= jnp.cumsum(weights)[:-1]).sum(1)
        states = jnp.take_along_axis(self.states, source[None, None], 0)[0]
        held_back = (weights[:, None, None] * jax.vmap(linalg.squared)(self.unsampled)).sum(0)
        return Particles(states, cholesky(held_back))

    def predict(self, transition: Transition) -> "Particles":
        """Moves the particles by the linear `transition`, without drawing its process noise yet.

        That noise is added to `unsampled`, and the next update draws it.
        """
        x, L = self
        F, b, Q = transition
        return Particles(matmul(F, x) + b[:, None], cholesky(matmul(F, L, L.T, F.T) + Q))

    def moved(self, move: Move) -> "Particles":
        """Applies the function `move` to each particle.

        The noise that is not yet drawn, `unsampled`, is transformed by the Jacobian at the mean.
        """
        F = jax.jacfwd(move)(self.mean)
        return Particles(jax.vmap(move, 1, 1)(self.states), matmul(F, self.unsampled))

    def log_likelihood(self, observation: Observation, gated: int = _GATED) -> PerMeasurement:
        """Returns the log likelihood of each measurement of the `observation`.

        Only the `gated` likeliest measurements are evaluated at every particle. The others get the
        likelihood under a Gaussian with the particles' mean and covariance.
        """
        x, L = self
        z, H, R, log_weight, tails = observation

        def by_particles(j: Int[Array, ""]) -> Scalar:
            innovations = z[:, j, None] - matmul(H, x)
            spread = matmul(H, L, L.T, H.T)
            fit = linalg.log_residual(innovations, spread, of_measurement(R, j), tails)
            return linalg.log_mean_exp(fit)

        rough = Gaussian(self.mean, self.covariance).log_likelihood(observation)
        # `best_columns` needs positive values, and these rank as the weighted likelihoods do.
        merit = 1 / jnp.maximum(20 - rough - log_weight, 1)
        best = best_columns(merit, min(gated, len(rough)))
        return rough.at[best].set(jax.vmap(by_particles)(best))

    def update(self, key: PRNGKeyArray, likelihood: Likelihood, share: PerMeasurement) -> Self:
        """Updates the particles with the measurements of a scan.

        Each particle draws a measurement or a miss, and gets the Kalman update and the importance
        weight for that. The particles are then resampled.

        Args:
            key: The random key.
            likelihood: The result of `likelihood_of` for these particles.
            share: The probability that the object gave each measurement, if it exists, `[J]`.

        Returns:
            Equally weighted particles of the posterior.
        """
        x, L = self
        count = x.shape[1]
        shares = share * likelihood.responsibility
        phase_key, order_key, noise_key = jax.random.split(key, 3)
        phases = jax.random.uniform(phase_key, (2,))
        noise = computed_once(jax.random.normal(noise_key, x.shape))

        # Each particle draws a component and a measurement j. A miss counts as a last component.
        missed = jnp.maximum(1 - shares.sum(), 0)
        dealt = systematic(jnp.append(shares, missed), phases[0], count)
        component, j = jnp.divmod(dealt[jax.random.permutation(order_key, count)], shares.shape[1])

        # Each particle gets the Kalman update for its measurement, and an importance weight.
        means, log_weights, roots = x, jnp.zeros(count), []
        for c, (z, H, R, _, tails) in enumerate(likelihood.observations):
            K, root = _gain_and_root(matmul(L, L.T), H, R)
            innovations = computed_once(z[:, j]) - matmul(H, x)
            spread = matmul(H, L, L.T, H.T)
            fit = linalg.log_residual(innovations, spread, of_measurement(R, j), tails)
            means = jnp.where(component == c, x + _times(of_measurement(K, j), innovations), means)
            log_ratio = fit - computed_once(likelihood.log_likelihood[c, j])
            log_weights = jnp.where(component == c, log_ratio, log_weights)
            roots.append(root)

        # The particles are resampled, and then receive the noise that was held back.
        parents = systematic(jnp.exp(log_weights - log_weights.max()), phases[1], count)
        draws = matmul(L, noise)
        for c, root in enumerate(roots):
            posterior_noise = _times(of_measurement(root, j[parents]), noise)
            draws = jnp.where(component[parents] == c, posterior_noise, draws)
        resampled = computed_once(computed_once(means).T[parents]).T
        return self._replace(states=resampled + draws, unsampled=jnp.zeros_like(L))


def _gain_and_root(P: Array, H: Array, R: Array) -> tuple[Array, Array]:
    """Returns Kalman's gain and a square root of the posterior covariance.

    If the noise `R` has a last axis over measurements, both results have that axis too.
    """
    if R.ndim == 3:
        return jax.vmap(_gain_and_root, (None, None, 2), 2)(P, H, R)
    K, posterior = beliefs.kalman(P, H, R)
    return K, cholesky(posterior)


def _times(matrix: Array, vectors: Float[Array, "m N"]) -> Float[Array, "n N"]:
    """Multiplies the columns of `vectors` by one shared `matrix`, or each by a separate one."""
    return linalg.each_times(matrix, vectors) if matrix.ndim == 3 else matmul(matrix, vectors)


@functools.partial(jnp.vectorize, signature="(n,k),(n,n)->(n,n)")
def _covariance(x: Array, L: Array) -> Array:
    """Returns the covariance of the particles `x`, plus L L' for noise not yet added to them."""
    _, spread = linalg.weighted_moments(x, jnp.full(x.shape[1], 1 / x.shape[1]))
    return spread + matmul(L, L.T)


# Weighted particles, for any model.

_product = functools.partial(jnp.matmul, precision="highest")
"""The matrix product in full float32, for arrays that are too long for `linalg.matmul`."""

LOG_ZERO = -1e30
"""The log of a zero probability. It replaces minus infinity, whose differences would be NaN."""


class Hypotheses(NamedTuple):
    """The normalised weights that one object's particles get under each possible association.

    Args:
        missed: The weights if the object was missed, `[N]`.
        detected: The weights if the object gave measurement j, `[J, N]`.
    """

    missed: Float[Array, " N"]
    detected: Float[Array, "J N"]


class WeightedParticles(NamedTuple):
    """A belief of weighted particles for any model, as in a regularised bootstrap filter.

    Args:
        states: The N particles of n values each, `[n, N]`.
        log_weights: The logs of their weights, which sum to 1, `[N]`.
    """

    states: Float[Array, "n N"]
    log_weights: Float[Array, " N"]

    @property
    def weights(self) -> Float[Array, "*objects N"]:
        """The weights of the particles, which sum to 1, `[..., N]`."""
        return jnp.exp(self.log_weights)

    @property
    def mean(self) -> Float[Array, "*objects n"]:
        """The weighted mean of the particles, `[..., n]`."""
        return jnp.einsum("...np,...p->...n", self.states, self.weights, precision="highest")

    def moments(self) -> tuple[Vector, Matrix]:
        """Returns the weighted mean and covariance of the particles.

        `linalg.weighted_moments` gives the same, but is slower for so many columns.
        """
        weights = self.weights / total(self.weights)
        mean = _product(self.states, weights)
        deviations = self.states - mean[:, None]
        return mean, _product(weights * deviations, deviations.T)

    def effective_size(self) -> Scalar:
        """Returns the effective sample size, the equivalent number of equal weights."""
        return 1 / total(self.weights**2)

    def without_nans(self) -> tuple["WeightedParticles", Scalar]:
        """Removes the weight of particles that are not finite.

        Returns:
            The belief without those particles, and the share of the weight that they had.
        """
        finite = jnp.isfinite(self.states).all(0)
        cleared = self._replace(states=jnp.where(finite, self.states, 0))
        lost = jnp.where(finite.any(), total(~finite * self.weights).clip(0, 1), 1)
        return cleared.given(jnp.where(finite, 0, LOG_ZERO))[1], lost

    def given(self, log_factor: Float[Array, " #N"]) -> tuple[Array, "WeightedParticles"]:
        """Applies Bayes's rule for a factor g(x), such as a likelihood.

        Args:
            log_factor: log g(x) at each particle, `[N]`, or a scalar if g is constant. At a
                particle, NaN counts as g = 0.

        Returns:
            The log normaliser log E[g(x)], and the posterior belief.
        """
        if log_factor.ndim == 0:
            return log_factor, self
        joint = jnp.fmax(self.log_weights + log_factor, LOG_ZERO)
        peak = joint.max()
        joint -= peak
        log_sum = jnp.log(total(jnp.exp(joint)))
        return peak + log_sum, self._replace(log_weights=joint - log_sum)

    def update(self, key: PRNGKeyArray, likelihood: Hypotheses, share: PerMeasurement) -> Self:
        """Reweights the particles after a scan, averaging over a miss and all measurements.

        Args:
            key: A random key, which this belief does not need.
            likelihood: The weights of the particles under each association.
            share: The probability that the object gave each measurement, if it exists, `[J]`.

        Returns:
            The same particles with their new weights.
        """
        weights = _product(share, likelihood.detected)
        weights += jnp.maximum(1 - share.sum(), 0) * likelihood.missed
        return self._replace(log_weights=jnp.fmax(jnp.log(weights / total(weights)), LOG_ZERO))

    def resampled(
        self, key: PRNGKeyArray, bandwidth: Float[Leaf, " #n"] | None
    ) -> "WeightedParticles":
        """Resamples the particles, and spreads them out again with Liu and West's kernel.

            x <- mean + sqrt(1 - h^2) (x - mean) + h * (normal noise of the belief's covariance)

        The kernel keeps the mean and the covariance. Without it, values that the process noise
        hardly moves would soon be the same in all particles.

        Args:
            key: The random key.
            bandwidth: h, as one number or as `[n]`. With None, it follows Silverman's rule.

        Returns:
            Equally weighted particles.
        """
        size, count = self.states.shape
        mean, covariance = self.moments()
        phase_key, noise_key = jax.random.split(key)
        parents = systematic(self.weights, jax.random.uniform(phase_key), count)
        if bandwidth is None:
            bandwidth = min(4 / (count * (size + 2)), 1) ** (1 / (size + 4))
        x = self.states[:, parents]
        h = jnp.asarray(bandwidth, float)
        noise = jax.random.normal(noise_key, x.shape)
        covariance += (1e-4 * covariance + 1e-30) * jnp.eye(size)
        if h.ndim:
            return equally_weighted(x + _uneven_kernel(x - mean[:, None], covariance, h, noise))
        noise = _product(jnp.linalg.cholesky(covariance), noise)
        return equally_weighted(x - (1 - jnp.sqrt(1 - h**2)) * (x - mean[:, None]) + h * noise)


def _uneven_kernel(deviations: Columns, covariance: Matrix, h: Vector, noise: Columns) -> Columns:
    """Returns the jitter of each resampled particle, with a bandwidth `h` for each state value.

    The jitter is Liu and West's kernel, which keeps the mean and covariance. `deviations` are the
    particles minus their mean, and `noise` is standard normal. To keep the correlations, the kernel
    acts on the part of each state value that the values with a smaller bandwidth do not explain.
    """
    order = jnp.argsort(h)
    root = jnp.linalg.cholesky(covariance[order][:, order])
    h = h[order, None]
    whitened = jax.scipy.linalg.solve_triangular(root, deviations[order], lower=True)
    moves = (jnp.sqrt(1 - h**2) - 1) * whitened + h * noise
    return _product(root, moves)[jnp.argsort(order)]


def equally_weighted(states: Float[Array, "*objects n N"]) -> WeightedParticles:
    """Returns the belief in which all particles of `states` have the same weight."""
    *objects, _, count = states.shape
    return WeightedParticles(states, jnp.full((*objects, count), -jnp.log(count), states.dtype))


# Systematic resampling.

_BLOCK = 32
"""The number of terms that `_cumsum` adds up with one triangular matrix."""


def _cumsum(terms: Float[Array, " K"]) -> Float[Array, " K"]:
    """Returns the cumulative sums of `terms`, faster on a CPU than `jnp.cumsum`.

    It multiplies by triangular matrices of ones: first within blocks, and then over the blocks.
    """
    blocks = jnp.pad(terms, (0, -len(terms) % _BLOCK)).reshape(-1, _BLOCK)
    within = _product(blocks, np.tri(_BLOCK, dtype=np.float32).T)
    if len(blocks) > _BLOCK:
        before = jnp.pad(_cumsum(within[:-1, -1]), (1, 0))
    else:
        earlier = np.tri(len(blocks), k=-1, dtype=np.float32).T
        before = _product(within[:, -1], earlier)
    return (within + before[:, None]).ravel()[: len(terms)]


def systematic(weights: Float[Array, " K"], phase: Scalar, count: int) -> Int[Array, " count"]:
    """Draws indices by systematic resampling.

    It finds the weight into which each point (n + phase) / count falls. That is `searchsorted`,
    done by counting the weights that end before each point.

    Args:
        weights: Non-negative weights, which need not sum to 1, `[K]`.
        phase: A uniform random number in [0, 1).
        count: How many indices to draw.

    Returns:
        Indices into `weights`, in ascending order, `[count]`.
    """
    sums = faster_on_cpu(_cumsum, jnp.cumsum, weights)
    ends = jnp.ceil(sums[:-1] / sums[-1] * count - phase).astype(jnp.int32)
    ended = jnp.zeros(count + 1).at[jnp.clip(ends, 0, count)].add(1, mode="promise_in_bounds")
    return faster_on_cpu(_cumsum, jnp.cumsum, ended[:count]).astype(jnp.int32)
