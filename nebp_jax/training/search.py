"""Searches, on training scenes, for the values that no likelihood can fit.

A judge gives each class's AMOTA for a candidate model. `search` walks plain BP's values up and
down with it. `calibrate_omega` and `calibrate_mu` decide how far to trust the trained networks.
"""

import dataclasses
import itertools
import logging
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray
from scipy.special import logit, ndtri

from nebp_jax.data.scene import Boxes, Scene, in_images
from nebp_jax.method.model import Model, Parameters
from nebp_jax.metrics import hota
from nebp_jax.metrics.evaluation import on_the_ground
from nebp_jax.metrics.protocol import Protocol
from nebp_jax.system.parameters import SCORE_BINS
from nebp_jax.tracking.preparation import Prepared

_LADDERS: dict[str, Any] = {
    "unclaimed_above": (0.5, 0.8, 0.95, 0.99),
    "seen_above": np.outer([1e-8, 1e-4, 0.05], np.ones(SCORE_BINS)),
    "score_weights": ((0, 0.3), (0, 1), (0, 3)),
    "hidden_survival": (0.5, 0.85, 0.95, 0.99),
}
"""The values that a parameter steps through."""
_RATES = {"clutter_density": 4, "detection": 3, "birth_density": 3}
_NOISES = {"process_noise": 1.4, "position_noise": 1.4, "birth_velocity": 1.6}
_NOISES_IN_IMAGES = {"size_noise": 1.4, "size_spread": 1.4, "size_drift": 1.4, "agile_noise": 1.4}
_FACTORS = _RATES | _NOISES | _NOISES_IN_IMAGES
"""What one step multiplies a parameter by. For `detection` it is the odds of p_d."""
STATISTICS = (*_RATES, *_NOISES)
IN_IMAGES = ("hidden_survival", *_NOISES_IN_IMAGES, "position_noise")
SHARED = ("birth_density", "process_noise", "unclaimed_above", "seen_above", "score_weights")
"""What `--tune` searches for BP; for boxes in images, with those above."""
_WINDOW = 5e6
"""Microseconds. Over whole sequences a single switch moves HOTA more than most values do, while
short windows do not show who is known again after a long occlusion. So both count."""
_LONGEST_WALK = 6
_BLIND_STEPS = {("clutter_density", -1): 4}
"""A walk takes so many steps whatever it finds. As clutter falls, AMOTA dips, and may rise again
once objects are declared from their first detection."""
WORTHWHILE = 3e-3
"""A smaller gain of AMOTA is noise, however many tracks there are."""

TEMPERATURES = (0.5, 1, 2, 4, 8, 16, 32, np.inf)
THRESHOLDS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 0.8, 0.95)
"""sigmoid(delta). The paper's thresholds stop at 0.2; strong evidence is worth a higher one."""
_CLUTTER_FACTORS = (10, 1, 0.1, 0.01, 0.001)
_COARSE_SIGMOIDS, _COARSE_FACTORS = ((1, np.inf), (0.05, 0.2, 0.5, 0.8)), (1, 0.1, 0.01)
_MU_WEIGHTS = {"odds": (0, 0.25, 0.5, 1), "add": (0, 1, 8, 64)}
"""An added mu competes with xi_j(0), which is large where the clutter rate is low."""

ByClass = Float[ndarray, " classes"]
ByCandidate = Float[ndarray, "candidates classes"]
Judge = Callable[[Model], ByClass]
Screened = dict[tuple[float, ...], ByClass]
"""The AMOTA at each T, threshold and factor of the clutter rate that was tried."""
Rejection = Float[ndarray, "classes 3"]
"""Each class's T, its threshold sigmoid(delta), and the factor of its clutter rate."""
_OFF = (1, 0, 1)


@dataclasses.dataclass(frozen=True)
class SearchConfig:
    tune: bool = True
    """Search for thresholds, the birth rate and noise levels, shared by all classes."""
    calibrate: bool = False
    """Calibrate omega and mu for each class. --tune does so only for all classes together."""
    search_frames: int = 2500
    """Searches use about this many frames of the training scenes."""
    class_search_frames: int = 0
    """First search each class's p_d, rates and noise levels on so many frames; 0 for no search."""
    folds: int = 2
    """Calibrate by cross-validation over so many folds of drives; 0 uses the training scenes."""


class Figures(NamedTuple):
    """How well each class is tracked."""

    amota: ByClass
    """For boxes in images, the HOTA of the confident ones, as a share; see `_WINDOW`."""
    switches: ByClass
    """The mean over AMOTA's levels of recall. In images it is 0, since HOTA weighs them enough."""


class Gain(NamedTuple):
    """The gain of the best candidate over "off", in the mean AMOTA of all classes."""

    found: float
    needed: float


# How well tracks match the truth, and how much of a difference is noise.


def _in_windows(scene: Scene, boxes: Boxes) -> Boxes:
    window = ((scene.timestamps[boxes.frame] - scene.timestamps[0]) // _WINDOW).astype(int)
    return boxes.replace(identity=boxes.identity * len(scene) + window)


def _hota(scenes: Sequence[Scene], tracks: Sequence[Boxes], classes: Sequence[str]) -> ByClass:
    """Returns the mean HOTA of the confident tracks, over whole sequences and over windows."""
    whole = [(scene, boxes[boxes.confident]) for scene, boxes in zip(scenes, tracks, strict=True)]
    cut, figures = [], []
    for scene, boxes in whole:
        truth = scene.truth and _in_windows(scene, scene.truth)
        cut.append((scene.replace(truth=truth), _in_windows(scene, boxes)))
    for root in {scene.data_set.root for scene in scenes}:  # Each data set counts alike.
        for pairs in (whole, cut):
            of_data_set = (pair for pair in pairs if pair[0].data_set.root == root)
            labelled, found = zip(*of_data_set, strict=True)
            table = hota.by_class(labelled, found, classes, False)
            figures.append([table[name]["HOTA"] / 100 for name in classes])
    return np.mean(figures, 0)


def figures_of(
    prepared: Sequence[Prepared], tracks: Sequence[Boxes], protocol: Protocol
) -> Figures:
    """Each detector's scenes are scored apart. Their AMOTA is averaged, and switches are summed."""
    scenes, classes = [own.scene for own in prepared], protocol.classes
    figures, switches = [], np.zeros(len(classes))
    if in_images(scenes):
        return Figures(_hota(scenes, tracks, classes), switches)
    for detector in sorted({scene.detector for scene in scenes}):
        own = [n for n, scene in enumerate(scenes) if scene.detector == detector]
        found = on_the_ground([scenes[n] for n in own], [tracks[n] for n in own], protocol)
        figures.append([found.by_class[name]["amota"] for name in classes])
        switches += [np.nanmean(found.curves[name].get("ids", 0)) for name in classes]
    return Figures(np.ma.masked_invalid(figures).mean(0).filled(np.nan), switches)


def mean_amota(figures: ByClass) -> float:
    return float(np.nanmean(figures)) if np.isfinite(figures).any() else 0.0


def _true_tracks(subset: Sequence[Prepared], classes: Sequence[str]) -> int:
    truths = [own.scene.truth for own in subset if own.scene.truth]
    return max(sum(len(set(truth.identity[truth.has_label(classes)])) for truth in truths), 1)


def least_gain(subset: Sequence[Prepared], classes: Sequence[str]) -> float:
    """Of AMOTA, that is not taken for noise. Among few true tracks, a single one moves it much."""
    return max(WORTHWHILE, 0.15 / _true_tracks(subset, classes))


def standard_errors(subset: Sequence[Prepared], classes: Sequence[str]) -> ByClass:
    """Returns the standard error of a change in each class's AMOTA, by its true tracks."""
    return 0.15 / np.sqrt([_true_tracks(subset, [name]) for name in classes])


# The walk over plain BP's values.


def stepped(model: Model, name: str, steps: Int[ndarray, " classes"]) -> Model:
    """With each class's value of `name` so many steps higher."""

    def move(old: Parameters) -> Parameters:
        if name == "detection":
            shift = np.float32(np.outer(steps, [np.log(_FACTORS[name]), 0]))
            seen, hidden = old.seen_detection + shift, old.hidden_detection + shift
            return old._replace(seen_detection=seen, hidden_detection=hidden)
        values = np.asarray(getattr(old, name))
        if name in _FACTORS:
            return old._replace(**{name: np.float32(values.T * float(_FACTORS[name]) ** steps).T})
        ladder = np.array(_LADDERS[name], np.float32)
        apart = np.abs(values[:, None] - ladder)
        place = apart.reshape(len(values), len(ladder), -1).sum(2).argmin(1)
        moved = ladder[np.clip(place + steps, 0, len(ladder) - 1)]
        return old._replace(**{name: np.where(steps != 0, moved.T, values.T).T})

    return model.changed(move)


def search(model: Model, judge: Judge, names: Iterable[str], gain: float | ByClass) -> Model:
    """Walks each value up, or else down, while AMOTA rises, and moves it if that is worth `gain`.

    With one `gain`, all classes move together. With one for each class, each goes its own way:
    classes are tracked apart, so one run tries a step for them all.
    """

    def figures(variant: Model) -> ByClass:
        each = judge(variant)
        return each if np.ndim(gain) else np.full(len(each), mean_amota(each))

    best = figures(model)
    for name in names:
        steps = np.zeros(len(best), int)
        for direction in (1, -1):
            blind = _BLIND_STEPS.get((name, direction), 0)
            walking, previous = (steps == 0) | bool(blind), best
            for distance in direction * np.arange(1, _LONGEST_WALK + 1):
                if not walking.any():
                    break
                tried = figures(stepped(model, name, distance * walking))
                walking, previous = walking & ((tried > previous) | (abs(distance) < blind)), tried
                better = walking & (tried >= best + gain)
                steps, best = np.where(better, distance, steps), np.where(better, tried, best)
        model = stepped(model, name, steps)
        logging.info("searched %s: steps by class %s, reaching %.4f", name, steps, mean_amota(best))
    return model


# The paper's "Calibration" of trained networks, which starts from "off".
#
# omega can only lower a weight, and BP's clutter rate was tuned to hold false tracks down without
# it. So omega pays where that rate falls too, and T, delta and the rate are searched together.


def choose(
    figures: ByCandidate, errors: ByClass, tried: int, by_class: bool
) -> tuple[Int[ndarray, " classes"], Gain]:
    """Picks a candidate for each class. Number 0 is "off", and stays unless another beats luck.

    All classes take the candidate that is best for their mean. With `by_class`, a class then takes
    another if that gains enough for it alone. Luck is what the best of so many `tried` candidates
    would gain if they differed only by each class's standard error in `errors`.
    """
    luck, occurs = max(ndtri(tried / (tried + 1)), 1), np.isfinite(figures[0])
    means = np.array([mean_amota(row) for row in figures])
    error_of_mean = np.linalg.norm(errors[occurs]) / max(occurs.sum(), 1)
    gain = Gain(means[1:].max() - means[0], max(WORTHWHILE, luck * error_of_mean))
    shared = means.argmax() if gain.found >= gain.needed else 0
    class_gains = np.nan_to_num(figures - figures[shared])
    leaves = by_class & (class_gains.max(0) >= np.maximum(WORTHWHILE, luck * errors))
    return np.where(leaves, class_gains.argmax(0), shared), gain


def with_rejection(model: Model, rejection: Rejection | Sequence[float]) -> Model:
    temperature, threshold, factor = np.transpose(rejection)

    def lowered(old: Parameters) -> Parameters:
        return old._replace(clutter_density=np.float32(old.clutter_density * factor))

    return model.changed(lowered).with_parameters(temperature=temperature, bias=logit(threshold))


def screen(model: Model, judge: Judge) -> Screened:
    """Judges "off" and a coarse grid. If that gains, the whole of each axis through its best."""
    figures: Screened = {}

    def best_after(*axes: Sequence[float]) -> tuple[float, ...]:
        for point in itertools.product(*axes):
            if point not in figures:
                figures[point] = judge(with_rejection(model, point))
        best = max(list(figures)[1:], key=lambda point: mean_amota(figures[point]))
        logging.info(
            "screening omega: of %d settings, T %g, threshold %g and clutter x %g gain most: %+.4f",
            *(len(figures) - 1, *best, mean_amota(figures[best]) - mean_amota(figures[_OFF])),
        )
        return best

    logging.info("screening omega: plain BP replays the networks' omega* under each setting")
    figures[_OFF] = judge(with_rejection(model, _OFF))
    for coarse in _COARSE_FACTORS:
        temperature, threshold, factor = best_after(*_COARSE_SIGMOIDS, [coarse])
    if mean_amota(figures[temperature, threshold, factor]) <= mean_amota(figures[_OFF]):
        return figures
    temperature, threshold, factor = best_after(TEMPERATURES, [threshold], [factor])
    temperature, threshold, factor = best_after([temperature], THRESHOLDS, [factor])
    best_after([temperature], [threshold], _CLUTTER_FACTORS)
    return figures


def _gentler(rejection: Rejection) -> Rejection:
    """With each threshold a step lower, as far as there is one."""
    temperature, threshold, factor = rejection.T
    lower = np.take(THRESHOLDS, np.searchsorted(THRESHOLDS, threshold) - 1, mode="clip")
    return np.column_stack([temperature, np.minimum(lower, threshold), factor])


def calibrate_omega(
    model: Model, judge: Judge, screened: Screened, errors: ByClass, by_class: bool
) -> tuple[Model, Gain]:
    """Takes the best of the `screened` settings, if it holds up with the networks running.

    The screening held omega* fixed. In a real run a rejected detection starts no track, so the next
    one of its object is rejected more easily. Therefore a lower threshold is judged as well.
    """
    tried = len(screened) - 1
    chosen, gain = choose(np.array([*screened.values()]), errors, tried, by_class)
    if not chosen.any():
        logging.info("omega stays off: it gains %+.4f at best, and needs %+.4f", *gain)
        return with_rejection(model, _OFF), gain
    proposed = np.array([*screened])[chosen]
    candidates = np.array([np.broadcast_to(_OFF, proposed.shape), proposed, _gentler(proposed)])
    figures = np.array([judge(with_rejection(model, rejection)) for rejection in candidates])
    logging.info(
        "omega with the networks running: %.4f when off, %.4f as screened, %.4f a threshold lower",
        *map(mean_amota, figures),
    )
    chosen, gain = choose(figures, errors, tried, by_class)
    return with_rejection(model, candidates[chosen, np.arange(len(chosen))]), gain


def _fewest_switches(amota: ByCandidate, switches: ByCandidate) -> Int[ndarray, " classes"]:
    """Of the candidates that lose no AMOTA and clearly save switches, the best; or else the first.

    Switches are taken to be Poisson counts, and a saving must reach twice its standard error.
    """
    saved = switches[0] - switches
    is_clear = (saved > 2 * np.sqrt(switches[0] + switches)) & (amota >= amota[0])
    return (saved * is_clear).argmax(0)


def calibrate_mu(
    model: Model, judge: Callable[[Model], Figures], errors: ByClass, by_class: bool
) -> tuple[Model, Gain]:
    """Chooses `mu_weight` by AMOTA. That hardly sees switches, so where it is torn, they decide."""
    weights, judged = _MU_WEIGHTS[model.config.network.matching], []
    logging.info("calibrating mu: one run over the scenes for each of the weights %s", weights)
    for weight in weights:
        judged.append(reached := judge(model.with_parameters(mu_weight=weight)))
        figures = mean_amota(reached.amota), reached.switches.sum()
        logging.info("mu with a weight of %g reaches %.4f; mean switches: %.1f", weight, *figures)
    amota, switches = map(np.array, zip(*judged, strict=True))
    chosen, gain = choose(amota, errors, len(weights) - 1, by_class)
    if not by_class:
        amota, switches = np.vstack([*map(mean_amota, amota)]), switches.sum(1, keepdims=True)
    chosen = np.where(chosen > 0, chosen, _fewest_switches(amota, switches))
    return model.with_parameters(mu_weight=np.take(weights, chosen)), gain
