"""Leads from labelled scenes to a finished model: fit, tune, train, calibrate and report.

`train`, at the end of this file, joins the stages. They all work on one `Job`, which holds the
scenes and the settings of the run.
"""

import dataclasses
import logging
import zlib
from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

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
from nebp_jax.metrics.protocol import Protocol, truth_of, without_unscorable
from nebp_jax.runtime.programs import make_room_to_compile
from nebp_jax.sensors.sources import Sources, check_scenes
from nebp_jax.tracking.preparation import Prepared, check_sources, prepare
from nebp_jax.training import loop, optimizer, progress, run_folder, search, unrolled
from nebp_jax.training.config import TrainingConfig
from nebp_jax.training.fitting import fit_model
from nebp_jax.training.initialization import config_and_protocol, with_networks
from nebp_jax.training.report import Findings, make_report, publish
from nebp_jax.training.run_folder import Checkpoint
from nebp_jax.training.similarity import report_if_useless
from nebp_jax.training.validation import CrossValidation, Fold, fit_scores, hold_out, split_by_drive

_OUTAGE_SHARE = 0.1
"""The share of the time for which each camera is turned off in training."""
_OUTAGE_FRAMES = 20
"""The number of frames for which a camera stays on or off before that is drawn again."""
_SECONDS_PER_FRAME = 0.002
"""A rough cost of tracking and scoring one frame with plain BP. Only the progress bar uses it."""
_FINISHING = "finishing"
"""The name of the last stage, which fits the track scores and makes the report."""


@dataclasses.dataclass(frozen=True)
class Job:
    """The scenes and settings that every stage of one run works with.

    Args:
        training: The scenes to learn from, after `for_training`.
        validation: The held-out scenes, as they were read. There may be none.
        config: The settings.
        sources: The sources of sensor features, by name.
        protocol: The rules by which tracks are scored.
        modules: The user's own Flax modules, if there are any.
    """

    training: list[Scene]
    validation: list[Scene]
    config: TrainingConfig
    sources: Sources
    protocol: Protocol
    modules: Modules

    def subset(self, model: Model, scenes: Sequence[Scene], frames: int = 0) -> list[Prepared]:
        """Picks evenly spaced scenes, and prepares them for tracking.

        Args:
            model: The model that will track them.
            scenes: The scenes to pick from.
            frames: About how many frames to pick in all; with 0, the setting `search_frames`.

        Returns:
            The picked scenes with their measurements.
        """
        frames = frames or self.config.search.search_frames
        count = min(len(scenes), -(-frames * len(scenes) // max(sum(map(len, scenes)), 1)))
        spaced = (scenes[n * len(scenes) // count] for n in range(count))
        return [prepare(model, scene, self.sources) for scene in spaced]

    def judge(self, *folds: Fold) -> CrossValidation:
        """Makes a function that scores candidate models by tracking labelled scenes.

        Args:
            *folds: The scenes to judge on, each group with the networks that track it.

        Returns:
            A callable that gives a candidate's AMOTA in each class.
        """
        return CrossValidation(folds, self.sources, self.protocol, self.config.seed)

    def judge_on_training(self, model: Model, frames: int = 0) -> CrossValidation:
        """Makes a function that scores candidate models on evenly spaced training scenes.

        Args:
            model: The model for which the scenes are prepared.
            frames: About how many frames to use; with 0, the setting `search_frames`.

        Returns:
            A callable that gives a candidate's AMOTA in each class.
        """
        subset = self.subset(model, self.training, frames)
        return self.judge(Fold(subset, subset))


class Training(NamedTuple):
    """One training of networks: those of the model, or those of a fold of cross-validation.

    Args:
        stage: The name under which its progress is shown.
        scenes: The scenes to learn from.
        folder: The folder for its checkpoint and losses, or None to write nothing.
        resumed: The checkpoint that an earlier run left there, if there is one.
        held_out: For a fold, the scenes that its networks never see and are judged on.
    """

    stage: str
    scenes: Sequence[Scene]
    folder: Path | None
    resumed: Checkpoint | None
    held_out: Sequence[Scene] = ()


# Preparing the scenes, and planning the run.


def _with_camera_outages(scene: Scene) -> Scene:
    """Returns `scene` with each camera off now and then, so the networks learn to do without it."""
    if scene.images is None:
        return scene
    rng = np.random.default_rng(zlib.crc32(scene.name.encode()))
    cameras = max(len(images.size) for images in scene.images)
    is_on = rng.random((len(scene) // _OUTAGE_FRAMES + 1, cameras)) >= _OUTAGE_SHARE
    frames = zip(scene.images, np.repeat(is_on, _OUTAGE_FRAMES, 0), strict=False)
    return scene.replace(images=[seen.of_cameras(on[: len(seen.size)]) for seen, on in frames])


def for_training(scene: Scene, protocol: Protocol) -> Scene:
    """Drops the detections that cannot be labelled, and turns each camera off now and then.

    A detection in a place where nothing was annotated is not known to be false, so it teaches
    nothing.

    Args:
        scene: A scene with ground truth.
        protocol: The rules by which tracks are scored.

    Returns:
        The scene as the networks learn from it.
    """
    kept = without_unscorable(scene, truth_of(scene), scene.detections, protocol.match_distance)
    return _with_camera_outages(scene.replace(detections=without_distractors(scene, kept)))


def _fold_trainings(job: Job, main: Training, trained_on: str) -> list[Training]:
    """Plans the extra trainings that cross-validate the calibration, if that is asked for.

    The scenes are split into parts, called folds, and each training leaves one fold out. Such a
    training resumes only if the `main` training does. Otherwise its checkpoint is a leftover of
    another run. `trained_on` describes this run's data and settings.
    """
    config = job.config.search
    if job.config.method == "bp" or not config.folds or not (config.tune or config.calibrate):
        return []
    scenes = job.training + [for_training(scene, job.protocol) for scene in job.validation]
    parts = split_by_drive(scenes, config.folds)
    parts = [part for part in parts if any(scene.detections for scene in part)]
    if len(parts) < 2:
        logging.warning("folds need two drives or more, so calibration uses the training scenes")
        return []
    if len(parts) < config.folds:
        logging.warning("there are drives for only %d of the %d folds", len(parts), config.folds)
    trainings = []
    for number, part in enumerate(parts, 1):
        folder = main.folder and main.folder / f"fold_{number}"
        resumed = main.resumed and run_folder.resume(folder, trained_on, job.modules)
        others = [scene for other in parts if other is not part for scene in other]
        trainings.append(Training(f"training without fold {number}", others, folder, resumed, part))
    return trainings


def _stages(job: Job, trainings: Sequence[Training]) -> dict[str, progress.Stage]:
    """Returns the stages that this run has, in their order, and the work expected of each.

    `trainings` begins with the training of the model's own networks; those for cross-validation
    follow.
    """
    config, stages = job.config, {}
    frames = sum(map(len, job.training))
    searched = min(frames, config.search.search_frames)

    def add(name: str, work: float, compiling: float, parts: float = 1) -> None:
        """Adds a stage to the plan that the progress bar follows.

        Args:
            name: The name of the stage.
            work: Its cost, as a number of frames that plain BP would track in the same time.
            compiling: The seconds that it is expected to spend on compiling.
            parts: The number of results that it will log. With 0, the stage is left out.

        Returns:
            Nothing. The stage is stored in the enclosing function's `stages`.
        """
        if parts > 0:
            stages[name] = progress.Stage(_SECONDS_PER_FRAME * work + compiling, parts, compiling)

    if not trainings[0].resumed:
        add("fitting BP", frames, 1)
        if by_class := min(frames, config.search.class_search_frames):
            add("tuning each class", 60 * by_class, 15, len(search.OF_EACH_CLASS))
        if config.search.tune:
            add("tuning BP", 25 * searched, 15, len(search.shared_names(in_images(job.training))))
    if config.method == "nebp":
        for number, training in enumerate(trainings):
            epoch = 8 * sum(map(len, training.scenes))
            left = config.optimizer.epochs - (training.resumed.epoch if training.resumed else 0)
            add(training.stage, left * epoch, 3 if number else 50, left)
            passes = config.optimizer.unrolled_epochs
            add(f"{training.stage} through BP", 5 * passes * epoch, 30 if number else 150, passes)
        if config.search.tune or config.search.calibrate:
            # Each setting also has a fixed cost, which matters when there are few frames.
            add("calibrating the networks", 200 * (searched + 200), 15, search.CALIBRATION_PARTS)
    add(_FINISHING, 12 * searched, 8)
    return stages


# Plain BP.


def _fit(job: Job, trained_on: str) -> Model:
    """Fits and tunes the statistical model, and for NEBP adds untrained networks to it.

    `trained_on` describes the run's data and settings, and is stored in the model.
    """
    config = job.config
    model = fit_model(job.training, job.protocol.classes, config.tracker, config.fitting)
    if job.modules.gnn is not None:  # A fault in the user's GNN should show before the searches.
        with_networks(model, job.training, job.sources, config, job.modules)
    if config.search.class_search_frames:
        progress.begin("tuning each class")
        judge = job.judge_on_training(model, config.search.class_search_frames)
        gains = np.array([search.least_gain(judge.scenes, [name]) for name in model.classes])
        # Gaussian beliefs stand in for particles: they cost a tenth, and add no noise.
        tuned = search.search(model.with_belief("gaussian"), judge, search.OF_EACH_CLASS, gains)
        model = tuned.with_belief(model.config.belief)
    if config.search.tune:
        progress.begin("tuning BP")
        model = model.with_parameters(**REPORT_WEAK, score_weights=(0, 1), bias=-np.inf)
        judge = job.judge_on_training(model)
        gain = search.least_gain(judge.scenes, model.classes)
        model = search.search(model, judge, search.shared_names(model.in_images), gain)
    if config.method == "nebp":
        model = with_networks(model, job.training, job.sources, config, job.modules)
    return model.replace(trained_on=trained_on)


# The networks: their training and their calibration.


def _with_omega_and_mu(model: Model) -> Model:
    """Returns `model` with both corrections of the GNN on, as they must be during training.

    They are omega, which rejects false alarms, and mu, which favours pairs that look alike. As in
    the paper, an ablation turns a correction off only after training.
    """
    matching = model.config.network.matching
    both_on = {"rejection": True, "matching": "add" if matching == "off" else matching}
    return model.replace(config=settings.override(model.config, both_on))


def _train_networks(
    job: Job, untrained: Model, training: Training, validation: loop.Validation | None = None
) -> Model:
    """Trains the networks on the scenes of `training`, from its checkpoint or from `untrained`.

    Returns the model with the weights of the epoch that `validation` rates highest, or else of the
    last epoch.
    """
    config, epochs = job.config, job.config.optimizer.epochs
    progress.begin(training.stage)
    start = training.resumed or Checkpoint.first(untrained)
    chunks = loop.plan_chunks(training.scenes, config, epochs)
    learner = _with_omega_and_mu(start.model)
    states = loop.train_chunks(learner, start, chunks, job.sources, config, validation)
    end = run_folder.follow(training.folder, start, states, epochs)
    model = optimizer.with_weights(end.model, end.best_weights)
    if not config.optimizer.unrolled_epochs:
        return model
    progress.begin(f"{training.stage} through BP")
    learner = _with_omega_and_mu(model)
    learned = unrolled.train_unrolled(learner, training.scenes, job.sources, config)
    return jax.device_get(unrolled.applied(model, learned))


def _train_folds(job: Job, untrained: Model, trainings: Sequence[Training]) -> list[Fold]:
    """Trains a set of networks for each fold of cross-validation, starting from `untrained`.

    Returns each set with the held-out scenes on which it is to be judged.
    """
    frames = -(-job.config.search.search_frames // len(trainings))
    subsets = [job.subset(untrained, training.held_out, frames) for training in trainings]
    folds = []
    for n, training in enumerate(trainings):
        weights = _train_networks(job, untrained, training).weights
        folds.append(Fold(subsets[n], list(chain(*subsets[:n], *subsets[n + 1 :])), weights))
    return folds


def _calibrate(job: Job, model: Model, judge: CrossValidation) -> tuple[Model, Findings]:
    """Tunes how strongly the GNN's corrections act, as the paper does, and then the birth rate.

    The corrections are omega, which rejects false alarms, and mu, which favours pairs that look
    alike. `judge` scores each candidate by tracking labelled scenes.

    Returns the calibrated `model`, and what the report needs to know. Without the settings `tune`
    and `calibrate`, it only measures the networks. Gaussian beliefs stand in for particles.
    """
    config, network = job.config.search, model.config.network
    best = model.with_belief("gaussian").with_parameters(bias=-np.inf, mu_weight=0)
    progress.log(f"running the trained networks over {len(judge.scenes)} scene(s)")
    predictions = judge.predictions(best)
    if not (config.tune or config.calibrate):
        return model, Findings(predictions)
    errors = search.standard_errors(judge.scenes, model.classes)
    gains, stages = {}, {"with omega and mu off": best}
    if network.rejection:
        screened = search.screen(*judge.replaying(best, predictions))
        best, gain = search.calibrate_omega(best, judge, screened, errors, config.calibrate)
        gains["omega"], stages["after calibrating omega"] = gain, best
    if network.matching != "off":
        best, gain = search.calibrate_mu(best, judge.figures, errors, config.calibrate)
        gains["mu"], stages["after calibrating mu"] = gain, best
    if config.tune:
        # Networks look better on scenes that they have learned, so there a gain must be larger.
        needed = search.least_gain(judge.scenes, model.classes) * (1 if judge.is_held_out else 2)
        best = search.search(best, judge, ["birth_density"], needed, judge.is_held_out)
        stages["after searching the birth rate"] = best
    reached = {name: judge(candidate) for name, candidate in stages.items()}
    return best.with_belief(model.config.belief), Findings(predictions, gains, reached)


def _train_and_calibrate(
    job: Job, untrained: Model, main: Training, folds: Sequence[Training]
) -> tuple[Model, CrossValidation, Findings]:
    """Trains the networks of `untrained`, calibrates their outputs, and fits the track score.

    `main` is the training of the model's own networks, and `folds` are the extra trainings for
    cross-validation. Returns the finished model, the `CrossValidation` that scored the candidates
    of calibration, and the results for the report.
    """
    judge = job.judge_on_training(untrained)
    learned, validation = judge.scenes, None
    if job.validation:
        unseen = Fold(job.subset(untrained, job.validation), learned)
        scenes = [for_training(scene, job.protocol) for scene in job.validation]
        validation = loop.Validation(scenes, job.judge(unseen))
    model = _train_networks(job, untrained, main, validation)

    if folds:
        judge = job.judge(*_train_folds(job, untrained, folds))
    calibrates = job.config.search.tune or job.config.search.calibrate
    if validation and not calibrates:  # The validation scenes are too few to calibrate on.
        judge = job.judge(unseen)
    progress.begin("calibrating the networks" if calibrates else _FINISHING)
    model, findings = _calibrate(job, model, judge)
    progress.begin(_FINISHING)
    return fit_scores(model, learned, job.sources, job.protocol), judge, findings


# The whole run.


def _check_arguments(scenes: Sequence[Scene], config: TrainingConfig, modules: Modules) -> None:
    """Refuses arguments of `train` that do not go together, and warns of unused features."""
    reads_vectors = "vector" in config.tracker.network.features
    if not any(scene.detections for scene in scenes):
        raise InputError("scenes: there are no detections to train on")
    if config.optimizer.unrolled_epochs and in_images(scenes):
        raise InputError("unrolled_epochs: training through BP is not for boxes in images")
    if modules.encoder is not None and not reads_vectors:
        raise InputError("encoder: it is for features=('box', 'vector')")
    if modules.gnn is not None and (modules.encoder is not None or config.method != "nebp"):
        raise InputError("gnn: it is for method='nebp', and takes the place of any encoder too")
    if not reads_vectors and has_features(scenes):
        logging.warning("the detections' features have no effect without --features=box,vector")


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
    """Trains a tracker on scenes that have detections and ground truth.

    It fits the statistical model of each class and sensor, and tunes some of its values. For
    NEBP it then trains the networks on the tracker's own runs (the paper's section VI),
    calibrates omega and mu, and fits the track score.

    A terminal or a notebook shows a progress bar with the time left. The stages, their results
    and the report go to Python's `logging`; to see them, call
    `logging.basicConfig(level=logging.INFO)` first.

    Args:
        scenes: The labelled scenes. Whole drives among them are held out for validation.
        config: The settings, from `training_config`; by default its defaults.
        sources: The sources of the sensor features that `config` names, such as
            `{"bev": open_store(folder)}`. By default there are none.
        protocol: The classes to track and the rules of scoring; by default those of the scenes'
            data set. In your own data, every class of the ground truth counts at any range.
        output_dir: A folder for the model, the checkpoint, the losses and the report. A killed run
            resumes from it when it is given the same arguments. By default nothing is written.
        encoder: A Flax module from `[N, length]` to `[N, any]` that replaces the MLP for feature
            vectors. It gets them once they are centred and shrunk, and needs
            `features=("box", "vector")`. Files hold no code, so `load_model` and
            `Tracker.restore` need `encoder=` again.
        gnn: A Flax module from `Graph` to `Logits` that replaces the paper's `Gnn`, and any
            encoder too. `load_model`, `Tracker.restore` and a resumed `train` need `gnn=` again,
            and the commands cannot open such a model.

    Returns:
        The trained model.

    Raises:
        InputError: The scenes lack detections, ground truth or features that `config` needs; the
            arguments do not go together; or `output_dir` holds the checkpoint of a run with other
            data or settings.
    """
    config, sources, modules = config or TrainingConfig(), sources or {}, Modules(encoder, gnn)
    _check_arguments(scenes, config, modules)
    config, protocol = config_and_protocol(scenes, config, protocol)
    folder = None if output_dir is None else prepare_folder(output_dir)
    if folder is not None:
        check_output(folder / "model.npz")  # A fault should show before hours of training.
    training, validation = hold_out(scenes, config.validation_share)
    training = [for_training(scene, protocol) for scene in training]
    job = Job(training, validation, config, sources, protocol, modules)
    check_scenes(run_folder.sources_in_use(config, sources), scenes)
    trained_on = run_folder.describe(scenes, config, sources, protocol)
    resumed = run_folder.resume(folder, trained_on, modules)
    main = Training("training the networks", training, folder, resumed)
    folds = _fold_trainings(job, main, trained_on)
    make_room_to_compile()
    logging.info(
        "the tracker is compiled for each size of scene as it comes up. In a first run that takes "
        "minutes in all; with the cache of compiled code, later runs are spared most of it"
    )
    with progress.shown(_stages(job, [main, *folds])):
        fitted = resumed.model if resumed else _fit(job, trained_on)
        check_sources(fitted, scenes, sources)
        for scene in scenes:
            check_kind(fitted, scene.detections, f"scene {scene.name}")
        report_if_useless(fitted)
        report_outside_in(scenes, fitted)
        if config.method == "nebp":
            model, judge, findings = _train_and_calibrate(job, fitted, main, folds)
        progress.begin(_FINISHING)
        plain_judge = job.judge_on_training(fitted.plain())
        plain = fit_scores(fitted.plain(), plain_judge.scenes, sources, protocol)
        if config.method == "nebp":
            model = model.replace(bp_parameters=plain.parameters)
        else:
            model = plain.replace(trained_on=trained_on)
            judge, findings = plain_judge, Findings()
        # nuScenes's region has served in training, and must not follow the model to other data.
        finished = model.with_parameters(region=config.fitting.region or np.inf)
        folder = folder if jax.process_index() == 0 else None
        if folder is not None:
            save_model(folder / "model.npz", finished)
        progress.log(f"tracking {len(judge.scenes)} scene(s) with the finished model", 0.5)
        publish(make_report(model, judge, findings), folder)
    return finished
