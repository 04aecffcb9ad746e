"""Reads and writes nuScenes's JSON tables, and caches the few columns that are used."""

import contextlib
import hashlib
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy import ndarray

from nebp_jax import files
from nebp_jax.data.geometry import pose_matrix, yaw_quaternion
from nebp_jax.data.scene import Boxes, Scene
from nebp_jax.files import InputError, atomic_writer, read_json, write_text

Columns = dict[str, ndarray]
Tables = dict[str, list[dict[str, Any]]]

RACK = "static_object.bicycle_rack"
CATEGORIES = {
    "vehicle.bicycle": "bicycle",
    "vehicle.bus.bendy": "bus",
    "vehicle.bus.rigid": "bus",
    "vehicle.car": "car",
    "vehicle.motorcycle": "motorcycle",
    "human.pedestrian.adult": "pedestrian",
    "human.pedestrian.child": "pedestrian",
    "human.pedestrian.construction_worker": "pedestrian",
    "human.pedestrian.police_officer": "pedestrian",
    "vehicle.trailer": "trailer",
    "vehicle.truck": "truck",
    RACK: RACK,
}
"""The tracking class of each nuScenes category that is read."""
_CATEGORY_OF = {name: category for category, name in reversed(CATEGORIES.items())}

_CACHE_VERSION = 1
_Vector = tuple[float, float, float]
_Quaternion = tuple[float, float, float, float]
_POSE = {"token": str, "translation": _Vector, "rotation": _Quaternion}
_LINKS = dict.fromkeys(["sample_token", "ego_pose_token", "calibrated_sensor_token"], str)


# Reading the columns that we use, through a cache.


def keyframes(folder: Path) -> Columns:
    """Reads the samples (frames) of all scenes.

    Args:
        folder: The folder of tables.

    Returns:
        Columns with a row for each sample, sorted by scene and time: `token`, `timestamp` in
            microseconds, `scene`, `drive`, the LiDAR file `scan`, the position `ego`, and the
            LiDAR's `sensor_pose`.
    """
    return _cached(folder, _read_keyframes)


def annotations(folder: Path) -> Columns:
    """Reads the labelled boxes of the `CATEGORIES`.

    Args:
        folder: The folder of tables.

    Returns:
        Columns with a row for each box, sorted by `sample`, which is a row of `keyframes`. The
            others are `identity`, `category` (an index into `CATEGORIES`), `center`, `size`, the
            quaternion `rotation`, and the number of `points`.
    """
    return _cached(folder, _read_annotations)


def images(folder: Path) -> Columns:
    """Reads the camera images of all samples.

    Args:
        folder: The folder of tables.

    Returns:
        Columns with a row for each image, sorted by `sample`, which is a token. The others are the
            image's `token`, the camera's `channel`, the `projection` from the fixed frame to
            pixels, and the image `size`.
    """
    return _cached(folder, _read_images)


def _cached(folder: Path, read: Callable[[Path], Columns]) -> Columns:
    """Returns `read(folder)`, from the user's cache if no table has changed since it was stored."""
    if not folder.is_dir():
        versions = ", ".join(sorted(p.parent.name for p in folder.parent.glob("*/scene.json")))
        raise InputError(f"{folder}: no such table folder; versions there: {versions or 'none'}")
    stats = {path.name: path.stat() for path in sorted(folder.glob("*.json"))}
    files.note_input(*(folder / name for name in stats))
    stamp = [[name, s.st_size, s.st_mtime_ns, s.st_ctime_ns] for name, s in stats.items()]
    key = hashlib.sha256(f"{folder.resolve()} {read.__name__} {_CACHE_VERSION}".encode())
    cache = files.cache_folder("tables")
    path = cache / f"{key.hexdigest()[:32]}.npz" if cache else None
    with contextlib.suppress(InputError):  # A cache that is absent or damaged is made anew.
        if path:
            header, columns = files.read_archive(path, "table cache", _CACHE_VERSION)
            if header["stamp"] == stamp:
                return columns
    try:
        columns = read(folder)
    except KeyError as error:
        raise InputError(f"{folder}: the tables refer to {error}, but have no such row") from None
    with contextlib.suppress(InputError):
        if path:
            files.write_archive(path, "table cache", _CACHE_VERSION, {"stamp": stamp}, columns)
    return columns


def _rows(folder: Path, table: str, **fields: Any) -> list[Any]:
    """Reads the nuScenes `table` in `folder`, and keeps only the given `fields` of each row.

    Each keyword gives a field's name and its type. Skipping the other fields keeps a table of
    millions of rows small and quick to read.
    """
    row = msgspec.defstruct(table, list(fields.items()), gc=False)
    schema = list[row]  # type: ignore[valid-type]
    return read_json(folder / f"{table}.json", schema, f"a nuScenes {table} table")


def _keyframe_data(folder: Path, mounts: Mapping[str, Any], **fields: Any) -> list[Any]:
    """Reads the rows of sample_data that belong to keyframes of some sensors.

    Args:
        folder: The folder of tables.
        mounts: The wanted rows of calibrated_sensor, by token.
        **fields: The type of each field to read, besides the tokens that link to other tables.

    Returns:
        The rows, in the table's order.
    """
    rows = _rows(folder, "sample_data", **fields, is_key_frame=bool, **_LINKS)
    return [row for row in rows if row.is_key_frame and row.calibrated_sensor_token in mounts]


def _poses(rows: list[Any]) -> ndarray:
    """Returns the `[4, 4]` transform of each of `rows`, from its translation and rotation."""
    translation = np.array([row.translation for row in rows]).reshape(-1, 3)
    return pose_matrix(translation, np.array([row.rotation for row in rows]).reshape(-1, 4))


def _ego_poses(folder: Path, data: list[Any]) -> ndarray:
    """Returns the vehicle's `[4, 4]` pose for each sample_data row in `data`, from `folder`."""
    wanted = {row.ego_pose_token for row in data}
    egos = {row.token: row for row in _rows(folder, "ego_pose", **_POSE) if row.token in wanted}
    return _poses([egos[row.ego_pose_token] for row in data])


def _read_keyframes(folder: Path) -> Columns:
    """Reads the time, scene, poses and LiDAR file of each frame from the tables in `folder`.

    `keyframes` lists the columns of the result.
    """
    scenes = {s.token: s for s in _rows(folder, "scene", token=str, name=str, log_token=str)}
    samples = _rows(folder, "sample", token=str, timestamp=int, scene_token=str)
    samples.sort(key=lambda sample: (scenes[sample.scene_token].name, sample.timestamp))
    channels = {s.token: s.channel for s in _rows(folder, "sensor", token=str, channel=str)}
    mounts = _rows(folder, "calibrated_sensor", sensor_token=str, **_POSE)
    lidars = {mount.token: mount for mount in mounts if channels[mount.sensor_token] == "LIDAR_TOP"}
    scan_of = {row.sample_token: row for row in _keyframe_data(folder, lidars, filename=str)}
    scans = [scan_of[sample.token] for sample in samples]
    ego_pose = _ego_poses(folder, scans)
    return {
        "token": np.array([sample.token for sample in samples], str),
        "timestamp": np.array([sample.timestamp for sample in samples], np.int64),
        "scene": np.array([scenes[sample.scene_token].name for sample in samples], str),
        "drive": np.array([scenes[sample.scene_token].log_token for sample in samples], str),
        "scan": np.array([scan.filename for scan in scans], str),
        "ego": ego_pose[:, :3, 3],
        "sensor_pose": ego_pose @ _poses([lidars[s.calibrated_sensor_token] for s in scans]),
    }


def _read_images(folder: Path) -> Columns:
    """Reads each camera image's projection and size from the nuScenes tables in `folder`.

    `images` lists the columns of the result.
    """
    channels = {s.token: s.channel for s in _rows(folder, "sensor", token=str, channel=str)}
    lens = {"sensor_token": str, "camera_intrinsic": list[_Vector]}
    mounts = _rows(folder, "calibrated_sensor", **_POSE, **lens)
    cameras = {mount.token: mount for mount in mounts if len(mount.camera_intrinsic) == 3}
    rows = _keyframe_data(folder, cameras, token=str, width=int, height=int)
    rows.sort(key=lambda row: row.sample_token)
    mounts = [cameras[row.calibrated_sensor_token] for row in rows]
    intrinsic = np.array([mount.camera_intrinsic for mount in mounts]).reshape(-1, 3, 3)
    return {
        "token": np.array([row.token for row in rows], str),
        "sample": np.array([row.sample_token for row in rows], str),
        "channel": np.array([channels[mount.sensor_token] for mount in mounts], str),
        "projection": intrinsic @ np.linalg.inv(_ego_poses(folder, rows) @ _poses(mounts))[:, :3],
        "size": np.array([(row.width, row.height) for row in rows], float).reshape(-1, 2),
    }


def _read_annotations(folder: Path) -> Columns:
    """Reads the labelled boxes from the nuScenes tables in `folder`.

    `annotations` lists the columns of the result.
    """
    sample_row = {token: row for row, token in enumerate(keyframes(folder)["token"].tolist())}
    names = {c.token: c.name for c in _rows(folder, "category", token=str, name=str)}
    index_of = {name: index for index, name in enumerate(CATEGORIES)}
    instances = _rows(folder, "instance", token=str, category_token=str)
    category = {row.token: index_of.get(names[row.category_token], -1) for row in instances}
    identity = {row.token: number for number, row in enumerate(instances)}
    box = {"translation": _Vector, "size": _Vector, "rotation": _Quaternion}
    counts = {"num_lidar_pts": int, "num_radar_pts": int}
    rows = _rows(folder, "sample_annotation", sample_token=str, instance_token=str, **box, **counts)
    rows = [row for row in rows if category[row.instance_token] >= 0]
    rows.sort(key=lambda row: sample_row[row.sample_token])
    return {
        "sample": np.array([sample_row[row.sample_token] for row in rows], np.int64),
        "identity": np.array([identity[row.instance_token] for row in rows], np.int64),
        "category": np.array([category[row.instance_token] for row in rows], np.int64),
        "center": np.array([row.translation for row in rows]).reshape(-1, 3),
        "size": np.array([row.size for row in rows]).reshape(-1, 3)[:, [1, 0, 2]],
        "rotation": np.array([row.rotation for row in rows]).reshape(-1, 4),
        "points": np.array([row.num_lidar_pts + row.num_radar_pts for row in rows], np.int64),
    }


# Writing scenes as nuScenes tables, which the devkit loads too.


def scan_name(token: str) -> str:
    """Names the LiDAR file that `write_tables` records for a sample.

    Args:
        token: The sample's token.

    Returns:
        The file's path relative to the data set's folder.
    """
    return f"samples/LIDAR_TOP/{token}.pcd.bin"


def write_tables(
    root: Path, version: str, scenes: Sequence[Scene], splits: Mapping[str, Sequence[str]]
) -> None:
    """Writes scenes and their ground truth as nuScenes tables, which the devkit can load too.

    Args:
        root: The data set's folder.
        version: The name of the folder of tables inside it.
        scenes: The scenes. Each needs an `ego` path, and level sensor poses at a fixed height above
            that path.
        splits: The scene names of each split, for `splits.json`.
    """
    may_be_empty = ("attribute", "visibility", "instance", "sample_annotation")
    tables: Tables = defaultdict(list, {name: [] for name in may_be_empty})
    tables["category"] = [{"token": name, "name": name, "description": ""} for name in CATEGORIES]
    tables["sensor"] = [{"token": "lidar", "channel": "LIDAR_TOP", "modality": "lidar"}]
    for scene in scenes:
        _add_frames(tables, scene)
        _add_annotations(tables, scene)
    logs = sorted({row["log_token"] for row in tables["scene"]})
    tables["log"] = [{"token": log, "logfile": log, "location": ""} for log in logs]
    tables["map"] = [{"token": "map", "log_tokens": logs, "filename": "maps.png"}]
    write_text(root / "maps.png", "")  # The devkit only checks that it is there.
    for name, content in (tables | {"splits": splits}).items():
        with atomic_writer(root / version / f"{name}.json") as stream:
            stream.write(msgspec.json.encode(content))


def _linked(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Returns `rows` with the tokens of their neighbours added as "prev" and "next"."""
    tokens = ["", *(row["token"] for row in rows), ""]
    return [row | {"prev": tokens[n], "next": tokens[n + 2]} for n, row in enumerate(rows)]


def _yaws(poses: np.ndarray) -> np.ndarray:
    """Returns the heading in radians of each of the `[4, 4]` transforms in `poses`."""
    return np.arctan2(poses[:, 1, 0], poses[:, 0, 0])


def _add_frames(tables: Tables, scene: Scene) -> None:
    """Appends the rows for `scene`, its samples, its poses and its LiDAR scans to `tables`."""
    assert scene.ego is not None and scene.sensor_pose is not None
    name, tokens = scene.name, scene.tokens
    about = {"token": name, "name": name, "log_token": scene.drive or name}
    ends = {"first_sample_token": tokens[0], "last_sample_token": tokens[-1]}
    tables["scene"].append(about | {"nbr_samples": len(scene)} | ends)
    mount = {"translation": [0, 0, float(scene.sensor_pose[0, 2, 3] - scene.ego[0, 2])]}
    mount |= {"rotation": [1, 0, 0, 0], "camera_intrinsic": []}
    tables["calibrated_sensor"].append({"token": name, "sensor_token": "lidar", **mount})
    times = zip(tokens, scene.timestamps.tolist(), strict=True)
    frames = [{"token": token, "timestamp": time} for token, time in times]
    tables["sample"] += _linked([frame | {"scene_token": name} for frame in frames])
    rotations = yaw_quaternion(_yaws(scene.sensor_pose)).tolist()
    for frame, place, rotation in zip(_linked(frames), scene.ego.tolist(), rotations, strict=True):
        token = frame["token"]
        tables["ego_pose"].append(frame | {"translation": place, "rotation": rotation})
        links = {"sample_token": token, "ego_pose_token": token, "calibrated_sensor_token": name}
        scan = {"is_key_frame": True, "filename": scan_name(token), "width": 0, "height": 0}
        tables["sample_data"].append(frame | links | scan)


def _add_annotations(tables: Tables, scene: Scene) -> None:
    """Appends the rows for the true objects and bicycle racks of `scene` to `tables`."""
    boxes = scene.truth or Boxes.of([])
    if scene.racks is not None:
        frame, pose, size = scene.racks
        racks = Boxes.of(pose[:, :3, 3], frame=frame, label=RACK, size=size, yaw=_yaws(pose))
        boxes = Boxes.concatenate([boxes, racks.replace(identity=-1 - np.arange(len(racks)))])
    for identity in np.unique(boxes.identity):
        track = boxes[boxes.identity == identity]
        instance = f"{scene.name}-{identity}"
        category = _CATEGORY_OF[track.label[0]]
        tables["instance"].append({"token": instance, "category_token": category})
        rows = [
            {
                "token": f"{instance}-{frame}",
                "sample_token": scene.tokens[frame],
                "instance_token": instance,
                "attribute_tokens": [],
                "translation": track.center[n].tolist(),
                "size": track.size[n, [1, 0, 2]].tolist(),
                "rotation": yaw_quaternion(track.yaw[n]).tolist(),
                "num_lidar_pts": abs(int(track.points[n])),  # An uncounted -1 becomes 1.
                "num_radar_pts": 0,
            }
            for n, frame in enumerate(track.frame)
        ]
        tables["sample_annotation"] += _linked(rows)
