"""Prepares the model that training starts from: plain BP with untrained networks.

Before that, the default match distance is widened for data on which it would match next to nothing.
"""

import dataclasses
import logging
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from numpy import ndarray
from scipy.spatial import KDTree

from nebp_jax import settings
from nebp_jax.data.scene import Scene, data_set_of, in_images
from nebp_jax.extensions.memory import Scorer, summarize
from nebp_jax.files import InputError
from nebp_jax.method import slots
from nebp_jax.method.model import Model
from nebp_jax.method.model_file import Modules, check_gnn, empty_graph
from nebp_jax.metrics.protocol import Protocol, protocol_of
from nebp_jax.nn.features import standard_of
from nebp_jax.sensors.sources import Source, Sources, cell_size, with_camera
from nebp_jax.system.types import Scan
from nebp_jax.training.config import TrainingConfig
from nebp_jax.training.fitting import FittingConfig, fit_model
from nebp_jax.training.similarity import by_truth, with_similarity

_PATCHES = 5000
_WIDTH = 8
"""A widened match distance, in lower quartiles of the errors: about six sigma of normal noise."""


def initial_model(
    scenes: Sequence[Scene],
    config: TrainingConfig | None = None,
    *,
    sources: Sources | None = None,
    protocol: Protocol | None = None,
    gnn: Any = None,
) -> Model:
    """Where one's own training starts: BP fitted to labelled `scenes`, and untrained networks.

    The arguments are those of `train`, which also searches for better values than the fitted ones.
    """
    config = config or TrainingConfig()
    if not any(scene.detections for scene in scenes) or any(s.truth is None for s in scenes):
        raise InputError("scenes: they must have detections and ground truth")
    config = config if protocol else with_match_distance(config, scenes)
    protocol = protocol or protocol_of(scenes, config.fitting.match_distance)
    model = fit_model(scenes, protocol.classes, config.tracker, config.fitting)
    model = model.with_parameters(region=config.fitting.region or np.inf)
    return with_networks(model, scenes, sources or {}, config, Modules(gnn=gnn))


def with_networks(
    model: Model, scenes: Sequence[Scene], sources: Sources, config: TrainingConfig, custom: Modules
) -> Model:
    """Returns `model` with untrained networks. Any `custom` modules take the place of ours."""
    network, sources = model.config.network, with_camera(sources)
    if "vector" in network.features:
        distance = config.fitting.match_distance
        model = with_similarity(model, [by_truth(scene, distance) for scene in scenes])
    if "camera" in network.features and not any(scene.images for scene in scenes):
        raise InputError("features: 'camera' needs a 2-D detector's boxes; give --image_detections")
    if lacking := set(network.features) - {"box", "vector", *sources}:
        raise InputError(f"features: no source of '{min(lacking)}' features was given")
    shapes = [(name, sources[name].shape) for name in network.features if name in sources]
    model = dataclasses.replace(
        model,
        weights={},
        encoder=custom.encoder,
        own_gnn=custom.gnn,
        sensors=(*shapes, *model.sensors),
        cell_size=cell_size(sources) if "bev" in network.features else (),
        knows_velocity=any(np.isfinite(scene.detections.velocity).any() for scene in scenes),
    )

    if custom.gnn is not None:
        check_gnn(model, "gnn")

    @jax.jit
    def initialize(key: jax.Array, objects: Any, scan: Scan) -> dict[str, Any]:
        weights = {"gnn": model.gnn.init(key, empty_graph(model, 1, 1))["params"]}
        if network.memory:
            summary = summarize(network, model.told_classes, objects, objects.existence, scan)
            weights["scorer"] = Scorer().init(jax.random.fold_in(key, 1), summary)["params"]
        return weights

    weights = jax.device_get(initialize(jax.random.key(config.seed), *slots.no_input(model, 1, 1)))
    if "bev" in network.features:
        weights["patches"] = standard_of(_some_patches(scenes, sources["bev"]))
    return dataclasses.replace(model, weights=weights)


def _some_patches(scenes: Sequence[Scene], source: Source) -> Float[ndarray, "N 3 3 channels"]:
    """Those of about `_PATCHES` detections, evenly spread over all scenes."""
    stride = -(-sum(len(scene.detections) for scene in scenes) // _PATCHES)
    rows = (np.arange(0, len(scene.detections), stride) for scene in scenes)
    return np.concatenate(list(map(source.read, scenes, rows)))


def with_match_distance(config: TrainingConfig, scenes: Sequence[Scene]) -> TrainingConfig:
    """Returns `config` with a match distance that suits the detections' errors.

    A distance that the user has set stays, and so does that of a benchmark. The error of a true box
    is its distance from the nearest detection. The lower quartile of those is not moved by misses.
    """
    default = FittingConfig().match_distance
    is_own_data = data_set_of(scenes).format == "csv" and not in_images(scenes)
    if config.fitting.match_distance != default or not is_own_data:
        return config
    errors = []
    for scene in scenes:
        tables = (scene.truth, scene.detections) if scene.truth else ()
        for truth, found in zip(*(boxes.by_frame(len(scene)) for boxes in tables), strict=True):
            if truth and found:
                errors.append(KDTree(found.center[:, :2]).query(truth.center[:, :2])[0])
    if not errors or (quartile := np.quantile(np.concatenate(errors), 0.25)) < default / 2:
        return config
    distance = float(f"{_WIDTH * quartile:.2g}")
    logging.warning(
        f"match_distance: taking {distance:g}, since most detections lie far from the truth for "
        f"the default of {default:g}. Score the tracks with that distance too"
    )
    return settings.override(config, {"match_distance": distance})
