"""The arrays of a saved `Tracker`."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
from jaxtyping import Int
from numpy import ndarray

from nebp_jax.compat.trackers import upgraded_table
from nebp_jax.system.types import Objects

VERSION = 7


class ObjectTable(NamedTuple):
    """Live objects, sorted by lane."""

    objects: Objects
    lane: Int[ndarray, " N"]
    identity: Int[ndarray, " N"]


def _names(tables: Sequence[ObjectTable]) -> list[str]:
    paths = [path for path, _ in jax.tree.leaves_with_path(tables)]
    return ["state/" + jax.tree_util.keystr(path, simple=True, separator="/") for path in paths]


def pack(tables: list[ObjectTable]) -> dict[str, ndarray]:
    return dict(zip(_names(tables), jax.tree.leaves(tables), strict=True))


def unpack(
    header: Mapping[str, Any], like: list[ObjectTable], arrays: Mapping[str, ndarray]
) -> list[ObjectTable]:
    """Undoes `pack` of the version in `header`, for tables with the structure of `like`."""
    for number, table in enumerate(like):
        classes = table.objects.history.votes.shape[1]
        arrays = upgraded_table(header, f"state/{number}", classes, arrays)
    return jax.tree.unflatten(jax.tree.structure(like), [arrays[name] for name in _names(like)])
