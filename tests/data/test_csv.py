import csv

import numpy as np
import pytest
from scipy.special import expit

import nebp_jax as nebp
from nebp_jax.data.csv_files import escape_formula, read_csv, write_csv

CLEAN = """\
time,x,y,class,score
0.5,500001.25,5400002.5,Bär,0.9
0.5,500011.5,5400003.5,boat,0.5
1.5,500002.25,5400002.75,Bär,0.8
"""
HEADER, *ROWS = CLEAN.splitlines(keepends=True)


@pytest.fixture
def read(tmp_path):
    def read(text, role="detections", **options):
        path = tmp_path / "given.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_csv(**{role: path}, **options)[0]

    return read


HARMLESS = {
    "clean": CLEAN,
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": HEADER
    + "".join('"' + r.strip().replace(",", '","').replace(".", ",") + '"\n' for r in ROWS),
    "no-break spaces": CLEAN.replace("Bär,0.8", "Bär\xa0,0.8"),
    "tabs": CLEAN.replace(",", "\t"),
    "Windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16, big end first": "\ufeff".encode("utf-16-be") + CLEAN.encode("utf-16-be"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "UTF-32": CLEAN.encode("utf-32"),
    "a remark of two lines": HEADER.replace("\n", ",remark\n")
    + "".join(row.replace("\n", ',"slow, 3 knots\nturning"\n') for row in ROWS),
    "title": "Contacts, harbour\n\n" + CLEAN,
    "blank rows": HEADER + "\n,,,,\n".join(ROWS) + "\n",
    "header case and spaces": " Time , X ,Y, Class ,SCORE\n" + "".join(ROWS),
    "unsorted": HEADER + "".join(reversed(ROWS)),
    "joined files": HEADER + ROWS[0] + HEADER + "".join(ROWS[1:]),
    "ISO times": CLEAN.replace("\n0.5,", "\n2024-03-01T12:00:00.5Z,").replace(
        "\n1.5,", "\n2024-03-01 13:00:01.5+01:00,"
    ),
    "a row of units": HEADER + "[s],m,m,,-\n" + "".join(ROWS),
    "milliseconds": HEADER
    + "ms,m,m,,\n"
    + "".join(ROWS).replace("0.5,5", "500,5").replace("1.5,500002", "1500,500002"),
    "epoch times": CLEAN.replace("\n0.5,", "\n1700000000.5,").replace("\n1.5,", "\n1700000001.5,"),
    "logits": CLEAN.replace(",0.9\n", ",2.1972246\n")
    .replace(",0.5\n", ",0\n")
    .replace(",0.8\n", ",1.3862944\n"),
}


@pytest.mark.parametrize("kind", HARMLESS)
def test_harmless_differences_give_the_clean_result(read, kind):
    (scene,) = read(HARMLESS[kind])
    boxes = scene.detections
    assert np.diff(scene.timestamps).tolist() == [1_000_000] and boxes.frame.tolist() == [0, 0, 1]
    assert boxes.label.tolist() == ["Bär", "boat", "Bär"]
    assert boxes.center[:, :2].tolist() == [
        [500001.25, 5400002.5],
        [500011.5, 5400003.5],
        [500002.25, 5400002.75],
    ]
    np.testing.assert_allclose(boxes.score, [0.9, 0.5, 0.8], 1e-6)
    assert np.isnan(boxes.size).all() and np.isnan(boxes.velocity).all()


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("2024/03/12 09:15:00", "2024/03/14 09:15:00"),
        ("12.03.2024 09:15", "14.03.2024 09:15:00,0"),
        ("3/12/2024 9:15 AM", "3/14/2024 9:15 AM"),
        ("12/3/2024 9:15", "14/3/2024 9:15"),
        ("3/12/24 9:15", "3/14/24 9:15"),
        ("12 Mar 2024 09:15", "Mar 14, 2024 10:15 GMT+1"),
    ],
)
def test_dates_are_read_as_the_whole_column_demands(read, first, second):
    (scene,) = read(f"time;x;y\n{first};1;2\n{second};1;2\n")
    expected = np.array(["2024-03-12T09:15", "2024-03-14T09:15"], "datetime64[us]")
    np.testing.assert_array_equal(scene.timestamps, expected.astype(np.int64))


def test_units_are_converted_with_a_notice(read, caplog):
    (scene,) = read("time,x,y,yaw,vx,vy\ns,cm,cm,deg,km/h,km/h\n0,150,0,90,36,0\n")
    boxes = scene.detections
    np.testing.assert_allclose(
        [boxes.center[0, 0], *boxes.yaw, boxes.velocity[0, 0]], [1.5, np.pi / 2, 10]
    )
    assert "yaw from deg" in caplog.text


def test_radians_that_wind_up_are_read_with_a_notice(read, caplog):
    (scene,) = read("time,x,y,yaw\n0,1,2,3\n60,1,2,14\n")
    assert scene.detections.yaw.tolist() == [3, 14] and "looks like degrees" in caplog.text


def test_tracks_may_have_the_size_0(read, tmp_path):
    (tmp_path / "tracks.csv").write_text("time,x,y,id,length,width,height\n0,1,2,7,0,0,0\n")
    ((tracks,),) = read_csv(tracks=[tmp_path / "tracks.csv"])[1]
    assert np.isnan(tracks.size).all() and tracks.identity == 7


def test_another_code_page_can_be_named(read):
    assert (
        read("time,x,y,class\n0,1,2,лодка\n".encode("cp1251"), encoding="cp1251")[
            0
        ].detections.label[0]
        == "лодка"
    )


@pytest.mark.parametrize("unit", ["", "cm2", "cm²"])
def test_variances_are_in_the_square_of_the_positions_unit(read, unit):
    (scene,) = read(f"time,x,y,var_x,var_y\ns,cm,cm,{unit},{unit}\n0,100,200,25,25\n")
    np.testing.assert_allclose(scene.detections.covariance[0], 0.0025 * np.eye(2))


def test_a_row_with_only_a_time_is_an_empty_frame(read):
    (scene,) = read("time,x,y,ego_x,ego_y\n0,1,2,0,0\n1,,,,\n2,3,4,6,0\n")
    assert scene.detections.frame.tolist() == [0, 2] and scene.ego[:, 0].tolist() == [0, 3, 6]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,x\n0,1\n", "no header .* missing: y"),
        ("", "the file is empty"),
        ("time,x,y\n", "no rows"),
        ("time,x,y,x\n", "line 1: two columns 'x'"),
        ("time,x,y\n0,1,2\n\n1,abc,2\n", "line 4: x 'abc' is not a number"),
        ("time,x,y\n0,1,nan\n", "line 2: its position"),
        ("time,x,y,width\n0,1,2,-1\n", "line 2: its size is not positive"),
        ("time,x,y\n0,1,5,2,5\n", "line 2: 5 cells.* decimal comma"),
        ("time,x,y\n0,1,2\n1,3", "line 3: 2 cells.* cut short"),
        (
            'time,x,y\n0,"1,234",2\n1,5.5,2\n',
            "line 2: x '1,234' may have a decimal comma or a thousands",
        ),
        ('time,x,y\n0,"1,234",2\n', "line 2: x '1,234' may have a decimal comma"),
        (b"time,x,y,class\n0,1,2,\x81\x8d\n", "neither Unicode nor cp1252 .* --encoding"),
        ("\ufeff", "the file is empty"),
        ("time,x,y\n1.7e+09,1,2\n1.7000001e+09,1,2\n", "line 2: time .* float32"),
        ("time,x,y\n1700000000,1,2\n1700000128,1,2\n", "time: .* steps of 128 s"),
        ("time,x,y\n" + "1712345728.0,1,2\n" * 30, "time: .* steps of 128 s"),
        ('time,class,x,y\n0,"car",0,1\n1,"ca\n2,"car",2,1\n', "line 3: a quote opens"),
        ('time,x,y,class,note\n0,0,1,car,"oops\n1,1,1,car\n', "line 2: a quote opens"),
        ("time,x,y,score\n0,1,2,-1\n1,1,2,15\n2,1,2,95\n", "scores reach 95"),
        ("time,x,y,score\n" + "0,1,2,0.9\n" * 8 + "0,1,2,7\n0,1,2,9\n", "line 10: the score 7"),
        ("time,x,y,score\n0,1,2,0.9\n" + "0,1,2,-999\n" * 3, "line 3: the score -999"),
        ("time,X,Y,y\n0,1,2,2020\n", "line 1: two columns 'y'; .* --columns=y=NAME"),
        ("time,x,y\n01/02/2024 10:00,1,2\n", "line 2: time .* day could come first or second"),
        ("time,x,y\n13/02/2024,1,2\n02/14/2024,1,2\n", "line 3: .* but not that of '13/02/2024'"),
        ("time,x,y\n45365.38553,1,2\n45365.38554,1,2\n", "line 2: .* count of days"),
        ("time,x,y\n14/02/24,1,2\n", "line 2: .* year could come first or last"),
        ("time,x,y\n10:00:01,1,2\n", "line 2: .* give all times as seconds"),
        ("time,x,y\n14 Mar 2024 10:00 CST,1,2\n", "line 2: .* give all times as seconds"),
        ("time,x,y\n2024-03-14_09-15-10-05,1,2\n", "line 2: .* a zone or part of a second"),
        ("time,x,y,yaw\n0,1,2,0\n0,5,2,90\n", "line 3: yaw 90 looks like degrees"),
        ("time,x,y\n1700000000000,1,2\n", "line 2: time .* too large; give seconds"),
        ("time,x,y,score\n0,1,2,85\n", "scores reach 85"),
        ("time,x,y,vx\n0,1,2,3\n", "both of the columns vx and vy"),
        ("time,x,y,id\n0,1,2,3\n1,1,2,3\n", "holds tracks or truth, but detections are expected"),
        (b"PK\x03\x04\x14\x00\x00\x00\x08", "not a text file"),
    ],
)
def test_a_bad_file_gets_one_message(read, text, message):
    with pytest.raises(nebp.InputError, match=f"given.csv: .*{message}"):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [(CLEAN, "holds detections"), ("time,x,y,id\n0,1,2,a\n0,3,4,a\n", "line 3: id a occurs twice")],
)
def test_bad_truth_gets_one_message(read, text, message):
    with pytest.raises(nebp.InputError, match=message):
        read(text, "truth")


@pytest.mark.parametrize(
    "text", ["=1+1", "+a", "-a", "@a", "007", "1e5", "3-4", "'a", 'a,"b"', "../up"]
)
def test_written_text_stays_text_and_reads_back(read, tmp_path, text):
    (scene,) = read("time,x,y\n2024-03-01T12:00:00,-1.5,2\n")
    tracks = scene.detections.replace(label=np.array([text], object), identity=np.array([3]))
    write_csv(tmp_path / "out.csv", [scene.replace(name=text)], [tracks])
    (row,) = csv.DictReader((tmp_path / "out.csv").read_text().splitlines())
    assert row["class"] == row["scene"] == (text if text[0] in "a." else f"'{text}")
    assert (row["time"], row["x"], row["id"], row["length"]) == (
        "2024-03-01T12:00:00",
        "-1.5",
        "3",
        "",
    )
    (back,), ((boxes,),) = read_csv(tracks=[tmp_path / "out.csv"])
    assert back.name == boxes.label[0] == text


@pytest.mark.parametrize(
    "form",
    [
        "%H:%M:%S %d/%m/%Y",
        "%a., %d.%m.%Y %H:%M:%S",
        "%Y-%m-%d %H.%M.%S",
        "%Y-%m-%d_%H-%M-%S",
        "%Y%m%dT%H%M%SZ",
        "%A, %B %d, %Y at %I:%M:%S %p",
        "%a %b %d %H:%M:%S UTC %Y",
        "%d/%b/%Y:%H:%M:%S +0000",
        "%m/%d/%y %H:%M:%S.%f",
    ],
)
def test_dates_that_strftime_wrote_are_read_back(read, form):
    times = np.datetime64("2024-03-12T23:59:59") + np.array([0, 1, 45_015, 90_000], "m8[s]")
    (scene,) = read("time;x;y\n" + "".join(f"{time.item():{form}};1;2\n" for time in times))
    np.testing.assert_array_equal(scene.timestamps, times.astype("datetime64[us]").astype(np.int64))


@pytest.mark.parametrize(
    "time", ["09.15", "10:15 CET+01:00", "10:15 GMT +1", "04:15-05", "14:45+0530"]
)
def test_zones_and_short_times(read, time):
    (scene,) = read(f"time;x;y\n2024-03-14 {time};1;2\n")
    assert scene.timestamps.astype("datetime64[us]") == np.datetime64("2024-03-14T09:15")


@pytest.mark.parametrize(
    "cell", ["09:15:10 01/02/2024", "Mon., 01.04.2024 09:15", "2024-03-14 9:15 EST+5", "2024-02-30"]
)
def test_a_date_without_one_reading_is_refused(read, cell):
    with pytest.raises(nebp.InputError, match="line 2: time"):
        read(f"time;x;y\n{cell};1;2\n")


def test_only_real_numbers_are_passed_on_without_an_apostrophe():
    numbers, others = (
        ["-1", "+2.5", "-.5e-3", "-3,5", "-7%"],
        ["+1-555-0100", "-1+1", "-E2", "-", "-1e"],
    )
    assert list(map(escape_formula, numbers + others)) == numbers + [f"'{cell}" for cell in others]


@pytest.mark.parametrize("rows", [12, 1000, 20_000])
@pytest.mark.parametrize("closed_by", ["", '12"', '"small one'])
@pytest.mark.parametrize("row", ["{n},1,2,{remark}", "{remark},{n},1,2"])
def test_a_quote_that_is_left_open_is_refused_with_its_line(read, rows, closed_by, row):
    remarks = {4: '"big one', rows - 3: closed_by}
    lines = [row.format(n=n, remark=remarks.get(n, "ok")) for n in range(rows)]
    header = row.replace("1,2", "x,y").format(n="time", remark="remark")
    with pytest.raises(nebp.InputError, match="given.csv: line 6: a quote opens here"):
        read("\n".join([header, *lines]))


@pytest.mark.parametrize(
    "remark", ["checked\nsee frames 3, 4, 5, 6", repr(np.arange(99) / 7), "{\n  [1, 2, 3, 4]\n}"]
)
def test_a_quoted_cell_may_hold_lines_with_commas(read, remark):
    (scene,) = read(f'time,x,y,remark\n0,1,2,"{remark}"\n1,1,2,ok\n')
    assert scene.extra["remark"].tolist() == [remark, "ok"]


def with_scores(scores, in_image=False):
    place = "left,top,width,height" if in_image else "x,y,z,length"
    return f"time,{place},score\n" + "".join(f"{n},1,2,3,4,{s}\n" for n, s in enumerate(scores))


@pytest.mark.parametrize("in_image", [False, True])
@pytest.mark.parametrize("others", [[0.25, 0.75], [0.25, 0.75] * 100])
class TestOneOddScore:
    @pytest.mark.parametrize(("odd", "meant"), [(1.0000001, 1), (1.02, 1), (-1e-9, 0), (-1, 0.5)])
    def test_leaves_the_others_as_they_are(self, read, caplog, in_image, others, odd, meant):
        (scene,) = read(with_scores([*others, odd], in_image))
        assert scene.detections.score.tolist() == [*others, meant]
        assert f"line {len(others) + 2}: the score {odd} is taken as" in caplog.text

    @pytest.mark.parametrize("odd", [1.7, 85, -999])
    def test_is_refused_if_it_has_no_meaning(self, read, in_image, others, odd):
        with pytest.raises(nebp.InputError, match=f"line {len(others) + 2}: the score {odd} is"):
            read(with_scores([*others, odd], in_image))


def test_among_logits_minus_one_is_a_logit(read):
    logits = np.array([-1, 0.5, 3, -2.5, 1.0000001])
    np.testing.assert_allclose(read(with_scores(logits))[0].detections.score, expit(logits))


def test_a_program_may_give_a_score_that_was_rounded_past_one():
    assert nebp.Scene.of([0], [[0, 0]], score=1.0000001).detections.score == 1


@pytest.mark.parametrize(("start", "frames"), [(1.7e9, 5), (1.7e9, 5000), (2e6, 100)])
def test_times_that_float32_has_merged_are_refused(start, frames):
    time, xy = (start + np.arange(frames) / 10).astype(np.float32), np.zeros((frames, 2))
    with pytest.raises(nebp.InputError, match="detections: time: .* float32"):
        nebp.from_table({"time": time, "x": 0, "y": 0})
    with pytest.raises(nebp.InputError, match="^time: .* float32"):
        nebp.Scene.of(time, xy)


def test_a_live_tracker_refuses_epoch_seconds_in_float32():
    with pytest.raises(nebp.InputError, match="^timestamp: .* float32"):
        nebp.Tracker().update([[0, 0]], np.float32(1.7e9))


@pytest.mark.parametrize(
    "time",
    [
        np.float32(np.arange(9000) / 30),
        np.float32(3600 * np.arange(99)),
        np.float32(5e6 + np.arange(99)),
        86400.0 * np.r_[2e4:20009],
    ],
)
def test_times_that_are_precise_enough_keep_their_frames(time):
    assert len(nebp.from_table({"time": time, "x": 0, "y": 0})[0]) == len(time)


def test_columns_that_differ_only_in_case_are_chosen_by_their_spelling(tmp_path):
    header, row = "Frame,X,Y,Z,y,m,d,h,m,s", [0, 1.5, 2.5, 1, 2020, 7, 2, 3, 4, 0]
    (tmp_path / "in.csv").write_text(f"{header}\n{','.join(map(str, row))}\n")
    options = {"frame_rate": 10, "columns": {"frame": "Frame", "x": "X", "y": "Y", "z": "Z"}}
    (scene,) = nebp.read_scenes(tmp_path / "in.csv", **options)
    assert scene.detections.center.tolist() == [[1.5, 2.5, 1]]
    assert np.isnan(scene.detections.size).all()  # The hour is no height.
    table = nebp.to_table([scene], [scene.detections])
    assert [table[name][0] for name in ("input_y", "m", "h", "m_2")] == ["2020", "7", "3", "4"]
    (scene,) = nebp.from_table(dict(zip(header.split(","), row, strict=True)), **options)
    assert scene.detections.center.tolist() == [[1.5, 2.5, 1]]


def test_interleaved_scenes_are_read_as_each_is_alone():
    rng = np.random.default_rng(0)
    table = {"scene": rng.integers(20, size=300), "time": rng.integers(9, size=300)}
    table |= dict.fromkeys("xy", np.where(rng.random(300) < 0.2, np.nan, rng.random(300)))
    scenes = nebp.from_table(table)
    assert len(scenes) == 20
    for scene in scenes:
        rows = np.flatnonzero(table["scene"] == int(scene.name))
        (alone,) = nebp.from_table({name: column[rows] for name, column in table.items()})
        np.testing.assert_array_equal(scene.timestamps, alone.timestamps)
        np.testing.assert_array_equal(scene.detections.center, alone.detections.center)
        np.testing.assert_array_equal(scene.detections.detection, rows[alone.detections.detection])


def test_too_many_classes_are_refused(read, model):
    labels, xy = np.arange(5001), np.zeros((5001, 2))
    with pytest.raises(nebp.InputError, match="given.csv: 5001 classes; the limit is 5000"):
        read("time,x,y,class\n" + "".join(f"{n},0,0,{n}\n" for n in labels))
    with pytest.raises(nebp.InputError, match="5001 classes; the limit is 5000"):
        nebp.Scene.of(labels, xy, label=labels)
    halves = [nebp.Scene.of(labels[n::2], xy[n::2], label=labels[n::2]) for n in (0, 1)]
    with pytest.raises(nebp.InputError, match="5001 classes; the limit is 5000"):
        nebp.track(model, halves)
