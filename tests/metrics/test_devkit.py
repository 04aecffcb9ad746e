import json

import numpy as np
import pytest

from tests.helpers import FIXTURES, call
from tests.metrics.cases import write_case


def summary(folder, **flags):
    call("evaluate", output_dir=folder, **flags)
    return json.loads((folder / "metrics_summary.json").read_text())


def assert_same_summary(actual, expected):
    assert actual.keys() == {*expected, "meta"} and actual["cfg"] == expected["cfg"]
    for metric, by_class in expected["label_metrics"].items():
        values = [actual[metric], *(actual["label_metrics"][metric][name] for name in by_class)]
        np.testing.assert_allclose(
            values, [expected[metric], *by_class.values()], 0, 1e-6, err_msg=metric
        )


def test_a_generated_case_equals_what_the_devkit_gave_for_it(tmp_path):
    expected = json.loads((FIXTURES / "devkit_summary_of_case_0.json").read_text())
    assert expected["ids"] > 0 and expected["frag"] > 0
    assert_same_summary(summary(tmp_path / "summary", **write_case(tmp_path, 0)), expected)


@pytest.mark.parametrize("seed", range(3))
def test_generated_cases_equal_the_devkit(tmp_path, seed):
    pytest.importorskip("nuscenes")
    flags = write_case(tmp_path, seed)
    assert_same_summary(
        summary(tmp_path / "summary", **flags), summary(tmp_path / "devkit", official=True, **flags)
    )


def test_the_real_case_equals_the_devkit(shared, tmp_path):
    case = shared / "nuscenes" / "evaluator_case"
    actual = summary(
        tmp_path, dataroot=case.parent, split="check", results=case / "tracks_check.json.gz"
    )
    assert_same_summary(actual, json.loads((case / "metrics_summary.json").read_text()))


def test_the_devkit_takes_our_mini_val_tracks_and_agrees(shared, tmp_path):
    pytest.importorskip("nuscenes")
    data = {"dataroot": shared / "nuscenes-mini", "split": "mini_val"}
    detections = data["dataroot"] / "detections" / "centerpoint_mini_val.json.gz"
    call("track", detections=detections, output=tmp_path / "tracks.json", **data)
    flags = data | {"results": tmp_path / "tracks.json"}
    assert_same_summary(
        summary(tmp_path / "summary", **flags), summary(tmp_path / "devkit", official=True, **flags)
    )
