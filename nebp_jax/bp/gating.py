"""Picks each object's few best measurements, for work that is too costly for all pairs.

A gate here never removes a pair from association. Pairs outside it keep a cheaper value.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from nebp_jax.bp.trees import Leaf


class Gate(NamedTuple):
    """K distinct measurements for each object; or, without `columns`, all J in their order."""

    columns: Int[Leaf, "I K"] | None

    def of_pairs(self, values: Float[Array, "I J"]) -> Float[Array, "I K"]:
        if self.columns is None:
            return values
        return jnp.take_along_axis(values, self.columns, 1, mode="promise_in_bounds")

    def of_measurements(self, values: Float[Array, "J ..."]) -> Float[Array, "#I K ..."]:
        values = jnp.asarray(values)
        if self.columns is None:
            return values[None]
        return values.at[self.columns].get(mode="promise_in_bounds")

    def sum_by_measurement(
        self, weights: Float[Array, "I K"], values: Float[Array, "I K n"], count: int
    ) -> Float[Array, "J n"]:
        """The weighted sum of `values` over the pairs of each of so many measurements."""
        if self.columns is None:
            return jnp.einsum("ij,ijn->jn", weights, values)
        terms = (weights[..., None] * values).reshape(self.columns.size, -1)
        return jax.nn.one_hot(self.columns.ravel(), count, axis=0, dtype=terms.dtype) @ terms

    def overlay(
        self, values: Float[Array, "I K"], others: Float[Array, "I J"]
    ) -> Float[Array, "I J"]:
        """`others`, with `values` inside the gate."""
        if self.columns is None:
            return values
        for column, value in zip(self.columns.T[..., None], values.T[..., None], strict=True):
            others = jnp.where(column == jnp.arange(others.shape[1]), value, others)
        return others


def best_of_each(merit: Float[Array, "I J"], count: int) -> Gate:
    """The `count` pairs of each row with the most merit; 0 asks for all."""
    return Gate(best_columns(merit, count) if 0 < count < merit.shape[1] else None)


def best_columns(merit: Float[Array, "*n J"], count: int) -> Int[Array, "*n count"]:
    """`jax.lax.top_k(merit, count)[1]`, to about four digits. No merit may be negative."""
    # On a CPU `top_k` sorts. Floats order as their bits do, so a plain maximum finds the column
    # too, once that is written into the last few bits.
    last_bits = 2 ** (merit.shape[-1] - 1).bit_length() - 1
    bits = jax.lax.bitcast_convert_type(jnp.abs(merit).astype(jnp.float32), jnp.int32)
    keys = bits & ~last_bits | jnp.arange(merit.shape[-1], dtype=jnp.int32)
    best = [keys.max(-1, keepdims=True)]
    while len(best) < count:
        best.append(jnp.where(keys < best[-1], keys, 0).max(-1, keepdims=True))
    return jnp.concatenate(best, -1) & last_bits


# The few best pairs of a large stream, as seen from its objects and from its measurements.

_BEST = 6


def _mirrored(own: Int[Array, "N K"], theirs: Int[Array, "M K"]) -> Int[Array, "N K"]:
    """Where each of one side's pairs lies among the other side's, flattened; -1 if nowhere."""
    mutual = theirs[own] == jnp.arange(len(own))[:, None, None]
    return jnp.where(mutual.any(2), own * _BEST + mutual.argmax(2), -1)


def best_pairs(
    merit: Float[Array, "I J"],
) -> tuple[Gate, Callable[[Array], Array], Callable[[Array], Array]]:
    """Each object's best pairs; and how values on them get to [K, J] and back to [I, K].

    A pair that is not also among its measurement's best gets zero.
    """
    of_objects, of_measurements = best_columns(merit, _BEST), best_columns(merit.T, _BEST)
    there, back = _mirrored(of_measurements, of_objects).T, _mirrored(of_objects, of_measurements)
    return (
        Gate(of_objects),
        lambda values: jnp.where(there < 0, 0, values.ravel()[there]),
        lambda values: jnp.where(back < 0, 0, values.T.ravel()[back]),
    )
