"""The scales that a level is compared with: the spread of the stations, and the spread and size of the measurements."""

import math
from collections.abc import Sequence

import polars as pl

from ..._checked.conversions import FIX
from ..._checked.measurement_table import Measurements
from ..._columns import DIFFERENCES, VELOCITY
from .levels import Level


def station_spread(table: Measurements, level: Level) -> float:
    """Return the spread of the stations' positions for a length, or of their velocities for a rate.

    Otherwise it is 0.
    """
    columns = {"m": table.axes, "m/s": VELOCITY[: len(table.axes)]}.get(level.unit, ())
    if not columns or columns[0] not in table.rows.columns:
        return 0.0
    # Where the stations take turns, one fix has no spread.
    return _spread(table.rows, columns, FIX) or _spread(table.rows, columns)


def range_spread(table: Measurements, level: Level) -> float:
    """Return the spread of the ranges within a fix, if only their differences matter. For any other level it is 0."""
    kind = level.kinds[0]
    if level.unit != "m" or not (kind in DIFFERENCES or (kind == "range" and table.options.bias)):
        return 0.0
    return _spread(table.rows, [kind], FIX, "clock")


def magnitude(table: Measurements, level: Level) -> float:
    """The size of the numbers that a residual is the difference of."""
    columns = [*level.kinds, *(table.axes if level.unit == "m" else ())]
    sizes = table.rows.select(pl.col(columns).abs().median()).row(0)
    return max((size for size in sizes if size is not None and math.isfinite(size)), default=0.0)


def _spread(rows: pl.DataFrame, columns: Sequence[str], *keys: str) -> float:
    """Return the RMS distance from the mean: its median over the groups of `keys`, or with no keys that of all rows."""
    rows = rows.filter(pl.all_horizontal(pl.col(columns).is_finite()))
    spread = pl.sum_horizontal(pl.col(columns).var(ddof=0)).sqrt().alias("spread")
    spreads = rows.group_by(keys).agg(spread) if keys else rows.select(spread)
    return spreads.select(pl.col("spread").median()).item() or 0.0
