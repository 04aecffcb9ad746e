"""Live tracking, one frame at a time."""

import copy
import dataclasses
import datetime
import logging
import threading
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.adaptation.automatic import convincing_estimate
from nebp_jax.data.dates import microseconds_of_stamp
from nebp_jax.data.geometry import inverse, is_sensor_frame, matrix, moved
from nebp_jax.data.scene import Boxes, Images, Scene, checked, copy_of_frame
from nebp_jax.files import InputError, PathLike
from nebp_jax.live.state import (
    Entry,
    Filters,
    History,
    State,
    Update,
    run_update,
    tables_of,
    too_early,
)
from nebp_jax.live.tracker_file import Saved, read_tracker, write_tracker
from nebp_jax.live.tracks import Context, Reporter, Tracked, Tracks
from nebp_jax.method.measurements import check_kind, report_outside
from nebp_jax.method.model import Model
from nebp_jax.method.model_file import Modules, load_model
from nebp_jax.method.plain import PlainConfig
from nebp_jax.method.scans import sensor_keys
from nebp_jax.sensors.sources import camera_matches
from nebp_jax.tracking.scenes import DEFAULT_FALLBACK, report_degrees, report_features

Stamp = float | datetime.datetime | np.datetime64

_REMEDY = "nebp_jax.adapt estimates a model from a recording of them"
_PAUSE = "the model does not fit, so the tracker pauses once to adapt it to the %d frames so far"


class Tracker:
    """Tracks frame by frame, as `track` does with `adapt=False`. Several threads may share one.

    Args:
        model: The model. Without one, the tracker takes the shipped model that suits its first
            detection. If that turns out not to fit, it adapts to the frames so far, once.
        seed: The seed for particles.
        fallback: The values for plain BP on classes that the model has not seen. With None, those
            classes are skipped.
        report: "confident", or "all" to report weak tracks too.
        renumber: Whether identities count 1, 2, 3 as tracks become confident.
        coordinates: "fixed", or "sensor" if detections and tracks are in the moving sensor's frame.
        max_delay: How many seconds a scan may lie behind the latest one. A late scan is put into
            its place, and the later ones are run again. An older scan is refused.
    """

    def __init__(
        self,
        model: Model | None = None,
        *,
        seed: int = 0,
        fallback: PlainConfig | None = DEFAULT_FALLBACK,
        report: str = "confident",
        renumber: bool = False,
        coordinates: str = "fixed",
        max_delay: float = 1.0,
    ) -> None:
        if not (model is None or isinstance(model, Model)):
            raise InputError("model: expected a Model, such as load_model gives, or None")
        if not isinstance(seed, int | np.integer):
            raise InputError(f"seed: expected an integer, got {seed!r}")
        if not (fallback is None or isinstance(fallback, PlainConfig)):
            raise InputError("fallback: expected a PlainConfig or None")
        if not (isinstance(max_delay, int | float | np.number) and 0 <= max_delay < np.inf):
            raise InputError(f"max_delay: expected a finite number from 0 on, got {max_delay!r}")
        self._reporter = Reporter(report, bool(renumber))
        self._in_sensor_frame, self._may_choose = is_sensor_frame(coordinates), model is None
        self._filters = Filters(model or load_model(), fallback, int(seed))
        self._history = History(float(max_delay))
        self._has_warned = self._has_skipped = self._has_dropped = False
        self._numbers_kept, self._lock = 0, threading.Lock()

    def update(
        self,
        detections: Boxes | Float[Any, "N 2"] | Float[Any, "N 3"] | Float[Any, "N 4"],
        timestamp: Stamp,
        *,
        ego: Float[Any, "2"] | Float[Any, "3"] | None = None,
        sensor_data: Mapping[str, ndarray] | None = None,
        images: Images | None = None,
        ego_yaw: float | None = None,
        **columns: Any,
    ) -> Tracks:
        """Takes one frame. A frame that is refused leaves the tracker as it was.

        Args:
            detections: `Boxes`, centres, or the corners of boxes in an image.
            timestamp: The frame's time, in seconds or as a date. Each sensor may come once at each.
            ego: Where the sensor's vehicle is. Give it always or never.
            sensor_data: A row for each detection, for each source that the model needs.
            images: What the cameras saw at this time, for a model with camera features.
            ego_yaw: The vehicle's heading in radians. The sensor's coordinates need it, and `ego`.
            **columns: More columns of `Boxes`, such as score, label, size, yaw, velocity,
                covariance, features and sensor. Name the sensor even if it found nothing.

        Returns:
            The tracks at the latest time that any frame has had.
        """
        with self._lock:
            boxes, given = self._checked_boxes(detections, columns)
            filters, history = self._filters_for(boxes), self._history
            boxes = self._without_idle_features(filters.model, boxes)
            data = _checked_data(filters.model, sensor_data, given, boxes, images)
            ego, yaw = self._checked_pose(ego, ego_yaw)
            images = images and copy.deepcopy(images)
            if self._in_sensor_frame:
                boxes, images = _in_fixed_frame(boxes, images, np.array([*ego[:2], yaw]))
            now = microseconds_of_stamp("timestamp", timestamp)
            sensors = self._scanning(boxes, columns.get("sensor"))
            update = Update(now, sensors, boxes, history.detections, ego, yaw, data, images)

            if not (history.state.frames or len(boxes) or self._may_choose):
                filters.warm_up(1)  # Else the first detection would have to wait for the compiler.
            filters = filters.ready_for(boxes)
            undone, entries = history.insert(filters, update)
            self._filters = filters
            if undone:
                self._reporter.carry_over(tables_of(undone), tables_of(entries))
            if history.is_due_for_a_check:
                self._check_fit()
                entries = history.recent[-len(entries) :]
            self._report_outside(update)
            self._forget_old_numbers()
            return self._tracks(entries[0], entries[-1])

    def tracks_at(self, timestamp: Stamp) -> Tracks:
        """Predicts the tracks for a time at or after the latest frame. It changes nothing.

        The sensor's coordinates are those of that frame.
        """
        with self._lock:
            state, now = self._history.state, microseconds_of_stamp("timestamp", timestamp)
            if state.frames and now < state.timestamp:
                raise too_early(now, state, "if that was wrong, call reset()")
            sources = self._filters.model.from_sources
            data = {name: np.zeros((0, *shape), np.float16) for name, shape in sources}
            ego = state.origin if state.has_ego else None
            update = Update(now, [], Boxes.of([]), 0, ego, state.yaw, data, None)
            entry = Entry(update, state, run_update(self._filters, state, update)[1])
            return self._tracks(entry, entry)

    def warm_up(self, detections: int = 80) -> None:
        """Compiles all that is needed for so many detections of one class in a frame.

        A tracker that has yet to choose its model gets ready for both.
        """
        self._filters.warm_up(detections)
        if self._may_choose and not self._history.detections:
            other = load_model(video=not self._filters.model.in_images)
            self._with_model(other).warm_up(detections)

    def reset(self) -> None:
        """Forgets the objects, the time, and any model that it chose. What is compiled stays so."""
        with self._lock:
            model = self._filters.model
            model = load_model(video=model.in_images) if self._may_choose else model
            self._filters = self._with_model(model)
            self._reporter = Reporter(self._reporter.report, self._reporter.renumber)
            self._history = History(self._history.max_delay)

    def save(self, path: PathLike) -> None:
        """Writes the model and all that the tracker knows as one file."""
        with self._lock:
            parts = self._filters, self._history, self._reporter
            write_tracker(path, Saved(*parts, self._may_choose, self._in_sensor_frame))

    @classmethod
    def restore(cls, path: PathLike, *, encoder: Any = None, gnn: Any = None) -> "Tracker":
        """Returns a tracker that goes on just as the saved one would have.

        `encoder` and `gnn` are as for `load_model`.
        """
        saved = read_tracker(path, Modules(encoder, gnn))
        tracker = cls(saved.filters.model)
        tracker._filters, tracker._history, tracker._reporter = saved[:3]
        tracker._may_choose, tracker._in_sensor_frame = saved[3:]
        return tracker

    def __deepcopy__(self, _: Any) -> "Tracker":
        """States and compiled code never change, so a copy shares those."""
        with self._lock:
            twin = copy.copy(self)
            twin._history, twin._reporter = self._history.copy(), copy.deepcopy(self._reporter)
            twin._lock = threading.Lock()
        return twin

    def _with_model(self, model: Model) -> Filters:
        return Filters(model, self._filters.fallback, self._filters.seed)

    def _filters_for(self, boxes: Boxes) -> Filters:
        """Returns the filters for `boxes`. Without a model of the user's, the first ones decide."""
        filters = self._filters
        is_undecided = self._may_choose and not self._history.detections
        if is_undecided and boxes and boxes.in_image.any() != filters.model.in_images:
            filters = self._with_model(load_model(video=not filters.model.in_images))
        check_kind(filters.model, boxes, "detections")
        return filters

    def _checked_boxes(self, detections: Any, columns: Mapping[str, Any]) -> tuple[Boxes, Boxes]:
        """Returns copies of the boxes that can be tracked, and of all that were given."""
        if not isinstance(detections, Boxes):
            detections = Boxes.of(detections, **columns)
        elif columns:
            further = Boxes.of(detections.center, **columns)
            detections = detections.replace(**{name: getattr(further, name) for name in columns})
        given, is_ordinary = copy_of_frame(detections)
        if is_ordinary:
            return given, given
        boxes = checked(given, "detections", quiet=self._has_skipped)
        self._has_skipped |= len(boxes) < len(given)
        self._has_warned = self._has_warned or report_degrees(boxes.yaw)
        return boxes, given

    def _checked_pose(self, ego: Any, ego_yaw: Any) -> tuple[Any, float]:
        """Returns the vehicle's x, y and z, or None; and its heading, or 0."""
        if ego is not None and not (np.shape(ego) in ((2,), (3,)) and _are_finite(ego)):
            raise InputError(f"ego: expected 2 or 3 finite numbers, got {ego}")
        if self._in_sensor_frame:
            if np.shape(ego) != (2,) or np.ndim(ego_yaw) or not _are_finite([ego_yaw]):
                raise InputError("ego: the sensor's coordinates need its x and y, and an ego_yaw")
        elif ego_yaw is not None:
            raise InputError('ego_yaw: it is for a Tracker with coordinates="sensor"')
        return None if ego is None else [*map(float, ego), 0.0][:3], float(ego_yaw or 0)

    def _scanning(self, boxes: Boxes, name: Any) -> list[str]:
        """Returns the sensors that made these `boxes`, sorted.

        An empty scan belongs to the sensor with this `name`, or else to the only one seen so far.
        With several sensors and no name, it belongs to none.
        """
        if boxes or (name is not None and not np.ndim(name)):
            names = set(boxes.sensor.tolist()) or [name]
            return sorted(set(sensor_keys(self._filters.model, names)))
        known = list(self._history.state.last_scans) or [""]
        return known if len(known) == 1 else []

    def _without_idle_features(self, model: Model, boxes: Boxes) -> Boxes:
        """Drops feature vectors that `model` does not use. It says once what is wrong with them."""
        self._has_warned = self._has_warned or report_features(model, boxes)
        is_idle = boxes.features is not None and model.standard is None
        return boxes.replace(features=None) if is_idle else boxes

    def _report_outside(self, update: Update) -> None:
        """Says so the first time that a detection lies outside the region of interest."""
        if update.ego and not self._has_dropped:
            frame = [(update.boxes, np.array([update.ego]))]
            bounded = (each.model for each in self._filters.preprocessors if each.has_region)
            self._has_dropped = any(report_outside(model, frame) for model in bounded)

    def _check_fit(self) -> None:
        """Warns of a model that does not fit, unless it is a shipped one that can be adapted."""
        history = self._history
        model_fit = history.model_fit(self._filters, scene := history.as_scene())
        may_adapt = self._may_choose and self._filters.fallback in (None, DEFAULT_FALLBACK)
        if model_fit.is_misfit and not (may_adapt and self._adapt(scene)):
            logging.warning("%s", model_fit.notice(_REMEDY))
        if model_fit.is_misfit or history.has_seen_enough:
            history.early = None

    def _adapt(self, scene: Scene) -> bool:
        """Runs all updates again with a model that is adapted to them, if one fits them well."""
        logging.warning(_PAUSE, len(scene))
        model = convincing_estimate(self._filters.model, [scene], bool(self._filters.fallback))
        if model is not None:
            before = tables_of(self._history.entries)
            self._filters = self._with_model(model).ready_for(scene.detections)
            self._history.start_over(self._filters)
            self._reporter.carry_over(before, tables_of(self._history.entries))
        return model is not None

    def _forget_old_numbers(self) -> None:
        """Now and then, drops the shown identities of objects that no replay can bring back."""
        if len(self._reporter.numbers) > 2 * self._numbers_kept + 16:
            recent = self._history.recent
            alive = self._filters.identities(recent[0].before)
            self._reporter.forget_all_but(alive, min(entry.update.first for entry in recent))
            self._numbers_kept = len(self._reporter.numbers)

    def _tracks(self, entry: Entry, latest: Entry) -> Tracks:
        """Returns the tracks after the `latest` entry, for the user who gave the first one."""
        state = State((), *self._history.state[1:])
        given, last = Tracked(entry.update, entry.scans), Tracked(latest.update, latest.scans)
        context = Context(self._filters.classes, self._in_sensor_frame, state, given, last)
        return self._reporter.tracks(latest.scans[-1], context)


def _are_finite(values: Any) -> bool:
    numbers = np.asarray(values)
    return numbers.dtype.kind in "iuf" and bool(np.isfinite(numbers).all())


def _in_fixed_frame(
    boxes: Boxes, images: Images | None, pose: Float[ndarray, "3"]
) -> tuple[Boxes, Images | None]:
    """Moves what a sensor with this `pose` has seen out of its own frame."""
    if images is not None:
        images = dataclasses.replace(images, projection=images.projection @ matrix(inverse(pose)))
    return moved(boxes, pose), images


def _checked_data(
    model: Model, data: Any, given: Boxes, boxes: Boxes, images: Images | None
) -> dict[str, ndarray]:
    """Returns the sensor data of `boxes`. The user's `data` have a row for each of the `given`."""
    if not isinstance(data := {} if data is None else data, Mapping):
        raise InputError("sensor_data: expected a dict with an array for each source")
    if images is not None and not isinstance(images, Images):
        raise InputError("images: expected nebp_jax.Images")
    if model.uses_cameras:
        data = {**data, "camera": camera_matches(images or Images.of(), given, given)}
    elif images is not None:
        raise InputError("images: the model has no camera features; use load_model(cameras=True)")
    found = {}
    for name, shape in model.from_sources:
        if np.shape(data.get(name, ())) != (needed := (len(given), *shape)):
            raise InputError(f"sensor_data: the model needs '{name}' of shape {needed}")
        found[name] = np.asarray(data[name], np.float16)[boxes.detection]
    return found
