"""Where the camera is in each frame, and what it sees."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy import ndarray
from scipy.spatial.transform import Rotation

from nebp_jax.data.images import Images
from nebp_jax.data.kitti.text import numbers, read_rows
from nebp_jax.files import InputError

_EARTH_RADIUS = 6378137.0
_MOST_FRAMES = 100_000
"""The limit for a sequence without poses. KITTI's longest has about a thousand."""
_SPELLINGS = {"R_rect": "R0_rect", "Tr_velo_cam": "Tr_velo_to_cam", "Tr_imu_velo": "Tr_imu_to_velo"}
_COLUMNS = {"P2": 4, "R0_rect": 3, "Tr_velo_to_cam": 4, "Tr_imu_to_velo": 4}
_IMAGE_SIZES = {7070: (1224, 370), 7071: (1226, 370), 7183: (1238, 374), 7189: (1241, 376)}
"""Calibration files lack the size, but each day of recording has its own focal length (x 10)."""


class Rig(NamedTuple):
    camera_pose: Float[ndarray, "frames 4 4"]
    """From the rectified camera frame to a level frame at the first position."""
    projection: Float[ndarray, "3 4"]
    """P2: into the left colour image."""

    @property
    def image_size(self) -> Float[ndarray, "2"]:
        """The last column and row."""
        return np.array(_IMAGE_SIZES.get(round(10 * self.projection[0, 0]), (1242, 375))) - 1.0

    def image(self, frame: int, rectangle: Float[ndarray, "boxes 4"], **columns: Any) -> Images:
        projection = self.projection @ np.linalg.inv(self.camera_pose[frame])
        return Images.of(projection, self.image_size, rectangle, **columns)


def has_poses(root: Path) -> bool:
    """Tells whether the data set says where its vehicle was, in the files of `oxts`."""
    return any((root / "oxts").glob("*.txt"))


def read_rig(root: Path, sequence: str) -> Rig:
    """Reads a sequence's calibration and poses.

    Without poses the vehicle is taken to stand still, for as many frames as a sequence may have.
    """
    matrices = _calibration(root / "calib" / f"{sequence}.txt")
    imu_to_camera = matrices["R0_rect"] @ matrices["Tr_velo_to_cam"] @ matrices["Tr_imu_to_velo"]
    mount, projection = np.linalg.inv(imu_to_camera), matrices["P2"][:3]
    if not has_poses(root):
        return Rig(np.broadcast_to(mount, (_MOST_FRAMES, 4, 4)), projection)
    return Rig(_imu_poses(root / "oxts" / f"{sequence}.txt") @ mount, projection)


def _calibration(path: Path) -> dict[str, Float[ndarray, "4 4"]]:
    matrices = {}
    for line, (key, *fields) in read_rows(path):
        key = _SPELLINGS.get(key.rstrip(":"), key.rstrip(":"))
        if columns := _COLUMNS.get(key):
            matrices[key] = np.eye(4)
            matrices[key][:3, :columns] = numbers(path, line, fields, 3 * columns).reshape(3, -1)
            if abs(np.linalg.det(matrices[key])) < 1e-6:
                raise InputError(f"{path}: line {line}: {key} cannot be inverted")
    if lacking := [key for key in _COLUMNS if key not in matrices]:
        raise InputError(f"{path}: it has no {lacking[0]}")
    return matrices


def _imu_poses(path: Path) -> Float[ndarray, "frames 4 4"]:
    """By a Mercator projection that is true to scale at the first position."""
    rows = [numbers(path, line, fields, 30) for line, fields in read_rows(path)]
    if not rows:
        raise InputError(f"{path}: it holds no poses")
    values = np.array(rows)
    latitude, longitude = np.radians(values[:, :2].T)
    scale = _EARTH_RADIUS * np.cos(latitude[0])
    north = np.log(np.tan(np.pi / 4 + latitude / 2))
    places = np.column_stack([scale * longitude, scale * north, values[:, 2]])
    poses = np.tile(np.eye(4), (len(rows), 1, 1))
    poses[:, :3, :3] = Rotation.from_euler("xyz", values[:, 3:6]).as_matrix()
    poses[:, :3, 3] = places - places[0]
    return poses
