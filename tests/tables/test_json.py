"""JSON and JSON Lines are tables, however their records are laid out."""

import json
import time

import pandas as pd
import pytest

from jaxtdoa.tables import TableError
from jaxtdoa.tables._checked.epochs import fix_times

STATIONS = "station,x,y\nA,0,0\nB,9,0\n"
ROWS = [
    {"epoch": 1, "station": "A", "range": 5.25},
    {"epoch": 1, "station": "B", "range": 7},
    {"epoch": 2, "station": "B", "range": 1e-3},
]
EXPECTED = [(0, 0, 5.25), (0, 9, 7), (1, 9, 1e-3)]
HEARD = {"column": ["station=heard.by", "range=heard.far.m"]}


def lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def measured(table):
    return table.rows["fix", "x", "range"].rows()


def uplink(*heard, **more):
    return {**more, "heard": [{"by": station, "far": {"m": distance}} for station, distance in heard]}


UPLINKS = [uplink(("A", 5.25), ("B", 7)), uplink(("B", 1e-3))]
LAYOUTS = {
    "lines": lines(ROWS),
    "lines with commas and a remark": "# export\n" + lines(ROWS).replace("\n", ",\r\n\r\n"),
    "lines in UTF-16": lines(ROWS).encode("utf-16"),
    "an array": json.dumps(ROWS),
    "an array in a fence, under a remark": f"// export\n```json\n{json.dumps(ROWS, indent=1)}\n```\n",
    "an indented array": json.dumps(ROWS, indent=2),
    "an array with a record on each line": "[\n" + ",\n".join(map(json.dumps, ROWS)) + "\n]",
    "indented objects in a row": "\n".join(json.dumps(row, indent=1) for row in ROWS),
    "within objects": json.dumps({"status": "ok", "result": {"count": 3, "items": ROWS}}),
    "beside other arrays": json.dumps({"links": [{"href": "a"}], "rows": ROWS}),
    "a header and rows": json.dumps([list(ROWS[0]), *(list(row.values()) for row in ROWS)]),
    "whole columns": json.dumps(pd.DataFrame(ROWS).to_dict("list")),
    "an array for each epoch": lines(
        [[{"station": r["station"], "range": r["range"]} for r in ROWS[:2]], ROWS[2:]]
    ).replace('"epoch": 2, ', ""),
    **{f"pandas {each}": pd.DataFrame(ROWS).to_json(orient=each) for each in ("columns", "index", "split", "table")},
}


@pytest.mark.parametrize("text", LAYOUTS.values(), ids=LAYOUTS)
def test_every_layout_gives_the_same_rows(read, text):
    assert measured(read(text, STATIONS)) == EXPECTED


@pytest.mark.parametrize(
    ("stations", "options"),
    [
        ([{"station": "A", "x": 0, "y": 0}, {"station": "B", "x": 9, "y": 0}], {}),
        ({"A": {"x": 0, "y": 0}, "B": {"x": 9, "y": 0}}, {}),
        ({"site": "hall", "anchors": {"A": {"x": 0, "y": 0}, "B": {"x": 9, "y": 0, "place": "door"}}}, {}),
        ({"A": [0, 0], "B": [9, 0]}, {"stations_header": "station,x,y"}),
        ([{"id": "A", "at": [0, 0]}, {"id": "B", "at": [9, 0]}], {"column": ["x=at.1", "y=at.2"]}),
    ],
)
def test_stations_may_be_json(read, stations, options):
    assert measured(read(lines(ROWS), json.dumps(stations), **options)) == EXPECTED


def test_the_points_of_geojson_are_on_the_earth(read):
    point = {"type": "Point", "coordinates": [90, 0, 3]}
    stations = {"type": "FeatureCollection", "features": [{"type": "Feature", "id": "A", "geometry": point}]}
    assert read(lines(ROWS[:1]), json.dumps(stations)).rows["y"][0] == pytest.approx(6_378_140)


def test_one_file_holds_both_tables(read):
    both = json.dumps({"anchors": [{"station": "A", "x": 0, "y": 0}, {"station": "B", "x": 9, "y": 0}], "log": ROWS})
    assert measured(read(both, both)) == EXPECTED


@pytest.mark.parametrize("text", [lines(UPLINKS), json.dumps(UPLINKS), json.dumps({"data": UPLINKS})])
def test_a_records_list_is_its_rows(read, text):
    table = read(text, STATIONS, **HEARD)
    assert (measured(table), table.labels["epoch"].to_list()) == (EXPECTED, ["1", "2"])


def test_a_log_of_one_record_has_the_names_of_a_longer_one(read):
    assert measured(read(lines(UPLINKS[:1]), STATIONS, **HEARD)) == EXPECTED[:2]


def test_a_records_own_epoch_wins_over_its_number(read):
    records = [each | {"epoch": f"e{number}", "count": 7 + number} for number, each in enumerate(UPLINKS)]
    assert read(lines(records), STATIONS, **HEARD).labels["epoch"].to_list() == ["e0", "e1"]
    counted = lines(records).replace("epoch", "era")
    assert read(counted, STATIONS, column=[*HEARD["column"], "epoch=count"]).labels["epoch"].to_list() == ["7", "8"]


def test_a_record_with_an_empty_list_is_noted_and_keeps_its_number(read, notes):
    table = read(lines([uplink(), UPLINKS[0], {"heard": None}, UPLINKS[1]]), STATIONS, **HEARD)
    assert table.labels["epoch"].to_list() == ["2", "4"]
    assert "m.csv, line 1: the record has nothing in 'heard', so it gives no row (and 1 more)" in notes


def test_a_field_is_found_however_late_it_first_comes(read):
    text = lines([{"epoch": number, "station": "A"} for number in range(900)] + [ROWS[2] | {"epoch": "last"}])
    assert read(text.replace("range", "distance"), STATIONS).rows["range"].drop_nulls().to_list() == [1e-3]


def test_no_digit_is_lost(read):
    text = '{"station": "A", "toa_ns": 1700000000000000001}\n{"station": "B", "toa_ns": "1700000000000000004"}\n'
    assert read(text, STATIONS, speed=1e9).rows["range"].to_list() == [0, pytest.approx(3)]
    text = '[{"station": "A", "range": 1, "time": 1700000000.123456789012}]'
    assert str(fix_times(read(text, STATIONS)).seconds[0]).startswith("1700000000.123456789012")


def test_numbers_keep_their_points_under_a_decimal_comma(read):
    assert measured(read(lines(ROWS), STATIONS, decimal="comma")) == EXPECTED


def test_of_several_lists_the_one_with_measurements_is_read(read, notes):
    records = [{"events": [{"code": 1}], "ranges": [{"anchor": "A", "distance": 2}]}] * 2
    assert measured(read(lines(records), STATIONS, column=["station=ranges.anchor", "range=ranges.distance"])) == [
        (0, 0, 2),
        (1, 0, 2),
    ]
    with pytest.raises(TableError, match=r"line 1: unknown station 'A'|the header has 'epoch', 'ranges\.anchor'"):
        read(lines(records), "station,x,y\nZ,0,0\n")
    assert any("these lists are not read: 'events'" in note for note in notes)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (lines(ROWS) + '{"epoch": 2, "station": "A", "range": 4.', "line 4: the last line is cut off"),
        ('ge": 4}\n' + lines(ROWS), "line 1: the line is not a whole JSON record"),
        ("[\n" + ",\n".join(map(json.dumps, ROWS)) + ',\n{"epoch": 2, "sta', "line 5: the last record is cut off"),
        (json.dumps(ROWS)[:-1], "the array is not closed"),
    ],
)
def test_a_cut_record_is_skipped_with_a_note(read, notes, text, note):
    assert measured(read(text, STATIONS)) == EXPECTED
    assert any(note in each for each in notes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lines([*ROWS, ROWS[0] | {"range": {"m": 5}}]), "line 4: 'range' is an object or a list here"),
        (lines([*ROWS, ROWS[0] | {"range": True}]), "line 4: range is 'true', which is not a number"),
        (json.dumps([*ROWS, ROWS[0] | {"range": "far"}]), "record 4: range is 'far'"),
        (json.dumps([*ROWS, ROWS[0] | {"station": "Z"}], indent=1), "line 17: unknown station 'Z'"),
        (json.dumps({"log": [*ROWS, ROWS[0] | {"station": "Z"}]}), "in 'log', record 4: unknown station"),
        (json.dumps(ROWS, indent=1).replace('"B",', '"B"'), "line 10: this is not valid JSON: expecting ','"),
        (json.dumps({"log": ROWS}, indent=1)[:-30], "the JSON is cut off here"),
        (lines([{"a": [{"p": 1}], "b": [{"q": 1}]}] * 2), "line 1: any of the lists 'a', 'b' could be the rows"),
        (lines([{"heard": ROWS}, {"heard": ROWS[0]}]), "line 2: 'heard' is an object here, but a list on line 1"),
        (lines([{"heard": ROWS}, {"heard": [5]}]), "line 2: the list 'heard' holds objects, but here something else"),
        (json.dumps([dict.fromkeys(range(33_000))]), "too many different fields"),
        ("[]", "holds no record"),
    ],
    ids=lambda value: value[:40],
)
def test_what_is_no_table_is_refused_with_its_place(read, text, message):
    with pytest.raises(TableError) as raised:
        read(text, STATIONS)
    assert message in str(raised.value)


@pytest.mark.parametrize("depth", [65, 200_000])
@pytest.mark.parametrize(("opening", "closing"), [("[", "]"), ('{"a":', "}")])
@pytest.mark.parametrize("before", ["", lines(ROWS)], ids=["alone", "in a log"])
def test_deep_nesting_is_refused_quickly(read, depth, opening, closing, before):
    start = time.process_time()
    with pytest.raises(TableError, match="nested more than 64 levels"):
        read(before + opening * (depth + 1) + "1" + closing * (depth + 1), STATIONS)
    assert time.process_time() - start < 2


@pytest.mark.parametrize("title", ['{"rate": 10}', '{\n "rate": 10\n}', "[12:00:01] started"])
def test_text_whose_title_is_like_json_is_text(read, title):
    assert measured(read(f"{title}\nstation,range\nB,7\n", STATIONS)) == [(0, 9, 7)]


@pytest.mark.parametrize("form", ["{0}\n{0}\n", "[{0}]", '{{"rows": [{0}]}}'])
def test_a_name_that_has_two_values_in_one_object_gets_a_note(read, notes, form):
    record = '{"epoch": 1, "epoch": 1, "station": "A", "range": 4, "range": 5}'
    assert measured(read(form.format(record), STATIONS))[0] == (0, 0, 5)
    assert sum(note.endswith("only its last value is read: 'range'") for note in notes) == 1
