"""Turns a detector's boxes into measurements: NMS, the region of interest, and context."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray

from nebp_jax.bp.types import Box, Measurements
from nebp_jax.data.geometry import close_pairs, iou_3d
from nebp_jax.data.scene import Boxes, label_indices
from nebp_jax.tracking.model import Model

_NEIGHBOURHOOD = 8.0


class Selection(NamedTuple):
    """The detections that become measurements, sorted by frame and class."""

    rows: Int[ndarray, " N"]
    frame: Int[ndarray, " N"]
    label: Int[ndarray, " N"]
    measurements: Measurements


def survives_nms(boxes: Boxes, label: Int[ndarray, " N"], threshold: float) -> Bool[ndarray, " N"]:
    """Greedy non-maximum suppression within each frame and `label`. Points always survive."""
    radius = np.hypot(boxes.size[:, 0], boxes.size[:, 1]) / 2
    has_box = np.isfinite(radius + boxes.size[:, 2] + boxes.yaw)
    pairs = [np.zeros((2, 0), int)]
    for number in np.unique(label[has_box & (label >= 0)]):
        rows = np.flatnonzero(has_box & (label == number))
        pairs.append(rows[close_pairs(boxes[rows], 2 * radius[rows].max())])
    i, j = np.concatenate(pairs, 1)
    touching = np.hypot(*(boxes.center[i] - boxes.center[j]).T[:2]) < radius[i] + radius[j]
    i, j = i[touching], j[touching]
    overlapping = iou_3d(boxes[i], boxes[j]) > threshold
    i, j = i[overlapping], j[overlapping]

    # Place breaks ties of score, so that the order of the file does not matter.
    rank = np.argsort(np.lexsort((*boxes.center.T, -boxes.score))) if len(i) else i
    strong, weak = np.where(rank[i] < rank[j], (i, j), (j, i))
    kept = np.ones(len(boxes), bool)
    while True:  # A suppressed box suppresses nothing; each pass settles one more link of a chain.
        settled = np.ones(len(boxes), bool)
        settled[weak[kept[strong]]] = False
        if (settled == kept).all():
            return kept
        kept = settled


def context(boxes: Boxes, rows: ndarray, classes: Sequence[str]) -> Float[ndarray, "rows context"]:
    """For each of `classes`, the best score of another detection on the spot, and nearby.

    Detectors often see one thing as several classes, and like things stand together.
    """
    table = np.zeros((2, len(rows) * len(classes)), np.float32)
    if classes and len(rows):
        label = label_indices(boxes.label, classes)
        slot = np.full(len(boxes), -1)
        slot[rows] = np.arange(len(rows))
        pairs = close_pairs(boxes, _NEIGHBOURHOOD)
        own, other = np.concatenate([pairs, pairs[::-1]], 1)
        wanted = (slot[own] >= 0) & (label[other] >= 0)
        own, other = own[wanted], other[wanted]
        x, y = boxes.center[:, :2].T
        squared = (x[own] - x[other]) ** 2 + (y[own] - y[other]) ** 2
        spot = 0.5 + 0.2 * np.nan_to_num(boxes.size[:, 0])
        on_spot = np.exp(-0.5 * squared / (spot[own] * spot[other]))
        nearby = (1 - on_spot) * (1 - squared / _NEIGHBOURHOOD**2)
        cell, score = slot[own] * len(classes) + label[other], boxes.score[other]
        for part, closeness in zip(table, (on_spot, nearby), strict=True):
            np.maximum.at(part, cell, (2 * score * closeness).astype(np.float32))
    return np.concatenate(table.reshape(2, len(rows), len(classes)), 1)


def select(
    model: Model, boxes: Boxes, origins: Float[ndarray, "frames 3"], has_ego: bool
) -> Selection:
    """The measurements of a scene, relative to each frame's origin. `sensors` is left empty."""
    label = label_indices(boxes.label, model.classes)
    center = boxes.center - origins[boxes.frame]
    keep = (label >= 0) & survives_nms(boxes, label, model.config.nms_iou)
    if has_ego:
        keep &= np.abs(center[:, :2]).max(1) <= np.asarray(model.parameters.region)[label]
    rows = np.flatnonzero(keep)
    rows = rows[np.lexsort((label[rows], boxes.frame[rows]))]
    kept = boxes[rows]
    has_velocity = np.isfinite(kept.velocity).all(1)

    def known(*parts: ndarray) -> ndarray:
        return np.nan_to_num(np.column_stack(parts)).astype(np.float32)

    measurements = Measurements(
        valid=np.ones(len(rows), bool),
        value=known(center[rows, :2], kept.velocity * has_velocity[:, None]),
        has_velocity=has_velocity,
        score=kept.score.astype(np.float32),
        box=Box(
            known(center[rows, 2])[:, 0],
            known(kept.size),
            known(np.cos(kept.yaw), np.sin(kept.yaw)),
        ),
        context=context(boxes, rows, model.context_classes),
        sensors={},
    )
    return Selection(rows, kept.frame, label[rows], measurements)
