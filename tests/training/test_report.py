"""The report counts true tracks, and shows no gain that rests on one or two."""

import json
import types

import numpy as np

import nebp_jax as nebp
from nebp_jax.metrics.protocol import Protocol
from nebp_jax.training.report import Findings, make_report, publish
from nebp_jax.training.rollouts import Predictions
from nebp_jax.training.validation import LabelledPredictions

BP, NEBP = np.array([0.6, 0.1]), np.array([0.6, 0.9])
"""The AMOTA of cars and buses. Only the buses gain from the networks."""


class Judge:
    """Stands in for `CrossValidation`, on one scene that two detectors saw."""

    folds, is_held_out = [None], True
    protocol = Protocol(("car", "bus"), {"bus": 50})

    def __init__(self, cars):
        labels = ["car"] * cars + ["bus"] * 3
        places = [[n, 0] for n in range(cars + 2)] + [[90, 0]]  # The last bus is out of range.
        truth = nebp.Boxes.of(places, identity=np.arange(len(labels)), label=labels)
        scene = nebp.Scene("street", np.zeros(1, int), ["0"], np.zeros((1, 3)), truth=truth)
        self.scenes = [types.SimpleNamespace(scene=scene.replace(detector=d)) for d in "ab"]

    def __call__(self, model):
        return BP if model.weights is None else NEBP

    def plain(self):
        return self


def published(folder, cars):
    model = nebp.plain_model(["car", "bus"]).replace(weights={"gnn": {}})
    true = np.array([True, False] * 2)
    predictions = Predictions(1.0 * true, true, true, true, ~true)
    labelled = LabelledPredictions(np.array([0, 0, 1, 1]), np.zeros(4), predictions)
    findings = Findings([labelled], {}, {"at first": BP, "at last": NEBP})
    publish(make_report(model, Judge(cars), findings), folder)
    return (folder / "report.md").read_text(), json.loads((folder / "report.json").read_text())


def test_a_gain_in_a_class_of_two_tracks_is_no_result(tmp_path):
    text, saved = published(tmp_path, cars=3)
    assert "| car (3) " in text and "| bus (2, too few to judge) " in text
    assert "0.900" not in text and "0.100" not in text and "0.750" not in text
    assert "0.600 at first, 0.600 at last" in text and "The networks gain nothing" in text
    assert saved["true_tracks"] == {"car": 3, "bus": 2} and saved["too_few"] == ["bus"]
    assert saved["table"]["all"]["NEBP AMOTA"] == 0.6 and saved["table"]["bus"]["NEBP AMOTA"] == 0.9
    assert {"judged_on", "held_out", "metric", "table", "gains", "stages", "warnings"} < set(saved)


def test_without_a_class_of_three_tracks_nothing_is_claimed(tmp_path):
    text, saved = published(tmp_path, cars=1)
    assert saved["warnings"] == ["No class has enough true tracks to be judged. Label more scenes."]
    assert "0.600" not in text and saved["table"]["all"]["NEBP AMOTA"] is None
    assert not saved["stages"] and (tmp_path / "report.png").exists()
