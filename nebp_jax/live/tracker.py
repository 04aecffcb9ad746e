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
from nebp_jax.data.images import Images
from nebp_jax.data.scene import Boxes, checked, copy_of_frame
from nebp_jax.files import InputError, PathLike
from nebp_jax.live.history import History, tables_of, too_early
from nebp_jax.live.state import Filters, Table, Update, advance
from nebp_jax.live.tracker_file import Saved, read_tracker, write_tracker
from nebp_jax.live.tracks import Reporter, Setting, Tracks
from nebp_jax.method.measurements import check_kind, report_outside
from nebp_jax.method.model import Model
from nebp_jax.method.model_file import Modules, load_model
from nebp_jax.method.plain import PlainConfig
from nebp_jax.method.scans import sensor_keys
from nebp_jax.sensors.camera import sightings
from nebp_jax.tracking.scenes import DEFAULT_FALLBACK, report_degrees, report_features

Stamp = float | datetime.datetime | np.datetime64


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
        if not (fallback is None or isinstance(fallback, PlainConfig)):
            raise InputError("fallback: expected a PlainConfig or None")
        if not (isinstance(max_delay, int | float | np.number) and 0 <= max_delay < np.inf):
            raise InputError(
                f"max_delay: expected a finite number of seconds from 0 on, got {max_delay!r}"
            )
        self._reporter = Reporter(report, renumber)
        self._in_sensor_frame, self._may_choose = is_sensor_frame(coordinates), model is None
        self._filters = Filters(model or load_model(), fallback, seed)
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
            data = _checked_data(filters.model, sensor_data or {}, given, boxes, images)
            ego, yaw = self._checked_pose(ego, ego_yaw)
            images = copy.deepcopy(images) if images else None
            if self._in_sensor_frame:
                pose = np.array([*ego[:2], yaw])
                boxes, back = moved(boxes, pose), matrix(inverse(pose))
                images = images and dataclasses.replace(images, projection=images.projection @ back)
            now = microseconds_of_stamp("timestamp", timestamp)
            sensors = self._scanning(boxes, columns.get("sensor"))
            update = Update(now, sensors, boxes, history.detections, ego, yaw, data, images)

            if not (history.state.frames or len(boxes) or self._may_choose):
                filters.warm_up(1)  # Else the first detection would have to wait for the compiler.
            filters = filters.ready_for(boxes)
            undone, entries = history.insert(filters, update)
            self._filters = filters
            if undone:
                packings = filters.engines[0].packings
                self._reporter.carry_over(packings, tables_of(undone), tables_of(entries))
            if history.is_due_for_a_check and self._check_fit():
                entries = [entry for entry in history.entries if entry.update is update]
                entries += history.recent[-1:]
            self._report_once(update)
            self._forget_old_numbers()
            return self._tracks(entries[-1].scans[-1], update, entries[0].scans, bool(undone))

    def tracks_at(self, timestamp: Stamp) -> Tracks:
        """Predicts the tracks for a time at or after the latest frame. It changes nothing.

        The sensor's coordinates are those of that frame.
        """
        with self._lock:
            state, now = self._history.state, microseconds_of_stamp("timestamp", timestamp)
            if state.frames and now < state.timestamp:
                raise too_early(now, state)
            sources = self._filters.model.from_sources
            data = {name: np.zeros((0, *shape), np.float16) for name, shape in sources}
            ego = state.origin if state.has_ego else None
            update = Update(now, [], Boxes.of([]), 0, ego, state.yaw, data, None)
            scans = advance(self._filters, state, update)[1]
            return self._tracks(scans[-1], update, scans, is_late=False)

    def warm_up(self, detections: int = 80) -> None:
        """Compiles all that is needed for so many detections of one class in a frame.

        A tracker that has yet to choose its model gets ready for both.
        """
        self._filters.warm_up(detections)
        if self._may_choose and not self._history.detections:
            self._with_model(load_model(video=not self._filters.model.in_images)).warm_up(
                detections
            )

    def reset(self) -> None:
        """Forgets the objects, the time, and any model that it chose. What is compiled stays so."""
        with self._lock:
            model = self._filters.model
            self._filters = self._with_model(
                load_model(video=model.in_images) if self._may_choose else model
            )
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
        if self._in_sensor_frame:
            is_pose = np.shape(ego) == (2,) and ego_yaw is not None and not np.ndim(ego_yaw)
            if not (is_pose and np.isfinite([*ego, ego_yaw]).all()):
                raise InputError("ego: the sensor's coordinates need its x and y, and an ego_yaw")
        elif ego_yaw is not None:
            raise InputError('ego_yaw: it is for a Tracker with coordinates="sensor"')
        if ego is None:
            return None, 0.0
        if np.shape(ego) not in ((2,), (3,)) or not np.isfinite(ego).all():
            raise InputError(f"ego: expected 2 or 3 finite numbers, got {ego}")
        return [*map(float, ego), 0.0][:3], float(ego_yaw or 0)

    def _scanning(self, boxes: Boxes, name: Any) -> list[str]:
        """Returns the sensors that made these `boxes`, sorted.

        An empty scan belongs to the sensor with this `name`, or else to the only one seen so far.
        With several sensors and no name, it belongs to none.
        """
        if boxes or (name is not None and not np.ndim(name)):
            return sorted(
                set(sensor_keys(self._filters.model, set(boxes.sensor.tolist()) or [name]))
            )
        known = list(self._history.state.last_scans) or [""]
        return known if len(known) == 1 else []

    def _report_once(self, update: Update) -> None:
        """Says what the model does not use of an update, the first time that happens."""
        self._has_warned = self._has_warned or report_features(self._filters.model, update.boxes)
        if update.ego and not self._has_dropped:
            frame = [(update.boxes, np.array([update.ego]))]
            bounded = (each.model for each in self._filters.preprocessors if each.has_region)
            self._has_dropped = any(report_outside(model, frame) for model in bounded)

    def _check_fit(self) -> bool:
        """Warns of a misfit, or adapts a shipped model to mend it. Returns whether it adapted."""
        history, filters = self._history, self._filters
        health = history.health(filters, scene := history.as_scene())
        adapted = None
        if health.is_misfit and self._may_choose and filters.fallback in (None, DEFAULT_FALLBACK):
            logging.warning(
                "the shipped model does not fit these detections, so the tracker pauses once, "
                "to adapt to the %d frames so far",
                len(scene),
            )
            adapted = convincing_estimate(
                filters.model, [scene], new_classes=bool(filters.fallback)
            )
        if adapted is not None:
            before, self._filters = (
                tables_of(history.entries),
                self._with_model(adapted).ready_for(scene.detections),
            )
            history.start_over(self._filters)
            packings = self._filters.engines[0].packings
            self._reporter.carry_over(packings, before, tables_of(history.entries))
        elif health.is_misfit:
            logging.warning(
                "%s", health.notice("nebp_jax.adapt estimates a model from a recording of them")
            )
        if health.is_misfit or history.has_seen_enough:
            history.early = None
        return adapted is not None

    def _forget_old_numbers(self) -> None:
        """Now and then, drops the shown identities of objects that no replay can bring back."""
        if len(self._reporter.numbers) > 2 * self._numbers_kept + 16:
            recent = self._history.recent
            alive = self._filters.identities(recent[0].before)
            self._reporter.forget_all_but(alive, min(entry.update.first for entry in recent))
            self._numbers_kept = len(self._reporter.numbers)

    def _tracks(self, table: Table, update: Update, scans: Any, is_late: bool) -> Tracks:
        state, filters = self._history.state, self._filters
        yaw = state.yaw if self._in_sensor_frame else None
        where = state.origin or (0.0, 0.0, 0.0), state.frames - 1, yaw
        setting = Setting(
            filters.engines[0].packings, filters.classes, *where, update, scans, is_late
        )
        return self._reporter.tracks(table, setting)


def _checked_data(
    model: Model, data: Mapping[str, ndarray], given: Boxes, boxes: Boxes, images: Images | None
) -> dict[str, ndarray]:
    """Returns the sensor data of `boxes`. The user's `data` have a row for each of the `given`."""
    if images is not None and not isinstance(images, Images):
        raise InputError("images: expected nebp_jax.Images")
    if model.uses_cameras:
        data = {**data, "camera": sightings(images or Images.of(), given, given)}
    elif images is not None:
        raise InputError("images: the model has no camera features; use load_model(cameras=True)")
    found = {}
    for name, shape in model.from_sources:
        if np.shape(data.get(name, ())) != (len(given), *shape):
            raise InputError(
                f"sensor_data: the model needs '{name}' of shape {(len(given), *shape)}"
            )
        found[name] = np.asarray(data[name], np.float16)[boxes.detection]
    return found
