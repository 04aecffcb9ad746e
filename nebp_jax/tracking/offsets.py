"""A constant offset between sensors, which gives an object a twin track for each."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.bp.trees import take
from nebp_jax.tracking.links import LASTING, Links, residuals

_PROBES, _NEAREST, _ENOUGH = 300, 3, 20


class Offset(NamedTuple):
    by: Float[ndarray, "2"]
    twins: float
    """The share of the agreeing detections that joined another track than the reference's did."""


def _noise(links: Links) -> float:
    offset = residuals(links).offset
    return float(np.median(np.linalg.norm(offset, axis=1))) / 1.44 if len(offset) else np.nan


def offset_from(reference: Links, other: Links) -> Offset | None:
    """What the one sensor in `other` adds to positions, if most of its objects agree on that."""
    reference, other = (take(own, own.track >= 0) for own in (reference, other))
    noise = np.hypot(_noise(reference), _noise(other))
    steps = (np.diff(reference.track) == 0) & (np.diff(reference.scan) <= LASTING)
    a, b = (take(reference, np.flatnonzero(steps) + n) for n in range(2))
    probes, differences, apart = take(other, slice(0, None, len(other.row) // _PROBES + 1)), [], []
    for n in range(len(probes.row)):
        now = np.flatnonzero((a.time <= probes.time[n]) & (probes.time[n] < b.time))
        now = now[(a.scene[now] == probes.scene[n]) & (a.label[now] == probes.label[n])]
        share = ((probes.time[n] - a.time[now]) / (b.time[now] - a.time[now]))[:, None]
        found = (probes.center[n] - (1 - share) * a.center[now] - share * b.center[now])[:, :2]
        nearest = np.argsort(np.hypot(*found.T))[:_NEAREST]
        differences += list(found[nearest])
        apart += [(n, probes.track[n], probes.track[n] != own) for own in a.track[now][nearest]]
    if len(differences) < _ENOUGH or not np.isfinite(noise):
        return None
    found, (probe, track, is_twin) = np.array(differences), np.array(apart).T
    near = np.linalg.norm(found[:, None] - found, axis=2) <= 3 * noise + 1e-6 * np.ptp(found)
    # Objects in a row agree on several offsets. Then the least is the likeliest.
    good = np.flatnonzero(near.sum(1) >= 0.8 * near.sum(1).max())
    agree = near[good[np.hypot(*found[good].T).argmin()]]
    for _ in range(5):
        by = np.median(found[agree], 0)
        agree = np.hypot(*(found - by).T) <= 3 * noise + 1e-6 * np.ptp(found)
    is_common = len(set(probe[agree])) > max(len(set(probe)) / 2, _ENOUGH)
    # One object for each sensor may be two that keep their distance.
    is_told = len(set(track[agree])) > 1 or not is_twin[agree].all()
    clear = is_common and is_told and np.hypot(*by) > 1.5 * noise
    return Offset(by, float(is_twin[agree].mean())) if clear else None


def offsets(links: Links, sensor: ndarray) -> dict[int, Offset]:
    """Those that are clear, from the sensor with the most linked detections."""
    if len(numbers := np.unique(sensor)) < 2:
        return {}
    first = np.bincount(sensor, links.track >= 0).argmax()
    reference, others = take(links, sensor == first), set(numbers.tolist()) - {first}
    found = {number: offset_from(reference, take(links, sensor == number)) for number in others}
    return {number: own for number, own in found.items() if own}
