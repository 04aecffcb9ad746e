import collections

import jax
import numpy as np
import pytest
from jax import export

import nebp_jax as nebp
from benchmarks.clocks import wait_for_the_compiler
from benchmarks.scenes import simulate_points
from nebp_jax.method import step
from nebp_jax.runtime import driver, engine, programs
from nebp_jax.runtime.capacities import Capacity
from nebp_jax.tracking import preparation, recorded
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
    """Longer than a chunk. Its load rises past a capacity, falls back, and pauses for a while."""
    scene = simulate_points(45, 150, 300, ["pedestrian"] * 42 + ["car"] * 3)
    boxes = scene.detections
    number, frame = boxes.detection % 45, boxes.frame
    # First new objects replace the old, so objects alone overflow; then measurements do.
    shown = np.select([frame < 20, frame < 30, frame < 40], [number < 20, number // 20 == 1, True])
    shown = shown.astype(bool) | (number >= 38) & ((frame < 50) | (frame > 75))
    return scene.replace(detections=boxes[shown])


def with_shape(monkeypatch, streams, width):
    """Gives every call so many streams, of which so many share a vmap, as on an accelerator."""
    usual = engine.call_shape
    wide = lambda *args: usual(*args)._replace(streams=streams, width=width)  # noqa: E731
    monkeypatch.setattr(engine, "call_shape", wide)


def calls_noted(monkeypatch):
    """Returns a list that gets each call's capacity, and whether its state lay on the device."""
    calls, run = [], programs.run

    def noted(program, signature, device, leaves, states, header, *rest):
        if (header[..., -1] == 0).any():  # Others only compile.
            calls.append((signature[2].objects, isinstance(states[0], jax.Array)))
        return run(program, signature, device, leaves, states, header, *rest)

    monkeypatch.setattr(programs, "run", noted)
    return calls


@pytest.mark.medium
@pytest.mark.parametrize("width", [1, 3], ids=["as on a CPU", "as on an accelerator"])
def test_chunks_give_what_single_scans_give(tidal, monkeypatch, width):
    monkeypatch.setattr(driver, "_LITTLE_WORK", 0)
    with_shape(monkeypatch, width, width)
    calls = calls_noted(monkeypatch)
    tracked = nebp.track(MODEL, [tidal])[0]
    sizes = [size for size, _ in calls]
    assert set(sizes) == {32, 88, 240} and sizes[-1] == 32 and len(sizes) < 15
    monkeypatch.setattr(recorded, "LARGEST_WHOLE", Capacity(0, 0))  # As if any scan were a crowd.
    expected = nebp.track(MODEL, [tidal])[0]
    assert_same_boxes(tracked, expected)
    np.testing.assert_array_equal(tracked.identity, expected.identity)
    np.testing.assert_array_equal(tracked.detection, expected.detection)


def test_a_wide_batch_stays_on_the_device_and_its_streams_end_one_by_one(monkeypatch):
    scenes = [simulate_points(3, frames, 100) for frames in (200, 70, 150)]
    expected = [nebp.track(MODEL, [scene])[0] for scene in scenes]
    with_shape(monkeypatch, 3, 3)
    calls, group = calls_noted(monkeypatch), [preparation.prepare(MODEL, s, {}) for s in scenes]
    for tracked, alone in zip(recorded.track_prepared(MODEL, group, {}, 0), expected, strict=True):
        assert_same_boxes(tracked, alone)
    assert [on_device for _, on_device in calls] == [False, True, True, False]


def test_a_frame_makes_one_call_for_each_capacity(monkeypatch):
    classes = [f"kind {n}" for n in range(6)]
    label = np.repeat(classes, [20, 3, 1, 18, 5, 2])
    points = 50.0 * np.arange(2 * len(label)).reshape(-1, 2)
    tracker = nebp.Tracker(nebp.plain_model(classes), fallback=None, report="all")
    calls = calls_noted(monkeypatch)
    tracker.update(points, 0, label=label)
    assert sorted(size for size, _ in calls) == [16, 32]
    assert tracker.update(points, 1, label=label).identities(len(label)).tolist() == [*range(49)]


@pytest.mark.medium
def test_bp_runs_once_where_omega_and_mu_are_off(model, monkeypatch):
    runs, associate = [], step.associate
    monkeypatch.setattr(step, "associate", lambda weights: runs.append(1) or associate(weights))

    def trace(program, signature, device, *arguments):
        return jax.eval_shape(program, *arguments)

    monkeypatch.setattr(programs, "run", trace)
    for changes, count in (({}, 1), ({"bias": 0}, 2), ({"mu_weight": [0] * 6 + [1]}, 2)):
        runs.clear()
        made = engine.Engine(model.with_parameters(**changes), "live", has_many_streams=True)
        made.compile([Capacity(4, 8)])
        assert len(runs) == count


def test_a_model_with_hundreds_of_classes_tracks_as_one_with_few():
    scene = simulate_points(3, 4, 100)
    many = nebp.plain_model(["pedestrian", *(f"kind {n}" for n in range(299))])
    assert_same_boxes(nebp.track(many, [scene])[0], nebp.track(MODEL, [scene])[0])


def test_progress_counts_every_frame_once(tidal):
    told = []
    recorded.follow(MODEL, [preparation.prepare(MODEL, tidal, {})] * 2, {}, 0, advance=told.append)
    assert sum(told) == 2 * len(tidal) and min(told) >= 0 and len(told) > 1


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_rollouts_lower_for_accelerators_without_the_tricks_for_a_cpu(large, monkeypatch, platform):
    class Lowered(Exception):
        pass

    def lower(function, signature, device, *arguments):
        raise Lowered(export.export(jax.jit(function), platforms=[platform])(*arguments))

    monkeypatch.setattr(programs, "run", lower)
    model, scene, sources = large
    run = rollout(model, [preparation.prepare(model, scene, sources)], sources, 0, 2.0)
    run.engine.device = collections.namedtuple("Device", "platform")(platform)
    with pytest.raises(Lowered) as raised:
        next(iter(run))
    text = raised.value.args[0].mlir_module()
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

    tracker, tracked = nebp.Tracker(model, fallback=None, report="all"), []
    for frame in range(len(scene)):
        rows, now = np.flatnonzero(scene.detections.frame == frame), scene.timestamps[frame] / 1e6
        inputs = {"ego": scene.ego[frame], "sensor_data": {"bev": sources["bev"].read(scene, rows)}}
        tracked.append(tracker.update(scene.detections[rows], now, **inputs).boxes)
        tracker.save(tmp_path / "tracker.npz")  # The file has no embeddings, so they are made anew.
        tracker = nebp.Tracker.restore(tmp_path / "tracker.npz") if frame == 4 else tracker
    assert_same_boxes(nebp.Boxes.concatenate(tracked), expected)


def test_a_live_tracker_compiles_the_next_capacity_before_it_needs_it(monkeypatch):
    monkeypatch.setattr(programs, "_programs", {})
    monkeypatch.setattr(engine, "_readiness", {})
    tracker, points = (
        nebp.Tracker(MODEL, fallback=None, report="all"),
        50.0 * np.arange(60).reshape(30, 2),
    )
    tracker.update(points[:15], 0, label="car")
    wait_for_the_compiler()
    compiled = set(programs._programs)
    monkeypatch.setattr(engine, "_HEADROOM", 0)
    for now in (1, 2, 3):
        tracked = tracker.update(points, now, label="car")
    assert len(tracked.identity) == 30 and len(compiled) > 1 and set(programs._programs) == compiled


def test_after_a_warm_up_a_lasting_load_compiles_ahead_but_a_peak_does_not(monkeypatch):
    asked = []
    monkeypatch.setattr(engine, "_readiness", {})
    monkeypatch.setattr(engine.Engine, "_compile_in_turn", lambda _, sizes: asked.extend(sizes))
    tracker, points = (
        nebp.Tracker(MODEL, fallback=None, report="all"),
        50.0 * np.arange(20).reshape(10, 2),
    )
    tracker.warm_up(8)
    monkeypatch.setattr(engine.Engine, "is_compiled", lambda *_: False)

    def largest_asked_for(times):
        for now in times:
            tracker.update(points, now, label="car")
        wait_for_the_compiler()
        return max([size.measurements for size in asked], default=0)

    assert largest_asked_for(range(2)) == 0
    assert largest_asked_for(range(2, 12)) >= 2 * len(points)


@pytest.mark.slow
@pytest.mark.parametrize("store", ["maps", "patches"], ids=["scan by scan", "in chunks"])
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
        sum(batch.true_detection.sum() for batch in nebp.examples(model, [case], sources=sources))
        for case in scenes
    )
    assert few == many > 0


@pytest.mark.medium
def test_a_live_step_is_one_kernel_unless_xla_cannot_compile_that(model, monkeypatch):
    def feed():
        tracker = nebp.Tracker(model, fallback=None, report="all")
        for now in range(3):
            tracks = tracker.update([[now, 0], [now, 9]], now / 2, label="car", score=0.8)
        return tracks.boxes, tracker._filters.engines[0]._ready.largest_kernel

    def refuse(*_):
        raise jax.errors.JaxRuntimeError("UNIMPLEMENTED")

    in_one, largest = feed()
    monkeypatch.setattr(engine, "_readiness", {})
    monkeypatch.setattr(engine, "as_one_kernel", refuse)
    monkeypatch.setattr(programs, "_programs", {})
    monkeypatch.setattr(programs, "_path", lambda *_: None)
    monkeypatch.setattr(engine.Engine, "compile_ahead", lambda *_: None)
    plain, none = feed()
    assert largest > 0 == none
    assert_same_boxes(in_one, plain)
