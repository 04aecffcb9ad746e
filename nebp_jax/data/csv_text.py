"""Reads and writes the cells of CSV files as people and spreadsheets really save them."""

import csv
import datetime
import decimal
import io
import re
from collections.abc import Collection, Iterable, Sequence

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax.files import InputError, PathLike, read_text, write_text

_BLANKS = ("", "nan", "null", "none", "na", "n/a", "#n/a")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
_MISTAKEN_FOR_VALUE = re.compile(r"[\d\s.,:/%eE-]*\d%?|true|false", re.IGNORECASE)
_PLAIN_INTEGER = re.compile(r"0|[1-9]\d{0,10}")
_DECIMAL_COMMA = re.compile(r"-?(?![1-9]\d{0,2},\d{3}$)\d*,\d+")
_LINES_BEFORE_HEADER = 50
_LATEST_SECONDS = 10**11
"""Epoch milliseconds pass this, and no time in seconds does."""


class Sheet:
    """The cells below a header that has all the `required` names, by column name."""

    def __init__(self, path: PathLike, required: Collection[str], encoding: str = "cp1252") -> None:
        self.path = path
        lines = io.StringIO(read_text(path, encoding), newline="").readlines()
        start, self._delimiter, self.names = self._find_header(lines, required)
        reader = csv.reader(
            lines[start + 1 :], delimiter=self._delimiter, skipinitialspace=True, strict=False
        )
        self._rows: list[list[str]] = []
        self._lines: list[int] = []
        try:
            for cells in reader:
                self._add_row(
                    [cell.replace("\xa0", " ").strip() for cell in cells],
                    start + 1 + reader.line_num,
                )
        except csv.Error as error:
            raise InputError(f"{path}: line {start + 1 + reader.line_num}: {error}") from None

    def _find_header(
        self, lines: list[str], required: Collection[str]
    ) -> tuple[int, str, list[str]]:
        nearest = set(required)
        for number, line in enumerate(lines[:_LINES_BEFORE_HEADER]):
            for delimiter in ",;\t|":
                cells = next(
                    csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True)
                )
                names = [_column_name(cell) for cell in cells]
                nearest = min(nearest, set(required) - set(names), key=len)
                if nearest:
                    continue
                if twice := [name for name in names if name and names.count(name) > 1]:
                    raise InputError(f"{self.path}: line {number + 1}: two columns '{twice[0]}'")
                return number, delimiter, names
        raise InputError(
            f"{self.path}: no header with the columns {', '.join(required)}; "
            f"missing: {', '.join(sorted(nearest))}"
        )

    def _add_row(self, cells: list[str], line: int) -> None:
        if not any(cells) or [_column_name(cell) for cell in cells[:2]] == self.names[:2]:
            return  # A blank row, or the header again where files were joined.
        if any(cells[len(self.names) :]):
            raise InputError(
                f"{self.path}: line {line}: {len(cells)} cells, but {len(self.names)} columns; "
                "a decimal comma needs quotes or another separator"
            )
        if any(self.names[len(cells) :]):
            raise InputError(
                f"{self.path}: line {line}: {len(cells)} cells, but {len(self.names)} columns; "
                "is the file cut short?"
            )
        self._rows.append(cells)
        self._lines.append(line)

    def __len__(self) -> int:
        return len(self._rows)

    def refuse(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.path}: line {self._lines[row]}: {cause}")

    def _cells(self, name: str) -> list[str]:
        place = self.names.index(name) if name in self.names else None
        return ["" if place is None else row[place] for row in self._rows]

    def texts(self, name: str) -> list[str]:
        """A column of text, without the marks by which it stays text in a spreadsheet."""
        return [re.sub(r"""^'|^="(.*)"$""", r"\1", cell, flags=re.S) for cell in self._cells(name)]

    def _plain_numbers(self, name: str) -> list[str]:
        cells = [re.sub(r"^['=]|\"", "", c).replace("\u2212", "-") for c in self._cells(name)]
        commas = [row for row, cell in enumerate(cells) if "," in cell]
        if commas and (any("." in cell for cell in cells) or not self._has_decimal_commas()):
            raise self.refuse(
                commas[0],
                f"{name} '{cells[commas[0]]}' may have a decimal comma or a thousands "
                "separator; save numbers without separators",
            )
        return [cell.replace(",", ".") for cell in cells]

    def _has_decimal_commas(self) -> bool:
        """Semicolons say so, or any number whose comma cannot be grouping thousands."""
        cells = (cell for row in self._rows for cell in row)
        return self._delimiter == ";" or any(map(_DECIMAL_COMMA.fullmatch, cells))

    def numbers(self, name: str) -> Float[ndarray, " rows"]:
        """NaN for a blank cell or an absent column."""
        values = np.full(len(self), np.nan)
        for row, cell in enumerate(self._plain_numbers(name) if name in self.names else ()):
            try:
                if cell.casefold() not in _BLANKS:
                    values[row] = float(cell[:-1]) / 100 if cell.endswith("%") else float(cell)
            except ValueError:
                raise self.refuse(row, f"{name} '{cell}' is not a number") from None
        return values

    def times(self, name: str) -> tuple[Int[ndarray, " rows"], list[str]]:
        """Microseconds from seconds or ISO 8601 times, and each time as we would write it."""
        cells = self._cells(name)
        iso = bool(cells) and re.match(r"\d{4}-\d\d-\d\d", cells[0]) is not None
        cells = [c.replace(",", ".") for c in cells] if iso else self._plain_numbers(name)
        known: dict[str, int] = {}
        for row, cell in enumerate(cells):
            try:
                if cell not in known:
                    known[cell] = _iso_microseconds(cell) if iso else _microseconds(cell)
            except OverflowError:
                raise self.refuse(row, f"{name} '{cell}' is too large; give seconds") from None
            except (ValueError, decimal.DecimalException):
                raise self.refuse(
                    row,
                    f"{name} '{cell}': give all times as seconds, or all as 2024-01-31T12:00:00",
                ) from None
        return np.array([known[cell] for cell in cells], np.int64), cells


def _column_name(cell: str) -> str:
    return re.sub(r"[\s-]+", "_", cell.strip().casefold())


def _microseconds(seconds: str) -> int:
    if abs(value := decimal.Decimal(seconds)) > _LATEST_SECONDS:
        raise OverflowError
    return round(value * 10**6)


def _iso_microseconds(text: str) -> int:
    """A time without a zone is taken as UTC."""
    time = datetime.datetime.fromisoformat(text)
    epoch = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC if time.tzinfo else None)
    return (time - epoch) // datetime.timedelta(microseconds=1)


def as_text(text: str) -> str:
    """Marks what a spreadsheet would run as a formula, or turn into another value."""
    changes = _MISTAKEN_FOR_VALUE.fullmatch(text) and not _PLAIN_INTEGER.fullmatch(text)
    return f"'{text}" if changes or text.startswith(_FORMULA_STARTS) else text


def write_sheet(path: PathLike, names: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(names)
    writer.writerows(rows)
    write_text(path, text.getvalue())
