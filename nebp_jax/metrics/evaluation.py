"""Scores tracks against the ground truth, and explains the scores.

`evaluate` gives the metrics. The functions after `format_table` show where the errors are, how
accurate the boxes are, and how certain the metrics are.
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
from nebp_jax.metrics.matching import NO_THRESHOLD, match_clear, match_frames, mean_gospa
from nebp_jax.metrics.protocol import Protocol, Timeline, protocol_of, timeline, with_class

_TOTALS = ("mt", "ml", "tp", "fp", "fn", "ids", "frag")
"""The metrics that are summed over the classes. All others are averaged."""
_COLORS = {"bicycle": 9, "bus": 2, "car": 0, "motorcycle": 6, "pedestrian": 5, "trailer": 3}
"""The number of each class's Matplotlib colour in the devkit's summary. Any other class has 1."""
_LEVELS = 300
"""The number of score thresholds at which a class is matched for the bootstrap."""

Table = Mapping[str, Mapping[str, float]]
"""A table of numbers, by the name of the row and then by the name of the column."""


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """The metrics of tracks on the ground, as `evaluate` returns them.

    The metrics have the names and definitions of the nuScenes devkit: "amota", "amotp", "recall",
    "motar", "gt", "mota", "motp", "mt", "ml", "faf", "tp", "fp", "fn", "ids", "frag", "tid" and
    "lgd". AMOTA and AMOTP are means over forty levels of recall. The others are taken at the score
    threshold with the best MOTA. AMOTP and MOTP are in metres, and TID and LGD in seconds.

    Args:
        protocol: The rules of the evaluation, which name the classes that are scored.
        data: The true and the tracked boxes of each class, as they were scored.
        curves: For each class, each metric at each level of recall from 1 down to 0.1, `[40]`.
            The curve "confidence" has the score threshold of each level.
        by_class: For each class, the value of each metric. A class without true boxes has NaN.
        seconds: The time that the evaluation took.
        scenes: The scenes.
        tracks: The tracks of each scene, as they were passed to `evaluate`.
    """

    protocol: Protocol
    data: dict[str, Timeline]
    curves: dict[str, clear.Curves]
    by_class: dict[str, dict[str, float]]
    seconds: float
    scenes: Sequence[Scene] = dataclasses.field(repr=False)
    tracks: Sequence[Boxes] = dataclasses.field(repr=False)

    @property
    def overall(self) -> dict[str, float]:
        """The value of each metric over all classes that occur in the ground truth.

        The counts "mt", "ml", "tp", "fp", "fn", "ids" and "frag" are summed. All other metrics are
        averaged, including "gt", as in the devkit.
        """
        return combine(self.by_class)

    def best_tracks(self, name: str) -> Boxes:
        """Returns the tracked boxes of a class that pass the score threshold with the best MOTA.

        Args:
            name: The class.

        Returns:
            The boxes as they were scored, with frames and identities numbered through all scenes.
                If the class reaches no level of recall, all its boxes are returned.
        """
        tracks, curves = self.data[name].tracks, self.curves[name]
        if "mota" not in curves:
            return tracks
        return tracks[tracks.score >= curves["confidence"][np.nanargmax(curves["mota"])]]

    def gospa(self) -> Table:
        """Computes GOSPA with p = 1 and alpha = 2, and with the match distance as its cut-off.

        It scores the confident boxes as they were given: no gap is filled, and no score is read.

        Returns:
            A row for each class that has true boxes, and their mean in the row "all". Each row has
                the mean over frames of "gospa" and of its parts "localization", "false" and
                "missed", in metres.
        """
        confident = [boxes[boxes.confident] for boxes in self.tracks]
        scored = timeline(self.scenes, confident, self.protocol, fills_gaps=False)
        table = {}
        for name in self.protocol.classes:
            truth, tracks, frames = scored.of_class(name)
            if truth:
                table[name] = mean_gospa(truth, tracks, len(frames), self.protocol.match_distance)
        return {**table, "all": combine(table)}

    def summary(self, meta: Mapping[str, Any]) -> dict[str, Any]:
        """Returns the metrics in the form of the devkit's file `metrics_summary.json`.

        Args:
            meta: The `meta` field of the nuScenes submission, which is copied. It may be empty.

        Returns:
            The overall metrics by name, the metrics of each class as "label_metrics", the rules as
                "cfg", and "eval_time" and "meta".
        """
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
    """Scores tracks against the scenes' ground truth, by the rules of the scenes' data set.

    Boxes on the ground get AMOTA and the CLEAR metrics, as the nuScenes devkit computes them. Boxes
    in images get HOTA, MOTA and IDF1, as TrackEval computes them. AMOTA ranks all boxes by their
    scores. GOSPA and the metrics for images do not rank, so they score only the confident boxes.

    Args:
        scenes: The scenes, each with its `truth`.
        tracks: The tracked boxes of each scene, as `track` returns them.
        protocol: Other rules than those of the scenes' data set. By default, nuScenes and KITTI
            have their benchmarks' classes, and in other data every class of the truth counts. On
            KITTI, tracked boxes that are mostly out of the camera's view are left out.
        match_distance: On the ground, the distance in metres within which a tracked box matches a
            true box. By default it is the protocol's, which is 2.

    Returns:
        An `Evaluation`, or for boxes in images a `VideoEvaluation`. Both have the metrics as
            `overall` and `by_class`. An `Evaluation` also has `gospa()`.

    Raises:
        InputError: If a scene has no ground truth, or if `match_distance` is not positive.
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
    """Computes AMOTA and the CLEAR metrics for boxes on the ground.

    Args:
        scenes: The scenes, each with its `truth`.
        tracks: The tracked boxes of each scene.
        protocol: The rules of the evaluation.

    Returns:
        The metrics of each class that the rules name.
    """
    start = time.perf_counter()
    everything = timeline(scenes, tracks, protocol)
    data = {name: everything.of_class(name) for name in protocol.classes}
    curves = {name: clear.recall_curves(data[name], protocol) for name in data}
    by_class = {name: clear.class_metrics(data[name], curves[name], protocol) for name in data}
    return Evaluation(protocol, data, curves, by_class, time.perf_counter() - start, scenes, tracks)


def combine(table: Table) -> dict[str, float]:
    """Combines the rows of a `table` of metrics into one overall row.

    Counts are summed, and other metrics are averaged. NaN is left out.
    """
    combined = {}
    for column in next(iter(table.values()), {}):
        values = [row[column] for row in table.values() if not np.isnan(row[column])]
        mean = np.mean(values) if values else np.nan
        combined[column] = float(sum(values) if column in _TOTALS else mean)
    return combined


def format_table(table: Table, columns: Iterable[str] | None = None, title: str = "") -> str:
    """Formats numbers as a Markdown table that also reads well in a terminal.

    Args:
        table: The numbers. NaN is shown as a dash.
        columns: The columns to show, by default those of the first row.
        title: The heading of the first column, which has the names of the rows.

    Returns:
        The text of the table, without a final line break.
    """
    columns = list(columns or next(iter(table.values())))

    def cell(column: str, value: float) -> str:
        """Formats `value` with the number of decimals that suits its `column`."""
        digits = 0 if column in (*_TOTALS, "gt") else 1 if column == "faf" else 3
        return "-" if np.isnan(value) else f"{value:.{digits}f}"

    rows = [[title, *columns]]
    rows += [[name, *(cell(c, row[c]) for c in columns)] for name, row in table.items()]
    widths = [max(3, *map(len, cells)) for cells in zip(*rows, strict=True)]
    rows.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
    lines = [[row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def lost_amota(evaluation: Evaluation) -> Table:
    """Splits 1 - AMOTA into the losses to unreached recall, to false tracks and to switches.

    The loss to identity switches is what AMOTA would gain if they counted as matches.

    Args:
        evaluation: The evaluation to explain.

    Returns:
        A row for each class that has true boxes, and their mean in the row "all".
    """
    table = {}
    for name, data in evaluation.data.items():
        if len(data.truth):
            curves = clear.recall_curves(data, evaluation.protocol, count_switches=False)
            without_switches = clear.class_metrics(data, curves, evaluation.protocol)["amota"]
            unreached = float(np.isnan(curves["confidence"]).mean())
            amota = evaluation.by_class[name]["amota"]
            table[name] = {
                "amota": amota,
                "unreached recall": unreached,
                "false tracks": 1 - without_switches - unreached,
                "switches": without_switches - amota,
            }
    return {**table, "all": combine(table)}


def worst_scenes(evaluation: Evaluation, scenes: Sequence[Scene], count: int = 5) -> Table:
    """Finds the scenes with the most errors, at each class's score threshold with the best MOTA.

    Args:
        evaluation: The evaluation to explain.
        scenes: The scenes that were evaluated.
        count: The number of scenes to return.

    Returns:
        A row for each of the worst scenes, worst first, with its numbers of false positives (fp),
        false negatives (fn) and identity switches (ids).
    """
    errors = np.zeros((3, len(scenes)))
    for name, data in evaluation.data.items():
        data = data._replace(tracks=evaluation.best_tracks(name))
        row, switch = match_clear(data, NO_THRESHOLD, evaluation.protocol.match_distance)
        false_frames = np.delete(data.tracks.frame, row[row >= 0])
        frames = false_frames, data.truth.frame[row[0] < 0], data.truth.frame[switch[0]]
        errors += [np.bincount(data.scene_of_frame[f], minlength=len(scenes)) for f in frames]
    worst = np.argsort(-errors.sum(0), kind="stable")[:count]
    kinds = "fp", "fn", "ids"
    return {scenes[n].name: dict(zip(kinds, errors[:, n], strict=True)) for n in worst}


def box_errors(scenes: Sequence[Scene], tracks: Sequence[Boxes], protocol: Protocol) -> Table:
    """Compares the accuracy of tracked boxes with that of the detections.

    Only the true boxes that match both a detection and a tracked box are used.

    Args:
        scenes: The scenes, with their detections and ground truth.
        tracks: The tracked boxes of each scene.
        protocol: The rules, which give the classes and the match distance.

    Returns:
        The rows "detections" and "tracks", each with the mean of each kind of error, such as that
            of the heading.
    """
    errors: dict[str, list[dict[str, ndarray]]] = {"detections": [], "tracks": []}
    for scene, tracked in zip(scenes, tracks, strict=True):
        everything = kinematics(scene, scene.truth or Boxes.of([]))[0].sorted_by_frame()
        for name in protocol.classes:
            truth, *tables = with_class(name, everything, scene.detections, tracked)
            matches = [match_frames(truth, boxes, protocol.match_distance) for boxes in tables]
            shared = np.intersect1d(matches[0][0], matches[1][0])
            for rows, boxes, (i, j) in zip(errors.values(), tables, matches, strict=True):
                is_shared = np.isin(i, shared)
                rows.append(_differences(truth[i[is_shared]], boxes[j[is_shared]]))

    def mean(values: ndarray) -> float:
        """Returns the mean of the `values` that are known, or NaN if none is."""
        return float(np.nanmean(values)) if np.isfinite(values).any() else np.nan

    return {
        kind: {name: mean(np.concatenate([row[name] for row in rows])) for name in rows[0]}
        for kind, rows in errors.items()
    }


def _differences(truth: Boxes, boxes: Boxes) -> dict[str, ndarray]:
    """Returns the errors of each of `boxes` against the same row of `truth`, by name and unit.

    "axis" is the error of the heading if front and back are not told apart. "flipped" is 1 for a
    box that points backwards.
    """
    turn = np.abs(wrap_angle(boxes.yaw - truth.yaw))
    return {
        "position m": np.linalg.norm((boxes.center - truth.center)[:, :2], axis=1),
        "height m": np.abs(boxes.center - truth.center)[:, 2],
        "size m": np.abs(boxes.size - truth.size).mean(1),
        "axis rad": np.minimum(turn, np.pi - turn),
        "flipped": np.heaviside(turn - np.pi / 2, 0),
        "velocity m/s": np.linalg.norm(boxes.velocity - truth.velocity, axis=1),
    }


def bootstrap_metrics(
    data: Timeline, radius: float, copies: Int[ndarray, "draws scenes"]
) -> Float[ndarray, "draws 3"]:
    """Computes the main metrics of one class for many bootstrap draws of the scenes.

    The counts at a score threshold add up over scenes. So the class is matched only once, on a fine
    grid of thresholds, and a draw merely weights the counts of each scene.

    Args:
        data: The true and the tracked boxes of the class.
        radius: The match distance in metres.
        copies: How often each draw holds each scene, `[draws, scenes]`.

    Returns:
        AMOTA, AMOTP and the identity switches of each draw, `[draws, 3]`. They are NaN for a draw
        without any true box.
    """
    truth, tracks, scene_of_frame = data

    def drawn(values: Iterable[ndarray], frame: ndarray) -> Float[ndarray, "draws levels"]:
        """Sums per-box `values` for each bootstrap draw of scenes and each score threshold.

        `frame` gives each box's frame. A box counts as often as the draw holds its scene.
        """
        scene = scene_of_frame[frame]
        return copies @ np.array([np.bincount(scene, row, copies.shape[1]) for row in values]).T

    row, switch = match_clear(data, NO_THRESHOLD, radius)
    hits = tracks[row[(row >= 0) & ~switch]]
    gt = drawn(np.ones((1, len(truth))), truth.frame)
    if not hits:
        return np.where(gt > 0, [0, radius, 0], np.nan)
    levels = np.unique(np.quantile(hits.score, np.linspace(0, 1, _LEVELS), method="nearest"))[::-1]
    row, switch = match_clear(data, levels, radius)
    x, y = (tracks.center[row, axis] - truth.center[:, axis] for axis in (0, 1))
    counts = [drawn(v, truth.frame) for v in (row >= 0, switch, np.hypot(x, y) * (row >= 0))]
    counts.append(drawn((tracks.score >= level for level in levels), tracks.frame))

    # Each draw has its own threshold for each level of recall: the highest that reaches it.
    recalled = drawn(hits.score >= levels[:, None], hits.frame)
    level = (recalled[:, None] < clear.RECALLS[:, None] * gt[:, None] - 1e-9).sum(-1)
    reached = level < len(levels)
    matched, ids, distance, shown = (np.take_along_axis(c, level * reached, 1) for c in counts)
    motar = np.maximum(0, 1 - (shown - matched) / np.maximum(matched - ids, 1)) * reached
    motp = np.where(reached, distance / np.maximum(matched, 1), radius)
    best = np.where(reached, np.maximum(2 * matched - ids - shown, 0), -1).argmax(1, keepdims=True)
    figures = np.column_stack([motar.mean(1), motp.mean(1), np.take_along_axis(ids, best, 1)])
    return np.where(gt > 0, figures, np.nan)


def _draws(evaluation: Evaluation, scenes: int, draws: int) -> dict[str, np.ma.MaskedArray]:
    """Returns the overall AMOTA, AMOTP and switches of `evaluation` for so many bootstrap `draws`.

    Each draw picks from the `scenes` with replacement. The seed is fixed, so that two evaluations
    of the same scenes get the same draws.
    """
    copies = np.random.default_rng(0).multinomial(scenes, np.full(scenes, 1 / scenes), draws)
    radius = evaluation.protocol.match_distance
    by_class = [bootstrap_metrics(data, radius, copies) for data in evaluation.data.values()]
    amota, amotp, ids = np.ma.masked_invalid(by_class).transpose(2, 0, 1)
    return {"amota": amota.mean(0), "amotp": amotp.mean(0), "ids": ids.sum(0)}


def bootstrap(
    evaluation: Evaluation, scenes: int, draws: int, baseline: Evaluation | None = None
) -> Table:
    """Estimates 95 % confidence intervals of the main metrics, by drawing scenes with replacement.

    Args:
        evaluation: The evaluation.
        scenes: The number of scenes that it has.
        draws: The number of draws.
        baseline: An evaluation of other tracks of the same scenes. With it, the intervals are those
            of the margins over the baseline, each taken within one draw.

    Returns:
        The rows "2.5 %" and "97.5 %", each with "amota", "amotp" and "ids".
    """
    drawn = _draws(evaluation, scenes, draws)
    if baseline is not None:
        drawn = {name: drawn[name] - base for name, base in _draws(baseline, scenes, draws).items()}
    return {
        f"{share} %": {name: np.percentile(drawn[name].compressed(), share) for name in drawn}
        for share in (2.5, 97.5)
    }
