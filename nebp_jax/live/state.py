"""What a live tracker knows, and the pure function that takes it through one update.

    state, scans = run_update(filters, state, update)

A state is never changed, so a late scan can start again from an earlier one.

A live tracker's past updates. It replays them when a scan comes late, or the model changes.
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
from nebp_jax.method.model import Model, also_serving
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

_NOWHERE = 0.0, 0.0, 0.0
_NO_SCAN = "", 0, 0.0
"""The name, number and `Scan.since` of a step in which time only passes."""
_FAR = 1e4
"""So far from the origin, float32 begins to blur positions."""


class Update(NamedTuple):
    """One call of `Tracker.update`: checked, copied, and in the fixed frame."""

    timestamp: int
    """In microseconds."""
    sensors: Sequence[str]
    """The sensors that have scanned, sorted. With none, time only passes."""
    boxes: Boxes
    """The detections. Their `frame` is 0, and their `detection` is the row that the user gave."""
    first: int
    """The number of the first box. Detections are numbered in the order of their arrival."""
    ego: Sequence[float] | None
    yaw: float
    """The sensor's heading, if the user works in its frame."""
    data: Mapping[str, ndarray]
    """The boxes' sensor data."""
    images: Images | None


class State(NamedTuple):
    """All that the updates so far have left. Time and origin stay on the host, in 64 bits."""

    objects: tuple[States, ...] = ({}, {})
    """The live objects: first those of the model's own classes, then those of the fallback."""
    frames: int = 0
    scans: int = 0
    timestamp: int = 0
    origin: Sequence[float] | None = None
    has_ego: bool = False
    yaw: float = 0.0
    last_scans: Mapping[str, int] = {}
    """As `SensorLog.last`."""
    view: View = View()
    vectors: VectorTotals = VectorTotals()


@dataclasses.dataclass
class Filters:
    """The filter of a model's own classes, and once it is needed, that of all other classes.

    Each filter is a `Preprocessor` and an `Engine`. Classes are numbered through both, and keep
    their numbers when more turn up. So the filters serve every earlier state too.
    """

    model: Model
    fallback: PlainConfig | None
    seed: int
    unseen: tuple[str, ...] = ()
    """The classes that have turned up, and that the model lacks."""
    has_covariances: bool = False
    """Whether any detection has had a covariance. The step is quicker without them."""
    has_velocities: bool = False
    """Whether any detection has had a velocity. The step is quicker without those too."""
    labels: frozenset[str] = frozenset()
    """Labels that are known to need no new class."""
    engines: tuple[Engine, ...] = ()
    """Each filter's engine. Its compiled code is the same however many classes turn up."""

    def __post_init__(self) -> None:
        self.classes, self.find_edges = self.model.classes + self.unseen, EdgeFinder(self.model)
        self.engines = self.engines or (self._engine(is_fallback=False),)
        models = [self.model.widened(True) if self.has_covariances else self.model]
        if self.unseen and self.model.pools_classes:
            models = [also_serving(models[0], self.unseen)]
        elif self.unseen:
            self.engines += () if self.engines[1:] else (self._engine(is_fallback=True),)
            models.append(self.engines[1].model.serving(self.unseen))
        self.preprocessors = list(map(Preprocessor, models))

    def _engine(self, is_fallback: bool) -> Engine:
        model = self.model
        if is_fallback:
            model = fallback_model(model, [""], self.fallback or PlainConfig())
        elif model.pools_classes:  # The last spare class serves all that turn up.
            spare = range(max(MAX_CANDIDATES - len(model.classes), 1))
            model = also_serving(model, map("<spare {}>".format, spare))
        model = model.widened(True) if self.has_covariances else model
        has_many_streams = is_fallback or model.leaders.any()
        return Engine(
            model, "live", has_many_streams, self.has_velocities, is_urgent=not is_fallback
        )

    def ready_for(self, boxes: Boxes) -> "Filters":
        """Returns filters for any class, covariance or velocity that `boxes` bring anew."""
        changes: dict[str, Any] = {}
        if self.fallback and not self.labels.issuperset(boxes.label):
            report_unseen(self.model, new := unseen_classes(self.model, self.classes, boxes.label))
            changes |= {"unseen": (*self.unseen, *new), "labels": self.labels.union(boxes.label)}
        if boxes.covariance is not None and not self.has_covariances:
            changes |= {"has_covariances": True, "engines": ()}
        if not (self.has_velocities or self.model.in_images) and np.isfinite(boxes.velocity).any():
            changes |= {"has_velocities": True, "engines": ()}
        return dataclasses.replace(self, **changes) if changes else self

    def warm_up(self, detections: int) -> None:
        """Compiles both filters for so many `detections` of one class."""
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


def run_update(filters: Filters, state: State, update: Update) -> tuple[State, list[Table]]:
    """Returns the state after `update`, and the tracks after each of its scans."""
    if state.frames and bool(update.ego) != state.has_ego:
        raise InputError("ego: give it in every frame or in none")
    log = SensorLog(dict(state.last_scans), first_interval(filters.preprocessors[0].model))
    scans = [(name, *log.scan(name, update.timestamp)) for name in update.sensors] or [_NO_SCAN]
    origin, tables = update.ego or _origin_near(update.boxes, state.origin), []
    for scan in scans:
        state, table = _run_scan(filters, state, update, origin, scan, log.last)
        tables.append(table)
    return state, tables


def _run_scan(
    filters: Filters,
    state: State,
    update: Update,
    origin: Sequence[float] | None,
    scan: tuple[str, int, float],
    last_scans: Mapping[str, int],
) -> tuple[State, Table]:
    """Runs one sensor's part of `update`. The `scan` is its name, its number, and `Scan.since`."""
    model, (name, sensor, since), now = filters.model, scan, update.timestamp
    dt, has_ego = (now - state.timestamp) / 1e6 if state.frames else 0.0, bool(update.ego)
    here, before = origin or _NOWHERE, state.origin or origin or _NOWHERE
    objects, vectors = list(state.objects), state.vectors
    if model.uses_cameras and objects[0]:
        look = functools.partial(match_cameras, model, before, dt, update.images, update.boxes)
        objects[0] = with_new_data(filters.engines[0], objects[0], look)

    boxes, data, rows = update.boxes, update.data, np.arange(len(update.boxes))
    if len(update.sensors) > 1:
        rows = rows[[given.casefold() == name for given in boxes.sensor]]
        boxes, data = boxes[rows], take(data, rows)
    if model.standard is not None:
        standardised, vectors = vectors_of(model.standard, boxes, vectors)
        data = {**data, "vector": standardised}
    boxes, cut, view = filters.find_edges(boxes, [now / 1e6], has_ego, state.view)

    tracks, first_stream, numbers = list[Table](), 0, update.first + rows
    clock = dt, *map(operator.sub, here, before), has_ego, sensor
    key = *to_digits(filters.seed % 2**32), *to_digits(state.scans)
    for n, preprocessor in enumerate(filters.preprocessors):
        model = preprocessor.model
        joined = preprocessor.joined(boxes)
        chosen, streams, table = preprocessor.select(joined, here, has_ego, cut, numbers)
        measurements = [table, *(data[source][chosen] for source, _ in sorted(model.sensors))]
        header = *clock, profiles(model, [name])[0] if model.sensor_names else -1, since, *key
        scanned = (
            header,
            [first_stream + stream for stream in streams.tolist()],
            measurements,
        )
        objects[n], results = advance_scan(filters.engines[n], objects[n], *scanned)
        tracks += (result.tracks for result in results)
        first_stream = len(model.classes)

    frames = state.frames + (dt > 0 or not state.frames)
    seen = now, origin, has_ego, update.yaw, last_scans, view, vectors
    after = State(tuple(objects), frames, state.scans + 1, *seen)
    return after, tracks[0] if len(tracks) == 1 else np.concatenate(tracks + TRACKS.zeros(0))


def _origin_near(boxes: Boxes, origin: Sequence[float] | None) -> Sequence[float] | None:
    """Keeps the origin, unless there is none yet or all `boxes` lie far from it."""
    for center in boxes.center if origin else ():
        if max(map(abs, map(operator.sub, center.tolist(), origin or ()))) <= _FAR:
            return origin
    return boxes.center[0].tolist() if len(boxes) else origin


_CHECKS = (25, 100, 400)
"""After so many updates, the model's fit is checked."""
_MOST = 20_000
"""With so many detections, the last check comes early."""
_FORGOTTEN = State()


class Entry(NamedTuple):
    """An update that has been run."""

    update: Update
    before: State
    scans: Sequence[Table]
    """The tracks after each of its scans."""


def replay(filters: Filters, state: State, updates: Iterable[Update]) -> tuple[State, list[Entry]]:
    """Runs `updates` from `state` on. Returns the last state, and an entry for each."""
    entries = []
    for update in updates:
        if state.frames and update.timestamp in map(state.last_scans.get, update.sensors):
            seconds = update.timestamp / 1e6
            cause = f"{seconds} is not after {seconds}; this sensor already has a scan at that time"
            raise InputError(f"timestamp: {cause}")
        before, (state, scans) = state, run_update(filters, state, update)
        entries.append(Entry(update, before, scans))
    return state, entries


def tables_of(entries: Iterable[Entry]) -> list[Table]:
    return [table for entry in entries for table in entry.scans]


class History:
    """The present state, and the updates that led to it, in the order of their times.

    Args:
        max_delay: How many seconds a scan may lie behind the latest one.
    """

    def __init__(self, max_delay: float) -> None:
        self.max_delay, self.state, self.detections = max_delay, State(), 0
        self.recent: list[Entry] = []
        """The updates of the last `max_delay` seconds."""
        self.early: list[Entry] | None = []
        """All others, without their states, until the model's fit has had its last check."""

    def copy(self) -> "History":
        twin = copy.copy(self)
        twin.recent, twin.early = copy.copy(self.recent), copy.copy(self.early)
        return twin

    def insert(self, filters: Filters, update: Update) -> tuple[list[Entry], list[Entry]]:
        """Runs `update` at its place in time, and then any later updates again.

        Returns:
            The entries of those later updates as they were, and all entries that replace them.
        """
        place, start = len(self.recent), self.state
        if start.frames and (delay := (start.timestamp - update.timestamp) / 1e6) > 0:
            while place and self.recent[place - 1].update[:2] > update[:2]:
                place -= 1
                start = self.recent[place].before
            if delay > self.max_delay or (start.frames and update.timestamp < start.timestamp):
                remedy = f"max_delay is {self.max_delay:g} s. If a time was wrong, call reset()"
                raise too_early(update.timestamp, self.state, remedy)
        undone = self.recent[place:]
        self.state, entries = replay(filters, start, [update, *(entry.update for entry in undone)])
        self.recent[place:] = entries
        self.detections += len(update.boxes)
        self.expire()
        return undone, entries

    def expire(self) -> None:
        """Lets go of the states that no scan can go back to any more."""
        now = self.state.timestamp
        while self.recent and (now - self.recent[0].update.timestamp) / 1e6 > self.max_delay:
            update, _, scans = self.recent.pop(0)
            if self.early is not None:
                if update.data or update.boxes.features is not None:  # These may be large.
                    bare = update.boxes.replace(features=None)
                    update = update._replace(boxes=bare, data={}, images=None)
                self.early.append(Entry(update, _FORGOTTEN, scans))

    def start_over(self, filters: Filters) -> None:
        """Runs all updates again, with other `filters`."""
        self.state, self.recent = replay(filters, State(), [entry.update for entry in self.entries])
        self.early = []
        self.expire()

    @property
    def entries(self) -> list[Entry]:
        return [*(self.early or ()), *self.recent]

    @property
    def is_due_for_a_check(self) -> bool:
        if self.early is None:
            return False
        return len(self.early) + len(self.recent) in _CHECKS or self.detections > _MOST

    @property
    def has_seen_enough(self) -> bool:
        return len(self.entries) >= _CHECKS[-1] or self.detections > _MOST

    def as_scene(self) -> Scene:
        """Returns all updates as one recording. Its boxes' `detection` is their number."""
        updates = [entry.update for entry in self.entries]
        timestamps, first, frames = np.unique([update.timestamp for update in updates], True, True)
        counts = [len(update.boxes) for update in updates]
        skipped = np.subtract([update.first for update in updates], np.cumsum(counts) - counts)
        numbers = np.repeat(skipped, counts) + np.arange(sum(counts))
        boxes = Boxes.concatenate([update.boxes for update in updates])
        boxes = boxes.replace(frame=np.repeat(frames, counts), detection=numbers, features=None)
        scans = zip(frames.tolist(), (update.sensors for update in updates), strict=True)
        named = [(frame, name) for frame, sensors in scans for name in sensors if name]
        ego = np.array([updates[n].ego for n in first]) if self.state.has_ego else None
        return Scene("live", timestamps, list(map(str, timestamps)), ego, boxes, empty_scans=named)

    def model_fit(self, filters: Filters, scene: Scene) -> ModelFit:
        """Judges the run so far, given `as_scene`, as that of a recording is judged."""
        paths = trajectories_of(tables_of(self.entries))
        rows = np.append(np.argsort(scene.detections.detection), -1)
        paths, model_fit = paths._replace(detection=rows[paths.detection]), ModelFit()
        for number, model in enumerate(each.model for each in filters.preprocessors):
            if not model_fit.is_misfit and scene.detections.has_label(model.classes).any():
                found = take(paths, (paths.stream >= len(filters.model.classes)) == bool(number))
                model_fit = judge_fit(
                    model, [fit_evidence(prepare(model.plain(), scene, {}), found)]
                )
        return model_fit


def too_early(timestamp: int, state: State, remedy: str) -> InputError:
    """Returns the refusal of a time before that of `state`."""
    return InputError(
        f"timestamp: {timestamp / 1e6} is not after {state.timestamp / 1e6}, but "
        f"{(state.timestamp - timestamp) / 1e6:g} s earlier; {remedy}"
    )
