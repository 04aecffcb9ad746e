"""Folders of a detector's features: whole maps, or only the patches at its detections.

It cuts patches from maps, and reads and writes such stores. A folder with a `store.json` is a
*part*, and any number of parts are read as one store. Arrays are float16, and are read
memory-mapped.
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
from nebp_jax.data.scene import Scene
from nebp_jax.files import InputError, PathLike, read_json

Extent = tuple[float, float, float, float]
"""The least x and y, then the greatest x and y, that a map covers in the sensor's frame."""

CENTERPOINT_EXTENT: Extent = (-54.0, -54.0, 54.0, 54.0)
_UNSTATED: Extent = (*CENTERPOINT_EXTENT,)
"""A copy, so that it can be told from the same numbers given on purpose."""

VERSION = 1
KIND = "feature store"
_SAME_PLACE = 0.1
"""Metres within which a stored centre is a detection's."""
_SAVE_EVERY = 10
"""Seconds. A writer that is killed outright loses no more work than this."""
_LARGEST = float(np.finfo(np.float16).max)


# Cutting patches from a map.


def to_sensor(sensor_pose: Float[ndarray, "4 4"], centers: Float[ndarray, "N 3"]) -> ndarray:
    return transform(np.linalg.inv(sensor_pose), centers)


def with_rows_along_y(
    feature_map: Float[ndarray, "channels _ _"], axes: str, name: str = "feature_map"
) -> Float[ndarray, "channels rows columns"]:
    """`axes` names what the map's rows and columns run along: "yx" or "xy"."""
    if axes not in ("yx", "xy"):
        raise InputError(f"axes: '{axes}' is not one of yx, xy")
    if (feature_map := np.asarray(feature_map)).ndim != 3:
        shape = list(feature_map.shape)
        raise InputError(f"{name}: expected shape [channels, rows, columns], got {shape}")
    return feature_map if axes == "yx" else feature_map.swapaxes(1, 2)


def cut_patches(
    feature_map: Float[ndarray, "channels rows columns"],
    centers: Float[ndarray, "N 2"],
    extent: Extent = CENTERPOINT_EXTENT,
    axes: str = "yx",
) -> Float[ndarray, "N 3 3 channels"]:
    """The cells at and around `centers`, which are in the sensor's frame. Zeros off the map.

    `axes` is as for `with_rows_along_y`.
    """
    feature_map, centers = with_rows_along_y(feature_map, axes), np.asarray(centers, float)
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
    """The content of a `store.json`."""

    content: Literal["maps", "patches"]
    extent: Extent
    shape: tuple[int, int, int]
    """The maps' channels, rows and columns."""
    rows: int = 0
    samples: dict[str, tuple[int, int]] = {}
    """For patches: where each sample's rows start and stop."""
    unfinished: bool = False
    detector: str = ""
    """A digest of the detector's weights, if the writer knew them."""


class _Store:
    """What stores of maps and of patches share."""

    def __init__(self, name: str, parts: dict[Path, _Part]) -> None:
        self._name, self._parts, self._first = name, parts, next(iter(parts.values()))
        channels, rows, columns = self._first.shape
        sides = np.subtract(self._first.extent[2:], self._first.extent[:2])
        self.shape = (3, 3, channels)
        self.cell_size = tuple((sides / (columns, rows)).round(6).tolist())
        self.origin: dict[str, Any] = {
            "content": self._first.content,
            "shape": list(self._first.shape),
            "extent": list(self._first.extent),
            "detector": max(part.detector for part in parts.values()),
        }

    def _lacks(self, token: str, scene: Scene) -> InputError:
        stopped = [folder for folder, part in self._parts.items() if part.unfinished]
        cause = f"{stopped[0]} is unfinished" if stopped else "is that scene exported yet?"
        return InputError(f"{self._name}: it lacks sample {token} of {scene.name}; {cause}")


class MapStore(_Store):
    """Whole maps: a `Source` and a `MapSource`."""

    def __init__(self, name: str, parts: dict[Path, _Part]) -> None:
        super().__init__(name, parts)
        paths = [path for folder in parts for path in folder.glob("*.npy")]
        self._paths = {path.name: path for path in reversed(paths)}
        if repeats := len(paths) - len(self._paths):
            logging.warning("%s: %d maps repeat a sample; its first map is used", name, repeats)

    def check(self, scene: Scene) -> None:
        _sensor_pose(scene, 0)
        for frame in range(len(scene)):
            self._open(scene, frame)

    def read(self, scene: Scene, rows: Int[ndarray, " N"]) -> Float[ndarray, "N 3 3 channels"]:
        boxes, data = scene.detections[rows], np.zeros((len(rows), *self.shape), np.float16)
        for frame in np.unique(boxes.frame):
            in_frame = boxes.frame == frame
            data[in_frame] = self.read_at(scene, frame, boxes.center[in_frame])
        return data

    def read_at(self, scene: Scene, frame: int, centers: Float[ndarray, "N 3"]) -> ndarray:
        local = to_sensor(_sensor_pose(scene, frame), centers)
        return cut_patches(self._open(scene, frame), local, self._first.extent)

    def _open(self, scene: Scene, frame: int) -> Float[ndarray, "channels rows columns"]:
        token = scene.tokens[frame]
        if (path := self._paths.get(map_path(Path(), token).name)) is None:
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
    """Patches at detections: a `Source`. They are found by place, so their order is free.

    Rows are numbered through all parts. A part's patches are mapped only while they are read,
    since there may be more parts than a process can keep open.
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
        self._find(scene)

    def read(self, scene: Scene, rows: Int[ndarray, " N"]) -> Float[ndarray, "N 3 3 channels"]:
        found, data = self._find(scene)[rows], np.zeros((len(rows), *self.shape), np.float16)
        part, folders = np.searchsorted(self._starts, found, "right") - 1, list(self._parts)
        for number in np.unique(part):
            in_part = part == number
            data[in_part] = self._patches(folders[number])[found[in_part] - self._starts[number]]
        return data

    def _patches(self, folder: Path) -> Float[ndarray, "rows 3 3 channels"]:
        return _mapped(folder / "patches.bin", "<f2", (self._parts[folder].rows, *self.shape))

    def _find(self, scene: Scene) -> Int[ndarray, " detections"]:
        """The row of each of the scene's detections."""
        found = [np.zeros(0, int)]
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
            found.append(rows[apart.argmin(1)])
        return np.concatenate(found)


def open_store(folder: PathLike | Sequence[PathLike], *more: PathLike) -> MapStore | PatchStore:
    """Opens one or more folders as one source of `bev` features.

    Each is a store, or holds stores one or two levels down. All must be of the same kind of maps.
    """
    listed = [folder] if isinstance(folder, str | os.PathLike) else folder
    given = [Path(path) for path in (*listed, *more)]
    folders = {path.resolve(): path for top in given for path in _folders_of_parts(top)}
    if not (parts := {path: _read_part(path) for path in folders.values()}):
        raise InputError("open_store: no folder was given")
    first_folder, first = next(iter(parts.items()))
    for path, part in parts.items():
        for name in ("content", "extent", "shape"):
            if getattr(part, name) != getattr(first, name):
                raise InputError(
                    f"{path}: its {name} is {getattr(part, name)}, but that of {first_folder} is "
                    f"{getattr(first, name)}, so they cannot be read as one store"
                )
    if len(detectors := {part.detector: path for path, part in parts.items() if part.detector}) > 1:
        one, other, *_ = detectors.values()
        raise InputError(f"{one}: it is from another detector than {other}; name only one of them")
    return (MapStore if first.content == "maps" else PatchStore)(",".join(map(str, given)), parts)


def _folders_of_parts(folder: Path) -> list[Path]:
    if (folder / "store.json").exists():
        return [folder]
    headers = sorted([*folder.glob("*/store.json"), *folder.glob("*/*/store.json")])
    if not headers:
        raise InputError(f"{folder}: there is no such folder, or it holds no feature store")
    return [path.parent for path in headers]


def read_header(folder: Path) -> dict[str, Any]:
    header = read_json(path := folder / "store.json", Any, f"the header of a {KIND}")
    files.check_format(path, header, KIND, VERSION)
    return header


def _read_part(folder: Path) -> _Part:
    try:
        return msgspec.convert(read_header(folder), _Part)
    except msgspec.ValidationError as error:
        cause = f"the store is empty, or its header is damaged ({error})"
        raise InputError(f"{folder / 'store.json'}: {cause}") from None


def map_path(folder: Path, token: str) -> Path:
    return folder / f"{files.safe_name(token)}.npy"


def _sensor_pose(scene: Scene, frame: int) -> Float[ndarray, "4 4"]:
    if scene.sensor_pose is None:
        raise InputError(f"scene {scene.name}: it has no sensor poses, which 'bev' features need")
    return scene.sensor_pose[frame]


def _mapped(path: Path, dtype: str, shape: tuple[int, ...]) -> ndarray:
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
    """Yields `add(sample_token, feature_map)`, for maps [channels, rows, columns].

    `axes` names what rows and columns run along: "yx" or "xy". After an exception the store holds
    the samples that were added, and the next writer in its folder goes on from there.
    """
    with _Writer(folder, "maps", extent, axes) as writer:

        def add(token: str, feature_map: ndarray) -> None:
            feature_map = writer.begin_sample(token, feature_map)
            with files.atomic_writer(map_path(Path(folder), token)) as stream:
                # Channels last, so that a patch is three short reads.
                np.save(stream, np.ascontiguousarray(np.moveaxis(feature_map, 0, -1), np.float16))

        yield add


@contextlib.contextmanager
def write_patch_store(
    folder: PathLike, extent: Extent = _UNSTATED, axes: str = "yx"
) -> Iterator[Callable[[str, ndarray, ndarray], None]]:
    """Yields `add(sample_token, feature_map, centers)`, for centres in the sensor's frame.

    It keeps only the patch at each centre, and is otherwise like `write_map_store`.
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


class _Writer:
    """Keeps the header of a new or unfinished store, and saves it however the writing ends."""

    def __init__(self, folder: PathLike, content: str, extent: Extent, axes: str) -> None:
        if len(extent) != 4 or not (extent[0] < extent[2] and extent[1] < extent[3]):
            expected = "(least x, least y, greatest x, greatest y)"
            raise InputError(f"extent: expected {expected}: {extent}")
        if extent is _UNSTATED:
            guess = "the maps are taken to reach 54 m; many reach 51.2 m"
            logging.warning("%s: no extent was given, so %s", folder, guess)
        self.folder, self._axes, self._saved_at = files.prepare_folder(folder), axes, time.time()
        self.header: dict[str, Any] = {"kind": KIND, "version": VERSION, "content": content}
        self.header |= {"extent": list(map(float, extent)), "unfinished": True}
        if (self.folder / "store.json").exists():
            saved = read_header(self.folder)
            if any(saved.get(name) != value for name, value in self.header.items()):
                advice = "delete it or choose another"
                raise InputError(f"{folder}: it holds a feature store already; {advice}")
            self.header = saved

    def __enter__(self) -> "_Writer":
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        self.header["unfinished"] = error is not None
        self._save()

    def _save(self) -> None:
        self._saved_at = time.time()
        if "shape" in self.header:  # Otherwise there is no sample yet.
            files.write_text(self.folder / "store.json", json.dumps(self.header))

    def begin_sample(self, token: str, feature_map: ndarray) -> ndarray:
        """The map with its rows along y, as stores have them. The first one sets their shape."""
        if time.time() - self._saved_at > _SAVE_EVERY:
            self._save()
        name = f"feature_map of sample {token}"
        feature_map = with_rows_along_y(feature_map, self._axes, name)
        if max(float(feature_map.max()), -float(feature_map.min())) > _LARGEST:
            raise InputError(f"{name}: it has values beyond float16's {_LARGEST:g}; scale it down")
        if self.header.setdefault("shape", shape := list(feature_map.shape)) != shape:
            raise InputError(f"{name}: expected shape {self.header['shape']}, got {shape}")
        return feature_map


def _write_rows(path: Path, start: int, rows: ndarray) -> None:
    """Replaces all that follows row `start`. Readers see no row before the header counts it."""
    offset = start * rows.itemsize * int(np.prod(rows.shape[1:]))
    with files.refusing_os_errors(path, "cannot be written"), open(path, "ab") as stream:
        if stream.tell() < offset:
            raise InputError(f"{path}: missing or cut short; delete the store")
        stream.truncate(offset)
        stream.write(rows.tobytes())
        stream.flush()
        os.fsync(stream.fileno())
