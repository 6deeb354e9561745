"""A file or frame, to the columns that its header names, as numbers in our own units."""

from dataclasses import replace

import polars as pl

from .._columns import FIX_LABELS, LABELS, TIMES
from .._errors import quoted
from .._files import label_keys
from .._files.header_row import is_value
from .._files.labels import as_type, trimmed
from .._files.read import Input, open_sheet, refuse_garbled, refuse_totals
from .._files.table import LINE, Body, Form, Table, Wanted
from .._limits import MAX_ROWS
from .headers.header import Column, Header
from .headers.needs import choose_columns
from .headers.purpose import Purpose
from .headers.spellings import places_of
from .headers.station_columns import melt
from .scaling import TYPED, in_own_units

# The columns that may yet stand in for `epoch`, `target` and `time`.
SPARE = {name: f"spare {name}" for name in (*FIX_LABELS, "time")}
# These stay as they were typed until they are needed, and do not make a row of their own.
ASIDE = ("time", TYPED, *SPARE.values())


def load(given: Input, data: bytes | None, purpose: Purpose, notes: list[str], before: int) -> tuple[Table, Header]:
    """The table may have no rows. `data` is a file's content, and `before` counts the rows of earlier files."""
    sheet, body = open_sheet(given, data, purpose, notes)
    header = choose_columns(sheet, purpose, notes)
    pairs = header.pairs
    if before + body.height * max(len(pairs), 1) > MAX_ROWS:
        each = f", one for each of {len(pairs):,} stations on each line" if pairs else " with the files before it"
        raise sheet.origin.error(f"more than {MAX_ROWS:,} rows{each}; give less at a time")
    columns = header.columns | {SPARE[name]: each[0] for name, each in header.spare.items() if len(each) == 1}
    rows = _read(header, body, columns)
    table = Table(rows, sheet.origin, sheet.cells, sheet.header_line, sheet.guessed_encoding)
    if pairs:
        refuse_totals(table, table.among("any", "epoch", "time", *SPARE.values()))
        wide = {name: {pair: rows[_key(each[pair])] for pair in each} for name, each in header.wide.items()}
        epsilon = {name: 2.0**-23 for name, each in wide.items() if any(c.dtype == pl.Float32 for c in each.values())}
        rows = melt(rows.select(LINE, *columns), pairs, wide, purpose.options.decimal)
        table = replace(table, rows=rows, epsilon=epsilon)
        table = table.with_columns(*(trimmed(table.rows[name]) for name in wide if name in LABELS))
    elif purpose.station is not None and "station" not in header:
        table = table.with_columns(station=pl.lit(purpose.station))
    refuse_garbled(table, *FIX_LABELS, "clock")

    forms: dict[str, Form] = {name: _form(name) for name in (*columns, *header.wide) if _form(name) != "label"}
    turns = {name: [columns[name]] for name in forms if name in columns}
    turns |= {name: [each.get(pair) for pair in pairs] for name, each in header.wide.items()}
    table = in_own_units(table, forms, turns, header)
    for key, column in columns.items():
        if (name := key.removeprefix("spare ")) in ("time", "epoch"):
            header.clock_scales[name] = header.scale(name, column)
    # A row of dashes turns out blank only now.
    return table.without_blank_rows(*ASIDE), header


def _form(name: str) -> Form:
    return "label" if name in (*LABELS, *ASIDE) else "time" if name in TIMES else "number"


def _key(column: Column) -> str:
    return f"column {column.places[0]}"


def _read(header: Header, body: Body, columns: dict[str, Column]) -> pl.DataFrame:
    """The rows that are neither blank, nor the header over again, nor left out by --only."""
    sheet, purpose = header.sheet, header.purpose
    joined = {name: column.places for name, column in columns.items() if len(column.places) > 1}
    wanted: dict[str, tuple[int, Form]] = {}
    for name, column in columns.items():
        if name in joined:
            wanted |= {f"{name} {place}": (place, "label") for place in column.places}
        else:
            # A frame's `time` keeps its type, but a workbook gives the whole of a number only as one.
            exact = name in ("time", SPARE["time"]) and not sheet.separator
            wanted[name] = column.places[0], "time" if exact else _form(name)
    for name, each in header.wide.items():
        wanted |= {_key(column): (column.places[0], _form(name)) for column in each.values()}
    if header.wide and (free := header.free()) and sheet.first(free[0]):
        wanted["any"] = free[0], "label"  # An epoch in which no station answered is not blank.
    only = (purpose.role == "measurements" and purpose.options.only) or {}
    for cell in only:
        if len(places := places_of(cell, sheet.cells)) != 1:
            raise header.refusal(f"--only names {quoted(cell)}, which is not one of the headers")
        wanted[f"only {cell}"] = places[0], "label"

    table = _without_headers(Table(_read_cells(header, body, wanted), sheet.origin, sheet.cells), header, wanted)
    rows = table.rows
    for cell, values in only.items():
        kept = rows.filter(label_keys(trimmed(rows[f"only {cell}"])).is_in(list(values))).drop(f"only {cell}")
        header.note(f"--only {cell} keeps {kept.height:,} of {rows.height:,} rows")
        rows = kept
    for name, places in joined.items():
        parts = [f"{name} {place}" for place in places]
        text = (trimmed(as_type(rows[part], pl.String())) for part in parts)
        rows = rows.with_columns(pl.concat_str(text, separator=" ", ignore_nulls=True).alias(name)).drop(parts)
        if name not in LABELS:  # Seconds and milliseconds would pass for one number with a space after its thousands.
            cause = f"the parts of {name} are neither a date and a time of day, nor an angle; add them up first"
            table.with_rows(rows).refuse(pl.col(name).str.contains(r"^[+-]?\d+( \d{3})+([.,]\d*)?$"), cause)
    rows = rows.with_columns(trimmed(rows[name]) for name in ("any", *LABELS, *ASIDE) if name in rows)
    if header.wide:
        rows = rows.with_columns(pl.col(pl.String).replace("", None))
    return table.with_rows(rows).without_blank_rows(*(() if header.wide else ASIDE)).rows


def _read_cells(header: Header, body: Body, wanted: Wanted) -> pl.DataFrame:
    """A logger that hears fewer stations writes a shorter row, and a group of columns that is not whole is none."""
    if not header.grouped or body.read_ragged is None:
        return body.read(wanted)
    groups = [[each[pair] for each in header.wide.values()] for pair in header.wide["station"]]
    needed = max(place for column in (*groups[0], *header.columns.values()) for place in column.places) + 1
    rows = body.read_ragged(wanted, needed)
    whole = [pl.col(_key(max(group))).is_not_null() for group in groups]
    Table(rows, header.sheet.origin, ()).note(~whole[-1], "the row is short, so it has fewer stations", header.notes)
    return rows.with_columns(pl.when(has).then(_key(column)) for group, has in zip(groups, whole) for column in group)


def _without_headers(table: Table, header: Header, wanted: Wanted) -> Table:
    """Logs that were joined repeat their header, which two columns of numbers are enough to show."""
    texts = [key for key, (_, form) in wanted.items() if form != "label" and table.rows[key].dtype == pl.String]
    names = {key: table.cells[wanted[key][0]] for key in texts[:2]}
    if not names or header.sheet.header_line is None or any(map(is_value, names.values())):
        return table
    again = pl.all_horizontal(pl.col(key).str.strip_chars().eq_missing(name) for key, name in names.items())
    if table.first(again):
        table.note(again, "the header is repeated here, and skipped", header.notes)
        return table.with_rows(table.rows.filter(~again))
    return table
