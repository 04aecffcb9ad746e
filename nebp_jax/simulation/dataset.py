"""Writes simulated scenes as a nuScenes data set, so that the real readers can be used on them."""

import contextlib
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from nebp_jax.data.nuscenes.submission import write_submission
from nebp_jax.data.nuscenes.writing import scan_name, write_tables
from nebp_jax.files import PathLike, atomic_writer
from nebp_jax.sensors.grid import CENTERPOINT_EXTENT, to_sensor
from nebp_jax.sensors.store_writers import write_map_store, write_patch_store
from nebp_jax.simulation import sensing
from nebp_jax.simulation.scenes import in_view, simulate_world
from nebp_jax.simulation.world import SimulationConfig

VERSION = "v1.0-simulated"
SENSOR_DATA = ("lidar", "maps", "patches")


def write_dataset(
    folder: PathLike,
    splits: Mapping[str, Sequence[int]],
    config: SimulationConfig,
    sensor_data: Sequence[str] = (),
    map_shape: tuple[int, int, int] = (8, 128, 128),
) -> None:
    """Writes tables, `detections.json` and any of `SENSOR_DATA`, for a scene of each seed."""
    root, scenes = Path(folder), {}
    with contextlib.ExitStack() as stack:
        if "maps" in sensor_data:
            add_map = stack.enter_context(write_map_store(root / "maps", CENTERPOINT_EXTENT))
        if "patches" in sensor_data:
            add_patches = stack.enter_context(
                write_patch_store(root / "patches", CENTERPOINT_EXTENT)
            )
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
                        stream.write(sensing.point_cloud(for_points, world, things, pose).tobytes())
                if {"maps", "patches"} & set(sensor_data):
                    features = sensing.feature_map(for_map, world, things, pose, map_shape)
                if "maps" in sensor_data:
                    add_map(token, features)
                if "patches" in sensor_data:
                    add_patches(token, features, to_sensor(pose, detections[frame].center))
    names = {split: [scenes[seed].name for seed in seeds] for split, seeds in splits.items()}
    everything = list(scenes.values())
    write_tables(root, VERSION, everything, names)
    detected = [scene.detections for scene in everything]
    write_submission(root / "detections.json", everything, detected, kind="detections")
