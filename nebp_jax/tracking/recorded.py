"""Runs the step over prepared scenes, and turns what it has found into their boxes.

Gives objects new sensor data between scans, from cameras and whole maps on the host.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.bp.particles import Particles
from nebp_jax.bp.trees import Packed, Rows, concatenate, take, to_digits
from nebp_jax.data.scene import Boxes, Images
from nebp_jax.extensions.regimes import Mixture
from nebp_jax.method.model import Model
from nebp_jax.runtime.capacities import LARGEST_WHOLE
from nebp_jax.runtime.driver import Recording, Result, States, advance_chunks, advance_scan
from nebp_jax.runtime.engine import Engine
from nebp_jax.runtime.step import TRACKS, Header, StepHook, Trajectories, trajectories_of
from nebp_jax.sensors.sources import MapSource, Sources, camera_matches, detections_at
from nebp_jax.system.types import Objects
from nebp_jax.tracking.boxes import as_boxes, as_detected, detections_of, extents, marks_of
from nebp_jax.tracking.preparation import Prepared, clock_of
from nebp_jax.tracking.smoothing import smooth, with_sizes_between


def _mean(belief: Any) -> Float[ndarray, "*objects 4"]:
    """In NumPy, since JAX would compile anew for each number of objects."""
    if isinstance(belief, Mixture):
        return (belief.weights[..., None] * _mean(belief.parts)).sum(-2)
    return belief.states.mean(-1) if isinstance(belief, Particles) else belief.mean


def match_cameras(
    model: Model,
    origin: Float[Any, "3"],
    dt: float,
    images: Images | None,
    detections: Boxes,
    objects: Objects,
) -> dict[str, ndarray]:
    """Returns the sightings of `objects`, which stand relative to `origin`, `dt` seconds later."""
    state = _mean(objects.belief)
    label = np.array(model.classes, object)[objects.history.label]
    boxes = Boxes.of(**extents(state[:, :2] + dt * state[:, 2:], objects.box, origin), label=label)
    return {"camera": camera_matches(images or Images.of(), boxes, detections)}


def refreshed_sensor_data(
    model: Model, maps: Mapping[str, MapSource], prepared: Prepared, coming: int, objects: Objects
) -> dict[str, ndarray]:
    """Returns new sensor data for the `objects` of a recorded scene, before the `coming` scan.

    As in the paper, an object gets the patch of each of `maps` at its own estimate. The cameras
    look for it where the coming scan will expect it.
    """
    scene, scans, origins, _ = prepared
    origin, last, frame = origins[coming - 1], scans.frame[coming - 1], scans.frame[coming]
    centers = np.column_stack([_mean(objects.belief)[:, :2], objects.box.height]) + origin
    data = {name: source.read_at(scene, last, centers) for name, source in maps.items()}
    if not model.uses_cameras:
        return data
    dt = (scene.timestamps[frame] - scene.timestamps[last]) / 1e6
    images = scene.images[frame] if scene.images else None
    return data | match_cameras(model, origin, dt, images, detections_at(scene, frame), objects)


def with_new_data(
    engine: Engine, states: States, look: Callable[[Objects], Mapping[str, ndarray]]
) -> States:
    """Returns `states` with the sensor data that `look` gives for all their objects at once."""
    state = engine.packings.states.unpack(concatenate(list(states.values())))
    objects = state.objects._replace(sensors={**state.objects.sensors, **look(state.objects)})
    packed = engine.packings.states.pack(state._replace(objects=objects))
    bounds = np.cumsum([0, *(len(tables[0]) for tables in states.values())]).tolist()
    streams = zip(states, map(slice, bounds, bounds[1:]), strict=True)
    return {stream: [table[rows] for table in packed] for stream, rows in streams}


class Run:
    """Takes a group of scenes through time.

    A stream mostly runs a chunk of scans to a call. It goes scan by scan if the host must see its
    objects in between: to cut a crowd into tiles, or to look for them in cameras and whole maps.

    Args:
        model: The model, on the device that is to run it.
        group: The scenes.
        sources: The feature stores that the model needs.
        seed: The seed for particles.
        hook: What looks at each step on the device.
        truth: For a hook, the true objects of each scene and class.
    """

    def __init__(
        self,
        model: Model,
        group: Sequence[Prepared],
        sources: Sources,
        seed: int,
        hook: StepHook | None = None,
        truth: Sequence[Sequence[Rows]] = (),
    ) -> None:
        self.model, self._group, self._seed, self._truth = model, group, seed, truth
        needed: dict[str, object] = {name: sources.get(name) for name, _ in model.sensors}
        self._maps = {name: maps for name, maps in needed.items() if isinstance(maps, MapSource)}
        self._looks = bool(self._maps) or model.uses_cameras
        self._loads = np.unique(np.concatenate(list(map(_loads_of, group))))
        is_crowded = not hook and self._loads.max(initial=0) > LARGEST_WHOLE.measurements
        self.engine = Engine(
            model.serving(model.classes[:1]) if not hook and _are_alike(model) else model,
            mode="scans" if self._looks or is_crowded else "chunks",
            has_many_streams=model.leaders.any(),
            any_velocity=any(scene.selection.measurements.has_velocity.any() for scene in group),
            new_patches=bool(self._maps),
            hook=hook,
        )

    def __iter__(self) -> Iterator[tuple[int, Result]]:
        """Yields results as they come, each with its scene's number. A stream's come in order."""
        if self.engine.mode == "chunks":
            scene_of = {
                stream: n for n in range(len(self._group)) for stream in self._recordings(n)
            }
            for recording, result in advance_chunks(self.engine, list(scene_of)):
                yield scene_of[recording], result
            return
        whole = self._loads[self._loads <= LARGEST_WHOLE.measurements]
        self.engine.compile({self.engine.capacity_for(0, load) for load in whole})
        for number in range(len(self._group)):
            yield from ((number, result) for result in self._scan_by_scan(number))

    def by_scene(self, keep: Callable[[int, Result], object]) -> list[list]:
        """Runs to the end. Returns what to `keep` of each scene's results, stream after stream.

        `keep` is given the number of a scene, and one of its results.
        """
        kept: list[dict[int, list]] = [defaultdict(list) for _ in self._group]
        for number, result in self:
            kept[number][result.stream].append(keep(number, result))
        return [
            [part for stream in sorted(streams) for part in streams[stream]] for streams in kept
        ]

    def _packed(self, number: int) -> tuple[ndarray, Packed]:
        """Returns a scene's headers and its measurements, packed."""
        prepared, packings = self._group[number], self.engine.packings
        scans, (rows, _, _, found) = np.arange(len(prepared.origins)), prepared.selection
        seeds = np.full(len(scans), self._seed % 2**32)
        seed, scan, numbers = (np.column_stack(to_digits(each)) for each in (seeds, scans, rows))
        header = Header(clock_of(prepared), seed, scan, stream=0 * scans, least=0 * scans)
        return packings.headers.pack(header)[0], packings.measurements.pack((found, numbers))

    def _recordings(self, number: int) -> Iterator[Recording]:
        (headers, tables), (_, scan, streams, _) = (
            self._packed(number),
            self._group[number].selection,
        )
        order = np.argsort(streams, kind="stable")
        present, starts = np.unique(streams[order], return_index=True)
        for stream, rows in zip(present.tolist(), np.split(order, starts)[1:], strict=True):
            truth = self._truth[number][stream] if self._truth else None
            yield Recording(stream, headers, scan[rows], take(tables, rows), truth)

    def _scan_by_scan(self, number: int) -> Iterator[Result]:
        prepared, (headers, tables) = self._group[number], self._packed(number)
        bounds = prepared.selection.scan.searchsorted(np.arange(len(headers) + 1))
        states: States = {}
        for now, rows in enumerate(map(slice, bounds, bounds[1:])):
            if self._looks and states:
                look = functools.partial(
                    refreshed_sensor_data, self.model, self._maps, prepared, now
                )
                states = with_new_data(self.engine, states, look)
            truth: Mapping[int, ndarray] = {
                stream: table[slice(*scan.searchsorted([now, now + 1]))]
                for stream, (table, scan) in enumerate(self._truth[number] if self._truth else ())
            }
            streams, found = prepared.selection.label[rows].tolist(), take(tables, rows)
            header = headers[now, :-2].tolist()
            states, results = advance_scan(self.engine, states, header, streams, found, truth)
            yield from results


def _are_alike(model: Model) -> bool:
    """Tells whether one class can stand for all, as it can for classes that were never trained.

    The step then costs the same, and is compiled once, however many classes there are.
    """
    if len(model.classes) == 1 or model.weights is not None or model.config.join:
        return False
    by_class = map(np.asarray, jax.tree.leaves((model.parameters, model.sensor_parameters)))
    return all((rows == rows[:1]).all() for rows in by_class)


def _loads_of(prepared: Prepared) -> ndarray:
    """Counts the measurements of each stream and scan that has any."""
    _, scan, stream, _ = prepared.selection
    return np.unique(stream * len(prepared.origins) + scan, return_counts=True)[1]


def follow(
    model: Model,
    group: Sequence[Prepared],
    sources: Sources,
    seed: int,
    undeclared: bool = False,
    advance: Callable[[int], None] | None = None,
) -> list[Trajectories]:
    """Returns the declared objects of each scene, or with `undeclared` all that live.

    A scan that is only a glimpse keeps just the objects that it has detected.
    `advance` is told how many more frames are done, as judged by the measurements that are.
    """
    run, done = Run(model, group, sources, seed), 0
    frames = sum(len(prepared.scene) for prepared in group)
    total = sum(len(prepared.selection.rows) for prepared in group)
    glimpses, columns = [prepared.scans.is_partial_sweep for prepared in group], TRACKS.columns

    def count(number: int, result: Result) -> ndarray:
        nonlocal done
        before, done = done, done + result.measurements
        if advance and (more := frames * done // total - frames * before // total):
            advance(more)
        scan, matched = (result.tracks[:, n] for n in (columns.scan, columns.estimates.matched))
        return result.tracks.compress(~glimpses[number][scan.astype(int)] | (matched > 0), 0)

    found, by_scene = [], run.by_scene(count)
    if advance and not total:
        advance(frames)
    while by_scene:  # Each scene's tables are let go at once, lest a long recording be held thrice.
        paths = trajectories_of(by_scene.pop(0))
        order = np.lexsort((paths.identity, paths.stream, paths.scan))
        found.append(take(paths, order if undeclared else order[paths.estimates.declared[order]]))
    return found


def report(model: Model, prepared: Prepared, paths: Trajectories, offline: bool = False) -> Boxes:
    """Returns the boxes at the end of each frame, from the `paths` of all live objects."""
    scene, scans, origins, _ = prepared
    if offline:
        paths = smooth(model, paths, scene.timestamps[scans.frame], origins, scans.ends_frame)
    given, frame = scene.detections.detection, scans.frame[paths.scan]
    rows = np.append(np.where(given < 0, np.arange(len(given)), given), -1)
    shown = scans.ends_frame[paths.scan] & (paths.estimates.declared | offline)
    matched, origin = detections_of(paths, frame)[shown], origins[paths.scan[shown]]
    boxes = as_boxes(model.classes, take(paths, shown), origin, frame[shown], rows[matched])
    boxes = as_detected(boxes, scene.detections, matched)
    return with_sizes_between(boxes).replace(confident=marks_of(model, boxes)) if offline else boxes


def track_prepared(
    model: Model, group: Sequence[Prepared], sources: Sources, seed: int
) -> list[Boxes]:
    """Returns what `track` gives for the classes of `model`."""
    found = follow(model, group, sources, seed, undeclared=True)
    return [report(model, scene, paths) for scene, paths in zip(group, found, strict=True)]
