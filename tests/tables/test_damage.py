"""Files and frames that once crashed the process, or lost something without a word."""

import io
import re
import zipfile

import numpy as np
import polars as pl
import pytest
import xlsxwriter

from benchmarks.fuzz_tables import attempt
from jaxtdoa.tables import TableError
from jaxtdoa.tables._files import workbook as reader


def workbook(cells, change=lambda sheet: sheet):
    """A table that begins at B2, with more `cells`, and with the sheet's XML changed."""
    written, changed = io.BytesIO(), io.BytesIO()
    with xlsxwriter.Workbook(written) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate([["x", "y", "range", "remark"], [0, 0, 1], [5, 0, 2]], 1):
            sheet.write_row(number, 1, row)
        for name, cell in cells.items():
            sheet.write(name, *cell)
    with zipfile.ZipFile(written) as source, zipfile.ZipFile(changed, "w") as target:
        for name in source.namelist():
            target.writestr(name, change(source.read(name)) if "sheet1" in name else source.read(name))
    return changed.getvalue()


@pytest.mark.parametrize("stated", [b"", b'<dimension ref="A1"/>'])
@pytest.mark.parametrize("corner", ["XFD200003", "XFD6200"])
def test_a_far_cell_is_found_whatever_size_the_sheet_states(read, stated, corner):
    with pytest.raises(TableError, match=f"reaches to {corner}"):
        read(workbook({corner: [1]}, lambda sheet: re.sub(rb"<dimension [^>]*>", stated, sheet)))


def test_a_stray_cell_within_the_limit_costs_nothing_and_moves_no_value(read, monkeypatch):
    def load(*arguments):
        widths.append((sheet := plain(*arguments)).width)
        return sheet

    widths, plain = [], reader.Workbook.load
    monkeypatch.setattr(reader.Workbook, "load", load)
    far = {"ALL2": ["range_sigma"], "ALL3": [0.5], "ALL4": [0.25], "XFD3000": [1]}
    rows = read(workbook(far)).rows
    assert (rows["range"].to_list(), rows["range_sigma"].to_list()) == ([1, 2], [0.5, 0.25])
    assert max(widths) == 8
    with pytest.raises(TableError, match="cell ALL4 holds a formula"):
        read(workbook(far | {"ALL4": ["=1/4"]}))


def test_a_far_cell_is_found_in_an_open_document(read):
    filled = '<table:table-cell office:value-type="float"/>'
    cell = f'{filled}<table:table-cell table:number-columns-repeated="8999"/>{filled}'
    rows = f'<table:table-row table:number-rows-repeated="99999"/><table:table-row>{cell}</table:table-row>'
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("content.xml", f"<table:table>{rows}</table:table>")
    with pytest.raises(TableError, match="reaches to MHE100000"):
        read(stream.getvalue())


def test_a_far_cell_is_found_in_a_binary_workbook(read):
    row, cell = b"\x00\x04" + (99_999).to_bytes(4, "little"), b"\x05\x04" + (9000).to_bytes(4, "little")
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("xl/workbook.bin", b"")
        archive.writestr("xl/worksheets/sheet1.bin", b"\x05\x04\0\0\0\0" + row + cell)
    with pytest.raises(TableError, match="reaches to MHE100000"):
        read(stream.getvalue())


@pytest.mark.parametrize("stored", [b"<v>0</v>", b"<v></v>", b"<v/>", b""])
def test_a_formula_with_no_stored_value_is_refused_where_it_is_read(read, stored):
    def change(sheet):
        return sheet.replace(b"</f><v>0</v>", b"</f>" + stored)

    with pytest.raises(TableError, match="row 4: cell D4 holds a formula with no stored value"):
        read(workbook({"D4": ["=1+1"]}, change))
    assert read(workbook({"E4": ["=1+1"]}, change)).rows["range"].to_list() == [1, 2]


def test_a_formula_with_a_stored_value_gives_it(read):
    assert read(workbook({"D3": ["=1-1", None, 0], "D4": ["=3+4", None, 7]})).rows["range"].to_list() == [0, 7]


@pytest.mark.parametrize("label", ["x^2", "x\x01", "xځ"])
def test_text_that_begins_like_a_compressed_stream_is_text(read, label):
    assert read(f"epoch,x,y,range\n{label},0,0,1\n").labels["epoch"][0] == label


@pytest.mark.parametrize(
    ("columns", "short", "sigma"),
    [
        ({"x": 0.0, "y": 0.0, "range": [2e7, 20]}, "range", 0.1),
        ({"x": [4e6, 4], "y": 0.0, "range": 5.0}, "x", 0.1),
        ({"latitude": 10.0, "longitude": [150.0, 0.01], "height": 0.0, "range": 5.0}, "longitude", 0.1),
        ({"x": 0.0, "y": 0.0, "doppler_hz": [4e4, 4], "carrier_hz": 1e9}, "doppler_hz", 1e-4),
    ],
)
def test_a_short_float_that_cannot_resolve_its_sigma_marks_its_fix(read, notes, columns, short, sigma):
    frame = pl.DataFrame({"epoch": [1, 2], **columns})
    options = {"range_sigma": sigma, "range_rate_sigma": sigma}
    assert not read(frame, **options).low_precision.any()
    np.testing.assert_array_equal(read(frame.cast({short: pl.Float32}), **options).low_precision, [True, False])
    assert "low_precision" in notes[-1]


def test_damaged_tables_are_read_or_refused(tmp_path):
    assert {attempt(seed, tmp_path) for seed in range(300)} == {"read", "refused"}
