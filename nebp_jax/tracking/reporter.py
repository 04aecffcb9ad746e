"""What a live tracker tells its user: which tracks, under which numbers, in which coordinates."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped
from numpy import ndarray

from nebp_jax.data import coordinates
from nebp_jax.data.scene import Boxes
from nebp_jax.files import InputError
from nebp_jax.runtime.lanes import Record
from nebp_jax.runtime.tables import concatenate
from nebp_jax.tracking.confidence import counted
from nebp_jax.tracking.live import Live
from nebp_jax.tracking.trajectories import as_boxes, as_detected, trajectories_of


@dataclasses.dataclass(frozen=True)
class Tracks:
    """The objects that are reported just now, in the coordinates of the detections."""

    identity: Int[ndarray, " N"]
    label: Shaped[ndarray, " N"]
    state: Float[ndarray, "N 4"]
    """x, y, vx, vy."""
    covariance: Float[ndarray, "N 4 4"]
    existence: Float[ndarray, " N"]
    score: Float[ndarray, " N"]
    boxes: Boxes
    """The same tracks as whole boxes."""

    @property
    def detection(self) -> Int[ndarray, " N"]:
        """Each track's row among the detections of this update, or -1."""
        return self.boxes.detection

    @property
    def confident(self) -> ndarray:
        return self.boxes.confident

    def identities(self, detections: int) -> Int[ndarray, " detections"]:
        """For each of this update's so many `detections`, its track's identity, or -1."""
        found = np.full(detections + 1, -1)
        found[self.detection] = self.identity
        return found[:-1]


@dataclasses.dataclass
class Reporter:
    report: str
    renumber: bool = False
    numbers: dict[int, int] = dataclasses.field(default_factory=dict)
    """Those of the live objects that have been confident."""
    given: int = 0

    def __post_init__(self) -> None:
        if self.report not in ("all", "confident"):
            raise InputError(f"report: '{self.report}' is not one of all, confident")
        if self.renumber and self.report == "all":
            raise InputError('renumber: only confident tracks are counted; leave out report="all"')

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Reporter":
        """JSON has made the keys of its numbers text."""
        numbers = {int(key): value for key, value in fields["numbers"].items()}
        return cls(fields["report"], fields["renumber"], numbers, fields["given"])

    def count(self, found: Sequence[tuple[Live, Record]]) -> None:
        """Numbers those among all live objects that are confident for the first time."""
        if self.renumber:
            identity, marks = concatenate(
                [(own.identity, _flags(live, own, "confident")) for live, own in found]
            )
            numbers = counted(np.sort(identity[marks]), self.numbers, self.given)
            self.given += len(numbers) - len(self.numbers)
            self.numbers = {own: numbers[own] for own in identity.tolist() if own in numbers}

    def tracks(
        self,
        found: Sequence[tuple[Live, Record]],
        origin: ndarray,
        frame: int,
        detections: Boxes,
    ) -> Tracks:
        """Those among each model's live objects."""
        tables, covariances = [], []
        wanted = "declared" if self.report == "all" else "confident"
        for live, record in found:
            (rows,) = _flags(live, record, wanted).nonzero()
            shown = Record(*[column.take(rows, 0) for column in record])
            paths = trajectories_of(live.engine.packings, shown)
            tables.append(as_boxes(live.model.classes, paths, origin, frame, paths.detection))
            covariances.append(paths.estimates.covariance)
        boxes = Boxes.concatenate(tables) if tables[1:] else tables[0]
        boxes = as_detected(boxes, detections, boxes.detection)
        boxes.detection[:] = np.append(detections.detection, -1)[boxes.detection]
        if self.renumber:
            numbers = [self.numbers[own] for own in boxes.identity.tolist()]
            boxes = boxes.replace(identity=np.array(numbers, np.int64))
        return _as_tracks(boxes, np.concatenate(covariances))


def _flags(live: Live, record: Record, name: str) -> Bool[ndarray, " N"]:
    """One field of `Estimates`, without unpacking them all."""
    return record.snapshots[:, getattr(live.engine.packings.snapshots.columns.estimates, name)] > 0


def _as_tracks(boxes: Boxes, covariance: Float[ndarray, "N 4 4"]) -> Tracks:
    state, existence = np.concatenate([boxes.center[:, :2], boxes.velocity], 1), boxes.existence
    return Tracks(
        boxes.identity,
        boxes.label,
        state,
        covariance,
        existence.astype(np.float32),
        boxes.score,
        boxes,
    )


def in_sensor_frame(tracks: Tracks, pose: Float[ndarray, "3"]) -> Tracks:
    back = coordinates.inverse(pose)
    turn = np.kron(np.eye(2), coordinates.matrix(back)[:2, :2])
    return _as_tracks(coordinates.moved(tracks.boxes, back), turn @ tracks.covariance @ turn.T)
