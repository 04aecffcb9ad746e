"""NEBP for one class and one scan (the paper's "Statement of the NEBP for MOT Algorithm").

Training and tracking all call `advance`. Its stages take the model and the number of a class.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from nebp_jax.bp import confidence, presence, stages
from nebp_jax.bp.association import Association, Weights, associate
from nebp_jax.bp.beliefs import Likelihood
from nebp_jax.bp.stages import Dynamics
from nebp_jax.bp.trees import Leaf, join
from nebp_jax.bp.types import Objects, Scan
from nebp_jax.method.model import Model
from nebp_jax.method.neural import REPLAYED, GnnPass, detection_noise, refine, replay, score
from nebp_jax.nn.enhancement import enhance
from nebp_jax.nn.sightings import is_seen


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


class Intermediates(NamedTuple):
    """What the step went by. Under `jit` it costs nothing unless it is used."""

    model_based: Float[Leaf, "I J"]
    """p(a_i = j) from the first run of BP."""
    enhanced: Float[Leaf, "I J"]
    """The same from the last."""
    gnn: GnnPass | None
    summary: Float[Leaf, "I+J summary"] | None
    """What the scores were made from."""


class Fit(NamedTuple):
    """What `weigh` found out about each pair, for the later stages."""

    likelihood: Likelihood
    rare: Float[Array, "I J"] | float
    """The probability, given the pair, that the object is not steady, or is returning."""
    returning: Float[Array, "I J"] | None
    """The probability, given the pair, that the object has been away and turns up anew."""


def advance(
    model: Model,
    label: Array | int,
    key: PRNGKeyArray,
    previous: Objects,
    scan: Scan,
    any_velocity: bool = True,
) -> tuple[Objects, Estimates, Intermediates]:
    """Takes I objects to I + J: the legacy ones, then the new ones.

    A caller who knows that no measurement has a velocity saves time with `any_velocity=False`.
    """
    predicted = predict(model, label, previous, scan)
    weights, fit = weigh(model, label, predicted, scan, any_velocity)
    first = associate(weights)
    omega, mu, gnn = refine(model, label, previous, predicted, scan, weights, fit.rare, first)
    last = first if gnn is None else associate(enhance(weights, omega, mu))
    objects, estimates, summary = update(model, label, key, predicted, scan, fit, last, gnn)
    return objects, estimates, Intermediates(first.paired, last.paired, gnn, summary)


def predict(
    model: Model, label: Array | int, objects: Objects, scan: Scan, dynamics: Dynamics | None = None
) -> Objects:
    if model.uses_cameras:
        objects = presence.with_sightings(objects, is_seen(objects))
    parameters = model.parameters_of(label, scan.profile)
    predicted = stages.predict(parameters.motion, objects, scan, dynamics)
    return stages.align(parameters, predicted, scan) if model.wide else predicted


def weigh(
    model: Model, label: Array | int, predicted: Objects, scan: Scan, any_velocity: bool = True
) -> tuple[Weights, Fit]:
    parameters = model.parameters_of(label, scan.profile)
    by_measurement = model.parameters_of(scan.measurements.label, scan.profile)
    outliers = model.config.velocity_outliers if any_velocity else None
    likelihood = stages.likelihood_of(parameters, predicted, scan, outliers)
    weights = stages.weigh(parameters, by_measurement, predicted, scan, likelihood.log_f)
    if REPLAYED in scan.measurements.sensors:
        weights = replay(parameters.calibration, scan, weights)
    if not model.weighs_looks:
        return weights, Fit(likelihood, stages.rare_share(likelihood), None)
    weights, returning = stages.weigh_looks(parameters, predicted, scan, weights)
    rare = stages.rare_share(likelihood)
    return weights, Fit(likelihood, rare + (1 - rare) * returning, returning)


def update(
    model: Model,
    label: Array | int,
    key: PRNGKeyArray,
    predicted: Objects,
    scan: Scan,
    fit: Fit,
    association: Association,
    gnn: GnnPass | None,
) -> tuple[Objects, Estimates, Float[Array, "I+J summary"] | None]:
    """Updates legacy objects, adds new ones, prunes, scores, and decides what is reported."""
    parameters = model.parameters_of(label, scan.profile)
    noise = detection_noise(model, label, scan, gnn)
    legacy, assignment = stages.update(
        parameters, key, predicted, scan, fit.likelihood, association, noise
    )
    new = stages.give_birth(parameters, legacy, scan, association, noise)
    if fit.returning is not None:
        legacy = stages.welcome_back(legacy, new, assignment, fit.returning)
    objects = stages.prune(parameters, join(legacy, new), scan)
    objects, scores, summary = score(model, label, predicted, objects, scan, assignment, gnn)

    measurement = jnp.concatenate([assignment.best, jnp.arange(len(new.existence))])
    share = jnp.concatenate([assignment.share.max(1), jnp.ones_like(new.existence)])
    matched = _strongest(measurement, objects.existence * share, len(new.existence))
    declared = presence.declare(parameters.thresholds, objects)
    voted = objects.history.votes.argmax(1)
    steady, threshold = model.config.steady_confidence, model.parameters_of(voted).confident_above
    standing = confidence.judge(
        steady, threshold, scores, objects.standing, scan, declared, matched
    )
    estimates = Estimates(
        state=objects.belief.mean,
        covariance=objects.belief.covariance,
        existence=objects.existence,
        score=scores,
        declared=declared,
        confident=standing.confident,
        label=voted,
        measurement=measurement,
        share=share,
        matched=matched,
    )
    return objects._replace(standing=standing), estimates, summary


def _strongest(
    measurement: Int[Array, " N"], claim: Float[Array, " N"], count: int
) -> Bool[Array, " N"]:
    """Which objects have the strongest `claim` to their measurement, of which there are `count`."""
    number = jnp.arange(len(claim))
    is_best = claim == jax.ops.segment_max(claim, measurement, count)[measurement]
    owner = jax.ops.segment_min(jnp.where(is_best, number, len(claim)), measurement, count)
    return (measurement >= 0) & (claim > 0) & (owner[measurement] == number)
