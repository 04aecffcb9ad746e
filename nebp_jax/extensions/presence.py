"""Tracks whether each object is seen, hidden or gone, by a Markov chain in continuous time.

    seen --hiding--> hidden --hidden_survival--> gone

A scan detects a seen object nearly always. It detects a hidden object now and then, which makes
that object seen again. The paper's existence is the probability that an object is not gone. The
probability of being seen is kept for each sensor, and an object is hidden when no sensor sees it.
If both states have the same detection probability, this is the paper's model.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nebp_jax.bp.cpu import computed_once
from nebp_jax.bp.trees import Leaf
from nebp_jax.system.models import elapsed, unseen_for
from nebp_jax.system.parameters import SCORE_BINS, Chance, Groups, Motion, Sensor, Thresholds
from nebp_jax.system.types import MAX_SENSORS, History, Objects, PerObject, PerPair, Scan

Seen = Float[Array, "I sensors"]
"""The type of `Objects.seen`: the probability that each object is not hidden from each sensor."""

_LONG_PAUSE = 4
"""The number of periods without any scan after which all objects are treated as hidden."""
_SHARPNESS = 6
"""The drop in the log probability that an object is still in view, for each `position_noise` that
it is predicted to have moved beyond the edge."""


def chance_of_no_detection(chance: Chance, score: Leaf, trials: Leaf) -> Array:
    """Computes the probability that an event, such as a detection, happens in none of some trials.

    Args:
        chance: A pair (a, b). The probability in one trial is sigmoid(a + b * score).
        score: The running mean of each object's detection scores.
        trials: The number of trials, which need not be whole.

    Returns:
        (1 - probability) ** trials for each object.
    """
    return jnp.exp(trials * jax.nn.log_sigmoid(-chance[..., 0] - chance[..., 1] * score))


def scan_fraction(sensor: Sensor, scan: Scan) -> Float[Array, ""]:
    """Returns the factor, up to 1, by which a scan's chance of detection and clutter are reduced.

    It is below 1 if `scan` follows the sensor's previous scan sooner than `sensor.scan_period` or
    `sensor.sweep`. Scans that close together share the detections and clutter of one full scan.
    """
    whole = jnp.maximum(sensor.scan_period, sensor.sweep)
    return jnp.minimum(scan.since / jnp.maximum(whole, 1e-9), 1)


def periods_since(parameters: Groups, scan: Scan, most: float = 1) -> Float[Array, ""]:
    """Measures the time since this sensor's previous scan, in units of `Motion.period`.

    Args:
        parameters: The parameters of the class that is being tracked.
        scan: The current scan, with J measurement slots.
        most: The largest result.

    Returns:
        The number of periods. In a model without a period, a full scan counts as one.
    """
    period = parameters.motion.period
    periods = jnp.minimum(scan.since / jnp.maximum(period, 1e-9), most)
    return jnp.where(period > 0, periods, scan_fraction(parameters.sensor, scan))


def birth_periods(parameters: Groups, scan: Scan) -> Float[Array, ""]:
    """Returns the time over which new objects have accumulated since the sensor's previous scan.

    It is in units of `Motion.period`, and multiplies the birth rate. It is at most `_LONG_PAUSE`,
    since objects that came earlier have gone again.
    """
    return periods_since(parameters, scan, _LONG_PAUSE)


def survival(
    motion: Motion, objects: Objects, position: Float[Array, "I 2"], scan: Scan
) -> tuple[PerObject, Seen]:
    """Predicts the probabilities that each object survives, and that each sensor still sees it.

    An object follows a Markov chain with the states seen, hidden (occluded) and gone.

    Args:
        motion: The motion parameters of the class.
        objects: The I objects before prediction.
        position: Their predicted positions, `[I, 2]`. A change of bearing may hide an object.
        scan: The current scan, with J measurement slots.

    Returns:
        The survival probability p_s of each object, `[I]`, and the predicted `Objects.seen`.
    """
    periods = elapsed(motion, scan)
    x, y = objects.belief.mean[:, :2].T
    u, v = position.T
    swept = scan.has_ego * jnp.abs(jnp.arctan2(x * v - y * u, x * u + y * v + 1e-6))
    stays = chance_of_no_detection(motion.hiding, objects.history.score, periods)
    seen = objects.seen * (stays * jnp.exp(-motion.view_edges * swept))[:, None]
    seen *= motion.hidden_survival ** jnp.maximum(periods - _LONG_PAUSE, 0)
    lasts = seen.max(1) + (1 - seen.max(1)) * motion.hidden_survival**periods
    return motion.survival**periods * lasts, seen / jnp.maximum(lasts, 1e-12)[:, None]


def log_still_inside(parameters: Groups, objects: Objects, scan: Scan) -> PerPair:
    """Penalises pairs whose object has probably left a fixed sensor's view.

    An object that was last seen moving out at an edge is unlikely to be the next one detected at
    that edge. A measurement beyond the edge moves the edge, so an object that was only hidden is
    still found again.

    Args:
        parameters: The parameters of the class that is being tracked.
        objects: The I potential objects.
        scan: The current scan, with J measurement slots.

    Returns:
        The log probability that the object has not left, `[I, J]`. It is 0 unless the measurement
        lies at the edge for which the object was heading.
    """
    outward = objects.box.cut * ~objects.box.in_image[:, None]
    missed_for = unseen_for(parameters.motion, objects, scan) - scan.dt
    beyond = jnp.maximum((objects.belief.mean[:, 2:] * outward).sum(1), 0) * missed_for
    rate = _SHARPNESS * parameters.motion.view_edges / parameters.sensor.position_noise.mean()
    penalty = computed_once(rate * beyond * outward.T)[:, :, None]
    edge = computed_once(scan.measurements.box.cut.T)
    return -jnp.maximum(penalty[0] * edge[0] + penalty[1] * edge[1], 0)


def time_overdue(parameters: Groups, history: History, scan: Scan) -> tuple[Array, ...]:
    """Measures how overdue each object's next detection is.

    This is for sensors to which objects report at separate times, usually every `Sensor.sweep`
    seconds. An object's pace is the mean time between its detections so far, in units of that
    sweep.

    Args:
        parameters: The parameters of the class that is being tracked.
        history: The history of the I objects before this scan.
        scan: The current scan, with J measurement slots.

    Returns:
        The time since each object's last detection in units of its pace, `[I]`, and that pace,
        `[I]`. For a sensor without a `sweep`, both are 1.
    """
    period = parameters.motion.period
    has_sweep = parameters.sensor.sweep > 0
    sweep = jnp.where(has_sweep, parameters.sensor.sweep, 1)
    pace = jnp.maximum(history.age / (history.hits + 1e-6) * jnp.minimum(period / sweep, 1), 1)
    waited = (scan.dt + history.misses * period) / sweep / pace
    return tuple(computed_once(jnp.where(has_sweep, jnp.stack([waited, pace]), 1)))


def _missed(parameters: Groups, objects: Objects, scan: Scan) -> tuple[Array, Array]:
    """Returns two probabilities for each object: visible but missed, and occluded and missed.

    If objects report at separate times (`Sensor.sweep`), a detection is hardly expected before the
    object's next report is due. It is expected less from an object that seldom reports.
    """
    waited, pace = time_overdue(parameters, objects.history, scan)
    due = jnp.minimum(waited, 1) ** 2
    scans = due / pace * scan_fraction(parameters.sensor, scan)
    periods = due * periods_since(parameters, scan)
    score = objects.history.score
    if_seen = chance_of_no_detection(parameters.sensor.seen_detection, score, scans)
    if_hidden = chance_of_no_detection(parameters.sensor.hidden_detection, score, periods)
    seen = objects.seen[:, scan.sensor]
    return seen * if_seen, (1 - seen) * if_hidden


def detection_probability(parameters: Groups, objects: Objects, scan: Scan) -> PerObject:
    """Computes each object's detection probability, averaged over being visible and occluded.

    Args:
        parameters: The parameters of the class that is being tracked.
        objects: The I potential objects.
        scan: The current scan, with J measurement slots.

    Returns:
        p_d for this scan, `[I]`.
    """
    seen, hidden = _missed(parameters, objects, scan)
    return computed_once(jnp.clip(1 - seen - hidden, 0, 1 - 1e-6))


def after_scan(parameters: Groups, objects: Objects, scan: Scan, detected: PerObject) -> Seen:
    """Updates by Bayes's rule the probability that the scan's sensor sees each object.

    Args:
        parameters: The parameters of the class that is being tracked.
        objects: The I predicted objects.
        scan: The current scan, with J measurement slots.
        detected: The probability that each object was detected in this scan, `[I]`.

    Returns:
        The new `Objects.seen`.
    """
    seen, hidden = _missed(parameters, objects, scan)
    if_missed = seen / jnp.maximum(seen + hidden, 1e-12)
    return objects.seen.at[:, scan.sensor].set(jnp.where(detected > 0.5, 1, if_missed))


def at_birth(scan: Scan) -> Float[Array, "J sensors"]:
    """Returns the probability that each sensor sees each new object of `scan`, for `Objects.seen`.

    It is 1 for the sensor that made the scan, and 0 for the others.
    """
    return jax.nn.one_hot(jnp.full(len(scan.measurements.valid), scan.sensor), MAX_SENSORS + 1)


def with_sightings(objects: Objects, sighted: Bool[Array, " I"]) -> Objects:
    """Returns `objects`, marked as visible to the cameras where `sighted`, and else as occluded.

    The cameras count as one more sensor, which has the last column of `Objects.seen`.
    """
    return objects._replace(seen=objects.seen.at[:, MAX_SENSORS].set(sighted))


def may_be_seen(thresholds: Thresholds, objects: Objects) -> Bool[Array, " I"]:
    """Returns which `objects` are likely enough to be visible, not occluded, to be reported.

    The other objects are still tracked.
    """
    level = jnp.clip(objects.history.score * SCORE_BINS, 0, SCORE_BINS - 1).astype(int)
    return objects.seen.max(1) >= thresholds.seen_above[level]
