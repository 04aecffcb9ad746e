"""Velocity and acceleration of true objects, from their positions."""

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.data.scene import Boxes, Scene


def kinematics(scene: Scene, truth: Boxes) -> tuple[Boxes, Float[ndarray, "truth 2"]]:
    """True boxes sorted by track with velocities from differences, and their accelerations.

    Those are scaled to the change of velocity within a second, if acceleration is white noise.
    """
    truth = truth[np.lexsort((truth.frame, truth.identity))]
    dt = np.diff((scene.timestamps[truth.frame] - scene.timestamps[0]) / 1e6)
    dt = np.where(np.diff(truth.identity) == 0, dt, np.nan)[:, None]
    steps = np.pad(
        np.diff(truth.center[:, :2], axis=0) / dt, ((1, 1), (0, 0)), constant_values=np.nan
    )
    dt = np.pad(dt, ((1, 1), (0, 0)), constant_values=np.nan)
    before, after = steps[: len(truth)], steps[1 : len(truth) + 1]
    velocity = np.where(
        np.isnan(before), after, np.where(np.isnan(after), before, (before + after) / 2)
    )
    span = dt[: len(truth)] + dt[1 : len(truth) + 1]
    return truth.replace(velocity=velocity), (after - before) / np.sqrt(span / 3)
