"""The shipped model keeps identities at any rate and speed. All scenes are simulated."""

import numpy as np
import pytest

import nebp_jax as nebp

KINDS = {
    "car": ([4.6, 1.9, 1.7], 40),
    "truck": ([7.0, 2.5, 3.0], 40),
    "bus": ([11.0, 2.9, 3.4], 40),
    "motorcycle": ([2.1, 0.8, 1.5], 40),
    "bicycle": ([1.7, 0.6, 1.3], 10),
    "pedestrian": ([0.7, 0.7, 1.75], 4),
}
"""The size and the top speed of each."""
RATES = (1, 2, 5, 10, 20, 30)


def scene_of(rng, time, paths, seen=None, label="car", **columns):
    """Noisy boxes along `paths` [times, objects, 2], in frames that may be empty."""
    frame, thing = np.nonzero(np.ones(paths.shape[:2], bool) if seen is None else seen)
    size = KINDS[label][0] if isinstance(label, str) else KINDS["car"][0]
    center = np.column_stack([paths[frame, thing], np.full(len(frame), size[2] / 2)])
    columns = {"size": size, "score": rng.uniform(0.7, 0.9, len(frame)), "yaw": 0.0} | columns
    boxes = nebp.Boxes.of(
        center + rng.normal(0, 0.08, center.shape), frame=frame, label=label, **columns
    )
    return nebp.Scene("", np.round(1e6 * time).astype(int), list(map(str, time)), detections=boxes)


def along_x(distance):
    return np.column_stack([distance, 0 * distance])[:, None]


def confident(model, scenes):
    return [nebp.confident(model, tracks) for tracks in nebp.track(model, scenes)]


def identities(model, scenes):
    return [len(set(tracks.identity)) for tracks in confident(model, scenes)]


def group_with_a_gap(seed):
    """One to three objects side by side, of which one is hidden for up to a second."""
    rng, count = np.random.default_rng(seed), 1 + seed % 3
    label, rate, yaw = rng.choice(list(KINDS)), rng.choice(RATES), rng.uniform(-np.pi, np.pi)
    time, ahead = np.arange(7 * rate) / rate, np.array([np.cos(yaw), np.sin(yaw)])
    speeds = rng.uniform(0, KINDS[label][1]) * rng.uniform(0.9, 1, count)
    paths = (time[:, None] * speeds)[..., None] * ahead
    paths += 7 * np.arange(count)[:, None] * [-ahead[1], ahead[0]]
    seen = np.ones(paths.shape[:2], bool)
    seen[(time >= 3) & (time < 3 + rng.uniform(0, 1)), 0] = False
    return scene_of(rng, time, paths, seen, str(label), yaw=yaw), count


@pytest.mark.medium
def test_lone_objects_and_groups_keep_one_identity_each(model):
    scenes, counts = zip(*map(group_with_a_gap, range(40)), strict=True)
    assert identities(model, scenes) == list(counts)


@pytest.mark.parametrize("acceleration", [-6, 2, 4])
def test_a_car_that_brakes_or_pulls_away_keeps_its_identity(model, acceleration):
    rng, scenes = np.random.default_rng(0), []
    for rate in RATES[1:]:
        time = np.arange(7 * rate) / rate
        speed = np.maximum(18 * (acceleration < 0) + acceleration * np.maximum(time - 3, 0), 0)
        scenes.append(scene_of(rng, time, along_x(np.cumsum(speed) / rate)))
    assert identities(model, scenes) == [1] * len(scenes)


@pytest.mark.parametrize("yaw", [np.nan, 0.8, np.pi / 2])
def test_a_heading_that_is_absent_or_means_nothing_does_no_harm(model, yaw):
    rng, scenes = np.random.default_rng(0), []
    for rate, speed in ((2, 8), (2, 20), (10, 30), (30, 15)):
        time = np.arange(4 * rate) / rate
        scenes.append(scene_of(rng, time, along_x(speed * time), yaw=yaw))
    assert identities(model, scenes) == [1] * len(scenes)


def test_a_long_gap_ends_a_track_whether_or_not_it_has_frames(model):
    rng, scenes = np.random.default_rng(0), []
    for gap, distance, frames in ((30, 5, 0), (60, 40, 0), (60, 40, 50), (86_400, 0, 0)):
        time = np.hstack(
            [np.arange(8) / 2, np.linspace(4, gap, frames), gap + 4 + np.arange(8) / 2]
        )
        seen = ((time < 4) | (time > gap))[:, None]
        scenes.append(scene_of(rng, time, along_x(distance * (time > 4)), seen))
    assert identities(model, scenes) == [2] * len(scenes)


@pytest.mark.medium
def test_existence_through_a_gap_depends_on_its_length_and_hardly_on_the_rate(model):
    existence = []
    for rate in (5, 10, 30):
        tracker = nebp.Tracker(model.with_parameters(seen_above=0), report="all")
        for n in range(3 * rate + 1):
            latest = tracker.update([[0, 0]] * (n <= 2 * rate), n / rate, label="car", score=0.8)
        existence.append(latest.existence[0])
    assert max(existence) < 0.9 and np.ptp(existence) < 0.05


def test_objects_that_each_have_their_own_time_stamp_keep_their_identities(model):
    rng, scenes = np.random.default_rng(0), []
    for rate, apart in ((10, 0.001), (10, 0.02), (2, 0.005)):
        time = (np.arange(12)[:, None] / rate + apart * np.arange(4)).ravel()
        paths = along_x(6 * time) + [[0, 8 * n] for n in range(4)]
        scenes.append(scene_of(rng, time, paths, np.tile(np.eye(4, dtype=bool), (12, 1))))
    assert identities(model, scenes) == [4] * len(scenes)


def test_agreeing_detections_outvote_motion_and_flickering_ones_do_not(model):
    rng, time = np.random.default_rng(0), np.arange(60) / 10
    flickering = np.pi * (rng.random(60) < 0.5)
    scenes = [scene_of(rng, time, along_x(-4 * time), yaw=yaw) for yaw in (0.0, flickering)]
    reversing, driving = confident(model, scenes)
    assert len(reversing) > 55 and (np.cos(reversing.yaw) > 0.99).all()
    assert (np.cos(driving.yaw[20:]) < -0.99).all()


@pytest.mark.parametrize("label", ["car", "drone"])
def test_objects_above_each_other_stay_apart(model, label):
    rng, time = np.random.default_rng(0), np.repeat(np.arange(30) / 5, 2)
    center = np.column_stack([2 * time, 0 * time, np.tile([3, 25], 30)])
    scene = nebp.Scene.of(time, center + rng.normal(0, 0.1, (60, 3)), label=label, score=0.8)
    (tracks,) = confident(model, [scene])
    assert len(tracks) > 50 and len(set(tracks.identity)) == 2
    assert all(np.ptp(tracks.center[tracks.identity == n, 2]) < 1 for n in set(tracks.identity))


def test_joined_classes_give_one_track_of_the_commoner_class(model):
    rng, time, scenes = np.random.default_rng(0), np.arange(60) / 10, []
    for share in (0.25, 0.75):
        label = np.where(rng.random(60) < share, "truck", "car")
        scenes.append(scene_of(rng, time, along_x(8 * time), label=label))
    joined = confident(model.with_join("Car+truck"), scenes)
    for tracks, name in zip(joined, ("car", "truck"), strict=True):
        assert len(set(tracks.identity)) == 1 and set(tracks.label[20:]) == {name}
    assert min(identities(model, scenes)) > 1


@pytest.mark.parametrize(
    ("groups", "message"),
    [(["car+van"], "'van' is not one of"), (["car"], "two or more"), (["car+bus"] * 2, "no other")],
)
def test_bad_groups_are_refused(model, groups, message):
    with pytest.raises(nebp.InputError, match=f"join: .*{message}"):
        model.with_join(*groups)


def test_settings_that_reach_no_class_get_a_notice(model, scene, caplog):
    nebp.track(model, [scene])
    assert not caplog.text
    nebp.track(model, [scene], fallback=nebp.PlainConfig(speed=30))
    assert "speed: no effect on" in caplog.text and "car" in caplog.text


def leaver_and_entrant(seed):
    """One walks out of view at x = 0. Seconds later another walks in, some metres aside."""
    rng = np.random.default_rng(seed)
    rate, speed, wait = rng.choice(RATES[1:]), rng.uniform(0.9, 1.8), rng.uniform(2, 8)
    time = np.arange((8 + wait) * rate) / rate
    leaver, entrant = along_x(speed * (time - 4)), along_x(speed * (4 + wait - time))
    paths = np.hstack([leaver, entrant + [0, rng.uniform(1.5, 5)]])
    scene = scene_of(rng, time, paths, paths[..., 0] < 0, "pedestrian", yaw=np.nan)
    return (
        scene
        if seed % 2
        else scene.replace(detections=scene.detections.replace(size=np.nan * scene.detections.size))
    )


@pytest.mark.medium
def test_someone_who_leaves_does_not_hand_their_identity_to_the_next_who_enters(model):
    assert identities(model, list(map(leaver_and_entrant, range(30)))) == [2] * 30


def test_a_walker_who_turns_back_while_missed_keeps_their_identity(model):
    rng, scenes = np.random.default_rng(0), []
    for rate, misses, speed in ((2, 1, 1.0), (2, 1, 1.7), (5, 2, 1.4), (10, 1, 1.5), (10, 3, 1.3)):
        time = np.arange(10 * rate) / rate
        seen = ((time <= 5) | (time > 5 + (misses + 0.5) / rate))[:, None]
        scenes.append(scene_of(rng, time, along_x(speed * np.abs(time - 5)), seen, "pedestrian"))
    assert identities(model, scenes) == [1] * len(scenes)


def one_out_and_one_in(pause, angle):
    """One shows where the view ends. Another leaves there, and a third enters after `pause`."""
    time = np.arange(300) / 10
    along = 1.3 * np.column_stack([time - 6, time - 16, 16 + pause - time])
    paths = np.stack([along, 0 * along + [3, 0, 0.1]], -1)
    paths = paths @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    seen = (along > -7) & (along <= 0)
    return scene_of(np.random.default_rng(0), time, paths, seen, "pedestrian")


@pytest.mark.medium
def test_who_leaves_a_fixed_view_does_not_hand_on_their_identity(model):
    scenes = [one_out_and_one_in(pause, angle) for pause in (0.6, 0.8, 1) for angle in (0, 1, 4)]
    assert identities(model, scenes) == [3] * len(scenes)
    assert max(identities(model.with_parameters(view_edges=0), scenes)) == 2


@pytest.mark.medium
def test_the_edge_of_a_view_is_found_live_too(model, tmp_path):
    scene, tracker, identities = (
        one_out_and_one_in(0.6, 1),
        nebp.Tracker(model, report="confident"),
        set(),
    )
    for number, detections in enumerate(scene.detections.by_frame(len(scene))[:190]):
        identities |= set(tracker.update(detections, number / 10).identity)
        if number == 150:
            tracker.save(tmp_path / "tracker.npz")
            tracker = nebp.Tracker.restore(tmp_path / "tracker.npz")
    assert len(identities) == 3


def test_one_who_is_hidden_beyond_where_anyone_has_been_is_found_again(model):
    time = np.arange(250) / 10
    along = 1.3 * np.column_stack([time - 6, time - 16])
    seen = (along > -7) & ((along <= 0) | (along > 2) & [False, True])
    paths = np.stack([along, 0 * along + [3, 0]], -1)
    scene = scene_of(np.random.default_rng(0), time, paths, seen, "pedestrian")
    assert identities(model, [scene]) == [2]
