"""The paper's losses ("Loss Function and Training"), for one class at one time step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Bool, Float

from nebp_jax.bp.trees import Leaf
from nebp_jax.nn.gnn import Gnn, Graph
from nebp_jax.nn.layers import forward

LOSS_NAMES = ("rejection", "association")


class Example(NamedTuple):
    graph: Graph
    true_detection: Bool[Leaf, " J"]
    """omega^gt."""
    same_object: Float[Leaf, "I K"]
    """mu^gt."""


def _cross_entropy(logits: Array, targets: Array, weights: Array, count: Array) -> Float[Array, ""]:
    losses = optax.sigmoid_binary_cross_entropy(logits, targets.astype(float))
    return (weights * losses).sum() / jnp.maximum(count, 1)


def losses(
    gnn: Gnn, false_alarm_weight: float, weights: dict[str, Any], example: Example
) -> Float[Array, "2"]:
    """The mean cross entropies of omega*, where false alarms weigh less, and of mu*."""
    graph = example.graph
    logits = forward(gnn, weights, graph)
    measured = graph.measurements.valid
    balance = measured * jnp.where(example.true_detection, 1, false_alarm_weight)
    rejection = _cross_entropy(
        logits.true_detection, example.true_detection, balance, measured.sum()
    )
    pairs = graph.reach > 0
    # Odds have to be right for each measurement, among however many objects.
    count = measured.sum() if gnn.config.matching == "odds" else pairs.sum()
    association = _cross_entropy(logits.same_object, example.same_object, pairs, count)
    return jnp.stack([rejection, association])
