"""Detections, truth and tracks as CSV files, with one row for each box."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from nebp_jax.data.csv_text import Sheet, as_text, write_sheet
from nebp_jax.data.scene import MAX_DETECTIONS_PER_FRAME, Boxes, Scene, normalize_detections
from nebp_jax.files import InputError, PathLike

_NUMBERS = (
    "x",
    "y",
    "z",
    "length",
    "width",
    "height",
    "yaw",
    "vx",
    "vy",
    "score",
    "ego_x",
    "ego_y",
)
_COLUMNS = ("scene", "time", "id", "class", *_NUMBERS)
_SAME_TIME = 500
"""Microseconds within which two files' times are one frame's."""


class _Rows(NamedTuple):
    """A file. A row with a time but no box marks an empty frame."""

    path: PathLike
    scene: ndarray
    time: ndarray
    time_text: ndarray
    ego: ndarray
    sensor: ndarray
    has_box: ndarray
    boxes: Boxes


def _read_rows(path: PathLike, kind: str, encoding: str) -> _Rows:
    sheet = Sheet(path, ("time", "x", "y"), encoding)
    if kind == "detections" and "id" in sheet.names:
        raise InputError(
            f"{path}: it has an 'id' column, so it holds tracks or truth, "
            "but detections are expected here"
        )
    if kind != "detections" and "id" not in sheet.names:
        raise InputError(
            f"{path}: it has no 'id' column, so it holds detections, but {kind} are expected here"
        )
    if others := [name for name in sheet.names if name and name not in (*_COLUMNS, "sensor")]:
        logging.warning("%s: ignoring the columns %s", path, ", ".join(others))
    for pair in (("vx", "vy"), ("ego_x", "ego_y")):
        if len(set(pair) & set(sheet.names)) == 1:
            raise InputError(
                f"{path}: it needs both of the columns {' and '.join(pair)}, or neither"
            )

    time, time_text = sheet.times("time")
    values = np.column_stack([sheet.numbers(name) for name in _NUMBERS])
    center, size, yaw, velocity, score, ego = np.split(values, [3, 6, 7, 9, 10], axis=1)
    labels, ids = sheet.texts("class"), np.array(sheet.texts("id"), str)
    has_box = ~np.isnan(values[:, :10]).all(1) | (ids != "") | (np.array(labels, str) != "")
    center[np.isnan(center[:, 2]), 2] = 0
    spelling = {label.casefold(): label for label in sorted(set(labels))}
    sensor = np.array(sheet.texts("sensor"), object)
    boxes = Boxes.of(
        center,
        sensor=sensor,
        label=[spelling[label.casefold()] or "object" for label in labels],
        size=size,
        yaw=yaw[:, 0],
        velocity=velocity,
        score=0.5 if np.isnan(score).all() else score[:, 0],
        identity=np.unique(ids, return_inverse=True)[1] if kind != "detections" else -1,
    )
    if fault := boxes[has_box].first_fault():
        raise sheet.refuse(int(np.flatnonzero(has_box)[fault[0]]), fault[1])
    scene = np.array([name or "scene" for name in sheet.texts("scene")], object)
    if kind != "detections":
        _check_identities(
            sheet, list(zip(scene, time.tolist(), ids.tolist(), strict=True)), has_box
        )
    if np.isinf(ego).any():
        raise sheet.refuse(int(np.isinf(ego).any(1).argmax()), "the ego position is infinite")
    return _Rows(
        path, scene, time, np.array(time_text, object), ego, sensor, has_box, boxes[has_box]
    )


def _check_identities(sheet: Sheet, keys: list[tuple[str, int, str]], has_box: ndarray) -> None:
    seen = set()
    for row in np.flatnonzero(has_box).tolist():
        if not keys[row][2]:
            raise sheet.refuse(row, "its id is blank")
        if keys[row] in seen:
            raise sheet.refuse(row, f"id {keys[row][2]} occurs twice at this time")
        seen.add(keys[row])


def _scene(name: str, tables: Sequence[_Rows]) -> tuple[Scene, list[Boxes]]:
    """The frames are the times of all the files together."""
    times, texts, egos = (
        np.concatenate([getattr(rows, column)[rows.scene == name] for rows in tables])
        for column in ("time", "time_text", "ego")
    )
    own = np.unique(tables[0].time[tables[0].scene == name])
    if len(own):  # Snap other files' times to those of the first, which may have more digits.
        nearest = own[np.searchsorted((own[1:] + own[:-1]) // 2, times)]
        times = np.where(np.abs(times - nearest) <= _SAME_TIME, nearest, times)
    timestamps, first, frames = np.unique(times, return_index=True, return_inverse=True)

    ego = None
    if (known := np.flatnonzero(np.isfinite(egos).all(1))).size:
        known = known[np.unique(frames[known], return_index=True)[1]]
        path = [np.interp(timestamps, times[known], values) for values in egos[known].T]
        ego = np.column_stack([*path, np.zeros(len(timestamps))])

    boxes, sizes = [], [int((rows.scene == name).sum()) for rows in tables]
    sensor = tables[0].sensor[tables[0].scene == name]
    empty = np.flatnonzero(~tables[0].has_box[tables[0].scene == name] & (sensor != ""))
    empty_scans = sorted(zip(frames[empty].tolist(), sensor[empty], strict=True))
    for rows, frame in zip(tables, np.split(frames, np.cumsum(sizes)[:-1]), strict=True):
        frame = frame[rows.has_box[rows.scene == name]]
        if (counts := np.bincount(frame, minlength=1)).max() > MAX_DETECTIONS_PER_FRAME:
            raise InputError(
                f"{rows.path}: scene {name}, time {texts[first][counts.argmax()]}: "
                f"{counts.max()} boxes; the limit is {MAX_DETECTIONS_PER_FRAME}"
            )
        table = rows.boxes[rows.scene[rows.has_box] == name].replace(frame=frame)
        # By place too, so that the order of the rows has no say in anything.
        boxes.append(table[np.lexsort((table.score, *table.center.T, table.frame))])
    scene = Scene(name, timestamps, texts[first].tolist(), ego, tokens_are_times=True)
    return scene.replace(empty_scans=empty_scans), boxes


def read_csv(
    detections: PathLike | None = None,
    truth: PathLike | None = None,
    tracks: Sequence[PathLike] = (),
    encoding: str = "cp1252",
) -> tuple[list[Scene], list[list[Boxes]]]:
    """The scenes of some files, and each file of `tracks` as one table for each scene.

    `encoding` is the code page of files that are not Unicode.
    """
    given = [
        (detections, "detections"),
        *((path, "tracks") for path in tracks),
        (truth, "true boxes"),
    ]
    tables = [_read_rows(path, kind, encoding) for path, kind in given if path]
    if detections:
        tables[0] = tables[0]._replace(boxes=normalize_detections(tables[0].boxes, detections))
    if not any(len(rows.time) for rows in tables):
        raise InputError(f"{tables[0].path}: there are no rows below the header")
    for rows in tables[1:]:
        _check_overlap(tables[0], rows)

    scenes, tracked = [], []
    for name in sorted({name for rows in tables for name in rows.scene}):
        scene, boxes = _scene(name, tables)
        if detections:
            scene = scene.replace(detections=boxes.pop(0), detector=Path(detections).name)
        scenes.append(scene.replace(truth=boxes.pop() if truth else None))
        tracked.append(boxes)
    return scenes, [list(result) for result in zip(*tracked, strict=True)]


def _check_overlap(first: _Rows, other: _Rows) -> None:
    if not len(first.time) or not len(other.time):
        return
    if not set(first.scene) & set(other.scene):
        raise InputError(f"{other.path}: it shares no scene with {first.path}")
    if lacking := set(first.scene) ^ set(other.scene):
        logging.warning(
            "%s and %s: %d scenes are in only one", first.path, other.path, len(lacking)
        )
    times = np.unique(first.time)
    nearest = times[np.searchsorted((times[1:] + times[:-1]) // 2, other.time)]
    if np.abs(nearest - other.time).min() > _SAME_TIME:
        raise InputError(f"{other.path}: it shares no time with {first.path}")


def write_csv(path: PathLike, scenes: Sequence[Scene], tracks: Sequence[Boxes]) -> None:
    """Writes tracks or truth; or detections, which have no identities and get no `id` column."""
    detections = any(len(boxes) and boxes.identity.max() < 0 for boxes in tracks)
    sensors = ["sensor"] if any(any(boxes.sensor) for boxes in tracks) else []

    def rows() -> Iterator[list[object]]:
        for scene, boxes in zip(scenes, tracks, strict=True):
            ego = np.full((len(scene), 3), np.nan) if scene.ego is None else scene.ego
            parts = boxes.center, boxes.size, boxes.yaw, boxes.velocity, boxes.score
            values = np.column_stack([*parts, ego[boxes.frame, :2]]).round(6).tolist()
            times = [_time(scene, frame) for frame in range(len(scene))]
            for n, frame in enumerate(boxes.frame.tolist()):
                identity = [] if detections else [boxes.identity[n]]
                numbers = ["" if value != value else value for value in values[n]]
                yield [
                    as_text(scene.name),
                    times[frame],
                    *identity,
                    as_text(boxes.label[n]),
                    *numbers,
                    *(as_text(boxes.sensor[n]) for _ in sensors),
                ]

    names = [name for name in _COLUMNS if name != "id" or not detections]
    write_sheet(path, names + sensors, rows())


def _time(scene: Scene, frame: int) -> str:
    """As the input had it, if that was a CSV file."""
    if scene.tokens_are_times:
        return scene.tokens[frame]
    return f"{scene.timestamps[frame] / 1e6:.6f}"
