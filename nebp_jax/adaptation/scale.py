"""The scale of detections, found without any tracker: what a first guess starts from."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy import ndarray
from scipy.spatial import KDTree

from nebp_jax.bp.trees import take
from nebp_jax.tracking.links import Links

_CANDIDATES = 3
_PROBES = 300
_LAZINESS = 0.15


class Scale(NamedTuple):
    """In the input's unit. All are NaN if no sensor has detections in three scans in a row."""

    noise: float
    speed: float
    spacing: float
    """The usual distance to the nearest other detection of a scan; NaN if there is never one."""


def _straightest(links: Links, probes: Bool[ndarray, " N"]) -> Float[ndarray, "probes 3"]:
    """A `Scale` for each probe, from the straightest line through near ones of adjacent scans."""
    xy, scan = (links.center - links.center[0])[:, :2] / np.median(links.scale), links.scan
    apart = 4 * np.ptp(xy) + 1e-30  # Scans lie this far from each other, along a third axis.
    layer = scan + (scan.max() + 2) * links.sensor
    tree = KDTree(np.column_stack([xy, apart * layer]))

    def nearest(offset: int) -> tuple[ndarray, ndarray]:
        places = np.column_stack([xy, apart * (layer + offset)])[probes]
        rows = tree.query(places, _CANDIDATES, distance_upper_bound=apart / 2)[1]
        steps = np.vstack([xy, [np.nan, np.nan]])[rows] - xy[probes, None]
        return steps, np.append(links.time, np.nan)[rows] - links.time[probes, None]

    (back, before), (ahead, after) = nearest(-1), nearest(1)
    span = (after[:, None] - before[:, :, None])[..., None]
    velocity = (ahead[:, None] - back[:, :, None]) / span
    residual = np.linalg.norm(back[:, :, None] - before[:, :, None, None] * velocity, axis=-1)
    pairs = np.column_stack([residual.ravel(), np.linalg.norm(velocity, axis=-1).ravel()])
    pairs = pairs.reshape(len(residual), _CANDIDATES**2, 2)
    # Objects in a row are in line too, so of lines that are about as straight, the slowest wins.
    cost = pairs[..., 0] + pairs[..., 1] * span.reshape(pairs.shape[:2]) * _LAZINESS
    best = pairs[np.arange(len(residual)), np.nan_to_num(cost, nan=np.inf).argmin(1)]
    return np.column_stack([best, np.linalg.norm(nearest(0)[0][:, 1], axis=1)])


def scale_of(by_piece: Sequence[Links], labels: Sequence[int]) -> Scale:
    """The scale of some classes together, from the better half of their detections."""
    tables = [take(links, links.label == label) for links in by_piece for label in labels]
    least = np.median(np.concatenate([links.logit for links in tables] + [[-np.inf]]))
    found = [np.zeros((0, 3))]
    for links in (links for links in tables if len(links.scan)):
        probes = links.logit >= least
        probes &= np.cumsum(probes) % (probes.sum() // _PROBES + 1) == 0
        found.append(_straightest(links, probes))
    residual, speed, spacing = np.concatenate(found).T
    if not np.isfinite(residual).any():
        return Scale(np.nan, np.nan, np.nan)
    usual_spacing = np.nanmedian(spacing) if np.isfinite(spacing).any() else np.nan
    noise = _noise(residual[np.isfinite(residual)], usual_spacing)
    return Scale(noise, float(np.sqrt(np.mean(speed[residual <= noise] ** 2))), usual_spacing)


def _noise(residuals: Float[ndarray, " N"], spacing: float) -> float:
    """Picks a typical residual of objects from all `residuals`. Those of clutter are larger.

    Where objects are often missed, most lines of three are accidents, whose residuals are not far
    below the `spacing`. A few that are far smaller than those then belong to the objects.
    """
    usual = float(np.quantile(residuals, 0.3))
    smallest = residuals[(residuals > 0) & (residuals < usual / 10)]
    are_objects = usual > spacing / 20 and len(smallest) >= max(4, len(residuals) / 30)
    return float(np.quantile(smallest, 0.7)) if are_objects else usual
