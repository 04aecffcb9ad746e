"""What goes into the compiled step and comes out of it, and how that is packed."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from nebp_jax.bp.trees import Leaf
from nebp_jax.extensions.mixture import Mixture
from nebp_jax.method import slots
from nebp_jax.method.estimates import Estimates
from nebp_jax.method.model import Model
from nebp_jax.runtime.tables import Packing
from nebp_jax.system.types import Box, Measurements, Objects

Side = TypeVar("Side", Objects, Measurements)


class Clock(NamedTuple):
    """What a `Scan` has besides measurements."""

    dt: Float[Leaf, " N"]
    ego_shift: Float[Leaf, "N 3"]
    has_ego: Bool[Leaf, " N"]
    sensor: Int[Leaf, " N"]
    profile: Int[Leaf, " N"]
    since: Float[Leaf, " N"]


class Header(NamedTuple):
    """What a block is told of each scan, besides its measurements."""

    clock: Clock
    label: Int[Leaf, " N"]
    least: Int[Leaf, " N"]
    """The block stops before this scan if it has fewer objects. This is the last column."""


NEVER = 2**24
"""The `Header.least` of a scan that is only padding."""


def header_of(clock: Clock, label: int) -> Float[np.ndarray, "1 header"]:
    """The packed `Header` of one scan. `clock` has plain numbers, and no axis for rows."""
    return np.array([[clock.dt, *clock.ego_shift, *clock[2:], label, 0]], np.float32)


class Carried(NamedTuple):
    """What a lane takes from one scan to the next."""

    objects: Objects
    codes: dict[str, Float[Leaf, "N hidden_size"]]
    """The encoded patches; see `shortcuts.py`."""
    tags: Int[Leaf, "N 2"] | None
    """Whatever a `Watcher` has attached to each object."""


class Snapshot(NamedTuple):
    """What is kept of objects after each scan."""

    estimates: Estimates
    box: Box
    regimes: Float[Leaf, "N regimes"]
    shift: Float[Leaf, "N 2"]


def snapshot(objects: Objects, estimates: Estimates) -> Snapshot:
    """On the host or under `jit`."""
    lone = np.ones((len(objects.existence), 1), np.float32)
    regimes = objects.belief.weights if isinstance(objects.belief, Mixture) else lone
    return Snapshot(estimates, objects.box, regimes, objects.shift)


def on_the_ground(model: Model, side: Side) -> Side:
    """Tells the compiler if no box is in an image, so that it can drop what is there for those."""
    if model.in_images:
        return side
    return side._replace(box=side.box._replace(in_image=jnp.zeros_like(side.box.in_image)))


def in_float32(side: Side, sources: Sequence[str]) -> Side:
    """Patches come as float16, which a CPU would convert again for each use and each scan."""
    wide = {name: side.sensors[name].astype(np.float32) for name in sources}
    return side._replace(sensors=side.sensors | wide)


class Packings:
    """Objects carry the codes of the `encoded` sources, and if they are `tagged`, their tags."""

    def __init__(self, model: Model, encoded: Sequence[str], tagged: bool) -> None:
        (objects, scan), estimates = slots.no_input(model, 0, 0), slots.no_estimates()
        clock, none = Clock(*(leaf[None] for leaf in scan[1:])), np.zeros(0, np.int32)
        codes = dict.fromkeys(encoded, np.zeros((0, model.config.network.hidden_size), np.float32))
        self.encoded, tags = encoded, np.zeros((0, 2), np.int32) if tagged else None
        self.headers = Packing(Header(clock, none, none))
        self.objects = Packing(Carried(in_float32(objects, encoded), codes, tags))
        self.measurements = Packing(scan.measurements)
        self.snapshots = Packing(snapshot(objects, estimates))
