"""The maximisation step for noise and motion, from one class's links.

It estimates the ordinary noise and speeds first. Then comes what is out of the ordinary: shifts of
whole scans, manoeuvres, and echoes. No constant here has a length or a time, so the units of the
input do not matter.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.bp.trees import take
from nebp_jax.data.geometry import nearest, partners, rotate
from nebp_jax.extensions.counts import CLEARLY, fit_axes
from nebp_jax.tracking.links import Links, Residuals, residuals

_STRIDES = (1, 2, 4, 8)
"""A detector's errors drift, so noise that is fitted to adjacent scans alone predicts badly."""
_PAIRS = 20
"""The fewest pairs of detections that can show how two sensors disagree."""
_WITNESSES = 4
"""The fewest residuals of one scan that can show a shift of that scan."""
_UNHEARD_OF = 6**2
"""A square of so many variances is no noise, however heavy its tails."""
_FEWEST = 4
"""The fewest residuals from which anything is estimated."""
_LEAST_ECHOES = 0.04
"""A companion who is missed twice in a row now and then makes fewer echoes than this."""


class Noise(NamedTuple):
    position: Float[ndarray, "sensors 2"]
    bearing: Float[ndarray, " sensors"]
    process: Float[ndarray, "2"]
    growth: float
    """`process_noise_growth`."""
    velocity: Float[ndarray, "2"]
    """The spread of objects' velocities."""
    disagreement: Float[ndarray, "3"]
    """What each sensor's error needs beyond `position` to meet the others'; and that in height."""


# Ordinary noise and speeds.


def _disagreement(links: Links, spreads: Float[ndarray, "sensors 2"]) -> Float[ndarray, "3"]:
    """Sensors that are out of line would each keep a smooth track of their own of one object.

    So this looks past the links, at what two sensors found near each other at about one time.
    """
    links, excesses = take(links, links.track >= 0), []
    steps = np.diff(links.time)[np.diff(links.track) == 0]
    moment = np.round(links.time / np.median(steps[steps > 0])) + 1e7 * links.scene
    xy, moment = links.center[:, :2], np.unique(moment, return_inverse=True)[1]
    for a, b in itertools.combinations(np.unique(links.profile), 2):
        own = np.square(spreads[[a, b]]).sum(0)
        gate = 10 * own.mean() ** 0.5 + 1e-300
        first, second = (np.flatnonzero(links.profile == n) for n in (a, b))
        apart, partner = partners(xy[first], moment[first], xy[second], moment[second])
        first, second = first[apart < gate], second[partner[apart < gate]]
        if len(first) >= _PAIRS:
            offset = links.center[first] - links.center[second]
            if np.isfinite(links.yaw[first]).all():
                offset[:, :2] = rotate(offset[:, :2], -links.yaw[first])
            variance = (np.quantile(np.abs(offset), 0.9, 0) / 1.645) ** 2
            excesses.append(np.maximum(variance - np.append(own, 0), 0) / 2)
    return np.sqrt(np.mean(excesses, 0)) if excesses else np.zeros(3)


def estimate(
    links: Links, sensors: int, growths: Sequence[float], slide: float = np.inf
) -> Noise | None:
    """Along and across the heading, if there is one; or clearly better, the line of sight.

    The likeliest of `growths` is taken. A box that changes its size by more than twice `slide` may
    have moved its centre by that alone, so it hardly counts.
    """
    rows, offset, shares, wander, velocity = residuals(links, _STRIDES)
    if not offset.any() and not velocity.any():
        return None
    weights, yaw, sight = links.real[rows].prod(0), links.yaw[rows[1]], links.sight[rows[1]]
    weights = np.where((np.ptp(links.size[rows], axis=0) > 2 * slide).any(1), 1e-3, 1) * weights
    offset, velocity = (own / links.scale[rows[1], None] for own in (offset, velocity))
    by_sensor = np.einsum("kn,kns->ns", shares, np.eye(sensors)[links.profile[rows]])
    oriented = bool(np.isfinite(yaw).all())
    turned, velocity = (rotate(own, -yaw if oriented else 0) for own in (offset, velocity))

    def fit(growth: float, errors: ndarray, *more: ndarray) -> tuple[float, ndarray, float]:
        agility = 1 + growth * np.linalg.norm(velocity, axis=1) ** 0.5
        design = np.column_stack([by_sensor, wander * agility**2, *more])
        return *fit_axes(design, errors, weights), growth

    misfit, variances, growth = min((fit(g, turned) for g in growths), key=lambda own: own[0])
    sensor = links.profile[rows[1]]
    noises, bearing = variances[sensor], np.zeros(sensors)
    variances = variances if oriented else variances.mean(1, keepdims=True) * [1, 1]
    position, process = variances[:sensors], variances[sensors]
    if np.isfinite(sight).all():
        ranges = (sight**2).sum(1, keepdims=True)
        polar = fit(growth, rotate(offset, -np.arctan2(*sight.T[::-1])), by_sensor * ranges)
        if polar[0] < misfit - CLEARLY:
            position, process, growing = np.split(polar[1], [sensors, sensors + 1])
            position = position + growing * [np.median(ranges), 0]
            position, bearing = np.maximum(position, position[:, :1] / 100), growing[:, 1]
            process = np.full(2, process.min())
            noises = (position[sensor] + bearing[sensor, None] * ranges) / 2
    span = np.ptp(links.time[rows], axis=0)
    velocity_variance = 2 * noises / span[:, None] ** 2
    trust = weights * np.minimum(span / np.median(span), 1) ** 2
    # By bearing, far objects say little of their speed.
    trust /= 1 + bearing.any() * velocity_variance.mean(1) / (
        np.quantile(velocity_variance, 0.2) + 1e-300
    )
    speeds = np.maximum(np.average(velocity**2 - velocity_variance, 0, trust + 1e-12), 0)
    speeds = np.sqrt(speeds if oriented else np.full(2, speeds.mean()))
    position, disagreement = np.sqrt(position), _disagreement(links, np.sqrt(position))
    return Noise(position, np.sqrt(bearing), np.sqrt(process), growth, speeds, disagreement)


def in_sizes(links: Links) -> Float[ndarray, "2"]:
    """Estimates the noise of the log width and log height of boxes in images."""
    sizes = links._replace(center=np.log(links.size))
    rows, offset, shares, _, _ = residuals(sizes, _STRIDES)
    if not offset.any():
        return np.zeros(2)
    before, after = np.diff(links.time[rows], axis=0)
    design = np.column_stack([shares.sum(0), before * after / (before + after)])
    return np.sqrt(fit_axes(design, offset, links.real[rows].prod(0))[1][0])


def velocity(links: Links, position_noise: float) -> dict[str, Any]:
    """Estimates the noise and the scale of measured velocities, if there are any."""
    rows, *_, velocity = residuals(links, (2,))
    squares = np.square(links.velocity[rows[1]] - velocity).mean(1)
    if not (known := np.isfinite(squares)).any():
        return {}
    velocity_variance = 2 * position_noise**2 / np.ptp(links.time[rows], axis=0)[known] ** 2
    total = np.median(squares[known]) / np.log(2)
    at_rest = np.sqrt(
        max(total - np.median(velocity_variance), total / 4, np.median(velocity_variance) / 100)
    )
    typical = np.nanmedian(np.linalg.norm(links.velocity, axis=1))
    return {"velocity_noise": (at_rest, 0), "velocity_scale": max(typical / 3**0.5, at_rest)}


def height(links: Links) -> float:
    """Estimates the noise of heights. The estimate is wide, as in training."""
    same = (np.diff(links.track) == 0) & (links.track[1:] >= 0)
    return 2 * float(np.quantile(np.abs(np.append(np.diff(links.center[:, 2])[same], 0)), 0.95))


# What is out of the ordinary: shifts of whole scans, manoeuvres, and echoes.


def _common(links: Links, found: Residuals) -> Float[ndarray, "N 2"]:
    """For each residual, the median of its scan's; or zero, if that has few."""
    _, scan, counts = np.unique(links.layer[found.rows[1]], return_inverse=True, return_counts=True)
    place = np.cumsum(counts) - counts
    ordered = np.column_stack([axis[np.lexsort((axis, scan))] for axis in found.offset.T])
    median = (ordered[place + counts // 2] + ordered[place + (counts - 1) // 2]) / 2
    return (median * (counts >= _WITNESSES)[:, None])[scan]


def pan(links: Links, interval: float) -> float:
    """`Motion.pan`, from how much the residuals of different objects in one scan have in common."""
    found = residuals(links)
    middle, sizes = found.rows[1], np.linalg.norm(found.offset, axis=1, keepdims=True)
    if not sizes.any():
        return 0.0
    offset = found.offset * np.minimum(1, 4 * np.median(sizes) / (sizes + 1e-300))
    order = np.argsort(scan := links.layer[middle], kind="stable")
    products = (offset[order][1:] * offset[order][:-1])[np.diff(scan[order]) == 0]
    shared = products.mean() - 2 * products.std() / products.size**0.5 if len(products) else 0
    return float(np.sqrt(2 * max(shared, 0) / interval))


def rare_regimes(links: Links, noise: Noise, interval: float) -> dict[str, Any]:
    """The agile regime, from the residuals that steady motion cannot explain, if there are any."""
    rows, offset, shares, wander, velocity = found = residuals(links)
    if len(wander) < _FEWEST:
        return {}
    sensor, squares = links.profile[rows[1]], ((offset - _common(links, found)) ** 2).mean(1)
    ranges = np.nan_to_num((links.sight[rows[1]] ** 2).sum(1))
    measured = (noise.position**2).max(1)[sensor] + noise.bearing[sensor] ** 2 * ranges
    measured += noise.disagreement[:2].max() ** 2
    wild = squares > _UNHEARD_OF * (shares.sum(0) * measured + wander * noise.process.max() ** 2)
    # An outlier takes its track one way and then back, whereas a manoeuvre changes its course.
    course = np.diff(velocity, axis=0, prepend=velocity[:1], append=velocity[-1:])
    turn = ((course[1:] + course[:-1]) ** 2).mean(1) * np.ptp(links.time[rows], axis=0) ** 2
    wild &= (turn > 4 * squares) & (np.ptp(links.scan[rows], axis=0) <= _FEWEST)
    # Nor does it count if a false alarm could easily lie as near, or if hardly any time has passed.
    xy, scan, is_false = links.center[:, :2], links.layer, links.track < 0
    to_clutter = nearest(xy[is_false], scan[is_false], xy[rows[1]], scan[rows[1]])[0]
    wild &= (to_clutter > 3 * np.hypot(*offset.T)) & (wander > np.median(wander) / 10)
    if wild.sum() < _FEWEST:
        return {}
    starts = (wild & ~np.roll(wild, 1)).sum()
    agility = np.sqrt(np.mean(squares[wild] / wander[wild]))
    return {
        "agile_noise": np.full(2, agility),
        "fast_velocity": np.full(2, np.sqrt(np.mean(velocity[wild] ** 2))),
        "manoeuvre_rates": np.array([starts / len(wild), starts / wild.sum() / 2]) / interval,
    }


def echo(links: Links, noise: float) -> Float[ndarray, "2"]:
    """Estimates `Sensor.echo`: how often, and how far off, an object is reported a second time.

    `links` are those of one sensor and class. An echo is a near neighbour that the object's
    previous and next scans lack, whereas a companion stays.
    """
    rows = np.flatnonzero((links.track[2:] == links.track[:-2]) & (links.track[2:] >= 0)) + 1
    if len(rows) < 50 or np.isfinite(links.yaw).all():  # Whole boxes have NMS for that.
        return np.zeros(2)
    xy, scan = links.center[:, :2], links.layer
    apart, neighbour = (found[:, 1] for found in nearest(xy, scan, xy, scan, 2))
    alone = np.minimum(apart[rows - 1], apart[rows + 1]) > 3 * apart[rows]
    echoes = apart[rows][alone & (apart[rows] < 20 * noise)]
    if len(echoes) < max(_LEAST_ECHOES * len(rows), 10):
        return np.zeros(2)
    # Clutter gets commoner with the distance, and echoes rarer.
    spread = np.median(echoes) / 1.177 + noise / 10
    is_stray = alone | (np.append(links.track, 0)[neighbour[rows]] < 0)
    if (np.abs(apart[rows][is_stray] / spread - 4) < 1).sum() > len(echoes) / 2:
        return np.zeros(2)
    return np.array([(apart[rows] < 2 * spread).mean(), spread])
