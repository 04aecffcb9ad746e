"""What a run says of its measurements: the objects that they joined, breaks, and sensor offsets.

Tells from a run whether its model fits the detections.
"""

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
"""An object with fewer detections may well be clutter that happened to line up."""


class Links(NamedTuple):
    """A run's associations, with a row for each measurement. `joined` sorts by track and time."""

    scene: Int[ndarray, " N"]
    row: Int[ndarray, " N"]
    """Its row in that scene's detections."""
    track: Int[ndarray, " N"]
    """The lasting object that it joined, or -1 if it is unassociated."""
    real: Float[ndarray, " N"]
    """The probability that this object exists, and that this measurement is its own."""
    time: Float[ndarray, " N"]
    scan: Int[ndarray, " N"]
    """How many scans its sensor made before this one. A whole sweep counts as one scan."""
    scans_left: Int[ndarray, " N"]
    """How many it made afterwards."""
    sensor: Int[ndarray, " N"]
    profile: Int[ndarray, " N"]
    """These two are as in `Scan`, but with 0 for a sensor without a profile."""
    label: Int[ndarray, " N"]
    """The class that the detector gave."""
    center: Float[ndarray, "N 3"]
    yaw: Float[ndarray, " N"]
    velocity: Float[ndarray, "N 2"]
    logit: Float[ndarray, " N"]
    """The logit of the score as the detector gave it."""
    size: Float[ndarray, "N 2"]
    scale: Float[ndarray, " N"]
    """As `Box.scale`."""
    sight: Float[ndarray, "N 2"]
    """Its position as seen from the sensor; NaN if nobody knows where that is."""

    @property
    def layer(self) -> Int[ndarray, " N"]:
        """A number for each scan. Those of different scenes or sensors lie far apart."""
        stride = 2 * self.scan.max(initial=0) + 2 * LASTING
        return self.scan + stride * (self.scene * MAX_SENSORS + self.sensor)


def _claims(paths: Trajectories, detections: int) -> tuple[ndarray, ndarray]:
    """`Links.track` and `Links.real` for each of a scene's detections."""
    hit = paths.detection >= 0
    track, estimates = paths.identity[hit], paths.estimates
    exists = np.zeros(detections)  # An object's later detections vouch for its earlier ones.
    np.maximum.at(exists, track, estimates.existence[hit])
    lasts = (np.bincount(track, minlength=detections) >= LASTING) & (exists > 0.5)
    claim = (lasts * exists)[track] * estimates.share[hit]
    order = np.argsort(claim)  # Of several claims, the strongest is written last.
    owner, real = np.full(detections, -1), np.zeros(detections)
    rows = paths.detection[hit][order]
    owner[rows], real[rows] = np.where(claim > 0, track, -1)[order], claim[order]
    return owner, real


def links_of(prepared: Prepared, paths: Trajectories | None = None) -> Links:
    """The links of one scene. Without `paths`, no measurement has joined anything."""
    scene, scans, _, (rows, scan, _, measurements) = prepared
    boxes, count = scene.detections, len(scene.detections)
    track, real = _claims(paths, count) if paths else (np.full(count, -1), np.zeros(count))
    made = np.cumsum(np.eye(MAX_SENSORS, dtype=int)[scans.sensor].T * scans.shares, 1).astype(int)
    sensor = scans.sensor[scan]
    return Links(
        np.zeros_like(rows),
        rows,
        track[rows],
        real[rows],
        (scene.timestamps[boxes.frame[rows]] - scene.timestamps[0]) / 1e6,
        made[sensor, scan] - 1,
        made[sensor, -1] - made[sensor, scan],
        sensor,
        scans.profile[scan].clip(0),
        measurements.label,
        boxes.center[rows],
        np.where(boxes.in_image[rows], 0, boxes.yaw[rows]),
        boxes.velocity[rows],
        logits(boxes.score[rows]),
        boxes.size[rows, :2],
        measurements.box.scale.astype(float),
        measurements.value[:, :2] * (np.nan if scene.ego is None else 1.0),
    )


def joined(by_scene: Sequence[Links]) -> Links:
    """One table, whose tracks are numbered from 0."""
    links = concatenate(by_scene)
    scene = np.repeat(np.arange(len(by_scene)), [len(own.track) for own in by_scene])
    keys = np.where(links.track < 0, -1, links.track * len(by_scene) + scene)
    track = np.unique(np.append(keys, -1), return_inverse=True)[1][:-1] - 1
    return take(links._replace(scene=scene, track=track), np.lexsort((links.time, track)))


def without_flow(links: Links, flow: Float[ndarray, "2"]) -> Links:
    """Returns the links as someone would see them who drifts along with the velocity `flow`."""
    return links._replace(center=links.center - np.outer(links.time, [*flow, 0]))


class Residuals(NamedTuple):
    """How far detections lie off the line between an earlier and a later one of their track.

    This is an innovation that needs no filter. Its variance is `shares` of the three measurements'
    variances, plus `wander` times that of the process noise.
    """

    rows: Int[ndarray, "3 N"]
    offset: Float[ndarray, "N 2"]
    shares: Float[ndarray, "3 N"]
    wander: Float[ndarray, " N"]
    velocity: Float[ndarray, "N 2"]
    """The mean velocity from the first detection to the last."""


def residuals(links: Links, strides: Sequence[int] = (1,)) -> Residuals:
    """The residuals of triples that lie each of `strides` detections apart in their track."""
    middle = np.arange(len(links.track))
    rows = np.hstack([middle[k:-k] + np.array([[-k], [0], [k]]) for k in strides])
    first, last = links.track[rows[::2]]
    rows = rows[:, (first == last) & (first >= 0) & (np.ptp(links.time[rows], axis=0) > 0)]
    (before, after), (a, b, c) = np.diff(links.time[rows], axis=0), links.center[rows, :2]
    span = before + after
    velocity, shares = (c - a) / span[:, None], (np.array([after, span, before]) / span) ** 2
    wander = (before * after) ** 2 / (3 * span)
    return Residuals(rows, b - a - before[:, None] * velocity, shares, wander, velocity)


def is_solid(links: Links) -> Bool[ndarray, " N"]:
    """Which measurements are of objects that their sensor hardly ever misses."""
    keys = links.track * MAX_SENSORS + links.sensor
    _, first, own, hits = np.unique(keys, True, True, True)
    last = np.zeros(len(first), int)
    np.maximum.at(last, own, links.scan)
    solid = (hits >= 0.8 * (last - links.scan[first] + 1)) & (hits >= 2 * LASTING)
    return solid[own] & (links.track >= 0)


def high_level(logits: Float[ndarray, " N"], in_images: bool) -> float:
    """Of true detections. In images it is their median, since many detectors' best scores are 1."""
    return float(np.quantile(logits, 0.5 if in_images else 0.9)) if len(logits) else np.nan


def score_levels(links: Links, in_images: bool = False) -> tuple[float, float]:
    """`Calibration.score_levels`, as far as a run shows them; NaN for one that it does not."""
    unassociated, solid = links.logit[links.track < 0], links.logit[is_solid(links)]
    enough = len(unassociated) >= max(20, len(links.logit) / 50)
    low = float(np.median(unassociated)) if enough else np.nan
    return low, high_level(solid, in_images)


# Where a track ended only to go on under another name, as in a manoeuvre that it cannot follow.

_COINCIDENCE = 0.02
"""The most chance that some unrelated detection would lie as near."""


def _continued(links: Links, ends: ndarray, starts: ndarray) -> Int[ndarray, "2 N"]:
    """Of one scene and class: which of the rows `ends` go on in which of `starts`."""
    xy, scans = links.center[:, :2], len(np.unique(links.time[np.append(ends, starts)]))
    scans, sides = max(scans, (links.scan + links.scans_left).max()), np.ptp(xy, axis=0)
    density = (len(starts) + 1e-9) / scans / (np.maximum(sides, sides.max() / 10).prod() + 1e-300)
    layer, found = links.layer, [np.zeros((2, 0), int)]
    for gap in range(1, LASTING + 1):
        distance, nearest = partners(xy[ends], layer[ends] + gap, xy[starts], layer[starts])
        sure = density * gap * np.pi * distance**2 < _COINCIDENCE
        found.append(np.array([ends[sure], starts[nearest[sure]]]))
        ends, starts = ends[~sure], np.delete(starts, nearest[sure])
    return np.hstack(found)


def mended(links: Links) -> Links:
    """Joins tracks and lone detections that follow each other too closely for chance."""
    goes_on = (np.diff(links.track) == 0) & (links.track[1:] >= 0)
    ends, starts = ~np.append(goes_on, False), ~np.append(False, goes_on)
    pairs = [np.flatnonzero(goes_on) + np.array([[0], [1]])]
    for scene, label in set(zip(links.scene.tolist(), links.label.tolist(), strict=True)):
        rows = np.flatnonzero((links.scene == scene) & (links.label == label))
        loose = (np.flatnonzero(own[rows]) for own in (ends, starts))
        pairs.append(rows[_continued(take(links, rows), *loose)])
    first, second = np.hstack(pairs)
    graph = coo_array((np.ones(len(first)), (first, second)), (len(links.track),) * 2)
    chain = connected_components(graph, directed=False)[1]
    lasts = (np.bincount(chain, links.track >= 0) > 0) | (np.bincount(chain) >= 2 * LASTING)
    track, real = np.where(lasts[chain], chain, -1), np.where(links.track < 0, 1, links.real)
    joined = links._replace(track=track, real=real * lasts[chain])
    return take(joined, np.lexsort((links.time, track)))


# A constant offset between sensors, which gives an object a twin track for each.

_PROBES, _NEAREST, _ENOUGH = 300, 3, 20


class Offset(NamedTuple):
    by: Float[ndarray, "2"]
    twins: float
    """The share of the agreeing detections that joined another track than the reference's did."""


def _noise(links: Links) -> float:
    offset = residuals(links).offset
    return float(np.median(np.linalg.norm(offset, axis=1))) / 1.44 if len(offset) else np.nan


def offset_from(reference: Links, other: Links) -> Offset | None:
    """What the one sensor in `other` adds to positions, if most of its objects agree on that."""
    reference, other = (take(own, own.track >= 0) for own in (reference, other))
    noise = np.hypot(_noise(reference), _noise(other))
    steps = (np.diff(reference.track) == 0) & (np.diff(reference.scan) <= LASTING)
    a, b = (take(reference, np.flatnonzero(steps) + n) for n in range(2))
    probes, differences, apart = take(other, slice(0, None, len(other.row) // _PROBES + 1)), [], []
    for n in range(len(probes.row)):
        now = np.flatnonzero((a.time <= probes.time[n]) & (probes.time[n] < b.time))
        now = now[(a.scene[now] == probes.scene[n]) & (a.label[now] == probes.label[n])]
        share = ((probes.time[n] - a.time[now]) / (b.time[now] - a.time[now]))[:, None]
        found = (probes.center[n] - (1 - share) * a.center[now] - share * b.center[now])[:, :2]
        nearest = np.argsort(np.hypot(*found.T))[:_NEAREST]
        differences += list(found[nearest])
        apart += [(n, probes.track[n], probes.track[n] != own) for own in a.track[now][nearest]]
    if len(differences) < _ENOUGH or not np.isfinite(noise):
        return None
    found, (probe, track, is_twin) = np.array(differences), np.array(apart).T
    near = np.linalg.norm(found[:, None] - found, axis=2) <= 3 * noise + 1e-6 * np.ptp(found)
    # Objects in a row agree on several offsets. Then the least is the likeliest.
    good = np.flatnonzero(near.sum(1) >= 0.8 * near.sum(1).max())
    agree = near[good[np.hypot(*found[good].T).argmin()]]
    for _ in range(5):
        by = np.median(found[agree], 0)
        agree = np.hypot(*(found - by).T) <= 3 * noise + 1e-6 * np.ptp(found)
    is_common = len(set(probe[agree])) > max(len(set(probe)) / 2, _ENOUGH)
    # One object for each sensor may be two that keep their distance.
    is_told = len(set(track[agree])) > 1 or not is_twin[agree].all()
    clear = is_common and is_told and np.hypot(*by) > 1.5 * noise
    return Offset(by, float(is_twin[agree].mean())) if clear else None


def offsets(links: Links, sensor: ndarray) -> dict[int, Offset]:
    """Those that are clear, from the sensor with the most linked detections."""
    if len(numbers := np.unique(sensor)) < 2:
        return {}
    first = np.bincount(sensor, links.track >= 0).argmax()
    reference, others = take(links, sensor == first), set(numbers.tolist()) - {first}
    found = {number: offset_from(reference, take(links, sensor == number)) for number in others}
    return {number: own for number, own in found.items() if own}


_MOST, _MOST_OF_A_SCENE = 20_000, 100_000
"""More detections than these would only cost time and memory."""
_LEAST_DETECTIONS = 8
"""A share is taken of at least so many detections, so that a few strays are no verdict."""
_ERRATIC = 0.2
"""Tracks whose detections lie off their lines by this share of their spacing are not believed."""


class ModelFit(NamedTuple):
    """How well a model has explained the detections of a run."""

    unassociated: float = 0.0
    """The share of the best-scored detections that joined no lasting track, in the worst sensor."""
    is_cramped: bool = False
    """Whether several objects, and all that they do, lie within the model's noise."""
    is_erratic: bool = False
    """Whether an adapted model has put most detections into tracks that jump all over the scene."""

    @property
    def is_misfit(self) -> bool:
        return self.unassociated > 0.5 or self.is_cramped or self.is_erratic

    @property
    def is_gross_misfit(self) -> bool:
        """Whether the misfit is so plain that a model of the user's choice should give way."""
        return self.unassociated > 0.8 or self.is_cramped

    def notice(self, remedy: str) -> str:
        """Returns the warning for a misfit. It ends with `remedy`."""
        if self.is_cramped:
            finding = "the model does not fit these detections, which all lie within its noise"
        elif self.is_erratic:
            finding = (
                "the tracks jump about as far as they lie apart. Unless they are objects at rest, "
                "each mixes several objects, which these detections do not tell apart"
            )
        else:
            finding = (
                f"{self.unassociated:.0%} of the best-scored detections joined no lasting track. "
                "Unless they are false alarms, the model does not fit them"
            )
        return f"{finding}. {remedy}"


def are_mostly_single(detections: Float[ndarray, " tracks"]) -> bool:
    """Tells whether most tracks, and more than a few, have only one of the `detections`."""
    return bool((detections <= 1).sum() >= max(_LEAST_DETECTIONS, 0.6 * len(detections)))


def _unassociated_share(model: Model, links: Links) -> float:
    """Computes `ModelFit.unassociated`, from the best quarter of each sensor's detections.

    A scene without objects has only false alarms, which rightly join no track. So a detection is
    left out if the model finds its score weak. The exception is a run in which every score is very
    weak, since the detector may then use another scale. With own clocks, the first few sweeps are
    too early to tell.
    """
    levels = np.asarray(model.parameters.score_levels)[links.label]
    offset, slope = np.asarray(model.parameters.score_map)[links.label].T
    margin = np.where(levels.any(1), offset + slope * links.logit - levels.mean(1), 1)
    counts = (margin > 0) | (margin.max(initial=-np.inf) < -1)
    shares, scans = [0.0], LASTING * (3 if np.asarray(model.parameters.sweep).any() else 1)
    for sensor in np.unique(links.sensor):
        rows = (links.sensor == sensor) & (links.scan + links.scans_left + 1 >= scans)
        if rows.any():
            least = np.sort(links.logit[rows])[-max(_LEAST_DETECTIONS, rows.sum() // 4) :][0]
            best = rows & counts & (links.logit >= least)
            shares.append((links.track[best] < 0).sum() / max(best.sum(), _LEAST_DETECTIONS))
    return float(max(shares))


def _is_cramped(model: Model, by_scene: Sequence[Links]) -> bool:
    crowded = [links for links in by_scene if len(links.time) > 1.5 * len(set(links.time))]
    extents = (np.ptp(links.center, axis=0).max() / links.scale.max() for links in crowded)
    return bool(max(extents, default=np.inf) < 2 * np.min(model.parameters.position_noise))


def _is_erratic(links: Links) -> bool:
    """Computes `ModelFit.is_erratic` for one scene, by how far detections lie off their tracks."""
    tracked, (rows, offsets, *_) = take(links, links.track >= 0), residuals(links)
    if len(offsets) <= len(links.track) / 4:
        return False
    spacing = tracked.center.std(0).max() * np.sqrt(12 * len(set(tracked.layer)) / len(tracked.row))
    slides = np.nan_to_num(np.ptp(links.size[rows, 0], axis=0)) / 2
    return bool(np.median(np.hypot(*offsets.T) - slides) > _ERRATIC * spacing)


def _expects_the_rest(model: Model, links: Links) -> bool:
    """Tells whether long, steady tracks were found among no more clutter than `model` expects."""
    sensor, scans = take(model.parameters.sensor, np.unique(links.label)), len(set(links.layer))
    area, tracks = np.ptp(links.center[:, :2], axis=0).prod(), links.track.max() + 1
    expected = np.sum(area * sensor.clutter_density + sensor.clutter_patches[..., 3].sum(1))
    are_long = is_solid(links).sum() > tracks * min(scans / 2, 25)
    return are_long and (links.track < 0).sum() < 2 * expected * scans


def fit_evidence(prepared: Prepared, paths: Trajectories) -> Links:
    """Returns what `judge_fit` needs of a scene. A long one is judged by its start."""
    start = take(prepared.selection, slice(_MOST_OF_A_SCENE))
    known = paths.estimates.declared & (paths.scan <= start.scan.max(initial=0))
    return links_of(prepared._replace(selection=start), take(paths, known))


def judge_fit(model: Model, by_scene: Sequence[Links]) -> ModelFit:
    """Judges a run by the `fit_evidence` of its scenes."""
    links = joined(by_scene[:: sum(len(links.track) for links in by_scene) // _MOST + 1])
    model_fit = ModelFit(_unassociated_share(model, links), _is_cramped(model, by_scene))
    is_new = np.abs(model.parameters.score_levels).sum(1)[links.label] == 0
    if not (is_new.any() and '"adapted_to":' in model.trained_on):
        return model_fit
    # An estimate can explain any detections, by a huge noise or by a great deal of clutter.
    if is_new.all() and _expects_the_rest(model, links):
        model_fit = model_fit._replace(unassociated=0.0)
    scenes = (take(links, is_new & (links.scene == n)) for n in np.unique(links.scene))
    return model_fit._replace(is_erratic=any(map(_is_erratic, scenes)))
