"""Runs the benchmarks' own evaluators, the nuScenes devkit and TrackEval, which are optional."""

import json
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from nebp_jax.data import mot
from nebp_jax.data.kitti.boxes import read_rows
from nebp_jax.data.kitti.dataset import files_of
from nebp_jax.data.scene import Scene, data_set_of
from nebp_jax.files import InputError, read_text, write_text

Metrics = dict[str, dict[str, float]]
"""TrackEval's metrics for each class: HOTA, DetA, AssA, MOTA and IDF1 in per cent, and `ids`."""


def nuscenes_devkit(scenes: Sequence[Scene], results: str, split: str) -> dict[str, Any]:
    """Scores a nuScenes submission with the devkit.

    Args:
        scenes: The scenes, which tell where the nuScenes tables are.
        results: The submission's file, which may be gzipped.
        split: The name of the split.

    Returns:
        The content of the devkit's `metrics_summary.json`.

    Raises:
        InputError: If the devkit is not installed or refuses the file, or if `split` is empty.
    """
    try:
        from nuscenes.eval.common.config import config_factory
        from nuscenes.eval.tracking.evaluate import TrackingEval
    except ImportError as error:
        needs = "Python 3.11 or 3.12 and: pip install 'nebp_jax[nuscenes]'"
        raise InputError(f"--official needs {needs} ({error})") from None
    if not split:
        raise InputError("--official needs --split")
    with TemporaryDirectory() as scratch:
        unzipped = Path(scratch, "results.json")
        write_text(unzipped, read_text(results))
        config = config_factory("tracking_nips_2019")
        root = data_set_of(scenes).root
        tables = root.name, str(root.parent)
        try:
            evaluator = TrackingEval(config, str(unzipped), split, scratch, *tables, verbose=False)
            evaluator.main(render_curves=False)
        except Exception as error:  # The devkit refuses by assertions and bare exceptions.
            raise InputError(f"{results}: the devkit refuses it ({error!r})") from None
        return json.loads(Path(scratch, "metrics_summary.json").read_text())


def _joined(paths: Sequence[Path]) -> str:
    """Joins the KITTI files of one sequence, one for each class, into text with distinct ids."""
    lines = []
    for number, path in enumerate(paths):
        for _, (frame, identity, *rest) in read_rows(path):
            distinct = max(int(float(identity)) * len(paths) + number, -1)
            lines.append(f"{frame} {distinct} {' '.join(rest)}\n")
    return "".join(lines)


def _trackeval(kind: str, texts: dict[str, str], config: dict[str, Any], results: str) -> Metrics:
    """Runs TrackEval on files that it first writes to a temporary folder.

    Args:
        kind: The name of TrackEval's class for the data set.
        texts: The content of each file, by its path in that folder. The tracks go into `results/`.
        config: Further settings for the data set's class.
        results: The user's name for the tracks, for error messages.

    Returns:
        The metrics of each class, over all sequences together.
    """
    try:
        import trackeval
    except ImportError as error:
        raise InputError(f"--official needs: pip install 'nebp_jax[kitti]' ({error})") from None
    outputs = ("OUTPUT_SUMMARY", "OUTPUT_DETAILED", "PLOT_CURVES", "PRINT_RESULTS")
    # TrackEval prints its settings and its own tracebacks, which are discarded.
    with TemporaryDirectory() as scratch, redirect_stdout(StringIO()), redirect_stderr(StringIO()):
        for path, text in texts.items():
            write_text(Path(scratch, path), text)
        config = config | {"GT_FOLDER": scratch, "TRACKERS_FOLDER": scratch}
        config |= {"TRACKER_SUB_FOLDER": "", "TRACKERS_TO_EVAL": ["results"]}
        evaluator = trackeval.Evaluator(dict.fromkeys(outputs, False) | {"LOG_ON_ERROR": None})
        try:
            metrics = [getattr(trackeval.metrics, name)() for name in ("HOTA", "CLEAR", "Identity")]
            scores, _ = evaluator.evaluate([getattr(trackeval.datasets, kind)(config)], metrics)
        except Exception as error:
            raise InputError(f"{results}: TrackEval refuses it ({error})") from None
    return {
        name: {part: 100 * float(row["HOTA"][part].mean()) for part in ("HOTA", "DetA", "AssA")}
        | {"MOTA": 100 * float(row["CLEAR"]["MOTA"]), "ids": float(row["CLEAR"]["IDSW"])}
        | {"IDF1": 100 * float(row["Identity"]["IDF1"])}
        for name, row in scores[kind]["results"]["COMBINED_SEQ"].items()
    }


def trackeval_kitti(scenes: Sequence[Scene], results: str) -> Metrics:
    """Scores tracks in KITTI's format with TrackEval.

    Args:
        scenes: The KITTI sequences, which tell where the labels are.
        results: The folder with the tracks.

    Returns:
        The metrics for cars and for pedestrians.
    """
    lines = [f"{scene.name} empty 000000 {len(scene):06d}\n" for scene in scenes]
    texts = {"evaluate_tracking.seqmap.training": "".join(lines)}
    labels = data_set_of(scenes).root / "label_02"
    for scene in scenes:
        texts[f"label_02/{scene.name}.txt"] = _joined(files_of(labels, scene.name))
        texts[f"results/{scene.name}.txt"] = _joined(files_of(results, scene.name))
    return _trackeval("Kitti2DBox", texts, {}, results)


def trackeval_mot(scenes: Sequence[Scene], results: str) -> Metrics:
    """Scores tracks in MOTChallenge's format with TrackEval.

    If the ground truth has classes, the rules are MOT17's, or MOT20's for its sequences. Otherwise
    they are MOT15's.

    Args:
        scenes: The sequences, which tell where the ground truth is.
        results: The folder with a file of tracks for each sequence, or a single file.

    Returns:
        The metrics for pedestrians.

    Raises:
        InputError: If the ground truth has classes in only some of the sequences.
    """
    texts, without_classes = {}, []
    for scene in scenes:
        truth, has_classes = mot.truth_for_trackeval(scene.data_set.root / scene.name / mot.TRUTH)
        if not has_classes:
            without_classes.append(scene.name)
        tracks = Path(results, f"{scene.name}.txt") if Path(results).is_dir() else Path(results)
        texts[f"{scene.name}/{mot.TRUTH}"] = truth
        texts[f"results/{scene.name}.txt"] = mot.tracks_for_trackeval(tracks)
    if 0 < len(without_classes) < len(scenes):
        raise InputError(
            f"{without_classes[0]}: its truth has no classes, but others have, and TrackEval takes "
            "one set of rules at a time; choose sequences with --split"
        )
    benchmark = "MOT20" if scenes[0].name.startswith("MOT20") else "MOT17"
    config = {"SKIP_SPLIT_FOL": True, "BENCHMARK": "MOT15" if without_classes else benchmark}
    config["SEQ_INFO"] = {scene.name: int(scene.tokens[-1]) for scene in scenes}
    return _trackeval("MotChallenge2DBox", texts, config, results)
