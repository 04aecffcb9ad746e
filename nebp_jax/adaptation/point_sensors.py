"""Finds three traits that real point sensors, such as radars, may have and the paper's lacks.

- `reach_of`: one object gives several points in a scan.
- `flow_of`: all objects drift one way.
- `clutter_map`: false alarms crowd into patches, so the paper's density f_FA is not even.

The first two are found from the detections alone, before any tracking. The traits that concern time
are found in `sample.py`.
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
"""The fewest detections that can show a trait, and the most in which clusters are sought."""
_BIN = 0.05
"""The bin width of the histogram of log distances at which clustering merges points."""
_WIDEST_GAP = 16
"""The bottom of a gap in the histogram of merge distances is sought within this many bins."""
_PROBES = 400
"""The most detections whose steps to the next scan are used to find a common drift."""
_CANDIDATES = 12
"""To find a common drift, a detection is paired with this many neighbours in the next scan."""
_MAP_DETECTIONS = 2000
"""The most detections that a map of clutter is fitted to."""
_LEAST_COUNT = 8
"""A patch of clutter is dropped unless it explains more false alarms than this."""
_LEAST_GAIN = 0.2
"""A map of clutter must raise the log likelihood by this much for each false alarm."""
_GAIN_BY_CHANCE = 40
"""The log likelihood that a map of clutter gains by chance. A real map must gain this on top."""


def _first_gap(center: Float[ndarray, "N 3"], layer: ndarray) -> float:
    """Returns the distance that separates the points of one object from those of others, or 0.

    Average linkage merges the points `center` of each scan, numbered by `layer`, step by step. If
    objects give several points, many merges come at short distances, and then there are hardly any
    for a while. The result is the bottom of that gap.
    """
    scans = [center[layer == number] for number in np.unique(layer)]
    merges = [linkage(points, "average")[:, 2] for points in scans if len(points) > 1]
    if sum(map(len, merges)) <= len(layer) / 4:
        return 0.0
    # Rows that are repeated exactly merge at a distance of zero, which has no logarithm.
    logs = np.log(np.concatenate(merges) + 1e-6 * np.ptp(center, axis=0).max() + 1e-9)
    edges = np.arange(logs.min(), logs.max() + 1, _BIN)  # So the last merge has a gap after it.
    counts, _ = np.histogram(logs, edges)
    density = gaussian_filter1d(1.0 * counts, 2)
    is_gap = (density < np.maximum.accumulate(density) / 3.5) & (np.cumsum(counts) > len(layer) / 4)
    start = is_gap.argmax()
    valley = density[start : start + _WIDEST_GAP].clip(density[:start].max() / 15)
    has_ended = np.logical_or.accumulate(valley > 2 * np.minimum.accumulate(valley) + 1)
    return float(np.exp(edges[start + valley[~has_ended].argmin()]))


def reach_of(links: Links) -> float:
    """Estimates `Sensor.reach`, the distance within which points are joined into one detection.

    Points are joined only if they come in clusters that are the several returns of one object. Two
    other kinds of cluster are left alone. Objects that travel together keep their places in their
    cluster from scan to scan, whereas returns do not. And a patch of clutter stays where it is,
    while the objects beside it give one point each.

    Args:
        links: The detections of one class and sensor. They need no associations.

    Returns:
        The distance in the input's unit, or 0 if points are not to be joined.
    """
    if len(links.row) < _FEWEST or np.isfinite(links.size).any():
        return 0.0
    order = np.argsort(links.layer, kind="stable")
    is_early = np.isin(links.layer[order], np.unique(links.layer)[:50])
    links = take(links, order[is_early][:_MOST])
    center, layer = links.center, links.layer
    if not (reach := _first_gap(center, layer)):
        return 0.0
    group = clusters(center, layer, reach)
    count = np.bincount(group)[group]
    clustered = count > 1

    # A patch of clutter lies in the same place much later. Beside it, lone points take small steps.
    middle, scan = means(group, center)[clustered], layer[clustered]
    later, _ = nearest(middle, scan, middle, scan + links.scan.max() // 3)
    stays = np.quantile(later, 0.3, method="lower") < reach / 2
    before, beside, after = (nearest(center, layer, center, layer + n, 2)[0] for n in (-1, 0, 1))
    lone_share = np.mean(np.maximum(before, after)[:, 0] < beside[:, 1] / 3)
    are_few = len(set(group[clustered])) < 1.5 * len(set(layer))
    if stays and (lone_share > 0.05 or are_few):
        return 0.0

    # Returns lie off any line by a good part of their spacing, the more so if they are few.
    noise, _, spacing = scale_of([take(links, clustered)], links.label[:1].tolist(), axes=3)
    return reach if noise >= 0.4 * spacing / count[clustered].mean() ** 0.25 else 0.0


def flow_of(links: Links) -> Float[ndarray, "2"]:
    """Estimates `Birth.flow`, the velocity with which all objects drift.

    It is the commonest velocity that takes a detection to a near detection of the next scan.

    Args:
        links: The detections of one class. They need no associations.

    Returns:
        The velocity in x and y, `[2]`. It is zero if it is too slow to matter, or if another
        velocity is nearly as common. Objects in a regular pattern fit several velocities, and the
        data cannot tell which is right.
    """
    xy, layer = links.xy, links.layer
    probes = np.arange(0, len(xy), len(xy) // _PROBES + 1)
    _, candidates = nearest(xy, layer, xy[probes], layer[probes] + 1, _CANDIDATES)
    exists = candidates < len(xy)
    start, end = np.repeat(probes, _CANDIDATES)[exists.ravel()], candidates[exists]
    if len(end) < 3 * max(len(probes), _FEWEST):
        return np.zeros(2)
    intervals = links.time[end] - links.time[start]
    velocities = (xy[end] - xy[start]) / intervals[:, None]
    # The commonest velocity is the one whose neighbours lie within the smallest radius.
    distances, neighbours = KDTree(velocities).query(velocities, len(probes) // 4)
    radius = distances[:, -1]
    flow = velocities[neighbours[radius.argmin()]].mean(0)
    spacing = np.median(nearest(xy, layer, xy[probes], layer[probes], 2)[0][:, 1])
    mix_up = spacing / np.median(intervals)  # This speed takes an object to its neighbour's place.
    rivals = radius[np.hypot(*(velocities - flow).T) > max(4 * radius.min(), mix_up / 2)]
    is_clear = np.hypot(*flow) > mix_up / 4 and rivals.min(initial=np.inf) > 1.7 * radius.min()
    return flow * is_clear


def clutter_map(links: Links, least_spread: float) -> tuple[float, Float[ndarray, "patches 4"]]:
    """Fits the false alarms with an even density plus round normal patches.

    This is the paper's f_FA. The mixture is fitted by expectation-maximisation.

    Args:
        links: The associations of one class and sensor. Each detection counts by its probability of
            being a false alarm. The even density fills the rectangle around the detections.
        least_spread: The least standard deviation of a patch. A narrower patch could hide an object
            that stands still.

    Returns:
        The share of the false alarms that is even, and the patches `[patches, 4]`, each with its x,
        y, standard deviation and share. The patches are all zero if they are not clearly better
        than an even density. They are also zero if objects crowd into the same places, since the
        map would then keep those objects from being born.
    """
    stride = len(links.row) // _MAP_DETECTIONS + 1
    xy = np.where(np.isnan(links.sight), links.xy, links.sight)[::stride].astype(float)
    false = 1 - links.real[::stride]
    no_patches = np.zeros((CLUTTER_PATCHES, 4))
    if (total := false.sum()) < _GAIN_BY_CHANCE:
        return 1.0, no_patches
    area = np.maximum(np.ptp(xy, axis=0), 6 * least_spread).prod()
    starts = np.searchsorted(np.cumsum(false), np.linspace(0, total, CLUTTER_PATCHES + 2)[1:-1])
    even = 0.5
    patches = np.hstack([xy[starts], no_patches[:, 2:] + [area**0.5 / 10, even / CLUTTER_PATCHES]])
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
        even = 1 - shares.sum()
        patches = np.column_stack([centres, variances**0.5, shares])
    gains = np.log(even + area * patch_densities(patches, xy).sum(1))
    solid = is_solid(links)[::stride]
    gain_at_objects = max(gains @ solid / (solid.sum() + 1), 0)
    is_better = false @ gains > (_LEAST_GAIN + 2 * gain_at_objects) * total + _GAIN_BY_CHANCE
    return (even, patches) if is_better else (1.0, no_patches)
