"""Notices that a run has gone wrong, and says why and what to do."""

import json
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float
from numpy import ndarray

from nebp_jax.bp.trees import take
from nebp_jax.method.model import Model
from nebp_jax.tracking.batch import Prepared
from nebp_jax.tracking.breaks import mended
from nebp_jax.tracking.links import (
    LASTING,
    Links,
    is_solid,
    joined,
    links_of,
    residuals,
    score_levels,
)
from nebp_jax.tracking.offsets import offsets
from nebp_jax.tracking.trajectories import Trajectories

_ENOUGH = 30
"""Detections, for any verdict."""
_MOST, _MOST_OF_A_SCENE = 20_000, 100_000
"""More would only cost time and memory."""
_MEDIAN_LENGTH = 1.177
"""Of a standard normal vector in the plane."""


def is_other_clock(model: Model, interval: float) -> bool:
    """Whether scans so far apart cannot be in the model's unit of time."""
    period = float(np.max(model.parameters.motion.period)) or 0.5
    return interval < period / 150 or interval > max(20 * period, 10 * model.in_images)


def _has_offsets(model: Model) -> bool:
    return model.sensor_parameters is not None and bool(np.any(model.sensor_parameters.offset))


def _levels(model: Model, links: Links) -> tuple[Float[ndarray, "N 2"], Bool[ndarray, " N"]]:
    """The `score_levels` of each one's class, and whether those hold for its raw score."""
    levels = np.asarray(model.parameters.score_levels)[links.label]
    return levels, levels.any(1) & (np.asarray(model.parameters.score_map)[links.label, 1] == 1)


def _unassociated_share(model: Model, links: Links) -> float:
    """The share of the best detections that joined no lasting track, for the worst sensor."""
    (levels, known), shares = _levels(model, links), [0.0]
    is_fair = ~known | (
        links.logit > levels.mean(1)
    )  # In an empty street, even the best are false.
    for sensor in np.unique(links.sensor):
        own = (links.sensor == sensor) & (links.scan + links.scans_left >= 2 * LASTING)
        if own.sum() >= _ENOUGH:
            best = own & is_fair & (links.logit >= np.quantile(links.logit[own], 0.75))
            shares.append((links.track[best] < 0).sum() / max(best.sum(), _ENOUGH / 4))
    return float(max(shares))


def _surprise(model: Model, links: Links) -> float:
    """The usual size of innovations, over the predicted one."""
    rows, offset, shares, wander, velocity = residuals(links)
    if len(wander) < _ENOUGH or model.wide or _has_offsets(model):  # Those expect more than this.
        return 1.0
    own = take(model.parameters, model.leaders[links.label[rows[1]]])
    growth = 1 + own.process_noise_growth * np.linalg.norm(velocity, axis=1) ** 0.5
    variance = shares.sum(0) * np.square(own.position_noise).mean(1)
    variance += wander * growth**2 * np.square(own.process_noise).mean(1)
    return float(np.median(np.linalg.norm(offset, axis=1) / np.sqrt(variance)) / _MEDIAN_LENGTH)


def _is_cramped(model: Model, by_scene: Sequence[Links]) -> bool:
    """Whether several objects, and all that they do, fit into the model's noise."""
    busy = [own for own in by_scene if len(own.time) > 1.5 * len(set(own.time))]
    extent = max(
        (np.ptp(own.center, axis=0).max() / own.scale.max() for own in busy), default=np.inf
    )
    return bool(extent < 2 * np.min(model.parameters.position_noise))


def _score_offset(model: Model, links: Links) -> float:
    """How far, in logits, scores lie from where they lay in training."""
    expected, known = _levels(model, links)
    if not known.any() or not np.ptp(links.logit):
        return 0.0
    levels = expected[known].mean(0)
    low, high = score_levels(take(links, known), model.in_images) - levels
    best = links.logit[known].max() - levels[1]  # Scores may be too low for any track to start.
    if model.in_images:  # Videos differ more, and high scores do no harm there.
        return float(np.nanmax([0, -high - 1.5, -best - 1]))
    return float(np.nanmax([0, -high, -best - 1, np.minimum(low, high), -low - 1, high - 2]))


def _breaks(links: Links) -> float:
    """The share of solid tracks that only go on with another."""
    if (count := len(set(links.track[is_solid(links)]))) < 5:
        return 0.0
    numbered = mended(links._replace(row=np.where(is_solid(links), links.track, -1)))
    return 1 - len(set(numbered.track[numbered.row >= 0])) / count


def _twins(model: Model, links: Links) -> float:
    """How far apart two sensors are that each have their own track of an object; or 0."""
    if _has_offsets(model):
        return 0.0
    own = take(links, links.scene == np.bincount(links.scene).argmax())
    found = offsets(own, own.sensor).values()
    return max((float(np.hypot(*offset.by)) for offset in found if offset.twins > 0.5), default=0)


def usual_interval(links: Links) -> float:
    """The time between the scans of a sensor; NaN if there are no two."""
    order = np.lexsort((links.scan, links.sensor, links.scene))
    looks, steps = np.diff(links.scan[order]), np.diff(links.time[order])
    known = (looks > 0) & (steps > 0)
    return float(np.median(steps[known] / looks[known])) if known.any() else np.nan


def _sign(model: Model, links: Links, by_scene: Sequence[Links]) -> str:
    """The plainest, with its likely cause."""
    wider = "they are likely in a smaller unit than metres, or faster or noisier than it expects"
    wider = wider if not model.wide else "they are likely faster or noisier than it expects"
    surprise = _surprise(model, links)
    if surprise <= 1 and _is_cramped(model, by_scene):
        return "all lie within its noise; they are likely in a larger unit than metres"
    if apart := _twins(model, links):
        return f"objects have a twin track for each sensor, likely from an offset of {apart:.3g}"
    if _score_offset(model, links) > 1.5:
        return "their scores are on another scale, likely that of another detector"
    if (unassociated := _unassociated_share(model, links)) > 0.5:
        return f"{unassociated:.0%} of the best-scored ones joined no lasting track; {wider}"
    if surprise > 2:
        return f"they are {surprise:.1f} times as far off their tracks as usual; {wider}"
    if (breaks := _breaks(links)) > 0.5:
        return f"tracks keep breaking: {breaks:.0%} go on with one that just ended; {wider}"
    return ""


def evidence(prepared: Prepared, paths: Trajectories) -> Links:
    """What `diagnosis` needs of a scene. A long one is judged by its start."""
    start = take(prepared.selection, slice(_MOST_OF_A_SCENE))
    known = paths.estimates.declared & (paths.scan <= start.scan.max(initial=0))
    return links_of(prepared._replace(selection=start), take(paths, known))


def diagnosis(model: Model, by_scene: Sequence[Links], remedy: str) -> str:
    """One notice, or nothing if all seems well. `remedy` says how the user adapts a model."""
    links = joined(by_scene[:: sum(len(own.track) for own in by_scene) // _MOST + 1])
    if len(links.track) < _ENOUGH:
        return ""
    sign, interval = _sign(model, links, by_scene), usual_interval(links)
    # Quick scans may be real, and a model without a period knows no clock. Those need a sign.
    if is_other_clock(model, interval) and (sign or 0 < model.parameters.period.max() < interval):
        sign = f"scans are {interval:.3g} apart, so their time is likely not in seconds"
    if not sign:
        return ""
    if "adapted_to" in json.loads(model.trained_on):
        remedy = "Check the time stamps; adapt to data like this, or train with labels"
    return f"the model does not fit these detections: {sign}. {remedy}"
