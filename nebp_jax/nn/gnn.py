"""The bipartite GNN of the paper's "Statement of the NEBP for MOT Algorithm"."""

from collections.abc import Callable
from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from nebp_jax.bp.gating import Gate
from nebp_jax.bp.trees import Leaf
from nebp_jax.nn.config import NetworkConfig
from nebp_jax.nn.encoders import ENCODERS
from nebp_jax.nn.layers import Mlp

_USUAL_NEIGHBOURS = 30


class Nodes(NamedTuple):
    """One side of the graph: its `graph.Features`, and one of BP's weights."""

    valid: Bool[Array, " N"]
    motion: Float[Array, "N motion"]
    shapes: dict[str, Array]
    alone: Float[Array, " N"]
    """beta_s(0) of an object, or xi_s(0) of a measurement."""


class Graph(NamedTuple):
    """All that the GNN sees."""

    objects: Nodes
    measurements: Nodes
    gate: Gate
    """Which K measurements each object has edges to."""
    edges: Float[Array, "I K edge"]
    """In the paper, beta_s(j) alone. Extensions append more."""
    to_measurement: Float[Array, "I K"]
    to_object: Float[Array, "I K"]
    """These two are BP's messages: phi, compressed by a logarithm, and nu."""
    reach: Float[Array, "I K"]
    """The weight of each edge in the sums over neighbours; zero for padding."""
    slack: Float[Leaf, "I K"] = None
    model_based: Float[Leaf, "I K"] = None
    """These two are for `extensions/odds.py`: a little probability, and BP's log odds with it."""


class Logits(NamedTuple):
    true_detection: Float[Array, " J"]
    """omega*."""
    same_object: Float[Array, "I K"]
    """mu*."""


class Gnn(nn.Module):
    """Maps a graph to omega* and mu*.

    The edge network g_e is linear before and after its one activation. So nodes are projected
    once and added on each edge, and messages are summed before the output layer. Both are exact.
    """

    config: NetworkConfig
    encoder: nn.Module | None = None
    """The user's own encoder for the source `vector`, in place of `VectorEncoder`."""

    @nn.compact
    def __call__(self, graph: Graph) -> Logits:
        size, count = self.config.hidden_size, len(graph.objects.valid)
        sides = graph.objects, graph.measurements
        motion = Mlp(size, size, name="motion")(jnp.concatenate([side.motion for side in sides]))
        shape = jnp.zeros_like(motion)
        for name in self.config.features:
            inputs = jnp.concatenate([side.shapes[name] for side in sides])
            if name == "vector" and self.encoder is not None:
                shape += nn.Dense(size, name="encoded")(self.encoder(inputs.astype(float)))
            else:
                shape += ENCODERS[name](size, name=name)(inputs)
        nodes = jnp.concatenate([motion, shape], -1)

        # In the paper's graph a node sums the messages of all others, so these must start small.
        share = 1 if self.config.relative_geometry else 1 / _USUAL_NEIGHBOURS
        start_small = nn.initializers.variance_scaling(share**2, "fan_in", "truncated_normal")
        from_object = nn.Dense(size, use_bias=False, name="edge_object")
        from_measurement = nn.Dense(size, name="edge_measurement")
        from_edge = nn.Dense(size, use_bias=False, name="edge_pair")(graph.edges)
        per_message = self.param("edge_message", nn.initializers.normal(0.5), (size,))
        edge_output = nn.Dense(size, use_bias=False, kernel_init=start_small, name="edge_output")
        edge_bias = self.param("edge_output_bias", nn.initializers.zeros, (size,))
        node_network = Mlp(size, 2 * size, name="node")
        reach = graph.reach[..., None]
        gate, measurements = graph.gate, len(graph.measurements.valid)

        def at_objects(messages: Array) -> Array:
            return (reach.swapaxes(1, 2) @ messages)[:, 0]

        def at_measurements(messages: Array) -> Array:
            return gate.sum_by_measurement(reach * messages, measurements)

        def updated(nodes: Array, side: Nodes, add_up: Callable[..., Array], sent: Array) -> Array:
            received = edge_output(add_up(sent)) + add_up(jnp.ones_like(reach)) * edge_bias
            return node_network(jnp.concatenate([nodes, received, side.alone[:, None]], -1))

        of_objects, of_measurements = nodes[:count], nodes[count:]
        for _ in range(self.config.gnn_rounds):
            shared = from_object(of_objects)[:, None] + from_edge
            shared += gate.of_measurements(from_measurement(of_measurements))
            to_measurement = nn.leaky_relu(shared + graph.to_measurement[..., None] * per_message)
            to_object = nn.leaky_relu(shared + graph.to_object[..., None] * per_message)
            # Apart, so that the objects' last update, which nothing reads, is never computed.
            of_objects = updated(of_objects, graph.objects, at_objects, to_object)
            of_measurements = updated(
                of_measurements, graph.measurements, at_measurements, to_measurement
            )

        # The first layer of g_d, folded into the output layer of g_e.
        match_input = nn.Dense(size, name="match_input")
        offset = match_input(edge_bias)
        folded = match_input(edge_output(jnp.eye(size)) + edge_bias) - offset
        match_hidden = nn.leaky_relu(to_object @ folded + offset)
        match_output = nn.Dense(1, kernel_init=nn.initializers.zeros, name="match_output")
        start = jnp.asarray(-3.0)
        if self.config.matching == "odds":  # The network corrects BP, so untrained it follows BP.
            start = graph.model_based
        return Logits(
            true_detection=Mlp(size, 1, name="rejection")(of_measurements)[:, 0],
            same_object=start + match_output(match_hidden)[..., 0],
        )
