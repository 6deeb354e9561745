"""The same measurements under other headers, in other shapes and units, and in several files, give the same table."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter

from jaxtdoa.tables import TableError
from jaxtdoa.tables._checked import loading
from jaxtdoa.tables._files import read as reader
from jaxtdoa.tables._options import Options
from jaxtdoa.tables._reading import read_targets

STATIONS = "station,x,y\nN,0,8\nE,6,0\nW,-6,0\n"
# Fix, x, y and range. The third station did not answer the second time.
EXPECTED = [(0, -6, 0, 7.5), (0, 0, 8, 5.25), (0, 6, 0, 6.125), (1, 0, 8, 4), (1, 6, 0, 3.5)]
LONG = [(1, "N", 5.25), (1, "E", 6.125), (1, "W", 7.5), (2, "N", 4.0), (2, "E", 3.5)]
WIDE = {"column": "range={station}"}
FLIGHT = {"bias": False, "speed": 1}


def long(header, row):
    return "".join(
        [header and header + "\n", *(row.format(t=t, s=s, r=r, mm=round(r * 1000)) + "\n" for t, s, r in LONG)]
    )


def workbook(text):
    stream = io.BytesIO()
    with xlsxwriter.Workbook(stream, {"strings_to_numbers": True}) as book:
        sheet = book.add_worksheet()
        for number, line in enumerate(text.splitlines()):
            sheet.write_row(number, 0, line.split(","))
    return stream.getvalue()


def measured(table):
    return sorted(table.rows.drop_nulls("range").select("fix", "x", "y", "range").rows())


TABLE = "epoch,N,E,W\n1,5.25,6.125,7.5\n2,4,3.5,\n"
FORMS = {
    "named columns": (long("a,b,c", "{t},{s},{r}"), {"column": {"epoch": "a", "station": "b", "range": "c"}}),
    "an option wins over our name": (long("epoch,station,range,fine", "{t},{s},0,{r}"), {"column": "range=fine"}),
    "an option wins over a rival": (long("epoch,station,toa,fine", "{t},{s},0,{r}"), {"column": "range=fine"}),
    "named without its unit": (long("epoch,station,D [mm]", "{t},{s},{mm}"), {"column": "range=d"}),
    "usual names": (long("Timestamp,Anchor ID,Distance,RSSI", "10:00:0{t},{s},{r},-70"), {}),
    "a counter": (long("seq,receiver,DistanceMeters", "{t},{s},{r}"), {}),
    "paths of fields": (long("%time,field.id,field.distanceFromTag", "{t},{s},{r}"), {}),
    "the target's own coordinates": (long("epoch,station,x,y,range", "{t},{s},1,1,{r}"), {"column": ["x=", "y="]}),
    **{
        f"unit as {header}": (long(f"epoch,station,{header}", "{t},{s},{mm}"), {})
        for header in ("range (mm)", "range_mm", "range/mm", "Range in mm", "range [millimetres]", "RTT(mm)")
    },
    "unit by option": (long("epoch,station,range", "{t},{s},{mm}"), {"unit": {"range": "mm"}}),
    "unit as a factor": (long("epoch,station,range", "{t},{s},{mm}"), {"unit": {"range": 0.001}}),
    "unit in the cells": (long("epoch,station,range", "{t},{s},{mm} mm"), {}),
    "unit in a row": (long("epoch,station,range\n-,,[mm]", "{t},{s},{mm}"), {}),
    "unit after a space, between spaces": (long("epoch station range (mm) rssi", "{t} {s} {mm} -70"), {}),
    "missing with a decimal comma": (
        long("epoch;station;range_mm", "{t};{s};{mm}") + "2;W;-9,9\n",
        {"missing": "-9,9"},
    ),
    "missing with a unit": (long("epoch,station,range", "{t},{s},{mm} mm") + "2,W,0 mm\n", {"missing": "0 mm"}),
    "missing as a number": (long("epoch,station,range", "{t},{s},{r}") + "2,W,-1.0\n", {"missing": -1}),
    "missing as 0, where a station is": (long("epoch,station,range", "{t},{s},{r}") + "2,W,0\n", {"missing": 0}),
    "missing as a word": (long("epoch,station,range", "{t},{s},{r}") + "2,W,Timeout\n", {"missing": ["timeout"]}),
    "some rows": (long("epoch,station,range,ok", "{t},{s},{r},1\n{t},{s},0,0"), {"only": {"ok": 1}}),
    "remarks between the rows": (long("epoch,station,range", "{t},{s},{r}\nno reply"), {}),
    "remarks and no header": (long("", "{t} {s} {r} -70 dBm\nno reply from W"), {"header": "epoch,station,range"}),
    "logs joined": (long("", "epoch,station,range\n{t},{s},{r}"), {}),
    "padded logs joined": (long("", "epoch, station, range\n{t}, {s}, {r}"), {}),
    "no header": (long("", "{t},x,{s},{r}"), {"header": "epoch,,station,range"}),
    "no header, below titles": (
        "Log of 4 March\n\n" + long("", "{t};{s};{r}"),
        {"header": ["epoch", "station", "range"]},
    ),
    "a header replaced": (long("a,b,c", "{t},{s},{r}"), {"header": "epoch,station,range"}),
    "a time in two cells": (long("", "2026-03-0{t} 10:00:00 {s} {r}"), {"header": "time,time,station,range"}),
    "a date beside the time": (long("Date,Time,station,range", "0{t}.03.2026,10:00:00,{s},{r}"), {}),
    "wide": (TABLE, WIDE),
    "wide with no labels": ("W,N,E\n7.5,5.25,6.125\n,4,3.5\n", WIDE),
    "wide within one second": ("time,N,E,W\n10:00:00,5.25,6.125,7.5\n10:00:00,4,3.5,\n", WIDE),
    "wide with the truth": ("x,y,N,E,W\n1,2,5.25,6.125,7.5\n2,1,4,3.5,\n", WIDE),
    "wide in several units": ("epoch,N (mm),E (cm),W\n1,5250,612.5,7.5\n2,4000,350,\n", WIDE),
    "wide with a pattern": (
        "n,rssi N,d_N_mm,d_E_mm,d_W_mm,d_S_mm\n1,-60,5250,6125,7500,1\n2,-60,4000,3500,65535,1\n",
        {"column": "range=d_{station}_mm", "missing": 65535},
    ),
    "wide with a letter before the label": (
        "hN,hE,hW\n5.25,6.125,7.5\n4,3.5,\n",
        {"column": "toa=h{station}", **FLIGHT},
    ),
    "wide workbook beside decimal commas": (workbook(TABLE[:-1] + "NA"), {"decimal": "comma", **WIDE}),
    "wide frame beside decimal commas": (
        pl.read_csv(f"{TABLE[:-1]}NA".replace("7.5", '"7,5"').encode()),
        {"decimal": "comma", **WIDE},
    ),
    "wide with no header": (TABLE.split("\n", 1)[1], {"header": "epoch,N,E,W", **WIDE}),
    "wide workbook": (workbook("Survey\n" + TABLE), WIDE),
    "workbook with no header": (workbook(long("", "{t},{s},{r}")), {"header": "epoch,station,range"}),
    "wide frame": (pl.read_csv(TABLE.encode()), WIDE),
    "wide pandas": (pd.read_csv(io.StringIO(TABLE), index_col="epoch"), WIDE),
    "groups of columns": (
        "R,N,5.25,E,6.125,W,7.5\nR,E,3.5,N,4\n",
        {"header": ",station,range,station,range,station,range"},
    ),
    "files of other forms": (
        {
            "a.csv": "epoch,station,range\n1,N,5.25\n2,N,4\n",
            "b.csv": "Anchor;Epoch;range_cm\nE;1;612,5\nW;1;750\nE;2;350\n",
        },
        {},
    ),
    "an empty log among others": ({"a.csv": "t,anchor,dist\n", "b.csv": long("t,anchor,dist", "{t},{s},{r}")}, {}),
    "a frame of floats beside a file": (
        {
            "frame": pl.DataFrame({"epoch": [1.0, 2.0], "station": "N", "range": [5.25, 4]}),
            "b.csv": "epoch,station,range\n1,E,6.125\n1,W,7.5\n2,E,3.5\n",
        },
        {},
    ),
    "a file for each station": (
        {
            "day1_W.csv": "t,dist\n1.0,7.5\n",
            "day1_E.csv": "t,dist\n2.00,3.5\n1,6.125\n",
            "day1_N.csv": "t,dist\n1,5.25\n2,4\n",
        },
        {},
    ),
    "a wide file for each epoch": (
        {"a.csv": "N,E,W\n5.25,6.125,7.5\n", "b.csv": "N,E\n4,3.5\n", "c.csv": "N,E\n"},
        WIDE,
    ),
    "wide files side by side": ({"a.csv": "time,N,E\n1,5.25,6.125\n2,4,3.5\n", "b.csv": "time,W\n1,7.5\n"}, WIDE),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_measurements(read, form):
    source, options = FORMS[form]
    assert measured(read(source, STATIONS, **options)) == EXPECTED


@pytest.mark.parametrize(
    ("stations", "options"),
    [
        ("Name,Easting,Northing\nN,0,8\nE,6,0\nW,-6,0\n", {}),
        ("anchor,pos_x_cm,pos_y_cm\nN,0,800\nE,600,0\nW,-600,0\n", {}),
        ("N 0 8000\nE 6000 0\nW -6000 0\n", {"stations_header": "station,x,y", "unit": "x,y=mm"}),
        ("no,mac,a,b\n1,N,0,8\n2,E,6,0\n3,W,-6,0\n", {"column": ["station=mac", "x=a", "y=b"]}),
    ],
)
def test_the_stations_table_has_other_forms_too(read, stations, options):
    assert measured(read(long("epoch,station,range", "{t},{s},{r}"), stations, **options)) == EXPECTED


def test_a_wide_table_may_hold_each_stations_position_and_sigma(read):
    text = "x_1,y_1,r_1,s_1,x_2,y_2,r_2,s_2\n0,8,5,0.1,6,0,7,0.2\n"
    patterns = {"x": "x_{station}", "y": "y_{station}", "range": "r_{station}", "range_sigma": "s_{station}"}
    assert read(text, column=patterns).rows["x", "y", "range", "range_sigma"].rows() == [(0, 8, 5, 0.1), (6, 0, 7, 0.2)]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("E-N (ms),W-N (ms)\n2,-3\n", {"column": "tdoa={station}-{reference}"}),
        ("E,W\n0.002,-0.003\n", {"column": "tdoa={station}", "reference": "N"}),
        ("station,ref,tdoa_us\nE,N,2000\nW,N,-3000\n", {}),
    ],
)
def test_differences_in_seconds_become_metres(read, text, options):
    rows = read(text, STATIONS, speed=500, **options).rows
    assert rows["x", "range_difference", "is_reference"].rows() == [(6, 1, False), (-6, -1.5, False), (0, None, True)]


def test_an_epoch_in_which_no_station_answered_keeps_its_fix(read):
    assert read("sample,N,E\n7,1,2\n8,,\n9,0,0\n", STATIONS, missing=0, **WIDE).labels["epoch"].to_list() == list("789")


@pytest.mark.parametrize(
    ("header", "cell", "name", "value"),
    [
        ("range_ft", 10, "range", 3.048),
        ("range (km)", 1.5, "range", 1500),
        ("range_rate (km/h)", 36, "range_rate", 10),
        ("range_rate_kn", 3600, "range_rate", 1852),
        ("Doppler (kHz)", -0.5, "range_rate", 0.75),
        ("toa_us", 2000, "range", 3),
        ("azimuth (deg)", 90, "azimuth", np.pi / 2),
        ("bearing", 30, "azimuth", np.pi / 3),
        ("bearing (rad)", np.pi, "azimuth", -np.pi / 2),
        ("bearing", "45°30'", "azimuth", np.radians(44.5)),
    ],
)
def test_units_are_converted(read, header, cell, name, value):
    options = {"bias": False, "speed": 1500, "carrier": 1e6, "azimuth_sigma": 0.5, "bearing_sigma": np.degrees(0.5)}
    rows = read(f"x,y,{header}\n0,0,{cell}\n", **options).rows
    assert rows[name][0] == pytest.approx(value, rel=1e-12)
    assert rows[f"{name}_sigma"][0] == pytest.approx(0.5 if name == "azimuth" else 1)


@pytest.mark.parametrize("place", ["33 51.0 S,151 12.0 W", "33°51′00″S,W 151°12'", "-33:51:00,151.2W"])
def test_degrees_may_have_minutes_and_a_hemisphere(read, place):
    found, plain = (
        read(f"lat,lon,height,range\n{each},0,1\n").rows["x", "y", "z"] for each in (place, "-33.85,-151.2")
    )
    np.testing.assert_allclose(found, plain, rtol=1e-12)


@pytest.mark.parametrize(
    ("place", "options"),
    [("33.85,S,151.2,W", {}), ("-33.85,S,-151.2,W", {}), ("33.85,S,151.2,W", {"unit": "longitude=-deg"})],
)
def test_a_hemisphere_may_have_a_column_of_its_own(read, place, options):
    found = read(f"lat,N/S,lon,E/W,height,range\n{place},0,1\n", **options).rows["x", "y", "z"]
    assert found.equals(read("lat,lon,height,range\n-33.85,-151.2,0,1\n").rows["x", "y", "z"])


def test_a_log_may_cross_the_equator_after_its_first_rows(read):
    rows = read("lat,N/S,lon,E/W,height,range\n" + "0.1,N,9,E,0,1\n" * 300 + "0.1,S,9,E,0,1\n").rows
    assert rows["z"][-1] == -rows["z"][0] < 0


def test_a_column_of_s_waves_is_no_hemisphere(read, notes):
    assert read("longitude,latitude,phase,height,range\n9,40,S,0,1\n").rows["z"][0] > 0
    assert any("--unit latitude=-deg" in note for note in notes)


def test_a_longitude_that_may_count_westwards_gets_a_note(read, notes):
    read("latitude,Lon_W,height,range\n40,105,0,1\n", column="longitude=Lon_W")
    assert any("--unit longitude=-deg" in note for note in notes)


@pytest.mark.parametrize("tick", [1 / (128 * 499.2e6), 1.565004006e-11, 1 / 48_000, 60])
def test_a_clocks_tick_keeps_its_digits(read, tick):
    rows = read(f"station,toa\nN,{2**39}\nE,{2**39 + 640}\n", STATIONS, unit={"toa": tick}, speed=1).rows
    assert rows["range"].to_list() == [0, pytest.approx(640 * tick, rel=1e-9, abs=0)]


def test_a_station_that_is_named_like_a_unit_keeps_its_row(read):
    rows = read("station,range\nS,5.5 m\nN,3 m\n", "station,x,y\nS,0,0\nN,0,8\n").rows
    assert rows["range"].to_list() == [5.5, 3]


def test_a_short_first_row_of_groups_is_no_title(read):
    rows = read("R,N,1\n" + "R,N,2,E,3,W,4\n" * 2, STATIONS, header="," + "station,range," * 2 + "station,range").rows
    assert rows["fix", "range"].rows()[:2] == [(0, 1), (1, 2)]


def test_one_measurement_in_a_wide_row_is_not_every_stations(read):
    assert read("N,E,range_rate\n5,6,1\n", STATIONS, **WIDE).kinds == ("range",)


def test_the_option_fills_references_that_are_floats(read):
    frame = pd.DataFrame({"epoch": [1, 2], "station": 2, "reference": [1, None], "range_difference": 3.0})
    rows = read(frame, "station,x,y\n1,4,0\n2,9,0\n", reference="1").rows
    assert rows.filter("is_reference")["x"].to_list() == [4, 4]


def test_each_row_may_have_its_own_speed(read):
    rows = read("station,toa,signal_speed\nN,7.0,1500\nN,7.5,\nE,7.1,1500\n", STATIONS, speed=340).rows
    assert rows["range", "signal_speed"].rows() == [(0, 1500), (170, 340), (pytest.approx(150), 1500)]


def test_rows_that_r_numbered_are_read_under_their_names(read):
    assert read("x y range\n1 0 8 5\n2 6 0 7\n").rows["x", "range"].rows() == [(0, 5), (6, 7)]


@pytest.mark.parametrize(
    "extra", ["distance", "range_mm", "z_mm", "tag", "timestamp", "time", "tdoa", "bearing", "anchor"]
)
def test_where_our_own_names_are_enough_no_other_column_changes_the_fixes(read, extra):
    table = read(f"x,y,range,{extra}\n0,0,1,1\n5,0,2,2\n0,0,3,3\n")
    assert (table.labels.columns, table.kinds, table.axes) == (["line"], ("range",), ("x", "y"))
    assert table.rows["fix", "range"].rows() == [(0, 1), (0, 2), (0, 3)]


@pytest.mark.parametrize(
    ("text", "options", "note"),
    [
        ("station,dist\nN,1\n", {}, "column 'dist' is read as 'range'"),
        ("time,station,range\n1,N,1\n2,N,1\n", {}, "the rows of one time are a fix"),
        (
            "station,range\nN,1\nN,2\nN,3\n",
            {},
            "line 3: station 'N' recurs in its fix, and counts as measured again (2",
        ),
        ("station,tag,range\nN,a,1\nE,b,1\n", {}, "--column target=tag"),
        ("station,range\nN,1\n", {"speed": 343}, "--speed converts nothing"),
        ("station,range\nN,1\n", {"carrier": 1e9}, "--carrier is left out"),
        ("station,range\nN,1\n", {"unit": "toa=ms"}, "--unit toa converts nothing"),
        ("station,range\nN,1\n", {"unit": "x=cm"}, "y states no unit"),
        ("station,range_mm,range_sigma\nN,1,1\n", {}, "range_sigma states no unit"),
        ("station,range (mm)\nN,1\n", {"unit": "range=cm"}, "not in that of its header"),
        ("station,azimuth_deg\nN,1\n", {"azimuth_sigma": 1}, "--column bearing="),
        ("station,range,bearing\nN,1,1\n", {}, "give --bearing-sigma"),
        ("epoch,station,range\n1,N,1\n", {"window": 1}, "--window is left out"),
        ("station,range_mm\nN,5250\nE,65535\n", {}, "give --missing 65535"),
        ("station,range\nN,5\nE,-1\n", {"bias": False}, "give --missing -1"),
        ("N,E,S\n1,2,3\n", WIDE, "no station of the stations table: 'S'"),
        ("station,d (yd)\nN,1\n", {"column": "range=d"}, "range is read in m, as 'yd' is none of m, mm"),
        ("time (days),station,range\n1,N,1\n", {}, "time is read in s, as 'days' is none of"),
        ("N (mm),E\n1,2\n", WIDE, "but not those with no unit: 'E'"),
        ("usN,usE\n1,2\n", {"column": "toa=us{station}"}, "'us{station}' is read as in us"),
        ("station range rssi\nN 5 -70\nE   -70\n", {}, "line 3: the row has fewer cells than the header"),
        ("station,toa_ns\nN,1.7E+18\nE,1.7E+18\n", {}, "toa_ns is the same at all stations"),
    ],
)
def test_each_assumption_has_its_note(read, notes, text, options, note):
    read(text, STATIONS, **options)
    assert any(note in said for said in notes), notes


def test_a_surveys_times_are_its_epochs(read, notes):
    stations = read("time,station,range\n1,N,1\n2,N,1\n", STATIONS).stations_table
    truth = pl.DataFrame({"Timestamp": [1, 2], "x": [0, 1], "y": [0, 0]})
    assert read_targets(truth, stations, Options(), notes, labelled=True).label_names == ["epoch"]
    assert read_targets(truth, stations, Options(), notes).label_names == []


def test_stations_with_numbers_for_labels_head_a_wide_table(read):
    assert measured(read("1,2,3\n5.25,6.125,7.5\n4,3.5,\n", "id,x,y\n1,0,8\n2,6,0\n3,-6,0\n", **WIDE)) == EXPECTED


def test_events_under_usual_names_are_fixes_though_no_station_recurs(read):
    text = "Event,Lat,Lon,Arrival time (UTC)\n" + "".join(f"e{n // 2},4{n},7,2026-03-04 10:00:0{n}\n" for n in range(4))
    assert read(text, speed=1).rows["fix", "range"].rows() == [(0, 0), (0, 1), (1, 0), (1, 1)]


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("id,range\n7,1\n", {}, "missing column 'station'"),
        ("station,rtt\nN,1\n", {}, "missing column 'range'"),
        ("station,range\nN,1\n", {"column": "epoch=run"}, "no header fits --column epoch=run; the header has"),
        ("station,range\nN,1\n", {"column": "dist=range"}, "--column names 'dist', but the standard columns are"),
        ("station,range\nN,1\n", {"column": "range"}, "--column takes NAME=HEADER"),
        ("station,range\nN,1\n", {"unit": "range=ms"}, "--unit range takes m, mm"),
        ("station,range (ns)\nN,1\n", {}, "--column 'toa=range (ns)'"),
        ("station;range_mm\nN;5.250\n", {}, "may hold a decimal mark or a thousands separator"),
        ("station,range\nN,5 cm\nE,5\n", {}, "line 3: range has no unit here"),
        ("time,station,range\ns,,yd\n1,N,5\n", {}, "column 'range (yd)' must be in m"),
        ("rN,tN\n1,2\n", {"column": ["range=r{station}", "toa=t{station}"]}, "give the same measurement"),
        ("tag_id,tag_name,anchor,dist\n1,a,N,1\n2,b,E,2\n", {}, "any of 'tag_id', 'tag_name' could be 'target'"),
        ({"a.csv": "time,station,range\n1,N,1\n", "b.csv": "t_ms,station,range\n1,E,1\n"}, {}, "in a different unit"),
        ("N,1\n", {"header": "epoch,station,range"}, "has 3 names, but there are 2 columns"),
        (TABLE + "Total,9.25,9.625,7.5\n", WIDE, "line 4: 'Total' looks like a row of totals"),
        ({"a.csv": "station,range\nN,1\n", "b.csv": "\n\nstation,range\nS,1\n"}, {}, "b.csv, line 4: unknown station"),
        ({"a.csv": "station,range\nN,1\n", "b.csv": "station,toa\nE,1\n"}, {}, "'range', 'toa' cannot be mixed"),
        ({"a.csv": "station,range\nN,1\n", "b": Path("a.csv")}, {}, "a.csv: it is given twice"),
        ({"a.csv": "range\n1\n", "b.csv": "range\n2\n"}, {}, "missing column 'station'"),
    ],
)
def test_what_cannot_be_told_is_refused(read, source, options, message):
    with pytest.raises(TableError) as raised:
        read(source, STATIONS, **options)
    assert message in str(raised.value)


def test_limits_count_every_station_of_a_wide_table_and_every_file(read, monkeypatch):
    files = {name: "station,range\n" + "N,1\n" * 10 for name in ("a.csv", "b.csv")}
    monkeypatch.setattr(loading, "MAX_ROWS", 15)
    with pytest.raises(TableError, match="more than 15 rows, one for each of 3 stations"):
        read("N,E,W\n" + "1,2,3\n" * 6, STATIONS, **WIDE)
    with pytest.raises(TableError, match=r"b\.csv: more than 15 rows with the files before it"):
        read(files, STATIONS)
    monkeypatch.setattr(reader, "MAX_BYTES", 100)
    with pytest.raises(TableError, match=r"b\.csv: with the files before it, larger than"):
        read(files, STATIONS)
