"""Searches on training scenes for the settings that no likelihood can fit."""

import dataclasses
import functools
import itertools
import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy import ndarray
from scipy.special import logit

from nebp_jax.data.scene import Scene
from nebp_jax.method.model import Model
from nebp_jax.metrics.evaluation import evaluate
from nebp_jax.metrics.protocol import Protocol
from nebp_jax.runtime.groups import map_groups
from nebp_jax.sensors.source import Sources
from nebp_jax.tracking.batch import Prepared, prepare, track_prepared

TEMPERATURES = (0.5, 1, 2, 4, 8, 16, 32, np.inf)
_CUTOFFS = (0.01, 0.02, 0.05, 0.1, 0.2)

_STEPS: dict[str, Sequence[Any]] = {
    "birth_density": (1, 3, 10, 30),
    "process_noise": (0.35, 0.5, 0.7, 1, 1.4, 2),
    "survival": (0.9, 0.95, 0.99, 0.999),
    "unclaimed_above": (0.5, 0.8, 0.95, 0.99),
    "max_misses": (0, 1, 2, 3, 5, 8, 12),
    "coast_below": (0.4, np.inf),
    "score_weights": ((0, 0.3), (0, 1), (0, 3)),
    "bias": (-np.inf, -4, -2, 0),
}
"""The values that `tune` walks along. Those of `_FACTORS` multiply the fitted ones.

Checkpoints hold indices into these, so add values only at the ends.
"""
_FACTORS = ("birth_density", "process_noise")
_FIRST_INDICES = dict.fromkeys(_STEPS, 1) | {
    "process_noise": 2,
    "survival": 2,
    "coast_below": 0,
    "bias": 0,
}
_THRESHOLDS = {"declare_above": 0.002, "prune_below": 0.002, "prune_lost_below": 0.04}
"""Weak tracks are reported with a low score. Lower thresholds than these mostly cost time."""
_WORTHWHILE = 2e-3
_WORTH_THE_RISK = {"coast_below": 0.01}
"""Coasting strong objects costs much wherever a sensor's view is narrower than in training."""

Judge = Callable[[Model], Float[ndarray, " classes"]]


@dataclasses.dataclass(frozen=True)
class SearchConfig:
    tune: bool = True
    """Search for thresholds, the birth rate and noise levels, shared by all classes."""
    calibrate: bool = False
    """Run the paper's search for each class's temperature and bias of omega."""
    search_frames: int = 2500
    """Searches use about this many frames of the training scenes."""
    class_search_frames: int = 0
    """First search each class's p_d, rates and noise levels on so many frames; 0 for no search."""


def make_judge(
    prepared: Sequence[Prepared], sources: Sources, protocol: Protocol, seed: int
) -> Judge:
    """Gives each class's AMOTA on some scenes for a model, averaged over their detectors."""
    scenes = [own.scene for own in prepared]

    def judge(variant: Model) -> ndarray:
        work = functools.partial(track_prepared, sources=sources, seed=seed)
        tracks, figures = map_groups(work, variant, prepared), []
        for detector in sorted({scene.detector for scene in scenes}):
            own = [n for n, scene in enumerate(scenes) if scene.detector == detector]
            table = evaluate([scenes[n] for n in own], [tracks[n] for n in own], protocol).by_class
            figures.append([table[name]["amota"] for name in variant.classes])
        return np.ma.masked_invalid(figures).mean(0).filled(np.nan)

    return judge


def mean_amota(figures: Float[ndarray, " classes"]) -> float:
    return float(np.nanmean(figures)) if np.isfinite(figures).any() else 0.0


def prepare_subset(
    model: Model, scenes: Sequence[Scene], sources: Sources, frames: int
) -> list[Prepared]:
    """Evenly spaced scenes with about so many `frames` in all."""
    count = min(len(scenes), -(-frames * len(scenes) // sum(map(len, scenes))))
    return [prepare(model, scenes[n * len(scenes) // count], sources) for n in range(count)]


def least_gain(subset: Sequence[Prepared]) -> float:
    """Of AMOTA, that is not taken for noise. Among few true tracks, a single one moves it much."""
    truths = [own.scene.truth for own in subset if own.scene.truth]
    return max(_WORTHWHILE, 0.15 / max(sum(len(set(truth.identity)) for truth in truths), 1))


def tune(
    fitted: Model, judge: Judge, start: Mapping[str, int] | None = None, gain: float = _WORTHWHILE
) -> dict[str, int]:
    """Walks each setting up or down while AMOTA rises, and moves it if that is worth `gain`.

    Returns each setting's index, for `at_indices`.
    """
    indices = dict(start or _FIRST_INDICES)
    rejects = fitted.weights is not None and fitted.config.network.rejection
    best = mean_amota(judge(at_indices(fitted, indices)))
    for name in (name for name in _STEPS if name in indices and (rejects or name != "bias")):
        before, needed = indices[name], max(gain, _WORTH_THE_RISK.get(name, 0))
        for walk in (range(before + 1, len(_STEPS[name])), range(before - 1, -1, -1)):
            previous = best
            for index in walk:
                amota = mean_amota(judge(at_indices(fitted, indices | {name: index})))
                if amota < previous:
                    break
                if (previous := amota) >= best + needed:
                    indices[name], best = index, amota
            if indices[name] != before:
                break
        logging.info("tuning: %s %s, AMOTA %.4f", name, _STEPS[name][indices[name]], best)
    return indices


def at_indices(fitted: Model, indices: Mapping[str, int]) -> Model:
    """`fitted` with what `tune` found; unchanged without any indices."""
    if not indices:
        return fitted
    values = {name: _STEPS[name][index] for name, index in indices.items()}
    values |= {name: values[name] * getattr(fitted.parameters, name) for name in _FACTORS}
    if "coast_below" in values and not fitted.parameters.score_ratio.any():  # Scores say nothing.
        values |= {"coast_below": np.inf, "score_weights": (0, 1)}
    return fitted.with_parameters(**values, **_THRESHOLDS)


def calibrate(model: Model, judge: Judge) -> Model:
    """sec:calibration. Classes are tracked apart, so one run tries a grid point for them all."""
    grid = np.array(list(itertools.product(TEMPERATURES, logit(_CUTOFFS))))
    figures = []
    for temperature, bias in grid:
        figures.append(judge(model.with_parameters(temperature=temperature, bias=bias)))
        if bias == grid[-1, 1]:
            logging.info("calibration: tried temperature %g", temperature)
    temperature, bias = grid[np.nan_to_num(figures).argmax(0)].T
    return model.with_parameters(temperature=temperature, bias=bias)
