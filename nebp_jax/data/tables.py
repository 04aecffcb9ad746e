"""Builds scenes from tables in memory, and turns tracks into columns.

A table is a dict of columns, or a data frame of pandas, polars or pyarrow. Its columns have the
names that they have in CSV files, which are written from the same columns.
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
from nebp_jax.data.sheet import BOX, CORNERS, POSE, Columns, Layout, Sheet, column_name, is_missing
from nebp_jax.files import InputError


def from_table(
    detections: Any,
    truth: Any = None,
    *,
    coordinates: str = "fixed",
    columns: Mapping[str, str] | None = None,
    frame_rate: float = 0.0,
    features: Any = None,
) -> list[Scene]:
    """Builds scenes from a table in memory, with one row for each detection.

    The columns are named as in a CSV file. A table needs `time` (seconds or dates) or `frame`. It
    also needs `x` and `y`, or the columns of a box in an image, such as `x1`, `y1`, `x2` and `y2`.
    Optional columns include `scene`, `class`, `score` and `sensor`. Unknown columns are passed on
    to the tracks in `to_table`.

    Args:
        detections: A dict of columns, or a data frame of pandas, polars or pyarrow. In a dict, a
            single value fills its column.
        truth: A table of true boxes, which also needs the column `id`. By default there is none.
        coordinates: "fixed", the default, if the coordinates are fixed to the ground. "sensor" if
            they are the moving sensor's, whose pose is in the columns `ego_x`, `ego_y` and
            `ego_yaw`.
        columns: The names that the table has for the columns above, such as
            `{"time": "POSITION_T"}`.
        frame_rate: Frames a second, for a table that has `frame` instead of `time`.
        features: A feature vector for each row of `detections`, `[rows, any]`, or the path of a
            `.npy` file of them. By default there are none.

    Returns:
        One scene for each name in the column `scene`, sorted by name, or a single scene without
            that column. Their boxes are always in the fixed frame.

    Raises:
        InputError: If a required column is missing or a cell is invalid. The message names the
            table, the row and the cause.
    """
    layout = Layout.of(columns, frame_rate)
    detection_sheet = _sheet_of_table("detections", detections, layout)
    truth_sheet = None if truth is None else _sheet_of_table("truth", truth, layout.lenient())
    return scenes_of(detection_sheet, truth_sheet, [], is_sensor_frame(coordinates), features)[0]


def to_table(scenes: Sequence[Scene], tracks: Sequence[Boxes]) -> dict[str, Any]:
    """Turns tracks into the columns that a CSV file of tracks has.

    Positions and times are in the coordinates and the time zone of the input, whereas `Boxes` are
    always in the fixed frame.

    Args:
        scenes: The scenes that were tracked.
        tracks: One table of boxes for each scene, as `track` returns them.

    Returns:
        A dict of columns with a row for each box, which pandas, polars and pyarrow all accept. It
            has `scene`, `time`, `id`, `class`, `x`, `y`, `z`, `length`, `width`, `height`, `yaw`,
            `vx`, `vy`, `score`, `ego_x`, `ego_y`, `confident`, `detection` and `existence`. Then
            come `ego_yaw`, `frame` and the corners `x1` to `y2`, where the input had such. Last
            come the input's other columns, from each box's detection.

    Raises:
        InputError: If there is not exactly one table for each scene.
    """
    if len(scenes) != len(tracks):
        raise InputError(f"tracks: expected one table for each of {len(scenes)} scenes")
    times = [_times(scene)[boxes.frame] for scene, boxes in zip(scenes, tracks, strict=True)]
    columns = box_columns(scenes, tracks, times) | track_columns(scenes, tracks)
    return {name: _for_data_frames(column) for name, column in columns.items()}


def _times(scene: Scene) -> ndarray:
    """Returns the time of each frame of `scene`: a date if the input had dates, else seconds."""
    if scene.zone is not None:
        times = scene.timestamps.astype("datetime64[us]").tolist()
        return np.array([utc.replace(tzinfo=datetime.UTC).astimezone(scene.zone) for utc in times])
    if scene.tokens_are_times and looks_like_a_date(scene.tokens[0]):
        return scene.timestamps.astype("datetime64[us]")
    return scene.timestamps / 1e6


def _poses(scene: Scene) -> ndarray:
    """Returns the vehicle's x, y and yaw in each frame of `scene`, with NaN for what is unknown."""
    ego = np.full((len(scene), 2), np.nan) if scene.ego is None else scene.ego[:, :2]
    yaw = np.full(len(scene), np.nan if scene.ego_yaw is None else scene.ego_yaw)
    return np.column_stack([ego, yaw])


def box_columns(
    scenes: Sequence[Scene], tables: Sequence[Boxes], times: Sequence[ndarray]
) -> Columns:
    """Builds the output columns that detections, ground truth and tracks share.

    Args:
        scenes: The scenes.
        tables: One table of boxes for each scene.
        times: For each scene, the time to write for each of its boxes.

    Returns:
        The columns from `scene` to `ego_y`, in the coordinates of the input.
    """
    parts = []
    poses = [np.zeros((0, 3))]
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
    """Builds the output columns that only tracks have.

    Args:
        scenes: The scenes.
        tracks: One table of tracked boxes for each scene.

    Returns:
        The columns from `confident` on, which end with the user's extra columns from each box's
            detection. An extra column whose name is taken gets the prefix `input_`.
    """
    boxes = Boxes.concatenate(tracks)
    pairs = list(zip(scenes, tracks, strict=True))
    columns = {name: getattr(boxes, name) for name in OF_TRACKS}
    if any(scene.ego_yaw is not None for scene in scenes):
        columns["ego_yaw"] = wrap_angle(np.concatenate([_poses(s)[b.frame, 2] for s, b in pairs]))
    frames = [s.frame_numbers[b.frame] for s, b in pairs if s.frame_numbers is not None]
    if frames and len(frames) == len(pairs):
        columns["frame"] = np.concatenate(frames)
    if in_images(scenes):
        columns |= dict(zip(CORNERS, boxes.corners.T, strict=True))
    taken = {"scene", "time", "id", "class", *BOX, *POSE[:2], *columns}
    for name in dict.fromkeys(name for scene in scenes for name in scene.extra):
        parts = [_passed_on(scene.extra.get(name), table.detection) for scene, table in pairs]
        columns[f"input_{name}" if column_name(name) in taken else name] = np.concatenate(parts)
    return columns


def _passed_on(column: ndarray | None, rows: ndarray) -> ndarray:
    """Copies the `rows` of a user's extra `column` of the detections, for the tracks.

    A track without a detection has the row -1, and gets NaN, NaT or None.
    """
    if column is None or not len(column):
        return np.full(len(rows), None)
    if column.dtype.kind in "fM":
        blank = np.array("nat" if column.dtype.kind == "M" else "nan", column.dtype)
        return np.where(rows < 0, blank, column[rows])
    return np.where(rows < 0, np.array(None), column[rows].astype(object))


# Converting columns from and to pandas, polars and pyarrow.


class Cells(list):
    """A column of Python objects that is a list, but also behaves like a NumPy array.

    pandas, polars and pyarrow infer the type of a list with None in its gaps, but not the type of
    an array of objects. Indexing, comparisons and attributes work as for that array.
    """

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


def _for_data_frames(column: ndarray) -> ndarray | Cells:
    """Wraps a `column` of objects as `Cells`, so that data frames infer its type."""
    if column.dtype.kind != "O":
        return column
    return Cells(cell.tolist() if isinstance(cell, ndarray) else cell for cell in column)


def _column(values: Any) -> ndarray:
    """Converts the `values` of a user's column to an array with one cell for each row.

    A cell may itself be an array. Durations become seconds, and a single value stays without axes.
    """
    import narwhals as nw  # Imported late, since only tables in memory need it.

    values = unmasked(values)
    if hasattr(values, "to_pylist") and not hasattr(values, "chunks"):  # narwhals needs chunks.
        values = sys.modules["pyarrow"].chunked_array([values])
    series = nw.from_native(values, series_only=True, pass_through=True)
    if isinstance(series, nw.Series):
        kind = series.dtype
        has_gaps = not (kind.is_float() or kind.is_temporal()) and series.null_count()
        if has_gaps or getattr(kind, "time_zone", None):  # NumPy would round or drop the zone.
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
    """Returns the name and the values of each column of `table`, which messages call `source`."""
    import narwhals as nw

    # The names of pandas's columns may repeat, or be numbers.
    if isinstance(table, Mapping) or nw.dependencies.is_pandas_like_dataframe(table):
        return list(table.items())
    frame = nw.from_native(table, pass_through=True)
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    if isinstance(frame, nw.DataFrame):
        return [(name, frame[name].to_native()) for name in frame.columns]
    for attribute in ("column_names", "columns"):  # In a pyarrow batch, `columns` are the arrays.
        if hasattr(table, attribute):
            return [(name, table[name]) for name in getattr(table, attribute)]
    expected = "a dict of columns, or a frame of pandas, polars or pyarrow"
    raise InputError(f"{source}: expected {expected}")


def _sheet_of_table(source: str, table: Any, layout: Layout) -> Sheet:
    """Converts a user's table to a `Sheet`, and checks that it has the required columns.

    Args:
        source: The argument's name, for messages.
        table: A mapping of columns, or a data frame, which may be lazy. A single value fills its
            column.
        layout: Says which column holds what.

    Returns:
        The sheet.
    """
    named = _named_columns(source, table)
    header = [name for name, _ in named]
    if lacking := layout.lacking(header):
        advice = f"; if it has another name, give columns={{'{lacking[0]}': NAME}}"
        advice = "" if lacking[0] in layout.columns.values() else advice
        raise InputError(f"{source}: it has no column '{lacking[0]}'{advice}")
    header = layout.distinct(header, source)
    columns = {name: _column(values) for name, (_, values) in zip(header, named, strict=True)}
    rows = max((len(column) for column in columns.values() if column.ndim), default=1)
    for name, column in columns.items():
        if column.ndim and len(column) != rows:
            raise InputError(f"{source}: column '{name}' has {len(column)} rows, not {rows}")
        columns[name] = column if column.ndim else np.full(rows, column)
    return Sheet(source, columns, layout, lambda row: f"{source}: row {row}")
