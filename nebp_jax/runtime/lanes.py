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
from nebp_jax.bp.types import Measurements, Objects
from nebp_jax.method import slots
from nebp_jax.method.model import Model
from nebp_jax.method.step import Estimates, Intermediates
from nebp_jax.runtime.capacities import LARGEST_WHOLE, TINY, Capacity, capacities
from nebp_jax.runtime.engine import Engine, Inputs
from nebp_jax.runtime.groups import side_by_side, worker_count
from nebp_jax.runtime.packings import Clock
from nebp_jax.runtime.tables import Packed, Runs, concatenate, pad
from nebp_jax.runtime.tiles import tiles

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


def _calls(engine: Engine, whole: _Call) -> list[_Call]:
    """`whole` in parts of the size that the engine takes."""
    size = engine.lanes_per_call(Capacity(whole.objects.shape[1], whole.measurements.shape[1]))
    if spare := -len(whole.lanes) % size:
        fill = zip(whole, (0, -1, -1, False), strict=True)
        whole = _Call(*(np.concatenate([a, np.full((spare, *a.shape[1:]), v)]) for a, v in fill))
    return list(map(_Call, *(rows.reshape(-1, size, *rows.shape[1:]) for rows in whole)))


def _plan(
    engine: Engine, waiting: Bool[ndarray, " lanes"], held: Runs, arriving: Runs
) -> list[_Call]:
    """Gives each `waiting` lane the least capacity that holds it."""
    calls: list[_Call] = []
    ladder = capacities(engine.model)
    if engine.scenes == 1 and not engine.record and waiting.sum() >= MANY_LANES:
        ladder = itertools.chain([TINY], ladder)
    while waiting.any():
        capacity = next(ladder)
        fitting = waiting & capacity.holds(held.counts, arriving.counts)
        lanes = fitting.nonzero()[0]
        if len(lanes) >= (MANY_LANES if capacity == TINY else 1):
            objects = held.padded(lanes, (len(lanes), capacity.objects))
            measurements = arriving.padded(lanes, (len(lanes), capacity.measurements))
            kept = np.ones((len(lanes), sum(capacity)), bool)
            calls += _calls(engine, _Call(lanes, objects, measurements, kept))
            waiting = waiting ^ fitting
    return calls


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
    scene, label = np.divmod(np.arange(len(clock.dt) * classes), classes)
    held, arriving = (Runs(np.bincount(own.lane, minlength=len(label))) for own in (live, detected))
    # Training needs each lane's intermediates whole.
    crowded = ~LARGEST_WHOLE.holds(held.counts, arriving.counts) & (not engine.record)
    waiting = (held.counts + arriving.counts > 0) & ~crowded
    waiting[0] |= not (waiting | crowded).any()  # One call is needed to shape the outcome.
    calls = _plan(engine, waiting, held, arriving)
    for lane in np.flatnonzero(crowded).tolist():
        calls += _calls(engine, _tiled(engine.model, lane, live, detected, clock))

    flat = (
        packings.lanes.pack((label, take(clock, scene))),
        packings.objects.pack(live.objects),
        packings.measurements.pack(detected.measurements),
    )
    seeds = np.array([n % 2**32 for n in seed], np.uint32)

    def start_on(call: _Call) -> tuple[Packed, Intermediates | None]:
        return engine(seeds, Inputs(*map(pad, flat, call)))

    if crowded.any():  # A CPU runs the calls of one thread in turn.
        answers = side_by_side(
            lambda call: jax.block_until_ready(start_on(call)), calls, worker_count()
        )
    else:  # All calls are under way before we wait for one.
        answers = list(map(start_on, calls))

    done = zip(calls, answers, strict=True)
    found = concatenate([_survivors(call, len(live.lane), *answer) for call, answer in done])
    lane = np.concatenate([live.lane, detected.lane])[found[0]]
    order = np.lexsort((found[0], lane))
    parent, best, results, summary = take(found, order)
    *_, objects, estimates = packings.results.unpack(results)
    identity = np.concatenate([live.identity, detected.number])[parent]
    padded = _by_capacity(calls, [intermediates for _, intermediates in answers if intermediates])
    table = ObjectTable(objects, lane[order], identity)
    return Outcome(table, estimates._replace(measurement=best), parent, summary, padded)


def _survivors(
    call: _Call, legacy: int, results: Packed, intermediates: Intermediates | None
) -> tuple[Int[ndarray, " N"], Int[ndarray, " N"], Packed, Float[ndarray, "N summary"] | None]:
    """Of each slot that now holds an object: its parent, its measurement, results and summary."""
    rows = np.concatenate([call.objects, legacy + call.measurements], 1)
    results, summary = jax.tree.map(np.asarray, (results, intermediates and intermediates.summary))
    parent, found = np.moveaxis(results[0][..., :2].astype(int), -1, 0)  # As slots of the call.
    lane, _ = alive = ((parent >= 0) & call.kept).nonzero()
    measurement = np.where(found[alive] < 0, -1, rows[lane, found[alive]] - legacy)
    return rows[lane, parent[alive]], measurement, *take((results, summary), alive)


def _by_capacity(calls: Sequence[_Call], recorded: Sequence[Intermediates]) -> list[Padded]:
    groups = defaultdict(list)
    for (_, objects, measurements, _), intermediates in zip(calls, recorded, strict=False):
        groups[objects.shape, measurements.shape].append(
            Padded(objects, measurements, intermediates)
        )
    return [concatenate(group) for group in groups.values()]
