"""Runs lanes whose scans are all known beforehand, a block of scans to a call.

Each block takes the least capacity that holds its first scan. It ends where that no longer holds
the lane, or a smaller one would.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax.bp.trees import take
from nebp_jax.method.model import Model
from nebp_jax.method.switches import REPLAYED
from nebp_jax.runtime.blocks import Block, Progress
from nebp_jax.runtime.capacities import Capacity, up_to
from nebp_jax.runtime.engine import Engine
from nebp_jax.runtime.groups import side_by_side
from nebp_jax.runtime.packings import Clock, Packings, Snapshot
from nebp_jax.runtime.tables import Runs, concatenate, pad
from nebp_jax.system.types import Measurements

_SLOTS_PER_BLOCK = 2048
"""Scans times objects. More would only be padding for a lane whose load changes."""
_LITTLE_WORK, _MOST_PADDED = 4000, 40
"""Measurements: of all lanes and scans, and of one."""
_ROOM_TO_SPARE = 0.9
"""A lane moves to a smaller capacity once it would fill no more of it than this."""
_NEVER = np.iinfo(np.int32).max


class Recording(NamedTuple):
    """All that one lane will get. Measurements are sorted by scan."""

    label: int
    clock: Clock
    measurements: Measurements
    scan: Int[ndarray, " N"]
    number: Int[ndarray, " N"]
    """As in `MeasurementTable`."""


class Record(NamedTuple):
    """One row for each live object and scan."""

    scan: Int[ndarray, " N"]
    identity: Int[ndarray, " N"]
    detection: Int[ndarray, " N"]
    snapshot: Snapshot


def runs_in_blocks(model: Model) -> bool:
    """Blocks draw no particles, read no sensor between scans, and carry objects as one table."""
    is_slim = len(Packings(model).objects.zeros(0)) == 1
    reads = set(dict(model.sensors)) - {"vector", REPLAYED}
    return model.config.belief == "gaussian" and is_slim and not reads


class Lane:
    """A recording under way."""

    def __init__(self, engine: Engine, recording: Recording) -> None:
        self._packings, self._label = engine.packings, np.int32(recording.label)
        (self._clocks,) = engine.packings.clocks.pack(recording.clock)
        (self._measurements,) = engine.packings.measurements.pack(recording.measurements)
        self._numbers, self._scans = recording.number.astype(np.int32), recording.scan
        self.arriving = Runs(np.bincount(recording.scan, minlength=len(self._clocks)))
        self._objects: Float[ndarray, "N object"] = engine.packings.objects.zeros(0)[0]
        self._identity: Int[ndarray, " N"] = np.zeros(0, np.int32)
        nothing = np.zeros(0, int), np.zeros((0, 2), np.int32), engine.packings.snapshots.zeros(0)
        self._found = [nothing]
        self.scan, self.length = 0, len(self._clocks)
        """The next scan, and how many there are."""
        self._skip_idle_scans()

    @property
    def load(self) -> tuple[int, int]:
        return len(self._identity), self.arriving.counts[self.scan]

    def _skip_idle_scans(self) -> None:
        if not len(self._identity):
            coming = self._scans[np.searchsorted(self._scans, self.scan) :]
            self.scan = int(coming[0]) if len(coming) else self.length

    def block(self, capacity: Capacity, smaller: Capacity) -> Block:
        """Its next scans. Once `smaller` would do, the block ends."""
        room = max(_SLOTS_PER_BLOCK // capacity.objects, 1)
        scans = np.arange(self.scan, min(self.scan + room, self.length))
        counts, least = self.arriving.counts[scans], np.full(room, _NEVER, np.int32)
        could_shrink = counts <= _ROOM_TO_SPARE * smaller.measurements
        least[: len(scans)] = could_shrink * (1 + int(_ROOM_TO_SPARE * smaller.objects))
        least[: len(scans)][counts > capacity.measurements] = _NEVER
        rows = self.arriving.padded(scans, (room, capacity.measurements))
        held = np.arange(capacity.objects)
        held[len(self._identity) :] = -1
        return Block(
            self._label,
            pad(self._objects, held),
            np.append(self._identity, np.int32(-1))[held],
            self._clocks[np.minimum(self.scan + np.arange(room), self.length - 1)],
            *pad((self._measurements, self._numbers), rows),
            least,
        )

    def move_on(self, progress: Progress) -> None:
        scan, slot = (progress.numbers[: progress.scans, :, 0] >= 0).nonzero()
        numbers, snapshots = progress.numbers[scan, slot], progress.snapshots[scan, slot]
        self._found.append((self.scan + scan, numbers, [snapshots]))
        alive = progress.identity >= 0
        self._objects, self._identity = progress.objects[alive], progress.identity[alive]
        self.scan += int(progress.scans)
        self._skip_idle_scans()

    def record(self) -> Record:
        scan, numbers, snapshots = concatenate(self._found)
        identity, detection = numbers.T.astype(np.int64)
        return Record(scan, identity, detection, self._packings.snapshots.unpack(snapshots))


def run_lanes(engine: Engine, lanes: Sequence[Lane]) -> Iterator[None]:
    """Takes all lanes to their ends, and yields whenever each has come a block further."""
    loads = np.concatenate([lane.arriving.counts for lane in lanes])
    loads = loads[loads > 0]
    # For little work, padding costs less than compiling.
    most = min(loads.max(initial=0), _MOST_PADDED) if loads.sum() < _LITTLE_WORK else 0
    *_, lowest = up_to(engine.model, most if engine.model.in_images else 3 * most // 2, most)

    def last_two(objects: int, measurements: int) -> tuple[Capacity, Capacity]:
        """The capacity for such a load, and the one below it."""
        ladder = up_to(engine.model, max(objects, lowest.objects), measurements)
        *_, smaller, capacity = Capacity(0, 0), *(own for own in ladder if own >= lowest)
        return capacity, smaller

    def compile_for(capacity: Capacity) -> None:
        _call(engine, capacity, [_idle(lanes[0].block(capacity, capacity))])

    side_by_side(compile_for, {last_two(0, load)[0] for load in np.unique(loads)})
    while lanes := [lane for lane in lanes if lane.scan < lane.length]:
        waiting = defaultdict(list)
        for lane in lanes:
            waiting[last_two(*lane.load)].append(lane)
        for (capacity, smaller), alike in waiting.items():
            for first in range(0, len(alike), width := _width(engine, capacity)):
                chosen = alike[first : first + width]
                progress = _call(engine, capacity, [own.block(capacity, smaller) for own in chosen])
                for number, lane in enumerate(chosen):
                    lane.move_on(take(progress, number))
        yield


def _width(engine: Engine, capacity: Capacity) -> int:
    """Lanes to a call. A CPU gains nothing by several, and they would wait for the longest."""
    return 1 if jax.default_backend() == "cpu" else engine.lanes_per_call(capacity)


def _idle(block: Block) -> Block:
    return block._replace(least=np.full_like(block.least, _NEVER))


def _call(engine: Engine, capacity: Capacity, blocks: list[Block]) -> Progress:
    blocks = blocks + [_idle(blocks[0])] * (_width(engine, capacity) - len(blocks))
    progress = engine.run_blocks(Block(*map(np.stack, zip(*blocks, strict=True))))
    return Progress(*map(np.asarray, progress))
