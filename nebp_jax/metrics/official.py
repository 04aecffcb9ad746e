"""Runs the benchmarks' own evaluators, which are optional dependencies."""

import contextlib
import io
import json
import os
import tempfile
from pathlib import Path
from typing import Any

from nebp_jax.data.inputs import Dataset
from nebp_jax.files import InputError, read_bytes


def nuscenes_devkit(dataset: Dataset, results: str, split: str) -> dict[str, Any]:
    """The devkit's metrics_summary.json."""
    try:
        from nuscenes.eval.common.config import config_factory
        from nuscenes.eval.tracking.evaluate import TrackingEval
    except ImportError as error:
        raise InputError(f"--official needs: pip install 'nebp_jax[nuscenes]' ({error})") from None
    if not split:
        raise InputError("--official needs --split")
    with tempfile.TemporaryDirectory() as scratch:
        plain = Path(scratch, "results.json")
        plain.write_bytes(read_bytes(results))
        config = config_factory("tracking_nips_2019")
        tables = dataset.root.name, str(dataset.root.parent)
        try:
            evaluator = TrackingEval(config, str(plain), split, scratch, *tables, verbose=False)
            evaluator.main(render_curves=False)
        except Exception as error:  # The devkit refuses by assertions and bare exceptions.
            raise InputError(f"{results}: the devkit refuses it ({error!r})") from None
        return json.loads(Path(scratch, "metrics_summary.json").read_text())


def trackeval_kitti(dataset: Dataset, results: str) -> dict[str, dict[str, float]]:
    """TrackEval's figures for cars and pedestrians; all but `ids` in per cent."""
    try:
        import trackeval
    except ImportError as error:
        raise InputError(f"--official needs: pip install 'nebp_jax[kitti]' ({error})") from None
    with tempfile.TemporaryDirectory() as scratch, contextlib.redirect_stdout(io.StringIO()):
        os.symlink((dataset.root / "label_02").resolve(), Path(scratch, "label_02"))
        os.symlink(Path(results).resolve(), Path(scratch, "results"))
        lines = [f"{scene.name} empty 000000 {len(scene):06d}\n" for scene in dataset.scenes]
        Path(scratch, "evaluate_tracking.seqmap.training").write_text("".join(lines))
        folders = {"GT_FOLDER": scratch, "TRACKERS_FOLDER": scratch, "TRACKER_SUB_FOLDER": ""}
        outputs = ("OUTPUT_SUMMARY", "OUTPUT_DETAILED", "PLOT_CURVES", "PRINT_RESULTS")
        evaluator = trackeval.Evaluator(dict.fromkeys(outputs, False) | {"LOG_ON_ERROR": None})
        kitti = trackeval.datasets.Kitti2DBox(folders | {"TRACKERS_TO_EVAL": ["results"]})
        found, _ = evaluator.evaluate(
            [kitti], [trackeval.metrics.HOTA(), trackeval.metrics.CLEAR()]
        )
    return {
        name: {part: 100 * float(row["HOTA"][part].mean()) for part in ("HOTA", "DetA", "AssA")}
        | {"MOTA": 100 * float(row["CLEAR"]["MOTA"]), "ids": float(row["CLEAR"]["IDSW"])}
        for name, row in found["Kitti2DBox"]["results"]["COMBINED_SEQ"].items()
    }
