"""Estimating a model without labels. All scenes are simulated."""

import logging

import jax
import numpy as np
import pytest
from scipy.special import expit, logit

import nebp_jax as nebp
from nebp_jax.tracking.links import Links, residuals
from tests.helpers import assert_same_boxes


def simulated(seed, noise=0.4, wander=0.8, speed=3.0, p_d=0.85, clutter=3.0, rate=5, frames=240):
    """The paper's model on 200 x 200, with a birth in every fifth frame and lives of 40 frames."""
    rng, dt, tables = np.random.default_rng(seed), 1 / rate, []
    root = np.linalg.cholesky(wander**2 * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]))
    for identity, born in enumerate(rng.integers(-40, frames, (frames + 40) // 5)):
        states = [np.array([rng.uniform(-80, 80, 2), rng.normal(0, speed, 2)])]
        for _ in range(39):
            states.append([[1, dt], [0, 1]] @ states[-1] + root @ rng.normal(size=(2, 2)))
        frame = born + np.arange(40)
        tables.append(nebp.Boxes.of(np.array(states)[:, 0], frame=frame, identity=identity))
    truth = nebp.Boxes.concatenate(tables)
    truth = truth[(truth.frame >= 0) & (truth.frame < frames)].sorted_by_frame()
    seen, count = truth[rng.random(len(truth)) < p_d], rng.poisson(clutter * frames)
    real = seen.center[:, :2] + rng.normal(0, noise, (len(seen), 2))
    detections = nebp.Boxes.of(
        np.vstack([real, rng.uniform(-100, 100, (count, 2))]),
        frame=np.append(seen.frame, rng.integers(frames, size=count)),
        score=expit(np.append(rng.normal(1, 1, len(seen)), rng.normal(-1, 1, count))),
    )
    time = np.round(1e6 * dt * np.arange(frames)).astype(int)
    return nebp.Scene("", time, list(map(str, time)), None, detections.sorted_by_frame(), truth)


def changed(scene, **columns):
    return scene.replace(detections=scene.detections.replace(**columns))


def labelled(scene, label):
    return changed(scene, label=np.full(len(scene.detections), label, object))


def confident(model, scene):
    return nebp.confident(model, nebp.track(model, [scene])[0])


@pytest.mark.medium
@pytest.mark.parametrize(
    "truth",
    [
        {"noise": 0.4, "wander": 0.8, "speed": 3.0, "p_d": 0.85, "clutter": 3.0, "rate": 5},
        {"noise": 0.05, "wander": 4.0, "speed": 8.0, "p_d": 0.95, "clutter": 1.0, "rate": 20},
        {"noise": 0.8, "wander": 0.1, "speed": 0.6, "p_d": 0.7, "clutter": 2.0, "rate": 1},
    ],
)
def test_known_parameters_come_back(truth):
    scenes = [simulated(seed, **truth).replace(truth=None) for seed in range(4)]
    parameters = jax.device_get(nebp.adapt(scenes).parameters_of(0))
    middle = (truth["speed"] ** 2 + truth["wander"] ** 2 * 20 / truth["rate"]) ** 0.5
    pairs = {
        "noise": (parameters.position_noise, truth["noise"]),
        "wander": (parameters.process_noise, truth["wander"]),
        "speed": (parameters.birth_velocity, middle),
        "p_d": (expit(parameters.seen_detection @ [1, 0.7]), truth["p_d"]),
        "clutter": (parameters.clutter_density, truth["clutter"] / 200**2),
        "births": (parameters.birth_density, 0.2 / 200**2),
        "scores": (parameters.score_ratio[1] * parameters.score_map[1], 2),
    }
    for name, (estimate, true_value) in pairs.items():
        np.testing.assert_allclose(estimate, true_value, 0.2, err_msg=name)


@pytest.mark.medium
def test_each_sensor_gets_its_own_noise_and_scores():
    fine, coarse = (simulated(0, noise, frames=160) for noise in (0.2, 0.6))
    rng, boxes = np.random.default_rng(1), coarse.truth
    center = boxes.center[:, :2] + rng.normal(0, 0.6, (len(boxes), 2))
    radar = nebp.Boxes.of(center, frame=boxes.frame, sensor="Radar")
    lidar = fine.detections.replace(sensor=np.full(len(fine.detections), "lidar", object))
    both = nebp.Boxes.concatenate([lidar, radar]).sorted_by_frame()
    model = nebp.adapt([fine.replace(detections=both)])
    lidar, radar = (model.parameters_of(0, profile).sensor for profile in range(2))
    assert model.sensor_names == ("lidar", "radar")
    np.testing.assert_allclose([lidar.position_noise[0], radar.position_noise[0]], [0.2, 0.6], 0.2)
    assert lidar.clutter_density > 10 * radar.clutter_density
    assert lidar.score_ratio[1] > 1 and not radar.score_ratio[1]


@pytest.fixture(scope="module")
def walkers():
    return simulated(5, frames=100)


@pytest.mark.medium
def test_neither_the_unit_nor_the_scale_of_logits_matters(walkers):
    boxes = walkers.detections
    in_centimetres = changed(walkers, center=100 * boxes.center)
    stretched = changed(walkers, score=expit(3 * logit(boxes.score) - 4))
    plain, small, other = (
        confident(nebp.adapt([scene]), scene) for scene in (walkers, in_centimetres, stretched)
    )
    assert nebp.evaluate([walkers], [plain]).overall["mota"] > 0.8
    assert_same_boxes(
        plain, small.replace(center=small.center / 100, velocity=small.velocity / 100)
    )
    assert_same_boxes(plain, other)


def test_a_known_class_in_another_unit_starts_anew(walkers, caplog):
    cars = labelled(changed(walkers, center=100 * walkers.detections.center), "car")
    model = nebp.adapt([cars])
    assert "set aside" in caplog.text and model.weights is None and model.classes == ("car",)
    np.testing.assert_allclose(model.parameters.position_noise, 40, 0.2)


def test_a_short_file_of_known_classes_does_no_harm(model, scene):
    adapted = nebp.adapt([scene])
    assert adapted.classes == model.classes and adapted.weights is not None
    before, after = (nebp.evaluate([scene], nebp.track(m, [scene])) for m in (model, adapted))
    assert after.overall["amota"] > before.overall["amota"] - 0.02


@pytest.mark.slow
def test_scores_of_known_classes_are_brought_to_the_models_scale(model, caplog):
    config = nebp.SimulationConfig(objects=10, structures=0, clutter=3.0)
    scenes = [nebp.simulate(seed, config) for seed in range(2)]
    shifted = [changed(s, score=expit(logit(s.detections.score) / 2 - 4)) for s in scenes]

    def mota(model, scenes):
        tracks = [nebp.confident(model, boxes) for boxes in nebp.track(model, scenes, adapt=False)]
        return nebp.evaluate(scenes, tracks).overall["mota"]

    usual = mota(model, scenes)
    assert not caplog.text
    assert mota(model, shifted) < usual - 0.3 and "joined no lasting track" in caplog.text
    assert mota(nebp.adapt(shifted), shifted) > usual - 0.05


@pytest.mark.slow
def test_new_classes_go_beside_the_known_ones_without_the_networks(scene, walkers, tmp_path):
    few = walkers.detections[walkers.detections.frame < len(scene)]
    few = few.replace(center=few.center + scene.ego[0], label=np.full(len(few), "Drone", object))
    both = scene.replace(
        detections=nebp.Boxes.concatenate([scene.detections, few]).sorted_by_frame()
    )
    nebp.save_model(tmp_path / "model.npz", nebp.adapt([both]))
    model = nebp.load_model(tmp_path)
    assert model.classes[-1] == "Drone" and model.added_classes == 1 and model.weights is not None
    neural, plain = (nebp.track(m, [both])[0] for m in (model, model.plain()))
    assert_same_boxes(neural[neural.label == "Drone"], plain[plain.label == "Drone"])
    assert neural.score[neural.label == "car"].max() < 1 < plain.score[plain.label == "car"].max()


def awkward_scenes():
    rng, time = np.random.default_rng(0), np.arange(40) / 10
    line, times = np.column_stack([30 * time, 0 * time]), np.repeat(time, 6)
    stamps, lanes = (
        times + np.tile(np.arange(6) / 500, 40),
        np.tile([0, 30, 10, 50, 20, 45], 40),
    )
    return {
        "ten frames": (simulated(0, frames=10), None),
        "one frame": (nebp.Scene.of([0, 0], [[0, 0], [5, 5]]), None),
        "one object": (nebp.Scene.of(time, line + rng.normal(0, 0.5, line.shape)), 1),
        "one exact object": (nebp.Scene.of(time, line, score=1.0), 1),
        "one that stands still": (nebp.Scene.of(time, 0 * line + 7), 1),
        "a stamp for each": (nebp.Scene.of(stamps, np.column_stack([8 * stamps, lanes])), 6),
        "clutter": (nebp.Scene.of(times, rng.random((240, 2)), score=rng.random(240)), 0),
    }


@pytest.mark.parametrize("name", awkward_scenes())
def test_awkward_input_ends_with_sane_values(name):
    scene, objects = awkward_scenes()[name]
    model = nebp.adapt([scene])
    parameters = model.parameters
    positive = (
        parameters.position_noise,
        parameters.process_noise,
        parameters.clutter_density,
        parameters.birth_density,
    )
    assert all(np.isfinite(values).all() and (values > 0).all() for values in positive)
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(parameters))
    tracks = confident(model, scene)
    assert objects is None or len(set(tracks.identity)) == objects
    assert not objects or len(tracks) > 35


@pytest.mark.parametrize("seed", range(3))
def test_dense_clutter_alone_gives_no_confident_track(seed):
    rng, times = np.random.default_rng(seed), np.repeat(np.arange(40) / 10, 6)
    scene = nebp.Scene.of(times, rng.random((240, 2)), score=rng.random(240))
    assert not len(confident(nebp.adapt([scene]), scene))


def test_constant_scores_mean_nothing(walkers):
    scene = changed(walkers, score=np.full(len(walkers.detections), 0.9))
    model = nebp.adapt([scene])
    assert not model.parameters.score_ratio[0, 1]
    assert nebp.evaluate([scene], [confident(model, scene)]).overall["mota"] > 0.75


def test_no_detections_get_one_message():
    with pytest.raises(nebp.InputError, match="no detections"):
        nebp.adapt([nebp.Scene("", np.arange(3), list("abc"))])
    with pytest.raises(nebp.InputError, match="no detection is of the model's classes"):
        nebp.adapt([simulated(0, frames=10)], new_classes=False)


@pytest.mark.parametrize(
    ("unit", "cause"), [(1, ""), (100, "no lasting track"), (0.001, "within its noise")]
)
def test_a_model_that_does_not_fit_gets_one_notice(walkers, caplog, unit, cause):
    scene = changed(walkers, center=unit * walkers.detections.center)
    with caplog.at_level(logging.WARNING):
        nebp.track(nebp.plain_model(), [scene], adapt=False)
    assert len(caplog.records) == bool(cause) and cause in caplog.text


def test_the_variance_of_bends_is_that_of_simulated_tracks():
    rng, time, count = np.random.default_rng(0), np.array([0, 0.3, 1.0]), 20_000
    speeds = np.cumsum(rng.normal(0, 2 * 0.01**0.5, (count, 100, 2)), 1)
    paths = np.pad(np.cumsum(0.01 * speeds, 1), ((0, 0), (1, 0), (0, 1)))[:, [0, 30, 100]]
    center = (paths + rng.normal(size=paths.shape) * [[0.1], [0.2], [0.3]]).reshape(-1, 3)
    blank = Links(*[None] * len(Links._fields))
    links = blank._replace(
        track=np.arange(3 * count) // 3, time=np.tile(time, count), center=center
    )
    _, offset, shares, wander, _ = residuals(links)
    expected = np.square([0.1, 0.2, 0.3]) @ shares + 2**2 * wander
    np.testing.assert_allclose(offset.var(), expected, 0.03)
