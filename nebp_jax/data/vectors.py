"""A feature vector for each detection. Those in files are read only when they are used."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax.files import InputError, PathLike, note_input


def _opened(part: Path | ndarray) -> ndarray:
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
    """Rows of some files, or of arrays that are mapped into memory. `np.asarray` reads them."""

    parts: Sequence[Path | ndarray]
    places: Int[ndarray, "rows 2"]
    """The part of each, and its row there."""
    length: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.places), self.length

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, rows: Any) -> "Stored":
        return Stored(self.parts, self.places[rows].reshape(-1, 2), self.length)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Float[ndarray, "rows length"]:
        vectors, (part, row) = np.zeros(self.shape, dtype or float), self.places.T
        for number in np.unique(part).tolist():
            source, chosen = self.parts[number], part == number
            vectors[chosen] = _opened(source)[row[chosen]]
            _check_values(source, vectors[chosen], row[chosen])
        return vectors


def _check_values(part: Path | ndarray, vectors: ndarray, rows: ndarray) -> None:
    """Refuses `vectors`, which are some `rows` of `part`, unless each is finite or all NaN."""
    if (bad := ~np.isfinite(vectors).all(1) & ~np.isnan(vectors).all(1)).any():
        name = part if isinstance(part, Path) else "features"
        raise InputError(f"{name}: row {rows[bad][0]}: its values must all be finite, or all NaN")


def _check_shape(name: object, vectors: ndarray, count: int) -> None:
    if vectors.dtype.kind not in "biuf" or vectors.ndim != 2 or not vectors.shape[1]:
        found = f"{vectors.dtype} of shape {list(vectors.shape)}"
        raise InputError(f"{name}: expected numbers of shape [{count}, any], got {found}")
    if len(vectors) != count:
        raise InputError(f"{name}: it has {len(vectors)} rows, but there are {count} detections")


def _stacked(given: Any) -> ndarray:
    """An array, or a column with a list or None in each cell."""
    if not isinstance(given, list | tuple):
        given = np.asanyarray(given)
        if given.dtype.kind != "O" or not given.ndim:
            return given
    rows = [None if np.ndim(row) == 0 and (row is None or row != row) else row for row in given]
    if len(shapes := {np.shape(row) for row in rows if row is not None}) > 1:
        raise InputError("features: its rows differ in length")
    none = np.full(min(shapes, default=()), np.nan)
    return np.array([none if row is None else np.asarray(row).tolist() for row in rows])


def vectors_of(given: Any, count: int) -> Stored | Float[ndarray, "count length"] | None:
    """Returns the vectors of a user's array or `.npy` file, which must have so many rows."""
    if isinstance(given, Stored):
        return given
    part = Path(given) if isinstance(given, str | Path) else given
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
    """Joins files that must have `counts` rows each. A file that would have none may be absent."""
    files = zip(map(Path, paths), counts, strict=True)
    parts = [vectors_of(path, count) for path, count in files if count or path.exists()]
    return joined([part for part in parts if part is not None])


def joined(columns: Sequence[Any]) -> Any:
    """Joins columns of `Boxes` into one. Without any columns, it returns None."""
    if odd := [column for column in columns if column.shape[1:] != columns[0].shape[1:]]:
        name = odd[0].parts[0] if isinstance(odd[0], Stored) else "features"
        cause = f"its vectors have {odd[0].shape[1]} values, but others {columns[0].shape[1]}"
        raise InputError(f"{name}: {cause}")
    if not all(isinstance(column, Stored) for column in columns):
        return np.concatenate(columns)
    parts, places = list[Any](), []
    for column in columns:
        places.append(column.places + [len(parts), 0])
        parts += column.parts
    return Stored(parts, np.vstack(places), columns[0].length) if columns else None
