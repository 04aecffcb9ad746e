"""HOTA (Luiten et al., 2021), MOTA and IDF1 of boxes in images, equal to TrackEval's."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax.data.geometry import overlapping_pairs
from nebp_jax.data.scene import Boxes, Scene
from nebp_jax.metrics.matching import best_pairs
from nebp_jax.metrics.protocol import truth_of

_EPSILON = np.finfo(float).eps
_ALPHAS = np.arange(0.05, 0.99, 0.05) - _EPSILON
_HALF = 0.5 - _EPSILON


@dataclasses.dataclass(frozen=True)
class VideoEvaluation:
    """The figures of boxes in images: for each class, and for all together."""

    by_class: dict[str, dict[str, float]]
    overall: dict[str, float]


class _Pairs(NamedTuple):
    """Of a true and a tracked box that overlap, sorted by frame."""

    i: Int[ndarray, " pairs"]
    j: Int[ndarray, " pairs"]
    iou: Float[ndarray, " pairs"]
    frame: Int[ndarray, " pairs"]

    @classmethod
    def of(cls, truth: Boxes, tracks: Boxes, least: float) -> "_Pairs":
        i, j, iou = overlapping_pairs(truth, tracks, least)
        return cls(i, j, iou, truth.frame[i])

    def best(self, merit: Float[ndarray, " pairs"]) -> Int[ndarray, " matches"]:
        return best_pairs(self.i, self.j, -merit, self.frame, 0.0)


def without_distractors(scene: Scene, boxes: Boxes) -> Boxes:
    """Without those that the benchmark matches to a distractor."""
    if not scene.video.ignored or scene.truth is None:
        return boxes
    labelled = Boxes.concatenate([scene.truth, scene.video.ignored]).sorted_by_frame()
    pairs = _Pairs.of(labelled, boxes, _HALF)
    matches = pairs.best(pairs.iou)
    excused = pairs.j[matches][labelled.label[pairs.i[matches]] == "distractor"]
    return boxes[~np.isin(np.arange(len(boxes)), excused)]


def _hota(truth: Boxes, tracks: Boxes) -> Float[ndarray, "2 alphas"]:
    """The number of matches at each least IoU, and the sum of their association accuracies."""
    i, j, iou, _ = pairs = _Pairs.of(truth, tracks, 1e-12)
    ours, theirs = truth.identity[i], tracks.identity[j]
    couple = np.unique(ours * len(tracks) + theirs, return_inverse=True)[1]
    lengths = np.bincount(truth.identity)[ours] + np.bincount(tracks.identity)[theirs]

    def jaccard(shares: Float[ndarray, " pairs"]) -> Float[ndarray, " pairs"]:
        together = np.bincount(couple, shares)[couple]
        return together / (lengths - together)

    alignment = jaccard(iou / (np.bincount(i, iou)[i] + np.bincount(j, iou)[j] - iou))
    matched = np.isin(np.arange(len(i)), pairs.best(alignment * iou))
    levels = [matched & (iou >= alpha) for alpha in _ALPHAS]
    return np.array([(hits.sum(), jaccard(hits) @ hits) for hits in levels]).T


def _clear_matches(truth: Boxes, tracks: Boxes) -> Iterator[bool]:
    """For each match, whether it is a switch. A pair of the previous frame comes first."""
    pairs, last, previous = _Pairs.of(truth, tracks, _HALF), dict[int, int](), set[tuple]()
    frames = np.intersect1d(truth.frame, tracks.frame)
    for rows in map(slice, *(np.searchsorted(pairs.frame, frames, s) for s in ("left", "right"))):
        now = _Pairs(*(column[rows] for column in pairs))
        names = truth.identity[now.i].tolist(), tracks.identity[now.j].tolist()
        couples = list(zip(*names, strict=True))
        merit = 1000 * np.array([couple in previous for couple in couples]) + now.iou
        previous = {couples[n] for n in now.best(merit)}
        for ours, theirs in previous:
            yield last.get(ours, theirs) != theirs
            last[ours] = theirs


def _identified(truth: Boxes, tracks: Boxes) -> int:
    """The most boxes that one track for each object can get right."""
    i, j, _, _ = _Pairs.of(truth, tracks, _HALF)
    couples = np.column_stack([truth.identity[i], tracks.identity[j]])
    couples, counts = np.unique(couples, return_counts=True, axis=0)
    return counts[best_pairs(couples[:, 0], couples[:, 1], -counts, 0 * counts, 0.0)].sum()


def _numbered(boxes: Boxes) -> Boxes:
    identity = np.unique(boxes.identity, return_inverse=True)[1]
    return boxes.replace(identity=identity).sorted_by_frame()


def figures(tables: Sequence[tuple[Boxes, Boxes]], whole: bool = True) -> dict[str, float]:
    """Scores one class's truth and tracks in each scene. All but `ids` are in per cent.

    HOTA and its parts come at a fraction of the cost of the `whole`.
    """
    tables = [(_numbered(truth), _numbered(tracks)) for truth, tracks in tables]
    true, tracked = (sum(map(len, side)) for side in zip(*tables, strict=True))
    found, associated = np.sum([_hota(*pair) for pair in tables], 0)
    det, ass = found / np.maximum(true + tracked - found, 1), associated / np.maximum(found, 1)
    shares = {"HOTA": np.sqrt(det * ass).mean(), "DetA": det.mean(), "AssA": ass.mean()}
    if not whole:
        return {name: 100 * float(share) for name, share in shares.items()}
    switches = [switch for pair in tables for switch in _clear_matches(*pair)]
    shares["MOTA"] = (2 * len(switches) - tracked - sum(switches)) / max(true, 1)
    shares["IDF1"] = 2 * sum(_identified(*pair) for pair in tables) / max(true + tracked, 1)
    return {name: 100 * float(share) for name, share in shares.items()} | {"ids": sum(switches)}


def by_class(
    scenes: Sequence[Scene], tracks: Sequence[Boxes], classes: Sequence[str], whole: bool = True
) -> dict[str, dict[str, float]]:
    """Returns the `figures` of each class, over all scenes together."""
    given = zip(scenes, tracks, strict=True)
    tables = [(truth_of(scene), without_distractors(scene, boxes)) for scene, boxes in given]
    return {
        name: figures([(a[a.has_label([name])], b[b.has_label([name])]) for a, b in tables], whole)
        for name in classes
    }
