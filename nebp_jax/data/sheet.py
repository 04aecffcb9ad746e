"""Named columns of cells, from a file or from a table in memory.

A `Layout` says which column holds what. A `Sheet` has the cells, and reads the numbers and times
that people and spreadsheets mean by them. A "standard name" is a column's name in the manual, such
as `time` or `x1`.
"""

import contextlib
import dataclasses
import datetime
import decimal
import itertools
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax.data import dates
from nebp_jax.data.scene import Place, name_of
from nebp_jax.files import InputError

Columns = dict[str, ndarray]

BOX = ("x", "y", "z", "length", "width", "height", "yaw", "vx", "vy", "score")
POSE = ("ego_x", "ego_y", "ego_yaw")
COVARIANCE = ("var_x", "cov_xy", "var_y")
CORNERS = ("x1", "y1", "x2", "y2")
SIDES = ("left", "top", "width", "height")
CENTRED = ("cx", "cy", "width", "height")
"""The columns of a box in an image by its centre. `CORNERS` and `SIDES` are the other forms."""
ADD_A_HEADER = "add a first line that names its columns, such as frame,x1,y1,x2,y2,score"
_KEYS = ("scene", "time", "frame", "id", "class", "sensor")
_NAMES = (*_KEYS, *BOX, *POSE, *COVARIANCE, *CORNERS, *SIDES[:2], *CENTRED[:2])

_SYNONYMS = {
    "frame": "frame_id frame_index frame_idx frame_number",
    "score": "conf confidence",
    "class": "cls class_id class_name label",
    "x1": "xmin x_min left",
    "y1": "ymin y_min top",
    "x2": "xmax x_max right",
    "y2": "ymax y_max bottom",
    "left": "bb_left",
    "top": "bb_top",
    "cx": "xc xcenter x_center x_centre center_x centre_x",
    "cy": "yc ycenter y_center y_centre center_y centre_y",
    "width": "bb_width w",
    "height": "bb_height h",
}
"""Other common names for the standard columns.

They apply only in tables that lack time, x or y. In other tables, columns with these names are
passed on as the user's extra columns.
"""

_BLANKS = ("", "nan", "null", "none", "na", "n/a", "#n/a", "<na>")
_ROUNDED_EPOCH = re.compile(r"\d(\.\d{1,7})?[eE]\+0*9")
"""The pattern of seconds since 1970 with too few digits, such as 1.7000001e+09.

Times are printed like that from float32, or from a spreadsheet's narrow column.
"""
_ROUNDED = "it has too few digits to keep frames apart; save times in full, and not from float32"
_MARKS = re.compile(r"^['=]|\"")


# Which column holds what.


def column_name(cell: object) -> str:
    """Normalises a column's name, so that names match whatever their case and spacing.

    Args:
        cell: A cell of the header.

    Returns:
        The name in lower case, with underscores for spaces and hyphens.
    """
    return re.sub(r"[\s-]+", "_", str(cell).strip().casefold())


def rectangle_of(names: Collection[str]) -> tuple[str, ...]:
    """Finds the columns that describe boxes in an image.

    Args:
        names: The names of a table's columns, as this package spells them.

    Returns:
        The first of the sets of column names `SIDES`, `CORNERS` and `CENTRED` that the table has in
            full, or else an empty tuple.
    """
    return next((form for form in (SIDES, CORNERS, CENTRED) if set(form) <= set(names)), ())


@dataclasses.dataclass(frozen=True)
class Layout:
    """The user's description of a table: its column names and its frame rate.

    The standard columns are those that this package reads, such as `time`, `x` and `y`.

    Args:
        columns: The user's name for each standard column that is named differently.
        frame_rate: Frames a second, for a table that counts frames; else 0.
        strict: Whether the table must have all of the user's `columns`.
    """

    columns: Mapping[str, str] = dataclasses.field(default_factory=dict)
    frame_rate: float = 0.0
    strict: bool = True

    def __post_init__(self) -> None:
        if not 0 <= self.frame_rate < 1e6:
            raise InputError(f"frame_rate: must be positive, not {self.frame_rate}")
        if unknown := [name for name in self.columns if name not in _NAMES]:
            raise InputError(f"columns: '{unknown[0]}' is not one of {', '.join(_NAMES)}")

    @classmethod
    def of(cls, columns: Mapping[str, str] | Iterable[str] | None, frame_rate: float) -> "Layout":
        """Builds the description of a table's columns and frame rate, from arguments or flags.

        Args:
            columns: The user's name for each of this package's column names, as a mapping or as
                pairs such as "time=POSITION_T". It may be None.
            frame_rate: Frames a second, or 0.

        Returns:
            A layout that requires the table to have all of `columns`.
        """
        if not isinstance(columns, Mapping):
            pairs = columns.split(",") if isinstance(columns, str) else list(columns or ())
            if bad := [pair for pair in pairs if "=" not in pair]:
                raise InputError(f"columns: expected pairs such as time=POSITION_T, not '{bad[0]}'")
            columns = dict(pair.split("=", 1) for pair in pairs)
        return cls({column_name(name): cell for name, cell in columns.items()}, frame_rate)

    def lenient(self) -> "Layout":
        """Makes the user's column names optional, for reading ground truth and tracks.

        Those tables may use this package's own column names, even if the detections do not.

        Returns:
            A copy that does not require the user's column names.
        """
        return dataclasses.replace(self, strict=False)

    def spelling(self, header: Iterable[Any]) -> dict[str, Any]:
        """Works out which column of a table holds what.

        A standard name is the name that this package gives a column, such as `time` or `x`. The
        user's `columns` come first, and then standard names and their synonyms. A column whose name
        is taken by one of the user's choices gets the prefix `input_`.

        Args:
            header: The table's column names.

        Returns:
            Each column's name as the header spells it, by its standard or normalised name.
        """
        cells = list(header)
        by_name = {column_name(cell): cell for cell in cells}
        chosen = {
            standard: cell if cell in cells else by_name[column_name(cell)]
            for standard, cell in self.columns.items()
            if column_name(cell) in by_name
        }
        others = ((column_name(cell), cell) for cell in cells if cell not in chosen.values())
        spelling = {f"input_{name}" if name in chosen else name: cell for name, cell in others}
        spelling |= chosen
        if "time" in spelling and "frame" in chosen:
            spelling["input_time"] = spelling.pop("time")
        if {"time", "x", "y"} <= set(spelling):
            return spelling
        has_corners = not {"x2", *_SYNONYMS["x2"].split()}.isdisjoint(spelling)
        has_rectangle = all({side, side[0]} & set(spelling) for side in ("width", "height"))
        for standard, synonyms in _SYNONYMS.items():
            name = next((name for name in synonyms.split() if name in spelling), None)
            if name in ("w", "h") and not has_rectangle:  # In a table of points, h may be the hour.
                continue
            if name and standard not in (*spelling, *(SIDES if has_corners else CORNERS)):
                spelling[standard] = spelling.pop(name)
        return spelling

    def distinct(self, header: Sequence[Any], place: str) -> list[Any]:
        """Makes column names unique, whatever their case, by adding a number to repeats.

        Args:
            header: The table's column names.
            place: Where the header stands, for the message.

        Returns:
            The unique names, in the same order.

        Raises:
            InputError: If a column that is read could be any of several. The layout's `columns` can
                settle that by spelling one of them exactly.
        """
        chosen = [cell for cell in self.columns.values() if header.count(cell) == 1]
        counts = Counter(column_name(cell) for cell in header if cell not in chosen)
        for key, cell in self.spelling(header).items():
            name = column_name(cell)
            if key in _NAMES and cell not in chosen and counts[name] > 1:
                advice = f"rename one or, if their case differs, choose with --columns={key}=NAME"
                raise InputError(f"{place}: two columns '{name}'; {advice}")
        taken = set(map(column_name, header))
        seen, names = set(), []
        for cell in header:
            name = column_name(cell)
            if name and cell not in chosen:
                if name in seen:
                    number = next(n for n in itertools.count(2) if f"{name}_{n}" not in taken)
                    cell = f"{cell}_{number}"
                    taken.add(column_name(cell))
                seen.add(name)
            names.append(cell)
        return names

    def lacking(self, header: Collection[Any]) -> list[str]:
        """Finds the required columns that a table lacks.

        Args:
            header: The table's column names.

        Returns:
            The user's column names that are missing, if the layout is strict and there are any.
                Otherwise those of time, x and y that are missing and have no substitute.
        """
        present = set(map(column_name, header))
        absent = [cell for cell in self.columns.values() if column_name(cell) not in present]
        if absent and self.strict:
            return absent
        names = self.spelling(header)
        needed = [] if "frame" in names else ["time"]
        needed += [] if rectangle_of(names) else ["x", "y"]
        return [name for name in needed if name not in names]


# The numbers and times in the cells.


def mapped(function: Callable[[str], str], cells: Sequence[str]) -> list[str]:
    """Applies a function to each cell, but computes it only once for cells that repeat.

    Args:
        function: A function from text to text.
        cells: The cells.

    Returns:
        The result for each cell.
    """
    known = {cell: function(cell) for cell in set(cells)}
    return list(map(known.__getitem__, cells))


class Sheet:
    """An input table, from a file or from memory, whose columns are looked up by standard names.

    A standard name is the name that this package gives a column, such as `time` or `x`.
    `name in sheet` tells whether it has a column, and `len(sheet)` counts its rows.

    Args:
        source: The file or the argument that the table came from, for messages.
        columns: The cells of each column, by its name in the header.
        layout: Says which column holds what.
        place: Says where a row stands in the input, for messages.
    """

    def __init__(self, source: object, columns: Columns, layout: Layout, place: Place) -> None:
        self.source, self.columns, self.layout, self.place = source, columns, layout, place
        self.spelling = layout.spelling(columns)
        # MOTChallenge fills the columns that it has no use for with -1.
        unused = {self.spelling[name] for name in ("id", "x", "y", "z") if self._is_filler(name)}
        others = layout.spelling(name for name in columns if name not in unused)
        if unused and rectangle_of(others):
            self.spelling = others
        self.factors: dict[str, float] = {}
        """The factor that converts a column to metres, seconds or radians, where one is needed."""
        self.zone: datetime.tzinfo | None = None
        """The time zone of the sheet's dates, which is known once `times` has read them."""

    def _is_filler(self, name: str) -> bool:
        """Tells whether the column `name` exists and holds nothing but -1."""
        cells = self.columns[self.spelling[name]] if name in self else ()
        return len(cells) > 0 and all(str(cell) in ("-1", "-1.0") for cell in cells)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def __contains__(self, name: str) -> bool:
        return name in self.spelling

    def refuse(self, row: int, cause: str) -> InputError:
        """Builds the error for a faulty row.

        Args:
            row: The row's index.
            cause: What is wrong, in words.

        Returns:
            The error, for the caller to raise.
        """
        return InputError(f"{self.place(row)}: {cause}")

    def has_decimal_commas(self) -> bool:
        """Tells whether a comma in a number is known to be a decimal mark.

        Returns:
            False, since only CSV files can show that.
        """
        return False

    def _cells(self, name: str) -> list[str]:
        """Returns the column `name` as text, with blanks for missing cells or an absent column."""
        if name not in self:
            return [""] * len(self)
        cells = self.columns[self.spelling[name]].tolist()
        return [
            cell if isinstance(cell, str) else "" if is_missing(cell) else name_of(cell)
            for cell in cells
        ]

    def texts(self, name: str) -> list[str]:
        """Reads a column as text.

        Args:
            name: The column's name in this package, such as `class`.

        Returns:
            Each cell's text, which is empty for a missing cell or an absent column.
        """
        return self._cells(name)

    def _plain_numbers(self, name: str) -> list[str]:
        """Returns the cells of the column `name` with decimal points and no spreadsheet marks.

        A comma that could be a thousands separator is refused.
        """
        cells = mapped(lambda c: _MARKS.sub("", c).replace("\u2212", "-"), self._cells(name))
        commas = [row for row, cell in enumerate(cells) if "," in cell]
        if commas and (any("." in cell for cell in cells) or not self.has_decimal_commas()):
            doubt = f"{name} '{cells[commas[0]]}' may have a decimal comma or a thousands separator"
            raise self.refuse(commas[0], f"{doubt}; save numbers without separators")
        return [cell.replace(",", ".") for cell in cells]

    def numbers(self, name: str) -> Float[ndarray, " rows"]:
        """Reads a column as numbers, and converts their unit.

        Args:
            name: The column's name in this package, such as `x`.

        Returns:
            The numbers, `[rows]`, with NaN for a blank cell or an absent column.
        """
        values = np.full(len(self), np.nan)
        if name not in self:
            return values
        column = self.columns[self.spelling[name]]
        if column.dtype.kind in "biuf":
            return column.astype(float)
        with contextlib.suppress(ValueError):  # Most columns hold nothing but plain numbers.
            return np.fromiter(map(float, self._cells(name)), float) * self.factors.get(name, 1)
        for row, cell in enumerate(self._plain_numbers(name)):
            try:
                if cell.casefold() not in _BLANKS:
                    values[row] = float(cell[:-1]) / 100 if cell.endswith("%") else float(cell)
            except ValueError:
                raise self.refuse(row, f"{name} '{cell}' is not a number") from None
        return values * self.factors.get(name, 1)

    def times(self, name: str) -> tuple[Int[ndarray, " rows"], list[str]]:
        """Reads a column of seconds or dates.

        Args:
            name: The column's name in this package, such as `time`.

        Returns:
            The times in microseconds, `[rows]`; and each time as text, to be written with the
                tracks.
        """
        column = self.columns[self.spelling[name]]
        cells = mapped(lambda cell: re.sub(r"(:\d\d),(?=\d)", r"\1.", cell), self.texts(name))
        try:
            if cells and dates.looks_like_a_date(cells[0]):
                date_of = dates.read_dates(list(dict.fromkeys(cells)))
                time_of = {cell: dates.microseconds_of(time) for cell, time in date_of.items()}
                self.zone = getattr(column[0], "tzinfo", date_of[cells[0]].tzinfo)
            else:
                cells = self._plain_numbers(name)
                factor = self.factors.get(name, 1)
                time_of = {cell: _microseconds(cell, factor) for cell in dict.fromkeys(cells)}
                if time_of and all(map(_ROUNDED_EPOCH.fullmatch, time_of)):
                    raise dates.DateError(cells[0], _ROUNDED)
        except dates.DateError as error:
            cell, cause = error.args
            raise self.refuse(cells.index(cell), f"{name} '{cell}': {cause}") from None
        times = np.array([time_of[cell] for cell in cells], np.int64)
        seconds = column if column.dtype.kind == "f" else times / 1e6
        dates.check_precision(f"{self.source}: {name}", seconds)
        if _are_days(times):
            cause = f"{name} '{cells[0]}' looks like a spreadsheet's count of days"
            raise self.refuse(0, f"{cause}; {dates.ADVICE}")
        return times, [f"{time / 1e6:.6f}" for time in times] if name in self.factors else cells


def _are_days(times: Int[ndarray, " rows"]) -> bool:
    """Tells whether `times`, in microseconds, are really a spreadsheet's count of days.

    Such counts are numbers for the years 1990 to 2090. Read as seconds, their steps are mostly
    under a millisecond, which no sensor makes.
    """
    steps = np.diff(np.unique(times))
    in_range = (times > 32_874 * 10**6) & (times < 69_400 * 10**6)
    return bool(len(steps) and in_range.all() and np.percentile(steps, 90, method="lower") < 1000)


def is_missing(cell: Any) -> bool:
    """Tells whether a cell of a table in memory has no value.

    Args:
        cell: The cell.

    Returns:
        True for None, NaN, NaT and pandas's NA.
    """
    return cell is None or str(cell) in ("nan", "NaT", "<NA>")


def _microseconds(cell: str, factor: float) -> int:
    """Converts the number in `cell`, whose unit is `factor` seconds, exactly to microseconds."""
    try:
        seconds = decimal.Decimal(cell) * decimal.Decimal(str(factor))
        if abs(seconds) > dates.LATEST_SECONDS:
            raise dates.DateError(cell, "it is too large; give seconds")
        return round(seconds * 10**6)
    except (ValueError, decimal.DecimalException):
        raise dates.DateError(cell, dates.ADVICE) from None
