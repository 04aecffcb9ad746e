"""Between BP and the GNN (the paper's "GNN Topology and BP Message Enhancement").

BP's messages become the GNN's graph, and the GNN's output enhances the association weights.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nebp_jax.bp.association import Association, Weights
from nebp_jax.bp.gating import Gate
from nebp_jax.bp.trees import expect, with_slots
from nebp_jax.nn.gnn import Graph, Logits, NetworkConfig, Nodes
from nebp_jax.system.parameters import Calibration


class Features(NamedTuple):
    """What is known of the objects, or of the measurements, before association."""

    valid: Bool[Array, " N"]
    motion: Float[Array, "N motion"]
    """The input of g_motion."""
    shapes: dict[str, Array]
    """The input [N, ...] of each encoder of g_shape, by its name."""


# From BP's messages to the graph.


def normalized(weights: Weights) -> Weights:
    """`weights` with each object's entries divided by their sum, the paper's C_q."""
    total = weights.miss + weights.pair.sum(1)
    return weights._replace(miss=weights.miss / total, pair=weights.pair / total[:, None])


def build_graph(
    objects: Features,
    measurements: Features,
    weights: Weights,
    association: Association,
    gate: Gate,
) -> Graph:
    """The paper's graph, from the first run of BP. The paper's `gate` holds all pairs.

    An object's node gets its features and beta_i(0) / C_q, and a measurement's gets its features
    and xi_j(0) / C_v. An edge gets beta_i(j) / C_q and the messages phi_ij and nu_ji. Since phi
    spans many orders of magnitude, it comes as log(1 + phi) / 5.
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
    """A graph of all pairs, or a stack of them, with more or less padding at the end."""
    axis = graph.reach.ndim - 2
    return Graph(
        with_slots(graph.objects, axis, objects),
        with_slots(graph.measurements, axis, measurements),
        graph.gate,
        *with_slots(graph[3:], axis, objects, measurements),
    )


# From the GNN's output to the enhanced weights.


def calibrated(logits: Float[Array, " J"], temperature: Array, bias: Array) -> Float[Array, " J"]:
    """omega = sigmoid(T (omega* - delta)). An infinite temperature gives an exact step."""
    exact = jnp.isinf(temperature) | jnp.isinf(bias)
    scaled = jnp.where(exact, 1, temperature) * (logits - jnp.where(exact, 0, bias))
    return jnp.where(exact, logits >= bias, jax.nn.sigmoid(scaled))


def enhance(weights: Weights, omega: Float[Array, " J"], mu: Float[Array, "I J"]) -> Weights:
    """The weights for the second run of BP. `mu` must be zero wherever a slot is empty.

    With C_i the sum of beta_i(a) over all a:

    beta_i(0) <- beta_i(0) / C_i
    beta_i(j) <- omega_j beta_i(j) / C_i + mu_ij, but no less than 0
    c_j       <- omega_j c_j
    """
    objects, measurements = expect("weights.pair", weights.pair, (None, None))
    expect("omega", omega, (measurements,))
    expect("mu", mu, (objects, measurements))
    miss, pair, birth = normalized(weights)
    pair = omega * pair + mu
    return Weights(miss, jnp.where(pair < 0, 0, pair), omega * birth)


def omega_of(config: NetworkConfig, calibration: Calibration, logits: Logits) -> Float[Array, " J"]:
    if not config.rejection:
        return jnp.ones_like(logits.true_detection)
    return calibrated(logits.true_detection, calibration.temperature, calibration.bias)


def added_mu(
    graph: Graph, logits: Logits, weights: Weights, calibration: Calibration
) -> Float[Array, "I J"]:
    """The paper's mu = ReLU(mu*), times `mu_weight`."""
    mu = calibration.mu_weight * jax.nn.relu(logits.same_object) * (graph.reach > 0)
    return graph.gate.overlay(mu, jnp.zeros_like(weights.pair))
