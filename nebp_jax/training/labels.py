"""Matches a scene's detections and tracks with its truth, on the host.

Boxes carry a cell in `frame`: the number of their scan times that of the classes, plus the class
that they are tracked as. So only boxes of one scan and class meet.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray

from nebp_jax.bp.trees import Leaf
from nebp_jax.data.geometry import close_pairs_between
from nebp_jax.data.scene import Boxes, label_indices
from nebp_jax.method.model import Model
from nebp_jax.method.tables import Rows
from nebp_jax.metrics.matching import best_pairs, match_frames
from nebp_jax.system.types import Box
from nebp_jax.tracking.preparation import Prepared


class Truth(NamedTuple):
    """True objects. As a table, each field is a column."""

    identity: Float[Leaf, " N"]
    """Counted from 1, so that padding has 0."""
    slot: Float[Leaf, " N"]
    """The slot of its measurement in its scan, or -1."""
    x: Float[Leaf, " N"]
    y: Float[Leaf, " N"]
    width: Float[Leaf, " N"]
    height: Float[Leaf, " N"]
    """These two are for boxes in images."""


def placed(state: Float[ndarray, "N 4"], box: Box, cell: Int[ndarray, " N"], **more: Any) -> Boxes:
    """Measurements or objects, as far as matching them with the truth needs."""
    return Boxes.of(state[:, :2], frame=cell, size=box.size, in_image=box.in_image, **more)


def truth_by_cell(model: Model, prepared: Prepared) -> Boxes:
    """True boxes relative to each scan's origin, sorted by cell. Identities count from 1."""
    scene, scans, origins, _ = prepared
    assert scene.truth is not None
    truth = scene.truth[scene.truth.has_label(model.classes)].sorted_by_frame()
    bounds = np.searchsorted(truth.frame, [scans.frame, scans.frame + 1])
    truth = truth[np.concatenate(list(map(np.arange, *bounds)))]
    scan = np.repeat(np.arange(len(origins)), bounds[1] - bounds[0])
    return truth.replace(
        center=truth.center - origins[scan],
        frame=scan * len(model.classes) + model.leaders[label_indices(truth.label, model.classes)],
        identity=1 + np.unique(truth.identity, return_inverse=True)[1],
    ).sorted_by_frame()


def match_truth(model: Model, prepared: Prepared, distance: float) -> list[Rows]:
    """For each class, the `Truth` of all scans. The Hungarian algorithm gives the measurements.

    That is the paper's first rule of labelling. `nn/labels.py` has the others.
    """
    (_, scan, label, found), classes = prepared.selection, len(model.classes)
    truth, cell = truth_by_cell(model, prepared), scan * classes + label
    i, j = match_frames(truth, placed(found.value, found.box, cell), distance)
    slot = np.full(len(truth), -1)
    slot[i] = j - np.searchsorted(cell, cell[j])
    table = np.column_stack([truth.identity, slot, truth.center[:, :2], truth.size[:, :2]])
    table, (scan, label) = np.nan_to_num(table).astype(np.float32), np.divmod(truth.frame, classes)
    return [Rows(table[label == n], scan[label == n]) for n in range(classes)]


def label_objects(truth: Boxes, objects: Boxes, distance: float) -> Bool[ndarray, " N"]:
    """Which tracked boxes are right. Of two on one true box, the higher `score` tends to win."""
    i, j, apart = close_pairs_between(truth, objects, distance)
    cost = apart / distance + 2 * (1 - objects.score[j])
    return np.isin(np.arange(len(objects)), j[best_pairs(i, j, cost, truth.frame[i], 3.0)])
