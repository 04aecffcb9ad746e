"""Live tracking, one frame at a time."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, Shaped
from numpy import ndarray

from nebp_jax.bp.trees import take
from nebp_jax.data.scene import Boxes, checked, microseconds
from nebp_jax.files import InputError, PathLike, read_archive, write_archive
from nebp_jax.method import model_file
from nebp_jax.method.measurements import select
from nebp_jax.method.model import Model, PlainConfig, plain_model
from nebp_jax.runtime import lanes
from nebp_jax.runtime.engine import Clock, Engine
from nebp_jax.runtime.tables import concatenate
from nebp_jax.tracking.scenes import DEFAULT_FALLBACK, unseen_classes
from nebp_jax.tracking.trajectories import as_boxes, trajectories_of

VERSION = 1


class Tracks(NamedTuple):
    """The objects that are declared just now, in the coordinates of the detections."""

    identity: Int[ndarray, " N"]
    label: Shaped[ndarray, " N"]
    state: Float[ndarray, "N 4"]
    """x, y, vx, vy."""
    covariance: Float[ndarray, "N 4 4"]
    existence: Float[ndarray, " N"]
    score: Float[ndarray, " N"]
    boxes: Boxes
    """The same tracks as whole boxes."""


@dataclasses.dataclass
class _Progress:
    seed: int
    frames: int = 0
    detections: int = 0
    timestamp: int = 0
    origin: list[float] | None = None
    has_ego: bool = False


class Tracker:
    """Gives what `track` gives, frame by frame. Without `model`, it uses the shipped one.

    Classes that the model has not seen get plain BP with `fallback`; with None they are skipped.
    """

    def __init__(
        self,
        model: Model | None = None,
        *,
        seed: int = 0,
        fallback: PlainConfig | None = DEFAULT_FALLBACK,
    ) -> None:
        self._model, self._fallback = model or model_file.load_model(), fallback
        self._progress = _Progress(seed)
        self._engines: list[Engine] = []
        self._tables: list[lanes.ObjectTable] = []
        self._add(self._model)

    def _add(self, model: Model) -> None:
        self._engines.append(Engine(model, scenes=1))
        self._tables.append(lanes.empty_table(model))

    def warm_up(self, detections: int = 80) -> None:
        """Compiles all that is needed for so many detections of one class in a frame."""
        fallback = [Engine(plain_model(config=self._fallback), scenes=1)] if self._fallback else []
        for engine in [self._engines[0], *fallback]:
            engine.warm_up(3 * detections, detections)

    def update(
        self,
        detections: Boxes | Float[Any, "N 2"] | Float[Any, "N 3"],
        timestamp: float,
        *,
        ego: Float[Any, "2"] | Float[Any, "3"] | None = None,
        sensor_data: Mapping[str, ndarray] | None = None,
        **columns: Any,
    ) -> Tracks:
        """Takes one frame, at `timestamp` seconds, and returns the current tracks.

        `detections` are `Boxes`, or centres with more `columns` of `Boxes` such as score, label,
        size, yaw and velocity. `ego` is where the sensor's vehicle is: give it always or never.
        `sensor_data` has a row for each detection, for each sensor that the model needs.
        """
        boxes = detections if isinstance(detections, Boxes) else Boxes.of(detections, **columns)
        boxes = checked(boxes.replace(frame=np.zeros(len(boxes), np.int64)), "detections")
        sensors = self._checked_sensors(sensor_data or {}, len(boxes))
        before, now = self._progress, self._next_progress(boxes, timestamp, ego)
        if self._fallback:
            known = [name for engine in self._engines for name in engine.model.classes]
            for name in unseen_classes(known, boxes.label):
                self._add(plain_model([name], self._fallback))

        origin = np.array([now.origin or [0.0, 0.0, 0.0]])
        dt = (now.timestamp - before.timestamp) / 1e6 if before.frames else 0.0
        shift = origin - (before.origin or origin)
        clock = Clock(np.array([dt], np.float32), shift.astype(np.float32), np.array([now.has_ego]))
        outcomes, tables = [], []
        for engine, live in zip(self._engines, self._tables, strict=True):
            model = engine.model
            rows, _, label, measurements = select(model, boxes, origin, now.has_ego)
            own = {name: sensors[name][rows] for name, _ in model.sensors}
            detected = lanes.MeasurementTable(
                measurements._replace(sensors=own), label, before.detections + rows
            )
            outcome = lanes.advance_all(engine, (now.seed, before.frames), live, detected, clock)
            paths = take(trajectories_of(outcome, 0), outcome.estimates.declared)
            outcomes.append((outcome.live, paths.estimates))
            tables.append(as_boxes(model.classes, paths, origin))

        self._progress, self._tables = now, [live for live, _ in outcomes]
        found, estimates = Boxes.concatenate(tables), concatenate([e for _, e in outcomes])
        found = found.replace(frame=found.frame + before.frames)
        state = np.column_stack([found.center[:, :2], found.velocity])
        uncertainty = estimates.covariance, estimates.existence
        return Tracks(found.identity, found.label, state, *uncertainty, found.score, found)

    def _checked_sensors(self, given: Mapping[str, ndarray], count: int) -> dict[str, ndarray]:
        for name, shape in self._model.sensors:
            if np.shape(given.get(name, ())) != (count, *shape):
                raise InputError(
                    f"sensor_data: the model needs '{name}' of shape {(count, *shape)}"
                )
        return {name: np.asarray(given[name], np.float16) for name, _ in self._model.sensors}

    def _next_progress(self, boxes: Boxes, timestamp: float, ego: Any) -> _Progress:
        before, origin = self._progress, self._progress.origin
        if np.ndim(timestamp) or not abs(timestamp) < 1e11:
            raise InputError(f"timestamp: expected a number of seconds, got {timestamp}")
        now = int(microseconds(timestamp))
        if before.frames and now <= before.timestamp:
            raise InputError(f"timestamp: {timestamp} is not after {before.timestamp / 1e6}")
        if before.frames and before.has_ego != (ego is not None):
            raise InputError("ego: give it in every frame or in none")
        if ego is not None:
            if np.shape(ego) not in ((2,), (3,)) or not np.isfinite(ego).all():
                raise InputError(f"ego: expected 2 or 3 finite numbers, got {ego}")
            origin = [*map(float, ego), 0.0][:3]
        elif len(boxes) and (origin is None or _far_from(origin, boxes)):
            origin = boxes.center[0].tolist()
        counts = before.frames + 1, before.detections + len(boxes)
        return _Progress(before.seed, *counts, now, origin, ego is not None)

    def save(self, path: PathLike) -> None:
        """Writes the model and all that the tracker knows as one file."""
        model, arrays = model_file.pack(self._model)
        arrays |= dict(zip(_names(self._tables), jax.tree.leaves(self._tables), strict=True))
        header = {
            "model": model,
            "fallback": self._fallback and vars(self._fallback),
            "unseen": [engine.model.classes[0] for engine in self._engines[1:]],
            "progress": vars(self._progress),
        }
        write_archive(path, "tracker", VERSION, header, arrays)

    @classmethod
    def restore(cls, path: PathLike) -> "Tracker":
        """A tracker that goes on just as the saved one would have."""
        header, arrays = read_archive(path, "tracker", VERSION)
        try:
            fallback = header["fallback"] and PlainConfig(**header["fallback"])
            tracker = cls(model_file.unpack(path, header["model"], arrays), fallback=fallback)
            for name in header["unseen"]:
                tracker._add(plain_model([name], fallback))
            leaves = [arrays[name] for name in _names(tracker._tables)]
            tracker._tables = jax.tree.unflatten(jax.tree.structure(tracker._tables), leaves)
            tracker._progress = _Progress(**header["progress"])
        except (KeyError, TypeError) as error:
            raise InputError(f"{path}: the tracker in it is incomplete ({error})") from None
        return tracker


def _far_from(origin: list[float], boxes: Boxes) -> bool:
    """Whether the scene has moved so far that float32 would blur it."""
    return bool(np.abs(boxes.center - origin).max(1).min() > 1e4)


def _names(tables: list[lanes.ObjectTable]) -> list[str]:
    paths = [path for path, _ in jax.tree.leaves_with_path(tables)]
    return ["state/" + jax.tree_util.keystr(path, simple=True, separator="/") for path in paths]
