"""Geometry in NumPy: rotations, overlap of boxes, neighbours, moving frames and cameras."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int
from numpy import ndarray
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from nebp_jax.data.scene import Boxes, Images
from nebp_jax.files import check_choice

_CROWDED_FRAME, _NEAREST = 1000, 32
"""The number of boxes above which a frame is crowded, and how many neighbours each then gets."""
_FEW_BOXES = 150
"""The number of boxes up to which computing all distances is quicker than a search tree."""
_UNIT_CORNERS = np.array([[1 + 1j], [-1 + 1j], [-1 - 1j], [1 - 1j]]) / 2

Pairs = Int[ndarray, "2 pairs"]
"""Pairs of boxes, `[2, pairs]`: the indices of the first boxes, and then of the second boxes."""
ScoredPairs = tuple[Int[ndarray, " pairs"], Int[ndarray, " pairs"], Float[ndarray, " pairs"]]
"""Pairs of boxes of two tables: the rows in each table, and each pair's distance or overlap."""


def wrap_angle(angle: ndarray) -> ndarray:
    """Wraps angles into the range from -π to π.

    Args:
        angle: Angles in radians, of any shape.

    Returns:
        The equivalent angles, in the same shape.
    """
    return (angle + np.pi) % (2 * np.pi) - np.pi


def quaternion_yaw(quaternion: Float[ndarray, "*n 4"]) -> Float[ndarray, " *n"]:
    """Computes the heading of the x axis after a rotation.

    Args:
        quaternion: Rotations as (w, x, y, z), `[..., 4]`. They may be tilted and of any norm.

    Returns:
        The headings in radians, `[...]`.
    """
    w, x, y, z = np.moveaxis(quaternion, -1, 0)
    return np.arctan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)


def yaw_quaternion(yaw: Float[ndarray, " *n"]) -> Float[ndarray, "*n 4"]:
    """Converts headings to rotations about the vertical axis.

    Args:
        yaw: The headings in radians, `[...]`.

    Returns:
        Unit quaternions (w, x, y, z), `[..., 4]`.
    """
    return np.stack([np.cos(yaw / 2), 0 * yaw, 0 * yaw, np.sin(yaw / 2)], -1)


def pose_matrix(
    translation: Float[ndarray, "n 3"], quaternion: Float[ndarray, "n 4"]
) -> Float[ndarray, "n 4 4"]:
    """Builds homogeneous transforms that first rotate and then translate.

    Args:
        translation: The translations, `[n, 3]`.
        quaternion: The rotations as (w, x, y, z), of any norm, `[n, 4]`.

    Returns:
        The transforms, `[n, 4, 4]`.
    """
    unit = quaternion / np.linalg.norm(quaternion, axis=1, keepdims=True)
    cross = np.cross(np.eye(3), unit[:, None, 1:])
    pose = np.tile(np.eye(4), (len(unit), 1, 1))
    pose[:, :3, :3] += 2 * unit[:, 0, None, None] * cross + 2 * cross @ cross
    pose[:, :3, 3] = translation
    return pose


def transform(pose: Float[ndarray, "*n 4 4"], points: Float[ndarray, "*n 3"]) -> ndarray:
    """Applies homogeneous transforms to points.

    Args:
        pose: The transforms, `[..., 4, 4]`.
        points: The points, `[..., 3]`.

    Returns:
        The transformed points, `[..., 3]`.
    """
    return np.einsum("...ij,...j->...i", pose[..., :3, :3], points) + pose[..., :3, 3]


def rotate(vectors: Float[ndarray, "*n 2"], angle: ndarray | float) -> Float[ndarray, "*n 2"]:
    """Rotates vectors in the plane counter-clockwise.

    Args:
        vectors: The vectors, `[..., 2]`.
        angle: One angle in radians, or an angle for each vector, `[...]`.

    Returns:
        The rotated vectors, `[..., 2]`.
    """
    x, y, cos, sin = vectors[..., 0], vectors[..., 1], np.cos(angle), np.sin(angle)
    return np.stack([cos * x - sin * y, sin * x + cos * y], -1)


def _corners(center: ndarray, size: ndarray, yaw: ndarray) -> Complex[ndarray, "4 boxes"]:
    """Returns the four corners of each box from above, as complex numbers x + iy, `[4, boxes]`."""
    offsets = _UNIT_CORNERS.real * size[:, 0] + 1j * _UNIT_CORNERS.imag * size[:, 1]
    return center[:, 0] + 1j * center[:, 1] + offsets * np.exp(1j * yaw)


def footprint(center: ndarray, size: ndarray, yaw: ndarray) -> Float[ndarray, "boxes 4 2"]:
    """Computes the corners of boxes as seen from above.

    Args:
        center: The centres, `[boxes, 2 or 3]`.
        size: The sizes, which start with length and width, `[boxes, 2 or 3]`.
        yaw: The headings in radians, `[boxes]`.

    Returns:
        The x and y of the corners in counter-clockwise order, `[boxes, 4, 2]`.
    """
    corners = _corners(center, size, yaw).T
    return np.stack([corners.real, corners.imag], -1)


def _shared_polygon_area(polygons: Complex[ndarray, "2 4 n"]) -> Float[ndarray, " n"]:
    """Returns the area of the intersection of each of n pairs of convex quadrilaterals.

    `polygons` holds their corners counter-clockwise, as complex numbers. By Green's theorem, the
    area is an integral along the parts of each boundary that lie inside the other polygon.
    """
    edge = polygons[:, [1, 2, 3, 0]] - polygons
    side = edge[::-1, :, None].conj()  # (a.conj() * b).imag is the cross product of a and b.
    depth = (side * (polygons[:, None] - polygons[::-1, :, None])).imag
    rate = (side * edge[:, None]).imag
    crossing = -depth / np.where(rate == 0, 1e-300, rate)
    enter = np.where(rate >= 0, crossing, 0).max(1, initial=0)
    leave = np.where(rate < 0, crossing, 1).min(1, initial=1)
    inside = np.maximum(leave, enter) - enter
    return (inside * (polygons.conj() * edge).imag).sum((0, 1)) / 2


class Solids(NamedTuple):
    """The three columns of `Boxes` that the overlap of boxes depends on.

    Args:
        center: The centres, `[boxes, 3]`.
        size: The lengths, widths and heights, `[boxes, 3]`.
        yaw: The headings in radians, `[boxes]`.
    """

    center: Float[ndarray, "boxes 3"]
    size: Float[ndarray, "boxes 3"]
    yaw: Float[ndarray, " boxes"]


def iou_3d(first: Boxes | Solids, second: Boxes | Solids) -> Float[ndarray, " boxes"]:
    """Computes the intersection over union of the volumes of upright boxes, row by row.

    Args:
        first: The first box of each pair.
        second: The second box of each pair.

    Returns:
        Each pair's intersection over union, `[boxes]`.
    """
    offset = second.center - first.center
    a = _corners(0 * offset, first.size, first.yaw)
    # The second box is shrunk slightly, so that an edge that both boxes share is counted once.
    b = _corners(offset, second.size * (1 - 1e-7), second.yaw)
    top = np.minimum(first.size[:, 2] / 2, offset[:, 2] + second.size[:, 2] / 2)
    bottom = np.maximum(-first.size[:, 2] / 2, offset[:, 2] - second.size[:, 2] / 2)
    shared = _shared_polygon_area(np.array([a, b])) * np.maximum(top - bottom, 0)
    return shared / (first.size.prod(1) + second.size.prod(1) - shared)


def _tree(center: ndarray, frame: ndarray, radius: float) -> cKDTree:
    """Builds a search tree over the x and y of each `center`.

    A third coordinate sets points of a different `frame` further apart than `radius`.
    """
    points = np.column_stack([center[:, :2], frame * (2.0 * radius + 1)])
    return cKDTree(points, balanced_tree=False, compact_nodes=False)


Places = Float[ndarray, "_points axes"]
Layers = Int[ndarray, " _points"]


def nearest(
    points: Places, layer: Layers, probes: Places, wanted: Layers, count: int = 1
) -> tuple[Float[ndarray, "probes *count"], Int[ndarray, "probes *count"]]:
    """Finds the points nearest to each probe, among the points of one layer.

    A layer is a numbered group of points, usually a scan.

    Args:
        points: The points to search, `[points, axes]`.
        layer: Each point's layer, `[points]`.
        probes: The positions to search around, `[probes, axes]`.
        wanted: The layer to search for each probe, `[probes]`.
        count: The number of points to find for each probe.

    Returns:
        The points' distances and rows, each `[probes, count]`, or `[probes]` if `count` is 1. Where
            the layer has too few points, the distance is infinite and the row is `len(points)`.
    """
    apart = 8 * np.abs(np.vstack([points, probes])).max(initial=1e-30)
    tree = cKDTree(np.column_stack([points, apart * layer]))
    places = np.column_stack([probes, apart * wanted])
    return tree.query(places, count, distance_upper_bound=apart / 2)


def partners(first: Places, layer: Layers, second: Places, layers: Layers) -> tuple[ndarray, ...]:
    """Pairs the points of two sets that are each other's nearest, within each layer.

    A layer is a numbered group of points, usually a scan.

    Args:
        first: The first set of points, `[N, axes]`.
        layer: The layer of each first point, usually its scan, `[N]`.
        second: The second set of points, `[M, axes]`.
        layers: The layer of each second point, `[M]`.

    Returns:
        Each first point's distance to its partner, which is infinite if it has none, `[N]`; and the
            row of its nearest second point, `[N]`.
    """
    distances, rows = nearest(second, layers, first, layer)
    back = np.append(nearest(first, layer, second, layers)[1], -1)
    return np.where(back[rows] == np.arange(len(first)), distances, np.inf), rows


def close_pairs(center: Float[ndarray, "N 3"], frame: Int[ndarray, " N"], radius: float) -> Pairs:
    """Finds all pairs of boxes in the same frame that lie near each other on the ground.

    Args:
        center: The boxes' centres, `[N, 3]`.
        frame: Each box's frame, `[N]`.
        radius: The greatest distance in x and y.

    Returns:
        The rows of each pair, with the lower row first, `[2, pairs]`.
    """
    if len(frame) <= _FEW_BOXES:
        squared = cdist(center[:, :2], center[:, :2], "sqeuclidean")
        i, j = np.divmod(np.flatnonzero(squared <= radius**2), max(len(frame), 1))
        return np.array([i, j]).compress((i < j) & (frame[i] == frame[j]), 1)
    return _tree(center, frame, radius).query_pairs(radius, output_type="ndarray").T


def neighbours(center: Float[ndarray, "N 3"], frame: Int[ndarray, " N"], radius: float) -> Pairs:
    """Finds the neighbours of each box: the other boxes of its frame within a radius.

    In a frame of over 1,000 boxes, each box gets only the neighbours among its 32 nearest boxes.

    Args:
        center: The boxes' centres, `[N, 3]`.
        frame: Each box's frame, `[N]`.
        radius: The greatest distance in x and y.

    Returns:
        Indices `[2, pairs]`: first of the boxes, and then of their neighbours. Mutual neighbours
            appear in both orders.
    """
    if len(frame) <= _CROWDED_FRAME:
        pairs = close_pairs(center, frame, radius)
        return np.concatenate([pairs, pairs[::-1]], 1)
    crowded = np.bincount(frame)[frame] > _CROWDED_FRAME
    rows = np.flatnonzero(~crowded)
    pairs = rows[close_pairs(center[rows], frame[rows], radius)]
    parts = [pairs, pairs[::-1]]
    if len(rows := np.flatnonzero(crowded)):
        tree = _tree(center[rows], frame[rows], radius)
        closest = tree.query(tree.data, _NEAREST, distance_upper_bound=radius)[1]
        row, rank = ((closest < len(rows)) & (closest != np.arange(len(rows))[:, None])).nonzero()
        parts.append(rows[np.array([row, closest[row, rank]])])
    return np.hstack(parts)


def overlapping_pairs(first: Boxes, second: Boxes, least: float) -> ScoredPairs:
    """Finds the pairs of boxes from two tables that overlap in the same image.

    Args:
        first: Boxes in images.
        second: Other boxes in the same images.
        least: The least intersection over union of a pair.

    Returns:
        Each pair's row in `first`, row in `second`, and intersection over union, each `[pairs]`.
    """
    order = np.argsort(second.frame, kind="stable")
    start, stop = (np.searchsorted(second.frame[order], first.frame, s) for s in ("left", "right"))
    i = np.repeat(np.arange(len(first)), stop - start)
    j = order[np.arange(len(i)) + (stop - np.cumsum(stop - start))[i]]
    a, b = first.corners.T[:, i], second.corners.T[:, j]
    shared = (np.minimum(a[2:], b[2:]) - np.maximum(a[:2], b[:2])).clip(0).prod(0)
    iou = shared / ((a[2:] - a[:2]).prod(0) + (b[2:] - b[:2]).prod(0) - shared)
    return i[iou >= least], j[iou >= least], iou[iou >= least]


def close_pairs_between(first: Boxes, second: Boxes, radius: float) -> ScoredPairs:
    """Finds the pairs of boxes from two tables that lie near each other in the same frame.

    For boxes in images, the distance is 2 `radius` (1 - IoU), so an IoU of 0.5 is at `radius`.

    Args:
        first: A table of boxes.
        second: Another table of the same frames.
        radius: The distance on the ground that a pair must stay below.

    Returns:
        Each pair's row in `first`, row in `second`, and distance, each `[pairs]`, sorted by row.
    """
    if first.in_image.any():
        i, j, iou = overlapping_pairs(first, second, 0.5)
        return i, j, 2 * radius * (1 - iou)
    first_tree, second_tree = (_tree(b.center, b.frame, radius) for b in (first, second))
    pairs = first_tree.sparse_distance_matrix(second_tree, radius, output_type="ndarray")
    pairs = pairs[pairs["v"] < radius]
    pairs = pairs[np.lexsort((pairs["j"], pairs["i"]))]
    return pairs["i"], pairs["j"], pairs["v"]


# Conversions between the fixed frame and a moving sensor's frame (x ahead, y to the left).
#
# A pose is the sensor's x, y and yaw in the fixed frame. Heights stay as they are, and velocities
# are over the ground in both frames.


def is_sensor_frame(coordinates: str) -> bool:
    """Checks and interprets the setting `coordinates`.

    Args:
        coordinates: "fixed" or "sensor".

    Returns:
        True if boxes are given in the moving sensor's frame.
    """
    check_choice("coordinates", coordinates, ("fixed", "sensor"))
    return coordinates == "sensor"


def inverse(pose: Float[ndarray, "*n 3"]) -> Float[ndarray, "*n 3"]:
    """Inverts poses, to transform from the fixed frame to the sensor's frame.

    Args:
        pose: The sensor's x, y and yaw in the fixed frame, `[..., 3]`.

    Returns:
        The fixed frame's x, y and yaw in the sensor's frame, `[..., 3]`.
    """
    return -np.concatenate([rotate(pose[..., :2], -pose[..., 2]), pose[..., 2:]], -1)


def moved(boxes: Boxes, pose: Float[ndarray, "*boxes 3"]) -> Boxes:
    """Transforms boxes from a sensor's frame to the fixed frame.

    Args:
        boxes: The boxes in the sensor's frame.
        pose: The sensor's x, y and yaw in the fixed frame, `[3]` or `[boxes, 3]`.

    Returns:
        The boxes with transformed centres, headings, velocities and covariances.
    """
    position = rotate(boxes.center[:, :2], pose[..., 2]) + pose[..., :2]
    if boxes.covariance is not None:
        angle = np.asarray(pose[..., 2])[..., None]
        half_rotated = rotate(boxes.covariance, angle).swapaxes(1, 2)
        boxes = boxes.replace(covariance=rotate(half_rotated, angle))
    return boxes.replace(
        center=np.column_stack([position, boxes.center[:, 2]]),
        yaw=wrap_angle(boxes.yaw + pose[..., 2]),
        velocity=rotate(boxes.velocity, pose[..., 2]),
    )


def matrix(pose: Float[ndarray, "3"]) -> Float[ndarray, "4 4"]:
    """Converts a pose on the ground to a homogeneous transform.

    Args:
        pose: The sensor's x, y and yaw in the fixed frame, `[3]`.

    Returns:
        The transform from the sensor's frame to the fixed frame, `[4, 4]`.
    """
    homogeneous = np.eye(4)
    homogeneous[:2, :2], homogeneous[:2, 3] = rotate(np.eye(2), pose[2]).T, pose[:2]
    return homogeneous


# Boxes as cameras see them.

_CORNERS = np.array(list(itertools.product([-0.5, 0.5], repeat=3)))
_LEAST_DEPTH = 0.1
"""The depth in metres that is assumed for a corner that is nearer, or behind the camera."""


class Views(NamedTuple):
    """The projections of 3-D boxes, with a row for each box in each image that shows part of it.

    Args:
        box: The box's row in its table, `[views]`.
        camera: The camera's index, `[views]`.
        rectangle: The left, top, right and bottom in pixels, clipped to the image, `[views, 4]`.
        share: The share of the unclipped rectangle's area that lies in the image, `[views]`.
        depth: The depth of the box's centre in metres, `[views]`.
    """

    box: Int[ndarray, " views"]
    camera: Int[ndarray, " views"]
    rectangle: Float[ndarray, "views 4"]
    share: Float[ndarray, " views"]
    depth: Float[ndarray, " views"]


def area(rectangle: Float[ndarray, "*n 4"]) -> Float[ndarray, " *n"]:
    """Computes the areas of rectangles.

    Args:
        rectangle: Left, top, right and bottom, `[..., 4]`.

    Returns:
        The areas, `[...]`.
    """
    return (rectangle[..., 2] - rectangle[..., 0]) * (rectangle[..., 3] - rectangle[..., 1])


def shared_area(a: Float[ndarray, "N 4"], b: Float[ndarray, "M 4"]) -> Float[ndarray, "N M"]:
    """Computes the area of the intersection of every pair of rectangles.

    Args:
        a: Rectangles as left, top, right and bottom, `[N, 4]`.
        b: Other rectangles, `[M, 4]`.

    Returns:
        The areas, `[N, M]`.
    """

    def overlap(low: int, high: int) -> ndarray:
        length = np.minimum.outer(a[:, high], b[:, high]) - np.maximum.outer(a[:, low], b[:, low])
        return np.maximum(length, 0)

    return overlap(0, 2) * overlap(1, 3)


def iou(a: Float[ndarray, "N 4"], b: Float[ndarray, "M 4"]) -> Float[ndarray, "N M"]:
    """Computes the intersection over union of every pair of rectangles.

    Args:
        a: Rectangles as left, top, right and bottom, `[N, 4]`.
        b: Other rectangles, `[M, 4]`.

    Returns:
        The intersections over union, `[N, M]`.
    """
    shared = shared_area(a, b)
    return shared / np.maximum(area(a)[:, None] + area(b) - shared, 1e-9)


def _corner_offsets(boxes: Boxes) -> Float[ndarray, "8 3 boxes"]:
    """Returns the eight corners of `boxes` relative to their centres. An unknown side is 1 m."""
    x, y, z = _CORNERS.T[..., None] * np.nan_to_num(boxes.size, nan=1.0).T[:, None]
    turned = (x + 1j * y) * np.exp(1j * np.nan_to_num(boxes.yaw))
    return np.stack([turned.real, turned.imag, z], 1)


def project(images: Images, boxes: Boxes) -> Views:
    """Projects the boxes of one frame into its images. A point counts as a cube of one metre.

    Args:
        images: The frame's cameras.
        boxes: The boxes, in the fixed frame.

    Returns:
        A view for each box and camera where the box's centre is in front of the camera, and part of
            the box is in the image.
    """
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
    """Computes how well projected boxes overlap the 2-D detector's boxes.

    Args:
        images: One frame's images, with the 2-D detector's boxes.
        views: The boxes that `project` projected into those images.

    Returns:
        The intersection over union of each pair, or 0 if the cameras differ, `[views, boxes]`.
    """
    return iou(views.rectangle, images.rectangle) * (views.camera[:, None] == images.camera)
