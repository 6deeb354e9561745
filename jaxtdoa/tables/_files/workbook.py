"""Excel and OpenDocument workbooks."""

import io
import re
import zipfile
import zlib
from collections.abc import Collection
from functools import reduce

import fastexcel
import polars as pl

from .._columns import AXES, GEODETIC, LABELS, MEASURED, TIMES, check_titles, known_names, read_header
from .._errors import Origin, listed, quoted
from .._limits import MAX_BYTES, MAX_SHEET_CELLS, MAX_TITLE_ROWS
from .table import LINE, Table

_EXTENT = re.compile(rb'<dimension ref="(?:\w+:)?([A-Z]+)(\d+)"')
_ERROR_CELL = re.compile(rb'<c r="(\w+)"[^>]* t="e"')


def read_workbook(data: bytes, wanted: Collection[str], origin: Origin, notes: list[str]) -> Table:
    """Read the sheet that holds the `wanted` table, so that one workbook can hold measurements and stations."""
    try:
        if zipfile.is_zipfile(io.BytesIO(data)):
            _inspect_archive(data, origin, notes)
        book = fastexcel.read_excel(data)
        sheet, place = _find_header(book, wanted, origin, notes)
        text, values = (_load(book, sheet, as_text) for as_text in (True, False))
    except (fastexcel.FastExcelError, zipfile.BadZipFile, zlib.error, NotImplementedError, RuntimeError) as error:
        raise origin.error(f"cannot read it as a workbook ({str(error).splitlines()[0]})") from None
    origin = Origin(f"{origin.name}, sheet {quoted(sheet)}", "row")
    header = read_header([cell or "" for cell in text.row(place)], wanted, origin, place + 1, notes)
    check_titles(text[:place].iter_rows(), header, origin, notes)
    text, values = text[place + 1 :], values[place + 1 :]
    columns = {
        name: _labels(text[:, index]) if name in LABELS else _numbers(name, text[:, index], values[:, index])
        for name, index in header.index.items()
    }
    return Table(pl.DataFrame(columns).with_row_index(LINE, place + 2), origin, header, place + 1)


def _inspect_archive(data: bytes, origin: Origin, notes: list[str]) -> None:
    """Look for what fastexcel does not report: a size past the limits, and cells that hold errors."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise origin.error(f"the workbook unpacks to more than {MAX_BYTES // 2**30} GiB; save it as CSV")
        for member in archive.namelist():
            sheet = archive.read(member) if re.fullmatch(r"xl/worksheets/[^/]+\.xml", member) else b""
            if extent := _EXTENT.search(sheet):
                width = reduce(lambda total, letter: 26 * total + letter - ord("A") + 1, extent[1], 0)
                if width * int(extent[2]) > MAX_SHEET_CELLS:
                    corner = (extent[1] + extent[2]).decode()
                    raise origin.error(f"a sheet reaches to {corner}, over {MAX_SHEET_CELLS:,} cells; save it as CSV")
            if b' t="e"' in sheet and (cells := [cell.decode() for cell in _ERROR_CELL.findall(sheet)]):
                notes.append(origin.message(f"cells that hold a spreadsheet error count as empty: {listed(cells)}"))


def _load(book: fastexcel.ExcelReader, sheet: str, as_text: bool, rows: int | None = None) -> pl.DataFrame:
    dtype = "string" if as_text else "float"
    return pl.DataFrame(book.load_sheet(sheet, header_row=None, skip_rows=0, n_rows=rows, dtypes=dtype))


def _find_header(
    book: fastexcel.ExcelReader, wanted: Collection[str], origin: Origin, notes: list[str]
) -> tuple[str, int]:
    """The sheet's name, and the index of its header row."""
    wants_measurements = "range" in wanted
    found: list[tuple[tuple[bool, ...], str, int]] = []
    for sheet in book.sheet_names:
        rows = [known_names(filter(None, row)) for row in _load(book, sheet, True, MAX_TITLE_ROWS).iter_rows()]
        names = max(rows, key=len, default=set[str]())
        if len(names) > 1:
            measures = not names.isdisjoint(MEASURED)
            places = not names.isdisjoint((*AXES, *GEODETIC))
            labelled = ("station" in names) == ("station" in wanted)
            merit = (measures, labelled) if wants_measurements else (places, labelled, not measures)
            found.append((merit, sheet, rows.index(names)))
    if not found:
        raise origin.error("no sheet has a header with columns such as epoch, station, x, y, range")
    merit, sheet, place = max(found, key=lambda candidate: candidate[0])
    if others := [name for other, name, _ in found if other == merit and name != sheet]:
        notes.append(origin.message(f"read sheet {quoted(sheet)}, and not {listed(others)}"))
    return sheet, place


def _labels(text: pl.Series) -> pl.Series:
    """A date cell comes with a time and a time cell with Excel's day zero, neither of which was typed."""
    if text.str.contains(r"^\d{4}-\d\d-\d\d 00:00:00$").all():
        return text.str.strip_suffix(" 00:00:00")
    return text.str.strip_prefix("1899-12-31 ")


def _numbers(name: str, text: pl.Series, values: pl.Series) -> pl.Series:
    """fastexcel rounds a number cell to nine decimals as text, and a text cell to 16 digits as a float."""
    reread = text.cast(pl.Float64, strict=False)
    if reread.null_count() == text.null_count():
        # Times must stay floats only if they were stored so, because then their precision is checked.
        pairs = zip(text.drop_nulls(), values.drop_nulls())
        if name not in TIMES or all(cell == f"{value:.9f}".rstrip("0").rstrip(".") for cell, value in pairs):
            return values
    return values.cast(pl.String).zip_with((reread != values).fill_null(False), text)
