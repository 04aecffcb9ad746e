"""What holds for a whole file, whatever its format.

Scores become probabilities, frames without a row are filled in or found to have been skipped, and
true objects get velocities from their positions.
"""

import logging
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray

from nebp_jax.data.scene import NO_SCORE, Boxes, Scene
from nebp_jax.files import InputError

_OVERSHOOT = 0.05
"""Rounding, or a detector's rescoring, may take a probability this far outside [0, 1]."""
_LEAST_OF_LOGITS, _LEAST_IN_IMAGES = 0.25, 0.01
"""Scores on another scale have at least this share outside [0, 1]. In images it may be a tail."""
MAX_FRAMES = 5_000_000
_LONGEST_GAP = 1000
"""After so many empty frames no object is left, so further ones would only cost time."""
_FEWEST_STEPS = 5


# The scores and velocities of detections.


def highest_so_far(time: ndarray, values: Float[ndarray, "N *k"]) -> Float[ndarray, "N *k"]:
    """For each row, the highest of all up to its `time`, and of all at that time."""
    order = np.argsort(time, kind="stable")
    return np.maximum.accumulate(values[order])[np.searchsorted(time[order], time, "right") - 1]


def _within_range_so_far(time: ndarray, score: Float[ndarray, " N"]) -> Float[ndarray, " N"]:
    """Between 0 or the lowest, and the highest. Later frames have no say in that."""
    low, high = -highest_so_far(time, -score).clip(0), highest_so_far(time, score)
    return 0.01 + 0.97 * (score - low) / np.maximum(high - low, 1e-12)


def _probabilities(
    boxes: Boxes, source: object, place: Callable[[int], str]
) -> Float[ndarray, " N"]:
    """Returns the scores within [0, 1]. It tells a few odd scores from another scale of all."""
    score, is_marked = boxes.score, boxes.score == -1
    if not (outside := (score < 0) | (score > 1)).any():
        return score
    if not (far := ~is_marked & (np.abs(score - 0.5) > 0.5 + _OVERSHOOT)).any():
        for rows, meaning in ((is_marked, "as no score"), (outside & ~is_marked, "as 0 or 1")):
            if rows.any():
                notice = "%s: the score %.10g is taken %s (%d in all)"
                logging.warning(notice, place(rows.argmax()), score[rows][0], meaning, rows.sum())
        return np.where(is_marked, NO_SCORE, score.clip(0, 1))
    are_few = far.mean() < (_LEAST_IN_IMAGES if boxes.in_image.any() else _LEAST_OF_LOGITS)
    is_placeholder = np.ptp(score[far]) == 0 and not outside.all()
    if are_few or is_placeholder:
        raise InputError(
            f"{place(far.argmax())}: the score {score[far][0]:.10g} is not between 0 and 1, "
            f"unlike {(~outside).sum()} of the {len(score)} scores; correct it"
        )
    if boxes.in_image.any():
        logging.warning("%s: scores lie outside [0, 1], so they are scaled to that", source)
        return _within_range_so_far(boxes.frame, score)
    if score[~is_marked].min() >= 0 and score.max() > 30:
        cause = f"scores reach {score.max():g}, too high for probabilities or logits"
        raise InputError(f"{source}: {cause}; scale them to [0, 1]")
    logging.warning("%s: scores lie outside [0, 1], so they are read as logits", source)
    return np.exp(-np.logaddexp(0, -score))


def normalize_detections(boxes: Boxes, source: object, place: Callable[[int], str]) -> Boxes:
    """Returns a file's detections with probabilities as scores, and NaN for absent velocities.

    Args:
        boxes: All detections of the file.
        source: The file's name, for messages.
        place: Says where a row of `boxes` stands in the file, for messages.
    """
    if boxes.in_image.any() and set(np.unique(boxes.score)) == {0, 1}:
        logging.warning("%s: its scores are only 0 and 1, so they are not used", source)
    boxes = boxes.replace(score=_probabilities(boxes, source, place))
    if not np.nan_to_num(boxes.velocity).any():
        boxes = boxes.replace(velocity=np.full_like(boxes.velocity, np.nan))
    return boxes


# The frames of an input that counts them, where a frame without a row is empty or was skipped.


def every_frame(given: Int[ndarray, " N"]) -> Int[ndarray, " frames"]:
    """The `given` numbers and those between them, but for the inside of very long gaps."""
    given = np.unique(given)
    lengths = np.minimum(np.diff(given, append=given[-1] + 1), _LONGEST_GAP)
    after = np.repeat(given - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
    return np.union1d(after, given[1:] - 1)


def skipped_frames(
    numbers: Int[ndarray, " frames"], with_rows: Int[ndarray, " N"], source: object
) -> Bool[ndarray, " frames"] | None:
    """Tells which frames the detector left out, if nearly all its rows come in steps of n > 1."""
    with_rows = np.unique(with_rows)
    if len(steps := np.diff(with_rows)) < _FEWEST_STEPS:
        return None
    values, counts = np.unique(steps, return_counts=True)
    step = values[counts.argmax()]
    if step == 1 or np.mean(steps % step == 0) < 0.9:
        return None
    inference = "the detector is taken to have skipped the others, and tracks are predicted there"
    logging.warning("%s: its frames come in steps of %d, so %s", source, step, inference)
    latest = with_rows[(np.searchsorted(with_rows, numbers, "right") - 1).clip(0)]
    return (numbers - latest) % step != 0


# Velocity and acceleration of true objects, from their positions.


def kinematics(scene: Scene, truth: Boxes) -> tuple[Boxes, Float[ndarray, "truth 2"]]:
    """Returns true boxes sorted by track, with velocities from differences, and accelerations.

    Those are scaled to the change of velocity within a second, if acceleration is white noise.
    """
    truth = truth[np.lexsort((truth.frame, truth.identity))]
    dt = np.diff((scene.timestamps[truth.frame] - scene.timestamps[0]) / 1e6)
    dt = np.where(np.diff(truth.identity) == 0, dt, np.nan)[:, None]
    steps = np.diff(truth.center[:, :2], axis=0) / dt
    steps, dt = (np.pad(rows, ((1, 1), (0, 0)), constant_values=np.nan) for rows in (steps, dt))
    before, after = steps[: len(truth)], steps[1 : len(truth) + 1]
    central = (before + after) / 2
    velocity = np.where(np.isnan(before), after, np.where(np.isnan(after), before, central))
    span = dt[: len(truth)] + dt[1 : len(truth) + 1]
    return truth.replace(velocity=velocity), (after - before) / np.sqrt(span / 3)
