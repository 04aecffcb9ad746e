"""What an object keeps of its detections besides its belief: box, history and class."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nebp_jax.bp.core import Assignment
from nebp_jax.bp.trees import select, take
from nebp_jax.extensions.appearance import TEMPLATE_GAIN, VECTOR, follow_template
from nebp_jax.extensions.boxes import follow_box
from nebp_jax.extensions.presence import periods_since
from nebp_jax.extensions.shifts import shifted
from nebp_jax.extensions.sizes import follow_size, slide
from nebp_jax.extensions.votes import add_vote, first_tally
from nebp_jax.system.motion import elapsed
from nebp_jax.system.parameters import Calibration, Groups
from nebp_jax.system.types import History, Objects, Scan

RUNNING_GAIN = 0.2
"""The least weight of one period's detection in an object's running means."""
_FRESH = 0.4
"""The periods for which a detection still counts as the latest, in part."""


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
    kept = jnp.maximum(1 - assignment.detected, 0) * jnp.maximum(1 - passed / _FRESH, 0)
    return Gains(periods, running, kept)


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

    With `sizes`, boxes in images follow `sizes.py`. With `templates`, feature vectors are averaged.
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
        objects = shifted(objects, hit[:, None] * slide(objects.box, box))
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
