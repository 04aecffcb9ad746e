"""One time step of NEBP for one class (sec:statementMOT). Training and tracking all call it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from nebp_jax.bp.association import associate
from nebp_jax.bp.stages import declare, give_birth, predict, prune, update, weigh
from nebp_jax.bp.trees import join
from nebp_jax.bp.types import Frame, Leaf, Objects
from nebp_jax.method.model import Model
from nebp_jax.method.neural import GnnPass, enhance, score


class Estimates(NamedTuple):
    state: Float[Leaf, "N 4"]
    covariance: Float[Leaf, "N 4 4"]
    existence: Float[Leaf, " N"]
    score: Float[Leaf, " N"]
    declared: Bool[Leaf, " N"]
    measurement: Int[Leaf, " N"]
    """The most probable measurement of this frame, or -1."""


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
    frame: Frame,
    any_velocity: bool = True,
) -> tuple[Objects, Estimates, Intermediates]:
    """Takes I objects of class number `label` to I + J: the legacy ones, then the new ones.

    A caller who knows that no measurement has a velocity saves time with `any_velocity=False`.
    """
    parameters, measurements = model.parameters_of(label), frame.measurements
    outliers = model.config.velocity_outliers if any_velocity else None

    predicted = predict(parameters.motion, previous, frame)
    weights, likelihood = weigh(parameters, predicted, measurements, outliers)
    model_based = associate(weights)
    association, gnn = enhance(model, label, previous, predicted, frame, weights, model_based)
    legacy, origin = update(parameters, key, predicted, measurements, likelihood, association)
    new = give_birth(parameters, legacy, measurements, association)
    objects = prune(parameters.thresholds, join(legacy, new), frame)
    objects, scores, summary = score(
        model, label, predicted, objects, frame, association, origin, gnn
    )

    estimates = Estimates(
        state=objects.belief.mean,
        covariance=objects.belief.covariance,
        existence=objects.existence,
        score=scores,
        declared=declare(parameters.thresholds, objects),
        measurement=jnp.concatenate([origin.best, jnp.arange(len(new.existence))]),
    )
    return objects, estimates, Intermediates(model_based.paired, association.paired, gnn, summary)
