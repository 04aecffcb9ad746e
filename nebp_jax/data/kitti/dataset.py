"""Reads KITTI sequences as scenes, and writes their results.

It finds the data set's folder and each sequence's files, and joins detections, labels and a 2-D
detector's boxes into scenes. Results are read and written with a file for each sequence.
"""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy import ndarray

from nebp_jax.data.conventions import Request, ScenesAndTracks, normalize_detections
from nebp_jax.data.kitti import boxes as box_files
from nebp_jax.data.kitti.boxes import Rig, numbers, read_boxes, read_rig, read_rows
from nebp_jax.data.scene import Boxes, DataSet, Images, Scene, Unscored
from nebp_jax.files import InputError, PathLike, note_input

_PERIOD = 100_000
"""The time between KITTI's frames, in microseconds."""
_VALIDATION = (1, 6, 8, 10, 12, 13, 14, 15, 16, 18, 19)
_SPLITS = {"val": _VALIDATION, "train": [n for n in range(21) if n not in _VALIDATION]}
_PARTS = {"train": "training", "val": "training", "test": "testing"}
_ALIKE = {"van": "car", "person": "pedestrian", "person_sitting": "pedestrian"}
"""The classes that the benchmark does not score, each with the scored class that it resembles.

The benchmark does not count a track on such an object as false, so neither does training.
"""


# Scenes and results.


def read_scenes(request: Request) -> ScenesAndTracks:
    """Reads KITTI sequences. The scores of all sequences are converted to probabilities together.

    Args:
        request: The files to read.

    Returns:
        The scenes, and for each of the request's `results` one table for each scene.
    """
    detections = request.detections
    root = root_of(request.dataroot, request.split, request.with_truth)
    names = _sequences(root, request.split, detections or request.results[0])
    results = [[_read_tracks(root, name, folder) for name in names] for folder in request.results]
    if not box_files.has_poses(root):
        notice = "%s: it has no oxts, so objects are tracked in the frame of the moving camera"
        logging.warning(notice, root)
    per_name = zip(names, *results, strict=True)
    scenes = [_read_scene(request, root, name, tracks) for name, *tracks in per_name]
    raw = Boxes.concatenate([scene.detections for scene in scenes])
    ends = np.cumsum([len(scene.detections) for scene in scenes])

    def place(row: int) -> str:
        name = names[int(ends.searchsorted(row, "right"))]
        return f"{detections}: sequence {name}, frame {raw.frame[row]}"

    normalized = normalize_detections(raw, detections, place)
    for number, rows in enumerate(np.split(np.arange(len(raw)), ends[:-1])):
        scenes[number] = scenes[number].replace(detections=normalized[rows].sorted_by_frame())
    return scenes, results


def _read_scene(request: Request, root: Path, name: str, tracks: Sequence[Boxes]) -> Scene:
    """Reads one sequence as a scene, with the scores as its files give them.

    A sequence has a frame for each pose. Without poses, it ends with its last detection, label or
    tracked box.

    Args:
        request: The files to read.
        root: The folder with `calib`.
        name: The sequence's name.
        tracks: The sequence's table from each folder of results.

    Returns:
        The scene.
    """

    def vector_file(file: Path) -> Path:
        return Path(request.features, file.relative_to(request.detections).with_suffix(".npy"))

    rig = read_rig(root, name)
    label_file = root / "label_02" / f"{name}.txt"
    paths = files_of(request.detections, name) if request.detections else []
    vectors = vector_file if request.features else None
    boxes = Boxes.concatenate([read_boxes(path, rig, vectors=vectors) for path in paths])
    if len(boxes) and boxes.identity.min() >= 0 and boxes.identity.max() > 0:
        cause = "it has identities, so it holds tracks, but detections are expected here"
        raise InputError(f"{paths[0]}: {cause}; give them the identity -1")
    if not box_files.has_poses(root):
        last = _last_labelled_frame(label_file, rig) if request.with_truth else 0
        last = max(table.frame.max(initial=last) for table in (boxes, *tracks))
        rig = rig._replace(camera_pose=rig.camera_pose[: last + 1].copy())
    frames = np.arange(len(rig.camera_pose))
    truth, unscored = _read_labels(label_file, rig) if request.with_truth else (None, None)
    ego = rig.camera_pose[:, :3, 3]
    scene = Scene(name, _PERIOD * frames, [*map(str, frames)], ego, boxes, truth, unscored=unscored)
    return scene.replace(detector=Path(request.detections).name, data_set=DataSet("kitti", root))


def _read_tracks(root: Path, name: str, folder: PathLike) -> Boxes:
    """Reads the tracks of the KITTI sequence `name` from a `folder` of results.

    The camera's poses come from the data set's folder, `root`.
    """
    rig = read_rig(root, name)
    paths = files_of(folder, name)
    tables = [read_boxes(path, rig, sized=False) for path in paths]
    for number, boxes in enumerate(tables):
        if (boxes.identity < 0).any():
            raise InputError(f"{paths[number]}: it holds detections, but tracks are expected here")
        # The files of different classes may use the same identities, so make those distinct.
        tables[number] = boxes.replace(identity=boxes.identity * len(paths) + number)
    return Boxes.concatenate(tables).sorted_by_frame()


def in_view(scene: Scene, tracks: Boxes) -> Boxes:
    """Selects the tracked boxes that are enough in the camera's view for `write_results` to write.

    Args:
        scene: A KITTI scene.
        tracks: Its tracked boxes.

    Returns:
        The boxes in view.
    """
    numbered = tracks.replace(frame=scene.timestamps[tracks.frame] // _PERIOD)
    return tracks[box_files.image_boxes(numbered, read_rig(scene.data_set.root, scene.name))[1]]


def write_results(folder: PathLike, scenes: Sequence[Scene], tracks: Sequence[Boxes]) -> None:
    """Writes a KITTI result file for each sequence.

    Args:
        folder: The output folder.
        scenes: The KITTI scenes.
        tracks: One table of tracked boxes for each scene.
    """
    for scene, boxes in zip(scenes, tracks, strict=True):
        root = scene.data_set.root
        note_input(root / "label_02" / f"{scene.name}.txt")
        path = Path(folder, f"{scene.name}.txt")
        box_files.write_boxes(path, boxes, read_rig(root, scene.name), scene.images or ())


# Finding KITTI's folder, and the files of each sequence.


def is_kitti(dataroot: str) -> bool:
    """Tells whether a folder holds the KITTI data set.

    Args:
        dataroot: The folder, or empty.

    Returns:
        True if it has a folder `calib`, directly or under `training` or `testing`.
    """
    parts = ("", "training", "testing")
    return bool(dataroot) and any(Path(dataroot, part, "calib").is_dir() for part in parts)


def root_of(dataroot: str, split: str, with_truth: bool = False) -> Path:
    """Finds the part of KITTI to read, which is its training or its testing folder.

    Both parts number their sequences from 0, so a doubtful choice is refused instead of guessed.

    Args:
        dataroot: One part's folder, or the parent of the parts.
        split: The split. "train" and "val" need the training part, and "test" the testing part.
        with_truth: Whether labels are needed, which only the training part has.

    Returns:
        The folder with `calib`.
    """
    root = Path(dataroot)
    part = _PARTS.get(split, "training" if with_truth else "")
    if with_truth and split == "test":
        raise InputError("split: KITTI's test sequences have no labels")
    if (root / "calib").is_dir():
        name = "training" if (root / "label_02").is_dir() else root.resolve().name
        if part and name in _PARTS.values() and name != part:
            raise InputError(f"{root}: this is KITTI's {name} part, but {part} is needed here")
        return root
    present = [name for name in ("training", "testing") if (root / name / "calib").is_dir()]
    if part and part not in present:
        raise InputError(f"{root}: it has no {part}/calib")
    if not part and len(present) > 1:
        advice = "give --split=train, val or test, or name one of the two as --dataroot"
        raise InputError(f"{root}: it has both training and testing; {advice}")
    return root / (part or present[0])


def files_of(folder: PathLike, sequence: str) -> list[Path]:
    """Finds the boxes of one sequence in a folder of detections or results.

    Args:
        folder: The folder. It may have a subfolder for each class.
        sequence: The sequence's name, such as "0001".

    Returns:
        The sequence's file, or its folder with a file for each frame; or one such path for each
            class. The list is empty if the sequence is absent.
    """
    folder = Path(folder)
    for pattern in (f"{sequence}.txt", f"{sequence}/", f"*/{sequence}.txt", f"*/{sequence}/"):
        if paths := sorted(folder.glob(pattern)):
            return paths
    return [folder] if folder.resolve().name == sequence else []


def _sequences(root: Path, split: str, folder: PathLike) -> list[str]:
    """Lists the sequences to read, and checks that each has boxes.

    Args:
        root: The folder with `calib`.
        split: "train", "val", "test", numbers such as "1,6,8", or empty for all in `folder`.
        folder: The folder of detections or results.

    Returns:
        The sequences' names.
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


def _last_labelled_frame(path: Path, rig: Rig) -> int:
    """Returns the last frame with any row in the label file `path`, even a DontCare region."""
    read_boxes(path, rig)  # Called only for its checks of each row's frame.
    return max((int(float(fields[0])) for _, fields in read_rows(path)), default=0)


def _read_labels(path: Path, rig: Rig) -> tuple[Boxes, Unscored]:
    """Reads the label file `path`, and returns the true boxes and what is not scored.

    `rig` has the sequence's camera poses. Each frame gets an image with its DontCare regions. Vans
    become cars, and sitting people become pedestrians.
    """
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


# A 2-D detector's boxes in the left colour image. Each class has a folder with a file per sequence.


def _class_folders(paths: Sequence[str]) -> list[Path]:
    """Returns the folders of 2-D boxes, each named after a class, that `paths` are or contain."""
    folders = []
    for path in map(Path, paths):
        files = [*path.glob("*.txt")] or path.glob("*/*.txt")
        parents = sorted({file.parent for file in files})
        if not parents:
            raise InputError(f"{path}: not a folder of image boxes, such as Car/0001.txt")
        folders += parents
    return folders


def _read_image_boxes(path: Path, frames: int) -> ndarray:
    """Reads one class's 2-D boxes from `path`, for a sequence of so many `frames`.

    Each row of the result has the frame, left, top, right, bottom and score.
    """
    rows = []
    for line, fields in read_rows(path):
        rows.append(numbers(path, line, fields, 6))
        frame, left, top, right, bottom, score = rows[-1]
        place = f"{path}: line {line}"
        if frame % 1 or not 0 <= frame < frames:
            raise InputError(f"{place}: the sequence has no frame {fields[0]}")
        if right < left or bottom < top:
            raise InputError(f"{place}: expected frame, left, top, right, bottom, score")
        if not 0 <= score <= 1:
            raise InputError(f"{place}: its score is not between 0 and 1")
    return np.reshape(rows, (-1, 6))


def _images(root: Path, scene: Scene, folders: Sequence[Path]) -> list[Images]:
    """Reads a 2-D detector's boxes for a KITTI `scene`, and returns each frame's `Images`.

    `root` is the data set's folder, and `folders` has a folder of boxes for each class.
    """
    rig = read_rig(root, scene.name)
    paths = [path for folder in folders if (path := folder / f"{scene.name}.txt").exists()]
    tables = [_read_image_boxes(path, len(rig.camera_pose)) for path in paths]
    classes = [path.resolve().parent.name for path in paths]
    label = np.repeat(np.array(classes, str), [len(table) for table in tables])
    rows = np.vstack([np.zeros((0, 6)), *tables])

    rectangle, score = rows[:, 1:5], rows[:, 5]
    masks = (rows[:, 0] == frame for frame in range(len(scene)))
    return [
        rig.image(frame, rectangle[mask], label=label[mask], score=score[mask], classes=classes)
        for frame, mask in enumerate(masks)
    ]


def with_images(root: Path, scenes: Sequence[Scene], paths: Sequence[str]) -> list[Scene]:
    """Adds a 2-D detector's boxes to KITTI scenes.

    Args:
        root: The folder with `calib`.
        scenes: The scenes.
        paths: Folders that are named after a class and hold a file for each sequence, or parents of
            such folders.

    Returns:
        The scenes with their `images`.
    """
    folders = _class_folders(paths)
    scenes = [scene.replace(images=_images(root, scene, folders)) for scene in scenes]
    if not any(len(images.score) for scene in scenes for images in scene.images or ()):
        raise InputError(f"{', '.join(paths)}: it has no box for any sequence that is tracked")
    return scenes
