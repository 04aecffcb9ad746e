"""What goes into the compiled step and comes out of it, and how that is packed."""

from typing import Any, NamedTuple, TypeVar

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


class Packings:
    def __init__(self, model: Model) -> None:
        (objects, scan), estimates = slots.no_input(model, 0, 0), slots.no_estimates()
        clock, label = Clock(*(leaf[None] for leaf in scan[1:])), np.zeros(0, np.int32)
        self.clocks = Packing(clock)
        self.objects = Packing(objects)
        self.measurements = Packing(scan.measurements)
        self.results: Packing[Any] = Packing((label, label, objects, estimates))
        self.snapshots = Packing(snapshot(objects, estimates))
