"""The few padded sizes for which the step is compiled, and the tiles of a crowd beyond them."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray
from scipy.spatial import cKDTree

from nebp_jax.method.model import Model


class Capacity(NamedTuple):
    objects: int
    measurements: int

    def holds(self, objects: Any, measurements: Any) -> Any:
        """For counts, or arrays of them."""
        return (objects <= self.objects) & (measurements <= self.measurements)


TINY = Capacity(4, 4)
"""For one scene with many classes of a few objects each."""
TILE = Capacity(160, 160)
LARGEST_WHOLE = Capacity(1024, 256)
"""A stream that outgrows this is a crowd, and is cut into tiles of the size above."""

_SMALL = {
    "gaussian": ((32, 24), (88, 40), (240, 96)),
    "in images": ((16, 16), (32, 16), (48, 48), (64, 96), (240, 96)),
    "own clocks": ((32, 8), (128, 16), (88, 40), (512, 16), (240, 96), (1024, 16), (4096, 16)),
    "particle": ((8, 8), (24, 16), (40, 32), (64, 32), (96, 48), (160, 80), (256, 128)),
}
"""In images, objects hardly outnumber measurements. With their own clocks they do so by far, since
only a few report at a time. Particles make an empty slot dear."""
_LARGE = (256, 256), (512, 128), (512, 256), LARGEST_WHOLE
_GRAPHS = (8, 8), (16, 8), (8, 24), (16, 16), (24, 16), (32, 24), (48, 32), (64, 48), (96, 64)
"""Finer sizes, for a GNN that costs far more than the rest of the step. The cheapest come first."""
_LARGE_NETWORK = 64
"""The hidden size from which a GNN over all pairs is worth compiling at each of those sizes."""
_LEAST_LIVE = Capacity(16, 16)
"""Live, most streams are this small. On recorded scenes it would not repay its time to compile."""


def capacities(model: Model) -> Iterator[Capacity]:
    """In rising order, without end."""
    # With networks this also runs under `jit`, where the values of parameters cannot be read.
    belief, sweep = model.config.belief, np.asarray(0 if model.weights else model.parameters.sweep)
    kind = "in images" if model.in_images else "own clocks" if sweep.any() else belief
    yield from itertools.starmap(Capacity, _SMALL[kind if belief == "gaussian" else belief])
    yield from itertools.starmap(Capacity, _LARGE)
    for size in (512 * 2**power for power in itertools.count()):
        yield from (Capacity(i * size, j * size) for i, j in ((2, 1), (2, 2), (3, 2)))


def up_to(model: Model, objects: int, measurements: int) -> Iterator[Capacity]:
    """Ends with the first that holds so many."""
    for capacity in capacities(model):
        yield capacity
        if capacity.holds(objects, measurements):
            return


def ladder(model: Model, is_urgent: bool) -> list[Capacity]:
    """Returns the capacities that need no tiles. An urgent, live tracker gets a smaller one too."""
    usual = list(up_to(model, *LARGEST_WHOLE))
    is_finer = is_urgent and usual[0] > _LEAST_LIVE and not is_trimmed(model)
    return [_LEAST_LIVE, *usual] if is_finer else usual


def least_to_hold(model: Model, objects: int, measurements: int) -> Capacity:
    return next(own for own in capacities(model) if own.holds(objects, measurements))


def is_trimmed(model: Model) -> bool:
    """Whether the GNN runs at sizes of its own, which are finer than the step's."""
    network = model.config.network
    is_large = network.neighbours == 0 and network.hidden_size >= _LARGE_NETWORK
    return is_large and model.weights is not None


def graph_sizes(model: Model, capacity: Capacity) -> list[Capacity]:
    """The sizes at which the GNN may run in a step of `capacity`, which is the last of them.

    Those that the capacity below would hold are left out, since a stream seldom stays so small.
    """
    below = [*up_to(model, *capacity)][-2:-1]
    finer = [Capacity(*size) for size in _GRAPHS if is_trimmed(model) and capacity.holds(*size)]
    finer = [own for own in finer if not any(low.holds(*own) and low != own for low in below)]
    return [*(own for own in finer if own != capacity), capacity]


def example_sizes(model: Model) -> Iterator[Capacity]:
    """The sizes of the examples in training. The cheapest come first, and there is no end."""
    finer = [Capacity(*size) for size in _GRAPHS if is_trimmed(model)]
    yield from finer
    yield from (own for own in capacities(model) if not (finer and finer[-1].holds(*own)))


# Cuts a crowd into overlapping tiles, so that its cost grows with I + J and not with I J.
#
# Each object and each measurement lies in the core of one tile, which alone decides its fate. The
# tile's other slots hold whatever is nearest to that core, since what is further away has no say.

_CORE, _CORE_IF_CRAMPED = 64, 32
"""Objects, or measurements. In an even crowd these leave a rim 2.3 and 3.5 neighbours deep."""
_CRAMPED = 4
"""Neighbours within so many standard deviations pass their doubts on, from one to the next."""
_NEIGHBOURS = 4
"""So many of each point's own nearest come first, lest a dense corner take the whole rim."""


class Tiles(NamedTuple):
    """Rows of a stream's objects and of its measurements, with -1 for padding."""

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
