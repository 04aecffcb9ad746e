"""Runs the tracker as it stands on labelled scenes, and sorts what its networks saw by size."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from nebp_jax.bp.trees import take, with_slots
from nebp_jax.method.model import Model
from nebp_jax.method.own_gnn import empty_graph
from nebp_jax.method.tables import Rows, concatenate
from nebp_jax.nn.graph import resized
from nebp_jax.nn.losses import Example
from nebp_jax.runtime.capacities import Capacity, example_sizes, is_trimmed
from nebp_jax.runtime.groups import release_memory
from nebp_jax.sensors.source import Sources
from nebp_jax.tracking.preparation import Prepared
from nebp_jax.tracking.recorded import Run
from nebp_jax.training.labels import match_truth
from nebp_jax.training.teacher import Teacher, compact

Examples = dict[Capacity, list[Example]]
"""Stacks of examples, for each size."""


def rollout(
    model: Model,
    group: Sequence[Prepared],
    sources: Sources,
    seed: int,
    distance: float,
    truth: Sequence[Sequence[Rows]] = (),
) -> Run:
    """A run whose outcomes come with a `Teacher`'s notes. `truth` is that of `match_truth`."""
    truth = truth or [match_truth(model, prepared, distance) for prepared in group]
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


def merged(parts: Sequence[Examples]) -> dict[Capacity, Example]:
    """One stack for each size. It empties `parts`, so that no example is held twice."""
    sizes = {size for part in parts for size in part}
    stacks = {s: concatenate([own for part in parts for own in part.pop(s, [])]) for s in sizes}
    release_memory()
    return stacks
