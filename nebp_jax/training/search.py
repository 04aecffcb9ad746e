"""Searches for the parameter values that no likelihood can fit, by tracking labelled scenes.

A judge is a function that gives each class's AMOTA for a candidate model. For boxes in images,
HOTA stands in for AMOTA throughout. `search` walks plain BP's values up and down with a judge.
`calibrate_omega` and `calibrate_mu` decide how far to trust the trained networks.
"""

import dataclasses
import itertools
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
from nebp_jax.training import progress

_LADDERS: dict[str, Any] = {
    "unclaimed_above": (0.5, 0.8, 0.95, 0.99),
    "seen_above": np.outer([1e-8, 1e-4, 0.05], np.ones(SCORE_BINS)),
    "score_weights": ((0, 0.3), (0, 1), (0, 3)),
    "hidden_survival": (0.5, 0.85, 0.95, 0.99),
}
"""The parameters that a search steps through fixed values, and those values."""
_RATES = {"clutter_density": 4, "detection": 3, "birth_density": 3}
"""The rates that are searched for each class, with the factor of one step."""
_NOISES = {"process_noise": 1.4, "position_noise": 1.4, "birth_velocity": 1.6}
"""The noise levels that are searched for each class, with the factor of one step."""
_NOISES_IN_IMAGES = {"size_noise": 1.4, "size_spread": 1.4, "size_drift": 1.4, "agile_noise": 1.4}
"""The noise levels that are searched for boxes in images, with the factor of one step."""
_FACTORS = _RATES | _NOISES | _NOISES_IN_IMAGES
"""The factor by which one step multiplies a parameter; for "detection", the odds of p_d."""
_IN_WORDS = {
    "clutter_density": "clutter rate",
    "detection": "odds of detection",
    "birth_density": "birth rate",
    "birth_velocity": "spread of a new object's velocity",
    "unclaimed_above": "threshold for starting an object",
    "seen_above": "threshold for reporting a hidden object",
    "score_weights": "weight of the mean detection score in the track score",
    "hidden_survival": "survival of a hidden object",
}
"""The log's words for those parameters whose names do not explain themselves."""
OF_EACH_CLASS = (*_RATES, *_NOISES) * 2
"""The parameters that `--class_search_frames` searches for each class, in two rounds."""
_WINDOW = 5e6
"""The length, in microseconds, of the windows over which HOTA is also taken.

Over whole sequences a single identity switch moves HOTA more than most parameters do. But short
windows do not show whether an object is recognised after a long occlusion. So both count.
"""
_LONGEST_WALK = 6
"""The most steps that a search takes in one direction."""
_BLIND_STEPS = {("clutter_density", -1): 4}
"""The number of steps that a search takes whatever it finds, by parameter and direction.

As the clutter rate falls, AMOTA dips. It may rise again once objects are declared from their first
detection.
"""
WORTHWHILE = 3e-3
"""The least gain of AMOTA that counts. A smaller one is noise, however many tracks there are."""

TEMPERATURES = (0.5, 1, 2, 4, 8, 16, 32, np.inf)
"""The values of the paper's temperature T that calibration tries."""
THRESHOLDS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 0.8, 0.95)
"""The values of sigmoid(delta) that calibration tries.

The paper's thresholds stop at 0.2, but strong evidence is worth a higher one.
"""
_CLUTTER_FACTORS = (10, 1, 0.1, 0.01, 0.001)
"""The factors of the clutter rate that calibration tries."""
_MU_WEIGHTS = {"odds": (0, 0.25, 0.5, 1), "add": (0, 1, 8, 64)}
"""The values of `mu_weight` that calibration tries, for each kind of `matching`.

An added mu competes with xi_j(0), which is large where the clutter rate is low.
"""
CALIBRATION_PARTS = 12
"""The most results that calibration logs: 6 of screening, 1 of omega, 4 of mu and 1 of births."""

ByClass = Float[ndarray, " classes"]
"""A figure for each class."""
ByCandidate = Float[ndarray, "candidates classes"]
"""A figure for each candidate model and class."""
Choice = Int[ndarray, " classes"]
"""A whole number for each class: the number of a candidate, or of steps."""
Judge = Callable[[Model], ByClass]
"""A function that gives each class's AMOTA for a candidate model."""
Screened = dict[tuple[float, ...], ByClass]
"""Each class's AMOTA at each T, threshold and factor of the clutter rate that was tried."""
Rejection = Float[ndarray, "classes 3"]
"""Each class's T, its threshold sigmoid(delta), and the factor of its clutter rate."""
_OFF = (1, 0, 1)
"""The T, threshold and factor of the clutter rate with which omega has no effect."""


@dataclasses.dataclass(frozen=True)
class SearchConfig:
    """The settings for tuning BP and calibrating the networks. Each is a flag of `train.py`."""

    tune: bool = True
    """Search for thresholds, the birth rate and noise levels, with all classes moving together."""
    calibrate: bool = False
    """Calibrate omega and mu for each class. --tune does so only for all classes together."""
    search_frames: int = 2500
    """About how many frames the searches and the validation track."""
    class_search_frames: int = 0
    """First search each class's p_d, rates and noise levels on so many frames; 0 for no search."""
    folds: int = 2
    """Calibrate by cross-validation over so many folds of drives; 0 uses the training scenes."""


class Figures(NamedTuple):
    """How well each class is tracked.

    Args:
        amota: The AMOTA, `[classes]`. For boxes in images it is the HOTA of the confident boxes,
            from 0 to 1, averaged over whole sequences and short windows.
        switches: The identity switches, averaged over AMOTA's levels of recall, `[classes]`. In
            images they are 0, since HOTA weighs switches enough.
    """

    amota: ByClass
    switches: ByClass


class Gain(NamedTuple):
    """How much a correction of the GNN raises the mean AMOTA, at its best setting over "off".

    The correction is omega, which rejects false alarms, or mu, which favours pairs that look alike.

    Args:
        found: The gain of the best setting.
        needed: The least gain that is too large to be luck.
        screened: The gain that a cheap first search with recorded GNN outputs promised, if a run
            with the networks then checked it.
    """

    found: float
    needed: float
    screened: float = np.nan

    def in_words(self, metric: str) -> str:
        """Says for the log how much a correction of the GNN gained, and how much it needed to gain.

        If a cheap first search, the screening, promised more, the text explains why.

        Args:
            metric: The name of the metric.

        Returns:
            The text, without its final full stop.
        """
        text = (
            f"at best it changed {metric} by {self.found:+.4f}, and it needed {self.needed:+.4f} "
            "to count, since the best of several settings gains a little by luck"
        )
        if self.screened > self.found:
            text += (
                f". The screening had promised {self.screened:+.4f}, but it only replays recorded "
                "omega* in plain BP. With the networks running, a rejection changes what they see "
                "next, and a learned track score may have taken the same gain already"
            )
        return text


# How well tracks match the truth, and how much of a difference is noise.


def metric_of(model: Model) -> str:
    """Names the metric by which a model is judged.

    Args:
        model: The model.

    Returns:
        "HOTA" for boxes in images, and otherwise "AMOTA".
    """
    return "HOTA" if model.in_images else "AMOTA"


def _in_windows(scene: Scene, boxes: Boxes) -> Boxes:
    """Splits the tracks in `boxes` every 5 seconds, by giving each part its own identity."""
    window = ((scene.timestamps[boxes.frame] - scene.timestamps[0]) // _WINDOW).astype(int)
    return boxes.replace(identity=boxes.identity * len(scene) + window)


def _hota(scenes: Sequence[Scene], tracks: Sequence[Boxes], classes: Sequence[str]) -> ByClass:
    """Returns each class's HOTA, averaged over whole `scenes` and over windows of 5 seconds.

    Only the boxes of `tracks` that are marked as confident are scored.
    """
    whole = [(scene, boxes[boxes.confident]) for scene, boxes in zip(scenes, tracks, strict=True)]
    windowed, figures = [], []
    for scene, boxes in whole:
        truth = scene.truth and _in_windows(scene, scene.truth)
        windowed.append((scene.replace(truth=truth), _in_windows(scene, boxes)))
    for root in {scene.data_set.root for scene in scenes}:  # Each data set counts alike.
        for pairs in (whole, windowed):
            of_data_set = (pair for pair in pairs if pair[0].data_set.root == root)
            labelled, tracked = zip(*of_data_set, strict=True)
            table = hota.by_class(labelled, tracked, classes, False)
            figures.append([table[name]["HOTA"] / 100 for name in classes])
    return np.mean(figures, 0)


def figures_of(scenes: Sequence[Scene], tracks: Sequence[Boxes], protocol: Protocol) -> Figures:
    """Computes each class's AMOTA and identity switches, scoring each detector separately.

    Args:
        scenes: The labelled scenes.
        tracks: The tracked boxes of each scene.
        protocol: The classes and the rules of scoring.

    Returns:
        Each class's AMOTA, averaged over the detectors, and its switches, summed over them.
    """
    classes = protocol.classes
    figures, switches = [], np.zeros(len(classes))
    if in_images(scenes):
        return Figures(_hota(scenes, tracks, classes), switches)
    for detector in sorted({scene.detector for scene in scenes}):
        rows = [n for n, scene in enumerate(scenes) if scene.detector == detector]
        evaluation = on_the_ground([scenes[n] for n in rows], [tracks[n] for n in rows], protocol)
        figures.append([evaluation.by_class[name]["amota"] for name in classes])
        switches += [np.nanmean(evaluation.curves[name].get("ids", 0)) for name in classes]
    return Figures(np.ma.masked_invalid(figures).mean(0).filled(np.nan), switches)


def mean_amota(figures: ByClass) -> float:
    """Averages the AMOTA of the classes that have ground truth.

    Args:
        figures: Each class's AMOTA, or NaN for a class without ground truth.

    Returns:
        The mean, or 0 if no class has ground truth.
    """
    return float(np.nanmean(figures)) if np.isfinite(figures).any() else 0.0


def _true_tracks(scenes: Sequence[Prepared], classes: Sequence[str]) -> int:
    """Counts the true tracks of these `classes` in `scenes`, and returns 1 at least."""
    truths = [prepared.scene.truth for prepared in scenes if prepared.scene.truth]
    return max(sum(len(set(truth.identity[truth.has_label(classes)])) for truth in truths), 1)


def least_gain(scenes: Sequence[Prepared], classes: Sequence[str]) -> float:
    """Says how much AMOTA must rise before a search takes that for more than noise.

    Args:
        scenes: The scenes on which candidates are judged.
        classes: The classes whose mean AMOTA is judged.

    Returns:
        The gain. It is larger for few true tracks, because a single one then moves AMOTA much.
    """
    return max(WORTHWHILE, 0.15 / _true_tracks(scenes, classes))


def standard_errors(scenes: Sequence[Prepared], classes: Sequence[str]) -> ByClass:
    """Estimates the standard error of a change in AMOTA, by a rule of thumb.

    Args:
        scenes: The scenes on which candidates are judged.
        classes: The names of the classes.

    Returns:
        For each class, 0.15 over the root of its number of true tracks.
    """
    return 0.15 / np.sqrt([_true_tracks(scenes, [name]) for name in classes])


# The search over plain BP's values.


def shared_names(for_images: bool) -> tuple[str, ...]:
    """Lists the parameters that `--tune` searches for all classes together.

    Args:
        for_images: Whether the model is for boxes in images, which has more to search.

    Returns:
        The names, in the order of the search.
    """
    names = "birth_density", "process_noise", "unclaimed_above", "seen_above", "score_weights"
    of_images = "hidden_survival", *_NOISES_IN_IMAGES, "position_noise"
    return of_images + names if for_images else names


def _stepped(model: Model, name: str, steps: Choice) -> Model:
    """Returns `model` with the parameter `name` moved by a number of search `steps` in each class.

    A step multiplies the value by a fixed factor, or goes to the next of a list of candidates.
    Negative steps lower the value.
    """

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
        nearest = apart.reshape(len(values), len(ladder), -1).sum(2).argmin(1)
        moved = ladder[np.clip(nearest + steps, 0, len(ladder) - 1)]
        return old._replace(**{name: np.where(steps != 0, moved.T, values.T).T})

    return model.changed(move)


def _change_in_words(model: Model, name: str, steps: Choice) -> str:
    """Describes for the log how a search changed the parameter `name`, as in "birth rate x 3".

    `steps` is the number of steps that each class took, and `model` is the result.
    """
    if name in _FACTORS:
        values = [f"x {_FACTORS[name] ** float(n):.3g}" if n else "unchanged" for n in steps]
    else:
        rows = np.reshape(getattr(model.parameters, name), (len(steps), -1))
        values = [f"= {row[-1]:.3g}" for row in rows]
    by_class = ", ".join(map("{} for {}".format, values, model.classes))
    words = _IN_WORDS.get(name, name.replace("_", " "))
    return f"{words} {values[0] if len(set(values)) == 1 else by_class}"


def search(
    model: Model, judge: Judge, names: Iterable[str], gain: float | ByClass, held_out: bool = False
) -> Model:
    """Tunes parameters one after another, by walking each up, or else down, while AMOTA rises.

    Args:
        model: The model to start from.
        judge: Gives each class's AMOTA for a candidate.
        names: The parameters to search, in their order.
        gain: The rise of AMOTA for which a value is changed. With one number, all classes move
            together. With a number for each class, each class moves alone. Classes are tracked
            apart, so one run then tries a step for all of them.
        held_out: Whether the judge's scenes were held out of training. Only the log says that.

    Returns:
        The model with the best values.
    """

    def figures(candidate: Model) -> ByClass:
        """Returns the AMOTA of `candidate` by class, or its mean if the classes move together."""
        by_class = judge(candidate)
        return by_class if np.ndim(gain) else np.full(len(by_class), mean_amota(by_class))

    best = figures(model)
    metric = f"{metric_of(model)} on the {'held-out' if held_out else 'training'} scenes"
    for name in names:
        steps = np.zeros(len(best), int)
        for direction in (1, -1):
            blind = _BLIND_STEPS.get((name, direction), 0)
            walking, previous = (steps == 0) | (blind > 0), best
            for distance in direction * np.arange(1, _LONGEST_WALK + 1):
                if not walking.any():
                    break
                tried = figures(_stepped(model, name, distance * walking))
                walking &= (tried > previous) | (abs(distance) < blind)
                better = walking & (tried >= best + gain)
                steps, best = np.where(better, distance, steps), np.where(better, tried, best)
                previous = tried
        model = _stepped(model, name, steps)
        change = _change_in_words(model, name, steps)
        progress.log(f"{change}; {metric} is {mean_amota(best):.3f}", 1)
    return model


# The paper's "Calibration" of trained networks, which starts with omega and mu off.
#
# omega can only lower a weight, and BP's clutter rate was tuned to hold false tracks down without
# it. So omega pays where that rate falls too, and T, delta and the rate are searched together.


def choose(
    figures: ByCandidate, errors: ByClass, tried: int, by_class: bool
) -> tuple[Choice, Gain]:
    """Picks the best candidate setting for each class, if its gain is more than noise.

    Candidate 0 turns the GNN's correction off, and is the default. Another must gain more than the
    best of the tried candidates would if they differed only by noise.

    Args:
        figures: The AMOTA of each candidate and class.
        errors: The standard error of a change in each class's AMOTA.
        tried: The number of candidates besides "off" that were tried in all.
        by_class: All classes first take the candidate that is best for their mean. With
            `by_class`, a class then takes another if that gains enough for it alone.

    Returns:
        The number of each class's candidate, and the gain of the candidate with the best mean.
    """
    luck = max(ndtri(tried / (tried + 1)), 1)
    has_truth = np.isfinite(figures[0])
    means = np.array([mean_amota(row) for row in figures])
    error_of_mean = np.linalg.norm(errors[has_truth]) / max(has_truth.sum(), 1)
    gain = Gain(means[1:].max() - means[0], max(WORTHWHILE, luck * error_of_mean))
    shared = means.argmax() if gain.found >= gain.needed else 0
    class_gains = np.nan_to_num(figures - figures[shared])
    departs = by_class & (class_gains.max(0) >= np.maximum(WORTHWHILE, luck * errors))
    return np.where(departs, class_gains.argmax(0), shared), gain


def _with_rejection(model: Model, rejection: Rejection | Sequence[float]) -> Model:
    """Sets how the GNN rejects false alarms in `model`, and scales the clutter rate.

    `rejection` holds the paper's temperature T, the threshold sigmoid(delta), and the factor of the
    clutter rate, either once or for each class.
    """
    temperature, threshold, factor = np.transpose(rejection)

    def lowered(old: Parameters) -> Parameters:
        return old._replace(clutter_density=np.float32(old.clutter_density * factor))

    return model.changed(lowered).with_parameters(temperature=temperature, bias=logit(threshold))


def screen(model: Model, judge: Judge) -> Screened:
    """Tries many settings of the GNN's rejection of false alarms, without running the GNN.

    A setting is a temperature, a threshold and a factor of the clutter rate. The search scores
    "off" and a coarse grid. If the best setting gains at all, each of its three values is then
    varied over its whole range.

    Args:
        model: Plain BP that replays recorded values of omega*, the GNN's log odds that a detection
            is true; see `CrossValidation.replaying`.
        judge: Gives each class's AMOTA for a candidate.

    Returns:
        The figures of all settings that were tried, with "off" first.
    """
    progress.log("screening omega: plain BP replays the networks' omega* under each setting")
    figures: Screened = {_OFF: judge(_with_rejection(model, _OFF))}

    def best_after(*axes: Sequence[float]) -> tuple[float, ...]:
        """Scores the untried settings on the grid `axes`, and returns the best one but "off"."""
        for point in itertools.product(*axes):
            if point not in figures:
                figures[point] = judge(_with_rejection(model, point))
        best = max(list(figures)[1:], key=lambda point: mean_amota(figures[point]))
        setting = "T {:g}, threshold {:g}, clutter rate x {:g}".format(*best)
        change = f"{metric_of(model)} {mean_amota(figures[best]) - mean_amota(figures[_OFF]):+.4f}"
        progress.log(f"best of {len(figures) - 1} settings of omega: {setting}; {change}", 1)
        return best

    for coarse in (1, 0.1, 0.01):
        temperature, threshold, factor = best_after((1, np.inf), (0.05, 0.2, 0.5, 0.8), [coarse])
    if mean_amota(figures[temperature, threshold, factor]) > mean_amota(figures[_OFF]):
        temperature, threshold, factor = best_after(TEMPERATURES, [threshold], [factor])
        temperature, threshold, factor = best_after([temperature], THRESHOLDS, [factor])
        best_after([temperature], [threshold], _CLUTTER_FACTORS)
    return figures


def calibrate_omega(
    model: Model, judge: Judge, screened: Screened, errors: ByClass, by_class: bool
) -> tuple[Model, Gain]:
    """Sets how the GNN rejects false alarms (omega), by checking the best setting of `screen`.

    That cheap search replayed recorded outputs of the GNN. In a real run a rejected detection
    starts no track, so the next detection of its object is rejected more easily. Therefore the
    setting is judged again with the networks running, and so is a lower threshold.

    Args:
        model: The model with trained networks.
        judge: Gives each class's AMOTA for a candidate, with the networks running.
        screened: The figures from `screen`.
        errors: The standard error of a change in each class's AMOTA.
        by_class: Whether a class may take a setting of its own.

    Returns:
        The model with the chosen setting, which may be "off", and the best gain.
    """
    tried, metric = len(screened) - 1, metric_of(model)
    chosen, promised = choose(np.array([*screened.values()]), errors, tried, by_class)
    if not chosen.any():
        progress.log(f"omega stays off: {promised.in_words(metric)}", 1)
        return _with_rejection(model, _OFF), promised
    proposed = np.array([*screened])[chosen]
    lower = np.take(THRESHOLDS, np.searchsorted(THRESHOLDS, proposed[:, 1]) - 1, mode="clip")
    gentler = proposed.copy()
    gentler[:, 1] = np.minimum(lower, proposed[:, 1])
    candidates = np.array([np.broadcast_to(_OFF, proposed.shape), proposed, gentler])
    figures = np.array([judge(_with_rejection(model, rejection)) for rejection in candidates])
    text = "in real runs, {} is {:.3f} with omega off, {:.3f} as screened, {:.3f} a threshold lower"
    progress.log(text.format(metric, *map(mean_amota, figures)))
    chosen, gain = choose(figures, errors, tried, by_class)
    gain = gain._replace(screened=promised.found)
    progress.log(f"omega {'is on' if chosen.any() else 'stays off'}: {gain.in_words(metric)}", 1)
    return _with_rejection(model, candidates[chosen, np.arange(len(chosen))]), gain


def _fewest_switches(amota: ByCandidate, switches: ByCandidate) -> Choice:
    """Picks the candidate with the fewest identity switches that loses no AMOTA.

    Candidate 0 is the baseline, and stays unless another clearly saves switches. Switches are taken
    to be Poisson counts, and a saving must exceed twice its standard error.
    """
    saved = switches[0] - switches
    is_clear = (saved > 2 * np.sqrt(switches[0] + switches)) & (amota >= amota[0])
    return (saved * is_clear).argmax(0)


def calibrate_mu(
    model: Model, judge: Callable[[Model], Figures], errors: ByClass, by_class: bool
) -> tuple[Model, Gain]:
    """Chooses `mu_weight`, the weight in association of the GNN's similarity of a pair (mu).

    AMOTA decides first. It hardly sees identity switches, so where it gains too little, a weight is
    still taken if it clearly saves switches.

    Args:
        model: The model with trained networks.
        judge: Gives each class's AMOTA and switches for a candidate.
        errors: The standard error of a change in each class's AMOTA.
        by_class: Whether a class may take a weight of its own.

    Returns:
        The model with the chosen weight, which may be 0, and the best gain of AMOTA.
    """
    weights, judged = _MU_WEIGHTS[model.config.network.matching], []
    for weight in weights:
        figures = judge(model.with_parameters(mu_weight=weight))
        judged.append(figures)
        reached = f"{mean_amota(figures.amota):.3f}"
        if figures.switches.any():  # They are not counted in video.
            reached += f", with {figures.switches.sum():.1f} switches"
        progress.log(f"calibrating mu: at weight {weight:g}, {metric_of(model)} is {reached}", 1)
    amota, switches = map(np.array, zip(*judged, strict=True))
    chosen, gain = choose(amota, errors, len(weights) - 1, by_class)
    if not by_class:
        amota, switches = np.vstack([*map(mean_amota, amota)]), switches.sum(1, keepdims=True)
    chosen = np.where(chosen > 0, chosen, _fewest_switches(amota, switches))
    return model.with_parameters(mu_weight=np.take(weights, chosen)), gain
