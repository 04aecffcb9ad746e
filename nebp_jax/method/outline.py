"""Where the view of a fixed sensor ends, as far as its detections have shown.

Nobody tells the tracker, so the view is taken to be the polygon around all detections up to now.
A side of it counts as an edge once it has stood still for a while; until then, an object may
merely be the first to go that far. `extensions/presence.py` uses the result.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.data.scene import Boxes
from nebp_jax.method.model import Model

_ANGLES = np.linspace(0, 2 * np.pi, 16, endpoint=False)
_NORMALS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
_WIDTH = 4
"""The width of an edge, in standard deviations of the position noise."""
_MARKS = np.array([[0], [0.5]])
"""Two grids of marks along each normal, a width apart in each. They are offset by half that."""
_NONE = (-1e30,) * len(_NORMALS)
_STILL = 8
"""The periods for which a side must have stood still."""


class Outline(NamedTuple):
    """For each side of the polygon."""

    reach: Sequence[float] = _NONE
    """How far along its normal it lies."""
    passed_at: Sequence[Sequence[float]] = (_NONE, _NONE)
    """When it last passed a mark of each grid, in seconds."""


def at_the_edge(
    model: Model, boxes: Boxes, time: Float[ndarray, " boxes"], before: Outline
) -> tuple[Float[ndarray, "boxes 2"], Outline]:
    """An outward vector for each detection at an edge, and zero for others; and the new outline."""
    if not boxes:
        return np.zeros((0, 2)), before
    width = _WIDTH * float(np.median(model.parameters.sensor.position_noise))
    own = boxes.center[:, :2] @ _NORMALS.T
    _, first, scan = np.unique(boxes.frame, return_index=True, return_inverse=True)
    reaches = np.tile(before.reach, (1 + len(first), 1))  # Before all scans, and after each.
    np.maximum.at(reaches, 1 + scan, own)
    reaches = np.maximum.accumulate(reaches)
    earlier, reach, time = reaches[:-1], reaches[1:], time[first]

    # Noise may take a side over one mark. It has moved once it has passed marks of both grids.
    then, now = (np.floor(each[:, None] / width + _MARKS) for each in (earlier, reach))
    passed_at = np.maximum.accumulate(np.where(now > then, time[:, None, None], before.passed_at))
    is_edge = time[:, None] - passed_at.min(1) > _STILL * model.parameters.motion.period.max()

    outward = (is_edge[scan] * np.maximum(1 - (reach[scan] - own) / width, 0)) @ _NORMALS
    outward /= np.linalg.norm(outward, axis=1, keepdims=True).clip(1)
    # A detection well beyond the earlier outline shows that this had no edge there.
    is_within = (own - earlier[scan]).max(1, keepdims=True) < width / 2
    return is_within * outward, Outline(reach[-1].tolist(), passed_at[-1].tolist())
