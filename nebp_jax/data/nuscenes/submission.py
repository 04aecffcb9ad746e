"""Reads and writes nuScenes's official submissions of detections and of tracks."""

import logging
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import msgspec
import numpy as np

from nebp_jax.data.conventions import normalize_detections
from nebp_jax.data.geometry import quaternion_yaw, yaw_quaternion
from nebp_jax.data.nuscenes import CLASSES, MAX_BOXES_PER_SAMPLE
from nebp_jax.data.scene import MAX_DETECTIONS_PER_FRAME, Boxes, Scene, check_boxes, check_rows
from nebp_jax.data.vectors import of_files
from nebp_jax.files import InputError, PathLike, read_json, safe_name, zipping_writer

Kind = Literal["detections", "tracks"]

_INPUTS = ("use_camera", "use_lidar", "use_radar", "use_map", "use_external")
_DEFAULT_META = dict.fromkeys(_INPUTS, False) | {"use_lidar": True}
_SAMPLES_AT_ONCE = 256
"""The number of samples that are decoded together, which bounds the memory for reading."""


class Submission(NamedTuple):
    """The content of a submission file.

    Args:
        path: The file, for messages.
        tokens: The token of each sample (frame), in the file's order.
        boxes: The boxes of all samples. Their `frame` is an index into `tokens`.
        meta: The file's `meta` entry, which says what data the method used.
    """

    path: PathLike
    tokens: list[str]
    boxes: Boxes
    meta: dict[str, Any]


class _File(msgspec.Struct):
    """The top level of a submission, with each sample's boxes left as undecoded JSON."""

    results: dict[str, msgspec.Raw]
    meta: dict[str, Any] | None = None


class _Box(msgspec.Struct, gc=False):
    """One box of a submission, with the fields of both detections and tracks. NaN is None."""

    translation: tuple[float | None, float | None, float | None]
    size: tuple[float | None, float | None, float | None]
    rotation: tuple[float | None, float | None, float | None, float | None]
    velocity: tuple[float | None, ...] | None = None
    num_pts: int = -1
    detection_name: str | None = None
    detection_score: float | None = None
    tracking_name: str | None = None
    tracking_score: float | None = None
    tracking_id: str | int | None = None


_decode_boxes = msgspec.json.Decoder(list[_Box], strict=False).decode


# Reading.


def read_submission(path: PathLike, kind: Kind, features: PathLike = "") -> Submission:
    """Reads and checks a submission file.

    Args:
        path: The JSON file, which may be gzipped.
        kind: Whether it must hold "detections" or "tracks".
        features: For detections, an optional folder of `<sample token>.npy` files, with a feature
            vector for each box of that sample.

    Returns:
        The submission. The scores of detections are converted to probabilities.
    """
    content = read_json(path, _File, f"a nuScenes submission of {kind}")
    samples = list(content.results.items())
    tokens = list(content.results)
    identities: dict[str | int | None, int] = {}
    parts = []
    for start in range(0, len(samples), _SAMPLES_AT_ONCE):
        part = _read_samples(path, kind, samples[start : start + _SAMPLES_AT_ONCE], identities)
        parts.append(part.replace(frame=part.frame + start))
    boxes = Boxes.concatenate(parts)

    def place(row: int) -> str:
        return f"{path}: sample {tokens[boxes.frame[row]]}, box {boxes.detection[row]}"

    if kind == "detections":
        boxes = normalize_detections(boxes, path, place)
    if kind == "detections" and features:
        if not Path(features).is_dir():
            raise InputError(f"{features}: expected a folder with a .npy file for each sample")
        paths = [Path(features, f"{safe_name(token)}.npy") for token in tokens]
        counts = np.bincount(boxes.frame, minlength=len(paths)).tolist()
        boxes = boxes.replace(features=of_files(paths, counts))
    return Submission(path, tokens, boxes, _DEFAULT_META | (content.meta or {}))


def _read_samples(
    path: PathLike, kind: Kind, samples: list[tuple[str, msgspec.Raw]], identities: dict[Any, int]
) -> Boxes:
    """Decodes and checks the boxes of some samples of a submission.

    Args:
        path: The file, for messages.
        kind: Whether the boxes must be "detections" or "tracks".
        samples: Each sample's token and undecoded JSON.
        identities: The number of each `tracking_id` seen so far. New ids are added to it.

    Returns:
        The boxes, whose `frame` is an index into `samples`.
    """
    limit = MAX_BOXES_PER_SAMPLE if kind == "tracks" else MAX_DETECTIONS_PER_FRAME
    rows: list[_Box] = []
    counts = []
    for token, text in samples:
        try:
            sample = _decode_boxes(text)
        except (msgspec.DecodeError, UnicodeError) as error:
            raise InputError(f"{path}: sample {token}: {error}") from None
        if len(sample) > limit:
            raise InputError(f"{path}: sample {token}: {len(sample)} {kind}; the limit is {limit}")
        rows += sample
        counts.append(len(sample))
    frame = np.repeat(np.arange(len(samples)), counts)
    row_in_sample = np.arange(len(frame)) - np.searchsorted(frame, frame)

    def place(row: int) -> str:
        return f"{path}: sample {samples[frame[row]][0]}, box {row_in_sample[row]}"

    are_tracks = kind == "tracks"
    names = [box.tracking_name if are_tracks else box.detection_name for box in rows]
    scores = [box.tracking_score if are_tracks else box.detection_score for box in rows]
    if None in names:
        row = names.index(None)
        if rows[row].detection_name or rows[row].tracking_name:
            other_kind = "detections" if are_tracks else "tracks"
            raise InputError(f"{path}: this file holds {other_kind}, but {kind} are expected here")
        raise InputError(f"{place(row)}: it has no class name")
    labels = {name: sys.intern(str(name).strip().lower()) for name in set(names)}
    size = np.array([box.size for box in rows], float).reshape(-1, 3)[:, [1, 0, 2]]
    rotation = np.array([box.rotation for box in rows], float).reshape(-1, 4)
    velocities = [box.velocity[:2] if box.velocity else (None, None) for box in rows]
    ids = [box.tracking_id for box in rows] if are_tracks else []
    check_rows(np.isnan(size).any(1), place, "its size is not a number")
    check_rows(~((rotation**2).sum(1) > 0), place, "its rotation is zero or not a number")
    check_rows([len(v) < 2 for v in velocities], place, "its velocity has one component")
    check_rows([name is None for name in ids], place, "it has no tracking_id")
    boxes = Boxes.of(
        np.array([box.translation for box in rows], float),
        frame=frame,
        label=[labels[name] for name in names],
        size=size,
        yaw=quaternion_yaw(rotation),
        velocity=np.array(velocities, float),
        score=np.array(scores, float),
        identity=[identities.setdefault(i, len(identities)) for i in ids] or -1,
        points=[box.num_pts for box in rows],
    )
    boxes = boxes.without_empty_sizes() if are_tracks else boxes.replace(detection=row_in_sample)
    check_boxes(boxes, place)
    return boxes


# Writing.


def _submittable(tracks: Boxes) -> Boxes:
    """Returns the `tracks` of the benchmark's classes, and of those the best 500 in each sample."""
    tracks = tracks[tracks.has_label(CLASSES)]
    order = np.lexsort((-tracks.score, tracks.frame))
    frame = tracks.frame[order]
    rank = np.arange(len(frame)) - np.searchsorted(frame, frame)
    if surplus := int((rank >= MAX_BOXES_PER_SAMPLE).sum()):
        logging.warning("left out the %d weakest boxes of samples with over 500", surplus)
    return tracks[np.sort(order[rank < MAX_BOXES_PER_SAMPLE])]


def _encode_samples(scene: Scene, boxes: Boxes, kind: Kind) -> bytes:
    """Encodes the `boxes` of one `scene` as JSON entries of a submission of that `kind`.

    Every sample gets an entry. The enclosing braces are left out, so that scenes can be joined.
    """
    boxes = _submittable(boxes) if kind == "tracks" else boxes
    prefix = "tracking" if kind == "tracks" else "detection"
    columns = {
        "sample_token": [scene.tokens[frame] for frame in boxes.frame.tolist()],
        "translation": boxes.center.round(4).tolist(),
        "size": boxes.size[:, [1, 0, 2]].round(4).clip(1e-4).tolist(),
        "rotation": yaw_quaternion(boxes.yaw).round(6).tolist(),
        "velocity": np.nan_to_num(boxes.velocity).round(4).tolist(),
        f"{prefix}_name": boxes.label.tolist(),
        f"{prefix}_score": boxes.score.round(6).tolist(),
    }
    if kind == "tracks":
        columns["tracking_id"] = [f"{scene.name}-{number}" for number in boxes.identity.tolist()]
    else:
        columns["attribute_name"] = [""] * len(boxes)
    box_type = msgspec.defstruct("Box", list(columns), gc=False)  # It is faster than a dict.
    results: dict[str, list[Any]] = {token: [] for token in scene.tokens}
    for box in map(box_type, *columns.values()):
        results[box.sample_token].append(box)  # type: ignore[attr-defined]
    return msgspec.json.encode(results)[1:-1]


def write_submission(
    path: PathLike,
    scenes: Sequence[Scene],
    tracks: Sequence[Boxes],
    meta: dict[str, Any] | None = None,
    kind: Kind = "tracks",
) -> None:
    """Writes a submission with an entry for every sample.

    Args:
        path: The output file, which is gzipped if its name ends in .gz.
        scenes: The nuScenes scenes.
        tracks: One table of boxes for each scene.
        meta: The submission's `meta` entry. The default declares only LiDAR. For tracks,
            `use_camera` is set if any scene has image detections.
        kind: Whether to write the boxes as "tracks" or as "detections".
    """
    meta = meta or _DEFAULT_META
    if kind == "tracks" and any(scene.images for scene in scenes):
        meta = meta | {"use_camera": True}
    with zipping_writer(path) as stream:
        stream.write(b'{"meta":%s,"results":{' % msgspec.json.encode(meta))
        for number, (scene, boxes) in enumerate(zip(scenes, tracks, strict=True)):
            stream.write((b"," if number else b"") + _encode_samples(scene, boxes, kind))
        stream.write(b"}}\n")
