"""GOSPA (Rahmathullah, García-Fernández and Svensson, 2017) with p = 1 and alpha = 2."""

import numpy as np

from nebp_jax.data.scene import Boxes
from nebp_jax.metrics.matching import match_frames


def gospa(truth: Boxes, tracks: Boxes, frames: int, cutoff: float) -> dict[str, float]:
    """The mean over frames, in metres, and the three parts that add up to it."""
    i, j = match_frames(truth, tracks, cutoff)
    parts = {
        "localization": np.linalg.norm((truth.center[i] - tracks.center[j])[:, :2], axis=1).sum(),
        "false": cutoff / 2 * (len(tracks) - len(j)),
        "missed": cutoff / 2 * (len(truth) - len(i)),
    }
    totals = {"gospa": sum(parts.values()), **parts}
    return {name: float(total / frames) for name, total in totals.items()}
