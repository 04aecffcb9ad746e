"""The few padded sizes for which the step is compiled. Each costs seconds to compile."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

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
"""A lane that outgrows this is a crowd, and is cut into tiles of the size above."""

_SMALL = {
    "gaussian": ((32, 24), (88, 40), (240, 96)),
    "in images": ((16, 16), (32, 16), (48, 48), (64, 96), (240, 96)),
    "particle": ((8, 8), (24, 16), (40, 32), (64, 32), (96, 48), (160, 80), (256, 128)),
}
"""In images, objects hardly outnumber measurements. Particles make an empty slot dear."""
_LARGE = (256, 256), (512, 128), (512, 256), LARGEST_WHOLE
_GRAPHS = (8, 8), (16, 8), (8, 24), (16, 16), (24, 16), (32, 24), (48, 32), (64, 48), (96, 64)
"""Finer sizes, for a GNN that costs far more than the rest of the step. The cheapest come first."""
_LARGE_NETWORK = 64
"""The hidden size from which a GNN over all pairs is worth compiling at each of those sizes."""
_LEAST_LIVE = Capacity(16, 16)
"""Live, most lanes are this small. On recorded scenes it would not repay its time to compile."""


def capacities(model: Model) -> Iterator[Capacity]:
    """In rising order, without end."""
    belief = model.config.belief
    kind = "in images" if model.in_images and belief == "gaussian" else belief
    yield from itertools.starmap(Capacity, _SMALL[kind])
    yield from itertools.starmap(Capacity, _LARGE)
    for size in (512 * 2**power for power in itertools.count()):
        yield from (Capacity(i * size, j * size) for i, j in ((2, 1), (2, 2), (3, 2)))


def up_to(model: Model, objects: int, measurements: int) -> Iterator[Capacity]:
    """Ends with the first that holds so many."""
    for capacity in capacities(model):
        yield capacity
        if capacity.holds(objects, measurements):
            return


def live_capacities(model: Model) -> list[Capacity]:
    """Returns those of a live tracker, up to the largest that needs no tiles."""
    usual = list(up_to(model, *LARGEST_WHOLE))
    return [_LEAST_LIVE, *usual] if usual[0] > _LEAST_LIVE and not is_trimmed(model) else usual


def least_to_hold(model: Model, objects: int, measurements: int) -> Capacity:
    return next(own for own in capacities(model) if own.holds(objects, measurements))


def is_trimmed(model: Model) -> bool:
    """Whether the GNN runs at sizes of its own, which are finer than the step's."""
    network = model.config.network
    is_large = network.neighbours == 0 and network.hidden_size >= _LARGE_NETWORK
    return is_large and model.weights is not None


def graph_sizes(model: Model, capacity: Capacity) -> list[Capacity]:
    """The sizes at which the GNN may run in a step of `capacity`, which is the last of them.

    Those that the capacity below would hold are left out, since a lane seldom stays so small.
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
