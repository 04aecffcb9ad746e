"""What an object remembers of its measurements, and the summary from which it is scored."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nebp_jax.bp.core import Assignment
from nebp_jax.bp.gating import Gate
from nebp_jax.extensions.records import RUNNING_GAIN, Gains
from nebp_jax.extensions.relative import pair_features, relative_motion, seen_from_ego
from nebp_jax.nn.features import (
    CAMERA_FEATURES,
    box_features,
    camera_features,
    class_of,
    columns,
    metre,
)
from nebp_jax.nn.gnn import Logits, NetworkConfig
from nebp_jax.system.models import logit
from nebp_jax.system.types import Box, History, Objects, Scan

_MISFITS = (0, 5, 7)
"""The pair features that are remembered: distance, agreement of axes, and change of length."""


def memory_size(context_size: int, cameras: bool) -> int:
    return 2 * (3 + context_size + len(_MISFITS) + cameras * CAMERA_FEATURES)


def history_features(history: History) -> Float[Array, "N 5"]:
    counts = jnp.log1p(jnp.minimum(columns(history.age, history.hits, history.misses), 40))
    return columns(
        counts / 2, jnp.minimum(history.hits / (history.age + 1e-6), 1), logit(history.score) / 2
    )


def log_spread(objects: Objects) -> Float[Array, " N"]:
    P = objects.belief.covariance
    return jnp.log((P[:, 0, 0] + P[:, 1, 1]) / metre(objects.box) ** 2 + 0.01) / 3


def recalled(previous: Objects, predicted: Objects) -> Float[Array, "I recalled"]:
    """What the GNN is told of each object's past."""
    means, _ = jnp.split(previous.memory, 2, axis=1)
    return columns(history_features(previous.history), log_spread(predicted), means)


def remember(
    predicted: Objects,
    updated: Objects,
    scan: Scan,
    gate: Gate,
    logits: Logits,
    assignment: Assignment,
    gains: Gains,
) -> Float[Array, "I+J memory"]:
    """`Objects.memory` for `updated`: legacy objects, followed by new ones."""
    measurements = scan.measurements
    belief = jax.lax.stop_gradient(logits.true_detection)
    own = columns(
        measurements.score, jax.nn.sigmoid(belief), jnp.tanh(belief / 6), measurements.context
    )
    own = jnp.where(measurements.valid[:, None], own, 0)
    misfit = pair_features(predicted, scan, gate)[..., _MISFITS]
    found = columns(
        assignment.share @ own, (gate.of_pairs(assignment.share)[..., None] * misfit).sum(1)
    )
    halves = predicted.memory.reshape(len(found), 2, -1).swapaxes(0, 1)
    (mean, latest), of_cameras = jnp.split(halves, [found.shape[1]], axis=2)
    mean += gains.running[:, None] * (found - assignment.detected[:, None] * mean)
    first = jnp.pad(own, ((0, 0), (0, len(_MISFITS))))
    latest = found + gains.kept[:, None] * latest
    mean, latest = jnp.vstack([mean, first]), jnp.vstack([latest, first])
    if "camera" not in updated.sensors:
        return columns(mean, latest)
    mean_sighting, latest_sighting = _remember_sightings(predicted, updated, scan, *of_cameras)
    return columns(mean, mean_sighting, latest, latest_sighting)


def _remember_sightings(
    predicted: Objects, updated: Objects, scan: Scan, mean: Array, latest: Array
) -> tuple[Float[Array, "I+J features"], Float[Array, "I+J features"]]:
    """Cameras have something to say of an object whether it was detected or not."""
    now, first = jnp.split(camera_features(updated.sensors["camera"]), [len(mean)])
    age = updated.history.age[: len(mean), None]
    passed = jnp.minimum(age - predicted.history.age[:, None], 1)
    mean += passed * jnp.maximum(1 / (age + 1e-6), RUNNING_GAIN) * (now - mean)
    return jnp.vstack([mean, first]), jnp.vstack([jnp.where(scan.since > 0, now, latest), first])


def _rivals(
    state: Float[Array, "N 4"], box: Box, score: Float[Array, " N"]
) -> list[Float[Array, " N"]]:
    """The best score of another object, at each of some distances."""
    x, y = state[:, 0], state[:, 1]
    squared = ((x[:, None] - x) ** 2 + (y[:, None] - y) ** 2) / metre(box) ** 2
    others = 1.5 * score[:, None] * (1 - jnp.eye(len(score)))
    return [(others * jnp.maximum(1 - squared / r**2, 0) ** 2).max(0) for r in (1.4, 3.5, 9.0)]


def summarize(
    config: NetworkConfig, classes: int, objects: Objects, score: Array, scan: Scan
) -> Float[Array, "N summary"]:
    """The input of the `Scorer`, for updated objects and their model-based `score`."""
    state, box = objects.belief.mean, objects.box
    shape = seen_from_ego(state, box, scan) if config.relative_geometry else box
    return columns(
        score,
        class_of(objects.history, classes),
        objects.existence,
        logit(objects.existence) / 5,
        log_spread(objects),
        history_features(objects.history),
        relative_motion(state, box, scan),
        box_features(shape, scan) * ("box" in config.features),
        objects.memory,
        *_rivals(state, box, score * (objects.existence > 0)),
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
