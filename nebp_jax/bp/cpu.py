"""Keeps tricks for the CPU away from other devices.

Which device a function runs on is mostly settled only when it is compiled, so they choose then.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, Int

from nebp_jax.bp.trees import Tree, select

_platform = contextvars.ContextVar("platform", default="")
_in_one_kernel = contextvars.ContextVar("in_one_kernel", default=False)


@contextlib.contextmanager
def tracing_for(platform: str) -> Iterator[None]:
    """Says where the code will run, so that `faster_on_cpu` traces only one of its two forms."""
    token = _platform.set(platform)
    try:
        yield
    finally:
        _platform.reset(token)


def faster_on_cpu(fast: Callable[..., Any], plain: Callable[..., Any], *arrays: Array) -> Any:
    """`plain(*arrays)`, for which `fast` stands in on a CPU."""
    if platform := _platform.get():
        return (fast if platform == "cpu" else plain)(*arrays)
    return jax.lax.platform_dependent(*arrays, cpu=fast, default=plain)


def computed_once(array: Array) -> Array:
    """`array` itself. On a CPU it is stored, where XLA would compute it anew for each use."""
    if _in_one_kernel.get():  # It can hold no barrier, but XLA never repeats a division either.
        return array / jnp.clip(array, 1, 1) if jnp.issubdtype(array.dtype, jnp.floating) else array
    return _once.bind(array)


def as_one_kernel(function: Callable[..., Any], *arrays: Any) -> Any:
    """Returns `function(*arrays)`, and has XLA compile it for a CPU as one piece of code.

    XLA otherwise makes a task of each of its hundreds of small operations, and deals those out to
    threads. `function` must neither sort nor scatter, and takes twice as long to compile.
    """
    token = _in_one_kernel.set(True)
    try:
        (first, *rest), structure = jax.tree.flatten(jax.jit(functools.partial(function))(*arrays))
    finally:
        _in_one_kernel.reset(token)
    marked = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(structure, [marked, *rest])


# The step has hundreds of these, and `faster_on_cpu` would take seconds to trace them all.
_once = Primitive("computed_once")
_once.def_impl(lambda array: array)
_once.def_abstract_eval(lambda array: array)
ad.deflinear2(_once, lambda cotangent, _: [computed_once(cotangent)])
batching.defvectorized(_once)
_lowered = functools.partial(mlir.lower_fun, multiple_results=False)
mlir.register_lowering(_once, lambda _, array: [array])
mlir.register_lowering(_once, _lowered(jax.lax.optimization_barrier), platform="cpu")


# A `vmap` that skips the rows whose result is not needed. It changes no result.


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
