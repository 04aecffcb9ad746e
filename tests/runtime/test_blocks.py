import collections

import jax
import numpy as np
import pytest
from jax import export

import nebp_jax as nebp
from nebp_jax.runtime import ahead, engine, programs, recordings
from nebp_jax.simulation.scenes import simulate_points
from nebp_jax.tracking import batch, recorded
from nebp_jax.training.rollouts import rollout
from tests.helpers import (
    assert_same_boxes,
    paper_config,
    scenes_of,
    untrained,
)
from tests.planted import Planted
from tests.tracking.test_pure import as_boxes

MODEL = nebp.plain_model(["pedestrian", "car"])


@pytest.fixture(scope="module")
def tidal():
    """Longer than a block. Its load rises past a capacity, falls back, and pauses for a while."""
    scene = simulate_points(45, 150, 300, ["pedestrian"] * 42 + ["car"] * 3)
    boxes = scene.detections
    number, frame = boxes.detection % 45, boxes.frame
    # First new objects replace the old, so objects alone overflow; then measurements do.
    shown = np.select([frame < 20, frame < 30, frame < 40], [number < 20, number // 20 == 1, True])
    shown = shown.astype(bool) | (number >= 38) & ((frame < 50) | (frame > 75))
    return scene.replace(detections=boxes[shown])


@pytest.mark.medium
@pytest.mark.parametrize("width", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_blocks_give_what_single_scans_give(tidal, monkeypatch, width):
    monkeypatch.setattr(recordings, "_LITTLE_WORK", 0)
    monkeypatch.setattr(engine, "lanes_per_call", lambda *_: width)
    sizes, block = [], recordings.Lane.block

    def noted(lane, scans, capacity, smaller):
        sizes.append(capacity.objects)
        return block(lane, scans, capacity, smaller)

    monkeypatch.setattr(recordings.Lane, "block", noted)
    found = nebp.track(MODEL, [tidal])[0]
    assert set(sizes) == {32, 88, 240} and sizes[-1] == 32 and len(sizes) < 15
    monkeypatch.setattr(recorded, "LARGEST_WHOLE", (0, 0))  # As if any scan were a crowd.
    expected = nebp.track(MODEL, [tidal])[0]
    assert_same_boxes(found, expected)
    np.testing.assert_array_equal(found.identity, expected.identity)
    np.testing.assert_array_equal(found.detection, expected.detection)


def test_a_model_with_hundreds_of_classes_tracks_as_one_with_few():
    scene = simulate_points(3, 4, 100)
    many = nebp.plain_model(["pedestrian", *(f"kind {n}" for n in range(299))])
    assert_same_boxes(nebp.track(many, [scene])[0], nebp.track(MODEL, [scene])[0])


def test_progress_counts_every_frame_once(tidal):
    told = []
    recorded.follow(MODEL, [batch.prepare(MODEL, tidal, {})] * 2, {}, 0, advance=told.append)
    assert sum(told) == 2 * len(tidal) and min(told) >= 0 and len(told) > 1


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_rollouts_lower_for_accelerators_without_the_tricks_for_a_cpu(large, monkeypatch, platform):
    class Lowered(Exception):
        pass

    def lower(function, signature, device, *arguments):
        raise Lowered(export.export(jax.jit(function), platforms=[platform])(*arguments))

    monkeypatch.setattr(engine, "_device_of", lambda _: None)
    monkeypatch.setattr(programs, "run", lower)
    model, scene, sources = large
    run = rollout(model, [batch.prepare(model, scene, sources)], sources, 0, 2.0)
    run.engine.device = collections.namedtuple("Device", "platform")(platform)
    with pytest.raises(Lowered) as found:
        next(run.rounds())
    text = found.value.args[0].mlir_module()
    assert "stablehlo.while" in text and "optimization_barrier" not in text


@pytest.fixture(scope="module")
def large():
    """Its GNN is large enough to run at sizes of its own, and its patches are encoded once."""
    source = Planted(2, 2, channels=4)
    scene = source.scene(0, nebp.SimulationConfig(frames=8, objects=14, structures=0, clutter=1.0))
    config = paper_config(
        "--belief=gaussian", "--hidden_size=64", "--gnn_rounds=1", "--features=bev"
    )
    return untrained([scene], config, {"bev": source}, noise=0.05), scene, {"bev": source}


@pytest.mark.slow
def test_the_shortcuts_of_a_large_gnn_change_nothing(large, tmp_path):
    """The pure step encodes every patch in every scan, and computes all its padding."""
    model, scene, sources = large
    frames, origins = nebp.pad_scene(model, "car", scene, sources=sources)
    report = nebp.scan(model, "car", jax.random.key(0), nebp.init(model, 48), frames)[1]
    assert np.nanstd(report.omega_logit) > 0.1
    expected = as_boxes(model, jax.device_get(report), origins)
    assert_same_boxes(nebp.track(model, [scene], sources=sources)[0], expected)

    tracker, found = nebp.Tracker(model, fallback=None, report="all"), []
    for frame in range(len(scene)):
        rows, now = np.flatnonzero(scene.detections.frame == frame), scene.timestamps[frame] / 1e6
        given = {"ego": scene.ego[frame], "sensor_data": {"bev": sources["bev"].read(scene, rows)}}
        found.append(tracker.update(scene.detections[rows], now, **given).boxes)
        tracker.save(tmp_path / "tracker.npz")  # The file has no codes, so they are made anew.
        tracker = nebp.Tracker.restore(tmp_path / "tracker.npz") if frame == 4 else tracker
    assert_same_boxes(nebp.Boxes.concatenate(found), expected)


def test_a_live_trackers_objects_stay_on_the_device(monkeypatch):
    tracker, given, run = nebp.Tracker(MODEL, fallback=None, report="all"), [], programs.run
    monkeypatch.setattr(programs, "run", lambda *own: given.append(own[4]) or run(*own))
    for now in range(4):
        tracker.update([[now, 0], [now, 9]], now, label="car")
    assert [isinstance(tables[0], jax.Array) for tables in given] == [False, True, True, True]


def test_a_live_tracker_compiles_the_next_capacity_before_it_needs_it(monkeypatch):
    monkeypatch.setattr(programs, "_programs", {})
    monkeypatch.setattr(ahead, "_ready_for", {})
    monkeypatch.setattr(ahead, "_peaks_left", {})
    tracker, points = (
        nebp.Tracker(MODEL, fallback=None, report="all"),
        50.0 * np.arange(60).reshape(30, 2),
    )
    tracker.update(points[:15], 0, label="car")
    ahead.wait_for_the_compiler()
    compiled = set(programs._programs)
    monkeypatch.setattr(ahead, "_HEADROOM", 1)
    for now in (1, 2, 3):
        found = tracker.update(points, now, label="car")
    assert len(found.identity) == 30 and len(compiled) == 2 and set(programs._programs) == compiled


def test_after_a_warm_up_a_lasting_load_compiles_ahead_but_a_peak_does_not(monkeypatch):
    asked = []
    monkeypatch.setattr(ahead, "_ready_for", {})
    monkeypatch.setattr(ahead, "_peaks_left", {})
    monkeypatch.setattr(ahead, "_compile", lambda _, sizes: asked.extend(sizes))
    tracker, points = (
        nebp.Tracker(MODEL, fallback=None, report="all"),
        50.0 * np.arange(20).reshape(10, 2),
    )
    tracker.warm_up(8)
    monkeypatch.setattr(engine.Engine, "is_compiled", lambda *_: False)

    def largest_asked_for(times):
        for now in times:
            tracker.update(points, now, label="car")
        ahead.wait_for_the_compiler()
        return max([size.measurements for size in asked], default=0)

    assert largest_asked_for(range(2)) == 0
    assert largest_asked_for(range(2, 12)) >= 2 * len(points)


@pytest.mark.slow
@pytest.mark.parametrize("store", ["maps", "patches"], ids=["scan by scan", "in blocks"])
def test_a_rollout_makes_room_for_true_objects_that_nothing_detects(dataset, store):
    scene, sources = scenes_of(dataset)[0], {"bev": nebp.open_store(dataset / store)}
    model = untrained([scene], nebp.training_config(features=["bev"], memory=False), sources)
    truth = scene.truth
    far = [
        truth.replace(center=truth.center + 99 * n, identity=truth.identity + 99 * n)
        for n in range(30)
    ]
    scenes = scene, scene.replace(truth=nebp.Boxes.concatenate(far).sorted_by_frame())
    few, many = (
        sum(own.true_detection.sum() for own in nebp.examples(model, [given], sources=sources))
        for given in scenes
    )
    assert few == many > 0
