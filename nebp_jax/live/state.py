"""What a live tracker knows, and the pure function that takes it through one update.

    state, scans = run_update(filters, state, update)

A state is never changed, so a late scan can start again from an earlier one.
"""

import dataclasses
import functools
import operator
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from nebp_jax.bp.trees import take
from nebp_jax.data.images import Images
from nebp_jax.data.scene import Boxes
from nebp_jax.extensions.records import MAX_CANDIDATES
from nebp_jax.files import InputError
from nebp_jax.method.measurements import Preprocessor
from nebp_jax.method.model import Model, also_serving
from nebp_jax.method.plain import PlainConfig, fallback_model
from nebp_jax.method.scans import SensorLog, first_interval, profiles
from nebp_jax.method.tables import from_digits, to_digits
from nebp_jax.method.vectors import Seen, vectors_of
from nebp_jax.method.view import EdgeFinder, View
from nebp_jax.runtime.driver import MANY_LANES, States, advance_scan
from nebp_jax.runtime.engine import Engine
from nebp_jax.runtime.step import TRACKS, Table
from nebp_jax.tracking.looking import look_for, with_new_data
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
    vectors: Seen = Seen()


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
        has_many_lanes = is_fallback or model.leaders.any()
        return Engine(model, "live", has_many_lanes, self.has_velocities, is_urgent=not is_fallback)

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
        self.engines[0].warm_up(detections, len(set(self.model.leaders)) >= MANY_LANES)
        if self.fallback and not self.model.pools_classes:
            self._engine(is_fallback=True).warm_up(detections, has_tiny_lanes=True)

    def identities(self, state: State) -> set[int]:
        """Returns the identities of all objects that live in `state`."""
        return {
            identity
            for engine, lanes in zip(self.engines, state.objects, strict=False)
            for table, *_ in lanes.values()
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
        look = functools.partial(look_for, model, before, dt, update.images, update.boxes)
        objects[0] = with_new_data(filters.engines[0], objects[0], look)

    boxes, data, rows = update.boxes, update.data, np.arange(len(update.boxes))
    if len(update.sensors) > 1:
        rows = rows[[given.casefold() == name for given in boxes.sensor]]
        boxes, data = boxes[rows], take(data, rows)
    if model.standard is not None:
        standardised, vectors = vectors_of(model.standard, boxes, vectors)
        data = {**data, "vector": standardised}
    boxes, cut, view = filters.find_edges(boxes, [now / 1e6], has_ego, state.view)

    tracks, first_lane, numbers = list[Table](), 0, update.first + rows
    clock = dt, *map(operator.sub, here, before), has_ego, sensor
    key = *to_digits(filters.seed % 2**32), *to_digits(state.scans)
    for n, preprocessor in enumerate(filters.preprocessors):
        model = preprocessor.model
        joined = preprocessor.joined(boxes)
        chosen, lanes, table = preprocessor.select(joined, here, has_ego, cut, numbers)
        measurements = [table, *(data[source][chosen] for source, _ in sorted(model.sensors))]
        header = *clock, profiles(model, [name])[0] if model.sensor_names else -1, since, *key
        scanned = header, [first_lane + lane for lane in lanes.tolist()], measurements
        objects[n], results = advance_scan(filters.engines[n], objects[n], *scanned)
        tracks += (result.tracks for result in results)
        first_lane = len(model.classes)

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
