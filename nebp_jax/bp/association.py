"""Iterative probabilistic data association (sec:iter_da) in O(IJ) an iteration."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nebp_jax.bp.shapes import expect
from nebp_jax.bp.sparse import best_pairs

TOLERANCE = 1e-3
"""BP has converged when no message that matters changes by more than this share."""
MAX_ITERATIONS = 500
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
    """phi of eq:def_a_to_b."""
    return weights.pair / (weights.miss[:, None] + sum_of_others(weights.pair * nu, axis=1))


def to_objects(weights: Weights, phi: Float[Array, "I J"]) -> Float[Array, "I J"]:
    """nu of eq:def_b_to_a."""
    return 1 / (1 + weights.birth + sum_of_others(phi, axis=0))


def _iterate(weights: Weights, nu: Float[Array, "I J"]) -> Float[Array, "I J"]:
    return to_objects(weights, to_measurements(weights, nu))


def _fixed_point(step: Callable[[Array], Array], weights: Weights, start: Array) -> Array:
    def iterate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        old, _, iterations = carry
        new = step(old)
        # A change counts against the object's total weight, so idle pairs hold nothing up.
        excess = (weights.pair * (jnp.abs(new - old) - TOLERANCE * new)).sum(1)
        return new, (excess > TOLERANCE * weights.miss).any(), iterations + 1

    def goes_on(carry: tuple[Array, Array, Array]) -> Array:
        _, changing, iterations = carry
        return changing & (iterations < MAX_ITERATIONS)

    return jax.lax.while_loop(goes_on, iterate, (start, jnp.array(True), jnp.array(0)))[0]


def _head_start(weights: Weights, start: Float[Array, "I J"]) -> Float[Array, "I J"]:
    """BP on the best pairs alone. In a crowd, some neighbours need hundreds of iterations."""
    gate, by_measurement, by_object = best_pairs(to_measurements(weights, start))
    best = weights._replace(pair=gate.of_pairs(weights.pair))

    def step(nu: Float[Array, "I K"]) -> Float[Array, "I K"]:
        return by_object(to_objects(best, by_measurement(to_measurements(best, nu))))

    phi = to_measurements(best, _fixed_point(step, best, gate.of_pairs(start)))
    return to_objects(weights, gate.overlay(phi, jnp.zeros_like(start)))


@jax.custom_vjp
def _converge(weights: Weights, start: Float[Array, "I J"]) -> Float[Array, "I J"]:
    if min(start.shape) >= _CROWD:
        start = _head_start(weights, start)
    return _fixed_point(partial(_iterate, weights), weights, start)


def _converge_forward(weights: Weights, start: Array) -> tuple[Array, tuple[Weights, Array]]:
    to_object = _converge(weights, start)
    return to_object, (weights, to_object)


def _converge_backward(saved: tuple[Weights, Array], cotangent: Array) -> tuple[Weights, None]:
    """Differentiates the fixed point itself, since a `while_loop` has no reverse mode."""
    _, pull_back = jax.vjp(_iterate, *saved)
    adjoint = jax.lax.fori_loop(0, 100, lambda _, a: cotangent + pull_back(a)[1], cotangent)
    return pull_back(adjoint)[0], None


_converge.defvjp(_converge_forward, _converge_backward)


def associate(weights: Weights) -> Association:
    """Runs loopy BP to convergence, and returns the marginals of sec:belief_cal."""
    objects, measurements = expect("weights.pair", weights.pair, (None, None))
    expect("weights.miss", weights.miss, (objects,))
    expect("weights.birth", weights.birth, (measurements,))
    weights = Weights(*(jnp.asarray(values, float) for values in weights))
    return associate_from(weights, jnp.broadcast_to(1 / (1 + weights.birth), weights.pair.shape))


def associate_from(weights: Weights, start: Float[Array, "I J"]) -> Association:
    """The same from given messages nu. BP has one fixed point, so they only save time."""
    nu = _converge(weights, start)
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
