"""Training finds planted evidence, and says so when there is none."""

import json

import numpy as np
import pytest

import nebp_jax as nebp
from tests.helpers import paper_config
from tests.planted import Planted

pytestmark = pytest.mark.slow

SMALL_PAPER = "--belief=gaussian --hidden_size=16 --batch_size=16 --learning_rate=3e-3 --epochs=8"
FORMS = {
    "paper": lambda: paper_config("--features=bev", "--region=54", *SMALL_PAPER.split()),
    "default": lambda: nebp.training_config(features=("bev",), epochs=16, validation_share=0),
}


def trained(form, source, folder):
    """The model and its report; and what gives a model's figures on other scenes."""
    fit, check = ([source.scene(seed) for seed in seeds] for seeds in (range(32), range(32, 96)))
    model = nebp.train(fit, FORMS[form](), sources={"bev": source}, output_dir=folder)

    def figures(model):
        return nebp.evaluate(check, nebp.track(model, check, sources={"bev": source})).overall

    return model, json.loads((folder / "report.json").read_text()), figures


@pytest.fixture(
    scope="module", params=[pytest.param("paper", marks=pytest.mark.essential), "default"]
)
def run(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    return *trained(request.param, Planted(worth=2.5, look=2), folder), folder


def test_omega_finds_which_detections_are_true(run):
    model, report, figures, _ = run
    found = report["table"]["all"]
    assert found["omega AUC"] > 0.9 and found["score AUC"] < 0.7
    assert (
        figures(model.with_parameters(mu_weight=0))["amota"] > figures(model.plain())["amota"] + 0.1
    )


def test_mu_finds_which_detections_are_of_one_object(run):
    model, report, figures, _ = run
    whole, without = figures(model), figures(model.with_parameters(mu_weight=0))
    assert report["table"]["all"]["mu picks"] > report["table"]["all"]["BP picks"]
    assert whole["ids"] < 0.8 * without["ids"] and whole["amota"] > without["amota"]


def test_the_report_says_whether_its_scenes_were_held_out(run):
    model, report, _, folder = run
    assert ("omega is off" in str(report["warnings"])) == np.isneginf(model.parameters.bias).all()
    held_out = json.loads(model.trained_on)["folds"] > 0
    assert report["held_out"] == held_out == (folder / "fold_2" / "checkpoint.npz").exists()
    assert ("not held out" in (folder / "report.md").read_text()) != held_out
    assert report["table"]["car"]["mu weight"] == model.parameters.mu_weight[0]
    assert [*report["stages"].values()][-1] == pytest.approx(report["table"]["all"]["NEBP AMOTA"])
    assert (folder / "report.png").read_bytes().startswith(b"\x89PNG")


def test_without_evidence_the_networks_stay_off_and_say_so(tmp_path, caplog):
    model, report, figures = trained("paper", Planted(worth=0, look=0), tmp_path)
    assert figures(model)["amota"] > figures(model.plain())["amota"] - 0.003
    assert report["gains"]["omega"]["found"] < report["gains"]["omega"]["needed"]
    assert "omega is off in every class" in caplog.text


def test_the_loss_falls_from_the_start_with_wide_maps_in_a_crowd(tmp_path):
    source, crowd = Planted(2.5, 2, channels=512), nebp.SimulationConfig(structures=0)
    scenes = [source.scene(seed, crowd) for seed in range(3)]
    flags = "--features=bev --belief=gaussian --epochs=2 --class_search_frames=0 --nocalibrate"
    nebp.train(scenes, paper_config(*flags.split()), sources={"bev": source}, output_dir=tmp_path)
    losses = [row["rejection"] for row in json.loads((tmp_path / "losses.json").read_text())]
    assert max(losses) < np.log(2) and np.mean(losses[-2:]) < 0.7 * losses[0]
