"""Tracks whole scenes: several in step with each other, and several such groups side by side."""

import dataclasses
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.bp.objects import take
from nebp_jax.data.scene import Boxes, Scene
from nebp_jax.files import InputError
from nebp_jax.sensors.source import MapSource, Sources
from nebp_jax.tracking import lanes
from nebp_jax.tracking.engine import Clock, Engine
from nebp_jax.tracking.lanes import Arrivals, Outcome
from nebp_jax.tracking.measurements import Selection, select
from nebp_jax.tracking.model import Model
from nebp_jax.tracking.smoothing import smooth
from nebp_jax.tracking.tables import concatenate
from nebp_jax.tracking.trail import Trail, trail_boxes, trail_of

Item = TypeVar("Item")
Result = TypeVar("Result")

SCENES_PER_GROUP = 20


class Prepared(NamedTuple):
    """A scene whose measurements are ready."""

    scene: Scene
    origins: Float[ndarray, "frames 3"]
    selection: Selection


def check_sources(model: Model, scenes: Sequence[Scene], sources: Sources) -> None:
    """Raises `InputError` unless `sources` has all that `model` needs for `scenes`."""
    for name, shape in model.sensors:
        if name not in sources:
            raise InputError(f"the model needs '{name}' features, which were not given")
        if sources[name].shape != shape:
            raise InputError(
                f"the model needs '{name}' features of shape {shape}, not {sources[name].shape}"
            )
        for scene in scenes:
            sources[name].check(scene)


def scene_origins(scene: Scene) -> Float[ndarray, "frames 3"]:
    """The ego vehicle's path or, failing that, the first detection."""
    if scene.ego is not None:
        return scene.ego
    return np.tile(
        scene.detections.center[0] if scene.detections else 0.0, (len(scene), 1)
    ) + np.zeros(3)


def prepare(model: Model, scene: Scene, sources: Sources) -> Prepared:
    origins = scene_origins(scene)
    selection = select(model, scene.detections, origins, scene.ego is not None)
    sensors = {name: sources[name].read(scene, selection.rows) for name, _ in model.sensors}
    measurements = selection.measurements._replace(sensors=sensors)
    return Prepared(scene, origins, selection._replace(measurements=measurements))


def clock_of(prepared: Prepared) -> Clock:
    """That of each frame of one scene."""
    scene, origins, _ = prepared
    dt = np.diff(scene.timestamps, prepend=scene.timestamps[0]) / 1e6
    shift = np.diff(origins, axis=0, prepend=origins[:1])
    has_ego = np.full(len(scene), scene.ego is not None)
    return Clock(dt.astype(np.float32), shift.astype(np.float32), has_ego)


def _for_group(model: Model, group: Sequence[Prepared]) -> Model:
    """Without velocities there are no wrong ones, and the step need not look for them."""
    if any(p.selection.measurements.has_velocity.any() for p in group):
        return model
    return dataclasses.replace(
        model, config=dataclasses.replace(model.config, velocity_outliers=0.0)
    )


def run(
    model: Model, group: Sequence[Prepared], sources: Sources, seed: int, record: bool = False
) -> Iterator[tuple[Arrivals, Outcome]]:
    """Steps a group of scenes through time, and yields what each frame took and gave."""
    engine = Engine(_for_group(model, group), len(group), record)
    classes, lengths = len(model.classes), np.array([len(p.scene) for p in group])
    clocks, starts = concatenate([clock_of(p) for p in group]), np.cumsum(lengths) - lengths
    selections = [p.selection for p in group]
    everything = concatenate(
        [Arrivals(s.measurements, n * classes + s.label, s.rows) for n, s in enumerate(selections)]
    )
    frames = np.concatenate([s.frame for s in selections])
    order = np.argsort(frames, kind="stable")
    bounds = np.searchsorted(frames[order], np.arange(lengths.max() + 1))

    population = lanes.nobody(model)
    for frame in range(lengths.max()):
        if frame in lengths:  # Some scene has ended. Its objects go with this frame's outcome.
            ended = lengths[population.lane // classes] <= frame
            existence = np.where(ended, 0, population.objects.existence)
            population = population._replace(
                objects=population.objects._replace(existence=existence)
            )
        arrivals = take(everything, order[bounds[frame] : bounds[frame + 1]])
        clock = take(clocks, starts + np.minimum(frame, lengths - 1))
        outcome = lanes.advance_all(engine, (seed, frame), population, arrivals, clock)
        population = outcome.population
        for name, _ in model.sensors:
            if isinstance(source := sources[name], MapSource):
                _look_again(
                    source, population.objects.sensors[name], group, frame, outcome, classes
                )
        yield arrivals, outcome


def _look_again(
    source: MapSource,
    data: ndarray,
    group: Sequence[Prepared],
    frame: int,
    outcome: Outcome,
    classes: int,
) -> None:
    """Overwrites each object's `data` with that at its estimate, as eq:feat_shape_a asks."""
    centers = np.column_stack(
        [outcome.estimates.state[:, :2], outcome.population.objects.box.height]
    )
    owner = outcome.population.lane // classes
    for number in np.unique(owner):
        scene, origins, _ = group[number]
        data[owner == number] = source.read_at(
            scene, frame, centers[owner == number] + origins[frame]
        )


def compile_ahead(model: Model, group: Sequence[Prepared]) -> None:
    """Compiles the small capacities that the group is sure to need side by side, not in turn."""
    cells = [p.selection.frame * len(model.classes) + p.selection.label for p in group]
    most = max(np.bincount(own, minlength=1).max() for own in cells)
    Engine(_for_group(model, group), len(group)).warm_up(0, min(most, 80))


def track_prepared(
    model: Model, group: Sequence[Prepared], sources: Sources, seed: int, offline: bool = False
) -> list[Boxes]:
    trails = []
    for frame, (_, outcome) in enumerate(run(model, group, sources, seed)):
        trail = trail_of(outcome, frame)
        trails.append(trail if offline else take(trail, trail.estimates.declared))
    everything: Trail = concatenate(trails)
    tracks = []
    for number, (scene, origins, _) in enumerate(group):
        trail = take(everything, np.flatnonzero(everything.lane // len(model.classes) == number))
        if offline:
            trail = smooth(model, trail, scene.timestamps, origins)
        tracks.append(trail_boxes(model.classes, trail, origins))
    return tracks


def worker_count() -> int:
    """Threads that each drive a group, so that one's host work overlaps another's device work."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(jax.local_device_count(), min(cores or 1, 4))


def map_groups(
    work: Callable[[Model, Sequence[Item]], list[Result]], model: Model, scenes: Sequence[Item]
) -> list[Result]:
    """Deals scenes out to groups, and the groups to threads and devices. One result a scene."""
    workers = worker_count()
    count = min(-(-len(scenes) // 2), workers * -(-len(scenes) // (workers * SCENES_PER_GROUP)))
    copies = itertools.cycle([jax.device_put(model, device) for device in jax.local_devices()])
    pool = ThreadPoolExecutor(workers)
    try:
        groups = list(pool.map(work, copies, [scenes[first::count] for first in range(count)]))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return [groups[number % count][number // count] for number in range(len(scenes))]
