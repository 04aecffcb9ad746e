"""NEBP for one class and one scan (sec:statementMOT). Training and tracking all call this step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from nebp_jax.bp.association import associate
from nebp_jax.bp.stages import declare, give_birth, predict, prune, update, weigh
from nebp_jax.bp.trees import join
from nebp_jax.bp.types import Leaf, Objects, Scan
from nebp_jax.method.model import Model
from nebp_jax.method.neural import GnnPass, detection_noise, enhance, keep_seen, score


class Estimates(NamedTuple):
    state: Float[Leaf, "N 4"]
    covariance: Float[Leaf, "N 4 4"]
    existence: Float[Leaf, " N"]
    score: Float[Leaf, " N"]
    declared: Bool[Leaf, " N"]
    measurement: Int[Leaf, " N"]
    """The most probable measurement of this scan, or -1."""
    share: Float[Leaf, " N"]
    """The probability that it is this object's, if the object exists."""


class Intermediates(NamedTuple):
    """What the step went by. Under `jit` it costs nothing unless it is used."""

    model_based: Float[Leaf, "I J"]
    """p(a_i = j) from the first run of BP."""
    enhanced: Float[Leaf, "I J"]
    """The same from the last."""
    gnn: GnnPass | None
    summary: Float[Leaf, "I+J summary"] | None
    """What the scores were made from."""


def advance(
    model: Model,
    label: Array | int,
    key: PRNGKeyArray,
    previous: Objects,
    scan: Scan,
    any_velocity: bool = True,
) -> tuple[Objects, Estimates, Intermediates]:
    """Takes I objects of class number `label` to I + J: the legacy ones, then the new ones.

    A caller who knows that no measurement has a velocity saves time with `any_velocity=False`.
    """
    parameters = model.parameters_of(label, scan.profile)
    by_measurement = model.parameters_of(scan.measurements.label, scan.profile)
    outliers = model.config.velocity_outliers if any_velocity else None

    predicted = predict(parameters.motion, previous, scan)
    weights, likelihood = weigh(parameters, by_measurement, predicted, scan, outliers)
    model_based = associate(weights)
    association, gnn = enhance(
        model, label, parameters, previous, predicted, scan, weights, likelihood, model_based
    )
    noise = detection_noise(model, label, parameters, gnn)
    legacy, origin = update(parameters, key, predicted, scan, likelihood, association, noise)
    new = give_birth(parameters, legacy, scan, association, noise)
    objects = prune(parameters.thresholds, join(keep_seen(model, legacy), new), scan)
    objects, scores, summary = score(
        model, label, parameters, predicted, objects, scan, origin, gnn
    )

    estimates = Estimates(
        state=objects.belief.mean,
        covariance=objects.belief.covariance,
        existence=objects.existence,
        score=scores,
        declared=declare(parameters.thresholds, objects),
        measurement=jnp.concatenate([origin.best, jnp.arange(len(new.existence))]),
        share=jnp.concatenate([origin.share.max(1), jnp.ones_like(new.existence)]),
    )
    return objects, estimates, Intermediates(model_based.paired, association.paired, gnn, summary)
