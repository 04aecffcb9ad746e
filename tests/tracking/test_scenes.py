import dataclasses
import tracemalloc

import numpy as np
import pytest

import nebp_jax as nebp
from benchmarks.scenes import simulate_crowd
from nebp_jax.data.geometry import iou_3d
from nebp_jax.method.measurements import survives_nms
from nebp_jax.metrics.evaluation import box_errors
from nebp_jax.metrics.protocol import protocol_of
from nebp_jax.tracking.preparation import prepare
from nebp_jax.tracking.recorded import Run
from tests.helpers import SMALL, assert_same_boxes


def figures(model, scenes, **options):
    return nebp.evaluate(scenes, nebp.track(model, scenes, **options)).overall


@pytest.fixture(scope="module")
def scenes():
    config = dataclasses.replace(SMALL, frames=30, structures=0)
    return [nebp.simulate(seed, config) for seed in range(12)]


def without_velocity(scene):
    unknown = np.full_like(scene.detections.velocity, np.nan)
    return scene.replace(detections=scene.detections.replace(velocity=unknown))


def test_shipped_model_tracks_well_and_velocity_does_not_upset_it(model, scenes):
    measured = figures(model, scenes)["amota"]
    assert measured > 0.85
    assert measured >= figures(model, [without_velocity(scene) for scene in scenes])["amota"]


@pytest.mark.parametrize("belief", ["gaussian", pytest.param("particle", marks=pytest.mark.slow)])
def test_a_moving_object_that_is_reported_as_standing_keeps_its_track(model, belief):
    time = np.arange(10) / 2
    box = {"label": "bus", "score": 0.7, "size": [11, 3, 3.5], "yaw": 0.0}
    scene = nebp.Scene.of(time, np.column_stack([6 * time, 0 * time]), velocity=[0.01, 0], **box)
    tracks = nebp.track(model.plain().with_belief(belief), [scene])[0]
    last = tracks[(tracks.frame == 9) & (tracks.score > 1)]
    assert last.identity.tolist() == [0] and last.velocity[0, 0] == pytest.approx(6, abs=0.7)


@pytest.mark.slow
def test_particles_track_as_gaussians_do(model, scenes):
    gaussian, particle = (
        figures(model.plain().with_belief(b), scenes) for b in ("gaussian", "particle")
    )
    assert particle["amota"] == pytest.approx(gaussian["amota"], abs=0.02)
    assert particle["amotp"] == pytest.approx(gaussian["amotp"], abs=0.05)


def test_order_of_detections_does_not_matter(model, scene):
    order = np.random.default_rng(0).permutation(len(scene.detections))
    shuffled = scene.replace(detections=scene.detections[order].sorted_by_frame())
    assert_same_boxes(*nebp.track(model, [scene, shuffled]))


def test_other_scenes_do_not_matter(model, scene, scenes):
    assert_same_boxes(nebp.track(model, [scene])[0], nebp.track(model, [*scenes, scene])[-1])


def test_tracking_reads_neither_truth_nor_later_frames(model, scene):
    boxes = scene.detections
    early = nebp.Scene(
        scene.name, scene.timestamps[:7], scene.tokens[:7], scene.ego[:7], boxes[boxes.frame < 7]
    )
    whole, cut = nebp.track(model, [scene, early])
    assert_same_boxes(whole[whole.frame < 7], cut)


def test_utm_coordinates_lose_nothing(model, scene):
    shift = np.array([500_000.0, 5_400_000.0, 0])
    boxes = scene.detections.replace(center=scene.detections.center + shift)
    near, far = nebp.track(model, [scene, scene.replace(ego=scene.ego + shift, detections=boxes)])
    assert_same_boxes(near, far.replace(center=far.center - shift))


def test_capacity_grows_until_no_object_is_dropped():
    crowd = simulate_crowd(200, frames=4)
    tracks = nebp.track(nebp.plain_model(["pedestrian"]), [crowd])[0]
    assert (tracks.frame == 3).sum() == len(set(tracks.identity)) == 200


def test_points_without_boxes_or_scores_are_tracked(model, scenes):
    def bare(scene):
        boxes = scene.detections
        return scene.replace(
            detections=nebp.Boxes.of(boxes.center[:, :2], frame=boxes.frame, label=boxes.label)
        )

    tracks = nebp.track(model, [bare(scene) for scene in scenes])
    assert nebp.evaluate(scenes, tracks).overall["amota"] > 0.7
    assert np.isnan(tracks[0].size).all() and np.isnan(tracks[0].yaw).all()


def test_an_unseen_class_gets_plain_bp_and_a_notice(model, caplog):
    time = np.arange(8.0)
    boat = nebp.Scene.of(time, np.column_stack([2 * time, time]), label="Boat")
    tracks = nebp.track(model, [boat])[0]
    assert "Boat" in caplog.text and "plain BP" in caplog.text
    assert set(tracks.label) == {"Boat"} and len(set(tracks.identity)) == 1
    np.testing.assert_allclose(tracks.velocity[-1], [2, 1], atol=0.05)
    assert not nebp.track(model, [boat], fallback=None)[0]


def test_filtered_boxes_beat_the_detections(model, scenes):
    errors = box_errors(scenes, nebp.track(model, scenes), protocol_of(scenes))
    for name in ("size m", "height m", "flipped"):
        assert errors["tracks"][name] < errors["detections"][name], name


def test_offline_smoothing_equals_least_squares_over_the_whole_track():
    time, seen = np.arange(10.0), np.array([0, 1, 2, 3, 6, 7, 8, 9])
    x = 2 * time + np.random.default_rng(0).normal(0, 0.3, 10)
    boxes = nebp.Boxes.of(np.column_stack([x, 0 * x])[seen], frame=seen)
    scene = nebp.Scene("line", 10**6 * np.arange(10), list(map(str, time)), detections=boxes)
    config = nebp.PlainConfig(0.5, 0.3, 0.2, 5.0, clutter_density=1e-9, birth_density=1e-10)
    tracks = nebp.track(nebp.plain_model(config=config), [scene], offline=True)[0]

    information, vector = np.zeros((20, 20)), np.zeros(20)
    information[2 * seen, 2 * seen], vector[2 * seen] = 1 / 0.3**2, x[seen] / 0.3**2
    information[1, 1] = 1 / 5.0**2
    change = np.array([[-1, -1, 1, 0], [0, -1, 0, 1]])
    for k in range(0, 18, 2):
        noise = 0.2**2 * np.array([[1 / 3, 1 / 2], [1 / 2, 1]])
        information[k : k + 4, k : k + 4] += change.T @ np.linalg.inv(noise) @ change
    np.testing.assert_array_equal(tracks.frame, np.arange(10))
    np.testing.assert_allclose(
        tracks.center[:, 0], np.linalg.solve(information, vector)[::2], 0, 2e-3
    )


def test_offline_tracking_is_more_precise(model, scenes):
    assert figures(model, scenes, offline=True)["motp"] < figures(model, scenes)["motp"]


@pytest.mark.parametrize("seed", range(5))
def test_nms_equals_the_greedy_loop(seed):
    rng = np.random.default_rng(seed)
    columns = {
        "size": rng.uniform(1, 4, (40, 3)),
        "yaw": rng.normal(size=40),
        "score": rng.random(40),
    }
    boxes, label = nebp.Boxes.of(rng.uniform(0, 9, (40, 2)), **columns), rng.integers(2, size=40)
    kept = []
    for n in np.argsort(-boxes.score):
        if not any(label[k] == label[n] and iou_3d(boxes[[k]], boxes[[n]]) > 0.1 for k in kept):
            kept.append(n)
    assert sorted(kept) == np.flatnonzero(survives_nms(boxes, label, 0.1)).tolist()


def test_many_unseen_classes_are_each_tracked_as_if_alone(model):
    """Each has an object in the same place, for five frames of its own."""
    frame = np.arange(5 * 40)
    labels = np.array([f"kind {n // 5}" for n in frame], object)
    scene = nebp.Scene.of(frame / 2, np.outer(frame % 5, [1, 0]), label=labels, score=0.9)
    (tracks,) = nebp.track(model, [scene], fallback=nebp.PlainConfig())
    matched = tracks[tracks.detection >= 0]
    assert matched.label.tolist() == labels[matched.detection].tolist()
    assert len(set(matched.identity)) == 40
    (alone,) = nebp.track(model, [scene.replace(detections=scene.detections[100:105])])
    assert_same_boxes(tracks[tracks.label == "kind 20"], alone)


def test_the_memory_of_a_run_does_not_grow_as_classes_times_frames():
    def bytes_held(count):
        labels = [f"kind {n}" for n in range(count)]
        model = nebp.plain_model(labels)
        scene = nebp.Scene.of(np.arange(count), np.zeros((count, 2)), label=labels)
        prepared = prepare(model, scene, {})
        tracemalloc.start()
        recordings = list(Run(model, [prepared], {}, 0)._recordings(0))
        held = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        assert len(recordings) == count
        return held

    bytes_held(2)  # Fills the caches.
    assert bytes_held(800) < 5 * bytes_held(200)
