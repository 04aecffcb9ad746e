"""Folders of a detector's features: whole maps, or only the patches at its detections.

Both have a `store.json`, which is written last. Arrays are float16 and are read memory-mapped.
"""

import contextlib
import json
import logging
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax import files
from nebp_jax.data.json_text import read_json
from nebp_jax.data.scene import Scene
from nebp_jax.files import InputError, PathLike
from nebp_jax.sensors.grid import (
    CENTERPOINT_EXTENT,
    Extent,
    cut_patches,
    to_sensor,
    with_rows_along_y,
)

VERSION = 1
_KIND = "feature store"
_UNSTATED: Extent = (*CENTERPOINT_EXTENT,)
"""A copy, so that it can be told from the same numbers given on purpose."""
_SAME_PLACE = 0.1
"""Metres within which a stored centre is a detection's."""


@contextlib.contextmanager
def write_map_store(
    folder: PathLike, extent: Extent = _UNSTATED, axes: str = "yx"
) -> Iterator[Callable[[str, ndarray], None]]:
    """Yields `add(sample_token, feature_map)`, for maps [channels, rows, columns].

    `axes` names what rows and columns run along: "yx" or "xy".
    """
    folder, header = Path(folder), _begin(folder, "maps", extent)

    def add(token: str, feature_map: ndarray) -> None:
        feature_map = _checked(header, token, feature_map, axes)
        with files.atomic_writer(_map_path(folder, token)) as stream:
            # Channels last, so that a patch is three short reads.
            np.save(stream, np.ascontiguousarray(np.moveaxis(feature_map, 0, -1), np.float16))

    yield add
    files.write_json(folder / "store.json", header)


@contextlib.contextmanager
def write_patch_store(
    folder: PathLike, extent: Extent = _UNSTATED, axes: str = "yx"
) -> Iterator[Callable[[str, ndarray, ndarray], None]]:
    """Yields `add(sample_token, feature_map, centers)`, for centres in the sensor's frame."""
    folder, header = Path(folder), _begin(folder, "patches", extent)
    header |= {"rows": 0, "samples": {}}
    with (
        files.atomic_writer(folder / "patches.bin") as patches,
        files.atomic_writer(folder / "centers.bin") as places,
    ):

        def add(token: str, feature_map: ndarray, centers: ndarray) -> None:
            feature_map = _checked(header, token, feature_map, axes)
            patches.write(cut_patches(feature_map, centers, extent).astype("<f2").tobytes())
            places.write(np.asarray(centers, "<f4")[:, :2].tobytes())
            header["samples"][token] = [header["rows"], header["rows"] + len(centers)]
            header["rows"] += len(centers)

        yield add
    files.write_text(folder / "store.json", json.dumps(header))


def _begin(folder: PathLike, content: str, extent: Extent) -> dict[str, Any]:
    if len(extent) != 4 or not (extent[0] < extent[2] and extent[1] < extent[3]):
        raise InputError(f"extent: expected (least x, least y, greatest x, greatest y): {extent}")
    if extent is _UNSTATED:
        logging.warning(
            "%s: no extent was given, so the maps are taken to reach 54 m; many reach 51.2 m",
            folder,
        )
    if (files.prepare_folder(folder) / "store.json").exists():
        raise InputError(f"{folder}: it holds a feature store already; delete it or choose another")
    return {
        "kind": _KIND,
        "version": VERSION,
        "content": content,
        "extent": list(map(float, extent)),
    }


def _checked(header: dict[str, Any], token: str, feature_map: ndarray, axes: str) -> ndarray:
    """With rows along y, as stores have them. The first map sets the store's shape."""
    name = f"feature_map of sample {token}"
    feature_map = with_rows_along_y(feature_map, axes, name)
    if header.setdefault("shape", shape := list(feature_map.shape)) != shape:
        raise InputError(f"{name}: expected shape {header['shape']}, got {shape}")
    return feature_map


def _cell_size(header: dict[str, Any]) -> tuple[float, ...]:
    """Metres along x and y."""
    sides = np.subtract(header["extent"][2:], header["extent"][:2])
    return tuple((sides / header["shape"][:0:-1]).round(6).tolist())


def _map_path(folder: Path, token: str) -> Path:
    return folder / f"{files.safe_name(token)}.npy"


def _sensor_pose(scene: Scene, frame: int) -> Float[ndarray, "4 4"]:
    if scene.sensor_pose is None:
        raise InputError(f"scene {scene.name}: it has no sensor poses, which 'bev' features need")
    return scene.sensor_pose[frame]


class MapStore:
    """Whole maps: a `Source` and a `MapSource`."""

    def __init__(self, folder: Path, header: dict[str, Any]) -> None:
        self._folder, self._extent = folder, header["extent"]
        channels, rows, columns = header["shape"]
        self._stored = (rows, columns, channels)
        self.shape, self.cell_size = (3, 3, channels), _cell_size(header)

    def check(self, scene: Scene) -> None:
        _sensor_pose(scene, 0)
        for token in scene.tokens:
            self._open(token)

    def read(self, scene: Scene, rows: Int[ndarray, " N"]) -> Float[ndarray, "N 3 3 channels"]:
        boxes, data = scene.detections[rows], np.zeros((len(rows), *self.shape), np.float16)
        for frame in np.unique(boxes.frame):
            own = boxes.frame == frame
            data[own] = self.read_at(scene, frame, boxes.center[own])
        return data

    def read_at(self, scene: Scene, frame: int, centers: Float[ndarray, "N 3"]) -> ndarray:
        feature_map = np.moveaxis(self._open(scene.tokens[frame]), -1, 0)
        return cut_patches(
            feature_map, to_sensor(_sensor_pose(scene, frame), centers), self._extent
        )

    def _open(self, token: str) -> ndarray:
        files.note_input(path := _map_path(self._folder, token))
        try:
            stored = np.lib.format.open_memmap(path, "r")
        except (OSError, ValueError, EOFError):
            raise InputError(f"{path}: the map of sample {token} is missing or cut short") from None
        if stored.shape != self._stored:
            raise InputError(f"{path}: its shape is {stored.shape}, not {self._stored}")
        return stored


class PatchStore:
    """Patches at detections: a `Source`. They are found by place, so their order is free."""

    def __init__(self, folder: Path, header: dict[str, Any]) -> None:
        self._folder, self._samples = folder, dict(header["samples"])
        self.shape, self.cell_size = (3, 3, header["shape"][0]), _cell_size(header)
        self._patches = _mapped(folder / "patches.bin", "<f2", (header["rows"], *self.shape))
        self._centers = _mapped(folder / "centers.bin", "<f4", (header["rows"], 2))

    def check(self, scene: Scene) -> None:
        self._find(scene)

    def read(self, scene: Scene, rows: Int[ndarray, " N"]) -> Float[ndarray, "N 3 3 channels"]:
        return np.array(self._patches[self._find(scene)[rows]])

    def _find(self, scene: Scene) -> Int[ndarray, " detections"]:
        found = [np.zeros(0, int)]
        for frame, boxes in enumerate(scene.detections.by_frame(len(scene))):
            if not boxes:
                continue
            start, stop = self._samples.get(scene.tokens[frame], (0, 0))
            wanted = to_sensor(_sensor_pose(scene, frame), boxes.center)[:, None, :2]
            apart = np.linalg.norm(wanted - self._centers[start:stop], axis=2)
            if lacking := int((apart.min(1, initial=np.inf) > _SAME_PLACE).sum()):
                raise InputError(
                    f"{self._folder}: sample {scene.tokens[frame]}: it has no patch for {lacking} "
                    f"of {len(boxes)} detections; was it made for other detections?"
                )
            found.append(start + apart.argmin(1))
        return np.concatenate(found)


def _mapped(path: Path, dtype: str, shape: tuple[int, ...]) -> ndarray:
    files.note_input(path)
    try:
        return np.memmap(path, dtype, "r", shape=shape) if shape[0] else np.zeros(shape, dtype)
    except (OSError, ValueError):
        raise InputError(f"{path}: missing or cut short") from None


def open_store(folder: PathLike) -> MapStore | PatchStore:
    """The source of `bev` features in a folder that one of the two writers has filled."""
    path = Path(folder, "store.json")
    header = read_json(path, Any, f"the header of a {_KIND}")
    files.check_format(path, header, _KIND, VERSION)
    try:
        return (MapStore if header["content"] == "maps" else PatchStore)(Path(folder), header)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path}: the store is empty, or its header is damaged ({error})"
        ) from None
