import jax
import numpy as np
import pytest

import nebp_jax as nebp
from nebp_jax.bp.trees import take
from nebp_jax.extensions import detection_noise
from nebp_jax.method.step import _strongest, advance, weigh

KEY = jax.random.key(0)
MODEL = nebp.plain_model()
step = jax.jit(advance, static_argnames="any_velocity")


def second_frame(centers, **columns):
    """Two objects after one frame, and a padded frame with two measurements at `centers`."""
    scene = nebp.Scene.of([0, 0, 1, 1], [[0, 0], [3, 0], *centers], sensor="a", **columns)
    frames, _ = nebp.pad_scene(MODEL, 0, scene, capacity=3)
    objects, _, _ = step(MODEL, 0, KEY, nebp.init(MODEL, 3).objects, take(frames, 0))
    return take(objects, slice(3, None)), jax.device_put(take(frames, 1))


def test_knowing_that_there_are_no_velocities_changes_no_result():
    inputs = MODEL, 0, KEY, *second_frame([[1, 1], [2, -1]])
    general, told = step(*inputs)[1], step(*inputs, any_velocity=False)[1]
    assert general.declared.sum() == 2
    for actual, expected in zip(told, general, strict=True):
        np.testing.assert_allclose(actual, expected, 0, 1e-5)


@pytest.mark.parametrize("velocity", [np.nan, 1.0])
def test_a_pair_that_only_a_network_would_match_can_still_move_its_object(velocity):
    objects, frame = second_frame([[90, 0], [0, 400]], velocity=velocity)
    weights, (likelihood, *_) = jax.jit(weigh)(MODEL, 0, objects, frame)
    assert not weights.pair.any()
    np.testing.assert_allclose(likelihood.responsibility.sum(1)[:2, :2], 1, 0, 1e-6)


@pytest.mark.medium
def test_gradients_through_a_padded_step_are_finite():
    objects, frame = second_frame([[1, 1], [2, -1]], velocity=[[1, 0]] * 3 + [[np.nan] * 2])

    def total(model):
        estimates = advance(model, 0, KEY, objects, frame)[1]
        return (estimates.existence[:, None] * estimates.state).sum()

    gradient = jax.jit(jax.grad(total))(MODEL).parameters
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    assert gradient.sensor.position_noise.all()


def test_each_measurement_goes_to_the_first_of_its_strongest_claimants():
    rng = np.random.default_rng(0)
    for _ in range(20):
        measurement, claim = rng.integers(-1, 4, 12), rng.integers(0, 4, 12) / 4
        expected = np.zeros(12, bool)
        for j in set(measurement[claim > 0]) - {-1}:
            expected[np.where(measurement == j, claim, 0).argmax()] = True
        matched = jax.jit(_strongest, static_argnums=2)(measurement, claim, 4)
        np.testing.assert_array_equal(matched, expected)


@pytest.mark.medium
def test_an_update_from_the_likeliest_measurements_is_near_that_from_all(monkeypatch):
    model, rng = MODEL.widened(True), np.random.default_rng(0)
    centers = rng.uniform(0, 10, (8, 2)) + rng.normal(0, 0.3, (4, 8, 2))
    scene = nebp.Scene.of(np.arange(32) // 8 / 10, centers.reshape(-1, 2))
    frames, _ = nebp.pad_scene(model, 0, scene, capacity=8)

    def states(likeliest):
        monkeypatch.setattr(detection_noise, "LIKELIEST", likeliest)
        report = jax.jit(lambda: nebp.scan(model, 0, KEY, nebp.init(model, 16), frames))()[1]
        order = np.argsort(report.identity[-1])
        return np.asarray(report.state[-1, order][report.declared[-1, order]])

    few, everything = states(detection_noise.LIKELIEST), states(8)
    assert len(few) == 8 and (few != everything).any()
    np.testing.assert_allclose(few, everything, 0, 1e-3)
