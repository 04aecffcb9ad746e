"""Prepares the model that training starts from: plain BP with untrained networks.

It also widens the default match distance for data on which that would match next to nothing.
"""

import logging
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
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
from nebp_jax.sensors.sources import Sources, cell_size, with_camera
from nebp_jax.system.types import Scan
from nebp_jax.training.config import TrainingConfig
from nebp_jax.training.fitting import FittingConfig, fit_model
from nebp_jax.training.similarity import by_truth, with_similarity

_PATCHES = 5000
"""The number of detections, roughly, whose map patches set the scaling of `bev` features."""
_WIDTH = 8
"""A widened match distance is this many lower quartiles of the position errors.

For normal noise, that is about six standard deviations.
"""


def initial_model(
    scenes: Sequence[Scene],
    config: TrainingConfig | None = None,
    *,
    sources: Sources | None = None,
    protocol: Protocol | None = None,
    gnn: Any = None,
) -> Model:
    """Fits BP to labelled scenes and adds untrained networks, as a start for your own training.

    Unlike `train`, it does not search for better values than the fitted ones.

    Args:
        scenes: Scenes with detections and ground truth.
        config: The settings, from `training_config`; by default its defaults. They decide what
            the GNN's graph holds, so settle them first. With `memory`, the default, the track
            score comes from a network that only `train` fits, so set `memory=False` for a
            training loop of your own.
        sources: The sources of the sensor features that `config` names, such as
            `{"bev": open_store(folder)}`. By default there are none.
        protocol: The classes to track and the rules of scoring; by default those of the scenes'
            data set.
        gnn: A Flax module from `Graph` to `Logits` that replaces the paper's `Gnn`.

    Returns:
        A model that `examples` can run, and to which `with_gnn` can give trained weights.

    Raises:
        InputError: The scenes lack detections, ground truth or features that `config` needs, or
            `gnn` cannot serve as the GNN.
    """
    if not any(scene.detections for scene in scenes) or any(s.truth is None for s in scenes):
        raise InputError("scenes: they must have detections and ground truth")
    config, protocol = config_and_protocol(scenes, config or TrainingConfig(), protocol)
    model = fit_model(scenes, protocol.classes, config.tracker, config.fitting)
    model = model.with_parameters(region=config.fitting.region or np.inf)
    return with_networks(model, scenes, sources or {}, config, Modules(gnn=gnn))


def with_networks(
    model: Model, scenes: Sequence[Scene], sources: Sources, config: TrainingConfig, custom: Modules
) -> Model:
    """Adds untrained networks to a model of plain BP.

    Args:
        model: The fitted model.
        scenes: The training scenes, from which the scaling of features is taken.
        sources: The sources of sensor features, by name.
        config: The settings, for their seed and match distance.
        custom: The user's own Flax modules, which replace the package's.

    Returns:
        The model with random weights.
    """
    network, sources = model.config.network, with_camera(sources)
    if "vector" in network.features:
        distance = config.fitting.match_distance
        model = with_similarity(model, [by_truth(scene, distance) for scene in scenes])
    if "camera" in network.features and not any(scene.images for scene in scenes):
        raise InputError("features: 'camera' needs a 2-D detector's boxes; give --image_detections")
    if lacking := set(network.features) - {"box", "vector", *sources}:
        raise InputError(f"features: no source of '{min(lacking)}' features was given")
    shapes = [(name, sources[name].shape) for name in network.features if name in sources]
    model = model.replace(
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
        """Draws the weights of the GNN, and of the network for track scores if there is one.

        Args:
            key: The random key.
            objects: Empty objects, which give the networks the shapes of their input.
            scan: An empty scan, for the same purpose.

        Returns:
            The weights of each network, by its name.
        """
        weights = {"gnn": model.gnn.init(key, empty_graph(model, 1, 1))["params"]}
        if network.memory:
            summary = summarize(network, model.told_classes, objects, objects.existence, scan)
            weights["scorer"] = Scorer().init(jax.random.fold_in(key, 1), summary)["params"]
        return weights

    weights = jax.device_get(initialize(jax.random.key(config.seed), *slots.no_input(model, 1, 1)))
    if "bev" in network.features:
        stride = -(-sum(len(scene.detections) for scene in scenes) // _PATCHES)
        rows = (np.arange(0, len(scene.detections), stride) for scene in scenes)
        weights["patches"] = standard_of(np.concatenate([*map(sources["bev"].read, scenes, rows)]))
    return model.replace(weights=weights)


def config_and_protocol(
    scenes: Sequence[Scene], config: TrainingConfig, protocol: Protocol | None
) -> tuple[TrainingConfig, Protocol]:
    """Chooses the rules of scoring, and a match distance that suits the detections' errors.

    Args:
        scenes: The labelled scenes.
        config: The user's settings.
        protocol: The user's rules of scoring. If they are given, nothing is changed.

    Returns:
        The settings and the rules to train with.
    """
    if protocol is None:
        config = _with_match_distance(config, scenes)
    return config, protocol or protocol_of(scenes, config.fitting.match_distance)


def _with_match_distance(config: TrainingConfig, scenes: Sequence[Scene]) -> TrainingConfig:
    """Returns `config` with a larger match distance if most detections lie far from the truth.

    The match distance is how near a true box a detection must be to count as right.

    A distance that the user has set stays, and so does that of a benchmark. The error of a true box
    is its distance from the nearest detection. Misses hardly move the lower quartile of the errors.
    """
    default = FittingConfig().match_distance
    is_benchmark = data_set_of(scenes).format != "csv" or in_images(scenes)
    if config.fitting.match_distance != default or is_benchmark:
        return config
    errors = []
    for scene in scenes:
        tables = (scene.truth, scene.detections) if scene.truth else ()
        for truth, detected in zip(*(boxes.by_frame(len(scene)) for boxes in tables), strict=True):
            if truth and detected:
                errors.append(KDTree(detected.center[:, :2]).query(truth.center[:, :2])[0])
    quartile = np.quantile(np.concatenate(errors), 0.25) if errors else 0
    if quartile < default / 2:
        return config
    distance = float(f"{_WIDTH * quartile:.2g}")
    logging.warning(
        f"match_distance: taking {distance:g}, since most detections lie far from the truth for "
        f"the default of {default:g}. Score the tracks with that distance too"
    )
    return settings.override(config, {"match_distance": distance})
