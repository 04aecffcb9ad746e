"""Reads and writes any of the three formats, telling them apart by the paths."""

import dataclasses
import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from nebp_jax.data import csv_boxes
from nebp_jax.data.coordinates import is_sensor_frame
from nebp_jax.data.kitti import dataset as kitti
from nebp_jax.data.kitti import folders
from nebp_jax.data.kitti import images as kitti_images
from nebp_jax.data.nuscenes import dataset as nuscenes
from nebp_jax.data.nuscenes import images as nuscenes_images
from nebp_jax.data.nuscenes.submission import read_submission, write_submission
from nebp_jax.data.scene import Boxes, DataSet, Format, Scene, data_set_of
from nebp_jax.files import InputError, PathLike, prepare_folder


@dataclasses.dataclass(frozen=True)
class DataConfig:
    dataroot: str = ""
    """The nuScenes folder, or the KITTI folder with calib and oxts. CSV files need none."""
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


class Dataset(NamedTuple):
    scenes: list[Scene]
    results: list[list[Boxes]]
    """For each file of tracks, a table for each scene."""


def is_csv(path: PathLike) -> bool:
    return str(path).lower().removesuffix(".gz").endswith((".csv", ".tsv", ".txt"))


def format_of(config: DataConfig, path: str) -> Format:
    if not Path(path).exists():
        raise InputError(f"{path}: there is no such file or folder")
    if is_csv(path) and not folders.is_kitti(config.dataroot):
        return "csv"
    if not config.dataroot:
        raise InputError(
            f"{path}: nuScenes and KITTI input needs --dataroot; CSV files end in .csv"
        )
    if not Path(config.dataroot).is_dir():
        raise InputError(f"{config.dataroot}: there is no such folder")
    return "kitti" if folders.is_kitti(config.dataroot) else "nuscenes"


def read_scenes(
    detections: PathLike,
    *,
    dataroot: PathLike = "",
    version: str = "",
    split: str = "",
    truth: PathLike | bool = False,
    image_detections: PathLike | Sequence[PathLike] = (),
    encoding: str = "cp1252",
    coordinates: str = "fixed",
) -> list[Scene]:
    """Reads a nuScenes submission, a folder of KITTI files or a CSV file, as the commands do.

    The arguments are their flags. `truth` is True for a data set's labels, or names a CSV file.
    """
    file = "" if isinstance(truth, bool) else str(truth)
    config = DataConfig(str(dataroot), version, split, file, encoding, coordinates)
    if file and format_of(config, str(detections)) != "csv":
        raise InputError(f"{file}: nuScenes and KITTI have their own truth; give truth=True")
    paths = (
        [image_detections] if isinstance(image_detections, str | os.PathLike) else image_detections
    )
    scenes = read_dataset(config, str(detections), with_truth=bool(truth)).scenes
    return with_images(scenes, list(map(str, paths)))


def read_dataset(
    config: DataConfig, detections: str = "", results: Sequence[str] = (), with_truth: bool = False
) -> Dataset:
    """Scenes with `detections`, files of tracks, or both. Truth is read only if asked for."""
    first = detections or results[0]
    kind, split = format_of(config, first), config.split
    if is_sensor_frame(config.coordinates) and kind != "csv":
        raise InputError("coordinates: it is for CSV files; nuScenes and KITTI have their own")
    if kind == "csv":
        if with_truth and not config.truth:
            raise InputError(f"{first}: its ground truth is needed; give a CSV file with --truth")
        truth = config.truth if with_truth else None
        read = csv_boxes.read_csv(detections, truth, results, config.encoding, config.coordinates)
        return Dataset(*read)
    if kind == "kitti":
        root = folders.root_of(config.dataroot, split, with_truth)
        names = folders.sequences(root, split, first)
        tracks = [kitti.read_results(root, names, folder) for folder in results]
        scenes = kitti.read_scenes(root, names, detections, with_truth)
        return Dataset([scene.replace(data_set=DataSet(kind, root)) for scene in scenes], tracks)
    return _read_nuscenes(config, detections, results, with_truth)


def with_images(scenes: list[Scene], paths: Sequence[str]) -> list[Scene]:
    """With a 2-D detector's boxes from `paths`, if there are any."""
    if not paths:
        return scenes
    kind, root, _ = data_set_of(scenes)
    if kind == "csv":
        raise InputError(f"{paths[0]}: CSV input has no cameras; nuScenes and KITTI have")
    reader = kitti_images if kind == "kitti" else nuscenes_images
    scenes = reader.with_images(root, scenes, paths)
    for number, scene in enumerate(scenes):
        if not any(len(images.score) for images in scene.images):
            logging.warning(
                "%s: no box is in %s, so its cameras count as absent", paths[0], scene.name
            )
            scenes[number] = scene.replace(images=None)
    return scenes


def table_folder(config: DataConfig) -> Path:
    versions = sorted(path.parent.name for path in Path(config.dataroot).glob("*/scene.json"))
    if not config.version and len(versions) != 1:
        found = ", ".join(versions) or "no nuScenes tables, and no KITTI calib folder"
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
        read.append(nuscenes.read_scenes(config.dataroot, version, split, submission, path, truth))
        metas.append(submission.meta)
    scenes, tracks = read[0], []
    for path, own in zip(results, read[bool(detections) :], strict=True):
        boxes = {scene.name: scene.detections for scene in own}
        if lacking := [scene.name for scene in scenes if scene.name not in boxes]:
            logging.warning("%s: it lacks %d scenes, such as %s", path, len(lacking), lacking[0])
        tracks.append([boxes.get(scene.name, Boxes.of([])) for scene in scenes])
    if not detections:
        scenes = [scene.replace(detections=Boxes.of([])) for scene in scenes]
    data_set = DataSet("nuscenes", Path(config.dataroot, version), metas[-1])
    return Dataset([scene.replace(data_set=data_set) for scene in scenes], tracks)


def prepare_output(kind: Format, path: PathLike) -> None:
    """Raises `InputError` now if `write_tracks` could not write there later."""
    if kind == "csv" and not is_csv(path):
        raise InputError(f"{path}: tracks from a CSV file are written as CSV; name a .csv file")
    is_folder = kind == "kitti" and not is_csv(path)
    if not is_folder and Path(path).is_dir():
        raise InputError(f"{path}: this is a folder; name a file")
    prepare_folder(path if is_folder else Path(path).parent)


def write_tracks(path: PathLike, scenes: Sequence[Scene], tracks: Sequence[Boxes]) -> None:
    """Writes a table for each scene, in the format that those were read from or as `.csv`."""
    if len(scenes) != len(tracks):
        raise InputError(f"tracks: expected one table for each of {len(scenes)} scenes")
    kind, root, meta = data_set_of(scenes)
    prepare_output(kind, path)
    if is_csv(path):
        csv_boxes.write_csv(path, scenes, tracks)
    elif kind == "kitti":
        kitti.write_results(root, path, scenes, tracks)
    else:
        write_submission(path, scenes, tracks, meta)
