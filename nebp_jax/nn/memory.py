"""What an object remembers of its measurements, and the summary from which it is scored."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nebp_jax.bp.gating import Gate
from nebp_jax.bp.records import Gains, Origin
from nebp_jax.bp.sensing import logit
from nebp_jax.bp.types import Objects, Scan
from nebp_jax.nn.config import NetworkConfig
from nebp_jax.nn.gnn import Logits
from nebp_jax.nn.graph import (
    box_features,
    class_of,
    columns,
    history_features,
    pair_features,
    relative_motion,
)

_MISFITS = (0, 5, 7)
"""The pair features that are remembered: distance, agreement of axes, and change of length."""


def memory_size(context_size: int) -> int:
    return 2 * (3 + context_size + len(_MISFITS))


def remember(
    predicted: Objects, scan: Scan, gate: Gate, logits: Logits, origin: Origin, gains: Gains
) -> Float[Array, "I+J memory"]:
    """`Objects.memory`, for legacy objects followed by new ones."""
    measurements = scan.measurements
    belief = jax.lax.stop_gradient(logits.true_detection)
    own = columns(
        measurements.score, jax.nn.sigmoid(belief), jnp.tanh(belief / 6), measurements.context
    )
    own = jnp.where(measurements.valid[:, None], own, 0)
    misfit = pair_features(predicted, scan, gate)[..., _MISFITS]
    found = columns(origin.share @ own, (gate.of_pairs(origin.share)[..., None] * misfit).sum(1))
    mean, latest = jnp.split(predicted.memory, 2, axis=1)
    mean += gains.running[:, None] * (found - origin.detected[:, None] * mean)
    first = jnp.pad(own, ((0, 0), (0, len(_MISFITS))))
    return jnp.block([[mean, found + gains.kept[:, None] * latest], [first, first]])


def _rivals(state: Float[Array, "N 4"], score: Float[Array, " N"]) -> list[Float[Array, " N"]]:
    """The best score of another object, at each of some distances."""
    x, y = state[:, 0], state[:, 1]
    squared = (x[:, None] - x) ** 2 + (y[:, None] - y) ** 2
    others = 1.5 * score[:, None] * (1 - jnp.eye(len(score)))
    return [(others * jnp.maximum(1 - squared / r**2, 0) ** 2).max(0) for r in (1.4, 3.5, 9.0)]


def summarize(
    config: NetworkConfig, classes: int, objects: Objects, score: Array, scan: Scan
) -> Float[Array, "N summary"]:
    """The input of the `Scorer`, for updated objects and their model-based `score`."""
    state, covariance = objects.belief.mean, objects.belief.covariance
    return columns(
        score,
        class_of(objects.history, classes),
        objects.existence,
        logit(objects.existence) / 5,
        jnp.log(covariance[:, 0, 0] + covariance[:, 1, 1] + 0.01) / 3,
        history_features(objects.history),
        relative_motion(state, objects.box, scan),
        box_features(config, state, objects.box, scan) * ("box" in config.features),
        objects.memory,
        *_rivals(state, score * (objects.existence > 0)),
    )


class Scorer(nn.Module):
    """The log odds that a box is right. Untrained, it ranks as the model-based score does."""

    @nn.compact
    def __call__(self, summary: Float[Array, "N summary"]) -> Float[Array, " N"]:
        centred = summary - self.param("centre", nn.initializers.zeros, summary.shape[-1:])
        inputs = jnp.concatenate([centred, nn.leaky_relu(nn.Dense(8)(centred))], -1)
        correction = nn.Dense(1, kernel_init=nn.initializers.zeros)(inputs)[..., 0]
        return self.param("slope", nn.initializers.constant(4.0), ()) * centred[..., 0] + correction


def as_score(log_odds: Float[Array, " N"]) -> Float[Array, " N"]:
    """In (0, 1), with even odds at a half. So flat that a track's mean score adds up evidence."""
    return nn.sigmoid(log_odds / 4)
