"""Detections, truth and tracks as CSV files."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy import ndarray

from nebp_jax.data.coordinates import is_sensor_frame
from nebp_jax.data.csv_text import CsvSheet, as_given, as_text, write_sheet
from nebp_jax.data.layout import BOX, CORNERS, COVARIANCE, POSE, Layout
from nebp_jax.data.rows import scenes_of
from nebp_jax.data.scene import Boxes, Scene
from nebp_jax.data.sheet import Sheet, mapped
from nebp_jax.data.tables import Columns, box_columns, track_columns
from nebp_jax.data.yolo import LabelSheet
from nebp_jax.files import PathLike

_ROWS_AT_ONCE = 10_000
"""As cells, rows take ten times the memory."""


def read_csv(
    detections: PathLike | None = None,
    truth: PathLike | None = None,
    tracks: Sequence[PathLike] = (),
    encoding: str = "cp1252",
    coordinates: str = "fixed",
    layout: Layout | None = None,
    features: PathLike | None = None,
) -> tuple[list[Scene], list[list[Boxes]]]:
    """The scenes of some files, and each file of `tracks` as one table for each scene.

    `encoding` is the code page of files that are not Unicode.
    """
    layout = layout or Layout()

    def read(path: PathLike, layout: Layout) -> Sheet:
        if path is detections and Path(path).is_dir():
            return LabelSheet(path, layout)
        sheet = CsvSheet(path, layout, encoding)
        sheet.report_units(("time", *BOX, *POSE, *COVARIANCE))
        return sheet

    found = read(detections, layout) if detections else None
    true = read(truth, layout.lenient()) if truth else None
    ours = [read(path, layout.lenient()) for path in tracks]
    return scenes_of(found, true, ours, is_sensor_frame(coordinates), features)


def write_csv(path: PathLike, scenes: Sequence[Scene], tracks: Sequence[Boxes]) -> None:
    """Writes tracks, or boxes without identities as detections."""
    if any((boxes.identity < 0).any() for boxes in tracks):
        return write_given(path, scenes, tracks)
    _write(path, _box_columns(scenes, tracks) | track_columns(scenes, tracks))


def write_given(path: PathLike, scenes: Sequence[Scene], tables: Sequence[Boxes]) -> None:
    """Writes truth; or detections, which have no identities and get no `id` column."""
    columns, boxes = _box_columns(scenes, tables), Boxes.concatenate(tables)
    if (boxes.identity < 0).any():
        del columns["id"]
    if boxes.in_image.any():
        columns = {name: own for name, own in columns.items() if name not in BOX[:-1]}
        columns |= dict(zip(CORNERS, boxes.corners.T, strict=True))
    _write(path, columns | ({"sensor": boxes.sensor.astype(str)} if any(boxes.sensor) else {}))


def _box_columns(scenes: Sequence[Scene], tables: Sequence[Boxes]) -> Columns:
    """With times as the input spelled them, if that was a CSV file."""
    times = []
    for scene, boxes in zip(scenes, tables, strict=True):
        seconds = [f"{time / 1e6:.6f}" for time in scene.timestamps]
        times.append(
            np.array(scene.tokens if scene.tokens_are_times else seconds, object)[boxes.frame]
        )
    return box_columns(scenes, tables, times)


def _cells(column: ndarray) -> Sequence[object]:
    """Our own text comes as an array of strings, and the user's as one of objects."""
    match column.dtype.kind:
        case "f":
            return _blanked(column.round(6), np.isnan(column))
        case "b" | "i":
            return _blanked(column.astype(int), column < 0)
        case "U":
            return mapped(as_text, column.tolist())
    return mapped(as_given, ["" if cell is None else str(cell) for cell in column])


def _blanked(column: ndarray, blank: ndarray) -> list[object]:
    cells = np.full(len(column), "", object)
    cells[~blank] = column[~blank]
    return cells.tolist()


def _write(path: PathLike, columns: Columns) -> None:
    names = [as_given(str(name)) for name in columns]
    starts = range(0, len(columns["time"]), _ROWS_AT_ONCE)
    parts = ([_cells(own[n : n + _ROWS_AT_ONCE]) for own in columns.values()] for n in starts)
    write_sheet(path, names, (row for part in parts for row in zip(*part, strict=True)))
