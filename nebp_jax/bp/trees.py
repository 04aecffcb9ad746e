"""Trees of arrays that have one row for each object or measurement, and checks of their shapes.

Trees of arrays that share their rows: how they are joined, padded, and packed into tables.
"""

import functools
import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy import ndarray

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


Packed: TypeAlias = list[Leaf]
"""A float32 table [rows, columns], and the leaves that stay apart: large ones, and sensor data."""

BASE = 2**24
"""Float32 holds every whole number up to this one."""
_BULKY = 256
_PLACES = np.array([BASE, 1])


def to_digits(numbers: Any) -> tuple[Any, Any]:
    """Splits whole numbers into a high and a low digit, each of which fits into float32."""
    return divmod(numbers, BASE)


def from_digits(digits: Float[ndarray, "N 2"]) -> Int[ndarray, " N"]:
    """Undoes `to_digits`, for a column of each digit."""
    return digits.astype(np.int64) @ _PLACES


class Rows(NamedTuple):
    """A table whose rows are sorted by scan."""

    table: Float[ndarray, "N columns"]
    scan: Int[ndarray, " N"]


def concatenate(trees: Sequence[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


class Runs:
    """Consecutive runs of a table's rows, of `counts` rows each."""

    def __init__(self, counts: Int[ndarray, " runs"]) -> None:
        self.counts, self._starts = counts, np.cumsum(counts) - counts

    def padded(
        self, chosen: Int[ndarray, " chosen"], shape: tuple[int, int]
    ) -> Int[ndarray, "lines slots"]:
        """The rows of each `chosen` run on a line of their own, filled up to `shape` with -1."""
        rows, slot = np.full(shape, -1), np.arange(shape[1])
        counts, starts = self.counts[chosen, None], self._starts[chosen, None]
        rows[: len(chosen)] = np.where(slot < counts, starts + slot, -1)
        return rows


def pad(tree: Tree, rows: ndarray) -> Tree:
    """Gathers `rows`, with zeros where they are -1."""
    empty = rows < 0

    def gather(leaf: ndarray) -> ndarray:
        if not len(leaf):
            return np.zeros((*rows.shape, *leaf.shape[1:]), leaf.dtype)
        padded = leaf.take(rows, 0)
        padded[empty] = 0
        return padded

    return jax.tree.map(gather, tree)


class Packing(Generic[Tree]):
    """Lays the leaves of trees like `pattern` side by side, on the host or under `jit`.

    Gathering a leaf, or handing it to a device, costs far more than its few bytes do. Integers
    pass through float32, so they must be below `BASE`, or be split `to_digits`.
    """

    def __init__(self, pattern: Tree) -> None:
        self._patterns, self._structure = jax.tree.flatten(pattern)
        self._columns: list[int | slice | None] = []
        self._apart: list[tuple[tuple[int, ...], Any]] = []
        self.width = 0
        for leaf in self._patterns:
            if (width := math.prod(leaf.shape[1:])) >= _BULKY or leaf.dtype == np.float16:
                self._columns.append(None)
                self._apart.append((leaf.shape[1:], leaf.dtype))
                continue
            start, self.width = self.width, self.width + width
            self._columns.append(start if leaf.ndim == 1 else slice(start, self.width))

    @functools.cached_property
    def columns(self) -> Any:
        """A tree like the pattern, with the column or the slice of columns that each leaf has."""
        return jax.tree.unflatten(self._structure, self._columns)

    def zeros(self, *rows: int) -> Packed:
        others = [np.zeros(rows + shape, dtype) for shape, dtype in self._apart]
        return [np.zeros((*rows, self.width), np.float32), *others]

    def pack(self, tree: Tree, xp: ModuleType = np) -> Packed:
        """`xp` is `numpy` or `jax.numpy`."""
        slim, bulky = [], []
        leaves = zip(jax.tree.leaves(tree), self._patterns, self._columns, strict=True)
        for leaf, like, columns in leaves:
            if columns is None:
                bulky.append(xp.asarray(leaf, like.dtype))
            elif isinstance(columns, int):
                slim.append(leaf[:, None])
            else:
                slim.append(leaf.reshape(len(leaf), columns.stop - columns.start))
        return [xp.concatenate(slim, 1, dtype=np.float32), *bulky]

    def unpack(self, packed: Packed) -> Tree:
        table, bulky, leaves = packed[0], iter(packed[1:]), []
        for like, columns in zip(self._patterns, self._columns, strict=True):
            leaf = next(bulky) if columns is None else table[:, columns]
            if leaf.ndim < like.ndim:
                leaf = leaf.reshape(len(table), *like.shape[1:])
            leaves.append(leaf if like.dtype == leaf.dtype else leaf.astype(like.dtype))
        return jax.tree.unflatten(self._structure, leaves)
