"""The date and time of each fix, for the map formats."""

import polars as pl

from .._checked.epochs import fix_times
from .._checked.measurement_table import Measurements
from .._errors import quoted

# The seconds from 1970 to 2000 and to 2100. A clock that counts from a logger's start does not reach them.
_UNIX_TIMES = (946_684_800, 4_102_444_800)
_TICKS = {"seconds": 1, "milliseconds": 10**3, "microseconds": 10**6, "nanoseconds": 10**9}


def map_dates(measurements: Measurements, notes: list[str]) -> pl.Series | None:
    """Return each fix's date and time, in UTC where the zone is known.

    A note reports times that are dropped or guessed.
    """
    times, header = fix_times(measurements), measurements.headers.get("time")

    def note(text: str) -> None:
        notes.append(measurements.origin.message(text))

    if times is None:
        if header:
            note(f"{quoted(header)} is not a time throughout, so the map has none")
        return None
    if times.dated:
        dates = _dates(times.seconds)
        if measurements.gps_time:
            from jaxtdoa.gnss._time import gps_to_utc  # Imported here, as only GNSS files need it.

            dates = pl.Series(gps_to_utc(dates.to_numpy()))
        return dates.dt.replace_time_zone("UTC") if times.zoned or measurements.gps_time else dates
    if times.notation is None and not measurements.gps_time and (unit := _unit_since_1970(times.seconds)):
        dates = _dates(times.seconds / _TICKS[unit])
        first = f"{dates.drop_nulls()[0]:%Y-%m-%d %H:%M:%S} UTC"
        note(f"for the map, the times are taken for Unix times, in {unit} since 1970; the first is {first}")
        return dates.dt.replace_time_zone("UTC")
    if times.notation == "date whose day or month may be first":
        remedy = "give --dates, or write the dates as 2026-03-04"
        note(f"the order of day, month and year is not known, so KML and GPX get no times; {remedy}")
    elif header or times.notation:
        note("the times have no date, so KML and GPX get none")
    return None


def _dates(seconds: pl.Series) -> pl.Series:
    return (seconds * 10**6).round(0).cast(pl.Int64).cast(pl.Datetime("us"))


def _unit_since_1970(numbers: pl.Series) -> str | None:
    """Return the unit in which all the numbers are Unix times of this century, if there is one."""
    given = numbers.drop_nulls().cast(pl.Float64)
    fitting = (unit for unit, ticks in _TICKS.items() if (given / ticks).is_between(*_UNIX_TIMES).all())
    return next(fitting, None) if len(given) else None
