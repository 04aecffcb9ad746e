"""Turns objects, measurements and BP's messages into inputs of order one for the GNN."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from nebp_jax.bp.association import Association, Weights
from nebp_jax.bp.gating import Gate, best_of_each
from nebp_jax.bp.linalg import norm
from nebp_jax.extensions.appearance import similarity
from nebp_jax.nn.config import NetworkConfig
from nebp_jax.nn.gnn import Graph, Nodes
from nebp_jax.nn.sightings import same_match
from nebp_jax.system.sensing import logit
from nebp_jax.system.types import Box, History, Measurements, Objects, Scan

_SLACK = 0.01
_TYPICAL_POSITION = (25.0, 0.0)
"""Where an object is taken to be when nobody knows where the sensor is."""


def normalized(weights: Weights) -> Weights:
    """With each object's weights divided by their sum, the paper's C_q."""
    total = weights.miss + weights.pair.sum(1)
    return weights._replace(miss=weights.miss / total, pair=weights.pair / total[:, None])


def class_of(history: History, classes: int) -> Float[Array, "N classes"]:
    """The likeliest, one-hot."""
    return jax.nn.one_hot(history.votes.argmax(1), classes)


def columns(*parts: Array) -> Float[Array, "N columns"]:
    """Joins vectors [N] and matrices [N, k] side by side."""
    return jnp.column_stack(parts).astype(float)


def along_across(vector: Float[Array, "*n 2"], axis: Float[Array, "*n 2"]) -> tuple[Array, Array]:
    x, y, cos, sin = vector[..., 0], vector[..., 1], axis[..., 0], axis[..., 1]
    return x * cos + y * sin, y * cos - x * sin


def squash(value: Array) -> Array:
    """Linear near zero, logarithmic far from it."""
    return jnp.sign(value) * jnp.log1p(jnp.abs(value))


def metre(box: Box) -> Float[Array, " N"]:
    """What stands for one: in an image, the pixels by which its box would be a person's."""
    return jnp.where(box.in_image, box.scale / 1.7, 1)


def log_size(box: Box) -> Float[Array, "N 3"]:
    """In an image, the height comes twice, so that it is the last in any box."""
    is_stand_in = box.in_image[:, None] & (np.arange(3) == 2)
    return jnp.log(jnp.where(is_stand_in, box.size[:, 1:2], box.size) + 0.1)


def position_from_ego(state: Float[Array, "N 4"], scan: Scan) -> Float[Array, "N 2"]:
    return jnp.where(scan.has_ego, state[:, :2], jnp.array(_TYPICAL_POSITION))


def relative_motion(state: Array, box: Box, scan: Scan) -> Float[Array, "N 4"]:
    """Range, speed, and velocity along and across the heading."""
    velocity = state[:, 2:] / metre(box)[:, None]
    along, across = along_across(velocity, box.heading)
    speeds = map(squash, (norm(velocity), along, jnp.abs(across)))
    return columns(jnp.minimum(norm(position_from_ego(state, scan)) / 25, 4) - 1, *speeds)


def box_features(config: NetworkConfig, state: Array, box: Box, scan: Scan) -> Float[Array, "N 6"]:
    heading = box.heading
    if config.relative_geometry:
        sight = position_from_ego(state, scan)
        heading = jnp.abs(columns(*along_across(heading, sight / norm(sight)[:, None])))
    size = log_size(box) - jnp.log(metre(box))[:, None]
    return columns(size - 0.5, jnp.tanh(box.height / 3) * scan.has_ego, heading)


def history_features(history: History) -> Float[Array, "N 5"]:
    counts = jnp.log1p(jnp.minimum(columns(history.age, history.hits, history.misses), 40))
    return columns(
        counts / 2, jnp.minimum(history.hits / (history.age + 1e-6), 1), logit(history.score) / 2
    )


def log_spread(objects: Objects) -> Float[Array, " N"]:
    P = objects.belief.covariance
    return jnp.log((P[:, 0, 0] + P[:, 1, 1]) / metre(objects.box) ** 2 + 0.01) / 3


def pair_features(predicted: Objects, scan: Scan, gate: Gate) -> Float[Array, "I K 9"]:
    """How each measurement in the gate differs from its predicted object."""
    measurements, own = scan.measurements, predicted.box
    position, height, size, other_heading = map(
        gate.of_measurements,
        (
            measurements.value[:, :2],
            measurements.box.height,
            log_size(measurements.box),
            measurements.box.heading,
        ),
    )
    offset = (position - predicted.belief.mean[:, None, :2]) / metre(own)[:, None, None]
    along, across = along_across(offset, own.heading[:, None])
    cos, _ = along_across(other_heading, own.heading[:, None])
    resized = 3 * jnp.abs(size - log_size(own)[:, None])
    return jnp.stack(
        [
            jnp.log1p(norm(offset)),
            squash(along),
            jnp.log1p(2 * jnp.abs(across)),
            jnp.log1p(2 * jnp.abs(along_across(offset, other_heading)[1])),
            cos,
            cos**2,
            jnp.log1p(3 * jnp.abs(height - own.height[:, None])),
            resized[..., 0],
            resized[..., 2],
        ],
        -1,
    )


def _details(
    config: NetworkConfig, previous: Objects, predicted: Objects, measurements: Measurements
) -> tuple[Float[Array, "I details"], Float[Array, "J details"]]:
    """In the paper, an object's existence and a measurement's score."""
    ours, theirs = columns(previous.existence), columns(measurements.score)
    if config.memory:
        means, _ = jnp.split(previous.memory, 2, axis=1)
        ours = columns(ours, history_features(previous.history), log_spread(predicted), means)
    if config.context:
        theirs = columns(theirs, logit(measurements.score) / 2, measurements.context)
    if not (config.memory or config.context):
        return ours, theirs
    # One network reads both sides, so each gets columns of its own.
    after, before = theirs.shape[1], ours.shape[1]
    return jnp.pad(ours, ((0, 0), (0, after))), jnp.pad(theirs, ((0, 0), (before, 0)))


def _features(
    config: NetworkConfig, scan: Scan, state: Array, side: Objects | Measurements, *details: Array
) -> tuple[Float[Array, "N motion"], dict[str, Array]]:
    """The inputs of g_motion and of g_shape ("Feature Extraction")."""
    motion = columns(
        position_from_ego(state, scan) / 50, state[:, 2:] / (10 * metre(side.box)[:, None])
    )
    if config.relative_geometry:
        motion = relative_motion(state, side.box, scan)
    shapes = {"box": box_features(config, state, side.box, scan), **side.sensors}
    return columns(motion, *details), {name: shapes[name] for name in config.features}


def _edges(
    config: NetworkConfig, predicted: Objects, scan: Scan, gate: Gate, weights: Weights, p: Array
) -> Float[Array, "I K edge"]:
    """In the paper, beta_i(j) / C_q alone. `p` is BP's probability of each pair in the gate."""
    pair = gate.of_pairs(weights.pair)
    edges = [pair]
    if config.relative_geometry:
        log_odds = jnp.log(pair / weights.miss[:, None] + 1e-6)
        edges += [log_odds / 5, p, pair_features(predicted, scan, gate)]
    if config.pair_cues and "camera" in config.features:
        edges.append(same_match(predicted, scan.measurements, gate))
    for source in ("vector", "bev"):
        if config.pair_cues and source in config.features:
            edges.append(4 * gate.of_pairs(similarity(predicted, scan.measurements, source)))
    return jnp.dstack(edges)


def build_graph(
    config: NetworkConfig,
    classes: int,
    knows_velocity: bool,
    previous: Objects,
    predicted: Objects,
    scan: Scan,
    weights: Weights,
    association: Association,
    look: Array | float = 1,
) -> Graph:
    """The GNN's input, from the first run of BP ("GNN Topology and BP Message Enhancement").

    An object's node gets its features and beta_i(0) / C_q, and a measurement's gets its features
    and xi_j(0) / C_v. An edge gets beta_i(j) / C_q and the messages phi_ij and nu_ji.
    Unless the network `knows_velocity`, a measured one is hidden from it. A scan that is only
    a share of a `look` gets only that share of slack.
    """
    found, alive, weights = scan.measurements, previous.existence > 0, normalized(weights)
    x, z = previous.belief.mean, found.value * jnp.where(jnp.arange(4) < 2, 1, knows_velocity)
    ours, theirs = _details(config, previous, predicted, found)
    of_objects = _features(config, scan, x, previous, class_of(previous.history, classes), ours)
    of_found = _features(config, scan, z, found, jax.nn.one_hot(found.label, classes), theirs)

    valid, offset = alive[:, None] & found.valid, z[:, :2] - predicted.belief.mean[:, None, :2]
    near = 4 * metre(predicted.box)[:, None]
    closeness = valid / (1 + (offset[..., 0] ** 2 + offset[..., 1] ** 2) / near**2) ** 2
    slack = _SLACK * look * closeness * previous.existence[:, None] ** 2
    gate = best_of_each(association.paired + slack, config.neighbours)
    p, slack = gate.of_pairs(association.paired), gate.of_pairs(slack)

    unclaimed, reach = (1 + weights.birth) / (1 + weights.birth + alive.sum()), valid.astype(float)
    if config.relative_geometry:  # Neither of these grows with the size of a crowd.
        unclaimed, reach = association.unclaimed, closeness
    return Graph(
        objects=Nodes(alive, *of_objects, weights.miss),
        measurements=Nodes(found.valid, *of_found, unclaimed),
        gate=gate,
        edges=_edges(config, predicted, scan, gate, weights, p),
        to_measurement=jnp.log1p(gate.of_pairs(association.to_measurement)) / 5,
        to_object=gate.of_pairs(association.to_object),
        reach=gate.of_pairs(reach),
        slack=slack,
        model_based=jnp.log((p + slack + 1e-20) / (1 + _SLACK - p)),
    )
