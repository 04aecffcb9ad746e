"""Kinds of input that adapting has to get right. All are simulated, with several members each."""

import numpy as np
import pytest

import nebp_jax as nebp


def scene_of(paths, interval, noise, seed=0, p_d=0.95, **columns):
    """`paths` is [frames, objects, 2]. Also returns each detection's object."""
    rng = np.random.default_rng(seed)
    frame, which = np.nonzero(rng.random(paths.shape[:2]) < p_d)
    xy = paths[frame, which] + rng.normal(0, 1, (len(frame), 2)) * noise
    score = rng.uniform(0.6, 0.95, len(frame))
    return nebp.Scene.of(frame * interval, xy, score=score, **columns), which


def gliding(seed, count, frames, spacing, step):
    rng = np.random.default_rng(seed)
    starts = spacing * np.column_stack(np.divmod(np.arange(count), 3))
    return starts + np.arange(frames)[:, None, None] * rng.uniform(-step, step, (count, 2))


def adapted(scene):
    model = nebp.adapt([scene])
    (tracks,) = nebp.track(model, [scene])
    return model, tracks[tracks.confident]


def count(tracks):
    return len(set(tracks.identity))


@pytest.mark.medium
@pytest.mark.parametrize(("speed", "turn", "rate"), [(900, 0.5, 60), (300, 1.5, 25), (5, 1.0, 30)])
def test_a_ball_that_bounces(speed, turn, rate):
    time = np.arange(300) / rate
    x = speed * np.abs(time % (2 * turn) - turn)
    scene, _ = scene_of(np.column_stack([x, 0.3 * x])[:, None], 1 / rate, speed / 600)
    assert count(adapted(scene)[1]) == 1


@pytest.mark.medium
@pytest.mark.parametrize(("seed", "dart", "lasts"), [(0, 12, 10), (1, 30, 6), (2, 60, 15)])
def test_animals_that_rest_and_dart(seed, dart, lasts):
    rng, frame = np.random.default_rng(seed), np.arange(600)
    angle = rng.uniform(0, 7, (12, 3))[frame // 50]
    steps = (
        dart
        * np.stack([np.cos(angle), np.sin(angle)], 2)
        * (frame % 50 >= 50 - lasts)[:, None, None]
    )
    scene, _ = scene_of(np.cumsum(steps, 0) + [[0, 0], [9e3, 0], [0, 9e3]], 1 / 30, 0.5, seed)
    assert count(adapted(scene)[1]) == 3


@pytest.mark.medium
@pytest.mark.parametrize("seed", range(2))
def test_the_unit_of_time_changes_no_identity(seed):
    paths, runs = gliding(seed, 7, 90, 12, 0.1), []
    for factor in (1, 0.001, 37, 100_000):
        tracks = adapted(scene_of(paths, 0.1 * factor, 0.15, seed, 0.85)[0])[1]
        runs.append((tracks.frame.tolist(), tracks.identity.tolist(), tracks.detection.tolist()))
    assert count(tracks) == 7 and all(run == runs[0] for run in runs)


@pytest.mark.parametrize("interval", [40, 600, 1 / 1800])
def test_a_known_class_with_another_clock(model, caplog, interval):
    scene, _ = scene_of(gliding(0, 6, 100, 6, 0.04), interval, 0.08, label="pedestrian")
    nebp.track(model, [scene], adapt=False)
    if interval > 1:  # The quick clock's scene is tracked well as it is.
        assert len(caplog.records) == 1 and "joined no lasting track" in caplog.text
    caplog.clear()
    assert count(adapted(scene)[1]) == 6 and len(caplog.records) == 1 and "set aside" in caplog.text


@pytest.mark.parametrize(("degrees", "furthest"), [(0.5, 5000), (2, 800)])
def test_noise_in_bearing(degrees, furthest):
    rng, angle = np.random.default_rng(0), np.arange(6)
    starts = np.geomspace(80, furthest, 6) * np.exp(1j * angle)
    true = starts + np.outer(np.arange(120), 0.3 * np.exp(2j * angle))
    seen = (np.abs(true) + rng.normal(0, 0.5, true.shape)) * true / np.abs(true)
    seen *= np.exp(1j * np.radians(rng.normal(0, degrees, true.shape)))
    frame = np.arange(120).repeat(6)
    scene = nebp.Scene.of(frame, seen.reshape(-1, 1).view(float), score=0.8)
    truth = nebp.Boxes.of(
        true.reshape(-1, 1).view(float), frame=frame, identity=np.tile(angle, 120)
    )
    scene = scene.replace(ego=np.zeros((120, 3)))
    model, tracks = adapted(scene)
    config = nebp.training_config(method="bp", tune=False, match_distance=150.0, region=9e3)
    trained = nebp.train([scene.replace(truth=truth)], config)
    for estimate in (model, trained):
        np.testing.assert_allclose(np.degrees(estimate.parameters.bearing_noise), degrees, 0.2)
    assert count(tracks) == 6


@pytest.mark.medium
@pytest.mark.parametrize(("offset", "lag"), [((3, -4), 0), ((-1.5, 0), 0.05)])
def test_an_offset_between_sensors(caplog, offset, lag):
    rng, paths = np.random.default_rng(0), gliding(1, 4, 160, 25, 0.1)
    frame, which = np.divmod(np.arange(320), 4)
    later = paths[2 * frame + (lag > 0), which]
    true = np.vstack([paths[2 * frame, which], later])
    xy = true + np.repeat([(0, 0), offset], 320, 0) + rng.normal(0, 0.1, true.shape)
    time, sensor = np.append(frame / 10, frame / 10 + lag), np.repeat(["a", "b"], 320)
    scene = nebp.Scene.of(time, xy, sensor=sensor, score=0.8)
    model, tracks = adapted(scene)
    assert count(tracks) == 4 and not caplog.text
    truth = nebp.Scene.of(time, true, identity=np.tile(which, 2)).detections
    truth = truth[np.unique(4 * truth.frame + truth.identity, return_index=True)[1]]
    trained = nebp.train(
        [scene.replace(truth=truth)], nebp.training_config(method="bp", tune=False)
    )
    for estimate in (model, trained):
        np.testing.assert_allclose(
            np.diff(estimate.sensor_parameters.offset[0], axis=0)[0], offset, 0, 0.1
        )


@pytest.mark.parametrize(("objects", "jump"), [(4, 25), (9, 90)])
def test_a_picture_that_jumps(objects, jump):
    shift = np.cumsum(np.isin(np.arange(150), [40, 41, 100]))[:, None, None] * [jump, -jump / 2]
    scene, _ = scene_of(gliding(0, objects, 150, 300, 1) + shift, 1 / 30, 1.5)
    assert count(adapted(scene)[1]) == objects


@pytest.mark.parametrize(("share", "apart"), [(0.2, 0.2), (0.5, 0.4), (0, 0.3)])
def test_second_detections_make_no_tracks_but_a_companion_does(share, apart):
    rng, paths = np.random.default_rng(0), gliding(0, 4, 150, 30, 0.05)
    scene, _ = scene_of(np.hstack([paths, paths[:, :1] + [0, 1.0]]), 0.1, 0.06)
    again = scene.detections[rng.random(len(scene.detections)) < share]
    turn = np.exp(1j * rng.uniform(0, 7, (len(again), 1)))
    again = again.replace(center=again.center + np.pad(apart * turn.view(float), ((0, 0), (0, 1))))
    both = nebp.Boxes.concatenate(
        [scene.detections, again.replace(score=rng.permutation(again.score))]
    )
    model, tracks = adapted(scene.replace(detections=both.sorted_by_frame()))
    assert count(tracks) == 5 and (model.parameters.echo[0, 0] > 0) == (share > 0)


@pytest.mark.parametrize(("spacing", "step"), [((2.6, 0), (0, 0)), ((0, 3.5), (0.8, 0))])
def test_cars_in_a_row_keep_the_trained_model(spacing, step):
    paths = np.outer(np.arange(8), spacing) + np.arange(60)[:, None, None] * np.array(step)
    boxes = scene_of(paths, 1 / 30, 0.1, label="car", size=[2.4, 1.8, 1.5], yaw=0)[0]
    model, tracks = adapted(boxes)
    assert model.weights is not None and count(tracks) == 8
    model, tracks = adapted(scene_of(paths, 1 / 30, 0.1, label="car")[0])
    assert len(model.classes) == 7 and model.weights is None and count(tracks) == 8


@pytest.mark.parametrize(("apart", "height_noise"), [(22, 0.1), (3, 0.05), (0, 4)])
def test_heights_part_objects_above_each_other_and_break_no_track(apart, height_noise):
    rng, time = np.random.default_rng(0), np.repeat(np.arange(40) / 5, 2)
    second = np.tile([0, 1], 40)
    center = np.column_stack([2 * time, 9 * second * (not apart), 30 + apart * second])
    scene = nebp.Scene.of(time, center + rng.normal(0, [0.1, 0.1, height_noise], (80, 3)))
    tracks = adapted(scene)[1]
    tracks = tracks[tracks.detection >= 0]
    assert len(tracks) > 70
    assert len(set(zip(tracks.identity, second[tracks.detection], strict=True))) == 2


@pytest.mark.parametrize(
    ("interval", "unit", "cause"),
    [
        (0.1, 1, ""),
        (100, 1, "joined no lasting track"),
        pytest.param(0.1, 100, "joined no lasting track", marks=pytest.mark.slow),
    ],
)
def test_a_live_tracker_gives_the_same_one_notice(model, caplog, interval, unit, cause):
    scene, _ = scene_of(unit * gliding(0, 6, 110, 6, 0.1), interval, 0.1 * unit, label="pedestrian")
    tracker = nebp.Tracker(model)
    for boxes, time in zip(scene.detections.by_frame(len(scene)), scene.timestamps, strict=True):
        tracker.update(boxes, time / 1e6)
    assert len(caplog.records) == bool(cause) and cause in caplog.text
