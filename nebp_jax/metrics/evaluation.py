"""Scores tracks against the truth, and presents the result.

Looks behind the figures: where the errors are, how good the boxes are, and how sure that is.
"""

import dataclasses
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from nebp_jax.data.conventions import kinematics
from nebp_jax.data.geometry import wrap_angle
from nebp_jax.data.nuscenes import MAX_BOXES_PER_SAMPLE
from nebp_jax.data.scene import Boxes, Scene, in_images
from nebp_jax.files import InputError
from nebp_jax.metrics import clear, hota
from nebp_jax.metrics.matching import match_clear, match_frames, mean_gospa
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


_LEVELS = 300
"""The number of score thresholds at which a class is matched for the bootstrap."""


def lost_amota(evaluation: Evaluation) -> Table:
    """Splits 1 - AMOTA of each class. Switches cost what AMOTA would gain if they were matches."""
    table = {}
    for name, data in evaluation.data.items():
        if len(data.truth):
            curves = clear.recall_curves(data, evaluation.protocol, count_switches=False)
            forgiven = clear.class_metrics(data, curves, evaluation.protocol)["amota"]
            unreached = float(np.isnan(curves["confidence"]).mean())
            amota = evaluation.by_class[name]["amota"]
            table[name] = {
                "amota": amota,
                "unreached recall": unreached,
                "false tracks": 1 - forgiven - unreached,
                "switches": forgiven - amota,
            }
    return {**table, "all": combine(table)}


def worst_scenes(evaluation: Evaluation, scenes: Sequence[Scene], count: int = 5) -> Table:
    """Returns the scenes with the most errors, at each class's threshold with the best MOTA."""
    errors = np.zeros((3, len(scenes)))
    for name, data in evaluation.data.items():
        data = data._replace(tracks=evaluation.best_tracks(name))
        row, switch = match_clear(data, np.array([-np.inf]), evaluation.protocol.match_distance)
        false = ~np.isin(np.arange(len(data.tracks)), row)
        frames = data.tracks.frame[false], data.truth.frame[row[0] < 0], data.truth.frame[switch[0]]
        errors += [np.bincount(data.scene_of_frame[f], minlength=len(scenes)) for f in frames]
    worst = np.argsort(-errors.sum(0), kind="stable")[:count]
    kinds = "fp", "fn", "ids"
    return {scenes[n].name: dict(zip(kinds, errors[:, n], strict=True)) for n in worst}


def box_errors(scenes: Sequence[Scene], tracks: Sequence[Boxes], protocol: Protocol) -> Table:
    """Returns the mean errors of detections and of tracks, on the true boxes that both found."""
    errors: dict[str, list[dict[str, np.ndarray]]] = {"detections": [], "tracks": []}
    for scene, tracked in zip(scenes, tracks, strict=True):
        everything = kinematics(scene, scene.truth or Boxes.of([]))[0].sorted_by_frame()
        for name in protocol.classes:
            truth = everything[everything.has_label([name])]
            tables = [boxes[boxes.has_label([name])] for boxes in (scene.detections, tracked)]
            matches = [match_frames(truth, boxes, protocol.match_distance) for boxes in tables]
            shared = np.intersect1d(matches[0][0], matches[1][0])
            for rows, boxes, (i, j) in zip(errors.values(), tables, matches, strict=True):
                is_shared = np.isin(i, shared)
                rows.append(_differences(truth[i[is_shared]], boxes[j[is_shared]]))

    def mean(values: np.ndarray) -> float:
        return float(np.nanmean(values)) if np.isfinite(values).any() else np.nan

    return {
        kind: {name: mean(np.concatenate([row[name] for row in rows])) for name in rows[0]}
        for kind, rows in errors.items()
    }


def _differences(truth: Boxes, boxes: Boxes) -> dict[str, np.ndarray]:
    turn = np.abs(wrap_angle(boxes.yaw - truth.yaw))
    return {
        "position m": np.linalg.norm((boxes.center - truth.center)[:, :2], axis=1),
        "height m": np.abs(boxes.center - truth.center)[:, 2],
        "size m": np.abs(boxes.size - truth.size).mean(1),
        "axis rad": np.minimum(turn, np.pi - turn),
        "flipped": np.heaviside(turn - np.pi / 2, 0),
        "velocity m/s": np.linalg.norm(boxes.velocity - truth.velocity, axis=1),
    }


# Confidence intervals from scenes drawn with replacement.
#
# Counts at a score threshold add up over scenes. So each class is matched once, on a fine grid of
# thresholds, and a draw only weighs the scenes' counts.


def figures_of_draws(
    data: Timeline, radius: float, copies: Int[ndarray, "draws scenes"]
) -> Float[ndarray, "draws 3"]:
    """AMOTA, AMOTP and IDS of one class, with so many `copies` of each scene."""
    truth, tracks, scene_of_frame = data

    def drawn(values: Iterable[ndarray], frame: ndarray) -> Float[ndarray, "draws levels"]:
        scene = scene_of_frame[frame]
        return copies @ np.array([np.bincount(scene, row, copies.shape[1]) for row in values]).T

    row, switch = match_clear(data, np.array([-np.inf]), radius)
    hits = tracks[row[(row >= 0) & ~switch]]
    gt = drawn(np.ones((1, len(truth))), truth.frame)
    if not hits:
        return np.where(gt > 0, [0, radius, 0], np.nan)
    levels = np.unique(np.quantile(hits.score, np.linspace(0, 1, _LEVELS), method="nearest"))[::-1]
    row, switch = match_clear(data, levels, radius)
    x, y = (tracks.center[row, axis] - truth.center[:, axis] for axis in (0, 1))
    counts = [drawn(v, truth.frame) for v in (row >= 0, switch, np.hypot(x, y) * (row >= 0))]
    counts.append(drawn((tracks.score >= level for level in levels), tracks.frame))

    recalled = drawn(hits.score >= levels[:, None], hits.frame)
    level = (recalled[:, None] < clear.RECALLS[:, None] * gt[:, None] - 1e-9).sum(-1)
    reached = level < len(levels)
    found, ids, distance, shown = (np.take_along_axis(c, level * reached, 1) for c in counts)
    motar = np.maximum(0, 1 - (shown - found) / np.maximum(found - ids, 1)) * reached
    motp = np.where(reached, distance / np.maximum(found, 1), radius)
    best = np.where(reached, np.maximum(2 * found - ids - shown, 0), -1).argmax(1, keepdims=True)
    figures = np.column_stack([motar.mean(1), motp.mean(1), np.take_along_axis(ids, best, 1)])
    return np.where(gt > 0, figures, np.nan)


def _draws(evaluation: Evaluation, scenes: int, draws: int) -> dict[str, np.ma.MaskedArray]:
    """Every call draws the same scenes."""
    copies = np.random.default_rng(0).multinomial(scenes, np.full(scenes, 1 / scenes), draws)
    radius = evaluation.protocol.match_distance
    by_class = [figures_of_draws(data, radius, copies) for data in evaluation.data.values()]
    amota, amotp, ids = np.ma.masked_invalid(by_class).transpose(2, 0, 1)
    return {"amota": amota.mean(0), "amotp": amotp.mean(0), "ids": ids.sum(0)}


def bootstrap(
    evaluation: Evaluation, scenes: int, draws: int, baseline: Evaluation | None = None
) -> Table:
    """Returns 95 % intervals of the main figures, or of their margins over `baseline`.

    Each margin is taken within one draw of scenes.
    """
    found = _draws(evaluation, scenes, draws)
    if baseline is not None:
        found = {name: found[name] - base for name, base in _draws(baseline, scenes, draws).items()}
    return {
        f"{share} %": {name: np.percentile(found[name].compressed(), share) for name in found}
        for share in (2.5, 97.5)
    }
