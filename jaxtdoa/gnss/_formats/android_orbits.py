"""The orbits, clocks and atmosphere that an Android file brings with it, so that it needs no navigation."""

import polars as pl

from .._omissions import Omissions
from .._signals import HIGHEST_ORBIT, LOWEST_ORBIT, channel_of
from .android_text import KLOBUCHAR
from .navigation import Ionosphere, can_be_broadcast

_POSITION = {axis: f"SvPosition{axis.upper()}EcefMeters" for axis in "xyz"}
_VELOCITY = {f"v{axis}": f"SvVelocity{axis.upper()}EcefMetersPerSecond" for axis in "xyz"}
_CLOCK = {"satellite_clock": "SvClockBiasMeters", "satellite_drift": "SvClockDriftMetersPerSecond"}

# No satellite's clock is off by a second, and no satellite moves or drifts this fast. The limits are in m and m/s.
_LARGEST_CLOCK, _FASTEST = 3e8, 1e4

# A phone that has no orbit for a satellite leaves its fields empty, or writes zeros.
_RADIUS = pl.sum_horizontal(pl.col(*_POSITION.values()) ** 2, ignore_nulls=False).sqrt()
HAS_ORBIT = _RADIUS.is_between(LOWEST_ORBIT, HIGHEST_ORBIT) & (pl.col("SvClockBiasMeters").abs() < _LARGEST_CLOCK)


def as_corrected(rows: pl.DataFrame, omissions: Omissions) -> pl.DataFrame:
    """Take the pseudoranges, orbits and atmospheric delays that Google's tables provide."""
    orbit = _POSITION | _VELOCITY | _CLOCK
    given = pl.all_horizontal(pl.col("RawPseudorangeMeters", *orbit.values()).is_not_null())
    rows = omissions.keep(rows, given, "for which the table has no pseudorange or no orbit")
    return rows.with_columns(
        pseudorange=pl.col("RawPseudorangeMeters") - pl.col("IsrbMeters").fill_null(0),
        aligned=pl.col("IsrbMeters").is_not_null(),
        ionosphere=pl.col("IonosphericDelayMeters").fill_null(0),
        troposphere=pl.col("TroposphericDelayMeters").fill_null(0),
        channel=0,
        **orbit,
    )


def with_logged_orbits(rows: pl.DataFrame, omissions: Omissions) -> pl.DataFrame:
    """Add the orbits and clocks that the phone worked out, to a log's rows that have their pseudoranges."""
    rows = omissions.keep(rows, HAS_ORBIT, "for which the log has no orbit, and which need --nav")
    moves = pl.all_horizontal(pl.col(*_VELOCITY.values()).abs() < _FASTEST).fill_null(False)
    omissions.count("rates alone, for which the log has no satellite's velocity", rows.filter(~moves)["rate"].count())
    drift = pl.col("SvClockDriftMetersPerSecond")
    rows = rows.with_columns(
        **{name: pl.when(moves).then(field) for name, field in _VELOCITY.items()},
        channel=channel_of(pl.col("CarrierFrequencyHz")),
        satellite_clock=pl.col("SvClockBiasMeters"),
        satellite_drift=pl.when(drift.abs() < _FASTEST).then(drift).otherwise(0.0),
    )
    # A pseudorange that has a rate was carried back to its epoch, and its satellite goes back with it. Where the
    # satellite cannot, the pseudorange is carried forward again.
    seconds = pl.when(pl.col("rate").is_not_null()).then(pl.col("TimeOffsetNanos") / 1e9).fill_null(0)
    return rows.with_columns(
        **{axis: pl.col(field) - seconds * pl.col(f"v{axis}").fill_null(0) for axis, field in _POSITION.items()},
        pseudorange=pl.col("pseudorange") + pl.when(~moves).then(seconds * pl.col("rate")).fill_null(0),
        rate=pl.when(moves).then("rate"),
    )


def logged_ionospheres(rows: pl.DataFrame) -> list[Ionosphere]:
    """Each set of GPS's coefficients that a log has, at the middle of the time for which it has them."""
    sets = rows.drop_nulls(KLOBUCHAR).group_by(KLOBUCHAR, maintain_order=True).agg(pl.col("time").median())
    found = (Ionosphere("GPS", int(row[-1]), row[:-1]) for row in sets.iter_rows())
    return [one for one in found if can_be_broadcast(one)]
