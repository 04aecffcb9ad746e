"""How far a `Tracker` has come: its time, its origin and its counts."""

import dataclasses
import datetime
from collections.abc import Collection
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from nebp_jax.data.dates import microseconds_of_stamp
from nebp_jax.data.scene import Boxes
from nebp_jax.files import InputError
from nebp_jax.method.outline import Outline
from nebp_jax.method.picture import Picture
from nebp_jax.method.vectors import Seen

Stamp = float | datetime.datetime | np.datetime64


@dataclasses.dataclass
class Progress:
    seed: int
    frames: int = 0
    detections: int = 0
    timestamp: int = 0
    origin: list[float] | None = None
    has_ego: bool = False
    scans: int = 0
    last_scans: dict[str, int] = dataclasses.field(default_factory=dict)
    """As `SensorLog.last`."""
    yaw: float = 0.0
    """The sensor's heading, if detections come in its frame."""
    vectors: Seen = Seen()
    picture: Picture = Picture()
    outline: Outline = Outline()

    @property
    def origins(self) -> Float[ndarray, "1 3"]:
        return np.array([self.origin or [0.0, 0.0, 0.0]])

    def checked_time(self, timestamp: Stamp, scanning: Collection[str]) -> int:
        """In microseconds. Time may stand still, but only for another sensor."""
        now = microseconds_of_stamp("timestamp", timestamp)
        if self.frames and any(self.last_scans.get(key) == now for key in scanning):
            raise InputError(f"timestamp: {timestamp} is not after {self.timestamp / 1e6}")
        if self.frames and now < self.timestamp:
            raise InputError(
                f"timestamp: {timestamp} is not after {self.timestamp / 1e6}, but "
                f"{(self.timestamp - now) / 1e6:g} s earlier; if that was wrong, call reset()"
            )
        return now

    def after(
        self, boxes: Boxes, timestamp: Stamp, ego: Any, scanning: Collection[str]
    ) -> "Progress":
        """That of the next update, whose `scanning` sensors have found `boxes`."""
        now, origin = self.checked_time(timestamp, scanning), self.origin
        if self.frames and self.has_ego != (ego is not None):
            raise InputError("ego: give it in every frame or in none")
        if ego is not None:
            if np.shape(ego) not in ((2,), (3,)) or not np.isfinite(ego).all():
                raise InputError(f"ego: expected 2 or 3 finite numbers, got {ego}")
            origin = [*map(float, ego), 0.0][:3]
        elif len(boxes) and (origin is None or _far_from(origin, boxes)):
            origin = boxes.center[0].tolist()
        is_new = not self.frames or now > self.timestamp
        counts = self.frames + is_new, self.detections + len(boxes)
        return Progress(
            self.seed,
            *counts,
            now,
            origin,
            ego is not None,
            self.scans,
            dict(self.last_scans),
            vectors=self.vectors,
            picture=self.picture,
            outline=self.outline,
        )


def _far_from(origin: list[float], boxes: Boxes) -> bool:
    """Whether the scene has moved so far that float32 would blur it."""
    return all(max(map(abs, center - origin)) > 1e4 for center in boxes.center)
