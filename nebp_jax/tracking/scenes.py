"""Tracks recorded scenes with the model as it is, and says what is odd about their input."""

import logging
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from nebp_jax.data.scene import (
    Boxes,
    Scene,
    check_classes,
    class_names,
    data_set_of,
    has_covariances,
    looks_like_degrees,
)
from nebp_jax.method.measurements import check_kind, report_outside_in, with_region_of
from nebp_jax.method.model import Model, also_serving
from nebp_jax.method.plain import PlainConfig, fallback_model
from nebp_jax.method.vectors import has_other_scale
from nebp_jax.runtime.groups import map_groups
from nebp_jax.sensors.sources import Sources
from nebp_jax.tracking.links import Links, ModelFit, fit_evidence, judge_fit
from nebp_jax.tracking.preparation import check_sources, prepare
from nebp_jax.tracking.recorded import follow, report

DEFAULT_FALLBACK = PlainConfig()


class Judged(NamedTuple):
    """The tracks of each scene, and how well the model has fitted their detections."""

    tracks: list[Boxes]
    model_fit: ModelFit


def unseen_classes(model: Model, known: Sequence[str], labels: Iterable[str]) -> list[str]:
    """Returns the labels that are not `known`, whatever their case."""
    unseen = {str(label).casefold(): str(label) for label in sorted(set(labels), key=str)}
    names = [unseen[key] for key in sorted(set(unseen) - {name.casefold() for name in known})]
    if names:
        check_classes("detections", [*known[len(model.classes) :], *names])
    return names


def listed(names: Sequence[str]) -> str:
    """Joins names for a message, and cuts a long list short."""
    return textwrap.shorten(", ".join(names), 300, placeholder=f" ... ({len(names)} in all)")


def report_unseen(model: Model, names: Sequence[str]) -> None:
    """Says that the classes of these `names` get plain BP with values that were set by hand."""
    if names and not model.in_images:
        logging.warning("the model has not seen the class %s; using plain BP", listed(names))


def report_idle_settings(fallback: PlainConfig, trained: Sequence[str]) -> None:
    """Says that what was set in `fallback` does not reach the `trained` classes."""
    changed = [name for name, v in vars(fallback).items() if v != getattr(DEFAULT_FALLBACK, name)]
    if changed and trained:
        logging.warning(
            "%s: no effect on %s, for which the model has trained values",
            ", ".join(changed),
            ", ".join(trained),
        )


def _classes_in(model: Model, scenes: Sequence[Scene]) -> tuple[list[str], list[str]]:
    """Returns the classes of the detections that the model has, and those that it has not seen."""
    labels = class_names(scenes)
    present = {label.casefold() for label in labels}
    trained = [name for name in model.classes if name.casefold() in present]
    return trained, unseen_classes(model, model.classes, labels)


def check_input(
    model: Model, scenes: Sequence[Scene], sources: Sources, fallback: PlainConfig | Model | None
) -> None:
    """Refuses scenes that `model` cannot track, and logs what it will not use of them."""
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
    for each in _models_for(model, scenes, fallback):
        report_outside_in(scenes, each)
    if isinstance(fallback, PlainConfig):
        report_idle_settings(fallback, trained)
    if unseen and data_set_of(scenes).format == "nuscenes":
        logging.info("not tracking the classes %s", ", ".join(unseen))
    elif isinstance(fallback, PlainConfig):
        report_unseen(model, unseen)


def _models_for(
    model: Model, scenes: Sequence[Scene], fallback: PlainConfig | Model | None
) -> list[Model]:
    """Returns the models that together track the scenes' classes. nuScenes takes no unseen one."""
    trained, unseen = _classes_in(model, scenes)
    models = [with_region_of(scenes, model)] if trained else []
    if not (fallback and unseen) or data_set_of(scenes).format == "nuscenes":
        return models
    if isinstance(fallback, Model):
        return [*models, fallback]
    if not model.pools_classes:
        return [*models, fallback_model(model, unseen, fallback)]
    if trained or len(model.classes) > 1:
        return [also_serving(model, unseen)]
    return [model.serving(unseen)]  # For one name, that is the code which is compiled already.


def track_and_judge(
    model: Model,
    scenes: Sequence[Scene],
    sources: Sources,
    seed: int,
    offline: bool,
    fallback: PlainConfig | Model | None,
    advance: Callable[[int, int], None] | None = None,
) -> Judged:
    """Tracks scenes that have passed `check_input`. It estimates nothing, and logs nothing.

    `fallback` is for the classes that `model` has not seen: their settings, or their own model.
    `advance` is told how many more frames are done, and of how many.
    """
    models = _models_for(model, scenes, fallback)
    total = len(models) * sum(map(len, scenes))
    count = (lambda frames: advance(frames, total)) if advance else None

    def work(copy: Model, group: Sequence[Scene]) -> list[tuple[Boxes, Links]]:
        prepared = [prepare(copy, scene, sources) for scene in group]
        found = follow(copy, prepared, sources, seed, undeclared=True, advance=count)
        return [
            (report(copy, scene, paths, offline), fit_evidence(scene, paths))
            for scene, paths in zip(prepared, found, strict=True)
        ]

    parts: list[list[Boxes]] = [[] for _ in scenes]
    worst = ModelFit()
    for each in models:
        each = each.widened(True) if has_covariances(scenes) else each
        results = map_groups(work, each, scenes)
        for tables, (boxes, _) in zip(parts, results, strict=True):
            tables.append(boxes)
        model_fit = judge_fit(each, [links for _, links in results])
        worst = max(worst, model_fit, key=lambda found: (found.is_misfit, found.unassociated))
    return Judged([Boxes.concatenate(tables).sorted_by_frame() for tables in parts], worst)


def report_features(model: Model, boxes: Boxes) -> bool:
    """Says so if their features are useless to the model, or foreign. Returns whether it did."""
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
    """Says so if the detections' headings look like degrees. Returns whether they do."""
    if (large := looks_like_degrees(yaw)).any():
        logging.warning("detections: yaw %g looks like degrees; give radians", yaw[large][0])
    return bool(large.any())
