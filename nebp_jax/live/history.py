"""A live tracker's past updates. It replays them when a scan comes late, or the model changes."""

import copy
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from nebp_jax.bp.trees import take
from nebp_jax.data.scene import Boxes, Scene
from nebp_jax.files import InputError
from nebp_jax.live.state import Filters, State, Update, run_update
from nebp_jax.runtime.step import Table, trajectories_of
from nebp_jax.tracking.health import Health, evidence, health_of
from nebp_jax.tracking.preparation import prepare

_CHECKS = (25, 100, 400)
"""After so many updates, the model's fit is checked."""
_MOST = 20_000
"""With so many detections, the last check comes early."""
_FORGOTTEN = State()


class Entry(NamedTuple):
    """An update that has been run."""

    update: Update
    before: State
    scans: Sequence[Table]
    """The tracks after each of its scans."""


def replay(filters: Filters, state: State, updates: Iterable[Update]) -> tuple[State, list[Entry]]:
    """Runs `updates` from `state` on. Returns the last state, and an entry for each."""
    entries = []
    for update in updates:
        if state.frames and update.timestamp in map(state.last_scans.get, update.sensors):
            seconds = update.timestamp / 1e6
            cause = f"{seconds} is not after {seconds}; this sensor already has a scan at that time"
            raise InputError(f"timestamp: {cause}")
        before, (state, scans) = state, run_update(filters, state, update)
        entries.append(Entry(update, before, scans))
    return state, entries


def tables_of(entries: Iterable[Entry]) -> list[Table]:
    return [table for entry in entries for table in entry.scans]


class History:
    """The present state, and the updates that led to it, in the order of their times.

    Args:
        max_delay: How many seconds a scan may lie behind the latest one.
    """

    def __init__(self, max_delay: float) -> None:
        self.max_delay, self.state, self.detections = max_delay, State(), 0
        self.recent: list[Entry] = []
        """The updates of the last `max_delay` seconds."""
        self.early: list[Entry] | None = []
        """All others, without their states, until the model's fit has had its last check."""

    def copy(self) -> "History":
        twin = copy.copy(self)
        twin.recent, twin.early = copy.copy(self.recent), copy.copy(self.early)
        return twin

    def insert(self, filters: Filters, update: Update) -> tuple[list[Entry], list[Entry]]:
        """Runs `update` at its place in time, and then any later updates again.

        Returns:
            The entries of those later updates as they were, and all entries that replace them.
        """
        place, start = len(self.recent), self.state
        if start.frames and (delay := (start.timestamp - update.timestamp) / 1e6) > 0:
            while place and self.recent[place - 1].update[:2] > update[:2]:
                place -= 1
                start = self.recent[place].before
            if delay > self.max_delay or (start.frames and update.timestamp < start.timestamp):
                remedy = f"max_delay is {self.max_delay:g} s. If a time was wrong, call reset()"
                raise too_early(update.timestamp, self.state, remedy)
        undone = self.recent[place:]
        self.state, entries = replay(filters, start, [update, *(entry.update for entry in undone)])
        self.recent[place:] = entries
        self.detections += len(update.boxes)
        self.expire()
        return undone, entries

    def expire(self) -> None:
        """Lets go of the states that no scan can go back to any more."""
        now = self.state.timestamp
        while self.recent and (now - self.recent[0].update.timestamp) / 1e6 > self.max_delay:
            update, _, scans = self.recent.pop(0)
            if self.early is not None:
                if update.data or update.boxes.features is not None:  # These may be large.
                    bare = update.boxes.replace(features=None)
                    update = update._replace(boxes=bare, data={}, images=None)
                self.early.append(Entry(update, _FORGOTTEN, scans))

    def start_over(self, filters: Filters) -> None:
        """Runs all updates again, with other `filters`."""
        self.state, self.recent = replay(filters, State(), [entry.update for entry in self.entries])
        self.early = []
        self.expire()

    @property
    def entries(self) -> list[Entry]:
        return [*(self.early or ()), *self.recent]

    @property
    def is_due_for_a_check(self) -> bool:
        if self.early is None:
            return False
        return len(self.early) + len(self.recent) in _CHECKS or self.detections > _MOST

    @property
    def has_seen_enough(self) -> bool:
        return len(self.entries) >= _CHECKS[-1] or self.detections > _MOST

    def as_scene(self) -> Scene:
        """Returns all updates as one recording. Its boxes' `detection` is their number."""
        updates = [entry.update for entry in self.entries]
        timestamps, first, frames = np.unique([update.timestamp for update in updates], True, True)
        counts = [len(update.boxes) for update in updates]
        skipped = np.subtract([update.first for update in updates], np.cumsum(counts) - counts)
        numbers = np.repeat(skipped, counts) + np.arange(sum(counts))
        boxes = Boxes.concatenate([update.boxes for update in updates])
        boxes = boxes.replace(frame=np.repeat(frames, counts), detection=numbers, features=None)
        scans = zip(frames.tolist(), (update.sensors for update in updates), strict=True)
        named = [(frame, name) for frame, sensors in scans for name in sensors if name]
        ego = np.array([updates[n].ego for n in first]) if self.state.has_ego else None
        return Scene("live", timestamps, list(map(str, timestamps)), ego, boxes, empty_scans=named)

    def health(self, filters: Filters, scene: Scene) -> Health:
        """Judges the run so far, given `as_scene`, as that of a recording is judged."""
        paths = trajectories_of(tables_of(self.entries))
        rows = np.append(np.argsort(scene.detections.detection), -1)
        paths, health = paths._replace(detection=rows[paths.detection]), Health()
        for number, model in enumerate(each.model for each in filters.preprocessors):
            if not health.is_misfit and scene.detections.has_label(model.classes).any():
                found = take(paths, (paths.lane >= len(filters.model.classes)) == bool(number))
                health = health_of(model, [evidence(prepare(model.plain(), scene, {}), found)])
        return health


def too_early(timestamp: int, state: State, remedy: str) -> InputError:
    """Returns the refusal of a time before that of `state`."""
    return InputError(
        f"timestamp: {timestamp / 1e6} is not after {state.timestamp / 1e6}, but "
        f"{(state.timestamp - timestamp) / 1e6:g} s earlier; {remedy}"
    )
