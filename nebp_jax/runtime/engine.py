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
from jaxtyping import Int, UInt32

from nebp_jax.bp.trees import Leaf, take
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
from nebp_jax.runtime.tables import Packed, Packing
from nebp_jax.system.types import Scan

_THIS_RUN = uuid.uuid4()
_warm_for_velocities: set[str] = set()


class Inputs(NamedTuple):
    """Each array has a leading axis over the lanes of one call."""

    label: Int[Leaf, " lanes"]
    clock: Packed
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
        recorded = intermediates._replace(omega=None, mu=None)  # Training does not read these.
        return packings.results.pack((parent, found, updated, estimates), jnp), recorded

    return _for_each_lane(one, inputs.label, packings.clocks.unpack(inputs.clock), *inputs[2:])


def _for_each_lane(function: Callable[..., Any], *arguments: Any) -> Any:
    """`vmap`. A lone lane does without it, since a loop under it copies all that it carries."""
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return jax.vmap(function)(*arguments)
    return take(function(*take(arguments, 0)), None)


def _scan_program(model: Model, any_velocity: bool, seed: Leaf, *inputs: Any) -> Packed:
    return _advance(model, any_velocity, seed, Inputs(*inputs))[0]


def _block_program(model: Model, any_velocity: bool, *blocks: Leaf) -> list[Leaf]:
    return list(_for_each_lane(functools.partial(run_block, model, any_velocity), Block(*blocks)))


@functools.cache
def _recording() -> Callable[..., Any]:
    options = compiler_options(for_step=True)
    return jax.jit(_advance, static_argnames="any_velocity", compiler_options=options)


def _device_of(model: Model) -> Any:
    """None if it is free to go to any."""
    leaf = jax.tree.leaves(model.parameters)[0]
    return leaf.sharding if getattr(leaf, "committed", False) else None


def _nameless(model: Model) -> tuple[list[Leaf], Callable[[list[Leaf]], Model], str]:
    """A few arrays on its device, what makes a model of those, and its signature.

    Models that differ only in names or values have one signature, and share their compiled code.
    """
    values = jax.device_get((model.parameters, model.sensor_parameters))
    packing = Packing(values)
    rest = dataclasses.replace(
        model,
        config=dataclasses.replace(model.config, join=(), multisensor=True),
        classes=("",) * len(model.classes),
        trained_on="",
        bp_parameters=None,
        sensor_names=(),
        standard=model.standard and Standard(*[np.zeros((), np.float32)] * 4),  # For the host.
    )
    shapes = [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(rest)]
    leaves, structure = jax.tree.flatten((packing.pack(values), model.weights))

    def rebuild(leaves: list[Leaf]) -> Model:
        packed, weights = jax.tree.unflatten(structure, leaves)
        parameters, named = packing.unpack(packed)
        return dataclasses.replace(
            rest, parameters=parameters, sensor_parameters=named, weights=weights
        )

    signature = f"{jax.tree.structure(rest)} {shapes}"
    return jax.device_put(leaves, _device_of(model)), rebuild, signature


class Engine:
    """Steps the lanes of so many `scenes` on the device that holds `model`.

    With `record`, the step's intermediates are kept. `any_velocity` is as for `advance`.
    """

    def __init__(
        self, model: Model, scenes: int, record: bool = False, any_velocity: bool = True
    ) -> None:
        self.model, self.packings = model, Packings(model)
        self.scenes, self.record, self._any_velocity = scenes, record, any_velocity
        self._leaves, self._rebuild, self._signature = _nameless(model)

    def with_velocity(self, any_velocity: bool) -> "Engine":
        """A step that has been warmed up for velocities serves scans without them too."""
        any_velocity |= self._signature in _warm_for_velocities
        if any_velocity == self._any_velocity:
            return self
        engine = copy.copy(self)
        engine._any_velocity = any_velocity
        return engine

    @functools.cached_property
    def _unpacked(self) -> Model:
        return jax.device_put(self._rebuild(jax.device_get(self._leaves)), _device_of(self.model))

    def lanes_per_call(self, capacity: Capacity) -> int:
        return lanes_per_call(self.model, capacity, self.scenes)

    def __call__(
        self, seed: UInt32[Leaf, "2"], inputs: Inputs
    ) -> tuple[Packed, Intermediates | None]:
        """`seed` is the user's seed and the number of the scan. Results have I + J rows."""
        if self.record:
            return _recording()(self._unpacked, self._any_velocity, seed, inputs)
        shape = *inputs.objects[0].shape[:2], inputs.measurements[0].shape[1]
        return self._run(_scan_program, shape, seed, *inputs), None

    def run_blocks(self, blocks: Block) -> Progress:
        """Both have a leading axis over lanes."""
        shape = *blocks.identity.shape, *blocks.numbers.shape[1:]
        return Progress(*self._run(_block_program, shape, *blocks))

    def _run(self, program: Callable[..., Any], shape: Hashable, *arguments: Any) -> Any:
        def flat(leaves: list[Leaf], *arguments: Any) -> Any:
            return program(self._rebuild(leaves), self._any_velocity, *arguments)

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
                np.zeros(lanes, np.int32),
                packings.clocks.zeros(lanes),
                packings.objects.zeros(lanes, capacity.objects),
                packings.measurements.zeros(lanes, capacity.measurements),
            )
            jax.block_until_ready(self(np.zeros(2, np.uint32), inputs))

        side_by_side(run_empty, sizes)

    def warm_up_for_any_scan(self, sizes: Iterable[Capacity]) -> None:
        if not self.model.in_images:  # There no velocity counts.
            _warm_for_velocities.add(self._signature)
        self.with_velocity(False).warm_up(sizes)
