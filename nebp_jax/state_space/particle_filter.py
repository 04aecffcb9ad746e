"""`particle_filter`: the filter whose beliefs are weighted particles, for any model at all."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from nebp_jax.bp import core
from nebp_jax.bp.cpu import map_where
from nebp_jax.bp.particles import LOG_ZERO, Hypotheses, WeightedParticles, equally_weighted
from nebp_jax.bp.trees import Leaf, expect, take, with_slots
from nebp_jax.state_space.driver import Filter
from nebp_jax.state_space.step import MOST_P_D, Belief, FilterState, count_nans
from nebp_jax.state_space.system import StateSpace, as_array, for_particles

_NEGLIGIBLE = 1e-4
"""Screening skips a pair whose odds against a miss cannot reach this."""


@dataclasses.dataclass(frozen=True)
class ParticleFilter(Filter):
    """A multi-object tracker with so many `particles` for each object.

    Its `system` is a `StateSpace` or a `GaussianStateSpace`. `init`, `step` and `scan` are pure
    functions, and work under `jit`, `vmap` and `lax.scan`, but not under `grad`. Outside those,
    they also check the model's values, and add slots unless `capacity` is set.
    """

    particles: int = 1000
    capacity: int | None = None
    """I, the number of slots for objects. Without it, the state grows as it needs to."""
    _: dataclasses.KW_ONLY
    resample_below: float = 0.5
    """An object is resampled when its effective sample size is under this share of `particles`."""
    bandwidth: Any = None
    """h of `WeightedParticles.resampled`: one number, or one for each value of the state."""
    screening: bool = False
    """Whether to skip the pairs that a few trial states suggest are hopeless, to save time."""

    def init(
        self, particles: Float[Leaf, "K N n"] | None = None, existence: Float[Leaf, " #K"] = 1.0
    ) -> FilterState:
        """Returns a state without objects; or with K known ones, with the identities 0 to K - 1."""
        if is_guessed := particles is None:
            particles = jnp.zeros((0, self.particles, max(self._state_sizes)))
        particles = jnp.asarray(particles, float)
        expect("particles", particles, (None, self.particles, self.state_size))
        return self._state_of(equally_weighted(particles.swapaxes(1, 2)), existence, is_guessed)

    def _stages(self, key: PRNGKeyArray, z: Float[Array, "J m"]) -> "_ParticleStages":
        return _ParticleStages(self, key, z)


particle_filter = ParticleFilter


_without_gradient: Any = jax.custom_jvp(lambda belief: belief)
"""Returns its argument, and raises if JAX differentiates it."""


@_without_gradient.defjvp
def _refuse_gradient(primals: Any, tangents: Any) -> Any:
    raise ValueError(
        "particle_filter does not work under grad, because resampling has no gradient. "
        "Write the model as a GaussianStateSpace, and differentiate gaussian_filter"
    )


class _ParticleStages:
    """Implements `Stages` for one scan.

    Particle n of every object uses the same key, which saves random numbers.
    """

    def __init__(self, config: ParticleFilter, key: PRNGKeyArray, z: Float[Array, "J m"]) -> None:
        self.config, self.system, self.z = config, for_particles(config.system), z
        keys = jax.random.split(key, config.particles + 1)
        self.resampling_key, self.keys = keys[0], keys[1:]

    def resized(self, belief: Belief, size: int) -> Belief:
        expect("state.particles", belief[0].mT, (None, self.config.particles, None))
        return belief._replace(states=with_slots(belief.states, 1, size))

    def predict(self, belief: Belief, alive: Array, dt: Array) -> tuple[Array, Belief, Array]:
        chance = _chance(self.system.survival_probability, belief)
        log_p_s, belief = jax.vmap(WeightedParticles.given)(belief, jnp.log(chance))
        transition = jax.vmap(as_array(self.system.transition), (0, 1, None), 1)

        def move(i: Array) -> tuple[WeightedParticles, Array]:
            states = transition(self.keys, belief.states[i], dt)
            return WeightedParticles(states, belief.log_weights[i]).without_nans()

        moved, lost = map_where(alive & (dt != 0), move, (belief, jnp.zeros(len(alive))))
        p_s = jnp.exp(log_p_s).clip(0, 1) * (1 - lost)
        return p_s, moved, (lost > 0).sum() + count_nans(chance, alive)

    def compare(self, belief: Belief, r: Array, valid: Array, log_rivals: Array) -> tuple:
        chance = jnp.minimum(_chance(self.system.detection_probability, belief), MOST_P_D)
        log_p_d, if_detected = jax.vmap(WeightedParticles.given)(belief, jnp.log(chance))
        _, if_missed = jax.vmap(WeightedParticles.given)(belief, jnp.log1p(-chance))
        p_d = jnp.minimum(jnp.exp(log_p_d), MOST_P_D)
        pairs = (r * p_d > 0)[:, None] & valid
        if self.config.screening:
            log_odds = jnp.log(p_d / (1 - p_d))[:, None] - log_rivals
            newborn = jax.vmap(as_array(self.system.birth), (None, 0))(self.keys[0], self.z)
            bound = functools.partial(log_likelihood_bound, self.system, self.z, newborn)
            pairs &= ~(jax.vmap(bound)(belief.states) + log_odds < jnp.log(_NEGLIGIBLE))
        log_f, if_paired, has_nan = self._likelihoods(if_detected, pairs)
        nans = has_nan.sum() + count_nans(chance, r > 0)
        return p_d, log_f, Hypotheses(if_missed.weights, if_paired), nans

    def _likelihoods(self, belief: Belief, pairs: Bool[Array, "I J"]) -> tuple[Array, ...]:
        """For each of `pairs`, returns log E[f(z_j | x_i)], the weights given z_j, and any NaN."""
        log_likelihood = jax.vmap(as_array(self.system.log_likelihood), (1, None))

        def evaluate(pair: Array) -> tuple[Array, Array, Array]:
            prior = take(belief, pair // len(self.z))
            each = log_likelihood(prior.states, self.z[pair % len(self.z)])
            log_f, posterior = prior.given(each)
            return log_f, posterior.weights, jnp.isnan(each).any()

        flat, count = pairs.ravel(), belief.log_weights.shape[1]
        skipped = (
            jnp.full(len(flat), LOG_ZERO, float),
            jnp.zeros((len(flat), count)),
            jnp.zeros_like(flat),
        )
        found = map_where(flat, evaluate, skipped)
        return jax.tree.map(lambda rows: rows.reshape(pairs.shape + rows.shape[1:]), found)

    def update(self, belief: Belief, posteriors: Any, share: Array, added: Array | None) -> Belief:
        if added is not None:  # Screening may have skipped those pairs.
            chance = _chance(self.system.detection_probability, belief)
            _, if_detected = jax.vmap(WeightedParticles.given)(belief, jnp.log(chance))
            _, if_paired, _ = self._likelihoods(if_detected, added)
            detected = jnp.where(added[..., None], if_paired, posteriors.detected)
            posteriors = posteriors._replace(detected=detected)
        return core.update_beliefs(self.resampling_key, belief, posteriors, share)

    def start(self, belief: Belief, source: Int[Array, " I"]) -> tuple[Belief, Array]:
        def draw(i: Array) -> tuple[WeightedParticles, Array]:
            measurement = self.z[source[i]]
            states = jax.vmap(as_array(self.system.birth), (0, None), 1)(self.keys, measurement)
            return equally_weighted(states).without_nans()

        return map_where(source >= 0, draw, (belief, jnp.zeros(len(source))))

    def finish(self, belief: Belief, alive: Array) -> tuple[Belief, Array, Array, Array]:
        def estimate(i: Array) -> tuple[Array, Array, Array]:
            return *take(belief, i).moments(), take(belief, i).effective_size()

        def resample(i: Array) -> WeightedParticles:
            return take(belief, i).resampled(self.resampling_key, self.config.bandwidth)

        belief = _without_gradient(belief)
        slots, size, count = belief.states.shape
        if self.config.bandwidth is not None and (h := jnp.asarray(self.config.bandwidth)).ndim:
            expect("bandwidth", h, (size,))
        empty = jnp.zeros((slots, size)), jnp.zeros((slots, size, size)), jnp.zeros(slots)
        mean, covariance, effective = map_where(alive, estimate, empty)
        is_due = alive & (effective < self.config.resample_below * count)
        return map_where(is_due, resample, belief), mean, covariance, effective


def _chance(chance: Any, beliefs: WeightedParticles) -> Float[Array, "I *N"]:
    """Returns a probability at each particle of each object, or a constant one for each object."""
    if not callable(chance):
        return jnp.full(len(beliefs.states), chance, float)
    return jax.vmap(jax.vmap(as_array(chance), 1))(beliefs.states).clip(0, 1)


# Screening: a cheap upper estimate of a likelihood, by which the filter skips hopeless pairs.

_SAMPLED = 6
"""So many of an object's own particles are among the trial states."""


def log_likelihood_bound(
    system: StateSpace,
    z: Float[Array, "J m"],
    newborn: Float[Array, "J n"],
    states: Float[Array, "n N"],
) -> Float[Array, " J"]:
    """The most that log f(z_j | x) may reach among one object's particles; NaN if that is unknown.

    It is the larger of two estimates, from trial states in the box around those particles.

    1. The value at the centre, plus its range over the centre and the two faces along each axis.
       For a linear Gaussian likelihood, that is a true bound.
    2. The best value of any trial, plus the range over a few real particles. One trial is the point
       of the box nearest to `newborn`, a draw of `birth` for z_j. It finds a narrow peak, and the
       real particles expose a likelihood that is periodic.
    """
    log_likelihood = as_array(system.log_likelihood)
    least, most, size = states.min(1), states.max(1), len(states)
    centre, steps = (least + most) / 2, jnp.diag(most - least) / 2
    sampled = states[:, :: -(-states.shape[1] // _SAMPLED)].T
    trials = jnp.vstack([centre - steps, centre + steps, centre, sampled])
    log_f = jax.vmap(jax.vmap(log_likelihood, (None, 0)), (0, None))(trials, z)
    low, high, middle, real = jnp.split(log_f, [size, 2 * size, 2 * size + 1])
    ranges = jnp.ptp(jnp.stack(jnp.broadcast_arrays(low, middle, high)), 0).sum(0)
    nearest = jax.vmap(log_likelihood)(newborn.clip(least, most), z)
    best = jnp.maximum(log_f.max(0), nearest) + jnp.ptp(real, 0)
    return jnp.where(ranges > 0, jnp.maximum(middle[0] + ranges, best), jnp.nan)
