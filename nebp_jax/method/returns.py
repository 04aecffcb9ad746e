"""Joins the several points that a radar or a LiDAR gets from one object into one detection."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from nebp_jax.data.geometry import close_pairs
from nebp_jax.data.scene import Boxes

_CLEAR_GAP = 4.8, 16
"""Two halves of a cluster of n points are two objects if they lie 4.8 + 16 / n of their own
standard deviations apart. The halves of one evenly filled rectangle seldom do."""


def _halves(points: Float[ndarray, "n 3"]) -> Int[ndarray, " n"]:
    """Numbers the two halves of a cluster if a clear gap parts them, as between two lanes."""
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
