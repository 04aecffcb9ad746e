"""The model that adaptation starts from, and pulls towards.

`starting_model` gives a model a row for each class and sensor of the sample. It then guesses the
values of new classes from the scale of their detections, and for boxes in images adjusts the
trained ones.
"""

import dataclasses
import logging
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Int
from numpy import ndarray

from nebp_jax.adaptation.point_sensors import flow_of, reach_of
from nebp_jax.adaptation.rates import by_quantiles
from nebp_jax.adaptation.sample import (
    SCANS_A_SECOND,
    Rhythm,
    Sample,
    Scale,
    Watch,
    scale_of,
    watch_of,
)
from nebp_jax.adaptation.update import at_rest_or_moving, sensors_of, with_class
from nebp_jax.bp.trees import take
from nebp_jax.data.scene import Scene, class_names, has_covariances, label_indices
from nebp_jax.extensions import counts
from nebp_jax.files import InputError
from nebp_jax.method.measurements import Preprocessor, region_for_new_classes
from nebp_jax.method.model import Model, Parameters, TrackerConfig, also_serving, stack
from nebp_jax.method.plain import REPORT_WEAK, PlainConfig, plain_parameters
from nebp_jax.method.scans import EdgeFinder, View, profiles, sensor_keys
from nebp_jax.system.parameters import SCORE_BINS
from nebp_jax.tracking.links import Links, joined, links_of, without_flow
from nebp_jax.tracking.preparation import prepare

_FOREIGN = 6
"""Detections that are so many times noisier or faster than a model's are in another unit."""
_STEADY_BOX = (0.1, 0.1, 0.2)
"""The `box_gains` for joined points, whose extent in any one scan is rough."""
_SEEN_ABOVE = 1e-6
"""A new class's missed objects are reported for several periods, as weak boxes."""


def as_tracked(model: Model, scene: Scene) -> Scene:
    """Takes away useless scores. If `model` pools all classes, it also drops twins and classes."""
    unscaled = model.with_parameters(score_levels=0)  # Low scores are for adapting to map.
    boxes, cut, _ = EdgeFinder(unscaled)(scene.detections, scene.timestamps / 1e6, False, View())
    if model.pools_classes and len(model.classes) == 1:
        preprocessor = Preprocessor(also_serving(model, set(boxes.label)))
        rows, _, _ = preprocessor.select(boxes, np.zeros(3), False, cut, np.arange(len(boxes)))
        boxes = boxes[rows].replace(label=np.full(len(rows), model.classes[0], object))
    return scene.replace(detections=boxes)


def without_sources(model: Model) -> Model:
    """Leaves out networks that need sensor data, since the pieces have none."""
    if not model.from_sources:
        return model
    kept = tuple(source for source in model.sensors if source not in model.from_sources)
    return dataclasses.replace(model, weights=None, sensors=kept)


# Whether the model suits the detections.


def _is_other_clock(model: Model, interval: float) -> bool:
    """Tells whether scans that lie so far apart cannot be in the model's unit of time."""
    period = float(np.max(model.parameters.motion.period)) or 0.5
    return interval < period / 150 or interval > max(20 * period, 10 * model.in_images)


def _unlinked(model: Model, pieces: Sequence[Scene]) -> tuple[list[Links], Watch]:
    """Returns the measurements of each piece before any tracking, and how they were watched."""
    prepared = [prepare(model.plain(), piece, {}) for piece in pieces]
    by_piece = list(map(links_of, prepared))
    return by_piece, watch_of(model, prepared, by_piece)


def _in_other_unit(model: Model, pieces: Sequence[Scene], labels: Int[ndarray, " N"]) -> bool:
    """Tells whether the detections of those classes have other units than the model."""
    by_piece, watch = _unlinked(model.with_parameters(region=np.inf), pieces)
    if _is_other_clock(model, watch.period[watch.scans.argmax()]):
        return True
    noise, speed, spacing = scale_of(by_piece, labels.tolist())
    trained = take(model.parameters, labels)
    fastest = max(trained.fast_velocity.max(), 4 * trained.birth_velocity.max())
    expected = trained.position_noise.max()
    return bool(noise > _FOREIGN * expected or speed > _FOREIGN / 2 * fastest or spacing < expected)


def _without_idle_networks(model: Model, pieces: Sequence[Scene]) -> Model:
    """Leaves out networks that were trained on boxes, if the detections are points.

    Such networks take a point for a box of no size, and so doubt it. Only training on boxes gives
    a model different noise along and across the heading.
    """
    knows_boxes = np.diff(model.parameters.position_noise).any()
    are_points = all(np.isnan(piece.detections.size).all() for piece in pieces)
    return model.plain() if knows_boxes and are_points and not model.sensors else model


# A row for each class and sensor.


def _with_sensors(model: Model, rhythms: Mapping[str, Rhythm]) -> Model:
    """Gives each sensor of `rhythms` its sweep, and other values of its own: those that it had."""
    sweeps = {sensor_keys(model, [name])[0]: rhythm.sweep for name, rhythm in rhythms.items()}
    if not any(names := [*model.sensor_names, *sorted(set(sweeps) - set(model.sensor_names))]):
        return model.with_parameters(sweep=sweeps[""])
    labels, rows = range(len(model.classes)), profiles(model, names)
    pooled = [take(model.parameters.sensor, label) for label in labels]
    table = [stack([[*sensors_of(model, n), pooled[n]][row] for row in rows]) for n in labels]
    named = stack(table)
    named.sweep[:, np.isin(names, list(sweeps))] = [sweeps[n] for n in names if n in sweeps]
    return dataclasses.replace(model, sensor_names=tuple(names), sensor_parameters=named)


def _with_classes(model: Model | None, names: Sequence[str]) -> Model:
    """Adds the classes `names` after the model's, with values that are yet to be set."""
    if not names and model:
        return model
    blank = stack([plain_parameters(PlainConfig())] * len(names))
    if model is None:
        return Model(TrackerConfig(), tuple(names), blank)

    def extend(old: Any, new: Any) -> Any:
        return old and jax.tree.map(lambda *rows: np.concatenate(rows), old, new)

    sensors = len(model.sensor_names)
    named = jax.tree.map(lambda rows: np.repeat(rows[:, None], sensors, 1), blank.sensor)
    return dataclasses.replace(
        model,
        classes=(*model.classes, *names),
        parameters=extend(model.parameters, blank),
        bp_parameters=extend(model.bp_parameters, blank),
        sensor_parameters=extend(model.sensor_parameters, named),
        added_classes=model.added_classes + len(names),
    )


def _groups_among(model: Model, names: Sequence[str]) -> list[str]:
    """Returns the groups that `model` joins, as far as they consist of classes with these names."""
    leaders = np.append(model.leaders, -1)[label_indices(np.array(names, object), model.classes)]
    groups = (np.array(names, object)[leaders == leader] for leader in set(leaders) - {-1})
    return ["+".join(group) for group in groups if len(group) > 1]


def _with_rows_for(
    model: Model, sampled: Sample, new_classes: bool, set_aside: bool
) -> tuple[Model, int]:
    """Returns a model with all classes and sensors of a sample, and how many were trained."""
    (pieces, rhythms), new_region = sampled, region_for_new_classes(model)
    model, names = _without_idle_networks(model, pieces), np.array(class_names(pieces), object)
    if model.in_images:
        is_single = len(model.classes) == 1
        model = model.serving(names.tolist()) if is_single else also_serving(model, names)
    numbers = label_indices(names, model.classes)
    seen = numbers >= 0
    if not seen.any() and (model.in_images or not new_classes):
        classes = ", ".join(model.classes)
        raise InputError(f"scenes: no detection is of the model's classes: {classes}")
    kept = bool(seen.any()) and not set_aside
    model = _with_sensors(model, rhythms)
    if kept and not model.in_images and _in_other_unit(model, pieces, numbers[seen]):
        cause = "the detections' time or lengths are not in the model's units"
        logging.warning("%s, so it is set aside", cause)
        kept = False
    new = names[np.where(seen, not kept, new_classes and not model.in_images)].tolist()
    start = _with_classes(model if kept else None, new).with_belief(model.config.belief)
    start = start if kept else start.with_join(*_groups_among(model, new))
    known = len(start.classes) - len(new)
    region = np.append(start.parameters.region[:known], [new_region] * len(new))
    return _with_sensors(start.with_parameters(region=region), rhythms), known


# The first values of those rows.


def _with_reaches(model: Model, pieces: Sequence[Scene]) -> Model:
    """Finds for each class and sensor how far apart the points of one object may lie."""
    links = joined(_unlinked(model.with_parameters(reach=0), pieces)[0])
    for label in np.unique(links.label).tolist():
        seen, sensors = take(links, links.label == label), sensors_of(model, label)
        reaches = [reach_of(take(seen, seen.profile == n)) for n in range(len(sensors))]
        sensors = [each._replace(reach=r) for each, r in zip(sensors, reaches, strict=True)]
        row = take(model.parameters, label)._replace(reach=max(reaches))
        model = with_class(model, label, row, sensors)
    return model


def _guess(model: Model, label: int, by_piece: list[Links], watch: Watch, pace: float) -> Model:
    """Guesses a new class's values, rather too wide, since the first pass must find tracks.

    The slowest objects report once in `pace` sweeps. A long gap is bridged only if little else
    could explain the detection after it, so where that is above 1, few false alarms are expected.
    """
    links = joined([take(each, each.label == label) for each in by_piece])
    flow = flow_of(links)
    scale = scale_of([without_flow(each, flow) for each in by_piece], [label])
    count = np.bincount(links.profile, minlength=len(watch.scans))
    period, defaults = watch.period[count.argmax()], PlainConfig()
    noise = np.nanmax([scale.noise, scale.speed * period / 50, scale.spacing / 1000, 0])
    noise = noise or watch.extent.max() / 100 or defaults.position_noise
    speed, process_noise = np.nanmax([scale.speed, noise / period / 2]), noise / period**1.5 / 2
    row = take(model.parameters, label)._replace(position_noise=(noise, noise))
    density = (count + 1) / (watch.scans + 1) / watch.areas([row.sensor] * len(count))
    values: Mapping[str, Any] = {
        **REPORT_WEAK,
        **counts.clock(period),
        **counts.presence(counts.NO_MISSES, 1 / SCANS_A_SECOND),
        **counts.rare_regimes(speed, process_noise, second=SCANS_A_SECOND * period),
        "tails": counts.TAILS,
        "process_noise": (process_noise, process_noise),
        "birth_velocity": (speed, speed),
        "height_noise": 10 * noise,
        "climb": speed,
        "velocity_noise": (speed / 3, 0),
        "velocity_scale": speed,
        "motion_vote": (0, 0),
        "birth_density": density[count.argmax()] / 100,
        "unclaimed_above": 0.9,
        "seen_above": np.full(SCORE_BINS, _SEEN_ABOVE),
        "score_weights": (0, 1),
        "bias": -np.inf,
        "flow": flow,
        "box_gains": _STEADY_BOX if row.reach else row.box_gains,
        "least_slide": counts.LEAST_SLIDE * noise,
    }
    row, sensors, clutter = row._replace(**values), [], density / (300 if pace > 1 else 3)
    if pace > 1:
        row = row._replace(**at_rest_or_moving(row, np.array([1.6 * speed])), hiding=(-1, 0))
        row = row._replace(hidden_detection=(-np.log(pace), 0), hidden_survival=1 - 0.1 / pace)
        # A ship under way turns, but a moored one stays put through a long wait.
        at_rest, growth = np.full(2, process_noise / 30), 100 / speed**0.5
        row = row._replace(process_noise=at_rest, process_noise_growth=growth)
    for n, (interval, blank) in enumerate(zip(watch.period, sensors_of(model, label), strict=True)):
        sensor = row.sensor._replace(clutter_density=clutter[n], scan_period=interval)
        sensor = sensor._replace(sweep=blank.sweep, reach=blank.reach)
        sensors.append(sensor._replace(score_map=by_quantiles(links.logit[links.profile == n])))
    return with_class(model, label, row._replace(**sensors[count.argmax()]._asdict()), sensors)


def _with_clock(row: Parameters, interval: float) -> Parameters:
    """Rescales a class for another unit of time, so that `interval` counts as `LONGEST_SCAN`."""
    second = interval / counts.LONGEST_SCAN
    powers = {
        1: ("period", "scan_period"),
        -0.5: ("size_drift", "pan"),
        -1: ("birth_velocity", "fast_velocity", "manoeuvre_rates", "fading"),
        -1.5: ("process_noise", "agile_noise"),
    }
    return row._replace(**{n: getattr(row, n) * second**p for p in powers for n in powers[p]})


def _with_room_for(row: Parameters, scale: Scale, interval: float) -> Parameters:
    """Widens the motion for objects that are too fast for the model to find any track of them.

    Lines that bend by a good part of the spacing between boxes are accidents of clutter.
    """
    if not scale.speed > row.fast_velocity[0] or scale.noise > scale.spacing / 4:
        return row
    agility = np.maximum(row.agile_noise, scale.noise / interval**1.5)
    return row._replace(fast_velocity=np.full(2, scale.speed), agile_noise=agility)


def _in_images(model: Model, label: int, links: Links, scale: Scale, watch: Watch) -> Model:
    """Gives a trained class of boxes in images the input's clock, and room for its speeds."""
    row, interval = take(model.parameters, label), watch.period[np.bincount(links.profile).argmax()]
    if _is_other_clock(model, interval):
        row = _with_clock(row, interval)
    row = _with_room_for(row, scale, interval)
    sensors = [each._replace(scan_period=row.scan_period) for each in sensors_of(model, label)]
    return with_class(model, label, row, sensors)


def _with_usable_scores(model: Model, known: int, links: Links) -> Model:
    """Spreads out the scores of each sensor that has them all too low for a track to start."""
    for sensor in np.unique(links.profile).tolist():
        seen = take(links, (links.label < known) & (links.profile == sensor))
        levels = model.parameters.score_levels[seen.label]
        if levels.any() and seen.logit.max() < levels.mean() - 1:
            for label in range(known):
                sensors = sensors_of(model, label)
                sensors[sensor] = sensors[sensor]._replace(score_map=by_quantiles(seen.logit))
                pooled = take(model.parameters, label)._replace(**sensors[sensor]._asdict())
                model = with_class(model, label, pooled, sensors)
    return model


def starting_model(
    model: Model, sampled: Sample, new_classes: bool, set_aside: bool = False
) -> tuple[Model, int]:
    """Returns a model with every class and sensor of a sample, and how many classes were trained.

    The trained classes come first. With `set_aside`, even those that `model` knows start anew.
    """
    (start, known), pieces = _with_rows_for(model, sampled, new_classes, set_aside), sampled.pieces
    start = start if start.in_images else _with_reaches(start, pieces)
    by_piece, watch = _unlinked(start, pieces)
    links, (sweep, longest) = joined(by_piece), np.max(list(sampled.rhythms.values()), 0)
    for label in range(0 if start.in_images else known, len(start.classes)):
        if not start.in_images:
            start = _guess(start, label, by_piece, watch, longest / (sweep or 1))
        elif len((seen := take(links, links.label == label)).row):
            start = _in_images(start, label, seen, scale_of(by_piece, [label]), watch)
    return _with_usable_scores(start, known, links).widened(has_covariances(pieces)), known
