"""Scenes from tables in memory, and tracks as columns, named as in CSV files."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy import ndarray

from nebp_jax.data import coordinates as moving
from nebp_jax.data.dates import looks_like_a_date
from nebp_jax.data.frames import for_frames, sheet_of_table
from nebp_jax.data.geometry import wrap_angle
from nebp_jax.data.layout import BOX, CORNERS, POSE, Layout, column_name
from nebp_jax.data.rows import OF_TRACKS, scenes_of
from nebp_jax.data.scene import Boxes, Scene, in_images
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
    return scenes_of(found, true, [], moving.is_sensor_frame(coordinates), features)[0]


def to_table(scenes: Sequence[Scene], tracks: Sequence[Boxes]) -> dict[str, Any]:
    """The columns of a CSV file of tracks, in the coordinates that the scenes were given in."""
    if len(scenes) != len(tracks):
        raise InputError(f"tracks: expected one table for each of {len(scenes)} scenes")
    times = [_times(scene)[boxes.frame] for scene, boxes in zip(scenes, tracks, strict=True)]
    columns = box_columns(scenes, tracks, times) | track_columns(scenes, tracks)
    return {name: for_frames(column) for name, column in columns.items()}


def _times(scene: Scene) -> ndarray:
    if scene.zone is not None:
        in_utc = scene.timestamps.astype("datetime64[us]").tolist()
        return np.array([own.replace(tzinfo=datetime.UTC).astimezone(scene.zone) for own in in_utc])
    if scene.tokens_are_times and looks_like_a_date(scene.tokens[0]):
        return scene.timestamps.astype("datetime64[us]")
    return scene.timestamps / 1e6


def _poses(scene: Scene) -> ndarray:
    ego = np.full((len(scene), 2), np.nan) if scene.ego is None else scene.ego[:, :2]
    return np.column_stack(
        [ego, np.full(len(scene), np.nan if scene.ego_yaw is None else scene.ego_yaw)]
    )


def box_columns(
    scenes: Sequence[Scene], tables: Sequence[Boxes], times: Sequence[ndarray]
) -> Columns:
    """Those that detections, truth and tracks share."""
    parts, poses = [], [np.zeros((0, 3))]
    for scene, boxes in zip(scenes, tables, strict=True):
        poses.append(_poses(scene)[boxes.frame])
        parts.append(
            boxes if scene.ego_yaw is None else moving.moved(boxes, moving.inverse(poses[-1]))
        )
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
    """Those that only tracks have, and then the user's own, from each box's detection."""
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
        own = f"input_{name}" if column_name(name) in ours else name
        columns[own] = np.concatenate(
            [_passed_on(s.extra.get(name), b.detection) for s, b in pairs]
        )
    return columns


def _passed_on(column: ndarray | None, rows: ndarray) -> ndarray:
    """NaN, NaT or None for a miss."""
    if column is None or not len(column):
        return np.full(len(rows), None)
    if column.dtype.kind in "fM":
        return np.where(
            rows < 0,
            np.array("nat" if column.dtype.kind == "M" else "nan", column.dtype),
            column[rows],
        )
    return np.where(rows < 0, np.array(None), column[rows].astype(object))
