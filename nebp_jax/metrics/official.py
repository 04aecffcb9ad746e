"""Runs the benchmarks' own evaluators, which are optional dependencies."""

import contextlib
import io
import json
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nebp_jax.data import mot
from nebp_jax.data.kitti.boxes import read_rows
from nebp_jax.data.kitti.dataset import files_of
from nebp_jax.data.scene import Scene, data_set_of
from nebp_jax.files import InputError, read_text, write_text


def nuscenes_devkit(scenes: Sequence[Scene], results: str, split: str) -> dict[str, Any]:
    """Runs the devkit on `results`, and returns its metrics_summary.json."""
    try:
        from nuscenes.eval.common.config import config_factory
        from nuscenes.eval.tracking.evaluate import TrackingEval
    except ImportError as error:
        needs = "Python 3.11 or 3.12 and: pip install 'nebp_jax[nuscenes]'"
        raise InputError(f"--official needs {needs} ({error})") from None
    if not split:
        raise InputError("--official needs --split")
    with tempfile.TemporaryDirectory() as scratch:
        plain = Path(scratch, "results.json")
        write_text(plain, read_text(results))
        config = config_factory("tracking_nips_2019")
        root = data_set_of(scenes).root
        tables = root.name, str(root.parent)
        try:
            evaluator = TrackingEval(config, str(plain), split, scratch, *tables, verbose=False)
            evaluator.main(render_curves=False)
        except Exception as error:  # The devkit refuses by assertions and bare exceptions.
            raise InputError(f"{results}: the devkit refuses it ({error!r})") from None
        return json.loads(Path(scratch, "metrics_summary.json").read_text())


def _joined(paths: Sequence[Path]) -> str:
    """One sequence's files, one for each class, as one plain file with distinct identities."""
    lines = []
    for number, path in enumerate(paths):
        for _, (frame, identity, *rest) in read_rows(path):
            own = int(float(identity))
            lines.append(f"{frame} {max(own * len(paths) + number, -1)} {' '.join(rest)}\n")
    return "".join(lines)


def _trackeval(kind: str, config: dict[str, Any], results: str) -> dict[str, dict[str, float]]:
    """Its figures by class for the folder `results` of a data set; all but `ids` in per cent."""
    try:
        import trackeval
    except ImportError as error:
        raise InputError(f"--official needs: pip install 'nebp_jax[kitti]' ({error})") from None
    outputs = ("OUTPUT_SUMMARY", "OUTPUT_DETAILED", "PLOT_CURVES", "PRINT_RESULTS")
    config = config | {"TRACKER_SUB_FOLDER": "", "TRACKERS_TO_EVAL": ["results"]}
    # It prints its settings, and its own tracebacks.
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        evaluator = trackeval.Evaluator(dict.fromkeys(outputs, False) | {"LOG_ON_ERROR": None})
        try:
            metrics = [getattr(trackeval.metrics, name)() for name in ("HOTA", "CLEAR", "Identity")]
            found, _ = evaluator.evaluate([getattr(trackeval.datasets, kind)(config)], metrics)
        except Exception as error:
            raise InputError(f"{results}: TrackEval refuses it ({error})") from None
    return {
        name: {part: 100 * float(row["HOTA"][part].mean()) for part in ("HOTA", "DetA", "AssA")}
        | {"MOTA": 100 * float(row["CLEAR"]["MOTA"]), "ids": float(row["CLEAR"]["IDSW"])}
        | {"IDF1": 100 * float(row["Identity"]["IDF1"])}
        for name, row in found[kind]["results"]["COMBINED_SEQ"].items()
    }


def trackeval_kitti(scenes: Sequence[Scene], results: str) -> dict[str, dict[str, float]]:
    """For cars and pedestrians."""
    with tempfile.TemporaryDirectory() as scratch:
        for name in (scene.name for scene in scenes):
            labels = data_set_of(scenes).root / "label_02"
            for folder, source in (("label_02", labels), ("results", results)):
                write_text(Path(scratch, folder, f"{name}.txt"), _joined(files_of(source, name)))
        lines = [f"{scene.name} empty 000000 {len(scene):06d}\n" for scene in scenes]
        Path(scratch, "evaluate_tracking.seqmap.training").write_text("".join(lines))
        return _trackeval("Kitti2DBox", {"GT_FOLDER": scratch, "TRACKERS_FOLDER": scratch}, results)


def trackeval_mot(scenes: Sequence[Scene], results: str) -> dict[str, dict[str, float]]:
    """Returns TrackEval's figures for MOTChallenge sequences.

    If the truth has classes, the rules are MOT17's, or MOT20's for its sequences. Otherwise they
    are MOT15's.
    """
    by_mot15: list[str] = []
    with tempfile.TemporaryDirectory() as scratch:
        benchmark = "MOT20" if scenes[0].name.startswith("MOT20") else "MOT17"
        for scene in scenes:
            sequence = scene.data_set.root / scene.name
            truth, has_classes = mot.truth_for_trackeval(sequence / mot.TRUTH)
            by_mot15 += [scene.name] * (not has_classes)
            write_text(Path(scratch, scene.name, mot.TRUTH), truth)
            name = f"{scene.name}.txt"
            tracks = Path(results, name) if Path(results).is_dir() else Path(results)
            write_text(Path(scratch, "results", name), mot.tracks_for_trackeval(tracks))
        if 0 < len(by_mot15) < len(scenes):
            raise InputError(
                f"{by_mot15[0]}: its truth has no classes, but others have, and TrackEval takes "
                "one set of rules at a time; choose sequences with --split"
            )
        config = {
            "GT_FOLDER": scratch,
            "TRACKERS_FOLDER": scratch,
            "SKIP_SPLIT_FOL": True,
            "BENCHMARK": "MOT15" if by_mot15 else benchmark,
            "SEQ_INFO": {scene.name: int(scene.tokens[-1]) for scene in scenes},
        }
        return _trackeval("MotChallenge2DBox", config, results)
