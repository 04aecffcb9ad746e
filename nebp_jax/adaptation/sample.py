"""Cuts short pieces out of recordings. Tracked side by side, they cost little."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy import ndarray
from scipy.spatial import KDTree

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
SCANS_A_SECOND = 5
"""A new class may have any unit of time. Its usual rates are those of a sensor as quick as this."""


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


class Watch(NamedTuple):
    """How each sensor looked at the sample."""

    period: Float[ndarray, " sensors"]
    scans: Float[ndarray, " sensors"]
    extent: Float[ndarray, "sensors 2"]

    def areas(self, sensors: Sequence[Sensor]) -> Float[ndarray, " sensors"]:
        """With a margin, for objects that stand still or in a line."""
        noise = np.array([[np.max(sensor.position_noise)] for sensor in sensors])
        return np.maximum(self.extent, 30 * noise).prod(1)


def _extent(places: Sequence[Float[ndarray, "N 2"]]) -> Float[ndarray, "2"]:
    """The sides of a rectangle in which an even spread would vary as each piece's `places` do."""
    places = [own.astype(float) for own in places if len(own)]
    squares = sum((len(own) * own.var(0) for own in places), np.zeros(2))
    return np.sqrt(12 * squares / max(sum(len(own) - 1 for own in places), 1))


def _picture(prepared: Sequence[Prepared]) -> Float[ndarray, "2"]:
    """The usual sides of what the boxes cover, in their usual height, as in training."""
    tables = (own.scene.detections for own in prepared)
    return np.mean(
        [np.ptp(b.corners.reshape(-1, 2), axis=0) / np.median(b.size[:, 1]) for b in tables], 0
    )


def watch_of(model: Model, prepared: Sequence[Prepared], by_piece: Sequence[Links]) -> Watch:
    """A sensor's extent is that of its unassociated detections, or of all if those are few."""
    rows = []
    for sensor in range(len(model.sensor_names) or 1):
        intervals, places, unassociated = [], [], []
        for (_, scans, _, selection), links in zip(prepared, by_piece, strict=True):
            intervals.append(scans.since[(scans.profile.clip(0) == sensor) & (scans.since > 0)])
            places.append(selection.measurements.value[links.profile == sensor, :2])
            unassociated.append(places[-1][links.track[links.profile == sensor] < 0])
        known = np.concatenate([own[1:] for own in intervals])
        extent = _extent(
            unassociated if sum(map(len, unassociated)) >= _ENOUGH_UNASSOCIATED else places
        )
        extent = _picture(prepared) if model.in_images else extent
        rows.append((np.median(known) if len(known) else 1.0, sum(map(len, intervals)), extent))
    return Watch(*(np.array(column, float) for column in zip(*rows, strict=True)))
