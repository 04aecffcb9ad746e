"""Feature vectors as evidence, and the re-identification of objects that were away.

Each object keeps a template, the running mean of its measurements' vectors. The cosine between that
and a measurement's vector gives a likelihood ratio. A vector of zeros means none, and says nothing.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nebp_jax.bp.association import Weights
from nebp_jax.bp.core import Assignment
from nebp_jax.bp.linalg import total
from nebp_jax.bp.trees import Leaf, select, take
from nebp_jax.system.models import elapsed
from nebp_jax.system.parameters import Groups, Sensor
from nebp_jax.system.types import Measurements, Objects, Scan

VECTOR = "vector"
"""The name of this source in `sensors`."""
TEMPLATE_GAIN = 0.4
"""The least weight of one period's vector in a template."""
STALE = 6
"""A template is stale once its object has been missed for so many periods."""


def _has(side: Objects | Measurements) -> Bool[Array, " N"]:
    return side.sensors[VECTOR].any(1)


def similarity(
    objects: Objects, measurements: Measurements, source: str = VECTOR
) -> Float[Array, "I J"]:
    """The cosine between each object's data from `source` and each measurement's."""
    a, b = (
        jax.lax.collapse(own.sensors[source].astype(float), 1) for own in (objects, measurements)
    )
    return a @ b.T / jnp.outer(jnp.sqrt(total(a**2) + 1e-12), jnp.sqrt(total(b**2) + 1e-12))


def _staleness(objects: Objects) -> Float[Array, "I 1"]:
    return jnp.minimum(objects.history.misses / STALE, 1)[:, None]


def log_likeness(likeness: Float[Leaf, "4"], cosine: Leaf) -> Array:
    """log f(cosine | one object) / f(cosine | two): linear, but levelling off at both ends."""
    slope, even, least, most = likeness
    log_odds = slope * (cosine - even)
    return jnp.logaddexp(log_odds, least) - jnp.logaddexp(0, log_odds - most)


def _log_ratio(sensor: Sensor, objects: Objects, measurements: Measurements) -> Float[Array, "I J"]:
    """log L_ij, interpolated between the ratio for a fresh template and that for a stale one."""
    cosine, stale = similarity(objects, measurements), _staleness(objects)
    if_fresh, if_stale = ((own[0] > 0) * log_likeness(own, cosine) for own in sensor.likeness)
    known = _has(objects)[:, None] & _has(measurements)
    return known * ((1 - stale) * if_fresh + stale * if_stale)


def _is_remembered(parameters: Groups, objects: Objects) -> Bool[Array, " I"]:
    """Which objects were followed well enough, and recently enough, to be known again."""
    age, hits, misses = objects.history[:3]
    was_solid = (hits >= 3) & (hits >= (age - misses) / 2) & (objects.existence > 0)
    return was_solid & _has(objects) & (misses < parameters.birth.recall)


def least_existence(parameters: Groups, objects: Objects) -> Float[Array, " I"]:
    """A floor under existence, which saves remembered objects from being pruned."""
    return _is_remembered(parameters, objects) * parameters.thresholds.prune_below


def weigh(
    parameters: Groups, predicted: Objects, scan: Scan, weights: Weights
) -> tuple[Weights, Float[Array, "I J"]]:
    """`weights` with the vectors' likelihood ratio L_ij, and with a way back for lost objects.

        beta_i(j) <- L_ij (beta_i(j) + c_j times the prior odds that a newcomer is object i)

    The second term counts only where a return is likelier than a stranger. Also returns its share
    of each pair's weight: the probability, given the pair, that the object is returning.
    """
    # A pause between scans is time away too, though the history does not have it yet.
    history, pause = predicted.history, jnp.maximum(elapsed(parameters.motion, scan) - 1, 0)
    history = history._replace(age=history.age + pause, misses=history.misses + pause)
    predicted = predicted._replace(history=history)
    ratio = jnp.exp(_log_ratio(parameters.sensor, predicted, scan.measurements))
    away = _is_remembered(parameters, predicted)[:, None] * _staleness(predicted)
    odds = parameters.birth.returns * away * ratio
    returns = jnp.where(odds > 1, odds, 0) * weights.birth
    pair = weights.pair * ratio + returns
    return weights._replace(pair=pair), returns / jnp.maximum(pair, 1e-15)


def restart(
    legacy: Objects, new: Objects, assignment: Assignment, returning: Float[Array, "I J"] | float
) -> Objects:
    """A returning object takes the belief and the box of its measurement's new object."""
    anew = (assignment.best >= 0) & ((assignment.share * returning).sum(1) > 0.5)
    fresh = take((new.belief, new.box), assignment.best)
    belief, box = select(anew, fresh, (legacy.belief, legacy.box))
    return legacy._replace(belief=belief, box=box)


def follow_template(
    objects: Objects, measurements: Measurements, share: Float[Array, "I J"], gain: Array
) -> Float[Array, "I length"]:
    """Each object's template, moved towards its measurements' vectors by their `share`."""
    old, share = objects.sensors[VECTOR], gain[:, None] * share * _has(measurements)
    moved = share @ measurements.sensors[VECTOR].astype(float) + (1 - share.sum(1))[:, None] * old
    return moved.astype(old.dtype)
