"""Evidence from a 2-D detector: what it found where a box would appear.

The interface of a source of shape data.

Shape data from raw LiDAR scans: the points in and around each detected box.
"""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray
from scipy.spatial import cKDTree

from nebp_jax.data.geometry import Views, area, overlaps, project, rotate, shared_area, transform
from nebp_jax.data.scene import Boxes, Images, Scene
from nebp_jax.files import InputError, note_input, refusing_os_errors
from nebp_jax.nn.features import CameraMatch

_SILHOUETTE = np.array([0.8, 0.8, 0.9])
"""Things do not fill the corners of their boxes."""
_STAND_INS = {"trailer": "truck", "van": "car", "cyclist": "bicycle"}
"""What a 2-D detector that lacks a class takes it for."""
_ELSEWHERE = 1.0
"""Metres."""
_LEAST_MATCH = 0.1
_NAMES = 2047
"""So many positive integers does float16 hold."""


def _as_in_images(labels: ndarray, classes: Sequence[str]) -> ndarray:
    """The 2-D detector's name for each of `labels`, or "" if it has none."""
    names = {}
    for label in set(labels):
        choices = str(label).lower(), _STAND_INS.get(str(label).lower())
        names[label] = next((name for name in choices if name in classes), "")
    return np.array([names[label] for label in labels], str)


def _views(images: Images, boxes: Boxes) -> Views:
    return project(images, boxes.replace(size=boxes.size * _SILHOUETTE))


def _best(values: Float[ndarray, "N M"]) -> Float[ndarray, " N"]:
    return values.max(1, initial=0)


def _height(rectangle: Float[ndarray, "N 4"]) -> Float[ndarray, " N"]:
    return np.maximum(rectangle[:, 3] - rectangle[:, 1], 1)


def camera_matches(
    images: Images, boxes: Boxes, detections: Boxes
) -> Float[ndarray, "boxes sighting"]:
    """A `CameraMatch` for each of `boxes`. The frame's `detections` may hide them or rival them."""
    names, views = _as_in_images(boxes.label, images.classes), _views(images, boxes)
    order = np.argsort(-views.share, kind="stable")
    chosen = order[np.unique(views.box[order], return_index=True)[1]]
    views = Views(*(column[chosen[names[views.box[chosen]] != ""]] for column in views))
    rivals = _views(images, detections)

    x, y = (boxes.center[views.box, n, None] - detections.center[rivals.box, n] for n in (0, 1))
    elsewhere = x**2 + y**2 > _ELSEWHERE**2
    elsewhere &= views.camera[:, None] == rivals.camera
    rival_scores = elsewhere * detections.score[rivals.box]
    covered = shared_area(views.rectangle, rivals.rectangle) / area(views.rectangle)[:, None]

    iou, same = overlaps(images, views), names[views.box, None] == images.label
    close = np.clip((iou - 0.2) / 0.5, 0, 1)
    # Column 0 stands for no match.
    match = np.column_stack([np.full(len(iou), _LEAST_MATCH), iou]).argmax(1)
    matched, claims = match > 0, np.pad(overlaps(images, rivals), ((0, 0), (1, 0)))[:, match].T
    match_height = np.append(1, _height(images.rectangle))[match]
    found = CameraMatch(
        in_view=views.share,
        apparent_size=np.log(_height(views.rectangle) / images.size[views.camera, 1]) / 4 + 0.5,
        hidden=_best(covered * rival_scores * (rivals.depth < views.depth[:, None])),
        own=_best(iou * images.score * same),
        other=_best(iou * images.score * ~same),
        own_close=_best(close * images.score * same),
        other_close=_best(close * images.score * ~same),
        overlap=matched * _best(iou),
        match_score=np.append(0, images.score)[match],
        same_class=np.append("", images.label)[match] == names[views.box],
        height_misfit=matched * np.abs(np.log(_height(views.rectangle) / match_height)),
        rival=_best(claims * rival_scores),
        lead=matched * (_best(iou) - _best(claims * elsewhere)),
        match=matched * (1 + match % _NAMES),
    )
    table = np.zeros((len(boxes), len(found)), np.float16)
    table[views.box] = np.column_stack(found)
    return table


def detections_at(scene: Scene, frame: int) -> Boxes:
    return scene.detections[slice(*np.searchsorted(scene.detections.frame, [frame, frame + 1]))]


class CameraSource:
    """Implements `Source` with `Scene.images`. A scene without any has no cameras."""

    shape = (len(CameraMatch._fields),)

    def check(self, scene: Scene) -> None:
        if scene.images is not None and len(scene.images) != len(scene):
            counts = f"{len(scene)} frames, but images for {len(scene.images)}"
            raise InputError(f"scene {scene.name}: it has {counts}")

    def read(self, scene: Scene, rows: Int[ndarray, " N"]) -> Float[ndarray, "N sighting"]:
        table, frames = np.zeros((len(rows), *self.shape), np.float16), scene.detections.frame[rows]
        for frame, images in enumerate(scene.images or ()):
            now = frames == frame
            table[now] = camera_matches(
                images, scene.detections[rows[now]], detections_at(scene, frame)
            )
        return table


class Source(Protocol):
    @property
    def shape(self) -> tuple[int, ...]:
        """Of the data of one detection."""

    def check(self, scene: Scene) -> None:
        """Quickly raises `InputError` if `read` could not serve the scene."""

    def read(self, scene: Scene, rows: Int[ndarray, " N"]) -> Float[ndarray, "N ..."]:
        """The float16 data of some of the scene's detections."""


@runtime_checkable
class MapSource(Protocol):
    """A source that can look anywhere, so objects get the data at their own estimates."""

    def read_at(self, scene: Scene, frame: int, centers: Float[ndarray, "N 3"]) -> ndarray: ...


Sources = Mapping[str, Source]


def check_scenes(sources: Sources, scenes: Sequence[Scene]) -> None:
    """Raises `InputError` unless each source can serve each scene."""
    for source in sources.values():
        for scene in scenes:
            source.check(scene)


def cell_size(sources: Sources) -> tuple[float, ...]:
    """Of the `bev` maps, along x and y, if their source tells."""
    return getattr(sources.get("bev"), "cell_size", ())


def origin_of_maps(sources: Sources) -> dict[str, Any]:
    """The kind of the `bev` maps, and which detector made them, as far as their source tells."""
    return getattr(sources.get("bev"), "origin", {})


def with_camera(sources: Sources) -> Sources:
    """Scenes carry their own images, so nobody has to name that source."""
    return {"camera": CameraSource(), **sources}


POINTS = 48
MARGIN = 0.5
"""Metres around a box whose points are kept too: they show whether the thing ends there."""
_POINT_BYTES = 20  # Five float32 values: x, y, z, intensity from 0 to 255, and ring.


def check_scan(path: Path) -> None:
    with refusing_os_errors(path, "the scan cannot be read"):
        size = os.path.getsize(path)
    if size % _POINT_BYTES or not size:
        raise InputError(f"{path}: the scan is cut short: {size} bytes are no whole points")


def read_scan(scene: Scene, frame: int) -> Float[ndarray, "points 4"]:
    """x, y and z in the fixed frame, and intensity from 0 to 1."""
    assert scene.scans is not None and scene.sensor_pose is not None
    check_scan(scene.scans[frame])
    note_input(scene.scans[frame])
    values = np.fromfile(scene.scans[frame], "<f4").reshape(-1, 5)[:, :4]
    values = values[np.isfinite(values).all(1)]
    return np.column_stack([transform(scene.sensor_pose[frame], values[:, :3]), values[:, 3] / 255])


def points_in_boxes(
    points: Float[ndarray, "points 3"], boxes: Boxes, margin: float = 0.0
) -> tuple[Int[ndarray, " N"], Int[ndarray, " N"], Float[ndarray, "N 3"]]:
    """Each box and point that lie together, sorted by box, and the point in the box's own axes."""
    half = np.nan_to_num(boxes.size, nan=1.0) / 2 + margin
    tree = cKDTree(points[:, :2], balanced_tree=False, compact_nodes=False)
    near = tree.query_ball_point(boxes.center[:, :2], np.hypot(half[:, 0], half[:, 1]))
    box = np.repeat(np.arange(len(boxes)), [len(found) for found in near])
    point = np.concatenate([[], *near]).astype(int)
    local = points[point] - boxes.center[box]
    local[:, :2] = rotate(local[:, :2], -np.nan_to_num(boxes.yaw)[box])
    inside = (np.abs(local) <= half[box]).all(1)
    return box[inside], point[inside], local[inside]


class LidarSource:
    """Up to `POINTS` evenly chosen points for each detection, from the scene's `.pcd.bin` files.

    A point is its place in half sizes of the box, its height and intensity, whether it is inside
    the box, and the log of how many points there were, which is zero for padding.
    """

    shape = (POINTS, 7)

    def check(self, scene: Scene) -> None:
        if scene.scans is None or scene.sensor_pose is None:
            raise InputError(f"scene {scene.name}: it has no LiDAR scans, which the model needs")
        for path in scene.scans:
            check_scan(path)

    def read(self, scene: Scene, rows: Int[ndarray, " N"]) -> Float[ndarray, "N points 7"]:
        data = np.zeros((len(rows), *self.shape), np.float16)
        boxes = scene.detections[rows]
        for frame in np.unique(boxes.frame):
            in_frame = boxes.frame == frame
            data[in_frame] = crop_points(read_scan(scene, frame), boxes[in_frame])
        return data


def crop_points(scan: Float[ndarray, "points 4"], boxes: Boxes) -> Float[ndarray, "boxes points 7"]:
    """Returns `lidar` data from x, y, z in the boxes' own frame and intensity from 0 to 1."""
    box, point, local = points_in_boxes(scan[:, :3], boxes, MARGIN)
    counts = np.bincount(box, minlength=len(boxes))
    relative = local / (np.nan_to_num(boxes.size, nan=1.0) / 2)[box]
    inside = (np.abs(relative) <= 1).all(1)
    amount = np.log1p(counts[box]) / 4
    height, intensity = local[:, 2], 4 * scan[point, 3]
    values = np.column_stack([relative.clip(-3, 3), height, intensity, inside, amount])
    slot = np.arange(POINTS)
    rank = slot * np.maximum(counts, POINTS)[:, None] // POINTS
    rows = np.where(slot < counts[:, None], (np.cumsum(counts) - counts)[:, None] + rank, -1)
    return np.pad(values, ((0, 1), (0, 0)))[rows]
