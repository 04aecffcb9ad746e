"""One step of the paper's filter for a user's model, with the state and the report of that step.

`advance` calls the equations of `bp/core.py`. Whatever depends on the kind of belief, Gaussian or
particles, is behind the interface `Stages`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Bool, Float, Int

from nebp_jax.bp import core
from nebp_jax.bp.association import Weights, associate, log_normaliser, sharpened
from nebp_jax.bp.gating import Gate, Pairs, PerMeasurement, PerObject
from nebp_jax.bp.particles import LOG_ZERO
from nebp_jax.bp.trees import expect, map_safely, select, with_slots
from nebp_jax.nn.enhancement import Features, build_graph, enhance
from nebp_jax.nn.gnn import Graph, Logits
from nebp_jax.state_space.system import Intensity, System, as_array, expected_newcomers

MOST_P_D = 1 - 1e-6
"""The upper limit on the probability of detection, which keeps a miss possible."""
_PRUNE_BELOW = 1e-4
"""The default of the pruning threshold T_pru."""

Belief = Any
"""The beliefs of all slots, stacked, as `WeightedParticles` or `Gaussian`. Both have a `mean`."""


@dataclasses.dataclass(frozen=True)
class FilterConfig:
    """A user's state-space model, with the settings common to the Gaussian and particle filters.

    `GaussianFilter` describes each field.
    """

    system: System
    _: dataclasses.KW_ONLY
    declare_above: float = 0.5
    prune_below: float | None = None
    unclaimed_above: float = 0.0
    sharpen: bool = False
    state_size: int | None = None
    refine: Callable[[Graph], Any] | None = None
    feature_size: int = 0

    def least_existence(self, birth: Float[Array, " J"]) -> Float[Array, ""] | float:
        """Returns the pruning threshold T_pru for one scan.

        It is `prune_below` if that is set, and otherwise 0.0001. Where births are so rare that this
        default would prune every new object, it is a tenth of the best odds of a birth instead.

        Args:
            birth: For each measurement, the odds of a new object against clutter, `[J]`.

        Returns:
            The probability of existence below which an object is removed.
        """
        if self.prune_below is not None:
            return self.prune_below
        best = birth.max()
        return jnp.where((best > 0) & (best < 2 * _PRUNE_BELOW), best / 10, _PRUNE_BELOW)


class Scans(NamedTuple):
    """The measurements and time step of one scan, or of several stacked along a leading axis.

    `Filter.step` describes the fields. Without features, `features` has no columns.
    """

    z: Float[Array, "*T J m"]
    valid: Bool[Array, "*T J"]
    dt: Float[Array, "*T"]
    features: Float[Array, "*T J k"]


class Refined(NamedTuple):
    """The input and output of a filter's `refine`, which corrects the association weights.

    The objects are those that held the slots before the step.

    Args:
        graph: The `Graph` that `refine` saw.
        omega: The factor by which each measurement's weights were scaled, `[J]`.
        mu: The amount that was added to each pair's normalised weight, `[I, J]`.
    """

    graph: Graph
    omega: Float[Array, " J"]
    mu: Float[Array, "I J"]


class FilterState(struct.PyTreeNode):
    """The potential objects of a state-space filter between two scans. It is a pytree.

    There are I slots, and an object keeps its slot while it lives. Get a first state from the
    filter's `init`.

    Args:
        existence: The probability that each object exists, `[I]`. It is 0 in an empty slot.
        belief: The density of each object's state. For `gaussian_filter`, it has `mean` `[I, n]`
            and `covariance` `[I, n, n]`. For `particle_filter`, read `particles` and `weights`.
        identity: The number of each object, `[I]`. It is -1 in an empty slot.
        next_identity: The identity that the next new object will get.
        is_first: Whether the next scan is the first, for which the model's `initial_intensity`
            holds.
        is_padded: Whether `init` had to guess the length of a state, so that the beliefs may have
            unused columns of zeros.
        features: The features of each object's latest measurement, `[I, k]`. It is None unless the
            filter has a `feature_size`.
    """

    existence: Float[Array, " I"]
    belief: Belief
    identity: Int[Array, " I"]
    next_identity: Int[Array, ""]
    is_first: Bool[Array, ""]
    is_padded: bool = struct.field(pytree_node=False, default=False)
    features: Float[Array, "I k"] | None = None

    @property
    def particles(self) -> Float[Array, "I N n"]:
        """The N particles of each object of a `particle_filter`, `[I, N, n]`."""
        return self.belief.states.swapaxes(-1, -2)

    @property
    def weights(self) -> Float[Array, "I N"]:
        """The weights of the `particles`, which sum to 1 for each object, `[I, N]`."""
        return self.belief.weights

    def with_capacity(self, capacity: int) -> "FilterState":
        """Returns the same objects in the same slots, followed by more empty slots.

        Args:
            capacity: The new number of slots. A smaller number than before cuts the last slots off.

        Returns:
            The resized state.
        """
        # Padding with zeros gives an empty slot the identity -1 if all are counted from 1.
        rows = self.existence, self.belief, self.identity + 1, self.features
        r, belief, number, features = with_slots(rows, 0, capacity)
        return self.replace(existence=r, belief=belief, identity=number - 1, features=features)


class FilterReport(struct.PyTreeNode):
    """The estimates of a state-space filter after one scan, for each of its I slots. It is a
    pytree.

    A state has n values, and the scan has J rows. In the reports of `scan`, every array has a
    further leading axis over the scans.

    Args:
        identity: A number that stays with the object and is never used again, `[I]`. It is -1 in an
            empty slot.
        state: The mean of each object's belief, `[I, n]`.
        covariance: The covariance of each object's belief, `[I, n, n]`.
        existence: The probability that each object exists, `[I]`.
        declared: Whether that probability exceeds the filter's `declare_above`, `[I]`.
        association: The probability that the object which held slot i before this step gave
            measurement j, `[I, J]`. It is never sharpened.
        dropped: The number of objects, the least probable, that found no slot. If there are any,
            raise `capacity`. It is 0 wherever the state may grow.
        detection: Each object's most probable row of `z`, or -1 if a miss is more probable, `[I]`.
        effective_particles: The effective sample size before resampling, `[I]`. If it is often
            tiny, the likelihood is too sharp for so few particles. A Gaussian counts as 1.
        nans: The number of objects, measurements and pairs for which the model's functions gave
            NaN, or a state that is not finite. Such a particle or measurement is taken to be
            impossible, so an object with no other particles ends. So does an object whose Gaussian
            is not finite.
        log_evidence: The log likelihood of this scan, given the earlier ones. Its sum over a run
            compares models without labels. It is None unless the model has a `volume` for its
            constant intensities, and a rate for each intensity that is a function.
        refinement: If the filter has `refine`, the `graph` that it saw, and the `omega` and `mu`
            that it gave. Otherwise None.
    """

    identity: Int[Array, " I"]
    state: Float[Array, "I n"]
    covariance: Float[Array, "I n n"]
    existence: Float[Array, " I"]
    declared: Bool[Array, " I"]
    association: Float[Array, "I J"]
    dropped: Int[Array, ""]
    detection: Int[Array, " I"]
    effective_particles: Float[Array, " I"]
    nans: Int[Array, ""]
    log_evidence: Float[Array, ""] | None
    refinement: Any = None

    @property
    def estimates(self) -> Float[Array, "I n"]:
        """The `state` of the declared objects, with NaN in the other slots, as `gospa` takes it."""
        return jnp.where(self.declared[..., None], self.state, jnp.nan)


Result = tuple[FilterState, FilterReport]
"""The state after a step or a run of steps, and the report."""


class Stages(Protocol):
    """The interface through which a filter's step predicts and updates Gaussians or particles.

    An instance serves one scan.

    Each method takes the beliefs of all I slots. The counts of NaNs that they return add up to
    `FilterReport.nans`.
    """

    def resized(self, belief: Belief, size: int) -> Belief:
        """Returns each `belief` for a state of `size` values, cut off or padded with zeros."""

    def predict(self, belief: Belief, alive: Array, dt: Array) -> tuple[Array, Belief, Array]:
        """Predicts the objects to the time of the scan.

        Args:
            belief: The beliefs after the previous scan.
            alive: Whether each slot holds an object, `[I]`.
            dt: The time since the previous scan.

        Returns:
            Each object's probability of survival, its belief if it survives, and a count of NaNs.
        """

    def compare(self, belief: Belief, r: Array, valid: Array, log_rivals: Array) -> tuple:
        """Evaluates the likelihood of each measurement for each object.

        Args:
            belief: The predicted beliefs.
            r: The predicted probability of existence, `[I]`.
            valid: Which measurements are not padding, `[J]`.
            log_rivals: The log intensity of clutter and births together at each measurement, `[J]`.

        Returns:
            Four values. The first is each object's probability of detection. The second is log
                E[f(z_j | x_i)], `[I, J]`, which is `LOG_ZERO` for padding. The third is each belief
                given each measurement, as `update` takes it. The last is a count of NaNs.
        """

    def update(self, belief: Belief, posteriors: Any, share: Array, added: Array | None) -> Belief:
        """Updates each object's belief by mixing its posteriors for a miss and each measurement.

        Args:
            belief: The predicted beliefs.
            posteriors: Each belief given each measurement, from `compare`.
            share: The probability that object i gave measurement j if it exists, `[I, J]`.
            added: The pairs that only `refine` has made possible, `[I, J]`, or None without it.

        Returns:
            The beliefs after the scan.
        """

    def start(self, belief: Belief, source: Int[Array, " I"]) -> tuple[Belief, Array]:
        """Puts the beliefs of new objects into their slots.

        Args:
            belief: The beliefs of all slots.
            source: The measurement that starts an object in each slot, or -1 if none does, `[I]`.

        Returns:
            The beliefs, and the share of each new belief's weight that was lost to NaN.
        """

    def finish(self, belief: Belief, alive: Array) -> tuple[Belief, Array, Array, Array]:
        """Summarises the beliefs for the report, and prepares them for the next scan.

        Args:
            belief: The updated beliefs.
            alive: Whether each slot holds an object, `[I]`.

        Returns:
            The beliefs for the next scan, and their means, covariances and effective sample sizes.
        """


def advance(config: FilterConfig, stages: Stages, state: FilterState, scan: Scans) -> Result:
    """Processes one scan: predicts, weighs, associates, refines, updates, and starts new objects.

    Args:
        config: The model and the filter's settings.
        stages: The operations on the filter's kind of belief, for this scan.
        state: The objects after the previous scan.
        scan: The measurements, which must have at least one row.

    Returns:
        The state after the scan, and its report.
    """
    p_s, belief, motion_nans = stages.predict(state.belief, state.existence > 0, scan.dt)
    r = core.predict(state.existence, p_s)

    intensities = _log_intensities(config.system, state.is_first, scan)
    is_bad = jnp.isnan(intensities).any(0) | scan.valid & jnp.isnan(scan.z).all(1)
    valid = scan.valid & ~is_bad
    log_clutter, log_births = jnp.where(valid, intensities, LOG_ZERO)
    log_rivals = jnp.logaddexp(log_clutter, log_births)
    p_d, log_f, posteriors, sensor_nans = stages.compare(belief, r, valid, log_rivals)
    weights, log_clutter = _weigh(r, p_d, log_f, log_clutter, log_births)
    association = associate(weights)

    log_evidence = None
    newcomers = expected_newcomers(config.system, state.is_first)
    if newcomers is not None:
        all_clutter = jnp.where(valid, log_clutter, 0).sum()
        log_evidence = log_normaliser(weights, association) + all_clutter - newcomers

    refinement, added, neural_nans = None, None, jnp.array(0)
    if config.refine is not None:
        sides = _features(r, belief.mean, state.features, scan)
        graph = build_graph(*sides, weights, association, Gate(None))
        refinement, neural_nans = _refine(config.refine, graph)
        enhanced = enhance(weights, refinement.omega, refinement.mu)
        enhanced = enhanced._replace(pair=enhanced.pair * (r * p_d > 0)[:, None])
        association = associate(enhanced)
        added = (enhanced.pair > 0) & (weights.pair == 0)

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
    alive = existence > 0
    is_new = source >= 0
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
    if config.feature_size:  # As in the paper, an object keeps its latest measurement's features.
        latest = scan.features[report.detection]
        state = state.replace(features=select(report.detection >= 0, latest, state.features))
    after = state.replace(
        existence=existence,
        belief=belief,
        identity=report.identity,
        next_identity=state.next_identity + is_new.sum(),
        is_first=jnp.array(False),
    )
    return after, report


def _features(r: PerObject, mean: Array, features: Any, scan: Scans) -> tuple[Features, Features]:
    """Builds the network inputs of the objects and of the measurements of a `scan`.

    `r`, `mean` and `features` are each object's predicted existence, its predicted mean, and the
    features of its latest measurement. Padding and values that are not finite become 0.
    """

    def side(valid: Bool[Array, " N"], motion: Array, features: Array) -> Features:
        def clear(values: Float[Array, "N k"]) -> Float[Array, "N k"]:
            return jnp.where(valid[:, None] & jnp.isfinite(values), values, 0)

        shapes = {"features": clear(features)} if scan.features.shape[1] else {}
        return Features(valid, clear(motion), shapes)

    # Both sides share g_motion, so they fill separate columns. asinh keeps any unit in range.
    of_objects = jnp.column_stack([jnp.arcsinh(mean), r, jnp.zeros((len(r), scan.z.shape[1]))])
    of_measurements = jnp.pad(jnp.arcsinh(scan.z), ((0, 0), (mean.shape[1] + 1, 0)))
    valid = scan.valid & jnp.isfinite(scan.z).all(1)
    return side(r > 0, of_objects, features), side(valid, of_measurements, scan.features)


def _refine(refine: Callable[[Graph], Any], graph: Graph) -> tuple[Refined, Int[Array, ""]]:
    """Calls the user's `refine` on `graph`, and checks and cleans the omega and mu that it gives.

    Returns those corrections, and the number of their values that were not finite.
    """
    output = refine(graph)
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise ValueError("refine: it must return omega and mu, or their Logits")
    omega, mu = output
    expect("refine: omega", omega, graph.measurements.valid.shape)
    expect("refine: mu", mu, graph.reach.shape)
    if isinstance(output, Logits):
        omega, mu = jax.nn.sigmoid(omega), jax.nn.relu(mu)
    omega = jnp.where(graph.measurements.valid, omega, 1.0).clip(0)
    mu = jnp.where(graph.reach > 0, mu, 0.0)
    nans = (~jnp.isfinite(omega)).sum() + (~jnp.isfinite(mu)).sum()
    omega = jnp.nan_to_num(omega, nan=1, posinf=1)
    return Refined(graph, omega, jnp.nan_to_num(mu, posinf=0, neginf=0)), nans


def _log_intensities(system: System, is_first: Bool[Array, ""], scan: Scans) -> Float[Array, "2 J"]:
    """Returns the log intensities of clutter and of births at each measurement of the `scan`."""

    def log_of(intensity: Intensity) -> PerMeasurement:
        # The log of a Python float is taken in float64, since float32 cannot hold, say, 1e-50.
        if isinstance(intensity, float) and intensity:
            return jnp.full(len(scan.z), np.log(intensity), float)
        function = as_array(intensity if callable(intensity) else lambda z: intensity)
        values = map_safely(scan.valid, lambda j: function(scan.z[j]), jnp.zeros(len(scan.z)))
        return jnp.where(values == 0, LOG_ZERO, jnp.log(jnp.where(values == 0, 1, values)))

    log_births = log_of(system.birth_intensity)
    if system.initial_intensity is not None:
        log_births = jnp.where(is_first, log_of(system.initial_intensity), log_births)
    return jnp.stack([log_of(system.clutter_intensity), log_births])


def _weigh(
    r: PerObject, p_d: PerObject, log_f: Pairs, log_clutter: Array, log_births: Array
) -> tuple[Weights, PerMeasurement]:
    """Returns the association weights, and the log intensity of clutter that they are relative to.

    `core.weigh` limits the likelihood ratios, which would make two very likely objects equally
    likely. So clutter is taken to be no rarer than that limit allows. The likelihood and the birth
    intensity are passed relative to clutter, since each alone may lie beyond float32.
    """
    rarest = jnp.maximum(log_f.max(0), log_births) - (core.MAX_LOG_RATIO - 1)
    log_clutter = jnp.maximum(log_clutter, rarest).clip(LOG_ZERO / 2)
    births = jnp.exp(log_births - log_clutter)
    return core.weigh(r, p_d, log_f - log_clutter, jnp.zeros_like(births), births), log_clutter


def _allot_slots(legacy: PerObject, born: PerMeasurement) -> tuple[PerObject, Array, Array]:
    """Keeps the I most probable objects, and puts the new ones among them into free slots.

    `legacy` and `born` are the probabilities of existence of the old and the new objects. Returns
    each slot's existence, the measurement that starts its object or -1, and the number of objects
    that found no slot.
    """
    capacity = len(legacy)
    existence = jnp.concatenate([legacy, born])
    rank = jnp.argsort(jnp.argsort(-existence))
    stays, enters = jnp.split((existence > 0) & (rank < capacity), [capacity])
    (newcomers,) = jnp.nonzero(enters, size=capacity, fill_value=-1)
    source = jnp.where(stays, -1, newcomers[jnp.cumsum(~stays) - 1])
    kept = jnp.where(stays, legacy, jnp.append(born, 0)[source])
    return kept, source, (existence > 0).sum() - (kept > 0).sum()


def count_nans(values: Float[Array, "I ..."], alive: Bool[Array, " I"]) -> Int[Array, ""]:
    """Counts the objects that are `alive` and have a NaN among their `values`."""
    return (alive & jnp.isnan(values).reshape(len(alive), -1).any(1)).sum()
