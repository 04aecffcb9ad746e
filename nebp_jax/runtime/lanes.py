"""Runs the step on many scenes and classes at once, with little padding and few shapes.

A lane is one class of one scene. Between frames all lanes' objects lie in one flat table on the
host. For each frame, lanes are sorted into a few capacities by what they hold just then, padded,
and stepped under `vmap`. The step returns I + J slots, so no object ever lacks room.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax.bp.trees import take
from nebp_jax.bp.types import Measurements, Objects
from nebp_jax.method import slots
from nebp_jax.method.model import Model
from nebp_jax.method.step import Estimates, Intermediates
from nebp_jax.runtime.capacities import capacities
from nebp_jax.runtime.engine import Clock, Engine, Inputs
from nebp_jax.runtime.tables import Packed, Runs, concatenate, pad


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


def _plan(engine: Engine, held: Runs, arriving: Runs) -> list[_Call]:
    """Gives each lane that has anything to do the least capacity that holds it."""
    calls: list[_Call] = []
    waiting = held.counts + arriving.counts > 0
    waiting[0] |= not waiting.any()  # Even an empty frame needs one call, to shape its outcome.
    for capacity in capacities(engine.model):
        fitting = waiting & (held.counts <= capacity.objects)
        fitting &= arriving.counts <= capacity.measurements
        if len(lanes := fitting.nonzero()[0]):
            size = engine.lanes_per_call(capacity)
            total = len(lanes) + -len(lanes) % size
            objects = held.padded(lanes, (total, capacity.objects))
            measurements = arriving.padded(lanes, (total, capacity.measurements))
            rows = lanes[np.arange(total) % len(lanes)], objects, measurements
            calls += map(_Call, *(r.reshape(-1, size, *r.shape[1:]) for r in rows))
            waiting ^= fitting
            if not waiting.any():
                break
    return calls


def advance_all(
    engine: Engine,
    seed: tuple[int, int],
    live: ObjectTable,
    detected: MeasurementTable,
    clock: Clock,
) -> Outcome:
    """One frame of every lane. `seed` is the user's seed and the number of the frame."""
    packings, classes = engine.packings, len(engine.model.classes)
    scene, label = np.divmod(np.arange(len(clock.dt) * classes), classes)
    flat = (
        packings.lanes.pack((label, take(clock, scene))),
        packings.objects.pack(live.objects),
        packings.measurements.pack(detected.measurements),
    )
    runs = (Runs(np.bincount(table.lane, minlength=len(label))) for table in (live, detected))
    calls, seeds = _plan(engine, *runs), np.array([n % 2**32 for n in seed], np.uint32)
    # All calls are under way before we wait for one.
    answers = [engine(seeds, Inputs(*map(pad, flat, call))) for call in calls]

    legacy, done = len(live.lane), zip(calls, answers, strict=True)
    survivors = concatenate([_survivors(call, *answer, legacy) for call, answer in done])
    lane = np.concatenate([live.lane, detected.lane])[survivors[0]]
    order = np.argsort(lane, kind="stable")
    lane, (parent, results, summary) = lane[order], take(survivors, order)
    objects, estimates = packings.results.unpack(results)
    best = estimates.measurement + np.searchsorted(detected.lane, lane)
    estimates = estimates._replace(measurement=np.where(estimates.measurement < 0, -1, best))
    identity = np.concatenate([live.identity, detected.number])[parent]
    padded = _by_capacity(calls, [intermediates for _, intermediates in answers if intermediates])
    return Outcome(ObjectTable(objects, lane, identity), estimates, parent, summary, padded)


def _survivors(
    call: _Call, results: Packed, intermediates: Intermediates | None, legacy: int
) -> tuple[Int[ndarray, " N"], Packed, Float[ndarray, "N summary"] | None]:
    """The parent, results and summary of each slot that holds an object after the step."""
    parents = np.concatenate([call.objects, legacy + call.measurements], 1)
    results, summary = jax.tree.map(np.asarray, (results, intermediates and intermediates.summary))
    existence = results[0][..., 0]  # The first leaf of `Objects`.
    return take((parents, results, summary), existence.nonzero())


def _by_capacity(calls: Sequence[_Call], recorded: Sequence[Intermediates]) -> list[Padded]:
    groups = defaultdict(list)
    for (_, objects, measurements), intermediates in zip(calls, recorded, strict=False):
        groups[objects.shape, measurements.shape].append(
            Padded(objects, measurements, intermediates)
        )
    return [concatenate(group) for group in groups.values()]
