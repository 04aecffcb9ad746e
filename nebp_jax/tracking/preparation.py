"""Makes whole scenes ready for tracking."""

import json
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.data.scene import Scene
from nebp_jax.files import InputError
from nebp_jax.method.measurements import Preprocessor, Selection
from nebp_jax.method.model import Model
from nebp_jax.method.scans import EdgeFinder, Schedule, View, schedule
from nebp_jax.method.vectors import VectorTotals, vectors_of
from nebp_jax.sensors.sources import Sources, cell_size, origin_of_maps, with_camera
from nebp_jax.system.types import Clock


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
    return np.full((len(scene), 3), scene.detections.center[0] if scene.detections else 0.0)


def prepare(model: Model, scene: Scene, sources: Sources) -> Prepared:
    """Returns the scans of a scene, with their measurements as the step takes them."""
    preprocessor, has_ego = Preprocessor(model), scene.ego is not None
    scans, scan_of_box = schedule(model := preprocessor.model, scene)
    origins, boxes = scene_origins(scene)[scans.frame], scene.detections.replace(frame=scan_of_box)
    boxes, cut, _ = EdgeFinder(model)(boxes, scene.timestamps[scans.frame] / 1e6, has_ego, View())
    if (joined := preprocessor.joined(boxes)) is not boxes:
        scene = scene.replace(detections=joined.replace(frame=scene.detections.frame))
    numbers, boxes = np.arange(len(boxes)), joined
    rows, streams, table = preprocessor.select(boxes, origins[scan_of_box], has_ego, cut, numbers)
    sources = with_camera(sources)
    sensors = {name: sources[name].read(scene, rows) for name, _ in model.from_sources}
    if model.standard is not None:
        sensors["vector"] = vectors_of(model.standard, boxes, VectorTotals())[0][rows]
    found, _ = preprocessor.packing.unpack([table, *map(sensors.get, sorted(dict(model.sensors)))])
    return Prepared(scene, scans, origins, Selection(rows, scan_of_box[rows], streams, found))


def clock_of(prepared: Prepared) -> Clock:
    """That of each scan of one scene."""
    scene, (frame, *sensor, _), origins, _ = prepared
    dt = np.diff(scene.timestamps[frame], prepend=scene.timestamps[0]) / 1e6
    shift = np.diff(origins, axis=0, prepend=origins[:1])
    has_ego = np.full(len(frame), scene.ego is not None)
    return Clock(dt.astype(np.float32), shift.astype(np.float32), has_ego, *sensor)
