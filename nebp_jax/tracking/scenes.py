"""Tracking of recorded scenes, as users call it."""

import logging
import textwrap
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from nebp_jax.data.scene import (
    Boxes,
    Scene,
    check_classes,
    checked_scene,
    data_set_of,
    has_covariances,
    label_indices,
    looks_like_degrees,
)
from nebp_jax.method.measurements import check_kind, outside_region
from nebp_jax.method.model import Model, also_serving
from nebp_jax.method.plain import PlainConfig, fallback_model
from nebp_jax.method.vectors import is_foreign
from nebp_jax.runtime.groups import map_groups
from nebp_jax.sensors.source import Sources
from nebp_jax.tracking.batch import check_sources, prepare, report
from nebp_jax.tracking.health import diagnosis, evidence
from nebp_jax.tracking.links import Links
from nebp_jax.tracking.recorded import follow

DEFAULT_FALLBACK = PlainConfig()
ADAPT = "nebp_jax.adapt estimates a model from them"


def unseen_classes(model: Model, known: Sequence[str], labels: Iterable[str]) -> list[str]:
    """The labels that are not `known`, whatever their case. Says so if they get plain BP."""
    unseen = {str(label).casefold(): str(label) for label in sorted(set(labels), key=str)}
    names = [unseen[key] for key in sorted(set(unseen) - {name.casefold() for name in known})]
    if names:
        check_classes("detections", [*known[len(model.classes) :], *names])
    if names and not model.in_images:
        listed = textwrap.shorten(", ".join(names), 300, placeholder=f" ... ({len(names)} in all)")
        logging.warning("the model has not seen the class %s; using plain BP", listed)
    return names


def report_idle_settings(fallback: PlainConfig, trained: Sequence[str]) -> None:
    """Says that what was set in `fallback` does not reach the `trained` classes."""
    changed = [name for name, v in vars(fallback).items() if v != getattr(DEFAULT_FALLBACK, name)]
    if changed and trained:
        logging.warning(
            "%s: no effect on %s, for which the model has trained values",
            ", ".join(changed),
            ", ".join(trained),
        )


def track(
    model: Model,
    scenes: Sequence[Scene],
    *,
    sources: Sources | None = None,
    seed: int = 0,
    offline: bool = False,
    fallback: PlainConfig | None = DEFAULT_FALLBACK,
) -> list[Boxes]:
    """The tracks of each scene. With `offline` they are smoothed, using later frames too.

    Classes that the model has not seen get plain BP with `fallback`; with None, and in nuScenes,
    they are skipped.
    A notice is logged if the model plainly does not fit the detections.
    """
    report_degrees(np.concatenate([[], *(scene.detections.yaw for scene in scenes)]))
    return track_and_judge(model, scenes, sources or {}, seed, offline, fallback)


def track_and_judge(
    model: Model,
    scenes: Sequence[Scene],
    sources: Sources,
    seed: int,
    offline: bool,
    fallback: PlainConfig | None,
    advance: Callable[[int, int], None] | None = None,
    remedy: str = ADAPT,
) -> list[Boxes]:
    """What `track` gives. If the model does not fit, a notice ends with `remedy`.

    `advance` is told how many more frames are done, and of how many.
    """
    check_sources(model, scenes, sources)
    scenes = list(map(checked_scene, scenes))
    for scene in scenes:
        check_kind(model, scene.detections, f"scene {scene.name}")
    if not model.config.multisensor and any(len(set(s.detections.sensor)) > 1 for s in scenes):
        logging.warning("the model takes all detections of one time as one sensor's; train it anew")
    if model.uses_cameras and not any(scene.images for scene in scenes):
        logging.warning("the model has camera features, but no image detections were given")
    any(report_features(model, scene.detections) for scene in scenes)  # One notice at most.
    labels = {label for scene in scenes for label in set(scene.detections.label)}
    present = {str(label).casefold() for label in labels}
    trained = [name for name in model.classes if name.casefold() in present]
    models = [model] if trained else []
    if fallback:
        report_idle_settings(fallback, trained)
    if data_set_of(scenes).format == "nuscenes":  # Its benchmark takes no further classes.
        if skipped := present - {name.casefold() for name in model.classes}:
            logging.info("not tracking the classes %s", ", ".join(sorted(skipped)))
    elif fallback and (unseen := unseen_classes(model, model.classes, labels)):
        if not model.pools_classes:
            models.append(fallback_model(model, unseen, fallback))
        elif trained or len(model.classes) > 1:
            models = [also_serving(model, unseen)]
        else:  # One class fewer, and so for one name the code that is compiled already.
            models = [model.serving(unseen)]

    total = len(models) * sum(map(len, scenes))
    count = (lambda frames: advance(frames, total)) if advance else None

    def work(copy: Model, group: Sequence[Scene]) -> list[tuple[Boxes, Links]]:
        prepared = [prepare(copy, scene, sources) for scene in group]
        found = follow(copy, prepared, sources, seed, undeclared=True, advance=count)
        return [
            (report(copy, own, paths, offline), evidence(own, paths))
            for own, paths in zip(prepared, found, strict=True)
        ]

    parts: list[list[Boxes]] = [[] for _ in scenes]
    cause = ""
    for own in models:
        own = own.widened(True) if has_covariances(scenes) else own
        results = map_groups(work, own, scenes)
        for tables, (boxes, _) in zip(parts, results, strict=True):
            tables.append(boxes)
        cause = cause or diagnosis(own, [links for _, links in results], remedy)
    if cause:
        logging.warning("%s", cause)
    return [Boxes.concatenate(tables).sorted_by_frame() for tables in parts]


def report_features(model: Model, boxes: Boxes) -> bool:
    """Says so if their features are useless to the model, or foreign. Returns whether it did."""
    if boxes.features is None:
        return False
    if model.standard is None:
        logging.warning("features: no effect, since the model has none; adapt it, or train one")
        return True
    first = np.asarray(boxes.features[:100], float)
    if are_foreign := bool(2 * is_foreign(model.standard, first).sum() > len(first)):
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


def report_outside(model: Model, scenes: Sequence[Scene]) -> None:
    """Says how many detections of the model's classes lie outside its region of interest."""
    outside = 0
    for scene in scenes:
        if scene.ego is not None:
            boxes = scene.detections
            label = label_indices(boxes.label, model.classes)
            outside += outside_region(model, boxes.center - scene.ego[boxes.frame], label).sum()
    if outside:
        logging.info("not tracking %d detections outside the region of interest", outside)
