"""Holds the state of a live tracker, and takes it through updates in the order of their times.

The core is a pure function: `state, entry = run_update(filters, state, update)`. A state is never
changed. So the `History` can go back to an earlier state and replay the updates since, when a scan
arrives late or when the model changes.
"""

import copy
import dataclasses
import functools
import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from nebp_jax.bp.trees import from_digits, take, to_digits
from nebp_jax.data.scene import Boxes, Images, Scene
from nebp_jax.extensions.records import MAX_CANDIDATES
from nebp_jax.files import InputError
from nebp_jax.method.measurements import Preprocessor
from nebp_jax.method.model import Model, with_added_classes
from nebp_jax.method.plain import PlainConfig, fallback_model
from nebp_jax.method.scans import EdgeFinder, SensorLog, View, first_interval, profiles
from nebp_jax.method.vectors import VectorTotals, vectors_of
from nebp_jax.runtime.driver import MANY_STREAMS, States, advance_scan
from nebp_jax.runtime.engine import Engine
from nebp_jax.runtime.step import TRACKS, Table, trajectories_of
from nebp_jax.tracking.links import ModelFit, fit_evidence, judge_fit
from nebp_jax.tracking.preparation import prepare
from nebp_jax.tracking.recorded import match_cameras, with_new_data
from nebp_jax.tracking.scenes import report_unseen, unseen_classes

NOWHERE = 0.0, 0.0, 0.0
"""The origin of a tracker that has had neither a detection nor an ego position yet."""
_FAR = 1e4
"""The distance from the origin at which float32 begins to blur positions."""
_CHECKS = (25, 100, 400)
"""The numbers of updates after which the tracker checks whether its model fits the detections."""
_MOST_DETECTIONS = 20_000
"""The number of detections beyond which the last check of the model's fit is made at once."""


class Update(NamedTuple):
    """The input of one call of `Tracker.update`: checked, copied, and in the fixed frame.

    Saved trackers use the names of these fields as keys.

    Args:
        timestamp: The time in microseconds.
        sensors: The sensors that have scanned, sorted. If there are none, time only passes.
        boxes: The detections. Their `frame` is 0, and their `detection` is the row in the input.
        first: The number of the first box. Detections are numbered in the order of their arrival.
        ego: The x, y and z of the sensor's vehicle, if known.
        yaw: The vehicle's heading in radians if the user works in the sensor's frame, or else 0.
        data: The sensor data by source, with a row for each box.
        images: What the cameras saw, if the model uses cameras.
    """

    timestamp: int
    sensors: Sequence[str]
    boxes: Boxes
    first: int
    ego: Sequence[float] | None
    yaw: float
    data: Mapping[str, ndarray]
    images: Images | None


class State(NamedTuple):
    """All that a live tracker carries from one update to the next.

    The time and the origin stay on the host, in 64 bits. Saved trackers use the names of these
    fields as keys.

    Args:
        objects: The live objects: first those of the model's classes, then those of all others.
        frames: The number of distinct times so far.
        scans: The number of scans so far.
        timestamp: The time of the last scan, in microseconds.
        origin: The point to which the objects' positions are relative. It is the ego vehicle's
            position, or else that of some detection.
        has_ego: Whether the updates give the ego vehicle's position.
        yaw: The `Update.yaw` of the last update.
        last_scans: The time of each sensor's last scan, in the order of the sensors' first scans.
        view: The edges of the sensor's view, as far as the detections have shown them.
        vectors: The running totals with which feature vectors are standardised.
    """

    objects: tuple[States, ...] = ({}, {})
    frames: int = 0
    scans: int = 0
    timestamp: int = 0
    origin: Sequence[float] | None = None
    has_ego: bool = False
    yaw: float = 0.0
    last_scans: Mapping[str, int] = {}
    view: View = View()
    vectors: VectorTotals = VectorTotals()


class Entry(NamedTuple):
    """One update of a live tracker that has been run, with its results.

    Args:
        update: The update.
        scans: The tracks after each of its scans.
        before: The state before the update. It is left empty if the tracker will never go back to
            it for a late scan.
    """

    update: Update
    scans: Sequence[Table]
    before: State = State()


@dataclasses.dataclass
class Filters:
    """A live tracker's filters: one for its model's classes, and one for all other classes.

    Each filter is a `Preprocessor` and an `Engine`. The second, the fallback, is made only once it
    is needed. Classes are numbered through both filters, and keep their numbers when more turn up.
    So the newest filters can also run from any earlier state.

    Args:
        model: The model.
        fallback: The settings of plain BP for classes that the model lacks. None skips those.
        seed: The seed for particles.
        unseen: The classes that have turned up and that the model lacks.
        has_covariances: Whether any detection has had a covariance. The step is quicker without.
        has_velocities: Whether any detection has had a velocity. The step is quicker without.
        labels: The labels that are known to need no new class.
        engines: Each filter's engine, if it exists already. Its compiled code stays the same
            however many classes turn up.
    """

    model: Model
    fallback: PlainConfig | None
    seed: int
    unseen: tuple[str, ...] = ()
    has_covariances: bool = False
    has_velocities: bool = False
    labels: frozenset[str] = frozenset()
    engines: tuple[Engine, ...] = ()

    def __post_init__(self) -> None:
        self.classes = self.model.classes + self.unseen
        self.find_edges = EdgeFinder(self.model)
        self.engines = self.engines or (self._engine(is_fallback=False),)
        models = [self.model.widened(True) if self.has_covariances else self.model]
        if self.unseen and self.model.pools_classes:
            models = [with_added_classes(models[0], self.unseen)]
        elif self.unseen:
            if len(self.engines) == 1:
                self.engines += (self._engine(is_fallback=True),)
            models.append(self.engines[1].model.serving(self.unseen))
        self.preprocessors = list(map(Preprocessor, models))

    def _engine(self, is_fallback: bool) -> Engine:
        """Returns a new `Engine` (compiled step) for the model's classes, or else for all others.

        `is_fallback` asks for the engine of the classes that the model lacks.
        """
        model = self.model
        if is_fallback:
            model = fallback_model(model, [""], self.fallback or PlainConfig())
        elif model.pools_classes:  # The last spare class serves all further classes that turn up.
            spare = range(max(MAX_CANDIDATES - len(model.classes), 1))
            model = with_added_classes(model, map("<spare {}>".format, spare))
        model = model.widened(True) if self.has_covariances else model
        many_streams = is_fallback or model.leaders.any()
        return Engine(model, "live", many_streams, self.has_velocities, is_urgent=not is_fallback)

    def ready_for(self, boxes: Boxes) -> "Filters":
        """Returns filters that can also take any new class, covariance or velocity in `boxes`."""
        changes: dict[str, Any] = {}
        if self.fallback and not self.labels.issuperset(boxes.label):
            new = unseen_classes(self.model, self.classes, boxes.label)
            report_unseen(self.model, new)
            changes |= {"unseen": (*self.unseen, *new), "labels": self.labels.union(boxes.label)}
        if boxes.covariance is not None and not self.has_covariances:
            changes |= {"has_covariances": True, "engines": ()}
        if not (self.has_velocities or self.model.in_images) and np.isfinite(boxes.velocity).any():
            changes |= {"has_velocities": True, "engines": ()}
        return dataclasses.replace(self, **changes) if changes else self

    def warm_up(self, detections: int) -> None:
        """Compiles the step in advance, for up to so many `detections` of one class in a scan.

        It does so both for the model's classes and for classes that the model lacks.
        """
        self.engines[0].warm_up(detections, len(set(self.model.leaders)) >= MANY_STREAMS)
        if self.fallback and not self.model.pools_classes:
            self._engine(is_fallback=True).warm_up(detections, has_tiny_streams=True)

    def identities(self, state: State) -> set[int]:
        """Returns the identities of all objects that live in `state`."""
        return {
            identity
            for engine, streams in zip(self.engines, state.objects, strict=False)
            for table, *_ in streams.values()
            for identity in from_digits(table[:, engine.packings.states.columns.identity]).tolist()
        }


def run_update(filters: Filters, state: State, update: Update) -> tuple[State, Entry]:
    """Takes a tracker through one update, with one scan for each of the update's sensors.

    Args:
        filters: The tracker's model and compiled steps, as `Filters.ready_for` returns them for the
            update's boxes.
        state: The state before the update. It is not changed.
        update: The update. Its time must not lie before that of `state`.

    Returns:
        The state after the update, and an entry with the tracks after each of its scans.

    Raises:
        InputError: If one of the sensors already has a scan at this time, or if the ego vehicle's
            position is given in only some updates.
    """
    if state.frames and update.timestamp in map(state.last_scans.get, update.sensors):
        seconds = update.timestamp / 1e6
        cause = f"{seconds} is not after {seconds}; this sensor already has a scan at that time"
        raise InputError(f"timestamp: {cause}")
    if state.frames and bool(update.ego) != state.has_ego:
        raise InputError("ego: give it in every frame or in none")
    after, scans = state, []
    for name in update.sensors or [""]:
        after, tracks = _run_scan(filters, after, update, name)
        scans.append(tracks)
    return after, Entry(update, scans, state)


def _run_scan(filters: Filters, state: State, update: Update, name: str) -> tuple[State, Table]:
    """Takes a live tracker from `state` through the scan of the sensor `name` in `update`.

    If the update has no sensor, the objects are only predicted.

    Returns:
        The state after the scan, and the tracks of all its live objects.
    """
    model = filters.model
    now = update.timestamp
    dt = (now - state.timestamp) / 1e6 if state.frames else 0.0
    log = SensorLog(dict(state.last_scans), first_interval(filters.preprocessors[0].model))
    sensor, since = log.scan(name, now) if update.sensors else (0, 0.0)
    has_ego = bool(update.ego)
    origin = update.ego or _origin_near(update.boxes, state.origin)
    here = origin or NOWHERE
    before = state.origin or here

    objects = list(state.objects)
    if model.uses_cameras and objects[0]:
        look = functools.partial(match_cameras, model, before, dt, update.images, update.boxes)
        objects[0] = with_new_data(filters.engines[0], objects[0], look)

    boxes, data, vectors = update.boxes, update.data, state.vectors
    rows = np.arange(len(boxes))
    if len(update.sensors) > 1:
        rows = rows[[source.casefold() == name for source in boxes.sensor]]
        boxes, data = boxes[rows], take(data, rows)
    if model.standard is not None:
        standardised, vectors = vectors_of(model.standard, boxes, vectors)
        data = {**data, "vector": standardised}
    boxes, cut, view = filters.find_edges(boxes, [now / 1e6], has_ego, state.view)

    # These two are the first and the last columns of the scan's packed `Header`.
    clock = dt, *map(operator.sub, here, before), has_ego, sensor
    key = *to_digits(filters.seed % 2**32), *to_digits(state.scans)
    numbers = update.first + rows
    tracks: list[Table] = []
    for n, preprocessor in enumerate(filters.preprocessors):
        model = preprocessor.model
        joined = preprocessor.joined(boxes)
        chosen, classes, table = preprocessor.select(joined, here, has_ego, cut, numbers)
        scan = [table, *(data[source][chosen] for source, _ in sorted(model.sensors))]
        header = *clock, profiles(model, [name])[0] if model.sensor_names else -1, since, *key
        # The fallback's classes are numbered after the model's.
        streams = (classes + len(filters.model.classes) if n else classes).tolist()
        objects[n], results = advance_scan(filters.engines[n], objects[n], header, streams, scan)
        tracks += (result.tracks for result in results)

    frames = state.frames + 1 if dt > 0 or not state.frames else state.frames
    time_and_place = frames, state.scans + 1, now, origin, has_ego, update.yaw
    after = State(tuple(objects), *time_and_place, log.last, view, vectors)
    return after, tracks[0] if len(tracks) == 1 else np.concatenate(tracks + TRACKS.zeros(0))


def _origin_near(boxes: Boxes, origin: Sequence[float] | None) -> Sequence[float] | None:
    """Chooses the point that positions are relative to, in a tracker without an ego vehicle.

    A nearby origin keeps float32 positions precise. The present `origin` stays, unless there is
    none yet or all `boxes` of the scan lie far from it. Then the first box's centre takes its
    place.
    """
    for center in boxes.center if origin else ():
        if max(map(abs, map(operator.sub, center.tolist(), origin or ()))) <= _FAR:
            return origin
    return boxes.center[0].tolist() if len(boxes) else origin


def replay(filters: Filters, state: State, updates: Iterable[Update]) -> tuple[State, list[Entry]]:
    """Takes a tracker through several updates.

    Args:
        filters: The tracker's model and compiled steps. `Filters.ready_for` must have prepared them
            for the boxes of all updates.
        state: The state before the first update.
        updates: The updates, in the order of their times.

    Returns:
        The state after the last update, and an entry for each update.
    """
    entries = []
    for update in updates:
        state, entry = run_update(filters, state, update)
        entries.append(entry)
    return state, entries


def tables_of(entries: Iterable[Entry]) -> list[Table]:
    """Returns a table of tracks for each scan of the updates in `entries`, in order."""
    return [table for entry in entries for table in entry.scans]


@dataclasses.dataclass
class History:
    """A live tracker's present state, and the updates that led to it in the order of their times.

    Args:
        max_delay: How many seconds a scan may lie behind the latest one.
        state: The state after the update that is last in time.
        detections: The number of detections so far.
        recent: The updates of the last `max_delay` seconds, each with the state before it.
        early: All earlier updates, without their states. They serve to check the model's fit, and
            this is None after the last check.
    """

    max_delay: float
    state: State = State()
    detections: int = 0
    recent: list[Entry] = dataclasses.field(default_factory=list)
    early: list[Entry] | None = dataclasses.field(default_factory=list)

    def copy(self) -> "History":
        """Returns an independent copy. It shares the entries and states, which never change."""
        return dataclasses.replace(self, recent=list(self.recent), early=copy.copy(self.early))

    def insert(self, filters: Filters, update: Update) -> tuple[list[Entry], list[Entry]]:
        """Runs an update at its place in time, and then runs any later updates again.

        Updates of one time are ordered by the names of their sensors, if they arrive late.

        Args:
            filters: The tracker's model and compiled steps, as `Filters.ready_for` returns them for
                the update's boxes.
            update: The new update.

        Returns:
            The results of the later updates as they were before; and the new results of `update`
                and of the later updates.

        Raises:
            InputError: If the update is too late, or `run_update` refuses it. Nothing changes then.
        """
        place, start = len(self.recent), self.state
        delay = (start.timestamp - update.timestamp) / 1e6
        if start.frames and delay > 0:
            # The first two fields of an update are its time and its sensors.
            while place and self.recent[place - 1].update[:2] > update[:2]:
                place -= 1
                start = self.recent[place].before
            if delay > self.max_delay or (start.frames and update.timestamp < start.timestamp):
                remedy = f"max_delay is {self.max_delay:g} s. If a time was wrong, call reset()"
                raise self._too_early(update.timestamp, remedy)
        undone = self.recent[place:]
        self.state, entries = replay(filters, start, [update, *(entry.update for entry in undone)])
        self.recent[place:] = entries
        self.detections += len(update.boxes)
        self.expire()
        return undone, entries

    def predict(self, filters: Filters, timestamp: int) -> Entry:
        """Predicts the tracks for a time without a scan, and leaves the history as it is.

        Args:
            filters: The filters.
            timestamp: The time in microseconds.

        Returns:
            The entry of an update in which time only passes.

        Raises:
            InputError: If the time lies before that of the present state.
        """
        state = self.state
        if state.frames and timestamp < state.timestamp:
            raise self._too_early(timestamp, "if that was wrong, call reset()")
        data = {name: np.zeros((0, *size), np.float16) for name, size in filters.model.from_sources}
        ego = state.origin if state.has_ego else None
        update = Update(timestamp, [], Boxes.of([]), 0, ego, state.yaw, data, None)
        return run_update(filters, state, update)[1]

    def _too_early(self, timestamp: int, remedy: str) -> InputError:
        """Builds the error for a `timestamp` in the past, with `remedy` as its closing advice."""
        now = self.state.timestamp
        cause = f"is not after {now / 1e6}, but {(now - timestamp) / 1e6:g} s earlier"
        return InputError(f"timestamp: {timestamp / 1e6} {cause}; {remedy}")

    def expire(self) -> None:
        """Drops the saved states that are over `max_delay` old, which no late scan can need.

        Their updates move to the list `early`, if that is still kept for checking the model's fit.
        """
        now = self.state.timestamp
        while self.recent and (now - self.recent[0].update.timestamp) / 1e6 > self.max_delay:
            update, scans, _ = self.recent.pop(0)
            if self.early is not None:
                if update.data or update.boxes.features is not None:  # These may be large.
                    bare = update.boxes.replace(features=None)
                    update = update._replace(boxes=bare, data={}, images=None)
                self.early.append(Entry(update, scans))

    def start_over(self, filters: Filters) -> None:
        """Runs all updates again from an empty state, with other `filters`."""
        self.state, self.recent = replay(filters, State(), [entry.update for entry in self.entries])
        self.early = []
        self.expire()

    @property
    def entries(self) -> list[Entry]:
        """All updates that are still kept, with their results, in the order of their times."""
        return [*(self.early or ()), *self.recent]

    @property
    def is_due_for_a_check(self) -> bool:
        """Whether it is time to check that the model fits the detections so far."""
        if self.early is None:
            return False
        return len(self.early) + len(self.recent) in _CHECKS or self.detections > _MOST_DETECTIONS

    @property
    def has_seen_enough(self) -> bool:
        """Whether there have been enough updates or detections for the last check of the model."""
        return len(self.entries) >= _CHECKS[-1] or self.detections > _MOST_DETECTIONS

    def as_scene(self) -> Scene:
        """Returns all updates as one recording. Each box's `detection` is its number on arrival."""
        updates = [entry.update for entry in self.entries]
        times = [update.timestamp for update in updates]
        timestamps, first, frames = np.unique(times, return_index=True, return_inverse=True)
        counts = [len(update.boxes) for update in updates]
        numbers = np.hstack([update.first + np.arange(len(update.boxes)) for update in updates])
        boxes = Boxes.concatenate([update.boxes for update in updates])
        boxes = boxes.replace(frame=np.repeat(frames, counts), detection=numbers, features=None)
        framed = zip(frames.tolist(), updates, strict=True)
        named = [(frame, name) for frame, update in framed for name in update.sensors if name]
        ego = np.array([updates[n].ego for n in first]) if self.state.has_ego else None
        return Scene("live", timestamps, list(map(str, timestamps)), ego, boxes, empty_scans=named)

    def model_fit(self, filters: Filters, scene: Scene) -> ModelFit:
        """Judges whether the model fits the detections so far, as is done for a recording.

        The model's classes and the classes that it lacks are judged separately, since each of the
        two sets has its own filter.

        Args:
            filters: The filters that have run the updates.
            scene: All updates so far as one scene, as `as_scene` returns it.

        Returns:
            The verdict on the first filter that does not fit, or else on the last one judged.
        """
        paths = trajectories_of(tables_of(self.entries))
        row_of_number = np.append(np.argsort(scene.detections.detection), -1)
        paths = paths._replace(detection=row_of_number[paths.detection])
        is_fallback = paths.stream >= len(filters.model.classes)
        model_fit = ModelFit()
        for number, model in enumerate(stage.model for stage in filters.preprocessors):
            if not model_fit.is_misfit and scene.detections.has_label(model.classes).any():
                tracks = take(paths, is_fallback if number else ~is_fallback)
                evidence = fit_evidence(prepare(model.plain(), scene, {}), tracks)
                model_fit = judge_fit(model, [evidence])
        return model_fit
