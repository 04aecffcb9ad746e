"""Turns a detector's boxes into measurements: NMS, the region of interest, and context."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray
from scipy.special import expit, logit

from nebp_jax.data.geometry import close_pairs, iou_3d, neighbours, overlapping_pairs
from nebp_jax.data.scene import NO_SCORE, Boxes, label_indices
from nebp_jax.extensions.neutral import NEUTRAL
from nebp_jax.files import InputError
from nebp_jax.method.model import Model
from nebp_jax.method.scans import profiles, sensor_keys
from nebp_jax.system.types import Box, Measurements

_REACHES = (0.6, 1.5, 3.0)
_AT_ONCE = 512
_FAIR_SCORE = 0.7
TWIN_IOU = 0.7
"""Boxes in an image that overlap so much are of one object. A rider and a bicycle are not."""
CONTEXT_SIZE = 2 * len(_REACHES)


class Selection(NamedTuple):
    """The detections that become measurements, sorted by scan and class."""

    rows: Int[ndarray, " N"]
    scan: Int[ndarray, " N"]
    label: Int[ndarray, " N"]
    """The class that each is tracked as."""
    measurements: Measurements


def survives_nms(boxes: Boxes, label: Int[ndarray, " N"], threshold: float) -> Bool[ndarray, " N"]:
    """Greedy non-maximum suppression within each frame and `label`. Points always survive."""
    if np.isnan(boxes.yaw).all():
        return np.ones(len(boxes), bool)
    counts = np.bincount(boxes.frame)
    if counts.max() <= _AT_ONCE:
        return _survives(boxes, label, threshold)
    # A heap of boxes has too many pairs. So the strongest go first, and their survivors go on.
    order = np.lexsort((*boxes.center.T, -boxes.score, boxes.frame))
    rank, kept = np.zeros(len(boxes), int), np.ones(len(boxes), bool)
    rank[order] = np.arange(len(boxes)) - np.searchsorted(boxes.frame[order], boxes.frame[order])
    for start in range(0, counts.max(), _AT_ONCE):
        unfinished = counts[boxes.frame] > start
        rows = np.flatnonzero(kept & unfinished & (rank < start + _AT_ONCE))
        kept[rows] = _survives(boxes[rows], label[rows], threshold)
    return kept


def _survives(boxes: Boxes, label: Int[ndarray, " N"], threshold: float) -> Bool[ndarray, " N"]:
    radius = np.hypot(boxes.size[:, 0], boxes.size[:, 1]) / 2
    rows = np.flatnonzero(np.isfinite(radius + boxes.size[:, 2] + boxes.yaw) & (label >= 0))
    kept = np.ones(len(boxes), bool)
    if len(rows) < 2:
        return kept
    # One search for all classes: each is a frame of its own, in units of its largest box.
    unit = np.zeros(label.max(initial=0) + 1)
    np.maximum.at(unit, label[rows], 2 * radius[rows])
    layer = boxes.frame[rows] * len(unit) + label[rows]
    i, j = rows[close_pairs(boxes.center[rows] / unit[label[rows], None], layer, 1.0)]
    touching = np.hypot(*(boxes.center[i] - boxes.center[j]).T[:2]) < radius[i] + radius[j]
    i, j = i[touching], j[touching]
    overlapping = iou_3d(boxes[i], boxes[j]) > threshold
    i, j = i[overlapping], j[overlapping]

    # Place breaks ties of score, so that the order of the file does not matter.
    rank = np.argsort(np.lexsort((*boxes.center.T, -boxes.score))) if len(i) else i
    strong, weak = np.where(rank[i] < rank[j], (i, j), (j, i))
    while True:  # A suppressed box suppresses nothing; each pass settles one more link of a chain.
        settled = np.ones(len(boxes), bool)
        settled[weak[kept[strong]]] = False
        if (settled == kept).all():
            return kept
        kept = settled


def _are_twins(boxes: Boxes, given: ndarray, lane: ndarray) -> Bool[ndarray, " N"]:
    """The weaker of two boxes in one place, whose `given` classes differ but share a `lane`.

    Most detectors suppress overlaps only within each class.
    """
    twins = np.zeros(len(boxes), bool)
    if len(set(given.tolist())) > 1:
        i, j, _ = overlapping_pairs(boxes, boxes, TWIN_IOU)
        a, b = boxes.score[i], boxes.score[j]
        is_weaker = (a < b) | (a == b) & (boxes.label[i] > boxes.label[j])
        twins[i[is_weaker & (given[i] != given[j]) & (lane[i] == lane[j])]] = True
    return twins


def _closeness(boxes: Boxes) -> tuple[ndarray, ndarray, list[ndarray]]:
    own, other = neighbours(boxes.center, boxes.frame, 2 * _REACHES[-1])
    x, y = boxes.center[:, :2].T
    squared = (x[own] - x[other]) ** 2 + (y[own] - y[other]) ** 2
    return own, other, [np.maximum(1 - squared / (2 * reach) ** 2, 0) ** 2 for reach in _REACHES]


def _overlaps(boxes: Boxes) -> tuple[ndarray, ndarray, list[ndarray]]:
    own, other, iou = overlapping_pairs(boxes, boxes, 1e-6)
    return own, other, [(own != other) * iou**power for power in (2, 1, 0.5)]


def context(boxes: Boxes, rows: Int[ndarray, " N"]) -> Float[ndarray, "N context"]:
    """The best score of another detection at three distances: of the same class, then of others.

    Detectors often see one thing twice, or as several classes.
    """
    table = np.zeros((len(_REACHES), 2 * len(rows)), np.float32)
    slot = np.full(len(boxes), -1)
    slot[rows] = np.arange(len(rows))
    own, other, closeness = _overlaps(boxes) if boxes.in_image.any() else _closeness(boxes)
    label, wanted = label_indices(boxes.label, list(set(boxes.label))), slot[own] >= 0
    cell, score = 2 * slot[own] + (label[own] != label[other]), boxes.score[other]
    for best, close in zip(table, closeness, strict=True):
        np.maximum.at(best, cell[wanted], (3 * score * close).astype(np.float32)[wanted])
    return table.reshape(len(_REACHES), len(rows), 2).transpose(1, 2, 0).reshape(-1, CONTEXT_SIZE)


def outside_region(
    model: Model, offset: Float[ndarray, "N 3"], label: Int[ndarray, " N"]
) -> Bool[ndarray, " N"]:
    """For boxes at `offset` from the ego vehicle. Those of no class, -1, have no region."""
    reach = np.maximum(np.abs(offset[:, 0]), np.abs(offset[:, 1]))
    return (label >= 0) & (reach > np.asarray(model.parameters.thresholds.region)[label])


def logits(scores: Float[ndarray, " N"]) -> Float[ndarray, " N"]:
    return logit(np.clip(scores, 1e-15, 1 - 1e-15))


def _of_each(model: Model, name: str, boxes: Boxes, label: Int[ndarray, " N"]) -> ndarray | None:
    """A field of `Sensor` for each box's class and sensor; None if it is neutral for all."""
    values = np.asarray(getattr(model.parameters.sensor, name))
    if model.sensor_parameters is None:
        return values[label] if np.count_nonzero(values != NEUTRAL[name]) else None
    values = np.concatenate([getattr(model.sensor_parameters, name), values[:, None]], 1)
    if (values == NEUTRAL[name]).all():
        return None
    return values[label, profiles(model, sensor_keys(model, boxes.sensor))]


def corrected(model: Model, boxes: Boxes, label: Int[ndarray, " N"]) -> Boxes:
    """With scores on the model's scale, and without the `offset` of each one's sensor."""
    if (maps := _of_each(model, "score_map", boxes, label)) is not None:
        mapped = expit(maps[:, 0] + maps[:, 1] * logits(boxes.score))
        boxes = boxes.replace(score=np.where(label < 0, boxes.score, mapped))
    if (offsets := _of_each(model, "offset", boxes, label)) is not None:
        boxes = boxes.replace(center=boxes.center - offsets @ np.eye(2, 3))
    return boxes


def _with_fair_scores(model: Model, boxes: Boxes) -> Boxes:
    """Gives `_FAIR_SCORE` to the points of each scan that came without any score.

    That is only for networks that have learned from scores. They doubt a point, which lacks a size,
    so much that at `NO_SCORE` its track would never be confident.
    """
    if model.weights is None or not np.count_nonzero(lacks_score := boxes.score == NO_SCORE):
        return boxes
    is_in_scored_scan = np.isin(boxes.frame, boxes.frame[~lacks_score])
    is_point, knows_scores = np.isnan(boxes.size[:, 0]), np.any(model.parameters.score_levels)
    is_raised = is_point & ~is_in_scored_scan & knows_scores
    return boxes.replace(score=np.where(is_raised, _FAIR_SCORE, boxes.score))


def check_kind(model: Model, boxes: Boxes, name: str) -> None:
    """Raises `InputError` unless `boxes` lie where the model expects, and have what it needs."""
    if model.in_images and not boxes.in_image.all():
        raise InputError(f"{name}: the model is for boxes in images, given by their corners")
    if not model.in_images and boxes.in_image.any():
        raise InputError(f"{name}: these are boxes in images, and the model is not for those")
    if model.standard is not None and boxes:
        (length,), given = model.standard.mean.shape, boxes.features
        if given is None:
            cause = "the model needs feature vectors; give --detection_features, or features="
            raise InputError(f"{name}: {cause}")
        if given.shape[1] != length:
            cause = f"the model needs feature vectors of {length} values, not {given.shape[1]}"
            raise InputError(f"{name}: {cause}")


def select(
    model: Model,
    boxes: Boxes,
    origins: Float[ndarray, "scans 3"],
    has_ego: bool,
    cut: Float[ndarray, "boxes 2"],
) -> Selection:
    """The measurements of a scene, relative to each scan's origin. `sensors` is left empty.

    `boxes.frame` numbers scans here, so that no sensor suppresses another's detections.
    """
    given = label_indices(boxes.label, model.classes)
    label = np.append(model.leaders, -1)[given] if model.config.join else given
    keep = survives_nms(boxes, label, model.config.nms_iou)
    boxes = corrected(model, _with_fair_scores(model, boxes), given)
    if model.in_images and model.config.join and np.any(model.parameters.sensor.confusion < 1):
        keep &= ~_are_twins(boxes, given, label)
    center = boxes.center - origins[boxes.frame]
    if has_ego:
        keep &= ~outside_region(model, center, label)
    (rows,) = (keep & (label >= 0)).nonzero()
    rows = rows[np.lexsort((label[rows], boxes.frame[rows]))]
    in_image, velocity, yaw = boxes.in_image[rows], boxes.velocity[rows], boxes.yaw[rows, None]
    has_velocity = np.isfinite(velocity[:, 0] + velocity[:, 1]) & ~in_image
    velocity[~has_velocity], yaw[in_image] = 0, 0
    weighs_heights = np.isfinite(model.parameters.sensor.height_noise).any()
    has_height = (boxes.center[rows, 2] != 0) & weighs_heights

    # One table for all that may be unknown, since a live scan's cost lies in the number of arrays.
    center = center[rows]
    columns = center[:, :2], velocity, center[:, 2:], boxes.size[rows], np.cos(yaw), np.sin(yaw)
    table, covariance = _known(np.concatenate([*columns, cut[rows]], 1)), None
    if model.wide:
        own = boxes.covariance
        covariance = np.zeros((len(rows), 2, 2), np.float32) if own is None else _known(own[rows])
    measurements = Measurements(
        valid=np.ones(len(rows), bool),
        value=table[:, :4],
        has_velocity=has_velocity,
        score=boxes.score[rows].astype(np.float32),
        box=Box(table[:, 4], table[:, 5:8], table[:, 8:10], has_height, in_image, table[:, 10:]),
        context=context(boxes, rows) if model.uses_context else table[:, :0],
        sensors={},
        label=given[rows].astype(np.int32),
        covariance=covariance,
    )
    return Selection(rows, boxes.frame[rows], label[rows], measurements)


def _known(values: ndarray) -> ndarray:
    """In float32, with 0 for NaN."""
    return np.where(np.isnan(values), 0, values).astype(np.float32)
