"""Estimates the parameters of a class from counts of detections and from errors.

Training counts against the ground truth, and adapting counts against the tracker's associations.
The fallback model for unseen classes has nothing to count. Every estimate is pulled towards a
typical value, so that few counts still give a sensible result. `NEUTRAL` has the parameter values
that turn the extensions off.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray
from scipy.special import expit, logit

from nebp_jax.extensions.records import RUNNING_GAIN
from nebp_jax.system.parameters import CLUTTER_PATCHES, SCORE_BINS

Values = dict[str, Any]
"""Parameter values by name, as `Model.with_parameters` takes them."""
Column = Float[ndarray, " N"]
"""An array with one number for each of N detections or errors."""

LEVELS = (np.arange(SCORE_BINS) + 0.5) / SCORE_BINS
"""The centres of the `SCORE_BINS` bins into which objects fall by their mean detection score."""
NEVER_HIDDEN: Values = {
    "hiding": (0, 0),
    "view_edges": 0,
    "hidden_survival": 1,
    "seen_above": np.zeros(SCORE_BINS),
}
"""The values with which hiding has no effect, if seen and hidden objects have the same p_d."""
LONGEST_RUN = 200
"""The longest run of misses, in scans. An object that comes back later counts as lost."""
ONE_MISS = {"seen_above": np.full(SCORE_BINS, 0.05)}
"""The value of `seen_above` that reports a missed object for about one period, with fitted rates of
hiding."""
LONGEST_SCAN = 0.1
"""The longest `Sensor.scan_period`, in seconds. Misses within that time count as one miss."""
TAILS = 1 / 8
"""The value of `Sensor.tails` for residuals with heavy tails: eight degrees of freedom."""
LEAST_SLIDE = 1.5
"""The value of `Sensor.least_slide`, in standard deviations of a measured position.

A box whose size changes by more than twice this may have grown or shrunk at one side only.
"""
_USUAL_RATES = np.array([0.06, 0.2, 0.3])
"""The prior rates per second at which a seen object hides, a hidden object is detected again, and a
hidden object disappears."""
_USUAL_PERIOD = 0.5
"""The longest period, in seconds, to which `_USUAL_RATES` are scaled.

A slower sensor watches slower things, so for it those rates hold per two scans.
"""
_PRIOR_DEVIATIONS = np.array([1.5, 1.5, 1.5, 2, 2, 2, 1.5])
"""The prior standard deviations of the seven values that `presence` fits.

They are the logits of `seen_detection`, `hiding` and `hidden_detection`, the slopes of those three
over an object's mean detection score, and the logit of `hidden_survival`.
"""


class Misses(NamedTuple):
    """The runs of misses that followed N detections, each of one object by one sensor.

    Args:
        score: The running mean of the object's detection scores, up to this detection, `[N]`.
        length: The number of scans that then missed the object, `[N]`.
        found: Whether another detection ended the run, rather than the end of the recording, `[N]`.
        weight: How much the run counts in a fit, `[N]`.
    """

    score: Column
    length: Int[ndarray, " N"]
    found: Bool[ndarray, " N"]
    weight: Column


NO_MISSES = Misses(np.zeros(0), np.zeros(0, int), np.zeros(0, bool), np.zeros(0))
"""An empty table of runs, for which `presence` returns its prior."""


def misses_after(
    track: Int[ndarray, " N"], scans_left: Int[ndarray, " N"], scores: Column
) -> Misses:
    """Counts the misses that follow each detection of a track.

    Args:
        track: The track of each detection, `[N]`. Detections are sorted by track, and then by time.
        scans_left: The number of scans that the recording has after each detection, `[N]`.
        scores: The score of each detection, `[N]`.

    Returns:
        One run for each detection, with a weight of 1.
    """
    usual_scores = np.zeros(len(track))
    mean, hits = 0.0, 0
    continues = np.append(np.diff(track) == 0, False)[: len(track)]
    for row, (score, goes_on) in enumerate(zip(scores.tolist(), continues.tolist(), strict=True)):
        usual_scores[row] = mean = mean + max(1 / (hits + 1), RUNNING_GAIN) * (score - mean)
        hits = (hits + 1) * goes_on
    length = np.where(continues, scans_left - np.roll(scans_left, -1) - 1, scans_left)
    return Misses(usual_scores, length.clip(0), continues, np.ones(len(track)))


def next_detection(
    values: Values, periods: float, scans: int
) -> Float[ndarray, "SCORE_BINS scans"]:
    """Computes the distribution of the number of misses before an object's next detection.

    The object follows a Markov chain with the states seen, hidden (occluded) and gone.

    Args:
        values: The parameters `seen_detection`, `hiding`, `hidden_detection`, `hidden_survival`,
            and optionally `survival`.
        periods: The time between scans, in units of `Motion.period`.
        scans: The number of scans to look ahead.

    Returns:
        The probability that the next detection comes after exactly k misses, for each bin of the
        object's mean detection score and each k, `[SCORE_BINS, scans]`.
    """

    def chance_of_no_detection(name: str, trials: float) -> Float[ndarray, "SCORE_BINS 1"]:
        return expit(-values[name][0] - values[name][1] * LEVELS[:, None]) ** trials

    stays = chance_of_no_detection("hiding", periods)
    lasts = values["hidden_survival"] ** periods
    if_seen = chance_of_no_detection("seen_detection", 1)
    if_hidden = chance_of_no_detection("hidden_detection", min(periods, 1))
    # In each scan, an object remains seen and is missed with chance a, or hidden and missed with b.
    a, b = stays * if_seen, lasts * if_hidden + 1e-12
    k = np.arange(scans)
    seen, hidden = a**k, (1 - stays) * b * (a**k - b**k) / (a - b)
    chance = seen * stays * (1 - if_seen) + (hidden + seen * (1 - stays)) * lasts * (1 - if_hidden)
    return chance * values.get("survival", 1) ** (periods * (k + 1))


def presence(
    misses: Misses, period: float, periods: float = 1, detected: float = 0.9, survival: float = 1
) -> Values:
    """Fits the probabilities of detection and occlusion to runs of missed detections.

    The model is a Markov chain in which an object is seen, hidden (occluded) or gone. The fit is by
    maximum a posteriori.

    Args:
        misses: The observed runs of misses. Without any, the prior is returned.
        period: The model's period in seconds, or 0 if it counts frames.
        periods: The time between this sensor's scans, in units of `period`.
        detected: The prior p_d of an object that is not hidden.
        survival: p_s for one period, which is held fixed.

    Returns:
        The values of `seen_detection`, `hiding`, `hidden_detection` and `hidden_survival`.
    """
    usual = logit(1 - np.exp(-_USUAL_RATES * min(period or _USUAL_PERIOD, _USUAL_PERIOD)))
    start = np.array([logit(detected), *usual[:2], 0, 0, 0, -usual[2]])
    centre = np.average(misses.score, weights=misses.weight) if misses.weight.any() else 0

    def named(deviations: Float[ndarray, "7"]) -> Values:
        """Converts the optimiser's variables to the detection and occlusion parameters, by name.

        `deviations` are distances from the prior mean, in prior standard deviations.
        """
        logits = start + _PRIOR_DEVIATIONS * deviations
        at_centre, slope = logits[:3], logits[3:6]
        chances = np.column_stack([at_centre - slope * centre, slope])
        names = "seen_detection", "hiding", "hidden_detection"
        return dict(zip(names, chances, strict=True)) | {"hidden_survival": expit(logits[6])}

    if not misses.weight.any():
        return named(np.zeros(7))
    length = np.minimum(misses.length, LONGEST_RUN)
    level = np.minimum(misses.score * SCORE_BINS, SCORE_BINS - 1).astype(int)
    table = np.zeros((2, SCORE_BINS, length.max() + 1))
    np.add.at(table, (1 * (misses.found & (length < LONGEST_RUN)), level, length), misses.weight)

    def negative_log_posterior(deviations: Float[ndarray, "7"]) -> float:
        next_hit = next_detection(
            named(deviations) | {"survival": survival}, periods, table.shape[2]
        )
        chances = np.stack([1 - np.cumsum(next_hit, 1) + next_hit, next_hit])
        return deviations @ deviations / 2 - (table * np.log(chances.clip(1e-30))).sum()

    from scipy.optimize import minimize  # It takes long to import, and tracking can do without.

    return named(
        minimize(negative_log_posterior, np.zeros(7), method="SLSQP", bounds=[(-6, 6)] * 7).x
    )


def clock(interval: float, least_period: float = 0) -> Values:
    """Derives a model's time parameters from the interval between a sensor's scans.

    `view_edges` is fixed at 1. Were it fitted, data from a sensor that sees all round would teach
    the model that no view has edges.

    Args:
        interval: The seconds between the sensor's scans.
        least_period: The shortest period to allow, in seconds.

    Returns:
        The values of `period`, `scan_period` and `view_edges`.
    """
    period = max(interval, least_period)
    return {"period": period, "scan_period": min(interval, LONGEST_SCAN), "view_edges": 1}


def logistic_regression(inputs: Float[ndarray, "N k"], targets: ndarray) -> Float[ndarray, " k+1"]:
    """Fits a logistic regression by Newton's method, under a standard normal prior.

    Args:
        inputs: The features of N examples, `[N, k]`, or `[N]` for one feature.
        targets: The label or the probability of each example, `[N]`.

    Returns:
        The offset, followed by the k slopes.
    """
    design = np.column_stack([np.ones(len(targets)), inputs])
    weights = np.zeros(design.shape[1])
    for _ in range(25):
        chance = expit(design @ weights)
        curvature = design.T @ (design * (chance * (1 - chance))[:, None]) + np.eye(len(weights))
        weights += np.linalg.solve(curvature, design.T @ (targets - chance) - weights)
    return weights


def clutter(scores: Column, real: Column, exposure: float) -> Values:
    """Estimates the clutter density, and how a detection's score tells objects from clutter.

    Args:
        scores: The score of each detection, `[N]`.
        real: The probability that each detection came from an object, `[N]`.
        exposure: The observed area times the number of scans.

    Returns:
        The values of `clutter_density` and `score_ratio`.
    """
    false_alarms = len(real) - real.sum() + 1
    ratio = np.zeros(2)
    if len(np.unique(scores)) > 1:
        ratio = logistic_regression(logit(scores.clip(1e-3, 1 - 1e-3)), real)
        ratio[0] -= np.log((real.sum() + 1) / false_alarms)
    return {"clutter_density": false_alarms / exposure, "score_ratio": ratio}


def rare_regimes(
    velocity: Any, process_noise: Any, least_speed: float = 0, second: float = 1
) -> Values:
    """Derives the parameters of fast and manoeuvring motion from those of steady motion.

    Their spreads of velocity and their process noise are several times as large.

    They are not fitted, because data without fast objects must not teach the model that there are
    none.

    Args:
        velocity: The steady regime's `birth_velocity`: one value, or along and across the heading.
        process_noise: The steady regime's `process_noise`.
        least_speed: A lower bound on the velocity spread from which the fast one is derived.
        second: The time in which an object usually brakes or turns, in the data's unit of time.

    Returns:
        The values of `fast_velocity`, `agile_noise`, `manoeuvre_rates`, `rare_shares` and
        `rare_floor`.
    """
    along, across = np.broadcast_to(velocity, 2)
    speed = 4.5 * max(along, least_speed)
    agility = max(speed / 8 / second**0.5, 3 * np.max(process_noise))
    return {
        "fast_velocity": (speed, max(speed / 12, speed * (across / speed * 4.5) ** 2)),
        "agile_noise": (agility, 0.7 * agility),
        "manoeuvre_rates": (0.005 / second, 0.7 / second),
        "rare_shares": (0.015, 0.002),
        "rare_floor": 1,
    }


# Noise variances, from errors against the ground truth in training, or the tracks in adapting.

OUTLIER_SQUARE = 3.5**2
"""The squared error, in variances, above which an error counts as a manoeuvre or a wrong
association."""
MIN_MISFIT_GAIN = 1.0
"""The drop in the misfit of `fit_axes` that is needed to model noise by range and bearing."""
WEAK_NOISES = (0, 1, 2, 4, 8, 16)
"""The candidates for `Sensor.weak_noise`, which sets how noise grows as a score falls."""


def likeliest_growth(squares: Column, drivers: Column, choices: Sequence[float]) -> float:
    """Estimates how strongly noise grows with some quantity, by maximum likelihood.

    The errors are Gaussian, with a standard deviation proportional to 1 + g * driver.

    Args:
        squares: The squared errors, `[N]`. Rows with NaN are ignored.
        drivers: The quantity with which each error may grow, such as the speed, `[N]`.
        choices: The candidate values of g.

    Returns:
        The best candidate, or 0 if there are fewer than 50 errors.
    """
    known = np.isfinite(squares + drivers)
    if known.sum() < 50:
        return 0.0
    scale = (1 + np.outer(choices, drivers[known])) ** 2
    misfit = np.log((squares[known] / scale).mean(1) + 1e-30) + np.log(scale).mean(1)
    return float(choices[misfit.argmin()])


def variances(
    design: Float[ndarray, "N k"], squares: Column, weights: Column
) -> Float[ndarray, " k"]:
    """Fits variance components v >= 0 to errors whose variance is `design @ v`.

    It maximises the likelihood by reweighted least squares, and ignores errors beyond
    `OUTLIER_SQUARE`.

    Args:
        design: The factor of each of k components in each error's variance, `[N, k]`.
        squares: The squared errors, `[N]`.
        weights: How much each error counts, `[N]`.

    Returns:
        The components v, `[k]`.
    """
    from scipy.optimize import nnls  # It takes long to import, and tracking can do without.

    estimate = np.median(squares) / np.maximum(design.mean(0), 1e-300) * design.any(0)
    for _ in range(8):
        variance = design @ estimate + 1e-6 * np.median(squares) + 1e-12 * squares.mean() + 1e-300
        root = np.sqrt(weights * (squares < OUTLIER_SQUARE * variance))
        scaled = design * (root / variance)[:, None]
        size = np.linalg.norm(scaled, axis=0) + 1e-300
        moments = (scaled / size).T @ np.column_stack([scaled / size, root * squares / variance])
        estimate = nnls(moments[:, :-1], moments[:, -1], maxiter=1000)[0] / size
    return estimate


def fit_axes(
    design: Float[ndarray, "N k"], errors: Float[ndarray, "N 2"], weights: Column
) -> tuple[float, Float[ndarray, "k 2"]]:
    """Fits the variance components of two-dimensional errors, for each axis separately.

    Args:
        design: The factor of each of k components in each error's variance, `[N, k]`.
        errors: The errors along the two axes, `[N, 2]`.
        weights: How much each error counts, `[N]`.

    Returns:
        The mean misfit, which is twice a negative log likelihood, and the components, `[k, 2]`.
    """
    by_axis = np.zeros((design.shape[1], 2))
    for axis in np.flatnonzero(errors.any(0)):
        by_axis[:, axis] = variances(design, errors[:, axis] ** 2, weights)
    expected = design @ by_axis + 1e-300
    misfit = np.log(expected) + np.minimum(errors**2 / expected, OUTLIER_SQUARE)
    return float(np.average(misfit.sum(1), weights=weights + 1e-12)), by_axis


NEUTRAL: Values = {
    **dict.fromkeys(("period", "scan_period", "climb", "process_noise_growth", "rare_floor"), 0),
    **dict.fromkeys(("agile_noise", "fast_velocity", "manoeuvre_rates", "rare_shares"), (0, 0)),
    **dict.fromkeys(("score_ratio", "score_levels", "size_drift", "size_noise"), (0, 0)),
    **dict.fromkeys(("offset", "echo"), (0, 0)),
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
"""The parameter values with which the extensions leave the paper's model unchanged."""
