"""The maximisation step for detection, clutter and births, from one class's links."""

from typing import Any

import numpy as np
from jaxtyping import Float
from numpy import ndarray
from scipy.special import expit

from nebp_jax.adaptation.sample import SCANS_A_SECOND
from nebp_jax.bp.trees import take
from nebp_jax.extensions import counts
from nebp_jax.tracking.links import LASTING, Links


def presence(
    links: Links, scores: Float[ndarray, " N"], period: float, interval: float, in_seconds: bool
) -> dict[str, Any]:
    """The chances of detection by the one sensor in `links`, with `interval` between scans."""
    misses = counts.misses_after(*take((links.track, links.scans_left, scores), links.track >= 0))
    usual = period if in_seconds else 1 / SCANS_A_SECOND
    return counts.presence(misses, usual, interval / period if period else 1)


def credit(links: Links) -> Float[ndarray, " N"]:
    """A false alarm that stays in place makes a track too, but one that scores as clutter does."""
    unassociated, track = (
        links.logit[links.track < 0],
        np.unique(links.track, return_inverse=True)[1],
    )
    usual = (np.bincount(track, links.logit) / np.bincount(track))[track]
    if len(unassociated) < 20 or not links.real.any():
        return np.ones(len(track))
    low, high = np.median(unassociated), np.quantile(usual[links.track >= 0], 0.9)
    if high - low <= 1.5 * unassociated.std() + 1e-6:  # Scores do not tell.
        return np.ones(len(track))
    return expit(12 * ((usual - low) / (high - low) - 0.5))


def clutter(links: Links, scores: Float[ndarray, " N"], exposure: float) -> dict[str, Any]:
    """The clutter of the one sensor in `links`, which watched `exposure` in area times scans."""
    real = links.real * credit(links)
    found = counts.clutter(scores, real, exposure)
    # A false alarm that comes again and again is evidence only once.
    _, track, lengths = np.unique(links.track, return_inverse=True, return_counts=True)
    repeats = (links.real - real) @ np.log(lengths[track]) / (len(real) - real.sum() + 1)
    return found | {"score_ratio": found["score_ratio"] - [repeats, 0]}


def births(links: Links) -> float:
    """The expected number of births, allowing for those too near the ends of a piece to show."""
    first = take(links, np.unique(links.track, return_index=True)[1])
    shows = np.minimum(first.scan, first.scans_left) >= LASTING
    scans = (first.scan + first.scans_left + 1)[shows]
    return float(first.real[shows] @ (scans / (scans - 2 * LASTING)))
