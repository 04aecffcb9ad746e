"""Standardises the user's feature vectors, so that their cosine tells objects apart."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray

from nebp_jax.bp.trees import Leaf
from nebp_jax.data.scene import Boxes

_AT_ONCE = 10_000
"""About how many vectors are read into memory at a time."""
_LONG = 16
"""The least number of values from which a single feature vector's scale and offset are judged."""
MAX_VECTOR_LENGTH = 10
"""The cap on a feature vector's distance from the mean, in multiples of the usual distance."""
_TRUST = 2
"""The number of detections per scan at which half of a scene's mean feature vector is subtracted.

With few detections in each scan, the mean describes the objects themselves rather than the scene,
so less of it is subtracted.
"""


Vectors = Float[ndarray, "N length"]
"""The feature vectors of N detections."""


class Whitening(NamedTuple):
    """The centring and scaling that a model applies to feature vectors.

    Vectors are centred, and then shrunk in the directions in which the vectors of one object vary
    most.

    Args:
        mean: The mean vector, `[length]`.
        spread: The standard deviation of a value around that mean.
        directions: The K directions that are shrunk, as columns, `[length, K]`.
        shrinking: The share of each direction that is removed, `[K]`.
    """

    mean: Float[Leaf, " length"]
    spread: Float[Leaf, ""]
    directions: Float[Leaf, "length K"]
    shrinking: Float[Leaf, " K"]

    def whitened(self, centred: Vectors) -> Vectors:
        """Shrinks `centred` feature vectors along the directions of most variation per object."""
        directions = np.asarray(self.directions)
        return centred - (centred @ directions * np.asarray(self.shrinking)) @ directions.T


class VectorTotals(NamedTuple):
    """Running totals of a scene's feature vectors, from which their mean is estimated.

    Args:
        total: The sum of the standardised vectors so far, `[length]`.
        vectors: The number of vectors in that sum.
        scans: The number of scans that they came from.
    """

    total: Float[ndarray, " length"] | float = 0.0
    vectors: float = 0
    scans: float = 0


def is_absent(vectors: Vectors) -> Bool[ndarray, " N"]:
    """Returns which rows of `vectors` stand for a missing vector: rows of NaN, and rows of zeros.

    A row of up to three values may be a measurement, such as a flag, so such a row of zeros is not
    missing.
    """
    return np.isnan(vectors[:, 0]) | (~vectors.any(1) & (vectors.shape[1] > 3))


def _level(standard: Whitening) -> tuple[float, float]:
    """Returns the expected mean and standard deviation over the values of one raw feature vector.

    They follow from `standard`, the model's statistics of feature vectors.
    """
    mean = np.asarray(standard.mean)
    return mean.mean(), np.hypot(mean.std(), float(standard.spread))


def has_other_scale(standard: Whitening, vectors: Vectors) -> Bool[ndarray, " N"]:
    """Returns which feature `vectors` differ clearly in scale or offset from the expected ones.

    `standard` holds the model's statistics of feature vectors. Vectors of fewer than 16 values are
    too short to tell, and are never marked.
    """
    mean, deviation = _level(standard)
    length = vectors.shape[1]
    offset, scale = (vectors.mean(1) - mean) / deviation, vectors.std(1) / deviation
    is_far = (np.abs(offset) > 0.25 + 3 / length**0.5) | (scale < 0.5) | (scale > 2)
    return is_far & (scale > 0) & (length >= _LONG)


def _standardised(standard: Whitening, raw: Vectors) -> ndarray:
    """Standardises `raw` feature vectors by the mean and standard deviation stored in `standard`.

    A vector of another scale or offset is first brought back to the expected one. Lengths are
    capped, so that no single vector can dominate a scene's mean.
    """
    vectors = np.array(raw, float)
    mean, deviation = _level(standard)
    is_off = has_other_scale(standard, vectors)
    off = vectors[is_off].T
    vectors[is_off] = (mean + deviation * (off - off.mean(0)) / off.std(0)).T
    vectors = (vectors - np.asarray(standard.mean)) / float(standard.spread)
    return vectors / np.maximum(np.sqrt((vectors**2).mean(1, keepdims=True)) / MAX_VECTOR_LENGTH, 1)


def centred(
    standard: Whitening, vectors: Vectors, scan: Int[ndarray, " N"], before: VectorTotals
) -> tuple[Vectors, VectorTotals]:
    """Standardises vectors, and subtracts what a scene's vectors have in common, such as lighting.

    The common part is estimated from the scans up to each vector's scan, never from later scans.

    Args:
        standard: The model's centring and scaling.
        vectors: The raw feature vectors, `[N, length]`.
        scan: The number of each vector's scan, `[N]`.
        before: The totals of the scene's earlier scans.

    Returns:
        The centred vectors, with zeros for missing ones, `[N, length]`; and the new totals.
    """
    rows = np.flatnonzero(~is_absent(vectors))
    rows = rows[np.argsort(scan[rows], kind="stable")]
    result = np.zeros(vectors.shape, np.float32)
    if not len(rows):
        return result, before
    present = _standardised(standard, vectors)[rows]
    _, starts, scan_of_row, counts = np.unique(scan[rows], True, True, True)
    total = before.total + np.cumsum(np.add.reduceat(present, starts), 0)
    count = before.vectors + np.cumsum(counts)
    scans = before.scans + 1 + np.arange(len(counts))
    result[rows] = present - (total / (count + _TRUST * scans)[:, None])[scan_of_row]
    return result, VectorTotals(total[-1], float(count[-1]), float(scans[-1]))


def vectors_of(
    standard: Whitening, boxes: Boxes, before: VectorTotals
) -> tuple[ndarray, VectorTotals]:
    """Prepares the feature vectors of detections for the step, by centring and whitening them.

    Args:
        standard: The model's centring and scaling.
        boxes: The detections, whose `frame` holds the number of their scan.
        before: The totals of the scene's earlier scans.

    Returns:
        The vectors in float16, `[N, length]`, and the new totals.
    """
    vectors = np.zeros((len(boxes), len(standard.mean)), np.float16)
    order = np.argsort(boxes.frame)
    scans = boxes.frame[order]
    for rows in np.split(order, np.unique(np.searchsorted(scans, scans[::_AT_ONCE])))[1:]:
        part, before = centred(
            standard, np.asarray(boxes.features[rows]), boxes.frame[rows], before
        )
        vectors[rows] = standard.whitened(part).clip(-1e3, 1e3)
    return vectors, before
