"""`track` and `track.py` give right results without any option. All scenes are simulated."""

import csv
import logging

import numpy as np
import pytest

import nebp_jax as nebp
from tests.adaptation.test_adapt import changed, labelled, simulated
from tests.helpers import assert_same_boxes, call


def lanes(objects, frames, unit=1.0, seed=0, **columns):
    """Objects drive side by side at 10 m/s, and are detected at 2 Hz."""
    rng, time = np.random.default_rng(seed), np.repeat(np.arange(frames) / 2, objects)
    xy = np.column_stack([10 * time, np.tile(10.0 * np.arange(objects), frames)])
    return nebp.Scene.of(time, unit * (xy + rng.normal(0, 0.1, xy.shape)), **columns)


def confident(model, scene, **options):
    (tracks,) = nebp.track(model, [scene], **options)
    return tracks[tracks.confident]


def count(tracks):
    return len(set(tracks.identity))


def written(folder, scene, **flags):
    """Returns the rows with a box that `track.py` writes for a scene."""
    nebp.write_tracks(folder / "in.csv", [scene], [scene.detections])
    call("track", detections=folder / "in.csv", output=folder / "out.csv", **flags)
    with open(folder / "out.csv", encoding="utf-8-sig") as file:
        return [row for row in csv.DictReader(file) if row["id"]]


@pytest.mark.parametrize("frames", [4, 7, 40])
@pytest.mark.parametrize("unit", [100, 0.001])
def test_a_model_that_plainly_does_not_fit_gives_way_to_an_estimate(model, caplog, unit, frames):
    scene = lanes(4, frames, unit, label="car", score=0.8)
    (tracks,) = nebp.track(model, [scene])
    assert "were estimated from all their frames" in caplog.text
    kept = nebp.confident(model, tracks)
    assert_same_boxes(kept, tracks[tracks.confident], 0)
    kept = kept[kept.detection >= 0]
    assert len(kept) == 4 * frames and count(kept) == 4
    assert len(set(zip(kept.identity, kept.detection % 4, strict=True))) == 4


@pytest.mark.parametrize("rows", [4, 8, 30])
def test_a_few_false_alarms_become_no_track(model, rows):
    for seed in range(3):
        xy = np.random.default_rng(seed).uniform(0, 2000, (rows, 2))
        assert not confident(model, nebp.Scene.of(np.arange(rows) / 2, xy), adapt=True)


def test_where_nothing_fits_a_notice_says_so_and_no_box_is_confident(model, caplog):
    xy = np.random.default_rng(0).uniform(0, 2000, (20, 2))
    scene = nebp.Scene.of(np.arange(20) // 2, xy, label="car", score=0.9)
    (tracks,) = nebp.track(model, [scene])
    assert "joined no lasting track" in caplog.text
    assert tracks and not tracks.confident.any() and not nebp.confident(model, tracks)


@pytest.mark.parametrize(("objects", "frames"), [(1, 1), (1, 2), (2, 10), (30, 2)])
@pytest.mark.parametrize("label", ["car", "object"])
def test_a_few_rows_get_the_tracks_of_the_shipped_model(tmp_path, label, objects, frames):
    scene = lanes(objects, frames, label=label, score=0.9)
    assert written(tmp_path, scene) == written(tmp_path, scene, adapt=False)


def test_unseen_classes_are_estimated_unless_their_values_are_given(model, caplog):
    ships = lanes(3, 30, 100, label="ship").detections
    cars = lanes(2, 30, label="car", score=0.9)
    both = nebp.Boxes.concatenate([cars.detections, ships]).sorted_by_frame()
    scene = cars.replace(detections=both.replace(detection=np.arange(len(both))))
    (tracks,) = nebp.track(model, [scene])
    assert len(caplog.records) == 1 and "class ship; estimating" in caplog.text
    kept = nebp.confident(model, tracks)
    assert count(kept[kept.label == "ship"]) == 3 and count(kept) == 5
    assert_same_boxes(kept[kept.label == "car"], confident(model, cars), 0.01)
    for options in ({"fallback": nebp.PlainConfig()}, {"adapt": False}, {"fallback": None}):
        assert set(confident(model, scene, **options).label) == {"car"}
    with pytest.raises(nebp.InputError, match="fallback: expected"):
        nebp.track(model, [scene], fallback="plain")
    with pytest.raises(nebp.InputError, match="fallback: expected a PlainConfig or None"):
        nebp.Tracker(model, fallback="estimate")


def test_flags_for_unseen_classes_are_not_overruled(tmp_path):
    scene = lanes(3, 30)
    rows = written(tmp_path, scene, position_noise=2)
    assert rows == written(tmp_path, scene, position_noise=2, adapt=False)
    assert rows != written(tmp_path, scene)


def test_without_adapting_no_track_depends_on_a_later_frame(model):
    whole, start = lanes(3, 40), lanes(3, 20)
    tracks = confident(model, whole, adapt=False)
    assert_same_boxes(tracks[tracks.frame < 20], confident(model, start, adapt=False), 0)


def test_many_new_classes_share_one_estimate():
    scene = lanes(25, 8, 100, label=np.tile([f"kind {n}" for n in range(25)], 8))
    model = nebp.adapt([scene])
    np.testing.assert_allclose(model.parameters.position_noise, np.full((25, 2), 10), 0.3)
    tracks = confident(model, scene)
    assert count(tracks) == len(set(tracks.label)) == 25


def test_joined_classes_stay_so_when_the_model_is_set_aside(model):
    names = np.random.default_rng(0).choice(["car", "truck"], 90)
    scene = lanes(3, 30, 100, label=names, score=0.8)
    assert count(confident(model.with_join("car+truck+bus"), scene, adapt=True)) == 3


@pytest.mark.parametrize("label", ["object", "pedestrian"])
@pytest.mark.parametrize("scores", ["none", "high", "random"])
def test_scores_that_say_nothing_make_no_false_tracks_and_hide_no_true_ones(model, label, scores):
    scene = labelled(simulated(1, 0.2, 0.4, 2, 0.9, clutter=1, frames=120), label)
    random = np.random.default_rng(0).uniform(0.5, 0.95, len(scene.detections))
    score = {"none": 0 * random + 0.5, "high": 0 * random + 0.9, "random": random}[scores]
    tracks = confident(model, changed(scene, score=score), adapt=True)
    assert count(tracks) == pytest.approx(count(scene.truth), rel=0.2)
    assert len(tracks) == pytest.approx(len(scene.truth), rel=0.2)


def with_clutter(scene, rate, p_d=1.0, seed=0, scores=(0.5, 0.5)):
    """Misses some detections, and adds copies of the first one at random places and times."""
    rng, boxes = np.random.default_rng(seed), scene.detections
    false = boxes[np.zeros(rate * len(scene), int)]
    places = rng.uniform([0, -40, 0], [boxes.center[:, 0].max(), 60, 0], (len(false), 3))
    frames, score = rng.integers(len(scene), size=len(false)), rng.uniform(*scores, len(false))
    false = false.replace(center=places, frame=frames, score=score)
    both = nebp.Boxes.concatenate([boxes[rng.random(len(boxes)) < p_d], false]).sorted_by_frame()
    return scene.replace(detections=both.replace(detection=np.arange(len(both))))


@pytest.mark.parametrize("p_d", [0.45, 0.6])
def test_objects_that_are_often_missed(model, p_d):
    scene = with_clutter(lanes(3, 80), 1, p_d)
    tracks = confident(model, scene)
    assert 3 <= count(tracks) <= 4 and (tracks.detection >= 0).sum() > 0.85 * p_d * 240


@pytest.mark.parametrize("speed", [22, 30])
def test_known_objects_that_are_too_fast_for_the_model(model, speed):
    rng, time = np.random.default_rng(0), np.repeat(np.arange(30.0), 3)
    xy = np.column_stack([speed * time, np.tile([0, 100, 200], 30)]) + rng.normal(0, 0.1, (90, 2))
    tracks = confident(model, nebp.Scene.of(time, xy, label="car", score=0.8), adapt=True)
    assert count(tracks) == 3 and len(tracks) > 80


@pytest.mark.parametrize("level", [0.1, 0.2, 0.3])
def test_a_few_objects_with_low_scores_become_confident(model, level):
    score = level * np.random.default_rng(0).uniform(0.8, 1.2, 90)
    (tracks,) = nebp.track(model, [lanes(3, 30, label="car", score=score)], adapt=True)
    assert count(tracks[tracks.confident]) == 3 and tracks.confident.sum() > 80
    assert_same_boxes(nebp.confident(model, tracks), tracks[tracks.confident], 0)


def test_single_false_alarms_do_not_become_confident_tracks(model):
    score = np.random.default_rng(0).normal(0.5, 0.05, 90)
    boxes = lanes(3, 30, label="car", score=score, size=[4.5, 1.9, 1.6], yaw=0)
    assert count(confident(model, with_clutter(boxes, 5, scores=(0.1, 0.5)), adapt=True)) == 3
    short = with_clutter(lanes(2, 10, label="car"), 2)
    assert 2 <= count(confident(model, short, adapt=True)) <= 4


def test_random_boxes_in_images_become_no_track():
    corner = np.random.default_rng(0).uniform(0, [1800, 900], (180, 2))
    scene = nebp.Scene.of(np.arange(180) // 3 / 30, np.hstack([corner, corner + [50, 120]]))
    assert len(confident(nebp.load_model(video=True), scene, adapt=True)) < 5


def test_a_live_tracker_reports_confident_tracks_even_of_points_without_scores(model):
    everything, tracker = nebp.Tracker(model, report="all"), nebp.Tracker(model)
    for frame in range(6):
        walker, doubtful = [frame / 2, 0], [30, 30]
        assert len(tracker.update([walker], frame / 2, label="pedestrian").identity) == (frame > 0)
        latest = everything.update([walker, doubtful], frame / 2, label="car", score=[0.9, 0.2])
    assert latest.confident.tolist() == [True, False]


def test_only_confident_tracks_are_written_and_evaluate_says_what_that_costs(tmp_path, caplog):
    scene = nebp.simulate(1, nebp.SimulationConfig(frames=12, objects=8, structures=0))
    nebp.write_tracks(tmp_path / "truth.csv", [scene], [scene.truth])
    files = {"results": tmp_path / "out.csv", "truth": tmp_path / "truth.csv"}
    for flags, marks in (({}, {"1"}), ({"report": "all"}, {"0", "1"})):
        assert {row["confident"] for row in written(tmp_path, scene, **flags)} == marks
        caplog.clear()
        call("evaluate", output_dir=tmp_path / str(len(marks)), **files)
        assert ("--report=all" in caplog.text) == (not flags)
    assert (tmp_path / "1/gospa.json").read_text() == (tmp_path / "2/gospa.json").read_text()


def test_an_input_without_detections_gets_an_empty_output(tmp_path):
    (tmp_path / "in.csv").write_text("time,x,y\n0,,\n1,,\n")
    call("track", detections=tmp_path / "in.csv", output=tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().count("\n") == 1


def far_away(distance, label="car", frames=10):
    time = np.arange(frames) / 2
    scene = nebp.Scene.of(time, np.outer(distance + time, [1, 0]), label=label, score=0.9)
    return scene.replace(ego=np.zeros((frames, 3)))


@pytest.mark.parametrize("distance", [60, 3000])
def test_no_detection_is_too_far_unless_the_user_sets_a_region(model, caplog, distance):
    scene = far_away(distance)
    assert len(confident(model, scene)) == 10 and not caplog.text
    assert nebp.Tracker(model).update([[distance, 0]], 0, ego=[0, 0], label="car", score=0.9).boxes
    bounded = model.with_parameters(region=50)
    assert not confident(bounded, scene) and "not tracking 10 detections" in caplog.text
    tracker = nebp.Tracker(bounded)
    for time in range(2):
        assert not tracker.update([[distance, 0]], time, ego=[0, 0], label="car", score=0.9).boxes
    nebp.pad_scene(bounded, "car", scene)
    assert [record.levelno for record in caplog.records] == [logging.WARNING] * 3


@pytest.mark.parametrize(("frames", "region"), [(10, 50), (10, 54), (60, 54)])
def test_a_region_also_holds_for_unseen_classes(tmp_path, frames, region):
    scene = far_away(60, "ship", frames)
    assert written(tmp_path, scene) and not written(tmp_path, scene, region=region)


def test_nuscenes_keeps_the_papers_region(model):
    scene = far_away(60)
    scene = scene.replace(data_set=scene.data_set._replace(format="nuscenes"))
    assert not confident(model, scene) and confident(model.with_parameters(region=80), scene)


def test_training_sets_no_region_of_its_own():
    scene = lanes(3, 40, score=0.9).replace(ego=np.zeros((40, 3)))
    scene = scene.replace(truth=scene.detections.replace(identity=np.tile([0, 1, 2], 40)))
    model = nebp.train([scene], nebp.training_config(method="bp", tune=False))
    tracks = confident(model, scene, adapt=False)
    assert count(tracks) == 3 and tracks.center[:, 0].max() > 190


def test_training_in_another_unit_finds_its_match_distance(caplog):
    scene = lanes(3, 40, 100, score=0.9)
    center = 100 * np.column_stack([np.arange(120) // 3 * 5, np.arange(120) % 3 * 10])
    truth = nebp.Boxes.of(center, frame=np.arange(120) // 3, identity=np.arange(120) % 3)
    model = nebp.train([scene.replace(truth=truth)], nebp.training_config(method="bp", tune=False))
    assert "match_distance: taking" in caplog.text
    np.testing.assert_allclose(model.parameters.position_noise, 10, 0.3)
    assert count(confident(model, scene, adapt=False)) == 3
