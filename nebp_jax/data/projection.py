"""Boxes as cameras see them."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax.data.images import Images
from nebp_jax.data.scene import Boxes

_CORNERS = np.array(list(itertools.product([-0.5, 0.5], repeat=3)))
_NEAREST = 0.1
"""Metres. A corner that is nearer, or behind the camera, is taken to be at this depth."""


class Views(NamedTuple):
    """One row for each box in each image that shows some of it."""

    box: Int[ndarray, " views"]
    camera: Int[ndarray, " views"]
    rectangle: Float[ndarray, "views 4"]
    """Left, top, right and bottom, cut to the image."""
    share: Float[ndarray, " views"]
    """Of the whole rectangle, that lies in the image."""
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
    """Of one frame. A point counts as a cube of one metre."""
    matrix, shift = images.projection[..., :3], images.projection[..., 3]
    centers = matrix @ boxes.center.T + shift[..., None]
    camera, box = np.nonzero(centers[:, 2] > _NEAREST)
    corners = centers + matrix @ _corner_offsets(boxes)[:, None]  # [8, cameras, 3, boxes]
    pixels = corners[:, :, :2] / np.maximum(corners[:, :, 2:], _NEAREST)
    whole = np.hstack([pixels.min(0), pixels.max(0)])[camera, :, box]
    seen = whole.clip(0, np.tile(images.size, 2)[camera])
    views = box, camera, seen, area(seen) / area(whole), centers[camera, 2, box]
    shown = np.flatnonzero(area(seen) > 0)
    return Views(*(column[shown] for column in views))


def overlaps(images: Images, views: Views) -> Float[ndarray, "views boxes"]:
    """Intersection over union with each of the 2-D detector's boxes."""
    return iou(views.rectangle, images.rectangle) * (views.camera[:, None] == images.camera)
