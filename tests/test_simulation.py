"""Simulated scenes."""

import itertools

import numpy as np
import pytest
from matplotlib.path import Path

import nebp_jax as nebp
from nebp_jax.data.geometry import footprint
from nebp_jax.simulation import simulate_world


@pytest.mark.parametrize(("seed", "seconds"), [(0, 0.5), (1, 0.5), (2, 0.1), (3, 1.0)])
def test_nothing_drives_through_anything_in_or_between_frames(seed, seconds):
    _, world = simulate_world(seed, nebp.SimulationConfig(frames=20, frame_seconds=seconds))
    center = np.hstack([world.ego[:, None], world.center])
    yaw = np.hstack([world.ego_yaw[:, None], world.yaw])
    size = np.vstack([[4.6, 1.9, 1.7], world.size])
    close_passes = 0
    for frame, share in itertools.product(range(19), (0, 0.25, 0.5, 0.75)):
        places, headings = ((1 - share) * x[frame] + share * x[frame + 1] for x in (center, yaw))
        outlines = [Path([*box, box[0]], closed=True) for box in footprint(places, size, headings)]
        distance = np.linalg.norm(places[:, None] - places, axis=2)
        for i, j in np.argwhere(np.triu(distance < 9, 1)):
            assert not outlines[i].intersects_path(outlines[j])
            close_passes += distance[i, j] < 4
    assert close_passes > 0


def test_a_scene_may_have_one_frame_and_one_object():
    scene = nebp.simulate(0, nebp.SimulationConfig(frames=1, objects=1, structures=0))
    assert len(scene) == len(scene.truth) == 1
