"""Confidence intervals from scenes drawn with replacement.

Counts at a score threshold add up over scenes. So each class is matched once, on a fine grid of
thresholds, and a draw only weighs the scenes' counts.
"""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax.metrics.clear import RECALLS
from nebp_jax.metrics.evaluation import Evaluation, Table
from nebp_jax.metrics.matching import match_clear
from nebp_jax.metrics.protocol import Timeline

_LEVELS = 300


def figures_of_draws(
    data: Timeline, radius: float, copies: Int[ndarray, "draws scenes"]
) -> Float[ndarray, "draws 3"]:
    """AMOTA, AMOTP and IDS of one class, with so many `copies` of each scene."""
    truth, tracks, scene_of_frame = data

    def drawn(values: Iterable[ndarray], frame: ndarray) -> Float[ndarray, "draws levels"]:
        scene = scene_of_frame[frame]
        return copies @ np.array([np.bincount(scene, row, copies.shape[1]) for row in values]).T

    row, switch = match_clear(data, np.array([-np.inf]), radius)
    hits = tracks[row[(row >= 0) & ~switch]]
    gt = drawn(np.ones((1, len(truth))), truth.frame)
    if not hits:
        return np.where(gt > 0, [0, radius, 0], np.nan)
    levels = np.unique(np.quantile(hits.score, np.linspace(0, 1, _LEVELS), method="nearest"))[::-1]
    row, switch = match_clear(data, levels, radius)
    x, y = (tracks.center[row, axis] - truth.center[:, axis] for axis in (0, 1))
    counts = [drawn(v, truth.frame) for v in (row >= 0, switch, np.hypot(x, y) * (row >= 0))]
    counts.append(drawn((tracks.score >= level for level in levels), tracks.frame))

    recalled = drawn(hits.score >= levels[:, None], hits.frame)
    level = (recalled[:, None] < RECALLS[:, None] * gt[:, None] - 1e-9).sum(-1)
    reached = level < len(levels)
    found, ids, distance, shown = (np.take_along_axis(c, level * reached, 1) for c in counts)
    motar = np.maximum(0, 1 - (shown - found) / np.maximum(found - ids, 1)) * reached
    motp = np.where(reached, distance / np.maximum(found, 1), radius)
    best = np.where(reached, np.maximum(2 * found - ids - shown, 0), -1).argmax(1, keepdims=True)
    figures = np.column_stack([motar.mean(1), motp.mean(1), np.take_along_axis(ids, best, 1)])
    return np.where(gt > 0, figures, np.nan)


def _draws(evaluation: Evaluation, scenes: int, draws: int) -> dict[str, np.ma.MaskedArray]:
    """Every call draws the same scenes."""
    copies = np.random.default_rng(0).multinomial(scenes, np.full(scenes, 1 / scenes), draws)
    radius = evaluation.protocol.match_distance
    by_class = [figures_of_draws(data, radius, copies) for data in evaluation.data.values()]
    amota, amotp, ids = np.ma.masked_invalid(by_class).transpose(2, 0, 1)
    return {"amota": amota.mean(0), "amotp": amotp.mean(0), "ids": ids.sum(0)}


def bootstrap(
    evaluation: Evaluation, scenes: int, draws: int, baseline: Evaluation | None = None
) -> Table:
    """95 % intervals of the main figures, or of their margins over `baseline` in each draw."""
    found = _draws(evaluation, scenes, draws)
    if baseline is not None:
        found = {name: found[name] - own for name, own in _draws(baseline, scenes, draws).items()}
    return {
        f"{share} %": {name: np.percentile(own.compressed(), share) for name, own in found.items()}
        for share in (2.5, 97.5)
    }
