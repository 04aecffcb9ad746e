"""Scores tracks against the truth, and presents the result."""

import dataclasses
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from nebp_jax.data.nuscenes import MAX_BOXES_PER_SAMPLE
from nebp_jax.data.scene import Boxes, Scene, in_images
from nebp_jax.files import InputError
from nebp_jax.metrics import clear, hota
from nebp_jax.metrics.matching import mean_gospa
from nebp_jax.metrics.protocol import Protocol, Timeline, protocol_of, timeline

_TOTALS = ("mt", "ml", "tp", "fp", "fn", "ids", "frag")
_COLORS = {"bicycle": 9, "bus": 2, "car": 0, "motorcycle": 6, "pedestrian": 5, "trailer": 3}

Table = Mapping[str, Mapping[str, float]]
"""Figures by row, then by column."""


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """The figures of every class that `protocol` names."""

    protocol: Protocol
    data: dict[str, Timeline]
    curves: dict[str, clear.Curves]
    by_class: dict[str, dict[str, float]]
    seconds: float
    scenes: Sequence[Scene] = dataclasses.field(repr=False)
    tracks: Sequence[Boxes] = dataclasses.field(repr=False)
    """The tracks of each scene, as they were given."""

    @property
    def overall(self) -> dict[str, float]:
        """Counts are summed over the classes that occur, and all else is averaged."""
        return combine(self.by_class)

    def best_tracks(self, name: str) -> Boxes:
        """The boxes of a class at the score threshold with the best MOTA."""
        tracks, curves = self.data[name].tracks, self.curves[name]
        if "mota" not in curves:
            return tracks
        return tracks[tracks.score >= curves["confidence"][np.nanargmax(curves["mota"])]]

    def gospa(self) -> Table:
        """Returns GOSPA and its parts for each class, cut off at the match distance.

        It scores the confident boxes as they were given: no gap is filled, and no score is read.
        """
        confident = [boxes[boxes.confident] for boxes in self.tracks]
        given, table = timeline(self.scenes, confident, self.protocol, fills_gaps=False), {}
        for name in self.protocol.classes:
            truth, tracks, frames = given.of_class(name)
            if truth:
                table[name] = mean_gospa(truth, tracks, len(frames), self.protocol.match_distance)
        return {**table, "all": combine(table)}

    def summary(self, meta: Mapping[str, Any]) -> dict[str, Any]:
        """The content of the devkit's metrics_summary.json."""
        classes = list(self.protocol.classes)
        config = {
            "tracking_names": classes,
            "pretty_tracking_names": {name: name.capitalize() for name in classes},
            "tracking_colors": {name: f"C{_COLORS.get(name, 1)}" for name in classes},
            "class_range": dict(self.protocol.ranges),
            "dist_fcn": "center_distance",
            "dist_th_tp": self.protocol.match_distance,
            "min_recall": float(clear.RECALLS[-1]),
            "max_boxes_per_sample": MAX_BOXES_PER_SAMPLE,
            "metric_worst": clear.WORST,
            "num_thresholds": len(clear.RECALLS),
        }
        labels = {m: {name: self.by_class[name][m] for name in classes} for m in clear.WORST}
        head = {"label_metrics": labels, "eval_time": self.seconds, "cfg": config}
        return {**head, **self.overall, "meta": dict(meta)}


def evaluate(
    scenes: Sequence[Scene],
    tracks: Sequence[Boxes],
    protocol: Protocol | None = None,
    *,
    match_distance: float | None = None,
) -> Evaluation | hota.VideoEvaluation:
    """Scores `tracks`, one table for each scene, against the scenes' truth.

    On the ground, a box is right within `match_distance` of a true one, by default 2 m.
    AMOTA ranks all boxes by their scores. GOSPA and HOTA cannot, so they take the confident ones.
    """
    protocol = protocol or protocol_of(scenes)
    if match_distance is not None:
        if not match_distance > 0:
            raise InputError(f"match_distance: expected a positive number, got {match_distance}")
        protocol = dataclasses.replace(protocol, match_distance=match_distance)
    if not in_images(scenes):
        return on_the_ground(scenes, tracks, protocol)
    by_class = hota.by_class(scenes, [boxes[boxes.confident] for boxes in tracks], protocol.classes)
    return hota.VideoEvaluation(by_class, combine(by_class))


def on_the_ground(
    scenes: Sequence[Scene], tracks: Sequence[Boxes], protocol: Protocol
) -> Evaluation:
    start = time.perf_counter()
    everything = timeline(scenes, tracks, protocol)
    data = {name: everything.of_class(name) for name in protocol.classes}
    curves = {name: clear.recall_curves(data[name], protocol) for name in data}
    by_class = {name: clear.class_metrics(data[name], curves[name], protocol) for name in data}
    return Evaluation(protocol, data, curves, by_class, time.perf_counter() - start, scenes, tracks)


def combine(table: Table) -> dict[str, float]:
    """One row for all rows of `table`, leaving out NaN."""
    row = {}
    for column in next(iter(table.values()), {}):
        values = [r[column] for r in table.values() if not np.isnan(r[column])]
        mean = np.mean(values) if values else np.nan
        row[column] = float(sum(values) if column in _TOTALS else mean)
    return row


def format_table(table: Table, columns: Iterable[str] | None = None, title: str = "") -> str:
    """A Markdown table that also reads well in a terminal."""
    columns = list(columns or next(iter(table.values())))

    def cell(column: str, value: float) -> str:
        digits = 0 if column in (*_TOTALS, "gt") else 1 if column == "faf" else 3
        return "-" if np.isnan(value) else f"{value:.{digits}f}"

    rows = [[title, *columns]]
    rows += [[name, *(cell(c, row[c]) for c in columns)] for name, row in table.items()]
    widths = [max(3, *(len(row[k]) for row in rows)) for k in range(len(rows[0]))]
    rows.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
    lines = [[row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
