"""Columns on their way from and to pandas, polars and pyarrow."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy import ndarray

from nebp_jax.data.layout import Layout
from nebp_jax.data.scene import unmasked
from nebp_jax.data.sheet import Sheet, is_missing
from nebp_jax.files import InputError


class Cells(list):
    """A column with None in its gaps. Those libraries infer the type of a list, but not that of
    an array of objects. To all else this is such an array."""

    def __array__(self, dtype: Any = None, copy: Any = None) -> ndarray:
        return np.fromiter(self, object, len(self)).astype(dtype or object)

    def __getitem__(self, rows: Any) -> Any:
        return super().__getitem__(rows) if isinstance(rows, int) else np.asarray(self)[rows]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)

    def __eq__(self, other: Any) -> Any:
        return np.asarray(self) == other

    def __ne__(self, other: Any) -> Any:
        return np.asarray(self) != other


def for_frames(column: ndarray) -> ndarray | Cells:
    if column.dtype.kind != "O":
        return column
    return Cells(cell.tolist() if isinstance(cell, ndarray) else cell for cell in column)


def _column(values: Any) -> ndarray:
    """With one cell for each row, even if a cell is an array."""
    import narwhals as nw  # Only tables in memory need it.

    values = unmasked(values)
    if hasattr(values, "to_pylist") and not hasattr(values, "chunks"):  # narwhals needs chunks.
        values = sys.modules["pyarrow"].chunked_array([values])
    series = nw.from_native(values, series_only=True, pass_through=True)
    if isinstance(series, nw.Series):
        kind = series.dtype
        has_gaps = not (kind.is_float() or kind.is_temporal()) and series.null_count()
        if has_gaps or getattr(kind, "time_zone", None):  # NumPy would round, or lose the zone.
            return np.fromiter((None if is_missing(c) else c for c in series.to_list()), object)
    try:
        column = np.asarray(values)
    except ValueError:
        return np.fromiter(values, object)
    if column.dtype.kind == "m":
        return column / np.timedelta64(1, "s")
    if column.dtype.kind == "M":
        return column.astype("datetime64[us]")
    return np.fromiter(column, object) if column.ndim > 1 else column


def _named_columns(source: str, table: Any) -> list[tuple[Any, Any]]:
    import narwhals as nw

    if isinstance(table, Mapping):
        return list(table.items())
    if nw.dependencies.is_pandas_like_dataframe(table):  # Its names may repeat, or be numbers.
        return list(table.items())
    frame = nw.from_native(table, pass_through=True)
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    if isinstance(frame, nw.DataFrame):
        return [(name, frame[name].to_native()) for name in frame.columns]
    if hasattr(table, "column_names"):  # A batch of pyarrow, whose `columns` are the arrays.
        return [(name, table[name]) for name in table.column_names]
    if hasattr(table, "columns"):
        return [(name, table[name]) for name in table.columns]
    raise InputError(
        f"{source}: expected a dict of columns, or a frame of pandas, polars or pyarrow"
    )


def sheet_of_table(source: str, table: Any, layout: Layout) -> Sheet:
    """Of a mapping of columns, or a frame, which may be lazy. A scalar fills its column."""
    named = _named_columns(source, table)
    header = [name for name, _ in named]
    if lacking := layout.lacking(header):
        advice = f"; if it has another name, give columns={{'{lacking[0]}': NAME}}"
        advice *= lacking[0] not in layout.columns.values()
        raise InputError(f"{source}: it has no column '{lacking[0]}'{advice}")
    header = layout.distinct(header, source)
    columns = {name: _column(values) for name, (_, values) in zip(header, named, strict=True)}
    rows = max((len(column) for column in columns.values() if column.ndim), default=1)
    for name, column in columns.items():
        if column.ndim and len(column) != rows:
            raise InputError(f"{source}: column '{name}' has {len(column)} rows, not {rows}")
    filled = {name: own if own.ndim else np.full(rows, own) for name, own in columns.items()}
    return Sheet(source, filled, layout)
