"""KITTI's text files of calibration, poses and boxes.

A `Rig` says where the camera is in each frame. With it, boxes are read from the camera's frame into
the fixed frame, and results are written back with the rectangles that the benchmark scores.
"""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy import ndarray
from scipy.spatial.transform import Rotation

from nebp_jax.data.geometry import footprint, iou, transform, wrap_angle
from nebp_jax.data.scene import Boxes, Images
from nebp_jax.data.vectors import of_files
from nebp_jax.files import InputError, read_text, write_text

_EARTH_RADIUS = 6378137.0
_MOST_FRAMES = 100_000
"""The limit for a sequence without poses. KITTI's longest has about a thousand."""
_SPELLINGS = {"R_rect": "R0_rect", "Tr_velo_cam": "Tr_velo_to_cam", "Tr_imu_velo": "Tr_imu_to_velo"}
_COLUMNS = {"P2": 4, "R0_rect": 3, "Tr_velo_to_cam": 4, "Tr_imu_to_velo": 4}
_IMAGE_SIZES = {7070: (1224, 370), 7071: (1226, 370), 7183: (1238, 374), 7189: (1241, 376)}
"""Calibration files lack the size, but each day of recording has its own focal length (x 10)."""
_NUMBERED = {1: "pedestrian", 2: "car", 3: "cyclist"}
_LEAST_IN_IMAGE = 0.3
_PEDESTRIAN_WIDTH = 0.82
"""A pedestrian's width, as a share of the projected box's.

People do not fill the corners of their boxes, and the labels are drawn tight.
"""
_LEAST_IOU = 0.3


def read_rows(path: Path) -> list[tuple[int, list[str]]]:
    """The number and the fields of each line that is not blank. Spaces or commas part fields."""
    lines = enumerate(read_text(path).splitlines(), 1)
    rows = [(number, re.findall(r'[^\s,;"]+', line)) for number, line in lines]
    return [row for row in rows if row[1]]


def numbers(path: Path, line: int, fields: list[str], count: int) -> Float[ndarray, " count"]:
    if len(fields) != count:
        raise InputError(f"{path}: line {line}: expected {count} numbers, found {len(fields)}")
    try:
        values = np.array(fields, float)
    except ValueError as error:
        raise InputError(f"{path}: line {line}: {error}") from None
    if not np.isfinite(values).all():
        raise InputError(f"{path}: line {line}: a number is not finite")
    return values


# Where the camera is in each frame, and what it sees.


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


# Reading boxes.


def _is_number(field: str) -> bool:
    return not field[0].isalpha()


def _box(path: Path, line: int, fields: list[str], frame: str | None) -> tuple[str, list[float]]:
    """The class; and frame, identity, h, w, l, x, y, z, rotation_y and score."""
    count = len(fields)
    if frame is None and count == 15 and all(map(_is_number, fields[:3])):
        values = numbers(path, line, fields, 15)
        if values[1] not in _NUMBERED:
            raise InputError(f"{path}: line {line}: class {fields[1]} is not 1, 2 or 3")
        return _NUMBERED[int(values[1])], [values[0], -1, *values[7:14], values[6]]
    if frame is not None and not _is_number(fields[0]):
        fields = [frame, *fields]
    if len(fields) > 1 and not _is_number(fields[1]):
        fields = [fields[0], "-1", *fields[1:]]
    if len(fields) not in (17, 18):
        raise InputError(
            f"{path}: line {line}: {count} fields; expected the frame, perhaps an identity, "
            "the 15 of a KITTI object and perhaps a score; or AB3DMOT's 15 numbers"
        )
    return fields[2].lower(), list(numbers(path, line, [*fields[:2], *fields[10:], "0.5"][:10], 10))


def _files(path: Path) -> list[tuple[Path, str | None]]:
    """Each with its frame, if `path` is a folder with a file for each."""
    if not path.is_dir():
        return [(path, None)]
    files = sorted(file for file in path.glob("*.txt") if not file.name.startswith("."))
    if not files or not all(file.stem.isdecimal() for file in files):
        raise InputError(f"{path}: expected only files named by their frame, such as 000000.txt")
    return [(file, file.stem) for file in files]


def read_boxes(
    path: Path, rig: Rig, sized: bool = True, vectors: Callable[[Path], Path] | None = None
) -> Boxes:
    """Reads a file of a sequence, or a folder with a file for each frame.

    Unless they must be `sized`, boxes may have the size 0. `vectors` gives the file of feature
    vectors for each file of boxes.
    """
    places, labels, rows, numbered = [], [], [], []
    counts, kept = dict[Path, int](), []
    for file, of_frame in _files(path):
        counts[file] = len(text := read_rows(file))
        for number, (line, fields) in enumerate(text):
            label, row = _box(file, line, fields, of_frame)
            if row[0] % 1 or not 0 <= row[0] < len(rig.camera_pose):
                raise InputError(f"{file}: line {line}: frame {row[0]:g} has no pose in oxts")
            kept.append(label != "dontcare")
            if kept[-1]:
                places.append(f"{file}: line {line}")
                labels.append(label)
                rows.append(row)
                numbered.append(number)
    frame, identity, height, width, length, x, y, z, turn, score = np.reshape(rows, (-1, 10)).T
    pose = rig.camera_pose[frame.astype(int)]
    forward = np.einsum("nij,jn->in", pose[:, :3, :3], [np.cos(turn), 0 * turn, -np.sin(turn)])
    boxes = Boxes.of(
        transform(pose, np.column_stack([x, y - height / 2, z])),
        frame=frame,
        label=labels,
        size=np.column_stack([length, width, height]),
        yaw=np.arctan2(forward[1], forward[0]),
        score=score,
        identity=identity,
        detection=numbered,
    )
    if vectors and boxes:
        features = of_files(list(map(vectors, counts)), list(counts.values()))
        boxes = boxes.replace(features=features[np.array(kept)])
    boxes = boxes if sized else boxes.without_empty_sizes()
    if fault := boxes.first_fault():
        raise InputError(f"{places[fault[0]]}: {fault[1]}")
    return boxes.sorted_by_frame()


# Writing results. KITTI scores only the rectangle that a result gives each box.


def _in_camera(boxes: Boxes, rig: Rig) -> tuple[Float[ndarray, "N 3"], Float[ndarray, " N"]]:
    """Returns the middle of each box's bottom in the camera's frame, and its rotation_y."""
    inverse = np.linalg.inv(rig.camera_pose[boxes.frame])
    bottom = transform(inverse, boxes.center) + boxes.size[:, 2:] * [0, 0.5, 0]
    forward = np.einsum("nij,jn->in", inverse[:, :3, :2], [np.cos(boxes.yaw), np.sin(boxes.yaw)])
    return bottom, np.arctan2(-forward[2], forward[0])


def image_boxes(boxes: Boxes, rig: Rig) -> tuple[Float[ndarray, "boxes 4"], ndarray]:
    """Left, top, right and bottom in the image, and whether enough of each box is in view."""
    bottom, turn = _in_camera(boxes, rig)
    x, z = np.tile(footprint(bottom[:, [0, 2]], boxes.size, -turn), (1, 2, 1)).transpose(2, 0, 1)
    y = bottom[:, 1:2] - boxes.size[:, 2:] * np.repeat([0, 1], 4)
    pixels = np.stack([x, y, np.maximum(z, 0.1), np.ones_like(x)], -1) @ rig.projection.T
    pixels = pixels[..., :2] / pixels[..., 2:]
    whole = np.stack([pixels.min(1), pixels.max(1)], 1)
    seen = whole.clip(0, rig.image_size)
    share = np.diff(seen[..., 0])[:, 0] / np.diff(whole[..., 0])[:, 0]
    visible = (share > _LEAST_IN_IMAGE) & (bottom[:, 2] > 0) & (seen[:, 1, 1] > seen[:, 0, 1])
    return seen.reshape(-1, 4), visible


def write_boxes(path: Path, tracks: Boxes, rig: Rig, images: Sequence[Images] = ()) -> None:
    """Writes a result file. KITTI scores only what the camera sees, so the rest is left out."""
    projected, visible = image_boxes(tracks, rig)
    rectangle = outlines(tracks, projected, images)
    bottom, turn = _in_camera(tracks, rig)
    alpha = wrap_angle(turn - np.arctan2(bottom[:, 0], bottom[:, 2]))
    values = np.column_stack([alpha, rectangle, tracks.size[:, ::-1], bottom, turn, tracks.score])
    lines = []
    for n in np.flatnonzero(visible):
        start = f"{tracks.frame[n]} {tracks.identity[n]} {tracks.label[n].capitalize()} 0 0"
        lines.append(start + "".join(f" {value:.6f}" for value in values[n]) + "\n")
    write_text(path, "".join(lines))


def outlines(
    tracks: Boxes, projected: Float[ndarray, "boxes 4"], images: Sequence[Images]
) -> Float[ndarray, "boxes 4"]:
    """The 2-D detector's box of the same class, where one fits; else the projected one."""
    rectangle = projected.copy()
    margin = (1 - _PEDESTRIAN_WIDTH) / 2 * (projected[:, 2] - projected[:, 0])
    rectangle[:, [0, 2]] += np.outer(margin * tracks.has_label(["pedestrian"]), [1, -1])
    for frame, found in enumerate(images):
        from scipy.optimize import linear_sum_assignment  # Slow to import, and seldom needed.

        rows = np.flatnonzero(tracks.frame == frame)
        same = np.char.lower(tracks.label[rows].astype(str))[:, None] == found.label
        fit = iou(rectangle[rows], found.rectangle) * same
        i, j = linear_sum_assignment(fit * (fit > _LEAST_IOU), maximize=True)
        good = fit[i, j] > _LEAST_IOU
        rectangle[rows[i[good]]] = found.rectangle[j[good]]
    return rectangle
