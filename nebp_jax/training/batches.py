"""Deals scenes out to the devices of all hosts, and their examples into batches.

What a device gets depends on its number among all devices alone, not on how they are spread over
hosts. So two hosts with one device each train just as one host with two.
"""

import itertools
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jax.experimental import multihost_utils

from nebp_jax.data.scene import Scene
from nebp_jax.method.model import Model
from nebp_jax.runtime.capacities import capacities
from nebp_jax.runtime.groups import worker_count
from nebp_jax.runtime.tables import concatenate, pad
from nebp_jax.sensors.source import Sources
from nebp_jax.tracking.batch import Prepared, prepare
from nebp_jax.training.losses import Example
from nebp_jax.training.rollouts import Examples, collect, no_examples

Dealt = tuple[int, Iterator[Example]]
"""The number of steps, and their batches [devices, examples, ...]."""

_SCENES_PER_ROLLOUT = 8
_OBJECTS_PER_EXAMPLE = 64
"""Examples with more slots for objects than this come in smaller batches."""


def device_numbers() -> list[int]:
    return [jax.devices().index(device) for device in jax.local_devices()]


def prefetch_shards(
    model: Model, chunks: Sequence[Sequence[Scene]], sources: Sources
) -> Iterator[list[list[Prepared]]]:
    """Each local device's scenes of each chunk. The next chunk is read while this one is used."""

    def read(chunk: Sequence[Scene]) -> list[list[Prepared]]:
        shards = [chunk[number :: jax.device_count()] for number in device_numbers()]
        return [[prepare(model, scene, sources) for scene in shard] for shard in shards]

    with ThreadPoolExecutor(1) as pool:
        coming = [pool.submit(read, chunk) for chunk in chunks[:1]]
        for number in range(len(chunks)):
            coming += [pool.submit(read, chunk) for chunk in chunks[number + 1 : number + 2]]
            yield coming.pop(0).result()


def roll_out(
    model: Model, shards: Sequence[Sequence[Prepared]], sources: Sources, seed: int, distance: float
) -> list[Examples]:
    """The examples of each local device."""
    with ThreadPoolExecutor(worker_count()) as pool:
        pending = []
        for device, shard in zip(jax.local_devices(), shards, strict=True):
            copy, count = jax.device_put(model, device), -(-len(shard) // _SCENES_PER_ROLLOUT)
            groups = [shard[first::count] for first in range(count)]
            pending.append([pool.submit(collect, copy, g, sources, seed, distance) for g in groups])
    return [_merge([group.result() for group in groups]) for groups in pending]


def _merge(parts: Sequence[Examples]) -> Examples:
    found = {capacity for part in parts for capacity in part}
    return {c: concatenate([part.pop(c) for part in parts if c in part]) for c in found}


def deal(model: Model, examples: Sequence[Examples], batch_size: int, seed: Sequence[int]) -> Dealt:
    """Shuffles each device's `examples` into batches.

    All devices step through the same capacities. One that runs short gets empty examples.
    """
    known = list(itertools.islice(capacities(model), 24))
    counts = np.array([[len(e[c].same_object) if c in e else 0 for c in known] for e in examples])
    most = np.asarray(multihost_utils.process_allgather(counts.max(0))).reshape(-1, counts.shape[1])
    shufflers = [np.random.default_rng([*seed, 1 + number]) for number in device_numbers()]
    steps = []
    for capacity, own, count in zip(known, counts.T, most.max(0), strict=True):
        size = int(np.clip(batch_size * _OBJECTS_PER_EXAMPLE // capacity[0], 1, batch_size))
        rows = np.stack([rng.permutation(count + -count % size) for rng in shufflers])
        rows = np.where(rows < own[:, None], rows, -1)
        steps += [(capacity, rows[:, start : start + size]) for start in range(0, count, size)]

    def batches() -> Iterator[Example]:
        for step in np.random.default_rng([*seed, 0]).permutation(len(steps)):
            capacity, rows = steps[step]
            for own in examples:
                if capacity not in own:
                    own[capacity] = no_examples(model, *capacity)
            parts = [pad(e[capacity], r[None]) for e, r in zip(examples, rows, strict=True)]
            yield concatenate(parts) if len(parts) > 1 else parts[0]

    return len(steps), batches()
