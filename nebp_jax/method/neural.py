"""The stages of the step in which networks take part.

The GNN corrects the association weights. Two small networks may also scale each detection's noise
and give the track score. For a model without networks, these stages change nothing.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nebp_jax.bp.association import Association, Weights
from nebp_jax.bp.core import Assignment
from nebp_jax.bp.gating import best_of_each
from nebp_jax.bp.trees import Tree
from nebp_jax.extensions import appearance, memory, presence, records, relative
from nebp_jax.extensions.detection_noise import NoiseNetwork, noise_inputs
from nebp_jax.extensions.relative import GnnPass
from nebp_jax.method.model import REPLAYED, Label, Model, switches_of
from nebp_jax.nn import features
from nebp_jax.nn.enhancement import Features, added_mu, build_graph, calibrated, enhance, omega_of
from nebp_jax.nn.features import columns, forward, same_match, standardized
from nebp_jax.nn.gnn import Graph
from nebp_jax.system.models import logit
from nebp_jax.system.parameters import Calibration
from nebp_jax.system.types import Measurements, Objects, PerPair, Scan


class Refinement(NamedTuple):
    """The GNN's corrections of the association weights, as `enhance` takes them.

    Args:
        omega: The factor of each measurement's weights, `[J]`. It goes from 1 towards 0 for a false
            alarm. Without networks it is 1.
        mu: The term that is added to each pair's weight, `[I, J]`. It is positive where the object
            and the measurement are alike. Without networks it is 0.
        gnn: The GNN's input graph and output logits, which `update` needs for the track score. It
            is None without networks.
    """

    omega: Float[Array, " J"]
    mu: Float[Array, "I J"]
    gnn: GnnPass | None


def no_refinement(objects: int, measurements: int) -> Refinement:
    """Returns GNN corrections that leave all association weights unchanged: omega = 1, mu = 0.

    `objects` and `measurements` are the numbers of rows and columns of those weights.
    """
    return Refinement(jnp.ones(measurements), jnp.zeros((objects, measurements)), None)


def _if_known(model: Model, label: Label, neural: Tree, plain: Tree) -> Tree:
    """Returns the result `neural` if the networks were trained on class `label`, else `plain`."""
    if not model.added_classes:
        return neural
    return jax.tree.map(partial(jnp.where, label < model.network_classes), neural, plain)


def refine(
    model: Model,
    label: Label,
    previous: Objects,
    predicted: Objects,
    scan: Scan,
    weights: Weights,
    rare: PerPair | float,
    association: Association,
) -> Refinement:
    """Runs the GNN on BP's messages ("GNN Topology and BP Message Enhancement").

    Args:
        model: The tracker's model.
        label: The index in `model.classes` of the class that is being tracked.
        previous: The I objects as they were after the previous scan.
        predicted: The I objects, predicted to the time of the scan.
        scan: The current scan, with J measurement slots.
        weights: The association weights beta and xi.
        rare: The probability for each pair that its object is manoeuvring or returning, `[I, J]`.
            With matching by odds, the GNN cannot remove that part of a pair's weight, since
            training data with few fast objects must not teach that there are none.
        association: The result of the first run of BP.

    Returns:
        The corrections omega and mu. They are neutral for a class that the networks have not seen.
    """
    neutral = no_refinement(*weights.pair.shape)
    if model.weights is None:
        return neutral
    config = model.config.network
    parameters = model.parameters_of(label, scan.profile)
    fraction = presence.scan_fraction(parameters.sensor, scan)
    if "bev" in config.features:
        standard = model.weights["patches"]
        previous, predicted = standardized(previous, standard), standardized(predicted, standard)
        scan = scan._replace(measurements=standardized(scan.measurements, standard))
    graph = graph_of(model, previous, predicted, scan, weights, association, fraction)
    gnn = GnnPass(graph, forward(model.gnn, model.weights["gnn"], graph))

    omega = omega_of(config, parameters.calibration, gnn.logits)
    mu = neutral.mu
    if config.matching == "add":
        mu = added_mu(graph, gnn.logits, weights, parameters.calibration)
    if config.matching == "odds":
        mu = omega * relative.odds_mu(gnn, weights, parameters.calibration, rare)
    return Refinement(*_if_known(model, label, (omega, mu), neutral[:2]), gnn)


def replay(calibration: Calibration, scan: Scan, weights: Weights) -> Weights:
    """Scales down the weights of likely false alarms, using GNN outputs saved from an earlier run.

    Calibration uses this to avoid running the GNN, and one run of BP.

    Args:
        calibration: The calibration parameters of the class.
        scan: The current scan. Its `measurements.sensors[REPLAYED]` holds omega*, the GNN's log
            odds that each detection is real.
        weights: The association weights beta and xi.

    Returns:
        The weights, scaled by the factor omega of each measurement. No term mu is added to the
        pairs.
    """
    logits = scan.measurements.sensors[REPLAYED].astype(float)
    omega = calibrated(logits, calibration.temperature, calibration.bias)
    return enhance(weights, omega, jnp.zeros_like(weights.pair))


def detection_noise(
    model: Model, label: Label, scan: Scan, gnn: GnnPass | None
) -> Float[Array, "J 2"] | None:
    """Predicts each measurement's position noise, if the model has a network for that.

    Args:
        model: The tracker's model.
        label: The index in `model.classes` of the class that is being tracked.
        scan: The current scan, with J measurement slots.
        gnn: The GNN's input and output for this scan, or None for a model without networks.

    Returns:
        The standard deviations along and across the heading, `[J, 2]`, or None without that
        network.
    """
    if gnn is None or not switches_of(model).learned_noise:
        return None
    assert model.weights is not None
    factors = forward(NoiseNetwork(), model.weights["noise"], noise_inputs(*gnn))
    usual = model.parameters_of(label, scan.profile).sensor.position_noise
    return usual * _if_known(model, label, factors, jnp.ones(2))


def score(
    model: Model,
    label: Label,
    predicted: Objects,
    objects: Objects,
    scan: Scan,
    assignment: Assignment,
    gnn: GnnPass | None,
) -> tuple[Objects, Float[Array, " I+J"], Float[Array, "I+J summary"] | None]:
    """Computes the track scores, and updates each object's memory of its past measurements.

    A model without `NetworkConfig.memory` gives the model-based score of `records.track_score`.

    Args:
        model: The tracker's model.
        label: The index in `model.classes` of the class that is being tracked.
        predicted: The I objects, predicted to the time of the scan.
        objects: The I updated legacy objects, followed by the J new ones.
        scan: The current scan, with J measurement slots.
        assignment: The probabilities that each legacy object gave each measurement, if it exists.
        gnn: The GNN's input and output for this scan, or None for a model without networks.

    Returns:
        The objects with their new memory; their scores, `[I + J]`; and the input of the `Scorer`,
        `[I + J, summary]`, or None if that did not run.
    """
    parameters = model.parameters_of(label, scan.profile)
    model_based = records.track_score(parameters.calibration, objects, len(predicted.existence))
    if gnn is None or not switches_of(model).memory:
        return objects, model_based, None
    assert model.weights is not None
    gains = records.gains_of(parameters, predicted.history, scan, assignment)
    remembered = memory.remember(predicted, objects, scan, gnn, assignment, gains)
    objects = objects._replace(memory=remembered)
    summary = memory.summarize(model.config.network, model.told_classes, objects, model_based, scan)
    scores = memory.as_score(forward(memory.Scorer(), model.weights["scorer"], summary))
    return objects, _if_known(model, label, scores, model_based), summary


def graph_of(
    model: Model,
    previous: Objects,
    predicted: Objects,
    scan: Scan,
    weights: Weights,
    association: Association,
    scan_fraction: Array | float = 1,
) -> Graph:
    """Builds the GNN's input graph: the paper's, with the extensions that the model uses.

    With `NetworkConfig.neighbours`, each object has edges only to the measurements that BP finds
    likeliest for it, or failing those, to the nearest.

    Args:
        model: The tracker's model.
        previous: The I objects as they were after the previous scan.
        predicted: The I objects, predicted to the time of the scan.
        scan: The current scan, with J measurement slots.
        weights: The association weights beta and xi.
        association: The result of the first run of BP.
        scan_fraction: How much of a full scan this scan counts as. It is below 1 for a scan that
            closely follows the previous one.

    Returns:
        The graph.
    """
    config = model.config.network
    objects, measurements = _features(model, previous, predicted, scan)
    closeness = scan.measurements.valid * relative.closeness(predicted, scan.measurements)
    slack = relative.slack(previous.existence, closeness, scan_fraction)
    gate = best_of_each(association.paired + slack, config.neighbours)

    graph = build_graph(objects, measurements, weights, association, gate)
    if config.relative_geometry:
        graph = relative.relative_graph(graph, predicted, scan, association)
    if config.pair_cues:
        # Edges are told whether a pair falls on one box in a camera's image, and its cosines.
        pairs = predicted, scan.measurements
        cues = [same_match(*pairs, gate)] if "camera" in config.features else []
        sources = (name for name in ("vector", "bev") if name in config.features)
        cues += [4 * gate.of_pairs(appearance.similarity(*pairs, name)) for name in sources]
        graph = graph._replace(edges=jnp.dstack([graph.edges, *cues]))
    if config.matching == "odds":
        graph = relative.with_model_based_odds(graph, association, slack)
    return graph


def _features(
    model: Model, previous: Objects, predicted: Objects, scan: Scan
) -> tuple[Features, Features]:
    """Builds the GNN's input features of objects and measurements ("Feature Extraction").

    Both have the same width, because both go through the same networks.
    """
    config = model.config.network

    def describe(side: Objects | Measurements, valid: Array, x: Array, *more: Array) -> Features:
        """Builds the GNN's input features of `side`, which is the objects or the measurements.

        `x` holds their states, and `more` holds further columns for the motion features.
        """
        motion, box = features.motion_features(x, side.box, scan), side.box
        if config.relative_geometry:
            motion = relative.relative_motion(x, box, scan)
            box = relative.seen_from_ego(x, box, scan)
        shapes = {"box": features.box_features(box, scan), **side.sensors}
        return Features(valid, columns(motion, *more), {n: shapes[n] for n in config.features})

    measured = scan.measurements
    of_objects, of_measured = columns(previous.existence), columns(measured.score)
    if config.memory:
        of_objects = columns(of_objects, memory.recalled(previous, predicted))
    if config.context:
        of_measured = columns(of_measured, logit(measured.score) / 2, measured.context)
    if config.memory or config.context:  # The two sides differ, so they get separate columns.
        after, before = of_measured.shape[1], of_objects.shape[1]
        of_objects = jnp.pad(of_objects, ((0, 0), (0, after)))
        of_measured = jnp.pad(of_measured, ((0, 0), (before, 0)))

    # A network that was trained without measured velocities is not shown any.
    z = measured.value * jnp.where(jnp.arange(4) < 2, 1, model.knows_velocity)
    voted = features.class_of(previous.history, model.told_classes)
    detected = jax.nn.one_hot(measured.label, model.told_classes)
    objects = describe(previous, previous.existence > 0, previous.belief.mean, voted, of_objects)
    return objects, describe(measured, measured.valid, z, detected, of_measured)
