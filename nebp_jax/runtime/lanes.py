"""Runs one scan of many scenes and classes at once, with little padding and few shapes.

A lane is one class of one scene. Between scans all lanes' objects lie in one flat table on the
host. For each scan, lanes are sorted into a few capacities by what they hold just then, padded,
and stepped under `vmap`. The step returns I + J slots, so no object ever lacks room.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray

from nebp_jax.bp.trees import take
from nebp_jax.method import slots
from nebp_jax.method.estimates import Estimates
from nebp_jax.method.model import Model
from nebp_jax.method.step import Intermediates
from nebp_jax.runtime.capacities import LARGEST_WHOLE, TILE, TINY, Capacity, capacities
from nebp_jax.runtime.engine import Engine, Inputs
from nebp_jax.runtime.groups import side_by_side, worker_count
from nebp_jax.runtime.packings import Clock
from nebp_jax.runtime.tables import Packed, concatenate, pad
from nebp_jax.runtime.tiles import tiles
from nebp_jax.system.types import Measurements, Objects

MANY_LANES = 8
"""From so many tiny lanes on, one scene's are stepped together."""


class ObjectTable(NamedTuple):
    """All live objects, sorted by lane."""

    objects: Objects
    lane: Int[ndarray, " N"]
    identity: Int[ndarray, " N"]


class MeasurementTable(NamedTuple):
    """One frame's measurements, sorted by lane."""

    measurements: Measurements
    lane: Int[ndarray, " N"]
    number: Int[ndarray, " N"]
    """Which detection of its scene each is. A new object takes this as its identity."""


class Padded(NamedTuple):
    """The lanes of one capacity. Rows refer to the flat tables, with -1 for padding."""

    object_rows: Int[ndarray, "lanes I"]
    measurement_rows: Int[ndarray, "lanes J"]
    intermediates: Intermediates


class Outcome(NamedTuple):
    live: ObjectTable
    estimates: Estimates
    """Of `live`; `measurement` is a row of the `MeasurementTable`."""
    parent: Int[ndarray, " N"]
    """Each object's row in the old `ObjectTable` followed by the `MeasurementTable`."""
    summary: Float[ndarray, "N summary"] | None
    """What the scores were made from. This and `padded` are kept by an engine that records."""
    padded: list[Padded]


def empty_table(model: Model) -> ObjectTable:
    return ObjectTable(slots.no_objects(model, 0), np.zeros(0, np.int64), np.zeros(0, np.int64))


class _Call(NamedTuple):
    """The rows that one call of the engine takes from the flat tables, with -1 for padding."""

    lanes: Int[ndarray, " lanes"]
    objects: Int[ndarray, "lanes I"]
    measurements: Int[ndarray, "lanes J"]
    kept: Bool[ndarray, "lanes I+J"]
    """The slots whose results count: all but the rim of a tile."""


class _Lane(NamedTuple):
    """Its rows in the flat tables."""

    number: int
    objects: range
    measurements: range

    def fits(self, capacity: Capacity) -> bool:
        return capacity.holds(len(self.objects), len(self.measurements))


def _lanes(count: int, live: ObjectTable, detected: MeasurementTable) -> list[_Lane]:
    """Those that have anything; or else the first, since one call must shape the outcome."""
    bounds = (own.lane.searchsorted(np.arange(count + 1)).tolist() for own in (live, detected))
    rows = (itertools.starmap(range, itertools.pairwise(own)) for own in bounds)
    lanes = list(map(_Lane, itertools.count(), *rows))
    return [lane for lane in lanes if lane.objects or lane.measurements] or lanes[:1]


def _call(lanes: Sequence[_Lane], size: int, capacity: Capacity) -> _Call:
    numbers, kept = np.zeros(size, int), np.zeros((size, sum(capacity)), bool)
    objects, measurements = (np.full((size, slots), -1) for slots in capacity)
    for line, (number, held, arriving) in enumerate(lanes):
        numbers[line], kept[line] = number, True
        objects[line, : len(held)] = np.arange(held.start, held.stop)
        measurements[line, : len(arriving)] = np.arange(arriving.start, arriving.stop)
    return _Call(numbers, objects, measurements, kept)


def _plan(engine: Engine, waiting: list[_Lane]) -> list[_Call]:
    """Gives each lane the least capacity that holds it."""
    calls: list[_Call] = []
    ladder = capacities(engine.model)
    if engine.scenes == 1 and not engine.record and len(waiting) >= MANY_LANES:
        ladder = itertools.chain([TINY], ladder)
    while waiting:
        capacity = next(ladder)
        fitting = [lane for lane in waiting if lane.fits(capacity)]
        if len(fitting) >= (MANY_LANES if capacity == TINY else 1):
            size = engine.lanes_per_call(capacity)
            starts = range(0, len(fitting), size)
            calls += [_call(fitting[start : start + size], size, capacity) for start in starts]
            waiting = [lane for lane in waiting if not lane.fits(capacity)]
    return calls


def _in_parts(whole: _Call, size: int) -> list[_Call]:
    if spare := -len(whole.lanes) % size:
        fill = zip(whole, (0, -1, -1, False), strict=True)
        whole = _Call(*(np.concatenate([a, np.full((spare, *a.shape[1:]), v)]) for a, v in fill))
    return list(map(_Call, *(rows.reshape(-1, size, *rows.shape[1:]) for rows in whole)))


def _tiled(
    model: Model, lane: int, live: ObjectTable, detected: MeasurementTable, clocks: Clock
) -> _Call:
    scene, label = divmod(lane, len(model.classes))
    clock, noise = take(clocks, scene), np.asarray(model.parameters.position_noise)[label].mean()
    held, arriving = (np.flatnonzero(table.lane == lane) for table in (live, detected))
    state = np.asarray(take(live.objects.belief, held).mean)
    predicted = state[:, :2] + clock.dt * state[:, 2:] - clock.ego_shift[:2]
    objects, measurements, core = tiles(predicted, detected.measurements.value[arriving, :2], noise)
    rows = np.append(held, -1)[objects], np.append(arriving, -1)[measurements]
    return _Call(np.full(len(core), lane), *rows, core)


def advance_all(
    engine: Engine,
    seed: tuple[int, int],
    live: ObjectTable,
    detected: MeasurementTable,
    clock: Clock,
) -> Outcome:
    """One scan of every lane. `seed` is the user's seed and the number of the scan."""
    packings, classes = engine.packings, len(engine.model.classes)
    lanes = _lanes(len(clock.dt) * classes, live, detected)
    # Training needs each lane's intermediates whole.
    crowded = [lane for lane in lanes if not (engine.record or lane.fits(LARGEST_WHOLE))]
    calls = _plan(engine, [lane for lane in lanes if lane not in crowded])
    for lane in crowded:
        whole = _tiled(engine.model, lane.number, live, detected, clock)
        calls += _in_parts(whole, engine.lanes_per_call(TILE))

    (clocks,) = packings.clocks.pack(clock)
    objects = packings.objects.pack(live.objects)
    measurements = packings.measurements.pack(detected.measurements)
    seeds = np.array([n % 2**32 for n in seed], np.uint32)

    def start_on(call: _Call) -> tuple[Packed, Intermediates | None]:
        scene, label = np.divmod(call.lanes, classes)
        tables = pad(objects, call.objects), pad(measurements, call.measurements)
        return engine(seeds, Inputs(label.astype(np.int32), [clocks[scene]], *tables))

    if crowded:  # A CPU runs the calls of one thread in turn.
        answers = side_by_side(
            lambda call: jax.block_until_ready(start_on(call)), calls, worker_count()
        )
    else:  # All calls are under way before we wait for one.
        answers = list(map(start_on, calls))

    done = zip(calls, answers, strict=True)
    found = [_survivors(call, len(live.lane), *answer) for call, answer in done]
    parent, best, results, summary = concatenate(found) if found[1:] else found[0]
    lane = np.concatenate([live.lane, detected.lane])[parent]
    if crowded or found[1:]:  # One call of whole lanes is in order.
        order = np.lexsort((parent, lane))
        parent, lane, best, results, summary = take((parent, lane, best, results, summary), order)
    *_, updated, estimates = packings.results.unpack(results)
    identity = np.concatenate([live.identity, detected.number])[parent]
    padded = _by_capacity(calls, [intermediates for _, intermediates in answers if intermediates])
    table = ObjectTable(updated, lane, identity)
    return Outcome(table, estimates._replace(measurement=best), parent, summary, padded)


def _survivors(
    call: _Call, legacy: int, results: Packed, intermediates: Intermediates | None
) -> tuple[Int[ndarray, " N"], Int[ndarray, " N"], Packed, Float[ndarray, "N summary"] | None]:
    """Of each slot that now holds an object: its parent, its measurement, results and summary."""
    rows = np.concatenate([call.objects, legacy + call.measurements], 1)
    results = list(map(np.asarray, results))
    lane, _ = alive = ((results[0][..., 0] >= 0) & call.kept).nonzero()
    results = [table[alive] for table in results]
    parent, found = results[0][:, :2].T.astype(int)  # As slots of the call.
    measurement = np.where(found < 0, -1, rows[lane, found] - legacy)
    summary = intermediates and intermediates.summary
    return rows[lane, parent], measurement, results, take(jax.device_get(summary), alive)


def _by_capacity(calls: Sequence[_Call], recorded: Sequence[Intermediates]) -> list[Padded]:
    groups = defaultdict(list)
    for (_, objects, measurements, _), intermediates in zip(calls, recorded, strict=False):
        groups[objects.shape, measurements.shape].append(
            Padded(objects, measurements, intermediates)
        )
    return [concatenate(group) for group in groups.values()]
