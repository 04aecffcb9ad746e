"""Splits frames into scans, and finds the edge of a sensor's view.

A scan is what one sensor detected at one time. A frame has a scan for each sensor that looked at
its time.

Users seldom say where a view ends, and no result may depend on a later frame. So a video's picture
is taken to be the rectangle around all boxes so far, and a fixed sensor's view to be the polygon
around all detections so far. A side of that polygon counts as an edge once it has stood still for a
while. Until then, an object may merely be the first to go that far. The extensions read the result
from `Box.cut`.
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
    """A record of when each sensor last scanned, which also numbers the sensors.

    Args:
        last: The time stamp of each sensor's latest scan in microseconds, by the sensor's name. The
            sensors are in the order of their first scans.
        first: The seconds that count as having passed before a sensor's first scan.
    """

    last: dict[str, int] = dataclasses.field(default_factory=dict)
    first: float = FIRST_INTERVAL

    def scan(self, name: str, timestamp: int) -> tuple[int, float]:
        """Records a scan.

        Args:
            name: The sensor's name, from `sensor_keys`.
            timestamp: The time of the scan, in microseconds.

        Returns:
            The sensor's number, and the seconds since its previous scan.

        Raises:
            InputError: There would be more than `MAX_SENSORS` sensors.
        """
        if name not in self.last and len(self.last) == MAX_SENSORS:
            raise InputError(f"sensor '{name}': more than the limit of {MAX_SENSORS} sensors")
        since = (timestamp - self.last[name]) / 1e6 if name in self.last else self.first
        self.last[name] = timestamp
        return list(self.last).index(name), since


def first_interval(model: Model) -> float:
    """Returns the assumed time, in seconds, between a sensor's first scan and the scan before it.

    That is normally `FIRST_INTERVAL`. A model with the extended measurement model (`Model.wide`)
    may have any unit of time, so it gets a time that is very long in all of them.
    """
    return 1e15 if model.wide else FIRST_INTERVAL


def sensor_keys(model: Model, names: Iterable[str]) -> list[str]:
    """Converts sensor `names` to the lower-case keys by which `model` tells sensors apart.

    If the model treats all sensors as one, every key is the empty string.
    """
    return [str(name).casefold() if model.config.multisensor else "" for name in names]


def profiles(model: Model, keys: Iterable[str]) -> Int[ndarray, " N"]:
    """Returns the index of each sensor name of `keys` in `model.sensor_names`, or -1 if absent.

    The index selects that sensor's parameters.
    """
    return label_indices(np.array(list(keys), object), model.sensor_names).astype(np.int32)


def by_sensor(model: Model, name: str) -> Float[ndarray, "classes sensors+1 *value"]:
    """Returns the `Sensor` parameter `name` as an array `[classes, named sensors + 1, ...]`.

    The last column holds the value for all other sensors, so the sensor index -1 selects it.
    """
    values = np.asarray(getattr(model.parameters.sensor, name))[:, None]
    if model.sensor_parameters is None:
        return values
    return np.concatenate([getattr(model.sensor_parameters, name), values], 1)


class Schedule(NamedTuple):
    """A table of a scene's scans, sorted by time and then by the sensor's name.

    Each frame has at least one scan.

    Args:
        frame: The frame of each scan, `[scans]`.
        sensor: The number of its sensor, `[scans]`.
        profile: The index of its sensor in `Model.sensor_names`, or -1, `[scans]`.
        since: The seconds since that sensor's previous scan, or 0 if no sensor looked, `[scans]`.
        sweep: The sensor's `Sensor.sweep`, in seconds, `[scans]`.
    """

    frame: Int[ndarray, " scans"]
    sensor: Int[ndarray, " scans"]
    profile: Int[ndarray, " scans"]
    since: Float[ndarray, " scans"]
    sweep: Float[ndarray, " scans"]

    @property
    def shares(self) -> Float[ndarray, " scans"]:
        """The fraction of a sweep that each scan covers, up to 1.

        A sweep is the time in which a sensor reports every object once. For a sensor that looks at
        all objects in each scan, the fraction is 1.
        """
        return self.since / np.maximum(self.since, self.sweep + 1e-30)

    @property
    def is_partial_sweep(self) -> Bool[ndarray, " scans"]:
        """Whether each scan looks at only some objects, so that only detected tracks are reported.

        That holds for a scan that is alone in its frame, and covers less than three quarters of a
        sweep, the time in which its sensor reports every object once.
        """
        is_alone = np.bincount(self.frame)[self.frame] == 1
        return is_alone & (self.since > 0) & (self.shares < 0.75)

    @property
    def ends_frame(self) -> Bool[ndarray, " scans"]:
        """Whether each scan is the last of its frame, after which tracks are reported."""
        return np.append(np.diff(self.frame) > 0, True)


def schedule(model: Model, scene: Scene) -> tuple[Schedule, Int[ndarray, " boxes"]]:
    """Splits the frames of `scene` into scans, one for each sensor that looked at that time.

    Returns the table of those scans, and for each detection the index of its scan.
    """
    boxes = scene.detections
    spellings = sorted({*boxes.sensor, *(name for _, name in scene.empty_scans)} or {""}, key=str)
    keys, key_of = np.unique(sensor_keys(model, spellings), return_inverse=True)
    number = dict(zip(spellings, key_of.tolist(), strict=True))
    cell = boxes.frame * len(keys) + np.fromiter(map(number.get, boxes.sensor), int, len(boxes))

    looked = np.zeros((len(scene), len(keys)), bool)
    looked.flat[cell] = True
    for frame, name in scene.empty_scans:
        looked[frame, number[name]] = True
    if len(keys) == 1:  # A lone sensor has scanned every frame that it has not skipped.
        looked[:, 0] |= True if scene.skipped is None else ~scene.skipped
    idle = looked.sum(1) == 0  # At such a time, objects are only predicted and reported.
    cells = np.flatnonzero(looked | (idle[:, None] & (np.arange(len(keys)) == 0)))
    frames, names = cells // len(keys), keys[cells % len(keys)].tolist()

    log = SensorLog(first=first_interval(model))
    noted = zip(idle[frames], names, scene.timestamps[frames].tolist(), strict=True)
    scans = [(0, 0.0) if is_idle else log.scan(name, time) for is_idle, name, time in noted]
    sensor, since = np.array(scans).reshape(-1, 2).T
    profile = profiles(model, names)
    sweep = by_sensor(model, "sweep").max(0)[profile]
    table = Schedule(frames, sensor.astype(np.int32), profile, since.astype("f4"), sweep)
    return table, np.searchsorted(cells, cell)


_ANGLES = np.linspace(0, 2 * np.pi, 16, endpoint=False)
_NORMALS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
"""The outward directions of the sixteen sides of the polygon around a fixed sensor's view."""
_WIDTH = 4
"""The width of the zone at a view's edge, in standard deviations of the position noise."""
_MARKS = np.array([[0], [0.5]])
"""The offsets of two staggered grids that detect when a side of the field of view moves outward.

The lines of each grid lie one `_WIDTH` apart. A side has moved once it has crossed a line of both.
"""
_STILL = 8
"""The time in `Motion.period`s for which a side of the view must stand still to be an edge."""
_NONE = -1e30
"""A finite stand-in for minus infinity, which any coordinate or time exceeds."""

Cut = Float[ndarray, "boxes 2"] | float
"""The `Box.cut` of each detection, or a single 0 if no detection lies at an edge."""


class View(NamedTuple):
    """The estimated field of view of a sensor, which encloses all its detections so far.

    It is a rectangle in an image, and a polygon of 16 sides on the ground.

    Args:
        picture: Six running maxima over boxes in images: of minus left, minus top, right, bottom,
            the score, and whether the score is neither 0 nor 1.
        reach: How far along its outward normal each side of the polygon lies, `[sides]`.
        passed_at: The time in seconds at which each side last moved past a grid line, for each of
            two staggered grids, `[2, sides]`. It tells for how long the side has stood still.
    """

    picture: Float[ndarray, "6"] = np.array([*[_NONE] * 4, 0, 0])
    reach: Float[ndarray, " sides"] = np.full(len(_NORMALS), _NONE)
    passed_at: Float[ndarray, "2 sides"] = np.full((2, len(_NORMALS)), _NONE)


class EdgeFinder:
    """Estimates a sensor's field of view from its detections, and finds those at its edge.

    It works on a whole scene or on a single scan.

    Args:
        model: The model, whose noise and period set the width of an edge and the time to learn it.
    """

    def __init__(self, model: Model) -> None:
        motion, sensor, _, _, calibration = model.parameters
        self._in_images = model.in_images
        self._margin = float(np.max(sensor.edge_margin))
        self._width = _WIDTH * float(np.median(sensor.position_noise))
        self._patience = _STILL * float(np.max(motion.period))
        offset, slope = np.asarray(sensor.score_map, float).max(0)
        is_trained = np.any(calibration.score_levels)
        self._even_score = float(expit(-offset / max(slope, 1e-30))) if is_trained else 0.0

    def __call__(
        self, boxes: Boxes, time: Float[Any, " #scans"], has_ego: bool, view: View
    ) -> tuple[Boxes, Cut, View]:
        """Enlarges the estimated field of view by new detections, and marks those at its edge.

        Args:
            boxes: The detections, whose `frame` holds the number of their scan.
            time: The time of each scan, in seconds.
            has_ego: Whether the sensor moves with an ego vehicle. On the ground, such a view has no
                edges.
            view: The view before these scans.

        Returns:
            The boxes, with `NO_SCORE` in place of useless scores in images; the `Box.cut` of each
            box; and the new view.
        """
        if not len(boxes.frame) or (has_ego and not self._in_images):
            return boxes, 0.0, view
        if self._in_images:
            return self._in_picture(boxes, view)
        return boxes, *self._on_the_ground(boxes, np.asarray(time), view)

    def _in_picture(self, boxes: Boxes, view: View) -> tuple[Boxes, Cut, View]:
        """Finds the `boxes` that the image border cuts off, and replaces uninformative scores.

        A box that is cut off on both sides counts as whole. Scores become `NO_SCORE` while all so
        far are 0 or 1. For a trained model that also happens while its `score_map` puts all of them
        below a half, since it would report next to nothing.

        Returns the boxes, their `Box.cut`, and the updated estimate `view` of the image's extent.
        """
        center, half = boxes.center[:, :2], boxes.size[:, :2] / 2
        score = boxes.score[:, None]
        values = np.concatenate([half - center, half + center, score, score % 1 > 0], 1)
        picture = so_far = np.maximum(np.maximum.reduce(values), view.picture)
        if np.count_nonzero(boxes.frame):  # Each of several scans gets the picture up to its time.
            so_far = np.maximum(highest_so_far(boxes.frame, values), view.picture)
        at_edge = (so_far - values)[:, :4] < self._margin * boxes.size[:, 1:2]
        is_useless = (so_far.T[5] == 0) | (so_far.T[4] < self._even_score)
        if np.count_nonzero(is_useless):
            boxes = boxes.replace(score=np.where(is_useless, NO_SCORE, boxes.score))
        cut = np.subtract(at_edge[:, 2:], at_edge[:, :2], dtype=float)
        return boxes, cut, View(picture, *view[1:])

    def _on_the_ground(self, boxes: Boxes, time: ndarray, view: View) -> tuple[Cut, View]:
        """Finds the detections at the edge of a stationary sensor's field of view.

        Returns a vector for each detection, which points out of the view or is zero away from the
        edge, and the updated estimate `view` of the field of view.
        """
        scan, width = boxes.frame, self._width
        along = boxes.center[:, :2] @ _NORMALS.T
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
        # A detection well beyond the earlier outline shows that the view has no edge there.
        is_within = (along - reaches[scan]).max(1, keepdims=True) < width / 2
        return is_within * outward, View(view.picture, reaches[-1], passed_at[-1])
