"""A 2-D detector's boxes, as COCO results, in the keyframes' images."""

import logging
from collections.abc import Sequence
from pathlib import Path

import msgspec
import numpy as np
from numpy import ndarray

from nebp_jax.data.images import COCO_CLASSES, Images
from nebp_jax.data.json_text import read_json
from nebp_jax.data.nuscenes import tables
from nebp_jax.data.scene import Scene
from nebp_jax.files import InputError


class _Result(msgspec.Struct, gc=False):
    image_id: str | int
    category_id: int
    bbox: tuple[float, float, float, float]
    score: float


def _read(path: str, row_of: dict[str | int, int], wanted: ndarray) -> list[ndarray]:
    """The image, category, rectangle and score of each box in a `wanted` image."""
    results = read_json(path, list[_Result], "a list of COCO results")
    image = np.array([row_of.get(own.image_id, -1) for own in results], int)
    category = np.array([own.category_id for own in results], int)
    corner, size = np.array([own.bbox for own in results]).reshape(-1, 2, 2).swapaxes(0, 1)
    score = np.array([own.score for own in results])
    faults = {
        "COCO's category_id counts from 1, for person": category < 1,
        "its bbox is not left, top, width and height": ~(size >= 0).all(1),
        "its bbox is not finite": ~np.isfinite(corner + size).all(1),
        "its score is not between 0 and 1": ~((score >= 0) & (score <= 1)),
    }
    for cause, rows in faults.items():
        if rows.any():
            raise InputError(f"{path}: result {rows.argmax()}: {cause}")
    if len(unknown := np.flatnonzero(image < 0)):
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
    """A camera, a scene or a class without any box is taken to be one that was not searched."""
    table, source = tables.images(folder), ", ".join(paths)
    if not len(table["token"]):
        raise InputError(f"{folder}: it has no cameras, so {source} cannot be used")
    wanted = np.isin(table["sample"], [token for scene in scenes for token in scene.tokens])
    row_of = {token: row for row, token in enumerate(table["token"].tolist())}
    parts = zip(*(_read(path, row_of, wanted) for path in paths), strict=True)
    image, category, rectangle, score = map(np.concatenate, parts)
    if not len(image):
        raise InputError(f"{source}: it has no box in any image of the scenes that are tracked")
    searched = np.isin(table["channel"], table["channel"][image])
    if idle := sorted(set(table["channel"][wanted & ~searched])):
        logging.info("%s: it has no box for %s, so those count as absent", source, ", ".join(idle))
    found, category = np.unique(category, return_inverse=True)
    classes = [COCO_CLASSES[number] for number in found]
    order = np.argsort(image, kind="stable")

    def of_sample(token: str) -> Images:
        first, last = (np.searchsorted(table["sample"], token, side) for side in ("left", "right"))
        own = order[slice(*np.searchsorted(image, [first, last], sorter=order))]
        cameras = table["projection"][first:last], table["size"][first:last]
        boxes = image[own] - first, rectangle[own], np.array(classes)[category[own]], score[own]
        return Images(*cameras, *boxes, classes).of_cameras(searched[first:last])

    return [scene.replace(images=list(map(of_sample, scene.tokens))) for scene in scenes]
