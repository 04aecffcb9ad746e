"""Joins nuScenes's tables, a split and a submission into scenes.

It also lists the scenes of the official splits, and adds a 2-D detector's boxes to the cameras. A
"sample" is nuScenes's word for a frame, and a "token" is the key of a row in its tables.
"""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import msgspec
import numpy as np
from numpy import ndarray

from nebp_jax.data.conventions import Request, ScenesAndTracks
from nebp_jax.data.geometry import pose_matrix, quaternion_yaw
from nebp_jax.data.nuscenes import tables
from nebp_jax.data.nuscenes.submission import Kind, Submission, read_submission
from nebp_jax.data.scene import COCO_CLASSES, Boxes, DataSet, Images, Racks, Scene, check_rows
from nebp_jax.files import InputError, read_json

_OFFICIAL = {  # Scene numbers, as published with the data set.
    "train_detect": """
        1-2 41-76 161-168 170-176 190-196 199-200 202-204 206-214 254-264 283-306 315-318 321
        323-324 347-375 382 420-439 457-459 461-465 467-469 471-472 474-480 566 568 570-578 580
        582-583 665-679 681 683-689 739-741 744 746-747 749-752 757-765 767-769 868-873 875-878
        880 882-903 945 947 949 952-953 955-961 975-984 988-991 1011-1025 1074-1102 1104-1105""",
    "train_track": """
        4-11 19-34 120-135 138-139 149-152 154-155 157-160 177-185 187-188 218-220 222 224-253 328
        376-381 383-386 388-403 405-408 410-419 440-456 499-502 504-515 517-518 525-539 541-546
        584-600 639-664 695-698 700-701 703-719 726-728 730-731 733-738 786-787 789-792 803-806
        808-813 815-817 819-822 847-856 858 860-866 992 994-1010 1044-1058 1106-1110""",
    "val": """
        3 12-18 35-36 38-39 92-110 221 268-278 329-332 344-346 519-524 552-565 625-627 629-630
        632-638 770-771 775 777-778 780-784 794-800 802 904-917 919-931 962-963 966-969 971-972
        1059-1073""",
    "test": """
        77-91 111-119 140 142-148 265-266 279-282 307-314 333-343 481-498 547-551 601-604 606-624
        827-831 833-842 844-846 932-933 935-943 1026-1043""",
    "mini_train": "61 553 655 757 796 1077 1094 1100",
    "mini_val": "103 916",
}
_OFFICIAL["train"] = _OFFICIAL["train_detect"] + _OFFICIAL["train_track"]


class _CocoResult(msgspec.Struct, gc=False):
    """One box in a file of COCO results."""

    image_id: str | int
    category_id: int
    bbox: tuple[float, float, float, float]
    score: float


# Scenes.


def read_scenes(request: Request, version: str) -> ScenesAndTracks:
    """Reads nuScenes submissions of detections, of tracks, or both.

    Args:
        request: The files to read. Without a split, the scenes are those that the first file
            covers.
        version: The name of the folder of tables, such as "v1.0-trainval".

    Returns:
        The scenes, and for each of the request's `results` one table for each scene.
    """
    by_file: list[list[Scene]] = []
    for path in [request.detections, *request.results] if request.detections else request.results:
        kind: Kind = "detections" if request.detections and not by_file else "tracks"
        submission = read_submission(path, kind, request.features)
        by_file.append(_scenes_of(submission, request, version))
        request = request._replace(with_truth=False)  # Only the first file's scenes are returned.
    scenes = by_file.pop(0) if request.detections else by_file[0]
    tracks = []
    for path, tracked_scenes in zip(request.results, by_file, strict=True):
        boxes = {scene.name: scene.detections for scene in tracked_scenes}
        if lacking := [scene.name for scene in scenes if scene.name not in boxes]:
            logging.warning("%s: it lacks %d scenes, such as %s", path, len(lacking), lacking[0])
        tracks.append([boxes.get(scene.name, Boxes.of([])) for scene in scenes])
    if not request.detections:
        scenes = [scene.replace(detections=Boxes.of([])) for scene in scenes]
    data_set = DataSet("nuscenes", Path(request.dataroot, version), submission.meta)
    return [scene.replace(data_set=data_set) for scene in scenes], tracks


def _scenes_of(submission: Submission, request: Request, version: str) -> list[Scene]:
    """Divides one submission's boxes into scenes, whose frames come from the tables.

    Args:
        submission: Detections or tracks. Either kind becomes the scenes' `detections`.
        request: The data set's folder, the split, and whether to read the annotations.
        version: The name of the folder of tables.

    Returns:
        The scenes of the split, or without a split all that the submission covers, sorted by name.
    """
    source, split = submission.path, request.split
    folder = Path(request.dataroot, version)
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
    covered = sorted(set(keyframes["scene"][sample_rows].tolist()))
    names = sorted(set(split_scenes(folder, split))) if split else covered
    if absent := sorted(set(names) - set(keyframes["scene"].tolist())):
        count = f"{len(absent)} of the {len(names)} scenes of split '{split}'"
        raise InputError(f"{folder}: {count} are not in this version, such as {absent[0]}")
    if set(covered).isdisjoint(names):
        covers = f"it covers other scenes, such as {covered[0]}"
        raise InputError(f"{source}: none of its samples is in split '{split}'; {covers}")
    wanted = np.isin(keyframes["scene"], names)
    if missing := int(wanted.sum() - wanted[sample_rows].sum()):
        logging.warning("%s: %d samples are missing and count as empty", source, missing)
    if others := int((~wanted[sample_rows]).sum()):
        logging.info("%s: skipping %d samples outside split '%s'", source, others, split)

    boxes = submission.boxes.replace(frame=sample_rows[submission.boxes.frame])
    order = np.argsort(boxes.frame, kind="stable")
    annotations = tables.annotations(folder) if request.with_truth else None
    scenes = []
    for name in names:
        start = np.searchsorted(keyframes["scene"], name, "left")
        stop = np.searchsorted(keyframes["scene"], name, "right")
        rows = slice(start, stop)
        detections = boxes[order[slice(*np.searchsorted(boxes.frame, [start, stop], sorter=order))]]
        scene = Scene(
            name=name,
            timestamps=keyframes["timestamp"][rows],
            tokens=keyframes["token"][rows].tolist(),
            ego=keyframes["ego"][rows],
            detections=detections.replace(frame=detections.frame - start),
            drive=str(keyframes["drive"][start]),
            detector=Path(source).name,
            sensor_pose=keyframes["sensor_pose"][rows],
            scans=[Path(request.dataroot, scan) for scan in keyframes["scan"][rows].tolist()],
        )
        scenes.append(_annotated(scene, annotations, int(start)) if annotations else scene)
    if request.with_truth and not any(scene.truth for scene in scenes):
        raise InputError(f"{folder}: these scenes have no annotations, as in the test split")
    return scenes


def _annotated(scene: Scene, annotations: tables.Columns, first_sample: int) -> Scene:
    """Adds the true boxes and the bicycle racks to a scene.

    Args:
        scene: The scene.
        annotations: The columns of `tables.annotations`, for the whole data set.
        first_sample: The row of the scene's first frame in `tables.keyframes`.

    Returns:
        The scene with `truth` and `racks`.
    """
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
    racks = Racks(boxes.frame[rack], poses, boxes.size[rack])
    return scene.replace(truth=boxes[~rack], racks=racks)


# Which scenes belong to a split.


def split_scenes(folder: Path, split: str) -> list[str]:
    """Lists the scenes of a nuScenes split.

    Args:
        folder: The folder of tables.
        split: An official split, a split in the folder's `splits.json`, or scene names joined by
            commas.

    Returns:
        The scenes' names.
    """
    if re.fullmatch(r"scene-\d+(,scene-\d+)*", split):
        return split.split(",")
    if split in _OFFICIAL:
        spans = [[int(end) for end in span.split("-")] for span in _OFFICIAL[split].split()]
        return sorted(f"scene-{n:04d}" for span in spans for n in range(span[0], span[-1] + 1))
    path = folder / "splits.json"
    custom = read_json(path, dict[str, list[str]], "a table of splits") if path.exists() else {}
    if split not in custom:
        known = ", ".join([*custom, *_OFFICIAL])
        raise InputError(f"{folder}: there is no split '{split}'; there are {known}")
    return custom[split]


# A 2-D detector's boxes, as COCO results, in the keyframes' images.


def _read_coco_results(path: str, row_of: dict[str | int, int], wanted: ndarray) -> list[ndarray]:
    """Reads and checks a 2-D detector's boxes, and keeps the road users in the wanted images.

    Args:
        path: A file of COCO results.
        row_of: The row in `tables.images` of each image's token.
        wanted: Whether each of those images belongs to a scene that is tracked, `[images]`.

    Returns:
        Four columns: each box's image row, COCO category, rectangle and score.
    """
    results = read_json(path, list[_CocoResult], "a list of COCO results")
    image = np.array([row_of.get(box.image_id, -1) for box in results], int)
    category = np.array([box.category_id for box in results], int)
    corner, size = np.array([box.bbox for box in results]).reshape(-1, 2, 2).swapaxes(0, 1)
    score = np.array([box.score for box in results])

    def place(row: int) -> str:
        return f"{path}: result {row}"

    check_rows(category < 1, place, "COCO's category_id counts from 1, for person")
    check_rows(~(size >= 0).all(1), place, "its bbox is not left, top, width and height")
    check_rows(~np.isfinite(corner + size).all(1), place, "its bbox is not finite")
    check_rows(~((score >= 0) & (score <= 1)), place, "its score is not between 0 and 1")
    unknown = np.flatnonzero(image < 0)
    if len(unknown):
        message = (
            f"{path}: {len(unknown)} of {len(results)} boxes, such as result {unknown[0]} in "
            f"'{results[unknown[0]].image_id}', are in no keyframe's image of these tables"
        )
        if len(unknown) == len(results):
            raise InputError(f"{message}; image_id must be the image's sample_data token")
        logging.warning("%s, and are left out", message)
    if results and np.max(corner + size) <= 2:
        raise InputError(f"{path}: every bbox lies within two pixels; give them in pixels")
    used = (image >= 0) & wanted[image]
    if others := int(((image >= 0) & ~used).sum()):
        logging.info("%s: skipping %d boxes of other scenes", path, others)
    if others := int((used & ~np.isin(category, list(COCO_CLASSES))).sum()):
        logging.info("%s: skipping %d boxes that are of no road user", path, others)
    used &= np.isin(category, list(COCO_CLASSES))
    return [column[used] for column in (image, category, np.hstack([corner, corner + size]), score)]


def with_images(folder: Path, scenes: Sequence[Scene], paths: Sequence[str]) -> list[Scene]:
    """Adds a 2-D detector's boxes to nuScenes scenes.

    If a camera or a class has no box at all, the detector is taken not to have searched it.

    Args:
        folder: The folder of tables.
        scenes: The scenes.
        paths: Files of COCO results, whose `image_id` is the image's sample_data token.

    Returns:
        The scenes with their `images`.
    """
    table = tables.images(folder)
    source = ", ".join(paths)
    if not len(table["token"]):
        raise InputError(f"{folder}: it has no cameras, so {source} cannot be used")
    wanted = np.isin(table["sample"], [token for scene in scenes for token in scene.tokens])
    row_of = {token: row for row, token in enumerate(table["token"].tolist())}
    parts = zip(*(_read_coco_results(path, row_of, wanted) for path in paths), strict=True)
    image, category, rectangle, score = map(np.concatenate, parts)
    if not len(image):
        raise InputError(f"{source}: it has no box in any image of the scenes that are tracked")
    searched = np.isin(table["channel"], table["channel"][image])
    if idle := sorted(set(table["channel"][wanted & ~searched])):
        logging.info("%s: it has no box for %s, so those count as absent", source, ", ".join(idle))
    category_ids, category = np.unique(category, return_inverse=True)
    classes = [COCO_CLASSES[number] for number in category_ids]
    order = np.argsort(image, kind="stable")

    def of_sample(token: str) -> Images:
        first, last = (np.searchsorted(table["sample"], token, side) for side in ("left", "right"))
        rows = order[slice(*np.searchsorted(image, [first, last], sorter=order))]
        cameras = table["projection"][first:last], table["size"][first:last]
        boxes = image[rows] - first, rectangle[rows], np.array(classes)[category[rows]], score[rows]
        return Images(*cameras, *boxes, classes).of_cameras(searched[first:last])

    return [scene.replace(images=list(map(of_sample, scene.tokens))) for scene in scenes]
