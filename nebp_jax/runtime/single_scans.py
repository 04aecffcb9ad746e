"""Takes lanes through one scan: each at the least capacity that holds it, and a crowd in tiles."""

from collections.abc import Sequence

import numpy as np

from nebp_jax.bp.trees import take
from nebp_jax.runtime.capacities import LARGEST_WHOLE, TILE, TINY, is_trimmed, least_to_hold
from nebp_jax.runtime.engine import Engine
from nebp_jax.runtime.groups import side_by_side, worker_count
from nebp_jax.runtime.lanes import Held, Outcome, Rows, Task, advance
from nebp_jax.runtime.tables import concatenate
from nebp_jax.runtime.tiles import tiles

MANY_LANES = 8
"""From so many tiny lanes on, those of a live tracker are stepped together."""


def advance_one(engine: Engine, tasks: Sequence[Task], is_live: bool = False) -> list[Outcome]:
    """For an engine of `single_scans`. A watcher sees even a crowd whole."""
    loads = [task.load for task in tasks]
    whole = [n for n, load in enumerate(loads) if engine.watcher or LARGEST_WHOLE.holds(*load)]
    if len(whole) < len(tasks):
        found = dict(
            zip(whole, advance_one(engine, [tasks[n] for n in whole], is_live), strict=True)
        )
        return [found.get(n) or _in_tiles(engine, task) for n, task in enumerate(tasks)]
    tiny = [is_live and TINY.holds(*load) for load in loads]
    are_many = sum(tiny) >= MANY_LANES and not is_trimmed(engine.model)
    sizes = [
        TINY if is_tiny and are_many else least_to_hold(engine.model, *load)
        for is_tiny, load in zip(tiny, loads, strict=True)
    ]
    return advance(engine, tasks, sizes)


def _in_tiles(engine: Engine, task: Task) -> Outcome:
    """Cutting tiles needs the objects' places, so a crowd's objects are kept on the host."""
    packings, tables, count = engine.packings, task.held.on_host(), len(task.held.identity)
    clock, label, _ = take(packings.headers.unpack([task.headers]), 0)
    state = np.asarray(packings.objects.unpack(tables).objects.belief.mean)
    predicted = state[:, :2] + clock.dt * state[:, 2:] - clock.ego_shift[:2]
    measured = packings.measurements.unpack(task.measurements.tables).value[:, :2]
    noise = np.asarray(engine.model.parameters.position_noise)[label].mean()

    # Within tiles, objects and measurements go by their rows in the whole lane.
    parts, cores = [], []
    for objects, found, core in zip(*tiles(predicted, measured, noise), strict=True):
        cores.append(np.concatenate([objects, count + found])[core])
        objects, found = objects[objects >= 0], found[found >= 0]
        rows = Rows(take(task.measurements.tables, found), np.array([len(found)]))
        held = Held(take(tables, objects), objects)
        parts.append(task._replace(held=held, measurements=rows, numbers=count + found))
    width = engine.shape(TILE)[0]
    calls = [parts[first : first + width] for first in range(0, len(parts), width)]
    by_call = side_by_side(
        lambda own: advance(engine, own, [TILE] * len(own)), calls, worker_count()
    )

    kept = [
        take((outcome.held.on_host(), outcome.record), np.isin(outcome.held.identity, core))
        for outcome, core in zip((own for call in by_call for own in call), cores, strict=True)
    ]
    tables, record = concatenate(kept)
    tables, record = take((tables, record), np.argsort(record.identity))
    named = np.concatenate([task.held.identity, task.numbers, [-1]])
    record = record._replace(identity=named[record.identity], detection=named[record.detection])
    return Outcome(Held(tables, record.identity), 1, record)
