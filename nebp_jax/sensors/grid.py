"""The geometry of a detector's bird's-eye feature map."""

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.data.geometry import transform
from nebp_jax.files import InputError

Extent = tuple[float, float, float, float]
"""The least x and y, then the greatest x and y, that a map covers in the sensor's frame."""

CENTERPOINT_EXTENT: Extent = (-54.0, -54.0, 54.0, 54.0)


def to_sensor(sensor_pose: Float[ndarray, "4 4"], centers: Float[ndarray, "N 3"]) -> ndarray:
    return transform(np.linalg.inv(sensor_pose), centers)


def with_rows_along_y(
    feature_map: Float[ndarray, "channels _ _"], axes: str, name: str = "feature_map"
) -> Float[ndarray, "channels rows columns"]:
    """`axes` names what the map's rows and columns run along: "yx" or "xy"."""
    if axes not in ("yx", "xy"):
        raise InputError(f"axes: '{axes}' is not one of yx, xy")
    if (feature_map := np.asarray(feature_map)).ndim != 3:
        shape = list(feature_map.shape)
        raise InputError(f"{name}: expected shape [channels, rows, columns], got {shape}")
    return feature_map if axes == "yx" else feature_map.swapaxes(1, 2)


def cut_patches(
    feature_map: Float[ndarray, "channels rows columns"],
    centers: Float[ndarray, "N 2"],
    extent: Extent = CENTERPOINT_EXTENT,
    axes: str = "yx",
) -> Float[ndarray, "N 3 3 channels"]:
    """The cells at and around `centers`, which are in the sensor's frame. Zeros off the map.

    `axes` is as for `with_rows_along_y`.
    """
    feature_map, centers = with_rows_along_y(feature_map, axes), np.asarray(centers, float)
    if centers.ndim != 2 or centers.shape[1] < 2:
        raise InputError(f"centers: expected shape [boxes, 2], got {list(centers.shape)}")
    cells = np.array(feature_map.shape[:0:-1])
    share = (centers[:, :2] - extent[:2]) / np.subtract(extent[2:], extent[:2])
    cell = np.floor(share.clip(-1, 2) * cells).astype(int)[:, :, None] + [-1, 0, 1]
    on_map = (cell >= 0) & (cell < cells[:, None])
    column, row = (cell * on_map).swapaxes(0, 1)
    patches = feature_map.transpose(1, 2, 0)[row[:, :, None], column[:, None]]
    inside = on_map[:, 1, :, None, None] & on_map[:, 0, None, :, None]
    return np.where(inside, patches, 0).astype(np.float16)
