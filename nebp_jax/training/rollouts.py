"""Runs the current tracker on labelled scenes, and deals what its networks saw into batches.

Scenes are dealt out to the devices of all hosts. What a device gets depends on its number among
all devices alone, not on how they are spread over hosts. So two hosts with one device each train
just as one host with two.
"""

import dataclasses
import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import Int
from numpy import ndarray

from nebp_jax.bp.trees import take, with_slots
from nebp_jax.data.scene import Scene, checked
from nebp_jax.files import InputError
from nebp_jax.method.measurements import check_kind, report_outside_in, with_region_of
from nebp_jax.method.model import Model
from nebp_jax.method.own_gnn import empty_graph
from nebp_jax.method.tables import Rows, concatenate, pad
from nebp_jax.nn.enhancement import resized
from nebp_jax.nn.losses import Example
from nebp_jax.runtime.capacities import Capacity, example_sizes, is_trimmed
from nebp_jax.runtime.groups import release_memory, side_by_side, worker_count
from nebp_jax.sensors.source import Sources
from nebp_jax.tracking.preparation import Prepared, check_sources, prepare
from nebp_jax.tracking.recorded import Run
from nebp_jax.training.teacher import Teacher, compact, match_truth

Examples = dict[Capacity, list[Example]]
"""Stacks of examples, for each size."""
Stacks = dict[Capacity, Example]
"""One device's examples, stacked by size."""

POINTS_PER_CHUNK = 4
"""The losses are logged so often, so a chunk has at least so many calls if it can."""
_SCENES_PER_ROLLOUT = 8
_OBJECTS_PER_EXAMPLE = 64
"""Examples with more slots for objects than this come in smaller batches."""
_EXAMPLES_PER_CALL, _LEAST_STEPS = 64, 4
"""The examples of a call are all of one size, so longer calls would shuffle them too little."""


class Call(NamedTuple):
    """So many steps of the optimiser, on examples of one size."""

    steps: int
    batches: Callable[[], Example]
    """Gives [devices, steps and padding, examples, ...]."""


# From a rollout to stacks of examples.


def rollout(
    model: Model, group: Sequence[Prepared], sources: Sources, seed: int, distance: float
) -> Run:
    """Returns a run over `group` whose outcomes come with a `Teacher`'s notes."""
    truth = [match_truth(model, prepared, distance) for prepared in group]
    return Run(model, group, sources, seed, Teacher(distance), truth)


def collect(run: Run) -> Examples:
    """An example for each class and scan that has any measurement."""
    examples = defaultdict(list)
    for _, result in run:
        for size, stack in _by_size(run.model, result.notes.example):
            examples[size].append(stack)
    return examples


def _by_size(model: Model, stack: Example) -> Iterator[tuple[Capacity, Example]]:
    loads = stack.graph.objects.valid.sum(1), stack.graph.measurements.valid.sum(1)
    waiting, whole = loads[1] > 0, Capacity(*(side.valid.shape[1] for side in stack.graph[:2]))
    for size in example_sizes(model) if is_trimmed(model) else [whole]:
        if not waiting.any():
            return
        if (chosen := waiting & size.holds(*loads)).any():
            graph, true_detection, same_object = own = stack
            if size != whole:
                labels = with_slots(true_detection, 1, size[1]), with_slots(same_object, 1, *size)
                own = Example(resized(graph, *size), *labels)
            yield size, take(own, chosen)
            waiting &= ~chosen


def no_examples(model: Model, size: Capacity) -> Example:
    """An empty stack."""
    shapes = jax.eval_shape(lambda: compact(empty_graph(model, *size)))
    graph = jax.tree.map(lambda leaf: np.zeros((0, *leaf.shape), leaf.dtype), shapes)
    return Example(graph, np.zeros((0, size.measurements), bool), graph.reach)


def merged(parts: Sequence[Examples]) -> Stacks:
    """One stack for each size. It empties `parts`, so that no example is held twice."""
    sizes = {size for part in parts for size in part}
    stacks = {s: concatenate([own for part in parts for own in part.pop(s, [])]) for s in sizes}
    release_memory()
    return stacks


# Dealing scenes out to devices, and their examples into batches.


def device_numbers() -> list[int]:
    return [jax.devices().index(device) for device in jax.local_devices()]


@dataclasses.dataclass
class Roller:
    """Turns scenes into examples. It matches each scene with its truth only once."""

    sources: Sources
    distance: float
    _truth: dict[int, list[Rows]] = dataclasses.field(default_factory=dict, init=False)

    def examples(self, model: Model, scenes: Sequence[Scene], seed: int) -> Stacks:
        """Rolls `scenes` out on the device that holds `model`, and returns their examples."""

        def of_group(part: Sequence[Scene]) -> Examples:
            group = [prepare(model, scene, self.sources) for scene in part]
            for scene, prepared in zip(part, group, strict=True):
                if id(scene) not in self._truth:
                    self._truth[id(scene)] = match_truth(model, prepared, self.distance)
            truth = [self._truth[id(scene)] for scene in part]
            return collect(Run(model, group, self.sources, seed, Teacher(self.distance), truth))

        count = -(-len(scenes) // _SCENES_PER_ROLLOUT)
        threads = worker_count() // jax.local_device_count()
        return merged(side_by_side(of_group, (scenes[n::count] for n in range(count)), threads))

    def by_device(self, model: Model, chunk: Sequence[Scene], seed: int) -> list[Stacks]:
        """The examples of each local device's share of `chunk`."""

        def on(number: int) -> Stacks:
            copy = jax.device_put(model, jax.devices()[number])
            return self.examples(copy, chunk[number :: jax.device_count()], seed)

        return side_by_side(on, device_numbers(), jax.local_device_count())


def deal(
    model: Model, stacks: Sequence[Stacks], batch_size: int, seed: Sequence[int]
) -> list[Call]:
    """Shuffles the examples of each local device into batches, and those into calls.

    All devices step through the same sizes. One that runs short gets empty examples.
    """
    known = list(itertools.islice(example_sizes(model), 32))
    counts = np.array([[len(e[c].same_object) if c in e else 0 for c in known] for e in stacks])
    most = np.asarray(multihost_utils.process_allgather(counts.max(0))).reshape(-1, counts.shape[1])
    shufflers = [np.random.default_rng([*seed, 1 + number]) for number in device_numbers()]

    def gather(size: Capacity, rows: Int[ndarray, "devices steps examples"]) -> Example:
        for own in stacks:
            if size not in own:
                own[size] = no_examples(model, size)
        parts = [pad(own[size], lines[None]) for own, lines in zip(stacks, rows, strict=True)]
        return concatenate(parts) if len(parts) > 1 else parts[0]

    dealt = {}
    for size, own, count in zip(known, counts.T, most.max(0).tolist(), strict=True):
        batch = int(np.clip(batch_size * _OBJECTS_PER_EXAMPLE // size.objects, 1, batch_size))
        rows = np.stack([rng.permutation(count + -count % batch) for rng in shufflers])
        dealt[size] = np.where(rows < own[:, None], rows, -1).reshape(len(stacks), -1, batch)

    calls, room = [], max(_EXAMPLES_PER_CALL // batch_size, _LEAST_STEPS)
    steps = int(np.clip(sum(rows.shape[1] for rows in dealt.values()) // POINTS_PER_CHUNK, 1, room))
    for size, rows in dealt.items():
        for part in (rows[:, first : first + steps] for first in range(0, rows.shape[1], steps)):
            padded = np.pad(part, ((0, 0), (0, room - part.shape[1]), (0, 0)), constant_values=-1)
            calls.append(Call(part.shape[1], functools.partial(gather, size, padded)))
    return [calls[n] for n in np.random.default_rng([*seed, 0]).permutation(len(calls))]


def examples(
    model: Model,
    scenes: Sequence[Scene],
    *,
    batch_size: int = 16,
    sources: Sources | None = None,
    seed: int = 0,
    match_distance: float = 2.0,
) -> list[Example]:
    """Tracks labelled `scenes` with `model`, and returns what its GNN saw, in shuffled batches.

    There is an example for each class and scan with any measurement. Each array of a batch has a
    leading axis of `batch_size`, and empty examples fill up the last. Batches come in a few sizes.
    """
    if model.weights is None:
        raise InputError("model: it has no networks; start from nebp_jax.initial_model")
    if batch_size < 1:
        raise InputError(f"batch_size: must be positive, not {batch_size}")
    check_sources(model, scenes, sources or {})
    for scene in scenes:
        check_kind(model, checked(scene.detections, f"scene {scene.name}"), f"scene {scene.name}")
        if scene.truth is None:
            raise InputError(f"scene {scene.name}: it has no ground truth")
    report_outside_in(scenes, model := with_region_of(scenes, model))
    stacks = Roller(sources or {}, match_distance).examples(model, scenes, seed)
    rng, found = np.random.default_rng(seed), list[Example]()
    for stack in map(stacks.pop, sorted(stacks)):
        rows = rng.permutation(len(stack.same_object))
        rows = np.pad(rows, (0, -len(rows) % batch_size), constant_values=-1)
        found += (pad(stack, own) for own in rows.reshape(-1, batch_size))
    return [found[number] for number in rng.permutation(len(found))]
