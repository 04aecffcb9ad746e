"""Detections, truth and tracks as CSV files, as people and spreadsheets really save them.

Reading finds the header and the delimiter, converts units, and refuses rows that a stray quote
would swallow. Writing marks the text that a spreadsheet would run or turn into another value.
"""

import csv
import functools
import io
import logging
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Int, Shaped
from numpy import ndarray

from nebp_jax.data import sheet
from nebp_jax.data.geometry import is_sensor_frame
from nebp_jax.data.rows import scenes_of
from nebp_jax.data.scene import Boxes, Scene
from nebp_jax.data.sheet import BOX, CORNERS, COVARIANCE, POSE, Layout, Sheet, column_name, mapped
from nebp_jax.data.tables import Columns, box_columns, track_columns
from nebp_jax.data.yolo import LabelSheet
from nebp_jax.files import InputError, PathLike, read_text, suffix_of, zipping_writer

_ROWS_AT_ONCE = 10_000
"""As cells, rows take ten times the memory."""
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_MISTAKEN_FOR_VALUE = re.compile(r"[\d\s.,:/%eE-]*\d%?|true|false", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?%?")
_NUMERIC_CELL = re.compile(r"[\s+-]*\.?\d")
_PLAIN_INTEGER = re.compile(r"0|[1-9]\d{0,10}")
_DECIMAL_COMMA = re.compile(r"-?(?![1-9]\d{0,2},\d{3}$)\d*,\d+")
_TEXT_MARKS = re.compile(r"""^'|^="(.*)"$""", re.DOTALL)
_LINES_BEFORE_HEADER = 50
_UNITS = {
    1.0: "s sec seconds m metre metres meter meters m/s rad radian radians px pixel pixels",
    1e-9: "ns",
    1e-6: "us \u03bcs",
    1e-3: "ms milliseconds mm",
    1e-2: "cm %",
    60.0: "min minutes",
    3600.0: "h hours",
    1e3: "km",
    0.3048: "ft feet ft/s",
    1 / 3.6: "km/h kph",
    0.44704: "mph",
    1852 / 3600: "kn kt knots",
    math.pi / 180: "deg degree degrees °",
}
_FACTORS = {unit: factor for factor, units in _UNITS.items() for unit in units.split()}
_LENGTHS, _SQUARED = ("m", "mm", "cm", "km", "ft", "px"), ("2", "^2", "²")
_FACTORS |= {unit + power: _FACTORS[unit] ** 2 for unit in _LENGTHS for power in _SQUARED}


# Reading.


def read_csv(
    detections: PathLike | None = None,
    truth: PathLike | None = None,
    tracks: Sequence[PathLike] = (),
    encoding: str = "cp1252",
    coordinates: str = "fixed",
    layout: Layout | None = None,
    features: PathLike | None = None,
) -> tuple[list[Scene], list[list[Boxes]]]:
    """Returns the scenes of some files, and each file of `tracks` as one table for each scene.

    `encoding` is the code page of files that are not Unicode.
    """
    layout = layout or Layout()

    def read(path: PathLike, layout: Layout) -> Sheet:
        if path is detections and Path(path).is_dir():
            return LabelSheet(path, layout)
        return CsvSheet(path, layout, encoding)

    found = read(detections, layout) if detections else None
    true = read(truth, layout.lenient()) if truth else None
    ours = [read(path, layout.lenient()) for path in tracks]
    return scenes_of(found, true, ours, is_sensor_frame(coordinates), features)


class CsvSheet(Sheet):
    """The cells below a header that has all that `layout` needs."""

    def __init__(self, path: PathLike, layout: Layout, encoding: str) -> None:
        lines = io.StringIO(read_text(path, encoding), newline="").readlines()
        start, self._delimiter, header = _find_header(path, lines, layout)
        self._lines, cells = _read_rows(path, lines, start + 1, self._delimiter, header)
        header = layout.distinct(header, f"{path}: line {start + 1}")
        first_row = dict(zip(header, cells[0], strict=True)) if len(cells) else {}
        units = _units(layout.spelling(header), first_row) if first_row else {}
        if units:
            self._lines, cells = self._lines[1:], cells[1:]
        columns = {name: cells[:, place] for place, name in enumerate(header) if name}
        super().__init__(path, columns, layout)
        for name, axis in zip(COVARIANCE, "xxy", strict=True):  # Their unit may go unsaid.
            if units.get(name) in ("", "-") and f"{units.get(axis)}²" in _FACTORS:
                units[name] = f"{units[axis]}²"
            elif f"{units.get(name)}²" in _FACTORS:
                raise InputError(f"{path}: {name} is a variance, and cannot be in {units[name]}")
        factors = {name: _FACTORS.get(unit, 1) for name, unit in units.items()}
        self.factors = {name: factor for name, factor in factors.items() if factor != 1}
        self._report_units(units)

    def _report_units(self, units: Mapping[str, str]) -> None:
        """Warns of the units that are unknown or get converted, in the columns that are read."""
        used = ("time", *BOX, *POSE, *COVARIANCE)
        for name, unit in units.items():
            if name in used and name != "time" and unit not in (*_FACTORS, "", "-"):
                logging.warning("%s: %s is taken as it is, not in '%s'", self.source, name, unit)
        if converted := [f"{name} from {units[name]}" for name in self.factors if name in used]:
            notice = "%s: converting %s; tracks are in metres, seconds and radians"
            logging.warning(notice, self.source, ", ".join(converted))

    def place(self, row: int) -> str:
        return f"{self.source}: line {self._lines[row]}"

    def texts(self, name: str) -> list[str]:
        """Without the marks by which text stays text in a spreadsheet."""
        return mapped(functools.partial(_TEXT_MARKS.sub, r"\1"), self._cells(name))

    def has_decimal_commas(self) -> bool:
        """Semicolons say so, or any number whose comma cannot be grouping thousands."""
        cells = (cell for column in self.columns.values() for cell in column)
        return self._delimiter == ";" or any(map(_DECIMAL_COMMA.fullmatch, cells))


def _cleaned(cell: str) -> str:
    return cell.replace("\xa0", " ").strip()


def _find_header(path: PathLike, lines: list[str], layout: Layout) -> tuple[int, str, list[str]]:
    nearest = layout.lacking([])
    for number, line in enumerate(lines[:_LINES_BEFORE_HEADER]):
        for delimiter in ",;\t|":
            cells = next(csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True))
            nearest = min(nearest, layout.lacking(cells), key=len)
            if not nearest:
                return number, delimiter, list(map(_cleaned, cells))
    if not (first := next(filter(str.strip, lines), "")):
        raise InputError(f"{path}: the file is empty")
    if not re.search(r"[^\d\s.,;|eE+-]", first):
        raise InputError(f"{path}: it has no header; {sheet.ADD_A_HEADER}")
    advice = ",".join(f"{name}=NAME" for name in nearest if name not in layout.columns.values())
    raise InputError(
        f"{path}: no header with the columns time, x, y; missing: {', '.join(sorted(nearest))}"
        + (f"; if they have other names, add --columns={advice}" if advice else "")
    )


def _read_rows(
    path: PathLike, lines: list[str], start: int, delimiter: str, header: list[str]
) -> tuple[Int[ndarray, " rows"], Shaped[ndarray, "rows columns"]]:
    """The line and the cells of each row."""
    reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True, strict=False)
    numbers, found, first_names = [], list[str](), list(map(column_name, header[:2]))
    # Most cells repeat, and then share both the work and the memory.
    clean, name = functools.lru_cache(4096)(_cleaned), functools.lru_cache(4096)(column_name)
    first = start  # The index of the line on which the next row begins.
    try:
        for row in reader:
            begun, first = first, start + reader.line_num
            if first - begun > 1:
                _check_quotes(path, lines[begun:first], begun + 1, delimiter, header)
            cells = list(map(clean, row))
            if not any(cells):
                continue
            if name(cells[0]) == first_names[0] and list(map(name, cells[:2])) == first_names:
                continue  # The header again, where files were joined.
            numbers.append(first)
            found += cells if len(cells) == len(header) else _fitted(cells, header)
    except csv.Error as error:
        _check_quotes(path, lines[first : start + reader.line_num], first + 1, delimiter, header)
        raise InputError(f"{path}: line {start + reader.line_num}: {error}") from None
    return np.array(numbers), np.array(found, object).reshape(-1, len(header))


def _check_quotes(
    path: PathLike, lines: list[str], number: int, delimiter: str, header: list[str]
) -> None:
    """Refuses a row of several `lines`, from line `number` on, that has swallowed other rows.

    A quoted cell may hold line breaks. But its quote must then be closed properly, and the lines
    within it must not be rows like the first.
    """
    if len(lines) < 2:
        return
    try:
        list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
        is_open = _are_rows(lines, delimiter, len(header))
    except csv.Error:
        is_open = True
    if is_open:
        raise InputError(
            f"{path}: line {number}: a quote opens here and is not closed in this row, so the "
            "rows below would be lost; close it, or remove it"
        )


def _are_rows(lines: list[str], delimiter: str, columns: int) -> bool:
    """Tells whether the first line is a whole row, and a later one has numbers where that has.

    Indented lines do not count, since lists and arrays are printed so.
    """
    first = lines[0].split(delimiter)
    others = (line.split(delimiter) for line in lines[1:] if not line.startswith("  "))
    numeric = [place for place, cell in enumerate(first[:columns]) if _NUMERIC_CELL.match(cell)]
    alike = (
        len(cells) == columns and all(_NUMERIC_CELL.match(cells[place]) for place in numeric)
        for cells in others
    )
    return len(first) >= columns and any(alike)


def _fitted(cells: list[str], header: list[str]) -> list[str]:
    """As many as `header` has, if only blank cells or nameless columns are in the way."""
    counts = f"{len(cells)} cells, but {len(header)} columns"
    if any(cells[len(header) :]):
        raise csv.Error(f"{counts}; a decimal comma needs quotes or another separator")
    if any(header[len(cells) :]):
        raise csv.Error(f"{counts}; is the file cut short?")
    return (cells + [""] * len(header))[: len(header)]


def _units(spelling: Mapping[str, str], row: Mapping[str, str]) -> dict[str, str]:
    """Each column's unit, if `row` is one of units: no time or place in it has a digit."""
    units = {name: row[cell].strip("[]() ").casefold() for name, cell in spelling.items()}
    known = any(unit in _FACTORS or unit == "-" for unit in units.values())
    places = (units.get(name, "") for name in ("time", "frame", "x", "y", "x1", "left", "cx"))
    return units if known and not re.search(r"\d", "".join(places)) else {}


# Writing.


def write_csv(path: PathLike, scenes: Sequence[Scene], tracks: Sequence[Boxes]) -> None:
    """Writes tracks, or boxes without identities as detections."""
    if any((boxes.identity < 0).any() for boxes in tracks):
        return write_boxes(path, scenes, tracks)
    _write(path, _box_columns(scenes, tracks) | track_columns(scenes, tracks))


def write_boxes(path: PathLike, scenes: Sequence[Scene], tables: Sequence[Boxes]) -> None:
    """Writes truth; or detections, which have no identities and get no `id` column."""
    columns, boxes = _box_columns(scenes, tables), Boxes.concatenate(tables)
    if (boxes.identity < 0).any():
        del columns["id"]
    if boxes.in_image.any():
        columns = {name: cells for name, cells in columns.items() if name not in BOX[:-1]}
        columns |= dict(zip(CORNERS, boxes.corners.T, strict=True))
    _write(path, columns | ({"sensor": boxes.sensor.astype(str)} if any(boxes.sensor) else {}))


def _box_columns(scenes: Sequence[Scene], tables: Sequence[Boxes]) -> Columns:
    """Returns `box_columns`, with times as the input spelled them if that was a CSV file."""
    times = []
    for scene, boxes in zip(scenes, tables, strict=True):
        seconds = [f"{time / 1e6:.6f}" for time in scene.timestamps]
        spelled = scene.tokens if scene.tokens_are_times else seconds
        times.append(np.array(spelled, object)[boxes.frame])
    return box_columns(scenes, tables, times)


def _cells(column: ndarray) -> Sequence[object]:
    """Returns a column's cells, which are blank for NaN, None and negative integers.

    Our own text comes as an array of strings, and the user's as one of objects.
    """
    match column.dtype.kind:
        case "f":
            return np.where(np.isnan(column), "", column.round(6).astype(object)).tolist()
        case "b" | "i":
            return np.where(column < 0, "", column.astype(int).astype(object)).tolist()
        case "U":
            return mapped(as_text, column.tolist())
    return mapped(as_given, ["" if cell is None else str(cell) for cell in column])


def _write(path: PathLike, columns: Columns) -> None:
    names = [as_given(str(name)) for name in columns]
    starts = range(0, len(columns["time"]), _ROWS_AT_ONCE)
    parts = ([_cells(cells[n : n + _ROWS_AT_ONCE]) for cells in columns.values()] for n in starts)
    write_sheet(path, names, (row for part in parts for row in zip(*part, strict=True)))


def as_text(text: str) -> str:
    """Marks what a spreadsheet would run as a formula, or turn into another value."""
    changes = _MISTAKEN_FOR_VALUE.fullmatch(text) and not _PLAIN_INTEGER.fullmatch(text)
    return f"'{text}" if changes or text.startswith((*_FORMULA_STARTS, "'")) else text


def as_given(cell: str) -> str:
    """A user's own cell, marked only if a spreadsheet would run it."""
    runs = cell.startswith(_FORMULA_STARTS) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if runs else cell


def write_sheet(path: PathLike, names: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Writes a table with commas between its cells, or with tabs if its name says .tsv."""
    delimiter = "\t" if suffix_of(path) == ".tsv" else ","
    with zipping_writer(path) as stream:
        text = io.TextIOWrapper(stream, "utf-8", newline="")
        writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
        writer.writerow(names)
        writer.writerows(rows)
        text.detach()  # Flushes, and leaves the stream open.
