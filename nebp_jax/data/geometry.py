"""Rotations, box overlap and neighbour search on the host."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int
from numpy import ndarray
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from nebp_jax.data.scene import Boxes

_CROWDED_FRAME, _NEAREST = 1000, 32
_FEW = 150
"""For so few boxes, all their distances are quicker than a search tree."""
_UNIT_CORNERS = np.array([[1 + 1j], [-1 + 1j], [-1 - 1j], [1 - 1j]]) / 2


def wrap_angle(angle: ndarray) -> ndarray:
    return (angle + np.pi) % (2 * np.pi) - np.pi


def quaternion_yaw(quaternion: Float[ndarray, "*n 4"]) -> Float[ndarray, " *n"]:
    """Heading of the rotated x axis. The quaternion (w, x, y, z) may be tilted and of any norm."""
    w, x, y, z = np.moveaxis(quaternion, -1, 0)
    return np.arctan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)


def yaw_quaternion(yaw: Float[ndarray, " *n"]) -> Float[ndarray, "*n 4"]:
    return np.stack([np.cos(yaw / 2), 0 * yaw, 0 * yaw, np.sin(yaw / 2)], -1)


def pose_matrix(
    translation: Float[ndarray, "n 3"], quaternion: Float[ndarray, "n 4"]
) -> Float[ndarray, "n 4 4"]:
    unit = quaternion / np.linalg.norm(quaternion, axis=1, keepdims=True)
    cross = np.cross(np.eye(3), unit[:, None, 1:])
    pose = np.tile(np.eye(4), (len(unit), 1, 1))
    pose[:, :3, :3] += 2 * unit[:, 0, None, None] * cross + 2 * cross @ cross
    pose[:, :3, 3] = translation
    return pose


def transform(pose: Float[ndarray, "*n 4 4"], points: Float[ndarray, "*n 3"]) -> ndarray:
    return np.einsum("...ij,...j->...i", pose[..., :3, :3], points) + pose[..., :3, 3]


def rotate(vectors: Float[ndarray, "*n 2"], angle: ndarray | float) -> Float[ndarray, "*n 2"]:
    x, y, cos, sin = vectors[..., 0], vectors[..., 1], np.cos(angle), np.sin(angle)
    return np.stack([cos * x - sin * y, sin * x + cos * y], -1)


def _corners(center: ndarray, size: ndarray, yaw: ndarray) -> Complex[ndarray, "4 boxes"]:
    own = _UNIT_CORNERS.real * size[:, 0] + 1j * _UNIT_CORNERS.imag * size[:, 1]
    return center[:, 0] + 1j * center[:, 1] + own * np.exp(1j * yaw)


def footprint(center: ndarray, size: ndarray, yaw: ndarray) -> Float[ndarray, "boxes 4 2"]:
    """Corners seen from above, counter-clockwise."""
    corners = _corners(center, size, yaw).T
    return np.stack([corners.real, corners.imag], -1)


def _shared_area(polygons: Complex[ndarray, "2 4 n"]) -> Float[ndarray, " n"]:
    """Green's area integral along the part of each polygon's boundary inside the other."""
    edge = polygons[:, [1, 2, 3, 0]] - polygons
    side = edge[::-1, :, None].conj()  # The imaginary part of its products is the cross product.
    depth = (side * (polygons[:, None] - polygons[::-1, :, None])).imag
    rate = (side * edge[:, None]).imag
    crossing = -depth / np.where(rate == 0, 1e-300, rate)
    enter = np.where(rate >= 0, crossing, 0).max(1, initial=0)
    leave = np.where(rate < 0, crossing, 1).min(1, initial=1)
    inside = np.maximum(leave, enter) - enter
    return (inside * (polygons.conj() * edge).imag).sum((0, 1)) / 2


class Solids(NamedTuple):
    """The columns of `Boxes` that overlap depends on."""

    center: Float[ndarray, "boxes 3"]
    size: Float[ndarray, "boxes 3"]
    yaw: Float[ndarray, " boxes"]


def iou_3d(first: Boxes | Solids, second: Boxes | Solids) -> Float[ndarray, " boxes"]:
    """Intersection over union of upright boxes, row by row."""
    offset = second.center - first.center
    a = _corners(0 * offset, first.size, first.yaw)
    # Shrunk by a hair, so that an edge that both boxes share is counted once.
    b = _corners(offset, second.size * (1 - 1e-7), second.yaw)
    top = np.minimum(first.size[:, 2] / 2, offset[:, 2] + second.size[:, 2] / 2)
    bottom = np.maximum(-first.size[:, 2] / 2, offset[:, 2] - second.size[:, 2] / 2)
    shared = _shared_area(np.array([a, b])) * np.maximum(top - bottom, 0)
    return shared / (first.size.prod(1) + second.size.prod(1) - shared)


def _tree(center: ndarray, frame: ndarray, radius: float) -> cKDTree:
    """A search tree in which frames lie further apart than `radius`."""
    points = np.column_stack([center[:, :2], frame * (2.0 * radius + 1)])
    return cKDTree(points, balanced_tree=False, compact_nodes=False)


def close_pairs(
    center: Float[ndarray, "N 3"], frame: Int[ndarray, " N"], radius: float
) -> Int[ndarray, "2 pairs"]:
    """Each pair of rows of one frame that lie within `radius` on the ground, lower row first."""
    if len(frame) <= _FEW:
        squared = cdist(center[:, :2], center[:, :2], "sqeuclidean")
        i, j = np.divmod(np.flatnonzero(squared <= radius**2), max(len(frame), 1))
        return np.array([i, j]).compress((i < j) & (frame[i] == frame[j]), 1)
    return _tree(center, frame, radius).query_pairs(radius, output_type="ndarray").T


def neighbours(
    center: Float[ndarray, "N 3"], frame: Int[ndarray, " N"], radius: float
) -> Int[ndarray, "2 pairs"]:
    """`close_pairs`, both ways round. In a crowded frame each row gets only its nearest."""
    if len(frame) <= _CROWDED_FRAME:
        pairs = close_pairs(center, frame, radius)
        return np.concatenate([pairs, pairs[::-1]], 1)
    crowded = np.bincount(frame)[frame] > _CROWDED_FRAME
    rows = np.flatnonzero(~crowded)
    pairs = rows[close_pairs(center[rows], frame[rows], radius)]
    found = [pairs, pairs[::-1]]
    if len(rows := np.flatnonzero(crowded)):
        tree = _tree(center[rows], frame[rows], radius)
        nearest = tree.query(tree.data, _NEAREST, distance_upper_bound=radius)[1]
        own, rank = ((nearest < len(rows)) & (nearest != np.arange(len(rows))[:, None])).nonzero()
        found.append(rows[np.array([own, nearest[own, rank]])])
    return np.hstack(found)


def overlapping_pairs(
    first: Boxes, second: Boxes, least: float
) -> tuple[Int[ndarray, " pairs"], Int[ndarray, " pairs"], Float[ndarray, " pairs"]]:
    """Rows of boxes in one image whose intersection over union is at `least` that, and how much."""
    order = np.argsort(second.frame, kind="stable")
    start, stop = (np.searchsorted(second.frame[order], first.frame, s) for s in ("left", "right"))
    i = np.repeat(np.arange(len(first)), stop - start)
    j = order[np.arange(len(i)) + (stop - np.cumsum(stop - start))[i]]
    a, b = first.corners.T[:, i], second.corners.T[:, j]
    shared = (np.minimum(a[2:], b[2:]) - np.maximum(a[:2], b[:2])).clip(0).prod(0)
    iou = shared / ((a[2:] - a[:2]).prod(0) + (b[2:] - b[:2]).prod(0) - shared)
    return i[iou >= least], j[iou >= least], iou[iou >= least]


def close_pairs_between(
    first: Boxes, second: Boxes, radius: float
) -> tuple[Int[ndarray, " pairs"], Int[ndarray, " pairs"], Float[ndarray, " pairs"]]:
    """Rows of `first` and `second` of one frame nearer than `radius`, sorted, and how near.

    In an image, the distance is in proportion to 1 - IoU, and an IoU of a half is `radius`.
    """
    if first.in_image.any():
        i, j, iou = overlapping_pairs(first, second, 0.5)
        return i, j, 2 * radius * (1 - iou)
    own, other = (_tree(boxes.center, boxes.frame, radius) for boxes in (first, second))
    pairs = own.sparse_distance_matrix(other, radius, output_type="ndarray")
    pairs = pairs[pairs["v"] < radius]
    pairs = pairs[np.lexsort((pairs["j"], pairs["i"]))]
    return pairs["i"], pairs["j"], pairs["v"]
