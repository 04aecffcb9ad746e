"""Runs trained networks over labelled scenes, and keeps what they said of each detection."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray
from scipy.stats import rankdata

from nebp_jax.bp.trees import take
from nebp_jax.method.model import Model
from nebp_jax.runtime.groups import map_groups
from nebp_jax.runtime.lanes import MeasurementTable, Outcome, Padded
from nebp_jax.runtime.tables import concatenate
from nebp_jax.sensors.source import Sources
from nebp_jax.tracking.batch import Prepared
from nebp_jax.training.rollouts import Labels, labelled_steps


class Survey(NamedTuple):
    """A row for each measurement, in the order of its scene's `Selection`."""

    lane: Int[ndarray, " N"]
    label: Int[ndarray, " N"]
    score: Float[ndarray, " N"]
    """The detector's."""
    omega: Float[ndarray, " N"]
    """omega*."""
    true_detection: Bool[ndarray, " N"]
    tracked: Bool[ndarray, " N"]
    """Whether some legacy object stands for the true object that the measurement is of."""
    mu_is_right: Bool[ndarray, " N"]
    """Whether the legacy object with the highest mu* is such a one."""
    bp_is_right: Bool[ndarray, " N"]
    """Whether the one with the highest probability in the first run of BP is."""


def _mu_of_all_pairs(lanes: Padded) -> Float[ndarray, "lanes I J"]:
    """mu*, and minus infinity for the pairs that the GNN has no edge for."""
    assert lanes.intermediates.gnn is not None
    graph, logits = lanes.intermediates.gnn
    mu = np.where(graph.reach > 0, logits.same_object, -np.inf)
    if graph.gate.columns is None:
        return mu
    whole = np.full(lanes.intermediates.model_based.shape, -np.inf, np.float32)
    np.put_along_axis(whole, graph.gate.columns, mu, 2)
    return whole


def _of_scan(detected: MeasurementTable, outcome: Outcome, labels: Labels) -> Survey:
    found, held = detected.measurements, np.append(labels.held, -1)
    # The last column takes the padding.
    omega, picked = np.zeros(len(found.score) + 1), np.full((2, len(found.score) + 1), -1)
    for lanes in outcome.padded:
        object_rows, rows, intermediates = lanes
        assert intermediates.gnn is not None
        omega[rows] = intermediates.gnn.logits.true_detection
        merits = _mu_of_all_pairs(lanes), intermediates.model_based
        for picks, merit in zip(picked, merits, strict=True):
            picks[rows] = np.take_along_axis(held[object_rows], merit.argmax(1), 1)
    tracked = (labels.measured >= 0) & np.isin(labels.measured, labels.held)
    mu_is_right, bp_is_right = tracked & (picked[:, :-1] == labels.measured)
    seen = detected.lane, found.label, found.score, omega[:-1], labels.true_detection
    return Survey(*seen, tracked, mu_is_right, bp_is_right)


def _of_group(
    model: Model, group: Sequence[Prepared], sources: Sources, distance: float
) -> list[Survey]:
    steps = labelled_steps(model, group, sources, 0, distance, by_odds=True)
    table = concatenate([_of_scan(*step) for step in steps])
    return [take(table, table.lane // len(model.classes) == n) for n in range(len(group))]


def survey(
    model: Model, scenes: Sequence[Prepared], sources: Sources, distance: float
) -> list[Survey]:
    """One for each scene. Each true box makes one detection within `distance` a true one."""
    work = functools.partial(_of_group, sources=sources, distance=distance)
    return map_groups(work, model, scenes)


def area_under_roc(scores: Float[ndarray, " N"], positive: Bool[ndarray, " N"]) -> float:
    """The chance that a positive outscores a negative, with ties counting half."""
    count, others = positive.sum(), (~positive).sum()
    wins = rankdata(scores)[positive].sum() - count * (count + 1) / 2
    return float(wins / (count * others)) if count and others else np.nan


def skill(found: Survey) -> dict[str, float]:
    """How well omega* and mu* do, each beside what it corrects."""
    tracked = int(found.tracked.sum()) or np.nan
    return {
        "omega AUC": area_under_roc(found.omega, found.true_detection),
        "score AUC": area_under_roc(found.score, found.true_detection),
        "mu picks": int(found.mu_is_right.sum()) / tracked,
        "BP picks": int(found.bp_is_right.sum()) / tracked,
    }
