import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from nebp_jax import Boxes
from nebp_jax.data.geometry import iou_3d, pose_matrix, quaternion_yaw
from nebp_jax.sensors.sources import points_in_boxes


@pytest.mark.parametrize("seed", range(5))
def test_iou_equals_the_share_of_random_points(seed):
    rng = np.random.default_rng(seed)
    boxes = Boxes.of(
        rng.normal(0, 0.4, (2, 3)), size=rng.uniform(1.5, 3, (2, 3)), yaw=rng.normal(size=2)
    )
    inside = np.bincount(points_in_boxes(rng.uniform(-3, 3, (300_000, 3)), boxes)[1])
    assert iou_3d(boxes[:1], boxes[1:])[0] == pytest.approx(
        (inside == 2).sum() / (inside > 0).sum(), abs=0.01
    )


@pytest.mark.parametrize(("shift", "iou"), [(0, 1), (1, 1 / 3), (2, 0)])
def test_iou_of_boxes_that_share_edges(shift, iou):
    boxes = Boxes.of([[0, 0], [shift, 0]], size=2, yaw=0)
    assert iou_3d(boxes[:1], boxes[1:])[0] == pytest.approx(iou, abs=1e-6)


def test_quaternions_equal_scipys():
    quaternions = np.random.default_rng(0).normal(size=(20, 4))
    expected = Rotation.from_quat(np.roll(quaternions, -1, 1)).as_matrix()
    np.testing.assert_allclose(
        pose_matrix(np.zeros((20, 3)), quaternions)[:, :3, :3], expected, atol=1e-12
    )
    np.testing.assert_allclose(
        quaternion_yaw(quaternions), np.arctan2(expected[:, 1, 0], expected[:, 0, 0])
    )
