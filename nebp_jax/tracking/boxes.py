"""Turns what the step reports into boxes in the fixed frame."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax.data.scene import Boxes
from nebp_jax.runtime.step import Trajectories
from nebp_jax.system.types import Box


def detections_of(paths: Trajectories, frame: Int[ndarray, " N"]) -> Int[ndarray, " N"]:
    """For each row, the last detection that was matched to its object in that `frame`, or -1."""
    hits = np.flatnonzero(paths.estimates.matched)
    hits = hits[np.argsort(paths.scan[hits], kind="stable")]
    keys, own = np.unique(paths.identity * (frame.max(initial=0) + 1) + frame, return_inverse=True)
    found = np.full(len(keys), -1)
    found[own[hits]] = paths.detection[hits]
    return found[own]


def as_detected(tracks: Boxes, detections: Boxes, rows: Int[ndarray, " tracks"]) -> Boxes:
    """Overwrites `tracks` in images with their detections' boxes, which fit better.

    `rows` is -1 for a track without a detection.
    """
    own = (tracks.in_image & (rows >= 0)).nonzero()[0]
    tracks.center[own], tracks.size[own] = detections.center[rows[own]], detections.size[rows[own]]
    return tracks


def extents(
    position: Float[ndarray, "N 2"], box: Box, origin: Float[ndarray, "*N 3"]
) -> dict[str, ndarray]:
    """The columns of `Boxes` that say where objects are, how large, and which way they point."""
    height, size, (cos, sin), in_image = box.height, box.size, box.heading.T, box.in_image
    has_heading = np.logical_or(cos, sin) & ~in_image
    return {
        "center": np.concatenate([position, height[:, None]], 1, dtype=float) + origin,
        "size": np.where(size > 0, size.astype(float), np.nan),
        "yaw": np.where(has_heading, np.arctan2(sin, cos, dtype=float), np.nan),
        "in_image": in_image,
    }


def as_boxes(
    classes: Sequence[str],
    paths: Trajectories,
    origin: Float[ndarray, "#N 3"],
    frame: Int[ndarray, " N"] | int,
    detection: Int[ndarray, " N"],
) -> Boxes:
    estimates, zeros = paths.estimates, np.zeros(len(detection), np.int64)
    return Boxes(
        frame=zeros + frame,
        label=np.array(classes, object)[estimates.label],
        velocity=estimates.state[:, 2:].astype(float),
        score=estimates.score.astype(float),
        identity=paths.identity,
        points=zeros - 1,
        detection=detection,
        confident=estimates.confident,
        existence=estimates.existence.astype(float),
        **extents(estimates.state[:, :2], paths.box, origin),
    )
