"""KITTI sequences as scenes.

It finds the data set's folder and each sequence's files, and joins detections, labels and a 2-D
detector's boxes into scenes. Results are read and written with a file for each sequence.
"""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy import ndarray

from nebp_jax.data.conventions import normalize_detections
from nebp_jax.data.kitti import boxes as box_files
from nebp_jax.data.kitti.boxes import Rig, numbers, read_boxes, read_rig, read_rows
from nebp_jax.data.scene import Boxes, Images, Scene, Unscored
from nebp_jax.files import InputError, PathLike, note_input

_PERIOD = 100_000
"""Microseconds."""
_VALIDATION = (1, 6, 8, 10, 12, 13, 14, 15, 16, 18, 19)
_SPLITS = {"val": _VALIDATION, "train": [n for n in range(21) if n not in _VALIDATION]}
_PARTS = {"train": "training", "val": "training", "test": "testing"}
_ALIKE = {"van": "car", "person": "pedestrian", "person_sitting": "pedestrian"}
"""The benchmark does not count a track on one of these as false, so neither does training."""


# Scenes and results.


def read_scenes(
    root: PathLike,
    names: Sequence[str],
    detections: PathLike | None,
    with_truth: bool,
    features: PathLike = "",
    results: Sequence[Sequence[Boxes]] = (),
) -> list[Scene]:
    """Reads the sequences of these `names`.

    A sequence has a frame for each pose. Without poses it ends with its last box, be that a
    detection, a label, or a track in `results`, which has a table for each file and sequence.
    """

    def mirrored(file: Path) -> Path:
        return Path(features, file.relative_to(detections or "").with_suffix(".npy"))

    if not (posed := box_files.has_poses(Path(root))):
        notice = "%s: it has no oxts, so objects are tracked in the frame of the moving camera"
        logging.warning(notice, root)
    scenes, tables, vectors = [], [], mirrored if features else None
    for number, name in enumerate(names):
        rig, labels = read_rig(Path(root), name), Path(root, "label_02", f"{name}.txt")
        paths = files_of(detections, name) if detections else []
        tables.append(Boxes.concatenate([read_boxes(path, rig, vectors=vectors) for path in paths]))
        if len(tables[-1]) and tables[-1].identity.min() >= 0 and tables[-1].identity.max() > 0:
            raise InputError(
                f"{paths[0]}: it has identities, so it holds tracks, "
                "but detections are expected here; give them the identity -1"
            )
        if not posed:
            last = last_labelled_frame(labels, rig) if with_truth else 0
            for boxes in (tables[-1], *(tracks[number] for tracks in results)):
                last = boxes.frame.max(initial=last)
            rig = rig._replace(camera_pose=rig.camera_pose[: last + 1].copy())
        frames = np.arange(len(rig.camera_pose))
        scene = Scene(name, _PERIOD * frames, list(map(str, frames)), rig.camera_pose[:, :3, 3])
        if with_truth:
            truth, unscored = read_labels(labels, rig)
            scene = scene.replace(truth=truth, unscored=unscored)
        scenes.append(scene)
    given, ends = Boxes.concatenate(tables), np.cumsum([len(table) for table in tables])

    def place(row: int) -> str:
        name = names[int(ends.searchsorted(row, "right"))]
        return f"{detections}: sequence {name}, frame {given.frame[row]}"

    everything = normalize_detections(given, detections, place)
    rows, detector = np.split(np.arange(len(everything)), ends[:-1]), Path(detections or "").name
    return [
        scene.replace(detections=everything[of_scene].sorted_by_frame(), detector=detector)
        for scene, of_scene in zip(scenes, rows, strict=True)
    ]


def read_results(root: PathLike, names: Sequence[str], folder: PathLike) -> list[Boxes]:
    results = []
    for name in names:
        rig, paths = read_rig(Path(root), name), files_of(folder, name)
        tables = [read_boxes(path, rig, sized=False) for path in paths]
        for number, (path, boxes) in enumerate(zip(paths, tables, strict=True)):
            if (boxes.identity < 0).any():
                raise InputError(f"{path}: it holds detections, but tracks are expected here")
            # Each class's file may count its identities anew.
            tables[number] = boxes.replace(identity=boxes.identity * len(paths) + number)
        results.append(Boxes.concatenate(tables).sorted_by_frame())
    return results


def in_view(scene: Scene, tracks: Boxes) -> Boxes:
    """The boxes that `write_results` writes."""
    numbered = tracks.replace(frame=scene.timestamps[tracks.frame] // _PERIOD)
    return tracks[box_files.image_boxes(numbered, read_rig(scene.data_set.root, scene.name))[1]]


def write_results(folder: PathLike, scenes: Sequence[Scene], tracks: Sequence[Boxes]) -> None:
    for scene, boxes in zip(scenes, tracks, strict=True):
        note_input((root := scene.data_set.root) / "label_02" / f"{scene.name}.txt")
        path, rig = Path(folder, f"{scene.name}.txt"), read_rig(root, scene.name)
        box_files.write_boxes(path, boxes, rig, scene.images or ())


# Finding KITTI's folder, and the files of each sequence.


def is_kitti(dataroot: str) -> bool:
    parts = ("", "training", "testing")
    return bool(dataroot) and any(Path(dataroot, part, "calib").is_dir() for part in parts)


def root_of(dataroot: str, split: str, with_truth: bool = False) -> Path:
    """The folder with `calib`. Both parts number their sequences from 0, so we never guess."""
    root, part = Path(dataroot), _PARTS.get(split, "training" if with_truth else "")
    if with_truth and split == "test":
        raise InputError("split: KITTI's test sequences have no labels")
    if (root / "calib").is_dir():
        name = "training" if (root / "label_02").is_dir() else root.resolve().name
        if part and name in _PARTS.values() and name != part:
            raise InputError(f"{root}: this is KITTI's {name} part, but {part} is needed here")
        return root
    found = [name for name in ("training", "testing") if (root / name / "calib").is_dir()]
    if part and part not in found:
        raise InputError(f"{root}: it has no {part}/calib")
    if not part and len(found) > 1:
        raise InputError(
            f"{root}: it has both training and testing; give --split=train, val or test, "
            "or name one of the two as --dataroot"
        )
    return root / (part or found[0])


def files_of(folder: PathLike, sequence: str) -> list[Path]:
    """A sequence's file, or its folder with a file a frame: in `folder`, or one for each class."""
    folder = Path(folder)
    for pattern in (f"{sequence}.txt", f"{sequence}/", f"*/{sequence}.txt", f"*/{sequence}/"):
        if found := sorted(folder.glob(pattern)):
            return found
    return [folder] if folder.resolve().name == sequence else []


def sequences(root: Path, split: str, folder: PathLike) -> list[str]:
    """Returns the names of the sequences in `split`, or without a split, of all in `folder`.

    A split is train, val, test, or numbers such as 1,6,8.
    """
    if not Path(folder).is_dir():
        raise InputError(f"{folder}: not a folder of KITTI files such as 0001.txt")
    if split in ("", "test"):
        names = sorted(path.stem for path in (root / "calib").glob("*.txt"))
        names = [name for name in names if split or files_of(folder, name)]
    elif split in _SPLITS or all(part.strip().isdecimal() for part in split.split(",")):
        names = [f"{int(number):04d}" for number in _SPLITS.get(split) or split.split(",")]
    else:
        raise InputError(f"split: KITTI has train, val, test or a list such as 1,6; not '{split}'")
    if lacking := [name for name in names or ["any sequence"] if not files_of(folder, name)]:
        raise InputError(f"{folder}: it has no file for {lacking[0]}")
    return names


# The truth of a sequence, and what the benchmark does not score.


def last_labelled_frame(path: Path, rig: Rig) -> int:
    """Returns the last frame that has any row, be that only an unlabelled region."""
    read_boxes(path, rig)  # It refuses rows whose frame is no number.
    return max((int(float(fields[0])) for _, fields in read_rows(path)), default=0)


def read_labels(path: Path, rig: Rig) -> tuple[Boxes, Unscored]:
    """Reads a file of labels. Each frame of the `rig` gets an image with its unlabelled regions."""
    truth = read_boxes(path, rig)
    regions: list[list[np.ndarray]] = [[] for _ in rig.camera_pose]
    for line, fields in read_rows(path):
        if fields[2].lower() == "dontcare":
            rectangle = numbers(path, line, fields[6:10], 4)
            if (rectangle[2:] < rectangle[:2]).any():
                raise InputError(f"{path}: line {line}: expected left, top, right and bottom")
            regions[int(float(fields[0]))].append(rectangle)
    images = [
        rig.image(frame, np.array(rectangles), label="dontcare", classes=["dontcare"])
        for frame, rectangles in enumerate(regions)
    ]
    unscored = Unscored(np.unique(truth.identity[truth.has_label(list(_ALIKE))]), images)
    return truth.replace(label=np.array([_ALIKE.get(n, n) for n in truth.label], object)), unscored


# A 2-D detector's boxes in the left colour image: a folder for each class, a file a sequence.


def _class_folders(paths: Sequence[str]) -> list[Path]:
    """Each of `paths` is named after a class, or holds folders that are."""
    folders = []
    for path in map(Path, paths):
        files = [*path.glob("*.txt")] or path.glob("*/*.txt")
        if not (found := sorted({file.parent for file in files})):
            raise InputError(f"{path}: not a folder of image boxes, such as Car/0001.txt")
        folders += found
    return folders


def _read_image_boxes(path: Path, frames: int) -> ndarray:
    """Reads rows of frame, left, top, right, bottom and probability."""
    rows = []
    for line, fields in read_rows(path):
        frame, left, top, right, bottom, score = values = numbers(path, line, fields, 6)
        place = f"{path}: line {line}"
        if frame % 1 or not 0 <= frame < frames:
            raise InputError(f"{place}: the sequence has no frame {fields[0]}")
        if right < left or bottom < top:
            raise InputError(f"{place}: expected frame, left, top, right, bottom, score")
        if not 0 <= score <= 1:
            raise InputError(f"{place}: its score is not between 0 and 1")
        rows.append(values)
    return np.reshape(rows, (-1, 6))


def _images(root: Path, scene: Scene, folders: Sequence[Path]) -> list[Images]:
    rig = read_rig(root, scene.name)
    paths = [path for folder in folders if (path := folder / f"{scene.name}.txt").exists()]
    tables = [_read_image_boxes(path, len(rig.camera_pose)) for path in paths]
    classes = [path.resolve().parent.name for path in paths]
    label = np.repeat(np.array(classes, str), [len(table) for table in tables])
    rows = np.vstack([np.zeros((0, 6)), *tables])

    def of_frame(frame: int) -> Images:
        found, names = rows[rows[:, 0] == frame], label[rows[:, 0] == frame]
        return rig.image(frame, found[:, 1:5], label=names, score=found[:, 5], classes=classes)

    return list(map(of_frame, range(len(scene))))


def with_images(root: Path, scenes: Sequence[Scene], paths: Sequence[str]) -> list[Scene]:
    folders = _class_folders(paths)
    scenes = [scene.replace(images=_images(root, scene, folders)) for scene in scenes]
    if not any(len(images.score) for scene in scenes for images in scene.images or ()):
        raise InputError(f"{', '.join(paths)}: it has no box for any sequence that is tracked")
    return scenes
