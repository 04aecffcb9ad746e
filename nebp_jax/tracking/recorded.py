"""Runs the tracking step over prepared scenes, and turns the results into boxes.

`Run` drives the step, `follow` collects the objects that it reports, and `report` makes boxes of
them. Between two scans, objects may get new sensor data from cameras or from whole feature maps.
Only the host can look that up, so the functions for it are here too.

A stream is the sequence of scans of one class, or group of joined classes, in one scene.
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
from nebp_jax.tracking.boxes import as_boxes, as_detected, confidence_of, detections_of, extents
from nebp_jax.tracking.preparation import Prepared, clock_of
from nebp_jax.tracking.smoothing import smooth, with_sizes_between


def _mean(belief: Any) -> Float[ndarray, "*objects 4"]:
    """Returns the mean state of a Gaussian, particle or mixture `belief`.

    It uses NumPy, since JAX would compile anew for each number of objects.
    """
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
    """Looks for objects among the cameras' detections, at the places that are predicted for them.

    Args:
        model: The model, for the names of its classes.
        origin: The point in the fixed frame that the objects' positions are relative to, `[3]`.
        dt: The seconds from the objects' states to the images.
        images: The cameras and their 2-D detections, or None if the frame has none.
        detections: The 3-D detections of that frame.
        objects: The objects to look for.

    Returns:
        The objects' new sensor data under the key "camera", with a row for each object.
    """
    state = _mean(objects.belief)
    label = np.array(model.classes, object)[objects.history.label]
    boxes = Boxes.of(**extents(state[:, :2] + dt * state[:, 2:], objects.box, origin), label=label)
    return {"camera": camera_matches(images or Images.of(), boxes, detections)}


def with_new_data(
    engine: Engine, states: States, look: Callable[[Objects], Mapping[str, ndarray]]
) -> States:
    """Replaces the camera matches or map features that the tracked objects of a scene carry.

    A stream is the sequence of scans of one class, or group of joined classes, in one scene.

    Args:
        engine: The engine that has packed the states.
        states: The packed objects of each stream.
        look: Takes the objects of all streams at once. Returns their new sensor data by the name
            of its source, with a row for each object.

    Returns:
        The packed objects of each stream, with the new data.
    """
    state = engine.packings.states.unpack(concatenate(list(states.values())))
    objects = state.objects._replace(sensors={**state.objects.sensors, **look(state.objects)})
    packed = engine.packings.states.pack(state._replace(objects=objects))
    bounds = np.cumsum([0, *(len(tables[0]) for tables in states.values())]).tolist()
    streams = zip(states, map(slice, bounds, bounds[1:]), strict=True)
    return {stream: [table[rows] for table in packed] for stream, rows in streams}


class Run:
    """A run of the tracking step over a group of scenes. Iterating over it does the work.

    Usually one compiled call takes one class of one scene through many scans. The run goes scan by
    scan if the host must see the objects in between: to split a crowded scan into regions that are
    tracked apart, or to look up the objects in cameras and whole feature maps.

    Args:
        model: The model, on the device that is to run it.
        group: The scenes.
        sources: The feature stores that the model needs, by name.
        seed: The seed for particles.
        hook: A function that looks at each step on the device, as training does to label it.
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
        self._refreshes_data = bool(self._maps) or model.uses_cameras
        self._counts = np.unique(np.concatenate(list(map(_measurement_counts, group))))
        is_crowded = not hook and self._counts.max(initial=0) > LARGEST_WHOLE.measurements
        self.engine = Engine(
            model.serving(model.classes[:1]) if not hook and _has_equal_classes(model) else model,
            mode="scans" if self._refreshes_data or is_crowded else "chunks",
            has_many_streams=model.leaders.any(),
            any_velocity=any(scene.selection.measurements.has_velocity.any() for scene in group),
            new_patches=bool(self._maps),
            hook=hook,
        )

    def __iter__(self) -> Iterator[tuple[int, Result]]:
        """Runs the tracker, and yields the number of a scene with each of its results.

        The results of one class in one scene come in the order of time.
        """
        numbers = range(len(self._group))
        if self.engine.mode == "chunks":
            scene_of = {recording: n for n in numbers for recording in self._recordings(n)}
            for recording, result in advance_chunks(self.engine, list(scene_of)):
                yield scene_of[recording], result
        else:
            untiled = self._counts[self._counts <= LARGEST_WHOLE.measurements]
            self.engine.compile({self.engine.capacity_for(0, count) for count in untiled})
            yield from ((n, result) for n in numbers for result in self._scan_by_scan(n))

    def by_scene(self, keep: Callable[[int, Result], object]) -> list[list]:
        """Runs all scenes to their end, and collects a part of each result.

        Args:
            keep: Takes the number of a scene and one of its results. Returns the part to collect.

        Returns:
            For each scene, the collected parts, sorted by class and then by time.
        """
        kept: list[dict[int, list]] = [defaultdict(list) for _ in self._group]
        for number, result in self:
            kept[number][result.stream].append(keep(number, result))
        return [[part for stream in sorted(parts) for part in parts[stream]] for parts in kept]

    def _packed(self, number: int) -> tuple[ndarray, Packed]:
        """Packs the input of scene `number` into the flat arrays that the compiled step takes.

        Returns a header for each scan, with its timing, sensor and seed, and the measurements.
        """
        prepared = self._group[number]
        scans = np.arange(len(prepared.origins))
        integers = np.full(len(scans), self._seed % 2**32), scans, prepared.selection.rows
        seed, scan, rows = (np.column_stack(to_digits(column)) for column in integers)
        header = Header(clock_of(prepared), seed, scan, stream=0 * scans, least=0 * scans)
        tables = self.engine.packings.measurements.pack((prepared.selection.measurements, rows))
        return self.engine.packings.headers.pack(header)[0], tables

    def _recordings(self, number: int) -> Iterator[Recording]:
        """Yields all scans of scene `number` for one class after another, for `advance_chunks`."""
        headers, tables = self._packed(number)
        _, scan, streams, _ = self._group[number].selection
        order = np.argsort(streams, kind="stable")
        present, starts = np.unique(streams[order], return_index=True)
        for stream, rows in zip(present.tolist(), np.split(order, starts)[1:], strict=True):
            truth = self._truth[number][stream] if self._truth else None
            yield Recording(stream, headers, scan[rows], take(tables, rows), truth)

    def _scan_by_scan(self, number: int) -> Iterator[Result]:
        """Tracks scene `number` with one compiled call for each scan, and yields the results."""
        prepared = self._group[number]
        headers, tables = self._packed(number)
        bounds = prepared.selection.scan.searchsorted(np.arange(len(headers) + 1))
        states: States = {}
        for now, rows in enumerate(map(slice, bounds, bounds[1:])):
            if self._refreshes_data and states:
                look = functools.partial(self._sensor_data, prepared, now)
                states = with_new_data(self.engine, states, look)
            truth: Mapping[int, ndarray] = {
                stream: table[slice(*scan.searchsorted([now, now + 1]))]
                for stream, (table, scan) in enumerate(self._truth[number] if self._truth else ())
            }
            inputs = prepared.selection.label[rows].tolist(), take(tables, rows), truth
            states, results = advance_scan(self.engine, states, headers[now, :-2].tolist(), *inputs)
            yield from results

    def _sensor_data(self, prepared: Prepared, coming: int, objects: Objects) -> dict[str, ndarray]:
        """Returns new sensor data for the `objects` of a scene, just before the `coming` scan.

        As in the paper, an object gets the patch of each feature map at its estimated position. The
        cameras look for it at the position that is predicted for the coming scan.
        """
        scene, scans, origins, _ = prepared
        last, frame = scans.frame[coming - 1 : coming + 1]
        origin = origins[coming - 1]
        centers = np.column_stack([_mean(objects.belief)[:, :2], objects.box.height]) + origin
        data = {name: source.read_at(scene, last, centers) for name, source in self._maps.items()}
        if self.model.uses_cameras:
            dt = (scene.timestamps[frame] - scene.timestamps[last]) / 1e6
            seen = scene.images[frame] if scene.images else None, detections_at(scene, frame)
            data |= match_cameras(self.model, origin, dt, *seen, objects)
        return data


def _has_equal_classes(model: Model) -> bool:
    """Tells whether all classes of `model` are tracked the same way, as untrained classes are.

    One class can then stand for all. The step is compiled once, and costs the same, however many
    classes there are.
    """
    if len(model.classes) == 1 or model.weights is not None or model.config.join:
        return False
    by_class = map(np.asarray, jax.tree.leaves((model.parameters, model.sensor_parameters)))
    return all((rows == rows[:1]).all() for rows in by_class)


def _measurement_counts(prepared: Prepared) -> ndarray:
    """Counts the measurements of each class in each scan, leaving out the counts of zero."""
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
    """Tracks a group of scenes, and returns the objects of every scan.

    Where each object reports at its own times, as on a rotating radar, a scan may cover only a few
    of the objects. Such a scan keeps only the objects that it has detected.

    Args:
        model: The model, on the device that is to run it.
        group: The scenes.
        sources: The feature stores that the model needs, by name.
        seed: The seed for particles.
        undeclared: Whether to return all live objects, rather than only those declared as tracks.
        advance: A progress callback. It is told how many more frames are done, as estimated from
            the number of measurements that are done.

    Returns:
        For each scene, a row for each object and scan, sorted by scan, class and identity.
    """
    frames = sum(len(prepared.scene) for prepared in group)
    total = sum(len(prepared.selection.rows) for prepared in group)
    is_partial = [prepared.scans.is_partial_sweep for prepared in group]
    has_partial_sweeps = any(map(np.any, is_partial))
    done = 0

    def kept_rows(number: int, result: Result) -> ndarray:
        """Reports the progress, and returns the tracked objects in `result` of scene `number`.

        Of a scan that covers only part of the sensor's view, it keeps only the detected objects.
        """
        nonlocal done
        before, done = done, done + result.measurements
        if advance and (more := frames * done // total - frames * before // total):
            advance(more)
        if not has_partial_sweeps:
            return result.tracks.copy()  # A view would keep the whole padded table alive.
        scan = result.tracks[:, TRACKS.columns.scan].astype(int)
        is_matched = result.tracks[:, TRACKS.columns.estimates.matched] > 0
        return result.tracks.compress(~is_partial[number][scan] | is_matched, 0)

    tables = Run(model, group, sources, seed).by_scene(kept_rows)
    if advance and not total:
        advance(frames)
    by_scene = []
    while tables:  # Each scene's tables are freed at once, or a long recording is held three times.
        paths = trajectories_of(tables.pop(0))
        rows = np.lexsort((paths.identity, paths.stream, paths.scan))
        by_scene.append(take(paths, rows if undeclared else rows[paths.estimates.declared[rows]]))
    return by_scene


def report(model: Model, prepared: Prepared, paths: Trajectories, offline: bool = False) -> Boxes:
    """Turns the objects of one scene into the tracked boxes at the end of each frame.

    Args:
        model: The model that made the tracks.
        prepared: The scene.
        paths: All live objects, as `follow` returns them with `undeclared`.
        offline: Whether to smooth the tracks, using later frames too.

    Returns:
        The boxes in the fixed frame, including those with low scores.
    """
    scene, scans, origins, _ = prepared
    if offline:
        paths = smooth(model, prepared, paths)
    input_row = scene.detections.detection
    input_row = np.append(np.where(input_row < 0, np.arange(len(input_row)), input_row), -1)
    shown = scans.ends_frame[paths.scan] & (paths.estimates.declared | offline)
    matched = detections_of(paths, scans.frame[paths.scan])[shown]
    paths = take(paths, shown)
    frame = scans.frame[paths.scan]
    boxes = as_boxes(model.classes, paths, origins[paths.scan], frame, input_row[matched])
    boxes = as_detected(boxes, scene.detections, matched)
    if offline:
        return with_sizes_between(boxes).replace(confident=confidence_of(model, boxes))
    return boxes


def track_prepared(
    model: Model, group: Sequence[Prepared], sources: Sources, seed: int
) -> list[Boxes]:
    """Tracks prepared scenes with the model as it is, and ignores the classes that it lacks.

    Args:
        model: The model, on the device that is to run it.
        group: The scenes.
        sources: The feature stores that the model needs, by name.
        seed: The seed for particles.

    Returns:
        The boxes of each scene, as `track` gives them if it estimates nothing.
    """
    by_scene = follow(model, group, sources, seed, undeclared=True)
    return [report(model, scene, paths) for scene, paths in zip(group, by_scene, strict=True)]
