"""When the rows and the fixes were measured."""

from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import polars as pl

from .._errors import TableError
from .._files import label_codes
from .._files.labels import as_type
from .._files.numbers import parse_numbers, without_words
from .._files.table import LINE, SAMPLE_ROWS, Notation, Table
from .._files.timestamps import DAY, EXACT, is_time
from .._options import Options
from .scaling import TYPED, scaled

# The seconds by which a row's time of arrival is known to be late, from its station's `range_offset`.
DELAY = "delay"

SMALL_UNITS = {"ms": 1e3, "us": 1e6, "ns": 1e9}
# About the seconds from 1970 to 2000 and to 2100. A time that is a thousand times that is not in seconds.
_OUR_CENTURY = (0.9e9, 4.2e9)
# A spreadsheet's day numbers for 2000 to 2050. Seconds could lie in that range too, but seldom advance by less than
# this step.
_SPREADSHEET_DAYS, _SPREADSHEET_STEP = (36_526, 54_789), 1e-3
_NEARLY_A_DAY = DAY * 23 / 24


@dataclass(frozen=True)
class Times:
    """The times of rows or fixes."""

    seconds: pl.Series  # exact; since 1970 if they are dated
    typed: pl.Series  # as they were given, but numbers as seconds
    notation: Notation | None

    @property
    def dated(self) -> bool:
        return self.notation in ("date", "date with a zone")

    @property
    def zoned(self) -> bool:
        """Whether the seconds are known to be UTC."""
        return self.notation == "date with a zone"

    def unit_since_1970(self) -> str | None:
        """The unit that numbers too large for seconds seem to be in."""
        first = float(next(iter(self.seconds.drop_nulls().head(1)), 0))
        fits = (unit for unit, ticks in SMALL_UNITS.items() if _OUR_CENTURY[0] < first / ticks < _OUR_CENTURY[1])
        return next(fits, None) if self.notation is None else None

    def like_days_since_1900(self) -> bool:
        """Whether the numbers seem to be a spreadsheet's dates that lost their format."""
        first = self.seconds.head(SAMPLE_ROWS).drop_nulls().unique().sort().cast(pl.Float64)
        steps = first.filter(first.is_between(*_SPREADSHEET_DAYS)).diff()
        return self.notation is None and 2 * (steps < _SPREADSHEET_STEP).sum() >= max(len(first), 1)

    def gather(self, rows: pl.Series) -> "Times":
        return Times(self.seconds.gather(rows), self.typed.gather(rows), self.notation)

    def less_delays(self, table: Table) -> "Times":
        """Subtract the stations' known delays from the times of a table's rows."""
        if DELAY not in table:
            return self
        return Times(self.seconds - table.rows[DELAY].cast(EXACT, strict=False).fill_null(0), self.typed, self.notation)

    def earliest_rows(self, fix: pl.Series) -> pl.Series:
        """The first row in time of each fix, in order of fix."""
        rows = pl.DataFrame({"fix": fix, "seconds": self.seconds}).with_row_index("row")
        first = pl.col("row").get(pl.col("seconds").arg_min().fill_null(0))
        return rows.group_by("fix").agg(first).sort("fix")["row"]


@dataclass(frozen=True)
class TimeColumn:
    """A column that gives the time. It is parsed only on demand, as most tables are solved without it."""

    table: Table  # the column, `LINE`, any `DELAY`, and for dates that are read already, `TYPED`
    name: str
    scale: Fraction  # the seconds in one of its units
    options: Options

    def read(self) -> Times:
        """Return the time of each row. Raises `TableError` if a cell is not a time."""
        column, notation = self.table.rows[self.name], self.table.notation
        if TYPED in self.table:
            return Times(_past_midnight(column, notation), self.table.rows[TYPED], notation)
        distinct = Table(self.table.rows.select(LINE, self.name), self.table.origin, self.table.cells)
        codes = None
        if column.dtype == pl.String and is_time(next(iter(column.drop_nulls().head(1)), "")):
            # Dates are slow to read, and rows often share them.
            codes, first = label_codes(column)
            distinct = distinct.with_rows(distinct.rows[first])
        if column.dtype.is_float():
            # The shortest digits that give the float are those that were typed.
            distinct = distinct.with_columns(as_type(column, pl.String(), self.options.decimal))
        commas = column.dtype == pl.String and distinct.rows[self.name].str.contains(",", literal=True).any()
        distinct = without_words(distinct, [self.name], self.options)
        parsed = parse_numbers(distinct, {self.name: "time"}, ";" if commas else "", self.options, [])
        seconds, notation = parsed.rows[self.name].cast(EXACT, strict=False), parsed.notation
        seconds = seconds if codes is None else seconds.gather(codes)
        if notation is None and column.dtype != pl.Duration:
            seconds = scaled(seconds, self.scale)
            return Times(seconds, seconds.cast(pl.Float64), None)
        return Times(_past_midnight(seconds, notation), column, notation)

    def read_if_times(self) -> Times | None:
        with suppress(TableError):
            return self.read()
        return None


def _past_midnight(seconds: pl.Series, notation: Notation | None) -> pl.Series:
    """Add a day to the morning's times of day, in a log that begins in the evening and runs past midnight."""
    if notation != "time of day" or seconds.count() < 2:
        return seconds
    given = seconds.drop_nulls().cast(pl.Float64).to_numpy()
    ordered = np.sort(given)
    morning, evening = ordered[np.diff(ordered).argmax() :][:2]
    # Several files need not begin with the earliest, but a gap of nearly a day is midnight whichever comes first.
    wraps = evening - morning > _NEARLY_A_DAY
    wraps |= given[0] >= evening and (evening - morning > DAY / 2 or -np.diff(given).min() > _NEARLY_A_DAY)
    return (seconds + DAY).zip_with(seconds.cast(pl.Float64) <= morning, seconds) if wraps else seconds
