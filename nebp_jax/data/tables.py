"""Scenes from tables in memory, and tracks as columns, named as in CSV files.

A table is a dict of columns, or a frame of pandas, polars or pyarrow. CSV files are written from
the same columns.
"""

import datetime
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy import ndarray

from nebp_jax.data.dates import looks_like_a_date
from nebp_jax.data.geometry import inverse, is_sensor_frame, moved, wrap_angle
from nebp_jax.data.rows import OF_TRACKS, scenes_of
from nebp_jax.data.scene import Boxes, Scene, in_images, unmasked
from nebp_jax.data.sheet import BOX, CORNERS, POSE, Layout, Sheet, column_name, is_missing
from nebp_jax.files import InputError

Columns = dict[str, ndarray]


def from_table(
    detections: Any,
    truth: Any = None,
    *,
    coordinates: str = "fixed",
    columns: Mapping[str, str] | None = None,
    frame_rate: float = 0.0,
    features: Any = None,
) -> list[Scene]:
    """Scenes from a dict of columns, or a pandas, polars or pyarrow frame, with a CSV file's names.

    `columns` maps those names to others, and `frame_rate` is for a table that counts frames.
    `features` has a vector for each row of `detections`.
    """
    layout = Layout.of(columns, frame_rate)
    found = sheet_of_table("detections", detections, layout)
    true = None if truth is None else sheet_of_table("truth", truth, layout.lenient())
    return scenes_of(found, true, [], is_sensor_frame(coordinates), features)[0]


def to_table(scenes: Sequence[Scene], tracks: Sequence[Boxes]) -> dict[str, Any]:
    """The columns of a CSV file of tracks, in the coordinates that the scenes were given in."""
    if len(scenes) != len(tracks):
        raise InputError(f"tracks: expected one table for each of {len(scenes)} scenes")
    times = [_times(scene)[boxes.frame] for scene, boxes in zip(scenes, tracks, strict=True)]
    columns = box_columns(scenes, tracks, times) | track_columns(scenes, tracks)
    return {name: for_frames(column) for name, column in columns.items()}


def _times(scene: Scene) -> ndarray:
    if scene.zone is not None:
        times = scene.timestamps.astype("datetime64[us]").tolist()
        return np.array([utc.replace(tzinfo=datetime.UTC).astimezone(scene.zone) for utc in times])
    if scene.tokens_are_times and looks_like_a_date(scene.tokens[0]):
        return scene.timestamps.astype("datetime64[us]")
    return scene.timestamps / 1e6


def _poses(scene: Scene) -> ndarray:
    """Returns the vehicle's x, y and yaw in each frame, with NaN for what is unknown."""
    ego = np.full((len(scene), 2), np.nan) if scene.ego is None else scene.ego[:, :2]
    yaw = np.full(len(scene), np.nan if scene.ego_yaw is None else scene.ego_yaw)
    return np.column_stack([ego, yaw])


def box_columns(
    scenes: Sequence[Scene], tables: Sequence[Boxes], times: Sequence[ndarray]
) -> Columns:
    """Returns the columns that detections, truth and tracks share."""
    parts, poses = [], [np.zeros((0, 3))]
    for scene, boxes in zip(scenes, tables, strict=True):
        poses.append(_poses(scene)[boxes.frame])
        parts.append(boxes if scene.ego_yaw is None else moved(boxes, inverse(poses[-1])))
    boxes = Boxes.concatenate(parts)
    ego = np.vstack(poses)[:, :2]
    values = boxes.center, boxes.size, boxes.yaw, boxes.velocity, boxes.score, ego
    return {
        "scene": np.repeat(np.array([s.name for s in scenes], str), list(map(len, tables))),
        "time": np.concatenate(times) if times else np.zeros(0),
        "id": boxes.identity,
        "class": boxes.label.astype(str),
        **dict(zip(BOX + POSE[:2], np.column_stack(values).T, strict=True)),
    }


def track_columns(scenes: Sequence[Scene], tracks: Sequence[Boxes]) -> Columns:
    """Returns the columns that only tracks have, and then the user's, from each box's detection."""
    boxes, pairs = Boxes.concatenate(tracks), list(zip(scenes, tracks, strict=True))
    columns = {name: getattr(boxes, name) for name in OF_TRACKS}
    if any(scene.ego_yaw is not None for scene in scenes):
        columns["ego_yaw"] = wrap_angle(np.concatenate([_poses(s)[b.frame, 2] for s, b in pairs]))
    if frames := [s.frame_numbers[b.frame] for s, b in pairs if s.frame_numbers is not None]:
        columns |= {"frame": np.concatenate(frames)} if len(frames) == len(pairs) else {}
    if in_images(scenes):
        columns |= dict(zip(CORNERS, boxes.corners.T, strict=True))
    ours = {"scene", "time", "id", "class", *BOX, *POSE[:2], *columns}
    for name in dict.fromkeys(name for scene in scenes for name in scene.extra):
        parts = [_passed_on(scene.extra.get(name), table.detection) for scene, table in pairs]
        columns[f"input_{name}" if column_name(name) in ours else name] = np.concatenate(parts)
    return columns


def _passed_on(column: ndarray | None, rows: ndarray) -> ndarray:
    """Returns some `rows` of a user's column, with NaN, NaT or None for a miss."""
    if column is None or not len(column):
        return np.full(len(rows), None)
    if column.dtype.kind in "fM":
        blank = np.array("nat" if column.dtype.kind == "M" else "nan", column.dtype)
        return np.where(rows < 0, blank, column[rows])
    return np.where(rows < 0, np.array(None), column[rows].astype(object))


# Columns on their way from and to pandas, polars and pyarrow.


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

    # The names of pandas's columns may repeat, or be numbers.
    if isinstance(table, Mapping) or nw.dependencies.is_pandas_like_dataframe(table):
        return list(table.items())
    frame = nw.from_native(table, pass_through=True)
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    if isinstance(frame, nw.DataFrame):
        return [(name, frame[name].to_native()) for name in frame.columns]
    if hasattr(table, "column_names"):  # A batch of pyarrow, whose `columns` are the arrays.
        return [(name, table[name]) for name in table.column_names]
    if hasattr(table, "columns"):
        return [(name, table[name]) for name in table.columns]
    expected = "a dict of columns, or a frame of pandas, polars or pyarrow"
    raise InputError(f"{source}: expected {expected}")


def sheet_of_table(source: str, table: Any, layout: Layout) -> Sheet:
    """Reads a mapping of columns, or a frame, which may be lazy. A scalar fills its column."""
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
        columns[name] = column if column.ndim else np.full(rows, column)
    return Sheet(source, columns, layout)
