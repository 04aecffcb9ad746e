import json

import numpy as np
import pytest

import nebp_jax as nebp
from nebp_jax.sensors.sources import POINTS, LidarSource, points_in_boxes, read_scan
from tests.helpers import scenes_of


def test_points_in_real_boxes_equal_num_lidar_pts(shared):
    root = shared / "nuscenes-mini"
    annotations = json.loads((root / "v1.0-mini" / "sample_annotation.json").read_text())
    errors = []
    for scene in scenes_of(root, "mini_val", "detections/centerpoint_mini_val.json.gz"):
        for frame, truth in enumerate(scene.truth.by_frame(len(scene))):
            rows = [row for row in annotations if row["sample_token"] == scene.tokens[frame]]
            expected = {tuple(row["translation"]): row["num_lidar_pts"] for row in rows}
            counts = np.bincount(
                points_in_boxes(read_scan(scene, frame)[:, :3], truth)[0], minlength=len(truth)
            )
            errors += [
                count - expected[tuple(center)]
                for count, center in zip(counts, truth.center, strict=True)
            ]
    assert len(errors) > 3000 and np.abs(errors).max() <= 1


def test_a_crop_holds_the_points_in_the_boxes_own_axes():
    boxes = nebp.Boxes.of([[10, 5, 1], [-20, 0, 1], [40, 40, 1]], size=[4, 2, 2], yaw=np.pi / 2)
    scan = [[10, 6, 1.5, 0.25], [10, 7.2, 1, 0], [14, 5, 1, 0], *[[-20, 0, 1, 0]] * 100]
    few, many, none = nebp.crop_points(np.array(scan), boxes)
    expected = [[0.5, 0, 0.5, 0.5, 1, 1, np.log(3) / 4], [1.1, 0, 0, 0, 0, 0, np.log(3) / 4]]
    np.testing.assert_allclose(few[np.argsort(few[:2, 0])], expected, atol=1e-9)
    assert not few[2:].any() and not none.any() and (many[:, -1] > 0).sum() == POINTS


def test_simulated_objects_have_points(dataset):
    scene = scenes_of(dataset)[0]
    truth = scene.truth[scene.truth.frame == 5]
    assert set(points_in_boxes(read_scan(scene, 5)[:, :3], truth)[0]) == set(range(len(truth)))


@pytest.mark.parametrize(
    ("size", "message"), [(None, "cannot be read"), (1001, "cut short"), (0, "cut short")]
)
def test_a_bad_scan_is_found_by_the_quick_check(dataset, tmp_path, size, message):
    scene, path = scenes_of(dataset)[0], tmp_path / "bad.pcd.bin"
    if size is not None:
        path.write_bytes(scene.scans[-1].read_bytes()[:size])
    with pytest.raises(nebp.InputError, match=f"bad.pcd.bin: the scan .*{message}"):
        LidarSource().check(scene.replace(scans=[*scene.scans[:-1], path]))
