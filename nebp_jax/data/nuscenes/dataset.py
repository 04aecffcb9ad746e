"""Joins the tables, a split and a submission into scenes."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from nebp_jax.data.geometry import pose_matrix, quaternion_yaw
from nebp_jax.data.nuscenes import tables
from nebp_jax.data.nuscenes.splits import split_scenes
from nebp_jax.data.nuscenes.submission import Submission
from nebp_jax.data.scene import Boxes, Racks, Scene
from nebp_jax.files import InputError, PathLike


def read_scenes(
    dataroot: PathLike,
    version: str,
    split: str | None,
    submission: Submission,
    source: PathLike,
    with_truth: bool = False,
) -> list[Scene]:
    """The scenes of `split`, or else those that `submission` covers, read from `source`.

    The submission's boxes become the scenes' `detections`. Annotations are read only if asked for.
    """
    folder = Path(dataroot, version)
    keyframes = tables.keyframes(folder)
    row_of = {token: row for row, token in enumerate(keyframes["token"].tolist())}
    sample_rows = np.array([row_of.get(token, -1) for token in submission.tokens], np.int64)
    if not len(sample_rows):
        raise InputError(f"{source}: it holds no samples")
    if (sample_rows < 0).any():
        raise InputError(
            f"{source}: sample {submission.tokens[sample_rows.argmin()]} is not in {folder} "
            f"({(sample_rows < 0).sum()} of {len(sample_rows)} are not); "
            "is the file for another version?"
        )
    names = _scene_names(folder, split, keyframes["scene"], sample_rows, source)
    wanted = np.isin(keyframes["scene"], names)
    if missing := int(wanted.sum() - wanted[sample_rows].sum()):
        logging.warning("%s: %d samples are missing and count as empty", source, missing)
    if others := int((~wanted[sample_rows]).sum()):
        logging.info("%s: skipping %d samples outside split '%s'", source, others, split)

    box_rows = sample_rows[submission.boxes.frame]
    order = np.argsort(box_rows, kind="stable")
    box_rows = box_rows[order]
    annotations = tables.annotations(folder) if with_truth else None
    scenes = []
    for name in names:
        start = np.searchsorted(keyframes["scene"], name, "left")
        stop = np.searchsorted(keyframes["scene"], name, "right")
        rows = slice(start, stop)
        boxes = slice(*np.searchsorted(box_rows, [start, stop]))
        scene = Scene(
            name=name,
            timestamps=keyframes["timestamp"][rows],
            tokens=keyframes["token"][rows].tolist(),
            ego=keyframes["ego"][rows],
            detections=submission.boxes[order[boxes]].replace(frame=box_rows[boxes] - start),
            drive=str(keyframes["drive"][start]),
            detector=Path(source).name,
            sensor_pose=keyframes["sensor_pose"][rows],
            scans=[Path(dataroot, scan) for scan in keyframes["scan"][rows].tolist()],
        )
        scenes.append(_annotated(scene, annotations, int(start)) if annotations else scene)
    if with_truth and not any(scene.truth for scene in scenes):
        raise InputError(f"{folder}: these scenes have no annotations, as in the test split")
    return scenes


def _scene_names(
    folder: Path, split: str | None, scene_of_row: np.ndarray, rows: np.ndarray, source: PathLike
) -> Sequence[str]:
    covered = set(scene_of_row[rows].tolist())
    if split is None:
        return sorted(covered)
    names = sorted(set(split_scenes(folder, split)))
    if absent := sorted(set(names) - set(scene_of_row.tolist())):
        raise InputError(
            f"{folder}: {len(absent)} of the {len(names)} scenes of split '{split}' are not in "
            f"this version, such as {absent[0]}"
        )
    if not covered.intersection(names):
        raise InputError(
            f"{source}: none of its samples is in split '{split}'; it covers other scenes, "
            f"such as {min(covered)}"
        )
    return names


def _annotated(scene: Scene, annotations: tables.Columns, first_sample: int) -> Scene:
    bounds = np.searchsorted(annotations["sample"], [first_sample, first_sample + len(scene)])
    rows = {name: column[slice(*bounds)] for name, column in annotations.items()}
    boxes = Boxes.of(
        rows["center"],
        frame=rows["sample"] - first_sample,
        label=np.array(list(tables.CATEGORIES.values()), object)[rows["category"]],
        size=rows["size"],
        yaw=quaternion_yaw(rows["rotation"]),
        identity=rows["identity"],
        points=rows["points"],
    )
    rack = boxes.label == tables.RACK
    poses = pose_matrix(boxes.center[rack], rows["rotation"][rack])
    return scene.replace(
        truth=boxes[~rack], racks=Racks(boxes.frame[rack], poses, boxes.size[rack])
    )
