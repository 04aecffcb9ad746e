"""Notices, after a run, that the model does not fit the detections."""

from collections.abc import Sequence

import numpy as np

from nebp_jax.bp.trees import take
from nebp_jax.method.model import Model
from nebp_jax.tracking.links import LASTING, Links, bends, joined, score_levels

_ENOUGH = 30
"""Detections, for any verdict."""
_MOST = 20_000
_MEDIAN_LENGTH = 1.177
"""Of a standard normal vector in the plane."""


def _strays(links: Links) -> float:
    """The share of the best detections that joined no lasting track, for the worst sensor."""
    shares = [0.0]
    for sensor in np.unique(links.sensor):
        own = take(links, (links.sensor == sensor) & (links.look + links.looks_left >= 2 * LASTING))
        if len(own.track) >= _ENOUGH:
            shares.append((own.track[own.logit >= np.quantile(own.logit, 0.75)] < 0).mean())
    return float(max(shares))


def _surprise(model: Model, links: Links) -> float:
    """The usual size of innovations, over the predicted one."""
    rows, offset, shares, wander, velocity = bends(links)
    if len(wander) < _ENOUGH:
        return 1.0
    own = take(model.parameters, model.leaders[links.label[rows[1]]])
    growth = 1 + own.process_noise_growth * np.linalg.norm(velocity, axis=1) ** 0.5
    variance = shares.sum(0) * np.square(own.position_noise).mean(1)
    variance += wander * growth**2 * np.square(own.process_noise).mean(1)
    return float(np.median(np.linalg.norm(offset, axis=1) / np.sqrt(variance)) / _MEDIAN_LENGTH)


def _is_cramped(model: Model, by_scene: Sequence[Links]) -> bool:
    """Whether several objects, and all that they do, fit into the model's noise."""
    busy = [own for own in by_scene if len(own.time) > 1.5 * len(set(own.time))]
    extent = max((np.ptp(own.center, axis=0).max() for own in busy), default=np.inf)
    return bool(extent < 2 * np.min(model.parameters.position_noise))


def _score_offset(model: Model, links: Links) -> float:
    """How far, in logits, scores lie from where they lay in training."""
    expected = np.asarray(model.parameters.score_levels)[links.label]
    known = expected.any(1) & (np.asarray(model.parameters.score_map)[links.label, 1] == 1)
    if not known.any() or not np.ptp(links.logit):
        return 0.0
    levels = expected[known].mean(0)
    low, high = score_levels(take(links, known)) - levels
    best = links.logit[known].max() - levels[1]  # Scores may be too low for any track to start.
    return float(np.nanmax([0, -high, -best - 1, min(low, high), -low - 1, high - 2]))


def misfit(model: Model, by_scene: Sequence[Links]) -> str:
    """The plainest sign and its likely cause; empty if there is none."""
    links = joined(by_scene[:: sum(len(own.track) for own in by_scene) // _MOST + 1])
    if len(links.track) < _ENOUGH:
        return ""
    start = "the model does not fit these detections"
    wider = "they are likely in a smaller unit than metres, or faster or noisier than it expects"
    surprise = _surprise(model, links)
    if surprise <= 1 and _is_cramped(model, by_scene):
        return f"{start}: all lie within its noise; they are likely in a larger unit than metres"
    if _score_offset(model, links) > 1.5:
        return f"{start}: their scores are on another scale, likely that of another detector"
    if (strays := _strays(links)) > 0.5:
        return f"{start}: {strays:.0%} of the best joined no lasting track; {wider}"
    if surprise > 2:
        return f"{start}: they are {surprise:.1f} times as far off their tracks as usual; {wider}"
    return ""
