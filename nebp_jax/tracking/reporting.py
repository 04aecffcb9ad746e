"""What a live tracker tells its user: which tracks, under which numbers, in which coordinates."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped
from numpy import ndarray

from nebp_jax.data import coordinates
from nebp_jax.data.scene import Boxes
from nebp_jax.files import InputError
from nebp_jax.method.model import Model
from nebp_jax.tracking.confidence import Standing, counted, mark
from nebp_jax.tracking.trajectories import Trajectories, as_boxes


class Tracks(NamedTuple):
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


@dataclasses.dataclass
class Reporter:
    report: str = "all"
    renumber: bool = False
    frame: int = -1
    before: Standing = dataclasses.field(default_factory=dict)
    latest: Standing = dataclasses.field(default_factory=dict)
    """As of the frames before `frame`, and with that one. More scans of it may yet come."""
    numbers: dict[int, int] = dataclasses.field(default_factory=dict)
    given: int = 0

    def __post_init__(self) -> None:
        if self.report not in ("all", "confident"):
            raise InputError(f"report: '{self.report}' is not one of all, confident")
        if self.renumber and self.report == "all":
            raise InputError('renumber: only confident tracks are counted; add report="confident"')

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Reporter":
        """JSON has made its keys text."""
        for name in ("before", "latest", "numbers"):
            fields = fields | {name: {int(key): value for key, value in fields[name].items()}}
        return cls(**fields)

    def after_scans(
        self,
        models: Sequence[Model],
        found: Sequence[Trajectories],
        origin: ndarray,
        frame: int,
        has_ego: bool,
    ) -> Tracks:
        """The tracks among each model's live objects. It notes how they stand."""
        if frame > self.frame:
            self.frame, self.before = frame, self.latest
        tables, standing = [], self.before
        for model, paths in zip(models, found, strict=True):
            boxes = _boxes(model, paths, origin, frame)
            marks, standing = mark(
                model, boxes, paths.estimates.declared, standing, origin if has_ego else None
            )
            tables.append(boxes.replace(confident=marks))
        boxes = Boxes.concatenate(tables)
        self.latest = {own: standing[own] for own in boxes.identity[boxes.confident].tolist()}
        if self.renumber:
            numbers = counted(np.sort(boxes.identity[boxes.confident]), self.numbers, self.given)
            self.given += len(numbers) - len(self.numbers)
            self.numbers = {own: numbers[own] for own in boxes.identity.tolist() if own in numbers}
        return self._tracks(boxes, found)

    def between_scans(
        self, models: Sequence[Model], found: Sequence[Trajectories], origin: ndarray
    ) -> Tracks:
        """Tracks are as confident as they were after the last scan."""
        each = zip(models, found, strict=True)
        boxes = Boxes.concatenate([_boxes(*own, origin, self.frame) for own in each])
        return self._tracks(
            boxes.replace(confident=np.isin(boxes.identity, list(self.latest))), found
        )

    def _tracks(self, boxes: Boxes, found: Sequence[Trajectories]) -> Tracks:
        declared = np.concatenate([paths.estimates.declared for paths in found])
        covariance = np.concatenate([paths.estimates.covariance for paths in found])
        shown = boxes.confident | (declared & (self.report == "all"))
        boxes = boxes[shown]
        if self.renumber:
            numbers = [self.numbers[own] for own in boxes.identity.tolist()]
            boxes = boxes.replace(identity=np.array(numbers, np.int64))
        return _as_tracks(boxes, covariance[shown])


def _boxes(model: Model, paths: Trajectories, origin: ndarray, frame: int) -> Boxes:
    boxes = as_boxes(model.classes, paths._replace(scan=0 * paths.scan), origin)
    return boxes.replace(frame=boxes.frame + frame, detection=paths.detection)


def _as_tracks(boxes: Boxes, covariance: Float[ndarray, "N 4 4"]) -> Tracks:
    state, existence = np.column_stack([boxes.center[:, :2], boxes.velocity]), boxes.existence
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
