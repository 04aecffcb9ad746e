"""Three regimes of motion: an object is steady, agile along its heading, or free of its heading.

The paper has the steady one alone. With all three, an object's belief is a `Mixture`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from nebp_jax.bp.beliefs import Belief, Likelihood, Move, Observation, Transition
from nebp_jax.bp.cpu import computed_once
from nebp_jax.bp.linalg import matmul
from nebp_jax.bp.trees import Leaf
from nebp_jax.system.models import acceleration, unseen_for
from nebp_jax.system.parameters import AlongAcross, Birth, Groups, Motion
from nebp_jax.system.types import History, Objects, Scan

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
            of_part = likelihood._replace(log_likelihood=log_likelihood, responsibility=shares)
            return part.update(key, of_part, jnp.ones_like(share))  # `shares` include `share`.

        parts = jax.vmap(update, (0, 1, 1))(
            self.parts,
            likelihood.log_likelihood - self._log_weights(),
            shares / jnp.maximum(weights, _LEAST_WEIGHT)[:, None],
        )
        return Mixture(weights / weights.sum(), parts)

    def _log_weights(self) -> Float[Array, "regimes 1"]:
        return jnp.log(jnp.maximum(self.weights, _LEAST_WEIGHT))[:, None]


# Three regimes of motion: an object is steady, agile along its heading, or free of its heading.

REGIMES = 3
_BRIEF = 2.5
"""Periods. After a longer run of misses, turning back is left to the agile regimes."""


def _all_three(steady: AlongAcross, agile: AlongAcross) -> Float[Array, "regimes 2"]:
    """A spread for each regime. The free one is as wide in every direction as the agile is long."""
    return jnp.stack([steady, agile, jnp.full(2, agile[0])])


def accelerations(motion: Motion, speed: Float[Array, ""] | float) -> Float[Array, "regimes 2"]:
    """The strength of the random acceleration in each regime. None is below the steady one's."""
    steady = acceleration(motion, speed)
    return jnp.maximum(_all_three(steady, motion.agile_noise), steady)


def fadings(motion: Motion) -> Float[Array, " regimes"]:
    """`Motion.fading` of each regime. It grows with the noise, so all have the same usual speed."""
    along = accelerations(motion, 0.0)[:, 0]
    return motion.fading * jnp.where(motion.fading > 0, along / (along[0] + 1e-30), 1) ** 2


def switching(
    motion: Motion, history: History, dt: Float[Array, ""]
) -> Float[Array, "regimes regimes"]:
    """The chance of going from each regime to each within `dt`.

    Only an object that is being followed settles down. The wide belief of one that is new, or
    has been missed, would otherwise blur the steady regime's.
    """
    followed = jnp.clip(history.hits - 1, 0, 1) * jnp.clip(1 - history.misses, 0, 1)
    start, end = jnp.minimum(1 - jnp.exp(-motion.manoeuvre_rates * dt), 0.9)
    end = followed * end
    return jnp.array([[1 - start, start / 2, start / 2], [end, 1 - end, 0], [end, 0, 1 - end]])


def predict(
    motion: Motion,
    belief: Mixture,
    history: History,
    dt: Float[Array, ""],
    speed: Float[Array, ""],
    transition: Callable[[AlongAcross, Array], Transition],
) -> Mixture:
    """One object may switch regimes, and then moves by each regime's `transition`."""
    transitions = jax.vmap(transition)(accelerations(motion, speed), fadings(motion))
    return belief.switch(switching(motion, history, dt)).predict(transitions)


def at_birth(birth: Birth, belief_with: Callable[[AlongAcross], Belief]) -> Mixture:
    """A new object's mixture, given its belief as a function of the spread of its velocity."""
    weights = jnp.hstack([1 - birth.rare_shares.sum(), birth.rare_shares])
    spreads = _all_three(birth.birth_velocity, birth.fast_velocity)
    return Mixture(weights, jax.vmap(belief_with)(spreads))


def log_turned_back(parameters: Groups, objects: Objects, scan: Scan) -> Float[Array, "I J"]:
    """A term of the likelihood: the object may have stopped or turned back since it was detected.

    No regime's acceleration does that within a miss or two. It is as rare as any manoeuvre. The
    density is normal around the place of that detection, with the covariance `variance` I + d d'/2,
    where d is the displacement that was predicted since.
    """
    mean, P = objects.belief.mean, objects.belief.covariance
    unseen = unseen_for(parameters.motion, objects, scan)
    d, noise = mean[:, 2:] * unseen[:, None], jnp.mean(parameters.sensor.position_noise**2)
    variance = noise * objects.box.scale**2 + (P[:, 0, 0] + P[:, 1, 1]) / 2
    along_d = variance + (d[:, 0] ** 2 + d[:, 1] ** 2) / 2
    chance = jnp.minimum(parameters.motion.manoeuvre_rates[0] * unseen, 1)
    chance *= objects.history.misses < _BRIEF
    log_peak = jnp.log(chance / (2 * jnp.pi * jnp.sqrt(along_d * variance)) + 1e-30)

    each = jnp.vstack([(mean[:, :2] - d).T, d.T, along_d, variance, log_peak])
    last_x, last_y, d_x, d_y, along_d, variance, log_peak = computed_once(each)[:, :, None]
    x, y = scan.measurements.value[:, 0] - last_x, scan.measurements.value[:, 1] - last_y
    mahalanobis = (x**2 + y**2 - (x * d_x + y * d_y) ** 2 / (2 * along_d)) / variance
    return jnp.where(scan.measurements.valid, log_peak - mahalanobis / 2, -jnp.inf)


def rare_share(likelihood: Likelihood) -> Float[Array, "I J"]:
    """The probability that object i is not steady, given that it gave measurement j."""
    return likelihood.responsibility[:, :, 1:].sum((1, 2))
