"""The bipartite graph neural network of the paper's "Statement of the NEBP for MOT Algorithm".

`Gnn` maps a `Graph` of objects and measurements to `Logits`. `NetworkConfig` holds the settings of
the networks.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nebp_jax.bp.gating import Gate
from nebp_jax.bp.trees import Leaf, join
from nebp_jax.nn.features import Encoder, Mlp

ENCODED = "encoded "
"""The prefix of a name in `Nodes.shapes` whose data are already the output of their encoder."""


@dataclasses.dataclass(frozen=True)
class NetworkConfig:
    """The settings that decide what the networks see, how large they are and how they act on BP."""

    features: tuple[str, ...] = ("box",)
    """The sources of shape features: any of box, vector, camera, lidar and bev, or none."""
    hidden_size: int = 16
    """The width of every hidden layer, message, motion feature and shape feature."""
    gnn_rounds: int = 1
    """The number of rounds of message passing in the GNN, the paper's P."""
    neighbours: int = 4
    """The number of an object's likeliest measurements that it has edges to; 0 for all."""
    rejection: bool = True
    """Whether the GNN scales down the weights of likely false alarms, by the paper's omega."""
    matching: str = "odds"
    """How the GNN corrects a pair: add (to its weight, as in the paper), odds (scales them) or off.
    """
    relative_geometry: bool = True
    """Whether edges see how a box differs from its object, and no input depends on north."""
    context: bool = True
    """Whether a measurement sees the scores of the other detections around it."""
    memory: bool = True
    """Whether objects keep running means of their evidence, from which a network scores tracks."""
    pair_cues: bool = True
    """Whether edges see the cosine of two vectors or patches, and if both share an image box."""


class Nodes(NamedTuple):
    """One side of a `Graph`: its I objects, or its J measurements. N stands for that number.

    Args:
        valid: Whether each slot is in use, `[N]`. It is false for padding.
        motion: The input of the paper's g_motion, `[N, any]`: the state or the measurement, the
            class, and the existence or the score. Both sides are equally wide.
        shapes: The inputs of the paper's g_shape, each `[N, ...]`, by the names in the `features`
            setting. Sensor data may be float16, so convert them.
        alone: The normalised weight of having no partner, `[N]`. For an object, it is the weight of
            a miss, beta_s(0). For a measurement, it is the weight of coming from no legacy object,
            xi_s(0).
    """

    valid: Bool[Array, " N"]
    motion: Float[Array, "N motion"]
    shapes: dict[str, Array]
    alone: Float[Array, " N"]


class Graph(NamedTuple):
    """The input of a GNN: the objects and measurements of one class in one scan, and their edges.

    There are I slots for objects and J for measurements, and each object has edges to K
    measurements. With the setting `neighbours=0`, as in the paper, K is J and column j is
    measurement j. The default is `neighbours=4`.

    I, J and K vary from call to call, and padding holds arbitrary finite numbers. So no layer's
    size may depend on them, and every sum, mean or softmax over slots must be masked by `valid` or
    `reach`. A graph may have no objects or no measurements, so divide by a count of at least 1.

    The graph of a state-space filter has all pairs as edges, and its features are
    `shapes["features"]`. For a state of n values and a measurement of m, its `motion` has n + 1 + m
    columns. An object fills the first n + 1 with the asinh of its predicted mean, and its predicted
    existence. A measurement fills the last m with the asinh of `z`.

    Args:
        objects: The object nodes, with the fields `valid`, `motion`, `shapes` and `alone`.
        measurements: The measurement nodes, with the same fields.
        gate: Which K measurements each object has edges to. `gate.of_measurements(values)` copies
            `[J, ...]` to the edges, and `gate.sum_by_measurement(reach, messages, J)` sums
            `[I, K, n]` back to the measurements.
        edges: The features of the edges, `[I, K, any]`. The first is the pair's normalised weight
            beta, which is all that the paper has. The settings `relative_geometry` and `pair_cues`
            add more.
        to_measurement: BP's messages from objects to measurements, as log(1 + phi) / 5, `[I, K]`.
        to_object: BP's messages nu from measurements to objects, `[I, K]`.
        reach: The weight of each edge in a sum over neighbours, `[I, K]`. It is 0 for padding.
        slack: With `matching="odds"`, a small probability that is added to BP's for each pair, so
            that the GNN can revive a pair that BP rules out, `[I, K]`. Otherwise None.
        model_based: With `matching="odds"`, the default, BP's log odds of each pair, including the
            slack, `[I, K]`. It is None otherwise, and in a state-space filter.
    """

    objects: Nodes
    measurements: Nodes
    gate: Gate
    edges: Float[Array, "I K edge"]
    to_measurement: Float[Array, "I K"]
    to_object: Float[Array, "I K"]
    reach: Float[Array, "I K"]
    slack: Float[Leaf, "I K"] = None
    model_based: Float[Leaf, "I K"] = None


class Logits(NamedTuple):
    """The output of a GNN for one `Graph`, from which the corrections omega and mu are made.

    Args:
        true_detection: omega*, the log odds that each measurement is no false alarm, `[J]`.
        same_object: mu*, the log odds that the object and the measurement of each edge belong
            together, `[I, K]`. With `matching="odds"`, return `graph.model_based` plus a
            correction, so that an untrained network follows BP. With `matching="add"`, as in the
            paper, ReLU(mu*) is added to the pair's weight, so start it below 0.
    """

    true_detection: Float[Array, " J"]
    same_object: Float[Array, "I K"]


class Gnn(nn.Module):
    """The paper's networks, as one Flax module that maps a `Graph` to `Logits`.

    The defaults are the paper's sizes. Any Flax module with the same input and output can replace
    it. Such a module may have `params` and no other variables, and gets no random key, so it cannot
    use batch norm or dropout.

    The paper's edge network g_e is linear before and after its one activation. So each node is
    projected once and added on each of its edges, and messages are summed before the output layer.
    Both save work without changing the result.

    Args:
        hidden_size: The width of every hidden layer, message, motion feature and shape feature.
        rounds: The number of rounds of message passing, the paper's P.
        encoder: Your own Flax module for the source `vector`, from `[N, length]` to `[N, any]`.
            With None, an MLP encodes the vectors.
        usual_neighbours: About how many messages a node sums. The untrained messages start smaller
            by this factor.
    """

    hidden_size: int = 128
    rounds: int = 3
    encoder: nn.Module | None = None
    usual_neighbours: float = 30

    @nn.compact
    def __call__(self, graph: Graph) -> Logits:
        objects, measurements, gate = graph[:3]
        size = self.hidden_size
        # Each node starts with its motion feature and its shape feature ("Feature Extraction").
        both = join(objects, measurements)
        motion = Mlp(size, size, name="motion")(both.motion)
        shape = sum(map(self._encoded, both.shapes, both.shapes.values()), jnp.zeros_like(motion))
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

        of_objects, of_measurements = nodes[: len(objects.valid)], nodes[len(objects.valid) :]
        for _ in range(self.rounds):
            shared = from_object(of_objects)[:, None] + from_edge
            shared += gate.of_measurements(from_measurement(of_measurements))
            to_measurement = nn.leaky_relu(shared + graph.to_measurement[..., None] * per_message)
            to_object = nn.leaky_relu(shared + graph.to_object[..., None] * per_message)
            # The sides are updated separately, so XLA can drop the objects' unused last update.
            of_objects = update(of_objects, objects, at_objects, to_object)
            of_measurements = update(of_measurements, measurements, at_measurements, to_measurement)

        # g_d, which gives mu*, reads the messages of g_e. So its first linear layer and the last
        # one of g_e fold into one matrix. Tracking computes that once, and passes it as "derived".
        match_input = nn.Dense(size, name="match_input")
        offset = match_input(edge_bias)
        folded: Any = self.get_variable("derived", "folded")
        folded = fold(self.variables["params"]) if folded is None else folded
        match_hidden = nn.leaky_relu(to_object @ folded + offset)
        match_output = nn.Dense(1, kernel_init=nn.initializers.zeros, name="match_output")
        match = match_output(match_hidden)[..., 0]
        # If the graph has BP's log odds, the output corrects them, so an untrained GNN follows BP.
        start = -3.0 if graph.model_based is None else graph.model_based
        return Logits(Mlp(size, 1, name="rejection")(of_measurements)[:, 0], start + match)

    def _encoded(self, source: str, inputs: Array) -> Float[Array, "N hidden_size"]:
        """Encodes the `inputs` of one `source` of shape data, such as "box", for each node."""
        if source.startswith(ENCODED):
            return inputs
        if source == "vector" and self.encoder is not None:
            return nn.Dense(self.hidden_size, name="encoded")(self.encoder(inputs.astype(float)))
        return Encoder(self.hidden_size, source, name=source)(inputs)


def fold(params: Any) -> Float[Array, "hidden_size hidden_size"]:
    """Multiplies the weight matrices of two consecutive linear layers of a `Gnn` into one.

    They are the last layer of the edge network g_e, and the first layer of g_d, which rates pairs.
    `params` are the `Gnn`'s parameters. Computing the product once saves work in every step.
    """
    return params["edge_output"]["kernel"] @ params["match_input"]["kernel"]
