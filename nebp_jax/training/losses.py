"""The losses of sec:loss, for one class at one time step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Bool, Float

from nebp_jax.nn.config import NetworkConfig
from nebp_jax.nn.gnn import Gnn, Graph, Scorer

LOSS_NAMES = ("rejection", "association", "score")


class Example(NamedTuple):
    graph: Graph
    true_detection: Bool[Array, " J"]
    """omega^gt."""
    same_object: Float[Array, "I J"]
    """mu^gt."""
    summary: Float[Array, "I+J summary"] | None
    scored: Bool[Array, " I+J"]
    """Which objects the score is learned on."""
    true_object: Bool[Array, " I+J"]


def _cross_entropy(logits: Array, targets: Array, weights: Array, count: Array) -> Float[Array, ""]:
    losses = optax.sigmoid_binary_cross_entropy(logits, targets.astype(float))
    return (weights * losses).sum() / jnp.maximum(count, 1)


def losses(
    config: NetworkConfig, false_alarm_weight: float, weights: dict[str, Any], example: Example
) -> Float[Array, "3"]:
    """eq:loss_omega, eq:loss_mu, and the cross-entropy of the track score."""
    graph = example.graph
    logits = Gnn(config).apply({"params": weights["gnn"]}, graph)
    measured = graph.measurements.valid
    balance = measured * jnp.where(example.true_detection, 1, false_alarm_weight)
    rejection = _cross_entropy(
        logits.true_detection, example.true_detection, balance, measured.sum()
    )
    pairs = graph.objects.valid[:, None] & measured
    # Odds have to be right for each measurement, among however many objects.
    count = measured.sum() if config.matching == "odds" else pairs.sum()
    association = _cross_entropy(logits.same_object, example.same_object, pairs, count)
    score = jnp.zeros(())
    if config.memory:
        quality = Scorer().apply({"params": weights["scorer"]}, example.summary)
        score = _cross_entropy(quality, example.true_object, example.scored, example.scored.sum())
    return jnp.stack([rejection, association, score])
