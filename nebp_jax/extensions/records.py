"""Keeps what an object retains of its detections: its box, history, class and confidence."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from nebp_jax.bp.core import Assignment
from nebp_jax.bp.trees import Leaf, select, take
from nebp_jax.extensions.appearance import TEMPLATE_GAIN, VECTOR, follow_template
from nebp_jax.extensions.extent import follow_box, follow_size, slide
from nebp_jax.extensions.presence import periods_since, time_overdue
from nebp_jax.extensions.shifts import shifted
from nebp_jax.system.models import elapsed
from nebp_jax.system.parameters import Calibration, Groups, Sensor
from nebp_jax.system.types import History, Measurements, Objects, PerObject, PerPair, Scan

RUNNING_GAIN = 0.2
"""The least weight that one period's detection gets in an object's running means."""
_FRESH = 0.4
"""The number of periods of misses within which values such as `History.latest_score` fade to 0."""
_OVERDUE = 1.5
"""The time for which the latest detection counts in full, if objects report at separate times.

It is in units of the object's mean time between detections.
"""


class Gains(NamedTuple):
    """The weights with which one scan enters each object's running means and latest values.

    Args:
        periods: The time that a detection stands for, in units of `Motion.period` and at most 1,
            `[I]`.
        running: The weight in a running mean of a detection that is certainly the object's, `[I]`.
        kept: The share of the latest values that outlasts this scan, `[I]`.
    """

    periods: PerObject
    running: PerObject
    kept: PerObject


def _watched(parameters: Groups, scan: Scan) -> Float[Array, ""]:
    """Returns the time that this scan adds to each object's age and run of misses.

    It is in units of `Motion.period`. It is 0 for a step in which no sensor looked.
    """
    return elapsed(parameters.motion, scan) * (scan.since > 0)


def gains_of(parameters: Groups, history: History, scan: Scan, assignment: Assignment) -> Gains:
    """Computes the weights with which this scan enters each object's running means.

    Args:
        parameters: The parameters of the class that is being tracked.
        history: The history of the I objects before this scan.
        scan: The current scan, with J measurement slots.
        assignment: The probabilities that each legacy object gave each measurement, if it exists.

    Returns:
        The gains of the I objects.
    """
    passed = _watched(parameters, scan)
    periods = jnp.clip(history.misses + passed, periods_since(parameters, scan) + 1e-6, 1)
    hits = history.hits + periods * assignment.detected
    running = periods * jnp.maximum(1 / (hits + 1e-6), RUNNING_GAIN)
    is_awaited = time_overdue(parameters, history, scan)[0] < _OVERDUE
    fresh = jnp.where(parameters.sensor.sweep > 0, is_awaited, jnp.maximum(1 - passed / _FRESH, 0))
    return Gains(periods, running, jnp.maximum(1 - assignment.detected, 0) * fresh)


def record(
    parameters: Groups, objects: Objects, scan: Scan, assignment: Assignment, *, sizes: bool
) -> Objects:
    """Updates the box, the history and the sensor data of each legacy object.

    Feature vectors are averaged into a template. Other sensor data are replaced by those of the
    most probable measurement.

    Args:
        parameters: The parameters of the class that is being tracked.
        objects: The I legacy objects, whose beliefs are already updated.
        scan: The current scan, with J measurement slots.
        assignment: The probabilities that each legacy object gave each measurement, if it exists.
        sizes: Whether the sizes of boxes in images are filtered by `extent.follow_size`.

    Returns:
        The objects with their new records.
    """
    history = objects.history
    gains = gains_of(parameters, history, scan, assignment)
    passed = _watched(parameters, scan)
    hit = assignment.best >= 0
    best = take(scan.measurements, assignment.best)
    box, front = follow_box(parameters.motion, objects, best, gains.periods)
    if sizes:
        size = follow_size(parameters, objects, scan, best)
        box = box._replace(size=select(box.in_image, size, box.size))
    slide_each = jax.vmap(slide, (None, 0, 0, 0, 0))
    slides = slide_each(parameters.sensor, objects.belief.mean, objects.box, best, box.size)
    objects = shifted(objects, hit[:, None] * slides)
    box, front = select(hit, (box, front), (objects.box, history.front))

    missed = jnp.maximum(1 - assignment.detected, 0)
    score = (assignment.share * scan.measurements.score).sum(1)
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
    if VECTOR in sensors:
        gain = jnp.maximum(gains.running, TEMPLATE_GAIN * gains.periods)
        sensors[VECTOR] = follow_template(objects, scan.measurements, assignment.share, gain)
    return objects._replace(box=box, history=history, sensors=sensors)


def first_history(scan: Scan, like: History) -> History:
    """Returns the history of the new object that each measurement of `scan` starts.

    It has as many candidate classes as the history `like`.
    """
    score = scan.measurements.score
    ones = jnp.ones_like(score)
    votes, candidates = first_tally(scan.measurements, like.votes.shape[1])
    return History(
        age=ones,
        hits=ones,
        misses=0 * ones,
        score=score,
        front=score,
        latest_score=score,
        votes=votes,
        candidates=candidates,
    )


def track_score(calibration: Calibration, objects: Objects, legacy: int) -> Float[Array, " I+J"]:
    """Computes the model-based score by which tracks are ranked.

    With `score_weights` of (1, 0) it is the paper's score: r_i + the sum over j of p(a_i = j) s_j.

    Args:
        calibration: The calibration parameters of the class.
        objects: The I updated legacy objects, followed by the J new ones.
        legacy: The number I of legacy objects.

    Returns:
        The scores, `[I + J]`.
    """
    history = objects.history
    for_existence, for_usual = calibration.score_weights
    # In an image each box is judged alone, so there a new object's existence counts at once.
    is_weighed = (jnp.arange(len(history.age)) < legacy) | objects.box.in_image
    latest = history.latest_score * jnp.where(is_weighed, objects.existence, 1)
    return latest + objects.existence * (for_existence + for_usual * history.score)


# An object's detections vote for its class with their scores.
#
# An object counts the votes of a few candidate classes only, so a step costs the same however
# many classes there are. The count is exact unless its detections name more than `MAX_CANDIDATES`
# classes. A further class then takes over the place and the votes of the weakest candidate, as in
# the Space-Saving algorithm. If it started from zero, two new classes could keep replacing each
# other. No count is off by more than the object's total votes divided by `MAX_CANDIDATES`.

MAX_CANDIDATES = 16
"""The largest number of classes for which one object counts votes."""

Tally = tuple[Float[Array, "N candidates"], Int[Array, "N candidates"]]
"""A tally is a pair of `History.votes` and `History.candidates`."""


def first_tally(measurements: Measurements, width: int) -> Tally:
    """Returns the initial class votes of the object that each measurement starts.

    The result is the votes and the class of each vote, both `[J, width]`. Only the detected class
    has a vote, which is the detection's score.
    """
    label = measurements.label[:, None]
    columns = np.arange(width, dtype=np.int32)
    is_chosen = columns == label % width
    return is_chosen * (measurements.score[:, None] + 1e-3), jnp.where(is_chosen, label, columns)


def add_vote(history: History, label: Int[Array, " I"], weight: PerObject) -> Tally:
    """Adds a detection's vote to each object's votes, which decide the object's class.

    Args:
        history: The history of the I objects before this scan.
        label: The class that each object's detection names, `[I]`.
        weight: The weight of each vote, `[I]`. A weight of 0 changes nothing.

    Returns:
        The new `History.votes` and `History.candidates`.
    """
    is_candidate = history.candidates == label[:, None]
    column = jnp.where(is_candidate, -1, history.votes).argmin(1)
    is_chosen = (np.arange(history.votes.shape[1]) == column[:, None]) & (weight[:, None] > 0)
    votes = history.votes + is_chosen * weight[:, None]
    return votes, jnp.where(is_chosen, label[:, None], history.candidates)


def log_class_fit(sensor: Sensor, history: History, measurements: Measurements) -> PerPair:
    """Computes how well each measurement's class fits the classes of each object's detections.

    Args:
        sensor: The sensor parameters of the class.
        history: The history of the I objects before this scan.
        measurements: The J measurements of the scan.

    Returns:
        A term of each pair's log likelihood, `[I, J]`. It ranges from log(`sensor.confusion`) for a
        class without votes to 0 for a class with all votes.
    """
    columns = zip(history.candidates.T[..., None], history.votes.T[..., None], strict=True)
    labels = measurements.label
    votes = sum(jnp.where(candidate == labels, count, 0) for candidate, count in columns)
    share = votes / (history.votes.sum(1, keepdims=True) + 1e-12)
    return jnp.log(share + (1 - share) * sensor.confusion)


def with_votes_by_class(history: History, classes: int) -> History:
    """Expands the class votes in `history` to one column for each of the model's `classes`.

    During tracking, an object has columns only for a few candidate classes. Saved trackers hold the
    expanded form, in which `candidates` is None.
    """
    votes = np.zeros((len(history.votes), classes), np.float32)
    np.put_along_axis(votes, np.asarray(history.candidates), history.votes, 1)
    return history._replace(votes=votes, candidates=None)


def with_candidates(history: History) -> History:
    """Reduces the class votes in `history` to each object's `MAX_CANDIDATES` strongest classes.

    This undoes `with_votes_by_class`, which gives every class a column.
    """
    strongest = np.argsort(-history.votes, kind="stable")[:, :MAX_CANDIDATES]
    candidates = np.sort(strongest).astype(np.int32)
    votes = np.take_along_axis(np.asarray(history.votes), candidates, 1)
    return history._replace(votes=votes, candidates=candidates)


# A reported object is confident if it is at least about as likely right as wrong.

CONFIDENCE_ENTRY, _STAY = 1.05, 0.7
"""The multiples of `confident_above` at which a track becomes confident, and down to which it stays
confident."""


def is_confident(steady: bool, threshold: Leaf, score: Leaf, held: Leaf) -> Leaf:
    """Decides which tracks score high enough to count as confident, that is, probably real.

    It works on the host and under `jit`.

    Args:
        steady: Whether to use hysteresis, so that a confident track stays so through a dip.
        threshold: The value of `Thresholds.confident_above` for each track.
        score: The track scores.
        held: Whether each track was confident and detected in the previous frame.

    Returns:
        A boolean for each track.
    """
    if not steady:
        return score >= threshold
    return (score >= CONFIDENCE_ENTRY * threshold) | (held & (score >= _STAY * threshold))
