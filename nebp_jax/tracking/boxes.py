"""Turns the output of the tracking step into `Boxes`, and picks the confident ones among them."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray

from nebp_jax.data.scene import Boxes, label_indices
from nebp_jax.extensions.records import is_confident
from nebp_jax.method.model import Model
from nebp_jax.runtime.step import Trajectories
from nebp_jax.system.types import Box


def detections_of(paths: Trajectories, frame: Int[ndarray, " N"]) -> Int[ndarray, " N"]:
    """Finds the detection that each object was last matched to within a frame.

    A frame has several scans if several sensors looked at the same time.

    Args:
        paths: The objects of one scene, with a row for each object and scan.
        frame: The frame of each row, `[N]`.

    Returns:
        For each row, the number of that detection, or -1 if the object had none in that frame.
    """
    hits = np.flatnonzero(paths.estimates.matched)
    hits = hits[np.argsort(paths.scan[hits], kind="stable")]
    _, group = np.unique(paths.identity * (frame.max(initial=0) + 1) + frame, return_inverse=True)
    last_detection = np.full(len(group), -1)
    last_detection[group[hits]] = paths.detection[hits]
    return last_detection[group]


def as_detected(tracks: Boxes, detections: Boxes, rows: Int[ndarray, " tracks"]) -> Boxes:
    """Gives each tracked box in an image the centre and the size of its detection.

    In images, a detection's box fits the object better than the filtered estimate does.

    Args:
        tracks: The tracked boxes. They are overwritten in place. Boxes on the ground stay the same.
        detections: The detections that `rows` refers to.
        rows: The row of each track's detection, or -1 if it has none, `[tracks]`.

    Returns:
        The same `tracks` object.
    """
    hits = (tracks.in_image & (rows >= 0)).nonzero()[0]
    tracks.center[hits] = detections.center[rows[hits]]
    tracks.size[hits] = detections.size[rows[hits]]
    return tracks


def extents(
    position: Float[ndarray, "N 2"], box: Box, origin: Float[ndarray, "*N 3"]
) -> dict[str, ndarray]:
    """Builds the columns of `Boxes` that hold the place, the size and the heading of objects.

    Args:
        position: The x and y of each object relative to `origin`, `[N, 2]`.
        box: The height, size and heading of each object, as the step holds them.
        origin: The origin in the fixed frame, `[3]` for all objects or `[N, 3]`.

    Returns:
        The columns `center`, `size`, `yaw` and `in_image`. An unknown size or yaw is NaN.
    """
    cos, sin = box.heading.T
    has_heading = np.logical_or(cos, sin) & ~box.in_image
    return {
        "center": np.concatenate([position, box.height[:, None]], 1, dtype=float) + origin,
        "size": np.where(box.size > 0, box.size.astype(float), np.nan),
        "yaw": np.where(has_heading, np.arctan2(sin, cos, dtype=float), np.nan),
        "in_image": box.in_image,
    }


def as_boxes(
    classes: Sequence[str],
    paths: Trajectories,
    origin: Float[ndarray, "#N 3"],
    frame: Int[ndarray, " N"] | int,
    detection: Int[ndarray, " N"],
) -> Boxes:
    """Converts the objects that the step has reported into `Boxes` in the fixed frame.

    Args:
        classes: The class names that the step's class numbers refer to.
        paths: The objects, with N rows.
        origin: The point that each position is relative to, `[N, 3]`, or one point for all rows.
        frame: The frame of each row, `[N]`, or one frame for all rows.
        detection: The row of each object's detection in the user's input, or -1, `[N]`.

    Returns:
        A box for each row of `paths`.
    """
    zeros = np.zeros(len(detection), np.int64)
    return Boxes(
        frame=zeros + frame,
        label=np.array(classes, object)[paths.estimates.label],
        velocity=paths.estimates.state[:, 2:].astype(float),
        score=paths.estimates.score.astype(float),
        identity=paths.identity,
        points=zeros - 1,
        detection=detection,
        confident=paths.estimates.confident,
        existence=paths.estimates.existence.astype(float),
        **extents(paths.estimates.state[:, :2], paths.box, origin),
    )


def thresholds_of(model: Model, tracks: Boxes) -> Float[ndarray, " N"]:
    """Returns for each box of `tracks` the score from which `model` takes it as probably real.

    That is the threshold `confident_above` of the box's class. A class that the model lacks gets
    minus infinity, or in images the first class's threshold.
    """
    known = np.asarray(model.parameters.thresholds.confident_above)
    thresholds = np.append(known, known[0] if model.in_images else np.float32(-np.inf))
    return thresholds[label_indices(tracks.label, model.classes)]


def confidence_of(model: Model, tracks: Boxes) -> Bool[ndarray, " N"]:
    """Tells which boxes of finished `tracks` are confident, that is, likely enough to be real.

    It applies the rule that `model` uses while tracking.

    A box becomes confident at a high score. It stays so at a lower score if its track was confident
    and detected in the previous frame. If no box names its detection, all count as detected.
    """
    order = np.lexsort((tracks.frame, tracks.identity))
    boxes = tracks[order]
    rule = model.config.steady_confidence, thresholds_of(model, boxes)
    confident, may_stay = (
        is_confident(*rule, boxes.score.astype(np.float32), held) for held in (False, True)
    )
    detected = (boxes.detection >= 0) | (boxes.detection < 0).all()
    continues = (np.diff(boxes.identity) == 0) & (np.diff(boxes.frame) == 1) & detected[:-1]
    for row in np.flatnonzero(continues & (may_stay & ~confident)[1:]).tolist():
        confident[row + 1] = confident[row]
    return confident[np.argsort(order)]


def renumbered(boxes: Boxes) -> Boxes:
    """Returns `boxes` with identities that count from 1, in the order in which tracks appear."""
    in_order = boxes.identity[np.lexsort((boxes.identity, boxes.frame))].tolist()
    numbers = {identity: n for n, identity in enumerate(dict.fromkeys(in_order), 1)}
    return boxes.replace(identity=np.array([numbers[old] for old in boxes.identity.tolist()], int))


def confident(model: Model, tracks: Boxes, *, renumber: bool = False) -> Boxes:
    """Keeps the confident boxes of one scene's tracks, and leaves out the weak ones.

    A box is confident if it is about as likely right as wrong, or likelier. That is decided by its
    score and the model's threshold `confident_above`. If the model has no threshold for a box's
    class, the box's own `confident` column decides, as `track` has set it.

    Args:
        model: The model that made the tracks.
        tracks: The tracked boxes of one scene, as `track` returns them.
        renumber: Whether to replace the identities by 1, 2, 3 and so on, in the order in which the
            tracks become confident.

    Returns:
        The confident boxes, in their original order.
    """
    has_threshold = thresholds_of(model, tracks) > 0
    is_kept = np.where(has_threshold, confidence_of(model, tracks), tracks.confident)
    kept = tracks.replace(confident=is_kept)[is_kept]
    return renumbered(kept) if renumber else kept
