"""What the step reports of its objects: estimates, and who is declared, confident and matched."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from nebp_jax.bp import core
from nebp_jax.bp.core import Assignment
from nebp_jax.bp.trees import Leaf
from nebp_jax.extensions import confidence, presence
from nebp_jax.method.model import Model
from nebp_jax.system.parameters import Thresholds
from nebp_jax.system.types import Objects, Scan


class Estimates(NamedTuple):
    """All that is reported of objects, besides their boxes."""

    state: Float[Leaf, "N 4"]
    covariance: Float[Leaf, "N 4 4"]
    existence: Float[Leaf, " N"]
    score: Float[Leaf, " N"]
    declared: Bool[Leaf, " N"]
    confident: Bool[Leaf, " N"]
    label: Int[Leaf, " N"]
    """The likeliest class."""
    measurement: Int[Leaf, " N"]
    """The most probable measurement of this scan, or -1."""
    share: Float[Leaf, " N"]
    """The probability that it is this object's, if the object exists."""
    matched: Bool[Leaf, " N"]
    """Whether that measurement is likelier this object's than any other's."""


def report(
    model: Model,
    thresholds: Thresholds,
    objects: Objects,
    scan: Scan,
    assignment: Assignment,
    scores: Float[Array, " I+J"],
) -> tuple[Objects, Estimates]:
    """The estimates of legacy and new `objects`; and those objects with their confidence noted."""
    count = len(scan.measurements.valid)
    measurement = jnp.concatenate([assignment.best, jnp.arange(count)])
    share = jnp.concatenate([assignment.share.max(1), jnp.ones(count, assignment.share.dtype)])
    matched = _strongest(measurement, objects.existence * share, count)
    declared = core.declare(objects.existence, thresholds.declare_above)
    declared &= presence.may_be_seen(thresholds, objects)
    voted = objects.history.label
    steady, threshold = model.config.steady_confidence, model.parameters_of(voted).confident_above
    judged = confidence.judge(steady, threshold, scores, objects.standing, scan, declared, matched)
    estimates = Estimates(
        state=objects.belief.mean,
        covariance=objects.belief.covariance,
        existence=objects.existence,
        score=scores,
        declared=declared,
        confident=judged.confident,
        label=voted,
        measurement=measurement,
        share=share,
        matched=matched,
    )
    return objects._replace(standing=judged), estimates


def _strongest(
    measurement: Int[Array, " N"], claim: Float[Array, " N"], count: int
) -> Bool[Array, " N"]:
    """Which objects have the strongest `claim` to their measurement, of which there are `count`."""
    number = jnp.arange(len(claim))
    is_best = claim == jax.ops.segment_max(claim, measurement, count)[measurement]
    owner = jax.ops.segment_min(jnp.where(is_best, number, len(claim)), measurement, count)
    return (measurement >= 0) & (claim > 0) & (owner[measurement] == number)
