"""Turns what the step reports into boxes in the fixed frame, and judges and counts their tracks."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray

from nebp_jax.data.scene import Boxes, label_indices
from nebp_jax.extensions.records import is_confident
from nebp_jax.method.model import Model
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


# Judges and counts finished tracks, by the rule of the step.


def thresholds_of(model: Model, tracks: Boxes) -> Float[ndarray, " N"]:
    """Returns each box's `confident_above`, or minus infinity if the model lacks its class."""
    known = np.asarray(model.parameters.thresholds.confident_above)
    thresholds = np.append(known, known[0] if model.in_images else np.float32(-np.inf))
    return thresholds[label_indices(tracks.label, model.classes)]


def marks_of(model: Model, tracks: Boxes) -> Bool[ndarray, " N"]:
    """Which boxes are confident. If none names its detection, all count as detected."""
    order = np.lexsort((tracks.frame, tracks.identity))
    boxes, steady = tracks[order], model.config.steady_confidence
    threshold = thresholds_of(model, boxes)
    enters, stays = (
        is_confident(steady, threshold, boxes.score.astype(np.float32), held)
        for held in (False, True)
    )
    detected = (boxes.detection >= 0) | (boxes.detection < 0).all()
    follows = (np.diff(boxes.identity) == 0) & (np.diff(boxes.frame) == 1) & detected[:-1]
    for row in np.flatnonzero(follows & (stays & ~enters)[1:]).tolist():
        enters[row + 1] = enters[row]
    return enters[np.argsort(order)]


def counted(identity: Int[ndarray, " N"], numbers: Mapping[int, int], given: int) -> dict[int, int]:
    """`numbers`, and for identities that they lack, the next ones after so many `given`."""
    new = dict.fromkeys(own for own in identity.tolist() if own not in numbers)
    return {**numbers, **{own: number for number, own in enumerate(new, given + 1)}}


def renumbered(boxes: Boxes) -> Boxes:
    """With identities that count from 1 in order of appearance."""
    numbers = counted(boxes.identity[np.lexsort((boxes.identity, boxes.frame))], {}, 0)
    return boxes.replace(identity=np.array([numbers[own] for own in boxes.identity.tolist()], int))


def confident(model: Model, tracks: Boxes, *, renumber: bool = False) -> Boxes:
    """The boxes of one scene's tracks that are about as likely right as wrong, or likelier.

    A box of a class for which the model has no threshold keeps the mark that `track` gave it.
    With `renumber`, identities count 1, 2, 3 as tracks become confident.
    """
    marks = np.where(thresholds_of(model, tracks) > 0, marks_of(model, tracks), tracks.confident)
    found = tracks.replace(confident=marks)[marks]
    return renumbered(found) if renumber else found
