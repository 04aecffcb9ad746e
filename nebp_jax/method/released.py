"""Translates the parameters of earlier releases, so that the step need not know their rules.

They said in six ways what the chain of `bp/presence.py` says now:

    detection         logit p_d, as the product with (1, log(1 + misses), usual score)
    view_rates        how often a second an object went out of view, and came back
    patience          about how many periods it could last unseen
    max_misses        for how many periods a missed object was reported
    coast_below       the usual score from which it was not
    prune_lost_below  T_pru once it was no longer reported

Each name still reads and sets what stands for it. Files hold all six, and get the chain that
misses objects as those did together.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.special import expit

from nebp_jax.bp.presence import never
from nebp_jax.method import counts
from nebp_jax.method.counts import LEVELS, NEVER_HIDDEN

Values = dict[str, Any]
"""Parameters by name, with any leading axes."""

NAMES = ("detection", "view_rates", "patience", "max_misses", "coast_below", "prune_lost_below")

_PER_MISS = np.array([np.log1p(4), 0], np.float32)
"""A hidden object stands for one that has been missed four times."""
_LIVES_IN_PATIENCE = 4
_FRAME = 0.5
"""The seconds that a model without a period is taken to have between frames."""
_ADDED_IN_2: Values = {
    "motion_vote": (1, 0),
    "period": 0,
    "patience": 1e9,
    "agile_noise": (0, 0),
    "manoeuvre_rates": (0, 0),
    "climb": 0,
    "height_noise": np.inf,
    "scan_period": 0,
    "view_rates": (0, 0.05),
    "fast_velocity": (0, 0),
    "rare_shares": (0, 0),
    "rare_floor": 0,
    "coast_below": np.inf,
    "score_map": (0, 1),
    "score_levels": (0, 0),
}
"""The values at which format 2 tracked as format 1 did."""
_TUNED = {
    "birth_density": (1, 3, 10, 30),
    "process_noise": (0.35, 0.5, 0.7, 1, 1.4, 2),
    "survival": (0.9, 0.95, 0.99, 0.999),
    "unclaimed_above": (0.5, 0.8, 0.95, 0.99),
    "max_misses": (0, 1, 2, 3, 5, 8, 12),
    "coast_below": (0.4, np.inf),
    "score_weights": ((0, 0.3), (0, 1), (0, 3)),
    "bias": (-np.inf, -4, -2, 0),
}
"""Checkpoints of formats 1 and 2 hold places in these. The first two are factors."""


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


def _with_coast(values: Values, misses: Float[Array, "*n SCORE_BINS"]) -> Values:
    c, g = _growth(values)
    return values | {"seen_above": 1 / (1 + c * (g**misses - 1))}


def _hastened(values: Values, least: Array) -> Array:
    """The `hidden_survival` with which a hidden object comes to T_pru when it came to `least`."""
    unfound = never(values["hidden_detection"], 0.5, 1)
    haste = jnp.log(values["prune_below"]) / jnp.log(least.clip(1e-9, 0.999))
    return ((values["hidden_survival"] * unfound) ** haste / unfound).clip(1e-9, 1)


def _seconds(values: Values) -> Array:
    return jnp.where(values["period"] > 0, values["period"], _FRAME)[..., None]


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
        "view_rates": jnp.where(in_view, jnp.array(_ADDED_IN_2["view_rates"]), rates),
        "patience": _LIVES_IN_PATIENCE / jnp.maximum(-jnp.log(values["hidden_survival"]), 4e-9),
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
        put("patience", hidden_survival=jnp.exp(-_LIVES_IN_PATIENCE / given["patience"]))
    if "prune_lost_below" in given:
        put("prune_lost_below", hidden_survival=_hastened(chain, given["prune_lost_below"]))
    if {"max_misses", "coast_below"} & set(given):
        most, below = ((now | given)[name][..., None] for name in ("max_misses", "coast_below"))
        same = (most == now["max_misses"][..., None]) & (below == now["coast_below"][..., None])
        coast = jnp.where(
            same & ~jnp.array(anew), coast, jnp.where(below > LEVELS, most + 0.5, 0.3)
        )
    fields = "seen_detection", "hidden_detection", "hiding", "hidden_survival", "seen_above"
    return {name: _with_coast(chain, coast)[name] for name in fields}


def _misses(old: Values) -> counts.Misses:
    """Those that the rules of one class and sensor expect of a thousand objects in each bin."""
    (offset, per_miss, per_score), (leaving, returning) = old["detection"], old["view_rates"]
    usual = returning / (leaving + returning)
    settling = np.exp(-(leaving + returning) * (old["period"] or _FRAME))
    alive, visible, found = np.ones(len(LEVELS)), np.ones(len(LEVELS)), []
    for k in range(60):
        alive *= old["survival"] * np.exp((k**4 - (k + 1) ** 4) / float(old["patience"]) ** 4)
        visible = usual + (visible - usual) * settling
        p_d = visible * expit(offset + per_miss * np.log1p(k) + per_score * LEVELS)
        found.append(alive * p_d)
        alive, visible = alive * (1 - p_d), 1 - (1 - visible) / (1 - p_d)
    length, score = np.meshgrid(np.arange(61), LEVELS, indexing="ij")
    weight = 1000 * np.vstack([*found, 1 - sum(found)])
    return counts.Misses(score.ravel(), length.ravel(), length.ravel() < 60, weight.ravel())


def _chain(old: Values) -> Values:
    """For one class and sensor."""
    if not old["detection"][1] and not old["view_rates"][0]:
        chances = dict.fromkeys(("seen_detection", "hidden_detection"), old["detection"][::2])
        lasts = np.exp(-_LIVES_IN_PATIENCE / old["patience"])
        return NEVER_HIDDEN | chances | {"hidden_survival": lasts}
    chain = counts.presence(_misses(old), old["period"], survival=old["survival"])
    return NEVER_HIDDEN | chain | {"view_edges": float(old["period"] > 0)}


def _with_chains(old: Values) -> Values:
    shape = old["period"].shape
    rows = [_chain({name: v[row] for name, v in old.items()}) for row in np.ndindex(shape)]
    new = {name: np.array([row[name] for row in rows], np.float32) for name in rows[0]}
    new = {name: v.reshape(*shape, *v.shape[1:]) for name, v in new.items()}
    return old | new | {"scan_period": np.minimum(old["scan_period"], np.float32(counts.LOOK))}


@jax.jit
def _with_thresholds(old: Values, steady: bool) -> Values:
    # Hastened all the way, a lost object would fade too soon; not at all, it would last too long.
    halfway = jnp.sqrt(old["prune_below"] * old["prune_lost_below"])
    old = old | {"hidden_survival": _hastened(old, halfway)}
    least = 0.3 + 1.2 * steady  # A confident track was carried through one miss.
    coasts = old["coast_below"][:, None] > LEVELS
    return _with_coast(old, jnp.where(coasts, old["max_misses"][:, None] + 0.5, least))


def _with_places(old: Values, places: Mapping[str, int]) -> Values:
    found: Values = {name: _TUNED[name][place] for name, place in places.items()}
    found |= {name: found[name] * old[name] for name in ("birth_density", "process_noise")}
    if "coast_below" in found and not old["score_ratio"].any():
        found |= {"coast_below": np.inf, "score_weights": (0, 1)}
    found |= {"declare_above": 0.002, "prune_below": 0.002, "prune_lost_below": 0.04}
    return old | {name: np.full(old[name].shape, v, np.float32) for name, v in found.items()}


def upgraded(
    version: int, header: Values, tree: Values, places: Mapping[str, int]
) -> tuple[Values, Values]:
    """The header and arrays of a model of format 1 or 2, with the `places` of its checkpoint."""
    groups = {name: tree[name] for name in ("parameters", "bp_parameters") if name in tree}
    if version == 1:
        off = dict.fromkeys(("motion_mixture", "multisensor", "steady_confidence"), False)
        config = header["config"] | off | {"join": ()}
        header = header | {"config": config, "sensor_names": (), "added_classes": 0}
        rows = len(header["classes"])
        added = {n: np.full((rows, *np.shape(v)), v, np.float32) for n, v in _ADDED_IN_2.items()}
        groups = {name: added | old for name, old in groups.items()}
    if places:
        groups["parameters"] = _with_places(groups["parameters"], places)
    if named := tree.get("sensor_parameters"):
        count = len(header["sensor_names"])
        shared = {name: np.repeat(v[:, None], count, 1) for name, v in groups["parameters"].items()}
        tree = tree | {"sensor_parameters": _with_chains(shared | named)}
    for name, old in groups.items():
        steady = header["config"].get("steady_confidence", True)
        tree = tree | {name: jax.device_get(_with_thresholds(_with_chains(old), steady))}
    return header, tree
