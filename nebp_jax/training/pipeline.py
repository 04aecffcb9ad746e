"""From annotated scenes to a finished model: fit, search, train, calibrate and report."""

import dataclasses
import logging
from collections import Counter
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from nebp_jax.data.scene import Scene, has_features, in_images
from nebp_jax.files import InputError, PathLike, check_output, prepare_folder
from nebp_jax.method.measurements import check_kind
from nebp_jax.method.model import Model
from nebp_jax.method.model_file import Modules, save_model
from nebp_jax.method.plain import REPORT_WEAK
from nebp_jax.method.region import report_outside_in
from nebp_jax.metrics.protocol import Protocol, protocol_of
from nebp_jax.runtime.compiler import make_room_to_compile
from nebp_jax.sensors.source import Sources, check_scenes
from nebp_jax.tracking.preparation import check_sources
from nebp_jax.training import journal, search
from nebp_jax.training.config import TrainingConfig
from nebp_jax.training.fitting import fit_model
from nebp_jax.training.initialization import with_networks
from nebp_jax.training.job import Job, for_training
from nebp_jax.training.likeness import report_if_useless
from nebp_jax.training.matching_scale import with_match_distance
from nebp_jax.training.networks import first_checkpoint, train_and_calibrate
from nebp_jax.training.provenance import describe, sources_in_use
from nebp_jax.training.report import Findings, make_report, publish
from nebp_jax.training.trial import Fold


def hold_out(scenes: Sequence[Scene], share: float) -> tuple[list[Scene], list[Scene]]:
    """Training and validation scenes. The latter are the smallest drives that fit in `share`."""
    sizes = Counter(scene.drive or scene.name for scene in scenes)
    held: set[str] = set()
    for drive in sorted(sizes, key=lambda drive: (sizes[drive], drive)):
        if sum(sizes[d] for d in held) + sizes[drive] <= share * len(scenes):
            held.add(drive)
    if share and not held:
        logging.info("no drive is small enough to hold out, so the last epoch will be kept")
    training = [scene for scene in scenes if (scene.drive or scene.name) not in held]
    return training, [scene for scene in scenes if (scene.drive or scene.name) in held]


def _fit(job: Job, trained_on: str) -> Model:
    """Plain BP, fitted and searched; and for NEBP, untrained networks."""
    config = job.config
    model = fit_model(job.training, job.protocol.classes, config.tracker, config.fitting)
    if job.modules.gnn is not None:  # A fault in it should not show only after the search.
        with_networks(model, job.training, job.sources, config, job.modules)
    if frames := config.search.class_search_frames:
        model = job.tune_each(
            model, job.subset(model, job.training, frames), *search.STATISTICS * 2
        )
    if config.search.tune:
        model = model.with_parameters(**REPORT_WEAK, score_weights=(0, 1), bias=-np.inf)
        model = job.tune(
            model,
            job.subset(model, job.training),
            *search.IN_IMAGES * model.in_images,
            *search.SHARED,
        )
    if config.method == "nebp":
        model = with_networks(model, job.training, job.sources, config, job.modules)
    return dataclasses.replace(model, trained_on=trained_on)


def train(
    scenes: Sequence[Scene],
    config: TrainingConfig | None = None,
    *,
    sources: Sources | None = None,
    protocol: Protocol | None = None,
    output_dir: PathLike | None = None,
    encoder: Any = None,
    gnn: Any = None,
) -> Model:
    """Trains a tracker on scenes with detections and truth, for the classes of `protocol`.

    With `output_dir`, the model, the logs and a report are written there, and a killed run resumes.
    `encoder` is a Flax module for the source `vector`, from [N, length] to [N, any].
    `gnn` is a Flax module from `Graph` to `Logits`, in place of the paper's `Gnn`.
    """
    config = config or TrainingConfig()
    if not any(scene.detections for scene in scenes):
        raise InputError("scenes: there are no detections to train on")
    if config.optimizer.unrolled_epochs and in_images(scenes):
        raise InputError("unrolled_epochs: training through BP is not for boxes in images")
    if "vector" not in config.tracker.network.features and encoder is not None:
        raise InputError("encoder: it is for features=('box', 'vector')")
    if gnn is not None and (encoder is not None or config.method != "nebp"):
        raise InputError("gnn: it is for method='nebp', and takes the place of any encoder too")
    if "vector" not in config.tracker.network.features and has_features(scenes):
        logging.warning("the detections' features have no effect without --features=box,vector")
    config = config if protocol else with_match_distance(config, scenes)
    protocol = protocol or protocol_of(scenes, config.fitting.match_distance)
    folder = None if output_dir is None else prepare_folder(output_dir)
    if folder is not None:
        check_output(folder / "model.npz")  # Now, and not after hours of training.
    training, validation = hold_out(scenes, config.validation_share)
    training = [for_training(scene, protocol) for scene in training]
    job = Job(training, validation, config, sources or {}, protocol, folder, Modules(encoder, gnn))
    check_scenes(sources_in_use(config, job.sources), scenes)  # Before the long searches.
    trained_on = describe(scenes, config, job.sources, protocol)
    run = journal.resume(folder, trained_on, job.modules)
    make_room_to_compile()
    logging.info(
        "compiling the tracker, for each size of scene as it comes up. In a first run that takes "
        "minutes in all; with the cache of compiled code, later runs are spared most of it"
    )
    fitted = run.model if run else _fit(job, trained_on)
    check_sources(fitted, scenes, job.sources)
    for scene in scenes:
        check_kind(fitted, scene.detections, f"scene {scene.name}")
    report_if_useless(fitted)
    report_outside_in(scenes, fitted)

    subset = job.subset(fitted.plain(), job.training)
    plain = job.with_fitted_scores(fitted.plain(), subset)
    plain = dataclasses.replace(plain, trained_on=trained_on)
    model, trial, findings = plain, job.trial(Fold(subset, subset)), Findings()
    if config.method == "nebp":
        model, trial, findings = train_and_calibrate(job, run or first_checkpoint(fitted))
        model = dataclasses.replace(model, bp_parameters=plain.parameters)
    writes = folder if jax.process_index() == 0 else None
    # nuScenes's own region has served in training, and must not follow the model to other data.
    finished = model.with_parameters(region=config.fitting.region or np.inf)
    if writes is not None:
        save_model(writes / "model.npz", finished)
    logging.info("tracking %d scene(s) with the finished model, for the report", len(trial.scenes))
    publish(make_report(model, trial, findings), writes)
    return finished
