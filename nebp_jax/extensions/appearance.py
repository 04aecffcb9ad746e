"""Appearance as evidence for association, and the re-identification of lost objects.

Each object keeps a template, which is the running mean of its measurements' feature vectors. The
cosine between a template and a measurement's vector gives a likelihood ratio for that pair. A
vector of zeros stands for a missing vector, and gives a ratio of 1.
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
from nebp_jax.system.types import Measurements, Objects, PerObject, PerPair, Scan

VECTOR = "vector"
"""The key of the feature vectors in `Objects.sensors` and `Measurements.sensors`."""
TEMPLATE_GAIN = 0.4
"""The least weight that one period's feature vector gets in an object's running mean of those."""
STALE = 6
"""The number of periods of misses after which an object's mean feature vector is fully outdated."""


def _has_vector(side: Objects | Measurements) -> Bool[Array, " N"]:
    """Returns which of the objects or measurements in `side` have a feature vector."""
    return side.sensors[VECTOR].any(1)


def similarity(objects: Objects, measurements: Measurements, source: str = VECTOR) -> PerPair:
    """Computes the cosine between each object's sensor data and each measurement's.

    Args:
        objects: The I potential objects.
        measurements: The J measurements of the scan.
        source: The key of the data in `sensors`, such as "vector" or "bev".

    Returns:
        The cosines, `[I, J]`.
    """
    a = jax.lax.collapse(objects.sensors[source].astype(float), 1)
    b = jax.lax.collapse(measurements.sensors[source].astype(float), 1)
    return a @ b.T / jnp.outer(jnp.sqrt(total(a**2) + 1e-12), jnp.sqrt(total(b**2) + 1e-12))


def _staleness(objects: Objects) -> Float[Array, "I 1"]:
    """Returns how outdated each object's mean feature vector is, from 0 to 1.

    It is 0 just after a detection, and reaches 1 after `STALE` periods of misses.
    """
    return jnp.minimum(objects.history.misses / STALE, 1)[:, None]


def log_likeness(likeness: Float[Leaf, "4"], cosine: Leaf) -> Array:
    """Converts cosine similarities to log f(cosine | same object) / f(cosine | different objects).

    Args:
        likeness: The curve's slope, the cosine at which it is 0, and its least and greatest value.
            The curve is linear, but levels off at both ends.
        cosine: Cosines between objects' and measurements' feature vectors, of any shape.

    Returns:
        The log likelihood ratios, in the shape of `cosine`.
    """
    slope, neutral_cosine, least, most = likeness
    log_odds = slope * (cosine - neutral_cosine)
    return jnp.logaddexp(log_odds, least) - jnp.logaddexp(0, log_odds - most)


def _log_ratio(sensor: Sensor, objects: Objects, measurements: Measurements) -> PerPair:
    """Returns the log likelihood ratio that appearance gives each pair of object and measurement.

    It depends on the cosine between the object's mean feature vector and the measurement's vector.
    It is interpolated between a curve for objects that were just detected and a curve for those
    long missed. It is 0 if the object or the measurement has no vector.
    """
    cosine = similarity(objects, measurements)
    stale = _staleness(objects)
    if_fresh, if_stale = ((curve[0] > 0) * log_likeness(curve, cosine) for curve in sensor.likeness)
    both = _has_vector(objects)[:, None] & _has_vector(measurements)
    return both * ((1 - stale) * if_fresh + stale * if_stale)


def _is_remembered(parameters: Groups, objects: Objects) -> Bool[Array, " I"]:
    """Returns which `objects` were tracked well and recently enough to be re-identified."""
    age, hits, misses = objects.history[:3]
    was_solid = (hits >= 3) & (hits >= (age - misses) / 2) & (objects.existence > 0)
    return was_solid & _has_vector(objects) & (misses < parameters.birth.recall)


def least_existence(parameters: Groups, objects: Objects) -> Float[Array, " I"]:
    """Returns a lower limit on each object's existence probability, to allow re-identification.

    It is the pruning threshold for an object that was tracked well and recently, and 0 otherwise.
    """
    return _is_remembered(parameters, objects) * parameters.thresholds.prune_below


def weigh(
    parameters: Groups, predicted: Objects, scan: Scan, weights: Weights
) -> tuple[Weights, PerPair]:
    """Multiplies the association weights by an appearance likelihood ratio L_ij.

    It also lets a lost object be re-identified far from its prediction:

        beta_i(j) <- L_ij (beta_i(j) + c_j * the prior odds that a newcomer is object i)

    Here c_j is the birth weight of measurement j. The second term counts only where a returning
    object is likelier than a new one.

    Args:
        parameters: The parameters of the class that is being tracked.
        predicted: The I objects, predicted to the time of the scan.
        scan: The current scan, with J measurement slots.
        weights: The association weights beta and xi.

    Returns:
        The new weights, and the probability for each pair that its object is returning, `[I, J]`.
    """
    # A pause between scans adds to the time away, but the history does not include it yet.
    pause = jnp.maximum(elapsed(parameters.motion, scan) - 1, 0)
    history = predicted.history
    history = history._replace(age=history.age + pause, misses=history.misses + pause)
    predicted = predicted._replace(history=history)
    ratio = jnp.exp(_log_ratio(parameters.sensor, predicted, scan.measurements))
    away = _is_remembered(parameters, predicted)[:, None] * _staleness(predicted)
    odds = parameters.birth.returns * away * ratio
    returns = jnp.where(odds > 1, odds, 0) * weights.birth
    pair = weights.pair * ratio + returns
    return weights._replace(pair=pair), returns / jnp.maximum(pair, 1e-15)


def restart(
    legacy: Objects, new: Objects, assignment: Assignment, returning: PerPair | float
) -> Objects:
    """Resets the state and box of each re-identified object to those of its new measurement.

    Args:
        legacy: The I legacy objects after their update.
        new: The J new objects, one for each measurement.
        assignment: The probabilities that each legacy object gave each measurement, if it exists.
        returning: The probability for each pair that its object is returning, `[I, J]`.

    Returns:
        The legacy objects, of which those that more likely than not have returned are restarted.
    """
    is_back = (assignment.best >= 0) & ((assignment.share * returning).sum(1) > 0.5)
    newborn = take((new.belief, new.box), assignment.best)
    belief, box = select(is_back, newborn, (legacy.belief, legacy.box))
    return legacy._replace(belief=belief, box=box)


def follow_template(
    objects: Objects, measurements: Measurements, share: PerPair, gain: PerObject
) -> Float[Array, "I length"]:
    """Updates each object's template, the running mean of its measurements' feature vectors.

    Args:
        objects: The I potential objects.
        measurements: The J measurements of the scan.
        share: The probability that object i gave measurement j, if it exists, `[I, J]`.
        gain: The weight in each template of a measurement that is certainly the object's, `[I]`.

    Returns:
        The new templates, `[I, length]`.
    """
    template = objects.sensors[VECTOR]
    share = gain[:, None] * share * _has_vector(measurements)
    pull = share @ measurements.sensors[VECTOR].astype(float)
    return (pull + (1 - share.sum(1))[:, None] * template).astype(template.dtype)
