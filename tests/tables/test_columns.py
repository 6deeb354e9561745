"""What each column means, and what is said when something is assumed."""

import datetime

import pandas as pd
import polars as pl
import pytest

from jaxtdoa.tables import TableError, list_options

LIGHT = 299_792_458


def test_each_pair_of_epoch_and_target_is_one_fix_in_order_of_first_appearance(read):
    table = read("epoch,target,x,y,range\n9,b,0,0,1\n1.0,a,0,0,2\n9,a,0,0,3\n9,b,1,0,4\n1.00,a,0,0,5\n")
    assert table.labels.select("epoch", "target").rows() == [("9", "b"), ("1.0", "a"), ("9", "a"), ("1.00", "a")]
    assert table.rows.select("fix", "range").rows() == [(0, 1), (0, 4), (1, 2), (2, 3), (3, 5)]


@pytest.mark.parametrize(
    ("column", "times"),
    [
        ("toa_ns", ["1700000000000000003", "1700000000000000001"]),
        ("toa_ns", ["1700000000000000003.25", "1.70000000000000000125e18"]),
        ("toa", ["1700000000.000000003", "1700000000.000000001"]),
        ("toa", ["1700000000,000000003", "1700000000,000000001"]),
    ],
)
def test_times_since_1970_lose_no_digit(read, column, times):
    table = read(f"x;y;{column}\n0;0;{times[0]}\n1;0;{times[1]}\n2;0;\n")
    assert table.rows["range"].to_list() == [pytest.approx(2e-9 * LIGHT, rel=1e-14), 0, None]


@pytest.mark.parametrize("column", ["toa", "toa_ns"])
def test_typed_times_lose_no_digit(read, column):
    ticks = [1700000000000000003, 1700000000000000001, None]
    forms = [pl.Series(ticks).cast(pl.Datetime("ns")), pd.to_datetime(pd.array(ticks, "Int64"), utc=True)]
    forms += [pl.Series(ticks), pd.array(ticks, "Int64")] if column == "toa_ns" else []
    for times in forms:
        frame = (pl if isinstance(times, pl.Series) else pd).DataFrame({"x": [0, 1, 2], "y": [0, 0, 0], column: times})
        assert read(frame).rows["range"].to_list() == [pytest.approx(2e-9 * LIGHT, rel=1e-14), 0, None]


def test_times_that_a_float_has_already_rounded_are_refused(read):
    frame = pl.DataFrame({"x": [0, 1], "y": [0, 0], "toa": [1.7e9, 1.7e9 + 0.25]})
    with pytest.raises(TableError, match=r"resolves only 71\.5 m"):
        read(frame)
    assert read(frame, speed=340).rows["range"].to_list() == [0, 85]


def test_without_a_bias_times_are_flight_times(read):
    assert read("x,y,toa\n0,0,0.5\n1,0,2\n", bias=False, speed=340).rows["range"].to_list() == [170, 680]


def test_a_shift_becomes_a_rate(read):
    table = read("x,y,doppler_hz,carrier_hz\n0,0,525.50,1575.42e6\n")
    assert table.rows["range_rate"][0] == pytest.approx(-100.0, abs=0.01)


def test_a_sigma_comes_from_the_row_then_the_station_then_the_option(read, notes):
    measurements = "station,range,range_sigma\nA,1,0.1\nB,1,\nC,1,\n"
    stations = "station,x,y,range_sigma\nA,0,0,0.2\nB,1,0,0.2\nC,0,1,\n"
    assert read(measurements, stations, range_sigma=0.3).rows["range_sigma"].to_list() == [0.1, 0.2, 0.3]
    assert not notes
    assert read(measurements, stations).rows["range_sigma"].to_list() == [0.1, 0.2, 1]
    assert notes == ["m.csv, line 4: no sigma for range, so 1 m is assumed; --range-sigma sets it"]


def test_a_remark_counts_only_with_a_sigma(read, notes):
    text = "x,y,z,range,altitude,Elevation (deg)\n0,0,0,1,100,high\n"
    assert read(text, range_sigma=1).kinds == ("range",)
    assert [note.split()[1] for note in notes] == ["altitude", "elevation"]
    assert read(text, altitude_sigma=5).kinds == ("range", "altitude")


def test_known_offsets_are_taken_off(read):
    stations = "station,x,y,range_offset\nA,0,0,0.25\nB,1,0,1\n"
    assert read("station,range\nA,5\nB,5\n", stations).rows["range"].to_list() == [4.75, 4]
    assert read("station,reference,range_difference\nB,A,5\n", stations).rows["range_difference"][0] == 4.25


def test_labels_join_across_types(read):
    frame = pd.DataFrame({"station": [1, 2], "reference": [None, 1], "range_difference": [None, 3]})
    assert read(frame, "station,x,y\n2,9,0\n1,4,0\n").rows.select("x", "is_reference").rows() == [(4, True), (9, False)]


def test_typed_labels_keep_their_type(read):
    day = datetime.date(2024, 3, 1)
    assert read(pl.DataFrame({"epoch": [day], "x": [0], "y": [0], "range": [1]})).labels["epoch"][0] == day


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (
            "x,y,range\n0,,1\n1,,1\n",
            "line 2: the station has an empty coordinate, so its measurements are left out (and 1",
        ),
        ("0,0,1\nx,y,range\n0,1,1\n", "line 1: this looks like data, but is above the header"),
        ("x,y,z,range\n0,0,,1\n", "the problem is 2D"),
        ("x,y,height,range\n0,0,3,1\n", "not from 'height'"),
        ("x,y,vx,vy,range_rate\n0,0,1,,1\n", "line 2: an empty cell in the station's velocity counts as 0"),
        ("x,y,range,range_sgma\n0,0,1,1\n", "did you mean 'range_sigma'?"),
        ("x,y,range\n0,0,inf\n", "line 2: range is infinite"),
        ("x,y,range,range_sigma\n0,0,1,0\n", "line 2: range_sigma is not above 0"),
    ],
)
def test_nothing_is_assumed_silently(read, notes, text, note):
    read(text)
    assert any(note in said for said in notes), notes


def test_every_option_is_described_in_the_docstring_that_the_jobs_point_to():
    assert [each.keyword for each in list_options("solve") if f"`{each.keyword}`" not in list_options.__doc__] == []
