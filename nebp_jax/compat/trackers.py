"""Brings a `Tracker` that was saved in an earlier format up to date."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy import ndarray

from nebp_jax.system.types import MAX_SENSORS

_NONE = [-1e30] * 16
_BEFORE_ITS_VERSION = {
    "scans": 0,
    "last_scans": {},
    "yaw": 0.0,
    "vectors": [0.0, 0, 0],
    "picture": [*_NONE[:4], 0.0, 0.0],
    "outline": [_NONE, [_NONE, _NONE]],
}
"""What a tracker's progress lacked before the version that brought it."""


def upgraded_header(header: dict[str, Any]) -> dict[str, Any]:
    """Before version 8 a tracker kept no past updates, and had its state's fields in `progress`."""
    if header["version"] >= 8:
        return header
    state = _BEFORE_ITS_VERSION | header["progress"]
    if header["version"] == 1 and state["frames"]:
        state |= {"scans": state["frames"], "last_scans": {"": state["timestamp"]}}
    state["view"] = [state.pop("picture"), *state.pop("outline")]
    added = {name: state.pop(name) for name in ("seed", "detections")}
    added |= dict.fromkeys(("has_covariances", "has_velocities", "is_whole", "may_choose"), False)
    added |= {"max_delay": 1.0, "updates": [], "coordinates": "fixed"}
    added["reporter"] = {"report": "all", "renumber": False, "numbers": {}, "given": 0}
    return added | header | {"state": state}


def upgraded_table(
    header: Mapping[str, Any], table: str, classes: int, arrays: Mapping[str, ndarray]
) -> dict[str, ndarray]:
    """`arrays`, with those added that the named `table` lacked in the version of `header`."""
    arrays = dict(arrays)
    if header["version"] < 2:
        arrays |= _from_version_1(table, classes, arrays)
    if header["version"] < 3:
        arrays |= _from_version_2(table, header.get("reporter", {}), arrays)
    rows = len(arrays[f"{table}/lane"])
    if header["version"] < 4:
        arrays[f"{table}/objects/box/in_image"] = np.zeros(rows, bool)
        arrays[f"{table}/objects/shift"] = np.zeros((rows, 2), np.float32)
    if header["version"] < 7:
        arrays[f"{table}/objects/box/cut"] = np.zeros((rows, 2), np.float32)
    return arrays


def _from_version_1(table: str, classes: int, arrays: Mapping[str, ndarray]) -> dict[str, ndarray]:
    """Version 1 knew one sensor and one class for each object, and kept no latest values."""
    lane = arrays[f"{table}/lane"]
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
