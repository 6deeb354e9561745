"""Time scales. Within this package a time is a whole number of nanoseconds of GPS time since 6 January 1980."""

import numpy as np
from jaxtyping import Int, Shaped

MILLISECOND = 10**6
SECOND = 10**9
DAY = 86_400 * SECOND
WEEK = 7 * DAY
LATEST = 200 * 365 * DAY  # A later time is garbled, and NumPy's nanoseconds end soon after.
GPS_EPOCH = np.datetime64("1980-01-06", "ns")

# BeiDou time runs 14 s behind GPS time, and its week 0 is GPS week 1356. Galileo and QZSS keep to GPS time.
BEIDOU_LAG = 14 * SECOND
BEIDOU_FIRST_WEEK = 1356

# GLONASS time is UTC, leap seconds and all, on Moscow's clocks.
MOSCOW = 3 * 3600 * SECOND

# The UTC months that began after a leap second (IERS Bulletin C).
_LEAP_MONTHS = """1981-07 1982-07 1983-07 1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07
1999-01 2006-01 2009-01 2012-07 2015-07 2017-01"""
_LEAPS_UTC = (np.array(_LEAP_MONTHS.split(), "datetime64[ns]") - GPS_EPOCH).astype(np.int64)
_LEAPS_GPS = _LEAPS_UTC + SECOND * np.arange(1, len(_LEAPS_UTC) + 1)

GpsTimes = Int[np.ndarray, "*times"]
Dates = Shaped[np.ndarray, "*times"]


def leap_offset(time: GpsTimes) -> GpsTimes:
    """GPS time minus UTC, at these times."""
    return SECOND * np.searchsorted(_LEAPS_GPS, time, side="right")


def from_utc(utc: GpsTimes) -> GpsTimes:
    """Convert to GPS time from UTC, which is given as calendar nanoseconds since 6 January 1980."""
    return utc + SECOND * np.searchsorted(_LEAPS_UTC, utc, side="right")


def from_dates(dates: Dates) -> GpsTimes:
    return (dates - GPS_EPOCH).astype(np.int64)


def to_dates(time: GpsTimes) -> Dates:
    return GPS_EPOCH + time.astype("timedelta64[ns]")


def gps_to_utc(dates: Dates) -> Dates:
    """Dates and times in UTC, from those in GPS time."""
    return dates - leap_offset(from_dates(dates)).astype("timedelta64[ns]")


def span(time: GpsTimes) -> str:
    """The first and last of some times, for a message."""
    first, last = (str(date).replace("T", " ") for date in to_dates(np.sort(time)[[0, -1]]).astype("datetime64[m]"))
    return first if first == last else f"{first} to {last}"
