"""Point clouds and feature maps of a simulated world, in the sensor's frame."""

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.data.geometry import rotate
from nebp_jax.data.scene import Boxes
from nebp_jax.sensors.grid import CENTERPOINT_EXTENT, to_sensor
from nebp_jax.simulation.scenes import VIEW
from nebp_jax.simulation.world import TRAITS, World

_GROUND_POINTS = 2000


def point_cloud(
    rng: np.random.Generator, world: World, things: Boxes, sensor_pose: Float[ndarray, "4 4"]
) -> Float[ndarray, "points 5"]:
    """As in a `.pcd.bin` file. Objects are tapered shells; structures are shapeless."""
    distance = np.linalg.norm(things.center - sensor_pose[:3, 3], axis=1)
    counts = rng.poisson(8 + 400 * things.size[:, 0] * things.size[:, 2] / (distance + 5) ** 1.5)
    owner = things[np.repeat(np.arange(len(things)), counts)]
    appearance, real = world.appearance[owner.identity], world.real[owner.identity]

    local = rng.uniform(-1, 1, (len(owner), 3))
    shell = local[:, :2] / np.abs(local[:, :2]).max(1, keepdims=True)
    taper = 1 - (local[:, 2:] + 1) * 0.12 * (1 + appearance[:, :2])
    local[:, :2] = np.where(real[:, None], 0.95 * shell * taper, rng.normal(0, 0.55, shell.shape))
    local *= owner.size / 2
    points = owner.center + np.column_stack([rotate(local[:, :2], owner.yaw), local[:, 2]])
    brightness = 40 + 25 * np.where(local[:, 2] > 0, appearance[:, 2], appearance[:, 3])

    ground = (sensor_pose[:3, 3] + rng.uniform(-VIEW, VIEW, (_GROUND_POINTS, 3))) * [1, 1, 0]
    points = np.concatenate([points, ground])
    brightness = np.append(brightness, np.full(_GROUND_POINTS, 10))
    points = to_sensor(sensor_pose, points + rng.normal(0, 0.02, points.shape))
    brightness = (brightness + rng.normal(0, 5, len(points))).clip(0, 255)
    return np.column_stack([points, brightness, np.zeros(len(points))]).astype("<f4")


def feature_map(
    rng: np.random.Generator,
    world: World,
    things: Boxes,
    sensor_pose: Float[ndarray, "4 4"],
    shape: tuple[int, int, int],
) -> Float[ndarray, "channels rows columns"]:
    """A blob for each thing, whose channels mix its traits with whether it is real, in noise."""
    channels, rows, columns = shape
    mixing = np.random.default_rng(0).normal(size=(TRAITS + 2, channels)) / 2
    real = world.real[things.identity]
    code = np.column_stack([world.appearance[things.identity], real, ~real]) @ mixing

    def blobs(
        places: ndarray, low: float, high: float, cells: int
    ) -> Float[ndarray, "things cells"]:
        middles = low + (np.arange(cells) + 0.5) * (high - low) / cells
        return np.exp(-0.5 * ((middles - places[:, None]) / 0.8) ** 2)

    x, y, _ = to_sensor(sensor_pose, things.center).T
    along_x = blobs(x, *CENTERPOINT_EXTENT[0::2], columns)
    along_y = blobs(y, *CENTERPOINT_EXTENT[1::2], rows)
    signal = (code.T[:, None] * along_y.T).astype(np.float32) @ along_x.astype(np.float32)
    return signal + rng.random(shape, np.float32) - 0.5
