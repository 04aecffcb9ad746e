"""The step for a batch of padded lanes, compiled, with few arrays going in and out."""

import dataclasses
import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, UInt32

from nebp_jax.bp.types import Leaf, Scan
from nebp_jax.method import slots
from nebp_jax.method.model import Model
from nebp_jax.method.step import Intermediates, advance
from nebp_jax.runtime import programs
from nebp_jax.runtime.capacities import Capacity, capacities_up_to, lanes_per_call
from nebp_jax.runtime.compiler import compiler_options
from nebp_jax.runtime.tables import Packed, Packing

_PAIRS_OF_A_CROWD = 2**18


class Clock(NamedTuple):
    """What a `Scan` has besides measurements."""

    dt: Float[Leaf, " N"]
    ego_shift: Float[Leaf, "N 3"]
    has_ego: Bool[Leaf, " N"]
    sensor: Int[Leaf, " N"]
    profile: Int[Leaf, " N"]
    since: Float[Leaf, " N"]


class Inputs(NamedTuple):
    """Each array has a leading axis over the lanes of one call."""

    lanes: Packed
    """The number of each lane's class, and its `Clock`."""
    objects: Packed
    measurements: Packed


class Packings:
    """Of all that goes into the step and comes out of it."""

    def __init__(self, model: Model) -> None:
        objects, scan = slots.no_input(model, 0, 0)
        label: Int[Leaf, " N"] = np.zeros(0, np.int32)
        self.lanes = Packing((label, Clock(*(leaf[None] for leaf in scan[1:]))))
        self.objects = Packing(objects)
        self.measurements = Packing(scan.measurements)
        self.results = Packing((objects, slots.no_estimates()))


def _advance(
    model: Model, seed: UInt32[Leaf, "2"], inputs: Inputs, any_velocity: bool
) -> tuple[Packed, Intermediates]:
    key, packings = jax.random.fold_in(jax.random.key(seed[0]), seed[1]), Packings(model)

    def one(label: Leaf, clock: Clock, objects: Packed, measurements: Packed) -> Any:
        scan = Scan(packings.measurements.unpack(measurements), *clock)
        previous = packings.objects.unpack(objects)
        updated, estimates, intermediates = advance(model, label, key, previous, scan, any_velocity)
        return packings.results.pack((updated, estimates), jnp), intermediates

    return jax.vmap(one)(*packings.lanes.unpack(inputs.lanes), inputs.objects, inputs.measurements)


@functools.cache
def _recording() -> Callable[..., Any]:
    return jax.jit(_advance, static_argnames="any_velocity", compiler_options=compiler_options())


class Engine:
    """Steps the lanes of so many `scenes` on the device that holds `model`.

    With `record`, the step's intermediates are kept. `any_velocity` is as for `advance`.
    """

    def __init__(
        self, model: Model, scenes: int, record: bool = False, any_velocity: bool = True
    ) -> None:
        self.model, self.packings = model, Packings(model)
        self._scenes, self._record, self._any_velocity = scenes, record, any_velocity
        # Models that differ only in names or values share their compiled code.
        blank = ("",) * len(model.classes)
        config = dataclasses.replace(model.config, join=(), multisensor=True)
        nameless = dataclasses.replace(
            model, config=config, classes=blank, trained_on="", bp_parameters=None, sensor_names=()
        )
        self._nameless = jax.device_put(nameless)  # What is on a device already stays there.
        self._leaves, self._structure = jax.tree.flatten(self._nameless)
        self._signature = (
            f"{self._structure} {any_velocity} {[(a.shape, a.dtype) for a in self._leaves]}"
        )

    def lanes_per_call(self, capacity: Capacity) -> int:
        return lanes_per_call(self.model, capacity, self._scenes)

    def __call__(
        self, seed: UInt32[Leaf, "2"], inputs: Inputs
    ) -> tuple[Packed, Intermediates | None]:
        """`seed` is the user's seed and the number of the scan. Results have I + J rows."""
        if self._record:
            return _recording()(self._nameless, seed, inputs, self._any_velocity)
        shape = *inputs.objects[0].shape[:2], inputs.measurements[0].shape[1]
        signature, crowd = (self._signature, shape), math.prod(shape) >= _PAIRS_OF_A_CROWD
        results = programs.run(self._flat, signature, self._leaves, seed, *inputs, long_loops=crowd)
        return results, None

    def _flat(self, leaves: list[Leaf], seed: Leaf, *inputs: Packed) -> Packed:
        return _advance(
            jax.tree.unflatten(self._structure, leaves), seed, Inputs(*inputs), self._any_velocity
        )[0]

    def warm_up(self, objects: int, measurements: int) -> None:
        """Compiles all capacities up to the first that holds so many, side by side."""

        def run_empty(capacity: Capacity) -> None:
            lanes, packings = self.lanes_per_call(capacity), self.packings
            inputs = Inputs(
                packings.lanes.zeros(lanes),
                packings.objects.zeros(lanes, capacity.objects),
                packings.measurements.zeros(lanes, capacity.measurements),
            )
            jax.block_until_ready(self(np.zeros(2, np.uint32), inputs))

        with ThreadPoolExecutor(4) as pool:
            list(pool.map(run_empty, capacities_up_to(self.model, objects, measurements)))
