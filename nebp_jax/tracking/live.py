"""The live objects of a `Tracker`: those of its model's classes, and those of all others."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax.bp.trees import take
from nebp_jax.data.scene import Boxes
from nebp_jax.method import slots
from nebp_jax.method.measurements import select
from nebp_jax.method.model import Model
from nebp_jax.method.plain import PlainConfig, fallback_model
from nebp_jax.method.scans import profiles
from nebp_jax.runtime import lanes
from nebp_jax.runtime.capacities import LARGEST_WHOLE, TILE, TINY, up_to
from nebp_jax.runtime.engine import Engine
from nebp_jax.runtime.packings import Clock, snapshot
from nebp_jax.runtime.tables import concatenate
from nebp_jax.tracking.trajectories import Trajectories, trajectories_of


class Arrival(NamedTuple):
    """One scan. `boxes` may be of any class."""

    seed: tuple[int, int]
    sensor: str
    clock: Clock
    origin: Float[ndarray, "1 3"]
    boxes: Boxes
    numbers: Int[ndarray, " boxes"]
    sensor_data: Mapping[str, ndarray]


@dataclasses.dataclass(frozen=True)
class Live:
    """The objects of the classes of `model`, with a lane for each class."""

    model: Model
    engine: Engine
    """Of `model`; or, for classes that are all alike, of a model with one that stands for each."""
    table: lanes.ObjectTable

    @classmethod
    def of(cls, model: Model) -> "Live":
        return cls(model, Engine(model, scenes=1), lanes.empty_table(model))

    @classmethod
    def of_unseen(cls, beside: Model, config: PlainConfig) -> "Live":
        """Its compiled code is the same however many classes `with_classes` adds."""
        return cls.of(fallback_model(beside, [""], config)).with_classes([])

    def with_classes(self, names: Sequence[str]) -> "Live":
        """For `of_unseen`. The `names` so far must keep their places."""
        return dataclasses.replace(self, model=self.engine.model.serving(names))

    def widened(self) -> "Live":
        """Ready for detections with covariances of their own."""
        if self.model.wide:
            return self
        engine = Engine(self.engine.model.widened(True), scenes=1)
        return Live(
            self.model.widened(True) if self._are_alike else engine.model, engine, self.table
        )

    def by_class(self) -> list[lanes.ObjectTable]:
        """For `of_unseen`: each class's objects, as if they were the only ones."""
        tables = (take(self.table, self.table.lane == n) for n in range(len(self.model.classes)))
        return [table._replace(lane=0 * table.lane) for table in tables]

    def with_objects(self, by_class: Sequence[lanes.ObjectTable]) -> "Live":
        """Undoes `by_class`."""
        tables = [table._replace(lane=table.lane + n) for n, table in enumerate(by_class)]
        return dataclasses.replace(self, table=concatenate(tables or [self.table]))

    def warm_up(self, detections: int) -> None:
        many = self._are_alike or len(self.model.classes) >= lanes.MANY_LANES
        whole = up_to(self.engine.model, *np.minimum([3 * detections, detections], LARGEST_WHOLE))
        crowded = not LARGEST_WHOLE.holds(3 * detections, detections)
        sizes = [*[TINY] * many, *whole, *[TILE] * crowded]
        self.engine.warm_up_for_any_scan(sizes)

    @property
    def _are_alike(self) -> bool:
        return self.model is not self.engine.model

    @functools.cached_property
    def _no_paths(self) -> Trajectories:
        none, seen = self.table.lane, snapshot(self.table.objects, slots.no_estimates())
        return Trajectories(none, none, none, *seen, none)

    def advance(self, arrival: Arrival) -> tuple["Live", Trajectories]:
        """After one scan; and its objects then."""
        seed, sensor, clock, origin, boxes, numbers, data = arrival
        model = self.model
        if not (len(self.table.lane) or model.classes and boxes.has_label(model.classes).any()):
            return self, self._no_paths
        rows, _, lane, measurements = select(model, boxes, origin, clock.has_ego[0])
        own = {name: data[name][rows] for name, _ in model.sensors}
        measurements = measurements._replace(sensors=own)
        if model.sensor_names:
            clock = clock._replace(profile=profiles(model, [sensor]))
        if self._are_alike:  # To the engine each class is a scene, whose only class is number 0.
            measurements = measurements._replace(label=0 * measurements.label)
            clock = Clock(*(leaf.repeat(len(model.classes), 0) for leaf in clock))
        detected = lanes.MeasurementTable(measurements, lane, numbers[rows])
        engine = self.engine.with_velocity(bool(measurements.has_velocity.any()))
        outcome = lanes.advance_all(engine, seed, self.table, detected, clock)
        paths = trajectories_of(outcome, detected, 0)
        if self._are_alike:
            paths = paths._replace(estimates=paths.estimates._replace(label=paths.lane))
        return Live(model, engine, outcome.live), paths
