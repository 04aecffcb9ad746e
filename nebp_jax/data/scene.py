"""The arrays that every reader returns and every writer takes.

What the cameras saw at one time: where each was, and a 2-D detector's boxes.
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

COCO_CLASSES = {1: "pedestrian", 2: "bicycle", 3: "car", 4: "motorcycle", 6: "bus", 8: "truck"}
"""COCO's road users by `category_id`, under the names that trackers give them."""


@dataclasses.dataclass(frozen=True)
class Images:
    """One frame's images. An image may have no boxes; a camera that is absent has no row."""

    projection: Float[ndarray, "cameras 3 4"]
    """From the fixed frame to pixels, scaled so that the third coordinate is the depth."""
    size: Float[ndarray, "cameras 2"]
    """Width and height."""
    camera: Int[ndarray, " boxes"]
    rectangle: Float[ndarray, "boxes 4"]
    """Left, top, right and bottom."""
    label: Shaped[ndarray, " boxes"]
    score: Float[ndarray, " boxes"]
    classes: Sequence[str]
    """All that the 2-D detector knows. The images are no evidence on any other class."""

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
        """Checks its arguments. What all cameras, or all boxes, share may be given once."""
        projection = _rows("projection", projection, float, (3, 4))
        rectangle = _rows("rectangle", rectangle, float, (4,))
        size = _rows("size", size, float, (2,), len(projection))
        label = _rows("label", label, str, (), len(rectangle))
        score = _rows("score", score, float, (), len(rectangle))
        camera = _rows("camera", camera, int, (), len(rectangle))
        label, classes = np.char.lower(label), tuple(name.lower() for name in classes)
        label = np.where(label == "person", "pedestrian", label)
        classes = tuple("pedestrian" if name == "person" else name for name in classes)
        depth = np.linalg.norm(projection[:, 2, :3], axis=1)
        is_inverted = (rectangle[:, 2:] < rectangle[:, :2]).any(1)
        faults = {
            "projection: camera {}: it gives no depth": depth == 0,
            "size: camera {}: it is not positive": (size <= 0).any(1),
            "rectangle: box {}: expected left, top, right and bottom": is_inverted,
            "score: box {}: it is not between 0 and 1": (score < 0) | (score > 1),
            "camera: box {}: there is no such camera": (camera < 0) | (camera >= len(size)),
            "label: box {}: it is not one of `classes`": ~np.isin(label, classes),
        }
        for message, rows in faults.items():
            if rows.any():
                raise InputError(message.format(rows.argmax()))
        projection = projection / depth[:, None, None]
        return cls(projection, size, camera, rectangle, label, score, classes)

    def of_cameras(self, kept: ndarray) -> "Images":
        """Returns the images of those cameras for which `kept` is true."""
        shown = kept[self.camera]
        columns = self.rectangle[shown], self.label[shown], self.score[shown]
        camera = (np.cumsum(kept) - 1)[self.camera[shown]]
        return Images(self.projection[kept], self.size[kept], camera, *columns, self.classes)


def _rows(name: str, values: Any, dtype: type, tail: tuple[int, ...], count: int = -1) -> ndarray:
    """`values` as [count, *tail], for any count if that is -1."""
    try:
        array: ndarray = np.asarray(values, dtype)
        array = array[None] if array.ndim == len(tail) and array.size else array
        array = array if array.size else array.reshape(0, *tail)
        if array.shape[1:] != tail or (dtype is float and not np.isfinite(array).all()):
            raise ValueError
        return np.broadcast_to(array, (len(array) if count < 0 else count, *tail))
    except (ValueError, TypeError):
        shape = ", ".join(map(str, ("any" if count < 0 else count, *tail)))
        raise InputError(f"{name}: expected finite values of shape [{shape}]") from None


MAX_DETECTIONS_PER_FRAME = 5000
MAX_CLASSES = 5000
_ROUNDING = 1e-3
"""Even in float16, rounding takes a probability no further than this beyond 1."""
_LARGEST_SIDE, _LARGEST = 1e6, 1e12
"""Of a box in an image, and of any length. Beyond these, variances do not fit into float32."""
_LEAST = np.array([0, *[-_LARGEST] * 3, *[1 / _LARGEST_SIDE] * 3, -4 * np.pi, -_LARGEST, -_LARGEST])
_MOST = np.array([1, *[_LARGEST] * 3, *[_LARGEST_SIDE] * 3, 4 * np.pi, _LARGEST, _LARGEST])
"""The bounds of an ordinary score, centre, size, yaw and velocity."""
NO_SCORE = 0.5
"""The score of a detection that has none."""


@dataclasses.dataclass(frozen=True)
class Boxes:
    """A table of detections, true boxes or tracked boxes, in metres and radians.

    NaN marks what is unknown: the size and yaw of a point, or a velocity that was not measured.
    A box in an image is in pixels, and its size starts with its width and height.
    """

    frame: Int[ndarray, " boxes"]
    label: Shaped[ndarray, " boxes"]
    """Class names."""
    center: Float[ndarray, "boxes 3"]
    size: Float[ndarray, "boxes 3"]
    """Length, width, height."""
    yaw: Float[ndarray, " boxes"]
    velocity: Float[ndarray, "boxes 2"]
    score: Float[ndarray, " boxes"]
    identity: Int[ndarray, " boxes"]
    """-1 for detections."""
    points: Int[ndarray, " boxes"]
    """Sensor returns inside the box, -1 if not counted."""
    sensor: Shaped[ndarray, " boxes"] = None  # type: ignore[assignment]
    """The name of each detection's source; empty if there is only one."""
    detection: Int[ndarray, " boxes"] = None  # type: ignore[assignment]
    """The row in the user's input of a detection, or of a tracked box's detection. Else -1."""
    confident: Bool[ndarray, " boxes"] = None  # type: ignore[assignment]
    """Whether a tracked box is taken to be real, as it is unless a tracker marks it as weak."""
    existence: Float[ndarray, " boxes"] = None  # type: ignore[assignment]
    """The probability that a tracked object exists."""
    in_image: Bool[ndarray, " boxes"] = None  # type: ignore[assignment]
    covariance: Float[ndarray, "boxes 2 2"] | None = None
    """Of the error of a detection's x and y. Where it is NaN, the model's own noise holds."""
    features: Any = None
    """[boxes, any]: a vector for each detection, or NaN. `np.asarray` reads those of a file."""

    def __post_init__(self) -> None:
        for name in ("sensor", "detection", "confident", "existence", "in_image"):
            if getattr(self, name) is None:
                object.__setattr__(self, name, np.full(len(self.frame), *_COLUMNS[name][:2]))
        for name in ("label", "sensor"):
            if len(names := getattr(self, name)) and not isinstance(names[0], str):
                object.__setattr__(self, name, np.array(list(map(name_of, names)), object))

    @classmethod
    def of(cls, center: Any, **columns: Any) -> "Boxes":
        """Builds a table from centres [boxes, 2 or 3], or from corners in an image [boxes, 4].

        Those are left, top, right and bottom. Other columns may be scalars, None or absent.
        """
        center = np.asarray(unmasked(center), float)
        columns = {name: unmasked(values) for name, values in columns.items() if values is not None}
        if center.size == 0:
            center = np.zeros((0, 3))
        if center.ndim != 2 or center.shape[1] not in (2, 3, 4):
            raise InputError(f"center: expected shape [boxes, 2, 3 or 4], got {center.shape}")
        given, center = center, np.zeros((len(center), 3))
        if given.shape[1] == 4:
            low, high, size = given[:, :2], given[:, 2:], center + np.nan
            with np.errstate(invalid="ignore"):  # `first_fault` names infinite corners.
                center[:, :2], size[:, :2] = (low + high) / 2, high - low
            columns |= {"size": size, "in_image": True}
        else:
            center[:, : given.shape[1]] = given
        if "features" in columns:
            columns["features"] = vectors.vectors_of(columns["features"], len(center))
        if unknown := set(columns) - {*_COLUMNS, "features"}:
            raise InputError(
                f"{min(unknown)}: no such column; there are {', '.join(_COLUMNS)}, features"
            )
        for name, (default, dtype, tail) in _COLUMNS.items():
            if name in columns:
                columns[name] = _column(name, columns[name], (len(center), *tail), dtype)
            elif default is not None:
                columns[name] = np.empty((len(center), *tail), dtype)
                columns[name].fill(default)
        return cls(center=center, **columns)

    @classmethod
    def concatenate(cls, tables: Sequence["Boxes"]) -> "Boxes":
        tables = tables or [cls.of([])]
        return cls(**{n: _joined([vars(t)[n] for t in tables], tables) for n in vars(tables[0])})

    def __len__(self) -> int:
        return len(self.frame)

    def __getitem__(self, rows: ndarray | slice) -> "Boxes":
        return Boxes(**{name: own[rows] for name, own in vars(self).items() if own is not None})

    @property
    def corners(self) -> Float[ndarray, "boxes 4"]:
        """Left, top, right and bottom of boxes in an image."""
        center, half = self.center[:, :2], self.size[:, :2] / 2
        return np.hstack([center - half, center + half])

    def replace(self, **columns: Any) -> "Boxes":
        return Boxes(**vars(self) | columns)

    def sorted_by_frame(self) -> "Boxes":
        return self[np.argsort(self.frame, kind="stable")]

    def by_frame(self, frames: int) -> list["Boxes"]:
        """Splits a table that is sorted by frame."""
        bounds = np.searchsorted(self.frame, np.arange(frames + 1))
        return [self[start:stop] for start, stop in zip(bounds[:-1], bounds[1:], strict=True)]

    def without_empty_sizes(self) -> "Boxes":
        """For tracks, where some trackers write 0 for a size that they do not know."""
        return self.replace(size=np.where(self.size == 0, np.nan, self.size))

    def has_label(self, labels: Sequence[str]) -> ndarray:
        return label_indices(self.label, labels) >= 0

    def first_fault(self) -> tuple[int, str] | None:
        """The first row that cannot be tracked or scored, and why."""
        unknown = self.in_image[:, None] & np.isnan(self.size[:, :2])
        faults = [
            ("its position is not a finite number", ~np.isfinite(self.center)),
            ("its size is not positive", (self.size <= 0) | np.isinf(self.size)),
            ("its size is not positive", unknown),
            ("its position is absurdly large", np.abs(self.center) > _LARGEST),
            ("its size is absurdly large", self.size > _LARGEST),
            ("its heading is not finite", np.isinf(self.yaw)),
            ("its velocity is infinite", np.isinf(self.velocity)),
            ("its score is not a finite number", ~np.isfinite(self.score)),
        ]
        if self.covariance is not None:
            fine = _is_covariance(self.covariance) | np.isnan(self.covariance).all((1, 2))
            faults.append(("its covariance is not symmetric and positive definite", ~fine))
        found = [
            (int(bad.nonzero()[0][0]), cause) for cause, bad in faults if np.count_nonzero(bad)
        ]
        return min(found, key=lambda own: own[0], default=None)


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


def _column(name: str, given: Any, shape: tuple[int, ...], dtype: type) -> ndarray:
    """Copies what a user gave for a column into its shape. Names become text."""
    values: ndarray = np.asarray(given, dtype)
    column: ndarray = np.empty(shape, dtype)
    if dtype is object and set(map(type, values.flat)) - {str}:
        values = np.array(list(map(name_of, values.flat)), object).reshape(values.shape)
    try:
        column[...] = values if values.size else values.reshape(shape)
    except ValueError:
        raise InputError(f"{name}: expected shape {shape}, got {values.shape}") from None
    return column


def _joined(columns: Sequence[Any], tables: Sequence[Boxes]) -> Any:
    """A column that only some tables have is NaN in the others."""
    if not (given := [own for own in columns if own is not None]):
        return None
    if len(given) < len(columns):
        tail, pairs = given[0].shape[1:], zip(columns, tables, strict=True)
        given = [
            np.full((len(t), *tail), np.nan) if own is None else own for own, t in pairs if t
        ] or given
    return vectors.joined(given)


def _is_covariance(matrices: Float[ndarray, "N 2 2"]) -> Bool[ndarray, " N"]:
    """With enough room for float32."""
    xx, xy, yx, yy = np.where(np.isinf(matrices), np.nan, matrices).reshape(-1, 4).T
    return (xx > 0) & ((xy - yx) ** 2 <= 1e-10 * xx * yy) & (xy * yx < (1 - 1e-6) * xx * yy)


def unmasked(values: Any) -> Any:
    """With NaN for the masked numbers of a masked array, and None for any other masked cells."""
    if not np.ma.is_masked(values):
        return values
    if values.dtype.kind in "biuf":
        return values.astype(float).filled(np.nan)
    return np.where(values.mask, np.array(None), values.data.astype(object))


def name_of(value: Any) -> str:
    """Classes and sensors may be numbered: 3 and 3.0 are both named "3"."""
    value = value.item() if getattr(value, "ndim", None) == 0 else value  # NumPy's, or a tensor.
    value = value.decode(errors="backslashreplace") if isinstance(value, bytes) else value
    whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(int(value) if whole else value)


class Racks(NamedTuple):
    """Bicycle racks, inside which nuScenes does not score two-wheelers."""

    frame: Int[ndarray, " racks"]
    pose: Float[ndarray, "racks 4 4"]
    size: Float[ndarray, "racks 3"]


class Unscored(NamedTuple):
    """What KITTI's labels leave open."""

    identities: Int[ndarray, " objects"]
    """True objects that a tracker may follow or not: vans and sitting people."""
    regions: Sequence[Images]
    """Each frame's image, with the rectangles in which nothing was labelled."""


Format = Literal["nuscenes", "kitti", "mot", "csv"]


class Video(NamedTuple):
    """What is known of the images that boxes lie in."""

    size: tuple[float, float] | None = None
    """Width and height."""
    pictures: Sequence[Path] = ()
    """Each frame's file, or none at all."""
    ignored: Boxes | None = None
    """Labelled boxes besides the truth. A track on one of the class "distractor" does not count."""


class DataSet(NamedTuple):
    """Where a scene is from. That says how its tracks are written and scored."""

    format: Format = "csv"
    root: Path = Path()
    """The KITTI folder, or the nuScenes table folder."""
    meta: dict[str, Any] | None = None
    """Of a nuScenes submission."""


@dataclasses.dataclass(frozen=True)
class Scene:
    """One recording. All boxes are in one fixed frame and sorted by `frame`."""

    name: str
    timestamps: Int[ndarray, " frames"]
    """Microseconds, rising."""
    tokens: Sequence[str]
    """What the input calls each frame."""
    ego: Float[ndarray, "frames 3"] | None = None
    """Position of the sensor's vehicle, if known."""
    detections: Boxes = dataclasses.field(default_factory=lambda: Boxes.of([]))
    truth: Boxes | None = None
    racks: Racks | None = None
    drive: str = ""
    """Scenes of one drive are alike, so they are held out of training together."""
    detector: str = ""
    """Where the detections came from. Scores are compared only within one detector."""
    sensor_pose: Float[ndarray, "frames 4 4"] | None = None
    """Takes points from the sensor's frame to the fixed frame."""
    scans: Sequence[Path] | None = None
    tokens_are_times: bool = False
    """Whether `tokens` are the times as a CSV file spelled them."""
    empty_scans: Sequence[tuple[int, str]] = ()
    """The frame and the sensor of each scan that found nothing. A lone sensor needs none."""
    images: Sequence[Images] | None = None
    """Those of each frame, for `camera` features."""
    unscored: Unscored | None = None
    ego_yaw: Float[ndarray, " frames"] | None = None
    """The sensor's heading, if the input was in its frame. Tables of tracks then are too."""
    extra: Mapping[str, ndarray] = dataclasses.field(default_factory=dict)
    """The user's other columns, by `Boxes.detection`."""
    data_set: DataSet = DataSet()
    video: Video = Video()
    zone: datetime.tzinfo | None = None
    """That of the input's dates."""
    frame_numbers: Int[ndarray, " frames"] | None = None
    """The input's own, if it counts frames instead of giving times."""
    skipped: Bool[ndarray, " frames"] | None = None
    """The frames that the detector did not run on. Tracks are only predicted for those."""

    @classmethod
    def of(cls, time: Any, center: Any, name: str = "scene", **columns: Any) -> "Scene":
        """A scene from each detection's time (seconds or a date), centre, and other columns."""
        boxes = Boxes.of(center, **columns)
        if np.shape(time) != (len(boxes),) or not len(boxes):
            raise InputError(f"time: expected {len(boxes)} finite numbers, got {np.shape(time)}")
        stamps, which = np.unique(unmasked(time), return_inverse=True)
        check_precision("time", stamps[which])
        times = np.array([microseconds_of_stamp("time", stamp) for stamp in stamps])
        timestamps, frame = np.unique(times[which], return_inverse=True)
        tokens = [str(number) for number in range(len(timestamps))]
        boxes = checked(boxes.replace(frame=frame, detection=np.arange(len(boxes))), "detections")
        return cls(name, timestamps, tokens, detections=boxes.sorted_by_frame())

    def __len__(self) -> int:
        return len(self.timestamps)

    def replace(self, **fields: Any) -> "Scene":
        return dataclasses.replace(self, **fields)


def data_set_of(scenes: Sequence[Scene]) -> DataSet:
    """The first one's, if all have its format. A mix of formats counts as one's own data."""
    formats = {scene.data_set.format for scene in scenes}
    return scenes[0].data_set if len(formats) == 1 else DataSet()


def in_images(scenes: Sequence[Scene]) -> bool:
    """Whether their boxes lie in images, and not on the ground."""
    tables = (boxes for scene in scenes for boxes in (scene.detections, scene.truth) if boxes)
    return data_set_of(scenes).format == "mot" or any(boxes.in_image.any() for boxes in tables)


def class_names(scenes: Sequence[Scene]) -> list[str]:
    """Returns the classes of the detections, sorted, with one spelling for each."""
    labels = sorted({str(label) for scene in scenes for label in set(scene.detections.label)})
    spelled = {label.casefold(): label for label in labels}
    return [spelled[key] for key in sorted(spelled)]


def has_covariances(scenes: Sequence[Scene]) -> bool:
    return any(scene.detections.covariance is not None for scene in scenes)


def has_features(scenes: Sequence[Scene]) -> bool:
    return any(scene.detections.features is not None for scene in scenes)


def microseconds(seconds: Any) -> Int[ndarray, "..."]:
    return np.round(np.asarray(seconds, float) * 1e6).astype(np.int64)


def with_a_size(detections: Boxes, place: Callable[[int], str] | None) -> Boxes:
    """Without the boxes in an image that have no size to speak of, or an absurd one.

    Detectors clip boxes to the picture, now and then to nothing. A notice names the `place` of
    the first, unless that is None. The others keep their rows as `detection`.
    """
    size = detections.size[:, :2]
    is_unusable = ((size >= 0) & (size < 1 / _LARGEST_SIDE) | (size > _LARGEST_SIDE)).any(1)
    if not np.count_nonzero(skipped := detections.in_image & is_unusable):
        return detections
    if place:
        notice = "%s: skipping a box without a size, or with an absurd one (%d in all)"
        logging.warning(notice, place(int(skipped.argmax())), skipped.sum())
    rows = np.where(detections.detection < 0, np.arange(len(detections)), detections.detection)
    return detections.replace(detection=rows)[~skipped]


def check_classes(name: object, labels: Collection[str]) -> None:
    """Refuses more than `MAX_CLASSES` distinct `labels` in the input of that `name`."""
    if len(labels) > MAX_CLASSES:
        raise InputError(
            f"{name}: {len(labels)} classes; the limit is {MAX_CLASSES}. "
            "Does the class name each object, instead of its kind?"
        )


def checked_scene(scene: Scene) -> Scene:
    return scene.replace(detections=checked(scene.detections, f"scene {scene.name}"))


def checked(detections: Boxes, name: str, quiet: bool = False) -> Boxes:
    """Refuses detections that a program gave us, unless all can be tracked or skipped."""
    given = detections
    detections = with_a_size(given, None if quiet else lambda row: f"{name}: box {row}")
    rows = range(len(given)) if detections is given else detections.detection
    if fault := detections.first_fault():
        raise InputError(f"{name}: box {rows[fault[0]]}: {fault[1]}")
    if np.count_nonzero((detections.score < 0) | (detections.score > 1)):
        if (outside := np.abs(detections.score - 0.5) > 0.5 + _ROUNDING).any():
            box = rows[outside.argmax()]
            raise InputError(f"{name}: box {box}: its score is not between 0 and 1")
        detections = detections.replace(score=detections.score.clip(0, 1))
    limit = MAX_DETECTIONS_PER_FRAME
    if len(detections) > limit and np.bincount(detections.frame).max() > limit:
        raise InputError(f"{name}: a frame has more than the limit of {limit}")
    if len(detections) > MAX_CLASSES:
        check_classes(name, {label.casefold() for label in set(detections.label)})
    return detections


def copy_of_frame(detections: Boxes) -> tuple[Boxes, bool]:
    """Copies a live frame, whose arrays its user may fill anew, and numbers its rows.

    It also tells whether all values are ordinary, so that `checked` would have nothing to say.
    That takes a fraction of its time, since all numbers are tested as one array.
    """
    given, count = detections, len(detections.frame)
    columns = given.score[:, None], given.center, given.size, given.yaw[:, None], given.velocity
    table = np.concatenate(columns, 1, dtype=float)
    required = table[:, : 6 if np.count_nonzero(given.in_image) else 4]
    is_odd = (table < _LEAST) | (table > _MOST)
    faults = np.count_nonzero(is_odd) + np.count_nonzero(np.isnan(required))
    copied = given.replace(
        frame=np.zeros(count, np.int64),
        detection=np.arange(count),
        score=table[:, 0],
        center=table[:, 1:4],
        size=table[:, 4:7],
        yaw=table[:, 7],
        velocity=table[:, 8:],
        label=given.label.copy(),
        sensor=given.sensor.copy(),
        in_image=given.in_image.copy(),
        covariance=None if given.covariance is None else np.array(given.covariance),
        features=None if given.features is None else np.array(given.features),
    )
    return copied, not faults and given.covariance is None and count <= MAX_DETECTIONS_PER_FRAME


def looks_like_degrees(yaw: Float[ndarray, " N"]) -> Bool[ndarray, " N"]:
    """Beyond two turns in radians, where none is beyond one turn in degrees."""
    large = np.abs(yaw) > 4 * np.pi
    return large & ~(np.abs(yaw) > 360).any() if np.count_nonzero(large) else large


def label_indices(labels: ndarray, classes: Sequence[str]) -> Int[ndarray, " boxes"]:
    """The place of each label in `classes`, ignoring case; -1 where it has none."""
    places, names = _places(tuple(classes)), labels.tolist()
    lookup = {name: places.get(str(name).casefold(), -1) for name in set(names)}
    return np.fromiter(map(lookup.__getitem__, names), np.int64, len(names))


@functools.lru_cache(16)
def _places(classes: tuple[str, ...]) -> dict[str, int]:
    return {name.casefold(): place for place, name in enumerate(classes)}
