"""Takes lanes through their next scans: pads them, calls the engine, and reads its answer.

A lane is one class of one scene. Its objects stay on the device throughout a block, and from one
single scan to the next. They pass through the host to move to another capacity, or to share a call
with other lanes than before.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax.bp.trees import take
from nebp_jax.runtime.blocks import Block, Progress
from nebp_jax.runtime.capacities import Capacity
from nebp_jax.runtime.engine import Engine
from nebp_jax.runtime.packings import NEVER, Packings
from nebp_jax.runtime.tables import Packed

_NO_NAME = np.array([-1])


class Held(NamedTuple):
    """A lane's live objects, from the oldest to the newest."""

    tables: Packed
    """On the device or on the host. Any padding follows the live rows."""
    identity: Int[ndarray, " N"]
    line: int | None = None
    """If `tables` are those of all lanes of a call, which of them this is."""

    def on_host(self) -> Packed:
        rows = slice(len(self.identity))
        index = rows if self.line is None else (self.line, rows)
        return [np.asarray(table)[index] for table in self.tables]


class Rows(NamedTuple):
    """Packed rows that are sorted by scan, and how many of them each scan has."""

    tables: Packed
    counts: Int[ndarray, " scans"]


class Task(NamedTuple):
    """A lane's objects, and its next scans."""

    lane: int
    """What the caller calls it."""
    held: Held
    seed: tuple[int, int]
    """The user's seed, and the number of the first scan."""
    headers: Float[ndarray, "scans header"]
    measurements: Rows
    numbers: Int[ndarray, " measurements"]
    """Which detection each measurement is. A new object takes this as its identity."""
    truth: Rows | None = None

    @property
    def load(self) -> tuple[int, int]:
        """The slots that its first scan needs. True objects get as many as potential ones."""
        true = 0 if self.truth is None else int(self.truth.counts[0])
        return max(len(self.held.identity), true), int(self.measurements.counts[0])


class Record(NamedTuple):
    """One row for each live object and scan."""

    scan: Int[ndarray, " N"]
    lane: Int[ndarray, " N"]
    identity: Int[ndarray, " N"]
    detection: Int[ndarray, " N"]
    """The number of its most probable measurement, or -1."""
    snapshots: Float[ndarray, "N snapshot"]


class Outcome(NamedTuple):
    """What became of a `Task`. It may have stopped before its last scan."""

    held: Held
    scans: int
    record: Record
    notes: Any = None
    """Those of the engine's watcher, with a row for each scan."""


def no_objects(engine: Engine) -> Held:
    return Held(engine.packings.objects.zeros(0), np.zeros(0, np.int64))


def no_record(packings: Packings) -> Record:
    none = np.zeros(0, np.int64)
    return Record(none, none, none, none, packings.snapshots.zeros(0)[0])


def joined(records: Sequence[Record]) -> Record:
    if len(records) == 1:
        return records[0]
    return Record(*map(np.concatenate, zip(*records, strict=True)))


def advance(engine: Engine, tasks: Sequence[Task], sizes: Sequence[Capacity]) -> list[Outcome]:
    """Runs each task at its size. All calls are under way before we wait for one."""
    by_size, calls = defaultdict(list), []
    for number, capacity in enumerate(sizes):
        by_size[capacity].append(number)
    for capacity, numbers in by_size.items():
        for first in range(0, len(numbers), width := engine.shape(capacity)[0]):
            chosen = numbers[first : first + width]
            blocks = _blocks(engine, capacity, [tasks[n] for n in chosen])
            calls.append((chosen, engine(capacity, blocks)))
    outcomes: dict[int, Outcome] = {}
    for chosen, found in calls:
        if engine.single_scans:
            notes = found.notes and jax.device_get(found.notes)
            found = Progress(None, found.objects, np.asarray(found.seen), notes)
        else:  # A longer block mostly ends because its lane needs another capacity.
            found = jax.device_get(found)
        outcomes |= zip(chosen, _outcomes([tasks[n] for n in chosen], found), strict=True)
    return [outcomes[number] for number in range(len(tasks))]


def compile_for(engine: Engine, capacity: Capacity, truth: Rows | None = None) -> None:
    """Runs an empty block. An engine with a watcher needs some `truth`, for its shape."""
    packings, none = engine.packings, np.zeros(0, int)
    rows, truth = Rows(packings.measurements.zeros(0), none), take(truth, slice(0))
    task = Task(0, no_objects(engine), (0, 0), packings.headers.zeros(0)[0], rows, none, truth)
    jax.block_until_ready(engine(capacity, _blocks(engine, capacity, [task])))


def _blocks(engine: Engine, capacity: Capacity, tasks: Sequence[Task]) -> Block:
    """The input of one call. Its spare lanes have no scan to run."""
    lanes, scans = engine.shape(capacity)
    headers = np.zeros((lanes, scans, engine.packings.headers.width), np.float32)
    headers[..., -1] = NEVER
    for line, task in enumerate(tasks):
        headers[line, : len(task.headers)] = task.headers
    seeds = None
    if engine.model.config.belief == "particle":
        seeds = np.zeros((lanes, 2), np.uint32)
        seeds[: len(tasks)] = [[n % 2**32 for n in task.seed] for task in tasks]
    truths = [task.truth for task in tasks if task.truth]
    return Block(
        _stacked([task.held for task in tasks], lanes, sum(capacity)),
        headers,
        _padded([task.measurements for task in tasks], lanes, scans, capacity.measurements),
        seeds,
        _padded(truths, lanes, scans, capacity.objects)[0] if truths else None,
    )


def _stacked(by_lane: Sequence[Held], lanes: int, rows: int) -> Packed:
    """Tables [lanes, rows, ...]: the last call's own, if that had these lanes and this size."""
    last = by_lane[0].tables
    is_same = all(own.tables is last and own.line == line for line, own in enumerate(by_lane))
    if is_same and last[0].shape[:2] == (lanes, rows):
        return last
    live = [Rows(own.on_host(), np.array([len(own.identity)])) for own in by_lane]
    return [table[:, 0] for table in _padded(live, lanes, 1, rows)]


def _padded(by_lane: Sequence[Rows], *shape: int) -> Packed:
    """Tables [lanes, scans, slots, ...] of that `shape`."""
    padded = [np.zeros(shape + table.shape[1:], table.dtype) for table in by_lane[0].tables]
    for line, (tables, counts) in enumerate(by_lane):
        for into, table in zip(padded, tables, strict=True):
            if len(counts) == 1:  # The same, in a fraction of the time.
                into[line, 0, : len(table)] = table
            else:
                into[line, : len(counts)][np.arange(shape[2]) < counts[:, None]] = table
    return padded


def _outcomes(tasks: Sequence[Task], progress: Progress) -> Iterator[Outcome]:
    """Reads the answer of one call, and turns the names within each block into the tasks' own."""
    names, known, first = list[ndarray](), [], 0
    for task in tasks:
        names += _NO_NAME, task.held.identity, task.numbers
        known.append((task.seed[1], task.lane, first))
        first += 1 + len(task.held.identity) + len(task.numbers)
    line, scan, slot = progress.seen[: len(tasks), :, :, 0].nonzero()
    rows, (start, lane, firsts) = progress.seen[line, scan, slot], np.array(known).take(line, 0).T
    identity, detection = np.concatenate(names).take(firsts + rows[:, :2].T.astype(int))
    scan, snapshots = start + scan, rows[:, 2:]

    ends = line.searchsorted(range(len(tasks) + 1)).tolist()
    for number, own in enumerate(map(slice, ends, ends[1:])):
        record = Record(scan[own], lane[own], identity[own], detection[own], snapshots[own])
        scans, alive = 1, record.identity
        if progress.scans is not None:
            scans = int(progress.scans[number])
            alive = alive[record.scan == tasks[number].seed[1] + scans - 1]
        notes = progress.notes and take(progress.notes, (number, slice(scans)))
        yield Outcome(Held(progress.objects, alive, number), scans, record, notes)
