"""Reads and writes KITTI's text files of calibration, poses and boxes.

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
from nebp_jax.data.scene import Boxes, Images, check_boxes
from nebp_jax.data.vectors import of_files
from nebp_jax.files import InputError, read_text, write_text

_EARTH_RADIUS = 6378137.0
_MOST_FRAMES = 100_000
"""The most frames that a sequence without poses may have. KITTI's longest has about 1,000."""
_SPELLINGS = {"R_rect": "R0_rect", "Tr_velo_cam": "Tr_velo_to_cam", "Tr_imu_velo": "Tr_imu_to_velo"}
_COLUMNS = {"P2": 4, "R0_rect": 3, "Tr_velo_to_cam": 4, "Tr_imu_to_velo": 4}
_IMAGE_SIZES = {7070: (1224, 370), 7071: (1226, 370), 7183: (1238, 374), 7189: (1241, 376)}
"""The image size of each day of recording, by ten times that day's focal length.

Calibration files do not give the size, but the focal length identifies the day.
"""
_AB3DMOT_CLASSES = {1: "pedestrian", 2: "car", 3: "cyclist"}
_LEAST_IN_IMAGE = 0.3
"""The share of a box's width that must lie in the image for the box to be written."""
_PEDESTRIAN_WIDTH = 0.82
"""A pedestrian's width, as a share of the projected box's width.

People do not fill the corners of their boxes, and the labels are drawn tight.
"""
_LEAST_IOU = 0.3
"""The overlap above which a 2-D detector's box replaces a track's projected box."""

FileOf = Callable[[Path], Path]
"""A function that gives the file of feature vectors for a file of boxes."""
Rectangles = Float[ndarray, "boxes 4"]
"""The left, top, right and bottom of boxes in the image, in pixels."""


def read_rows(path: Path) -> list[tuple[int, list[str]]]:
    """Splits a text file into fields, at spaces, commas, semicolons and quotes.

    Args:
        path: The file.

    Returns:
        The line number and the fields of each line that is not blank.
    """
    lines = enumerate(read_text(path).splitlines(), 1)
    rows = [(number, re.findall(r'[^\s,;"]+', line)) for number, line in lines]
    return [row for row in rows if row[1]]


def numbers(path: Path, line: int, fields: list[str], count: int) -> Float[ndarray, " count"]:
    """Converts the fields of one line to finite numbers, or refuses the line.

    Args:
        path: The file, for messages.
        line: The line number, for messages.
        fields: The fields.
        count: The number of fields that there must be.

    Returns:
        The numbers, `[count]`.
    """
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
    """The pose of a KITTI sequence's camera in each frame, and its calibration.

    Args:
        camera_pose: The transforms from the rectified camera frame to the fixed frame,
            `[frames, 4, 4]`. The fixed frame is level, with its origin at the vehicle's first
            position.
        projection: KITTI's matrix P2, from the camera frame into the left colour image, `[3, 4]`.
    """

    camera_pose: Float[ndarray, "frames 4 4"]
    projection: Float[ndarray, "3 4"]

    @property
    def image_size(self) -> Float[ndarray, "2"]:
        """The indices of the image's last column and last row of pixels."""
        return np.array(_IMAGE_SIZES.get(round(10 * self.projection[0, 0]), (1242, 375))) - 1.0

    def image(self, frame: int, rectangle: Rectangles, **columns: Any) -> Images:
        """Builds the `Images` of one frame, with the left colour camera as the only camera.

        Args:
            frame: The frame's number.
            rectangle: The 2-D boxes in that image, `[boxes, 4]`.
            **columns: Further arguments of `Images.of`.

        Returns:
            The frame's image with those boxes.
        """
        projection = self.projection @ np.linalg.inv(self.camera_pose[frame])
        return Images.of(projection, self.image_size, rectangle, **columns)


def has_poses(root: Path) -> bool:
    """Tells whether a KITTI data set records where its vehicle was.

    Args:
        root: The folder with `calib`.

    Returns:
        True if its folder `oxts` has any text files.
    """
    return any((root / "oxts").glob("*.txt"))


def read_rig(root: Path, sequence: str) -> Rig:
    """Reads a sequence's calibration and poses.

    Args:
        root: The folder with `calib`.
        sequence: The sequence's name, such as "0001".

    Returns:
        The camera's calibration, and its pose in each frame. If the data set has no poses, the
            vehicle stands still for `_MOST_FRAMES` frames.
    """
    matrices = _calibration(root / "calib" / f"{sequence}.txt")
    imu_to_camera = matrices["R0_rect"] @ matrices["Tr_velo_to_cam"] @ matrices["Tr_imu_to_velo"]
    mount = np.linalg.inv(imu_to_camera)
    if not has_poses(root):
        return Rig(np.broadcast_to(mount, (_MOST_FRAMES, 4, 4)), matrices["P2"][:3])
    return Rig(_imu_poses(root / "oxts" / f"{sequence}.txt") @ mount, matrices["P2"][:3])


def _calibration(path: Path) -> dict[str, Float[ndarray, "4 4"]]:
    """Reads the calibration file `path`, and returns the four matrices needed, padded to 4 x 4."""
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
    """Reads the GPS and IMU file `path`, and returns the vehicle's pose in each frame.

    Positions come from a Mercator projection that is true to scale at the first position.
    """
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
    """Tells from its first character whether `field` is a number instead of a class name."""
    return not field[0].isalpha()


def _parse_box(path: Path, line: int, fields: list[str], frame: str | None) -> tuple[str, list]:
    """Parses one row of boxes, in KITTI's or AB3DMOT's layout.

    Args:
        path: The file, for messages.
        line: The line number, for messages.
        fields: The row's fields.
        frame: The frame that the file's name gives, or None if the rows give it.

    Returns:
        The class in lower case; and the numbers frame, identity, h, w, l, x, y, z, rotation_y and
            score.
    """
    count = len(fields)
    if frame is None and count == 15 and all(map(_is_number, fields[:3])):
        values = numbers(path, line, fields, 15)
        if values[1] not in _AB3DMOT_CLASSES:
            raise InputError(f"{path}: line {line}: class {fields[1]} is not 1, 2 or 3")
        return _AB3DMOT_CLASSES[int(values[1])], [values[0], -1, *values[7:14], values[6]]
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
    """Lists the files of boxes at `path`, each with the frame that its name gives.

    `path` is a folder with a file for each frame, or else a single file, whose frame is None.
    """
    if not path.is_dir():
        return [(path, None)]
    files = sorted(file for file in path.glob("*.txt") if not file.name.startswith("."))
    if not files or not all(file.stem.isdecimal() for file in files):
        raise InputError(f"{path}: expected only files named by their frame, such as 000000.txt")
    return [(file, file.stem) for file in files]


def read_boxes(path: Path, rig: Rig, sized: bool = True, vectors: FileOf | None = None) -> Boxes:
    """Reads one sequence's boxes into the fixed frame. Rows of the class DontCare are left out.

    Args:
        path: The sequence's file, or its folder with a file for each frame.
        rig: The sequence's camera poses.
        sized: Whether every box must have a size. If not, a size of 0 counts as unknown.
        vectors: Gives the file of feature vectors for a file of boxes, if there are vectors.

    Returns:
        The boxes sorted by frame. Their `detection` is their row within their file.
    """
    places, labels, rows = [], [], []
    counts: dict[Path, int] = {}
    for file, file_frame in _files(path):
        file_rows = read_rows(file)
        counts[file] = len(file_rows)
        for line, fields in file_rows:
            label, row = _parse_box(file, line, fields, file_frame)
            places.append(f"{file}: line {line}")
            if row[0] % 1 or not 0 <= row[0] < len(rig.camera_pose):
                raise InputError(f"{places[-1]}: frame {row[0]:g} has no pose in oxts")
            labels.append(label)
            rows.append(row)
    kept = np.flatnonzero([label != "dontcare" for label in labels])
    table = np.reshape(rows, (-1, 10))[kept]
    frame, identity, height, width, length, x, y, z, turn, score = table.T
    pose = rig.camera_pose[frame.astype(int)]
    forward = np.einsum("nij,jn->in", pose[:, :3, :3], [np.cos(turn), 0 * turn, -np.sin(turn)])
    boxes = Boxes.of(
        transform(pose, np.column_stack([x, y - height / 2, z])),
        frame=frame,
        label=np.array(labels, object)[kept],
        size=np.column_stack([length, width, height]),
        yaw=np.arctan2(forward[1], forward[0]),
        score=score,
        identity=identity,
        detection=np.concatenate([np.arange(count) for count in counts.values()])[kept],
    )
    if vectors and boxes:
        features = of_files(list(map(vectors, counts)), list(counts.values()))
        boxes = boxes.replace(features=features[kept])
    boxes = boxes if sized else boxes.without_empty_sizes()
    check_boxes(boxes, lambda row: places[kept[row]])
    return boxes.sorted_by_frame()


# Writing results. Of each box in a result, KITTI scores only the rectangle in the image.


def _in_camera(boxes: Boxes, rig: Rig) -> tuple[Float[ndarray, "N 3"], Float[ndarray, " N"]]:
    """Returns the bottom centre and the rotation_y of `boxes`, in the camera frame of `rig`."""
    inverse = np.linalg.inv(rig.camera_pose[boxes.frame])
    bottom = transform(inverse, boxes.center) + boxes.size[:, 2:] * [0, 0.5, 0]
    forward = np.einsum("nij,jn->in", inverse[:, :3, :2], [np.cos(boxes.yaw), np.sin(boxes.yaw)])
    return bottom, np.arctan2(-forward[2], forward[0])


def image_boxes(boxes: Boxes, rig: Rig) -> tuple[Rectangles, ndarray]:
    """Projects boxes into the left colour image.

    Args:
        boxes: The boxes, in the fixed frame.
        rig: The sequence's camera.

    Returns:
        The rectangles clipped to the image, `[boxes, 4]`; and whether enough of each box is in view
            to be written, `[boxes]`.
    """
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
    """Writes one sequence's result file, without the boxes that are mostly out of view.

    Args:
        path: The output file.
        tracks: The tracked boxes, in the fixed frame.
        rig: The sequence's camera.
        images: A 2-D detector's boxes in each frame, which replace the projected rectangles that
            they overlap.
    """
    projected, visible = image_boxes(tracks, rig)
    rectangle = _outlines(tracks, projected, images)
    bottom, turn = _in_camera(tracks, rig)
    alpha = wrap_angle(turn - np.arctan2(bottom[:, 0], bottom[:, 2]))
    values = np.column_stack([alpha, rectangle, tracks.size[:, ::-1], bottom, turn, tracks.score])
    lines = []
    for n in np.flatnonzero(visible):
        start = f"{tracks.frame[n]} {tracks.identity[n]} {tracks.label[n].capitalize()} 0 0"
        lines.append(start + "".join(f" {value:.6f}" for value in values[n]) + "\n")
    write_text(path, "".join(lines))


def _outlines(tracks: Boxes, projected: Rectangles, images: Sequence[Images]) -> Rectangles:
    """Chooses the rectangle that is written for each tracked box.

    Args:
        tracks: The tracked boxes.
        projected: Their projections into the image, `[boxes, 4]`.
        images: A 2-D detector's boxes in each frame. There may be no frames.

    Returns:
        The 2-D detector's box of the same class where one matches. Otherwise the projection, which
            is narrowed for pedestrians. The shape is `[boxes, 4]`.
    """
    rectangle = projected.copy()
    margin = (1 - _PEDESTRIAN_WIDTH) / 2 * (projected[:, 2] - projected[:, 0])
    rectangle[:, [0, 2]] += np.outer(margin * tracks.has_label(["pedestrian"]), [1, -1])
    for frame, image in enumerate(images):
        from scipy.optimize import linear_sum_assignment  # Slow to import, and seldom needed.

        rows = np.flatnonzero(tracks.frame == frame)
        is_same_class = np.char.lower(tracks.label[rows].astype(str))[:, None] == image.label
        overlap = iou(rectangle[rows], image.rectangle) * is_same_class
        i, j = linear_sum_assignment(overlap * (overlap > _LEAST_IOU), maximize=True)
        good = overlap[i, j] > _LEAST_IOU
        rectangle[rows[i[good]]] = image.rectangle[j[good]]
    return rectangle
