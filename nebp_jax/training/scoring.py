"""Fits the track score, once the tracker that it describes is finished.

Users and benchmarks keep or drop whole tracks by their mean score. So the loss asks that a
track's mean log odds be those of its boxes being right.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Bool, Float, Int
from numpy import ndarray
from scipy.special import softmax

from nebp_jax.bp.trees import take
from nebp_jax.extensions.memory import Scorer, as_score
from nebp_jax.extensions.records import ENTER
from nebp_jax.method.model import Model
from nebp_jax.method.tables import concatenate
from nebp_jax.metrics.protocol import Protocol
from nebp_jax.nn.features import forward
from nebp_jax.runtime.groups import map_groups
from nebp_jax.runtime.step import Trajectories, trajectories_of
from nebp_jax.sensors.source import Sources
from nebp_jax.tracking.preparation import Prepared
from nebp_jax.tracking.recorded import follow
from nebp_jax.training.rollouts import rollout
from nebp_jax.training.teacher import label_objects, placed, truth_by_cell

_STEPS = 200
_PENALTY = 6e-4
"""On squared weights. Rare classes have so few tracks that a freer network learns them by heart."""
_WORTH_REPORTING = 0.4
"""The chance of being right from which a box raises F1 and HOTA, for a good tracker."""


class Reports(NamedTuple):
    """The boxes that the tracker reported."""

    summary: Float[ndarray, "N summary"] | None
    score: Float[ndarray, " N"]
    label: Int[ndarray, " N"]
    right: Bool[ndarray, " N"]
    track: Int[ndarray, " N"]


def _recorded(
    model: Model, group: Sequence[Prepared], sources: Sources, distance: float
) -> Iterator[tuple[Trajectories, Float[ndarray, "N summary"] | None]]:
    """Each scene's objects; and if there is a `Scorer`, what it saw of them."""
    if "scorer" not in (model.weights or {}):
        yield from ((paths, None) for paths in follow(model, group, sources, seed=0))
        return
    run = rollout(model, group, sources, 0, distance)
    none = np.zeros((0, len((model.weights or {})["scorer"]["centre"])), np.float32)
    for parts in run.by_scene(lambda _, out: (out.tracks, out.notes.summary[out.notes.alive])):
        paths = trajectories_of([tracks for tracks, _ in parts])
        yield paths, np.concatenate([none, *(summary for _, summary in parts)])


def _report(
    model: Model, group: Sequence[Prepared], sources: Sources, protocol: Protocol
) -> list[Reports]:
    """Those of each scene, within the ranges that `protocol` scores."""
    ranges, reports = np.array([protocol.ranges.get(name, np.inf) for name in model.classes]), []
    found = _recorded(model, group, sources, protocol.match_distance)
    for own, (paths, summary) in zip(group, found, strict=True):
        lane, estimates = paths.lane, paths.estimates
        near = np.hypot(*estimates.state[:, :2].T) < ranges[lane]
        rows = np.flatnonzero(estimates.declared & near & own.scans.ends_frame[paths.scan])
        cell = paths.scan * len(ranges) + lane
        boxes = placed(estimates.state, paths.box, cell, score=estimates.score)[rows]
        right = label_objects(truth_by_cell(model, own), boxes, protocol.match_distance)
        columns = take((summary, estimates.score, estimates.label), rows)
        reports.append(Reports(*columns, right, paths.identity[rows]))
    return reports


@jax.jit
def _descend(summary: Array, right: Array, track: Array, balance: Array) -> Any:
    rows, centre = len(track), summary.mean(0)
    weights = Scorer().init(jax.random.key(0), summary)["params"]
    lengths = jnp.bincount(track, length=rows)[track]
    adam = optax.adam(optax.cosine_decay_schedule(5e-2, _STEPS))

    def loss(weights: Any) -> Array:
        log_odds = forward(Scorer(), weights | {"centre": centre}, summary)
        mean = jax.ops.segment_sum(log_odds, track, rows)[track] / lengths
        misfit = jnp.average(optax.sigmoid_binary_cross_entropy(mean, 1.0 * right), weights=balance)
        kernels = [leaf for leaf in jax.tree.leaves(weights) if leaf.ndim == 2]
        return misfit + _PENALTY * sum((kernel**2).sum() for kernel in kernels)

    def step(_: int, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        updates, state = adam.update(jax.grad(loss)(carry[0]), carry[1])
        return optax.apply_updates(carry[0], updates), state

    return jax.lax.fori_loop(0, _STEPS, step, (weights, adam.init(weights)))[0] | {"centre": centre}


def confident_above(
    model: Model, score: Float[ndarray, " N"], right: Float[ndarray, " N"]
) -> float:
    """The score from which boxes are worth reporting, given the chance that each is `right`."""
    order = np.argsort(-score)
    gains = np.append(0, np.cumsum(right[order] - _WORTH_REPORTING))
    bounds = np.hstack([1.2 * score.max(), score[order], 0])
    # The best cut is one of many that are about as good, so take their middle.
    cut = softmax(gains / (0.05 * len(gains) ** 0.5)) @ (bounds[:-1] + bounds[1:]) / 2
    if model.config.steady_confidence and (score >= cut).any():
        # Scores may crowd so closely above it that few tracks would enter.
        cut = min(cut, (cut + np.median(score[score >= cut])) / 2 / ENTER)
    return float(cut)


def fit_scores(
    model: Model, scenes: Sequence[Prepared], sources: Sources, protocol: Protocol
) -> Model:
    """Fits the `Scorer` if the model has one, and then each class's `confident_above`."""
    work = functools.partial(_report, sources=sources, protocol=protocol)
    by_scene = map_groups(work, model, scenes)
    summary, score, label, right, identity = concatenate(by_scene)
    if model.weights and summary is not None and len(summary):
        scene = np.repeat(np.arange(len(scenes)), [len(own.track) for own in by_scene])
        track = np.unique(identity * len(scenes) + scene, return_inverse=True)[1]
        track = np.arange(len(track)) if model.in_images else track  # HOTA judges each box alone.
        # Halfway between counting every box alike and, as AMOTA does, every class.
        balance = (1 + np.bincount(label, right)[label]) ** -0.5
        scorer = jax.device_get(_descend(summary, right, track, balance))
        model = dataclasses.replace(model, weights=model.weights | {"scorer": scorer})
        score = np.asarray(as_score(forward(Scorer(), scorer, summary)))

    thresholds = np.zeros(len(model.classes))
    for number in np.unique(label):
        thresholds[number] = confident_above(model, score[label == number], right[label == number])
    return model.with_parameters(confident_above=thresholds)
