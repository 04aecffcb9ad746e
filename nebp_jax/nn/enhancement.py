"""Applies the GNN's output to the association weights."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nebp_jax.bp.association import Weights
from nebp_jax.bp.parameters import Calibration
from nebp_jax.bp.shapes import expect
from nebp_jax.nn.config import NetworkConfig
from nebp_jax.nn.gnn import Graph, Logits


def calibrated(logits: Float[Array, " J"], temperature: Array, bias: Array) -> Float[Array, " J"]:
    """omega of eq:nebp_omega. An infinite temperature gives an exact step."""
    exact = jnp.isinf(temperature) | jnp.isinf(bias)
    scaled = jnp.where(exact, 1, temperature) * (logits - jnp.where(exact, 0, bias))
    return jnp.where(exact, logits >= bias, jax.nn.sigmoid(scaled))


def enhance(weights: Weights, omega: Float[Array, " J"], mu: Float[Array, "I J"]) -> Weights:
    """eq:beta_enhanced and eq:nebp_combine_b. `mu` must be zero wherever a slot is empty."""
    objects, measurements = expect("weights.pair", weights.pair, (None, None))
    expect("omega", omega, (measurements,))
    expect("mu", mu, (objects, measurements))
    normalizer = weights.miss + weights.pair.sum(1)  # C_q
    return Weights(
        miss=weights.miss / normalizer,
        pair=omega * weights.pair / normalizer[:, None] + mu,
        birth=omega * weights.birth,
    )


def apply_logits(
    config: NetworkConfig,
    calibration: Calibration,
    weights: Weights,
    graph: Graph,
    logits: Logits,
    rare: Float[Array, "I J"] | float,
) -> Weights:
    """The weights for the second run of BP. `rare` is each pair's share from the rare regimes."""
    omega = jnp.ones_like(weights.birth)
    if config.rejection:
        omega = calibrated(logits.true_detection, calibration.temperature, calibration.bias)
    gate, nothing = graph.gate, jnp.zeros_like(weights.pair)
    if config.matching == "odds":
        slack = graph.slack * weights.miss[:, None] * gate.of_measurements(1 + weights.birth)
        gain = jnp.exp(jnp.clip(logits.same_object - graph.model_based, -15, 15))
        pair = gate.overlay(gain * (gate.of_pairs(weights.pair) + slack), weights.pair)
        # Training data with few fast objects must not teach that there are none.
        pair = jnp.maximum(pair, calibration.rare_floor * rare * weights.pair)
        return Weights(weights.miss, omega * pair, omega * weights.birth)
    mu = jax.nn.relu(logits.same_object) * (graph.reach > 0)  # eq:nebp_mu
    return enhance(
        weights, omega, gate.overlay(mu, nothing) if config.matching == "add" else nothing
    )
