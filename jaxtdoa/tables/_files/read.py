"""Opening any source of a table as a `Sheet`. A file's format is recognised from its content, not from its name."""

import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, BinaryIO, TypeAlias

import polars as pl

from ...gnss._formats.unpack import kind_of
from .._errors import Origin, quoted
from .._limits import MAX_BYTES, MAX_COLUMNS
from .archives import is_stream, unpacked
from .delimited import open_delimited
from .encoding import to_utf8
from .foreign import refuse_foreign
from .frames import is_pandas, open_pandas, open_parquet, open_polars
from .header_row import first_lines, note_unread
from .json_layouts import parse_json
from .les import is_les, parse_les
from .table import LINE, SAMPLE_ROWS, Body, Judge, Parsed, Sheet, Table
from .workbook import parse_workbook

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "str | os.PathLike[str] | pl.DataFrame | pl.LazyFrame | pd.DataFrame"
STANDARD_INPUT = "-"

_PARQUET = b"PAR1"
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# Western words have at most two accented letters in a row. Other scripts, read as Western, have little else.
_NOT_WESTERN = r"[^\x00-\x7f]{3}"
_TOTAL = r"(?i)^((grand )?totals?|sum|summe|gesamt|somme|totale|average|mean):?$"
_BLOCK_BYTES = 2**24


@dataclass
class Input:
    """A file or frame, with its role. It keeps the start of a file for trials, since a pipe can be read only once."""

    source: Any
    role: str  # measurements, stations or targets; it names a frame in messages
    start: bytes | None = None
    only_start: bool = False
    first_epoch: int = 1  # Where a reader numbers the epochs, it goes on from the files before this one.
    packing: Sequence[str] = ()  # the archives that the content was taken from, the innermost first
    parsed: Parsed | None = None  # the parsed start, for a format whose first lines are not a valid file

    def __post_init__(self) -> None:
        if not (isinstance(self.source, str | os.PathLike | pl.DataFrame | pl.LazyFrame) or is_pandas(self.source)):
            kind = type(self.source).__name__
            raise TypeError(f"{self.role} must be a path, or a Polars or pandas frame, not {kind}")

    @property
    def path(self) -> str | None:
        return os.fspath(self.source) if isinstance(self.source, str | os.PathLike) else None

    @property
    def origin(self) -> Origin:
        if self.path is None:
            return Origin(self.role, "row")
        return Origin("standard input" if self.path == STANDARD_INPUT else self.path)

    def excerpt(self) -> "Input":
        """Return the first rows, for trying other options quickly.

        A stations table stays whole, as any row may be needed.
        """
        if self.path is None:
            return self if self.role == "stations" else Input(self.source.head(SAMPLE_ROWS), self.role)
        return replace(self, only_start=True)

    def content(self, spent: int = 0) -> bytes:
        """A file's bytes, unpacked. `spent` is the size of the files before it in the same table."""
        assert self.path is not None
        if self.only_start and self.start is not None:
            return self.start
        try:
            if self.path == STANDARD_INPUT:
                data = _read_stream(sys.stdin.buffer, self.origin, spent) if sys.stdin else b""
            else:
                with open(self.path, "rb") as stream:
                    data = _read_stream(stream, self.origin, spent, os.path.getsize(self.path))
        except OSError as error:
            raise self.origin.error(f"cannot read it: {(error.strerror or str(error)).lower()}") from None
        self.packing = ()
        # The GNSS reader has limits of its own, and uses what is left of an archive that was cut off.
        return data if is_stream(data) and kind_of(data) else _unpack(self, data, spent)


def open_sheet(given: Input, data: bytes | None, judge: Judge, notes: list[str]) -> tuple[Sheet, Body]:
    """Open an input. If it is a file, `data` is its content."""
    origin = given.origin
    if data is None:
        sheet, body = (open_pandas if is_pandas(given.source) else open_polars)(given.source, judge.names, origin)
    else:
        sheet, body = _open_file(given, _unpack(given, data, 0) if is_stream(data) else data, judge, notes)
        sheet = replace(sheet, format=", in ".join([sheet.format, *given.packing]))
    if len(sheet.cells) > MAX_COLUMNS:
        raise origin.error(f"more than {MAX_COLUMNS:,} columns", sheet.header_line)
    note_unread(sheet, judge.names, notes)
    return replace(sheet, cells=[cell.strip() for cell in sheet.cells]), body


def _open_file(given: Input, data: bytes, judge: Judge, notes: list[str]) -> tuple[Sheet, Body]:
    origin, whole = given.origin, given.role == "stations"
    if given.only_start and given.parsed is not None:
        return given.parsed.open(judge, notes)
    if data.startswith(_PARQUET):
        given.start = data
        return open_parquet(data, judge.names, origin, SAMPLE_ROWS if given.only_start and not whole else None)
    if data.startswith(_WORKBOOKS):
        book = parse_workbook(data, origin, notes)
        given.start, given.parsed = data, book if whole else book.excerpt()
        return (given.parsed if given.only_start else book).open(judge, notes)
    refuse_foreign(data, origin)
    data, guessed_at = to_utf8(data, judge.options.encoding, origin)
    sheet, body = _open_text(given, data, judge, notes)
    if guessed_at is not None:
        sheet = replace(sheet, guessed_encoding=True)
        notes.append(origin.message("not UTF-8, so read as Windows-1252; --encoding names another", guessed_at))
    return sheet, body


def _open_text(given: Input, data: bytes, judge: Judge, notes: list[str]) -> tuple[Sheet, Body]:
    origin, whole = given.origin, given.role == "stations"
    parsed: Parsed | None
    if is_les(data, judge):
        parsed = parse_les(data, given.role, given.first_epoch, origin, notes)
    else:
        parsed = parse_json(data, judge, given.first_epoch, origin, notes)
    given.start = data if whole else b"".join(first_lines(data))
    if parsed is None:
        return open_delimited(given.start if given.only_start else data, judge, origin, notes)
    given.parsed = parsed if whole else parsed.excerpt()
    return (given.parsed if given.only_start else parsed).open(judge, notes)


def _unpack(given: Input, data: bytes, spent: int) -> bytes:
    data, given.packing = unpacked(data, given.origin, MAX_BYTES - spent, _too_large(spent))
    return data


def _read_stream(stream: BinaryIO, origin: Origin, spent: int, expected: int = 0) -> bytes:
    """Read in blocks, since a pipe does not tell its size."""
    blocks: list[bytes] = []
    size = 0
    while spent + max(size, expected) <= MAX_BYTES:
        if not (block := stream.read(expected - size if expected > size else _BLOCK_BYTES)):
            return b"".join(blocks)
        blocks.append(block)
        size += len(block)
    raise origin.error(_too_large(spent))


def _too_large(spent: int) -> str:
    if spent:
        return f"with the files before it, larger than {MAX_BYTES // 2**30} GiB; give fewer at a time"
    return f"larger than {MAX_BYTES // 2**30} GiB; split the file"


def refuse_totals(table: Table, labels: Sequence[str]) -> None:
    """Refuse a last row of totals.

    Only its label can show it, since a rectangle's corner is also a sum of other rows.
    """
    for label in labels:
        named = pl.col(label).cast(pl.String).str.contains(_TOTAL) & (pl.col(LINE) == pl.col(LINE).max())
        table.refuse(named, lambda row, label=label: f"{quoted(row[label])} looks like a row of totals; remove it")


def refuse_garbled(table: Table, *labels: str) -> None:
    """Refuse `labels` that a guessed encoding has garbled.

    A wrong guess changes no number, but labels are written back.
    """
    for name in table.among(*labels) if table.guessed_encoding else ():
        if row := table.first(pl.col(name).str.contains(_NOT_WESTERN)):
            cause = (
                f"the encoding is not UTF-8, and as Windows-1252 the {name} reads {quoted(row[name])}; "
                "name the code page, as in --encoding cp1251 or cp932, or save the file as UTF-8"
            )
            raise table.origin.error(cause, row[LINE])
