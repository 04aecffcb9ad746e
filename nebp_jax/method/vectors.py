"""Brings a user's feature vectors to a standard, in which their cosine tells objects apart."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax.bp.trees import Leaf
from nebp_jax.data.scene import Boxes

_AT_ONCE = 10_000
"""About so many vectors are read at a time."""
_TRUST = 2
"""With so many detections a scan, half of a scene's mean is taken to be the scene's, not theirs."""


class Standard(NamedTuple):
    """Vectors are centred, and shrunk in the directions in which one object's own vary most."""

    mean: Float[Leaf, " length"]
    spread: Float[Leaf, ""]
    directions: Float[Leaf, "length K"]
    shrinking: Float[Leaf, " K"]

    def whitened(self, centred: Float[ndarray, "N length"]) -> Float[ndarray, "N length"]:
        directions = np.asarray(self.directions)
        return centred - (centred @ directions * np.asarray(self.shrinking)) @ directions.T


class Seen(NamedTuple):
    """The vectors of a scene so far."""

    total: Float[ndarray, " length"] | float = 0.0
    vectors: float = 0
    scans: float = 0


def centred(
    standard: Standard, vectors: Float[ndarray, "N length"], scan: Int[ndarray, " N"], before: Seen
) -> tuple[Float[ndarray, "N length"], Seen]:
    """Also less what all of a scene's have in common up to each `scan`, such as its lighting.

    A row of NaN becomes zeros.
    """
    vectors = (np.asarray(vectors, float) - np.asarray(standard.mean)) / float(standard.spread)
    rows = np.flatnonzero(~np.isnan(vectors[:, 0]))
    found, rows = np.zeros(vectors.shape, np.float32), rows[np.argsort(scan[rows], kind="stable")]
    if not len(rows):
        return found, before
    _, starts, own, counts = np.unique(scan[rows], True, True, True)
    total = before.total + np.cumsum(np.add.reduceat(vectors[rows], starts), 0)
    count, scans = before.vectors + np.cumsum(counts), before.scans + 1 + np.arange(len(counts))
    found[rows] = vectors[rows] - (total / (count + _TRUST * scans)[:, None])[own]
    return found, Seen(total[-1], float(count[-1]), float(scans[-1]))


def vectors_of(standard: Standard, boxes: Boxes, before: Seen) -> tuple[ndarray, Seen]:
    """Those of `boxes`, whose `frame` numbers scans, as the step takes them."""
    found, order = np.zeros((len(boxes), len(standard.mean)), np.float16), np.argsort(boxes.frame)
    scans = boxes.frame[order]
    for rows in np.split(order, np.unique(np.searchsorted(scans, scans[::_AT_ONCE])))[1:]:
        own, before = centred(standard, np.asarray(boxes.features[rows]), boxes.frame[rows], before)
        found[rows] = standard.whitened(own).clip(-1e3, 1e3)
    return found, before
