"""Feature vectors, from files to identities. Scenes are simulated unless they are `shared`."""

import json

import flax.linen as nn
import jax
import numpy as np
import pytest

import nebp_jax as nebp
from nebp_jax.method.vectors import VectorTotals, Whitening, centred
from tests.helpers import assert_same_boxes, call
from tests.video import walkers, write_sequence


def meeting(seed, comes_back=True, length=24):
    """Five stand apart. One leaves for ten seconds, and then someone appears far from there."""
    rng = np.random.default_rng(seed)
    frame, who = np.divmod(np.arange(150 * 5), 5)
    kept = ((who > 0) | (frame < 50) | (frame >= 100)) & (rng.random(len(who)) < 0.95)
    frame, who = frame[kept], who[kept]
    later = (who == 0) & (frame >= 100)
    xy = np.column_stack([10.0 * who + 0.1 * frame, 40 * later]) + rng.normal(0, 0.1, (len(who), 2))
    who = np.where(later & ~np.array(comes_back), 5, who)
    looks = rng.normal(size=(6, length))[who] + rng.normal(0, 0.3, (len(who), length))
    scene = nebp.Scene.of(frame / 5, xy, score=0.8, features=looks)
    return scene.replace(truth=nebp.Boxes.of(xy, frame=frame, identity=who))


def with_features(scene, features):
    return scene.replace(detections=scene.detections.replace(features=features))


def confident(model, scene):
    (tracks,) = nebp.track(model, [scene])
    return tracks[tracks.confident]


@pytest.fixture(scope="module")
def adapted():
    return nebp.adapt([meeting(0)])


@pytest.mark.parametrize("seed", range(3))
def test_who_comes_back_elsewhere_gets_their_identity_and_a_stranger_does_not(adapted, seed):
    for comes_back, count in ((True, 5), (False, 6)):
        assert len(set(confident(adapted, meeting(seed, comes_back)).identity)) == count
    assert len(set(confident(adapted.plain(), meeting(seed)).identity)) == 6


def test_scaling_and_shifting_change_nothing(adapted):
    scene = meeting(0)
    other = with_features(scene, 1e5 + 300 * scene.detections.features)
    assert_same_boxes(confident(adapted, scene), confident(nebp.adapt([other]), other))


def test_a_return_after_a_pause_without_frames(adapted):
    whole = meeting(0)
    kept = (whole.detections.frame < 50) | (whole.detections.frame >= 100)
    boxes = whole.detections[kept]
    scene = nebp.Scene.of(boxes.frame / 5, boxes.center, score=0.8, features=boxes.features)
    assert len(set(confident(adapted, scene).identity)) == 5


def test_vectors_on_another_scale_than_in_adapting_keep_their_gain(adapted, caplog):
    scene = meeting(1)
    other = with_features(scene, 50 + 300 * scene.detections.features)
    assert len(set(confident(adapted, other).identity)) == 5 and "scale" in caplog.text


def test_one_huge_vector_spoils_no_other(adapted):
    scene = meeting(1)
    scene = with_features(scene, np.array(scene.detections.features))
    scene.detections.features[7, :3] = 1e12
    assert len(set(confident(adapted, scene).identity)) == 5
    assert len(set(confident(nebp.adapt([scene]), scene).identity)) == 5


def test_random_vectors_cost_nothing(caplog):
    scene = meeting(1)
    random = with_features(scene, np.random.default_rng(0).normal(size=(len(scene.detections), 24)))
    none = with_features(scene, None)
    assert_same_boxes(*(confident(nebp.adapt([variant]), variant) for variant in (random, none)))
    assert len(caplog.records) == 1 and "do not tell objects apart" in caplog.text


def test_rows_of_nan_say_nothing(adapted):
    scene = meeting(2)
    blank = with_features(scene, np.nan * scene.detections.features)
    assert_same_boxes(confident(adapted, blank), confident(adapted.plain(), scene))


@pytest.mark.medium
def test_live_pure_and_restored_give_what_track_gives(adapted, tmp_path):
    scene, tracker, live = meeting(3), nebp.Tracker(adapted, report="all"), []
    for number, frame in enumerate(scene.detections.by_frame(len(scene))):
        live.append(
            tracker.update(frame.center, number / 5, score=0.8, features=frame.features).boxes
        )
        if number == 70:
            tracker.save(tmp_path / "tracker.npz")
            tracker = nebp.Tracker.restore(tmp_path / "tracker.npz")
    (tracks,) = nebp.track(adapted, [scene])
    assert_same_boxes(tracks, nebp.Boxes.concatenate(live))
    bare, features = with_features(scene, None), scene.detections.features
    frames, _ = nebp.pad_scene(adapted, 0, bare, features=features)
    _, report = nebp.scan(adapted, 0, jax.random.key(0), nebp.init(adapted, 16), frames)
    np.testing.assert_allclose(
        np.sort(report.score[report.declared]), np.sort(tracks.score), 0, 1e-3
    )
    with pytest.raises(nebp.InputError, match="the model needs feature vectors; give"):
        nebp.track(adapted, [bare])
    with pytest.raises(nebp.InputError, match="vectors of 24 values, not 3"):
        tracker.update([[0, 0]], 99, features=[[1, 2, 3]])


def test_centring_uses_no_later_scan():
    rng, standard = (
        np.random.default_rng(0),
        Whitening(np.zeros(3), 1.0, np.zeros((3, 0)), np.zeros(0)),
    )
    vectors, scan = rng.normal(size=(12, 3)), np.arange(12) // 3
    whole = centred(standard, vectors, scan, VectorTotals())[0]
    np.testing.assert_allclose(whole[3:6], vectors[3:6] - vectors[:6].sum(0) / (6 + 2 * 2), 1e-5)


def test_vectors_follow_their_rows_in_every_format(tmp_path, dataset):
    def check(scenes):
        for scene in scenes:
            np.testing.assert_allclose(
                np.asarray(scene.detections.features)[:, 1], scene.detections.score, 0, 1e-3
            )
        assert not isinstance(scenes[0].detections.features, np.ndarray)

    def save(path, scores):
        path.parent.mkdir(exist_ok=True, parents=True)
        np.save(path, np.float16(np.outer(scores, [0, 1])))

    (tmp_path / "in.csv").write_text(
        "scene,time,x,y,score\nb,2,0,0,0.1\na,1,,,\na,0,5,0,0.2\nb,1,0,0,0.3\n"
    )
    save(tmp_path / "in.npy", [0.1, np.nan, 0.2, 0.3])
    check(nebp.read_scenes(tmp_path / "in.csv", detection_features=tmp_path / "in.npy"))

    write_sequence(tmp_path / "mot/a", scene := walkers(0))
    save(tmp_path / "mot/a/det/f.npy", scene.detections.score)
    check(nebp.read_scenes(dataroot=tmp_path / "mot", detection_features="det/f.npy"))

    for token, boxes in json.loads((dataset / "detections.json").read_text())["results"].items():
        save(tmp_path / "samples" / f"{token}.npy", [box["detection_score"] for box in boxes])
    path, folder = dataset / "detections.json", tmp_path / "samples"
    check(nebp.read_scenes(path, dataroot=dataset, split="check", detection_features=folder))


def test_kittis_folders_are_mirrored(tmp_path, shared):
    detections = shared / "kitti" / "detections"
    for path in detections.glob("*/0012.txt"):
        (tmp_path / path.parent.name).mkdir()
        logits = np.loadtxt(path, delimiter=",", ndmin=2)[:, 6:7]
        np.save(tmp_path / path.parent.name / "0012.npy", 1 / (1 + np.exp(-logits)))
    (scene,) = nebp.read_scenes(
        detections, dataroot=detections.parent, split="12", detection_features=tmp_path
    )
    np.testing.assert_allclose(np.asarray(scene.detections.features)[:, 0], scene.detections.score)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.zeros((3, 4)), "it has 3 rows, but there are 2 detections"),
        (np.zeros(2), "expected numbers of shape"),
        (np.array([[{}], [{}]]), "not a .npy file of numbers"),
        (np.array([[0, 1], [np.nan, 1]]), "row 1: its values must all be finite, or all NaN"),
    ],
)
def test_a_bad_file_gets_one_message(tmp_path, array, message):
    (tmp_path / "in.csv").write_text("time,x,y\n0,0,0\n1,0,0\n")
    np.save(tmp_path / "f.npy", array)
    with pytest.raises(nebp.InputError, match=f"f.npy: {message}"):
        (scene,) = nebp.read_scenes(tmp_path / "in.csv", detection_features=tmp_path / "f.npy")
        np.asarray(scene.detections.features)


class Stripes(nn.Module):
    @nn.compact
    def __call__(self, vectors):
        return nn.Dense(2)(vectors.reshape(len(vectors), 4, -1)).mean(1)


@pytest.mark.slow
def test_training_with_an_encoder_of_ones_own(tmp_path):
    config = nebp.training_config(features=("box", "vector"), epochs=2, tune=False)
    trained = nebp.train(
        [meeting(n) for n in range(2)], config, output_dir=tmp_path, encoder=Stripes()
    )
    with pytest.raises(nebp.InputError, match="its own encoder, a Stripes"):
        nebp.load_model(tmp_path)
    model = nebp.load_model(tmp_path, encoder=Stripes())
    assert model.weights["gnn"]["encoder"]["Dense_0"]["kernel"].shape == (6, 2)
    assert_same_boxes(confident(trained, meeting(5)), confident(model, meeting(5)))
    runs = [confident(model, meeting(5, comes_back)) for comes_back in (True, False)]
    assert [len(set(tracks.identity)) for tracks in runs] == [5, 6]
    assert len(confident(model.plain(), with_features(meeting(5), None))) > 500


@pytest.mark.slow
def test_real_features_gain_without_labels(shared, tmp_path):
    root, figures = shared / "video" / "looks_2hz" / "fit", []
    for flags in ({}, {"detection_features": "det/features.npy"}):
        call("track", "--adapt", dataroot=root, output=tmp_path, **flags)
        call("evaluate", dataroot=root, results=tmp_path, output_dir=tmp_path)
        figures.append(json.loads((tmp_path / "hota.json").read_text())["all"]["HOTA"])
    assert figures[1] > figures[0] + 4


@pytest.mark.parametrize("share", [0.3, 1])
def test_a_vector_of_zeros_counts_as_none(share):
    scene = meeting(0)
    absent = np.random.default_rng(0).random((len(scene.detections), 1)) < share
    both = (np.where(absent, none, 5 + scene.detections.features) for none in (0, np.nan))
    scenes = [with_features(scene, features) for features in both]
    assert_same_boxes(*(confident(nebp.adapt([variant]), variant) for variant in scenes), 0)
