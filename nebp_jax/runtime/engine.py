"""A model's compiled program, which takes a few lanes through a block of scans."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from nebp_jax.bp.cpu import tracing_for
from nebp_jax.bp.trees import Leaf, take
from nebp_jax.method.model import Model
from nebp_jax.method.vectors import Standard
from nebp_jax.runtime import programs
from nebp_jax.runtime.blocks import Block, Progress, Watcher, run_block
from nebp_jax.runtime.capacities import TINY, Capacity, lanes_per_call, scans_per_call
from nebp_jax.runtime.packings import Packings
from nebp_jax.runtime.shortcuts import encoded_once
from nebp_jax.runtime.tables import Packing

_modules: dict[int, Any] = {}
"""The users' own, by their `id`. They are kept, so that no other module gets the same."""
_warm_for_velocities: set[str] = set()
"""The designs that were warmed up. Any other engine waits for its own first velocity."""


def _device_of(model: Model) -> Any:
    """The device that holds the model; or if none does, the one that JAX would use."""
    leaf = jax.tree.leaves(model.parameters)[0]
    if not getattr(leaf, "committed", False):
        leaf = jax.device_put(np.zeros(()))
    return min(leaf.devices(), key=lambda device: device.id)


def _nameless(model: Model) -> tuple[list[Leaf], Callable[[list[Leaf]], Model], str]:
    """A few arrays, what makes a model of those, and its signature.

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
    for module in filter(None, (model.encoder, model.own_gnn)):  # Two that print alike may differ.
        _modules[id(module)] = module
        signature += f" {id(module)} {programs.NOT_KEPT}"
    return leaves, rebuild, signature


class Engine:
    """Runs blocks on the device that holds `model`.

    With `single_scans`, each block has one scan. `any_velocity` is as for `advance`.
    With `new_patches`, the host renews the objects' sensor data after every scan.
    With `share_calls`, several lanes go into one call even on a CPU.
    """

    def __init__(
        self,
        model: Model,
        single_scans: bool,
        any_velocity: bool = False,
        new_patches: bool = False,
        watcher: Watcher | None = None,
        share_calls: bool = False,
    ) -> None:
        self.model, self.watcher, self.device = model, watcher, _device_of(model)
        self.single_scans, self.any_velocity = single_scans, any_velocity
        self.share_calls = share_calls
        encoded = [] if new_patches else encoded_once(model)
        self.packings = Packings(model, encoded, tagged=watcher is not None)
        leaves, self._rebuild, self._signature = _nameless(model)
        self._leaves = jax.device_put(leaves, self.device)
        self._variant = f"{single_scans} {encoded} {watcher}"

    def __deepcopy__(self, _: Any) -> "Engine":
        """A device cannot be copied, and nothing that an engine refers to ever changes."""
        return copy.copy(self)

    def expect_velocities(self) -> None:
        """From now on, all live trackers of this design use the code that can take velocities."""
        if not self.model.in_images:  # There no velocity counts.
            _warm_for_velocities.add(self._signature)

    def shape(self, capacity: Capacity) -> tuple[int, int]:
        """How many lanes one call takes, and how many scans of each."""
        scans = 1 if self.single_scans else scans_per_call(capacity)
        return lanes_per_call(capacity, self.device.platform, scans, self.share_calls), scans

    def signature(self, capacity: Capacity) -> tuple[Hashable, ...]:
        """What tells the program for this capacity from all others."""
        is_warm = self.single_scans and self._signature in _warm_for_velocities
        shape = tuple(capacity), self.shape(capacity)
        return self.any_velocity or is_warm, self._signature, self._variant, shape

    def is_compiled(self, capacity: Capacity) -> bool:
        return programs.has_run(self.signature(capacity), self.device)

    def __call__(self, capacity: Capacity, blocks: Block) -> Progress:
        """Both have a leading axis over lanes."""
        signature = self.signature(capacity)

        def program(leaves: list[Leaf], *arrays: Any) -> list[Any]:
            given = self._rebuild(leaves), self.packings, bool(signature[0]), self.watcher
            in_turn = self.device.platform == "cpu" and capacity != TINY
            with tracing_for(self.device.platform):
                return list(_each(functools.partial(run_block, *given), Block(*arrays), in_turn))

        return Progress(*programs.run(program, signature, self.device, self._leaves, *blocks))


def _each(function: Callable[..., Progress], blocks: Block, in_turn: bool) -> Progress:
    """`vmap`. A CPU gains nothing by that, and a loop under it copies all that it carries."""
    if len(blocks.headers) == 1:
        return take(function(take(blocks, 0)), None)
    if in_turn:
        return jax.lax.map(functools.partial(function, skip_spare=True), blocks)
    return jax.vmap(function)(blocks)
