"""Dates and times keep every digit, and tell which rows are one fix."""

import datetime
import random
import re
from decimal import Decimal

import pandas as pd
import polars as pl
import pytest

from jaxtdoa.tables import TableError
from jaxtdoa.tables._checked.epochs import fix_times

STATIONS = "station,x,y\nA,0,0\nB,9,0\nC,9,12\n"
MOMENT = int(datetime.datetime(2026, 3, 14, 21, 5, 9, tzinfo=datetime.UTC).timestamp())


def log(header, *times):
    """One row for each time, with the stations in turn."""
    return f"station\trange\t{header}\n" + "".join(f"{'ABC'[n % 3]}\t1\t{time}\n" for n, time in enumerate(times))


def fixes(table):
    return table.rows.sort("line")["fix"].to_list()


@pytest.mark.parametrize(
    ("text", "fraction", "zoned"),
    [
        ("2026-03-14T21:05:09.123456789012Z", "0.123456789012", True),
        ("2026-03-15 02:35:09,5+05:30", "0.5", True),
        ("2026-03-14T13:05:09-0800", "0", True),
        ("2026/3/14 21:05:09:250 UTC", "0.25", True),
        ("20260314T210509.5Z", "0.5", True),
        ("14.03.2026 21:05:09", "0", False),
        ("14/03/26 21:05:09", "0", False),
        ("3/14/2026 9:05:09 PM", "0", False),
        ("14-Mar-2026 21:05:09.5", "0.5", False),
        ("Sat, March 14, 2026 21:05:09 GMT", "0", True),
        ("2026:073:21:05:09", "0", False),
    ],
)
def test_dates_are_read_in_the_usual_spellings(read, text, fraction, zoned):
    times = fix_times(read(log("time", text), STATIONS))
    assert (times.seconds[0], times.typed[0], times.dated, times.zoned) == (
        MOMENT + Decimal(fraction),
        text,
        True,
        zoned,
    )


@pytest.mark.parametrize(
    "times",
    [
        ("2026-03-14T23:59:59.999999999Z", "2026-03-15T01:00:00.000000002+01:00"),
        ("23:59:59.999999999", "00:00:00.000000002"),
        ("1601-01-01 00:00:00", "1601-01-01 00:00:00.000000003"),
        ("03/04/2026 10:00:00", "03/04/2026 10:00:00.000000003"),
    ],
)
def test_times_of_arrival_may_be_dates(read, times):
    table = read(f"station,toa\nA,{times[0]}\nB,{times[1]}\nC,NA\n", STATIONS, speed=1e9)
    assert table.rows["range"].to_list() == [0, pytest.approx(3, rel=1e-14), None]


@pytest.mark.parametrize("library", [pl, pd])
@pytest.mark.parametrize("column", ["toa", "toa_ns"])
def test_timestamps_beyond_the_reach_of_nanoseconds_are_read(library, read, column):
    times = pl.Series([datetime.datetime(1601, 1, 1, microsecond=micro) for micro in (0, 3)]).to_numpy()
    table = read(library.DataFrame({"station": ["A", "B"], column: times}), STATIONS, speed=1e6)
    assert table.rows["range"].to_list() == [0, pytest.approx(3)]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (("2026-03-14T10:00:00Z", "2026-03-14T10:00:00"), "line 3: toa is '2026-03-14T10:00:00', with no offset"),
        (("2026-03-14 10:00:00 CET", "2026-03-14 10:00:00 EET"), "in another zone"),
        (("2026-03-14 10:00:00", "10:00:00"), "with no date"),
        (("2026-03-14 10:00:00", "2026-02-30 10:00:00"), "which is not a valid date and time"),
        (("10:00:00-1234", "10:00:00-1235"), "whose offset from UTC belongs to no time zone"),
        (("10:00:00", "10:61:00"), "which is not a valid date and time"),
        (("10:00:00", "36000.5"), "line 3: toa is '36000.5', which is not a time"),
        (("03/04/2026 10:00:00", "04/04/2026 10:00:00"), "give --dates day-first or --dates month-first"),
    ],
)
def test_times_that_could_mean_two_things_are_refused(read, times, message):
    with pytest.raises(TableError, match=re.escape(message)):
        read(f"station,toa\nA,{times[0]}\nB,{times[1]}\n", STATIONS)


@pytest.mark.parametrize(("order", "days"), [("day-first", 1), ("month-first", 31)])
def test_an_option_settles_the_order_of_day_and_month(read, order, days):
    times = fix_times(read(log("time", "03/04/2026", "04/04/2026"), STATIONS, dates=order, by_time=True))
    assert times.seconds.diff()[1] == days * 86_400


def test_one_day_of_unknown_order_does_not_run_past_midnight(read):
    times = fix_times(read(log("time", "03/04/2026 00:10", "03/04/2026 23:50"), STATIONS, by_time=True))
    assert (times.seconds.diff()[1], times.dated) == (85_200, False)


def test_files_of_several_days_need_the_order_of_day_and_month(read):
    def files(day):
        return {"a.csv": "station,toa\nA,03/04/2026 10:00:00\n", "b.csv": f"station,toa\nB,{day}/2026 10:00:01\n"}

    assert read(files("03/04"), STATIONS, speed=1).rows["range"].to_list() == [0, 1]
    assert fixes(read(files("03/05"), STATIONS, window=5, dates="month-first")) == [0, 1]
    with pytest.raises(TableError, match="give --dates"):
        read(files("03/05"), STATIONS, window=5)


def test_a_log_of_more_than_half_a_day_runs_past_midnight(read):
    text = log("time", *(f"{half // 2 % 24}:{half % 2 * 30:02}" for half in range(20, 56)))
    assert set(fix_times(read(text, STATIONS, by_time=True)).seconds.diff()[1:]) == {1800}


@pytest.mark.parametrize(("step", "noted"), [(1 / 86_400, True), (0.1, False)])
def test_a_spreadsheets_days_do_not_pass_for_seconds(read, notes, step, noted):
    read(log("time", *(46_095.5 + n * step for n in range(4))), STATIONS, by_time=True)
    assert any("--unit time=86400" in note for note in notes) == noted


def test_a_date_may_mark_a_missing_time(read):
    text = "station,toa (hh:mm:ss)\nA,2026-03-04T10:00:00Z\nB,1970-01-01T00:00:00Z\nC,2026-03-04T10:00:02Z\n"
    assert read(text, STATIONS, missing="1970-01-01T00:00:00Z", speed=1).rows["range"].to_list() == [0, None, 2]


def test_times_that_are_floats_have_no_decimal_mark(read):
    frame = pl.DataFrame({"time": [1.125, 2.5], "station": "A", "range": 1.0})
    assert fix_times(read(frame, STATIONS, decimal="comma", by_time=True)).typed.to_list() == [1.125, 2.5]


def test_rows_of_one_time_are_a_fix_only_where_stations_recur(read):
    assert fixes(read(log("time", 1, 2, 3), STATIONS)) == [0, 0, 0]
    table = read(log("time", "2.0", "2", "1", "1.0"), STATIONS)
    assert (fixes(table), table.labels["epoch"].to_list()) == ([0, 0, 1, 1], ["2.0", "1"])
    assert fixes(read(log("time", 1, 2, 2), STATIONS, by_time=True)) == [0, 1, 1]
    assert fixes(read(log("time", "noon", "noon", "noon", "dusk"), STATIONS)) == [0, 0, 0, 1]


def test_a_counter_makes_the_fixes_unless_it_starts_over(read):
    text = "t,seq,station,range\n1.0,0,A,1\n1.1,0,B,1\n2.0,1,A,1\n2.1,1,B,1\n"
    assert fixes(read(text, STATIONS)) == [0, 0, 1, 1]
    assert fixes(read(text + "3,0,A,1\n3,0,B,1\n", STATIONS)) == [0, 1, 2, 3, 4, 4]


def test_rows_with_no_label_recur_where_most_places_do(read):
    text = "stamp,x,y,dist\n1,0,0,1\n1,5,0,1\n1,9,9,1\n2,0,0,1\n2,{},0,1\n"
    assert fixes(read(text.format(5))) == [0, 0, 0, 1, 1]
    assert fixes(read(text.format(6))) == [0] * 5


def test_a_usual_name_parts_the_targets(read):
    table = read("t,tag,station,range\n1,a,A,1\n1,b,A,1\n2,a,A,1\n", STATIONS)
    assert table.labels["epoch", "target"].rows() == [("1", "a"), ("1", "b"), ("2", "a")]


@pytest.mark.parametrize("seed", range(5))
def test_windows_are_those_of_a_plain_loop(read, seed):
    draw = random.Random(seed)
    rows = [(draw.randrange(2000), draw.choice("ab"), draw.choice("ABC")) for _ in range(200)]
    opened, expected = {}, {}
    for tick, target, _ in sorted(rows):
        if tick > opened.get(target, -99) + 30:
            opened[target] = tick
        expected[tick, target] = (str(1797811200000 + opened[target]), target)
    text = "".join(f"{1797811200000 + tick},{target},{station},1\n" for tick, target, station in rows)
    table = read("time_ms,target,station,range\n" + text, STATIONS, window=0.03)
    labels = table.labels["epoch", "target"].rows()
    assert [labels[fix] for fix in fixes(table)] == [expected[row[:2]] for row in rows]
    assert fix_times(table).seconds.is_sorted()


def test_a_window_falls_back_on_the_times_of_arrival(read):
    table = read("station,toa\nA,10.5\nB,20\nB,10.25\nA,20.5\n", STATIONS, window=1, speed=4)
    assert table.labels["epoch"].to_list() == ["10.25", "20"]
    assert table.rows["fix", "range"].rows() == [(0, 1), (0, 0), (1, 2), (1, 0)]


def test_a_window_reaches_over_midnight(read):
    assert fixes(read(log("time", "23:59:59.9", "00:00:00.0", "00:00:01.0"), STATIONS, window=0.1)) == [0, 0, 1]


@pytest.mark.parametrize("step", [1, 33])
def test_rows_with_times_of_their_own_get_a_hint_whose_window_gathers_them(read, step):
    text = log("time", *(1797811200000 + 100 * cycle + step * turn for cycle in range(4) for turn in range(3)))
    ((hint, _),) = read(text, STATIONS).plan.doubts
    unit, window = re.search(r"--unit (\S+) --window (\S+) .*jaxtdoa track", hint).groups()
    assert fixes(read(text, STATIONS, unit=unit, window=float(window))) == sorted([0, 1, 2, 3] * 3)
    with pytest.raises(TableError, match=r"too large for seconds.*--unit time=ms"):
        read(text, STATIONS, window=float(window))


def test_a_fixs_time_is_its_time_else_its_earliest_arrival_else_its_epoch(read):
    rows = pl.DataFrame({"epoch": [7, 7], "station": ["A", "B"], "toa": ["5.5", "5.25"], "time": [3.1, 3.1]})
    sources = rows, rows.drop("time"), rows.drop("time").rename({"toa": "range"})
    assert [fix_times(read(source, STATIONS)).typed[0] for source in sources] == [3.1, 5.25, 7]
    assert fix_times(read("epoch,station,range\nfirst,A,1\n", STATIONS)) is None


def test_the_label_of_a_pandas_fix_is_found_in_its_column_of_times(read):
    frame = pd.DataFrame({"station": ["A", "A"], "Timestamp": pd.to_datetime([1, 2], utc=True), "range": 1.0})
    table = read(frame, STATIONS)
    assert table.label_columns == {"epoch": 1} and fix_times(table).zoned


@pytest.mark.parametrize("name", ["toa", "time", "range"])
def test_seconds_and_milliseconds_are_not_joined_into_one_number(read, name):
    with pytest.raises(TableError, match=f"line 2: the parts of {name} are neither"):
        read(
            "station,whole,part,azimuth\nA,17,999,1\nB,18,002,1\n",
            STATIONS,
            column=f"{name}=whole+part",
            azimuth_sigma=1,
        )


def test_short_floats_do_not_hide_among_exact_times(read):
    coarse = pl.DataFrame({"station": ["C"], "toa": pl.Series([80000.0145], dtype=pl.Float32)})
    with pytest.raises(TableError, match="stored as Float32"):
        read({"a.csv": "station,toa\nA,80000.0210\nB,80000.0333\n", "": coarse}, STATIONS, speed=343)
