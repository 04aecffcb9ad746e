"""Judges candidate parameters for trained networks, if possible on scenes that they never saw."""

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
from nebp_jax.training import search
from nebp_jax.training.rollouts import rollout
from nebp_jax.training.scoring import fit_scores
from nebp_jax.training.search import Figures
from nebp_jax.training.teacher import Verdicts


class Survey(NamedTuple):
    """A row for each measurement, in the order of its scene's `Selection`.

    The fields from `omega` on are those of `Verdicts`.
    """

    label: Int[ndarray, " N"]
    score: Float[ndarray, " N"]
    """The detector's."""
    omega: Float[ndarray, " N"]
    true_detection: Bool[ndarray, " N"]
    tracked: Bool[ndarray, " N"]
    mu_is_right: Bool[ndarray, " N"]
    bp_is_right: Bool[ndarray, " N"]


def _of_group(
    model: Model, group: Sequence[Prepared], sources: Sources, distance: float
) -> list[Survey]:
    def verdicts_of(result: Result) -> Verdicts:
        return take(result.notes.verdicts, result.notes.example.graph.measurements.valid)

    found, surveys = rollout(model, group, sources, 0, distance).by_scene(verdicts_of), []
    none = Verdicts(np.zeros(0, np.float32), *np.zeros((4, 0), bool))
    for (*_, selection), parts in zip(group, found, strict=True):
        by_lane = concatenate([none, *parts])
        verdicts = take(by_lane, np.argsort(np.argsort(selection.label, kind="stable")))
        surveys.append(
            Survey(selection.measurements.label, selection.measurements.score, *verdicts)
        )
    return surveys


def survey(
    model: Model, scenes: Sequence[Prepared], sources: Sources, distance: float
) -> list[Survey]:
    """One for each scene. Each true box makes one detection within `distance` a true one."""
    work = functools.partial(_of_group, sources=sources, distance=distance)
    return map_groups(work, model, scenes)


def area_under_roc(scores: Float[ndarray, " N"], positive: Bool[ndarray, " N"]) -> float:
    """The chance that a positive outscores a negative, with ties counting half."""
    if positive.all() or not positive.any():
        return np.nan
    negatives = np.sort(scores[~positive])
    beaten = [np.searchsorted(negatives, scores[positive], side) for side in ("left", "right")]
    return float(np.mean(beaten) / len(negatives))


def skill(found: Survey) -> dict[str, float]:
    """How well omega* and mu* do, each beside what it corrects."""
    tracked = int(found.tracked.sum()) or np.nan
    return {
        "omega AUC": area_under_roc(found.omega, found.true_detection),
        "score AUC": area_under_roc(found.score, found.true_detection),
        "mu picks": int(found.mu_is_right.sum()) / tracked,
        "BP picks": int(found.bp_is_right.sum()) / tracked,
    }


# Judges candidate parameters for trained networks, if possible on scenes that they never saw.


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
    wanted = np.isin(prepared.selection.label, labels)
    return (
        prepared if wanted.all() else prepared._replace(selection=take(prepared.selection, wanted))
    )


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
        """Over the scenes of all folds together."""
        keys = _keys(candidate)
        if new := [label for label, key in enumerate(keys) if key not in self._judged]:
            tracks = []
            for fold in self.folds:
                model = fold.tracker(candidate)
                if _is_scored_anew(model):
                    model = fit_scores(model, fold.learned, self.sources, self.protocol)
                scenes = [_of_classes(own, new) for own in fold.judged]
                tracks += search.tracks_of(model, scenes, self.sources, self.seed)
            release_memory()
            names = [candidate.classes[label] for label in new]
            found = search.figures_of(
                self.scenes, tracks, dataclasses.replace(self.protocol, classes=names)
            )
            self._judged |= {keys[label]: take(found, n) for n, label in enumerate(new)}
        return Figures(*np.transpose([self._judged[key] for key in keys]))

    def plain(self) -> "Trial":
        """The same trial for a model without networks."""

        def bare(scenes: Sequence[Prepared]) -> list[Prepared]:
            return [_for_plain_bp(own, {}) for own in scenes]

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
        omegas = ({REPLAYED: found.omega.astype(np.float16)} for found in surveys)
        scenes = list(map(_for_plain_bp, self.scenes, omegas))
        stand_in = dataclasses.replace(model.plain(), sensors=((REPLAYED, ()),))
        return stand_in, dataclasses.replace(self, folds=[Fold(scenes, scenes)])
