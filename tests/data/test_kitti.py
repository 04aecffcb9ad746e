import json
import shutil

import numpy as np
import pytest

import nebp_jax as nebp
from nebp_jax.data.inputs import DataConfig, read_dataset
from nebp_jax.data.kitti.boxes import image_boxes, read_boxes, read_rig
from tests.helpers import assert_same_boxes, call

CALIBRATION = """\
P2: 720 0 620 0 0 720 180 0 0 0 1 0
R0_rect: 1 0 0 0 1 0 0 0 1
Tr_velo_to_cam: 0 -1 0 0 0 0 -1 0 1 0 0 0
Tr_imu_to_velo: 1 0 0 0 0 1 0 0 0 0 1 0
"""


@pytest.fixture
def kitti(tmp_path):
    """The ego vehicle drives north, 1 m a frame, towards a car parked 30 m on and 3 m right."""
    frames, degrees = range(10), np.degrees(1 / 6378137)
    boxes = [f"1.5 1.6 4 3 1.6 {30 - n} -1.570796" for n in frames]
    left, right = (620 + 720 * x / (30 - np.arange(10) + z) for x, z in ((2.2, 2), (3.8, -2)))
    image = [f"{left[n]} {180 + 72 / (32 - n)} {right[n]} {180 + 1152 / (28 - n)}" for n in frames]
    texts = {
        "calib": CALIBRATION,
        "oxts": "".join(f"{49 + n * degrees} 8 100 0 0 {np.pi / 2}{' 0' * 24}\n" for n in frames),
        "label_02": "".join(f"{n} 0 Car 0 0 -1.6 {image[n]} {boxes[n]}\n" for n in frames),
        "as_labels": "".join(f"{n} -1 Car 0 0 -1.6 {image[n]} {boxes[n]} 4\n" for n in frames),
        "by_class/car": "".join(
            f"{n} 2 {image[n]} 4 {boxes[n]} -1.6\n".replace(" ", ",") for n in frames
        ),
    }
    for folder, text in texts.items():
        (tmp_path / folder).mkdir(parents=True)
        (tmp_path / folder / "0000.txt").write_text(text)
    return tmp_path


def detections(root, folder="as_labels"):
    return read_dataset(DataConfig(str(root)), str(root / folder)).scenes[0].detections


def test_a_parked_car_stands_still_in_the_fixed_frame(kitti):
    boxes = detections(kitti)
    np.testing.assert_allclose(boxes.center, [[3, 30, -0.85]] * 10, atol=1e-3)
    np.testing.assert_allclose(boxes.yaw, np.pi / 2, atol=1e-5)
    assert boxes.size[0].tolist() == [4, 1.6, 1.5] and boxes.score[0] == pytest.approx(
        0.982, abs=1e-3
    )


def test_both_detection_formats_and_both_spellings_agree(kitti):
    expected = detections(kitti)
    other = (
        CALIBRATION.replace("R0_rect:", "R_rect")
        .replace("_to_cam:", "_cam")
        .replace("_to_velo:", "_velo")
    )
    (kitti / "calib" / "0000.txt").write_text(other)
    assert_same_boxes(detections(kitti, "by_class"), expected, 1e-9)


@pytest.mark.parametrize("layout", ["no_identity/0000.txt", "by_frame/0000/{:06d}.txt"])
def test_detections_as_detectors_write_them(kitti, layout):
    for n, line in enumerate((kitti / "as_labels" / "0000.txt").read_text().splitlines()):
        path = kitti / layout.format(n)
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("a") as file:
            print(*[n] * ("{" not in layout), *line.split()[2:], file=file)
    assert_same_boxes(detections(kitti, layout.split("/")[0]), detections(kitti), 1e-9)


def test_test_sequences_never_get_the_poses_of_training(kitti):
    for part in ("training", "testing"):
        for name in ("calib", "oxts"):
            shutil.copytree(kitti / name, kitti / "official" / part / name)
    poses = kitti / "official" / "testing" / "oxts" / "0000.txt"
    poses.write_text(poses.read_text().splitlines(keepends=True)[0] * 10)

    def ego(root, split):
        config = DataConfig(str(kitti / "official" / root), split=split)
        return read_dataset(config, str(kitti / "as_labels")).scenes[0].ego[-1, 1]

    assert [ego("", "test"), ego("testing", ""), ego("training", "0")] == pytest.approx(
        [0, 0, 9], abs=1e-3
    )
    for root, split, message in (
        ("", "", "both"),
        ("", "0", "both"),
        ("training", "test", "testing is needed"),
    ):
        with pytest.raises(nebp.InputError, match=message):
            ego(root, split)


def test_results_in_class_folders_may_repeat_identities(kitti):
    pytest.importorskip("trackeval")
    labels = kitti / "label_02" / "0000.txt"
    walker = "Pedestrian 0 0 0 100 100 130 200 1.7 0.6 0.8 -9 1.6 12 0"
    for name in ("car", "pedestrian"):
        (kitti / "out" / name).mkdir(parents=True)
        (kitti / "out" / name / "0000.txt").write_text(labels.read_text() * (name == "car"))
    add_rows(kitti / "out" / "pedestrian" / "0000.txt", [f"0 {walker}"])
    add_rows(labels, [f"1 {walker}"])
    call("evaluate", dataroot=kitti, results=kitti / "out", output_dir=kitti, official=True)
    figures = json.loads((kitti / "trackeval.json").read_text())
    assert [row["HOTA"] for row in figures.values()] == pytest.approx([100, 100])


def test_results_repeat_the_labels_and_trackeval_scores_them(kitti):
    call("track", dataroot=kitti, detections=kitti / "by_class", output=kitti / "out", method="bp")
    written, labels = (
        np.loadtxt(kitti / f / "0000.txt", usecols=range(6, 17)) for f in ("out", "label_02")
    )
    np.testing.assert_allclose(written, labels, atol=0.05)
    pytest.importorskip("trackeval")
    call("evaluate", dataroot=kitti, results=kitti / "out", output_dir=kitti, official=True)
    assert json.loads((kitti / "trackeval.json").read_text())["car"]["HOTA"] == pytest.approx(100)


@pytest.mark.parametrize(
    ("path", "text", "message"),
    [
        ("calib", "P2: 1 2 3\n", "line 1: expected 12 numbers, found 3"),
        ("calib", CALIBRATION.replace("R0_rect", "R1"), "it has no R0_rect"),
        ("oxts", "", "it holds no poses"),
        ("as_labels", "0 -1 Car 0 0\n", "line 1: 5 fields"),
        ("as_labels", "10 -1 Car" + " 1" * 15, "line 1: frame 10 has no pose"),
        ("as_labels", "0 -1 Car" + " 0" * 15, "line 1: its size is not positive"),
        ("as_labels", "0 5 Car" + " 1" * 15, "it has identities"),
    ],
)
def test_a_bad_file_gets_one_message(kitti, path, text, message):
    (kitti / path / "0000.txt").write_text(text)
    with pytest.raises(nebp.InputError, match=f"{path}/0000.txt: {message}"):
        detections(kitti)


def add_rows(path, rows):
    path.write_text(path.read_text() + "".join(f"{n} {row}\n" for n in range(10) for row in rows))


def test_vans_and_unlabelled_regions_are_neither_demanded_nor_false(kitti):
    def box(identity, label, x, z):
        return f"{identity} {label} 0 0 0 0 0 1 1 1.5 1.6 4 {x} 1.6 {z} -1.57"

    def false_and_missed():
        results = [str(kitti / "out")]
        dataset = read_dataset(DataConfig(str(kitti)), results=results, with_truth=True)
        figures = nebp.evaluate(dataset.scenes, dataset.results[0]).by_class["car"]
        return figures["fp"], figures["fn"]

    shutil.copytree(kitti / "label_02", kitti / "out")
    region = "-1 DontCare -1 -1 -10 200 150 480 300 -1000 -1000 -1000 -10 -1 -1 -1"
    add_rows(kitti / "label_02" / "0000.txt", [box(1, "Van", 8, 20), region])
    assert false_and_missed() == (0, 0)
    # On the van, in the region, behind the camera, and under 25 pixels high.
    excused = [(2, "Car", 8, 20), (3, "Car", -8, 20), (4, "Car", 0, -20), (5, "Car", 0, 70)]
    add_rows(kitti / "out" / "0000.txt", [box(*arguments) for arguments in excused])
    assert false_and_missed() == (0, 0)
    add_rows(kitti / "out" / "0000.txt", [box(6, "Car", 0, 15)])
    assert false_and_missed() == (10, 0)


def test_real_labels_get_full_marks_against_themselves(shared, tmp_path):
    data = {"dataroot": shared / "kitti", "split": "13,14", "output_dir": tmp_path}
    call("evaluate", results=shared / "kitti" / "training" / "label_02", **data)
    assert json.loads((tmp_path / "metrics_summary.json").read_text())["amota"] == 1


@pytest.fixture
def image_folder(kitti):
    """The car's rectangles, two pixels further right than its labels have them."""
    rectangles = np.loadtxt(kitti / "label_02" / "0000.txt", usecols=range(6, 10)) + [2, 0, 2, 0]
    (kitti / "images" / "Car").mkdir(parents=True)
    rows = np.column_stack([range(10), rectangles, np.full(10, 0.9)])
    np.savetxt(kitti / "images" / "Car" / "0000.txt", rows, "%g", ",")
    return kitti / "images"


def test_results_take_the_rectangles_of_image_detections(kitti, image_folder):
    data = {"dataroot": kitti, "detections": kitti / "by_class", "image_detections": image_folder}
    call("track", output=kitti / "out", method="bp", **data)
    np.testing.assert_allclose(
        np.loadtxt(kitti / "out" / "0000.txt", usecols=range(6, 10)),
        np.loadtxt(image_folder / "Car" / "0000.txt", delimiter=",")[:, 1:5],
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("10,1,1,2,2,0.5", "line 1: the sequence has no frame 10"),
        ("0,5,1,2,2,0.5", "line 1: expected frame, left, top, right, bottom"),
        ("0,1,1,2,2,7", "line 1: its score is not between 0 and 1"),
        ("", "it has no box for any sequence"),
    ],
)
def test_bad_image_boxes_get_one_message(kitti, image_folder, text, message):
    (image_folder / "Car" / "0000.txt").write_text(text)
    with pytest.raises(nebp.InputError, match=message):
        nebp.read_scenes(kitti / "by_class", dataroot=kitti, image_detections=image_folder)


def test_projected_real_cars_fall_on_their_image_boxes(shared):
    root = shared / "kitti" / "training"
    path, rig = root / "label_02" / "0012.txt", read_rig(root, "0012")
    boxes = read_boxes(path, rig)
    drawn = [line.split()[6:10] for line in path.read_text().splitlines() if " Car " in line]
    projected, _ = image_boxes(boxes[boxes.label == "car"], rig)
    assert np.median(np.abs(projected - np.array(drawn, float))) < 1


def test_without_poses_it_tracks_in_the_cameras_frame(kitti, caplog):
    shutil.rmtree(kitti / "oxts")
    expected = [[30 - frame, -3, -0.85] for frame in range(10)]  # Ahead, left and up.
    np.testing.assert_allclose(detections(kitti).center, expected, atol=1e-9)
    assert "no oxts, so objects are tracked in the frame of the moving camera" in caplog.text

    lines = (kitti / "as_labels/0000.txt").read_text().splitlines(keepends=True)
    (kitti / "as_labels/0000.txt").write_text("".join(lines[:8]))  # The truth goes on for longer.
    call("track", dataroot=kitti, detections=kitti / "as_labels", output=kitti / "out")
    frame, identity, x, z = np.loadtxt(kitti / "out/0000.txt", usecols=(0, 1, 13, 15)).T
    assert len(set(identity)) == 1 and frame[-1] == 7
    np.testing.assert_allclose([x[-1], z[-1]], [3, 23], atol=0.2)
    call("evaluate", dataroot=kitti, results=kitti / "out", output_dir=kitti)
    figures = json.loads((kitti / "metrics_summary.json").read_text())["label_metrics"]
    assert (figures["gt"]["car"], figures["tp"]["car"]) == (10, len(frame))
