"""Extracts each class's statistical model from detections and their ground truth.

Every estimate is pulled towards a default by a few imagined samples, so rare classes get sane ones.

Gathers the evidence that `fitting.py` works on, and fits what is special to boxes in images.

Each sensor's view of a scene is matched with the truth, class by class. For boxes in images, the
noise and the motion are then fitted in units of the boxes' heights.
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
from nebp_jax.tracking.links import high_level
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


def _video_spread(errors: Float[ndarray, "N k"], default: float) -> Float[ndarray, " k"]:
    """The root mean square, so that rare large ones count: those are what breaks a track."""
    return np.sqrt(((errors**2).sum(0) + 5 * default**2) / (len(errors) + 5)).clip(_LEAST)


def _quantile(values: Float[ndarray, "N k"], share: float, default: float) -> Float[ndarray, " k"]:
    imagined = np.pad(np.abs(values), ((0, 5), (0, 0)), constant_values=default)
    return np.quantile(imagined, share, 0).clip(_LEAST)


def _video_noise(evidence: Evidence) -> dict[str, Any]:
    found, measured = evidence.pairs()
    errors = _difference(found, measured)
    errors = errors - np.median(errors, 0) if len(errors) else errors  # A bias does no harm.
    squares, weakness = ((errors / _video_spread(errors, 0.02)) ** 2).sum(1), 1 - measured.score
    weak = counts.likeliest_growth(squares, weakness, counts.WEAK_NOISES)
    noise = _video_spread(errors / (1 + weak * weakness[:, None]), 0.02)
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
        "birth_velocity": _video_spread(velocity, 0.5),
        "process_noise": _video_spread(change, 0.5),
        "size_drift": _video_spread(first[:, 2:] / dt**0.5, 0.3),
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
    fitted = _video_noise(evidence) | _motion(evidence, mixed)
    if not wide:
        return fitted | {"weak_noise": 0, "size_drift": (0, 0), "size_noise": (0, 0)}
    pan = fitted["agile_noise" if mixed else "process_noise"].mean() / 10
    sizes = _coordinates(evidence.measurements)[:, 2:]
    spread = _video_spread(sizes - sizes.mean(0), 0.5).prod() ** 0.5 if len(sizes) else 0.5
    return fitted | _IN_ANY_VIDEO | {"size_spread": spread / 2, "pan": pan}


_IMAGINED = 5
_LONG = 4.5
"""Metres. Longer things than a car are not expected to be faster."""
_FURTHEST = 5
"""Match distances, within which an offset is found."""
_VIDEO_PERIOD = 0.25
"""The least, in seconds. A model then serves sequences from one frame a second up."""
_WILD = 8
"""An error over so many times the ninth decile of all is taken for a wrong label."""


@dataclasses.dataclass(frozen=True)
class FittingConfig:
    region: float = 0.0
    """Half the side of the square region of interest around the ego vehicle, in metres.

    With 0 the model has none, except on nuScenes, whose own is 54 m.
    """
    match_distance: float = 2.0
    """A box this near a true one, in metres, is right: the paper's T_dist."""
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
    """Where the data calls for them: noise by range and bearing, and sensors' offsets; in images,
    sizes as evidence, heavy tails and shifts of the whole picture."""


# The estimates for one class, each from its evidence.


def _tame(errors: Float[ndarray, "N 2"], default: float) -> Float[ndarray, "N 2"]:
    """`errors` with NaN for the wild ones, of which a single one could make up a mean square."""
    lengths = np.linalg.norm(errors, axis=1)
    usual = np.nanquantile(lengths, 0.9, method="lower") if np.isfinite(lengths).any() else 0.0
    return np.where(lengths[:, None] > _WILD * max(usual, default), np.nan, errors)


def _spread(
    errors: Float[ndarray, "N 2"], yaw: ndarray | None, default: float, power: int = 2
) -> Float[ndarray, "2"]:
    """Standard deviations along and across `yaw`; the same twice if `yaw` is None or unknown.

    With `power` 1 they come from the mean size of the errors, in which rare large ones count less.
    """
    oriented = yaw is not None and bool(np.isfinite(yaw).all())
    errors = rotate(errors, -yaw) if yaw is not None and oriented else errors
    sizes = np.abs(errors[np.isfinite(errors).all(1)]) * (np.pi / 2) ** (1 - power / 2)
    moment = ((sizes**power).sum(0) + _IMAGINED * default**power) / (len(sizes) + _IMAGINED)
    return (moment if oriented else np.full(2, moment.mean())) ** (1 / power)


def _growth(errors: Float[ndarray, "N 2"], drivers: Float[ndarray, " N"]) -> float:
    choices = 0, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1, 1.5, 2, 3, 4
    return counts.likeliest_growth((errors**2).sum(1) + 1e-6, drivers, choices)


def _noise(evidence: Evidence, config: FittingConfig, mixed: bool) -> dict[str, Any]:
    truth, raw, match, measurements, *_ = evidence
    acceleration = _tame(raw, 1.0)
    jumps = np.isfinite(raw) & np.isnan(acceleration)
    truth = truth.replace(velocity=np.where(jumps, np.nan, _tame(truth.velocity, 3.0)))
    found, measured = truth[match >= 0], measurements[match[match >= 0]]
    speed = np.linalg.norm(truth.velocity, axis=1)
    oriented = config.oriented_noise and bool(np.isfinite(measurements.yaw).all())
    yaw, found_yaw = (truth.yaw, found.yaw) if oriented else (None, None)
    growth = _growth(acceleration, np.sqrt(speed)) if config.oriented_noise else 0.0
    acceleration /= (1 + growth * np.sqrt(speed))[:, None]
    fitted = {
        "position_noise": _spread((measured.center - found.center)[:, :2], found_yaw, 0.3),
        "process_noise": _spread(acceleration, yaw, 1.0),
        "process_noise_growth": growth,
        "birth_velocity": _spread(truth.velocity, yaw, 3.0),
    }
    if mixed:  # The rare regimes take the manoeuvres, and leave the steady one the rest.
        usual = fitted["birth_velocity"], fitted["process_noise"], _least_speed(truth)
        fitted |= counts.rare_regimes(*usual) | {"process_noise": _spread(acceleration, yaw, 1, 1)}
    errors, speed = _tame(measured.velocity - found.velocity, 0.7), speed[match >= 0]
    if np.isfinite(errors).any():
        growth = _growth(errors, speed) if config.oriented_noise else 0.0
        at_rest = _spread(errors / (1 + growth * speed[:, None]), None, 0.7)[0]
        typical = np.nanmedian(np.linalg.norm(measurements.velocity, axis=1))
        fitted["velocity_noise"] = (at_rest, at_rest * growth)
        fitted["velocity_scale"] = max(typical / 3**0.5, at_rest)  # A Cauchy's median is √3 widths.
    return fitted


def _polar(evidence: Evidence) -> dict[str, Any]:
    """Fits noise by range and bearing, if it explains errors clearly better than even noise."""
    found, measured = evidence.pairs()
    sight = evidence.sight[evidence.match[evidence.match >= 0]]
    if len(found) < 10 * _IMAGINED or not np.isfinite(sight).all():
        return {}
    errors, ones = (measured.center - found.center)[:, :2], np.ones(len(found))
    even, _ = counts.fit_axes(ones[:, None], rotate(errors, -np.nan_to_num(found.yaw)), ones)
    errors = rotate(errors, -np.arctan2(*sight.T[::-1]))
    design = np.column_stack([ones, (sight**2).sum(1)])
    misfit, ((_, across), (_, bearing)) = counts.fit_axes(design, errors, ones)
    if misfit > even - counts.CLEARLY or not bearing:
        return {}
    along = _spread(_tame(errors, 0.3)[:, [0, 0]], None, 0.3)[0]
    return {"position_noise": (along, max(across**0.5, along / 10)), "bearing_noise": bearing**0.5}


def _offset(evidence: Evidence) -> Float[ndarray, "2"]:
    """Returns a sensor's usual error if that is larger than its noise, and otherwise zeros."""
    found, measured = evidence.pairs()
    errors = (measured.center - found.center)[:, :2]
    if len(errors) < 10 * _IMAGINED:
        return np.zeros(2)
    usual = np.median(errors, 0)
    return usual * (np.hypot(*usual) > np.median(np.hypot(*(errors - usual).T)))


def _rates(evidence: Evidence, config: FittingConfig, period: float) -> dict[str, Any]:
    truth, _, match, measurements, exposure, interval, scans_left, _ = evidence
    found, real = match >= 0, np.isin(np.arange(len(measurements)), match)
    rates = counts.clutter(measurements.score * config.score_likelihood, real, exposure)
    rates["birth_density"] = (len(np.unique(truth.identity[found])) + 1) / exposure
    rates["birth_density"] *= period / interval
    if config.adaptive_detection:
        scores = measurements.score[match[found]]
        misses = counts.misses_after(truth.identity[found], scans_left[found], scores)
        rates |= counts.presence(misses, period, interval / period) | counts.ONE_MISS
    else:
        p_d = logit((found.sum() + 1) / (len(found) + 2)), 0
        rates |= {"seen_detection": p_d, "hidden_detection": p_d}
    if real.any() and not real.all():
        odds = logits(measurements.score)
        high = high_level(odds[real], bool(measurements.in_image.any()))
        rates["score_levels"] = np.median(odds[~real]), high
    return rates


def _box_gains(evidence: Evidence) -> list[float]:
    """Finds the gains with which running means of height, size and heading fit the truth best."""
    found, measured = evidence.pairs()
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
        tracks, score = track[rows], measured.score[rows]
        weight[tracks] += score
        gain = np.maximum(gains, (score / weight[tracks])[:, None])
        means[:, tracks] += gain * (values[rows] - means[:, tracks])
        errors += np.abs(means[:, tracks] - targets[rows]).sum(1)
    return gains.ravel()[np.add.reduceat(errors, [0, 1, 4], axis=1).argmin(0)].tolist()


def _height(evidence: Evidence) -> dict[str, Any]:
    """Height is only a check on association, so its noise is set wide: at the 95th percentile."""
    truth, (found, measured) = evidence.truth, evidence.pairs()
    errors = (measured.center - found.center)[:, 2]
    steps = np.diff(truth.center[:, 2])[np.diff(truth.identity) == 0] / evidence.period

    def wide(values: ndarray) -> float:
        return float(np.quantile(np.append(np.abs(values), [0.5] * _IMAGINED), 0.95))

    offset = np.median(errors) if len(errors) else 0.0
    return {"height_noise": max(wide(errors - offset), abs(offset), 0.2), "climb": wide(steps)}


def _least_speed(truth: Boxes) -> float:
    """What the size of a class suggests, in m/s, however slow its objects were."""
    lengths = np.fmax(*truth.size[:, :2].T)
    return min(float(np.nanmedian(lengths)), _LONG) if np.isfinite(lengths).any() else _LONG


def _fit_class(
    start: Parameters, evidence: Evidence, model: Model, config: FittingConfig
) -> Parameters:
    clock = counts.clock(evidence.period, _VIDEO_PERIOD * model.in_images * config.time_in_seconds)
    fitted = _rates(evidence, config, clock["period"]) | (clock if config.time_in_seconds else {})
    mixed, wide = model.config.motion_mixture, config.wide_measurements
    if model.in_images:
        return start._replace(**fitted, **fit_in_images(evidence, mixed, wide), motion_vote=(0, 0))
    fitted |= _noise(evidence, config, mixed) | (_polar(evidence) if wide else {})
    if config.filter_boxes:
        fitted["box_gains"] = _box_gains(evidence)
        fitted["least_slide"] = counts.LEAST_SLIDE * np.mean(fitted["position_noise"])
        fitted |= {"heading_memory": 0.9, "motion_vote": (0, 0.7)}
    if config.height_likelihood:
        fitted |= _height(evidence)
    return start._replace(**fitted)


# The model of all classes and sensors.


def _offsets(views: Sequence[View], classes: Sequence[str], distance: float) -> dict[str, ndarray]:
    """Each named sensor's, by its commonest class. They may be several match distances."""
    found = {}
    for name in {view.sensor for view in views} - {""}:
        own = [view for view in views if view.sensor == name]
        each = gather(own, classes, _FURTHEST * distance)
        found[name] = _offset(max(each, key=lambda evidence: (evidence.match >= 0).sum()))
    return found


def _without(offset: Float[ndarray, "2"], view: View) -> View:
    boxes = view.measurements
    return view._replace(measurements=boxes.replace(center=boxes.center - np.append(offset, 0)))


def _reach(scenes: Sequence[Scene]) -> float:
    """Estimates how far from the ego vehicle the sensors see, along x or y. Strays do not count."""
    offsets = [s.detections.center - s.ego[s.detections.frame] for s in scenes if s.ego is not None]
    distances = np.abs(np.vstack([np.zeros((1, 3)), *offsets])[:, :2]).max(1)
    return max(float(np.quantile(distances, 0.995, method="higher")), 1e-6)


def fit_model(
    scenes: Sequence[Scene], classes: Sequence[str], tracker: TrackerConfig, config: FittingConfig
) -> Model:
    """A plain BP tracker for `classes`: from all sensors together, and from each that is named."""
    start = plain_parameters(PlainConfig())._replace(region=config.region or np.inf)
    video, distance = in_images(scenes), config.match_distance
    model = Model(tracker, tuple(classes), stack([start] * len(classes)), in_images=video)
    model = with_region_of(scenes, model.with_join(*tracker.join))
    start = start._replace(region=model.parameters.region[0])
    reach = float(start.region) if np.isfinite(start.region) else _reach(scenes)
    views = [view for scene in scenes for view in views_of(model, scene, reach, distance)]
    offsets = _offsets(views, classes, distance) if config.wide_measurements and not video else {}
    views = [_without(offsets.get(view.sensor, np.zeros(2)), view) for view in views]

    def fit(views: Sequence[View], offset: Any = (0, 0)) -> list[Parameters]:
        own = start._replace(offset=offset)
        return [_fit_class(own, each, model, config) for each in gather(views, classes, distance)]

    model = dataclasses.replace(model, parameters=stack(fit(views)))
    if names := tuple(sorted({view.sensor for view in views} - {""})):
        each = [fit([v for v in views if v.sensor == n], offsets.get(n, (0, 0))) for n in names]
        sensors = stack([stack([own.sensor for own in row]) for row in zip(*each, strict=True)])
        model = dataclasses.replace(model, sensor_names=names, sensor_parameters=sensors)
    return model.widened(video or has_covariances(scenes))
