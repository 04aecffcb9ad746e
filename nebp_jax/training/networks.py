"""The stages of a run that concern the networks: training them, their folds and calibration."""

import dataclasses
import logging
from collections.abc import Sequence
from itertools import chain

import jax
import numpy as np

from nebp_jax import settings
from nebp_jax.data.scene import Scene
from nebp_jax.method.model import Model
from nebp_jax.training import calibration, journal, loop, optimizer, search, unrolled
from nebp_jax.training.calibration import Gain
from nebp_jax.training.checkpoint import Checkpoint
from nebp_jax.training.job import Job, for_training
from nebp_jax.training.report import Findings
from nebp_jax.training.trial import Fold, Trial, split_by_drive


def _with_omega_and_mu(model: Model) -> Model:
    """Both are always trained. As in the paper, a variant turns one off afterwards."""
    off = model.config.network.matching == "off"
    config = settings.override(
        model.config, {"rejection": True} | ({"matching": "add"} if off else {})
    )
    return dataclasses.replace(model, config=config)


def _train_networks(
    job: Job, run: Checkpoint, scenes: Sequence[Scene], validation: loop.Validation | None
) -> Model:
    """Goes on from `run`, and keeps its checkpoints in the folder of `job`."""
    config, epochs = job.config, job.config.optimizer.epochs
    chunks, whole = loop.plan_chunks(scenes, config, epochs), _with_omega_and_mu(run.model)
    states = loop.train_chunks(whole, run, chunks, job.sources, config, validation)
    run = journal.follow(job.folder, run, states, epochs)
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
        own = dataclasses.replace(job, folder=journal.fold_folder(job.folder, n))
        run = journal.resume(own.folder, untrained.trained_on, job.modules)
        others = list(chain(*parts[:n], *parts[n + 1 :]))
        weights = _train_networks(own, run or first_checkpoint(untrained), others, None).weights
        folds.append(Fold(judged, list(chain(*subsets[:n], *subsets[n + 1 :])), weights))
    return folds


def first_checkpoint(untrained: Model) -> Checkpoint:
    state = optimizer.initial_state(untrained)
    return Checkpoint(untrained, state, state.weights, state.weights)


def _calibrate(job: Job, model: Model, trial: Trial) -> tuple[Model, Findings]:
    """Chooses the values that depend on the trained networks. Gaussians stand in for particles."""
    config, network, gains = job.config.search, model.config.network, dict[str, Gain]()
    off = model.with_belief("gaussian").with_parameters(bias=-np.inf, mu_weight=0)
    logging.info("running the trained networks over %d scene(s)", len(trial.scenes))
    surveys, errors = trial.surveys(off), search.standard_errors(trial.scenes, model.classes)
    if not (config.tune or config.calibrate):
        return model, Findings(surveys, gains)
    found, stages = off, {"with omega and mu off": off}
    if network.rejection:
        screened = calibration.screen(*trial.replaying(off, surveys))
        found, gains["omega"] = calibration.calibrate_omega(
            off, trial, screened, errors, config.calibrate
        )
        stages["after calibrating omega"] = found
    if network.matching != "off":
        found, gains["mu"] = calibration.calibrate_mu(
            found, trial.figures, errors, config.calibrate
        )
        stages["after calibrating mu"] = found
    if config.tune:
        # Networks look better on scenes that they have learned, so there a gain must be larger.
        gain = search.least_gain(trial.scenes, model.classes) * (1 if trial.is_held_out else 2)
        found = search.search(found, trial, ["birth_density"], gain)
        stages["after searching the birth rate"] = found
    reached = {name: search.mean_amota(trial(own)) for name, own in stages.items()}
    return found.with_belief(model.config.belief), Findings(surveys, gains, reached)


def train_and_calibrate(job: Job, run: Checkpoint) -> tuple[Model, Trial, Findings]:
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
    return job.with_fitted_scores(model, subset), trial, findings
