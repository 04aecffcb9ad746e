"""The shift of a whole scan, as when a camera pans or is jolted, from the detections alone.

It is estimated from the innovations of well-followed objects. Each object is moved by what the
others say, so a lone object's move is never taken for the camera's.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nebp_jax.bp.beliefs import Belief
from nebp_jax.bp.gating import best_columns
from nebp_jax.extensions.extent import log_size_fit, slide
from nebp_jax.extensions.presence import detection_probability
from nebp_jax.system.parameters import Groups
from nebp_jax.system.types import Objects, Scan

_VOTERS, _PROPOSERS, _PROPOSALS = 12, 4, 3
"""So many objects vote on a jolt. The best few propose the offsets of their nearest detections."""
_NO_PARTNER = 0.01
"""The agreement at which an object is as likely to have been missed."""

Offsets = Float[Array, "2 I J"]


def _agreement(offsets: Offsets, shift: Array, variance: Float[Array, " I"]) -> Float[Array, "I J"]:
    squared = (offsets[0] - shift[0]) ** 2 + (offsets[1] - shift[1]) ** 2
    return jnp.exp(-squared / (2 * variance[:, None]))


def _jolt(offsets: Offsets, alike: Array, variance: Array, trust: Array) -> Float[Array, "2"]:
    """The offset that most objects share, not counting the one that proposed it; or zero."""
    voters = best_columns(trust, min(_VOTERS, len(trust)))
    offsets, alike = offsets[:, voters], alike[voters]
    variance, trust = variance[voters], trust[voters]

    def votes(shift: Float[Array, "2"]) -> Float[Array, " voters"]:
        return trust * (alike * _agreement(offsets, shift, 4 * variance)).max(1)

    nearness = alike / (1 + (offsets[0] ** 2 + offsets[1] ** 2) / variance[:, None])
    columns = best_columns(nearness[:_PROPOSERS], min(_PROPOSALS, alike.shape[1]))
    proposals = jnp.take_along_axis(offsets[:, :_PROPOSERS], columns[None], 2).reshape(2, -1).T
    each = jax.vmap(votes)(proposals)
    support = each.sum(1) - each.max(1)
    needed = jnp.maximum(votes(jnp.zeros(2)).sum() + 0.5, (trust.sum() - trust.max()) / 3)
    return jnp.where(support.max() > needed, proposals[support.argmax()], 0)


def _shifts(
    parameters: Groups, predicted: Objects, scan: Scan
) -> tuple[Float[Array, "I 2"], Bool[Array, ""]]:
    """Each object's expected shift s, and whether there was a jolt.

    The model is z - H x = s + noise, where s has a normal prior.
    """
    found, scale, P = scan.measurements, predicted.box.scale, predicted.belief.covariance
    mean, slides = predicted.belief.mean, jax.vmap(slide, (None, 0, 0, None, None), 1)
    offsets = found.value.T[:2, None] - mean.T[:2, :, None]
    offsets -= slides(parameters.sensor, mean, predicted.box, found, found.box.size)
    noise = jnp.mean(parameters.sensor.position_noise**2) * scale**2
    variance = (P[:, 0, 0] + P[:, 1, 1]) / 2 + noise
    alike = found.valid * jnp.exp(jnp.minimum(log_size_fit(parameters, predicted, scan), 0))
    trust = predicted.existence * detection_probability(parameters, predicted, scan)
    trust *= jnp.minimum(predicted.history.hits - 1, 1).clip(0)

    jolt = _jolt(offsets, alike, variance, trust)
    usual_scale = (trust @ scale + 1e-9) / (trust.sum() + 1e-9)
    pan = (parameters.motion.pan * usual_scale) ** 2 * scan.dt
    agreement = alike * _agreement(offsets, jolt, 2 * (variance + pan))
    chance = trust[:, None] * agreement / (agreement.sum(1, keepdims=True) + _NO_PARTNER)

    prior = pan + jolt @ jolt
    precision = prior * chance.sum(1) / variance  # In units of the prior's.
    pull = prior * (chance * offsets).sum(2) / variance
    of_others = (pull.sum(1, keepdims=True) - pull) / (1 + jnp.abs(precision.sum() - precision))
    is_shown = jnp.clip(chance.sum() - 1, 0, 1) * (parameters.motion.pan > 0)
    return is_shown * of_others.T, jolt.any()


def shifted(
    objects: Objects, by: Float[Array, "I 2"], faster: Float[Array, "I 2"] | float = 0.0
) -> Objects:
    """Moves the objects, and notes that this is no motion of their own. They may also speed up."""

    def move(belief: Belief, change: Float[Array, "4"]) -> Belief:
        return belief.moved(lambda x: x + change)

    belief = jax.vmap(move)(objects.belief, jnp.hstack(jnp.broadcast_arrays(by, faster)))
    return objects._replace(belief=belief, shift=objects.shift + by)


def align(parameters: Groups, predicted: Objects, scan: Scan) -> Objects:
    """Moves the objects with the scan, if that has shifted as a whole.

    A jolt that repeats the previous shift is a turning camera, so that part goes into the velocity.
    Otherwise every scan would be a jolt, and an object that is missed would be left behind.
    """
    (by, is_jolt), before = _shifts(parameters, predicted, scan), predicted.shift
    repeated = jnp.clip(by, jnp.minimum(before, 0), jnp.maximum(before, 0))
    faster = jnp.where(is_jolt & (scan.dt > 0), repeated / jnp.maximum(scan.dt, 1e-9), 0)
    return shifted(predicted._replace(shift=jnp.zeros_like(by)), by, faster)
