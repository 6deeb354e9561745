"""Converting cells to numbers in the standard units."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from fractions import Fraction

import numpy as np
import polars as pl

from .._columns import MEASURED, NEEDED, SIGMAS, TIMES
from .._files.numbers import missing_numbers, parse_numbers, without_words
from .._files.table import Form, Table
from .._files.timestamps import EXACT
from .._options import Options
from .._plan import Field, Layout

# Times of arrival that were dates, as they were typed.
TYPED = "typed"

# A missing-value marker smaller than this, such as 0 or -1, is not applied to coordinates, where it is a plausible
# value.
_LEAST_MARK_OF_A_PLACE = 999
_USUAL_MARKS = (0, -1, -999, -9999, 999, 9999, 99999, 999999, 100000, 2**16 - 1, 2**31 - 1, 2**32 - 1)
# A number looks like a marker if it is `_MARK_RATIO` times larger than any other range in the first `_ROWS_WITH_MARKS`
# rows.
_MARK_RATIO, _ROWS_WITH_MARKS = 1.5, 20_000

# The fields that successive rows of a column came from. Those of a wide table take turns, and any other column has one.
_Turns = Sequence[Field | None]


def in_own_units(table: Table, forms: Mapping[str, Form], layout: Layout, options: Options, notes: list[str]) -> Table:
    """Read the columns of `forms`. A column of dates becomes `toa`, in seconds."""
    turns: dict[str, _Turns] = {name: [column] for name, column in layout.columns.items()}
    turns |= {name: [each.get(pair) for pair in layout.pairs] for name, each in layout.wide.items()}
    table = without_words(table, forms, options)
    for name in forms:
        table = _without_suffix(table, name, layout.fields(name), options)
    scales = {name: [column and column.scale for column in turns[name]] for name in forms}
    typed = [table.rows[name].alias(TYPED) for name in TIMES if name in table]
    small = any(scale and abs(scale) < 1 for each in scales.values() for scale in each)
    table = parse_numbers(table, forms, layout.sheet.separator, options, notes, small)
    for name in forms:
        if name in TIMES and table.notation is not None:
            table = table.with_rows(table.rows.rename({name: "toa"}).with_columns(typed))
        else:
            values = _without_marks(table, name, options)
            if name == "range":
                notes.extend(map(table.origin.message, _marks(values, options)))
            table = table.with_columns(_scaled_by_turns(values, scales[name]))
    return table


def scaled(values: pl.Series, scale: Fraction) -> pl.Series:
    """Multiply values by a scale. Integers and decimals, which are times, keep every digit."""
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
    """Multiply successive rows by the scales in turn."""
    first, *others = {scale for scale in scales if scale is not None}
    if others and not values.dtype.is_float():
        values = values.cast(EXACT)
    result = scaled(values, first)
    for scale in others:
        chosen = np.resize([each == scale for each in scales], len(values))
        result = scaled(values, scale).zip_with(pl.Series(chosen), result)
    return result


def _without_suffix(table: Table, name: str, columns: Sequence[Field], options: Options) -> Table:
    """Take the unit off cells such as `5.02 m`."""
    if (unit := columns[0].suffix) is None or table.rows[name].dtype != pl.String:
        return table
    text = pl.col(name).str.strip_chars()
    if any(column.scale != 1 and column.unit is None for column in columns):
        unitless = text.str.contains(r"\d$") & ~text.is_in(list(options.missing or ()))
        table.refuse(unitless, f"{name} has no unit here, but {unit} on other rows")
    return table.with_columns(text.str.replace(rf"(\d) ?{re.escape(unit)}$", "${1}"))


def _without_marks(table: Table, name: str, options: Options) -> pl.Series:
    """Return a column with nulls in place of the numbers that `--missing` names."""
    values, marks = table.rows[name], missing_numbers(options)
    if name not in (*MEASURED, *SIGMAS, *NEEDED):
        marks = [mark for mark in marks if abs(mark) >= _LEAST_MARK_OF_A_PLACE]
    stored = pl.Series(marks, dtype=pl.Float32 if name in table.epsilon else pl.Float64).cast(pl.Float64)
    return values.set(values.cast(pl.Float64).is_in(stored.to_list()), None) if marks else values


def _marks(ranges: pl.Series, options: Options) -> Iterator[str]:
    """Note numbers that loggers write when a station did not answer. With a bias, 0 and -1 are plausible ranges."""
    first = ranges.head(_ROWS_WITH_MARKS).drop_nulls()
    marked = first.is_in([float(mark) for mark in _USUAL_MARKS])
    largest = first.filter(~marked).abs().to_numpy().max(initial=0)
    for mark in first.filter(marked).unique().sort() if largest else ():
        if abs(mark) > _MARK_RATIO * largest or (mark <= 0 and not options.bias):
            yield f"a range of {mark:.0f} is read as measured; if it means no answer, give --missing {mark:.0f}"
