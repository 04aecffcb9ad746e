"""Where the errors are, and how good the boxes are."""

from collections.abc import Sequence

import numpy as np

from nebp_jax.data.geometry import wrap_angle
from nebp_jax.data.kinematics import kinematics
from nebp_jax.data.scene import Boxes, Scene
from nebp_jax.metrics import clear
from nebp_jax.metrics.evaluation import Evaluation, Table, combine
from nebp_jax.metrics.matching import match_clear, match_frames
from nebp_jax.metrics.protocol import Protocol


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
    """The scenes with the most errors at each class's best-MOTA threshold."""
    errors = np.zeros((3, len(scenes)))
    for name, data in evaluation.data.items():
        data = data._replace(tracks=evaluation.best_tracks(name))
        row, switch = match_clear(data, np.array([-np.inf]), evaluation.protocol.match_distance)
        false = ~np.isin(np.arange(len(data.tracks)), row)
        frames = data.tracks.frame[false], data.truth.frame[row[0] < 0], data.truth.frame[switch[0]]
        errors += [np.bincount(data.scene_of_frame[f], minlength=len(scenes)) for f in frames]
    worst = np.argsort(-errors.sum(0), kind="stable")[:count]
    return {
        scenes[n].name: dict(zip(("fp", "fn", "ids"), errors[:, n], strict=True)) for n in worst
    }


def box_errors(scenes: Sequence[Scene], tracks: Sequence[Boxes], protocol: Protocol) -> Table:
    """Mean errors of detections and of tracks, on the true boxes that both of them found."""
    errors: dict[str, list[dict[str, np.ndarray]]] = {"detections": [], "tracks": []}
    for scene, tracked in zip(scenes, tracks, strict=True):
        everything = kinematics(scene, scene.truth or Boxes.of([]))[0].sorted_by_frame()
        for name in protocol.classes:
            truth, *tables = (
                b[b.has_label([name])] for b in (everything, scene.detections, tracked)
            )
            matches = [match_frames(truth, boxes, protocol.match_distance) for boxes in tables]
            shared = np.intersect1d(matches[0][0], matches[1][0])
            for rows, boxes, (i, j) in zip(errors.values(), tables, matches, strict=True):
                rows.append(
                    _differences(truth[i[np.isin(i, shared)]], boxes[j[np.isin(i, shared)]])
                )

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
