"""Excel and OpenDocument workbooks."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import fastexcel
import polars as pl

from .._errors import Origin, listed, quoted
from .._limits import MAX_TITLE_ROWS
from .header_row import head_of_rows
from .table import LEAST_SAMPLE_ROWS, LINE, SAMPLE_CELLS, SAMPLE_ROWS, Body, Form, Judge, Sheet, Wanted, reading
from .workbook_cells import Cells, inspect_workbook
from .workbook_gaps import without_gaps

# A time of day or a duration comes as a date from day zero on, which is this in the 1900 and in the 1904 system.
_DAY_ZERO = {r"^(1899-12-31|1900-0[12]-\d\d) ": "1899-12-31", r"^1904-0[12]-\d\d ": "1904-01-01"}
_FIRST_ROWS = MAX_TITLE_ROWS + SAMPLE_ROWS
_DATED = r"^\d{4}-\d\d-\d\d \d\d:"


@dataclass(frozen=True)
class Workbook:
    """A workbook that has been checked. Any load parses a whole sheet, so an excerpt keeps the rows that it loads."""

    reader: fastexcel.ExcelReader
    inspected: Mapping[str, Cells]
    origin: Origin
    kept: dict[tuple[str, str], pl.DataFrame] | None = None

    def excerpt(self) -> "Workbook":
        return replace(self, kept={})

    def open(self, judge: Judge, notes: list[str]) -> tuple[Sheet, Body]:
        return _open(self, judge, notes)

    def load(self, sheet: str, dtype: fastexcel.DType, rows: int | None = None) -> pl.DataFrame:
        if self.kept is None:
            loaded = self.reader.load_sheet(sheet, header_row=None, skip_rows=0, n_rows=rows, dtypes=dtype)
            return pl.DataFrame(loaded)
        if (sheet, dtype) not in self.kept:
            self.kept[sheet, dtype] = replace(self, kept=None).load(sheet, dtype, _FIRST_ROWS)
        return self.kept[sheet, dtype]


def parse_workbook(data: bytes, origin: Origin, notes: list[str]) -> Workbook:
    with reading(origin, "a workbook"):
        inspected = inspect_workbook(data, origin, notes)
        return Workbook(fastexcel.read_excel(without_gaps(data, inspected.values())), inspected, origin)


def _open(book: Workbook, judge: Judge, notes: list[str]) -> tuple[Sheet, Body]:
    """Open the sheet whose header suits best, so that one workbook can hold measurements and stations."""
    origin, inspected = book.origin, book.inspected
    with reading(origin, "a workbook"):
        name, head = _choose_sheet(book, judge, origin, notes)
        text, values = (book.load(name, dtype)[head.above :] for dtype in ("string", "float"))
        # Number cells have points, which --decimal comma would misread. Text cells, read as booleans, are empty.
        stored = book.load(name, "boolean")[head.above :] if judge.options.decimal == "comma" else None
    origin = Origin(f"{origin.name}, sheet {quoted(name)}", "row")

    def column(place: int, form: Form) -> pl.Series:
        cells = _labels(text[:, place]) if form == "label" else _numbers(form, text[:, place], values[:, place])
        if form == "label" or stored is None or cells.dtype != pl.String:
            return cells
        return cells.zip_with(stored[:, place].is_null(), cells.str.replace(".", ",", literal=True))

    def read(columns: Wanted) -> pl.DataFrame:
        if cell := inspected.get(name, Cells()).first_uncomputed({place for place, _ in columns.values()}, head.above):
            remedy = "open the workbook in a spreadsheet program, recalculate it and save it"
            raise origin.error(f"cell {cell[0]} holds a formula with no stored value; {remedy}", cell[1])
        cells = {key: column(place, form) for key, (place, form) in columns.items()}
        if any(key.startswith("toa") and _are_dates(cells[key]) for key in cells):
            notes.append(origin.message("a spreadsheet's dates are read to the millisecond; store finer ones as text"))
        return pl.DataFrame(cells).with_row_index(LINE, head.above + 1)

    sample = [_labels(pl.Series(column, dtype=pl.String)).to_list() for column in head.sample]
    return replace(head, origin=origin, sample=sample, format="a workbook"), Body(text.height, read)


def _choose_sheet(book: Workbook, judge: Judge, origin: Origin, notes: list[str]) -> tuple[str, Sheet]:
    names, found = judge.names, list[tuple[tuple[bool, ...], str, Sheet]]()
    for sheet in book.reader.sheet_names:
        top = book.load(sheet, "string", _FIRST_ROWS)
        if top.width:
            # Titles fill few cells, so the rows are cut where the filled ones are enough.
            filled = top.select(pl.sum_horizontal(pl.all().is_not_null()).cum_sum() <= SAMPLE_CELLS).to_series()
            top = top[: int(filled.sum()) + LEAST_SAMPLE_ROWS + 1]
        rows = [[cell or "" for cell in row] for row in top.iter_rows()]
        head = head_of_rows(rows, judge, None, origin)
        if names is not None and top.width >= len(names):
            given = head_of_rows(rows, judge, names, origin)
            found.append(((head.header_line is None, top.width == len(names)), sheet, given))
        elif names is None and head.cells:
            given, own, total = judge.merit(head.cells)
            found.append(((given > 0, *judge.suits(head.cells), own > 1, total > 0), sheet, head))
    if not found:
        raise origin.error("no sheet holds a table" if names is None else f"no sheet has {len(names)} columns")
    merit, sheet, head = max(found, key=lambda candidate: candidate[0])
    if others := [name for other, name, _ in found if other == merit and name != sheet]:
        notes.append(origin.message(f"read sheet {quoted(sheet)}, and not {listed(others)}"))
    return sheet, head


def _are_dates(cells: pl.Series) -> bool:
    return cells.dtype == pl.String and bool(cells.str.contains(r":\d\d(\.\d{3})?$").all())


def _labels(text: pl.Series) -> pl.Series:
    """Return labels as typed, without the midnight that Excel adds to a date or the day that it adds to a time."""
    text = _without_day_zero(text)
    only_days = text.str.contains(r"^(\d{4}-\d\d-\d\d 00:00:00)?$").all()
    return text.str.strip_suffix(" 00:00:00") if only_days else text


def _without_day_zero(text: pl.Series) -> pl.Series:
    """Times of day as they were typed, with their hours counted on past 24."""
    dated = text.filter(text.str.contains(_DATED))
    for pattern, zero in _DAY_ZERO.items():
        if len(dated) and dated.str.contains(pattern).all():
            cell = pl.first()
            days = cell.str.head(10).str.to_date("%Y-%m-%d", strict=False) - pl.lit(zero).str.to_date()
            hours = 24 * days.dt.total_days() + cell.str.slice(11, 2).cast(pl.Int64, strict=False)
            clock = hours.cast(pl.String).str.zfill(2) + cell.str.slice(13)
            return text.to_frame().select(pl.when(cell.str.contains(_DATED)).then(clock).otherwise(cell)).to_series()
    return text.str.strip_prefix("1899-12-31 ")


def _numbers(form: Form, text: pl.Series, values: pl.Series) -> pl.Series:
    """Return a column's numbers, from whichever of its two readings keeps more digits.

    fastexcel rounds a number cell to nine decimals when it is read as text, and a text cell to 16 digits when it is
    read as a float.
    """
    reread = text.cast(pl.Float64, strict=False)
    if reread.null_count() == text.null_count():
        # Times must stay floats only if they were stored so, because then their precision is checked.
        pairs = zip(text.drop_nulls(), values.drop_nulls())
        if form != "time" or all(cell == f"{value:.9f}".rstrip("0").rstrip(".") for cell, value in pairs):
            return values
    cells = values.cast(pl.String).zip_with((reread != values).fill_null(False), text)
    return _without_day_zero(cells)
