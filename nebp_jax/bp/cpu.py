"""Speed-ups for the CPU, written so that other devices get the plain form of each computation.

The device is usually not known until a function is compiled, so the choice is made then. None of
these functions changes what is computed.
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
"""The platform that `tracing_for` has named, or "" if it is not known while tracing."""
_in_one_kernel = contextvars.ContextVar("in_one_kernel", default=False)
"""True while `as_one_kernel` is tracing a function."""


@contextlib.contextmanager
def tracing_for(platform: str) -> Iterator[None]:
    """Declares the device for which code is traced, so `faster_on_cpu` can skip the other variant.

    Args:
        platform: JAX's name for the platform, such as "cpu".

    Yields:
        Nothing. The declaration holds inside the `with` block.
    """
    token = _platform.set(platform)
    try:
        yield
    finally:
        _platform.reset(token)


def faster_on_cpu(fast: Callable[..., Any], plain: Callable[..., Any], *arrays: Array) -> Any:
    """Calls one of two equivalent functions, depending on the device.

    Args:
        fast: The function to use on a CPU.
        plain: The function to use on any other device.
        *arrays: The arguments of the function.

    Returns:
        The function's result.
    """
    if platform := _platform.get():
        return (fast if platform == "cpu" else plain)(*arrays)
    return jax.lax.platform_dependent(*arrays, cpu=fast, default=plain)


def computed_once(array: Array) -> Array:
    """Returns `array` unchanged, and makes XLA store it on a CPU, not recompute it for each use."""
    # A single kernel cannot hold a barrier. Dividing by 1 works too, as XLA repeats no division.
    if _in_one_kernel.get():
        return array / jnp.clip(array, 1, 1) if jnp.issubdtype(array.dtype, jnp.floating) else array
    return _once.bind(array)


def as_one_kernel(function: Callable[..., Any], *arrays: Any) -> Any:
    """Calls a function, and has XLA compile it for a CPU as one piece of code.

    XLA otherwise makes a task of each of hundreds of small operations, and distributes those tasks
    to threads, which takes longer than the work. Compiling takes twice as long this way.

    Args:
        function: The function to call. It must neither sort nor scatter.
        *arrays: Its arguments.

    Returns:
        The function's result.
    """
    token = _in_one_kernel.set(True)
    try:
        leaves, structure = jax.tree.flatten(jax.jit(functools.partial(function))(*arrays))
    finally:
        _in_one_kernel.reset(token)
    leaves[0] = set_xla_metadata(leaves[0], xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(structure, leaves)


# `computed_once` is a primitive that is a barrier on a CPU, and does nothing elsewhere. The step
# has hundreds of such calls, so `faster_on_cpu` would take seconds to trace them all.
_once = Primitive("computed_once")
_once.def_impl(lambda array: array)
_once.def_abstract_eval(lambda array: array)
ad.deflinear2(_once, lambda cotangent, _: [computed_once(cotangent)])
batching.defvectorized(_once)
_barrier = mlir.lower_fun(jax.lax.optimization_barrier, multiple_results=False)
mlir.register_lowering(_once, lambda _, array: [array])
mlir.register_lowering(_once, _barrier, platform="cpu")


def map_where(needed: Bool[Array, " K"], function: Callable[[Array], Tree], others: Tree) -> Tree:
    """Maps a function over only the rows whose result is needed.

    An accelerator computes all rows at once, and then selects. A CPU loops over the needed rows.

    Args:
        needed: Whether each row is to be computed, `[K]`.
        function: Takes the index of a row, and returns a pytree of that row's values.
        others: A pytree of arrays `[K, ...]`, with the values of the rows that are not needed.

    Returns:
        A pytree like `others`, whose row k is `function(k)` wherever `needed[k]` is true.
    """

    def all_at_once() -> Tree:
        return select(needed, jax.vmap(function)(jnp.arange(len(needed))), others)

    def one_by_one() -> Tree:
        (rows,) = jnp.nonzero(needed, size=len(needed), fill_value=len(needed))

        def write(n: Array, tree: Tree) -> Tree:
            row = function(jnp.minimum(rows[n], len(needed) - 1))
            return jax.tree.map(lambda old, new: old.at[rows[n]].set(new, mode="drop"), tree, row)

        # Without any row to compute, the `cond` also skips the work that XLA moves out of the
        # loop, such as drawing shared random numbers.
        count = _most_in_batch(needed.sum())
        loop = functools.partial(jax.lax.fori_loop, 0, count, write)
        return jax.lax.cond(count > 0, loop, lambda tree: tree, others)

    return faster_on_cpu(one_by_one, all_at_once)


@jax.custom_batching.custom_vmap
def _most_in_batch(count: Int[Array, ""]) -> Int[Array, ""]:
    """Returns `count` unchanged, except under `vmap`, where it returns the batch's largest count.

    If the loops of a batch differed in length, JAX would copy their whole results in every round.
    """
    return count


_most_in_batch.def_vmap(lambda size, is_batched, counts: (_most_in_batch(counts.max()), False))
