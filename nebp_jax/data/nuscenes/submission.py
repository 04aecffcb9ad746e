"""Official detection and tracking submissions."""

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
from nebp_jax.data.scene import MAX_DETECTIONS_PER_FRAME, Boxes, Scene
from nebp_jax.data.vectors import of_files
from nebp_jax.files import InputError, PathLike, read_json, safe_name, zipping_writer

Kind = Literal["detections", "tracks"]

_INPUTS = ("use_camera", "use_lidar", "use_radar", "use_map", "use_external")
_DEFAULT_META = dict.fromkeys(_INPUTS, False) | {"use_lidar": True}
_SAMPLES_AT_ONCE = 256  # Bounds the Python objects that are alive while a file is read.


class Submission(NamedTuple):
    tokens: list[str]
    boxes: Boxes
    """`frame` is a place in `tokens`."""
    meta: dict[str, Any]


class _File(msgspec.Struct):
    results: dict[str, msgspec.Raw]
    meta: dict[str, Any] | None = None


class _Box(msgspec.Struct, gc=False):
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


class _WrittenBox(msgspec.Struct, gc=False):
    sample_token: str
    translation: list[float]
    size: list[float]
    rotation: list[float]
    velocity: list[float]


class _TrackedBox(_WrittenBox, gc=False):
    tracking_name: str
    tracking_score: float
    tracking_id: str


class _DetectedBox(_WrittenBox, gc=False):
    detection_name: str
    detection_score: float
    attribute_name: str = ""


_decode_boxes = msgspec.json.Decoder(list[_Box], strict=False).decode


# Reading.


def read_submission(path: PathLike, kind: Kind) -> Submission:
    content = read_json(path, _File, f"a nuScenes submission of {kind}")
    samples = list(content.results.items())
    identities: dict[str | int | None, int] = {}
    parts = []
    for start in range(0, len(samples), _SAMPLES_AT_ONCE):
        part = _read_samples(path, kind, samples[start : start + _SAMPLES_AT_ONCE], identities)
        parts.append(part.replace(frame=part.frame + start))
    boxes = Boxes.concatenate(parts)

    def place(row: int) -> str:
        return f"{path}: sample {samples[boxes.frame[row]][0]}, box {boxes.detection[row]}"

    if kind == "detections":
        boxes = normalize_detections(boxes, path, place)
    return Submission(list(content.results), boxes, {**_DEFAULT_META, **(content.meta or {})})


def _read_samples(
    path: PathLike, kind: Kind, samples: list[tuple[str, msgspec.Raw]], identities: dict[Any, int]
) -> Boxes:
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

    def refuse(row: int, cause: str) -> InputError:
        box = row - np.searchsorted(frame, frame[row])
        return InputError(f"{path}: sample {samples[frame[row]][0]}, box {box}: {cause}")

    if kind == "tracks":
        names, scores = [b.tracking_name for b in rows], [b.tracking_score for b in rows]
    else:
        names, scores = [b.detection_name for b in rows], [b.detection_score for b in rows]
    if None in names:
        row = names.index(None)
        if rows[row].detection_name or rows[row].tracking_name:
            found = "detections" if kind == "tracks" else "tracks"
            raise InputError(f"{path}: this file holds {found}, but {kind} are expected here")
        raise refuse(row, "it has no class name")
    labels = {name: sys.intern(str(name).strip().lower()) for name in set(names)}
    size = np.array([b.size for b in rows], float).reshape(-1, 3)[:, [1, 0, 2]]
    rotation = np.array([b.rotation for b in rows], float).reshape(-1, 4)
    velocities = [b.velocity[:2] if b.velocity else (None, None) for b in rows]
    ids = [b.tracking_id for b in rows] if kind == "tracks" else []
    for bad, cause in (
        (np.isnan(size).any(1), "its size is not a number"),
        (~((rotation**2).sum(1) > 0), "its rotation is zero or not a number"),
        ([len(v) < 2 for v in velocities], "its velocity has one component"),
        ([i is None for i in ids], "it has no tracking_id"),
    ):
        if np.any(bad):
            raise refuse(int(np.argmax(bad)), cause)
    boxes = Boxes.of(
        np.array([b.translation for b in rows], float),
        frame=frame,
        label=[labels[name] for name in names],
        size=size,
        yaw=quaternion_yaw(rotation),
        velocity=np.array(velocities, float),
        score=np.array(scores, float),
        identity=[identities.setdefault(i, len(identities)) for i in ids] or -1,
        points=[b.num_pts for b in rows],
    )
    if kind == "tracks":
        boxes = boxes.without_empty_sizes()
    else:
        boxes = boxes.replace(detection=np.arange(len(frame)) - np.searchsorted(frame, frame))
    if fault := boxes.first_fault():
        raise refuse(*fault)
    return boxes


def with_features(submission: Submission, folder: PathLike) -> Submission:
    """From `<sample token>.npy` in `folder`, with a row for each of that sample's boxes."""
    if not Path(folder).is_dir():
        raise InputError(f"{folder}: expected a folder with a .npy file for each sample")
    paths = [Path(folder, f"{safe_name(token)}.npy") for token in submission.tokens]
    features = of_files(paths, np.bincount(submission.boxes.frame, minlength=len(paths)).tolist())
    return submission._replace(boxes=submission.boxes.replace(features=features))


# Writing.


def submittable(tracks: Boxes) -> Boxes:
    """The tracks that a submission can hold: the benchmark's classes, and 500 a sample."""
    tracks = tracks[tracks.has_label(CLASSES)]
    order = np.lexsort((-tracks.score, tracks.frame))
    frame = tracks.frame[order]
    rank = np.arange(len(frame)) - np.searchsorted(frame, frame)
    if surplus := int((rank >= MAX_BOXES_PER_SAMPLE).sum()):
        logging.warning("left out the %d weakest boxes of samples with over 500", surplus)
    return tracks[np.sort(order[rank < MAX_BOXES_PER_SAMPLE])]


def _samples(scene: Scene, boxes: Boxes, kind: Kind) -> bytes:
    boxes = submittable(boxes) if kind == "tracks" else boxes
    columns = [
        [scene.tokens[frame] for frame in boxes.frame.tolist()],
        boxes.center.round(4).tolist(),
        boxes.size[:, [1, 0, 2]].round(4).clip(1e-4).tolist(),
        yaw_quaternion(boxes.yaw).round(6).tolist(),
        np.nan_to_num(boxes.velocity).round(4).tolist(),
        boxes.label.tolist(),
        boxes.score.round(6).tolist(),
    ]
    if kind == "tracks":
        columns.append([f"{scene.name}-{identity}" for identity in boxes.identity.tolist()])
    results: dict[str, list[_WrittenBox]] = {token: [] for token in scene.tokens}
    for box in map(_TrackedBox if kind == "tracks" else _DetectedBox, *columns):
        results[box.sample_token].append(box)
    return msgspec.json.encode(results)[1:-1]


def write_submission(
    path: PathLike,
    scenes: Sequence[Scene],
    tracks: Sequence[Boxes],
    meta: dict[str, Any] | None = None,
    kind: Kind = "tracks",
) -> None:
    """Writes a submission with an entry for every sample, gzipped if `path` ends in .gz.

    Tracks of scenes that have image detections are declared to use the cameras.
    """
    meta = meta or _DEFAULT_META
    if kind == "tracks" and any(scene.images for scene in scenes):
        meta = meta | {"use_camera": True}
    with zipping_writer(path) as stream:
        stream.write(b'{"meta":%s,"results":{' % msgspec.json.encode(meta))
        for number, (scene, boxes) in enumerate(zip(scenes, tracks, strict=True)):
            stream.write(b"," * (number > 0) + _samples(scene, boxes, kind))
        stream.write(b"}}\n")
