"""Runs lanes whose scans are all known beforehand, a block of scans to a call.

Each block takes the least capacity that holds its first scan. It ends where that no longer holds
the lane, or a smaller one would.
"""

import functools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax.bp.trees import take
from nebp_jax.runtime.capacities import LARGEST_WHOLE, Capacity, least_to_hold, up_to
from nebp_jax.runtime.engine import Engine
from nebp_jax.runtime.groups import side_by_side
from nebp_jax.runtime.lanes import (
    Outcome,
    Rows,
    Task,
    advance,
    compile_for,
    no_objects,
    no_record,
)
from nebp_jax.runtime.single_scans import advance_one
from nebp_jax.runtime.tables import Packed

_LITTLE_WORK, _MOST_PADDED = 4000, 40
"""Measurements: of all lanes and scans, and of one."""
_ROOM_TO_SPARE = 0.9
"""A lane moves to a smaller capacity once it would fill no more of it than this."""


class Recording(NamedTuple):
    """All that one lane will get. It takes no memory for scans without a measurement."""

    lane: int
    label: int
    """The class as which the engine steps the lane."""
    headers: Float[ndarray, "scans header"]
    """The header of each scan but for its class, so that all lanes of a scene share them."""
    measurements: Packed
    scan: Int[ndarray, " measurements"]
    """The scan of each measurement, in rising order."""
    numbers: Int[ndarray, " measurements"]
    truth: Rows | None = None


class Lane:
    """A recording under way."""

    def __init__(self, engine: Engine, recording: Recording, seed: int) -> None:
        self.recording, self._seed, self.held = recording, seed, no_objects(engine)
        busy, self.loads = np.unique(recording.scan, return_counts=True)
        """How many measurements each scan has, for the scans that have any."""
        self.scan, self.length = int(busy[0]), len(recording.headers)
        """The next scan that has anything to do, and how many there are."""
        self._busy = np.append(busy, self.length)
        self._true_bounds = np.cumsum([0, *recording.truth.counts] if recording.truth else [])
        self._label_column = engine.packings.headers.columns.label
        self.records = [no_record(engine.packings)]

    def task(self, scans: int = 1) -> Task:
        """Returns the lane's objects with its next `scans`, or with all that are left."""
        lane, label, headers, measurements, scan, numbers, truth = self.recording
        start, stop = self.scan, min(self.scan + scans, self.length)
        headers = headers[start:stop].copy()
        headers[:, self._label_column] = label
        bounds = scan.searchsorted(np.arange(start, stop + 1))
        rows = slice(bounds[0], bounds[-1])
        found = Rows([table[rows] for table in measurements], bounds[1:] - bounds[:-1])
        if truth:
            true_rows = slice(self._true_bounds[start], self._true_bounds[stop])
            truth = Rows(take(truth.tables, true_rows), truth.counts[start:stop])
        return Task(lane, self.held, (self._seed, start), headers, found, numbers[rows], truth)

    def block(self, scans: int, capacity: Capacity, smaller: Capacity) -> Task:
        """Up to so many scans, as far as `capacity` holds them and `smaller` would not do."""
        task = self.task(scans)
        arriving = task.measurements.counts
        coming = task.truth.counts if task.truth else 0 * arriving, arriving
        if (scans := int(np.append(capacity.holds(*coming), False).argmin())) < len(arriving):
            task = self.task(scans)
        could_shrink = smaller.holds(*np.divide(coming, _ROOM_TO_SPARE)[:, :scans])
        task.headers[1:, -1] = could_shrink[1:] * (1 + int(_ROOM_TO_SPARE * smaller.objects))
        return task

    def move_on(self, outcome: Outcome) -> None:
        self.held, self.scan = outcome.held, self.scan + outcome.scans
        self.records.append(outcome.record)
        if not len(self.held.identity):
            self.scan = int(self._busy[self._busy.searchsorted(self.scan)])


Round = list[tuple[Lane, Outcome]]


def scan_by_scan(engine: Engine, lanes: Sequence[Lane]) -> Iterator[Round]:
    """Takes lanes to their ends in step with each other. It yields after each scan."""
    loads = {load for lane in lanes for load in lane.loads if load <= LARGEST_WHOLE.measurements}
    _compile(engine, lanes, {least_to_hold(engine.model, 0, load) for load in loads if load})
    waiting = defaultdict(list)  # The numbers of the lanes, by their next scan.
    for number, lane in enumerate(lanes):
        waiting[lane.scan].append(number)
    for now in range(max((lane.length for lane in lanes), default=0)):
        numbers = sorted(n for n in waiting.pop(now, ()) if now < lanes[n].length)
        if due := [lanes[number] for number in numbers]:
            yield _moved_on(due, advance_one(engine, [lane.task() for lane in due]))
        for number in numbers:
            waiting[lanes[number].scan].append(number)


def block_by_block(engine: Engine, lanes: Sequence[Lane]) -> Iterator[Round]:
    """Takes lanes to their ends. It yields after each call."""
    loads = np.concatenate([[0], *(lane.loads for lane in lanes)])
    # For little work, padding costs less than compiling.
    most = min(loads.max(), _MOST_PADDED) if loads.sum() < _LITTLE_WORK else 0
    lowest = least_to_hold(engine.model, most if engine.model.in_images else 3 * most // 2, most)

    def last_two(objects: int, measurements: int) -> tuple[Capacity, Capacity]:
        """The capacity for such a load, and the one below it."""
        ladder = up_to(engine.model, max(objects, lowest.objects), measurements)
        *_, smaller, capacity = Capacity(-1, -1), *(own for own in ladder if own >= lowest)
        return capacity, smaller

    _compile(engine, lanes, {last_two(0, load)[0] for load in np.unique(loads)[1:]})
    while lanes := [lane for lane in lanes if lane.scan < lane.length]:
        waiting = defaultdict(list)
        for lane in lanes:
            waiting[last_two(*lane.task().load)].append(lane)
        for (capacity, smaller), alike in waiting.items():
            width, scans = engine.shape(capacity)
            for chosen in (alike[n : n + width] for n in range(0, len(alike), width)):
                tasks = [lane.block(scans, capacity, smaller) for lane in chosen]
                yield _moved_on(chosen, advance(engine, tasks, [capacity] * len(tasks)))


def _compile(engine: Engine, lanes: Sequence[Lane], sizes: set[Capacity]) -> None:
    """Compiles the capacities that are sure to come side by side, not in turn."""
    truth = lanes[0].recording.truth if lanes else None
    new = [size for size in sizes if not engine.is_compiled(size)]
    side_by_side(functools.partial(compile_for, engine, truth=truth), new)


def _moved_on(lanes: Sequence[Lane], outcomes: Sequence[Outcome]) -> Round:
    for lane, outcome in (done := list(zip(lanes, outcomes, strict=True))):
        lane.move_on(outcome)
    return done
