"""Gathers the evidence that `fitting.py` works on, and fits what is special to boxes in images.

Each sensor's view of a scene is matched with the truth, class by class. For boxes in images, the
noise and the motion are then fitted in units of the boxes' heights.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax.data.conventions import kinematics
from nebp_jax.data.scene import Boxes, Scene
from nebp_jax.extensions import counts
from nebp_jax.method.model import Model
from nebp_jax.method.scans import sensor_keys
from nebp_jax.metrics.matching import match_frames
from nebp_jax.tracking.preparation import prepare

_SPAN = 0.3
"""Seconds. Over less, labels show their own jitter or interpolation rather than the motion."""
_LEAST = 0.004
CALM = 1 / 8
"""The steady regime's share of the root mean square acceleration, which manoeuvres make up."""
_IN_ANY_VIDEO = {"tails": counts.TAILS, "edge_margin": 0.01, "confusion": 0.1}
"""These are not fitted, since data with one class and uncut boxes cannot show them."""
_FAST = 3, 1
"""Heights a second. Data without fast objects must not teach that there are none."""


class View(NamedTuple):
    """One scene as one sensor saw it."""

    sensor: str
    truth: Boxes
    """At the times of its scans, sorted by track and time."""
    acceleration: Float[ndarray, "truth 2"]
    measurements: Boxes
    times: Float[ndarray, " scans"]
    area: float
    scans_left: Int[ndarray, " truth"]
    """How many more the sensor made."""
    sight: Float[ndarray, "measurements 2"]
    """From the sensor to each measurement; NaN if nobody knows where that is."""


class Evidence(NamedTuple):
    """One class's true boxes, sorted by track and time, and its measurements."""

    truth: Boxes
    acceleration: Float[ndarray, "truth 2"]
    match: Int[ndarray, " truth"]
    """Row of `measurements`, or -1."""
    measurements: Boxes
    exposure: float
    """Square metres watched, summed over scans."""
    period: float
    """The usual seconds between scans."""
    scans_left: Int[ndarray, " truth"]
    sight: Float[ndarray, "measurements 2"]

    def pairs(self) -> tuple[Boxes, Boxes]:
        """Returns the true boxes that have a match, and the measurement of each."""
        return self.truth[self.match >= 0], self.measurements[self.match[self.match >= 0]]


# Matching measurements with the truth.


def views_of(model: Model, scene: Scene, region: float, distance: float) -> Iterator[View]:
    assert scene.truth is not None
    truth, acceleration = kinematics(scene, scene.truth)
    _, scans, _, selection = prepare(model, scene, {})
    detections = scene.detections[selection.rows]
    inside, area = np.ones(len(truth), bool), (2 * region) ** 2
    ego = np.full((len(scene), 3), np.nan) if scene.ego is None else scene.ego
    if model.in_images and detections:
        area = np.prod(np.ptp(detections.corners.reshape(-1, 2), axis=0))
        area /= np.median(detections.size[:, 1]) ** 2
    elif scene.ego is not None:
        inside = np.abs(truth.center - scene.ego[truth.frame])[:, :2].max(1) <= region
    elif detections:
        area = np.prod(np.ptp(detections.center[:, :2], axis=0) + 4 * distance)
    for number in np.unique(scans.sensor):
        frames = scans.frame[(scans.sensor == number) & (scans.since > 0)]
        own = detections[scans.sensor[selection.scan] == number]
        seen = inside & np.isin(truth.frame, frames)
        name = sensor_keys(model, own.sensor[:1])[0] if own else ""
        left = len(frames) - np.searchsorted(frames, truth.frame[seen], "right")
        times = scene.timestamps[frames] / 1e6
        sight = (own.center - ego[own.frame])[:, :2]
        yield View(name, truth[seen], acceleration[seen], own, times, area, left, sight)


def gather(views: Sequence[View], classes: Sequence[str], distance: float) -> list[Evidence]:
    """Returns the evidence of each class, with the views laid end to end."""
    truths, measured, frames, identities = [], [], 0, 0
    for _, truth, _, detections, *_ in views:
        identity = identities + np.unique(truth.identity, return_inverse=True)[1]
        truths.append(truth.replace(frame=truth.frame + frames, identity=identity))
        measured.append(detections.replace(frame=detections.frame + frames))
        frames += 1 + max(truth.frame.max(initial=0), detections.frame.max(initial=0))
        identities += len(truth)
    truth, detections = Boxes.concatenate(truths), Boxes.concatenate(measured)
    acceleration = np.concatenate([view.acceleration for view in views])
    left = np.concatenate([view.scans_left for view in views])
    exposure = sum(view.area * len(view.times) for view in views)
    intervals = np.concatenate([np.diff(view.times) for view in views])
    period = float(np.median(intervals)) if len(intervals) else 0.5
    evidence = []
    for name in classes:
        own = truth.has_label([name])
        measurements, match = detections[detections.has_label([name])], np.full(own.sum(), -1)
        i, j = match_frames(truth[own], measurements, distance)
        match[i] = j
        sight = np.concatenate([view.sight for view in views])[detections.has_label([name])]
        counted = match, measurements, exposure, period, left[own], sight
        evidence.append(Evidence(truth[own], acceleration[own], *counted))
    return evidence


# The noise and the motion of boxes in images.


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
    found, measured = evidence.pairs()
    errors = _difference(found, measured)
    errors = errors - np.median(errors, 0) if len(errors) else errors  # A bias does no harm.
    squares, weakness = ((errors / _spread(errors, 0.02)) ** 2).sum(1), 1 - measured.score
    weak = counts.likeliest_growth(squares, weakness, counts.WEAK_NOISES)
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


def fit_in_images(evidence: Evidence, mixed: bool, wide: bool) -> dict[str, Any]:
    """Returns one class's parameters of noise and motion, by name.

    Unless the model is `wide`, only the position counts, and its residuals are normal.
    """
    fitted = _noise(evidence) | _motion(evidence, mixed)
    if not wide:
        return fitted | {"weak_noise": 0, "size_drift": (0, 0), "size_noise": (0, 0)}
    pan = fitted["agile_noise" if mixed else "process_noise"].mean() / 10
    sizes = _coordinates(evidence.measurements)[:, 2:]
    spread = _spread(sizes - sizes.mean(0), 0.5).prod() ** 0.5 if len(sizes) else 0.5
    return fitted | _IN_ANY_VIDEO | {"size_spread": spread / 2, "pan": pan}
