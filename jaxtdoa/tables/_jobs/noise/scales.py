"""The sizes that a level is compared with: how far apart the stations are, and how far their measurements."""

import math
from collections.abc import Sequence

import polars as pl

from ..._checked.conversions import FIX
from ..._checked.measurement_table import Measurements
from ..._columns import DIFFERENCES, VELOCITY
from .levels import Level


def station_spread(table: Measurements, level: Level) -> float:
    """That of the stations' places for a length, and of their velocities for a rate. It is 0 if there is none."""
    columns = {"m": table.axes, "m/s": VELOCITY[: len(table.axes)]}.get(level.unit, ())
    if not columns or columns[0] not in table.rows.columns:
        return 0.0
    # Where the stations take turns, one fix has no spread.
    return _spread(table.rows, columns, FIX) or _spread(table.rows, columns)


def range_spread(table: Measurements, level: Level) -> float:
    """That of the ranges in a fix, if only their differences count. It is 0 for any other level."""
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
    """The root mean square distance from the mean: in the median group, or with no keys in all the rows."""
    rows = rows.filter(pl.all_horizontal(pl.col(columns).is_finite()))
    spread = pl.sum_horizontal(pl.col(columns).var(ddof=0)).sqrt().alias("spread")
    spreads = rows.group_by(keys).agg(spread) if keys else rows.select(spread)
    return spreads.select(pl.col("spread").median()).item() or 0.0
