"""Estimates the shift of a whole scan, as when a camera pans, from the detections alone.

The shift is estimated from the innovations of well-tracked objects. Each object is moved by the
estimate from the other objects, so that a lone object's motion is never taken for the camera's. A
jolt is a sudden shift that is too large for the usual association to follow.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nebp_jax.bp.beliefs import Belief
from nebp_jax.bp.gating import best_columns
from nebp_jax.extensions.extent import log_size_fit, slide
from nebp_jax.extensions.presence import detection_probability
from nebp_jax.system.models import position_variance
from nebp_jax.system.parameters import Groups
from nebp_jax.system.types import Objects, Scan

_VOTERS, _PROPOSERS, _PROPOSALS = 12, 4, 3
"""The sizes of the vote that finds a sudden shift of a whole scan.

They are the number of objects that vote, the number that propose shifts, and the number of nearest
detections whose offsets each of those proposes.
"""
_NO_PARTNER = 0.01
"""The value of `_agreement` at which a measurement and a miss are equally likely for an object."""

Offsets = Float[Array, "2 I J"]
"""The x and y of each measurement relative to each object's predicted position."""
Shifts = Float[Array, "I 2"]
"""A displacement or a change of velocity in x and y for each object."""


def _agreement(offsets: Offsets, shift: Array, variance: Float[Array, " I"]) -> Float[Array, "I J"]:
    """Rates from 0 to 1 how well a `shift` of the whole scan explains each innovation.

    `offsets` holds the innovation of each object and measurement. The rating is a Gaussian of the
    difference, with the object's `variance`.
    """
    squared = (offsets[0] - shift[0]) ** 2 + (offsets[1] - shift[1]) ** 2
    return jnp.exp(-squared / (2 * variance[:, None]))


def _jolt(offsets: Offsets, alike: Array, variance: Array, trust: Array) -> Float[Array, "2"]:
    """Finds a sudden shift of the whole scan by a vote among the best-tracked objects.

    Args:
        offsets: The offset of each measurement from each object, `[2, I, J]`.
        alike: How well the sizes of each pair agree, from 0 to 1, `[I, J]`.
        variance: The variance of each object's innovation, `[I]`.
        trust: The weight of each object's vote, `[I]`.

    Returns:
        The proposed offset with the most votes, not counting its strongest voter. It is zero unless
        it clearly beats no shift at all.
    """
    voters = best_columns(trust, min(_VOTERS, len(trust)))
    offsets, alike = offsets[:, voters], alike[voters]
    variance, trust = variance[voters], trust[voters]

    def votes(shift: Float[Array, "2"]) -> Float[Array, " voters"]:
        """Returns how well a `shift` of the scan puts each voting object on a measurement."""
        return trust * (alike * _agreement(offsets, shift, 4 * variance)).max(1)

    nearness = alike / (1 + (offsets[0] ** 2 + offsets[1] ** 2) / variance[:, None])
    columns = best_columns(nearness[:_PROPOSERS], min(_PROPOSALS, alike.shape[1]))
    proposals = jnp.take_along_axis(offsets[:, :_PROPOSERS], columns[None], 2).reshape(2, -1).T
    ballots = jax.vmap(votes)(proposals)
    support = ballots.sum(1) - ballots.max(1)
    needed = jnp.maximum(votes(jnp.zeros(2)).sum() + 0.5, (trust.sum() - trust.max()) / 3)
    return jnp.where(support.max() > needed, proposals[support.argmax()], 0)


def _shifts(parameters: Groups, predicted: Objects, scan: Scan) -> tuple[Shifts, Bool[Array, ""]]:
    """Estimates how far the whole scan has shifted, as by a camera's pan, for each object.

    The model is z - H x = s + noise, where the shift s has a Gaussian prior. Each object's s is
    estimated from the other objects. Returns s, `[I, 2]`, and whether the scan jumped suddenly.
    """
    measurements = scan.measurements
    scale = predicted.box.scale
    variance = position_variance(predicted) / 2
    mean = predicted.belief.mean
    slides = jax.vmap(slide, (None, 0, 0, None, None), 1)
    offsets = measurements.value.T[:2, None] - mean.T[:2, :, None]
    offsets -= slides(parameters.sensor, mean, predicted.box, measurements, measurements.box.size)
    variance += jnp.mean(parameters.sensor.position_noise**2) * scale**2
    size_fit = jnp.exp(jnp.minimum(log_size_fit(parameters, predicted, scan), 0))
    alike = measurements.valid * size_fit
    trust = predicted.existence * detection_probability(parameters, predicted, scan)
    trust *= jnp.minimum(predicted.history.hits - 1, 1).clip(0)

    jolt = _jolt(offsets, alike, variance, trust)
    usual_scale = (trust @ scale + 1e-9) / (trust.sum() + 1e-9)
    pan = (parameters.motion.pan * usual_scale) ** 2 * scan.dt
    agreement = alike * _agreement(offsets, jolt, 2 * (variance + pan))
    chance = trust[:, None] * agreement / (agreement.sum(1, keepdims=True) + _NO_PARTNER)

    prior = pan + jolt @ jolt
    precision = prior * chance.sum(1) / variance  # In units of the prior's precision.
    pull = prior * (chance * offsets).sum(2) / variance
    of_others = (pull.sum(1, keepdims=True) - pull) / (1 + jnp.abs(precision.sum() - precision))
    is_shown = jnp.clip(chance.sum() - 1, 0, 1) * (parameters.motion.pan > 0)
    return is_shown * of_others.T, jolt.any()


def shifted(objects: Objects, by: Shifts, faster: Shifts | float = 0.0) -> Objects:
    """Displaces objects, and records in `Objects.shift` that this was not their motion.

    Args:
        objects: The I potential objects.
        by: The displacement of each object, `[I, 2]`.
        faster: A change of each object's velocity, `[I, 2]`.

    Returns:
        The displaced objects.
    """

    def move(belief: Belief, change: Float[Array, "4"]) -> Belief:
        return belief.moved(lambda x: x + change)

    belief = jax.vmap(move)(objects.belief, jnp.hstack(jnp.broadcast_arrays(by, faster)))
    return objects._replace(belief=belief, shift=objects.shift + by)


def align(parameters: Groups, predicted: Objects, scan: Scan) -> Objects:
    """Moves the predicted objects along with a shift of the whole scan, as when a camera pans.

    A sudden jump that repeats the previous shift comes from a turning camera, so the repeated part
    goes into the velocities. Otherwise every scan would be a jump, and a missed object would be
    left behind.

    Args:
        parameters: The parameters of the class that is being tracked.
        predicted: The I objects, predicted to the time of the scan.
        scan: The current scan, with J measurement slots.

    Returns:
        The objects, with this scan's shift applied and recorded.
    """
    by, is_jolt = _shifts(parameters, predicted, scan)
    repeated = jnp.clip(by, jnp.minimum(predicted.shift, 0), jnp.maximum(predicted.shift, 0))
    faster = jnp.where(is_jolt & (scan.dt > 0), repeated / jnp.maximum(scan.dt, 1e-9), 0)
    return shifted(predicted._replace(shift=jnp.zeros_like(by)), by, faster)
