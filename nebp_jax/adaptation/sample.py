"""What adapting works on: short pieces of the recordings, and what they show without a tracker.

Tracked side by side, the pieces cost little. A `Watch` says how each sensor looked at them, and a
`Scale` how noisy, fast and dense their detections are.

Finds out whether objects report by their own clocks, and how often. It needs no tracker.

A detection's successor is the next detection of the same object. Going through the later detections
in order, it is taken to be the one that comes far nearer than any before it. The times from
detections to their successors then show the period.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray
from scipy.spatial.distance import cdist

from nebp_jax.bp.trees import take
from nebp_jax.data.geometry import nearest
from nebp_jax.data.scene import Scene
from nebp_jax.method.model import Model
from nebp_jax.method.scans import by_sensor
from nebp_jax.system.parameters import Sensor
from nebp_jax.tracking.links import Links
from nebp_jax.tracking.preparation import Prepared

_CLOCK_PROBES, _AHEAD = 4000, 3000
"""So many detections are probed, each for a successor among so many later ones. So many probes
are needed only to find slow reporters, which have few detections. Otherwise a tenth is enough."""
_FEWEST = 8
"""Fewer successors than this show nothing."""
_SLOW = 4
"""An object that lets more than so many periods pass is a slow reporter."""


class Rhythm(NamedTuple):
    """How often the objects of one sensor are detected, in the input's unit of time."""

    sweep: float = 0.0
    """`Sensor.sweep`. It is 0 if each scan detects most objects."""
    longest: float = 0.0
    """The usual time between the detections of slow reporters, or `sweep` if there are none."""


def _successors(xy: Float[ndarray, "N 2"], frame: ndarray, most: int) -> tuple[ndarray, ...]:
    """Returns the rows of at `most` so many probes and of their successors, and a `drop` for each.

    That is the successor's distance over the least of the detections before it, so 0 is clearest.
    """
    probes, found = np.arange(0, np.searchsorted(frame, frame[-1]), len(xy) // most + 1), []
    extent = np.ptp(xy, axis=0).max()
    for row, start in zip(probes, np.searchsorted(frame, frame[probes], "right"), strict=True):
        distances = cdist(xy[row, None], xy[start : start + _AHEAD])[0] + 1e-9 * extent + 1e-300
        drops = distances / np.minimum.accumulate(np.append(extent + 1e-300, distances[:-1]))
        found.append((start + drops.argmin(), drops.min()))
    successors, drops = np.reshape(found, (-1, 2)).T
    return probes, successors.astype(int), drops


def _go_on(xy: Float[ndarray, "N 2"], frame: ndarray, probes: ndarray) -> Bool[ndarray, " probes"]:
    """Tells which probes lie midway between their nearest detections in the adjacent frames.

    Their objects are detected in every frame, even if they pass the same places again later.
    """
    places, here, now = np.vstack([xy, [np.nan, np.nan]]), xy[probes], frame[probes]
    before, after = (places[nearest(xy, frame, here, now + step)[1]] - here for step in (-1, 1))
    return np.hypot(*(before + after).T) < np.hypot(*after.T) / 2


def _slowest(lags: Float[ndarray, " N"], drops: Float[ndarray, " N"], period: float) -> float:
    """Returns the period of the slowest reporters, or the usual `period` if none are much slower.

    Chance gives late successors too. But those get rarer with the lag, and are seldom very clear.
    So a lag is a period if clearly more successors come within 9 % of it than in the far wider
    range from 50 to 85 % of it.
    """
    is_late = lags > _SLOW * period
    bounds = np.searchsorted(np.sort(lags), np.outer([0.5, 0.85, 0.92, 1.09], lags[is_late]))
    sooner, _, regular = np.diff(bounds, axis=0)
    are_clear = (drops[is_late] < 0.05).sum() > 0.7 * is_late.sum() + _FEWEST
    slow = lags[is_late][(regular > sooner + _FEWEST) | are_clear]
    return float(np.quantile(slow, 0.9)) if len(slow) else period


def rhythm_of(time: Float[ndarray, " N"], xy: Float[ndarray, "N 2"], may_be_slow: bool) -> Rhythm:
    """Estimates the rhythm of one sensor, from the rising times and places of its detections."""
    stamps, frame = np.unique(time, return_inverse=True)
    probes, successors, drops = _successors(
        xy, frame, _CLOCK_PROBES if may_be_slow else _CLOCK_PROBES // 10
    )
    if len(probes) < 3 * _FEWEST:
        return Rhythm()
    lags, is_clear = time[successors] - time[probes], drops <= np.quantile(drops, 1 / 3)
    clear, goes_on = np.sort(lags[is_clear]), _go_on(xy, frame, probes)
    # The commonest lags are those in the fullest range from a lag to one and a half times it.
    counts = np.searchsorted(clear, 1.5 * clear, "right") - np.arange(len(clear))
    in_next_frame = (is_clear & (frame[successors] == frame[probes] + 1)).sum()
    is_rolling = counts.max() > 1.5 * in_next_frame + _FEWEST and goes_on.mean() < 0.5
    period = np.median(clear[counts.argmax() :][: counts.max()] if is_rolling else np.diff(stamps))
    longest = _slowest(lags[~goes_on], drops[~goes_on], period) if may_be_slow else period
    return Rhythm(period, longest) if is_rolling or longest > period else Rhythm()


_SHORTEST, _LONGEST = 25, 80
"""Frames in a piece."""
_FRAMES = 1000
"""In all pieces."""
_GLIMPSES = 10
"""With own clocks a frame has few detections, so there are so many times more frames."""
_REPORTS = 8
"""A piece is long enough for so many detections of a slow reporter."""
_ENOUGH_UNASSOCIATED = 50
"""A sensor's extent is taken from its unassociated detections if there are so many."""
_CANDIDATES = 3
"""Lines are drawn from a probe to so many of the nearest detections of each adjacent scan."""
_PROBES = 300
"""The most detections of one class and piece through which lines are drawn."""
_LAZINESS = 0.15
"""The cost of a line's length, where its bend counts as 1."""
SCANS_A_SECOND = 5
"""A new class may have any unit of time. Its usual rates are those of a sensor as quick as this."""


class Sample(NamedTuple):
    """The pieces of the recordings, and how often each sensor detects its objects."""

    pieces: list[Scene]
    rhythms: dict[str, Rhythm]


class Watch(NamedTuple):
    """How each sensor looked at the sample."""

    period: Float[ndarray, " sensors"]
    scans: Float[ndarray, " sensors"]
    extent: Float[ndarray, "sensors 2"]

    def areas(self, sensors: Sequence[Sensor]) -> Float[ndarray, " sensors"]:
        """With a margin, for objects that stand still or in a line."""
        noise = np.array([[np.max(sensor.position_noise)] for sensor in sensors])
        return np.maximum(self.extent, 30 * noise).prod(1)


class Scale(NamedTuple):
    """In the input's unit. All are NaN if no sensor has detections in three scans in a row."""

    noise: float
    speed: float
    spacing: float
    """The usual distance to the nearest other detection of a scan; NaN if there is never one."""


# The pieces.


def _piece(scene: Scene, frames: Int[ndarray, " N"]) -> Scene:
    """Cuts out those `frames`, which rise. Any that they pass over must be without a scan."""
    first, last, ego = frames[0], frames[-1], None if scene.ego is None else scene.ego[frames]
    boxes = scene.detections[slice(*np.searchsorted(scene.detections.frame, [first, last + 1]))]
    boxes = boxes.replace(frame=frames.searchsorted(boxes.frame))
    empty = [(int(frames.searchsorted(f)), s) for f, s in scene.empty_scans if first <= f <= last]
    tokens = [scene.tokens[frame] for frame in frames.tolist()]
    return Scene(scene.name, scene.timestamps[frames], tokens, ego, boxes, empty_scans=empty)


def _rhythms(scenes: Sequence[Scene]) -> dict[str, Rhythm]:
    """Returns the rhythm of each sensor by its name, from the scene with most of its detections."""
    found = {name: Rhythm() for scene in scenes for _, name in scene.empty_scans}
    for name in {name for scene in scenes for name in set(scene.detections.sensor)}:
        scene = max(scenes, key=lambda scene: (scene.detections.sensor == name).sum())
        boxes = scene.detections[scene.detections.sensor == name]
        time = (scene.timestamps[boxes.frame] - scene.timestamps[0]) / 1e6
        # A box that a detector finds now and then in one place is a false alarm of the background.
        are_points = not (boxes.in_image | np.isfinite(boxes.size[:, 2])).any()
        found[name] = rhythm_of(time, boxes.center[:, :2], may_be_slow=are_points)
    return found


def sample(scenes: Sequence[Scene]) -> Sample:
    """Evenly spaced pieces with detections, and more for classes and sensors that those lack.

    Their lengths are counted in scans. Where objects have their own clocks, a sweep is one scan.
    """
    scenes = [s if s.skipped is None else _piece(s, np.flatnonzero(~s.skipped)) for s in scenes]
    rhythms, pieces = _rhythms(scenes), list[Scene]()
    sweep, longest = np.max([Rhythm(), *rhythms.values()], 0)
    steps = (np.minimum(np.diff(scene.timestamps) / (1e6 * sweep or 1), 1) for scene in scenes)
    elapsed = [np.append(0, np.cumsum(each)) for each in steps]
    length = np.clip(sum(scans[-1] + 1 for scans in elapsed) // 4, _SHORTEST, _LONGEST)
    length = max(length, _REPORTS * longest / (sweep or 1))
    for scene, scans in zip(scenes, elapsed, strict=True):
        bounds = np.linspace(0, scans[-1] + 1, max(round((scans[-1] + 1) / length), 1) + 1)
        parts = np.split(np.arange(len(scene)), np.searchsorted(scans, bounds[1:-1].astype(int)))
        pieces += (piece for frames in parts if (piece := _piece(scene, frames)).detections)
    frames = _FRAMES * (_GLIMPSES if sweep else 1)
    count = min(len(pieces), -(-frames * len(pieces) // sum(map(len, pieces))))
    chosen = [(2 * n + 1) * len(pieces) // (2 * count) for n in range(count)]

    kinds = [set(zip(p.detections.label, p.detections.sensor, strict=True)) for p in pieces]
    for number, own in enumerate(kinds):
        if any(sum(kind in kinds[n] for n in chosen) < 2 for kind in own) and number not in chosen:
            chosen.append(number)
    return Sample([pieces[number] for number in chosen], rhythms)


# How each sensor looked at the pieces.


def _extent(places: Sequence[Float[ndarray, "N 2"]]) -> Float[ndarray, "2"]:
    """The sides of a rectangle in which an even spread would vary as each piece's `places` do."""
    places = [own.astype(float) for own in places if len(own)]
    squares = sum((len(own) * own.var(0) for own in places), np.zeros(2))
    return np.sqrt(12 * squares / max(sum(len(own) - 1 for own in places), 1))


def _picture(prepared: Sequence[Prepared]) -> Float[ndarray, "2"]:
    """Returns the usual sides of what the boxes cover, in their usual height, as in training."""
    tables = (piece.scene.detections for piece in prepared)
    sides = [np.ptp(b.corners.reshape(-1, 2), axis=0) / np.median(b.size[:, 1]) for b in tables]
    return np.mean(sides, 0)


def watch_of(model: Model, prepared: Sequence[Prepared], by_piece: Sequence[Links]) -> Watch:
    """Returns how each of the model's sensors looked at the `prepared` pieces.

    A sensor's extent is that of its unassociated detections, or of all if those are few. Where
    clutter lies in patches, its spread says nothing of that, so the extent spans all detections.
    """
    rows = []
    for sensor in range(len(model.sensor_names) or 1):
        intervals, places, unassociated, looks = [], [], [], 0.0
        for (_, scans, _, selection), links in zip(prepared, by_piece, strict=True):
            has_looked = (scans.profile.clip(0) == sensor) & (scans.since > 0)
            intervals.append(np.maximum(scans.since, scans.sweep)[has_looked])
            looks += scans.shares[has_looked].sum()
            places.append(selection.measurements.value[links.profile == sensor, :2])
            unassociated.append(places[-1][links.track[links.profile == sensor] < 0])
        known = np.concatenate([of_piece[1:] for of_piece in intervals])
        are_enough = sum(map(len, unassociated)) >= _ENOUGH_UNASSOCIATED
        extent = _extent(unassociated if are_enough else places)
        if by_sensor(model, "clutter_patches")[:, sensor].any():
            extent = np.max([np.ptp(xy, axis=0) for xy in places if len(xy)] + [extent], 0)
        extent = _picture(prepared) if model.in_images else extent
        rows.append((np.median(known) if len(known) else 1.0, looks, extent))
    return Watch(*(np.array(column, float) for column in zip(*rows, strict=True)))


# The scale of detections, found without any tracker: what a first guess starts from.


def _straightest(links: Links, probes: Bool[ndarray, " N"], axes: int) -> Float[ndarray, "N 3"]:
    """A `Scale` for each probe, from the straightest line through near ones of adjacent scans."""
    xy, layer = (links.center - links.center[0])[:, :axes] / np.median(links.scale), links.layer

    def steps_to(offset: int) -> tuple[ndarray, ndarray]:
        rows = nearest(xy, layer, xy[probes], layer[probes] + offset, _CANDIDATES)[1]
        steps = np.vstack([xy, np.nan * xy[0]])[rows] - xy[probes, None]
        return steps, np.append(links.time, np.nan)[rows] - links.time[probes, None]

    (back, before), (ahead, after) = steps_to(-1), steps_to(1)
    span = (after[:, None] - before[:, :, None])[..., None]
    velocity = (ahead[:, None] - back[:, :, None]) / span
    residual = np.linalg.norm(back[:, :, None] - before[:, :, None, None] * velocity, axis=-1)
    pairs = np.column_stack([residual.ravel(), np.linalg.norm(velocity, axis=-1).ravel()])
    pairs = pairs.reshape(len(residual), _CANDIDATES**2, 2)
    # Objects in a row are in line too, so of lines that are about as straight, the slowest wins.
    cost = pairs[..., 0] + pairs[..., 1] * span.reshape(pairs.shape[:2]) * _LAZINESS
    best = pairs[np.arange(len(residual)), np.nan_to_num(cost, nan=np.inf).argmin(1)]
    return np.column_stack([best, np.linalg.norm(steps_to(0)[0][:, 1], axis=1)])


def scale_of(by_piece: Sequence[Links], labels: Sequence[int], axes: int = 2) -> Scale:
    """The scale of some classes together, from the better half of their detections.

    With three `axes`, heights count too.
    """
    tables = [take(links, links.label == label) for links in by_piece for label in labels]
    least = np.median(np.concatenate([links.logit for links in tables] + [[-np.inf]]))
    found = [np.zeros((0, 3))]
    for links in (links for links in tables if len(links.scan)):
        probes = links.logit >= least
        probes &= np.cumsum(probes) % (probes.sum() // _PROBES + 1) == 0
        found.append(_straightest(links, probes, axes))
    residual, speed, spacing = np.concatenate(found).T
    if not np.isfinite(residual).any():
        return Scale(np.nan, np.nan, np.nan)
    usual_spacing = np.nanmedian(spacing) if np.isfinite(spacing).any() else np.nan
    noise = _noise(residual[np.isfinite(residual)], usual_spacing)
    return Scale(noise, float(np.sqrt(np.mean(speed[residual <= noise] ** 2))), usual_spacing)


def _noise(residuals: Float[ndarray, " N"], spacing: float) -> float:
    """Picks a typical residual of objects from all `residuals`. Those of clutter are larger.

    Where objects are often missed, most lines of three are accidents, whose residuals are not far
    below the `spacing`. A few that are far smaller than those then belong to the objects.
    """
    usual = float(np.quantile(residuals, 0.3))
    smallest = residuals[(residuals > 0) & (residuals < usual / 10)]
    are_objects = usual > spacing / 20 and len(smallest) >= max(4, len(residuals) / 30)
    return float(np.quantile(smallest, 0.7)) if are_objects else usual
