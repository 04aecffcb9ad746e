"""Expectation-maximisation: track a sample, estimate the model from its links, and again."""

import dataclasses
import json
import logging
from collections.abc import Sequence

import jax
import numpy as np

from nebp_jax.adaptation.confidence import with_confidence
from nebp_jax.adaptation.sample import sample, watch_of
from nebp_jax.adaptation.scores import are_misleading
from nebp_jax.adaptation.start import starting_model, without_sources
from nebp_jax.adaptation.summary import describe
from nebp_jax.adaptation.update import updated, with_sharper_scores
from nebp_jax.adaptation.video import as_tracked, with_early_reports
from nebp_jax.data.scene import Scene, checked_scene, data_set_of, has_features, in_images
from nebp_jax.files import InputError
from nebp_jax.method.measurements import check_kind
from nebp_jax.method.model import Model
from nebp_jax.method.model_file import load_model
from nebp_jax.runtime.groups import map_groups
from nebp_jax.tracking.batch import Prepared, prepare
from nebp_jax.tracking.links import Links, joined, links_of
from nebp_jax.tracking.recorded import follow
from nebp_jax.tracking.trajectories import Trajectories
from nebp_jax.training.likeness import Tracked, report_if_useless, with_likeness

_PASSES = (3, 2, 1, 1)
"""Each pass takes every so-manyth piece."""
_BLIND = (1, 0)
"""The `score_map` that gives every detection the same fair score."""
_FEATURES_FROM = 3
"""The pass from whose links on the meaning of feature vectors is learned."""


def _follow(model: Model, pieces: Sequence[Scene]) -> list[tuple[Prepared, Trajectories]]:
    prepared = [prepare(model, piece, {}) for piece in pieces]
    return list(zip(prepared, follow(model, prepared, {}, seed=0), strict=True))


def _sure(prepared: Prepared, links: Links) -> Tracked:
    track = np.full(len(prepared.scene.detections), -1)
    track[links.row] = np.where(links.real > 0.9, links.track, -1)
    return Tracked(prepared.scene, track)


def _finished(model: Model, known: int, scenes: Sequence[Scene]) -> Model:
    """With its origin noted, and with what was found also in the parameters for plain BP."""
    origin = json.loads(model.trained_on) | {"adapted_to": sorted({s.detector for s in scenes})}
    for_bp = model.bp_parameters
    if for_bp is not None:
        tuned = for_bp.thresholds._asdict() | {"score_weights": for_bp.score_weights}
        own = model.parameters.by_name()
        for_bp = model.parameters._replace(
            **{n: np.concatenate([v[:known], own[n][known:]]) for n, v in tuned.items()}
        )
    return dataclasses.replace(model, bp_parameters=for_bp, trained_on=json.dumps(origin))


def adapt(
    scenes: Sequence[Scene], model: Model | None = None, *, new_classes: bool = True
) -> Model:
    """Estimates a model from the detections of `scenes`, without reading their truth.

    For the classes that `model` knows, by default the shipped one, it keeps the networks and pulls
    towards its values. Others start from the data's own scale, unless `new_classes` is off or
    the scenes are nuScenes's.
    """
    model = model or load_model(video=in_images(scenes))
    scenes = list(map(checked_scene, scenes))
    for scene in scenes:
        check_kind(model, scene.detections, f"scene {scene.name}")
    if not any(scene.detections for scene in scenes):
        raise InputError("scenes: there are no detections to adapt to")
    names = sorted({label for scene in scenes for label in set(scene.detections.label)})
    if model.in_images:
        scenes = [as_tracked(model, scene) for scene in scenes]
    pieces, new_classes = sample(scenes), new_classes and data_set_of(scenes).format != "nuscenes"
    start, known = starting_model(jax.device_get(model), pieces, new_classes)
    if start.in_images:
        blind = start.with_parameters(score_map=_BLIND)
        found = map_groups(_follow, without_sources(blind), pieces[:: _PASSES[0]])
        start = blind if are_misleading(joined([links_of(*each) for each in found])) else start
    model = start
    for number, step in enumerate(_PASSES, 1):
        logging.info("adapting: pass %d of %d", number, len(_PASSES))
        runnable = without_sources(model)
        prepared, paths = zip(*map_groups(_follow, runnable, pieces[::step]), strict=True)
        by_piece = list(map(links_of, prepared, paths))
        links, watch = joined(by_piece), watch_of(start, prepared, by_piece)
        model = updated(start, known, links, watch)
        if has_features(pieces) and number >= _FEATURES_FROM:
            model = with_likeness(model, list(map(_sure, prepared, by_piece)))
    model = with_confidence(model, known, paths, links, watch)
    if model.in_images:
        model = with_early_reports(model, links, watch)
    else:
        model = with_sharper_scores(model, known, watch)
    model = _finished(model, known, scenes)
    report_if_useless(model)
    if model.pools_classes and len(model.classes) == 1:  # That one has stood for all.
        logging.info("%s", describe(model.serving(["all"]), links, watch))
        return model.serving(list({name.casefold(): name for name in names}.values()))
    logging.info("%s", describe(model, links, watch))
    return model
