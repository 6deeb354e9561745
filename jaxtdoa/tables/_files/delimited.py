"""Text with separated cells: CSV, TSV and their regional forms."""

import csv
import io
from collections.abc import Collection, Iterator
from itertools import islice

import polars as pl

from .._columns import LABELS, TIMES, Header, check_titles, known_names, read_header
from .._errors import Origin, quoted
from .._limits import MAX_COLUMNS, MAX_ROWS, MAX_TITLE_ROWS
from .table import LINE, Table

# In order of preference. Spaces count only where no other separator finds a header, since titles are full of them.
_SEPARATORS = ",;\t|"
_COMMENTS = ("#", "```")
_LONGEST_HEADER = 2**20
# Rows held as Python objects at a time. With many more, the garbage collector takes most of the time.
_CHUNK_ROWS = 500


def read_delimited(
    data: bytes, wanted: Collection[str], origin: Origin, decimal: str | None, notes: list[str]
) -> Table:
    """`data` is UTF-8 with line feeds."""
    if not data or data.isspace():
        raise origin.error("the file is empty")
    cells, separator, line, start = _find_header(data, origin)
    if len(cells) > MAX_COLUMNS:
        raise origin.error(f"more than {MAX_COLUMNS:,} columns", line)
    header = read_header(cells, wanted, origin, line, notes)
    titles = data[:start].decode(errors="replace").split("\n")[: line - 1]
    check_titles((title.replace('"', "").split(separator) for title in titles), header, origin, notes)
    end = len(data)
    while end > start and data[end - 1] in b"\n\x1a":
        end -= 1
    body = data[start:end]
    lines = body.count(b"\n") + 1
    if lines > MAX_ROWS:
        raise origin.error(f"more than {MAX_ROWS:,} rows; split the file")
    # Semicolons go with decimal commas, so there even a plain 1.234 has to be weighed against the other cells.
    plain_numbers = separator != ";" and decimal != "comma"
    rows = _split_regular(body, lines, separator, header, line, plain_numbers)
    if rows is None:
        rows = _split_any(body, separator, header, line, origin)
    return Table(rows, origin, header, line, separator)


def _find_header(data: bytes, origin: Origin) -> tuple[list[str], str, int, int]:
    """The line and separator that give the most known names: cells, separator, line number, offset of the body."""
    stream = io.BytesIO(data)
    lines = [stream.readline(_LONGEST_HEADER) for _ in range(MAX_TITLE_ROWS)]
    texts = [line.decode(errors="replace").strip("\n ") for line in lines]

    def candidates(separators: str) -> Iterator[tuple[int, list[str], str, int]]:
        for number, text in enumerate(texts, 1):
            for separator in separators:
                try:
                    cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
                except csv.Error:
                    continue
                yield len(known_names(cells[:MAX_COLUMNS])), cells, separator, number

    for separators in (_SEPARATORS, " "):
        score, cells, separator, number = max(
            candidates(separators), key=lambda found: found[0], default=(0, [], "", 0)
        )
        if score > 1:
            return cells, separator, number, sum(map(len, lines[:number]))
    if b"\0" in lines[0]:
        raise origin.error("this is not text, Parquet or an Excel workbook; if it is compressed, unpack it")
    number, text = next(((number, text) for number, text in enumerate(texts, 1) if text), (1, ""))
    raise origin.error(
        f"expected a header with columns such as epoch, station, x, y, range; found {quoted(text)}", number
    )


def _split_regular(
    body: bytes, lines: int, separator: str, header: Header, header_line: int, plain_numbers: bool
) -> pl.DataFrame | None:
    """Split with Polars, at ten times the speed of `_split_any`. None unless each line is exactly one full row."""
    width = len(header.cells)
    separators = body.count(separator.encode())
    has_quotes = b'"' in body
    # Mostly blank lines under a wide header would take far more memory than the file.
    sparse = lines * (width - 1) > 2 * separators
    if separator == " " or sparse or (has_quotes and not _quotes_enclose_cells(body, separator.encode())):
        return None
    text = {str(place): pl.String() for place in range(width)}
    numbers = {str(place): pl.Float64() for name, place in header.index.items() if name not in (*LABELS, *TIMES)}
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
        rows = cells.select(pl.col(str(place)).alias(name) for name, place in header.index.items())
        return rows.with_row_index(LINE, header_line + 1)
    return None


def _quotes_enclose_cells(body: bytes, separator: bytes) -> bool:
    """Whether each quotation mark begins or ends a cell. Polars misreads others, or panics."""
    opening = body.startswith(b'"') + body.count(b'\n"') + body.count(separator + b'"')
    closing = body.endswith(b'"') + body.count(b'"\n') + body.count(b'"' + separator)
    return 2 * opening == 2 * closing == body.count(b'"')


def _split_any(body: bytes, separator: str, header: Header, header_line: int, origin: Origin) -> pl.DataFrame:
    """Split row by row, which follows cells over line breaks and can name the line of a fault."""
    schema = {LINE: pl.UInt32(), **dict.fromkeys(header.index, pl.String())}
    records = _records(body, separator, header, header_line, origin)
    chunks = [pl.DataFrame(schema=schema)]
    while chunk := list(islice(records, _CHUNK_ROWS)):
        lines, rows = zip(*chunk)
        columns = [lines, *([row[place] for row in rows] for place in header.index.values())]
        chunks.append(pl.DataFrame(columns, schema=schema, orient="col"))
    return pl.concat(chunks, rechunk=True)


def _records(
    body: bytes, separator: str, header: Header, header_line: int, origin: Origin
) -> Iterator[tuple[int, list[str]]]:
    width, needed = len(header.cells), max(header.index.values()) + 1
    text = io.TextIOWrapper(io.BytesIO(body), "utf-8", newline="\n")
    reader = csv.reader(text, delimiter=separator, skipinitialspace=True, strict=True)
    line = header_line + 1
    try:
        for row in reader:
            if needed <= len(row) <= width or (len(row) > width and not "".join(row[width:]).strip()):
                yield line, row
            elif "".join(row).strip() and not row[0].startswith(_COMMENTS):
                cause = f"{len(row)} cell{'s' * (len(row) > 1)} where the header has {width}"
                if len(row) > width and separator == ",":
                    cause += "; a cell that holds a comma needs quotes around it"
                raise origin.error(cause, line)
            line = header_line + 1 + reader.line_num
    except csv.Error as error:
        raise origin.error(f"a quotation mark is not closed or is out of place ({error})", line) from None
