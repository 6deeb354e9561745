"""A DWM1001's `les` log, as a terminal saves it."""

import polars as pl
import pytest

from jaxtdoa.tables._checked.epochs import fix_times

FIRST = (
    "0A1F[0.00,0.00,0.00]=5.00 1E10[-6.00,0.00,0.00]=9.85 C0DE[0.00,8.00,0.00]=5.01 le_us=2990 est[3.00,4.00,0.10,88]"
)
SECOND = "C0DE[0.00,8.00,0.00]=4.24 0042[6.00,8.00,0.00]=4.25"


def test_each_line_is_a_fix_in_the_plane_of_its_anchors(read):
    table = read(f"{FIRST}\n{SECOND}\n")
    assert table.axes == ("x", "y")
    assert table.rows["fix", "x", "range"].rows() == [
        (0, 0, 5),
        (0, -6, 9.85),
        (0, 0, 5.01),
        (1, 0, 4.24),
        (1, 6, 4.25),
    ]
    assert read(FIRST.replace("8.00,0.00", "8.00,2.50")).axes == ("x", "y", "z")


def test_prompts_echoes_and_banners_are_skipped(read, notes):
    banner = (
        "\0\r\n DWM1001 TWR Real Time Location System\r\n Copyright :  2016-2019 LEAPS\r\n[000004.980 INF] sys: 1\r\n"
    )
    text = f"{banner}dwm> les\r\ndwm> {FIRST}\r\n\r\nPOS,3.00,4.00,0.10,88\r\n\x1b[0mles{SECOND}\r\ndwm> "
    assert read(text).rows["fix", "range"].equals(read(f"{FIRST}\n{SECOND}\n").rows["fix", "range"])
    assert not any("line" in note for note in notes)


@pytest.mark.parametrize(
    ("line", "ranges"),
    [(SECOND[:-1], [4.24]), (SECOND[:-9], [4.24]), (SECOND[1:], [4.25]), (SECOND[:-2] + SECOND, [4.24, 4.25])],
)
def test_a_cut_anchor_is_left_out_with_a_note(read, notes, line, ranges):
    assert read(f"{FIRST}\n{line}\n").rows.filter(pl.col("fix") == 1)["range"].to_list() == ranges
    assert any("line 2: the line is cut or damaged" in note for note in notes)


@pytest.mark.parametrize("stamp", ["[2026-03-04 09:42:2{}.5] ", "09:42:2{}.500 -> ", "177261734{}.5,"])
def test_a_terminals_stamps_are_the_times(read, stamp):
    table = read(f"{stamp.format(1)}{FIRST}\n{stamp.format(4)}{SECOND}\n", by_time=True)
    assert fix_times(table).seconds.diff()[1] == 3


def test_a_log_that_a_spreadsheet_saved_is_read(read):
    assert read(FIRST.replace(",", ";")).rows["range"].to_list() == [5, 9.85, 5.01]


def test_a_log_serves_as_the_stations_table(read):
    assert read("station,range\n0042,1\n1E10,2\n", f"{FIRST}\n{SECOND}\n").rows["x"].to_list() == [6, -6]


def test_anchors_that_were_never_placed_take_their_positions_from_the_stations(read):
    text = "0A1F[0.00,0.00,0.00]=5.00 C0DE[0.00,0.00,0.00]=4.00\n"
    assert read(text, "station,x,y\n0A1F,1,0\nC0DE,2,0\n").rows["x"].to_list() == [1, 2]


def test_a_table_that_quotes_the_log_is_a_table(read):
    assert read(f'x,y,range,raw\n0,0,7,"{FIRST}"\n').rows["range"].to_list() == [7]
