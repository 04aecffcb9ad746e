"""The paper's "Loss Function and Training": the pseudo ground truth, and the losses.

The pseudo ground truth says which true object each measurement and each potential object stands
for. Here an identity is the number of a true object, counted from 1, and 0 means none.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

from nebp_jax.bp.trees import Leaf, expect
from nebp_jax.nn.gnn import Graph, Logits


class Example(NamedTuple):
    """A training example: the graph of one class in one scan, and the labels that a GNN should
    give.

    In a batch, every array has a further leading axis.

    Args:
        graph: The input of the GNN.
        true_detection: The paper's omega^gt, `[J]`: whether each measurement comes from a true
            object. With `matching="odds"`, a second detection of one object counts as false.
        same_object: The paper's mu^gt, `[I, K]`: 1 if the object and the measurement of an edge
            belong together, and else 0. With `matching="odds"`, it holds BP's probability wherever
            the ground truth settles nothing.
    """

    graph: Graph
    true_detection: Bool[Leaf, " J"]
    same_object: Float[Leaf, "I K"]


class Losses(NamedTuple):
    """The GNN's two training losses: for rejecting false alarms, and for association.

    The paper minimises their sum.

    Args:
        rejection: L_r, the cross entropy of `Logits.true_detection`.
        association: L_a, the cross entropy of `Logits.same_object`.
    """

    rejection: Float[Array, ""]
    association: Float[Array, ""]


# The pseudo ground truth.


def first_of_each(group: Int[Array, " N"], priority: Float[Array, " N"]) -> Bool[Array, " N"]:
    """Marks the member of each group that has the highest priority. In a tie, the earliest wins.

    Args:
        group: The group of each item, `[N]`.
        priority: The priority of each item, `[N]`.

    Returns:
        Whether each item is the first of its group, `[N]`.
    """
    is_earlier = jnp.tri(len(group), k=-1, dtype=bool)
    beats = (priority > priority[:, None]) | (priority == priority[:, None]) & is_earlier
    return ~((group == group[:, None]) & beats).any(1)


def same_object(
    held: Int[Array, " I"], priority: Float[Array, " I"], measured: Int[Array, " J"]
) -> Bool[Array, "I J"]:
    """Computes the paper's mu^gt: which object and measurement stand for the same true object.

    Args:
        held: The identity of each legacy object, or 0, `[I]`.
        priority: The rank of each object, `[I]`. If several objects hold one identity, only the one
            with the highest priority counts.
        measured: The identity of each measurement, or 0, `[J]`.

    Returns:
        Whether each pair belongs together, `[I, J]`.
    """
    claims = (held > 0) & first_of_each(held, priority)
    return claims[:, None] & (held[:, None] == measured)


def is_settled(same: Bool[Array, "I J"]) -> Bool[Array, "I J"]:
    """Marks the pairs of object and measurement whose association the ground truth decides.

    `same` marks the true pairs. A pair is decided if its object or its measurement is in one.
    """
    return same.any(0) | same.any(1, keepdims=True)


def pass_on_identities(
    held: Int[Array, " I"], measured: Int[Array, " J"], is_near: Bool[Array, " I"]
) -> Int[Array, " I+J"]:
    """Labels each tracked object with a ground-truth identity after a scan, by the paper's rules.

    A legacy object keeps its identity while it stays near that true object. A new object gets the
    identity of its measurement, unless a legacy object still holds it.

    Args:
        held: The identity of each legacy object before the scan, or 0, `[I]`.
        measured: The identity of each measurement, or 0, `[J]`.
        is_near: Whether each legacy object is near the true object whose identity it holds, `[I]`.

    Returns:
        The identities of the legacy objects, followed by those of the new objects, `[I + J]`.
    """
    kept = held * is_near
    return jnp.concatenate([kept, measured * ~jnp.isin(measured, kept)])


def follow_identities(
    held: Int[Array, " N"], measured: Int[Array, " J"], best: Int[Array, " N"]
) -> Int[Array, " N"]:
    """Labels each tracked object with the ground-truth identity of its last real measurement.

    It does not matter how long ago that measurement was.

    This is the alternative to the paper's rules in `pass_on_identities`.

    Args:
        held: The identity of each object before the scan, or 0, `[N]`.
        measured: The identity of each measurement, or 0, `[J]`.
        best: Each object's most probable measurement, or -1 for a miss, `[N]`.

    Returns:
        The identity of each object after the scan, `[N]`.
    """
    latest = jnp.append(measured, 0)[best]
    return jnp.where(latest > 0, latest, held)


# The losses, for one class at one time step.


def _cross_entropy(logits: Array, targets: Array, weights: Array, count: Array) -> Float[Array, ""]:
    """Sums the binary cross entropies of `logits` with `weights`, and divides by `count`."""
    terms = optax.sigmoid_binary_cross_entropy(logits, targets.astype(float))
    return (weights * terms).sum() / jnp.maximum(count, 1)


def losses(logits: Logits, example: Example, false_alarm_weight: float = 0.1) -> Losses:
    """Computes the paper's two losses for one example ("Loss Function and Training").

    Padding has no part in them, and an empty example has losses of 0. For a batch, use `vmap`.

    Args:
        logits: The GNN's output for `example.graph`.
        example: The graph and its labels.
        false_alarm_weight: The paper's epsilon, the weight of a false alarm in the rejection loss,
            where a true detection has weight 1. `train` sets it to 1, unless you use `paper.cfg`.

    Returns:
        The scalars `rejection` and `association`. The first is a mean over measurements. The second
            is a mean over pairs, as in the paper, unless the graph has `model_based` odds. It is
            then a sum over pairs divided by the number of measurements.

    Raises:
        ValueError: If the example is a batch, or the logits do not have the shapes of its labels.
    """
    omega, mu = logits
    graph, true_detection, same_object = example
    expect("example.graph.reach", graph.reach, (None, None))
    expect("logits.true_detection", omega, true_detection.shape)
    expect("logits.same_object", mu, same_object.shape)
    measured = graph.measurements.valid
    pairs = graph.reach > 0
    balance = measured * jnp.where(true_detection, 1, false_alarm_weight)
    # If mu* corrects BP's odds, each measurement should weigh the same however many objects
    # compete for it. So the mean is then over measurements, and not over pairs.
    count = pairs.sum() if graph.model_based is None else measured.sum()
    rejection = _cross_entropy(omega, true_detection, balance, measured.sum())
    return Losses(rejection, association=_cross_entropy(mu, same_object, pairs, count))
