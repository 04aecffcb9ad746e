"""Tells from a run whether its model fits the detections."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.bp.trees import take
from nebp_jax.method.model import Model
from nebp_jax.runtime.step import Trajectories
from nebp_jax.tracking.links import LASTING, Links, is_solid, joined, links_of, residuals
from nebp_jax.tracking.preparation import Prepared

_MOST, _MOST_OF_A_SCENE = 20_000, 100_000
"""More detections than these would only cost time and memory."""
_ENOUGH = 8
"""A share is taken of at least so many detections, so that a few strays are no verdict."""
_ERRATIC = 0.2
"""Tracks whose detections lie off their lines by this share of their spacing are not believed."""


class Health(NamedTuple):
    """How well a model has explained the detections of a run."""

    unassociated: float = 0.0
    """The share of the best-scored detections that joined no lasting track, in the worst sensor."""
    is_cramped: bool = False
    """Whether several objects, and all that they do, lie within the model's noise."""
    is_erratic: bool = False
    """Whether an adapted model has put most detections into tracks that jump all over the scene."""

    @property
    def is_misfit(self) -> bool:
        return self.unassociated > 0.5 or self.is_cramped or self.is_erratic

    @property
    def is_gross_misfit(self) -> bool:
        """Whether the misfit is so plain that a model of the user's choice should give way."""
        return self.unassociated > 0.8 or self.is_cramped

    def notice(self, remedy: str) -> str:
        """Returns the warning for a misfit. It ends with `remedy`."""
        if self.is_cramped:
            finding = "the model does not fit these detections, which all lie within its noise"
        elif self.is_erratic:
            finding = (
                "the tracks jump about as far as they lie apart. Unless they are objects at rest, "
                "each mixes several objects, which these detections do not tell apart"
            )
        else:
            finding = (
                f"{self.unassociated:.0%} of the best-scored detections joined no lasting track. "
                "Unless they are false alarms, the model does not fit them"
            )
        return f"{finding}. {remedy}"


def are_mostly_single(detections: Float[ndarray, " tracks"]) -> bool:
    """Tells whether most tracks, and more than a few, have only one of the `detections`."""
    return bool((detections <= 1).sum() >= max(_ENOUGH, 0.6 * len(detections)))


def _unassociated_share(model: Model, links: Links) -> float:
    """Computes `Health.unassociated`, from the best quarter of each sensor's detections.

    A scene without objects has only false alarms, which rightly join no track. So a detection is
    left out if the model finds its score weak. The exception is a run in which every score is very
    weak, since the detector may then use another scale. With own clocks, the first few sweeps are
    too early to tell.
    """
    levels = np.asarray(model.parameters.score_levels)[links.label]
    offset, slope = np.asarray(model.parameters.score_map)[links.label].T
    margin = np.where(levels.any(1), offset + slope * links.logit - levels.mean(1), 1)
    counts = (margin > 0) | (margin.max(initial=-np.inf) < -1)
    shares, scans = [0.0], LASTING * (3 if np.asarray(model.parameters.sweep).any() else 1)
    for sensor in np.unique(links.sensor):
        rows = (links.sensor == sensor) & (links.scan + links.scans_left + 1 >= scans)
        if rows.any():
            least = np.sort(links.logit[rows])[-max(_ENOUGH, rows.sum() // 4) :][0]
            best = rows & counts & (links.logit >= least)
            shares.append((links.track[best] < 0).sum() / max(best.sum(), _ENOUGH))
    return float(max(shares))


def _is_cramped(model: Model, by_scene: Sequence[Links]) -> bool:
    crowded = [links for links in by_scene if len(links.time) > 1.5 * len(set(links.time))]
    extents = (np.ptp(links.center, axis=0).max() / links.scale.max() for links in crowded)
    return bool(max(extents, default=np.inf) < 2 * np.min(model.parameters.position_noise))


def _is_erratic(links: Links) -> bool:
    """Computes `Health.is_erratic` for one scene, by how far detections lie off their tracks."""
    tracked, (rows, offsets, *_) = take(links, links.track >= 0), residuals(links)
    if len(offsets) <= len(links.track) / 4:
        return False
    spacing = tracked.center.std(0).max() * np.sqrt(12 * len(set(tracked.layer)) / len(tracked.row))
    slides = np.nan_to_num(np.ptp(links.size[rows, 0], axis=0)) / 2
    return bool(np.median(np.hypot(*offsets.T) - slides) > _ERRATIC * spacing)


def _expects_the_rest(model: Model, links: Links) -> bool:
    """Tells whether long, steady tracks were found among no more clutter than `model` expects."""
    sensor, scans = take(model.parameters.sensor, np.unique(links.label)), len(set(links.layer))
    area, tracks = np.ptp(links.center[:, :2], axis=0).prod(), links.track.max() + 1
    expected = np.sum(area * sensor.clutter_density + sensor.clutter_patches[..., 3].sum(1))
    are_long = is_solid(links).sum() > tracks * min(scans / 2, 25)
    return are_long and (links.track < 0).sum() < 2 * expected * scans


def evidence(prepared: Prepared, paths: Trajectories) -> Links:
    """Returns what `health_of` needs of a scene. A long one is judged by its start."""
    start = take(prepared.selection, slice(_MOST_OF_A_SCENE))
    known = paths.estimates.declared & (paths.scan <= start.scan.max(initial=0))
    return links_of(prepared._replace(selection=start), take(paths, known))


def health_of(model: Model, by_scene: Sequence[Links]) -> Health:
    """Judges a run by the `evidence` of its scenes."""
    links = joined(by_scene[:: sum(len(links.track) for links in by_scene) // _MOST + 1])
    health = Health(_unassociated_share(model, links), _is_cramped(model, by_scene))
    is_new = np.abs(model.parameters.score_levels).sum(1)[links.label] == 0
    if not (is_new.any() and '"adapted_to":' in model.trained_on):
        return health
    # An estimate can explain any detections, by a huge noise or by a great deal of clutter.
    if is_new.all() and _expects_the_rest(model, links):
        health = health._replace(unassociated=0.0)
    scenes = (take(links, is_new & (links.scene == n)) for n in np.unique(links.scene))
    return health._replace(is_erratic=any(map(_is_erratic, scenes)))
