"""What feature vectors say: an object remembers its look, and a measurement may resemble that.

A vector of zeros stands for none, and says nothing.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from nebp_jax.bp.parameters import Groups, Sensor
from nebp_jax.bp.trees import Leaf
from nebp_jax.bp.types import Measurements, Objects

VECTOR = "vector"
"""The name of this source in `sensors`."""
LOOK_GAIN = 0.4
"""Least weight of a period's vector in an object's look."""
STALE = 6
"""The periods after which a look has aged."""


def _unit(side: Objects | Measurements, source: str) -> Float[Array, "N length"]:
    vectors = jax.lax.collapse(side.sensors[source].astype(float), 1)
    return vectors / jnp.sqrt((vectors**2).sum(1, keepdims=True) + 1e-12)


def _has(side: Objects | Measurements) -> Bool[Array, " N"]:
    return side.sensors[VECTOR].any(1)


def similarity(
    objects: Objects, measurements: Measurements, source: str = VECTOR
) -> Float[Array, "I J"]:
    """The cosine between each object's data from `source` and each measurement's."""
    return _unit(objects, source) @ _unit(measurements, source).T


def _staleness(objects: Objects) -> Float[Array, "I 1"]:
    return jnp.minimum(objects.history.misses / STALE, 1)[:, None]


def log_likeness(likeness: Float[Leaf, "4"], cosine: Leaf) -> Array:
    """log f(cosine | one object) / f(cosine | two): linear, but levelling off at both ends."""
    slope, even, least, most = likeness
    log_odds = slope * (cosine - even)
    return jnp.logaddexp(log_odds, least) - jnp.logaddexp(0, log_odds - most)


def log_ratio(sensor: Sensor, objects: Objects, measurements: Measurements) -> Float[Array, "I J"]:
    """The factor of beta_i(j), between that for a fresh look and that for a stale one."""
    cosine, stale = similarity(objects, measurements), _staleness(objects)
    if_fresh, if_stale = ((own[0] > 0) * log_likeness(own, cosine) for own in sensor.likeness)
    known = _has(objects)[:, None] & _has(measurements)
    return known * ((1 - stale) * if_fresh + stale * if_stale)


def is_remembered(parameters: Groups, objects: Objects) -> Bool[Array, " I"]:
    """Which objects are kept for their look, however unlikely it is that they are still there."""
    age, hits, misses = objects.history[:3]
    was_solid = (hits >= 3) & (hits >= (age - misses) / 2) & (objects.existence > 0)
    return was_solid & _has(objects) & (misses < parameters.birth.recall)


def return_odds(parameters: Groups, objects: Objects, log_ratio: Array) -> Float[Array, "I J"]:
    """That a newcomer is a remembered object, rather than a stranger; or 0, if less than even."""
    away = is_remembered(parameters, objects)[:, None] * _staleness(objects)
    odds = parameters.birth.returns * away * jnp.exp(log_ratio)
    return jnp.where(odds > 1, odds, 0)


def follow_look(
    objects: Objects, measurements: Measurements, share: Float[Array, "I J"], gain: Array
) -> Float[Array, "I length"]:
    """A running mean over each object's measurements, by their `share`."""
    look, share = objects.sensors[VECTOR], gain[:, None] * share * _has(measurements)
    moved = share @ measurements.sensors[VECTOR].astype(float) + (1 - share.sum(1))[:, None] * look
    return moved.astype(look.dtype)
