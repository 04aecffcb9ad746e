"""The model that adaptation starts from, and pulls towards."""

import dataclasses
import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int
from numpy import ndarray

from nebp_jax.adaptation.sample import SCANS_A_SECOND, Scale, Watch, scale_of, watch_of
from nebp_jax.adaptation.scores import by_quantiles
from nebp_jax.adaptation.update import (
    sensors_of,
    with_class,
    with_classes,
    with_clock,
    with_room_for,
    with_sensors,
)
from nebp_jax.bp.trees import take
from nebp_jax.data.scene import Scene, class_names, has_covariances, label_indices
from nebp_jax.extensions import counts
from nebp_jax.files import InputError
from nebp_jax.method.measurements import region_for_new_classes
from nebp_jax.method.model import Model, also_serving
from nebp_jax.method.plain import REPORT_WEAK, PlainConfig
from nebp_jax.method.scans import sensor_keys
from nebp_jax.system.parameters import SCORE_BINS
from nebp_jax.tracking.links import Links, joined, links_of
from nebp_jax.tracking.preparation import Prepared, prepare

_FOREIGN = 6
"""Detections that are so many times noisier or faster than a model's are in another unit."""
_SEEN_ABOVE = 1e-6
"""A new class's missed objects are reported for several periods, as weak boxes."""


def _is_other_clock(model: Model, interval: float) -> bool:
    """Tells whether scans that lie so far apart cannot be in the model's unit of time."""
    period = float(np.max(model.parameters.motion.period)) or 0.5
    return interval < period / 150 or interval > max(20 * period, 10 * model.in_images)


def _usual_interval(links: Links) -> float:
    """Returns the usual time between the scans of a sensor, or NaN if there are no two."""
    order = np.lexsort((links.scan, links.sensor, links.scene))
    looks, steps = np.diff(links.scan[order]), np.diff(links.time[order])
    known = (looks > 0) & (steps > 0)
    return float(np.median(steps[known] / looks[known])) if known.any() else np.nan


def _guess(model: Model, label: int, links: Links, scale: Scale, watch: Watch) -> Model:
    """For a new class: rather too wide, since the first pass must find some tracks."""
    count = np.bincount(links.profile, minlength=len(watch.scans))
    period, defaults = watch.period[count.argmax()], PlainConfig()
    noise = np.nanmax([scale.noise, scale.speed * period / 50, scale.spacing / 1000, 0])
    noise = noise or watch.extent.max() / 100 or defaults.position_noise
    speed, process_noise = np.nanmax([scale.speed, noise / period / 2]), noise / period**1.5 / 2
    own = take(model.parameters, label)._replace(position_noise=(noise, noise))
    density = (count + 1) / (watch.scans + 1) / watch.areas([own.sensor] * len(count))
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
    }
    own = own._replace(**values)
    sensors = [
        own.sensor._replace(
            clutter_density=density[n] / 3,
            scan_period=watch.period[n],
            score_map=by_quantiles(links.logit[links.profile == n]),
        )
        for n in range(len(count))
    ]
    return with_class(model, label, own._replace(**sensors[count.argmax()]._asdict()), sensors)


def _in_images(model: Model, label: int, links: Links, scale: Scale, watch: Watch) -> Model:
    """With the input's clock, and with room for its speeds."""
    own, interval = take(model.parameters, label), watch.period[np.bincount(links.profile).argmax()]
    if _is_other_clock(model, interval):
        own = with_clock(own, interval)
    own = with_room_for(own, scale, interval)
    sensors = [each._replace(scan_period=own.scan_period) for each in sensors_of(model, label)]
    return with_class(model, label, own, sensors)


def without_sources(model: Model) -> Model:
    """Pieces have no sensor data, so networks that need some stay out of adapting."""
    if not model.from_sources:
        return model
    own = tuple(source for source in model.sensors if source not in model.from_sources)
    return dataclasses.replace(model, weights=None, sensors=own)


def _unlinked(model: Model, pieces: Sequence[Scene]) -> list[Prepared]:
    return [prepare(model.plain(), piece, {}) for piece in pieces]


def _in_other_unit(model: Model, pieces: Sequence[Scene], labels: Int[ndarray, " N"]) -> bool:
    prepared = _unlinked(model.with_parameters(region=np.inf), pieces)
    by_piece = list(map(links_of, prepared))
    if _is_other_clock(model, _usual_interval(joined(by_piece))):
        return True
    noise, speed, spacing = scale_of(by_piece, labels.tolist())
    own = take(model.parameters, labels)
    fastest = max(own.fast_velocity.max(), 4 * own.birth_velocity.max())
    expected = own.position_noise.max()
    return bool(noise > _FOREIGN * expected or speed > _FOREIGN / 2 * fastest or spacing < expected)


def _with_usable_scores(model: Model, known: int, links: Links) -> Model:
    """Spreads out the scores of each sensor that has them all too low for a track to start."""
    for sensor in np.unique(links.profile).tolist():
        own = take(links, (links.label < known) & (links.profile == sensor))
        levels = model.parameters.score_levels[own.label]
        if levels.any() and own.logit.max() < levels.mean() - 1:
            for label in range(known):
                sensors = sensors_of(model, label)
                sensors[sensor] = sensors[sensor]._replace(score_map=by_quantiles(own.logit))
                pooled = take(model.parameters, label)._replace(**sensors[sensor]._asdict())
                model = with_class(model, label, pooled, sensors)
    return model


def _without_idle_networks(model: Model, pieces: Sequence[Scene]) -> Model:
    """Leaves out networks that were trained on boxes, if the detections are points.

    Such networks take a point for a box of no size, and so doubt it. Only training on boxes gives
    a model different noise along and across the heading.
    """
    knows_boxes = np.diff(model.parameters.position_noise).any()
    are_points = all(np.isnan(piece.detections.size).all() for piece in pieces)
    return model.plain() if knows_boxes and are_points and not model.sensors else model


def _groups_among(model: Model, names: Sequence[str]) -> list[str]:
    """Returns the groups that `model` joins, as far as they consist of classes with these names."""
    leaders = np.append(model.leaders, -1)[label_indices(np.array(names, object), model.classes)]
    groups = (np.array(names, object)[leaders == leader] for leader in set(leaders) - {-1})
    return ["+".join(group) for group in groups if len(group) > 1]


def _with_rows_for(
    model: Model, pieces: Sequence[Scene], new_classes: bool, set_aside: bool
) -> tuple[Model, int]:
    new_region = region_for_new_classes(model)
    model, names = _without_idle_networks(model, pieces), np.array(class_names(pieces), object)
    if model.in_images:
        model = (
            model.serving(names.tolist()) if len(model.classes) == 1 else also_serving(model, names)
        )
    numbers = label_indices(names, model.classes)
    seen = numbers >= 0
    if not seen.any() and (model.in_images or not new_classes):
        classes = ", ".join(model.classes)
        raise InputError(f"scenes: no detection is of the model's classes: {classes}")
    kept = bool(seen.any()) and not set_aside
    if kept and not model.in_images and _in_other_unit(model, pieces, numbers[seen]):
        logging.warning(
            "the detections' time or lengths are not in the model's units, so it is set aside"
        )
        kept = False
    new = names[np.where(seen, not kept, new_classes and not model.in_images)].tolist()
    start = with_classes(model if kept else None, new).with_belief(model.config.belief)
    start = start if kept else start.with_join(*_groups_among(model, new))
    known = len(start.classes) - len(new)
    region = np.append(start.parameters.region[:known], [new_region] * len(new))
    start = start.with_parameters(region=region)
    sensors = {name for piece in pieces for name in set(piece.detections.sensor)}
    sensors |= {name for piece in pieces for _, name in piece.empty_scans}
    return with_sensors(start, sensor_keys(start, sensors)), known


def starting_model(
    model: Model, pieces: Sequence[Scene], new_classes: bool, set_aside: bool = False
) -> tuple[Model, int]:
    """Returns a model with every class and sensor of `pieces`, and how many classes were trained.

    The trained classes come first. With `set_aside`, even those that `model` knows start anew.
    """
    start, known = _with_rows_for(model, pieces, new_classes, set_aside)
    prepared = _unlinked(start, pieces)
    by_piece = list(map(links_of, prepared))
    links, watch = joined(by_piece), watch_of(start, prepared, by_piece)
    for label in range(0 if start.in_images else known, len(start.classes)):
        own, scale = take(links, links.label == label), scale_of(by_piece, [label])
        if not start.in_images:
            start = _guess(start, label, own, scale, watch)
        elif len(own.row):
            start = _in_images(start, label, own, scale, watch)
    return _with_usable_scores(start, known, links).widened(has_covariances(pieces)), known
