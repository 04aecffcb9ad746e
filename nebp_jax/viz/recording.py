"""Writes a scene and its tracks as a recording for the Rerun viewer."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.colors import to_rgba_array
from numpy import ndarray

from nebp_jax.data.geometry import yaw_quaternion
from nebp_jax.data.scene import Boxes, Scene
from nebp_jax.files import InputError, PathLike, atomic_writer
from nebp_jax.sensors.sources import read_scan
from nebp_jax.viz.figures import PALETTE
from nebp_jax.viz.scene import TRAIL_FRAMES

_INPUT_COLORS = {"truth": (150, 150, 150), "detections": (255, 255, 255)}
_POINT_SIZE = 0.5
"""The side of the cube that stands for a box without a size, in metres."""
_FAR = 1e4
"""The distance from the origin, in metres, beyond which a scene is shifted towards it."""


def import_rerun() -> Any:
    """Returns the module `rerun`, or raises an `InputError` that says how to install it."""
    try:
        import rerun
    except ImportError as error:
        raise InputError(f"an .rrd file needs: pip install 'nebp_jax[viewer]' ({error})") from None
    return rerun


def _origin(scene: Scene, results: Mapping[str, Boxes]) -> Float[ndarray, "3"]:
    """Returns the point that is subtracted from all positions, which is zero for most scenes.

    The viewer works in float32, which would blur coordinates as large as UTM's.
    """
    centers = Boxes.concatenate([scene.detections, *results.values()]).center
    middle = np.median(centers, 0).round(-3) if len(centers) else np.zeros(3)
    return middle * (np.abs(middle).max() > _FAR)


def _within(boxes: Boxes, first: int, last: int) -> Boxes:
    """Returns the boxes of the frames `first` to `last`, of `boxes` that are sorted by frame."""
    return boxes[slice(*np.searchsorted(boxes.frame, [first, last + 1]))]


def _boxes(rr: Any, boxes: Boxes, origin: ndarray, **style: Any) -> Any:
    """Converts `boxes` to 2-D or 3-D boxes of the Rerun module `rr`, relative to `origin`."""
    if boxes.in_image.any():
        return rr.Boxes2D(centers=boxes.center[:, :2], sizes=boxes.size[:, :2], **style)
    return rr.Boxes3D(
        centers=boxes.center - origin,
        sizes=np.nan_to_num(boxes.size, nan=_POINT_SIZE),
        quaternions=np.roll(yaw_quaternion(np.nan_to_num(boxes.yaw)), -1, 1),
        **style,
    )


def _log_tracks(rr: Any, log: Any, name: str, recent: Boxes, frame: int, origin: ndarray) -> None:
    """Logs one frame's tracks to the Rerun viewer, with trails through the `recent` boxes."""
    now = recent[recent.frame == frame]
    if not now:
        for part in ("boxes", "trails"):
            log(["tracks", name, part], rr.Clear(recursive=False))
        return
    colors = to_rgba_array(PALETTE)[now.identity % len(PALETTE)]
    rows = zip(now.identity, now.label, now.score, now.existence, strict=True)
    labels = [
        f"{identity} {label}, score {score:.2f}" + ("" if np.isnan(r) else f", existence {r:.2f}")
        for identity, label, score, r in rows
    ]
    values = rr.AnyValues(identity=now.identity, score=now.score, existence=now.existence)
    log(["tracks", name, "boxes"], _boxes(rr, now, origin, colors=colors, labels=labels), values)
    trails = [recent.center[recent.identity == identity] - origin for identity in now.identity]
    if not now.in_image.any():
        log(["tracks", name, "trails"], rr.LineStrips3D(trails, colors=colors))


def save_recording(path: PathLike, scene: Scene, results: Mapping[str, Boxes]) -> None:
    """Writes a scene and its tracks as an .rrd file for the Rerun viewer.

    The file has the timelines `frame` and `time`, both of which start at zero.

    Args:
        path: The file to write.
        scene: The scene. Its detections, ground truth, pictures and LiDAR points are all recorded.
        results: Tracks of that scene, by the name under which the viewer lists them.
    """
    rr, origin = import_rerun(), _origin(scene, results)
    recording = rr.RecordingStream("nebp_jax")
    stream, log = recording.binary_stream(), recording.log
    log("/", rr.ViewCoordinates.RIGHT_HAND_Z_UP, static=True)
    log("origin", rr.TextDocument(f"{scene.name}, relative to {origin.tolist()}"), static=True)
    for frame, timestamp in enumerate(scene.timestamps):
        recording.set_time("frame", sequence=frame)
        recording.set_time("time", duration=(timestamp - scene.timestamps[0]) / 1e6)
        for name, color in _INPUT_COLORS.items():
            if boxes := getattr(scene, name):
                now, gone = _within(boxes, frame, frame), rr.Clear(recursive=False)
                log(name, _boxes(rr, now, origin, colors=color) if now else gone)
        if scene.video.pictures:
            log("picture", rr.EncodedImage(path=scene.video.pictures[frame]))
        if scene.ego is not None:
            log("ego", rr.Points3D(scene.ego[frame] - origin, radii=0.8, labels=["ego"]))
        if scene.scans and scene.scans[frame].exists():
            points = read_scan(scene, frame)[:, :3] - origin
            log("lidar", rr.Points3D(points, colors=(127, 166, 201)))
        for name, tracks in results.items():
            recent = _within(tracks, frame - TRAIL_FRAMES + 1, frame)
            _log_tracks(rr, log, name, recent, frame, origin)
    recording.disconnect()
    with atomic_writer(path) as file:
        file.write(stream.read(flush=False))
