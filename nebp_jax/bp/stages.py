"""The model-based stages of a step, in their order, for all potential objects of one class."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray

from nebp_jax.bp import motion, sensing
from nebp_jax.bp.association import Association, Weights
from nebp_jax.bp.beliefs import Belief, Observation
from nebp_jax.bp.gating import best_columns
from nebp_jax.bp.mixture import Mixture
from nebp_jax.bp.parameters import Calibration, Motion, Parameters, Thresholds
from nebp_jax.bp.particles import Particles
from nebp_jax.bp.records import Origin, first_history, record
from nebp_jax.bp.types import History, Objects, Scan

_MAX_LOG_RATIO = 40.0
_LEAST_COAST = 0.3
"""Periods. A sweep may stamp its objects with times that lie this far apart."""


class Likelihood(NamedTuple):
    """What weighing found out, and later stages need again. It has a row for each object."""

    observations: list[Observation]
    log_likelihood: Float[Array, "I components *regimes J"]
    responsibility: Float[Array, "I components *regimes J"]
    """The probability of each component and regime, given the pair."""

    @property
    def rare(self) -> Float[Array, "I J"] | float:
        """The probability, given the pair, that the object is not steady."""
        return self.responsibility[:, :, 1:].sum((1, 2)) if self.responsibility.ndim == 4 else 0.0


def predict(parameters: Motion, objects: Objects, scan: Scan) -> Objects:
    """The prediction messages alpha: moves objects to the time and the origin of `scan`."""

    def move(belief: Belief, history: History, heading: Float[Array, "2"]) -> Belief:
        noises = motion.process_noise(parameters, scan.dt, belief.mean[2:], heading)
        if not isinstance(belief, Mixture):
            return belief.predict(motion.constant_velocity(scan, noises[0]))
        switched = belief.switch(motion.switching(parameters, history, scan.dt))
        return switched.predict(jax.vmap(motion.constant_velocity, (None, 0))(scan, noises))

    survival = motion.survival(parameters, objects.history, motion.elapsed(parameters, scan))
    return objects._replace(
        existence=survival * objects.existence,
        belief=jax.vmap(move)(objects.belief, objects.history, objects.box.heading),
        box=objects.box._replace(height=objects.box.height - scan.ego_shift[2]),
    )


def weigh(
    parameters: Parameters,
    by_measurement: Parameters,
    predicted: Objects,
    scan: Scan,
    outliers: float | None,
) -> tuple[Weights, Likelihood]:
    """eq:beta and eq:xi. `outliers` is as for `sensing.observe`.

    `by_measurement` has a row for each measurement, of the class that the detector gave it.
    """
    sensor, measurements, history = parameters.sensor, scan.measurements, predicted.history

    def expect(belief: Belief, heading: Float[Array, "2"]) -> tuple[Array, Likelihood]:
        observations = sensing.observe(sensor, measurements, outliers, belief.mean[2:], heading)
        each = [belief.log_likelihood(observation) for observation in observations]
        terms = jnp.stack([own + o.log_weight for own, o in zip(each, observations, strict=True)])
        hypotheses = tuple(range(terms.ndim - 1))
        likelihood = Likelihood(observations, jnp.stack(each), jax.nn.softmax(terms, hypotheses))
        return jax.nn.logsumexp(terms, hypotheses), likelihood

    log_f, likelihood = jax.vmap(expect)(predicted.belief, predicted.box.heading)
    log_clutter = sensing.log_clutter(by_measurement.sensor, measurements.score)
    ratio = jnp.exp(jnp.minimum(log_f - log_clutter, _MAX_LOG_RATIO))
    unseen = scan.dt + history.misses * jnp.where(parameters.period > 0, parameters.period, scan.dt)
    ratio *= sensing.height_fit(parameters.motion, sensor, predicted, measurements.box, unseen)
    # Clutter and births both scale with the exposure, which therefore cancels in xi.
    ratio /= jnp.maximum(sensing.exposure(sensor, scan), 1e-9)
    detected = predicted.existence * sensing.detection_probability(sensor, history, scan)
    birth = by_measurement.birth.birth_density * jnp.exp(-log_clutter) * measurements.valid
    birth *= sensing.arrivals(parameters.motion, sensor, scan)
    return Weights(miss=1 - detected, pair=detected[:, None] * ratio, birth=birth), likelihood


def update(
    parameters: Parameters,
    key: PRNGKeyArray,
    predicted: Objects,
    scan: Scan,
    likelihood: Likelihood,
    association: Association,
    noise: Float[Array, "J 2"] | None = None,
) -> tuple[Objects, Origin]:
    """The beliefs of legacy objects (sec:belief_cal), with their records.

    `noise` is each measurement's own `position_noise`. An object takes the mean over its own.
    """

    def condition(belief: Belief, likelihood: Likelihood, share: Array, heading: Array) -> Belief:
        observations, log_likelihood, responsibility = likelihood
        if noise is not None:
            spread = jnp.average(noise, 0, share + 1e-9)
            observations = [sensing.with_position_noise(o, spread, heading) for o in observations]
            log_likelihood = jnp.stack([belief.log_likelihood(o) for o in observations])
        return belief.update(key, observations, log_likelihood, share * responsibility)

    p_d = sensing.detection_probability(parameters.sensor, predicted.history, scan)
    existence, origin = _posterior_existence(predicted.existence, p_d, association)
    belief = jax.vmap(condition)(predicted.belief, likelihood, origin.share, predicted.box.heading)
    updated = predicted._replace(existence=existence, belief=belief)
    return record(parameters, updated, scan, origin), origin


def _posterior_existence(
    r: Float[Array, " I"], p_d: Float[Array, " I"], association: Association
) -> tuple[Float[Array, " I"], Origin]:
    """p(r_i = 1): an object exists if it was detected, or is there unseen."""
    unseen = association.missed * r * (1 - p_d) / (1 - r * p_d)
    paired = association.paired
    existence = unseen + paired.sum(1)
    share = paired / jnp.maximum(existence, 1e-15)[:, None]
    best = jnp.where(paired.max(1) > unseen, best_columns(paired, 1)[:, 0], -1)
    return jnp.minimum(existence, 1), Origin(share, share.sum(1), best)


def give_birth(
    parameters: Parameters,
    legacy: Objects,
    scan: Scan,
    association: Association,
    noise: Float[Array, "J 2"] | None = None,
) -> Objects:
    """A new object for each measurement that no legacy object explains, in the form of those."""
    birth, measurements = parameters.birth, scan.measurements
    mixed = isinstance(legacy.belief, Mixture)
    form = legacy.belief.parts if mixed else legacy.belief

    def in_regime(spread: Float[Array, "2"], noise: Array | None, *measured: Array) -> Belief:
        sensor = parameters.sensor
        sensor = sensor if noise is None else sensor._replace(position_noise=noise)
        belief = sensing.birth_belief(spread, sensor, *measured)
        return (
            Particles.of(belief, form.states.shape[-1]) if isinstance(form, Particles) else belief
        )

    def believe(*measured: Any) -> Belief:
        if not mixed:
            return in_regime(birth.birth_velocity, *measured)
        spreads = jnp.vstack([birth.birth_velocity, motion.rare_spreads(birth.fast_velocity)])
        weights = jnp.hstack([1 - birth.rare_shares.sum(), birth.rare_shares])
        return Mixture(weights, jax.vmap(lambda spread: in_regime(spread, *measured))(spreads))

    box = measurements.box
    unclaimed = association.unclaimed >= parameters.thresholds.unclaimed_above
    return Objects(
        existence=association.born * unclaimed,
        belief=jax.vmap(believe)(noise, measurements.value, measurements.has_velocity, box.heading),
        box=box,
        history=first_history(parameters.motion, scan, legacy.history),
        memory=jnp.zeros((len(unclaimed), legacy.memory.shape[1])),
        sensors=measurements.sensors,
    )


def _lost(thresholds: Thresholds, objects: Objects) -> Bool[Array, " I"]:
    history = objects.history
    coasts = history.score < thresholds.coast_below
    limit = jnp.where(coasts, thresholds.max_misses + 0.5, _LEAST_COAST)
    return (history.misses >= limit) & (history.due <= 0)


def prune(thresholds: Thresholds, objects: Objects, scan: Scan) -> Objects:
    """Empties the slots of objects that are improbable or have left the region of interest."""
    inside = (jnp.abs(objects.belief.mean[:, :2]) <= thresholds.region).all(1) | ~scan.has_ego
    lost = _lost(thresholds, objects)
    least = jnp.where(lost, thresholds.prune_lost_below, thresholds.prune_below)
    alive = inside & (objects.existence >= least)
    return objects._replace(existence=jnp.where(alive, objects.existence, 0))


def declare(thresholds: Thresholds, objects: Objects) -> Bool[Array, " I"]:
    return ~_lost(thresholds, objects) & (objects.existence > thresholds.declare_above)


def track_score(calibration: Calibration, objects: Objects, legacy: int) -> Float[Array, " I+J"]:
    """eq:estimatedObjectScore, for so many `legacy` objects followed by new ones."""
    history, (for_existence, for_usual) = objects.history, calibration.score_weights
    latest = history.latest_score * jnp.where(
        jnp.arange(len(history.age)) < legacy, objects.existence, 1
    )
    return latest + objects.existence * (for_existence + for_usual * history.score)
