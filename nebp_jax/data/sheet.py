"""Named columns of cells, from a file or from a table in memory.

A `Layout` says which column holds what. A `Sheet` has the cells, and reads the numbers and times
that people and spreadsheets mean by them.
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
from nebp_jax.data.scene import name_of
from nebp_jax.files import InputError

BOX = ("x", "y", "z", "length", "width", "height", "yaw", "vx", "vy", "score")
POSE = ("ego_x", "ego_y", "ego_yaw")
COVARIANCE = ("var_x", "cov_xy", "var_y")
CORNERS = ("x1", "y1", "x2", "y2")
SIDES = ("left", "top", "width", "height")
CENTRED = ("cx", "cy", "width", "height")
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
"""They hold only in tables that lack time, x or y. In others such columns are the user's own."""

_BLANKS = ("", "nan", "null", "none", "na", "n/a", "#n/a", "<na>")
_ROUNDED_EPOCH = re.compile(r"\d(\.\d{1,7})?[eE]\+0*9")
"""Seconds since 1970 as float32, or a spreadsheet's narrow column, prints them: 1.7000001e+09."""
_ROUNDED = "it has too few digits to keep frames apart; save times in full, and not from float32"
_MARKS = re.compile(r"^['=]|\"")


# Which column holds what.


def column_name(cell: object) -> str:
    return re.sub(r"[\s-]+", "_", str(cell).strip().casefold())


def rectangle_of(names: Collection[str]) -> tuple[str, ...]:
    """Returns the columns of boxes in an image, if there are any."""
    return next((form for form in (SIDES, CORNERS, CENTRED) if set(form) <= set(names)), ())


@dataclasses.dataclass(frozen=True)
class Layout:
    columns: Mapping[str, str] = dataclasses.field(default_factory=dict)
    """The user's name for each of ours that is not the same."""
    frame_rate: float = 0.0
    strict: bool = True
    """Whether all of `columns` must be there. Truth and tracks may have our names."""

    def __post_init__(self) -> None:
        if not 0 <= self.frame_rate < 1e6:
            raise InputError(f"frame_rate: must be positive, not {self.frame_rate}")
        if unknown := [name for name in self.columns if name not in _NAMES]:
            raise InputError(f"columns: '{unknown[0]}' is not one of {', '.join(_NAMES)}")

    @classmethod
    def of(cls, columns: Mapping[str, str] | Iterable[str] | None, frame_rate: float) -> "Layout":
        """`columns` may also be pairs such as "time=POSITION_T"."""
        if not isinstance(columns, Mapping):
            pairs = columns.split(",") if isinstance(columns, str) else list(columns or ())
            if bad := [pair for pair in pairs if "=" not in pair]:
                raise InputError(f"columns: expected pairs such as time=POSITION_T, not '{bad[0]}'")
            columns = dict(pair.split("=", 1) for pair in pairs)
        return cls({column_name(ours): theirs for ours, theirs in columns.items()}, frame_rate)

    def lenient(self) -> "Layout":
        return dataclasses.replace(self, strict=False)

    def spelling(self, header: Iterable[Any]) -> dict[str, Any]:
        """Each column as the table spells it, by the name that we know it by."""
        cells = list(header)
        given = {column_name(cell): cell for cell in cells}
        mapped = {
            ours: theirs if theirs in cells else given[column_name(theirs)]
            for ours, theirs in self.columns.items()
            if column_name(theirs) in given
        }
        others = ((column_name(cell), cell) for cell in cells if cell not in mapped.values())
        found = {f"input_{name}" if name in mapped else name: cell for name, cell in others}
        found |= mapped
        if "time" in found and "frame" in mapped:
            found["input_time"] = found.pop("time")
        if {"time", "x", "y"} <= set(found):
            return found
        has_corners = not {"x2", *_SYNONYMS["x2"].split()}.isdisjoint(found)
        has_rectangle = all({side, side[0]} & set(found) for side in ("width", "height"))
        for ours, synonyms in _SYNONYMS.items():
            name = next((name for name in synonyms.split() if name in found), None)
            if name in ("w", "h") and not has_rectangle:  # Beside a point, h may be the hour.
                continue
            if name and ours not in found and ours not in (SIDES if has_corners else CORNERS):
                found[ours] = found.pop(name)
        return found

    def distinct(self, header: Sequence[Any], place: str) -> list[Any]:
        """Returns `header`, with a number added to names that repeat, whatever their case.

        Raises:
            InputError: At `place`, if a column that is read could be one of several. `columns`
                settles that where it spells one of them exactly.
        """
        chosen = [cell for cell in self.columns.values() if header.count(cell) == 1]
        counts = Counter(column_name(cell) for cell in header if cell not in chosen)
        for ours, cell in self.spelling(header).items():
            if ours in _NAMES and cell not in chosen and counts[name := column_name(cell)] > 1:
                advice = f"rename one or, if their case differs, choose with --columns={ours}=NAME"
                raise InputError(f"{place}: two columns '{name}'; {advice}")
        taken, seen, names = set(map(column_name, header)), set(), []
        for cell in header:
            if (name := column_name(cell)) and cell not in chosen:
                if name in seen:
                    number = next(n for n in itertools.count(2) if f"{name}_{n}" not in taken)
                    cell = f"{cell}_{number}"
                    taken.add(column_name(cell))
                seen.add(name)
            names.append(cell)
        return names

    def lacking(self, header: Collection[Any]) -> list[str]:
        """Returns the columns that `header` lacks, and without which a table cannot be read."""
        names, given = self.spelling(header), set(map(column_name, header))
        absent = [cell for cell in self.columns.values() if column_name(cell) not in given]
        needed = ["time"] * ("frame" not in names) + ["x", "y"] * (not rectangle_of(names))
        return absent * self.strict or [name for name in needed if name not in names]


# The numbers and times in the cells.


def mapped(function: Callable[[str], str], cells: Sequence[str]) -> list[str]:
    """`map`, for cells that mostly repeat."""
    known = {cell: function(cell) for cell in set(cells)}
    return list(map(known.__getitem__, cells))


class Sheet:
    """Columns of any type. Their names match whatever their case and spaces."""

    def __init__(self, source: object, columns: Mapping[str, ndarray], layout: Layout) -> None:
        self.source, self.columns, self.frame_rate = source, columns, layout.frame_rate
        self.layout, self.spelling = layout, layout.spelling(columns)
        # MOTChallenge fills the columns that it has no use for with -1.
        unused = {self.spelling[name] for name in ("id", "x", "y", "z") if self._is_filler(name)}
        others = layout.spelling(name for name in columns if name not in unused)
        if unused and rectangle_of(others):
            self.spelling = others
        self.factors: dict[str, float] = {}
        """Those that bring a column's numbers to metres, seconds and radians."""
        self.zone: datetime.tzinfo | None = None
        """That of its dates, once `times` has read them."""

    def _is_filler(self, name: str) -> bool:
        cells = self.columns[self.spelling[name]] if name in self else ()
        return len(cells) > 0 and all(str(cell) in ("-1", "-1.0") for cell in cells)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def __contains__(self, name: str) -> bool:
        return name in self.spelling

    def place(self, row: int) -> str:
        return f"{self.source}: row {row}"

    def refuse(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.place(row)}: {cause}")

    def has_decimal_commas(self) -> bool:
        return False

    def _cells(self, name: str) -> list[str]:
        if name not in self:
            return [""] * len(self)
        cells = self.columns[self.spelling[name]].tolist()
        return [
            cell if isinstance(cell, str) else "" if is_missing(cell) else name_of(cell)
            for cell in cells
        ]

    def texts(self, name: str) -> list[str]:
        return self._cells(name)

    def _plain_numbers(self, name: str) -> list[str]:
        cells = mapped(lambda c: _MARKS.sub("", c).replace("\u2212", "-"), self._cells(name))
        commas = [row for row, cell in enumerate(cells) if "," in cell]
        if commas and (any("." in cell for cell in cells) or not self.has_decimal_commas()):
            doubt = f"{name} '{cells[commas[0]]}' may have a decimal comma or a thousands separator"
            raise self.refuse(commas[0], f"{doubt}; save numbers without separators")
        return [cell.replace(",", ".") for cell in cells]

    def numbers(self, name: str) -> Float[ndarray, " rows"]:
        """NaN for a blank cell or an absent column."""
        values = np.full(len(self), np.nan)
        if name not in self:
            return values
        if (column := self.columns[self.spelling[name]]).dtype.kind in "biuf":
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
        """Returns microseconds from seconds or dates, and each time as we would write it."""
        column = self.columns[self.spelling[name]]
        cells = mapped(lambda cell: re.sub(r"(:\d\d),(?=\d)", r"\1.", cell), self.texts(name))
        try:
            if cells and dates.looks_like_a_date(cells[0]):
                read = dates.read_dates(list(dict.fromkeys(cells)))
                known = {cell: dates.microseconds_of(time) for cell, time in read.items()}
                self.zone = getattr(column[0], "tzinfo", read[cells[0]].tzinfo)
            else:
                cells, factor = self._plain_numbers(name), self.factors.get(name, 1)
                known = {cell: _microseconds(cell, factor) for cell in dict.fromkeys(cells)}
                if known and all(map(_ROUNDED_EPOCH.fullmatch, known)):
                    raise dates.DateError(cells[0], _ROUNDED)
        except dates.DateError as error:
            cell, cause = error.args
            raise self.refuse(cells.index(cell), f"{name} '{cell}': {cause}") from None
        times = np.array([known[cell] for cell in cells], np.int64)
        seconds = column if column.dtype.kind == "f" else times / 1e6
        dates.check_precision(f"{self.source}: {name}", seconds)
        if _are_days(times):
            cause = f"{name} '{cells[0]}' looks like a spreadsheet's count of days"
            raise self.refuse(0, f"{cause}; {dates.ADVICE}")
        return times, [f"{time / 1e6:.6f}" for time in times] if name in self.factors else cells


def _are_days(times: Int[ndarray, " rows"]) -> bool:
    """Numbers for the years 1990 to 2090, in steps that as seconds no sensor would make."""
    steps, days = np.diff(np.unique(times)), times / 1e6
    in_range = (days > 32_874) & (days < 69_400)
    return bool(len(steps) and in_range.all() and np.percentile(steps, 90, method="lower") < 1000)


def is_missing(cell: Any) -> bool:
    """None, and what NumPy and pandas have in its place."""
    return cell is None or str(cell) in ("nan", "NaT", "<NA>")


def _microseconds(cell: str, factor: float) -> int:
    try:
        seconds = decimal.Decimal(cell) * decimal.Decimal(str(factor))
        if abs(seconds) > dates.LATEST_SECONDS:
            raise dates.DateError(cell, "it is too large; give seconds")
        return round(seconds * 10**6)
    except (ValueError, decimal.DecimalException):
        raise dates.DateError(cell, dates.ADVICE) from None
