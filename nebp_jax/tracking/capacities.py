"""The few padded sizes for which the step is compiled."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from nebp_jax.tracking.model import Model


class Capacity(NamedTuple):
    objects: int
    measurements: int


_SMALL = ((16, 8), (48, 24), (96, 48), (160, 80))
_PAIRS_PER_CALL = {"accelerator": 65536, "cpu": 12288, "small": 2304}
"""Enough to be worth a call. Small calls suit a single scene, and keep particles in the cache."""


def capacities() -> Iterator[Capacity]:
    """In rising order, without end."""
    yield from itertools.starmap(Capacity, _SMALL)
    size = 160
    while True:
        yield from (Capacity(2 * size, size), Capacity(2 * size, 2 * size))
        size *= 2


def capacities_up_to(objects: int, measurements: int) -> Iterator[Capacity]:
    """Ends with the first that holds so many."""
    for capacity in capacities():
        yield capacity
        if capacity.objects >= objects and capacity.measurements >= measurements:
            return


def lanes_per_call(model: Model, capacity: Capacity, scenes: int) -> int:
    on_cpu = jax.default_backend() == "cpu"
    small = scenes == 1 or (on_cpu and model.config.belief == "particle")
    pairs = _PAIRS_PER_CALL["small" if small else "cpu" if on_cpu else "accelerator"]
    return int(np.clip(pairs // (capacity.objects * capacity.measurements), 1, pairs // 512))
