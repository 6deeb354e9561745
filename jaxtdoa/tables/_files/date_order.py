"""Which field is the day, the month and the year, in a column of dates such as 03/04/2026 or 26-03-31."""

import datetime

import polars as pl

from .._errors import TableError, quoted
from .table import LINE, Table

# The columns of a date's parts that hold its year, month and day.
_ORDERS = {
    "day-first": ("last", "next", "first"),
    "month-first": ("last", "first", "next"),
    "year-first": ("first", "next", "last"),
}
# Mistaking days for years stretches a two-day log to a year, so an order that spans fewer days than this is plausible.
_DAYS_OF_A_LOG = 300


def full_year(column: str) -> pl.Expr:
    """As in POSIX, two digits are a year from 1969 to 2068."""
    year = pl.col(column).cast(pl.Int32)
    return pl.when(pl.col(column).str.len_bytes() == 2).then(1969 + (year + 31) % 100).otherwise(year)


def days_in(order: str) -> pl.Expr:
    """Days since 1970 if the fields are in this order, and null where that gives no date."""
    year, month, day = _ORDERS[order]
    date = pl.format("{}-{}-{}", full_year(year), month, day).str.to_date("%Y-%m-%d", strict=False)
    is_year = pl.col(year).str.len_bytes() >= 2
    return pl.when(is_year & (pl.col(day).str.len_bytes() <= 2)).then(date.to_physical().cast(pl.Int64))


def order_of_dates(parts: Table, name: str, given: str | None) -> tuple[str, bool]:
    """Return the order, and whether it is known. It may stay unknown if all times are on one day, as it then cancels.

    `parts` has each cell's fields as `first`, `next` and `last`, and the `mark` between them.
    """
    dates = parts.rows.filter(pl.col("first").is_not_null())
    dates = dates.unique(["first", "next", "last"], keep="first", maintain_order=True)
    if given is not None or dates.is_empty():
        return given or "day-first", True
    one_day = dates.height == 1 and not parts.rows["year"].count()
    days = dates.select(days_in(order).alias(order) for order in _ORDERS)
    spans = {each.name: int(each.to_numpy().max() - each.to_numpy().min()) for each in days if not each.has_nulls()}
    usual, known = _day_or_month(dates)
    if "year-first" in spans:
        rival = min((span for order, span in spans.items() if order != "year-first"), default=None)
        if rival is None or spans["year-first"] < min(rival, _DAYS_OF_A_LOG):
            return "year-first", True
        if spans["year-first"] < rival:
            raise _doubt(parts, dates, name, "the day or the year may be first; give --dates year-first,")
        if spans["year-first"] == rival and known and usual in spans and not days[usual].equals(days["year-first"]):
            # Dashes go with either order, and no log was written years from now.
            is_future = (
                pl.select(pl.lit(days[usual][0]).cast(pl.Date).dt.year()).item() > datetime.date.today().year + 1
            )
            return usual, dates["mark"][0] != "-" and not is_future
    if not (known or one_day):
        doubtful = dates.filter(pl.col("first").cast(pl.Int32) != pl.col("next").cast(pl.Int32))
        raise _doubt(parts, doubtful, name, "the day or the month may be first; give")
    return usual, known


def _day_or_month(dates: pl.DataFrame) -> tuple[str, bool]:
    """The order if the year is last, and whether the dates show it. With dots the day is first, unless it cannot be."""
    first, following = dates["first"].cast(pl.Int32), dates["next"].cast(pl.Int32)
    if (first > 12).any():
        return "day-first", True
    if (following > 12).any():
        return "month-first", True
    return "day-first", bool(((first == following) | (dates["mark"] == ".")).all())


def _doubt(parts: Table, dates: pl.DataFrame, name: str, doubt: str) -> TableError:
    cause = f"{name} is {quoted(dates['cell'][0])}, where {doubt} --dates day-first or --dates month-first"
    return parts.origin.error(cause, dates[LINE][0])
