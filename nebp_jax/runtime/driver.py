"""Drives the compiled step: picks its capacity (padded size), pads input, and unpads output.

A stream is the sequence of scans of one class in one scene. It always runs at the least capacity
that holds it. `advance_scan` takes all streams of a scene through one scan. `advance_chunks` takes
recorded streams to their ends, with a chunk of consecutive scans in each call.
"""

import dataclasses
import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax.bp.trees import Packed, Rows, concatenate, from_digits, take
from nebp_jax.runtime import capacities
from nebp_jax.runtime.capacities import LARGEST_WHOLE, TILE, TINY, Capacity
from nebp_jax.runtime.engine import Engine
from nebp_jax.runtime.groups import Item, map_in_threads, worker_count
from nebp_jax.runtime.step import Frame, Outcome, Table, identities_in

MANY_STREAMS = 8
"""The fewest classes that must fit the padded size `TINY` for a live tracker to batch them."""
_LITTLE_WORK, _MOST_PADDED = 4000, 40
"""The limits for padding a short recording to one capacity, which saves compiling others.

With fewer than `_LITTLE_WORK` measurements in all, every scan gets room for the largest scan, but
for at most `_MOST_PADDED` measurements.
"""
_ROOM_TO_SPARE = 0.9
"""The largest share of a smaller padded size that a recording may fill when it moves there."""

States = Mapping[int, Packed]
"""The packed live objects of each class that has any, by class index, on the host."""
Sizes = tuple[Capacity, Capacity]
"""The padded size at which a recording runs, and the next smaller padded size."""


class _Task(NamedTuple):
    """The unpadded input for one step of one class: its objects and its measurements."""

    stream: int
    state: Packed
    measurements: Packed
    truth: Float[ndarray, "G truth"] | None = None


class Result(NamedTuple):
    """The tracker's unpadded output for one class of one scene, over one or more scans.

    Args:
        stream: The index of the class.
        measurements: The number of measurements in those scans.
        tracks: The packed tracks, with a row for each live object and scan.
        notes: What the engine's `StepHook` has recorded, with a row for each scan, or None.
        state: The packed live objects after the scan. Only `advance_scan` sets this.
    """

    stream: int
    measurements: int
    tracks: Table
    notes: Any
    state: Packed | None = None


def advance_scan(
    engine: Engine,
    states: States,
    header: Sequence[float],
    streams: Sequence[int],
    measurements: Packed,
    truth: Mapping[int, Float[ndarray, "G truth"]] | None = None,
) -> tuple[States, list[Result]]:
    """Takes the tracker through one scan of one scene, for all classes.

    Each class is tracked separately, as a "stream" with its own number. Streams that are padded to
    the same size share one call of the compiled step. Packed data are float32 tables.

    Args:
        engine: The model's compiled programs.
        states: The live objects before the scan. They are not changed.
        header: The scan's packed `Header`, without its last two columns.
        streams: The stream of each measurement, in rising order.
        measurements: The scan's packed measurements.
        truth: The ground truth of each stream, if the engine has a `StepHook` that reads it.

    Returns:
        The live objects after the scan, and a result for each stream that had an object or a
        measurement, sorted by stream.
    """
    stops = {stream: row + 1 for row, stream in enumerate(streams)}
    tasks, loads = [], []
    start = 0
    for stream in sorted({*states, *stops}):
        stop = stops.get(stream, start)
        state = states.get(stream) or engine.packings.states.zeros(0)
        scan = [table[start:stop] for table in measurements]
        tasks.append(_Task(stream, state, scan, truth[stream] if truth else None))
        loads.append((max(len(state[0]), len(truth[stream]) if truth else 0), stop - start))
        start = stop

    is_live = engine.mode == "live" and loads
    if is_live:
        engine.compile_at_first(loads)
    waiting = defaultdict(list)
    for task, capacity in zip(tasks, _capacities(engine, loads), strict=True):
        waiting[capacity].append(task)
    results = [_in_tiles(engine, header, task) for task in waiting.pop(TILE, ())]
    calls = []  # All calls are started before we wait for any, so the largest goes first.
    for capacity in sorted(waiting, reverse=True):
        for batch in _batches(engine, capacity, waiting[capacity]):
            calls.append(_start(engine, capacity, header, batch))
    results += (result for call in calls for result in _finish(*call))
    if is_live:
        engine.compile_ahead(*map(max, zip(*loads, strict=True)))

    results.sort(key=lambda result: result.stream)
    alive = {done.stream: done.state for done in results if done.state and len(done.tracks)}
    return alive, results


def _capacities(engine: Engine, loads: Sequence[tuple[int, int]]) -> list[Capacity]:
    """Chooses a capacity (padded size) for each class of one scan.

    `loads` has each class's numbers of objects and of measurements.

    A class that is too crowded for one step gets `TILE`, and is later cut into overlapping regions
    of that size. That never happens if the engine has a `StepHook`.
    """
    chosen = [
        engine.capacity_for(*load) if LARGEST_WHOLE.holds(*load) or engine.options.hook else TILE
        for load in loads
    ]
    if len(loads) >= MANY_STREAMS and engine.has_tiny_capacity:
        is_tiny = [TINY.holds(*load) for load in loads]
        if sum(is_tiny) >= MANY_STREAMS:
            return [TINY if tiny else size for tiny, size in zip(is_tiny, chosen, strict=True)]
    return chosen


def _batches(engine: Engine, capacity: Capacity, streams: list[Item]) -> list[list[Item]]:
    """Splits `streams` into batches that each fit into one call of `engine`.

    A stream is the sequence of scans of one class in one scene. Each is padded to the size
    `capacity`.
    """
    count = engine.shape(capacity).streams
    return [streams[first : first + count] for first in range(0, len(streams), count)]


def _start(
    engine: Engine, capacity: Capacity, header: Sequence[float], tasks: Sequence[_Task]
) -> tuple[Sequence[_Task], Packed, Outcome]:
    """Pads the inputs of several classes, and starts the compiled step without waiting for it.

    Each of `tasks` has one class's objects and measurements, and is padded to the size `capacity`.
    `header` is the packed `Header` of their scan.

    Returns:
        The arguments for `_finish`: the tasks, and the padded states and outcome on the device.
    """
    states, frames = engine.blank_states(capacity), engine.blank_frames(capacity)
    for line, task in enumerate(tasks):
        frames.header[line, 0] = *header, task.stream, 0
        for padded, table in zip(states, task.state, strict=True):
            padded[line, : len(table)] = table
        for padded, table in zip(frames.measurements, task.measurements, strict=True):
            padded[line, 0, : len(table)] = table
        if frames.truth is not None and task.truth is not None:
            frames.truth[line, 0, : len(task.truth)] = task.truth
    return tasks, *engine(capacity, states, frames)


def _finish(tasks: Sequence[_Task], states: Packed, outcome: Outcome) -> list[Result]:
    """Waits for a call of the compiled step to end, and strips the padding from its output.

    `states` and `outcome` are the call's output. There is one result for each of `tasks`, which are
    the inputs of the classes that shared the call.
    """
    states = list(map(np.asarray, states))
    padded_tracks = np.asarray(outcome.tracks)
    counts = np.asarray(outcome.count).tolist()
    all_notes = outcome.notes and jax.device_get(outcome.notes)
    results = []
    for line, task in enumerate(tasks):
        (count,) = counts[line]
        state = [table[line, :count] for table in states]
        tracks = padded_tracks[line, 0, :count].copy()
        notes = all_notes and take(all_notes, line)
        results.append(Result(task.stream, len(task.measurements[0]), tracks, notes, state))
    return results


def _in_tiles(engine: Engine, header: Sequence[float], crowd: _Task) -> Result:
    """Runs one step for a class that is too crowded to be tracked whole, by cutting it into tiles.

    A tile is a small region of a crowded scan that is tracked separately. Tiles overlap, but each
    object and measurement lies in the core of exactly one tile, whose result for it is kept.
    `crowd` has the class's objects and measurements, and `header` is the scan's packed `Header`.

    Returns:
        The class's result, which joins the objects in the cores of all tiles, oldest first.
    """
    packings, model = engine.packings, engine.model
    clock = packings.headers.unpack([np.array([[*header, 0, 0]], np.float32)]).clock
    objects, identity, *_ = packings.states.unpack(crowd.state)
    measurements, numbers = packings.measurements.unpack(crowd.measurements)
    mean = np.asarray(objects.belief.mean)
    predicted = mean[:, :2] + clock.dt * mean[:, 2:] - clock.ego_shift[:, :2]
    noise = np.asarray(model.parameters.position_noise)[min(crowd.stream, len(model.classes) - 1)]
    tiles = capacities.tiles(predicted, measurements.value[:, :2], noise.mean())

    # A new object will take the number of its detection as its identity.
    identities = from_digits(np.vstack([identity, numbers]))
    tasks, cores = [], []
    for object_rows, scan_rows, in_core in zip(*tiles, strict=True):
        cores.append(identities[np.concatenate([object_rows, len(mean) + scan_rows])[in_core]])
        tile_state = take(crowd.state, object_rows[object_rows >= 0])
        tile_scan = take(crowd.measurements, scan_rows[scan_rows >= 0])
        tasks.append(_Task(crowd.stream, tile_state, tile_scan))
    start = functools.partial(_start, engine, TILE, header)
    batches = _batches(engine, TILE, tasks)
    results = map_in_threads(lambda batch: _finish(*start(batch)), batches, worker_count())

    kept = [
        take((result.state, result.tracks), np.isin(identities_in(result.tracks), core))
        for result, core in zip(itertools.chain(*results), cores, strict=True)
    ]
    state, tracks = concatenate(kept)
    state, tracks = take((state, tracks), np.argsort(identities_in(tracks)))
    return Result(crowd.stream, len(numbers), tracks, None, state)


@dataclasses.dataclass(eq=False)
class Recording:
    """The recorded scans of one class in one scene, and how far the tracker has come in them.

    Scans without a measurement take no memory. They are skipped while the class has no objects.

    Args:
        stream: The index of the class.
        headers: The packed `Header` of each scan. The classes of a scene share them.
        scan: The scan of each measurement, in rising order.
        measurements: The class's packed measurements.
        truth: The class's ground truth, sorted by scan, if a `StepHook` reads it.
    """

    stream: int
    headers: Float[ndarray, "scans header"]
    scan: Int[ndarray, " N"]
    measurements: Packed
    truth: Rows | None

    def __post_init__(self) -> None:
        self.now = int(self.scan[0])
        """The number of the next scan that has an object or a measurement."""
        self.objects = 0
        """The number of live objects."""
        self.state: Packed = []
        """The packed live objects, while the stream waits on the host for its next call."""

    @property
    def has_ended(self) -> bool:
        """Whether the tracker has run all scans of this recording."""
        return self.now >= len(self.headers)

    @property
    def load(self) -> tuple[int, int]:
        """The numbers of slots for objects and for measurements that the next scan needs.

        The ground truth is padded to as many slots as the objects, so it must fit too.
        """
        true_objects, measurements = self._loads(1)[:, 0].tolist()
        return max(self.objects, true_objects), measurements

    def _loads(self, scans: int) -> Int[ndarray, "2 scans"]:
        """Counts the true objects and the measurements in each of the next `scans` scans."""
        bounds = np.arange(self.now, min(self.now + scans, len(self.headers)) + 1)
        measured = np.diff(self.scan.searchsorted(bounds))
        true = np.diff(self.truth.scan.searchsorted(bounds)) if self.truth else 0 * measured
        return np.array([true, measured])

    def fill(self, frames: Frame, capacity: Capacity, smaller: Capacity) -> None:
        """Copies the next scans into the padded input of one call, until a scan does not fit.

        Args:
            frames: The blank input for this recording, with a leading axis over scans. It is
                changed in place.
            capacity: The padded size of `frames`, in slots for objects and for measurements.
            smaller: The next smaller padded size. The headers tell the step to stop at a scan for
                which that size would do.
        """
        loads = self._loads(len(frames.header))
        scans = int(np.append(capacity.holds(*loads), False).argmin())
        could_shrink = smaller.holds(*loads[:, 1:scans] / _ROOM_TO_SPARE)
        frames.header[:scans] = self.headers[self.now : self.now + scans]
        # The last two columns are `Header.stream` and `Header.least`.
        frames.header[:scans, -2] = self.stream
        frames.header[1:scans, -1] = could_shrink * (1 + int(_ROOM_TO_SPARE * smaller.objects))
        self._scatter(frames.measurements, self.measurements, self.scan, loads[1, :scans])
        if self.truth:
            self._scatter([frames.truth], [self.truth.table], self.truth.scan, loads[0, :scans])

    def _scatter(self, into: Packed, tables: Packed, scan: ndarray, counts: ndarray) -> None:
        """Copies the rows of the next scans into padded tables.

        Args:
            into: The padded tables, with leading axes over scans and slots.
            tables: The tables to copy from.
            scan: The scan of each row of `tables`, in rising order.
            counts: The number of rows in each of the next scans.
        """
        start = scan.searchsorted(self.now)
        is_used = np.arange(into[0].shape[1]) < counts[:, None]
        for padded, table in zip(into, tables, strict=True):
            padded[: len(counts)][is_used] = table[start : start + counts.sum()]

    def move_on(self, scans: int, objects: int) -> int:
        """Advances the position in this recording past the scans that have just been run.

        Args:
            scans: The number of scans that have been run.
            objects: The number of objects that live after them. If there are none, the position
                skips to the next scan with a measurement.

        Returns:
            The number of measurements in the scans that have been run.
        """
        start, stop = self.scan.searchsorted([self.now, self.now + scans]).tolist()
        self.now += scans
        self.objects = objects
        if not objects:
            self.now = int(self.scan[stop]) if stop < len(self.scan) else len(self.headers)
        return stop - start


Progress = Iterator[tuple[Recording, Result]]
"""The result of each chunk of scans, with the recorded stream that it belongs to."""


def advance_chunks(engine: Engine, recordings: Sequence[Recording]) -> Progress:
    """Tracks recordings to their ends, with a chunk of consecutive scans in each compiled call.

    Each recording is a stream: the scans of one class in one scene. Streams that need the same
    capacity (padded size) form batches. A batch's objects stay on the device from chunk to chunk. A
    stream's objects pass through the host only when the stream needs another capacity, or when most
    of its batch has left.

    Args:
        engine: The model's compiled programs, in the mode "chunks".
        recordings: The streams. They are moved on as their scans are run.

    Yields:
        A stream and its result, for each chunk. The chunks of one stream come in order.
    """
    counts = (np.unique(recording.scan, return_counts=True)[1] for recording in recordings)
    loads = np.concatenate([[0], *counts])
    most = min(loads.max(), _MOST_PADDED) if loads.sum() < _LITTLE_WORK else 0
    lowest = engine.capacity_for(most if engine.model.in_images else 3 * most // 2, most)

    def sizes_for(objects: int, measurements: int) -> Sizes:
        """Returns the padded size for these counts, and the next smaller size that is in use."""
        sizes = capacities.up_to(engine.model, max(objects, lowest.objects), measurements)
        *_, smaller, capacity = Capacity(-1, -1), *(size for size in sizes if size >= lowest)
        return capacity, smaller

    engine.compile({sizes_for(0, load)[0] for load in np.unique(loads)[1:]})
    while recordings := [recording for recording in recordings if not recording.has_ended]:
        waiting = defaultdict(list)
        for recording in recordings:
            waiting[sizes_for(*recording.load)].append(recording)
        for (capacity, _), streams in waiting.items():
            for batch in _batches(engine, capacity, streams):
                yield from _advance_batch(engine, batch, sizes_for)


def _advance_batch(
    engine: Engine, batch: Sequence[Recording], sizes_for: Callable[[int, int], Sizes]
) -> Progress:
    """Tracks a batch of recordings, with a chunk of consecutive scans in each compiled call.

    Each recording is a stream: the scans of one class in one scene. A stream leaves the batch when
    it ends or needs another capacity (padded size). The batch stops once fewer than half are left.

    Args:
        engine: The model's compiled programs.
        batch: Streams that need the same capacity, and fit into one call.
        sizes_for: A function that gives the `Sizes` for numbers of objects and measurements.

    Yields:
        A stream and its result, for each chunk.
    """
    capacity, smaller = sizes_for(*batch[0].load)
    states = engine.blank_states(capacity)
    staying = dict(enumerate(batch))
    for line, recording in staying.items():
        for padded, table in zip(states, recording.state, strict=False):
            padded[line, : len(table)] = table
    while staying:
        frames = engine.blank_frames(capacity)
        for line, recording in staying.items():
            recording.fill(take(frames, line), capacity, smaller)
        states, outcomes = engine(capacity, states, frames)
        counts, padded_tracks, all_notes = jax.device_get(outcomes)

        leaving = []
        for line, recording in staying.items():
            scans = int((counts[line] >= 0).sum())
            measurements = recording.move_on(scans, int(counts[line, scans - 1]))
            tracks = padded_tracks[line][np.arange(sum(capacity)) < counts[line, :, None]]
            notes = take(all_notes, np.s_[line, :scans])
            yield recording, Result(recording.stream, measurements, tracks, notes)
            if recording.has_ended or sizes_for(*recording.load) != (capacity, smaller):
                leaving.append(line)
        is_mostly_idle = 2 * (len(staying) - len(leaving)) < len(batch)
        for line in list(staying) if is_mostly_idle else leaving:
            recording = staying.pop(line)
            needed = () if recording.has_ended else states
            rows = np.s_[line, : recording.objects]
            recording.state = [np.asarray(table)[rows].copy() for table in needed]
