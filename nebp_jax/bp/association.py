"""Loopy BP (the paper's "Iterative Probabilistic DA"), in O(IJ) an iteration."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from nebp_jax.bp.shapes import expect
from nebp_jax.bp.sparse import best_pairs

TOLERANCE = 1e-3
"""BP has converged when no message that matters has more than this share left to go."""
MAX_ITERATIONS = 50_000
"""Strong pairs whose weights differ by one part in n take several times n iterations."""
_CROWD = 128


class Weights(NamedTuple):
    """The input of association. A padded object or measurement has zeros in `pair` and `birth`."""

    miss: Float[Array, " I"]
    """beta_i(0), positive."""
    pair: Float[Array, "I J"]
    """beta_i(j)."""
    birth: Float[Array, " J"]
    """c_j = xi_j(0) - 1, the odds of a new object against a false alarm."""


class Association(NamedTuple):
    """Marginal probabilities, and the messages that gave them."""

    missed: Float[Array, " I"]
    """p(a_i = 0)."""
    paired: Float[Array, "I J"]
    """p(a_i = j)."""
    unclaimed: Float[Array, " J"]
    """p(b_j = 0)."""
    born: Float[Array, " J"]
    """The existence probability of measurement j's new object."""
    to_measurement: Float[Array, "I J"]
    """phi_ij."""
    to_object: Float[Array, "I J"]
    """nu_ji."""


def sum_of_others(terms: Float[Array, "I J"], axis: int) -> Float[Array, "I J"]:
    """For each non-negative term, the sum of the others along `axis`.

    `total - term` cancels only for a term that makes up most of the total. There is at most one
    such term, and its others are added up apart.
    """
    total = terms.sum(axis, keepdims=True)
    dominant = terms > 0.75 * total
    rest = jnp.where(dominant, 0, terms).sum(axis, keepdims=True)
    return jnp.where(dominant, rest, total - terms)


def to_measurements(weights: Weights, nu: Float[Array, "I J"]) -> Float[Array, "I J"]:
    """phi_ij = beta_i(j) / (beta_i(0) + the sum over k != j of beta_i(k) nu_ki)."""
    return weights.pair / (weights.miss[:, None] + sum_of_others(weights.pair * nu, axis=1))


def to_objects(weights: Weights, phi: Float[Array, "I J"]) -> Float[Array, "I J"]:
    """nu_ji = 1 / (xi_j(0) + the sum over k != i of phi_kj)."""
    return 1 / (1 + weights.birth + sum_of_others(phi, axis=0))


def _iterate(weights: Weights, nu: Float[Array, "I J"]) -> Float[Array, "I J"]:
    return to_objects(weights, to_measurements(weights, nu))


def _fixed_point(
    step: Callable[[Array], Array], weights: Weights, start: Array
) -> tuple[Array, Int[Array, ""]]:
    """The messages nu, and the number of iterations that they took."""

    def iterate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        old, iterations, _ = carry
        new = step(old)
        # Near a tie the steps are small but many. The more have been taken, the more are to come.
        to_go = jnp.maximum(iterations / 3, 1) * jnp.abs(new - old)
        # That counts against the object's total weight, so idle pairs hold nothing up.
        excess = (weights.pair * (to_go - TOLERANCE * new)).sum(1)
        return new, iterations + 1, (excess > TOLERANCE * weights.miss).any()

    def goes_on(carry: tuple[Array, Array, Array]) -> Array:
        _, iterations, changing = carry
        return changing & (iterations < MAX_ITERATIONS)

    return jax.lax.while_loop(goes_on, iterate, (start, jnp.array(0), jnp.array(True)))[:2]


def _head_start(weights: Weights, start: Float[Array, "I J"]) -> tuple[Array, Int[Array, ""]]:
    """BP on the best pairs alone. In a crowd, some neighbours need hundreds of iterations."""
    gate, by_measurement, by_object = best_pairs(to_measurements(weights, start))
    best = weights._replace(pair=gate.of_pairs(weights.pair))

    def step(nu: Float[Array, "I K"]) -> Float[Array, "I K"]:
        return by_object(to_objects(best, by_measurement(to_measurements(best, nu))))

    nu, iterations = _fixed_point(step, best, gate.of_pairs(start))
    phi = gate.overlay(to_measurements(best, nu), jnp.zeros_like(start))
    return to_objects(weights, phi), iterations


def _converge_forward(weights: Weights) -> tuple[Array, tuple[Weights, Array, Array]]:
    nu, earlier = jnp.broadcast_to(1 / (1 + weights.birth), weights.pair.shape), jnp.array(0)
    if min(nu.shape) >= _CROWD:
        nu, earlier = _head_start(weights, nu)
    nu, iterations = _fixed_point(partial(_iterate, weights), weights, nu)
    return nu, (weights, nu, earlier + iterations)


def _converge_backward(saved: tuple[Weights, Array, Array], cotangent: Array) -> tuple[Weights]:
    """Differentiates the fixed point itself. Its adjoint converges as fast as it did."""
    weights, nu, iterations = saved
    _, pull_back = jax.vjp(_iterate, weights, nu)
    adjoint = jax.lax.fori_loop(
        0, 20 + 2 * iterations, lambda _, a: cotangent + pull_back(a)[1], cotangent
    )
    return pull_back(adjoint)[:1]


@jax.custom_vjp
def _converge(weights: Weights) -> Float[Array, "I J"]:
    return _converge_forward(weights)[0]


_converge.defvjp(_converge_forward, _converge_backward)


def associate(weights: Weights) -> Association:
    """Runs loopy BP to its fixed point, and returns the marginals of "Belief Calculation"."""
    objects, measurements = expect("weights.pair", weights.pair, (None, None))
    expect("weights.miss", weights.miss, (objects,))
    expect("weights.birth", weights.birth, (measurements,))
    weights = Weights(*(jnp.asarray(values, float) for values in weights))
    nu = _converge(weights)
    phi = to_measurements(weights, nu)
    of_object = weights.miss + (weights.pair * nu).sum(1)
    of_measurement = 1 + weights.birth + phi.sum(0)
    return Association(
        missed=weights.miss / of_object,
        paired=weights.pair * nu / of_object[:, None],
        unclaimed=(1 + weights.birth) / of_measurement,
        born=weights.birth / of_measurement,
        to_measurement=phi,
        to_object=nu,
    )
