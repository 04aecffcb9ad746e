"""Splits frames into scans: one for each sensor that looked at that time."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray

from nebp_jax.data.scene import Scene, label_indices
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
    def is_glimpse(self) -> Bool[ndarray, " scans"]:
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
