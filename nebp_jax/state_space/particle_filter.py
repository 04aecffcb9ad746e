"""`particle_filter`: the filter whose beliefs are weighted particles, which works for any model."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from nebp_jax.bp import core
from nebp_jax.bp.cpu import map_where
from nebp_jax.bp.linalg import Columns
from nebp_jax.bp.particles import LOG_ZERO, Hypotheses, WeightedParticles, equally_weighted
from nebp_jax.bp.trees import Leaf, expect, one_or_each, take, with_slots
from nebp_jax.state_space.driver import Filter
from nebp_jax.state_space.step import MOST_P_D, Belief, FilterState, count_nans
from nebp_jax.state_space.system import StateSpace, as_array, for_particles

_NEGLIGIBLE = 1e-4
"""Screening skips a pair of object and measurement whose odds against a miss stay below this."""


@dataclasses.dataclass(frozen=True)
class ParticleFilter(Filter):
    """A multi-object tracker for any state-space model, with weighted particles for each object.

    It runs the paper's filter. Choose it over `gaussian_filter` if a belief is far from Gaussian,
    as after a single bearing. A step holds capacity x J x particles weights in memory, for J rows
    in a scan.

    `init`, `step` and `scan` are pure functions, and work under `jit`, `vmap` and `lax.scan`, but
    not under `grad`. Outside those, they also check the model's values, and add slots unless
    `capacity` is set. All arguments after `capacity` are keywords.

    Args:
        system: The model, as a `StateSpace` or a `GaussianStateSpace`.
        particles: N, the number of particles for each object.
        capacity: The number of slots for objects, which undeclared objects need too. With None, the
            state starts with 16 slots, and a call that runs out of them doubles their number and
            starts again. Each new size compiles again. A state cannot grow if you set `capacity`,
            or inside your own `jit`, `vmap` or `lax.scan`. The least probable objects are then
            lost, and counted in the report's `dropped`.
        declare_above: T_dec. An object is declared if its probability of existence is above this.
        prune_below: T_pru. An object is removed if its probability of existence is below this. A
            new object starts at no more than births / (births + clutter), so your value must lie
            below that ratio. With None, it is 0.0001, or a tenth of the ratio if the ratio is under
            0.0002.
        unclaimed_above: A measurement starts an object only if p(b_j = 0), the probability that no
            existing object gave it, reaches this. The paper has 0.8.
        sharpen: Whether a contest between objects for the same measurements is decided more clearly
            before their existence is updated. That keeps the filter from counting too many objects
            after a close encounter. The paper does not do it.
        state_size: n, the length of a state. With None, `init` finds it by trying the model's
            functions on measurements of 1 to 16 values, so set it if yours are longer. Set it too
            if n depends on the length of `z`, or else the beliefs may have unused columns of zeros.
        refine: A function from a `Graph` to the corrections omega `[J]` and mu `[capacity, J]`,
            which makes the filter NEBP. It need not be a network. If it returns `Logits`, as `Gnn`
            does, then omega = sigmoid(omega*) and mu = ReLU(mu*). A negative omega counts as 0, and
            one above 1 raises a weight. A negative mu lowers the weight of a pair, at most to 0. A
            value that is not finite corrects nothing, and counts in the report's `nans`.
        feature_size: k, the number of `features` that each measurement brings for `refine`.
        resample_below: An object is resampled when its effective sample size falls below this share
            of its particles.
        bandwidth: The bandwidth of Liu and West's kernel, which spreads the particles after
            resampling and keeps their mean and covariance. Give one number from 0 to 1, or one for
            each value of the state. A discrete or bounded value needs 0. With None, it follows
            Silverman's rule.
        screening: Whether to save time by skipping the pairs of object and measurement whose odds
            against a miss cannot reach 0.0001, judging from a few trial states. That is a true
            bound for a linear Gaussian likelihood. For other kinds it may lose true pairs, so
            compare once without it.

    Raises:
        ValueError: If a setting is outside its range.
    """

    particles: int = 1000
    capacity: int | None = None
    _: dataclasses.KW_ONLY
    resample_below: float = 0.5
    bandwidth: Any = None
    screening: bool = False

    def init(
        self, particles: Float[Leaf, "K N n"] | None = None, existence: Float[Leaf, " #K"] = 1.0
    ) -> FilterState:
        """Creates the state before the first scan, either empty or with K known objects.

        Args:
            particles: The N equally weighted particles of each known object, `[K, N, n]`. With
                None, there are no objects.
            existence: The probability that the known objects exist, as one number or as `[K]`.

        Returns:
            The state, in which the known objects have the identities 0 to K - 1.

        Raises:
            ValueError: If a shape is wrong, or there are more objects than `capacity`.
        """
        is_guessed = particles is None
        if is_guessed:
            particles = jnp.zeros((0, self.particles, max(self._state_sizes)))
        particles = jnp.asarray(particles, float)
        expect("particles", particles, (None, self.particles, self.state_size))
        return self._state_of(equally_weighted(particles.swapaxes(1, 2)), existence, is_guessed)

    def _stages(self, key: PRNGKeyArray, z: Float[Array, "J m"]) -> "_ParticleStages":
        """Returns the operations on particle beliefs for a random `key` and measurements `z`."""
        return _ParticleStages(self, key, z)


particle_filter = ParticleFilter
"""The public name of `ParticleFilter`."""


_given = jax.vmap(WeightedParticles.given)
"""The method `WeightedParticles.given`, which applies Bayes's rule, for all objects at once."""
_without_gradient: Any = jax.custom_jvp(lambda belief: belief)
"""An identity function that raises an error if JAX differentiates through it."""


@_without_gradient.defjvp
def _refuse_gradient(primals: Any, tangents: Any) -> Any:
    """Raises the error that tells the user that `particle_filter` has no gradient."""
    raise ValueError(
        "particle_filter does not work under grad, because resampling has no gradient. "
        "Write the model as a GaussianStateSpace, and differentiate gaussian_filter"
    )


class _ParticleStages:
    """The `Stages` of a bootstrap particle filter, for one scan.

    `Stages` describes the arguments and the results of each method. Particle n of every object uses
    the same random key, which saves drawing random numbers.
    """

    def __init__(self, config: ParticleFilter, key: PRNGKeyArray, z: Float[Array, "J m"]) -> None:
        self.config, self.z = config, z
        self.system = for_particles(config.system)
        keys = jax.random.split(key, config.particles + 1)
        self.resampling_key, self.keys = keys[0], keys[1:]

    def resized(self, belief: Belief, size: int) -> Belief:
        """Checks the number of particles in `belief`, and cuts or pads each to `size` values."""
        expect("state.particles", belief[0].mT, (None, self.config.particles, None))
        return belief._replace(states=with_slots(belief.states, 1, size))

    def predict(self, belief: Belief, alive: Array, dt: Array) -> tuple[Array, Belief, Array]:
        """Weighs the particles by their probability of survival, and moves them by `transition`."""
        probability = _probability(self.system.survival_probability, belief)
        log_p_s, belief = _given(belief, jnp.log(probability))
        transition = jax.vmap(as_array(self.system.transition), (0, 1, None), 1)

        def move(i: Array) -> tuple[WeightedParticles, Array]:
            states = transition(self.keys, belief.states[i], dt)
            return WeightedParticles(states, belief.log_weights[i]).without_nans()

        moved, lost = map_where(alive & (dt != 0), move, (belief, jnp.zeros(len(alive))))
        p_s = jnp.exp(log_p_s).clip(0, 1) * (1 - lost)
        return p_s, moved, (lost > 0).sum() + count_nans(probability, alive)

    def compare(self, belief: Belief, r: Array, valid: Array, log_rivals: Array) -> tuple:
        """Computes the likelihood of each pair, and the weights of the particles given that pair.

        With `screening`, the pairs that seem hopeless are skipped.
        """
        probability = jnp.minimum(_probability(self.system.detection_probability, belief), MOST_P_D)
        log_p_d, if_detected = _given(belief, jnp.log(probability))
        _, if_missed = _given(belief, jnp.log1p(-probability))
        p_d = jnp.minimum(jnp.exp(log_p_d), MOST_P_D)
        pairs = (r * p_d > 0)[:, None] & valid
        if self.config.screening:
            log_odds = jnp.log(p_d / (1 - p_d))[:, None] - log_rivals
            newborn = jax.vmap(as_array(self.system.birth), (None, 0))(self.keys[0], self.z)
            bound = functools.partial(log_likelihood_bound, self.system, self.z, newborn)
            pairs &= ~(jax.vmap(bound)(belief.states) + log_odds < jnp.log(_NEGLIGIBLE))
        log_f, if_paired, has_nan = self._likelihoods(if_detected, pairs)
        nans = has_nan.sum() + count_nans(probability, r > 0)
        return p_d, log_f, Hypotheses(if_missed.weights, if_paired), nans

    def _likelihoods(self, belief: Belief, pairs: Bool[Array, "I J"]) -> tuple[Array, ...]:
        """Evaluates the likelihood at each particle of `belief`, for the marked `pairs` only.

        Returns log E[f(z_j | x_i)] `[I, J]`, the weights of the particles given z_j `[I, J, N]`,
        and whether the likelihood gave a NaN `[I, J]`.
        """
        log_likelihood = jax.vmap(as_array(self.system.log_likelihood), (1, None))

        def evaluate(pair: Array) -> tuple[Array, Array, Array]:
            prior = take(belief, pair // len(self.z))
            at_particles = log_likelihood(prior.states, self.z[pair % len(self.z)])
            log_f, posterior = prior.given(at_particles)
            return log_f, posterior.weights, jnp.isnan(at_particles).any()

        no_weights = jnp.zeros((pairs.size, self.config.particles))
        skipped = jnp.full(pairs.size, LOG_ZERO, float), no_weights, jnp.zeros(pairs.size, bool)
        results = map_where(pairs.ravel(), evaluate, skipped)
        return jax.tree.map(lambda rows: rows.reshape(pairs.shape + rows.shape[1:]), results)

    def update(self, belief: Belief, posteriors: Any, share: Array, added: Array | None) -> Belief:
        """Reweights each object's particles, averaging over a miss and all measurements."""
        if added is not None:  # Screening may have skipped the pairs that `refine` has added.
            probability = _probability(self.system.detection_probability, belief)
            _, if_detected = _given(belief, jnp.log(probability))
            _, if_paired, _ = self._likelihoods(if_detected, added)
            detected = jnp.where(added[..., None], if_paired, posteriors.detected)
            posteriors = posteriors._replace(detected=detected)
        return core.update_beliefs(self.resampling_key, belief, posteriors, share)

    def start(self, belief: Belief, source: Int[Array, " I"]) -> tuple[Belief, Array]:
        """Draws the particles of each new object from the model's `birth` for its measurement."""

        def draw(i: Array) -> tuple[WeightedParticles, Array]:
            measurement = self.z[source[i]]
            states = jax.vmap(as_array(self.system.birth), (0, None), 1)(self.keys, measurement)
            return equally_weighted(states).without_nans()

        return map_where(source >= 0, draw, (belief, jnp.zeros(len(source))))

    def finish(self, belief: Belief, alive: Array) -> tuple[Belief, Array, Array, Array]:
        """Computes each object's moments, and resamples those with too few effective particles."""

        def estimate(i: Array) -> tuple[Array, Array, Array]:
            return *take(belief, i).moments(), take(belief, i).effective_size()

        def resample(i: Array) -> WeightedParticles:
            return take(belief, i).resampled(self.resampling_key, self.config.bandwidth)

        belief = _without_gradient(belief)
        slots, size, count = belief.states.shape
        if self.config.bandwidth is not None:
            one_or_each("bandwidth", self.config.bandwidth, (size,))
        empty = jnp.zeros((slots, size)), jnp.zeros((slots, size, size)), jnp.zeros(slots)
        mean, covariance, effective = map_where(alive, estimate, empty)
        is_due = alive & (effective < self.config.resample_below * count)
        return map_where(is_due, resample, belief), mean, covariance, effective


def _probability(probability: Any, beliefs: WeightedParticles) -> Float[Array, "I *N"]:
    """Evaluates a `probability` function at each particle of the `beliefs`, which gives `[I, N]`.

    A probability that is a number gives `[I]` instead.
    """
    if not callable(probability):
        return jnp.full(len(beliefs.states), probability, float)
    return jax.vmap(jax.vmap(as_array(probability), 1))(beliefs.states).clip(0, 1)


# Screening: the filter skips a pair if a cheap upper estimate of its likelihood is negligible.

_SAMPLED = 6
"""The number of an object's particles that screening uses as trial states."""


def log_likelihood_bound(
    system: StateSpace, z: Float[Array, "J m"], newborn: Float[Array, "J n"], states: Columns
) -> Float[Array, " J"]:
    """Estimates the most that the log likelihood of each measurement reaches at an object's
    particles.

    It is the larger of two estimates, from trial states in the bounding box of the particles.

    The first is the value at the centre, plus its range over the centre and the two faces along
    each axis. For a linear Gaussian likelihood, that is a true bound.

    The second is the best value of any trial, plus the range over a few real particles. One trial
    is the point of the box that is nearest to a new object's state. That trial finds a narrow peak,
    and the real particles expose a likelihood that is periodic.

    Args:
        system: The model.
        z: The measurements, `[J, m]`.
        newborn: One draw of the model's `birth` for each measurement, `[J, n]`.
        states: The object's particles, `[n, N]`.

    Returns:
        The estimate for each measurement, `[J]`. It is NaN where the trials tell nothing.
    """
    log_likelihood = as_array(system.log_likelihood)
    size = len(states)
    least, most = states.min(1), states.max(1)
    centre = (least + most) / 2
    steps = jnp.diag(most - least) / 2
    sampled = states[:, :: -(-states.shape[1] // _SAMPLED)].T
    trials = jnp.vstack([centre - steps, centre + steps, centre, sampled])
    log_f = jax.vmap(jax.vmap(log_likelihood, (None, 0)), (0, None))(trials, z)
    low, high, middle, real = jnp.split(log_f, [size, 2 * size, 2 * size + 1])
    ranges = jnp.ptp(jnp.stack(jnp.broadcast_arrays(low, middle, high)), 0).sum(0)
    nearest = jax.vmap(log_likelihood)(newborn.clip(least, most), z)
    best = jnp.maximum(log_f.max(0), nearest) + jnp.ptp(real, 0)
    return jnp.where(ranges > 0, jnp.maximum(middle[0] + ranges, best), jnp.nan)
