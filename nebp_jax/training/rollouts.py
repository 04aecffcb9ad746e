"""Turns labelled scenes into batches of training examples for the GNN (the paper's section VI).

A rollout is a run of the current tracker on labelled scenes. First the host matches each scene's
detections with its true boxes. On the device, the `StepLabeller` then labels each step of the run.
Last, the labelled steps are sorted by size and shuffled into batches.

Scenes are dealt out to the devices of all hosts. What a device gets depends only on its number
among all devices. So two hosts with one device each train just as one host with two devices does.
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
from nebp_jax.metrics.protocol import truth_of
from nebp_jax.nn import losses
from nebp_jax.nn.enhancement import resized
from nebp_jax.nn.gnn import Graph, Nodes
from nebp_jax.nn.losses import Example
from nebp_jax.runtime.capacities import Capacity, example_sizes, has_large_gnn
from nebp_jax.runtime.groups import map_in_threads, release_memory, worker_count
from nebp_jax.runtime.step import Observed
from nebp_jax.sensors.sources import Sources
from nebp_jax.system.types import Box, Objects
from nebp_jax.tracking.preparation import Prepared, check_sources, prepare
from nebp_jax.tracking.recorded import Run

POINTS_PER_CHUNK = 4
"""How often the losses are logged in each chunk (group of training scenes).

A chunk's examples are split over at least this many calls of the optimiser, if possible.
"""
_SCENES_PER_ROLLOUT = 8
"""The most scenes that one thread tracks together."""
_OBJECTS_PER_EXAMPLE = 64
"""Examples with more slots for objects than this come in smaller batches."""
_EXAMPLES_PER_CALL, _LEAST_STEPS = 64, 4
"""A call of the optimiser has room for so many examples, but for so many steps at least.

The examples of a call are all of one size, so longer calls would shuffle them too little.
"""

Stacks = dict[Capacity, Example]
"""One device's examples: for each padded size, an `Example` with a leading axis over examples."""


class Truth(NamedTuple):
    """The true objects of one class. In a table of them, each field is a column.

    Args:
        identity: The number of each true object. They count from 1, so that padding has 0.
        slot: The slot of its measurement in its scan, or -1 if it was missed.
        x: Its position along x, relative to the scan's origin.
        y: Its position along y, relative to the scan's origin.
        width: Its width, which counts only for boxes in images.
        height: Its height in an image, which counts only for boxes in images.
    """

    identity: Float[Leaf, " N"]
    slot: Float[Leaf, " N"]
    x: Float[Leaf, " N"]
    y: Float[Leaf, " N"]
    width: Float[Leaf, " N"]
    height: Float[Leaf, " N"]


class Predictions(NamedTuple):
    """The networks' output for each measurement, and what the ground truth says of it.

    Mu* is the GNN's log odds that an object and a measurement belong together. A legacy object is
    one that comes from an earlier scan.

    Args:
        omega: The GNN's logit omega* that the measurement is true.
        true_detection: Whether the measurement is matched with a true object.
        tracked: Whether some legacy object took a measurement of that true object last.
        mu_is_right: Whether the legacy object with the highest mu* is such an object.
        bp_is_right: Whether the legacy object that the first run of BP finds likeliest is.
    """

    omega: Float[Leaf, " J"]
    true_detection: Bool[Leaf, " J"]
    tracked: Bool[Leaf, " J"]
    mu_is_right: Bool[Leaf, " J"]
    bp_is_right: Bool[Leaf, " J"]


class LabelledStep(NamedTuple):
    """The output of one tracking step, labelled by the ground truth.

    It holds all that any stage of training needs, so that one compiled program serves them all.

    Args:
        example: The GNN's input and its labels.
        predictions: The GNN's output beside the truth.
        summary: The input of the network that gives track scores, if the model has one.
        alive: Whether each legacy and new object exists after the step.
    """

    example: Example
    predictions: Predictions
    summary: Float[Leaf, "I+J summary"] | None
    alive: Bool[Leaf, " I+J"]


# The compiled programs that are cached on disk return these types.
for _kind in (LabelledStep, Predictions, Example, Graph, Nodes, Gate):
    export.register_namedtuple_serialization(_kind, serialized_name=f"nebp_jax.{_kind.__name__}")


# Matching with the ground truth, on the host.
#
# Boxes carry a "cell" in `frame`: the number of their scan times the number of classes, plus the
# class that they are tracked as. So only boxes of the same scan and class can match.


def placed(state: Float[ndarray, "N 4"], box: Box, cell: Int[ndarray, " N"], **more: Any) -> Boxes:
    """Turns measurements or objects into boxes that can be matched with the ground truth.

    A cell is one number that stands for a scan and a class, so that only boxes of the same scan and
    class can match.

    Args:
        state: Their positions and velocities, `[N, 4]`.
        box: Their sizes, and whether they lie in an image.
        cell: The scan and class of each, as one number, `[N]`.
        **more: Further columns of `Boxes.of`.

    Returns:
        The boxes, with their cell as `frame`.
    """
    return Boxes.of(state[:, :2], frame=cell, size=box.size, in_image=box.in_image, **more)


def truth_by_cell(model: Model, prepared: Prepared) -> Boxes:
    """Gives each scan of a scene the true boxes of its frame, relative to the scan's origin.

    A cell is one number that stands for a scan and a class, so that only boxes of the same scan and
    class can match.

    Args:
        model: The model, for its classes.
        prepared: A labelled scene.

    Returns:
        The true boxes, with their cell as `frame` and sorted by it. Identities count from 1.
    """
    scene, scans, origins, _ = prepared
    truth = truth_of(scene)
    truth = truth[truth.has_label(model.classes)].sorted_by_frame()
    starts, ends = np.searchsorted(truth.frame, [scans.frame, scans.frame + 1])
    truth = truth[np.concatenate(list(map(np.arange, starts, ends)))]
    scan = np.repeat(np.arange(len(origins)), ends - starts)
    return truth.replace(
        center=truth.center - origins[scan],
        frame=scan * len(model.classes) + model.leaders[label_indices(truth.label, model.classes)],
        identity=1 + np.unique(truth.identity, return_inverse=True)[1],
    ).sorted_by_frame()


def match_truth(model: Model, prepared: Prepared, distance: float) -> list[Rows]:
    """Assigns measurements to true objects by the Hungarian algorithm.

    That is the paper's rule "Get Measurement IDs" (section VI). `nn/losses.py` has the other rules.

    Args:
        model: The model, for its classes.
        prepared: A labelled scene.
        distance: The paper's T_dist: the farthest that a match may be, in metres.

    Returns:
        For each class, a table of `Truth` for all scans, and the scan of each row.
    """
    _, scan, label, measurements = prepared.selection
    classes = len(model.classes)
    truth, cell = truth_by_cell(model, prepared), scan * classes + label
    i, j = match_frames(truth, placed(measurements.value, measurements.box, cell), distance)
    slot = np.full(len(truth), -1)
    slot[i] = j - np.searchsorted(cell, cell[j])
    table = np.column_stack([truth.identity, slot, truth.center[:, :2], truth.size[:, :2]])
    table = np.nan_to_num(table).astype(np.float32)
    scan, label = np.divmod(truth.frame, classes)
    return [Rows(table[label == n], scan[label == n]) for n in range(classes)]


def label_objects(truth: Boxes, objects: Boxes, distance: float) -> Bool[ndarray, " N"]:
    """Decides which tracked boxes are right, by matching them one to one with the true boxes.

    Of two tracked boxes near one true box, the one with the higher score tends to win.

    Args:
        truth: The true boxes, from `truth_by_cell`.
        objects: The tracked boxes with their scores, from `placed`.
        distance: The farthest that a match may be, in metres.

    Returns:
        Whether each tracked box is matched with a true box, `[N]`.
    """
    i, j, apart = close_pairs_between(truth, objects, distance)
    cost = apart / distance + 2 * (1 - objects.score[j])
    return np.isin(np.arange(len(objects)), j[best_pairs(i, j, cost, truth.frame[i], 3.0)])


# Labelling each step, on the device.


def identities_of(truth: Truth, measurements: int) -> Int[Array, " J"]:
    """Finds the true object behind each measurement of a scan.

    Args:
        truth: The true objects of the scan.
        measurements: The number J of slots for measurements.

    Returns:
        The identity of each measurement's true object, or 0 if it has none, `[J]`.
    """
    is_match = truth.slot[:, None] == jnp.arange(measurements)
    return (truth.identity[:, None] * is_match).max(0).astype(jnp.int32)


def priority_of(objects: Objects) -> Float[Array, " N"]:
    """Ranks objects, to decide between two that hold the identity of the same true object.

    Args:
        objects: The objects.

    Returns:
        A rank that grows with existence and detections, and halves with each miss, `[N]`.
    """
    return objects.existence * objects.history.hits * 0.5**objects.history.misses


def near_truth(
    state: Float[Array, "N 4"], box: Box, truth: Truth, distance: float
) -> Bool[Array, "N G"]:
    """Finds the pairs of a box and a true box that are close enough to match.

    Args:
        state: The positions and velocities of N measurements or objects, `[N, 4]`.
        box: Their sizes, and whether they lie in an image.
        truth: The G true objects of the scan.
        distance: The farthest that a match may be, in metres. In an image, a match needs an IoU of
            a half instead.

    Returns:
        Whether each pair is close enough, `[N, G]`.
    """
    apart = jnp.abs(state[:, None, :2] - jnp.column_stack([truth.x, truth.y]))
    size, true_size = box.size[:, None, :2], jnp.column_stack([truth.width, truth.height])
    shared = ((size + true_size) / 2 - apart).clip(0, jnp.minimum(size, true_size)).prod(2)
    overlaps = 3 * shared >= size.prod(2) + true_size.prod(1)
    is_near = jnp.where(box.in_image[:, None], overlaps, (apart**2).sum(2) <= distance**2)
    return is_near & (truth.identity > 0)


def _compact(graph: Graph) -> Graph:
    """Converts the sensor features in the GNN's input `graph` to float16, to save memory."""

    def halved(nodes: Nodes) -> Nodes:
        sensors = {n: data.astype(jnp.float16) for n, data in nodes.shapes.items() if n != "box"}
        return nodes._replace(shapes=nodes.shapes | sensors)

    return graph._replace(objects=halved(graph.objects), measurements=halved(graph.measurements))


@dataclasses.dataclass(frozen=True)
class StepLabeller:
    """A `StepHook` that labels each step of the tracker by the ground truth.

    It tags each object with two identities of true objects. The first follows the paper's rules
    (section VI), and gives the labels of a model with `matching="add"`. The second is that of the
    true object whose measurement the object took last, and gives the labels with `matching="odds"`.
    With those labels, a second detection of one object is false.

    Args:
        distance: The paper's T_dist: the farthest that a match may be, in metres.
    """

    distance: float

    def __call__(
        self, model: Model, step: Observed, tags: Int[Array, "I 2"], table: Float[Array, "G 6"]
    ) -> tuple[Int[Array, "I+J 2"], LabelledStep]:
        """Labels one `step` of the tracker by the ground truth.

        Args:
            model: The model that made the step.
            step: The step's input and results.
            tags: The two true identities that each object held before the step: by the paper's
                rules, and from the measurement that it took last.
            table: The true objects of the scan, with a column for each field of `Truth`.

        Returns:
            The true identities of the old and new objects after the step, and the labelled step.
        """
        previous, scan, objects, estimates, intermediates = step
        assert intermediates.gnn is not None
        graph, logits = intermediates.gnn
        by_paper, latest = tags.T
        truth, measurements = Truth(*table.T), scan.measurements
        measured = identities_of(truth, len(measurements.valid))

        if model.config.network.matching == "odds":
            true_detection, held = measured > 0, latest[:, None]
            same: Any = losses.same_object(latest, priority_of(previous), measured)
            # Where the truth does not settle a pair, BP's probability stands in.
            possible = (held == 0) | (measured == 0) | (held == measured)
            same = jnp.where(~losses.is_settled(same) & possible, intermediates.model_based, same)
        else:
            is_true = near_truth(measurements.value, measurements.box, truth, self.distance).any(1)
            true_detection = is_true & measurements.valid
            same = losses.same_object(by_paper, priority_of(previous), measured)
        on_edges = graph.gate.of_pairs(same).astype(jnp.float32)
        example = Example(_compact(graph), true_detection, on_edges)

        mu = jnp.where(graph.reach > 0, logits.same_object, -jnp.inf)
        mu = graph.gate.overlay(mu, jnp.full_like(intermediates.model_based, -jnp.inf))
        tracked = (measured > 0) & jnp.isin(measured, latest)
        picked = latest[mu.argmax(0)], latest[intermediates.model_based.argmax(0)]
        are_right = (tracked & (identity == measured) for identity in picked)
        predictions = Predictions(logits.true_detection, measured > 0, tracked, *are_right)

        alive = estimates.existence > 0
        legacy = take((estimates.state, objects.box), slice(len(tags)))
        is_near = near_truth(*legacy, truth, self.distance) & (by_paper[:, None] == truth.identity)
        after = (
            losses.pass_on_identities(by_paper, measured, is_near.any(1) & alive[: len(tags)]),
            losses.follow_identities(jnp.append(latest, measured), measured, estimates.measurement),
        )
        labelled = LabelledStep(example, predictions, intermediates.summary, alive)
        return jnp.column_stack(after), labelled


# From a rollout to stacks of examples.


def rollout(
    model: Model, group: Sequence[Prepared], sources: Sources, seed: int, distance: float
) -> Run:
    """Sets up a run of the tracker in which each step is labelled.

    Args:
        model: A model with networks, on the device that is to run it.
        group: The labelled scenes.
        sources: The sources of sensor features, by name.
        seed: The seed for particles.
        distance: The farthest that a match with the ground truth may be, in metres.

    Returns:
        The run. The `notes` of each of its results are a `LabelledStep`.
    """
    truth = [match_truth(model, prepared, distance) for prepared in group]
    return Run(model, group, sources, seed, StepLabeller(distance), truth)


def _by_size(model: Model, stack: Example) -> Iterator[tuple[Capacity, Example]]:
    """Groups a `stack` of training examples by the smallest padded size that holds each.

    Yields each size with its examples. Examples without any measurement are left out.
    """
    graph = stack.graph
    objects, measurements = graph.objects.valid.sum(1), graph.measurements.valid.sum(1)
    whole = Capacity(graph.objects.valid.shape[1], graph.measurements.valid.shape[1])
    waiting = measurements > 0
    for size in example_sizes(model) if has_large_gnn(model) else [whole]:
        if not waiting.any():
            return
        chosen, fitted = waiting & size.holds(objects, measurements), stack
        if chosen.any():
            if size != whole:
                true_detection = with_slots(stack.true_detection, 1, size.measurements)
                same_object = with_slots(stack.same_object, 1, *size)
                fitted = Example(resized(graph, *size), true_detection, same_object)
            yield size, take(fitted, chosen)
            waiting &= ~chosen


def _no_examples(model: Model, size: Capacity) -> Example:
    """Returns an empty array of training examples for `model`'s GNN, of this padded `size`."""
    shapes = jax.eval_shape(lambda: _compact(empty_graph(model, *size)))
    graph = jax.tree.map(lambda leaf: np.zeros((0, *leaf.shape), leaf.dtype), shapes)
    return Example(graph, np.zeros((0, size.measurements), bool), graph.reach)


def device_numbers() -> list[int]:
    """Returns the global indices of this host's JAX devices.

    Returns:
        The position of each among the devices of all hosts.
    """
    return [jax.devices().index(device) for device in jax.local_devices()]


@dataclasses.dataclass
class Roller:
    """Turns scenes into training examples. It matches each scene with its ground truth only once.

    Args:
        sources: The sources of sensor features, by name.
        distance: The farthest that a match with the ground truth may be, in metres.
    """

    sources: Sources
    distance: float
    _truth: dict[int, list[Rows]] = dataclasses.field(default_factory=dict, init=False)

    def examples(self, model: Model, scenes: Sequence[Scene], seed: int) -> Stacks:
        """Tracks scenes on one device, and collects the labelled inputs of the GNN.

        Args:
            model: A model with networks, on the device that is to run it.
            scenes: The labelled scenes.
            seed: The seed for particles.

        Returns:
            An example for each class and scan that has any measurement, stacked by padded size.
        """

        def of_group(part: Sequence[Scene]) -> dict[Capacity, list[Example]]:
            """Tracks some scenes, and returns their training examples by padded size."""
            group = [prepare(model, scene, self.sources) for scene in part]
            for scene, prepared in zip(part, group, strict=True):
                if id(scene) not in self._truth:
                    self._truth[id(scene)] = match_truth(model, prepared, self.distance)
            truth, stacks = [self._truth[id(scene)] for scene in part], defaultdict(list)
            labeller = StepLabeller(self.distance)
            for _, result in Run(model, group, self.sources, seed, labeller, truth):
                for size, stack in _by_size(model, result.notes.example):
                    stacks[size].append(stack)
            return stacks

        count = -(-len(scenes) // _SCENES_PER_ROLLOUT)
        threads = worker_count() // jax.local_device_count()
        parts = map_in_threads(of_group, (scenes[n::count] for n in range(count)), threads)
        merged = {}
        for size in {size for part in parts for size in part}:  # Popping holds no example twice.
            merged[size] = concatenate([stack for part in parts for stack in part.pop(size, [])])
        release_memory()
        return merged

    def by_device(self, model: Model, chunk: Sequence[Scene], seed: int) -> list[Stacks]:
        """Makes training examples by tracking this host's share of some scenes, on all its devices.

        Args:
            model: A model with networks.
            chunk: The scenes for the devices of all hosts.
            seed: The seed for particles.

        Returns:
            The examples of each of this host's devices.
        """

        def on_device(number: int) -> Stacks:
            copy = jax.device_put(model, jax.devices()[number])
            return self.examples(copy, chunk[number :: jax.device_count()], seed)

        return map_in_threads(on_device, device_numbers(), jax.local_device_count())


# From stacks of examples to batches.


class Call(NamedTuple):
    """One call of the optimiser: several steps, on examples of one padded size.

    Args:
        steps: The number of steps.
        batches: Gathers the examples when they are needed, as `[devices, steps, examples, ...]`.
            The axis of steps is padded, so that all calls of a size share their compiled code.
    """

    steps: int
    batches: Callable[[], Example]


def deal(
    model: Model, stacks: Sequence[Stacks], batch_size: int, seed: Sequence[int]
) -> list[Call]:
    """Shuffles each local device's training examples into batches for the optimiser.

    The batches are grouped into calls, each of which takes several steps on one padded size.

    The devices of all hosts step through the same sizes. A device that runs short of examples gets
    empty ones.

    Args:
        model: The model whose GNN is trained.
        stacks: The examples of each of this host's devices.
        batch_size: The number of examples for each device and step. Large examples get fewer.
        seed: The seed of the shuffling, which must be the same on all hosts.

    Returns:
        The calls of the optimiser, in random order.
    """
    sizes = list(itertools.islice(example_sizes(model), 32))
    counts = np.array([[len(s[c].same_object) if c in s else 0 for c in sizes] for s in stacks])
    most = np.asarray(multihost_utils.process_allgather(counts.max(0))).reshape(-1, len(sizes))
    shufflers = [np.random.default_rng([*seed, 1 + number]) for number in device_numbers()]

    def gather(size: Capacity, rows: Int[ndarray, "devices steps examples"]) -> Example:
        """Picks these `rows` of each device's examples of one padded `size`. Row -1 is empty."""
        parts = []
        for of_device, lines in zip(stacks, rows, strict=True):
            if size not in of_device:
                of_device[size] = _no_examples(model, size)
            parts.append(pad(of_device[size], lines[None]))
        return concatenate(parts) if len(parts) > 1 else parts[0]

    dealt = {}
    for size, by_device, count in zip(sizes, counts.T, most.max(0).tolist(), strict=True):
        batch = int(np.clip(batch_size * _OBJECTS_PER_EXAMPLE // size.objects, 1, batch_size))
        rows = np.stack([rng.permutation(count + -count % batch) for rng in shufflers])
        dealt[size] = np.where(rows < by_device[:, None], rows, -1).reshape(len(stacks), -1, batch)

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
    """Tracks labelled scenes, and returns the GNN's inputs with their labels, in shuffled batches.

    There is an example for each class and scan that has any measurement. With `matching="add"`, the
    labels are the paper's (section VI). With the default, `"odds"`, a second detection of one
    object is false, and `same_object` holds BP's probability wherever the truth settles nothing.

    To learn from a network's own mistakes, as `train` does, call this again with the model that
    `with_gnn` gave.

    Args:
        model: A model with networks, such as `initial_model` returns.
        scenes: Scenes with detections and ground truth.
        batch_size: The number of examples in a batch.
        sources: The sources of the sensor features that the model needs, by name. By default there
            are none.
        seed: The seed of the shuffling, and of particles.
        match_distance: The paper's T_dist: a detection within so many metres of a true box can be
            matched with it.

    Returns:
        The batches, all held in memory. Each is an `Example` whose arrays have a leading axis of
        `batch_size`. Batches come in a few padded sizes, and empty examples fill up the last batch
        of each size.

    Raises:
        InputError: The model has no networks, `batch_size` is not positive, or a scene lacks ground
            truth or features that the model needs.
    """
    if model.weights is None:
        raise InputError("model: it has no networks; start from nebp_jax.initial_model")
    if batch_size < 1:
        raise InputError(f"batch_size: must be positive, not {batch_size}")
    check_sources(model, scenes, sources or {})
    for scene in scenes:
        check_kind(model, checked(scene.detections, f"scene {scene.name}"), f"scene {scene.name}")
        truth_of(scene)  # It refuses a scene without ground truth.
    model = with_region_of(scenes, model)
    report_outside_in(scenes, model)
    stacks = Roller(sources or {}, match_distance).examples(model, scenes, seed)
    rng, batches = np.random.default_rng(seed), list[Example]()
    for stack in map(stacks.pop, sorted(stacks)):
        order = rng.permutation(len(stack.same_object))
        order = np.pad(order, (0, -len(order) % batch_size), constant_values=-1)
        batches += (pad(stack, rows) for rows in order.reshape(-1, batch_size))
    return [batches[number] for number in rng.permutation(len(batches))]
