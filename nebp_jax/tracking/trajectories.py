"""The record of objects through time, and its boxes in the fixed frame."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax.bp.types import Box
from nebp_jax.data.scene import Boxes
from nebp_jax.method.step import Estimates
from nebp_jax.runtime.lanes import Outcome


class Trajectories(NamedTuple):
    """One row for each object and frame."""

    frame: Int[ndarray, " N"]
    lane: Int[ndarray, " N"]
    identity: Int[ndarray, " N"]
    estimates: Estimates
    box: Box


def trajectories_of(outcome: Outcome, frame: int) -> Trajectories:
    objects, lane, identity = outcome.live
    return Trajectories(np.full(len(lane), frame), lane, identity, outcome.estimates, objects.box)


def as_boxes(
    classes: Sequence[str], paths: Trajectories, origins: Float[ndarray, "frames 3"]
) -> Boxes:
    state, (height, size, heading) = paths.estimates.state, paths.box
    return Boxes.of(
        np.column_stack([state[:, :2], height]) + origins[paths.frame],
        frame=paths.frame,
        label=np.array(classes, object)[paths.lane % len(classes)],
        size=np.where(size > 0, size, np.nan),
        yaw=np.where(heading.any(1), np.arctan2(heading[:, 1], heading[:, 0]), np.nan),
        velocity=state[:, 2:],
        score=paths.estimates.score,
        identity=paths.identity,
    )
