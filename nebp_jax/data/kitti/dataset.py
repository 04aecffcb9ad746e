"""KITTI sequences as scenes."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from nebp_jax.data.conventions import normalize_detections
from nebp_jax.data.kitti.boxes import image_boxes, read_boxes, write_boxes
from nebp_jax.data.kitti.folders import files_of
from nebp_jax.data.kitti.labels import last_labelled_frame, read_labels
from nebp_jax.data.kitti.rig import has_poses, read_rig
from nebp_jax.data.scene import Boxes, Scene
from nebp_jax.files import InputError, PathLike, note_input

_PERIOD = 100_000
"""Microseconds."""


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

    if not (posed := has_poses(Path(root))):
        logging.warning(
            "%s: it has no oxts, so objects are tracked in the frame of the moving camera", root
        )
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
    rows = np.split(np.arange(len(everything)), ends[:-1])
    return [
        scene.replace(
            detections=everything[own].sorted_by_frame(), detector=Path(detections or "").name
        )
        for scene, own in zip(scenes, rows, strict=True)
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
    return tracks[image_boxes(numbered, read_rig(scene.data_set.root, scene.name))[1]]


def write_results(folder: PathLike, scenes: Sequence[Scene], tracks: Sequence[Boxes]) -> None:
    for scene, boxes in zip(scenes, tracks, strict=True):
        note_input((root := scene.data_set.root) / "label_02" / f"{scene.name}.txt")
        path, rig = Path(folder, f"{scene.name}.txt"), read_rig(root, scene.name)
        write_boxes(path, boxes, rig, scene.images or ())
