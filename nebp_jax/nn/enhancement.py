"""Applies the GNN's output to the association weights."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nebp_jax.bp.association import Weights
from nebp_jax.bp.shapes import expect
from nebp_jax.nn.config import NetworkConfig
from nebp_jax.nn.gnn import Graph, Logits
from nebp_jax.nn.graph import normalized
from nebp_jax.system.parameters import Calibration


def calibrated(logits: Float[Array, " J"], temperature: Array, bias: Array) -> Float[Array, " J"]:
    """omega = sigmoid(T (omega* - delta)). An infinite temperature gives an exact step."""
    exact = jnp.isinf(temperature) | jnp.isinf(bias)
    scaled = jnp.where(exact, 1, temperature) * (logits - jnp.where(exact, 0, bias))
    return jnp.where(exact, logits >= bias, jax.nn.sigmoid(scaled))


def enhance(weights: Weights, omega: Float[Array, " J"], mu: Float[Array, "I J"]) -> Weights:
    """The weights for the second run of BP. `mu` must be zero wherever a slot is empty.

    With C_i the sum of beta_i(a) over all a:

    beta_i(0) <- beta_i(0) / C_i
    beta_i(j) <- omega_j beta_i(j) / C_i + mu_ij, but no less than 0
    c_j       <- omega_j c_j
    """
    objects, measurements = expect("weights.pair", weights.pair, (None, None))
    expect("omega", omega, (measurements,))
    expect("mu", mu, (objects, measurements))
    miss, pair, birth = normalized(weights)
    pair = omega * pair + mu
    return Weights(miss, jnp.where(pair < 0, 0, pair), omega * birth)


def omega_of(config: NetworkConfig, calibration: Calibration, logits: Logits) -> Float[Array, " J"]:
    if not config.rejection:
        return jnp.ones_like(logits.true_detection)
    return calibrated(logits.true_detection, calibration.temperature, calibration.bias)


def added_mu(
    graph: Graph, logits: Logits, weights: Weights, calibration: Calibration
) -> Float[Array, "I J"]:
    """The paper's mu = ReLU(mu*), times `mu_weight`."""
    mu = calibration.mu_weight * jax.nn.relu(logits.same_object) * (graph.reach > 0)
    return graph.gate.overlay(mu, jnp.zeros_like(weights.pair))
