"""Selects each object's few best measurements, for work that is too costly for all pairs.

A gate here never removes a pair from association. A pair outside the gate only keeps a value that
was cheaper to compute.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from nebp_jax.bp.trees import Leaf

PerObject = Float[Array, " I"]
"""An array with a value for each of the I objects."""
PerMeasurement = Float[Array, " J"]
"""An array with a value for each of the J measurements."""
Pairs = Float[Array, "I J"]
"""An array with a value for each pair of an object and a measurement."""
_BEST = 6
"""The number of pairs that `best_pairs` keeps for each object and for each measurement."""


class Gate(NamedTuple):
    """A choice of K distinct measurements for each object, such as the edges of a `Graph`.

    Args:
        columns: The indices of each object's measurements, `[I, K]`. With None, every object has
            all J measurements in their order, so K is J.
    """

    columns: Int[Leaf, "I K"] | None

    def of_pairs(self, values: Pairs) -> Float[Array, "I K"]:
        """Selects the values of the pairs inside the gate.

        Args:
            values: A value for every pair of object and measurement, `[I, J]`.

        Returns:
            The values of each object's chosen measurements, `[I, K]`.
        """
        if self.columns is None:
            return values
        return jnp.take_along_axis(values, self.columns, 1, mode="promise_in_bounds")

    def of_measurements(self, values: Float[Array, "J ..."]) -> Float[Array, "#I K ..."]:
        """Copies the values of each measurement to the pairs that it belongs to.

        Args:
            values: The values of the measurements, `[J, ...]`.

        Returns:
            An array `[I, K, ...]`. If the gate holds all pairs, it is `[1, J, ...]`, which
                broadcasts.
        """
        values = jnp.asarray(values)
        if self.columns is None:
            return values[None]
        return values.at[self.columns].get(mode="promise_in_bounds")

    def sum_by_measurement(
        self, weights: Float[Array, "I K"], values: Float[Array, "I K n"], count: int
    ) -> Float[Array, "J n"]:
        """Sums the values of the pairs of each measurement, with weights.

        Args:
            weights: The weight of each pair, such as `Graph.reach`, `[I, K]`.
            values: A vector for each pair, `[I, K, n]`.
            count: J, the number of measurement slots.

        Returns:
            The weighted sum for each measurement, `[J, n]`.
        """
        if self.columns is None:
            return jnp.einsum("ij,ijn->jn", weights, values)
        terms = (weights[..., None] * values).reshape(self.columns.size, -1)
        return jax.nn.one_hot(self.columns.ravel(), count, axis=0, dtype=terms.dtype) @ terms

    def overlay(self, values: Float[Array, "I K"], others: Pairs) -> Pairs:
        """Writes the values of the pairs inside the gate into an array of all pairs.

        Args:
            values: The values of the pairs inside the gate, `[I, K]`.
            others: The values that the pairs outside the gate get, `[I, J]`.

        Returns:
            A value for every pair, `[I, J]`.
        """
        if self.columns is None:
            return values
        for column, value in zip(self.columns.T[..., None], values.T[..., None], strict=True):
            others = jnp.where(column == jnp.arange(others.shape[1]), value, others)
        return others


def best_of_each(merit: Pairs, count: int) -> Gate:
    """Builds the gate that holds each object's best measurements.

    Args:
        merit: A non-negative score for each pair, `[I, J]`.
        count: How many measurements each object keeps. With 0, it keeps all.

    Returns:
        The gate.
    """
    return Gate(best_columns(merit, count) if 0 < count < merit.shape[1] else None)


def best_columns(merit: Float[Array, "*n J"], count: int) -> Int[Array, "*n count"]:
    """Finds the columns with the largest values in each row, like `jax.lax.top_k(merit, count)[1]`.

    Args:
        merit: Non-negative values, `[..., J]`. Only about their first four digits are compared.
        count: How many columns to find.

    Returns:
        The indices of the columns, with the best first, `[..., count]`.
    """
    # On a CPU, `top_k` sorts, which is slow. Non-negative floats have the same order as their bit
    # patterns. So each column's index replaces the last few bits, and a plain maximum finds it.
    last_bits = 2 ** (merit.shape[-1] - 1).bit_length() - 1
    bits = jax.lax.bitcast_convert_type(jnp.abs(merit).astype(jnp.float32), jnp.int32)
    keys = bits & ~last_bits | jnp.arange(merit.shape[-1], dtype=jnp.int32)
    best = [keys.max(-1, keepdims=True)]
    while len(best) < count:
        best.append(jnp.where(keys < best[-1], keys, 0).max(-1, keepdims=True))
    return jnp.concatenate(best, -1) & last_bits


def _mirrored(partners: Int[Array, "N K"], other_side: Int[Array, "M K"]) -> Int[Array, "N K"]:
    """Looks up where each chosen pair of object and measurement appears in the opposite list.

    `partners` lists each object's best measurements and `other_side` each measurement's best
    objects, or the other way round. For each entry of `partners`, the result is the index of the
    same pair in the flattened `other_side`, or -1 if it is absent.
    """
    mutual = other_side[partners] == jnp.arange(len(partners))[:, None, None]
    return jnp.where(mutual.any(2), partners * _BEST + mutual.argmax(2), -1)


def best_pairs(merit: Pairs) -> tuple[Gate, Callable[[Array], Array], Callable[[Array], Array]]:
    """Selects the few best pairs of each object and of each measurement, for BP in a crowd.

    Args:
        merit: A non-negative score for each pair, `[I, J]`.

    Returns:
        The gate of each object's K best pairs, and two functions. The first rearranges values from
            `[I, K]`, by object, to `[K, J]`, by measurement. The second rearranges them back. Both
            give 0 for a pair that is among the best of only its object or only its measurement.
    """
    of_objects = best_columns(merit, _BEST)
    of_measurements = best_columns(merit.T, _BEST)
    there = _mirrored(of_measurements, of_objects).T
    back = _mirrored(of_objects, of_measurements)
    return (
        Gate(of_objects),
        lambda values: jnp.where(there < 0, 0, values.ravel()[there]),
        lambda values: jnp.where(back < 0, 0, values.T.ravel()[back]),
    )
