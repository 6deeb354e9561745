"""The date and time of each fix, for the map formats."""

import polars as pl

from .._checked.epochs import fix_times
from .._checked.measurement_table import Measurements
from .._errors import quoted


def map_dates(measurements: Measurements, notes: list[str]) -> pl.Series | None:
    """Each fix's date and time, in UTC where that is known."""
    if (times := fix_times(measurements)) is None and (header := measurements.headers.get("time")):
        notes.append(measurements.origin.message(f"{quoted(header)} is not a time throughout, so the map has none"))
    if times is None or not times.dated:
        return None
    dates = (times.seconds * 10**6).round(0).cast(pl.Int64).cast(pl.Datetime("us"))
    if measurements.gps_time:
        from jaxtdoa.gnss._time import gps_to_utc  # Only a GNSS file needs the package.

        dates = pl.Series(gps_to_utc(dates.to_numpy()))
    return dates.dt.replace_time_zone("UTC") if times.zoned or measurements.gps_time else dates
