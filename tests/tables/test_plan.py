"""What is guessed about a table, and what `inspect_table` shows of it."""

import io
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import jaxtdoa
from jaxtdoa.tables import Report, inspect_table
from jaxtdoa.tables._checked.epochs import fix_times
from jaxtdoa.tables._options import Options
from jaxtdoa.tables._reading import Inputs

STATIONS = "station,x,y\nN,0,8\nE,6,0\nW,-6,0\n"


class Silent(Report):
    def say(self, kind, text):
        pass


def inspected(text, stations=STATIONS, **options):
    frames = (each and pl.read_csv(io.StringIO(each)) for each in (text, stations))
    return inspect_table(*frames, report=Silent(), **options)


def test_each_header_has_its_meaning_and_unit_or_is_ignored(compilations):
    text = "Stamp,Anchor,dist_mm,rssi,altitude\n1,N,5000,-70,2\n1,E,6000,-71,2\n2,N,5100,-70,2\n"
    found = inspected(text, unit="time=ms")
    own = found.columns.filter(file="measurements")
    assert own["header", "name", "unit"].rows() == [
        ("Stamp", "time", "ms"),
        ("Anchor", "station", None),
        ("dist_mm", "range", "mm"),
        ("rssi", None, None),
        ("altitude", None, None),
    ]
    assert own["meaning"].to_list()[3:] == ["ignored", "ignored: it has no sigma"]
    assert found.grouping.startswith("the rows of one time, as there is no epoch, and the stations recur")
    assert found.counts == {"files": 1, "rows": 3, "fixes": 2, "targets": 1, "stations": 2, "range": 3}
    assert compilations == []


@pytest.mark.parametrize(
    ("text", "options", "rule"),
    [
        ("epoch,station,range\n1,N,1\n2,N,1\n", {}, "the rows of one epoch"),
        ("time,station,range\n1,N,1\n1.2,E,1\n", {"window": 0.5}, "the rows within 0.5 s of its first"),
        ("N,E\n1,2\n", {"column": "range={station}"}, "each line"),
        ("time,station,range\n1,N,1\n2,E,1\n", {}, "all the rows"),
        ("time,tag,station,range\n1,a,N,1\n2,a,E,1\n", {"track": True}, "the rows of one time of one target"),
    ],
)
def test_the_grouping_is_shown(text, options, rule):
    assert inspected(text, **options).grouping.startswith(rule + ", as ")


def test_a_header_cannot_act_on_the_terminal():
    text = str(inspected('station,range,"\x1b[31m\nx"\nN,1,2\n'))
    assert "\x1b" not in text and "\\x1b[31m\\nx" in text


def test_an_option_that_changes_more_than_it_names_says_so(read, notes):
    text = "epoch,station,x,y,z_mm,range\n1,A,0,0,2500,5\n"
    assert read(text).axes == ("x", "y")
    assert read(text, unit="range=m").axes == ("x", "y", "z")
    assert any("with --unit, column 'z_mm' is read as 'z' too, so the problem is 3D" in note for note in notes)
    assert read(text, unit="range=m", column="z=").axes == ("x", "y")


@pytest.mark.parametrize(
    ("stations", "options"),
    [
        ("x,y\n0,8\n\n6,0\n", {}),
        ("0 8\n6 0\n", {"stations_header": "x,y"}),
        ("no,x,y\n7,0,8\n1,6,0\n", {"column": "station="}),
    ],
)
def test_stations_with_no_labels_are_numbered_from_1(read, notes, stations, options):
    assert read("station,range\n2,5\n1,3\n", stations, **options).rows["x", "range"].rows() == [(6, 5), (0, 3)]
    assert any("numbered from 1" in note for note in notes)


@pytest.mark.parametrize(("label", "options"), [("time", {}), ("epoch", {}), ("time", {"window": 0.1})])
def test_a_failed_reading_with_no_label_is_skipped_with_a_note(read, notes, label, options):
    table = read(f"{label},station,range\n1,N,5\n,E,\n2,N,4\n", STATIONS, **options)
    assert table.rows["fix", "range"].rows() == [(0, 5), (1, 4)]
    assert any(f"line 3: the row has neither a measurement nor its {label}" in note for note in notes)


@pytest.mark.parametrize(
    ("header", "label", "doubted"),
    [("device", "T{tag}", True), ("Phone ID", "{tag}", True), ("mac", "{station}:1", False), ("id", "{row}", False)],
)
def test_a_column_that_may_name_two_targets_gets_a_hint_before_they_are_one_track(read, header, label, doubted):
    rows = [(time, time % 2, station) for time in range(8) for station in "NEW"]
    lines = (f"{t},{s},5,{label.format(tag=tag, station=s, row=row)}\n" for row, (t, tag, s) in enumerate(rows))
    doubts = read(f"time,station,range,{header}\n{''.join(lines)}", STATIONS, by_time=True).plan.doubts
    assert [f"target={header}" in doubt.hint for doubt in doubts] == [True] * doubted


@pytest.mark.parametrize(("name", "scale"), [("toa", 1), ("toa_ns", 10**9)])
def test_clocks_that_are_far_apart_each_count_from_their_own_earliest(read, name, scale):
    times = ["5.000000001", "5.000000004", "1700000000.000000002", "1700000000.000000007"]
    rows = (f"{n},0,{'ab'[n // 2]},{time if scale == 1 else time.replace('.', '')}\n" for n, time in enumerate(times))
    table = read(f"x,y,clock,{name}\n{''.join(rows)}")
    np.testing.assert_allclose(table.rows["range"], 0.299792458 * np.array([0, 3, 0, 5]), atol=1e-12)


def test_clocks_that_are_near_count_from_one_time(read):
    assert read("x,y,clock,toa\n0,0,a,5\n1,0,b,7\n", speed=1).rows["range"].to_list() == [0, 2]


@pytest.mark.parametrize("in_rows", [False, True])
def test_offsets_come_off_before_a_window_gathers_the_rows(read, in_rows):
    late = {"N": 0, "E": 33, "W": -7}
    rows = (
        f"{s},{10 * ping + late[s] + 0.125 * n},{1500 * late[s]}\n" for ping in range(9) for n, s in enumerate(late)
    )
    stations = "station,x,y,range_offset\n" + "".join(f"{s},{n},0,{1500 * late[s]}\n" for n, s in enumerate(late))
    header = "station,toa,range_offset\n" if in_rows else "station,toa,remark\n"
    table = read(header + "".join(rows), STATIONS if in_rows else stations, window=1, speed=1500)
    assert np.bincount(table.rows["fix"]).tolist() == [3] * 9
    assert np.diff(table.rows["range"].to_numpy().reshape(9, 3)).ravel().tolist() == [187.5] * 18
    assert fix_times(table).seconds.to_list() == list(range(0, 90, 10))


def test_a_transmitter_beside_plain_ranges_is_still_the_target(read):
    table = read("time,Transmitter,Receiver,dist\n1,a,N,1\n1,b,N,2\n", STATIONS)
    assert table.labels["target"].to_list() == ["a", "b"]


def test_the_records_of_several_files_are_epochs_of_their_own(read):
    record = '{"heard": [{"station": "N", "range": 1}, {"station": "E", "range": 2}]}\n'
    table = read(
        {"a.jsonl": record * 2, "b.jsonl": record}, STATIONS, column=["station=heard.station", "range=heard.range"]
    )
    assert table.labels["epoch"].to_list() == ["1", "2", "3"]


def test_a_column_in_other_terms_is_one_record(python, tmp_path):
    """The schema's source gets one more record, in a copy of the package."""
    shutil.copytree(Path(jaxtdoa.__file__).parent, tmp_path / "jaxtdoa")
    schema = tmp_path / "jaxtdoa/tables/_columns.py"
    record = """Column("round_trip", "there and back", "s", spellings=Spellings("twtt"), kind="range",
        needs=("signal_speed",), convert=lambda seconds, speed: seconds * speed / 2),"""
    schema.write_text(schema.read_text("utf-8").replace("_MEASUREMENTS = (", f"_MEASUREMENTS = ({record}", 1), "utf-8")
    script = """
import polars as pl
from jaxtdoa.tables._options import Options
from jaxtdoa.tables._reading import read_measurements
frame = pl.DataFrame({"x": [0], "y": [0], "TWTT (ms)": [20]})
print(read_measurements(frame, None, Options(speed=1500), []).rows["range"].item())
"""
    assert float(python(script, cwd=tmp_path)) == 15


@pytest.mark.parametrize("form", ["csv", "ndjson", "parquet", "excel"])
def test_other_options_are_tried_on_the_first_rows_alone(tmp_path, form):
    frame = pl.DataFrame({"epoch": np.arange(3000) // 3, "x": np.arange(3000) % 3, "y": 0, "range": 5.5})
    getattr(frame, f"write_{form}")(tmp_path / "m.data")
    inputs = Inputs.of(tmp_path / "m.data", None)
    assert inputs.read(Options(), []).rows.height == 3000
    assert 100 < inputs.excerpt().read(Options(), []).rows.height <= 400
