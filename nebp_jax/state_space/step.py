"""One step of the paper's filter for a user's model: `bp/core.py`, with beliefs of any kind."""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Bool, Float, Int

from nebp_jax.bp import core
from nebp_jax.bp.association import Association, Weights, associate, log_normaliser, sharpened
from nebp_jax.bp.particles import LOG_ZERO
from nebp_jax.bp.trees import map_safely, with_slots
from nebp_jax.state_space.system import Intensity, System, as_array, expected_newcomers

MOST_P_D = 1 - 1e-6
"""A miss must stay possible, so p_d is cut off here."""
_PRUNE_BELOW = 1e-4

Belief = Any
"""The beliefs of all slots, stacked: `WeightedParticles` or `Gaussian`. Both have a `mean`."""


@dataclasses.dataclass(frozen=True)
class FilterConfig:
    """A model, and the settings that its filter has whatever the kind of belief."""

    system: System
    _: dataclasses.KW_ONLY
    declare_above: float = 0.5
    """T_dec: an object with more existence is declared."""
    prune_below: float | None = None
    """T_pru: an object with less existence is removed. See `least_existence` for the default."""
    unclaimed_above: float = 0.0
    """A measurement starts a new object only if p(b_j = 0) reaches this. The paper has 0.8."""
    sharpen: bool = False
    """Whether the existence of objects that compete for measurements comes from `sharpened`."""

    def least_existence(self, birth: Float[Array, " J"]) -> Float[Array, ""] | float:
        """Returns T_pru for a scan whose measurements have these odds of a `birth` against clutter.

        By default it is 0.0001. Where births are so rare that this would prune every new object,
        it is a tenth of the best odds instead.
        """
        if self.prune_below is not None:
            return self.prune_below
        best = birth.max()
        return jnp.where((best > 0) & (best < 2 * _PRUNE_BELOW), best / 10, _PRUNE_BELOW)


Enhancer = Callable[[Array, Belief, Weights, Association], tuple[Weights, Any, Array]]
"""Takes the predicted existence and beliefs, and the first run of BP, to the weights of a second.

It also returns `FilterReport.refinement`, and a count of NaNs.
"""


@struct.dataclass
class FilterState:
    """The potential objects. Each keeps its slot while it lives."""

    existence: Float[Array, " I"]
    """The probability r_i that the object exists, or 0 in an empty slot."""
    belief: Belief
    identity: Int[Array, " I"]
    next_identity: Int[Array, ""]
    is_first: Bool[Array, ""]
    """Whether the next scan is the first, for which the model's `initial_intensity` holds."""
    is_padded: bool = struct.field(pytree_node=False, default=False)
    """Whether `init` had to guess n, so that the beliefs may have more values than are used."""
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
        rows = self.existence, self.belief, self.identity + 1, self.features
        existence, belief, number, features = with_slots(rows, 0, capacity)
        return dataclasses.replace(
            self, existence=existence, belief=belief, identity=number - 1, features=features
        )


@struct.dataclass
class FilterReport:
    """What one step found, for each slot."""

    identity: Int[Array, " I"]
    """A number that stays with the object and is never used again, or -1 in an empty slot."""
    state: Float[Array, "I n"]
    """The mean of the belief."""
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
    """The effective sample size before resampling. If it is often tiny, use more particles.

    A Gaussian counts as 1.
    """
    nans: Int[Array, ""]
    """How often a function of the model gave NaN, which was taken to mean impossible."""
    log_evidence: Float[Array, ""] | None
    """log p(this scan | the earlier scans); None unless the model has its `volume` or rates."""
    refinement: Any = None
    """If the filter has `refine`: its `graph`, and the `omega` and `mu` that it gave."""

    @property
    def estimates(self) -> Float[Array, "I n"]:
        """The `state` of the declared objects, with NaN in the other slots. `gospa` takes that."""
        return jnp.where(self.declared[..., None], self.state, jnp.nan)


class Stages(Protocol):
    """What a filter needs of its kind of belief. An instance serves one scan.

    Each method takes the beliefs of all I slots. A count of NaNs ends up in `FilterReport.nans`.
    """

    def resized(self, belief: Belief, size: int) -> Belief:
        """Returns the beliefs in a state of this `size`, with values cut off or zeros added."""

    def predict(self, belief: Belief, alive: Array, dt: Array) -> tuple[Array, Belief, Array]:
        """Returns each object's p_s, its belief `dt` later if it survives, and a count of NaNs."""

    def compare(self, belief: Belief, r: Array, valid: Array, log_rivals: Array) -> tuple:
        """Compares the objects, whose predicted existence is `r`, with the `valid` measurements.

        `log_rivals` [J] is the log intensity of clutter and births together.

        Returns:
            Each object's p_d. Then log E[f(z_j | x_i)] [I, J], which is `LOG_ZERO` for padding.
            Then each belief given each measurement, as `update` needs it. Then a count of NaNs.
        """

    def update(self, belief: Belief, posteriors: Any, share: Array, added: Array | None) -> Belief:
        """Mixes each object's `posteriors` by their `share`, as `core.update_beliefs` describes.

        `added` [I, J] marks the pairs that only the network has made possible.
        """

    def start(self, belief: Belief, source: Int[Array, " I"]) -> tuple[Belief, Array]:
        """Puts a new object into each slot whose `source` is a measurement, and not -1.

        It also returns the share of each new belief that was lost to NaN.
        """

    def finish(self, belief: Belief, alive: Array) -> tuple[Belief, Array, Array, Array]:
        """Returns the beliefs for the next scan, and their means, covariances and sample sizes."""


def advance(
    config: FilterConfig,
    stages: Stages,
    state: FilterState,
    z: Float[Array, "J m"],
    valid: Bool[Array, " J"],
    dt: Float[Array, ""],
    enhancer: Enhancer | None = None,
) -> tuple[FilterState, FilterReport]:
    """Takes in one scan: predicts, weighs, associates, refines, updates, and starts new objects."""
    p_s, belief, motion_nans = stages.predict(state.belief, state.existence > 0, dt)
    r = core.predict(state.existence, p_s)

    intensities = _log_intensities(config.system, state.is_first, z, valid)
    is_bad = jnp.isnan(intensities).any(0) | valid & jnp.isnan(z).all(1)
    valid &= ~is_bad
    log_clutter, log_births = jnp.where(valid, intensities, LOG_ZERO)
    log_rivals = jnp.logaddexp(log_clutter, log_births)
    p_d, log_f, posteriors, sensor_nans = stages.compare(belief, r, valid, log_rivals)
    weights, log_clutter = _weigh(r, p_d, log_f, log_clutter, log_births)
    association = associate(weights)

    log_evidence = None
    if (newcomers := expected_newcomers(config.system, state.is_first)) is not None:
        all_clutter = jnp.where(valid, log_clutter, 0).sum()
        log_evidence = log_normaliser(weights, association) + all_clutter - newcomers

    refinement, added, neural_nans = None, None, jnp.array(0)
    if enhancer is not None:
        enhanced, refinement, neural_nans = enhancer(r, belief, weights, association)
        enhanced = enhanced._replace(pair=enhanced.pair * (r * p_d > 0)[:, None])
        association, added = associate(enhanced), (enhanced.pair > 0) & (weights.pair == 0)

    _, assignment = core.update_existence(r, p_d, association)
    decided = sharpened(association) if config.sharpen else association
    r, _ = core.update_existence(r, p_d, decided)
    belief = stages.update(belief, posteriors, assignment.share, added)
    born = core.give_birth(association, config.unclaimed_above)
    least_existence = config.least_existence(weights.birth)
    r, born = core.prune(r, least_existence), core.prune(born, least_existence)

    existence, source, dropped = _allot_slots(r, born)
    belief, lost = stages.start(belief, source)
    existence *= 1 - lost
    alive, is_new = existence > 0, source >= 0
    identity = jnp.where(is_new, state.next_identity + jnp.cumsum(is_new) - 1, state.identity)

    belief, mean, covariance, effective = stages.finish(belief, alive)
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
        nans=motion_nans + is_bad.sum() + sensor_nans + neural_nans + (lost > 0).sum(),
        log_evidence=log_evidence,
        refinement=refinement,
    )
    after = dataclasses.replace(
        state,
        existence=existence,
        belief=belief,
        identity=report.identity,
        next_identity=state.next_identity + is_new.sum(),
        is_first=jnp.array(False),
    )
    return after, report


def _log_intensities(
    system: System, is_first: Bool[Array, ""], z: Float[Array, "J m"], valid: Bool[Array, " J"]
) -> Float[Array, "2 J"]:
    """Returns the log intensities of clutter and of births at each measurement."""

    def log_of(intensity: Intensity) -> Float[Array, " J"]:
        if isinstance(intensity, float) and intensity:  # A number such as 1e-50 is no float32.
            return jnp.full(len(z), np.log(intensity), float)
        function = as_array(intensity if callable(intensity) else lambda z: intensity)
        values = map_safely(valid, lambda j: function(z[j]), jnp.zeros(len(z)))
        return jnp.where(values == 0, LOG_ZERO, jnp.log(jnp.where(values == 0, 1, values)))

    log_births = log_of(system.birth_intensity)
    if system.initial_intensity is not None:
        log_births = jnp.where(is_first, log_of(system.initial_intensity), log_births)
    return jnp.stack([log_of(system.clutter_intensity), log_births])


def _weigh(
    r: Array, p_d: Array, log_f: Float[Array, "I J"], log_clutter: Array, log_births: Array
) -> tuple[Weights, Float[Array, " J"]]:
    """Returns the input of association, and the log intensity of clutter that it is relative to.

    The core cuts ratios off, which would make two very likely objects equally likely. So clutter
    is taken to be no rarer than that limit allows. All three densities are then given relative to
    clutter, since each alone may lie beyond float32.
    """
    rarest = jnp.maximum(log_f.max(0), log_births) - (core.MAX_LOG_RATIO - 1)
    log_clutter = jnp.maximum(log_clutter, rarest).clip(LOG_ZERO / 2)
    births = jnp.exp(log_births - log_clutter)
    return core.weigh(r, p_d, log_f - log_clutter, jnp.zeros_like(births), births), log_clutter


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


def count_nans(values: Float[Array, "I ..."], alive: Bool[Array, " I"]) -> Int[Array, ""]:
    """Counts the live objects that have a NaN among their `values`."""
    return (alive & jnp.isnan(values).reshape(len(alive), -1).any(1)).sum()
