"""The stages in which the networks take part. A model without them passes through."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nebp_jax.bp.association import Association, Weights
from nebp_jax.bp.core import Assignment
from nebp_jax.bp.trees import Tree
from nebp_jax.extensions.learned_noise import NoiseNetwork, noise_inputs
from nebp_jax.extensions.memory import Scorer, as_score, remember, summarize
from nebp_jax.extensions.odds import odds_mu
from nebp_jax.extensions.presence import scan_fraction
from nebp_jax.extensions.records import gains_of, track_score
from nebp_jax.method.graph import graph_of
from nebp_jax.method.model import Model
from nebp_jax.method.switches import REPLAYED, switches_of
from nebp_jax.nn.enhancement import added_mu, calibrated, enhance, omega_of
from nebp_jax.nn.gnn import Graph, Logits
from nebp_jax.nn.layers import forward
from nebp_jax.nn.patches import standardized
from nebp_jax.system.parameters import Calibration
from nebp_jax.system.types import Objects, Scan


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
