"""Turns a recorded scene into scans and measurements, in the form that the tracking step takes."""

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
    """A scene that is ready for tracking, with its scans and its measurements.

    Args:
        scene: The scene. If the model joins several points of one object, they are joined here.
        scans: The frame, the sensor and the timing of each scan.
        origins: The point in the fixed frame that each scan's positions are relative to,
            `[scans, 3]`.
        selection: The detections that have become measurements, sorted by scan and class.
    """

    scene: Scene
    scans: Schedule
    origins: Float[ndarray, "scans 3"]
    selection: Selection


def check_sources(model: Model, scenes: Sequence[Scene], sources: Sources) -> None:
    """Checks that the feature stores hold all the sensor data that a model needs.

    Args:
        model: The model that is to track the scenes.
        scenes: The scenes that the stores must cover.
        sources: The feature stores by name.

    Raises:
        InputError: A store is missing or does not cover a scene. Or its shape, its detector or its
            cell size differs from the one that the model was trained with.
    """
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
    model_detector = json.loads(model.trained_on).get("feature_store", {}).get("detector")
    store_detector = origin_of_maps(sources).get("detector")
    if model_detector and store_detector and model_detector != store_detector:
        raise InputError("feature_store: its maps are from another detector than the model's were")
    store_cells = cell_size(sources)
    if model.cell_size and store_cells and not np.allclose(model.cell_size, store_cells, 0.01):
        raise InputError(
            f"the model needs 'bev' maps with cells of {model.cell_size} m, not {store_cells}; "
            "is the store's extent right?"
        )


def _origins(scene: Scene) -> Float[ndarray, "frames 3"]:
    """Returns each frame's origin: the ego vehicle, or without one the scene's first detection."""
    if scene.ego is not None:
        return scene.ego
    return np.full((len(scene), 3), scene.detections.center[0] if scene.detections else 0.0)


def prepare(model: Model, scene: Scene, sources: Sources) -> Prepared:
    """Splits a scene into scans, and turns its detections into measurements.

    This marks the detections at the edge of the view, joins the points of each object, drops
    overlapping boxes, maps the scores, and reads each measurement's sensor data.

    Args:
        model: The model that is to track the scene.
        scene: The recording.
        sources: The feature stores that the model needs, by name.

    Returns:
        The scene with its scans and measurements.
    """
    preprocessor = Preprocessor(model)
    model = preprocessor.model  # This copy has its arrays on the host.
    has_ego = scene.ego is not None
    scans, scan_of_box = schedule(model, scene)
    origins = _origins(scene)[scans.frame]
    by_scan = scene.detections.replace(frame=scan_of_box)
    seconds = scene.timestamps[scans.frame] / 1e6
    by_scan, cut, _ = EdgeFinder(model)(by_scan, seconds, has_ego, View())
    boxes = preprocessor.joined(by_scan)
    if boxes is not by_scan:
        scene = scene.replace(detections=boxes.replace(frame=scene.detections.frame))
    numbers = np.arange(len(boxes))
    rows, streams, table = preprocessor.select(boxes, origins[scan_of_box], has_ego, cut, numbers)
    data = {name: with_camera(sources)[name].read(scene, rows) for name, _ in model.from_sources}
    if model.standard is not None:
        data["vector"] = vectors_of(model.standard, boxes, VectorTotals())[0][rows]
    measured, _ = preprocessor.packing.unpack([table, *map(data.get, sorted(dict(model.sensors)))])
    return Prepared(scene, scans, origins, Selection(rows, scan_of_box[rows], streams, measured))


def clock_of(prepared: Prepared) -> Clock:
    """Returns the time step, the ego motion and the sensor of each scan of a `prepared` scene."""
    scene, scans, origins, _ = prepared
    dt = np.diff(scene.timestamps[scans.frame], prepend=scene.timestamps[0]) / 1e6
    shift = np.diff(origins, axis=0, prepend=origins[:1]).astype(np.float32)
    has_ego = np.full(len(dt), scene.ego is not None)
    return Clock(dt.astype(np.float32), shift, has_ego, scans.sensor, scans.profile, scans.since)
