"""Runs the step on many scenes and classes at once, with little padding and few shapes.

A lane is one class of one scene. Between frames all lanes' objects lie in one flat table on the
host. For each frame, lanes are sorted into a few capacities by what they hold just then, padded,
and stepped under `vmap`. The step returns I + J slots, so no object ever lacks room.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray

from nebp_jax.bp.types import Frame, Measurements, Objects
from nebp_jax.tracking import slots
from nebp_jax.tracking.compiler import compiler_options
from nebp_jax.tracking.model import Model
from nebp_jax.tracking.programs import cached_jit
from nebp_jax.tracking.step import Estimates, Workings, advance

Tree = TypeVar("Tree")

_SMALL_CAPACITIES = ((16, 8), (48, 24), (96, 48), (160, 80))
_PAIRS_PER_CALL = {"accelerator": 65536, "cpu": 12288, "small": 2304}
"""Enough to be worth a call. Small calls suit a single scene, and keep particles in the cache."""


class Population(NamedTuple):
    """All live objects, sorted by lane."""

    objects: Objects
    lane: Int[ndarray, " N"]
    identity: Int[ndarray, " N"]


class Arrivals(NamedTuple):
    """One frame's measurements, sorted by lane."""

    measurements: Measurements
    lane: Int[ndarray, " N"]
    number: Int[ndarray, " N"]
    """Which detection of its scene each is. A new object takes this as its identity."""


class Clock(NamedTuple):
    """The rest of each scene's `Frame`."""

    dt: Float[ndarray, " scenes"]
    ego_shift: Float[ndarray, "scenes 3"]
    has_ego: Bool[ndarray, " scenes"]


class Padded(NamedTuple):
    """The lanes of one capacity. Rows refer to the flat tables, with -1 for padding."""

    object_rows: Int[ndarray, "lanes I"]
    measurement_rows: Int[ndarray, "lanes J"]
    workings: Workings


class Outcome(NamedTuple):
    population: Population
    estimates: Estimates
    """Of `population`; `measurement` is a row of the arrivals."""
    parent: Int[ndarray, " N"]
    """Each object's row in the old population followed by the arrivals."""
    padded: list[Padded]


def take(tree: Tree, rows: Any) -> Tree:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def concatenate(trees: Sequence[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def pad(tree: Tree, rows: ndarray) -> Tree:
    """Gathers `rows`, with zeros where they are -1."""
    real = rows >= 0
    sources = rows[real]

    def gather(leaf: ndarray) -> ndarray:
        padded = np.zeros((*rows.shape, *leaf.shape[1:]), leaf.dtype)
        padded[real] = leaf[sources]
        return padded

    return jax.tree.map(gather, tree)


def nobody(model: Model) -> Population:
    return Population(slots.no_objects(model, 0), np.zeros(0, np.int64), np.zeros(0, np.int64))


def capacities() -> Iterator[tuple[int, int]]:
    """Rising numbers of object and measurement slots, without end."""
    yield from _SMALL_CAPACITIES
    size = 160
    while True:
        yield from ((2 * size, size), (2 * size, 2 * size))
        size *= 2


def lanes_per_call(model: Model, objects: int, measurements: int, scenes: int) -> int:
    on_cpu = jax.default_backend() == "cpu"
    small = scenes == 1 or (on_cpu and model.config.belief == "particle")
    pairs = _PAIRS_PER_CALL["small" if small else "cpu" if on_cpu else "accelerator"]
    return int(np.clip(pairs // (objects * measurements), 1, pairs // 512))


def _recorded(
    model: Model, seed: Any, labels: Any, objects: Objects, frames: Frame
) -> tuple[Objects, Estimates, Workings]:
    key = jax.random.fold_in(jax.random.key(seed[0]), seed[1])
    return jax.vmap(advance, (None, 0, None, 0, 0))(model, labels, key, objects, frames)


def _unrecorded(*arguments: Any) -> tuple[Objects, Estimates, None]:
    objects, estimates, _ = _recorded(*arguments)
    return objects, estimates._replace(summary=None), None


def _unrecorded_like(model: Model, seed: Any, labels: Any, objects: Objects, frames: Frame) -> Any:
    return objects, Estimates._make(0 for _ in Estimates._fields)._replace(summary=None), None


_advance_lanes = cached_jit(_unrecorded, _unrecorded_like)


@functools.cache
def _record_lanes() -> Callable[..., Any]:
    return jax.jit(_recorded, compiler_options=compiler_options())


def compile_capacities(model: Model, objects: int, measurements: int, scenes: int) -> None:
    """Compiles the step for all capacities up to the first that holds so many, side by side."""

    def run_empty(capacity: tuple[int, int]) -> None:
        lanes, one = lanes_per_call(model, *capacity, scenes), slots.no_input(model, *capacity)
        inputs = jax.tree.map(lambda leaf: np.stack([leaf] * lanes), (np.int32(0), *one))
        jax.block_until_ready(_advance_lanes(_nameless(model), np.zeros(2, np.uint32), *inputs))

    smaller = itertools.takewhile(lambda c: c[0] < objects or c[1] < measurements, capacities())
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(run_empty, itertools.islice(capacities(), len(list(smaller)) + 1)))


def _nameless(model: Model) -> Model:
    """Models that differ only in names share their compiled code."""
    return dataclasses.replace(
        model, classes=("",) * len(model.classes), trained_on="", bp_parameters=None
    )


def padded_rows(counts: ndarray, lanes: ndarray, shape: tuple[int, int]) -> ndarray:
    """The flat rows of `lanes`, padded to `shape`."""
    rows, slot = np.full(shape, -1), np.arange(shape[1])
    starts = np.cumsum(counts) - counts
    rows[: len(lanes)] = np.where(slot < counts[lanes, None], starts[lanes, None] + slot, -1)
    return rows


def advance_all(
    model: Model,
    seed: tuple[int, int],
    population: Population,
    arrivals: Arrivals,
    clock: Clock,
    record: bool = False,
) -> Outcome:
    """One frame of every lane. `seed` is the user's seed and the number of the frame.

    The step runs on the device that holds `model`. With `record`, its workings are kept.
    """
    model, step = _nameless(model), _record_lanes() if record else _advance_lanes
    classes, legacy = len(model.classes), len(population.lane)
    held, arriving = (
        np.bincount(table.lane, minlength=len(clock.dt) * classes)
        for table in (population, arrivals)
    )
    waiting = held + arriving > 0
    waiting[0] |= not waiting.any()  # Even an empty frame needs one call, to shape its outcome.
    parts, parents, padded = [], [], []
    for objects, measurements in capacities():
        lanes = np.flatnonzero(waiting & (held <= objects) & (arriving <= measurements))
        if not waiting.any():
            break
        if not len(lanes):
            continue
        waiting[lanes] = False
        batch = lanes_per_call(model, objects, measurements, len(clock.dt))
        total = len(lanes) + -len(lanes) % batch
        object_rows = padded_rows(held, lanes, (total, objects))
        measurement_rows = padded_rows(arriving, lanes, (total, measurements))
        scene, label = np.divmod(np.resize(lanes, total).astype(np.int32), np.int32(classes))
        frames = Frame(pad(arrivals.measurements, measurement_rows), *take(clock, scene))
        inputs = label, pad(population.objects, object_rows), frames
        seeds = np.array([number % 2**32 for number in seed], np.uint32)
        calls = [
            step(model, seeds, *take(inputs, slice(start, start + batch)))
            for start in range(0, total, batch)
        ]
        updated, estimates, workings = concatenate(calls)

        best = np.take_along_axis(measurement_rows, estimates.measurement, 1)
        estimates = estimates._replace(measurement=np.where(estimates.measurement < 0, -1, best))
        alive = np.nonzero(updated.existence > 0)
        parts.append(take((updated, estimates), alive))
        parents.append(np.concatenate([object_rows, legacy + measurement_rows], 1)[alive])
        if workings:
            padded.append(take(Padded(object_rows, measurement_rows, workings), slice(len(lanes))))

    parent = np.concatenate(parents)
    lane = np.concatenate([population.lane, arrivals.lane])[parent]
    order = np.argsort(lane, kind="stable")
    updated, estimates = take(concatenate(parts), order)
    identity = np.concatenate([population.identity, arrivals.number])[parent[order]]
    return Outcome(Population(updated, lane[order], identity), estimates, parent[order], padded)
