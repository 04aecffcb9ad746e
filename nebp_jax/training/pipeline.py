"""From annotated scenes to a finished model: fit, search, train, and search again."""

import dataclasses
import hashlib
import json
import logging
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from nebp_jax import settings
from nebp_jax.data.scene import Scene, has_features, in_images
from nebp_jax.files import InputError, PathLike, prepare_folder
from nebp_jax.method.measurements import check_kind
from nebp_jax.method.model import Model
from nebp_jax.method.model_file import save_model
from nebp_jax.method.plain import REPORT_WEAK
from nebp_jax.metrics.hota import without_distractors
from nebp_jax.metrics.protocol import Protocol, protocol_of
from nebp_jax.metrics.unscored import judgeable
from nebp_jax.sensors.source import Sources
from nebp_jax.tracking.batch import Prepared, check_sources
from nebp_jax.tracking.scenes import report_outside
from nebp_jax.training import journal, loop, optimizer, search, unrolled
from nebp_jax.training.augmentation import with_absent_cameras
from nebp_jax.training.checkpoint import Checkpoint
from nebp_jax.training.config import TrainingConfig
from nebp_jax.training.fitting import fit_model
from nebp_jax.training.initialization import with_networks
from nebp_jax.training.likeness import by_truth, report_if_useless, with_likeness
from nebp_jax.training.scoring import fit_scores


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


def _as_far_as_labelled(scene: Scene, protocol: Protocol) -> Scene:
    """A detection where nothing was labelled is not known to be false, so it teaches nothing."""
    assert scene.truth is not None
    kept = judgeable(scene, scene.truth, scene.detections, protocol.match_distance)
    return scene.replace(detections=without_distractors(scene, kept))


def describe(scenes: Sequence[Scene], config: TrainingConfig) -> str:
    """`Model.trained_on`."""
    digest = hashlib.sha256()
    for scene in scenes:
        for boxes in (scene.detections, scene.truth):
            assert boxes is not None
            digest.update(boxes.center.round(2).tobytes() + boxes.score.round(3).tobytes())
    data = {
        "scenes": sorted({scene.name for scene in scenes}),
        "detections": sorted({scene.detector for scene in scenes}),
        "boxes": digest.hexdigest()[:16],
        "devices": jax.device_count(),
    }
    return json.dumps(data | settings.flatten(config))


@dataclasses.dataclass(frozen=True)
class _Job:
    """What every stage of one run works with."""

    training: list[Scene]
    validation: list[Scene]
    config: TrainingConfig
    sources: Sources
    protocol: Protocol
    folder: Path | None
    encoder: Any

    def subset(self, model: Model, scenes: Sequence[Scene], frames: int = 0) -> list[Prepared]:
        frames = frames or self.config.search.search_frames
        return search.prepare_subset(model, scenes, self.sources, frames)

    def scored(self, model: Model, subset: Sequence[Prepared]) -> Model:
        return fit_scores(model, subset, self.sources, self.protocol)

    def judge(self, subset: Sequence[Prepared], scored_on: Sequence[Prepared]) -> search.Judge:
        """Of what users would get: a learned score, or a threshold that counts, is fitted."""
        judge = search.make_judge(subset, self.sources, self.protocol, self.config.seed)

        def with_scores(model: Model) -> Model:
            counts = model.in_images or "scorer" in (model.weights or {})
            return self.scored(model, scored_on) if counts else model

        return lambda model: judge(with_scores(model))

    def tune(self, model: Model, subset: Sequence[Prepared], *names: str) -> Model:
        """All classes together. Networks know these scenes, so with them a gain counts half."""
        gain = search.least_gain(subset, model.classes) * (2 if model.weights else 1)
        return search.search(model, self.judge(subset, subset), names, gain)

    def tune_each(self, model: Model, subset: Sequence[Prepared], *names: str) -> Model:
        """Gaussian beliefs stand in for particles: they cost a tenth, and add no noise."""
        gains = np.array([search.least_gain(subset, [name]) for name in model.classes])
        found = search.search(
            model.with_belief("gaussian"), self.judge(subset, subset), names, gains
        )
        return found.with_belief(model.config.belief)

    def calibrate(self, model: Model, subset: Sequence[Prepared]) -> Model:
        """All classes together, and then alone those that have tracks enough to tell."""
        judge, names = self.judge(subset, subset), ("bias", "temperature")
        gains = np.array([search.least_own_gain(subset, name) for name in model.classes])
        found = model.with_belief("gaussian")
        for gain in (search.least_gain(subset, model.classes), gains):
            found = search.search(found, judge, names, gain)
        return found.with_belief(model.config.belief)


def _fit(job: _Job, trained_on: str) -> Model:
    """Plain BP, fitted and searched; and for NEBP, untrained networks."""
    config = job.config
    model = fit_model(job.training, job.protocol.classes, config.tracker, config.fitting)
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
        if "vector" in config.tracker.network.features:
            distance = config.fitting.match_distance
            model = with_likeness(model, [by_truth(scene, distance) for scene in job.training])
            model = dataclasses.replace(model, encoder=job.encoder)
        model = with_networks(model, job.training, job.sources, config.seed)
    return dataclasses.replace(model, trained_on=trained_on)


def _whole(model: Model) -> Model:
    """With omega and mu both in use. As in the paper, a variant turns one off after training."""
    off = model.config.network.matching == "off"
    config = settings.override(
        model.config, {"rejection": True} | ({"matching": "add"} if off else {})
    )
    return dataclasses.replace(model, config=config)


def _train_networks(job: _Job, run: Checkpoint) -> Model:
    config, start = job.config, _whole(run.model)
    subset = job.subset(start, job.training)
    validate = job.judge(job.subset(start, job.validation), subset) if job.validation else None
    chunks = loop.plan_chunks(job.training, config, config.optimizer.epochs)
    states = loop.train_chunks(start, run, chunks, job.sources, config, validate)
    run = journal.follow(job.folder, run, states, len(chunks))

    model = optimizer.with_weights(run.model, run.best_weights)
    if config.optimizer.unrolled_epochs:
        learned = unrolled.train_unrolled(_whole(model), job.training, job.sources, config)
        model = jax.device_get(unrolled.applied(model, learned))
    return job.scored(_search_again(job, model, subset), subset)


def _search_again(job: _Job, model: Model, subset: Sequence[Prepared]) -> Model:
    """For what depends on the trained networks.

    BP holds false tracks down by high clutter and few births. If omega did so on top of that, true
    objects would go too.
    """
    config, rejects = job.config.search, model.config.network.rejection
    if config.tune:
        names = *["mu_weight"] * model.in_images, *["bias"] * rejects, "birth_density"
        model = model.with_parameters(mu_weight=0) if model.in_images else model
        model = job.tune(model, subset, *names)
    if config.calibrate and rejects:
        model = job.calibrate(model.with_parameters(bias=-np.inf), subset)
    if frames := config.class_search_frames:
        more = job.subset(model, job.training, frames)
        model = job.tune_each(model, more, "clutter_density", "birth_density")
    return model


def train(
    scenes: Sequence[Scene],
    config: TrainingConfig | None = None,
    *,
    sources: Sources | None = None,
    protocol: Protocol | None = None,
    output_dir: PathLike | None = None,
    encoder: Any = None,
) -> Model:
    """Trains a tracker on scenes with detections and truth, for the classes of `protocol`.

    With `output_dir`, the model and logs are written there, and a killed run resumes from there.
    `encoder` is a Flax module for the source `vector`, from [N, length] to [N, any].
    """
    config = config or TrainingConfig()
    if not any(scene.detections for scene in scenes):
        raise InputError("scenes: there are no detections to train on")
    if config.optimizer.unrolled_epochs and in_images(scenes):
        raise InputError("unrolled_epochs: training through BP is not for boxes in images")
    if "vector" not in config.tracker.network.features and encoder is not None:
        raise InputError("encoder: it is for features=('box', 'vector')")
    if "vector" not in config.tracker.network.features and has_features(scenes):
        logging.warning("the detections' features have no effect without --features=box,vector")
    protocol = protocol or protocol_of(scenes, config.fitting.match_distance)
    folder = None if output_dir is None else prepare_folder(output_dir)
    training, validation = hold_out(scenes, config.validation_share)
    training = [with_absent_cameras(_as_far_as_labelled(scene, protocol)) for scene in training]
    job = _Job(training, validation, config, sources or {}, protocol, folder, encoder)
    trained_on = describe(scenes, config)
    run = journal.resume(folder, trained_on, encoder)
    fitted = run.model if run else _fit(job, trained_on)
    check_sources(fitted, scenes, job.sources)
    for scene in scenes:
        check_kind(fitted, scene.detections, f"scene {scene.name}")
    report_if_useless(fitted)
    report_outside(fitted, scenes)

    plain = job.scored(fitted.plain(), job.subset(fitted.plain(), job.training))
    model = dataclasses.replace(plain, trained_on=trained_on)
    if config.method == "nebp":
        state = optimizer.initial_state(fitted)
        model = _train_networks(job, run or Checkpoint(fitted, state, state.weights))
        model = dataclasses.replace(model, bp_parameters=plain.parameters)
    if folder is not None and jax.process_index() == 0:
        save_model(folder / "model.npz", model)
    return model
