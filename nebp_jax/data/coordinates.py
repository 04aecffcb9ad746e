"""Between the fixed frame and that of a moving sensor, which has x ahead and y to the left.

A pose is the sensor's x, y and yaw in the fixed frame. Heights stay as they are, and velocities are
over the ground in both frames.
"""

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.data.geometry import rotate, wrap_angle
from nebp_jax.data.scene import Boxes
from nebp_jax.files import InputError


def is_sensor_frame(coordinates: str) -> bool:
    if coordinates not in ("fixed", "sensor"):
        raise InputError(f"coordinates: '{coordinates}' is not one of fixed, sensor")
    return coordinates == "sensor"


def inverse(pose: Float[ndarray, "*n 3"]) -> Float[ndarray, "*n 3"]:
    return -np.concatenate([rotate(pose[..., :2], -pose[..., 2]), pose[..., 2:]], -1)


def moved(boxes: Boxes, pose: Float[ndarray, "*boxes 3"]) -> Boxes:
    """From the frame that has this `pose` to the frame in which it has it."""
    place = rotate(boxes.center[:, :2], pose[..., 2]) + pose[..., :2]
    if boxes.covariance is not None:
        turn = np.asarray(pose[..., 2])[..., None]
        half = rotate(boxes.covariance, turn).swapaxes(1, 2)
        boxes = boxes.replace(covariance=rotate(half, turn))
    return boxes.replace(
        center=np.column_stack([place, boxes.center[:, 2]]),
        yaw=wrap_angle(boxes.yaw + pose[..., 2]),
        velocity=rotate(boxes.velocity, pose[..., 2]),
    )


def matrix(pose: Float[ndarray, "3"]) -> Float[ndarray, "4 4"]:
    whole = np.eye(4)
    whole[:2, :2], whole[:2, 3] = rotate(np.eye(2), pose[2]).T, pose[:2]
    return whole
