"""The commands from end to end."""

import json
import re

import numpy as np
import pytest
from PIL import Image

import nebp_jax as nebp
from nebp_jax.method.model_file import SHIPPED
from tests.helpers import SMALL, amota, call, finish, launch


@pytest.mark.slow
def test_the_demo_needs_no_flags_and_no_writable_home(tmp_path):
    (tmp_path / "home").touch()  # Not even root can make a folder in a file.
    log = finish(
        launch("track", cwd=tmp_path, env={"XDG_CACHE_HOME": "", "HOME": str(tmp_path / "home")})
    )
    bp, neural = map(float, re.findall(r"^\| (?:NE)?BP +\| (\S+)", log, re.M))
    assert "simulated" in log and neural > bp + 0.1
    assert (tmp_path / "nebp_demo" / "tracks.csv").read_text().count("\n") > 500
    assert Image.open(tmp_path / "nebp_demo" / "tracks.png").width > 500


def test_the_demos_model_has_both_of_the_papers_corrections_on():
    model = nebp.load_model(SHIPPED.with_stem("demo"))
    assert model.config.network.features == ("bev",) and not model.config.network.memory
    assert (model.parameters.mu_weight > 0).all() and np.isfinite(model.parameters.bias).all()


def test_nuscenes_layout_from_tracking_to_pictures(check, tmp_path):
    results = [tmp_path / "new" / "nebp.json", tmp_path / "bp.json.gz"]
    call("track", output=results[0], **check)
    call("track", output=results[1], method="bp", offline=True, **check)
    assert len(json.loads(results[0].read_text())["results"]) == 2 * SMALL.frames
    assert amota(tmp_path, results=results[1], **check) > 0.6
    more = {"breakdown": True, "bootstrap": 3, "baseline": results[1]}
    assert amota(tmp_path, results=results[0], **more, **check) > 0.6
    for name in ("gospa", "lost_amota", "worst_scenes", "box_errors", "bootstrap", "margins"):
        assert json.loads((tmp_path / f"{name}.json").read_text())
    call("render", results=",".join(map(str, results)), output=tmp_path / "both.png", **check)
    call("render", results=results[0], output=tmp_path / "one.gif", **check)
    with Image.open(tmp_path / "one.gif") as one, Image.open(tmp_path / "both.png") as both:
        assert one.n_frames == SMALL.frames and both.width == 2 * one.width


@pytest.mark.slow
def test_the_same_seed_gives_the_same_file(check, tmp_path):
    flags = check | {"method": "bp", "belief": "particle"}
    for name, seed in (("first", 1), ("again", 1), ("other", 2)):
        finish(launch("track", output=tmp_path / name, seed=seed, **flags))
    first, again, other = ((tmp_path / name).read_bytes() for name in ("first", "again", "other"))
    assert first == again != other


@pytest.mark.slow
def test_own_csv_data_from_training_to_pictures(tmp_path):
    call("simulate", output_dir=tmp_path, fit_scenes=4, check_scenes=2, **vars(SMALL))
    for path in tmp_path.glob("*.csv"):
        path.write_text(path.read_text().replace(",car,", ",Sloop,"))
    fit, check = (
        {kind: tmp_path / f"{s}_{kind}.csv" for kind in ("detections", "truth")}
        for s in ("fit", "check")
    )
    call("train", output_dir=tmp_path, epochs=1, **fit)
    model = nebp.load_model(tmp_path)
    assert "Sloop" in model.classes and model.knows_velocity
    call("track", model=tmp_path, output=tmp_path / "tracks.csv", detections=check["detections"])
    assert amota(tmp_path, results=tmp_path / "tracks.csv", truth=check["truth"]) > 0.6
    call("render", results=tmp_path / "tracks.csv", output=tmp_path / "scene.png", **check)
    assert np.asarray(Image.open(tmp_path / "scene.png")).std() > 10


@pytest.mark.parametrize(
    ("name", "flag"),
    [
        ("track", "output"),
        ("train", "output_dir"),
        ("evaluate", "output_dir"),
        ("render", "output"),
    ],
)
def test_an_unwritable_folder_is_reported_before_the_input_is_read(tmp_path, name, flag):
    (tmp_path / "junk.csv").write_text("junk")
    given = {"results" if name == "evaluate" else "detections": tmp_path / "junk.csv"}
    with pytest.raises(nebp.InputError, match="cannot write in this folder"):
        call(
            name,
            **given,
            **{flag: tmp_path / "junk.csv" / ("a.png" if name == "render" else "a.csv")},
        )
