"""Live tracking, one frame at a time."""

import dataclasses
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax.data.coordinates import inverse, is_sensor_frame, matrix, moved
from nebp_jax.data.images import Images
from nebp_jax.data.scene import Boxes, checked
from nebp_jax.files import InputError, PathLike, read_archive, write_archive
from nebp_jax.method import model_file
from nebp_jax.method.measurements import check_kind
from nebp_jax.method.model import Model
from nebp_jax.method.outline import Outline, at_the_edge
from nebp_jax.method.picture import Picture, in_picture
from nebp_jax.method.plain import PlainConfig
from nebp_jax.method.region import report_outside
from nebp_jax.method.scans import SensorLog, first_interval, sensor_keys
from nebp_jax.method.vectors import Seen, vectors_of
from nebp_jax.runtime.lanes import Record, joined
from nebp_jax.runtime.packings import Clock
from nebp_jax.sensors.camera import sightings
from nebp_jax.system.types import Objects
from nebp_jax.tracking import tracker_file
from nebp_jax.tracking.live import Arrival, Live
from nebp_jax.tracking.looking import look_for, renewed
from nebp_jax.tracking.monitor import Monitor, Update
from nebp_jax.tracking.progress import Progress, Stamp
from nebp_jax.tracking.reporter import Reporter, Tracks, in_sensor_frame
from nebp_jax.tracking.scenes import (
    DEFAULT_FALLBACK,
    report_degrees,
    report_features,
    report_unseen,
    unseen_classes,
)
from nebp_jax.tracking.trajectories import detections_of, trajectories_of

_NOWHERE = 0.0, 0.0, 0.0
_NO_SCAN = "", 0, 0.0
"""The name, number and `Scan.since` of a step in which time only passes."""


class Tracker:
    """Tracks frame by frame, as `track` does with `adapt=False`.

    Without `model`, it uses the shipped one that suits its first detection.
    Classes that the model has not seen get plain BP with `fallback`; with None they are skipped.
    It reports confident tracks, which `renumber` counts 1, 2, 3. `report="all"` adds weak ones.
    With `coordinates="sensor"`, detections and tracks are in the frame of the moving sensor.
    """

    def __init__(
        self,
        model: Model | None = None,
        *,
        seed: int = 0,
        fallback: PlainConfig | None = DEFAULT_FALLBACK,
        report: str = "confident",
        renumber: bool = False,
        coordinates: str = "fixed",
    ) -> None:
        if not (fallback is None or isinstance(fallback, PlainConfig)):
            raise InputError("fallback: a Tracker estimates nothing; give a PlainConfig, or None")
        self._reporter = Reporter(report, renumber)
        self._in_sensor_frame = is_sensor_frame(coordinates)
        self._has_warned = self._has_skipped = self._has_dropped = False
        self._may_choose, self._fallback, self._progress = model is None, fallback, Progress(seed)
        self._take(model or model_file.load_model())

    def reset(self) -> None:
        """Forgets all objects and the time, as if it were new. What is compiled stays so."""
        self._reporter = Reporter(self._reporter.report, self._reporter.renumber)
        self._progress = Progress(self._progress.seed)
        self._take(self._model)

    def _take(self, model: Model) -> None:
        self._model, self._live = model, self._lives(model)
        self._monitor = Monitor()

    def _lives(self, model: Model) -> list[Live]:
        if self._fallback and not model.pools_classes:
            return [Live.of(model), Live.of_unseen(model, self._fallback)]
        return [Live.of(model)]

    @property
    def _is_undecided(self) -> bool:
        return self._may_choose and not self._progress.detections

    def warm_up(self, detections: int = 80) -> None:
        """Compiles all that is needed for so many detections of one class in a frame.

        A tracker that has yet to choose its model gets ready for both.
        """
        other = self._is_undecided and model_file.load_model(video=not self._model.in_images)
        for live in self._live + (self._lives(other) if other else []):
            live.warm_up(detections)

    def update(
        self,
        detections: Boxes | Float[Any, "N 2"] | Float[Any, "N 3"] | Float[Any, "N 4"],
        timestamp: Stamp,
        *,
        ego: Float[Any, "2"] | Float[Any, "3"] | None = None,
        sensor_data: Mapping[str, ndarray] | None = None,
        images: Images | None = None,
        ego_yaw: float | None = None,
        **columns: Any,
    ) -> Tracks:
        """Takes one frame, at `timestamp` seconds or a date, and returns the current tracks.

        `detections` are `Boxes`; or centres, or the corners of boxes in an image, with more
        `columns` of `Boxes` such as score, label, size, yaw, velocity, covariance, features
        and sensor.
        Each sensor may come once at each time; name it even if it found nothing.
        `ego` is where the sensor's vehicle is: give it always or never.
        The sensor's coordinates need that, and its heading `ego_yaw` in radians.
        `sensor_data` has a row for each detection, for each sensor that the model needs.
        `images` are what the cameras saw at this time, for a model with camera features.
        """
        boxes = detections if isinstance(detections, Boxes) else Boxes.of(detections, **columns)
        if isinstance(detections, Boxes) and columns:
            further = Boxes.of(boxes.center, **columns)
            boxes = boxes.replace(**{name: getattr(further, name) for name in columns})
        given = boxes.replace(frame=np.zeros(len(boxes), np.int64), detection=np.arange(len(boxes)))
        boxes = checked(given, "detections", quiet=self._has_skipped)
        self._has_skipped |= len(boxes) < len(given)
        if self._is_undecided and boxes and boxes.in_image.any() != self._model.in_images:
            self._take(model_file.load_model(video=not self._model.in_images))
        check_kind(self._model, boxes, "detections")
        data = self._checked_sensors(sensor_data or {}, given, images)
        pose = self._checked_pose(ego, ego_yaw)
        self._has_warned = self._has_warned or report_degrees(boxes.yaw)
        self._has_warned = self._has_warned or report_features(self._model, boxes)
        if pose is not None:
            boxes, back = moved(boxes, pose), matrix(inverse(pose))
            images = images and dataclasses.replace(images, projection=images.projection @ back)
        keys = sensor_keys(self._model, boxes.sensor)
        scanning = sorted(set(keys)) or self._whose_empty_scan(columns.get("sensor"))
        before, now = self._progress, self._progress.after(boxes, timestamp, ego, scanning)
        now.yaw = float(ego_yaw or 0)
        log = SensorLog(
            now.last_scans,
            first_interval(self._model if boxes.covariance is None else self._model.widened(True)),
        )
        scans = [(key, *log.scan(key, now.timestamp)) for key in scanning] or [_NO_SCAN]
        if not (before.frames or len(boxes) or self._may_choose):
            self.warm_up(1)  # Else the first detection would have to wait for the compiler.
        live, by_scan = self._with_room_for(boxes.label), []
        if now.has_ego and not self._has_dropped:
            frame = [(boxes, now.origins)]
            self._has_dropped = any(report_outside(each.model, frame) for each in live)
        if boxes.covariance is not None:
            live = [own.widened() for own in live]
        for scan in scans:
            live = self._looked_for(live, before, now, images, boxes)
            rows = np.array([row for row, key in enumerate(keys) if key == scan[0]], np.int64)
            found = boxes if len(rows) == len(boxes) else boxes[rows]
            own = {name: values[found.detection] for name, values in data.items()}
            if self._model.standard is not None:
                own["vector"], now.vectors = vectors_of(self._model.standard, found, now.vectors)
            found, cut, now.picture = in_picture(self._model, found, now.picture)
            if not (now.has_ego or self._model.in_images):
                time = np.full(len(found), now.timestamp / 1e6)
                cut, now.outline = at_the_edge(self._model, found, time, now.outline)
            numbers = self._progress.detections + rows
            live, records = _advance(live, before, now, scan, found, cut, numbers, own)
            by_scan.append(records)
            now.scans += 1
            before = now
        ends = [
            (own, _at_the_end(own, records, self._progress.detections))
            for own, *records in zip(live, *by_scan, strict=True)
            if own.lanes or own is live[0]
        ]
        self._progress, self._live = now, live
        self._reporter.count(ends)
        update = Update(
            now.timestamp, now.origin if now.has_ego else None, scanning, boxes, by_scan
        )
        self._monitor.note(live, update)
        return self._tracks(ends, boxes)

    def tracks_at(self, timestamp: Stamp) -> Tracks:
        """The tracks as predicted for a time at or after the last update. It changes nothing.

        The sensor's coordinates are those of that update.
        """
        before, nothing = self._progress, Boxes.of([])
        now = dataclasses.replace(before, timestamp=before.checked_time(timestamp, ()))
        data = {name: np.zeros((0, *shape), np.float16) for name, shape in self._model.sensors}
        live = self._looked_for(self._live, before, now, None, nothing)
        none = nothing, np.zeros((0, 2)), nothing.frame
        _, records = _advance(live, before, now, _NO_SCAN, *none, data)
        return self._tracks(list(zip(live, records, strict=True)), nothing)

    def _with_room_for(self, labels: ndarray) -> list[Live]:
        known = [name for live in self._live for name in live.model.classes]
        if not (self._fallback and (new := unseen_classes(self._model, known, labels))):
            return self._live
        report_unseen(self._model, new)
        if self._model.pools_classes:
            return [self._live[0].also_serving(new)]
        seen, unseen = self._live
        return [seen, unseen.with_classes([*unseen.model.classes, *new])]

    def _looked_for(
        self,
        live: list[Live],
        before: Progress,
        now: Progress,
        images: Images | None,
        detections: Boxes,
    ) -> list[Live]:
        """With the objects' sightings for the coming scan."""
        own, *others = live  # The model's own classes, and those of the fallback.
        if not (self._model.uses_cameras and own.lanes):
            return live
        classes, origin = self._model.classes, before.origins[0]
        dt, taken = (now.timestamp - before.timestamp) / 1e6, images or Images.of()

        def look(objects: Objects) -> dict[str, ndarray]:
            return {"camera": look_for(classes, objects, origin, dt, taken, detections)}

        held = renewed(own.engine, list(own.lanes.values()), look)
        return [dataclasses.replace(own, lanes=dict(zip(own.lanes, held, strict=True))), *others]

    def _tracks(self, found: Sequence[tuple[Live, Record]], detections: Boxes) -> Tracks:
        now = self._progress
        tracks = self._reporter.tracks(found, now.origins, now.frames - 1, detections)
        if not self._in_sensor_frame:
            return tracks
        return in_sensor_frame(tracks, np.append(now.origins[0, :2], now.yaw))

    def _checked_pose(self, ego: Any, ego_yaw: Any) -> Float[ndarray, "3"] | None:
        """The sensor's, if detections come in its frame."""
        if not self._in_sensor_frame:
            if ego_yaw is not None:
                raise InputError('ego_yaw: it is for a Tracker with coordinates="sensor"')
            return None
        if (
            np.shape(ego) != (2,)
            or ego_yaw is None
            or np.ndim(ego_yaw)
            or not np.isfinite([*ego, ego_yaw]).all()
        ):
            raise InputError("ego: the sensor's coordinates need its x and y, and an ego_yaw")
        return np.array([*ego, ego_yaw], float)

    def _whose_empty_scan(self, name: Any) -> list[str]:
        """Unless it is named, it is the lone sensor's; among several, nobody's."""
        if name is not None and not np.ndim(name):
            return sensor_keys(self._model, [name])
        known = list(self._progress.last_scans) or [""]
        return known if len(known) == 1 else []

    def _checked_sensors(
        self, given: Mapping[str, ndarray], boxes: Boxes, images: Images | None
    ) -> dict[str, ndarray]:
        count = len(boxes)
        if images is not None and not isinstance(images, Images):
            raise InputError("images: expected nebp_jax.Images")
        if self._model.uses_cameras:
            given = {**given, "camera": sightings(images or Images.of(), boxes, boxes)}
        elif images is not None:
            raise InputError(
                "images: the model has no camera features; use load_model(cameras=True)"
            )
        for name, shape in self._model.from_sources:
            if np.shape(given.get(name, ())) != (count, *shape):
                raise InputError(
                    f"sensor_data: the model needs '{name}' of shape {(count, *shape)}"
                )
        return {name: np.asarray(given[name], np.float16) for name, _ in self._model.from_sources}

    def save(self, path: PathLike) -> None:
        """Writes the model and all that the tracker knows as one file."""
        model, arrays = model_file.pack(self._model)
        arrays |= tracker_file.pack([table for own in self._live for table in own.tables()])
        header = {
            "model": model,
            "fallback": self._fallback and vars(self._fallback),
            "unseen": [name for own in self._live for name in own.model.classes][
                len(self._model.classes) :
            ],
            "progress": vars(self._progress)
            | {"vectors": [np.asarray(v).tolist() for v in self._progress.vectors]},
            "reporter": vars(self._reporter),
            "may_choose": self._may_choose,
            "coordinates": "sensor" if self._in_sensor_frame else "fixed",
        }
        write_archive(path, "tracker", tracker_file.VERSION, header, arrays)

    @classmethod
    def restore(cls, path: PathLike, *, encoder: Any = None, gnn: Any = None) -> "Tracker":
        """One that goes on just as the saved one would have.

        `encoder` and `gnn` are as for `load_model`.
        """
        modules = model_file.Modules(encoder, gnn)
        header, arrays = read_archive(path, "tracker", tracker_file.VERSION)
        try:
            fallback = header["fallback"] and PlainConfig(**header["fallback"])
            tracker = cls(
                model_file.unpack(path, header["version"], header["model"], arrays, None, modules),
                fallback=fallback,
                coordinates=header.get("coordinates", "fixed"),
            )
            seen, *unseen = tracker._live
            seen = seen.also_serving(header["unseen"]) if seen.model.pools_classes else seen
            unseen = [own.with_classes(header["unseen"]) for own in unseen]
            like = [table for own in (seen, *unseen) for table in own.tables()]
            table, *others = tracker_file.unpack(header, like, arrays)
            tracker._live = [seen.with_tables([table]), *(n.with_tables(others) for n in unseen)]
            tracker._progress = progress = Progress(**header["progress"])
            progress.vectors = Seen(np.array(progress.vectors[0]), *progress.vectors[1:])
            progress.picture = Picture(*progress.picture)
            progress.outline = Outline(*progress.outline)
            tracker._monitor, tracker._may_choose = Monitor(None), header.get("may_choose", False)
            tracker._reporter = Reporter.from_json(header.get("reporter", vars(Reporter("all"))))
            if header["version"] == 1 and progress.frames:
                progress.scans, progress.last_scans = progress.frames, {"": progress.timestamp}
        except (KeyError, TypeError) as error:
            raise InputError(f"{path}: the tracker in it is incomplete ({error})") from None
        return tracker


def _advance(
    live: Sequence[Live],
    before: Progress,
    now: Progress,
    scan: tuple[str, int, float],
    boxes: Boxes,
    cut: Float[ndarray, "boxes 2"],
    numbers: Int[ndarray, " boxes"],
    data: Mapping[str, ndarray],
) -> tuple[list[Live], list[Record]]:
    """One scan, for the model's classes and for the unseen ones."""
    (key, sensor, since), origin = scan, now.origins
    dt = (now.timestamp - before.timestamp) / 1e6 * (before.frames > 0)
    shift = map(operator.sub, now.origin or _NOWHERE, before.origin or now.origin or _NOWHERE)
    clock = Clock(dt, tuple(shift), now.has_ego, sensor, -1, since)
    arrival = Arrival((now.seed, now.scans), key, clock, origin, boxes, cut, numbers, data)
    results = [own.advance(arrival) for own in live]
    return [own for own, _ in results], [record for _, record in results]


def _at_the_end(live: Live, by_scan: Sequence[Record], first: int) -> Record:
    """The last scan's, with each object's detection in any of them, counted from the `first`."""
    packings, last = live.engine.packings, by_scan[-1]
    if by_scan[1:]:
        paths = trajectories_of(packings, joined(by_scan))
        detection = detections_of(paths, 0 * paths.scan)[len(paths.scan) - len(last.scan) :]
        is_matched = detection >= 0
    else:
        detection = last.detection
        is_matched = last.snapshots[:, packings.snapshots.columns.estimates.matched]
    return last._replace(detection=np.where(is_matched, detection - first, -1))
