"""Runs the current tracker on labelled scenes, and deals what its networks saw into batches.

Scenes are dealt out to the devices of all hosts. What a device gets depends on its number among
all devices alone, not on how they are spread over hosts. So two hosts with one device each train
just as one host with two.

Labels rollouts with the truth.

The host matches a scene's detections and tracks with its true boxes. On the device, the `StepLabeller`
then labels each step, and notes all that training wants of it.
"""

import dataclasses
import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import export
from jax.experimental import multihost_utils
from jaxtyping import Array, Bool, Float, Int
from numpy import ndarray

from nebp_jax.bp.gating import Gate
from nebp_jax.bp.trees import Leaf, Rows, concatenate, pad, take, with_slots
from nebp_jax.data.geometry import close_pairs_between
from nebp_jax.data.scene import Boxes, Scene, checked, label_indices
from nebp_jax.files import InputError
from nebp_jax.method.measurements import check_kind, report_outside_in, with_region_of
from nebp_jax.method.model import Model
from nebp_jax.method.model_file import empty_graph
from nebp_jax.metrics.matching import best_pairs, match_frames
from nebp_jax.nn import losses
from nebp_jax.nn.enhancement import resized
from nebp_jax.nn.gnn import Graph, Nodes
from nebp_jax.nn.losses import Example
from nebp_jax.runtime.capacities import Capacity, example_sizes, is_trimmed
from nebp_jax.runtime.groups import map_in_threads, release_memory, worker_count
from nebp_jax.runtime.step import Observed
from nebp_jax.sensors.sources import Sources
from nebp_jax.system.types import Box, Objects
from nebp_jax.tracking.preparation import Prepared, check_sources, prepare
from nebp_jax.tracking.recorded import Run


class Truth(NamedTuple):
    """True objects. As a table, each field is a column."""

    identity: Float[Leaf, " N"]
    """Counted from 1, so that padding has 0."""
    slot: Float[Leaf, " N"]
    """The slot of its measurement in its scan, or -1."""
    x: Float[Leaf, " N"]
    y: Float[Leaf, " N"]
    width: Float[Leaf, " N"]
    height: Float[Leaf, " N"]
    """These two are for boxes in images."""


class Predictions(NamedTuple):
    """What the networks said of each measurement, beside the truth."""

    omega: Float[Leaf, " J"]
    """omega*."""
    true_detection: Bool[Leaf, " J"]
    """Whether it is matched with a true object."""
    tracked: Bool[Leaf, " J"]
    """Whether some legacy object last measured that true object."""
    mu_is_right: Bool[Leaf, " J"]
    """Whether the legacy object with the highest mu* is such a one."""
    bp_is_right: Bool[Leaf, " J"]
    """Whether the one with the highest probability in the first run of BP is."""


class LabelledStep(NamedTuple):
    """All that training wants of a step. One program thus serves all of its stages."""

    example: Example
    predictions: Predictions
    summary: Float[Leaf, "I+J summary"] | None
    """What the `Scorer` saw, if the model has one."""
    alive: Bool[Leaf, " I+J"]


for _kind in (
    LabelledStep,
    Predictions,
    Example,
    Graph,
    Nodes,
    Gate,
):  # Programs on disk return these.
    export.register_namedtuple_serialization(_kind, serialized_name=f"nebp_jax.{_kind.__name__}")


# Matching on the host.
#
# Boxes carry a cell in `frame`: the number of their scan times that of the classes, plus the
# class that they are tracked as. So only boxes of one scan and class meet.


def placed(state: Float[ndarray, "N 4"], box: Box, cell: Int[ndarray, " N"], **more: Any) -> Boxes:
    """Measurements or objects, as far as matching them with the truth needs."""
    return Boxes.of(state[:, :2], frame=cell, size=box.size, in_image=box.in_image, **more)


def truth_by_cell(model: Model, prepared: Prepared) -> Boxes:
    """True boxes relative to each scan's origin, sorted by cell. Identities count from 1."""
    scene, scans, origins, _ = prepared
    assert scene.truth is not None
    truth = scene.truth[scene.truth.has_label(model.classes)].sorted_by_frame()
    bounds = np.searchsorted(truth.frame, [scans.frame, scans.frame + 1])
    truth = truth[np.concatenate(list(map(np.arange, *bounds)))]
    scan = np.repeat(np.arange(len(origins)), bounds[1] - bounds[0])
    return truth.replace(
        center=truth.center - origins[scan],
        frame=scan * len(model.classes) + model.leaders[label_indices(truth.label, model.classes)],
        identity=1 + np.unique(truth.identity, return_inverse=True)[1],
    ).sorted_by_frame()


def match_truth(model: Model, prepared: Prepared, distance: float) -> list[Rows]:
    """For each class, the `Truth` of all scans. The Hungarian algorithm gives the measurements.

    That is the paper's first rule of labelling. `nn/losses.py` has the others.
    """
    (_, scan, label, found), classes = prepared.selection, len(model.classes)
    truth, cell = truth_by_cell(model, prepared), scan * classes + label
    i, j = match_frames(truth, placed(found.value, found.box, cell), distance)
    slot = np.full(len(truth), -1)
    slot[i] = j - np.searchsorted(cell, cell[j])
    table = np.column_stack([truth.identity, slot, truth.center[:, :2], truth.size[:, :2]])
    table, (scan, label) = np.nan_to_num(table).astype(np.float32), np.divmod(truth.frame, classes)
    return [Rows(table[label == n], scan[label == n]) for n in range(classes)]


def label_objects(truth: Boxes, objects: Boxes, distance: float) -> Bool[ndarray, " N"]:
    """Which tracked boxes are right. Of two on one true box, the higher `score` tends to win."""
    i, j, apart = close_pairs_between(truth, objects, distance)
    cost = apart / distance + 2 * (1 - objects.score[j])
    return np.isin(np.arange(len(objects)), j[best_pairs(i, j, cost, truth.frame[i], 3.0)])


# Labelling each step on the device.


def identities_of(truth: Truth, measurements: int) -> Int[Array, " J"]:
    """The true object that each of so many measurements is of, or 0."""
    is_its = truth.slot[:, None] == jnp.arange(measurements)
    return (truth.identity[:, None] * is_its).max(0).astype(jnp.int32)


def priority_of(objects: Objects) -> Float[Array, " N"]:
    """How good a claim each object has to the identity that it holds."""
    return objects.existence * objects.history.hits * 0.5**objects.history.misses


def near_truth(
    state: Float[Array, "N 4"], box: Box, truth: Truth, distance: float
) -> Bool[Array, "N G"]:
    """Which boxes lie within `distance` of which true ones; in an image, have an IoU of a half."""
    apart = jnp.abs(state[:, None, :2] - jnp.column_stack([truth.x, truth.y]))
    ours, theirs = box.size[:, None, :2], jnp.column_stack([truth.width, truth.height])
    shared = ((ours + theirs) / 2 - apart).clip(0, jnp.minimum(ours, theirs)).prod(2)
    overlaps = 3 * shared >= ours.prod(2) + theirs.prod(1)
    is_near = jnp.where(box.in_image[:, None], overlaps, (apart**2).sum(2) <= distance**2)
    return is_near & (truth.identity > 0)


def compact(graph: Graph) -> Graph:
    """With the sensors' data in float16, as they came. They are most of an example."""

    def halved(nodes: Nodes) -> Nodes:
        data = {n: own.astype(jnp.float16) for n, own in nodes.shapes.items() if n != "box"}
        return nodes._replace(shapes=nodes.shapes | data)

    return graph._replace(objects=halved(graph.objects), measurements=halved(graph.measurements))


@dataclasses.dataclass(frozen=True)
class StepLabeller:
    """A `StepHook` whose tags are identities: by the paper's rules, and by `follow_identities`.

    Examples get the paper's labels. But a model that matches by odds gets the second kind of
    identities, and for it a second detection of one object is false.
    """

    distance: float

    def __call__(
        self, model: Model, step: Observed, tags: Int[Array, "I 2"], table: Float[Array, "G 6"]
    ) -> tuple[Int[Array, "I+J 2"], LabelledStep]:
        previous, (found, *_), objects, estimates, intermediates = step
        assert intermediates.gnn is not None
        (graph, logits), truth, (by_paper, latest) = intermediates.gnn, Truth(*table.T), tags.T
        measured = identities_of(truth, len(found.valid))

        if model.config.network.matching == "odds":
            true_detection, held = measured > 0, latest[:, None]
            same: Any = losses.same_object(latest, priority_of(previous), measured)
            # Where the truth does not settle a pair, BP's view stands in.
            possible = (held == 0) | (measured == 0) | (held == measured)
            same = jnp.where(~losses.is_settled(same) & possible, intermediates.model_based, same)
        else:
            is_true = near_truth(found.value, found.box, truth, self.distance).any(1)
            true_detection = is_true & found.valid
            same = losses.same_object(by_paper, priority_of(previous), measured)
        on_edges = graph.gate.of_pairs(same).astype(jnp.float32)
        example = Example(compact(graph), true_detection, on_edges)

        mu = jnp.where(graph.reach > 0, logits.same_object, -jnp.inf)
        mu = graph.gate.overlay(mu, jnp.full_like(intermediates.model_based, -jnp.inf))
        tracked = (measured > 0) & jnp.isin(measured, latest)
        picked = latest[mu.argmax(0)], latest[intermediates.model_based.argmax(0)]
        picks = (tracked & (identity == measured) for identity in picked)
        predictions = Predictions(logits.true_detection, measured > 0, tracked, *picks)

        alive = estimates.existence > 0
        legacy = take((estimates.state, objects.box), slice(len(tags)))
        is_near = near_truth(*legacy, truth, self.distance) & (by_paper[:, None] == truth.identity)
        after = (
            losses.pass_on_identities(by_paper, measured, is_near.any(1) & alive[: len(tags)]),
            losses.follow_identities(jnp.append(latest, measured), measured, estimates.measurement),
        )
        return jnp.column_stack(after), LabelledStep(
            example, predictions, intermediates.summary, alive
        )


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
    """Returns a run over `group` whose outcomes come with a `StepLabeller`'s notes."""
    truth = [match_truth(model, prepared, distance) for prepared in group]
    return Run(model, group, sources, seed, StepLabeller(distance), truth)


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
            return collect(
                Run(model, group, self.sources, seed, StepLabeller(self.distance), truth)
            )

        count = -(-len(scenes) // _SCENES_PER_ROLLOUT)
        threads = worker_count() // jax.local_device_count()
        return merged(map_in_threads(of_group, (scenes[n::count] for n in range(count)), threads))

    def by_device(self, model: Model, chunk: Sequence[Scene], seed: int) -> list[Stacks]:
        """The examples of each local device's share of `chunk`."""

        def on(number: int) -> Stacks:
            copy = jax.device_put(model, jax.devices()[number])
            return self.examples(copy, chunk[number :: jax.device_count()], seed)

        return map_in_threads(on, device_numbers(), jax.local_device_count())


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
