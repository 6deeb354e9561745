"""What fastexcel does not report of a workbook: how far its sheets reach, errors, and formulas with no value.

fastexcel holds a sheet as a dense rectangle, and the process aborts if that does not fit. The size that a sheet states
may be absent or wrong, so the cells themselves are read, as a stream.
"""

import io
import itertools
import posixpath
import re
import zipfile
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import cache, cached_property, reduce
from xml.parsers import expat

from .._errors import Origin, listed
from .._limits import MAX_BYTES, MAX_SHEET_CELLS

_Attributes = dict[str, str]

_REFERENCE = re.compile(r"([A-Za-z]*)(\d*)")
_WIDE_GAP = 100  # No table has this many empty columns within it.
_LARGE_SHEET = 1_000_000  # A sheet with fewer cells is faster to read than to rewrite.


@dataclass
class Cells:
    """A summary of one sheet. Rows and columns count from 1."""

    rows: int = 0
    first_column: int = 2**31
    last_column: int = 0
    errors: list[str] = field(default_factory=list)
    uncomputed: dict[int, list[int]] = field(default_factory=dict)  # the rows of each column
    member: str = ""
    """The sheet's file in the .xlsx archive. It is empty unless every cell states its position."""
    columns: set[int] = field(default_factory=set)

    @property
    def size(self) -> int:
        return self.rows * (self.last_column - self.first_column + 1)

    @cached_property
    def gaps(self) -> list[range]:
        """Empty columns that are taken out before the sheet is read."""
        if not self.member or self.size <= _LARGE_SHEET:
            return []
        pairs = itertools.pairwise(sorted(self.columns))
        return [range(left + 2, right) for left, right in pairs if right - left > _WIDE_GAP]

    def moved(self, column: int) -> int:
        return column - sum(len(range(gap.start, min(gap.stop, column + 1))) for gap in self.gaps)

    def add(self, row: int, first_column: int, last_column: int) -> None:
        self.rows = max(self.rows, row)
        self.first_column, self.last_column = min(self.first_column, first_column), max(self.last_column, last_column)

    def first_uncomputed(self, places: Collection[int], below: int) -> tuple[str, int] | None:
        """The name and row of a formula with no value. `places` count from the first column that holds anything."""
        columns = [column for column in self.uncomputed if self.moved(column) - self.first_column in places]
        found = min(((row, each) for each in columns for row in self.uncomputed[each] if row > below), default=None)
        return found and (f"{column_letters(found[1])}{found[0]}", found[0])


def inspect_workbook(data: bytes, origin: Origin, notes: list[str]) -> dict[str, Cells]:
    """Summarise each sheet, and refuse a workbook that exceeds the limits.

    Sheets of the old .xls format are all small.
    """
    if not data.startswith(b"PK"):
        return {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise origin.error(f"the workbook unpacks to more than {MAX_BYTES // 2**30} GiB; save it as CSV")
        if any(name.endswith("workbook.bin") for name in archive.namelist()):
            sheets = {name: _binary_sheet(archive.read(name)) for name in archive.namelist() if "worksheets/sh" in name}
        else:
            sheets = _open_document(archive) if "content.xml" in archive.namelist() else _excel(archive)
    for cells in sheets.values():
        if cells.size > MAX_SHEET_CELLS:
            corner = f"{column_letters(cells.last_column)}{cells.rows}"
            raise origin.error(
                f"a sheet reaches to {corner}, over {MAX_SHEET_CELLS:,} cells; clear stray cells, or save it as CSV"
            )
        if cells.errors:
            notes.append(origin.message(f"cells that hold a spreadsheet error count as empty: {listed(cells.errors)}"))
    return sheets


def column_letters(column: int) -> str:
    return column_letters((column - 1) // 26) + chr(ord("A") + (column - 1) % 26) if column > 0 else ""


@cache
def column_number(letters: str) -> int:
    return reduce(lambda total, letter: 26 * total + ord(letter) - ord("A") + 1, letters.upper(), 0)


def _parse(
    archive: zipfile.ZipFile,
    member: str,
    start: Callable[[str, _Attributes], None],
    text: Callable[[str], None] | None = None,
) -> None:
    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.CharacterDataHandler = start, text
    with archive.open(next((name for name in archive.namelist() if name.lower() == member.lower()), member)) as stream:
        parser.ParseFile(stream)


def _elements(archive: zipfile.ZipFile, member: str) -> list[tuple[str, _Attributes]]:
    """Tags and attributes, without their prefixes."""
    found: list[tuple[str, _Attributes]] = []
    _parse(archive, member, lambda tag, attributes: found.append((tag, attributes)))
    return [(tag.split(":")[-1], {key.split(":")[-1]: each[key] for key in each}) for tag, each in found]


def _excel(archive: zipfile.ZipFile) -> dict[str, Cells]:
    links = _elements(archive, "xl/_rels/workbook.xml.rels")
    members = {link["Id"]: posixpath.join("/xl", link["Target"]) for tag, link in links if tag == "Relationship"}
    book = _elements(archive, "xl/workbook.xml")
    never_computed = any(each.get("fullCalcOnLoad") in ("1", "true") for _, each in book)
    return {
        each["name"]: _excel_sheet(archive, posixpath.normpath(members[each["id"]])[1:], never_computed)
        for tag, each in book
        if tag == "sheet" and each.get("id") in members
    }


def _excel_sheet(archive: zipfile.ZipFile, member: str, never_computed: bool) -> Cells:
    cells, formulas = Cells(member=member), dict[tuple[int, int], str]()
    row = column = 0
    kind = inside = ""

    def start(tag: str, attributes: _Attributes) -> None:
        nonlocal row, column, kind, inside
        inside = tag.rpartition(":")[2]
        if inside == "c":
            letters, digits = _REFERENCE.match(attributes.get("r", "")).groups()  # pyright: ignore[reportOptionalMemberAccess]
            row, column = int(digits or row), column_number(letters) if letters else column + 1
            cells.member = cells.member if letters else ""
            if (kind := attributes.get("t", "")) == "e":
                cells.errors.append(f"{column_letters(column)}{row}")
        elif inside in ("v", "is"):
            cells.add(row, column, column)
            cells.columns.add(column)
        elif inside == "row":
            row, column = int(attributes.get("r", row + 1)), 0
        elif inside == "f" and column and kind != "str":  # The stored value of a formula for text may be empty.
            formulas[row, column] = ""
        elif inside == "extLst":
            column = 0

    def text(content: str) -> None:
        if formulas and inside == "v" and (row, column) in formulas:
            formulas[row, column] += content.strip()

    _parse(archive, member, start, text)
    # Some writers store 0 for every formula, and ask the spreadsheet program to compute them all.
    unstored = ("", "0") if never_computed and set(formulas.values()) <= {"", "0"} else ("",)
    for (row, column), value in formulas.items():
        if value in unstored:
            cells.uncomputed.setdefault(column, []).append(row)
    return cells


def _binary_sheet(data: bytes) -> Cells:
    """Each record of an .xlsb sheet is its type and size, in groups of seven bits, and then its content."""
    cells, stream, row = Cells(), io.BytesIO(data), 0

    def number() -> int:
        value = shift = 0
        while (byte := ord(stream.read(1) or b"\0")) >= 0x80:
            value, shift = value | (byte & 0x7F) << shift, shift + 7
        return value | byte << shift

    while stream.tell() < len(data):
        kind, index = number(), int.from_bytes(stream.read(number())[:4], "little") + 1
        if kind == 0:
            row = index
        elif 2 <= kind <= 11:  # The cells that hold a value.
            cells.add(row, index, index)
    return cells


def _open_document(archive: zipfile.ZipFile) -> dict[str, Cells]:
    sheets: dict[str, Cells] = {}
    cells, row, column = Cells(), 0, 0

    def start(tag: str, attributes: _Attributes) -> None:
        nonlocal cells, row, column
        if tag == "table:table":
            cells, row = sheets.setdefault(attributes.get("table:name", ""), Cells()), 0
        elif tag == "table:table-row":
            row, column = row + int(attributes.get("table:number-rows-repeated", 1)), 0
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            first, column = column + 1, column + int(attributes.get("table:number-columns-repeated", 1))
            if "office:value-type" in attributes:
                cells.add(row, first, column)
            elif "table:formula" in attributes:
                cells.uncomputed.setdefault(first, []).append(row)

    _parse(archive, "content.xml", start)
    return sheets
