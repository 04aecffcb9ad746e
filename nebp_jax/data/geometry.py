"""Geometry on the host: rotations, overlap, neighbours, moving frames and cameras."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int
from numpy import ndarray
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from nebp_jax.data.scene import Boxes, Images
from nebp_jax.files import InputError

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


Places = Float[ndarray, "_points axes"]
Layers = Int[ndarray, " _points"]


def nearest(
    points: Places, layer: Layers, probes: Places, wanted: Layers, count: int = 1
) -> tuple[Float[ndarray, "probes *count"], Int[ndarray, "probes *count"]]:
    """Finds the `count` points nearest to each probe, in the layer that is `wanted` for it.

    A layer is usually a scan. Returns the points' distances and rows. Where the layer has too few
    points, the distance is infinite and the row is one past the last.
    """
    apart = 8 * np.abs(np.vstack([points, probes])).max(initial=1e-30)
    tree = cKDTree(np.column_stack([points, apart * layer]))
    places = np.column_stack([probes, apart * wanted])
    return tree.query(places, count, distance_upper_bound=apart / 2)


def partners(first: Places, layer: Layers, second: Places, layers: Layers) -> tuple[ndarray, ...]:
    """Pairs points of `first` and of `second` that lie in one layer and are each other's nearest.

    Returns each first point's distance to its partner, infinite if it has none, and that one's row.
    """
    distances, rows = nearest(second, layers, first, layer)
    back = np.append(nearest(first, layer, second, layers)[1], -1)
    return np.where(back[rows] == np.arange(len(first)), distances, np.inf), rows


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


# Between the fixed frame and that of a moving sensor, which has x ahead and y to the left.
#
# A pose is the sensor's x, y and yaw in the fixed frame. Heights stay as they are, and velocities
# are over the ground in both frames.


def is_sensor_frame(coordinates: str) -> bool:
    if coordinates not in ("fixed", "sensor"):
        raise InputError(f"coordinates: '{coordinates}' is not one of fixed, sensor")
    return coordinates == "sensor"


def inverse(pose: Float[ndarray, "*n 3"]) -> Float[ndarray, "*n 3"]:
    return -np.concatenate([rotate(pose[..., :2], -pose[..., 2]), pose[..., 2:]], -1)


def moved(boxes: Boxes, pose: Float[ndarray, "*boxes 3"]) -> Boxes:
    """From the frame that has this `pose` to the frame in which it has it."""
    place = rotate(boxes.center[:, :2], pose[..., 2]) + pose[..., :2]
    if boxes.covariance is not None:
        turn = np.asarray(pose[..., 2])[..., None]
        half = rotate(boxes.covariance, turn).swapaxes(1, 2)
        boxes = boxes.replace(covariance=rotate(half, turn))
    return boxes.replace(
        center=np.column_stack([place, boxes.center[:, 2]]),
        yaw=wrap_angle(boxes.yaw + pose[..., 2]),
        velocity=rotate(boxes.velocity, pose[..., 2]),
    )


def matrix(pose: Float[ndarray, "3"]) -> Float[ndarray, "4 4"]:
    whole = np.eye(4)
    whole[:2, :2], whole[:2, 3] = rotate(np.eye(2), pose[2]).T, pose[:2]
    return whole


# Boxes as cameras see them.

_CORNERS = np.array(list(itertools.product([-0.5, 0.5], repeat=3)))
_LEAST_DEPTH = 0.1
"""Metres. A corner that is nearer, or behind the camera, is taken to be at this depth."""


class Views(NamedTuple):
    """One row for each box in each image that shows some of it."""

    box: Int[ndarray, " views"]
    camera: Int[ndarray, " views"]
    rectangle: Float[ndarray, "views 4"]
    """Left, top, right and bottom, cut to the image."""
    share: Float[ndarray, " views"]
    """The share of the whole rectangle that lies in the image."""
    depth: Float[ndarray, " views"]


def area(rectangle: Float[ndarray, "*n 4"]) -> Float[ndarray, " *n"]:
    return (rectangle[..., 2] - rectangle[..., 0]) * (rectangle[..., 3] - rectangle[..., 1])


def shared_area(a: Float[ndarray, "N 4"], b: Float[ndarray, "M 4"]) -> Float[ndarray, "N M"]:
    def overlap(low: int, high: int) -> ndarray:
        length = np.minimum.outer(a[:, high], b[:, high]) - np.maximum.outer(a[:, low], b[:, low])
        return np.maximum(length, 0)

    return overlap(0, 2) * overlap(1, 3)


def iou(a: Float[ndarray, "N 4"], b: Float[ndarray, "M 4"]) -> Float[ndarray, "N M"]:
    shared = shared_area(a, b)
    return shared / np.maximum(area(a)[:, None] + area(b) - shared, 1e-9)


def _corner_offsets(boxes: Boxes) -> Float[ndarray, "8 3 boxes"]:
    x, y, z = _CORNERS.T[..., None] * np.nan_to_num(boxes.size, nan=1.0).T[:, None]
    turned = (x + 1j * y) * np.exp(1j * np.nan_to_num(boxes.yaw))
    return np.stack([turned.real, turned.imag, z], 1)


def project(images: Images, boxes: Boxes) -> Views:
    """Projects the boxes of one frame into its images. A point counts as a cube of one metre."""
    matrix, shift = images.projection[..., :3], images.projection[..., 3]
    centers = matrix @ boxes.center.T + shift[..., None]
    camera, box = np.nonzero(centers[:, 2] > _LEAST_DEPTH)
    corners = centers + matrix @ _corner_offsets(boxes)[:, None]  # [8, cameras, 3, boxes]
    pixels = corners[:, :, :2] / np.maximum(corners[:, :, 2:], _LEAST_DEPTH)
    whole = np.hstack([pixels.min(0), pixels.max(0)])[camera, :, box]
    seen = whole.clip(0, np.tile(images.size, 2)[camera])
    views = box, camera, seen, area(seen) / area(whole), centers[camera, 2, box]
    shown = np.flatnonzero(area(seen) > 0)
    return Views(*(column[shown] for column in views))


def overlaps(images: Images, views: Views) -> Float[ndarray, "views boxes"]:
    """Intersection over union with each of the 2-D detector's boxes."""
    return iou(views.rectangle, images.rectangle) * (views.camera[:, None] == images.camera)
