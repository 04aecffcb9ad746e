"""The feature vectors of detections. Vectors in files are read only when they are used."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax.files import InputError, PathLike, note_input


def _opened(part: Path | ndarray) -> ndarray:
    """Maps the `.npy` file `part` into memory, or returns `part` if it already is an array."""
    if isinstance(part, ndarray):
        return part
    note_input(part)
    try:
        return np.lib.format.open_memmap(part, "r")
    except OSError as error:
        raise InputError(f"{part}: cannot be read ({error.strerror})") from None
    except (ValueError, EOFError):
        raise InputError(f"{part}: not a .npy file of numbers, or cut short") from None


@dataclasses.dataclass(frozen=True)
class Stored:
    """A column of feature vectors that stay in their files until `np.asarray` reads them.

    Indexing selects rows without reading them.

    Args:
        parts: The `.npy` files, or arrays mapped into memory, that hold the vectors.
        places: For each vector, the index of its part and its row in that part, `[rows, 2]`.
        length: The number of values in a vector.
    """

    parts: Sequence[Path | ndarray]
    places: Int[ndarray, "rows 2"]
    length: int

    @property
    def shape(self) -> tuple[int, int]:
        """The shape `[rows, length]` of the array that `np.asarray` would give."""
        return len(self.places), self.length

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, rows: Any) -> "Stored":
        return Stored(self.parts, self.places[rows].reshape(-1, 2), self.length)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Float[ndarray, "rows length"]:
        vectors = np.zeros(self.shape, dtype or float)
        part, row = self.places.T
        for number in np.unique(part).tolist():
            source, chosen = self.parts[number], part == number
            vectors[chosen] = _opened(source)[row[chosen]]
            _check_values(source, vectors[chosen], row[chosen])
        return vectors


def _check_values(part: Path | ndarray, vectors: ndarray, rows: ndarray) -> None:
    """Refuses `vectors` unless each is all finite or all NaN.

    The message names the file `part`, and the faulty vector's entry in `rows`.
    """
    bad = ~np.isfinite(vectors).all(1) & ~np.isnan(vectors).all(1)
    if bad.any():
        name = part if isinstance(part, Path) else "features"
        raise InputError(f"{name}: row {rows[bad][0]}: its values must all be finite, or all NaN")


def _check_shape(name: object, vectors: ndarray, count: int) -> None:
    """Refuses the `vectors` of the input `name` unless they are numbers of shape `[count, any]`."""
    if vectors.dtype.kind not in "biuf" or vectors.ndim != 2 or not vectors.shape[1]:
        actual = f"{vectors.dtype} of shape {list(vectors.shape)}"
        raise InputError(f"{name}: expected numbers of shape [{count}, any], got {actual}")
    if len(vectors) != count:
        raise InputError(f"{name}: it has {len(vectors)} rows, but there are {count} detections")


def _stacked(cells: Any) -> ndarray:
    """Converts `cells`, an array or a column of lists, to one array with NaN for missing rows."""
    if not isinstance(cells, list | tuple):
        cells = np.asanyarray(cells)
        if cells.dtype.kind != "O" or not cells.ndim:
            return cells
    rows = [None if np.ndim(row) == 0 and (row is None or row != row) else row for row in cells]
    if len(shapes := {np.shape(row) for row in rows if row is not None}) > 1:
        raise InputError("features: its rows differ in length")
    blank = np.full(min(shapes, default=()), np.nan)
    return np.array([blank if row is None else np.asarray(row).tolist() for row in rows])


def vectors_of(source: Any, count: int) -> Stored | Float[ndarray, "count length"] | None:
    """Checks the feature vectors that a user gave, and makes a column of `Boxes` of them.

    Args:
        source: An array, a column with a list or None in each cell, the path of a `.npy` file, or a
            `Stored`.
        count: The number of detections, which is the number of rows required.

    Returns:
        A `Stored` for a file or a memory-mapped array, or else an array `[count, length]`. None if
            there are neither detections nor values.
    """
    if isinstance(source, Stored):
        return source
    part = Path(source) if isinstance(source, str | Path) else source
    vectors = _opened(part) if isinstance(part, Path) else _stacked(part)
    if not (count or vectors.size):
        return None
    _check_shape(part if isinstance(part, Path) else "features", vectors, count)
    if isinstance(vectors, np.memmap):
        places = np.column_stack([np.zeros(count, int), np.arange(count)])
        return Stored([part], places, vectors.shape[1])
    _check_values(part, vectors, np.arange(count))
    return vectors


def of_files(paths: Sequence[PathLike], counts: Sequence[int]) -> Any:
    """Joins the feature vectors of several `.npy` files, without reading their values.

    Args:
        paths: The files. A file for no detections may be absent.
        counts: The number of rows that each file must have.

    Returns:
        The vectors of all files as one `Stored`, or None if there are none.
    """
    files = zip(map(Path, paths), counts, strict=True)
    parts = [vectors_of(path, count) for path, count in files if count or path.exists()]
    return joined([part for part in parts if part is not None])


def joined(columns: Sequence[Any]) -> Any:
    """Concatenates one column of several `Boxes` tables.

    Args:
        columns: Arrays or `Stored` vectors, whose rows must have the same shape.

    Returns:
        A `Stored` if all columns are `Stored`, or else an array. None if there are no columns.
    """
    if misfits := [column for column in columns if column.shape[1:] != columns[0].shape[1:]]:
        name = misfits[0].parts[0] if isinstance(misfits[0], Stored) else "features"
        cause = f"its vectors have {misfits[0].shape[1]} values, but others {columns[0].shape[1]}"
        raise InputError(f"{name}: {cause}")
    if not all(isinstance(column, Stored) for column in columns):
        return np.concatenate(columns)
    parts, places = list[Any](), []
    for column in columns:
        places.append(column.places + [len(parts), 0])
        parts += column.parts
    return Stored(parts, np.vstack(places), columns[0].length) if columns else None
