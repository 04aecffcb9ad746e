"""The two stages in which the networks take part. A model without them passes through."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nebp_jax.bp.association import Association, Weights, associate_from
from nebp_jax.bp.stages import Origin, track_score
from nebp_jax.bp.types import Frame, Objects
from nebp_jax.method.model import Model
from nebp_jax.nn.enhancement import apply_logits
from nebp_jax.nn.gnn import Gnn, Graph, Logits
from nebp_jax.nn.graph import ClassInput, build_graph
from nebp_jax.nn.layers import forward
from nebp_jax.nn.memory import Scorer, as_score, remember, summarize


class GnnPass(NamedTuple):
    """What the GNN saw, and what it said."""

    graph: Graph
    logits: Logits


def class_input(model: Model, label: Array | int) -> ClassInput:
    one_hot = jax.nn.one_hot(label, len(model.classes))
    return ClassInput(one_hot, jnp.asarray(model.knows_velocity, float))


def enhance(
    model: Model,
    label: Array | int,
    previous: Objects,
    predicted: Objects,
    frame: Frame,
    weights: Weights,
    association: Association,
) -> tuple[Association, GnnPass | None]:
    """Runs the GNN on BP's messages, and BP again on the weights that it has enhanced."""
    if model.weights is None:
        return association, None
    config, calibration = model.config.network, model.parameters_of(label).calibration
    known = class_input(model, label)
    graph = build_graph(config, known, previous, predicted, frame, weights, association)
    logits = forward(Gnn(config), model.weights["gnn"], graph)
    enhanced = apply_logits(config, calibration, weights, graph, logits)
    return associate_from(enhanced, association.to_object), GnnPass(graph, logits)


def score(
    model: Model,
    label: Array | int,
    predicted: Objects,
    objects: Objects,
    frame: Frame,
    association: Association,
    origin: Origin,
    gnn: GnnPass | None,
) -> tuple[Objects, Float[Array, " I+J"], Float[Array, "I+J summary"] | None]:
    """`objects` with this frame in their memory, their scores, and what the `Scorer` saw.

    Without memory, the score is the paper's.
    """
    config, calibration = model.config.network, model.parameters_of(label).calibration
    model_based = track_score(calibration, objects, frame.measurements, association)
    if gnn is None or not config.memory:
        return objects, model_based, None
    assert model.weights is not None
    latest, memory = remember(predicted, frame, gnn.graph.gate, gnn.logits, origin)
    objects = objects._replace(memory=memory)
    summary = summarize(config, class_input(model, label), objects, latest, model_based, frame)
    return objects, as_score(forward(Scorer(), model.weights["scorer"], summary)), summary
