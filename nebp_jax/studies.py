"""Runs the experiments that measure the accuracy figures in the docs.

There are three studies: the paper's experiments, what each departure from the paper gains, and what
each source of features is worth. Each trains and evaluates on a `Task`, and yields named tables.
"""

import dataclasses
import logging
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nebp_jax import settings
from nebp_jax.adaptation.automatic import track
from nebp_jax.bp.trees import concatenate
from nebp_jax.data.scene import Boxes, Scene
from nebp_jax.files import InputError
from nebp_jax.method.model import Model
from nebp_jax.method.model_file import load_model
from nebp_jax.metrics.evaluation import Evaluation, Table, bootstrap, evaluate, on_the_ground
from nebp_jax.metrics.protocol import Protocol
from nebp_jax.sensors.sources import Sources
from nebp_jax.tracking.preparation import prepare
from nebp_jax.training.config import TrainingConfig
from nebp_jax.training.pipeline import train
from nebp_jax.training.run_folder import describe, differences, share_checkpoint
from nebp_jax.training.search import TEMPERATURES
from nebp_jax.training.validation import labelled_predictions, network_accuracy, split_by_drive

VARIANTS = ("bp", "nebp-m", "nebp-a", "nebp-r", "nebp-nc", "nebp")
"""The methods of the paper's ablation study. Each has a flagfile in `configs/ablations`."""
_AT_INFERENCE = {"rejection", "matching", "calibrate"}
"""The settings that act only after the GNN has been trained."""
_PIECES: dict[str, dict[str, Any]] = {
    "score_likelihood": {"score_likelihood": False},
    "oriented_noise": {"oriented_noise": False},
    "adaptive_detection": {"adaptive_detection": False},
    "filter_boxes": {"filter_boxes": False},
    "tune": {"tune": False},
    "networks": {"method": "bp"},
}
"""The departures from the paper as they are added, each with the settings that leave it out."""

Tables = Iterator[tuple[str, Table]]
"""The tables of a study, each with its name, as they are finished."""


@dataclasses.dataclass(frozen=True)
class Task:
    """One detector's data, on which a study trains and evaluates.

    Args:
        name: The detector's name, for tables and folders.
        fit: The scenes to train on.
        check: The scenes to report on.
        protocol: The classes and the rules of scoring.
        sources: The sources of sensor features, by name.
    """

    name: str
    fit: list[Scene]
    check: list[Scene]
    protocol: Protocol
    sources: Sources

    def trained(self, folder: Path, config: TrainingConfig) -> Model:
        """Trains a model on the training scenes, or loads it if the same run was finished before.

        Args:
            folder: The folder of the run.
            config: The settings of training.

        Returns:
            The trained model.
        """
        if (folder / "model.npz").exists():
            model = load_model(folder)
            wanted = describe(self.fit, config, self.sources, self.protocol)
            if model.trained_on != "{}" and not differences(model.trained_on, wanted):
                return model
        logging.info("training in %s", folder)
        sources, protocol = self.sources, self.protocol
        return train(self.fit, config, sources=sources, protocol=protocol, output_dir=folder)

    def _tracks(self, model: Model) -> list[Boxes]:
        """Tracks the evaluation scenes, `check`, with `model` as it is, without adapting it."""
        return track(model, self.check, sources=self.sources, fallback=None, adapt=False)

    def evaluation(self, model: Model) -> Evaluation:
        """Tracks the evaluation scenes, which must hold 3-D boxes or points, and scores the tracks.

        Args:
            model: The model.

        Returns:
            AMOTA and the other figures of nuScenes's evaluation.
        """
        return on_the_ground(self.check, self._tracks(model), self.protocol)

    def figures(
        self, model: Model, baseline: Model | None = None, by_class: bool = False
    ) -> dict[str, float]:
        """Tracks the evaluation scenes, and returns the metrics as one row of a table.

        Args:
            model: The model.
            baseline: A model to compare with. It adds the margin over that model, which has a 95 %
                interval except in video.
            by_class: Whether to add the AMOTA of each class.

        Returns:
            The figures by name: HOTA's for video, and otherwise AMOTA's and GOSPA's.
        """
        if model.in_images:
            main = evaluate(self.check, self._tracks(model), self.protocol).overall
            margin = {"margin": main["HOTA"] - self.figures(baseline)["HOTA"]} if baseline else {}
            return main | margin
        evaluation = self.evaluation(model)
        main = {name: evaluation.overall[name] for name in ("amota", "amotp", "ids", "frag")}
        if baseline is not None:
            other = self.evaluation(baseline)
            main["margin"] = main["amota"] - other.overall["amota"]
            intervals = bootstrap(evaluation, len(self.check), 1000, other)
            main |= {end: row["amota"] for end, row in intervals.items()}
        main |= evaluation.gospa()["all"]
        if by_class:
            main |= {name: row["amota"] for name, row in evaluation.by_class.items()}
        return main


# The paper's experiments ("Numerical Results"): ablations, temperatures and detectors.


def _variant(task: Task, folder: Path, config: TrainingConfig, whole: TrainingConfig) -> Model:
    """Trains one variant of the ablation study, with the settings `config`, in `folder`.

    As in the paper, a variant that only turns an output of the GNN off shares its weights with the
    full NEBP, whose settings are `whole`.
    """
    values, of_whole = settings.flatten(config), settings.flatten(whole)
    changed = {name for name in values if values[name] != of_whole[name]}
    if changed and changed <= _AT_INFERENCE:
        task.trained(folder.with_name("nebp"), whole)
        trained_on = describe(task.fit, config, task.sources, task.protocol)
        share_checkpoint(folder.with_name("nebp"), folder, config.tracker, trained_on)
    return task.trained(folder, config)


def paper_experiments(
    tasks: Sequence[Task], configs: Mapping[str, TrainingConfig], folder: Path
) -> Tables:
    """Repeats the experiments of the paper's "Numerical Results".

    Args:
        tasks: The data of each detector.
        configs: The settings of each of `VARIANTS`.
        folder: The folder for the trained models.

    Yields:
        The tables "ablations" and "temperatures" for the first detector, and then "detectors",
        which has BP and NEBP for every detector.
    """
    first, runs = tasks[0], folder / tasks[0].name
    models = {n: _variant(first, runs / n, configs[n], configs["nebp"]) for n in configs}
    ablations = {name: first.figures(model, models["bp"]) for name, model in models.items()}
    yield "ablations", ablations

    variants = {f"T = {t:g}": models["nebp"].with_parameters(temperature=t) for t in TEMPERATURES}
    yield "temperatures", {n: first.figures(model, by_class=True) for n, model in variants.items()}

    detectors = {f"{first.name}, {name}": ablations[name] for name in ("bp", "nebp")}
    for task in tasks[1:]:
        pair = {n: task.trained(folder / task.name / n, configs[n]) for n in ("bp", "nebp")}
        for name, model in pair.items():
            detectors[f"{task.name}, {name}"] = task.figures(model, pair["bp"])
    yield "detectors", detectors


# What each departure from the paper gains, by cross-validation over the training drives.


def _cross_validate(task: Task, folder: Path, config: TrainingConfig) -> dict[str, float]:
    """Scores the settings `config` by two-fold cross-validation on the training scenes of `task`.

    Each half is scored alone, since the track scores of two models do not share a scale. A class's
    figures are then averaged over the halves, weighted by its true boxes in each. Returns the mean
    AMOTA and AMOTP of the classes, and all identity switches. The runs go into `folder`.
    """
    folds, tables = split_by_drive(task.fit, 2), []
    if not all(folds):
        raise InputError("cross-validation needs training scenes from two drives or more")
    for number in range(2):
        fold = dataclasses.replace(task, fit=folds[number], check=folds[1 - number])
        rows = fold.evaluation(fold.trained(folder / str(number), config)).by_class.values()
        tables.append([[row[name] for name in ("gt", "amota", "amotp", "ids")] for row in rows])
    weight, amota, amotp, ids = np.nan_to_num(tables).transpose(2, 0, 1)
    weight = weight / np.maximum(weight.sum(0), 1) / weight.any(0).sum()
    return {"amota": (weight * amota).sum(), "amotp": (weight * amotp).sum(), "ids": ids.sum()}


def pieces_experiments(task: Task, config: TrainingConfig, folder: Path) -> Tables:
    """Measures what each departure from the paper gains, by adding one after another to plain BP.

    Args:
        task: The data. Only its training scenes are used, by cross-validation.
        config: The settings with all departures on.
        folder: The folder for the trained models.

    Yields:
        The table "pieces", with a row for each addition.
    """
    table = {}
    for count, name in enumerate(["plain BP", *(f"+ {piece}" for piece in _PIECES)]):
        left_out = {k: v for piece in list(_PIECES.values())[count:] for k, v in piece.items()}
        variant = settings.override(config, left_out)
        table[name] = _cross_validate(task, folder / str(count), variant)
    yield "pieces", table


# What each source of shape features is worth.


def _separation(task: Task, model: Model) -> dict[str, float]:
    """Measures how well the GNN, and the detector's score, tell true detections from false ones.

    Returns the area under the ROC curve of each, on the evaluation scenes of `task`.
    """
    distance, labelled = task.protocol.match_distance, []
    for scene in task.check:  # One at a time, so that memory holds the features of only one.
        prepared = prepare(model, scene, task.sources)
        labelled += labelled_predictions(model, [prepared], task.sources, distance)
    accuracy = network_accuracy(concatenate(labelled))
    return {name: accuracy[name] for name in ("omega AUC", "score AUC")}


def features_experiments(task: Task, config: TrainingConfig, folder: Path) -> Tables:
    """Compares the tracking accuracy that each source of appearance features gives the GNN.

    Args:
        task: The data.
        config: The settings, whose `features` name the sources to compare.
        folder: The folder for the trained models.

    Yields:
        The table "features", with rows for BP, NEBP with motion alone, and NEBP with each source.
    """
    table = {}
    for name in ("motion", *config.tracker.network.features):
        variant = settings.override(config, {"features": () if name == "motion" else (name,)})
        model = task.trained(folder / name, variant)
        if name == "motion":
            unknown = {"omega AUC": np.nan, "score AUC": np.nan}
            table["bp"] = {"amota": task.evaluation(model.plain()).overall["amota"], **unknown}
        table[name] = {"amota": task.evaluation(model).overall["amota"]} | _separation(task, model)
    yield "features", table
