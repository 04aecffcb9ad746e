"""With `matching="odds"`, mu* corrects BP's log odds of a pair. An untrained GNN is then BP."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nebp_jax.bp.association import Association, Weights
from nebp_jax.nn.gnn import Graph, Logits
from nebp_jax.nn.graph import normalized
from nebp_jax.system.parameters import Calibration

_SLACK = 0.01


def slack(
    r: Float[Array, " I"], closeness: Float[Array, "I J"], scan_fraction: Array | float
) -> Float[Array, "I J"]:
    """A little probability for near pairs, so the GNN can match what the motion model rules out."""
    return _SLACK * scan_fraction * closeness * r[:, None] ** 2


def with_model_based_odds(
    graph: Graph, association: Association, slack: Float[Array, "I J"]
) -> Graph:
    """The graph with BP's log odds of each edge, from which mu* starts."""
    p, slack = graph.gate.of_pairs(association.paired), graph.gate.of_pairs(slack)
    return graph._replace(slack=slack, model_based=jnp.log((p + slack + 1e-20) / (1 + _SLACK - p)))


def odds_mu(
    graph: Graph,
    logits: Logits,
    weights: Weights,
    calibration: Calibration,
    rare: Float[Array, "I J"] | float,
) -> Float[Array, "I J"]:
    """The mu that takes a pair from BP's log odds l to mu*, where omega is 1.

    beta + mu = exp(mu* - l) (beta + slack), but no less than the `rare` share of beta
    """
    (miss, beta, birth), gate = normalized(weights), graph.gate
    slack = graph.slack * miss[:, None] * gate.of_measurements(1 + birth)
    gain = jnp.exp(jnp.clip(logits.same_object - graph.model_based, -15, 15))
    weight = calibration.mu_weight
    corrected = gate.overlay(gain**weight * (gate.of_pairs(beta) + weight * slack), beta)
    return jnp.maximum(corrected, calibration.rare_floor * rare * beta) - beta
