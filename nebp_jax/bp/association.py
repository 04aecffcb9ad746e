"""Iterative probabilistic data association (sec:iter_da) in O(IJ) an iteration."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nebp_jax.bp.linalg import row_sums, stored
from nebp_jax.bp.shapes import expect

TOLERANCE = 1e-3
"""BP has converged when no message that matters changes by more than this share."""
MAX_ITERATIONS = 500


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

    def add(terms: Array) -> Array:
        return row_sums(terms)[:, None] if axis else stored(terms).sum(0)

    terms = stored(terms)
    total = add(terms)
    dominant = terms > 0.75 * total
    return jnp.where(dominant, add(jnp.where(dominant, 0, terms)), total - terms)


def _to_measurement(weights: Weights, to_object: Array) -> Array:
    """eq:def_a_to_b."""
    return weights.pair / (weights.miss[:, None] + sum_of_others(weights.pair * to_object, 1))


def _iterate(weights: Weights, to_object: Array) -> Array:
    """eq:def_b_to_a, after eq:def_a_to_b."""
    return 1 / (1 + weights.birth + sum_of_others(_to_measurement(weights, to_object), 0))


@jax.custom_vjp
def _converge(weights: Weights, start: Float[Array, "I J"]) -> Float[Array, "I J"]:
    # Testing costs half as much as iterating, so only every second iteration is tested.
    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        old = stored(_iterate(weights, carry[0]))
        new = stored(_iterate(weights, old))
        # A change counts against the object's total weight, so idle pairs hold nothing up.
        excess = row_sums(weights.pair * (jnp.abs(new - old) - TOLERANCE * new))
        return new, (excess > TOLERANCE * weights.miss).any(), carry[2] + 2

    carry = (start, jnp.array(True), jnp.array(0))
    return jax.lax.while_loop(lambda c: c[1] & (c[2] < MAX_ITERATIONS), advance, carry)[0]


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


def associate_from(weights: Weights, to_object: Float[Array, "I J"]) -> Association:
    """The same from given messages. BP has one fixed point, so they only save time."""
    to_object = _converge(weights, to_object)
    to_measurement = stored(_to_measurement(weights, to_object))
    claims = weights.pair * to_object
    object_total = weights.miss + row_sums(claims)
    measurement_total = 1 + weights.birth + to_measurement.sum(0)
    return Association(
        missed=weights.miss / object_total,
        paired=claims / object_total[:, None],
        unclaimed=(1 + weights.birth) / measurement_total,
        born=weights.birth / measurement_total,
        to_measurement=to_measurement,
        to_object=to_object,
    )
