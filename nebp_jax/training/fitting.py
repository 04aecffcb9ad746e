"""Extracts each class's statistical model from detections and their ground truth.

Every estimate is pulled towards a default by a few imagined samples, so rare classes get sane ones.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray
from scipy.special import expit, logit

from nebp_jax.bp.parameters import Parameters
from nebp_jax.bp.records import RUNNING_GAIN
from nebp_jax.data.geometry import rotate
from nebp_jax.data.scene import Boxes, Scene
from nebp_jax.method.measurements import logits
from nebp_jax.method.model import Model, TrackerConfig, stack
from nebp_jax.method.plain import RARE_REGIMES, VIEW_RATES, PlainConfig, plain_parameters
from nebp_jax.training.evidence import Evidence, View, gather, views_of

_IMAGINED = 5
_LONG = 4.5
"""Metres. Longer things than a car are not expected to be faster."""
_PATIENCE = 10.0
"""Seconds."""
_WILD = 8
"""An error over so many times the ninth decile of all is taken for a wrong label."""


@dataclasses.dataclass(frozen=True)
class FittingConfig:
    region: float = 54.0
    """Half the side of the square region of interest around the ego vehicle, in metres."""
    match_distance: float = 2.0
    """A box this near a true one, in metres, is right: the paper's T_dist."""
    score_likelihood: bool = True
    """Weigh each measurement by the likelihood ratio of its score."""
    oriented_noise: bool = True
    """Noise and the velocity prior differ along and across the heading, and grow with speed."""
    adaptive_detection: bool = True
    """The probability of detection depends on an object's misses and its usual score."""
    filter_boxes: bool = True
    """Filter height, size and heading along the track."""
    time_in_seconds: bool = True
    """Survival, misses and histories go by time, not frames; objects can be out of view."""
    height_likelihood: bool = True
    """Height enters association, where it is given."""


def logistic_regression(inputs: Float[ndarray, "N k"], targets: ndarray) -> Float[ndarray, " k+1"]:
    """An offset and slopes, by Newton's method under a unit normal prior."""
    design = np.column_stack([np.ones(len(targets)), inputs])
    weights = np.zeros(design.shape[1])
    for _ in range(25):
        chance = expit(design @ weights)
        curvature = design.T @ (design * (chance * (1 - chance))[:, None]) + np.eye(len(weights))
        weights += np.linalg.solve(curvature, design.T @ (targets - chance) - weights)
    return weights


def _tame(errors: Float[ndarray, "N 2"], default: float) -> Float[ndarray, "N 2"]:
    """`errors` with NaN for the wild ones, of which a single one could make up a mean square."""
    lengths = np.linalg.norm(errors, axis=1)
    usual = np.nanquantile(lengths, 0.9, method="lower") if np.isfinite(lengths).any() else 0.0
    return np.where(lengths[:, None] > _WILD * max(usual, default), np.nan, errors)


def _spread(
    errors: Float[ndarray, "N 2"], yaw: ndarray | None, default: float
) -> Float[ndarray, "2"]:
    """Root mean square along and across `yaw`; the same twice if `yaw` is None or unknown."""
    oriented = yaw is not None and bool(np.isfinite(yaw).all())
    errors = rotate(errors, -yaw) if yaw is not None and oriented else errors
    errors = errors[np.isfinite(errors).all(1)]
    variance = ((errors**2).sum(0) + _IMAGINED * default**2) / (len(errors) + _IMAGINED)
    return np.sqrt(variance if oriented else np.full(2, variance.mean()))


def _growth(errors: Float[ndarray, "N 2"], drivers: Float[ndarray, " N"]) -> float:
    """The most likely g for normal errors whose deviation is proportional to 1 + g * driver."""
    squares = (errors**2).sum(1) + 1e-6
    known = np.isfinite(squares + drivers)
    if known.sum() < 10 * _IMAGINED:
        return 0.0
    grid = np.array([0, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1, 1.5, 2, 3, 4])
    scale = (1 + grid[:, None] * drivers[known]) ** 2
    return float(grid[np.argmin(np.log((squares[known] / scale).mean(1)) + np.log(scale).mean(1))])


def _noise(evidence: Evidence, config: FittingConfig) -> dict[str, Any]:
    truth, raw, match, measurements, *_ = evidence
    acceleration = _tame(raw, 1.0)
    jumps = np.isfinite(raw) & np.isnan(acceleration)
    truth = truth.replace(velocity=np.where(jumps, np.nan, _tame(truth.velocity, 3.0)))
    found, measured = truth[match >= 0], measurements[match[match >= 0]]
    speed = np.linalg.norm(truth.velocity, axis=1)
    oriented = config.oriented_noise and bool(np.isfinite(measurements.yaw).all())
    yaw, found_yaw = (truth.yaw, found.yaw) if oriented else (None, None)
    growth = _growth(acceleration, np.sqrt(speed)) if config.oriented_noise else 0.0
    fitted = {
        "position_noise": _spread((measured.center - found.center)[:, :2], found_yaw, 0.3),
        "process_noise": _spread(acceleration / (1 + growth * np.sqrt(speed))[:, None], yaw, 1.0),
        "process_noise_growth": growth,
        "birth_velocity": _spread(truth.velocity, yaw, 3.0),
    }
    errors, speed = _tame(measured.velocity - found.velocity, 0.7), speed[match >= 0]
    if np.isfinite(errors).any():
        growth = _growth(errors, speed) if config.oriented_noise else 0.0
        at_rest = _spread(errors / (1 + growth * speed[:, None]), None, 0.7)[0]
        typical = np.nanmedian(np.linalg.norm(measurements.velocity, axis=1))
        fitted["velocity_noise"] = (at_rest, at_rest * growth)
        fitted["velocity_scale"] = max(typical / 3**0.5, at_rest)  # A Cauchy's median is √3 widths.
    return fitted


def _detection(evidence: Evidence, config: FittingConfig) -> ndarray:
    truth, _, match, measurements, *_ = evidence
    if not config.adaptive_detection:
        return np.array([logit(((match >= 0).sum() + 1) / (len(match) + 2)), 0, 0])
    table = detection_trials(truth.identity, np.append(measurements.score, np.nan)[match])
    return logistic_regression(np.column_stack([np.log1p(table[:, 0]), table[:, 1]]), table[:, 2])


def detection_trials(
    tracks: Int[ndarray, " N"], scores: Float[ndarray, " N"]
) -> Float[ndarray, "n 3"]:
    """Misses so far, usual score and outcome, for each scan after an object's first detection.

    The input has a row for each object and scan, in that order, with NaN for a miss.
    """
    rows, track, hits, misses, usual = [], -1, 0, 0, 0.0
    for identity, score in zip(tracks.tolist(), scores.tolist(), strict=True):
        hit = score == score
        if identity != track:
            track, hits = identity, 0
        if hits:
            rows.append((misses, usual, hit))
        hits, misses = hits + hit, 0 if hit else misses + 1
        if hit:
            usual += max(1 / hits, RUNNING_GAIN) * (score - usual)
    return np.array(rows, float).reshape(-1, 3)


def score_ratio(scores: Float[ndarray, " N"], real: Float[ndarray, " N"]) -> Float[ndarray, "2"]:
    """`Sensor.score_ratio`, from each detection's probability of being `real`."""
    if len(np.unique(scores)) < 2:
        return np.zeros(2)
    prior_odds = np.log((real.sum() + 1) / (len(real) - real.sum() + 1))
    return logistic_regression(logit(scores.clip(1e-3, 1 - 1e-3)), real) - [prior_odds, 0]


def _rates(evidence: Evidence, config: FittingConfig) -> dict[str, Any]:
    truth, _, match, measurements, exposure, _ = evidence
    real = np.isin(np.arange(len(measurements)), match)
    rates = {
        "clutter_density": ((~real).sum() + 1) / exposure,
        "birth_density": (len(np.unique(truth.identity[match >= 0])) + 1) / exposure,
    }
    if config.score_likelihood:
        rates["score_ratio"] = score_ratio(measurements.score, real)
    if real.any() and not real.all():
        odds = logits(measurements.score)
        rates["score_levels"] = np.median(odds[~real]), np.quantile(odds[real], 0.9)
    return rates


def _box_gains(evidence: Evidence) -> list[float]:
    """The gains with which running means of height, size and heading come nearest the truth."""
    truth, _, match, measurements, *_ = evidence
    found, measured = truth[match >= 0], measurements[match[match >= 0]]
    _, starts, track = np.unique(found.identity, return_index=True, return_inverse=True)
    age = np.arange(len(found)) - starts[track]
    gains = np.array([1, 0.85, 0.7, 0.55, 0.4, 0.3, 0.2, 0.1, 0.05])[:, None, None]

    def parts(boxes: Boxes) -> ndarray:
        axis = [np.cos(2 * boxes.yaw), np.sin(2 * boxes.yaw)]
        return np.nan_to_num(np.column_stack([boxes.center[:, 2], boxes.size, *axis]))

    values, targets = parts(measured), parts(found)
    means, weight = np.zeros((len(gains), len(starts), 6)), np.full(len(starts), 1e-9)
    errors = np.zeros((len(gains), 6))
    for rows in np.split(np.argsort(age), np.cumsum(np.bincount(age))[:-1]):
        own, score = track[rows], measured.score[rows]
        weight[own] += score
        gain = np.maximum(gains, (score / weight[own])[:, None])
        means[:, own] += gain * (values[rows] - means[:, own])
        errors += np.abs(means[:, own] - targets[rows]).sum(1)
    return gains.ravel()[np.add.reduceat(errors, [0, 1, 4], axis=1).argmin(0)].tolist()


def _height(evidence: Evidence) -> dict[str, Any]:
    """Height is only a check on association, so its noise is set wide: at the 95th percentile."""
    truth, _, match, measurements, _, period = evidence
    errors = (measurements.center[match[match >= 0]] - truth.center[match >= 0])[:, 2]
    steps = np.diff(truth.center[:, 2])[np.diff(truth.identity) == 0] / period

    def wide(values: ndarray) -> float:
        return float(np.quantile(np.append(np.abs(values), [0.5] * _IMAGINED), 0.95))

    offset = np.median(errors) if len(errors) else 0.0
    return {"height_noise": max(wide(errors - offset), abs(offset), 0.2), "climb": wide(steps)}


def _rare_regimes(evidence: Evidence, fitted: Mapping[str, Any]) -> dict[str, Any]:
    """Several times as wide as the steady regime, and no less than the class's size suggests."""
    lengths = np.fmax(*evidence.truth.size[:, :2].T)
    length = np.nanmedian(lengths) if np.isfinite(lengths).any() else _LONG
    speed = 4.5 * max(fitted["birth_velocity"][0], min(length, _LONG))
    agility = max(speed / 8, 1.5, 3 * fitted["process_noise"][0])
    across = max(speed / 12, fitted["birth_velocity"][1])
    return RARE_REGIMES | {
        "fast_velocity": (speed, across),
        "agile_noise": (agility, 0.7 * agility),
    }


def clock_values(period: float) -> dict[str, Any]:
    """For a model that goes by time, with so many seconds between scans."""
    patience = max(_PATIENCE / period, 20)
    return {"period": period, "scan_period": period, "view_rates": VIEW_RATES, "patience": patience}


def _fit_class(
    start: Parameters, evidence: Evidence, tracker: TrackerConfig, config: FittingConfig
) -> Parameters:
    fitted = _noise(evidence, config) | _rates(evidence, config)
    if config.filter_boxes:
        fitted |= {
            "box_gains": _box_gains(evidence),
            "heading_memory": 0.9,
            "motion_vote": (0, 0.7),
        }
    if config.time_in_seconds:
        fitted |= clock_values(evidence.period)
    if config.height_likelihood:
        fitted |= _height(evidence)
    if tracker.motion_mixture:
        fitted |= _rare_regimes(evidence, fitted)
    return start._replace(detection=_detection(evidence, config), **fitted)


def fit_model(
    scenes: Sequence[Scene], classes: Sequence[str], tracker: TrackerConfig, config: FittingConfig
) -> Model:
    """A plain BP tracker for `classes`: from all sensors together, and from each that is named."""
    start = plain_parameters(PlainConfig())._replace(region=config.region)
    model = Model(tracker, tuple(classes), stack([start] * len(classes))).with_join(*tracker.join)
    distance = config.match_distance
    views = [view for scene in scenes for view in views_of(model, scene, config.region, distance)]

    def fit(views: Sequence[View]) -> list[Parameters]:
        return [_fit_class(start, own, tracker, config) for own in gather(views, classes, distance)]

    model = dataclasses.replace(model, parameters=stack(fit(views)))
    names = tuple(sorted({view.sensor for view in views} - {""}))
    if not names:
        return model
    by_sensor = [fit([view for view in views if view.sensor == name]) for name in names]
    sensors = stack([stack([own.sensor for own in row]) for row in zip(*by_sensor, strict=True)])
    return dataclasses.replace(model, sensor_names=names, sensor_parameters=sensors)
