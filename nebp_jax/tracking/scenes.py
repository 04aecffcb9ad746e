"""Tracking of recorded scenes, as users call it."""

import logging
from collections.abc import Iterable, Sequence

import numpy as np

from nebp_jax.data.scene import Boxes, Scene, checked, label_indices
from nebp_jax.method.measurements import outside_region
from nebp_jax.method.model import Model, PlainConfig, plain_model
from nebp_jax.runtime.groups import map_groups
from nebp_jax.sensors.source import Sources
from nebp_jax.tracking.batch import (
    check_sources,
    prepare,
    track_prepared,
)

DEFAULT_FALLBACK = PlainConfig()


def unseen_classes(known: Sequence[str], labels: Iterable[str]) -> list[str]:
    """The labels that are not `known`, whatever their case. Says that they get plain BP."""
    unseen = {str(label).casefold(): str(label) for label in sorted(set(labels), key=str)}
    names = [unseen[key] for key in sorted(set(unseen) - {name.casefold() for name in known})]
    if names:
        logging.warning("the model has not seen the class %s; using plain BP", ", ".join(names))
    return names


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

    Classes that the model has not seen get plain BP with `fallback`; with None they are skipped.
    """
    given = sources or {}
    check_sources(model, scenes, given)
    for scene in scenes:
        checked(scene.detections, f"scene {scene.name}")

    def work(copy: Model, group: Sequence[Scene]) -> list[Boxes]:
        prepared = [prepare(copy, scene, given) for scene in group]
        return track_prepared(copy, prepared, given, seed, offline)

    results = [map_groups(work, model, scenes)]
    if fallback:
        labels = (label for scene in scenes for label in set(scene.detections.label))
        if unseen := unseen_classes(model.classes, labels):
            results.append(map_groups(work, plain_model(unseen, fallback), scenes))
    return [Boxes.concatenate(parts).sorted_by_frame() for parts in zip(*results, strict=True)]


def confident(model: Model, tracks: Boxes) -> Boxes:
    """The boxes whose score says that they are about as likely right as wrong, or likelier."""
    thresholds = np.append(model.parameters.thresholds.confident_above, -np.inf)
    return tracks[tracks.score >= thresholds[label_indices(tracks.label, model.classes)]]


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
