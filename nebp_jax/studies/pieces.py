"""What each departure from the paper gains, by cross-validation over the training drives."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from nebp_jax import settings
from nebp_jax.files import InputError
from nebp_jax.metrics.evaluation import Table
from nebp_jax.studies.task import Task
from nebp_jax.training.config import TrainingConfig
from nebp_jax.training.trial import split_by_drive

_PIECES: dict[str, dict[str, Any]] = {
    "score_likelihood": {"score_likelihood": False},
    "oriented_noise": {"oriented_noise": False},
    "adaptive_detection": {"adaptive_detection": False},
    "filter_boxes": {"filter_boxes": False},
    "tune": {"tune": False},
    "networks": {"method": "bp"},
}
"""In the order in which they are added, each with the settings that leave it out."""


def cross_validate(task: Task, folder: Path, config: TrainingConfig) -> dict[str, float]:
    """Each fold is scored alone, since the scores of two models do not share a scale.

    A class's figures are then averaged over the folds, weighted by its true boxes in each.
    """
    folds, tables = split_by_drive(task.fit, 2), []
    if not all(folds):
        raise InputError("cross-validation needs training scenes from two drives or more")
    for number in range(2):
        own = dataclasses.replace(task, fit=folds[number], check=folds[1 - number])
        rows = own.evaluation(own.trained(folder / str(number), config)).by_class.values()
        tables.append([[row[name] for name in ("gt", "amota", "amotp", "ids")] for row in rows])
    weight, amota, amotp, ids = np.nan_to_num(tables).transpose(2, 0, 1)
    weight = weight / np.maximum(weight.sum(0), 1) / weight.any(0).sum()
    return {"amota": (weight * amota).sum(), "amotp": (weight * amotp).sum(), "ids": ids.sum()}


def experiments(task: Task, config: TrainingConfig, folder: Path) -> Iterator[tuple[str, Table]]:
    table = {}
    for count, name in enumerate(["plain BP", *(f"+ {piece}" for piece in _PIECES)]):
        left_out = {k: v for piece in list(_PIECES.values())[count:] for k, v in piece.items()}
        table[name] = cross_validate(task, folder / str(count), settings.override(config, left_out))
    yield "pieces", table
