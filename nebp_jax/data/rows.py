"""Scenes from sheets of detections, truth and tracks, with one row for each box.

Each sheet is first checked and read into arrays by itself. `scenes_of` then splits those by scene,
and joins the times of all sheets into the frames of each.
"""

import logging
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax import data
from nebp_jax.data.conventions import MAX_FRAMES, every_frame, normalize_detections, skipped_frames
from nebp_jax.data.geometry import moved
from nebp_jax.data.scene import NO_SCORE, Boxes, Scene, check_classes, microseconds, with_a_size
from nebp_jax.data.sheet import BOX, CENTRED, CORNERS, COVARIANCE, POSE, Sheet, rectangle_of
from nebp_jax.files import InputError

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
    """The boxes of the rows that have one."""
    row: Int[ndarray, " rows"]
    """The place of each row in the sheet."""

    def by_scene(self, names: Sequence[str]) -> Iterator["_Rows"]:
        """Yields the rows of each scene in `names`, which has all that occur."""
        if len(names) == 1:  # A long recording should not be held twice.
            yield self
            return
        numbers = {name: number for number, name in enumerate(names)}
        scene = np.fromiter(map(numbers.__getitem__, self.scene), int, len(self.scene))
        ends = np.bincount(scene, minlength=len(names)).cumsum()
        box = np.cumsum(self.has_box) - 1
        columns = self.scene, self.time, self.time_text, self.pose, self.sensor, self.has_box
        for rows in np.split(np.argsort(scene, kind="stable"), ends[:-1]):
            boxes = self.boxes[box[rows[self.has_box[rows]]]]
            yield _Rows._make([self.sheet, *(column[rows] for column in columns), boxes, rows])


# Reading the rows of one sheet.


def _check_for_boxes(sheet: Sheet, kind: str) -> None:
    """x, y, width and height are often a box in an image, but x and y may be any point of it."""
    names = set(sheet.spelling)
    is_flat = {"x", "y"} <= names and names.isdisjoint(("z", "length", "yaw", "x1"))
    has_size = {"width", "height"} <= names or {"w", "h"} <= names
    if kind == "tracks" or not (is_flat and has_size) or "x" in sheet.layout.columns:
        return
    x, y = sheet.spelling["x"], sheet.spelling["y"]
    doubt = (
        f"{sheet.source}: for boxes in an image, add --columns=cx={x},cy={y} if {x} and {y} are "
        f"their centres, or --columns=left={x},top={y}; for metres, --columns=x={x}"
    )
    if "time" not in sheet:
        raise InputError(doubt)
    logging.warning("%s, as which they are read", doubt)


def _check_columns(sheet: Sheet, kind: str) -> None:
    if kind == "detections" and "id" in sheet:
        pairs = zip(sheet.texts("scene"), sheet.texts("id"), strict=True)
        ids = [(scene, name) for scene, name in pairs if name not in ("", "-1")]
        if len(set(ids)) < len(ids):
            raise InputError(
                f"{sheet.source}: its 'id' column repeats, so it holds tracks or truth, but "
                "detections are expected here; if these are detections, rename that column"
            )
        sheet.spelling["input_id"] = sheet.spelling.pop("id")  # Each detection's own.
    _check_for_boxes(sheet, kind)
    if kind != "detections" and "id" not in sheet:
        cause = f"it has no 'id' column, so it holds detections, but {kind} are expected here"
        raise InputError(f"{sheet.source}: {cause}")
    for first, second in (("vx", "vy"), ("ego_x", "ego_y")):
        if (first in sheet) != (second in sheet):
            cause = f"it needs both of the columns {first} and {second}, or neither"
            raise InputError(f"{sheet.source}: {cause}")


def _rectangle(sheet: Sheet, kind: str) -> tuple[str, ...]:
    """The columns of boxes in an image. Beside x and y they count only as we write them."""
    if "x" not in sheet or "y" not in sheet:
        return rectangle_of(sheet.spelling)
    if kind == "detections" or not set(CORNERS) <= set(sheet.spelling):
        return ()
    width = sheet.numbers("x2") - sheet.numbers("x1")
    return CORNERS if np.allclose(width, sheet.numbers("length"), 0, 1e-3) else ()


def _has_covariance(sheet: Sheet, kind: str) -> bool:
    return kind == "detections" and "var_x" in sheet and "var_y" in sheet


def _covariance(sheet: Sheet) -> Float[ndarray, "rows 2 2"]:
    xx, xy, yy = map(sheet.numbers, COVARIANCE)
    xy = np.where(np.isnan(xy) & ~np.isnan(xx), 0, xy)
    return np.column_stack([xx, xy, xy, yy]).reshape(-1, 2, 2)


def _values(sheet: Sheet, rectangle: Sequence[str]) -> Float[ndarray, "rows BOX"]:
    if not rectangle:
        return np.column_stack([sheet.numbers(name) for name in BOX])
    low, other = np.split(np.column_stack([sheet.numbers(name) for name in rectangle]), 2, axis=1)
    with np.errstate(invalid="ignore"):  # Infinite cells are refused later, with their line.
        size = other - low if rectangle == CORNERS else other
        center = low if rectangle == CENTRED else low + size / 2
    values = np.full((len(sheet), len(BOX)), np.nan)
    values[:, :2], values[:, 3:5], values[:, -1] = center, size, sheet.numbers("score")
    return values


def _times(sheet: Sheet) -> tuple[ndarray, list[str]]:
    """As `Sheet.times`, or by the number of each frame."""
    if "time" in sheet:
        return sheet.times("time")
    if not sheet.frame_rate:
        raise InputError(f"{sheet.source}: it counts frames and has no time; add --frame_rate")
    frame = sheet.numbers("frame")
    if (bad := ~((frame >= 0) & (frame < 1e10)) | (np.nan_to_num(frame) % 1 != 0)).any():
        cell = sheet.texts("frame")[bad.argmax()]
        raise sheet.refuse(int(bad.argmax()), f"frame '{cell}' is not a whole number from 0")
    return microseconds(frame / sheet.frame_rate), [""] * len(frame)


def _other_columns(sheet: Sheet, kind: str, in_sensor_frame: bool) -> dict[str, ndarray]:
    """Those that tracks take over from their detections."""
    known = (*_KNOWN, *POSE[2:] * in_sensor_frame, *_rectangle(sheet, kind))
    known += ("frame",) * ("time" not in sheet or kind == "tracks")
    others = [name for key, name in sheet.spelling.items() if key not in known]
    ours: tuple[str, ...] = ("sensor", *OF_TRACKS) if kind == "tracks" else ("sensor",)
    ours += COVARIANCE * _has_covariance(sheet, kind)
    if unused := [str(sheet.spelling[key]) for key in sheet.spelling if key not in known + ours]:
        use = "passing on" if kind == "detections" else "ignoring"
        logging.warning("%s: %s the columns %s", sheet.source, use, ", ".join(unused))
    if _has_covariance(sheet, kind):
        logging.info("%s: var_x and var_y are taken as each detection's noise", sheet.source)
    if "ego_yaw" in sheet and not in_sensor_frame:
        logging.warning("%s: if x and y are the sensor's, add --coordinates=sensor", sheet.source)
    return {name: sheet.columns[name] for name in others}


def _check_radians(sheet: Sheet, name: str, angle: ndarray, time: ndarray) -> None:
    """Radians that are never wrapped grow large too, but do not begin so."""
    if (large := data.scene.looks_like_degrees(angle)).any():
        cause = f"{name} {angle[large][0]:g} looks like degrees; give radians"
        error = sheet.refuse(int(large.argmax()), cause)
        if time[large].min() == time[np.isfinite(angle)].min():
            raise error
        logging.warning("%s, as which it is read", error)


def _confident(sheet: Sheet) -> ndarray:
    """Tells which rows of tracks are not marked as weak. pandas writes that mark as False."""
    marks = (cell.strip().casefold() for cell in sheet.texts("confident"))
    return np.array([mark not in ("0", "0.0", "0,0", "false") for mark in marks], bool)


def _read_rows(sheet: Sheet, kind: str, in_sensor_frame: bool, features: Any) -> _Rows:
    _check_columns(sheet, kind)
    labels = sheet.texts("class")
    spelling = {label.casefold(): label for label in sorted(set(labels))}
    check_classes(sheet.source, spelling)
    (time, time_text), rectangle = _times(sheet), _rectangle(sheet, kind)
    values = _values(sheet, rectangle)
    center, size, yaw, velocity, score = np.split(values, [3, 6, 7, 9], axis=1)
    pose = np.zeros((len(sheet), 3))
    for axis, name in enumerate(POSE if in_sensor_frame else POSE[:2]):
        pose[:, axis] = sheet.numbers(name)
    ids = np.array(sheet.texts("id"), str)
    has_box = ~np.isnan(values).all(1) | (ids != "") | (np.array(labels, str) != "")
    center[np.isnan(center[:, 2]), 2] = 0
    boxes = Boxes.of(
        center,
        sensor=sheet.texts("sensor"),
        label=[spelling[label.casefold()] or "object" for label in labels],
        size=size,
        yaw=yaw[:, 0],
        velocity=velocity,
        score=NO_SCORE if np.isnan(score).all() else score[:, 0],
        in_image=bool(rectangle),
        features=features if kind == "detections" else None,
        covariance=_covariance(sheet) if _has_covariance(sheet, kind) else None,
    )
    scene = np.array([name or "scene" for name in sheet.texts("scene")], object)
    if kind == "detections":
        boxes = boxes.replace(detection=np.arange(len(boxes)))
    else:
        keys = list(zip(scene, time.tolist(), ids.tolist(), strict=True))
        _check_identities(sheet, keys, has_box)
        boxes = boxes.replace(identity=_identities(ids)).without_empty_sizes()
    if kind == "tracks":
        boxes = boxes.replace(existence=sheet.numbers("existence"), confident=_confident(sheet))
    sensor, yaw, boxes = boxes.sensor, boxes.yaw, boxes if has_box.all() else boxes[has_box]
    if kind == "detections":
        boxes = with_a_size(boxes, lambda row: sheet.place(int(np.flatnonzero(has_box)[row])))
        has_box = np.isin(np.arange(len(sheet)), boxes.detection)
    if fault := boxes.first_fault():
        raise sheet.refuse(int(np.flatnonzero(has_box)[fault[0]]), fault[1])
    if np.isinf(pose).any():
        raise sheet.refuse(int(np.isinf(pose).any(1).argmax()), "the ego pose is infinite")
    _check_radians(sheet, "yaw", yaw, time)
    _check_radians(sheet, "ego_yaw", pose[:, 2], time)
    if kind == "detections":
        rank = np.unique(time[has_box], return_inverse=True)[1]
        rows, boxes = boxes.detection, boxes.replace(frame=rank)
        boxes = normalize_detections(boxes, sheet.source, lambda box: sheet.place(rows[box]))
    texts = np.array(time_text, object)
    return _Rows(sheet, scene, time, texts, pose, sensor, has_box, boxes, np.arange(len(sheet)))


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


# Joining the rows of all sheets into scenes.


def _nearest(known: Int[ndarray, " known"], times: Int[ndarray, " N"]) -> Int[ndarray, " N"]:
    """Returns the place of the nearest of the sorted `known` times, for each of `times`."""
    return np.searchsorted((known[1:] + known[:-1]) // 2, times)


def _path(timestamps: ndarray, frames: ndarray, poses: ndarray) -> Float[ndarray, "T 3"] | None:
    """Returns a pose for each of the T frames: the first that is given, or an interpolated one."""
    if not len(known := np.flatnonzero(np.isfinite(poses).all(1))):
        return None
    known = known[np.unique(frames[known], return_index=True)[1]]
    x, y, yaw = poses[known].T
    times = timestamps[frames[known]]
    return np.column_stack([np.interp(timestamps, times, v) for v in (x, y, np.unwrap(yaw))])


def _in_fixed_frame(rows: _Rows, boxes: Boxes, by_frame: Float[ndarray, "frames 3"]) -> Boxes:
    """Moves each box by its row's pose, or else by that of another row of its time."""
    pose = rows.pose[rows.has_box]
    pose = np.where(np.isnan(pose).any(1)[:, None], by_frame[boxes.frame], pose)
    if (lacking := np.isnan(pose).any(1)).any():
        cause = "the sensor's coordinates need ego_x, ego_y and ego_yaw at this time"
        raise rows.sheet.refuse(rows.row[rows.has_box][lacking.argmax()], cause)
    return moved(boxes, pose)


def _with_every_frame(scene: Scene, sheet: Sheet) -> Scene:
    """Where frames are counted, one without a row is empty."""
    given = np.round(scene.timestamps / 1e6 * sheet.frame_rate).astype(int)
    if given[-1] - given[0] >= MAX_FRAMES:
        raise InputError(f"{sheet.source}: its frames span more than the limit of {MAX_FRAMES}")
    numbers = every_frame(given)
    timestamps = microseconds(numbers / sheet.frame_rate)
    tokens = [f"{time / 1e6:.6f}" for time in timestamps]
    return scene.replace(timestamps=timestamps, tokens=tokens, frame_numbers=numbers)


def _with_skipped_frames(scene: Scene, detections: _Rows) -> Scene:
    """Named sensors say themselves when they have looked."""
    sheet = detections.sheet
    if "time" in sheet or scene.frame_numbers is None or len(set(detections.sensor)) > 1:
        return scene
    with_rows = np.round(detections.time / 1e6 * sheet.frame_rate).astype(int)
    return scene.replace(skipped=skipped_frames(scene.frame_numbers, with_rows, sheet.source))


def _scene(name: str, tables: Sequence[_Rows], in_sensor_frame: bool) -> tuple[Scene, list[Boxes]]:
    """Builds a scene from its rows in each sheet. Its frames are the times of all together."""
    columns = ((rows.time, rows.time_text, rows.pose) for rows in tables)
    times, texts, poses = map(np.concatenate, zip(*columns, strict=True))
    exact = np.unique(tables[0].time)
    if len(exact):  # Snap other sheets' times to those of the first, which may have more digits.
        nearest = exact[_nearest(exact, times)]
        times = np.where(np.abs(times - nearest) <= _SAME_TIME, nearest, times)
    timestamps, first = np.unique(times, return_index=True)
    tokens = texts[first].astype(str).tolist()  # Copies, so that all cells' memory can be let go.
    scene = Scene(name, timestamps, tokens, tokens_are_times=True, zone=tables[0].sheet.zone)
    if counting := [rows.sheet for rows in tables if "time" not in rows.sheet]:
        scene = _with_every_frame(scene, counting[0])
    frames = _nearest(scene.timestamps, times)
    given = np.full((len(scene), 3), np.nan)
    if (path := _path(scene.timestamps, frames, poses)) is not None:
        scene = scene.replace(ego=path * [1, 1, 0], ego_yaw=path[:, 2] if in_sensor_frame else None)
        posed = frames[np.isfinite(poses).all(1)]
        given[posed] = path[posed]

    boxes, sizes, sensor = [], [len(rows.time) for rows in tables], tables[0].sensor
    empty = np.flatnonzero(~tables[0].has_box & (sensor != ""))
    empty_scans = sorted(zip(frames[empty].tolist(), sensor[empty], strict=True))
    limit = data.scene.MAX_DETECTIONS_PER_FRAME
    for rows, frame in zip(tables, np.split(frames, np.cumsum(sizes)[:-1]), strict=True):
        frame = frame[rows.has_box]
        if (counts := np.bincount(frame, minlength=1)).max() > limit:
            place = f"{rows.sheet.source}: scene {name}, time {scene.tokens[int(counts.argmax())]}"
            raise InputError(f"{place}: {counts.max()} boxes; the limit is {limit}")
        table = rows.boxes.replace(frame=frame)
        if in_sensor_frame:
            # Truth may borrow poses, though tracks have none at times without a box.
            by_frame = given if path is None or "ego_yaw" in rows.sheet else path
            table = _in_fixed_frame(rows, table, by_frame)
        # By place too, so that the order of the rows has no say in anything.
        boxes.append(table[np.lexsort((table.score, *table.center.T, table.frame))])
    return scene.replace(empty_scans=empty_scans), boxes


def scenes_of(
    detections: Sheet | None,
    truth: Sheet | None,
    tracks: Sequence[Sheet],
    in_sensor_frame: bool,
    features: Any = None,
) -> tuple[list[Scene], list[list[Boxes]]]:
    """Returns the scenes, and each sheet of `tracks` as one table for each scene."""
    of_tracks = [(sheet, "tracks") for sheet in tracks]
    given = [(detections, "detections"), *of_tracks, (truth, "true boxes")]
    sheets = [(sheet, kind) for sheet, kind in given if sheet is not None]
    tables = [_read_rows(sheet, kind, in_sensor_frame, features) for sheet, kind in sheets]
    extra, *_ = [_other_columns(sheet, kind, in_sensor_frame) for sheet, kind in sheets]
    if not any(len(rows.time) for rows in tables):
        raise InputError(f"{tables[0].sheet.source}: there are no rows below the header")
    for rows in tables[1:]:
        _check_overlap(tables[0], rows)
    if len({bool(rows.boxes.in_image[0]) for rows in tables if rows.boxes}) > 1:
        names = " and ".join(str(rows.sheet.source) for rows in tables)
        raise InputError(f"{names}: only some of these hold boxes in images")
    if tables[0].sheet.frame_rate and all("time" in rows.sheet for rows in tables):
        logging.warning("%s: it has times, so frame_rate has no effect", tables[0].sheet.source)

    scenes, tracked = [], []
    scene_names = sorted({name for rows in tables for name in rows.scene})
    by_sheet = (rows.by_scene(scene_names) for rows in tables)
    for name, *of_scene in zip(scene_names, *by_sheet, strict=True):
        scene, boxes = _scene(name, of_scene, in_sensor_frame)
        if detections is not None:
            scene = _with_skipped_frames(scene, of_scene[0])
            detector = Path(str(detections.source)).name
            scene = scene.replace(detections=boxes.pop(0), detector=detector, extra=extra)
        scenes.append(scene.replace(truth=None if truth is None else boxes.pop()))
        tracked.append(boxes)
    return scenes, [list(result) for result in zip(*tracked, strict=True)]


def _check_overlap(first: _Rows, other: _Rows) -> None:
    """Refuses two sheets that share no scene or no time."""
    if not len(first.time) or not len(other.time):
        return
    if not set(first.scene) & set(other.scene):
        raise InputError(f"{other.sheet.source}: it shares no scene with {first.sheet.source}")
    if lacking := set(first.scene) ^ set(other.scene):
        notice = "%s and %s: %d scenes are in only one"
        logging.warning(notice, first.sheet.source, other.sheet.source, len(lacking))
    times = np.unique(first.time)
    nearest = times[_nearest(times, other.time)]
    if np.abs(nearest - other.time).min() > _SAME_TIME:
        raise InputError(f"{other.sheet.source}: it shares no time with {first.sheet.source}")
