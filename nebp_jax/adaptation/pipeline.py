"""Expectation-maximisation: track a sample, estimate the model from its links, and again.

`adapt` runs those passes, and logs a table of what they found.
"""

import dataclasses
import json
import logging
from collections.abc import Sequence

import jax
import numpy as np
from scipy.special import expit

from nebp_jax.adaptation import rates, update
from nebp_jax.adaptation.sample import Watch, sample, watch_of
from nebp_jax.adaptation.start import as_tracked, starting_model, without_sources
from nebp_jax.bp.trees import take
from nebp_jax.data import scene as data
from nebp_jax.data.scene import Scene, checked_scene, class_names, label_indices
from nebp_jax.files import InputError
from nebp_jax.method.measurements import check_kind, with_region_of
from nebp_jax.method.model import Model, Parameters, also_serving
from nebp_jax.method.model_file import load_model
from nebp_jax.runtime.groups import map_groups
from nebp_jax.runtime.step import Trajectories
from nebp_jax.system.parameters import Sensor
from nebp_jax.tracking.links import Links, joined, judge_fit, links_of
from nebp_jax.tracking.preparation import Prepared, prepare
from nebp_jax.tracking.recorded import follow
from nebp_jax.training.similarity import Tracked, report_if_useless, with_similarity

_PASSES = (3, 2, 1, 1)
"""Each pass takes every so-manyth piece."""
_BLIND = (1, 0)
"""The `score_map` that gives every detection the same fair score."""
_FEATURES_FROM = 3
"""The pass from whose links on the meaning of feature vectors is learned."""
_MOST_NEW_CLASSES = 20
"""More new classes than this share one estimate, since each would cost time and have few tracks."""
_MOST_UNASSOCIATED = 0.25
"""If a larger share of the best detections joins no track, a start from nothing may do better."""
_TELLING_SLOPE = 0.5
"""A model whose `score_ratio` rises faster than this has learned to rely on scores."""
_USELESS_SCORES = "the scores do not tell objects from clutter"
_OTHER_MOTION = "the objects do not move as in training"
"""These are the two causes for which a model is set aside after its passes."""
_HEADER = (
    *("class", "sensor", "noise", "speed", "speed change", "detected", "false/scan", "new/scan"),
    *("even score", "confident"),
)
_LEGEND = (
    "Speed and speed change are per unit of the input's time. "
    "A detection with the even score is as likely real as false."
)


def _follow(model: Model, pieces: Sequence[Scene]) -> list[tuple[Prepared, Trajectories]]:
    prepared = [prepare(model, piece, {}) for piece in pieces]
    return list(zip(prepared, follow(model, prepared, {}, seed=0), strict=True))


def _sure(prepared: Prepared, links: Links) -> Tracked:
    track = np.full(len(prepared.scene.detections), -1)
    track[links.row] = np.where(links.real > 0.9, links.track, -1)
    return Tracked(prepared.scene, track)


def _finished(model: Model, known: int, scenes: Sequence[Scene]) -> Model:
    """Notes the model's origin, and puts what was found also into the parameters for plain BP."""
    origin = json.loads(model.trained_on) | {"adapted_to": sorted({s.detector for s in scenes})}
    for_bp = model.bp_parameters
    if for_bp is not None:
        tuned = for_bp.thresholds._asdict() | {"score_weights": for_bp.score_weights}
        found = model.parameters.by_name()
        merged = {n: np.concatenate([v[:known], found[n][known:]]) for n, v in tuned.items()}
        for_bp = model.parameters._replace(**merged)
    return dataclasses.replace(model, bp_parameters=for_bp, trained_on=json.dumps(origin))


def _run_passes(
    start: Model, known: int, pieces: Sequence[Scene], scenes: Sequence[Scene]
) -> tuple[Model, Links, Watch]:
    """Returns the estimated model, with what its last pass saw of the `pieces` of `scenes`."""
    model = start
    for number, step in enumerate(_PASSES, 1):
        runnable = with_region_of(scenes, without_sources(model))
        prepared, paths = zip(*map_groups(_follow, runnable, pieces[::step]), strict=True)
        by_piece = list(map(links_of, prepared, paths))
        links, watch = joined(by_piece), watch_of(model, prepared, by_piece)
        model = update.updated(start, known, links, watch)
        if data.has_features(pieces) and number >= _FEATURES_FROM:
            model = with_similarity(model, list(map(_sure, prepared, by_piece)))
    return rates.with_confidence(model, known, paths, links, watch), links, watch


def _adapt_in_images(model: Model, scenes: Sequence[Scene]) -> Model:
    pieces, _ = sampled = sample([as_tracked(model, scene) for scene in scenes])
    start, known = starting_model(model, sampled, new_classes=False)
    blind = start.with_parameters(score_map=_BLIND)
    found = map_groups(_follow, without_sources(blind), pieces[:: _PASSES[0]])
    if rates.are_misleading(joined([links_of(*each) for each in found])):
        start = blind
    model, links, watch = _run_passes(start, known, pieces, scenes)
    model = _finished(update.with_early_reports(model, links, watch), known, scenes)
    if model.pools_classes and len(model.classes) == 1:  # That one has stood for all.
        logging.info("%s", describe(model.serving(["all"]), links, watch))
        return model.serving(class_names(scenes))
    logging.info("%s", describe(model, links, watch))
    return model


def _adapt_on_the_ground(given: Model, scenes: Sequence[Scene], new_classes: bool) -> Model:
    names = np.array(class_names(scenes), object)
    unseen = names[label_indices(names, given.classes) < 0].tolist()
    pooled = unseen if new_classes and len(unseen) > _MOST_NEW_CLASSES else []
    pieces, _ = sampled = sample([_as_first_of(pooled, s) for s in scenes] if pooled else scenes)
    start, known = starting_model(given, sampled, new_classes)
    model, links, watch = _run_passes(start, known, pieces, scenes)
    relies_on_scores = (start.parameters.score_ratio[:known, 1] > _TELLING_SLOPE).any()
    are_useless = relies_on_scores and rates.are_misleading(links)
    unassociated = judge_fit(model, [links]).unassociated
    if are_useless or (known and unassociated > _MOST_UNASSOCIATED):
        fresh, _ = starting_model(given, sampled, new_classes, set_aside=True)
        fresh, fresh_links, _ = second = _run_passes(fresh, 0, pieces, scenes)
        if are_useless or judge_fit(fresh, [fresh_links]).unassociated < unassociated / 3:
            cause = _USELESS_SCORES if are_useless else _OTHER_MOTION
            logging.warning("%s, so the model is set aside", cause)
            (model, links, watch), known = second, 0
    model = _finished(update.with_sharper_scores(model, known, watch), known, scenes)
    logging.info("%s", describe(model, links, watch))
    if not pooled:
        return model
    logging.info("the row %s holds for all %d new classes", pooled[0], len(pooled))
    model = also_serving(model, pooled, like=model.classes.index(pooled[0]))
    return dataclasses.replace(model, added_classes=model.added_classes + len(pooled) - 1)


def _as_first_of(classes: Sequence[str], scene: Scene) -> Scene:
    """Gives all detections of those `classes` the name of the first."""
    boxes = scene.detections
    label = np.where(boxes.has_label(classes), classes[0], boxes.label)
    return scene.replace(detections=boxes.replace(label=label))


def adapt(
    scenes: Sequence[Scene], model: Model | None = None, *, new_classes: bool = True
) -> Model:
    """Estimates a model from detections alone, and logs what it has found.

    Args:
        scenes: The recordings. All their frames count, and their truth is not read.
        model: The model to start from, by default the shipped one that suits the scenes. For the
            classes that it knows, the estimate keeps its networks and is pulled towards its values.
        new_classes: Whether to add the classes that `model` lacks, which start from the data's own
            scale. On nuScenes they are never added.

    Returns:
        The adapted model.
    """
    model = jax.device_get(model or load_model(video=data.in_images(scenes)))
    scenes = list(map(checked_scene, scenes))
    for scene in scenes:
        check_kind(model, scene.detections, f"scene {scene.name}")
    if not any(scene.detections for scene in scenes):
        raise InputError("scenes: there are no detections to adapt to")
    if model.in_images:
        model = _adapt_in_images(model, scenes)
    else:
        new_classes = new_classes and data.data_set_of(scenes).format != "nuscenes"
        model = _adapt_on_the_ground(model, scenes, new_classes)
    report_if_useless(model)
    return model


# The table of what was found, in the unit of the input.


def _even_score(sensor: Sensor, links: Links) -> str:
    """Returns the score at which a detection is as likely real as false, or "-" if none is."""
    (offset, slope), (shift, stretch) = sensor.score_ratio, sensor.score_map
    if slope * stretch < 0.01 / (np.ptp(links.logit) + 1e-9):
        return "-"
    real = links.real @ rates.credit(links)
    odds = np.log((real + 1) / (len(links.real) - real + 1))
    return f"{expit((-(odds + offset) / slope - shift) / stretch):.3g}"


def _notes(label: str, name: str, row: Parameters) -> list[str]:
    """Returns a sentence on each thing that only some sensors have. `row` is for that sensor."""
    name, (x, y), (rate, spread) = "the sensor" if name == "-" else name, row.offset, row.echo
    degrees, (u, v), reach = np.degrees(row.bearing_noise), row.flow, row.reach
    uneven, is_slow = row.clutter_patches[:, 3].sum(), update.expects_slow_reporters(row)
    notes = {
        f"{name} has an offset of {x:.3g} in x and {y:.3g} in y, which is taken off.": x or y,
        f"{name} has a period of {row.sweep:.3g}, and each object has its own clock.": row.sweep,
        f"{label}: {name} has {degrees:.3g} degrees of noise in bearing.": degrees,
        f"{label}: {name} repeats {rate:.0%} of its detections, about {spread:.3g} off.": rate,
        f"{label}: some objects report far less often than others.": is_slow,
        f"{label}: {name} gives several returns; points within {reach:.3g} are joined.": reach,
        f"{label}: {name} has a further {uneven:.3g} false alarms a scan, in patches.": uneven,
        f"{label}: new objects have a mean velocity of {u:.3g} in x and {v:.3g} in y.": u or v,
    }
    return [text for text, holds in notes.items() if holds]


def describe(model: Model, links: Links, watch: Watch) -> str:
    """Returns a table with a row for each class and sensor. Warns of classes without objects."""
    rows: list[tuple[str, ...]] = [_HEADER]
    notes = [f"Lengths are in {'heights of a box' if model.in_images else 'its own unit'}."]
    for label in np.unique(links.label).tolist():
        name, row = model.classes[label], take(model.parameters, label)
        sensors = update.sensors_of(model, label)
        speed = row.fast_velocity if update.expects_slow_reporters(row) else row.birth_velocity
        if not links.real[links.label == label].any():
            logging.warning("%s: no lasting track was found; its values are a guess", name)
        for n, (sensor, area) in enumerate(zip(sensors, watch.areas(sensors), strict=True)):
            seen = take(links, (links.label == label) & (links.profile == n))
            if not len(seen.real):
                continue
            usual = np.average(rates.mapped(seen, sensor.score_map), weights=seen.real + 1e-9)
            spreads = sensor.position_noise, speed, row.process_noise
            numbers = [np.sqrt(np.mean(spread**2)) for spread in spreads]
            numbers.append(expit(sensor.seen_detection @ [1, usual]))
            numbers += [area * sensor.clutter_density, area * row.birth_density]
            sensor_name = (model.sensor_names or [""])[n] or "-"
            notes += _notes(name, sensor_name, row._replace(**sensor._asdict()))
            last = _even_score(sensor, seen), f"{row.confident_above:.2f}"
            rows.append((name, sensor_name, *(f"{value:.3g}" for value in numbers), *last))
    if model.in_images:  # The rates are not estimated there.
        rows = [(*cells[:5], *cells[8:]) for cells in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.rjust, cells, widths)) for cells in rows]
    return "\n".join([*lines, _LEGEND, *dict.fromkeys(notes)])
