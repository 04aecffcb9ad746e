"""Runs trained networks over labelled scenes, and keeps what they said of each detection."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray

from nebp_jax.bp.trees import take
from nebp_jax.method.model import Model
from nebp_jax.method.tables import concatenate
from nebp_jax.runtime.driver import Result
from nebp_jax.runtime.groups import map_groups
from nebp_jax.sensors.source import Sources
from nebp_jax.tracking.preparation import Prepared
from nebp_jax.training.rollouts import rollout
from nebp_jax.training.teacher import Verdicts


class Survey(NamedTuple):
    """A row for each measurement, in the order of its scene's `Selection`.

    The fields from `omega` on are those of `Verdicts`.
    """

    label: Int[ndarray, " N"]
    score: Float[ndarray, " N"]
    """The detector's."""
    omega: Float[ndarray, " N"]
    true_detection: Bool[ndarray, " N"]
    tracked: Bool[ndarray, " N"]
    mu_is_right: Bool[ndarray, " N"]
    bp_is_right: Bool[ndarray, " N"]


def _of_group(
    model: Model, group: Sequence[Prepared], sources: Sources, distance: float
) -> list[Survey]:
    def verdicts_of(result: Result) -> Verdicts:
        return take(result.notes.verdicts, result.notes.example.graph.measurements.valid)

    found, surveys = rollout(model, group, sources, 0, distance).by_scene(verdicts_of), []
    none = Verdicts(np.zeros(0, np.float32), *np.zeros((4, 0), bool))
    for (*_, selection), parts in zip(group, found, strict=True):
        by_lane = concatenate([none, *parts])
        verdicts = take(by_lane, np.argsort(np.argsort(selection.label, kind="stable")))
        surveys.append(
            Survey(selection.measurements.label, selection.measurements.score, *verdicts)
        )
    return surveys


def survey(
    model: Model, scenes: Sequence[Prepared], sources: Sources, distance: float
) -> list[Survey]:
    """One for each scene. Each true box makes one detection within `distance` a true one."""
    work = functools.partial(_of_group, sources=sources, distance=distance)
    return map_groups(work, model, scenes)


def area_under_roc(scores: Float[ndarray, " N"], positive: Bool[ndarray, " N"]) -> float:
    """The chance that a positive outscores a negative, with ties counting half."""
    if positive.all() or not positive.any():
        return np.nan
    negatives = np.sort(scores[~positive])
    beaten = [np.searchsorted(negatives, scores[positive], side) for side in ("left", "right")]
    return float(np.mean(beaten) / len(negatives))


def skill(found: Survey) -> dict[str, float]:
    """How well omega* and mu* do, each beside what it corrects."""
    tracked = int(found.tracked.sum()) or np.nan
    return {
        "omega AUC": area_under_roc(found.omega, found.true_detection),
        "score AUC": area_under_roc(found.score, found.true_detection),
        "mu picks": int(found.mu_is_right.sum()) / tracked,
        "BP picks": int(found.bp_is_right.sum()) / tracked,
    }
