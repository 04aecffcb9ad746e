"""What a video's boxes have shown so far: where its picture ends, and whether scores mean anything.

Users seldom give the size of their images, and no result may depend on a later frame. So the
picture is taken to be the rectangle around all boxes up to now.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.data.conventions import highest_so_far
from nebp_jax.data.scene import NO_SCORE, Boxes
from nebp_jax.method.measurements import logits
from nebp_jax.method.model import Model


class Picture(NamedTuple):
    """The highest value so far of each of these."""

    minus_left: float = -1e30
    minus_top: float = -1e30
    right: float = -1e30
    bottom: float = -1e30
    score: float = 0.0
    is_graded: float = 0.0
    """1 for a score that is neither 0 nor 1."""


class Pictured(NamedTuple):
    boxes: Boxes
    cut: Float[ndarray, "boxes 2"]
    """As `Box.cut`."""
    after: Picture


def in_picture(model: Model, boxes: Boxes, before: Picture) -> Pictured:
    """Finds which `boxes` the edge cuts off, and takes away useless scores.

    `boxes.frame` must grow with time. A box that is cut off on both sides counts as whole. Scores
    are useless while all are 0 or 1. To a trained model they are so too while its `score_map` puts
    all below a half, since it would report next to nothing.
    """
    if not (model.in_images and boxes):
        return Pictured(boxes, np.zeros((len(boxes), 2)), before)
    score, parameters = boxes.score, model.parameters
    is_trained = parameters.calibration.score_levels.any()
    own = np.column_stack([boxes.corners * [-1, -1, 1, 1], score, (score > 0) & (score < 1)])
    so_far = np.maximum(highest_so_far(boxes.frame, own), before)
    at_edge = (so_far - own)[:, :4] < parameters.sensor.edge_margin.max() * boxes.size[:, 1:2]
    best, is_graded = so_far[:, 4:].T
    offset, slope = parameters.sensor.score_map.max(0)
    is_low = (offset + slope * logits(best) < 0) & is_trained
    is_useful = (is_graded > 0) & ~is_low
    boxes = boxes if is_useful.all() else boxes.replace(score=np.where(is_useful, score, NO_SCORE))
    return Pictured(boxes, 1.0 * at_edge[:, 2:] - at_edge[:, :2], Picture(*so_far.max(0).tolist()))
