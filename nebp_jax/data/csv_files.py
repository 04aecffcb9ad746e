"""Reads and writes detections, ground truth and tracks as CSV files.

Reading copes with files as people and spreadsheets really save them. It finds the header and the
delimiter, converts units, and refuses rows that a stray quote would swallow. Writing escapes the
text that a spreadsheet would run as a formula or turn into another value.
"""

import contextlib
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
from nebp_jax.data.conventions import ScenesAndTracks
from nebp_jax.data.geometry import is_sensor_frame
from nebp_jax.data.rows import scenes_of
from nebp_jax.data.scene import Boxes, Scene
from nebp_jax.data.sheet import BOX, CORNERS, COVARIANCE, POSE, Columns, Layout, Sheet, mapped
from nebp_jax.data.tables import box_columns, track_columns
from nebp_jax.data.yolo import read_labels
from nebp_jax.files import InputError, PathLike, read_text, suffix_of, zipping_writer

_ROWS_AT_ONCE = 10_000
"""The number of rows formatted together. As Python objects, rows take ten times the memory."""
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
"""The spellings of units, by the factor that converts them to metres, seconds or radians."""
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
) -> ScenesAndTracks:
    """Reads CSV files of detections, ground truth and tracks into shared scenes.

    Args:
        detections: The file of detections, or a folder of YOLO labels, or None.
        truth: The file of true boxes, or None.
        tracks: Any files of tracks.
        encoding: The code page of files that are not Unicode.
        coordinates: "fixed", or "sensor" for boxes in the moving sensor's frame.
        layout: The user's column names and frame rate, if any.
        features: A `.npy` file with a feature vector for each row of the detections, or None.

    Returns:
        The scenes, and for each file in `tracks` one table for each scene.
    """
    layout = layout or Layout()

    def read(path: PathLike, layout: Layout) -> Sheet:
        if path is detections and Path(path).is_dir():
            return read_labels(path, layout)
        return CsvSheet(path, layout, encoding)

    detection_sheet = read(detections, layout) if detections else None
    truth_sheet = read(truth, layout.lenient()) if truth else None
    track_sheets = [read(path, layout.lenient()) for path in tracks]
    in_sensor_frame = is_sensor_frame(coordinates)
    return scenes_of(detection_sheet, truth_sheet, track_sheets, in_sensor_frame, features)


class CsvSheet(Sheet):
    """The cells of a CSV file, below the first line that names all required columns.

    A row of units directly below that header sets the factors by which numbers are converted. Units
    that are unknown or get converted cause a warning.

    Args:
        path: The file.
        layout: Says which column holds what.
        encoding: The file's code page, if it is not Unicode.
    """

    def __init__(self, path: PathLike, layout: Layout, encoding: str) -> None:
        lines = io.StringIO(read_text(path, encoding), newline="").readlines()
        start, self._delimiter, header = _find_header(path, lines, layout)
        line_numbers, cells = _read_rows(path, lines, start + 1, self._delimiter, header)
        header = layout.distinct(header, f"{path}: line {start + 1}")
        first_row = dict(zip(header, cells[0], strict=True)) if len(cells) else {}
        units = _units(layout.spelling(header), first_row) if first_row else {}
        if units:
            line_numbers, cells = line_numbers[1:], cells[1:]  # Drop the row of units.
        columns = {name: cells[:, place] for place, name in enumerate(header) if name}
        super().__init__(path, columns, layout, lambda row: f"{path}: line {line_numbers[row]}")
        for name, axis in zip(COVARIANCE, "xxy", strict=True):  # A blank unit follows x or y.
            if units.get(name) in ("", "-") and f"{units.get(axis)}²" in _FACTORS:
                units[name] = f"{units[axis]}²"
            elif f"{units.get(name)}²" in _FACTORS:
                raise InputError(f"{path}: {name} is a variance, and cannot be in {units[name]}")
        factors = {name: _FACTORS.get(unit, 1) for name, unit in units.items()}
        self.factors = {name: factor for name, factor in factors.items() if factor != 1}
        used = ("time", *BOX, *POSE, *COVARIANCE)
        for name, unit in units.items():
            if name in used and name != "time" and unit not in (*_FACTORS, "", "-"):
                logging.warning("%s: %s is taken as it is, not in '%s'", self.source, name, unit)
        if converted := [f"{name} from {units[name]}" for name in self.factors if name in used]:
            notice = "%s: converting %s; tracks are in metres, seconds and radians"
            logging.warning(notice, self.source, ", ".join(converted))

    def texts(self, name: str) -> list[str]:
        """Reads a column as text, without the marks that keep text unchanged in a spreadsheet.

        Args:
            name: The column's name in this package, such as `class`.

        Returns:
            Each cell's text, without a leading apostrophe or an enclosing `="..."`.
        """
        return mapped(functools.partial(_TEXT_MARKS.sub, r"\1"), self._cells(name))

    def has_decimal_commas(self) -> bool:
        """Tells whether a comma in a number is known to be a decimal mark.

        Returns:
            True if the delimiter is a semicolon, or any number has a comma that cannot be a
                thousands separator.
        """
        cells = (cell for column in self.columns.values() for cell in column)
        return self._delimiter == ";" or any(map(_DECIMAL_COMMA.fullmatch, cells))


def _cleaned(cell: str) -> str:
    """Returns `cell` with non-breaking spaces made plain, and without surrounding spaces."""
    return cell.replace("\xa0", " ").strip()


def _find_header(path: PathLike, lines: list[str], layout: Layout) -> tuple[int, str, list[str]]:
    """Finds the first line that, with some delimiter, names all required columns.

    Args:
        path: The file, for messages.
        lines: The file's lines.
        layout: Says which columns are required.

    Returns:
        The line's index, the delimiter, and the header's cells.
    """
    nearest = layout.lacking([])
    for number, line in enumerate(lines[:_LINES_BEFORE_HEADER]):
        for delimiter in ",;\t|":
            cells = next(csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True))
            nearest = min(nearest, layout.lacking(cells), key=len)
            if not nearest:
                return number, delimiter, list(map(_cleaned, cells))
    first = next(filter(str.strip, lines), "")
    if not first:
        raise InputError(f"{path}: the file is empty")
    if not re.search(r"[^\d\s.,;|eE+-]", first):
        raise InputError(f"{path}: it has no header; {sheet.ADD_A_HEADER}")
    advice = ",".join(f"{name}=NAME" for name in nearest if name not in layout.columns.values())
    advice = f"; if they have other names, add --columns={advice}" if advice else ""
    missing = ", ".join(sorted(nearest))
    raise InputError(f"{path}: no header with the columns time, x, y; missing: {missing}{advice}")


def _read_rows(
    path: PathLike, lines: list[str], start: int, delimiter: str, header: list[str]
) -> tuple[Int[ndarray, " rows"], Shaped[ndarray, "rows columns"]]:
    """Splits the lines below the header into cells, skipping blank rows and repeated headers.

    Args:
        path: The file, for messages.
        lines: The file's lines.
        start: The index of the first line below the header.
        delimiter: The character between cells.
        header: The header's cells.

    Returns:
        The number of each row's last line, `[rows]`; and the cells, `[rows, columns]`.
    """
    reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True, strict=False)
    line_numbers, all_cells = [], []
    width = len(header)
    first_names = list(map(sheet.column_name, header[:2]))
    # Most cells repeat, so these caches save both time and memory.
    clean, name = functools.lru_cache(4096)(_cleaned), functools.lru_cache(4096)(sheet.column_name)
    next_start = start  # The index of the line on which the next row begins.
    try:
        for row in reader:
            row_start = next_start
            next_start = start + reader.line_num
            if next_start - row_start > 1:
                _check_quotes(path, row_start + 1, lines[row_start:next_start], delimiter, width)
            cells = list(map(clean, row))
            if not any(cells):
                continue
            if name(cells[0]) == first_names[0] and list(map(name, cells[:2])) == first_names:
                continue  # The header repeats where files were concatenated.
            line_numbers.append(next_start)
            all_cells += cells if len(cells) == width else _fitted(cells, header)
    except csv.Error as error:
        end = start + reader.line_num
        _check_quotes(path, next_start + 1, lines[next_start:end], delimiter, width)
        raise InputError(f"{path}: line {end}: {error}") from None
    return np.array(line_numbers), np.array(all_cells, object).reshape(-1, width)


def _check_quotes(path: PathLike, line: int, lines: list[str], delimiter: str, width: int) -> None:
    """Refuses a row of several lines if a stray quote has made it swallow other rows.

    A quoted cell may hold line breaks. But its quote must then be closed properly, and the lines
    within it must not look like rows.

    Args:
        path: The file, for the message.
        line: The number of the row's first line.
        lines: The lines that were parsed as one row.
        delimiter: The character between cells.
        width: The number of columns in the header.
    """
    if len(lines) < 2:
        return
    with contextlib.suppress(csv.Error):
        list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
        if not _are_rows(lines, delimiter, width):
            return
    cause = "a quote opens here and is not closed in this row, so the rows below would be lost"
    raise InputError(f"{path}: line {line}: {cause}; close it, or remove it")


def _are_rows(lines: list[str], delimiter: str, columns: int) -> bool:
    """Tells whether `lines` look like separate rows of so many `columns`, split by `delimiter`.

    They do if the first line is a whole row, and a later line has numbers in the same columns.
    Indented lines do not count, since that is how lists and arrays are printed inside a cell.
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
    """Pads or trims a row's `cells` to the length of `header`.

    It raises `csv.Error` if that would drop a value, or leave a named column without a cell.
    """
    counts = f"{len(cells)} cells, but {len(header)} columns"
    if any(cells[len(header) :]):
        raise csv.Error(f"{counts}; a decimal comma needs quotes or another separator")
    if any(header[len(cells) :]):
        raise csv.Error(f"{counts}; is the file cut short?")
    return (cells + [""] * len(header))[: len(header)]


def _units(spelling: Mapping[str, str], row: Mapping[str, str]) -> dict[str, str]:
    """Returns each column's unit if `row` is a row of units, or else an empty dict.

    A row of units has at least one known unit, and no digit in its time or position. `spelling`
    maps this package's column names, such as `time`, to those in the header.
    """
    units = {name: row[cell].strip("[]() ").casefold() for name, cell in spelling.items()}
    known = any(unit in _FACTORS or unit == "-" for unit in units.values())
    places = (units.get(name, "") for name in ("time", "frame", "x", "y", "x1", "left", "cx"))
    return units if known and not re.search(r"\d", "".join(places)) else {}


# Writing.


def write_csv(path: PathLike, scenes: Sequence[Scene], tracks: Sequence[Boxes]) -> None:
    """Writes tracks as a CSV file.

    Args:
        path: The output file.
        scenes: The scenes that were tracked.
        tracks: One table for each scene. If any box has no identity, all are written as detections.
    """
    if any((boxes.identity < 0).any() for boxes in tracks):
        return write_boxes(path, scenes, tracks)
    _write(path, _box_columns(scenes, tracks) | track_columns(scenes, tracks))


def write_boxes(path: PathLike, scenes: Sequence[Scene], tables: Sequence[Boxes]) -> None:
    """Writes ground truth or detections as a CSV file.

    Args:
        path: The output file.
        scenes: The scenes.
        tables: One table for each scene. Detections have no identities, and get no `id` column.
    """
    columns = _box_columns(scenes, tables)
    boxes = Boxes.concatenate(tables)
    if (boxes.identity < 0).any():
        del columns["id"]
    if boxes.in_image.any():
        columns = {name: cells for name, cells in columns.items() if name not in BOX[:-1]}
        columns |= dict(zip(CORNERS, boxes.corners.T, strict=True))
    if any(boxes.sensor):
        columns["sensor"] = boxes.sensor.astype(str)
    _write(path, columns)


def _box_columns(scenes: Sequence[Scene], tables: Sequence[Boxes]) -> Columns:
    """Builds the CSV columns for the boxes in `tables`, which has one table for each scene.

    Times are spelled as in the CSV file that a scene came from, or else as seconds.
    """
    times = []
    for scene, boxes in zip(scenes, tables, strict=True):
        seconds = [f"{time / 1e6:.6f}" for time in scene.timestamps]
        spelled = scene.tokens if scene.tokens_are_times else seconds
        times.append(np.array(spelled, object)[boxes.frame])
    return box_columns(scenes, tables, times)


def _cells(column: ndarray) -> Sequence[object]:
    """Formats a `column` for writing, with blanks for NaN, None and negative integers.

    An array of strings holds names, such as classes, which must read back unchanged. An array of
    objects holds the user's cells, which are escaped only if they would run as formulas.
    """
    match column.dtype.kind:
        case "f":
            return np.where(np.isnan(column), "", column.round(6).astype(object)).tolist()
        case "b" | "i":
            return np.where(column < 0, "", column.astype(int).astype(object)).tolist()
        case "U":
            return mapped(_as_text, column.tolist())
    return mapped(escape_formula, ["" if cell is None else str(cell) for cell in column])


def _write(path: PathLike, columns: Columns) -> None:
    """Formats `columns` a block of rows at a time, and writes them to the CSV file `path`."""
    names = [escape_formula(str(name)) for name in columns]
    starts = range(0, len(columns["time"]), _ROWS_AT_ONCE)
    parts = ([_cells(cells[n : n + _ROWS_AT_ONCE]) for cells in columns.values()] for n in starts)
    write_sheet(path, names, (row for part in parts for row in zip(*part, strict=True)))


def _as_text(text: str) -> str:
    """Puts an apostrophe before `text` if a spreadsheet would run it or change its value."""
    changes = _MISTAKEN_FOR_VALUE.fullmatch(text) and not _PLAIN_INTEGER.fullmatch(text)
    return f"'{text}" if changes or text.startswith((*_FORMULA_STARTS, "'")) else text


def escape_formula(cell: str) -> str:
    """Escapes a user's cell only if a spreadsheet would run it as a formula.

    Args:
        cell: The cell's text.

    Returns:
        The text, with a leading apostrophe if it needs one.
    """
    runs = cell.startswith(_FORMULA_STARTS) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if runs else cell


def write_sheet(path: PathLike, names: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Writes rows of cells as a UTF-8 table, without escaping them for spreadsheets.

    Args:
        path: The output file. Cells are separated by tabs if it is a .tsv file, else by commas.
        names: The column names.
        rows: The cells of each row.
    """
    delimiter = "\t" if suffix_of(path) == ".tsv" else ","
    with zipping_writer(path) as stream:
        text = io.TextIOWrapper(stream, "utf-8", newline="")
        writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
        writer.writerow(names)
        writer.writerows(rows)
        text.detach()  # Flushes, and leaves the stream open.
