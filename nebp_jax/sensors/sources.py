"""The interface of a source of shape data, and the sources for cameras and for LiDAR scans.

Shape data tell the networks what a detection looks like. The camera source describes what a 2-D
detector found where a 3-D box would appear. The LiDAR source gives the points in and around each
box. The source for a detector's feature maps is in `stores.py`.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray
from scipy.spatial import cKDTree

from nebp_jax.data.geometry import Views, area, overlaps, project, rotate, shared_area, transform
from nebp_jax.data.scene import Boxes, Images, Scene
from nebp_jax.files import InputError, note_input, refusing_os_errors
from nebp_jax.nn.features import CameraMatch

Centers = Float[ndarray, "N 3"]
"""The x, y and z of N points, such as the centres of boxes."""


class Source(Protocol):
    """The interface of a reader of sensor data, which gives an array for each detection.

    The GNN uses these data, such as the LiDAR points in a box, to tell what a detection looks like.
    """

    shape: tuple[int, ...]
    """The shape of the data of one detection."""

    def check(self, scene: Scene) -> None:
        """Checks quickly that `read` can serve the `scene`, and raises `InputError` if not."""

    def read(self, scene: Scene, rows: Int[ndarray, " N"]) -> Float[ndarray, "N ..."]:
        """Returns the float16 data of the detections of `scene` whose indices are `rows`."""


@runtime_checkable
class MapSource(Protocol):
    """The interface of a reader of sensor data for any place, and not only for detections.

    A detector's bird's-eye feature map is an example. With such a reader, each object gets the data
    at its estimated position.
    """

    def read_at(self, scene: Scene, frame: int, centers: Centers) -> ndarray:
        """Reads the data at any places of one frame.

        Args:
            scene: The scene.
            frame: The index of the frame.
            centers: The places, in the scene's fixed frame, `[N, 3]`.

        Returns:
            The float16 data at each place, `[N, ...]`.
        """


class FrameSource(Source):
    """The base class of the readers of sensor data that read a scene one frame at a time."""

    def _read_frame(self, scene: Scene, frame: int, boxes: Boxes) -> Float[ndarray, "N ..."]:
        """Returns the data of the `boxes`, which are detections in one `frame` of `scene`."""
        raise NotImplementedError

    def read(self, scene: Scene, rows: Int[ndarray, " N"]) -> Float[ndarray, "N ..."]:
        """Reads the sensor data of some detections.

        Args:
            scene: The scene.
            rows: Indices into `scene.detections`, `[N]`.

        Returns:
            The float16 data of those detections, `[N, *shape]`.
        """
        boxes = scene.detections[rows]
        data = np.zeros((len(rows), *self.shape), np.float16)
        for frame in np.unique(boxes.frame):
            in_frame = boxes.frame == frame
            data[in_frame] = self._read_frame(scene, frame, boxes[in_frame])
        return data


Sources = Mapping[str, Source]
"""Sources of shape data by their names, such as "bev" or "lidar"."""


def check_scenes(sources: Sources, scenes: Sequence[Scene]) -> None:
    """Raises `InputError` unless each reader in `sources` has sensor data for all `scenes`."""
    for source in sources.values():
        for scene in scenes:
            source.check(scene)


def cell_size(sources: Sources) -> tuple[float, ...]:
    """Returns the size along x and y of one cell of the bird's-eye feature maps in `sources`.

    The size is in metres. It is () if there are no such maps, or if their reader does not tell.
    """
    return getattr(sources.get("bev"), "cell_size", ())


def origin_of_maps(sources: Sources) -> dict[str, Any]:
    """Describes the bird's-eye feature maps in `sources`: their kind, shape, extent and detector.

    The dict is empty if there are no such maps, or if their reader does not tell.
    """
    return getattr(sources.get("bev"), "origin", {})


# Cameras.

_SILHOUETTE = np.array([0.8, 0.8, 0.9])
"""The factors that shrink a box before it is projected, since objects do not fill its corners."""
_STAND_INS = {"trailer": "truck", "van": "car", "cyclist": "bicycle"}
"""The class that a 2-D detector is expected to report instead of a class that it does not know."""
_RIVAL_DISTANCE = 1.0
"""The distance in metres beyond which a detection counts as a different object from a box."""
_LEAST_MATCH = 0.1
"""The IoU that an image box must exceed to be the match of a projected box."""
_MATCH_NUMBERS = 2047
"""The value at which a matched image box's number wraps around, so that float16 keeps it exact."""


def _as_in_images(labels: ndarray, classes: Sequence[str]) -> ndarray:
    """Translates `labels` into the 2-D detector's `classes`, with "" where it has no such class."""
    names = {}
    for label in set(labels):
        choices = str(label).lower(), _STAND_INS.get(str(label).lower())
        names[label] = next((name for name in choices if name in classes), "")
    return np.array([names[label] for label in labels], str)


def _views(images: Images, boxes: Boxes) -> Views:
    """Projects `boxes` into the `images`, after shrinking them to a typical silhouette."""
    return project(images, boxes.replace(size=boxes.size * _SILHOUETTE))


def _best(values: Float[ndarray, "N M"]) -> Float[ndarray, " N"]:
    """Returns the largest of the non-negative `values` in each row, or 0 if there is no column."""
    return values.max(1, initial=0)


def _height(rectangle: Float[ndarray, "N 4"]) -> Float[ndarray, " N"]:
    """Returns the height of each `rectangle` in pixels, but at least 1."""
    return np.maximum(rectangle[:, 3] - rectangle[:, 1], 1)


def camera_matches(images: Images, boxes: Boxes, detections: Boxes) -> Float[ndarray, "N fields"]:
    """Compares 3-D boxes with a 2-D detector's boxes in the images of one frame.

    Args:
        images: The frame's cameras and their 2-D detections.
        boxes: The N boxes to describe, which are detections or predicted objects.
        detections: All 3-D detections of the frame. They may hide a box, or fit its match better.

    Returns:
        A float16 table `[N, fields]`, with the fields of a `CameraMatch` in each row.
    """
    # Each box keeps the view that shows most of it, if the 2-D detector knows the box's class.
    names = _as_in_images(boxes.label, images.classes)
    views = _views(images, boxes)
    order = np.argsort(-views.share, kind="stable")
    chosen = order[np.unique(views.box[order], return_index=True)[1]]
    chosen = chosen[names[views.box[chosen]] != ""]
    views = Views(*(column[chosen] for column in views))

    # A rival is a detection in the same image that lies elsewhere on the ground.
    rivals = _views(images, detections)
    x, y = (boxes.center[views.box, n, None] - detections.center[rivals.box, n] for n in (0, 1))
    elsewhere = x**2 + y**2 > _RIVAL_DISTANCE**2
    elsewhere &= views.camera[:, None] == rivals.camera
    rival_scores = elsewhere * detections.score[rivals.box]
    covered = shared_area(views.rectangle, rivals.rectangle) / area(views.rectangle)[:, None]

    iou = overlaps(images, views)
    same = names[views.box, None] == images.label
    close = np.clip((iou - 0.2) / 0.5, 0, 1)
    # Column 0 stands for no match.
    match = np.column_stack([np.full(len(iou), _LEAST_MATCH), iou]).argmax(1)
    matched = match > 0
    rival_iou = np.pad(overlaps(images, rivals), ((0, 0), (1, 0)))[:, match].T
    match_height = np.append(1, _height(images.rectangle))[match]
    evidence = CameraMatch(
        in_view=views.share,
        apparent_size=np.log(_height(views.rectangle) / images.size[views.camera, 1]) / 4 + 0.5,
        hidden=_best(covered * rival_scores * (rivals.depth < views.depth[:, None])),
        fit=_best(iou * images.score * same),
        other_class_fit=_best(iou * images.score * ~same),
        close_fit=_best(close * images.score * same),
        other_class_close_fit=_best(close * images.score * ~same),
        overlap=matched * _best(iou),
        match_score=np.append(0, images.score)[match],
        same_class=np.append("", images.label)[match] == names[views.box],
        height_misfit=matched * np.abs(np.log(_height(views.rectangle) / match_height)),
        rival=_best(rival_iou * rival_scores),
        lead=matched * (_best(iou) - _best(rival_iou * elsewhere)),
        match=matched * (1 + match % _MATCH_NUMBERS),
    )
    table = np.zeros((len(boxes), len(evidence)), np.float16)
    table[views.box] = np.column_stack(evidence)
    return table


def detections_at(scene: Scene, frame: int) -> Boxes:
    """Returns the detections of `scene` in the frame with the index `frame`."""
    return scene.detections[slice(*np.searchsorted(scene.detections.frame, [frame, frame + 1]))]


class CameraSource(FrameSource):
    """The `Source` that compares detections with the 2-D detections in `Scene.images`."""

    shape = (len(CameraMatch._fields),)

    def check(self, scene: Scene) -> None:
        """Raises `InputError` if `scene` has `images`, but not one entry for each frame."""
        if scene.images is not None and len(scene.images) != len(scene):
            counts = f"{len(scene)} frames, but images for {len(scene.images)}"
            raise InputError(f"scene {scene.name}: it has {counts}")

    def _read_frame(self, scene: Scene, frame: int, boxes: Boxes) -> Float[ndarray, "N fields"]:
        """Returns the `CameraMatch` of each of the `boxes`, or zeros if the scene has no images."""
        if not scene.images:
            return np.zeros(self.shape)
        return camera_matches(scene.images[frame], boxes, detections_at(scene, frame))


def with_camera(sources: Sources) -> Sources:
    """Returns the readers of sensor data in `sources`, plus a reader of the scenes' `images`."""
    return {"camera": CameraSource(), **sources}


# LiDAR scans.


POINTS = 48
"""The largest number of LiDAR points that are kept for one box."""
MARGIN = 0.5
"""The metres around a box whose points are kept too. They show whether the object ends there."""
_POINT_BYTES = 20
"""The size of a point in a file: five float32 values for x, y, z, intensity (0 to 255) and ring."""


def check_scan(path: Path) -> None:
    """Raises `InputError` if the LiDAR file at `path` is missing, empty or cut short."""
    with refusing_os_errors(path, "the scan cannot be read"):
        size = Path(path).stat().st_size
    if size % _POINT_BYTES or not size:
        raise InputError(f"{path}: the scan is cut short: {size} bytes are no whole points")


def read_scan(scene: Scene, frame: int) -> Float[ndarray, "points 4"]:
    """Reads the LiDAR scan of one frame, and drops the points that are not finite.

    Args:
        scene: A scene that has scans and sensor poses.
        frame: The index of the frame.

    Returns:
        Each point's x, y and z in the scene's fixed frame, and its intensity from 0 to 1,
            `[points, 4]`.
    """
    assert scene.scans is not None and scene.sensor_pose is not None
    check_scan(scene.scans[frame])
    note_input(scene.scans[frame])
    values = np.fromfile(scene.scans[frame], "<f4").reshape(-1, 5)[:, :4]
    values = values[np.isfinite(values).all(1)]
    return np.column_stack([transform(scene.sensor_pose[frame], values[:, :3]), values[:, 3] / 255])


def points_in_boxes(
    points: Centers, boxes: Boxes, margin: float = 0.0
) -> tuple[Int[ndarray, " N"], Int[ndarray, " N"], Float[ndarray, "N 3"]]:
    """Finds every pair of a box and a point that lies in it.

    Args:
        points: The x, y and z of the points, in the same coordinates as the boxes.
        boxes: The boxes. A box without a size counts as a cube of one metre.
        margin: The metres by which each box is enlarged on every side.

    Returns:
        Three arrays with a row for each pair, sorted by box: the index of the box, the index of the
            point, and the point's position in the axes of the box.
    """
    half = np.nan_to_num(boxes.size, nan=1.0) / 2 + margin
    tree = cKDTree(points[:, :2], balanced_tree=False, compact_nodes=False)
    near = tree.query_ball_point(boxes.center[:, :2], np.hypot(half[:, 0], half[:, 1]))
    box = np.repeat(np.arange(len(boxes)), list(map(len, near)))
    point = np.concatenate([[], *near]).astype(int)
    local = points[point] - boxes.center[box]
    local[:, :2] = rotate(local[:, :2], -np.nan_to_num(boxes.yaw)[box])
    inside = (np.abs(local) <= half[box]).all(1)
    return box[inside], point[inside], local[inside]


class LidarSource(FrameSource):
    """The `Source` that crops each detection's points from the scene's `.pcd.bin` files."""

    shape = (POINTS, 7)

    def check(self, scene: Scene) -> None:
        """Raises `InputError` unless the `scene` has sensor poses, and all its scan files are
        whole.
        """
        if scene.scans is None or scene.sensor_pose is None:
            raise InputError(f"scene {scene.name}: it has no LiDAR scans, which the model needs")
        for path in scene.scans:
            check_scan(path)

    def _read_frame(self, scene: Scene, frame: int, boxes: Boxes) -> Float[ndarray, "N points 7"]:
        """Returns the points of the frame's scan that lie in and around each of the `boxes`."""
        return crop_points(read_scan(scene, frame), boxes)


def crop_points(scan: Float[ndarray, "points 4"], boxes: Boxes) -> Float[ndarray, "boxes points 7"]:
    """Cuts the LiDAR points in and around each box out of a scan, for the source "lidar".

    Pass the result to `Tracker.update` as `sensor_data={"lidar": ...}`. Each box keeps up to 48
    evenly chosen points from within 0.5 m of it.

    Args:
        scan: Each point's x, y and z in metres, in the same coordinates as the boxes, and its
            intensity from 0 to 1, `[points, 4]`.
        boxes: The detections of that scan.

    Returns:
        An array `[boxes, 48, 7]`, with rows of zeros as padding. A point has its position in half
            sizes of the box (three values), its height above the centre, its scaled intensity,
            whether it is inside the box, and the scaled log of the number of points that the box
            had.
    """
    box, point, local = points_in_boxes(scan[:, :3], boxes, MARGIN)
    counts = np.bincount(box, minlength=len(boxes))
    relative = local / (np.nan_to_num(boxes.size, nan=1.0) / 2)[box]
    inside = (np.abs(relative) <= 1).all(1)
    amount = np.log1p(counts[box]) / 4
    intensity = 4 * scan[point, 3]
    values = np.column_stack([relative.clip(-3, 3), local[:, 2], intensity, inside, amount])
    slot = np.arange(POINTS)
    rank = slot * np.maximum(counts, POINTS)[:, None] // POINTS
    rows = np.where(slot < counts[:, None], (np.cumsum(counts) - counts)[:, None] + rank, -1)
    return np.pad(values, ((0, 1), (0, 0)))[rows]
