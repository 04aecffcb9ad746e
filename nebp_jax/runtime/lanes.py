"""Takes lanes through their next scans: pads them, calls the engine, and reads its answer.

A lane is one class of one scene. Its objects stay on the device throughout a block, and from one
single scan to the next. They pass through the host to move to another capacity.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax.bp.trees import take, with_slots
from nebp_jax.runtime.blocks import Block, Progress
from nebp_jax.runtime.capacities import Capacity
from nebp_jax.runtime.engine import Engine
from nebp_jax.runtime.packings import NEVER, Packings
from nebp_jax.runtime.tables import Packed

_NO_NAME = np.array([-1])


class Held(NamedTuple):
    """A lane's live objects, from the oldest to the newest."""

    tables: Packed
    """On the device or on the host. Any padding follows the live rows, and is zero."""
    identity: Int[ndarray, " N"]

    def on_host(self) -> Packed:
        return [np.asarray(table)[: len(self.identity)] for table in self.tables]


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
    return (
        records[0]
        if len(records) == 1
        else Record(*map(np.concatenate, zip(*records, strict=True)))
    )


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
        outcomes |= {n: _outcome(tasks[n], found, line) for line, n in enumerate(chosen)}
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
    for line, task in zip(headers, tasks, strict=False):
        line[: len(task.headers)] = task.headers
    objects = [_resized(task.held, sum(capacity)) for task in tasks]
    seeds = None
    if engine.model.config.belief == "particle":
        seeds = np.zeros((lanes, 2), np.uint32)
        seeds[: len(tasks)] = [[n % 2**32 for n in task.seed] for task in tasks]
    truths = [task.truth for task in tasks if task.truth]
    return Block(
        objects + objects[:1] * (lanes - len(tasks)),
        headers,
        _padded([task.measurements for task in tasks], lanes, scans, capacity.measurements),
        seeds,
        _padded(truths, lanes, scans, capacity.objects)[0] if truths else None,
    )


def _resized(held: Held, rows: int) -> Packed:
    """The tables of `held`, with so many rows."""
    return held.tables if held.tables[0].shape[0] == rows else with_slots(held.on_host(), 0, rows)


def _padded(by_lane: Sequence[Rows], *shape: int) -> Packed:
    """Tables [lanes, scans, slots, ...] of that `shape`."""
    padded = [np.zeros(shape + table.shape[1:], table.dtype) for table in by_lane[0].tables]
    for line, (tables, counts) in enumerate(by_lane):
        used = (0, slice(counts[0])) if len(counts) == 1 else np.arange(shape[2]) < counts[:, None]
        for into, table in zip(padded, tables, strict=True):
            into[line, : len(counts)][used] = table
    return padded


def _outcome(task: Task, progress: Progress, line: int) -> Outcome:
    if progress.scans is None:  # A live update should take as few NumPy calls as it can.
        scans, last = 1, np.count_nonzero(progress.seen[line, 0, :, 0])
        scan, rows = np.zeros(last, np.int64), progress.seen[line, 0, :last]
    else:
        scans = int(progress.scans[line])
        scan, slot = progress.seen[line, :scans, :, 0].nonzero()
        last, rows = np.count_nonzero(scan == scans - 1), progress.seen[line, scan, slot]
    named = np.concatenate([_NO_NAME, task.held.identity, task.numbers])
    identity, detection = named.take(rows[:, :2].T.astype(int))
    held = Held(progress.objects[line], identity[len(scan) - last :])
    record = Record(scan + task.seed[1], 0 * scan + task.lane, identity, detection, rows[:, 2:])
    notes = progress.notes and take(progress.notes, (line, slice(scans)))
    return Outcome(held, scans, record, notes)
