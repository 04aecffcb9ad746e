"""The record of objects through time, and its boxes in the fixed frame."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax.data.scene import Boxes
from nebp_jax.method.estimates import Estimates
from nebp_jax.runtime.lanes import Record, no_record
from nebp_jax.runtime.packings import Packings
from nebp_jax.system.types import Box


class Trajectories(NamedTuple):
    """One row for each object and scan."""

    scan: Int[ndarray, " N"]
    lane: Int[ndarray, " N"]
    identity: Int[ndarray, " N"]
    estimates: Estimates
    box: Box
    regimes: Float[ndarray, "N regimes"]
    shift: Float[ndarray, "N 2"]
    detection: Int[ndarray, " N"]
    """The number of its most probable measurement, or -1."""


def trajectories_of(packings: Packings, by_lane: Sequence[tuple[int, Record]]) -> Trajectories:
    """Joins the records of some lanes, each of which comes with its number."""
    numbers, records = zip(*by_lane or [(0, no_record(packings))], strict=True)
    columns = records[0] if len(records) == 1 else map(np.concatenate, zip(*records, strict=True))
    scan, identity, detection, snapshots = columns
    lane = np.array(numbers).repeat([len(own.scan) for own in records])
    return Trajectories(scan, lane, identity, *packings.snapshots.unpack([snapshots]), detection)


def detections_of(paths: Trajectories, frame: Int[ndarray, " N"]) -> Int[ndarray, " N"]:
    """For each row, the last detection that was matched to its object in that `frame`, or -1."""
    hits = np.flatnonzero(paths.estimates.matched)
    hits = hits[np.argsort(paths.scan[hits], kind="stable")]
    keys, own = np.unique(paths.identity * (frame.max(initial=0) + 1) + frame, return_inverse=True)
    found = np.full(len(keys), -1)
    found[own[hits]] = paths.detection[hits]
    return found[own]


def whole_boxes(
    position: Float[ndarray, "N 2"], box: Box, origin: Float[ndarray, "*N 3"], **columns: Any
) -> Boxes:
    height, size, heading, _, in_image = box
    return Boxes.of(
        np.column_stack([position, height]) + origin,
        size=np.where(size > 0, size, np.nan),
        yaw=np.where(heading.any(1) & ~in_image, np.arctan2(heading[:, 1], heading[:, 0]), np.nan),
        in_image=in_image,
        **columns,
    )


def as_detected(tracks: Boxes, detections: Boxes, rows: Int[ndarray, " tracks"]) -> Boxes:
    """In an image, a detector's own box fits better than the filtered one. `rows` may be -1."""
    if not (own := tracks.in_image & (rows >= 0)).any():
        return tracks
    center = np.where(own[:, None], detections.center[rows], tracks.center)
    size = np.where(own[:, None], detections.size[rows], tracks.size)
    return tracks.replace(center=center, size=size)


def as_boxes(
    classes: Sequence[str],
    paths: Trajectories,
    origin: Float[ndarray, "#N 3"],
    frame: Int[ndarray, " N"] | int,
    **columns: Any,
) -> Boxes:
    state = paths.estimates.state
    return whole_boxes(
        state[:, :2],
        paths.box,
        origin,
        frame=frame,
        label=np.array(classes, object)[paths.estimates.label],
        velocity=state[:, 2:],
        score=paths.estimates.score,
        identity=paths.identity,
        existence=paths.estimates.existence,
        confident=paths.estimates.confident,
        **columns,
    )
