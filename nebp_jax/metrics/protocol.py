"""The rules of a benchmark, and what they do to boxes before any is counted.

Boxes are filtered, scores are averaged and gaps are filled. Some boxes then count as neither right
nor wrong.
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
"""Pixels. KITTI does not score a false box that is no higher in the image."""
_MOSTLY = 0.5
"""Nor does it score one with more than this share in a region that nobody labelled."""


@dataclasses.dataclass(frozen=True)
class Protocol:
    """The rules of an evaluation."""

    classes: Sequence[str]
    ranges: Mapping[str, float] = dataclasses.field(default_factory=dict)
    """Boxes at least this far from the ego vehicle do not count."""
    match_distance: float = 2.0
    frame_seconds: float = 0.5
    as_written: bool = True
    """Leave out the tracked boxes that a file of results would lack."""


_SMALL = ("bicycle", "motorcycle", "pedestrian")
NUSCENES = Protocol(CLASSES, {name: 40 if name in _SMALL else 50 for name in CLASSES})
KITTI = Protocol(("car", "cyclist", "pedestrian"), frame_seconds=0.1)
"""Our own figures on KITTI. The benchmark's are TrackEval's."""


class Timeline(NamedTuple):
    """Scenes laid end to end, so that frames and identities are unique."""

    truth: Boxes
    tracks: Boxes
    scene_of_frame: Int[ndarray, " frames"]

    def of_class(self, name: str) -> "Timeline":
        """Returns the boxes of one class, over the same frames."""
        truth, tracks = (boxes[boxes.has_label([name])] for boxes in (self.truth, self.tracks))
        return self._replace(truth=truth, tracks=tracks)


def truth_of(scene: Scene) -> Boxes:
    """Returns the true boxes of a scene, and refuses a scene that has none."""
    if scene.truth is None:
        raise InputError(f"scene {scene.name}: it has no ground truth")
    return scene.truth


def protocol_of(scenes: Sequence[Scene], match_distance: float = 2.0) -> Protocol:
    """Returns the protocol of the scenes' data set.

    In one's own data, every class of the truth counts at any range.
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
    """Returns the true and the tracked boxes that `protocol` scores, for all scenes together.

    With `fills_gaps`, they are prepared as the devkit does for AMOTA: each track gets its mean
    score, and the gaps in true and tracked paths are filled.
    """
    truths, estimates = [], []
    for scene, boxes in zip(scenes, tracks, strict=True):
        truth = truth_of(scene)
        if protocol.as_written and scene.data_set.format == "kitti":
            boxes = kitti.in_view(scene, boxes)
        truth, boxes = _visible(truth, scene, protocol), _visible(boxes, scene, protocol)
        if fills_gaps:
            truth = _fill_gaps(truth, scene.timestamps)
            boxes = _fill_gaps(_with_mean_scores(boxes), scene.timestamps)
        truth, boxes = scored(scene, truth, boxes, protocol.match_distance)
        truths.append(truth)
        estimates.append(boxes)
    lengths = [len(scene) for scene in scenes]
    scene_of_frame = np.repeat(np.arange(len(scenes)), lengths)
    return Timeline(_joined(truths, lengths), _joined(estimates, lengths), scene_of_frame)


def _joined(tables: list[Boxes], lengths: list[int]) -> Boxes:
    frames = identities = 0
    shifted = []
    for boxes, length in zip(tables, lengths, strict=True):
        unique, identity = np.unique(boxes.identity, return_inverse=True)
        shifted.append(boxes.replace(frame=boxes.frame + frames, identity=identity + identities))
        frames, identities = frames + length, identities + len(unique)
    return Boxes.concatenate(shifted)


def _visible(boxes: Boxes, scene: Scene, protocol: Protocol) -> Boxes:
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
    order = np.argsort(boxes.identity, kind="stable")
    _, starts, lengths = np.unique(boxes.identity[order], return_index=True, return_counts=True)
    score = np.empty(len(boxes))
    # Tracks of one length at a time: this sums in the devkit's order, and so to the same last
    # bit, which decides whether a box passes a threshold that equals its score.
    for length in np.unique(lengths):
        rows = order[starts[lengths == length, None] + np.arange(length)]
        score[rows] = boxes.score[rows].mean(1, keepdims=True)
    return boxes.replace(score=score)


def _fill_gaps(boxes: Boxes, timestamps: ndarray) -> Boxes:
    """Interpolates each track's missing frames as the devkit does: with reversed weights.

    A filled box just after a gap's start lies near the gap's end. That is a mistake of the
    devkit, but every published figure has it.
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


# Boxes that a benchmark counts as neither right nor wrong.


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


def without_unscorable(scene: Scene, truth: Boxes, boxes: Boxes, distance: float) -> Boxes:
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
    tracks = without_unscorable(scene, truth, tracks, distance)
    return needed, tracks[_near(needed, tracks, distance) | ~_near(truth, tracks, distance)]
