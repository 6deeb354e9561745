"""A file or frame, to the columns that its header names, as numbers in our own units."""

from dataclasses import dataclass, replace
from fractions import Fraction

import polars as pl

from .._columns import FIX_LABELS, LABELS, TIMES
from .._errors import quoted
from .._files import label_keys
from .._files.header_row import is_value
from .._files.labels import as_type, trimmed
from .._files.read import Input, open_sheet, refuse_garbled, refuse_totals
from .._files.table import LINE, Form, Table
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


@dataclass(frozen=True)
class Loaded:
    table: Table
    header: Header
    clock_scales: dict[str, Fraction]  # the seconds in one unit of `time`, its spare and `epoch`


def load(given: Input, data: bytes | None, purpose: Purpose, notes: list[str], rows_before: int = 0) -> Loaded:
    """The table may have no rows. `data` is the content, if `given` is a file."""
    options = purpose.options
    names = {"measurements": options.header, "stations": options.stations_header}.get(purpose.role)
    sheet = open_sheet(given, data, purpose.judge, purpose.suits, names, options, notes)
    header = choose_columns(sheet, purpose, notes)
    pairs = list(dict.fromkeys(pair for columns in header.wide.values() for pair in columns))
    if rows_before + sheet.height * max(len(pairs), 1) > MAX_ROWS:
        each = f", one for each of {len(pairs):,} stations on each line" if pairs else " with the files before it"
        raise sheet.origin.error(f"more than {MAX_ROWS:,} rows{each}; give less at a time")
    columns = header.columns | {SPARE[name]: each[0] for name, each in header.spare.items() if len(each) == 1}
    rows = _read(header, columns, notes)
    table = Table(rows, sheet.origin, sheet.cells, sheet.header_line, sheet.guessed_encoding)
    if pairs:
        refuse_totals(table, [name for name in ("any", "epoch", "time", *SPARE.values()) if name in table])
        wide = {name: {pair: rows[_key(each[pair])] for pair in each} for name, each in header.wide.items()}
        epsilon = {name: 2.0**-23 for name, each in wide.items() if any(c.dtype == pl.Float32 for c in each.values())}
        table = replace(table, rows=melt(rows.select(LINE, *columns), pairs, wide), epsilon=epsilon)
        table = table.with_columns(*(trimmed(table.rows[name]) for name in wide if name in LABELS))
    elif purpose.station is not None and "station" not in header:
        table = table.with_columns(station=pl.lit(purpose.station))
    refuse_garbled(table, *FIX_LABELS, "clock")

    forms: dict[str, Form] = {name: _form(name) for name in (*columns, *header.wide) if _form(name) != "label"}
    turns = {name: [columns[name]] for name in forms if name in columns}
    turns |= {name: [each.get(pair) for pair in pairs] for name, each in header.wide.items()}
    table = in_own_units(table, forms, turns, header)
    clocks = {name: header.scale(name.removeprefix("spare "), columns[name]) for name in columns if name not in forms}
    # A row of dashes turns out blank only now.
    return Loaded(table.without_blank_rows(*ASIDE), header, clocks)


def _form(name: str) -> Form:
    return "label" if name in (*LABELS, *ASIDE) else "time" if name in TIMES else "number"


def _key(column: Column) -> str:
    return f"column {column.places[0]}"


def _read(header: Header, columns: dict[str, Column], notes: list[str]) -> pl.DataFrame:
    """The rows that are neither blank, nor the header over again, nor left out by --only."""
    sheet, options = header.sheet, header.purpose.options
    wanted: dict[str, tuple[int, Form]] = {}
    for name, column in columns.items():
        if len(column.places) == 1:
            # A frame's `time` keeps its type, but a workbook gives the whole of a number only as one.
            exact = name in ("time", SPARE["time"]) and sheet.separator is None
            wanted[name] = column.places[0], "time" if exact else _form(name)
        else:
            wanted |= {f"{name} {place}": (place, "label") for place in column.places}
    for name, each in header.wide.items():
        wanted |= {_key(column): (column.places[0], _form(name)) for column in each.values()}
    if header.wide and (free := header.free()) and any(sheet.sample[free[0]]):
        wanted["any"] = free[0], "label"  # An epoch in which no station answered is not blank.
    only = options.only if header.purpose.role == "measurements" else None
    for cell in only or {}:
        if len(places := places_of(cell, sheet.cells)) != 1:
            raise header.refusal(f"--only names {quoted(cell)}, which is not one of the headers")
        wanted[f"only {cell}"] = places[0], "label"

    rows = _read_groups(header, wanted, notes) if header.grouped else sheet.read(wanted)
    table = Table(rows, sheet.origin, sheet.cells, sheet.header_line)
    numbers = [
        (key, place) for key, (place, form) in wanted.items() if form != "label" and rows[key].dtype == pl.String
    ]
    if numbers and sheet.header_line is not None and not any(is_value(sheet.cells[place]) for _, place in numbers[:2]):
        again = pl.all_horizontal(pl.col(key).eq_missing(sheet.cells[place]) for key, place in numbers[:2])
        if table.first(again):
            table.note(again, "the header is repeated here, and skipped", notes)
            rows = rows.filter(~again)
    for cell, values in (only or {}).items():
        kept = rows.filter(label_keys(trimmed(rows[f"only {cell}"])).is_in(list(values))).drop(f"only {cell}")
        notes.append(sheet.origin.message(f"--only {cell} keeps {kept.height:,} of {rows.height:,} rows"))
        rows = kept
    for name, column in columns.items():
        if len(column.places) > 1:
            parts = [f"{name} {place}" for place in column.places]
            text = (trimmed(as_type(rows[part], pl.String())) for part in parts)
            rows = rows.with_columns(pl.concat_str(text, separator=" ", ignore_nulls=True).alias(name)).drop(parts)
    rows = rows.with_columns(
        trimmed(rows[name]) for name in (*columns, "any") if name in rows and (name == "any" or _form(name) == "label")
    )
    if header.wide:
        rows = rows.with_columns(pl.col(pl.String).replace("", None))
    return table.with_rows(rows).without_blank_rows(*(() if header.wide else ASIDE)).rows


def _read_groups(header: Header, wanted: dict[str, tuple[int, Form]], notes: list[str]) -> pl.DataFrame:
    """A logger that hears fewer stations writes a shorter row, and a group that is not whole is none."""
    sheet = header.sheet
    groups = [[each[pair] for each in header.wide.values()] for pair in header.wide["station"]]
    if sheet.read_ragged is None:
        return sheet.read(wanted)
    needed = max(place for column in (*groups[0], *header.columns.values()) for place in column.places) + 1
    rows = sheet.read_ragged(wanted, needed)
    whole = [pl.col(_key(max(group))).is_not_null() for group in groups]
    Table(rows, sheet.origin, sheet.cells).note(~whole[-1], "the row is short, so it has fewer stations", notes)
    return rows.with_columns(pl.when(has).then(_key(column)) for group, has in zip(groups, whole) for column in group)
