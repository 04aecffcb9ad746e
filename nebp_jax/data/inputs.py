"""Reads detections and writes tracks in any supported format, which it tells by the paths."""

import dataclasses
import logging
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from nebp_jax import files
from nebp_jax.data import mot, yolo
from nebp_jax.data.conventions import Request
from nebp_jax.data.csv_files import read_csv, write_csv
from nebp_jax.data.geometry import is_sensor_frame
from nebp_jax.data.kitti import dataset as kitti
from nebp_jax.data.nuscenes import dataset as nuscenes
from nebp_jax.data.nuscenes.submission import write_submission
from nebp_jax.data.scene import Boxes, Format, Scene, data_set_of
from nebp_jax.data.sheet import Layout
from nebp_jax.files import InputError, PathLike, suffix_of

_BINARY_TABLES = {"pkl": "pickle", "pickle": "pickle", "feather": "feather", "parquet": "parquet"}
"""The suffixes of tables that are not read, each with the format name in `pandas.read_*`."""


@dataclasses.dataclass(frozen=True)
class DataConfig:
    """The settings that say where the input is and how to read it."""

    dataroot: str = ""
    """The folder of nuScenes, KITTI, or MOTChallenge sequences. CSV files need none."""
    version: str = ""
    """The nuScenes version, such as v1.0-trainval. Needed only if the folder has several."""
    split: str = ""
    """The scenes to use; by default all that the input covers. KITTI: train, val, test or 1,6,8."""
    truth: str = ""
    """The CSV file of true boxes."""
    encoding: str = "cp1252"
    """The code page of CSV files that are not Unicode."""
    coordinates: str = "fixed"
    """The coordinates of CSV files: fixed (to the ground), or sensor, which moves with the pose in
    the columns ego_x, ego_y and ego_yaw."""
    columns: tuple[str, ...] = ()
    """The names that a CSV file has for standard columns, such as time=POSITION_T,score=conf."""
    frame_rate: float = 0.0
    """The frames a second, for files that count frames instead of giving times. If only every n-th
    frame was kept, and those are numbered 1, 2, 3, give the rate of the kept frames."""
    detection_features: str = ""
    """A .npy file with a feature vector for each row of the detections. For MOTChallenge, give its
    path inside each sequence. For nuScenes and KITTI, give a folder of such files."""

    def or_default(self, detections: str = "") -> str:
        """Chooses the detections to read, given that MOTChallenge sequences come with some.

        Args:
            detections: The path that the user named, or empty.

        Returns:
            That path if there is one. Otherwise "det/det.txt" if `dataroot` holds MOTChallenge
                sequences, or else an empty string.
        """
        return detections or (mot.USUAL if mot.sequences(self.dataroot) else "")


class LoadedInput(NamedTuple):
    """Everything that `read_dataset` has read.

    Args:
        scenes: The scenes, with any detections and ground truth.
        results: For each file of tracks, one table for each scene.
    """

    scenes: list[Scene]
    results: list[list[Boxes]]


# Telling the formats apart.


def is_csv(path: PathLike) -> bool:
    """Tells whether a file's name is that of a text table.

    Args:
        path: The file's path.

    Returns:
        True if it ends in .csv, .tsv or .txt, perhaps followed by .gz.
    """
    return suffix_of(path) in (".csv", ".tsv", ".txt")


def _refuse_binary_table(path: str) -> None:
    """Refuses a `path` to a pickle, Feather or Parquet file, and explains how to load it."""
    if kind := _BINARY_TABLES.get(suffix_of(path).removeprefix(".")):
        trust = ", if you trust the file" if kind == "pickle" else ""
        raise InputError(
            f"{path}: {kind} files are not read. Load it in Python, as with pandas.read_{kind}"
            f"{trust}; then give the table to nebp_jax.from_table, or save it as a .csv file"
        )


def _why_unread(path: Path) -> str:
    """Explains to the user why `path` cannot be read, when no `dataroot` was given."""
    if path.is_dir():
        if not any(path.rglob("*.txt")):
            return "this folder has no .txt files, and so no YOLO labels, sequences or KITTI files"
        return (
            "this folder holds neither sequences nor YOLO labels, whose rows are a class and four "
            "shares of the image; KITTI's files, and a file for each sequence, need --dataroot"
        )
    if not (data := files.read_bytes(path).strip()):
        return "the file is empty"
    if data[:1] == b"{" and b'"results"' in data:
        return "a nuScenes submission needs --dataroot, the folder of its tables"
    if data[:1] in b"[{" and b'"bbox"' in data:
        return (
            "COCO's format does not say which frame an image is, so it is not tracked; save the "
            "boxes as a .csv file with the columns frame,left,top,width,height,score,class"
        )
    return (
        "this format is not read; give a table as a .csv, .tsv or .txt file, a folder of YOLO "
        "labels, MOTChallenge's files, or those of nuScenes or KITTI with --dataroot"
    )


def format_of(config: DataConfig, path: str) -> Format:
    """Works out the format of an input.

    Args:
        config: The data settings, whose `dataroot` may decide the format.
        path: The path of detections or tracks.

    Returns:
        The format. A folder of YOLO labels counts as "csv".

    Raises:
        InputError: If the input does not exist or has no known format.
    """
    _refuse_binary_table(path)
    if mot.sequences(config.dataroot or path) or (not config.dataroot and mot.is_bare_file(path)):
        return "mot"
    if not Path(path).exists():
        raise InputError(f"{path}: there is no such file or folder")
    if is_csv(path) and not kitti.is_kitti(config.dataroot):
        return "csv"
    if not config.dataroot:
        if not (Path(path).is_dir() and yolo.is_folder(path)):
            raise InputError(f"{path}: {_why_unread(Path(path))}")
        return "csv"
    if not Path(config.dataroot).is_dir():
        raise InputError(f"{config.dataroot}: there is no such folder")
    return "kitti" if kitti.is_kitti(config.dataroot) else "nuscenes"


# Reading.


def read_scenes(
    detections: PathLike = "",
    *,
    dataroot: PathLike = "",
    version: str = "",
    split: str = "",
    truth: PathLike | bool = False,
    image_detections: PathLike | Sequence[PathLike] = (),
    encoding: str = "cp1252",
    coordinates: str = "fixed",
    columns: Mapping[str, str] | None = None,
    frame_rate: float = 0.0,
    detection_features: PathLike = "",
) -> list[Scene]:
    """Reads detections from nuScenes, KITTI, MOTChallenge, CSV or YOLO files.

    The paths show which format it is, and the arguments match the commands' flags. For example, the
    nuScenes validation split is
    `read_scenes("val.json", dataroot="nuscenes", split="val", truth=True)`. The scenes remember
    their data set, so `write_tracks` writes its format, and `evaluate` and `train` follow its
    protocol.

    Args:
        detections: A CSV file, a nuScenes submission, a MOTChallenge file, or a folder of KITTI
            files, YOLO labels or MOTChallenge sequences. By default, each MOTChallenge sequence
            under `dataroot` gives its `det/det.txt`.
        dataroot: The folder of nuScenes, KITTI or MOTChallenge sequences. CSV files need none.
        version: The nuScenes version, such as "v1.0-trainval". It is needed only if `dataroot` has
            several.
        split: The scenes to read. By default they are all that the input covers. For nuScenes it is
            an official split, a split in `splits.json`, or scene names joined by commas. For KITTI
            it is "train", "val", "test" or numbers such as "1,6,8". For MOTChallenge it is sequence
            names joined by commas.
        truth: True to read the data set's labels, or the path of a CSV file of true boxes. By
            default no ground truth is read.
        image_detections: One or more paths with a 2-D detector's boxes. For nuScenes they are files
            of COCO results, and for KITTI folders of files such as `Car/0001.txt`.
        encoding: The code page of CSV files that are not Unicode. The default is Windows-1252.
        coordinates: "fixed", the default, if a CSV file's coordinates are fixed to the ground.
            "sensor" if they are the moving sensor's, whose pose is in the columns `ego_x`, `ego_y`
            and `ego_yaw`.
        columns: The names that a CSV file has for this package's columns, such as
            `{"time": "POSITION_T"}`.
        frame_rate: Frames a second, for files that count frames instead of giving times. With 0,
            the default, MOTChallenge sequences take it from their `seqinfo.ini`.
        detection_features: A `.npy` file with a feature vector for each row of the detections. For
            MOTChallenge it is that file's path inside each sequence. For nuScenes and KITTI it is a
            folder of such files.

    Returns:
        One scene for each recording.

    Raises:
        InputError: If a file cannot be read. The message names the file, the place and the cause.
    """
    truth_file = "" if isinstance(truth, bool) else str(truth)
    names = tuple(map("=".join, Layout.of(columns, frame_rate).columns.items()))
    csv_options = truth_file, encoding, coordinates, names, frame_rate
    config = DataConfig(str(dataroot), version, split, *csv_options, str(detection_features))
    if not (detections := config.or_default(str(detections))):
        raise InputError("detections: name them, or as dataroot a folder of MOTChallenge sequences")
    if truth_file and format_of(config, detections) != "csv":
        cause = "nuScenes and KITTI have their own truth, as sequences do"
        raise InputError(f"{truth_file}: {cause}; give truth=True")
    if isinstance(image_detections, str | os.PathLike):
        image_detections = [image_detections]
    scenes = read_dataset(config, detections, with_truth=bool(truth)).scenes
    return with_images(scenes, list(map(str, image_detections)))


def read_dataset(
    config: DataConfig, detections: str = "", results: Sequence[str] = (), with_truth: bool = False
) -> LoadedInput:
    """Reads detections, files of tracks, or both, in any format.

    Args:
        config: Where the data set is and how to read it.
        detections: The path of the detections, or empty to read only tracks.
        results: The paths of any files or folders of tracks.
        with_truth: Whether to read the ground truth too.

    Returns:
        The scenes, and the tracks of each of `results`.
    """
    first = detections or results[0]
    for path in (config.truth, *results):
        _refuse_binary_table(path)
    kind = format_of(config, first)
    if is_sensor_frame(config.coordinates) and kind != "csv":
        raise InputError("coordinates: it is for CSV files; nuScenes and KITTI have their own")
    layout = Layout.of(config.columns, config.frame_rate)
    if (config.columns and kind != "csv") or (config.frame_rate and kind not in ("csv", "mot")):
        raise InputError(f"{first}: its format has no use for --columns or --frame_rate")
    features = config.detection_features if detections else ""
    if kind == "csv":
        if with_truth and not config.truth:
            raise InputError(f"{first}: its ground truth is needed; give a CSV file with --truth")
        truth = config.truth if with_truth else None
        options = config.encoding, config.coordinates, layout, features or None
        return LoadedInput(*read_csv(detections, truth, results, *options))
    settings = config.dataroot, config.split, config.frame_rate
    request = Request(*settings, detections, features, results, with_truth)
    if kind == "nuscenes":
        return LoadedInput(*nuscenes.read_scenes(request, table_folder(config).name))
    reader = kitti if kind == "kitti" else mot
    return LoadedInput(*reader.read_scenes(request))


def with_images(scenes: list[Scene], paths: Sequence[str]) -> list[Scene]:
    """Adds a 2-D detector's boxes to scenes of nuScenes or KITTI.

    Args:
        scenes: The scenes.
        paths: The files or folders of the 2-D boxes. With none, the scenes stay as they are.

    Returns:
        The scenes with their `images`. A scene without any 2-D box gets None, with a warning.
    """
    if not paths:
        return scenes
    kind, root, _ = data_set_of(scenes)
    if kind in ("csv", "mot"):
        cause = f"{kind.upper()} input has no cameras; nuScenes and KITTI have"
        raise InputError(f"{paths[0]}: {cause}")
    reader = kitti if kind == "kitti" else nuscenes
    scenes = reader.with_images(root, scenes, paths)
    for number, scene in enumerate(scenes):
        if not any(len(images.score) for images in scene.images):
            notice = "%s: no box is in %s, so its cameras count as absent"
            logging.warning(notice, paths[0], scene.name)
            scenes[number] = scene.replace(images=None)
    return scenes


def table_folder(config: DataConfig) -> Path:
    """Finds the folder of nuScenes's tables.

    Args:
        config: The data settings. `version` may be empty if `dataroot` has only one.

    Returns:
        The folder `dataroot/version`.
    """
    versions = sorted(path.parent.name for path in Path(config.dataroot).glob("*/scene.json"))
    if not config.version and len(versions) != 1:
        names = ", ".join(versions) or "no nuScenes tables, no KITTI calib folder and no sequences"
        raise InputError(f"{config.dataroot}: choose a --version; the folder has {names}")
    return Path(config.dataroot, config.version or versions[0])


# Writing.


def prepare_output(kind: Format, path: PathLike, scenes: Sequence[Scene] = ()) -> None:
    """Checks ahead of time that `write_tracks` can write to a path, and makes its folder.

    Args:
        kind: The format of the input.
        path: The output file or folder.
        scenes: The scenes whose tracks will be written, if they are known yet.

    Raises:
        InputError: If the path does not suit the format, is an input, or cannot be written.
    """
    if kind == "csv" and not is_csv(path):
        raise InputError(f"{path}: tracks from this input are written as CSV; name a .csv file")
    if kind == "mot" and suffix_of(path) == ".txt" and len(scenes) > 1:
        raise InputError(f"{path}: {len(scenes)} sequences need a folder, not one file")
    is_folder = kind in ("kitti", "mot") and not is_csv(path)
    if is_folder and files.is_gzip_name(path):
        raise InputError(f"{path}: these tracks are written as a folder, which cannot be gzipped")
    if not is_folder and Path(path).is_dir():
        raise InputError(f"{path}: this is a folder; name a file")
    names = [scene.name for scene in scenes]
    if is_folder and len(set(names)) < len(names):
        raise InputError(f"{path}: two scenes are named {max(names, key=names.count)}")
    for file in [path, *(Path(path, f"{scene.name}.txt") for scene in scenes)]:
        files.check_output(file)
    files.prepare_folder(path if is_folder else Path(path).parent)


def write_tracks(
    path: PathLike, scenes: Sequence[Scene], tracks: Sequence[Boxes], *, report: str = ""
) -> None:
    """Writes tracks in the format that their scenes were read from, or as a CSV file.

    For KITTI's format, boxes that are mostly out of the camera's view are left out, as `evaluate`
    does. A nuScenes submission holds only the benchmark's seven classes, and the 500 strongest
    boxes of a sample.

    Args:
        path: The output. A name that ends in `.csv` or `.tsv` gives a table for any input, and a
            further `.gz` compresses it. Otherwise name a `.json` file for nuScenes, or a folder for
            KITTI and MOTChallenge. A single MOTChallenge sequence may also go to a `.txt` file.
        scenes: The scenes that were tracked.
        tracks: One table of boxes for each scene, as `track` returns them.
        report: "all" to write every box, or "confident" for only those that have about an even
            chance, or more, of being real. By default, a CSV file or a nuScenes submission gets all
            boxes. KITTI's and MOTChallenge's files get only the confident boxes, because they
            cannot mark a box as unlikely and their benchmarks ignore scores.

    Raises:
        InputError: If `tracks` does not match `scenes`, `report` is unknown, or `path` does not
            suit the format or cannot be written.
    """
    if report not in ("", "all", "confident"):
        raise InputError(f"report: '{report}' is not one of all, confident")
    if len(scenes) != len(tracks):
        raise InputError(f"tracks: expected one table for each of {len(scenes)} scenes")
    kind, _, meta = data_set_of(scenes)
    prepare_output(kind, path, scenes)
    is_mot_file = kind == "mot" and suffix_of(path) == ".txt"
    lacks_marks = is_mot_file or (kind in ("kitti", "mot") and not is_csv(path))
    if report == "confident" or (lacks_marks and not report):
        tracks = [boxes[boxes.confident] for boxes in tracks]
    if is_csv(path) and not is_mot_file:
        write_csv(path, scenes, tracks)
    elif kind == "mot":
        for scene, boxes in zip(scenes, tracks, strict=True):
            mot.write_boxes(Path(path, "" if is_mot_file else f"{scene.name}.txt"), scene, boxes)
    elif kind == "kitti":
        kitti.write_results(path, scenes, tracks)
    else:
        write_submission(path, scenes, tracks, meta)
