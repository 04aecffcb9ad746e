"""The arrays of a saved `Tracker`, and their migration."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from numpy import ndarray

from nebp_jax.runtime.lanes import ObjectTable
from nebp_jax.system.types import MAX_SENSORS

VERSION = 5


def _names(tables: Sequence[ObjectTable]) -> list[str]:
    paths = [path for path, _ in jax.tree.leaves_with_path(tables)]
    return ["state/" + jax.tree_util.keystr(path, simple=True, separator="/") for path in paths]


def pack(tables: list[ObjectTable]) -> dict[str, ndarray]:
    return dict(zip(_names(tables), jax.tree.leaves(tables), strict=True))


def unpack(
    header: Mapping[str, Any], like: list[ObjectTable], arrays: Mapping[str, ndarray]
) -> list[ObjectTable]:
    """Undoes `pack` of the version in `header`, for tables with the structure of `like`."""
    arrays = dict(arrays)
    for number, table in enumerate(like):
        if header["version"] < 2:
            arrays |= _from_version_1(f"state/{number}", table, arrays)
        if header["version"] < 3:
            arrays |= _from_version_2(f"state/{number}", header.get("reporter", {}), arrays)
        if header["version"] < 4:
            rows = len(arrays[f"state/{number}/lane"])
            arrays[f"state/{number}/objects/box/in_image"] = np.zeros(rows, bool)
            arrays[f"state/{number}/objects/shift"] = np.zeros((rows, 2), np.float32)
    return jax.tree.unflatten(jax.tree.structure(like), [arrays[name] for name in _names(like)])


def _from_version_1(
    table: str, like: ObjectTable, arrays: Mapping[str, ndarray]
) -> dict[str, ndarray]:
    """Version 1 knew one sensor and one class for each object, and kept no latest values."""
    lane, classes = arrays[f"{table}/lane"], like.objects.history.votes.shape[1]
    added = {
        "box/has_height": np.zeros(len(lane), bool),
        "history/latest_score": arrays[f"{table}/objects/history/score"],
        "history/visible": np.eye(MAX_SENSORS)[0 * lane],
        "history/due": np.zeros(len(lane), np.float32),
        "history/votes": np.eye(classes, dtype=np.float32)[lane],
        "memory": np.tile(arrays[f"{table}/objects/memory"], 2),
    }
    return {f"{table}/objects/{name}": array for name, array in added.items()}


def _from_version_2(
    table: str, reporter: Mapping[str, Any], arrays: Mapping[str, ndarray]
) -> dict[str, ndarray]:
    """Version 2 kept what was in view and who was due, and the confident tracks in its header."""
    visible, misses, due = (
        arrays[f"{table}/objects/history/{n}"] for n in ("visible", "misses", "due")
    )
    seen = (visible > 0.5) * np.where(due > 0, 1, 0.1**misses)[:, None]
    held, confident = (
        np.isin(arrays[f"{table}/identity"], list(map(int, reporter.get(name, ()))))
        for name in ("before", "latest")
    )
    added = {
        "seen": np.pad(seen, ((0, 0), (0, 1))).astype(np.float32),
        "standing/held": held,
        "standing/detected": misses < 0.5,
        "standing/confident": confident,
    }
    return {f"{table}/objects/{name}": array for name, array in added.items()}
