"""Which of a table's columns holds what."""

import dataclasses
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from nebp_jax.files import InputError

BOX = ("x", "y", "z", "length", "width", "height", "yaw", "vx", "vy", "score")
POSE = ("ego_x", "ego_y", "ego_yaw")
COVARIANCE = ("var_x", "cov_xy", "var_y")
CORNERS = ("x1", "y1", "x2", "y2")
SIDES = ("left", "top", "width", "height")
CENTRED = ("cx", "cy", "width", "height")
ADD_A_HEADER = "add a first line that names its columns, such as frame,x1,y1,x2,y2,score"
_NAMES = (
    "scene",
    "time",
    "frame",
    "id",
    "class",
    "sensor",
    *BOX,
    *POSE,
    *COVARIANCE,
    *CORNERS,
    *SIDES[:2],
    *CENTRED[:2],
)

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


def column_name(cell: object) -> str:
    return re.sub(r"[\s-]+", "_", str(cell).strip().casefold())


def rectangle_of(names: Collection[str]) -> tuple[str, ...]:
    """The columns of boxes in an image, if there are any."""
    return next((own for own in (SIDES, CORNERS, CENTRED) if set(own) <= set(names)), ())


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
        """The columns without which a table with this `header` cannot be read."""
        names, given = self.spelling(header), set(map(column_name, header))
        absent = [own for own in self.columns.values() if column_name(own) not in given]
        needed = ["time"] * ("frame" not in names) + ["x", "y"] * (not rectangle_of(names))
        return absent * self.strict or [name for name in needed if name not in names]
