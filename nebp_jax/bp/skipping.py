"""A `vmap` that skips the rows whose result is not needed. It changes no result."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Int

from nebp_jax.bp.cpu import faster_on_cpu
from nebp_jax.bp.trees import Tree, select


def map_where(needed: Bool[Array, " K"], function: Callable[[Array], Tree], others: Tree) -> Tree:
    """A tree whose row k is `function(k)` where `needed[k]`, and else that of `others`.

    An accelerator computes all rows at once. A CPU loops over the needed ones alone.
    """

    def all_at_once() -> Tree:
        return select(needed, jax.vmap(function)(jnp.arange(len(needed))), others)

    def one_by_one() -> Tree:
        (rows,) = jnp.nonzero(needed, size=len(needed), fill_value=len(needed))

        def write(n: Array, tree: Tree) -> Tree:
            row = function(jnp.minimum(rows[n], len(needed) - 1))
            return jax.tree.map(lambda old, new: old.at[rows[n]].set(new, mode="drop"), tree, row)

        # The `cond` also skips what XLA takes out of the loop, such as shared random numbers.
        count = _most_in_batch(needed.sum())
        loop = functools.partial(jax.lax.fori_loop, 0, count, write)
        return jax.lax.cond(count > 0, loop, lambda tree: tree, others)

    return faster_on_cpu(one_by_one, all_at_once)


@jax.custom_batching.custom_vmap
def _most_in_batch(count: Int[Array, ""]) -> Int[Array, ""]:
    """`count` itself; but under `vmap`, the largest count of the batch.

    If the loops of a batch differed in length, JAX would copy their whole results in every round.
    """
    return count


_most_in_batch.def_vmap(lambda size, is_batched, counts: (_most_in_batch(counts.max()), False))
