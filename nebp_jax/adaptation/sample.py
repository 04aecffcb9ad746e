"""Cuts a sample out of the recordings, and measures what it shows without any tracking.

Adaptation works on short *pieces* of the recordings, which cost little to track side by side. The
file has four sections.

- `rhythm_of` finds whether each object reports by its own clock, as on AIS or a rotating radar. The
  time in which such a sensor detects every object once is its *sweep*. A *slow reporter* is an
  object that lets many sweeps pass between its detections.
- `sample` chooses the pieces.
- `coverage_of` measures how often each sensor has looked, and at how large an area.
- `scale_of` measures roughly how noisy, fast and dense the detections are.

A *probe* is one of the evenly spaced detections that a measurement is made on, to save time.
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

SCANS_A_SECOND = 5
"""A new class may have any unit of time. Its default rates assume this many scans a second."""

# Whether objects report by their own clocks, and how often.

_CLOCK_PROBES = 4000
"""The most detections for which the next detection of the same object is sought.

So many are needed to find objects that are seldom detected. Where there can be no such objects, a
tenth of this number is enough.
"""
_AHEAD = 3000
"""The next detection of the same object is sought among this many later detections."""
_FEWEST = 8
"""The fewest pairs of consecutive detections of an object that can show a period."""
_SLOW = 4
"""An object that lets more than this many periods pass between detections is a slow reporter."""


class Rhythm(NamedTuple):
    """How often one sensor detects its objects, in the input's unit of time.

    Args:
        sweep: `Sensor.sweep`, the usual time between two detections of an object, where each object
            reports at its own times, as on AIS. It is 0 if each scan detects most objects.
        longest: The usual time between the detections of the objects that report far less often
            than the rest, or `sweep` if there are none.
    """

    sweep: float = 0.0
    longest: float = 0.0


def _successors(xy: Float[ndarray, "N 2"], frame: ndarray, most: int) -> tuple[ndarray, ...]:
    """Guesses the next detection of the same object, for a sample of the detections.

    The sampled detections are called probes. They are evenly spaced, and there are at most `most`.
    A probe's successor is taken to be the later detection that comes far nearer to it than any
    detection in between.

    Returns:
        The rows of the probes, the rows of their successors, and a ratio for each probe. That is
        the successor's distance over the least distance before it, so a ratio near 0 is clearest.
    """
    probes = np.arange(0, np.searchsorted(frame, frame[-1]), len(xy) // most + 1)
    extent = np.ptp(xy, axis=0).max()
    guesses = []
    for row, start in zip(probes, np.searchsorted(frame, frame[probes], "right"), strict=True):
        distances = cdist(xy[row, None], xy[start : start + _AHEAD])[0] + 1e-9 * extent + 1e-300
        ratios = distances / np.minimum.accumulate(np.append(extent + 1e-300, distances[:-1]))
        guesses.append((start + ratios.argmin(), ratios.min()))
    successors, ratios = np.reshape(guesses, (-1, 2)).T
    return probes, successors.astype(int), ratios


def _are_midway(xy: Float[ndarray, "N 2"], frame: ndarray, probes: ndarray) -> Bool[ndarray, " P"]:
    """Tells which detections lie midway between their nearest neighbours in the adjacent frames.

    `probes` holds the rows of `xy` to test. A detection that passes is of an object that is
    detected in every frame, even if the object comes by the same place again later.
    """
    padded = np.vstack([xy, [np.nan, np.nan]])  # The last row stands for "no such detection".
    here, now = xy[probes], frame[probes]
    before, after = (padded[nearest(xy, frame, here, now + step)[1]] - here for step in (-1, 1))
    return np.hypot(*(before + after).T) < np.hypot(*after.T) / 2


def _slowest(lags: Float[ndarray, " N"], ratios: Float[ndarray, " N"], period: float) -> float:
    """Estimates the time between detections of the objects that are detected least often.

    It returns the usual `period` if no objects are much slower. `lags` are the times from sampled
    detections to the guessed next detection of the same object. `ratios` say how clear each guess
    is, with 0 the clearest.

    Wrong guesses give long lags too, but those get rarer as the lag grows, and are seldom very
    clear. So a long lag counts if clearly more lags lie within 9 % of it than in the far wider
    range from 50 to 85 % of it, or if most long lags are very clear.
    """
    is_late = lags > _SLOW * period
    bounds = np.searchsorted(np.sort(lags), np.outer([0.5, 0.85, 0.92, 1.09], lags[is_late]))
    sooner, _, regular = np.diff(bounds, axis=0)
    are_clear = (ratios[is_late] < 0.05).sum() > 0.7 * is_late.sum() + _FEWEST
    slow = lags[is_late][(regular > sooner + _FEWEST) | are_clear]
    return float(np.quantile(slow, 0.9)) if len(slow) else period


def rhythm_of(time: Float[ndarray, " N"], xy: Float[ndarray, "N 2"], may_be_slow: bool) -> Rhythm:
    """Estimates how often one sensor detects its objects, without any tracking.

    If the next detection of an object mostly lies in the next frame, the frames are whole scans.
    Otherwise each object reports at its own times, as on AIS or a rotating radar. The commonest
    time to its next detection is then the sensor's period, called its sweep.

    Args:
        time: The time of each detection, in rising order, `[N]`.
        xy: The position of each detection, `[N, 2]`.
        may_be_slow: Whether to look for slow reporters too, which are objects that are detected far
            less often than the rest.

    Returns:
        The rhythm. It is all zero for a sensor that makes whole scans and has no slow reporters.
    """
    stamps, frame = np.unique(time, return_inverse=True)
    probes, successors, ratios = _successors(xy, frame, _CLOCK_PROBES // (1 if may_be_slow else 10))
    if len(probes) < 3 * _FEWEST:
        return Rhythm()
    lags = time[successors] - time[probes]
    is_clear = ratios <= np.quantile(ratios, 1 / 3)
    clear = np.sort(lags[is_clear])
    # The commonest lags are those in the fullest range from a lag to one and a half times it.
    counts = np.searchsorted(clear, 1.5 * clear, "right") - np.arange(len(clear))
    in_next_frame = (is_clear & (frame[successors] == frame[probes] + 1)).sum()
    is_midway = _are_midway(xy, frame, probes)
    has_clocks = counts.max() > 1.5 * in_next_frame + _FEWEST and is_midway.mean() < 0.5
    period = np.median(clear[counts.argmax() :][: counts.max()] if has_clocks else np.diff(stamps))
    longest = _slowest(lags[~is_midway], ratios[~is_midway], period) if may_be_slow else period
    return Rhythm(period, longest) if has_clocks or longest > period else Rhythm()


def _rhythms(scenes: Sequence[Scene]) -> dict[str, Rhythm]:
    """Estimates for each sensor, by its name, how often it detects its objects.

    Each estimate comes from the scene that has the most detections of that sensor.
    """
    rhythms = {name: Rhythm() for scene in scenes for _, name in scene.empty_scans}
    for name in {name for scene in scenes for name in set(scene.detections.sensor)}:
        scene = max(scenes, key=lambda scene: (scene.detections.sensor == name).sum())
        boxes = scene.detections[scene.detections.sensor == name]
        time = (scene.timestamps[boxes.frame] - scene.timestamps[0]) / 1e6
        # Only points may be slow reporters. A box that shows now and then in one place is clutter.
        are_points = not (boxes.in_image | np.isfinite(boxes.size[:, 2])).any()
        rhythms[name] = rhythm_of(time, boxes.center[:, :2], may_be_slow=are_points)
    return rhythms


# The pieces.

_SHORTEST, _LONGEST = 25, 80
"""The usual bounds of the length of an excerpt of the recordings, in scans."""
_FRAMES = 1000
"""The number of frames in all sampled excerpts together."""
_FRAMES_WITH_CLOCKS = 10_000
"""The number of frames if objects have their own clocks, since a frame then has few detections."""
_REPORTS = 8
"""An excerpt is made long enough for this many detections of the most seldom detected objects."""


class Sample(NamedTuple):
    """The part of the recordings that adaptation works on.

    Args:
        pieces: Short runs of consecutive frames, each as a scene.
        rhythms: How often each sensor detects its objects, by the sensor's name.
    """

    pieces: list[Scene]
    rhythms: dict[str, Rhythm]


def _piece(scene: Scene, frames: Int[ndarray, " N"]) -> Scene:
    """Cuts the given `frames`, in ascending order, out of `scene` as a new scene.

    A frame that is skipped between two of them must have no scan.
    """
    first, last = frames[0], frames[-1]
    boxes = scene.detections[slice(*np.searchsorted(scene.detections.frame, [first, last + 1]))]
    boxes = boxes.replace(frame=frames.searchsorted(boxes.frame))
    empty = [(int(frames.searchsorted(f)), s) for f, s in scene.empty_scans if first <= f <= last]
    tokens = [scene.tokens[frame] for frame in frames.tolist()]
    ego = None if scene.ego is None else scene.ego[frames]
    return Scene(scene.name, scene.timestamps[frames], tokens, ego, boxes, empty_scans=empty)


def sample(scenes: Sequence[Scene]) -> Sample:
    """Picks short excerpts, called pieces, of about 1,000 frames in all from the recordings.

    The pieces are evenly spaced. Further pieces are added until each pair of a class and a sensor
    occurs in two, if it can. The length of a piece is counted in scans. Where each object reports
    at its own times, as on AIS, the time in which all report once counts as one scan.

    Args:
        scenes: The recordings, which must have some detections.

    Returns:
        The chosen pieces, each of which has detections, and how often each sensor detects its
        objects.
    """
    scenes = [s if s.skipped is None else _piece(s, np.flatnonzero(~s.skipped)) for s in scenes]
    rhythms = _rhythms(scenes)
    sweep, longest = np.max([Rhythm(), *rhythms.values()], 0)
    steps = (np.minimum(np.diff(scene.timestamps) / (1e6 * sweep or 1), 1) for scene in scenes)
    elapsed = [np.append(0, np.cumsum(in_scans)) for in_scans in steps]
    length = np.clip(sum(scans[-1] + 1 for scans in elapsed) // 4, _SHORTEST, _LONGEST)
    length = max(length, _REPORTS * longest / (sweep or 1))
    pieces: list[Scene] = []
    for scene, scans in zip(scenes, elapsed, strict=True):
        bounds = np.linspace(0, scans[-1] + 1, max(round((scans[-1] + 1) / length), 1) + 1)
        parts = np.split(np.arange(len(scene)), np.searchsorted(scans, bounds[1:-1].astype(int)))
        pieces += (piece for frames in parts if (piece := _piece(scene, frames)).detections)
    wanted_frames = _FRAMES_WITH_CLOCKS if sweep else _FRAMES
    count = min(len(pieces), -(-wanted_frames * len(pieces) // sum(map(len, pieces))))
    chosen = [(2 * n + 1) * len(pieces) // (2 * count) for n in range(count)]

    kinds = [set(zip(p.detections.label, p.detections.sensor, strict=True)) for p in pieces]
    for number in sorted(set(range(len(pieces))) - set(chosen)):
        if any(sum(kind in kinds[n] for n in chosen) < 2 for kind in kinds[number]):
            chosen.append(number)
    return Sample([pieces[number] for number in chosen], rhythms)


# How often each sensor has looked, and at what area.

_ENOUGH_UNASSOCIATED = 50
"""A sensor's extent is taken from its unassociated detections if it has at least this many."""


class Coverage(NamedTuple):
    """How much time and space each sensor has covered, to turn counts of events into rates.

    A sweep is the time in which a sensor such as a rotating radar detects every object once.

    Args:
        period: The usual time between each sensor's scans or sweeps, `[sensors]`.
        scans: How many scans or sweeps each sensor has made, `[sensors]`.
        extent: The sides of the rectangle that each sensor covers, `[sensors, 2]`.
    """

    period: Float[ndarray, " sensors"]
    scans: Float[ndarray, " sensors"]
    extent: Float[ndarray, "sensors 2"]

    def areas(self, sensors: Sequence[Sensor]) -> Float[ndarray, " sensors"]:
        """Returns the area that each of the `sensors` covers.

        A side counts as at least 30 times the position noise, since the objects may stand still or
        in a line.
        """
        noise = np.array([[np.max(sensor.position_noise)] for sensor in sensors])
        return np.maximum(self.extent, 30 * noise).prod(1)


def _extent(places: Sequence[Float[ndarray, "N 2"]]) -> Float[ndarray, "2"]:
    """Estimates the sides of the rectangle over which some points are evenly spread.

    `places` holds the points of each excerpt of the recordings. The sides follow from the variance
    within the excerpts.
    """
    places = [xy.astype(float) for xy in places if len(xy)]
    squares = sum((len(xy) * xy.var(0) for xy in places), np.zeros(2))
    return np.sqrt(12 * squares / max(sum(len(xy) - 1 for xy in places), 1))


def _picture_size(prepared: Sequence[Prepared]) -> Float[ndarray, "2"]:
    """Estimates the image's width and height from the detections' span, in median box heights."""
    tables = (piece.scene.detections for piece in prepared)
    sides = [np.ptp(b.corners.reshape(-1, 2), axis=0) / np.median(b.size[:, 1]) for b in tables]
    return np.mean(sides, 0)


def coverage_of(model: Model, prepared: Sequence[Prepared], by_piece: Sequence[Links]) -> Coverage:
    """Measures how much time and space each of the model's sensors has covered.

    On the ground, a sensor's extent comes from the spread of its unassociated detections, or of all
    its detections if those are few. Where clutter lies in patches, that spread would be too small,
    so the extent spans all detections. In images, the extent is the picture.

    Args:
        model: The model that the excerpts were prepared for.
        prepared: The excerpts of the recordings, prepared for tracking.
        by_piece: The associations of each excerpt.

    Returns:
        The coverage, with a row for each of `model.sensor_names`, or a single row if it has none.
    """
    rows = []
    for sensor in range(len(model.sensor_names) or 1):
        intervals, places, unassociated = [], [], []
        looks = 0.0
        for (_, scans, _, selection), links in zip(prepared, by_piece, strict=True):
            has_looked = (scans.profile.clip(0) == sensor) & (scans.since > 0)
            # The first scan of a piece has no previous scan, so its interval is left out.
            intervals.append(np.maximum(scans.since, scans.sweep)[has_looked][1:])
            looks += scans.shares[has_looked].sum()
            places.append(selection.measurements.value[links.profile == sensor, :2])
            unassociated.append(places[-1][links.track[links.profile == sensor] < 0])
        are_enough = sum(map(len, unassociated)) >= _ENOUGH_UNASSOCIATED
        extent = _extent(unassociated if are_enough else places)
        if by_sensor(model, "clutter_patches")[:, sensor].any():
            extent = np.max([np.ptp(xy, axis=0) for xy in places if len(xy)] + [extent], 0)
        period = np.median(np.concatenate(intervals)) if any(map(len, intervals)) else 1.0
        rows.append((period, looks, _picture_size(prepared) if model.in_images else extent))
    return Coverage(*(np.array(column, float) for column in zip(*rows, strict=True)))


# The rough scale of the detections, from which the first guess of a new class starts.

_PROBES = 300
"""The most detections of one class and excerpt that are used to measure noise and speed."""
_CANDIDATES = 3
"""Lines are drawn from a detection to this many nearest detections of each adjacent scan."""
_LENGTH_COST = 0.15
"""The cost of a line's length, relative to that of the middle detection's distance from it."""


class Scale(NamedTuple):
    """The rough scale of some detections, in the input's units, or in images in box heights.

    All values are NaN if no sensor has detections in three scans in a row.

    Args:
        noise: How far a detection of an object typically lies off a straight path.
        speed: The root mean square speed of the objects.
        spacing: The usual distance to the nearest other detection of the same scan. It is NaN if no
            scan has two detections.
    """

    noise: float
    speed: float
    spacing: float


def _straightest(links: Links, probes: Bool[ndarray, " N"], axes: int) -> Float[ndarray, "P 3"]:
    """Finds the straightest line through a detection and one neighbour in each adjacent scan.

    This measures motion without tracking. `probes` marks the P detections of `links` to do it for,
    and only the first `axes` coordinates count. Returns for each its distance from that line, the
    speed along the line, and the distance to its nearest neighbour in its own scan.
    """
    xy = (links.center - links.center[0])[:, :axes] / np.median(links.scale)

    def steps_to(offset: int) -> tuple[ndarray, ndarray]:
        """Returns the displacements and times to the nearest detections `offset` scans later."""
        _, rows = nearest(xy, links.layer, xy[probes], links.layer[probes] + offset, _CANDIDATES)
        steps = np.vstack([xy, np.nan * xy[0]])[rows] - xy[probes, None]
        return steps, np.append(links.time, np.nan)[rows] - links.time[probes, None]

    back, before = steps_to(-1)
    ahead, after = steps_to(1)
    span = after[:, None] - before[:, :, None]  # [probes, earlier candidates, later candidates]
    velocity = (ahead[:, None] - back[:, :, None]) / span[..., None]
    residual = np.linalg.norm(back[:, :, None] - before[:, :, None, None] * velocity, axis=-1)
    speed = np.linalg.norm(velocity, axis=-1)
    # Objects in a row are in line too, so of lines that are about as straight, the slowest wins.
    cost = np.nan_to_num(residual + speed * span * _LENGTH_COST, nan=np.inf)
    best = np.arange(len(cost)), *np.divmod(cost.reshape(-1, _CANDIDATES**2).argmin(1), _CANDIDATES)
    spacing = np.linalg.norm(steps_to(0)[0][:, 1], axis=1)
    return np.column_stack([residual[best], speed[best], spacing])


def scale_of(by_piece: Sequence[Links], labels: Sequence[int], axes: int = 2) -> Scale:
    """Measures roughly how noisy, fast and dense the detections of some classes are.

    It needs no tracking, and uses the half of the detections that has the higher scores.

    Args:
        by_piece: The detections of each excerpt of the recordings. They need no associations.
        labels: The numbers of the classes.
        axes: 2 to measure on the ground, or 3 to let heights count too.

    Returns:
        The typical noise, speed and spacing.
    """
    tables = [take(links, links.label == label) for links in by_piece for label in labels]
    least = np.median(np.concatenate([links.logit for links in tables] + [[-np.inf]]))
    lines = [np.zeros((0, 3))]
    for links in (links for links in tables if len(links.scan)):
        probes = links.logit >= least
        probes &= np.cumsum(probes) % (probes.sum() // _PROBES + 1) == 0
        lines.append(_straightest(links, probes, axes))
    residual, speed, spacing = np.concatenate(lines).T
    if not np.isfinite(residual).any():
        return Scale(np.nan, np.nan, np.nan)
    usual_spacing = np.nanmedian(spacing) if np.isfinite(spacing).any() else np.nan
    noise = _typical_residual(residual[np.isfinite(residual)], usual_spacing)
    return Scale(noise, float(np.sqrt(np.mean(speed[residual <= noise] ** 2))), usual_spacing)


def _typical_residual(residuals: Float[ndarray, " N"], spacing: float) -> float:
    """Estimates the position noise from `residuals` of both real objects and clutter.

    A residual is a detection's distance from the line through its neighbours in the adjacent scans.
    Where objects are often missed, most such lines join unrelated detections, and their residuals
    are not far below the `spacing` between detections. A few far smaller residuals then belong to
    the objects.
    """
    usual = float(np.quantile(residuals, 0.3))
    smallest = residuals[(residuals > 0) & (residuals < usual / 10)]
    are_objects = usual > spacing / 20 and len(smallest) >= max(4, len(residuals) / 30)
    return float(np.quantile(smallest, 0.7)) if are_objects else usual
