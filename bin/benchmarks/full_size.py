"""Measures reading and tracking on generated input that is as large as the whole of nuScenes."""

from pathlib import Path

from benchmarks.clocks import time_command, time_program
from benchmarks.parts import Workload
from nebp_jax.data.nuscenes.submission import write_submission
from nebp_jax.data.nuscenes.tables import write_tables
from nebp_jax.metrics.evaluation import Table
from nebp_jax.simulation import SimulationConfig, simulate

_SWEEPS = 2_600_000
_SWEEP_ROWS = {
    "sample_data": """,
{"token": "%(n)032x", "sample_token": "%(n)032x", "ego_pose_token": "%(n)032x",
"calibrated_sensor_token": "%(n)032x", "timestamp": 1531883530449377, "fileformat": "jpg",
"is_key_frame": false, "height": 900, "width": 1600, "prev": "%(n)032x", "next": "%(n)032x",
"filename": "sweeps/CAM_FRONT/n015-2018-07-18-11-07-57+0800__CAM_FRONT__%(n)016d.jpg"}""",
    "ego_pose": """,
{"token": "%(n)032x", "timestamp": 1531883530449377, "translation": [1010.1328353833223,
610.8111652918716, 0.0], "rotation": [-0.7495886280607293, -0.0077695335695504636,
0.00829759813869316, -0.6618063711504101]}""",
}
_READ_TABLES = """
import pathlib, sys
from nebp_jax.data.nuscenes import tables
tables.keyframes(pathlib.Path(sys.argv[1])), tables.annotations(pathlib.Path(sys.argv[1]))
"""
_READ_DETECTIONS = """
import sys
from nebp_jax.data.nuscenes.submission import read_submission
read_submission(sys.argv[1], "detections")
"""


def _write_trainval(root: Path) -> None:
    """Writes simulated nuScenes tables and a detection submission into the folder `root`.

    The tables have 850 scenes, 1.5 million annotations and 2.6 million sweeps. The submission has 3
    million detections.
    """
    scenes = [simulate(seed, SimulationConfig(objects=68, clutter=0)) for seed in range(850)]
    write_tables(root, "full", scenes, {})
    for table, row in _SWEEP_ROWS.items():
        with open(root / "full" / f"{table}.json", "r+b") as stream:
            stream.seek(-1, 2)
            stream.writelines((row % {"n": n}).encode() for n in range(_SWEEPS))
            stream.write(b"]")
    scenes = [simulate(seed, SimulationConfig(clutter=475)) for seed in range(150)]
    write_submission(root / "full.json", scenes, [s.detections for s in scenes], kind="detections")


def full_size(work: Workload) -> Table:
    """Returns a table of the time and memory that large inputs take.

    It covers reading full-size tables and detections, and tracking one and ten copies of the
    workload's scenes.
    """
    root, cache = work.scratch / "full_size", work.scratch / "cache"
    _write_trainval(root)
    table = {
        "tables, first read": time_program(_READ_TABLES, [root / "full"], cache),
        "tables, later reads": time_program(_READ_TABLES, [root / "full"], cache),
        "3 million detections": time_program(_READ_DETECTIONS, [root / "full.json"], cache),
    }
    originals = work.read().scenes
    for copies in (1, 10):
        scenes = [
            scene.replace(
                name=f"{scene.name}-{n}", tokens=[f"{token}-{n}" for token in scene.tokens]
            )
            for n in range(copies)
            for scene in originals
        ]
        path = root / f"{copies}.json"
        write_tables(root, str(copies), scenes, {})
        write_submission(path, scenes, [scene.detections for scene in scenes], kind="detections")
        flags = {"dataroot": root, "version": copies, "detections": path, "model": work.model_path}
        for _ in range(2 if copies == 1 else 1):  # The very first run also compiles.
            row = time_command("track", cache, output=root / "tracks.json", **flags)
        table[f"track.py, input x {copies}"] = row
    return table
