"""The link between BP and the GNN (the paper's "GNN Topology and BP Message Enhancement").

The messages of a first run of BP become the GNN's graph. The GNN's outputs then correct the
association weights for a second run: omega scales down a likely false alarm, and mu favours a pair
whose shapes match.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nebp_jax.bp.association import Association, Weights
from nebp_jax.bp.gating import Gate, Pairs, PerMeasurement
from nebp_jax.bp.trees import expect, with_slots
from nebp_jax.nn.gnn import Graph, Logits, NetworkConfig, Nodes
from nebp_jax.system.parameters import Calibration


class Features(NamedTuple):
    """The network inputs of all objects, or of all measurements, that do not depend on association.

    Args:
        valid: Whether each slot holds an object or measurement, and is not padding, `[N]`.
        motion: The input of the paper's g_motion, `[N, any]`.
        shapes: The inputs of the paper's g_shape, each `[N, ...]`, by the name of their source.
    """

    valid: Bool[Array, " N"]
    motion: Float[Array, "N motion"]
    shapes: dict[str, Array]


# From BP's messages to the graph.


def normalized(weights: Weights) -> Weights:
    """Rescales association `weights` so that each object's miss and pair weights sum to 1.

    The divisor is the paper's C_q.
    """
    total = weights.miss + weights.pair.sum(1)
    return weights._replace(miss=weights.miss / total, pair=weights.pair / total[:, None])


def build_graph(
    objects: Features,
    measurements: Features,
    weights: Weights,
    association: Association,
    gate: Gate,
) -> Graph:
    """Builds the GNN's input graph from the first run of belief propagation, as in the paper.

    An object's node gets its features and beta_i(0) / C_q. A measurement's node gets its features
    and xi_j(0) / C_v. An edge gets beta_i(j) / C_q and the messages phi_ij and nu_ji. Since phi
    spans many orders of magnitude, it is given as log(1 + phi) / 5.

    Args:
        objects: The features of the objects.
        measurements: The features of the measurements.
        weights: The association weights of the first run.
        association: The result of that run.
        gate: The pairs that get an edge. In the paper, all pairs do.

    Returns:
        The input of the GNN.
    """
    miss, pair, birth = normalized(weights)
    C_v = 1 + birth + objects.valid.sum()
    return Graph(
        objects=Nodes(*objects, miss),
        measurements=Nodes(*measurements, (1 + birth) / C_v),
        gate=gate,
        edges=gate.of_pairs(pair)[..., None],
        to_measurement=jnp.log1p(gate.of_pairs(association.to_measurement)) / 5,
        to_object=gate.of_pairs(association.to_object),
        reach=gate.of_pairs(objects.valid[:, None] & measurements.valid).astype(float),
    )


def resized(graph: Graph, objects: int, measurements: int) -> Graph:
    """Changes the amount of padding at the end of a graph.

    Args:
        graph: A graph that has an edge for every pair, or a stack of such graphs.
        objects: The new number of object slots.
        measurements: The new number of measurement slots.

    Returns:
        The graph with slots cut off, or with empty slots appended.
    """
    axis = graph.reach.ndim - 2
    object_nodes = with_slots(graph.objects, axis, objects)
    measurement_nodes = with_slots(graph.measurements, axis, measurements)
    edges = with_slots(graph[3:], axis, objects, measurements)
    return Graph(object_nodes, measurement_nodes, graph.gate, *edges)


# From the GNN's output to the enhanced weights.


def calibrated(logits: PerMeasurement, temperature: Array, bias: Array) -> PerMeasurement:
    """Computes omega = sigmoid(T (omega* - delta)), as in the paper's "Calibration".

    Args:
        logits: omega*, the GNN's log odds that each measurement is no false alarm, `[J]`.
        temperature: T. An infinite value gives an exact step from 0 to 1.
        bias: delta, the logit at which omega is one half.

    Returns:
        The factors omega, from 0 to 1, `[J]`.
    """
    exact = jnp.isinf(temperature) | jnp.isinf(bias)
    scaled = jnp.where(exact, 1, temperature) * (logits - jnp.where(exact, 0, bias))
    return jnp.where(exact, logits >= bias, jax.nn.sigmoid(scaled))


def enhance(weights: Weights, omega: PerMeasurement, mu: Pairs) -> Weights:
    """Corrects the association weights by omega and mu, for the second run of BP.

    These are the enhanced messages of the paper's "GNN Topology and BP Message Enhancement". With
    C_i the sum of beta_i(a) over the miss and all measurements:

        beta_i(0) <- beta_i(0) / C_i
        beta_i(j) <- omega_j beta_i(j) / C_i + mu_ij, but no less than 0
        c_j       <- omega_j c_j

    Args:
        weights: The association weights of I objects and J measurements.
        omega: The factor by which each measurement's weights are scaled, `[J]`. It is 0 for a sure
            false alarm, and 1 for no correction.
        mu: The amount added to each pair's normalised weight, `[I, J]`. It must be zero wherever
            the object's or the measurement's slot is empty.

    Returns:
        The enhanced weights, which `associate` takes.

    Raises:
        ValueError: If the shape of `omega` or `mu` does not fit the weights.
    """
    objects, measurements = expect("weights.pair", weights.pair, (None, None))
    expect("omega", omega, (measurements,))
    expect("mu", mu, (objects, measurements))
    miss, pair, birth = normalized(weights)
    pair = omega * pair + mu
    return Weights(miss, jnp.where(pair < 0, 0, pair), omega * birth)


def omega_of(config: NetworkConfig, calibration: Calibration, logits: Logits) -> PerMeasurement:
    """Turns the GNN's output into omega, the factor that scales down each likely false alarm.

    Args:
        config: The settings of the networks. Without `rejection`, omega is 1.
        calibration: The temperature and the bias of the sigmoid.
        logits: The GNN's output.

    Returns:
        The factor of each measurement, `[J]`.
    """
    if not config.rejection:
        return jnp.ones_like(logits.true_detection)
    return calibrated(logits.true_detection, calibration.temperature, calibration.bias)


def added_mu(graph: Graph, logits: Logits, weights: Weights, calibration: Calibration) -> Pairs:
    """Computes mu, the GNN's addition to each pair's association weight: `mu_weight` * ReLU(mu*).

    Args:
        graph: The GNN's input.
        logits: The GNN's output.
        weights: The association weights, which only give the shape of the result.
        calibration: The parameters that hold `mu_weight`.

    Returns:
        The amount to add to each pair's weight, `[I, J]`. It is 0 for a pair without an edge.
    """
    mu = calibration.mu_weight * jax.nn.relu(logits.same_object) * (graph.reach > 0)
    return graph.gate.overlay(mu, jnp.zeros_like(weights.pair))
