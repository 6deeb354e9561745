"""Finding the header among a file's first rows: by the names in it, or else as the row above the data."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence

from .._errors import Origin, listed, quoted
from .._limits import MAX_COLUMNS, MAX_TITLE_ROWS
from .._units import is_unit
from .foreign import is_binary, unknown_binary
from .numbers import MISSING
from .table import LEAST_SAMPLE_ROWS, SAMPLE_BYTES, SAMPLE_CELLS, SAMPLE_ROWS, Judge, Merit, Sheet

COMMENTS = ("#", "```")

# The separators, in order of preference. Spaces are tried only if no other finds a header, since titles are full of
# them.
_SEPARATORS = ",;\t|"
# Where several split the data evenly, commas may be decimal marks, and spaces may be within dates.
_SEPARATORS_OF_DATA = ";\t|, "
_LONGEST_LINE = 2**20
# The width of the data is that of most of this many last rows of the sample, which lie below any titles.
_LAST_ROWS = 50
_VALUE = re.compile(r"\s*[+−-]?[.,]?\d([\d.,:/ TZ+-]|[eE][+-]?\d)*\s*")
# Cells such as `5.2 m` or `9:05 PM` show that their row is data, in which an S or M is a station and not a unit.
_MEASURED = re.compile(r"^[+-]?\d[^/]|\d:\d")
_NO_UNITS = ("na", "nan", "none", "unitless")

_Rows = list[list[str]]


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number or a time."""
    return bool(_VALUE.fullmatch(cell))


def named(names: Sequence[str], width: int, origin: Origin, line: int | None) -> list[str]:
    """Return the header that an option gives, padded with empty names to the table's width."""
    if any(names[width:]):
        raise origin.error(f"the header that was given has {len(names)} names, but there are {width} columns", line)
    return [*names[:width], *[""] * (width - len(names))]


def note_unread(sheet: Sheet, names: Sequence[str] | None, notes: list[str]) -> None:
    """If an option gives the header, note any columns beyond its end, and a last title that may be a row of data."""
    if names is None:
        return
    if surplus := [cell for place in range(len(names), len(sheet.cells)) if (cell := sheet.first(place))]:
        counts = f"the header that was given has {len(names)} names for {len(sheet.cells)} columns"
        notes.append(sheet.origin.message(f"{counts}, so the rest are not read; they begin with {listed(surplus)}"))
    last = sheet.titles[-1] if sheet.titles else ()
    filled = [cell for cell in last if not _is_empty(cell)]
    if len(last) == len(sheet.cells) > 2 and len(filled) == 1 and not filled[0].startswith(COMMENTS):
        notes.append(sheet.origin.message(f"{quoted(filled[0])} is taken for a title, and skipped", sheet.above))


def first_lines(data: bytes) -> list[bytes]:
    """Return the lines that hold any titles, the header and the sample."""
    stream, lines, beyond = io.BytesIO(data), [], 0
    while len(lines) < MAX_TITLE_ROWS + SAMPLE_ROWS and beyond <= LEAST_SAMPLE_ROWS:
        if not (line := stream.readline(_LONGEST_LINE)):
            break
        lines.append(line)
        beyond += stream.tell() > SAMPLE_BYTES
    return lines


def sample_height(width: int) -> int:
    return min(SAMPLE_ROWS, max(LEAST_SAMPLE_ROWS, SAMPLE_CELLS // max(width, 1)))


def head_of_text(data: bytes, judge: Judge, origin: Origin) -> tuple[Sheet, int]:
    """Find the header and the separator of some text. Return the sheet, and the byte offset of the data."""
    lines, names = first_lines(data), judge.names
    texts = [line.decode(errors="replace").strip("\n ") for line in lines]
    split = {separator: [_split(text, separator) for text in texts] for separator in _SEPARATORS_OF_DATA}
    separator, place = _separator_of_data(split, names), None
    if names is None:
        merits = {each: _best_row(split[each], judge) for each in (*_SEPARATORS, " ")}
        best = max(_SEPARATORS, key=lambda each: merits[each][0])
        place = _row_above_data(split[separator], judge, spaced=separator == " ")
        has_names = place is not None and judge.merit(split[separator][place])[2] > 1
        if _convinces(merits[best][0]):
            separator, place = best, merits[best][1]
        elif _convinces(merits[" "][0]) and (separator == " " or not has_names):
            separator, place = " ", merits[" "][1]
        elif is_binary(data):
            raise unknown_binary(origin)
        if place is not None and separator == " " and _stands_past_a_column(lines, place, split[" "]):
            split[" "][place].insert(0, "")
    head = _head(split[separator], place, names, origin, separator)
    if any(len(line) == _LONGEST_LINE for line in lines[: head.above]):
        raise origin.error(f"a line is longer than {_LONGEST_LINE:,} bytes")
    return head, sum(map(len, lines[: head.above]))


def head_of_rows(rows: _Rows, judge: Judge, names: Sequence[str] | None, origin: Origin) -> Sheet:
    """Find the header among rows that are already split. If `names` are given, they replace the header."""
    if names is not None:
        return _head(rows, None, names, origin, "")
    merit, place = _best_row(rows, judge)
    return _head(rows, place if _convinces(merit) else _row_above_data(rows, judge), None, origin, "")


def _split(text: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])[: MAX_COLUMNS + 1]
    except csv.Error:
        return []


def _best_row(rows: _Rows, judge: Judge) -> tuple[Merit, int]:
    """The first row with the most names. Among equals, names that are merely usual do not count."""
    merits = ((judge.merit(row), place) for place, row in enumerate(rows[:MAX_TITLE_ROWS]) if len(row) > 1)
    best = max(merits, key=lambda found: (_convinces(found[0]), found[0][:2]), default=((0, 0, 0), 0))
    return (best[0][0], best[0][1], 2 * _convinces(best[0])), best[1]


def _convinces(merit: Merit) -> bool:
    """Return whether a row has enough known names to be the header. A single one may be a word of a title."""
    given, own, total = merit
    return own > 1 or (given > 0 and total > 1)


def _is_data(row: list[str]) -> bool:
    return any(map(is_value, row)) and not row[0].startswith(COMMENTS)


def _width_of_data(rows: _Rows) -> tuple[int, int]:
    """The commonest width among the last rows of data, and how many have it. Later rows win a tie."""
    widths = Counter(len(row) for row in reversed(rows[-_LAST_ROWS:]) if _is_data(row))
    return widths.most_common(1)[0] if widths else (0, 0)


def _separator_of_data(split: dict[str, _Rows], names: Sequence[str] | None) -> str:
    """Return the first separator that splits most rows of data into the same number of cells."""
    widths = {separator: _width_of_data(rows) for separator, rows in split.items()}
    even = {separator: count for separator, (width, count) in widths.items() if width > 1}
    fitting = [separator for separator, count in even.items() if 2 * count > max(even.values())]
    return next((each for each in fitting if widths[each][0] >= len(names or ())), next(iter(fitting), ","))


def _first_data(rows: _Rows) -> int:
    """The first row that is as wide as the data and has about as many values."""
    width = _width_of_data(rows)[0]
    values = {place: sum(map(is_value, row)) for place, row in enumerate(rows) if len(row) == width and _is_data(row)}
    usual = sorted(values.values())[len(values) // 2] if values else 0
    # A spreadsheet pads a title to the table's width, but fills only a cell or two of it.
    titles = {place for place, count in values.items() if 2 * count < usual and not is_value(rows[place][0])}
    return next((place for place in values if place not in titles), len(rows))


def _words(row: list[str]) -> int:
    return sum(any(map(str.isalpha, cell)) and not is_value(cell) for cell in row)


def _row_above_data(rows: _Rows, judge: Judge, spaced: bool = False) -> int | None:
    """The row with the most names among those that are above the data and about as wide, and then the nearest.

    A header may also name columns that no row fills. Between spaces, though, a title looks just like that.
    """
    first, width = _first_data(rows), _width_of_data(rows)[0]
    wordiest = max((_words(row) for row in rows[first + 1 :] if len(row) == width and _is_data(row)), default=width)
    found: list[tuple[int, bool, int, int]] = []
    for place, row in enumerate(rows[: first + 1]):
        words, names = _words(row), judge.merit(row)[2]
        fits = not width or abs(len(row) - width) <= 1
        longer = not spaced and words > width and (names > 1 or (place == first - 1 and words == len(row)))
        wordy = place < first and 2 * words >= max(width, 1)
        if not (fits or longer) or (place < first and not names and _is_like_data(row, rows[first:])):
            continue
        # Stations may have numbers for labels, and then a wide table's header looks like data.
        if (names or wordy) and (place < first or words > wordiest):
            found.append((names, fits, words, place))
    return max(found)[3] if found else None


def _is_empty(cell: str) -> bool:
    return not cell.strip() or cell.strip().lower() in MISSING


def _shape(cell: str) -> str:
    """Reduce a label to a form that similar labels share: `tagA` and `tagB`, `7F3A` and `C012`, or any two numbers."""
    cell = cell.strip()
    if is_value(cell) or re.fullmatch(r"[0-9A-F]{4,}|[0-9a-f]{4,}", cell):
        return "0"
    return re.sub(r"\d+", "0", re.sub("[A-Z]+", "A", re.sub("[a-z]+", "a", cell)))


def _is_like_data(row: list[str], data: _Rows) -> bool:
    """Whether a row with empty cells is a row of the data in which little was measured, and not a padded title."""
    data = [each for each in data[:_LAST_ROWS] if len(each) == len(row)]
    filled = [place for place, cell in enumerate(row) if not _is_empty(cell)]
    if not data or not any(row) or len(filled) == len(row) or row[0].startswith(COMMENTS):
        return False
    return all(_shape(row[place]) in {_shape(each[place]) for each in data} for place in filled)


def _stands_past_a_column(lines: list[bytes], place: int, rows: _Rows) -> bool:
    """Whether a header between spaces leaves the first column unnamed, as a frame that pandas or R printed does."""
    indent = len(lines[place]) - len(lines[place].lstrip(b" "))
    below = [(line, row) for line, row in zip(lines[place + 1 :], rows[place + 1 :]) if row]
    return bool(below) and all(
        len(row) == len(rows[place]) + 1 and line[:indent].split() == line.split()[:1] for line, row in below
    )


def _head(rows: _Rows, place: int | None, names: Sequence[str] | None, origin: Origin, separator: str) -> Sheet:
    if place is None:
        lines = _first_data(rows)
        width = len(rows[lines]) if lines < len(rows) else len(names or ())
        # Rows of other widths are data too, if they are next to it and much like it.
        values = sum(map(is_value, rows[lines])) if lines < len(rows) else 0
        for above in reversed(range(lines if lines < len(rows) else 0)):
            row = rows[above]
            # A logger's short row has the mark that begins its others, such as DIST.
            marked = _words(row[:1]) and row[0] == rows[lines][0]
            near = above == lines - 1 and _is_data(row) and (2 * sum(map(is_value, row)) > values or marked)
            if near or _is_like_data(row, rows[lines:]):
                lines = above
            elif any(row):
                break
        if len(names or ()) > width:
            width = max(map(len, rows[lines:]), default=width)
        cells = named(names or (), width, origin, lines + 1)
    else:
        lines, cells = place + 1, _aligned(rows[place], rows[place + 1 :], separator)
        cells, lines = _with_units(cells, rows, lines)
    below = [row for row in rows[lines : lines + SAMPLE_ROWS] if any(row) and not row[0].startswith(COMMENTS)]
    below = [row for row in below if len(row) >= len(cells) or _is_data(row)]
    sample = [[row[column].strip() if column < len(row) else "" for row in below] for column in range(len(cells))]
    titles = [[cell.replace('"', "") for cell in row] for row in rows[: lines if place is None else place]]
    return Sheet(origin, cells, sample, None if place is None else place + 1, lines, titles, separator)


def _with_units(cells: list[str], rows: _Rows, lines: int) -> tuple[list[str], int]:
    """Take a row of units or dashes under the header into it. Also gives the number of lines above the data."""
    place = next((place for place in range(lines, len(rows)) if any(rows[place])), lines)
    row = [cell.strip() for cell in rows[place]] if place < len(rows) else []
    units = [cell.strip("()[] ") for cell in row]
    has_units = any(is_unit(unit.lower()) for unit in units) or not "".join(units).strip("-–—=:")
    if not row or not has_units or any(is_value(cell) or _MEASURED.search(cell) for cell in row):
        return cells, lines
    named = list(cells)
    for column, (cell, unit) in enumerate(zip(cells, units)):
        stated = cell.lower().rstrip(")] ").endswith(tuple(f"{mark}{unit.lower()}" for mark in "([_/ "))
        # A word that is not a known unit, such as yd, is kept so that it is not mistaken for the standard unit.
        if (is_unit(unit.lower()) or (unit.isalpha() and unit.lower() not in _NO_UNITS)) and not stated:
            named[column] = f"{cell} ({unit})"
    return named, place + 1


def _aligned(cells: list[str], below: _Rows, separator: str) -> list[str]:
    """Adjust a header so that each name stands over its own column."""
    below = [row for row in below if row]
    width = _width_of_data(below)[0]
    if separator == " " and width < len(cells):
        # Spaces also separate a name from its unit, as in `range (mm)`.
        cells = re.sub(r"\n(?=[(\[])", " ", "\n".join(cells)).split("\n")
    if separator == " " and cells[0] in ("#", "%") and width == len(cells) - 1:
        return cells[1:]
    # R numbers the rows, in a column that its header leaves out.
    numbered = all(len(row) == len(cells) + 1 and row[-1] and row[0] == str(n) for n, row in enumerate(below, 1))
    return ["", *cells] if len(below) > 1 and separator in (" ", "\t") and numbered else cells
