"""Shape data from raw LiDAR scans: the points in and around each detected box."""

import os
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray
from scipy.spatial import cKDTree

from nebp_jax.data.geometry import rotate, transform
from nebp_jax.data.scene import Boxes, Scene
from nebp_jax.files import InputError, note_input, refusing_os_errors

POINTS = 48
MARGIN = 0.5
"""Metres around a box whose points are kept too: they show whether the thing ends there."""
_POINT_BYTES = 20  # Five float32 values: x, y, z, intensity from 0 to 255, and ring.


def check_scan(path: Path) -> None:
    with refusing_os_errors(path, "the scan cannot be read"):
        size = os.path.getsize(path)
    if size % _POINT_BYTES or not size:
        raise InputError(f"{path}: the scan is cut short: {size} bytes are no whole points")


def read_scan(scene: Scene, frame: int) -> Float[ndarray, "points 4"]:
    """x, y and z in the fixed frame, and intensity from 0 to 1."""
    assert scene.scans is not None and scene.sensor_pose is not None
    check_scan(scene.scans[frame])
    note_input(scene.scans[frame])
    values = np.fromfile(scene.scans[frame], "<f4").reshape(-1, 5)[:, :4]
    values = values[np.isfinite(values).all(1)]
    return np.column_stack([transform(scene.sensor_pose[frame], values[:, :3]), values[:, 3] / 255])


def points_in_boxes(
    points: Float[ndarray, "points 3"], boxes: Boxes, margin: float = 0.0
) -> tuple[Int[ndarray, " N"], Int[ndarray, " N"], Float[ndarray, "N 3"]]:
    """Each box and point that lie together, sorted by box, and the point in the box's own axes."""
    half = np.nan_to_num(boxes.size, nan=1.0) / 2 + margin
    tree = cKDTree(points[:, :2], balanced_tree=False, compact_nodes=False)
    near = tree.query_ball_point(boxes.center[:, :2], np.hypot(half[:, 0], half[:, 1]))
    box = np.repeat(np.arange(len(boxes)), [len(found) for found in near])
    point = np.concatenate([[], *near]).astype(int)
    local = points[point] - boxes.center[box]
    local[:, :2] = rotate(local[:, :2], -np.nan_to_num(boxes.yaw)[box])
    inside = (np.abs(local) <= half[box]).all(1)
    return box[inside], point[inside], local[inside]


class LidarSource:
    """Up to `POINTS` evenly chosen points for each detection, from the scene's `.pcd.bin` files.

    A point is its place in half sizes of the box, its height and intensity, whether it is inside
    the box, and the log of how many points there were, which is zero for padding.
    """

    shape = (POINTS, 7)

    def check(self, scene: Scene) -> None:
        if scene.scans is None or scene.sensor_pose is None:
            raise InputError(f"scene {scene.name}: it has no LiDAR scans, which the model needs")
        for path in scene.scans:
            check_scan(path)

    def read(self, scene: Scene, rows: Int[ndarray, " N"]) -> Float[ndarray, "N points 7"]:
        data = np.zeros((len(rows), *self.shape), np.float16)
        boxes = scene.detections[rows]
        for frame in np.unique(boxes.frame):
            in_frame = boxes.frame == frame
            data[in_frame] = crop_points(read_scan(scene, frame), boxes[in_frame])
        return data


def crop_points(scan: Float[ndarray, "points 4"], boxes: Boxes) -> Float[ndarray, "boxes points 7"]:
    """Returns `lidar` data from x, y, z in the boxes' own frame and intensity from 0 to 1."""
    box, point, local = points_in_boxes(scan[:, :3], boxes, MARGIN)
    counts = np.bincount(box, minlength=len(boxes))
    relative = local / (np.nan_to_num(boxes.size, nan=1.0) / 2)[box]
    inside = (np.abs(relative) <= 1).all(1)
    amount = np.log1p(counts[box]) / 4
    height, intensity = local[:, 2], 4 * scan[point, 3]
    values = np.column_stack([relative.clip(-3, 3), height, intensity, inside, amount])
    slot = np.arange(POINTS)
    rank = slot * np.maximum(counts, POINTS)[:, None] // POINTS
    rows = np.where(slot < counts[:, None], (np.cumsum(counts) - counts)[:, None] + rank, -1)
    return np.pad(values, ((0, 1), (0, 0)))[rows]
