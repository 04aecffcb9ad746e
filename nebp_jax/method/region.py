"""The region of interest: a square around the ego vehicle, outside which nothing is tracked.

A model has none unless its user sets one. nuScenes has its own, which holds on that data set alone.
"""

import json
import logging
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.data.scene import Boxes, Scene, data_set_of, label_indices
from nebp_jax.method.measurements import outside_region
from nebp_jax.method.model import Model

NUSCENES_REGION = 54.0
"""Half the side of the paper's square, in metres. The benchmark scores nothing beyond 50 m."""


def with_region_of(scenes: Sequence[Scene], model: Model) -> Model:
    """Returns the model as it tracks `scenes`. On nuScenes, the paper's region is its default."""
    if data_set_of(scenes).format != "nuscenes":
        return model
    region = np.asarray(model.parameters.region)
    return model.with_parameters(region=np.where(np.isinf(region), NUSCENES_REGION, region))


def region_for_new_classes(model: Model) -> float:
    """Returns the region that the user has set, which also holds for classes that `model` lacks.

    Earlier releases trained every model with nuScenes's region, so that one was not the user's.
    """
    region = float(np.max(model.parameters.region))
    is_from_training = region == json.loads(model.trained_on).get("region")
    return np.inf if is_from_training and region == NUSCENES_REGION else region


def report_outside(
    model: Model, tables: Iterable[tuple[Boxes, Float[ndarray, "frames 3"]]]
) -> bool:
    """Says how many detections of the model's classes lie outside its region of interest.

    Each of `tables` has detections, and the ego vehicle's place in each of their frames.
    Returns whether any lie outside.
    """
    if np.isinf(region := model.parameters.region).all():
        return False
    outside = 0
    for boxes, ego in tables:
        label = label_indices(boxes.label, model.classes)
        outside += outside_region(model, boxes.center - ego[boxes.frame], label).sum()
    if outside:
        notice = "not tracking %d detections outside the region of interest, which reaches %g"
        logging.warning(notice, outside, np.min(region))
    return bool(outside)


def report_outside_in(scenes: Sequence[Scene], model: Model) -> None:
    """Does `report_outside` for the scenes that say where their ego vehicle is."""
    tables = ((scene.detections, scene.ego) for scene in scenes if scene.ego is not None)
    report_outside(model, tables)
