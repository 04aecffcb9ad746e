"""Splits frames into scans: one for each sensor that looked at that time.

Where a sensor's view ends, as far as its detections have shown.

Users seldom say, and no result may depend on a later frame. So a video's picture is taken to be the
rectangle around all boxes up to now, and a fixed sensor's view the polygon around all detections.
A side of that polygon counts as an edge once it has stood still for a while. Until then, an object
may merely be the first to go that far. The extensions use the result.
"""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray
from scipy.special import expit

from nebp_jax.data.conventions import highest_so_far
from nebp_jax.data.scene import NO_SCORE, Boxes, Scene, label_indices
from nebp_jax.files import InputError
from nebp_jax.method.model import Model
from nebp_jax.system.types import FIRST_INTERVAL, MAX_SENSORS


@dataclasses.dataclass
class SensorLog:
    """The sensors in the order of their first scans, each with the time of its last."""

    last: dict[str, int] = dataclasses.field(default_factory=dict)
    first: float = FIRST_INTERVAL

    def scan(self, name: str, timestamp: int) -> tuple[int, float]:
        """Notes a scan. Returns the sensor's number, and the seconds since its previous scan."""
        if name not in self.last and len(self.last) == MAX_SENSORS:
            raise InputError(f"sensor '{name}': more than the limit of {MAX_SENSORS} sensors")
        since = (timestamp - self.last[name]) / 1e6 if name in self.last else self.first
        self.last[name] = timestamp
        return list(self.last).index(name), since


def first_interval(model: Model) -> float:
    """What a first scan stands for. A `wide` model may have any unit of time, so for it, ages."""
    return 1e15 if model.wide else FIRST_INTERVAL


def sensor_keys(model: Model, names: Iterable[str]) -> list[str]:
    """What tells sensors apart: their names in any case, or nothing if the model pools them."""
    return [str(name).casefold() if model.config.multisensor else "" for name in names]


def profiles(model: Model, keys: Iterable[str]) -> Int[ndarray, " N"]:
    """Each sensor's row in `model.sensor_parameters`, or -1 if it has none of its own."""
    return label_indices(np.array(list(keys), object), model.sensor_names).astype(np.int32)


def by_sensor(model: Model, name: str) -> Float[ndarray, "classes sensors+1 *value"]:
    """Returns a field of `Sensor` for each class and profile. The last is for unnamed sensors."""
    values = np.asarray(getattr(model.parameters.sensor, name))[:, None]
    if model.sensor_parameters is None:
        return values
    return np.concatenate([getattr(model.sensor_parameters, name), values], 1)


class Schedule(NamedTuple):
    """A scene's scans, by time and then by the sensor's name. Each frame has at least one."""

    frame: Int[ndarray, " scans"]
    sensor: Int[ndarray, " scans"]
    profile: Int[ndarray, " scans"]
    since: Float[ndarray, " scans"]
    sweep: Float[ndarray, " scans"]
    """`Sensor.sweep` of each scan's sensor."""

    @property
    def shares(self) -> Float[ndarray, " scans"]:
        """How much of a look at all objects each scan is: 1, unless it is a part of a sweep."""
        return self.since / np.maximum(self.since, self.sweep + 1e-30)

    @property
    def is_partial_sweep(self) -> Bool[ndarray, " scans"]:
        """Which scans are a small part of a sweep, and so report only what they detect."""
        is_alone = np.bincount(self.frame)[self.frame] == 1
        return is_alone & (self.since > 0) & (self.shares < 0.75)

    @property
    def ends_frame(self) -> Bool[ndarray, " scans"]:
        """Which scans are followed by a report."""
        return np.append(np.diff(self.frame) > 0, True)


def schedule(model: Model, scene: Scene) -> tuple[Schedule, Int[ndarray, " boxes"]]:
    """The scans, and the one that each detection belongs to."""
    boxes = scene.detections
    given = sorted({*boxes.sensor, *(name for _, name in scene.empty_scans)} or {""}, key=str)
    keys, key_of = np.unique(sensor_keys(model, given), return_inverse=True)
    number = dict(zip(given, key_of.tolist(), strict=True))
    cell = boxes.frame * len(keys) + np.fromiter(map(number.get, boxes.sensor), int, len(boxes))

    looked = np.zeros((len(scene), len(keys)), bool)
    looked.flat[cell] = True
    for frame, name in scene.empty_scans:
        looked[frame, number[name]] = True
    if len(keys) == 1:  # A lone sensor has made every frame that it has not skipped.
        looked[:, 0] |= True if scene.skipped is None else ~scene.skipped
    idle = looked.sum(1) == 0  # At such a time, objects are only predicted and reported.
    cells = np.flatnonzero(looked | (idle[:, None] & (np.arange(len(keys)) == 0)))
    frames, names = cells // len(keys), keys[cells % len(keys)].tolist()

    log, times = SensorLog(first=first_interval(model)), scene.timestamps[frames].tolist()
    scans = [
        (0, 0.0) if idle[frame] else log.scan(name, time)
        for frame, name, time in zip(frames, names, times, strict=True)
    ]
    sensor, since = np.array(scans).reshape(-1, 2).T
    profile, sweeps = profiles(model, names), by_sensor(model, "sweep").max(0)
    found = Schedule(frames, sensor.astype(np.int32), profile, since.astype("f4"), sweeps[profile])
    return found, np.searchsorted(cells, cell)


_ANGLES = np.linspace(0, 2 * np.pi, 16, endpoint=False)
_NORMALS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
_WIDTH = 4
"""The width of an edge, in standard deviations of the position noise."""
_MARKS = np.array([[0], [0.5]])
"""Two grids of marks along each normal, a width apart in each. They are offset by half that."""
_STILL = 8
"""The periods for which a side must have stood still."""
_NONE = -1e30

Cut = Float[ndarray, "boxes 2"] | float
"""`Box.cut` of each detection, or 0 for all."""


class View(NamedTuple):
    """What the scans so far have shown."""

    picture: Float[ndarray, "6"] = np.array([*[_NONE] * 4, 0, 0])
    """The highest of each: minus left, minus top, right, bottom, the score, and whether that is
    neither 0 nor 1."""
    reach: Float[ndarray, " sides"] = np.full(len(_NORMALS), _NONE)
    """How far along its normal each side of the polygon lies."""
    passed_at: Float[ndarray, "2 sides"] = np.full((2, len(_NORMALS)), _NONE)
    """When each side last passed a mark of each grid, in seconds."""


class EdgeFinder:
    """Finds the detections at the edge of the view, for a whole scene or a single scan."""

    def __init__(self, model: Model) -> None:
        motion, sensor, _, _, calibration = model.parameters
        self._in_images, self._margin = model.in_images, float(np.max(sensor.edge_margin))
        self._width = _WIDTH * float(np.median(sensor.position_noise))
        self._patience = _STILL * float(np.max(motion.period))
        offset, slope = np.asarray(sensor.score_map, float).max(0)
        is_trained = np.any(calibration.score_levels)
        self._even_score = float(expit(-offset / max(slope, 1e-30))) if is_trained else 0.0

    def __call__(
        self, boxes: Boxes, time: Float[Any, " #scans"], has_ego: bool, view: View
    ) -> tuple[Boxes, Cut, View]:
        """Returns the boxes without useless scores, where each is cut off, and the new view.

        `boxes.frame` numbers the scans, and `time` has the seconds of each.
        """
        if not len(boxes.frame) or (has_ego and not self._in_images):
            return boxes, 0.0, view
        if self._in_images:
            return self._in_picture(boxes, view)
        return boxes, *self._on_the_ground(boxes, np.asarray(time), view)

    def _in_picture(self, boxes: Boxes, view: View) -> tuple[Boxes, Cut, View]:
        """A box that is cut off on both sides counts as whole.

        Scores are useless while all are 0 or 1. To a trained model they are so too while its
        `score_map` puts all below a half, since it would report next to nothing.
        """
        center, half, score = boxes.center[:, :2], boxes.size[:, :2] / 2, boxes.score[:, None]
        values = np.concatenate([half - center, half + center, score, score % 1 > 0], 1)
        picture = so_far = np.maximum(np.maximum.reduce(values), view.picture)
        if np.count_nonzero(boxes.frame):  # The same, for each of several scans.
            so_far = np.maximum(highest_so_far(boxes.frame, values), view.picture)
        at_edge = (so_far - values)[:, :4] < self._margin * boxes.size[:, 1:2]
        is_useless = (so_far.T[5] == 0) | (so_far.T[4] < self._even_score)
        if np.count_nonzero(is_useless):
            boxes = boxes.replace(score=np.where(is_useless, NO_SCORE, boxes.score))
        cut = np.subtract(at_edge[:, 2:], at_edge[:, :2], dtype=float)
        return boxes, cut, View(picture, *view[1:])

    def _on_the_ground(self, boxes: Boxes, time: ndarray, view: View) -> tuple[Cut, View]:
        """A detection at an edge gets a vector that points outwards."""
        scan, width, along = boxes.frame, self._width, boxes.center[:, :2] @ _NORMALS.T
        reaches = np.repeat(view.reach[None], 1 + len(time), 0)  # Before all scans, and after each.
        np.maximum.at(reaches, 1 + scan, along)
        reaches = np.maximum.accumulate(reaches)

        # Noise may take a side over one mark. It has moved once it has passed marks of both grids.
        marks = np.floor(reaches[:, None] / width + _MARKS)
        passed_at = np.where(marks[1:] > marks[:-1], time[:, None, None], view.passed_at)
        passed_at = np.maximum.accumulate(passed_at)
        is_edge = time[:, None] - np.minimum(passed_at[:, 0], passed_at[:, 1]) > self._patience

        nearness = np.maximum(1 - (reaches[1 + scan] - along) / width, 0)
        outward = (is_edge[scan] * nearness) @ _NORMALS
        outward /= np.maximum(np.hypot(outward[:, :1], outward[:, 1:]), 1)
        # A detection well beyond the earlier outline shows that this had no edge there.
        is_within = (along - reaches[scan]).max(1, keepdims=True) < width / 2
        return is_within * outward, View(view.picture, reaches[-1], passed_at[-1])
