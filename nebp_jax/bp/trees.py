"""Helpers for pytrees whose arrays all have one row for each object or measurement.

They select, join and pad the rows, check the shapes and values of arguments, and pack a pytree into
one table.
"""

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
"""An array in a pytree. It is a JAX array inside the compiled step, and a NumPy array on the host.
"""
Tree = TypeVar("Tree")


def take(tree: Tree, rows: Any) -> Tree:
    """Returns `tree` with each of its arrays indexed by `rows`."""
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def select(condition: Bool[Array, " N"], chosen: Tree, other: Tree) -> Tree:
    """Chooses row by row between two pytrees of the same structure.

    Args:
        condition: Whether to take each row from `chosen`, `[N]`.
        chosen: The rows to take where the condition is true.
        other: The rows to take where it is false.

    Returns:
        A pytree of the selected rows.
    """

    def pick(a: Array, b: Array) -> Array:
        return jnp.where(condition.reshape(-1, *[1] * (a.ndim - 1)), a, b)

    return jax.tree.map(pick, chosen, other)


def map_safely(needed: Bool[Array, " N"], function: Callable[[Array], Tree], others: Tree) -> Tree:
    """Maps a function over the needed rows, without ever evaluating it on another row.

    A needed row is evaluated in place of each row that is not needed. A mask alone would keep a NaN
    from such a row out of the result, but not out of the gradient.

    Args:
        needed: Whether each row is to be computed, `[N]`.
        function: Takes the index of a row, and returns a pytree of that row's values.
        others: A pytree of arrays `[N, ...]`, with the values of the rows that are not needed.

    Returns:
        A pytree like `others`, whose row n is `function(n)` wherever `needed[n]` is true.
    """
    rows = jnp.where(needed, jnp.arange(len(needed)), needed.argmax())

    def compute() -> Tree:
        return select(needed, jax.vmap(function)(rows), others)

    return jax.lax.cond(needed.any(), compute, lambda: others)


def join(first: Tree, second: Tree) -> Tree:
    """Returns a pytree of JAX arrays with the rows of `first`, followed by the rows of `second`."""
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), first, second)


def with_slots(tree: Tree, axis: int, *sizes: int) -> Tree:
    """Resizes each array of a pytree, by cutting off its end or by appending zeros.

    Args:
        tree: A pytree of NumPy or JAX arrays.
        axis: The first axis to resize.
        *sizes: The new lengths of that axis and of the axes that follow it.

    Returns:
        The resized pytree.
    """

    def fit(leaf: Leaf) -> Leaf:
        leaf = leaf[(slice(None),) * axis + tuple(map(slice, sizes))]
        shape = (*leaf.shape[:axis], *sizes, *leaf.shape[axis + len(sizes) :])
        if leaf.shape == shape:
            return leaf
        pad = np.pad if isinstance(leaf, np.ndarray) else jnp.pad
        return pad(leaf, [(0, new - old) for new, old in zip(shape, leaf.shape, strict=True)])

    return jax.tree.map(fit, tree)


# Checks of arguments, with messages that name the argument.


def expect(name: str, array: Any, shape: Sequence[int | None]) -> tuple[int, ...]:
    """Checks the shape of an argument.

    Args:
        name: The argument's name, for the error message.
        array: Its value.
        shape: The expected shape, in which None stands for any length.

    Returns:
        The actual shape.

    Raises:
        ValueError: If the shape does not fit.
    """
    actual = np.shape(array)
    try:
        chex.assert_shape(array, shape)
    except AssertionError:
        wanted = ", ".join("any" if size is None else str(size) for size in shape)
        raise ValueError(f"{name}: expected shape [{wanted}], got {list(actual)}") from None
    return actual


def one_or_each(name: str, values: Any, shape: tuple[int, ...]) -> Array:
    """Converts an argument to floats, and checks that it is one number or has a certain shape.

    Args:
        name: The argument's name, for the error message.
        values: Its value.
        shape: The shape that it must have unless it is one number.

    Returns:
        The values as a JAX array. A single number is not broadcast.
    """
    values = jnp.asarray(values, float)
    expect(name, values, shape if values.ndim else ())
    return values


def expect_within(name: str, values: Any, least: float, most: float) -> None:
    """Checks that all values of an argument lie in a closed range. Traced values are skipped.

    Args:
        name: The argument's name, for the error message.
        values: A number, an array, or a pytree of those.
        least: The lower limit.
        most: The upper limit.

    Raises:
        ValueError: If a value is outside the range, or is NaN.
    """
    for leaf in jax.tree.leaves(values):
        numbers = np.ravel([] if isinstance(leaf, jax.core.Tracer) else leaf)
        for wrong in numbers[~((least <= numbers) & (numbers <= most))]:
            raise ValueError(f"{name}: must lie between {least} and {most}, not {wrong:g}")


def expect_like(name: str, tree: Any, pattern: Any) -> None:
    """Checks that a pytree has the structure and the array shapes of a pattern.

    Args:
        name: The argument's name, for the error message.
        tree: The pytree to check.
        pattern: A pytree with the expected structure and shapes.

    Raises:
        ValueError: If the structure or a shape differs.
    """
    if str(jax.tree.structure(tree)) != str(jax.tree.structure(pattern)):
        raise ValueError(f"{name}: it was not made for this model")
    expected = jax.tree.leaves_with_path(pattern)
    for (path, wanted), array in zip(expected, jax.tree.leaves(tree), strict=True):
        expect(name + jax.tree_util.keystr(path), array, wanted.shape)


# Padding, and packing into tables.

Packed: TypeAlias = list[Leaf]
"""A pytree as `Packing.pack` returns it.

The first item is a float32 table `[rows, columns]`. The others are the arrays that stay outside the
table, which are the wide ones and the float16 sensor data.
"""

BASE = 2**24
"""The limit up to which float32 holds every whole number exactly."""
_BULKY = 256
"""The number of values per row from which `Packing` keeps an array outside its table."""
_PLACES = np.array([BASE, 1])
"""The place values of the high and the low digit of `to_digits`."""


def to_digits(numbers: Any) -> tuple[Any, Any]:
    """Splits whole `numbers` into a high and a low digit in base `BASE`, which fit into float32."""
    return divmod(numbers, BASE)


def from_digits(digits: Float[ndarray, "N 2"]) -> Int[ndarray, " N"]:
    """Rebuilds whole numbers from their high and low `digits` in base 2^24, undoing `to_digits`."""
    return digits.astype(np.int64) @ _PLACES


class Rows(NamedTuple):
    """A table with one row for each item, such as a measurement, sorted by the items' scans.

    Args:
        table: The rows, `[N, columns]`.
        scan: The index of each row's scan, `[N]`.
    """

    table: Float[ndarray, "N columns"]
    scan: Int[ndarray, " N"]


def concatenate(trees: Sequence[Tree]) -> Tree:
    """Returns one pytree of NumPy arrays with the rows of all `trees`, in their order."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def padded_rows(counts: Int[ndarray, " runs"], slots: int) -> Int[ndarray, "runs slots"]:
    """Lists the rows of a table that consists of runs, such as the detections of each scan.

    Args:
        counts: The number of consecutive rows in each run, `[runs]`.
        slots: The number of rows to list for each run. A longer run is cut off.

    Returns:
        The row indices, `[runs, slots]`, with -1 as padding, which `pad` takes.
    """
    starts = np.cumsum(counts) - counts
    slot = np.arange(slots)
    return np.where(slot < counts[:, None], starts[:, None] + slot, -1)


def pad(tree: Tree, rows: ndarray) -> Tree:
    """Gathers rows from each NumPy array of a pytree, with zeros as padding.

    Args:
        tree: A pytree of arrays `[N, ...]`.
        rows: Row indices of any shape, with -1 for padding.

    Returns:
        A pytree of arrays `[*rows.shape, ...]`.
    """
    empty = rows < 0

    def gather(leaf: ndarray) -> ndarray:
        if not len(leaf):
            return np.zeros((*rows.shape, *leaf.shape[1:]), leaf.dtype)
        padded = leaf.take(rows, 0)
        padded[empty] = 0
        return padded

    return jax.tree.map(gather, tree)


class Packing(Generic[Tree]):
    """A layout that puts the arrays of a pytree side by side as the columns of one table.

    Indexing a small array, or handing it to a device, costs far more than its few bytes do, so one
    table is faster than many arrays. Packing works on the host and under `jit`. Integers pass
    through float32, so they must be below `BASE`, or be split by `to_digits`.

    Args:
        pattern: A pytree with the structure, the dtypes and the row shapes of those to be packed.
    """

    def __init__(self, pattern: Tree) -> None:
        self._patterns, self._structure = jax.tree.flatten(pattern)
        self._columns: list[int | slice | None] = []
        self._apart: list[Leaf] = []
        self.width = 0
        for leaf in self._patterns:
            width = math.prod(leaf.shape[1:])
            if width >= _BULKY or leaf.dtype == np.float16:
                self._columns.append(None)
                self._apart.append(leaf)
            else:
                columns = slice(self.width, self.width + width)
                self._columns.append(columns.start if leaf.ndim == 1 else columns)
                self.width += width
        self.columns: Any = jax.tree.unflatten(self._structure, self._columns)
        """A pytree like the pattern, with each leaf's column or slice of columns in the table."""

    def zeros(self, *rows: int) -> Packed:
        """Returns arrays of zeros in the layout that `pack` gives, with the leading axes `rows`."""
        others = [np.zeros(rows + leaf.shape[1:], leaf.dtype) for leaf in self._apart]
        return [np.zeros((*rows, self.width), np.float32), *others]

    def pack(self, tree: Tree, xp: ModuleType = np) -> Packed:
        """Packs a pytree into a table.

        Args:
            tree: A pytree like the pattern, with any number of rows.
            xp: The module that builds the table: `numpy`, or `jax.numpy` under `jit`.

        Returns:
            The table, followed by the arrays that stay outside it.
        """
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
        """Splits the table that `pack` made back into a pytree with the original dtypes."""
        table, *bulky = packed
        leaves = []
        for like, columns in zip(self._patterns, self._columns, strict=True):
            leaf = bulky.pop(0) if columns is None else table[:, columns]
            if leaf.ndim < like.ndim:
                leaf = leaf.reshape(len(table), *like.shape[1:])
            leaves.append(leaf if like.dtype == leaf.dtype else leaf.astype(like.dtype))
        return jax.tree.unflatten(self._structure, leaves)
