"""Fits the track score, once the tracker that it describes is finished.

Users and benchmarks keep or drop whole tracks by their mean score. So the loss asks that a
track's mean log odds be those of its boxes being right.

Judges trained networks and their parameters, if possible on scenes that they never saw.

A `LabelledPredictions` holds what the networks said of each detection in one run. A `CrossValidation` tracks the scenes
of its folds with a candidate model, and scores the tracks.
"""

import dataclasses
import functools
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int
from numpy import ndarray
from scipy.special import softmax

from nebp_jax.bp.trees import concatenate, take
from nebp_jax.data.scene import Scene
from nebp_jax.extensions.memory import Scorer, as_score
from nebp_jax.extensions.records import ENTER
from nebp_jax.method.model import REPLAYED, Model
from nebp_jax.metrics.protocol import Protocol
from nebp_jax.nn.features import forward
from nebp_jax.runtime.driver import Result
from nebp_jax.runtime.groups import map_groups, release_memory
from nebp_jax.runtime.step import Trajectories, trajectories_of
from nebp_jax.sensors.sources import Sources
from nebp_jax.tracking.preparation import Prepared
from nebp_jax.tracking.recorded import follow, track_prepared
from nebp_jax.training.rollouts import Predictions, label_objects, placed, rollout, truth_by_cell
from nebp_jax.training.search import Figures, figures_of

_STEPS = 200
_PENALTY = 6e-4
"""On squared weights. Rare classes have so few tracks that a freer network learns them by heart."""
_WORTH_REPORTING = 0.4
"""The chance of being right from which a box raises F1 and HOTA, for a good tracker."""


class Reports(NamedTuple):
    """The boxes that the tracker reported."""

    summary: Float[ndarray, "N summary"] | None
    score: Float[ndarray, " N"]
    label: Int[ndarray, " N"]
    right: Bool[ndarray, " N"]
    track: Int[ndarray, " N"]


def _recorded(
    model: Model, group: Sequence[Prepared], sources: Sources, distance: float
) -> Iterator[tuple[Trajectories, Float[ndarray, "N summary"] | None]]:
    """Each scene's objects; and if there is a `Scorer`, what it saw of them."""
    if "scorer" not in (model.weights or {}):
        yield from ((paths, None) for paths in follow(model, group, sources, seed=0))
        return
    run = rollout(model, group, sources, 0, distance)
    none = np.zeros((0, len((model.weights or {})["scorer"]["centre"])), np.float32)
    for parts in run.by_scene(lambda _, out: (out.tracks, out.notes.summary[out.notes.alive])):
        paths = trajectories_of([tracks for tracks, _ in parts])
        yield paths, np.concatenate([none, *(summary for _, summary in parts)])


def _report(
    model: Model, group: Sequence[Prepared], sources: Sources, protocol: Protocol
) -> list[Reports]:
    """Those of each scene, within the ranges that `protocol` scores."""
    ranges, reports = np.array([protocol.ranges.get(name, np.inf) for name in model.classes]), []
    found = _recorded(model, group, sources, protocol.match_distance)
    for own, (paths, summary) in zip(group, found, strict=True):
        stream, estimates = paths.stream, paths.estimates
        near = np.hypot(*estimates.state[:, :2].T) < ranges[stream]
        rows = np.flatnonzero(estimates.declared & near & own.scans.ends_frame[paths.scan])
        cell = paths.scan * len(ranges) + stream
        boxes = placed(estimates.state, paths.box, cell, score=estimates.score)[rows]
        right = label_objects(truth_by_cell(model, own), boxes, protocol.match_distance)
        columns = take((summary, estimates.score, estimates.label), rows)
        reports.append(Reports(*columns, right, paths.identity[rows]))
    return reports


@jax.jit
def _descend(summary: Array, right: Array, track: Array, balance: Array) -> Any:
    rows, centre = len(track), summary.mean(0)
    weights = Scorer().init(jax.random.key(0), summary)["params"]
    lengths = jnp.bincount(track, length=rows)[track]
    adam = optax.adam(optax.cosine_decay_schedule(5e-2, _STEPS))

    def loss(weights: Any) -> Array:
        log_odds = forward(Scorer(), weights | {"centre": centre}, summary)
        mean = jax.ops.segment_sum(log_odds, track, rows)[track] / lengths
        misfit = jnp.average(optax.sigmoid_binary_cross_entropy(mean, 1.0 * right), weights=balance)
        kernels = [leaf for leaf in jax.tree.leaves(weights) if leaf.ndim == 2]
        return misfit + _PENALTY * sum((kernel**2).sum() for kernel in kernels)

    def step(_: int, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        updates, state = adam.update(jax.grad(loss)(carry[0]), carry[1])
        return optax.apply_updates(carry[0], updates), state

    return jax.lax.fori_loop(0, _STEPS, step, (weights, adam.init(weights)))[0] | {"centre": centre}


def confident_above(
    model: Model, score: Float[ndarray, " N"], right: Float[ndarray, " N"]
) -> float:
    """The score from which boxes are worth reporting, given the chance that each is `right`."""
    order = np.argsort(-score)
    gains = np.append(0, np.cumsum(right[order] - _WORTH_REPORTING))
    bounds = np.hstack([1.2 * score.max(), score[order], 0])
    # The best cut is one of many that are about as good, so take their middle.
    cut = softmax(gains / (0.05 * len(gains) ** 0.5)) @ (bounds[:-1] + bounds[1:]) / 2
    if model.config.steady_confidence and (score >= cut).any():
        # Scores may crowd so closely above it that few tracks would enter.
        cut = min(cut, (cut + np.median(score[score >= cut])) / 2 / ENTER)
    return float(cut)


def fit_scores(
    model: Model, scenes: Sequence[Prepared], sources: Sources, protocol: Protocol
) -> Model:
    """Fits the `Scorer` if the model has one, and then each class's `confident_above`."""
    work = functools.partial(_report, sources=sources, protocol=protocol)
    by_scene = map_groups(work, model, scenes)
    summary, score, label, right, identity = concatenate(by_scene)
    if model.weights and summary is not None and len(summary):
        scene = np.repeat(np.arange(len(scenes)), [len(own.track) for own in by_scene])
        track = np.unique(identity * len(scenes) + scene, return_inverse=True)[1]
        track = np.arange(len(track)) if model.in_images else track  # HOTA judges each box alone.
        # Halfway between counting every box alike and, as AMOTA does, every class.
        balance = (1 + np.bincount(label, right)[label]) ** -0.5
        scorer = jax.device_get(_descend(summary, right, track, balance))
        model = dataclasses.replace(model, weights=model.weights | {"scorer": scorer})
        score = np.asarray(as_score(forward(Scorer(), scorer, summary)))

    thresholds = np.zeros(len(model.classes))
    for number in np.unique(label):
        thresholds[number] = confident_above(model, score[label == number], right[label == number])
    return model.with_parameters(confident_above=thresholds)


class LabelledPredictions(NamedTuple):
    """Each array has a row for each measurement, in the order of its scene's `Selection`."""

    label: Int[ndarray, " N"]
    score: Float[ndarray, " N"]
    """The detector's."""
    predictions: Predictions


# Surveys of what the networks say.


def labelled_predictions(
    model: Model, scenes: Sequence[Prepared], sources: Sources, distance: float
) -> list[LabelledPredictions]:
    """Surveys each scene. Each true box makes one detection within `distance` a true one."""

    def verdicts_of(_: int, result: Result) -> Predictions:
        return take(result.notes.predictions, result.notes.example.graph.measurements.valid)

    def of_group(on_device: Model, group: Sequence[Prepared]) -> list[LabelledPredictions]:
        found, surveys = rollout(on_device, group, sources, 0, distance).by_scene(verdicts_of), []
        none = Predictions(np.zeros(0, np.float32), *np.zeros((4, 0), bool))
        for prepared, parts in zip(group, found, strict=True):
            *_, stream, measurements = prepared.selection
            by_stream = concatenate([none, *parts])
            predictions = take(by_stream, np.argsort(np.argsort(stream, kind="stable")))
            surveys.append(LabelledPredictions(measurements.label, measurements.score, predictions))
        return surveys

    return map_groups(of_group, model, scenes)


def area_under_roc(scores: Float[ndarray, " N"], positive: Bool[ndarray, " N"]) -> float:
    """The chance that a positive outscores a negative, with ties counting half."""
    if positive.all() or not positive.any():
        return np.nan
    negatives = np.sort(scores[~positive])
    beaten = [np.searchsorted(negatives, scores[positive], side) for side in ("left", "right")]
    return float(np.mean(beaten) / len(negatives))


def network_accuracy(surveyed: LabelledPredictions) -> dict[str, float]:
    """Says how well omega* and mu* do, each beside what it corrects."""
    _, score, predictions = surveyed
    tracked = int(predictions.tracked.sum()) or np.nan
    return {
        "omega AUC": area_under_roc(predictions.omega, predictions.true_detection),
        "score AUC": area_under_roc(score, predictions.true_detection),
        "mu picks": int(predictions.mu_is_right.sum()) / tracked,
        "BP picks": int(predictions.bp_is_right.sum()) / tracked,
    }


# Trials of candidate parameters.


def split_by_drive(scenes: Sequence[Scene], count: int) -> list[list[Scene]]:
    """`count` folds of about equal size that share no drive. With too few drives some are empty."""
    folds: list[list[Scene]] = [[] for _ in range(count)]
    sizes = Counter(scene.drive or scene.name for scene in scenes)
    for drive in sorted(sizes, key=lambda drive: (-sizes[drive], drive)):
        min(folds, key=len).extend(s for s in scenes if (s.drive or s.name) == drive)
    return folds


def _for_plain_bp(prepared: Prepared, sensors: dict[str, ndarray]) -> Prepared:
    """Without what only the networks read, and with these `sensors` instead."""
    own = prepared.selection.measurements
    own = own._replace(sensors=sensors, context=own.context[:, :0])
    return prepared._replace(selection=prepared.selection._replace(measurements=own))


def _of_classes(prepared: Prepared, labels: Sequence[int]) -> Prepared:
    """Returns the scene with only the measurements that are tracked as one of `labels`."""
    kept = np.isin(prepared.selection.label, labels)
    return prepared if kept.all() else prepared._replace(selection=take(prepared.selection, kept))


def _is_scored_anew(model: Model) -> bool:
    return model.in_images or "scorer" in (model.weights or {})


def _keys(model: Model) -> list[Hashable]:
    """For each class, what its figures depend on. Mostly that is its own parameters alone."""

    def digest(tree: Any) -> int:
        return hash(b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(tree)))

    # The track score and its threshold are fitted anew, so they tell no candidates apart.
    values = model.parameters._replace(confident_above=None), model.sensor_parameters
    shared = model.config, digest((model.weights or {}) | {"scorer": None})
    are_linked = bool(model.config.join) or _is_scored_anew(model)
    labels = range(len(model.classes))
    return [(shared, n, digest(values if are_linked else take(values, n))) for n in labels]


def _drives(scenes: Sequence[Prepared]) -> set[str]:
    return {own.scene.drive or own.scene.name for own in scenes}


class Fold(NamedTuple):
    """Some scenes to judge, and the networks that track them."""

    judged: Sequence[Prepared]
    learned: Sequence[Prepared]
    """Scenes that those networks were trained on. Their track score is fitted to these."""
    weights: dict[str, Any] | None = None
    """The networks; or None for those of the candidate itself."""

    def tracker(self, candidate: Model) -> Model:
        return dataclasses.replace(candidate, weights=self.weights or candidate.weights)


@dataclasses.dataclass
class CrossValidation:
    """A `search.Judge` of what users would get. It judges each class of a candidate only once."""

    folds: Sequence[Fold]
    sources: Sources
    protocol: Protocol
    seed: int
    _judged: dict[Hashable, Figures] = dataclasses.field(default_factory=dict, init=False)

    @property
    def scenes(self) -> list[Prepared]:
        return [prepared for fold in self.folds for prepared in fold.judged]

    @property
    def is_held_out(self) -> bool:
        return all(_drives(fold.judged).isdisjoint(_drives(fold.learned)) for fold in self.folds)

    def __call__(self, candidate: Model) -> Float[ndarray, " classes"]:
        return self.figures(candidate).amota

    def figures(self, candidate: Model) -> Figures:
        """Returns the figures of `candidate` over the scenes of all folds together."""
        keys = _keys(candidate)
        if new := [label for label, key in enumerate(keys) if key not in self._judged]:
            track = functools.partial(track_prepared, sources=self.sources, seed=self.seed)
            tracks = []
            for fold in self.folds:
                model = fold.tracker(candidate)
                if _is_scored_anew(model):
                    model = fit_scores(model, fold.learned, self.sources, self.protocol)
                tracks += map_groups(track, model, [_of_classes(s, new) for s in fold.judged])
            release_memory()
            names = [candidate.classes[label] for label in new]
            protocol = dataclasses.replace(self.protocol, classes=names)
            found = figures_of(self.scenes, tracks, protocol)
            self._judged |= {keys[label]: take(found, n) for n, label in enumerate(new)}
        return Figures(*np.transpose([self._judged[key] for key in keys]))

    def plain(self) -> "CrossValidation":
        """The same trial for a model without networks."""

        def bare(scenes: Sequence[Prepared]) -> list[Prepared]:
            return [_for_plain_bp(prepared, {}) for prepared in scenes]

        folds = [Fold(bare(fold.judged), bare(fold.learned)) for fold in self.folds]
        return dataclasses.replace(self, folds=folds)

    def surveys(self, candidate: Model) -> list[LabelledPredictions]:
        """What the networks say in each of `scenes`."""
        given = self.sources, self.protocol.match_distance
        release_memory()
        by_fold = [
            labelled_predictions(fold.tracker(candidate), fold.judged, *given)
            for fold in self.folds
        ]
        return [own for surveys in by_fold for own in surveys]

    def replaying(
        self, model: Model, surveys: Sequence[LabelledPredictions]
    ) -> tuple[Model, "CrossValidation"]:
        """A cheap stand-in for `model` and this trial: plain BP, given the omega* of `surveys`."""
        omegas = ({REPLAYED: found.predictions.omega.astype(np.float16)} for found in surveys)
        scenes = list(map(_for_plain_bp, self.scenes, omegas))
        stand_in = dataclasses.replace(model.plain(), sensors=((REPLAYED, ()),))
        return stand_in, dataclasses.replace(self, folds=[Fold(scenes, scenes)])
