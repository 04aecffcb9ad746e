"""The maximisation step for rates and confidence.

The rates of detection, clutter and births each come from one class's links. The thresholds for
confident boxes come from how the tracks of the last pass turned out.

Chooses `Sensor.score_map`, which brings a detector's scores to the model's scale.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray
from scipy.special import expit, logit

from nebp_jax.adaptation.sample import SCANS_A_SECOND, Watch
from nebp_jax.bp.trees import take
from nebp_jax.extensions import counts
from nebp_jax.method.model import Model
from nebp_jax.runtime.step import Trajectories
from nebp_jax.tracking.links import (
    LASTING,
    Links,
    are_mostly_single,
    is_solid,
    residuals,
    score_levels,
)
from nebp_jax.training.validation import area_under_roc, confident_above

_SAME = np.array([0.0, 1.0])
_USUAL = logit([0.1, 0.85])
"""Logits. The usual range of scores."""
_TOLERANCE = np.array([0.4, 0.5])
"""Logits. Scenes of one detector differ by about so much in their two levels."""
_NEAR = 2
"""Logits. Videos with one detector differ by about so much."""
_SQUEEZE = 0.6
"""Scores that lie further apart than in training may be stretched, or those of a better detector.
So they are brought together only by this power of the ratio."""
_SHARPENING, _QUICKEST = 0.35, 5
"""Logits grow by this power of how much quicker a sensor scans than in training, up to that."""


def by_quantiles(logits: Float[ndarray, " N"]) -> Float[ndarray, "2"]:
    """Spreads scores over the usual range, whatever the shift and the stretch of their logits."""
    for shares in ((0.02, 0.9), (0, 1)):
        if len(logits) and np.ptp(given := np.quantile(logits, shares)) > 1e-6:
            slope = np.ptp(_USUAL) / np.ptp(given)
            return np.array([_USUAL[1] - slope * given[1], slope])
    return np.zeros(2)


def by_levels(links: Links, expected: Float[ndarray, "2"]) -> Float[ndarray, "2"] | None:
    """Maps the scores of clutter and of solid objects to where they lay in training.

    Returns None if either is unknown.
    """
    (low, high), solid = score_levels(links), is_solid(links)
    if not expected.any() or not solid.any():
        return None
    if np.ptp(links.logit) < 1e-6:  # Without clutter, every detection is as good as the best.
        least = expected[1] if np.isnan(low) else expected.mean()
        return np.array([np.clip(high, least, expected[1]), 0])
    unsure = np.array([0, 4 / len(set(links.track[solid])) ** 0.5])
    are_too_weak = high < expected.mean()  # However few objects show it, none would be confident.
    if not (are_too_weak or (np.abs([low, high] - expected) > _TOLERANCE + unsure).any()):
        return _SAME
    if links.logit.min() > expected[0] and abs(high - expected[1]) < _TOLERANCE[1]:
        return _SAME  # The weakest detections were only left out of the file.
    weak = np.quantile(links.logit[solid], 0.05)
    if np.isnan(low):  # Without clutter, the weakest objects are as real as the others.
        low = min(weak, high - np.ptp(expected) / 2)
        expected = np.array([expected.mean(), expected[1]])
    low = min(low, weak, high - 1e-3)
    slope = np.ptp(expected) / (high - low)
    slope = max(slope, slope**_SQUEEZE)
    return np.array([expected[0] - slope * low, slope])


def sharpened(score_map: Float[ndarray, "2"], speedup: float) -> Float[ndarray, "2"]:
    """Gives scores a larger say, for a sensor that scans `speedup` times as often as in training.

    Such a sensor repeats its false alarms, so a track that lasts proves less. Scores that are on
    the scale of training stay as they are.
    """
    if (score_map == _SAME).all():
        return score_map
    return score_map * np.clip(speedup, 1, _QUICKEST) ** _SHARPENING


def are_misleading(links: Links) -> bool:
    """Tells whether solid objects score hardly higher than clutter."""
    solid, clutter = is_solid(links), links.track < 0
    if min(solid.sum(), clutter.sum()) < 20:
        return False
    either = solid | clutter
    return area_under_roc(links.logit[either], solid[either]) < 0.6


def raised(links: Links, expected: Float[ndarray, "2"]) -> Float[ndarray, "2"] | None:
    """For images: lifts the scores of solid objects to near where they lay in training.

    Clutter says nothing of the scale there, since users cut their files off at any score.
    """
    if not expected.any() or np.isnan(high := score_levels(links, in_images=True)[1]):
        return None
    return np.array([max(0, expected[1] - _NEAR - high), 1])


def mapped(links: Links, score_map: Float[ndarray, "2"]) -> Float[ndarray, " N"]:
    """The scores as the tracker sees them."""
    return expit(score_map[0] + score_map[1] * links.logit)


_NEVER = 2.0
"""No score of plain BP is higher. It is for a class of which no box was worth reporting."""
_SHORT = 5
"""A box of a false track costs as much as one right box for each so many that a usual track has."""
_SURE = 0.99
"""A track whose existence never passes this is taken to be false."""


def presence(
    links: Links, scores: Float[ndarray, " N"], period: float, interval: float, in_seconds: bool
) -> dict[str, Any]:
    """The chances of detection by the one sensor in `links`, with `interval` between scans."""
    misses = counts.misses_after(*take((links.track, links.scans_left, scores), links.track >= 0))
    usual = period if in_seconds else 1 / SCANS_A_SECOND
    return counts.presence(misses, usual, interval / period if period else 1)


def credit(links: Links) -> Float[ndarray, " N"]:
    """Returns how far the scores of each detection's track speak for a real object, from 0 to 1.

    A false alarm that stays in place makes a track too, but one that scores as clutter does.
    """
    unassociated = links.logit[links.track < 0]
    track = np.unique(links.track, return_inverse=True)[1]
    usual = (np.bincount(track, links.logit) / np.bincount(track))[track]
    if len(unassociated) < 20 or not links.real.any():
        return np.ones(len(track))
    low, high = np.median(unassociated), np.quantile(usual[links.track >= 0], 0.9)
    if high - low <= 1.5 * unassociated.std() + 1e-6:  # Scores do not tell.
        return np.ones(len(track))
    return expit(12 * ((usual - low) / (high - low) - 0.5))


def clutter(links: Links, scores: Float[ndarray, " N"], exposure: float) -> dict[str, Any]:
    """The clutter of the one sensor in `links`, which watched `exposure` in area times scans."""
    real = links.real * credit(links)
    found = counts.clutter(scores, real, exposure)
    # A false alarm that comes again and again is evidence only once.
    _, track, lengths = np.unique(links.track, return_inverse=True, return_counts=True)
    repeats = (links.real - real) @ np.log(lengths[track]) / (len(real) - real.sum() + 1)
    return found | {"score_ratio": found["score_ratio"] - [repeats, 0]}


def births(links: Links) -> float:
    """The expected number of births, allowing for those too near the ends of a piece to show."""
    first = take(links, np.unique(links.track, return_index=True)[1])
    shows = np.minimum(first.scan, first.scans_left) >= LASTING
    scans = (first.scan + first.scans_left + 1)[shows]
    return float(first.real[shows] @ (scans / (scans - 2 * LASTING)))


# The thresholds for confident boxes.


def _right(
    paths: Trajectories, detections: Int[ndarray, " N"], real: Float[ndarray, " N"], is_timed: bool
) -> Float[ndarray, " boxes"]:
    """A box is as right as its object's `detections` are `real`, until the last of them.

    A box of a track that never becomes sure is worse than wrong, since it also adds a false
    identity. That weighs more in dense clutter, and beside long tracks, which lose little if they
    are reported a scan later. If objects have their own clocks (`is_timed`), some of them have few
    detections however long the others are, so there the length does not count.
    """
    hit, count = paths.detection >= 0, detections.max(initial=0) + 1
    track, last = paths.identity[hit], np.full(count, -1)
    np.maximum.at(last, track, paths.scan[hit])
    sums = np.bincount(track, np.bincount(detections, real, count)[paths.detection[hit]], count)
    mean = sums / np.bincount(track, minlength=count).clip(1)
    is_sure = np.bincount(track, paths.estimates.existence[hit] > _SURE, count) * mean > 0
    length = 0 if is_timed else real.sum() / (is_sure.sum() + 1)
    cost = max(1, length / _SHORT) * (1 + 3 * (1 - real).sum() / (real.sum() + 1))
    right = np.where(is_sure[paths.identity], mean[paths.identity], -cost)
    return np.where(paths.scan <= last[paths.identity], right, np.minimum(right, 0))


def _no_accident(links: Links, scans: float, extent: Float[ndarray, "2"]) -> float:
    """The chance that no clutter lies as near a track as its own detections do.

    Where that is low, tracks are found in clutter alone.
    """
    if not len(offsets := residuals(links).offset):
        return 1.0
    radius = 2 * np.median(np.linalg.norm(offsets, axis=1))
    density = (1 - links.real).sum() / scans / np.maximum(extent, 2 * radius + 1e-15).prod()
    return float(np.exp(-density * np.pi * radius**2))


def _are_mostly_short(by_piece: Sequence[Trajectories], label: int) -> bool:
    """Tells whether most confident tracks of a class, and more than a few, had one detection."""
    hits = []
    for paths in by_piece:
        confident = paths.identity[paths.estimates.confident & (paths.estimates.label == label)]
        detections = np.bincount(paths.identity, paths.detection >= 0)
        hits += detections[np.unique(confident)].tolist()
    return are_mostly_single(np.array(hits))


def with_confidence(
    model: Model, known: int, by_piece: Sequence[Trajectories], links: Links, watch: Watch
) -> Model:
    """Returns `model` with the threshold for confident boxes of each new class.

    The first `known` classes keep theirs, since their scores are on the scale of training now. But
    if most confident tracks of such a class had a single detection, it gets the higher of the two.
    """
    real = np.zeros(len(links.real))
    for label, sensor in set(zip(links.label.tolist(), links.profile.tolist(), strict=True)):
        rows = (links.label == label) & (links.profile == sensor)
        seen = take(links, rows)
        no_accident = _no_accident(seen, watch.scans[sensor], watch.extent[sensor])
        real[rows] = seen.real * credit(seen) * no_accident
    tables, is_timed = [], model.parameters.sweep.any()
    for number, paths in enumerate(by_piece):
        # The long waits of slow reporters would outweigh their detections, so they are left out.
        paths, rows = take(paths, (paths.detection >= 0) | ~is_timed), links.scene == number
        right = _right(paths, links.row[rows], real[rows], is_timed)
        tables.append((paths.estimates.label, paths.estimates.score, right))
    labels, score, right = np.hstack(tables)
    thresholds = np.array(model.parameters.confident_above)
    for label in range(len(thresholds)):
        if label < known and not _are_mostly_short(by_piece, label):
            continue
        rows = labels == label
        cut = confident_above(model, score[rows], right[rows]) if rows.any() else _NEVER
        is_reached = (score[rows] >= cut).any()
        if label >= known:
            thresholds[label] = cut if is_reached else _NEVER
        elif is_reached:
            thresholds[label] = max(cut, thresholds[label])
    parameters = model.parameters._replace(confident_above=thresholds)
    return dataclasses.replace(model, parameters=parameters)
