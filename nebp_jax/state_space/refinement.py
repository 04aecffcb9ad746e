"""NEBP for any state-space model: the graph of a step, and the examples of a run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from nebp_jax.bp.association import Association, Weights
from nebp_jax.bp.gating import Gate
from nebp_jax.bp.trees import expect
from nebp_jax.nn.enhancement import Features, build_graph, enhance
from nebp_jax.nn.gnn import Graph, Logits
from nebp_jax.nn.losses import Example, follow_identities, same_object
from nebp_jax.state_space.step import Belief, Enhancer, FilterReport, FilterState

Refine = Callable[[Graph], Any]
"""Gives omega [J] and mu [I, J]; or `Logits`, of which the paper's equations make those."""


class Refined(NamedTuple):
    """What `refine` saw in one step, and what came of it. Rows are the slots before the step."""

    graph: Graph
    omega: Float[Array, " J"]
    mu: Float[Array, "I J"]


def enhancer(
    refine: Refine,
    held: Float[Array, "I k"],
    z: Float[Array, "J m"],
    valid: Bool[Array, " J"],
    features: Float[Array, "J k"],
) -> Enhancer:
    """For one scan, whose objects have the features that they `held`."""
    valid &= jnp.isfinite(z).all(1)

    def enhanced(r: Array, belief: Belief, weights: Weights, first: Association) -> Any:
        # The two sides share g_motion, so each gets its own columns. asinh tames any unit.
        mean = belief.mean
        of_objects = jnp.column_stack([jnp.arcsinh(mean), r, jnp.zeros((len(r), z.shape[1]))])
        of_found = jnp.pad(jnp.arcsinh(z), ((0, 0), (mean.shape[1] + 1, 0)))
        sides = _side(r > 0, of_objects, held), _side(valid, of_found, features)
        graph = build_graph(*sides, weights, first, Gate(None))

        if not isinstance(given := refine(graph), tuple | list) or len(given) != 2:
            raise ValueError("refine: it must return omega and mu, or their Logits")
        omega, mu = given
        expect("refine: omega", omega, valid.shape)
        expect("refine: mu", mu, weights.pair.shape)
        if isinstance(given, Logits):
            omega, mu = jax.nn.sigmoid(omega), jax.nn.relu(mu)
        omega, mu = jnp.where(valid, omega, 1.0).clip(0), jnp.where(graph.reach > 0, mu, 0.0)
        nans = (~jnp.isfinite(omega)).sum() + (~jnp.isfinite(mu)).sum()
        omega, mu = jnp.nan_to_num(omega, nan=1, posinf=1), jnp.nan_to_num(mu, posinf=0, neginf=0)
        return enhance(weights, omega, mu), Refined(graph, omega, mu), nans

    return enhanced


def _side(valid: Bool[Array, " N"], motion: Array, features: Float[Array, "N k"]) -> Features:
    """Padding may hold anything, so it is cleared. So is a feature that is not finite."""
    motion = jnp.where(valid[:, None] & jnp.isfinite(motion), motion, 0)
    features = jnp.where(valid[:, None] & jnp.isfinite(features), features, 0)
    return Features(valid, motion, {"features": features} if features.shape[1] else {})


def features_after(
    held: Float[Array, "I k"], features: Float[Array, "J k"], report: FilterReport
) -> Float[Array, "I k"]:
    """As in the paper, an object keeps the features of its latest measurement."""
    return jnp.where(report.detection[:, None] >= 0, features[report.detection], held)


def examples_of(start: FilterState, reports: FilterReport, truth: Int[Array, "T J"]) -> Example:
    """The graphs of a run from `start`, labelled by each measurement's true object, or -1."""

    def label(before: Any, now: Any) -> tuple[Any, Example]:
        (held, existence, identity), (report, measured) = before, now
        graph = report.refinement.graph
        measured *= graph.measurements.valid
        same = same_object(held * graph.objects.valid, existence, measured)
        held *= report.identity == identity  # A new object inherits nothing from its slot.
        held = follow_identities(held, measured, report.detection)
        return (held, report.existence, report.identity), Example(graph, measured > 0, 1.0 * same)

    first = jnp.zeros(len(start.identity), truth.dtype), start.existence, start.identity
    return jax.lax.scan(label, first, (reports, jnp.maximum(truth + 1, 0)))[1]
