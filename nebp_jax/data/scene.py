"""The arrays that every reader returns and every writer takes.

A `Scene` is one recording. Its detections and ground truth are `Boxes`, a table with one row for
each box. `Images` holds what the cameras saw in one frame. The functions below these classes check
detections and answer questions about lists of scenes.
"""

import dataclasses
import datetime
import functools
import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped
from numpy import ndarray

from nebp_jax.data import vectors
from nebp_jax.data.dates import check_precision, microseconds_of_stamp
from nebp_jax.files import InputError

Place = Callable[[int], str]
"""A function that says where a row stands in the input, such as "a.csv: line 7", for messages."""

COCO_CLASSES = {1: "pedestrian", 2: "bicycle", 3: "car", 4: "motorcycle", 6: "bus", 8: "truck"}
"""The class name of each of COCO's road users, by its `category_id`."""


@dataclasses.dataclass(frozen=True)
class Images:
    """The cameras of one frame, and the boxes that a 2-D detector found in their images.

    Build it with `Images.of`, which checks its arguments. A camera may have no boxes. Leave out a
    camera that is absent. Pass it to `Tracker.update` as `images`, or give a recorded scene one for
    each frame with `scene.replace(images=[...])`.

    Args:
        projection: Each camera's matrix from the fixed frame to pixels, `[cameras, 3, 4]`. It is
            scaled so that the third coordinate is the depth.
        size: Each image's width and height in pixels, `[cameras, 2]`.
        camera: The index of the camera that each box belongs to, `[boxes]`.
        rectangle: Each box's left, top, right and bottom in pixels, `[boxes, 4]`.
        label: Each box's class name in lower case, `[boxes]`.
        score: Each box's score between 0 and 1, `[boxes]`.
        classes: All classes that the 2-D detector knows. The images count as no evidence for or
            against an object of any other class.
    """

    projection: Float[ndarray, "cameras 3 4"]
    size: Float[ndarray, "cameras 2"]
    camera: Int[ndarray, " boxes"]
    rectangle: Float[ndarray, "boxes 4"]
    label: Shaped[ndarray, " boxes"]
    score: Float[ndarray, " boxes"]
    classes: Sequence[str]

    @classmethod
    def of(
        cls,
        projection: Any = (),
        size: Any = (),
        rectangle: Any = (),
        *,
        label: Any = (),
        score: Any = 1.0,
        camera: Any = 0,
        classes: Sequence[str] = tuple(COCO_CLASSES.values()),
    ) -> "Images":
        """Builds the images of one frame, and checks the arguments.

        A value that all cameras or all boxes share may be given once. Class names are put in lower
        case, and "person" becomes "pedestrian".

        Args:
            projection: Each camera's matrix from the fixed frame to pixels, `[cameras, 3, 4]`, at
                any positive scale. By default there are no cameras.
            size: Each image's width and height in pixels, `[cameras, 2]`.
            rectangle: The left, top, right and bottom of each of the 2-D detector's boxes in
                pixels, `[boxes, 4]`. By default there are no boxes.
            label: Each box's class name, `[boxes]`. It must be one of `classes`.
            score: Each box's score between 0 and 1, `[boxes]`. The default is 1.
            camera: The index of each box's camera, `[boxes]`. The default is the first camera.
            classes: All classes that the 2-D detector knows. The default is COCO's road users:
                pedestrian, bicycle, car, motorcycle, bus and truck.

        Returns:
            The checked `Images`.

        Raises:
            InputError: If an argument has the wrong shape, is not finite, or is out of range.
        """
        projection = _as_rows("projection", projection, float, (3, 4))
        rectangle = _as_rows("rectangle", rectangle, float, (4,))
        size = _as_rows("size", size, float, (2,), len(projection))
        label = _as_rows("label", label, str, (), len(rectangle))
        score = _as_rows("score", score, float, (), len(rectangle))
        camera = _as_rows("camera", camera, int, (), len(rectangle))
        label = np.char.lower(label)
        label = np.where(label == "person", "pedestrian", label)
        classes = tuple("pedestrian" if n == "person" else n for n in map(str.lower, classes))
        depth = np.linalg.norm(projection[:, 2, :3], axis=1)
        is_inverted = (rectangle[:, 2:] < rectangle[:, :2]).any(1)
        is_unknown = (camera < 0) | (camera >= len(size))
        check_rows(depth == 0, "projection: camera {}".format, "it gives no depth")
        check_rows((size <= 0).any(1), "size: camera {}".format, "it is not positive")
        check_rows(is_inverted, "rectangle: box {}".format, "expected left, top, right and bottom")
        check_rows((score < 0) | (score > 1), "score: box {}".format, "it is not between 0 and 1")
        check_rows(is_unknown, "camera: box {}".format, "there is no such camera")
        check_rows(~np.isin(label, classes), "label: box {}".format, "it is not one of `classes`")
        projection = projection / depth[:, None, None]
        return cls(projection, size, camera, rectangle, label, score, classes)

    def of_cameras(self, kept: ndarray) -> "Images":
        """Selects some of the cameras, with their boxes.

        Args:
            kept: Whether to keep each camera, `[cameras]`.

        Returns:
            The images of the kept cameras, which are numbered anew from 0.
        """
        shown = kept[self.camera]
        columns = self.rectangle[shown], self.label[shown], self.score[shown]
        camera = (np.cumsum(kept) - 1)[self.camera[shown]]
        return Images(self.projection[kept], self.size[kept], camera, *columns, self.classes)


def _as_rows(name: str, values: Any, dtype: type, row: tuple[int, ...], count: int = -1) -> ndarray:
    """Converts an argument of `Images.of` to an array, and repeats a single row as needed.

    Args:
        name: The argument's name, for messages.
        values: The argument's value.
        dtype: The type of the result. Floats must be finite.
        row: The shape of one row.
        count: The number of rows, or -1 to accept any number.

    Returns:
        An array `[count, *row]`.
    """
    try:
        array: ndarray = np.asarray(values, dtype)
        array = array[None] if array.ndim == len(row) and array.size else array
        array = array if array.size else array.reshape(0, *row)
        if array.shape[1:] != row or (dtype is float and not np.isfinite(array).all()):
            raise ValueError
        return np.broadcast_to(array, (len(array) if count < 0 else count, *row))
    except (ValueError, TypeError):
        shape = ", ".join(map(str, ("any" if count < 0 else count, *row)))
        raise InputError(f"{name}: expected finite values of shape [{shape}]") from None


MAX_DETECTIONS_PER_FRAME = 5000
MAX_CLASSES = 5000
_ROUNDING = 1e-3
"""The tolerance for scores outside [0, 1]. It covers rounding errors, even in float16."""
_LARGEST_SIDE, _LARGEST = 1e6, 1e12
"""The largest side of a box in an image, and the largest length of any kind.

Beyond these limits, variances do not fit into float32.
"""
_UPPER_BOUNDS = np.array([1, *[_LARGEST] * 3, *[_LARGEST_SIDE] * 3, 4 * np.pi, _LARGEST, _LARGEST])
"""The highest ordinary score, centre (3 values), size (3), yaw and velocity (2)."""
_LOWER_BOUNDS = np.r_[0, -_UPPER_BOUNDS[1:4], 1 / _UPPER_BOUNDS[4:7], -_UPPER_BOUNDS[7:]]
"""The lowest ordinary score, centre (3 values), size (3), yaw and velocity (2)."""
NO_SCORE = 0.5
"""The score that is assumed for a detection without a score."""


@dataclasses.dataclass(frozen=True)
class Boxes:
    """A table of detections, true boxes or tracked boxes, with one row for each box.

    Build it with `Boxes.of`. `len(boxes)` counts the rows, and indexing with a mask, an array of
    rows or a slice picks rows, as in `tracks[tracks.confident]`.

    Lengths are in metres and angles in radians, in the scene's fixed frame. Boxes in an image are
    in pixels. NaN marks what is unknown, such as the size and yaw of a point, or a velocity that
    was not measured.

    Args:
        frame: The index of each box's frame in its scene, `[boxes]`.
        label: The class names, `[boxes]`. Classes may be given as numbers, and come back as text.
        center: The x, y and z of each centre, `[boxes, 3]`.
        size: The length, width and height, `[boxes, 3]`. For a box in an image, the first two are
            its width and height.
        yaw: The heading, from x towards y, `[boxes]`.
        velocity: The velocity over the ground along x and y, per second, `[boxes, 2]`.
        score: The detector's score between 0 and 1, or for tracks the track score, `[boxes]`.
        identity: The number of each box's track or true object, or -1 for detections, `[boxes]`.
        points: The number of sensor returns inside each box, or -1 if they were not counted,
            `[boxes]`.
        sensor: The name of each detection's sensor, `[boxes]`. The default is an empty name, which
            suits an input with one sensor.
        detection: The row in your input of a detection, or of the detection that a tracked box was
            associated with, `[boxes]`. For nuScenes it counts within the sample, and for KITTI
            within the file. It is -1 for a miss, and by default.
        confident: Whether a tracked box is about as likely right as wrong, or better, `[boxes]`.
            The default is True.
        existence: The probability that a tracked object exists, `[boxes]`. The default is NaN.
        in_image: Whether each box lies in an image instead of on the ground, `[boxes]`. The default
            is False.
        covariance: The covariance of the error of each detection's x and y, `[boxes, 2, 2]`, or
            None. Where it is NaN or None, the model's measurement noise is used.
        features: A feature vector for each detection, `[boxes, any]`, or None. A row of NaN means
            that the detection has no vector. Vectors in a file are read only when you call
            `np.asarray` on this column.
    """

    frame: Int[ndarray, " boxes"]
    label: Shaped[ndarray, " boxes"]
    center: Float[ndarray, "boxes 3"]
    size: Float[ndarray, "boxes 3"]
    yaw: Float[ndarray, " boxes"]
    velocity: Float[ndarray, "boxes 2"]
    score: Float[ndarray, " boxes"]
    identity: Int[ndarray, " boxes"]
    points: Int[ndarray, " boxes"]
    sensor: Shaped[ndarray, " boxes"] = None  # type: ignore[assignment]
    detection: Int[ndarray, " boxes"] = None  # type: ignore[assignment]
    confident: Bool[ndarray, " boxes"] = None  # type: ignore[assignment]
    existence: Float[ndarray, " boxes"] = None  # type: ignore[assignment]
    in_image: Bool[ndarray, " boxes"] = None  # type: ignore[assignment]
    covariance: Float[ndarray, "boxes 2 2"] | None = None
    features: Any = None

    def __post_init__(self) -> None:
        for name in ("sensor", "detection", "confident", "existence", "in_image"):
            if getattr(self, name) is None:
                object.__setattr__(self, name, np.full(len(self.frame), *_COLUMNS[name][:2]))
        for name in ("label", "sensor"):
            if len(names := getattr(self, name)) and not isinstance(names[0], str):
                object.__setattr__(self, name, np.array(list(map(name_of, names)), object))

    @classmethod
    def of(cls, center: Any, **columns: Any) -> "Boxes":
        """Builds a table from centres, or from the corners of boxes in an image.

        Args:
            center: Either centres, `[boxes, 2]` or `[boxes, 3]`, where a missing z is 0; or left,
                top, right and bottom in pixels, `[boxes, 4]`. Corners also set `size` and
                `in_image`.
            **columns: Any other columns of `Boxes`. A single value fills its column, and None
                counts as absent. By default `frame` is 0, `label` is "object", `score` is 0.5,
                `size`, `yaw` and `velocity` are NaN, and `identity` and `points` are -1. `features`
                may also be the path of a `.npy` file.

        Returns:
            The table. Its boxes are `confident` unless you say otherwise.

        Raises:
            InputError: If a column is unknown or has the wrong shape.
        """
        center = np.asarray(unmasked(center), float)
        columns = {name: unmasked(values) for name, values in columns.items() if values is not None}
        if center.size == 0:
            center = np.zeros((0, 3))
        if center.ndim != 2 or center.shape[1] not in (2, 3, 4):
            raise InputError(f"center: expected shape [boxes, 2, 3 or 4], got {center.shape}")
        coordinates = center
        center = np.zeros((len(coordinates), 3))
        if coordinates.shape[1] == 4:
            low, high = coordinates[:, :2], coordinates[:, 2:]
            size = center + np.nan
            with np.errstate(invalid="ignore"):  # `first_fault` reports infinite corners later.
                center[:, :2], size[:, :2] = (low + high) / 2, high - low
            columns |= {"size": size, "in_image": True}
        else:
            center[:, : coordinates.shape[1]] = coordinates
        if "features" in columns:
            columns["features"] = vectors.vectors_of(columns["features"], len(center))
        if unknown := set(columns) - {*_COLUMNS, "features"}:
            known = ", ".join(_COLUMNS)
            raise InputError(f"{min(unknown)}: no such column; there are {known}, features")
        for name, (default, dtype, row_shape) in _COLUMNS.items():
            if name in columns:
                columns[name] = _column(name, columns[name], (len(center), *row_shape), dtype)
            elif default is not None:
                columns[name] = np.empty((len(center), *row_shape), dtype)
                columns[name].fill(default)
        return cls(center=center, **columns)

    @classmethod
    def concatenate(cls, tables: Sequence["Boxes"]) -> "Boxes":
        """Joins several tables into one.

        Args:
            tables: The tables, in order. There may be none.

        Returns:
            A table with all their rows. If only some tables have `covariance` or `features`, the
                rows of the other tables get NaN there.
        """
        tables = tables or [cls.of([])]
        return cls(**{name: _joined_column(name, tables) for name in vars(tables[0])})

    def __len__(self) -> int:
        return len(self.frame)

    def __getitem__(self, rows: ndarray | slice) -> "Boxes":
        columns = vars(self).items()
        return Boxes(**{name: column[rows] for name, column in columns if column is not None})

    @property
    def corners(self) -> Float[ndarray, "boxes 4"]:
        """The left, top, right and bottom of boxes in an image, in pixels, `[boxes, 4]`."""
        center, half = self.center[:, :2], self.size[:, :2] / 2
        return np.hstack([center - half, center + half])

    def replace(self, **columns: Any) -> "Boxes":
        """Makes a table in which some columns are replaced.

        Args:
            **columns: The new columns by name, as arrays of full length. They are not checked.

        Returns:
            A new table, which shares its other columns with this table.
        """
        return Boxes(**vars(self) | columns)

    def sorted_by_frame(self) -> "Boxes":
        """Sorts the rows by frame, and keeps their order within each frame.

        Returns:
            The sorted table.
        """
        return self[np.argsort(self.frame, kind="stable")]

    def by_frame(self, frames: int) -> list["Boxes"]:
        """Splits a table that is sorted by frame into its frames.

        Args:
            frames: The number of frames, usually `len(scene)`.

        Returns:
            One table for each frame, which is empty if the frame has no boxes.
        """
        bounds = np.searchsorted(self.frame, np.arange(frames + 1))
        return [self[start:stop] for start, stop in zip(bounds[:-1], bounds[1:], strict=True)]

    def without_empty_sizes(self) -> "Boxes":
        """Marks sizes of 0 as unknown, since some trackers write 0 for a size that they lack.

        Returns:
            A table with NaN in place of each length, width or height of 0.
        """
        return self.replace(size=np.where(self.size == 0, np.nan, self.size))

    def has_label(self, labels: Sequence[str]) -> ndarray:
        """Tells which boxes belong to any of some classes.

        Args:
            labels: The class names. Their case does not matter.

        Returns:
            A mask, `[boxes]`.
        """
        return label_indices(self.label, labels) >= 0

    def first_fault(self) -> tuple[int, str] | None:
        """Finds the first row that cannot be tracked or scored, such as one with a NaN position.

        Returns:
            The row's index and the cause in words, or None if all rows are valid.
        """
        lacks_size = self.in_image[:, None] & np.isnan(self.size[:, :2])
        faults = [
            ("its position is not a finite number", ~np.isfinite(self.center)),
            ("its size is not positive", (self.size <= 0) | np.isinf(self.size)),
            ("its size is not positive", lacks_size),
            ("its position is absurdly large", np.abs(self.center) > _LARGEST),
            ("its size is absurdly large", self.size > _LARGEST),
            ("its heading is not finite", np.isinf(self.yaw)),
            ("its velocity is infinite", np.isinf(self.velocity)),
            ("its score is not a finite number", ~np.isfinite(self.score)),
        ]
        if self.covariance is not None:
            is_valid = _is_covariance(self.covariance) | np.isnan(self.covariance).all((1, 2))
            faults.append(("its covariance is not symmetric and positive definite", ~is_valid))
        firsts = [(int(bad.nonzero()[0][0]), why) for why, bad in faults if np.count_nonzero(bad)]
        return min(firsts, key=lambda fault: fault[0], default=None)


_COLUMNS: dict[str, tuple[Any, type, tuple[int, ...]]] = {
    "frame": (0, np.int64, ()),
    "label": ("object", object, ()),
    "size": (np.nan, float, (3,)),
    "yaw": (np.nan, float, ()),
    "velocity": (np.nan, float, (2,)),
    "score": (NO_SCORE, float, ()),
    "identity": (-1, np.int64, ()),
    "points": (-1, np.int64, ()),
    "sensor": ("", object, ()),
    "detection": (-1, np.int64, ()),
    "confident": (True, bool, ()),
    "existence": (np.nan, float, ()),
    "in_image": (False, bool, ()),
    "covariance": (None, float, (2, 2)),
}
"""The default value, the type and the shape of one row, for the columns that `Boxes.of` fills."""


def _column(name: str, cells: Any, shape: tuple[int, ...], dtype: type) -> ndarray:
    """Copies a user's `cells` into a column of `shape` and `dtype`, and turns names into text.

    A single value fills the column. The column's `name` is used in messages.
    """
    values: ndarray = np.asarray(cells, dtype)
    column: ndarray = np.empty(shape, dtype)
    if dtype is object and set(map(type, values.flat)) - {str}:
        values = np.array(list(map(name_of, values.flat)), object).reshape(values.shape)
    try:
        column[...] = values if values.size else values.reshape(shape)
    except ValueError:
        raise InputError(f"{name}: expected shape {shape}, got {values.shape}") from None
    return column


def _joined_column(name: str, tables: Sequence[Boxes]) -> Any:
    """Concatenates the column `name` of all `tables`, with NaN for the tables that lack it.

    The result is None if no table has that column.
    """
    columns = [getattr(table, name) for table in tables]
    present = [column for column in columns if column is not None]
    if len(present) in (0, len(columns)):
        return vectors.joined(present)
    shape = present[0].shape[1:]
    pairs = [(column, len(table)) for column, table in zip(columns, tables, strict=True) if table]
    filled = [np.full((n, *shape), np.nan) if column is None else column for column, n in pairs]
    return vectors.joined(filled or present)


def _is_covariance(matrices: Float[ndarray, "N 2 2"]) -> Bool[ndarray, " N"]:
    """Tells which `matrices` are symmetric and positive definite, with a margin for float32."""
    xx, xy, yx, yy = np.where(np.isinf(matrices), np.nan, matrices).reshape(-1, 4).T
    return (xx > 0) & ((xy - yx) ** 2 <= 1e-10 * xx * yy) & (xy * yx < (1 - 1e-6) * xx * yy)


def unmasked(values: Any) -> Any:
    """Replaces the masked cells of a NumPy masked array.

    Args:
        values: Any value.

    Returns:
        A plain array with NaN for masked numbers, and None for masked cells of other types. Values
            without masked cells are returned as they are.
    """
    if not np.ma.is_masked(values):
        return values
    if values.dtype.kind in "biuf":
        return values.astype(float).filled(np.nan)
    return np.where(values.mask, np.array(None), values.data.astype(object))


def name_of(value: Any) -> str:
    """Converts a class, a sensor or another cell to text, so that 3 and 3.0 both become "3".

    Args:
        value: Text, bytes, a number, or an array or tensor without axes.

    Returns:
        The value as text.
    """
    value = value.item() if getattr(value, "ndim", None) == 0 else value  # A 0-d array or tensor.
    value = value.decode(errors="backslashreplace") if isinstance(value, bytes) else value
    is_whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(int(value) if is_whole else value)


class Racks(NamedTuple):
    """The bicycle racks of a nuScenes scene, inside which two-wheelers are not scored.

    Args:
        frame: The index of each rack's frame, `[racks]`.
        pose: The transforms from each rack's coordinates to the fixed frame, `[racks, 4, 4]`.
        size: The length, width and height in metres, `[racks, 3]`.
    """

    frame: Int[ndarray, " racks"]
    pose: Float[ndarray, "racks 4 4"]
    size: Float[ndarray, "racks 3"]


class Unscored(NamedTuple):
    """The objects and image regions of a KITTI sequence that its benchmark does not score.

    Args:
        identities: The true objects that a tracker may follow or not without penalty, which are
            vans and sitting people, `[objects]`.
        regions: Each frame's image, with the rectangles in which nothing was labelled.
    """

    identities: Int[ndarray, " objects"]
    regions: Sequence[Images]


Format = Literal["nuscenes", "kitti", "mot", "csv"]


class Video(NamedTuple):
    """The facts about a video whose images a scene's boxes lie in.

    Args:
        size: The images' width and height in pixels, or None if they are unknown.
        pictures: The image file of each frame. It is empty if the files are not there.
        ignored: The labelled boxes that are not part of the ground truth, or None. A tracked box
            that matches an ignored box of the class "distractor" is not scored.
    """

    size: tuple[float, float] | None = None
    pictures: Sequence[Path] = ()
    ignored: Boxes | None = None


class DataSet(NamedTuple):
    """The data set that a scene comes from, which decides how its tracks are written and scored.

    Args:
        format: "nuscenes", "kitti", "mot", or by default "csv", which also stands for data in
            memory.
        root: KITTI's folder, the folder of nuScenes's tables, or the folder that holds the
            MOTChallenge sequences.
        meta: The `meta` entry of a nuScenes submission, or None.
    """

    format: Format = "csv"
    root: Path = Path()
    meta: dict[str, Any] | None = None


@dataclasses.dataclass(frozen=True)
class Scene:
    """One recording: the times of its frames, its detections, and perhaps its ground truth.

    Build it with `Scene.of`, `from_table` or `read_scenes`, and change it with `replace`.
    `len(scene)` counts its frames. All boxes are in one fixed coordinate frame, and are sorted by
    `frame`. Only the first three arguments are required.

    Args:
        name: The recording's name.
        timestamps: The time of each frame in microseconds, rising, `[frames]`.
        tokens: The input's name for each frame, such as a nuScenes sample token.
        ego: The position of the sensor's vehicle in metres, `[frames, 3]`, or None if it is
            unknown.
        detections: The detections of all frames. By default there are none.
        truth: The true boxes of all frames, or None if the scene has no labels.
        racks: The bicycle racks of a labelled nuScenes scene, or None.
        drive: The name of a group of similar scenes, which are held out of training together. With
            the default, an empty name, the scene is a group by itself.
        detector: The name of the detections' source. Scores are compared only within one detector.
        sensor_pose: The transforms from the sensor's coordinates to the fixed frame,
            `[frames, 4, 4]`, or None.
        scans: The LiDAR file of each frame, or None.
        tokens_are_times: Whether `tokens` are the frames' times, as a CSV file spelled them.
        empty_scans: The frame index and the sensor's name of each scan without detections. A scene
            with one sensor need not list them.
        images: The `Images` of each frame, for a model with `camera` features, or None.
        unscored: The objects and regions that KITTI's benchmark does not score, or None.
        ego_yaw: The sensor's heading in radians, `[frames]`, if the input was in the moving
            sensor's coordinates; else None. If it is set, `to_table` and CSV files give tracks in
            those coordinates too.
        extra: The input's other columns by name, to be passed on to tracks. `Boxes.detection`
            indexes their rows.
        data_set: The data set that the scene comes from, which decides how tracks are written and
            scored.
        video: The image size, image files and ignored labels of a video.
        zone: The time zone of the input's dates, or None.
        frame_numbers: The input's number for each frame, `[frames]`, if it counts frames instead of
            giving times; else None.
        skipped: Whether the detector left out each frame, `[frames]`, or None. In those frames
            tracks are only predicted.
    """

    name: str
    timestamps: Int[ndarray, " frames"]
    tokens: Sequence[str]
    ego: Float[ndarray, "frames 3"] | None = None
    detections: Boxes = dataclasses.field(default_factory=lambda: Boxes.of([]))
    truth: Boxes | None = None
    racks: Racks | None = None
    drive: str = ""
    detector: str = ""
    sensor_pose: Float[ndarray, "frames 4 4"] | None = None
    scans: Sequence[Path] | None = None
    tokens_are_times: bool = False
    empty_scans: Sequence[tuple[int, str]] = ()
    images: Sequence[Images] | None = None
    unscored: Unscored | None = None
    ego_yaw: Float[ndarray, " frames"] | None = None
    extra: Mapping[str, ndarray] = dataclasses.field(default_factory=dict)
    data_set: DataSet = DataSet()
    video: Video = Video()
    zone: datetime.tzinfo | None = None
    frame_numbers: Int[ndarray, " frames"] | None = None
    skipped: Bool[ndarray, " frames"] | None = None

    @classmethod
    def of(cls, time: Any, center: Any, name: str = "scene", **columns: Any) -> "Scene":
        """Builds a scene from arrays with one row for each detection.

        Detections with the same time form one frame. The rows may come in any order.

        Args:
            time: Each detection's time, as seconds, a duration or a date, `[boxes]`.
            center: Centres, `[boxes, 2]` or `[boxes, 3]`, or corners in an image, `[boxes, 4]`, as
                `Boxes.of` takes them.
            name: The scene's name. The default is "scene".
            **columns: Other columns of the detections, as `Boxes.of` takes them, such as `label`,
                `score` or `features`.

        Returns:
            The scene. The column `detection` of its detections holds their rows in the arguments.

        Raises:
            InputError: If there are no detections, a column has the wrong shape, a detection is
                invalid, or the times are floats too coarse to keep frames apart.
        """
        boxes = Boxes.of(center, **columns)
        if np.shape(time) != (len(boxes),) or not len(boxes):
            raise InputError(f"time: expected {len(boxes)} finite numbers, got {np.shape(time)}")
        stamps, stamp_of_box = np.unique(unmasked(time), return_inverse=True)
        check_precision("time", stamps[stamp_of_box])
        times = np.array([microseconds_of_stamp("time", stamp) for stamp in stamps])
        timestamps, frame = np.unique(times[stamp_of_box], return_inverse=True)
        tokens = [str(number) for number in range(len(timestamps))]
        boxes = checked(boxes.replace(frame=frame, detection=np.arange(len(boxes))), "detections")
        return cls(name, timestamps, tokens, detections=boxes.sorted_by_frame())

    def __len__(self) -> int:
        return len(self.timestamps)

    def replace(self, **fields: Any) -> "Scene":
        """Makes a scene in which some fields are replaced.

        Args:
            **fields: The new values by name, such as `truth` or `images`.

        Returns:
            A new scene, which shares its other fields with this scene.
        """
        return dataclasses.replace(self, **fields)


def data_set_of(scenes: Sequence[Scene]) -> DataSet:
    """Finds the data set whose rules apply to a list of scenes.

    Args:
        scenes: The scenes.

    Returns:
        The first scene's data set if all scenes have the same format. Otherwise the default
            `DataSet`, which stands for a user's CSV data.
    """
    formats = {scene.data_set.format for scene in scenes}
    return scenes[0].data_set if len(formats) == 1 else DataSet()


def in_images(scenes: Sequence[Scene]) -> bool:
    """Tells whether scenes hold boxes in images instead of objects on the ground.

    Args:
        scenes: The scenes.

    Returns:
        True if they are MOTChallenge sequences, or any detection or true box is in an image.
    """
    tables = (boxes for scene in scenes for boxes in (scene.detections, scene.truth) if boxes)
    return data_set_of(scenes).format == "mot" or any(boxes.in_image.any() for boxes in tables)


def class_names(scenes: Sequence[Scene]) -> list[str]:
    """Lists the classes of the detections.

    Args:
        scenes: The scenes.

    Returns:
        The sorted class names. Names that differ only in case appear once.
    """
    labels = sorted({str(label) for scene in scenes for label in set(scene.detections.label)})
    spelled = {label.casefold(): label for label in labels}
    return [spelled[key] for key in sorted(spelled)]


def has_covariances(scenes: Sequence[Scene]) -> bool:
    """Tells whether detections bring their own measurement noise.

    Args:
        scenes: The scenes.

    Returns:
        True if any scene's detections have the column `covariance`.
    """
    return any(scene.detections.covariance is not None for scene in scenes)


def has_features(scenes: Sequence[Scene]) -> bool:
    """Tells whether detections bring feature vectors.

    Args:
        scenes: The scenes.

    Returns:
        True if any scene's detections have the column `features`.
    """
    return any(scene.detections.features is not None for scene in scenes)


def microseconds(seconds: Any) -> Int[ndarray, "..."]:
    """Converts seconds to whole microseconds.

    Args:
        seconds: A number or an array of any shape.

    Returns:
        The rounded microseconds, in the same shape.
    """
    return np.round(np.asarray(seconds, float) * 1e6).astype(np.int64)


def check_rows(is_faulty: Any, place: Place, cause: str) -> None:
    """Refuses an input if any of its rows has a certain fault.

    Args:
        is_faulty: Whether each row has the fault, `[rows]`.
        place: Says where a row stands in the input.
        cause: The fault in words.

    Raises:
        InputError: With the place of the first faulty row, and the cause.
    """
    if np.count_nonzero(is_faulty):
        raise InputError(f"{place(int(np.argmax(is_faulty)))}: {cause}")


def check_boxes(boxes: Boxes, place: Place) -> None:
    """Refuses boxes if any of them cannot be tracked or scored.

    Args:
        boxes: The boxes.
        place: Says where a row of `boxes` stands in the input.

    Raises:
        InputError: For the first invalid box, such as one with a NaN position.
    """
    if fault := boxes.first_fault():
        raise InputError(f"{place(fault[0])}: {fault[1]}")


def with_a_size(detections: Boxes, place: Place | None) -> Boxes:
    """Drops the boxes in an image whose width or height is nearly zero or absurdly large.

    Such boxes occur because detectors clip boxes to the picture, sometimes to nothing.

    Args:
        detections: The detections. Boxes on the ground are always kept.
        place: Says where a row stands in the input, for a warning. With None there is no warning.

    Returns:
        `detections` itself if nothing is dropped. Otherwise the remaining boxes, whose column
            `detection` holds their original rows.
    """
    size = detections.size[:, :2]
    is_unusable = ((size >= 0) & (size < 1 / _LARGEST_SIDE) | (size > _LARGEST_SIDE)).any(1)
    skipped = detections.in_image & is_unusable
    if not np.count_nonzero(skipped):
        return detections
    if place:
        notice = "%s: skipping a box without a size, or with an absurd one (%d in all)"
        logging.warning(notice, place(int(skipped.argmax())), skipped.sum())
    rows = np.where(detections.detection < 0, np.arange(len(detections)), detections.detection)
    return detections.replace(detection=rows)[~skipped]


def check_classes(name: object, labels: Collection[str]) -> None:
    """Refuses an input with more than `MAX_CLASSES` classes.

    Args:
        name: The input's name, for the message.
        labels: Its distinct class names.
    """
    if len(labels) > MAX_CLASSES:
        hint = "Does the class name each object, instead of its kind?"
        raise InputError(f"{name}: {len(labels)} classes; the limit is {MAX_CLASSES}. {hint}")


def checked_scene(scene: Scene) -> Scene:
    """Validates a scene's detections, and raises `InputError` if any is invalid.

    Args:
        scene: A scene that a user may have built.

    Returns:
        The scene with the detections that can be tracked.
    """
    return scene.replace(detections=checked(scene.detections, f"scene {scene.name}"))


def checked(detections: Boxes, name: str, quiet: bool = False) -> Boxes:
    """Validates the detections that a user's program has passed in.

    Args:
        detections: The detections of one or more frames.
        name: The input's name, for messages.
        quiet: Whether to drop unusable boxes in an image without a warning.

    Returns:
        The detections, without boxes in an image whose size is nearly zero or absurdly large.
            Scores that rounding took outside [0, 1] are clipped.

    Raises:
        InputError: If a box is invalid, or there are too many classes, or too many boxes in a
            frame.
    """
    original = detections
    detections = with_a_size(original, None if quiet else lambda row: f"{name}: box {row}")
    rows = range(len(original)) if detections is original else detections.detection
    check_boxes(detections, lambda row: f"{name}: box {rows[row]}")
    if np.count_nonzero((detections.score < 0) | (detections.score > 1)):
        is_far = np.abs(detections.score - 0.5) > 0.5 + _ROUNDING
        check_rows(is_far, lambda n: f"{name}: box {rows[n]}", "its score is not between 0 and 1")
        detections = detections.replace(score=detections.score.clip(0, 1))
    limit = MAX_DETECTIONS_PER_FRAME
    if len(detections) > limit and np.bincount(detections.frame).max() > limit:
        raise InputError(f"{name}: a frame has more than the limit of {limit}")
    if len(detections) > MAX_CLASSES:
        check_classes(name, {label.casefold() for label in set(detections.label)})
    return detections


def copy_of_frame(boxes: Boxes) -> tuple[Boxes, bool]:
    """Copies the detections of one live update, so that the user may refill the arrays.

    It also tests all numbers at once against ordinary bounds, which is much faster than `checked`.

    Args:
        boxes: The detections of one frame.

    Returns:
        The copy, with `frame` set to 0 and `detection` set to each row's index; and whether all
            values are ordinary, so that `checked` can be skipped.
    """
    count = len(boxes.frame)
    columns = boxes.score[:, None], boxes.center, boxes.size, boxes.yaw[:, None], boxes.velocity
    table = np.concatenate(columns, 1, dtype=float)
    required = table[:, : 6 if np.count_nonzero(boxes.in_image) else 4]
    is_out_of_bounds = (table < _LOWER_BOUNDS) | (table > _UPPER_BOUNDS)
    faults = np.count_nonzero(is_out_of_bounds) + np.count_nonzero(np.isnan(required))
    copied = boxes.replace(
        frame=np.zeros(count, np.int64),
        detection=np.arange(count),
        score=table[:, 0],
        center=table[:, 1:4],
        size=table[:, 4:7],
        yaw=table[:, 7],
        velocity=table[:, 8:],
        label=boxes.label.copy(),
        sensor=boxes.sensor.copy(),
        in_image=boxes.in_image.copy(),
        covariance=None if boxes.covariance is None else np.array(boxes.covariance),
        features=None if boxes.features is None else np.array(boxes.features),
    )
    return copied, not faults and boxes.covariance is None and count <= MAX_DETECTIONS_PER_FRAME


def looks_like_degrees(yaw: Float[ndarray, " N"]) -> Bool[ndarray, " N"]:
    """Finds headings that seem to be in degrees instead of radians.

    Args:
        yaw: The headings, `[N]`.

    Returns:
        A mask of the headings beyond two turns in radians, `[N]`. It is all False if any heading is
            beyond 360, since degrees would not be that large.
    """
    large = np.abs(yaw) > 4 * np.pi
    return large & ~(np.abs(yaw) > 360).any() if np.count_nonzero(large) else large


def label_indices(labels: ndarray, classes: Sequence[str]) -> Int[ndarray, " boxes"]:
    """Looks up each box's class in a list of classes, ignoring case.

    Args:
        labels: The boxes' class names, `[boxes]`.
        classes: The known class names.

    Returns:
        Each label's index in `classes`, or -1 if it is not there, `[boxes]`.
    """
    index_of_class, names = _class_indices(tuple(classes)), labels.tolist()
    lookup = {name: index_of_class.get(str(name).casefold(), -1) for name in set(names)}
    return np.fromiter(map(lookup.__getitem__, names), np.int64, len(names))


@functools.lru_cache(16)
def _class_indices(classes: tuple[str, ...]) -> dict[str, int]:
    """Returns the index of each of `classes`, by its case-folded name."""
    return {name.casefold(): index for index, name in enumerate(classes)}
