import numpy as np
import pytest
from scipy.spatial.distance import cdist

import nebp_jax as nebp
from benchmarks.scenes import simulate_points
from nebp_jax.runtime import driver
from nebp_jax.runtime.capacities import Capacity, tiles

SHAPES = {
    "even": lambda rng, n: rng.uniform(0, 100, (n, 2)),
    "a knot among stragglers": lambda rng, n: rng.standard_cauchy((n, 2)) ** 3,
    "a line": lambda rng, n: rng.uniform(0, 100, (n, 1)) * [1, 0],
    "one spot": lambda rng, n: np.zeros((n, 2)),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("counts", [(0, 700), (1500, 0), (1300, 3), (900, 1000)])
def test_all_lie_in_one_core_together_with_their_nearest(shape, counts):
    rng = np.random.default_rng(0)
    objects, measurements = (SHAPES[shape](rng, count) for count in counts)
    tiling = tiles(objects, measurements, noise=0.1)
    core_objects, core_measurements = np.hsplit(tiling.core, 2)
    assert sorted(tiling.objects[core_objects]) == list(range(counts[0]))
    assert sorted(tiling.measurements[core_measurements]) == list(range(counts[1]))
    for held, in_core, offered in zip(
        tiling.objects, core_objects, tiling.measurements, strict=True
    ):
        assert len(set(held[held >= 0])) == (held >= 0).sum()
        if all(counts) and in_core.any():
            distances = cdist(objects[held[in_core]], measurements)
            np.testing.assert_array_equal(
                distances[:, offered[offered >= 0]].min(1), distances.min(1)
            )


@pytest.mark.medium
@pytest.mark.parametrize("networks", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_crowd_in_tiles_gives_what_it_gives_whole(model, monkeypatch, networks):
    model = model if networks else nebp.plain_model(["pedestrian"])
    scene = simulate_points(500, 5, 70)
    seen = np.random.default_rng(0).random(2500) < 0.95
    scene = scene.replace(detections=scene.detections[seen])
    tracked = nebp.track(model, [scene])[0]
    monkeypatch.setattr(driver, "LARGEST_WHOLE", Capacity(10_000, 10_000))
    expected = nebp.track(model, [scene])[0]
    assert len(tracked) > 1500
    np.testing.assert_array_equal(tracked.frame, expected.frame)
    np.testing.assert_allclose(tracked.center, expected.center, 0, 5e-3)
    # Velocities are compared as the distance that they cover in one frame.
    np.testing.assert_allclose(0.1 * tracked.velocity, 0.1 * expected.velocity, 0, 5e-3)
    np.testing.assert_allclose(tracked.score, expected.score, 0, 5e-3)
    np.testing.assert_array_equal(tracked.identity, expected.identity)
    np.testing.assert_array_equal(tracked.detection, expected.detection)
