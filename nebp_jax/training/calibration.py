"""Decides how far to trust trained networks (the paper's "Calibration"), starting from "off".

omega can only lower a weight, and BP's clutter rate was tuned to hold false tracks down without
it. So omega pays where that rate falls too, and T, delta and the rate are searched together.
"""

import itertools
import logging
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray
from scipy.special import logit, ndtri

from nebp_jax.method.model import Model
from nebp_jax.method.parameters import Parameters
from nebp_jax.training.search import WORTHWHILE, Figures, Judge, mean_amota

TEMPERATURES = (0.5, 1, 2, 4, 8, 16, 32, np.inf)
THRESHOLDS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 0.8, 0.95)
"""sigmoid(delta). The paper's thresholds stop at 0.2; strong evidence is worth a higher one."""
_CLUTTER_FACTORS = (10, 1, 0.1, 0.01, 0.001)
_COARSE_SIGMOIDS, _COARSE_FACTORS = ((1, np.inf), (0.05, 0.2, 0.5, 0.8)), (1, 0.1, 0.01)
_MU_WEIGHTS = {"odds": (0, 0.25, 0.5, 1), "add": (0, 1, 8, 64)}
"""An added mu competes with xi_j(0), which is large where the clutter rate is low."""

Rejection = Float[ndarray, "classes 3"]
"""Each class's T, its threshold sigmoid(delta), and the factor of its clutter rate."""
_OFF = (1, 0, 1)


class Gain(NamedTuple):
    """Of the best candidate over "off", in the mean AMOTA of all classes."""

    found: float
    needed: float


def choose(
    figures: Float[ndarray, "candidates classes"],
    errors: Float[ndarray, " classes"],
    tried: int,
    by_class: bool,
) -> tuple[Int[ndarray, " classes"], Gain]:
    """Each class's candidate. Number 0 is "off", and stays unless another gains more than luck.

    All classes take the candidate that is best for their mean. With `by_class`, a class then takes
    another if that gains enough for it alone. Luck is what the best of so many `tried` candidates
    would gain if they differed only by each class's standard error in `errors`.
    """
    luck, occurs = max(ndtri(tried / (tried + 1)), 1), np.isfinite(figures[0])
    means = np.array([mean_amota(row) for row in figures])
    error_of_mean = np.linalg.norm(errors[occurs]) / max(occurs.sum(), 1)
    gain = Gain(means[1:].max() - means[0], max(WORTHWHILE, luck * error_of_mean))
    shared = means.argmax() if gain.found >= gain.needed else 0
    own_gains = np.nan_to_num(figures - figures[shared])
    leaves = by_class & (own_gains.max(0) >= np.maximum(WORTHWHILE, luck * errors))
    return np.where(leaves, own_gains.argmax(0), shared), gain


def with_rejection(model: Model, rejection: Rejection | Sequence[float]) -> Model:
    temperature, threshold, factor = np.transpose(rejection)

    def lowered(old: Parameters) -> Parameters:
        return old._replace(clutter_density=np.float32(old.clutter_density * factor))

    return model.changed(lowered).with_parameters(temperature=temperature, bias=logit(threshold))


def screen(model: Model, judge: Judge) -> dict[tuple[float, ...], Float[ndarray, " classes"]]:
    """Judges "off" and a coarse grid. If that gains, the whole of each axis through its best."""
    figures: dict[tuple[float, ...], ndarray] = {}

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
    model: Model,
    judge: Judge,
    screened: dict[tuple[float, ...], Float[ndarray, " classes"]],
    errors: Float[ndarray, " classes"],
    by_class: bool,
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
    figures = np.array([judge(with_rejection(model, own)) for own in candidates])
    logging.info(
        "omega with the networks running: %.4f when off, %.4f as screened, %.4f a threshold lower",
        *map(mean_amota, figures),
    )
    chosen, gain = choose(figures, errors, tried, by_class)
    return with_rejection(model, candidates[chosen, np.arange(len(chosen))]), gain


def _fewest_switches(
    amota: Float[ndarray, "candidates classes"], switches: Float[ndarray, "candidates classes"]
) -> Int[ndarray, " classes"]:
    """Of the candidates that lose no AMOTA and clearly save switches, the best; or else the first.

    Switches are taken to be Poisson counts, and a saving must reach twice its standard error.
    """
    saved = switches[0] - switches
    is_clear = (saved > 2 * np.sqrt(switches[0] + switches)) & (amota >= amota[0])
    return (saved * is_clear).argmax(0)


def calibrate_mu(
    model: Model,
    judge: Callable[[Model], Figures],
    errors: Float[ndarray, " classes"],
    by_class: bool,
) -> tuple[Model, Gain]:
    """Chooses `mu_weight` by AMOTA. That hardly sees switches, so where it is torn, they decide."""
    weights, judged = _MU_WEIGHTS[model.config.network.matching], []
    logging.info("calibrating mu: one run over the scenes for each of the weights %s", weights)
    for weight in weights:
        judged.append(own := judge(model.with_parameters(mu_weight=weight)))
        figures = mean_amota(own.amota), own.switches.sum()
        logging.info("mu with a weight of %g reaches %.4f; mean switches: %.1f", weight, *figures)
    amota, switches = map(np.array, zip(*judged, strict=True))
    chosen, gain = choose(amota, errors, len(weights) - 1, by_class)
    if not by_class:
        amota, switches = np.vstack([*map(mean_amota, amota)]), switches.sum(1, keepdims=True)
    chosen = np.where(chosen > 0, chosen, _fewest_switches(amota, switches))
    return model.with_parameters(mu_weight=np.take(weights, chosen)), gain
