"""The record of objects through time, and its boxes in the fixed frame."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax.bp.types import Box
from nebp_jax.data.scene import Boxes
from nebp_jax.tracking.lanes import Outcome
from nebp_jax.tracking.step import Estimates


class Trail(NamedTuple):
    """One row for each object and frame."""

    frame: Int[ndarray, " N"]
    lane: Int[ndarray, " N"]
    identity: Int[ndarray, " N"]
    estimates: Estimates
    box: Box


def trail_of(outcome: Outcome, frame: int) -> Trail:
    objects, lane, identity = outcome.population
    return Trail(np.full(len(lane), frame), lane, identity, outcome.estimates, objects.box)


def trail_boxes(classes: Sequence[str], trail: Trail, origins: Float[ndarray, "frames 3"]) -> Boxes:
    state, (height, size, heading) = trail.estimates.state, trail.box
    return Boxes.of(
        np.column_stack([state[:, :2], height]) + origins[trail.frame],
        frame=trail.frame,
        label=np.array(classes, object)[trail.lane % len(classes)],
        size=np.where(size > 0, size, np.nan),
        yaw=np.where(heading.any(1), np.arctan2(heading[:, 1], heading[:, 0]), np.nan),
        velocity=state[:, 2:],
        score=trail.estimates.score,
        identity=trail.identity,
    )
