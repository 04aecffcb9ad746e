"""A model's compiled programs: one scan of many lanes, and a block of scans."""

import copy
import dataclasses
import functools
import uuid
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import UInt32

from nebp_jax.bp.trees import take
from nebp_jax.bp.types import Leaf, Scan
from nebp_jax.method.model import Model
from nebp_jax.method.slots import holders
from nebp_jax.method.step import Intermediates, advance
from nebp_jax.method.vectors import Standard
from nebp_jax.runtime import programs
from nebp_jax.runtime.blocks import Block, Progress, run_block
from nebp_jax.runtime.capacities import Capacity, lanes_per_call
from nebp_jax.runtime.compiler import compiler_options
from nebp_jax.runtime.groups import side_by_side
from nebp_jax.runtime.packings import Clock, Packings
from nebp_jax.runtime.tables import Packed

_THIS_RUN = uuid.uuid4()


class Inputs(NamedTuple):
    """Each array has a leading axis over the lanes of one call."""

    lanes: Packed
    """The number of each lane's class, and its `Clock`."""
    objects: Packed
    measurements: Packed


def _advance(
    model: Model, any_velocity: bool, seed: UInt32[Leaf, "2"], inputs: Inputs
) -> tuple[Packed, Intermediates]:
    key, packings = jax.random.fold_in(jax.random.key(seed[0]), seed[1]), Packings(model)

    def one(label: Leaf, clock: Clock, objects: Packed, measurements: Packed) -> Any:
        scan = Scan(packings.measurements.unpack(measurements), *clock)
        previous = packings.objects.unpack(objects)
        updated, estimates, intermediates = advance(model, label, key, previous, scan, any_velocity)
        slots, held = jnp.arange(len(updated.existence)), len(previous.existence)
        parent, found, _ = holders(estimates, slots[:held], slots[held:])
        return packings.results.pack((parent, found, updated, estimates), jnp), intermediates

    return _for_each_lane(one, *packings.lanes.unpack(inputs.lanes), *inputs[1:])


def _for_each_lane(function: Callable[..., Any], *arguments: Any) -> Any:
    """`vmap`. A lone lane does without it, since a loop under it copies all that it carries."""
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return jax.vmap(function)(*arguments)
    return take(function(*take(arguments, 0)), None)


def _scan_program(model: Model, any_velocity: bool, seed: Leaf, *inputs: Packed) -> Packed:
    return _advance(model, any_velocity, seed, Inputs(*inputs))[0]


def _block_program(model: Model, any_velocity: bool, *blocks: Leaf) -> list[Leaf]:
    return list(_for_each_lane(functools.partial(run_block, model, any_velocity), Block(*blocks)))


@functools.cache
def _recording() -> Callable[..., Any]:
    options = compiler_options(for_step=True)
    return jax.jit(_advance, static_argnames="any_velocity", compiler_options=options)


class Engine:
    """Steps the lanes of so many `scenes` on the device that holds `model`.

    With `record`, the step's intermediates are kept. `any_velocity` is as for `advance`.
    """

    def __init__(
        self, model: Model, scenes: int, record: bool = False, any_velocity: bool = True
    ) -> None:
        self.model, self.packings = model, Packings(model)
        self.scenes, self.record, self._any_velocity = scenes, record, any_velocity
        # Models that differ only in names or values share their compiled code.
        blank = ("",) * len(model.classes)
        config = dataclasses.replace(model.config, join=(), multisensor=True)
        nameless = dataclasses.replace(
            model, config=config, classes=blank, trained_on="", bp_parameters=None, sensor_names=()
        )
        if model.standard is not None:  # Only the host reads it.
            nameless = dataclasses.replace(nameless, standard=Standard(*np.zeros(4, np.float32)))
        self._nameless = jax.device_put(nameless)  # What is on a device already stays there.
        self._leaves, self._structure = jax.tree.flatten(self._nameless)
        self._signature = f"{self._structure} {[(a.shape, a.dtype) for a in self._leaves]}"

    def with_velocity(self, any_velocity: bool) -> "Engine":
        engine = copy.copy(self)
        engine._any_velocity = any_velocity
        return engine

    def lanes_per_call(self, capacity: Capacity) -> int:
        return lanes_per_call(self.model, capacity, self.scenes)

    def __call__(
        self, seed: UInt32[Leaf, "2"], inputs: Inputs
    ) -> tuple[Packed, Intermediates | None]:
        """`seed` is the user's seed and the number of the scan. Results have I + J rows."""
        if self.record:
            return _recording()(self._nameless, self._any_velocity, seed, inputs)
        shape = *inputs.objects[0].shape[:2], inputs.measurements[0].shape[1]
        return self._run(_scan_program, shape, seed, *inputs), None

    def run_blocks(self, blocks: Block) -> Progress:
        """Both have a leading axis over lanes."""
        shape = *blocks.identity.shape, *blocks.numbers.shape[1:]
        return Progress(*self._run(_block_program, shape, *blocks))

    def _run(self, program: Callable[..., Any], shape: Hashable, *arguments: Any) -> Any:
        def flat(leaves: list[Leaf], *arguments: Any) -> Any:
            model = jax.tree.unflatten(self._structure, leaves)
            return program(model, self._any_velocity, *arguments)

        signature: tuple[Hashable, ...] = (
            program.__name__,
            self._signature,
            self._any_velocity,
            shape,
        )
        if self.model.encoder is not None:  # Its code may differ from one run to the next.
            signature += (type(self.model.encoder), id(type(self.model.encoder)), _THIS_RUN)
        return programs.run(flat, signature, self._leaves, *arguments)

    def warm_up(self, sizes: Iterable[Capacity]) -> None:
        """Compiles single scans of these capacities."""

        def run_empty(capacity: Capacity) -> None:
            lanes, packings = self.lanes_per_call(capacity), self.packings
            inputs = Inputs(
                packings.lanes.zeros(lanes),
                packings.objects.zeros(lanes, capacity.objects),
                packings.measurements.zeros(lanes, capacity.measurements),
            )
            jax.block_until_ready(self(np.zeros(2, np.uint32), inputs))

        side_by_side(run_empty, sizes)
