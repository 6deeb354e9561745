"""Text with separated cells: CSV, TSV and their regional forms."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import polars as pl

from .._errors import Origin, quoted
from .._limits import MAX_ROWS
from .header_row import COMMENTS, head_of_text
from .table import LINE, Body, Judge, Sheet, Wanted, counted

_Record = tuple[int, list[str]]  # a row's line and cells

# The number of rows held as Python objects at a time. With many more, the garbage collector takes most of the time.
_CHUNK_ROWS = 500
# Polars would unpack text that begins as a zlib stream does.
_LIKE_ZLIB = (b"x\x01", b"x^", b"x\x9c", b"x\xda")
_DIGIT = re.compile(r"\d")
_SEPARATOR_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}


def open_delimited(data: bytes, judge: Judge, origin: Origin, notes: list[str]) -> tuple[Sheet, Body]:
    """Open delimited text. `data` must be UTF-8 with line feeds."""
    if not data or data.isspace():
        raise origin.error("the file is empty")
    head, start = head_of_text(data, judge, origin)
    head = replace(head, format=f"text, separated by {_SEPARATOR_NAMES[head.separator]}")
    end = len(data)
    while end > start and data[end - 1] in b"\n\x1a":
        end -= 1
    body = data[start:end]
    lines = body.count(b"\n") + 1
    if lines > MAX_ROWS:
        raise origin.error(f"more than {MAX_ROWS:,} rows; split the file")
    # Semicolons go with decimal commas, so there even a plain 1.234 has to be weighed against the other cells.
    plain_numbers = head.separator != ";" and judge.options.decimal != "comma"

    def read(columns: Wanted) -> pl.DataFrame:
        rows = _split_regular(body, lines, head, columns, plain_numbers)
        return _split_any(body, head, columns, notes) if rows is None else rows

    return head, Body(lines, read, lambda columns, needed: _split_any(body, head, columns, notes, needed))


def _split_regular(body: bytes, lines: int, head: Sheet, columns: Wanted, plain_numbers: bool) -> pl.DataFrame | None:
    """Split with Polars, at ten times the speed of `_split_any`. None unless each line is exactly one full row."""
    width, separator = len(head.cells), head.separator
    separators = body.count(separator.encode())
    has_quotes = b'"' in body
    # Mostly blank lines under a wide header would take far more memory than the file.
    sparse = lines * (width - 1) > 2 * separators
    if separator == " " or sparse or body.startswith(_LIKE_ZLIB):
        return None
    if has_quotes and not _quotes_enclose_cells(body, separator.encode()):
        return None
    text = {str(place): pl.String() for place in range(width)}
    typed = {place for place, form in columns.values() if form != "number"}
    numbers = {str(place): pl.Float64() for place, _ in columns.values() if place not in typed}
    for schema in (text | numbers, text) if plain_numbers else (text,):
        try:
            cells = pl.read_csv(body, has_header=False, separator=separator, schema=schema)
        except pl.exceptions.PolarsError:
            continue
        if has_quotes:
            texts = (column for column in cells if column.dtype == pl.String)
            separators -= sum(column.str.count_matches(separator, literal=True).sum() for column in texts)
        # Polars fills a short row with nulls, which would hide a lost cell and shift those after it.
        blank = cells.select(pl.all_horizontal(pl.all().is_null()).sum()).item()
        if cells.height != lines or separators not in (lines * (width - 1), (lines - blank) * (width - 1)):
            return None
        rows = pl.DataFrame([cells.to_series(place).alias(key) for key, (place, _) in columns.items()])
        return rows.with_row_index(LINE, head.above + 1)
    return None


def _quotes_enclose_cells(body: bytes, separator: bytes) -> bool:
    """Whether each quotation mark begins or ends a cell. Polars misreads others, or panics."""
    opening = body.startswith(b'"') + body.count(b'\n"') + body.count(separator + b'"')
    closing = body.endswith(b'"') + body.count(b'"\n') + body.count(b'"' + separator)
    return 2 * opening == 2 * closing == body.count(b'"')


def _split_any(body: bytes, head: Sheet, columns: Wanted, notes: list[str], needed: int | None = None) -> pl.DataFrame:
    """Split row by row, which follows cells over line breaks and can name the line of a fault.

    A row that has the `needed` cells may lack the rest, which are null. By default it needs all of the `columns`.
    """
    schema = {LINE: pl.UInt32(), **dict.fromkeys(columns, pl.String())}
    places = [place for place, _ in columns.values()]
    records = _records(body, head, needed or max(places) + 1, needed is not None, notes)
    chunks = [pl.DataFrame(schema=schema)]
    while chunk := list(islice(records, _CHUNK_ROWS)):
        lines, rows = zip(*chunk)
        if needed:
            rows = [row + [None] * (len(head.cells) - len(row)) for row in rows]
        cells = [lines, *([row[place] for row in rows] for place in places)]
        chunks.append(pl.DataFrame(cells, schema=schema, orient="col"))
    return pl.concat(chunks, rechunk=True)


def _records(body: bytes, head: Sheet, needed: int, ragged: bool, notes: list[str]) -> Iterator[_Record]:
    width, origin = len(head.cells), head.origin
    stream = io.TextIOWrapper(io.BytesIO(body), "utf-8", newline="\n")
    reader = csv.reader(stream, delimiter=head.separator, skipinitialspace=True, strict=True)
    line, remarks, short = head.above + 1, list[tuple[int, str]](), list[int]()
    full = width - (head.header_line is not None and not head.cells[-1])  # A header may end in a separator.
    try:
        for row in reader:
            # Spaces split a remark into many cells, and with no header nothing says that its words are labels.
            prose = head.header_line is None and len(row) < width and not _DIGIT.search("".join(row))
            if (needed <= len(row) <= width and not prose) or (len(row) > width and not "".join(row[width:]).strip()):
                if len(row) < full and not ragged:
                    short.append(line)
                yield line, row
            elif (words := " ".join(row).strip()) and not row[0].startswith(COMMENTS):
                if _DIGIT.search(words):
                    cause = f"{len(row)} cell{'s' * (len(row) > 1)} where the header has {width}"
                    if len(row) > width and head.separator == ",":
                        cause += "; a cell that holds a comma needs quotes around it"
                    raise origin.error(cause, line)
                # Loggers write words such as "timeout" among their rows. A row with no digit cannot hold a measurement.
                remarks.append((line, words))
            line = head.above + 1 + reader.line_num
    except csv.Error as error:
        raise origin.error(f"a quotation mark is not closed or is out of place ({error})", line) from None
    for line, words in remarks[:1]:
        notes.append(origin.message(counted(f"{quoted(words)} holds no number, so it is skipped", len(remarks)), line))
    if short:
        text = "the row has fewer cells than the header, and is read as lacking the last; check that it lost no other"
        notes.append(origin.message(counted(text, len(short)), short[0]))
