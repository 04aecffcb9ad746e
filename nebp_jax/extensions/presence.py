"""Whether an object is seen, hidden or gone: one Markov chain in continuous time.

    seen --hiding--> hidden --hidden_survival--> gone

A scan finds a seen object nearly always, and a hidden one now and then, which makes it seen again.
The belief in "gone" is the paper's existence. "Seen" is kept for each sensor, and an object is
hidden when no sensor sees it. With equal chances in both states, this is the paper's model.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nebp_jax.bp.cpu import computed_once
from nebp_jax.bp.trees import Leaf
from nebp_jax.system.models import elapsed, unseen_for
from nebp_jax.system.parameters import SCORE_BINS, Chance, Groups, Motion, Sensor, Thresholds
from nebp_jax.system.types import MAX_SENSORS, History, Objects, Scan

_LONG_PAUSE = 4
"""In a pause between scans of more periods than this, objects fare as hidden ones do."""
_SHARPNESS = 6
"""How fast the log chance of still being inside falls, for each `position_noise` gone on."""


def chance_of_no_detection(chance: Chance, score: Leaf, trials: Leaf) -> Array:
    """(1 - chance) ** trials, for objects with that usual `score`."""
    return jnp.exp(trials * jax.nn.log_sigmoid(-chance[..., 0] - chance[..., 1] * score))


def scan_fraction(sensor: Sensor, scan: Scan) -> Float[Array, ""]:
    """How much of a full scan this counts as: less than 1 within a `scan_period` or `sweep`."""
    whole = jnp.maximum(sensor.scan_period, sensor.sweep)
    return jnp.minimum(scan.since / jnp.maximum(whole, 1e-9), 1)


def periods_since(parameters: Groups, scan: Scan, most: float = 1) -> Float[Array, ""]:
    """The periods since this sensor's previous scan. Without a period, a full scan is one."""
    period = parameters.motion.period
    periods = jnp.minimum(scan.since / jnp.maximum(period, 1e-9), most)
    return jnp.where(period > 0, periods, scan_fraction(parameters.sensor, scan))


def birth_periods(parameters: Groups, scan: Scan) -> Float[Array, ""]:
    """The periods' worth of new objects that this scan finds. Any that came earlier have gone."""
    return periods_since(parameters, scan, _LONG_PAUSE)


def survival(
    motion: Motion, objects: Objects, position: Float[Array, "I 2"], scan: Scan
) -> tuple[Float[Array, " I"], Float[Array, "I sensors"]]:
    """p_s and `Objects.seen`, once the objects have moved to `position`."""
    periods, (x, y), (u, v) = elapsed(motion, scan), objects.belief.mean[:, :2].T, position.T
    swept = scan.has_ego * jnp.abs(jnp.arctan2(x * v - y * u, x * u + y * v + 1e-6))
    stays = chance_of_no_detection(motion.hiding, objects.history.score, periods)
    seen = objects.seen * (stays * jnp.exp(-motion.view_edges * swept))[:, None]
    seen *= motion.hidden_survival ** jnp.maximum(periods - _LONG_PAUSE, 0)
    lasts = seen.max(1) + (1 - seen.max(1)) * motion.hidden_survival**periods
    return motion.survival**periods * lasts, seen / jnp.maximum(lasts, 1e-12)[:, None]


def log_still_inside(parameters: Groups, objects: Objects, scan: Scan) -> Float[Array, "I J"]:
    """The log probability that an object has not left, for measurements at the edge it made for.

    Whoever was last seen walking out at the view's edge is not the one who next comes in there.
    A measurement beyond the edge moves the edge, so one who was only hidden is found again.
    """
    motion, outward = parameters.motion, objects.box.cut * ~objects.box.in_image[:, None]
    missed_for = unseen_for(motion, objects, scan) - scan.dt
    beyond = jnp.maximum((objects.belief.mean[:, 2:] * outward).sum(1), 0) * missed_for
    rate = _SHARPNESS * motion.view_edges / parameters.sensor.position_noise.mean()
    penalty = computed_once(rate * beyond * outward.T)[:, :, None]
    edge = computed_once(scan.measurements.box.cut.T)
    return -jnp.maximum(penalty[0] * edge[0] + penalty[1] * edge[1], 0)


def own_clock(parameters: Groups, history: History, scan: Scan) -> tuple[Array, ...]:
    """Returns each object's time since its last detection, in units of its pace; and that pace.

    The pace is the mean time between its detections so far, in sweeps. For a sensor without a
    `sweep`, both results are 1.
    """
    period, has_sweep = parameters.motion.period, parameters.sensor.sweep > 0
    sweep = jnp.where(has_sweep, parameters.sensor.sweep, 1)
    pace = jnp.maximum(history.age / (history.hits + 1e-6) * jnp.minimum(period / sweep, 1), 1)
    waited = (scan.dt + history.misses * period) / sweep / pace
    return tuple(computed_once(jnp.where(has_sweep, jnp.stack([waited, pace]), 1)))


def _missed(parameters: Groups, objects: Objects, scan: Scan) -> tuple[Array, Array]:
    """The probabilities of being seen and missed, and of being hidden and missed.

    An object with its own clock is hardly expected until it is due, and less with a slow pace.
    """
    sensor, score, seen = parameters.sensor, objects.history.score, objects.seen[:, scan.sensor]
    waited, pace = own_clock(parameters, objects.history, scan)
    due = jnp.minimum(waited, 1) ** 2
    return (
        seen
        * chance_of_no_detection(
            sensor.seen_detection, score, due / pace * scan_fraction(sensor, scan)
        ),
        (1 - seen)
        * chance_of_no_detection(
            sensor.hidden_detection, score, due * periods_since(parameters, scan)
        ),
    )


def detection_probability(parameters: Groups, objects: Objects, scan: Scan) -> Float[Array, " I"]:
    """p_d of each object in this scan, whether it is seen or hidden."""
    seen, hidden = _missed(parameters, objects, scan)
    return computed_once(jnp.clip(1 - seen - hidden, 0, 1 - 1e-6))


def after_scan(
    parameters: Groups, objects: Objects, scan: Scan, detected: Float[Array, " I"]
) -> Float[Array, "I sensors"]:
    """`Objects.seen`, by Bayes's rule, given the probability that each object was `detected`."""
    seen, hidden = _missed(parameters, objects, scan)
    if_missed = seen / jnp.maximum(seen + hidden, 1e-12)
    return objects.seen.at[:, scan.sensor].set(jnp.where(detected > 0.5, 1, if_missed))


def at_birth(scan: Scan) -> Float[Array, "J sensors"]:
    """A new object is seen by the sensor that found it."""
    return jax.nn.one_hot(jnp.full(len(scan.measurements.valid), scan.sensor), MAX_SENSORS + 1)


def with_sightings(objects: Objects, sighted: Bool[Array, " I"]) -> Objects:
    """Cameras are one more sensor, which says outright whether it sees an object."""
    return objects._replace(seen=objects.seen.at[:, MAX_SENSORS].set(sighted))


def may_be_seen(thresholds: Thresholds, objects: Objects) -> Bool[Array, " I"]:
    """Which objects are likely enough to be seen for a report. The others live on unreported."""
    level = jnp.clip(objects.history.score * SCORE_BINS, 0, SCORE_BINS - 1).astype(int)
    return objects.seen.max(1) >= thresholds.seen_above[level]
