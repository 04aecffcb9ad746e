"""The scenes and settings of one training run, which all its stages work with."""

import dataclasses
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from nebp_jax.data.scene import Scene
from nebp_jax.method.model import Model
from nebp_jax.method.model_file import Modules
from nebp_jax.metrics.hota import without_distractors
from nebp_jax.metrics.protocol import Protocol, judgeable
from nebp_jax.sensors.source import Sources
from nebp_jax.tracking.preparation import Prepared
from nebp_jax.training import search
from nebp_jax.training.config import TrainingConfig
from nebp_jax.training.scoring import fit_scores
from nebp_jax.training.trial import Fold, Trial


def _as_far_as_labelled(scene: Scene, protocol: Protocol) -> Scene:
    """A detection where nothing was labelled is not known to be false, so it teaches nothing."""
    assert scene.truth is not None
    kept = judgeable(scene, scene.truth, scene.detections, protocol.match_distance)
    return scene.replace(detections=without_distractors(scene, kept))


def for_training(scene: Scene, protocol: Protocol) -> Scene:
    """Without the detections that cannot be labelled, and with a camera out now and then."""
    return with_absent_cameras(_as_far_as_labelled(scene, protocol))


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
        frames = frames or self.config.search.search_frames
        return search.prepare_subset(model, scenes, self.sources, frames)

    def with_fitted_scores(self, model: Model, subset: Sequence[Prepared]) -> Model:
        return fit_scores(model, subset, self.sources, self.protocol)

    def trial(self, *folds: Fold) -> Trial:
        return Trial(folds, self.sources, self.protocol, self.config.seed)

    def tune(self, model: Model, subset: Sequence[Prepared], *names: str) -> Model:
        """Searches values of plain BP that all classes share."""
        gain = search.least_gain(subset, model.classes)
        return search.search(model, self.trial(Fold(subset, subset)), names, gain)

    def tune_each(self, model: Model, subset: Sequence[Prepared], *names: str) -> Model:
        """Gaussian beliefs stand in for particles: they cost a tenth, and add no noise."""
        gains = np.array([search.least_gain(subset, [name]) for name in model.classes])
        judge = self.trial(Fold(subset, subset))
        found = search.search(model.with_belief("gaussian"), judge, names, gains)
        return found.with_belief(model.config.belief)


# Makes training scenes show what users' scenes will.

_ABSENT, _FRAMES = 0.1, 20


def with_absent_cameras(scene: Scene) -> Scene:
    """Now and then a camera is out for a while. Else the networks would never do without one."""
    if scene.images is None:
        return scene
    rng = np.random.default_rng(zlib.crc32(scene.name.encode()))
    most = max(len(images.size) for images in scene.images)
    present = np.repeat(rng.random((len(scene) // _FRAMES + 1, most)) >= _ABSENT, _FRAMES, 0)
    frames = zip(scene.images, present, strict=False)
    return scene.replace(images=[own.of_cameras(kept[: len(own.size)]) for own, kept in frames])
