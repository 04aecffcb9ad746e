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
_CALM, _LIVELY = 0.25, 1.25


def _coordinates(boxes: Boxes) -> Float[ndarray, "N 4"]:
    return np.hstack([boxes.center[:, :2], np.log(boxes.size[:, :2])])


def _difference(first: Boxes, second: Boxes) -> Float[ndarray, "N 4"]:
    """Of x and y in heights, and of the log width and log height."""
    return (_coordinates(second) - _coordinates(first)) / second.size[:, 1:2] ** [1, 1, 0, 0]


def _spread(errors: Float[ndarray, "N k"], default: float) -> Float[ndarray, " k"]:
    """The root mean square, so that rare large ones count: those are what breaks a track."""
    return np.sqrt(((errors**2).sum(0) + 5 * default**2) / (len(errors) + 5)).clip(_LEAST)


def _noise(evidence: Evidence) -> dict[str, Any]:
    truth, _, match, measurements, *_ = evidence
    measured = measurements[match[match >= 0]]
    errors = _difference(truth[match >= 0], measured)
    errors = errors - np.median(errors, 0) if len(errors) else errors  # A bias does no harm.
    squares, weakness = ((errors / _spread(errors, 0.02)) ** 2).sum(1), 1 - measured.score
    weak = spreads.likeliest_growth(squares, weakness, spreads.WEAK_NOISES)
    noise = _spread(errors / (1 + weak * weakness[:, None]), 0.02)
    return {"weak_noise": weak, "position_noise": noise[:2], "size_noise": noise[2:]}


def _motion(evidence: Evidence) -> dict[str, Any]:
    """From three steps in a row of each true object.

    Velocity is an Ornstein-Uhlenbeck process: q ** 2 = 2 fading v ** 2. It fades by as much as the
    third step resembles the first less than the second does, in which jitter has no part.
    """
    truth, lag = evidence.truth, max(round(_SPAN / evidence.period), 1)
    rows, dt = np.arange(max(len(truth) - 3 * lag, 0)), lag * evidence.period
    rows = rows[truth.identity[rows] == truth.identity[rows + 3 * lag]]
    rows = rows[truth.frame[rows] + 3 * lag == truth.frame[rows + 3 * lag]]
    steps = [_difference(truth[rows + n * lag], truth[rows + (n + 1) * lag]) for n in range(3)]
    second, third = (np.abs((steps[0] * later)[:, :2].sum()) + 0.1 for later in steps[1:])
    fading, speed = -np.log(np.clip(third / second, 0.3, 0.95)) / dt, _spread(steps[0] / dt, 0.5)
    return {
        "fading": fading,
        "birth_velocity": speed[:2],
        "process_noise": speed[:2] * (2 * fading) ** 0.5,
        "size_drift": speed[2:] * dt**0.5,
    }


def _regimes(motion: dict[str, Any]) -> dict[str, Any]:
    """Calm objects, such as walkers, and lively ones, on either side of the fitted `motion`.

    Both are common, and an object seldom changes from one to the other.
    """
    return {
        "process_noise": _CALM * motion["process_noise"],
        "fading": _CALM**2 * motion["fading"],
        "agile_noise": _LIVELY * motion["process_noise"],
        "fast_velocity": _LIVELY**2 * motion["birth_velocity"],
        "manoeuvre_rates": (0.05, 0.1),
        "rare_shares": (0.3, 0.02),
    }


def fit(evidence: Evidence, mixed: bool, wide: bool) -> dict[str, Any]:
    """Unless it is `wide`, only the position counts, and its residuals are normal."""
    fitted = _noise(evidence) | _motion(evidence)
    pan = fitted["process_noise"].mean() / 10
    if mixed:
        fitted |= _regimes(fitted)
    if not wide:
        return fitted | {"weak_noise": 0, "fading": 0, "size_drift": (0, 0), "size_noise": (0, 0)}
    sizes = _coordinates(evidence.measurements)[:, 2:]
    spread = _spread(sizes - sizes.mean(0), 0.5).prod() ** 0.5 if len(sizes) else 0.5
    return fitted | {"size_spread": spread / 2, "tails": counts.TAILS, "pan": pan}
