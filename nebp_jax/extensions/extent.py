"""Filters each object's height, size and heading, and uses them as evidence for association."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nebp_jax.bp.cpu import computed_once
from nebp_jax.bp.linalg import log_student_t, norm
from nebp_jax.extensions.detection_noise import noise_factor
from nebp_jax.system.models import position_variance, unseen_for
from nebp_jax.system.parameters import Groups, Motion, Sensor
from nebp_jax.system.types import Box, Measurements, Objects, PerObject, PerPair, Scan


def follow_box(
    motion: Motion, objects: Objects, matched: Measurements, periods: PerObject
) -> tuple[Box, PerObject]:
    """Moves each object's height, size and heading towards those of its measurement.

    Args:
        motion: The motion parameters of the class.
        objects: The I objects, with updated beliefs, and with boxes and histories from before the
            scan.
        matched: Each object's most probable measurement, with I rows.
        periods: The time that each measurement stands for, in units of `Motion.period`, `[I]`.

    Returns:
        The new boxes, and the new `History.front`, `[I]`.
    """
    box, history = objects.box, objects.history
    measured, score = matched.box, matched.score

    # Each value is a running mean weighted by score, until its gain has fallen to `box_gains`.
    share = periods * score / (periods * score + history.hits * history.score + 1e-6)
    least = 1 - (1 - motion.box_gains[:, None]) ** periods
    height_gain, size_gain, heading_gain = jnp.maximum(least, share)

    # Detectors confuse front and back, so the axis is filtered and its direction is voted on.
    agreement = jnp.where((box.heading * measured.heading).sum(1) < 0, -1.0, 1.0)
    turn = agreement[:, None] * measured.heading - box.heading
    axis = box.heading + heading_gain[:, None] * turn
    forward = jnp.tanh(((objects.belief.mean[:, 2:] * axis).sum(1) / 2) ** 3)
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
"""The typical slope of the ground, by which an object's height changes as it moves."""


def height_fit(motion: Motion, sensor: Sensor, objects: Objects, scan: Scan) -> PerPair:
    """Computes how well each measurement's height fits each object's.

    The fit is Student's t of the difference in height, scaled to peak at 1. It widens with the time
    for which the object was missed, and with the distance that it may have moved.

    Args:
        motion: The motion parameters of the class.
        sensor: The sensor parameters of the class.
        objects: The I potential objects.
        scan: The current scan, with J measurement slots.

    Returns:
        A factor of each pair's likelihood, `[I, J]`. It is 1 where a height is unknown.
    """
    measured = scan.measurements.box
    climb = motion.climb + _SLOPE * norm(objects.belief.mean[:, 2:])
    drift = unseen_for(motion, objects, scan) * climb
    variance = drift**2 + _SLOPE**2 * position_variance(objects)
    precision = 1 / sensor.height_noise
    precision = objects.box.has_height * precision**2 / (1 + variance * precision**2)
    difference = measured.has_height * (measured.height - objects.box.height[:, None])
    return 1 / (1 + precision[:, None] * difference**2 / 3) ** 2


# A box may cover only a part of its object. Such a box grows or shrinks at one side, which moves
# its centre by half as much. That move is called a slide. It is not motion of the object, which
# only the opposite side of the box shows.


def _cut(tracked: Box, measured: Box) -> Float[Array, "*pairs 2"]:
    """Returns at which side the image border cuts off either the `tracked` or the `measured` box.

    For x and for y, the result is 1 for the high side, -1 for the low side, and 0 for neither. It
    is 0 for boxes on the ground.
    """
    return jnp.sign(tracked.cut + measured.cut) * tracked.in_image[..., None]


def slide(
    sensor: Sensor, state: Float[Array, "4"], box: Box, measurements: Measurements, size: Array
) -> Float[Array, "2 *J"]:
    """Computes how far the centre of one object's box moves as the box takes on another size.

    Along its heading, and likewise across it, the box changes at the side where the measured box
    differs from it. In an image, that is the side which the edge of the picture cuts off. On the
    ground nothing says where a box was cut, so it is the side that best explains where the measured
    centre lies. If there is no such side, the centre stays.

    Args:
        sensor: The sensor parameters of the class.
        state: The object's x, y, vx and vy, `[4]`.
        box: The object's box.
        measurements: J measurements, or a single measurement without a leading axis.
        size: The box's new size for each measurement, `[J, 3]` or `[3]`.

    Returns:
        The movement in x and y, `[2, J]` or `[2]`.
    """
    cos, sin = box.heading
    x, y = measurements.value.T[0] - state[0], measurements.value.T[1] - state[1]

    def moved(axis: int, offset: Array) -> Array:
        """Returns how far the box's centre moves along one of its axes when its size changes.

        `offset` is the position of the measured centre along that `axis`, relative to the object.
        """
        measured, before = measurements.box.size.T[axis], box.size[axis]
        half = (measured - before) / 2
        is_large = (jnp.abs(half) > sensor.least_slide) & (measured * before > 0)
        is_nearer = is_large & (2 * jnp.abs(offset) > jnp.abs(half))
        # This is `_cut` for a single axis. It keeps J as the last axis of every array, for speed.
        cut = jnp.clip(box.cut[axis] + measurements.box.cut.T[axis], -1, 1) * box.in_image
        side = jnp.where(is_nearer, jnp.where(offset * half > 0, 1, -1), cut)
        return side * (size.T[axis] - before) / 2

    along, across = moved(0, cos * x + sin * y), moved(1, cos * y - sin * x)
    return jnp.stack([cos * along - sin * across, sin * along + cos * across])


def without_slides(
    sensor: Sensor, state: Array, box: Box, measurements: Measurements
) -> Measurements:
    """Corrects measured positions for boxes that grew or shrank at one side only.

    The centre of such a box is displaced, although the object has not moved. This removes that
    displacement, for one object and all measurements.

    Args:
        sensor: The sensor parameters of the class.
        state: The object's x, y, vx and vy, `[4]`.
        box: The object's box.
        measurements: The J measurements of the scan.

    Returns:
        The measurements with corrected positions.
    """
    slides = slide(sensor, state, box, measurements, measurements.box.size)
    places = computed_once(measurements.value.T[:2] - slides)
    return measurements._replace(value=jnp.vstack([places, measurements.value.T[2:]]).T)


# The log width and log height of a box in an image follow a random walk, and are measured with
# noise. Their Kalman filter is taken in its steady state, so objects store no variance of size.


def _is_evidence(sensor: Sensor, box: Box) -> Bool[Array, " *n"]:
    """Returns whether the size of `box` is used for association.

    It is used for boxes in images, if the sensor has a positive `size_noise`.
    """
    return box.in_image & (sensor.size_noise[0] > 0)


def centre_noise(sensor: Sensor, measured: Box, tracked: Box) -> Float[Array, "2 2 J"]:
    """Computes the position noise that a change of size adds for a box in an image.

    Half of the time a box grows at one side only, which moves its centre.

    Args:
        sensor: The sensor parameters of the class.
        measured: The boxes of the J measurements.
        tracked: The box of one object.

    Returns:
        A term to add to each measurement's R, `[2, 2, J]`.
    """
    variance = (_cut(tracked, measured) == 0) * ((measured.size - tracked.size)[:, :2] / 2) ** 2 / 2
    return _is_evidence(sensor, tracked) * jnp.eye(2)[..., None] * variance.T


def _log_sizes(box: Box) -> Float[Array, "2 N"]:
    """Returns the log width and log height of boxes in images, and zeros for other boxes."""
    return jnp.log(jnp.where(box.in_image, box.size.T[:2], 1))


def _size_noise(sensor: Sensor, score: Float[Array, " N"]) -> Float[Array, "2 N"]:
    """Returns the variance of a measured log width and log height, for each `score`."""
    return (sensor.size_noise[:, None] * noise_factor(sensor, score)) ** 2 + 1e-6


def _variance(parameters: Groups, objects: Objects, scan: Scan) -> Float[Array, "2 I"]:
    """Returns the variance of each object's log width and log height, predicted to this scan."""
    drift = parameters.motion.size_drift[:, None] ** 2
    Q = drift * jnp.maximum(scan.dt, 1e-6)
    R = _size_noise(parameters.sensor, objects.history.score)
    after_a_detection = jnp.sqrt(Q**2 / 4 + Q * R + 1e-20) - Q / 2
    return after_a_detection + drift * unseen_for(parameters.motion, objects, scan)


def _cut_variance(sensor: Sensor, tracked: Box, measured: Box) -> Float[Array, "2 N"]:
    """Returns the extra variance of log width and log height for boxes cut by the image border.

    A side that is cut off may have any length, so it gets the variance among all boxes.
    """
    return (_cut(tracked, measured).T * sensor.size_spread) ** 2


def log_size_fit(parameters: Groups, objects: Objects, scan: Scan) -> PerPair:
    """Computes how well each measured size fits each object, for boxes in images.

    Args:
        parameters: The parameters of the class that is being tracked.
        objects: The I potential objects.
        scan: The current scan, with J measurement slots.

    Returns:
        The log density of the size under the object, minus that under clutter, `[I, J]`. It is 0
        where size is no evidence.
    """
    sensor = parameters.sensor
    measurements = scan.measurements
    S = _variance(parameters, objects, scan)[:, :, None]
    S += _size_noise(sensor, measurements.score)[:, None]
    S += jax.vmap(_cut_variance, (None, 0, None), 1)(sensor, objects.box, measurements.box)
    squares = (_log_sizes(measurements.box)[:, None] - _log_sizes(objects.box)[:, :, None]) ** 2 / S
    log_peak = jnp.log(sensor.size_spread**4 / (S[0] * S[1])) / 2
    fit = log_peak + log_student_t(squares[0] + squares[1], 2, sensor.tails)
    return _is_evidence(sensor, objects.box)[:, None] * fit


def follow_size(
    parameters: Groups, objects: Objects, scan: Scan, matched: Measurements
) -> Float[Array, "I 3"]:
    """Updates the width and height of each box in an image, by a Kalman filter on their logarithms.

    Args:
        parameters: The parameters of the class that is being tracked.
        objects: The I potential objects.
        scan: The current scan, with J measurement slots.
        matched: Each object's most probable measurement, with I rows.

    Returns:
        The new sizes, `[I, 3]`.
    """
    P = _variance(parameters, objects, scan) + _cut_variance(
        parameters.sensor, objects.box, matched.box
    )
    R = _size_noise(parameters.sensor, matched.score)
    step = P / (P + R) * (_log_sizes(matched.box) - _log_sizes(objects.box))
    return objects.box.size * jnp.exp(jnp.pad(step.T, ((0, 0), (0, 1))))
