"""Estimates measurement noise and motion from the associations of one class.

This is a part of the maximisation step. It works from residuals: how far a detection lies off the
line between two other detections of its track. The first half of the file estimates the ordinary
noise and speeds. The second half looks for shifts of whole scans, for manoeuvres, and for echoes.
No constant here is a length or a time, so the units of the input do not matter.

Every `Links` table here must be sorted by track and time.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.bp.trees import take
from nebp_jax.data.geometry import nearest, partners, rotate
from nebp_jax.extensions.counts import MIN_MISFIT_GAIN, fit_axes
from nebp_jax.tracking.links import Links, residuals

_STRIDES = (1, 2, 4, 8)
"""Residuals are taken between detections that lie this many places apart in their track.

A detector's errors drift, so noise that is fitted to adjacent scans alone predicts badly.
"""
_FEWEST_PAIRS = 20
"""The fewest pairs of detections that can show how two sensors disagree."""
_FEWEST = 4
"""The fewest residuals that can show a manoeuvre, or a shift of their scan."""
_BEYOND_NOISE = 6**2
"""A squared residual above this many variances is not noise, however heavy the noise's tails."""
_LEAST_ECHOES = 0.04
"""Echoes (second detections of one object) are modelled only from this share of detections on.

A second object nearby, which is now and then missed twice in a row, mimics fewer echoes than this.
"""


class Noise(NamedTuple):
    """The estimated measurement noise and motion of one class.

    Where a field has two values, they are along and across the object's heading.

    Args:
        position: The standard deviation of each sensor's measured position, `[sensors, 2]`. For a
            sensor with noise in bearing, it is along and across the line of sight.
        bearing: The standard deviation of each sensor's bearing in radians, or 0, `[sensors]`.
        process: The standard deviation of the change of velocity within a second, `[2]`.
        growth: The share by which `process` grows with the square root of the speed.
        velocity: The standard deviation of the objects' velocities, `[2]`.
        disagreement: The further noise, beyond `position`, that each sensor needs so that it agrees
            with the other sensors, `[3]`. The third value is in height.
    """

    position: Float[ndarray, "sensors 2"]
    bearing: Float[ndarray, " sensors"]
    process: Float[ndarray, "2"]
    growth: float
    velocity: Float[ndarray, "2"]
    disagreement: Float[ndarray, "3"]


# Ordinary noise and speeds.


def _disagreement(links: Links, spreads: Float[ndarray, "sensors 2"]) -> Float[ndarray, "3"]:
    """Estimates the extra noise in position and height that explains how far the sensors disagree.

    `spreads` holds the standard deviations of position that were already fitted to each sensor.

    Two misaligned sensors would each keep a separate, smooth track of one object. So this ignores
    which track a detection has joined, and compares what two sensors detected near each other at
    about the same time.
    """
    links = take(links, links.track >= 0)
    steps = np.diff(links.time)[np.diff(links.track) == 0]
    moment = np.round(links.time / np.median(steps[steps > 0])) + 1e7 * links.scene
    _, moment = np.unique(moment, return_inverse=True)
    excesses = []
    for pair in itertools.combinations(np.unique(links.profile), 2):
        expected = np.square(spreads[list(pair)]).sum(0)
        first, second = (np.flatnonzero(links.profile == sensor) for sensor in pair)
        apart, partner = partners(links.xy[first], moment[first], links.xy[second], moment[second])
        in_gate = apart < 10 * expected.mean() ** 0.5 + 1e-300
        first, second = first[in_gate], second[partner[in_gate]]
        if len(first) >= _FEWEST_PAIRS:
            offset = links.center[first] - links.center[second]
            if np.isfinite(links.yaw[first]).all():
                offset[:, :2] = rotate(offset[:, :2], -links.yaw[first])
            variance = (np.quantile(np.abs(offset), 0.9, 0) / 1.645) ** 2
            excesses.append(np.maximum(variance - np.append(expected, 0), 0) / 2)
    return np.sqrt(np.mean(excesses, 0)) if excesses else np.zeros(3)


def estimate(
    links: Links, sensors: int, growths: Sequence[float], slide: float = np.inf
) -> Noise | None:
    """Estimates the measurement noise, the process noise and the speeds of one class.

    The noise is along and across the heading, or equal in all directions if there is no heading. It
    goes by range and bearing if that fits clearly better.

    Args:
        links: The associations of the class.
        sensors: The number of the model's sensors.
        growths: The candidates for `Noise.growth`, of which the likeliest is taken.
        slide: `Sensor.least_slide`. A box whose size changes by more than twice this may have moved
            its centre by that change alone, so its residual hardly counts.

    Returns:
        The estimate, or None if there are no tracks, or if nothing in them ever moves.
    """
    rows, offset, shares, wander, velocity = residuals(links, _STRIDES)
    if not offset.any() and not velocity.any():
        return None
    middle = take(links, rows[1])
    has_slid = (np.ptp(links.size[rows], axis=0) > 2 * slide).any(1)
    weights = np.where(has_slid, 1e-3, 1) * links.real[rows].prod(0)
    by_sensor = np.einsum("kn,kns->ns", shares, np.eye(sensors)[links.profile[rows]])
    has_yaw = np.isfinite(middle.yaw).all()
    angle = -middle.yaw if has_yaw else 0
    offset = offset / middle.scale[:, None]
    velocity = rotate(velocity / middle.scale[:, None], angle)

    def fit(growth: float, errors: ndarray, *more: ndarray) -> tuple[float, ndarray, float]:
        """Fits variances to the residuals `errors`, for one `growth` of process noise with speed.

        Returns the misfit, the variances, and `growth`. There is a variance for each sensor, for
        the process noise, and for each further regressor in `more`.
        """
        agility = 1 + growth * np.linalg.norm(velocity, axis=1) ** 0.5
        design = np.column_stack([by_sensor, wander * agility**2, *more])
        return *fit_axes(design, errors, weights), growth

    fits = [fit(growth, rotate(offset, angle)) for growth in growths]
    misfit, variances, growth = min(fits, key=lambda fitted: fitted[0])
    noises = variances[middle.profile]
    variances = variances if has_yaw else variances.mean(1, keepdims=True) * [1, 1]
    position, process = variances[:sensors], variances[sensors]
    bearing = np.zeros(sensors)
    if np.isfinite(middle.sight).all():
        squared_range = (middle.sight**2).sum(1, keepdims=True)
        along_sight = rotate(offset, -np.arctan2(middle.sight[:, 1], middle.sight[:, 0]))
        polar_misfit, variances, _ = fit(growth, along_sight, by_sensor * squared_range)
        if polar_misfit < misfit - MIN_MISFIT_GAIN:
            position, process, by_range = np.split(variances, [sensors, sensors + 1])
            position = position + by_range * [np.median(squared_range), 0]
            position = np.maximum(position, position[:, :1] / 100)
            process = np.full(2, process.min())
            bearing = by_range[:, 1]
            noises = (position[middle.profile] + bearing[middle.profile, None] * squared_range) / 2

    # The speeds are what is left of the tracks' velocities once the noise is taken off.
    span = np.ptp(links.time[rows], axis=0)
    velocity_variance = 2 * noises / span[:, None] ** 2
    trust = weights * np.minimum(span / np.median(span), 1) ** 2
    if bearing.any():  # Far objects then say little of their speed.
        trust /= 1 + velocity_variance.mean(1) / (np.quantile(velocity_variance, 0.2) + 1e-300)
    speeds = np.maximum(np.average(velocity**2 - velocity_variance, 0, trust + 1e-12), 0)
    speeds = np.sqrt(speeds if has_yaw else np.full(2, speeds.mean()))
    spreads = np.sqrt(position)
    disagreement = _disagreement(links, spreads)
    return Noise(spreads, np.sqrt(bearing), np.sqrt(process), growth, speeds, disagreement)


def in_sizes(links: Links) -> Float[ndarray, "2"]:
    """Estimates the standard deviations of the log width and log height of the boxes in `links`."""
    rows, offset, shares, _, _ = residuals(links._replace(center=np.log(links.size)), _STRIDES)
    if not offset.any():
        return np.zeros(2)
    before, after = np.diff(links.time[rows], axis=0)
    design = np.column_stack([shares.sum(0), before * after / (before + after)])
    return np.sqrt(fit_axes(design, offset, links.real[rows].prod(0))[1][0])


def in_velocities(links: Links, position_noise: float) -> dict[str, Any]:
    """Estimates the noise of measured velocities, by comparing them with the tracks' movements.

    Args:
        links: The associations of one class and sensor.
        position_noise: The standard deviation of that sensor's measured positions.

    Returns:
        The parameters `velocity_noise` and `velocity_scale`, or none if no velocity was measured.
    """
    rows, *_, velocity = residuals(links, (2,))
    squares = np.square(links.velocity[rows[1]] - velocity).mean(1)
    if not (known := np.isfinite(squares)).any():
        return {}
    from_positions = np.median(2 * position_noise**2 / np.ptp(links.time[rows], axis=0)[known] ** 2)
    total = np.median(squares[known]) / np.log(2)
    at_rest = np.sqrt(max(total - from_positions, total / 4, from_positions / 100))
    typical = np.nanmedian(np.linalg.norm(links.velocity, axis=1))
    return {"velocity_noise": (at_rest, 0), "velocity_scale": max(typical / 3**0.5, at_rest)}


def in_heights(links: Links) -> float:
    """Estimates the noise of the measured z coordinates in `links`, from their steps in tracks.

    The estimate is large on purpose, as in training, since height is only a check on association.
    """
    same = (np.diff(links.track) == 0) & (links.track[1:] >= 0)
    return 2 * float(np.quantile(np.abs(np.append(np.diff(links.center[:, 2])[same], 0)), 0.95))


# What is out of the ordinary: shifts of whole scans, manoeuvres, and echoes.


def _scan_medians(offset: Float[ndarray, "N 2"], layer: ndarray) -> Float[ndarray, "N 2"]:
    """Returns for each residual the median residual of its scan, which shows a common shift.

    A residual, in `offset`, is how far a detection lies off its track's line. `layer` numbers the
    scan of each. The result is zero in scans with too few residuals.
    """
    _, scan, counts = np.unique(layer, return_inverse=True, return_counts=True)
    start = np.cumsum(counts) - counts
    ordered = np.column_stack([axis[np.lexsort((axis, scan))] for axis in offset.T])
    median = (ordered[start + counts // 2] + ordered[start + (counts - 1) // 2]) / 2
    return (median * (counts >= _FEWEST)[:, None])[scan]


def pan(links: Links, interval: float) -> float:
    """Estimates `Motion.pan`, the usual shift of whole scans, as when a camera pans.

    Such shifts make the residuals of different objects in one scan correlated.

    Args:
        links: The associations of one class.
        interval: The seconds between scans.

    Returns:
        The standard deviation of the shift within a second, or 0 if no shift shows clearly.
    """
    rows, offset, *_ = residuals(links)
    sizes = np.linalg.norm(offset, axis=1, keepdims=True)
    if not sizes.any():
        return 0.0
    scan = links.layer[rows[1]]
    order = np.argsort(scan, kind="stable")
    clipped = (offset * np.minimum(1, 4 * np.median(sizes) / (sizes + 1e-300)))[order]
    products = (clipped[1:] * clipped[:-1])[np.diff(scan[order]) == 0]
    shared = products.mean() - 2 * products.std() / products.size**0.5 if len(products) else 0
    return float(np.sqrt(2 * max(shared, 0) / interval))


def manoeuvres(links: Links, noise: Noise, interval: float) -> dict[str, Any]:
    """Estimates the motion model for manoeuvres, from detections far off their track's line.

    It uses only the deviations that the ordinary `noise` cannot explain.

    Args:
        links: The associations of one class.
        noise: The ordinary noise of that class.
        interval: The seconds between scans.

    Returns:
        The parameters `agile_noise`, `fast_velocity` and `manoeuvre_rates`, or none if too few
        residuals show a manoeuvre.
    """
    rows, offset, shares, wander, velocity = residuals(links)
    if len(wander) < _FEWEST:
        return {}
    sensor, scan = links.profile[rows[1]], links.layer[rows[1]]
    squares = ((offset - _scan_medians(offset, scan)) ** 2).mean(1)
    squared_range = np.nan_to_num((links.sight[rows[1]] ** 2).sum(1))
    measured = (noise.position**2).max(1)[sensor] + noise.bearing[sensor] ** 2 * squared_range
    measured += noise.disagreement[:2].max() ** 2
    agile = squares > _BEYOND_NOISE * (shares.sum(0) * measured + wander * noise.process.max() ** 2)
    # An outlier takes its track one way and then back, whereas a manoeuvre changes its course.
    course = np.diff(velocity, axis=0, prepend=velocity[:1], append=velocity[-1:])
    turn = ((course[1:] + course[:-1]) ** 2).mean(1) * np.ptp(links.time[rows], axis=0) ** 2
    agile &= (turn > 4 * squares) & (np.ptp(links.scan[rows], axis=0) <= 4)
    # A residual does not count if a false alarm could easily lie as near, or it spans little time.
    clutter = links.track < 0
    to_clutter, _ = nearest(links.xy[clutter], links.layer[clutter], links.xy[rows[1]], scan)
    agile &= (to_clutter > 3 * np.hypot(*offset.T)) & (wander > np.median(wander) / 10)
    if agile.sum() < _FEWEST:
        return {}
    starts = (agile & ~np.roll(agile, 1)).sum()
    return {
        "agile_noise": np.full(2, np.sqrt(np.mean(squares[agile] / wander[agile]))),
        "fast_velocity": np.full(2, np.sqrt(np.mean(velocity[agile] ** 2))),
        "manoeuvre_rates": np.array([starts / len(agile), starts / agile.sum() / 2]) / interval,
    }


def echo(links: Links, noise: float) -> Float[ndarray, "2"]:
    """Estimates `Sensor.echo`: how often, and how far off, an object is detected a second time.

    An echo is a near neighbour that the object's previous and next scans lack. A real second object
    would stay nearby. Boxes with a heading get no echoes, since non-maximum suppression drops them.

    Args:
        links: The associations of one class and sensor.
        noise: The standard deviation of that sensor's measured positions.

    Returns:
        The share of detections that have an echo, and its spread, `[2]`. Both are 0 without echoes.
    """
    rows = np.flatnonzero((links.track[2:] == links.track[:-2]) & (links.track[2:] >= 0)) + 1
    if len(rows) < 50 or np.isfinite(links.yaw).all():
        return np.zeros(2)
    distances, neighbours = nearest(links.xy, links.layer, links.xy, links.layer, 2)
    before, apart, after = (distances[rows + step, 1] for step in (-1, 0, 1))
    is_fleeting = np.minimum(before, after) > 3 * apart
    echoes = apart[is_fleeting & (apart < 20 * noise)]
    if len(echoes) < max(_LEAST_ECHOES * len(rows), 10):
        return np.zeros(2)
    # Clutter gets commoner with the distance, and echoes rarer. So look at 3 to 5 spreads away.
    spread = np.median(echoes) / 1.177 + noise / 10
    is_stray = is_fleeting | (np.append(links.track, 0)[neighbours[rows, 1]] < 0)
    if (np.abs(apart[is_stray] / spread - 4) < 1).sum() > len(echoes) / 2:
        return np.zeros(2)
    return np.array([(apart < 2 * spread).mean(), spread])
