"""Dates whose order is in doubt, and times as workbooks, Parquet and pandas store them."""

import base64
import datetime
import io

import pandas as pd
import polars as pl
import pytest
import xlsxwriter

from jaxtdoa.tables import TableError, write_table
from jaxtdoa.tables._checked.epochs import fix_times
from jaxtdoa.tables._jobs.map_dates import map_dates


def log(*times):
    return "time\tx\ty\trange\n" + "".join(f"{time}\t0\t0\t1\n" for time in times)


def dates(table):
    return [str(date)[:19] for date in map_dates(table, [])]


@pytest.mark.parametrize(
    ("times", "options"),
    [
        (("26-03-31 23:59:59", "26-04-01 00:00:00"), {}),
        (("26/03/31 23:59:59", "26/04/01 00:00:00"), {}),
        (("26.03.31 23:59:59", "26.04.01 00:00:00"), {}),
        (("31-03-26 23:59:59", "01-04-26 00:00:00"), {}),
        (("3/31/26 23:59:59", "4/1/26 00:00:00"), {}),
        (("03.31.2026 23:59:59", "04.01.2026 00:00:00"), {}),
        (("03.31.26 23:59:59", "04.01.26 00:00:00"), {"dates": "month-first"}),
    ],
)
def test_the_order_of_a_date_is_that_which_keeps_a_log_together(read, times, options):
    assert dates(read(log(*times), by_time=True, **options)) == ["2026-03-31 23:59:59", "2026-04-01 00:00:00"]


@pytest.mark.parametrize(("order", "date"), [(None, "04-03"), ("day-first", "04-03"), ("month-first", "03-04")])
def test_the_option_holds_for_dates_with_dots(read, order, date):
    assert dates(read(log("03.04.2026 10:00"), by_time=True, dates=order)) == [f"2026-{date} 10:00:00"]


def test_one_day_whose_year_may_be_first_gives_times_but_no_date(read, notes):
    table = read(log("26-03-31 10:00:00", "26-03-31 10:00:02"), by_time=True)
    assert fix_times(table).seconds.diff()[1] == 2
    assert map_dates(table, notes) is None and "the order of day, month and year is not known" in notes[-1]


def test_dates_that_are_far_apart_either_way_are_refused(read):
    with pytest.raises(TableError, match="the day or the year may be first"):
        read(log("24-03-28", "26-04-01"), by_time=True)


def test_three_digits_after_a_dash_are_milliseconds(read):
    times = fix_times(read(log("09:42:21-100", "09:42:21-200", "09:42:21-323"), by_time=True))
    assert (times.seconds.diff().cast(pl.Float64).to_list()[1:], times.zoned) == ([0.1, 0.123], False)


@pytest.mark.parametrize("system", [{}, {"date_1904": True}])
@pytest.mark.parametrize("seconds", [(86_399, 1), (86_399, 86_401), (400_000, 400_002)])
def test_a_workbooks_times_of_day_run_past_midnight(read, system, seconds):
    with xlsxwriter.Workbook(stream := io.BytesIO(), system) as book:
        sheet, clock = book.add_worksheet(), book.add_format({"num_format": "[h]:mm:ss"})
        sheet.write_row(0, 0, ["time", "x", "y", "range"])
        for row, second in enumerate(seconds, 1):
            sheet.write(row, 0, second / 86_400, clock)
            sheet.write_row(row, 1, [0, 0, 1])
    times = fix_times(read(stream.getvalue(), by_time=True))
    assert (times.seconds.to_list(), times.dated) == ([seconds[0], seconds[0] + 2], False)


def test_parquet_may_have_any_offset_for_its_zone(read):
    # Polars cannot write such a zone, so it takes the place of one whose name is as long.
    time = pl.Series([1_772_617_341_000]).cast(pl.Datetime("ms", "Israel"))
    pl.DataFrame({"time": time, "x": 0, "y": 0, "range": 1}).write_parquet(stream := io.BytesIO())
    schema = pl.read_parquet_metadata(io.BytesIO(stream.getvalue()))["ARROW:schema"].encode()
    data = stream.getvalue().replace(schema, base64.b64encode(base64.b64decode(schema).replace(b"Israel", b"+05:30")))
    times = fix_times(read(data, by_time=True))
    assert data != stream.getvalue() and (times.seconds[0], times.zoned) == (1_772_617_341, True)


def test_pandas_may_hold_dates_in_arrow(read, tmp_path):
    pytest.importorskip("pyarrow")
    days = pd.Series([datetime.date(2026, 3, day) for day in (4, 5)], dtype="date32[pyarrow]")
    frame = pd.DataFrame({"time": days, "x": 0, "y": 0, "range": 1})
    assert dates(read(frame, by_time=True)) == ["2026-03-04 00:00:00", "2026-03-05 00:00:00"]
    write_table(frame, tmp_path / "days.csv")
    assert "2026-03-04,0" in (tmp_path / "days.csv").read_text()


@pytest.mark.parametrize("time", ["1772617341", "1772617341000", "1772617341000000000"])
def test_unix_times_are_dates_on_a_map_with_a_note(read, notes, time):
    assert str(map_dates(read(log(time)), notes)[0]) == "2026-03-04 09:42:21+00:00"
    assert "taken for Unix times" in notes[-1]


@pytest.mark.parametrize("time", ["12.5", "09:42:21"])
def test_times_with_no_date_are_left_off_a_map_with_a_note(read, notes, time):
    assert map_dates(read(log(time)), notes) is None and "the times have no date" in notes[-1]


def test_gpx_says_what_its_heights_are_above(tmp_path):
    write_table(pl.DataFrame({"latitude": 51.0, "longitude": 4.0, "height": 50.0}), tmp_path / "a.gpx")
    assert "heights are above the WGS84 ellipsoid" in (tmp_path / "a.gpx").read_text()
