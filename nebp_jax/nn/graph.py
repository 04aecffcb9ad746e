"""The GNN's input (the paper's "GNN Topology and BP Message Enhancement"), from plain arrays."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from nebp_jax.bp.association import Association, Weights
from nebp_jax.bp.gating import Gate
from nebp_jax.bp.trees import with_slots
from nebp_jax.nn.gnn import Graph, Nodes


class Features(NamedTuple):
    """What is known of the objects, or of the measurements, before association."""

    valid: Bool[Array, " N"]
    motion: Float[Array, "N motion"]
    """The input of g_motion."""
    shapes: dict[str, Array]
    """The input [N, ...] of each encoder of g_shape, by its name."""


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
