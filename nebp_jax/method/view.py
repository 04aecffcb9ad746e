"""Where a sensor's view ends, as far as its detections have shown.

Users seldom say, and no result may depend on a later frame. So a video's picture is taken to be the
rectangle around all boxes up to now, and a fixed sensor's view the polygon around all detections.
A side of that polygon counts as an edge once it has stood still for a while. Until then, an object
may merely be the first to go that far. The extensions use the result.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy import ndarray
from scipy.special import expit

from nebp_jax.data.conventions import highest_so_far
from nebp_jax.data.scene import NO_SCORE, Boxes
from nebp_jax.method.model import Model

_ANGLES = np.linspace(0, 2 * np.pi, 16, endpoint=False)
_NORMALS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
_WIDTH = 4
"""The width of an edge, in standard deviations of the position noise."""
_MARKS = np.array([[0], [0.5]])
"""Two grids of marks along each normal, a width apart in each. They are offset by half that."""
_STILL = 8
"""The periods for which a side must have stood still."""
_NONE = -1e30

Cut = Float[ndarray, "boxes 2"] | float
"""`Box.cut` of each detection, or 0 for all."""


class View(NamedTuple):
    """What the scans so far have shown."""

    picture: Float[ndarray, "6"] = np.array([*[_NONE] * 4, 0, 0])
    """The highest of each: minus left, minus top, right, bottom, the score, and whether that is
    neither 0 nor 1."""
    reach: Float[ndarray, " sides"] = np.full(len(_NORMALS), _NONE)
    """How far along its normal each side of the polygon lies."""
    passed_at: Float[ndarray, "2 sides"] = np.full((2, len(_NORMALS)), _NONE)
    """When each side last passed a mark of each grid, in seconds."""


class EdgeFinder:
    """Finds the detections at the edge of the view, for a whole scene or a single scan."""

    def __init__(self, model: Model) -> None:
        motion, sensor, _, _, calibration = model.parameters
        self._in_images, self._margin = model.in_images, float(np.max(sensor.edge_margin))
        self._width = _WIDTH * float(np.median(sensor.position_noise))
        self._patience = _STILL * float(np.max(motion.period))
        offset, slope = np.asarray(sensor.score_map, float).max(0)
        is_trained = np.any(calibration.score_levels)
        self._even_score = float(expit(-offset / max(slope, 1e-30))) if is_trained else 0.0

    def __call__(
        self, boxes: Boxes, time: Float[Any, " #scans"], has_ego: bool, view: View
    ) -> tuple[Boxes, Cut, View]:
        """Returns the boxes without useless scores, where each is cut off, and the new view.

        `boxes.frame` numbers the scans, and `time` has the seconds of each.
        """
        if not len(boxes.frame) or (has_ego and not self._in_images):
            return boxes, 0.0, view
        if self._in_images:
            return self._in_picture(boxes, view)
        return boxes, *self._on_the_ground(boxes, np.asarray(time), view)

    def _in_picture(self, boxes: Boxes, view: View) -> tuple[Boxes, Cut, View]:
        """A box that is cut off on both sides counts as whole.

        Scores are useless while all are 0 or 1. To a trained model they are so too while its
        `score_map` puts all below a half, since it would report next to nothing.
        """
        center, half, score = boxes.center[:, :2], boxes.size[:, :2] / 2, boxes.score[:, None]
        values = np.concatenate([half - center, half + center, score, score % 1 > 0], 1)
        picture = so_far = np.maximum(np.maximum.reduce(values), view.picture)
        if np.count_nonzero(boxes.frame):  # The same, for each of several scans.
            so_far = np.maximum(highest_so_far(boxes.frame, values), view.picture)
        at_edge = (so_far - values)[:, :4] < self._margin * boxes.size[:, 1:2]
        is_useless = (so_far.T[5] == 0) | (so_far.T[4] < self._even_score)
        if np.count_nonzero(is_useless):
            boxes = boxes.replace(score=np.where(is_useless, NO_SCORE, boxes.score))
        cut = np.subtract(at_edge[:, 2:], at_edge[:, :2], dtype=float)
        return boxes, cut, View(picture, *view[1:])

    def _on_the_ground(self, boxes: Boxes, time: ndarray, view: View) -> tuple[Cut, View]:
        """A detection at an edge gets a vector that points outwards."""
        scan, width, along = boxes.frame, self._width, boxes.center[:, :2] @ _NORMALS.T
        reaches = np.repeat(view.reach[None], 1 + len(time), 0)  # Before all scans, and after each.
        np.maximum.at(reaches, 1 + scan, along)
        reaches = np.maximum.accumulate(reaches)

        # Noise may take a side over one mark. It has moved once it has passed marks of both grids.
        marks = np.floor(reaches[:, None] / width + _MARKS)
        passed_at = np.where(marks[1:] > marks[:-1], time[:, None, None], view.passed_at)
        passed_at = np.maximum.accumulate(passed_at)
        is_edge = time[:, None] - np.minimum(passed_at[:, 0], passed_at[:, 1]) > self._patience

        nearness = np.maximum(1 - (reaches[1 + scan] - along) / width, 0)
        outward = (is_edge[scan] * nearness) @ _NORMALS
        outward /= np.maximum(np.hypot(outward[:, :1], outward[:, 1:]), 1)
        # A detection well beyond the earlier outline shows that this had no edge there.
        is_within = (along - reaches[scan]).max(1, keepdims=True) < width / 2
        return is_within * outward, View(view.picture, reaches[-1], passed_at[-1])
