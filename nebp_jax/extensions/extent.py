"""An object's height, size and heading: how they are followed, and what they say of a pair."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nebp_jax.bp.cpu import computed_once
from nebp_jax.bp.linalg import log_student_t, norm
from nebp_jax.extensions.detection_noise import noise_factor
from nebp_jax.system.models import unseen_for
from nebp_jax.system.parameters import Groups, Motion, Sensor
from nebp_jax.system.types import Box, History, Measurements, Objects, Scan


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


# Height as evidence. It keeps apart objects that are above each other.

_SLOPE = 0.05
"""The usual gradient of the ground."""


def height_fit(motion: Motion, sensor: Sensor, objects: Objects, scan: Scan) -> Float[Array, "I J"]:
    """A factor of the likelihood: Student's t of the difference in height, scaled to peak at 1.

    It widens with the seconds for which an object has been missed, and as it may have moved.
    """
    own, velocity, P = objects.box, objects.belief.mean[:, 2:], objects.belief.covariance
    measured, unseen = scan.measurements.box, unseen_for(motion, objects, scan)
    drift = unseen * (motion.climb + _SLOPE * norm(velocity))
    variance = drift**2 + _SLOPE**2 * (P[:, 0, 0] + P[:, 1, 1])
    precision = 1 / sensor.height_noise
    precision = own.has_height * precision**2 / (1 + variance * precision**2)
    difference = measured.has_height * (measured.height - own.height[:, None])
    return 1 / (1 + precision[:, None] * difference**2 / 3) ** 2


# Boxes that cover only a part of their object. Such a box grows or shrinks at one side, which moves
# its centre by half as much. That move is a slide, and no motion: the other side shows the motion.


def _cut(held: Box, measured: Box) -> Float[Array, "*pairs 2"]:
    """Returns `Box.cut` of whichever of two boxes in an image is cut off."""
    return jnp.sign(held.cut + measured.cut) * held.in_image[..., None]


def slide(
    sensor: Sensor, state: Float[Array, "4"], held: Box, found: Measurements, size: Array
) -> Float[Array, "2 *J"]:
    """Returns how far the centre of one object's box moves as it takes on another `size`.

    Along its heading, and likewise across it, the box changes at the side where the measured box
    differs from it. In an image, that is the side which the edge of the picture cuts off. On the
    ground nothing says where a box was cut, so it is the side that best explains where the measured
    centre lies. If there is no such side, the centre stays.
    """
    (cos, sin), x, y = held.heading, found.value.T[0] - state[0], found.value.T[1] - state[1]

    def moved(axis: int, offset: Array) -> Array:
        measured, before = found.box.size.T[axis], held.size[axis]
        half = (measured - before) / 2
        is_large = (jnp.abs(half) > sensor.least_slide) & (measured * before > 0)
        is_nearer = is_large & (2 * jnp.abs(offset) > jnp.abs(half))
        cut = jnp.clip(held.cut[axis] + found.box.cut.T[axis], -1, 1) * held.in_image
        side = jnp.where(is_nearer, jnp.where(offset * half > 0, 1, -1), cut)
        return side * (size.T[axis] - before) / 2

    along, across = moved(0, cos * x + sin * y), moved(1, cos * y - sin * x)
    return jnp.stack([cos * along - sin * across, sin * along + cos * across])


def without_slides(sensor: Sensor, state: Array, held: Box, found: Measurements) -> Measurements:
    """Moves the measurements to where they would lie if they had the size of one object's box."""
    places = computed_once(found.value.T[:2] - slide(sensor, state, held, found, found.box.size))
    return found._replace(value=jnp.vstack([places, found.value.T[2:]]).T)


# The width and height of a box in an image: their logarithms wander, and are measured with noise.
#
# The Kalman filter for that is taken in its steady state, so an object needs no variance of its
# own.


def _is_evidence(sensor: Sensor, box: Box) -> Bool[Array, " *n"]:
    return box.in_image & (sensor.size_noise[0] > 0)


def centre_noise(sensor: Sensor, measured: Box, own: Box) -> Float[Array, "2 2 J"]:
    """What a change of size adds to R: half the time, a box grows at one side, and so moves."""
    variance = (_cut(own, measured) == 0) * ((measured.size - own.size)[:, :2] / 2) ** 2 / 2
    return _is_evidence(sensor, own) * jnp.eye(2)[..., None] * variance.T


def _logs(box: Box) -> Float[Array, "2 N"]:
    return jnp.log(jnp.where(box.in_image, box.size.T[:2], 1))


def _noise(sensor: Sensor, score: Float[Array, " N"]) -> Float[Array, "2 N"]:
    return (sensor.size_noise[:, None] * noise_factor(sensor, score)) ** 2 + 1e-6


def _variance(parameters: Groups, objects: Objects, scan: Scan) -> Float[Array, "2 I"]:
    """The variance of each object's predicted log size."""
    drift = parameters.motion.size_drift[:, None] ** 2
    Q, R = drift * jnp.maximum(scan.dt, 1e-6), _noise(parameters.sensor, objects.history.score)
    after_a_detection = jnp.sqrt(Q**2 / 4 + Q * R + 1e-20) - Q / 2
    return after_a_detection + drift * unseen_for(parameters.motion, objects, scan)


def _hidden(sensor: Sensor, own: Box, measured: Box) -> Float[Array, "2 N"]:
    """What the edge adds to that variance: a side that is cut off may be as long as any."""
    return (_cut(own, measured).T * sensor.size_spread) ** 2


def log_size_fit(parameters: Groups, objects: Objects, scan: Scan) -> Float[Array, "I J"]:
    """The log density of each measured size for each object, over that for clutter."""
    sensor, found = parameters.sensor, scan.measurements
    S = _variance(parameters, objects, scan)[:, :, None] + _noise(sensor, found.score)[:, None]
    S += jax.vmap(_hidden, (None, 0, None), 1)(sensor, objects.box, found.box)
    squares = (_logs(found.box)[:, None] - _logs(objects.box)[:, :, None]) ** 2 / S
    log_peak = jnp.log(sensor.size_spread**4 / (S[0] * S[1])) / 2
    fit = log_peak + log_student_t(squares[0] + squares[1], 2, sensor.tails)
    return _is_evidence(sensor, objects.box)[:, None] * fit


def follow_size(
    parameters: Groups, objects: Objects, scan: Scan, own: Measurements
) -> Float[Array, "I 3"]:
    """Each object's size, given its `own` measurement."""
    P, R = _variance(parameters, objects, scan), _noise(parameters.sensor, own.score)
    P += _hidden(parameters.sensor, objects.box, own.box)
    step = P / (P + R) * (_logs(own.box) - _logs(objects.box))
    return objects.box.size * jnp.exp(jnp.pad(step.T, ((0, 0), (0, 1))))
