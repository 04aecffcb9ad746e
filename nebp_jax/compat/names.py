"""Translates the parameter names of earlier releases, so that the step need not know their rules.

They said in six ways what the chain of `extensions/presence.py` says now:

    detection         logit p_d, as the product with (1, log(1 + misses), usual score)
    view_rates        how often a second an object went out of view, and came back
    patience          about how many periods it could last unseen
    max_misses        for how many periods a missed object was reported
    coast_below       the usual score from which it was not
    prune_lost_below  T_pru once it was no longer reported

Each name still reads and sets what stands for it.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from nebp_jax.extensions.counts import LEVELS
from nebp_jax.extensions.presence import never

Values = dict[str, Any]
"""Parameters by name, with any leading axes."""

NAMES = ("detection", "view_rates", "patience", "max_misses", "coast_below", "prune_lost_below")

_PER_MISS = np.array([np.log1p(4), 0], np.float32)
"""A hidden object stands for one that has been missed four times."""
LIVES_IN_PATIENCE = 4
_IN_VIEW = (0, 0.05)
FRAME = 0.5
"""The seconds that a model without a period is taken to have between frames."""


def _growth(values: Values) -> tuple[Array, Array]:
    """After k misses the odds of being hidden are c (g ** k - 1). Returns c and g, for each bin."""

    def none(name: str) -> Array:
        return never(values[name][..., None, :], LEVELS, 1)

    g = values["hidden_survival"][..., None] * none("hidden_detection") / none("seen_detection")
    g = jnp.maximum(g / none("hiding"), 1.001)
    return (1 - none("hiding")) * g / (g - 1), g


def _coast(values: Values) -> Float[Array, "*n SCORE_BINS"]:
    """For how many misses an object is reported."""
    c, g = _growth(values)
    return jnp.log1p((1 / values["seen_above"] - 1) / c) / jnp.log(g)


def with_coast(values: Values, misses: Float[Array, "*n SCORE_BINS"]) -> Values:
    c, g = _growth(values)
    return values | {"seen_above": 1 / (1 + c * (g**misses - 1))}


def hastened(values: Values, least: Array) -> Array:
    """The `hidden_survival` with which a hidden object comes to T_pru when it came to `least`."""
    unfound = never(values["hidden_detection"], 0.5, 1)
    haste = jnp.log(values["prune_below"]) / jnp.log(least.clip(1e-9, 0.999))
    return ((values["hidden_survival"] * unfound) ** haste / unfound).clip(1e-9, 1)


def _seconds(values: Values) -> Array:
    return jnp.where(values["period"] > 0, values["period"], FRAME)[..., None]


def _like(values: Values, found: Values) -> Values:
    """On the host, if `values` are."""
    return found if isinstance(values["period"], Array) else jax.device_get(found)


def read(values: Values) -> Values:
    """The value of each of `NAMES`."""
    return _like(values, _read(values))


@jax.jit
def _read(values: Values) -> Values:
    seen, coast = values["seen_detection"], jnp.floor(_coast(values))
    per_miss = (values["hidden_detection"] - seen) @ jnp.array([1, 0.5]) / _PER_MISS[0]
    stays = [never(values[name], 0.5, 1) for name in ("hiding", "hidden_detection")]
    in_view = (values["hidden_detection"] == seen).all(-1, keepdims=True)
    rates = -jnp.log(jnp.stack(stays, -1)) / _seconds(values)
    dropped = (coast == 0) & (coast.max(-1, keepdims=True) > 0)
    return {
        "detection": jnp.stack([seen[..., 0], per_miss, seen[..., 1]], -1),
        "view_rates": jnp.where(in_view, jnp.array(_IN_VIEW), rates),
        "patience": LIVES_IN_PATIENCE / jnp.maximum(-jnp.log(values["hidden_survival"]), 4e-9),
        "max_misses": coast.max(-1),
        "coast_below": jnp.where(dropped, LEVELS - LEVELS[0], jnp.inf).min(-1),
        "prune_lost_below": values["prune_below"],
    }


def write(old: Values, new: Mapping[str, Any]) -> Values:
    """`old` with `new`, which may hold some of `NAMES`."""
    values = old | {name: value for name, value in new.items() if name not in NAMES}
    given = {name: jnp.asarray(new[name], float) for name in NAMES if name in new}
    if not given:
        return values
    arrays = {name: jnp.asarray(value, float) for name, value in values.items()}
    anew = "max_misses" in new and "seen_above" not in new  # It is the most of any score's.
    return values | _like(old, _translated(arrays, given, anew))


@jax.jit
def _translated(values: Values, given: Values, anew: bool) -> Values:
    """The fields that `given` changes. A name that is given its present value changes nothing."""
    now, coast, chain = _read(values), _coast(values), dict(values)

    def put(name: str, **fields: Array) -> None:
        differs = given[name] != now[name]
        differs = differs.reshape(*values["period"].shape, -1).any(-1)
        for field, value in fields.items():
            where = differs[..., None] if chain[field].ndim > differs.ndim else differs
            chain[field] = jnp.where(where, value, chain[field])

    if "detection" in given:
        seen, per_miss = given["detection"][..., ::2], given["detection"][..., 1:2]
        put("detection", seen_detection=seen, hidden_detection=seen + per_miss * _PER_MISS)
    if "view_rates" in given:
        logits = jnp.log(jnp.expm1(given["view_rates"] * _seconds(values)).clip(1e-9, 1e9))
        hides, slopeless = given["view_rates"][..., :1] > 0, jnp.array([1, 0])
        found = jnp.where(hides, logits[..., 1:] * slopeless, chain["seen_detection"])
        hiding = jnp.where(hides, logits[..., :1] * slopeless, chain["hiding"])
        put("view_rates", hiding=hiding, hidden_detection=found)
    if "patience" in given:
        put("patience", hidden_survival=jnp.exp(-LIVES_IN_PATIENCE / given["patience"]))
    if "prune_lost_below" in given:
        put("prune_lost_below", hidden_survival=hastened(chain, given["prune_lost_below"]))
    if {"max_misses", "coast_below"} & set(given):
        most, below = ((now | given)[name][..., None] for name in ("max_misses", "coast_below"))
        same = (most == now["max_misses"][..., None]) & (below == now["coast_below"][..., None])
        coast = jnp.where(
            same & ~jnp.array(anew), coast, jnp.where(below > LEVELS, most + 0.5, 0.3)
        )
    fields = "seen_detection", "hidden_detection", "hiding", "hidden_survival", "seen_above"
    return {name: with_coast(chain, coast)[name] for name in fields}
