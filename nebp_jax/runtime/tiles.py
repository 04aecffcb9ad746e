"""Cuts a crowd into overlapping tiles, so that its cost grows with I + J and not with I J.

Each object and each measurement lies in the core of one tile, which alone decides its fate. The
tile's other slots hold whatever is nearest to that core, since what is further away has no say.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray
from scipy.spatial import cKDTree

from nebp_jax.runtime.capacities import TILE

_CORE, _CORE_IF_CRAMPED = 64, 32
"""Objects, or measurements. In an even crowd these leave a rim 2.3 and 3.5 neighbours deep."""
_CRAMPED = 4
"""Neighbours within so many standard deviations pass their doubts on, from one to the next."""
_NEIGHBOURS = 4
"""So many of each point's own nearest come first, lest a dense corner take the whole rim."""


class Tiles(NamedTuple):
    """Rows of a lane's objects and of its measurements, with -1 for padding."""

    objects: Int[ndarray, "tiles I"]
    measurements: Int[ndarray, "tiles J"]
    core: Bool[ndarray, "tiles I+J"]


def tiles(
    objects: Float[ndarray, "objects 2"], measurements: Float[ndarray, "found 2"], noise: float
) -> Tiles:
    """For objects at their predicted places, and measurements with so much position `noise`."""
    points, more = np.concatenate([objects, measurements]), max(objects, measurements, key=len)
    spacing = np.median(cKDTree(more).query(more[::8], [2])[0])
    count = -(-len(more) // (_CORE_IF_CRAMPED if spacing < _CRAMPED * noise else _CORE))
    cores = list(_halved(points, np.arange(len(points)), count))
    of_objects, own_objects = _filled(points, cores, slice(0, len(objects)), TILE.objects)
    of_found, own_found = _filled(points, cores, slice(len(objects), None), TILE.measurements)
    return Tiles(of_objects, of_found, np.hstack([own_objects, own_found]))


def _halved(points: Float[ndarray, "N 2"], rows: ndarray, parts: int) -> Iterator[ndarray]:
    """`rows` in so many equal parts, by cuts across the longer side."""
    if parts == 1:
        yield rows
        return
    rows = rows[np.argsort(points[rows, np.ptp(points[rows], axis=0).argmax()], kind="stable")]
    cut = len(rows) * (parts // 2) // parts
    yield from _halved(points, rows[:cut], parts // 2)
    yield from _halved(points, rows[cut:], parts - parts // 2)


def _filled(
    points: Float[ndarray, "N 2"], cores: list[ndarray], kind: slice, slots: int
) -> tuple[Int[ndarray, "tiles slots"], Bool[ndarray, "tiles slots"]]:
    """The rows of `points[kind]` that each tile holds, and which of them are in its core."""
    rows, own = np.full((len(cores), slots), -1), np.zeros((len(cores), slots), bool)
    if not (count := len(points[kind])):
        return rows, own
    ranks = range(min(_NEIGHBOURS, count), 0, -1)
    nearest = cKDTree(points[kind]).query(points, list(ranks))[1]
    columns, used = np.ascontiguousarray(points[kind].T), min(slots, count)
    home = np.zeros(len(points), int)
    home[np.concatenate(cores)] = np.repeat(np.arange(len(cores)), list(map(len, cores)))
    for number, core in enumerate(cores):
        low, high = points[core].min(0)[:, None], points[core].max(0)[:, None]
        distance = ((columns - columns.clip(low, high)) ** 2).sum(0)
        for rank, neighbours in zip(ranks, nearest[core].T, strict=True):
            distance[neighbours] = -1 / rank
        at_home = home[kind] == number
        chosen = np.sort(np.argpartition(np.where(at_home, -2, distance), used - 1)[:used])
        rows[number, :used], own[number, :used] = chosen, at_home[chosen]
    return rows, own
