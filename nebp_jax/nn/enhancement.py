"""Applies the GNN's output to the association weights."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nebp_jax.bp.association import Weights
from nebp_jax.bp.shapes import expect
from nebp_jax.bp.types import Parameters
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
    config: NetworkConfig, parameters: Parameters, weights: Weights, graph: Graph, logits: Logits
) -> Weights:
    """The weights for the second run of BP."""
    omega = jnp.ones_like(weights.birth)
    if config.rejection:
        omega = calibrated(logits.true_detection, parameters.temperature, parameters.bias)
    valid = graph.objects.valid[:, None] & graph.measurements.valid
    if config.matching == "odds":
        # Scaled so that a pair without rivals gets the probability that the GNN gave it.
        odds = jnp.exp(jnp.clip(logits.same_object, -30, 15)) * valid
        birth = omega * weights.birth
        return Weights(jnp.ones_like(weights.miss), odds * (1 + birth), birth)
    mu = jax.nn.relu(logits.same_object) * valid  # eq:nebp_mu
    return enhance(weights, omega, mu * (config.matching == "add"))
