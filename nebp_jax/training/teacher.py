"""Labels each step of a rollout, on the device."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, export
from jaxtyping import Bool, Float, Int

from nebp_jax.bp.gating import Gate
from nebp_jax.bp.trees import Leaf, take
from nebp_jax.method.model import Model
from nebp_jax.nn import labels
from nebp_jax.nn.gnn import Graph, Nodes
from nebp_jax.nn.losses import Example
from nebp_jax.runtime.step import Observed
from nebp_jax.system.types import Box, Objects
from nebp_jax.training.labels import Truth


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
            same: Any = labels.same_object(latest, priority_of(previous), measured)
            # Where the truth does not settle a pair, BP's view stands in.
            unknown = ~labels.is_settled(same) & (
                (held == 0) | (measured == 0) | (held == measured)
            )
            same = jnp.where(unknown, intermediates.model_based, same)
        else:
            is_true = near_truth(found.value, found.box, truth, self.distance).any(1)
            true_detection = is_true & found.valid
            same = labels.same_object(by_paper, priority_of(previous), measured)
        example = Example(
            compact(graph), true_detection, graph.gate.of_pairs(same).astype(jnp.float32)
        )

        mu = jnp.where(graph.reach > 0, logits.same_object, -jnp.inf)
        mu = graph.gate.overlay(mu, jnp.full_like(intermediates.model_based, -jnp.inf))
        tracked = (measured > 0) & jnp.isin(measured, latest)
        picks = (
            tracked & (latest[m.argmax(0)] == measured) for m in (mu, intermediates.model_based)
        )
        verdicts = Verdicts(logits.true_detection, measured > 0, tracked, *picks)

        alive = estimates.existence > 0
        legacy = take((estimates.state, objects.box), slice(len(tags)))
        near_own = near_truth(*legacy, truth, self.distance) & (by_paper[:, None] == truth.identity)
        after = (
            labels.pass_on_identities(by_paper, measured, near_own.any(1) & alive[: len(tags)]),
            labels.follow_identities(jnp.append(latest, measured), measured, estimates.measurement),
        )
        return jnp.column_stack(after), Notes(example, verdicts, intermediates.summary, alive)
