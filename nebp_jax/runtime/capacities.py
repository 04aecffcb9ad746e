"""The few padded sizes for which the step is compiled."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax

from nebp_jax.method.model import Model


class Capacity(NamedTuple):
    objects: int
    measurements: int


_SMALL = {
    "gaussian": ((24, 16), (48, 32), (96, 48), (160, 80)),
    "particle": ((8, 8), (24, 16), (40, 32), (64, 32), (96, 48), (160, 80)),
}
"""Each costs seconds to compile. Particles make an empty slot dear enough to be worth more."""
_PAIRS_PER_CALL = {"accelerator": 65536, "cpu": 12288, "small": 3072}
"""Enough to be worth a call. Small calls suit a single scene, and keep particles in the cache."""
_LEAST_PAIRS = 512
"""Below this, a lane's cost lies in its slots rather than its pairs."""


def capacities(model: Model) -> Iterator[Capacity]:
    """In rising order, without end."""
    yield from itertools.starmap(Capacity, _SMALL[model.config.belief])
    for size in (128 * 2**power for power in itertools.count()):
        yield from (Capacity(i * size, j * size) for i, j in ((2, 1), (2, 2), (3, 2)))


def capacities_up_to(model: Model, objects: int, measurements: int) -> Iterator[Capacity]:
    """Ends with the first that holds so many."""
    for capacity in capacities(model):
        yield capacity
        if capacity.objects >= objects and capacity.measurements >= measurements:
            return


def lanes_per_call(model: Model, capacity: Capacity, scenes: int) -> int:
    on_cpu = jax.default_backend() == "cpu"
    small = scenes == 1 or (on_cpu and model.config.belief == "particle")
    pairs = _PAIRS_PER_CALL["small" if small else "cpu" if on_cpu else "accelerator"]
    return max(pairs // max(capacity.objects * capacity.measurements, _LEAST_PAIRS), 1)
