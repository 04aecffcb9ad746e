"""MOTChallenge's files, tables of boxes in images, and their scores."""

import json

import numpy as np
import pytest
from PIL import Image

import nebp_jax as nebp
from nebp_jax.metrics import official
from tests.helpers import call
from tests.video import walkers, write_rows, write_sequence


@pytest.fixture
def root(tmp_path):
    for seed, name in enumerate(["a", "b"]):
        write_sequence(tmp_path / "data" / name, walkers(seed))
    return tmp_path / "data"


@pytest.mark.parametrize("seed", range(3))
def test_figures_equal_trackevals(tmp_path, seed):
    """In a crowd with distractors, misses, twins and swapped identities."""
    pytest.importorskip("trackeval")
    rng = np.random.default_rng(seed)
    for name in "ab":
        scene = walkers(rng.integers(99), count=8)
        truth = scene.truth.replace(center=scene.truth.center / [8, 8, 1])
        kinds = np.array([1, 1, 1, 8, 1, 3, 1, 1])[truth.identity]
        write_sequence(tmp_path / name, scene.replace(truth=truth), kinds=kinds)
        twins = truth.replace(identity=truth.identity + 20)[rng.random(len(truth)) < 0.2]
        swapped = truth.replace(identity=(truth.identity + truth.frame // 25) % 8)
        tracks = nebp.Boxes.concatenate([swapped[(rng.random(len(truth)) < 0.9)], twins])
        tracks = tracks[tracks.frame != 7]
        tracks = tracks.replace(center=tracks.center + rng.normal(0, 5, tracks.center.shape))
        write_rows(tmp_path / "results" / f"{name}.txt", tracks, 1, -1, -1, -1)
    call("evaluate", dataroot=tmp_path, results=tmp_path / "results", output_dir=tmp_path / "out")
    figures = json.loads((tmp_path / "out" / "hota.json").read_text())["pedestrian"]
    reference = official.trackeval_mot(nebp.read_scenes(dataroot=tmp_path), tmp_path / "results")
    assert figures == pytest.approx(reference["pedestrian"], abs=1e-6) and figures["ids"] > 10


def test_from_a_folder_to_results_scores_and_a_picture(root, tmp_path):
    (root / "a" / "img1").mkdir()
    for number in range(60):
        picture = Image.new("RGB", (1280, 720), "blue")
        picture.paste("yellow", (0, 0, 1280, 200))
        picture.save(root / "a" / "img1" / f"{number + 1:06d}.jpg")
    results = tmp_path / "results"
    call("track", dataroot=root, output=results)
    call("evaluate", dataroot=root, results=results, output_dir=tmp_path)
    call("render", dataroot=root, results=results, output=tmp_path / "a.png")
    assert json.loads((tmp_path / "hota.json").read_text())["all"]["IDF1"] > 97
    column = np.asarray(Image.open(tmp_path / "a.png"))[:, 100, :3]
    yellow, blue = (
        np.flatnonzero(np.abs(column - c).sum(1) < 20) for c in ([255, 255, 0], [0, 0, 255])
    )
    assert yellow.max() < blue.min()

    (tmp_path / "det.txt").write_text((root / "b/det/det.txt").read_text())
    call("track", dataroot=root / "b", output=tmp_path / "one")
    call("track", detections=tmp_path / "det.txt", frame_rate=20, output=tmp_path / "bare.txt")
    texts = {
        path.read_text()
        for path in (results / "b.txt", tmp_path / "one/b.txt", tmp_path / "bare.txt")
    }
    assert len(texts) == 1


def test_training_on_a_folder_finds_the_noise_in_heights(root, tmp_path):
    call("train", "--notune", dataroot=root, method="bp", output_dir=tmp_path / "run")
    model = nebp.load_model(tmp_path / "run")
    noise = model.parameters.position_noise * (1 + 0.125 * model.parameters.weak_noise)
    assert model.in_images
    np.testing.assert_allclose(noise, 0.01 / 2**0.5, 0.2)


def test_scores_on_any_scale_are_read_without_looking_ahead(tmp_path):
    def read(scores, frames):
        rows = [f"{n // 2 + 1},-1,{n},0,5,9,{s}" for n, s in enumerate(scores[: 2 * frames])]
        (tmp_path / "det.txt").write_text("\n".join(rows))
        return nebp.read_scenes(tmp_path / "det.txt", frame_rate=10)[0].detections.score

    scores = np.random.default_rng(0).uniform(-2, 9, 40)
    np.testing.assert_allclose(read(scores, 20), read(50 * scores, 20))
    np.testing.assert_allclose(read(scores, 20)[:10], read(scores, 5))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("61,-1,1,1,5,9,1,-1,-1,-1", "line 301: its frame is not one of 1 to 60"),
        ("9,-1,1,1,-2,9,1,-1,-1,-1", "line 301: its size is not positive"),
        ("9,-1,1,1,5", "line 301: 5 fields; expected 10"),
        ("9,-1,left,1,5,9,1,-1,-1,-1", "line 301: expected the numbers"),
    ],
)
def test_a_bad_row_gets_one_message(root, row, message):
    with open(root / "b/det/det.txt", "a") as file:
        file.write(row)
    with pytest.raises(nebp.InputError, match=f"b/det/det.txt: {message}"):
        nebp.read_scenes(dataroot=root)


@pytest.mark.parametrize(
    ("header", "row", "columns"),
    [
        ("frame,x1,y1,x2,y2,conf,cls", "10,20,40,80", None),
        ("Frame,left,top,width,height,score,class", "10,20,30,60", None),
        ("frame,left,top,right,bottom,confidence,label", "10,20,40,80", None),
        ("F,a,b,c,d,p,k", "10,20,40,80", "frame=F,x1=a,y1=b,x2=c,y2=d,score=p,class=k"),
    ],
)
def test_tables_of_frames_and_boxes(tmp_path, header, row, columns):
    (tmp_path / "in.csv").write_text(f"{header}\n3,{row},0.8,7\n6,{row},0.8,7\n")
    (scene,) = nebp.read_scenes(tmp_path / "in.csv", frame_rate=25, columns=columns)
    boxes = scene.detections
    assert scene.timestamps.tolist() == [120_000, 160_000, 200_000, 240_000]
    assert boxes.frame.tolist() == [0, 3] and set(boxes.label) == {"7"} and not scene.extra
    np.testing.assert_allclose([*boxes.corners[1], boxes.score[1]], [10, 20, 40, 80, 0.8])


def test_a_csv_file_of_boxes_is_tracked_and_scored(tmp_path):
    scene = walkers(0)
    for name, boxes, more in (("in", scene.detections, "conf"), ("truth", scene.truth, "id")):
        last = boxes.score if more == "conf" else boxes.identity
        rows = np.column_stack([boxes.frame, boxes.corners, last])
        np.savetxt(
            tmp_path / f"{name}.csv",
            rows,
            "%g",
            ",",
            header=f"frame,x1,y1,x2,y2,{more}",
            comments="",
        )
    call("track", detections=tmp_path / "in.csv", output=tmp_path / "out.csv", frame_rate=20)
    files = {"results": tmp_path / "out.csv", "truth": tmp_path / "truth.csv"}
    call("evaluate", **files, frame_rate=20, output_dir=tmp_path)
    assert (tmp_path / "out.csv").read_text().split()[0].endswith("existence,frame,x1,y1,x2,y2")
    assert json.loads((tmp_path / "hota.json").read_text())["all"]["IDF1"] > 97


def test_other_names_are_mapped_or_suggested_and_todays_files_keep_their_meaning(tmp_path):
    path = tmp_path / "in.csv"
    path.write_text("POSITION_T,x,y,conf,score\n2,1,1,0.9,7\n")
    with pytest.raises(nebp.InputError, match="--columns=time=NAME"):
        nebp.read_scenes(path)
    with pytest.raises(nebp.InputError, match="missing: absent"):
        nebp.read_scenes(path, columns={"time": "POSITION_T", "score": "absent"})
    (scene,) = nebp.read_scenes(path, columns={"time": "POSITION_T", "score": "conf"})
    assert (
        scene.timestamps == 2e6 and scene.detections.score == 0.9 and list(scene.extra) == ["score"]
    )
    path.write_text("time,x,y,frame,conf,x1,y1,x2,y2\n2,1,1,5,0.9,0,0,2,2\n")
    (scene,) = nebp.read_scenes(path)
    assert scene.detections.score == 0.5 and not scene.detections.in_image and len(scene.extra) == 6
    path.write_text("frame,x,y\n2,1,1\n")
    with pytest.raises(nebp.InputError, match="add --frame_rate"):
        nebp.read_scenes(path)


@pytest.mark.parametrize(
    "name", ["det/det.txt", "gt/gt.txt", "../a/det/../det/det.txt", "link.txt", "hard.txt"]
)
def test_no_input_is_written_over(root, name):
    (root / "a/link.txt").symlink_to(root / "a/det/det.txt")
    (root / "a/hard.txt").hardlink_to(root / "a/det/det.txt")
    before = (root / "a" / name).read_bytes()
    with pytest.raises(nebp.InputError, match="would overwrite this input"):
        call("track", dataroot=root / "a", output=root / "a" / name)
    assert (root / "a" / name).read_bytes() == before


def test_nor_is_a_picture_or_a_file_in_a_folder_of_detections(root, tmp_path):
    for name in "ab":
        (root / name / "det/det.txt").rename(tmp_path / f"{name}.txt")
    with pytest.raises(nebp.InputError, match="would overwrite this input"):
        call("track", dataroot=root, detections=tmp_path, output=tmp_path)
    (root / "a/seqinfo.ini").write_text("[Sequence]\nframeRate=20\nimExt=.png\nimDir=.\n")
    Image.new("RGB", (9, 9)).save(root / "a/1.png")
    with pytest.raises(nebp.InputError, match="would overwrite this input"):
        call("render", dataroot=root, detections=tmp_path, output=root / "a/1.png")
