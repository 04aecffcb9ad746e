"""Files that releases saved keep opening. Never rewrite a fixture; add one for a new version."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

import nebp_jax as nebp
from nebp_jax import files
from nebp_jax.cli import command
from nebp_jax.data.csv_files import read_csv
from nebp_jax.method.model_file import SHIPPED
from nebp_jax.training import optimizer
from nebp_jax.training.run_folder import load_checkpoint
from tests.helpers import FIXTURES, assert_same_boxes

V1 = FIXTURES / "version_1"
*OLDER, NEWEST = sorted(FIXTURES.glob("version_*"))
each_version = pytest.mark.parametrize(
    "folder",
    [*(pytest.param(folder, marks=pytest.mark.medium) for folder in OLDER), NEWEST],
    ids=lambda folder: folder.name,
)


def expected(folder):
    return json.loads((folder / "expected.json").read_text())


def feed(tracker, frames, folder):
    """Two cars that pass each other. Returns the last states and scores."""
    for n in frames:
        tracks = tracker.update(
            [[2 * n, 0, 1], [12 - 2 * n, 3, 1]],
            n / 2,
            label="car",
            score=[0.8, 0.6],
            size=[4.5, 2, 1.6],
            yaw=[0, np.pi],
            sensor="" if folder == V1 else "ab"[n % 2],
        )
    return np.column_stack([tracks.identity, tracks.state, tracks.score])


def feed_video(tracker, frames, with_looks=True):
    for n in frames:
        corners, looks = np.array([[0, 0, 40, 100], [90, 5, 120, 80]]) + 2 * n, np.eye(2, 8)
        more = {"label": "pedestrian", "features": looks} if with_looks else {"label": ["a", "b"]}
        tracks = tracker.update(corners, n / 20, score=0.9, **more)
    return np.column_stack([tracks.identity, tracks.state, tracks.score])


@each_version
def test_model(folder):
    tracks = feed(nebp.Tracker(nebp.load_model(folder), report="all"), range(6), folder)
    np.testing.assert_allclose(tracks, expected(folder)["tracks"], 0, 1e-3)


@pytest.mark.medium
@pytest.mark.parametrize("number", [0, 1], ids=["with velocity", "without"])
@pytest.mark.parametrize("version", [1, 2])
def test_an_older_shipped_model_keeps_its_identities(version, number):
    """Its rules for misses are translated, so scores move, and the weakest boxes may differ."""
    folder = FIXTURES / f"version_{version}"
    model = nebp.load_model(folder / "shipped.npz")
    scenes, (files,) = read_csv(V1 / "detections.csv", tracks=[folder / "shipped_tracks.csv"])
    before, (now,) = files[number], nebp.track(model, [scenes[number]])
    keys = [1000 * boxes.identity + boxes.frame for boxes in (now, before)]
    shared, kept = np.isin(*keys), np.isin(*keys[::-1])
    assert_same_boxes(
        *(boxes.replace(score=0 * boxes.score) for boxes in (now[shared], before[kept])), 0.02
    )
    assert not now.confident[~shared].any() and (before.existence[~kept] < 0.01).all()
    assert set(now.identity[now.confident]) == set(nebp.confident(model, before).identity)


@each_version
def test_tracker(folder):
    tracks = feed(nebp.Tracker.restore(folder / "tracker.npz"), range(3, 6), folder)
    np.testing.assert_allclose(tracks, expected(folder)["tracks"], 0, 1e-3)


@each_version
def test_checkpoint(folder):
    checkpoint = load_checkpoint(folder / "checkpoint.npz")
    assert checkpoint.history == expected(folder)["history"] and checkpoint.state.adam.count > 0
    np.testing.assert_array_equal(
        checkpoint.best_weights, optimizer.initial_state(nebp.load_model(folder)).weights
    )


@pytest.mark.parametrize("name", ["maps", "patches"])
def test_feature_store_version_1(name):
    scene = nebp.Scene.of([0], [[0.5, -0.5]]).replace(sensor_pose=np.eye(4)[None])
    patch = nebp.open_store(V1 / name).read(scene, np.array([0]))[0]
    np.testing.assert_array_equal(
        patch, np.arange(32).reshape(2, 4, 4)[:, 0:3, 1:4].transpose(1, 2, 0)
    )


def test_an_exported_store_version_1():
    """The exporter wrote two scenes of one sample each, from maps that count from 0 and 100."""
    scene = nebp.Scene.of([0, 1], [[0.5, -0.5]] * 2)
    scene = scene.replace(sensor_pose=np.tile(np.eye(4), (2, 1, 1)))
    patch = np.arange(32).reshape(4, 4, 2)[0:3, 1:4]
    patches = nebp.open_store(V1 / "exported").read(scene, np.arange(2))
    np.testing.assert_array_equal(patches, [patch, patch + 100])


@pytest.mark.parametrize(("name", "flagfile"), [("model", "default"), ("camera", "camera")])
def test_a_shipped_model_is_small_and_was_trained_by_its_flagfile(name, flagfile):
    trained_on = json.loads(nebp.load_model(cameras=name == "camera").trained_on)
    config = command.parse(nebp.training_config(), [f"--flagfile={flagfile}.cfg"])
    defaults = nebp.settings.flatten(config)
    assert SHIPPED.with_stem(name).stat().st_size < 2e6 and len(trained_on["scenes"]) == 71
    assert {name: trained_on[name] for name in defaults} == json.loads(json.dumps(defaults))


def test_the_video_model_was_trained_by_its_flagfile():
    trained_on = json.loads(nebp.load_model(video=True).trained_on)
    flags = nebp.settings.flatten(command.parse(nebp.training_config(), ["--flagfile=video.cfg"]))
    assert {name: trained_on[name] for name in flags} == json.loads(json.dumps(flags))


@pytest.mark.medium
def test_a_tracker_of_boxes_with_vectors():
    folder = FIXTURES / "version_4"
    tracks = feed_video(nebp.Tracker.restore(folder / "video_tracker.npz"), range(20, 24))
    np.testing.assert_allclose(tracks, expected(folder)["video"], 0, 1e-2)


@pytest.mark.medium
def test_an_older_model_of_patches_tracks_as_it_did_and_resumes():
    """It adds mu, and its `mu_weight` of 0 had no effect when it was saved."""
    folder = FIXTURES / "version_4" / "bev"
    model, columns = nebp.load_model(folder), dict(np.load(folder / "scene.npz"))
    timestamps, ego, patches = (columns.pop(name) for name in ("timestamps", "ego", "patches"))
    detections = nebp.Boxes.of(**columns, label="car")
    tokens = list(map(str, timestamps))
    scene = nebp.Scene(
        name="simulated", timestamps=timestamps, tokens=tokens, detections=detections, ego=ego
    )
    source = SimpleNamespace(
        shape=patches.shape[1:], check=lambda scene: None, read=lambda scene, rows: patches[rows]
    )
    (tracks,) = nebp.track(model, [scene], sources={"bev": source})
    rows = np.column_stack([tracks.identity, tracks.center[:, :2], tracks.score])
    saved = np.array(expected(folder)["tracks"])
    np.testing.assert_allclose(rows[:, [0, 3]], saved[:, [0, 3]], 0, 1e-3)
    # In the release that saved it, too, XLA's optimiser moves this model's positions by 2 mm.
    np.testing.assert_allclose(rows[:, 1:3], saved[:, 1:3], 0, 1e-2)
    checkpoint = load_checkpoint(folder / "checkpoint.npz")
    np.testing.assert_array_equal(checkpoint.best_weights, optimizer.initial_state(model).weights)
    assert (
        checkpoint.chunks == 2 and checkpoint.state.adam.nu.shape == checkpoint.best_weights.shape
    )


def test_bad_model_files_get_one_message(tmp_path):
    path = tmp_path / "model.npz"
    spoilers = {
        "cannot be read": lambda: None,
        "cut short": lambda: path.write_bytes(SHIPPED.read_bytes()[:-300]),
        "not a nebp_jax model": lambda: np.savez(path, header=np.array([{}], object)),
        "this is a checkpoint": lambda: path.write_bytes((V1 / "checkpoint.npz").read_bytes()),
        "format 99 is newer": lambda: files.write_archive(path, "model", 99, {}, {}),
        "incomplete": lambda: files.write_archive(path, "model", 1, {}, {}),
    }
    for message, spoil in spoilers.items():
        spoil()
        with pytest.raises(nebp.InputError, match=f"model.npz: .*{message}"):
            nebp.load_model(path)


def flickering():
    """One vehicle, which is a car for a second and then a truck."""
    corners = np.array([0, 0, 150, 60]) + np.outer(np.arange(40), [3, 0, 3, 0])
    return nebp.Scene.of(
        np.arange(40) / 20, corners, label=["car"] * 20 + ["truck"] * 20, score=0.9
    )


@pytest.mark.medium
def test_an_older_model_for_video_keeps_its_classes_apart():
    folder = FIXTURES / "version_6" / "video"
    (tracks,) = nebp.track(nebp.load_model(folder), [flickering()])
    rows = np.column_stack([tracks.identity, tracks.center[:, :2], tracks.score])
    np.testing.assert_allclose(rows, expected(folder)["tracks"], 0, 2e-2)
    assert len(set(tracks.identity[tracks.confident])) == 2


def test_a_model_with_a_sweep_a_reach_a_flow_and_a_clutter_map():
    folder = FIXTURES / "version_9"
    tracker = nebp.Tracker(nebp.load_model(folder / "points.npz"), report="all")
    for n in range(8):
        returns = np.array([[10, 0], [11, 0], [10.5, 0.6]]) + [1.5 * n, 9 * (n % 2)]
        tracks = tracker.update(returns, n / 2)
    rows = np.column_stack([tracks.identity, tracks.state, tracks.existence])
    np.testing.assert_allclose(rows, expected(folder)["points"], 0, 1e-3)


def test_a_tracker_of_boxes_of_any_class():
    folder = FIXTURES / "version_7"
    tracks = feed_video(nebp.Tracker.restore(folder / "video_tracker.npz"), range(20, 24), False)
    np.testing.assert_allclose(tracks, expected(folder)["video"], 0, 1e-2)
