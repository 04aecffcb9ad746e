"""Tracks recorded scenes with a model as it is, and logs notices about odd input.

Nothing is estimated here. The public `track`, in `adaptation/automatic.py`, decides on that.
"""

import logging
import textwrap
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from nebp_jax.data import scene as data
from nebp_jax.data.scene import Boxes, Scene
from nebp_jax.method.measurements import check_kind, report_outside_in, with_region_of
from nebp_jax.method.model import Model, with_added_classes
from nebp_jax.method.plain import PlainConfig, fallback_model
from nebp_jax.method.vectors import has_other_scale
from nebp_jax.runtime.groups import map_groups
from nebp_jax.sensors.sources import Sources
from nebp_jax.tracking.links import Links, ModelFit, fit_evidence, judge_fit
from nebp_jax.tracking.preparation import check_sources, prepare
from nebp_jax.tracking.recorded import follow, report

DEFAULT_FALLBACK = PlainConfig()
"""The values of plain BP, in metres and seconds, for classes that a model has not seen."""
ForUnseen = PlainConfig | Model | None
"""What tracks the classes that a model has not seen: plain BP, a second model, or nothing."""


def unseen_classes(model: Model, known: Sequence[str], labels: Iterable[str]) -> list[str]:
    """Finds the class names that are new, without regard to upper and lower case.

    Args:
        model: The model.
        known: The model's classes, followed by any unseen classes that are tracked already.
        labels: The class names of some detections.

    Returns:
        The `labels` that are not `known`, sorted, with one spelling for each.

    Raises:
        InputError: There are too many unseen classes in all.
    """
    unseen = {str(label).casefold(): str(label) for label in sorted(set(labels), key=str)}
    names = [unseen[key] for key in sorted(set(unseen) - {name.casefold() for name in known})]
    if names:
        data.check_classes("detections", [*known[len(model.classes) :], *names])
    return names


def listed(names: Sequence[str]) -> str:
    """Joins `names` with commas for a message, and cuts a long list short."""
    return textwrap.shorten(", ".join(names), 300, placeholder=f" ... ({len(names)} in all)")


def report_unseen(model: Model, names: Sequence[str]) -> None:
    """Warns that `model` has not seen the classes of these `names`, so that they get plain BP.

    A model for images serves any class, so it needs no warning.
    """
    if names and not model.in_images:
        logging.warning("the model has not seen the class %s; using plain BP", listed(names))


def _classes_in(model: Model, scenes: Sequence[Scene]) -> tuple[list[str], list[str]]:
    """Returns the classes of the detections that the model has, and those that it has not seen."""
    labels = data.class_names(scenes)
    present = {label.casefold() for label in labels}
    trained = [name for name in model.classes if name.casefold() in present]
    return trained, unseen_classes(model, model.classes, labels)


def check_input(
    model: Model, scenes: Sequence[Scene], sources: Sources, fallback: ForUnseen
) -> None:
    """Checks that a model can track some scenes, and logs which parts of the input it will not use.

    Args:
        model: The model.
        scenes: The recordings.
        sources: The feature stores by name.
        fallback: What tracks the classes that the model has not seen.

    Raises:
        InputError: The detections are of the wrong kind for the model, or features are missing.
    """
    check_sources(model, scenes, sources)
    for scene in scenes:
        check_kind(model, scene.detections, f"scene {scene.name}")
    if not model.config.multisensor and any(len(set(s.detections.sensor)) > 1 for s in scenes):
        logging.warning("the model takes all detections of one time as one sensor's; train it anew")
    if model.uses_cameras and not any(scene.images for scene in scenes):
        logging.warning("the model has camera features, but no image detections were given")
    trained, unseen = _classes_in(model, scenes)
    if trained or not isinstance(fallback, Model):
        any(report_features(model, scene.detections) for scene in scenes)  # One notice at most.
    for used_model in _models_for(model, scenes, fallback):
        report_outside_in(scenes, used_model)
    if isinstance(fallback, PlainConfig) and fallback != DEFAULT_FALLBACK and trained:
        changed = [name for name, v in vars(fallback).items() if v != vars(DEFAULT_FALLBACK)[name]]
        notice = "%s: no effect on %s, for which the model has trained values"
        logging.warning(notice, ", ".join(changed), ", ".join(trained))
    if unseen and data.data_set_of(scenes).format == "nuscenes":
        logging.info("not tracking the classes %s", ", ".join(unseen))
    elif isinstance(fallback, PlainConfig):
        report_unseen(model, unseen)


def _models_for(model: Model, scenes: Sequence[Scene], fallback: ForUnseen) -> list[Model]:
    """Returns the models that together track all classes of the scenes: at most two.

    On nuScenes, classes that `model` has not seen are skipped, whatever the `fallback` is.
    """
    trained, unseen = _classes_in(model, scenes)
    models = [with_region_of(scenes, model)] if trained else []
    if not (fallback and unseen) or data.data_set_of(scenes).format == "nuscenes":
        return models
    if isinstance(fallback, Model):
        return [*models, fallback]
    if not model.pools_classes:
        return [*models, fallback_model(model, unseen, fallback)]
    if trained or len(model.classes) > 1:
        return [with_added_classes(model, unseen)]
    return [model.serving(unseen)]  # With a single class name, this reuses the compiled step.


def track_and_judge(
    model: Model,
    scenes: Sequence[Scene],
    fallback: ForUnseen,
    sources: Sources,
    seed: int = 0,
    offline: bool = False,
    advance: Callable[[int, int], None] | None = None,
) -> tuple[list[Boxes], ModelFit]:
    """Tracks scenes, and judges how well the model fits them. It estimates and logs nothing.

    Args:
        model: The model.
        scenes: Recordings that have passed `check_input`.
        fallback: What tracks the classes that the model has not seen.
        sources: The feature stores by name.
        seed: The seed for particles.
        offline: Whether to smooth the tracks, using later frames too.
        advance: A progress callback. It is told how many more frames are done, and the total.

    Returns:
        The boxes of each scene, and the fit. If two models were used, it is the worse of both fits.
    """
    models = _models_for(model, scenes, fallback)
    total = len(models) * sum(map(len, scenes))
    count = (lambda frames: advance(frames, total)) if advance else None

    def track_group(on_device: Model, group: Sequence[Scene]) -> list[tuple[Boxes, Links]]:
        """Tracks some scenes, and returns each one's boxes and its table of associations."""
        prepared = [prepare(on_device, scene, sources) for scene in group]
        by_scene = follow(on_device, prepared, sources, seed, undeclared=True, advance=count)
        runs = zip(prepared, by_scene, strict=True)
        return [(report(on_device, *run, offline), fit_evidence(*run)) for run in runs]

    parts: list[list[Boxes]] = [[] for _ in scenes]
    fits = [ModelFit()]
    for used_model in models:
        used_model = used_model.widened(True) if data.has_covariances(scenes) else used_model
        results = map_groups(track_group, used_model, scenes)
        for tables, (boxes, _) in zip(parts, results, strict=True):
            tables.append(boxes)
        fits.append(judge_fit(used_model, [links for _, links in results]))
    worst = max(fits, key=lambda fit: (fit.is_misfit, fit.unassociated))
    return [Boxes.concatenate(tables).sorted_by_frame() for tables in parts], worst


def report_features(model: Model, boxes: Boxes) -> bool:
    """Warns if `model` cannot use the feature vectors of `boxes`, or knows them on another scale.

    Returns:
        Whether it has warned.
    """
    if boxes.features is None:
        return False
    if model.standard is None:
        logging.warning("features: no effect, since the model has none; adapt it, or train one")
        return True
    first = np.asarray(boxes.features[:100], float)
    if are_foreign := bool(2 * has_other_scale(model.standard, first).sum() > len(first)):
        logging.warning(
            "features: their scale or offset is not the one that the model learned, so each is "
            "brought to that. If they differ in more than one factor and one summand, adapt anew"
        )
    return are_foreign


def report_degrees(yaw: np.ndarray) -> bool:
    """Warns if the headings in `yaw` look like degrees, not radians.

    Args:
        yaw: The headings of N detections, which should be in radians, `[N]`.

    Returns:
        Whether it has warned.
    """
    if (large := data.looks_like_degrees(yaw)).any():
        logging.warning("detections: yaw %g looks like degrees; give radians", yaw[large][0])
    return bool(large.any())
