"""Loading the columns that a sheet's layout names, as numbers in the standard units."""

from dataclasses import replace

import polars as pl

from .._columns import FIX_LABELS, LABELS, TIMES
from .._files import label_keys
from .._files.header_row import is_value
from .._files.labels import as_type, trimmed
from .._files.read import refuse_garbled, refuse_totals
from .._files.table import LINE, Body, Form, Table, Wanted
from .._limits import MAX_ROWS
from .._options import Options
from .._plan import DOUBTFUL, Field, Layout
from .scaling import TYPED, in_own_units
from .wide import melt

# The columns that may yet stand in for `epoch`, `target` and `time`.
SPARE = {name: f"spare {name}" for name in (*FIX_LABELS, "time")}
# These columns stay as text until they are needed. A row that has only these counts as blank.
ASIDE = ("time", TYPED, DOUBTFUL, *SPARE.values())


def load(layout: Layout, body: Body, options: Options, notes: list[str], before: int) -> Table:
    """Load one file's table, which may have no rows. `before` is the number of rows in earlier files."""
    sheet, pairs = layout.sheet, layout.pairs
    if before + body.height * max(len(pairs), 1) > MAX_ROWS:
        each = f", one for each of {len(pairs):,} stations on each line" if pairs else " with the files before it"
        raise sheet.origin.error(f"more than {MAX_ROWS:,} rows{each}; give less at a time")
    columns = layout.columns | {SPARE.get(name, name): each[0] for name, each in layout.spare.items() if len(each) == 1}
    rows = _read(layout, body, columns, options, notes)
    table = Table(rows, sheet.origin, sheet.cells, sheet.header_line, sheet.guessed_encoding)
    if pairs:
        refuse_totals(table, table.among("any", "epoch", "time", *SPARE.values()))
        wide = {name: {pair: rows[_key(each[pair])] for pair in each} for name, each in layout.wide.items()}
        epsilon = {name: 2.0**-23 for name, each in wide.items() if any(c.dtype == pl.Float32 for c in each.values())}
        rows = melt(rows.select(LINE, *columns), pairs, wide, options.decimal)
        table = replace(table, rows=rows, epsilon=epsilon)
        table = table.with_columns(*(trimmed(table.rows[name]) for name in wide if name in LABELS))
    elif layout.station is not None:
        table = table.with_columns(station=pl.lit(layout.station))
    refuse_garbled(table, *FIX_LABELS, "clock")

    forms: dict[str, Form] = {name: _form(name) for name in (*columns, *layout.wide) if _form(name) != "label"}
    # A row of dashes is seen to be blank only once it has been parsed.
    table = in_own_units(table, forms, layout, options, notes).without_blank_rows(*ASIDE)
    if layout.numbers_stations:
        table = table.with_columns(station=pl.int_range(1, pl.len() + 1).cast(pl.String))
    return table


def _form(name: str) -> Form:
    return "label" if name in (*LABELS, *ASIDE) else "time" if name in TIMES else "number"


def _key(column: Field) -> str:
    return f"column {column.places[0]}"


def _read(layout: Layout, body: Body, columns: dict[str, Field], options: Options, notes: list[str]) -> pl.DataFrame:
    """Read the rows, except those that are blank, repeat the header, or are left out by `--only`."""
    sheet = layout.sheet
    joined = {name: column.places for name, column in columns.items() if len(column.places) > 1}
    wanted: dict[str, tuple[int, Form]] = {}
    for name, column in columns.items():
        if name in joined:
            wanted |= {f"{name} {place}": (place, "label") for place in column.places}
        else:
            # A frame's `time` must keep its type, and a workbook gives all the digits of a number only in the form
            # "time".
            exact = name in ("time", SPARE["time"]) and not sheet.separator
            wanted[name] = column.places[0], "time" if exact else _form(name)
    for name, each in layout.wide.items():
        wanted |= {_key(column): (column.places[0], _form(name)) for column in each.values()}
    if (
        layout.wide
        and (unread := [at for at in layout.unread() if at not in layout.ignored])
        and sheet.first(unread[0])
    ):
        wanted["any"] = unread[0], "label"  # An epoch in which no station answered is not blank.
    wanted |= {f"only {cell}": (place, "label") for cell, place in layout.selection.items()}

    table = Table(_read_cells(layout, body, wanted, notes), sheet.origin, sheet.cells)
    table = _without_headers(table, layout, wanted, notes)
    rows = table.rows
    for cell in layout.selection:
        values = (options.only or {})[cell]
        kept = rows.filter(label_keys(trimmed(rows[f"only {cell}"])).is_in(list(values))).drop(f"only {cell}")
        notes.append(sheet.origin.message(f"--only {cell} keeps {kept.height:,} of {rows.height:,} rows"))
        rows = kept
    for name, places in joined.items():
        parts = [f"{name} {place}" for place in places]
        text = (trimmed(as_type(rows[part], pl.String())) for part in parts)
        rows = rows.with_columns(pl.concat_str(text, separator=" ", ignore_nulls=True).alias(name)).drop(parts)
        if name not in LABELS:  # Seconds and milliseconds would pass for one number with a space after its thousands.
            cause = f"the parts of {name} are neither a date and a time of day, nor an angle; add them up first"
            table.with_rows(rows).refuse(pl.col(name).str.contains(r"^[+-]?\d+( \d{3})+([.,]\d*)?$"), cause)
    rows = rows.with_columns(trimmed(rows[name]) for name in ("any", *LABELS, *ASIDE) if name in rows)
    if layout.wide:
        rows = rows.with_columns(pl.col(pl.String).replace("", None))
    return table.with_rows(rows).without_blank_rows(*(() if layout.wide else ASIDE)).rows


def _read_cells(layout: Layout, body: Body, wanted: Wanted, notes: list[str]) -> pl.DataFrame:
    """Read the cells. A logger that hears fewer stations writes a shorter row, and an incomplete group is dropped."""
    if not layout.grouped or body.read_ragged is None:
        return body.read(wanted)
    groups = [[each[pair] for each in layout.wide.values()] for pair in layout.wide["station"]]
    needed = max(place for column in (*groups[0], *layout.columns.values()) for place in column.places) + 1
    rows = body.read_ragged(wanted, needed)
    whole = [pl.col(_key(max(group))).is_not_null() for group in groups]
    Table(rows, layout.sheet.origin, ()).note(~whole[-1], "the row is short, so it has fewer stations", notes)
    return rows.with_columns(pl.when(has).then(_key(column)) for group, has in zip(groups, whole) for column in group)


def _without_headers(table: Table, layout: Layout, wanted: Wanted, notes: list[str]) -> Table:
    """Drop the repeated headers of logs that were concatenated. Two numeric columns are enough to recognise them."""
    texts = [key for key, (_, form) in wanted.items() if form != "label" and table.rows[key].dtype == pl.String]
    names = {key: table.cells[wanted[key][0]] for key in texts[:2]}
    if not names or layout.sheet.header_line is None or any(map(is_value, names.values())):
        return table
    again = pl.all_horizontal(pl.col(key).str.strip_chars().eq_missing(name) for key, name in names.items())
    if table.first(again):
        table.note(again, "the header is repeated here, and skipped", notes)
        return table.with_rows(table.rows.filter(~again))
    return table
