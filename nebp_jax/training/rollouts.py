"""Runs the tracker as it stands on training scenes, and labels what its networks saw."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from numpy import ndarray

from nebp_jax.bp.trees import take
from nebp_jax.method.model import Model
from nebp_jax.method.slots import no_input
from nebp_jax.method.step import advance
from nebp_jax.runtime.lanes import Padded
from nebp_jax.runtime.tables import concatenate, pad
from nebp_jax.sensors.source import Sources
from nebp_jax.tracking.batch import Prepared, run
from nebp_jax.training import labels
from nebp_jax.training.losses import Example

Examples = dict[tuple[int, int], Example]
"""A batch of examples for each capacity."""


class _Labels(NamedTuple):
    """One frame's labels, along the flat tables of its legacy objects and its measurements."""

    held: ndarray
    claims: ndarray
    measured: ndarray
    true_detection: ndarray


def collect(
    model: Model, group: Sequence[Prepared], sources: Sources, seed: int, distance: float
) -> Examples:
    """Tracks a group of scenes, and labels each class at each time."""
    by_odds = model.config.network.matching == "odds"
    examples = defaultdict(list)
    held, standing = np.zeros(0, np.int64), np.zeros(0)
    steps = run(model, group, sources, seed, record=True)
    for truth, (detected, outcome) in zip(labels.truth_by_scan(model, group), steps, strict=True):
        measurements = labels.placed(
            detected.measurements.value, detected.measurements.box, detected.lane
        )
        near_truth, measured = labels.label_measurements(truth, measurements, distance)
        true_detection = measured >= 0 if by_odds else near_truth
        flat = _Labels(held, labels.first_claims(held, standing), measured, true_detection)
        (objects, lane, _), estimates, parent, _, padded = outcome
        for lanes in padded:
            capacity = lanes.object_rows.shape[1], lanes.measurement_rows.shape[1]
            examples[capacity].append(_example(lanes, flat, by_odds))

        inherited = np.concatenate([held, measured])[parent]
        if by_odds:
            latest = np.append(measured, -1)[estimates.measurement]
            held = labels.follow_identities(inherited, latest)
        else:
            boxes = labels.placed(estimates.state, objects.box, lane, identity=inherited)
            held = labels.pass_on_identities(truth, boxes, parent >= len(held), distance)
        standing = labels.standing_of(objects)
    return {capacity: concatenate(batches) for capacity, batches in examples.items()}


def no_examples(model: Model, objects: int, measurements: int) -> Example:
    """An empty batch of one capacity."""
    inputs = no_input(model, objects, measurements)
    shapes = jax.eval_shape(advance, model, 0, jax.random.key(0), *inputs)
    graph = jax.tree.map(lambda leaf: np.zeros((0, *leaf.shape), leaf.dtype), shapes[2].gnn.graph)
    return Example(graph, np.zeros((0, measurements), bool), graph.reach)


def _example(lanes: Padded, flat: _Labels, by_odds: bool) -> Example:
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
