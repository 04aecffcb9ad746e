"""The life of potential objects: prediction, update, birth, pruning and declaration."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from nebp_jax.bp import model
from nebp_jax.bp.association import Association
from nebp_jax.bp.beliefs import Beliefs
from nebp_jax.bp.boxes import follow_box
from nebp_jax.bp.gating import best_columns
from nebp_jax.bp.linalg import row_sums, stored
from nebp_jax.bp.types import Frame, History, Measurements, Objects, Parameters

Tree = TypeVar("Tree")

RUNNING_GAIN = 0.2
"""Least weight of the latest detection in an object's running means."""


class Origin(NamedTuple):
    """Where each legacy object's measurement came from, given that the object exists."""

    share: Float[Array, "I J"]
    """p(a_i = j | r_i = 1)."""
    detected: Float[Array, " I"]
    """p(a_i > 0 | r_i = 1)."""
    best: Int[Array, " I"]
    """The most probable measurement, or -1 if a miss is more probable."""


def take(tree: Tree, rows: Any) -> Tree:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def select(condition: Bool[Array, " N"], chosen: Tree, other: Tree) -> Tree:
    def pick(a: Array, b: Array) -> Array:
        return jnp.where(condition.reshape(-1, *[1] * (a.ndim - 1)), a, b)

    return jax.tree.map(pick, chosen, other)


def predict(parameters: Parameters, objects: Objects, frame: Frame) -> Objects:
    """The prediction messages alpha: moves objects to the time and the origin of `frame`."""
    return objects._replace(
        existence=parameters.survival * objects.existence,
        belief=objects.belief.predict(model.constant_velocity(parameters, objects, frame)),
        box=objects.box._replace(height=objects.box.height - frame.ego_shift[2]),
    )


def posterior_existence(
    parameters: Parameters, predicted: Objects, association: Association
) -> tuple[Float[Array, " I"], Origin]:
    """p(r_i = 1) of sec:belief_cal: an object exists if it was detected, or is there unseen."""
    detection = model.detection_probability(parameters, predicted.history)
    unseen = predicted.existence * (1 - detection) / (1 - predicted.existence * detection)
    unseen *= association.missed
    paired = stored(association.paired)
    existence = unseen + row_sums(paired)
    share = stored(paired / jnp.maximum(existence, 1e-15)[:, None])
    best = jnp.where(paired.max(1) > unseen, best_columns(paired, 1)[:, 0], -1)
    return jnp.minimum(existence, 1), Origin(share, row_sums(share), best)


def running_gain(history: History, origin: Origin) -> Float[Array, " I"]:
    """The weight that a certain detection gets in a running mean."""
    return jnp.maximum(1 / (history.hits + origin.detected + 1e-6), RUNNING_GAIN)


def record(
    parameters: Parameters, objects: Objects, measurements: Measurements, origin: Origin
) -> Objects:
    """Brings boxes, histories and sensor data up to date."""
    history, hit = objects.history, origin.best >= 0
    best = take(measurements, origin.best)
    velocity = objects.belief.moments()[0][:, 2:]
    followed = follow_box(parameters, objects.box, history, velocity, best.box, best.score)
    box, front = select(hit, followed, (objects.box, history.front))
    surprise = row_sums(origin.share * measurements.score) - origin.detected * history.score
    history = History(
        age=history.age + 1,
        hits=history.hits + origin.detected,
        misses=jnp.maximum(1 - origin.detected, 0) * (history.misses + 1),
        score=history.score + running_gain(history, origin) * surprise,
        front=front,
    )
    sensors = select(hit, best.sensors, objects.sensors)
    return objects._replace(box=box, history=history, sensors=sensors)


def new_objects(
    parameters: Parameters,
    measurements: Measurements,
    association: Association,
    belief: type[Beliefs],
    particles: int,
) -> Objects:
    """One for each measurement, unless a legacy object probably explains it."""
    root, score = model.birth_root(parameters, measurements), measurements.score
    one = jnp.ones_like(score)
    return Objects(
        existence=association.born * (association.unclaimed >= parameters.unclaimed_above),
        belief=belief.create(measurements.value, root, particles),
        box=measurements.box,
        history=History(age=one, hits=one, misses=0 * one, score=score, front=score),
        memory=jnp.zeros((len(score), 0)),
        sensors=measurements.sensors,
    )


def _lost(parameters: Parameters, objects: Objects) -> Bool[Array, " I"]:
    return objects.history.misses >= parameters.max_misses + 0.5


def prune(parameters: Parameters, objects: Objects, frame: Frame) -> Objects:
    """Empties the slots of objects that are improbable or have left the region of interest."""
    inside = model.in_region(parameters, objects.belief.moments()[0], frame)
    least = jnp.where(
        _lost(parameters, objects), parameters.prune_lost_below, parameters.prune_below
    )
    alive = inside & (objects.existence >= least)
    return objects._replace(existence=jnp.where(alive, objects.existence, 0))


def declared(parameters: Parameters, objects: Objects) -> Bool[Array, " I"]:
    return ~_lost(parameters, objects) & (objects.existence > parameters.declare_above)


def track_score(
    parameters: Parameters, objects: Objects, measurements: Measurements, association: Association
) -> Float[Array, " I+J"]:
    """eq:estimatedObjectScore, for legacy objects followed by new ones."""
    latest = jnp.concatenate(
        [row_sums(association.paired * measurements.score), measurements.score]
    )
    for_existence, for_usual = parameters.score_weights
    return latest + objects.existence * (for_existence + for_usual * objects.history.score)
