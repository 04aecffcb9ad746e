"""The frames of an input that counts them, where a frame without a row is empty or was skipped."""

import logging

import numpy as np
from jaxtyping import Bool, Int
from numpy import ndarray

MAX_FRAMES = 5_000_000
_LONGEST_GAP = 1000
"""After so many empty frames no object is left, so further ones would only cost time."""
_FEWEST_STEPS = 5


def every_frame(given: Int[ndarray, " N"]) -> Int[ndarray, " frames"]:
    """The `given` numbers and those between them, but for the inside of very long gaps."""
    given = np.unique(given)
    lengths = np.minimum(np.diff(given, append=given[-1] + 1), _LONGEST_GAP)
    after = np.repeat(given - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
    return np.union1d(after, given[1:] - 1)


def skipped_frames(
    numbers: Int[ndarray, " frames"], with_rows: Int[ndarray, " N"], source: object
) -> Bool[ndarray, " frames"] | None:
    """Which frames the detector left out, if nearly all its rows come in steps of n > 1."""
    with_rows = np.unique(with_rows)
    if len(steps := np.diff(with_rows)) < _FEWEST_STEPS:
        return None
    values, counts = np.unique(steps, return_counts=True)
    step = values[counts.argmax()]
    if step == 1 or np.mean(steps % step == 0) < 0.9:
        return None
    logging.warning(
        "%s: its frames come in steps of %d, so the detector is taken to have skipped the others, "
        "and tracks are predicted there",
        source,
        step,
    )
    latest = with_rows[(np.searchsorted(with_rows, numbers, "right") - 1).clip(0)]
    return (numbers - latest) % step != 0
