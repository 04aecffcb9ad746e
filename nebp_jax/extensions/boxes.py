"""Follows each object's height, size and heading. With gains of 1 they are its measurement's."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nebp_jax.bp.linalg import norm
from nebp_jax.system.parameters import Motion
from nebp_jax.system.types import Box, History


def follow_box(
    motion: Motion,
    box: Box,
    history: History,
    velocity: Float[Array, "I 2"],
    measured: Box,
    score: Float[Array, " I"],
    periods: Float[Array, " I"],
) -> tuple[Box, Float[Array, " I"]]:
    """Moves boxes towards measurements that stand for so many `periods`.

    Also returns the new `History.front`.
    """
    # A running mean weighted by score, until its gain has sunk to the least one.
    share = periods * score / (periods * score + history.hits * history.score + 1e-6)
    least = 1 - (1 - motion.box_gains[:, None]) ** periods
    height_gain, size_gain, heading_gain = jnp.maximum(least, share)

    # Detectors confuse front and back. So filter the axis, and vote on its direction apart.
    agreement = jnp.where((box.heading * measured.heading).sum(1) < 0, -1.0, 1.0)
    axis = box.heading + heading_gain[:, None] * (
        agreement[:, None] * measured.heading - box.heading
    )
    forward = jnp.tanh(((velocity * axis).sum(1) / 2) ** 3)
    forward *= motion.motion_vote[0] + motion.motion_vote[1] * score
    front = motion.heading_memory**periods * (history.front + forward) + agreement * score
    heading = jnp.where(front[:, None] < 0, -axis, axis) / norm(axis)[:, None]

    both_sized = (box.size > 0) & (measured.size > 0)
    size = box.size + size_gain[:, None] * (measured.size - box.size)
    size = jnp.where(both_sized, size, jnp.maximum(box.size, measured.size))
    height_gain = jnp.where(box.has_height == measured.has_height, height_gain, measured.has_height)
    height = box.height + height_gain * (measured.height - box.height)
    has_height = box.has_height | measured.has_height
    return Box(height, size, heading, has_height, box.in_image, measured.cut), jnp.abs(front)
