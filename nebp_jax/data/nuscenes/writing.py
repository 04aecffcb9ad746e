"""Writes scenes as nuScenes tables, which the devkit loads too."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from nebp_jax.data.geometry import yaw_quaternion
from nebp_jax.data.nuscenes.tables import CATEGORIES, RACK
from nebp_jax.data.scene import Boxes, Scene
from nebp_jax.files import atomic_writer, write_text

Tables = dict[str, list[dict[str, Any]]]

_CATEGORY_OF = {name: category for category, name in reversed(CATEGORIES.items())}


def scan_name(token: str) -> str:
    return f"samples/LIDAR_TOP/{token}.pcd.bin"


def write_tables(
    root: Path, version: str, scenes: Sequence[Scene], splits: Mapping[str, Sequence[str]]
) -> None:
    """The scenes need an ego path, and level sensor poses a fixed height above it."""
    tables: Tables = {
        name: [] for name in ("attribute", "visibility", "instance", "sample_annotation")
    }
    tables = defaultdict(list, tables)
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
    tokens = ["", *(row["token"] for row in rows), ""]
    return [row | {"prev": tokens[n], "next": tokens[n + 2]} for n, row in enumerate(rows)]


def _yaws(poses: np.ndarray) -> np.ndarray:
    return np.arctan2(poses[:, 1, 0], poses[:, 0, 0])


def _add_frames(tables: Tables, scene: Scene) -> None:
    assert scene.ego is not None and scene.sensor_pose is not None
    name, tokens = scene.name, scene.tokens
    tables["scene"].append(
        {"token": name, "name": name, "log_token": scene.drive or name, "nbr_samples": len(scene)}
        | {"first_sample_token": tokens[0], "last_sample_token": tokens[-1]}
    )
    mount = {"translation": [0, 0, float(scene.sensor_pose[0, 2, 3] - scene.ego[0, 2])]}
    mount |= {"rotation": [1, 0, 0, 0], "camera_intrinsic": []}
    tables["calibrated_sensor"].append({"token": name, "sensor_token": "lidar", **mount})
    frames = [
        {"token": token, "timestamp": time}
        for token, time in zip(tokens, scene.timestamps.tolist(), strict=True)
    ]
    tables["sample"] += _linked([frame | {"scene_token": name} for frame in frames])
    rotations = yaw_quaternion(_yaws(scene.sensor_pose)).tolist()
    for frame, place, rotation in zip(_linked(frames), scene.ego.tolist(), rotations, strict=True):
        token = frame["token"]
        tables["ego_pose"].append(frame | {"translation": place, "rotation": rotation})
        links = {"sample_token": token, "ego_pose_token": token, "calibrated_sensor_token": name}
        tables["sample_data"].append(
            frame
            | links
            | {"is_key_frame": True, "filename": scan_name(token), "width": 0, "height": 0}
        )


def _add_annotations(tables: Tables, scene: Scene) -> None:
    boxes = scene.truth or Boxes.of([])
    if scene.racks is not None:
        frame, pose, size = scene.racks
        identity = -1 - np.arange(len(frame))
        racks = Boxes.of(
            pose[:, :3, 3], frame=frame, label=RACK, size=size, yaw=_yaws(pose), identity=identity
        )
        boxes = Boxes.concatenate([boxes, racks])
    for identity in np.unique(boxes.identity):
        track, instance = boxes[boxes.identity == identity], f"{scene.name}-{identity}"
        tables["instance"].append(
            {"token": instance, "category_token": _CATEGORY_OF[track.label[0]]}
        )
        rows = [
            {
                "token": f"{instance}-{frame}",
                "sample_token": scene.tokens[frame],
                "instance_token": instance,
                "attribute_tokens": [],
                "translation": track.center[n].tolist(),
                "size": track.size[n, [1, 0, 2]].tolist(),
                "rotation": yaw_quaternion(track.yaw[n]).tolist(),
                "num_lidar_pts": abs(int(track.points[n])),  # One if they were not counted.
                "num_radar_pts": 0,
            }
            for n, frame in enumerate(track.frame)
        ]
        tables["sample_annotation"] += _linked(rows)
