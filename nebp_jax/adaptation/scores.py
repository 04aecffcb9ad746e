"""Chooses `Sensor.score_map`, which brings a detector's scores to the model's scale."""

import numpy as np
from jaxtyping import Float
from numpy import ndarray
from scipy.special import expit, logit

from nebp_jax.tracking.links import Links, is_solid, score_levels
from nebp_jax.training.trial import area_under_roc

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
