"""Brings the patches of a detector's feature maps to a standard, before the networks see them.

A detector's channels are rectified and of very different sizes. Taken as they are, they give large
first logits, and all patches have a cosine near 1.
"""

from typing import TypeVar

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.bp.trees import Leaf
from nebp_jax.system.types import Measurements, Objects

Side = TypeVar("Side", Objects, Measurements)
PatchStandard = dict[str, Float[Leaf, " channels"]]
"""Each channel's "mean" and "spread". A model keeps it in `weights["patches"]`."""

_QUIET = 0.1
"""No channel's spread counts as less than this share of the median one.

Otherwise a channel that hardly ever fires would give huge values when it does.
"""


def standard_of(patches: Float[ndarray, "N 3 3 channels"]) -> PatchStandard:
    cells = patches.reshape(-1, patches.shape[-1]).astype(np.float32)
    mean, spread = cells.mean(0, np.float64), cells.std(0, np.float64)
    least = _QUIET * np.median(spread[spread > 0]) if spread.any() else 1
    spread = np.maximum(spread, least)
    return {"mean": np.float32(mean), "spread": np.float32(spread)}


def standardized(side: Side, standard: PatchStandard) -> Side:
    """Objects or measurements whose patches have mean 0 and spread 1 in each channel."""
    scaled = (side.sensors["bev"].astype(float) - standard["mean"]) / standard["spread"]
    return side._replace(sensors=side.sensors | {"bev": scaled})
