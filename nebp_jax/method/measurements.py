"""Turns a detector's boxes into measurements: NMS, the region of interest, and context.

Joins the several points that a radar or a LiDAR gets from one object into one detection.
"""

import dataclasses
import json
import logging
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.special import expit, logit

from nebp_jax.bp.trees import to_digits
from nebp_jax.data.geometry import Solids, close_pairs, iou_3d, neighbours, overlapping_pairs
from nebp_jax.data.scene import NO_SCORE, Boxes, Scene, data_set_of, label_indices
from nebp_jax.extensions.counts import NEUTRAL
from nebp_jax.files import InputError
from nebp_jax.method.model import Model
from nebp_jax.method.scans import by_sensor, profiles, sensor_keys
from nebp_jax.method.slots import CONTEXT_SIZE, measurement_packing
from nebp_jax.system.types import Measurements

_CLEAR_GAP = 4.8, 16
"""Two halves of a cluster of n points are two objects if they lie 4.8 + 16 / n of their own
standard deviations apart. The halves of one evenly filled rectangle seldom do."""


def _halves(points: Float[ndarray, "n 3"]) -> Int[ndarray, " n"]:
    """Numbers the two halves of a cluster if a clear gap parts them, as between two streams."""
    half = fcluster(linkage(points, "ward"), 2, "maxclust") - 1
    middle = means(half, points)
    step = middle[half.argmax()] - middle[half.argmin()]
    squared = step @ np.linalg.pinv(np.cov((points - middle).T, ddof=2)) @ step
    is_clear = squared > (_CLEAR_GAP[0] + _CLEAR_GAP[1] / len(half)) ** 2
    return half * (is_clear and np.bincount(half).min() > 2)


def _split(group: Int[ndarray, " N"], parts: Callable[[ndarray], ndarray], least: int) -> ndarray:
    """Splits each group of at `least` so many rows into its `parts`, and numbers all anew."""
    part = np.zeros(len(group), int)
    for rows in np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))):
        part[rows] = parts(rows) if len(rows) >= least else 0
    return np.unique(group * (len(group) + 1) + part, return_inverse=True)[1]


def clusters(center: Float[ndarray, "N 3"], layer: Int[ndarray, " N"], reach: float) -> ndarray:
    """Groups the points of each `layer`, such as a scan, and numbers the groups from 0.

    Two groups merge while the mean distance between their points is below `reach`. This is average
    linkage. Unlike a chain of near neighbours, it keeps apart two objects that almost touch. Long
    objects side by side may still be that near, so a group with a clear gap is split again.
    """
    first, second = close_pairs(center, layer, reach)
    graph = coo_array((np.ones(len(first)), (first, second)), (len(layer),) * 2)
    chain = connected_components(graph, directed=False)[1].astype(int)
    group = _split(chain, lambda n: fcluster(linkage(center[n], "average"), reach, "distance"), 2)
    return _split(group, lambda rows: _halves(center[rows]), 9)


def means(group: Int[ndarray, " N"], values: Float[ndarray, "N k"]) -> Float[ndarray, "N k"]:
    """Returns, for each row, the mean of `values` over the rows of its `group`."""
    sums = np.column_stack([np.bincount(group, column) for column in values.T])
    return (sums / np.bincount(group)[:, None])[group]


def joined_returns(boxes: Boxes, layer: Int[ndarray, " N"], reach: Float[ndarray, " N"]) -> Boxes:
    """Turns each cluster of points into a box, which has their centre and their extent.

    Args:
        boxes: The detections. Only those without a size are joined.
        layer: A number for each scan and class. Points of different layers are never joined.
        reach: `Sensor.reach` for each detection, which is the same throughout a layer.

    Returns:
        A table with the same rows. The point nearest the centre stands for its cluster, and its
        `points` says how many that has. The other rows of the cluster have 0 `points`.
    """
    is_point = np.isnan(boxes.size[:, 0]) & (reach > 0)
    layer = np.where(is_point, layer, -1 - np.arange(len(boxes)))
    group = clusters(boxes.center / np.where(is_point, reach, 1)[:, None], layer, 1.0)
    count, center = np.bincount(group)[group], means(group, boxes.center)
    x, y, _ = (boxes.center - center).T
    xx, xy, yy, score = means(group, np.column_stack([x * x, x * y, y * y, boxes.score])).T

    # Points that fill a rectangle evenly have a twelfth of its squared sides as their variances.
    # The centre takes one degree of freedom from both, and the axis another from the width.
    variances = (xx + yy)[:, None] / 2 + np.outer(np.hypot((xx - yy) / 2, xy), [1, -1, np.nan])
    size = np.sqrt(12 * variances.clip(0) * count[:, None] / (count[:, None] - [1, 2, 0]).clip(1))
    order = np.lexsort((np.hypot(x, y), group))
    is_nearest = np.isin(np.arange(len(boxes)), order[np.diff(group[order], prepend=-1) > 0])
    return boxes.replace(
        center=center,
        size=np.where(is_point[:, None], np.where(count[:, None] > 2, size, np.nan), boxes.size),
        yaw=np.where(count > 2, np.arctan2(2 * xy, xx - yy) / 2, boxes.yaw),
        velocity=means(group, boxes.velocity),
        score=score,
        points=count * is_nearest,
    )


_REACHES = (0.6, 1.5, 3.0)
_AT_ONCE = 512
_FAIR_SCORE = 0.7
TWIN_IOU = 0.7
"""Boxes in an image that overlap so much are of one object. A rider and a bicycle are not."""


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
    if not len(i):
        return kept
    pair = (Solids(boxes.center[n], boxes.size[n], boxes.yaw[n]) for n in (i, j))
    overlapping = iou_3d(*pair) > threshold
    i, j = i[overlapping], j[overlapping]

    # Place breaks ties of score, so that the order of the file does not matter.
    merits = np.column_stack([boxes.score, -boxes.center[:, ::-1]])
    ahead = merits[i] - merits[j]
    is_stronger = ahead[np.arange(len(i)), (ahead != 0).argmax(1)] >= 0
    strong, weak = np.where(is_stronger, i, j), np.where(is_stronger, j, i)
    while True:  # A suppressed box suppresses nothing; each pass settles one more link of a chain.
        settled = np.ones(len(boxes), bool)
        settled[weak[kept[strong]]] = False
        if (settled == kept).all():
            return kept
        kept = settled


def _are_twins(boxes: Boxes, given: ndarray, stream: ndarray) -> Bool[ndarray, " N"]:
    """The weaker of two boxes in one place, whose `given` classes differ but share a `stream`.

    Most detectors suppress overlaps only within each class.
    """
    twins = np.zeros(len(boxes), bool)
    i, j, _ = overlapping_pairs(boxes, boxes, TWIN_IOU)
    a, b = boxes.score[i], boxes.score[j]
    is_weaker = (a < b) | (a == b) & (boxes.label[i] > boxes.label[j])
    twins[i[is_weaker & (given[i] != given[j]) & (stream[i] == stream[j])]] = True
    return twins


def _closeness(boxes: Boxes) -> tuple[ndarray, ndarray, list[ndarray]]:
    own, other = neighbours(boxes.center, boxes.frame, 2 * _REACHES[-1])
    x, y = boxes.center[:, :2].T
    squared = (x[own] - x[other]) ** 2 + (y[own] - y[other]) ** 2
    return own, other, [np.maximum(1 - squared / (2 * reach) ** 2, 0) ** 2 for reach in _REACHES]


def _overlaps(boxes: Boxes) -> tuple[ndarray, ndarray, list[ndarray]]:
    own, other, iou = overlapping_pairs(boxes, boxes, 1e-6)
    return own, other, [(own != other) * iou**power for power in (2, 1, 0.5)]


def context(boxes: Boxes) -> Float[ndarray, "N context"]:
    """The best score of another detection at three distances: of the same class, then of others.

    Detectors often see one thing twice, or as several classes.
    """
    table = np.zeros((len(_REACHES), 2 * len(boxes)), np.float32)
    row, other, closeness = _overlaps(boxes) if boxes.in_image.any() else _closeness(boxes)
    label = label_indices(boxes.label, sorted(set(boxes.label.tolist())))
    cell, score = 2 * row + (label[row] != label[other]), 3 * boxes.score[other]
    for best, close in zip(table, closeness, strict=True):
        np.maximum.at(best, cell, (score * close).astype(np.float32))
    return table.reshape(len(_REACHES), len(boxes), 2).transpose(1, 2, 0).reshape(-1, CONTEXT_SIZE)


def outside_region(
    model: Model, offset: Float[ndarray, "N 3"], label: Int[ndarray, " N"]
) -> Bool[ndarray, " N"]:
    """For boxes at `offset` from the ego vehicle. Those of no class, -1, have no region."""
    reach = np.maximum(np.abs(offset[:, 0]), np.abs(offset[:, 1]))
    return (label >= 0) & (reach > np.asarray(model.parameters.thresholds.region)[label])


def logits(scores: Float[ndarray, " N"]) -> Float[ndarray, " N"]:
    return logit(np.clip(scores, 1e-15, 1 - 1e-15))


def _if_used(model: Model, name: str) -> Float[ndarray, "classes sensors+1 *value"] | None:
    """Returns `by_sensor`, or None if that field is neutral for all classes and sensors."""
    values = by_sensor(model, name)
    return None if (values == NEUTRAL[name]).all() else values


def patch_densities(
    patches: Float[ndarray, "*N patches 4"], xy: Float[ndarray, "N 2"]
) -> Float[ndarray, "N patches"]:
    """Returns the density of each of `Sensor.clutter_patches` at each of the places `xy`."""
    variance = np.where(patches[..., 3] > 0, patches[..., 2] ** 2, 1)
    squares = ((xy[:, :1] - patches[..., 0]) ** 2 + (xy[:, 1:] - patches[..., 1]) ** 2) / variance
    return patches[..., 3] * np.exp(-squares / 2) / (2 * np.pi * variance)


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


class Preprocessor:
    """Turns detections into the measurements of one model, for a whole scene or a single scan.

    It works out once what depends on the model alone, since a live scan's cost lies in the number
    of calls to NumPy.
    """

    def __init__(self, model: Model) -> None:
        # With an array on a device, JAX would take over NumPy's work, and compile it each time.
        bare = dataclasses.replace(model, weights=model.weights and {})
        self.model = model = jax.device_get(bare)
        self.packing, parameters = measurement_packing(model), model.parameters
        self._streams = np.append(model.leaders, -1)
        self._score_maps = _if_used(model, "score_map")
        self._offsets = _if_used(model, "offset")
        self._reaches = _if_used(model, "reach")
        self._patches = _if_used(model, "clutter_patches")
        self._weighs_heights = bool(np.isfinite(parameters.height_noise).any())
        self.has_region = bool(np.isfinite(parameters.region).any())
        self._doubts_points = model.weights is not None and bool(parameters.score_levels.any())
        may_confuse = bool(model.config.join) and bool((parameters.confusion < 1).any())
        self._has_twins = model.in_images and may_confuse

    def _profiles(self, boxes: Boxes) -> Int[ndarray, " N"] | int:
        """Returns the `Scan.profile` of each box, or one for all."""
        model = self.model
        return profiles(model, sensor_keys(model, boxes.sensor)) if model.sensor_names else -1

    def joined(self, boxes: Boxes) -> Boxes:
        """Joins the points of each object, as `joined_returns` does. `frame` numbers the scans."""
        if self._reaches is None or not boxes:
            return boxes
        label = label_indices(boxes.label, self.model.classes)
        reach = (label >= 0) * self._reaches[label, self._profiles(boxes)]
        return joined_returns(boxes, boxes.frame * len(self._streams) + label, reach)

    def corrected(self, boxes: Boxes, label: Int[ndarray, " N"]) -> Boxes:
        """Brings scores to the model's scale, and takes off the `offset` of each box's sensor."""
        profile = self._profiles(boxes)
        if self._score_maps is not None:
            offset, slope = self._score_maps[label, profile].T
            mapped = expit(offset + slope * logits(boxes.score))
            boxes = boxes.replace(score=np.where(label < 0, boxes.score, mapped))
        if self._offsets is not None:
            offsets = self._offsets[label, profile] @ np.eye(2, 3)
            boxes = boxes.replace(center=boxes.center - offsets)
        return boxes

    def select(
        self,
        boxes: Boxes,
        origin: Float[Any, "#boxes 3"],
        has_ego: bool,
        cut: Float[ndarray, "boxes 2"] | float,
        numbers: Int[ndarray, " boxes"],
    ) -> tuple[Int[ndarray, " N"], Int[ndarray, " N"], Float[ndarray, "N columns"]]:
        """Chooses the detections that become measurements, and packs those.

        Args:
            boxes: The detections, once `joined`. Their `frame` numbers scans, so that no sensor
                suppresses another's detections.
            origin: The origin of each box's scan.
            has_ego: Whether the origin is the ego vehicle, around which the region lies.
            cut: `Box.cut` of each box.
            numbers: The number of each detection, which an object that it starts will bear.

        Returns:
            The rows of the chosen boxes, sorted by scan and stream; their streams; and their table.
        """
        model, (columns, digits) = self.model, self.packing.columns
        label = label_indices(boxes.label, model.classes)
        stream = self._streams[label]
        keep = stream >= 0 if self._reaches is None else (stream >= 0) & (boxes.points != 0)
        if not model.in_images:
            keep &= survives_nms(boxes, stream, model.config.nms_iou)
        boxes = self.corrected(_with_fair_scores(boxes) if self._doubts_points else boxes, label)
        if self._has_twins and len(set(label.tolist())) > 1:
            keep &= ~_are_twins(boxes, label, stream)
        center = boxes.center - origin
        if has_ego and self.has_region:
            keep &= ~outside_region(model, center, stream)

        table = np.zeros((len(label), self.packing.width), np.float32)
        x = columns.value.start
        table[:, x : x + 2], table[:, columns.box.height] = center[:, :2], center[:, 2]
        table[:, columns.valid], table[:, columns.label] = 1, label
        table[:, columns.score], table[:, columns.box.cut] = boxes.score, cut
        table[:, columns.box.size] = boxes.size
        table[:, digits.start], table[:, digits.start + 1] = to_digits(numbers)
        heading = table[:, columns.box.heading]
        if model.in_images:
            heading[:, 0] = table[:, columns.box.in_image] = 1
        else:
            heading[:, 0], heading[:, 1] = np.cos(boxes.yaw), np.sin(boxes.yaw)
            has_velocity = np.isfinite(boxes.velocity[:, 0] + boxes.velocity[:, 1])
            table[:, columns.has_velocity] = has_velocity
            np.copyto(table[:, x + 2 : x + 4], boxes.velocity, where=has_velocity[:, None])
        if self._weighs_heights:
            table[:, columns.box.has_height] = boxes.center[:, 2] != 0
        if model.wide and boxes.covariance is not None:
            table[:, columns.covariance] = boxes.covariance.reshape(-1, 4)
        if model.wide and self._patches is not None:
            patches, places = self._patches[label, self._profiles(boxes)], boxes.center
            places = (center if has_ego else places)[:, :2]
            table[:, columns.clutter] = patch_densities(patches, places).sum(1)
        if model.uses_context:
            table[:, columns.context] = context(boxes)
        table[np.isnan(table)] = 0

        rows = np.lexsort((stream, boxes.frame))
        rows = rows[keep[rows]]
        return rows, stream[rows], table.take(rows, 0)


def _with_fair_scores(boxes: Boxes) -> Boxes:
    """Gives `_FAIR_SCORE` to the points of each scan that came without any score.

    That is only for networks that have learned from scores. They doubt a point, which lacks a size,
    so much that at `NO_SCORE` its track would never be confident.
    """
    if not np.count_nonzero(lacks_score := boxes.score == NO_SCORE):
        return boxes
    has_scores = np.bincount(boxes.frame, ~lacks_score) > 0
    is_raised = np.isnan(boxes.size[:, 0]) & ~has_scores[boxes.frame]
    return boxes.replace(score=np.where(is_raised, _FAIR_SCORE, boxes.score))


# The region of interest: a square around the ego vehicle, outside which nothing is tracked.
#
# A model has none unless its user sets one. nuScenes has its own, which holds on that data set
# alone.

NUSCENES_REGION = 54.0
"""Half the side of the paper's square, in metres. The benchmark scores nothing beyond 50 m."""


def with_region_of(scenes: Sequence[Scene], model: Model) -> Model:
    """Returns the model as it tracks `scenes`. On nuScenes, the paper's region is its default."""
    if data_set_of(scenes).format != "nuscenes":
        return model
    region = np.asarray(model.parameters.region)
    return model.with_parameters(region=np.where(np.isinf(region), NUSCENES_REGION, region))


def region_for_new_classes(model: Model) -> float:
    """Returns the region that the user has set, which also holds for classes that `model` lacks.

    Earlier releases trained every model with nuScenes's region, so that one was not the user's.
    """
    region = float(np.max(model.parameters.region))
    is_from_training = region == json.loads(model.trained_on).get("region")
    return np.inf if is_from_training and region == NUSCENES_REGION else region


def report_outside(
    model: Model, tables: Iterable[tuple[Boxes, Float[ndarray, "frames 3"]]]
) -> bool:
    """Says how many detections of the model's classes lie outside its region of interest.

    Each of `tables` has detections, and the ego vehicle's place in each of their frames.
    Returns whether any lie outside.
    """
    if np.isinf(region := model.parameters.region).all():
        return False
    outside = 0
    for boxes, ego in tables:
        label = label_indices(boxes.label, model.classes)
        outside += outside_region(model, boxes.center - ego[boxes.frame], label).sum()
    if outside:
        notice = "not tracking %d detections outside the region of interest, which reaches %g"
        logging.warning(notice, outside, np.min(region))
    return bool(outside)


def report_outside_in(scenes: Sequence[Scene], model: Model) -> None:
    """Does `report_outside` for the scenes that say where their ego vehicle is."""
    tables = ((scene.detections, scene.ego) for scene in scenes if scene.ego is not None)
    report_outside(model, tables)
