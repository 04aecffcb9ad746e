"""Turns a detector's boxes into measurements: NMS, the region of interest, and context."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray
from scipy.special import expit, logit

from nebp_jax.bp.types import Box, Measurements
from nebp_jax.data.geometry import close_pairs, iou_3d, neighbours
from nebp_jax.data.scene import Boxes, label_indices
from nebp_jax.method.model import Model
from nebp_jax.method.plain import NEUTRAL
from nebp_jax.method.scans import profiles, sensor_keys

_REACHES = (0.6, 1.5, 3.0)
_AT_ONCE = 512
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
    counts = np.bincount(boxes.frame, minlength=1)
    if counts.max() <= _AT_ONCE or np.isnan(boxes.yaw).all():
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


def context(boxes: Boxes, rows: Int[ndarray, " N"]) -> Float[ndarray, "N context"]:
    """The best score of another detection at three distances: of the same class, then of others.

    Detectors often see one thing twice, or as several classes.
    """
    table = np.zeros((len(_REACHES), 2 * len(rows)), np.float32)
    slot = np.full(len(boxes), -1)
    slot[rows] = np.arange(len(rows))
    own, other = neighbours(boxes.center, boxes.frame, 2 * _REACHES[-1])
    own, other = own[slot[own] >= 0], other[slot[own] >= 0]
    x, y = boxes.center[:, :2].T
    squared = (x[own] - x[other]) ** 2 + (y[own] - y[other]) ** 2
    label = label_indices(boxes.label, list(set(boxes.label)))
    cell, score = 2 * slot[own] + (label[own] != label[other]), boxes.score[other]
    for best, reach in zip(table, _REACHES, strict=True):
        closeness = np.maximum(1 - squared / (2 * reach) ** 2, 0) ** 2
        np.maximum.at(best, cell, (3 * score * closeness).astype(np.float32))
    return table.reshape(len(_REACHES), len(rows), 2).transpose(1, 2, 0).reshape(-1, CONTEXT_SIZE)


def outside_region(
    model: Model, offset: Float[ndarray, "N 3"], label: Int[ndarray, " N"]
) -> Bool[ndarray, " N"]:
    """For boxes at `offset` from the ego vehicle. Those of no class, -1, have no region."""
    reach = np.maximum(np.abs(offset[:, 0]), np.abs(offset[:, 1]))
    return (label >= 0) & (reach > np.asarray(model.parameters.thresholds.region)[label])


def logits(scores: Float[ndarray, " N"]) -> Float[ndarray, " N"]:
    return logit(np.clip(scores, 1e-15, 1 - 1e-15))


def rescored(model: Model, boxes: Boxes, label: Int[ndarray, " N"]) -> Boxes:
    """With scores on the model's scale, by the `score_map` of each one's class and sensor."""
    maps = np.asarray(model.parameters.sensor.score_map)[:, None]
    if model.sensor_parameters is not None:
        maps = np.concatenate([model.sensor_parameters.score_map, maps], 1)
    if (maps == NEUTRAL["score_map"]).all():
        return boxes
    offset, slope = maps[label, profiles(model, sensor_keys(model, boxes.sensor))].T
    mapped = expit(offset + slope * logits(boxes.score))
    return boxes.replace(score=np.where(label < 0, boxes.score, mapped))


def select(
    model: Model, boxes: Boxes, origins: Float[ndarray, "scans 3"], has_ego: bool
) -> Selection:
    """The measurements of a scene, relative to each scan's origin. `sensors` is left empty.

    `boxes.frame` numbers scans here, so that no sensor suppresses another's detections.
    """
    given = label_indices(boxes.label, model.classes)
    label = np.append(model.leaders, -1)[given]
    center = boxes.center - origins[boxes.frame]
    keep = (label >= 0) & survives_nms(boxes, label, model.config.nms_iou)
    if has_ego:
        keep &= ~outside_region(model, center, label)
    boxes, rows = rescored(model, boxes, given), np.flatnonzero(keep)
    rows = rows[np.lexsort((label[rows], boxes.frame[rows]))]
    kept = boxes[rows]
    has_velocity = np.isfinite(kept.velocity).all(1)

    has_height = (kept.center[:, 2] != 0) & np.isfinite(model.parameters.height_noise).any()

    def known(values: ndarray) -> ndarray:
        return np.where(np.isnan(values), 0, values).astype(np.float32)

    center, heading = center[rows], np.column_stack([np.cos(kept.yaw), np.sin(kept.yaw)])
    measurements = Measurements(
        valid=np.ones(len(rows), bool),
        value=known(np.hstack([center[:, :2], kept.velocity * has_velocity[:, None]])),
        has_velocity=has_velocity,
        score=kept.score.astype(np.float32),
        box=Box(known(center[:, 2]), known(kept.size), known(heading), has_height),
        context=context(boxes, rows)
        if model.uses_context
        else np.zeros((len(rows), 0), np.float32),
        sensors={},
        label=given[rows].astype(np.int32),
    )
    return Selection(rows, kept.frame, label[rows], measurements)
