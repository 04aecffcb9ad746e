"""Runs the tracker as it stands on training scenes, and labels what its networks saw."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int
from numpy import ndarray

from nebp_jax.bp.trees import take
from nebp_jax.method.model import Model
from nebp_jax.method.slots import no_input
from nebp_jax.method.step import advance
from nebp_jax.runtime.lanes import MeasurementTable, Outcome, Padded
from nebp_jax.runtime.tables import concatenate, pad
from nebp_jax.sensors.source import Sources
from nebp_jax.tracking.batch import Prepared, run
from nebp_jax.training import labels
from nebp_jax.training.losses import Example

Examples = dict[tuple[int, int], Example]
"""A batch of examples for each capacity."""


class Labels(NamedTuple):
    """One scan's labels, along the flat tables of its legacy objects and its measurements."""

    held: Int[ndarray, " objects"]
    """The true object that each legacy object stands for, or -1."""
    claims: Bool[ndarray, " objects"]
    """Whether it has the best claim to that true object."""
    measured: Int[ndarray, " measurements"]
    """The true object that each measurement is of, or -1."""
    true_detection: Bool[ndarray, " measurements"]


def labelled_steps(
    model: Model,
    group: Sequence[Prepared],
    sources: Sources,
    seed: int,
    distance: float,
    by_odds: bool,
) -> Iterator[tuple[MeasurementTable, Outcome, Labels]]:
    """Tracks a group of scenes, and yields what each scan took and gave, with its labels.

    The labels are the paper's. With `by_odds`, a second detection of one object is false, and an
    object stands for what it last measured.
    """
    held, priority = np.zeros(0, np.int64), np.zeros(0)
    steps = run(model, group, sources, seed, record=True)
    for truth, (detected, outcome) in zip(labels.truth_by_scan(model, group), steps, strict=True):
        measurements = labels.placed(
            detected.measurements.value, detected.measurements.box, detected.lane
        )
        near_truth, measured = labels.label_measurements(truth, measurements, distance)
        true_detection = measured >= 0 if by_odds else near_truth
        claims = labels.first_claims(held, priority)
        yield detected, outcome, Labels(held, claims, measured, true_detection)

        (objects, lane, _), estimates, parent, *_ = outcome
        inherited = np.concatenate([held, measured])[parent]
        if by_odds:
            latest = np.append(measured, -1)[estimates.measurement]
            held = labels.follow_identities(inherited, latest)
        else:
            boxes = labels.placed(estimates.state, objects.box, lane, identity=inherited)
            held = labels.pass_on_identities(truth, boxes, parent >= len(held), distance)
        priority = labels.priority_of(objects)


def collect(
    model: Model, group: Sequence[Prepared], sources: Sources, seed: int, distance: float
) -> Examples:
    """An example for each class at each time of a group of scenes."""
    by_odds, examples = model.config.network.matching == "odds", defaultdict(list)
    for _, outcome, flat in labelled_steps(model, group, sources, seed, distance, by_odds):
        for lanes in outcome.padded:
            capacity = lanes.object_rows.shape[1], lanes.measurement_rows.shape[1]
            examples[capacity].append(_example(lanes, flat, by_odds))
    return {capacity: concatenate(batches) for capacity, batches in examples.items()}


def no_examples(model: Model, objects: int, measurements: int) -> Example:
    """An empty batch of one capacity."""
    inputs = no_input(model, objects, measurements)
    shapes = jax.eval_shape(advance, model, 0, jax.random.key(0), *inputs)
    graph = jax.tree.map(lambda leaf: np.zeros((0, *leaf.shape), leaf.dtype), shapes[2].gnn.graph)
    return Example(graph, np.zeros((0, measurements), bool), graph.reach)


def _example(lanes: Padded, flat: Labels, by_odds: bool) -> Example:
    object_rows, measurement_rows, intermediates = lanes
    held = np.append(flat.held, -1)[object_rows][:, :, None]
    measured = np.append(flat.measured, -1)[measurement_rows][:, None]
    same = ((held == measured) & pad(flat.claims, object_rows)[:, :, None]).astype(np.float32)
    if by_odds:  # Where the truth does not settle a pair, BP's view stands in.
        settled = same.any(1, keepdims=True) | same.any(2, keepdims=True)
        unknown = ~settled & ((held < 0) | (measured < 0) | (held == measured))
        same = np.where(unknown, intermediates.model_based, same)
    assert intermediates.gnn is not None
    if (columns := intermediates.gnn.graph.gate.columns) is not None:
        same = np.take_along_axis(same, columns, 2)
    example = Example(intermediates.gnn.graph, pad(flat.true_detection, measurement_rows), same)
    return take(example, (measurement_rows >= 0).any(1))
