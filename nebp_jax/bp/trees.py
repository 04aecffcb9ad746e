"""Trees of arrays that have one row for each object or measurement, and checks of their shapes."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

Leaf: TypeAlias = Any
"""A JAX array inside the step, and a NumPy array on the host."""
Tree = TypeVar("Tree")


def take(tree: Tree, rows: Any) -> Tree:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def select(condition: Bool[Array, " N"], chosen: Tree, other: Tree) -> Tree:
    def pick(a: Array, b: Array) -> Array:
        return jnp.where(condition.reshape(-1, *[1] * (a.ndim - 1)), a, b)

    return jax.tree.map(pick, chosen, other)


def map_safely(needed: Bool[Array, " N"], function: Callable[[Array], Tree], others: Tree) -> Tree:
    """Returns a tree whose row n is `function(n)` where `needed[n]`, and else that of `others`.

    `function` never sees a row that is not needed, since a needed one stands in for each. A mask
    alone would keep a NaN from such a row out of the result, but not out of the gradient.
    """
    rows = jnp.where(needed, jnp.arange(len(needed)), needed.argmax())
    return jax.lax.cond(
        needed.any(), lambda: select(needed, jax.vmap(function)(rows), others), lambda: others
    )


def join(first: Tree, second: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), first, second)


def with_slots(tree: Tree, axis: int, *sizes: int) -> Tree:
    """Each leaf cut off, or filled up with zeros, to `sizes` along `axis` and those after it."""

    def fit(leaf: Leaf) -> Leaf:
        leaf = leaf[(slice(None),) * axis + tuple(map(slice, sizes))]
        shape = (*leaf.shape[:axis], *sizes, *leaf.shape[axis + len(sizes) :])
        if leaf.shape == shape:
            return leaf
        pad = np.pad if isinstance(leaf, np.ndarray) else jnp.pad
        return pad(leaf, [(0, new - old) for new, old in zip(shape, leaf.shape, strict=True)])

    return jax.tree.map(fit, tree)


# Shape checks whose message names the argument.


def expect(name: str, array: Any, shape: Sequence[int | None]) -> tuple[int, ...]:
    """Returns the shape of `array`, which must fit `shape`, where None stands for any size."""
    found = np.shape(array)
    try:
        chex.assert_shape(array, shape)
    except AssertionError:
        wanted = ", ".join("any" if size is None else str(size) for size in shape)
        raise ValueError(f"{name}: expected shape [{wanted}], got {list(found)}") from None
    return found


def expect_like(name: str, tree: Any, pattern: Any) -> None:
    """Checks that each array of `tree` has the shape of its counterpart in `pattern`."""
    if str(jax.tree.structure(tree)) != str(jax.tree.structure(pattern)):
        raise ValueError(f"{name}: it was not made for this model")
    expected = jax.tree.leaves_with_path(pattern)
    for (path, wanted), array in zip(expected, jax.tree.leaves(tree), strict=True):
        expect(name + jax.tree_util.keystr(path), array, wanted.shape)
