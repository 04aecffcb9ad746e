"""Matches each sensor's measurements to the truth, class by class, for fitting."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax.data.kinematics import kinematics
from nebp_jax.data.scene import Boxes, Scene
from nebp_jax.method.model import Model
from nebp_jax.method.scans import sensor_keys
from nebp_jax.metrics.matching import match_frames
from nebp_jax.tracking.preparation import prepare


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
    """That of each class, with the views laid end to end."""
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
