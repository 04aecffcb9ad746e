"""What a live tracker tells its user: which tracks, under which numbers, in which coordinates."""

import dataclasses
import functools
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped
from numpy import ndarray

from nebp_jax.bp.trees import from_digits
from nebp_jax.data.geometry import inverse, matrix, moved
from nebp_jax.data.scene import Boxes
from nebp_jax.files import InputError
from nebp_jax.live.state import State, Update
from nebp_jax.runtime.step import TRACKS, Table, identities_in, trajectories_of
from nebp_jax.tracking.boxes import as_boxes, as_detected

_ESTIMATES = TRACKS.columns.estimates


def _matches_in(tables: Sequence[Table]) -> list[tuple[int, int]]:
    """Lists the identity and the detection of each match in `tables`, in the order of the scans."""
    rows = np.concatenate(tables)
    rows = rows.compress(rows[:, _ESTIMATES.matched], 0)
    detections = from_digits(rows[:, TRACKS.columns.detection])
    return list(zip(identities_in(rows).tolist(), detections.tolist(), strict=True))


class Tracked(NamedTuple):
    """An update, with the tracks after each of its scans."""

    update: Update
    scans: Sequence[Table]


class Context(NamedTuple):
    """What it takes to read a table of tracks in the user's terms."""

    classes: Sequence[str]
    in_sensor_frame: bool
    state: State
    """The latest state, for its time and place. Its objects are left out."""
    given: Tracked
    """The update that the user has just given."""
    latest: Tracked
    """The update that is last in time. It is the given one, unless that was late."""


class Tracks:
    """The objects that are reported just now, in the coordinates of the detections.

    Each attribute has a row for each track. All but `identity` are built when they are first read.
    """

    def __init__(self, identity: Int[ndarray, " N"], table: Table, context: Context) -> None:
        self.identity, self._table, self._context = identity, table, context

    def __repr__(self) -> str:
        return f"Tracks(identity={self.identity!r}, label={self.label!r}, state={self.state!r})"

    def identities(self, detections: int) -> Int[ndarray, " detections"]:
        """Returns the identity of each of this update's so many `detections`, or -1."""
        found, (update, scans) = np.full(detections, -1), self._context.given
        shown = dict(zip(identities_in(self._table).tolist(), self.identity.tolist(), strict=True))
        for name, number in _matches_in(scans):
            if name in shown:
                found[update.boxes.detection[number - update.first]] = shown[name]
        return found

    @functools.cached_property
    def detection(self) -> Int[ndarray, " N"]:
        """Each track's row among the detections of this update, or -1."""
        given = self._context.given
        return np.append(given.update.boxes.detection, -1)[self._matched_rows(given)]

    @functools.cached_property
    def boxes(self) -> Boxes:
        """The tracks as whole boxes."""
        state, latest = self._context.state, self._context.latest
        paths = trajectories_of([self._table])._replace(identity=self.identity)
        origin = np.array(state.origin or [0.0] * 3)
        boxes = as_boxes(self._context.classes, paths, origin, state.frames - 1, self.detection)
        boxes = as_detected(boxes, latest.update.boxes, self._matched_rows(latest))
        return boxes if self._to_sensor is None else moved(boxes, self._to_sensor)

    @functools.cached_property
    def state(self) -> Float[ndarray, "N 4"]:
        """x, y, vx and vy."""
        return np.concatenate([self.boxes.center[:, :2], self.boxes.velocity], 1)

    @functools.cached_property
    def covariance(self) -> Float[ndarray, "N 4 4"]:
        """The covariance of `state`."""
        covariance = self._table[:, _ESTIMATES.covariance].reshape(-1, 4, 4)
        if self._to_sensor is None:
            return covariance
        turn = np.kron(np.eye(2), matrix(self._to_sensor)[:2, :2])
        return turn @ covariance @ turn.T

    @property
    def label(self) -> Shaped[ndarray, " N"]:
        return self.boxes.label

    @property
    def existence(self) -> Float[ndarray, " N"]:
        return self.boxes.existence.astype(np.float32)

    @property
    def score(self) -> Float[ndarray, " N"]:
        return self.boxes.score

    @property
    def confident(self) -> Bool[ndarray, " N"]:
        return self.boxes.confident

    def _matched_rows(self, tracked: Tracked) -> Int[ndarray, " N"]:
        """Returns each track's last match among the boxes of an update, or -1."""
        update, scans = tracked
        rows = {name: number - update.first for name, number in _matches_in(scans)}
        return np.array([rows.get(name, -1) for name in identities_in(self._table).tolist()], int)

    @property
    def _to_sensor(self) -> Float[ndarray, "3"] | None:
        in_sensor_frame, state = self._context.in_sensor_frame, self._context.state
        x, y, _ = state.origin or [0.0] * 3
        return inverse(np.array([x, y, state.yaw])) if in_sensor_frame else None


@dataclasses.dataclass
class Reporter:
    """Chooses the tracks that the user sees, and the identities under which they are shown."""

    report: str
    renumber: bool = False
    numbers: dict[int, int] = dataclasses.field(default_factory=dict)
    """The identity that is shown for an object, where that is not its first detection's number."""
    given: int = 0
    """How many numbers `renumber` has given."""

    def __post_init__(self) -> None:
        if self.report not in ("all", "confident"):
            raise InputError(f"report: '{self.report}' is not one of all, confident")
        if self.renumber and self.report == "all":
            raise InputError('renumber: only confident tracks are counted; leave out report="all"')

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Reporter":
        """Undoes `vars`. JSON has made the keys of its numbers text."""
        numbers = {int(key): value for key, value in fields["numbers"].items()}
        return cls(fields["report"], fields["renumber"], numbers, fields["given"])

    def _shown(self, table: Table) -> Table:
        """Returns the rows of `table` that are reported."""
        column = _ESTIMATES.declared if self.report == "all" else _ESTIMATES.confident
        return table.compress(table[:, column], 0)

    def tracks(self, table: Table, context: Context) -> Tracks:
        """Reports the objects of `table`, and numbers those that have just become confident."""
        identity = identities_in(table := self._shown(table))
        if self.renumber or self.numbers:
            names = identity.tolist()
            for name in sorted(set(names) - self.numbers.keys()) if self.renumber else ():
                self.numbers[name] = self.given = self.given + 1
            identity = np.array([self.numbers.get(name, name) for name in names], np.int64)
        return Tracks(identity, table, context)

    def carry_over(self, before: Sequence[Table], after: Sequence[Table]) -> None:
        """Keeps the user's identities through a replay, given each scan's tracks in both runs.

        In a replay an object may start from another detection, and so get another number. It is
        then shown as the track with which it shares its latest detection. A track that is older
        than the replay keeps its identity for as long as it lives.
        """
        was_shown = set(identities_in(self._shown(np.concatenate(before))).tolist())
        was_shown &= self.numbers.keys() if self.renumber else was_shown
        owners = {detection: name for name, detection in _matches_in(before)}
        alive = set(identities_in(after[-1]).tolist())
        heirs = {old: old for old in was_shown & alive if owners.get(old) != old}
        for new, detection in reversed(_matches_in(after)):
            old = owners.get(detection, -1)
            if new in alive and new not in heirs and old in was_shown and old not in heirs.values():
                heirs[new] = old

        # Objects trade numbers, so that no two ever have the same.
        identities_after_step = {shown: name for name, shown in self.numbers.items()}
        for new, shown in [(new, self.numbers.get(old, old)) for new, old in heirs.items()]:
            holder, spare = identities_after_step.get(shown, shown), self.numbers.get(new, new)
            if self.renumber and new not in self.numbers:
                del self.numbers[holder]
            else:
                self.numbers[holder], identities_after_step[spare] = spare, holder
            self.numbers[new], identities_after_step[shown] = shown, new

    def forget_all_but(self, alive: Collection[int], since: int) -> None:
        """Keeps the numbers of the `alive` objects, and of those born from detection `since` on."""
        self.numbers = {n: shown for n, shown in self.numbers.items() if n >= since or n in alive}
