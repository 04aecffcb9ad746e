"""Relates the detections of a finished run to its tracks, and draws conclusions from that.

`Links` is a table with a row for each measurement, which says what track the measurement joined.
Adaptation estimates a model from this table, without ground truth. `judge_fit` tells from it
whether a model fits the detections.

A track is *lasting* if it has at least `LASTING` detections and its object probably exists. A
measurement that joined no lasting track is *unassociated*, and counts as clutter.
"""

import json
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from nebp_jax.bp.trees import concatenate, take
from nebp_jax.data.geometry import partners
from nebp_jax.method.measurements import logits
from nebp_jax.method.model import Model
from nebp_jax.runtime.step import Trajectories
from nebp_jax.system.types import MAX_SENSORS
from nebp_jax.tracking.preparation import Prepared

LASTING = 3
"""The fewest detections of a lasting track. Fewer may well be clutter that happened to line up."""


class Links(NamedTuple):
    """The associations of a run: a table that links each of N measurements to its track.

    `links_of` makes the table of one scene. `joined` combines such tables and sorts them by track
    and time, which is the order that the functions on tracks expect.

    Args:
        scene: The number of the measurement's scene, `[N]`.
        row: The measurement's row in that scene's detections, `[N]`.
        track: The track that it joined, or -1 if it is unassociated, `[N]`. Only a track of at
            least three detections, whose object probably exists, counts.
        real: The probability that this track's object exists and made this measurement, `[N]`.
        time: The seconds since the start of the scene, `[N]`.
        scan: How many scans its sensor made before this one, `[N]`. Where each object reports at
            its own times, the time in which all report once counts as one scan.
        scans_left: How many scans its sensor made after this one, `[N]`.
        sensor: The number of its sensor within the scene, `[N]`.
        profile: Its sensor's row in the model's `sensor_parameters`, or 0 if it has none, `[N]`.
        label: The number of the class that the detector gave, `[N]`.
        center: The measured position in the fixed frame, `[N, 3]`.
        yaw: The measured heading in radians, `[N]`. It is NaN for a point, and 0 in an image.
        velocity: The measured velocity, or NaN, `[N, 2]`.
        logit: The logit of the score as the detector gave it, `[N]`.
        size: The length and width, or in an image the width and height, `[N, 2]`. NaN for a point.
        scale: The unit of the model's lengths: the box's height in an image, or else 1, `[N]`.
        sight: The position relative to the ego vehicle, or NaN if there is none, `[N, 2]`.
    """

    scene: Int[ndarray, " N"]
    row: Int[ndarray, " N"]
    track: Int[ndarray, " N"]
    real: Float[ndarray, " N"]
    time: Float[ndarray, " N"]
    scan: Int[ndarray, " N"]
    scans_left: Int[ndarray, " N"]
    sensor: Int[ndarray, " N"]
    profile: Int[ndarray, " N"]
    label: Int[ndarray, " N"]
    center: Float[ndarray, "N 3"]
    yaw: Float[ndarray, " N"]
    velocity: Float[ndarray, "N 2"]
    logit: Float[ndarray, " N"]
    size: Float[ndarray, "N 2"]
    scale: Float[ndarray, " N"]
    sight: Float[ndarray, "N 2"]

    @property
    def xy(self) -> Float[ndarray, "N 2"]:
        """The measured x and y of each detection."""
        return self.center[:, :2]

    @property
    def layer(self) -> Int[ndarray, " N"]:
        """A number for each measurement's scan that is unique among all scenes and sensors.

        Consecutive scans of one sensor differ by 1. Other scenes and sensors lie far away.
        """
        stride = 2 * self.scan.max(initial=0) + 2 * LASTING
        return self.scan + stride * (self.scene * MAX_SENSORS + self.sensor)


def _tracks_of_detections(paths: Trajectories | None, count: int) -> tuple[ndarray, ndarray]:
    """Finds the track that each of a scene's `count` detections joined, and how surely.

    Returns the identity of each track, or -1, and the probability that its object exists and made
    the detection. `paths` holds the tracked objects. With None, no detection has a track.
    """
    track, real = np.full(count, -1), np.zeros(count)
    if paths is None:
        return track, real
    hit = paths.detection >= 0
    identity = paths.identity[hit]
    existence = np.zeros(count)  # An object's later detections vouch for its earlier ones.
    np.maximum.at(existence, identity, paths.estimates.existence[hit])
    is_lasting = (np.bincount(identity, minlength=count) >= LASTING) & (existence > 0.5)
    claim = (is_lasting * existence)[identity] * paths.estimates.share[hit]
    order = np.argsort(claim)  # Of several claims on a detection, the strongest is written last.
    rows = paths.detection[hit][order]
    track[rows], real[rows] = np.where(claim > 0, identity, -1)[order], claim[order]
    return track, real


def links_of(prepared: Prepared, paths: Trajectories | None = None) -> Links:
    """Builds the table of associations of one scene.

    Args:
        prepared: The scene.
        paths: The objects that the tracker found in it. With None, all measurements are
            unassociated.

    Returns:
        A row for each measurement, in the order of the scans.
    """
    scene, scans, _, selection = prepared
    rows, scan, _, measurements = selection
    boxes = scene.detections
    track, real = _tracks_of_detections(paths, len(boxes))
    shares = np.eye(MAX_SENSORS, dtype=int)[scans.sensor].T * scans.shares
    scans_made = np.cumsum(shares, 1).astype(int)  # [sensors, scans]
    sensor = scans.sensor[scan]
    return Links(
        scene=np.zeros_like(rows),
        row=rows,
        track=track[rows],
        real=real[rows],
        time=(scene.timestamps[boxes.frame[rows]] - scene.timestamps[0]) / 1e6,
        scan=scans_made[sensor, scan] - 1,
        scans_left=scans_made[sensor, -1] - scans_made[sensor, scan],
        sensor=sensor,
        profile=scans.profile[scan].clip(0),
        label=measurements.label,
        center=boxes.center[rows],
        yaw=np.where(boxes.in_image[rows], 0, boxes.yaw[rows]),
        velocity=boxes.velocity[rows],
        logit=logits(boxes.score[rows]),
        size=boxes.size[rows, :2],
        scale=measurements.box.scale.astype(float),
        sight=measurements.value[:, :2] * (np.nan if scene.ego is None else 1.0),
    )


def joined(by_scene: Sequence[Links]) -> Links:
    """Concatenates the association tables of several scenes, sorted by track and time.

    The tracks are renumbered from 0, so that their numbers are unique across the scenes.
    """
    links = concatenate(by_scene)
    scene = np.repeat(np.arange(len(by_scene)), [len(table.track) for table in by_scene])
    keys = np.where(links.track < 0, -1, links.track * len(by_scene) + scene)
    track = np.unique(np.append(keys, -1), return_inverse=True)[1][:-1] - 1
    return take(links._replace(scene=scene, track=track), np.lexsort((links.time, track)))


def without_flow(links: Links, flow: Float[ndarray, "2"]) -> Links:
    """Removes a common drift at the velocity `flow` from the measured positions in `links`."""
    return links._replace(center=links.center - np.outer(links.time, [*flow, 0]))


class Residuals(NamedTuple):
    """How far detections lie off the line between an earlier and a later detection of their track.

    Such a residual shows the noise as an innovation does, but needs no filter. Its variance is the
    sum of the three measurements' variances times `shares`, plus the variance of the process noise
    times `wander`.

    Args:
        rows: The rows in `Links` of the earlier, the middle and the later detection, `[3, N]`.
        offset: The residual of the middle detection, `[N, 2]`.
        shares: The factor of each of the three measurements' variances, `[3, N]`.
        wander: The factor of the variance of the process noise, in cubed seconds, `[N]`.
        velocity: The mean velocity from the earlier detection to the later one, `[N, 2]`.
    """

    rows: Int[ndarray, "3 N"]
    offset: Float[ndarray, "N 2"]
    shares: Float[ndarray, "3 N"]
    wander: Float[ndarray, " N"]
    velocity: Float[ndarray, "N 2"]


def residuals(links: Links, strides: Sequence[int] = (1,)) -> Residuals:
    """Computes how far detections lie off the line between two other detections of their track.

    Args:
        links: The associations, sorted by track and time.
        strides: For each k in it, every detection is compared with the k-th before and after it.

    Returns:
        A residual for each such triple of detections that spans some time.
    """
    middle = np.arange(len(links.track))
    rows = np.hstack([middle[k:-k] + np.array([[-k], [0], [k]]) for k in strides])
    first, last = links.track[rows[::2]]
    rows = rows[:, (first == last) & (first >= 0) & (np.ptp(links.time[rows], axis=0) > 0)]
    before, after = np.diff(links.time[rows], axis=0)
    start, center, end = links.xy[rows]
    span = before + after
    velocity = (end - start) / span[:, None]
    shares = (np.array([after, span, before]) / span) ** 2
    wander = (before * after) ** 2 / (3 * span)
    return Residuals(rows, center - start - before[:, None] * velocity, shares, wander, velocity)


def is_solid(links: Links) -> Bool[ndarray, " N"]:
    """Tells which rows of `links` belong to a solid track, which is almost surely a real object.

    A track is solid for a sensor that detects it at least six times, and in 80 % of its scans.
    """
    keys = links.track * MAX_SENSORS + links.sensor
    _, first, group, hits = np.unique(keys, True, True, True)
    last_scan = np.zeros(len(first), int)
    np.maximum.at(last_scan, group, links.scan)
    solid = (hits >= 0.8 * (last_scan - links.scan[first] + 1)) & (hits >= 2 * LASTING)
    return solid[group] & (links.track >= 0)


def high_level(logits: Float[ndarray, " N"], in_images: bool) -> float:
    """Returns a typical high value among the score `logits` of true detections, or NaN if empty.

    It is their 90 % quantile. With `in_images` it is their median, since the best scores of many
    image detectors are 1.
    """
    return float(np.quantile(logits, 0.5 if in_images else 0.9)) if len(logits) else np.nan


def score_levels(links: Links, in_images: bool = False) -> tuple[float, float]:
    """Estimates `Calibration.score_levels`, the typical scores of false and of true detections.

    The level of true detections comes from solid tracks. A solid track is one with at least six
    detections and few misses.

    Args:
        links: The associations of a run.
        in_images: Whether the detections are boxes in images.

    Returns:
        The median logit of the unassociated detections, and the `high_level` of solid tracks.
        Either is NaN if there are too few such detections.
    """
    unassociated = links.logit[links.track < 0]
    are_enough = len(unassociated) >= max(20, len(links.logit) / 50)
    low = float(np.median(unassociated)) if are_enough else np.nan
    return low, high_level(links.logit[is_solid(links)], in_images)


# Stitching tracks that broke, as in a manoeuvre that the model could not follow.

_COINCIDENCE = 0.02
"""Two track fragments are joined only if the chance that they are so near by luck is below this."""


def _continuations(links: Links, ends: ndarray, starts: ndarray) -> Int[ndarray, "2 N"]:
    """Pairs the rows where fragments of tracks end with the rows where they start again.

    `links` holds one scene and class. A row of `ends` and a row of `starts` are paired if they lie
    one to three scans apart, are each other's nearest, and are too near for chance.
    """
    xy, layer = links.xy, links.layer
    times = np.unique(links.time[np.append(ends, starts)])
    scans = max(len(times), (links.scan + links.scans_left).max())
    sides = np.ptp(xy, axis=0)
    density = (len(starts) + 1e-9) / scans / (np.maximum(sides, sides.max() / 10).prod() + 1e-300)
    pairs = []
    for gap in range(1, LASTING + 1):
        distance, nearest = partners(xy[ends], layer[ends] + gap, xy[starts], layer[starts])
        sure = density * gap * np.pi * distance**2 < _COINCIDENCE
        pairs.append(np.array([ends[sure], starts[nearest[sure]]]))
        ends, starts = ends[~sure], np.delete(starts, nearest[sure])
    return np.hstack(pairs)


def stitched(links: Links) -> Links:
    """Repairs broken tracks in the association table `links`, and returns the new table.

    Fragments and unassociated detections are joined where one follows another too closely for
    chance. A run of unassociated detections becomes a track by itself if it has at least six.
    """
    continues = (np.diff(links.track) == 0) & (links.track[1:] >= 0)
    is_end, is_start = ~np.append(continues, False), ~np.append(False, continues)
    pairs = [np.flatnonzero(continues) + np.array([[0], [1]])]
    for scene, label in set(zip(links.scene.tolist(), links.label.tolist(), strict=True)):
        rows = np.flatnonzero((links.scene == scene) & (links.label == label))
        ends, starts = np.flatnonzero(is_end[rows]), np.flatnonzero(is_start[rows])
        pairs.append(rows[_continuations(take(links, rows), ends, starts)])
    first, second = np.hstack(pairs)
    graph = coo_array((np.ones(len(first)), (first, second)), (len(links.track),) * 2)
    chain = connected_components(graph, directed=False)[1]
    lasts = (np.bincount(chain, links.track >= 0) > 0) | (np.bincount(chain) >= 2 * LASTING)
    real = np.where(links.track < 0, 1, links.real) * lasts[chain]
    links = links._replace(track=np.where(lasts[chain], chain, -1), real=real)
    return take(links, np.lexsort((links.time, links.track)))


# A constant offset between two sensors, which gives each object one track for each sensor.

_PROBES = 300
"""The most detections of a sensor that are compared with the tracks of the reference sensor."""
_ENOUGH_PROBES = 20
"""An offset needs more than this many detections that agree on it."""


def _position_noise(links: Links) -> float:
    """Estimates the position noise roughly from the tracks in `links`, or NaN if there are none.

    The result is the standard deviation of one coordinate.
    """
    offset = residuals(links).offset
    return float(np.median(np.linalg.norm(offset, axis=1))) / 1.44 if len(offset) else np.nan


def _offset_from(reference: Links, other: Links) -> Float[ndarray, "2"]:
    """Estimates what the sensor of `other` adds to x and y, compared with that of `reference`.

    Both tables hold only associated detections. Each of a sample of the detections in `other`
    proposes its differences from the three nearest reference tracks at its time. The offset is zero
    unless most sampled detections agree on it, and it clearly exceeds the noise.
    """
    noise = np.hypot(_position_noise(reference), _position_noise(other))
    steps = (np.diff(reference.track) == 0) & (np.diff(reference.scan) <= LASTING)
    start, end = (take(reference, np.flatnonzero(steps) + n) for n in (0, 1))
    proposals, origins = [], []
    for row in range(0, len(other.row), len(other.row) // _PROBES + 1):
        now = np.flatnonzero((start.time <= other.time[row]) & (other.time[row] < end.time))
        now = now[(start.scene[now] == other.scene[row]) & (start.label[now] == other.label[row])]
        share = ((other.time[row] - start.time[now]) / (end.time[now] - start.time[now]))[:, None]
        differences = other.xy[row] - (1 - share) * start.xy[now] - share * end.xy[now]
        nearest = np.argsort(np.hypot(*differences.T))[:3]
        proposals += list(differences[nearest])
        origins += [(row, other.track[row], track) for track in start.track[now][nearest]]
    if len(proposals) < _ENOUGH_PROBES or not np.isfinite(noise):
        return np.zeros(2)
    offsets = np.array(proposals)
    tolerance = 3 * noise + 1e-6 * np.ptp(offsets)
    are_near = np.linalg.norm(offsets[:, None] - offsets, axis=2) <= tolerance
    # Objects in a row agree on several offsets. Then the smallest offset is the likeliest.
    popular = np.flatnonzero(are_near.sum(1) >= 0.8 * are_near.sum(1).max())
    agrees = are_near[popular[np.hypot(*offsets[popular].T).argmin()]]
    for _ in range(5):
        offset = np.median(offsets[agrees], 0)
        agrees = np.hypot(*(offsets - offset).T) <= tolerance
    probe, track, reference_track = np.array(origins).T
    is_common = len(set(probe[agrees])) > max(len(set(probe)) / 2, _ENOUGH_PROBES)
    # A single track for each sensor may well be two objects that keep their distance.
    is_proven = len(set(track[agrees])) > 1 or (track == reference_track)[agrees].any()
    return offset if is_common and is_proven and np.hypot(*offset) > 1.5 * noise else np.zeros(2)


def sensor_offsets(links: Links, sensors: int) -> Float[ndarray, "sensors 2"]:
    """Estimates `Sensor.offset`, the constant error that each sensor adds to x and y.

    Args:
        links: The associations, sorted by track and time.
        sensors: The number of the model's sensors, which `links.profile` refers to.

    Returns:
        The offsets from the sensor with the most associated detections, `[sensors, 2]`. An offset
        that the data does not clearly show is zero.
    """
    by_sensor = [take(links, (links.profile == n) & (links.track >= 0)) for n in range(sensors)]
    main = max(by_sensor, key=lambda seen: len(seen.row))
    offsets = [(0.0, 0.0) if seen is main else _offset_from(main, seen) for seen in by_sensor]
    return np.array(offsets)


# Whether a model fits the detections.

_MOST_DETECTIONS = 20_000
"""Scenes are left out of the judgement of a fit until about this many detections remain."""
_MOST_OF_A_SCENE = 100_000
"""A long scene is judged by this many of its first detections, to save time and memory."""
_LEAST_DETECTIONS = 8
"""A share is taken of at least this many detections, so that a few strays decide nothing."""
_ERRATIC = 0.2
"""Tracks are erratic if their residuals exceed this share of the spacing between tracks."""


class ModelFit(NamedTuple):
    """The three signs by which a run shows that its model does not fit the detections.

    A lasting track has at least three detections, and its object probably exists.

    Args:
        unassociated: The share of the best-scored detections that joined no lasting track, for the
            sensor where that share is highest.
        is_cramped: Whether several objects, and all their movements, lie within the model's noise.
            Lengths are then probably in a larger unit than the model's.
        is_erratic: Whether an adapted model has put most detections into tracks that jump about as
            far as they lie apart.
    """

    unassociated: float = 0.0
    is_cramped: bool = False
    is_erratic: bool = False

    @property
    def is_misfit(self) -> bool:
        """Whether the run shows that the model does not fit the detections.

        The signs are that most high-scoring detections joined no track, that all objects lie within
        the model's noise, or that the tracks jump about.
        """
        return self.unassociated > 0.5 or self.is_cramped or self.is_erratic

    @property
    def is_gross_misfit(self) -> bool:
        """Whether the model fits so badly that it is adapted even if the user has chosen it."""
        return self.unassociated > 0.8 or self.is_cramped

    def notice(self, remedy: str) -> str:
        """Returns the text of the warning that the model does not fit. It ends with `remedy`."""
        if self.is_cramped:
            finding = "the model does not fit these detections, which all lie within its noise"
            return f"{finding}. {remedy}"
        if self.is_erratic:
            return (
                "the tracks jump about as far as they lie apart. Unless they are objects at rest, "
                f"each mixes several objects, which these detections do not tell apart. {remedy}"
            )
        return (
            f"{self.unassociated:.0%} of the best-scored detections joined no lasting track. "
            f"Unless they are false alarms, the model does not fit them. {remedy}"
        )


def are_mostly_single(detections: Float[ndarray, " tracks"]) -> bool:
    """Tells from each track's number of `detections` whether most tracks have only one.

    At least 60 % of the tracks, and at least eight, must have a single detection.
    """
    return bool((detections <= 1).sum() >= max(_LEAST_DETECTIONS, 0.6 * len(detections)))


def _unassociated_share(model: Model, links: Links) -> float:
    """Returns the share of high-scoring detections that joined no track, for the worst sensor.

    It uses the best-scored quarter of each sensor's detections. A scene without objects has only
    false alarms, which rightly join no track. So a detection is left out if its score is low by the
    levels of training. The exception is a run in which every score is very low, since the detector
    may then use another scale.

    A scene counts only if it has three scans, or nine where each object reports at its own times.
    """
    levels = np.asarray(model.parameters.score_levels)[links.label]
    offset, slope = np.asarray(model.parameters.score_map)[links.label].T
    margin = np.where(levels.any(1), offset + slope * links.logit - levels.mean(1), 1)
    is_counted = (margin > 0) | (margin.max(initial=-np.inf) < -1)
    least_scans = LASTING * (3 if np.asarray(model.parameters.sweep).any() else 1)
    is_long_enough = links.scan + links.scans_left + 1 >= least_scans
    shares = [0.0]
    for sensor in np.unique(links.sensor[is_long_enough]):
        rows = is_long_enough & (links.sensor == sensor)
        least = np.sort(links.logit[rows])[-max(_LEAST_DETECTIONS, rows.sum() // 4) :][0]
        best = rows & is_counted & (links.logit >= least)
        shares.append((links.track[best] < 0).sum() / max(best.sum(), _LEAST_DETECTIONS))
    return float(max(shares))


def _is_cramped(model: Model, by_scene: Sequence[Links]) -> bool:
    """Tells whether the detections span so little space that their unit must be wrong.

    That is so if every scene with several objects spans less than twice the model's position noise.
    """
    crowded = [links for links in by_scene if len(links.time) > 1.5 * len(set(links.time))]
    extents = (np.ptp(links.center, axis=0).max() / links.scale.max() for links in crowded)
    return bool(max(extents, default=np.inf) < 2 * np.min(model.parameters.position_noise))


def _is_erratic(links: Links) -> bool:
    """Tells whether the tracks of one scene jump about by a good part of their spacing.

    A box that changes its length may move its centre by half of that change, which does not count.
    """
    rows, offsets, *_ = residuals(links)
    if len(offsets) <= len(links.track) / 4:
        return False
    tracked = take(links, links.track >= 0)
    spacing = tracked.center.std(0).max() * np.sqrt(12 * len(set(tracked.layer)) / len(tracked.row))
    slides = np.nan_to_num(np.ptp(links.size[rows, 0], axis=0)) / 2
    return bool(np.median(np.hypot(*offsets.T) - slides) > _ERRATIC * spacing)


def _expects_the_clutter(model: Model, links: Links) -> bool:
    """Tells whether a run found good tracks, and about as much clutter as `model` expects.

    Good tracks are long and have few misses. `links` is the table of detections and of the tracks
    that they joined.
    """
    sensor = take(model.parameters.sensor, np.unique(links.label))
    scans = len(set(links.layer))
    area = np.ptp(links.xy, axis=0).prod()
    expected = np.sum(area * sensor.clutter_density + sensor.clutter_patches[..., 3].sum(1))
    are_long = is_solid(links).sum() > (links.track.max() + 1) * min(scans / 2, 25)
    return are_long and (links.track < 0).sum() < 2 * expected * scans


def fit_evidence(prepared: Prepared, paths: Trajectories) -> Links:
    """Tabulates which track each measurement of a scene joined, to judge the model's fit.

    Args:
        prepared: The scene. Of a long scene, only the start is used.
        paths: The objects that the tracker found in it. Only the declared objects are used.

    Returns:
        The associations of the scene's first 100,000 measurements.
    """
    start = take(prepared.selection, slice(_MOST_OF_A_SCENE))
    is_used = paths.estimates.declared & (paths.scan <= start.scan.max(initial=0))
    return links_of(prepared._replace(selection=start), take(paths, is_used))


def judge_fit(model: Model, by_scene: Sequence[Links]) -> ModelFit:
    """Judges how well a model has explained the detections of a run.

    Args:
        model: The model that was run.
        by_scene: The associations of each scene, from `fit_evidence`.

    Returns:
        The signs of a misfit.
    """
    stride = sum(len(links.track) for links in by_scene) // _MOST_DETECTIONS + 1
    links = joined(by_scene[::stride])
    model_fit = ModelFit(_unassociated_share(model, links), _is_cramped(model, by_scene))
    is_untrained = np.abs(model.parameters.score_levels).sum(1)[links.label] == 0
    if not (is_untrained.any() and "adapted_to" in json.loads(model.trained_on)):
        return model_fit
    # An adapted model can explain any detections, by a great deal of clutter or by a huge noise.
    # The clutter is believed if good tracks were found in it. The noise shows as erratic tracks.
    if is_untrained.all() and _expects_the_clutter(model, links):
        model_fit = model_fit._replace(unassociated=0.0)
    scenes = (take(links, is_untrained & (links.scene == n)) for n in np.unique(links.scene))
    return model_fit._replace(is_erratic=any(map(_is_erratic, scenes)))
