"""Loopy BP (the paper's "Iterative Probabilistic DA"), in O(IJ) an iteration."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from nebp_jax.bp.gating import best_pairs
from nebp_jax.bp.linalg import total
from nebp_jax.bp.trees import expect

TOLERANCE = 1e-3
"""BP has converged when no probability has more than about this much left to go."""
MAX_ITERATIONS = 50_000
"""Strong pairs whose weights differ by one part in n take several times n iterations."""
_CROWD = 128
"""With so many objects and measurements, BP first converges on the best pairs alone."""
_SCALINGS = 20
"""The rounds of Sinkhorn's scaling in `sharpened`. More change the tracks very little."""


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

    `whole - term` cancels only for a term that makes up most of the whole. There is at most one
    such term, and its others are added up apart.
    """
    whole = total(terms, axis, keepdims=True)
    dominant = terms > 0.75 * whole
    rest = total(jnp.where(dominant, 0, terms), axis, keepdims=True)
    return jnp.where(dominant, rest, whole - terms)


def to_measurements(weights: Weights, claims: Float[Array, "I J"]) -> Float[Array, "I J"]:
    """phi_ij = beta_i(j) / (beta_i(0) + the sum over k != j of the `claims` beta_i(k) nu_ki)."""
    return weights.pair / (weights.miss[:, None] + sum_of_others(claims, axis=1))


def to_objects(weights: Weights, phi: Float[Array, "I J"]) -> Float[Array, "I J"]:
    """nu_ji = 1 / (xi_j(0) + the sum over k != i of phi_kj)."""
    return 1 / (1 + weights.birth + sum_of_others(phi, axis=0))


def _iterate(weights: Weights, nu: Float[Array, "I J"]) -> Float[Array, "I J"]:
    return to_objects(weights, to_measurements(weights, weights.pair * nu))


class _Round(NamedTuple):
    phi: Float[Array, "I J"]
    claims: Float[Array, "I J"]
    """beta_i(j) nu_ji."""
    whole: Float[Array, " I"]
    """The sum of each object's miss and claims. A claim over this sum is p(a_i = j)."""
    iterations: Int[Array, ""]
    changing: Bool[Array, ""]


def _fixed_point(
    answer: Callable[[Array], Array], weights: Weights, nu: Float[Array, "I J"]
) -> _Round:
    """Starts from `nu`. The measurements' `answer` takes phi to the next nu."""

    def iterate(last: _Round) -> _Round:
        phi = to_measurements(weights, last.claims)
        claims = weights.pair * answer(phi)
        whole = weights.miss + total(claims)
        growth = whole / last.whole
        shift = total(jnp.abs(claims - growth[:, None] * last.claims)) / whole
        # Near a tie the shifts are small but many. The more there have been, the more are to come.
        to_go = jnp.maximum(last.iterations / 3, 1) * shift + jnp.abs(growth - 1)
        return _Round(phi, claims, whole, last.iterations + 1, (to_go > TOLERANCE).any())

    def goes_on(last: _Round) -> Array:
        return last.changing & (last.iterations < MAX_ITERATIONS)

    claims = weights.pair * nu
    whole = weights.miss + total(claims)
    start = _Round(jnp.zeros_like(nu), claims, whole, jnp.array(0), jnp.array(True))
    return jax.lax.while_loop(goes_on, iterate, start)


def _head_start(weights: Weights, nu: Float[Array, "I J"]) -> tuple[Array, Int[Array, ""]]:
    """BP on the best pairs alone. In a crowd, some neighbours need hundreds of iterations."""
    gate, by_measurement, by_object = best_pairs(to_measurements(weights, weights.pair * nu))
    best = weights._replace(pair=gate.of_pairs(weights.pair))

    def answer(phi: Float[Array, "I K"]) -> Float[Array, "I K"]:
        return by_object(to_objects(best, by_measurement(phi)))

    last = _fixed_point(answer, best, gate.of_pairs(nu))
    return to_objects(weights, gate.overlay(last.phi, jnp.zeros_like(nu))), last.iterations


def _converge_forward(weights: Weights) -> tuple[Array, tuple[Weights, Array, Array]]:
    nu, earlier = jnp.broadcast_to(1 / (1 + weights.birth), weights.pair.shape), jnp.array(0)
    if min(nu.shape) >= _CROWD:
        nu, earlier = _head_start(weights, nu)
    last = _fixed_point(partial(to_objects, weights), weights, nu)
    nu = to_objects(weights, last.phi)
    return nu, (weights, nu, earlier + last.iterations)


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
    claims = weights.pair * nu
    phi = to_measurements(weights, claims)
    of_object = weights.miss + total(claims)
    of_measurement = 1 + weights.birth + total(phi, 0)
    return Association(
        missed=weights.miss / of_object,
        paired=claims / of_object[:, None],
        unclaimed=(1 + weights.birth) / of_measurement,
        born=weights.birth / of_measurement,
        to_measurement=phi,
        to_object=nu,
    )


def log_normaliser(weights: Weights, association: Association) -> Float[Array, ""]:
    """Returns log Z, where Z sums the product of the weights over all associations.

    This is Bethe's approximation, which is exact if the pairs form no loop. It multiplies the
    normalisers of all objects and measurements, and divides by those of the pairs:

        Z_i  = beta_i(0) + sum_j beta_i(j) nu_ji
        Z_j  = xi_j(0) + sum_i phi_ij
        Z_ij = 1 + phi_ij nu_ji
    """
    phi, nu = association.to_measurement, association.to_object
    of_objects = jnp.log(weights.miss + total(weights.pair * nu))
    of_measurements = jnp.log(1 + weights.birth + total(phi, 0))
    return of_objects.sum() + of_measurements.sum() - jnp.log(1 + phi * nu).sum()


def sharpened(association: Association) -> Association:
    """Returns the association with each contest between objects decided more clearly.

    Say that four objects meet, and one of them ends. The marginals give each of the four an equal
    part in the three measurements, so all four live on, and the filter counts one too many. To
    prevent that, the marginals are cubed, and then scaled by Sinkhorn's method until two sums hold
    again. Each object's probabilities add up to 1, and each measurement's add up to what they did
    before. So a measurement is as likely to be a legacy object's, but it is clearer which one's.
    Clutter, births and objects without a rival stay as they were.
    """
    claimed = total(association.paired, 0)
    pair, miss = (association.paired / (claimed + 1e-12)) ** 3, association.missed**3

    def with_scaled_columns(row_scale: Float[Array, " I"]) -> Float[Array, "I J"]:
        return pair * (claimed / (total(row_scale[:, None] * pair, 0) + 1e-12))

    def scale_rows(_: int, row_scale: Float[Array, " I"]) -> Float[Array, " I"]:
        return 1 / (miss + total(with_scaled_columns(row_scale)))

    row_scale = jax.lax.fori_loop(0, _SCALINGS, scale_rows, jnp.ones_like(miss))
    paired = row_scale[:, None] * with_scaled_columns(row_scale)
    return association._replace(missed=jnp.maximum(1 - total(paired), 0), paired=paired)
