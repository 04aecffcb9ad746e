"""Makes whole scenes ready for tracking, and turns what was found into their boxes."""

import dataclasses
import json
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.bp.trees import take
from nebp_jax.data.scene import Boxes, Scene
from nebp_jax.files import InputError
from nebp_jax.method.measurements import Selection, select
from nebp_jax.method.model import Model
from nebp_jax.method.outline import Outline, at_the_edge
from nebp_jax.method.picture import Picture, in_picture
from nebp_jax.method.scans import Schedule, schedule
from nebp_jax.method.vectors import Seen, vectors_of
from nebp_jax.runtime.packings import Clock
from nebp_jax.sensors.source import Sources, cell_size, origin_of_maps, with_camera
from nebp_jax.tracking.confidence import marks_of
from nebp_jax.tracking.smoothing import smooth, with_sizes_between
from nebp_jax.tracking.trajectories import (
    Trajectories,
    as_boxes,
    as_detected,
    detections_of,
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
    learned = json.loads(model.trained_on).get("feature_store", {}).get("detector")
    given = origin_of_maps(sources).get("detector")
    if learned and given and learned != given:
        raise InputError("feature_store: its maps are from another detector than the model's were")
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
    """Returns the scans of a scene, with their measurements as the step takes them."""
    # With an array on a device, JAX would take over NumPy's work, and compile it for each scene.
    model = jax.device_get(dataclasses.replace(model, weights=model.weights and {}))
    scans, scan_of_box = schedule(model, scene)
    origins, boxes = scene_origins(scene)[scans.frame], scene.detections.replace(frame=scan_of_box)
    boxes, cut, _ = in_picture(model, boxes, Picture())
    if scene.ego is None and not model.in_images:
        time = scene.timestamps[scans.frame[scan_of_box]] / 1e6
        cut, _ = at_the_edge(model, boxes, time, Outline())
    selection = select(model, boxes, origins, scene.ego is not None, cut)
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
