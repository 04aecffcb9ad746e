"""Two extensions of the paper's GNN: relative geometry, and matching by log odds.

With relative geometry, each edge sees how a measurement's box differs from its object's box, and no
input depends on where north is. With matching by log odds, the GNN corrects BP's log odds of each
pair, where the paper adds a term to the pair's weight.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nebp_jax.bp.association import Association, Weights
from nebp_jax.bp.gating import Gate
from nebp_jax.bp.linalg import norm
from nebp_jax.nn.enhancement import normalized
from nebp_jax.nn.features import columns, log_size, metre, position_from_ego
from nebp_jax.nn.gnn import Graph, Logits
from nebp_jax.system.parameters import Calibration
from nebp_jax.system.types import Box, Measurements, Objects, PerObject, PerPair, Scan


class GnnPass(NamedTuple):
    """The input and the output of one run of the GNN.

    Args:
        graph: The graph that the GNN was given.
        logits: The GNN's raw outputs omega* and mu*.
    """

    graph: Graph
    logits: Logits


def along_across(vector: Float[Array, "*n 2"], axis: Float[Array, "*n 2"]) -> tuple[Array, Array]:
    """Returns the components of each `vector` along a unit `axis`, and to the left of that axis."""
    x, y = vector[..., 0], vector[..., 1]
    cos, sin = axis[..., 0], axis[..., 1]
    return x * cos + y * sin, y * cos - x * sin


def squash(value: Array) -> Array:
    """Compresses a `value` with a function that is linear near zero and logarithmic far from it."""
    return jnp.sign(value) * jnp.log1p(jnp.abs(value))


def relative_motion(state: Array, box: Box, scan: Scan) -> Float[Array, "N 4"]:
    """Computes motion features that do not depend on the direction of the axes.

    Args:
        state: The x, y, vx and vy of N objects or measurements, `[N, 4]`.
        box: Their boxes.
        scan: The current scan, which says whether there is an ego vehicle.

    Returns:
        The scaled range, speed, and velocity along and across the heading, `[N, 4]`.
    """
    velocity = state[:, 2:] / metre(box)[:, None]
    along, across = along_across(velocity, box.heading)
    speeds = map(squash, (norm(velocity), along, jnp.abs(across)))
    return columns(jnp.minimum(norm(position_from_ego(state, scan)) / 25, 4) - 1, *speeds)


def seen_from_ego(state: Float[Array, "N 4"], box: Box, scan: Scan) -> Box:
    """Expresses the headings of boxes relative to the line of sight from the ego vehicle.

    Args:
        state: The x, y, vx and vy of N objects or measurements, `[N, 4]`.
        box: Their boxes.
        scan: The current scan, which says whether there is an ego vehicle.

    Returns:
        The boxes, with the absolute components of each heading along and across the line of sight.
    """
    sight = position_from_ego(state, scan)
    heading = along_across(box.heading, sight / norm(sight)[:, None])
    return box._replace(heading=jnp.abs(columns(*heading)))


def closeness(predicted: Objects, measurements: Measurements) -> PerPair:
    """Returns a weight for each pair that falls with distance: 1 at 0 m, and 0.25 at 4 m."""
    offset = measurements.value[:, :2] - predicted.belief.mean[:, None, :2]
    near = 4 * metre(predicted.box)[:, None]
    return 1 / (1 + (offset[..., 0] ** 2 + offset[..., 1] ** 2) / near**2) ** 2


def pair_features(predicted: Objects, scan: Scan, gate: Gate) -> Float[Array, "I K 9"]:
    """Describes how each measurement in an object's gate differs from that object.

    Args:
        predicted: The I objects, predicted to the time of the scan.
        scan: The current scan, which says whether there is an ego vehicle.
        gate: The K measurements to which each object has an edge in the GNN's graph.

    Returns:
        Nine compressed features for each edge, `[I, K, 9]`. They are the distance; the offset along
        and across the object's heading; the offset across the measurement's heading; the cosine
        between the headings, and its square; and the differences in z, in log length and in log
        height.
    """
    box, measured = predicted.box, scan.measurements.box
    position = gate.of_measurements(scan.measurements.value[:, :2])
    measured_heading = gate.of_measurements(measured.heading)
    offset = (position - predicted.belief.mean[:, None, :2]) / metre(box)[:, None, None]
    along, across = along_across(offset, box.heading[:, None])
    cos, _ = along_across(measured_heading, box.heading[:, None])
    resized = 3 * jnp.abs(gate.of_measurements(log_size(measured)) - log_size(box)[:, None])
    distance = jnp.log1p(norm(offset))
    _, across_measured = along_across(offset, measured_heading)
    sideways = [jnp.log1p(2 * jnp.abs(side)) for side in (across, across_measured)]
    rise = gate.of_measurements(measured.height) - box.height[:, None]
    of_box = cos, cos**2, jnp.log1p(3 * jnp.abs(rise)), resized[..., 0], resized[..., 2]
    return jnp.stack([distance, squash(along), *sideways, *of_box], -1)


def relative_graph(graph: Graph, predicted: Objects, scan: Scan, association: Association) -> Graph:
    """Adds to the GNN's input graph how each measurement's box differs from each object's box.

    Edges also get BP's log odds and probability of the pair, and `pair_features`. Two more changes
    keep inputs from growing with the size of a crowd: p(b_j = 0) replaces xi_j(0) / C_v, and the
    sums over neighbours are weighted by `closeness`.

    Args:
        graph: The paper's graph.
        predicted: The I objects, predicted to the time of the scan.
        scan: The current scan.
        association: The association probabilities from BP.

    Returns:
        The extended graph.
    """
    gate = graph.gate
    log_odds = jnp.log(graph.edges[..., 0] / graph.objects.alone[:, None] + 1e-6)
    added = log_odds / 5, gate.of_pairs(association.paired), pair_features(predicted, scan, gate)
    return graph._replace(
        measurements=graph.measurements._replace(alone=association.unclaimed),
        edges=jnp.dstack([graph.edges, *added]),
        reach=graph.reach * gate.of_pairs(closeness(predicted, scan.measurements)),
    )


# With `matching="odds"`, mu* corrects BP's log odds of a pair, so an untrained GNN acts as BP.

_SLACK = 0.01
"""The largest probability that `slack` adds to a pair."""


def slack(r: PerObject, closeness: PerPair, scan_fraction: Array | float) -> PerPair:
    """Computes a small extra association probability for objects and measurements near each other.

    It lets the GNN match a pair that the motion model rules out.

    Args:
        r: The existence probability of each object, `[I]`.
        closeness: The weight of each pair by its distance, `[I, J]`.
        scan_fraction: How much of a full scan this scan counts as, up to 1.

    Returns:
        The probability to add to each pair, `[I, J]`.
    """
    return _SLACK * scan_fraction * closeness * r[:, None] ** 2


def with_model_based_odds(graph: Graph, association: Association, slack: PerPair) -> Graph:
    """Adds BP's log odds of each association to the graph, so that the GNN can correct them.

    Args:
        graph: The GNN's input graph.
        association: The association probabilities from BP.
        slack: The probability that `slack` adds to each pair, `[I, J]`.

    Returns:
        The graph with its fields `slack` and `model_based` set.
    """
    p, slack = graph.gate.of_pairs(association.paired), graph.gate.of_pairs(slack)
    return graph._replace(slack=slack, model_based=jnp.log((p + slack + 1e-20) / (1 + _SLACK - p)))


def odds_mu(
    gnn: GnnPass, weights: Weights, calibration: Calibration, rare: PerPair | float
) -> PerPair:
    """Converts the GNN's log odds of each association to a term mu that is added to its weight.

    With beta the pair's normalised weight, l BP's log odds, and mu* the GNN's log odds:

        beta + mu = exp(mu* - l) (beta + slack)

    This holds where omega is 1. The sum never falls below the part of beta that is due to rare
    motion, times `Calibration.rare_floor`.

    Args:
        gnn: The GNN's input and output.
        weights: The association weights beta and xi.
        calibration: The calibration parameters of the class.
        rare: The probability for each pair that its object is manoeuvring or returning, `[I, J]`.

    Returns:
        The term mu to add to each pair's normalised weight, `[I, J]`.
    """
    miss, beta, birth = normalized(weights)
    gate = gnn.graph.gate
    slack = gnn.graph.slack * miss[:, None] * gate.of_measurements(1 + birth)
    gain = jnp.exp(jnp.clip(gnn.logits.same_object - gnn.graph.model_based, -15, 15))
    weight = calibration.mu_weight
    corrected = gate.overlay(gain**weight * (gate.of_pairs(beta) + weight * slack), beta)
    return jnp.maximum(corrected, calibration.rare_floor * rare * beta) - beta
