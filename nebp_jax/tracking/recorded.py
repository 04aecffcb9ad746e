"""Takes whole scenes apart into lanes, runs those, and joins what they have found."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
from jaxtyping import Int
from numpy import ndarray

from nebp_jax.bp.trees import take
from nebp_jax.data.scene import Boxes
from nebp_jax.method.model import Model
from nebp_jax.runtime.blocks import Watcher
from nebp_jax.runtime.capacities import LARGEST_WHOLE
from nebp_jax.runtime.engine import Engine
from nebp_jax.runtime.lanes import Rows, joined, no_record
from nebp_jax.runtime.packings import Header
from nebp_jax.runtime.recordings import Lane, Recording, Round, block_by_block, scan_by_scan
from nebp_jax.sensors.source import MapSource, Sources
from nebp_jax.tracking.batch import Prepared, clock_of, report
from nebp_jax.tracking.looking import look_again
from nebp_jax.tracking.trajectories import Trajectories, trajectories_of

_LANES_PER_COUNT = 100
"""Counting the frames that are done visits every lane, so more lanes are counted less often."""


@dataclasses.dataclass
class Run:
    """A group of scenes on its way through time.

    A `watcher` needs the `truth` of each scene and class.
    """

    model: Model
    group: Sequence[Prepared]
    sources: Sources
    seed: int
    watcher: Watcher | None = None
    truth: Sequence[Sequence[Rows]] = ()

    def __post_init__(self) -> None:
        given: dict[str, object] = {name: self.sources.get(name) for name, _ in self.model.sensors}
        self._maps: dict[str, MapSource] = {
            name: own for name, own in given.items() if isinstance(own, MapSource)
        }
        self._looks = bool(self._maps) or self.model.uses_cameras
        is_crowded = not self.watcher and max(map(_most_at_once, self.group)) > LARGEST_WHOLE[1]
        velocity = any(own.selection.measurements.has_velocity.any() for own in self.group)
        single_scans, share_calls = self._looks or is_crowded, self._looks or bool(self.watcher)
        self._are_alike = not self.watcher and _are_alike(self.model)
        model = self.model.serving(self.model.classes[:1]) if self._are_alike else self.model
        self.engine = Engine(
            model, single_scans, velocity, bool(self._maps), self.watcher, share_calls
        )
        self.lanes = [self._lanes(scene) for scene in range(len(self.group))]
        """For each scene, a lane for each class that has any measurements."""

    def _lanes(self, scene: int) -> dict[int, Lane]:
        packings, selection, lanes = self.engine.packings, self.group[scene].selection, {}
        clock = clock_of(self.group[scene])
        zeros = np.zeros(len(clock.dt), np.int32)
        (headers,) = packings.headers.pack(Header(clock, zeros, zeros))
        order = np.argsort(selection.label, kind="stable")
        labels, starts = np.unique(selection.label[order], return_index=True)
        for lane, rows in zip(labels.tolist(), np.split(order, starts)[1:], strict=True):
            numbers, scan, _, found = take(selection, rows)
            label = lane
            if self._are_alike:  # To the engine, each of them is class number 0.
                label, found = 0, found._replace(label=0 * found.label)
            tables = packings.measurements.pack(found)
            truth = self.truth[scene][lane] if self.watcher else None
            recording = Recording(lane, label, headers, tables, scan, numbers, truth)
            lanes[lane] = Lane(self.engine, recording, self.seed)
        return lanes

    def rounds(self) -> Iterator[Round]:
        """Runs all lanes to their ends, and yields the outcomes as they come."""
        lanes = [lane for own in self.lanes for lane in own.values()]
        run = scan_by_scan if self.engine.single_scans else block_by_block
        for done in run(self.engine, lanes):
            if self._looks:
                moved = {lane for lane, _ in done if len(lane.held.identity)}
                for prepared, own in zip(self.group, self.lanes, strict=True):
                    if due := [lane for lane in own.values() if lane in moved]:
                        look_again(self.engine, self._maps, prepared, due)
            yield done

    def frames_done(self) -> int:
        done = 0
        for prepared, lanes in zip(self.group, self.lanes, strict=True):
            frames = prepared.scans.frame
            scan = min((lane.scan for lane in lanes.values()), default=len(frames))
            done += int(frames[scan]) if scan < len(frames) else len(prepared.scene)
        return done

    def trajectories(self, scene: int) -> Trajectories:
        """All objects of a scene that has ended, lane after lane."""
        lanes = self.lanes[scene]  # Each is let go at once, lest a long recording be held thrice.
        packings, records = self.engine.packings, [no_record(self.engine.packings)]
        records += (joined(lanes.pop(label).records) for label in list(lanes))
        record = joined(records)
        if self._are_alike:
            record.snapshots[:, packings.snapshots.columns.estimates.label] = record.lane
        return trajectories_of(packings, record)


def _are_alike(model: Model) -> bool:
    """Tells whether one class can stand for all, as it can for classes that were never trained.

    The step then costs the same, and is compiled once, however many classes there are.
    """
    if len(model.classes) == 1 or model.weights is not None or model.config.join:
        return False
    by_class = map(np.asarray, jax.tree.leaves((model.parameters, model.sensor_parameters)))
    return all((rows == rows[:1]).all() for rows in by_class)


def _most_at_once(prepared: Prepared) -> int:
    """The most measurements that a lane gets in one scan."""
    _, scan, label, _ = prepared.selection
    cells: Int[ndarray, " N"] = label * len(prepared.origins) + scan
    return np.unique(cells, return_counts=True)[1].max(initial=0)


def follow(
    model: Model,
    group: Sequence[Prepared],
    sources: Sources,
    seed: int,
    undeclared: bool = False,
    advance: Callable[[int], None] | None = None,
) -> list[Trajectories]:
    """The declared objects of each scene, or with `undeclared` all that live.

    `advance` is told how many more frames are done.
    """
    run, told = Run(model, group, sources, seed), 0
    every = 1 + sum(map(len, run.lanes)) // _LANES_PER_COUNT
    for _ in itertools.chain(itertools.islice(run.rounds(), 0, None, every), [None]):
        if advance:
            advance((done := run.frames_done()) - told)
            told = done
    found = []
    for paths in map(run.trajectories, range(len(group))):
        order = np.lexsort((paths.identity, paths.lane, paths.scan))
        found.append(take(paths, order if undeclared else order[paths.estimates.declared[order]]))
    return found


def track_prepared(
    model: Model, group: Sequence[Prepared], sources: Sources, seed: int
) -> list[Boxes]:
    """What `track` gives for the classes of `model`."""
    found = follow(model, group, sources, seed, undeclared=True)
    return [report(model, own, paths) for own, paths in zip(group, found, strict=True)]
