"""What a run has learned: a table by class, and warnings where the networks are of no use."""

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
from nebp_jax.training.search import WORTHWHILE, Gain
from nebp_jax.training.validation import CrossValidation, LabelledPredictions, network_accuracy

_LEGEND = """\
AUC: the chance that a true detection outranks a false one, by omega* or by the detector's score.
picks: of the detections of tracked objects, the share whose object mu*, or BP, ranks first.
threshold: sigmoid(delta), or - where omega is off. clutter: its rate as a multiple of BP's."""


class Findings(NamedTuple):
    """What calibration found out about the networks."""

    surveys: Sequence[LabelledPredictions] = ()
    gains: Mapping[str, Gain] = {}
    """Of "omega" and of "mu", if they were searched."""
    stages: Mapping[str, float] = {}
    """The AMOTA that NEBP had reached at each stage of calibration."""


class TrainingReport(NamedTuple):
    judged_on: str
    held_out: bool
    metric: str
    table: Table
    """A row for each class, and one for "all"."""
    gains: Mapping[str, Gain]
    stages: Mapping[str, float]
    warnings: list[str]


def _chosen(model: Model) -> dict[str, np.ndarray]:
    """The calibration of each class, with NaN for T and the threshold where omega is off."""
    network, own = model.config.network, model.parameters
    rejects = network.rejection & (own.bias > -np.inf)
    return {
        "T": np.where(rejects, own.temperature, np.nan),
        "threshold": np.where(rejects, expit(own.bias), np.nan),
        "clutter": own.clutter_density / model.plain().parameters.clutter_density,
        "mu weight": own.mu_weight * (network.matching != "off"),
    }


def _table(
    model: Model, trial: CrossValidation, surveys: Sequence[LabelledPredictions], metric: str
) -> Table:
    figures, chosen = {f"BP {metric}": trial.plain()(model.plain())}, {}
    skills: list[dict[str, float]] = [{} for _ in model.classes]
    if model.weights is not None:
        figures[f"NEBP {metric}"] = trial(model)
        chosen, found = _chosen(model), concatenate(surveys)
        skills = [
            network_accuracy(take(found, found.label == n)) for n in range(len(model.classes))
        ]
    table = {
        name: skills[n] | {column: float(own[n]) for column, own in (chosen | figures).items()}
        for n, name in enumerate(model.classes)
    }
    return table | {"all": combine(table) | dict.fromkeys(chosen, np.nan)}


def _warnings(model: Model, mean: Mapping[str, float], gains: Mapping[str, Gain]) -> list[str]:
    chosen, network, warnings = _chosen(model), model.config.network, []
    is_on = {"omega": chosen["threshold"] > 0, "mu": chosen["mu weight"] > 0}
    metric = "HOTA" if model.in_images else "AMOTA"
    for name, gain in gains.items():
        if not is_on[name].any():
            still = " omega* still informs the track score." * (name == "omega" and network.memory)
            warnings.append(
                f"{name} is off in every class: at best it changed {metric} by {gain.found:+.4f}, "
                f"and it needed {gain.needed:+.4f} to be told from luck.{still}"
            )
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
    if (ours := mean[f"NEBP {metric}"]) < (plain := mean[f"BP {metric}"]) + WORTHWHILE:
        warnings.append(
            f"The networks gain nothing: NEBP has {metric} {ours:.3f}, and BP {plain:.3f}. Either "
            "the features hold little evidence, or training needs more scenes or epochs."
        )
    return warnings


def make_report(model: Model, trial: CrossValidation, findings: Findings) -> TrainingReport:
    """Returns the report of a finished `model`, judged on the scenes of `trial`."""
    (surveys, gains, stages), metric = findings, "HOTA" if model.in_images else "AMOTA"
    table, scenes = _table(model, trial, surveys, metric), f"{len(trial.scenes)} scene(s)"
    if len(trial.folds) > 1:
        judged_on = (
            f"{scenes}, held out in {len(trial.folds)} folds: each was tracked by networks trained "
            "like the model's, but without its drive. BP's fit and the calibration did see them."
        )
    elif trial.is_held_out:
        judged_on = f"{scenes} that were held out for validation."
    else:
        judged_on = f"{scenes} of training. They were not held out, so expect less on others."
    warnings = _warnings(model, table["all"], gains) if model.weights else []
    return TrainingReport(judged_on, trial.is_held_out, metric, table, gains, stages, warnings)


def publish(report: TrainingReport, folder: Path | None) -> None:
    """Logs the report, and writes it to `folder` as text, as JSON and as a plot."""
    parts = [f"Judged on {report.judged_on}", format_table(report.table)]
    parts += [_LEGEND] * ("T" in report.table["all"])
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
    text = json.dumps(report._asdict() | {"gains": gains})  # Strict JSON has no NaN or infinity.
    write_json(folder / "report.json", json.loads(text, parse_constant={"Infinity": "inf"}.get))
    plot_report(folder / "report.png", report.table, report.metric, f"Judged on {report.judged_on}")
