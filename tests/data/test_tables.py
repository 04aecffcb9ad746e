"""The user's rows and columns, from tables and files to tracks and back."""

import csv
import datetime
import zoneinfo

import jax.numpy as jnp
import numpy as np
import pytest

import nebp_jax as nebp
from tests.helpers import call

TIME = np.repeat(np.arange(8) / 2, 2)
ORDER = np.random.default_rng(0).permutation(np.delete(np.arange(16), 9))


@pytest.fixture
def table():
    """Two cars, in shuffled rows. The one at y = 9 is missed once."""
    columns = {
        "time": TIME,
        "x": 3 * TIME,
        "Y": np.tile([0.0, 9.0], 8),
        "class": np.full(16, "car"),
    }
    columns |= {"score": np.full(16, 0.9), "Mask file": np.array([f"{n:03d}" for n in range(16)])}
    return {name: column[ORDER] for name, column in columns.items()}


@pytest.mark.parametrize("library", ["dict", "pandas", "polars"])
def test_each_box_names_its_row_and_takes_over_its_columns(model, table, library):
    inputs = table if library == "dict" else pytest.importorskip(library).DataFrame(table)
    scenes = nebp.from_table(inputs)
    output = nebp.to_table(scenes, nebp.track(model, scenes))
    hit = output["detection"] >= 0
    rows = output["detection"][hit]
    assert sorted(rows) == list(range(15))
    np.testing.assert_array_equal(output["time"][hit], table["time"][rows])
    np.testing.assert_allclose(output["y"][hit], table["Y"][rows], atol=0.1)
    assert output["Mask file"][hit].tolist() == table["Mask file"][rows].tolist()
    assert output["Mask file"][~hit].tolist() == [None] and output["time"][~hit] == 2
    if library != "dict":
        assert pytest.importorskip(library).DataFrame(output).shape == (16, len(output))


def test_a_csv_file_gets_them_after_the_released_columns(table, tmp_path, caplog):
    table |= {"confident": ["=cmd"] * 15}
    with open(tmp_path / "in.csv", "w", newline="") as file:
        csv.writer(file).writerows([list(table), *zip(*table.values(), strict=True)])
    with caplog.at_level("INFO"):
        call("track", detections=tmp_path / "in.csv", output=tmp_path / "out.csv", renumber=True)
    header, *rows = csv.reader((tmp_path / "out.csv").read_text().splitlines())
    released = "scene,time,id,class,x,y,z,length,width,height,yaw,vx,vy,score,ego_x,ego_y"
    assert ",".join(header) == f"{released},confident,detection,existence,Mask file,input_confident"
    assert {row[2] for row in rows} == {"1", "2"} and {row[16] for row in rows} == {"1"}
    for *_, detection, _, mask, cell in rows:
        assert (mask, cell) == (
            (table["Mask file"][int(detection)], "'=cmd") if detection else ("", "")
        )
    assert "8 frames, 2 confident tracks (2 car)" in caplog.text


def test_dates_come_back_as_dates(table):
    start = np.datetime64("2024-03-01T12:00", "ns")
    table["time"] = start + (1000 * table["time"]).astype("timedelta64[ms]")
    scenes = nebp.from_table(table)
    assert set(np.diff(scenes[0].timestamps)) == {500_000}
    assert nebp.to_table(scenes, [scenes[0].detections])["time"][0] == start


def test_classes_may_be_numbers(table):
    table["class"] = np.where(table["Y"] > 0, 3, 1)
    (scene,) = nebp.from_table(table, table | {"id": table["class"]})
    numbered = scene.truth.replace(label=scene.truth.label.astype(int))
    tracks = nebp.track(nebp.plain_model([1, 3]), [scene], fallback=None)
    assert set(tracks[0].label) == {"1", "3"}
    assert nebp.evaluate([scene.replace(truth=numbered)], tracks).by_class["3"]["recall"] > 0.7


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ([[0, 1, 2]], "expected a dict of columns"),
        ({"time": [0], "x": [1]}, "it has no column 'y'"),
        ({"time": [0, 1], "x": [1], "y": [1, 2]}, "column 'x' has 1 rows, not 2"),
        ({"time": [0, 1], "x": [1, "far"], "y": 0}, "row 1: x 'far' is not a number"),
        ({"time": [0, None], "x": 1, "y": 0}, "row 1: time"),
    ],
)
def test_a_bad_table_gets_one_message(table, message):
    with pytest.raises(nebp.InputError, match=f"detections: {message}"):
        nebp.from_table(table)


@pytest.mark.parametrize("library", ["pandas", "polars", "lazy", "pyarrow"])
def test_types_gaps_and_zones_survive_the_real_libraries(library, tmp_path):
    pa, pl, pd = map(pytest.importorskip, ("pyarrow", "polars", "pandas"))
    start = datetime.datetime(2024, 3, 1, 12, tzinfo=zoneinfo.ZoneInfo("Europe/Oslo"))
    big, times = 2**53, [start + datetime.timedelta(seconds=n) for n in range(3)]
    columns = {"scene": [big, big + 1, None], "time": times, "x": [0.0] * 3, "y": [0.0] * 3}
    columns |= {"serial": [big + 1, None, 3], "lit": [True, None, False], "note": [None, "a", "b"]}
    table = pa.table(columns)
    inputs = {
        "pandas": table.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get),
        "polars": pl.from_arrow(table),
        "lazy": pl.from_arrow(table).lazy(),
        "pyarrow": table,
    }
    scenes = nebp.from_table(inputs[library])
    assert [scene.name for scene in scenes] == [str(big), str(big + 1), "scene"]
    output = nebp.to_table(scenes, [scene.detections for scene in scenes])
    pl.DataFrame(output).write_parquet(tmp_path / "polars.parquet")
    for back in (pa.table(output), pl.DataFrame(output).to_arrow(), pa.table(pd.DataFrame(output))):
        assert back["time"].type.tz == "Europe/Oslo"
        for name in ("time", "serial", "lit", "note"):
            assert back[name].to_pylist() == columns[name]


def test_columns_of_lists_in_a_batch_of_pyarrow(model, table):
    pa, lists = pytest.importorskip("pyarrow"), [[float(n), 1.0] for n in range(15)]
    batch = pa.RecordBatch.from_pydict(table | {"outline": lists})
    (scene,) = nebp.from_table(batch, features=batch["outline"])
    np.testing.assert_array_equal(scene.detections.features[:, 0], scene.detections.detection)
    scenes = nebp.from_table(batch)
    output = nebp.to_table(scenes, nebp.track(model, scenes))
    expected = [lists[row] if row >= 0 else None for row in output["detection"]]
    assert None in expected and pa.table(output)["outline"].to_pylist() == expected
    for library in map(pytest.importorskip, ("pandas", "polars")):
        assert len(library.DataFrame(output)) == 16
    assert pytest.importorskip("polars").DataFrame(output)["outline"].to_list() == expected


def test_masked_cells_are_missing(table):
    table["x"] = np.ma.masked_array(table["x"], np.arange(15) == 3)
    with pytest.raises(nebp.InputError, match="row 3: its position"):
        nebp.from_table(table)
    boxes = nebp.Boxes.of(np.zeros((2, 2)), yaw=np.ma.masked_array([1.0, 2.0], [False, True]))
    np.testing.assert_array_equal(boxes.yaw, [1, np.nan])


def test_labels_may_be_bytes_or_arrays_of_one_number():
    labels = nebp.Boxes.of(np.zeros((3, 2)), label=[b"car", np.array(0.0), jnp.array(7)]).label
    assert labels.tolist() == ["car", "0", "7"]


@pytest.mark.parametrize("unit", ["ms", "us", "ns"])
def test_a_scene_takes_dates_and_refuses_epoch_counts(unit):
    dates = np.datetime64("2024-03-01T12:00", unit) + np.arange(3) * np.timedelta64(100, "ms")
    assert np.diff(nebp.Scene.of(dates, np.zeros((3, 2))).timestamps).tolist() == [100_000] * 2
    with pytest.raises(nebp.InputError, match="time: expected a number of seconds or a date"):
        nebp.Scene.of(dates.astype(np.int64), np.zeros((3, 2)))
