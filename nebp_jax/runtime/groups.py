"""Splits scenes into groups, and runs the groups in parallel on threads and devices.

A group is a set of scenes that one thread takes through time together, on one device.
"""

import contextlib
import ctypes
import itertools
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from nebp_jax.method.model import Model

Item = TypeVar("Item")
Result = TypeVar("Result")

SCENES_PER_GROUP = 20
"""The largest number of scenes in one group."""


def worker_count() -> int:
    """Returns how many threads track groups of scenes at once.

    That is one for each core, up to four, or one for each device if those are more. With several
    threads, one group's work on the host overlaps another group's work on a device.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(jax.local_device_count(), min(cores or 1, 4))


def map_in_threads(
    work: Callable[[Item], Result], items: Iterable[Item], threads: int = 4
) -> list[Result]:
    """Calls a function on each item, in parallel threads.

    This pays for long calls of compiled code, and for calls that may have to compile.

    Args:
        work: The function.
        items: Its argument for each call.
        threads: The number of threads.

    Returns:
        The results, in the order of `items`.
    """
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C should not have to wait.


def release_memory() -> None:
    """Hands freed memory back to the system, since glibc keeps it for the thread that used it."""
    with contextlib.suppress(OSError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)


def in_background(work: Callable[..., Result], *arguments: Any) -> Future[Result]:
    """Starts to call `work` with `arguments` in a new thread, and returns the future result."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(work, *arguments)
    pool.shutdown(wait=False)
    return future


def map_groups(
    work: Callable[[Model, Sequence[Item]], list[Result]], model: Model, scenes: Sequence[Item]
) -> list[Result]:
    """Splits scenes into groups, and calls a function on the groups in parallel.

    Args:
        work: The function. It takes the model, placed on the group's device, and the group's
            scenes. It returns a result for each of those scenes.
        model: The model.
        scenes: The scenes, in any form that `work` takes.

    Returns:
        A result for each scene, in the order of `scenes`.
    """
    workers = worker_count()
    rounds = -(-len(scenes) // (workers * SCENES_PER_GROUP))
    count = min(len(scenes), workers * rounds)
    copies = itertools.cycle([jax.device_put(model, device) for device in jax.local_devices()])
    if count == 1:  # Another thread would not reuse the memory that reading has left free.
        return work(next(copies), scenes)
    jobs = zip(copies, (scenes[first::count] for first in range(count)), strict=False)
    groups = map_in_threads(lambda job: work(*job), jobs, workers)
    return [groups[number % count][number // count] for number in range(len(scenes))]
