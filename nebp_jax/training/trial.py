"""Judges trained networks and their parameters, if possible on scenes that they never saw.

A `Survey` holds what the networks said of each detection in one run. A `Trial` tracks the scenes
of its folds with a candidate model, and scores the tracks.
"""

import dataclasses
import functools
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray

from nebp_jax.bp.trees import take
from nebp_jax.data.scene import Scene
from nebp_jax.method.model import REPLAYED, Model
from nebp_jax.method.tables import concatenate
from nebp_jax.metrics.protocol import Protocol
from nebp_jax.runtime.driver import Result
from nebp_jax.runtime.groups import map_groups, release_memory
from nebp_jax.sensors.source import Sources
from nebp_jax.tracking.preparation import Prepared
from nebp_jax.tracking.recorded import track_prepared
from nebp_jax.training.rollouts import rollout
from nebp_jax.training.scoring import fit_scores
from nebp_jax.training.search import Figures, figures_of
from nebp_jax.training.teacher import Verdicts


class Survey(NamedTuple):
    """Each array has a row for each measurement, in the order of its scene's `Selection`."""

    label: Int[ndarray, " N"]
    score: Float[ndarray, " N"]
    """The detector's."""
    verdicts: Verdicts


# Surveys of what the networks say.


def survey(
    model: Model, scenes: Sequence[Prepared], sources: Sources, distance: float
) -> list[Survey]:
    """Surveys each scene. Each true box makes one detection within `distance` a true one."""

    def verdicts_of(_: int, result: Result) -> Verdicts:
        return take(result.notes.verdicts, result.notes.example.graph.measurements.valid)

    def of_group(on_device: Model, group: Sequence[Prepared]) -> list[Survey]:
        found, surveys = rollout(on_device, group, sources, 0, distance).by_scene(verdicts_of), []
        none = Verdicts(np.zeros(0, np.float32), *np.zeros((4, 0), bool))
        for prepared, parts in zip(group, found, strict=True):
            *_, lane, measurements = prepared.selection
            by_lane = concatenate([none, *parts])
            verdicts = take(by_lane, np.argsort(np.argsort(lane, kind="stable")))
            surveys.append(Survey(measurements.label, measurements.score, verdicts))
        return surveys

    return map_groups(of_group, model, scenes)


def area_under_roc(scores: Float[ndarray, " N"], positive: Bool[ndarray, " N"]) -> float:
    """The chance that a positive outscores a negative, with ties counting half."""
    if positive.all() or not positive.any():
        return np.nan
    negatives = np.sort(scores[~positive])
    beaten = [np.searchsorted(negatives, scores[positive], side) for side in ("left", "right")]
    return float(np.mean(beaten) / len(negatives))


def skill(surveyed: Survey) -> dict[str, float]:
    """Says how well omega* and mu* do, each beside what it corrects."""
    _, score, verdicts = surveyed
    tracked = int(verdicts.tracked.sum()) or np.nan
    return {
        "omega AUC": area_under_roc(verdicts.omega, verdicts.true_detection),
        "score AUC": area_under_roc(score, verdicts.true_detection),
        "mu picks": int(verdicts.mu_is_right.sum()) / tracked,
        "BP picks": int(verdicts.bp_is_right.sum()) / tracked,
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
class Trial:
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

    def plain(self) -> "Trial":
        """The same trial for a model without networks."""

        def bare(scenes: Sequence[Prepared]) -> list[Prepared]:
            return [_for_plain_bp(prepared, {}) for prepared in scenes]

        folds = [Fold(bare(fold.judged), bare(fold.learned)) for fold in self.folds]
        return dataclasses.replace(self, folds=folds)

    def surveys(self, candidate: Model) -> list[Survey]:
        """What the networks say in each of `scenes`."""
        given = self.sources, self.protocol.match_distance
        release_memory()
        by_fold = [survey(fold.tracker(candidate), fold.judged, *given) for fold in self.folds]
        return [own for surveys in by_fold for own in surveys]

    def replaying(self, model: Model, surveys: Sequence[Survey]) -> tuple[Model, "Trial"]:
        """A cheap stand-in for `model` and this trial: plain BP, given the omega* of `surveys`."""
        omegas = ({REPLAYED: found.verdicts.omega.astype(np.float16)} for found in surveys)
        scenes = list(map(_for_plain_bp, self.scenes, omegas))
        stand_in = dataclasses.replace(model.plain(), sensors=((REPLAYED, ()),))
        return stand_in, dataclasses.replace(self, folds=[Fold(scenes, scenes)])
