"""A table that cannot be read gets one message with file, line and cause."""

from pathlib import Path

import polars as pl
import pytest

from jaxtdoa.tables import TableError, _limits
from jaxtdoa.tables._files import delimited
from jaxtdoa.tables._files import read as reader

HEAD = "epoch,station,x,y,range\n1,A,0,0,5.5\n"
STATIONS = "station,x,y\nA,0,0\nB,9,0\n"
DIFFERENCES = "epoch,station,reference,range_difference\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "m.csv: the file is empty"),
        ("epoch,x,y,range\n\n", "m.csv, line 1: there are no rows"),
        ("1,2,3\n4,5,6\n", "m.csv: expected a header"),
        (b"PAR1 cut short", "m.csv: cannot read it as Parquet"),
        (b"PK\x03\x04 cut short", "m.csv: cannot read it as a workbook"),
        ("x,y,value\n0,0,1\n", "m.csv, line 1: missing column 'range'"),
        ("x,range\n0,1\n", "line 1: missing column 'y'"),
        ("station,range\nA,1\n", "--stations"),
        ("x,y,doppler_hz\n0,0,1\n", "missing column 'carrier_hz'"),
        ("x,y,doppler_hz,carrier_hz\n0,0,1,\n", "line 2: doppler_hz needs a carrier_hz"),
        ("x,y,range,Range\n0,0,1,2\n", "two columns are named 'range'"),
        ("x,y,range,toa\n0,0,1,2\n", "'range', 'toa' give the same measurement"),
        ("x,y,z (s),range\n0,0,1,2\n", "line 1: column 'z (s)' must be in m, mm"),
        ("x,y,azimuth\n0,0,1\n", "give --azimuth-sigma"),
        (HEAD + "\n1,B,9,0,5.o\n", "m.csv, line 4: range is '5.o', which is not a number"),
        ("Title\n\n" + HEAD + '"1\n2",B,9,0,5\n1,C,10²,0,5\n', "line 7: x is '10²'"),
        (HEAD + "1,B,9,0,#DIV/0!\n", "line 3: range is '#DIV/0!'"),
        (HEAD + "1,B,9,0,\x1b[31m\n", r"range is '\x1b[31m'"),
        (HEAD + "1,B,inf,0,5\n", "line 3: x is infinite"),
        (HEAD + "1,B,9,0,5,5\n", "line 3: 6 cells where the header has 5"),
        (HEAD + "1,B,9,5\n1,C,0,9,5\n", "line 3: 4 cells where the header has 5"),
        (HEAD + '1,"B,9,0,5\n1,C,0,9,5\n', "line 3: a quotation mark"),
        (HEAD + '1,"B,b",9,5\n', "line 3: 4 cells where the header has 5"),
        (HEAD + '1,B,9,0,"', "line 3: a quotation mark"),
        (HEAD + '1,B,9,0,"5,5"\n', "line 3: range is '5,5', with a decimal comma, but on line 2"),
        (HEAD + '1,B,9,0,"5,125"\n', "line 3: range is '5,125', which may hold"),
        ("x;y;range\n0;0,5;7.071\n", "line 2: range is '7.071', which may hold"),
        (HEAD + ",B,9,0,5\n", "line 3: epoch is empty"),
        (HEAD + "Total,,0,0,5.5\n", "line 3: station is empty"),
        ("latitude,longitude,height,range\n91,0,0,1\n", "line 2: latitude 91.0 is out of the range"),
        ("latitude,longitude,height,range\n0,400,0,1\n", "line 2: longitude 400.0 is out of the range"),
        ("x,y,range,clock\n0,0,1,G\n1,0,1,\n", "line 3: clock is empty"),
        ("x,y,range,altitude,altitude_sigma\n0,0,1,5,1\n", "altitude needs a 3D problem"),
        ("x,y,z,range,altitude,altitude_sigma\n0,0,0,1,5,1\n1,0,0,1,6,1\n", "line 3: altitude 6.0 differs"),
    ],
)
def test_faults_in_one_table(read, content, message):
    with pytest.raises(TableError) as raised:
        read(content)
    assert message in str(raised.value)
    assert str(raised.value).isprintable()


@pytest.mark.parametrize(
    ("measurements", "stations", "message"),
    [
        ("station,range\nA,1\nb,1\n", STATIONS, "m.csv, line 3: unknown station 'b': s.csv has 'A', 'B'"),
        ("station,range\nA,1\n", STATIONS + "A,1,1\n", "s.csv, line 4: station 'A' is listed twice"),
        ("station,range\nA,1\n", "what,x,y\nA,0,0\n", "s.csv, line 1: missing column 'station'"),
        ("station,range\n,1\n", STATIONS, "m.csv, line 2: station is empty"),
        ("epoch,range\n1,1\n", STATIONS, "m.csv, line 1: missing column 'station'"),
        ("station,x,y,z,range\nA,0,0,0,1\n", STATIONS, "both give station positions"),
        ("station,range_difference\nB,1\n", STATIONS, "missing column 'reference'"),
        (DIFFERENCES + "1,B,C,1\n", STATIONS, "line 2: unknown reference station 'C'"),
        (DIFFERENCES + "1,B,,1\n", STATIONS, "line 2: reference is empty"),
        (DIFFERENCES + "1,A,A,1\n", STATIONS, "line 2: range_difference of the reference against itself"),
    ],
)
def test_faults_between_two_tables(read, measurements, stations, message):
    with pytest.raises(TableError) as raised:
        read(measurements, stations)
    assert message in str(raised.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"range_sigma": 0}, "--range-sigma must be a number above 0"),
        ({"speed": float("nan")}, "--speed must be a number above 0"),
        ({"loss": "tukey"}, "--loss must be huber or cauchy"),
        ({"exclude": -1}, "--exclude"),
        ({"encoding": "hex"}, "not a known text encoding"),
        ({"earth_rotation": True}, "need a 'z' column"),
        ({"earth_rotation": True, "frame": "local"}, "--frame is local"),
        ({"prior": {"vx": (0, 1)}}, "--prior names 'vx', but here it can name only 'x', 'y'"),
        ({"prior": {"x": (0, 0)}}, "a sigma above 0"),
        ({"within": ([0, 0, 0], [1, 1, 1])}, "the problem is 2D"),
    ],
)
def test_faults_in_options(read, options, message):
    with pytest.raises(TableError, match=message):
        read(HEAD, **options)


def test_a_missing_file_is_named(read):
    with pytest.raises(TableError, match=r"absent\.csv: cannot read it: no such file"):
        read(Path("absent.csv"))


def test_a_frames_faults_name_its_row(read):
    with pytest.raises(TableError, match="measurements, row 1: range is 'far'"):
        read(pl.DataFrame({"x": [0, 1], "y": [0, 0], "range": ["1", "far"]}))


def test_an_unknown_station_among_numbered_ones_is_told_how_they_count(read):
    with pytest.raises(TableError, match=r"unknown station '0': .* numbered from 1; give it a column 'station'"):
        read("station,range\n0,5\n1,3\n", "x,y\n0,8\n6,0\n")


def test_limits_on_one_fix(read):
    with pytest.raises(TableError, match=r"more than 10,000 rows; .*the header has 'x'"):
        read("x,y,range\n" + "0,0,1\n" * (_limits.MAX_STATIONS_PER_FIX + 1))
    with pytest.raises(TableError, match="line 34: more than 32 clocks"):
        read("x,y,range,clock\n" + "".join(f"0,0,1,{n}\n" for n in range(_limits.MAX_CLOCKS + 1)))


@pytest.mark.parametrize(("module", "limit"), [(reader, "MAX_BYTES"), (delimited, "MAX_ROWS")])
def test_limits_on_a_file(read, monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 1)
    with pytest.raises(TableError, match="split the file"):
        read(HEAD + "1,B,9,0,5\n")
