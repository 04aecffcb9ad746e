"""Cameras: projection, and a 2-D detector's boxes on nuScenes."""

import json
import shutil

import numpy as np
import pytest

import nebp_jax as nebp
from nebp_jax.data.geometry import overlaps, project
from nebp_jax.data.inputs import with_images
from tests.helpers import AHEAD, call

SIZE = 1600, 900


def test_a_box_projects_as_through_a_pinhole():
    boxes = nebp.Boxes.of([[22, -3, 0], [-22, 0, 0], [22, 60, 0]], size=[2, 4, 1], yaw=np.pi / 2)
    views = project(nebp.Images.of(7 * AHEAD, SIZE), boxes)
    assert views.box.tolist() == [0] and views.share == 1 and views.depth == pytest.approx(22)
    expected = [800 + 2000 / 24, 450 - 500 / 20, 800 + 4000 / 20, 450 + 500 / 20]
    np.testing.assert_allclose(views.rectangle[0], expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"projection": np.eye(3)}, r"projection: expected finite values of shape \[any, 3, 4\]"),
        ({"rectangle": [9, 0, 5, 5]}, "rectangle: box 0: expected left, top"),
        ({"camera": 1}, "camera: box 0: there is no such camera"),
        ({"score": 30}, "score: box 0"),
        ({"label": "cat"}, "label: box 0"),
    ],
)
def test_bad_images_get_one_message(arguments, message):
    good = {"projection": AHEAD, "size": SIZE, "rectangle": [0, 0, 5, 5], "label": "Person"}
    with pytest.raises(nebp.InputError, match=message):
        nebp.Images.of(**good | arguments)


@pytest.fixture
def filmed(dataset, tmp_path):
    """With two cameras that look along x, from poses of their own: (5, 0, 0), and 1.5 m up."""
    folder = shutil.copytree(dataset / "v1.0-simulated", tmp_path / "v1.0-simulated")
    shutil.copy(dataset / "detections.json", tmp_path)
    samples = [row["token"] for row in json.loads((folder / "sample.json").read_text())]
    lens = {"camera_intrinsic": [[1000, 0, 800], [0, 1000, 450], [0, 0, 1]]}
    mount = {"translation": [0, 0, 1.5], "rotation": [0.5, -0.5, 0.5, -0.5], **lens}
    image = {"ego_pose_token": "own", "is_key_frame": True, "width": 1600, "height": 900}
    added = {
        "sensor": [{"token": c, "channel": f"CAM_{c}"} for c in "AB"],
        "calibrated_sensor": [{"token": c, "sensor_token": c, **mount} for c in "AB"],
        "ego_pose": [{"token": "own", "translation": [5, 0, 0], "rotation": [1, 0, 0, 0]}],
        "sample_data": [
            {"token": c + s, "sample_token": s, "calibrated_sensor_token": c, "filename": ""}
            | image
            for s in samples
            for c in "AB"
        ],
    }
    for name, rows in added.items():
        path = folder / f"{name}.json"
        path.write_text(json.dumps(json.loads(path.read_text()) + rows))
    return nebp.read_scenes(tmp_path / "detections.json", dataroot=tmp_path, split="check")


def write_results(filmed, *changes):
    box = {"image_id": f"A{filmed[0].tokens[1]}", "category_id": 3, "score": 0.9}
    path = filmed[0].data_set.root.parent / "coco.json"
    path.write_text(json.dumps([box | {"bbox": [10, 20, 30, 40]} | change for change in changes]))
    return str(path)


def test_coco_results_land_in_their_own_images(filmed, caplog):
    path = write_results(filmed, {}, {"category_id": 17}, {"image_id": "elsewhere"})
    first, second = with_images(filmed, [path])
    assert [len(images.score) for images in first.images[:3]] == [0, 1, 0]
    images = first.images[1]
    assert images.rectangle.tolist() == [[10, 20, 40, 60]] and images.label.tolist() == ["car"]
    np.testing.assert_allclose(images.projection @ [25, -2, 1.5, 1], [[900 * 20, 450 * 20, 20]])
    assert second.images is None and f"no box is in {second.name}" in caplog.text
    assert "1 of 3 boxes, such as result 2 in 'elsewhere'" in caplog.text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"image_id": 17}, "1 of 1 boxes, .* must be the image's sample_data token"),
        ({"category_id": 0}, "result 0: COCO's category_id counts from 1"),
        ({"bbox": [1, 1, -4, 3]}, "result 0: its bbox is not left, top, width and height"),
        ({"bbox": [0.1, 0.1, 0.4, 0.3]}, "give them in pixels"),
        ({"score": 90}, "result 0: its score is not between 0 and 1"),
    ],
)
def test_bad_results_get_one_message(filmed, change, message):
    with pytest.raises(nebp.InputError, match=f"coco.json: .*{message}"):
        with_images(filmed, [write_results(filmed, change)])


@pytest.mark.medium
def test_track_takes_the_camera_model_for_image_detections(filmed, tmp_path):
    data = {"dataroot": tmp_path, "split": "check", "detections": tmp_path / "detections.json"}
    data |= {"image_detections": write_results(filmed, {})}
    call("track", output=tmp_path / "chosen.csv", **data)
    nebp.save_model(tmp_path / "model.npz", nebp.load_model(cameras=True))
    call("track", output=tmp_path / "named.csv", model=tmp_path, **data)
    assert (tmp_path / "chosen.csv").read_text() == (tmp_path / "named.csv").read_text()


def test_true_boxes_fall_on_real_image_boxes(shared):
    files = shared / "nuscenes" / "detections"
    scenes = nebp.read_scenes(
        files / "centerpoint_check.json.gz",
        dataroot=shared / "nuscenes",
        split="check",
        truth=True,
        image_detections=files / "yolov9_check.json.gz",
    )
    best = {"car": [], "pedestrian": []}
    for scene in scenes[::3]:
        for images, truth in zip(scene.images, scene.truth.by_frame(len(scene)), strict=True):
            views = project(images, truth)
            fit = overlaps(images, views).max(1, initial=0)
            for name, ious in best.items():
                ious += list(fit[(truth.label[views.box] == name) & (views.depth < 25)])
    assert np.median(best["car"]) > 0.6 and np.median(best["pedestrian"]) > 0.45


def test_a_submission_says_whether_it_used_the_cameras(filmed, tmp_path):
    data = {"dataroot": tmp_path, "split": "check"}
    for images in ([], [write_results(filmed, {})]):
        scenes = nebp.read_scenes(tmp_path / "detections.json", image_detections=images, **data)
        nebp.write_tracks(tmp_path / "out.json", scenes, [nebp.Boxes.of([]) for _ in scenes])
        meta = json.loads((tmp_path / "out.json").read_text())["meta"]
        assert meta["use_camera"] == bool(images) and meta["use_lidar"]
