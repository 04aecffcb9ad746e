"""Fits each class's statistical model to detections and their ground truth.

First each sensor's view of each scene is matched with the truth, class by class. The noise, the
motion and the rates are then estimated from those matches. For boxes in images, lengths count in
heights of the box.

Every estimate is pulled towards a default by a few imagined samples, so that rare classes get
sensible values too.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray
from scipy.special import logit

from nebp_jax.data.conventions import kinematics
from nebp_jax.data.geometry import rotate
from nebp_jax.data.scene import Boxes, Scene, has_covariances, in_images
from nebp_jax.extensions import counts
from nebp_jax.method.measurements import logits, with_region_of
from nebp_jax.method.model import Model, Parameters, TrackerConfig, stack
from nebp_jax.method.plain import PlainConfig, plain_parameters
from nebp_jax.method.scans import sensor_keys
from nebp_jax.metrics.matching import match_frames
from nebp_jax.metrics.protocol import end_to_end
from nebp_jax.tracking.links import high_level
from nebp_jax.tracking.preparation import prepare

_IMAGINED = 5
"""The number of imagined samples at the default value that each estimate includes."""
_WILD = 8
"""An error over this many times the 90 % quantile of all errors is taken for a wrong label."""
_LONG = 4.5
"""The length of a car, in metres. Longer objects are not expected to be faster than a car."""
_FURTHEST = 5
"""The largest offset of a sensor that can be found, in match distances."""
CALM = 1 / 8
"""The process noise outside manoeuvres, as a share of the root mean square acceleration."""
_VIDEO_PERIOD = 0.25
"""The shortest period of a video model, in seconds. It then serves from one frame a second up."""
_SPAN = 0.3
"""The seconds over which motion in video is measured. Over less, labels show only their jitter."""
_LEAST = 0.004
"""The smallest spread that is fitted to boxes in images."""
_IN_ANY_VIDEO = {"tails": counts.TAILS, "edge_margin": 0.01, "confusion": 0.1}
"""Fixed parameters of video models. Data with one class and uncut boxes could not show them."""
_FAST = 3, 1
"""The least `fast_velocity` in video along x and y, in heights a second.

Data without fast objects must not teach that there are none.
"""

Planar = Float[ndarray, "N 2"]
"""A vector in the plane for each box, such as an error or an acceleration."""
Fitted = dict[str, Any]
"""Fitted values of one class, by the names of `Parameters`."""


@dataclasses.dataclass(frozen=True)
class FittingConfig:
    """The settings for fitting the statistical model. Each field is a flag of `train.py`."""

    region: float = 0.0
    """Half the side of the square region of interest around the ego vehicle, in metres.

    With 0 the model has no region, except on nuScenes, where it is 54 m.
    """
    match_distance: float = 2.0
    """A box this near a true box, in metres, counts as right: the paper's T_dist."""
    score_likelihood: bool = True
    """Weigh each measurement by the likelihood ratio of its score."""
    oriented_noise: bool = True
    """Noise and the velocity prior differ along and across the heading, and grow with speed."""
    adaptive_detection: bool = True
    """An object is seen or hidden, and its chances of detection depend on its usual score."""
    filter_boxes: bool = True
    """Filter height, size and heading along the track."""
    time_in_seconds: bool = True
    """Survival, misses and histories go by time, not frames."""
    height_likelihood: bool = True
    """Height enters association, where it is given."""
    wide_measurements: bool = True
    """Use the wide measurement model where the data calls for it: noise by range and bearing, and
    sensors' offsets; in images, sizes as evidence, heavy tails and shifts of the whole picture."""


# Matching measurements with the truth.


class View(NamedTuple):
    """One scene as one sensor saw it.

    Args:
        sensor: The sensor's name, or "" if it has none.
        truth: The true boxes at the times of its scans, sorted by track and time.
        acceleration: The acceleration of each true box.
        scans_left: For each true box, the number of later scans that the sensor made.
        measurements: The sensor's measurements.
        sight: The vector from the ego vehicle to each measurement; NaN if its place is unknown.
        times: The time of each scan, in seconds.
        area: The area that the sensor watches, in square metres or squared heights of a box.
    """

    sensor: str
    truth: Boxes
    acceleration: Float[ndarray, "truth 2"]
    scans_left: Int[ndarray, " truth"]
    measurements: Boxes
    sight: Float[ndarray, "measurements 2"]
    times: Float[ndarray, " scans"]
    area: float


class Evidence(NamedTuple):
    """The true boxes and the measurements of one class, and which of them match.

    They are gathered over several views. A view is one scene as one sensor saw it.

    Args:
        truth: The true boxes, sorted by track and time.
        acceleration: The acceleration of each true box.
        scans_left: For each true box, the number of later scans in its view.
        match: For each true box, the row of its measurement, or -1 if it was missed.
        measurements: The measurements.
        sight: The vector from the ego vehicle to each measurement; NaN if its place is unknown.
        exposure: The watched area, summed over all scans.
        period: The median of the seconds between scans.
    """

    truth: Boxes
    acceleration: Float[ndarray, "truth 2"]
    scans_left: Int[ndarray, " truth"]
    match: Int[ndarray, " truth"]
    measurements: Boxes
    sight: Float[ndarray, "measurements 2"]
    exposure: float
    period: float

    def pairs(self) -> tuple[Boxes, Boxes]:
        """Returns the matched true boxes and measurements, as two tables whose rows correspond.

        Returns:
            The true boxes that were detected, and the measurement of each.
        """
        return self.truth[self.match >= 0], self.measurements[self.match[self.match >= 0]]


def _views_of(model: Model, scene: Scene, region: float, distance: float) -> Iterator[View]:
    """Yields the true boxes and the measurements of a labelled `scene`, for each sensor.

    Only the detections that `model` would use count as measurements.

    The sensors watch up to `region` metres from the ego vehicle along x and y. Without an ego
    vehicle they watch the extent of the detections, with a margin of twice the match `distance`.
    """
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
        measured = detections[scans.sensor[selection.scan] == number]
        seen = inside & np.isin(truth.frame, frames)
        name = sensor_keys(model, measured.sensor[:1])[0] if measured else ""
        left = len(frames) - np.searchsorted(frames, truth.frame[seen], "right")
        times = scene.timestamps[frames] / 1e6
        sight = (measured.center - ego[measured.frame])[:, :2]
        yield View(name, truth[seen], acceleration[seen], left, measured, sight, times, area)


def _gather(views: Sequence[View], classes: Sequence[str], distance: float) -> Iterator[Evidence]:
    """Yields for each class its true boxes and measurements, matched within `distance`.

    They are gathered from all `views`, each of which is one scene as one sensor saw it.
    """
    lengths = [1 + np.append(v.truth.frame, v.measurements.frame).max(initial=0) for v in views]
    truth = end_to_end([view.truth for view in views], lengths)
    detections = end_to_end([view.measurements for view in views], lengths)
    acceleration = np.concatenate([view.acceleration for view in views])
    scans_left = np.concatenate([view.scans_left for view in views])
    sight = np.concatenate([view.sight for view in views])
    exposure = sum(view.area * len(view.times) for view in views)
    intervals = np.concatenate([np.diff(view.times) for view in views])
    period = float(np.median(intervals)) if len(intervals) else 0.5
    for name in classes:
        true, detected = truth.has_label([name]), detections.has_label([name])
        match = np.full(true.sum(), -1)
        i, j = match_frames(truth[true], detections[detected], distance)
        match[i] = j
        of_truth = truth[true], acceleration[true], scans_left[true], match
        yield Evidence(*of_truth, detections[detected], sight[detected], exposure, period)


# The noise and the motion of boxes in images.


def _coordinates(boxes: Boxes) -> Float[ndarray, "N 4"]:
    """Returns x, y, the log width and the log height of `boxes` in an image."""
    return np.hstack([boxes.center[:, :2], np.log(boxes.size[:, :2])])


def _difference(first: Boxes, second: Boxes) -> Float[ndarray, "N 4"]:
    """Returns the differences between pairs of image boxes, as `second` minus `first`.

    The columns are x and y, in units of the height of `second`, then log width and log height.
    """
    return (_coordinates(second) - _coordinates(first)) / second.size[:, 1:2] ** [1, 1, 0, 0]


def _video_spread(errors: Float[ndarray, "N k"], default: float) -> Float[ndarray, " k"]:
    """Returns the root mean square of each column of `errors`, pulled towards `default`.

    Rare large errors count fully, since they are what breaks a track.
    """
    squares = (errors**2).sum(0) + _IMAGINED * default**2
    return np.sqrt(squares / (len(errors) + _IMAGINED)).clip(_LEAST)


def _quantile(values: Float[ndarray, "N k"], share: float) -> Float[ndarray, " k"]:
    """Returns the quantile `share` of the absolute `values` in each column.

    A few imagined values of 0.5 are added, so that little data gives a sensible result.
    """
    padded = np.pad(np.abs(values), ((0, _IMAGINED), (0, 0)), constant_values=0.5)
    return np.quantile(padded, share, 0).clip(_LEAST)


def _video_motion(evidence: Evidence, mixed: bool) -> Fitted:
    """Fits the motion of boxes in images, from two steps in a row of each true object.

    Walkers, dancers and cars differ far more than one object does from time to time. With `mixed`,
    objects switch between a calm and an agile motion model. So both models are made common, and
    switches rare.
    """
    truth, lag = evidence.truth, max(round(_SPAN / evidence.period), 1)
    dt = lag * evidence.period
    rows = np.arange(max(len(truth) - 2 * lag, 0))
    rows = rows[truth.identity[rows] == truth.identity[rows + 2 * lag]]
    frames = truth.frame[rows + 2 * lag] - truth.frame[rows]
    rows = rows[frames == frames.min(initial=np.iinfo(int).max)]  # The other rows span a gap.
    first, second = (_difference(truth[rows + n], truth[rows + n + lag]) for n in (0, lag))
    velocity = first[:, :2] / dt
    # White acceleration of strength q changes the mean velocity by a variance of 2 q² dt / 3.
    noise = _video_spread((second - first)[:, :2] / dt / (2 * dt / 3) ** 0.5, 0.5)
    fitted = {"size_drift": _video_spread(first[:, 2:] / dt**0.5, 0.3)}
    if not mixed:
        return fitted | {"birth_velocity": _video_spread(velocity, 0.5), "process_noise": noise}
    return fitted | {
        "birth_velocity": _quantile(velocity, 0.68),
        "fast_velocity": np.maximum(_quantile(velocity, 0.99), _FAST),
        "process_noise": CALM * noise,
        "agile_noise": noise,
        "manoeuvre_rates": (0.05, 0.05),
        "rare_shares": (0.3, 0.02),
    }


def fit_in_images(evidence: Evidence, mixed: bool, wide: bool) -> Fitted:
    """Fits the noise and the motion of one class of boxes in images.

    Args:
        evidence: The true boxes and the measurements of the class.
        mixed: Whether objects switch between several motion models.
        wide: Whether to use the extended measurement model, which adds box sizes as evidence, heavy
            tails and shifts of the whole picture. Without it, only the position of a box is
            measured, and its errors are normal.

    Returns:
        The fitted values, by the names of the parameters.
    """
    true, measured = evidence.pairs()
    errors = _difference(true, measured)
    errors = errors - np.median(errors, 0) if len(errors) else errors  # A bias does no harm.
    squares, weakness = ((errors / _video_spread(errors, 0.02)) ** 2).sum(1), 1 - measured.score
    weak = counts.likeliest_growth(squares, weakness, counts.WEAK_NOISES)
    noise = _video_spread(errors / (1 + weak * weakness[:, None]), 0.02)
    fitted = _video_motion(evidence, mixed)
    fitted |= {"position_noise": noise[:2], "motion_vote": (0, 0)}
    if not wide:
        return fitted | {"weak_noise": 0, "size_drift": (0, 0), "size_noise": (0, 0)}
    sizes = _coordinates(evidence.measurements)[:, 2:]
    spread = _video_spread(sizes - sizes.mean(0), 0.5).prod() ** 0.5 if len(sizes) else 0.5
    fitted |= {"weak_noise": weak, "size_noise": noise[2:], "size_spread": spread / 2}
    fitted["pan"] = fitted["agile_noise" if mixed else "process_noise"].mean() / 10
    return fitted | _IN_ANY_VIDEO


# The estimates for one class of 3-D boxes or points, and the rates of any class.


def _tame(errors: Planar, default: float) -> Planar:
    """Replaces gross outliers among `errors` by NaN, since one could ruin a mean square.

    An outlier exceeds `_WILD` times both the 90 % quantile of the errors and the `default` spread.
    """
    lengths = np.linalg.norm(errors, axis=1)
    usual = np.nanquantile(lengths, 0.9, method="lower") if np.isfinite(lengths).any() else 0.0
    return np.where(lengths[:, None] > _WILD * max(usual, default), np.nan, errors)


def _spread(errors: Planar, yaw: ndarray | None, default: float, power: int = 2) -> ndarray:
    """Estimates the standard deviations of `errors` along and across `yaw`, as an array of two.

    Both are the same if `yaw` is None or unknown, and both are pulled towards `default`. With
    `power` 1 they come from the mean size of the errors, in which rare large errors count less.
    """
    oriented = yaw is not None and bool(np.isfinite(yaw).all())
    errors = rotate(errors, -yaw) if yaw is not None and oriented else errors
    sizes = np.abs(errors[np.isfinite(errors).all(1)]) * (np.pi / 2) ** (1 - power / 2)
    moment = ((sizes**power).sum(0) + _IMAGINED * default**power) / (len(sizes) + _IMAGINED)
    return (moment if oriented else np.full(2, moment.mean())) ** (1 / power)


def _growth(errors: Planar, drivers: Float[ndarray, " N"]) -> float:
    """Estimates how fast the size of `errors` grows with a quantity such as speed, in `drivers`.

    Returns the likeliest g, where the standard deviation is proportional to 1 + g * `drivers`.
    """
    choices = 0, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1, 1.5, 2, 3, 4
    return counts.likeliest_growth((errors**2).sum(1) + 1e-6, drivers, choices)


def _noise(evidence: Evidence, config: FittingConfig, mixed: bool) -> Fitted:
    """Fits the noise of measured positions and velocities, and the motion, of one class.

    `evidence` holds the class's true boxes and the measurements that match them. With `mixed`,
    separate motion models cover the manoeuvres, so the ordinary process noise is fitted to give
    rare large accelerations less weight.
    """
    acceleration = _tame(evidence.acceleration, 1.0)
    jumps = np.isfinite(evidence.acceleration) & np.isnan(acceleration)
    velocity = np.where(jumps, np.nan, _tame(evidence.truth.velocity, 3.0))
    truth = evidence.truth.replace(velocity=velocity)
    true, measured = evidence._replace(truth=truth).pairs()
    speed = np.linalg.norm(truth.velocity, axis=1)
    oriented = config.oriented_noise and bool(np.isfinite(evidence.measurements.yaw).all())
    yaw, yaw_of_pairs = (truth.yaw, true.yaw) if oriented else (None, None)
    growth = _growth(acceleration, np.sqrt(speed)) if config.oriented_noise else 0.0
    acceleration /= (1 + growth * np.sqrt(speed))[:, None]
    fitted = {
        "position_noise": _spread((measured.center - true.center)[:, :2], yaw_of_pairs, 0.3),
        "process_noise": _spread(acceleration, yaw, 1.0),
        "process_noise_growth": growth,
        "birth_velocity": _spread(truth.velocity, yaw, 3.0),
    }
    if mixed:
        # However slow the objects were, they may move by their own length in a second.
        lengths = np.fmax(*truth.size[:, :2].T)
        least = min(float(np.nanmedian(lengths)), _LONG) if np.isfinite(lengths).any() else _LONG
        fitted |= counts.rare_regimes(fitted["birth_velocity"], fitted["process_noise"], least)
        fitted["process_noise"] = _spread(acceleration, yaw, 1, power=1)
    errors, speed = _tame(measured.velocity - true.velocity, 0.7), speed[evidence.match >= 0]
    if np.isfinite(errors).any():
        growth = _growth(errors, speed) if config.oriented_noise else 0.0
        at_rest = _spread(errors / (1 + growth * speed[:, None]), None, 0.7)[0]
        typical = np.nanmedian(np.linalg.norm(evidence.measurements.velocity, axis=1))
        fitted["velocity_noise"] = (at_rest, at_rest * growth)
        # The median length of a Cauchy vector in the plane is √3 times its width.
        fitted["velocity_scale"] = max(typical / 3**0.5, at_rest)
    return fitted


def _polar(evidence: Evidence) -> Fitted:
    """Fits position noise in range and bearing, as a radar has, to one class's matched boxes.

    Returns no parameters unless that fits clearly better than noise that is the same everywhere.
    """
    true, measured = evidence.pairs()
    sight = evidence.sight[evidence.match[evidence.match >= 0]]
    if len(true) < 10 * _IMAGINED or not np.isfinite(sight).all():
        return {}
    errors, ones = (measured.center - true.center)[:, :2], np.ones(len(true))
    even, _ = counts.fit_axes(ones[:, None], rotate(errors, -np.nan_to_num(true.yaw)), ones)
    errors = rotate(errors, -np.arctan2(*sight.T[::-1]))
    misfit, variances = counts.fit_axes(np.column_stack([ones, (sight**2).sum(1)]), errors, ones)
    across, bearing = variances[:, 1]  # Across the line of sight: at no range, and its growth.
    if misfit > even - counts.MIN_MISFIT_GAIN or not bearing:
        return {}
    along = _spread(_tame(errors, 0.3)[:, [0, 0]], None, 0.3)[0]
    return {"position_noise": (along, max(across**0.5, along / 10)), "bearing_noise": bearing**0.5}


def _rates(evidence: Evidence, config: FittingConfig, period: float) -> Fitted:
    """Fits the rates of clutter, births and detection, and the typical scores, of one class.

    `evidence` holds the class's true boxes and the measurements that match them. The rates are per
    `period`, which is the model's time step in seconds.
    """
    truth, match, measurements = evidence.truth, evidence.match, evidence.measurements
    detected, is_true = match >= 0, np.isin(np.arange(len(measurements)), match)
    rates = counts.clutter(measurements.score * config.score_likelihood, is_true, evidence.exposure)
    births = (len(np.unique(truth.identity[detected])) + 1) / evidence.exposure
    rates["birth_density"] = births * (period / evidence.period)
    if config.adaptive_detection:
        scores, scans_left = measurements.score[match[detected]], evidence.scans_left[detected]
        misses = counts.misses_after(truth.identity[detected], scans_left, scores)
        rates |= counts.presence(misses, period, evidence.period / period) | counts.ONE_MISS
    else:
        log_odds = logit((detected.sum() + 1) / (len(detected) + 2))
        rates["seen_detection"] = rates["hidden_detection"] = log_odds, 0
    if is_true.any() and not is_true.all():
        odds = logits(measurements.score)
        high = high_level(odds[is_true], bool(measurements.in_image.any()))
        rates["score_levels"] = np.median(odds[~is_true]), high
    return rates


def _box_gains(evidence: Evidence) -> list[float]:
    """Chooses the gains of the running means that smooth a track's z, size and heading.

    Each is the gain whose mean comes nearest to the ground truth. `evidence` holds the class's true
    boxes and the measurements that match them.
    """
    true, measured = evidence.pairs()
    _, starts, track = np.unique(true.identity, return_index=True, return_inverse=True)
    age = np.arange(len(true)) - starts[track]
    gains = np.array([1, 0.85, 0.7, 0.55, 0.4, 0.3, 0.2, 0.1, 0.05])[:, None, None]

    def parts(boxes: Boxes) -> Float[ndarray, "N 6"]:
        """Returns each box's z, its three sizes, and the cosine and sine of twice its heading."""
        axis = [np.cos(2 * boxes.yaw), np.sin(2 * boxes.yaw)]
        return np.nan_to_num(np.column_stack([boxes.center[:, 2], boxes.size, *axis]))

    values, targets = parts(measured), parts(true)
    means, weight = np.zeros((len(gains), len(starts), 6)), np.full(len(starts), 1e-9)
    errors = np.zeros((len(gains), 6))
    for rows in np.split(np.argsort(age), np.cumsum(np.bincount(age))[:-1]):  # One age at a time.
        tracks, score = track[rows], measured.score[rows]
        weight[tracks] += score
        gain = np.maximum(gains, (score / weight[tracks])[:, None])
        means[:, tracks] += gain * (values[rows] - means[:, tracks])
        errors += np.abs(means[:, tracks] - targets[rows]).sum(1)
    return gains.ravel()[np.add.reduceat(errors, [0, 1, 4], axis=1).argmin(0)].tolist()


def _height(evidence: Evidence) -> Fitted:
    """Fits the noise of measured heights in `evidence`, and how fast true heights change.

    Height is only a check on association, so both are set high, at the 95th percentile.
    """
    true, measured = evidence.pairs()
    errors = (measured.center - true.center)[:, 2]
    same_track = np.diff(evidence.truth.identity) == 0
    climbs = np.diff(evidence.truth.center[:, 2])[same_track] / evidence.period

    def wide(values: ndarray) -> float:
        return float(np.quantile(np.append(np.abs(values), [0.5] * _IMAGINED), 0.95))

    offset = np.median(errors) if len(errors) else 0.0
    return {"height_noise": max(wide(errors - offset), abs(offset), 0.2), "climb": wide(climbs)}


def _fit_class(evidence: Evidence, model: Model, config: FittingConfig) -> Fitted:
    """Fits the parameters of one class to its true boxes and measurements, in `evidence`.

    The settings in `config` and `model` decide which parameters are fitted.
    """
    least_period = _VIDEO_PERIOD if model.in_images and config.time_in_seconds else 0.0
    clock = counts.clock(evidence.period, least_period)
    fitted = _rates(evidence, config, clock["period"]) | (clock if config.time_in_seconds else {})
    mixed, wide = model.config.motion_mixture, config.wide_measurements
    if model.in_images:
        return fitted | fit_in_images(evidence, mixed, wide)
    fitted |= _noise(evidence, config, mixed) | (_polar(evidence) if wide else {})
    if config.filter_boxes:
        fitted["box_gains"] = _box_gains(evidence)
        fitted["least_slide"] = counts.LEAST_SLIDE * np.mean(fitted["position_noise"])
        fitted |= {"heading_memory": 0.9, "motion_vote": (0, 0.7)}
    return fitted | _height(evidence) if config.height_likelihood else fitted


# The model of all classes and sensors.


def _offset(views: Sequence[View], classes: Sequence[str], distance: float) -> Float[ndarray, "2"]:
    """Estimates the constant error in x and y of one sensor's measurements, against the truth.

    `views` holds that sensor's measurements and true boxes in each scene. The class with the most
    matches is used. The result is zero unless the error exceeds the noise.
    """
    by_class = (evidence.pairs() for evidence in _gather(views, classes, _FURTHEST * distance))
    true, measured = max(by_class, key=lambda pairs: len(pairs[0]))
    errors = (measured.center - true.center)[:, :2]
    if len(errors) < 10 * _IMAGINED:
        return np.zeros(2)
    usual = np.median(errors, 0)
    return usual * (np.hypot(*usual) > np.median(np.hypot(*(errors - usual).T)))


def _without(offset: Float[ndarray, "2"], view: View) -> View:
    """Subtracts a sensor's constant `offset` from its measurements of one scene, in `view`."""
    boxes = view.measurements
    return view._replace(measurements=boxes.replace(center=boxes.center - np.append(offset, 0)))


def _reach(scenes: Sequence[Scene]) -> float:
    """Estimates how far from the ego vehicle the sensors see, along x or y.

    The farthest 0.5 % of the detections are ignored as outliers.
    """
    offsets = [s.detections.center - s.ego[s.detections.frame] for s in scenes if s.ego is not None]
    distances = np.abs(np.vstack([np.zeros((1, 3)), *offsets])[:, :2]).max(1)
    return max(float(np.quantile(distances, 0.995, method="higher")), 1e-6)


def fit_model(
    scenes: Sequence[Scene], classes: Sequence[str], tracker: TrackerConfig, config: FittingConfig
) -> Model:
    """Fits plain BP, the tracker without networks, to labelled scenes.

    Args:
        scenes: Scenes with detections and ground truth.
        classes: The names of the classes to track.
        tracker: The design of the filter.
        config: The settings that say which parts of the statistical model are fitted.

    Returns:
        The model. Its parameters come from all sensors together, and each named sensor also gets a
        measurement model of its own.
    """
    start = plain_parameters(PlainConfig())._replace(region=config.region or np.inf)
    video, distance = in_images(scenes), config.match_distance
    model = Model(tracker, tuple(classes), stack([start] * len(classes)), in_images=video)
    model = with_region_of(scenes, model.with_join(*tracker.join))
    start = start._replace(region=model.parameters.region[0])
    reach = float(start.region) if np.isfinite(start.region) else _reach(scenes)
    views = [view for scene in scenes for view in _views_of(model, scene, reach, distance)]
    names = tuple(sorted({view.sensor for view in views} - {""}))

    def of_sensor(name: str) -> list[View]:
        return [view for view in views if view.sensor == name]

    def fit(views: Sequence[View], offset: ndarray) -> list[Parameters]:
        """Fits each class's parameters to `views`, and records their sensor's `offset`."""
        by_class = (_fit_class(e, model, config) for e in _gather(views, classes, distance))
        return [start._replace(offset=offset, **fitted) for fitted in by_class]

    offsets = {name: np.zeros(2) for name in ("", *names)}
    if config.wide_measurements and not video:
        offsets |= {name: _offset(of_sensor(name), classes, distance) for name in names}
    views = [_without(offsets[view.sensor], view) for view in views]
    model = model.replace(parameters=stack(fit(views, offsets[""])))
    if names:
        by_class = zip(*(fit(of_sensor(name), offsets[name]) for name in names), strict=True)
        sensors = stack([stack([parameters.sensor for parameters in row]) for row in by_class])
        model = model.replace(sensor_names=names, sensor_parameters=sensors)
    return model.widened(video or has_covariances(scenes))
