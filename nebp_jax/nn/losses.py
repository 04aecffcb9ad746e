"""The paper's "Loss Function and Training": the pseudo ground truth, and the losses.

The pseudo ground truth says who stands for which true object. An identity is the number of a true
object, counted from 1. A measurement or a potential object that stands for none has 0. `held` are
those of the legacy objects, and `measured` of the measurements.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

from nebp_jax.bp.trees import Leaf, expect
from nebp_jax.nn.gnn import Graph, Logits


class Example(NamedTuple):
    """A graph, and what a GNN should say of it."""

    graph: Graph
    true_detection: Bool[Leaf, " J"]
    """omega^gt."""
    same_object: Float[Leaf, "I K"]
    """mu^gt."""


class Losses(NamedTuple):
    """The paper minimises the sum of these two."""

    rejection: Float[Array, ""]
    """L_r, the cross entropy of omega*."""
    association: Float[Array, ""]
    """L_a, the cross entropy of mu*."""


# The pseudo ground truth.


def first_of_each(group: Int[Array, " N"], priority: Float[Array, " N"]) -> Bool[Array, " N"]:
    """In each group, the one with the highest priority; of equals, the earliest."""
    is_earlier = jnp.tri(len(group), k=-1, dtype=bool)
    beats = (priority > priority[:, None]) | (priority == priority[:, None]) & is_earlier
    return ~((group == group[:, None]) & beats).any(1)


def same_object(
    held: Int[Array, " I"], priority: Float[Array, " I"], measured: Int[Array, " J"]
) -> Bool[Array, "I J"]:
    """mu^gt. Of the objects that hold one identity, only that with the highest priority counts."""
    claims = (held > 0) & first_of_each(held, priority)
    return claims[:, None] & (held[:, None] == measured)


def is_settled(same: Bool[Array, "I J"]) -> Bool[Array, "I J"]:
    """The pairs of which the object or the measurement has its true partner at hand."""
    return same.any(0) | same.any(1, keepdims=True)


def pass_on_identities(
    held: Int[Array, " I"], measured: Int[Array, " J"], is_near: Bool[Array, " I"]
) -> Int[Array, " I+J"]:
    """The paper's rules for the identities of legacy and new objects after a scan.

    A legacy object keeps its identity while it `is_near` that true object. A new one gets its
    measurement's, unless a legacy object still holds it.
    """
    kept = held * is_near
    return jnp.concatenate([kept, measured * ~jnp.isin(measured, kept)])


def follow_identities(
    held: Int[Array, " N"], measured: Int[Array, " J"], best: Int[Array, " N"]
) -> Int[Array, " N"]:
    """Instead of those rules: an object is whatever it last measured, however long ago.

    `best` is each object's most probable measurement, or -1.
    """
    latest = jnp.append(measured, 0)[best]
    return jnp.where(latest > 0, latest, held)


# The losses, for one class at one time step.


def _cross_entropy(logits: Array, targets: Array, weights: Array, count: Array) -> Float[Array, ""]:
    each = optax.sigmoid_binary_cross_entropy(logits, targets.astype(float))
    return (weights * each).sum() / jnp.maximum(count, 1)


def losses(logits: Logits, example: Example, false_alarm_weight: float = 0.1) -> Losses:
    """The mean losses of one example, in which padding has no part. For a batch, use `vmap`.

    `false_alarm_weight` is the paper's epsilon: a false alarm counts so much less in L_r.
    """
    (omega, mu), (graph, true_detection, same_object) = logits, example
    expect("example.graph.reach", graph.reach, (None, None))
    expect("logits.true_detection", omega, true_detection.shape)
    expect("logits.same_object", mu, same_object.shape)
    measured, pairs = graph.measurements.valid, graph.reach > 0
    balance = measured * jnp.where(true_detection, 1, false_alarm_weight)
    # Where mu* corrects BP's odds, those have to be right among however many objects.
    count = pairs.sum() if graph.model_based is None else measured.sum()
    return Losses(
        rejection=_cross_entropy(omega, true_detection, balance, measured.sum()),
        association=_cross_entropy(mu, same_object, pairs, count),
    )
