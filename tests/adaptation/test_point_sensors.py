"""Own clocks, slow reporters, several returns, uneven clutter, a flow, and half-seen boxes.

All scenes are simulated, so the right value of each estimate is known.
"""

import logging

import numpy as np
import pytest

import nebp_jax as nebp
from nebp_jax.adaptation.point_sensors import clutter_map, flow_of, reach_of
from nebp_jax.adaptation.sample import Rhythm, rhythm_of
from nebp_jax.method.measurements import joined_returns, patch_densities
from nebp_jax.tracking.links import links_of
from nebp_jax.tracking.preparation import prepare
from tests.adaptation import sensors
from tests.adaptation.sensors import judged, scene_of

CAR = [4.5, 1.8]
SPEEDS = np.linspace(2, 8, 16)


def cars(seed, unit=1.0):
    starts, velocities = np.array([[0, 0], [10, 8], [60, -9]]), np.array([[8, 0], [6, 0], [-7, 0]])
    return sensors.several_returns(
        seed, unit * starts, unit * velocities, unit * np.array(CAR), 6, 0.1
    )


def harbour(seed):
    """Ships under way report every 6 to 30 s, moored ones every 180 s, and a quarter is lost."""
    intervals = np.repeat([6, 10, 30, 180], [4, 16, 4, 16])
    speeds = np.where(intervals == 180, 0, np.linspace(8, 0.5, 40))
    return sensors.reports(seed, intervals, speeds, 1200, 1500, 4, jitter=0.7, tick=1, lost=0.25)


KINDS = {
    "own stamps": lambda seed: sensors.reports(seed, [10] * 12, SPEEDS[:12], 300, 4000, 10),
    "aircraft": lambda seed: sensors.reports(seed, [2] * 16, 30 * SPEEDS, 80, 3e4, 20, 0.1, 0, 0.1),
    "radar": lambda seed: sensors.rotating_radar(seed, 8, 4.8, 50, 4e4, 200, 50, 3),
    "slow": lambda seed: sensors.reports(
        seed, [10] * 8 + [180] * 8, SPEEDS, 1500, 12e3, 5, tick=10
    ),
    "three paces": lambda seed: sensors.reports(
        seed, [2, 10, 60] * 5, SPEEDS[:15], 600, 5e3, 5, 0, 2
    ),
    "cars": cars,
    "cars in centimetres": lambda seed: cars(seed, 100),
    "overtaking": lambda seed: sensors.several_returns(
        seed, [[0, 0], [-15, 3.7], [70, -3.7]], [[8, 0], [12, 0], [-7, 0]], CAR, 8, 0.1
    ),
    "side by side": lambda seed: sensors.several_returns(
        seed, [[0, 0], [0, 0.8]], [[1.2, 0], [1.2, 0]], 0.15, 8, 0.1, false=0
    ),
    "repeated rows": lambda seed: {
        name: np.repeat(column, 2) for name, column in sensors.companions(seed, 3).items()
    },
    "companions": lambda seed: sensors.companions(seed, 0.5),
    "a patch": lambda seed: sensors.in_clutter(seed, 6, 2, [(300, -200, 100, 15)], crossing=True),
    "two patches": lambda seed: sensors.in_clutter(
        seed, 4, 1, [(-500, 0, 40, 6), (600, 500, 120, 12)], unit=0.01, crossing=True
    ),
    "only a patch": lambda seed: sensors.in_clutter(seed, 5, 0, [(400, 400, 60, 15)]),
    "dense clutter": lambda seed: sensors.in_clutter(seed, 6, 45),
    "barges": lambda seed: sensors.half_seen(seed, "barge", 40, 1, yaw=-1, part=0.6, scans=60),
}


def unlinked(columns):
    return links_of(prepare(nebp.plain_model(), scene_of(columns), {}))


def rhythm(columns):
    return rhythm_of(columns["time"], np.column_stack([columns["x"], columns["y"]]), True)


def warnings_in(caplog):
    return [record.message for record in caplog.records if record.levelno >= logging.WARNING]


# What is found without a tracker.


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("kind", "sweep", "longest"),
    [("own stamps", 10, 10), ("aircraft", 2, 2), ("radar", 4.8, 4.8), ("slow", 10, 180)]
    + [("three paces", 2, 60)],
)
def test_the_period_is_found(kind, sweep, longest, seed):
    np.testing.assert_allclose(rhythm(KINDS[kind](seed)), (sweep, longest), rtol=0.05)


@pytest.mark.parametrize("kind", ["cars", "companions", "a patch", "dense clutter"])
def test_whole_scans_have_no_sweep(kind):
    assert all(rhythm(KINDS[kind](seed)) == Rhythm() for seed in range(3))


def test_an_orbit_is_no_sweep():
    """After one turn the point is nearer to an earlier place than it was one frame later."""
    time = np.arange(300.0)
    xy = np.column_stack([np.cos(time * np.pi / 10), np.sin(time * np.pi / 10)])
    assert (
        rhythm_of(time, xy + np.random.default_rng(0).normal(0, 1e-3, xy.shape), True) == Rhythm()
    )


@pytest.mark.parametrize("seed", range(3))
def test_points_are_joined_only_if_they_are_returns(seed):
    reach = reach_of(unlinked(cars(seed)))
    assert CAR[0] / 2 < reach < 8
    assert reach_of(unlinked(cars(seed, 100))) == pytest.approx(100 * reach, rel=0.06)
    assert 0.3 < reach_of(unlinked(KINDS["side by side"](seed))) < 0.8
    for kind in ("companions", "a patch", "two patches", "dense clutter"):
        assert reach_of(unlinked(KINDS[kind](seed))) == 0


def test_joined_points_have_the_centre_and_the_sides_of_their_rectangle():
    rng, turn = np.random.default_rng(0), np.exp(0.4j)
    xy = ((rng.uniform(-0.5, 0.5, (600, 2)) * CAR).view(complex) * turn + (7 - 3j)).view(float)
    boxes = nebp.Boxes.of(np.vstack([xy, [[30, 0]]]))
    joined = joined_returns(boxes, boxes.frame, np.full(601, 4.0))
    car, lone = joined[joined.points > 1], joined[600:]
    assert joined.points[joined.points > 0].tolist() == [600, 1] and np.isnan(lone.size).all()
    np.testing.assert_allclose(car.center[0, :2], xy.mean(0))
    np.testing.assert_allclose([*car.size[0, :2], car.yaw[0]], [*CAR, 0.4], atol=0.06)


@pytest.mark.parametrize(("step", "angle", "interval"), [(20, 0, 1), (35, 2, 0.01), (25, -1, 60)])
def test_the_flow_is_found(step, angle, interval):
    flow = flow_of(unlinked(sensors.flow(0, step, angle, interval=interval))) * interval
    np.testing.assert_allclose(flow, step * np.array([np.cos(angle), np.sin(angle)]), atol=0.5)


def test_neither_clutter_nor_a_lattice_has_a_flow():
    scan, point = np.divmod(np.arange(30 * 100), 100)
    xy = sensors.grid(100, 10)[point] + np.random.default_rng(0).normal(0, 0.1, (3000, 2))
    assert not flow_of(unlinked(sensors.table(1.0 * scan, xy, point))).any()
    assert not any(flow_of(unlinked(KINDS["dense clutter"](seed))).any() for seed in range(3))


def test_the_map_of_clutter_is_its_density():
    links = unlinked(sensors.in_clutter(0, 0, 5, [(300, -200, 80, 15)], scans=150))
    even, patches = clutter_map(links, least_spread=25)
    places = np.array([[300, -200], [380, -200], [-500, 500]])
    density = even / 2000**2 + patch_densities(patches, places).sum(1)
    normal = np.exp(-((places - [300, -200]) ** 2).sum(1) / 2 / 80**2) / (2 * np.pi * 80**2)
    np.testing.assert_allclose(density, 0.25 / 2000**2 + 0.75 * normal, rtol=0.25)
    assert clutter_map(unlinked(sensors.in_clutter(0, 0, 20)), 25)[0] == 1


@pytest.mark.parametrize("seed", range(3))
def test_some_clutter_stays_even_if_all_that_was_seen_lies_in_patches(seed):
    """Otherwise one stray point far from the patches would be a certain object."""
    links = unlinked(sensors.in_clutter(seed, 0, 0, [(300, -200, 30, 10), (-600, 500, 30, 10)]))
    even, patches = clutter_map(links, least_spread=25)
    assert patches.any() and 0.5 / len(links.row) < even < 0.05


# From end to end.


@pytest.mark.medium
@pytest.mark.parametrize("seed", [10, 11])
@pytest.mark.parametrize("kind", KINDS)
def test_each_object_keeps_one_identity_without_a_warning(model, caplog, kind, seed):
    columns = KINDS[kind](seed)
    (tracks,) = nebp.track(model, [scene_of(columns)], adapt=True)
    identities, shares = judged(columns, tracks)
    assert identities == len(shares) and shares.min() > 0.85 and not warnings_in(caplog)


@pytest.mark.medium
@pytest.mark.parametrize(
    "columns",
    [sensors.flow(10, 20), sensors.flow(11, 35, 2, interval=0.01), harbour(10)],
    ids=["flow", "faster flow", "harbour"],
)
def test_most_detections_of_many_objects_get_their_identity(model, columns):
    (tracks,) = nebp.track(model, [scene_of(columns)], adapt=True)
    assert judged(columns, tracks)[1].mean() > 0.9


@pytest.mark.medium
@pytest.mark.parametrize("offline", [False, True])
def test_a_detection_keeps_its_own_time(model, offline):
    """An aircraft flies up to 480 m in a period, so a rounded stamp would be far off."""
    scene = scene_of(KINDS["aircraft"](0))
    (tracks,) = nebp.track(model, [scene], adapt=True, offline=offline)
    tracks, detections = tracks[tracks.confident], scene.detections
    assert (tracks.detection >= 0).all() and len(tracks) > 0.95 * len(detections)
    np.testing.assert_array_equal(tracks.frame, detections.frame[tracks.detection])
    assert np.linalg.norm(tracks.center - detections.center[tracks.detection], axis=1).mean() < 30


@pytest.mark.medium
def test_a_track_of_several_returns_has_their_centre_and_extent(model):
    (tracks,) = nebp.track(model, [scene_of(cars(0))], adapt=True)
    late = tracks[tracks.confident & (tracks.frame > 20)]
    first = late[np.abs(late.center[:, 1]) < 4]
    assert np.abs(first.center[:, :2] - np.outer(first.frame, [0.8, 0])).mean() < 0.3
    np.testing.assert_allclose(np.median(late.size[:, :2], 0), CAR, rtol=0.2)


@pytest.mark.medium
@pytest.mark.parametrize(
    ("columns", "finding"),
    [
        (KINDS["radar"](0), "has a period of 4.8,"),
        (KINDS["slow"](0), "report far less often"),
        (cars(0), "gives several returns"),
        (KINDS["a patch"](0), "false alarms a scan, in patches"),
        (sensors.flow(0, 20), "new objects have a mean velocity of"),
    ],
    ids=["radar", "slow", "returns", "patch", "flow"],
)
def test_what_was_found_is_printed_saved_and_works_live(tmp_path, caplog, columns, finding):
    scene = scene_of(columns)
    with caplog.at_level(logging.INFO):
        nebp.save_model(tmp_path / "model.npz", nebp.adapt([scene]))
    assert finding in caplog.text
    model = nebp.load_model(tmp_path / "model.npz")
    (recorded,), tracker = nebp.track(model, [scene]), nebp.Tracker(model)
    recorded = recorded[recorded.confident & (recorded.detection >= 0)].by_frame(len(scene))
    for frame, boxes in enumerate(scene.detections.by_frame(len(scene))):
        live = tracker.update(boxes.center, scene.timestamps[frame] / 1e6).boxes
        live = live[live.detection >= 0]
        np.testing.assert_array_equal(live.identity, recorded[frame].identity)
        np.testing.assert_allclose(live.center, recorded[frame].center, atol=0.1)
    assert not warnings_in(caplog)


@pytest.mark.medium
def test_live_tracks_stay_confident_between_their_own_reports_and_no_longer():
    columns = KINDS["own stamps"](0)
    tracker, counts = nebp.Tracker(nebp.adapt([scene_of(columns)])), []
    for time, x, y, ship in zip(*columns.values(), strict=True):
        if ship or time < 200:
            counts.append((time, len(tracker.update([[x, y]], time).identity)))
    assert {count for time, count in counts if 30 < time < 200} == {12}
    assert {count for time, count in counts if time > 220} == {11}


@pytest.mark.medium
@pytest.mark.parametrize("seed", range(2))
def test_impossible_tracks_get_a_notice(model, caplog, seed):
    rng = np.random.default_rng(seed)
    scene = nebp.Scene.of(rng.uniform(0, 100, 600), rng.uniform(0, 1000, (600, 2)))
    nebp.track(model, [scene], adapt=True)
    assert "the tracks jump about as far as they lie apart" in caplog.text


@pytest.mark.parametrize(
    ("label", "length", "speed", "yaw", "lasts"),
    [
        ("truck", 12, 0, 0, 1),
        ("car", 4.6, 0, -1, 4),
        ("trailer", 14, 0, 2, 10),
        ("bus", 11, 8, 1, 5),
    ],
)
def test_a_half_seen_box_is_no_motion(model, label, length, speed, yaw, lasts):
    columns = sensors.half_seen(0, label, length, 0.1, speed, yaw, lasts=lasts)
    (tracks,) = nebp.track(model, [scene_of(columns)], adapt=False)
    velocity = tracks.velocity[tracks.confident] - speed * np.array([np.cos(yaw), np.sin(yaw)])
    assert judged(columns, tracks)[0] == 4 and np.mean(np.hypot(*velocity.T) > 1) < 0.05
