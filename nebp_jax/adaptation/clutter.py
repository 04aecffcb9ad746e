"""Estimates where a sensor's false alarms lie: the paper's f_FA, as a density over space."""

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.method.measurements import patch_densities
from nebp_jax.system.parameters import CLUTTER_PATCHES
from nebp_jax.tracking.links import Links, is_solid

_MOST = 2000
"""So many detections are enough for a map."""
_LEAST_COUNT = 8
"""A patch that explains no more false alarms than this vanishes."""
_CLEARLY, _BY_CHANCE = 0.2, 40
"""A map must raise the log likelihood by `_CLEARLY` for each false alarm. On top of that it must
gain `_BY_CHANCE`, which is about what any fit of so many patches gains."""


def clutter_map(links: Links, least_spread: float) -> tuple[float, Float[ndarray, "patches 4"]]:
    """Fits a mixture of an even density and of normal patches, by expectation-maximisation.

    Args:
        links: The detections of one class and sensor. Each counts as far as it is a false alarm.
            The even part fills the rectangle around them.
        least_spread: No patch is narrower, lest it hide an object that stands still.

    Returns:
        The share of the false alarms that is even. Then the patches, each with its x, y, spread and
        share. If they are not clearly better than an even density, there are none. Nor are there
        any if objects crowd into the same places, since the map would then keep those from being
        born.
    """
    places = np.where(np.isnan(links.sight), links.center[:, :2], links.sight)
    none, step = np.zeros((CLUTTER_PATCHES, 4)), len(places) // _MOST + 1
    xy, false, solid = places[::step].astype(float), 1 - links.real[::step], is_solid(links)[::step]
    if (total := false.sum()) < _BY_CHANCE:
        return 1.0, none
    area = np.maximum(np.ptp(xy, axis=0), 6 * least_spread).prod()
    starts = np.searchsorted(np.cumsum(false), np.linspace(0, total, CLUTTER_PATCHES + 2)[1:-1])
    even, patches = 0.5, np.hstack([xy[starts], none[:, 2:] + [area**0.5 / 10, 0.5 / len(none)]])
    for _ in range(25):
        parts = patch_densities(patches, xy)
        weights = false[:, None] * parts / (parts.sum(1, keepdims=True) + even / area)
        counts = weights.sum(0) + 1e-9
        centres = weights.T @ xy / counts[:, None]
        variances = (weights.T @ xy**2 / counts[:, None] - centres**2).mean(1)
        variances = np.maximum(variances, least_spread**2)
        # One imagined false alarm outside all patches keeps the even density above zero.
        shares = counts * (counts > _LEAST_COUNT) / (total + 1)
        shares *= shares / (2 * np.pi * variances) > even / area  # Faint patches are left out.
        even, patches = 1 - shares.sum(), np.column_stack([centres, variances**0.5, shares])
    gains = np.log(even + area * patch_densities(patches, xy).sum(1))
    of_objects = max(gains @ solid / (solid.sum() + 1), 0)
    is_better = false @ gains > (_CLEARLY + 2 * of_objects) * total + _BY_CHANCE
    return (even, patches) if is_better else (1.0, none)
