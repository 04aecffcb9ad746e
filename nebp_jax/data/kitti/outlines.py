"""The rectangle that a result gives each box. KITTI scores nothing else."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.data.images import Images
from nebp_jax.data.projection import iou
from nebp_jax.data.scene import Boxes

_PEDESTRIAN_WIDTH = 0.82
"""Of the projected box. People do not fill its corners, and the labels are drawn tight."""
_LEAST_IOU = 0.3


def outlines(
    tracks: Boxes, projected: Float[ndarray, "boxes 4"], images: Sequence[Images]
) -> Float[ndarray, "boxes 4"]:
    """The 2-D detector's box of the same class, where one fits; else the projected one."""
    rectangle = projected.copy()
    margin = (1 - _PEDESTRIAN_WIDTH) / 2 * (projected[:, 2] - projected[:, 0])
    rectangle[:, [0, 2]] += np.outer(margin * tracks.has_label(["pedestrian"]), [1, -1])
    for frame, found in enumerate(images):
        from scipy.optimize import linear_sum_assignment  # Slow to import, and seldom needed.

        own = np.flatnonzero(tracks.frame == frame)
        same = np.char.lower(tracks.label[own].astype(str))[:, None] == found.label
        fit = iou(rectangle[own], found.rectangle) * same
        i, j = linear_sum_assignment(fit * (fit > _LEAST_IOU), maximize=True)
        good = fit[i, j] > _LEAST_IOU
        rectangle[own[i[good]]] = found.rectangle[j[good]]
    return rectangle
