"""Pseudo ground truth (the paper's "Loss Function and Training") of detections and tracks.

Everything here is for one frame of many lanes. Boxes carry their lane in `frame`, so that only
those of one scene and class meet. A true identity is unique across lanes, and -1 means none.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray

from nebp_jax.bp.trees import Leaf
from nebp_jax.data.geometry import close_pairs_between
from nebp_jax.data.scene import Boxes, label_indices
from nebp_jax.method.model import Model
from nebp_jax.metrics.matching import best_pairs, match_frames
from nebp_jax.system.types import Box, Objects
from nebp_jax.tracking.batch import Prepared


def placed(state: Float[ndarray, "N 4"], box: Box, lane: Int[ndarray, " N"], **more: Any) -> Boxes:
    """Measurements or objects, as far as matching them with the truth needs."""
    return Boxes.of(state[:, :2], frame=lane, size=box.size, in_image=box.in_image, **more)


def truth_by_scan(model: Model, group: Sequence[Prepared]) -> list[Boxes]:
    """True boxes relative to each scan's origin, with their lane in `frame`."""
    tables, frames, identities = [], [], 0
    for number, (scene, scans, origins, _) in enumerate(group):
        assert scene.truth is not None
        truth = scene.truth[scene.truth.has_label(model.classes)]
        by_frame = truth.sorted_by_frame().by_frame(len(scene))
        truth = Boxes.concatenate([by_frame[frame] for frame in scans.frame])
        counts = [len(by_frame[frame]) for frame in scans.frame]
        truth = truth.replace(frame=np.repeat(np.arange(len(counts)), counts))
        lane = (
            number * len(model.classes) + model.leaders[label_indices(truth.label, model.classes)]
        )
        identity = identities + np.unique(truth.identity, return_inverse=True)[1]
        center = truth.center - origins[truth.frame]
        tables.append(truth.replace(center=center, frame=lane, identity=identity))
        frames.append(truth.frame)
        identities += len(truth)
    everything, frame = Boxes.concatenate(tables), np.concatenate(frames)
    order = np.lexsort((everything.frame, frame))
    bounds = np.searchsorted(frame[order], np.arange(1, max(len(p.origins) for p in group)))
    return [everything[rows] for rows in np.split(order, bounds)]


def truth_by_cell(model: Model, prepared: Prepared) -> Boxes:
    """All of one scene, with scan * classes + lane in `frame`."""
    by_scan, classes = enumerate(truth_by_scan(model, [prepared])), len(model.classes)
    return Boxes.concatenate([own.replace(frame=n * classes + own.frame) for n, own in by_scan])


def label_measurements(
    truth: Boxes, measurements: Boxes, distance: float
) -> tuple[Bool[ndarray, " J"], Int[ndarray, " J"]]:
    """omega^gt, and the paper's first rule: identities by the Hungarian algorithm."""
    near = close_pairs_between(truth, measurements, np.nextafter(distance, np.inf))[1]
    identity = np.full(len(measurements), -1)
    i, j = match_frames(truth, measurements, distance)
    identity[j] = truth.identity[i]
    return np.isin(np.arange(len(measurements)), near), identity


def pass_on_identities(truth: Boxes, objects: Boxes, is_new: ndarray, distance: float) -> ndarray:
    """The paper's second and third rules, for updated `objects` with their parents' identities.

    A legacy object keeps its identity while it is near that true object. A new one gets its
    measurement's, unless a legacy object holds it.
    """
    i, j, _ = close_pairs_between(truth, objects, np.nextafter(distance, np.inf))
    near = np.isin(np.arange(len(objects)), j[truth.identity[i] == objects.identity[j]])
    kept = near & ~is_new
    introduced = is_new & ~np.isin(objects.identity, objects.identity[kept])
    return np.where(kept | introduced, objects.identity, -1)


def follow_identities(held: Int[ndarray, " N"], measured: Int[ndarray, " N"]) -> ndarray:
    """Instead of those two rules: an object is whatever it last measured, however long ago."""
    return np.where(measured >= 0, measured, held)


def priority_of(objects: Objects) -> Float[Leaf, " N"]:
    """How good a claim each object has to the identity that it holds."""
    return objects.existence * objects.history.hits * 0.5**objects.history.misses


def first_claims(
    identity: Int[ndarray, " N"], priority: Float[ndarray, " N"]
) -> Bool[ndarray, " N"]:
    """Of the objects that hold one identity, the one with the highest priority."""
    order = np.argsort(-priority, kind="stable")
    first = order[np.unique(identity[order], return_index=True)[1]]
    return np.isin(np.arange(len(identity)), first) & (identity >= 0)


def label_objects(truth: Boxes, objects: Boxes, distance: float) -> Bool[ndarray, " N"]:
    """Which tracked boxes are right. Of two on one true box, the higher `score` tends to win."""
    i, j, apart = close_pairs_between(truth, objects, distance)
    cost = apart / distance + 2 * (1 - objects.score[j])
    return np.isin(np.arange(len(objects)), j[best_pairs(i, j, cost, truth.frame[i], 3.0)])
