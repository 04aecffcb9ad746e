"""The step over a block of scans of one lane, compiled, with the objects kept on the device."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, UInt32

from nebp_jax.bp.cpu import computed_once
from nebp_jax.bp.trees import Leaf, select, take
from nebp_jax.method.estimates import Estimates
from nebp_jax.method.model import Model
from nebp_jax.method.slots import holders
from nebp_jax.method.step import Intermediates, advance
from nebp_jax.runtime.packings import Carried, Packings, in_float32, on_the_ground, snapshot
from nebp_jax.runtime.shortcuts import codes_after, new_codes, with_shortcuts
from nebp_jax.runtime.tables import Packed
from nebp_jax.system.types import Objects, Scan


class Step(NamedTuple):
    """What one step took, and what it gave."""

    previous: Objects
    scan: Scan
    objects: Objects
    estimates: Estimates
    intermediates: Intermediates


class Watcher(Protocol):
    """Looks at each step on the device, as training does. Its `repr` must tell it from others."""

    def __call__(
        self, model: Model, step: Step, tags: Int[Array, "I 2"], truth: Float[Array, "I truth"], /
    ) -> tuple[Int[Array, "I+J 2"], Any]:
        """Returns the `tags` that the objects carry to the next scan, and notes for the host."""


class Block(NamedTuple):
    """Up to T scans of one lane. Tables are packed, and their padding is zero."""

    objects: Packed
    """I + J rows, of which the live ones come first."""
    headers: Float[Leaf, "T header"]
    measurements: Packed
    """[T, J, ...]."""
    seed: UInt32[Leaf, "2"] | None
    """The user's seed and the number of the first scan. Gaussian beliefs draw nothing."""
    truth: Float[Leaf, "T I truth"] | None
    """For a `Watcher` alone."""


class Progress(NamedTuple):
    """How far a block has come."""

    scans: Int[Leaf, ""] | None
    """How many were run; or None if its one scan was taken unchecked."""
    objects: Packed
    seen: Float[Leaf, "T I+J 2+snapshot"]
    """After each scan, each slot's name, its detection's name and its snapshot.

    Names count from 1: first the block's live objects, then its measurements. 0 means none.
    """
    notes: Any
    """The `Watcher`'s, for each scan."""


def run_block(
    model: Model,
    packings: Packings,
    any_velocity: bool,
    watcher: Watcher | None,
    block: Block,
    skip_spare: bool = False,
) -> Progress:
    """Runs until a scan would start with more objects than I, or with fewer than its `least`.

    A block of one scan takes its step unchecked, even in a spare lane, unless `skip_spare`.
    """
    scans, measurements = block.measurements[0].shape[:2]
    slots, headers = len(block.objects[0]) - measurements, packings.headers.unpack([block.headers])
    seed = jnp.zeros(2, jnp.uint32) if block.seed is None else block.seed
    with_codes = with_shortcuts(model)

    @jax.jit
    def step(now: Array, tables: Packed, names: Array, named: Array) -> tuple[Any, Any]:
        previous, codes, tags = packings.objects.unpack(take(tables, slice(slots)))
        previous, (clock, label, _) = on_the_ground(model, previous), take(headers, now)
        found = on_the_ground(model, packings.measurements.unpack(take(block.measurements, now)))
        key = jax.random.fold_in(jax.random.key(seed[0]), seed[1] + now.astype(jnp.uint32))
        found = in_float32(found, packings.encoded)
        found = found._replace(sensors=jax.tree.map(computed_once, found.sensors))
        scan, arriving = Scan(found, *clock), new_codes(model, found, packings.encoded)

        quick = with_codes(codes, arriving)
        objects, estimates, intermediates = advance(quick, label, key, previous, scan, any_velocity)
        done, notes = Step(previous, scan, objects, estimates, intermediates), None
        if watcher is not None:
            assert tags is not None and block.truth is not None
            tags, notes = watcher(model, done, tags, take(block.truth, now))

        numbers = named + 1 + jnp.arange(measurements, dtype=jnp.int32)
        names, detection, _ = holders(estimates, names[:slots], numbers)
        (seen,) = packings.snapshots.pack(snapshot(objects, estimates), jnp)
        seen = jnp.column_stack([jnp.stack([names, detection], 1).clip(0).astype(seen.dtype), seen])

        carried = Carried(objects, codes_after(codes, arriving, estimates), tags)
        order = jnp.argsort(names < 0, stable=True)  # The live ones move up, in their order.
        tables, names = take((packings.objects.pack(carried, jnp), names), order)
        tables = select(names > 0, tables, jax.tree.map(jnp.zeros_like, tables))
        return (now + 1, tables, names, named + found.valid.sum(dtype=jnp.int32)), (seen, notes)

    alive = packings.objects.unpack(block.objects).objects.existence > 0
    names = alive * jnp.cumsum(alive, dtype=jnp.int32)
    start = jnp.int32(0), block.objects, names, names.max()
    if scans == 1 and not skip_spare:  # A loop would copy all that it carries.
        (_, tables, *_), outputs = step(*start)
        return Progress(None, tables, *take(outputs, None))

    def goes_on(carry: Any) -> Array:
        (now, _, names, _), _ = carry
        return (now < scans) & ((names > 0).sum() >= headers.least[now]) & (names[slots] <= 0)

    def step_and_write(carry: Any) -> Any:
        (state, found), now = step(*carry[0]), carry[0][0]
        return state, jax.tree.map(lambda rows, row: rows.at[now].set(row), carry[1], found)

    shapes = step.eval_shape(*start)[1]
    blank = jax.tree.map(lambda row: jnp.zeros((scans, *row.shape), row.dtype), shapes)
    (now, tables, *_), outputs = jax.lax.while_loop(goes_on, step_and_write, (start, blank))
    return Progress(now, tables, *outputs)
