"""Small evaluation cases with everything that the devkit treats specially."""

import numpy as np

import nebp_jax as nebp
from nebp_jax.data.geometry import pose_matrix, yaw_quaternion
from nebp_jax.data.nuscenes.submission import write_submission
from nebp_jax.data.nuscenes.tables import write_tables
from nebp_jax.data.scene import Racks


def write_case(root, seed):
    """Racks, boxes without points, gaps, switches, tied scores, empty frames and absent classes."""
    rng, scenes, results = np.random.default_rng(seed), [], []
    for number in range(2):
        scene = nebp.simulate(10 * seed + number, nebp.SimulationConfig(frames=9, objects=16))
        truth = scene.truth.replace(points=rng.choice([0, 5], len(scene.truth), p=[0.1, 0.9]))
        parked = truth[truth.label == "bicycle"][::3]
        racks = Racks(
            parked.frame, pose_matrix(parked.center, yaw_quaternion(parked.yaw)), 2 * parked.size
        )
        scenes.append(scene.replace(truth=truth, racks=racks))

        tracked = truth[
            (rng.random(len(truth)) < 0.8) & (truth.frame != 4) & (truth.label != "truck")
        ]
        switched = tracked.identity + 100 * (
            tracked.frame > rng.integers(2, 16, 16)[tracked.identity]
        )
        tracked = tracked.replace(
            center=tracked.center + rng.normal(0, 0.7, (len(tracked), 3)), identity=switched
        )
        false = scene.detections[::9].replace(identity=1000 + np.arange(len(scene.detections[::9])))
        false.label[:2] = "bus"
        boxes = nebp.Boxes.concatenate([tracked, false[false.label != "truck"]]).sorted_by_frame()
        results.append(boxes.replace(score=rng.choice([0.25, 0.5, 0.75], 2000)[boxes.identity]))
    write_tables(root, "v1.0-trainval", scenes, {"case": [scene.name for scene in scenes]})
    write_submission(root / "tracks.json", scenes, results)
    return {"dataroot": root, "split": "case", "results": root / "tracks.json"}
