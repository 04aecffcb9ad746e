"""Which tracks are taken to be real. That never depends on a later frame."""

import math
from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray

from nebp_jax.data.scene import Boxes, label_indices
from nebp_jax.method.model import Model

_ENTER, _STAY = 1.05, 0.7
"""Shares of `confident_above`. Between the two, a track remains what it was."""
_UNDOUBTED = 0.95
"""The share of its score that an undetected object keeps if no sensor expected it."""
_SWEPT = 0.15
"""Radians. An object that is missed after its bearing has changed more may have left the view."""

Standing = Mapping[int, tuple[int, bool, float, float]]
"""For each track, as of its last confident frame: that frame, whether it was missed, its bearing,
and its score when it was last detected."""


def within_reach(model: Model, threshold: float, score: Float[ndarray, " N"]) -> float:
    """`threshold`, lowered if scores crowd so closely above it that few tracks would enter."""
    above = score[score >= threshold]
    if not (model.config.steady_confidence and len(above)):
        return threshold
    halfway = (threshold + float(np.median(above))) / 2
    return min(threshold, halfway / _ENTER)


def mark(
    model: Model,
    boxes: Boxes,
    declared: Bool[ndarray, " N"],
    before: Standing,
    ego: Float[ndarray, "*N 3"] | None = None,
) -> tuple[Bool[ndarray, " N"], Standing]:
    """Which of `boxes`, sorted by frame, are confident, and how the tracks stand after them.

    A confident track is carried through one miss, even if it is not `declared` then.
    """
    thresholds = np.append(model.parameters.thresholds.confident_above, -np.inf)
    threshold = thresholds[label_indices(boxes.label, model.classes)]
    steady = model.config.steady_confidence
    marks, after = declared & (boxes.score >= (_ENTER if steady else 1) * threshold), dict(before)
    rows = np.flatnonzero(boxes.score >= _STAY * threshold if steady else marks)
    x, y, _ = np.zeros((3, len(boxes))) if ego is None else (boxes.center - ego).T
    columns = boxes.identity, boxes.frame, boxes.score, boxes.detection >= 0, np.arctan2(y, x)
    for row, *box in zip(rows.tolist(), *(own[rows].tolist() for own in columns), strict=True):
        identity, frame, score, detected, bearing = box
        last, was_missed, earlier, usual = after.get(identity, (-2, True, 0, score))
        missed = not declared[row] or not (detected or score >= _UNDOUBTED * usual)
        in_view = declared[row] or abs(math.remainder(bearing - earlier, math.tau)) < _SWEPT
        if marks[row] or (last == frame - 1 and in_view and not (missed and was_missed)):
            marks[row] = True
            after[identity] = frame, missed, bearing, score if detected else usual
    return marks, after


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

    With `renumber`, identities count 1, 2, 3 as tracks become confident.
    """
    order, marks = np.argsort(tracks.frame, kind="stable"), np.zeros(len(tracks), bool)
    # Tracks from a file may not name their detections. Then every box counts as detected.
    told = tracks if (tracks.detection >= 0).any() else tracks.replace(detection=order)
    marks[order] = mark(model, told[order], np.ones(len(tracks), bool), {})[0]
    found = tracks.replace(confident=marks)[marks]
    return renumbered(found) if renumber else found
