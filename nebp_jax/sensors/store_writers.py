"""Writes the feature stores that `stores.py` reads."""

import contextlib
import json
import logging
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from nebp_jax import files
from nebp_jax.files import InputError, PathLike
from nebp_jax.sensors.grid import CENTERPOINT_EXTENT, Extent, cut_patches, with_rows_along_y
from nebp_jax.sensors.stores import KIND, VERSION, map_path, read_header

_UNSTATED: Extent = (*CENTERPOINT_EXTENT,)
"""A copy, so that it can be told from the same numbers given on purpose."""
_SAVE_EVERY = 10
"""Seconds. A writer that is killed outright loses no more work than this."""
_LARGEST = float(np.finfo(np.float16).max)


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
            raise InputError(
                f"extent: expected (least x, least y, greatest x, greatest y): {extent}"
            )
        if extent is _UNSTATED:
            logging.warning(
                "%s: no extent was given, so the maps are taken to reach 54 m; many reach 51.2 m",
                folder,
            )
        self.folder, self._axes, self._saved_at = files.prepare_folder(folder), axes, time.time()
        self.header: dict[str, Any] = {"kind": KIND, "version": VERSION, "content": content}
        self.header |= {"extent": list(map(float, extent)), "unfinished": True}
        if (self.folder / "store.json").exists():
            saved = read_header(self.folder)
            if any(saved.get(name) != value for name, value in self.header.items()):
                raise InputError(
                    f"{folder}: it holds a feature store already; delete it or choose another"
                )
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
    try:
        with open(path, "ab") as stream:
            if stream.tell() < offset:
                raise InputError(f"{path}: missing or cut short; delete the store")
            stream.truncate(offset)
            stream.write(rows.tobytes())
            stream.flush()
            os.fsync(stream.fileno())
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror})") from None
