"""The maximisation step for detection, clutter and births, from one class's links."""

from typing import Any

import numpy as np
from jaxtyping import Float
from numpy import ndarray
from scipy.special import expit

from nebp_jax.bp.trees import take
from nebp_jax.tracking.links import LASTING, Links
from nebp_jax.training.fitting import detection_trials, logistic_regression, score_ratio

_LONGEST_COAST = 3.0
"""Seconds."""


def detection(links: Links, scores: Float[ndarray, " N"], periods: float) -> Float[ndarray, "3"]:
    """`Sensor.detection` of the one sensor in `links`, whose scans lie so many `periods` apart."""
    scores, links = scores[links.track >= 0], take(links, links.track >= 0)
    # Only between an object's first detection and its last is it known to have been there.
    lasts = np.append(np.diff(links.track) == 0, False)[: len(scores)]
    scans = lasts * np.diff(links.look, append=0)
    seen = np.full(scans.sum(), np.nan)
    seen[(np.cumsum(scans) - scans)[scans > 0]] = scores[scans > 0]
    misses, usual, hit = detection_trials(np.repeat(links.track, scans), seen).T
    centre = usual.mean() if len(usual) else 0.0
    inputs = np.column_stack([np.log1p(periods * misses), usual - centre])
    offset, per_miss, per_score = logistic_regression(inputs, hit)
    return np.array([offset - per_score * centre, per_miss, per_score])


def credit(links: Links) -> Float[ndarray, " N"]:
    """A false alarm that stays in place makes a track too, but one that scores as strays do."""
    strays, track = links.logit[links.track < 0], np.unique(links.track, return_inverse=True)[1]
    usual = (np.bincount(track, links.logit) / np.bincount(track))[track]
    if len(strays) < 20 or not links.real.any():
        return np.ones(len(track))
    low, high = np.median(strays), np.quantile(usual[links.track >= 0], 0.9)
    if high - low <= 1.5 * strays.std() + 1e-6:  # Scores do not tell.
        return np.ones(len(track))
    return expit(12 * ((usual - low) / (high - low) - 0.5))


def clutter(links: Links, scores: Float[ndarray, " N"], exposure: float) -> dict[str, Any]:
    """Of the one sensor in `links`, which watched `exposure` in area times scans."""
    real = links.real * credit(links)
    false = len(real) - real.sum() + 1
    # A false alarm that comes again and again is evidence only once.
    _, track, lengths = np.unique(links.track, return_inverse=True, return_counts=True)
    repeats = (links.real - real) @ np.log(lengths[track]) / false
    ratio = score_ratio(scores, real) - [repeats, 0]
    return {"clutter_density": false / exposure, "score_ratio": ratio}


def births(links: Links) -> float:
    """The expected number. Those near the ends of a piece do not show, and are made up for."""
    first = take(links, np.unique(links.track, return_index=True)[1])
    shows = np.minimum(first.look, first.looks_left) >= LASTING
    looks = (first.look + first.looks_left + 1)[shows]
    return float(first.real[shows] @ (looks / (looks - 2 * LASTING)))


def _steps(links: Links) -> tuple[Float[ndarray, " N"], int]:
    """The seconds between the detections of lasting objects, and how many of those ended."""
    links = take(links, links.track >= 0)
    goes_on = np.append(np.diff(links.track) == 0, False)[: len(links.track)]
    ends = ~goes_on & (links.looks_left >= 2 * LASTING)
    return np.diff(links.time, append=0)[goes_on], int(ends.sum())


def survival(links: Links, period: float, start: float) -> float:
    """Over one period. `start` is worth one object's end."""
    steps, ends = _steps(links)
    return float(np.exp(-(ends + 1) / (steps.sum() / period - 1 / np.log(start))))


def coasting(links: Links, period: float) -> float:
    """`max_misses`: how long a missed object is likelier to come back than to have ended."""
    steps, ends = _steps(links)
    longest = np.append(np.sort(steps)[::-1], 0)[min(ends // 2, len(steps))]
    return float(np.clip(np.round(longest / period - 1), 1, np.round(_LONGEST_COAST / period) + 1))
