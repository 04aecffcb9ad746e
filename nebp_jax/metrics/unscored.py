"""Boxes that a benchmark counts as neither right nor wrong."""

import numpy as np
from jaxtyping import Bool
from numpy import ndarray

from nebp_jax.data.geometry import close_pairs_between
from nebp_jax.data.projection import area, project, shared_area
from nebp_jax.data.scene import Boxes, Scene, Unscored

_LEAST_HEIGHT = 25
"""Pixels."""
_MOSTLY = 0.5


def _near(truth: Boxes, boxes: Boxes, distance: float) -> Bool[ndarray, " boxes"]:
    i, j, _ = close_pairs_between(truth, boxes, distance)
    same = np.char.lower(boxes.label[j].astype(str)) == truth.label[i]
    return np.isin(np.arange(len(boxes)), j[same])


def _unlabelled(unscored: Unscored, boxes: Boxes) -> Bool[ndarray, " boxes"]:
    """Out of view, too small in the image, or mostly in a region that nobody labelled."""
    excused = np.ones(len(boxes), bool)
    for frame in np.unique(boxes.frame):
        rows, regions = np.flatnonzero(boxes.frame == frame), unscored.regions[frame]
        views = project(regions, boxes[rows])
        covered = shared_area(views.rectangle, regions.rectangle).max(1, initial=0)
        small = views.rectangle[:, 3] - views.rectangle[:, 1] <= _LEAST_HEIGHT
        excused[rows[views.box]] = small | (covered > _MOSTLY * area(views.rectangle))
    return excused


def judgeable(scene: Scene, truth: Boxes, boxes: Boxes, distance: float) -> Boxes:
    """Without the boxes that match nothing in a place where nothing would have been labelled."""
    if scene.unscored is None:
        return boxes
    kept = _near(truth, boxes, distance)
    kept[~kept] = ~_unlabelled(scene.unscored, boxes[~kept])
    return boxes[kept]


def scored(scene: Scene, truth: Boxes, tracks: Boxes, distance: float) -> tuple[Boxes, Boxes]:
    """The truth that must be found, and the tracked boxes that count."""
    if scene.unscored is None:
        return truth, tracks
    needed = truth[~np.isin(truth.identity, scene.unscored.identities)]
    tracks = judgeable(scene, truth, tracks, distance)
    return needed, tracks[_near(needed, tracks, distance) | ~_near(truth, tracks, distance)]
