"""The live objects of a `Tracker`: those of its model's classes, and those of all others."""

import dataclasses
import functools
from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax.bp.trees import take
from nebp_jax.data.scene import Boxes
from nebp_jax.extensions.votes import with_candidates, with_votes_by_class
from nebp_jax.method.measurements import select
from nebp_jax.method.model import Model, also_serving
from nebp_jax.method.plain import PlainConfig, fallback_model
from nebp_jax.method.scans import profiles
from nebp_jax.runtime.ahead import compile_ahead, warm_up
from nebp_jax.runtime.engine import Engine
from nebp_jax.runtime.lanes import Held, Record, Rows, Task, joined, no_objects, no_record
from nebp_jax.runtime.packings import Carried, Clock, header_of
from nebp_jax.runtime.shortcuts import codes_of
from nebp_jax.runtime.single_scans import MANY_LANES, advance_one
from nebp_jax.runtime.tables import concatenate
from nebp_jax.tracking.tracker_file import ObjectTable

_CLASSES = 128


class Arrival(NamedTuple):
    """One scan. `boxes` may be of any class."""

    seed: tuple[int, int]
    sensor: str
    clock: Clock
    origin: Float[ndarray, "1 3"]
    boxes: Boxes
    cut: Float[ndarray, "boxes 2"]
    numbers: Int[ndarray, " boxes"]
    sensor_data: Mapping[str, ndarray]


@dataclasses.dataclass(frozen=True)
class Live:
    """The objects of the classes of `model`, with a lane for each class."""

    model: Model
    engine: Engine
    are_alike: bool = False
    """Whether the classes are all alike. The engine's model then has one that stands for each."""
    lanes: Mapping[int, Held] = dataclasses.field(default_factory=dict)
    """Those that hold any objects, in the order of their classes."""

    @classmethod
    def of(cls, model: Model) -> "Live":
        """A model that pools classes is compiled with room for further ones."""
        spare = map("<spare {}>".format, range(-len(model.classes) % _CLASSES))
        roomy = also_serving(model, spare) if model.pools_classes else model
        return cls(model, Engine(roomy, single_scans=True))

    @classmethod
    def of_unseen(cls, beside: Model, config: PlainConfig) -> "Live":
        """Its compiled code is the same however many classes `with_classes` adds."""
        return cls.of(fallback_model(beside, [""], config)).with_classes([])

    def with_classes(self, names: Sequence[str]) -> "Live":
        """For `of_unseen`. The `names` so far must keep their places."""
        return dataclasses.replace(self, model=self.engine.model.serving(names), are_alike=True)

    def also_serving(self, names: Sequence[str]) -> "Live":
        """For a model that pools classes."""
        model = also_serving(self.model, names)
        if len(model.classes) <= len(self.engine.model.classes):
            return dataclasses.replace(self, model=model)
        return dataclasses.replace(Live.of(model), lanes=self.lanes)

    def widened(self) -> "Live":
        """Ready for detections with covariances of their own."""
        if self.model.wide:
            return self
        engine = Engine(self.engine.model.widened(True), single_scans=True)
        return Live(self.model.widened(True), engine, self.are_alike, self.lanes)

    def tables(self) -> list[ObjectTable]:
        """The objects, on the host: in one table; or for `of_unseen`, in one for each class."""
        by_lane = []
        for number in range(len(self.model.classes)):
            held = self.lanes.get(number) or no_objects(self.engine)
            objects = self.engine.packings.objects.unpack(held.on_host()).objects
            as_given = {name: own.astype(np.float16) for name, own in objects.sensors.items()}
            history = with_votes_by_class(objects.history, len(self.engine.model.classes))
            objects = objects._replace(sensors=as_given, history=history)
            lane = np.full(len(held.identity), 0 if self.are_alike else number)
            by_lane.append(ObjectTable(objects, lane, held.identity))
        return by_lane if self.are_alike else [concatenate(by_lane)]

    def with_tables(self, tables: Sequence[ObjectTable]) -> "Live":
        """Undoes `tables`."""
        packings, lanes = self.engine.packings, {}
        for first, (objects, lane, identity) in enumerate(tables):
            objects = objects._replace(history=with_candidates(objects.history))
            codes = jax.device_get(codes_of(self.engine.model, objects, packings.encoded))
            packed = packings.objects.pack(Carried(objects, codes, None))
            for number in np.unique(lane).tolist():
                lanes[first + number] = take(Held(packed, identity), lane == number)
        return dataclasses.replace(self, lanes=lanes)

    def warm_up(self, detections: int) -> None:
        many_lanes = self.are_alike or len(set(self.model.leaders)) >= MANY_LANES
        warm_up(self.engine, detections, many_lanes)

    @functools.cached_property
    def _nothing(self) -> Record:
        return no_record(self.engine.packings)

    def advance(self, arrival: Arrival) -> tuple["Live", Record]:
        """After one scan; and its objects then."""
        seed, sensor, clock, origin, boxes, cut, numbers, data = arrival
        model, engine = self.model, self.engine
        if not (self.lanes or model.classes and boxes.has_label(model.classes).any()):
            return self, self._nothing
        rows, _, lane, found = select(model, boxes, origin, clock.has_ego, cut)
        found = found._replace(sensors={name: data[name][rows] for name, _ in model.sensors})
        if model.sensor_names:
            clock = clock._replace(profile=profiles(model, [sensor])[0])
        if self.are_alike:  # To the engine, each of them is class number 0.
            found = found._replace(label=0 * found.label)
        engine.any_velocity = engine.any_velocity or bool(found.has_velocity.any())

        tables, numbers = engine.packings.measurements.pack(found), numbers[rows]
        lanes, first, tasks = lane.tolist(), header_of(clock, 0), []
        for number in sorted({*self.lanes, *lanes}):
            own = slice(bisect_left(lanes, number), bisect_right(lanes, number))
            held = self.lanes.get(number) or no_objects(engine)
            header = first if self.are_alike or not number else header_of(clock, number)
            arriving = Rows([table[own] for table in tables], np.array([own.stop - own.start]))
            tasks.append(Task(number, held, seed, header, arriving, numbers[own]))
        outcomes = advance_one(engine, tasks, is_live=True)
        compile_ahead(engine, tasks)

        record = joined([own.record for own in outcomes] or [self._nothing])
        if self.are_alike:
            record.snapshots[:, engine.packings.snapshots.columns.estimates.label] = record.lane
        after = ((task.lane, own.held) for task, own in zip(tasks, outcomes, strict=True))
        held_now = {number: held for number, held in after if len(held.identity)}
        return Live(model, engine, self.are_alike, held_now), record
