"""Trees of arrays that have one row for each object or measurement."""

from typing import Any, TypeAlias, TypeVar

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
