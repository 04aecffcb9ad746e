"""Drives the compiled step: pads its input, picks its capacity, and slices its output.

`advance_scan` takes all lanes of a scene through one scan. `advance_chunks` takes lanes whose scans
are all known to their ends. Either way, a lane runs at the least capacity that holds it.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax.bp.trees import take
from nebp_jax.method.tables import Packed, Rows, concatenate, from_digits
from nebp_jax.runtime.capacities import (
    LARGEST_WHOLE,
    TILE,
    TINY,
    Capacity,
    is_trimmed,
    tiles,
    up_to,
)
from nebp_jax.runtime.engine import Engine
from nebp_jax.runtime.groups import side_by_side, worker_count
from nebp_jax.runtime.step import Frame

MANY_LANES = 8
"""From so many tiny lanes on, those of a live tracker are stepped together."""
_LITTLE_WORK, _MOST_PADDED = 4000, 40
"""Below the first number of measurements in all, every scan is padded to hold up to the second."""
_ROOM_TO_SPARE = 0.9
"""A recorded lane moves to a smaller capacity once it would fill no more of it than this."""

States = Mapping[int, Packed]
"""The packed live objects of each lane that has any, on the host."""


class _Task(NamedTuple):
    """One lane with one scan. Its tables have no padding."""

    lane: int
    state: Packed
    measurements: Packed
    truth: Float[ndarray, "G truth"] | None


class Result(NamedTuple):
    """What a lane has found in one or more scans."""

    lane: int
    measurements: int
    """How many those scans had."""
    tracks: Float[ndarray, "N tracks"]
    """Packed `Trajectories`."""
    notes: Any
    """Those of the engine's watcher, with a row for each scan."""


def advance_scan(
    engine: Engine,
    states: States,
    header: Sequence[float],
    lanes: Sequence[int],
    measurements: Packed,
    truth: Mapping[int, Float[ndarray, "G truth"]] | None = None,
) -> tuple[States, list[Result]]:
    """Takes the lanes of one scene through one scan, with one call for each capacity in use.

    Args:
        engine: The model's programs.
        states: The objects before the scan. They are left as they are.
        header: The scan's packed `Header`, without its last two columns.
        lanes: The lane of each measurement, in rising order.
        measurements: The scan's packed measurements.
        truth: Each lane's true objects, if the engine has a watcher.

    Returns:
        The objects after the scan, and a result for each lane that had anything to do.
    """
    stops = {lane: row + 1 for row, lane in enumerate(lanes)}
    tasks, loads, start = [], [], 0
    for lane in sorted({*states, *stops}):
        stop = stops.get(lane, start)
        state = states.get(lane) or engine.packings.states.zeros(0)
        found = [table[start:stop] for table in measurements]
        tasks.append(_Task(lane, state, found, truth[lane] if truth else None))
        loads.append((max(len(state[0]), len(truth[lane]) if truth else 0), stop - start))
        start = stop

    waiting = defaultdict(list)
    for task, capacity in zip(tasks, _capacities(engine, loads), strict=True):
        waiting[capacity].append(task)
    done = []
    for capacity, alike in waiting.items():
        if capacity == TILE:
            done += [_in_tiles(engine, header, task) for task in alike]
            continue
        for first in range(0, len(alike), count := engine.shape(capacity).lanes):
            done += _call(engine, capacity, header, alike[first : first + count])
    if engine.mode == "live" and loads:
        engine.compile_ahead(*map(max, zip(*loads, strict=True)))

    done.sort(key=lambda pair: pair[1].lane)
    after = {result.lane: state for state, result in done if len(result.tracks)}
    return after, [result for _, result in done]


def _capacities(engine: Engine, loads: Sequence[tuple[int, int]]) -> list[Capacity]:
    """Chooses one for each lane's objects and measurements. `TILE` stands for a crowd."""
    chosen = [
        engine.capacity_for(*load) if LARGEST_WHOLE.holds(*load) or engine.options.watcher else TILE
        for load in loads
    ]
    if engine.mode == "live" and len(loads) >= MANY_LANES and not is_trimmed(engine.model):
        tiny = [number for number, load in enumerate(loads) if TINY.holds(*load)]
        for number in tiny if len(tiny) >= MANY_LANES else ():
            chosen[number] = TINY
    return chosen


def _call(
    engine: Engine, capacity: Capacity, header: Sequence[float], tasks: Sequence[_Task]
) -> list[tuple[Packed, Result]]:
    """Pads the tasks, steps them in one call, and returns the state and the result of each."""
    states, frames = engine.blank(capacity)
    for line, task in enumerate(tasks):
        frames.header[line, 0] = *header, task.lane, 0
        for padded, table in zip(states, task.state, strict=True):
            padded[line, : len(table)] = table
        for padded, table in zip(frames.measurements, task.measurements, strict=True):
            padded[line, 0, : len(table)] = table
        if frames.truth is not None and task.truth is not None:
            frames.truth[line, 0, : len(task.truth)] = task.truth

    states, (counts, tracks, notes) = engine(capacity, states, frames)
    states, tracks, notes = (
        list(map(np.asarray, states)),
        np.asarray(tracks),
        notes and jax.device_get(notes),
    )
    done = []
    for line, (task, (count,)) in enumerate(zip(tasks, np.asarray(counts).tolist(), strict=False)):
        result = Result(
            task.lane,
            len(task.measurements[0]),
            tracks[line, 0, :count].copy(),
            notes and take(notes, line),
        )
        done.append(([table[line, :count] for table in states], result))
    return done


def _in_tiles(engine: Engine, header: Sequence[float], crowd: _Task) -> tuple[Packed, Result]:
    """Steps a crowded lane as overlapping tiles, and keeps of each tile what lies in its core."""
    packings, model = engine.packings, engine.model
    clock = packings.headers.unpack([np.array([[*header, 0, 0]], np.float32)]).clock
    objects, identity, *_ = packings.states.unpack(crowd.state)
    found, numbers = packings.measurements.unpack(crowd.measurements)
    mean = np.asarray(objects.belief.mean)
    predicted = mean[:, :2] + clock.dt * mean[:, 2:] - clock.ego_shift[:, :2]
    noise = np.asarray(model.parameters.position_noise)[min(crowd.lane, len(model.classes) - 1)]

    names, parts, cores = from_digits(np.vstack([identity, numbers])), [], []
    for held, offered, core in zip(
        *tiles(predicted, found.value[:, :2], noise.mean()), strict=True
    ):
        cores.append(names[np.concatenate([held, len(mean) + offered])[core]])
        state = take(crowd.state, held[held >= 0])
        parts.append(
            _Task(crowd.lane, state, take(crowd.measurements, offered[offered >= 0]), None)
        )
    count = engine.shape(TILE).lanes
    calls = [parts[first : first + count] for first in range(0, len(parts), count)]
    done = side_by_side(lambda tasks: _call(engine, TILE, header, tasks), calls, worker_count())

    kept = []
    for (state, result), core in zip((pair for call in done for pair in call), cores, strict=True):
        names = from_digits(result.tracks[:, packings.tracks.columns.identity])
        kept.append(take((state, result.tracks, names), np.isin(names, core)))
    state, tracks, names = concatenate(kept)
    state, tracks = take((state, tracks), np.argsort(names))
    return state, Result(crowd.lane, len(numbers), tracks, None)


class Recording:
    """One lane whose scans are all known, and how far it has come.

    It takes no memory for scans without a measurement, and skips those while it has no objects.

    Args:
        lane: The lane's class.
        headers: The packed `Header` of each scan. The lanes of a scene share them.
        scan: The scan of each measurement, in rising order.
        measurements: The lane's packed measurements.
        truth: Its true objects by scan, for an engine with a watcher.
    """

    def __init__(
        self,
        lane: int,
        headers: Float[ndarray, "scans header"],
        scan: Int[ndarray, " N"],
        measurements: Packed,
        truth: Rows | None,
    ) -> None:
        self.lane, self._headers, self.scan = lane, headers, scan
        self._measurements, self._truth = measurements, truth
        self.now = int(scan[0])
        """The next scan that has anything to do."""
        self.objects = 0
        self.state: Packed = []
        """The live objects, while the lane waits on the host for a call."""

    @property
    def has_ended(self) -> bool:
        return self.now >= len(self._headers)

    def loads(self, scans: int) -> Int[ndarray, "2 scans"]:
        """Counts the true objects and the measurements in each of the next so many scans."""
        bounds = np.arange(self.now, min(self.now + scans, len(self._headers)) + 1)
        arriving = np.diff(self.scan.searchsorted(bounds))
        true = np.diff(self._truth.scan.searchsorted(bounds)) if self._truth else 0 * arriving
        return np.array([true, arriving])

    def fill(self, frames: Frame, capacity: Capacity, smaller: Capacity) -> None:
        """Writes the next scans into blank `frames`, as far as `capacity` holds them.

        Their headers tell the lane to stop where the `smaller` capacity would do.
        """
        loads = self.loads(len(frames.header))
        scans = int(np.append(capacity.holds(*loads), False).argmin())
        could_shrink = smaller.holds(*loads[:, 1:scans] / _ROOM_TO_SPARE)
        frames.header[:scans] = self._headers[self.now : self.now + scans]
        frames.header[:scans, -2] = self.lane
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
    """Takes recorded lanes to their ends, a chunk of scans to a call, and yields their results.

    Lanes that need the same capacity form batches. A batch's objects stay on the device from chunk
    to chunk. Those of a lane pass through the host only when it needs another capacity, or when
    most of its batch has left.
    """
    loads = np.concatenate([[0], *(np.unique(r.scan, return_counts=True)[1] for r in recordings)])
    most = min(loads.max(), _MOST_PADDED) if loads.sum() < _LITTLE_WORK else 0
    lowest = engine.capacity_for(most if engine.model.in_images else 3 * most // 2, most)

    def last_two(objects: int, measurements: int) -> tuple[Capacity, Capacity]:
        """Returns the capacity for such a load, and the one below it."""
        ladder = up_to(engine.model, max(objects, lowest.objects), measurements)
        *_, smaller, capacity = Capacity(-1, -1), *(size for size in ladder if size >= lowest)
        return capacity, smaller

    def needed(recording: Recording) -> tuple[Capacity, Capacity] | None:
        if recording.has_ended:
            return None
        true, arriving = recording.loads(1)[:, 0].tolist()
        return last_two(max(recording.objects, true), arriving)

    def advance_batch(sizes: tuple[Capacity, Capacity], batch: Sequence[Recording]) -> Any:
        capacity, staying = sizes[0], dict(enumerate(batch))
        states, frames = engine.blank(capacity)
        for line, recording in staying.items():
            for padded, table in zip(states, recording.state, strict=False):
                padded[line, : len(table)] = table
        while staying:
            for line, recording in staying.items():
                recording.fill(take(frames, line), *sizes)
            states, outcomes = engine(capacity, states, frames)
            counts, tracks, notes = jax.device_get(outcomes)
            for line, recording in staying.items():
                scans = int((counts[line] >= 0).sum())
                used = recording.move_on(scans, int(counts[line, scans - 1]))
                rows = tracks[line][np.arange(sum(capacity)) < counts[line, :, None]]
                yield (
                    recording,
                    Result(recording.lane, used, rows, take(notes, np.s_[line, :scans])),
                )
            leaving = [line for line, recording in staying.items() if needed(recording) != sizes]
            for line in leaving if 2 * (len(staying) - len(leaving)) >= len(batch) else [*staying]:
                recording = staying.pop(line)
                rows = 0 if recording.has_ended else recording.objects
                recording.state = [
                    np.asarray(table)[line, :rows].copy() for table in states if rows
                ]
            frames = engine.blank(capacity)[1] if staying else frames

    engine.compile({last_two(0, load)[0] for load in np.unique(loads)[1:]})
    while recordings := [recording for recording in recordings if not recording.has_ended]:
        waiting = defaultdict(list)
        for recording in recordings:
            waiting[needed(recording)].append(recording)
        for sizes, alike in waiting.items():
            assert sizes is not None
            for first in range(0, len(alike), count := engine.shape(sizes[0]).lanes):
                yield from advance_batch(sizes, alike[first : first + count])
