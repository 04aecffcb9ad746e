"""Judges models on labelled scenes, if possible on scenes that their networks never saw.

`CrossValidation` tracks the scenes of its folds with a candidate model, and scores the tracks.
`labelled_predictions` records the networks' output for each detection, beside the truth.
`fit_scores` fits the track score, which is the last step before a model is judged or saved.
"""

import dataclasses
import functools
import logging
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
from nebp_jax.extensions.records import CONFIDENCE_ENTRY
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
from nebp_jax.training.search import ByClass, Figures, figures_of

_STEPS = 200
"""The number of Adam's steps that fit the `Scorer`, the small network that gives track scores."""
_PENALTY = 6e-4
"""The factor of the `Scorer`'s squared weights in its loss.

Rare classes have so few tracks that a freer network would learn them by heart.
"""
_WORTH_REPORTING = 0.4
"""The chance of being right from which a box raises F1 and HOTA, for a good tracker."""

Column = Float[ndarray, " N"]
"""A number for each box."""
Summaries = Float[ndarray, "N summary"] | None
"""The `Scorer`'s input for each box, or None for a model that has no `Scorer`."""


# Fitting the track score.


class ReportedBoxes(NamedTuple):
    """The boxes that the tracker reported, labelled by the ground truth.

    The `Scorer` is the small network that gives track scores.

    Args:
        summary: The `Scorer`'s input for each box, if the model has a `Scorer`.
        score: The track score of each box.
        label: The number of its class.
        right: Whether it matches a true box.
        track: The identity of its track within its scene.
    """

    summary: Summaries
    score: Column
    label: Int[ndarray, " N"]
    right: Bool[ndarray, " N"]
    track: Int[ndarray, " N"]


def _tracks_and_summaries(
    model: Model, group: Sequence[Prepared], sources: Sources, distance: float
) -> Iterator[tuple[Trajectories, Summaries]]:
    """Tracks each scene of `group`, and yields its objects and the `Scorer`'s input for them.

    The `Scorer` is the small network that gives track scores. Its input is None for a model that
    has none.
    """
    if not model.weights or "scorer" not in model.weights:
        yield from ((paths, None) for paths in follow(model, group, sources, seed=0))
        return
    run = rollout(model, group, sources, 0, distance)
    empty = np.zeros((0, len(model.weights["scorer"]["centre"])), np.float32)
    for parts in run.by_scene(lambda _, out: (out.tracks, out.notes.summary[out.notes.alive])):
        paths = trajectories_of([tracks for tracks, _ in parts])
        yield paths, np.concatenate([empty, *(summary for _, summary in parts)])


def _reported_boxes(
    model: Model, group: Sequence[Prepared], sources: Sources, protocol: Protocol
) -> list[ReportedBoxes]:
    """Tracks each scene of `group`, and labels each reported box as right or wrong.

    Boxes beyond the distance up to which `protocol` scores their class are left out.
    """
    ranges = np.array([protocol.ranges.get(name, np.inf) for name in model.classes])
    tracked, reported = _tracks_and_summaries(model, group, sources, protocol.match_distance), []
    for prepared, (paths, summary) in zip(group, tracked, strict=True):
        estimates = paths.estimates
        near = np.hypot(*estimates.state[:, :2].T) < ranges[paths.stream]
        rows = np.flatnonzero(estimates.declared & near & prepared.scans.ends_frame[paths.scan])
        cell = paths.scan * len(ranges) + paths.stream
        boxes = placed(estimates.state, paths.box, cell, score=estimates.score)[rows]
        right = label_objects(truth_by_cell(model, prepared), boxes, protocol.match_distance)
        columns = take((summary, estimates.score, estimates.label), rows)
        reported.append(ReportedBoxes(*columns, right, paths.identity[rows]))
    return reported


@jax.jit
def _fit_scorer(summary: Array, right: Array, track: Array, balance: Array) -> Any:
    """Trains the track-score network to predict from each box's `summary` whether it is `right`.

    Returns the network's weights.

    Users and benchmarks keep or drop whole tracks by their mean score. So the loss judges the mean
    log odds over each box's `track`. `balance` is the weight of each box in the loss.
    """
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


def confident_above(model: Model, score: Column, right: Column) -> float:
    """Finds the track score from which the boxes of one class are worth reporting.

    Args:
        model: The model, for its setting `steady_confidence`.
        score: The track score of each box, `[N]`.
        right: The probability that each box is right, `[N]`.

    Returns:
        The threshold.
    """
    order = np.argsort(-score)
    gains = np.append(0, np.cumsum(right[order] - _WORTH_REPORTING))
    bounds = np.hstack([1.2 * score.max(), score[order], 0])
    # The best threshold is one of many that are about as good, so take their middle.
    cut = softmax(gains / (0.05 * len(gains) ** 0.5)) @ (bounds[:-1] + bounds[1:]) / 2
    if model.config.steady_confidence and (score >= cut).any():
        # A track becomes confident only at `CONFIDENCE_ENTRY` times the threshold. If the scores
        # crowd just above the threshold, few tracks would get there.
        cut = min(cut, (cut + np.median(score[score >= cut])) / 2 / CONFIDENCE_ENTRY)
    return float(cut)


def fit_scores(
    model: Model, scenes: Sequence[Prepared], sources: Sources, protocol: Protocol
) -> Model:
    """Fits the track-score network, if there is one, and the score threshold of each class.

    The threshold, `confident_above`, is the score from which a box is worth reporting.

    Args:
        model: A model that is otherwise finished.
        scenes: The labelled scenes to track.
        sources: The sources of sensor features, by name.
        protocol: The rules by which a box is right.

    Returns:
        The model with the fitted `Scorer` and each class's threshold for confident boxes.
    """
    work = functools.partial(_reported_boxes, sources=sources, protocol=protocol)
    by_scene = map_groups(work, model, scenes)
    summary, score, label, right, identity = concatenate(by_scene)
    if model.weights and summary is not None and len(summary):
        scene = np.repeat(np.arange(len(scenes)), [len(boxes.track) for boxes in by_scene])
        track = np.unique(identity * len(scenes) + scene, return_inverse=True)[1]
        track = np.arange(len(track)) if model.in_images else track  # HOTA judges each box alone.
        # This lies halfway between counting every box alike and, as AMOTA does, every class.
        balance = (1 + np.bincount(label, right)[label]) ** -0.5
        scorer = jax.device_get(_fit_scorer(summary, right, track, balance))
        model = model.replace(weights=model.weights | {"scorer": scorer})
        score = np.asarray(as_score(forward(Scorer(), scorer, summary)))

    thresholds = np.zeros(len(model.classes))
    for number in np.unique(label):
        thresholds[number] = confident_above(model, score[label == number], right[label == number])
    return model.with_parameters(confident_above=thresholds)


# The networks' outputs beside the truth.


class LabelledPredictions(NamedTuple):
    """The networks' outputs and the true labels in one scene, with a row for each measurement.

    Args:
        label: The number of each measurement's class.
        score: The detector's score.
        predictions: The networks' outputs, and what the ground truth says.
    """

    label: Int[ndarray, " N"]
    score: Column
    predictions: Predictions


def labelled_predictions(
    model: Model, scenes: Sequence[Prepared], sources: Sources, distance: float
) -> list[LabelledPredictions]:
    """Tracks labelled scenes, and records the networks' output for each measurement.

    Args:
        model: A model with networks.
        scenes: The labelled scenes.
        sources: The sources of sensor features, by name.
        distance: Each true box makes one detection within so many metres a true detection.

    Returns:
        The outputs and labels of each scene.
    """

    def without_padding(_: int, result: Result) -> Predictions:
        return take(result.notes.predictions, result.notes.example.graph.measurements.valid)

    def of_group(on_device: Model, group: Sequence[Prepared]) -> list[LabelledPredictions]:
        """Tracks some scenes, and returns each one's labelled outputs in measurement order."""
        by_scene = rollout(on_device, group, sources, 0, distance).by_scene(without_padding)
        empty, labelled = Predictions(np.zeros(0, np.float32), *np.zeros((4, 0), bool)), []
        for prepared, parts in zip(group, by_scene, strict=True):
            *_, stream, measured = prepared.selection
            rows = np.argsort(np.argsort(stream, kind="stable"))
            predictions = take(concatenate([empty, *parts]), rows)
            labelled.append(LabelledPredictions(measured.label, measured.score, predictions))
        return labelled

    return map_groups(of_group, model, scenes)


def area_under_roc(scores: Column, positive: Bool[ndarray, " N"]) -> float:
    """Measures how well scores tell positive cases from negative ones.

    Args:
        scores: The score of each case, `[N]`.
        positive: Whether each case is positive, `[N]`.

    Returns:
        The chance that a positive case outscores a negative one, with ties counting half. It is NaN
        unless there are cases of both kinds.
    """
    if positive.all() or not positive.any():
        return np.nan
    negatives = np.sort(scores[~positive])
    beaten = [np.searchsorted(negatives, scores[positive], side) for side in ("left", "right")]
    return float(np.mean(beaten) / len(negatives))


def network_accuracy(labelled: LabelledPredictions) -> dict[str, float]:
    """Compares the GNN's outputs with the detector's score and with BP, against the truth.

    Omega* is the GNN's log odds that a detection is true. Mu* is the GNN's log odds that an object
    and a measurement belong together.

    Args:
        labelled: The networks' outputs and the true labels.

    Returns:
        The report's columns. "omega AUC" and "score AUC" say how well omega* and the detector's
        score tell true detections from false ones. "mu picks" and "BP picks" are the shares of the
        detections of tracked objects for which mu* and BP rank the right object first.
    """
    _, score, predictions = labelled
    tracked = int(predictions.tracked.sum()) or np.nan
    return {
        "omega AUC": area_under_roc(predictions.omega, predictions.true_detection),
        "score AUC": area_under_roc(score, predictions.true_detection),
        "mu picks": int(predictions.mu_is_right.sum()) / tracked,
        "BP picks": int(predictions.bp_is_right.sum()) / tracked,
    }


# Holding scenes out, and judging candidate models on them.


def _drive(scene: Scene) -> str:
    """Names the drive of `scene`: the group of similar scenes that are held out together."""
    return scene.drive or scene.name


def hold_out(scenes: Sequence[Scene], share: float) -> tuple[list[Scene], list[Scene]]:
    """Splits scenes into a training set and a validation set that share no drive.

    A drive is a group of similar scenes, such as one nuScenes log. The smallest drives are held
    out.

    Args:
        scenes: All labelled scenes.
        share: The largest share of the scenes to hold out.

    Returns:
        The training scenes and the validation scenes. There may be none of the latter.
    """
    sizes = Counter(map(_drive, scenes))
    held: set[str] = set()
    for drive in sorted(sizes, key=lambda drive: (sizes[drive], drive)):
        if sum(sizes[name] for name in held) + sizes[drive] <= share * len(scenes):
            held.add(drive)
    if share and not held:
        logging.info("no drive is small enough to hold out, so the last epoch will be kept")
    training = [scene for scene in scenes if _drive(scene) not in held]
    return training, [scene for scene in scenes if _drive(scene) in held]


def split_by_drive(scenes: Sequence[Scene], count: int) -> list[list[Scene]]:
    """Splits scenes into folds of about equal size that share no drive.

    A drive is a group of similar scenes, such as one nuScenes log.

    Args:
        scenes: The scenes.
        count: The number of folds.

    Returns:
        The scenes of each fold. With too few drives, some folds are empty.
    """
    folds: list[list[Scene]] = [[] for _ in range(count)]
    sizes = Counter(map(_drive, scenes))
    for drive in sorted(sizes, key=lambda drive: (-sizes[drive], drive)):
        min(folds, key=len).extend(scene for scene in scenes if _drive(scene) == drive)
    return folds


def _for_plain_bp(prepared: Prepared, **sensors: ndarray) -> Prepared:
    """Strips from a prepared scene the features that only networks read.

    The arrays in `sensors`, if any, become the measurements' only sensor data.
    """
    measurements = prepared.selection.measurements
    measurements = measurements._replace(sensors=sensors, context=measurements.context[:, :0])
    return prepared._replace(selection=prepared.selection._replace(measurements=measurements))


def _of_classes(prepared: Prepared, labels: Sequence[int]) -> Prepared:
    """Returns the scene with only the measurements that are tracked as one of `labels`."""
    kept = np.isin(prepared.selection.label, labels)
    return prepared if kept.all() else prepared._replace(selection=take(prepared.selection, kept))


def _needs_fitted_scores(model: Model) -> bool:
    """Tells whether `fit_scores` must run before `model` can be evaluated.

    That is so for video, where HOTA needs a score threshold, and with a network for track scores.
    """
    return model.in_images or "scorer" in (model.weights or {})


def _cache_keys(model: Model) -> list[Hashable]:
    """Returns for each class of `model` the key under which its AMOTA is cached.

    A key changes whenever the class's results may change. Mostly a class depends on no other
    class's parameters, so a search can reuse its results.
    """

    def digest(tree: Any) -> int:
        return hash(b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(tree)))

    # The track score and its threshold are fitted anew, so they tell no candidates apart.
    values = model.parameters._replace(confident_above=None), model.sensor_parameters
    shared = model.config, digest((model.weights or {}) | {"scorer": None})
    are_linked = bool(model.config.join) or _needs_fitted_scores(model)
    labels = range(len(model.classes))
    return [(shared, n, digest(values if are_linked else take(values, n))) for n in labels]


class Fold(NamedTuple):
    """One fold of cross-validation: the scenes to evaluate on, and the networks that track them.

    Args:
        judged: The scenes to judge on.
        learned: Scenes that the networks were trained on. The track score is fitted to these.
        weights: The weights of the networks, or None to use those of the candidate model.
    """

    judged: Sequence[Prepared]
    learned: Sequence[Prepared]
    weights: dict[str, Any] | None = None

    def tracker(self, candidate: Model) -> Model:
        """Returns a candidate model with the network weights of this cross-validation fold.

        Args:
            candidate: The model whose parameters are judged.

        Returns:
            The model that tracks this fold's scenes.
        """
        return candidate.replace(weights=self.weights or candidate.weights)


@dataclasses.dataclass
class CrossValidation:
    """Scores a candidate model by tracking labelled scenes. Call it to get each class's AMOTA.

    It scores the tracks that users would get. It remembers each class's figures, so it tracks a
    class again only when something that the class depends on has changed.

    Args:
        folds: The scenes to judge on, each group with the networks that track it.
        sources: The sources of sensor features, by name.
        protocol: The rules of scoring.
        seed: The seed for particles.
    """

    folds: Sequence[Fold]
    sources: Sources
    protocol: Protocol
    seed: int
    _judged: dict[Hashable, Figures] = dataclasses.field(default_factory=dict, init=False)

    @property
    def scenes(self) -> list[Prepared]:
        """The scenes on which candidate models are scored, from all folds of cross-validation."""
        return [prepared for fold in self.folds for prepared in fold.judged]

    @property
    def is_held_out(self) -> bool:
        """Whether the networks were trained on none of the scenes that they are scored on.

        Other scenes of the same drive (a group of similar scenes) must not have been trained on
        either.
        """

        def drives(scenes: Sequence[Prepared]) -> set[str]:
            return {_drive(prepared.scene) for prepared in scenes}

        return all(drives(fold.judged).isdisjoint(drives(fold.learned)) for fold in self.folds)

    def __call__(self, candidate: Model) -> ByClass:
        return self.figures(candidate).amota

    def figures(self, candidate: Model) -> Figures:
        """Tracks the scenes of all folds, and scores them together.

        Args:
            candidate: The model to judge.

        Returns:
            The AMOTA and the identity switches of each class.
        """
        keys = _cache_keys(candidate)
        if new := [label for label, key in enumerate(keys) if key not in self._judged]:
            track = functools.partial(track_prepared, sources=self.sources, seed=self.seed)
            tracks = []
            for fold in self.folds:
                model = fold.tracker(candidate)
                if _needs_fitted_scores(model):
                    model = fit_scores(model, fold.learned, self.sources, self.protocol)
                tracks += map_groups(track, model, [_of_classes(s, new) for s in fold.judged])
            release_memory()
            names = [candidate.classes[label] for label in new]
            protocol = dataclasses.replace(self.protocol, classes=names)
            figures = figures_of([prepared.scene for prepared in self.scenes], tracks, protocol)
            self._judged |= {keys[label]: take(figures, n) for n, label in enumerate(new)}
        return Figures(*np.transpose([self._judged[key] for key in keys]))

    def plain(self) -> "CrossValidation":
        """Returns a copy of this evaluator for scoring models that have no networks.

        Returns:
            An evaluator with the same scenes and folds, but without the networks and their
            features.
        """
        folds = [
            Fold([*map(_for_plain_bp, fold.judged)], [*map(_for_plain_bp, fold.learned)])
            for fold in self.folds
        ]
        return dataclasses.replace(self, folds=folds)

    def predictions(self, candidate: Model) -> list[LabelledPredictions]:
        """Tracks the scenes of all folds, and records the networks' outputs.

        Args:
            candidate: The model whose parameters are used.

        Returns:
            The outputs and the true labels for each of `scenes`.
        """
        release_memory()
        distance, labelled = self.protocol.match_distance, []
        for fold in self.folds:
            model = fold.tracker(candidate)
            labelled += labelled_predictions(model, fold.judged, self.sources, distance)
        return labelled

    def replaying(
        self, model: Model, recorded: Sequence[LabelledPredictions]
    ) -> tuple[Model, "CrossValidation"]:
        """Makes a cheap stand-in for a model with networks: plain BP that replays recorded outputs.

        The outputs are omega*, the GNN's log odds that each detection is true.

        Args:
            model: The model with networks.
            recorded: The networks' outputs for each of `scenes`, from `predictions`.

        Returns:
            The stand-in, and an evaluator whose scenes hold the recorded omega* for it.
        """
        scenes = []
        for prepared, labelled in zip(self.scenes, recorded, strict=True):
            omega = labelled.predictions.omega.astype(np.float16)
            scenes.append(_for_plain_bp(prepared, **{REPLAYED: omega}))
        stand_in = model.plain().replace(sensors=((REPLAYED, ()),))
        return stand_in, dataclasses.replace(self, folds=[Fold(scenes, scenes)])
