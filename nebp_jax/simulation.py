"""Simulates driving scenes, with their ground truth, detections and sensor data.

`make_world` moves objects around an ego vehicle. `simulate` turns such a world into a scene with
detections and ground truth. `write_dataset` writes scenes in nuScenes's layout, and can add point
clouds and feature maps.

Besides objects, a world has *structures*: static things, such as hedges, that the detector keeps
taking for objects. Only their shapes give them away. A *thing* is an object or a structure.
"""

import contextlib
import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray
from scipy.special import expit

from nebp_jax.data.geometry import pose_matrix, rotate, wrap_angle, yaw_quaternion
from nebp_jax.data.nuscenes.submission import write_submission
from nebp_jax.data.nuscenes.tables import scan_name, write_tables
from nebp_jax.data.scene import Boxes, Scene
from nebp_jax.files import InputError, PathLike, atomic_writer
from nebp_jax.sensors import stores
from nebp_jax.sensors.stores import CENTERPOINT_EXTENT, to_sensor

CLASSES = ("bicycle", "car", "pedestrian", "truck")
_SHARES = (0.12, 0.42, 0.32, 0.14)
"""The share of all things that each class has."""
_SIZES = np.array([[1.8, 0.6, 1.3], [4.6, 1.9, 1.7], [0.7, 0.7, 1.75], [7.0, 2.5, 2.9]])
"""The usual length, width and height of each class, in metres."""
_SPEEDS = np.array([4.0, 7.0, 1.3, 5.0])
"""The usual speed of each class, in metres a second."""
_AGILITY = np.array([0.35, 0.2, 0.6, 0.12])
"""The usual turn rate of each class, in radians a second."""
_CLEARANCE = 0.2
"""The free space that each thing keeps around itself, in metres."""
TRAITS = 4
"""The number of values that describe a thing's appearance."""
SENSOR_HEIGHT = 1.8
"""The height of the LiDAR above the ground, in metres."""
VIEW = 52.0
"""The distance from the ego vehicle within which things are seen, in metres."""
_EPOCH = 1_600_000_000_000_000
"""The time at which scenes start, in microseconds."""
_GROUND_POINTS = 2000
"""The number of ground points in each point cloud."""
VERSION = "v1.0-simulated"
"""The name of the folder with a written data set's tables."""
SENSOR_DATA = ("lidar", "maps", "patches")
"""The kinds of sensor data that `write_dataset` can write."""


@dataclasses.dataclass(frozen=True)
class SimulationConfig:
    """The size and the difficulty of the scenes that `simulate` makes."""

    frames: int = 40
    """The number of frames in a scene."""
    frame_seconds: float = 0.5
    """The mean time between frames, in seconds. Each frame's time has some jitter."""
    objects: int = 40
    """The number of objects in a scene. Only some of them are in view at any time."""
    structures: int = 16
    """The number of static things, such as hedges, that the detector keeps taking for objects."""
    clutter: float = 5.0
    """The mean number of false alarms in a frame, apart from the detections of structures."""
    velocity: bool = True
    """Whether the detector measures velocity."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not value >= 0 or (value == 0 and name in ("frames", "frame_seconds", "objects")):
                raise InputError(f"{name}: {value} is too small")


class World(NamedTuple):
    """The true paths of everything in a simulated scene, in metres, seconds and radians.

    Besides the ego vehicle there are "things": first the objects, and then static structures, such
    as hedges, that the detector takes for objects. `real` is true for the objects, and `label` is
    an index into `CLASSES`.
    """

    seconds: Float[ndarray, " frames"]
    ego: Float[ndarray, "frames 3"]
    ego_yaw: Float[ndarray, " frames"]
    real: Bool[ndarray, " things"]
    label: Int[ndarray, " things"]
    size: Float[ndarray, "things 3"]
    appearance: Float[ndarray, "things traits"]
    """Numbers in (-1, 1) that give each thing a shape and a brightness of its own."""
    center: Float[ndarray, "frames things 3"]
    yaw: Float[ndarray, "frames things"]
    velocity: Float[ndarray, "frames things 2"]


# The world.


def _drive(
    rng: np.random.Generator, seconds: ndarray, speed: ndarray, agility: ndarray
) -> tuple[ndarray, ndarray, ndarray]:
    """Draws random paths that start at the origin, and whose manoeuvres last a few seconds each.

    Args:
        rng: The source of randomness.
        seconds: The time of each frame, `[frames]`.
        speed: The initial speed on each path in metres a second, `[paths]`.
        agility: The usual turn rate on each path in radians a second, `[paths]`.

    Returns:
        The positions `[frames, paths, 2]`, the headings `[frames, paths]` and the velocities
        `[frames, paths, 2]`.
    """
    steps = np.diff(seconds, prepend=seconds[0])[:, None]
    shape = (len(seconds), len(speed))
    manoeuvre = np.cumsum(rng.random(shape) < steps / 3, axis=0).astype(int)
    turn, push = np.take_along_axis(rng.normal(size=(2, *shape)), manoeuvre[None], 1)
    turned = np.cumsum(agility * turn * steps, 0) * (speed > 0)
    yaw = rng.uniform(-np.pi, np.pi, len(speed)) + turned
    pace = speed * (1 + np.cumsum(0.1 * push * steps, 0)).clip(0, 1.8)
    velocity = pace[..., None] * np.stack([np.cos(yaw), np.sin(yaw)], -1)
    mean_velocity = (velocity + np.roll(velocity, 1, 0)) / 2
    return np.cumsum(mean_velocity * steps[..., None], 0), yaw, velocity


def _keep_apart(rng: np.random.Generator, path: ndarray, yaw: ndarray, size: ndarray) -> ndarray:
    """Shifts each whole path in small random steps, until it collides with no earlier path.

    Each object is taken as a rectangle that covers its way from half a frame before to half a frame
    after, so objects do not pass through each other between frames either. Two rectangles are apart
    if a gap shows along the length or the width of either (the separating axis theorem).

    Args:
        rng: The source of the shifts.
        path: The positions in metres, `[frames, things, 2]`. They are changed in place.
        yaw: The headings in radians, `[frames, things]`.
        size: The length and the width of each thing in metres, `[things, 2]`.

    Returns:
        The shifted positions, `[frames, things, 2]`. The first thing is never shifted.
    """
    travel = np.linalg.norm(np.diff(path, axis=0, append=path[-1:]), axis=2, keepdims=True)
    half = (size + np.maximum(travel, np.roll(travel, 1, 0)) * [1, 0]) / 2 + _CLEARANCE
    for new in range(1, len(size)):
        turn = yaw[:, :new, None] - yaw[:, new, None, None]
        cos, sin = np.abs(np.cos(turn)), np.abs(np.sin(turn))
        half_new, half_placed = half[:, new, None], half[:, :new]
        reach_new = half_new + cos * half_placed + sin * half_placed[..., ::-1]
        reach_placed = half_placed + cos * half_new + sin * half_new[..., ::-1]
        for attempt in itertools.count(1):
            offset = path[:, :new] - path[:, new, None]
            has_gap = np.abs(rotate(offset, -yaw[:, new, None])) > reach_new
            has_gap |= np.abs(rotate(offset, -yaw[:, :new])) > reach_placed
            if has_gap.any(2).all():
                break
            path[:, new] += rng.normal(0, attempt**0.5, 2)
    return path


def make_world(rng: np.random.Generator, config: SimulationConfig) -> World:
    """Draws the path of an ego vehicle, and the objects and structures that it passes.

    Half of the objects come in pairs of one class that pass close by each other, which makes
    association hard. Structures are static things, such as hedges, that the detector takes for
    objects. Nothing collides with anything else.
    """
    frames, count = config.frames, config.objects + config.structures
    seconds = config.frame_seconds * (np.arange(frames) + rng.uniform(-0.05, 0.05, frames))
    ego_path, ego_yaw, _ = _drive(rng, seconds, np.array([4.0]), np.array([0.08]))
    ego = ego_path[:, 0] + rng.uniform(300, 1500, 2)

    real = np.arange(count) < config.objects
    label = rng.choice(len(CLASSES), count, p=_SHARES)
    moving = real & (rng.random(count) < 0.65)
    # In the frame `when`, each thing is at the offset `where` from the ego vehicle.
    when, where = rng.integers(frames, size=count), rng.uniform(-38, 38, (count, 2))
    first, second = np.arange(config.objects // 4 * 2).reshape(-1, 2).T
    label[second], when[second], moving[second] = label[first], when[first], True
    where[second] = where[first] + rng.normal(size=(len(first), 2)) * _SIZES[label[first], 1:2]

    speed = _SPEEDS[label] * rng.uniform(0.5, 1.3, count) * moving
    path, yaw, velocity = _drive(rng, seconds, speed, _AGILITY[label])
    path += ego[when] + where - path[when, np.arange(count)]
    size = _SIZES[label] * np.exp(rng.normal(0, 0.08, (count, 3)))
    sizes = np.vstack([_SIZES[CLASSES.index("car")], size])[:, :2]
    with_ego = np.hstack([ego[:, None], path]), np.hstack([ego_yaw, yaw]), sizes
    path = _keep_apart(rng.spawn(1)[0], *with_ego)[:, 1:]
    center = np.dstack([path, np.tile(size[:, 2] / 2, (frames, 1))])
    appearance = rng.uniform(-1, 1, (count, TRAITS))
    ego = np.pad(ego, ((0, 0), (0, 1)))
    return World(seconds, ego, ego_yaw[:, 0], real, label, size, appearance, center, yaw, velocity)


# Scenes: the ground truth in view, and its detections.


def in_view(world: World) -> Boxes:
    """Returns the true boxes of the simulated objects and static structures that are in range.

    The range is `VIEW` metres from the ego vehicle. A box's identity is its index in `world`.
    """
    frame, thing = np.nonzero(np.linalg.norm(world.center - world.ego[:, None], axis=2) < VIEW)
    return Boxes.of(
        world.center[frame, thing],
        frame=frame,
        label=np.array(CLASSES, object)[world.label[thing]],
        size=world.size[thing],
        yaw=wrap_angle(world.yaw[frame, thing]),
        velocity=world.velocity[frame, thing],
        identity=thing,
    )


def _detect(rng: np.random.Generator, world: World, config: SimulationConfig) -> Boxes:
    """Simulates a detector: noisy boxes for most objects and structures in range, and clutter."""
    things = in_view(world)
    far = np.linalg.norm(things.center - world.ego[things.frame], axis=1) / VIEW
    # Structures score almost as objects do, so that only their shapes give them away.
    usual = np.where(world.real, 1.2, 0.8) + rng.normal(0, 0.6, len(world.real))
    log_odds = usual[things.identity] - 1.5 * far + rng.normal(0, 0.6, len(things))
    is_detected = rng.random(len(things)) < 0.97 - 0.25 * far**2
    detected = things.replace(score=expit(log_odds))[is_detected]

    count = rng.poisson(config.clutter * config.frames) if things else 0
    frame = rng.integers(config.frames, size=count)
    like = things[rng.integers(len(things) or 1, size=count)]
    place = world.ego[frame, :2] + rng.uniform(-VIEW, VIEW, (count, 2))
    false_alarms = like.replace(
        frame=frame,
        center=np.column_stack([place, like.center[:, 2]]),
        velocity=np.zeros((count, 2)),
        score=expit(rng.normal(-1.5, 0.6, count)),
    )

    boxes = Boxes.concatenate([detected, false_alarms])
    count, speed = len(boxes), np.linalg.norm(boxes.velocity, axis=1, keepdims=True)
    velocity = boxes.velocity + rng.normal(size=(count, 2)) * (0.3 + 0.08 * speed)
    return boxes.replace(
        center=boxes.center + rng.normal(size=(count, 3)) * [0.22, 0.22, 0.08],
        size=boxes.size * np.exp(rng.normal(0, 0.06, (count, 3))),
        yaw=wrap_angle(boxes.yaw + rng.normal(0, 0.08, count) + np.pi * (rng.random(count) < 0.05)),
        velocity=velocity if config.velocity else np.full((count, 2), np.nan),
        identity=np.full(count, -1),
    )[np.lexsort((rng.random(count), boxes.frame))]


def simulate_world(seed: int, config: SimulationConfig) -> tuple[Scene, World]:
    """Simulates a scene as `simulate` does, and also returns the true `World` behind it."""
    rng = np.random.default_rng(seed)
    world = make_world(rng, config)
    things = in_view(world)
    scene = Scene(
        name=f"simulated-{seed:06d}",
        timestamps=_EPOCH + (world.seconds * 1e6).astype(np.int64),
        tokens=[f"simulated-{seed:06d}-{frame:04d}" for frame in range(config.frames)],
        ego=world.ego,
        detections=_detect(rng, world, config),
        truth=things[world.real[things.identity]],
        detector="simulator",
        sensor_pose=pose_matrix(world.ego + [0, 0, SENSOR_HEIGHT], yaw_quaternion(world.ego_yaw)),
    )
    return scene, world


def simulate(seed: int = 0, config: SimulationConfig | None = None) -> Scene:
    """Simulates a driving scene with detections and ground truth.

    An ego vehicle passes bicycles, cars, pedestrians and trucks, none of which collide. The
    detector misses some of them, adds false alarms, and keeps detecting a few static structures
    that are no objects.

    Args:
        seed: The seed of all random draws. The same seed gives the same scene.
        config: The size and the difficulty of the scene. The default is `SimulationConfig()`.

    Returns:
        A scene with `detections`, `truth` and an `ego` path, in metres and radians.
    """
    return simulate_world(seed, config or SimulationConfig())[0]


# Point clouds and feature maps of a simulated world, in the sensor's frame.


def point_cloud(
    rng: np.random.Generator, world: World, things: Boxes, sensor_pose: Float[ndarray, "4 4"]
) -> Float[ndarray, "points 5"]:
    """Simulates one LiDAR scan, of the objects and static structures in range.

    Objects are drawn as tapered shells, and structures, such as hedges, as blobs.

    Args:
        rng: The source of randomness.
        world: The world that `things` belong to.
        things: The boxes that `in_view` gives for one frame.
        sensor_pose: The matrix that takes points from the sensor's frame to the fixed frame.

    Returns:
        The columns of a `.pcd.bin` file: x, y and z in the sensor's frame in metres, the intensity
        from 0 to 255, and a ring index of 0.
    """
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
    """Simulates a detector's bird's-eye feature map: noise, with a blob at each of `things`.

    A thing is an object, or a static structure that the detector takes for one. The channels of a
    blob are a fixed random mix of the thing's appearance and of whether it is an object. So the map
    holds the evidence that the paper's two corrections, omega and mu, need.

    Args:
        rng: The source of the noise.
        world: The world that `things` belong to.
        things: The boxes that `in_view` gives for one frame.
        sensor_pose: The matrix that takes points from the sensor's frame to the fixed frame.
        shape: The numbers of channels, rows and columns of the map.

    Returns:
        The map, which covers `CENTERPOINT_EXTENT`. Its rows run along y, and its columns along x.
    """
    channels, rows, columns = shape
    mixing = np.random.default_rng(0).normal(size=(TRAITS + 2, channels)) / 2
    real = world.real[things.identity]
    peaks = np.column_stack([world.appearance[things.identity], real, ~real]) @ mixing

    def blobs(places: ndarray, axis: int, cells: int) -> Float[ndarray, "things cells"]:
        low, high = CENTERPOINT_EXTENT[axis::2]
        middles = low + (np.arange(cells) + 0.5) * (high - low) / cells
        return np.exp(-0.5 * ((middles - places[:, None]) / 0.8) ** 2)

    x, y, _ = to_sensor(sensor_pose, things.center).T
    along_x, along_y = blobs(x, 0, columns), blobs(y, 1, rows)
    signal = (peaks.T[:, None] * along_y.T).astype(np.float32) @ along_x.astype(np.float32)
    return signal + rng.random(shape, np.float32) - 0.5


# Scenes as a nuScenes data set, so that the real readers can be used on them.


def write_dataset(
    folder: PathLike,
    splits: Mapping[str, Sequence[int]],
    config: SimulationConfig,
    sensor_data: Sequence[str] = (),
    map_shape: tuple[int, int, int] = (8, 128, 128),
) -> None:
    """Writes simulated scenes as a nuScenes data set, with their detections in `detections.json`.

    Args:
        folder: The data set's root.
        splits: The seeds of the scenes in each named split.
        config: The size and the difficulty of the scenes.
        sensor_data: Any of "lidar" (point clouds), "maps" (bird's-eye feature maps) and "patches"
            (the cells of those maps around each detection). Maps and patches go to folders of those
            names.
        map_shape: The numbers of channels, rows and columns of a feature map.
    """
    root, scenes = Path(folder), {}
    with contextlib.ExitStack() as stack:
        if "maps" in sensor_data:
            add_map = stack.enter_context(stores.write_map_store(root / "maps", CENTERPOINT_EXTENT))
        if "patches" in sensor_data:
            patch_store = stores.write_patch_store(root / "patches", CENTERPOINT_EXTENT)
            add_patches = stack.enter_context(patch_store)
        for seed in sorted({seed for seeds in splits.values() for seed in seeds}):
            scene, world = simulate_world(seed, config)
            scenes[seed] = scene
            assert scene.sensor_pose is not None
            detections = scene.detections.by_frame(len(scene))
            for frame, things in enumerate(in_view(world).by_frame(len(scene))):
                token, pose = scene.tokens[frame], scene.sensor_pose[frame]
                for_points, for_map = np.random.default_rng([seed, frame]).spawn(2)
                if "lidar" in sensor_data:
                    with atomic_writer(root / scan_name(token)) as stream:
                        stream.write(point_cloud(for_points, world, things, pose).tobytes())
                if {"maps", "patches"} & set(sensor_data):
                    features = feature_map(for_map, world, things, pose, map_shape)
                if "maps" in sensor_data:
                    add_map(token, features)
                if "patches" in sensor_data:
                    add_patches(token, features, to_sensor(pose, detections[frame].center))
    names = {split: [scenes[seed].name for seed in seeds] for split, seeds in splits.items()}
    everything = list(scenes.values())
    write_tables(root, VERSION, everything, names)
    detected = [scene.detections for scene in everything]
    write_submission(root / "detections.json", everything, detected, kind="detections")
