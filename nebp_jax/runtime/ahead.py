"""Compiles a live tracker's capacities before it needs them.

That never decides which capacity a scan runs at, so no result depends on how long it takes.
"""

import functools
import gc
import threading
import weakref
from collections.abc import Hashable, Sequence

from nebp_jax.runtime.capacities import LARGEST_WHOLE, TILE, TINY, Capacity, is_trimmed, up_to
from nebp_jax.runtime.engine import Engine
from nebp_jax.runtime.groups import side_by_side
from nebp_jax.runtime.lanes import Task, compile_for

_HEADROOM, _SPARE = 2, 8
"""A tracker gets ready for so many times its present load, and so many more."""
_PEAKS = 8
"""So many scans may exceed the load of a warm-up before that counts as growth."""
_THREAD_NAME = "nebp_jax compiler"
_NOTHING = Capacity(0, 0)
_ready_for: dict[Hashable, Capacity] = {}
"""For each design of model, the largest load that it has seen, or was warmed up for."""
_peaks_left: dict[Hashable, int] = {}
_in_turn = threading.Lock()
"""One program is compiled at a time, which leaves the other cores to the tracker."""


def _sizes(engine: Engine, objects: int, measurements: int) -> list[Capacity]:
    """All that a lane may need for loads up to this one."""
    whole = up_to(engine.model, *map(min, (objects, measurements), LARGEST_WHOLE))
    return [*whole, *[TILE] * (not LARGEST_WHOLE.holds(objects, measurements))]


def _design(engine: Engine) -> Hashable:
    return engine.signature(TINY), engine.device


def warm_up(engine: Engine, detections: int, many_lanes: bool) -> None:
    """Compiles now, for so many detections in a lane."""
    engine.expect_velocities()
    tiny = [TINY] * (many_lanes and not is_trimmed(engine.model))
    sizes = tiny + _sizes(engine, 3 * detections, detections)
    side_by_side(functools.partial(compile_for, engine), sizes)
    _raise_limit(engine, 3 * detections, detections)
    _peaks_left[_design(engine)] = _PEAKS


def compile_ahead(engine: Engine, tasks: Sequence[Task]) -> None:
    """Starts to compile, in the background, for a load well above that of these `tasks`."""
    objects = max([len(task.held.identity) for task in tasks], default=0)
    measurements = max([len(task.numbers) for task in tasks], default=0)
    design = _design(engine)
    if _ready_for.get(design, _NOTHING).holds(objects, measurements):
        return
    if _peaks_left.get(design):  # Compiling slows the updates, which a rare peak is not worth.
        _peaks_left[design] -= 1
        return
    _raise_limit(engine, objects, measurements)
    sizes = _sizes(engine, _HEADROOM * objects + _SPARE, _HEADROOM * measurements + _SPARE)
    if new := [size for size in sizes if not engine.is_compiled(size)]:
        threading.Thread(target=_compile, args=(engine, new), name=_THREAD_NAME).start()


def wait_for_the_compiler() -> None:
    """Until no live tracker compiles in the background any more."""
    for thread in threading.enumerate():
        if thread.name == _THREAD_NAME:
            thread.join()


def _raise_limit(engine: Engine, *load: int) -> None:
    before = _ready_for.get(_design(engine), _NOTHING)
    _ready_for[_design(engine)] = Capacity(*map(max, before, load))


def _compile(engine: Engine, sizes: Sequence[Capacity]) -> None:
    with _in_turn:
        for capacity in sizes:
            # Once the main thread has ended, Python waits only for this one.
            if threading.main_thread().is_alive() and not engine.is_compiled(capacity):
                # Tracing sets off full garbage collections, which stop all threads. They are
                # brief if they skip all older objects, so those are frozen while the tracker lives.
                gc.freeze()
                weakref.finalize(engine, gc.unfreeze)
                compile_for(engine, capacity)
