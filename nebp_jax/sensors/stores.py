"""Feature stores: folders that hold a detector's bird's-eye feature maps, or patches of them.

A patch is the 3 x 3 cells of a map around a box, and is the paper's shape feature. A sample is one
frame, named by its token. This module cuts patches from maps, and reads and writes stores.

A folder with a `store.json` is called a part, and any number of parts are read as one store. The
arrays are float16, and are read memory-mapped.
"""

import contextlib
import json
import logging
import os
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Literal

import msgspec
import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax import files
from nebp_jax.data.geometry import transform
from nebp_jax.data.scene import Boxes, Scene
from nebp_jax.files import InputError, PathLike, check_choice, read_json
from nebp_jax.sensors.sources import Centers, FrameSource

Extent = tuple[float, float, float, float]
"""The area that a map covers in the sensor's frame: least x, least y, greatest x, greatest y."""

FeatureMap = Float[ndarray, "channels rows columns"]
"""A detector's bird's-eye feature map of one frame."""
Patches = Float[ndarray, "N 3 3 channels"]
"""The 3 x 3 cells of a feature map around each of N places, with y along the first of the two."""

CENTERPOINT_EXTENT: Extent = (-54.0, -54.0, 54.0, 54.0)
"""The extent in metres of the maps of CenterPoint, the paper's detector."""
_UNSTATED: Extent = (*CENTERPOINT_EXTENT,)
"""The writers' default extent. It is a copy, so that `is` tells it from an explicit argument."""

VERSION = 1
"""The version of the format of a store."""
KIND = "feature store"
"""The kind of file that the header of a store declares."""
_SAME_PLACE = 0.1
"""The distance in metres within which a stored patch's centre counts as a detection's."""
_SAVE_EVERY = 10
"""The seconds between saves of the header. A writer that is killed loses no more work than that."""
_LARGEST = float(np.finfo(np.float16).max)
"""The largest value that a store can hold, which is the limit of float16."""


# Cutting patches from a map.


def to_sensor(sensor_pose: Float[ndarray, "4 4"], centers: Centers) -> ndarray:
    """Transforms `centers` from the scene's fixed frame to that of a sensor with `sensor_pose`."""
    return transform(np.linalg.inv(sensor_pose), centers)


def _with_rows_along_y(feature_map: FeatureMap, axes: str, name: str = "feature_map") -> FeatureMap:
    """Checks a feature map, and returns it with its rows along y and its columns along x.

    `axes` says what its rows and columns run along: "yx" or "xy". `name` is for error messages.
    """
    check_choice("axes", axes, ("yx", "xy"))
    feature_map = np.asarray(feature_map)
    if feature_map.ndim != 3:
        shape = list(feature_map.shape)
        raise InputError(f"{name}: expected shape [channels, rows, columns], got {shape}")
    return feature_map if axes == "yx" else feature_map.swapaxes(1, 2)


def cut_patches(
    feature_map: FeatureMap,
    centers: Float[ndarray, "N 2"],
    extent: Extent = CENTERPOINT_EXTENT,
    axes: str = "yx",
) -> Patches:
    """Cuts the 3 x 3 cells around each box out of a detector's bird's-eye feature map.

    The patches are the data of the source "bev". Pass them to `Tracker.update` as
    `sensor_data={"bev": ...}`.

    Args:
        feature_map: The map, `[channels, rows, columns]`.
        centers: The x and y of each box in the sensor's frame, `[N, 2]`. Further columns are
            ignored.
        extent: The area that the map covers in the sensor's frame, in metres: least x, least y,
            greatest x, greatest y. It is the detector's point cloud range.
        axes: "yx" if the rows run along y and the columns along x, as in CenterPoint, mmdetection3d
            and OpenPCDet. BEVFusion needs "xy".

    Returns:
        The float16 patches, `[N, 3 along y, 3 along x, channels]`. Cells off the map are zero.

    Raises:
        InputError: If an array has the wrong shape, or `axes` is unknown.
    """
    feature_map = _with_rows_along_y(feature_map, axes)
    centers = np.asarray(centers, float)
    if centers.ndim != 2 or centers.shape[1] < 2:
        raise InputError(f"centers: expected shape [boxes, 2], got {list(centers.shape)}")
    cells = np.array(feature_map.shape[:0:-1])
    share = (centers[:, :2] - extent[:2]) / np.subtract(extent[2:], extent[:2])
    cell = np.floor(share.clip(-1, 2) * cells).astype(int)[:, :, None] + [-1, 0, 1]
    on_map = (cell >= 0) & (cell < cells[:, None])
    column, row = (cell * on_map).swapaxes(0, 1)
    patches = feature_map.transpose(1, 2, 0)[row[:, :, None], column[:, None]]
    inside = on_map[:, 1, :, None, None] & on_map[:, 0, None, :, None]
    return np.where(inside, patches, 0).astype(np.float16)


# Reading stores.


class _Part(msgspec.Struct):
    """The header of one folder of saved feature maps or patches, as its `store.json` holds it.

    A patch is the 3 x 3 cells of a detector's bird's-eye feature map around one box. A sample is
    one frame, and its token is its name.

    Args:
        content: Whether the folder holds whole maps or patches.
        extent: The area that the maps cover.
        shape: The number of channels, rows and columns of the maps.
        rows: The number of stored patches.
        samples: For each sample token, the first row of its patches and the row after their last.
        unfinished: Whether the writer stopped before its end.
        detector: A digest of the detector's weights, if the writer knew them.
    """

    content: Literal["maps", "patches"]
    extent: Extent
    shape: tuple[int, int, int]
    rows: int = 0
    samples: dict[str, tuple[int, int]] = {}
    unfinished: bool = False
    detector: str = ""


class _Store:
    """The base class of the readers of a detector's saved feature maps, or of patches of them.

    The data may be spread over several folders, and `parts` has the header of each. `name` stands
    for them all in error messages.
    """

    def __init__(self, name: str, parts: dict[Path, _Part]) -> None:
        self._name, self._parts = name, parts
        self._first = next(iter(parts.values()))
        channels, rows, columns = self._first.shape
        sides = np.subtract(self._first.extent[2:], self._first.extent[:2])
        self.shape: tuple[int, ...] = (3, 3, channels)
        self.cell_size = tuple((sides / (columns, rows)).round(6).tolist())
        self.origin: dict[str, Any] = {
            "content": self._first.content,
            "shape": list(self._first.shape),
            "extent": list(self._first.extent),
            "detector": max(part.detector for part in parts.values()),
        }

    def _lacks(self, token: str, scene: Scene) -> InputError:
        """Builds the error for a frame of `scene`, named `token`, that has no saved features."""
        stopped = [folder for folder, part in self._parts.items() if part.unfinished]
        cause = f"{stopped[0]} is unfinished" if stopped else "is that scene exported yet?"
        return InputError(f"{self._name}: it lacks sample {token} of {scene.name}; {cause}")


class MapStore(_Store, FrameSource):
    """A reader of a detector's saved bird's-eye feature maps, as `open_store` returns it.

    It cuts out the 3 x 3 cells (the patch) around any position, so it serves any detections. A
    missed object gets the patch at its latest estimate, as in the paper. If several folders hold a
    map of one frame, the first is used.

    Args:
        name: The name of the store in messages.
        parts: The header of each folder of the store.
    """

    def __init__(self, name: str, parts: dict[Path, _Part]) -> None:
        super().__init__(name, parts)
        paths = [path for folder in parts for path in folder.glob("*.npy")]
        self._paths = {path.name: path for path in reversed(paths)}
        if repeats := len(paths) - len(self._paths):
            logging.warning("%s: %d maps repeat a sample; its first map is used", name, repeats)

    def check(self, scene: Scene) -> None:
        """Checks that the store has a whole map for every frame of a scene.

        Args:
            scene: The scene.

        Raises:
            InputError: If a map is missing or damaged, or the scene has no sensor poses.
        """
        _sensor_pose(scene, 0)
        for frame in range(len(scene)):
            self._open(scene, frame)

    def _read_frame(self, scene: Scene, frame: int, boxes: Boxes) -> Patches:
        """Returns the 3 x 3 cells of the frame's feature map around the centre of each box."""
        return self.read_at(scene, frame, boxes.center)

    def read_at(self, scene: Scene, frame: int, centers: Centers) -> ndarray:
        """Cuts the 3 x 3 cells (the patch) around each of some places out of one frame's map.

        Args:
            scene: The scene.
            frame: The index of the frame.
            centers: The places of the patches, in the scene's fixed frame, `[N, 3]`.

        Returns:
            The float16 patches, `[N, 3, 3, channels]`.
        """
        local = to_sensor(_sensor_pose(scene, frame), centers)
        return cut_patches(self._open(scene, frame), local, self._first.extent)

    def _open(self, scene: Scene, frame: int) -> FeatureMap:
        """Opens the map of one `frame` of `scene` memory-mapped, and checks its shape."""
        token = scene.tokens[frame]
        if (path := self._paths.get(_map_name(token))) is None:
            raise self._lacks(token, scene)
        files.note_input(path)
        try:
            stored = np.lib.format.open_memmap(path, "r")
        except (OSError, ValueError, EOFError):
            raise InputError(f"{path}: the map of sample {token} is missing or cut short") from None
        channels, rows, columns = self._first.shape
        if stored.shape != (rows, columns, channels):
            raise InputError(f"{path}: its shape is {stored.shape}, not {rows, columns, channels}")
        return np.moveaxis(stored, -1, 0)


class PatchStore(_Store):
    """A reader of the saved patches at a detector's detections, as `open_store` returns it.

    A patch is the 3 x 3 cells of a detector's bird's-eye feature map around one box. The reader
    serves only the detections that the patches were saved for. Patches are found by their place,
    within 0.1 m, so their order does not matter. A missed object keeps the patch of its last
    measurement.

    The stored rows are numbered through all folders. A folder's file is open only while it is read,
    since there may be more files than a process can keep open.

    Args:
        name: The name of the store in messages.
        parts: The header of each folder of the store.
    """

    def __init__(self, name: str, parts: dict[Path, _Part]) -> None:
        super().__init__(name, parts)
        self._starts = np.cumsum([0, *(part.rows for part in parts.values())])
        self._spans: dict[str, list[tuple[int, int]]] = {}
        centers = []
        for first, (folder, part) in zip(self._starts, parts.items(), strict=False):
            self._patches(folder)  # Refuses a file that is cut short.
            centers.append(np.array(_mapped(folder / "centers.bin", "<f4", (part.rows, 2))))
            for token, (start, stop) in part.samples.items():
                if not 0 <= start <= stop <= part.rows:
                    raise InputError(f"{folder / 'store.json'}: sample {token}: no such rows")
                self._spans.setdefault(token, []).append((first + start, first + stop))
        self._centers = np.concatenate(centers)
        if repeats := sum(len(spans) > 1 for spans in self._spans.values()):
            notice = "%s: %d samples are in several parts; each detection gets the nearest patch"
            logging.warning(notice, name, repeats)

    def check(self, scene: Scene) -> None:
        """Checks that a patch of the feature map was saved for every detection of a scene.

        Args:
            scene: The scene.

        Raises:
            InputError: If a frame or a patch is missing, or the scene has no sensor poses.
        """
        self._find(scene)

    def read(self, scene: Scene, rows: Int[ndarray, " N"]) -> Patches:
        """Reads the saved patches (3 x 3 cells of a feature map) of some detections.

        Args:
            scene: The scene.
            rows: Indices into `scene.detections`, `[N]`.

        Returns:
            The float16 patches, `[N, 3, 3, channels]`.
        """
        stored = self._find(scene)[rows]
        part = np.searchsorted(self._starts, stored, "right") - 1
        data = np.zeros((len(rows), *self.shape), np.float16)
        for number in np.unique(part):
            patches = self._patches(list(self._parts)[number])
            data[part == number] = patches[stored[part == number] - self._starts[number]]
        return data

    def _patches(self, folder: Path) -> Patches:
        """Opens all feature-map patches that are saved in `folder`, as a memory-mapped array."""
        return _mapped(folder / "patches.bin", "<f2", (self._parts[folder].rows, *self.shape))

    def _find(self, scene: Scene) -> Int[ndarray, " detections"]:
        """Returns the row of the saved patch that lies nearest to each detection of `scene`.

        It raises `InputError` if a detection has no patch within `_SAME_PLACE` metres.
        """
        stored = [np.zeros(0, int)]
        for frame, boxes in enumerate(scene.detections.by_frame(len(scene))):
            if not boxes:
                continue
            wanted = to_sensor(_sensor_pose(scene, frame), boxes.center)[:, None, :2]
            if (token := scene.tokens[frame]) not in self._spans:
                raise self._lacks(token, scene)
            rows = np.concatenate([np.arange(*span) for span in self._spans[token]])
            apart = np.linalg.norm(wanted - self._centers[rows], axis=2)
            if lacking := int((apart.min(1, initial=np.inf) > _SAME_PLACE).sum()):
                raise InputError(
                    f"{self._name}: sample {token}: it has no patch for {lacking} "
                    f"of {len(boxes)} detections; was it made for other detections?"
                )
            stored.append(rows[apart.argmin(1)])
        return np.concatenate(stored)


def open_store(folder: PathLike | Sequence[PathLike], *more: PathLike) -> MapStore | PatchStore:
    """Opens a detector's saved bird's-eye feature maps, or patches of them, for reading.

    A store is a folder that `write_map_store` or `write_patch_store` has written. Several stores
    are read as one. Pass the result to `track` or `train` as `sources={"bev": open_store(folder)}`.
    To add samples (frames) to a store, write a new one beside it, and open their parent folder. A
    sample that is in several stores gets a notice.

    Args:
        folder: A store, a folder that holds stores one or two levels down, or a list of either.
        *more: Further such folders.

    Returns:
        A `MapStore` if the folders hold whole maps, or a `PatchStore` if they hold patches.

    Raises:
        InputError: If a folder holds no store or a damaged one, or if the stores differ in their
            kind, extent, shape or detector.
    """
    listed = [folder] if isinstance(folder, str | os.PathLike) else folder
    roots = [Path(path) for path in (*listed, *more)]
    folders = {path.resolve(): path for root in roots for path in _folders_of_parts(root)}
    parts = {path: _read_part(path) for path in folders.values()}
    if not parts:
        raise InputError("open_store: no folder was given")
    first_folder, first = next(iter(parts.items()))
    for path, part in parts.items():
        for name in ("content", "extent", "shape"):
            if getattr(part, name) != getattr(first, name):
                raise InputError(
                    f"{path}: its {name} is {getattr(part, name)}, but that of {first_folder} is "
                    f"{getattr(first, name)}, so they cannot be read as one store"
                )
    by_detector = {part.detector: path for path, part in parts.items() if part.detector}
    if len(by_detector) > 1:
        path, other, *_ = by_detector.values()
        raise InputError(f"{path}: it is from another detector than {other}; name only one of them")
    return (MapStore if first.content == "maps" else PatchStore)(",".join(map(str, roots)), parts)


def _folders_of_parts(folder: Path) -> list[Path]:
    """Finds the folders with a `store.json`: `folder` itself, or those one or two levels down."""
    if (folder / "store.json").exists():
        return [folder]
    headers = sorted([*folder.glob("*/store.json"), *folder.glob("*/*/store.json")])
    if not headers:
        raise InputError(f"{folder}: there is no such folder, or it holds no feature store")
    return [path.parent for path in headers]


def _read_header(path: Path) -> dict[str, Any]:
    """Reads the `store.json` at `path`, and refuses another kind of file or a newer format."""
    header = read_json(path, Any, f"the header of a {KIND}")
    files.check_format(path, header, KIND, VERSION)
    return header


def _read_part(folder: Path) -> _Part:
    """Reads the `store.json` that describes the features in `folder`, and checks its types."""
    try:
        return msgspec.convert(_read_header(folder / "store.json"), _Part)
    except msgspec.ValidationError as error:
        cause = f"the store is empty, or its header is damaged ({error})"
        raise InputError(f"{folder / 'store.json'}: {cause}") from None


def _map_name(token: str) -> str:
    """Returns the name of the file that holds the feature map of the frame named `token`."""
    return f"{files.safe_name(token)}.npy"


def _sensor_pose(scene: Scene, frame: int) -> Float[ndarray, "4 4"]:
    """Returns the sensor's pose in one `frame` of `scene`, or raises if the scene has no poses."""
    if scene.sensor_pose is None:
        raise InputError(f"scene {scene.name}: it has no sensor poses, which 'bev' features need")
    return scene.sensor_pose[frame]


def _mapped(path: Path, dtype: str, shape: tuple[int, ...]) -> ndarray:
    """Opens the raw array at `path` memory-mapped, and raises `InputError` if it is cut short."""
    files.note_input(path)
    try:
        return np.memmap(path, dtype, "r", shape=shape) if shape[0] else np.zeros(shape, dtype)
    except (OSError, ValueError):
        raise InputError(f"{path}: missing or cut short") from None


# Writing stores.


@contextlib.contextmanager
def write_map_store(
    folder: PathLike, extent: Extent = _UNSTATED, axes: str = "yx"
) -> Iterator[Callable[[str, ndarray], None]]:
    """Opens a store (a folder) for a detector's whole feature maps, to fill in a `with` block.

    If the block raises an exception, the samples (frames) so far are kept and can be read. The next
    writer in that folder adds to them, and replaces any that come again. A finished store is never
    written to again.

    Args:
        folder: The folder of the store. Use a separate one for each split or process.
        extent: The area that the maps cover in the sensor's frame, in metres: least x, least y,
            greatest x, greatest y. It is the detector's point cloud range. Without it, the maps are
            taken to reach 54 m, with a warning.
        axes: "yx" if the rows run along y and the columns along x, as in CenterPoint, mmdetection3d
            and OpenPCDet. BEVFusion needs "xy".

    Yields:
        A function `add(sample_token, feature_map)`, which stores the map of one sample as float16.
            A map is a NumPy array `[channels, rows, columns]` in the sensor's frame, which for
            nuScenes is the keyframe's LIDAR_TOP frame.

    Raises:
        InputError: If the folder holds a finished or a different store, or the extent is invalid.
            `add` raises it for a map of another shape, or with values beyond float16.
    """
    with _Writer(folder, "maps", extent, axes) as writer:

        def add(token: str, feature_map: ndarray) -> None:
            feature_map = writer.begin_sample(token, feature_map)
            with files.atomic_writer(Path(folder, _map_name(token))) as stream:
                # With the channels last, a patch takes only three short reads.
                np.save(stream, np.ascontiguousarray(np.moveaxis(feature_map, 0, -1), np.float16))

        yield add


@contextlib.contextmanager
def write_patch_store(
    folder: PathLike, extent: Extent = _UNSTATED, axes: str = "yx"
) -> Iterator[Callable[[str, ndarray, ndarray], None]]:
    """Opens a store (a folder) for patches of a detector's feature maps, for a `with` block.

    It keeps only the 3 x 3 cells around each box, so it is much smaller than a store of maps, but
    serves only those detections. If the block raises an exception, the samples (frames) so far are
    kept and can be read. If the process is killed, the last ten seconds are lost. The next writer
    in that folder adds to the samples, and replaces any that come again. A finished store is never
    written to again.

    Args:
        folder: The folder of the store. Use a separate one for each split or process.
        extent: The area that the maps cover in the sensor's frame, in metres: least x, least y,
            greatest x, greatest y. It is the detector's point cloud range. Without it, the maps are
            taken to reach 54 m, with a warning.
        axes: "yx" if the rows run along y and the columns along x, as in CenterPoint, mmdetection3d
            and OpenPCDet. BEVFusion needs "xy".

    Yields:
        A function `add(sample_token, feature_map, centers)`, which stores the patches of one sample
            as float16. A map is a NumPy array `[channels, rows, columns]`, and `centers` are the x
            and y of every box that will be tracked, `[N, 2]`. Both are in the sensor's frame, which
            for nuScenes is the keyframe's LIDAR_TOP frame.

    Raises:
        InputError: If the folder holds a finished or a different store, or the extent is invalid.
            `add` raises it for an array of the wrong shape, or for values beyond float16.
    """
    with _Writer(folder, "patches", extent, axes) as writer:
        header = writer.header
        header.setdefault("rows", 0)
        header.setdefault("samples", {})

        def add(token: str, feature_map: ndarray, centers: ndarray) -> None:
            patches = cut_patches(writer.begin_sample(token, feature_map), centers, extent)
            start = header["rows"]
            _write_rows(Path(folder, "patches.bin"), start, patches.astype("<f2"))
            _write_rows(Path(folder, "centers.bin"), start, np.asarray(centers, "<f4")[:, :2])
            header["rows"] += len(patches)
            header["samples"][token] = [start, header["rows"]]

        yield add


class _Writer(contextlib.AbstractContextManager):
    """A context manager for writing a folder of feature maps or patches.

    It keeps the folder's header, `store.json`, in memory, and saves it on exit.
    """

    def __init__(self, folder: PathLike, content: str, extent: Extent, axes: str) -> None:
        if len(extent) != 4 or not (extent[0] < extent[2] and extent[1] < extent[3]):
            expected = "(least x, least y, greatest x, greatest y)"
            raise InputError(f"extent: expected {expected}: {extent}")
        if extent is _UNSTATED:
            guess = "the maps are taken to reach 54 m; many reach 51.2 m"
            logging.warning("%s: no extent was given, so %s", folder, guess)
        self._path = files.prepare_folder(folder) / "store.json"
        self._axes = axes
        self._saved_at = time.time()
        self.header: dict[str, Any] = {"kind": KIND, "version": VERSION, "content": content}
        self.header |= {"extent": list(map(float, extent)), "unfinished": True}
        if self._path.exists():
            saved = _read_header(self._path)
            if any(saved.get(name) != value for name, value in self.header.items()):
                advice = "delete it or choose another"
                raise InputError(f"{folder}: it holds a feature store already; {advice}")
            self.header = saved

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        self.header["unfinished"] = error is not None
        self._save()

    def _save(self) -> None:
        """Writes the header to `store.json`, unless no frame has been added yet."""
        self._saved_at = time.time()
        if "shape" in self.header:  # The first sample sets the shape.
            files.write_text(self._path, json.dumps(self.header))

    def begin_sample(self, token: str, feature_map: ndarray) -> ndarray:
        """Checks the `feature_map` of the frame named `token`, and returns it with rows along y.

        The first map sets the shape of all others. The header is also saved here, every few
        seconds.
        """
        if time.time() - self._saved_at > _SAVE_EVERY:
            self._save()
        name = f"feature_map of sample {token}"
        feature_map = _with_rows_along_y(feature_map, self._axes, name)
        if max(float(feature_map.max()), -float(feature_map.min())) > _LARGEST:
            raise InputError(f"{name}: it has values beyond float16's {_LARGEST:g}; scale it down")
        shape = list(feature_map.shape)
        if self.header.setdefault("shape", shape) != shape:
            raise InputError(f"{name}: expected shape {self.header['shape']}, got {shape}")
        return feature_map


def _write_rows(path: Path, start: int, rows: ndarray) -> None:
    """Writes `rows` into the raw file at `path`, in place of everything from row `start` on.

    Readers ignore the new rows until the header counts them.
    """
    offset = start * rows.itemsize * int(np.prod(rows.shape[1:]))
    with files.refusing_os_errors(path, "cannot be written"), open(path, "ab") as stream:
        if stream.tell() < offset:
            raise InputError(f"{path}: missing or cut short; delete the store")
        stream.truncate(offset)
        stream.write(rows.tobytes())
        stream.flush()
        os.fsync(stream.fileno())
