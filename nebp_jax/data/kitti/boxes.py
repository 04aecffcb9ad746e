"""Files of boxes in the camera frame, read into and written from the fixed frame."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.data.geometry import footprint, transform, wrap_angle
from nebp_jax.data.images import Images
from nebp_jax.data.kitti.outlines import outlines
from nebp_jax.data.kitti.rig import Rig
from nebp_jax.data.kitti.text import numbers, read_rows
from nebp_jax.data.scene import Boxes
from nebp_jax.files import InputError, write_text

_NUMBERED = {1: "pedestrian", 2: "car", 3: "cyclist"}
_LEAST_IN_IMAGE = 0.3


def read_boxes(path: Path, rig: Rig) -> Boxes:
    """Reads labels, with or without a score, or the 15 comma-separated numbers of AB3DMOT."""
    lines, labels, rows = [], [], []
    for line, fields in read_rows(path):
        if len(fields) == 15:
            values = numbers(path, line, fields, 15)
            if values[1] not in _NUMBERED:
                raise InputError(f"{path}: line {line}: class {fields[1]} is not 1, 2 or 3")
            label, row = _NUMBERED[int(values[1])], [values[0], -1, *values[7:14], values[6]]
        elif len(fields) in (17, 18):
            chosen = [*fields[:2], *fields[10:], "0.5"][:10]
            label, row = fields[2].lower(), list(numbers(path, line, chosen, 10))
        else:
            raise InputError(f"{path}: line {line}: {len(fields)} fields; expected 15, 17 or 18")
        if not 0 <= row[0] < len(rig.camera_pose):
            raise InputError(f"{path}: line {line}: frame {fields[0]} has no pose in oxts")
        if label != "dontcare":
            lines.append(line)
            labels.append(label)
            rows.append(row)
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
    )
    if fault := boxes.first_fault():
        raise InputError(f"{path}: line {lines[fault[0]]}: {fault[1]}")
    return boxes.sorted_by_frame()


def _in_camera(
    boxes: Boxes, rig: Rig
) -> tuple[Float[ndarray, "boxes 3"], Float[ndarray, " boxes"]]:
    """The middle of each box's bottom, and rotation_y."""
    inverse = np.linalg.inv(rig.camera_pose)[boxes.frame]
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
    lines = [
        f"{tracks.frame[n]} {tracks.identity[n]} {tracks.label[n].capitalize()} 0 0 "
        + " ".join(f"{value:.6f}" for value in values[n])
        for n in np.flatnonzero(visible)
    ]
    write_text(path, "".join(f"{line}\n" for line in lines))
