"""The public `track`: tracks recorded scenes, and adapts the model to them where that is needed.

A model is adapted if the user asks for that, or if a first run shows that it does not fit. Classes
that it has not seen get estimated parameters in any case, unless the user forbids that.
"""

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
from nebp_jax.tracking.links import LASTING, ModelFit, are_mostly_single

Fallback = PlainConfig | Literal["estimate"] | None
"""What a class gets that the model has not seen: set values, estimated values, or no tracks."""

_FEWEST_DETECTIONS = 50
"""The fewest detections to estimate from. With fewer, the default values are more reliable."""
_ADVICE = "Check their time stamps and any values that you have set, or train with labels"
"""The end of the warning about a model that does not fit, if adapting has not helped either."""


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
    """Tracks the objects in recorded scenes.

    Any estimated parameter comes from all frames, later ones included, and a notice is logged
    whenever anything is estimated. An input with under 50 detections, or under six frames, is too
    short for a good estimate, so it is first tracked with the model as it is.

    Args:
        model: The tracker's parameters and networks.
        scenes: The recordings. Their ground truth is not read.
        sources: Feature stores by name, for a model that needs them, such as
            `{"bev": open_store(folder)}`.
        seed: The seed for particles.
        offline: Whether to smooth the tracks, using later frames too.
        fallback: What a class gets that the model has not seen. With "estimate", its parameters are
            estimated from the detections. With a `PlainConfig`, it gets plain BP with those values.
            With None, and always on nuScenes, the class is skipped.
        adapt: With True, the whole model is adapted to the scenes first, as `bin/track.py` does
            when it is given no model. With False, nothing is estimated, so no track depends on a
            later frame unless `offline` is set. Unseen classes then get the values of
            `PlainConfig()` in place of an estimate. With None, the model is adapted only if it
            plainly does not fit, and never on nuScenes.

    Returns:
        The tracked boxes of each scene. They include weak boxes with low scores, because the metric
        AMOTA rewards recall. The column `confident` marks the others. If the model was adapted, the
        scores are scaled so that `confident(model, tracks)` still picks the confident boxes.

    Raises:
        InputError: A detection is invalid, the scenes are of the wrong kind for the model, or
            features that the model needs are missing.
    """
    if not (fallback is None or fallback == "estimate" or isinstance(fallback, PlainConfig)):
        raise InputError(f'fallback: expected a PlainConfig, None or "estimate", got {fallback!r}')
    tracking.report_degrees(np.concatenate([[], *(scene.detections.yaw for scene in scenes)]))
    options = seed, offline, fallback, adapt, "To estimate one that does, call nebp_jax.adapt"
    tracks, used = track_adapting(model, scenes, sources or {}, *options)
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
    """Tracks recorded scenes, and estimates the model's parameters where asked for or needed.

    This does the work of the public `track`, and also returns the model that was used.

    Args:
        model: The tracker's parameters and networks.
        scenes: The recordings.
        sources: The feature stores by name.
        seed: The seed for particles.
        offline: Whether to smooth the tracks.
        fallback: What a class gets that the model has not seen.
        adapt: Whether to adapt the whole model: always, never, or with None if it does not fit.
        remedy: The advice that ends the warning if the model does not fit and was not adapted.
        advance: A progress callback. It is told how many more frames are done, and the total.

    Returns:
        The boxes of each scene, and the model that made them. The scores are on that model's scale.
    """
    scenes = list(map(checked_scene, scenes))
    is_nuscenes = data_set_of(scenes).format == "nuscenes"
    may_estimate = adapt or (adapt is None and not is_nuscenes)
    new_classes = fallback == "estimate" and not is_nuscenes
    for_unseen: tracking.ForUnseen
    for_unseen = tracking.DEFAULT_FALLBACK if isinstance(fallback, str) else fallback
    adaptable = _count(scenes, None if new_classes or model.in_images else model.classes)
    is_adapted = adapt and _is_enough(scenes, adaptable)
    if is_adapted:
        logging.info(
            "adapting to the detections, so the parameters come from the whole input, "
            "later frames included; --noadapt turns that off"
        )
        model = _adapted(scenes, model, new_classes)
    elif may_estimate and new_classes and not model.in_images:
        for_unseen = _for_unseen_classes(model, scenes) or for_unseen
    tracking.check_input(model, scenes, sources, for_unseen)
    run_inputs = scenes, for_unseen, sources, seed, offline, advance
    tracks, fit = tracking.track_and_judge(model, *run_inputs)

    is_empty = not any(boxes.confident.any() for boxes in tracks)
    is_misfit = fit.is_misfit if adapt else fit.is_gross_misfit
    is_doubtful = is_misfit or (adapt and is_empty)
    if is_doubtful and may_estimate and adaptable and not is_adapted:
        adapted = _adapted(scenes, model, new_classes)
        new_tracks, new_fit = tracking.track_and_judge(adapted, *run_inputs)
        if _is_convincing(new_tracks, new_fit):
            logging.warning(
                "the model does not fit these detections, so they were tracked again with "
                "parameters that were estimated from all their frames"
            )
            return new_tracks, adapted
    if fit.is_misfit:
        logging.warning("%s", fit.notice(_ADVICE if may_estimate and is_misfit else remedy))
    elif is_empty and any(tracks):
        logging.warning("no box is confident: the tracks are too short, or their scores too low")
    if may_estimate and (is_misfit or (adapt and not is_adapted)):
        tracks = list(map(_doubting_single_detections, scenes, tracks))
    return tracks, model


def convincing_estimate(model: Model, scenes: Sequence[Scene], new_classes: bool) -> Model | None:
    """Adapts a model that does not fit, and checks the result with a further run.

    Args:
        model: The model to start from.
        scenes: The recordings.
        new_classes: Whether to add the classes that the model lacks.

    Returns:
        The adapted model, or None if that does not explain the detections well either.
    """
    adapted = _adapted(scenes, model, new_classes)
    return adapted if _is_convincing(*tracking.track_and_judge(adapted, scenes, None, {})) else None


def _adapted(scenes: Sequence[Scene], model: Model, new_classes: bool) -> Model:
    """Returns `model` adapted to the scenes. The slow import of that code is put off until here."""
    from nebp_jax.adaptation.pipeline import adapt

    return adapt(scenes, model, new_classes=new_classes)


def _count(scenes: Sequence[Scene], classes: Sequence[str] | None) -> int:
    """Counts the detections of the `classes` in all scenes, or all detections if that is None."""
    if classes is None:
        return sum(len(scene.detections) for scene in scenes)
    return sum(int(scene.detections.has_label(classes).sum()) for scene in scenes)


def _is_enough(scenes: Sequence[Scene], detections: int) -> bool:
    """Tells whether the number of `detections` and the longest scene suffice to adapt a model."""
    return detections >= _FEWEST_DETECTIONS and max(map(len, scenes)) >= 2 * LASTING


def _for_unseen_classes(model: Model, scenes: Sequence[Scene]) -> Model | None:
    """Estimates a model of only the classes that `model` lacks, or None with too little data."""
    unseen = tracking.unseen_classes(model, model.classes, class_names(scenes))
    if not (unseen and _is_enough(scenes, _count(scenes, unseen))):
        return None
    notice = "the model has not seen the class %s; estimating its parameters from all frames"
    logging.warning(notice, tracking.listed(unseen))
    return _adapted([_only(unseen, scene) for scene in scenes], model, new_classes=True)


def _only(classes: Sequence[str], scene: Scene) -> Scene:
    """Returns `scene` with only the detections of the `classes`. Scans that become empty remain."""
    boxes = scene.detections
    scans = {*scene.empty_scans, *zip(boxes.frame.tolist(), boxes.sensor, strict=True)}
    named = sorted((frame, sensor) for frame, sensor in scans if sensor)
    return scene.replace(detections=boxes[boxes.has_label(classes)], empty_scans=named)


def _is_convincing(tracks: Sequence[Boxes], fit: ModelFit) -> bool:
    """Tells from a run's `tracks` and `fit` whether an adapted model is good enough to be used."""
    has_tracks = any(boxes.confident.any() for boxes in tracks)
    return has_tracks and not fit.is_misfit and fit.unassociated <= 0.25


def _doubting_single_detections(scene: Scene, tracks: Boxes) -> Boxes:
    """Sets the score of single-detection tracks to 0, in classes where they are the rule.

    A model makes such tracks from clutter that it does not expect, or from objects that it loses.
    Nothing changes if the scene has fewer than three frames.
    """
    _, track = np.unique(tracks.identity, return_inverse=True)
    detections = np.bincount(track, tracks.detection >= 0)
    is_kept = np.ones(len(tracks), bool)
    for label in set(tracks.label) if len(scene) >= LASTING else ():
        rows = tracks.label == label
        if are_mostly_single(detections[np.unique(track[rows & tracks.confident])]):
            is_kept[rows] = detections[track[rows]] > 1
    return tracks.replace(confident=tracks.confident & is_kept, score=tracks.score * is_kept)


def _on_scale_of(model: Model, adapted: Model, tracks: Boxes) -> Boxes:
    """Rescales the scores of `tracks` from the `adapted` model's scale to that of `model`.

    Each model has its own score threshold for confident boxes. After the rescaling, the threshold
    of `model` selects the boxes that the threshold of `adapted` selected before.
    """
    wanted, used = thresholds_of(model, tracks), thresholds_of(adapted, tracks)
    factor = np.divide(wanted, used, out=np.ones(len(tracks)), where=(wanted > 0) & (used > 0))
    return tracks.replace(score=factor * tracks.score)
