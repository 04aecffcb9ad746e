"""Matches true boxes with other boxes: frame by frame, as GOSPA does, or as CLEAR does.

GOSPA between sets of points of any dimension, on plain arrays.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from nebp_jax.data.geometry import close_pairs_between
from nebp_jax.data.scene import Boxes
from nebp_jax.metrics.protocol import Timeline


class Matches(NamedTuple):
    """The fate of each true box at each score threshold."""

    row: Int[ndarray, "thresholds boxes"]
    """The tracked box that it is matched with, or -1."""
    switch: Bool[ndarray, "thresholds boxes"]


def _assign(rows: ndarray, columns: ndarray, cost: ndarray, unmatched: float) -> ndarray:
    """Which of the candidate pairs form the cheapest matching, if a non-pair costs `unmatched`."""
    from scipy.optimize import linear_sum_assignment  # Slow to import, and tracking needs none.

    rows, columns = (np.unique(ends, return_inverse=True)[1] for ends in (rows, columns))
    pair = np.full((rows.max() + 1, columns.max() + 1), -1)
    pair[rows, columns] = np.arange(len(cost))
    chosen = pair[linear_sum_assignment(np.where(pair >= 0, cost[pair], unmatched))]
    return chosen[chosen >= 0]


def best_pairs(
    rows: ndarray, columns: ndarray, cost: ndarray, group: ndarray, unmatched: float
) -> Int[ndarray, " matches"]:
    """Solves one assignment problem for each `group`, which is sorted.

    Most pairs have no rival, so the Hungarian algorithm sees only those that do.
    """

    def alone(ends: ndarray) -> ndarray:
        _, inverse, counts = np.unique(ends, return_inverse=True, return_counts=True)
        return counts[inverse] == 1

    certain = alone(rows) & alone(columns)
    chosen, contested = [np.flatnonzero(certain)], np.flatnonzero(~certain)
    solved: dict[bytes, ndarray] = {}  # The same contest comes up at many thresholds.
    for pairs in np.split(contested, np.flatnonzero(np.diff(group[contested])) + 1):
        if len(pairs):
            r, c = rows[pairs] - rows[pairs[0]], columns[pairs] - columns[pairs[0]]
            key = r.tobytes() + c.tobytes() + cost[pairs].tobytes()
            if key not in solved:
                solved[key] = _assign(r, c, cost[pairs], unmatched)
            chosen.append(pairs[solved[key]])
    return np.concatenate(chosen)


def match_frames(
    truth: Boxes, boxes: Boxes, radius: float
) -> tuple[Int[ndarray, " matches"], Int[ndarray, " matches"]]:
    """Rows of `truth` and `boxes` that minimise each frame's sum of min(distance, radius)."""
    i, j, distance = close_pairs_between(truth, boxes, radius)
    chosen = best_pairs(i, j, distance, truth.frame[i], radius)
    return i[chosen], j[chosen]


def match_clear(
    data: Timeline, thresholds: Float[ndarray, " thresholds"], radius: float
) -> Matches:
    """Matches as CLEAR does: an object keeps its last track while that is near.

    The rest are assigned. All scenes and thresholds advance together, one frame at a time.
    """
    truth, tracks, scene_of_frame = data
    near_truth, near_track, near_distance = close_pairs_between(truth, tracks, radius)
    frame = truth.frame[near_truth]
    step = frame - np.searchsorted(scene_of_frame, scene_of_frame)[frame]
    order = np.argsort(step, kind="stable")
    last_track = np.full((len(thresholds), truth.identity.max(initial=0) + 1), -1)
    row = np.full((len(thresholds), len(truth)), -1)
    switch, is_taken = np.zeros(row.shape, bool), np.zeros((len(thresholds), len(tracks)), bool)
    for pairs in np.split(order, np.flatnonzero(np.diff(step[order])) + 1):
        level, pair = np.nonzero(tracks.score[near_track[pairs]] >= thresholds[:, None])
        i, j, distance = (x[pairs[pair]] for x in (near_truth, near_track, near_distance))
        true_end, track_end = level * len(truth) + i, level * len(tracks) + j
        previous = last_track[level, truth.identity[i]]

        kept = np.flatnonzero(previous == tracks.identity[j])
        kept = kept[np.unique(track_end[kept], return_index=True)[1]]  # The first claim wins.
        kept = kept[np.unique(true_end[kept], return_index=True)[1]]
        row[level[kept], i[kept]], is_taken[level[kept], j[kept]] = j[kept], True
        free = np.flatnonzero((row[level, i] < 0) & ~is_taken[level, j])
        group = level[free] * len(scene_of_frame) + truth.frame[i[free]]
        # So dear that the number of matches comes first, and their distance second.
        dear = 1e4 * radius
        new = free[best_pairs(true_end[free], track_end[free], distance[free], group, dear)]

        row[level[new], i[new]] = j[new]
        before, now = previous[new], tracks.identity[j[new]]
        switch[level[new], i[new]] = (before >= 0) & (before != now)
        last_track[level[new], truth.identity[i[new]]] = now
    return Matches(row, switch)


def mean_gospa(truth: Boxes, tracks: Boxes, frames: int, cutoff: float) -> dict[str, float]:
    """Returns GOSPA's mean over frames, in metres, and the three parts that add up to it.

    This is `gospa.gospa` with p = 1, for boxes on the ground. It looks only at close pairs, so it
    stays quick in a crowd.
    """
    i, j = match_frames(truth, tracks, cutoff)
    parts = {
        "localization": np.linalg.norm((truth.center[i] - tracks.center[j])[:, :2], axis=1).sum(),
        "false": cutoff / 2 * (len(tracks) - len(j)),
        "missed": cutoff / 2 * (len(truth) - len(i)),
    }
    totals = {"gospa": sum(parts.values()), **parts}
    return {name: float(total / frames) for name, total in totals.items()}


class Gospa(NamedTuple):
    """The metric at each step, and its three parts, which add up to `total` to the power p."""

    total: Float[ndarray, " steps"]
    localization: Float[ndarray, " steps"]
    """The sum of distance^p over the matched pairs."""
    missed: Float[ndarray, " steps"]
    """cutoff^p / 2 for each true point without a match."""
    false: Float[ndarray, " steps"]
    """cutoff^p / 2 for each estimate without a match."""


def gospa(truth: Any, estimates: Any, cutoff: float, p: float = 2) -> Gospa:
    """Returns the metric of Rahmathullah, García-Fernández and Svensson (2017), with alpha = 2.

    Args:
        truth: For each step, the true points as an array [points, dimensions]. One array
            [steps, slots, dimensions] will do too, in which a row of NaN is an empty slot.
        estimates: The tracker's points, in either form.
        cutoff: c. Two points are matched only if they are closer than this.
        p: The order, at least 1.
    """
    if not (0 < cutoff < np.inf and 1 <= p < np.inf):
        raise ValueError(f"expected a finite cutoff above 0 and p from 1, got {cutoff} and {p}")
    if len(truth) != len(estimates):
        raise ValueError(f"truth has {len(truth)} steps, but estimates has {len(estimates)}")
    parts = np.zeros((3, len(truth)))
    for step, sets in enumerate(zip(truth, estimates, strict=True)):
        true, found = map(_points, (f"truth[{step}]", f"estimates[{step}]"), sets)
        matched = np.zeros(0)
        if len(true) and len(found):
            if true.shape[1] != found.shape[1]:
                sizes = f"{found.shape[1]} values, but the true ones have {true.shape[1]}"
                raise ValueError(f"estimates[{step}]: its points have {sizes}")
            distances = np.minimum(cdist(true, found), cutoff)
            paired = distances[linear_sum_assignment(distances**p)]
            matched = paired[paired < cutoff]
        unmatched = np.array([len(true), len(found)]) - len(matched)
        parts[:, step] = (matched**p).sum(), *(float(cutoff) ** p / 2 * unmatched)
    return Gospa(parts.sum(0) ** (1 / p), *parts)


def _points(name: str, rows: Any) -> Float[ndarray, "points dimensions"]:
    """Returns one step's points without the empty slots."""
    points: ndarray = np.ma.asarray(rows, float).filled(np.nan)
    if not points.size:
        return np.zeros((0, 0))
    if points.ndim != 2:
        cause = f"expected shape [points, dimensions], got {list(points.shape)}"
        raise ValueError(f"{name}: {cause}. Give a list of such arrays, one for each step")
    points = points[~np.isnan(points).all(1)]
    if not np.isfinite(points).all():
        raise ValueError(f"{name}: a point is not finite, and an empty slot would be all NaN")
    return points
