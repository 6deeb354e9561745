"""Angles written with minutes and seconds, a degree sign or a hemisphere."""

import polars as pl

from .._errors import quoted
from .table import LINE, Table

# The letters of the positive and the negative side of each column that may be written so.
SIDES = {"latitude": "NS", "longitude": "EW", "bearing": ""}

_NUMBER = r"[0-9]+(?:[.,][0-9]+)?"
_SECONDS = rf"""(?P<seconds>{_NUMBER}) ?(?:["″”]|'')?"""
_MINUTES = rf"(?P<minutes>{_NUMBER})(?:(?: ?['′’m:] ?| +)(?:{_SECONDS})?)?"
_DEGREES = rf"(?P<degrees>{_NUMBER})(?:(?: ?[°º˚d:] ?| +)(?:{_MINUTES})?)?"
_ANGLE = rf"^(?P<before>[NSEW])? ?(?P<sign>[+-])?{_DEGREES} *(?P<after>[NSEW])?$"


def has_marks(text: pl.Series) -> bool:
    """Whether any cell is an angle that is no plain number."""
    return bool((text.str.contains(_ANGLE) & text.str.contains(r"[NSEW°º˚: ]")).any())


def parse_degrees(table: Table, name: str) -> pl.Series:
    """Decimal degrees from a column of trimmed text, such as 33°51'24"S, 33 51.4 S or -33.857."""
    text = table.rows[name]
    parts = text.str.extract_groups(_ANGLE).struct.unnest()
    degrees, minutes, seconds = (
        pl.col(part).str.replace(",", ".").cast(pl.Float64) for part in ("degrees", "minutes", "seconds")
    )
    side = pl.coalesce("before", "after")
    wrong = pl.any_horizontal(
        pl.sum_horizontal(pl.col("before", "after", "sign").is_not_null()) > 1,
        ~side.is_in(list(SIDES[name])),
        minutes.is_not_null() & (degrees % 1 > 0),
        seconds.is_not_null() & (minutes % 1 > 0),
        minutes >= 60,
        seconds > 60,
    ).fill_null(False)
    negative = ((pl.col("sign") == "-") | side.is_in(list(SIDES[name][1:]))).fill_null(False)
    size = degrees + minutes.fill_null(0) / 60 + seconds.fill_null(0) / 3600
    values = parts.select(pl.when(~wrong).then(pl.when(negative).then(-size).otherwise(size)).alias(name)).to_series()
    if row := table.first(values.is_null() & text.is_not_null()):
        raise table.origin.error(f"{name} is {quoted(row[name])}, which is not an angle in degrees", row[LINE])
    return values
