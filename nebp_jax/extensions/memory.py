"""The features that an object keeps of its past measurements, and the learned track score.

The GNN reads this memory as part of each object's features. A small network, the `Scorer`, turns a
summary of it into the track score.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nebp_jax.bp.core import Assignment
from nebp_jax.extensions.records import RUNNING_GAIN, Gains
from nebp_jax.extensions.relative import GnnPass, pair_features, relative_motion, seen_from_ego
from nebp_jax.nn import features
from nebp_jax.nn.features import columns, metre
from nebp_jax.nn.gnn import NetworkConfig
from nebp_jax.system.models import logit, position_variance
from nebp_jax.system.types import Box, History, Objects, Scan

_MISFITS = (0, 5, 7)
"""The columns of `pair_features` that are remembered: distance, agreement of the headings' axes,
and change of length."""


def memory_size(context_size: int, cameras: bool) -> int:
    """Returns how many features each object keeps of its past measurements in `Objects.memory`.

    `context_size` is the number of features that describe a measurement's neighbours, and `cameras`
    says whether camera features are kept too.
    """
    return 2 * (3 + context_size + len(_MISFITS) + cameras * features.CAMERA_FEATURES)


def history_features(history: History) -> Float[Array, "N 5"]:
    """Returns each object's age, hits, misses, hit rate and mean score, scaled for a network."""
    counts = jnp.log1p(jnp.minimum(columns(history.age, history.hits, history.misses), 40))
    hit_rate = jnp.minimum(history.hits / (history.age + 1e-6), 1)
    return columns(counts / 2, hit_rate, logit(history.score) / 2)


def log_spread(objects: Objects) -> Float[Array, " N"]:
    """Returns the log variance of each object's position, scaled for a network."""
    return jnp.log(position_variance(objects) / metre(objects.box) ** 2 + 0.01) / 3


def recalled(previous: Objects, predicted: Objects) -> Float[Array, "I recalled"]:
    """Collects the GNN's features of each object's past.

    Args:
        previous: The I objects as they were after the previous scan.
        predicted: The I objects, predicted to the time of the scan.

    Returns:
        Each object's `history_features`, predicted `log_spread` and running means, `[I, recalled]`.
    """
    means, _ = jnp.split(previous.memory, 2, axis=1)
    return columns(history_features(previous.history), log_spread(predicted), means)


def remember(
    before: Objects, after: Objects, scan: Scan, gnn: GnnPass, assignment: Assignment, gains: Gains
) -> Float[Array, "I+J memory"]:
    """Updates the features that each object keeps of its past measurements, for the networks.

    They are the measurements' scores, the GNN's log odds that they were real, the scores of their
    neighbours, and how they differed from the prediction. Each is kept as a running mean and as its
    latest value.

    Args:
        before: The I objects, predicted to the time of the scan.
        after: The I updated legacy objects, followed by the J new ones.
        scan: The current scan, with J measurement slots.
        gnn: The GNN's input and output for this scan.
        assignment: The probabilities that each legacy object gave each measurement, if it exists.
        gains: How much this scan counts for each legacy object.

    Returns:
        The new `Objects.memory` of `after`, `[I + J, memory]`.
    """
    measurements = scan.measurements
    log_odds = jax.lax.stop_gradient(gnn.logits.true_detection)
    verdict = jax.nn.sigmoid(log_odds), jnp.tanh(log_odds / 6)
    by_measurement = columns(measurements.score, *verdict, measurements.context)
    by_measurement = jnp.where(measurements.valid[:, None], by_measurement, 0)
    expected = assignment.share @ by_measurement
    misfit = pair_features(before, scan, gnn.graph.gate)[..., _MISFITS]
    misfit *= gnn.graph.gate.of_pairs(assignment.share)[..., None]
    current = columns(expected, misfit.sum(1))

    # The memory has two halves, the means and the latest values. Each ends with camera features.
    halves = before.memory.reshape(len(current), 2, -1).swapaxes(0, 1)
    (mean, latest), of_cameras = jnp.split(halves, [current.shape[1]], axis=2)
    mean += gains.running[:, None] * (current - assignment.detected[:, None] * mean)
    latest = current + gains.kept[:, None] * latest
    of_new = jnp.pad(by_measurement, ((0, 0), (0, len(_MISFITS))))
    mean, latest = jnp.vstack([mean, of_new]), jnp.vstack([latest, of_new])
    if "camera" not in after.sensors:
        return columns(mean, latest)
    mean_sighting, latest_sighting = _remember_sightings(before, after, scan, *of_cameras)
    return columns(mean, mean_sighting, latest, latest_sighting)


def _remember_sightings(
    predicted: Objects, updated: Objects, scan: Scan, mean: Array, latest: Array
) -> tuple[Float[Array, "I+J features"], Float[Array, "I+J features"]]:
    """Returns the new running `mean` and `latest` value of each object's camera features.

    They follow every scan, because cameras show an object whether it was detected or not.
    """
    now, first = jnp.split(features.camera_features(updated.sensors["camera"]), [len(mean)])
    age = updated.history.age[: len(mean), None]
    passed = jnp.minimum(age - predicted.history.age[:, None], 1)
    mean += passed * jnp.maximum(1 / (age + 1e-6), RUNNING_GAIN) * (now - mean)
    return jnp.vstack([mean, first]), jnp.vstack([jnp.where(scan.since > 0, now, latest), first])


def _rivals(
    state: Float[Array, "N 4"], box: Box, score: Float[Array, " N"]
) -> list[Float[Array, " N"]]:
    """Returns the best `score` of another object near each object, within each of three radii."""
    x, y = state[:, 0], state[:, 1]
    squared = ((x[:, None] - x) ** 2 + (y[:, None] - y) ** 2) / metre(box) ** 2
    others = 1.5 * score[:, None] * (1 - jnp.eye(len(score)))
    return [(others * jnp.maximum(1 - squared / r**2, 0) ** 2).max(0) for r in (1.4, 3.5, 9.0)]


def summarize(
    config: NetworkConfig, classes: int, objects: Objects, score: Array, scan: Scan
) -> Float[Array, "N summary"]:
    """Collects the features from which a network, the `Scorer`, computes each track's score.

    Args:
        config: The settings of the networks.
        classes: The number of classes that the networks tell apart.
        objects: The N objects after the update.
        score: Their model-based track scores, `[N]`.
        scan: The current scan, with J measurement slots.

    Returns:
        The features, `[N, summary]`. The first column is `score`.
    """
    state, box = objects.belief.mean, objects.box
    shape = seen_from_ego(state, box, scan) if config.relative_geometry else box
    return columns(
        score,
        features.class_of(objects.history, classes),
        objects.existence,
        logit(objects.existence) / 5,
        log_spread(objects),
        history_features(objects.history),
        relative_motion(state, box, scan),
        features.box_features(shape, scan) * ("box" in config.features),
        objects.memory,
        *_rivals(state, box, score * (objects.existence > 0)),
    )


class Scorer(nn.Module):
    """A network that maps an object's features from `summarize` to the log odds that it is real.

    Untrained, it ranks objects as the model-based track score does.
    """

    @nn.compact
    def __call__(self, summary: Float[Array, "N summary"]) -> Float[Array, " N"]:
        centred = summary - self.param("centre", nn.initializers.zeros, summary.shape[-1:])
        inputs = jnp.concatenate([centred, nn.leaky_relu(nn.Dense(8)(centred))], -1)
        correction = nn.Dense(1, kernel_init=nn.initializers.zeros)(inputs)[..., 0]
        return self.param("slope", nn.initializers.constant(4.0), ()) * centred[..., 0] + correction


def as_score(log_odds: Float[Array, " N"]) -> Float[Array, " N"]:
    """Converts the `Scorer`'s `log_odds` to a track score in (0, 1), with even odds at a half.

    The curve is so flat that a track's mean score adds up the evidence of its frames.
    """
    return nn.sigmoid(log_odds / 4)
