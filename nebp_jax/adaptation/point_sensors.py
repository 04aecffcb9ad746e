"""Finds out, without a tracker, whether objects give several points, and whether they all drift.

Estimates where a sensor's false alarms lie: the paper's f_FA, as a density over space.
"""

import numpy as np
from jaxtyping import Float
from numpy import ndarray
from scipy.cluster.hierarchy import linkage
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import KDTree

from nebp_jax.adaptation.sample import scale_of
from nebp_jax.bp.trees import take
from nebp_jax.data.geometry import nearest
from nebp_jax.method.measurements import clusters, means, patch_densities
from nebp_jax.system.parameters import CLUTTER_PATCHES
from nebp_jax.tracking.links import Links, is_solid

_FEWEST, _MOST = 50, 6000
"""The fewest detections that can show anything, and the most in which clusters are sought."""
_BIN, _WIDEST_GAP = 0.05, 16
"""The width of a bin of the logarithms of distances, and the most bins that a gap is followed."""
_PROBES, _CANDIDATES = 400, 12
"""The flow is sought among the steps from `_PROBES` detections to their nearest `_CANDIDATES` in
the next scan."""


def _first_gap(center: Float[ndarray, "N 3"], layer: ndarray) -> float:
    """Returns the distance that parts the merges within objects from those between them, or 0.

    Average linkage merges the points of each scan step by step. If objects give several points,
    many merges come at short distances, and then there are hardly any for a while.
    """
    scans = [center[layer == number] for number in np.unique(layer)]
    heights = np.concatenate([[], *(linkage(p, "average")[:, 2] for p in scans if len(p) > 1)])
    # Rows that are repeated exactly merge at no distance at all, which has no logarithm.
    if len(logs := np.log(heights + 1e-6 * np.ptp(center, axis=0).max() + 1e-9)) <= len(layer) / 4:
        return 0.0
    edges = np.arange(logs.min(), logs.max() + 1, _BIN)  # So the last merge has a gap after it.
    counts = np.histogram(logs, edges)[0]
    density = gaussian_filter1d(1.0 * counts, 2)
    is_gap = (density < np.maximum.accumulate(density) / 3.5) & (np.cumsum(counts) > len(layer) / 4)
    valley = density[is_gap.argmax() :][:_WIDEST_GAP].clip(density[: is_gap.argmax()].max() / 15)
    has_ended = np.logical_or.accumulate(valley > 2 * np.minimum.accumulate(valley) + 1)
    return float(np.exp(edges[is_gap.argmax() + valley[~has_ended].argmin()]))


def reach_of(links: Links) -> float:
    """Estimates `Sensor.reach` from the `links` of one class and sensor.

    It is 0 unless the points come in clusters. Clusters of two other kinds are not joined either.
    Companions keep their places in their cluster from scan to scan, whereas returns do not. And a
    patch of clutter stays where it is, while the objects beside it give one point each.
    """
    if len(links.row) < _FEWEST or np.isfinite(links.size).any():
        return 0.0
    order, scans = np.argsort(links.layer, kind="stable"), np.unique(links.layer)
    links = take(links, order[np.isin(links.layer[order], scans[:50])][:_MOST])
    center, layer = links.center, links.layer
    if not (reach := _first_gap(center, layer)):
        return 0.0
    group = clusters(center, layer, reach)
    count = np.bincount(group)[group]
    inner, within = means(group, center)[count > 1], layer[count > 1]

    # A patch of clutter lies in the same place much later. Beside it, lone points take small steps.
    later = nearest(inner, within, inner, within + links.scan.max() // 3)[0]
    before, beside, after = (nearest(center, layer, center, layer + n, 2)[0] for n in (-1, 0, 1))
    lone = np.mean(np.maximum(before, after)[:, 0] < beside[:, 1] / 3)
    are_few = len(set(group[count > 1])) < 1.5 * len(set(layer))
    is_patch = np.quantile(later, 0.3, method="lower") < reach / 2 and (lone > 0.05 or are_few)

    # Returns lie off any line by a good part of their spacing, the more so if they are few.
    noise, _, spacing = scale_of([take(links, count > 1)], links.label[:1].tolist(), axes=3)
    return (
        0.0 if is_patch or not noise >= 0.4 * spacing / count[count > 1].mean() ** 0.25 else reach
    )


def flow_of(links: Links) -> Float[ndarray, "2"]:
    """Estimates `Birth.flow` as the commonest velocity from one scan's detections to the next's.

    It is 0 if that velocity is too slow to matter, or if another is nearly as common. Objects in a
    regular pattern have several such velocities, and the data cannot tell which is right.
    """
    xy, layer = links.center[:, :2], links.layer
    probes = np.arange(0, len(xy), len(xy) // _PROBES + 1)
    rows = nearest(xy, layer, xy[probes], layer[probes] + 1, _CANDIDATES)[1]
    start, end = np.repeat(probes, _CANDIDATES)[rows.ravel() < len(xy)], rows[rows < len(xy)]
    if len(end) < 3 * max(len(probes), _FEWEST):
        return np.zeros(2)
    intervals = links.time[end] - links.time[start]
    velocities = (xy[end] - xy[start]) / intervals[:, None]
    radii, near = KDTree(velocities).query(velocities, len(probes) // 4)
    radius, best = radii[:, -1], radii[:, -1].argmin()
    flow = velocities[near[best]].mean(0)
    spacing = np.median(nearest(xy, layer, xy[probes], layer[probes], 2)[0][:, 1])
    mix_up = spacing / np.median(intervals)  # This much velocity takes one object for the next.
    rivals = radius[np.hypot(*(velocities - flow).T) > max(4 * radius[best], mix_up / 2)]
    return flow * (np.hypot(*flow) > mix_up / 4 and rivals.min(initial=np.inf) > 1.7 * radius[best])


_MAP_DETECTIONS = 2000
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
    none, step = np.zeros((CLUTTER_PATCHES, 4)), len(places) // _MAP_DETECTIONS + 1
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
