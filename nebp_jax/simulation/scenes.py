"""Simulated scenes: the truth in view, and what a detector makes of it."""

import numpy as np
from scipy.special import expit

from nebp_jax.data.geometry import pose_matrix, wrap_angle, yaw_quaternion
from nebp_jax.data.scene import Boxes, Scene
from nebp_jax.simulation.world import CLASSES, SimulationConfig, World, make_world

SENSOR_HEIGHT = 1.8
VIEW = 52.0
_EPOCH = 1_600_000_000_000_000


def in_view(world: World) -> Boxes:
    """Objects and structures, with their row of `world` as identity."""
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
    things = in_view(world)
    far = np.linalg.norm(things.center - world.ego[things.frame], axis=1) / VIEW
    # Structures score almost as objects do, so that only their shapes give them away.
    usual = np.where(world.real, 1.2, 0.8) + rng.normal(0, 0.6, len(world.real))
    log_odds = usual[things.identity] - 1.5 * far + rng.normal(0, 0.6, len(things))
    found = things.replace(score=expit(log_odds))[rng.random(len(things)) < 0.97 - 0.25 * far**2]

    count = rng.poisson(config.clutter * config.frames) if things else 0
    frame = rng.integers(config.frames, size=count)
    like = things[rng.integers(len(things) or 1, size=count)]
    place = world.ego[frame, :2] + rng.uniform(-VIEW, VIEW, (count, 2))
    passing = like.replace(
        frame=frame,
        center=np.column_stack([place, like.center[:, 2]]),
        velocity=np.zeros((count, 2)),
        score=expit(rng.normal(-1.5, 0.6, count)),
    )

    boxes = Boxes.concatenate([found, passing])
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
    """A driving scene with detections and truth. The same seed gives the same scene."""
    return simulate_world(seed, config or SimulationConfig())[0]


def simulate_points(count: int, frames: int, side: float, label: object = "pedestrian") -> Scene:
    """Points that wander about on a square, seen at 10 Hz. `label` may be one for each."""
    rng, time = np.random.default_rng(0), np.arange(frames) / 10
    start, velocity = rng.uniform(0, side, (count, 2)), rng.normal(0, 1, (count, 2))
    center = start + 10 * np.sin(velocity * time[:, None, None] / 10)
    center += rng.normal(0, 0.1, center.shape)
    labels = np.tile(np.broadcast_to(np.array(label, object), count), frames)
    return Scene.of(np.repeat(time, count), center.reshape(-1, 2), label=labels, score=0.8)


def simulate_crowd(count: int, frames: int, seed: int = 0, spacing: float = 3.0) -> Scene:
    """`count` pedestrians about `spacing` metres apart, all of them detected in every frame."""
    rng = np.random.default_rng(seed)
    side = int(np.ceil(count**0.5))
    start = spacing * (
        np.column_stack(np.divmod(np.arange(count), side)) + rng.random((count, 2)) / 2
    )
    frame, walker = np.divmod(np.arange(frames * count), count)
    yaw = rng.normal(0, 0.3, count)[walker]
    velocity = 1.2 * np.column_stack([np.cos(yaw), np.sin(yaw)])
    center = start[walker] + 0.5 * frame[:, None] * velocity
    box = {"frame": frame, "label": "pedestrian", "size": [0.7, 0.7, 1.75], "yaw": yaw}
    return Scene(
        name=f"crowd-{count}",
        timestamps=_EPOCH + 500_000 * np.arange(frames),
        tokens=[f"crowd-{count}-{number}" for number in range(frames)],
        detections=Boxes.of(center + rng.normal(0, 0.1, center.shape), score=0.8, **box),
        truth=Boxes.of(center, identity=walker, velocity=velocity, **box),
    )
