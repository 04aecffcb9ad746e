"""The step over a block of scans of one lane, compiled, with the objects kept on the device."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from nebp_jax.bp.trees import Leaf
from nebp_jax.method.model import Model
from nebp_jax.method.slots import holders
from nebp_jax.method.step import advance
from nebp_jax.runtime.packings import Packings, on_the_ground, snapshot
from nebp_jax.system.types import Scan


class Block(NamedTuple):
    """Up to T scans of one lane. Tables are packed, and their padding is zero."""

    label: Int[Leaf, ""]
    objects: Float[Leaf, "I object"]
    identity: Int[Leaf, " I"]
    """-1 for padding."""
    clocks: Float[Leaf, "T clock"]
    measurements: Float[Leaf, "T J measurement"]
    numbers: Int[Leaf, "T J"]
    """Which detection each measurement is. A new object takes this as its identity."""
    least: Int[Leaf, " T"]
    """The block stops before a scan that would start with fewer objects, or with more than I."""


class Progress(NamedTuple):
    """How far a block has come."""

    scans: Int[Leaf, ""]
    objects: Float[Leaf, "I+J object"]
    """The live ones, then padding."""
    identity: Int[Leaf, " I+J"]
    snapshots: Float[Leaf, "T I+J snapshot"]
    """Of all slots, after each scan."""
    numbers: Int[Leaf, "T I+J 2"]
    """Each slot's identity, or -1 if it is empty; and its detection, or -1."""


def run_block(model: Model, any_velocity: bool, block: Block) -> Progress:
    """For Gaussian beliefs, which draw nothing."""
    packings, key = Packings(model), jax.random.key(0)
    (scans, measurements), slots = block.numbers.shape, len(block.objects)
    clocks = packings.clocks.unpack([block.clocks])

    def goes_on(progress: Progress) -> Array:
        held, now = (progress.identity >= 0).sum(), progress.scans
        return (now < scans) & (held >= block.least[now]) & (held <= slots)

    def step(progress: Progress) -> Progress:
        now, numbers = progress.scans, block.numbers[progress.scans]
        found = on_the_ground(model, packings.measurements.unpack([block.measurements[now]]))
        scan = Scan(found, *(leaf[now] for leaf in clocks))
        previous = on_the_ground(model, packings.objects.unpack([progress.objects[:slots]]))
        objects, estimates, _ = advance(model, block.label, key, previous, scan, any_velocity)

        identity, detection, order = holders(estimates, progress.identity[:slots], numbers)
        (table,) = packings.objects.pack(objects, jnp)
        (seen,) = packings.snapshots.pack(snapshot(objects, estimates), jnp)
        return Progress(
            now + 1,
            jnp.where(identity[order, None] >= 0, table[order], 0),
            identity[order],
            progress.snapshots.at[now].set(seen),
            progress.numbers.at[now].set(jnp.stack([identity, detection], 1)),
        )

    start = Progress(
        jnp.int32(0),
        jnp.pad(block.objects, ((0, measurements), (0, 0))),
        jnp.pad(block.identity, (0, measurements), constant_values=-1),
        jnp.zeros((scans, slots + measurements, packings.snapshots.width), np.float32),
        jnp.zeros((scans, slots + measurements, 2), np.int32),
    )
    return jax.lax.while_loop(goes_on, step, start)
