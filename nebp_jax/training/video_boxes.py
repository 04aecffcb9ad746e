"""Fits the noise and the motion of boxes in images, in units of their heights."""

from typing import Any

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.data.scene import Boxes
from nebp_jax.extensions import counts
from nebp_jax.method import spreads
from nebp_jax.training.evidence import Evidence

_SPAN = 0.3
"""Seconds. Over less, labels show their own jitter or interpolation rather than the motion."""
_LEAST = 0.004
CALM = 1 / 8
"""The steady regime's share of the root mean square acceleration, which manoeuvres make up."""
_IN_ANY_VIDEO = {"tails": counts.TAILS, "edge_margin": 0.01, "confusion": 0.1}
"""These are not fitted, since data with one class and uncut boxes cannot show them."""
_FAST = 3, 1
"""Heights a second. Data without fast objects must not teach that there are none."""


def _coordinates(boxes: Boxes) -> Float[ndarray, "N 4"]:
    return np.hstack([boxes.center[:, :2], np.log(boxes.size[:, :2])])


def _difference(first: Boxes, second: Boxes) -> Float[ndarray, "N 4"]:
    """Of x and y in heights, and of the log width and log height."""
    return (_coordinates(second) - _coordinates(first)) / second.size[:, 1:2] ** [1, 1, 0, 0]


def _spread(errors: Float[ndarray, "N k"], default: float) -> Float[ndarray, " k"]:
    """The root mean square, so that rare large ones count: those are what breaks a track."""
    return np.sqrt(((errors**2).sum(0) + 5 * default**2) / (len(errors) + 5)).clip(_LEAST)


def _quantile(values: Float[ndarray, "N k"], share: float, default: float) -> Float[ndarray, " k"]:
    imagined = np.pad(np.abs(values), ((0, 5), (0, 0)), constant_values=default)
    return np.quantile(imagined, share, 0).clip(_LEAST)


def _noise(evidence: Evidence) -> dict[str, Any]:
    truth, _, match, measurements, *_ = evidence
    measured = measurements[match[match >= 0]]
    errors = _difference(truth[match >= 0], measured)
    errors = errors - np.median(errors, 0) if len(errors) else errors  # A bias does no harm.
    squares, weakness = ((errors / _spread(errors, 0.02)) ** 2).sum(1), 1 - measured.score
    weak = spreads.likeliest_growth(squares, weakness, spreads.WEAK_NOISES)
    noise = _spread(errors / (1 + weak * weakness[:, None]), 0.02)
    return {"weak_noise": weak, "position_noise": noise[:2], "size_noise": noise[2:]}


def _motion(evidence: Evidence, mixed: bool) -> dict[str, Any]:
    """From two steps in a row of each true object.

    Walkers, dancers and cars differ far more than one object does from time to time. So if motion
    is `mixed`, both regimes are common, and an object seldom changes from one to the other.
    """
    truth, lag = evidence.truth, max(round(_SPAN / evidence.period), 1)
    rows, dt = np.arange(max(len(truth) - 2 * lag, 0)), lag * evidence.period
    rows = rows[truth.identity[rows] == truth.identity[rows + 2 * lag]]
    frames = truth.frame[rows + 2 * lag] - truth.frame[rows]
    rows = rows[frames == frames.min(initial=np.iinfo(int).max)]  # The others span a gap.
    first, second = (_difference(truth[rows + n], truth[rows + n + lag]) for n in (0, lag))
    # White acceleration of strength q changes the mean velocity by a variance of 2 q² dt / 3.
    velocity, change = first[:, :2] / dt, (second - first)[:, :2] / dt / (2 * dt / 3) ** 0.5
    fitted = {
        "birth_velocity": _spread(velocity, 0.5),
        "process_noise": _spread(change, 0.5),
        "size_drift": _spread(first[:, 2:] / dt**0.5, 0.3),
    }
    if not mixed:
        return fitted
    return fitted | {
        "birth_velocity": _quantile(velocity, 0.68, 0.5),
        "fast_velocity": np.maximum(_quantile(velocity, 0.99, 0.5), _FAST),
        "process_noise": CALM * fitted["process_noise"],
        "agile_noise": fitted["process_noise"],
        "manoeuvre_rates": (0.05, 0.05),
        "rare_shares": (0.3, 0.02),
    }


def fit(evidence: Evidence, mixed: bool, wide: bool) -> dict[str, Any]:
    """Unless it is `wide`, only the position counts, and its residuals are normal."""
    fitted = _noise(evidence) | _motion(evidence, mixed)
    if not wide:
        return fitted | {"weak_noise": 0, "size_drift": (0, 0), "size_noise": (0, 0)}
    pan = fitted["agile_noise" if mixed else "process_noise"].mean() / 10
    sizes = _coordinates(evidence.measurements)[:, 2:]
    spread = _spread(sizes - sizes.mean(0), 0.5).prod() ** 0.5 if len(sizes) else 0.5
    return fitted | _IN_ANY_VIDEO | {"size_spread": spread / 2, "pan": pan}
