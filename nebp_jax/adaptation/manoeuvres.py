"""The maximisation step for what is out of the ordinary: manoeuvres, and shifts of whole scans."""

from typing import Any

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.adaptation.noise import Noise
from nebp_jax.tracking.links import Links, Residuals, residuals

_WITNESSES = 4
_UNHEARD_OF = 6**2
"""A square of so many variances is no noise, however heavy its tails."""
_ENOUGH = 4
"""The fewest residuals from which anything is estimated."""


def _common(links: Links, found: Residuals) -> Float[ndarray, "N 2"]:
    """For each residual, the median of its scan's; or zero, if that has few."""
    middle = found.rows[1]
    keys = np.column_stack([links.scene[middle], links.sensor[middle], links.scan[middle]])
    _, scan, counts = np.unique(keys, return_inverse=True, return_counts=True, axis=0)
    scan, place = scan.ravel(), np.cumsum(counts) - counts
    ordered = np.column_stack([own[np.lexsort((own, scan))] for own in found.offset.T])
    median = (ordered[place + counts // 2] + ordered[place + (counts - 1) // 2]) / 2
    return (median * (counts >= _WITNESSES)[:, None])[scan]


def pan(links: Links, interval: float) -> float:
    """`Motion.pan`, from how much the residuals of different objects in one scan have in common."""
    found = residuals(links)
    middle, sizes = found.rows[1], np.linalg.norm(found.offset, axis=1, keepdims=True)
    if not sizes.any():
        return 0.0
    offset = found.offset * np.minimum(1, 4 * np.median(sizes) / (sizes + 1e-300))
    order = np.lexsort((links.scan[middle], links.sensor[middle], links.scene[middle]))
    keys = np.column_stack([links.scene, links.sensor, links.scan])[middle[order]]
    products = (offset[order][1:] * offset[order][:-1])[~np.diff(keys, axis=0).any(1)]
    shared = products.mean() - 2 * products.std() / products.size**0.5 if len(products) else 0
    return float(np.sqrt(2 * max(shared, 0) / interval))


def rare_regimes(links: Links, noise: Noise, interval: float) -> dict[str, Any]:
    """The agile regime, from the residuals that steady motion cannot explain, if there are any."""
    rows, offset, shares, wander, velocity = found = residuals(links)
    if len(wander) < _ENOUGH:
        return {}
    sensor, squares = links.profile[rows[1]], ((offset - _common(links, found)) ** 2).mean(1)
    ranges = np.nan_to_num((links.sight[rows[1]] ** 2).sum(1))
    measured = (noise.position**2).max(1)[sensor] + noise.bearing[sensor] ** 2 * ranges
    measured += noise.disagreement[:2].max() ** 2
    wild = squares > _UNHEARD_OF * (shares.sum(0) * measured + wander * noise.process.max() ** 2)
    # An outlier takes its track one way and then back, whereas a manoeuvre changes its course.
    course = np.diff(velocity, axis=0, prepend=velocity[:1], append=velocity[-1:])
    turn = ((course[1:] + course[:-1]) ** 2).mean(1) * np.ptp(links.time[rows], axis=0) ** 2
    wild &= (turn > 4 * squares) & (np.ptp(links.scan[rows], axis=0) <= _ENOUGH)
    if wild.sum() < _ENOUGH:
        return {}
    starts = (wild & ~np.roll(wild, 1)).sum()
    agility = np.sqrt(np.mean(squares[wild] / wander[wild]))
    return {
        "agile_noise": np.full(2, agility),
        "fast_velocity": np.full(2, np.sqrt(np.mean(velocity[wild] ** 2))),
        "manoeuvre_rates": np.array([starts / len(wild), starts / wild.sum() / 2]) / interval,
    }
