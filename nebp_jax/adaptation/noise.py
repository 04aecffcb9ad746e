"""The maximisation step for noise and speeds, from one class's links.

No constant here has a length, so the unit of the input does not matter.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy import ndarray
from scipy.optimize import nnls
from scipy.spatial import KDTree

from nebp_jax.bp.trees import take
from nebp_jax.data.geometry import rotate
from nebp_jax.tracking.links import Links, bends

_STRIDES = (1, 2, 4, 8)
"""A detector's errors drift, so noise that is fitted to adjacent scans alone predicts badly."""
_WILD = 3.5**2
"""A square of so many variances is a manoeuvre or a wrong link."""
_PAIRS = 20


class Noise(NamedTuple):
    position: Float[ndarray, "sensors 2"]
    process: Float[ndarray, "2"]
    growth: float
    """`process_noise_growth`."""
    velocity: Float[ndarray, "2"]
    """The spread of objects' velocities."""
    disagreement: Float[ndarray, "3"]
    """What each sensor's error needs beyond `position` to meet the others'; and that in height."""


def _variances(
    design: Float[ndarray, "N k"], squares: Float[ndarray, " N"], weights: Float[ndarray, " N"]
) -> Float[ndarray, " k"]:
    """The likeliest v >= 0 for errors of variance `design @ v`, by reweighted least squares."""
    found = np.median(squares) / np.maximum(design.mean(0), 1e-300) * design.any(0)
    for _ in range(8):
        variance = design @ found + 1e-6 * squares.mean() + 1e-300
        root = np.sqrt(weights * (squares < _WILD * variance))
        scaled = design * (root / variance)[:, None]
        size = np.linalg.norm(scaled, axis=0) + 1e-300
        moments = (scaled / size).T @ np.column_stack([scaled / size, root * squares / variance])
        found = nnls(moments[:, :-1], moments[:, -1], maxiter=1000)[0] / size
    return found


def _disagreement(links: Links, spreads: Float[ndarray, "sensors 2"]) -> Float[ndarray, "3"]:
    """Sensors that are out of line would each keep a smooth track of their own of one object.

    So this looks past the links, at what two sensors found near each other at about one time.
    """
    links, excesses = take(links, links.track >= 0), []
    steps = np.diff(links.time)[np.diff(links.track) == 0]
    moment = np.round(links.time / np.median(steps[steps > 0])) + 1e7 * links.scene
    for a, b in itertools.combinations(np.unique(links.profile), 2):
        own = np.square(spreads[[a, b]]).sum(0)
        gate = 10 * own.mean() ** 0.5 + 1e-300
        layer = np.unique(moment, return_inverse=True)[1] * 2 * gate
        places = np.column_stack([links.center[:, :2], layer])
        first, second = (np.flatnonzero(links.profile == n) for n in (a, b))
        apart, nearest = KDTree(places[second]).query(places[first])
        back = KDTree(places[first]).query(places[second])[1]
        mutual = (apart < gate) & (back[nearest] == np.arange(len(first)))
        first, second = first[mutual], second[nearest[mutual]]
        if len(first) >= _PAIRS:
            offset = links.center[first] - links.center[second]
            if np.isfinite(links.yaw[first]).all():
                offset[:, :2] = rotate(offset[:, :2], -links.yaw[first])
            variance = (np.quantile(np.abs(offset), 0.9, 0) / 1.645) ** 2
            excesses.append(np.maximum(variance - np.append(own, 0), 0) / 2)
    return np.sqrt(np.mean(excesses, 0)) if excesses else np.zeros(3)


def estimate(links: Links, sensors: int, growths: Sequence[float]) -> Noise | None:
    """Along and across the heading, if there is one. The likeliest of `growths` is taken."""
    rows, offset, shares, wander, velocity = bends(links, _STRIDES)
    if not offset.any() and not velocity.any():
        return None
    weights, yaw = links.real[rows].prod(0), links.yaw[rows[1]]
    by_sensor = np.einsum("kn,kns->ns", shares, np.eye(sensors)[links.profile[rows]])
    if oriented := bool(np.isfinite(yaw).all()):
        offset, velocity = rotate(offset, -yaw), rotate(velocity, -yaw)

    def fit(growth: float) -> tuple[float, float, ndarray]:
        agility = 1 + growth * np.linalg.norm(velocity, axis=1) ** 0.5
        design, variances = (
            np.column_stack([by_sensor, wander * agility**2]),
            np.zeros((sensors + 1, 2)),
        )
        for axis in np.flatnonzero(offset.any(0)):
            variances[:, axis] = _variances(design, offset[:, axis] ** 2, weights)
        expected = design @ variances + 1e-300
        misfit = np.log(expected) + np.minimum(offset**2 / expected, _WILD)
        return weights @ misfit.sum(1), growth, variances

    _, growth, variances = min(map(fit, growths), key=lambda found: found[0])
    span = np.ptp(links.time[rows], axis=0)
    blur = 2 * variances[:-1][links.profile[rows[1]]] / span[:, None] ** 2
    speeds = np.average(velocity**2 - blur, 0, weights * np.minimum(span / np.median(span), 1) ** 2)
    spreads = np.vstack([variances, np.maximum(speeds, 0)])
    spreads = np.sqrt(spreads if oriented else spreads.mean(1, keepdims=True) * [1, 1])
    position = spreads[:-2]
    return Noise(position, spreads[-2], growth, spreads[-1], _disagreement(links, position))


def velocity(links: Links, position_noise: float) -> dict[str, Any]:
    """Of measured velocities, if there are any."""
    rows, *_, velocity = bends(links, (2,))
    squares = np.square(links.velocity[rows[1]] - velocity).mean(1)
    if not (known := np.isfinite(squares)).any():
        return {}
    blur = 2 * position_noise**2 / np.ptp(links.time[rows], axis=0)[known] ** 2
    total = np.median(squares[known]) / np.log(2)
    at_rest = np.sqrt(max(total - np.median(blur), total / 4, np.median(blur) / 100))
    typical = np.nanmedian(np.linalg.norm(links.velocity, axis=1))
    return {"velocity_noise": (at_rest, 0), "velocity_scale": max(typical / 3**0.5, at_rest)}


def height(links: Links) -> float:
    """Wide, as in training."""
    same = (np.diff(links.track) == 0) & (links.track[1:] >= 0)
    return 2 * float(np.quantile(np.abs(np.append(np.diff(links.center[:, 2])[same], 0)), 0.95))
