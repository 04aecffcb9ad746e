"""Scenes from sheets of detections, truth and tracks, with one row for each box."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.data.coordinates import moved
from nebp_jax.data.scene import (
    MAX_DETECTIONS_PER_FRAME,
    Boxes,
    Scene,
    looks_like_degrees,
    normalize_detections,
)
from nebp_jax.data.sheet import Sheet
from nebp_jax.files import InputError

REQUIRED = ("time", "x", "y")
BOX = ("x", "y", "z", "length", "width", "height", "yaw", "vx", "vy", "score")
POSE = ("ego_x", "ego_y", "ego_yaw")
OF_TRACKS = ("confident", "detection", "existence")
_KNOWN = ("scene", "time", "id", "class", *BOX, *POSE[:2])
_SAME_TIME = 500
"""Microseconds within which two sheets' times are one frame's."""


class _Rows(NamedTuple):
    """A sheet. A row with a time but no box marks an empty frame."""

    sheet: Sheet
    scene: ndarray
    time: ndarray
    time_text: ndarray
    pose: Float[ndarray, "rows 3"]
    sensor: ndarray
    has_box: ndarray
    boxes: Boxes
    """Of the rows that have one."""


def _check_columns(sheet: Sheet, kind: str) -> None:
    if kind == "detections" and "id" in sheet:
        raise InputError(
            f"{sheet.source}: it has an 'id' column, so it holds tracks or truth, "
            "but detections are expected here"
        )
    if kind != "detections" and "id" not in sheet:
        raise InputError(
            f"{sheet.source}: it has no 'id' column, so it holds detections, "
            f"but {kind} are expected here"
        )
    for first, second in (("vx", "vy"), ("ego_x", "ego_y")):
        if (first in sheet) != (second in sheet):
            raise InputError(
                f"{sheet.source}: it needs both of the columns {first} and {second}, or neither"
            )


def _other_columns(sheet: Sheet, kind: str, in_sensor_frame: bool) -> dict[str, ndarray]:
    """Those that tracks take over from their detections."""
    known = (*_KNOWN, *POSE[2:] * in_sensor_frame)
    others = [name for key, name in sheet.spelling.items() if key not in known]
    ours = ("sensor", *OF_TRACKS) if kind == "tracks" else ("sensor",)
    if unused := [str(sheet.spelling[key]) for key in sheet.spelling if key not in known + ours]:
        use = "passing on" if kind == "detections" else "ignoring"
        logging.warning("%s: %s the columns %s", sheet.source, use, ", ".join(unused))
    if "ego_yaw" in sheet and not in_sensor_frame:
        logging.warning("%s: if x and y are the sensor's, add --coordinates=sensor", sheet.source)
    return {name: sheet.columns[name] for name in others}


def _check_radians(sheet: Sheet, name: str, angle: ndarray, time: ndarray) -> None:
    """Radians that are never wrapped grow large too, but do not begin so."""
    if (large := looks_like_degrees(angle)).any():
        cause = f"{name} {angle[large][0]:g} looks like degrees; give radians"
        error = sheet.refuse(int(large.argmax()), cause)
        if time[large].min() == time[np.isfinite(angle)].min():
            raise error
        logging.warning("%s, as which it is read", error)


def _read_rows(sheet: Sheet, kind: str, in_sensor_frame: bool) -> _Rows:
    _check_columns(sheet, kind)
    time, time_text = sheet.times("time")
    values = np.column_stack([sheet.numbers(name) for name in BOX])
    center, size, yaw, velocity, score = np.split(values, [3, 6, 7, 9], axis=1)
    pose = np.zeros((len(sheet), 3))
    for axis, name in enumerate(POSE if in_sensor_frame else POSE[:2]):
        pose[:, axis] = sheet.numbers(name)
    labels, ids = sheet.texts("class"), np.array(sheet.texts("id"), str)
    has_box = ~np.isnan(values).all(1) | (ids != "") | (np.array(labels, str) != "")
    center[np.isnan(center[:, 2]), 2] = 0
    spelling = {label.casefold(): label for label in sorted(set(labels))}
    boxes = Boxes.of(
        center,
        sensor=sheet.texts("sensor"),
        label=[spelling[label.casefold()] or "object" for label in labels],
        size=size,
        yaw=yaw[:, 0],
        velocity=velocity,
        score=0.5 if np.isnan(score).all() else score[:, 0],
    )
    scene = np.array([name or "scene" for name in sheet.texts("scene")], object)
    if kind == "detections":
        boxes = boxes.replace(detection=np.arange(len(boxes)))
    else:
        _check_identities(
            sheet, list(zip(scene, time.tolist(), ids.tolist(), strict=True)), has_box
        )
        boxes = boxes.replace(identity=_identities(ids)).without_empty_sizes()
    if kind == "tracks":
        boxes = boxes.replace(existence=sheet.numbers("existence"))
    sensor, yaw, boxes = boxes.sensor, boxes.yaw, boxes if has_box.all() else boxes[has_box]
    if fault := boxes.first_fault():
        raise sheet.refuse(int(np.flatnonzero(has_box)[fault[0]]), fault[1])
    if np.isinf(pose).any():
        raise sheet.refuse(int(np.isinf(pose).any(1).argmax()), "the ego pose is infinite")
    _check_radians(sheet, "yaw", yaw, time)
    _check_radians(sheet, "ego_yaw", pose[:, 2], time)
    boxes = normalize_detections(boxes, sheet.source) if kind == "detections" else boxes
    return _Rows(sheet, scene, time, np.array(time_text, object), pose, sensor, has_box, boxes)


def _identities(ids: ndarray) -> ndarray:
    """Plain numbers are kept, so that a picture shows the file's own."""
    names, identity = np.unique(ids, return_inverse=True)
    if all(re.fullmatch(r"(0|[1-9][0-9]{0,17})?", name) for name in names):
        return np.array([int(name or -1) for name in names], np.int64)[identity]
    return identity


def _check_identities(sheet: Sheet, keys: list[tuple[str, int, str]], has_box: ndarray) -> None:
    seen = set()
    for row in np.flatnonzero(has_box).tolist():
        if not keys[row][2]:
            raise sheet.refuse(row, "its id is blank")
        if keys[row] in seen:
            raise sheet.refuse(row, f"id {keys[row][2]} occurs twice at this time")
        seen.add(keys[row])


def _poses(
    timestamps: ndarray, frames: ndarray, poses: ndarray
) -> Float[ndarray, "frames 3"] | None:
    """The first that is given for each frame, and between those, interpolated ones."""
    if not len(known := np.flatnonzero(np.isfinite(poses).all(1))):
        return None
    known = known[np.unique(frames[known], return_index=True)[1]]
    x, y, yaw = poses[known].T
    times = timestamps[frames[known]]
    return np.column_stack([np.interp(timestamps, times, v) for v in (x, y, np.unwrap(yaw))])


def _in_fixed_frame(rows: _Rows, own: ndarray, boxes: Boxes, by_frame: ndarray) -> Boxes:
    """By each row's own pose, or else by that of another row of its time."""
    pose = np.where(np.isnan(rows.pose[own]).any(1)[:, None], by_frame[boxes.frame], rows.pose[own])
    if (lacking := np.isnan(pose).any(1)).any():
        cause = "the sensor's coordinates need ego_x, ego_y and ego_yaw at this time"
        raise rows.sheet.refuse(int(np.flatnonzero(own)[lacking.argmax()]), cause)
    return moved(boxes, pose)


def _scene(name: str, tables: Sequence[_Rows], in_sensor_frame: bool) -> tuple[Scene, list[Boxes]]:
    """The frames are the times of all the sheets together."""
    times, texts, poses = (
        np.concatenate([getattr(rows, column)[rows.scene == name] for rows in tables])
        for column in ("time", "time_text", "pose")
    )
    own = np.unique(tables[0].time[tables[0].scene == name])
    if len(own):  # Snap other sheets' times to those of the first, which may have more digits.
        nearest = own[np.searchsorted((own[1:] + own[:-1]) // 2, times)]
        times = np.where(np.abs(times - nearest) <= _SAME_TIME, nearest, times)
    timestamps, first, frames = np.unique(times, return_index=True, return_inverse=True)
    scene = Scene(name, timestamps, texts[first].tolist(), tokens_are_times=True)
    given = np.full((len(scene), 3), np.nan)
    if (path := _poses(timestamps, frames, poses)) is not None:
        scene = scene.replace(ego=path * [1, 1, 0], ego_yaw=path[:, 2] if in_sensor_frame else None)
        posed = frames[np.isfinite(poses).all(1)]
        given[posed] = path[posed]

    boxes, sizes = [], [int((rows.scene == name).sum()) for rows in tables]
    sensor = tables[0].sensor[tables[0].scene == name]
    empty = np.flatnonzero(~tables[0].has_box[tables[0].scene == name] & (sensor != ""))
    empty_scans = sorted(zip(frames[empty].tolist(), sensor[empty], strict=True))
    for rows, frame in zip(tables, np.split(frames, np.cumsum(sizes)[:-1]), strict=True):
        own = rows.scene == name
        frame = frame[rows.has_box[own]]
        if (counts := np.bincount(frame, minlength=1)).max() > MAX_DETECTIONS_PER_FRAME:
            raise InputError(
                f"{rows.sheet.source}: scene {name}, time {texts[first][counts.argmax()]}: "
                f"{counts.max()} boxes; the limit is {MAX_DETECTIONS_PER_FRAME}"
            )
        table = rows.boxes[own[rows.has_box]].replace(frame=frame)
        if in_sensor_frame:
            # Truth may borrow poses, though tracks have none at times without a box.
            by_frame = given if path is None or "ego_yaw" in rows.sheet else path
            table = _in_fixed_frame(rows, own & rows.has_box, table, by_frame)
        # By place too, so that the order of the rows has no say in anything.
        boxes.append(table[np.lexsort((table.score, *table.center.T, table.frame))])
    return scene.replace(empty_scans=empty_scans), boxes


def scenes_of(
    detections: Sheet | None, truth: Sheet | None, tracks: Sequence[Sheet], in_sensor_frame: bool
) -> tuple[list[Scene], list[list[Boxes]]]:
    """The scenes, and each sheet of `tracks` as one table for each scene."""
    given = [
        (detections, "detections"),
        *((own, "tracks") for own in tracks),
        (truth, "true boxes"),
    ]
    sheets = [(sheet, kind) for sheet, kind in given if sheet is not None]
    tables = [_read_rows(*own, in_sensor_frame) for own in sheets]
    extra, *_ = [_other_columns(*own, in_sensor_frame) for own in sheets]
    if not any(len(rows.time) for rows in tables):
        raise InputError(f"{tables[0].sheet.source}: there are no rows below the header")
    for rows in tables[1:]:
        _check_overlap(tables[0], rows)

    scenes, tracked = [], []
    for name in sorted({name for rows in tables for name in rows.scene}):
        scene, boxes = _scene(name, tables, in_sensor_frame)
        if detections is not None:
            detector = Path(str(detections.source)).name
            scene = scene.replace(detections=boxes.pop(0), detector=detector, extra=extra)
        scenes.append(scene.replace(truth=None if truth is None else boxes.pop()))
        tracked.append(boxes)
    return scenes, [list(result) for result in zip(*tracked, strict=True)]


def _check_overlap(first: _Rows, other: _Rows) -> None:
    if not len(first.time) or not len(other.time):
        return
    if not set(first.scene) & set(other.scene):
        raise InputError(f"{other.sheet.source}: it shares no scene with {first.sheet.source}")
    if lacking := set(first.scene) ^ set(other.scene):
        logging.warning(
            "%s and %s: %d scenes are in only one",
            first.sheet.source,
            other.sheet.source,
            len(lacking),
        )
    times = np.unique(first.time)
    nearest = times[np.searchsorted((times[1:] + times[:-1]) // 2, other.time)]
    if np.abs(nearest - other.time).min() > _SAME_TIME:
        raise InputError(f"{other.sheet.source}: it shares no time with {first.sheet.source}")
