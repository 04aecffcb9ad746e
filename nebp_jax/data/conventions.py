"""The conventions for scores and velocities that hold for a whole file, whatever its format."""

import logging

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.data.scene import Boxes
from nebp_jax.files import InputError


def highest_so_far(time: ndarray, values: Float[ndarray, "N *k"]) -> Float[ndarray, "N *k"]:
    """For each row, the highest of all up to its `time`, and of all at that time."""
    order = np.argsort(time, kind="stable")
    return np.maximum.accumulate(values[order])[np.searchsorted(time[order], time, "right") - 1]


def _within_range_so_far(time: ndarray, score: Float[ndarray, " N"]) -> Float[ndarray, " N"]:
    """Between 0 or the lowest, and the highest. Later frames have no say in that."""
    low, high = -highest_so_far(time, -score).clip(0), highest_so_far(time, score)
    return 0.01 + 0.97 * (score - low) / np.maximum(high - low, 1e-12)


def normalize_detections(boxes: Boxes, source: object) -> Boxes:
    if boxes.in_image.any() and set(np.unique(boxes.score)) == {0, 1}:
        logging.warning("%s: its scores are only 0 and 1, so they are not used", source)
    if boxes.in_image.any() and (boxes.score.min() < 0 or boxes.score.max() > 1):
        logging.warning("%s: scores lie outside [0, 1], so they are scaled to that", source)
        boxes = boxes.replace(score=_within_range_so_far(boxes.frame, boxes.score))
    if len(boxes) and (boxes.score.min() < 0 or boxes.score.max() > 1):
        if boxes.score.min() >= 0 and boxes.score.max() > 30:
            raise InputError(
                f"{source}: scores reach {boxes.score.max():g}, too high for probabilities "
                "or logits; scale them to [0, 1]"
            )
        logging.warning("%s: scores lie outside [0, 1], so they are read as logits", source)
        boxes = boxes.replace(score=np.exp(-np.logaddexp(0, -boxes.score)))
    if not np.nan_to_num(boxes.velocity).any():
        boxes = boxes.replace(velocity=np.full_like(boxes.velocity, np.nan))
    return boxes
