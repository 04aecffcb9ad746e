"""The shipped camera model on made-up scenes."""

import numpy as np
import pytest

import nebp_jax as nebp
from nebp_jax.data.geometry import project
from tests.helpers import AHEAD, assert_same_boxes

FRAMES = 10
CAMERA = AHEAD - np.outer(AHEAD[:, 2], [0, 0, 0, 1.5])


@pytest.fixture(scope="module")
def model():
    return nebp.load_model(cameras=True)


@pytest.fixture
def cars():
    """Two parked cars that the LiDAR sees equally well. The camera sees only the left one."""
    time, center = np.repeat(np.arange(FRAMES) / 2, 2), [[25, 6, 0.8], [26, -6, 0.8]] * FRAMES
    scene = nebp.Scene.of(time, center, label="car", score=0.4, size=[4.5, 1.9, 1.6], yaw=0)
    left = scene.detections[:1].replace(size=0.9 * scene.detections.size[:1])
    rectangle = project(nebp.Images.of(CAMERA, (1600, 900)), left).rectangle
    images = nebp.Images.of(CAMERA, (1600, 900), rectangle, label="car", score=0.9)
    return scene.replace(images=[images] * FRAMES, ego=np.zeros((FRAMES, 3)))


def left_and_right(model, scene):
    (tracks,) = nebp.track(model, [scene])
    return tracks[tracks.center[:, 1] > 0], tracks[tracks.center[:, 1] < 0]


def test_a_camera_speaks_for_what_it_sees_and_against_what_it_does_not(model, cars):
    seen, unseen = left_and_right(model, cars)
    blind, _ = left_and_right(model, cars.replace(images=[nebp.Images.of()] * FRAMES))
    assert seen.score[-1] > blind.score[-1] > unseen.score[-1]


def test_a_class_that_the_image_detector_lacks_is_not_held_against(model, cars):
    people = nebp.Images.of(CAMERA, (1600, 900), classes=["person"])
    first, second = (
        nebp.track(model, [cars.replace(images=[images] * FRAMES)])[0]
        for images in (people, nebp.Images.of())
    )
    assert_same_boxes(first, second, 0)


def test_an_object_that_the_lidar_misses_is_reported_while_a_camera_sees_it(model, cars):
    detections = cars.detections.replace(score=np.full(2 * FRAMES, 0.8))
    seen, unseen = left_and_right(model, cars.replace(detections=detections[detections.frame < 7]))
    assert seen.frame.max() == 9 and unseen.frame.max() == 7 and len(set(seen.identity)) == 1


def test_streaming_gives_what_batch_tracking_gives(model, cars, tmp_path):
    moving = cars.detections.center + np.outer(cars.detections.frame, [0.3, 0, 0])
    detections = cars.detections.replace(center=moving)[cars.detections.frame != 4]
    images = [None if n == 6 else frame for n, frame in enumerate(cars.images)]
    tracker, boxes = nebp.Tracker(model, report="all"), []
    for n, frame in enumerate(detections.by_frame(FRAMES)):
        boxes.append(tracker.update(frame, n / 2, ego=[0, 0], images=images[n]).boxes)
        tracker.save(tmp_path / "tracker.npz")
        tracker = nebp.Tracker.restore(tmp_path / "tracker.npz") if n == 2 else tracker
    scene = cars.replace(
        detections=detections, images=[frame or nebp.Images.of() for frame in images]
    )
    assert_same_boxes(nebp.Boxes.concatenate(boxes), nebp.track(model, [scene])[0])


def test_images_that_cannot_be_used_get_one_message(model, cars):
    with pytest.raises(nebp.InputError, match="images: the model has no camera features"):
        nebp.Tracker().update([[0, 0]], 0.0, images=cars.images[0])
    with pytest.raises(nebp.InputError, match="it has 10 frames, but images for 9"):
        nebp.track(model, [cars.replace(images=cars.images[1:])])
