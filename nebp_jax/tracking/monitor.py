"""Keeps a live tracker's first scans, to check its health as that of a recorded run is checked."""

import dataclasses
import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nebp_jax.data.scene import Boxes, Scene
from nebp_jax.runtime.lanes import Record, joined
from nebp_jax.tracking.batch import prepare
from nebp_jax.tracking.health import evidence, health_of
from nebp_jax.tracking.live import Live
from nebp_jax.tracking.trajectories import trajectories_of

_CHECKS = (25, 100, 400)
"""After so many updates."""
_MOST = 20_000
"""Detections."""
_REMEDY = "nebp_jax.adapt estimates a model from a recording of them"


class Update(NamedTuple):
    timestamp: int
    ego: list[float] | None
    sensors: Sequence[str]
    boxes: Boxes
    records: Sequence[Sequence[Record]]
    """By scan and model."""


def _scene(updates: Sequence[Update]) -> Scene:
    timestamps, first, frames = np.unique([own.timestamp for own in updates], True, True)
    framed = list(zip(frames.tolist(), updates, strict=True))
    tables = [own.boxes.replace(frame=own.boxes.frame + frame) for frame, own in framed]
    return Scene(
        "live",
        timestamps,
        list(map(str, timestamps)),
        None if updates[0].ego is None else np.array([own.ego for own in updates])[first],
        Boxes.concatenate(tables),
        empty_scans=[(frame, name) for frame, own in framed for name in own.sensors if name],
    )


@dataclasses.dataclass
class Monitor:
    updates: list[Update] | None = dataclasses.field(default_factory=list)
    """None once it has said something, or seen enough."""

    def note(self, live: Sequence[Live], update: Update) -> None:
        if (updates := self.updates) is None:
            return
        if update.boxes.features is not None:
            update = update._replace(boxes=update.boxes.replace(features=None))
        updates.append(update)
        is_last = len(updates) >= _CHECKS[-1] or len(updates) * len(update.boxes) > _MOST
        if not (is_last or len(updates) in _CHECKS):
            return
        scene, notice = _scene(updates), ""
        for number, (model, packings) in enumerate((n.model, n.engine.packings) for n in live):
            if not notice and scene.detections.has_label(model.classes).any():
                record = joined([scan[number] for own in updates for scan in own.records])
                paths = trajectories_of(packings, record)
                prepared = prepare(model.plain(), scene, {})
                if (health := health_of(model, [evidence(prepared, paths)])).is_misfit:
                    notice = health.notice(_REMEDY)
        if notice:
            logging.warning("%s", notice)
        self.updates = None if notice or is_last else updates
