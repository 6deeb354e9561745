"""A table saved another way reads the same."""

import codecs
import datetime
import io
import re
import sys
import unicodedata

import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from polars.testing import assert_frame_equal

from jaxtdoa.tables import TableError

CLEAN = """\
epoch,station,x,y,range,range_sigma
007,Süd,0.5,0,7.07,0.1
007,Nord Ost,1200.25,0,1195.26,0.1
007,NA,-7,-4.2,15.12,0.1
Köln,Süd,0.5,0,7.25,0.1
Köln,Nord Ost,1200.25,0,,0.1
Köln,NA,-7,-4.2,15.5,0.1
"""
HEADER, BODY = CLEAN.split("\n", 1)
CELLS = [line.split(",") for line in CLEAN.splitlines()]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def joined(rows, separator=","):
    return "".join(separator.join(row) + "\n" for row in rows)


def workbook(**sheets):
    stream = io.BytesIO()
    with xlsxwriter.Workbook(stream, {"default_date_format": "yyyy-mm-dd"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for index, row in enumerate(rows):
                sheet.write_row(index, 0, row)
    return stream.getvalue()


def typed():
    return pl.read_csv(CLEAN.encode())


def parquet(frame):
    stream = io.BytesIO()
    frame.write_parquet(stream)
    return stream.getvalue()


FORMS = {
    "clean": lambda: CLEAN,
    "byte-order mark": lambda: codecs.BOM_UTF8 + CLEAN.encode(),
    **{name: lambda name=name: CLEAN.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "one stray byte": lambda: CLEAN.encode().replace("ö".encode(), b"\xf6", 1),
    "accents apart": lambda: unicodedata.normalize("NFD", "ö").join(CLEAN.rsplit("ö", 1)),
    "no-break space": lambda: "Nord\xa0Ost".join(CLEAN.rsplit("Nord Ost", 1)),
    "crlf": lambda: CLEAN.replace("\n", "\r\n"),
    "cr": lambda: CLEAN.replace("\n", "\r"),
    "no last line end": lambda: CLEAN.rstrip(),
    "tabs": lambda: joined(CELLS, "\t"),
    "bars": lambda: joined(CELLS, "|"),
    "semicolons": lambda: joined(CELLS, ";"),
    "spaces": lambda: joined([[f'"{cell}"' for cell in row] for row in CELLS], "   "),
    "padded": lambda: joined(CELLS, " , "),
    "quoted": lambda: joined([[f'"{cell}"' for cell in row] for row in CELLS]),
    "quoted after a space": lambda: joined([[f'"{cell}"' for cell in row] for row in CELLS], ", "),
    "decimal commas": lambda: GERMAN,
    "quoted decimal commas": lambda: re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "thousands points": lambda: GERMAN.replace("1200", "1.200"),
    "thousands spaces": lambda: GERMAN.replace("1200", "1\xa0200"),
    "thousands commas": lambda: CLEAN.replace("1200.25", '"1,200.25"'),
    "typographic": lambda: CLEAN.replace("-", "−").replace("7.07", "７.０７"),
    "header in words": lambda: " Epoch ,STATION,X [m],Y (m),Range,Range Sigma\n" + BODY,
    "commented header": lambda: "# " + CLEAN,
    "titles": lambda: 'Survey of station range, "day 1\nStation,all\nsep=,\n\n' + CLEAN,
    "blank rows": lambda: CLEAN.replace("\nKöln", "\n\n  \n,,,,,\nKöln") + "\n,,,,,\n\n",
    "row of dashes": lambda: HEADER + "\n,,-,-,-,-\n" + BODY,
    "comment row": lambda: CLEAN.replace("\nKöln", "\n# later\nKöln", 1),
    "trailing separators": lambda: HEADER + "\n" + BODY.replace("\n", ",\n"),
    "unknown column": lambda: joined([[*row, '"a, b\nc"'] for row in CELLS[1:]]).join([HEADER + ",remark\n", ""]),
    "columns reversed": lambda: joined([row[::-1] for row in CELLS]),
    "rows interleaved": lambda: joined([CELLS[index] for index in (0, 1, 4, 2, 3, 6, 5)]),
    **{f"missing as {word}": lambda word=word: CLEAN.replace(",,", f",{word},") for word in ("NA", "nan", "#N/A", "-")},
    "parquet": lambda: parquet(typed()),
    "workbook": lambda: workbook(about=[["Survey"]], data=[["Title"], [], CELLS[0], *typed().rows()]),
    "workbook of text": lambda: workbook(data=CELLS),
    "polars": typed,
    "lazy polars": lambda: typed().with_columns(pl.col("station").cast(pl.Categorical)).lazy(),
    "pandas": lambda: pd.DataFrame(typed().to_dict(as_series=False)),
    "indexed pandas": lambda: pd.DataFrame(typed().to_dict(as_series=False)).convert_dtypes().set_index("epoch"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_tables_values(read, form):
    table = read(FORMS[form]())
    assert table.labels["epoch"].to_list() == ["007", "Köln"]
    assert table.stations.to_list() == ["Süd", "Nord Ost", "NA"]
    expected = typed().drop("epoch", "station").with_columns(fix=pl.Series([0, 0, 0, 1, 1, 1]))
    assert_frame_equal(table.rows.select(expected.columns), expected, check_dtypes=False, check_exact=True)


def test_standard_input_is_read(read, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode("utf-16"))))
    assert read(type(tmp_path)("-")).rows["range"][0] == 7.07


def test_a_guessed_code_page_is_told(read, notes):
    read(CLEAN.encode("cp1252"))
    assert notes == ["m.csv, line 2: not UTF-8, so read as Windows-1252; --encoding names another"]


@pytest.mark.parametrize(("label", "encoding"), [("Москва", "cp1251"), ("東京都港区", "cp932")])
def test_other_code_pages_need_their_name(read, label, encoding):
    data = CLEAN.replace("Köln", label).replace("ü", "u").encode(encoding)
    with pytest.raises(TableError, match=r"line 5: .*--encoding"):
        read(data)
    assert read(data, encoding=encoding).labels["epoch"][1] == label


def test_a_comma_before_three_digits_is_not_guessed(read, notes):
    text = "x\ty\trange\n0\t0\t7,071\n"
    with pytest.raises(TableError, match=r"line 2: range is '7,071'.*--decimal"):
        read(text)
    assert read(text, decimal="comma").rows["range"][0] == 7.071
    assert read(text, decimal="point").rows["range"][0] == 7071
    assert read(text.replace("\t", ";")).rows["range"][0] == 7.071
    assert any("read with a decimal comma" in note for note in notes)


def test_one_workbook_holds_both_tables_to_the_last_digit(read):
    book = workbook(
        anchors=[["station", "x", "y"], [1, 1 / 3, 0], [2, 5, "n/a"]],
        log=[["epoch", "station", "toa"], *([datetime.date(2024, 3, 1), n, 1.23456789012e-7] for n in (1, 2))],
    )
    table = read(book, book, bias=False, speed=1)
    assert table.labels["epoch"].to_list() == ["2024-03-01"]
    assert table.rows.select("x", "range").row(0) == (1 / 3, 1.23456789012e-7)


def test_decimal_commas_apply_only_to_a_workbooks_text_cells(read):
    book = workbook(data=[["x", "y", "range"], [0, 0, 7.071], [1, 0, "5,25"], [2, 0, "1.200"]])
    assert read(book, decimal="comma").rows["range"].to_list() == [7.071, 5.25, 1200]


def test_a_workbooks_date_joins_its_time_though_some_rows_have_none(read):
    rows = [[datetime.date(2026, 3, day), "10:00:00", "A", 0, 0, 1] for day in (4, 5)]
    table = read(workbook(data=[["date", "time", "station", "x", "y", "range"], *rows, [*[""] * 6, "end"]]))
    assert table.labels["epoch"].to_list() == ["2026-03-04 10:00:00", "2026-03-05 10:00:00"]


def test_a_workbooks_faults_name_sheet_and_row(read):
    with pytest.raises(TableError, match=r"sheet 'data', row 4: range is '7\.o7'"):
        read(workbook(data=[[], ["x", "y", "range"], [0, 0, 1], [0, 1, "7.o7"]]))


def test_a_sheet_that_reaches_absurdly_far_is_refused(read):
    stream = io.BytesIO()
    with xlsxwriter.Workbook(stream) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["x", "y", "range"])
        sheet.write("XFD100000", 1)
    with pytest.raises(TableError, match="reaches to XFD100000"):
        read(stream.getvalue())


def test_pandas_and_workbooks_need_no_pyarrow(tmp_path, python):
    (tmp_path / "s.xlsx").write_bytes(workbook(data=[["station", "x", "y"], ["A", 1, 2]]))
    script = """
import sys
sys.modules["pyarrow"] = None
import jaxtdoa
assert not {"polars", "typer", "jaxtdoa.tables"} & set(sys.modules)
import pandas as pd
from jaxtdoa.tables import _files, _options
from jaxtdoa.tables._reading import read_measurements
frame = pd.DataFrame({"epoch": ["a"], "station": ["A"], "range": [3.0]})
table = read_measurements(frame, "s.xlsx", _options.Options(), [])
print(_files.to_pandas(table.rows.with_columns(status=table.stations), frame, {}, table.labels["line"]).y[0])
"""
    assert python(script, cwd=tmp_path) == "2.0\n"
