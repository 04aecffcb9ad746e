"""Builds the graph that a model's GNN takes: the paper's, and what its extensions add to that."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nebp_jax.bp.association import Association, Weights
from nebp_jax.bp.gating import Gate, best_of_each
from nebp_jax.extensions import memory, odds, relative
from nebp_jax.extensions.appearance import similarity
from nebp_jax.method.model import Model
from nebp_jax.nn.config import NetworkConfig
from nebp_jax.nn.features import box_features, class_of, columns, motion_features
from nebp_jax.nn.gnn import Graph
from nebp_jax.nn.graph import Features, build_graph
from nebp_jax.nn.sightings import same_match
from nebp_jax.system.sensing import logit
from nebp_jax.system.types import Measurements, Objects, Scan


def graph_of(
    model: Model,
    previous: Objects,
    predicted: Objects,
    scan: Scan,
    weights: Weights,
    association: Association,
    scan_fraction: Array | float = 1,
) -> Graph:
    """The GNN's input, given the first run of BP.

    With `config.neighbours`, each object has edges only to the measurements that BP finds likeliest
    for it, or failing those, to the nearest. `scan_fraction` is below 1 for a scan that follows the
    last so closely that it does not count as a full one.
    """
    config, found = model.config.network, scan.measurements
    objects, measurements = _features(model, previous, predicted, scan)
    closeness = found.valid * relative.closeness(predicted, found)
    slack = odds.slack(previous.existence, closeness, scan_fraction)
    gate = best_of_each(association.paired + slack, config.neighbours)

    graph = build_graph(objects, measurements, weights, association, gate)
    if config.relative_geometry:
        graph = relative.relative_graph(graph, predicted, scan, association)
    if config.pair_cues:
        graph = graph._replace(
            edges=jnp.dstack([graph.edges, *_cues(config, predicted, found, gate)])
        )
    if config.matching == "odds":
        graph = odds.with_model_based_odds(graph, association, slack)
    return graph


def _features(
    model: Model, previous: Objects, predicted: Objects, scan: Scan
) -> tuple[Features, Features]:
    """The features of objects and of measurements. Both sides go through the same networks."""
    config, found = model.config.network, scan.measurements

    def describe(side: Objects | Measurements, valid: Array, x: Array, *more: Array) -> Features:
        motion, box = motion_features(x, side.box, scan), side.box
        if config.relative_geometry:
            motion = relative.relative_motion(x, box, scan)
            box = relative.seen_from_ego(x, box, scan)
        shapes = {"box": box_features(box, scan), **side.sensors}
        return Features(valid, columns(motion, *more), {n: shapes[n] for n in config.features})

    of_objects, of_found = columns(previous.existence), columns(found.score)
    if config.memory:
        of_objects = columns(of_objects, memory.recalled(previous, predicted))
    if config.context:
        of_found = columns(of_found, logit(found.score) / 2, found.context)
    if config.memory or config.context:  # The two sides now differ, so each gets its own columns.
        after, before = of_found.shape[1], of_objects.shape[1]
        of_objects = jnp.pad(of_objects, ((0, 0), (0, after)))
        of_found = jnp.pad(of_found, ((0, 0), (before, 0)))

    # A network that was trained without measured velocities is not shown any.
    x, z = previous.belief.mean, found.value * jnp.where(jnp.arange(4) < 2, 1, model.knows_velocity)
    alive, classes = previous.existence > 0, model.told_classes
    return (
        describe(previous, alive, x, class_of(previous.history, classes), of_objects),
        describe(found, found.valid, z, jax.nn.one_hot(found.label, classes), of_found),
    )


def _cues(
    config: NetworkConfig, predicted: Objects, found: Measurements, gate: Gate
) -> list[Float[Array, "I K"]]:
    """Whether a pair falls on one image box, and the cosine of its vectors or patches, scaled."""
    cues = [same_match(predicted, found, gate)] if "camera" in config.features else []
    sources = (name for name in ("vector", "bev") if name in config.features)
    return cues + [4 * gate.of_pairs(similarity(predicted, found, name)) for name in sources]
