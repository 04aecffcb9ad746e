"""Reads a column of dates, in whatever form can be read only one way."""

import datetime
import re
from collections.abc import Sequence

from dateutil import parser

_DAY_AND_MONTH = re.compile(r"(?:\w+,? )?(\d\d?)([./-]) ?(\d\d?)\2 ?(\d{4}|\d\d)\b")
_LOOKS_LIKE_ONE = re.compile(
    r"\d+([./-]) ?\d\d?\1 ?\d|\d:\d\d|\d.*[a-z]{3}|[a-z]{3}.*\d|\d{8}T", re.I
)
_DEFAULTS = datetime.datetime(2000, 1, 1), datetime.datetime(2001, 3, 3)
ADVICE = "give all times as seconds, or all as 2024-01-31T12:00:00"


class DateError(Exception):
    """Its arguments are the cell and the cause."""


def looks_like_a_date(cell: str) -> bool:
    return _LOOKS_LIKE_ONE.search(cell) is not None


def _day_comes_first(cells: Sequence[str]) -> bool:
    """Any number over 12 settles it for the whole column."""
    found = {cell: match for cell in cells if (match := _DAY_AND_MONTH.match(cell))}
    day_first = [cell for cell, match in found.items() if int(match[1]) > 12]
    month_first = [cell for cell, match in found.items() if int(match[3]) > 12]
    if day_first and month_first:
        raise DateError(month_first[0], f"its month comes first, but not that of '{day_first[0]}'")
    for cell, match in found.items():
        if len(match[4]) == 2 and match[2] != "." and not month_first:
            raise DateError(cell, f"its year could come first or last; {ADVICE}")
        if int(match[1]) != int(match[3]) and not (day_first or month_first):
            raise DateError(cell, f"its day could come first or second; {ADVICE}")
    return bool(day_first)


def _zone(name: str | None, offset: int | None) -> int | None:
    if name and offset is None:  # Such names stand for several zones.
        raise ValueError
    return offset


def _parse(cell: str, day_first: bool) -> datetime.datetime:
    try:
        return datetime.datetime.fromisoformat(cell)
    except ValueError:
        day_first &= _DAY_AND_MONTH.match(cell) is not None
    # dateutil would read GMT+1 as POSIX does, an hour behind.
    cell = re.sub(r"(GMT|UTC)(?=[+-])", "", cell)
    one, other = (
        parser.parse(cell, default=d, dayfirst=day_first, tzinfos=_zone) for d in _DEFAULTS
    )
    if one != other:  # It lacks a part of the date.
        raise ValueError
    return one


def _microseconds(time: datetime.datetime) -> int:
    """A time without a zone is taken as UTC."""
    epoch = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC if time.tzinfo else None)
    return (time - epoch) // datetime.timedelta(microseconds=1)


def read_dates(cells: Sequence[str]) -> dict[str, int]:
    """The microseconds since 1970 of each of `cells`."""
    day_first, found = _day_comes_first(cells), {}
    for cell in cells:
        try:
            found[cell] = _microseconds(_parse(cell, day_first))
        except (ValueError, OverflowError):
            raise DateError(cell, ADVICE) from None
    return found
