"""Variances from errors: training's are from the truth, and adapting's from the tracks."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from numpy import ndarray

WILD = 3.5**2
"""A square of so many variances is a manoeuvre or a wrong link."""
CLEARLY = 1.0
"""By so much must `misfit` fall, for each error, before noise goes by range and bearing."""
WEAK_NOISES = (0, 1, 2, 4, 8, 16)


def likeliest_growth(
    squares: Float[ndarray, " N"], drivers: Float[ndarray, " N"], choices: Sequence[float]
) -> float:
    """The g for normal errors whose deviation is in proportion to 1 + g * driver."""
    if (known := np.isfinite(squares + drivers)).sum() < 50:
        return 0.0
    scale = (1 + np.outer(choices, drivers[known])) ** 2
    misfit = np.log((squares[known] / scale).mean(1) + 1e-30) + np.log(scale).mean(1)
    return float(choices[misfit.argmin()])


def variances(
    design: Float[ndarray, "N k"], squares: Float[ndarray, " N"], weights: Float[ndarray, " N"]
) -> Float[ndarray, " k"]:
    """The likeliest v >= 0 for errors of variance `design @ v`, by reweighted least squares."""
    from scipy.optimize import nnls  # It takes long to import, and tracking can do without.

    found = np.median(squares) / np.maximum(design.mean(0), 1e-300) * design.any(0)
    for _ in range(8):
        variance = design @ found + 1e-6 * np.median(squares) + 1e-12 * squares.mean() + 1e-300
        root = np.sqrt(weights * (squares < WILD * variance))
        scaled = design * (root / variance)[:, None]
        size = np.linalg.norm(scaled, axis=0) + 1e-300
        moments = (scaled / size).T @ np.column_stack([scaled / size, root * squares / variance])
        found = nnls(moments[:, :-1], moments[:, -1], maxiter=1000)[0] / size
    return found


def fit_axes(
    design: Float[ndarray, "N k"], errors: Float[ndarray, "N 2"], weights: Float[ndarray, " N"]
) -> tuple[float, Float[ndarray, "k 2"]]:
    """The mean misfit, which is twice a negative log likelihood; and each axis's `variances`."""
    found = np.zeros((design.shape[1], 2))
    for axis in np.flatnonzero(errors.any(0)):
        found[:, axis] = variances(design, errors[:, axis] ** 2, weights)
    expected = design @ found + 1e-300
    misfit = np.log(expected) + np.minimum(errors**2 / expected, WILD)
    return float(np.average(misfit.sum(1), weights=weights + 1e-12)), found
