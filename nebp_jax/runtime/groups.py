"""Deals scenes out to groups, and runs the groups side by side on threads and devices."""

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


def worker_count() -> int:
    """Threads that each drive a group, so that one's host work overlaps another's device work."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(jax.local_device_count(), min(cores or 1, 4))


def map_in_threads(
    work: Callable[[Item], Result], items: Iterable[Item], threads: int = 4
) -> list[Result]:
    """`map`, for long calls of compiled code, and for those that may have to compile."""
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C should not have to wait.


def release_memory() -> None:
    """Hands freed memory back to the system. glibc would keep each thread's for that thread."""
    with contextlib.suppress(OSError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)


def in_background(work: Callable[..., Result], *arguments: Any) -> Future[Result]:
    pool = ThreadPoolExecutor(1)
    try:
        return pool.submit(work, *arguments)
    finally:
        pool.shutdown(wait=False)


def map_groups(
    work: Callable[[Model, Sequence[Item]], list[Result]], model: Model, scenes: Sequence[Item]
) -> list[Result]:
    """Calls `work` on each group, with the model on its device. Returns one result a scene."""
    workers = worker_count()
    count = min(len(scenes), workers * -(-len(scenes) // (workers * SCENES_PER_GROUP)))
    copies = itertools.cycle([jax.device_put(model, device) for device in jax.local_devices()])
    if count == 1:  # Another thread would not reuse the memory that reading has left free.
        return work(next(copies), scenes)
    jobs = zip(copies, (scenes[first::count] for first in range(count)), strict=False)
    groups = map_in_threads(lambda job: work(*job), jobs, workers)
    return [groups[number % count][number // count] for number in range(len(scenes))]
