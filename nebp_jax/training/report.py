"""Reports what a run has learned: a table by class, and warnings where the networks do not help.

A class with one or two true tracks is too rare to judge, since a single track moves its AMOTA by
tenths. The report hides its figures, and leaves it out of all means and of the warnings on them.
"""

import json
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from nebp_jax.bp.trees import concatenate, take
from nebp_jax.files import write_json, write_text
from nebp_jax.method.model import Model
from nebp_jax.metrics.evaluation import Table, combine, format_table
from nebp_jax.metrics.protocol import timeline, truth_of
from nebp_jax.training import search
from nebp_jax.training.validation import CrossValidation, LabelledPredictions, network_accuracy

_LEAST_TRACKS = 3
"""A class needs this many true tracks before its figures are shown."""
_CHOSEN = ("T", "threshold", "clutter", "mu weight")
"""The columns that hold the values which calibration chose. All other columns are measured."""
_LEGEND = """\
AUC: the chance that a true detection outranks a false one, by omega* or by the detector's score.
picks: how often mu*, or BP, ranks the right object first for a detection of a tracked object.
threshold: sigmoid(delta), or - where omega is off. clutter: its rate as a multiple of BP's."""
_TOO_FEW = f"""\
A class with fewer than {_LEAST_TRACKS} true tracks is too rare to judge. It is left out of the row
"all" and of the sentences below, although the searches and their lines in the log did count it."""

Row = dict[str, float]
"""The figures of one class, by the names of the columns."""


class Findings(NamedTuple):
    """The results of calibration that the report shows. For plain BP they are empty.

    Calibration tunes how strongly the GNN's two corrections act: omega, which rejects false alarms,
    and mu, which favours pairs that look alike.

    Args:
        predictions: The networks' outputs and the true labels, for each judged scene.
        gains: The best gain of "omega" and of "mu", if they were calibrated.
        stages: NEBP's AMOTA in each class after each stage of calibration, by the stage's name.
    """

    predictions: Sequence[LabelledPredictions] = ()
    gains: Mapping[str, search.Gain] = {}
    stages: Mapping[str, search.ByClass] = {}


class TrainingReport(NamedTuple):
    """The results of a training run. Its fields are the keys of `report.json`.

    Args:
        judged_on: Which scenes the figures are from, in words.
        held_out: Whether the networks never saw those scenes.
        metric: "AMOTA", or "HOTA" for boxes in images.
        table: A row for each class, and the row "all" with the means of the classes that have
            enough true tracks.
        gains: The best gain in the mean metric of all classes from each of the GNN's corrections:
            "omega", which rejects false alarms, and "mu", which favours pairs that look alike.
        stages: NEBP's mean AMOTA after each stage of calibration, over the classes of "all".
        warnings: Sentences on where the networks do not help.
        true_tracks: The number of true tracks of each class in those scenes.
        too_few: The classes that have too few true tracks to be judged.
    """

    judged_on: str
    held_out: bool
    metric: str
    table: Table
    gains: Mapping[str, search.Gain]
    stages: Mapping[str, float]
    warnings: list[str]
    true_tracks: Mapping[str, int]
    too_few: list[str]


def _chosen(model: Model) -> dict[str, search.ByClass]:
    """Returns the values that calibration chose for each class, as columns of the report.

    They are the temperature T and the threshold with which the GNN rejects false alarms, the factor
    of the clutter rate, and the weight of the GNN's pair term mu. T and the threshold are NaN where
    rejection is off.
    """
    network, parameters = model.config.network, model.parameters
    rejects = network.rejection & (parameters.bias > -np.inf)
    return {
        "T": np.where(rejects, parameters.temperature, np.nan),
        "threshold": np.where(rejects, expit(parameters.bias), np.nan),
        "clutter": parameters.clutter_density / model.plain().parameters.clutter_density,
        "mu weight": parameters.mu_weight * (network.matching != "off"),
    }


def _rows(model: Model, judge: CrossValidation, findings: Findings) -> dict[str, Row]:
    """Returns each class's row of the report, with its accuracy with and without the networks.

    The accuracy is measured by tracking the labelled scenes that `judge` holds.
    """
    metric = search.metric_of(model)
    columns = {f"BP {metric}": judge.plain()(model.plain())}
    table: dict[str, Row] = {name: {} for name in model.classes}
    if model.weights is not None:
        columns = _chosen(model) | columns | {f"NEBP {metric}": judge(model)}
        predictions = concatenate(findings.predictions)
        for label, name in enumerate(model.classes):
            table[name] = network_accuracy(take(predictions, predictions.label == label))
    for label, name in enumerate(model.classes):
        table[name] |= {column: float(values[label]) for column, values in columns.items()}
    return table


def _true_tracks(judge: CrossValidation, classes: Sequence[str]) -> dict[str, int]:
    """Counts the true tracks of each class that are scored in the scenes of `judge`.

    A scene that occurs with several detectors counts once.
    """
    scenes = (prepared.scene for prepared in judge.scenes)
    distinct = [*{(s.name, truth_of(s).center.tobytes()): s for s in scenes}.values()]
    no_tracks = [truth_of(scene)[:0] for scene in distinct]
    scored = timeline(distinct, no_tracks, judge.protocol, fills_gaps=False)
    return {name: len(set(scored.of_class(name).truth.identity)) for name in classes}


def _without_figures(table: Table, classes: Sequence[str]) -> Table:
    """Blanks the measured columns of these `classes` in the report's `table` with NaN."""
    hidden = {column: np.nan for column in next(iter(table.values())) if column not in _CHOSEN}
    return {name: {**row, **hidden} if name in classes else row for name, row in table.items()}


def _warnings(model: Model, mean: Mapping[str, float], findings: Findings) -> list[str]:
    """Returns the report's warnings on where the networks of `model` do not help.

    They follow from the `findings` of calibration, and from `mean`, the metrics over all classes.
    """
    chosen, network, metric = _chosen(model), model.config.network, search.metric_of(model)
    is_on = {"omega": chosen["threshold"] > 0, "mu": chosen["mu weight"] > 0}
    warnings = []
    for name, gain in findings.gains.items():
        if not is_on[name].any():
            text = f"{name} is off in every class: {gain.in_words(metric)}."
            in_score = name == "omega" and network.memory
            warnings.append(f"{text} omega* still informs the track score." if in_score else text)
    if mean["omega AUC"] <= mean["score AUC"]:
        warnings.append(
            "omega* tells true from false detections no better than the detector's score does: "
            f"its AUC is {mean['omega AUC']:.3f}, and the score's {mean['score AUC']:.3f}."
        )
    if network.matching != "off" and mean["mu picks"] <= mean["BP picks"]:
        warnings.append(
            f"mu* alone picks pairs no better than BP does: it is right for {mean['mu picks']:.1%} "
            f"of the detections, and BP for {mean['BP picks']:.1%}."
        )
    neural, plain = mean[f"NEBP {metric}"], mean[f"BP {metric}"]
    if neural < plain + search.WORTHWHILE:
        warnings.append(
            f"The networks gain nothing: NEBP has {metric} {neural:.3f}, and BP {plain:.3f}. Either"
            " the features hold little evidence, or training needs more scenes or epochs."
        )
    return warnings


def make_report(model: Model, judge: CrossValidation, findings: Findings) -> TrainingReport:
    """Builds the training report, by scoring a model with its networks and without them.

    Args:
        model: The finished model.
        judge: Holds the labelled scenes, and scores a model by tracking them.
        findings: The results of calibration.

    Returns:
        The report.
    """
    scenes = f"{len(judge.scenes)} scene(s)"
    if len(judge.folds) > 1:
        judged_on = (
            f"{scenes}, held out in {len(judge.folds)} folds: each was tracked by networks trained "
            "like the model's, but without its drive. BP's fit and the calibration did see them."
        )
    elif judge.is_held_out:
        judged_on = f"{scenes} that were held out for validation."
    else:
        judged_on = f"{scenes} of training. They were not held out, so expect less on others."
    tracks = _true_tracks(judge, model.classes)
    too_few = [name for name in tracks if tracks[name] < _LEAST_TRACKS]
    table = _rows(model, judge, findings)
    means = combine(_without_figures(table, too_few))
    table["all"] = {column: np.nan if column in _CHOSEN else means[column] for column in means}
    warnings = _warnings(model, table["all"], findings) if model.weights else []
    judged = [label for label, name in enumerate(model.classes) if name not in too_few]
    stages = {name: search.mean_amota(row[judged]) for name, row in findings.stages.items()}
    if not judged:
        stages = {}
        warnings.append("No class has enough true tracks to be judged. Label more scenes.")
    heading = judged_on, judge.is_held_out, search.metric_of(model)
    return TrainingReport(*heading, table, findings.gains, stages, warnings, tracks, too_few)


def publish(report: TrainingReport, folder: Path | None) -> None:
    """Logs a report, and writes it as `report.md`, `report.json` and `report.png`.

    Args:
        report: The report.
        folder: The folder for the files, or None to write none.
    """
    rows = {}
    for name, row in _without_figures(report.table, report.too_few).items():
        remark = ", too few to judge" if name in report.too_few else ""
        rows[name if name == "all" else f"{name} ({report.true_tracks[name]}{remark})"] = row
    parts = [f"Judged on {report.judged_on}", format_table(rows, title="class (true tracks)")]
    if "T" in report.table["all"]:
        parts.append(_LEGEND)
    if report.too_few:
        parts.append(_TOO_FEW)
    if stages := [f"{figure:.3f} {name}" for name, figure in report.stages.items()]:
        parts.append(f"NEBP's {report.metric} was {', '.join(stages)}.")
    logging.info("\n%s\n", "\n\n".join(parts))
    for warning in report.warnings:
        logging.warning("warning: %s", warning)
    if folder is None:
        return
    from nebp_jax.viz.figures import plot_report  # Matplotlib takes a while to import.

    parts += [f"Warning: {warning}" for warning in report.warnings]
    write_text(folder / "report.md", "\n\n".join(parts) + "\n")
    gains = {name: gain._asdict() for name, gain in report.gains.items()}
    text = json.dumps(report._asdict() | {"gains": gains})
    # Strict JSON has no NaN or infinity, so they become null and "inf".
    write_json(folder / "report.json", json.loads(text, parse_constant={"Infinity": "inf"}.get))
    plot_report(folder / "report.png", rows, report.metric, parts[0])
