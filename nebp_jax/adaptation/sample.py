"""What adapting works on: short pieces of the recordings, and what they show without a tracker.

Tracked side by side, the pieces cost little. A `Watch` says how each sensor looked at them, and a
`Scale` how noisy, fast and dense their detections are.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy import ndarray
from scipy.spatial import KDTree

from nebp_jax.bp.trees import take
from nebp_jax.data.scene import Scene
from nebp_jax.method.model import Model
from nebp_jax.system.parameters import Sensor
from nebp_jax.tracking.links import Links
from nebp_jax.tracking.preparation import Prepared

_SHORTEST, _LONGEST = 25, 80
"""Frames in a piece."""
_FRAMES = 1000
"""In all pieces."""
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


def _piece(scene: Scene, start: int, stop: int) -> Scene:
    boxes = scene.detections[slice(*np.searchsorted(scene.detections.frame, [start, stop]))]
    return Scene(
        scene.name,
        scene.timestamps[start:stop],
        scene.tokens[start:stop],
        None if scene.ego is None else scene.ego[start:stop],
        boxes.replace(frame=boxes.frame - start),
        empty_scans=[(f - start, name) for f, name in scene.empty_scans if start <= f < stop],
    )


def _merged(scene: Scene, starts: Bool[ndarray, " frames"]) -> Scene:
    """With only the frames that are `starts`. The others' detections go to the one before."""
    first, boxes = np.flatnonzero(starts), scene.detections
    return Scene(
        scene.name,
        scene.timestamps[first],
        [scene.tokens[frame] for frame in first.tolist()],
        None if scene.ego is None else scene.ego[first],
        boxes.replace(frame=(np.cumsum(starts) - 1)[boxes.frame]),
    )


def _are_sweeps(xy: Float[ndarray, "N 2"], burst: ndarray, frame: ndarray) -> bool:
    """Whether detections lie far nearer to one of the next burst than to one of the next frame."""

    def step(group: ndarray) -> float:
        apart = 4 * np.ptp(xy) + 1
        tree = KDTree(np.column_stack([xy, apart * group]))
        return float(np.median(tree.query(np.column_stack([xy, apart * (group + 1)]))[0]))

    return 5 * step(burst) < step(np.unique(frame, return_inverse=True)[1])


def _in_sweeps(scene: Scene) -> Scene:
    """If a lone sensor stamps each object of a sweep with its own time, each sweep is one frame."""
    gaps, boxes = np.diff(scene.timestamps), scene.detections
    if len(gaps) < 10 or len(set(boxes.sensor)) > 1:
        return scene
    starts = np.append(True, gaps > 3 * np.median(gaps))
    sweep, first = np.cumsum(starts) - 1, np.flatnonzero(starts)
    cycles = np.diff(scene.timestamps[first])
    is_regular = len(cycles) > 1 and np.ptp(np.quantile(cycles, [0.2, 0.8])) < np.median(cycles) / 3
    if not is_regular or not _are_sweeps(boxes.center[:, :2], sweep[boxes.frame], boxes.frame):
        return scene
    return _merged(scene, starts)


def sample(scenes: Sequence[Scene]) -> list[Scene]:
    """Evenly spaced pieces with detections, and more for classes and sensors that those lack."""
    scenes = [_in_sweeps(s) if s.skipped is None else _merged(s, ~s.skipped) for s in scenes]
    length = np.clip(sum(map(len, scenes)) // 4, _SHORTEST, _LONGEST)
    pieces: list[Scene] = []
    for scene in scenes:
        bounds = np.linspace(0, len(scene), max(round(len(scene) / length), 1) + 1).astype(int)
        pieces += map(_piece, [scene] * len(bounds), bounds[:-1], bounds[1:])
    pieces = [piece for piece in pieces if piece.detections]
    count = min(len(pieces), -(-_FRAMES * len(pieces) // sum(map(len, pieces))))
    chosen = [(2 * n + 1) * len(pieces) // (2 * count) for n in range(count)]

    kinds = [set(zip(p.detections.label, p.detections.sensor, strict=True)) for p in pieces]
    for number, own in enumerate(kinds):
        if any(sum(kind in kinds[n] for n in chosen) < 2 for kind in own) and number not in chosen:
            chosen.append(number)
    return [pieces[number] for number in chosen]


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

    A sensor's extent is that of its unassociated detections, or of all if those are few.
    """
    rows = []
    for sensor in range(len(model.sensor_names) or 1):
        intervals, places, unassociated = [], [], []
        for (_, scans, _, selection), links in zip(prepared, by_piece, strict=True):
            intervals.append(scans.since[(scans.profile.clip(0) == sensor) & (scans.since > 0)])
            places.append(selection.measurements.value[links.profile == sensor, :2])
            unassociated.append(places[-1][links.track[links.profile == sensor] < 0])
        known = np.concatenate([of_piece[1:] for of_piece in intervals])
        are_enough = sum(map(len, unassociated)) >= _ENOUGH_UNASSOCIATED
        extent = _extent(unassociated if are_enough else places)
        extent = _picture(prepared) if model.in_images else extent
        rows.append((np.median(known) if len(known) else 1.0, sum(map(len, intervals)), extent))
    return Watch(*(np.array(column, float) for column in zip(*rows, strict=True)))


# The scale of detections, found without any tracker: what a first guess starts from.


def _straightest(links: Links, probes: Bool[ndarray, " N"]) -> Float[ndarray, "probes 3"]:
    """A `Scale` for each probe, from the straightest line through near ones of adjacent scans."""
    xy, scan = (links.center - links.center[0])[:, :2] / np.median(links.scale), links.scan
    apart = 4 * np.ptp(xy) + 1e-30  # Scans lie this far from each other, along a third axis.
    layer = scan + (scan.max() + 2) * links.sensor
    tree = KDTree(np.column_stack([xy, apart * layer]))

    def nearest(offset: int) -> tuple[ndarray, ndarray]:
        places = np.column_stack([xy, apart * (layer + offset)])[probes]
        rows = tree.query(places, _CANDIDATES, distance_upper_bound=apart / 2)[1]
        steps = np.vstack([xy, [np.nan, np.nan]])[rows] - xy[probes, None]
        return steps, np.append(links.time, np.nan)[rows] - links.time[probes, None]

    (back, before), (ahead, after) = nearest(-1), nearest(1)
    span = (after[:, None] - before[:, :, None])[..., None]
    velocity = (ahead[:, None] - back[:, :, None]) / span
    residual = np.linalg.norm(back[:, :, None] - before[:, :, None, None] * velocity, axis=-1)
    pairs = np.column_stack([residual.ravel(), np.linalg.norm(velocity, axis=-1).ravel()])
    pairs = pairs.reshape(len(residual), _CANDIDATES**2, 2)
    # Objects in a row are in line too, so of lines that are about as straight, the slowest wins.
    cost = pairs[..., 0] + pairs[..., 1] * span.reshape(pairs.shape[:2]) * _LAZINESS
    best = pairs[np.arange(len(residual)), np.nan_to_num(cost, nan=np.inf).argmin(1)]
    return np.column_stack([best, np.linalg.norm(nearest(0)[0][:, 1], axis=1)])


def scale_of(by_piece: Sequence[Links], labels: Sequence[int]) -> Scale:
    """The scale of some classes together, from the better half of their detections."""
    tables = [take(links, links.label == label) for links in by_piece for label in labels]
    least = np.median(np.concatenate([links.logit for links in tables] + [[-np.inf]]))
    found = [np.zeros((0, 3))]
    for links in (links for links in tables if len(links.scan)):
        probes = links.logit >= least
        probes &= np.cumsum(probes) % (probes.sum() // _PROBES + 1) == 0
        found.append(_straightest(links, probes))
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
