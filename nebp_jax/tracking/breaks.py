"""Where a track ended only to go on under another name, as in a manoeuvre that it cannot follow."""

import numpy as np
from jaxtyping import Int
from numpy import ndarray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from nebp_jax.bp.trees import take
from nebp_jax.tracking.links import LASTING, Links

_COINCIDENCE = 0.02
"""The most chance that some unrelated detection would lie as near."""


def _continued(links: Links, ends: ndarray, starts: ndarray) -> Int[ndarray, "2 N"]:
    """Of one scene and class: which of the rows `ends` go on in which of `starts`."""
    xy, scans = links.center[:, :2], len(np.unique(links.time[np.append(ends, starts)]))
    scans, sides = max(scans, (links.scan + links.scans_left).max()), np.ptp(xy, axis=0)
    density = len(starts) / scans / (np.maximum(sides, sides.max() / 10).prod() + 1e-300)
    layer, apart = links.scan + (links.scan.max() + LASTING + 1) * links.sensor, 4 * sides.max() + 1
    found = [np.zeros((2, 0), int)]
    for gap in range(1, LASTING + 1):
        if not (len(ends) and len(starts)):
            break
        before = np.column_stack([xy[ends], apart * (layer[ends] + gap)])
        after = np.column_stack([xy[starts], apart * layer[starts]])
        (distance, nearest), back = KDTree(after).query(before), KDTree(before).query(after)[1]
        sure = (back[nearest] == np.arange(len(ends))) & (distance < apart / 2)
        sure &= density * gap * np.pi * distance**2 < _COINCIDENCE
        found.append(np.array([ends[sure], starts[nearest[sure]]]))
        ends, starts = ends[~sure], np.delete(starts, nearest[sure])
    return np.hstack(found)


def mended(links: Links) -> Links:
    """Joins tracks and lone detections that follow each other too closely for chance."""
    goes_on = (np.diff(links.track) == 0) & (links.track[1:] >= 0)
    ends, starts = ~np.append(goes_on, False), ~np.append(False, goes_on)
    pairs = [np.flatnonzero(goes_on) + np.array([[0], [1]])]
    for scene, label in set(zip(links.scene.tolist(), links.label.tolist(), strict=True)):
        rows = np.flatnonzero((links.scene == scene) & (links.label == label))
        loose = (np.flatnonzero(own[rows]) for own in (ends, starts))
        pairs.append(rows[_continued(take(links, rows), *loose)])
    first, second = np.hstack(pairs)
    graph = coo_array((np.ones(len(first)), (first, second)), (len(links.track),) * 2)
    chain = connected_components(graph, directed=False)[1]
    lasts = (np.bincount(chain, links.track >= 0) > 0) | (np.bincount(chain) >= 2 * LASTING)
    track, real = np.where(lasts[chain], chain, -1), np.where(links.track < 0, 1, links.real)
    joined = links._replace(track=track, real=real * lasts[chain])
    return take(joined, np.lexsort((links.time, track)))
