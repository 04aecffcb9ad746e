import jax
import numpy as np
import pytest
from scipy.special import expit

import nebp_jax as nebp
from nebp_jax.extensions.counts import logistic_regression
from nebp_jax.training.fitting import fit_model
from nebp_jax.training.validation import hold_out
from tests.helpers import paper_config


def scene_of_known_model(seed, frames=60, objects=30):
    """p_d 0.8, noise 0.25 m and 0.4 m/s, 6 false alarms a frame in (108 m)^2."""
    rng = np.random.default_rng(seed)
    frame, thing = np.divmod(np.arange(frames * objects), objects)
    velocity = rng.normal(0, 0.2, (objects, 2))[thing]
    center = rng.uniform(-40, 40, (objects, 2))[thing] + 0.5 * frame[:, None] * velocity
    found = nebp.Boxes.of(
        center + rng.normal(0, 0.25, center.shape),
        frame=frame,
        velocity=velocity + rng.normal(0, 0.4, center.shape),
    )[rng.random(len(frame)) < 0.8]
    clutter = nebp.Boxes.of(rng.uniform(-54, 54, (6 * frames, 2)), frame=np.arange(6 * frames) // 6)
    detections = nebp.Boxes.concatenate([found, clutter]).sorted_by_frame()
    truth = nebp.Boxes.of(center, frame=frame, identity=thing)
    tokens, ego = list(map(str, range(frames))), np.zeros((frames, 3))
    return nebp.Scene(str(seed), 500_000 * np.arange(frames), tokens, ego, detections, truth)


def test_fitting_recovers_a_known_model():
    config = paper_config()
    scenes = [scene_of_known_model(seed) for seed in range(3)]
    found = fit_model(scenes, ["object", "absent"], config.tracker, config.fitting)
    fitted = found.parameters_of(0)
    assert expit(fitted.seen_detection[0]) == pytest.approx(0.8, abs=0.02)
    np.testing.assert_allclose(fitted.position_noise, 0.25, rtol=0.12)
    np.testing.assert_allclose(fitted.velocity_noise, [0.4, 0], rtol=0.05)
    assert fitted.clutter_density == pytest.approx(6 / 108**2, rel=0.05)
    assert fitted.birth_density == pytest.approx(30 / 60 / 108**2, rel=0.05)
    absent = found.parameters_of(1)._replace(height_noise=1, least_slide=1)  # Off is infinite.
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(absent[:3]))


def fitted(scenes):
    config = nebp.training_config()
    return fit_model(scenes, ["object"], config.tracker, config.fitting)


@pytest.mark.parametrize("offset", [[15, 0, 0], [0, 70, 0], [0, 0, 500]])
def test_one_wrong_label_changes_no_parameter_much(offset):
    scene = scene_of_known_model(0, frames=30, objects=5)
    center = scene.truth.center.copy()
    center[72] += offset
    spoiled = scene.replace(ego=None, truth=scene.truth.replace(center=center))
    clean, found = (fitted([s]).parameters.by_name() for s in (scene.replace(ego=None), spoiled))
    for name in set(clean) - {"seen_detection"}:
        np.testing.assert_allclose(found[name], clean[name], 0.15, err_msg=name)


def test_data_without_fast_objects_does_not_teach_that_there_are_none():
    found = fitted([scene_of_known_model(0)]).parameters_of(0)
    assert found.birth_velocity.max() < 1 and found.fast_velocity[0] > 15
    assert list(found.rare_shares) == pytest.approx([0.015, 0.002]) and found.period == 0.5


def test_each_sensor_gets_its_own_model(tmp_path):
    scene, rng = scene_of_known_model(0), np.random.default_rng(1)
    truth = scene.truth[(scene.truth.frame % 3 == 0) & (rng.random(len(scene.truth)) < 0.95)]
    noisy = truth.center + rng.normal(0, 0.5, truth.center.shape)
    radar = nebp.Boxes.of(noisy, frame=truth.frame, sensor="Radar")
    lidar = scene.detections.replace(sensor=np.full(len(scene.detections), "lidar", object))
    both = nebp.Boxes.concatenate([lidar, radar]).sorted_by_frame()
    nebp.save_model(tmp_path / "model.npz", fitted([scene.replace(detections=both)]))
    model = nebp.load_model(tmp_path)
    lidar, radar = (model.parameters_of(0, profile).sensor for profile in range(2))
    assert model.sensor_names == ("lidar", "radar")
    np.testing.assert_allclose(
        [lidar.position_noise[0], radar.position_noise[0]], [0.25, 0.5], 0.15
    )
    chances = [expit(sensor.seen_detection @ np.array([1, 0.5])) for sensor in (lidar, radar)]
    np.testing.assert_allclose(chances, [0.8, 0.95], atol=0.03)
    assert lidar.clutter_density > 10 * radar.clutter_density


def test_logistic_regression_recovers_its_weights():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(20_000, 2))
    targets = rng.random(20_000) < expit(0.5 + inputs @ [2, -1])
    np.testing.assert_allclose(logistic_regression(inputs, targets), [0.5, 2, -1], atol=0.08)


def test_whole_drives_are_held_out(scene):
    scenes = [scene.replace(drive=drive) for drive in "aaaaabbbcc"]
    training, validation = hold_out(scenes, 0.3)
    assert [s.drive for s in validation] == ["c", "c"] and len(training) == 8
