"""Interacting multiple models: an object switches between three regimes of motion.

It is steady, or agile along its heading, or free to move in any direction. The paper has the steady
regime alone. With all three regimes, an object's belief is a `Mixture`.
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
from nebp_jax.system.models import acceleration, position_variance, unseen_for
from nebp_jax.system.parameters import AlongAcross, Birth, Groups, Motion
from nebp_jax.system.types import History, Objects, PerPair, Scalar, Scan

_LEAST_WEIGHT = 1e-12
"""The floor under a regime's weight, which keeps divisions and logarithms finite."""


class Mixture(NamedTuple):
    """One object's state distribution, as a mixture with a part for each motion model (regime).

    It implements `Belief`, except that its transitions and likelihoods have a leading axis over
    regimes.

    Args:
        weights: The probability of each regime, `[regimes]`.
        parts: The belief under each regime: `Gaussian` or `Particles`, stacked over regimes.
    """

    weights: Float[Leaf, " regimes"]
    parts: Any

    @property
    def mean(self) -> Float[Array, "*objects n"]:
        """The mean of the state, averaged over the motion models."""
        return (self.weights[..., None] * self.parts.mean).sum(-2)

    @property
    def covariance(self) -> Float[Array, "*objects n n"]:
        """The covariance of the state over all motion models, with the spread of their means."""
        offsets = self.parts.mean - self.mean[..., None, :]
        by_regime = self.parts.covariance + offsets[..., None] * offsets[..., None, :]
        return (self.weights[..., None, None] * by_regime).sum(-3)

    def switch(self, switching: Float[Array, "regimes regimes"]) -> "Mixture":
        """Returns the mixture after the mixing step of interacting multiple models.

        `switching[k, m]` is the probability of going from regime k to regime m.
        """
        joint = jnp.maximum(self.weights, _LEAST_WEIGHT)[:, None] * switching
        weights = matmul(switching.T, jnp.maximum(self.weights, _LEAST_WEIGHT))
        return Mixture(weights, jax.vmap(self.parts.blend, 1)(joint / weights))

    def predict(self, transitions: Transition) -> "Mixture":
        """Predicts each part of the mixture with its motion model, a row of `transitions`."""
        return self._replace(parts=jax.vmap(type(self.parts).predict)(self.parts, transitions))

    def moved(self, move: Move) -> "Mixture":
        """Returns the mixture with the function `move` applied to the state in each part."""
        return self._replace(parts=jax.vmap(lambda part: part.moved(move))(self.parts))

    def log_likelihood(self, observation: Observation) -> Float[Array, "regimes J"]:
        """Returns each measurement's log likelihood under each motion model of the mixture.

        The log probability of the motion model is added to it.
        """
        by_regime = jax.vmap(lambda part: part.log_likelihood(observation))(self.parts)
        return by_regime + self._log_weights()

    def update(
        self, key: PRNGKeyArray, likelihood: Likelihood, share: Float[Array, " J"]
    ) -> "Mixture":
        """Updates the state distribution and the probability of each motion model (regime).

        Args:
            key: The random key, which only particle beliefs use.
            likelihood: This object's likelihood of the J measurements.
            share: The probability that the object gave each measurement, if it exists, `[J]`.

        Returns:
            The posterior mixture.
        """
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
        """Returns the log probability of each motion model, as a column."""
        return jnp.log(jnp.maximum(self.weights, _LEAST_WEIGHT))[:, None]


REGIMES = 3
"""The number of regimes of motion: steady, agile and free, in that order."""
_BRIEF = 2.5
"""The longest run of misses, in periods, to which `log_turned_back` applies.

After a longer run, the agile regimes are wide enough to explain a turn.
"""


def _all_three(steady: AlongAcross, agile: AlongAcross) -> Float[Array, "regimes 2"]:
    """Stacks the standard deviations, along and across the heading, of the three motion models.

    They are `steady`, `agile`, and those of the free model. The free model has the agile model's
    value along the heading in both directions.
    """
    return jnp.stack([steady, agile, jnp.full(2, agile[0])])


def accelerations(motion: Motion, speed: Scalar | float) -> Float[Array, "regimes 2"]:
    """Returns the process noise of the steady, agile and free motion models at this `speed`.

    Each row holds the values along and across the heading. No value is below the steady model's.
    """
    steady = acceleration(motion, speed)
    return jnp.maximum(_all_three(steady, motion.agile_noise), steady)


def fadings(motion: Motion) -> Float[Array, " regimes"]:
    """Returns the rate per second at which the velocity decays in each of the motion models.

    The rate grows with the process noise, so that all models have the same typical speed.
    """
    along = accelerations(motion, 0.0)[:, 0]
    return motion.fading * jnp.where(motion.fading > 0, along / (along[0] + 1e-30), 1) ** 2


def switching(motion: Motion, history: History, dt: Scalar) -> Float[Array, "regimes regimes"]:
    """Computes the probabilities that one object switches between the motion models (regimes).

    The regimes are steady, agile and free. Only an object that is being detected returns to the
    steady regime. The large uncertainty of a new or missed object would otherwise blur the steady
    regime's estimate.

    Args:
        motion: The motion parameters of the class.
        history: The object's history, without a leading axis.
        dt: The time step in seconds.

    Returns:
        The probability of going from regime k to regime m at `[k, m]`.
    """
    followed = jnp.clip(history.hits - 1, 0, 1) * jnp.clip(1 - history.misses, 0, 1)
    start, end = jnp.minimum(1 - jnp.exp(-motion.manoeuvre_rates * dt), 0.9)
    end = followed * end
    return jnp.array([[1 - start, start / 2, start / 2], [end, 1 - end, 0], [end, 0, 1 - end]])


def at_birth(birth: Birth, belief_with: Callable[[AlongAcross], Belief]) -> Mixture:
    """Returns a new object's state distribution, with a part for each of the motion models.

    `belief_with` builds one part from the standard deviations of its velocity. `birth` gives those,
    and the weights of the parts.
    """
    weights = jnp.hstack([1 - birth.rare_shares.sum(), birth.rare_shares])
    spreads = _all_three(birth.birth_velocity, birth.fast_velocity)
    return Mixture(weights, jax.vmap(belief_with)(spreads))


def log_turned_back(parameters: Groups, objects: Objects, scan: Scan) -> PerPair:
    """Computes the likelihood that an object stopped or turned back since its last detection.

    No regime's acceleration allows that within a miss or two, so it is a separate term, which is as
    rare as any manoeuvre. Its density is Gaussian around the place of that detection. The
    covariance is `variance` I + d d' / 2, where d is the displacement that was predicted since
    then.

    Args:
        parameters: The parameters of the class that is being tracked.
        objects: The I potential objects.
        scan: The current scan, with J measurement slots.

    Returns:
        The log of this term of each pair's likelihood, `[I, J]`.
    """
    mean = objects.belief.mean
    unseen = unseen_for(parameters.motion, objects, scan)
    d = mean[:, 2:] * unseen[:, None]
    noise = jnp.mean(parameters.sensor.position_noise**2)
    variance = noise * objects.box.scale**2 + position_variance(objects) / 2
    along_d = variance + (d[:, 0] ** 2 + d[:, 1] ** 2) / 2
    chance = jnp.minimum(parameters.motion.manoeuvre_rates[0] * unseen, 1)
    chance *= objects.history.misses < _BRIEF
    log_peak = jnp.log(chance / (2 * jnp.pi * jnp.sqrt(along_d * variance)) + 1e-30)

    by_object = jnp.vstack([(mean[:, :2] - d).T, d.T, along_d, variance, log_peak])
    last_x, last_y, d_x, d_y, along_d, variance, log_peak = computed_once(by_object)[:, :, None]
    x, y = scan.measurements.value[:, 0] - last_x, scan.measurements.value[:, 1] - last_y
    mahalanobis = (x**2 + y**2 - (x * d_x + y * d_y) ** 2 / (2 * along_d)) / variance
    return jnp.where(scan.measurements.valid, log_peak - mahalanobis / 2, -jnp.inf)


def rare_share(likelihood: Likelihood) -> PerPair:
    """Returns the probability that object i is manoeuvring, given that it gave measurement j."""
    return likelihood.responsibility[:, :, 1:].sum((1, 2))
