"""Runs the tracker as it stands on training scenes, and labels what its networks saw."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from numpy import ndarray

from nebp_jax.data.scene import Boxes, label_indices
from nebp_jax.sensors.source import Sources
from nebp_jax.tracking.batch import Prepared, run
from nebp_jax.tracking.lanes import Padded, concatenate, pad, take
from nebp_jax.tracking.model import Model
from nebp_jax.tracking.slots import no_input
from nebp_jax.tracking.step import advance
from nebp_jax.training import labels
from nebp_jax.training.losses import Example

Examples = dict[tuple[int, int], Example]
"""A batch of examples for each capacity."""

_SCORED_MISSES = 3.5
"""Objects missed for longer are never worth reporting, so their score is not learned."""


class _Labels(NamedTuple):
    """One frame's labels, along the flat tables of its legacy objects and its measurements."""

    held: ndarray
    claims: ndarray
    measured: ndarray
    true_detection: ndarray
    scored: ndarray
    true_object: ndarray


def _truth_by_frame(model: Model, group: Sequence[Prepared]) -> list[Boxes]:
    """True boxes relative to each frame's origin, with their lane in `frame`."""
    tables, frames, identities = [], [], 0
    for number, (scene, origins, _) in enumerate(group):
        assert scene.truth is not None
        truth = scene.truth[scene.truth.has_label(model.classes)]
        lane = number * len(model.classes) + label_indices(truth.label, model.classes)
        identity = identities + np.unique(truth.identity, return_inverse=True)[1]
        tables.append(Boxes.of(truth.center - origins[truth.frame], frame=lane, identity=identity))
        frames.append(truth.frame)
        identities += len(truth)
    everything, frame = Boxes.concatenate(tables), np.concatenate(frames)
    return [everything[frame == number] for number in range(max(len(p.scene) for p in group))]


def collect(
    model: Model, group: Sequence[Prepared], sources: Sources, seed: int, distance: float
) -> Examples:
    """Tracks a group of scenes, and labels each class at each time."""
    by_odds = model.config.network.matching == "odds"
    examples = defaultdict(list)
    held, standing = np.zeros(0, np.int64), np.zeros(0)
    steps = run(model, group, sources, seed, record=True)
    for truth, (arrivals, outcome) in zip(_truth_by_frame(model, group), steps, strict=True):
        measurements = Boxes.of(arrivals.measurements.value[:, :2], frame=arrivals.lane)
        true_detection, measured = labels.label_measurements(truth, measurements, distance)

        (objects, lane, _), estimates, parent, padded = outcome
        history = objects.history
        inherited = np.concatenate([held, measured])[parent]
        rank = objects.existence * 0.5**history.misses
        boxes = Boxes.of(estimates.state[:, :2], frame=lane, identity=inherited, score=rank)
        recent = history.misses < _SCORED_MISSES
        scored, true_object = np.zeros((2, len(held) + len(measured)), bool)
        scored[parent] = recent
        true_object[parent[recent]] = labels.label_objects(truth, boxes[recent], distance)

        claims = labels.first_claims(held, standing)
        flat = _Labels(held, claims, measured, true_detection, scored, true_object)
        for lanes in padded:
            example = _example(lanes, flat, by_odds)
            examples[example.same_object.shape[1:]].append(example)

        if by_odds:
            held = labels.follow_identities(
                inherited, np.append(measured, -1)[estimates.measurement]
            )
        else:
            held = labels.pass_on_identities(truth, boxes, parent >= len(held), distance)
        standing = rank * history.hits
    return {capacity: concatenate(batches) for capacity, batches in examples.items()}


def no_examples(model: Model, objects: int, measurements: int) -> Example:
    """An empty batch of one capacity."""
    shapes = jax.eval_shape(
        advance, model, 0, jax.random.key(0), *no_input(model, objects, measurements)
    )
    workings = jax.tree.map(lambda leaf: np.zeros((0, *leaf.shape), leaf.dtype), shapes[2])
    measured, scored = (
        np.zeros((0, measurements), bool),
        np.zeros((0, objects + measurements), bool),
    )
    return Example(workings.graph, measured, workings.enhanced, workings.summary, scored, scored)


def _example(lanes: Padded, flat: _Labels, by_odds: bool) -> Example:
    object_rows, measurement_rows, workings = lanes
    held = np.append(flat.held, -1)[object_rows][:, :, None]
    measured = np.append(flat.measured, -1)[measurement_rows][:, None]
    same = ((held == measured) & pad(flat.claims, object_rows)[:, :, None]).astype(np.float32)
    if by_odds:  # The truth says nothing about things that it does not list; BP's view stands in.
        unknown = (held < 0) & ~((measured >= 0) & np.isin(measured, flat.held))
        same = np.where(unknown, workings.model_based, same)
    new_rows = np.where(measurement_rows < 0, -1, len(flat.held) + measurement_rows)
    scored, true_object = pad(flat[-2:], np.concatenate([object_rows, new_rows], 1))
    true_detection = pad(flat.true_detection, measurement_rows)
    example = Example(workings.graph, true_detection, same, workings.summary, scored, true_object)
    return take(example, (measurement_rows >= 0).any(1) | scored.any(1))
