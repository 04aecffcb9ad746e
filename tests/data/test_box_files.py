"""The files of boxes that people bring: each is read rightly, or refused with the remedy."""

import json

import numpy as np
import pytest

import nebp_jax as nebp
from nebp_jax.metrics import official
from tests.helpers import call
from tests.video import walkers, write_rows, write_sequence


@pytest.fixture
def read(tmp_path):
    def read(text, name="in.csv", **options):
        (tmp_path / name).write_text(text)
        return nebp.read_scenes(tmp_path / name, frame_rate=10, **options)[0]

    return read


def test_a_folder_of_yolo_labels(tmp_path):
    (tmp_path / "labels").mkdir()
    for name in ("road_9", "road_10", "road_12", "yard_2_1"):
        (tmp_path / f"labels/{name}.txt").write_text("2 0.5 0.25 0.2 0.1 0.8\n")
    road, yard = nebp.read_scenes(tmp_path, frame_rate=10)
    assert (road.name, yard.name) == ("road", "yard_2") and set(road.detections.label) == {"2"}
    assert road.frame_numbers[road.detections.frame].tolist() == [9, 10, 12]
    np.testing.assert_allclose(road.detections.corners[0], [0.4, 0.2, 0.6, 0.3])
    (tmp_path / "labels/road_13.txt").write_text("\n2 0.5 0.25 0.2\n")
    with pytest.raises(nebp.InputError, match=r"road_13.txt: line 2: 4 fields"):
        nebp.read_scenes(tmp_path, frame_rate=10)


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("frame,x_center,y_center,w,h\n1,25,50,30,60", None),
        ("frame,x,y,w,h\n1,25,50,30,60", "cx=x,cy=y"),
        ("frame,x,y,w,h\n1,10,20,30,60", "left=x,top=y"),
        (
            "frame,id,bb_left,bb_top,bb_width,bb_height,conf,x,y,z\n1,-1,10,20,30,60,1,-1,-1,-1",
            None,
        ),
        ("id,frame,x1,y1,x2,y2\n7,1,10,20,40,80\n8,1,10,20,40,80", None),
    ],
)
def test_tables_of_one_box(read, text, columns):
    np.testing.assert_allclose(read(text, columns=columns).detections.corners[0], [10, 20, 40, 80])


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("in.csv", "frame,x,y,w,h\n1,0.5,0.5,0.1,0.2", "--columns=cx=x,cy=y"),
        ("in.txt", "1,10.5,20,40,80,0.9", "add a first line that names its columns"),
        ("in.txt", "1,10,20,40,80,0.9", "add a first line that names its columns"),
        ("det.txt", "", "the file is empty"),
        ("in.json", '[{"image_id": 1, "bbox": [1, 2, 3, 4]}]', "COCO's format"),
        ("in.pkl", "", "pandas.read_pickle.* nebp_jax.from_table"),
        ("in.feather", "", "pandas.read_feather.* nebp_jax.from_table"),
        ("in.parquet", "", "pandas.read_parquet.* nebp_jax.from_table"),
        ("in.xml", "<annotation/>", "this format is not read"),
    ],
)
def test_others_are_refused_with_the_cause(read, name, text, message):
    with pytest.raises(nebp.InputError, match=f"{name}: .*{message}"):
        read(text, name)


def test_the_eighth_field_may_be_a_class(read):
    rows = "1,-1,9,9,20,50,0.9,{},-1,-1\n1,-1,50,9,20,50,0.9,{},-1,-1"
    assert set(read(rows.format(1, 3), "det.txt").detections.label) == {"1", "3"}
    assert set(read(rows.format(-1, -1), "det.txt").detections.label) == {"pedestrian"}


@pytest.mark.parametrize(
    ("name", "text", "line"),
    [
        ("det.txt", "1,-1,9,9,0,50,0.9\n1,-1,50,9,20,50,0.9", 1),
        ("in.csv", "frame,x1,y1,x2,y2\n1,9,9,9,50\n1,50,9,70,50", 2),
    ],
)
def test_a_box_without_a_size_is_skipped_and_rows_keep_their_numbers(
    read, tmp_path, caplog, name, text, line
):
    np.save(tmp_path / "vectors.npy", np.eye(2))
    boxes = read(text, name, detection_features=tmp_path / "vectors.npy").detections
    assert boxes.detection.tolist() == [1] and f"line {line}: skipping a box" in caplog.text
    assert np.asarray(boxes.features).tolist() == [[0, 1]]


@pytest.mark.parametrize("step", [2, 5])
def test_a_detector_that_ran_on_every_nth_frame(tmp_path, caplog, step):
    scene = walkers(0)
    boxes = scene.detections[scene.detections.frame % step == 0]
    write_rows(tmp_path / "det.txt", boxes, boxes.score)
    (read,) = nebp.read_scenes(tmp_path / "det.txt", frame_rate=20)
    (tracks,) = nebp.track(nebp.load_model(video=True), [read])
    figures = nebp.evaluate([scene], [tracks[tracks.confident]]).overall
    assert f"steps of {step}" in caplog.text and figures["IDF1"] > 90 and figures["ids"] == 0


def test_a_long_gap_makes_few_frames(read):
    scene = read("frame,x,y\n1,0,0\n4900000,0,0")
    assert len(scene) < 2000
    assert scene.frame_numbers[scene.detections.frame].tolist() == [
        1,
        4900000,
    ]


@pytest.mark.parametrize("more", [(), (1,), (1, -1)], ids=["8 fields", "9", "10"])
def test_the_truths_class_is_read_as_trackeval_reads_it(tmp_path, more):
    scene = walkers(0)
    kinds = np.where(scene.truth.identity < 2, 8, 1)
    write_sequence(tmp_path / "data/a", scene)
    write_rows(tmp_path / "data/a/gt/gt.txt", scene.truth, 1, kinds, *more)
    write_rows(tmp_path / "results/a.txt", scene.truth[kinds == 1], 1, -1, -1, -1)
    call("evaluate", dataroot=tmp_path / "data", results=tmp_path / "results", output_dir=tmp_path)
    assert json.loads((tmp_path / "hota.json").read_text())["all"]["HOTA"] == pytest.approx(100)
    pytest.importorskip("trackeval")
    scenes = nebp.read_scenes(dataroot=tmp_path / "data")
    reference = official.trackeval_mot(scenes, tmp_path / "results")
    assert reference["pedestrian"]["HOTA"] == pytest.approx(100)


def test_sequences_of_one_video_share_a_drive(tmp_path):
    videos = [
        ["ETH-Bahnhof"],
        ["ETH-Sunnyday"],
        ["TUD-Campus"],
        ["TUD-Stadtmitte"],
        ["MOT17-02-DPM", "MOT17-02-SDP"],
        ["MOT17-04-DPM"],
        ["v_-6Os86HzwCs_c001", "v_-6Os86HzwCs_c002"],
    ]
    for name in sum(videos, []):
        write_sequence(tmp_path / name, walkers(0, frames=2))
    names_by_drive = {}
    for scene in nebp.read_scenes(dataroot=tmp_path):
        names_by_drive.setdefault(scene.drive, []).append(scene.name)
    assert sorted(names_by_drive.values()) == sorted(videos)


def test_join_takes_numbers_and_names_a_class_that_is_absent(tmp_path, caplog):
    boxes = walkers(0).detections
    write_rows(tmp_path / "det.txt", boxes, boxes.score, 2 + 5 * (boxes.frame % 4 == 0), -1, -1)
    files = {"detections": tmp_path / "det.txt", "output": tmp_path / "out.txt"}
    call("track", **files, frame_rate=20, join="2+7+car")
    assert len(set(np.loadtxt(files["output"], delimiter=",")[:, 1])) == 5
    assert "no detection has the class car; the input has 2, 7" in caplog.text


def read_labels(folder, names):
    for name in names:
        (folder / f"{name}.txt").write_text("2 0.5 0.25 0.2 0.1 0.8\n")
    return nebp.read_scenes(folder, frame_rate=10)


@pytest.mark.parametrize("video", ["", "cam1_"])
def test_yolo_files_may_be_named_by_their_time(tmp_path, video):
    times = 1_700_000_000 + np.arange(70) / 30
    (scene,) = read_labels(tmp_path, [f"{video}{time:.6f}" for time in times])
    np.testing.assert_allclose(scene.timestamps, times * 1e6, 0, 1)


@pytest.mark.parametrize(
    "names",
    [
        [f"{frame:04d}-{camera}" for frame in range(20) for camera in (1, 2)],
        [*(f"{frame:04d}" for frame in range(20)), "0001-2"],
        [f"1200{second:02d}_{33 * frame:03d}" for second in range(3) for frame in range(30)],
        [f"{frame / 4:.2f}" for frame in range(40)],
        [f"t{frame / 10:.1f}" for frame in range(90)],
        [f"img_1200{n // 60:02d}_{16 * (n % 60):03d}" for n in range(180)],
        [f"2024-01-01_12-{n // 60:02d}-{n % 60:02d}" for n in range(180)],
        [f"frame{frame}_{camera}" for frame in range(20) for camera in (1, 2)],
    ],
    ids=lambda names: names[-1],
)
def test_yolo_names_that_would_cut_a_video_apart_are_refused(tmp_path, names):
    with pytest.raises(nebp.InputError, match="would cut it into .* video_12.txt"):
        read_labels(tmp_path, names)


@pytest.mark.parametrize(("videos", "frames"), [(2, 3), (40, 12)])
def test_numbered_videos_are_scenes(tmp_path, videos, frames):
    names = [f"{video:04d}_{frame + 1}" for video in range(videos) for frame in range(frames)]
    assert list(map(len, read_labels(tmp_path, names))) == [frames] * videos


@pytest.mark.parametrize(
    ("names", "count"),
    [
        ([f"{video}_{n}" for video in ("video", "video_2") for n in range(1, 30)], 2),
        ([f"cam{video}_{60 * n}" for video in (1, 2) for n in range(9)], 2),
        ([f"cam{video}_{n:06d}" for video in (1, 2) for n in range(9)], 2),
        ([f"clip{video}_{n}" for video in range(12) for n in range(8)], 12),
        (["cam1_1", "cam1_2", "cam2_5"], 2),
    ],
)
def test_videos_with_alike_names_are_scenes(tmp_path, names, count):
    assert len(read_labels(tmp_path, names)) == count


def test_other_texts_do_not_hide_a_folder_of_yolo_labels(tmp_path):
    (tmp_path / "README.txt").write_text("Labels of the harbour video.\n")
    (tmp_path / "coco80.txt").write_text("boat\n")
    (scene,) = read_labels(tmp_path, ["v_1", "v_2", "v_3"])
    assert len(scene.detections) == 3


def test_trackeval_scores_tracks_that_have_classes(tmp_path):
    pytest.importorskip("trackeval")
    scene = walkers(0)
    write_sequence(tmp_path / "data/a", scene)
    write_rows(tmp_path / "results/a.txt", scene.truth, 1, scene.truth.identity + 1, -1, -1)
    folders = {"dataroot": tmp_path / "data", "results": tmp_path / "results"}
    call("evaluate", official=True, output_dir=tmp_path, **folders)
    figures = json.loads((tmp_path / "trackeval.json").read_text())["pedestrian"]
    assert figures["HOTA"] == pytest.approx(100)
