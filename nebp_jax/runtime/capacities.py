"""Lists the padded sizes for which the step is compiled, and cuts larger crowds into tiles.

Compiled code has fixed shapes. So each stream (the scans of one class in one scene) is padded to a
capacity: I slots for objects and J slots for measurements. Each capacity takes seconds to compile,
so there are only a few.

A stream that outgrows `LARGEST_WHOLE` is cut into overlapping tiles, so that its cost grows with
I + J and not with I J. Each object and each measurement lies in the core of exactly one tile, and
only that tile's result for it is kept. A tile's other slots form its rim, which holds the objects
and measurements that are nearest to the core.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray
from scipy.spatial import cKDTree

from nebp_jax.method.model import Model

Points: TypeAlias = Float[ndarray, "_ 2"]
"""An array of positions, with a row of x and y for each."""


class Capacity(NamedTuple):
    """A padded size: the number of slots for objects (I) and for measurements (J)."""

    objects: int
    measurements: int

    def holds(self, objects: Any, measurements: Any) -> Any:
        """Returns whether so many `objects` and `measurements` fit, elementwise for arrays."""
        return (objects <= self.objects) & (measurements <= self.measurements)


TINY = Capacity(4, 4)
"""The capacity for a live scene that has many classes with only a few objects each."""
TILE = Capacity(160, 160)
"""The padded size of a tile, which is one of the regions into which a crowded scan is cut."""
LARGEST_WHOLE = Capacity(1024, 256)
"""The largest capacity at which a stream is stepped whole. A larger stream is cut into tiles."""

_SMALL = {
    "gaussian": ((32, 24), (88, 40), (240, 96)),
    "in images": ((16, 16), (32, 16), (48, 48), (64, 96), (240, 96)),
    "sweeping": ((32, 8), (128, 16), (88, 40), (512, 16), (240, 96), (1024, 16), (4096, 16)),
    "particle": ((8, 8), (24, 16), (40, 32), (64, 32), (96, 48), (160, 80), (256, 128)),
}
"""The first capacities for each kind of model.

In images, objects hardly outnumber measurements. If each scan is only a part of a sensor's sweep,
few objects are detected at a time, so objects outnumber measurements by far. With particles an
empty slot is expensive, so the sizes lie closer together.
"""
_LARGE = (256, 256), (512, 128), (512, 256), LARGEST_WHOLE
"""The capacities that follow those in `_SMALL`, for every kind of model."""
_GRAPHS = (8, 8), (16, 8), (8, 24), (16, 16), (24, 16), (32, 24), (48, 32), (64, 48), (96, 64)
"""The padded sizes for a GNN that costs far more than the rest of the step, cheapest first."""
_LARGE_NETWORK = 64
"""The hidden size from which a GNN over all pairs is worth compiling at each size in `_GRAPHS`."""
_LEAST_LIVE = Capacity(16, 16)
"""An extra capacity for live trackers, whose streams are mostly this small.

On recorded scenes it would not repay the time that it takes to compile.
"""

_CORE, _CORE_IF_DENSE = 64, 32
"""The number of objects, or of measurements, in a tile's core, in a sparse and in a dense crowd.

If the crowd is spread evenly, these sizes leave a rim that is 2.3 and 3.5 neighbours deep.
"""
_DENSE = 4
"""The spacing of neighbours, in standard deviations of the noise, below which a crowd is dense.

An uncertain association then affects a chain of neighbours, so the tiles need a deeper rim.
"""
_NEIGHBOURS = 4
"""The number of nearest neighbours of each point of a core that get a slot in the rim first.

Otherwise one dense corner could take the whole rim.
"""


def capacities(model: Model) -> Iterator[Capacity]:
    """Yields the padded sizes for `model`'s step, in the order in which they are tried, forever."""
    # With networks this also runs under `jit`, where the values of parameters cannot be read.
    is_sweeping = not model.weights and np.asarray(model.parameters.sweep).any()
    kind: str = model.config.belief
    if kind == "gaussian" and (model.in_images or is_sweeping):
        kind = "in images" if model.in_images else "sweeping"
    yield from itertools.starmap(Capacity, _SMALL[kind] + _LARGE)
    for size in (512 * 2**power for power in itertools.count()):
        yield from (Capacity(i * size, j * size) for i, j in ((2, 1), (2, 2), (3, 2)))


def up_to(model: Model, objects: int, measurements: int) -> Iterator[Capacity]:
    """Lists a model's capacities, up to the first with room for the given counts.

    A capacity is a padded size, in slots for objects and for measurements, for which the step is
    compiled.

    Args:
        model: The model.
        objects: The number of objects of one class.
        measurements: The number of measurements of that class in one scan.

    Yields:
        The capacities in the order of `capacities`. Only the last one has enough room.
    """
    for capacity in capacities(model):
        yield capacity
        if capacity.holds(objects, measurements):
            return


def without_tiles(model: Model, is_urgent: bool) -> list[Capacity]:
    """Lists the capacities at which a class is tracked whole, without being cut into regions.

    A capacity is a padded size, in slots for objects and for measurements, for which the step is
    compiled.

    Args:
        model: The model.
        is_urgent: Whether quicker steps of classes with few objects are worth compiling one more
            capacity.

    Returns:
        The capacities up to `LARGEST_WHOLE`, in the order in which they are tried.
    """
    usual = list(up_to(model, *LARGEST_WHOLE))
    needs_smaller = is_urgent and usual[0] > _LEAST_LIVE and not has_large_gnn(model)
    return [_LEAST_LIVE, *usual] if needs_smaller else usual


def has_large_gnn(model: Model) -> bool:
    """Returns whether `model` has a GNN that costs far more than the rest of the step.

    That is a GNN over all pairs of an object and a measurement, whose hidden size is at least
    `_LARGE_NETWORK`. Such a GNN is compiled for more closely spaced padded sizes than the step.
    """
    network = model.config.network
    is_large = network.neighbours == 0 and network.hidden_size >= _LARGE_NETWORK
    return is_large and model.weights is not None


def graph_sizes(model: Model, capacity: Capacity) -> list[Capacity]:
    """Lists the padded sizes at which the GNN may run within one compiled step.

    Sizes below the step's next smaller capacity (padded size) are left out, since so few objects
    and measurements would usually be run at that smaller capacity.

    Args:
        model: The model.
        capacity: The capacity of the step.

    Returns:
        The sizes, cheapest first. The last is `capacity` itself.
    """
    previous = [*up_to(model, *capacity)][-2:-1]
    finer = [Capacity(*size) for size in _GRAPHS if has_large_gnn(model) and capacity.holds(*size)]
    finer = [size for size in finer if not any(low.holds(*size) for low in {*previous} - {size})]
    return [*(size for size in finer if size != capacity), capacity]


def example_sizes(model: Model) -> Iterator[Capacity]:
    """Yields the padded sizes of the training examples of `model`, cheapest first, without end."""
    finer = [Capacity(*size) for size in _GRAPHS if has_large_gnn(model)]
    yield from finer
    yield from (size for size in capacities(model) if not (finer and finer[-1].holds(*size)))


class Tiles(NamedTuple):
    """The objects and measurements in each of the tiles into which a crowded scan is cut.

    A tile is a small region of a crowded scan that is tracked separately. Tiles overlap, but each
    object and measurement lies in the core of exactly one tile, whose result for it is kept.

    Args:
        objects: The row of the object in each slot of each tile, or -1 for padding.
        measurements: The row of the measurement in each slot of each tile, or -1 for padding.
        core: Whether each slot belongs to its tile's core. The objects' slots come first.
    """

    objects: Int[ndarray, "tiles I"]
    measurements: Int[ndarray, "tiles J"]
    core: Bool[ndarray, "tiles I+J"]


def tiles(objects: Points, measurements: Points, noise: float) -> Tiles:
    """Cuts the objects and measurements of one class into tiles of the padded size `TILE`.

    A tile is a small region of a crowded scan that is tracked separately. Tiles overlap, but each
    object and measurement lies in the core of exactly one tile, whose result for it is kept.

    Args:
        objects: The predicted positions of the objects, `[objects, 2]`.
        measurements: The measured positions, `[measurements, 2]`.
        noise: The standard deviation of a measured position, in the unit of the positions.

    Returns:
        The objects and measurements that each tile holds, and which of them lie in its core.
    """
    points = np.concatenate([objects, measurements])
    larger_set = max(objects, measurements, key=len)
    spacing = np.median(cKDTree(larger_set).query(larger_set[::8], [2])[0])
    core_size = _CORE_IF_DENSE if spacing < _DENSE * noise else _CORE
    cores = list(_split(points, np.arange(len(points)), -(-len(larger_set) // core_size)))
    object_rows, object_core = _fill(points, cores, np.s_[: len(objects)], TILE.objects)
    scan_rows, scan_core = _fill(points, cores, np.s_[len(objects) :], TILE.measurements)
    return Tiles(object_rows, scan_rows, np.hstack([object_core, scan_core]))


def _split(points: Points, rows: ndarray, parts: int) -> Iterator[ndarray]:
    """Splits the `rows` of `points` into `parts` equally large groups of nearby points.

    It cuts the points' bounding box across its longer side, and then splits each half in turn.
    """
    if parts == 1:
        yield rows
        return
    longer_axis = np.ptp(points[rows], axis=0).argmax()
    rows = rows[np.argsort(points[rows, longer_axis], kind="stable")]
    cut = len(rows) * (parts // 2) // parts
    yield from _split(points, rows[:cut], parts // 2)
    yield from _split(points, rows[cut:], parts - parts // 2)


def _fill(
    points: Points, cores: list[ndarray], kind: slice, slots: int
) -> tuple[Int[ndarray, "tiles slots"], Bool[ndarray, "tiles slots"]]:
    """Chooses which objects, or which measurements, each tile of a crowded scan holds.

    A tile is a small region that is tracked separately, and its core is the points whose results it
    supplies. A tile takes its core first, then the nearest neighbours of the core's points, and
    then the points that are closest to the core's bounding box.

    Args:
        points: The positions of all objects, followed by those of all measurements.
        cores: For each tile, the rows of `points` that form its core.
        kind: The part of `points` to choose from: the objects or the measurements.
        slots: The number of slots that a tile has for this kind.

    Returns:
        The row of `points[kind]` in each slot, or -1, and whether each slot belongs to the core.
    """
    rows = np.full((len(cores), slots), -1)
    in_core = np.zeros(rows.shape, bool)
    if not (count := len(points[kind])):
        return rows, in_core
    ranks = range(min(_NEIGHBOURS, count), 0, -1)
    nearest = cKDTree(points[kind]).query(points, list(ranks))[1]
    columns = np.ascontiguousarray(points[kind].T)
    used = min(slots, count)
    tile_of_point = np.zeros(len(points), int)
    tile_of_point[np.concatenate(cores)] = np.repeat(np.arange(len(cores)), list(map(len, cores)))
    for tile, core in enumerate(cores):
        low, high = points[core].min(0)[:, None], points[core].max(0)[:, None]
        distance = ((columns - columns.clip(low, high)) ** 2).sum(0)
        # Negative distances put the neighbours, and before them the core, ahead of all others.
        for rank, neighbours in zip(ranks, nearest[core].T, strict=True):
            distance[neighbours] = -1 / rank
        is_core = tile_of_point[kind] == tile
        chosen = np.sort(np.argpartition(np.where(is_core, -2, distance), used - 1)[:used])
        rows[tile, :used] = chosen
        in_core[tile, :used] = is_core[chosen]
    return rows, in_core
