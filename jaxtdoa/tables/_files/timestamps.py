"""Parsing dates and times of day as exact seconds."""

import re

import polars as pl

from .._errors import quoted
from .date_order import days_in, full_year, order_of_dates
from .table import LINE, Notation, Table

# Twenty whole digits hold nanoseconds since 1970, and the eighteenth decimal of a second is 0.3 nm of light.
EXACT = pl.Decimal(38, 18)
DAY = 86_400

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ZONE = r"(?P<zone>[A-Za-z]{1,5})? ?(?:(?P<sign>[+-])(?P<east>\d\d?):?(?P<east_minutes>\d\d)?)?"
_HALF = r" ?(?:(?P<half>[AaPp])\.?[Mm]\.?)? ?"
# Some loggers put a colon or a dash before the milliseconds. An offset from UTC has two digits or four.
_CLOCK = r"(?P<hour>\d\d?):(?P<minute>\d\d?)(?::(?P<second>\d\d?)(?:[.,](?P<fraction>\d*)|[:-](?P<milli>\d{3}))?)?"
_COMPACT_CLOCK = r"(?P<hour>\d\d)(?P<minute>\d\d)(?P<second>\d\d)(?:[.,](?P<fraction>\d*))?"
_WEEKDAY = r"(?:[A-Za-z]{3,9},? )?"
_DATES = (
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
    r"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<next>\d\d?)(?:[-/]|\. ?)(?P<last>\d{4}|\d\d)",
    rf"{_WEEKDAY}(?P<day>\d\d?)\.?[- ](?P<month>[A-Za-z]{{3,9}})\.?[- ](?P<year>\d{{4}}|\d\d)",
    rf"{_WEEKDAY}(?P<month>[A-Za-z]{{3,9}})\.? (?P<day>\d\d?),? (?P<year>\d{{4}})",
    r"(?P<year>\d{4})[-:/](?P<ordinal>\d{3})",
)
_COMPACT_DATE = r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)"
_PATTERNS = (
    *(rf"{date}(?:[Tt _/:,-]+{_CLOCK}{_HALF}{_ZONE})?" for date in _DATES),
    rf"{_COMPACT_DATE}[Tt _-]{_CLOCK}{_HALF}{_ZONE}",
    rf"{_COMPACT_DATE}[Tt _-]{_COMPACT_CLOCK} ?{_ZONE}",
    # A duration may have any number of hours.
    _CLOCK.replace(r"\d\d?", r"\d{1,4}", 1) + _HALF + _ZONE,
    r"(?P<minute>\d\d?):(?P<second>\d\d)[.,](?P<fraction>\d+)",
)
# This matches only years that a count of nanoseconds can hold, and no leap second.
_ISO = re.compile(r"(?:19|20)[0-9-]{8}([T ])[0-9:]{6}[0-5][0-9](?:\.[0-9]{1,9})?(Z|[+-][0-9:]{5})?")
_TICKS = {"ms": 10**3, "us": 10**6, "ns": 10**9}


def is_time(cell: str) -> bool:
    """Whether a cell is written as a date or a time of day."""
    return any(re.fullmatch(pattern, cell.strip()) for pattern in _PATTERNS)


def is_time_of_day(cell: str) -> bool:
    return any(re.fullmatch(pattern, cell.strip()) for pattern in _PATTERNS[-2:])


def typed_seconds(column: pl.Series) -> tuple[pl.Series, Notation | None]:
    """Convert dates, times or durations to exact seconds.

    The column's own ticks are used, as nanoseconds may overflow.
    """
    dtype, ticks = column.dtype, column.to_physical().cast(EXACT)
    if isinstance(dtype, pl.Datetime):
        return ticks / _TICKS[dtype.time_unit], "date with a zone" if dtype.time_zone else "date"
    if isinstance(dtype, pl.Duration):
        return ticks / _TICKS[dtype.time_unit], None
    return (ticks * DAY, "date") if dtype == pl.Date else (ticks / _TICKS["ns"], "time of day")


def parse_iso_times(text: pl.Series) -> tuple[pl.Series, Notation] | None:
    """Parse with Polars, which is many times faster. It returns None unless all cells are ISO 8601 in one form."""
    if not (match := _ISO.fullmatch(next(iter(text.drop_nulls().head(1)), ""))):
        return None
    between, zone = match.groups()
    if not text.str.contains(f"^{_ISO.pattern}$").all():
        return None
    form = f"%Y-%m-%d{between}%H:%M:%S%.f" + ("Z" if zone == "Z" else "%:z" if zone else "")
    times = text.str.to_datetime(form, time_unit="ns", strict=False, cache=False)
    if times.null_count() > text.null_count():
        return None
    return typed_seconds(times)[0], "date with a zone" if zone else "date"


def parse_times(table: Table, name: str, order: str | None) -> tuple[pl.Series, Notation]:
    """Parse a column of trimmed text as seconds since 1970 or since midnight. `order` is the value of `--dates`."""
    text = table.rows[name]
    parts = table.with_rows(_parts(table, name).with_columns(table.rows[LINE], text.alias("cell")))

    def refuse(where: pl.Expr, cause: str) -> None:
        parts.refuse(where, lambda row: f"{name} is {quoted(row['cell'])}, {cause}")

    def number(part: str) -> pl.Expr:
        return pl.col(part).cast(pl.Int64, strict=False).fill_null(0)

    given, dated = pl.col("cell").is_not_null(), pl.coalesce("year", "last").is_not_null()
    refuse(given & ~dated & dated.any(), "with no date, though other rows have one")
    is_utc = pl.col("zone").str.to_uppercase().is_in(["Z", "UT", "UTC", "GMT"]).fill_null(False)
    zoned = is_utc | pl.col("sign").is_not_null()
    refuse(given & ~zoned & zoned.any(), "with no offset from UTC, though other rows have one")
    zone = pl.col("zone").fill_null("")
    refuse(given & ~zoned & (zone != zone.filter(given).first()), "in another zone than above; give offsets, as +01:00")

    half, hour = pl.col("half").str.to_lowercase(), number("hour")
    days, known = _days(parts, name, order)
    wrong = (hour > pl.when(half.is_null()).then(24).otherwise(12)) | (number("minute") > 59) | (number("second") > 60)
    refuse((number("east") > 14) | (number("east_minutes") % 15 != 0), "whose offset from UTC belongs to no time zone")
    is_dated = parts.first(dated) is not None
    refuse(given & (dated & days.is_null() | wrong & (dated | (hour <= 24))), "which is not a valid date and time")
    hour = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + 12 * (half == "p").cast(pl.Int64))
    east = (60 * number("east") + number("east_minutes")) * pl.when(pl.col("sign") == "-").then(-1).otherwise(1)
    whole = DAY * days.fill_null(0) + 3600 * hour + 60 * (number("minute") - east) + number("second")
    fraction = ("0." + pl.coalesce("fraction", "milli", pl.lit("")).str.head(18) + "0").cast(EXACT)
    seconds = parts.rows.select(pl.when(given).then(whole.cast(EXACT) + fraction).alias(name)).to_series()
    if not (is_dated and known):
        return seconds, "date whose day or month may be first" if is_dated else "time of day"
    return seconds, "date with a zone" if parts.first(zoned) else "date"


def _parts(table: Table, name: str) -> pl.DataFrame:
    """Split each cell into its fields, as text. The first cell that is still unmatched selects each further pattern."""
    text, fields = table.rows[name], {field for pattern in _PATTERNS for field in re.compile(pattern).groupindex}
    parts: dict[str, pl.Series] = {}
    left, patterns = text.is_not_null(), list(_PATTERNS)
    while row := table.first(left):
        pattern = next((each for each in patterns if re.fullmatch(each, row[name], re.ASCII)), None)
        if pattern is None:
            example = "such as 2026-03-04T09:42:21.5Z or 09:42:21.5"
            raise table.origin.error(f"{name} is {quoted(row[name])}, which is not a time {example}", row[LINE])
        patterns.remove(pattern)
        found = text.str.extract_groups("^" + pattern.replace(r"\d", "[0-9]") + "$").struct.unnest()
        parts |= {each.name: parts[each.name].fill_null(each) if each.name in parts else each for each in found}
        left &= found.to_series().is_null() & found.to_series(1).is_null()
    return pl.DataFrame(parts).with_columns(pl.lit(None, pl.String).alias(field) for field in fields - parts.keys())


def _days(parts: Table, name: str, given: str | None) -> tuple[pl.Expr, bool]:
    """Days since 1970, null for a date that does not exist, and whether the order of their fields is known."""
    order, known = order_of_dates(parts, name, given)
    names = {name: str(number) for number, name in enumerate(_MONTHS, 1)}
    month, year = pl.col("month").str.head(3).str.to_lowercase().replace(names), full_year("year")
    date = pl.coalesce(
        pl.format("{}-{}-{}", year, month, "day").str.to_date("%Y-%m-%d", strict=False),
        pl.format("{}-{}", year, "ordinal").str.to_date("%Y-%j", strict=False),
    )
    days = pl.coalesce(date.to_physical().cast(pl.Int64), days_in(order))
    return pl.lit(parts.rows.select(days).to_series()), known
