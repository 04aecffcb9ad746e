"""NEBP for one class and one scan (the paper's "Statement of the NEBP for MOT Algorithm").

Training and tracking all call `advance`. Each stage computes the inputs of `bp/core.py` from the
system model, and then calls it. Whatever comes from `extensions` is not in the paper: the lines
under `if uses...`, and `presence`, `extent` and `records`. With the paper's parameters, the first
gives a constant p_s and p_d, the second 1, and the third keeps the latest box.
All stages take the model and the number of a class, its `label`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from nebp_jax.bp import core
from nebp_jax.bp.association import Association, Weights, associate
from nebp_jax.bp.beliefs import Belief, Likelihood, Transition, likelihood_of
from nebp_jax.bp.core import Assignment
from nebp_jax.bp.linalg import norm
from nebp_jax.bp.particles import Particles
from nebp_jax.bp.trees import Leaf, join
from nebp_jax.extensions import (
    appearance,
    detection_noise,
    extent,
    presence,
    records,
    regimes,
    shifts,
)
from nebp_jax.extensions.records import judge
from nebp_jax.method import neural
from nebp_jax.method.model import Model, Switches, switches_of
from nebp_jax.method.neural import GnnPass
from nebp_jax.nn.enhancement import enhance
from nebp_jax.nn.features import is_seen
from nebp_jax.system import models
from nebp_jax.system.parameters import AlongAcross, Groups, Thresholds
from nebp_jax.system.types import Box, Confidence, History, Measurements, Objects, Scan

Dynamics = Callable[[Float[Array, "4"], Float[Array, ""]], Float[Array, "4"]]
"""Takes a state and some seconds to the state then, without noise."""


class Fit(NamedTuple):
    """What `weigh` found out about each pair, for the later stages."""

    likelihood: Likelihood
    """The likelihood of each measurement, with a row for each object."""
    rare: Float[Array, "I J"] | float
    """The probability, given the pair, that the object is not steady, or is returning."""
    returning: Float[Array, "I J"] | float
    """The probability, given the pair, that the object was away and turns up anew."""


class Estimates(NamedTuple):
    """All that is reported of objects, besides their boxes."""

    state: Float[Leaf, "N 4"]
    covariance: Float[Leaf, "N 4 4"]
    existence: Float[Leaf, " N"]
    score: Float[Leaf, " N"]
    declared: Bool[Leaf, " N"]
    confident: Bool[Leaf, " N"]
    label: Int[Leaf, " N"]
    """The likeliest class."""
    measurement: Int[Leaf, " N"]
    """The most probable measurement of this scan, or -1."""
    share: Float[Leaf, " N"]
    """The probability that it is this object's, if the object exists."""
    matched: Bool[Leaf, " N"]
    """Whether that measurement is likelier this object's than any other's."""


class Intermediates(NamedTuple):
    """The step's intermediate results. Under `jit` they cost nothing unless they are used."""

    model_based: Float[Leaf, "I J"]
    """p(a_i = j) from the first run of BP."""
    enhanced: Float[Leaf, "I J"]
    """p(a_i = j) from the last run."""
    omega: Float[Leaf, " J"]
    mu: Float[Leaf, "I J"]
    gnn: GnnPass | None
    summary: Float[Leaf, "I+J summary"] | None
    """The input of the network that gives the track scores."""


def advance(
    model: Model,
    label: Array | int,
    key: PRNGKeyArray,
    previous: Objects,
    scan: Scan,
    any_velocity: bool = True,
    corrects: bool = True,
) -> tuple[Objects, Estimates, Intermediates]:
    """Takes I objects to I + J: the legacy ones, then a new one for each measurement.

    A caller who knows that no measurement has a velocity saves time with `any_velocity=False`.
    One who knows that omega and mu are off spares the second run of BP with `corrects=False`.
    """
    predicted = predict(model, label, previous, scan)
    weights, fit = weigh(model, label, predicted, scan, any_velocity)
    first = associate(weights)
    omega, mu, gnn = neural.refine(
        model, label, previous, predicted, scan, weights, fit.rare, first
    )
    last = associate(enhance(weights, omega, mu)) if gnn is not None and corrects else first
    objects, estimates, summary = update(model, label, key, predicted, scan, fit, last, gnn)
    return objects, estimates, Intermediates(first.paired, last.paired, omega, mu, gnn, summary)


def predict(
    model: Model, label: Array | int, objects: Objects, scan: Scan, dynamics: Dynamics | None = None
) -> Objects:
    """The messages alpha ("Prediction Messages"), at the time and the origin of `scan`.

    `dynamics` stands in for constant velocity.
    """
    uses, parameters = switches_of(model), model.parameters_of(label, scan.profile)

    def move(belief: Any, history: History, box: Box) -> Belief:
        def transition(spread: AlongAcross, fading: Array) -> Transition:
            usual = models.constant_velocity(scan, box, spread, fading)
            return usual if dynamics is None else usual._replace(matrix=jnp.eye(4))

        speed = norm(belief.mean[2:]) / box.scale
        if dynamics is not None:  # What remains then is the noise, and the shift of the origin.
            belief = belief.moved(lambda x: dynamics(x, scan.dt))
        if uses.regimes:
            return regimes.predict(parameters.motion, belief, history, scan.dt, speed, transition)
        spread = models.acceleration(parameters.motion, speed)
        return belief.predict(transition(spread, parameters.motion.fading))

    if uses.cameras:
        objects = presence.with_sightings(objects, is_seen(objects))
    belief = jax.vmap(move)(objects.belief, objects.history, objects.box)
    p_s, seen = presence.survival(parameters.motion, objects, belief.mean[:, :2], scan)
    box = objects.box._replace(height=objects.box.height - scan.ego_shift[2])
    existence = core.predict(objects.existence, p_s)
    predicted = objects._replace(existence=existence, belief=belief, box=box, seen=seen)
    unshifted = predicted._replace(shift=jnp.zeros_like(predicted.shift))
    return shifts.align(parameters, predicted, scan) if uses.shifts else unshifted


def weigh(
    model: Model, label: Array | int, predicted: Objects, scan: Scan, any_velocity: bool = True
) -> tuple[Weights, Fit]:
    """The messages beta and xi, which are the input of association."""
    uses, parameters = switches_of(model), model.parameters_of(label, scan.profile)
    sensor, measurements = parameters.sensor, scan.measurements
    outliers = model.config.velocity_outliers if any_velocity else None

    def evaluate(belief: Belief, box: Box) -> Likelihood:
        R = models.position_noise(sensor, box.heading)
        if uses.detection_noise:
            R = jax.vmap(detection_noise.position_noise, (None, 0, None), 2)(
                sensor, measurements, R
            )
        if uses.sizes:
            R += extent.centre_noise(sensor, measurements.box, box)
        measured = extent.without_slides(sensor, belief.mean, box, measurements)
        observations = models.observe(sensor, measured, R, outliers, belief.mean[2:])
        if uses.heavy_tails:
            observations = [own._replace(tails=sensor.tails) for own in observations]
        return likelihood_of(belief, observations)

    likelihood = jax.vmap(evaluate)(predicted.belief, predicted.box)
    log_others = jnp.log(extent.height_fit(parameters.motion, sensor, predicted, scan))
    log_others += presence.log_still_inside(parameters, predicted, scan)
    if uses.sizes:
        log_others += 2 * jnp.log(measurements.box.scale)  # Clutter is counted per squared height.
        log_others += extent.log_size_fit(parameters, predicted, scan)
        log_others += records.log_class_fit(sensor, predicted.history, measurements)

    # Where classes are joined, clutter and births go by each measurement's own class.
    by_measurement = model.parameters_of(measurements.label, scan.profile)
    log_clutter = models.log_clutter(by_measurement.sensor, measurements)
    if uses.echoes:
        log_clutter = jnp.logaddexp(
            log_clutter, detection_noise.log_echo_density(sensor, measurements)
        )
    log_clutter += jnp.log(presence.scan_fraction(sensor, scan) + 1e-9)
    birth_rate = by_measurement.birth.birth_density * presence.birth_periods(parameters, scan)

    r, p_d = predicted.existence, presence.detection_probability(parameters, predicted, scan)
    log_f = likelihood.log_f + log_others
    weights = core.weigh(r, p_d, log_f, log_clutter, measurements.valid * birth_rate)

    rare: Array | float = 0.0
    if uses.regimes:
        log_f = regimes.log_turned_back(parameters, predicted, scan) + log_others
        turned = core.weigh(r, p_d, log_f, log_clutter, birth_rate).pair
        weights, rare = weights._replace(pair=weights.pair + turned), regimes.rare_share(likelihood)
        rare += (1 - rare) * turned / jnp.maximum(weights.pair, 1e-15)
    if uses.replay:
        weights = neural.replay(parameters.calibration, scan, weights)
    if uses.appearance:
        weights, returning = appearance.weigh(parameters, predicted, scan, weights)
        return weights, Fit(likelihood, rare + (1 - rare) * returning, returning)
    return weights, Fit(likelihood, rare, 0.0)


def update(
    model: Model,
    label: Array | int,
    key: PRNGKeyArray,
    predicted: Objects,
    scan: Scan,
    fit: Fit,
    association: Association,
    gnn: GnnPass | None,
) -> tuple[Objects, Estimates, Float[Array, "I+J summary"] | None]:
    """Updates legacy objects ("Belief Calculation"), adds new ones, prunes, scores and reports."""
    uses, parameters = switches_of(model), model.parameters_of(label, scan.profile)
    p_d = presence.detection_probability(parameters, predicted, scan)
    existence, assignment = core.update_existence(predicted.existence, p_d, association)

    likelihood, share = fit.likelihood, assignment.share
    if uses.detection_noise:
        likelihood, share = jax.vmap(detection_noise.likeliest)(likelihood, share)
    if (noise := neural.detection_noise(model, label, scan, gnn)) is not None:
        likelihood = detection_noise.for_update(predicted, likelihood, share, noise)
    belief = core.update_beliefs(key, predicted.belief, likelihood, share)

    seen = presence.after_scan(parameters, predicted, scan, assignment.detected)
    legacy = predicted._replace(existence=existence, belief=belief, seen=seen)
    legacy = records.record(
        parameters, legacy, scan, assignment, sizes=uses.sizes, templates=uses.templates
    )
    new = _give_birth(model, parameters, legacy, scan, association, noise)
    if uses.appearance:
        legacy = appearance.restart(legacy, new, assignment, fit.returning)
    objects = _prune(uses, parameters, join(legacy, new), scan)

    objects, scores, summary = neural.score(model, label, predicted, objects, scan, assignment, gnn)
    return *report(model, parameters.thresholds, objects, scan, assignment, scores), summary


def _give_birth(
    model: Model,
    parameters: Groups,
    legacy: Objects,
    scan: Scan,
    association: Association,
    noise: Float[Array, "J 2"] | None,
) -> Objects:
    """A new object for each measurement. A learned `noise` stands in for `position_noise`."""
    uses, birth, measurements = switches_of(model), parameters.birth, scan.measurements

    def believe(measurement: Measurements, noise: AlongAcross | None) -> Belief:
        sensor = parameters.sensor
        sensor = sensor if noise is None else sensor._replace(position_noise=noise)
        R = models.position_noise(sensor, measurement.box.heading)
        if uses.detection_noise:
            R = detection_noise.position_noise(sensor, measurement, R)

        def belief_with(velocity_spread: AlongAcross) -> Belief:
            gaussian = models.birth_belief(sensor, measurement, R, velocity_spread)
            is_particle = model.config.belief == "particle"
            return Particles.of(gaussian, model.config.particles) if is_particle else gaussian

        if uses.regimes:
            return regimes.at_birth(birth, belief_with)
        return belief_with(birth.birth_velocity)

    count = len(measurements.valid)
    drifting = measurements.value + ~measurements.has_velocity[:, None] * jnp.pad(
        birth.flow, (2, 0)
    )
    return Objects(
        existence=core.give_birth(association, parameters.thresholds.unclaimed_above),
        belief=jax.vmap(believe)(measurements._replace(value=drifting), noise),
        box=measurements.box,
        history=records.first_history(scan, legacy.history),
        memory=jnp.zeros((count, legacy.memory.shape[1])),
        sensors=measurements.sensors,
        seen=presence.at_birth(scan),
        standing=Confidence(*jnp.zeros((3, count), bool)),
        shift=jnp.zeros((count, 2)),
    )


def _prune(uses: Switches, parameters: Groups, objects: Objects, scan: Scan) -> Objects:
    """Empties the slots of objects that are improbable or have left the region of interest."""
    thresholds, r = parameters.thresholds, objects.existence
    if uses.templates:
        r = jnp.maximum(r, appearance.least_existence(parameters, objects))
    inside = (jnp.abs(objects.belief.mean[:, :2]) <= thresholds.region).all(1) | ~scan.has_ego
    return objects._replace(existence=core.prune(inside * r, thresholds.prune_below))


# What the step reports of its objects: estimates, and who is declared, confident and matched.


def report(
    model: Model,
    thresholds: Thresholds,
    objects: Objects,
    scan: Scan,
    assignment: Assignment,
    scores: Float[Array, " I+J"],
) -> tuple[Objects, Estimates]:
    """The estimates of legacy and new `objects`; and those objects with their confidence noted."""
    count = len(scan.measurements.valid)
    measurement = jnp.concatenate([assignment.best, jnp.arange(count)])
    share = jnp.concatenate([assignment.share.max(1), jnp.ones(count, assignment.share.dtype)])
    matched = _strongest(measurement, objects.existence * share, count)
    declared = core.declare(objects.existence, thresholds.declare_above)
    declared &= presence.may_be_seen(thresholds, objects)
    voted = objects.history.label
    steady, threshold = model.config.steady_confidence, model.parameters_of(voted).confident_above
    judged = judge(steady, threshold, scores, objects.standing, scan, declared, matched)
    estimates = Estimates(
        state=objects.belief.mean,
        covariance=objects.belief.covariance,
        existence=objects.existence,
        score=scores,
        declared=declared,
        confident=judged.confident,
        label=voted,
        measurement=measurement,
        share=share,
        matched=matched,
    )
    return objects._replace(standing=judged), estimates


def _strongest(
    measurement: Int[Array, " N"], claim: Float[Array, " N"], count: int
) -> Bool[Array, " N"]:
    """Which objects have the strongest `claim` to their measurement, of which there are `count`."""
    claims = jnp.where(measurement[:, None] == jnp.arange(count), claim[:, None], 0)
    is_owner = claims.argmax(0)[measurement] == jnp.arange(len(claim))
    return (measurement >= 0) & (claim > 0) & is_owner
