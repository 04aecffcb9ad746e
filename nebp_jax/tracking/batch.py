"""Tracks whole scenes, a group of them in step with each other."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax.bp.trees import take
from nebp_jax.data.scene import Boxes, Scene
from nebp_jax.files import InputError
from nebp_jax.method.measurements import Selection, select
from nebp_jax.method.model import Model
from nebp_jax.method.scans import Schedule, schedule
from nebp_jax.method.vectors import Seen, vectors_of
from nebp_jax.runtime import lanes
from nebp_jax.runtime.capacities import LARGEST_WHOLE, first_to_hold
from nebp_jax.runtime.engine import Engine
from nebp_jax.runtime.lanes import MeasurementTable, ObjectTable, Outcome
from nebp_jax.runtime.packings import Clock
from nebp_jax.runtime.recordings import runs_in_blocks
from nebp_jax.runtime.tables import concatenate
from nebp_jax.sensors.camera import detections_at
from nebp_jax.sensors.source import MapSource, Sources, cell_size, with_camera
from nebp_jax.tracking.confidence import marks_of
from nebp_jax.tracking.looking import look_for
from nebp_jax.tracking.recorded import Recorded, in_blocks
from nebp_jax.tracking.smoothing import smooth, with_sizes_between
from nebp_jax.tracking.trajectories import (
    Trajectories,
    as_boxes,
    as_detected,
    detections_of,
    trajectories_of,
)


class Prepared(NamedTuple):
    """A scene whose measurements are ready."""

    scene: Scene
    scans: Schedule
    origins: Float[ndarray, "scans 3"]
    selection: Selection


def check_sources(model: Model, scenes: Sequence[Scene], sources: Sources) -> None:
    """Raises `InputError` unless `sources` has all that `model` needs for `scenes`."""
    sources = with_camera(sources)
    for name, shape in model.from_sources:
        if name not in sources:
            raise InputError(f"the model needs '{name}' features, which were not given")
        if sources[name].shape != shape:
            raise InputError(
                f"the model needs '{name}' features of shape {shape}, not {sources[name].shape}"
            )
        for scene in scenes:
            sources[name].check(scene)
    ours, theirs = model.cell_size, cell_size(sources)
    if ours and theirs and not np.allclose(ours, theirs, 0.01):
        raise InputError(
            f"the model needs 'bev' maps with cells of {ours} m, not {theirs}; "
            "is the store's extent right?"
        )


def scene_origins(scene: Scene) -> Float[ndarray, "frames 3"]:
    """The ego vehicle's path or, failing that, the first detection."""
    if scene.ego is not None:
        return scene.ego
    return np.tile(
        scene.detections.center[0] if scene.detections else 0.0, (len(scene), 1)
    ) + np.zeros(3)


def prepare(model: Model, scene: Scene, sources: Sources) -> Prepared:
    scans, scan_of_box = schedule(model, scene)
    origins, boxes = scene_origins(scene)[scans.frame], scene.detections.replace(frame=scan_of_box)
    selection = select(model, boxes, origins, scene.ego is not None)
    sources = with_camera(sources)
    sensors = {name: sources[name].read(scene, selection.rows) for name, _ in model.from_sources}
    if model.standard is not None:
        sensors["vector"] = vectors_of(model.standard, boxes, Seen())[0][selection.rows]
    measurements = selection.measurements._replace(sensors=sensors)
    return Prepared(scene, scans, origins, selection._replace(measurements=measurements))


def clock_of(prepared: Prepared) -> Clock:
    """That of each scan of one scene."""
    scene, (frame, *sensor), origins, _ = prepared
    dt = np.diff(scene.timestamps[frame], prepend=scene.timestamps[0]) / 1e6
    shift = np.diff(origins, axis=0, prepend=origins[:1])
    has_ego = np.full(len(frame), scene.ego is not None)
    return Clock(dt.astype(np.float32), shift.astype(np.float32), has_ego, *sensor)


def _engine_for(model: Model, group: Sequence[Prepared], record: bool, like: int) -> Engine:
    any_velocity = any(own.selection.measurements.has_velocity.any() for own in group)
    return Engine(model, like or len(group), record, any_velocity)


def _loads(model: Model, group: Sequence[Prepared]) -> Int[ndarray, " N"]:
    """The numbers of measurements that a lane gets in some scan."""
    cells = (own.selection.scan * len(model.classes) + own.selection.label for own in group)
    return np.unique(np.concatenate([np.unique(own, return_counts=True)[1] for own in cells]))


def run(
    model: Model,
    group: Sequence[Prepared],
    sources: Sources,
    seed: int,
    record: bool = False,
    like: int = 0,
) -> Iterator[tuple[MeasurementTable, Outcome]]:
    """Steps a group of scenes through time, and yields what each scan took and gave.

    With `like`, it uses the code that is compiled for a group of so many scenes.
    """
    engine = _engine_for(model, group, record, like)
    if not record:  # Compile the capacities that are sure to come side by side, not in turn.
        engine.warm_up({first_to_hold(model, load) for load in _loads(model, group)})
    classes, lengths = len(model.classes), np.array([len(p.origins) for p in group])
    clocks, starts = concatenate([clock_of(p) for p in group]), np.cumsum(lengths) - lengths
    selections = [p.selection for p in group]
    everything = concatenate(
        [
            MeasurementTable(s.measurements, n * classes + s.label, s.rows)
            for n, s in enumerate(selections)
        ]
    )
    steps = np.concatenate([s.scan for s in selections])
    order = np.argsort(steps, kind="stable")
    bounds = np.searchsorted(steps[order], np.arange(lengths.max() + 1))

    live = lanes.empty_table(model)
    for step in range(lengths.max()):
        if step in lengths:  # Some scene has ended. Its objects go with this step's outcome.
            ended = lengths[live.lane // classes] <= step
            existence = np.where(ended, 0, live.objects.existence)
            live = live._replace(objects=live.objects._replace(existence=existence))
        detected = take(everything, order[bounds[step] : bounds[step + 1]])
        clock = take(clocks, starts + np.minimum(step, lengths - 1))
        if model.uses_cameras:
            _look_into_cameras(model, live, group, step, clock)
        outcome = lanes.advance_all(engine, (seed, step), live, detected, clock)
        live = outcome.live
        for name, _ in model.sensors:
            if isinstance(source := sources.get(name), MapSource):
                _look_again(source, live.objects.sensors[name], group, step, outcome, classes)
        yield detected, outcome


def _look_into_cameras(
    model: Model, live: ObjectTable, group: Sequence[Prepared], step: int, clock: Clock
) -> None:
    """Overwrites the sightings of `live` with those of this step."""
    data, owner = live.objects.sensors["camera"], live.lane // len(model.classes)
    data[:] = 0
    for number in np.unique(owner):
        scene, scans, origins, _ = group[number]
        if scene.images is not None and step < len(origins):
            own, frame = slice(*np.searchsorted(owner, [number, number + 1])), scans.frame[step]
            objects = take(live.objects, own), origins[step - 1], clock.dt[number]
            found = scene.images[frame], detections_at(scene, frame)
            data[own] = look_for(model.classes, *objects, *found)


def _look_again(
    source: MapSource,
    data: ndarray,
    group: Sequence[Prepared],
    step: int,
    outcome: Outcome,
    classes: int,
) -> None:
    """Overwrites each object's `data` with that at its estimate, as the paper does."""
    centers = np.column_stack([outcome.estimates.state[:, :2], outcome.live.objects.box.height])
    owner = outcome.live.lane // classes
    for number in np.unique(owner):
        scene, scans, origins, _ = group[number]
        data[owner == number] = source.read_at(
            scene, scans.frame[step], centers[owner == number] + origins[step]
        )


def follow(
    model: Model,
    group: Sequence[Prepared],
    sources: Sources,
    seed: int,
    undeclared: bool = False,
    like: int = 0,
    advance: Callable[[int], None] | None = None,
) -> list[Trajectories]:
    """The declared objects of each scene, or with `undeclared` all that live.

    `advance` is told how many frames each step has finished.
    """
    advance = advance or (lambda frames: None)
    if runs_in_blocks(model) and LARGEST_WHOLE.holds(0, _loads(model, group)).all():
        scenes = [Recorded(clock_of(own), own.selection, own.scans.frame) for own in group]
        found = in_blocks(_engine_for(model, group, False, like), scenes, advance)
    else:
        found = _scan_by_scan(model, group, run(model, group, sources, seed, like=like), advance)
    return [paths if undeclared else take(paths, paths.estimates.declared) for paths in found]


def _scan_by_scan(
    model: Model,
    group: Sequence[Prepared],
    steps: Iterator[tuple[MeasurementTable, Outcome]],
    advance: Callable[[int], None],
) -> Iterator[Trajectories]:
    by_step = []
    finished = np.bincount(np.concatenate([np.flatnonzero(p.scans.ends_frame) for p in group]))
    for step, (detected, outcome) in enumerate(steps):
        by_step.append(trajectories_of(outcome, detected, step))
        advance(int(finished[step]))
    everything = concatenate(by_step)
    scene = everything.lane // len(model.classes)
    return (take(everything, np.flatnonzero(scene == number)) for number in range(len(group)))


def report(model: Model, prepared: Prepared, paths: Trajectories, offline: bool = False) -> Boxes:
    """The boxes at the end of each frame, from the `paths` of all live objects."""
    scene, scans, origins, _ = prepared
    if offline:
        paths = smooth(model, paths, scene.timestamps[scans.frame], origins, scans.ends_frame)
    given, frame = scene.detections.detection, scans.frame[paths.scan]
    rows = np.append(np.where(given < 0, np.arange(len(given)), given), -1)
    shown = scans.ends_frame[paths.scan] & (paths.estimates.declared | offline)
    matched, origin = detections_of(paths, frame)[shown], origins[paths.scan[shown]]
    boxes = as_boxes(
        model.classes, take(paths, shown), origin, frame[shown], detection=rows[matched]
    )
    boxes = as_detected(boxes, scene.detections, matched)
    return with_sizes_between(boxes).replace(confident=marks_of(model, boxes)) if offline else boxes


def track_prepared(
    model: Model, group: Sequence[Prepared], sources: Sources, seed: int
) -> list[Boxes]:
    """What `track` gives for the classes of `model`."""
    found = follow(model, group, sources, seed, undeclared=True)
    return [report(model, own, paths) for own, paths in zip(group, found, strict=True)]
