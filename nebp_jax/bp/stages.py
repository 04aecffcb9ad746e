"""The model-based stages of a step, in their order, for all potential objects of one class."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from nebp_jax.bp import model
from nebp_jax.bp.association import Association, Weights
from nebp_jax.bp.beliefs import Belief, Observation
from nebp_jax.bp.boxes import follow_box
from nebp_jax.bp.gating import best_columns
from nebp_jax.bp.parameters import Calibration, Motion, Parameters, Sensor, Thresholds
from nebp_jax.bp.particles import Particles
from nebp_jax.bp.trees import select, take
from nebp_jax.bp.types import Frame, History, Measurements, Objects

RUNNING_GAIN = 0.2
"""Least weight of the latest detection in an object's running means."""
_MAX_LOG_RATIO = 40.0


class Likelihood(NamedTuple):
    """What weighing found out, and the update needs again. It has a row for each object."""

    observations: list[Observation]
    log_likelihood: Float[Array, "I components J"]
    responsibility: Float[Array, "I components J"]
    """The probability of each component, given the pair."""


class Origin(NamedTuple):
    """Where each legacy object's measurement came from, given that the object exists."""

    share: Float[Array, "I J"]
    """p(a_i = j | r_i = 1)."""
    detected: Float[Array, " I"]
    """p(a_i > 0 | r_i = 1)."""
    best: Int[Array, " I"]
    """The most probable measurement, or -1 if a miss is more probable."""


def predict(motion: Motion, objects: Objects, frame: Frame) -> Objects:
    """The prediction messages alpha: moves objects to the time and the origin of `frame`."""

    def move(belief: Belief, heading: Float[Array, "2"]) -> Belief:
        return belief.predict(model.constant_velocity(motion, frame, belief.mean[2:], heading))

    return objects._replace(
        existence=motion.survival * objects.existence,
        belief=jax.vmap(move)(objects.belief, objects.box.heading),
        box=objects.box._replace(height=objects.box.height - frame.ego_shift[2]),
    )


def weigh(
    parameters: Parameters, predicted: Objects, measurements: Measurements, outliers: float | None
) -> tuple[Weights, Likelihood]:
    """eq:beta and eq:xi. `outliers` is as for `model.observe`."""
    sensor = parameters.sensor

    def expect(belief: Belief, heading: Float[Array, "2"]) -> tuple[Array, Likelihood]:
        observations = model.observe(sensor, measurements, outliers, belief.mean[2:], heading)
        log_likelihood = jnp.stack([belief.log_likelihood(each) for each in observations])
        terms = log_likelihood + jnp.stack([each.log_weight for each in observations])
        log_f = functools.reduce(jnp.logaddexp, terms)
        return log_f, Likelihood(observations, log_likelihood, jax.nn.softmax(terms, 0))

    log_f, likelihood = jax.vmap(expect)(predicted.belief, predicted.box.heading)
    log_clutter = model.log_clutter(sensor, measurements.score)
    detected = predicted.existence * model.detection_probability(sensor, predicted.history)
    weights = Weights(
        miss=1 - detected,
        pair=detected[:, None] * jnp.exp(jnp.minimum(log_f - log_clutter, _MAX_LOG_RATIO)),
        birth=parameters.birth.birth_density * jnp.exp(-log_clutter) * measurements.valid,
    )
    return weights, likelihood


def update(
    parameters: Parameters,
    key: PRNGKeyArray,
    predicted: Objects,
    measurements: Measurements,
    likelihood: Likelihood,
    association: Association,
) -> tuple[Objects, Origin]:
    """The beliefs of legacy objects (sec:belief_cal), with their boxes and histories."""
    existence, origin = _posterior_existence(parameters.sensor, predicted, association)
    observations, log_likelihood, responsibility = likelihood
    shares = origin.share[:, None] * responsibility
    belief = jax.vmap(lambda belief, *evidence: belief.update(key, *evidence))(
        predicted.belief, observations, log_likelihood, shares
    )
    updated = predicted._replace(existence=existence, belief=belief)
    return _record(parameters.motion, updated, measurements, origin), origin


def _posterior_existence(
    sensor: Sensor, predicted: Objects, association: Association
) -> tuple[Float[Array, " I"], Origin]:
    """p(r_i = 1): an object exists if it was detected, or is there unseen."""
    r, p_d = predicted.existence, model.detection_probability(sensor, predicted.history)
    unseen = association.missed * r * (1 - p_d) / (1 - r * p_d)
    paired = association.paired
    existence = unseen + paired.sum(1)
    share = paired / jnp.maximum(existence, 1e-15)[:, None]
    best = jnp.where(paired.max(1) > unseen, best_columns(paired, 1)[:, 0], -1)
    return jnp.minimum(existence, 1), Origin(share, share.sum(1), best)


def running_gain(history: History, origin: Origin) -> Float[Array, " I"]:
    """The weight that a certain detection gets in a running mean."""
    return jnp.maximum(1 / (history.hits + origin.detected + 1e-6), RUNNING_GAIN)


def _record(
    motion: Motion, objects: Objects, measurements: Measurements, origin: Origin
) -> Objects:
    """Brings boxes, histories and sensor data up to date."""
    history, hit = objects.history, origin.best >= 0
    best = take(measurements, origin.best)
    velocity = objects.belief.mean[:, 2:]
    followed = follow_box(motion, objects.box, history, velocity, best.box, best.score)
    box, front = select(hit, followed, (objects.box, history.front))
    surprise = (origin.share * measurements.score).sum(1) - origin.detected * history.score
    history = History(
        age=history.age + 1,
        hits=history.hits + origin.detected,
        misses=jnp.maximum(1 - origin.detected, 0) * (history.misses + 1),
        score=history.score + running_gain(history, origin) * surprise,
        front=front,
    )
    sensors = select(hit, best.sensors, objects.sensors)
    return objects._replace(box=box, history=history, sensors=sensors)


def give_birth(
    parameters: Parameters, legacy: Objects, measurements: Measurements, association: Association
) -> Objects:
    """A new object for each measurement that no legacy object explains, in the form of those."""

    def believe(z: Array, has_velocity: Array, heading: Array) -> Belief:
        belief = model.birth_belief(parameters.birth, parameters.sensor, z, has_velocity, heading)
        if isinstance(legacy.belief, Particles):
            return Particles.of(belief, count=legacy.belief.states.shape[-1])
        return belief

    _, z, has_velocity, score, box, _, sensors = measurements
    unclaimed = association.unclaimed >= parameters.thresholds.unclaimed_above
    one = jnp.ones_like(score)
    return Objects(
        existence=association.born * unclaimed,
        belief=jax.vmap(believe)(z, has_velocity, box.heading),
        box=box,
        history=History(age=one, hits=one, misses=0 * one, score=score, front=score),
        memory=jnp.zeros((len(score), legacy.memory.shape[1])),
        sensors=sensors,
    )


def _lost(thresholds: Thresholds, objects: Objects) -> Bool[Array, " I"]:
    return objects.history.misses >= thresholds.max_misses + 0.5


def prune(thresholds: Thresholds, objects: Objects, frame: Frame) -> Objects:
    """Empties the slots of objects that are improbable or have left the region of interest."""
    inside = (jnp.abs(objects.belief.mean[:, :2]) <= thresholds.region).all(1) | ~frame.has_ego
    lost = _lost(thresholds, objects)
    least = jnp.where(lost, thresholds.prune_lost_below, thresholds.prune_below)
    alive = inside & (objects.existence >= least)
    return objects._replace(existence=jnp.where(alive, objects.existence, 0))


def declare(thresholds: Thresholds, objects: Objects) -> Bool[Array, " I"]:
    return ~_lost(thresholds, objects) & (objects.existence > thresholds.declare_above)


def track_score(
    calibration: Calibration, objects: Objects, measurements: Measurements, association: Association
) -> Float[Array, " I+J"]:
    """eq:estimatedObjectScore, for legacy objects followed by new ones."""
    latest = jnp.concatenate([(association.paired * measurements.score).sum(1), measurements.score])
    for_existence, for_usual = calibration.score_weights
    return latest + objects.existence * (for_existence + for_usual * objects.history.score)
