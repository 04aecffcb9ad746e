"""Gives objects new sensor data between scans, from cameras and whole maps on the host."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.bp.particles import Particles
from nebp_jax.data.images import Images
from nebp_jax.data.scene import Boxes
from nebp_jax.extensions.regimes import Mixture
from nebp_jax.method.model import Model
from nebp_jax.method.tables import concatenate
from nebp_jax.runtime.driver import States
from nebp_jax.runtime.engine import Engine
from nebp_jax.sensors.camera import detections_at, sightings
from nebp_jax.sensors.source import MapSource
from nebp_jax.system.types import Objects
from nebp_jax.tracking.boxes import extents
from nebp_jax.tracking.preparation import Prepared


def _mean(belief: Any) -> Float[ndarray, "*objects 4"]:
    """In NumPy, since JAX would compile anew for each number of objects."""
    if isinstance(belief, Mixture):
        return (belief.weights[..., None] * _mean(belief.parts)).sum(-2)
    return belief.states.mean(-1) if isinstance(belief, Particles) else belief.mean


def look_for(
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
    return {"camera": sightings(images or Images.of(), boxes, detections)}


def look_again(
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
    return data | look_for(model, origin, dt, images, detections_at(scene, frame), objects)


def with_new_data(
    engine: Engine, states: States, look: Callable[[Objects], Mapping[str, ndarray]]
) -> States:
    """Returns `states` with the sensor data that `look` gives for all their objects at once."""
    state = engine.packings.states.unpack(concatenate(list(states.values())))
    objects = state.objects._replace(sensors={**state.objects.sensors, **look(state.objects)})
    packed = engine.packings.states.pack(state._replace(objects=objects))
    bounds = np.cumsum([0, *(len(tables[0]) for tables in states.values())]).tolist()
    lanes = zip(states, map(slice, bounds, bounds[1:]), strict=True)
    return {lane: [table[rows] for table in packed] for lane, rows in lanes}
