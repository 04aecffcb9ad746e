"""Turns the step's tables into what a live tracker's user sees.

The `Reporter` chooses which tracks are reported, and under which identities. `Tracks` presents them
in the user's coordinates.

Inside the tracker, an object's identity is the number of the detection that started it. The user
may be shown another identity, because of `renumber` or after a late scan.
"""

import dataclasses
import functools
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped
from numpy import ndarray

from nebp_jax.bp.trees import from_digits
from nebp_jax.data.geometry import inverse, matrix, moved
from nebp_jax.data.scene import Boxes
from nebp_jax.files import InputError, check_choice
from nebp_jax.live.state import NOWHERE, Entry, State, tables_of
from nebp_jax.runtime.step import TRACKS, Table, identities_in, trajectories_of
from nebp_jax.tracking.boxes import as_boxes, as_detected

_ESTIMATES = TRACKS.columns.estimates
"""The columns that each field of `Estimates` has in a table of tracks."""


def _matches_in(tables: Sequence[Table]) -> list[tuple[int, int]]:
    """Lists each association in `tables` of tracks, as (object's identity, detection's number)."""
    rows = np.concatenate(tables)
    rows = rows.compress(rows[:, _ESTIMATES.matched], 0)
    detections = from_digits(rows[:, TRACKS.columns.detection])
    return list(zip(identities_in(rows).tolist(), detections.tolist(), strict=True))


class Context(NamedTuple):
    """The facts that `Tracks` needs to give tracks the user's class names and coordinates.

    It leaves out the filter's objects, so that a user who keeps `Tracks` does not keep whole states
    in memory.

    Args:
        classes: The name of each class.
        in_sensor_frame: Whether the user works in the moving sensor's frame.
        state: The latest state, without its objects. It gives the frame's number and the origin.
        arrived: The update that the user has just passed.
        latest: The update that is last in time. It is `arrived`, unless that came late.
    """

    classes: Sequence[str]
    in_sensor_frame: bool
    state: State
    arrived: Entry
    latest: Entry


class Tracks:
    """The tracks that a `Tracker` reports for one time, in the coordinates of the detections.

    `Tracker.update` and `Tracker.tracks_at` return these, and you need not build them yourself.
    Each attribute has a row for each of the N tracks. All but `identity` are computed when they are
    first read. Lengths are in the unit of the detections: metres, or pixels for boxes in images.

    Args:
        identity: The identity of each track, `[N]`.
        table: The tracker's internal table of these tracks.
        context: What the tracker knows of the time, the coordinates and the update.
    """

    def __init__(self, identity: Int[ndarray, " N"], table: Table, context: Context) -> None:
        self.identity = identity
        """The identity of each track, `[N]`. A track keeps it for as long as it lives."""
        self._table, self._context = table, context

    def __repr__(self) -> str:
        return f"Tracks(identity={self.identity!r}, label={self.label!r}, state={self.state!r})"

    def identities(self, detections: int) -> Int[ndarray, " detections"]:
        """Returns the identity of the track that each detection of this update belongs to.

        This is the form that video tools expect, such as `tracker_id` in Roboflow's `supervision`.

        Args:
            detections: The number of detections that were passed to `Tracker.update`.

        Returns:
            An identity for each detection, `[detections]`. It is -1 if the detection belongs to no
                reported track.
        """
        update, scans, _ = self._context.arrived
        shown = dict(zip(identities_in(self._table).tolist(), self.identity.tolist(), strict=True))
        identities = np.full(detections, -1)
        for track, number in _matches_in(scans):
            if track in shown:
                identities[update.boxes.detection[number - update.first]] = shown[track]
        return identities

    @functools.cached_property
    def detection(self) -> Int[ndarray, " N"]:
        """The row of each track's detection in this update, or -1 for a miss, `[N]`.

        After a late scan, the rows are those of the late scan.
        """
        arrived = self._context.arrived
        return np.append(arrived.update.boxes.detection, -1)[self._matched_rows(arrived)]

    @functools.cached_property
    def boxes(self) -> Boxes:
        """The tracks as `Boxes`, just as `track(..., adapt=False)` gives them for this frame."""
        classes, _, state, _, latest = self._context
        paths = trajectories_of([self._table])._replace(identity=self.identity)
        origin = np.array(state.origin or NOWHERE)
        boxes = as_boxes(classes, paths, origin, state.frames - 1, self.detection)
        boxes = as_detected(boxes, latest.update.boxes, self._matched_rows(latest))
        return boxes if self._to_sensor is None else moved(boxes, self._to_sensor)

    @functools.cached_property
    def state(self) -> Float[ndarray, "N 4"]:
        """The estimate of each track's x, y, vx and vy, `[N, 4]`. Velocities are per second."""
        return np.concatenate([self.boxes.center[:, :2], self.boxes.velocity], 1)

    @functools.cached_property
    def covariance(self) -> Float[ndarray, "N 4 4"]:
        """The covariance of each track's `state`, `[N, 4, 4]`."""
        covariance = self._table[:, _ESTIMATES.covariance].reshape(-1, 4, 4)
        if self._to_sensor is None:
            return covariance
        rotation = np.kron(np.eye(2), matrix(self._to_sensor)[:2, :2])
        return rotation @ covariance @ rotation.T

    @property
    def label(self) -> Shaped[ndarray, " N"]:
        """The name of each track's class, `[N]`."""
        return self.boxes.label

    @property
    def existence(self) -> Float[ndarray, " N"]:
        """The probability that each tracked object exists, `[N]`."""
        return self.boxes.existence.astype(np.float32)

    @property
    def score(self) -> Float[ndarray, " N"]:
        """The track score, by which metrics such as AMOTA rank the tracks, `[N]`."""
        return self.boxes.score

    @property
    def confident(self) -> Bool[ndarray, " N"]:
        """Whether each track has about an even chance, or more, of being a real object, `[N]`.

        Only a tracker with `report="all"` reports tracks that are not confident.
        """
        return self.boxes.confident

    def _matched_rows(self, entry: Entry) -> Int[ndarray, " N"]:
        """Returns the row of each track's last detection in the update `entry`, or else -1."""
        rows = {track: number - entry.update.first for track, number in _matches_in(entry.scans)}
        return np.array([rows.get(track, -1) for track in identities_in(self._table).tolist()], int)

    @property
    def _to_sensor(self) -> Float[ndarray, "3"] | None:
        """The transform (x, y, yaw) from the fixed frame to the sensor's frame.

        It is None if the user works in the fixed frame.
        """
        state = self._context.state
        x, y, _ = state.origin or NOWHERE
        return inverse(np.array([x, y, state.yaw])) if self._context.in_sensor_frame else None


@dataclasses.dataclass
class Reporter:
    """The part of a live tracker that chooses which tracks are reported, and their identities.

    The tracker identifies an object internally by the number of its first detection. The user may
    be shown another identity, because of `renumber` or after a late scan. Saved trackers use the
    names of these fields as keys.

    Args:
        report: "confident" for the tracks that have about an even chance, or more, of being real;
            or "all" for less likely tracks too.
        renumber: Whether the shown identities count 1, 2, 3 as tracks become confident.
        numbers: The shown identity of each object, by its internal identity. An object that is not
            listed is shown under its internal identity.
        given: The number of identities that `renumber` has handed out.
    """

    report: str
    renumber: bool = False
    numbers: dict[int, int] = dataclasses.field(default_factory=dict)
    given: int = 0

    def __post_init__(self) -> None:
        check_choice("report", self.report, ("all", "confident"))
        if self.renumber and self.report == "all":
            raise InputError('renumber: only confident tracks are counted; leave out report="all"')

    def _reported(self, table: Table) -> Table:
        """Returns the rows of `table` whose tracks are reported to the user."""
        column = _ESTIMATES.declared if self.report == "all" else _ESTIMATES.confident
        return table.compress(table[:, column], 0)

    def tracks(self, context: Context) -> Tracks:
        """Returns the tracks to report after the latest scan in `context`.

        With `renumber`, a track that is reported for the first time gets the next identity.
        """
        table = self._reported(context.latest.scans[-1])
        identity = identities_in(table)
        if self.renumber or self.numbers:
            internal = identity.tolist()
            for track in sorted(set(internal) - self.numbers.keys()) if self.renumber else ():
                self.given += 1
                self.numbers[track] = self.given
            identity = np.array([self.numbers.get(track, track) for track in internal], np.int64)
        return Tracks(identity, table, context)

    def carry_over(self, before: Sequence[Entry], after: Sequence[Entry]) -> None:
        """Keeps the identities that the user has seen, when updates have been run again.

        In the replay an object may start from another detection, and so get another internal
        identity. It is then shown as the old track with which it shares its latest detection. A
        track that is older than the replay keeps its identity for as long as it lives.

        Args:
            before: The updates as they ran at first.
            after: The updates as they ran in the replay.
        """
        old_tables, new_tables = tables_of(before), tables_of(after)
        was_shown = set(identities_in(self._reported(np.concatenate(old_tables))).tolist())
        if self.renumber:
            was_shown &= self.numbers.keys()
        old_track_of = {detection: track for track, detection in _matches_in(old_tables)}
        alive = set(identities_in(new_tables[-1]).tolist())
        # `continues` maps each new track to the old track whose shown identity it takes over.
        continues = {old: old for old in was_shown & alive if old_track_of.get(old) != old}
        for new, detection in reversed(_matches_in(new_tables)):
            old = old_track_of.get(detection, -1)
            is_free = old in was_shown and old not in continues.values()
            if is_free and new in alive and new not in continues:
                continues[new] = old

        # Each track swaps identities with the holder of the one it takes, so no two share one.
        holders = {shown: track for track, shown in self.numbers.items()}
        for new, shown in [(new, self.numbers.get(old, old)) for new, old in continues.items()]:
            holder = holders.get(shown, shown)
            spare = self.numbers.get(new, new)
            if self.renumber and new not in self.numbers:
                del self.numbers[holder]
            else:
                self.numbers[holder], holders[spare] = spare, holder
            self.numbers[new], holders[shown] = shown, new

    def forget_all_but(self, alive: Collection[int], since: int) -> None:
        """Forgets which identities the user was shown for objects that can no longer be reported.

        The tracker identifies an object internally by the number of its first detection. The user
        may be shown another identity, because of `renumber` or after a late scan.

        Args:
            alive: The internal identities of the objects to keep.
            since: The number of a detection. Objects that start from it or later are kept too.
        """
        self.numbers = {n: shown for n, shown in self.numbers.items() if n >= since or n in alive}
