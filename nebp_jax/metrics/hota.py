"""Computes HOTA (Luiten et al., 2021), MOTA and IDF1 for boxes in images, as TrackEval does."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax.data.geometry import overlapping_pairs
from nebp_jax.data.scene import Boxes, Scene
from nebp_jax.metrics.matching import best_pairs
from nebp_jax.metrics.protocol import truth_of, with_class

_EPSILON = np.finfo(float).eps
"""The tolerance with which TrackEval compares an intersection over union (IoU) to a threshold."""
_ALPHAS = np.arange(0.05, 0.99, 0.05) - _EPSILON
"""The thresholds on the IoU over which HOTA is averaged."""
_HALF = 0.5 - _EPSILON
"""The least IoU of a match for MOTA, for IDF1, and with a distractor."""


@dataclasses.dataclass(frozen=True)
class VideoEvaluation:
    """The metrics of tracks in images, as `evaluate` returns them.

    The metrics are "HOTA", "DetA", "AssA", "MOTA" and "IDF1" in per cent, and the number of
    identity switches, "ids".

    Args:
        by_class: For each class, the value of each metric.
        overall: The value of each metric over all classes. The switches are summed, and the other
            metrics are averaged.
    """

    by_class: dict[str, dict[str, float]]
    overall: dict[str, float]


class _Pairs(NamedTuple):
    """The pairs of a true and a tracked box that overlap, sorted by frame.

    Args:
        i: The row of each pair's true box.
        j: The row of each pair's tracked box.
        iou: The intersection over union of each pair.
        frame: The frame of each pair.
    """

    i: Int[ndarray, " pairs"]
    j: Int[ndarray, " pairs"]
    iou: Float[ndarray, " pairs"]
    frame: Int[ndarray, " pairs"]

    @classmethod
    def of(cls, truth: Boxes, tracks: Boxes, least: float) -> "_Pairs":
        """Finds the true and tracked boxes that lie in the same frame and overlap.

        Args:
            truth: The true boxes of one scene.
            tracks: The tracked boxes of that scene.
            least: The least intersection over union of a pair.

        Returns:
            The pairs of all frames.
        """
        i, j, iou = overlapping_pairs(truth, tracks, least)
        return cls(i, j, iou, truth.frame[i])

    def best(self, merit: Float[ndarray, " pairs"]) -> Int[ndarray, " matches"]:
        """Returns the indices of the pairs in the one-to-one matching with the most `merit`."""
        return best_pairs(self.i, self.j, -merit, self.frame, 0.0)


def without_distractors(scene: Scene, boxes: Boxes) -> Boxes:
    """Drops the boxes that MOTChallenge would match to a distractor, and so would not score.

    Args:
        scene: The scene, whose labels include distractors such as reflections of people.
        boxes: Its detections or its tracked boxes.

    Returns:
        The other boxes.
    """
    if not scene.video.ignored or scene.truth is None:
        return boxes
    labelled = Boxes.concatenate([scene.truth, scene.video.ignored]).sorted_by_frame()
    pairs = _Pairs.of(labelled, boxes, _HALF)
    matches = pairs.best(pairs.iou)
    excused = pairs.j[matches][labelled.label[pairs.i[matches]] == "distractor"]
    return boxes[~np.isin(np.arange(len(boxes)), excused)]


def _hota(truth: Boxes, tracks: Boxes) -> Float[ndarray, "2 alphas"]:
    """Matches the `truth` and `tracks` of one scene as HOTA does.

    Returns:
        For each IoU threshold in `_ALPHAS`, the number of matches, and the sum of their association
            accuracies.
    """
    pairs = _Pairs.of(truth, tracks, 1e-12)
    i, j, iou, _ = pairs
    true_ids, track_ids = truth.identity[i], tracks.identity[j]
    couple = np.unique(true_ids * len(tracks) + track_ids, return_inverse=True)[1]
    lengths = np.bincount(truth.identity)[true_ids] + np.bincount(tracks.identity)[track_ids]

    def jaccard(shares: Float[ndarray, " pairs"]) -> Float[ndarray, " pairs"]:
        """Returns the Jaccard index over time of the true object and the track in each pair.

        Each pair of boxes counts towards their time together with its weight in `shares`.
        """
        together = np.bincount(couple, shares)[couple]
        return together / (lengths - together)

    alignment = jaccard(iou / (np.bincount(i, iou)[i] + np.bincount(j, iou)[j] - iou))
    matched = np.isin(np.arange(len(i)), pairs.best(alignment * iou))
    levels = [matched & (iou >= alpha) for alpha in _ALPHAS]
    return np.array([(hits.sum(), jaccard(hits) @ hits) for hits in levels]).T


def _clear_matches(truth: Boxes, tracks: Boxes) -> Iterator[bool]:
    """Matches the `truth` and `tracks` of one scene as CLEAR does, preferring last frame's pairs.

    Yields:
        For each match, whether it is an identity switch.
    """
    pairs = _Pairs.of(truth, tracks, _HALF)
    last_track: dict[int, int] = {}
    previous: set[tuple[int, int]] = set()
    frames = np.intersect1d(truth.frame, tracks.frame)
    for rows in map(slice, *(np.searchsorted(pairs.frame, frames, s) for s in ("left", "right"))):
        now = _Pairs(*(column[rows] for column in pairs))
        identities = truth.identity[now.i].tolist(), tracks.identity[now.j].tolist()
        couples = list(zip(*identities, strict=True))
        merit = 1000 * np.array([couple in previous for couple in couples]) + now.iou
        previous = {couples[n] for n in now.best(merit)}
        for true_id, track_id in previous:
            yield last_track.get(true_id, track_id) != track_id
            last_track[true_id] = track_id


def _identified(truth: Boxes, tracks: Boxes) -> int:
    """Returns IDF1's true positives: the most boxes that match if each object has one track."""
    i, j, _, _ = _Pairs.of(truth, tracks, _HALF)
    couples = np.column_stack([truth.identity[i], tracks.identity[j]])
    couples, counts = np.unique(couples, return_counts=True, axis=0)
    return counts[best_pairs(couples[:, 0], couples[:, 1], -counts, 0 * counts, 0.0)].sum()


def _numbered(boxes: Boxes) -> Boxes:
    """Returns `boxes` sorted by frame, with their identities renumbered from 0."""
    identity = np.unique(boxes.identity, return_inverse=True)[1]
    return boxes.replace(identity=identity).sorted_by_frame()


def _metrics(tables: Sequence[Sequence[Boxes]], whole: bool) -> dict[str, float]:
    """Returns the metrics of one class, given its true and its tracked boxes in each scene.

    It computes HOTA, DetA and AssA. With `whole` it adds MOTA, IDF1 and the identity switches.
    """
    tables = [(_numbered(truth), _numbered(tracks)) for truth, tracks in tables]
    true, tracked = (sum(map(len, side)) for side in zip(*tables, strict=True))
    matches, associated = np.sum([_hota(*pair) for pair in tables], 0)
    det_a = matches / np.maximum(true + tracked - matches, 1)
    ass_a = associated / np.maximum(matches, 1)
    shares = {"HOTA": np.sqrt(det_a * ass_a).mean(), "DetA": det_a.mean(), "AssA": ass_a.mean()}
    if not whole:
        return {name: 100 * float(share) for name, share in shares.items()}
    switches = [switch for pair in tables for switch in _clear_matches(*pair)]
    shares["MOTA"] = (2 * len(switches) - tracked - sum(switches)) / max(true, 1)
    shares["IDF1"] = 2 * sum(_identified(*pair) for pair in tables) / max(true + tracked, 1)
    return {name: 100 * float(share) for name, share in shares.items()} | {"ids": sum(switches)}


def by_class(
    scenes: Sequence[Scene], tracks: Sequence[Boxes], classes: Sequence[str], whole: bool = True
) -> dict[str, dict[str, float]]:
    """Scores tracks in images, for each class over all scenes together.

    Args:
        scenes: The scenes, each with its `truth`.
        tracks: The tracked boxes of each scene. All count, whatever their scores.
        classes: The classes to score.
        whole: Whether to add MOTA, IDF1 and the switches, which take most of the time.

    Returns:
        For each class, the metrics that `VideoEvaluation` lists.
    """
    tracked = zip(scenes, tracks, strict=True)
    tables = [(truth_of(scene), without_distractors(scene, boxes)) for scene, boxes in tracked]
    return {name: _metrics([with_class(name, *pair) for pair in tables], whole) for name in classes}
