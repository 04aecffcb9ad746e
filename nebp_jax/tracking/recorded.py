"""Takes whole scenes apart into lanes that run in blocks, and joins what those have found."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from numpy import ndarray

from nebp_jax.bp.trees import take
from nebp_jax.method.measurements import Selection
from nebp_jax.runtime.engine import Engine
from nebp_jax.runtime.packings import Clock
from nebp_jax.runtime.recordings import Lane, Recording, run_lanes
from nebp_jax.runtime.tables import concatenate
from nebp_jax.tracking.trajectories import Trajectories


class Recorded(NamedTuple):
    """One scene."""

    clock: Clock
    selection: Selection
    frame: Int[ndarray, " scans"]


def in_blocks(
    engine: Engine, scenes: Sequence[Recorded], advance: Callable[[int], None]
) -> Iterator[Trajectories]:
    """All live objects of each scene. `advance` is told how many more frames are done."""
    classes = len(engine.model.classes)
    by_scene = [[_lane(engine, scene, label) for label in range(classes)] for scene in scenes]
    frames, told = [np.append(scene.frame, scene.frame[-1] + 1) for scene in scenes], 0
    for _ in run_lanes(engine, [lane for lanes in by_scene for lane in lanes]):
        reached = zip(frames, by_scene, strict=True)
        done = sum(int(frame[min(lane.scan for lane in lanes)]) for frame, lanes in reached)
        advance(done - told)
        told = done
    for number, lanes in enumerate(by_scene):
        # Each lane is let go at once, since a long recording should not be held thrice.
        paths = concatenate([_paths(lanes.pop(0), number * classes + n) for n in range(classes)])
        yield take(paths, np.lexsort((paths.identity, paths.lane, paths.scan)))


def _lane(engine: Engine, scene: Recorded, label: int) -> Lane:
    rows, scan, _, found = take(scene.selection, np.flatnonzero(scene.selection.label == label))
    return Lane(engine, Recording(label, scene.clock, found, scan, rows))


def _paths(lane: Lane, number: int) -> Trajectories:
    scan, identity, detection, seen = lane.record()
    return Trajectories(scan, np.full(len(scan), number), identity, *seen, detection)
