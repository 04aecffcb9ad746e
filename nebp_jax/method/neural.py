"""The stages in which the networks take part. A model without them passes through."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nebp_jax.bp.association import Association, Weights
from nebp_jax.bp.core import Assignment
from nebp_jax.bp.gating import Gate, best_of_each
from nebp_jax.bp.trees import Tree
from nebp_jax.extensions import memory, relative
from nebp_jax.extensions.appearance import similarity
from nebp_jax.extensions.detection_noise import NoiseNetwork, noise_inputs
from nebp_jax.extensions.memory import Scorer, as_score, remember, summarize
from nebp_jax.extensions.presence import scan_fraction
from nebp_jax.extensions.records import gains_of, track_score
from nebp_jax.extensions.relative import odds_mu
from nebp_jax.method.model import REPLAYED, Model, switches_of
from nebp_jax.nn import features
from nebp_jax.nn.enhancement import Features, added_mu, build_graph, calibrated, enhance, omega_of
from nebp_jax.nn.features import columns, forward, same_match, standardized
from nebp_jax.nn.gnn import Graph, Logits, NetworkConfig
from nebp_jax.system.models import logit
from nebp_jax.system.parameters import Calibration
from nebp_jax.system.types import Measurements, Objects, Scan


class GnnPass(NamedTuple):
    """What the GNN saw, and what it said."""

    graph: Graph
    logits: Logits


class Refinement(NamedTuple):
    """The GNN's corrections of the association weights."""

    omega: Float[Array, " J"]
    """Towards 0 for a false alarm."""
    mu: Float[Array, "I J"]
    """What is added to the weight of each pair: positive where the two are alike."""
    gnn: GnnPass | None
    """What the GNN saw and said, which `update` needs for the track score."""


def no_refinement(objects: int, measurements: int) -> Refinement:
    """omega = 1 and mu = 0, with which NEBP is BP."""
    return Refinement(jnp.ones(measurements), jnp.zeros((objects, measurements)), None)


def _if_known(model: Model, label: Array | int, neural: Tree, plain: Tree) -> Tree:
    """A class that the networks have not seen does without them."""
    if not model.added_classes:
        return neural
    return jax.tree.map(partial(jnp.where, label < model.network_classes), neural, plain)


def refine(
    model: Model,
    label: Array | int,
    previous: Objects,
    predicted: Objects,
    scan: Scan,
    weights: Weights,
    rare: Float[Array, "I J"] | float,
    association: Association,
) -> Refinement:
    """Runs the GNN on BP's messages."""
    neutral = no_refinement(*weights.pair.shape)
    if model.weights is None:
        return neutral
    config, calibration = model.config.network, model.parameters_of(label).calibration
    fraction = scan_fraction(model.parameters_of(label, scan.profile).sensor, scan)
    if "bev" in config.features:
        standard = model.weights["patches"]
        previous, predicted = standardized(previous, standard), standardized(predicted, standard)
        scan = scan._replace(measurements=standardized(scan.measurements, standard))
    graph = graph_of(model, previous, predicted, scan, weights, association, fraction)
    logits = forward(model.gnn, model.weights["gnn"], graph)

    omega, mu = omega_of(config, calibration, logits), neutral.mu
    if config.matching == "add":
        mu = added_mu(graph, logits, weights, calibration)
    if config.matching == "odds":  # Data with few fast objects must not teach that there are none.
        mu = omega * odds_mu(graph, logits, weights, calibration, rare)
    return Refinement(*_if_known(model, label, (omega, mu), neutral[:2]), GnnPass(graph, logits))


def replay(calibration: Calibration, scan: Scan, weights: Weights) -> Weights:
    """`weights` enhanced by the `REPLAYED` omega*, which spares the GNN and one run of BP."""
    logits = scan.measurements.sensors[REPLAYED].astype(float)
    omega = calibrated(logits, calibration.temperature, calibration.bias)
    return enhance(weights, omega, jnp.zeros_like(weights.pair))


def detection_noise(
    model: Model, label: Array | int, scan: Scan, gnn: GnnPass | None
) -> Float[Array, "J 2"] | None:
    """Each measurement's own `position_noise`, if the model has a network for that."""
    if gnn is None or not switches_of(model).learned_noise:
        return None
    assert model.weights is not None
    factors = forward(NoiseNetwork(), model.weights["noise"], noise_inputs(*gnn))
    usual = model.parameters_of(label, scan.profile).sensor.position_noise
    return usual * _if_known(model, label, factors, jnp.ones(2))


def score(
    model: Model,
    label: Array | int,
    predicted: Objects,
    objects: Objects,
    scan: Scan,
    assignment: Assignment,
    gnn: GnnPass | None,
) -> tuple[Objects, Float[Array, " I+J"], Float[Array, "I+J summary"] | None]:
    """`objects` with this scan in their memory, their scores, and what the `Scorer` saw.

    Without memory, the score is the paper's.
    """
    config, parameters = model.config.network, model.parameters_of(label, scan.profile)
    model_based = track_score(parameters.calibration, objects, len(predicted.existence))
    if gnn is None or not switches_of(model).memory:
        return objects, model_based, None
    assert model.weights is not None
    gains = gains_of(parameters, predicted.history, scan, assignment)
    memory = remember(predicted, objects, scan, gnn.graph.gate, gnn.logits, assignment, gains)
    objects = objects._replace(memory=memory)
    summary = summarize(config, model.told_classes, objects, model_based, scan)
    scores = as_score(forward(Scorer(), model.weights["scorer"], summary))
    return objects, _if_known(model, label, scores, model_based), summary


# Builds the graph that a model's GNN takes: the paper's, and what its extensions add to that.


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
    slack = relative.slack(previous.existence, closeness, scan_fraction)
    gate = best_of_each(association.paired + slack, config.neighbours)

    graph = build_graph(objects, measurements, weights, association, gate)
    if config.relative_geometry:
        graph = relative.relative_graph(graph, predicted, scan, association)
    if config.pair_cues:
        graph = graph._replace(
            edges=jnp.dstack([graph.edges, *_cues(config, predicted, found, gate)])
        )
    if config.matching == "odds":
        graph = relative.with_model_based_odds(graph, association, slack)
    return graph


def _features(
    model: Model, previous: Objects, predicted: Objects, scan: Scan
) -> tuple[Features, Features]:
    """The features of objects and of measurements. Both sides go through the same networks."""
    config, found = model.config.network, scan.measurements

    def describe(side: Objects | Measurements, valid: Array, x: Array, *more: Array) -> Features:
        motion, box = features.motion_features(x, side.box, scan), side.box
        if config.relative_geometry:
            motion = relative.relative_motion(x, box, scan)
            box = relative.seen_from_ego(x, box, scan)
        shapes = {"box": features.box_features(box, scan), **side.sensors}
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
        describe(previous, alive, x, features.class_of(previous.history, classes), of_objects),
        describe(found, found.valid, z, jax.nn.one_hot(found.label, classes), of_found),
    )


def _cues(
    config: NetworkConfig, predicted: Objects, found: Measurements, gate: Gate
) -> list[Float[Array, "I K"]]:
    """Whether a pair falls on one image box, and the cosine of its vectors or patches, scaled."""
    cues = [same_match(predicted, found, gate)] if "camera" in config.features else []
    sources = (name for name in ("vector", "bev") if name in config.features)
    return cues + [4 * gate.of_pairs(similarity(predicted, found, name)) for name in sources]
