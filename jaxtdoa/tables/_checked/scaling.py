"""Cells, to numbers in our own units."""

import math
import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from fractions import Fraction

import numpy as np
import polars as pl

from .._columns import AXES, MEASURED, SIGMAS, TIMES
from .._errors import listed
from .._files.numbers import missing_numbers, parse_numbers, without_words
from .._files.table import Form, Table
from .._files.times import EXACT
from .._options import Options
from .._units import size_of
from .headers.header import Column, Header

# Times of arrival that were dates, as they were typed.
TYPED = "typed"

# A smaller number than this that marks a missing measurement, such as 0 or -1, is a fair coordinate.
_LEAST_MARK_OF_A_PLACE = 999
_USUAL_MARKS = (0, -1, -999, -9999, 999, 9999, 99999, 999999, 100000, 2**16 - 1, 2**31 - 1, 2**32 - 1)
# A mark lies this many times beyond any other range, among this many first rows.
_MARK_RATIO, _ROWS_WITH_MARKS = 1.5, 20_000
_WITH_UNIT = re.compile(r"\s*[+-]?[\d.,]*\d ?([^\W\d_]+(?:/[sh])?)\s*")

# The columns of a wide table that give a name take turns down its rows. Any other name has one.
_Turns = Sequence[Column | None]


def in_own_units(table: Table, forms: Mapping[str, Form], turns: Mapping[str, _Turns], header: Header) -> Table:
    """Read the columns of `forms`. A column of dates becomes `toa`, in seconds."""
    options, turns = header.purpose.options, dict(turns)
    table = without_words(table, forms, options)
    for name in forms:
        table, turns[name] = _without_units(table, name, turns[name], header)
    scales = {name: [column and header.scale(name, column) for column in turns[name]] for name in forms}
    typed = [table.rows[name].alias(TYPED) for name in TIMES if name in table]
    small = any(scale and abs(scale) < 1 for each in scales.values() for scale in each)
    table = parse_numbers(table, forms, header.sheet.separator, options, header.notes, small)
    for name in forms:
        if name in TIMES and table.notation is not None:
            table = table.with_rows(table.rows.rename({name: "toa"}).with_columns(typed))
        else:
            values = _without_marks(table, name, options)
            if name == "range":
                _note_marks(values, header)
            table = table.with_columns(_scaled_by_turns(values, scales[name]))
    _note_odd_units(header, turns, [name for name in forms if any(each and abs(each) != 1 for each in scales[name])])
    return table


def scaled(values: pl.Series, scale: Fraction) -> pl.Series:
    """Whole numbers and decimals, which are times, keep every digit."""
    if scale == 1:
        return values
    if values.dtype.is_float():
        return values * float(scale.numerator) / float(scale.denominator)
    exact = values.cast(EXACT, strict=False)
    exact = exact.set(exact.cast(pl.Float64).abs() * abs(float(scale)) >= 1e19, None)
    # The exact type would round a small factor, such as a clock's tick, so its digits and its size go in separately.
    size = 10 ** max(0, -math.ceil(math.log10(abs(scale))))
    digits = Decimal(f"{round(scale * size * 10**EXACT.scale)}e-{EXACT.scale}")
    return (exact if digits == 1 else exact * pl.Series([digits], dtype=EXACT)) / size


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


def _without_units(table: Table, name: str, turns: _Turns, header: Header) -> tuple[Table, _Turns]:
    """Take the unit off cells such as `5.02 m`, unless the header has another."""
    cells = (cell for column in turns if column for cell in header.sheet.sample[column.places[0]])
    cell = next((cell for cell in cells if any(map(str.isdigit, cell))), "")
    size = (match := _WITH_UNIT.fullmatch(cell)) and size_of(name, match[1].lower())
    if not (match and size) or table.rows[name].dtype != pl.String:
        return table, turns
    if any(column and size_of(name, column.unit or "") not in (None, size) for column in turns):
        return table, turns
    text, unit = pl.col(name).str.strip_chars(), match[1]
    if size != 1 and not all(column is None or column.unit for column in turns):
        unitless = text.str.contains(r"\d$") & ~text.is_in(list(header.purpose.options.missing or ()))
        table.refuse(unitless, f"{name} has no unit here, but {unit} on other rows")
    bare = text.str.replace(rf"(\d) ?{re.escape(unit)}$", "${1}")
    return table.with_columns(bare), [column and column._replace(unit=unit.lower()) for column in turns]


def _without_marks(table: Table, name: str, options: Options) -> pl.Series:
    """A column, with the cells empty that --missing names as numbers."""
    values, marks = table.rows[name], missing_numbers(options)
    if name not in (*MEASURED, *SIGMAS, "carrier_hz", "signal_speed"):
        marks = [mark for mark in marks if abs(mark) >= _LEAST_MARK_OF_A_PLACE]
    stored = pl.Series(marks, dtype=pl.Float32 if name in table.epsilon else pl.Float64).cast(pl.Float64)
    return values.set(values.cast(pl.Float64).is_in(stored.to_list()), None) if marks else values


def _note_marks(ranges: pl.Series, header: Header) -> None:
    """Loggers write such numbers where a station did not answer. With a bias, 0 and -1 are fair ranges."""
    first = ranges.head(_ROWS_WITH_MARKS).drop_nulls()
    marked = first.is_in([float(mark) for mark in _USUAL_MARKS])
    largest = first.filter(~marked).abs().to_numpy().max(initial=0)
    for mark in first.filter(marked).unique().sort() if largest else ():
        if abs(mark) > _MARK_RATIO * largest or (mark <= 0 and not header.purpose.options.bias):
            header.note(f"a range of {mark:.0f} is read as measured; if it means no answer, give --missing {mark:.0f}")


def _note_odd_units(header: Header, turns: Mapping[str, _Turns], converted: list[str]) -> None:
    """Columns that are usually in one unit, of which only some have been given it."""
    given = header.purpose.options.unit or {}
    unitless = {name for name in turns if name not in given and not any(each and each.unit for each in turns[name])}
    for group in (AXES, *((name.removesuffix("_sigma"), name) for name in SIGMAS)):
        if other := next((name for name in group if name in converted), None):
            for name in (name for name in group if name in unitless):
                remedy = f"--unit {name}=... gives it one"
                header.note(f"{other} is converted, but {name} states no unit and is not; {remedy}")
    for name in converted:
        if name not in given and (bare := [header.cell(each) for each in turns[name] if each and not each.unit]):
            header.note(f"some columns of {name} are converted, but not those with no unit: {listed(bare)}")
    if "azimuth" in converted:
        remedy = "for a compass bearing, give --column bearing= and its header"
        header.note(f"azimuth turns from east towards north; {remedy}")
