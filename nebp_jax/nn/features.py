"""The inputs of g_motion and g_shape for a box (the paper's "Feature Extraction").

All are scaled to the order of one.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from nebp_jax.system.types import Box, History, Scan

_TYPICAL_POSITION = (25.0, 0.0)
"""Where an object is taken to be when nobody knows where the sensor is."""


def columns(*parts: Array) -> Float[Array, "N columns"]:
    """Joins vectors [N] and matrices [N, k] side by side."""
    return jnp.column_stack(parts).astype(float)


def class_of(history: History, classes: int) -> Float[Array, "N classes"]:
    """Each object's likeliest class, one-hot."""
    return jax.nn.one_hot(history.label, classes)


def metre(box: Box) -> Float[Array, " N"]:
    """One metre in the box's units. In an image, a box is taken to be 1.7 m high, like a person."""
    return jnp.where(box.in_image, box.scale / 1.7, 1)


def log_size(box: Box) -> Float[Array, "N 3"]:
    """The log length, width and height. A box in an image has its width, and its height twice."""
    is_stand_in = box.in_image[:, None] & (np.arange(3) == 2)
    return jnp.log(jnp.where(is_stand_in, box.size[:, 1:2], box.size) + 0.1)


def position_from_ego(state: Float[Array, "N 4"], scan: Scan) -> Float[Array, "N 2"]:
    return jnp.where(scan.has_ego, state[:, :2], jnp.array(_TYPICAL_POSITION))


def motion_features(state: Float[Array, "N 4"], box: Box, scan: Scan) -> Float[Array, "N 4"]:
    """Position and velocity."""
    return columns(position_from_ego(state, scan) / 50, state[:, 2:] / (10 * metre(box)[:, None]))


def box_features(box: Box, scan: Scan) -> Float[Array, "N 6"]:
    """Size, height above the ego vehicle, and heading."""
    size = log_size(box) - jnp.log(metre(box))[:, None]
    return columns(size - 0.5, jnp.tanh(box.height / 3) * scan.has_ego, box.heading)
