"""GOSPA between sets of points of any dimension, on plain arrays."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy import ndarray
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist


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
