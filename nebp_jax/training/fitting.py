"""Extracts each class's statistical model from detections and their ground truth.

Every estimate is pulled towards a default by a few imagined samples, so rare classes get sane ones.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray
from scipy.special import expit, logit

from nebp_jax.bp.parameters import Parameters
from nebp_jax.bp.stages import RUNNING_GAIN
from nebp_jax.data.geometry import rotate
from nebp_jax.data.kinematics import kinematics
from nebp_jax.data.scene import Boxes, Scene
from nebp_jax.method.model import Model, PlainConfig, TrackerConfig, plain_parameters, stack
from nebp_jax.metrics.matching import match_frames
from nebp_jax.tracking.batch import prepare

_IMAGINED = 5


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


class Evidence(NamedTuple):
    """One class's true boxes, sorted by track and time, and its measurements."""

    truth: Boxes
    acceleration: Float[ndarray, "truth 2"]
    match: Int[ndarray, " truth"]
    """Row of `measurements`, or -1."""
    measurements: Boxes
    exposure: float
    """Square metres watched, summed over frames."""


def _gather(model: Model, scenes: Sequence[Scene], config: FittingConfig) -> list[Evidence]:
    truths, accelerations, measured = [], [], []
    exposure, frames, identities = 0.0, 0, 0
    for scene in scenes:
        assert scene.truth is not None
        truth, acceleration = kinematics(scene, scene.truth)
        detections = scene.detections[prepare(model, scene, {}).selection.rows]
        inside, area = np.ones(len(truth), bool), (2 * config.region) ** 2
        if scene.ego is not None:
            inside = np.abs(truth.center - scene.ego[truth.frame])[:, :2].max(1) <= config.region
        elif detections:
            area = np.prod(np.ptp(detections.center[:, :2], axis=0) + 4 * config.match_distance)
        identity = identities + np.unique(truth.identity, return_inverse=True)[1]
        truths.append(truth.replace(frame=truth.frame + frames, identity=identity)[inside])
        accelerations.append(acceleration[inside])
        measured.append(detections.replace(frame=detections.frame + frames))
        exposure += area * len(scene)
        frames, identities = frames + len(scene), identities + len(truth)
    truth, detections = Boxes.concatenate(truths), Boxes.concatenate(measured)
    evidence = []
    for name in model.classes:
        own = truth.has_label([name])
        measurements, match = detections[detections.has_label([name])], np.full(own.sum(), -1)
        i, j = match_frames(truth[own], measurements, config.match_distance)
        match[i] = j
        acceleration = np.concatenate(accelerations)[own]
        evidence.append(Evidence(truth[own], acceleration, match, measurements, exposure))
    return evidence


def logistic_regression(inputs: Float[ndarray, "N k"], targets: ndarray) -> Float[ndarray, " k+1"]:
    """An offset and slopes, by Newton's method under a unit normal prior."""
    design = np.column_stack([np.ones(len(targets)), inputs])
    weights = np.zeros(design.shape[1])
    for _ in range(25):
        chance = expit(design @ weights)
        curvature = design.T @ (design * (chance * (1 - chance))[:, None]) + np.eye(len(weights))
        weights += np.linalg.solve(curvature, design.T @ (targets - chance) - weights)
    return weights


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
    truth, acceleration, match, measurements, _ = evidence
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
    errors, speed = measured.velocity - found.velocity, speed[match >= 0]
    if np.isfinite(errors).any():
        growth = _growth(errors, speed) if config.oriented_noise else 0.0
        at_rest = _spread(errors / (1 + growth * speed[:, None]), None, 0.7)[0]
        typical = np.nanmedian(np.linalg.norm(measurements.velocity, axis=1))
        fitted["velocity_noise"] = (at_rest, at_rest * growth)
        fitted["velocity_scale"] = max(typical / 3**0.5, at_rest)  # A Cauchy's median is √3 widths.
    return fitted


def _detection(evidence: Evidence, config: FittingConfig) -> ndarray:
    truth, _, match, measurements, _ = evidence
    if not config.adaptive_detection:
        return np.array([logit(((match >= 0).sum() + 1) / (len(match) + 2)), 0, 0])
    scores = np.append(measurements.score, np.nan)[match].tolist()
    rows, track, hits, misses, usual = [], -1, 0, 0, 0.0
    for identity, score in zip(truth.identity.tolist(), scores, strict=True):
        hit = score == score
        if identity != track:
            track, hits = identity, 0
        if hits:
            rows.append((misses, usual, hit))
        hits, misses = hits + hit, 0 if hit else misses + 1
        if hit:
            usual += max(1 / hits, RUNNING_GAIN) * (score - usual)
    table = np.array(rows, float).reshape(-1, 3)
    return logistic_regression(np.column_stack([np.log1p(table[:, 0]), table[:, 1]]), table[:, 2])


def _rates(evidence: Evidence, config: FittingConfig) -> dict[str, Any]:
    truth, _, match, measurements, exposure = evidence
    real = np.isin(np.arange(len(measurements)), match)
    rates = {
        "clutter_density": ((~real).sum() + 1) / exposure,
        "birth_density": (len(np.unique(truth.identity[match >= 0])) + 1) / exposure,
    }
    if config.score_likelihood and len(np.unique(measurements.score)) > 1:
        odds = logit(measurements.score.clip(1e-3, 1 - 1e-3))
        prior_odds = np.log((real.sum() + 1) / ((~real).sum() + 1))
        rates["score_ratio"] = logistic_regression(odds, real) - [prior_odds, 0]
    return rates


def _box_gains(evidence: Evidence) -> list[float]:
    """The gains with which running means of height, size and heading come nearest the truth."""
    truth, _, match, measurements, _ = evidence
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


def fit_model(
    scenes: Sequence[Scene], classes: Sequence[str], tracker: TrackerConfig, config: FittingConfig
) -> Model:
    """A plain BP tracker for `classes`."""
    start = plain_parameters(PlainConfig())._replace(region=config.region)
    model = Model(tracker, tuple(classes), stack([start] * len(classes)))
    rows: list[Parameters] = []
    for evidence in _gather(model, scenes, config):
        fitted = _noise(evidence, config) | _rates(evidence, config)
        if config.filter_boxes:
            fitted |= {"box_gains": _box_gains(evidence), "heading_memory": 0.9}
        rows.append(start._replace(detection=_detection(evidence, config), **fitted))
    return Model(tracker, tuple(classes), stack(rows))
