"""Turns objects, measurements and BP's messages into inputs of order one for the GNN."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nebp_jax.bp.association import Association, Weights
from nebp_jax.bp.gating import Gate, best_of_each
from nebp_jax.bp.linalg import norm
from nebp_jax.bp.sensing import logit
from nebp_jax.bp.types import Box, History, Objects, Scan
from nebp_jax.nn.config import NetworkConfig
from nebp_jax.nn.gnn import Graph, Nodes
from nebp_jax.nn.sightings import same_match

_SLACK = 0.01
_TYPICAL_POSITION = (25.0, 0.0)
"""Where an object is taken to be when nobody knows where the sensor is."""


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


def log_size(box: Box) -> Float[Array, "N 3"]:
    return jnp.log(box.size + 0.1)


def position_from_ego(state: Float[Array, "N 4"], scan: Scan) -> Float[Array, "N 2"]:
    return jnp.where(scan.has_ego, state[:, :2], jnp.array(_TYPICAL_POSITION))


def relative_motion(state: Array, box: Box, scan: Scan) -> Float[Array, "N 4"]:
    """Range, speed, and velocity along and across the heading."""
    along, across = along_across(state[:, 2:], box.heading)
    speeds = map(squash, (norm(state[:, 2:]), along, jnp.abs(across)))
    return columns(jnp.minimum(norm(position_from_ego(state, scan)) / 25, 4) - 1, *speeds)


def box_features(config: NetworkConfig, state: Array, box: Box, scan: Scan) -> Float[Array, "N 6"]:
    heading = box.heading
    if config.relative_geometry:
        sight = position_from_ego(state, scan)
        heading = jnp.abs(columns(*along_across(heading, sight / norm(sight)[:, None])))
    return columns(log_size(box) - 0.5, jnp.tanh(box.height / 3) * scan.has_ego, heading)


def history_features(history: History) -> Float[Array, "N 5"]:
    counts = jnp.log1p(jnp.minimum(columns(history.age, history.hits, history.misses), 40))
    return columns(
        counts / 2, jnp.minimum(history.hits / (history.age + 1e-6), 1), logit(history.score) / 2
    )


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
    offset = position - predicted.belief.mean[:, None, :2]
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


def build_graph(
    config: NetworkConfig,
    classes: int,
    knows_velocity: bool,
    previous: Objects,
    predicted: Objects,
    scan: Scan,
    weights: Weights,
    association: Association,
) -> Graph:
    """The GNN's input, from the first run of BP. Unless it `knows_velocity`, that is hidden."""
    measurements, alive = scan.measurements, previous.existence > 0

    def nodes(valid: Array, state: Array, box: Box, sensors: dict, *more: Array) -> Nodes:
        *details, alone = more
        motion = columns(position_from_ego(state, scan) / 50, state[:, 2:] / 10)  # eq:feat_motion
        if config.relative_geometry:
            motion = relative_motion(state, box, scan)
        motion = columns(motion, *details)
        shapes = {"box": box_features(config, state, box, scan), **sensors}
        return Nodes(valid, motion, {name: shapes[name] for name in config.features}, alone)

    of_objects, of_measurements = columns(previous.existence), columns(measurements.score)
    if config.memory:
        means, _ = jnp.split(previous.memory, 2, axis=1)
        variance = predicted.belief.covariance
        spread = jnp.log(variance[:, 0, 0] + variance[:, 1, 1] + 0.01) / 3
        of_objects = columns(of_objects, history_features(previous.history), spread, means)
    if config.context:
        of_measurements = columns(
            of_measurements, logit(measurements.score) / 2, measurements.context
        )
    if config.memory or config.context:  # One network reads both sides: give each its own inputs.
        widths = of_objects.shape[1], of_measurements.shape[1]
        of_objects = columns(of_objects, jnp.zeros((len(of_objects), widths[1])))
        of_measurements = columns(jnp.zeros((len(of_measurements), widths[0])), of_measurements)

    of_objects = columns(class_of(previous.history, classes), of_objects)
    of_measurements = columns(jax.nn.one_hot(measurements.label, classes), of_measurements)

    offset = measurements.value[:, :2] - predicted.belief.mean[:, None, :2]
    valid = alive[:, None] & measurements.valid
    closeness = valid / (1 + (offset[..., 0] ** 2 + offset[..., 1] ** 2) / 16) ** 2
    slack = _SLACK * closeness * previous.existence[:, None] ** 2
    gate = best_of_each(association.paired + slack, config.neighbours)
    pair, paired, slack = map(gate.of_pairs, (weights.pair, association.paired, slack))

    normalizer = weights.miss + weights.pair.sum(1)  # C_q
    edges = (pair / normalizer[:, None])[..., None]
    if config.relative_geometry:
        from_bp = jnp.stack([jnp.log(pair / weights.miss[:, None] + 1e-6) / 5, paired], -1)
        edges = jnp.concatenate([edges, from_bp, pair_features(predicted, scan, gate)], -1)
        if "camera" in config.features:
            edges = jnp.dstack([edges, same_match(predicted, measurements, gate)])

    value = measurements.value * jnp.where(jnp.arange(4) < 2, 1, knows_velocity)
    unclaimed = (1 + weights.birth) / (1 + weights.birth + alive.sum())  # xi(0) / C_v
    if config.relative_geometry:
        unclaimed = association.unclaimed
    state = previous.belief.mean
    return Graph(
        nodes(alive, state, previous.box, previous.sensors, of_objects, weights.miss / normalizer),
        nodes(
            measurements.valid,
            value,
            measurements.box,
            measurements.sensors,
            of_measurements,
            unclaimed,
        ),
        gate,
        edges,
        to_measurement=jnp.log1p(gate.of_pairs(association.to_measurement)) / 5,
        to_object=gate.of_pairs(association.to_object),
        # Weighed by closeness, a crowd does not swamp the sums.
        reach=gate.of_pairs(closeness if config.relative_geometry else valid.astype(float)),
        slack=slack,
        model_based=jnp.log((paired + slack + 1e-20) / (1 + _SLACK - paired)),
    )
