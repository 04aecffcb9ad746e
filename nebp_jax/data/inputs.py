"""Reads and writes any of the formats, telling them apart by the paths."""

import dataclasses
import logging
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from nebp_jax import files
from nebp_jax.data import mot, yolo
from nebp_jax.data.csv_files import read_csv, write_csv
from nebp_jax.data.geometry import is_sensor_frame
from nebp_jax.data.kitti import dataset as kitti
from nebp_jax.data.nuscenes import dataset as nuscenes
from nebp_jax.data.nuscenes.submission import read_submission, with_features, write_submission
from nebp_jax.data.scene import Boxes, DataSet, Format, Scene, data_set_of
from nebp_jax.data.sheet import Layout
from nebp_jax.files import InputError, PathLike, suffix_of

_BINARY_TABLES = {"pkl": "pickle", "pickle": "pickle", "feather": "feather", "parquet": "parquet"}
"""The suffixes of tables that we do not read, with the word in the name of pandas's reader."""


@dataclasses.dataclass(frozen=True)
class DataConfig:
    dataroot: str = ""
    """The folder of nuScenes, KITTI, or MOTChallenge sequences. CSV files need none."""
    version: str = ""
    """The nuScenes version, such as v1.0-trainval. Needed only if the folder has several."""
    split: str = ""
    """The scenes to use; by default those of the input. KITTI: train, val, test or 1,6,8."""
    truth: str = ""
    """The CSV file of true boxes."""
    encoding: str = "cp1252"
    """The code page of CSV files that are not Unicode."""
    coordinates: str = "fixed"
    """Of CSV files: fixed to the ground, or the moving sensor's, with ego_x, ego_y and ego_yaw."""
    columns: tuple[str, ...] = ()
    """A CSV file's own names for our columns, such as time=POSITION_T,score=conf."""
    frame_rate: float = 0.0
    """Frames a second, for files that count frames instead of giving times. If only every n-th
    frame was kept, and those are numbered 1, 2, 3, it is the rate of the kept ones."""
    detection_features: str = ""
    """A vector for each detection: a .npy file with a row for each of the input's; for
    MOTChallenge its path in each sequence; for nuScenes and KITTI a folder of them."""

    def or_usual(self, detections: str = "") -> str:
        """MOTChallenge sequences hold their own `detections`."""
        return detections or (mot.USUAL if mot.sequences(self.dataroot) else "")


class Dataset(NamedTuple):
    scenes: list[Scene]
    results: list[list[Boxes]]
    """For each file of tracks, a table for each scene."""


# Telling the formats apart.


def is_csv(path: PathLike) -> bool:
    return suffix_of(path) in (".csv", ".tsv", ".txt")


def _refuse_binary_table(path: str) -> None:
    """Names the way in for a table that pandas can read, but we cannot."""
    if kind := _BINARY_TABLES.get(suffix_of(path).removeprefix(".")):
        trust = ", if you trust the file" if kind == "pickle" else ""
        raise InputError(
            f"{path}: {kind} files are not read. Load it in Python, as with pandas.read_{kind}"
            f"{trust}; then give the table to nebp_jax.from_table, or save it as a .csv file"
        )


def _why_unread(path: Path) -> str:
    """For an input that cannot be read without a `dataroot`."""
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
    """Reads nuScenes, KITTI, MOTChallenge or CSV detections, as the commands do.

    The arguments are their flags. `truth` is True for a data set's labels, or names a CSV file.
    """
    file = "" if isinstance(truth, bool) else str(truth)
    names = tuple(map("=".join, Layout.of(columns, frame_rate).columns.items()))
    csv_options = file, encoding, coordinates, names, frame_rate
    config = DataConfig(str(dataroot), version, split, *csv_options, str(detection_features))
    if not (detections := config.or_usual(str(detections))):
        raise InputError("detections: name them, or as dataroot a folder of MOTChallenge sequences")
    if file and format_of(config, detections) != "csv":
        cause = "nuScenes and KITTI have their own truth, as sequences do"
        raise InputError(f"{file}: {cause}; give truth=True")
    if isinstance(image_detections, str | os.PathLike):
        image_detections = [image_detections]
    scenes = read_dataset(config, str(detections), with_truth=bool(truth)).scenes
    return with_images(scenes, list(map(str, image_detections)))


def read_dataset(
    config: DataConfig, detections: str = "", results: Sequence[str] = (), with_truth: bool = False
) -> Dataset:
    """Scenes with `detections`, files of tracks, or both. Truth is read only if asked for."""
    first = detections or results[0]
    for path in (config.truth, *results):
        _refuse_binary_table(path)
    kind, split = format_of(config, first), config.split
    if is_sensor_frame(config.coordinates) and kind != "csv":
        raise InputError("coordinates: it is for CSV files; nuScenes and KITTI have their own")
    layout = Layout.of(config.columns, config.frame_rate)
    if (config.columns and kind != "csv") or (config.frame_rate and kind not in ("csv", "mot")):
        raise InputError(f"{first}: its format has no use for --columns or --frame_rate")
    features = config.detection_features if detections else ""
    if kind == "mot":
        if not config.dataroot and mot.sequences(detections):
            config, detections = dataclasses.replace(config, dataroot=detections), mot.USUAL
        paths = config.dataroot, split, detections, results
        return Dataset(*mot.read_scenes(*paths, with_truth, config.frame_rate, features))
    if kind == "csv":
        if with_truth and not config.truth:
            raise InputError(f"{first}: its ground truth is needed; give a CSV file with --truth")
        truth = config.truth if with_truth else None
        how = config.encoding, config.coordinates, layout, features or None
        return Dataset(*read_csv(detections, truth, results, *how))
    if kind == "kitti":
        root = kitti.root_of(config.dataroot, split, with_truth)
        names = kitti.sequences(root, split, first)
        tracks = [kitti.read_results(root, names, folder) for folder in results]
        scenes = kitti.read_scenes(root, names, detections, with_truth, features, tracks)
        return Dataset([scene.replace(data_set=DataSet(kind, root)) for scene in scenes], tracks)
    return _read_nuscenes(config, detections, results, with_truth)


def with_images(scenes: list[Scene], paths: Sequence[str]) -> list[Scene]:
    """Returns the scenes with a 2-D detector's boxes from `paths`, if there are any."""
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
    versions = sorted(path.parent.name for path in Path(config.dataroot).glob("*/scene.json"))
    if not config.version and len(versions) != 1:
        found = ", ".join(versions) or "no nuScenes tables, no KITTI calib folder and no sequences"
        raise InputError(f"{config.dataroot}: choose a --version; the folder has {found}")
    return Path(config.dataroot, config.version or versions[0])


def _read_nuscenes(
    config: DataConfig, detections: str, results: Sequence[str], with_truth: bool
) -> Dataset:
    version, metas = table_folder(config).name, []
    read: list[list[Scene]] = []
    for path in [detections, *results] if detections else results:
        submission = read_submission(path, "detections" if detections and not read else "tracks")
        split, truth = config.split or None, with_truth and not read
        if config.detection_features and detections and not read:
            submission = with_features(submission, config.detection_features)
        read.append(nuscenes.read_scenes(config.dataroot, version, split, submission, path, truth))
        metas.append(submission.meta)
    scenes, tracks = read[0], []
    for path, of_file in zip(results, read[bool(detections) :], strict=True):
        boxes = {scene.name: scene.detections for scene in of_file}
        if lacking := [scene.name for scene in scenes if scene.name not in boxes]:
            logging.warning("%s: it lacks %d scenes, such as %s", path, len(lacking), lacking[0])
        tracks.append([boxes.get(scene.name, Boxes.of([])) for scene in scenes])
    if not detections:
        scenes = [scene.replace(detections=Boxes.of([])) for scene in scenes]
    data_set = DataSet("nuscenes", Path(config.dataroot, version), metas[-1])
    return Dataset([scene.replace(data_set=data_set) for scene in scenes], tracks)


# Writing.


def prepare_output(kind: Format, path: PathLike, scenes: Sequence[Scene] = ()) -> None:
    """Raises `InputError` now if `write_tracks` could not write there later."""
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
    """Writes a table for each scene, in the format that those were read from or as `.csv`.

    `report` is "all" or "confident". KITTI's and MOTChallenge's files cannot mark a box as weak,
    and their benchmarks ignore scores. So by default those get only the confident boxes.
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
    if is_mot_file:
        mot.write_boxes(Path(path), scenes[0], tracks[0])
    elif is_csv(path):
        write_csv(path, scenes, tracks)
    elif kind == "mot":
        for scene, boxes in zip(scenes, tracks, strict=True):
            mot.write_boxes(Path(path, f"{scene.name}.txt"), scene, boxes)
    elif kind == "kitti":
        kitti.write_results(path, scenes, tracks)
    else:
        write_submission(path, scenes, tracks, meta)
