"""Brings the models, checkpoints and trackers of earlier formats up to date, as they are read.

Formats 1 and 2 described missed objects by the six parameters below. A model of those formats
gets the Markov chain of `extensions/presence.py` that misses objects as they did.

    detection         logit p_d, as the product with (1, log(1 + misses), usual score)
    view_rates        how often a second an object went out of view, and came back
    patience          about how many periods it could last unseen
    max_misses        for how many periods a missed object was reported
    coast_below       the usual score from which it was not
    prune_lost_below  T_pru once it was no longer reported
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy import ndarray
from scipy.special import expit

from nebp_jax.extensions import counts
from nebp_jax.extensions.counts import LEVELS, NEUTRAL, NEVER_HIDDEN
from nebp_jax.extensions.presence import chance_of_no_detection
from nebp_jax.nn.gnn import NetworkConfig
from nebp_jax.system.types import MAX_SENSORS

Values = dict[str, Any]
"""Parameters by name, with any leading axes."""
Places = Mapping[str, int]
"""Where in `_TUNED` the search of an old checkpoint had left each parameter."""
Arrays = Mapping[str, ndarray]
"""The arrays of a saved tracker, by their path."""

_LIVES_IN_PATIENCE = 4
_FRAME = 0.5
"""The seconds that a model without a period is taken to have between frames."""
_ADDED_IN_2: Values = {
    **dict.fromkeys(("period", "scan_period", "climb", "rare_floor"), 0),
    **dict.fromkeys(("agile_noise", "manoeuvre_rates", "fast_velocity", "rare_shares"), (0, 0)),
    **dict.fromkeys(("height_noise", "coast_below"), np.inf),
    "motion_vote": (1, 0),
    "patience": 1e9,
    "view_rates": (0, 0.05),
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
_NONE = [-1e30] * 16
_BEFORE_ITS_VERSION = {
    "scans": 0,
    "last_scans": {},
    "yaw": 0.0,
    "vectors": [0.0, 0, 0],
    "picture": [*_NONE[:4], 0.0, 0.0],
    "outline": [_NONE, [_NONE, _NONE]],
}
"""What a tracker's progress lacked before the version that brought it."""


# Models and checkpoints.


def _misses(old: Values) -> counts.Misses:
    """The runs of misses that the old rules expect of a thousand objects in each bin of score."""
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
    """The parameters of presence that stand for the `old` rules of one class and sensor."""
    if not old["detection"][1] and not old["view_rates"][0]:
        chances = dict.fromkeys(("seen_detection", "hidden_detection"), old["detection"][::2])
        lasts = np.exp(-_LIVES_IN_PATIENCE / old["patience"])
        return NEVER_HIDDEN | chances | {"hidden_survival": lasts}
    chain = counts.presence(_misses(old), old["period"], survival=old["survival"])
    return NEVER_HIDDEN | chain | {"view_edges": float(old["period"] > 0)}


def _with_chains(old: Values) -> Values:
    """Adds the parameters of presence for each class, or for each class and sensor."""
    shape = old["period"].shape
    rows = [_chain({name: v[row] for name, v in old.items()}) for row in np.ndindex(shape)]
    new = {name: np.array([row[name] for row in rows], np.float32) for name in rows[0]}
    new = {name: v.reshape(*shape, *v.shape[1:]) for name, v in new.items()}
    scan_period = np.minimum(old["scan_period"], np.float32(counts.LONGEST_SCAN))
    return old | new | {"scan_period": scan_period}


def _seen_after(
    chain: Values, misses: Float[Array, "classes bins"]
) -> Float[Array, "classes bins"]:
    """Returns the chance that an object is still seen after so many `misses`, by its usual score.

    After k misses, the odds that it is hidden are scale (growth ** k - 1).
    """
    stays_seen, missed_if_seen, missed_if_hidden = (
        chance_of_no_detection(chain[name][..., None, :], LEVELS, 1)
        for name in ("hiding", "seen_detection", "hidden_detection")
    )
    growth = chain["hidden_survival"][..., None] * missed_if_hidden / missed_if_seen
    growth = jnp.maximum(growth / stays_seen, 1.001)
    scale = (1 - stays_seen) * growth / (growth - 1)
    return 1 / (1 + scale * (growth**misses - 1))


def _hastened(chain: Values, existence: Float[Array, " classes"]) -> Float[Array, " classes"]:
    """Returns a `hidden_survival` that prunes an object when it would have reached `existence`."""
    unfound = chance_of_no_detection(chain["hidden_detection"], 0.5, 1)
    haste = jnp.log(chain["prune_below"]) / jnp.log(existence.clip(1e-9, 0.999))
    return ((chain["hidden_survival"] * unfound) ** haste / unfound).clip(1e-9, 1)


@jax.jit
def _with_thresholds(old: Values, steady: bool) -> Values:
    # Hastened all the way, a lost object would fade too soon; not at all, it would last too long.
    halfway = jnp.sqrt(old["prune_below"] * old["prune_lost_below"])
    old = old | {"hidden_survival": _hastened(old, halfway)}
    least = 0.3 + 1.2 * steady  # A confident track was carried through one miss.
    coasts = old["coast_below"][:, None] > LEVELS
    misses = jnp.where(coasts, old["max_misses"][:, None] + 0.5, least)
    return old | {"seen_above": _seen_after(old, misses)}


def _with_places(old: Values, places: Places) -> Values:
    found: Values = {name: _TUNED[name][place] for name, place in places.items()}
    found |= {name: found[name] * old[name] for name in ("birth_density", "process_noise")}
    if "coast_below" in found and not old["score_ratio"].any():
        found |= {"coast_below": np.inf, "score_weights": (0, 1)}
    found |= {"declare_above": 0.002, "prune_below": 0.002, "prune_lost_below": 0.04}
    return old | {name: np.full(old[name].shape, v, np.float32) for name, v in found.items()}


def _to_3(version: int, header: Values, tree: Values, places: Places) -> tuple[Values, Values]:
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


def _filled(tree: Values) -> Values:
    """The parameters that a format lacks get the values at which they change nothing."""

    def filled(old: Values) -> Values:
        rows = old["clutter_density"].shape
        return {n: np.full((*rows, *np.shape(v)), v, np.float32) for n, v in NEUTRAL.items()} | old

    return tree | {name: filled(old) for name, old in tree.items() if name.endswith("parameters")}


def _to_4(header: Values) -> Values:
    network = header["config"]["network"]
    config = header["config"] | {"network": network | {"pair_cues": network["relative_geometry"]}}
    return header | {"config": config, "wide": False, "in_images": False, "encoder": ""}


def _to_5(header: Values, tree: Values) -> Values:
    """Format 4 added mu whatever its weight, took patches as they came, and never compared two."""
    network, tree = header["config"]["network"], jax.tree.map(np.asarray, tree)  # A deep copy.
    if network["matching"] == "add":
        tree["parameters"]["mu_weight"] = np.ones_like(tree["parameters"]["mu_weight"])
    if "weights" in tree and "bev" in network["features"]:
        ones = np.ones(dict(header["sensors"])["bev"][-1], np.float32)
        tree["weights"]["patches"] = {"mean": 0 * ones, "spread": ones}
        if network["pair_cues"]:  # The cosine is the last input of an edge.
            layer = tree["weights"]["gnn"]["edge_pair"]
            layer["kernel"] = np.pad(layer["kernel"], ((0, 1), (0, 0)))
    return tree


def upgraded(version: int, header: Values, tree: Values, places: Places) -> tuple[Values, Values]:
    """Updates the header and arrays of a model of that `version`, with a checkpoint's `places`."""
    if version < 3:
        header, tree = _to_3(version, header, tree, places)
    if version < 4:
        header = _to_4(header)
    if version < 9:
        tree = _filled(tree)
    return header, _to_5(header, tree) if version < 5 else tree


def flat_weights_to_5(network: NetworkConfig, gnn: dict[str, Any], flat: np.ndarray) -> np.ndarray:
    """A checkpoint's value for each weight, with zeros for the row that `_to_5` added to `gnn`."""
    is_old = jax.tree.map(lambda leaf: np.ones(leaf.shape, bool), gnn)
    if network.pair_cues and "bev" in network.features:
        is_old["edge_pair"]["kernel"][-1] = False
    mask = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(is_old)])
    whole = np.zeros(len(mask), flat.dtype)
    whole[mask] = flat
    return whole


# Saved trackers.


def upgraded_header(header: dict[str, Any]) -> dict[str, Any]:
    """Before version 8 a tracker kept no past updates, and had its state's fields in `progress`."""
    if header["version"] >= 8:
        return header
    state = _BEFORE_ITS_VERSION | header["progress"]
    if header["version"] == 1 and state["frames"]:
        state |= {"scans": state["frames"], "last_scans": {"": state["timestamp"]}}
    state["view"] = [state.pop("picture"), *state.pop("outline")]
    added = {name: state.pop(name) for name in ("seed", "detections")}
    added |= dict.fromkeys(("has_covariances", "has_velocities", "is_whole", "may_choose"), False)
    added |= {"max_delay": 1.0, "updates": [], "coordinates": "fixed"}
    added["reporter"] = {"report": "all", "renumber": False, "numbers": {}, "given": 0}
    return added | header | {"state": state}


def upgraded_table(
    header: Mapping[str, Any], table: str, classes: int, arrays: Arrays
) -> dict[str, ndarray]:
    """Adds to `arrays` those that the named `table` lacked in the version of `header`."""
    arrays = dict(arrays)
    if header["version"] < 2:
        arrays |= _from_version_1(table, classes, arrays)
    if header["version"] < 3:
        arrays |= _from_version_2(table, header.get("reporter", {}), arrays)
    rows = len(arrays[f"{table}/lane"])
    if header["version"] < 4:
        arrays[f"{table}/objects/box/in_image"] = np.zeros(rows, bool)
        arrays[f"{table}/objects/shift"] = np.zeros((rows, 2), np.float32)
    if header["version"] < 7:
        arrays[f"{table}/objects/box/cut"] = np.zeros((rows, 2), np.float32)
    return arrays


def _from_version_1(table: str, classes: int, arrays: Arrays) -> dict[str, ndarray]:
    """Version 1 knew one sensor and one class for each object, and kept no latest values."""
    stream = arrays[f"{table}/lane"]
    added = {
        "box/has_height": np.zeros(len(stream), bool),
        "history/latest_score": arrays[f"{table}/objects/history/score"],
        "history/visible": np.eye(MAX_SENSORS)[0 * stream],
        "history/due": np.zeros(len(stream), np.float32),
        "history/votes": np.eye(classes, dtype=np.float32)[stream],
        "memory": np.tile(arrays[f"{table}/objects/memory"], 2),
    }
    return {f"{table}/objects/{name}": array for name, array in added.items()}


def _from_version_2(table: str, reporter: Values, arrays: Arrays) -> dict[str, ndarray]:
    """Version 2 kept what was in view and who was due, and the confident tracks in its header."""
    history = f"{table}/objects/history"
    visible, misses, due = (arrays[f"{history}/{name}"] for name in ("visible", "misses", "due"))
    seen = (visible > 0.5) * np.where(due > 0, 1, 0.1**misses)[:, None]
    held, confident = (
        np.isin(arrays[f"{table}/identity"], list(map(int, reporter.get(name, ()))))
        for name in ("before", "latest")
    )
    added = {
        "seen": np.pad(seen, ((0, 0), (0, 1))).astype(np.float32),
        "standing/held": held,
        "standing/detected": misses < 0.5,
        "standing/confident": confident,
    }
    return {f"{table}/objects/{name}": array for name, array in added.items()}
