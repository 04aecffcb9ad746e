"""Computes the CLEAR metrics of one class at forty levels of recall, and AMOTA and AMOTP.

The definitions and the names of the metrics are those of the nuScenes devkit. Each level of recall
corresponds to a threshold on the tracks' scores.
"""

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.metrics.matching import NO_THRESHOLD, Matches, match_clear
from nebp_jax.metrics.protocol import Protocol, Timeline

RECALLS = np.linspace(0.1, 1, 40).round(12)[::-1]
"""The levels of recall, from the highest down. As in the devkit, the first of equal MOTAs wins."""

WORST = {
    **{"amota": 0.0, "amotp": 2.0, "recall": 0.0, "motar": 0.0, "gt": -1, "mota": 0.0},
    **{"motp": 2.0, "mt": 0.0, "ml": -1.0, "faf": 500, "tp": 0.0, "fp": -1.0, "fn": -1.0},
    **{"ids": -1.0, "frag": -1.0, "tid": 20, "lgd": 20},
}
"""The devkit's value of each metric for a class without a match, or -1 if it varies."""

Curves = dict[str, Float[ndarray, " recalls"]]
"""The values of each metric, by its name, at several levels of recall or score thresholds."""


def recall_curves(data: Timeline, protocol: Protocol, count_switches: bool = True) -> Curves:
    """Computes each CLEAR metric at each level of recall.

    Args:
        data: The true and the tracked boxes of one class.
        protocol: The rules of the evaluation.
        count_switches: Whether identity switches are errors. Otherwise they count as matches.

    Returns:
        The value of each metric at each of `RECALLS`, and as "confidence" the score threshold that
        reaches each. All are NaN at a level that is never reached. If no level is reached, there
        is only "confidence".
    """

    def match(thresholds: ndarray) -> Matches:
        """Matches the boxes at each of these score `thresholds`."""
        matches = match_clear(data, thresholds, protocol.match_distance)
        return matches._replace(switch=matches.switch & count_switches)

    row, switch = match(NO_THRESHOLD)
    scores = np.sort(data.tracks.score[row[(row >= 0) & ~switch]])[::-1]
    if not len(scores):
        return {"confidence": np.full(len(RECALLS), np.nan)}
    recall = np.arange(1, len(scores) + 1) / len(data.truth)
    curves = {"confidence": np.interp(RECALLS, recall, scores, right=np.nan)}
    reached = ~np.isnan(curves["confidence"])
    if reached.any():
        thresholds, place = np.unique(curves["confidence"][reached], return_inverse=True)
        matches = match(thresholds)
        metrics = _counts(data, thresholds, matches) | _continuity(data, matches, protocol)
        for name, values in metrics.items():
            curves[name] = np.full(len(RECALLS), np.nan)
            curves[name][reached] = values[place]
    return curves


def class_metrics(data: Timeline, curves: Curves, protocol: Protocol) -> dict[str, float]:
    """Reduces the curves of one class to a single value for each metric.

    Args:
        data: The true and the tracked boxes of the class.
        curves: The result of `recall_curves` for those boxes.
        protocol: The rules of the evaluation.

    Returns:
        AMOTA and AMOTP, in which a level of recall that is never reached has the worst value, and
        the other metrics at the threshold with the best MOTA. All are NaN without any true box.
    """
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
    """Divides `numerator` by `denominator`, with NaN where the denominator is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


def _counts(data: Timeline, thresholds: ndarray, matches: Matches) -> Curves:
    """Returns the metrics that count boxes, such as MOTA, from `matches` at these `thresholds`."""
    truth, tracks, scene_of_frame = data
    is_matched = matches.row >= 0
    gt, matched, ids = len(truth), is_matched.sum(1), matches.switch.sum(1)
    tp, fn = matched - ids, gt - matched
    fp = (tracks.score >= thresholds[:, None]).sum(1) - matched
    # The devkit counts only the frames that have a true box, or a tracked box above the threshold.
    top_score = np.full(len(scene_of_frame), -np.inf)
    np.maximum.at(top_score, tracks.frame, tracks.score)
    top_score[truth.frame] = np.inf
    frames = (top_score >= thresholds[:, None]).sum(1)
    x, y = (tracks.center[:, axis][matches.row] - truth.center[:, axis] for axis in (0, 1))
    return {
        "recall": matched / gt,
        "motar": np.maximum(0, 1 - _ratio(fp, tp)),
        "gt": np.full(len(thresholds), gt),
        "mota": np.maximum(0, 1 - (fn + ids + fp) / gt),
        "motp": _ratio((np.sqrt(x * x + y * y) * is_matched).sum(1), matched),
        "faf": 100 * fp / frames,
        **{"tp": tp, "fp": fp, "fn": fn, "ids": ids},
    }


def _continuity(data: Timeline, matches: Matches, protocol: Protocol) -> Curves:
    """Returns the metrics that follow each true object through time, at each score threshold.

    They are the numbers of mostly tracked objects (mt), mostly lost objects (ml) and fragmentations
    (frag), and the mean seconds until an object's first match (tid) and of its longest gap (lgd).
    """
    identity = data.truth.identity
    order = np.argsort(identity, kind="stable")
    _, starts, lengths = np.unique(identity[order], return_index=True, return_counts=True)
    is_matched = matches.row[:, order] >= 0
    place, start = np.arange(len(order)), np.repeat(starts, lengths)
    gap = place - np.maximum.accumulate(np.where(is_matched, place, start - 1), axis=1)
    resumed = is_matched & ((place == start) | ~np.roll(is_matched, 1, axis=1))
    share = np.add.reduceat(is_matched, starts, axis=1, dtype=int) / lengths
    seen = share > 0
    delay = np.minimum.reduceat(np.where(is_matched, place - start, len(order)), starts, axis=1)
    longest_gap = np.maximum.reduceat(gap, starts, axis=1)
    return {
        "mt": (share >= 0.8).sum(1),
        "ml": (share < 0.2).sum(1),
        "frag": resumed.sum(1) - seen.sum(1),
        "tid": protocol.frame_seconds * _ratio((delay * seen).sum(1), seen.sum(1)),
        "lgd": protocol.frame_seconds * _ratio((longest_gap * seen).sum(1), seen.sum(1)),
    }
