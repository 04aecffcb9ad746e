"""Learns what similarity means, from links within tracks against pairs of different objects.

Training has the links from the truth, and adapting from the tracker.
"""

import dataclasses
import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray
from scipy.spatial import KDTree

from nebp_jax.data.scene import Scene, label_indices
from nebp_jax.extensions.appearance import STALE, TEMPLATE_GAIN, VECTOR
from nebp_jax.files import InputError
from nebp_jax.method.model import Model
from nebp_jax.method.vectors import WILD, VectorTotals, Whitening, centred, is_absent
from nebp_jax.metrics.matching import match_frames

_DIRECTIONS, _RIDGE = 128, 0.3
_MOST = 20_000
"""Vectors."""
_RETURNS = 0.02
_RECALL, _RECALL_SCANS = 30, (60, 1000)
"""Seconds; and its bounds, which hold where time has another unit."""


class Tracked(NamedTuple):
    """The detections of one scene."""

    scene: Scene
    track: Int[ndarray, " detections"]
    """-1 where it is not sure."""


def by_truth(scene: Scene, distance: float) -> Tracked:
    assert scene.truth is not None
    track, truth, boxes = np.full(len(scene.detections), -1), scene.truth, scene.detections
    for name in set(truth.label):
        true, rows = truth[truth.has_label([name])], np.flatnonzero(boxes.has_label([name]))
        i, j = match_frames(true, boxes[rows], distance)
        track[rows[j]] = true.identity[i]
    return Tracked(scene, track)


class _Sample(NamedTuple):
    """Sorted by track and time."""

    vectors: Float[ndarray, "N length"]
    track: Int[ndarray, " N"]
    time: Float[ndarray, " N"]
    stream: Int[ndarray, " N"]
    """Of a scene and class."""
    place: Float[ndarray, "N 2"]


def _sample(model: Model, standard: Whitening, tracked: Sequence[Tracked]) -> _Sample:
    """Gathers the centred vectors of all detections that have both a vector and a track."""
    parts, tracks = [], 0
    for number, (scene, track) in enumerate(tracked):
        boxes = scene.detections
        vectors = centred(standard, np.asarray(boxes.features), boxes.frame, VectorTotals())[0]
        rows = np.flatnonzero((track >= 0) & vectors.any(1))
        time = (scene.timestamps[boxes.frame] - scene.timestamps[0]) / 1e6
        rows = rows[np.lexsort((time[rows], track[rows]))]
        leader = model.leaders[label_indices(boxes.label, model.classes)]
        stream = number * len(model.classes) + leader
        names = tracks + np.unique(track[rows], return_inverse=True)[1]
        parts.append((vectors[rows], names, time[rows], stream[rows], boxes.center[rows, :2]))
        tracks = names.max(initial=tracks - 1) + 1
    return _Sample(*map(np.concatenate, zip(*parts, strict=True)))


def _with_directions(standard: Whitening, sample: _Sample, period: float) -> Whitening:
    """Those in which vectors of one track differ most, a period apart."""
    later = _later(sample, period)
    steps = (sample.vectors[later] - sample.vectors)[later >= 0]
    scatter = steps.T @ steps / (np.square(steps).sum() / steps.shape[1] + 1e-12)
    variances, directions = (own[..., -_DIRECTIONS:] for own in np.linalg.eigh(scatter))
    shrinking = 1 - np.sqrt((variances[0].clip(0) + _RIDGE) / (variances.clip(0) + _RIDGE))
    return standard._replace(directions=np.float32(directions), shrinking=np.float32(shrinking))


def _later(sample: _Sample, gap: float) -> Int[ndarray, " N"]:
    """For each row, the first of its track that is about so much later; or -1."""
    keys = sample.track * 2 * (sample.time.max(initial=0) + gap) + sample.time
    rows = np.searchsorted(keys, keys + 0.9 * gap)
    return np.where(np.append(sample.track, -1)[rows] == sample.track, rows, -1)


def _unit(vectors: Float[ndarray, "N length"]) -> Float[ndarray, "N length"]:
    return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-12)


def _cosines(sample: _Sample, period: float, gap: float) -> tuple[ndarray, ndarray]:
    """Returns each template's cosine with its object's vector after a `gap`, and with a rival's.

    The rival is the nearest other object. Rivals share their background, so they look more alike
    than any two objects do.
    """
    templates, hits = sample.vectors.copy(), 1
    for row in range(1, len(templates)):
        hits = 1 + hits * (sample.track[row] == sample.track[row - 1])
        periods = np.clip((sample.time[row] - sample.time[row - 1]) / period, 0, 1)
        gain = max(1 / hits, TEMPLATE_GAIN * periods)
        templates[row] += (1 - gain) * (templates[row - 1] - templates[row])
    templates, vectors = _unit(templates), _unit(sample.vectors)
    later = _later(sample, gap)
    ours, later = np.flatnonzero(later >= 0), later[later >= 0]
    rival = _nearest_others(sample)[later]
    same = np.einsum("nd,nd->n", templates[ours], vectors[later])
    return same, np.einsum("nd,nd->n", templates[ours], vectors[rival])[rival >= 0]


def _nearest_others(sample: _Sample) -> Int[ndarray, " N"]:
    """For each row, that of the nearest other object at its time; or -1."""
    if len(sample.track) < 2:
        return np.full(len(sample.track), -1)
    scan = np.unique(np.column_stack([sample.stream, sample.time]), return_inverse=True, axis=0)[1]
    places = np.column_stack([sample.place, (4 * np.ptp(sample.place) + 1) * scan.ravel()])
    rows = KDTree(places).query(places, 2)[1][:, 1]
    return np.where((scan[rows] == scan) & (sample.track[rows] != sample.track), rows, -1).ravel()


def _likeness(same: ndarray, other: ndarray) -> Float[ndarray, "4"]:
    """Fits `log_likeness` as the ratio of two normal densities, until their tails take over."""
    if min(len(same), len(other)) < 10:
        return np.zeros(4)
    gap, variance = same.mean() - other.mean(), (same.var() + other.var()) / 2 + 1e-6
    error_of_gap = np.sqrt(same.var() / len(same) + other.var() / len(other))
    if gap < 5 * error_of_gap or gap**2 < variance / 4:
        return np.zeros(4)
    even = (same.mean() + other.mean()) / 2
    least = ((same < other.mean()).sum() + 1) / (len(same) + 1)
    most = (len(other) + 1) / ((other > same.mean()).sum() + 0.01)
    return np.array([gap / variance, even, np.log(least), np.log(most)])


def _spaced(tracked: Sequence[Tracked]) -> list[Tracked]:
    """Whole scenes, or the starts of long ones, with few enough vectors to hold."""
    own = [(s, t) for s, t in tracked if s.detections.features is not None and s.detections]
    if not own:
        raise InputError(
            "features: 'vector' needs one for each detection; give --detection_features"
        )
    own = own[:: -(-sum(min(len(t), _MOST) for _, t in own) // (2 * _MOST))]
    return [Tracked(s.replace(detections=s.detections[:_MOST]), t[:_MOST]) for s, t in own]


def _plain_standard(tracked: Sequence[Tracked]) -> Whitening:
    sizes = {scene.detections.features.shape[1] for scene, _ in tracked}
    if len(sizes) > 1:
        raise InputError(f"features: some vectors have {min(sizes)} values, and some {max(sizes)}")
    vectors = np.vstack([np.asarray(scene.detections.features, float) for scene, _ in tracked])
    vectors = vectors[~is_absent(vectors)]
    if len(vectors):
        far = np.linalg.norm(vectors - np.median(vectors, 0), axis=1)
        vectors = vectors[far <= WILD * np.quantile(far, 0.9, method="lower")]
    mean = vectors.sum(0) / max(len(vectors), 1)
    spread = np.sqrt(np.square(vectors - mean).sum() / max(vectors.size, 1))
    return Whitening(mean, np.array(spread or 1.0), np.zeros((len(mean), 0)), np.zeros(0))


def with_similarity(model: Model, tracked: Sequence[Tracked]) -> Model:
    """`model` with the source `vector`. A standard that its networks have learned by is kept."""
    tracked = _spaced(tracked)
    intervals = np.concatenate([np.diff(own.scene.timestamps) for own in tracked]) / 1e6
    interval = float(np.median(intervals)) if len(intervals) else 1.0
    period, kept = float(model.parameters.period.max()) or interval, model.standard is not None
    standard = model.standard or _plain_standard(tracked)
    sample, cosines = _sample(model, standard, tracked), []
    for half in (sample.track % 2 == 0, sample.track % 2 == 1):
        # Each half is whitened by the other, or even random vectors would seem alike.
        others = _Sample(*(column[~half] for column in sample))
        own = standard if kept else _with_directions(standard, others, period)
        whitened = sample._replace(vectors=own.whitened(sample.vectors))
        for gap in (interval, STALE * period):
            same = _cosines(_Sample(*(column[half] for column in whitened)), period, gap)[0]
            cosines.append((same, _cosines(whitened, period, gap)[1]))
    fresh, stale = (_likeness(*map(np.append, *cosines[n::2])) for n in range(2))
    if not stale.any() and len(np.append(cosines[1][0], cosines[3][0])) < 10:
        stale = fresh
    standard = standard if kept else _with_directions(standard, sample, period)
    sensors = (*((n, s) for n, s in model.sensors if n != VECTOR), (VECTOR, standard.mean.shape))
    recall = np.clip(_RECALL / interval, *_RECALL_SCANS) * interval / period * stale.any()
    model = dataclasses.replace(model, standard=standard, sensors=sensors)
    return model.with_parameters(likeness=[fresh, stale], returns=_RETURNS, recall=recall)


def report_if_useless(model: Model) -> None:
    if model.standard is not None and not model.parameters.likeness.any():
        logging.warning("features: they do not tell objects apart, so association does without")
