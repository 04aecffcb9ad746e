"""The arrays of a saved `Tracker`, and their migration."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np
from numpy import ndarray

from nebp_jax.bp.types import MAX_SENSORS
from nebp_jax.runtime.lanes import ObjectTable

VERSION = 2


def _names(tables: Sequence[ObjectTable]) -> list[str]:
    paths = [path for path, _ in jax.tree.leaves_with_path(tables)]
    return ["state/" + jax.tree_util.keystr(path, simple=True, separator="/") for path in paths]


def pack(tables: list[ObjectTable]) -> dict[str, ndarray]:
    return dict(zip(_names(tables), jax.tree.leaves(tables), strict=True))


def unpack(
    version: int, like: list[ObjectTable], arrays: Mapping[str, ndarray]
) -> list[ObjectTable]:
    """Undoes `pack` of that `version`, for tables with the structure of `like`."""
    arrays = dict(arrays)
    if version == 1:
        for number, table in enumerate(like):
            arrays |= _from_version_1(f"state/{number}", table, arrays)
    return jax.tree.unflatten(jax.tree.structure(like), [arrays[name] for name in _names(like)])


def _from_version_1(
    table: str, like: ObjectTable, arrays: Mapping[str, ndarray]
) -> dict[str, ndarray]:
    """Version 1 knew one sensor and one class for each object, and kept no latest values."""
    lane, classes = arrays[f"{table}/lane"], like.objects.history.votes.shape[1]
    added = {
        "box/has_height": np.zeros(len(lane), bool),
        "history/latest_score": arrays[f"{table}/objects/history/score"],
        "history/visible": np.ones((len(lane), MAX_SENSORS), np.float32),
        "history/due": np.zeros(len(lane), np.float32),
        "history/votes": np.eye(classes, dtype=np.float32)[lane],
        "memory": np.tile(arrays[f"{table}/objects/memory"], 2),
    }
    return {f"{table}/objects/{name}": array for name, array in added.items()}
