"""What an object keeps of its detections besides its belief: box, history and class."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nebp_jax.bp.appearance import LOOK_GAIN, VECTOR, follow_look
from nebp_jax.bp.boxes import follow_box
from nebp_jax.bp.core import Assignment
from nebp_jax.bp.motion import elapsed
from nebp_jax.bp.parameters import Groups
from nebp_jax.bp.presence import awaited
from nebp_jax.bp.sizes import follow_size
from nebp_jax.bp.trees import select, take
from nebp_jax.bp.types import History, Measurements, Objects, Scan

RUNNING_GAIN = 0.2
"""Least weight of a period's detection in an object's running means."""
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
    """The periods that records move on by. Where nobody looks, nothing is missed."""
    return elapsed(parameters.motion, scan) * (scan.since > 0)


def gains_of(parameters: Groups, history: History, scan: Scan, assignment: Assignment) -> Gains:
    passed = _watched(parameters, scan)
    periods = jnp.clip(history.misses + passed, awaited(parameters, scan) + 1e-6, 1)
    running = periods * jnp.maximum(
        1 / (history.hits + periods * assignment.detected + 1e-6), RUNNING_GAIN
    )
    kept = jnp.maximum(1 - assignment.detected, 0) * jnp.maximum(1 - passed / _FRESH, 0)
    return Gains(periods, running, kept)


def record(parameters: Groups, objects: Objects, scan: Scan, assignment: Assignment) -> Objects:
    """Brings the records of objects up to date, once their beliefs are."""
    history, measurements, hit = objects.history, scan.measurements, assignment.best >= 0
    gains, passed = gains_of(parameters, history, scan, assignment), _watched(parameters, scan)
    best, velocity = take(measurements, assignment.best), objects.belief.mean[:, 2:]
    box, front = follow_box(
        parameters.motion, objects.box, history, velocity, best.box, best.score, gains.periods
    )
    if measurements.covariance is not None:
        size = follow_size(parameters, objects, scan, best)
        box = box._replace(size=select(box.in_image, size, box.size))
    box, front = select(hit, (box, front), (objects.box, history.front))

    missed = jnp.maximum(1 - assignment.detected, 0)
    score = (assignment.share * measurements.score).sum(1)
    history = History(
        age=history.age + passed,
        hits=history.hits + gains.periods * assignment.detected,
        misses=missed * (history.misses + passed),
        score=history.score + gains.running * (score - assignment.detected * history.score),
        front=front,
        latest_score=score + gains.kept * history.latest_score,
        votes=history.votes + score[:, None] * hit[:, None] * _one_hot(best, history),
    )
    sensors = select(hit, best.sensors, objects.sensors)
    if VECTOR in sensors:
        gain = jnp.maximum(gains.running, LOOK_GAIN * gains.periods)
        sensors[VECTOR] = follow_look(objects, measurements, assignment.share, gain)
    return objects._replace(box=box, history=history, sensors=sensors)


def first_history(scan: Scan, like: History) -> History:
    """That of each measurement's new object."""
    score = scan.measurements.score
    one = jnp.ones_like(score)
    return History(
        age=one,
        hits=one,
        misses=0 * one,
        score=score,
        front=score,
        latest_score=score,
        votes=(score[:, None] + 1e-3) * _one_hot(scan.measurements, like),
    )


def _one_hot(measurements: Measurements, history: History) -> Float[Array, "N classes"]:
    return jax.nn.one_hot(measurements.label, history.votes.shape[1], dtype=history.votes.dtype)
