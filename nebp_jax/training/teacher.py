"""Labels rollouts with the truth.

The host matches a scene's detections and tracks with its true boxes. On the device, the `Teacher`
then labels each step, and notes all that training wants of it.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, export
from jaxtyping import Bool, Float, Int
from numpy import ndarray

from nebp_jax.bp.gating import Gate
from nebp_jax.bp.trees import Leaf, take
from nebp_jax.data.geometry import close_pairs_between
from nebp_jax.data.scene import Boxes, label_indices
from nebp_jax.method.model import Model
from nebp_jax.method.tables import Rows
from nebp_jax.metrics.matching import best_pairs, match_frames
from nebp_jax.nn import losses
from nebp_jax.nn.gnn import Graph, Nodes
from nebp_jax.nn.losses import Example
from nebp_jax.runtime.step import Observed
from nebp_jax.system.types import Box, Objects
from nebp_jax.tracking.preparation import Prepared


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


class Verdicts(NamedTuple):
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


class Notes(NamedTuple):
    """All that training wants of a step. One program thus serves all of its stages."""

    example: Example
    verdicts: Verdicts
    summary: Float[Leaf, "I+J summary"] | None
    """What the `Scorer` saw, if the model has one."""
    alive: Bool[Leaf, " I+J"]


for _kind in (Notes, Verdicts, Example, Graph, Nodes, Gate):  # Programs on disk return these.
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
class Teacher:
    """A `Watcher` whose tags are identities: by the paper's rules, and by `follow_identities`.

    Examples get the paper's labels. But a model that matches by odds gets the second kind of
    identities, and for it a second detection of one object is false.
    """

    distance: float

    def __call__(
        self, model: Model, step: Observed, tags: Int[Array, "I 2"], table: Float[Array, "G 6"]
    ) -> tuple[Int[Array, "I+J 2"], Notes]:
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
        verdicts = Verdicts(logits.true_detection, measured > 0, tracked, *picks)

        alive = estimates.existence > 0
        legacy = take((estimates.state, objects.box), slice(len(tags)))
        is_near = near_truth(*legacy, truth, self.distance) & (by_paper[:, None] == truth.identity)
        after = (
            losses.pass_on_identities(by_paper, measured, is_near.any(1) & alive[: len(tags)]),
            losses.follow_identities(jnp.append(latest, measured), measured, estimates.measurement),
        )
        return jnp.column_stack(after), Notes(example, verdicts, intermediates.summary, alive)
