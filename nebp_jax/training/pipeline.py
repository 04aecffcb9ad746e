"""Leads from annotated scenes to a finished model: fit, search, train, calibrate and report.

`train`, at the end, joins the stages. They all work on one `Job`, which holds the scenes and the
settings of the run.
"""

import dataclasses
import logging
import zlib
from collections import Counter
from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import jax
import numpy as np

from nebp_jax import settings
from nebp_jax.data.scene import Scene, has_features, in_images
from nebp_jax.files import InputError, PathLike, check_output, prepare_folder
from nebp_jax.method.measurements import check_kind, report_outside_in
from nebp_jax.method.model import Model
from nebp_jax.method.model_file import Modules, save_model
from nebp_jax.method.plain import REPORT_WEAK
from nebp_jax.metrics.hota import without_distractors
from nebp_jax.metrics.protocol import Protocol, protocol_of, without_unscorable
from nebp_jax.runtime.programs import make_room_to_compile
from nebp_jax.sensors.sources import Sources, check_scenes
from nebp_jax.tracking.preparation import Prepared, check_sources, prepare
from nebp_jax.training import loop, optimizer, run_folder, search, unrolled
from nebp_jax.training.config import TrainingConfig
from nebp_jax.training.fitting import fit_model
from nebp_jax.training.initialization import with_match_distance, with_networks
from nebp_jax.training.report import Findings, make_report, publish
from nebp_jax.training.run_folder import Checkpoint, describe, sources_in_use
from nebp_jax.training.similarity import report_if_useless
from nebp_jax.training.validation import CrossValidation, Fold, fit_scores, split_by_drive

_ABSENT, _FRAMES = 0.1, 20
"""The share of the time for which a camera is out in training, and for how long at once."""


@dataclasses.dataclass(frozen=True)
class Job:
    """What every stage of one run works with."""

    training: list[Scene]
    validation: list[Scene]
    config: TrainingConfig
    sources: Sources
    protocol: Protocol
    folder: Path | None
    modules: Modules

    def subset(self, model: Model, scenes: Sequence[Scene], frames: int = 0) -> list[Prepared]:
        """Prepares evenly spaced scenes with about so many `frames`, by default a search's."""
        frames = frames or self.config.search.search_frames
        count = min(len(scenes), -(-frames * len(scenes) // max(sum(map(len, scenes)), 1)))
        spaced = (scenes[n * len(scenes) // count] for n in range(count))
        return [prepare(model, scene, self.sources) for scene in spaced]

    def trial(self, *folds: Fold) -> CrossValidation:
        return CrossValidation(folds, self.sources, self.protocol, self.config.seed)


# Choosing and preparing the scenes.


def with_absent_cameras(scene: Scene) -> Scene:
    """Turns a camera off now and then. Otherwise the networks would never do without one."""
    if scene.images is None:
        return scene
    rng = np.random.default_rng(zlib.crc32(scene.name.encode()))
    most = max(len(images.size) for images in scene.images)
    present = np.repeat(rng.random((len(scene) // _FRAMES + 1, most)) >= _ABSENT, _FRAMES, 0)
    frames = zip(scene.images, present, strict=False)
    return scene.replace(images=[seen.of_cameras(on[: len(seen.size)]) for seen, on in frames])


def for_training(scene: Scene, protocol: Protocol) -> Scene:
    """Drops the detections that cannot be labelled, and turns a camera off now and then.

    A detection where nothing was labelled is not known to be false, so it teaches nothing.
    """
    assert scene.truth is not None
    kept = without_unscorable(scene, scene.truth, scene.detections, protocol.match_distance)
    return with_absent_cameras(scene.replace(detections=without_distractors(scene, kept)))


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


# Plain BP.


def _fit(job: Job, trained_on: str) -> Model:
    """Fits plain BP and searches for better values. For NEBP, it adds untrained networks."""
    config = job.config
    model = fit_model(job.training, job.protocol.classes, config.tracker, config.fitting)
    if job.modules.gnn is not None:  # A fault in it should not show only after the search.
        with_networks(model, job.training, job.sources, config, job.modules)
    if frames := config.search.class_search_frames:
        # Each class goes its own way. Gaussian beliefs stand in for particles: they cost a tenth,
        # and add no noise.
        subset = job.subset(model, job.training, frames)
        gains = np.array([search.least_gain(subset, [name]) for name in model.classes])
        judge = job.trial(Fold(subset, subset))
        found = search.search(model.with_belief("gaussian"), judge, search.STATISTICS * 2, gains)
        model = found.with_belief(model.config.belief)
    if config.search.tune:  # All classes share these values.
        model = model.with_parameters(**REPORT_WEAK, score_weights=(0, 1), bias=-np.inf)
        subset = job.subset(model, job.training)
        names = search.IN_IMAGES * model.in_images + search.SHARED
        gain = search.least_gain(subset, model.classes)
        model = search.search(model, job.trial(Fold(subset, subset)), names, gain)
    if config.method == "nebp":
        model = with_networks(model, job.training, job.sources, config, job.modules)
    return dataclasses.replace(model, trained_on=trained_on)


# The networks: their training, their folds and their calibration.


def first_checkpoint(untrained: Model) -> Checkpoint:
    state = optimizer.initial_state(untrained)
    return Checkpoint(untrained, state, state.weights, state.weights)


def _with_omega_and_mu(model: Model) -> Model:
    """Turns both on for training. As in the paper, a variant turns one off only afterwards."""
    matching = model.config.network.matching
    both_on = {"rejection": True, "matching": "add" if matching == "off" else matching}
    return dataclasses.replace(model, config=settings.override(model.config, both_on))


def _train_networks(
    job: Job, run: Checkpoint, scenes: Sequence[Scene], validation: loop.Validation | None
) -> Model:
    """Goes on from `run`, and keeps its checkpoints in the folder of `job`."""
    config, epochs = job.config, job.config.optimizer.epochs
    chunks, whole = loop.plan_chunks(scenes, config, epochs), _with_omega_and_mu(run.model)
    states = loop.train_chunks(whole, run, chunks, job.sources, config, validation)
    run = run_folder.follow(job.folder, run, states, epochs)
    model = optimizer.with_weights(run.model, run.best_weights)
    if not config.optimizer.unrolled_epochs:
        return model
    learned = unrolled.train_unrolled(_with_omega_and_mu(model), scenes, job.sources, config)
    return jax.device_get(unrolled.applied(model, learned))


def _held_out_folds(job: Job, untrained: Model) -> list[Fold]:
    """Trains networks anew without each fold of drives. With a single drive there are no folds."""
    if not (wanted := job.config.search.folds):
        return []
    scenes = job.training + [for_training(scene, job.protocol) for scene in job.validation]
    parts = [part for part in split_by_drive(scenes, wanted) if any(s.detections for s in part)]
    if len(parts) < 2:
        logging.warning("folds need two drives or more, so calibration uses the training scenes")
        return []
    if len(parts) < wanted:
        logging.warning("there are drives for only %d of the %d folds", len(parts), wanted)
    frames = -(-job.config.search.search_frames // len(parts))
    subsets, folds = [job.subset(untrained, part, frames) for part in parts], []
    for n, judged in enumerate(subsets):
        logging.info("for calibration, training networks without fold %d of %d", n + 1, len(parts))
        own = dataclasses.replace(job, folder=run_folder.fold_folder(job.folder, n))
        run = run_folder.resume(own.folder, untrained.trained_on, job.modules)
        others = list(chain(*parts[:n], *parts[n + 1 :]))
        weights = _train_networks(own, run or first_checkpoint(untrained), others, None).weights
        folds.append(Fold(judged, list(chain(*subsets[:n], *subsets[n + 1 :])), weights))
    return folds


def _calibrate(job: Job, model: Model, trial: CrossValidation) -> tuple[Model, Findings]:
    """Chooses the values that depend on the trained networks. Gaussians stand in for particles."""
    config, network, gains = job.config.search, model.config.network, dict[str, search.Gain]()
    off = model.with_belief("gaussian").with_parameters(bias=-np.inf, mu_weight=0)
    logging.info("running the trained networks over %d scene(s)", len(trial.scenes))
    surveys, errors = trial.surveys(off), search.standard_errors(trial.scenes, model.classes)
    if not (config.tune or config.calibrate):
        return model, Findings(surveys, gains)
    found, stages = off, {"with omega and mu off": off}
    if network.rejection:
        screened = search.screen(*trial.replaying(off, surveys))
        found, gains["omega"] = search.calibrate_omega(
            off, trial, screened, errors, config.calibrate
        )
        stages["after calibrating omega"] = found
    if network.matching != "off":
        found, gains["mu"] = search.calibrate_mu(found, trial.figures, errors, config.calibrate)
        stages["after calibrating mu"] = found
    if config.tune:
        # Networks look better on scenes that they have learned, so there a gain must be larger.
        gain = search.least_gain(trial.scenes, model.classes) * (1 if trial.is_held_out else 2)
        found = search.search(found, trial, ["birth_density"], gain)
        stages["after searching the birth rate"] = found
    reached = {name: search.mean_amota(trial(own)) for name, own in stages.items()}
    return found.with_belief(model.config.belief), Findings(surveys, gains, reached)


def train_and_calibrate(job: Job, run: Checkpoint) -> tuple[Model, CrossValidation, Findings]:
    """The finished model; the trial that it was calibrated in; and what that found."""
    config, untrained = job.config, run.model
    subset = job.subset(untrained, job.training)
    seen, unseen = Fold(subset, subset), Fold(job.subset(untrained, job.validation), subset)
    scenes = [for_training(scene, job.protocol) for scene in job.validation]
    validation = loop.Validation(scenes, job.trial(unseen)) if scenes else None
    logging.info("training the networks on %d scene(s)", len(job.training))
    model = _train_networks(job, run, job.training, validation)

    if config.search.tune or config.search.calibrate:  # Validation scenes are too few for that.
        folds = _held_out_folds(job, untrained) or [seen]
    else:
        folds = [unseen if validation else seen]
    trial = job.trial(*folds)
    model, findings = _calibrate(job, model, trial)
    return fit_scores(model, subset, job.sources, job.protocol), trial, findings


# The whole run.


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
    run = run_folder.resume(folder, trained_on, job.modules)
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
    plain = fit_scores(fitted.plain(), subset, job.sources, protocol)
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
