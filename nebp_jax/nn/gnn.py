"""The bipartite GNN of the paper's "Statement of the NEBP for MOT Algorithm".

It maps a `Graph` of objects and measurements to `Logits`. `NetworkConfig` holds its settings.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nebp_jax.bp.gating import Gate
from nebp_jax.bp.trees import Leaf, join
from nebp_jax.nn.features import ENCODERS, BoxEncoder, Mlp

ENCODED = "encoded "
"""A shape whose name starts so holds what the encoder of that source gives for it."""


@dataclasses.dataclass(frozen=True)
class NetworkConfig:
    features: tuple[str, ...] = ("box",)
    """Sources of shape features: any of box, vector, camera, lidar and bev; or none."""
    hidden_size: int = 16
    """Width of every hidden layer, message, motion feature and shape feature."""
    gnn_rounds: int = 1
    """Rounds of GNN message passing, the paper's P."""
    neighbours: int = 4
    """Each object has edges to this many of its likeliest measurements; 0 for all."""
    rejection: bool = True
    """Reject false alarms with omega."""
    matching: str = "odds"
    """How mu enters association: add (the paper), odds (it scales the pair's odds) or off."""
    relative_geometry: bool = True
    """Edges see how a box differs from an object, and nodes see nothing that depends on north."""
    context: bool = True
    """Measurements see the scores of the other detections around them."""
    memory: bool = True
    """Objects remember their measurements, and a network gives the track score from that."""
    pair_cues: bool = True
    """Edges see whether the two fall on one image box, and the cosine of vectors or patches."""


class Nodes(NamedTuple):
    """One side of the graph: the objects, or the measurements."""

    valid: Bool[Array, " N"]
    """False for padding."""
    motion: Float[Array, "N motion"]
    """The input of g_motion. It is as wide on both sides."""
    shapes: dict[str, Array]
    """The input [N, ...] of g_shape, by the name of its source."""
    alone: Float[Array, " N"]
    """beta_s(0) of an object, or xi_s(0) of a measurement."""


class Graph(NamedTuple):
    """All that a GNN sees of one class in one scan. In the paper's graph, K = J."""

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
    """For `extensions/relative.py`: a little probability, and BP's log odds with it."""


class Logits(NamedTuple):
    """All that a GNN says of a graph."""

    true_detection: Float[Array, " J"]
    """omega*, the log odds that a measurement is no false alarm."""
    same_object: Float[Array, "I K"]
    """mu*, the log odds that the object and the measurement of an edge belong together."""


class Gnn(nn.Module):
    """The paper's networks: they map a `Graph` to `Logits`. The defaults are the paper's sizes.

    The edge network g_e is linear before and after its one activation. So nodes are projected
    once and added on each edge, and messages are summed before the output layer. Both are exact.
    """

    hidden_size: int = 128
    rounds: int = 3
    encoder: nn.Module | None = None
    """The user's own encoder for the source `vector`, in place of `VectorEncoder`."""
    usual_neighbours: float = 30
    """A node sums about so many messages, so untrained ones start that much smaller."""

    @nn.compact
    def __call__(self, graph: Graph) -> Logits:
        objects, measurements, gate = graph.objects, graph.measurements, graph.gate
        size, count = self.hidden_size, len(objects.valid)
        motion, shapes = join(objects, measurements)[1:3]
        motion = Mlp(size, size, name="motion")(motion)
        shape = sum(map(self._encoded, shapes, shapes.values()), jnp.zeros_like(motion))
        nodes = jnp.concatenate([motion, shape], -1)

        scale = self.usual_neighbours**-2
        start_small = nn.initializers.variance_scaling(scale, "fan_in", "truncated_normal")
        from_object = nn.Dense(size, use_bias=False, name="edge_object")
        from_measurement = nn.Dense(size, name="edge_measurement")
        from_edge = nn.Dense(size, use_bias=False, name="edge_pair")(graph.edges)
        per_message = self.param("edge_message", nn.initializers.normal(0.5), (size,))
        edge_output = nn.Dense(size, use_bias=False, kernel_init=start_small, name="edge_output")
        edge_bias = self.param("edge_output_bias", nn.initializers.zeros, (size,))
        node_network = Mlp(size, 2 * size, name="node")

        def at_objects(messages: Array) -> Array:
            return jnp.einsum("ik,ikn->in", graph.reach, messages)

        def at_measurements(messages: Array) -> Array:
            return gate.sum_by_measurement(graph.reach, messages, len(measurements.valid))

        def update(nodes: Array, side: Nodes, add_up: Callable[..., Array], sent: Array) -> Array:
            received = edge_output(add_up(sent)) + add_up(jnp.ones_like(sent[..., :1])) * edge_bias
            return node_network(jnp.concatenate([nodes, received, side.alone[:, None]], -1))

        of_objects, of_measurements = nodes[:count], nodes[count:]
        for _ in range(self.rounds):
            shared = from_object(of_objects)[:, None] + from_edge
            shared += gate.of_measurements(from_measurement(of_measurements))
            to_measurement = nn.leaky_relu(shared + graph.to_measurement[..., None] * per_message)
            to_object = nn.leaky_relu(shared + graph.to_object[..., None] * per_message)
            # Apart, so that the objects' last update, which nothing reads, is never computed.
            of_objects = update(of_objects, objects, at_objects, to_object)
            of_measurements = update(of_measurements, measurements, at_measurements, to_measurement)

        # g_d reads the messages of g_e, so its first layer folds into the last one of g_e.
        match_input = nn.Dense(size, name="match_input")
        offset = match_input(edge_bias)
        folded: Any = self.get_variable("derived", "folded")  # Tracking works it out only once.
        folded = fold(self.variables["params"]) if folded is None else folded
        match_hidden = nn.leaky_relu(to_object @ folded + offset)
        match_output = nn.Dense(1, kernel_init=nn.initializers.zeros, name="match_output")
        match = match_output(match_hidden)[..., 0]
        # Given BP's log odds, the network corrects those, so that untrained it follows BP.
        start = -3.0 if graph.model_based is None else graph.model_based
        return Logits(Mlp(size, 1, name="rejection")(of_measurements)[:, 0], start + match)

    def _encoded(self, source: str, inputs: Array) -> Float[Array, "N hidden_size"]:
        """One source's term of g_shape. A source that we do not know gets an MLP."""
        if source.startswith(ENCODED):
            return inputs
        if source == "vector" and self.encoder is not None:
            return nn.Dense(self.hidden_size, name="encoded")(self.encoder(inputs.astype(float)))
        return ENCODERS.get(source, BoxEncoder)(self.hidden_size, name=source)(inputs)


def fold(params: Any) -> Float[Array, "hidden_size hidden_size"]:
    """The product of the last linear layer of g_e and the first of g_d."""
    return params["edge_output"]["kernel"] @ params["match_input"]["kernel"]
