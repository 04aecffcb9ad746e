"""KITTI sequences as scenes."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from nebp_jax.data.kitti.boxes import read_boxes, write_boxes
from nebp_jax.data.kitti.labels import read_labels
from nebp_jax.data.kitti.rig import read_rig
from nebp_jax.data.scene import Boxes, Scene, normalize_detections
from nebp_jax.files import InputError, PathLike

_VALIDATION = (1, 6, 8, 10, 12, 13, 14, 15, 16, 18, 19)
_SPLITS = {"val": _VALIDATION, "train": [n for n in range(21) if n not in _VALIDATION]}


def _files(folder: PathLike, sequence: str) -> list[Path]:
    """A sequence's file in `folder`, or its files in that folder's folders, one for each class."""
    own = Path(folder, f"{sequence}.txt")
    return [own] if own.exists() else sorted(Path(folder).glob(f"*/{sequence}.txt"))


def sequences(root: PathLike, split: str | None, folder: PathLike) -> list[str]:
    """Those of `split`: train, val or numbers such as 1,6,8. Without it, those in `folder`."""
    if not Path(folder).is_dir():
        raise InputError(f"{folder}: not a folder of KITTI files such as 0001.txt")
    if split is None:
        names = sorted(path.stem for path in Path(root, "calib").glob("*.txt"))
        names = [name for name in names if _files(folder, name)]
    elif split in _SPLITS or all(part.strip().isdecimal() for part in split.split(",")):
        names = [f"{int(number):04d}" for number in _SPLITS.get(split) or split.split(",")]
    else:
        raise InputError(f"split: KITTI has train, val or a list such as 1,6,8; not '{split}'")
    if lacking := [name for name in names or ["any sequence"] if not _files(folder, name)]:
        raise InputError(f"{folder}: it has no file for {lacking[0]}")
    return names


def read_scenes(
    root: PathLike, names: Sequence[str], detections: PathLike | None, with_truth: bool
) -> list[Scene]:
    scenes, tables = [], []
    for name in names:
        rig = read_rig(Path(root), name)
        frames = np.arange(len(rig.camera_pose))
        scene = Scene(name, 100_000 * frames, list(map(str, frames)), rig.camera_pose[:, :3, 3])
        if with_truth:
            truth, unscored = read_labels(Path(root, "label_02", f"{name}.txt"), rig)
            scene = scene.replace(truth=truth, unscored=unscored)
        scenes.append(scene)
        paths = _files(detections, name) if detections else []
        tables.append(Boxes.concatenate([read_boxes(path, rig) for path in paths]))
        if len(tables[-1]) and tables[-1].identity.min() >= 0 and tables[-1].identity.max() > 0:
            raise InputError(
                f"{paths[0]}: it has identities, so it holds tracks, "
                "but detections are expected here; give them the identity -1"
            )
    everything = normalize_detections(Boxes.concatenate(tables), detections)
    rows = np.split(np.arange(len(everything)), np.cumsum([len(table) for table in tables])[:-1])
    return [
        scene.replace(
            detections=everything[own].sorted_by_frame(), detector=Path(detections or "").name
        )
        for scene, own in zip(scenes, rows, strict=True)
    ]


def read_results(root: PathLike, names: Sequence[str], folder: PathLike) -> list[Boxes]:
    results = []
    for name in names:
        rig, paths = read_rig(Path(root), name), _files(folder, name)
        results.append(Boxes.concatenate([read_boxes(p, rig) for p in paths]).sorted_by_frame())
        if (results[-1].identity < 0).any():
            raise InputError(f"{paths[0]}: it holds detections, but tracks are expected here")
    return results


def write_results(
    root: PathLike, folder: PathLike, scenes: Sequence[Scene], tracks: Sequence[Boxes]
) -> None:
    for scene, boxes in zip(scenes, tracks, strict=True):
        path, rig = Path(folder, f"{scene.name}.txt"), read_rig(Path(root), scene.name)
        write_boxes(path, boxes, rig, scene.images or ())
