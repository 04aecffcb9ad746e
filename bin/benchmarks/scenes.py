"""Simulates simple scenes of any size, for benchmarks and tests."""

import numpy as np

from nebp_jax.data.scene import Boxes, Scene

_EPOCH = 1_600_000_000_000_000
"""The time of a crowd's first frame, in microseconds since 1970."""


def simulate_points(count: int, frames: int, side: float, label: object = "pedestrian") -> Scene:
    """Simulates points that wander on a square, at 10 Hz.

    Args:
        count: The number of points.
        frames: The number of frames.
        side: The side of the square in which they start, in metres.
        label: The class of all points, or one class for each point.

    Returns:
        A scene without ground truth.
    """
    rng = np.random.default_rng(0)
    time = np.arange(frames) / 10
    start, velocity = rng.uniform(0, side, (count, 2)), rng.normal(0, 1, (count, 2))
    center = start + 10 * np.sin(velocity * time[:, None, None] / 10)
    center += rng.normal(0, 0.1, center.shape)
    labels = np.tile(np.broadcast_to(np.array(label, object), count), frames)
    return Scene.of(np.repeat(time, count), center.reshape(-1, 2), label=labels, score=0.8)


def simulate_crowd(count: int, frames: int, seed: int = 0, spacing: float = 3.0) -> Scene:
    """Simulates pedestrians that are detected in every frame, at 2 Hz.

    Args:
        count: The number of pedestrians.
        frames: The number of frames.
        seed: The seed of the random draws.
        spacing: The approximate distance between neighbours, in metres.

    Returns:
        A scene with ground truth.
    """
    rng = np.random.default_rng(seed)
    side = int(np.ceil(count**0.5))
    grid = np.column_stack(np.divmod(np.arange(count), side))
    start = spacing * (grid + rng.random((count, 2)) / 2)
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
