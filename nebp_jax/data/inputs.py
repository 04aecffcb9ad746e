"""Reads and writes any of the three formats, telling them apart by the paths."""

import dataclasses
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from nebp_jax.data import csv_boxes
from nebp_jax.data.coordinates import is_sensor_frame
from nebp_jax.data.kitti import dataset as kitti
from nebp_jax.data.kitti import folders
from nebp_jax.data.kitti import images as kitti_images
from nebp_jax.data.nuscenes import dataset as nuscenes
from nebp_jax.data.nuscenes import images as nuscenes_images
from nebp_jax.data.nuscenes.submission import read_submission, write_submission
from nebp_jax.data.scene import Boxes, Scene
from nebp_jax.files import InputError, prepare_folder

Format = Literal["nuscenes", "kitti", "csv"]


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


@dataclasses.dataclass(frozen=True)
class Dataset:
    format: Format
    root: Path
    """The KITTI folder, or the nuScenes table folder."""
    scenes: list[Scene]
    results: list[list[Boxes]]
    """For each file of tracks, a table for each scene."""
    meta: dict[str, Any] = dataclasses.field(default_factory=dict)


def is_csv(path: str | Path) -> bool:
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
        return Dataset(kind, Path(), *read)
    if kind == "kitti":
        root = folders.root_of(config.dataroot, split, with_truth)
        names = folders.sequences(root, split, first)
        tracks = [kitti.read_results(root, names, folder) for folder in results]
        return Dataset(kind, root, kitti.read_scenes(root, names, detections, with_truth), tracks)
    return _read_nuscenes(config, detections, results, with_truth)


def with_images(dataset: Dataset, paths: Sequence[str]) -> Dataset:
    """With a 2-D detector's boxes from `paths`, if there are any, in its scenes."""
    if not paths:
        return dataset
    if dataset.format == "csv":
        raise InputError(f"{paths[0]}: CSV input has no cameras; nuScenes and KITTI have")
    reader = kitti_images if dataset.format == "kitti" else nuscenes_images
    scenes = reader.with_images(dataset.root, dataset.scenes, paths)
    for number, scene in enumerate(scenes):
        if not any(len(images.score) for images in scene.images):
            logging.warning(
                "%s: no box is in %s, so its cameras count as absent", paths[0], scene.name
            )
            scenes[number] = scene.replace(images=None)
    return dataclasses.replace(dataset, scenes=scenes)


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
    return Dataset("nuscenes", Path(config.dataroot, version), scenes, tracks, metas[-1])


def prepare_output(kind: Format, path: str) -> None:
    """Raises `InputError` now if `write_tracks` could not write there later."""
    if kind == "csv" and not is_csv(path):
        raise InputError(f"{path}: tracks from a CSV file are written as CSV; name a .csv file")
    is_folder = kind == "kitti" and not is_csv(path)
    if not is_folder and Path(path).is_dir():
        raise InputError(f"{path}: this is a folder; name a file")
    prepare_folder(path if is_folder else Path(path).parent)


def write_tracks(dataset: Dataset, path: str, tracks: Sequence[Boxes]) -> None:
    """In the format of the input; or as CSV, if `path` says so."""
    if is_csv(path):
        csv_boxes.write_csv(path, dataset.scenes, tracks)
    elif dataset.format == "kitti":
        kitti.write_results(dataset.root, path, dataset.scenes, tracks)
    else:
        write_submission(path, dataset.scenes, tracks, dataset.meta)
