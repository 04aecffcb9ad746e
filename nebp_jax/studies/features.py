"""What each source of shape features is worth."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy import ndarray
from scipy.stats import rankdata

from nebp_jax import settings
from nebp_jax.method.model import Model
from nebp_jax.metrics.evaluation import Table
from nebp_jax.studies.task import Task
from nebp_jax.tracking.batch import prepare, run
from nebp_jax.training import labels
from nebp_jax.training.config import TrainingConfig


def area_under_roc(scores: ndarray, positive: ndarray) -> float:
    """The chance that a positive outscores a negative, with ties counting half."""
    count, others = positive.sum(), (~positive).sum()
    wins = rankdata(scores)[positive].sum() - count * (count + 1) / 2
    return float(wins / (count * others)) if count and others else np.nan


def separation(task: Task, model: Model) -> dict[str, float]:
    """How well omega, and the detection score alone, tell true detections from false ones."""
    rows = []
    for scene in task.check:
        group = [prepare(model, scene, task.sources)]
        steps = run(model, group, task.sources, seed=0, record=True)
        for truth, (detected, outcome) in zip(
            labels.truth_by_scan(model, group), steps, strict=True
        ):
            boxes = labels.placed(
                detected.measurements.value, detected.measurements.box, detected.lane
            )
            true = labels.label_measurements(truth, boxes, task.protocol.match_distance)[0]
            omega = np.zeros(len(boxes) + 1)
            for lanes in outcome.padded:
                assert lanes.intermediates.gnn is not None
                omega[lanes.measurement_rows] = lanes.intermediates.gnn.logits.true_detection
            rows.append((true, omega[:-1], detected.measurements.score))
    true, omega, score = map(np.concatenate, zip(*rows, strict=True))
    return {"omega AUC": area_under_roc(omega, true), "score AUC": area_under_roc(score, true)}


def experiments(task: Task, config: TrainingConfig, folder: Path) -> Iterator[tuple[str, Table]]:
    """BP, NEBP with motion alone, and NEBP with each of the configured sources alone."""
    table = {}
    for name in ("motion", *config.tracker.network.features):
        own = settings.override(config, {"features": () if name == "motion" else (name,)})
        model = task.trained(folder / name, own)
        if name == "motion":
            unknown = {"omega AUC": np.nan, "score AUC": np.nan}
            table["bp"] = {"amota": task.evaluation(model.plain()).overall["amota"], **unknown}
        table[name] = {"amota": task.evaluation(model).overall["amota"], **separation(task, model)}
    yield "features", table
