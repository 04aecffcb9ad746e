"""Turns a detector's boxes into the measurements that the step takes.

`Preprocessor` does that. It joins the several points that a radar or a LiDAR gets from one object,
applies non-maximum suppression (NMS) and the region of interest, corrects scores and offsets, and
adds the scores of each detection's neighbours. In the code, a detection's `stream` is the class
that it is tracked as, which is the same for all classes that are tracked together.
"""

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

Indices = Int[ndarray, " N"]
"""A whole number for each of N detections, such as its row, its class or its cluster."""
Mask = Bool[ndarray, " N"]
"""A flag for each of N detections."""
Points = Float[ndarray, "N 3"]
"""The x, y and z of N places."""

_CLEAR_GAP = 4.8, 16
"""The gap at which the two halves of a cluster count as two objects.

For n points it is 4.8 + 16 / n of the halves' standard deviations. The halves of one evenly filled
rectangle seldom lie that far apart.
"""


def _halves(points: Float[ndarray, "n 3"]) -> Int[ndarray, " n"]:
    """Splits a cluster of `points` in two, and returns the half, 0 or 1, of each point.

    All points get 0 unless a clear gap separates the halves, as between vehicles in adjacent lanes.
    """
    half = fcluster(linkage(points, "ward"), 2, "maxclust") - 1
    middle = means(half, points)
    step = middle[half.argmax()] - middle[half.argmin()]
    squared = step @ np.linalg.pinv(np.cov((points - middle).T, ddof=2)) @ step
    is_clear = squared > (_CLEAR_GAP[0] + _CLEAR_GAP[1] / len(half)) ** 2
    return half * (is_clear and np.bincount(half).min() > 2)


def _split(group: Indices, parts: Callable[[ndarray], ndarray], least: int) -> ndarray:
    """Splits groups of rows into parts, and numbers all parts from 0.

    Args:
        group: The group of each row, `[N]`.
        parts: A function from the rows of one group to the number of each row's part.
        least: The least number of rows in a group that is split.

    Returns:
        The new group of each row, `[N]`.
    """
    part = np.zeros(len(group), int)
    for rows in np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))):
        part[rows] = parts(rows) if len(rows) >= least else 0
    return np.unique(group * (len(group) + 1) + part, return_inverse=True)[1]


def clusters(center: Points, layer: Indices, reach: float) -> ndarray:
    """Groups nearby points by average linkage.

    Two groups merge while the mean distance between their points is below `reach`. Unlike a chain
    of near neighbours, that keeps apart two objects that almost touch. Long objects side by side
    may still be that near, so a group with a clear gap is split again.

    Args:
        center: The points, `[N, 3]`.
        layer: A number for each point, such as its scan, `[N]`. Points of different layers are
            never grouped.
        reach: The mean distance below which two groups merge.

    Returns:
        The group of each point, numbered from 0, `[N]`.
    """
    first, second = close_pairs(center, layer, reach)
    graph = coo_array((np.ones(len(first)), (first, second)), (len(layer),) * 2)
    chain = connected_components(graph, directed=False)[1].astype(int)
    group = _split(chain, lambda n: fcluster(linkage(center[n], "average"), reach, "distance"), 2)
    return _split(group, lambda rows: _halves(center[rows]), 9)


def means(group: Indices, values: Float[ndarray, "N k"]) -> Float[ndarray, "N k"]:
    """Returns, for each row, the mean of `values` over the rows of its `group`."""
    sums = np.column_stack([np.bincount(group, column) for column in values.T])
    return (sums / np.bincount(group)[:, None])[group]


def joined_returns(boxes: Boxes, layer: Indices, reach: Float[ndarray, " N"]) -> Boxes:
    """Turns each cluster of points into one box, which has their centre and their extent.

    Args:
        boxes: The N detections. Only those without a size are joined.
        layer: A number for each detection's scan and class, `[N]`. Points of different layers are
            never joined.
        reach: The `Sensor.reach` of each detection, `[N]`. It is the same throughout a layer.

    Returns:
        A table with the same rows. The point nearest to a cluster's centre stands for that cluster,
        and its `points` is the cluster's size. The other rows of the cluster have 0 `points`.
    """
    is_point = np.isnan(boxes.size[:, 0]) & (reach > 0)
    layer = np.where(is_point, layer, -1 - np.arange(len(boxes)))
    group = clusters(boxes.center / np.where(is_point, reach, 1)[:, None], layer, 1.0)
    count = np.bincount(group)[group]
    center = means(group, boxes.center)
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


_RADII = (0.6, 1.5, 3.0)
"""The three distance scales, in metres, at which `context` looks for neighbouring detections.

A neighbour counts up to twice that distance.
"""
_AT_ONCE = 512
"""The number of boxes of one frame that non-maximum suppression adds in each batch."""
_FAIR_SCORE = 0.7
"""The score that a trained model gives to points that came without any score."""
TWIN_IOU = 0.7
"""The IoU from which two boxes in an image are taken for one object with two classes.

It is so high that a rider and a bicycle remain two objects.
"""


class Selection(NamedTuple):
    """The N detections that the tracker uses as measurements, sorted by scan and class.

    Args:
        rows: The row of each measurement among the scene's detections, `[N]`.
        scan: The number of its scan, `[N]`.
        label: The class that it is tracked as, `[N]`.
        measurements: The measurements, without padding.
    """

    rows: Indices
    scan: Indices
    label: Indices
    measurements: Measurements


def survives_nms(boxes: Boxes, label: Indices, threshold: float) -> Mask:
    """Applies greedy non-maximum suppression within each frame and class.

    Args:
        boxes: The N detections. Points always survive.
        label: The class that each detection is tracked as, `[N]`. Those with -1 always survive.
        threshold: The 3-D IoU above which the weaker of two boxes is suppressed.

    Returns:
        Whether each detection survives, `[N]`.
    """
    if np.isnan(boxes.yaw).all():
        return np.ones(len(boxes), bool)
    counts = np.bincount(boxes.frame)
    if counts.max() <= _AT_ONCE:
        return _survives(boxes, label, threshold)
    # A crowded frame has too many pairs. So batches are added to the survivors, strongest first.
    order = np.lexsort((*boxes.center.T, -boxes.score, boxes.frame))
    rank = np.zeros(len(boxes), int)
    rank[order] = np.arange(len(boxes)) - np.searchsorted(boxes.frame[order], boxes.frame[order])
    kept = np.ones(len(boxes), bool)
    for start in range(0, counts.max(), _AT_ONCE):
        unfinished = counts[boxes.frame] > start
        rows = np.flatnonzero(kept & unfinished & (rank < start + _AT_ONCE))
        kept[rows] = _survives(boxes[rows], label[rows], threshold)
    return kept


def _survives(boxes: Boxes, label: Indices, threshold: float) -> Mask:
    """Returns which `boxes` survive non-maximum suppression, comparing all pairs at once."""
    radius = np.hypot(boxes.size[:, 0], boxes.size[:, 1]) / 2
    rows = np.flatnonzero(np.isfinite(radius + boxes.size[:, 2] + boxes.yaw) & (label >= 0))
    kept = np.ones(len(boxes), bool)
    if len(rows) < 2:
        return kept
    # One search serves all classes: each is a separate layer, scaled by its largest box.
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

    # Position breaks ties of score, so that the order of the file does not matter.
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


def _are_twins(boxes: Boxes, label: ndarray, stream: ndarray) -> Mask:
    """Returns which boxes in images repeat a higher-scoring box under another class.

    Only classes that are tracked together are compared. `label` is each box's class, and `stream`
    is the class that it is tracked as. Such duplicates arise because most detectors suppress
    overlaps only within each class.
    """
    twins = np.zeros(len(boxes), bool)
    i, j, _ = overlapping_pairs(boxes, boxes, TWIN_IOU)
    a, b = boxes.score[i], boxes.score[j]
    is_weaker = (a < b) | (a == b) & (boxes.label[i] > boxes.label[j])
    twins[i[is_weaker & (label[i] != label[j]) & (stream[i] == stream[j])]] = True
    return twins


def context(boxes: Boxes) -> Float[ndarray, "N context"]:
    """Returns the best score among the other `boxes` near each box, as features for the networks.

    Detectors often report one object twice, or as several classes. The first three columns are for
    neighbours of the same class, weighted by closeness at three scales. The last three are for
    neighbours of other classes. In images, closeness is a power of the IoU.
    """
    table = np.zeros((len(_RADII), 2 * len(boxes)), np.float32)
    if boxes.in_image.any():
        row, other, iou = overlapping_pairs(boxes, boxes, 1e-6)
        closeness = [(row != other) * iou**power for power in (2, 1, 0.5)]
    else:
        row, other = neighbours(boxes.center, boxes.frame, 2 * _RADII[-1])
        x, y = boxes.center[:, :2].T
        squared = (x[row] - x[other]) ** 2 + (y[row] - y[other]) ** 2
        closeness = [np.maximum(1 - squared / (2 * reach) ** 2, 0) ** 2 for reach in _RADII]
    label = label_indices(boxes.label, sorted(set(boxes.label.tolist())))
    cell = 2 * row + (label[row] != label[other])
    score = 3 * boxes.score[other]
    for best, close in zip(table, closeness, strict=True):
        np.maximum.at(best, cell, (score * close).astype(np.float32))
    return table.reshape(len(_RADII), len(boxes), 2).transpose(1, 2, 0).reshape(-1, CONTEXT_SIZE)


def outside_region(model: Model, offset: Points, label: Indices) -> Mask:
    """Finds the detections that lie outside the region of interest.

    Args:
        model: The tracker's model.
        offset: The position of each detection relative to the ego vehicle, `[N, 3]`.
        label: The index of each detection's class, `[N]`. An unknown class, -1, has no region.

    Returns:
        Whether each detection lies outside, `[N]`.
    """
    reach = np.maximum(np.abs(offset[:, 0]), np.abs(offset[:, 1]))
    return (label >= 0) & (reach > np.asarray(model.parameters.thresholds.region)[label])


def logits(scores: Float[ndarray, " N"]) -> Float[ndarray, " N"]:
    """Returns the log odds of `scores`, which are clipped so that 0 and 1 stay finite."""
    return logit(np.clip(scores, 1e-15, 1 - 1e-15))


def _if_used(model: Model, name: str) -> Float[ndarray, "classes sensors+1 *value"] | None:
    """Returns the `Sensor` parameter `name` as an array `[classes, sensors + 1, ...]`.

    The result is None if the parameter has its neutral value everywhere, and so has no effect.
    """
    values = by_sensor(model, name)
    return None if (values == NEUTRAL[name]).all() else values


def patch_densities(
    patches: Float[ndarray, "*N patches 4"], xy: Float[ndarray, "N 2"]
) -> Float[ndarray, "N patches"]:
    """Evaluates each Gaussian component of a clutter map at some positions.

    Args:
        patches: The x, y, standard deviation and false alarms per scan of each component,
            `[patches, 4]`. With a separate map for each position, it is `[N, patches, 4]`.
        xy: The positions, `[N, 2]`.

    Returns:
        The clutter density that each component gives at each position, `[N, patches]`.
    """
    variance = np.where(patches[..., 3] > 0, patches[..., 2] ** 2, 1)
    squares = ((xy[:, :1] - patches[..., 0]) ** 2 + (xy[:, 1:] - patches[..., 1]) ** 2) / variance
    return patches[..., 3] * np.exp(-squares / 2) / (2 * np.pi * variance)


def check_kind(model: Model, boxes: Boxes, name: str) -> None:
    """Checks that detections are of the kind that the model was made for.

    Args:
        model: The tracker's model.
        boxes: The detections.
        name: What to call them in an error message.

    Raises:
        InputError: Only one of the model and the boxes is for images, or the model needs feature
            vectors that the boxes lack or have in another length.
    """
    if model.in_images and not boxes.in_image.all():
        raise InputError(f"{name}: the model is for boxes in images, given by their corners")
    if not model.in_images and boxes.in_image.any():
        raise InputError(f"{name}: these are boxes in images, and the model is not for those")
    if model.standard is not None and boxes:
        length = len(model.standard.mean)
        if boxes.features is None:
            cause = "the model needs feature vectors; give --detection_features, or features="
            raise InputError(f"{name}: {cause}")
        if (actual := boxes.features.shape[1]) != length:
            cause = f"the model needs feature vectors of {length} values, not {actual}"
            raise InputError(f"{name}: {cause}")


class Preprocessor:
    """Turns detections into the measurements of one model, for a whole scene or a single scan.

    It works out once whatever depends on the model alone, because the cost of a live scan lies in
    the number of calls to NumPy.

    Args:
        model: The model whose step will take the measurements.
    """

    def __init__(self, model: Model) -> None:
        # With an array on a device, JAX would take over NumPy's work, and compile it each time.
        bare = model.replace(weights=model.weights and {})
        self.model = model = jax.device_get(bare)
        self.packing = measurement_packing(model)
        parameters = model.parameters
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

    def _profiles(self, boxes: Boxes) -> Indices | int:
        """Returns the index of each box's sensor in `Model.sensor_names`, or -1 if absent.

        If the model lists no sensors, the result is a single -1.
        """
        model = self.model
        return profiles(model, sensor_keys(model, boxes.sensor)) if model.sensor_names else -1

    def joined(self, boxes: Boxes) -> Boxes:
        """Merges each cluster of radar or LiDAR points in `boxes` into one detection.

        It calls `joined_returns`, or returns `boxes` unchanged if the model merges no points.
        `boxes.frame` must hold the number of each detection's scan.
        """
        if self._reaches is None or not boxes:
            return boxes
        label = label_indices(boxes.label, self.model.classes)
        reach = (label >= 0) * self._reaches[label, self._profiles(boxes)]
        return joined_returns(boxes, boxes.frame * len(self._streams) + label, reach)

    def _corrected(self, boxes: Boxes, label: Indices) -> Boxes:
        """Returns `boxes` with calibrated scores, and with their sensor's position bias removed."""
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
    ) -> tuple[Indices, Indices, Float[ndarray, "N columns"]]:
        """Chooses the detections that become measurements, and packs them into one table.

        Args:
            boxes: The detections, after `joined`. Their `frame` holds the number of their scan, so
                that no sensor suppresses another sensor's detections.
            origin: The origin of each box's scan, `[boxes, 3]`, or one origin for all.
            has_ego: Whether the origin is the ego vehicle, around which the region of interest
                lies.
            cut: The `Box.cut` of each box, `[boxes, 2]`, or 0 for all.
            numbers: The number of each detection, which becomes the identity of any object that it
                starts.

        Returns:
            The rows of the chosen boxes, sorted by scan and class; the class that each is tracked
            as; and their table, in the layout of `packing`.
        """
        model = self.model
        columns, digits = self.packing.columns
        label = label_indices(boxes.label, model.classes)
        stream = self._streams[label]
        keep = stream >= 0 if self._reaches is None else (stream >= 0) & (boxes.points != 0)
        if not model.in_images:
            keep &= survives_nms(boxes, stream, model.config.nms_iou)
        boxes = self._corrected(_with_fair_scores(boxes) if self._doubts_points else boxes, label)
        if self._has_twins and len(set(label.tolist())) > 1:
            keep &= ~_are_twins(boxes, label, stream)
        center = boxes.center - origin
        if has_ego and self.has_region:
            keep &= ~outside_region(model, center, stream)

        table = np.zeros((len(label), self.packing.width), np.float32)
        x = columns.value.start
        table[:, x : x + 2], table[:, columns.box.height] = center[:, :2], center[:, 2]
        table[:, columns.valid] = 1
        table[:, columns.label] = label
        table[:, columns.score] = boxes.score
        table[:, columns.box.cut] = cut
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
            patches = self._patches[label, self._profiles(boxes)]
            places = (center if has_ego else boxes.center)[:, :2]
            table[:, columns.clutter] = patch_densities(patches, places).sum(1)
        if model.uses_context:
            table[:, columns.context] = context(boxes)
        table[np.isnan(table)] = 0

        rows = np.lexsort((stream, boxes.frame))
        rows = rows[keep[rows]]
        return rows, stream[rows], table.take(rows, 0)


def _with_fair_scores(boxes: Boxes) -> Boxes:
    """Gives a default score of 0.7 to the point detections of each scan that has no scores.

    This is only for networks that were trained with scores. They rate a detection without a size so
    low that, with the placeholder `NO_SCORE`, its track would never count as confident.
    """
    lacks_score = boxes.score == NO_SCORE
    if not np.count_nonzero(lacks_score):
        return boxes
    has_scores = np.bincount(boxes.frame, ~lacks_score) > 0
    is_raised = np.isnan(boxes.size[:, 0]) & ~has_scores[boxes.frame]
    return boxes.replace(score=np.where(is_raised, _FAIR_SCORE, boxes.score))


# The region of interest is a square around the ego vehicle, outside which nothing is tracked.
# A model has none unless its user sets one. On nuScenes alone, the paper's region is the default.

NUSCENES_REGION = 54.0
"""Half the side of the paper's region of interest, in metres.

The nuScenes benchmark scores nothing beyond 50 m.
"""


def with_region_of(scenes: Sequence[Scene], model: Model) -> Model:
    """Returns `model` with the paper's 54 m region of interest if `scenes` are from nuScenes.

    A region that is already set is kept.
    """
    if data_set_of(scenes).format != "nuscenes":
        return model
    region = np.asarray(model.parameters.region)
    return model.with_parameters(region=np.where(np.isinf(region), NUSCENES_REGION, region))


def region_for_new_classes(model: Model) -> float:
    """Returns the half side of the region of interest for classes that `model` does not know.

    It is the largest region among the model's classes. Models of earlier releases all stored the 54
    m of nuScenes during training. That was not the user's choice, so the result is then infinite.
    """
    region = float(np.max(model.parameters.region))
    is_from_training = region == json.loads(model.trained_on).get("region")
    return np.inf if is_from_training and region == NUSCENES_REGION else region


def report_outside(model: Model, tables: Iterable[tuple[Boxes, Points]]) -> bool:
    """Logs a warning if detections of the model's classes lie outside its region of interest.

    Args:
        model: The tracker's model.
        tables: Pairs of detections and of the ego vehicle's position in each of their frames,
            `[frames, 3]`.

    Returns:
        Whether any detection lies outside.
    """
    if np.isinf(model.parameters.region).all():
        return False
    outside = 0
    for boxes, ego in tables:
        label = label_indices(boxes.label, model.classes)
        outside += outside_region(model, boxes.center - ego[boxes.frame], label).sum()
    if outside:
        notice = "not tracking %d detections outside the region of interest (radius %g)"
        logging.warning(notice, outside, np.min(model.parameters.region))
    return bool(outside)


def report_outside_in(scenes: Sequence[Scene], model: Model) -> None:
    """Logs a warning if `scenes` with an ego vehicle have detections outside the model's region."""
    tables = ((scene.detections, scene.ego) for scene in scenes if scene.ego is not None)
    report_outside(model, tables)
