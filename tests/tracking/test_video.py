"""Boxes in images, with the shipped model. Scenes are simulated unless they are `shared`."""

import jax
import numpy as np
import pytest

import nebp_jax as nebp
from tests.helpers import assert_same_boxes
from tests.video import walkers


@pytest.fixture(scope="module")
def video():
    return nebp.load_model(video=True)


def confident(model, scene, **options):
    (tracks,) = nebp.track(model, [scene], **options)
    return tracks[tracks.confident]


def changed(scene, **columns):
    return scene.replace(detections=scene.detections.replace(**columns))


@pytest.mark.parametrize("rate", [2, 7, 30, 120])
def test_any_frame_rate(video, rate):
    scene = walkers(rate, frames=min(4 * rate, 60), rate=rate)
    figures = nebp.evaluate([scene], [confident(video, scene)]).overall
    assert figures["ids"] == 0 and figures["MOTA"] > 85


def test_neither_the_size_of_the_picture_nor_the_name_of_the_class_matters(video, caplog):
    scene = walkers(0)
    boxes, usual = scene.detections, confident(video, scene)
    label = np.full(len(boxes), "fish", object)
    tiny = confident(
        video, changed(scene, center=boxes.center / 1e3, size=boxes.size / 1e3, label=label)
    )
    back = {name: 1e3 * getattr(tiny, name) for name in ("center", "size", "velocity")}
    assert_same_boxes(usual, tiny.replace(**back, label=usual.label), 0.05)
    assert set(tiny.label) == {"fish"} and not caplog.text


@pytest.mark.parametrize("seed", range(4))
def test_a_jolt_of_the_camera_changes_no_identity(video, seed):
    jumps = np.zeros((60, 2))
    jumps[[20, 45]] = np.random.default_rng(seed).choice([-1, 1], (2, 2)) * [70, 40]
    scene = walkers(seed, shift=np.cumsum(jumps, 0))
    for offline in (False, True):
        figures = nebp.evaluate([scene], [confident(video, scene, offline=offline)]).overall
        assert figures["ids"] == 0 and figures["IDF1"] > 97
    assert len(set(confident(video.with_parameters(pan=0), scene).identity)) > 5 or seed


def test_one_objects_move_is_no_jolt(video):
    scene = walkers(0, count=1, shift=np.outer(np.arange(60) > 30, [600, 0]))
    assert len(set(confident(video, scene).identity)) == 2


def test_size_tells_apart_two_who_meet_and_turn_back(video):
    x = 500 + np.outer(np.abs(np.arange(41) - 20), [3, -3]).ravel()
    half = np.tile([[25, 50], [50, 100]], (41, 1))
    center = np.column_stack([x, np.full(82, 300)])
    scene = nebp.Scene.of(
        np.arange(82) // 2 / 20, np.hstack([center - half, center + half]), score=0.9
    )
    tracks = confident(video, scene)
    assert len(set(zip(tracks.identity, tracks.size[:, 1].round(), strict=True))) == 2


def test_offline_fills_a_gap_with_growing_boxes(video):
    frame = np.delete(np.arange(40), np.arange(15, 22))
    half = np.outer(50 + frame, [0.4, 1])
    scene = nebp.Scene.of(frame / 20, np.hstack([400 - half, 400 + half]), score=0.9)
    scene = changed(
        nebp.Scene("", 50_000 * np.arange(40), [""] * 40, None, scene.detections), frame=frame
    )
    tracks = confident(video, scene, offline=True)
    np.testing.assert_allclose(tracks.size[:, 1], 2 * (50 + np.arange(40)), 0.03)


@pytest.mark.parametrize("before, after", [(20, 20), (20, 8), (20, 7), (7, 20)])
def test_offline_trusts_a_gap_only_between_longer_runs_of_detections(video, before, after):
    frames = before + 7 + after
    seen = np.delete(np.arange(frames), before + np.arange(7))
    boxes = nebp.Scene.of(seen / 20, np.tile([380, 350, 420, 450], (len(seen), 1)), score=0.9)
    scene = nebp.Scene("", 50_000 * np.arange(frames), [""] * frames, None, boxes.detections)
    (tracks,) = nebp.track(video, [changed(scene, frame=seen)], offline=True)
    assert len(set(tracks.identity)) == 1 and tracks.frame.tolist() == list(range(frames))
    written = np.arange(frames) if min(before, after) > 7 else seen
    np.testing.assert_array_equal(tracks.frame[tracks.confident], written)


@pytest.mark.medium
def test_a_live_loop_over_supervisions_detections(video):
    sv, scene = pytest.importorskip("supervision"), walkers(1)
    scene = changed(scene, label=np.where(scene.truth.identity < 2, "0", "16").astype(object))
    tracker, identities, boxes = nebp.Tracker(report="confident"), [], []
    assert not len(tracker.update(sv.Detections.empty().xyxy, -1 / 20).identities(0))
    for number, frame in enumerate(scene.detections.by_frame(len(scene))):
        seen = sv.Detections(
            frame.corners, confidence=frame.score, class_id=frame.label.astype(int)
        )
        tracks = tracker.update(seen.xyxy, number / 20, score=seen.confidence, label=seen.class_id)
        seen.tracker_id = tracks.identities(len(seen))
        identities.append(seen.tracker_id)
        boxes.append(tracks.boxes.replace(frame=tracks.boxes.frame - 1))
    assert len(set(identities[-1])) == 5 and (np.array(identities[2:]) == identities[-1]).all()
    np.testing.assert_allclose(np.sort(tracks.boxes.corners, 0), np.sort(seen.xyxy, 0))
    later = [b[b.frame > 30] for b in (nebp.Boxes.concatenate(boxes), confident(video, scene))]
    assert_same_boxes(*later, 0.5)


@pytest.mark.medium
def test_the_pure_functions_declare_what_track_gives(video):
    scene = walkers(2, frames=12)
    scene = changed(scene, label=np.full(60, "dancer", object))
    frames, _ = nebp.pad_scene(video, "dancer", scene)
    _, report = nebp.scan(video, "dancer", jax.random.key(0), nebp.init(video, 16), frames)
    (tracks,) = nebp.track(video, [scene])
    np.testing.assert_allclose(
        np.sort(report.score[report.declared]), np.sort(tracks.score), 0, 1e-3
    )


def test_a_model_of_the_other_kind_is_refused(video, model, scene):
    with pytest.raises(nebp.InputError, match="the model is not for those"):
        nebp.track(model, [walkers(0)])
    with pytest.raises(nebp.InputError, match="the model is for boxes in images"):
        nebp.Tracker(video).update([[0, 0]], 0)
    with pytest.raises(nebp.InputError, match="box 0: its size is not positive"):
        nebp.Tracker().update([[10, 10, 5, 50]], 0)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "best_peer"), [("street", 60.1), ("dance", 57.8)])
def test_it_beats_its_peers_on_real_video_and_stays_quiet(video, shared, caplog, name, best_peer):
    scenes = nebp.read_scenes(dataroot=shared / "video" / name / "check", truth=True)
    tracks = [boxes[boxes.confident] for boxes in nebp.track(video, scenes)]
    assert nebp.evaluate(scenes, tracks).overall["HOTA"] > best_peer and not caplog.text
