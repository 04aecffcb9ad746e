"""Holds the rules of each benchmark, and applies them to boxes before those are matched.

The rules filter boxes, average the scores of each track, and fill the gaps in tracks. KITTI also
counts some boxes as neither right nor wrong.
"""

import dataclasses
import logging
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from numpy import ndarray

from nebp_jax.data.geometry import area, close_pairs_between, project, shared_area, transform
from nebp_jax.data.kitti import dataset as kitti
from nebp_jax.data.nuscenes import CLASSES
from nebp_jax.data.scene import Boxes, Scene, Unscored, data_set_of
from nebp_jax.files import InputError

_LEAST_HEIGHT = 25
"""The height in pixels up to which KITTI does not count an unmatched box as false."""
_MOSTLY = 0.5
"""The share in a DontCare region above which KITTI does not count an unmatched box as false."""


@dataclasses.dataclass(frozen=True)
class Protocol:
    """The rules of an evaluation.

    Args:
        classes: The classes that are scored.
        ranges: For each class with a limited range, the distance from the ego vehicle from which
            its boxes do not count, in metres.
        match_distance: The distance on the ground within which a tracked box matches a true box,
            in metres.
        frame_seconds: The seconds between frames, by which the metrics TID and LGD are scaled.
        as_written: Whether to leave out the tracked boxes that a file of results would lack. On
            KITTI, those are the boxes that are mostly out of the camera's view.
    """

    classes: Sequence[str]
    ranges: Mapping[str, float] = dataclasses.field(default_factory=dict)
    match_distance: float = 2.0
    frame_seconds: float = 0.5
    as_written: bool = True


_SMALL = ("bicycle", "motorcycle", "pedestrian")
"""The classes that nuScenes scores up to 40 m from the ego vehicle, instead of 50 m."""
NUSCENES = Protocol(CLASSES, {name: 40 if name in _SMALL else 50 for name in CLASSES})
"""The rules of the nuScenes tracking benchmark."""
KITTI = Protocol(("car", "cyclist", "pedestrian"), frame_seconds=0.1)
"""The rules for AMOTA on KITTI. The benchmark's official metrics come from TrackEval instead."""


class Timeline(NamedTuple):
    """The boxes of several scenes, with frames and identities numbered through all of them.

    Args:
        truth: The true boxes.
        tracks: The tracked boxes.
        scene_of_frame: The number of the scene that each frame belongs to.
    """

    truth: Boxes
    tracks: Boxes
    scene_of_frame: Int[ndarray, " frames"]

    def of_class(self, name: str) -> "Timeline":
        """Returns a timeline of the same frames, with only the boxes of the class `name`."""
        truth, tracks = with_class(name, self.truth, self.tracks)
        return self._replace(truth=truth, tracks=tracks)


def with_class(name: str, *tables: Boxes) -> list[Boxes]:
    """Returns the boxes of the class `name` in each of `tables`, ignoring the case of labels."""
    return [boxes[boxes.has_label([name])] for boxes in tables]


def truth_of(scene: Scene) -> Boxes:
    """Returns the ground truth of `scene`, and raises an `InputError` if it has none."""
    if scene.truth is None:
        raise InputError(f"scene {scene.name}: it has no ground truth")
    return scene.truth


def protocol_of(scenes: Sequence[Scene], match_distance: float = 2.0) -> Protocol:
    """Returns the rules of evaluation for the data set that the scenes come from.

    Args:
        scenes: The scenes. Unless they are all from nuScenes or all from KITTI, they need `truth`.
        match_distance: The distance within which a tracked box matches a true box, in metres.

    Returns:
        The benchmark's rules for nuScenes or KITTI. For any other data, every class of the ground
        truth counts, at any range.
    """
    if official := {"nuscenes": NUSCENES, "kitti": KITTI}.get(data_set_of(scenes).format):
        return dataclasses.replace(official, match_distance=match_distance)
    if {scene.data_set.format for scene in scenes} & {"nuscenes", "kitti"}:
        logging.warning("scenes: they mix formats, so no benchmark's classes and ranges apply")
    names: dict[str, str] = {}
    for truth in map(truth_of, scenes):
        names = {label.casefold(): label for label in sorted(set(truth.label))} | names
    if not names:
        raise InputError("the ground truth holds no boxes")
    steps = np.concatenate([np.diff(scene.timestamps) for scene in scenes]) / 1e6
    seconds = float(np.median(steps)) if len(steps) else 0.5
    return Protocol(tuple(sorted(names.values())), {}, match_distance, seconds)


def timeline(
    scenes: Sequence[Scene], tracks: Sequence[Boxes], protocol: Protocol, fills_gaps: bool = True
) -> Timeline:
    """Selects the true and the tracked boxes that are scored, and joins those of all scenes.

    Args:
        scenes: The scenes, each with its `truth`.
        tracks: The tracked boxes of each scene.
        protocol: The rules of the evaluation.
        fills_gaps: Whether to prepare the boxes as the nuScenes devkit does for AMOTA. Each box
            then gets the mean score of its track, and the gaps in all paths are filled.

    Returns:
        The boxes of all classes that are scored.
    """
    truths, estimates = [], []
    for scene, boxes in zip(scenes, tracks, strict=True):
        truth = _visible(truth_of(scene), scene, protocol)
        if protocol.as_written and scene.data_set.format == "kitti":
            boxes = kitti.in_view(scene, boxes)
        boxes = _visible(boxes, scene, protocol)
        if fills_gaps:
            truth = _fill_gaps(truth, scene.timestamps)
            boxes = _fill_gaps(_with_mean_scores(boxes), scene.timestamps)
        truth, boxes = _scored(scene, truth, boxes, protocol.match_distance)
        truths.append(truth)
        estimates.append(boxes)
    lengths = [len(scene) for scene in scenes]
    scene_of_frame = np.repeat(np.arange(len(scenes)), lengths)
    return Timeline(end_to_end(truths, lengths), end_to_end(estimates, lengths), scene_of_frame)


def end_to_end(tables: Sequence[Boxes], lengths: Sequence[int]) -> Boxes:
    """Joins the `tables` of several scenes into one, as if the scenes followed each other.

    `lengths` has each scene's number of frames. Frames and identities are renumbered, so that no
    two scenes share any.
    """
    frames = identities = 0
    shifted = []
    for boxes, length in zip(tables, lengths, strict=True):
        unique, identity = np.unique(boxes.identity, return_inverse=True)
        shifted.append(boxes.replace(frame=boxes.frame + frames, identity=identity + identities))
        frames += length
        identities += len(unique)
    return Boxes.concatenate(shifted)


def _visible(boxes: Boxes, scene: Scene, protocol: Protocol) -> Boxes:
    """Returns the `boxes` of `scene` that pass the filters of `protocol`.

    It drops boxes of other classes, boxes without any sensor return, boxes beyond their class's
    range, and bicycles and motorcycles in a bicycle rack.
    """
    keep = boxes.has_label(protocol.classes) & (boxes.points != 0)
    if scene.ego is not None:
        distance = np.sqrt(((boxes.center - scene.ego[boxes.frame])[:, :2] ** 2).sum(1))
        for name, limit in protocol.ranges.items():
            keep &= (boxes.label != name) | (distance < limit)
    if scene.racks is not None and len(scene.racks.frame):
        cycles = np.flatnonzero(boxes.has_label(["bicycle", "motorcycle"]))
        for frame, pose, size in zip(*scene.racks, strict=True):
            rows = cycles[boxes.frame[cycles] == frame]
            local = transform(np.linalg.inv(pose), boxes.center[rows])
            keep[rows[(np.abs(local) <= size / 2).all(1)]] = False
    return boxes[keep]


def _with_mean_scores(boxes: Boxes) -> Boxes:
    """Returns `boxes` with each score replaced by the mean score of the box's track."""
    order = np.argsort(boxes.identity, kind="stable")
    _, starts, lengths = np.unique(boxes.identity[order], return_index=True, return_counts=True)
    score = np.empty(len(boxes))
    # Taking the tracks of one length at a time sums in the devkit's order, and so gives the same
    # last bit. That bit decides whether a box passes a threshold that equals its score.
    for length in np.unique(lengths):
        rows = order[starts[lengths == length, None] + np.arange(length)]
        score[rows] = boxes.score[rows].mean(1, keepdims=True)
    return boxes.replace(score=score)


def _fill_gaps(boxes: Boxes, timestamps: ndarray) -> Boxes:
    """Adds a box for each frame that a track skips, interpolated as the nuScenes devkit does.

    The devkit reverses the weights, so a box just after a gap's start lies near the gap's end. That
    is a mistake, but every published result has it. `timestamps` has the time of each frame.
    """
    _, first_row, track = np.unique(boxes.identity, return_index=True, return_inverse=True)
    order = np.argsort(first_row[track], kind="stable")
    left, right = order[:-1], order[1:]
    gap = np.where(track[left] == track[right], boxes.frame[right] - boxes.frame[left] - 1, 0)
    gap = np.maximum(gap, 0)
    before, after = boxes[np.repeat(left, gap)], boxes[np.repeat(right, gap)]
    frame = before.frame + 1 + np.arange(gap.sum()) - np.repeat(np.cumsum(gap) - gap, gap)
    end = timestamps[after.frame]
    weight = (end - timestamps[frame]) / (end - timestamps[before.frame])
    filled = after.replace(
        frame=frame,
        center=(1 - weight[:, None]) * before.center + weight[:, None] * after.center,
        score=(1 - weight) * before.score + weight * after.score,
    )
    return Boxes.concatenate([boxes, filled]).sorted_by_frame()


# KITTI counts some boxes as neither right nor wrong.


def _near(truth: Boxes, boxes: Boxes, distance: float) -> Bool[ndarray, " boxes"]:
    """Tells which `boxes` lie within `distance` of a box in `truth` of their frame and class."""
    i, j, _ = close_pairs_between(truth, boxes, distance)
    same = np.char.lower(boxes.label[j].astype(str)) == truth.label[i]
    return np.isin(np.arange(len(boxes)), j[same])


def _unlabelled(unscored: Unscored, boxes: Boxes) -> Bool[ndarray, " boxes"]:
    """Tells which `boxes` KITTI would not have labelled, given a scene's `unscored` regions.

    Those boxes are out of view, too small in the image, or mostly in a DontCare region.
    """
    excused = np.ones(len(boxes), bool)
    for frame in np.unique(boxes.frame):
        rows, regions = np.flatnonzero(boxes.frame == frame), unscored.regions[frame]
        views = project(regions, boxes[rows])
        covered = shared_area(views.rectangle, regions.rectangle).max(1, initial=0)
        small = views.rectangle[:, 3] - views.rectangle[:, 1] <= _LEAST_HEIGHT
        excused[rows[views.box]] = small | (covered > _MOSTLY * area(views.rectangle))
    return excused


def without_unscorable(scene: Scene, truth: Boxes, boxes: Boxes, distance: float) -> Boxes:
    """Drops the unmatched boxes in places where KITTI would not have labelled an object.

    Args:
        scene: The scene. If it is not from KITTI, no box is dropped.
        truth: Its true boxes.
        boxes: Its detections or its tracked boxes.
        distance: The distance from a true box within which a box is always kept, in metres.

    Returns:
        The other boxes.
    """
    if scene.unscored is None:
        return boxes
    kept = _near(truth, boxes, distance)
    kept[~kept] = ~_unlabelled(scene.unscored, boxes[~kept])
    return boxes[kept]


def _scored(scene: Scene, truth: Boxes, tracks: Boxes, distance: float) -> tuple[Boxes, Boxes]:
    """Returns the true boxes that must be found, and the tracked boxes that count.

    On KITTI, a tracker need not follow vans and sitting people. A tracked box that lies within
    `distance` of only such an object is not false either.
    """
    if scene.unscored is None:
        return truth, tracks
    needed = truth[~np.isin(truth.identity, scene.unscored.identities)]
    tracks = without_unscorable(scene, truth, tracks, distance)
    return needed, tracks[_near(needed, tracks, distance) | ~_near(truth, tracks, distance)]
