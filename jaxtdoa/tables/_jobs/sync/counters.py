"""Unwrapping the readings of counters that wrap around, as those of UWB anchors and LoRa gateways do."""

import math
from decimal import Decimal
from fractions import Fraction

import polars as pl

from ..._files.table import Table
from ..._files.timestamps import DAY, EXACT

# The period, in seconds, of the 40-bit counter of the DW1000 and DW3000. It ticks 128 times per cycle of 499.2 MHz.
_DW1000 = Fraction(2**40, 128 * 499_200_000)
# The largest reading of a counter that wraps must be at least this share of its period.
_FULL = 0.9


def unwrapped(table: Table, tick: Fraction, notes: list[str]) -> Table:
    """Add whole periods to `seconds`, if the rows are in order of time and show that the counters wrap around.

    The period is a day, a week, that of the DW1000, or a power of two times `tick`, which is the column's unit. If a
    station misses a whole period, that is found later as a jump.
    """
    reading = pl.col("seconds").cast(pl.Float64)
    least, most = table.rows.select(least=reading.min(), most=reading.max()).row(0)
    if least < 0 or most == 0:
        return table
    periods = [
        each
        for each in (_DW1000, DAY, 7 * DAY, tick * 2 ** math.ceil(math.log2(most / tick)))
        if _FULL * each < most < each
    ]
    if not periods or least > (1 - _FULL) * periods[0]:
        return table
    period, own = periods[0], ["place", *table.among("target")]
    step = reading.diff().fill_null(0) / float(period)
    falls = (step < -0.5).sum()
    # If a table is sorted by target, its times fall at each new target but never within one. That is not a wrap.
    counts = table.rows.select(
        of_stations=falls.over("place").max(),
        of_targets=falls.over(own).max(),
        disorder=step.is_between(-0.5, -0.05).over("place").sum(),
        across=(step + 1).over("place").filter((step < -0.5).over("place")).median(),
        usual=step.over("place").quantile(0.9),
    )
    of_stations, of_targets, disorder, across, usual = counts.row(0)
    if not of_targets or of_stations > 1.1 * of_targets + 1 or disorder > 0.1 * of_stations:
        return table
    if across > 3 * usual:  # This happens with files that were given out of order, for example.
        return table
    # Rows that are slightly out of order may step back across a wrap.
    laps = ((step < -0.5).cast(pl.Int64) - (step > 0.95).cast(pl.Int64)).cum_sum().over("place")
    exact = pl.lit(Decimal(f"{round(period * 10**EXACT.scale)}e-{EXACT.scale}"), EXACT)
    notes.append(table.origin.message(f"the clocks start over every {float(period):.6g} s, so whole periods are added"))
    return table.with_columns(seconds=pl.col("seconds") + laps.cast(EXACT) * exact)
