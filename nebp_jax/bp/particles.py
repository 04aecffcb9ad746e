"""Particle beliefs.

All objects share each draw of noise. Their beliefs are separate marginals, so that does no
harm; it is cheaper, and it makes an object's particles independent of its slot.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from nebp_jax.bp.beliefs import Motion, Observation, innovation
from nebp_jax.bp.gating import best_of_each
from nebp_jax.bp.gaussian import Gaussians
from nebp_jax.bp.linalg import (
    apply,
    cholesky,
    matmul,
    objects_first,
    objects_last,
    row_sums,
    scatter,
    square,
    stored,
)
from nebp_jax.bp.resampling import systematic
from nebp_jax.bp.types import Leaf

_GATED = 4


def _pick(values: Float[Array, "*n K"], places: Int[Array, "*n N"]) -> Float[Array, "*n N"]:
    return stored(jnp.take_along_axis(values, places, -1, mode="promise_in_bounds"))


def _each(matrix: Float[Array, "4 4 #I"], vectors: Float[Array, "4 *I N"]) -> Float[Array, "4 I N"]:
    """Applies each object's matrix to its N vectors."""
    return apply(matrix[..., None], vectors)


def _with_miss(values: Float[Array, "*n J"], fill: Array | float = 0.0) -> Float[Array, "*n 1+J"]:
    return stored(jnp.concatenate([jnp.broadcast_to(fill, (*values.shape[:-1], 1)), values], -1))


class Particles(NamedTuple):
    """Implements `Beliefs` with equally weighted particles.

    Noise drawn blindly leaves few particles near a surprising measurement. So a new object's
    uncertainty and the process noise are held back in `unsampled`, and drawn in the update, given
    the measurement: the optimal proposal.
    """

    states: Float[Leaf, "I 4 N"]
    unsampled: Float[Leaf, "I 4 4"]
    """A root of the covariance of normal noise that every particle has yet to receive."""

    @classmethod
    def create(cls, mean: Array, root: Array, particles: int) -> "Particles":
        return cls(jnp.repeat(mean[..., None], particles, -1), objects_first(root))

    def predict(self, motion: Motion) -> "Particles":
        move = motion.transition[..., None]
        states = _each(move, self._components()) + motion.offset[:, None, None]
        held_back = square(matmul(move, objects_last(self.unsampled))) + square(motion.noise)
        return Particles(stored(states.swapaxes(0, 1)), objects_first(cholesky(held_back)))

    def log_likelihood(
        self, observation: Observation, gated: int = _GATED
    ) -> Float[Array, "I readings J"]:
        """By the particles for the `gated` likeliest readings; by moments for the rest."""
        shape, observation = (
            (observation.readings, observation.value.shape[1]),
            observation.listed(),
        )
        rough = Gaussians(*self.moments()).log_likelihood(observation)[:, 0]
        gate = best_of_each(observation.measured[0] / jnp.maximum(20 - rough, 1), gated)
        white, _, log_peak = self._innovation(observation)
        values, measured = (jax.vmap(gate.of_measurements)(part) for part in observation[:2])
        values, states = stored(_each(white, values)), stored(_each(white, self._components()))
        offsets = values[..., None] - states[:, :, None]
        exponent = stored(-0.5 * sum(stored(measured)[..., None] * offsets**2))
        peak = exponent.max(-1)
        mean = row_sums(jnp.exp(exponent - peak[..., None])) / states.shape[-1]
        fine = gate.of_pairs(log_peak) + peak + jnp.log(mean)
        return gate.overlay(fine, rough).reshape(len(rough), *shape)

    def update(
        self, key: PRNGKeyArray, observation: Observation, log_likelihood: Array, origin: Array
    ) -> "Particles":
        """Deals the associations out to the particles, weighs each by its own, and resamples."""
        count, unsampled = self.states.shape[-1], objects_last(self.unsampled)
        phase_key, order_key, noise_key = jax.random.split(key, 3)
        phases = jax.random.uniform(phase_key, (2,))
        observation = observation.listed()
        white, gain, log_peak = self._innovation(observation)
        log_likelihood, origin = (
            log_likelihood.reshape(log_peak.shape),
            origin.reshape(log_peak.shape),
        )

        def whitened(offsets: Array, seen: Float[Array, "I N"]) -> Float[Array, "4 I N"]:
            """Of each particle's components, only the first so many are `seen`."""
            return stored(_each(white, stored(offsets)) * (jnp.arange(4)[:, None, None] < seen))

        shares = _with_miss(origin, jnp.maximum(1 - row_sums(origin), 0)[:, None])
        dealt = systematic(shares, phases[0], count)
        dealt = stored(dealt[:, jax.random.permutation(order_key, count)])
        values = _pick(_with_miss(observation.value)[:, None], dealt[None])
        seen = _pick(_with_miss(observation.measured.sum(0))[None], dealt)
        residuals = whitened(values - self._components(), seen)

        log_weights = _pick(_with_miss(log_peak - log_likelihood), dealt)
        log_weights = stored(log_weights - 0.5 * sum(residuals**2))
        weights = jnp.exp(log_weights - log_weights.max(1, keepdims=True))
        parents = stored(systematic(weights, phases[1], count))

        # Kalman's mean, plus a draw of the held-back noise less what the measurement would undo.
        means = _pick(stored(self._components() + _each(gain, residuals)), parents[None])
        own, sensor = stored(jax.random.normal(noise_key, (2, 4, count)))
        held_back = stored(_each(unsampled, own))
        errors = whitened(held_back + _each(observation.noise, sensor), _pick(seen, parents))
        states = means + held_back - _each(gain, errors)
        return Particles(stored(states.swapaxes(0, 1)), jnp.zeros_like(self.unsampled))

    def moments(self) -> tuple[Array, Array]:
        share = 1 / self.states.shape[-1]
        mean = share * row_sums(self.states)
        spread = scatter(self._components() - objects_last(mean)[..., None], share)
        return mean, objects_first(spread + square(objects_last(self.unsampled)))

    def _innovation(self, observation: Observation) -> tuple[Array, Array, Float[Array, "I J"]]:
        """The whitener and gain of each particle, and the log density of a perfect fit."""
        white, gain, log_scale = innovation(square(objects_last(self.unsampled)), observation.noise)
        return white, gain, apply(log_scale.T[..., None], observation.measured)

    def _components(self) -> Float[Array, "4 I N"]:
        return jnp.swapaxes(self.states, 0, 1)
