"""One time step of NEBP for one class (sec:statementMOT). Training and tracking all call it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from nebp_jax.bp import objects as life
from nebp_jax.bp.association import associate, associate_from
from nebp_jax.bp.model import association_weights, mix_readings, observe
from nebp_jax.bp.types import Frame, Leaf, Objects
from nebp_jax.nn.enhancement import apply_logits
from nebp_jax.nn.gnn import Gnn, Graph
from nebp_jax.nn.graph import Lane, build_graph
from nebp_jax.nn.layers import forward
from nebp_jax.nn.memory import Scorer, as_score, remember, summarize
from nebp_jax.tracking.model import BELIEFS, Model


class Estimates(NamedTuple):
    state: Float[Leaf, "N 4"]
    covariance: Float[Leaf, "N 4 4"]
    existence: Float[Leaf, " N"]
    score: Float[Leaf, " N"]
    declared: Bool[Leaf, " N"]
    measurement: Int[Leaf, " N"]
    """The most probable measurement of this frame, or -1."""


class Workings(NamedTuple):
    """What the step went by. Under `jit` it costs nothing unless it is used."""

    model_based: Float[Leaf, "I J"]
    """p(a_i = j) from the first run of BP."""
    enhanced: Float[Leaf, "I J"]
    """The same from the last."""
    graph: Graph | None
    true_detection: Float[Leaf, " J"] | None
    """omega*."""
    summary: Float[Leaf, "I+J summary"] | None
    """What the scores were made from."""


def advance(
    model: Model, label: Array | int, key: PRNGKeyArray, previous: Objects, frame: Frame
) -> tuple[Objects, Estimates, Workings]:
    """Takes I objects of class number `label` to I + J: the legacy ones, then the new ones."""
    parameters, network = model.parameters_of(label), model.config.network
    measurements = frame.measurements

    predicted = life.predict(parameters, previous, frame)
    outliers = model.config.velocity_outliers
    observation, log_weights = observe(parameters, predicted, measurements, outliers)
    by_reading = predicted.belief.log_likelihood(observation)
    log_likelihood, readings = mix_readings(by_reading, log_weights)
    weights = association_weights(parameters, predicted, measurements, log_likelihood)
    association = first = associate(weights)

    graph = logits = summary = None
    lane = Lane(jax.nn.one_hot(label, len(model.classes)), jnp.asarray(model.knows_velocity, float))
    if model.weights is not None:
        graph = build_graph(network, lane, previous, predicted, frame, weights, first)
        logits = forward(Gnn(network), model.weights["gnn"], graph)
        enhanced = apply_logits(network, parameters, weights, graph, logits)
        association = associate_from(enhanced, first.to_object)

    existence, origin = life.posterior_existence(parameters, predicted, association)
    shares = origin.share[:, None] * readings
    belief = predicted.belief.update(key, observation, by_reading, shares)
    legacy = predicted._replace(existence=existence, belief=belief, memory=predicted.memory[:, :0])
    legacy = life.record(parameters, legacy, measurements, origin)
    kind = BELIEFS[model.config.belief]
    new = life.new_objects(parameters, measurements, association, kind, model.config.particles)
    objects = jax.tree.map(lambda *parts: jnp.concatenate(parts), legacy, new)
    objects = life.prune(parameters, objects, frame)

    score = life.track_score(parameters, objects, measurements, association)
    if model.weights and graph and logits and network.memory:
        latest, memory = remember(predicted, frame, graph.gate, logits, origin)
        objects = objects._replace(memory=memory)
        summary = summarize(network, lane, objects, latest, score, frame)
        score = as_score(forward(Scorer(), model.weights["scorer"], summary))

    best = jnp.concatenate([origin.best, jnp.arange(len(measurements.valid))])
    declared = life.declared(parameters, objects)
    state, covariance = objects.belief.moments()
    estimates = Estimates(state, covariance, objects.existence, score, declared, best)
    true_detection = None if logits is None else logits.true_detection
    workings = Workings(first.paired, association.paired, graph, true_detection, summary)
    return objects, estimates, workings
