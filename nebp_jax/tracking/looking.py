"""Looks into the cameras for the live objects, where the coming step will expect them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.bp.particles import Particles
from nebp_jax.data.images import Images
from nebp_jax.data.scene import Boxes
from nebp_jax.extensions.mixture import Mixture
from nebp_jax.sensors.camera import sightings
from nebp_jax.system.types import Objects
from nebp_jax.tracking.trajectories import whole_boxes


def _mean(belief: Any) -> Float[ndarray, "*objects 4"]:
    """In NumPy, since JAX would compile anew for each number of objects."""
    if isinstance(belief, Mixture):
        return (belief.weights[..., None] * _mean(belief.parts)).sum(-2)
    return belief.states.mean(-1) if isinstance(belief, Particles) else belief.mean


def look_for(
    classes: Sequence[str],
    objects: Objects,
    origin: Float[ndarray, "3"],
    dt: float,
    images: Images,
    detections: Boxes,
) -> Float[ndarray, "objects sighting"]:
    """The sightings of `objects`, which stand relative to `origin`, `dt` seconds later."""
    state = _mean(objects.belief)
    label = np.array(classes, object)[objects.history.votes.argmax(1)]
    boxes = whole_boxes(state[:, :2] + dt * state[:, 2:], objects.box, origin, label=label)
    return sightings(images, boxes, detections)
