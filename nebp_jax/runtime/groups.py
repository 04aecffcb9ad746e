"""Deals scenes out to groups, and runs the groups side by side on threads and devices."""

import itertools
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

from nebp_jax.method.model import Model

Item = TypeVar("Item")
Result = TypeVar("Result")

SCENES_PER_GROUP = 20


def worker_count() -> int:
    """Threads that each drive a group, so that one's host work overlaps another's device work."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(jax.local_device_count(), min(cores or 1, 4))


def side_by_side(
    work: Callable[[Item], Result], items: Iterable[Item], threads: int = 4
) -> list[Result]:
    """`map`, for long calls of compiled code, and for those that may have to compile."""
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, items))


def map_groups(
    work: Callable[[Model, Sequence[Item]], list[Result]], model: Model, scenes: Sequence[Item]
) -> list[Result]:
    """Calls `work` on each group, with the model on its device. Returns one result a scene."""
    workers = worker_count()
    count = min(-(-len(scenes) // 2), workers * -(-len(scenes) // (workers * SCENES_PER_GROUP)))
    copies = itertools.cycle([jax.device_put(model, device) for device in jax.local_devices()])
    pool = ThreadPoolExecutor(workers)
    try:
        groups = list(pool.map(work, copies, [scenes[first::count] for first in range(count)]))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return [groups[number % count][number // count] for number in range(len(scenes))]
