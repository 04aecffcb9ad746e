"""The CLEAR figures of one class at forty levels of recall, and their averages."""

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.metrics.matching import Matches, match_clear
from nebp_jax.metrics.protocol import Protocol, Timeline

RECALLS = np.linspace(0.1, 1, 40).round(12)[::-1]
"""From the highest down, as in the devkit, where the first of equal MOTAs is the best."""

WORST = {
    **{"amota": 0.0, "amotp": 2.0, "recall": 0.0, "motar": 0.0, "gt": -1, "mota": 0.0},
    **{"motp": 2.0, "mt": 0.0, "ml": -1.0, "faf": 500, "tp": 0.0, "fp": -1.0, "fn": -1.0},
    **{"ids": -1.0, "frag": -1.0, "tid": 20, "lgd": 20},
}
"""Every metric, and the devkit's value for a class without a match (-1: depends on the data)."""

Curves = dict[str, Float[ndarray, " recalls"]]


def recall_thresholds(matched_scores: ndarray, true_boxes: int) -> Float[ndarray, " recalls"]:
    """The score above which each of `RECALLS` is reached, NaN if it never is."""
    if not len(matched_scores):
        return np.full(len(RECALLS), np.nan)
    recall = np.arange(1, len(matched_scores) + 1) / true_boxes
    return np.interp(RECALLS, recall, np.sort(matched_scores)[::-1], right=np.nan)


def recall_curves(data: Timeline, protocol: Protocol, count_switches: bool = True) -> Curves:
    """Each figure, and the score `confidence`, at each of `RECALLS`; NaN where it is unreached."""

    def match(levels: ndarray) -> Matches:
        matches = match_clear(data, levels, protocol.match_distance)
        return matches._replace(switch=matches.switch & count_switches)

    everything = match(np.array([-np.inf]))
    rows = everything.row[(everything.row >= 0) & ~everything.switch]
    thresholds = recall_thresholds(data.tracks.score[rows], len(data.truth))
    reached = ~np.isnan(thresholds)
    curves = {"confidence": thresholds}
    if reached.any():
        levels, level = np.unique(thresholds[reached], return_inverse=True)
        matches = match(levels)
        figures = _counts(data, levels, matches) | _continuity(data, matches, protocol)
        for name, values in figures.items():
            curves[name] = np.full(len(RECALLS), np.nan)
            curves[name][reached] = values[level]
    return curves


def class_metrics(data: Timeline, curves: Curves, protocol: Protocol) -> dict[str, float]:
    """AMOTA and AMOTP, and the other figures at the threshold with the best MOTA."""
    if not len(data.truth):
        return dict.fromkeys(WORST, np.nan)
    if "mota" not in curves:
        boxes, objects = len(data.truth), len(np.unique(data.truth.identity))
        known = {"gt": boxes, "fn": boxes, "ml": objects, "fp": np.nan, "ids": np.nan}
        known |= {"frag": np.nan} | dict.fromkeys(["amotp", "motp"], protocol.match_distance)
        return {name: float(value) for name, value in (WORST | known).items()}
    best = np.nanargmax(curves["mota"])
    metrics = {}
    for name, curve, worst in (("amota", "motar", 0), ("amotp", "motp", protocol.match_distance)):
        defined = not np.isnan(curves[curve]).all()
        metrics[name] = float(np.nan_to_num(curves[curve], nan=worst).mean()) if defined else np.nan
    return metrics | {name: float(curves[name][best]) for name in WORST if name in curves}


def _ratio(numerator: ndarray, denominator: ndarray) -> ndarray:
    return numerator / np.where(denominator > 0, denominator, np.nan)


def _counts(data: Timeline, levels: ndarray, matches: Matches) -> Curves:
    truth, tracks, scene_of_frame = data
    found = matches.row >= 0
    gt, detected, ids = len(truth), found.sum(1), matches.switch.sum(1)
    tp, fn = detected - ids, gt - detected
    fp = (tracks.score >= levels[:, None]).sum(1) - detected
    top_score = np.full(len(scene_of_frame), -np.inf)
    np.maximum.at(top_score, tracks.frame, tracks.score)
    top_score[truth.frame] = np.inf
    frames = (top_score >= levels[:, None]).sum(1)  # The devkit skips frames without any box.
    x, y = (tracks.center[:, axis][matches.row] - truth.center[:, axis] for axis in (0, 1))
    return {
        "recall": detected / gt,
        "motar": np.maximum(0, 1 - _ratio(fp, tp)),
        "gt": np.full(len(levels), gt),
        "mota": np.maximum(0, 1 - (fn + ids + fp) / gt),
        "motp": _ratio((np.sqrt(x * x + y * y) * found).sum(1), detected),
        "faf": 100 * fp / frames,
        **{"tp": tp, "fp": fp, "fn": fn, "ids": ids},
    }


def _continuity(data: Timeline, matches: Matches, protocol: Protocol) -> Curves:
    """Returns the figures that follow each true object through time."""
    identity = data.truth.identity
    order = np.argsort(identity, kind="stable")
    _, starts, lengths = np.unique(identity[order], return_index=True, return_counts=True)
    found = matches.row[:, order] >= 0
    place, start = np.arange(len(order)), np.repeat(starts, lengths)
    gap = place - np.maximum.accumulate(np.where(found, place, start - 1), axis=1)
    resumed = found & ((place == start) | ~np.roll(found, 1, axis=1))
    share = np.add.reduceat(found, starts, axis=1, dtype=int) / lengths
    seen = share > 0
    delay = np.minimum.reduceat(np.where(found, place - start, len(order)), starts, axis=1)
    longest_gap = np.maximum.reduceat(gap, starts, axis=1)
    return {
        "mt": (share >= 0.8).sum(1),
        "ml": (share < 0.2).sum(1),
        "frag": resumed.sum(1) - seen.sum(1),
        "tid": protocol.frame_seconds * _ratio((delay * seen).sum(1), seen.sum(1)),
        "lgd": protocol.frame_seconds * _ratio((longest_gap * seen).sum(1), seen.sum(1)),
    }
