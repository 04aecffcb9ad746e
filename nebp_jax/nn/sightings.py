"""What the networks are told of a box by the cameras, as `sensors["camera"]` holds it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from nebp_jax.bp.gating import Gate
from nebp_jax.bp.trees import Leaf
from nebp_jax.system.types import Measurements, Objects

_PLAINLY = 0.4
"""The `Sighting.own_close` from which a camera is taken to see an object."""


class Sighting(NamedTuple):
    """In the image that shows most of a box. All is zero where no camera can tell."""

    in_view: Leaf
    """The share of its rectangle that lies in the image."""
    apparent_size: Leaf
    hidden: Leaf
    """How much a nearer detection covers."""
    own: Leaf
    """The best IoU times score among the image boxes of its class."""
    other: Leaf
    """The same among those of other classes."""
    own_close: Leaf
    """As `own`, with only close overlaps counting."""
    other_close: Leaf
    overlap: Leaf
    """The IoU with its match, the image box that it overlaps most."""
    match_score: Leaf
    same_class: Leaf
    height_misfit: Leaf
    rival: Leaf
    """The best IoU times score of a detection elsewhere with that match."""
    lead: Leaf
    """By how much it fits that match better than any detection elsewhere."""
    match: Leaf
    """The number of that match in its frame, from 1. It is a name, and no input of a network."""


FEATURES = len(Sighting._fields) - 1


def features(sightings: Float[Array, "N sighting"]) -> Float[Array, "N features"]:
    return 2 * sightings[:, :FEATURES].astype(float)


def same_match(objects: Objects, measurements: Measurements, gate: Gate) -> Float[Array, "I K"]:
    """Towards 1 if the two fall on one image box, and towards -1 if on two."""
    ours = Sighting(*objects.sensors["camera"].T[..., None].astype(float))
    theirs = gate.of_measurements(measurements.sensors["camera"]).astype(float)
    other = Sighting(*jnp.moveaxis(theirs, -1, 0))
    return 2 * jnp.where(ours.match == other.match, 1, -1) * ours.overlap * other.overlap


def is_seen(objects: Objects) -> Bool[Array, " N"]:
    return Sighting(*objects.sensors["camera"].T).own_close > _PLAINLY
