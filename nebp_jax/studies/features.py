"""What each source of shape features is worth."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from nebp_jax import settings
from nebp_jax.method.model import Model
from nebp_jax.method.tables import concatenate
from nebp_jax.metrics.evaluation import Table
from nebp_jax.studies.task import Task
from nebp_jax.tracking.preparation import prepare
from nebp_jax.training.config import TrainingConfig
from nebp_jax.training.survey import skill, survey


def separation(task: Task, model: Model) -> dict[str, float]:
    """How well omega, and the detection score alone, tell true detections from false ones."""
    distance, surveys = task.protocol.match_distance, []
    for scene in task.check:
        surveys += survey(model, [prepare(model, scene, task.sources)], task.sources, distance)
    found = skill(concatenate(surveys))
    return {name: found[name] for name in ("omega AUC", "score AUC")}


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
