"""The paper's losses ("Loss Function and Training"), for one class at one time step."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Bool, Float

from nebp_jax.bp.shapes import expect
from nebp_jax.bp.trees import Leaf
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
