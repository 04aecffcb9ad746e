"""Gives objects new sensor data between scans, from cameras and whole maps on the host."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.bp.particles import Particles
from nebp_jax.data.images import Images
from nebp_jax.data.scene import Boxes
from nebp_jax.extensions.mixture import Mixture
from nebp_jax.runtime.engine import Engine
from nebp_jax.runtime.lanes import Held
from nebp_jax.runtime.recordings import Lane
from nebp_jax.runtime.tables import concatenate
from nebp_jax.sensors.camera import detections_at, sightings
from nebp_jax.sensors.source import MapSource
from nebp_jax.system.types import Objects
from nebp_jax.tracking.batch import Prepared
from nebp_jax.tracking.trajectories import extents


def _mean(belief: Any) -> Float[ndarray, "*objects 4"]:
    """In NumPy, since JAX would compile anew for each number of objects."""
    if isinstance(belief, Mixture):
        return (belief.weights[..., None] * _mean(belief.parts)).sum(-2)
    return belief.states.mean(-1) if isinstance(belief, Particles) else belief.mean


def look_for(
    classes: Sequence[str],
    objects: Objects,
    origin: Float[ndarray, "3"],
    dt: float,
    images: Images,
    detections: Boxes,
) -> Float[ndarray, "objects sighting"]:
    """The sightings of `objects`, which stand relative to `origin`, `dt` seconds later."""
    state = _mean(objects.belief)
    label = np.array(classes, object)[objects.history.label]
    boxes = Boxes.of(**extents(state[:, :2] + dt * state[:, 2:], objects.box, origin), label=label)
    return sightings(images, boxes, detections)


def renewed(
    engine: Engine, lanes: Sequence[Held], look: Callable[[Objects], Mapping[str, ndarray]]
) -> list[Held]:
    """`lanes` with the sensor data that `look` gives for all of their objects at once."""
    packing = engine.packings.objects
    carried = packing.unpack(concatenate([held.on_host() for held in lanes]))
    objects = carried.objects._replace(sensors={**carried.objects.sensors, **look(carried.objects)})
    tables = packing.pack(carried._replace(objects=objects))
    ends = np.cumsum([0, *(len(held.identity) for held in lanes)])
    return [
        Held([table[start:stop] for table in tables], held.identity)
        for held, start, stop in zip(lanes, ends[:-1], ends[1:], strict=True)
    ]


def look_again(
    engine: Engine, maps: Mapping[str, MapSource], prepared: Prepared, lanes: Sequence[Lane]
) -> None:
    """Renews the sensor data of the objects in `lanes`, which have just had the same scan.

    As in the paper, an object gets the patch of each of `maps` at its own estimate. The cameras
    look for it where the coming scan will expect it.
    """
    scene, scans, origins, _ = prepared
    coming = lanes[0].scan  # The number of their next scan.
    if coming == len(origins):
        return
    origin, last, frame = origins[coming - 1], scans.frame[coming - 1], scans.frame[coming]

    def look(objects: Objects) -> dict[str, ndarray]:
        centers = np.column_stack([_mean(objects.belief)[:, :2], objects.box.height]) + origin
        data = {name: source.read_at(scene, last, centers) for name, source in maps.items()}
        if engine.model.uses_cameras:
            dt = (scene.timestamps[frame] - scene.timestamps[last]) / 1e6
            images = scene.images[frame] if scene.images else Images.of()
            classes, detections = engine.model.classes, detections_at(scene, frame)
            data["camera"] = look_for(classes, objects, origin, dt, images, detections)
        return data

    for lane, held in zip(lanes, renewed(engine, [lane.held for lane in lanes], look), strict=True):
        lane.held = held
