"""Matches true boxes with tracked boxes or detections, and computes GOSPA.

`match_frames` matches each frame alone, as GOSPA does. `match_clear` prefers the pairs of earlier
frames, as the CLEAR metrics do. The public `gospa` takes plain arrays of points of any dimension.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from nebp_jax.data.geometry import close_pairs_between
from nebp_jax.data.scene import Boxes
from nebp_jax.metrics.protocol import Timeline

Rows: TypeAlias = Int[ndarray, " matches"]
"""An array with an index for each match."""

NO_THRESHOLD = np.array([-np.inf])
"""The `thresholds` for `match_clear` that let every tracked box pass."""


class Matches(NamedTuple):
    """The match of each true box at each score threshold.

    Args:
        row: The row of the tracked box that it is matched with, or -1.
        switch: Whether that match is an identity switch.
    """

    row: Int[ndarray, "thresholds boxes"]
    switch: Bool[ndarray, "thresholds boxes"]


def _assign(rows: ndarray, columns: ndarray, cost: ndarray, unmatched: float) -> ndarray:
    """Finds the cheapest one-to-one matching among candidate pairs, by the Hungarian algorithm.

    Pair k joins `rows[k]` and `columns[k]` at `cost[k]`. Any other assignment costs `unmatched`.

    Returns:
        The indices of the candidate pairs that are chosen.
    """
    rows, columns = (np.unique(ends, return_inverse=True)[1] for ends in (rows, columns))
    pair = np.full((rows.max() + 1, columns.max() + 1), -1)
    pair[rows, columns] = np.arange(len(cost))
    chosen = pair[linear_sum_assignment(np.where(pair >= 0, cost[pair], unmatched))]
    return chosen[chosen >= 0]


def best_pairs(
    rows: ndarray, columns: ndarray, cost: ndarray, group: ndarray, unmatched: float
) -> Rows:
    """Chooses the cheapest one-to-one matching among candidate pairs, in many problems at once.

    Most pairs share neither end with another pair. Those are simply taken, and only the others go
    to the Hungarian algorithm.

    Args:
        rows: The first end of each candidate pair, `[pairs]`.
        columns: The second end of each candidate pair, `[pairs]`.
        cost: The cost of each candidate pair, `[pairs]`.
        group: The problem that each pair belongs to, such as its frame, in rising order.
        unmatched: The cost of assigning a row to a column with which it forms no candidate pair.

    Returns:
        The indices of the chosen pairs.
    """

    def occurs_once(ends: ndarray) -> ndarray:
        """Tells for each of the row or column indices in `ends` whether it occurs only once."""
        _, inverse, counts = np.unique(ends, return_inverse=True, return_counts=True)
        return counts[inverse] == 1

    certain = occurs_once(rows) & occurs_once(columns)
    chosen = [np.flatnonzero(certain)]
    contested = np.flatnonzero(~certain)
    solved: dict[bytes, ndarray] = {}  # The same problem comes up at many score thresholds.
    for pairs in _runs(contested, group):
        if len(pairs):
            r, c = rows[pairs] - rows[pairs[0]], columns[pairs] - columns[pairs[0]]
            key = r.tobytes() + c.tobytes() + cost[pairs].tobytes()
            if key not in solved:
                solved[key] = _assign(r, c, cost[pairs], unmatched)
            chosen.append(pairs[solved[key]])
    return np.concatenate(chosen)


def _runs(indices: ndarray, group: ndarray) -> list[ndarray]:
    """Splits `indices` wherever `group[indices]` changes."""
    return np.split(indices, np.flatnonzero(np.diff(group[indices])) + 1)


def match_frames(truth: Boxes, boxes: Boxes, radius: float) -> tuple[Rows, Rows]:
    """Matches true boxes with other boxes in each frame alone, by their distance on the ground.

    The matching minimises each frame's sum of min(distance, radius).

    Args:
        truth: The true boxes, sorted by frame.
        boxes: Detections or tracked boxes.
        radius: The distance within which two boxes may match, in metres.

    Returns:
        The rows of `truth` that are matched, and the rows of `boxes` that they are matched with.
    """
    i, j, distance = close_pairs_between(truth, boxes, radius)
    chosen = best_pairs(i, j, distance, truth.frame[i], radius)
    return i[chosen], j[chosen]


def match_clear(data: Timeline, thresholds: Float[ndarray, " levels"], radius: float) -> Matches:
    """Matches true boxes with tracked boxes as the CLEAR metrics do, at several score thresholds.

    A true object keeps its last track as long as that is within `radius`. The other boxes are
    matched by optimal assignment. All scenes and thresholds advance together, one frame at a time.

    Args:
        data: The true and the tracked boxes of one class.
        thresholds: The score thresholds. At each, only the boxes with at least that score count.
        radius: The distance within which two boxes may match, in metres.

    Returns:
        The match of each true box at each threshold.
    """
    truth, tracks, scene_of_frame = data
    near_truth, near_track, near_distance = close_pairs_between(truth, tracks, radius)
    frame = truth.frame[near_truth]
    frame_in_scene = frame - np.searchsorted(scene_of_frame, scene_of_frame)[frame]
    last_track = np.full((len(thresholds), truth.identity.max(initial=0) + 1), -1)
    row = np.full((len(thresholds), len(truth)), -1)
    switch = np.zeros(row.shape, bool)
    is_taken = np.zeros((len(thresholds), len(tracks)), bool)
    for pairs in _runs(np.argsort(frame_in_scene, kind="stable"), frame_in_scene):
        level, pair = np.nonzero(tracks.score[near_track[pairs]] >= thresholds[:, None])
        i, j, distance = (x[pairs[pair]] for x in (near_truth, near_track, near_distance))
        true_end, track_end = level * len(truth) + i, level * len(tracks) + j
        previous = last_track[level, truth.identity[i]]

        # Objects keep their last tracks. If two claim the same box, the first claim wins.
        kept = np.flatnonzero(previous == tracks.identity[j])
        kept = kept[np.unique(track_end[kept], return_index=True)[1]]
        kept = kept[np.unique(true_end[kept], return_index=True)[1]]
        row[level[kept], i[kept]] = j[kept]
        is_taken[level[kept], j[kept]] = True
        free = np.flatnonzero((row[level, i] < 0) & ~is_taken[level, j])
        group = level[free] * len(scene_of_frame) + truth.frame[i[free]]
        # A miss costs so much that the number of matches comes first, and their distance second.
        new = free[best_pairs(true_end[free], track_end[free], distance[free], group, 1e4 * radius)]

        row[level[new], i[new]] = j[new]
        before, now = previous[new], tracks.identity[j[new]]
        switch[level[new], i[new]] = (before >= 0) & (before != now)
        last_track[level[new], truth.identity[i[new]]] = now
    return Matches(row, switch)


def mean_gospa(truth: Boxes, tracks: Boxes, frames: int, cutoff: float) -> dict[str, float]:
    """Computes the mean over frames of `gospa` with p = 1, for boxes on the ground.

    It looks only at close pairs, so it stays quick in a crowd.

    Args:
        truth: The true boxes, sorted by frame.
        tracks: The tracked boxes.
        frames: The number of frames, including the empty ones.
        cutoff: The cut-off distance in metres.

    Returns:
        "gospa", and its parts "localization", "false" and "missed", which add up to it, in metres.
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
    """The GOSPA metric at each step, and its three parts, which add up to `total` to the power p.

    Args:
        total: The metric, in the unit of the points, `[steps]`.
        localization: The sum of distance^p over the matched pairs, `[steps]`.
        missed: The sum of cutoff^p / 2 over the true points without a match, `[steps]`.
        false: The sum of cutoff^p / 2 over the estimates without a match, `[steps]`.
    """

    total: Float[ndarray, " steps"]
    localization: Float[ndarray, " steps"]
    missed: Float[ndarray, " steps"]
    false: Float[ndarray, " steps"]


def gospa(truth: Any, estimates: Any, cutoff: float, p: float = 2) -> Gospa:
    """Computes the GOSPA metric between true and estimated points of any dimension, at each step.

    This is the generalised optimal sub-pattern assignment metric of Rahmathullah, García-Fernández
    and Svensson (2017), with alpha = 2 and the Euclidean distance. Pass only the values whose
    distance should count, such as the positions.

    Args:
        truth: A list with the true points of each step, each as an array `[points, dimensions]`.
            It may also be one array `[steps, slots, dimensions]`, in which a row of NaN or a masked
            row is an empty slot.
        estimates: The tracker's points, in either of those forms. The `estimates` that the
            state-space filters report have the second form.
        cutoff: The cut-off distance c, in the unit of the points. Two points are matched only if
            they are closer than this.
        p: The order of the metric, at least 1.

    Returns:
        The metric and its three parts, each `[steps]`.

    Raises:
        ValueError: If `cutoff` or `p` is out of range, if the numbers of steps or of dimensions
            differ, or if a point has the wrong shape or is not finite.
    """
    if not (0 < cutoff < np.inf and 1 <= p < np.inf):
        raise ValueError(f"expected a finite cutoff above 0 and p from 1, got {cutoff} and {p}")
    if len(truth) != len(estimates):
        raise ValueError(f"truth has {len(truth)} steps, but estimates has {len(estimates)}")
    parts = np.zeros((3, len(truth)))
    for step, sets in enumerate(zip(truth, estimates, strict=True)):
        true, estimated = map(_points, (f"truth[{step}]", f"estimates[{step}]"), sets)
        matched = np.zeros(0)
        if len(true) and len(estimated):
            if true.shape[1] != estimated.shape[1]:
                sizes = f"{estimated.shape[1]} values, but the true ones have {true.shape[1]}"
                raise ValueError(f"estimates[{step}]: its points have {sizes}")
            distances = np.minimum(cdist(true, estimated), cutoff)
            paired = distances[linear_sum_assignment(distances**p)]
            matched = paired[paired < cutoff]
        unmatched = np.array([len(true), len(estimated)]) - len(matched)
        parts[:, step] = (matched**p).sum(), *(float(cutoff) ** p / 2 * unmatched)
    return Gospa(parts.sum(0) ** (1 / p), *parts)


def _points(name: str, rows: Any) -> Float[ndarray, "points dimensions"]:
    """Checks the points of one time step, and returns them without the rows that are padding.

    Error messages call them `name`.
    """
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
