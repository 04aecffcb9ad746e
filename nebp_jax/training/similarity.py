"""Learns how much the similarity of two feature vectors says about their being of one object.

It compares vectors within tracks against vectors of different objects. Training takes the tracks
from the ground truth, and adapting takes them from the tracker.
"""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray
from scipy.spatial import KDTree

from nebp_jax.bp.trees import concatenate, take
from nebp_jax.data.scene import Scene, label_indices
from nebp_jax.extensions.appearance import STALE, TEMPLATE_GAIN, VECTOR
from nebp_jax.files import InputError
from nebp_jax.method.model import Model
from nebp_jax.method.vectors import MAX_VECTOR_LENGTH, VectorTotals, Whitening, centred, is_absent
from nebp_jax.metrics.matching import match_frames

_DIRECTIONS = 128
"""The most directions in which whitening shrinks the vectors."""
_RIDGE = 0.3
"""A variance that is added in every direction, relative to the mean, to temper the whitening."""
_MOST = 20_000
"""The most vectors that are used of one scene. All scenes together give about twice as many."""
_RETURNS = 0.02
"""The prior odds that a new object is one particular lost object."""
_RECALL = 30
"""The seconds for which a lost object is remembered by its mean feature vector."""
_RECALL_SCANS = 60, 1000
"""The fewest and most scans for which a lost object is remembered, whatever the time unit."""


class Tracked(NamedTuple):
    """A scene whose detections have been assigned to tracks.

    Args:
        scene: The scene.
        track: The track of each detection, or -1 where that is not known.
    """

    scene: Scene
    track: Int[ndarray, " detections"]


def by_truth(scene: Scene, distance: float) -> Tracked:
    """Assigns the detections of a labelled scene to its true tracks.

    Args:
        scene: A scene with ground truth.
        distance: The farthest that a detection may be from its true box, in metres.

    Returns:
        The scene, and the identity of each detection's true track.
    """
    assert scene.truth is not None
    truth, boxes = scene.truth, scene.detections
    track = np.full(len(boxes), -1)
    for name in set(truth.label):
        true, rows = truth[truth.has_label([name])], np.flatnonzero(boxes.has_label([name]))
        i, j = match_frames(true, boxes[rows], distance)
        track[rows[j]] = true.identity[i]
    return Tracked(scene, track)


class _Sample(NamedTuple):
    """The detections that have both a feature vector and a track, sorted by track and time.

    Args:
        vectors: The centred feature vectors.
        track: The number of each detection's track, unique over all scenes.
        time: The seconds since the start of its scene.
        stream: A number for its scene and class.
        place: Its position.
    """

    vectors: Float[ndarray, "N length"]
    track: Int[ndarray, " N"]
    time: Float[ndarray, " N"]
    stream: Int[ndarray, " N"]
    place: Float[ndarray, "N 2"]


def _sample(model: Model, standard: Whitening, tracked: Sequence[Tracked]) -> _Sample:
    """Gathers the detections of `tracked` that have both a feature vector and a track.

    The vectors are centred with the whitening transform `standard`.
    """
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
        place = boxes.center[rows, :2]
        parts.append(_Sample(vectors[rows], names, time[rows], stream[rows], place))
        tracks = names.max(initial=tracks - 1) + 1
    return concatenate(parts)


def _with_directions(standard: Whitening, sample: _Sample, period: float) -> Whitening:
    """Adds to the whitening `standard` the directions in which an object's feature vector varies.

    Whitening shrinks those directions, so that the vectors of one object become more alike. They
    are estimated from how the vectors of each track in `sample` change over `period` seconds.
    """
    later = _later(sample, period)
    steps = (sample.vectors[later] - sample.vectors)[later >= 0]
    scatter = steps.T @ steps / (np.square(steps).sum() / steps.shape[1] + 1e-12)
    variances, directions = (array[..., -_DIRECTIONS:] for array in np.linalg.eigh(scatter))
    shrinking = 1 - np.sqrt((variances[0].clip(0) + _RIDGE) / (variances.clip(0) + _RIDGE))
    return standard._replace(directions=np.float32(directions), shrinking=np.float32(shrinking))


def _later(sample: _Sample, gap: float) -> Int[ndarray, " N"]:
    """Finds for each detection in `sample` the row of its track about `gap` seconds later.

    The result is -1 where the track has no detection so late.
    """
    keys = sample.track * 2 * (sample.time.max(initial=0) + gap) + sample.time
    rows = np.searchsorted(keys, keys + 0.9 * gap)
    return np.where(np.append(sample.track, -1)[rows] == sample.track, rows, -1)


def _unit(vectors: Float[ndarray, "N length"]) -> Float[ndarray, "N length"]:
    """Scales each of `vectors` to a length of 1."""
    return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-12)


def _cosines(sample: _Sample, period: float, gap: float) -> tuple[ndarray, ndarray]:
    """Returns the cosine similarities of feature vectors of the same object, and of neighbours.

    The running mean of each track's vectors is compared with two vectors from `gap` seconds later:
    that of the same object, and that of the nearest other object. Neighbours share their
    background, so they look more alike than two random objects do. The gain of the running mean is
    per `period`, in seconds.
    """
    templates, hits = sample.vectors.copy(), 1
    for row in range(1, len(templates)):
        hits = 1 + hits * (sample.track[row] == sample.track[row - 1])  # A new track restarts it.
        periods = np.clip((sample.time[row] - sample.time[row - 1]) / period, 0, 1)
        gain = max(1 / hits, TEMPLATE_GAIN * periods)
        templates[row] += (1 - gain) * (templates[row - 1] - templates[row])
    templates, vectors = _unit(templates), _unit(sample.vectors)
    later = _later(sample, gap)
    templates, later = templates[later >= 0], later[later >= 0]
    rival = _nearest_others(sample)[later]
    same = np.einsum("nd,nd->n", templates, vectors[later])
    return same, np.einsum("nd,nd->n", templates, vectors[rival])[rival >= 0]


def _nearest_others(sample: _Sample) -> Int[ndarray, " N"]:
    """Finds for each row of `sample` the row of the nearest other object in its scan, or -1."""
    if len(sample.track) < 2:
        return np.full(len(sample.track), -1)
    scan = np.unique(np.column_stack([sample.stream, sample.time]), return_inverse=True, axis=0)[1]
    # A third coordinate keeps different scans farther apart than any two objects are.
    places = np.column_stack([sample.place, (4 * np.ptp(sample.place) + 1) * scan.ravel()])
    rows = KDTree(places).query(places, 2)[1][:, 1]
    return np.where((scan[rows] == scan) & (sample.track[rows] != sample.track), rows, -1).ravel()


def _likeness(same: ndarray, other: ndarray) -> Float[ndarray, "4"]:
    """Fits the function that turns the cosine of two feature vectors into a log likelihood ratio.

    `same` holds cosines within one object, and `other` cosines between objects. Each is modelled as
    normal. Returns a row of the parameter `likeness`: the slope, the cosine at which the ratio is
    even, and the least and the greatest log ratio. It is all zeros if the cosines are too few or do
    not tell objects apart.
    """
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
    """Picks evenly spaced scenes, and cuts long ones, to limit the number of feature vectors."""
    usable = [(s, t) for s, t in tracked if s.detections.features is not None and s.detections]
    if not usable:
        remedy = "give --detection_features"
        raise InputError(f"features: 'vector' needs one for each detection; {remedy}")
    stride = -(-sum(min(len(track), _MOST) for _, track in usable) // (2 * _MOST))
    picked = usable[::stride]
    return [Tracked(s.replace(detections=s.detections[:_MOST]), t[:_MOST]) for s, t in picked]


def _plain_standard(tracked: Sequence[Tracked]) -> Whitening:
    """Returns a whitening that only centres and scales the feature vectors in `tracked`.

    Missing vectors and gross outliers are left out of the mean and the spread.
    """
    sizes = {scene.detections.features.shape[1] for scene, _ in tracked}
    if len(sizes) > 1:
        raise InputError(f"features: some vectors have {min(sizes)} values, and some {max(sizes)}")
    vectors = np.vstack([np.asarray(scene.detections.features, float) for scene, _ in tracked])
    vectors = vectors[~is_absent(vectors)]
    if len(vectors):
        far = np.linalg.norm(vectors - np.median(vectors, 0), axis=1)
        vectors = vectors[far <= MAX_VECTOR_LENGTH * np.quantile(far, 0.9, method="lower")]
    mean = vectors.sum(0) / max(len(vectors), 1)
    spread = np.sqrt(np.square(vectors - mean).sum() / max(vectors.size, 1))
    return Whitening(mean, np.array(spread or 1.0), np.zeros((len(mean), 0)), np.zeros(0))


def with_similarity(model: Model, tracked: Sequence[Tracked]) -> Model:
    """Fits how a model whitens feature vectors, and how it weighs their cosines in association.

    Args:
        model: The model. If it has a whitening already, that stays, since its networks may have
            learned with it.
        tracked: Scenes whose detections have feature vectors and tracks.

    Returns:
        The model with feature vectors as an input. Its parameter `likeness` weighs their cosines,
        and `returns` and `recall` govern how lost objects are recognised again.

    Raises:
        InputError: The detections have no vectors, or vectors of different lengths.
    """
    tracked = _spaced(tracked)
    intervals = np.concatenate([np.diff(scene.timestamps) for scene, _ in tracked]) / 1e6
    interval = float(np.median(intervals)) if len(intervals) else 1.0
    period = float(model.parameters.period.max()) or interval
    standard = model.standard or _plain_standard(tracked)
    sample = _sample(model, standard, tracked)

    def whitening_by(rows: _Sample) -> Whitening:
        return model.standard or _with_directions(standard, rows, period)

    fresh_cosines: list[tuple[ndarray, ndarray]] = []
    stale_cosines: list[tuple[ndarray, ndarray]] = []
    for half in (sample.track % 2 == 0, sample.track % 2 == 1):
        # Each half of the tracks is whitened by the other, or even random vectors would seem alike.
        vectors = whitening_by(take(sample, ~half)).whitened(sample.vectors)
        whitened = sample._replace(vectors=vectors)
        for gap, cosines in ((interval, fresh_cosines), (STALE * period, stale_cosines)):
            same, _ = _cosines(take(whitened, half), period, gap)
            cosines.append((same, _cosines(whitened, period, gap)[1]))
    fresh = _likeness(*concatenate(fresh_cosines))
    same, other = concatenate(stale_cosines)
    stale = _likeness(same, other) if len(same) >= 10 else fresh
    sensors = (*((n, s) for n, s in model.sensors if n != VECTOR), (VECTOR, standard.mean.shape))
    recall = np.clip(_RECALL / interval, *_RECALL_SCANS) * interval / period * stale.any()
    model = model.replace(standard=whitening_by(sample), sensors=sensors)
    return model.with_parameters(likeness=[fresh, stale], returns=_RETURNS, recall=recall)


def report_if_useless(model: Model) -> None:
    """Logs a warning if a model takes feature vectors that do not tell objects apart.

    Args:
        model: The model, after `with_similarity`.
    """
    if model.standard is not None and not model.parameters.likeness.any():
        logging.warning("features: they do not tell objects apart, so association does without")
