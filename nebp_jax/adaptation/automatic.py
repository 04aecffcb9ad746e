"""Tracks recorded scenes, and first estimates what the model lacks. This is the public `track`."""

import logging
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from nebp_jax.data.scene import Boxes, Scene, checked_scene, class_names, data_set_of
from nebp_jax.files import InputError
from nebp_jax.method.model import Model
from nebp_jax.method.plain import PlainConfig
from nebp_jax.sensors.sources import Sources
from nebp_jax.tracking import scenes as tracking
from nebp_jax.tracking.boxes import thresholds_of
from nebp_jax.tracking.links import LASTING, are_mostly_single
from nebp_jax.tracking.scenes import Judged, track_and_judge

Fallback = PlainConfig | Literal["estimate"] | None

_FEW = 50
"""From fewer detections, an estimate is less sure than the usual values for metres and seconds."""
_IF_ADAPTED = "Check their time stamps and any values that you have set, or train with labels"


def track(
    model: Model,
    scenes: Sequence[Scene],
    *,
    sources: Sources | None = None,
    seed: int = 0,
    offline: bool = False,
    fallback: Fallback = "estimate",
    adapt: bool | None = None,
) -> list[Boxes]:
    """Tracks recorded scenes.

    Args:
        model: The tracker's parameters and networks.
        scenes: The recordings. Their truth is not read.
        sources: Feature stores by name, for a model that needs them.
        seed: The seed for particles.
        offline: Whether to smooth the tracks, using later frames too.
        fallback: What a class gets that the model has not seen. By default its parameters are
            estimated from all frames. With a `PlainConfig` it gets plain BP with those values.
            With None, and always in nuScenes, it is skipped.
        adapt: With True, the whole model is adapted to the scenes first. With False, nothing is
            estimated, so no track depends on a later frame. By default, a model is adapted only if
            it plainly does not fit. A notice is logged whenever anything is estimated.

    Returns:
        The boxes of each scene. They include weak ones, which are not marked `confident`.
    """
    if not (fallback is None or fallback == "estimate" or isinstance(fallback, PlainConfig)):
        raise InputError(f'fallback: expected a PlainConfig, None or "estimate", got {fallback!r}')
    tracking.report_degrees(np.concatenate([[], *(scene.detections.yaw for scene in scenes)]))
    how = seed, offline, fallback, adapt, "To estimate one that does, call nebp_jax.adapt"
    tracks, used = track_adapting(model, scenes, sources or {}, *how)
    return tracks if used is model else [_on_scale_of(model, used, boxes) for boxes in tracks]


def track_adapting(
    model: Model,
    scenes: Sequence[Scene],
    sources: Sources,
    seed: int,
    offline: bool,
    fallback: Fallback,
    adapt: bool | None,
    remedy: str,
    advance: Callable[[int, int], None] | None = None,
) -> tuple[list[Boxes], Model]:
    """Does the work of `track`, whose arguments it takes. It also returns the model that it used.

    If the model does not fit and may not be adapted, a notice ends with `remedy`.
    `advance` is told how many more frames are done, and of how many.
    """
    scenes = list(map(checked_scene, scenes))
    is_nuscenes = data_set_of(scenes).format == "nuscenes"
    may_estimate = adapt or (adapt is None and not is_nuscenes)
    new_classes = fallback == "estimate" and not is_nuscenes
    for_unseen: PlainConfig | Model | None
    for_unseen = tracking.DEFAULT_FALLBACK if isinstance(fallback, str) else fallback
    adaptable = _count(scenes, None if new_classes or model.in_images else model.classes)

    def run(model: Model, for_unseen: PlainConfig | Model | None) -> Judged:
        return track_and_judge(model, scenes, sources, seed, offline, for_unseen, advance)

    if is_adapted := bool(adapt and _is_enough(scenes, adaptable)):
        logging.info(
            "adapting to the detections, so the parameters come from the whole input, "
            "later frames included; --noadapt turns that off"
        )
        model = _adapted(scenes, model, new_classes)
    elif may_estimate and new_classes and not model.in_images:
        for_unseen = _for_unseen_classes(model, scenes) or for_unseen
    tracking.check_input(model, scenes, sources, for_unseen)
    found = run(model, for_unseen)
    is_empty = not any(boxes.confident.any() for boxes in found.tracks)
    is_misfit = found.model_fit.is_misfit if adapt else found.model_fit.is_gross_misfit
    is_doubtful = is_misfit or (adapt and is_empty)
    if is_doubtful and may_estimate and adaptable and not is_adapted:
        adapted = _adapted(scenes, model, new_classes)
        if _is_convincing(second := run(adapted, for_unseen)):
            logging.warning(
                "the model does not fit these detections, so they were tracked again with "
                "parameters that were estimated from all their frames"
            )
            return second.tracks, adapted
    if found.model_fit.is_misfit:
        advice = _IF_ADAPTED if may_estimate and is_misfit else remedy
        logging.warning("%s", found.model_fit.notice(advice))
    elif is_empty and any(found.tracks):
        logging.warning("no box is confident: the tracks are too short, or their scores too low")
    if may_estimate and (is_misfit or (adapt and not is_adapted)):
        return list(map(_doubting_single_detections, scenes, found.tracks)), model
    return found.tracks, model


def convincing_estimate(model: Model, scenes: Sequence[Scene], new_classes: bool) -> Model | None:
    """Returns `model` adapted to the scenes, or None if that does not explain them well either."""
    adapted = _adapted(scenes, model, new_classes)
    return adapted if _is_convincing(track_and_judge(adapted, scenes, {}, 0, False, None)) else None


def _adapted(scenes: Sequence[Scene], model: Model, new_classes: bool) -> Model:
    from nebp_jax.adaptation.pipeline import adapt  # A run that needs none is spared this import.

    return adapt(scenes, model, new_classes=new_classes)


def _count(scenes: Sequence[Scene], classes: Sequence[str] | None) -> int:
    """Counts the detections of those `classes`, or all detections if that is None."""
    tables = (scene.detections for scene in scenes)
    return sum(len(b) if classes is None else int(b.has_label(classes).sum()) for b in tables)


def _is_enough(scenes: Sequence[Scene], detections: int) -> bool:
    """Tells whether so many `detections` in these scenes give an estimate that can be trusted."""
    return detections >= _FEW and max(map(len, scenes)) >= 2 * LASTING


def _for_unseen_classes(model: Model, scenes: Sequence[Scene]) -> Model | None:
    """Estimates a model of only the classes that `model` lacks, if there are enough detections."""
    unseen = tracking.unseen_classes(model, model.classes, class_names(scenes))
    if not (unseen and _is_enough(scenes, _count(scenes, unseen))):
        return None
    notice = "the model has not seen the class %s; estimating its parameters from all frames"
    logging.warning(notice, tracking.listed(unseen))
    return _adapted([_only(unseen, scene) for scene in scenes], model, new_classes=True)


def _only(classes: Sequence[str], scene: Scene) -> Scene:
    """Leaves out the detections of other classes, but keeps the scans that they were part of."""
    boxes = scene.detections
    scans = {*scene.empty_scans, *zip(boxes.frame.tolist(), boxes.sensor, strict=True)}
    named = sorted(scan for scan in scans if scan[1])
    return scene.replace(detections=boxes[boxes.has_label(classes)], empty_scans=named)


def _is_convincing(run: Judged) -> bool:
    """Tells whether an estimated model has explained the detections well enough to be preferred."""
    has_tracks = any(boxes.confident.any() for boxes in run.tracks)
    return has_tracks and not run.model_fit.is_misfit and run.model_fit.unassociated <= 0.25


def _doubting_single_detections(scene: Scene, tracks: Boxes) -> Boxes:
    """Gives a score of 0 to tracks of one detection, in each class whose tracks are mostly such.

    That is what a model makes of clutter that it does not expect, or of objects that it loses.
    """
    _, track = np.unique(tracks.identity, return_inverse=True)
    detections, is_kept = np.bincount(track, tracks.detection >= 0), np.ones(len(tracks), bool)
    for label in set(tracks.label) if len(scene) >= LASTING else ():
        rows = tracks.label == label
        if are_mostly_single(detections[np.unique(track[rows & tracks.confident])]):
            is_kept[rows] = detections[track[rows]] > 1
    return tracks.replace(confident=tracks.confident & is_kept, score=tracks.score * is_kept)


def _on_scale_of(model: Model, adapted: Model, tracks: Boxes) -> Boxes:
    """Scales the scores of `adapted`, so that the thresholds of `model` mark the same boxes."""
    given, used = thresholds_of(model, tracks), thresholds_of(adapted, tracks)
    factor = np.divide(given, used, out=np.ones(len(tracks)), where=(given > 0) & (used > 0))
    return tracks.replace(score=factor * tracks.score)
