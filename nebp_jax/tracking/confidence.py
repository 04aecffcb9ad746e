"""Which tracks are taken to be real. That never depends on a later frame."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Int
from numpy import ndarray

from nebp_jax.data.scene import Boxes, label_indices
from nebp_jax.method.model import Model

_ENTER, _STAY = 1.05, 0.75
"""Shares of `confident_above`. Between the two, a track remains what it was."""

Standing = Mapping[int, tuple[int, bool]]
"""For each track: the last frame in which it was confident, and whether it was declared then."""


def mark(
    model: Model, boxes: Boxes, declared: Bool[ndarray, " N"], before: Standing
) -> tuple[Bool[ndarray, " N"], Standing]:
    """Which of `boxes`, sorted by frame, are confident, and how the tracks stand after them.

    A confident track is carried through one frame in which it is not `declared`.
    """
    thresholds = np.append(model.parameters.thresholds.confident_above, -np.inf)
    threshold = thresholds[label_indices(boxes.label, model.classes)]
    steady = model.config.steady_confidence
    marks, after = declared & (boxes.score >= (_ENTER if steady else 1) * threshold), dict(before)
    rows = np.flatnonzero(boxes.score >= _STAY * threshold if steady else marks)
    columns = rows, boxes.identity[rows], boxes.frame[rows], declared[rows]
    for row, identity, frame, now in zip(*(column.tolist() for column in columns), strict=True):
        last, then = after.get(identity, (-2, False))
        if marks[row] or (last == frame - 1 and (now or then)):
            marks[row], after[identity] = True, (frame, now)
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
    marks[order] = mark(model, tracks[order], np.ones(len(tracks), bool), {})[0]
    found = tracks.replace(confident=marks)[marks]
    return renumbered(found) if renumber else found
