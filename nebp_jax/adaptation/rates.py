"""Estimates the map of scores, the rates, and the thresholds for confident boxes.

This is a part of the maximisation step, in three sections.

- `Sensor.score_map` brings a detector's scores to the scale that the model knows. It is an offset
  and a slope, which are applied to the logit of each score.
- The rates of detection, clutter and births are counted in the associations of one class.
- The thresholds for confident boxes come from how the tracks of the last pass turned out.

A *solid* track is one that is almost surely a real object; see `tracking/links.py: is_solid`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray
from scipy.special import expit, logit

from nebp_jax.adaptation.sample import SCANS_A_SECOND, Coverage
from nebp_jax.bp.trees import take
from nebp_jax.extensions import counts
from nebp_jax.method.model import Model
from nebp_jax.runtime.step import Trajectories
from nebp_jax.tracking import links as linking
from nebp_jax.tracking.links import LASTING, Links, is_solid, score_levels
from nebp_jax.training.validation import area_under_roc, confident_above

# The map of scores.

ScoreMap = Float[ndarray, "2"]
"""The offset and the slope that are applied to the logit of each score."""
_IDENTITY_MAP = np.array([0.0, 1.0])
"""The score map that changes nothing."""
_USUAL_RANGE = logit([0.1, 0.85])
"""The usual range of a detector's scores, as logits."""
_TOLERANCE = np.array([0.4, 0.5])
"""By how many logits the typical false and true scores vary among the scenes of one detector."""
_VIDEO_TOLERANCE = 2
"""The logits by which the level of true scores varies among videos with one detector."""
_SQUEEZE = 0.6
"""Scores that lie further apart than in training are squeezed only by this power of the ratio.

They may be stretched, but they may also come from a better detector.
"""
_SHARPENING = 0.35
"""If a sensor scans k times as often as in training, its score logits grow by k to this power."""
_MOST_SPEEDUP = 5
"""A sensor that is more than this many times faster than in training gets no sharper scores."""


def map_by_quantiles(logits: Float[ndarray, " N"]) -> ScoreMap:
    """Finds the offset and slope that spread these score `logits` over scores of 0.1 to 0.85.

    The mapped scores are the same however the logits were shifted or stretched. If all logits are
    equal, offset and slope are zero, which gives every detection the score 0.5.
    """
    for shares in ((0.02, 0.9), (0, 1)) if len(logits) else ():
        low, high = np.quantile(logits, shares)
        if high - low > 1e-6:
            slope = np.ptp(_USUAL_RANGE) / (high - low)
            return np.array([_USUAL_RANGE[1] - slope * high, slope])
    return np.zeros(2)


def map_by_levels(links: Links, expected: Float[ndarray, "2"]) -> ScoreMap | None:
    """Finds the score map that brings false and true detections to their scores in training.

    A score map is an offset and a slope that are applied to the logit of each detection score.
    Unassociated detections are taken as false, and those of solid tracks as true. A solid track is
    one with at least six detections and few misses.

    Args:
        links: The associations of one sensor, for the classes that the model was trained on.
        expected: The typical logits of false and of true detections in training, `[2]`.

    Returns:
        The map. It is the identity if the scores lie near enough to those of training. It is None
        if training has recorded no levels, or if there is no solid track.
    """
    solid = is_solid(links)
    if not expected.any() or not solid.any():
        return None
    low, high = score_levels(links)
    if np.ptp(links.logit) < 1e-6:  # All scores are equal. Without clutter, they count as the best.
        least = expected[1] if np.isnan(low) else expected.mean()
        return np.array([np.clip(high, least, expected[1]), 0])
    uncertainty = np.array([0, 4 / len(set(links.track[solid])) ** 0.5])
    are_too_weak = high < expected.mean()  # However few objects show it, none would be confident.
    if not (are_too_weak or (np.abs([low, high] - expected) > _TOLERANCE + uncertainty).any()):
        return _IDENTITY_MAP
    if links.logit.min() > expected[0] and abs(high - expected[1]) < _TOLERANCE[1]:
        return _IDENTITY_MAP  # The weakest detections were only left out of the file.
    weak = np.quantile(links.logit[solid], 0.05)
    if np.isnan(low):  # Without clutter, the weakest objects are as real as the others.
        low = min(weak, high - np.ptp(expected) / 2)
        expected = np.array([expected.mean(), expected[1]])
    low = min(low, weak, high - 1e-3)
    slope = np.ptp(expected) / (high - low)
    slope = max(slope, slope**_SQUEEZE)
    return np.array([expected[0] - slope * low, slope])


def map_in_images(links: Links, expected: Float[ndarray, "2"]) -> ScoreMap | None:
    """Finds the score map that raises true detections in a video to near their training scores.

    A score map is an offset and a slope that are applied to the logit of each detection score. The
    detections of solid tracks are taken as true. A solid track is one with at least six detections
    and few misses.

    Clutter says nothing about the scale there, since users cut their files off at any score.

    Args:
        links: The associations of one sensor.
        expected: The typical logits of false and of true detections in training, `[2]`.

    Returns:
        A map that only raises scores, or None if training has recorded no levels or there is no
        solid track.
    """
    _, high = score_levels(links, in_images=True)
    if not expected.any() or np.isnan(high):
        return None
    return np.array([max(0, expected[1] - _VIDEO_TOLERANCE - high), 1])


def sharpened(score_map: ScoreMap, speedup: float) -> ScoreMap:
    """Steepens `score_map` for a sensor that scans `speedup` times as often as that of training.

    Such a sensor repeats its false alarms, so a track that lasts proves less, and scores must count
    for more. Scores that are on the scale of training already stay as they are. A score map is an
    offset and a slope that are applied to the logit of each detection score.
    """
    if (score_map == _IDENTITY_MAP).all():
        return score_map
    return score_map * np.clip(speedup, 1, _MOST_SPEEDUP) ** _SHARPENING


def are_scores_useless(links: Links) -> bool:
    """Tells whether detection scores fail to tell real objects from clutter.

    It compares the detections in `links` that belong to long tracks with few misses against those
    that joined no track.
    """
    solid, clutter = is_solid(links), links.track < 0
    if min(solid.sum(), clutter.sum()) < 20:
        return False
    return area_under_roc(links.logit[solid | clutter], solid[solid | clutter]) < 0.6


def mapped(links: Links, score_map: ScoreMap) -> Float[ndarray, " N"]:
    """Returns the scores in `links` after applying `score_map`'s offset and slope to the logits."""
    return expit(score_map[0] + score_map[1] * links.logit)


# The rates of detection, clutter and births.


def presence(
    links: Links, scores: Float[ndarray, " N"], period: float, interval: float, in_seconds: bool
) -> dict[str, Any]:
    """Estimates the probability of detection and the rates of occlusion from the tracks' misses.

    Args:
        links: The associations of one class and sensor, sorted by track and time.
        scores: The mapped score of each detection, `[N]`.
        period: The model's `period`, which is the unit of time of its rates.
        interval: The time between that sensor's scans.
        in_seconds: Whether time is known to be in seconds, as it is for a trained class.

    Returns:
        The parameters `seen_detection`, `hiding`, `hidden_detection` and `hidden_survival`.
    """
    misses = counts.misses_after(*take((links.track, links.scans_left, scores), links.track >= 0))
    seconds_a_period = period if in_seconds else 1 / SCANS_A_SECOND
    return counts.presence(misses, seconds_a_period, interval / period if period else 1)


def score_support(links: Links) -> Float[ndarray, " N"]:
    """Rates from 0 to 1 how far the scores of each detection's track suggest a real object.

    There is a value for each row of the association table `links`. A false alarm that stays in
    place makes a track too, but that track scores as clutter does. The result is 1 throughout if
    the scores do not tell tracks from clutter.
    """
    unassociated = links.logit[links.track < 0]
    if len(unassociated) < 20 or not links.real.any():
        return np.ones(len(links.row))
    _, track = np.unique(links.track, return_inverse=True)
    track_logit = (np.bincount(track, links.logit) / np.bincount(track))[track]
    low, high = np.median(unassociated), np.quantile(track_logit[links.track >= 0], 0.9)
    if high - low <= 1.5 * unassociated.std() + 1e-6:
        return np.ones(len(links.row))
    return expit(12 * ((track_logit - low) / (high - low) - 0.5))


def clutter(links: Links, scores: Float[ndarray, " N"], exposure: float) -> dict[str, Any]:
    """Estimates the density of false alarms, and how well scores tell them from true detections.

    Args:
        links: The associations of one class and sensor.
        scores: The mapped score of each detection, `[N]`.
        exposure: The area that the sensor has covered, times its number of scans.

    Returns:
        The parameters `clutter_density`, which is the paper's μ_FA f_FA, and `score_ratio`.
    """
    real = links.real * score_support(links)
    values = counts.clutter(scores, real, exposure)
    # A false alarm that comes again and again is evidence only once.
    _, track, lengths = np.unique(links.track, return_inverse=True, return_counts=True)
    repeats = (links.real - real) @ np.log(lengths[track]) / (len(real) - real.sum() + 1)
    return values | {"score_ratio": values["score_ratio"] - [repeats, 0]}


def births(links: Links) -> float:
    """Estimates how many objects were born in the scenes of the association table `links`.

    A birth within three scans of either end of a scene cannot be seen, so the count is scaled up.
    """
    first = take(links, np.unique(links.track, return_index=True)[1])
    shows = np.minimum(first.scan, first.scans_left) >= LASTING
    scans = (first.scan + first.scans_left + 1)[shows]
    return float(first.real[shows] @ (scans / (scans - 2 * LASTING)))


# The thresholds for confident boxes.

_NEVER = 2.0
"""The threshold of a class in which no box was worth reporting. No score of plain BP is higher."""
_SHORT_TRACK = 5
"""A box of a false track costs one right box for every this many detections of a usual track."""
_SURE = 0.99
"""A track whose probability of existence never exceeds this is taken to be false."""


def _rightness(
    paths: Trajectories, detections: Int[ndarray, " N"], real: Float[ndarray, " N"], has_sweep: bool
) -> Float[ndarray, " boxes"]:
    """Estimates for each tracked box of a scene how likely it is right, without ground truth.

    A box gets a negative value if its track's existence never exceeds 0.99, since such a track also
    adds a false identity. That cost is higher in dense clutter. It is also higher where tracks are
    long, because a long track loses little by being reported a scan later.

    Args:
        paths: The reported boxes.
        detections: The numbers of the scene's detections that became measurements, `[N]`.
        real: The probability that each of those detections is of a real object, `[N]`.
        has_sweep: Whether each object reports at its own times, as on AIS. Some objects then have
            few detections however long the other tracks are, so the length of tracks does not raise
            the cost.

    Returns:
        The mean of `real` over the detections of each box's track, or 0 after its last detection.
    """
    hit = paths.detection >= 0
    track = paths.identity[hit]
    count = detections.max(initial=0) + 1  # A track bears the number of its first detection.
    last_scan = np.full(count, -1)
    np.maximum.at(last_scan, track, paths.scan[hit])
    sums = np.bincount(track, np.bincount(detections, real, count)[paths.detection[hit]], count)
    mean = sums / np.bincount(track, minlength=count).clip(1)
    is_sure = np.bincount(track, paths.estimates.existence[hit] > _SURE, count) * mean > 0
    usual_length = 0 if has_sweep else real.sum() / (is_sure.sum() + 1)
    cost = max(1, usual_length / _SHORT_TRACK) * (1 + 3 * (1 - real).sum() / (real.sum() + 1))
    right = np.where(is_sure, mean, -cost)[paths.identity]
    return np.where(paths.scan <= last_scan[paths.identity], right, np.minimum(right, 0))


def _chance_of_no_clutter(links: Links, scans: float, extent: Float[ndarray, "2"]) -> float:
    """Returns the probability that no false alarm lies as near a track as its detections do.

    Where that is low, clutter alone is enough to make tracks. `links` are those of one class and
    sensor, which has made that many `scans` of a rectangle with the sides `extent`.
    """
    if not len(offsets := linking.residuals(links).offset):
        return 1.0
    radius = 2 * np.median(np.linalg.norm(offsets, axis=1))
    density = (1 - links.real).sum() / scans / np.maximum(extent, 2 * radius + 1e-15).prod()
    return float(np.exp(-density * np.pi * radius**2))


def _has_mostly_single_detections(by_piece: Sequence[Trajectories], label: int) -> bool:
    """Tells whether most confident tracks of class `label` consist of a single detection.

    `by_piece` holds the tracked boxes of each excerpt of the recordings. A box is confident if its
    track score gives it about an even chance, or more, of being real.
    """
    hits = []
    for paths in by_piece:
        confident = paths.identity[paths.estimates.confident & (paths.estimates.label == label)]
        hits += np.bincount(paths.identity, paths.detection >= 0)[np.unique(confident)].tolist()
    return linking.are_mostly_single(np.array(hits))


def with_confidence(
    model: Model, known: int, by_piece: Sequence[Trajectories], links: Links, coverage: Coverage
) -> Model:
    """Sets for each new class the track score above which a box counts as probably real.

    The threshold is estimated from the tracks of the last pass of expectation-maximisation. Boxes
    above it are called confident.

    A trained class keeps its threshold, since its scores have been mapped to the scale of training.
    But if most of its confident tracks had a single detection, it gets the higher of its trained
    and its estimated threshold.

    Args:
        model: The model after the last pass.
        known: How many of its first classes were trained.
        by_piece: The boxes that the last pass reported for each excerpt of the recordings.
        links: The associations of the last pass.
        coverage: What each sensor has covered in that pass.

    Returns:
        The model with the new `confident_above`.
    """
    real = np.zeros(len(links.real))
    for label, sensor in set(zip(links.label.tolist(), links.profile.tolist(), strict=True)):
        rows = (links.label == label) & (links.profile == sensor)
        seen = take(links, rows)
        no_clutter = _chance_of_no_clutter(seen, coverage.scans[sensor], coverage.extent[sensor])
        real[rows] = seen.real * score_support(seen) * no_clutter
    has_sweep = model.parameters.sweep.any()
    tables = []
    for number, paths in enumerate(by_piece):
        # The long waits of slow reporters would outweigh their detections, so they are left out.
        paths = take(paths, paths.detection >= 0) if has_sweep else paths
        rows = links.scene == number
        right = _rightness(paths, links.row[rows], real[rows], has_sweep)
        tables.append((paths.estimates.label, paths.estimates.score, right))
    labels, score, right = np.hstack(tables)
    thresholds = np.array(model.parameters.confident_above)
    for label in range(len(thresholds)):
        if label < known and not _has_mostly_single_detections(by_piece, label):
            continue
        rows = labels == label
        cut = confident_above(model, score[rows], right[rows]) if rows.any() else _NEVER
        if (score[rows] >= cut).any():
            thresholds[label] = max(cut, thresholds[label]) if label < known else cut
        elif label >= known:
            thresholds[label] = _NEVER
    parameters = model.parameters._replace(confident_above=thresholds)
    return model.replace(parameters=parameters)
