"""Defines the `Tracker`, which checks each frame's input and tracks live, one frame at a time."""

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
from nebp_jax.live.state import Entry, Filters, History, State, Update
from nebp_jax.live.tracker_file import Saved, read_tracker, write_tracker
from nebp_jax.live.tracks import Context, Reporter, Tracks
from nebp_jax.method.measurements import check_kind, report_outside
from nebp_jax.method.model import Model
from nebp_jax.method.model_file import Modules, load_model
from nebp_jax.method.plain import PlainConfig
from nebp_jax.method.scans import sensor_keys
from nebp_jax.sensors.sources import camera_matches
from nebp_jax.tracking.scenes import DEFAULT_FALLBACK, report_degrees, report_features

Stamp = float | datetime.datetime | np.datetime64
"""A time as the user gives it: a number of seconds, or a date."""

_REMEDY = "nebp_jax.adapt estimates a model from a recording of them"
"""The advice that ends the notice about a model that does not fit the detections."""
_PAUSE = "the model does not fit, so the tracker pauses once to adapt it to the %d frames so far"
"""The notice that the tracker logs before it adapts its model."""


class Tracker:
    """A live tracker, which takes one frame of detections at a time.

    Call `update` once for each frame. The tracks are those that `track(..., adapt=False)` gives for
    the whole recording. To get what `track` gives on nuScenes, pass `fallback=None` and
    `model.with_parameters(region=54)`, since a tracker does not know which data set it is fed.

    Several threads may share a tracker. Their updates take turns, and a scan that loses the race
    counts as a late scan. `copy.deepcopy` gives an independent tracker.

    After 25, 100 and 400 updates, the tracker checks whether its model fits the detections. If you
    gave it a model, or a `PlainConfig` of your own, a misfit only gets a notice. Otherwise the
    tracker adapts the shipped model to the frames so far, runs those again, and goes on. That
    update pauses for some seconds, with a notice, and this happens at most once. Each track goes on
    under the identity that its latest reported detection had. If the adapted model does not fit
    either, the tracker keeps the shipped model and says so. Tracks before the pause come from the
    model that did not fit, and classes that first appear after it get the default parameters, which
    assume metres and seconds. So if you have a recording, it is better to start with a model from
    `adapt`.

    Args:
        model: The model. By default, the tracker takes the shipped model that suits its first
            detection: the video model if that is a box in an image, or else the model for objects
            on the ground.
        seed: The seed for particles.
        fallback: The settings of plain BP for classes that the model has not seen. With None, the
            detections of those classes are skipped.
        report: "confident" reports the tracks that are about as likely right as wrong, or better.
            "all" reports less likely tracks too.
        renumber: Whether identities count 1, 2, 3 as tracks become confident. Otherwise a track's
            identity is, as a rule, the number of its first detection among all detections so far.
            Renumbering cannot be combined with `report="all"`.
        coordinates: "fixed" if detections and tracks are in a fixed frame, or "sensor" if they are
            in the moving sensor's frame. With "sensor", each update needs `ego` and `ego_yaw`.
        max_delay: How many seconds a scan may lie behind the latest one. An older scan is refused.

    Raises:
        InputError: If an argument has the wrong type or value.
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
        self._in_sensor_frame = is_sensor_frame(coordinates)
        self._may_choose = model is None
        self._filters = Filters(model or load_model(), fallback, int(seed))
        self._history = History(float(max_delay))
        # Each kind of notice is logged once: odd input, skipped boxes, boxes outside the region.
        self._has_warned = self._has_skipped = self._has_dropped = False
        self._numbers_kept = 0
        self._lock = threading.Lock()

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
        """Takes the detections of one frame, and returns the tracks.

        Time steps may be irregular, and frames may be empty. The tracker copies its input, so you
        may fill the same arrays anew.

        A scan may arrive up to `max_delay` seconds late. The tracker then goes back to its state
        before that scan, runs the scan, and runs the later ones again, which takes as long as all
        those scans together. The tracks are those of the scans in order. But an identity that you
        have seen stays, even if the late scan saw that object first.

        With several sensors, you get what `track` gives if you pass the scans of one time in the
        order of the sensors' names, or in one call with a name for each detection.

        Args:
            detections: The N detections: `Boxes`, centres `[N, 2]` or `[N, 3]` in metres, or the
                left, top, right and bottom of boxes in an image, `[N, 4]` in pixels.
            timestamp: The frame's time, in seconds or as a date. Each sensor may have one scan at
                each time.
            ego: The position of the sensor's vehicle in the fixed frame: x, y and perhaps z. Give
                it in every frame or in none. With `coordinates="sensor"`, give only x and y.
            sensor_data: For a model with sensor features, an array for each source, with a row for
                each detection. `cut_patches` makes the rows for "bev", and `crop_points` those for
                "lidar".
            images: What the cameras saw at this time, for a model with camera features.
            ego_yaw: The vehicle's heading in radians. Only `coordinates="sensor"` takes it.
            **columns: More columns of `Boxes`, such as `score`, `label`, `size`, `yaw`, `velocity`,
                `covariance`, `features` and `sensor`. Each has a row for each detection, or one
                value for all. With several sensors, name the `sensor` even if it found nothing.

        Returns:
            The tracks at the latest time of any frame so far. After a late scan, their `detection`
                still refers to the rows of that scan.

        Raises:
            InputError: If the input is invalid, if the scan is more than `max_delay` seconds late,
                or if its sensor already has a scan at that time. The tracker then stays as it was.
        """
        with self._lock:
            history = self._history
            boxes, all_boxes = self._checked_boxes(detections, columns)
            filters = self._filters_for(boxes)
            self._has_warned = self._has_warned or report_features(filters.model, boxes)
            if boxes.features is not None and filters.model.standard is None:
                boxes = boxes.replace(features=None)  # This model does not use feature vectors.
            data = _checked_data(filters.model, sensor_data, all_boxes, boxes, images)
            ego, yaw = self._checked_pose(ego, ego_yaw)
            images = images and copy.deepcopy(images)
            if self._in_sensor_frame:
                pose = np.array([*ego[:2], yaw])
                boxes, images = moved(boxes, pose), images and _in_fixed_frame(images, pose)
            now = microseconds_of_stamp("timestamp", timestamp)
            sensors = self._sensors_of(boxes, columns.get("sensor"))
            update = Update(now, sensors, boxes, history.detections, ego, yaw, data, images)

            if not (history.state.frames or len(boxes) or self._may_choose):
                filters.warm_up(1)  # Otherwise the first detection would wait for the compiler.
            filters = filters.ready_for(boxes)
            undone, entries = history.insert(filters, update)
            self._filters = filters
            if undone:
                self._reporter.carry_over(undone, entries)
            if history.is_due_for_a_check:
                self._check_fit()
                entries = history.recent[-len(entries) :]  # The check may have run them again.
            self._report_outside(update)
            self._forget_old_numbers()
            return self._tracks(entries[0], entries[-1])

    def tracks_at(self, timestamp: Stamp) -> Tracks:
        """Predicts the tracks for a time between scans. This changes no later result.

        Args:
            timestamp: The time, in seconds or as a date. It must not lie before the latest frame.

        Returns:
            The predicted tracks, without those that only a camera sees. With
                `coordinates="sensor"`, they are relative to the sensor's pose in the latest frame.

        Raises:
            InputError: If `timestamp` is not a time, or lies before the latest frame.
        """
        with self._lock:
            now = microseconds_of_stamp("timestamp", timestamp)
            entry = self._history.predict(self._filters, now)
            return self._tracks(entry, entry)

    def warm_up(self, detections: int = 80) -> None:
        """Compiles the step in advance, so that the first frames need not wait for the compiler.

        Afterwards, nothing is compiled until a class has more than that many detections in a frame,
        or three times as many objects. A tracker that has yet to choose its model compiles for
        both shipped models. After `cache_compiled_code`, later processes only load the code, unless
        the model has a module of your own.

        Without `warm_up`, the first update takes several seconds. That happens again when the input
        changes in kind: at the first velocity, covariance or class that the model lacks, and when
        eight classes have only a few objects each. A background thread compiles ahead for about
        twice the most objects and detections so far, and no result depends on its timing.

        Args:
            detections: The most detections of one class that a frame will have.
        """
        self._filters.warm_up(detections)
        if self._may_choose and not self._history.detections:
            other = load_model(video=not self._filters.model.in_images)
            self._with_model(other).warm_up(detections)

    def reset(self) -> None:
        """Starts anew: forgets the objects, the time, and any model that the tracker chose itself.

        Use this after a time stamp that lay wrongly in the future. Compiled code is kept.
        """
        with self._lock:
            model = self._filters.model
            model = load_model(video=model.in_images) if self._may_choose else model
            self._filters = self._with_model(model)
            self._reporter = Reporter(self._reporter.report, self._reporter.renumber)
            self._history = History(self._history.max_delay)

    def save(self, path: PathLike) -> None:
        """Writes the model and the tracker's state to one file, which `Tracker.restore` reads.

        The file also holds the scans of the last `max_delay` seconds, so that a restored tracker
        can take late scans. A tracker that chose its own model saves all its frames, until it has
        made its last check of that model's fit. A tracker with a model of yours does not, so after
        `restore` it may skip the remaining checks.

        Args:
            path: The file to write, in NumPy's `.npz` format. It appears whole or not at all.

        Raises:
            InputError: If the file cannot be written.
        """
        with self._lock:
            parts = self._filters, self._history, self._reporter
            write_tracker(path, Saved(*parts, self._may_choose, self._in_sensor_frame))

    @classmethod
    def restore(cls, path: PathLike, *, encoder: Any = None, gnn: Any = None) -> "Tracker":
        """Reads a tracker that `save` has written, and runs its saved scans again.

        Args:
            path: The file, from this release or an earlier one.
            encoder: Your Flax module for feature vectors, if the model was trained with one. Files
                hold no code, so you must pass it again.
            gnn: Your Flax module in place of the built-in GNN, if the model has one.

        Returns:
            A tracker that goes on just as the saved one would have.

        Raises:
            InputError: If the file cannot be read, is not a whole tracker, or is from a later
                release, or if a module that the model needs is missing.
        """
        saved = read_tracker(path, Modules(encoder, gnn))
        tracker = cls(saved.filters.model)
        tracker._filters, tracker._history, tracker._reporter = saved[:3]
        tracker._may_choose, tracker._in_sensor_frame = saved[3:]
        return tracker

    def __deepcopy__(self, _: Any) -> "Tracker":
        """Returns an independent tracker, which shares only the immutable states and programs."""
        with self._lock:
            twin = copy.copy(self)
            twin._history = self._history.copy()
            twin._reporter = copy.deepcopy(self._reporter)
            twin._lock = threading.Lock()
        return twin

    def _with_model(self, model: Model) -> Filters:
        """Returns new `Filters` for `model`, with this tracker's seed and its fallback settings.

        The fallback settings apply to classes that the model lacks.
        """
        return Filters(model, self._filters.fallback, self._filters.seed)

    def _filters_for(self, boxes: Boxes) -> Filters:
        """Returns the `Filters` (model and compiled steps) that are to track `boxes`.

        If the user gave no model, the first detections choose between the shipped model for boxes
        in images and the one for objects on the ground. Boxes of the other kind are refused.
        """
        filters = self._filters
        is_undecided = self._may_choose and not self._history.detections
        if is_undecided and boxes and boxes.in_image.any() != filters.model.in_images:
            filters = self._with_model(load_model(video=not filters.model.in_images))
        check_kind(filters.model, boxes, "detections")
        return filters

    def _checked_boxes(self, detections: Any, columns: Mapping[str, Any]) -> tuple[Boxes, Boxes]:
        """Copies and checks the `detections` and further `columns` that `update` was given.

        Returns:
            The boxes that can be tracked, and all boxes including those that are skipped.
        """
        if not isinstance(detections, Boxes):
            detections = Boxes.of(detections, **columns)
        elif columns:
            further = Boxes.of(detections.center, **columns)
            detections = detections.replace(**{name: getattr(further, name) for name in columns})
        all_boxes, is_ordinary = copy_of_frame(detections)
        if is_ordinary:
            return all_boxes, all_boxes
        boxes = checked(all_boxes, "detections", quiet=self._has_skipped)
        self._has_skipped |= len(boxes) < len(all_boxes)
        self._has_warned = self._has_warned or report_degrees(boxes.yaw)
        return boxes, all_boxes

    def _checked_pose(self, ego: Any, ego_yaw: Any) -> tuple[Any, float]:
        """Checks `ego` and `ego_yaw`. Returns the vehicle's [x, y, z] or None, and its yaw or 0."""
        if ego is not None and not (np.shape(ego) in ((2,), (3,)) and _are_finite(ego)):
            raise InputError(f"ego: expected 2 or 3 finite numbers, got {ego}")
        if self._in_sensor_frame:
            if np.shape(ego) != (2,) or np.ndim(ego_yaw) or not _are_finite([ego_yaw]):
                raise InputError("ego: the sensor's coordinates need its x and y, and an ego_yaw")
        elif ego_yaw is not None:
            raise InputError('ego_yaw: it is for a Tracker with coordinates="sensor"')
        return None if ego is None else [*map(float, ego), 0.0][:3], float(ego_yaw or 0)

    def _sensors_of(self, boxes: Boxes, name: Any) -> list[str]:
        """Returns the sensors that made these `boxes`, sorted.

        An empty scan belongs to the sensor with this `name`, or else to the only one seen so far.
        With several sensors and no name, it belongs to none.
        """
        if boxes or (name is not None and not np.ndim(name)):
            names = set(boxes.sensor.tolist()) or [name]
            return sorted(set(sensor_keys(self._filters.model, names)))
        known = list(self._history.state.last_scans) or [""]
        return known if len(known) == 1 else []

    def _report_outside(self, update: Update) -> None:
        """Logs a notice for the first `update` with a detection outside the region of interest."""
        if update.ego and not self._has_dropped:
            frame = [(update.boxes, np.array([update.ego]))]
            bounded = (stage.model for stage in self._filters.preprocessors if stage.has_region)
            self._has_dropped = any(report_outside(model, frame) for model in bounded)

    def _check_fit(self) -> None:
        """Checks whether the model fits the frames so far. If not, it adapts the model or warns.

        Only a shipped model that the tracker chose itself is adapted. A misfit ends the checks.
        """
        scene = self._history.as_scene()
        model_fit = self._history.model_fit(self._filters, scene)
        may_adapt = self._may_choose and self._filters.fallback in (None, DEFAULT_FALLBACK)
        if model_fit.is_misfit and not (may_adapt and self._adapt(scene)):
            logging.warning("%s", model_fit.notice(_REMEDY))
        if model_fit.is_misfit or self._history.has_seen_enough:
            self._history.early = None

    def _adapt(self, scene: Scene) -> bool:
        """Adapts the model to `scene`, the frames so far, and runs all updates again with it.

        Returns:
            Whether the adapted model fits. If it does not, the tracker stays as it was.
        """
        logging.warning(_PAUSE, len(scene))
        model = convincing_estimate(self._filters.model, [scene], bool(self._filters.fallback))
        if model is not None:
            before = self._history.entries
            self._filters = self._with_model(model).ready_for(scene.detections)
            self._history.start_over(self._filters)
            self._reporter.carry_over(before, self._history.entries)
        return model is not None

    def _forget_old_numbers(self) -> None:
        """Forgets the identities shown to the user for dead objects that no late scan can revive.

        It does so only when their number has about doubled, so that most updates skip the work.
        """
        if len(self._reporter.numbers) > 2 * self._numbers_kept + 16:
            recent = self._history.recent
            alive = self._filters.identities(recent[0].before)
            self._reporter.forget_all_but(alive, min(entry.update.first for entry in recent))
            self._numbers_kept = len(self._reporter.numbers)

    def _tracks(self, arrived: Entry, latest: Entry) -> Tracks:
        """Builds the `Tracks` that the user gets in return for the update `arrived`.

        They are the tracks after `latest`, the update that is last in time. The two updates differ
        only if a scan came late.
        """
        # `Tracks` may be kept for long, so they must not hold on to any state's objects.
        state = State((), *self._history.state[1:])
        entries = Entry(arrived.update, arrived.scans), Entry(latest.update, latest.scans)
        context = Context(self._filters.classes, self._in_sensor_frame, state, *entries)
        return self._reporter.tracks(context)


def _are_finite(values: Any) -> bool:
    """Returns whether all `values` are finite real numbers."""
    numbers = np.asarray(values)
    return numbers.dtype.kind in "iuf" and bool(np.isfinite(numbers).all())


def _in_fixed_frame(images: Images, pose: Float[ndarray, "3"]) -> Images:
    """Returns `images` that project from the fixed frame, given the sensor's `pose` (x, y, yaw)."""
    return dataclasses.replace(images, projection=images.projection @ matrix(inverse(pose)))


def _checked_data(
    model: Model, data: Any, all_boxes: Boxes, boxes: Boxes, images: Images | None
) -> dict[str, ndarray]:
    """Checks the sensor data and images of a frame against what the model needs.

    Args:
        model: The model.
        data: The user's `sensor_data`, with a row for each of `all_boxes`, or None.
        all_boxes: All detections of the frame, including those that are skipped.
        boxes: The detections that are tracked.
        images: The user's `images`.

    Returns:
        The data of each source that the model needs, in float16, with a row for each of `boxes`.
    """
    data = {} if data is None else data
    if not isinstance(data, Mapping):
        raise InputError("sensor_data: expected a dict with an array for each source")
    if images is not None and not isinstance(images, Images):
        raise InputError("images: expected nebp_jax.Images")
    if model.uses_cameras:
        data = {**data, "camera": camera_matches(images or Images.of(), all_boxes, all_boxes)}
    elif images is not None:
        raise InputError("images: the model has no camera features; use load_model(cameras=True)")
    rows = {}
    for name, shape in model.from_sources:
        needed = len(all_boxes), *shape
        if np.shape(data.get(name, ())) != needed:
            raise InputError(f"sensor_data: the model needs '{name}' of shape {needed}")
        rows[name] = np.asarray(data[name], np.float16)[boxes.detection]
    return rows
