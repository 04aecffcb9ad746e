"""Evidence from a 2-D detector: what it found where a box would appear."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax.data.geometry import Views, area, overlaps, project, shared_area
from nebp_jax.data.images import Images
from nebp_jax.data.scene import Boxes, Scene
from nebp_jax.files import InputError
from nebp_jax.nn.sightings import Sighting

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


def sightings(images: Images, boxes: Boxes, detections: Boxes) -> Float[ndarray, "boxes sighting"]:
    """A `Sighting` for each of `boxes`. The frame's `detections` may hide them or rival them."""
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
    found = Sighting(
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

    shape = (len(Sighting._fields),)

    def check(self, scene: Scene) -> None:
        if scene.images is not None and len(scene.images) != len(scene):
            counts = f"{len(scene)} frames, but images for {len(scene.images)}"
            raise InputError(f"scene {scene.name}: it has {counts}")

    def read(self, scene: Scene, rows: Int[ndarray, " N"]) -> Float[ndarray, "N sighting"]:
        table, frames = np.zeros((len(rows), *self.shape), np.float16), scene.detections.frame[rows]
        for frame, images in enumerate(scene.images or ()):
            now = frames == frame
            table[now] = sightings(images, scene.detections[rows[now]], detections_at(scene, frame))
        return table
