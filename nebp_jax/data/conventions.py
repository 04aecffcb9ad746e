"""The rules that the readers of all file formats share.

Scores become probabilities. Frames without a row are filled in, or are recognised as skipped by the
detector. True objects get velocities from their positions.
"""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray

from nebp_jax.data.scene import NO_SCORE, Boxes, Place, Scene
from nebp_jax.files import InputError

_OVERSHOOT = 0.05
"""The margin outside [0, 1] within which a score is put down to rounding or rescoring."""
_LEAST_OF_LOGITS, _LEAST_IN_IMAGES = 0.25, 0.01
"""The least share of scores outside [0, 1] that shows a file to use another scale.

The first value holds for boxes on the ground. The second holds for boxes in images, where only a
tail of the scores may lie outside.
"""
MAX_FRAMES = 5_000_000
"""The most frames that one scene may span."""
_LONGEST_GAP = 1000
"""The most empty frames that are filled into a gap. No object survives that many."""
_FEWEST_STEPS = 5
"""The fewest steps between frames from which a detector is judged to skip frames."""

SceneAndTracks = tuple[Scene, list[Boxes]]
"""One scene, and its table from each file of tracks."""
ScenesAndTracks = tuple[list[Scene], list[list[Boxes]]]
"""The result of a reader: the scenes, and for each file of tracks one table for each scene."""


class Request(NamedTuple):
    """The files that the reader of nuScenes, KITTI or MOTChallenge is asked to read.

    Args:
        dataroot: The data set's folder. It is empty for a lone MOTChallenge file.
        split: The scenes to read. If it is empty, the input decides.
        frame_rate: Frames a second, or 0 to take the data set's rate.
        detections: The path of the detections, or empty to read only tracks.
        features: The path of the detections' feature vectors, or empty.
        results: The paths of any files or folders of tracks.
        with_truth: Whether to read the ground truth too.
    """

    dataroot: str
    split: str
    frame_rate: float
    detections: str
    features: str
    results: Sequence[str]
    with_truth: bool


def by_file(by_scene: Sequence[SceneAndTracks]) -> ScenesAndTracks:
    """Regroups tracks that were read scene by scene into a list for each file.

    Args:
        by_scene: Each scene with its table from each file of tracks. There must be at least one
            scene.

    Returns:
        The scenes, and for each file of tracks one table for each scene.
    """
    scenes, tracks = zip(*by_scene, strict=True)
    return list(scenes), [list(tables) for tables in zip(*tracks, strict=True)]


def in_fixed_order(boxes: Boxes) -> Boxes:
    """Sorts boxes so that the order of a file's rows has no effect on any result.

    Args:
        boxes: The boxes.

    Returns:
        The boxes sorted by frame, then by position, and then by score.
    """
    return boxes[np.lexsort((boxes.score, *boxes.center.T, boxes.frame))]


# The scores and velocities of detections.


def highest_so_far(time: ndarray, values: Float[ndarray, "N *k"]) -> Float[ndarray, "N *k"]:
    """Computes the running maximum of values over time.

    Args:
        time: Each row's time, in any order, `[N]`.
        values: The values, `[N, ...]`.

    Returns:
        For each row, the maximum over all rows of the same or an earlier time, `[N, ...]`.
    """
    order = np.argsort(time, kind="stable")
    return np.maximum.accumulate(values[order])[np.searchsorted(time[order], time, "right") - 1]


def _within_range_so_far(time: ndarray, score: Float[ndarray, " N"]) -> Float[ndarray, " N"]:
    """Scales each `score` into [0.01, 0.98] by the range of the scores up to its `time`.

    The range starts at 0, or at the lowest score if that is negative. Later frames have no effect,
    so the result is one that a live tracker could compute.
    """
    low, high = -highest_so_far(time, -score).clip(0), highest_so_far(time, score)
    return 0.01 + 0.97 * (score - low) / np.maximum(high - low, 1e-12)


def _probabilities(boxes: Boxes, source: object, place: Place) -> Float[ndarray, " N"]:
    """Converts a file's scores to probabilities.

    Scores just outside [0, 1] are clipped, and -1 means no score. A few scores far outside, or a
    single placeholder value, are refused. If many are far outside, all scores are rescaled for
    boxes in images, and are otherwise read as logits.

    Args:
        boxes: All detections of the file.
        source: The file's name, for messages.
        place: Says where a row of `boxes` stands in the file, for messages.

    Returns:
        The scores within [0, 1], `[N]`.
    """
    score = boxes.score
    outside = (score < 0) | (score > 1)
    if not outside.any():
        return score
    is_marked = score == -1  # Some detectors write -1 for "no score".
    far = ~is_marked & (np.abs(score - 0.5) > 0.5 + _OVERSHOOT)
    if not far.any():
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


def normalize_detections(boxes: Boxes, source: object, place: Place) -> Boxes:
    """Brings a file's scores and velocities into the form that the tracker expects.

    Args:
        boxes: All detections of the file.
        source: The file's name, for messages.
        place: Says where a row of `boxes` stands in the file, for messages.

    Returns:
        The detections with probabilities as scores. If all velocities are 0, they become NaN.
    """
    if boxes.in_image.any() and set(np.unique(boxes.score)) == {0, 1}:
        logging.warning("%s: its scores are only 0 and 1, so they are not used", source)
    boxes = boxes.replace(score=_probabilities(boxes, source, place))
    if not np.nan_to_num(boxes.velocity).any():
        boxes = boxes.replace(velocity=np.full_like(boxes.velocity, np.nan))
    return boxes


# Inputs that count frames instead of giving times. A frame without rows is empty or was skipped.


def every_frame(numbers: Int[ndarray, " N"]) -> Int[ndarray, " frames"]:
    """Fills in the frame numbers between the numbers that occur in a file.

    Args:
        numbers: The frame numbers that occur, in any order and with repeats, `[N]`.

    Returns:
        All numbers from the lowest to the highest, sorted, `[frames]`. Of a gap longer than
            `_LONGEST_GAP`, only the start and the last frame are kept.
    """
    numbers = np.unique(numbers)
    lengths = np.minimum(np.diff(numbers, append=numbers[-1] + 1), _LONGEST_GAP)
    after = np.repeat(numbers - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
    return np.union1d(after, numbers[1:] - 1)


def skipped_frames(
    numbers: Int[ndarray, " frames"], with_rows: Int[ndarray, " N"], source: object
) -> Bool[ndarray, " frames"] | None:
    """Finds the frames that a detector left out because it ran only on every n-th frame.

    Args:
        numbers: The numbers of all frames of the scene, `[frames]`.
        with_rows: The frame number of each row of the detections, `[N]`.
        source: The file's name, for the warning.

    Returns:
        A mask of the skipped frames, `[frames]`. It is None unless at least 90 % of the steps
            between frames with rows are multiples of the commonest step, and that step is above 1.
    """
    with_rows = np.unique(with_rows)
    steps = np.diff(with_rows)
    if len(steps) < _FEWEST_STEPS:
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
    """Estimates the velocities and accelerations of true objects from their positions.

    Velocities are central differences, and one-sided differences at the ends of a track.

    Args:
        scene: The scene, which gives the frames' times.
        truth: Its true boxes.

    Returns:
        The boxes sorted by identity and frame, with velocities; and their accelerations,
            `[truth, 2]`, which are NaN at the ends of a track. Accelerations are scaled to the
            change of velocity within one second, assuming that acceleration is white noise.
    """
    truth = truth[np.lexsort((truth.frame, truth.identity))]
    dt = np.diff((scene.timestamps[truth.frame] - scene.timestamps[0]) / 1e6)
    dt = np.where(np.diff(truth.identity) == 0, dt, np.nan)[:, None]
    slopes = np.diff(truth.center[:, :2], axis=0) / dt
    slopes, dt = (np.pad(rows, ((1, 1), (0, 0)), constant_values=np.nan) for rows in (slopes, dt))
    before, after = slopes[: len(truth)], slopes[1 : len(truth) + 1]
    central = (before + after) / 2
    velocity = np.where(np.isnan(before), after, np.where(np.isnan(after), before, central))
    span = dt[: len(truth)] + dt[1 : len(truth) + 1]
    return truth.replace(velocity=velocity), (after - before) / np.sqrt(span / 3)
