"""The public `adapt`: estimates a model from detections alone, by expectation-maximisation.

1. `sample.py` cuts short pieces out of the recordings.
2. `start.py` makes the starting model. Its first classes are the `known` ones, which were trained.
   The others are new, and get guessed values.
3. Each of four passes tracks the pieces, which is the expectation step. `update.py` then estimates
   the next model from the associations, which is the maximisation step.
4. `rates.py` sets the thresholds for confident boxes, and a table of the result is logged.
"""

import json
import logging
from collections.abc import Sequence

import jax
import numpy as np
from scipy.special import expit

from nebp_jax.adaptation import rates, update
from nebp_jax.adaptation.sample import Coverage, coverage_of, sample
from nebp_jax.adaptation.start import starting_model
from nebp_jax.bp.trees import take
from nebp_jax.data import scene as data
from nebp_jax.data.scene import Scene
from nebp_jax.files import InputError
from nebp_jax.method.measurements import Preprocessor, check_kind, with_region_of
from nebp_jax.method.model import Model, Parameters, with_added_classes
from nebp_jax.method.model_file import load_model
from nebp_jax.method.scans import EdgeFinder, View
from nebp_jax.runtime.groups import map_groups
from nebp_jax.runtime.step import Trajectories
from nebp_jax.tracking.links import Links, joined, judge_fit, links_of
from nebp_jax.tracking.preparation import Prepared, prepare
from nebp_jax.tracking.recorded import follow
from nebp_jax.training.similarity import Tracked, report_if_useless, with_similarity

_STRIDES = (3, 2, 1, 1)
"""Each pass of expectation-maximisation tracks every n-th excerpt of the sample, with these n."""
_FEATURES_FROM = 3
"""The first pass, counted from 1, whose associations teach what the feature vectors mean."""
_MOST_NEW_CLASSES = 20
"""More new classes than this share one estimate, since each would cost time and have few tracks."""
_MOST_UNASSOCIATED = 0.25
"""If a larger share of the best detections joins no track, a fresh start may beat the model."""
_TELLING_SLOPE = 0.5
"""A model whose `score_ratio` has a steeper slope than this has learned to rely on scores."""


def adapt(
    scenes: Sequence[Scene], model: Model | None = None, *, new_classes: bool = True
) -> Model:
    """Estimates a model from detections alone, without ground truth.

    It estimates the noise, the speeds, the rates of detection, clutter and births, and the meaning
    of scores and feature vectors. A table of the estimates is logged.

    Args:
        scenes: The recordings. A sample of about 1,000 frames is taken from all over them. Their
            ground truth is not read.
        model: The model to start from. By default it is the shipped model for the ground or for
            video, whichever suits the scenes. The classes that it knows keep their networks, and
            their estimates are pulled towards its values.
        new_classes: Whether to add the classes that `model` lacks. They get plain BP, in whatever
            units the data has. With False, and always on nuScenes, those classes stay out.

    Returns:
        The adapted model. If `model` knows none of the classes, or is set aside because it plainly
        does not suit the detections, the result has only the classes of the scenes.

    Raises:
        InputError: There are no detections to adapt to, a detection is invalid, or the scenes are
            of the wrong kind for the model.
    """
    model = jax.device_get(model or load_model(video=data.in_images(scenes)))
    scenes = list(map(data.checked_scene, scenes))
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


def _adapt_on_the_ground(original: Model, scenes: Sequence[Scene], new_classes: bool) -> Model:
    """Adapts the `original` model to points or 3-D boxes, and logs the result.

    The trained values are discarded, and all classes are estimated afresh, in two cases: if the
    model relies on scores that turn out to be useless, or if it loses objects that a fresh estimate
    can follow.
    """
    names = np.array(data.class_names(scenes), object)
    unseen = names[data.label_indices(names, original.classes) < 0].tolist()
    pooled = unseen if new_classes and len(unseen) > _MOST_NEW_CLASSES else []
    sampled = sample([_as_first_of(pooled, scene) for scene in scenes] if pooled else scenes)
    start, known = starting_model(original, sampled, new_classes)
    model, links, coverage = _run_passes(start, known, sampled.pieces, scenes)

    relies_on_scores = (start.parameters.score_ratio[:known, 1] > _TELLING_SLOPE).any()
    are_useless = relies_on_scores and rates.are_scores_useless(links)
    unassociated = judge_fit(model, [links]).unassociated
    if are_useless or (known and unassociated > _MOST_UNASSOCIATED):
        start, _ = starting_model(original, sampled, new_classes, set_aside=True)
        fresh, fresh_links, fresh_coverage = _run_passes(start, 0, sampled.pieces, scenes)
        if are_useless or judge_fit(fresh, [fresh_links]).unassociated < unassociated / 3:
            cause = "the objects do not move as in training"
            cause = "the scores do not tell objects from clutter" if are_useless else cause
            logging.warning("%s, so the model is set aside", cause)
            model, links, coverage, known = fresh, fresh_links, fresh_coverage, 0
    model = _finished(update.with_sharper_scores(model, known, coverage), known, scenes)
    _log_table(model, links, coverage)
    if not pooled:
        return model
    logging.info("the row %s holds for all %d new classes", pooled[0], len(pooled))
    model = with_added_classes(model, pooled, like=model.classes.index(pooled[0]))
    return model.replace(added_classes=model.added_classes + len(pooled) - 1)


def _as_first_of(classes: Sequence[str], scene: Scene) -> Scene:
    """Merges the `classes` in the detections of `scene`, by relabelling all as `classes[0]`."""
    boxes = scene.detections
    label = np.where(boxes.has_label(classes), classes[0], boxes.label)
    return scene.replace(detections=boxes.replace(label=label))


def _adapt_in_images(model: Model, scenes: Sequence[Scene]) -> Model:
    """Adapts a video `model` to the boxes in the images of the `scenes`, and logs the result."""
    sampled = sample([_as_tracked(model, scene) for scene in scenes])
    start, known = starting_model(model, sampled, new_classes=False)
    # A trial that gives every detection the same fair score shows whether the scores mean anything.
    without_scores = start.with_parameters(score_map=(1, 0))
    trial = map_groups(_track_pieces, without_scores, sampled.pieces[:: _STRIDES[0]])
    if rates.are_scores_useless(joined([links_of(*run) for run in trial])):
        start = without_scores
    model, links, coverage = _run_passes(start, known, sampled.pieces, scenes)
    model = _finished(update.with_early_reports(model, links, coverage), known, scenes)
    one_for_all = model.pools_classes and len(model.classes) == 1
    _log_table(model.serving(["all"]) if one_for_all else model, links, coverage)
    return model.serving(data.class_names(scenes)) if one_for_all else model


def _as_tracked(model: Model, scene: Scene) -> Scene:
    """Returns a video's `scene` with its detections as the tracker of `model` would see them.

    Scores that are all 0 or 1 are taken away. If the model tracks all classes as one, then all
    boxes get its class, and of two boxes on one object only the stronger is kept.
    """
    unscaled = model.with_parameters(score_levels=0)  # This keeps low scores, to be mapped later.
    boxes, cut, _ = EdgeFinder(unscaled)(scene.detections, scene.timestamps / 1e6, False, View())
    if model.pools_classes and len(model.classes) == 1:
        preprocessor = Preprocessor(with_added_classes(model, set(boxes.label)))
        rows, _, _ = preprocessor.select(boxes, np.zeros(3), False, cut, np.arange(len(boxes)))
        boxes = boxes[rows].replace(label=np.full(len(rows), model.classes[0], object))
    return scene.replace(detections=boxes)


def _run_passes(
    start: Model, known: int, pieces: Sequence[Scene], scenes: Sequence[Scene]
) -> tuple[Model, Links, Coverage]:
    """Estimates a model by expectation-maximisation, tracking the `pieces` once in each pass.

    The pieces are short excerpts of `scenes`. The first `known` classes of the starting model
    `start` were trained. Returns the estimated model, the associations of the last pass, and the
    time and area that each sensor covered in that pass.
    """
    model = start
    for number, stride in enumerate(_STRIDES, 1):
        runs = map_groups(_track_pieces, with_region_of(scenes, model), pieces[::stride])
        prepared, paths = zip(*runs, strict=True)
        by_piece = list(map(links_of, prepared, paths))
        links = joined(by_piece)
        coverage = coverage_of(model, prepared, by_piece)
        model = update.updated(start, known, links, coverage)
        if data.has_features(pieces) and number >= _FEATURES_FROM:
            model = with_similarity(model, list(map(_sure_tracks, prepared, by_piece)))
    return rates.with_confidence(model, known, paths, links, coverage), links, coverage


def _track_pieces(model: Model, pieces: Sequence[Scene]) -> list[tuple[Prepared, Trajectories]]:
    """Tracks the `pieces`, which are short excerpts of the recordings.

    Returns each piece's prepared measurements, and the objects that were reported as tracks.
    Networks of `model` that need data from feature stores are left out, since the pieces have none.
    """
    if model.from_sources:
        kept = tuple(source for source in model.sensors if source not in model.from_sources)
        model = model.replace(weights=None, sensors=kept)
    prepared = [prepare(model, piece, {}) for piece in pieces]
    return list(zip(prepared, follow(model, prepared, {}, seed=0), strict=True))


def _sure_tracks(prepared: Prepared, links: Links) -> Tracked:
    """Labels each detection of a scene with its track, or -1 unless that is over 90 % probable."""
    track = np.full(len(prepared.scene.detections), -1)
    track[links.row] = np.where(links.real > 0.9, links.track, -1)
    return Tracked(prepared.scene, track)


def _finished(model: Model, known: int, scenes: Sequence[Scene]) -> Model:
    """Completes an adapted `model`, by recording the detectors of the `scenes` in it.

    It also copies the estimates to `bp_parameters`, the values for tracking without networks. There
    the first `known` classes, which were trained, keep their tuned thresholds and score weights.
    """
    origin = json.loads(model.trained_on) | {"adapted_to": sorted({s.detector for s in scenes})}
    for_bp = model.bp_parameters
    if for_bp is not None:
        tuned = for_bp.thresholds._asdict() | {"score_weights": for_bp.score_weights}
        adapted = model.parameters.by_name()
        merged = {n: np.concatenate([v[:known], adapted[n][known:]]) for n, v in tuned.items()}
        for_bp = model.parameters._replace(**merged)
    return model.replace(bp_parameters=for_bp, trained_on=json.dumps(origin))


# The table of the estimates, in the units of the input.

_HEADER = (
    *("class", "sensor", "noise", "speed", "speed change", "detected", "false/scan", "new/scan"),
    *("even score", "confident"),
)
_LEGEND = (
    "Speed and speed change are per unit of the input's time. "
    "A detection with the even score is as likely real as false."
)


def _even_score(row: Parameters, links: Links) -> str:
    """Formats the score at which a detection is as likely real as false, or "-" if there is none.

    `row` and `links` are the parameters and the associations of one class and sensor.
    """
    offset, slope = row.score_ratio
    shift, stretch = row.score_map
    if slope * stretch < 0.01 / (np.ptp(links.logit) + 1e-9):
        return "-"
    real = links.real @ rates.score_support(links)
    odds = np.log((real + 1) / (len(links.real) - real + 1))
    return f"{expit((-(odds + offset) / slope - shift) / stretch):.3g}"


def _notes(label: str, name: str, row: Parameters) -> list[str]:
    """Returns sentences for the log on what is unusual about a sensor, such as an offset.

    `row` holds the parameters of the class `label` for the sensor of this `name`.
    """
    x, y = row.offset
    u, v = row.flow
    rate, spread = row.echo
    degrees = np.degrees(row.bearing_noise)
    uneven = row.clutter_patches[:, 3].sum()
    is_slow = update.expects_slow_reporters(row)
    reach = row.reach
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


def _log_table(model: Model, links: Links, coverage: Coverage) -> None:
    """Logs the estimates in `model`, with a row for each class and sensor that occurs in `links`.

    It also warns of each class in which no probable track of at least three detections was found.
    """
    table: list[tuple[str, ...]] = [_HEADER]
    notes = [f"Lengths are in {'heights of a box' if model.in_images else 'its own unit'}."]
    for label in np.unique(links.label).tolist():
        name = model.classes[label]
        of_class = take(links, links.label == label)
        if not of_class.real.any():
            logging.warning("%s: no lasting track was found; its values are a guess", name)
        sensors = update.sensors_of(model, label)
        for n in np.unique(of_class.profile).tolist():
            seen = take(of_class, of_class.profile == n)
            row = take(model.parameters, label)._replace(**sensors[n]._asdict())
            speed = row.fast_velocity if update.expects_slow_reporters(row) else row.birth_velocity
            spreads = row.position_noise, speed, row.process_noise
            numbers = [np.sqrt(np.mean(spread**2)) for spread in spreads]
            usual_score = np.average(rates.mapped(seen, row.score_map), weights=seen.real + 1e-9)
            numbers.append(expit(row.seen_detection @ [1, usual_score]))
            area = coverage.areas(sensors)[n]
            numbers += [area * row.clutter_density, area * row.birth_density]
            sensor_name = (model.sensor_names or [""])[n]
            notes += _notes(name, sensor_name or "the sensor", row)
            scores = _even_score(row, seen), f"{row.confident_above:.2f}"
            table.append((name, sensor_name or "-", *(f"{x:.3g}" for x in numbers), *scores))
    if model.in_images:  # The rates are not estimated there, so their columns are left out.
        table = [(*cells[:5], *cells[8:]) for cells in table]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = ["  ".join(map(str.rjust, cells, widths)) for cells in table]
    logging.info("%s", "\n".join([*lines, _LEGEND, *dict.fromkeys(notes)]))
