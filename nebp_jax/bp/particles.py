"""Particle beliefs.

All objects share each draw of noise. Their beliefs are separate marginals, so that does no
harm; it is cheaper, and it makes an object's particles independent of its slot.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from nebp_jax.bp.beliefs import Motion, Observation, innovation
from nebp_jax.bp.gating import best_of_each
from nebp_jax.bp.gaussian import Gaussians
from nebp_jax.bp.linalg import matmul, square
from nebp_jax.bp.types import Leaf

_GATED = 4

# A true matrix product, unlike `matmul`, is never fused with the dear making of its operands.
_apply = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)
_pick = functools.partial(jnp.take_along_axis, axis=-1, mode="promise_in_bounds")


def systematic(weights: Float[Array, " K"], phase: Array, count: int) -> Int[Array, " count"]:
    """Systematic resampling with offset `phase` in [0, 1), by counting instead of searching."""
    total = jnp.cumsum(weights)
    ends = jnp.ceil(total / total[-1] * count - phase).astype(jnp.int32)
    return jnp.cumsum(jnp.zeros(count, jnp.int32).at[ends[:-1]].add(1, mode="drop"))


_systematic_rows = jax.vmap(systematic, (0, None, None))


class Particles(NamedTuple):
    """Implements `Beliefs` with equally weighted particles.

    A new object's wide velocity prior would leave few particles near its second measurement. So
    that uncertainty is held back in `unsampled`, and drawn in the next update, given the
    measurement: the optimal proposal.
    """

    states: Float[Leaf, "I 4 N"]
    unsampled: Float[Leaf, "I 4 4"]
    """A root of the covariance of normal noise that every particle has yet to receive."""

    @classmethod
    def create(cls, mean: Array, root: Array, particles: int) -> "Particles":
        return cls(jnp.repeat(mean[..., None], particles, -1), root)

    def predict(self, key: PRNGKeyArray, motion: Motion) -> "Particles":
        noise = _apply(motion.noise, jax.random.normal(key, self.states.shape[1:]))
        states = matmul(motion.transition, self.states) + motion.offset[:, None] + noise
        return Particles(states, matmul(motion.transition, self.unsampled))

    def log_likelihood(self, observation: Observation, gated: int = _GATED) -> Float[Array, "I J"]:
        """By the particles for the `gated` likeliest measurements; by moments for the rest."""
        rough = Gaussians(*self.moments()).log_likelihood(observation)
        gate = best_of_each(observation.measured[:, 0] / jnp.maximum(20 - rough, 1), gated)
        white, _, log_peak = innovation(square(self.unsampled), observation)
        values = matmul(gate.of_measurements(observation.value), white.mT)
        measured, states = gate.of_measurements(observation.measured), _apply(white, self.states)
        distance = sum(
            measured[..., k, None] * (values[..., k, None] - states[:, k, None]) ** 2
            for k in range(4)
        )
        mean = jax.nn.logsumexp(-0.5 * distance, -1) - jnp.log(states.shape[-1])
        return gate.overlay(gate.of_pairs(log_peak) + mean, rough)

    def update(
        self, key: PRNGKeyArray, observation: Observation, log_likelihood: Array, origin: Array
    ) -> "Particles":
        """Deals the associations out to the particles, weighs each by its own, and resamples."""
        count = self.states.shape[-1]
        phase_key, order_key, noise_key = jax.random.split(key, 3)
        phases = jax.random.uniform(phase_key, (2,))
        white, gain, log_peak = innovation(square(self.unsampled), observation)

        def with_miss(values: Array, fill: Array | float = 0.0) -> Array:
            return jnp.concatenate([jnp.broadcast_to(fill, (*values.shape[:-1], 1)), values], -1)

        shares = with_miss(origin, jnp.maximum(1 - origin.sum(1, keepdims=True), 0))
        dealt = _systematic_rows(shares, phases[0], count)
        dealt = dealt[:, jax.random.permutation(order_key, count)]

        table = with_miss(jnp.concatenate([observation.value, observation.measured], 1).T).T

        def residuals(dealt: Array, states: Array) -> Float[Array, "I 4 N"]:
            seen = table.at[dealt].get(mode="promise_in_bounds").mT
            return seen[:, 4:] * _apply(white, seen[:, :4] - states)

        log_weights = _pick(with_miss(log_peak - log_likelihood), dealt)
        log_weights -= 0.5 * sum(part**2 for part in residuals(dealt, self.states).swapaxes(0, 1))
        parents = _systematic_rows(jax.nn.softmax(log_weights), phases[1], count)

        own, sensor = jax.random.normal(noise_key, (2, 4, count))
        states = _pick(self.states, parents[:, None]) + _apply(self.unsampled, own)
        seen = states + _apply(observation.noise, sensor)
        states += _apply(gain, residuals(_pick(dealt, parents), seen))
        return Particles(states, jnp.zeros_like(self.unsampled))

    def moments(self) -> tuple[Array, Array]:
        mean = self.states.mean(-1)
        centred = self.states - mean[..., None]
        return mean, _apply(centred, jnp.matrix_transpose(centred)) / centred.shape[-1] + square(
            self.unsampled
        )
