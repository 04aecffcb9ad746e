"""Trees of arrays that share their rows: how they are joined, padded, and packed into tables."""

import functools
import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any, Generic, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax.bp.trees import Leaf, Tree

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
