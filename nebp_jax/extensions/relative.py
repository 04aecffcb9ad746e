"""Extends the GNN's graph: it sees how boxes differ, and corrects BP's odds of each pair."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from nebp_jax.bp.association import Association, Weights
from nebp_jax.bp.gating import Gate
from nebp_jax.bp.linalg import norm
from nebp_jax.nn.enhancement import normalized
from nebp_jax.nn.features import columns, log_size, metre, position_from_ego
from nebp_jax.nn.gnn import Graph, Logits
from nebp_jax.system.parameters import Calibration
from nebp_jax.system.types import Box, Measurements, Objects, Scan


def along_across(vector: Float[Array, "*n 2"], axis: Float[Array, "*n 2"]) -> tuple[Array, Array]:
    x, y, cos, sin = vector[..., 0], vector[..., 1], axis[..., 0], axis[..., 1]
    return x * cos + y * sin, y * cos - x * sin


def squash(value: Array) -> Array:
    """Linear near zero, logarithmic far from it."""
    return jnp.sign(value) * jnp.log1p(jnp.abs(value))


def relative_motion(state: Array, box: Box, scan: Scan) -> Float[Array, "N 4"]:
    """Range, speed, and velocity along and across the heading."""
    velocity = state[:, 2:] / metre(box)[:, None]
    along, across = along_across(velocity, box.heading)
    speeds = map(squash, (norm(velocity), along, jnp.abs(across)))
    return columns(jnp.minimum(norm(position_from_ego(state, scan)) / 25, 4) - 1, *speeds)


def seen_from_ego(state: Float[Array, "N 4"], box: Box, scan: Scan) -> Box:
    """The box with its heading along and across the line of sight, without signs."""
    sight = position_from_ego(state, scan)
    heading = along_across(box.heading, sight / norm(sight)[:, None])
    return box._replace(heading=jnp.abs(columns(*heading)))


def closeness(predicted: Objects, measurements: Measurements) -> Float[Array, "I J"]:
    """A weight for each pair that is 1 at no distance, and a quarter at 4 m."""
    offset = measurements.value[:, :2] - predicted.belief.mean[:, None, :2]
    near = 4 * metre(predicted.box)[:, None]
    return 1 / (1 + (offset[..., 0] ** 2 + offset[..., 1] ** 2) / near**2) ** 2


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


def relative_graph(graph: Graph, predicted: Objects, scan: Scan, association: Association) -> Graph:
    """Turns the paper's graph into the relative one.

    Edges also get BP's log odds and probability of the pair, and `pair_features`. So that no input
    grows with the size of a crowd, p(b_j = 0) stands in for xi_j(0) / C_v, and the sums over
    neighbours are weighted by `closeness`.
    """
    gate = graph.gate
    log_odds = jnp.log(graph.edges[..., 0] / graph.objects.alone[:, None] + 1e-6)
    added = log_odds / 5, gate.of_pairs(association.paired), pair_features(predicted, scan, gate)
    return graph._replace(
        measurements=graph.measurements._replace(alone=association.unclaimed),
        edges=jnp.dstack([graph.edges, *added]),
        reach=graph.reach * gate.of_pairs(closeness(predicted, scan.measurements)),
    )


# With `matching="odds"`, mu* corrects BP's log odds of a pair. An untrained GNN is then BP.

_SLACK = 0.01


def slack(
    r: Float[Array, " I"], closeness: Float[Array, "I J"], scan_fraction: Array | float
) -> Float[Array, "I J"]:
    """A little probability for near pairs, so the GNN can match what the motion model rules out."""
    return _SLACK * scan_fraction * closeness * r[:, None] ** 2


def with_model_based_odds(
    graph: Graph, association: Association, slack: Float[Array, "I J"]
) -> Graph:
    """The graph with BP's log odds of each edge, from which mu* starts."""
    p, slack = graph.gate.of_pairs(association.paired), graph.gate.of_pairs(slack)
    return graph._replace(slack=slack, model_based=jnp.log((p + slack + 1e-20) / (1 + _SLACK - p)))


def odds_mu(
    graph: Graph,
    logits: Logits,
    weights: Weights,
    calibration: Calibration,
    rare: Float[Array, "I J"] | float,
) -> Float[Array, "I J"]:
    """The mu that takes a pair from BP's log odds l to mu*, where omega is 1.

    beta + mu = exp(mu* - l) (beta + slack), but no less than the `rare` share of beta
    """
    (miss, beta, birth), gate = normalized(weights), graph.gate
    slack = graph.slack * miss[:, None] * gate.of_measurements(1 + birth)
    gain = jnp.exp(jnp.clip(logits.same_object - graph.model_based, -15, 15))
    weight = calibration.mu_weight
    corrected = gate.overlay(gain**weight * (gate.of_pairs(beta) + weight * slack), beta)
    return jnp.maximum(corrected, calibration.rare_floor * rare * beta) - beta
