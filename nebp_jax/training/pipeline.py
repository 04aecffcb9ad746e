"""From annotated scenes to a finished model: fit, tune, train, and tune or calibrate again."""

import dataclasses
import hashlib
import json
import logging
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import jax

from nebp_jax import settings
from nebp_jax.data.scene import Scene
from nebp_jax.files import InputError, PathLike, prepare_folder
from nebp_jax.metrics.protocol import Protocol, protocol_of
from nebp_jax.sensors.source import Sources
from nebp_jax.tracking.batch import Prepared, check_sources
from nebp_jax.tracking.model import Model
from nebp_jax.tracking.model_file import save_model
from nebp_jax.training import journal, loop, optimizer, search
from nebp_jax.training.checkpoint import Checkpoint
from nebp_jax.training.config import TrainingConfig
from nebp_jax.training.fitting import fit_model
from nebp_jax.training.initialization import with_networks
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


def train(
    scenes: Sequence[Scene],
    config: TrainingConfig | None = None,
    *,
    sources: Sources | None = None,
    protocol: Protocol | None = None,
    output_dir: PathLike | None = None,
) -> Model:
    """Trains a tracker on scenes with detections and truth, for the classes of `protocol`.

    With `output_dir`, the model and logs are written there, and a killed run resumes from there.
    """
    config, sources = config or TrainingConfig(), sources or {}
    if not any(scene.detections for scene in scenes):
        raise InputError("scenes: there are no detections to train on")
    protocol = protocol or protocol_of(scenes, config.fitting.match_distance)
    folder = None if output_dir is None else prepare_folder(output_dir)
    training, validation = hold_out(scenes, config.validation_share)
    trained_on = describe(scenes, config)
    run = journal.resume(folder, trained_on)
    fitted = (
        run.model if run else fit_model(training, protocol.classes, config.tracker, config.fitting)
    )
    if not run and config.method == "nebp":
        fitted = with_networks(fitted, training, sources, config.seed)
    fitted = dataclasses.replace(fitted, trained_on=trained_on)
    check_sources(fitted, scenes, sources)

    def judge(scenes: Sequence[Prepared]) -> search.Judge:
        return search.make_judge(scenes, sources, protocol, config.seed)

    subset = search.prepare_subset(fitted, training, sources, config.search)
    plain_subset = search.prepare_subset(fitted.plain(), training, {}, config.search)
    places = run.places if run else {}
    if config.search.tune and not run:
        places = search.tune(fitted.plain(), judge(plain_subset))
    model = search.at_places(fitted, places) if places else fitted

    if config.method == "nebp":
        state = optimizer.initial_state(model)
        run = run or Checkpoint(fitted, places, state, state.weights)
        validate = None
        if validation:
            validate = judge(search.prepare_subset(fitted, validation, sources, config.search))
        chunks = loop.plan_chunks(training, config)
        states = loop.train_chunks(model, run, chunks, sources, config, validate)
        run = journal.follow(folder, run, states, len(chunks))
        fitted = dataclasses.replace(fitted, bp_parameters=model.parameters)
        model = optimizer.with_weights(fitted, run.best_weights)
        if places:
            model = search.at_places(model, search.tune(model, judge(subset), places))
        if config.search.calibrate and config.tracker.network.rejection:
            model = search.calibrate(model, judge(subset))
        plain = fit_scores(model.plain(), plain_subset, sources, protocol)
        model = dataclasses.replace(model, bp_parameters=plain.parameters)
    model = fit_scores(model, subset, sources, protocol)
    if folder is not None and jax.process_index() == 0:
        save_model(Path(folder, "model.npz"), model)
    return model
