"""Cuts the tracker's rollouts into short labelled windows of one size, to be run again."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax.bp.trees import take
from nebp_jax.bp.types import Leaf, Objects, Scan
from nebp_jax.data.scene import Boxes
from nebp_jax.method.model import Model
from nebp_jax.runtime.lanes import empty_table
from nebp_jax.runtime.tables import Runs, concatenate, pad
from nebp_jax.sensors.source import Sources
from nebp_jax.tracking.batch import Prepared, clock_of, run
from nebp_jax.training import labels

STEPS, OBJECTS, MEASUREMENTS = 6, 32, 24
"""A lane that holds more keeps its likeliest objects and its best measurements."""


class Names(NamedTuple):
    """Each is counted from 1, with 0 for none."""

    own: Int[Leaf, " N"]
    """The number of a measurement, or of the one that an object began with."""
    true: Int[Leaf, " N"]
    """The true object that it is."""


class Step(NamedTuple):
    scan: Scan
    names: Names
    """Of the measurements."""
    truth: Float[Leaf, "I 3"]
    """x, y and 1 for each true object; zeros for padding."""
    looked_for: Int[Leaf, " I"]
    looks: dict[str, Leaf]
    """The sensor data that the rollout's objects of those names had. Only the host can get it."""


class Window(NamedTuple):
    """One lane's objects, and the steps that follow, stacked."""

    label: Int[Leaf, ""]
    objects: Objects
    names: Names
    steps: Step


def _best_rows(
    lane: ndarray, merit: ndarray, lanes: int, slots: int
) -> Int[ndarray, "lanes slots"]:
    rows = Runs(np.bincount(lane, minlength=lanes)).padded(np.arange(lanes), (lanes, slots))
    return np.append(np.lexsort((-merit, lane)), -1)[rows]


def _steps(
    model: Model, group: Sequence[Prepared], sources: Sources, seed: int, distance: float
) -> Iterator[tuple[Objects, Names, Step]]:
    """For each scan, what every lane held before it, and what came."""
    classes, clocks = len(model.classes), [clock_of(prepared) for prepared in group]
    lanes, live, held = classes * len(group), empty_table(model), np.zeros(0, np.int64)
    steps = zip(labels.truth_by_scan(model, group), run(model, group, sources, seed), strict=True)
    for number, (truth, (detected, outcome)) in enumerate(steps):
        boxes = Boxes.of(detected.measurements.value[:, :2], frame=detected.lane)
        measured = labels.label_measurements(truth, boxes, distance)[1]
        rows = _best_rows(live.lane, live.objects.existence, lanes, OBJECTS)
        objects, names = pad((live.objects, Names(live.identity + 1, held + 1)), rows)
        rows = _best_rows(detected.lane, detected.measurements.score, lanes, MEASUREMENTS)
        found, theirs = pad((detected.measurements, Names(detected.number + 1, measured + 1)), rows)
        rows = _best_rows(truth.frame, np.isin(truth.identity, measured) * 1, lanes, OBJECTS)
        places = pad(np.column_stack([truth.center[:, :2], np.ones(len(truth))]), rows)
        now = concatenate([take(clock, [min(number, len(clock.dt) - 1)]) for clock in clocks])
        scan = Scan(found, *take(now, np.arange(lanes) // classes))
        yield objects, names, Step(scan, theirs, places, names.own, objects.sensors)

        live, latest = outcome.live, np.append(measured, -1)[outcome.estimates.measurement]
        held = labels.follow_identities(np.concatenate([held, measured])[outcome.parent], latest)


def cut_windows(
    model: Model, group: Sequence[Prepared], sources: Sources, seed: int, distance: float
) -> list[Window]:
    """Those in which something true is detected. `seed` also shifts where they begin."""
    objects, names, steps = zip(*_steps(model, group, sources, seed, distance), strict=True)
    classes, windows = len(model.classes), []
    for first in range(seed % STEPS, len(steps) - STEPS + 1, STEPS):
        stacked = jax.tree.map(lambda *own: np.stack(own, 1), *steps[first : first + STEPS])
        lanes = np.arange(classes * len(group))
        whole = Window(lanes % classes, objects[first], names[first], stacked)
        for lane in np.flatnonzero(stacked.names.true.any((1, 2))).tolist():
            if first + STEPS <= len(group[lane // classes].origins):
                windows.append(take(whole, lane))
    return windows
