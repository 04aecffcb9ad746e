"""The `evaluate` command, which scores a file of tracks against the ground truth."""

import dataclasses
import logging
from pathlib import Path
from typing import ClassVar

import numpy as np

from nebp_jax.cli import command
from nebp_jax.data.inputs import DataConfig, read_dataset
from nebp_jax.data.scene import Boxes, Scene, data_set_of, in_images
from nebp_jax.files import InputError, prepare_folder, protecting_inputs, write_json
from nebp_jax.metrics import clear, official
from nebp_jax.metrics.evaluation import (
    Evaluation,
    Table,
    bootstrap,
    box_errors,
    evaluate,
    format_table,
    lost_amota,
    on_the_ground,
    worst_scenes,
)
from nebp_jax.metrics.protocol import protocol_of


@dataclasses.dataclass(frozen=True)
class Options:
    """Scores tracks against the truth: AMOTA, CLEAR and GOSPA; for boxes in images, HOTA."""

    TOPICS: ClassVar = {"Needed": ("results", "output_dir")}

    results: str = ""
    """The file or folder of tracks, as track.py wrote it."""
    output_dir: str = ""
    """The folder for metrics_summary.json, the other tables and the plot."""
    official: bool = False
    """Use the benchmark's own evaluator: nuScenes's devkit, or TrackEval for the others."""
    breakdown: bool = False
    """Also split the lost AMOTA by cause, and name the worst scenes."""
    bootstrap: int = 0
    """Also give 95 % confidence intervals, by resampling the scenes this many times."""
    detections: str = ""
    """A file of detections. The errors of its boxes are then compared with those of the tracks."""
    match_distance: float = 2.0
    """A track matches a true object within this distance, in metres. nuScenes asks for 2."""
    data: DataConfig = DataConfig()
    baseline: str = ""
    """A second file of tracks. The gain over it is then given, with a 95 % confidence interval."""


def _report(folder: Path, name: str, table: Table) -> None:
    """Prints `table`, and writes it to `folder` as a JSON file of that `name`."""
    print(format_table(table, title=name.replace("_", " ")), end="\n\n")
    write_json(folder / f"{name}.json", table)


def _report_lost_recall(options: Options, evaluation: Evaluation) -> None:
    """Warns if AMOTA is low because the file may hold only the confident tracks.

    AMOTA averages over levels of recall, and a level that is never reached counts as zero. There
    is no warning for a nuScenes submission, which holds the unlikely tracks by default.
    """
    has_weak = any(not boxes.confident.all() for boxes in evaluation.tracks)
    if has_weak or data_set_of(evaluation.scenes).format == "nuscenes":
        return
    curves = [evaluation.curves[name] for name, data in evaluation.data.items() if data.truth]
    unreached = np.isnan([curve["confidence"] for curve in curves]).sum(1) if curves else [0]
    # The highest level asks for every true box, which hardly any tracker finds.
    if max(unreached) > 1:
        logging.warning(
            "%s: AMOTA loses %.3f to levels of recall that these tracks do not reach. If they are "
            "only the confident ones, track.py --report=all may win part of that back",
            options.results,
            np.mean(unreached) / len(clear.RECALLS),
        )


def _run_official(options: Options, scenes: list[Scene], folder: Path) -> None:
    """Scores the tracks with the benchmark's own evaluator, and writes its figures to `folder`."""
    kind = data_set_of(scenes).format
    if kind == "csv":
        raise InputError("--official is for nuScenes, KITTI and MOTChallenge only")
    if kind == "mot":
        return _report(folder, "trackeval", official.trackeval_mot(scenes, options.results))
    if kind == "kitti":
        return _report(folder, "trackeval", official.trackeval_kitti(scenes, options.results))
    summary = official.nuscenes_devkit(scenes, options.results, options.data.split)
    write_json(folder / "metrics_summary.json", summary)
    logging.info("AMOTA %.3f; wrote %s", summary["amota"], folder / "metrics_summary.json")


def _run_for_images(
    options: Options, scenes: list[Scene], results: list[list[Boxes]], folder: Path
) -> None:
    """Scores tracks of boxes in images, and reports HOTA, MOTA and IDF1.

    It scores the first of `results`. A second, if given, is a baseline to compare with.
    """
    if options.breakdown or options.bootstrap or options.detections:
        logging.warning("breakdown, bootstrap and detections: no effect for boxes in images")
    scored, *baselines = (evaluate(scenes, tracks) for tracks in results)
    _report(folder, "hota", {**scored.by_class, "all": scored.overall})
    for baseline in baselines:
        margins = {name: value - baseline.overall[name] for name, value in scored.overall.items()}
        _report(folder, "margins", {"margin": margins})


@protecting_inputs()
def run(options: Options) -> None:
    """Scores the tracks that `options` name, prints the tables, and writes them as JSON."""
    command.require(options, "results", "output_dir")
    if not options.match_distance > 0 or options.bootstrap < 0:
        raise InputError("--match_distance must be positive, and --bootstrap not negative")
    folder = prepare_folder(options.output_dir)
    results = [options.results, *filter(None, [options.baseline])]
    scenes, (tracks, *baselines) = read_dataset(options.data, options.detections, results, True)
    if options.official:
        return _run_official(options, scenes, folder)
    protocol = dataclasses.replace(protocol_of(scenes, options.match_distance), as_written=False)
    if others := sum(int((~boxes.has_label(protocol.classes)).sum()) for boxes in tracks):
        logging.warning("%s: %d boxes are of classes that are not scored", options.results, others)

    if in_images(scenes):
        return _run_for_images(options, scenes, [tracks, *baselines], folder)
    from nebp_jax.viz.figures import plot_recall_curves  # Matplotlib takes a while to import.

    evaluation = on_the_ground(scenes, tracks, protocol)
    print(format_table({**evaluation.by_class, "all": evaluation.overall}), end="\n\n")
    _report_lost_recall(options, evaluation)
    write_json(folder / "metrics_summary.json", evaluation.summary(data_set_of(scenes).meta or {}))
    _report(folder, "gospa", evaluation.gospa())
    plot_recall_curves(folder / "recall_curves.png", evaluation.curves)
    if options.breakdown:
        _report(folder, "lost_amota", lost_amota(evaluation))
        _report(folder, "worst_scenes", worst_scenes(evaluation, scenes))
    if options.detections:
        _report(folder, "box_errors", box_errors(scenes, tracks, protocol))
    if draws := options.bootstrap:
        _report(folder, "bootstrap", bootstrap(evaluation, len(scenes), draws))
    if options.baseline:
        baseline = on_the_ground(scenes, baselines[0], protocol)
        intervals = bootstrap(evaluation, len(scenes), draws or 1000, baseline)
        margins = {n: evaluation.overall[n] - baseline.overall[n] for n in intervals["2.5 %"]}
        _report(folder, "margins", {"margin": margins, **intervals})


def main() -> None:
    """Runs the command with the flags of this process."""
    command.run(run, Options())
