"""Gives a plain BP model untrained networks."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.bp.association import Weights, associate
from nebp_jax.data.scene import Scene
from nebp_jax.extensions.memory import Scorer, summarize
from nebp_jax.files import InputError
from nebp_jax.method import slots
from nebp_jax.method.graph import graph_of
from nebp_jax.method.model import Model
from nebp_jax.nn.patches import standard_of
from nebp_jax.sensors.source import Source, Sources, cell_size, with_camera
from nebp_jax.system.types import Scan

_PATCHES = 5000


def with_networks(model: Model, scenes: Sequence[Scene], sources: Sources, seed: int) -> Model:
    network, sources = model.config.network, with_camera(sources)
    if "camera" in network.features and not any(scene.images for scene in scenes):
        raise InputError("features: 'camera' needs a 2-D detector's boxes; give --image_detections")
    if lacking := set(network.features) - {"box", "vector", *sources}:
        raise InputError(f"features: no source of '{min(lacking)}' features was given")
    model = dataclasses.replace(
        model,
        weights={},
        sensors=(
            *((n, sources[n].shape) for n in network.features if n in sources),
            *model.sensors,
        ),
        cell_size=cell_size(sources) if "bev" in network.features else (),
        knows_velocity=any(np.isfinite(scene.detections.velocity).any() for scene in scenes),
    )

    @jax.jit
    def initialize(key: jax.Array, objects: Any, scan: Scan) -> dict[str, Any]:
        neutral = Weights(jnp.ones(1), jnp.ones((1, 1)), jnp.ones(1))
        classes, messages = model.told_classes, associate(neutral)
        graph = graph_of(model, objects, objects, scan, neutral, messages)
        weights = {"gnn": model.gnn.init(key, graph)["params"]}
        if network.memory:
            summary = summarize(network, classes, objects, objects.existence, scan)
            weights["scorer"] = Scorer().init(jax.random.fold_in(key, 1), summary)["params"]
        return weights

    weights = jax.device_get(initialize(jax.random.key(seed), *slots.no_input(model, 1, 1)))
    if "bev" in network.features:
        weights["patches"] = standard_of(_some_patches(scenes, sources["bev"]))
    return dataclasses.replace(model, weights=weights)


def _some_patches(scenes: Sequence[Scene], source: Source) -> Float[ndarray, "N 3 3 channels"]:
    """Those of about `_PATCHES` detections, evenly spread over all scenes."""
    stride = -(-sum(len(scene.detections) for scene in scenes) // _PATCHES)
    rows = (np.arange(0, len(scene.detections), stride) for scene in scenes)
    return np.concatenate(list(map(source.read, scenes, rows)))
