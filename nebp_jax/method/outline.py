"""Where the view of a fixed sensor ends, as far as its detections have shown.

Nobody tells the tracker, so the view is taken to be the polygon around all detections up to now.
A side of it counts as an edge once it has stood still for a while; until then, an object may
merely be the first to go that far. `extensions/presence.py` uses the result.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.data.conventions import highest_so_far
from nebp_jax.data.scene import Boxes
from nebp_jax.method.model import Model

_ANGLES = np.linspace(0, 2 * np.pi, 16, endpoint=False)
_NORMALS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
_WIDTH = 4
"""The width of an edge, in standard deviations of the position noise."""
_STILL = 8
"""The periods for which a side must have stood still."""


class Outline(NamedTuple):
    """For each side of the polygon."""

    reach: tuple[float, ...] = (-1e30,) * len(_NORMALS)
    """How far along its normal it lies."""
    moved_at: tuple[float, ...] = (-1e30,) * len(_NORMALS)
    """When it last moved by the width of an edge, in seconds."""


def at_the_edge(
    model: Model, boxes: Boxes, time: Float[ndarray, " boxes"], before: Outline
) -> tuple[Float[ndarray, "boxes 2"], Outline]:
    """`Box.cut` of each detection, and the outline with those."""
    if not boxes:
        return np.zeros((0, 2)), before
    width = _WIDTH * float(np.median(model.parameters.sensor.position_noise))
    own = boxes.center[:, :2] @ _NORMALS.T
    reach = np.maximum(highest_so_far(boxes.frame, own), before.reach)

    order = np.argsort(boxes.frame, kind="stable")
    steps = np.diff(np.floor(np.vstack([before.reach, reach[order]]) / width), axis=0)
    moves = np.where(steps[np.argsort(order)] > 0, time[:, None], before.moved_at)
    moved_at = highest_so_far(boxes.frame, moves)

    is_edge = time[:, None] - moved_at > _STILL * model.parameters.motion.period.max()
    outward = (is_edge * np.maximum(1 - (reach - own) / width, 0)) @ _NORMALS
    outward /= np.linalg.norm(outward, axis=1, keepdims=True) + 1e-3
    return outward, Outline(tuple(reach.max(0).tolist()), tuple(moved_at.max(0).tolist()))
