"""A 2-D detector's boxes in the left colour image: a folder for each class, a file a sequence."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy import ndarray

from nebp_jax.data.images import Images
from nebp_jax.data.kitti.rig import read_rig
from nebp_jax.data.kitti.text import numbers, read_rows
from nebp_jax.data.scene import Scene
from nebp_jax.files import InputError


def _class_folders(paths: Sequence[str]) -> list[Path]:
    """Each of `paths` is named after a class, or holds folders that are."""
    folders = []
    for path in map(Path, paths):
        files = [*path.glob("*.txt")] or path.glob("*/*.txt")
        if not (found := sorted({file.parent for file in files})):
            raise InputError(f"{path}: not a folder of image boxes, such as Car/0001.txt")
        folders += found
    return folders


def _read(path: Path, frames: int) -> ndarray:
    """Rows of frame, left, top, right, bottom and probability."""
    rows = []
    for line, fields in read_rows(path):
        frame, left, top, right, bottom, score = values = numbers(path, line, fields, 6)
        if frame % 1 or not 0 <= frame < frames:
            raise InputError(f"{path}: line {line}: the sequence has no frame {fields[0]}")
        if right < left or bottom < top:
            raise InputError(
                f"{path}: line {line}: expected frame, left, top, right, bottom, score"
            )
        if not 0 <= score <= 1:
            raise InputError(f"{path}: line {line}: its score is not between 0 and 1")
        rows.append(values)
    return np.reshape(rows, (-1, 6))


def _images(root: Path, scene: Scene, folders: Sequence[Path]) -> list[Images]:
    rig = read_rig(root, scene.name)
    paths = [path for folder in folders if (path := folder / f"{scene.name}.txt").exists()]
    tables = [_read(path, len(rig.camera_pose)) for path in paths]
    classes = [path.resolve().parent.name for path in paths]
    label = np.repeat(np.array(classes, str), [len(table) for table in tables])
    rows = np.vstack([np.zeros((0, 6)), *tables])

    def of_frame(frame: int) -> Images:
        own = rows[:, 0] == frame
        return rig.image(
            frame, rows[own, 1:5], label=label[own], score=rows[own, 5], classes=classes
        )

    return list(map(of_frame, range(len(scene))))


def with_images(root: Path, scenes: Sequence[Scene], paths: Sequence[str]) -> list[Scene]:
    folders = _class_folders(paths)
    scenes = [scene.replace(images=_images(root, scene, folders)) for scene in scenes]
    if not any(len(own.score) for scene in scenes for own in scene.images or ()):
        raise InputError(f"{', '.join(paths)}: it has no box for any sequence that is tracked")
    return scenes
