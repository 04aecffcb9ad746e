"""Builds scenes from sheets of detections, ground truth and tracks, with one row for each box.

Each sheet is first checked and read into arrays by itself. `scenes_of` then splits those arrays by
scene, and joins the times of all sheets into each scene's frames. Throughout, a sheet's `kind` is
"detections", "tracks" or "true boxes".
"""

import itertools
import logging
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax import data
from nebp_jax.data import conventions
from nebp_jax.data.conventions import MAX_FRAMES, SceneAndTracks, ScenesAndTracks
from nebp_jax.data.geometry import moved
from nebp_jax.data.scene import MAX_DETECTIONS_PER_FRAME, NO_SCORE, Boxes, Scene, microseconds
from nebp_jax.data.sheet import BOX, CENTRED, CORNERS, COVARIANCE, POSE, Sheet, rectangle_of
from nebp_jax.files import InputError

OF_TRACKS = ("confident", "detection", "existence")
"""The columns that only tracks have."""
_KNOWN = ("scene", "time", "id", "class", *BOX, *POSE[:2])
_SAME_TIME = 500
"""The difference in microseconds up to which times in two sheets belong to the same frame."""


class _Rows(NamedTuple):
    """The rows of one input table (a `Sheet`), as arrays.

    A row with a time but no box marks an empty frame.

    Args:
        sheet: The sheet that the rows came from.
        scene: Each row's scene name, `[rows]`.
        time: Each row's time in microseconds, `[rows]`.
        time_text: Each row's time as the input spelled it, `[rows]`.
        pose: Each row's ego x, y and yaw, with NaN where it is blank, `[rows, 3]`.
        sensor: Each row's sensor name, `[rows]`.
        has_box: Whether each row has a box, `[rows]`.
        row: Each row's index in the sheet, `[rows]`.
        boxes: The boxes of the rows that have one.
    """

    sheet: Sheet
    scene: ndarray
    time: ndarray
    time_text: ndarray
    pose: Float[ndarray, "rows 3"]
    sensor: ndarray
    has_box: ndarray
    row: Int[ndarray, " rows"]
    boxes: Boxes

    def by_scene(self, names: Sequence[str]) -> Iterator["_Rows"]:
        """Splits the rows by scene.

        Args:
            names: The scene names, which must include all that occur in these rows.

        Yields:
            The rows of each scene in `names`, which may be none.
        """
        if len(names) == 1:  # A long recording should not be held twice.
            yield self
            return
        numbers = {name: number for number, name in enumerate(names)}
        scene = np.fromiter(map(numbers.__getitem__, self.scene), int, len(self.scene))
        ends = np.bincount(scene, minlength=len(names)).cumsum()
        box = np.cumsum(self.has_box) - 1
        for rows in np.split(np.argsort(scene, kind="stable"), ends[:-1]):
            boxes = self.boxes[box[rows[self.has_box[rows]]]]
            columns = [column[rows] for column in self[1:-1]]  # All but `sheet` and `boxes`.
            yield _Rows._make([self.sheet, *columns, boxes])


# Reading the rows of one sheet.


def _check_for_image_boxes(sheet: Sheet, kind: str) -> None:
    """Refuses or warns of an input table whose x and y may belong to boxes in an image.

    The columns x, y, width and height often describe such a box, but do not say whether x and y are
    its centre or its corner. A table that counts frames is refused. A table with times is read as
    metres, with a warning.
    """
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
    """Refuses an input table whose columns do not suit its `kind`, such as tracks without `id`.

    A column `id` in detections must not repeat, and is renamed to `input_id`.
    """
    if kind == "detections" and "id" in sheet:
        pairs = zip(sheet.texts("scene"), sheet.texts("id"), strict=True)
        ids = [(scene, name) for scene, name in pairs if name not in ("", "-1")]
        if len(set(ids)) < len(ids):
            raise InputError(
                f"{sheet.source}: its 'id' column repeats, so it holds tracks or truth, but "
                "detections are expected here; if these are detections, rename that column"
            )
        sheet.spelling["input_id"] = sheet.spelling.pop("id")  # Pass it on as an extra column.
    _check_for_image_boxes(sheet, kind)
    if kind != "detections" and "id" not in sheet:
        cause = f"it has no 'id' column, so it holds detections, but {kind} are expected here"
        raise InputError(f"{sheet.source}: {cause}")
    for first, second in (("vx", "vy"), ("ego_x", "ego_y")):
        if (first in sheet) != (second in sheet):
            cause = f"it needs both of the columns {first} and {second}, or neither"
            raise InputError(f"{sheet.source}: {cause}")


def _rectangle(sheet: Sheet, kind: str) -> tuple[str, ...]:
    """Returns the names of the columns of `sheet` that describe boxes in an image, or ().

    `kind` is "detections", "tracks" or "true boxes". If the table also has x and y, corners count
    only in tracks or ground truth, and only if they agree with the column `length`, as in the files
    that this package writes.
    """
    if "x" not in sheet or "y" not in sheet:
        return rectangle_of(sheet.spelling)
    if kind == "detections" or not set(CORNERS) <= set(sheet.spelling):
        return ()
    width = sheet.numbers("x2") - sheet.numbers("x1")
    return CORNERS if np.allclose(width, sheet.numbers("length"), 0, 1e-3) else ()


def _has_covariance(sheet: Sheet, kind: str) -> bool:
    """Tells whether the table `sheet` holds detections, with columns for their covariance."""
    return kind == "detections" and "var_x" in sheet and "var_y" in sheet


def _covariance(sheet: Sheet) -> Float[ndarray, "rows 2 2"]:
    """Returns each row's covariance of x and y from `sheet`. A blank `cov_xy` counts as 0."""
    xx, xy, yy = map(sheet.numbers, COVARIANCE)
    xy = np.where(np.isnan(xy) & ~np.isnan(xx), 0, xy)
    return np.column_stack([xx, xy, xy, yy]).reshape(-1, 2, 2)


def _values(sheet: Sheet, rectangle: Sequence[str]) -> Float[ndarray, "rows BOX"]:
    """Reads the numbers of each box in `sheet`, as the columns `BOX`, with NaN for blanks.

    If `rectangle` names the columns of a box in an image, the centre and size come from those.
    """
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
    """Returns each row's time in `sheet` in microseconds, and as the input spelled it.

    A sheet that counts frames gets its times from the frame rate, and their text is empty.
    """
    if "time" in sheet:
        return sheet.times("time")
    if not sheet.layout.frame_rate:
        raise InputError(f"{sheet.source}: it counts frames and has no time; add --frame_rate")
    frame = sheet.numbers("frame")
    bad = ~((frame >= 0) & (frame < 1e10)) | (np.nan_to_num(frame) % 1 != 0)
    if bad.any():
        cell = sheet.texts("frame")[bad.argmax()]
        raise sheet.refuse(int(bad.argmax()), f"frame '{cell}' is not a whole number from 0")
    return microseconds(frame / sheet.layout.frame_rate), [""] * len(frame)


def _extra_columns(sheet: Sheet, kind: str, in_sensor_frame: bool) -> dict[str, ndarray]:
    """Finds an input table's extra columns, which are copied from detections to their tracks.

    It warns of columns that go unused.

    Args:
        sheet: The table.
        kind: What the table holds: "detections", "tracks" or "true boxes".
        in_sensor_frame: Whether its boxes are in the sensor's frame, so that `ego_yaw` is used.

    Returns:
        The cells of each extra column, by its name in the header.
    """
    known = {*_KNOWN, *(POSE if in_sensor_frame else ()), *_rectangle(sheet, kind)}
    if "time" not in sheet or kind == "tracks":
        known.add("frame")
    extra = {key: name for key, name in sheet.spelling.items() if key not in known}
    used = {"sensor", *(OF_TRACKS if kind == "tracks" else ())}
    used.update(COVARIANCE if _has_covariance(sheet, kind) else ())
    if unused := [str(name) for key, name in extra.items() if key not in used]:
        use = "passing on" if kind == "detections" else "ignoring"
        logging.warning("%s: %s the columns %s", sheet.source, use, ", ".join(unused))
    if _has_covariance(sheet, kind):
        logging.info("%s: var_x and var_y are taken as each detection's noise", sheet.source)
    if "ego_yaw" in sheet and not in_sensor_frame:
        logging.warning("%s: if x and y are the sensor's, add --coordinates=sensor", sheet.source)
    return {name: sheet.columns[name] for name in extra.values()}


def _check_radians(sheet: Sheet, name: str, angle: ndarray, time: ndarray) -> None:
    """Refuses or warns of a column of angles that seem to be in degrees.

    Radians that are never wrapped also grow large, but they start small. So large angles are
    refused only if they occur at the earliest time.

    Args:
        sheet: The sheet, for messages.
        name: The column's name.
        angle: Each row's angle, `[rows]`.
        time: Each row's time, `[rows]`.
    """
    large = data.scene.looks_like_degrees(angle)
    if large.any():
        cause = f"{name} {angle[large][0]:g} looks like degrees; give radians"
        error = sheet.refuse(int(large.argmax()), cause)
        if time[large].min() == time[np.isfinite(angle)].min():
            raise error
        logging.warning("%s, as which it is read", error)


def _confident(sheet: Sheet) -> ndarray:
    """Tells which rows of a table of tracks have no 0 or False in the column `confident`."""
    marks = (cell.strip().casefold() for cell in sheet.texts("confident"))
    return np.array([mark not in ("0", "0.0", "0,0", "false") for mark in marks], bool)


def _read_rows(sheet: Sheet, kind: str, in_sensor_frame: bool, features: Any) -> _Rows:
    """Checks one input table and reads it into arrays.

    Args:
        sheet: The table.
        kind: What the table must hold: "detections", "tracks" or "true boxes".
        in_sensor_frame: Whether its boxes are in the sensor's frame, so that `ego_yaw` is read.
        features: The feature vectors of the detections, or None.

    Returns:
        The rows, with their boxes still in the table's coordinates and not yet assigned to a
            scene's frames.
    """
    _check_columns(sheet, kind)
    labels = sheet.texts("class")
    spelling = {label.casefold(): label for label in sorted(set(labels))}
    data.scene.check_classes(sheet.source, spelling)
    time, time_text = _times(sheet)
    rectangle = _rectangle(sheet, kind)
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
        detection=np.arange(len(sheet)) if kind == "detections" else None,
        features=features if kind == "detections" else None,
        covariance=_covariance(sheet) if _has_covariance(sheet, kind) else None,
    )
    scene = np.array([name or "scene" for name in sheet.texts("scene")], object)
    if kind != "detections":
        _check_identities(sheet, zip(scene, time.tolist(), ids.tolist(), strict=True), has_box)
        boxes = boxes.replace(identity=_identities(ids)).without_empty_sizes()
    if kind == "tracks":
        boxes = boxes.replace(existence=sheet.numbers("existence"), confident=_confident(sheet))
    sensor = boxes.sensor  # Rows without a box name their sensor too.
    boxes = boxes if has_box.all() else boxes[has_box]

    def place(box: int) -> str:
        return sheet.place(int(np.flatnonzero(has_box)[box]))

    if kind == "detections":
        boxes = data.scene.with_a_size(boxes, place)
        has_box = np.isin(np.arange(len(sheet)), boxes.detection)
    data.scene.check_boxes(boxes, place)
    data.scene.check_rows(np.isinf(pose).any(1), sheet.place, "the ego pose is infinite")
    _check_radians(sheet, "yaw", yaw[:, 0], time)
    _check_radians(sheet, "ego_yaw", pose[:, 2], time)
    if kind == "detections":
        rank = np.unique(time[has_box], return_inverse=True)[1]
        boxes = conventions.normalize_detections(boxes.replace(frame=rank), sheet.source, place)
    texts = np.array(time_text, object)
    return _Rows(sheet, scene, time, texts, pose, sensor, has_box, np.arange(len(sheet)), boxes)


def _identities(ids: ndarray) -> ndarray:
    """Converts the text in `ids` to integer identities.

    If all are plain numbers, they are kept, so that pictures show the same numbers as the file.
    """
    names, identity = np.unique(ids, return_inverse=True)
    if all(re.fullmatch(r"(0|[1-9][0-9]{0,17})?", name) for name in names):
        return np.array([int(name or -1) for name in names], np.int64)[identity]
    return identity


def _check_identities(sheet: Sheet, keys: Iterator[tuple[str, int, str]], has_box: ndarray) -> None:
    """Refuses a box whose id is blank, or occurs twice at one time in one scene.

    Args:
        sheet: The sheet, for messages.
        keys: Each row's scene, time and id.
        has_box: Whether each row has a box, `[rows]`.
    """
    seen = set()
    for row, (scene, time, name) in itertools.compress(enumerate(keys), has_box):
        if not name:
            raise sheet.refuse(row, "its id is blank")
        if (scene, time, name) in seen:
            raise sheet.refuse(row, f"id {name} occurs twice at this time")
        seen.add((scene, time, name))


# Joining the rows of all sheets into scenes.


def _nearest(known: Int[ndarray, " known"], times: Int[ndarray, " N"]) -> Int[ndarray, " N"]:
    """Returns, for each of `times`, the index of the nearest of the sorted `known` times."""
    return np.searchsorted((known[1:] + known[:-1]) // 2, times)


def _path(timestamps: ndarray, frames: ndarray, poses: ndarray) -> Float[ndarray, "T 3"] | None:
    """Builds the ego path of a scene from the poses in its rows.

    Args:
        timestamps: The time of each of the T frames, `[T]`.
        frames: Each row's frame, `[rows]`.
        poses: Each row's ego x, y and yaw, with NaN where it is blank, `[rows, 3]`.

    Returns:
        Each frame's first stated pose, or else an interpolated pose, `[T, 3]`. None if no row has a
            pose.
    """
    known = np.flatnonzero(np.isfinite(poses).all(1))
    if not len(known):
        return None
    known = known[np.unique(frames[known], return_index=True)[1]]
    x, y, yaw = poses[known].T
    times = timestamps[frames[known]]
    return np.column_stack([np.interp(timestamps, times, v) for v in (x, y, np.unwrap(yaw))])


def _in_fixed_frame(rows: _Rows, boxes: Boxes, by_frame: Float[ndarray, "frames 3"]) -> Boxes:
    """Transforms one input table's boxes from the sensor's frame to the fixed frame.

    Args:
        rows: The table's rows, whose poses are used where they have them.
        boxes: The boxes of those rows, with their frames set.
        by_frame: The pose to use for a row without one, for each frame, `[frames, 3]`.

    Returns:
        The boxes in the fixed frame.
    """
    pose = rows.pose[rows.has_box]
    pose = np.where(np.isnan(pose).any(1)[:, None], by_frame[boxes.frame], pose)
    cause = "the sensor's coordinates need ego_x, ego_y and ego_yaw at this time"
    row = rows.row[rows.has_box]
    data.scene.check_rows(np.isnan(pose).any(1), lambda box: rows.sheet.place(row[box]), cause)
    return moved(boxes, pose)


def _with_every_frame(scene: Scene, sheet: Sheet) -> Scene:
    """Adds the frames without any row to `scene`, for an input table that numbers its frames."""
    with_rows = np.round(scene.timestamps / 1e6 * sheet.layout.frame_rate).astype(int)
    if with_rows[-1] - with_rows[0] >= MAX_FRAMES:
        raise InputError(f"{sheet.source}: its frames span more than the limit of {MAX_FRAMES}")
    numbers = conventions.every_frame(with_rows)
    timestamps = microseconds(numbers / sheet.layout.frame_rate)
    tokens = [f"{time / 1e6:.6f}" for time in timestamps]
    return scene.replace(timestamps=timestamps, tokens=tokens, frame_numbers=numbers)


def _skipped_frames(scene: Scene, detections: _Rows) -> ndarray | None:
    """Finds the frames of `scene` that the detector left out, as it ran only on every n-th frame.

    It returns a mask of those frames, or None. This applies only if `detections` is a table that
    counts frames and has one sensor. With several sensors, the rows themselves say when each sensor
    made a scan.
    """
    sheet = detections.sheet
    if "time" in sheet or scene.frame_numbers is None or len(set(detections.sensor)) > 1:
        return None
    with_rows = np.round(detections.time / 1e6 * sheet.layout.frame_rate).astype(int)
    return conventions.skipped_frames(scene.frame_numbers, with_rows, sheet.source)


def _scene(name: str, tables: Sequence[_Rows], in_sensor_frame: bool) -> SceneAndTracks:
    """Builds one scene from its rows in several input tables (sheets).

    The scene has a frame for each time that occurs in any of the sheets.

    Args:
        name: The scene's name.
        tables: The scene's rows in each sheet.
        in_sensor_frame: Whether the boxes must be transformed from the sensor's frame.

    Returns:
        The scene without any boxes; and each sheet's boxes, in the fixed frame and sorted.
    """
    columns = ((rows.time, rows.time_text, rows.pose) for rows in tables)
    times, texts, poses = map(np.concatenate, zip(*columns, strict=True))
    exact = np.unique(tables[0].time)
    if len(exact):  # Snap other sheets' times to those of the first, which may have more digits.
        nearest = exact[_nearest(exact, times)]
        times = np.where(np.abs(times - nearest) <= _SAME_TIME, nearest, times)
    timestamps, first = np.unique(times, return_index=True)
    tokens = texts[first].astype(str).tolist()  # A copy lets the cells' memory be freed.
    scene = Scene(name, timestamps, tokens, tokens_are_times=True, zone=tables[0].sheet.zone)
    if counting := [rows.sheet for rows in tables if "time" not in rows.sheet]:
        scene = _with_every_frame(scene, counting[0])
    frames = _nearest(scene.timestamps, times)
    stated_poses = np.full((len(scene), 3), np.nan)
    path = _path(scene.timestamps, frames, poses)
    if path is not None:
        scene = scene.replace(ego=path * [1, 1, 0], ego_yaw=path[:, 2] if in_sensor_frame else None)
        posed = frames[np.isfinite(poses).all(1)]
        stated_poses[posed] = path[posed]

    sensor = tables[0].sensor
    empty = np.flatnonzero(~tables[0].has_box & (sensor != ""))
    empty_scans = sorted(zip(frames[empty].tolist(), sensor[empty], strict=True))
    ends = np.cumsum([len(rows.time) for rows in tables])
    boxes = []
    for rows, frame in zip(tables, np.split(frames, ends[:-1]), strict=True):
        table = rows.boxes.replace(frame=frame[rows.has_box])
        counts = np.bincount(table.frame, minlength=1)
        if counts.max() > MAX_DETECTIONS_PER_FRAME:
            place = f"{rows.sheet.source}: scene {name}, time {scene.tokens[int(counts.argmax())]}"
            cause = f"{counts.max()} boxes; the limit is {MAX_DETECTIONS_PER_FRAME}"
            raise InputError(f"{place}: {cause}")
        if in_sensor_frame:
            # A sheet without poses, such as ground truth, takes the interpolated path. It needs
            # that because a file of tracks states no pose at the times when it has no box.
            by_frame = stated_poses if path is None or "ego_yaw" in rows.sheet else path
            table = _in_fixed_frame(rows, table, by_frame)
        boxes.append(conventions.in_fixed_order(table))
    return scene.replace(empty_scans=empty_scans), boxes


def scenes_of(
    detections: Sheet | None,
    truth: Sheet | None,
    tracks: Sequence[Sheet],
    in_sensor_frame: bool,
    features: Any = None,
) -> ScenesAndTracks:
    """Joins input tables (sheets) of detections, ground truth and tracks into scenes.

    Args:
        detections: The sheet of detections, or None.
        truth: The sheet of true boxes, or None.
        tracks: Any sheets of tracks.
        in_sensor_frame: Whether the boxes are in the moving sensor's frame.
        features: A feature vector for each row of `detections`, or their file, or None.

    Returns:
        The scenes sorted by name, and for each sheet in `tracks` one table for each scene.
    """
    of_tracks = [(sheet, "tracks") for sheet in tracks]
    candidates = [(detections, "detections"), *of_tracks, (truth, "true boxes")]
    sheets = [(sheet, kind) for sheet, kind in candidates if sheet is not None]
    tables = [_read_rows(sheet, kind, in_sensor_frame, features) for sheet, kind in sheets]
    extra, *_ = [_extra_columns(sheet, kind, in_sensor_frame) for sheet, kind in sheets]
    if not any(len(rows.time) for rows in tables):
        raise InputError(f"{tables[0].sheet.source}: there are no rows below the header")
    for rows in tables[1:]:
        _check_overlap(tables[0], rows)
    if len({bool(rows.boxes.in_image[0]) for rows in tables if rows.boxes}) > 1:
        names = " and ".join(str(rows.sheet.source) for rows in tables)
        raise InputError(f"{names}: only some of these hold boxes in images")
    if tables[0].sheet.layout.frame_rate and all("time" in rows.sheet for rows in tables):
        logging.warning("%s: it has times, so frame_rate has no effect", tables[0].sheet.source)

    by_scene = []
    scene_names = sorted({name for rows in tables for name in rows.scene})
    by_sheet = (rows.by_scene(scene_names) for rows in tables)
    for name, *of_scene in zip(scene_names, *by_sheet, strict=True):
        scene, boxes = _scene(name, of_scene, in_sensor_frame)
        if detections is not None:
            scene = scene.replace(skipped=_skipped_frames(scene, of_scene[0]))
            detector = Path(str(detections.source)).name
            scene = scene.replace(detections=boxes.pop(0), detector=detector, extra=extra)
        scene = scene.replace(truth=None if truth is None else boxes.pop())
        by_scene.append((scene, boxes))
    return conventions.by_file(by_scene)


def _check_overlap(first: _Rows, other: _Rows) -> None:
    """Refuses two input tables, `first` and `other`, if their rows share no scene or no time."""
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
