"""Data association by loopy belief propagation (the paper's "Iterative Probabilistic DA").

There are I objects and J measurements. a_i is the measurement that object i gave, and b_j the
object that gave measurement j; both are 0 if there is none. Belief propagation (BP) passes the
messages phi from objects to measurements, and nu back, until they settle. An iteration costs O(IJ).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from nebp_jax.bp.gating import Pairs, PerObject, best_pairs
from nebp_jax.bp.linalg import total
from nebp_jax.bp.trees import expect

TOLERANCE = 1e-3
"""BP stops when no association probability is expected to change by more than about this."""
MAX_ITERATIONS = 50_000
"""The limit on BP's iterations.

It is high because near ties converge slowly: strong pairs whose weights differ by one part in n
need several times n iterations.
"""
_CROWD = 128
"""The number of objects and of measurements from which BP first runs on the best pairs alone."""
_SCALINGS = 20
"""The number of rounds of Sinkhorn's scaling in `sharpened`. More hardly change the tracks."""


class Weights(NamedTuple):
    """The association weights of I objects and J measurements, which are the input of `associate`.

    An empty slot for an object or a measurement has zeros in `pair` and `birth`.

    Args:
        miss: beta_i(0), the weight of object i giving no measurement, `[I]`. It must be positive.
        pair: beta_i(j), the weight of object i giving measurement j, `[I, J]`. To add evidence of
            your own to the association, multiply it by a likelihood ratio.
        birth: c_j = xi_j(0) - 1, the odds that measurement j comes from a new object and not from
            clutter, `[J]`.
    """

    miss: Float[Array, " I"]
    pair: Float[Array, "I J"]
    birth: Float[Array, " J"]


class Association(NamedTuple):
    """The marginal association probabilities that `associate` returns, and BP's final messages.

    Args:
        missed: p(a_i = 0), the probability that object i gave no measurement, `[I]`.
        paired: p(a_i = j), the probability that object i gave measurement j, `[I, J]`.
        unclaimed: p(b_j = 0), the probability that no legacy object gave measurement j, `[J]`. A
            legacy object is one from an earlier scan.
        born: The probability that measurement j comes from a new object, `[J]`.
        to_measurement: phi_ij, the message from object i to measurement j, `[I, J]`.
        to_object: nu_ji, the message from measurement j to object i, `[I, J]`.
    """

    missed: Float[Array, " I"]
    paired: Float[Array, "I J"]
    unclaimed: Float[Array, " J"]
    born: Float[Array, " J"]
    to_measurement: Float[Array, "I J"]
    to_object: Float[Array, "I J"]


def sum_of_others(terms: Pairs, axis: int) -> Pairs:
    """Sums, for each term, all other terms along an axis.

    Subtracting a term from the whole sum loses precision only if that term makes up most of the
    sum. There is at most one such term, so the others are added up separately for it.

    Args:
        terms: Non-negative values, `[I, J]`.
        axis: The axis to sum along.

    Returns:
        The sums, `[I, J]`.
    """
    whole = total(terms, axis, keepdims=True)
    dominant = terms > 0.75 * whole
    rest = total(jnp.where(dominant, 0, terms), axis, keepdims=True)
    return jnp.where(dominant, rest, whole - terms)


def to_measurements(weights: Weights, claims: Pairs) -> Pairs:
    """Computes BP's messages from objects to measurements.

        phi_ij = beta_i(j) / (beta_i(0) + sum over k != j of beta_i(k) nu_ki)

    Args:
        weights: The association weights.
        claims: The products beta_i(j) nu_ji, `[I, J]`.

    Returns:
        The messages phi, `[I, J]`.
    """
    return weights.pair / (weights.miss[:, None] + sum_of_others(claims, axis=1))


def to_objects(weights: Weights, phi: Pairs) -> Pairs:
    """Computes BP's messages from measurements to objects.

        nu_ji = 1 / (xi_j(0) + sum over k != i of phi_kj)

    Args:
        weights: The association weights.
        phi: The messages from objects to measurements, `[I, J]`.

    Returns:
        The messages nu, `[I, J]`.
    """
    return 1 / (1 + weights.birth + sum_of_others(phi, axis=0))


def _iterate(weights: Weights, nu: Pairs) -> Pairs:
    """Runs one iteration of belief propagation on the association `weights`.

    It takes `nu`, the messages from measurements to objects, and returns their next values.
    """
    return to_objects(weights, to_measurements(weights, weights.pair * nu))


class _Iteration(NamedTuple):
    """The loop state of belief propagation after one iteration.

    `phi` holds the latest messages from objects to measurements.
    """

    phi: Pairs
    claims: Pairs
    """The products beta_i(j) nu_ji."""
    whole: Float[Array, " I"]
    """The sum of each object's miss weight and claims. A claim divided by it is p(a_i = j)."""
    iterations: Int[Array, ""]
    changing: Bool[Array, ""]
    """True while some probability has not yet converged."""


def _fixed_point(answer: Callable[[Array], Array], weights: Weights, nu: Pairs) -> _Iteration:
    """Iterates BP from the messages `nu` until it converges, and returns the last iteration.

    `answer` computes the measurements' messages nu from the objects' messages phi.
    """

    def iterate(last: _Iteration) -> _Iteration:
        phi = to_measurements(weights, last.claims)
        claims = weights.pair * answer(phi)
        whole = weights.miss + total(claims)
        growth = whole / last.whole
        shift = total(jnp.abs(claims - growth[:, None] * last.claims)) / whole
        # Near a tie, the probabilities shift only a little in each of very many iterations. So
        # the remaining change is estimated as the last shift times a third of the count so far.
        to_go = jnp.maximum(last.iterations / 3, 1) * shift + jnp.abs(growth - 1)
        return _Iteration(phi, claims, whole, last.iterations + 1, (to_go > TOLERANCE).any())

    def is_unfinished(last: _Iteration) -> Array:
        return last.changing & (last.iterations < MAX_ITERATIONS)

    claims = weights.pair * nu
    whole = weights.miss + total(claims)
    start = _Iteration(jnp.zeros_like(nu), claims, whole, jnp.array(0), jnp.array(True))
    return jax.lax.while_loop(is_unfinished, iterate, start)


def _head_start(weights: Weights, nu: Pairs) -> tuple[Array, Int[Array, ""]]:
    """Runs BP on only the best pairs, to get a good starting point for BP on all pairs.

    In a crowd, some neighbours need hundreds of iterations, which are far cheaper on few pairs.
    Returns the messages nu of all pairs, and the number of iterations.
    """
    gate, by_measurement, by_object = best_pairs(to_measurements(weights, weights.pair * nu))
    best = weights._replace(pair=gate.of_pairs(weights.pair))

    def answer(phi: Float[Array, "I K"]) -> Float[Array, "I K"]:
        return by_object(to_objects(best, by_measurement(phi)))

    last = _fixed_point(answer, best, gate.of_pairs(nu))
    return to_objects(weights, gate.overlay(last.phi, jnp.zeros_like(nu))), last.iterations


def _converge_forward(weights: Weights) -> tuple[Array, tuple[Weights, Array, Array]]:
    """Runs belief propagation to convergence, as the forward pass of a custom gradient.

    Returns the messages from measurements to objects, and the values that the backward pass needs.
    """
    nu = jnp.broadcast_to(1 / (1 + weights.birth), weights.pair.shape)
    nu, earlier = _head_start(weights, nu) if min(nu.shape) >= _CROWD else (nu, jnp.array(0))
    last = _fixed_point(partial(to_objects, weights), weights, nu)
    nu = to_objects(weights, last.phi)
    return nu, (weights, nu, earlier + last.iterations)


def _converge_backward(saved: tuple[Weights, Array, Array], cotangent: Array) -> tuple[Weights]:
    """Computes the gradient of BP's fixed point by implicit differentiation.

    The adjoint iteration converges as fast as BP did, so BP's count of iterations sets its length.
    """
    weights, nu, iterations = saved
    _, pull_back = jax.vjp(_iterate, weights, nu)
    steps = 20 + 2 * iterations
    adjoint = jax.lax.fori_loop(0, steps, lambda _, last: cotangent + pull_back(last)[1], cotangent)
    return pull_back(adjoint)[:1]


@jax.custom_vjp
def _converge(weights: Weights) -> Pairs:
    """Iterates belief propagation until it converges, in a way that works under `grad`.

    Returns nu, the messages from measurements to objects, for the association `weights`.
    """
    return _converge_forward(weights)[0]


_converge.defvjp(_converge_forward, _converge_backward)


def associate(weights: Weights) -> Association:
    """Computes the association probabilities by loopy belief propagation (BP).

    It runs the paper's "Iterative Probabilistic DA" to its fixed point, and then takes the
    marginals of "Belief Calculation". It works under `jit`, `vmap` and `grad`.

    Args:
        weights: The association weights of I objects and J measurements.

    Returns:
        The marginal probabilities of misses, pairs and births, and BP's messages.

    Raises:
        ValueError: If the shapes of the three weights do not fit together.
    """
    objects, measurements = expect("weights.pair", weights.pair, (None, None))
    expect("weights.miss", weights.miss, (objects,))
    expect("weights.birth", weights.birth, (measurements,))
    weights = Weights(*(jnp.asarray(values, float) for values in weights))
    nu = _converge(weights)
    claims = weights.pair * nu
    phi = to_measurements(weights, claims)
    object_sum = weights.miss + total(claims)
    measurement_sum = 1 + weights.birth + total(phi, 0)
    return Association(
        missed=weights.miss / object_sum,
        paired=claims / object_sum[:, None],
        unclaimed=(1 + weights.birth) / measurement_sum,
        born=weights.birth / measurement_sum,
        to_measurement=phi,
        to_object=nu,
    )


def log_normaliser(weights: Weights, association: Association) -> Float[Array, ""]:
    """Estimates log Z, where Z sums the product of the weights over all possible associations.

    This is Bethe's approximation, which is exact if the pairs form no loop. It multiplies the
    normalisers of all objects and measurements, and divides by the normalisers of the pairs:

        Z_i  = beta_i(0) + sum_j beta_i(j) nu_ji
        Z_j  = xi_j(0) + sum_i phi_ij
        Z_ij = 1 + phi_ij nu_ji

    Args:
        weights: The association weights.
        association: The result of `associate` for those weights.

    Returns:
        The scalar log Z.
    """
    phi, nu = association.to_measurement, association.to_object
    of_objects = jnp.log(weights.miss + total(weights.pair * nu))
    of_measurements = jnp.log(1 + weights.birth + total(phi, 0))
    return of_objects.sum() + of_measurements.sum() - jnp.log(1 + phi * nu).sum()


def sharpened(association: Association) -> Association:
    """Decides more clearly between objects that compete for the same measurements.

    Say that four objects meet, and one of them ends. The marginals give each of the four an equal
    part in the three measurements, so all four live on, and the filter counts one too many. To
    prevent that, the marginals are cubed, and then scaled by Sinkhorn's method until two sums hold
    again. Each object's probabilities add up to 1, and each measurement's add up to what they did
    before. So a measurement is as likely as before to come from a legacy object, but it is clearer
    from which. Clutter, births and objects without a rival stay as they were.

    Args:
        association: BP's association probabilities.

    Returns:
        The association with sharper `missed` and `paired`.
    """
    claimed = total(association.paired, 0)
    pair = (association.paired / (claimed + 1e-12)) ** 3
    miss = association.missed**3

    def with_scaled_columns(row_scale: PerObject) -> Pairs:
        return pair * (claimed / (total(row_scale[:, None] * pair, 0) + 1e-12))

    def scale_rows(_: int, row_scale: PerObject) -> PerObject:
        return 1 / (miss + total(with_scaled_columns(row_scale)))

    row_scale = jax.lax.fori_loop(0, _SCALINGS, scale_rows, jnp.ones_like(miss))
    paired = row_scale[:, None] * with_scaled_columns(row_scale)
    return association._replace(missed=jnp.maximum(1 - total(paired), 0), paired=paired)
