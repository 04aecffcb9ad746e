"""The stages in which the networks take part. A model without them passes through."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nebp_jax.bp.association import Association, Weights, associate_from
from nebp_jax.bp.parameters import Parameters
from nebp_jax.bp.records import Origin, gains_of
from nebp_jax.bp.stages import Likelihood, track_score
from nebp_jax.bp.trees import Tree
from nebp_jax.bp.types import Objects, Scan
from nebp_jax.method.model import Model
from nebp_jax.nn.enhancement import apply_logits
from nebp_jax.nn.gnn import Gnn, Graph, Logits
from nebp_jax.nn.graph import build_graph
from nebp_jax.nn.layers import forward
from nebp_jax.nn.memory import Scorer, as_score, remember, summarize
from nebp_jax.nn.noise import NoiseNetwork, noise_inputs
from nebp_jax.nn.sightings import is_seen


class GnnPass(NamedTuple):
    """What the GNN saw, and what it said."""

    graph: Graph
    logits: Logits


def _if_known(model: Model, label: Array | int, neural: Tree, plain: Tree) -> Tree:
    """A class that the networks have not seen does without them."""
    if not model.added_classes:
        return neural
    return jax.tree.map(partial(jnp.where, label < model.network_classes), neural, plain)


def enhance(
    model: Model,
    label: Array | int,
    parameters: Parameters,
    previous: Objects,
    predicted: Objects,
    scan: Scan,
    weights: Weights,
    likelihood: Likelihood,
    association: Association,
) -> tuple[Association, GnnPass | None]:
    """Runs the GNN on BP's messages, and BP again on the weights that it has enhanced."""
    if model.weights is None:
        return association, None
    config, calibration = model.config.network, parameters.calibration
    trained_with = model.network_classes, model.knows_velocity
    graph = build_graph(config, *trained_with, previous, predicted, scan, weights, association)
    logits = forward(Gnn(config), model.weights["gnn"], graph)
    enhanced = apply_logits(config, calibration, weights, graph, logits, likelihood.rare)
    enhanced = _if_known(model, label, enhanced, weights)
    return associate_from(enhanced, association.to_object), GnnPass(graph, logits)


def detection_noise(
    model: Model, label: Array | int, parameters: Parameters, gnn: GnnPass | None
) -> Float[Array, "J 2"] | None:
    """Each measurement's `position_noise`, if the model was trained through BP."""
    if gnn is None or model.weights is None or "noise" not in model.weights:
        return None
    factors = forward(NoiseNetwork(), model.weights["noise"], noise_inputs(*gnn))
    return parameters.sensor.position_noise * _if_known(model, label, factors, jnp.ones(2))


def keep_seen(model: Model, objects: Objects) -> Objects:
    """An object that a camera sees is not given up, however long it has been missed."""
    if not model.uses_cameras:
        return objects
    due = jnp.where(is_seen(objects), jnp.maximum(objects.history.due, 1e-3), objects.history.due)
    return objects._replace(history=objects.history._replace(due=due))


def score(
    model: Model,
    label: Array | int,
    parameters: Parameters,
    predicted: Objects,
    objects: Objects,
    scan: Scan,
    origin: Origin,
    gnn: GnnPass | None,
) -> tuple[Objects, Float[Array, " I+J"], Float[Array, "I+J summary"] | None]:
    """`objects` with this scan in their memory, their scores, and what the `Scorer` saw.

    Without memory, the score is the paper's.
    """
    config, calibration = model.config.network, parameters.calibration
    model_based = track_score(calibration, objects, len(predicted.existence))
    if gnn is None or not config.memory:
        return objects, model_based, None
    assert model.weights is not None
    gains = gains_of(parameters, predicted.history, scan, origin)
    memory = remember(predicted, objects, scan, gnn.graph.gate, gnn.logits, origin, gains)
    objects = objects._replace(memory=memory)
    summary = summarize(config, model.network_classes, objects, model_based, scan)
    scores = as_score(forward(Scorer(), model.weights["scorer"], summary))
    return objects, _if_known(model, label, scores, model_based), summary
