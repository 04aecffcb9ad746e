"""Finds out whether objects report by their own clocks, and how often. It needs no tracker.

A detection's successor is the next detection of the same object. Going through the later detections
in order, it is taken to be the one that comes far nearer than any before it. The times from
detections to their successors then show the period.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy import ndarray
from scipy.spatial.distance import cdist

from nebp_jax.data.geometry import nearest

_PROBES, _AHEAD = 4000, 3000
"""So many detections are probed, each for a successor among so many later ones. So many probes
are needed only to find slow reporters, which have few detections. Otherwise a tenth is enough."""
_FEWEST = 8
"""Fewer successors than this show nothing."""
_SLOW = 4
"""An object that lets more than so many periods pass is a slow reporter."""


class Rhythm(NamedTuple):
    """How often the objects of one sensor are detected, in the input's unit of time."""

    sweep: float = 0.0
    """`Sensor.sweep`. It is 0 if each scan detects most objects."""
    longest: float = 0.0
    """The usual time between the detections of slow reporters, or `sweep` if there are none."""


def _successors(xy: Float[ndarray, "N 2"], frame: ndarray, most: int) -> tuple[ndarray, ...]:
    """Returns the rows of at `most` so many probes and of their successors, and a `drop` for each.

    That is the successor's distance over the least of the detections before it, so 0 is clearest.
    """
    probes, found = np.arange(0, np.searchsorted(frame, frame[-1]), len(xy) // most + 1), []
    extent = np.ptp(xy, axis=0).max()
    for row, start in zip(probes, np.searchsorted(frame, frame[probes], "right"), strict=True):
        distances = cdist(xy[row, None], xy[start : start + _AHEAD])[0] + 1e-9 * extent + 1e-300
        drops = distances / np.minimum.accumulate(np.append(extent + 1e-300, distances[:-1]))
        found.append((start + drops.argmin(), drops.min()))
    successors, drops = np.reshape(found, (-1, 2)).T
    return probes, successors.astype(int), drops


def _go_on(xy: Float[ndarray, "N 2"], frame: ndarray, probes: ndarray) -> Bool[ndarray, " probes"]:
    """Tells which probes lie midway between their nearest detections in the adjacent frames.

    Their objects are detected in every frame, even if they pass the same places again later.
    """
    places, here, now = np.vstack([xy, [np.nan, np.nan]]), xy[probes], frame[probes]
    before, after = (places[nearest(xy, frame, here, now + step)[1]] - here for step in (-1, 1))
    return np.hypot(*(before + after).T) < np.hypot(*after.T) / 2


def _slowest(lags: Float[ndarray, " N"], drops: Float[ndarray, " N"], period: float) -> float:
    """Returns the period of the slowest reporters, or the usual `period` if none are much slower.

    Chance gives late successors too. But those get rarer with the lag, and are seldom very clear.
    So a lag is a period if clearly more successors come within 9 % of it than in the far wider
    range from 50 to 85 % of it.
    """
    is_late = lags > _SLOW * period
    bounds = np.searchsorted(np.sort(lags), np.outer([0.5, 0.85, 0.92, 1.09], lags[is_late]))
    sooner, _, regular = np.diff(bounds, axis=0)
    are_clear = (drops[is_late] < 0.05).sum() > 0.7 * is_late.sum() + _FEWEST
    slow = lags[is_late][(regular > sooner + _FEWEST) | are_clear]
    return float(np.quantile(slow, 0.9)) if len(slow) else period


def rhythm_of(time: Float[ndarray, " N"], xy: Float[ndarray, "N 2"], may_be_slow: bool) -> Rhythm:
    """Estimates the rhythm of one sensor, from the rising times and places of its detections."""
    stamps, frame = np.unique(time, return_inverse=True)
    probes, successors, drops = _successors(xy, frame, _PROBES if may_be_slow else _PROBES // 10)
    if len(probes) < 3 * _FEWEST:
        return Rhythm()
    lags, is_clear = time[successors] - time[probes], drops <= np.quantile(drops, 1 / 3)
    clear, goes_on = np.sort(lags[is_clear]), _go_on(xy, frame, probes)
    # The commonest lags are those in the fullest range from a lag to one and a half times it.
    counts = np.searchsorted(clear, 1.5 * clear, "right") - np.arange(len(clear))
    in_next_frame = (is_clear & (frame[successors] == frame[probes] + 1)).sum()
    is_rolling = counts.max() > 1.5 * in_next_frame + _FEWEST and goes_on.mean() < 0.5
    period = np.median(clear[counts.argmax() :][: counts.max()] if is_rolling else np.diff(stamps))
    longest = _slowest(lags[~goes_on], drops[~goes_on], period) if may_be_slow else period
    return Rhythm(period, longest) if is_rolling or longest > period else Rhythm()
