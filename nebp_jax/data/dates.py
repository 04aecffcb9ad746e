"""Reads the times that people and programs give.

A column of dates is read by strict formats, with one order of day and month for all cells. A single
time may be seconds, a duration or a date. Floats that are too coarse to keep their frames apart are
refused.
"""

import contextlib
import datetime
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nebp_jax.files import InputError

LATEST_SECONDS = 10**11
"""The limit for a time in seconds. A larger number is probably milliseconds since 1970."""
_MONTHS = "january february march april may june july august september october november december"
_YEAR, _NAME = r"(?P<year>\d{4}|\d\d)", r"(?P<name>[a-z]{3,9})\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_DATES = (
    r"(?P<year>\d{4})(?P<mark>[-/. ]) ?(?P<month>\d\d?)(?P=mark) ?(?P<day>\d\d?)\.?",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
    rf"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<second>\d\d?)(?P=mark) ?{_YEAR}",
    rf"{_DAY}[ /-]?(?:of )?{_NAME},?[ /-]?{_YEAR}",
    rf"{_NAME}[ /-]{_DAY}(?:, ?|[ /-]){_YEAR}",
    rf"(?P<year>\d{{4}})[ /-]{_NAME}[ /-]{_DAY}",
)
_TIME = (
    r"(?P<hour>\d\d|\d(?!\d))(?:(?P<colon>[:.h_-]?)(?P<minute>\d\d)"
    r"(?:(?P=colon)(?P<seconds>\d\d)(?:[.,](?P<fraction>\d+))?)?)?(?: ?(?P<half>[ap])\.?m\.?)?"
)
_OFFSET = r"(?P<sign>[+-])(?P<hours>\d\d|\d(?!\d))(?::?(?P<minutes>\d\d))?(?: [a-z]{3,4}| \(.*\))?"
_ZONE = rf"(?: ?(?P<zone>z|utc|gmt|[a-z]{{3,4}}(?= ?[+-]\d\d:?\d\d)))?(?: ?{_OFFSET})?"
_WEEKDAY = (
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |(?:[a-z]{2}\.?|[a-z]+\.),? (?=\d\d?[./-]))?"
)
_BEFORE_TIME = r"(?:[t_:]|,? (?:at |- )?)"
_FORMATS = [
    *(rf"{_WEEKDAY}{date}(?:{_BEFORE_TIME}{_TIME}{_ZONE})?" for date in _DATES),
    *(rf"{_TIME}{_ZONE},? (?:on )?{_WEEKDAY}{date}" for date in _DATES),
    rf"{_WEEKDAY}{_NAME} {_DAY} {_TIME}{_ZONE} (?P<year>\d{{4}})",
]
"""The regular expressions of all accepted dates, with or without a time of day and a zone."""
_DATE_HINT = re.compile(
    r"\d+([./-]) ?\d\d?\1 ?\d|\d:\d\d|\d.*[a-z]{3}|[a-z]{3}.*\d|\d{8}[T_ ]\d", re.I
)
ADVICE = "give all times as seconds, or all as 2024-01-31T12:00:00"
_MANY_ROWS = 10
"""The number of rows from which a single time suggests merged frames, rather than one frame."""

Parts = Mapping[str, str | None]
"""The named groups that one of `_FORMATS` matched in a date, such as "year" and "hour"."""


class DateError(Exception):
    """A cell that cannot be read as a time.

    The error's two arguments are the cell and the cause.
    """


# Columns of dates.


def looks_like_a_date(cell: str) -> bool:
    """Tells whether a cell should be read as a date instead of as seconds.

    Args:
        cell: The cell's text.

    Returns:
        True if it resembles a date or a time of day. It need not be a valid one.
    """
    return _DATE_HINT.search(cell) is not None


def _split(cells: Sequence[str]) -> dict[str, Parts]:
    """Splits each date in `cells` into its year, month and so on, and returns those by cell.

    The format of the previous cell is tried first. Otherwise exactly one format must fit.
    """
    parts_of: dict[str, Parts] = {}
    last_format: list[str] = []
    for cell in cells:
        text = " ".join(cell.lower().split())
        for choices in (last_format, _FORMATS):
            if matches := [match for form in choices if (match := re.fullmatch(form, text))]:
                break
        if len(matches) != 1:
            raise DateError(cell, f"it could be read in two ways; {ADVICE}" if matches else ADVICE)
        parts_of[cell] = matches[0].groupdict()
        last_format = [matches[0].re.pattern]
    return parts_of


def _day_comes_first(cells: Mapping[str, Parts]) -> bool:
    """Tells whether the day precedes the month in `cells`, which are dates like 01/02/2024.

    Any number over 12 settles the order for all cells. A doubtful order raises `DateError`.
    """
    day_first = [cell for cell, parts in cells.items() if int(parts["first"] or 0) > 12]
    month_first = [cell for cell, parts in cells.items() if int(parts["second"] or 0) > 12]
    if day_first and month_first:
        raise DateError(month_first[0], f"its month comes first, but not that of '{day_first[0]}'")
    for cell, parts in cells.items():
        if len(parts["year"] or "") == 2 and parts["mark"] != "." and not month_first:
            raise DateError(cell, f"its year could come first or last; {ADVICE}")
        can_be_swapped = int(parts["first"] or 0) != int(parts["second"] or 0)
        if can_be_swapped and not (day_first or month_first):
            raise DateError(cell, f"its day could come first or second; {ADVICE}")
    return bool(day_first)


def _zone(parts: Parts) -> datetime.timezone | None:
    """Returns the time zone that a date's `parts` give, or None if they give none."""
    if not (parts["zone"] or parts["sign"]):
        return None
    offset = datetime.timedelta(hours=int(parts["hours"] or 0), minutes=int(parts["minutes"] or 0))
    return datetime.timezone(-offset if parts["sign"] == "-" else offset)


def _date(parts: Parts, day_first: bool) -> datetime.datetime:
    """Builds a date from its `parts`. `day_first` gives the order in dates like 01/02/2024."""

    def number(name: str) -> int:
        return int(parts.get(name) or 0)

    year, month, day, hour = map(number, ("year", "month", "day", "hour"))
    if len(parts["year"] or "") == 2:
        year += 1900 if year > 68 else 2000
    if name := parts.get("name"):
        month = 1 + [full.startswith(name) for full in _MONTHS.split()].index(True)
    if "first" in parts:
        day, month = map(number, ("first", "second") if day_first else ("second", "first"))
    if parts["half"] and hour <= 12:
        hour = hour % 12 + (12 if parts["half"] == "p" else 0)
    clock = hour, number("minute"), number("seconds"), int(f"{parts['fraction'] or 0:0<6}"[:6])
    return datetime.datetime(year, month, day, *clock, tzinfo=_zone(parts))


def read_dates(cells: Sequence[str]) -> dict[str, datetime.datetime]:
    """Reads a column of dates.

    Args:
        cells: The column's distinct cells.

    Returns:
        The date of each cell.

    Raises:
        DateError: If a cell is no valid date, or can be read in two ways.
    """
    parts_of = _split(cells)
    day_first = _day_comes_first({c: parts for c, parts in parts_of.items() if "first" in parts})
    dates = {}
    for cell, parts in parts_of.items():
        if parts["sign"] == "-" and not parts["zone"] and parts["colon"] in ("-", "_", "."):
            raise DateError(cell, f"its end could be a zone or part of a second; {ADVICE}")
        try:
            dates[cell] = _date(parts, day_first)
        except ValueError:
            raise DateError(cell, f"there is no such date; {ADVICE}") from None
    return dates


# Single times, and the precision of floats.


def microseconds_of(time: datetime.datetime) -> int:
    """Converts a date to a timestamp.

    Args:
        time: The date. Without a zone it is taken as UTC.

    Returns:
        The microseconds since 1970.
    """
    epoch = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC if time.tzinfo else None)
    return (time - epoch) // datetime.timedelta(microseconds=1)


def check_precision(name: str, seconds: Any) -> None:
    """Refuses times that are floats of too few bits to keep their frames apart.

    In float32, seconds since 1970 come in steps of 128. Such times are recognised by those steps
    even after they have been converted back to float64.

    Args:
        name: The name of the column or argument, for the message.
        seconds: A time or an array of times. Values that are not floats always pass.
    """
    seconds = np.asarray(seconds)
    if seconds.dtype.kind != "f":
        return
    times = np.unique(seconds[np.abs(seconds) < LATEST_SECONDS])
    if not len(times):
        return
    steps = np.diff(times)
    narrow = times.astype(np.float32 if seconds.itemsize > 4 else times.dtype)
    resolution = np.spacing(np.abs(narrow).max())  # The least step that such floats can make.
    is_at_the_limit = resolution in steps and np.median(steps) <= 2 * resolution
    if seconds.itemsize <= 4:
        is_coarse = resolution > 1 or (resolution > 1e-3 and is_at_the_limit)
    else:
        is_all_merged = len(times) == 1 and seconds.size >= _MANY_ROWS
        is_widened_epoch = resolution >= 64 and (times == narrow).all()
        is_coarse = is_widened_epoch and (is_at_the_limit or is_all_merged)
    if is_coarse:
        raise InputError(
            f"{name}: near {times[-1]:.0f} these times come in steps of {resolution:g} s, as "
            "float32 makes them, which merges frames; keep them in float64 from their source on, "
            "or count from the start of the recording"
        )


def microseconds_of_stamp(name: str, stamp: Any) -> int:
    """Converts a single time that a user's program gave to microseconds.

    Args:
        name: The argument's name, for messages.
        stamp: A number of seconds, a duration or a date, from Python, NumPy or pandas.

    Returns:
        The time in microseconds. A date counts from 1970.

    Raises:
        InputError: If `stamp` is no time, is too large, or is too coarse a float.
    """
    if isinstance(stamp, float) and abs(stamp) < LATEST_SECONDS:
        return round(float(stamp) * 1e6)
    if isinstance(stamp, np.datetime64 | np.timedelta64):
        stamp = stamp.astype(f"{stamp.dtype.kind}8[us]").item()
    if isinstance(stamp, datetime.timedelta):
        return stamp // datetime.timedelta(microseconds=1)
    if isinstance(stamp, datetime.datetime) and str(stamp) != "NaT":
        return microseconds_of(stamp)
    with contextlib.suppress(TypeError):
        if not np.ndim(stamp) and abs(stamp) < LATEST_SECONDS:
            check_precision(name, stamp)
            return round(float(stamp) * 1e6)
    raise InputError(f"{name}: expected a number of seconds or a date, got {stamp}")
