"""Widens the default match distance for data on which 2 m would match next to nothing."""

import logging
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from nebp_jax import settings
from nebp_jax.data.scene import Scene, data_set_of, in_images
from nebp_jax.training.config import TrainingConfig
from nebp_jax.training.fitting import FittingConfig

_WIDTH = 8
"""The new distance, in lower quartiles of the errors. For Gaussian noise it is about six sigma."""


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
        "match_distance: taking %g, since most detections lie far from the truth for the default "
        "of %g. Score the tracks with that distance too",
        distance,
        default,
    )
    return settings.override(config, {"match_distance": distance})
