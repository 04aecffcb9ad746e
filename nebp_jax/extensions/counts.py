"""Estimates a class's parameters from its counts and errors, and has their neutral values.

Training counts against the truth, adapting against the tracker's own links, and the fallback has
nothing to count. Every value is pulled towards a usual one, so that few counts give sane ones.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray
from scipy.special import expit, logit

from nebp_jax.extensions.records import RUNNING_GAIN
from nebp_jax.system.parameters import CLUTTER_PATCHES, SCORE_BINS

LEVELS = (np.arange(SCORE_BINS) + 0.5) / SCORE_BINS
"""The usual score in the middle of each bin."""
NEVER_HIDDEN: dict[str, Any] = {
    "hiding": (0, 0),
    "view_edges": 0,
    "hidden_survival": 1,
    "seen_above": np.zeros(SCORE_BINS),
}
"""With these parameters, and equal chances of detection, hiding changes nothing."""
LONGEST_RUN = 200
"""Scans. An object that comes back later counts as lost."""
ONE_MISS = {"seen_above": np.full(SCORE_BINS, 0.05)}
"""With a fitted chain, this reports a missed object for about one period."""
LONGEST_SCAN = 0.1
"""The longest `Sensor.scan_period`. A detector's misses within so many seconds count as one."""
TAILS = 1 / 8
"""Where residuals have heavy tails, they have eight degrees of freedom."""
LEAST_SLIDE = 1.5
"""`Sensor.least_slide`, in standard deviations of a measured position."""
_USUAL_RATES = np.array([0.06, 0.2, 0.3])
"""How often a second a seen object hides, a hidden one is found, and a hidden one goes."""
_USUAL_PERIOD = 0.5
"""Seconds. A slower sensor watches slower things, so for it those rates are per two scans."""
_DOUBT = np.array([1.5, 1.5, 1.5, 2, 2, 2, 1.5])
"""Standard deviations of the prior of three chances' logits, of their slopes, and of going."""


class Misses(NamedTuple):
    """The run of misses that followed each detection of an object by one sensor."""

    score: Float[ndarray, " N"]
    """The object's usual score."""
    length: Int[ndarray, " N"]
    found: Bool[ndarray, " N"]
    """Whether a detection ended the run, rather than the end of the recording."""
    weight: Float[ndarray, " N"]


NO_MISSES = Misses(np.zeros(0), np.zeros(0, int), np.zeros(0, bool), np.zeros(0))


def misses_after(
    track: Int[ndarray, " N"], scans_left: Int[ndarray, " N"], scores: Float[ndarray, " N"]
) -> Misses:
    """The runs of misses after detections that are sorted by track and time."""
    usual, mean, hits = np.zeros(len(track)), 0.0, 0
    found = np.append(np.diff(track) == 0, False)[: len(track)]
    for row, (score, goes_on) in enumerate(zip(scores.tolist(), found.tolist(), strict=True)):
        usual[row] = mean = mean + max(1 / (hits + 1), RUNNING_GAIN) * (score - mean)
        hits = (hits + 1) * goes_on
    length = np.where(found, scans_left - np.roll(scans_left, -1) - 1, scans_left)
    return Misses(usual, length.clip(0), found, np.ones(len(track)))


def next_detection(
    values: dict[str, Any], periods: float, scans: int
) -> Float[ndarray, "SCORE_BINS scans"]:
    """The chance that the next detection comes after so many misses, by `presence.py`'s chain.

    Scans lie so many `periods` apart.
    """

    def chance_of_no_detection(name: str, trials: float) -> Float[ndarray, "SCORE_BINS 1"]:
        return expit(-values[name][0] - values[name][1] * LEVELS[:, None]) ** trials

    stays, lasts = chance_of_no_detection("hiding", periods), values["hidden_survival"] ** periods
    if_seen, if_hidden = (
        chance_of_no_detection("seen_detection", 1),
        chance_of_no_detection("hidden_detection", min(periods, 1)),
    )
    a, b, k = stays * if_seen, lasts * if_hidden + 1e-12, np.arange(scans)
    seen, hidden = a**k, (1 - stays) * b * (a**k - b**k) / (a - b)
    found = seen * stays * (1 - if_seen) + (hidden + seen * (1 - stays)) * lasts * (1 - if_hidden)
    return found * values.get("survival", 1) ** (periods * (k + 1))


def presence(
    misses: Misses, period: float, periods: float = 1, detected: float = 0.9, survival: float = 1
) -> dict[str, Any]:
    """The chain under which `misses` are likeliest. Without any, `detected` is p_d while seen."""
    usual = logit(1 - np.exp(-_USUAL_RATES * min(period or _USUAL_PERIOD, _USUAL_PERIOD)))
    start = np.array([logit(detected), *usual[:2], 0, 0, 0, -usual[2]])
    centre = np.average(misses.score, weights=misses.weight) if misses.weight.any() else 0

    def named(moves: Float[ndarray, "7"]) -> dict[str, Any]:
        at_centre, slope, (lasts,) = np.split(start + _DOUBT * moves, [3, 6])
        chances = np.column_stack([at_centre - slope * centre, slope])
        names = "seen_detection", "hiding", "hidden_detection"
        return dict(zip(names, chances, strict=True)) | {"hidden_survival": expit(lasts)}

    if not misses.weight.any():
        return named(np.zeros(7))
    length = np.minimum(misses.length, LONGEST_RUN)
    level = np.minimum(misses.score * SCORE_BINS, SCORE_BINS - 1).astype(int)
    table = np.zeros((2, SCORE_BINS, length.max() + 1))
    np.add.at(table, (1 * (misses.found & (length < LONGEST_RUN)), level, length), misses.weight)

    def surprise(moves: Float[ndarray, "7"]) -> float:
        found = next_detection(named(moves) | {"survival": survival}, periods, table.shape[2])
        chances = np.stack([1 - np.cumsum(found, 1) + found, found])
        return moves @ moves / 2 - (table * np.log(chances.clip(1e-30))).sum()

    from scipy.optimize import minimize  # It takes long to import, and tracking can do without.

    return named(minimize(surprise, np.zeros(7), method="SLSQP", bounds=[(-6, 6)] * 7).x)


def clock(interval: float, least_period: float = 0) -> dict[str, Any]:
    """The parameters of time, for a sensor with `interval` seconds between its scans.

    The edges of a view are not fitted: data from all round must not teach that there are none.
    """
    period = max(interval, least_period)
    return {"period": period, "scan_period": min(interval, LONGEST_SCAN), "view_edges": 1}


def logistic_regression(inputs: Float[ndarray, "N k"], targets: ndarray) -> Float[ndarray, " k+1"]:
    """An offset and slopes, by Newton's method under a unit normal prior."""
    design = np.column_stack([np.ones(len(targets)), inputs])
    weights = np.zeros(design.shape[1])
    for _ in range(25):
        chance = expit(design @ weights)
        curvature = design.T @ (design * (chance * (1 - chance))[:, None]) + np.eye(len(weights))
        weights += np.linalg.solve(curvature, design.T @ (targets - chance) - weights)
    return weights


def clutter(
    scores: Float[ndarray, " N"], real: Float[ndarray, " N"], exposure: float
) -> dict[str, Any]:
    """Clutter's parameters, from each detection's chance of being `real`, and area times scans."""
    false, ratio = len(real) - real.sum() + 1, np.zeros(2)
    if len(np.unique(scores)) > 1:
        ratio = logistic_regression(logit(scores.clip(1e-3, 1 - 1e-3)), real)
        ratio[0] -= np.log((real.sum() + 1) / false)
    return {"clutter_density": false / exposure, "score_ratio": ratio}


def rare_regimes(
    velocity: Any, process_noise: Any, least_speed: float = 0, second: float = 1
) -> dict[str, Any]:
    """Several times as wide as the steady regime, whose spreads are given.

    These are not fitted: data without fast objects must not teach that there are none.
    `second` is the time in which one usually brakes or turns.
    """
    (along, across), noise = np.broadcast_to(velocity, 2), np.max(process_noise)
    speed = 4.5 * max(along, least_speed)
    agility = max(speed / 8 / second**0.5, 3 * noise)
    return {
        "fast_velocity": (speed, max(speed / 12, speed * (across / speed * 4.5) ** 2)),
        "agile_noise": (agility, 0.7 * agility),
        "manoeuvre_rates": (0.005 / second, 0.7 / second),
        "rare_shares": (0.015, 0.002),
        "rare_floor": 1,
    }


# Variances from errors: training's are from the truth, and adapting's from the tracks.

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


# The parameter values with which the extensions leave the paper's model as it is.

NEUTRAL: dict[str, Any] = {
    **dict.fromkeys(("period", "scan_period", "climb", "process_noise_growth", "rare_floor"), 0),
    **dict.fromkeys(("agile_noise", "fast_velocity", "manoeuvre_rates", "rare_shares"), (0, 0)),
    **dict.fromkeys(
        ("score_ratio", "score_levels", "size_drift", "size_noise", "offset", "echo"), (0, 0)
    ),
    **dict.fromkeys(("fading", "pan", "bearing_noise", "tails", "weak_noise", "sweep", "reach"), 0),
    "clutter_patches": np.zeros((CLUTTER_PATCHES, 4)),
    "least_slide": np.inf,
    "flow": (0, 0),
    "size_spread": 1,
    "edge_margin": 0,
    "confusion": 1,
    "likeness": np.zeros((2, 4)),
    "returns": 0,
    "recall": 0,
    "mu_weight": 1,
    **NEVER_HIDDEN,
    "box_gains": (1, 1, 1),
    "heading_memory": 0,
    "motion_vote": (1, 0),
    "height_noise": np.inf,
    "score_map": (0, 1),
    "confident_above": 0,
}
