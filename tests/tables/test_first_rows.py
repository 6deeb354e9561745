"""No row or column at the edge of a table is lost without a word."""

import pytest

STATIONS = "station,x,y\nA,0,0\nB,9,0\nC,9,12\n"
WIDE = {"header": "target,A,B,C", "column": "range={station}"}


@pytest.mark.parametrize("first", ["tagA,,,", "tagA,NA,NA,NA", "tagA,,7,", "tagA,,,\n\ntagZ,,,"])
def test_first_rows_in_which_little_was_measured_are_rows(read, notes, first):
    table = read(f"{first}\ntagB,5,7,10\ntagC,5,7,10\n", STATIONS, **WIDE)
    assert table.labels["target"][0] == "tagA"
    assert not any("skipped" in note for note in notes)


def test_a_padded_title_is_skipped_with_a_note(read, notes):
    assert read("Ranges of Monday,,,\ntagB,5,7,10\n", STATIONS, **WIDE).labels["target"].to_list() == ["tagB"]
    assert "m.csv, line 1: 'Ranges of Monday' is taken for a title, and skipped" in notes


def test_columns_past_the_given_header_are_noted_unless_they_are_empty(read, notes):
    read("tagB,5,7,10,\n", STATIONS, **WIDE)
    read("tagB,5,7,10,4\n", STATIONS, **WIDE | {"header": "target,A,B,C,"})
    assert not any("names for" in note for note in notes)
    read("tagB,5,7,10,4\n", STATIONS, **WIDE)
    assert any("4 names for 5 columns, so the rest are not read; they begin with '4'" in note for note in notes)


@pytest.mark.parametrize("separator", ",;\t")
def test_a_header_may_name_more_columns_than_any_row_has(read, separator):
    text = "Timestamp,Anchor,Distance (mm),Channel,Power,Remark\n1,A,5000\n1,B,7000\n".replace(",", separator)
    assert read(text, STATIONS).rows["range"].to_list() == [5, 7]


@pytest.mark.parametrize("text", [",x,y,range\nN,0,8,5\nE,6,0,7\n", "   x  y  range\nN  0  8      5\nE  6  0      7\n"])
def test_a_first_column_may_have_no_name(read, text):
    assert read(text).rows["x", "range"].rows() == [(0, 5), (6, 7)]
