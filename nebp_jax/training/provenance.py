"""Describes what a model was trained on, so that a run resumes only on the same input."""

import dataclasses
import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from nebp_jax import settings
from nebp_jax.data.scene import Scene
from nebp_jax.data.vectors import Stored
from nebp_jax.method.region import NUSCENES_REGION
from nebp_jax.metrics.protocol import Protocol
from nebp_jax.sensors.source import Sources, origin_of_maps
from nebp_jax.training.config import TrainingConfig

_UNUSED = {
    *("tokens", "tokens_are_times", "zone", "detection", "extra"),
    *("root", "meta", "scans", "pictures"),
}
"""Fields of scenes and boxes that only say how the input was spelled, or where its files lie.

All other fields are digested, so a new one counts without being named here.
"""
_ROWS_AT_ONCE = 4096
"""Feature data may not fit into memory, so it is read in parts."""


def sources_in_use(config: TrainingConfig, sources: Sources) -> Sources:
    """Returns those of `sources` that a training with this `config` reads."""
    features = config.tracker.network.features if config.method == "nebp" else ()
    return {name: source for name, source in sources.items() if name in features}


def describe(
    scenes: Sequence[Scene], config: TrainingConfig, sources: Sources, protocol: Protocol
) -> str:
    """Returns `Model.trained_on`: the settings, and digests of all that training reads, as JSON.

    A feature map is digested by its patches at the detections.
    """
    sources = sources_in_use(config, sources)
    frames = (scene.replace(detections=None, truth=None) for scene in scenes)
    data: dict[str, Any] = {
        "scenes": sorted({scene.name for scene in scenes}),
        "detections": sorted({scene.detector for scene in scenes}),
        "boxes": _digest_of_places(scenes),
        "frame data": _digest(frames),
        "detection data": _digest(scene.detections for scene in scenes),
        "truth data": _digest(scene.truth for scene in scenes),
        "feature data": _digest(_feature_data(scenes, sources)),
        "scoring rules": _digest([protocol]),
        "devices": jax.device_count(),
    }
    if origin := origin_of_maps(sources):
        data["feature_store"] = origin
    return json.dumps(data | settings.flatten(config))


def differences(saved: str, current: str) -> list[str]:
    """Names the entries of a `saved` description that have another value in the `current` one."""
    before, now = json.loads(saved), json.loads(current)
    if (before.get("region"), now.get("region")) == (NUSCENES_REGION, 0):
        before["region"] = 0  # Checkpoints of earlier releases spell the default as 54.
    return [name for name, value in before.items() if value != now.get(name)]


def _digest_of_places(scenes: Sequence[Scene]) -> str:
    """Digests centres and scores alone. Earlier releases saved no other digest to compare."""
    digest = hashlib.sha256()
    for scene in scenes:
        for boxes in (scene.detections, scene.truth):
            assert boxes is not None
            digest.update(boxes.center.round(2).tobytes() + boxes.score.round(3).tobytes())
    return digest.hexdigest()[:16]


def _feature_data(scenes: Sequence[Scene], sources: Sources) -> Iterator[np.ndarray]:
    for name in sorted(sources):
        for scene in scenes:
            rows = np.arange(len(scene.detections))
            for start in rows[::_ROWS_AT_ONCE]:
                yield sources[name].read(scene, rows[start : start + _ROWS_AT_ONCE])


def _digest(values: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for value in values:
        for part in _as_bytes(value):
            digest.update(part)
    return digest.hexdigest()[:16]


def _as_bytes(value: Any) -> Iterator[bytes]:
    """Yields the content of nested dataclasses, tuples, mappings and arrays."""
    if isinstance(value, Stored | np.ndarray):
        yield repr(value.shape).encode()
        for start in range(0, len(value), _ROWS_AT_ONCE):
            yield _array_as_bytes(np.asarray(value[start : start + _ROWS_AT_ONCE]))
    elif dataclasses.is_dataclass(value) or hasattr(value, "_asdict"):
        fields = vars(value) if dataclasses.is_dataclass(value) else value._asdict()
        yield from _as_bytes({name: fields[name] for name in fields if name not in _UNUSED})
    elif isinstance(value, Mapping):
        yield from _as_bytes(sorted(value.items()))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _as_bytes(item)
    else:
        yield f"{value}\0".encode(errors="backslashreplace")


def _array_as_bytes(array: np.ndarray) -> bytes:
    if array.dtype == float:  # The last bits, and the signs of 0 and NaN, differ between machines.
        array = np.where(np.isnan(array), np.nan, array.round(6) + 0.0)
    return json.dumps(array.tolist()).encode() if array.dtype.kind in "OU" else array.tobytes()
