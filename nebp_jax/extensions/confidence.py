"""Which reported objects are taken to be real."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from nebp_jax.bp.trees import Leaf
from nebp_jax.system.types import Confidence, Scan

ENTER, _STAY = 1.05, 0.7
"""A track turns confident at the first share of `confident_above`, and stays so to the second."""


def is_confident(steady: bool, threshold: Leaf, score: Leaf, held: Leaf) -> Leaf:
    """Whether a `score` is confident, on the host or under `jit`. `steady` adds hysteresis."""
    if not steady:
        return score >= threshold
    return (score >= ENTER * threshold) | (held & (score >= _STAY * threshold))


def judge(
    steady: bool,
    threshold: Array,
    score: Array,
    before: Confidence,
    scan: Scan,
    declared: Bool[Array, " N"],
    matched: Bool[Array, " N"],
) -> Confidence:
    """Each object's confidence after a scan. If time passed without one, it stays as it was."""
    new_frame = scan.dt > 0
    held = jnp.where(new_frame, before.confident & before.detected, before.held)
    passes = jnp.where(
        scan.since > 0, is_confident(steady, threshold, score, held), before.confident
    )
    return Confidence(held, matched | (before.detected & ~new_frame), declared & passes)
