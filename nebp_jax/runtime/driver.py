"""Drives the compiled step: pads its input, picks its capacity, and slices its output.

`advance_scan` takes all streams of a scene through one scan. `advance_chunks` takes streams whose scans
are all known to their ends. Either way, a stream runs at the least capacity that holds it.
"""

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
from nebp_jax.runtime.groups import map_in_threads, worker_count
from nebp_jax.runtime.step import Frame, Outcome, Table, identities_in

MANY_STREAMS = 8
"""From so many tiny streams on, those of a live tracker are stepped together."""
_LITTLE_WORK, _MOST_PADDED = 4000, 40
"""Below the first number of measurements in all, every scan is padded to hold up to the second."""
_ROOM_TO_SPARE = 0.9
"""A recorded stream moves to a smaller capacity once it would fill no more of it than this."""

States = Mapping[int, Packed]
"""The packed live objects of each stream that has any, on the host."""
Sizes = tuple[Capacity, Capacity]
"""The capacity for a recorded stream, and the one below it."""


class _Task(NamedTuple):
    """One stream with one scan. Its tables have no padding."""

    stream: int
    state: Packed
    measurements: Packed
    truth: Float[ndarray, "G truth"] | None = None


class Result(NamedTuple):
    """What a stream has found in one or more scans."""

    stream: int
    measurements: int
    """How many those scans had."""
    tracks: Table
    notes: Any
    """What the engine's hook has noted, with a row for each scan."""
    state: Packed | None = None
    """The stream's live objects after a single scan."""


def advance_scan(
    engine: Engine,
    states: States,
    header: Sequence[float],
    streams: Sequence[int],
    measurements: Packed,
    truth: Mapping[int, Float[ndarray, "G truth"]] | None = None,
) -> tuple[States, list[Result]]:
    """Takes the streams of one scene through one scan, with one call for each capacity in use.

    Args:
        engine: The model's programs.
        states: The objects before the scan. They are left as they are.
        header: The scan's packed `Header`, without its last two columns.
        streams: The stream of each measurement, in rising order.
        measurements: The scan's packed measurements.
        truth: Each stream's true objects, if the engine has a hook.

    Returns:
        The objects after the scan, and a result for each stream that had anything to do.
    """
    stops = {stream: row + 1 for row, stream in enumerate(streams)}
    tasks, loads, start = [], [], 0
    for stream in sorted({*states, *stops}):
        stop = stops.get(stream, start)
        state = states.get(stream) or engine.packings.states.zeros(0)
        found = [table[start:stop] for table in measurements]
        tasks.append(_Task(stream, state, found, truth[stream] if truth else None))
        loads.append((max(len(state[0]), len(truth[stream]) if truth else 0), stop - start))
        start = stop

    if is_live := engine.mode == "live" and loads:
        engine.compile_at_first(loads)
    waiting = defaultdict(list)
    for task, capacity in zip(tasks, _capacities(engine, loads), strict=True):
        waiting[capacity].append(task)
    done = [_in_tiles(engine, header, task) for task in waiting.pop(TILE, ())]
    calls = []  # All are under way before we wait for one, so the largest goes first.
    for capacity, alike in sorted(waiting.items(), reverse=True):
        for first in range(0, len(alike), count := engine.shape(capacity).streams):
            calls.append(_start(engine, capacity, header, alike[first : first + count]))
    done += (result for call in calls for result in _finish(*call))
    if is_live:
        engine.compile_ahead(*map(max, zip(*loads, strict=True)))

    done.sort(key=lambda result: result.stream)
    alive = {result.stream: result.state for result in done if result.state and len(result.tracks)}
    return alive, done


def _capacities(engine: Engine, loads: Sequence[tuple[int, int]]) -> list[Capacity]:
    """Chooses one for each stream's objects and measurements. `TILE` stands for a crowd."""
    chosen = [
        engine.capacity_for(*load) if LARGEST_WHOLE.holds(*load) or engine.options.hook else TILE
        for load in loads
    ]
    if len(loads) >= MANY_STREAMS and engine.has_tiny_capacity:
        tiny = [number for number, load in enumerate(loads) if TINY.holds(*load)]
        for number in tiny if len(tiny) >= MANY_STREAMS else ():
            chosen[number] = TINY
    return chosen


def _start(
    engine: Engine, capacity: Capacity, header: Sequence[float], tasks: Sequence[_Task]
) -> tuple[Sequence[_Task], Packed, Outcome]:
    """Pads the tasks, and starts one call. Returns them with what the device will give."""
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
    """Waits for a call, and slices the padding off each task's result."""
    states, tracks, done = list(map(np.asarray, states)), np.asarray(outcome.tracks), []
    counts = np.asarray(outcome.count).tolist()
    notes = outcome.notes and jax.device_get(outcome.notes)
    for line, (task, (count,)) in enumerate(zip(tasks, counts, strict=False)):
        state, found = [table[line, :count] for table in states], tracks[line, 0, :count].copy()
        noted = notes and take(notes, line)
        done.append(Result(task.stream, len(task.measurements[0]), found, noted, state))
    return done


def _in_tiles(engine: Engine, header: Sequence[float], crowd: _Task) -> Result:
    """Steps a crowded stream as overlapping tiles, and keeps of each tile what lies in its core."""
    packings, model = engine.packings, engine.model
    clock = packings.headers.unpack([np.array([[*header, 0, 0]], np.float32)]).clock
    objects, identity, *_ = packings.states.unpack(crowd.state)
    found, numbers = packings.measurements.unpack(crowd.measurements)
    mean = np.asarray(objects.belief.mean)
    predicted = mean[:, :2] + clock.dt * mean[:, 2:] - clock.ego_shift[:, :2]
    noise = np.asarray(model.parameters.position_noise)[min(crowd.stream, len(model.classes) - 1)]
    tiles = capacities.tiles(predicted, found.value[:, :2], noise.mean())

    names, parts, cores = from_digits(np.vstack([identity, numbers])), [], []
    for held, offered, core in zip(*tiles, strict=True):
        cores.append(names[np.concatenate([held, len(mean) + offered])[core]])
        held, offered = held[held >= 0], offered[offered >= 0]
        parts.append(
            _Task(crowd.stream, take(crowd.state, held), take(crowd.measurements, offered))
        )
    count = engine.shape(TILE).streams
    calls = [parts[first : first + count] for first in range(0, len(parts), count)]
    start = functools.partial(_start, engine, TILE, header)
    done = map_in_threads(lambda tasks: _finish(*start(tasks)), calls, worker_count())

    kept = [
        take((result.state, result.tracks), np.isin(identities_in(result.tracks), core))
        for result, core in zip(itertools.chain(*done), cores, strict=True)
    ]
    state, tracks = concatenate(kept)
    state, tracks = take((state, tracks), np.argsort(identities_in(tracks)))
    return Result(crowd.stream, len(numbers), tracks, None, state)


class Recording:
    """One stream whose scans are all known, and how far it has come.

    It takes no memory for scans without a measurement, and skips those while it has no objects.

    Args:
        stream: The stream's class.
        headers: The packed `Header` of each scan. The streams of a scene share them.
        scan: The scan of each measurement, in rising order.
        measurements: The stream's packed measurements.
        truth: Its true objects by scan, for an engine with a hook.
    """

    def __init__(
        self,
        stream: int,
        headers: Float[ndarray, "scans header"],
        scan: Int[ndarray, " N"],
        measurements: Packed,
        truth: Rows | None,
    ) -> None:
        self.stream, self._headers, self.scan = stream, headers, scan
        self._measurements, self._truth = measurements, truth
        self.now = int(scan[0])
        """The next scan that has anything to do."""
        self.objects = 0
        self.state: Packed = []
        """The live objects, while the stream waits on the host for a call."""

    @property
    def has_ended(self) -> bool:
        return self.now >= len(self._headers)

    @property
    def load(self) -> tuple[int, int]:
        """The slots that its next scan needs. True objects get as many as potential ones."""
        true, arriving = self._loads(1)[:, 0].tolist()
        return max(self.objects, true), arriving

    def _loads(self, scans: int) -> Int[ndarray, "2 scans"]:
        """Counts the true objects and the measurements in each of the next so many scans."""
        bounds = np.arange(self.now, min(self.now + scans, len(self._headers)) + 1)
        arriving = np.diff(self.scan.searchsorted(bounds))
        true = np.diff(self._truth.scan.searchsorted(bounds)) if self._truth else 0 * arriving
        return np.array([true, arriving])

    def fill(self, frames: Frame, capacity: Capacity, smaller: Capacity) -> None:
        """Writes the next scans into blank `frames`, as far as `capacity` holds them.

        Their headers tell the stream to stop where the `smaller` capacity would do.
        """
        loads = self._loads(len(frames.header))
        scans = int(np.append(capacity.holds(*loads), False).argmin())
        could_shrink = smaller.holds(*loads[:, 1:scans] / _ROOM_TO_SPARE)
        frames.header[:scans] = self._headers[self.now : self.now + scans]
        frames.header[:scans, -2] = self.stream
        frames.header[1:scans, -1] = could_shrink * (1 + int(_ROOM_TO_SPARE * smaller.objects))
        self._scatter(frames.measurements, self._measurements, self.scan, loads[1, :scans])
        if self._truth:
            self._scatter([frames.truth], [self._truth.table], self._truth.scan, loads[0, :scans])

    def _scatter(self, into: Packed, tables: Packed, scan: ndarray, counts: ndarray) -> None:
        start = scan.searchsorted(self.now)
        is_used = np.arange(into[0].shape[1]) < counts[:, None]
        for padded, table in zip(into, tables, strict=True):
            padded[: len(counts)][is_used] = table[start : start + counts.sum()]

    def move_on(self, scans: int, objects: int) -> int:
        """Notes that so many scans have left so many objects, and counts their measurements."""
        start, stop = self.scan.searchsorted([self.now, self.now + scans]).tolist()
        self.now, self.objects = self.now + scans, objects
        if not objects:
            self.now = int(self.scan[stop]) if stop < len(self.scan) else len(self._headers)
        return stop - start


def advance_chunks(
    engine: Engine, recordings: Sequence[Recording]
) -> Iterator[tuple[Recording, Result]]:
    """Takes recorded streams to their ends, a chunk of scans to a call, and yields their results.

    Streams that need the same capacity form batches. A batch's objects stay on the device from chunk
    to chunk. Those of a stream pass through the host only when it needs another capacity, or when
    most of its batch has left.
    """
    loads = np.concatenate([[0], *(np.unique(r.scan, return_counts=True)[1] for r in recordings)])
    most = min(loads.max(), _MOST_PADDED) if loads.sum() < _LITTLE_WORK else 0
    lowest = engine.capacity_for(most if engine.model.in_images else 3 * most // 2, most)

    def sizes_for(objects: int, measurements: int) -> Sizes:
        ladder = capacities.up_to(engine.model, max(objects, lowest.objects), measurements)
        *_, smaller, capacity = Capacity(-1, -1), *(size for size in ladder if size >= lowest)
        return capacity, smaller

    engine.compile({sizes_for(0, load)[0] for load in np.unique(loads)[1:]})
    while recordings := [recording for recording in recordings if not recording.has_ended]:
        waiting = defaultdict(list)
        for recording in recordings:
            waiting[sizes_for(*recording.load)].append(recording)
        for sizes, alike in waiting.items():
            for first in range(0, len(alike), count := engine.shape(sizes[0]).streams):
                yield from _advance_batch(engine, alike[first : first + count], sizes_for)


def _advance_batch(
    engine: Engine, batch: Sequence[Recording], sizes_for: Callable[[int, int], Sizes]
) -> Iterator[tuple[Recording, Result]]:
    """Runs chunk after chunk, while at least half of the streams stay at their capacity."""
    sizes = capacity, _ = sizes_for(*batch[0].load)
    states, staying = engine.blank_states(capacity), dict(enumerate(batch))
    for line, recording in staying.items():
        for padded, table in zip(states, recording.state, strict=False):
            padded[line, : len(table)] = table
    while staying:
        frames = engine.blank_frames(capacity)
        for line, recording in staying.items():
            recording.fill(take(frames, line), *sizes)
        states, outcomes = engine(capacity, states, frames)
        counts, tracks, notes = jax.device_get(outcomes)

        leaving = []
        for line, recording in staying.items():
            scans = int((counts[line] >= 0).sum())
            used = recording.move_on(scans, int(counts[line, scans - 1]))
            found = tracks[line][np.arange(sum(capacity)) < counts[line, :, None]]
            yield (
                recording,
                Result(recording.stream, used, found, take(notes, np.s_[line, :scans])),
            )
            if recording.has_ended or sizes_for(*recording.load) != sizes:
                leaving.append(line)
        is_thin = 2 * (len(staying) - len(leaving)) < len(batch)
        for line in list(staying) if is_thin else leaving:
            recording = staying.pop(line)
            needed = () if recording.has_ended else states
            rows = np.s_[line, : recording.objects]
            recording.state = [np.asarray(table)[rows].copy() for table in needed]
