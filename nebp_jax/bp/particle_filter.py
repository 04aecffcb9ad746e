"""The paper's filter for any state-space model: `core.py`, with the beliefs of `particles.py`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from nebp_jax.bp import core
from nebp_jax.bp.association import Association, Weights, associate
from nebp_jax.bp.cpu import map_where
from nebp_jax.bp.particles import LOG_ZERO, Hypotheses, WeightedParticles, equally_weighted
from nebp_jax.bp.state_space import StateSpace, as_array, log_likelihood_bound
from nebp_jax.bp.trees import take

_NEGLIGIBLE = 1e-4
"""Screening skips a pair whose odds against a miss cannot reach this."""
_MOST_P_D = 1 - 1e-6
_PRUNE_BELOW = 1e-4


@dataclasses.dataclass(frozen=True)
class FilterConfig:
    """A model, and the settings of its filter."""

    system: StateSpace
    particles: int = 1000
    capacity: int | None = None
    """I, the number of slots for objects. Without it, the state grows as it needs to."""
    _: dataclasses.KW_ONLY
    declare_above: float = 0.5
    """T_dec: an object with more existence is declared."""
    prune_below: float | None = None
    """T_pru: an object with less existence is removed. See `least_existence` for the default."""
    unclaimed_above: float = 0.0
    """A measurement starts a new object only if p(b_j = 0) reaches this. The paper has 0.8."""
    resample_below: float = 0.5
    """An object is resampled when its effective sample size is under this share of `particles`."""
    bandwidth: Any = None
    """h of `WeightedParticles.resampled`: one number, or one for each value of the state."""
    screening: bool = False
    """Whether to skip the pairs that a few trial states suggest are hopeless, to save time."""

    def least_existence(self, birth: Float[Array, " J"]) -> Float[Array, ""] | float:
        """Returns T_pru for a scan whose measurements have these odds of a `birth` against clutter.

        By default it is 0.0001. Where births are so rare that this would prune every new object,
        it is a tenth of the best odds instead.
        """
        if self.prune_below is not None:
            return self.prune_below
        best = birth.max()
        return jnp.where((best > 0) & (best < 2 * _PRUNE_BELOW), best / 10, _PRUNE_BELOW)


Enhancer = Callable[[Array, WeightedParticles, Weights, Association], tuple[Weights, Any, Array]]
"""Takes the predicted existence and beliefs, and the first run of BP, to the weights of a second.

It also returns `FilterReport.refinement`, and a count of NaNs.
"""


@struct.dataclass
class FilterState:
    """The potential objects. Each keeps its slot while it lives."""

    existence: Float[Array, " I"]
    """The probability r_i that the object exists, or 0 in an empty slot."""
    belief: WeightedParticles
    identity: Int[Array, " I"]
    next_identity: Int[Array, ""]
    is_padded: bool = struct.field(pytree_node=False, default=False)
    """Whether `init` had to guess n, so that the particles may have more values than are used."""
    features: Float[Array, "I k"] | None = None
    """Those of each object's latest measurement, if the filter has a `feature_size`."""

    @property
    def particles(self) -> Float[Array, "I N n"]:
        return self.belief.states.swapaxes(-1, -2)

    @property
    def weights(self) -> Float[Array, "I N"]:
        return self.belief.weights

    def with_capacity(self, capacity: int) -> "FilterState":
        """Returns the same objects in the same slots, followed by empty slots up to `capacity`."""

        def padded(rows: Array, value: float = 0) -> Array:
            free = jnp.full((capacity - len(rows), *rows.shape[1:]), value, rows.dtype)
            return jnp.concatenate([rows, free])

        states, log_weights = self.belief
        even = -np.log(log_weights.shape[1])
        return dataclasses.replace(
            self,
            existence=padded(self.existence),
            belief=WeightedParticles(padded(states), padded(log_weights, even)),
            identity=padded(self.identity, -1),
            features=None if self.features is None else padded(self.features),
        )


@struct.dataclass
class FilterReport:
    """What one step found, for each slot."""

    identity: Int[Array, " I"]
    """A number that stays with the object and is never used again, or -1 in an empty slot."""
    state: Float[Array, "I n"]
    """The mean of the particles."""
    covariance: Float[Array, "I n n"]
    existence: Float[Array, " I"]
    declared: Bool[Array, " I"]
    association: Float[Array, "I J"]
    """p(a_i = j), for the object that held slot i before the step."""
    dropped: Int[Array, ""]
    """How many objects, the least probable, found no slot. If any did, raise `capacity`."""
    detection: Int[Array, " I"]
    """The object's most probable row of z, or -1 if a miss is more probable."""
    effective_particles: Float[Array, " I"]
    """The effective sample size before resampling. If it is often tiny, use more particles."""
    nans: Int[Array, ""]
    """How often a function of the model gave NaN, which was taken to mean impossible."""
    refinement: Any = None
    """If the filter has `refine`: its `graph`, and the `omega` and `mu` that it gave."""


def advance(
    config: FilterConfig,
    key: PRNGKeyArray,
    state: FilterState,
    z: Float[Array, "J m"],
    valid: Bool[Array, " J"],
    dt: Float[Array, ""],
    enhancer: Enhancer | None = None,
) -> tuple[FilterState, FilterReport]:
    """One step. Particle n of every object uses the same key, which saves random numbers."""
    system = config.system
    resampling_key, keys = jnp.split(jax.random.split(key, config.particles + 1), [1])

    p_s, belief, motion_nans = _predict(system, keys, state, dt)
    r = core.predict(state.existence, p_s)

    weights, p_d, hypotheses, sensor_nans = _weigh(config, keys[0], r, belief, z, valid)
    least_existence = config.least_existence(weights.birth)
    association, refinement, neural_nans = associate(weights), None, jnp.array(0)
    if enhancer is not None:
        enhanced, refinement, neural_nans = enhancer(r, belief, weights, association)
        enhanced = enhanced._replace(pair=enhanced.pair * (r * p_d > 0)[:, None])
        association = associate(enhanced)
        # mu may pair what screening has skipped.
        hypotheses = _with_pairs(
            system, belief, hypotheses, z, (enhanced.pair > 0) & (weights.pair == 0)
        )

    r, assignment = core.update_existence(r, p_d, association)
    belief = core.update_beliefs(key, belief, hypotheses, assignment.share)
    born = core.give_birth(association, config.unclaimed_above)
    r, born = core.prune(r, least_existence), core.prune(born, least_existence)

    existence, source, dropped = _allot_slots(r, born)
    belief, lost = _draw_newborn(system, keys, belief, z, source)
    existence *= 1 - lost
    alive, is_new = existence > 0, source >= 0
    identity = jnp.where(is_new, state.next_identity + jnp.cumsum(is_new) - 1, state.identity)

    mean, covariance, effective = _estimates(belief, alive)
    report = FilterReport(
        identity=jnp.where(alive, identity, -1),
        state=mean,
        covariance=covariance,
        existence=existence,
        declared=core.declare(existence, config.declare_above),
        association=association.paired,
        dropped=dropped,
        detection=jnp.where(alive, jnp.where(is_new, source, assignment.best), -1),
        effective_particles=effective,
        nans=motion_nans + sensor_nans + neural_nans + (lost > 0).sum(),
        refinement=refinement,
    )

    def resample(i: Array) -> WeightedParticles:
        return take(belief, i).resampled(resampling_key[0], config.bandwidth)

    is_due = alive & (effective < config.resample_below * config.particles)
    after = FilterState(
        existence=existence,
        belief=map_where(is_due, resample, belief),
        identity=report.identity,
        next_identity=state.next_identity + is_new.sum(),
        is_padded=state.is_padded,
    )
    return after, report


def _predict(
    system: StateSpace, keys: PRNGKeyArray, state: FilterState, dt: Float[Array, ""]
) -> tuple[Float[Array, " I"], WeightedParticles, Int[Array, ""]]:
    """Each object's p_s, its belief if it survives, and a count of NaNs."""
    alive, chance = state.existence > 0, _chance(system.survival_probability, state.belief)
    log_p_s, belief = jax.vmap(WeightedParticles.given)(state.belief, jnp.log(chance))

    def move(i: Array) -> tuple[WeightedParticles, Array]:
        own = take(belief, i)
        states = jax.vmap(as_array(system.transition), (0, 1, None), 1)(keys, own.states, dt)
        return own._replace(states=states).without_nans()

    moved, lost = map_where(alive & (dt != 0), move, (belief, jnp.zeros(len(alive))))
    p_s = jnp.exp(log_p_s).clip(0, 1) * (1 - lost)
    return p_s, moved, (lost > 0).sum() + _count_nans(chance, alive)


def _weigh(
    config: FilterConfig,
    key: PRNGKeyArray,
    r: Float[Array, " I"],
    belief: WeightedParticles,
    z: Array,
    valid: Array,
) -> tuple[Weights, Float[Array, " I"], Hypotheses, Int[Array, ""]]:
    """The input of association, p_d, the particles' possible weights, and a count of NaNs."""
    system = config.system
    intensities = jnp.stack(
        [_log_intensity(own, z) for own in (system.clutter_intensity, system.birth_intensity)]
    )
    is_bad = valid & jnp.isnan(intensities).any(0)
    valid &= ~is_bad
    log_clutter, log_births = jnp.where(valid, intensities, LOG_ZERO)

    chance = jnp.minimum(_chance(system.detection_probability, belief), _MOST_P_D)
    log_p_d, if_detected = jax.vmap(WeightedParticles.given)(belief, jnp.log(chance))
    _, if_missed = jax.vmap(WeightedParticles.given)(belief, jnp.log1p(-chance))
    p_d = jnp.minimum(jnp.exp(log_p_d), _MOST_P_D)
    pairs = (r * p_d > 0)[:, None] & valid
    if config.screening:
        log_odds = jnp.log(p_d / (1 - p_d))[:, None] - jnp.logaddexp(log_clutter, log_births)
        newborn = jax.vmap(as_array(system.birth), (None, 0))(key, z)
        most = jax.vmap(functools.partial(log_likelihood_bound, system, z, newborn))(belief.states)
        pairs &= ~(most + log_odds < jnp.log(_NEGLIGIBLE))
    log_f, if_paired, has_nan = _likelihoods(system, if_detected, z, pairs)

    # The core cuts ratios off, which would make two very likely objects equally likely. So clutter
    # is taken to be no rarer than that limit allows. All three densities are then given relative to
    # clutter, since each alone may lie beyond float32.
    rarest = jnp.maximum(log_f.max(0), log_births) - core.MAX_LOG_RATIO
    log_clutter = jnp.maximum(log_clutter, rarest).clip(LOG_ZERO / 2)
    births = jnp.exp(log_births - log_clutter)
    weights = core.weigh(r, p_d, log_f - log_clutter, jnp.zeros_like(births), births)
    nans = is_bad.sum() + has_nan.sum() + _count_nans(chance, r > 0)
    return weights, p_d, Hypotheses(if_missed.weights, if_paired), nans


def _chance(chance: Any, beliefs: WeightedParticles) -> Float[Array, "I *N"]:
    """A probability at each particle of each object; or if it is constant, one for each object."""
    if not callable(chance):
        return jnp.full(len(beliefs.states), chance, float)
    return jax.vmap(jax.vmap(as_array(chance), 1))(beliefs.states).clip(0, 1)


def _count_nans(values: Float[Array, "I ..."], alive: Bool[Array, " I"]) -> Int[Array, ""]:
    return (alive & jnp.isnan(values).reshape(len(alive), -1).any(1)).sum()


def _log_intensity(intensity: Any, z: Float[Array, "J m"]) -> Float[Array, " J"]:
    if callable(intensity):
        return jnp.log(jax.vmap(as_array(intensity))(z))
    log = np.log if isinstance(intensity, float) and intensity else jnp.log  # 1e-50 is no float32.
    return jnp.full(len(z), log(intensity), float)


def _likelihoods(
    system: StateSpace, belief: WeightedParticles, z: Array, pairs: Bool[Array, "I J"]
) -> tuple[Float[Array, "I J"], Float[Array, "I J N"], Bool[Array, "I J"]]:
    """For each of `pairs`: log E[f(z_j | x_i)], the weights given z_j, and whether f gave NaN."""

    def evaluate(pair: Array) -> tuple[Array, Array, Array]:
        own, measurement = take(belief, pair // len(z)), z[pair % len(z)]
        each = jax.vmap(as_array(system.log_likelihood), (1, None))(own.states, measurement)
        log_f, posterior = own.given(each)
        return log_f, posterior.weights, jnp.isnan(each).any()

    flat, count = pairs.ravel(), belief.log_weights.shape[1]
    skipped = (
        jnp.full(len(flat), LOG_ZERO, float),
        jnp.zeros((len(flat), count)),
        jnp.zeros_like(flat),
    )
    found = map_where(flat, evaluate, skipped)
    return jax.tree.map(lambda rows: rows.reshape(pairs.shape + rows.shape[1:]), found)


def _with_pairs(
    system: StateSpace,
    belief: WeightedParticles,
    known: Hypotheses,
    z: Array,
    pairs: Bool[Array, "I J"],
) -> Hypotheses:
    """`known`, with the particles' weights for further `pairs`."""
    chance = _chance(system.detection_probability, belief)
    _, if_detected = jax.vmap(WeightedParticles.given)(belief, jnp.log(chance))
    _, if_paired, _ = _likelihoods(system, if_detected, z, pairs)
    return known._replace(detected=jnp.where(pairs[..., None], if_paired, known.detected))


def _allot_slots(
    legacy: Float[Array, " I"], born: Float[Array, " J"]
) -> tuple[Float[Array, " I"], Int[Array, " I"], Int[Array, ""]]:
    """Keeps the I most probable objects, and puts the new ones among them into free slots.

    Returns each slot's existence, its new object's measurement or -1, and how many are left out.
    """
    capacity, existence = len(legacy), jnp.concatenate([legacy, born])
    rank = jnp.argsort(jnp.argsort(-existence))
    stays, enters = jnp.split((existence > 0) & (rank < capacity), [capacity])
    (newcomers,) = jnp.nonzero(enters, size=capacity, fill_value=-1)
    source = jnp.where(stays, -1, newcomers[jnp.cumsum(~stays) - 1])
    kept = jnp.where(stays, legacy, jnp.append(born, 0)[source])
    return kept, source, (existence > 0).sum() - (kept > 0).sum()


def _draw_newborn(
    system: StateSpace, keys: PRNGKeyArray, belief: WeightedParticles, z: Array, source: Array
) -> tuple[WeightedParticles, Float[Array, " I"]]:
    """`belief` with new particles in each slot that has a `source`; and the share that were NaN."""

    def draw(i: Array) -> tuple[WeightedParticles, Array]:
        states = jax.vmap(as_array(system.birth), (0, None), 1)(keys, z[source[i]])
        return equally_weighted(states).without_nans()

    return map_where(source >= 0, draw, (belief, jnp.zeros(len(source))))


def _estimates(
    belief: WeightedParticles, alive: Bool[Array, " I"]
) -> tuple[Float[Array, "I n"], Float[Array, "I n n"], Float[Array, " I"]]:
    """Each object's mean, covariance and effective sample size; zeros in an empty slot."""

    def estimate(i: Array) -> tuple[Array, Array, Array]:
        return *take(belief, i).moments(), take(belief, i).effective_size()

    slots, size, _ = belief.states.shape
    empty = jnp.zeros((slots, size)), jnp.zeros((slots, size, size)), jnp.zeros(slots)
    return map_where(alive, estimate, empty)
