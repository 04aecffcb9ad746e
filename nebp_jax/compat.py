"""Upgrades the models, checkpoints and saved trackers of earlier file formats as they are read.

Most upgrades only add a field, with the value at which it changes nothing. The exception is how
missed objects are treated. Model formats 1 and 2 described them by the six parameters below. Later
formats use the Markov chain of `extensions/presence.py`, in which an object is seen, hidden or
gone. So an old model gets the chain that best imitates its old rules.

    detection         the logit of p_d is the product with (1, log(1 + misses), usual score)
    view_rates        how often in a second an object went out of view, and how often it came back
    patience          about how many periods an object could last unseen
    max_misses        for how many periods a missed object was reported
    coast_below       the usual score from which a missed object was not reported
    prune_lost_below  the threshold T_pru for an object that was no longer reported
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import expit

from nebp_jax.extensions import counts
from nebp_jax.extensions.counts import LEVELS, NEUTRAL, NEVER_HIDDEN, Values
from nebp_jax.extensions.presence import chance_of_no_detection
from nebp_jax.files import Arrays, Header
from nebp_jax.nn.gnn import NetworkConfig
from nebp_jax.system.types import MAX_SENSORS

Places = Mapping[str, int]
"""For each parameter that an old checkpoint has tuned, the index of its value in `_TUNED`."""

_LIVES_IN_PATIENCE = 4
"""An old `patience` of n periods becomes a mean life in hiding of n / 4 periods."""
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
"""The parameters that format 2 added, at the values with which it tracks as format 1 did."""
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
"""The candidates of the parameter search. Checkpoints of formats 1 and 2 hold indices into these.

The candidates for `birth_density` and `process_noise` are factors of the fitted values.
"""
_NONE = [-1e30] * 16
"""The sides of a sensor's view before any detection has shown where they lie."""
_STATE_DEFAULTS = {
    "scans": 0,
    "last_scans": {},
    "yaw": 0.0,
    "vectors": [0.0, 0, 0],
    "picture": [*_NONE[:4], 0.0, 0.0],
    "outline": [_NONE, [_NONE, _NONE]],
}
"""The values for fields of a tracker's state that its earliest versions did not save."""


# Models and checkpoints.


def _misses(old: Values) -> counts.Misses:
    """Tabulates how many misses in a row an old model expects between two detections.

    `old` holds parameters from a model file of format 1 or 2. They are of one class and sensor. The
    runs of misses are up to 60 scan periods long, and are weighted as for 1,000 objects in each bin
    of score.
    """
    offset, per_miss, per_score = old["detection"]
    leaving, returning = old["view_rates"]
    usual = returning / (leaving + returning)
    settling = np.exp(-(leaving + returning) * (old["period"] or _FRAME))
    alive, visible = np.ones((2, len(LEVELS)))
    detected = []  # The chance that the next detection comes after k misses.
    for k in range(60):
        alive *= old["survival"] * np.exp((k**4 - (k + 1) ** 4) / float(old["patience"]) ** 4)
        visible = usual + (visible - usual) * settling
        p_d = visible * expit(offset + per_miss * np.log1p(k) + per_score * LEVELS)
        detected.append(alive * p_d)
        alive *= 1 - p_d
        visible = 1 - (1 - visible) / (1 - p_d)
    length, score = np.meshgrid(np.arange(61), LEVELS, indexing="ij")
    weight = 1000 * np.vstack([*detected, 1 - sum(detected)])
    return counts.Misses(score.ravel(), length.ravel(), length.ravel() < 60, weight.ravel())


def _chain(old: Values) -> Values:
    """Fits the Markov chain of seen, hidden and gone objects to an old model's rules for misses.

    `old` holds parameters from a model file of format 1 or 2. They are of one class and sensor.
    Returns the chain's parameters by name.
    """
    if not old["detection"][1] and not old["view_rates"][0]:  # A miss did not change p_d.
        chances = dict.fromkeys(("seen_detection", "hidden_detection"), old["detection"][::2])
        lasts = np.exp(-_LIVES_IN_PATIENCE / old["patience"])
        return NEVER_HIDDEN | chances | {"hidden_survival": lasts}
    chain = counts.presence(_misses(old), old["period"], survival=old["survival"])
    return NEVER_HIDDEN | chain | {"view_edges": float(old["period"] > 0)}


def _with_chains(old: Values) -> Values:
    """Adds the Markov chain of seen, hidden and gone objects to an old model's parameters.

    `old` holds parameters from a model file of format 1 or 2. Each class, or each class and sensor,
    gets the chain that best imitates its old rules for missed objects.
    """
    shape = old["period"].shape
    rows = [_chain({name: v[row] for name, v in old.items()}) for row in np.ndindex(shape)]
    new = {name: np.array([row[name] for row in rows], np.float32) for name in rows[0]}
    new = {name: v.reshape(*shape, *v.shape[1:]) for name, v in new.items()}
    scan_period = np.minimum(old["scan_period"], np.float32(counts.LONGEST_SCAN))
    return old | new | {"scan_period": scan_period}


def _seen_after(
    chain: Values, misses: Float[Array, "classes bins"]
) -> Float[Array, "classes bins"]:
    """Returns the probability that an object is still in view after that many `misses` in a row.

    `chain` holds the parameters of the Markov chain in which an object is seen, hidden or gone.
    There is a result for each class and each bin of the object's mean detection score. After k
    misses, the odds that the object is hidden are scale * (growth ** k - 1).
    """
    stays_seen, missed_if_seen, missed_if_hidden = (
        chance_of_no_detection(chain[name][..., None, :], LEVELS, 1)
        for name in ("hiding", "seen_detection", "hidden_detection")
    )
    growth = chain["hidden_survival"][..., None] * missed_if_hidden / missed_if_seen
    growth = jnp.maximum(growth / stays_seen, 1.001)
    scale = (1 - stays_seen) * growth / (growth - 1)
    return 1 / (1 + scale * (growth**misses - 1))


def _faster_fading(chain: Values, existence: Float[Array, " classes"]) -> Float[Array, " classes"]:
    """Returns a lower survival probability for hidden objects, to imitate earlier pruning.

    With it, a hidden object's existence falls to `prune_below` when it would otherwise have fallen
    to `existence`. `chain` holds the parameters of the Markov chain in which an object is seen,
    hidden or gone.
    """
    missed = chance_of_no_detection(chain["hidden_detection"], 0.5, 1)
    speedup = jnp.log(chain["prune_below"]) / jnp.log(existence.clip(1e-9, 0.999))
    return ((chain["hidden_survival"] * missed) ** speedup / missed).clip(1e-9, 1)


@jax.jit
def _with_thresholds(old: Values, steady: bool) -> Values:
    """Translates an old model's rules for reporting and pruning missed objects.

    `old` holds parameters from a model file of format 1 or 2. The rules become the current
    parameters `seen_above` and `hidden_survival`. `steady` is the model's setting
    `steady_confidence`.
    """
    # With `prune_lost_below` a lost object would fade too soon, and with `prune_below` too late.
    halfway = jnp.sqrt(old["prune_below"] * old["prune_lost_below"])
    old = old | {"hidden_survival": _faster_fading(old, halfway)}
    least = 0.3 + 1.2 * steady  # A confident track was carried through one miss.
    coasts = old["coast_below"][:, None] > LEVELS
    misses = jnp.where(coasts, old["max_misses"][:, None] + 0.5, least)
    return old | {"seen_above": _seen_after(old, misses)}


def _with_tuned_values(old: Values, places: Places) -> Values:
    """Applies the tuned values that a checkpoint of format 1 or 2 holds to the `old` parameters.

    `places` gives for each tuned parameter the index of its value among the candidates in `_TUNED`.
    """
    tuned: Values = {name: _TUNED[name][place] for name, place in places.items()}
    tuned |= {name: tuned[name] * old[name] for name in ("birth_density", "process_noise")}
    if "coast_below" in tuned and not old["score_ratio"].any():
        tuned |= {"coast_below": np.inf, "score_weights": (0, 1)}
    tuned |= {"declare_above": 0.002, "prune_below": 0.002, "prune_lost_below": 0.04}
    return old | {name: np.full(old[name].shape, v, np.float32) for name, v in tuned.items()}


def _with_defaults(defaults: Values, tree: Values) -> Values:
    """Gives every set of parameters in a model's `tree` the `defaults` for the fields it lacks."""

    def filled(old: Values) -> Values:
        rows = old["clutter_density"].shape
        return {n: np.full((*rows, *np.shape(v)), v, np.float32) for n, v in defaults.items()} | old

    return tree | {name: filled(old) for name, old in tree.items() if name.endswith("parameters")}


def _to_3(header: Header, tree: Values, places: Places) -> Values:
    """Upgrades the `tree` of arrays of a model from file format 2 to 3.

    Format 3 replaces the old rules for missed objects by a Markov chain in which an object is seen,
    hidden or gone. `places` holds the results of a checkpoint's parameter search, if any.
    """
    if places:
        tree = tree | {"parameters": _with_tuned_values(tree["parameters"], places)}
    if named := tree.get("sensor_parameters"):
        count = len(header["sensor_names"])
        shared = {name: np.repeat(v[:, None], count, 1) for name, v in tree["parameters"].items()}
        tree = tree | {"sensor_parameters": _with_chains(shared | named)}
    steady = header["config"].get("steady_confidence", True)
    for name in tree.keys() & {"parameters", "bp_parameters"}:
        tree = tree | {name: jax.device_get(_with_thresholds(_with_chains(tree[name]), steady))}
    return tree


def _to_5(header: Header, tree: Values) -> Values:
    """Upgrades the `tree` of arrays of a model from format 4 to 5, so that it tracks as before.

    Format 4 added mu, the GNN's correction of each pair's association weight, whatever `mu_weight`
    was. It did not standardise the patches of feature maps, and its GNN did not get the cosine
    between two patches.
    """
    network = header["config"]["network"]
    tree = jax.tree.map(np.asarray, tree)  # This copies the nested dictionaries.
    if network["matching"] == "add":
        tree["parameters"]["mu_weight"] = np.ones_like(tree["parameters"]["mu_weight"])
    if "weights" in tree and "bev" in network["features"]:
        ones = np.ones(dict(header["sensors"])["bev"][-1], np.float32)
        tree["weights"]["patches"] = {"mean": 0 * ones, "spread": ones}
        if network["pair_cues"]:  # The cosine is the last input of an edge.
            layer = tree["weights"]["gnn"]["edge_pair"]
            layer["kernel"] = np.pad(layer["kernel"], ((0, 1), (0, 0)))
    return tree


def upgraded(version: int, header: Header, tree: Values, places: Places) -> tuple[Header, Values]:
    """Upgrades a model that was read from a file to the current format.

    Args:
        version: The format of the file.
        header: The model's settings, as the file has them.
        tree: The model's arrays, in nested dictionaries.
        places: The results of the parameter search, if the model is part of a checkpoint of format
            1 or 2. Otherwise it is empty.

    Returns:
        The header and the arrays in the current format.
    """
    if version < 2:
        off = dict.fromkeys(("motion_mixture", "multisensor", "steady_confidence"), False)
        config = header["config"] | off | {"join": ()}
        header = header | {"config": config, "sensor_names": (), "added_classes": 0}
        tree = _with_defaults(_ADDED_IN_2, tree)
    if version < 3:
        tree = _to_3(header, tree, places)
    if version < 4:
        old = header["config"]["network"]
        config = header["config"] | {"network": old | {"pair_cues": old["relative_geometry"]}}
        header = header | {"config": config, "wide": False, "in_images": False, "encoder": ""}
    if version < 9:
        tree = _with_defaults(NEUTRAL, tree)
    return header, _to_5(header, tree) if version < 5 else tree


def flat_weights_to_5(network: NetworkConfig, gnn: dict[str, Any], flat: np.ndarray) -> np.ndarray:
    """Upgrades a checkpoint's flat vector over the GNN's weights from format 4 to 5.

    Args:
        network: The settings of the networks.
        gnn: The GNN's weights after the upgrade, which may have added a row to one layer.
        flat: A value for each weight of format 4, such as a moment of the optimiser.

    Returns:
        A value for each weight of `gnn`, with zeros for the added row.
    """
    is_old = jax.tree.map(lambda leaf: np.ones(leaf.shape, bool), gnn)
    if network.pair_cues and "bev" in network.features:
        is_old["edge_pair"]["kernel"][-1] = False
    mask = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(is_old)])
    whole = np.zeros(len(mask), flat.dtype)
    whole[mask] = flat
    return whole


# Saved trackers.


def upgraded_header(header: Header) -> Header:
    """Returns the `header` of a saved tracker in the current format.

    Before version 8 a tracker kept no past updates, and had the fields of its state in `progress`.
    """
    if header["version"] >= 8:
        return header
    state = _STATE_DEFAULTS | header["progress"]
    if header["version"] == 1 and state["frames"]:
        state |= {"scans": state["frames"], "last_scans": {"": state["timestamp"]}}
    state["view"] = [state.pop("picture"), *state.pop("outline")]
    added = {name: state.pop(name) for name in ("seed", "detections")}
    added |= dict.fromkeys(("has_covariances", "has_velocities", "is_whole", "may_choose"), False)
    added |= {"max_delay": 1.0, "updates": [], "coordinates": "fixed"}
    added["reporter"] = {"report": "all", "renumber": False, "numbers": {}, "given": 0}
    return added | header | {"state": state}


def upgraded_table(header: Header, table: str, classes: int, arrays: Arrays) -> Arrays:
    """Adds the arrays that a saved tracker of an earlier version lacks in one table of objects.

    Args:
        header: The tracker's header, which has the version.
        table: The path of the table among the arrays.
        classes: The number of classes of the model that the table belongs to.
        arrays: All arrays of the file, by their paths.

    Returns:
        All those arrays, and the added ones.
    """
    version = header["version"]
    stream = arrays[f"{table}/lane"]
    prefix = f"{table}/objects/"
    objects = {key.removeprefix(prefix): arrays[key] for key in arrays if key.startswith(prefix)}
    if version < 2:  # It knew one sensor and one class for each object, and kept no latest values.
        objects["box/has_height"] = np.zeros(len(stream), bool)
        objects["history/latest_score"] = objects["history/score"]
        objects["history/visible"] = np.eye(MAX_SENSORS)[0 * stream]
        objects["history/due"] = np.zeros(len(stream), np.float32)
        objects["history/votes"] = np.eye(classes, dtype=np.float32)[stream]
        objects["memory"] = np.tile(objects["memory"], 2)
    if version < 3:  # It had the old rules for misses, and the confident tracks in its header.
        visible, misses, due = (objects[f"history/{name}"] for name in ("visible", "misses", "due"))
        seen = (visible > 0.5) * np.where(due > 0, 1, 0.1**misses)[:, None]
        objects["seen"] = np.pad(seen, ((0, 0), (0, 1))).astype(np.float32)
        objects["standing/detected"] = misses < 0.5
        for field, old_name in (("held", "before"), ("confident", "latest")):
            identities = list(map(int, header.get("reporter", {}).get(old_name, ())))
            objects[f"standing/{field}"] = np.isin(arrays[f"{table}/identity"], identities)
    if version < 4:
        objects["box/in_image"] = np.zeros(len(stream), bool)
        objects["shift"] = np.zeros((len(stream), 2), np.float32)
    if version < 7:
        objects["box/cut"] = np.zeros((len(stream), 2), np.float32)
    return {**arrays, **{prefix + name: array for name, array in objects.items()}}
