"""A file or frame, to the columns that its header names, as numbers in our own units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np
import polars as pl

from .._columns import AXES, FIX_LABELS, LABELS, MEASURED, SIGMAS, TIMES
from .._errors import quoted
from .._files import label_keys
from .._files.header_row import is_value
from .._files.labels import trimmed
from .._files.numbers import missing_numbers, parse_numbers
from .._files.read import Input, open_sheet, refuse_garbled
from .._files.table import LINE, Form, Sheet, Table
from .._files.times import EXACT
from .._limits import MAX_ROWS
from .._units import is_unit
from .headers.header import Column, Header
from .headers.needs import choose_columns
from .headers.request import Request
from .headers.spellings import places_of
from .headers.wide import melt

# The columns that may yet stand in for `epoch`, `target` and `time`, and the times of arrival as they were typed.
SPARE = {name: f"spare {name}" for name in (*FIX_LABELS, "time")}
TYPED = "typed"
# These stay as they were typed until they are needed, and do not make a row of their own.
ASIDE = ("time", TYPED, *SPARE.values())

# A smaller number than this that marks a missing measurement, such as 0 or -1, is a fair coordinate.
_LEAST_MARK_OF_A_PLACE = 999


@dataclass(frozen=True)
class Loaded:
    table: Table
    header: Header
    clock_scales: dict[str, Fraction]  # the seconds in one unit of `time`, its spare and `epoch`


def load(given: Input, data: bytes | None, request: Request, notes: list[str], rows_before: int = 0) -> Loaded:
    """The table may have no rows. `data` is the content, if `given` is a file."""
    options = request.options
    names = {"measurements": options.header, "stations": options.stations_header}.get(request.role)
    sheet = _with_units_row(open_sheet(given, data, request.judge, request.suits, names, options, notes))
    header = choose_columns(sheet, request, notes)
    pairs = list(dict.fromkeys(pair for columns in header.wide.values() for pair in columns))
    if rows_before + sheet.height * max(len(pairs), 1) > MAX_ROWS:
        each = f", one for each of {len(pairs):,} stations on each line" if pairs else " with the files before it"
        raise sheet.origin.error(f"more than {MAX_ROWS:,} rows{each}; give less at a time")
    columns = header.columns | {SPARE[name]: each[0] for name, each in header.spare.items() if len(each) == 1}
    scales = {name: header.scale(name.removeprefix("spare "), column) for name, column in columns.items()}
    rows = _read(header, columns, notes)
    table = Table(rows, sheet.origin, sheet.cells, sheet.header_line, sheet.guessed_encoding)
    if pairs:
        wide = {name: {pair: rows[_key(each[pair])] for pair in each} for name, each in header.wide.items()}
        epsilon = {name: 2.0**-23 for name, each in wide.items() if any(c.dtype == pl.Float32 for c in each.values())}
        table = replace(table, rows=melt(rows.select(LINE, *columns), pairs, wide), epsilon=epsilon)
        table = table.with_columns(*(trimmed(table.rows[name]) for name in wide if name in LABELS))
    elif request.station is not None and "station" not in header:
        table = table.with_columns(station=pl.lit(request.station))
    refuse_garbled(table, *FIX_LABELS, "clock")

    forms: dict[str, Form] = {name: _form(name) for name in (*columns, *header.wide) if _form(name) != "label"}
    typed = next((table.rows[name].alias(TYPED) for name in TIMES if name in table), None)
    table = _without_marks(parse_numbers(table, forms, sheet.separator, options, notes), list(forms), request)
    for name in forms:
        if name in TIMES and table.notation is not None and typed is not None:
            table = table.with_rows(table.rows.rename({name: "toa"}).with_columns(typed))
        elif name in header.wide:
            each = [
                header.scale(name, header.wide[name][pair]) if pair in header.wide[name] else None for pair in pairs
            ]
            table = table.with_columns(_scaled_by_turns(table.rows[name], each))
        else:
            table = table.with_columns(scaled(table.rows[name], scales[name]))
    _note_odd_units(header, scales)
    # A row of dashes, as under a header, turns out blank only now.
    clocks = {name: scale for name, scale in scales.items() if name not in forms}
    return Loaded(table.without_blank_rows(*ASIDE), header, clocks)


def scaled(values: pl.Series, scale: Fraction) -> pl.Series:
    """Whole numbers and decimals, which are times, keep every digit."""
    if scale == 1:
        return values
    if values.dtype.is_float():
        return values * float(scale.numerator) / float(scale.denominator)
    # The order keeps a product within the exact type, unless the result itself is past it.
    exact = values.cast(EXACT, strict=False) / scale.denominator
    return exact.set(exact.cast(pl.Float64).abs() * abs(scale.numerator) >= 1e19, None) * scale.numerator


def _scaled_by_turns(values: pl.Series, scales: Sequence[Fraction | None]) -> pl.Series:
    """The rows take the scales in turn."""
    first, *others = {scale for scale in scales if scale is not None}
    if others and not values.dtype.is_float():
        values = values.cast(EXACT)
    result = scaled(values, first)
    for scale in others:
        chosen = np.resize([each == scale for each in scales], len(values))
        result = scaled(values, scale).zip_with(pl.Series(chosen), result)
    return result


def _form(name: str) -> Form:
    return "label" if name in (*LABELS, *ASIDE) else "time" if name in TIMES else "number"


def _key(column: Column) -> str:
    return f"column {column.places[0]}"


def _with_units_row(sheet: Sheet) -> Sheet:
    """Move a row of units from under the header into it."""
    units = [column[0].strip("()[] ") for column in sheet.sample if column]
    if (
        sheet.header_line is None
        or any(map(is_value, units))
        or 2 * sum(is_unit(u.lower()) for u in units) <= sum(map(bool, units))
    ):
        return sheet

    def read(columns: Any) -> pl.DataFrame:
        rows = sheet.read(columns)
        filled = rows.select(pl.any_horizontal(pl.exclude(LINE).cast(pl.String) != "")).to_series().arg_max()
        return rows[(filled or 0) + 1 :]

    cells = [f"{cell} ({unit})" if is_unit(unit.lower()) else cell for cell, unit in zip(sheet.cells, units)]
    return replace(sheet, cells=cells, sample=[column[1:] for column in sheet.sample], read=read)


def _read(header: Header, columns: dict[str, Column], notes: list[str]) -> pl.DataFrame:
    """The rows that are neither blank, nor the header over again, nor left out by --only."""
    sheet, options = header.sheet, header.request.options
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
    only = options.only if header.request.role == "measurements" else None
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
            text = (_as_text(rows[part]) for part in parts)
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


def _as_text(column: pl.Series) -> pl.Series:
    return column.dt.to_string("%T%.f") if column.dtype == pl.Time else trimmed(column.cast(pl.String))


def _without_marks(table: Table, names: list[str], request: Request) -> Table:
    """Empty the cells that --missing names as numbers."""
    for name in names:
        marks = missing_numbers(request.options)
        if name not in (*MEASURED, *SIGMAS, "carrier_hz", "signal_speed"):
            marks = [mark for mark in marks if abs(mark) >= _LEAST_MARK_OF_A_PLACE]
        if marks and (name not in TIMES or table.notation is None):
            values = table.rows[name]
            stored = pl.Series(marks, dtype=pl.Float32 if name in table.epsilon else pl.Float64).cast(pl.Float64)
            table = table.with_columns(values.set(values.cast(pl.Float64).is_in(stored.to_list()), None))
    return table


def _note_odd_units(header: Header, scales: dict[str, Fraction]) -> None:
    """Columns that are usually in one unit, of which only some have been given it."""
    options = header.request.options
    wide = {name: next(iter(each.values())) for name, each in header.wide.items()}
    scales = {name: Header.scale(replace(header, notes=[]), name, column) for name, column in wide.items()} | scales
    groups = [AXES, *((name.removesuffix("_sigma"), name) for name in SIGMAS)]
    for group in groups:
        other = [name for name in group if abs(scales.get(name, 1)) != 1]
        for name in group if other else ():
            column = (header.columns | wide).get(name)
            if column and column.unit is None and name not in (options.unit or {}):
                header.note(
                    f"{other[0]} is converted, but {name} states no unit and is not; --unit {name}=... gives it one"
                )
    if scales.get("azimuth", 1) != 1:
        header.note(
            "azimuth turns from east towards north; for a compass bearing, give --column bearing= and its header"
        )
