"""The few padded sizes for which the step is compiled. Each costs seconds to compile."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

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
_PAIRS_PER_CALL = {"accelerator": 65536, "cpu": 12288, "small": 3072}
"""Enough to be worth a call. Small calls keep particles in the cache."""
_LEAST_PAIRS = 512
"""Below this, a lane's cost lies in its slots rather than its pairs."""
_TINY_LANES = 16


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


def first_to_hold(model: Model, measurements: int) -> Capacity:
    """The one in which a scan with so many, and no objects yet, is stepped."""
    if measurements > LARGEST_WHOLE.measurements:
        return TILE
    *_, capacity = up_to(model, 0, measurements)
    return capacity


def lanes_per_call(model: Model, capacity: Capacity, scenes: int) -> int:
    """How many lanes of so many `scenes` go under one `vmap`."""
    if capacity == TINY:
        return _TINY_LANES
    on_cpu = jax.default_backend() == "cpu"
    if on_cpu and scenes == 1:
        return 1
    small = scenes == 1 or (on_cpu and model.config.belief == "particle")
    pairs = _PAIRS_PER_CALL["small" if small else "cpu" if on_cpu else "accelerator"]
    return max(pairs // max(capacity.objects * capacity.measurements, _LEAST_PAIRS), 1)
