"""One step of NEBP, for one class and one scan ("Statement of the NEBP for MOT Algorithm").

Training and tracking all call `advance`. Each of its stages computes the inputs of `bp/core.py`
from the system model, and then calls that module.

To follow the paper, skip what comes from `extensions`: the lines under `if uses...`, and the calls
of `presence`, `extent` and `records`. With the paper's parameters, `presence` gives a constant p_s
and p_d, `extent` gives a factor of 1, and `records` keeps the latest box.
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
from nebp_jax.extensions import appearance, extent, presence, records, regimes, shifts
from nebp_jax.extensions import detection_noise as noises
from nebp_jax.extensions.relative import GnnPass
from nebp_jax.method import neural
from nebp_jax.method.model import Label, Model, Switches, switches_of
from nebp_jax.nn.enhancement import enhance
from nebp_jax.nn.features import is_seen
from nebp_jax.system import models
from nebp_jax.system.parameters import AlongAcross, Groups, Thresholds
from nebp_jax.system.types import Box, Confidence, History, Measurements, Objects, PerPair, Scan

Dynamics = Callable[[Float[Array, "4"], Float[Array, ""]], Float[Array, "4"]]
"""A motion model without noise: it takes a state and a time step to the state after that step."""


Scores = Float[Array, " I+J"]
"""One number for each of the I legacy objects and the J new ones, such as the track score."""


class Fit(NamedTuple):
    """The by-products of `weigh` for each object and measurement, which the update and GNN need.

    Args:
        likelihood: The likelihood of each measurement, with a row for each object.
        rare: The probability, given the pair, that the object is manoeuvring or returning,
            `[I, J]`.
        returning: The probability, given the pair, that the object was lost and has turned up
            again, `[I, J]`.
    """

    likelihood: Likelihood
    rare: PerPair | float
    returning: PerPair | float


class Estimates(NamedTuple):
    """The states, probabilities and flags that a step of the tracker reports for N objects.

    Their boxes are kept separately, in `Objects.box`.

    Args:
        state: The mean of x, y, vx and vy, `[N, 4]`.
        covariance: The covariance of the state, `[N, 4, 4]`.
        existence: The probability that the object exists, `[N]`.
        score: The track score, `[N]`.
        declared: Whether the object is reported as a track, `[N]`.
        confident: Whether the track is at least about as likely right as wrong, `[N]`.
        label: The index of the likeliest class, `[N]`.
        measurement: The slot of the object's most probable measurement in this scan, or -1, `[N]`.
        share: The probability that the object gave that measurement, if it exists, `[N]`.
        matched: Whether that measurement is likelier to come from this object than from any other,
            `[N]`.
    """

    state: Float[Leaf, "N 4"]
    covariance: Float[Leaf, "N 4 4"]
    existence: Float[Leaf, " N"]
    score: Float[Leaf, " N"]
    declared: Bool[Leaf, " N"]
    confident: Bool[Leaf, " N"]
    label: Int[Leaf, " N"]
    measurement: Int[Leaf, " N"]
    share: Float[Leaf, " N"]
    matched: Bool[Leaf, " N"]


class Intermediates(NamedTuple):
    """The intermediate results of a step. Under `jit` they cost nothing unless they are used.

    Args:
        model_based: p(a_i = j) from the first run of BP, `[I, J]`.
        enhanced: p(a_i = j) from the last run of BP, `[I, J]`.
        omega: The GNN's factor of each measurement's weights, `[J]`.
        mu: The GNN's term in each pair's weight, `[I, J]`.
        gnn: The GNN's input and output, or None without networks.
        summary: The input of the network that gives the track scores, `[I + J, summary]`, or None.
    """

    model_based: Float[Leaf, "I J"]
    enhanced: Float[Leaf, "I J"]
    omega: Float[Leaf, " J"]
    mu: Float[Leaf, "I J"]
    gnn: GnnPass | None
    summary: Float[Leaf, "I+J summary"] | None


def advance(
    model: Model,
    label: Label,
    key: PRNGKeyArray,
    previous: Objects,
    scan: Scan,
    any_velocity: bool = True,
    corrects: bool = True,
) -> tuple[Objects, Estimates, Intermediates]:
    """Runs one step of the tracker: predict, weigh, associate, refine and update.

    Args:
        model: The tracker's model.
        label: The index in `model.classes` of the class that is being tracked.
        key: The random key, which only particle beliefs use.
        previous: The I objects as they were after the previous scan.
        scan: The current scan, with J measurement slots.
        any_velocity: Whether any measurement may have a velocity. False saves time if none has.
        corrects: Whether omega or mu may be on. False spares the second run of BP if both are off.

    Returns:
        The I + J objects after the scan, their estimates, and the intermediate results. The I
        legacy objects come first, and then a new object for each measurement.
    """
    predicted = predict(model, label, previous, scan)
    weights, fit = weigh(model, label, predicted, scan, any_velocity)
    first = associate(weights)
    refinement = neural.refine(model, label, previous, predicted, scan, weights, fit.rare, first)
    omega, mu, gnn = refinement
    last = associate(enhance(weights, omega, mu)) if gnn is not None and corrects else first
    objects, estimates, summary = update(model, label, key, predicted, scan, fit, last, gnn)
    return objects, estimates, Intermediates(first.paired, last.paired, omega, mu, gnn, summary)


def predict(
    model: Model, label: Label, objects: Objects, scan: Scan, dynamics: Dynamics | None = None
) -> Objects:
    """Predicts each object's state and existence: the messages alpha ("Prediction Messages").

    Args:
        model: The tracker's model.
        label: The index in `model.classes` of the class that is being tracked.
        objects: The I objects after the previous scan.
        scan: The current scan, with J measurement slots.
        dynamics: A motion model in place of constant velocity. The process noise is added to it.

    Returns:
        The objects at the time of the scan, and relative to its origin.
    """
    uses = switches_of(model)
    parameters = model.parameters_of(label, scan.profile)
    motion = parameters.motion

    def move(belief: Any, history: History, box: Box) -> Belief:
        """Predicts one object's state distribution, `belief`, to the time of the scan."""

        def transition(spread: AlongAcross, fading: Array) -> Transition:
            usual = models.constant_velocity(scan, box, spread, fading)
            return usual if dynamics is None else usual._replace(matrix=jnp.eye(4))

        speed = norm(belief.mean[2:]) / box.scale
        if dynamics is not None:  # The transition then adds only noise and the origin's shift.
            belief = belief.moved(lambda x: dynamics(x, scan.dt))
        if not uses.regimes:
            return belief.predict(transition(models.acceleration(motion, speed), motion.fading))
        by_regime = regimes.accelerations(motion, speed), regimes.fadings(motion)
        transitions = jax.vmap(transition)(*by_regime)
        return belief.switch(regimes.switching(motion, history, scan.dt)).predict(transitions)

    if uses.cameras:
        objects = presence.with_sightings(objects, is_seen(objects))
    belief = jax.vmap(move)(objects.belief, objects.history, objects.box)
    p_s, seen = presence.survival(motion, objects, belief.mean[:, :2], scan)
    box = objects.box._replace(height=objects.box.height - scan.ego_shift[2])
    existence = core.predict(objects.existence, p_s)
    predicted = objects._replace(existence=existence, belief=belief, box=box, seen=seen)
    unshifted = predicted._replace(shift=jnp.zeros_like(predicted.shift))
    return shifts.align(parameters, predicted, scan) if uses.wide else unshifted


def weigh(
    model: Model, label: Label, predicted: Objects, scan: Scan, any_velocity: bool = True
) -> tuple[Weights, Fit]:
    """Computes the association weights beta and xi ("Iterative Probabilistic DA").

    Beta rates each object against each measurement and a miss. Xi rates each measurement as a false
    alarm or a new object.

    Args:
        model: The tracker's model.
        label: The index in `model.classes` of the class that is being tracked.
        predicted: The I objects, predicted to the time of the scan.
        scan: The current scan, with J measurement slots.
        any_velocity: Whether any measurement may have a velocity. False saves time if none has.

    Returns:
        The association weights, and the likelihoods and probabilities that the later stages need.
    """
    uses = switches_of(model)
    parameters = model.parameters_of(label, scan.profile)
    sensor, measurements = parameters.sensor, scan.measurements
    outliers = model.config.velocity_outliers if any_velocity else None

    def evaluate(belief: Belief, box: Box) -> Likelihood:
        """Returns one object's likelihood of each measurement."""
        R = models.position_noise(sensor, box.heading)
        if uses.wide:
            R = jax.vmap(noises.position_noise, (None, 0, None), 2)(sensor, measurements, R)
        if uses.sizes:
            R += extent.centre_noise(sensor, measurements.box, box)
        measured = extent.without_slides(sensor, belief.mean, box, measurements)
        observations = models.observe(sensor, measured, R, outliers, belief.mean[2:])
        if uses.wide:  # Residuals follow Student's t.
            observations = [part._replace(tails=sensor.tails) for part in observations]
        return likelihood_of(belief, observations)

    likelihood = jax.vmap(evaluate)(predicted.belief, predicted.box)
    log_others = jnp.log(extent.height_fit(parameters.motion, sensor, predicted, scan))
    log_others += presence.log_still_inside(parameters, predicted, scan)
    if uses.sizes:
        log_others += 2 * jnp.log(measurements.box.scale)  # Clutter is counted per squared height.
        log_others += extent.log_size_fit(parameters, predicted, scan)
        log_others += records.log_class_fit(sensor, predicted.history, measurements)

    # Where classes are joined, clutter and births depend on the class of each measurement.
    by_measurement = model.parameters_of(measurements.label, scan.profile)
    log_clutter = models.log_clutter(by_measurement.sensor, measurements)
    if uses.wide:
        log_clutter = jnp.logaddexp(log_clutter, noises.log_echo_density(sensor, measurements))
    log_clutter += jnp.log(presence.scan_fraction(sensor, scan) + 1e-9)
    birth_rate = by_measurement.birth.birth_density * presence.birth_periods(parameters, scan)

    r = predicted.existence
    p_d = presence.detection_probability(parameters, predicted, scan)
    log_f = likelihood.log_f + log_others
    weights = core.weigh(r, p_d, log_f, log_clutter, measurements.valid * birth_rate)

    rare: Array | float = 0.0
    if uses.regimes:
        log_f = regimes.log_turned_back(parameters, predicted, scan) + log_others
        turned = core.weigh(r, p_d, log_f, log_clutter, birth_rate).pair
        weights = weights._replace(pair=weights.pair + turned)
        rare = regimes.rare_share(likelihood)
        rare += (1 - rare) * turned / jnp.maximum(weights.pair, 1e-15)
    if uses.replay:
        weights = neural.replay(parameters.calibration, scan, weights)
    if uses.appearance:
        weights, returning = appearance.weigh(parameters, predicted, scan, weights)
        return weights, Fit(likelihood, rare + (1 - rare) * returning, returning)
    return weights, Fit(likelihood, rare, 0.0)


def update(
    model: Model,
    label: Label,
    key: PRNGKeyArray,
    predicted: Objects,
    scan: Scan,
    fit: Fit,
    association: Association,
    gnn: GnnPass | None,
) -> tuple[Objects, Estimates, Float[Array, "I+J summary"] | None]:
    """Updates the legacy objects ("Belief Calculation"), adds new ones, prunes, scores and reports.

    Args:
        model: The tracker's model.
        label: The index in `model.classes` of the class that is being tracked.
        key: The random key, which only particle beliefs use.
        predicted: The I objects, predicted to the time of the scan.
        scan: The current scan, with J measurement slots.
        fit: What `weigh` returned besides the weights.
        association: The result of the last run of BP.
        gnn: The GNN's input and output for this scan, or None for a model without networks.

    Returns:
        The I + J objects, their estimates, and the input of the network that gave their scores, or
        None if there is no such network.
    """
    uses = switches_of(model)
    parameters = model.parameters_of(label, scan.profile)
    p_d = presence.detection_probability(parameters, predicted, scan)
    existence, assignment = core.update_existence(predicted.existence, p_d, association)

    likelihood, share = fit.likelihood, assignment.share
    if uses.wide:
        likelihood, share = jax.vmap(noises.likeliest)(likelihood, share)
    noise = neural.detection_noise(model, label, scan, gnn)
    if noise is not None:
        likelihood = noises.for_update(predicted, likelihood, share, noise)
    belief = core.update_beliefs(key, predicted.belief, likelihood, share)

    seen = presence.after_scan(parameters, predicted, scan, assignment.detected)
    legacy = predicted._replace(existence=existence, belief=belief, seen=seen)
    legacy = records.record(parameters, legacy, scan, assignment, sizes=uses.sizes)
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
    """Returns a new potential object for each measurement of the scan.

    The `legacy` objects only give the widths of the history and the memory. A learned `noise` for
    each measurement, if there is one, replaces `Sensor.position_noise`.
    """
    measurements = scan.measurements

    def believe(measurement: Measurements, noise: AlongAcross | None) -> Belief:
        """Returns the initial state distribution of the object that one `measurement` starts."""
        sensor = parameters.sensor
        sensor = sensor if noise is None else sensor._replace(position_noise=noise)
        R = models.position_noise(sensor, measurement.box.heading)
        if model.wide:
            R = noises.position_noise(sensor, measurement, R)

        def belief_with(velocity_spread: AlongAcross) -> Belief:
            gaussian = models.birth_belief(sensor, measurement, R, velocity_spread)
            is_particle = model.config.belief == "particle"
            return Particles.of(gaussian, model.config.particles) if is_particle else gaussian

        if model.config.motion_mixture:
            return regimes.at_birth(parameters.birth, belief_with)
        return belief_with(parameters.birth.birth_velocity)

    count = len(measurements.valid)
    flow = ~measurements.has_velocity[:, None] * jnp.pad(parameters.birth.flow, (2, 0))
    return Objects(
        existence=core.give_birth(association, parameters.thresholds.unclaimed_above),
        belief=jax.vmap(believe)(measurements._replace(value=measurements.value + flow), noise),
        box=measurements.box,
        history=records.first_history(scan, legacy.history),
        memory=jnp.zeros((count, legacy.memory.shape[1])),
        sensors=measurements.sensors,
        seen=presence.at_birth(scan),
        standing=Confidence(*jnp.zeros((3, count), bool)),
        shift=jnp.zeros((count, 2)),
    )


def _prune(uses: Switches, parameters: Groups, objects: Objects, scan: Scan) -> Objects:
    """Sets the existence of unlikely `objects`, and those outside the region of interest, to 0."""
    r = objects.existence
    if uses.templates:
        r = jnp.maximum(r, appearance.least_existence(parameters, objects))
    inside = (jnp.abs(objects.belief.mean[:, :2]) <= parameters.thresholds.region).all(1)
    r *= inside | ~scan.has_ego
    return objects._replace(existence=core.prune(r, parameters.thresholds.prune_below))


def report(
    model: Model,
    thresholds: Thresholds,
    objects: Objects,
    scan: Scan,
    assignment: Assignment,
    scores: Scores,
) -> tuple[Objects, Estimates]:
    """Decides which objects are reported as tracks, and collects their `Estimates`.

    It also marks the tracks that are about as likely right as wrong or better (`confident`), and
    the likeliest source of each measurement (`matched`).

    Args:
        model: The tracker's model.
        thresholds: The thresholds of the class that is being tracked.
        objects: The I updated legacy objects, followed by the J new ones.
        scan: The current scan, with J measurement slots.
        assignment: The probabilities that each legacy object gave each measurement, if it exists.
        scores: Their track scores, `[I + J]`.

    Returns:
        The objects with their new `standing`, and their estimates.
    """
    count = len(scan.measurements.valid)
    measurement = jnp.concatenate([assignment.best, jnp.arange(count)])
    share = jnp.concatenate([assignment.share.max(1), jnp.ones(count, assignment.share.dtype)])
    matched = _strongest(measurement, objects.existence * share, count)
    declared = core.declare(objects.existence, thresholds.declare_above)
    declared &= presence.may_be_seen(thresholds, objects)

    # Confidence has hysteresis from frame to frame. It stays as it is if there was no scan.
    before, voted = objects.standing, objects.history.label
    is_new_frame = scan.dt > 0
    held = jnp.where(is_new_frame, before.confident & before.detected, before.held)
    threshold = model.parameters_of(voted).confident_above
    passes = records.is_confident(model.config.steady_confidence, threshold, scores, held)
    confident = declared & jnp.where(scan.since > 0, passes, before.confident)
    standing = Confidence(held, matched | (before.detected & ~is_new_frame), confident)
    estimates = Estimates(
        state=objects.belief.mean,
        covariance=objects.belief.covariance,
        existence=objects.existence,
        score=scores,
        declared=declared,
        confident=confident,
        label=voted,
        measurement=measurement,
        share=share,
        matched=matched,
    )
    return objects._replace(standing=standing), estimates


def _strongest(measurement: Int[Array, " I+J"], claim: Scores, count: int) -> Bool[Array, " I+J"]:
    """Marks, for each measurement, the object that most probably produced it.

    `measurement` is each object's best measurement among `count`, or -1 for none, and `claim` is
    the probability of that pair. In a tie, the first object wins.
    """
    claims = jnp.where(measurement[:, None] == jnp.arange(count), claim[:, None], 0)
    is_owner = claims.argmax(0)[measurement] == jnp.arange(len(claim))
    return (measurement >= 0) & (claim > 0) & is_owner
