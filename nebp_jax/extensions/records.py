"""What an object keeps of its detections besides its belief: box, history, class and confidence."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from nebp_jax.bp.core import Assignment
from nebp_jax.bp.trees import Leaf, select, take
from nebp_jax.extensions.appearance import TEMPLATE_GAIN, VECTOR, follow_template
from nebp_jax.extensions.extent import follow_box, follow_size, slide
from nebp_jax.extensions.presence import own_clock, periods_since
from nebp_jax.extensions.shifts import shifted
from nebp_jax.system.models import elapsed
from nebp_jax.system.parameters import Calibration, Groups, Sensor
from nebp_jax.system.types import Confidence, History, Measurements, Objects, Scan

RUNNING_GAIN = 0.2
"""The least weight of one period's detection in an object's running means."""
_FRESH = 0.4
"""The periods for which a detection still counts as the latest, in part."""
_OVERDUE = 1.5
"""For an object with its own clock, it counts in full for so many times that object's pace."""


class Gains(NamedTuple):
    """How much this scan counts in each object's records."""

    periods: Float[Array, " I"]
    """The time that a detection stands for: up to one period since the last."""
    running: Float[Array, " I"]
    """The weight of a certain detection in a running mean."""
    kept: Float[Array, " I"]
    """What remains of the latest detection before this scan."""


def _watched(parameters: Groups, scan: Scan) -> Float[Array, ""]:
    """The periods by which records age. They stand still if time passes without a scan."""
    return elapsed(parameters.motion, scan) * (scan.since > 0)


def gains_of(parameters: Groups, history: History, scan: Scan, assignment: Assignment) -> Gains:
    passed = _watched(parameters, scan)
    periods = jnp.clip(history.misses + passed, periods_since(parameters, scan) + 1e-6, 1)
    running = periods * jnp.maximum(
        1 / (history.hits + periods * assignment.detected + 1e-6), RUNNING_GAIN
    )
    is_awaited = own_clock(parameters, history, scan)[0] < _OVERDUE
    fresh = jnp.where(parameters.sensor.sweep > 0, is_awaited, jnp.maximum(1 - passed / _FRESH, 0))
    return Gains(periods, running, jnp.maximum(1 - assignment.detected, 0) * fresh)


def record(
    parameters: Groups,
    objects: Objects,
    scan: Scan,
    assignment: Assignment,
    *,
    sizes: bool,
    templates: bool,
) -> Objects:
    """Brings the box, the history and the sensor data of each updated object up to date.

    With `sizes`, boxes in images follow `extent.py`. With `templates`, vectors are averaged.
    """
    history, measurements, hit = objects.history, scan.measurements, assignment.best >= 0
    gains, passed = gains_of(parameters, history, scan, assignment), _watched(parameters, scan)
    best, velocity = take(measurements, assignment.best), objects.belief.mean[:, 2:]
    box, front = follow_box(
        parameters.motion, objects.box, history, velocity, best.box, best.score, gains.periods
    )
    if sizes:
        size = follow_size(parameters, objects, scan, best)
        box = box._replace(size=select(box.in_image, size, box.size))
    for_each = jax.vmap(slide, (None, 0, 0, 0, 0))
    slides = for_each(parameters.sensor, objects.belief.mean, objects.box, best, box.size)
    objects = shifted(objects, hit[:, None] * slides)
    box, front = select(hit, (box, front), (objects.box, history.front))

    missed = jnp.maximum(1 - assignment.detected, 0)
    score = (assignment.share * measurements.score).sum(1)
    votes, candidates = add_vote(history, best.label, score * hit)
    history = History(
        age=history.age + passed,
        hits=history.hits + gains.periods * assignment.detected,
        misses=missed * (history.misses + passed),
        score=history.score + gains.running * (score - assignment.detected * history.score),
        front=front,
        latest_score=score + gains.kept * history.latest_score,
        votes=votes,
        candidates=candidates,
    )
    sensors = select(hit, best.sensors, objects.sensors)
    if templates:
        gain = jnp.maximum(gains.running, TEMPLATE_GAIN * gains.periods)
        sensors[VECTOR] = follow_template(objects, measurements, assignment.share, gain)
    return objects._replace(box=box, history=history, sensors=sensors)


def first_history(scan: Scan, like: History) -> History:
    """The history of each measurement's new object."""
    score = scan.measurements.score
    one = jnp.ones_like(score)
    votes, candidates = first_tally(scan.measurements, like.votes.shape[1])
    return History(
        age=one,
        hits=one,
        misses=0 * one,
        score=score,
        front=score,
        latest_score=score,
        votes=votes,
        candidates=candidates,
    )


def track_score(calibration: Calibration, objects: Objects, legacy: int) -> Float[Array, " I+J"]:
    """The model-based track score of I `legacy` objects, and of the J new ones that follow them.

    With `score_weights` of (1, 0) it is the paper's: r + the sum over j of p(a = j) s_j.
    """
    history, (for_existence, for_usual) = objects.history, calibration.score_weights
    # In an image each box is judged alone, so there a new object's existence counts at once.
    is_weighed = (jnp.arange(len(history.age)) < legacy) | objects.box.in_image
    latest = history.latest_score * jnp.where(is_weighed, objects.existence, 1)
    return latest + objects.existence * (for_existence + for_usual * history.score)


# An object's class, for which its detections vote with their scores.
#
# An object counts the votes of a few candidate classes only, so a step costs the same however
# many classes there are. The count is exact unless its detections name more than `MAX_CANDIDATES`
# classes. A further class then takes over the place and the votes of the weakest candidate, as in
# the Space-Saving algorithm. Were it to start from zero, two new classes could oust each other
# for ever. So no count is off by more than the object's total over `MAX_CANDIDATES`.

MAX_CANDIDATES = 16

Tally = tuple[Float[Array, "N candidates"], Int[Array, "N candidates"]]
"""A tally is a pair of `History.votes` and `History.candidates`."""


def first_tally(measurements: Measurements, width: int) -> Tally:
    """Starts a tally of `width` candidates for each measurement's new object."""
    label, columns = measurements.label[:, None], np.arange(width, dtype=np.int32)
    is_chosen = columns == label % width
    return is_chosen * (measurements.score[:, None] + 1e-3), jnp.where(is_chosen, label, columns)


def add_vote(history: History, label: Int[Array, " I"], weight: Float[Array, " I"]) -> Tally:
    """Adds `weight` to each object's votes for the class `label`. A weight of 0 changes nothing."""
    is_candidate = history.candidates == label[:, None]
    column = jnp.where(is_candidate, -1, history.votes).argmin(1)
    is_chosen = (np.arange(history.votes.shape[1]) == column[:, None]) & (weight[:, None] > 0)
    votes = history.votes + is_chosen * weight[:, None]
    return votes, jnp.where(is_chosen, label[:, None], history.candidates)


def log_class_fit(sensor: Sensor, history: History, found: Measurements) -> Float[Array, "I J"]:
    """Returns how likely each object is to be given each measurement's class, by its votes."""
    columns = zip(history.candidates.T[..., None], history.votes.T[..., None], strict=True)
    votes = sum(jnp.where(candidate == found.label, count, 0) for candidate, count in columns)
    share = votes / (history.votes.sum(1, keepdims=True) + 1e-12)
    return jnp.log(share + (1 - share) * sensor.confusion)


def with_votes_by_class(history: History, classes: int) -> History:
    """Gives the votes a column for each class, and no candidates. Files hold them in this form."""
    votes = np.zeros((len(history.votes), classes), np.float32)
    np.put_along_axis(votes, np.asarray(history.candidates), history.votes, 1)
    return history._replace(votes=votes, candidates=None)


def with_candidates(history: History) -> History:
    """Undoes `with_votes_by_class`."""
    strongest = np.argsort(-history.votes, kind="stable")[:, :MAX_CANDIDATES]
    candidates = np.sort(strongest).astype(np.int32)
    votes = np.take_along_axis(np.asarray(history.votes), candidates, 1)
    return history._replace(votes=votes, candidates=candidates)


# Which reported objects are taken to be real.

ENTER, _STAY = 1.05, 0.7
"""A track turns confident at the first share of `confident_above`, and stays so to the second."""


def is_confident(steady: bool, threshold: Leaf, score: Leaf, held: Leaf) -> Leaf:
    """Whether a `score` is confident, on the host or under `jit`. `steady` adds hysteresis."""
    if not steady:
        return score >= threshold
    return (score >= ENTER * threshold) | (held & (score >= _STAY * threshold))


def judge(
    steady: bool,
    threshold: Array,
    score: Array,
    before: Confidence,
    scan: Scan,
    declared: Bool[Array, " N"],
    matched: Bool[Array, " N"],
) -> Confidence:
    """Each object's confidence after a scan. If time passed without one, it stays as it was."""
    new_frame = scan.dt > 0
    held = jnp.where(new_frame, before.confident & before.detected, before.held)
    passes = jnp.where(
        scan.since > 0, is_confident(steady, threshold, score, held), before.confident
    )
    return Confidence(held, matched | (before.detected & ~new_frame), declared & passes)
