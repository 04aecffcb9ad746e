"""Brings a user's feature vectors to a standard, in which their cosine tells objects apart."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray

from nebp_jax.bp.trees import Leaf
from nebp_jax.data.scene import Boxes

_AT_ONCE = 10_000
"""About so many vectors are read at a time."""
_LONG = 16
"""So many values show a vector's own scale and offset."""
WILD = 10
"""A vector that is so many times as far from the mean as usual is a fault."""
_TRUST = 2
"""With so many detections a scan, half of a scene's mean is taken to be the scene's, not theirs."""


class Whitening(NamedTuple):
    """Vectors are centred, and shrunk in the directions in which one object's own vary most."""

    mean: Float[Leaf, " length"]
    spread: Float[Leaf, ""]
    directions: Float[Leaf, "length K"]
    shrinking: Float[Leaf, " K"]

    def whitened(self, centred: Float[ndarray, "N length"]) -> Float[ndarray, "N length"]:
        directions = np.asarray(self.directions)
        return centred - (centred @ directions * np.asarray(self.shrinking)) @ directions.T


class VectorTotals(NamedTuple):
    """The vectors of a scene so far."""

    total: Float[ndarray, " length"] | float = 0.0
    vectors: float = 0
    scans: float = 0


def is_absent(vectors: Float[ndarray, "N length"]) -> Bool[ndarray, " N"]:
    """Tells which rows stand for no vector: those of NaN, and those that are all zero.

    A row of up to three values may be a measurement, such as a flag, so there a zero counts.
    """
    return np.isnan(vectors[:, 0]) | (~vectors.any(1) & (vectors.shape[1] > 3))


def _level(standard: Whitening) -> tuple[float, float]:
    """The mean and the standard deviation that the values of one vector usually have."""
    mean = np.asarray(standard.mean)
    return mean.mean(), np.hypot(mean.std(), float(standard.spread))


def has_other_scale(
    standard: Whitening, vectors: Float[ndarray, "N length"]
) -> Bool[ndarray, " N"]:
    """Which have another scale or offset than the standard's. A short one cannot show that."""
    (mean, deviation), length = _level(standard), vectors.shape[1]
    offset, scale = (vectors.mean(1) - mean) / deviation, vectors.std(1) / deviation
    is_far = (np.abs(offset) > 0.25 + 3 / length**0.5) | (scale < 0.5) | (scale > 2)
    return is_far & (scale > 0) & (length >= _LONG)


def _standardised(standard: Whitening, given: Float[ndarray, "N length"]) -> ndarray:
    """In units of the spread. No vector is so long that it could make up a scene's mean."""
    vectors, (mean, deviation) = np.array(given, float), _level(standard)
    own = vectors[foreign := has_other_scale(standard, vectors)].T
    vectors[foreign] = (mean + deviation * (own - own.mean(0)) / own.std(0)).T
    vectors = (vectors - np.asarray(standard.mean)) / float(standard.spread)
    return vectors / np.maximum(np.sqrt((vectors**2).mean(1, keepdims=True)) / WILD, 1)


def centred(
    standard: Whitening,
    vectors: Float[ndarray, "N length"],
    scan: Int[ndarray, " N"],
    before: VectorTotals,
) -> tuple[Float[ndarray, "N length"], VectorTotals]:
    """Also less what all of a scene's have in common up to each `scan`, such as its lighting.

    An absent vector becomes zeros.
    """
    rows, vectors = np.flatnonzero(~is_absent(vectors)), _standardised(standard, vectors)
    found, rows = np.zeros(vectors.shape, np.float32), rows[np.argsort(scan[rows], kind="stable")]
    if not len(rows):
        return found, before
    _, starts, own, counts = np.unique(scan[rows], True, True, True)
    total = before.total + np.cumsum(np.add.reduceat(vectors[rows], starts), 0)
    count, scans = before.vectors + np.cumsum(counts), before.scans + 1 + np.arange(len(counts))
    found[rows] = vectors[rows] - (total / (count + _TRUST * scans)[:, None])[own]
    return found, VectorTotals(total[-1], float(count[-1]), float(scans[-1]))


def vectors_of(
    standard: Whitening, boxes: Boxes, before: VectorTotals
) -> tuple[ndarray, VectorTotals]:
    """Those of `boxes`, whose `frame` numbers scans, as the step takes them."""
    found, order = np.zeros((len(boxes), len(standard.mean)), np.float16), np.argsort(boxes.frame)
    scans = boxes.frame[order]
    for rows in np.split(order, np.unique(np.searchsorted(scans, scans[::_AT_ONCE])))[1:]:
        own, before = centred(standard, np.asarray(boxes.features[rows]), boxes.frame[rows], before)
        found[rows] = standard.whitened(own).clip(-1e3, 1e3)
    return found, before
