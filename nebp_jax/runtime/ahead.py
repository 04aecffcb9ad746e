"""Compiles a live tracker's capacities before it needs them.

That never decides which capacity a scan runs at, so no result depends on how long it takes.
"""

import functools
import threading
from collections.abc import Hashable, Iterable, Sequence

from nebp_jax.runtime.capacities import LARGEST_WHOLE, TILE, TINY, Capacity, is_trimmed, up_to
from nebp_jax.runtime.engine import Engine
from nebp_jax.runtime.groups import side_by_side
from nebp_jax.runtime.lanes import Task, compile_for

_HEADROOM = 2
"""A tracker gets ready for so many times its present load."""
_begun: set[Hashable] = set()
_in_turn = threading.Lock()
"""One program is compiled at a time, which leaves the other cores to the tracker."""


def _sizes(engine: Engine, objects: int, measurements: int) -> list[Capacity]:
    """All that a lane may need for loads up to this one."""
    whole = up_to(engine.model, *map(min, (objects, measurements), LARGEST_WHOLE))
    return [*whole, *[TILE] * (not LARGEST_WHOLE.holds(objects, measurements))]


def warm_up(engine: Engine, detections: int, many_lanes: bool) -> None:
    """Compiles now, for so many detections in a lane."""
    engine.expect_velocities()
    tiny = [TINY] * (many_lanes and not is_trimmed(engine.model))
    sizes = tiny + _sizes(engine, 3 * detections, detections)
    side_by_side(functools.partial(compile_for, engine), sizes)


def compile_ahead(engine: Engine, tasks: Iterable[Task]) -> None:
    """Starts to compile, in the background, for a load well above that of these `tasks`."""
    objects = measurements = 0
    for task in tasks:
        objects = max(objects, _HEADROOM * len(task.held.identity))
        measurements = max(measurements, _HEADROOM * len(task.numbers))
    if engine.ready_for.holds(objects, measurements):
        return
    sizes = _sizes(engine, objects, measurements)
    engine.ready_for = Capacity(10**9, 10**9) if sizes[-1] == TILE else sizes[-1]
    wanted = {(engine.signature(size), engine.device): size for size in sizes}
    if new := [size for key, size in wanted.items() if key not in _begun]:
        _begun.update(wanted)
        threading.Thread(target=_compile, args=(engine, new), name="nebp_jax compiler").start()


def _compile(engine: Engine, sizes: Sequence[Capacity]) -> None:
    with _in_turn:
        for capacity in sizes:
            if not threading.main_thread().is_alive():  # The program is waiting to end.
                return
            compile_for(engine, capacity)
